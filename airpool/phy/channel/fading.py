"""Multipath fading: unit power over the ensemble, independent between sensors and rounds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from airpool.kernels.elementary import phasors
from airpool.phy.channel.gain_law import GainLaw
from airpool.support.arraytypes import Floats, Gains, Indices
from airpool.support.errors import InputError

MAX_DELAY_SAMPLES = 4096
_SINUSOIDS_AT_ONCE = 2**17


@dataclass(frozen=True)
class Profile:
    """A channel's long-term statistics, which sensors and server may know.

    `delays` (samples) and `powers` are its mean paths. With `bands`, the band of each subcarrier,
    fading is flat within a band and independent between bands.
    """

    delays: Floats
    powers: Floats
    law: GainLaw
    bands: Indices | None = None

    @classmethod
    def of_paths(cls, gains: Gains, delays: Floats, law: GainLaw) -> "Profile":
        """The mean power of many draws' paths, to the nearest quarter of a sample."""
        quarters = np.broadcast_to(np.round(4 * delays).astype(np.intp), gains.shape)
        powers = np.bincount(quarters.ravel(), np.abs(gains.ravel()) ** 2).astype(float)
        powers = powers / powers.sum() if powers.any() else np.ones(1)
        present = np.flatnonzero(powers)
        return cls(present / 4, powers[present], law)

    @property
    def rms_delay(self) -> float:
        mean = self.powers @ self.delays
        return math.sqrt(self.powers @ (self.delays - mean) ** 2)

    def is_flat(self, occupancy: float) -> bool:
        """Whether it fades, and nearly alike over this share of the sample rate."""
        low, high = self.law.quantiles([0.05, 0.95])
        one_band = self.bands is None or not self.bands.any()
        return bool(one_band and self.rms_delay * occupancy < 0.1 and high > 4 * low)

    def power_beyond(self, delay: float) -> float:
        return float(self.powers[self.delays > delay + 1e-6].sum())


@dataclass(frozen=True)
class Fade:
    """Channels: path p of link k is Σ_m amplitudes[k,p,m]·exp(j·rates[k,p,m]·n).

    `pulses` [links, paths, taps] replaces the model's `taps_of_paths` where delays differ by draw.
    """

    amplitudes: Gains
    rates: Floats | None = None  # radians per sample; None for a still channel
    pulses: Floats | None = None

    def gains(self, sensors: Indices, times: Floats) -> Gains:
        """[sensors, times, paths] at `times` [sensors or 1, times] in samples."""
        if self.rates is None:
            return np.repeat(self.amplitudes[sensors, None, :, 0], times.shape[1], axis=1)
        gains = np.empty((len(sensors), times.shape[1], self.rates.shape[1]), np.complex128)
        times = np.broadcast_to(times, gains.shape[:2])
        step = max(1, _SINUSOIDS_AT_ONCE // (self.rates[0].size * times.shape[1]))
        for first in range(0, len(sensors), step):
            rows = slice(first, first + step)
            turns = phasors(self.rates[sensors[rows], :, None] * times[rows, None, :, None])
            amplitudes = self.amplitudes[sensors[rows], :, :, None].astype(np.complex64)
            gains[rows] = (turns @ amplitudes)[..., 0].swapaxes(1, 2)
        return gains

    def taps(self, sensors: Indices, times: Floats, taps_of_paths: Floats) -> Gains:
        """`gains` on the sample grid [sensors, times, taps]."""
        pulses = taps_of_paths if self.pulses is None else self.pulses[sensors]
        return np.asarray(self.gains(sensors, times) @ pulses)


class Fading(Protocol):
    """A channel model. `taps_of_paths` [paths, taps] puts paths on the sample grid, where the
    first tap has the delay `first_tap`."""

    profile: Profile
    taps_of_paths: Floats
    first_tap: int
    doppler_hz: float  # the largest shift
    notes: list[str]
    warnings: list[str]

    def draw(self, rngs: Sequence[np.random.Generator], sensors: int) -> Fade:
        """The channels of `sensors` sensors from each generator in turn."""
        ...


class StillFading:
    """Another model's draws, held as they are at time 0."""

    def __init__(self, moving: Fading) -> None:
        self._moving, self.profile, self.doppler_hz = moving, moving.profile, 0.0
        self.taps_of_paths, self.first_tap = moving.taps_of_paths, moving.first_tap
        self.notes, self.warnings = moving.notes, moving.warnings

    def draw(self, rngs: Sequence[np.random.Generator], sensors: int) -> Fade:
        fade = self._moving.draw(rngs, sensors)
        return Fade(fade.amplitudes.sum(axis=2, keepdims=True), None, fade.pulses)


def check_delay(samples: float) -> None:
    if samples > MAX_DELAY_SAMPLES:
        raise InputError(
            f"channel: its paths spread over {samples:.0f} samples, and the limit is "
            f"{MAX_DELAY_SAMPLES}; check the unit of the delays"
        )
