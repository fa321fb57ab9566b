"""Channels in the layouts of Sionna, DeepMIMO and QuaDRiGa.

Each is first put as [draws, rx, rx antennas, tx, tx antennas, paths]. The air is reciprocal, so
the server may be at either end.
"""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.phy.channel.records import Reading
from airpool.support.arraytypes import Floats
from airpool.support.errors import InputError
from airpool.support.named_arrays import NamedArrays

_Array = NDArray[Any]
# Delays that count from the array's centre, or from the strongest path, may be negative. One that
# lies further back than this is padding, or is not in seconds.
EARLIEST_DELAY_S = -1e-3


@dataclass(frozen=True)
class Traced:
    """The paths in a ray tracer's file.

    `gains` and `delays_s` are [draws, sensors, antennas, paths], for the sensors in use out of the
    `sensors` that the file holds. Padding has no gain. `name` is that of the array of gains.
    """

    name: str
    gains: _Array
    delays_s: Floats
    sensors: int


@dataclass(frozen=True)
class _Links:
    """A tool's path gains and delays as [draws, rx, rx antennas, tx, tx antennas, paths].

    `delays_s` broadcasts to `gains`. `server` is "rx" or "tx" if the tool's layout fixes the
    server's end.
    """

    tool: str
    name: str
    gains: _Array
    delays_s: _Array
    server: str | None = None
    warning: str | None = None


def read_traced(arrays: NamedArrays, sensors: int, reading: Reading) -> Traced | None:
    """Read the paths in a Sionna, DeepMIMO or QuaDRiGa file, or return None for another layout."""
    links = _sionna(arrays) or _deepmimo(arrays) or _quadriga(arrays)
    if links is None:
        return None
    if links.delays_s.dtype.kind == "c":
        raise InputError("its delays must be real numbers")
    gains, delays_s = _by_sensor(links, arrays.text("server"), sensors, "paths", reading)
    held, gains, delays_s = gains.shape[1], gains[:, :sensors], delays_s[:, :sensors]
    with np.errstate(invalid="ignore"):
        real = (delays_s > EARLIEST_DELAY_S) & np.isfinite(delays_s)
        if (~real & (gains != 0) & ~np.isnan(gains) & (delays_s != -1)).any():
            raise InputError(
                f"a path has a gain in '{links.name}', but its delay is NaN, infinite or far below "
                "zero; save both from the same paths, with delays in seconds"
            )
        delays_s = np.where(real, delays_s, 0).astype(float)
    return Traced(links.name, np.where(real, gains, 0), delays_s, held)


def read_sionna_grid(arrays: NamedArrays, name: str, sensors: int, reading: Reading) -> _Array:
    """Return Sionna's frequency response or taps as [draws, sensors, antennas, last axis].

    Sionna gives [rx, rx antennas, tx, tx antennas, times, frequencies or taps], perhaps after a
    batch axis. Batch and times become draws.
    """
    grid = _numbers(arrays, name)
    grid = grid[None] if grid.ndim == 6 else grid
    batch, *devices, times, last = grid.shape
    values = np.moveaxis(grid, 5, 1).reshape(batch * times, *devices, last)
    links = _Links("Sionna", name, values, np.zeros(1), warning=_time_steps_warning(times))
    return _by_sensor(links, arrays.text("server"), sensors, name, reading)[0]


def _by_sensor(
    links: _Links, server: str | None, sensors: int, kind: str, reading: Reading
) -> tuple[_Array, _Array]:
    """Rearrange a ray tracer's gains and delays to [draws, sensors, server's antennas, paths].

    It keeps all of the file's sensors, but only the first server and each sensor's first antenna.
    """
    if not links.gains.size:
        raise InputError(f"'{links.name}' is empty; {links.tool} found no path")
    end = _server_end(links, server)
    order = (0, 1, 2, 3, 4, 5) if end == "rx" else (0, 3, 4, 1, 2, 5)
    gains = links.gains.transpose(order)
    delays_s = np.broadcast_to(links.delays_s, links.gains.shape).transpose(order)
    _, servers, _, held, own_antennas, _ = gains.shape
    if held < sensors:
        raise InputError(
            f"has channels for {held} sensors, not {sensors}, with the server as {end}; trace "
            "more sensors, or lower the scenario's number of sensors"
        )
    reading.notes.append(f"It was read as {links.tool}'s {kind}, with the server as {end}.")
    if servers > 1:
        reading.notes.append(f"The first of its {servers} servers is used.")
    if own_antennas > 1:
        reading.notes.append(f"Each sensor uses the first of its {own_antennas} antennas.")
    if links.warning:
        reading.warnings.append(links.warning)
    return gains[:, 0, :, :, 0].swapaxes(1, 2), delays_s[:, 0, :, :, 0].swapaxes(1, 2)


def _time_steps_warning(times: int) -> str | None:
    """Return a warning that a file's time steps are used as draws, or None if it has only one."""
    if times == 1:
        return None
    return (
        f"Its {times} time steps are taken as draws, in random order. Nothing moves within a round."
    )


def _server_end(links: _Links, stated: str | None) -> str:
    """Decide whether the server is the "rx" or the "tx" end of a ray tracer's links.

    Unless the file or the tool fixes it, it is the end with one device, or between single devices
    the end with an array.
    """
    if stated is not None:
        if (end := stated.strip().lower()) not in ("rx", "tx"):
            raise InputError(f"server = '{stated}' must be 'rx' or 'tx'")
        return end
    _, rx, rx_antennas, tx, tx_antennas, _ = links.gains.shape
    if links.server:
        return links.server
    if (rx == 1) != (tx == 1):
        return "rx" if rx == 1 else "tx"
    if rx == tx == 1 and 1 in (rx_antennas, tx_antennas):
        return "rx" if tx_antennas == 1 else "tx"
    raise InputError(
        f"has {rx} rx with {rx_antennas} antennas and {tx} tx with {tx_antennas}, so either may "
        "be the server; save server = 'rx' or 'tx' in the file"
    )


def _numbers(arrays: NamedArrays, name: str) -> _Array:
    """Return a file's named array, or raise an InputError if it is not numeric."""
    if (array := arrays[name]).dtype.kind not in "cfiu":
        raise InputError(f"'{name}' must be numbers, not {array.dtype}")
    return array


def _padded(array: _Array, axes: int) -> _Array:
    """Restore the trailing axes of length 1 that MATLAB drops, so that an array has `axes` axes."""
    return array.reshape(array.shape + (1,) * (axes - array.ndim))


def _sionna(arrays: NamedArrays) -> _Links | None:
    """Read Sionna's path gains `a` and delays `tau` from a file, or return None if it lacks them.

    `a` is [rx, rx antennas, tx, tx antennas, paths, times], perhaps after a batch axis. `tau` lacks
    the times, and perhaps the antennas. Batch and times become draws.
    """
    in_parts = "a_real" in arrays and "a_imag" in arrays
    if "tau" not in arrays or not (in_parts or "a" in arrays):
        return None
    a, tau, warning = _joined(arrays, in_parts), _numbers(arrays, "tau"), None
    misfit = InputError(
        f"'a' {a.shape} must be [rx, rx antennas, tx, tx antennas, paths, times], and 'tau' "
        f"{tau.shape} [rx, tx, paths] or [rx, rx antennas, tx, tx antennas, paths], as paths.cir() "
        "gives them"
    )
    if arrays.path.suffix.lower() == ".mat":
        a = _padded(a, 6)
    if a.ndim == 5:
        a = a[..., None]
        warning = (
            "'a' has no axis of times, and was taken to be from paths.cir(). If it is paths.a, it "
            "lacks each path's carrier phase and the channel is wrong."
        )
    if a.ndim == 6:
        a, tau = a[None], tau[None]
    if a.ndim != 7:
        raise misfit
    batch, rx, _, tx, _, paths, times = a.shape
    if _padded(tau, 6).shape == a.shape[:6]:
        tau = _padded(tau, 6)
    elif _padded(tau, 4).shape == (batch, rx, tx, paths):
        tau = tau.reshape(batch, rx, 1, tx, 1, paths)
    else:
        raise misfit
    gains = np.moveaxis(a, 6, 1).reshape(batch * times, *a.shape[1:6])
    warning = _time_steps_warning(times) or warning
    return _Links("Sionna", "a", gains, tau.repeat(times, axis=0), warning=warning)


def _joined(arrays: NamedArrays, in_parts: bool) -> _Array:
    """Return Sionna's complex path gains `a`, joining real and imaginary parts if stored apart."""
    if in_parts:
        real, imaginary = _numbers(arrays, "a_real"), _numbers(arrays, "a_imag")
        if real.shape != imaginary.shape:
            raise InputError(
                f"'a_real' {real.shape} and 'a_imag' {imaginary.shape} differ in shape"
            )
    elif (a := _numbers(arrays, "a")).dtype.kind == "c":
        return a
    elif a.ndim == 7 and 2 in (a.shape[0], a.shape[-1]):
        real, imaginary = a if a.shape[0] == 2 else np.moveaxis(a, -1, 0)
    else:
        raise InputError(
            f"'a' {a.shape} is real, and is not the real and imaginary parts from paths.cir(); "
            "paths.a lacks each path's carrier phase, so save a, tau = paths.cir(out_type='numpy')"
        )
    with np.errstate(invalid="ignore"):
        return np.asarray(real + 1j * imaginary)


def _deepmimo(arrays: NamedArrays) -> _Links | None:
    """Read DeepMIMO's path gains and delays from a file, or return None if it lacks them.

    `channel` is [users, user's antennas, base station's antennas, paths], in the time domain, and
    `delay` is [users, paths].
    """
    if "channel" not in arrays or "delay" not in arrays:
        return None
    channel, delay = _padded(_numbers(arrays, "channel"), 4), _numbers(arrays, "delay")
    if channel.ndim != 4 or delay.shape != (len(channel), channel.shape[3]):
        raise InputError(
            f"'channel' {channel.shape} must be [users, rx antennas, tx antennas, paths], and "
            f"'delay' {delay.shape} [users, paths]; compute DeepMIMO's channels with "
            "freq_domain = False, and with all of their paths"
        )
    gains, delays_s = channel[None, :, :, None], delay[None, :, None, None, None]
    return _Links("DeepMIMO", "channel", gains, delays_s, "tx")


def _quadriga(arrays: NamedArrays) -> _Links | None:
    """Read QuaDRiGa's path gains and delays from a file, or return None if it lacks them.

    Each sensor's `coeff` is [rx antennas, tx antennas, paths, snapshots], and its `delay` the same
    or [paths, snapshots]. The sensors are joined along a fifth axis, or numbered by `mat_save`.
    """
    if "coeff" in arrays and "delay" in arrays:
        coeff, delay = (_padded(_numbers(arrays, name), 5) for name in ("coeff", "delay"))
        if not coeff.ndim == delay.ndim == 5 or coeff.shape[4] != delay.shape[4]:
            raise InputError(
                f"'coeff' {coeff.shape} and 'delay' {delay.shape} must have the sensors on their "
                "fifth axis, as cat(5, c.coeff) and cat(5, c.delay) do"
            )
        each = list(zip(np.moveaxis(coeff, 4, 0), np.moveaxis(delay, 4, 0), strict=True))
        name = "coeff"
    else:
        held = [*arrays, *arrays.unusable]
        names = sorted(name for name in held if re.fullmatch(r"channel_\d+_Coeffs", name))
        if not names:
            return None
        name = names[0]
        _check_numbered(arrays, names)
        each = [
            (_padded(_numbers(arrays, own), 4), _padded(_numbers(arrays, _delays_of(own)), 4))
            for own in names
        ]
    gains, delays_s = _side_by_side(each)
    _, _, rx_antennas, tx_antennas, _ = gains.shape
    stated = (arrays.text("server") or "").strip().lower()
    if not stated and min(rx_antennas, tx_antennas) > 1:
        raise InputError(
            f"'{name}' has {rx_antennas} rx and {tx_antennas} tx antennas, so either may be the "
            "server's; save server = 'rx' or 'tx' in the file"
        )
    sensors_send = stated == "rx" if stated else rx_antennas > tx_antennas
    gains, delays_s = (
        array.swapaxes(1, 2)[:, None] if sensors_send else array[:, :, :, None]
        for array in (gains, delays_s)
    )
    return _Links("QuaDRiGa", name, gains, delays_s, "rx" if sensors_send else "tx")


def _delays_of(name: str) -> str:
    """Return the name of the array of delays that goes with a QuaDRiGa array of coefficients."""
    return name.removesuffix("Coeffs") + "Delays"


def _check_numbered(arrays: NamedArrays, names: list[str]) -> None:
    """Refuse a QuaDRiGa `mat_save` file that lacks delays, or has several servers or carriers."""
    if lacking := [name for name in names if _delays_of(name) not in arrays]:
        raise InputError(f"has '{lacking[0]}' but no '{_delays_of(lacking[0])}'")
    sizes = _numbers(arrays, "ChannelDims").real.ravel() if "ChannelDims" in arrays else np.ones(1)
    if np.count_nonzero(sizes > 1) > 1 or (sizes[2:] > 1).any():
        raise InputError(
            "holds the channels of several servers or carriers; save those of one, such as "
            "mat_save(c(:, 1, 1), ...)"
        )


def _side_by_side(each: list[tuple[_Array, _Array]]) -> tuple[_Array, _Array]:
    """Stack the sensors' QuaDRiGa coefficients and delays into one array each, padded with zeros.

    Both are [snapshots, sensors, rx antennas, tx antennas, paths].
    """
    if any(coeff.ndim != 4 for coeff, _ in each) or not each:
        raise InputError("coefficients must be [rx antennas, tx antennas, paths, snapshots]")
    if len({(*coeff.shape[:2], coeff.shape[3]) for coeff, _ in each}) > 1:
        raise InputError("its channels differ in their numbers of antennas or snapshots")
    rx_antennas, tx_antennas, _, snapshots = each[0][0].shape
    shape = snapshots, len(each), rx_antennas, tx_antennas, max(c.shape[2] for c, _ in each)
    gains, delays_s = np.zeros(shape, complex), np.zeros(shape)
    for sensor, (coeff, delay) in enumerate(each):
        if delay.dtype.kind == "c" or delay.shape not in (coeff.shape, (*coeff.shape[2:], 1, 1)):
            raise InputError(
                f"delays {delay.shape} must be real, and [paths, snapshots] or of the shape of "
                f"their coefficients {coeff.shape}"
            )
        own = delay if delay.shape == coeff.shape else delay[None, None, :, :, 0, 0]
        gains[:, sensor, ..., : coeff.shape[2]] = np.moveaxis(coeff, 3, 0)
        delays_s[:, sensor, ..., : coeff.shape[2]] = np.moveaxis(own, 3, 0)
    return gains, delays_s
