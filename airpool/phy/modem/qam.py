"""Gray QAM of unit mean power, labelled as in 3GPP TS 38.211 §5.1, from 4 to 1024 points.

Bits are laid out [blocks, bits per symbol, symbols]. A codeword reshaped that way has passed the
bit interleaver of TS 38.212 §5.4.2.2, which puts its first bits in the most reliable positions.
"""

import functools
import math
from typing import Any

import numpy as np

from airpool.kernels import kernel
from airpool.support.arraytypes import Bytes, Features, Floats, Samples

ORDERS = (2, 4, 6, 8, 10)  # bits per symbol
CAPACITY_GRID_DB = np.arange(-30.0, 45.1, 0.25)
_f = np.float32


@functools.cache
def _unit(order: int) -> np.float32:
    """Return half the distance between neighbouring points of unit-power QAM with `order` bits."""
    if order not in ORDERS:
        raise ValueError(f"QAM carries one of {ORDERS} bits per symbol, not {order}")
    return _f(math.sqrt(1.5 / (2**order - 1)))


def modulate(bits: Bytes) -> Samples:
    """Map bits [blocks, order, symbols] to Gray QAM points [blocks, symbols] of unit power."""
    points = np.empty((bits.shape[0], bits.shape[2]), np.complex64)
    _map(np.ascontiguousarray(bits, np.uint8), _unit(bits.shape[1]), points.view(np.float32))
    return points


def demodulate(points: Samples, precision: Features, order: int) -> Features:
    """Return the max-log LLRs ln P(0)/P(1) [blocks, order, symbols] of received QAM points.

    `points` is [blocks, symbols], and `precision` is 1/(complex noise variance).
    """
    llrs = np.empty((points.shape[0], order, points.shape[1]), np.float32)
    pairs = np.ascontiguousarray(points, np.complex64).view(np.float32)
    weights = np.empty(points.shape, np.float32)
    weights[...] = precision
    _demap(pairs, weights, _unit(order), llrs)
    return llrs


@kernel
def _map(bits: Any, unit: Any, pairs: Any) -> None:
    """Map bits to Gray-coded QAM points, written to `pairs` as interleaved I and Q."""
    depth, count = bits.shape[1] // 2, bits.shape[2]
    levels = np.empty(2 * count, np.float32)
    for block in range(len(bits)):
        for axis in range(2):
            level = levels[axis * count :]
            for i in range(count):
                level[i] = 0
            for step in range(depth):  # from the least reliable bit up to the sign
                plane, half = bits[block, 2 * (depth - 1 - step) + axis], _f(1 << step)
                for i in range(count):
                    level[i] = (_f(1) - _f(2) * _f(plane[i])) * (half - level[i])
        out, imaginary = pairs[block], levels[count:]
        for i in range(count):
            out[2 * i], out[2 * i + 1] = unit * levels[i], unit * imaginary[i]


@kernel
def _demap(pairs: Any, precision: Any, unit: Any, llrs: Any) -> None:
    """Write the max-log LLR of each bit of received QAM points to `llrs`.

    Each bit is the sign of a PAM value, and folding that about its half-range exposes the next bit.
    """
    depth, count = llrs.shape[1] // 2, llrs.shape[2]
    folded = np.empty(count, np.float32)
    for block in range(len(llrs)):
        weight = precision[block]
        for axis in range(2):
            values = pairs[block, axis:]
            for i in range(count):
                folded[i] = values[2 * i] / unit
            for step in range(depth):
                out, half = llrs[block, 2 * step + axis], _f(1 << (depth - 1 - step))
                for i in range(count):
                    size = abs(folded[i])
                    nearest = min(_f(2) * np.floor(_f(0.5) * size), _f(2) * half - _f(2)) + _f(1)
                    gap = (nearest + _f(1)) * (_f(2) * size + _f(1) - nearest)
                    out[i] = math.copysign(gap, folded[i]) * unit * unit * weight[i]
                    folded[i] = half - size


@functools.cache
def capacities(orders: tuple[int, ...]) -> Floats:
    """Return the capacity of bit-interleaved coded QAM (BICM) on AWGN, in bits per symbol.

    The table has a row for each of `orders`, and a column for each SNR in `CAPACITY_GRID_DB`.
    """
    return np.array([_capacity_table(order) for order in orders])


def _capacity_table(order: int) -> Floats:
    """Compute one QAM order's BICM capacity, in bits per symbol, at each SNR of a fixed grid.

    It is Σ_bits (1 − E log₂(1 + P(other bit | y)/P(sent bit | y))), by Gauss–Hermite quadrature.
    """
    depth = order // 2
    labels = (np.arange(2**depth) >> np.arange(depth)[:, None]) & 1  # [bit, level]
    levels = modulate(np.repeat(labels, 2, axis=0)[None].astype(np.uint8))[0].real
    nodes, weights = np.polynomial.hermite.hermgauss(16)
    sent = levels > 0  # the other half mirrors these
    same = (labels.T[sent, None] == labels.T).astype(float)  # [sent, level, bit]
    gaps, table = (levels[sent, None] - levels)[:, None].astype(float), []
    for amplitudes in np.array_split(10 ** (CAPACITY_GRID_DB / 20), 2**depth):
        # [snr, sent, node, level]. The sent level's likelihood is at least e^−22.
        distances = np.square(amplitudes[:, None, None, None] * gaps + nodes[:, None])
        likelihood = np.exp(-np.minimum(distances, 200))
        posterior = (likelihood @ same) / likelihood.sum(axis=-1, keepdims=True)
        lost = (weights @ np.log2(posterior)).mean(axis=1) / math.sqrt(math.pi)
        table.append(2 * (1 + lost).sum(axis=-1))
    return np.concatenate(table)
