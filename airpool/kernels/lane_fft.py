"""Eight inverse FFTs at once, one in each lane, by decimation in time and in place.

Sample n of all eight is one narrow vector. Real and imaginary parts lie apart, so no value ever
changes its lane.
"""

from typing import Any

import numpy as np

from airpool.kernels import inlined
from airpool.kernels.simd import NARROW_LANES as LANES
from airpool.kernels.simd import load_narrow, store
from airpool.support.arraytypes import Indices, Samples


def plan(size: int) -> tuple[Indices, Samples]:
    """The row that each bin must be put in, which is its bits reversed, and the twiddles."""
    bins = np.arange(size)
    bits = range(size.bit_length() - 1)
    rows = sum((bins >> bit & 1) * (size >> bit + 1) for bit in bits)
    return np.asarray(rows, np.intp), np.exp(2j * np.pi * bins / size).astype(np.complex64)


@inlined
def _read(x: Any, at: int, apart: int, twiddle: Any, turned: bool) -> tuple[Any, Any]:
    real, imaginary = load_narrow(x, at), load_narrow(x, at + apart)
    if not turned:
        return real, imaginary
    return (
        real * twiddle.real - imaginary * twiddle.imag,
        real * twiddle.imag + imaginary * twiddle.real,
    )


@inlined
def _butterfly(x: Any, at: int, apart: int, step: int, twiddles: Any, turned: bool) -> None:
    ar, ai = load_narrow(x, at), load_narrow(x, at + apart)
    cr, ci = _read(x, at + step, apart, twiddles[1], turned)
    er, ei, fr, fi = ar + cr, ai + ci, ar - cr, ai - ci
    br, bi = _read(x, at + 2 * step, apart, twiddles[0], turned)
    dr, di = _read(x, at + 3 * step, apart, twiddles[2], turned)
    gr, gi, hr, hi = br + dr, bi + di, br - dr, bi - di
    store(x, at, er + gr)
    store(x, at + apart, ei + gi)
    store(x, at + step, fr - hi)
    store(x, at + step + apart, fi + hr)
    store(x, at + 2 * step, er - gr)
    store(x, at + 2 * step + apart, ei - gi)
    store(x, at + 3 * step, fr + hi)
    store(x, at + 3 * step + apart, fi - hr)


@inlined
def inverse(size: int, x: Any, first: int, apart: int, table: Any) -> None:
    """Σ_k X[k]·exp(j2πkn/F). Real parts begin at float `first` of `x`, and imaginary parts lie
    `apart` floats after them. `table` is the twiddles of `plan`."""
    end, done = first + size * LANES, 1
    if size & 0x55555555 == 0:  # no power of four
        for start in (first, first + apart):
            for at in range(start, start + size * LANES, 2 * LANES):
                a, b = load_narrow(x, at), load_narrow(x, at + LANES)
                store(x, at, a + b)
                store(x, at + LANES, a - b)
        done = 2
    while done < size:
        step, stride = done * LANES, size // (4 * done)
        for at in range(first, end, 4 * step):
            _butterfly(x, at, apart, step, (table[0], table[0], table[0]), False)
            for k in range(1, done):
                i = np.uintp(k * stride)
                twiddles = table[i], table[i + i], table[i + i + i]
                _butterfly(x, at + k * LANES, apart, step, twiddles, True)
        done *= 4
