"""OFDMA bursts: which sensor gets which subcarrier, and the receiver that tracks each one."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from airpool.kernels import kernel
from airpool.phy.modem.ofdm import Ofdm
from airpool.phy.receiver.synchroniser import parabolic_peak
from airpool.support.arraytypes import Features, Floats, Indices, Mask, Samples

_GOLDEN = (math.sqrt(5) - 1) / 2
_PILOTS = np.exp(0.5j * np.pi * (np.asarray(np.random.PCG64(3).random_raw(4096)) % 4 + 0.5)).astype(
    np.complex64
)
_FEWEST_PILOTS = 24
_TIMING_PILOTS = 48
_TIMING_OVERSAMPLING = 16


class Tracking(NamedTuple):
    """How the receiver tracks a sensor's channel from pilots within the payload.

    Every `spacing`-th symbol of a sensor is a pilot (0: none), and the receiver averages its gain
    over `window` of them. With `timing` it first measures each burst's delay.
    """

    spacing: int = 0
    window: int = 0
    timing: bool = False

    def spaced(self, spacing: int) -> "Tracking":
        """Return these tracking settings with another pilot spacing."""
        return Tracking(spacing, self.window, self.timing)

    def spacing_for(self, symbols: float) -> int:
        """Return the pilot spacing for a burst in which a sensor sends this many QAM `symbols`. It
        is closer in a short burst, so that there are still enough pilots."""
        return min(self.spacing, max(3, int(symbols / _FEWEST_PILOTS)) | 1)


UNTRACKED = Tracking()


@functools.lru_cache(256)
def pilot_sequence(sensor: int) -> Samples:
    """Return a sensor's pseudo-random QPSK sequence of tracking pilots.

    The pilot on its i-th resource element of a burst is entry i, repeated cyclically. Sensors that
    sent the same sequence side by side would add up to sharp peaks.
    """
    return np.roll(_PILOTS, 389 * sensor)


def elements_for(data: int, spacing: int) -> int:
    """Return how many resource elements `data` symbols take, with a pilot every `spacing` elements
    (0: no pilots)."""
    return data + (data + spacing - 2 - spacing // 2) // (spacing - 1) if spacing else data


def data_in(elements: int, spacing: int) -> int:
    """Return how many data symbols fit in this many resource `elements`, with a pilot every
    `spacing` elements (0: no pilots)."""
    return elements - len(range(spacing // 2, elements, spacing)) if spacing else elements


def with_pilots(data: Samples, pilots: Samples, elements: int, spacing: int) -> Samples:
    """Insert a pilot every `spacing` symbols (0: none) among `data`, which must then fill exactly
    this many resource `elements`."""
    if not spacing:
        return data
    if len(data) != data_in(elements, spacing):
        raise ValueError(f"{len(data)} symbols do not fill {elements} resource elements")
    symbols = np.empty(elements, np.complex64)
    _insert_pilots(data, pilots, spacing, symbols)
    return symbols


@kernel
def _insert_pilots(data: Any, pilots: Any, spacing: int, symbols: Any) -> None:
    """Fill `symbols` with the `data` symbols in order, and a pilot at every `spacing`-th
    position."""
    read = 0
    for pilot in range(spacing // 2, len(symbols) + spacing, spacing):
        stretch = symbols[max(pilot - spacing + 1, 0) : pilot]
        for i in range(len(stretch)):
            stretch[i] = data[np.uintp(read + i)]
        read += len(stretch)
        if pilot < len(symbols):
            symbols[pilot] = pilots[pilot % len(pilots)]


def allocate(
    shares: Floats, usable: Mask, needs: Indices, first: int, most: int
) -> tuple[list[Indices], int]:
    """Allocate an OFDMA burst, and return each sensor's resource elements and the number of OFDM
    symbols that they take.

    An element is symbol·subcarriers + subcarrier. Sensors get interleaved combs in proportion to
    `shares`, which sum to 1. The combs hop with the symbol's number, counted from `first`, so every
    sensor meets the whole band. An element that its sensor cannot use (`usable`
    [sensors, subcarriers]) or does not need stays empty. The burst ends when all `needs` are met,
    or after `most` symbols.
    """
    subcarriers, combs = usable.shape[1], max(int(np.count_nonzero(shares)), 1)
    order = np.argsort(np.arange(subcarriers) % combs, kind="stable")  # comb by comb
    starts = np.zeros(len(needs) + 1, np.intp)
    np.minimum(needs, most * subcarriers).cumsum(out=starts[1:])
    elements, counts = np.empty(starts[-1], np.intp), np.zeros(len(needs), np.intp)
    edges = shares.cumsum()
    edges[shares.nonzero()[0][-1] :] = 2
    symbols = _assign_elements(
        edges, np.ascontiguousarray(usable), order, starts, first, most, elements, counts
    )
    spans = zip(starts.tolist(), counts.tolist(), strict=False)
    return [elements[start : start + count] for start, count in spans], symbols


@kernel
def _assign_elements(
    edges: Any,
    usable: Any,
    order: Any,
    starts: Any,
    first: int,
    most: int,
    elements: Any,
    counts: Any,
) -> int:
    """Assign resource elements to sensors symbol by symbol, writing to `elements` and `counts`, and
    return the number of OFDM symbols used.

    The subcarriers, in this `order`, are laid evenly round a circle that `edges` divides among the
    sensors. The circle turns by the golden ratio each symbol.
    """
    size, left = len(order), starts[-1]
    for symbol in range(most):
        if left == 0:
            return symbol
        turn = ((first + symbol + 1) * _GOLDEN) % 1.0
        step, point = 0, turn
        while step < size:
            sensor, point = 0, point - 1 if point >= 1 else point
            while point >= edges[sensor]:
                sensor += 1
            first_free = element = starts[sensor] + counts[sensor]
            edge, end, own = min(edges[sensor], 1.0), starts[sensor + 1], usable[sensor]
            while step < size and point < edge:
                subcarrier = np.uintp(order[np.uintp(step)])
                if element < end:
                    elements[np.uintp(element)] = symbol * size + np.intp(subcarrier)
                    element += own[subcarrier]
                step, point = step + 1, point + 1 / size
            counts[sensor] += element - first_free
            left -= element - first_free
    return most


def without_pilots(elements: Indices, spacing: int) -> Indices:
    """Return those of a sensor's resource `elements` that hold data, between its pilots."""
    return np.delete(elements, np.s_[spacing // 2 :: spacing]) if spacing else elements


def at_elements(grid: Samples, elements: list[Indices]) -> list[tuple[Samples, Indices]]:
    """Return, for each sensor, the values of `grid` [symbols, subcarriers] on its resource
    `elements`, and the subcarriers of those elements."""
    every, ends = np.concatenate(elements), itertools.accumulate(map(len, elements), initial=0)
    heard, tones = grid.take(every), every % grid.shape[1]
    return [(heard[start:end], tones[start:end]) for start, end in itertools.pairwise(ends)]


def equalise(
    heard: Samples,
    subcarriers: Indices,
    pilots: Samples,
    gain: Samples,
    noise: Features,
    tracking: Tracking,
    ofdm: Ofdm,
) -> tuple[Samples, Features, float]:
    """Equalise one sensor's received symbols, and return its data symbols, the precision (inverse
    noise variance) of each, and the burst's measured delay in samples.

    `gain` and `noise` are what the server expects on each subcarrier. They may hold several bands
    end to end, which `subcarriers` then counts through. Pilots correct the gain by one slowly
    varying complex factor, and raise the noise if they show more.
    """
    delay = 0.0
    if tracking.timing and len(heard) > tracking.spacing:
        delay = _delay(heard, pilots, subcarriers, gain, tracking.spacing, ofdm)
        gain = gain * np.resize(ofdm.delay_response(delay), len(gain))
    count = data_in(len(heard), tracking.spacing)
    points, precision = np.empty(count, np.complex64), np.empty(count, np.float32)
    _equalise(
        heard,
        subcarriers,
        gain,
        noise,
        pilots,
        tracking.spacing,
        tracking.window,
        points,
        precision,
    )
    return points, precision, delay


def _delay(
    heard: Samples, pilots: Samples, subcarriers: Indices, gain: Samples, spacing: int, ofdm: Ofdm
) -> float:
    """Estimate a burst's delay in samples, from the slope of its pilots' phase across the band.

    Stretches of pilots are added in power, so that a drifting common phase does no harm.
    """
    at = np.arange(spacing // 2, len(heard), spacing)[: 4 * _TIMING_PILOTS]
    turned = heard[at] * np.conj(pilots[at % len(pilots)] * gain[subcarriers[at]])
    stretch = np.arange(len(at)) // _TIMING_PILOTS
    size = ofdm.fft_size * _TIMING_OVERSAMPLING
    spectra = np.zeros((stretch[-1] + 1, size), np.complex64)
    np.add.at(spectra, (stretch, ofdm.bins[subcarriers[at] % ofdm.subcarriers]), turned)
    power = np.sum(np.abs(scipy.fft.ifft(spectra)) ** 2, axis=0)
    reach = min(max(ofdm.prefix, 2), ofdm.fft_size // 2 - 1) * _TIMING_OVERSAMPLING
    tried = np.arange(-reach, reach + 1)
    best = tried[power[tried].argmax()]
    return float(best + parabolic_peak(power[best + np.arange(-1, 2)])) / _TIMING_OVERSAMPLING


@kernel
def _equalise(
    heard: Any,
    subcarriers: Any,
    gain: Any,
    noise: Any,
    pilots: Any,
    spacing: int,
    window: int,
    points: Any,
    precision: Any,
) -> None:
    """Divide received data symbols by their channel gain, as tracked by the pilots among them, and
    write the results to `points` and their inverse noise variances to `precision`.

    The tracked factor is a moving average over `window` pilots, interpolated linearly between them.
    """
    count = len(heard) - len(points)
    offset = spacing // 2
    matched, weights = np.zeros(count + 1, np.complex128), np.zeros(count + 1, np.float64)
    for pilot in range(count):
        i = offset + pilot * spacing
        expected = gain[subcarriers[i]] * pilots[i % len(pilots)]
        trust = 1 / np.float64(noise[subcarriers[i]])
        matched[pilot + 1] = matched[pilot] + heard[i] * expected.conjugate() * trust
        weights[pilot + 1] = weights[pilot] + (expected.real**2 + expected.imag**2) * trust
    factors, excess = np.empty(count + 1, np.complex64), 0.0
    factors[count], window = 1, min(window, count)
    for pilot in range(count):
        low = min(max(pilot - window // 2, 0), count - window)
        weight = weights[low + window] - weights[low]
        # One prior unit of weight on "no change" keeps a few weak pilots from doing harm.
        factors[pilot] = (matched[low + window] - matched[low] + 1) * (1 / (weight + 1))
        i = offset + pilot * spacing
        error = heard[i] - factors[pilot] * gain[subcarriers[i]] * pilots[i % len(pilots)]
        excess += (error.real**2 + error.imag**2) / noise[subcarriers[i]]
    scale = np.float32(1)
    if count >= 8 and window > 1:  # the fit hides 1/window of the noise, and adds as much to data
        scale = np.float32(1 / max(excess / count * (window + 1) / (window - 1), 1.0))
    written = 0
    for stretch in range(count + 1):  # the data between two pilots
        start = max(offset + (stretch - 1) * spacing + 1, 0) if count else 0
        stop = offset + stretch * spacing if stretch < count else len(heard)
        before, after = factors[max(stretch - 1, 0)], factors[max(min(stretch, count - 1), 0)]
        slope = (after - before) * np.float32(1 / (stop - start + 1))
        for step in range(stop - start):
            element, out = np.uintp(start + step), np.uintp(written + step)
            before += slope
            tone = np.uintp(subcarriers[element])
            now = before * gain[tone]
            power = max(now.real * now.real + now.imag * now.imag, np.float32(1e-20))
            matched_symbol, inverse = heard[element] * now.conjugate(), np.float32(1) / power
            points[out] = complex(matched_symbol.real * inverse, matched_symbol.imag * inverse)
            precision[out] = scale * power / noise[tone]
        written += max(stop - start, 0)
