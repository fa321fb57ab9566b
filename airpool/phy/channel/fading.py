"""Multipath fading: unit power over the ensemble, independent between sensors and rounds."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from airpool.kernels import kernel, simd
from airpool.kernels.elementary import cosine_sine
from airpool.kernels.lane_fft import get, put
from airpool.kernels.simd import NARROW_LANES
from airpool.phy.channel.gain_distribution import GainDistribution
from airpool.support.arraytypes import Features, Floats, Gains, Indices
from airpool.support.errors import InputError

MAX_DELAY_SAMPLES = 4096


@dataclass(frozen=True)
class Profile:
    """A channel's long-term statistics, which sensors and server may know.

    `delays` (samples) and `powers` are its power delay profile. With `bands`, the band of each
    subcarrier, fading is flat within a band and independent between bands. `distribution` is that
    of the power gain at any one antenna. Where antennas differ, `first_distribution` is the first
    one's, which sets the power budget.
    """

    delays: Floats
    powers: Floats
    distribution: GainDistribution
    bands: Indices | None = None
    first_distribution: GainDistribution | None = None
    is_fixed: bool = False  # every round meets the same channels
    has_nulls: bool = False  # E[1/g] diverges, though `distribution` may be too coarse to show it

    @classmethod
    def of_paths(cls, gains: Gains, delays: Floats, distribution: GainDistribution) -> "Profile":
        """Build a power delay profile by averaging many draws' paths in quarter-sample bins."""
        quarters = np.broadcast_to(np.round(4 * delays).astype(np.intp), gains.shape)
        powers = np.bincount(quarters.ravel(), np.abs(gains.ravel()) ** 2).astype(float)
        powers = powers / powers.sum() if powers.any() else np.ones(1)
        present = np.flatnonzero(powers)
        return cls(present / 4, powers[present], distribution)

    @property
    def rms_delay(self) -> float:
        """Return the RMS delay spread, in samples."""
        mean = self.powers @ self.delays
        return math.sqrt(self.powers @ (self.delays - mean) ** 2)

    def is_flat(self, occupancy: float) -> bool:
        """Return whether the channel has flat fading: it fades, but nearly alike across the band.

        `occupancy` is the bandwidth as a share of the sample rate.
        """
        low, high = self.distribution.quantiles([0.05, 0.95])
        one_band = self.bands is None or not self.bands.any()
        fades = high > 4 * low and not self.is_fixed
        return bool(one_band and self.rms_delay * occupancy < 0.1 and fades)

    def power_beyond(self, delay: float) -> float:
        """Return the share of the channel's mean power that arrives later than `delay` samples."""
        return float(self.powers[self.delays > delay + 1e-6].sum())


@dataclass(frozen=True)
class Sites:
    """The sensors' distances from the server and their mean path gains, [sensors] each.

    The weakest sensor has the gain 1, which stands for a path loss of `loss_db`.
    """

    distances_m: Floats
    path_gains: Floats
    loss_db: float

    @classmethod
    def of_losses(cls, distances_m: Floats, losses_db: Floats) -> "Sites":
        """Build the sensors' sites from distances and path losses, with gains relative to the
        weakest.

        Losses that differ by over 100 dB are refused.
        """
        if np.ptp(losses_db) > 100:
            raise InputError(
                f"channel: sensor {losses_db.argmax()} has over 100 dB more path loss than sensor "
                f"{losses_db.argmin()}; place them closer together"
            )
        return cls(distances_m, 10 ** ((losses_db.max() - losses_db) / 10), float(losses_db.max()))


@dataclass(frozen=True)
class Fade:
    """Drawn channels of several links, with each path's gain as a sum of Doppler sinusoids.

    At sample n, path p of link k has the gain Σ_m amplitudes[k,a,p,m]·exp(j·rates[k,p,m]·n) at
    antenna a. `pulses` [links, paths, taps] replaces the model's `taps_of_paths` where delays
    differ by draw. `directions_deg` [links], from the array's broadside, are for the figures alone.
    """

    amplitudes: Gains
    rates: Floats | None = None  # radians per sample; None for a still channel
    pulses: Floats | None = None
    directions_deg: Floats | None = None

    def gains(self, links: Indices, times: Floats) -> Gains:
        """Return the complex path gains [links, antennas, times, paths] of some links at some
        times.

        `times` [links or 1, times] are in samples.
        """
        if self.rates is None:
            return np.repeat(self.amplitudes[links, :, None, :, 0], times.shape[1], axis=2)
        _, antennas, paths, _ = self.amplitudes.shape
        gains = np.empty((len(links), antennas, times.shape[1], paths), np.complex128)
        _sum_sinusoids(*self._planes, links, np.ascontiguousarray(times, float), gains)
        return gains

    @functools.cached_property
    def _planes(self) -> tuple[Features, Floats]:
        """Return the Doppler sinusoids' amplitudes and rates, laid out for the SIMD kernel.

        Amplitudes are [links, antennas, 2, sinusoids, paths], split into real and imaginary parts,
        and rates are [links, sinusoids, paths]. Paths are padded to whole vectors.
        """
        assert self.rates is not None
        links, antennas, paths, count = self.amplitudes.shape
        padded = -(-paths // NARROW_LANES) * NARROW_LANES
        parts = np.zeros((links, antennas, 2, count, padded), np.float32)
        parts[:, :, 0, :, :paths] = self.amplitudes.real.swapaxes(2, 3)
        parts[:, :, 1, :, :paths] = self.amplitudes.imag.swapaxes(2, 3)
        rates = np.zeros((links, count, padded))
        rates[..., :paths] = self.rates.swapaxes(1, 2)
        return parts, rates

    def taps(self, links: Indices, times: Floats, taps_of_paths: Floats) -> Gains:
        """Return the impulse responses [links, antennas, times, taps] of some links at some times.

        The taps are one sample apart, and `times` [links or 1, times] are in samples.
        """
        pulses = taps_of_paths if self.pulses is None else self.pulses[links, None]
        gains = self.gains(links, times)
        if self.rates is not None:  # The Doppler sums have only float32 precision anyway.
            return np.asarray(gains.astype(np.complex64) @ pulses.astype(np.complex64))
        return np.asarray(gains @ pulses)


@kernel
def _sum_sinusoids(parts: Any, rates: Any, links: Any, times: Any, gains: Any) -> None:
    """Fill `gains` [links, antennas, times, paths] by summing each path's Doppler sinusoids."""
    _, antennas, _, count, padded = parts.shape
    size = count * padded
    turns = np.zeros(size + simd.FLOAT_LANES, np.float32)
    sines, sums = np.empty(size + simd.FLOAT_LANES, np.float32), np.empty(2 * padded, np.float32)
    for row in range(len(links)):
        own = rates[links[row]].reshape(-1)
        for moment in range(times.shape[1]):
            time = times[min(row, len(times) - 1), moment]
            for i in range(size):
                turns[i] = own[i] * time - 2 * math.pi * np.rint(own[i] * time * (0.5 / math.pi))
            for at in range(0, size, simd.FLOAT_LANES):
                cosine, sine = cosine_sine(simd.load(turns, at))
                simd.store(turns, at, cosine)
                simd.store(sines, at, sine)
            for antenna in range(antennas):
                first = (links[row] * antennas + antenna) * 2 * size
                for path in range(0, padded, NARROW_LANES):
                    real = imaginary = simd.zeros_narrow()
                    for at in range(path, size, padded):
                        a, b = get(parts, first + at, size)
                        c, s = simd.load_narrow(turns, at), simd.load_narrow(sines, at)
                        real, imaginary = real + (a * c - b * s), imaginary + (a * s + b * c)
                    put(sums, path, real, imaginary, padded)
                for path in range(gains.shape[3]):
                    gains[row, antenna, moment, path] = complex(sums[path], sums[padded + path])


class Fading(Protocol):
    """The interface of a fading channel model.

    `taps_of_paths` [paths, taps] puts paths on the sample grid, where the first tap has the delay
    `first_tap`. `sites` is set if the model, and not [link], places the sensors.
    """

    profile: Profile
    taps_of_paths: Floats
    first_tap: int
    doppler_hz: float  # the largest shift
    sites: Sites | None
    notes: list[str]
    warnings: list[str]

    def draw(self, rngs: Sequence[np.random.Generator], sensors: int) -> Fade:
        """Draw the channels of `sensors` sensors for each round, from one generator a round."""
        ...


class StillFading:
    """A fading model that freezes another model's channels as they are at time 0."""

    def __init__(self, moving: Fading) -> None:
        self._moving, self.profile, self.doppler_hz = moving, moving.profile, 0.0
        self.taps_of_paths, self.first_tap = moving.taps_of_paths, moving.first_tap
        self.sites, self.notes, self.warnings = moving.sites, moving.notes, moving.warnings

    def draw(self, rngs: Sequence[np.random.Generator], sensors: int) -> Fade:
        """Draw channels from the moving model, and freeze them as they are at time 0."""
        fade = self._moving.draw(rngs, sensors)
        return replace(fade, amplitudes=fade.amplitudes.sum(axis=3, keepdims=True), rates=None)


def check_delay(samples: float) -> None:
    """Raise an InputError if a channel's longest delay, in samples, is over the limit."""
    if samples > MAX_DELAY_SAMPLES:
        raise InputError(
            f"channel: its paths spread over {samples:.0f} samples, and the limit is "
            f"{MAX_DELAY_SAMPLES}; check the unit of the delays"
        )
