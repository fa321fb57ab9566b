"""Entropy coding quantiser levels into packets whose length is fixed beforehand."""

import math
from typing import Any

import numpy as np

from airpool.kernels import inlined, kernel
from airpool.mac.digital.packets import MAX_BLOCK_BYTES, FixedPacker, fitted_tables
from airpool.mac.digital.quantiser import Levels
from airpool.support.arraytypes import Bytes, Mask

_WORTH_CODING = 0.9  # of the length at a fixed width
_WHOLE, _HALF, _QUARTER = 2**40, 2**39, 2**38  # of the arithmetic coder's interval
_TOTAL = 2**20  # what the levels' frequencies are scaled to
# The coder ends within two bits of the ideal length, and loses this much more at each level.
_ENDING_BITS, _ROUNDING_BITS = 2, 1e-5


def packer_within_budget(
    calibration: Levels, bits: int, cut: float
) -> "BudgetPacker | FixedPacker":
    """Return the `BudgetPacker` for these arguments, or a packer of fixed width if that is nearly
    as short."""
    coded, fixed = BudgetPacker(calibration, bits, cut), FixedPacker(calibration.shape[-1], bits)
    is_shorter = coded.blocks * coded.block_bits < _WORTH_CODING * fixed.blocks * fixed.block_bits
    return coded if is_shorter else fixed


class BudgetPacker:
    """A packer that arithmetic codes quantiser levels into `blocks` blocks of `block_bits` bits.

    Its tables are fitted to calibration levels [objects, ..., N], and its length is the least that
    leaves out no more than the share `cut` of their coded bits. A block starts with the number of
    levels that it holds. Those that do not fit are not sent, and the server knows which they are.
    Any leading axes of the levels are kept.
    """

    announce_bits = 0

    def __init__(self, calibration: Levels, bits: int, cut: float) -> None:
        order, edges, tables, self.settings_count = fitted_tables(calibration, bits)
        counts = np.maximum(np.rint(tables * _TOTAL), 1).astype(np.int64)
        self._sums = np.pad(counts.cumsum(axis=1), ((0, 0), (1, 0)))
        self._lengths = np.log2(self._sums[:, -1:] / counts) + _ROUNDING_BITS
        self._contexts = np.empty(len(order), np.intp)
        self._contexts[order] = np.repeat(np.arange(len(tables)), np.diff(edges))
        # The objects that sorted the dimensions would make the code look shorter than it is.
        rows = calibration[min(1, len(calibration) - 1) :: 2].reshape(-1, len(order))
        needed = self._lengths[self._contexts, rows].sum(axis=1)
        offered = np.linspace(0, needed.max(), 513)
        left_out = np.maximum(needed - offered[:, None], 0).mean(axis=1)
        budget = float(offered[np.argmax(left_out <= cut * needed.mean())])
        extra = len(order).bit_length() + _ENDING_BITS
        self.blocks = max(math.ceil(budget / (8 * MAX_BLOCK_BYTES - extra - 1)), 1)
        self._header = math.ceil(len(order) / self.blocks).bit_length()
        self.block_bits = math.ceil(budget / self.blocks + self._header + _ENDING_BITS)
        self._order = order  # Block b has every `blocks`-th of these from the b-th on.

    def pack(self, levels: Levels) -> Bytes:
        """Code quantiser levels [..., N] into bytes [..., blocks, bytes], lowest bit first."""
        rows = np.ascontiguousarray(levels, np.uint32).reshape(-1, len(self._order))
        bits = np.zeros((len(rows), self.blocks, self.block_bits), np.uint8)
        _encode(rows, self._order, self._contexts, self._sums, self._lengths, self._header, bits)
        blocks = np.packbits(bits, axis=2, bitorder="little")
        return blocks.reshape(*levels.shape[:-1], *blocks.shape[1:])

    def unpack(self, blocks: Bytes, intact: Mask) -> tuple[Levels, Mask]:
        """Decode the `intact` blocks [..., blocks, bytes], and return the quantiser levels [..., N]
        with a mask of those that the blocks held. Any bytes decode to some levels."""
        bits = np.unpackbits(blocks, axis=-1, count=self.block_bits, bitorder="little")
        bits = np.ascontiguousarray(bits * intact[..., None]).reshape(-1, *bits.shape[-2:])
        levels = np.zeros((len(bits), len(self._order)), np.uint32)
        known = np.zeros(levels.shape, bool)
        _decode(bits, self._order, self._contexts, self._sums, self._header, levels, known)
        shape = *intact.shape[:-1], len(self._order)
        return levels.reshape(shape), known.reshape(shape)


@inlined
def _settled(low: int, high: int) -> int:
    """Return the start of the half of the coder's range that holds the interval from `low` to just
    before `high`: the lower, the upper or the middle one. It is −1 if none does."""
    if high <= _HALF:
        return 0
    if low >= _HALF:
        return _HALF
    return _QUARTER if low >= _QUARTER and high <= _HALF + _QUARTER else -1


@kernel
def _encode(
    levels: Any, order: Any, contexts: Any, sums: Any, lengths: Any, header: int, bits: Any
) -> None:
    """Fill each block of `bits` with a count, and the arithmetic code of as many levels as fit."""
    for row in range(len(levels)):
        for block in range(bits.shape[1]):
            out, room = bits[row, block], bits.shape[2] - header - _ENDING_BITS
            low, high, at, pending, count = 0, _WHOLE, header, 0, 0
            for n in order[block :: bits.shape[1]]:
                level, table = levels[row, n], sums[contexts[n]]
                room -= lengths[contexts[n], level]
                if room < 0:
                    break
                unit, count = (high - low) // table[-1], count + 1
                low, high = low + unit * table[level], low + unit * table[level + 1]
                while _settled(low, high) >= 0:
                    start = _settled(low, high)
                    if start == _QUARTER:
                        pending += 1
                    else:
                        for i in range(pending + 1):
                            out[at + i] = (start == _HALF) == (i == 0)
                        at, pending = at + 1 + pending, 0
                    low, high = 2 * (low - start), 2 * (high - start)
            for i in range(pending + 2):
                out[at + i] = (low >= _QUARTER) == (i == 0)
            for i in range(header):
                out[i] = (count >> i) & 1


@kernel
def _decode(
    bits: Any, order: Any, contexts: Any, sums: Any, header: int, levels: Any, known: Any
) -> None:
    """Decode as many levels from each block of `bits` as its count says, and mark them `known`."""
    size = bits.shape[2]
    for row in range(len(levels)):
        for block in range(bits.shape[1]):
            source, count, value, at = bits[row, block], 0, 0, header
            for i in range(header):
                count += source[i] * (1 << i)
            low, high = 0, 1
            while high < _WHOLE:
                value, high, at = 2 * value + (source[at] if at < size else 0), 2 * high, at + 1
            for n in order[block :: bits.shape[1]][:count]:
                table = sums[contexts[n]]
                unit = (high - low) // table[-1]
                level = (
                    min(np.searchsorted(table, (value - low) // unit, "right"), len(table) - 1) - 1
                )
                levels[row, n], known[row, n] = level, True
                low, high = low + unit * table[level], low + unit * table[level + 1]
                value = min(value, high - 1)  # Only a damaged block can lie beyond the last level.
                while _settled(low, high) >= 0:
                    start = _settled(low, high)
                    low, high = 2 * (low - start), 2 * (high - start)
                    value, at = 2 * (value - start) + (source[at] if at < size else 0), at + 1
