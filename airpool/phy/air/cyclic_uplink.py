"""Modulator, meter and channel in one pass, for synchronised linear radios on static channels.

It gives the samples of `Ofdm.modulate` and `superpose`, and the readings of `Meter.measure`. A
symbol with its prefix is periodic, so a filter g of L taps acts on it as a product on each
subcarrier, and the sensors add up there. Only a symbol's first L − 1 samples also remember the one
before it. They gain Σ_{l>n} g[l]·d[l − n], where d[m] is how the true sample m before the symbol
differs from the symbol's own periodic extension.

What is left of a carrier offset is exact at each symbol's middle, and of first order from there. A
drifting delay is held for eight symbols, where `superpose` holds it for up to 1,024 samples.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.kernels import helper, inlined, kernel, lane_fft, simd
from airpool.kernels.elementary import phasor
from airpool.kernels.lane_fft import LANES, ROW, empty_rows, get, put, times
from airpool.kernels.symbol_fft import as_floats, into_lanes, out_of_lanes
from airpool.phy.air.cyclic_filters import filters_of
from airpool.phy.air.superposition import Paths
from airpool.phy.modem.ofdm import Ofdm
from airpool.phy.radios import Allocation
from airpool.support.arraytypes import Features, Samples

MOST_SENSORS = 16  # in one call of `transmit`
_FEWEST_SYMBOLS = 6
# Each of these limits keeps the samples within about 10⁻⁵ of those of `superpose`.
_MOST_TURN = 4e-3  # radians in a symbol
_MOST_HELD_DRIFT, _MOST_DRIFT = 2e-5, 2e-3  # samples in eight symbols, and in the burst
_NO_GRID, _NONE = as_floats(np.zeros((0, 0, 0))), np.zeros(0, np.intp)
_NO_ELEMENTS: tuple[Any, ...] = np.zeros(0, np.complex64), _NONE, _NONE[None], _NONE


def applies(ofdm: Ofdm, paths: Paths, chosen: slice, symbols: int) -> bool:
    """Return whether a burst may be summed in the frequency domain instead of convolved in time.

    It may if the `chosen` channels are static and shorter than a symbol, their frequency offsets
    and clock drifts are small, the FFT size is a power of two, and the burst has enough symbols.
    """
    if not (ofdm.synthesis.has_kernel and symbols >= _FEWEST_SYMBOLS and paths.taps.shape[2] == 1):
        return False
    delays, length = paths.delay[chosen].tolist(), ofdm.symbol_length
    drift = length * max(map(abs, paths.drift[chosen].tolist()))
    span = paths.taps.shape[3] + max(delays) - min(delays) + 2 * paths.reach + 2
    return bool(
        span < ofdm.fft_size
        and length * max(map(abs, paths.frequency[chosen].tolist())) <= _MOST_TURN
        and drift <= min(_MOST_HELD_DRIFT / LANES, _MOST_DRIFT / symbols)
    )


def transmit(
    ofdm: Ofdm,
    grid: NDArray[Any] | Allocation,
    precoder: Samples | None,
    paths: Paths,
    chosen: slice,
    out: Samples,
) -> Features:
    """Modulate sensors' OFDM grids, send them through their channels, and add the sum to `out`.

    `grid` and `precoder` are as for `Ofdm.modulate`, the channels are the `chosen` entries of
    `paths`, and `out` is [antennas, time]. It returns the readings for `Meter.record`: each
    symbol's peak power and energy [2, sensors, symbols].
    """
    (sensors, symbols, _), frequency = grid.shape, paths.frequency[chosen]
    if (sensors, len(out)) != paths.taps[chosen].shape[:2]:
        raise ValueError("the grids, the paths and the antennas do not match")
    if isinstance(grid, Allocation):
        chains = _chains(grid.elements, np.ascontiguousarray(grid.spans), symbols, ofdm.subcarriers)
        floats, sparse = _NO_GRID, (grid.values, grid.elements, *chains)
    else:
        floats, sparse = as_floats(grid), _NO_ELEMENTS
    filters = filters_of(ofdm, paths, chosen, symbols * ofdm.symbol_length)
    readings = np.empty((2, sensors, symbols), np.float32)
    _transmit(
        floats,
        *sparse,
        ofdm.weights(grid.shape, precoder),
        *ofdm.synthesis.plan,
        ofdm.prefix,
        filters.values,
        filters.terms,
        filters.lag,
        filters.lags,
        paths.phase[chosen],
        frequency,
        readings,
        out.view(np.float32),
    )
    return readings


@kernel
def _chains(elements: Any, spans: Any, symbols: int, subcarriers: int) -> tuple[Any, Any]:
    """Group each sensor's resource elements into linked lists, one for every eight OFDM symbols.

    It returns the first element of each list [sensors, lists], and the next after each element. A
    list ends at −1.
    """
    firsts = np.empty((len(spans), symbols // LANES + 1), np.intp)
    nexts, width = np.empty(len(elements), np.intp), LANES * subcarriers
    for k in range(len(spans)):
        for chain in range(firsts.shape[1]):
            firsts[k, chain] = -1
        chain = 0
        for i in range(spans[k, 1] - 1, spans[k, 0] - 1, -1):
            if not 0 <= elements[i] - chain * width < width:
                chain = elements[i] // width
            nexts[i], firsts[k, chain] = firsts[k, chain], i
    return firsts, nexts


@kernel
def _transmit(
    floats: Any,
    values: Any,
    elements: Any,
    firsts: Any,
    nexts: Any,
    weights: Any,
    rows: Any,
    twiddles: Any,
    prefix: int,
    filters: Any,
    terms: int,
    lag: int,
    lags: int,
    phases: Any,
    frequencies: Any,
    readings: Any,
    out: Any,
) -> None:
    """Modulate the sensors' grids, sum them through their channels in frequency, and add to `out`.

    It also fills `readings` with each symbol's peak power and energy. Eight symbols go side by
    side, and one of silence follows the last. The grids are `floats`, or if that is empty, `values`
    at the resource `elements`.
    """
    (_, sensors, symbols), size, antennas = readings.shape, len(twiddles), len(out)
    length, width, plane = prefix + size, len(rows), (size + 1) * ROW
    zero: Any = np.intp(0)
    columns = (terms * sensors + LANES - 1) // LANES * LANES
    x, heard, samples = empty_rows(size), empty_rows(length), empty_rows(length)
    sent, spectra = empty_rows(sensors * (size + 1)), empty_rows(terms * (size + 1))
    steps, tails = empty_rows(lags * sensors), empty_rows(lags * sensors)
    now, carriers = np.empty(filters.shape[1], np.float32), empty_rows(zero + 1)
    nothing = simd.zeros_narrow()
    for cleared in (sent, spectra, steps, tails):
        for at in range(0, len(cleared), LANES):
            simd.store(cleared, at, nothing)
    for first in range(0, symbols + 1, LANES):
        lanes = min(LANES, symbols - first)
        middle = first * length + lag + (length - 1) / 2
        if first == 0 or len(filters) > 1:
            along = np.float32(((first + lanes / 2) * length + lag) / (symbols * length))
            early, late = filters[0], filters[len(filters) - 1]
            for i in range(len(now)):
                now[i] = early[i] + along * (late[i] - early[i])
        for k in range(sensors):
            turn = frequencies[k] * length
            carrier, step = phasor(phases[k] + frequencies[k] * middle), phasor(turn)
            for lane in range(LANES):
                carriers[lane] = carrier.real * (lane < lanes)
                carriers[LANES + lane] = carrier.imag * (lane < lanes)
                carrier *= step
            if len(floats) and lanes:
                source, parts = (k * symbols + first) * floats.shape[2], floats.shape[2] // width
                turns = get(carriers, 0, LANES)
                into_lanes(floats, source, parts, lanes, weights[k], turns, rows, sent, k * plane)
            else:
                for f in range(width):
                    put(sent, k * plane + rows[f], nothing, nothing, LANES)
                i = firsts[k, first // LANES] if lanes else -1
                while i >= 0:
                    symbol, tone = divmod(np.uint32(elements[i] - first * width), np.uint32(width))
                    value = values[i] * weights[k, tone]
                    cosine, sine = carriers[symbol], carriers[symbol + np.uint32(LANES)]
                    home, i = np.uintp(k * plane + rows[tone] + symbol), nexts[i]
                    sent[home] = value.real * cosine - value.imag * sine
                    sent[home + np.uintp(LANES)] = value.real * sine + value.imag * cosine
            lane_fft.even_stages(sent, k * plane, x, zero, LANES, twiddles)
            # The taps include the carrier offset's rotation over their lag, so each difference
            # d[m] is rotated back from the symbol's middle.
            twist, back = phasor(-frequencies[k] * (length + 1) / 2), phasor(-frequencies[k])
            for m in range(1, lags - 1):
                at = ((m - 1) * sensors + k) * ROW
                tail = get(x, (size - m) * ROW, LANES)
                own = get(x, (-m - prefix & size - 1) * ROW, LANES)
                last = get(tails, at, LANES)
                put(tails, at, tail[0], tail[1], LANES)
                before = simd.delayed(last[0], tail[0]), simd.delayed(last[1], tail[1])
                before = times(before, step.real, step.imag)
                gap = times((before[0] - own[0], before[1] - own[1]), twist.real, twist.imag)
                put(steps, at, gap[0], gap[1], LANES)
                twist *= back
            _measure(x, prefix, carriers)
            for lane in range(lanes):
                readings[0, k, first + lane] = carriers[lane]
                readings[1, k, first + lane] = carriers[LANES + lane]
        for low in range(0, width, 2):
            high = min(low + 1, width - 1)
            for term in range(terms):
                gains = low * columns + term * sensors, high * columns + term * sensors
                a, b = _two_sums(sent, (rows[low], rows[high]), plane, now, gains, sensors)
                put(spectra, term * plane + rows[low], a[0], a[1], LANES)
                put(spectra, term * plane + rows[high], b[0], b[1], LANES)
        for antenna in range(antennas):
            for term in range(antenna, terms, antennas):
                _add_term(spectra, term * plane, x, twiddles, term >= antennas, heard)
            taps = width * columns + (antenna * lags + 1) * sensors
            for n in range(0, lags - 2, 2):
                gains = taps + n * sensors, taps + (n + 1) * sensors
                sums = _two_sums(
                    steps, (zero, zero), zero + ROW, now, gains, (lags - 2 - n) * sensors
                )
                for i in range(2):
                    real, imaginary = get(heard, (n + i) * ROW, LANES)
                    put(heard, (n + i) * ROW, real + sums[i][0], imaginary + sums[i][1], LANES)
            out_of_lanes(heard, zero, length, zero + LANES, samples, zero)
            start = 2 * (first * length + lag)
            target = out[antenna, max(start, 0) : max(start + len(samples), 0)]
            inside = samples[max(-start, 0) :]
            for i in range(len(target)):
                target[i] += inside[i]


@inlined
def _measure(x: Any, prefix: int, out: Any) -> None:
    """Write the peak power and the energy, prefix included, of eight OFDM symbols to `out`."""
    peak = energy = simd.zeros_narrow()
    highest, shared = peak, len(x) - prefix * ROW
    for at in range(0, len(x), 2 * ROW):
        (a, b), (c, d) = get(x, at, LANES), get(x, at + ROW, LANES)
        early, late = a * a + b * b, c * c + d * d
        peak, highest = simd.maximum(peak, early), simd.maximum(highest, late)
        energy += early + late
    for at in range(shared, len(x), ROW):
        a, b = get(x, at, LANES)
        energy += a * a + b * b
    put(out, 0, simd.maximum(peak, highest), energy, LANES)


@inlined
def _two_sums(
    x: Any, rows: Any, stride: int, gains: Any, starts: Any, count: int
) -> tuple[Any, Any]:
    """Return two complex weighted sums Σ_i x[row + i·stride]·gains[start + i] of eight-lane rows.

    There is one for each of the two `rows` and `starts`. `gains` are passed as interleaved floats.
    """
    a = b = c = d = e = f = g = h = simd.zeros_narrow()
    for i in range(count):
        (p, q), (r, s) = get(x, rows[0] + i * stride, LANES), get(x, rows[1] + i * stride, LANES)
        u, v = np.uintp(2 * (starts[0] + i)), np.uintp(2 * (starts[1] + i))
        ur, ui, vr, vi = gains[u], gains[u + np.uintp(1)], gains[v], gains[v + np.uintp(1)]
        a, b, c, d = a + p * ur, b + q * ui, c + p * ui, d + q * ur
        e, f, g, h = e + r * vr, f + s * vi, g + r * vi, h + s * vr
    return (a - b, c + d), (e - f, g + h)


@helper
def _add_term(spectra: Any, first: int, x: Any, twiddles: Any, is_slope: bool, heard: Any) -> None:
    """Transform eight symbols' spectra to samples with a cyclic prefix, and write them to `heard`.

    With `is_slope` they are instead multiplied by the time from the symbol's middle, and added to
    it.
    """
    size, length = len(twiddles), len(heard) // ROW
    lane_fft.even_stages(spectra, first, x, int(np.intp(0)), LANES, twiddles)
    for n in range(length):
        real, imaginary = get(x, (n - length & size - 1) * ROW, LANES)
        if is_slope:
            time, (a, b) = np.float32(n - (length - 1) / 2), get(heard, n * ROW, LANES)
            real, imaginary = a + real * time, b + imaginary * time
        put(heard, n * ROW, real, imaginary, LANES)
