"""Finding a beacon of one symbol, and its frequency offset, from samples alone.

1. A strong beacon correlates with itself one period later. That gives its frequency modulo the
   spacing of its tones, and the steps between neighbouring tones give the rest.
2. A weak one is sought with a matched filter at every frequency that the oscillator may have.
3. The impulse responses at the symbol's two ends refine the frequency, time the strongest path, and
   confirm the detection.
"""

import math

import numpy as np
import scipy.fft

from airpool.kernels.elementary import energies
from airpool.phy.modem.preamble import ShortBeacon
from airpool.phy.receiver.synchroniser import (
    CANDIDATE_METRIC,
    Detection,
    confirm_profile,
    cut_windows,
    timing_metric,
)
from airpool.support.arraytypes import Floats, Indices, Mask, Samples

_STRONG = 5.0  # times the timing metric's RMS in noise
_OVER_NOISE = 3.0  # a delay counts if its power is this many times the median
_FFT_STEP = 32  # FFTs are fastest with many factors of two
_SCAN_SAMPLES = 2**17  # of the candidates that are refined at once


def detect(captures: Samples, beacon: ShortBeacon, latest: int) -> Detection:
    """Search each capture for one short beacon, and return its presence, start and frequency
    offset.

    The beacon must start within the first `latest` samples. Noise passes for it with a probability
    of about 10⁻⁹ for each delay and frequency that is tried.
    """
    metric, rows = timing_metric(captures[:, : latest + beacon.short_length], beacon), len(captures)
    rough = energies(metric).argmax(axis=1)
    peak = metric[np.arange(rows), rough]
    found, (start, frequency) = np.zeros(rows, bool), np.zeros((2, rows))
    strong = np.abs(peak) > _STRONG / math.sqrt(beacon.short_length - beacon.short_period)
    if len(own := np.flatnonzero(strong)):
        coarse = _coarse_frequency(captures, own, rough[own], peak[own], beacon)
        timed = _matched_start(captures, own, 0 * own, coarse, beacon, latest)
        found[own], start[own], frequency[own] = _refine(captures, own, timed, coarse, beacon)
    if len(own := np.flatnonzero(~found)):
        timed, coarse = _search(captures[own], beacon, latest)
        found[own], start[own], frequency[own] = _refine(captures, own, timed, coarse, beacon)
    return Detection(found, start, frequency)


def scan(recording: Samples, beacon: ShortBeacon) -> Detection:
    """Find every whole short beacon in a recording [time] that stands clear of the noise, with its
    start and frequency offset. They are returned in order."""
    metric, length = timing_metric(recording[None], beacon)[0], beacon.short_length
    span, step = length // 4, max(_SCAN_SAMPLES // length, 1)
    size = np.pad(np.abs(metric), (0, -len(metric) % span)).reshape(-1, span)
    rough = size.argmax(axis=1) + span * np.arange(len(size))
    rough = rough[size.max(axis=1) > CANDIDATE_METRIC]
    batches = [np.empty((2, 0))]
    for tried in (rough[first : first + step] for first in range(0, len(rough), step)):
        rows = np.zeros_like(tried)
        coarse = _coarse_frequency(recording[None], rows, tried, metric[tried], beacon)
        timed = _matched_start(recording[None], rows, tried - length, coarse, beacon, 2 * length)
        found, *estimates = _refine(recording[None], rows, timed, coarse, beacon, True)
        batches.append(np.array(estimates)[:, found])
    table = np.concatenate(batches, axis=1)
    start, frequency = table[:, np.argsort(table[0], kind="stable")]
    kept = (np.diff(start, prepend=-np.inf) > 0.75 * length) & (start > -1) & (start < len(metric))
    return Detection(kept[kept], start[kept], frequency[kept])


def _folded(
    captures: Samples, rows: Indices, first: Indices, periods: int, frequency: Floats, period: int
) -> Samples:
    """Return the sum [finds, period] of some `periods` in a row, from the sample `first` of the
    captures `rows`, with a frequency offset removed."""
    starts = first[:, None] + period * np.arange(periods)
    return np.asarray(cut_windows(captures, rows, starts, period, frequency, 0 * rows, periods)[0])


def _coarse_frequency(
    captures: Samples, rows: Indices, rough: Indices, metric: Samples, beacon: ShortBeacon
) -> Floats:
    """Return the frequency offset, in cycles per sample, of beacons that start near `rough`, where
    the timing metric is `metric`.

    The metric's angle leaves out a whole number of tone spacings. The phase steps from each tone to
    the next hardly depend on the channel or the timing, so their pattern shows that number.
    """
    period, ofdm = beacon.short_period, beacon.ofdm
    fraction = np.angle(metric).astype(float) / (2 * np.pi * period)
    body = _folded(captures, rows, rough + ofdm.prefix // 2, beacon.periods, fraction, period)
    known = np.zeros(period, np.complex64)
    known[beacon.harmonics] = beacon.values
    heard, sent = (own * np.roll(own, 1, axis=-1).conj() for own in (scipy.fft.fft(body), known))
    reach = min(math.ceil(beacon.range_hz / ofdm.sample_rate_hz * period + 0.5), period // 2)
    shifts = np.arange(-reach, reach + 1)
    fit = np.abs(scipy.fft.ifft(scipy.fft.fft(heard) * scipy.fft.fft(sent).conj())[:, shifts])
    return np.asarray((fraction + shifts[fit.argmax(axis=1)] / period + 0.5) % 1 - 0.5)


def _matched_filter(beacon: ShortBeacon, latest: int) -> Samples:
    """Return the spectrum of the beacon's matched filter, for starts up to `latest`."""
    size = _FFT_STEP * scipy.fft.next_fast_len(
        -(-(latest + beacon.short_length) // _FFT_STEP), True
    )
    return np.asarray(scipy.fft.fft(beacon.samples, size).conj())


def _matched_start(
    captures: Samples,
    rows: Indices,
    first: Indices,
    frequency: Floats,
    beacon: ShortBeacon,
    latest: int,
) -> Indices:
    """Return the sample, from `first` to `latest` after it, at which a beacon of known frequency
    offset correlates best with each of the captures `rows`."""
    matched = _matched_filter(beacon, latest)
    spectra = scipy.fft.fft(_folded(captures, rows, first, 1, frequency, len(matched)))
    spectra *= matched
    power = energies(scipy.fft.ifft(spectra, overwrite_x=True))
    return np.asarray(first + power[:, : latest + 1].argmax(axis=1))


def _search(captures: Samples, beacon: ShortBeacon, latest: int) -> tuple[Indices, Floats]:
    """Return the start and the frequency offset at which the beacon correlates best with each
    capture. The frequencies tried are less than half a subcarrier spacing apart."""
    matched = _matched_filter(beacon, latest)
    size, rows = len(matched), np.arange(len(captures))
    spectra = scipy.fft.fft(captures, size)
    reach = min(round(beacon.range_hz / beacon.ofdm.sample_rate_hz * size), size // 2)
    best, frequency = np.zeros((2, len(captures)))
    start = np.zeros(len(captures), np.intp)
    for shift in range(-reach, reach + 1):
        power = energies(scipy.fft.ifft(spectra * np.roll(matched, shift), overwrite_x=True))
        peak = power[:, : latest + 1].argmax(axis=1)
        better = power[rows, peak] > best
        best[better], start[better] = power[rows, peak][better], peak[better]
        frequency[better] = shift / size
    return start, frequency


def _refine(
    captures: Samples,
    rows: Indices,
    start: Indices,
    frequency: Floats,
    beacon: ShortBeacon,
    among_others: bool = False,
) -> tuple[Mask, Floats, Floats]:
    """Return whether each candidate is a beacon, with its exact start and frequency offset.

    Only the delays that stand above the noise measure the frequency, so that a weak beacon does not
    multiply noise by noise. The difference between the symbol's ends is a further sample of the
    noise, unless the beacon is `among_others`: signals that may repeat as it does.
    """
    period, prefix = beacon.short_period, beacon.ofdm.prefix
    early, late = (
        beacon.impulse_response(
            _folded(captures, rows, start + offset, beacon.periods // 2, frequency, period), offset
        )
        for offset in beacon.ends
    )
    power = energies(early) + energies(late)
    floor = _OVER_NOISE * np.sort(power[:, ::4])[:, period // 4, None]
    floor = np.minimum(floor, power.max(axis=1, keepdims=True) / 2)
    weights = np.maximum(1 - floor / np.maximum(power, 1e-30), 0)
    turn = np.angle(np.vecdot(early, late * weights))
    late *= np.exp(-1j * turn)[:, None]
    noise = None if among_others else energies(early - late).sum(axis=1)
    reach = min(max(prefix // 2, 1), period // 4)
    found, delay = confirm_profile(energies(early + late), len(beacon.harmonics), reach, noise)
    lag = beacon.ends[1] - beacon.ends[0]
    return found, start + delay, frequency + turn.astype(float) / (2 * np.pi * lag)


def response(
    captures: Samples, at: Floats, taken_from: Indices, frequency: Floats, beacon: ShortBeacon
) -> Samples:
    """Estimate the channel [sensors, subcarriers] from a short beacon at a known position.

    It is 0 between the beacon's tones. The arguments and the time base are those of
    `synchroniser.beacon_tones`.
    """
    ofdm, whole = beacon.ofdm, np.rint(at).astype(np.intp)
    early, rows = ofdm.prefix // 2, np.arange(len(at))
    starts = (whole + ofdm.prefix - early - taken_from)[:, None]
    (body,) = cut_windows(captures, rows, starts, ofdm.fft_size, frequency, taken_from)
    return ofdm.analysis(body, None, beacon.tones.conj()) * ofdm.delay_response(whole - at - early)
