"""Impulse responses from a user's file, measured or ray traced."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from airpool.phy.channel import interpolation
from airpool.phy.channel.fading import Fade, Profile, Sites
from airpool.phy.channel.files import read_channel_file
from airpool.phy.channel.gain_distribution import SampledDistribution
from airpool.phy.channel.geometry import sites_of
from airpool.phy.modem.ofdm import Ofdm
from airpool.support.arraytypes import Floats, Gains
from airpool.support.errors import InputError

MAX_TAPS = 2**28
_DISTRIBUTION_VALUES = 2**20
_UNEVEN = 10.0  # a sensor this far under the mean gain is near the default truncation


class StoredFading:
    """A fading model that replays the impulse responses in a channel file.

    Each round takes one draw of the file, or one for each sensor if it has no sensor axis.

    One factor scales the whole file to unit mean power on the used subcarriers, so differences
    between draws, sensors and antennas stay. With `geometry` each sensor has its own factor, which
    `sites` makes up for. Neither depends on how many of the file's antennas are used.
    """

    def __init__(
        self, path: Path, ofdm: Ofdm, sensors: int, antennas: int = 1, geometry: bool = False
    ) -> None:
        file = read_channel_file(path, ofdm, sensors)
        draws, locations, held, _ = file.gains.shape
        if held < antennas:
            raise InputError(
                f"{path}: has channels for {held} of server.antennas = {antennas}; lower that, or "
                "give a file with more (name their axis in it, as in axes = 'draws, sensors, "
                "antennas, taps')"
            )
        self.notes, self.warnings = file.notes, file.warnings
        reach = interpolation.reach_for(ofdm.occupancy)
        self.first_tap, count = interpolation.tap_grid(file.delays, reach)
        grid = self.first_tap + np.arange(count)
        if (responses := draws * locations * held) * count > MAX_TAPS:
            raise InputError(
                f"{path}: {responses:,} responses of {count:,} samples are over the limit "
                f"of {MAX_TAPS:,} taps in all; keep fewer draws, or check the unit of the delays"
            )
        self._taps = _on_grid(file.gains, file.delays, self.first_tap, count, reach)
        self.taps_of_paths: Floats = np.eye(count)
        self.doppler_hz = 0.0

        mean, own_means, first, used = _power_gains(self._taps, ofdm.delay_response(grid), antennas)
        means, gains = np.full((locations, 1), mean or 1.0), file.gains[:, :, :antennas]
        self.sites: Sites | None = None
        if geometry:
            self.sites = sites_of(path, file, own_means, sensors, ofdm)
            means = own_means[:, None]
            gains = gains / np.sqrt(means[..., None])
        if antennas < held:
            self._taps = self._taps[:, :, :antennas].copy()
            self.notes.append(f"{path.name}: The first {antennas} of its {held} antennas are used.")
        self._taps /= np.sqrt(means[..., None])
        self.profile = replace(
            Profile.of_paths(
                gains, file.delays[:, :, :antennas], SampledDistribution(used / means)
            ),
            first_distribution=SampledDistribution(first / means) if antennas > 1 else None,
            is_fixed=bool((self._taps == self._taps[0]).all()),
        )
        self._describe(path.name, own_means, file.propagation_delays_s is not None)

    def draw(self, rngs: Sequence[np.random.Generator], sensors: int) -> Fade:
        """Pick each round's channels at random from the file's impulse responses."""
        draws, locations, antennas, _ = self._taps.shape
        chosen = np.concatenate([rng.integers(draws, size=sensors // locations) for rng in rngs])
        return Fade(self._taps[chosen].reshape(len(rngs) * sensors, antennas, -1, 1))

    def _describe(self, name: str, means: Floats, has_propagation_delays: bool) -> None:
        """Add notes and warnings on a channel file: no fading, its geometry, or uneven gains."""
        if self.profile.is_fixed:
            self.notes.append(
                f"{name}: Every round meets the same channels, so nothing fades. The budget and "
                "the intervals hold for these channels alone."
            )
        if self.sites is not None:
            distances_m, most_db = self.sites.distances_m, self.sites.loss_db
            least_db = most_db - 10 * np.log10(self.sites.path_gains.max())
            self.notes.append(
                f"{name}: Its first paths are {distances_m.min():.0f} to {distances_m.max():.0f} m "
                f"long, and its path losses are {least_db:.1f} to {most_db:.1f} dB."
            )
        elif has_propagation_delays and 0 < _UNEVEN * means.min() < means.mean():
            self.warnings.append(
                f"{name}: Its sensors' mean gains differ by "
                f"{10 * np.log10(means.max() / means.min()):.0f} dB, which counts as fading, so "
                "link.truncation may silence the weak ones. If it is path loss, set "
                "channel.file_geometry = true."
            )


def _power_gains(taps: Gains, tones: Any, antennas: int) -> tuple[float, Floats, Floats, Floats]:
    """Return means and samples of the power gain |h|² of impulse responses on the subcarriers.

    The results are the mean over the file, the mean by sensor, and samples [sensors, samples] at
    the first antenna and at the first `antennas`. `tones` [taps, subcarriers] is each tap's
    frequency response. If there are many draws, only some are used.
    """
    draws, locations, held, _ = taps.shape
    taps = taps[:: max(1, draws * locations * tones.shape[1] // _DISTRIBUTION_VALUES)]
    step = min(
        max(1, len(taps) * locations * antennas * tones.shape[1] // _DISTRIBUTION_VALUES), len(taps)
    )
    mean, own_means, first, used = 0.0, np.zeros(locations), np.zeros(0), []
    for antenna in range(held):
        power = np.abs(taps[:, :, antenna] @ tones) ** 2
        mean += float(power.mean()) / held
        own_means += power.mean(axis=(0, 2)) / held
        if antenna == 0:
            first = power.swapaxes(0, 1).reshape(locations, -1)
        if antenna < antennas:
            used.append(power[antenna % step :: step].swapaxes(0, 1).reshape(locations, -1).copy())
    return mean, own_means, first, first if antennas == 1 else np.hstack(used)


def _on_grid(gains: Gains, delays: Floats, first_tap: int, count: int, reach: int) -> Gains:
    """Convert path gains and fractional delays [..., paths] to `count` sample-spaced taps."""
    taps = np.zeros((*gains.shape[:-1], count), np.complex128)
    width = min(2 * reach, count)
    for gain, delay in zip(np.moveaxis(gains, -1, 0), np.moveaxis(delays, -1, 0), strict=True):
        links = tuple(index[:, None] for index in np.nonzero(gain))
        start = np.floor(delay[links]).astype(np.intp) + 1 - reach - first_tap
        near = np.clip(start, 0, count - width) + np.arange(width)
        pulse = interpolation.windowed_sinc(first_tap + near - delay[links], reach)
        taps[(*links, near)] += gain[links] * pulse
    return taps
