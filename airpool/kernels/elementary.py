"""Branch-free float32 powers, phasors and Gaussian draws, which vectorise where libm's do not."""

import math
from typing import Any

import numpy as np

from airpool.arraytypes import Features, Samples
from airpool.kernels import inlined, kernel

_f = np.float32
_LN2 = math.log(2)


@inlined
def log(x: Any) -> Any:
    """ln x for x > 0: x = 2^e·m with m in [√½, √2), and ln m = 2·artanh((m − 1)/(m + 1))."""
    bits = _f(x).view(np.int32)
    exponent = np.int32(np.int32(bits - np.int32(0x3F3504F3)) >> 23)
    mantissa = np.int32(bits - np.int32(exponent << 23)).view(np.float32)
    t = (mantissa - _f(1)) / (mantissa + _f(1))
    u = t * t
    return _f(exponent) * _f(_LN2) + t * (_f(2) + u * (_f(2 / 3) + u * (_f(2 / 5) + u * _f(2 / 7))))


@inlined
def power(x: Any, exponent: Any) -> Any:
    """x^exponent for x ≥ 0, as 0 below e^−80 and held at e^40, so that its square is finite."""
    y = exponent * log(max(x, _f(1e-37)))
    held = min(max(y, _f(-80)), _f(40))
    whole = np.floor(held * _f(1 / _LN2) + _f(0.5))
    r = held - whole * _f(_LN2)
    tail = _f(1 / 6) + r * (_f(1 / 24) + r * (_f(1 / 120) + r * _f(1 / 720)))
    scale = np.int32(np.int32(np.int32(whole) + np.int32(127)) << 23).view(np.float32)
    value = scale * (_f(1) + r * (_f(1) + r * (_f(0.5) + r * tail)))
    return value if (x > _f(0)) & (y > _f(-80)) else _f(0)


@kernel
def _powers(values: Any, exponent: Any, out: Any) -> None:
    for i in range(len(values)):
        out[i] = power(values[i], exponent)


def powers(values: Any, exponent: float) -> Features:
    """max(values, 0)^exponent, within the range of `power`."""
    out = np.empty(np.shape(values), np.float32)
    _powers(np.asarray(values, np.float32).ravel(), _f(exponent), out.reshape(-1))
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


@kernel
def _box_muller(
    radii: Any, angles: Any, deviation: Any, floor: Any, first: Any, second: Any
) -> None:
    for i in range(len(first)):
        uniform = (_f(np.int32(radii[i] & np.int32(0x7FFFFFFF))) + _f(0.5)) * _f(2.0**-31)
        radius = deviation * np.sqrt(max(_f(-2) * log(uniform), _f(0)))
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
    """max(N(0, deviation²), floor) from the generator's raw bits; tails reach 6.6 deviations."""
    size = math.prod(shape)
    pairs = (size + 1) // 2
    bits = np.asarray(rng.bit_generator.random_raw(pairs)).view(np.int32)
    out = np.empty(2 * pairs, np.float32)
    _box_muller(bits[:pairs], bits[pairs:], _f(deviation), _f(floor), out[:pairs], out[pairs:])
    return out[:size].reshape(shape)


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...], variance: float) -> Samples:
    """CN(0, variance): half the variance in each of the real and imaginary parts."""
    return normal(rng, (*shape[:-1], 2 * shape[-1]), math.sqrt(variance / 2)).view(np.complex64)
