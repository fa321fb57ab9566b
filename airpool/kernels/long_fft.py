"""FFTs of whole bursts, and the phase ramps that advance them by a fraction of a sample.

Each FFT is done in two steps on a table of rows·columns = N samples, which lies in strips of eight
columns [bursts, strips, rows, 2, 8]: transform the columns, multiply by twiddle factors, transpose,
and transform again. The spectrum is then a table of the transposed shape.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from airpool.kernels import kernel, lane_fft, simd
from airpool.kernels.elementary import phasors
from airpool.kernels.lane_fft import LANES, ROW, get, put, times
from airpool.support.arraytypes import Features, Indices, Samples

_SAMPLES_AT_ONCE = 2**14
_LONGEST_KEPT = 2**17  # samples of a burst whose tables are kept for the next


class Side(NamedTuple):
    """The tables of the two-step FFT for one domain, time or frequency.

    Before a transform, row n must lie at `rows[n]`. `twiddles` are the twiddle factors of a
    column's FFT, and `turns` [strips, rows, 2, 8] are those between the two steps.
    """

    rows: Indices
    twiddles: Samples
    turns: Features

    def tables(self, count: int, bursts: int) -> Features:
        """Allocate `count` zeroed FFT work tables, each with room for this many bursts."""
        return lane_fft.zeros(count, bursts, *self.turns.shape)


class LongFft:
    """Unscaled FFTs of one `size`, which must have no prime factor over 11.

    `ramps[p]` advances a spectrum by p/`oversampling` of a sample, and includes the 1/N of an
    inverse FFT.
    """

    def __init__(self, size: int, oversampling: int) -> None:
        divisors = np.arange(1, math.isqrt(size) + 1)
        rows = int(divisors[size % divisors == 0][-1])
        self.size, self.columns = size, size // rows
        self.time, self.frequency = _side(rows, self.columns), _side(self.columns, rows)
        angles = 2 * np.pi / oversampling * self._cycles()
        self.ramps = [
            in_strips(phasors(angles * p) * np.float32(1 / size)) for p in range(oversampling)
        ]

    @staticmethod
    def of(size: int, oversampling: int) -> "LongFft":
        """Return the transform of this size, which is kept for the next call unless it is long."""
        return (_kept if size <= _LONGEST_KEPT else LongFft)(size, oversampling)

    def _cycles(self) -> Any:
        return np.fft.fftfreq(self.size).reshape(self.columns, -1)

    @functools.cached_property
    def frequencies(self) -> Features:
        """Return a table whose real parts are each bin's frequency, in cycles per sample."""
        return in_strips(self._cycles().astype(np.complex64))

    def groups(self, bursts: int) -> Iterator[slice]:
        """Split so many bursts into groups that are small enough to stay in the cache."""
        step = max(_SAMPLES_AT_ONCE // self.size, 1)
        return (slice(first, min(first + step, bursts)) for first in range(0, bursts, step))

    def load(self, pairs: Features, natural: Features, ready: Features) -> None:
        """Copy bursts of interleaved I and Q into two tables in time, padded with zeros.

        `natural` gets its rows in order, and `ready` gets them as `forward` needs them.
        """
        _into_strips(pairs, self.columns, self.time.rows, natural, ready)

    def forward(self, ready: Features, out: Features) -> None:
        """Transform samples whose rows are in the order `time.rows`. They are overwritten."""
        _fft(ready, *self.time[1:], *self.frequency[:2], -LANES, out)

    def inverse(self, ready: Features, out: Features) -> None:
        """Transform spectra whose rows are in the order `frequency.rows`. They are overwritten."""
        _fft(ready, *self.frequency[1:], *self.time[:2], LANES, out)

    def advance(self, spectrum: Features, phase: int, work: Features, out: Features) -> None:
        """Write to `out` the samples of a spectrum, advanced by its ramp number `phase`."""
        multiply(spectrum, self.ramps[phase], 1.0, self.frequency.rows, False, work)
        self.inverse(work, out)


_kept = functools.lru_cache(48)(LongFft)


def as_pairs(samples: Samples) -> Features:
    """Return complex bursts as the interleaved I and Q that the kernels take."""
    return np.require(samples, np.complex64, ["C", "W"]).view(np.float32)


def _side(down: int, across: int) -> Side:
    """Plan the FFTs down the columns of a table of this shape."""
    order, twiddles = lane_fft.plan(down)
    angles = np.outer(np.arange(down), np.arange(across) * (2 * np.pi / (down * across)))
    return Side(np.r_[order, down : _whole_strips(down)], twiddles, in_strips(phasors(angles)))


def _whole_strips(count: int) -> int:
    """Round a count up to a multiple of eight, the width of a strip of an FFT table."""
    return -(-count // LANES) * LANES


def in_strips(table: Samples) -> Features:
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
def out_of_strips(table: Any, other: Any, factor: float, columns: int, pairs: Any) -> None:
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
def multiply(table: Any, ramp: Any, sign: float, rows: Any, adds: bool, out: Any) -> None:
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
