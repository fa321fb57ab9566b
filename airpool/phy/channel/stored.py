"""Impulse responses from a user's file, measured or ray traced."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from airpool.phy.channel import interpolation
from airpool.phy.channel.fading import Fade, Profile, check_delay
from airpool.phy.channel.gain_law import SampledLaw
from airpool.phy.modem.ofdm import Ofdm
from airpool.support.array_files import open_arrays
from airpool.support.arraytypes import Floats, Gains
from airpool.support.errors import InputError

_MAX_VALUES = 2**24
_LAW_VALUES = 2**20


class StoredFading:
    """Each round takes one draw of the file, or one for each sensor if it has no sensor axis.

    One factor scales the whole file to unit mean power on the used subcarriers, so differences
    between draws and between sensors stay.
    """

    def __init__(self, path: Path, ofdm: Ofdm, sensors: int) -> None:
        gains, delays = _read_paths(path, ofdm.sample_rate_hz, sensors)
        check_delay(float(delays.max()))
        reach = interpolation.reach_for(ofdm.occupancy)
        self.first_tap, count = interpolation.tap_grid(delays, reach)
        grid = self.first_tap + np.arange(count)
        self._taps = np.zeros((*gains.shape[:2], count), np.complex128)
        for index in range(gains.shape[2]):
            pulse = interpolation.windowed_sinc(grid - delays[..., index, None], reach)
            self._taps += gains[..., index, None] * pulse
        self.taps_of_paths: Floats = np.eye(count)
        self.doppler_hz = 0.0
        self.notes: list[str] = []
        self.warnings: list[str] = []

        step = max(1, gains.shape[0] * gains.shape[1] * ofdm.subcarriers // _LAW_VALUES)
        power = np.abs(self._taps[::step] @ ofdm.delay_response(grid)) ** 2
        mean = float(power.mean()) or 1.0
        self._taps /= np.sqrt(mean)
        law = SampledLaw(power.swapaxes(0, 1).reshape(gains.shape[1], -1) / mean)
        quarters = np.broadcast_to(np.round(4 * delays).astype(np.intp), gains.shape)
        powers = np.bincount(quarters.ravel(), np.abs(gains.ravel()) ** 2).astype(float)
        powers = powers / powers.sum() if powers.any() else np.ones(1)
        present = np.flatnonzero(powers)
        self.profile = Profile(present / 4, powers[present], law)

    def draw(self, rngs: Sequence[np.random.Generator], sensors: int) -> Fade:
        draws, places = self._taps.shape[:2]
        chosen = np.concatenate([rng.integers(draws, size=sensors // places) for rng in rngs])
        return Fade(self._taps[chosen].reshape(len(rngs) * sensors, -1, 1))


def _read_paths(path: Path, sample_rate_hz: float, sensors: int) -> tuple[Gains, Floats]:
    """Gains [draws, sensors or 1, paths], and their delays in samples after each first path."""
    arrays = open_arrays(path, "taps")
    name = "taps" if "taps" in arrays else "gains"
    if name not in arrays or (name == "gains" and "delays_s" not in arrays):
        raise InputError(
            f"{path}: needs 'taps', or 'gains' and 'delays_s' (it holds {', '.join(arrays)})"
        )
    stored = arrays[name]
    if (
        stored.dtype.kind not in "cfiu"
        or stored.ndim not in (2, 3)
        or not 0 < stored.size <= _MAX_VALUES
    ):
        raise InputError(
            f"{path}: '{name}' must be numbers [draws, {name}] or [draws, sensors, {name}], at "
            f"most {_MAX_VALUES:,} in all, not {stored.dtype} {stored.shape}"
        )
    try:
        if name == "taps":
            rate_hz = float(np.asarray(arrays.get("sample_rate_hz", sample_rate_hz)).item())
            delays = np.arange(stored.shape[-1]) * (sample_rate_hz / rate_hz)
        else:
            delays = arrays["delays_s"].astype(float) * sample_rate_hz
        delays = np.broadcast_to(delays, stored.shape)
    except (ValueError, ZeroDivisionError):
        raise InputError(
            f"{path}: 'sample_rate_hz' must be one positive number, and 'delays_s' must fit the "
            f"shape of 'gains' {stored.shape}"
        ) from None
    gains = stored.astype(np.complex128).reshape(len(stored), -1, stored.shape[-1])
    delays = delays.reshape(gains.shape)
    used = gains != 0  # ray tracers pad with zero gains and negative delays
    if (
        not (np.isfinite(gains).all() and np.isfinite(delays[used]).all())
        or (delays[used] < 0).any()
    ):
        raise InputError(f"{path}: holds NaN, infinity or a negative delay")
    if stored.ndim == 3 and gains.shape[1] < sensors:
        raise InputError(f"{path}: has channels for {gains.shape[1]} sensors, not {sensors}")
    first = np.where(used, delays, np.inf).min(axis=-1, keepdims=True)
    delays = np.where(used, delays - first, 0)
    return gains[:, :sensors], np.asarray(delays[:, :sensors], float)
