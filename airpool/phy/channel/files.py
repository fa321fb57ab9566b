"""Channel files: taps, paths or a frequency response, read as paths."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.phy.channel.axes import LAST_AXIS, Stored, arrange, likely_axes
from airpool.phy.channel.fading import MAX_DELAY_SAMPLES
from airpool.phy.channel.frequency_records import paths_of_response
from airpool.phy.channel.records import Reading
from airpool.phy.channel.tap_records import paths_of_taps
from airpool.phy.channel.traced import EARLIEST_DELAY_S, read_sionna_grid, read_traced
from airpool.phy.modem.ofdm import Ofdm
from airpool.support.array_files import open_arrays
from airpool.support.arraytypes import Floats, Gains, Mask
from airpool.support.errors import InputError
from airpool.support.named_arrays import NamedArrays

_KINDS = ("taps", "gains", "response")
_MAX_VALUES = 2**24
_LARGEST, _SMALLEST = 1e60, 1e-60  # fourth powers must fit a float


@dataclass(frozen=True)
class ChannelFile:
    """The contents of a channel file, as paths with gains and delays.

    `gains` and `delays` are [draws, sensors or 1, antennas, paths], padded with zeros. Delays are
    in samples after the sensor's first path at any antenna. Where the file gives paths, that first
    path's own delay is in `propagation_delays_s` [draws, sensors], with NaN for none. Notes and
    warnings begin with the file's name.
    """

    gains: Gains
    delays: Floats
    propagation_delays_s: Floats | None
    notes: list[str]
    warnings: list[str]


def read_channel_file(path: Path, ofdm: Ofdm, sensors: int) -> ChannelFile:
    """Read a file of channel taps, paths or frequency responses, and return them all as paths."""
    arrays = open_arrays(path, "taps")
    try:
        reading = Reading(_flag(arrays, "circular"), _flag(arrays, "has_noise_floor"))
        name, values, positions = _read_arrays(arrays, ofdm, sensors, reading)
        reading = replace(reading, antennas=values.shape[2])
        gains, delays = _as_paths(arrays, name, values, positions, ofdm, reading)
        gains, delays, first = _from_first_path(gains, delays)
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
    if dead := int(np.sum(~gains.any(axis=3))):
        reading.warnings.append(
            f"{dead:,} of {gains[..., 0].size:,} responses have no path. They were kept, as links "
            "that carry nothing."
        )
    notes = [_summary(gains, delays, ofdm), *reading.notes] if gains.any() else reading.notes
    return ChannelFile(
        gains,
        delays,
        first / ofdm.sample_rate_hz if name == "gains" else None,
        *([f"{path.name}: {s}" for s in said] for said in (notes, reading.warnings)),
    )


def _read_arrays(
    arrays: NamedArrays, ofdm: Ofdm, sensors: int, reading: Reading
) -> tuple[str, Gains, Floats | None]:
    """Read a channel file's main array, put its axes in order, and keep the sensors needed.

    It returns the kind ("taps", "gains" or "response"), the values, and their delays or frequencies
    if there are any. The arrays are [draws, sensors or 1, antennas, last axis].
    """
    positions: Floats | None
    if not _kinds_in(arrays) and (traced := read_traced(arrays, sensors, reading)):
        name, held = "gains", traced.sensors
        if not 0 < traced.gains.size <= _MAX_VALUES:
            raise InputError(f"has {traced.gains.size:,} gains; give 1 to {_MAX_VALUES:,}")
        values, positions = _complex(traced.name, traced.gains), traced.delays_s
    else:
        stored, stated = _stored(arrays, ofdm, sensors, reading)
        values, positions = arrange(stored, stated, sensors, reading)
        name, held = stored.name, values.shape[1]
        words = (stated or "").lower()
        unshared = stored.values.ndim >= 3 and ("sensors" in words or "antennas" not in words)
        if 1 < held < sensors or (held == 1 < sensors and unshared):
            raise InputError(
                f"has channels for {held} sensors, not {sensors}; if '{name}' "
                f"{stored.values.shape} is not [draws, sensors, {stored.last}], name its axes in "
                f"the file, such as axes = '{likely_axes(stored)}'"
            )
    if held > sensors:
        reading.notes.append(f"The first {sensors} of its {held} sensors are used.")
    return name, values[:, :sensors], None if positions is None else positions[:, :sensors]


def _as_paths(
    arrays: NamedArrays,
    name: str,
    values: Gains,
    positions: Floats | None,
    ofdm: Ofdm,
    reading: Reading,
) -> tuple[Gains, Floats]:
    """Convert a file's taps, path gains or frequency response to path gains and delays in samples.

    Both are [draws, sensors or 1, antennas, paths].
    """
    links = values.shape[:3]
    values = values.reshape(-1, values.shape[3])
    padding = np.isnan(values)
    values = np.where(padding | (np.abs(values) < _SMALLEST), 0, values)
    if padding.all():
        raise InputError(f"'{name}' holds nothing but NaN")
    if not values.any():
        return np.zeros((*links, 1), np.complex128), np.zeros((*links, 1))

    if positions is None:
        gains, delays = _from_taps(arrays, values, padding, ofdm, reading)
    else:
        positions = positions.reshape(values.shape)
        if name == "response":
            gains, delays_s = _from_response(values, padding, positions, ofdm, reading)
        else:
            gains, delays_s = values, np.where(values != 0, positions, 0)
            if not (delays_s > EARLIEST_DELAY_S).all():
                raise InputError(
                    "'delays_s' holds NaN or a negative delay of a millisecond or more for a path "
                    "with a gain; give delays in seconds, and padding a gain of 0"
                )
        delays = delays_s * ofdm.sample_rate_hz
    return gains.reshape(*links, -1), delays.reshape(*links, -1)


def _from_first_path(gains: Gains, delays: Floats) -> tuple[Gains, Floats, Floats]:
    """Shift each sensor's delays so that its first path is at 0, and drop unused trailing paths.

    It returns the gains, the shifted delays, and the delays [draws, sensors] that were removed.
    """
    used = gains != 0
    first = np.where(used, delays, np.inf).min(axis=(2, 3), keepdims=True)
    delays = np.where(used, delays - first, 0)
    if delays.max() > MAX_DELAY_SAMPLES:
        raise InputError(
            f"its paths spread over {delays.max():.6g} samples, and the limit is "
            f"{MAX_DELAY_SAMPLES}; check the unit of the delays and the order of the axes"
        )
    paths = np.flatnonzero(used.any(axis=(0, 1, 2))).max(initial=0) + 1
    removed = np.where(np.isfinite(first), first, np.nan)[..., 0, 0]
    return gains[..., :paths], delays[..., :paths], removed


def _kinds_in(arrays: NamedArrays) -> list[str]:
    """List which of "taps", "gains" (with their delays) and "response" a channel file holds."""
    return [name for name in _KINDS if name in arrays and (name != "gains" or "delays_s" in arrays)]


def _complex(name: str, array: NDArray[Any]) -> Gains:
    """Return a file's array as complex128, or raise an InputError for infinite or huge values."""
    with np.errstate(all="ignore"):
        values = np.array(array, np.complex128, order="C")
        values[np.isnan(values)] = np.nan
        if (np.abs(values) > _LARGEST).any():
            raise InputError(f"'{name}' holds infinity, or a value over {_LARGEST:g}")
    return values


def _stored(
    arrays: NamedArrays, ofdm: Ofdm, sensors: int, reading: Reading
) -> tuple[Stored, str | None]:
    """Return a channel file's taps, gains or response, and the order of its axes if known."""
    if not (names := _kinds_in(arrays)):
        raise InputError(
            f"needs 'taps', or 'gains' and 'delays_s', or 'response' (it holds {arrays.listing}); "
            "or Sionna's 'a' and 'tau', DeepMIMO's 'channel' and 'delay', or QuaDRiGa's 'coeff' "
            "and 'delay'"
        )
    name, array, axes = names[0], arrays[names[0]], arrays.text("axes")
    if names[1:]:
        reading.notes.append(f"'{name}' was read, and not '{names[1]}'.")
    if name != "gains" and array.ndim in (6, 7):
        if axes is not None:
            raise InputError(f"'{name}' {array.shape} is read in Sionna's order, so remove 'axes'")
        array = read_sionna_grid(arrays, name, sensors, reading)
        axes = f"draws, sensors, antennas, {LAST_AXIS[name]}"
    if array.dtype.kind not in "cfiub" or not (
        0 < array.ndim <= 4 and 0 < array.size <= _MAX_VALUES
    ):
        raise InputError(
            f"'{name}' must be numbers [draws, {name}] or [draws, sensors, {name}], at most "
            f"{_MAX_VALUES:,} in all, not {array.dtype} {array.shape}"
        )
    values = _complex(name, array)

    positions = None
    if name == "gains":
        positions = _real(arrays, "delays_s")
    elif name == "response" and "frequencies_hz" in arrays:
        positions = _real(arrays, "frequencies_hz")
    elif name == "response":
        if ofdm.subcarriers not in values.shape:
            raise InputError(
                f"'response' {values.shape} needs 'frequencies_hz', unless it is given at the "
                f"scenario's {ofdm.subcarriers} subcarriers"
            )
        positions = np.asarray(ofdm.bins * ofdm.spacing_hz, float)
        reading.warnings.append(
            "It has no 'frequencies_hz', so 'response' was taken to be at the scenario's "
            "subcarriers, lowest first."
        )
    from_matlab = arrays.path.suffix.lower() == ".mat"
    return Stored(name, values, positions, from_matlab, "sample_rate_hz" in arrays), axes


def _real(arrays: NamedArrays, name: str) -> Floats:
    """Return a file's real array as float64, with NaN for any value that is infinite or huge."""
    array = arrays[name]
    if array.dtype.kind not in "fiub" or not 0 < array.size <= _MAX_VALUES:
        raise InputError(f"'{name}' must be real numbers, not {array.dtype} {array.shape}")
    with np.errstate(all="ignore"):
        values = np.array(array, float)
        return np.where(np.abs(values) < _LARGEST, values, np.nan)


def _flag(arrays: NamedArrays, name: str) -> bool | None:
    """Return a file's 0 or 1 setting as a bool, or None if the file lacks it."""
    if name not in arrays:
        return None
    value = _real(arrays, name)
    if value.size != 1 or value.item() not in (0, 1):
        raise InputError(f"'{name}' must be 0 or 1")
    return bool(value.item())


def _from_taps(
    arrays: NamedArrays, taps: Gains, padding: Mask, ofdm: Ofdm, reading: Reading
) -> tuple[Gains, Floats]:
    """Check a file's taps [links, taps], and convert them to path gains and delays.

    The delays are in samples at the scenario's rate.
    """
    rate_hz = ofdm.sample_rate_hz
    if "sample_rate_hz" in arrays:
        stated = _real(arrays, "sample_rate_hz")
        if stated.size != 1 or not stated.item() > _SMALLEST:
            raise InputError("'sample_rate_hz' must be one positive number")
        rate_hz = stated.item()
    elif taps.shape[1] > 1:
        reading.notes.append(
            f"It has no 'sample_rate_hz', so the taps are at the scenario's {rate_hz / 1e6:.4g} "
            "MS/s."
        )
    if rate_hz < 0.99 * ofdm.settings.bandwidth_hz and taps.shape[1] > 1:
        reading.warnings.append(
            f"Taps at {rate_hz / 1e6:.4g} MS/s describe a narrower band than the scenario's "
            f"{ofdm.settings.bandwidth_hz / 1e6:.4g} MHz. Beyond it the response is extrapolated."
        )
    inside = (
        np.maximum.accumulate(~padding, 1) & np.maximum.accumulate(~padding[:, ::-1], 1)[:, ::-1]
    )
    if (padding & inside).any():
        raise InputError(
            "'taps' holds NaN between other taps; NaN may only pad a response's ends, so check "
            "the order of the axes, or write 0 for a tap with no path"
        )
    gains, delays = paths_of_taps(taps, padding, rate_hz, ofdm, reading)
    return gains, delays * (ofdm.sample_rate_hz / rate_hz)


def _from_response(
    response: Gains, padding: Mask, frequencies_hz: Floats, ofdm: Ofdm, reading: Reading
) -> tuple[Gains, Floats]:
    """Check a file's frequency responses, and convert them to path gains and delays in seconds."""
    if not (frequencies_hz == frequencies_hz[0]).all():
        raise InputError("'frequencies_hz' must be one list of finite values, for every response")
    if padding[response.any(axis=1)][:, response.any(axis=0)].any():
        raise InputError(
            "'response' holds NaN at a frequency where other responses have a value; fill it in, "
            "or leave that response out"
        )
    return paths_of_response(response, frequencies_hz[0], ofdm, reading)


def _summary(gains: Gains, delays: Floats, ofdm: Ofdm) -> str:
    """Return a sentence that tells the user a channel file's draws, paths and delay spread."""

    def counted(count: int, thing: str) -> str:
        return f"{count:,} {thing}{'s' * (count != 1)}"

    draws, sensors, antennas, _ = gains.shape
    live = gains.any(axis=3)
    power, delays_ns = np.abs(gains[live]) ** 2, delays[live] * (1e9 / ofdm.sample_rate_hz)
    counts = np.count_nonzero(power, axis=1)
    power /= power.sum(axis=1, keepdims=True)
    centred_ns = delays_ns - np.sum(power * delays_ns, axis=1, keepdims=True)
    spread_ns = math.sqrt(np.sum(power * centred_ns**2, axis=1).mean())
    fewest = f"{counts.min():,} to " if counts.min() < counts.max() else ""
    whose = f"for {sensors:,} sensors" if sensors > 1 else "that any sensor may take"
    whose += f" at {antennas} antennas" * (antennas > 1)
    return (
        f"{counted(draws, 'draw')} {whose}, with {fewest}{counted(int(counts.max()), 'path')}, "
        f"an RMS delay spread of {spread_ns:,.0f} ns, and the last path at "
        f"{delays_ns.max():,.0f} ns."
    )
