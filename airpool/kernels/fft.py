"""An inverse FFT for use inside kernels: Stockham's radix-4, on interleaved complex float32."""

import functools
from typing import Any

import numpy as np

from airpool.arraytypes import Features
from airpool.kernels import inlined
from airpool.kernels.simd import (
    add_floats,
    even_pairs,
    load_narrow,
    multiply_add,
    multiply_floats,
    odd_pairs,
    store,
    store_halves,
    subtract_floats,
    swap_parts,
    times_j,
)


def supports(size: int) -> bool:
    return size >= 32 and size & (size - 1) == 0


@functools.cache
def twiddles(size: int) -> Features:
    """For each vector of each stage but the last: w, w² and w³, as (Re, Re) and (−Im, Im) pairs."""
    rows, length = [], size
    while length > 4:
        steps = np.arange(length // 4)
        lanes = steps.reshape(-1, 4) if length == size else np.repeat(steps[:, None], 4, axis=1)
        w = np.exp(2j * np.pi / length * lanes[:, None, :] * np.arange(1, 4)[:, None])
        rows.append(
            np.stack([np.stack([w.real, w.real], -1), np.stack([-w.imag, w.imag], -1)], 2).ravel()
        )
        length //= 4
    return np.concatenate(rows).astype(np.float32)


@inlined
def _butterfly(x: Any, at: int, quarter: int) -> tuple[Any, Any, Any, Any]:
    a, b = load_narrow(x, at), load_narrow(x, at + quarter)
    c, d = load_narrow(x, at + 2 * quarter), load_narrow(x, at + 3 * quarter)
    even, odd = add_floats(a, c), add_floats(b, d)
    gap, turned = subtract_floats(a, c), times_j(subtract_floats(b, d))
    return (
        add_floats(even, odd),
        add_floats(gap, turned),
        subtract_floats(even, odd),
        subtract_floats(gap, turned),
    )


@inlined
def _twiddled(value: Any, table: Any, at: int) -> Any:
    straight = multiply_floats(value, load_narrow(table, at))
    return multiply_add(swap_parts(value), load_narrow(table, at + 8), straight)


@inlined
def inverse(spectrum: Any, table: Any, work: Any, out: Any, at: int) -> None:
    """Write Σ_k X[k]·exp(j2πkn/F) to the floats of `out` from `at`.

    `spectrum` holds 2F floats and is left as it is; `work` holds 4F; `table` is `twiddles(F)`.
    """
    floats = len(spectrum)
    quarter, row = floats // 4, 0
    for i in range(0, quarter, 8):  # the first stage transposes four vectors as it stores them
        a, b, c, d = _butterfly(spectrum, i, quarter)
        b, c, d = (
            _twiddled(b, table, row),
            _twiddled(c, table, row + 16),
            _twiddled(d, table, row + 32),
        )
        store_halves(work, 4 * i, 4 * i + 16, even_pairs(a, b))
        store_halves(work, 4 * i + 4, 4 * i + 20, even_pairs(c, d))
        store_halves(work, 4 * i + 8, 4 * i + 24, odd_pairs(a, b))
        store_halves(work, 4 * i + 12, 4 * i + 28, odd_pairs(c, d))
        row += 48
    source, stride = 0, 8
    while stride < quarter:
        target = floats - source
        for first in range(0, quarter, stride):
            for i in range(first, first + stride, 8):
                a, b, c, d = _butterfly(work, source + i, quarter)
                home = target + 3 * first + i
                store(work, home, a)
                store(work, home + stride, _twiddled(b, table, row))
                store(work, home + 2 * stride, _twiddled(c, table, row + 16))
                store(work, home + 3 * stride, _twiddled(d, table, row + 32))
            row += 48
        source, stride = target, 4 * stride
    for i in range(0, stride, 8):
        if stride == quarter:
            a, b, c, d = _butterfly(work, source + i, quarter)
            store(out, at + i, a)
            store(out, at + i + stride, b)
            store(out, at + i + 2 * stride, c)
            store(out, at + i + 3 * stride, d)
        else:
            a, b = load_narrow(work, source + i), load_narrow(work, source + stride + i)
            store(out, at + i, add_floats(a, b))
            store(out, at + i + stride, subtract_floats(a, b))
