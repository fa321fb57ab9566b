"""Packing quantiser levels into blocks of bytes, each of which can be read without the others."""

import bisect
import itertools
import math
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from airpool.kernels import kernel
from airpool.mac.digital.quantiser import Levels
from airpool.phy.modem.crc import CRC_BYTES
from airpool.phy.modem.ldpc import MAX_BITS
from airpool.support.arraytypes import Bytes, Floats, Indices, Mask

MAX_BLOCK_BYTES = MAX_BITS // 8 - CRC_BYTES
_CONTEXTS = 16
_CODER_SLACK_BYTES = 16


class Packer(Protocol):
    """A source coder between a sensor's quantiser levels and blocks of bytes.

    `announce_bits` is the length of the message in which a sensor reports its blocks' size before
    it is scheduled. `settings_count` is how many numbers the server must tell the sensors
    beforehand.
    """

    announce_bits: int
    settings_count: int

    def pack(self, levels: Levels) -> Bytes:
        """Pack one sensor's quantiser levels [N] into blocks of bytes [blocks, bytes]."""
        ...

    def unpack(self, blocks: Bytes, intact: Mask) -> tuple[Levels, Mask]:
        """Unpack blocks to quantiser levels [N], and a mask of those that `intact` blocks held."""
        ...


class FixedPacker:
    """A packer that gives each of `size` quantiser levels a fixed width, in blocks of equal length.

    `bits` is one width for all, or an array [size] of widths from 0 to 32. The levels fill
    `blocks` blocks, the longest of which holds `block_bits` bits. Any leading axes of the levels,
    such as rounds and sensors, are kept.
    """

    announce_bits = settings_count = 0

    def __init__(self, size: int, bits: int | Indices) -> None:
        given = np.asarray(bits)
        if given.dtype.kind not in "iu" or given.shape not in ((), (size,)):
            raise ValueError(f"bits must be one whole number, or one for each of {size} levels")
        if given.min() < 0 or given.max() > 32:
            raise ValueError(
                f"widths must be from 0 to 32 bits, not {given.min()} to {given.max()}"
            )
        self._widths = np.full(size, given, np.intp)
        starts = np.concatenate([[0], self._widths.cumsum()])
        self.blocks = len(_filled(starts, 8 * MAX_BLOCK_BYTES)) - 1
        rooms = range(max(int(given.max()), 1), 8 * MAX_BLOCK_BYTES + 1)
        enough = bisect.bisect_left(
            rooms, True, key=lambda room: len(_filled(starts, room, self.blocks)) <= self.blocks + 1
        )
        self.block_bits = rooms[enough]
        self._edges = np.array(_filled(starts, self.block_bits))

    def pack(self, levels: Levels) -> Bytes:
        """Pack quantiser levels [..., N] into bytes [..., blocks, bytes], lowest bit first."""
        rows = np.ascontiguousarray(levels, np.uint32).reshape(-1, len(self._widths))
        blocks = np.zeros((len(rows), self.blocks, math.ceil(self.block_bits / 8)), np.uint8)
        _pack(rows, self._widths, self._edges, blocks)
        return blocks.reshape(*levels.shape[:-1], *blocks.shape[1:])

    def unpack(self, blocks: Bytes, intact: Mask) -> tuple[Levels, Mask]:
        """Unpack blocks [..., blocks, bytes] to quantiser levels [..., N], and a mask of those that
        `intact` blocks [..., blocks] held."""
        rows = np.ascontiguousarray(blocks).reshape(-1, self.blocks, math.ceil(self.block_bits / 8))
        levels = np.empty((len(rows), len(self._widths)), np.uint32)
        _unpack(rows, self._widths, self._edges, levels)
        known = intact.repeat(np.diff(self._edges), axis=-1)
        return levels.reshape(known.shape), known


def _filled(starts: Indices, room: int, most: float = math.inf) -> list[int]:
    """Fill blocks of `room` bits in turn, and return the index of each block's first level,
    followed by the number of levels.

    `starts` [N + 1] is the number of bits before each level. It stops once there are more than
    `most` blocks.
    """
    edges = [0]
    while edges[-1] < len(starts) - 1 and len(edges) <= most + 1:
        edges.append(int(starts.searchsorted(starts[edges[-1]] + room, "right")) - 1)
    return edges


@kernel
def _pack(levels: Any, widths: Any, edges: Any, blocks: Any) -> None:
    """Write each row's levels from one of the `edges` to the next into a block of bytes."""
    one, eight = np.uint64(1), np.uint64(8)
    for row in range(len(levels)):
        for block in range(len(edges) - 1):
            target, held, count, written = blocks[row, block], np.uint64(0), 0, 0
            for i in range(edges[block], edges[block + 1]):
                level = np.uint64(levels[row, i]) & ((one << np.uint64(widths[i])) - one)
                held, count = held | (level << np.uint64(count)), count + widths[i]
                while count >= 8:
                    target[written] = held & np.uint64(255)
                    held, count, written = held >> eight, count - 8, written + 1
            if count:
                target[written] = held


@kernel
def _unpack(blocks: Any, widths: Any, edges: Any, levels: Any) -> None:
    """Read each row's levels from one of the `edges` to the next out of a block of bytes."""
    one = np.uint64(1)
    for row in range(len(levels)):
        for block in range(len(edges) - 1):
            source, held, count, read = blocks[row, block], np.uint64(0), 0, 0
            for i in range(edges[block], edges[block + 1]):
                while count < widths[i]:
                    held |= np.uint64(source[read]) << np.uint64(count)
                    count, read = count + 8, read + 1
                levels[row, i] = held & ((one << np.uint64(widths[i])) - one)
                held, count = held >> np.uint64(widths[i]), count - widths[i]


def fitted_tables(calibration: Levels, bits: int) -> tuple[Indices, Indices, Floats, int]:
    """Fit an entropy coder's probabilities to calibration levels [objects, ..., N].

    It returns the dimensions sorted by their mean level, the edges of the coding contexts in that
    order, each context's table [contexts, levels], and how many numbers describe all this.
    """
    size = calibration.shape[-1]
    # One half sorts and the other counts. Doing both on the same objects would mistake chance
    # for a difference between contexts.
    order = np.argsort(calibration[::2].reshape(-1, size).mean(axis=0), kind="stable")
    rows = calibration[min(1, len(calibration) - 1) :: 2].reshape(-1, size)
    contexts = int(np.clip(rows.size // (200 * 2**bits), 1, min(_CONTEXTS, size)))
    edges = np.arange(contexts + 1) * size // contexts
    counts = 0.5 + np.array(
        [
            np.bincount(rows[:, order[start:stop]].ravel(), minlength=2**bits)
            for start, stop in itertools.pairwise(edges)
        ]
    )
    # The coder works to 24 bits; the floor keeps its code lengths close to those computed here.
    tables = np.maximum(counts / counts.sum(axis=1, keepdims=True), 2.0**-18)
    tables /= tables.sum(axis=1, keepdims=True)
    return order, edges, tables, tables.size + math.ceil(size * math.log2(contexts) / 16)


class EntropyPacker:
    """A packer that range codes quantiser levels, with probability tables that are fitted to
    calibration levels [objects, ..., N].

    Dimensions are sorted by their mean level into contexts that each have a table. Where there are
    several blocks, each starts with the span of that order which it holds.
    """

    def __init__(self, calibration: Levels, bits: int) -> None:
        import constriction

        self._coding: Any = constriction.stream
        size = calibration.shape[-1]
        self._order, edges, tables, self.settings_count = fitted_tables(calibration, bits)
        self._ranks, contexts = np.argsort(self._order), len(tables)
        self._contexts = [
            (low, high, self._coding.model.Categorical(table, perfect=False))
            for (low, high), table in zip(itertools.pairwise(edges.tolist()), tables, strict=True)
        ]
        self._lengths = -np.log2(tables)
        self._table_starts = np.repeat(np.arange(contexts) * 2**bits, np.diff(edges))
        self._header = np.dtype("<u2" if size < 2**16 else "<u4")
        longest = float(np.diff(edges) @ self._lengths.max(axis=1))
        self._room = 8 * (MAX_BLOCK_BYTES - 2 * self._header.itemsize - _CODER_SLACK_BYTES)
        # A block's length in the coder's 32-bit words, and the number of blocks.
        self.announce_bits = (MAX_BLOCK_BYTES // 4).bit_length()
        self.announce_bits += math.ceil(longest / self._room).bit_length()

    def _runs(self, start: int, stop: int) -> Iterator[tuple[int, int, Any]]:
        """Yield the start, stop and probability model of each coding context's part of the sorted
        dimensions from `start` to `stop`."""
        for low, high, model in self._contexts:
            if low < stop and start < high and start < stop:
                yield max(low, start), min(high, stop), model

    def pack(self, levels: Levels) -> Bytes:
        """Range code one sensor's quantiser levels [N] into blocks [blocks, bytes], which are
        padded to equal length."""
        ordered = levels.take(self._order).astype(np.int32)
        running = self._lengths.take(self._table_starts + ordered).cumsum()
        for count in itertools.count(math.ceil(running[-1] / self._room)):
            cuts = running.searchsorted(running[-1] * np.arange(1, count) / count)
            spans = itertools.pairwise([0, *cuts.tolist(), len(ordered)])
            coded = [self._encode(ordered, start, stop, count > 1) for start, stop in spans]
            if (longest := max(map(len, coded))) <= MAX_BLOCK_BYTES:
                break
        return np.array([np.frombuffer(block.ljust(longest, b"\0"), np.uint8) for block in coded])

    def _encode(self, ordered: Any, start: int, stop: int, headed: bool) -> bytes:
        """Range code the sorted levels from `start` to `stop` as one block of bytes. If `headed`,
        the block begins with those two numbers."""
        encoder = self._coding.queue.RangeEncoder()
        for low, high, model in self._runs(start, stop):
            encoder.encode(ordered[low:high], model)
        words: bytes = encoder.get_compressed().astype("<u4").tobytes()
        return np.array([start, stop] * headed, self._header).tobytes() + words

    def unpack(self, blocks: Bytes, intact: Mask) -> tuple[Levels, Mask]:
        """Range decode the `intact` blocks, and return the quantiser levels [N] and a mask of those
        that were recovered."""
        ordered, known = np.zeros(len(self._order), np.uint32), np.zeros(len(self._order), bool)
        for block in blocks[intact]:
            start, stop, skipped = 0, len(self._order), 0
            if len(blocks) > 1:
                start, stop = np.frombuffer(block.tobytes(), self._header, 2).tolist()
                skipped = 2 * self._header.itemsize
            words = np.frombuffer(block.tobytes(), "<u4", offset=skipped)
            decoder = self._coding.queue.RangeDecoder(words.astype(np.uint32))
            for low, high, model in self._runs(start, stop):
                ordered[low:high] = decoder.decode(model, high - low)
            known[start:stop] = True
        return ordered.take(self._ranks), known.take(self._ranks)
