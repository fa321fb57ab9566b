"""Eight FFTs at once, one in each lane, by decimation in time.

A row holds one sample of all eight: a narrow vector of real parts, and then one of imaginary parts.
So no value ever changes its lane. The transform is Σ_k X[k]·exp(j2πkn/F). Reading the two parts the
other way round gives that of the opposite sign.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from airpool.kernels import helper, inlined
from airpool.kernels.simd import NARROW_LANES, load_narrow, store, zeros_narrow
from airpool.support.arraytypes import Features, Indices, Samples

LANES, ROW = NARROW_LANES, 2 * NARROW_LANES  # floats
_ODD_RADICES = (3, 5, 7, 11)
_SIN_3 = math.sin(2 * math.pi / 3)
_COS_5, _COS_25 = math.cos(0.4 * math.pi), math.cos(0.8 * math.pi)
_SIN_5, _SIN_25 = math.sin(0.4 * math.pi), math.sin(0.8 * math.pi)


class Plan(NamedTuple):
    """The input order and the twiddle factors of an FFT of one size.

    Input k must be put in the row `rows[k]`, and the output is then in natural order.
    """

    rows: Indices
    twiddles: Samples


@functools.lru_cache(256)
def plan(size: int) -> Plan:
    """Return the input order and twiddle factors of an FFT size with no prime factor over 11."""
    twos = (size & -size).bit_length() - 1
    radices, left = [2] * (twos % 2) + [4] * (twos // 2), size >> twos
    for radix in _ODD_RADICES:
        while left % radix == 0:
            radices, left = [*radices, radix], left // radix
    if left != 1:
        raise ValueError(f"{size} has a prime factor above {_ODD_RADICES[-1]}")
    rows = np.arange(size).reshape(radices[::-1] or [1]).T.ravel()
    return Plan(rows, np.exp(2j * np.pi * np.arange(size) / size).astype(np.complex64))


def zeros(*shape: int) -> Features:
    """Return a float32 array of zeros, aligned so that each FFT row lies in one cache line."""
    room = np.zeros(math.prod(shape) + ROW, np.float32)
    return room[-room.ctypes.data // 4 % ROW :][: len(room) - ROW].reshape(shape)


@inlined
def empty_rows(count: int) -> Any:
    """Allocate an uninitialised flat buffer of `count` FFT rows, from inside a kernel."""
    return np.empty(count * ROW, np.float32)


@inlined
def get(x: Any, at: int, apart: int) -> tuple[Any, Any]:
    """Load eight complex values as two SIMD vectors: real parts at `at`, imaginary ones `apart`
    floats further on."""
    return load_narrow(x, at), load_narrow(x, at + apart)


@inlined
def put(x: Any, at: int, real: Any, imaginary: Any, apart: int) -> None:
    """Store eight complex values from two SIMD vectors: real parts at `at`, imaginary ones `apart`
    floats further on."""
    store(x, at, real)
    store(x, at + apart, imaginary)


@inlined
def times(a: Any, real: Any, imaginary: Any) -> tuple[Any, Any]:
    """Multiply the complex value `a`, a (real, imaginary) pair, by real + j·imaginary."""
    return a[0] * real - a[1] * imaginary, a[0] * imaginary + a[1] * real


@inlined
def _twiddled(x: Any, at: int, apart: int, twiddle: Any) -> tuple[Any, Any]:
    """Load one row of eight complex values, and return it multiplied by a twiddle factor."""
    return times(get(x, at, apart), twiddle.real, twiddle.imag)


@inlined
def _radix_4(x: Any, at: int, apart: int, step: int, a: Any, b: Any, c: Any, d: Any) -> None:
    """Store the radix-4 FFT butterfly of a, b, c and d in four rows of `x`, `step` floats apart."""
    ar, ai = a
    er, ei, fr, fi = ar + c[0], ai + c[1], ar - c[0], ai - c[1]
    gr, gi, hr, hi = b[0] + d[0], b[1] + d[1], b[0] - d[0], b[1] - d[1]
    put(x, at, er + gr, ei + gi, apart)
    put(x, at + step, fr - hi, fi + hr, apart)
    put(x, at + 2 * step, er - gr, ei - gi, apart)
    put(x, at + 3 * step, fr + hi, fi - hr, apart)


@helper
def even_stages(source: Any, start: int, x: Any, first: int, apart: int, table: Any) -> None:
    """Run the radix-2 and radix-4 stages of eight FFTs side by side.

    That is the whole transform if its size is a power of two, and the start of any other. Real
    parts are read from float `start` of `source`, and written from float `first` of `x`. For an odd
    size these must be the same memory. Imaginary parts lie `apart` = ±LANES floats from the real
    ones. `table` is the plan's twiddles.
    """
    size = len(table)
    end, twos, shift = first + size * ROW, size & -size, start - first
    done = min(2 if twos & 0x55555555 == 0 else 4, twos)  # so that a power of four is left
    for at in range(first, end if done > 1 else first, done * ROW):
        a, b = get(source, at + shift, apart), get(source, at + shift + ROW, apart)
        if done == 2:
            put(x, at, a[0] + b[0], a[1] + b[1], apart)
            put(x, at + ROW, a[0] - b[0], a[1] - b[1], apart)
        else:
            c, d = (
                get(source, at + shift + 2 * ROW, apart),
                get(source, at + shift + 3 * ROW, apart),
            )
            _radix_4(x, at, apart, done * ROW // 4, a, b, c, d)
    while done < twos:
        step, stride, group = done * ROW, np.uintp(size // (4 * done)), first
        while group < end:
            at, i = group, np.uintp(0)
            while at < group + step:
                b = _twiddled(x, at + step, apart, table[i])
                c = _twiddled(x, at + 2 * step, apart, table[i + i])
                d = _twiddled(x, at + 3 * step, apart, table[i + i + i])
                _radix_4(x, at, apart, step, get(x, at, apart), b, c, d)
                at, i = at + ROW, i + stride
            group += 4 * step
        done *= 4


@helper
def odd_stages(x: Any, first: int, apart: int, table: Any, spare: Any) -> None:
    """Finish eight side-by-side FFTs in place, with their stages of radix 3, 5, 7 and 11.

    Call it after `even_stages`. `spare` is scratch space of eleven rows.
    """
    size = len(table)
    done = size & -size
    for radix in _ODD_RADICES:
        while size // done % radix == 0:
            step, stride, group = done * ROW, np.uintp(size // (radix * done)), first
            while group < first + size * ROW:
                at, i = group, np.uintp(0)
                while at < group + step:
                    if radix == 3:
                        _radix_3(x, at, apart, step, table, i)
                    elif radix == 5:
                        _radix_5(x, at, apart, step, table, i)
                    elif radix == 7:  # With a constant radix, the butterfly's loops are unrolled.
                        _radix_odd(x, at, apart, step, table, i, 7, spare)
                    else:
                        _radix_odd(x, at, apart, step, table, i, 11, spare)
                    at, i = at + ROW, i + stride
                group += radix * step
            done *= radix


@inlined
def _mirrored(x: Any, low: int, high: int, apart: int, v: Any, w: Any) -> tuple[Any, ...]:
    """Return the sum and the difference of two FFT rows, each multiplied by its twiddle factor."""
    (ar, ai), (br, bi) = _twiddled(x, low, apart, v), _twiddled(x, high, apart, w)
    return ar + br, ai + bi, ar - br, ai - bi


@inlined
def _put_mirrored(x: Any, low: int, high: int, apart: int, even: Any, odd: Any) -> None:
    """Store two mirrored butterfly outputs: even + j·odd at `low`, and even − j·odd at `high`."""
    put(x, low, even[0] - odd[1], even[1] + odd[0], apart)
    put(x, high, even[0] + odd[1], even[1] - odd[0], apart)


@inlined
def _radix_3(x: Any, at: int, apart: int, step: int, table: Any, i: Any) -> None:
    """Apply one radix-3 FFT butterfly, with its twiddle factors, in place."""
    ar, ai = get(x, at, apart)
    sr, si, dr, di = _mirrored(x, at + step, at + 2 * step, apart, table[i], table[i + i])
    put(x, at, ar + sr, ai + si, apart)
    even, odd = (ar - 0.5 * sr, ai - 0.5 * si), (_SIN_3 * dr, _SIN_3 * di)
    _put_mirrored(x, at + step, at + 2 * step, apart, even, odd)


@inlined
def _radix_5(x: Any, at: int, apart: int, step: int, table: Any, i: Any) -> None:
    """Apply one radix-5 FFT butterfly, with its twiddle factors, in place."""
    (ar, ai), twice = get(x, at, apart), i + i
    sr, si, dr, di = _mirrored(x, at + step, at + 4 * step, apart, table[i], table[twice + twice])
    tr, ti, er, ei = _mirrored(
        x, at + 2 * step, at + 3 * step, apart, table[twice], table[twice + i]
    )
    put(x, at, ar + sr + tr, ai + si + ti, apart)
    even = ar + _COS_5 * sr + _COS_25 * tr, ai + _COS_5 * si + _COS_25 * ti
    odd = _SIN_5 * dr + _SIN_25 * er, _SIN_5 * di + _SIN_25 * ei
    _put_mirrored(x, at + step, at + 4 * step, apart, even, odd)
    even = ar + _COS_25 * sr + _COS_5 * tr, ai + _COS_25 * si + _COS_5 * ti
    odd = _SIN_25 * dr - _SIN_5 * er, _SIN_25 * di - _SIN_5 * ei
    _put_mirrored(x, at + 2 * step, at + 3 * step, apart, even, odd)


@inlined
def _radix_odd(
    x: Any, at: int, apart: int, step: int, table: Any, i: Any, radix: int, spare: Any
) -> None:
    """Apply one FFT butterfly of any odd prime radix, with its twiddle factors, in place."""
    ar, ai = total_r, total_i = get(x, at, apart)
    half, root = radix // 2, len(table) // radix
    for k in range(1, half + 1):
        v, w = table[np.uintp(k) * i], table[np.uintp(radix - k) * i]
        sr, si, dr, di = _mirrored(x, at + k * step, at + (radix - k) * step, apart, v, w)
        put(spare, k * ROW, sr, si, LANES)
        put(spare, (half + k) * ROW, dr, di, LANES)
        total_r, total_i = total_r + sr, total_i + si
    put(x, at, total_r, total_i, apart)
    for n in range(1, half + 1):
        even, odd, turn = (ar, ai), (zeros_narrow(), zeros_narrow()), 0
        for k in range(1, half + 1):
            turn += n - radix * (turn + n >= radix)
            w = table[np.uintp(turn * root)]
            (sr, si), (dr, di) = get(spare, k * ROW, LANES), get(spare, (half + k) * ROW, LANES)
            even = even[0] + sr * w.real, even[1] + si * w.real
            odd = odd[0] + dr * w.imag, odd[1] + di * w.imag
        _put_mirrored(x, at + n * step, at + (radix - n) * step, apart, even, odd)
