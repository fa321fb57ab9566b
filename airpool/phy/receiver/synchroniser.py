"""Finding a preamble, and its frequency offset, from samples alone.

1. The short section correlates with itself one period later. That gives a rough start, and a
   coarse frequency that is unambiguous over several subcarrier spacings.
2. The two long symbols refine the frequency, modulo about one spacing.
3. The known long tones settle that ambiguity, time the strongest path, and confirm the detection.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
from scipy.special import betaincinv

from airpool.kernels import kernel, simd
from airpool.kernels.elementary import energies, phasor
from airpool.phy.modem.preamble import Preamble, ShortBeacon
from airpool.support.arraytypes import Features, Floats, Indices, Mask, Samples

_FALSE_ALARM = 1e-9  # for each delay and frequency tried
CANDIDATE_METRIC = 0.35
_LEAST_METRIC = 0.25  # normalised correlation of a short section, and of two long symbols
_LONG_BALANCE = 0.5  # least ratio of the weaker long symbol to the stronger
_PATH_REACH = 8  # samples
_SCAN_SAMPLES = 2**17  # of the candidates that are refined at once
_STEP = simd.FLOAT_LANES // 2  # samples in a vector
_CANCELLED = 1e-9  # a running sum this far under its peak is mostly rounding error


@dataclass(frozen=True)
class Detection:
    """The result of a search for preambles.

    For each capture or candidate it holds whether a preamble is there, the fractional sample at
    which its strongest path starts, and its frequency offset in cycles per sample.
    """

    found: Mask
    start: Floats
    frequency: Floats


def timing_metric(captures: Samples, preamble: Preamble | ShortBeacon) -> Samples:
    """Return the normalised autocorrelation [captures, starts] that detects a periodic preamble.

    For each start it is Σ x*[n]·x[n + P] over the short section, of period P, divided by its
    energy. At a preamble its magnitude tends to SNR/(1 + SNR), and its angle to 2π·P times the
    frequency offset.
    """
    starts = max(captures.shape[1] - preamble.short_length + 1, 0)
    metric = np.empty((len(captures), starts), np.complex64)
    window = preamble.short_length - preamble.short_period
    _autocorrelate(np.ascontiguousarray(captures), preamble.short_period, window, metric)
    return metric


@kernel
def _autocorrelate(captures: Any, lag: int, window: int, metric: Any) -> None:
    """Fill `metric` with each capture's sliding autocorrelation at `lag`, divided by its energy.

    The sums run over `window` samples, and are recomputed where rounding error would swamp them.
    """
    for row in range(len(captures)):
        x = captures[row]
        product, energy, peak = 0j, 0.0, 0.0
        for n in range(metric.shape[1] + window - 1 if metric.shape[1] else 0):
            a, b = np.complex128(x[n]), np.complex128(x[n + lag])
            product += a.conjugate() * b
            energy += a.real**2 + a.imag**2 + b.real**2 + b.imag**2
            peak = max(peak, energy)
            if n >= window - 1:
                first = n - window + 1
                if energy < _CANCELLED * peak:
                    product, energy = 0j, 0.0
                    for again in range(first, n + 1):
                        a, b = np.complex128(x[again]), np.complex128(x[again + lag])
                        product += a.conjugate() * b
                        energy += a.real**2 + a.imag**2 + b.real**2 + b.imag**2
                    peak = energy
                metric[row, first] = product * (
                    2 / max(energy, 2 * abs(product.real), 2 * abs(product.imag), 1e-30)
                )
                a, b = np.complex128(x[first]), np.complex128(x[first + lag])
                product -= a.conjugate() * b
                energy -= a.real**2 + a.imag**2 + b.real**2 + b.imag**2


def detect(captures: Samples, preamble: Preamble, latest: int) -> Detection:
    """Search each capture for one preamble, and return its presence, start and frequency offset.

    The preamble must start within the first `latest` samples.
    """
    metric = timing_metric(captures[:, : latest + preamble.short_length], preamble)
    rough = energies(metric).argmax(axis=1)
    rows = np.arange(len(captures))
    return _refine(captures, rows, rough, metric[rows, rough], preamble)


def scan(recording: Samples, preamble: Preamble) -> Detection:
    """Find every whole preamble in a recording [time], with its start and frequency offset.

    They are returned in order. A preamble repeats itself, so it also passes for one a long symbol
    earlier or later. Of detections that overlap, the one that correlates best with the whole
    preamble is kept.
    """
    metric = timing_metric(recording[None], preamble)[0]
    span, length = max(preamble.short_length // 4, 1), len(preamble.samples)
    size = np.pad(np.abs(metric), (0, -len(metric) % span)).reshape(-1, span)
    rough = size.argmax(axis=1) + span * np.arange(len(size))
    rough = rough[size.max(axis=1) > CANDIDATE_METRIC]
    batches, step = [np.empty((4, 0))], max(_SCAN_SAMPLES // length, 1)
    for first in range(0, len(rough), step):
        tried = rough[first : first + step]
        finds = _refine(recording[None], np.zeros_like(tried), tried, metric[tried], preamble)
        start, frequency = finds.start[finds.found], finds.frequency[finds.found]
        batches.append(np.array([start, frequency, *_match(recording, start, frequency, preamble)]))
    table = np.concatenate(batches, axis=1)
    start, frequency, match, valid = table[:, np.argsort(table[0], kind="stable")]
    lows, highs = np.searchsorted(start, [start - 0.75 * length, start + 0.75 * length])
    best = [low + match[low:high].argmax() for low, high in zip(lows, highs, strict=True)]
    at = np.clip(np.rint(start).astype(np.intp), 0, len(metric) - 1)
    kept = (np.arange(len(start)) == best) & (start > -1) & (start < len(recording) - length + 1)
    kept &= (np.abs(metric[at]) > _LEAST_METRIC) & (valid > 0)
    return Detection(kept[kept], start[kept], frequency[kept])


def _match(
    recording: Samples, start: Floats, frequency: Floats, preamble: Preamble
) -> tuple[Floats, Mask]:
    """Return how strongly each detection correlates with the whole preamble, and if it is valid.

    The strength is the energy of the correlation over the paths near its start. A valid detection
    has two long symbols that are alike, where the later training fields of 802.11n have one. It
    also correlates best at its own frequency, which one whose offset is out of range does not.
    """
    length, zeros = len(preamble.samples), np.zeros(len(start), np.intp)
    starts = np.rint(start).astype(np.intp)[:, None] + np.arange(-_PATH_REACH, _PATH_REACH + 1)
    heard = cut_windows(recording[None], zeros, starts, length, frequency, zeros).swapaxes(0, 1)
    bodies = np.add.outer(preamble.bodies[1:], np.arange(preamble.ofdm.fft_size))
    pair = heard[:, _PATH_REACH, bodies].astype(complex)
    each = np.abs(np.vecdot(preamble.samples[bodies], pair))
    energy = np.vecdot(pair, pair).real.mean(axis=1)
    valid = np.abs(np.vecdot(pair[:, 0], pair[:, 1])) > _LEAST_METRIC * energy
    valid &= each.min(axis=1) > _LONG_BALANCE * each.max(axis=1)
    sizes = np.abs(scipy.fft.fft(heard * preamble.samples.conj()))  # [finds, delays, frequencies]
    valid &= np.isin(sizes.max(axis=1).argmax(axis=1), [0, 1, length - 1])
    return np.square(sizes[..., 0], dtype=float).sum(axis=1), valid


def cut_windows(
    captures: Samples,
    rows: Indices,
    starts: Indices,
    length: int,
    frequency: Floats,
    origins: Indices,
    summed: int = 1,
) -> Samples:
    """Cut windows of samples out of captures, and remove a frequency offset from them.

    The result is [windows, finds, length], from `starts` [finds, windows] in the captures `rows`
    [finds], with zeros beyond their ends. Sample n is rotated back by 2π·frequency·(n + origin).
    The last `summed` windows are added into one.
    """
    windows = np.empty((starts.shape[1] + 1 - summed, len(starts), length), np.complex64)
    pairs = np.ascontiguousarray(captures, np.complex64).view(np.float32)
    _cut_and_derotate(pairs, rows, starts, frequency, origins, windows.view(np.float32))
    return windows


@kernel
def _cut_and_derotate(
    captures: Any, rows: Any, starts: Any, frequency: Any, origins: Any, windows: Any
) -> None:
    """Copy windows of samples from `captures` to `windows`, removing each one's frequency offset.

    Both arrays are passed as interleaved floats. Windows beyond the last output are added to it.
    """
    floats, fine = windows.shape[2], np.empty(4 * _STEP, np.float32)
    padded, last = np.empty(floats, np.float32), len(windows) - 1
    for find in range(len(rows)):
        rate = -2 * math.pi * frequency[find]
        stride, step = 1 + 0j, phasor(rate)
        for i in range(0, 2 * _STEP, 2):
            fine[i] = fine[i + 1] = stride.real
            fine[2 * _STEP + i] = fine[2 * _STEP + i + 1] = stride.imag
            stride *= step
        cosines, sines = simd.load(fine, 0), simd.load(fine, 2 * _STEP)
        for window in range(starts.shape[1]):
            start, out = starts[find, window], windows[min(window, last), find]
            angle, heard = rate * (start + origins[find]), captures[rows[find]]
            turn, first = phasor(angle), 2 * start
            if first < 0 or first + floats > len(heard):
                for i in range(floats):
                    padded[i] = heard[first + i] if 0 <= first + i < len(heard) else 0
                heard, first = padded, 0
            for at in range(0, floats, 2 * _STEP):
                x = simd.load_first(heard, first + at, floats - at)
                x = simd.plus_j(x * cosines, x * sines)
                x = simd.plus_j(x * turn.real, x * turn.imag)
                if window > last:
                    x += simd.load_first(out, at, floats - at)
                simd.store_first(out, at, floats - at, x)
                turn *= stride


def _refine(
    captures: Samples, rows: Indices, rough: Indices, metric: Samples, preamble: Preamble
) -> Detection:
    """Refine rough preamble detections into an exact start and frequency offset, and confirm them.

    Each candidate starts near `rough` in the capture `rows`, where the timing metric is `metric`.
    """
    ofdm, (_, first, second) = preamble.ofdm, preamble.bodies
    size, lag, finds = ofdm.fft_size, second - first, np.arange(len(rows))
    coarse = np.angle(metric) / (2 * np.pi * preamble.short_period)
    early = ofdm.prefix // 2

    def long_symbols(start: Indices, frequency: Floats, at: Indices, summed: int) -> Samples:
        """Cut out the preamble's two long symbols, with the frequency offset removed."""
        starts = start[:, None] + np.array([first - early, second - early])
        return cut_windows(captures, at, starts, size, frequency, np.zeros_like(at), summed)

    def agreeing(start: Indices, frequency: Floats) -> Floats:
        """Return the frequency offset nearest this one at which the long symbols are in phase."""
        pair = long_symbols(start, frequency, rows, 1)
        return np.asarray(frequency + np.angle(np.vecdot(*pair)) / (2 * np.pi * lag))

    def response(start: Indices, frequency: Floats, at: Indices) -> Samples:
        """Estimate the channel's frequency response from the sum of the two long symbols."""
        (both,) = long_symbols(start, frequency, at, 2)
        return ofdm.analysis(both, None, preamble.long_tones.conj())

    tried = agreeing(rough, coarse.astype(float))[:, None] + np.array([0, -1, 1]) / lag
    responses = response(rough.repeat(3), tried.ravel(), rows.repeat(3))
    best, peak = np.divmod(
        delay_profile(responses, preamble, 1).reshape(len(rows), -1).argmax(axis=1), size
    )
    start = rough + (peak - early + size // 2) % size - size // 2
    frequency = agreeing(start, tried[finds, best])
    found, delay = confirm(response(start, frequency, rows), preamble)
    delay[delay < early - size / 2] += size  # a prefix as long as the symbol makes it wrap
    return Detection(found, start + delay - early, frequency)


def delay_profile(response: Samples, preamble: Preamble, oversampling: int) -> Features:
    """Return the power delay profile [..., F·oversampling] of a response [..., subcarriers].

    It is |Σ_k H[k]·exp(j2πkτ/F)|², where F is the FFT size.
    """
    return energies(preamble.ofdm.delay_transform(oversampling)(response))


def confirm(response: Samples, preamble: Preamble) -> tuple[Mask, Floats]:
    """Test whether each channel estimate holds a path above the noise, and find its delay.

    It returns the verdicts for `response` [finds, subcarriers], and the strongest path's delay in
    samples. One delay is tested, and so is the stretch of half a prefix around it.
    """
    ofdm = preamble.ofdm
    profile = delay_profile(response, preamble, 2)
    return confirm_profile(profile, ofdm.subcarriers, max(ofdm.prefix // 2, 1))


def confirm_profile(
    profile: Features, tones: int, reach: int, noise: Features | None = None
) -> tuple[Mask, Floats]:
    """Test whether each power delay profile holds a path above the noise, and find its delay.

    `profile` [finds, delays] is measured on this many `tones`, at every half sample. In noise, the
    share of the energy on any n of S resolvable delays is Beta(n, S − n) distributed. The strongest
    delay is tested alone, and together with the `reach` delays on either side. `noise` [finds] is
    the energy of a second such profile that holds no signal, which doubles S.
    """
    period = profile.shape[1] // 2
    occupancy = tones / period
    peak = profile.argmax(axis=1)
    total = profile.sum(axis=1)
    if noise is not None:
        total, tones = total + noise, 2 * tones
    near = np.take_along_axis(
        profile, (peak[:, None] + np.arange(-reach, reach + 1)) % profile.shape[1], 1
    )
    spread = min(1 + reach * occupancy, tones - 1)
    found = near[:, reach] > _share_threshold(1, tones) * total * occupancy / 2
    found |= near.sum(axis=1) > _share_threshold(spread, tones) * total
    delay = (peak + parabolic_peak(np.sqrt(near[:, reach - 1 : reach + 2]))) / 2
    return found, (delay + period / 2) % period - period / 2


@functools.cache
def _share_threshold(delays: float, tones: int) -> float:
    """Return the detection threshold for the share of a response's energy on some of its delays.

    Noise on `tones` subcarriers exceeds it at the false alarm rate, except that it is capped at
    0.9.
    """
    return min(1 - float(betaincinv(tones - delays, delays, _FALSE_ALARM)), 0.9)


def parabolic_peak(around: Floats) -> Floats:
    """Return the offset of a peak from the middle of three samples [..., 3], by a parabolic fit.

    It is in steps between samples, and at most ±½.
    """
    left, middle, right = around[..., 0], around[..., 1], around[..., 2]
    return np.asarray(
        ((right - left) / np.maximum(2 * (2 * middle - left - right), 1e-30)).clip(-0.5, 0.5)
    )


def beacon_tones(
    captures: Samples, at: Floats, taken_from: Indices, frequency: Floats, preamble: Preamble
) -> tuple[Samples, Samples]:
    """Demodulate a beacon at a known position, and return its short and mean long symbols.

    Each is [sensors, subcarriers]. `at` is where the beacon starts and `taken_from` where the
    capture does, both on the sensor's sample counter. Frequency offset and fractional delay are
    removed on that time base, and the known long tones too, so that two beacons differ by the phase
    that the remaining frequency error has gathered between them.
    """
    ofdm = preamble.ofdm
    early = ofdm.prefix // 2
    whole = np.rint(at).astype(np.intp)
    starts = whole[:, None] + np.array(preamble.bodies) - early
    rows = np.arange(len(at))
    windows = cut_windows(
        captures, rows, starts - taken_from[:, None], ofdm.fft_size, frequency, taken_from, 2
    )
    short = ofdm.analysis(windows[0], None, (preamble.short_tones != 0).astype(np.complex64))
    long = ofdm.analysis(windows[1], None, preamble.long_tones.conj() * np.float32(math.sqrt(0.5)))
    ramp = ofdm.delay_response(whole - at - early)
    short *= ramp
    long *= ramp
    return short, long


def frequency_from_phases(phases: Floats, times: Floats) -> Floats:
    """Estimate each sensor's frequency, in cycles per sample, by fitting a line to its phases.

    `phases` [sensors, beacons] are wrapped radians at the rising `times`. Each is unwrapped by the
    line through those before it.
    """
    slope, unwrapped = np.zeros(len(phases)), phases.copy()
    for known in range(1, len(times)):
        expected = unwrapped[:, known - 1] + slope * (times[known] - times[known - 1])
        unwrapped[:, known] = expected + (phases[:, known] - expected + np.pi) % (2 * np.pi) - np.pi
        centred = times[: known + 1] - times[: known + 1].mean()
        slope = np.vecdot(unwrapped[:, : known + 1], centred) / (centred @ centred)
    return slope / (2 * np.pi)
