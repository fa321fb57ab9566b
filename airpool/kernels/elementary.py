"""Branch-free float32 powers, phasors and Gaussian draws, which vectorise where libm's do not."""

import math
from typing import Any

import numpy as np

from airpool.arraytypes import Features, Samples
from airpool.kernels import inlined, kernel, simd

BLOCK = 1024  # values that stay in the nearest cache

_f = np.float32
_LN2 = math.log(2)


@inlined
def _log(x: Any) -> Any:
    """ln x for x > 0: x = 2^e·m with m in [√½, √2), and ln m = 2·artanh((m − 1)/(m + 1))."""
    bits = _f(x).view(np.int32)
    exponent = np.int32(np.int32(bits - np.int32(0x3F3504F3)) >> 23)
    mantissa = np.int32(bits - np.int32(exponent << 23)).view(np.float32)
    t = (mantissa - _f(1)) / (mantissa + _f(1))
    u = t * t
    return _f(exponent) * _f(_LN2) + t * (_f(2) + u * (_f(2 / 3) + u * (_f(2 / 5) + u * _f(2 / 7))))


@inlined
def _exp(y: Any) -> Any:
    """e^y, as 0 below e^−80 and held at e^40, so that its square is finite."""
    held = min(max(y, _f(-80)), _f(40))
    whole = np.rint(held * _f(1 / _LN2))
    r = held - whole * _f(_LN2)
    tail = _f(1 / 6) + r * (_f(1 / 24) + r * (_f(1 / 120) + r * _f(1 / 720)))
    scale = np.int32(np.int32(np.int32(whole) + np.int32(127)) << 23).view(np.float32)
    value = scale * (_f(1) + r * (_f(1) + r * (_f(0.5) + r * tail)))
    return value if y > _f(-80) else _f(0)


@inlined
def raise_in_place(values: Any, exponent: Any) -> None:
    """max(values, 0)^exponent, within the range of `_exp`. Give it a `BLOCK` at a time: two short
    loops over cached values keep the processor busier than one long one."""
    if exponent in (2, 3, 4):
        for i in range(len(values)):
            x = min(values[i], _f(2e4)) if values[i] > _f(1e-9) else _f(0)
            values[i] = x * x * (_f(1) if exponent == 2 else x if exponent == 3 else x * x)
        return
    for i in range(len(values)):
        logarithm = exponent * _log(max(values[i], _f(1e-37)))
        values[i] = logarithm if values[i] > _f(0) else _f(-100)
    for i in range(len(values)):
        values[i] = _exp(values[i])


@kernel
def _powers(values: Any, exponent: Any) -> None:
    for first in range(0, len(values), BLOCK):
        raise_in_place(values[first : first + BLOCK], exponent)


def powers(values: Any, exponent: float) -> Features:
    """max(values, 0)^exponent."""
    if exponent == 1:
        return np.asarray(np.maximum(values, 0), np.float32)
    out = np.array(values, np.float32, order="C")
    _powers(out.reshape(-1), _f(exponent))
    return out


@inlined
def _cosine_sine(angle: Any) -> tuple[Any, Any]:
    """For |angle| ≤ π, from the Taylor series of the half angle."""
    x = _f(0.5) * angle
    u = x * x
    sine = _f(-1 / 5040) + u * (_f(1 / 362880) + u * _f(-1 / 39916800))
    sine = x * (_f(1) + u * (_f(-1 / 6) + u * (_f(1 / 120) + u * sine)))
    cosine = _f(-1 / 720) + u * (_f(1 / 40320) + u * _f(-1 / 3628800))
    cosine = _f(1) + u * (_f(-1 / 2) + u * (_f(1 / 24) + u * cosine))
    return _f(1) - _f(2) * sine * sine, _f(2) * sine * cosine


@inlined
def _rotate_left(words: Any, bits: int) -> Any:
    high = simd.shift_left(words, simd.splat(np.int32(bits)))
    return simd.xor(high, simd.shift_in_zeros(words, simd.splat(np.int32(32 - bits))))


@inlined
def next_words(state: Any, words: Any) -> None:
    """Fill `words` from sixteen interleaved xoshiro128++ generators, whose `state` is [4, 16]."""
    a, b, c, d = (
        simd.load(state, 0),
        simd.load(state, 16),
        simd.load(state, 32),
        simd.load(state, 48),
    )
    for at in range(0, len(words), simd.WORD_LANES):
        simd.store(words, at, simd.add(_rotate_left(simd.add(a, d), 7), a))
        shifted = simd.shift_left(b, simd.splat(np.int32(9)))
        c, d = simd.xor(c, a), simd.xor(d, b)
        a, b = simd.xor(a, d), simd.xor(b, c)
        c, d = simd.xor(c, shifted), _rotate_left(d, 11)
    simd.store(state, 0, a)
    simd.store(state, 16, b)
    simd.store(state, 32, c)
    simd.store(state, 48, d)


@kernel
def _box_muller(state: Any, deviation: Any, floor: Any, out: Any) -> None:
    """`out` is a whole number of `BLOCK`s."""
    words, pairs = np.empty(BLOCK, np.int32), BLOCK // 2
    angles, radii = words[pairs:], np.empty(pairs, np.float32)
    for start in range(0, len(out), BLOCK):
        next_words(state, words)
        for i in range(pairs):
            uniform = (_f(np.int32(words[i] & np.int32(0x7FFFFFFF))) + _f(0.5)) * _f(2.0**-31)
            radii[i] = max(_f(-2) * _log(uniform), _f(0))
        first, second = out[start:], out[start + pairs :]
        for i in range(pairs):
            radius = deviation * np.sqrt(radii[i])
            cosine, sine = _cosine_sine(_f(angles[i]) * _f(math.pi * 2.0**-31))
            first[i], second[i] = max(radius * cosine, floor), max(radius * sine, floor)


@kernel
def _phasors(angles: Any, pairs: Any) -> None:
    for i in range(len(angles)):
        wrapped = angles[i] - 2 * math.pi * np.rint(angles[i] * (0.5 / math.pi))
        pairs[2 * i], pairs[2 * i + 1] = _cosine_sine(_f(wrapped))


def phasors(angles: Any) -> Samples:
    """exp(j·angles). Angles are wrapped in float64, so large ones lose nothing."""
    out = np.empty(np.shape(angles), np.complex64)
    _phasors(np.asarray(angles, np.float64).ravel(), out.reshape(-1).view(np.float32))
    return out


def normal(
    rng: np.random.Generator, shape: tuple[int, ...], deviation: float = 1.0, floor: float = -1e38
) -> Features:
    """max(N(0, deviation²), floor), seeded from the generator; tails reach 6.6 deviations."""
    size = math.prod(shape)
    state = np.asarray(rng.bit_generator.random_raw(2 * simd.WORD_LANES)).view(np.int32)
    out = np.empty(-(-size // BLOCK) * BLOCK, np.float32)
    _box_muller(state, _f(deviation), _f(floor), out)
    return out[:size].reshape(shape)


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...], variance: float) -> Samples:
    """CN(0, variance): half the variance in each of the real and imaginary parts."""
    return normal(rng, (*shape[:-1], 2 * shape[-1]), math.sqrt(variance / 2)).view(np.complex64)
