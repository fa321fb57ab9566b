"""Layered, corrected min-sum decoding of a quasi-cyclic LDPC code, in 16-bit SIMD.

A vector's lanes are neighbouring bits of one lifted column. Each column's beliefs (LLRs) are stored
in the cyclic shift of the layer that wrote them last. Their first vector is repeated at their end,
so that a vector can be read from any position in the cycle.
"""

from typing import Any

import numpy as np

from airpool.kernels import inlined, kernel, simd
from airpool.kernels.simd import INT16_LANES as LANES

_STEPS_PER_NAT = 32
# Beliefs cannot overflow: a column has at most 30 edges, and 8000 + 30 × 800 < 2^15.
_MAX_INPUT, _MAX_MESSAGE, _FILLER = 1500, 800, 8000
_OFFSET = 3  # for the inputs beyond the three weakest, which the check update ignores


@inlined
def _softplus_tail(x: Any) -> Any:
    """Approximate ln(1 + e^−x) by max(0.625 − x/4, 0), in fixed point with 32 steps to 1."""
    return simd.maximum(20 - (x >> 2), 0)


@inlined
def _box_plus(low: Any, high: Any) -> Any:
    """Combine two LLR magnitudes 0 ≤ low ≤ high as a parity check does (the box-plus operation).

    It approximates 2·artanh(tanh(low/2)·tanh(high/2)) in fixed point.
    """
    corrected = low - _softplus_tail(high - low)
    return corrected + _softplus_tail(high + low)


@kernel
def decode_layered(
    llrs: Any,
    row_starts: Any,
    columns: Any,
    shifts: Any,
    lifting: int,
    data_columns: int,
    iterations: int,
    bits: Any,
) -> None:
    """Decode LDPC blocks by layered min-sum, from `llrs` [blocks, n] into `bits` [blocks, k].

    A block's iterations stop once every parity check holds.
    """
    rows = len(row_starts) - 1
    padded = -(-lifting // LANES) * LANES
    stride = padded + LANES
    beliefs = np.empty((data_columns + rows, stride), np.int16)
    messages = np.empty(row_starts[rows] * padded, np.int16)
    summary, live = np.empty(4 * padded, np.int16), np.empty(padded, np.int16)
    rotation = np.empty(data_columns + rows, np.intp)
    homes, turns = np.empty(data_columns + 4, np.intp), np.empty(data_columns + 4, np.intp)
    for i in range(padded):
        live[i] = -1 if i < lifting else 0
    zero, ceiling = simd.splat(np.int16(0)), simd.splat(np.int16(_MAX_MESSAGE))

    for block in range(len(llrs)):
        _load_beliefs(llrs[block], bits.shape[1], lifting, data_columns, beliefs)
        for i in range(len(rotation)):
            rotation[i] = 0
        for i in range(len(messages)):
            messages[i] = 0
        for _ in range(iterations):
            for row in range(rows):
                first, degree = row_starts[row], row_starts[row + 1] - row_starts[row]
                for j in range(degree):
                    column = columns[first + j]
                    turn = shifts[first + j] - rotation[column]
                    homes[j], turns[j] = column * stride, turn + lifting if turn < 0 else turn
                    rotation[column] = shifts[first + j]
                for lane in range(0, padded, LANES):
                    least, second, third, signs = ceiling, ceiling, ceiling, zero
                    for j in range(degree):
                        at = first * padded + lane * degree + j * LANES
                        value = simd.load(beliefs, homes[j] + _wrapped(turns[j] + lane, lifting))
                        value -= simd.load(messages, at)
                        simd.store(messages, at, value)
                        size, signs = simd.absolute(value), signs ^ value
                        third = simd.minimum(third, simd.maximum(second, size))
                        second = simd.minimum(second, simd.maximum(least, size))
                        least = simd.minimum(least, size)
                    others = _box_plus(second, third)
                    every = _box_plus(simd.minimum(least, others), simd.maximum(least, others))
                    every = simd.maximum(every - _OFFSET, 0)
                    others = simd.maximum(others - _OFFSET, 0)
                    simd.store(summary, 4 * lane, least)
                    simd.store(summary, 4 * lane + LANES, signs)
                    simd.store(summary, 4 * lane + 2 * LANES, others)
                    simd.store(summary, 4 * lane + 3 * LANES, every)
                for lane in range(0, padded, LANES):
                    least = simd.load(summary, 4 * lane)
                    signs = simd.load(summary, 4 * lane + LANES)
                    others = simd.load(summary, 4 * lane + 2 * LANES)
                    every = simd.load(summary, 4 * lane + 3 * LANES)
                    for j in range(degree):
                        at = first * padded + lane * degree + j * LANES
                        value = simd.load(messages, at)
                        size = simd.where_equal(simd.absolute(value), least, others, every)
                        message = simd.negate_where(size, signs ^ value)
                        simd.store(messages, at, message)
                        simd.store(beliefs, homes[j] + lane, value + message)
                for j in range(degree):
                    simd.store(beliefs, homes[j] + lifting, simd.load(beliefs, homes[j]))
            if _checks_hold(beliefs, rotation, row_starts, columns, shifts, lifting, live):
                break
        for column in range(data_columns):
            out, turn = bits[block, column * lifting : (column + 1) * lifting], rotation[column]
            for half in range(2):
                part = out[turn:] if half else out[:turn]
                source = beliefs[column, 0 if half else lifting - turn :]
                for i in range(len(part)):
                    part[i] = source[i] <= 0


@inlined
def _wrapped(position: int, lifting: int) -> int:
    """Return an index modulo the lifting size, given that it is less than twice that size."""
    return position - lifting if position >= lifting else position


@inlined
def _load_beliefs(llrs: Any, bits: int, lifting: int, data_columns: int, beliefs: Any) -> None:
    """Set the LDPC decoder's fixed-point beliefs from one block's LLRs, undoing the rate matching.

    Punctured and unsent bits are unknown, and filler bits are certain zeros.
    """
    position = 0
    for column in range(len(beliefs)):
        home = beliefs[column]
        real = min(max(bits - column * lifting, 0), lifting) if column < data_columns else lifting
        for i in range(len(home)):
            home[i] = 0 if i < real else _FILLER
        if column >= 2:
            source = llrs[position : position + real]
            position += real
            for i in range(len(source)):
                steps = np.rint(source[i] * np.float32(_STEPS_PER_NAT))
                home[i] = np.int32(min(max(steps, np.float32(-_MAX_INPUT)), np.float32(_MAX_INPUT)))
        simd.store(home, lifting, simd.load(home, 0))


@inlined
def _checks_hold(
    beliefs: Any, rotation: Any, row_starts: Any, columns: Any, shifts: Any, lifting: int, live: Any
) -> bool:
    """Return whether the signs of the decoder's beliefs satisfy every LDPC parity check.

    A belief of exactly zero reads as 1, here and in the decoder's output, so that a block about
    which nothing is known does not pass as all zeros.
    """
    for row in range(len(row_starts) - 1):
        for lane in range(0, len(live), LANES):
            signs = simd.splat(np.int16(0))
            for edge in range(row_starts[row], row_starts[row + 1]):
                turn = shifts[edge] - rotation[columns[edge]]
                position = _wrapped((turn + lifting if turn < 0 else turn) + lane, lifting)
                signs ^= simd.load(beliefs, columns[edge] * beliefs.shape[1] + position) - 1
            if simd.any_negative(signs & simd.load(live, lane)):
                return False
    return True
