"""Rapp's model of a power amplifier, run oversampled.

A burst of N samples is interpolated ideally, amplified, and cut back to its band. At U times the
rate that is the mean, over the time advances p/U, of advancing the burst, amplifying it and
delaying it again. So no FFT is longer than N, and the advance of 0 needs none.

Each FFT is done in two steps on a table of rows·columns = N samples, which lies in strips of eight
columns [bursts, strips, rows, 2, 8]: transform the columns, multiply by twiddle factors, transpose,
and transform again. The spectrum is then a table of the transposed shape.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from airpool.kernels import inlined, kernel, lane_fft, simd
from airpool.kernels.elementary import exp2, log2, phasors
from airpool.kernels.lane_fft import LANES, ROW, get, put, times
from airpool.support.arraytypes import Features, Indices, Samples

_SAMPLES_AT_ONCE = 2**14
_LONGEST_KEPT = 2**17  # samples of a burst whose tables are kept for the next


class _Side(NamedTuple):
    """The tables of the two-step FFT for one domain, time or frequency.

    Before a transform, row n must lie at `rows[n]`. `twiddles` are the twiddle factors of a
    column's FFT, and `turns` [strips, rows, 2, 8] are those between the two steps.
    """

    rows: Indices
    twiddles: Samples
    turns: Features

    def tables(self, bursts: int) -> Features:
        """Allocate three zeroed FFT work tables, each with room for this many bursts."""
        return lane_fft.zeros(3, bursts, *self.turns.shape)


def amplify(samples: Samples, saturation: float, smoothness: float, oversampling: int) -> Samples:
    """Pass bursts [bursts, time] through Rapp's power amplifier model, at an oversampled rate.

    The output is x/(1 + (|x|²/saturation)^p)^(1/2p), where p is `smoothness`, cut back to the
    input's band. Bursts are padded with zeros to a fast FFT length and taken as periodic.
    """
    size = scipy.fft.next_fast_len(samples.shape[1])
    time, frequency, ramps = (_kept_plan if size <= _LONGEST_KEPT else _plan)(size, oversampling)
    pairs = np.require(samples, np.complex64, ["C", "W"]).view(np.float32)
    out, step = np.empty_like(pairs), min(max(_SAMPLES_AT_ONCE // size, 1), max(len(pairs), 1))
    curve, columns = (1 / saturation, float(smoothness)), len(frequency.twiddles)
    in_time, in_frequency = time.tables(step), frequency.tables(step)
    for first in range(0, len(pairs), step):
        own = slice(first, first + step)
        count = len(pairs[own])
        burst, shifted, ready = (table[:count] for table in in_time)
        spectrum, work, total = (table[:count] for table in in_frequency)
        _into_strips(pairs[own], columns, time.rows, burst, ready)
        if oversampling > 1:
            _fft(ready, *time[1:], frequency.rows, frequency.twiddles, -LANES, spectrum)
            for number, ramp in enumerate(ramps):
                _multiply(spectrum, ramp, 1.0, frequency.rows, False, work)
                _fft(work, *frequency[1:], time.rows, time.twiddles, LANES, shifted)
                _saturate(shifted, *curve, time.rows, ready)
                _fft(ready, *time[1:], frequency.rows, frequency.twiddles, -LANES, work)
                _multiply(work, ramp, -1.0, frequency.rows, number > 0, total)
            _fft(total, *frequency[1:], time.rows, time.twiddles, LANES, shifted)
        _saturate(burst, *curve, np.arange(len(time.rows)), burst)
        _out_of_strips(burst, shifted, 1 / oversampling, columns, out[own])
    return out.view(np.complex64)


def _plan(size: int, oversampling: int) -> tuple[_Side, _Side, list[Features]]:
    """Return the amplifier's FFT tables in time and in frequency, and its phase ramps.

    Each ramp advances a spectrum by a fraction of a sample, and includes the 1/N of an inverse FFT.
    """
    divisors = np.arange(1, math.isqrt(size) + 1)
    rows = int(divisors[size % divisors == 0][-1])
    sides = []
    for down, across in ((rows, size // rows), (size // rows, rows)):
        order, twiddles = lane_fft.plan(down)
        turns = phasors(np.outer(np.arange(down), np.arange(across) * (2 * np.pi / size)))
        sides.append(_Side(np.r_[order, down : _whole_strips(down)], twiddles, _in_strips(turns)))
    angles = 2 * np.pi / oversampling * np.fft.fftfreq(size).reshape(-1, rows)
    ramps = [phasors(angles * p) * np.float32(1 / size) for p in range(1, oversampling)]
    return sides[0], sides[1], [_in_strips(ramp) for ramp in ramps]


_kept_plan = functools.lru_cache(24)(_plan)


def _whole_strips(count: int) -> int:
    """Round a count up to a multiple of eight, the width of a strip of an FFT table."""
    return -(-count // LANES) * LANES


def _in_strips(table: Samples) -> Features:
    """Return a complex matrix rearranged into strips of eight columns [strips, rows, 2, 8].

    Its rows and its columns are padded with zeros to multiples of eight.
    """
    down, across = map(_whole_strips, table.shape)
    strips = lane_fft.zeros(across // LANES, down, 2, LANES)
    pairs = table.reshape(1, -1).view(np.float32)
    _into_strips(pairs, table.shape[1], np.arange(down), strips[None], strips[None])
    return strips


@kernel
def _into_strips(pairs: Any, columns: int, rows: Any, table: Any, reordered: Any) -> None:
    """Copy bursts of interleaved complex samples into FFT tables made of eight-column strips.

    `table` gets the rows in natural order, and `reordered` in the FFT's input order `rows`. Zeros
    follow a burst's end.
    """
    _, strips, down = table.shape[:3]
    for burst in range(len(pairs)):
        for row in range(down):
            line = pairs[burst, 2 * row * columns : 2 * (row + 1) * columns]
            for strip in range(strips):
                start, home = strip * ROW, (burst * strips + strip) * down
                if start + ROW <= len(line):
                    early, late = get(line, start, LANES)
                    real, imaginary = simd.even_lanes(early, late), simd.odd_lanes(early, late)
                else:
                    edge = table[burst, strip, row]
                    for i in range(ROW):
                        edge[i % 2, i // 2] = line[start + i] if start + i < len(line) else 0
                    real, imaginary = get(edge, 0, LANES)
                put(table, (home + row) * ROW, real, imaginary, LANES)
                put(reordered, (home + rows[row]) * ROW, real, imaginary, LANES)


@kernel
def _out_of_strips(table: Any, other: Any, factor: float, columns: int, pairs: Any) -> None:
    """Write `factor` times the sum of two FFT tables to `pairs`, as bursts of complex samples."""
    _, strips, down = table.shape[:3]
    edge = np.empty(ROW, np.float32)
    for burst in range(len(pairs)):
        for row in range(down):
            line = pairs[burst, 2 * row * columns : 2 * (row + 1) * columns]
            for start in range(0, len(line), ROW):
                at = ((burst * strips + start // ROW) * down + row) * ROW
                (a, b), (c, d) = get(table, at, LANES), get(other, at, LANES)
                a, b = (a + c) * factor, (b + d) * factor
                early, late = simd.zip_low(a, b), simd.zip_high(a, b)
                if start + ROW <= len(line):
                    put(line, start, early, late, LANES)
                else:
                    put(edge, 0, early, late, LANES)
                    for i in range(len(line) - start):
                        line[start + i] = edge[i]


@kernel
def _fft(
    table: Any, twiddles: Any, turns: Any, rows: Any, across: Any, apart: int, out: Any
) -> None:
    """Compute the FFT or inverse FFT of each burst in two steps, from `table` into `out`.

    `table` must have its rows in the FFT's input order, and is overwritten. `out` is in natural
    order. `apart` is LANES for exp(+j…), and −LANES for exp(−j…).
    """
    bursts, strips, down = table.shape[:3]
    source, target, spare = table.reshape(-1), out.reshape(-1), np.empty(11 * ROW, np.float32)
    real = LANES * (apart < 0)
    for burst in range(bursts):
        for strip in range(strips):
            first = (burst * strips + strip) * down * ROW
            lane_fft.even_stages(source, first + real, source, first + real, apart, twiddles)
            lane_fft.odd_stages(source, first + real, apart, twiddles, spare)
            for at in range(0, down * ROW, ROW):
                cosine, sine = get(turns, strip * down * ROW + at, LANES)
                a, b = times(get(source, first + real + at, apart), cosine, sine)
                put(source, first + real + at, a, b, apart)
            for block in range(down // LANES):
                home = (burst * down // LANES + block) * len(rows)
                for part in range(0, ROW, 4):
                    at = first + block * LANES * ROW + part
                    columns = simd.load_columns(source, at, ROW, LANES)
                    for i in range(4):
                        row = rows[np.uintp(strip * LANES + part % LANES + i)]
                        simd.store(target, (home + row) * ROW + (part & LANES), columns[i])
        for block in range(down // LANES):
            first = (burst * down // LANES + block) * len(rows) * ROW + real
            lane_fft.even_stages(target, first, target, first, apart, across)
            lane_fft.odd_stages(target, first, apart, across, spare)


@kernel
def _multiply(table: Any, ramp: Any, sign: float, rows: Any, adds: bool, out: Any) -> None:
    """Multiply spectra by a phase ramp, or with a `sign` of −1 by its conjugate.

    The products are written to `out` in the row order `rows`, or added to it if `adds` is set.
    """
    bursts, strips, down = table.shape[:3]
    for strip in range(bursts * strips):
        first, own = strip * down * ROW, strip % strips * down * ROW
        for row in range(down):
            cosine, sine = get(ramp, own + row * ROW, LANES)
            a, b = times(get(table, first + row * ROW, LANES), cosine, sine * sign)
            at = first + rows[row] * ROW
            if adds:
                c, d = get(out, at, LANES)
                a, b = a + c, b + d
            put(out, at, a, b, LANES)


@kernel
def _saturate(table: Any, inverse: float, smoothness: float, rows: Any, out: Any) -> None:
    """Apply Rapp's amplifier curve to every sample of `table`, and write the result to `out`.

    `inverse` is 1 over the saturation power, and `rows` is the order of the output's rows.
    """
    for first in range(0, table.size, len(rows) * ROW):
        for row in range(len(rows)):
            a, b = get(table, first + row * ROW, LANES)
            gain = _rapp_gain((a * a + b * b) * inverse, smoothness)
            put(out, first + rows[row] * ROW, a * gain, b * gain, LANES)


@inlined
def _rapp_gain(drive: Any, smoothness: float) -> Any:
    """Return the amplitude gain (1 + drive^p)^(−1/2p) of Rapp's amplifier, with p the smoothness.

    `drive` is the input power over the saturation power. The general case works in logarithms, so
    that a hard limiter does not overflow.
    """
    if smoothness == 2:
        drive = simd.minimum(simd.maximum(drive, 1e-15), 1e19)
        return 1 / simd.square_root(simd.square_root(1 + drive * drive))
    exponent = smoothness * log2(simd.maximum(drive, 1e-30))
    tail = exp2(simd.maximum(simd.minimum(exponent, 0 - exponent), -44))
    return exp2((simd.maximum(exponent, 0) + log2(1 + tail)) * (-0.5 / smoothness))
