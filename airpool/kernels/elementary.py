"""Vectorised float32 powers, phasors, Gaussian draws and sums of squares."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.kernels import inlined, kernel, simd
from airpool.kernels.simd import FLOAT_LANES as LANES
from airpool.support.arraytypes import Features, Gains, Samples
from airpool.support.checks import read_only

_BLOCK = 1024  # values that stay in the nearest cache
_SFC_DISCARDED = 12  # outputs that SFC64 discards after seeding
_LN2 = math.log(2)
_ROUNDER = 1.5 * 2**23  # adding it leaves the nearest whole number in the lowest bits


@inlined
def log2(x: Any) -> Any:
    """Return the base-2 logarithm of each lane of a positive SIMD vector.

    It writes x = 2^e·m with m in [√½, √2), and uses ln m = 2·artanh((m − 1)/(m + 1)).
    """
    exponent = (simd.bits_of(x) - 0x3F3504F3) >> 23
    mantissa = simd.from_bits(simd.bits_of(x) - (exponent << 23))
    t = (mantissa - 1) / (mantissa + 1)
    u, c = t * t, 2 / _LN2
    return simd.to_floats(exponent) + t * (c + u * (c / 3 + u * (c / 5 + u * (c / 7))))


@inlined
def exp2(y: Any) -> Any:
    """Return 2^y for each lane of a SIMD vector, where −126 < y < 127.

    It uses a minimax polynomial on [−½, ½] that is good to 10⁻⁷.
    """
    shifted = y + _ROUNDER
    r = y - (shifted - _ROUNDER)
    tail = 0.0555073375 + r * (0.00967151297 + r * 0.00132647274)
    value = 1 + r * (0.693146978 + r * (0.240222421 + r * tail))
    return simd.from_bits(simd.bits_of(value) + (simd.bits_of(shifted) << 23))


@inlined
def raised(x: Any, exponent: Any) -> Any:
    """Return x^exponent for each lane of a SIMD vector, limited to a safe range.

    A result below 2^−115 becomes 0, and a large one is held near 2^58 so that its square is finite.
    An x under 2^−126 counts as 2^−126.
    """
    if exponent in (2, 3, 4):
        x = simd.where_greater(x, 1e-9, simd.minimum(x, 2e4), 0)
        return x * x if exponent == 2 else x * x * x if exponent == 3 else (x * x) * (x * x)
    y = exponent * log2(simd.maximum(x, 2.0**-126))
    return simd.where_greater(y, -115, exp2(simd.minimum(y, 58)), 0)


@inlined
def rectified_power(x: Any, exponent: Any) -> Any:
    """Return max(x, 0)^exponent for each lane of a SIMD vector. It is 0 at 0 for any exponent."""
    return simd.where_greater(x, 1e-37, x if exponent == 1 else raised(x, exponent), 0)


@kernel
def _powers(values: Any, exponent: Any, out: Any) -> None:
    """Write max(x, 0)^exponent of each entry of the flat array `values` to `out`."""
    for at in range(0, len(values), LANES):
        x = simd.load_first(values, at, len(values) - at)
        simd.store_first(out, at, len(values) - at, rectified_power(x, exponent))


def powers(values: Any, exponent: float) -> Features:
    """Return max(values, 0)^exponent, element by element, as float32."""
    if exponent == 1:
        return np.asarray(np.maximum(values, 0), np.float32)
    values = np.require(values, np.float32, ["C", "W"])
    out = np.empty(values.shape, np.float32)
    _powers(values.reshape(-1), np.float32(exponent), out.reshape(-1))
    return out


@inlined
def cosine_sine(angle: Any) -> tuple[Any, Any]:
    """Return the cosine and sine of each lane of a SIMD vector of angles within ±π.

    They come from the Taylor series of the half angle.
    """
    x = 0.5 * angle
    u = x * x
    sine = -1 / 5040 + u * (1 / 362880 + u * (-1 / 39916800))
    sine = x * (1 + u * (-1 / 6 + u * (1 / 120 + u * sine)))
    cosine = -1 / 720 + u * (1 / 40320 + u * (-1 / 3628800))
    cosine = 1 + u * (-1 / 2 + u * (1 / 24 + u * cosine))
    return 1 - 2 * sine * sine, 2 * sine * cosine


@inlined
def phasor(angle: float) -> complex:
    """Return exp(j·angle) for one angle in radians."""
    return complex(math.cos(angle), math.sin(angle))


@kernel
def _phasors(angles: Any, pairs: Any) -> None:
    """Write exp(j·angle) of each angle to `pairs`, as interleaved real and imaginary parts."""
    wrapped, sines = np.zeros(_BLOCK, np.float32), np.empty(_BLOCK, np.float32)
    for first in range(0, len(angles), _BLOCK):
        part, out = angles[first : first + _BLOCK], pairs[2 * first :]
        for i in range(len(part)):
            wrapped[i] = part[i] - 2 * math.pi * np.rint(part[i] * (0.5 / math.pi))
        for at in range(0, len(part), LANES):
            cosine, sine = cosine_sine(simd.load(wrapped, at))
            simd.store(wrapped, at, cosine)
            simd.store(sines, at, sine)
        for i in range(len(part)):
            out[2 * i], out[2 * i + 1] = wrapped[i], sines[i]


def phasors(angles: Any) -> Samples:
    """Return exp(j·angles) as complex64, for angles in radians.

    They are wrapped in float64, so large ones lose no accuracy.
    """
    out = np.empty(np.shape(angles), np.complex64)
    _phasors(np.asarray(angles, np.float64).ravel(), out.reshape(-1).view(np.float32))
    return out


@inlined
def next_words(state: Any, words: Any) -> None:
    """Fill `words` with random 32-bit integers from sixteen interleaved xoshiro128++ generators.

    Their `state` [4, 16] is advanced in place.
    """
    a, b = simd.load(state, 0), simd.load(state, 16)
    c, d = simd.load(state, 32), simd.load(state, 48)
    for at in range(0, len(words), simd.WORD_LANES):
        simd.store(words, at, (((a + d) << 7) ^ simd.shift_in_zeros(a + d, 25)) + a)
        shifted, c, d = b << 9, c ^ a, d ^ b
        a, b = a ^ d, b ^ c
        c, d = c ^ shifted, (d << 11) ^ simd.shift_in_zeros(d, 21)
    simd.store(state, 0, a)
    simd.store(state, 16, b)
    simd.store(state, 32, c)
    simd.store(state, 48, d)


@kernel
def _box_muller(states: Any, deviation: Any, floor: Any, rows: Any, work: Any, words: Any) -> None:
    """Fill each row with Gaussian draws from its own generator state, by the Box–Muller method.

    Draws under `floor` are raised to it. Half of each block of random words gives radii, and half
    gives angles. `work` and `words` are one scratch buffer, seen as floats and as integers.
    """
    half, scale = _BLOCK // 2, np.float32(deviation * math.sqrt(2 * _LN2))
    blocks = (rows.shape[1] + _BLOCK - 1) // _BLOCK
    for block in range(len(rows) * blocks):
        out, start = rows[block // blocks], block % blocks * _BLOCK
        next_words(states[block // blocks], words)
        for at in range(0, half, LANES):
            uniform = simd.to_floats(simd.bits_of(simd.load(work, at)) & 0x7FFFFFFF)
            logarithm = simd.maximum(0 - log2(uniform * 2.0**-31 + 2.0**-32), 0)
            simd.store(work, at, scale * simd.square_root(logarithm))
        for at in range(0, half, LANES):
            angle = simd.to_floats(simd.bits_of(simd.load(work, half + at))) * (math.pi * 2.0**-31)
            (cosine, sine), radius = cosine_sine(angle), simd.load(work, at)
            left = max(len(out) - start - at, 0)
            simd.store_first(out, start + at, left, simd.maximum(radius * cosine, floor))
            left = max(left - half, 0)
            simd.store_first(out, start + half + at, left, simd.maximum(radius * sine, floor))


def fill_normal(
    rng: np.random.Generator, out: Features, deviation: float = 1.0, floor: float = -1e38
) -> None:
    """Fill the flat array `out` with zero-mean Gaussian draws, seeded from `rng`.

    Each entry is max(N(0, deviation²), floor). The tails reach 6.6 standard deviations.
    """
    state = np.asarray(rng.bit_generator.random_raw(2 * simd.WORD_LANES))
    _fill_rows(state[None], deviation, floor, out[None])


def _fill_rows(states: NDArray[np.uint64], deviation: float, floor: float, out: Features) -> None:
    """Fill each row of `out` with Gaussian draws from its own generator state in `states`."""
    work = np.empty(_BLOCK, np.float32)
    words = work.view(np.int32)
    _box_muller(states.view(np.int32), float(deviation), float(floor), out, work, words)


def fill_normal_rows(seeds: NDArray[np.uint64], out: Features, deviation: float) -> None:
    """Fill each row of `out` with zero-mean Gaussian draws from that row's own seed.

    A row equals `fill_normal` with numpy's SFC64 generator of its `seeds` [rows, 3 or more]. Making
    those generators would take longer than filling a short row does.
    """
    states = np.empty((len(seeds), 2 * simd.WORD_LANES), np.uint64)
    _sfc64(seeds, states)
    _fill_rows(states, deviation, -1e38, out)


@kernel
def _sfc64(seeds: Any, words: Any) -> None:
    """Fill each row of `words` with the first outputs of an SFC64 generator with its seeds."""
    u = np.uint64
    for row in range(len(seeds)):
        a, b, c = seeds[row, 0], seeds[row, 1], seeds[row, 2]
        for count in range(1, 1 + _SFC_DISCARDED + words.shape[1]):
            word = a + b + u(count)
            a, b, c = b ^ (b >> u(11)), c + (c << u(3)), ((c << u(24)) | (c >> u(40))) + word
            if count > _SFC_DISCARDED:
                words[row, count - 1 - _SFC_DISCARDED] = word


def normal(
    rng: np.random.Generator, shape: tuple[int, ...], deviation: float = 1.0, floor: float = -1e38
) -> Features:
    """Return a new float32 array of zero-mean Gaussian draws, none of them lower than `floor`."""
    out = np.empty(shape, np.float32)
    fill_normal(rng, out.reshape(-1), deviation, floor)
    return out


@kernel
def _pair_squares(pairs: Any, out: Any) -> None:
    """Write |x|² of complex samples, given as interleaved real and imaginary parts, to `out`."""
    for i in range(len(out)):
        out[i] = pairs[2 * i] * pairs[2 * i] + pairs[2 * i + 1] * pairs[2 * i + 1]


def energies(samples: Samples | Gains) -> Features:
    """Return |x|² of each complex sample, as float32."""
    out = np.empty(samples.shape, np.float32)
    pairs = np.ascontiguousarray(samples, np.complex64).reshape(-1).view(np.float32)
    pairs.flags.writeable = False
    _pair_squares(pairs, out.reshape(-1))
    return out


@kernel
def _sums_of_squares(estimate: Any, truth: Any) -> tuple[float, float]:
    """Return Σ(estimate − truth)² and Σ truth² of two flat arrays."""
    error = size = 0.0
    for i in range(len(truth)):
        error += np.float64(estimate[i] - truth[i]) ** 2
        size += np.float64(truth[i]) ** 2
    return error, size


def error_and_energy(estimate: Features, truth: Features) -> tuple[float, float]:
    """Return the squared error Σ(estimate − truth)² and the energy Σ truth², in float64."""
    if estimate.shape != truth.shape:
        raise ValueError(f"an estimate of shape {estimate.shape} cannot be of {truth.shape}")
    return _sums_of_squares(estimate, truth)


@kernel
def _column_maxima(values: Any, out: Any) -> None:
    """Write the maximum over the rows of `values` [blocks, rows, size] to the flat array `out`."""
    blocks, rows, size = values.shape
    for block in range(blocks):
        for at in range(0, size, LANES):
            start = block * rows * size + at
            most = simd.load_first(values, start, size - at)
            for row in range(1, rows):
                simd.prefetch(values, start + row * size + 4 * LANES)
                most = simd.maximum(most, simd.load_first(values, start + row * size, size - at))
            simd.store_first(out, block * size + at, size - at, most)


def column_maxima(values: Features) -> Features:
    """Return the maximum of each column [..., size] of `values` [..., rows, size], in one pass."""
    blocks = np.ascontiguousarray(values, np.float32).reshape(-1, *values.shape[-2:])
    out = np.empty((*values.shape[:-2], values.shape[-1]), np.float32)
    _column_maxima(read_only(blocks), out.reshape(-1))
    return out


@kernel
def _column_norms(values: Any, alpha: Any, out: Any) -> None:
    """Replace each column's maximum in `out` by that column's α-norm, with negative values as 0."""
    blocks, rows, size = values.shape
    for block in range(blocks):
        for at in range(0, size, LANES):
            peak = simd.load_first(out, block * size + at, size - at)
            total, factor = simd.splat(np.float32(0)), 1 / simd.maximum(peak, 1e-37)
            for row in range(rows):
                x = simd.load_first(values, (block * rows + row) * size + at, size - at)
                total += rectified_power(x * factor, alpha)
            norm = peak * rectified_power(total, np.float32(1) / alpha)
            simd.store_first(out, block * size + at, size - at, norm)


def column_norms(values: Features, alpha: float) -> Features:
    """Return the α-norm (Σ max(x, 0)^α)^(1/α) of each column of `values` [..., rows, size].

    Each column is scaled by its maximum first, so that nothing overflows.
    """
    blocks = np.ascontiguousarray(values, np.float32).reshape(-1, *values.shape[-2:])
    out = column_maxima(values)
    _column_norms(read_only(blocks), np.float32(alpha), out.reshape(-1))
    return out
