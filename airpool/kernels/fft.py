"""An inverse FFT for use inside kernels: Stockham's, on interleaved complex float32.

A stage of radix 4 comes first, because it transposes vectors of four values; radix 8 does as much
of the rest as it can. It is fastest in a kernel that is compiled for one size.
"""

import functools
import math
from typing import Any

import numpy as np

from airpool.kernels import inlined
from airpool.kernels.simd import (
    even_pairs,
    load_narrow,
    minus_j,
    odd_pairs,
    plus_j,
    prefetch,
    store,
    store_halves,
    swap_parts,
)
from airpool.support.arraytypes import Features


def supports(size: int) -> bool:
    return size >= 32 and size & (size - 1) == 0


@functools.cache
def twiddles(size: int) -> Features:
    """For each vector of each stage but the last: w, w², … as (Re, Re) and (−Im, Im) pairs."""
    rows, length, radix = [], size, 4
    while length > 8:
        steps = np.arange(length // radix)
        lanes = steps.reshape(-1, 4) if length == size else np.repeat(steps[:, None], 4, axis=1)
        w = np.exp(2j * np.pi / length * lanes[:, None, :] * np.arange(1, radix)[:, None])
        pairs = np.stack([w.real, w.real], -1), np.stack([-w.imag, w.imag], -1)
        rows.append(np.stack(pairs, 2).ravel())
        length, radix = length // radix, 8
    return np.concatenate(rows).astype(np.float32)


@inlined
def _four(x: Any, at: int, step: int) -> tuple[Any, Any, Any, Any]:
    a, b = load_narrow(x, at), load_narrow(x, at + step)
    c, d = load_narrow(x, at + 2 * step), load_narrow(x, at + 3 * step)
    even, odd, gap, other = a + c, b + d, a - c, b - d
    return even + odd, plus_j(gap, other), even - odd, minus_j(gap, other)


@inlined
def _eight(x: Any, at: int, step: int) -> tuple[Any, ...]:
    (a, b, c, d), (e, f, g, h) = _four(x, at, 2 * step), _four(x, at + step, 2 * step)
    f, h, r = plus_j(f, f), minus_j(h, h), math.sqrt(0.5)
    return a + e, b + f * r, plus_j(c, g), d - h * r, a - e, b - f * r, minus_j(c, g), d + h * r


@inlined
def _twiddled(value: Any, table: Any, at: int) -> Any:
    return value * load_narrow(table, at) + swap_parts(value) * load_narrow(table, at + 8)


@inlined
def inverse(size: int, spectrum: Any, table: Any, work: Any, out: Any, at: int) -> None:
    """Write Σ_k X[k]·exp(j2πkn/F) to the floats of `out` from `at`.

    `spectrum` holds 2F floats and is left as it is; `work` holds 4F; `table` is `twiddles(F)`.
    """
    floats, quarter, eighth = 2 * size, size // 2, size // 4
    for i in range(0, quarter, 8):
        a, b, c, d = _four(spectrum, i, quarter)
        prefetch(out, at + 4 * i)  # written last, and likely not in cache
        prefetch(out, at + 4 * i + 16)
        b = _twiddled(b, table, 6 * i)
        c = _twiddled(c, table, 6 * i + 16)
        d = _twiddled(d, table, 6 * i + 32)
        store_halves(work, 4 * i, 4 * i + 16, even_pairs(a, b))
        store_halves(work, 4 * i + 4, 4 * i + 20, even_pairs(c, d))
        store_halves(work, 4 * i + 8, 4 * i + 24, odd_pairs(a, b))
        store_halves(work, 4 * i + 12, 4 * i + 28, odd_pairs(c, d))
    row, source, stride = 6 * quarter, 0, 8
    while stride < eighth:
        for group in range(0, eighth, stride):
            for i in range(group, group + stride, 8):
                parts, home = _eight(work, source + i, eighth), floats - source + 7 * group + i
                store(work, home, parts[0])
                for k in range(1, 8):
                    store(work, home + k * stride, _twiddled(parts[k], table, row + 16 * k - 16))
            row += 112
        source, stride = floats - source, 8 * stride
    for i in range(0, stride, 8):
        if stride == eighth:
            parts = _eight(work, source + i, stride)
            for k in range(8):
                store(out, at + i + k * stride, parts[k])
        elif stride == quarter:
            few = _four(work, source + i, stride)
            for k in range(4):
                store(out, at + i + k * stride, few[k])
        else:
            a, b = load_narrow(work, source + i), load_narrow(work, source + stride + i)
            store(out, at + i, a + b)
            store(out, at + i + stride, a - b)
