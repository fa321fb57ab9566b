"""What a signal analyser at a sensor's antenna reads: channel powers and peaks.

The simulator's samples hold only the band ± half the sample rate. So the analyser is given the
amplifier's input, interpolates it ideally, and runs the amplifier at a rate that also holds both
neighbouring channels.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from airpool.kernels import inlined, kernel, simd
from airpool.kernels.lane_fft import LANES, ROW, get, times
from airpool.kernels.long_fft import LongFft, as_pairs, multiply
from airpool.kernels.simd import FLOAT_LANES
from airpool.phy.amplifier import Curve
from airpool.phy.channel.interpolation import PHASES, polyphase_table
from airpool.phy.modem.ofdm import Ofdm
from airpool.phy.rf import interpolated
from airpool.support.arraytypes import Features, Floats, Samples

GUARD = 32  # samples of silence on each side of a burst, in which it rings out
LEAST_LEAKAGE = 1e-12  # Below this ratio there is only the rounding of 32-bit samples.
_OVERSAMPLING = 4
_PEAK_REACH = 16  # samples on each side from which a value between samples is interpolated
_PEAK_CANDIDATE = 0.45  # A peak is sought only beside samples with this share of the highest power.
_MARGIN_DB = 0.3  # over the limit, for a lab whose analyser weighs the burst differently
_OVER_FLOOR_DB = 0.2  # that the amplifier may add where the waveform alone fails the limit
_TOLERANCE_DB, _MOST_STEPS = 0.1, 24


class Emission(NamedTuple):
    """The readings of several bursts.

    `powers` [bursts, 3] are their energies in the occupied band, the channel below and the channel
    above. `peaks` [bursts] are their highest powers. `gains` [bursts] are the factors, 1 or less,
    by which their power was cut to meet an ACLR limit.
    """

    powers: Floats
    peaks: Floats
    gains: Floats

    def of(self, rows: Any) -> "Emission":
        """Return the readings of some of the bursts."""
        return Emission(*(each[rows] for each in self))


def leakage(powers: Floats) -> Floats:
    """Return 1/ACLR: the worse neighbour's power over the band's, from channel powers [..., 3]."""
    ratio = powers[..., 1:].max(axis=-1) / np.maximum(powers[..., 0], 1e-300)
    return np.asarray(np.maximum(ratio, LEAST_LEAKAGE))


def channel_edges_hz(ofdm: Ofdm) -> Floats:
    """Return the edges [3, 2] of the occupied band, and of the same width in the channel below and
    the channel above, as offsets from the carrier."""
    middle = (ofdm.bins[0] + ofdm.bins[-1]) / 2 * ofdm.spacing_hz
    centres = middle + ofdm.channel_spacing_hz * np.array([0, -1, 1])
    return np.asarray(centres[:, None] + ofdm.settings.bandwidth_hz * np.array([-0.5, 0.5]))


class Analyser:
    """Measures what an amplifier with this `curve` radiates. With no curve, it is linear.

    It works at `oversampling` times the sample rate, which is four or more.
    """

    def __init__(self, ofdm: Ofdm, curve: Curve | None, oversampling: int = 1) -> None:
        self._curve, self._edges = curve, channel_edges_hz(ofdm) / ofdm.sample_rate_hz
        reach = float(abs(self._edges).max())
        # Regrowth beyond the neighbours folds back into them unless there is room for it.
        self.oversampling = max(_OVERSAMPLING, oversampling, math.ceil(3 * reach))
        most = math.ceil(reach - 0.5)
        self._images = np.arange(-most, most + 1)  # multiples of the sample rate

    def widened(self, burst: Samples) -> Samples:
        """Return what the antenna radiates for one burst [time] at the amplifier's input.

        It is at the analyser's rate, and has `GUARD` of the input's samples more at each end.
        """
        padded = np.zeros(_padded_size(len(burst)), np.complex64)
        padded[GUARD : GUARD + len(burst)] = burst
        wide = interpolated(padded, self.oversampling)
        wide = wide[: (len(burst) + 2 * GUARD) * self.oversampling]
        if self._curve:
            wide = wide * self._curve.gain(np.abs(wide) ** 2)
        return np.asarray(wide, np.complex64)

    def measure(self, bursts: Samples, limit_db: float | None = None) -> Emission:
        """Measure bursts [bursts, time] at the amplifier's input, as the antenna radiates them.

        With `limit_db`, each is first turned down as far as its ACLR needs to meet that limit. If
        the waveform fails even with no distortion, it is turned down until that adds next to none.
        """
        pairs, curve = as_pairs(bursts), self._curve
        fft = LongFft.of(_padded_size(bursts.shape[1]), self.oversampling if curve else 1)
        powers, gains = np.empty((len(bursts), 3)), np.ones(len(bursts))
        most, phases = next(fft.groups(max(len(bursts), 1))).stop, len(fft.ramps)
        in_time, in_frequency = fft.time.tables(phases + 1, most), fft.frequency.tables(2, most)
        for own in fft.groups(len(bursts)):
            count = own.stop - own.start
            ready, *advanced = (table[:count] for table in in_time)
            spectrum, work = (table[:count] for table in in_frequency)
            fft.load(pairs[own], advanced[0], ready)
            fft.forward(ready, spectrum)
            powers[own] = self._channel_powers(fft, spectrum[None], np.zeros(1, int)) / fft.size
            if curve:
                for phase in range(1, phases):
                    fft.advance(spectrum, phase, work, advanced[phase])
                amplified = self._amplified(fft, curve, advanced, ready, work)
                if limit_db is None:
                    powers[own] = amplified(gains[own])
                else:
                    floor = leakage(powers[own]) * 10 ** (_OVER_FLOOR_DB / 10)
                    allowed = np.maximum(floor, 10 ** (-(limit_db + _MARGIN_DB) / 10))
                    gains[own], powers[own] = _highest_gains(amplified, allowed)
        return Emission(powers, self._peaks(bursts, gains), gains)

    def peaks_alone(self, bursts: Samples) -> Emission:
        """Measure only the peaks of bursts at the amplifier's input. The channel powers are NaN."""
        gains = np.ones(len(bursts))
        return Emission(np.full((len(bursts), 3), np.nan), self._peaks(bursts, gains), gains)

    def _peaks(self, bursts: Samples, gains: Floats) -> Floats:
        """Return each burst's peak power at the antenna, if it is sent with this power gain."""
        peaks = oversampled_peaks(bursts, bursts.shape[1])[:, 0] * gains
        return np.asarray(peaks * abs(self._curve.gain(peaks)) ** 2 if self._curve else peaks)

    def _amplified(
        self, fft: LongFft, curve: Curve, advanced: list[Features], ready: Features, work: Features
    ) -> Callable[[Floats], Floats]:
        """Return a function from bursts' power gains to their channel powers after the amplifier.

        `advanced` holds the bursts at each fraction of a sample. The other tables are for scratch.
        """
        spectra, rows = fft.frequency.tables(len(advanced), len(work)), np.arange(work.shape[2])

        def channel_powers(gains: Floats) -> Floats:
            for table, ramp, spectrum in zip(advanced, fft.ramps, spectra, strict=True):
                curve.apply(table, gains, fft.time.rows, ready)
                fft.forward(ready, work)
                multiply(work, ramp, -1.0, rows, False, spectrum)
            return self._channel_powers(fft, spectra, self._images) * (fft.size * gains[:, None])

        return channel_powers

    def _channel_powers(self, fft: LongFft, spectra: Features, images: Any) -> Floats:
        """Return the sums of |Y|² over the three channels [bursts, 3] of an oversampled spectrum.

        `spectra` are those of its U interleaved sequences, each delayed back to the first. Their
        mean, weighted by exp(−j2π·m·p/U), is the spectrum around m times the sample rate.
        """
        phases, powers = len(spectra), np.empty((spectra.shape[1], 3))
        weights = np.exp(-2j * np.pi / phases * np.outer(images, np.arange(phases))) / phases
        edges = (self._edges - images[:, None, None]).astype(np.float32)
        tables = np.ascontiguousarray(spectra)
        _sum_channels(
            tables, weights.astype(np.complex64), fft.frequencies, edges, fft.size, powers
        )
        return powers


def _padded_size(length: int) -> int:
    """Return a fast FFT size that holds a burst and its guards."""
    return int(scipy.fft.next_fast_len(length + 2 * GUARD, real=True))


def _highest_gains(
    channel_powers: Callable[[Floats], Floats], allowed: Floats
) -> tuple[Floats, Floats]:
    """Find each burst's highest power gain, up to 1, at which its leakage is within `allowed`.

    It returns the gains, and the channel powers at them. The search is by the secant method in
    decibels. It keeps the highest gain that was seen to comply, so its answer always does.
    """
    count = len(allowed)
    now, searching = np.zeros(count), np.ones(count, bool)
    passes, fails, best = np.full(count, -np.inf), np.zeros(count), np.zeros((count, 3))
    before = None
    for _ in range(_MOST_STEPS):
        powers = channel_powers(10 ** (now / 10))
        excess = 10 * np.log10(leakage(powers) / allowed)
        good = searching & (excess <= 0)
        passes[good], best[good], fails[excess > 0] = now[good], powers[good], now[excess > 0]
        searching &= ~(good & (excess > -_TOLERANCE_DB)) & (fails - passes > _TOLERANCE_DB / 2)
        if not searching.any():
            break
        slope = np.full(count, 1.4)  # dB of leakage for each dB of drive, near 30 dB of ACLR
        if before is not None:
            slope = (excess - before[1]) / np.where(now == before[0], 1, now - before[0])
        guess = now - np.clip((excess + _TOLERANCE_DB / 2) / np.maximum(slope, 0.02), -10, 10)
        guess = np.where((passes < guess) & (guess < fails), guess, (passes + fails) / 2)
        before, now = (now, excess), np.where(searching, np.maximum(guess, -300), now)
    return 10 ** (passes / 10), best


def oversampled_peaks(samples: Samples, length: int) -> Floats:
    """Return the peak power [rows, stretches] in each stretch of `length` samples of the waveforms
    [rows, time], at four times the sample rate."""
    peaks = np.empty((len(samples), samples.shape[1] // length))
    filters = polyphase_table(_PEAK_REACH)[PHASES // _OVERSAMPLING : -1 : PHASES // _OVERSAMPLING]
    _peaks(as_pairs(samples), 2 * length, np.ascontiguousarray(filters), peaks)
    return peaks


@inlined
def _power(pairs: Any) -> Any:
    """Return |x|² of a SIMD vector of interleaved I and Q, in both lanes of each sample."""
    squares = pairs * pairs
    return squares + simd.swap_parts(squares)


@kernel
def _peaks(pairs: Any, floats: int, filters: Any, peaks: Any) -> None:
    """Fill `peaks` with the highest power in each stretch of so many `floats` of I and Q.

    The three `filters` delay by fractions of a sample. They run only where the samples are high.
    """
    taps, width, nothing = filters.shape[1], pairs.shape[1], simd.splat(np.float32(0))
    x = np.zeros(width + 2 * taps + 2 * FLOAT_LANES, np.float32)
    between = np.empty(FLOAT_LANES, np.float32)
    for row in range(len(pairs)):
        inside, own = x[taps:], pairs[row]
        for i in range(width):
            inside[i] = own[i]
        for stretch in range(peaks.shape[1]):
            first, highest = taps + stretch * floats, nothing
            for at in range(0, floats, FLOAT_LANES):
                highest = simd.maximum(highest, _power(simd.load_first(x, first + at, floats - at)))
            least = simd.largest(highest) * _PEAK_CANDIDATE
            for at in range(first, first + floats, FLOAT_LANES):
                near = simd.maximum(_power(simd.load(x, at)), _power(simd.load(x, at - 2)))
                if simd.any_negative(simd.bits_of(least - near)):
                    a = b = c = nothing
                    for i in range(taps):
                        values = simd.load(x, at + taps - 2 - 2 * i)
                        a, b = a + values * filters[0, i], b + values * filters[1, i]
                        c += values * filters[2, i]
                    most = simd.maximum(simd.maximum(_power(a), _power(b)), _power(c))
                    simd.store(between, 0, most)
                    highest = simd.maximum(
                        highest, simd.load_first(between, 0, first + floats - at)
                    )
            peaks[row, stretch] = simd.largest(highest)


@kernel
def _sum_channels(
    spectra: Any, weights: Any, frequencies: Any, edges: Any, size: int, powers: Any
) -> None:
    """Fill `powers` [bursts, channels] with the power of the weighted sums of `spectra`.

    There is a sum for each row of `weights`, with its own `edges` [channels, 2]. A bin that lies
    across an edge counts in part.
    """
    phases, bursts, floats = len(spectra), spectra.shape[1], frequencies.size
    scale, power = np.float32(size), np.empty(floats // 2, np.float32)
    for burst in range(bursts):
        powers[burst] = 0
        for image in range(len(weights)):
            for at in range(0, floats, ROW):
                real = imaginary = simd.zeros_narrow()
                for phase in range(phases):
                    value = get(spectra, (phase * bursts + burst) * floats + at, LANES)
                    a, b = times(value, weights[image, phase].real, weights[image, phase].imag)
                    real, imaginary = real + a, imaginary + b
                simd.store(power, at // 2, real * real + imaginary * imaginary)
            for channel in range(3):
                low, high = edges[image, channel, 0], edges[image, channel, 1]
                if low < 0.5 and high > -0.5 - 1 / size:
                    middle, half = (low + high) / 2, np.float32((high - low) / 2 * size + 0.5)
                    total = simd.zeros_narrow()
                    for at in range(0, floats, ROW):
                        offset = (simd.load_narrow(frequencies, at) - middle) * scale
                        share = simd.minimum(half - simd.maximum(offset, 0 - offset), 1)
                        total += simd.load_narrow(power, at // 2) * simd.maximum(share, 0)
                    powers[burst, channel] += simd.total(total)
