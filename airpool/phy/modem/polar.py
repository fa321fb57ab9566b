"""5G's CRC-aided polar code for the uplink (TS 38.212 §5.3.1 and §5.4.1), with a list decoder."""

import functools
import math
from typing import Any

import numpy as np

from airpool.kernels import helper, kernel
from airpool.phy import sionna_tables
from airpool.support.arraytypes import Bytes, Features, Indices, Mask

CRC_BITS = 11
LIST_SIZE = 8
_CRC_POLYNOMIAL = 0b1110_0010_0001  # D¹¹ + D¹⁰ + D⁹ + D⁵ + 1
_FEWEST_STAGES, _MOST_STAGES = 5, 10
_SUB_BLOCKS = np.array(
    [0, 1, 2, 4, 3, 5, 6, 7, 8, 16, 9, 17, 10, 18, 11, 19,
     12, 20, 13, 21, 14, 22, 15, 23, 24, 25, 26, 28, 27, 29, 30, 31]
)  # fmt: skip
_CERTAIN = 1e6  # the LLR of a shortened bit, where the largest received one is 1


@functools.lru_cache(maxsize=512)
def polar_code(bits: int, length: int) -> "PolarCode":
    """Return the polar code for these numbers of information and coded bits, from a cache."""
    return PolarCode(bits, length)


class PolarCode:
    """A polar code that encodes `bits` information bits and their CRC-11 into `length` coded bits.

    It has the standard's rate matching and channel interleaver. Blocks of under 20 bits keep the
    CRC-11, where the standard has weaker checks, and long blocks are not segmented.

    `size` is the mother code's length, and `carrying` are its inputs that are not frozen. Coded bit
    i is the mother code's bit `sources[i]`.
    """

    def __init__(self, bits: int, length: int) -> None:
        self.bits, self.length, checked = bits, length, bits + CRC_BITS
        if bits < 1 or checked > min(length, 2**_MOST_STAGES):
            raise ValueError(f"a polar code cannot put {bits} bits and a CRC in {length} bits")
        stages = (length - 1).bit_length()
        stages -= 16 * length <= 9 * 2**stages and 16 * checked < 9 * length
        stages = min(stages, (8 * checked - 1).bit_length(), _MOST_STAGES)
        size = self.size = 2 ** max(stages, _FEWEST_STAGES)
        buffer = np.arange(size).reshape(32, -1)[_SUB_BLOCKS].ravel()
        usable, self._unsent = np.ones(size, bool), np.zeros(size, np.float32)
        if length >= size:  # repetition
            sent = np.resize(buffer, length)
        elif 16 * checked <= 7 * length:  # puncturing
            sent = buffer[size - length :]
            weak = 12 * size - 8 * length if 4 * length >= 3 * size else 9 * size - 4 * length
            usable[buffer[: size - length]] = usable[: math.ceil(weak / 16)] = False
        else:  # shortening
            sent = buffer[:length]
            usable[buffer[length:]], self._unsent[buffer[length:]] = False, _CERTAIN
        ranked = sionna_tables.polar_sequence()
        ranked = ranked[ranked < size]
        self.carrying: Indices = np.sort(ranked[usable[ranked]][-checked:])
        self.sources: Indices = sent[_triangular_interleaver(length)]
        self._frozen = ~np.isin(np.arange(size), self.carrying)
        self._remainders = _crc_remainders(checked)

    def encode(self, bits: Bytes) -> Bytes:
        """Append the CRC to `bits` [blocks, bits], and return the coded bits [blocks, length]."""
        if bits.shape[1] != self.bits:
            raise ValueError(f"blocks have {bits.shape[1]} bits, not {self.bits}")
        words = np.zeros((len(bits), self.size), np.uint8)
        _encode(np.ascontiguousarray(bits, np.uint8), self._remainders, self.carrying, words)
        return words.take(self.sources, axis=1)

    def decode(self, llrs: Features, list_size: int = LIST_SIZE) -> tuple[Bytes, Mask]:
        """Decode blocks from their log-likelihood ratios ln P(0)/P(1) [blocks, length], and return
        their bits [blocks, bits] with a mask of the blocks that passed the CRC.

        Successive cancellation is tried first, and the list only if that fails the CRC. The
        likeliest path that passes is taken, so noise alone passes for about `list_size`/2¹¹ of
        the blocks. A block whose LLRs are all zero fails.
        """
        if llrs.shape[1] != self.length:
            raise ValueError(f"blocks have {llrs.shape[1]} coded bits, not {self.length}")
        bits = np.zeros((len(llrs), self.bits + CRC_BITS), np.uint8)
        passed = np.zeros(len(llrs), bool)
        code = self.sources, self._unsent, self._frozen, self._remainders
        _decode(np.ascontiguousarray(llrs, np.float32), *code, list_size, bits, passed)
        return bits[:, : self.bits], passed


def _triangular_interleaver(length: int) -> Indices:
    """Return the order in which bits leave a triangle that is filled by rows and read by
    columns."""
    side = math.ceil((math.sqrt(8 * length + 1) - 1) / 2)
    columns = np.concatenate([np.arange(side - row) for row in range(side)])
    return np.argsort(columns[:length], kind="stable")


def _crc_remainders(count: int) -> Indices:
    """Return what each bit of a block of `count` bits leaves when divided by the CRC's polynomial.

    A block passes the CRC if the remainders of its ones cancel.
    """
    remainders, power = np.empty(count, np.intp), 1
    for position in reversed(range(count)):
        remainders[position], power = power, power << 1
        power ^= _CRC_POLYNOMIAL * (power >> CRC_BITS)
    return remainders


@kernel
def _encode(bits: Any, remainders: Any, carrying: Any, words: Any) -> None:
    """Put each block's bits and CRC on the `carrying` places of its row of `words`, which begins as
    zeros, and apply the polar transform."""
    count, size = bits.shape[1], words.shape[1]
    for block in range(len(bits)):
        word, crc = words[block], 0
        for i in range(count):
            word[carrying[i]] = bits[block, i]
            crc ^= remainders[i] * bits[block, i]
        for i in range(count, len(carrying)):
            word[carrying[i]] = (crc & remainders[i]) != 0
        half = 1
        while half < size:
            for start in range(0, size, 2 * half):
                for i in range(start, start + half):
                    word[i] ^= word[i + half]
            half *= 2


@kernel
def _decode(
    llrs: Any,
    sources: Any,
    unsent: Any,
    frozen: Any,
    remainders: Any,
    list_size: int,
    bits: Any,
    passed: Any,
) -> None:
    """Undo each block's rate matching, decode it into `bits`, and set `passed` by its CRC."""
    channel = np.empty(len(frozen), np.float32)
    for block in range(len(llrs)):
        largest = np.float32(0)
        for i in range(len(sources)):
            largest = max(largest, abs(llrs[block, i]))
        if largest < 1e-30:  # Ties would give the word of zeros, which passes the CRC.
            continue
        for i in range(len(channel)):
            channel[i] = unsent[i]
        for i in range(len(sources)):
            channel[sources[i]] += llrs[block, i] / largest
        paths: Any = np.intp(1)
        while True:
            passed[block] = _list_decode(channel, frozen, remainders, paths, bits[block])
            if passed[block] or paths >= list_size:
                break
            paths = list_size


@helper
def _list_decode(channel: Any, frozen: Any, remainders: Any, most: int, bits: Any) -> bool:
    """Decode one mother codeword by successive cancellation with a list of `most` paths, and say
    whether a path passed the CRC. `bits` gets the likeliest that did, or else the likeliest of all.

    It uses the min-sum rule. Stage s of the tree keeps its 2^s LLRs, and the partial sums of its
    latest left half, from column 2^s on. Paths that fork copy neither: `rows` says in which row a
    path finds each stage, and all paths write a stage anew at the same time.
    """
    size, stages = len(channel), 0
    while 1 << stages < size:
        stages += 1
    soft, sums = np.empty((most, 2 * size), np.float32), np.empty((most, size), np.uint8)
    rows, forked = (
        np.zeros((most, 2, stages + 1), np.intp),
        np.empty((most, 2, stages + 1), np.intp),
    )
    costs, offers = np.zeros(most, np.float32), np.empty(2 * most, np.float32)
    kept = np.empty((len(bits), most), np.intp)  # twice the parent path, plus the bit
    for i in range(size):
        soft[0, size + i] = channel[i]
    alive, decided = 1, 0
    for leaf in range(size):
        top = 0
        while top < stages - 1 and not (leaf >> top) & 1:
            top += 1
        for path in range(alive):
            for stage in range(top, -1, -1):
                half, above = np.uintp(1 << stage), np.uintp(rows[path, 0, stage + 1])
                if (leaf >> stage) & 1:
                    left = np.uintp(rows[path, 1, stage])
                    for at in range(half, half + half):
                        first, second = soft[above, half + at], soft[above, half + half + at]
                        soft[path, at] = second + (-first if sums[left, at] else first)
                else:
                    for at in range(half, half + half):
                        first, second = soft[above, half + at], soft[above, half + half + at]
                        least = min(abs(first), abs(second))
                        soft[path, at] = -least if (first < 0) != (second < 0) else least
                rows[path, 0, stage] = path
        if frozen[leaf]:
            for path in range(alive):
                costs[path] += max(-soft[path, 1], np.float32(0))
        else:
            for path in range(alive):
                offers[2 * path] = costs[path] + max(-soft[path, 1], np.float32(0))
                offers[2 * path + 1] = costs[path] + max(soft[path, 1], np.float32(0))
            for offer in range(2 * alive):
                rank = 0
                for other in range(2 * alive):
                    tied = (offers[other] == offers[offer]) & (other < offer)
                    rank += (offers[other] < offers[offer]) | tied
                if rank < most:
                    kept[decided, rank], costs[rank] = offer, offers[offer]
                    for stage in range(stages + 1):
                        forked[rank, 0, stage] = rows[offer >> 1, 0, stage]
                        forked[rank, 1, stage] = rows[offer >> 1, 1, stage]
            rows, forked = forked, rows
            alive, decided = min(2 * alive, most), decided + 1
        done = 0  # the stage of the left half that this leaf completes
        while (leaf >> done) & 1:
            done += 1
        for path in range(alive if done < stages else 0):
            end = 2 << done
            sums[path, end - 1] = 0 if frozen[leaf] else kept[decided - 1, path] & 1
            for stage in range(done):
                half, left = np.uintp(1 << stage), np.uintp(rows[path, 1, stage])
                start = np.uintp(end - (2 << stage))
                for at in range(half):
                    sums[path, start + at] = sums[left, half + at] ^ sums[path, start + half + at]
            rows[path, 1, done] = path
    best, found = 0, False
    for path in range(alive):
        crc, parent = 0, path
        for i in range(decided - 1, -1, -1):
            crc, parent = crc ^ remainders[i] * (kept[i, parent] & 1), kept[i, parent] >> 1
        if (crc == 0 and not found) or ((crc == 0) == found and costs[path] < costs[best]):
            best, found = path, crc == 0
    for i in range(decided - 1, -1, -1):
        bits[i], best = kept[i, best] & 1, kept[i, best] >> 1
    return found
