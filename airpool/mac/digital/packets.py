"""Packing quantiser levels into blocks of bytes, each of which can be read without the others."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from airpool.kernels import kernel
from airpool.mac.digital.quantiser import Levels
from airpool.phy.modem.crc import CRC_BYTES
from airpool.phy.modem.ldpc import MAX_BITS
from airpool.support.arraytypes import Bytes, Mask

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
    """A packer that gives each of `size` quantiser levels `bits` bits, in blocks of equal
    length."""

    announce_bits = settings_count = 0

    def __init__(self, size: int, bits: int) -> None:
        self._size, self._bits = size, bits
        self._blocks = math.ceil(size / (8 * MAX_BLOCK_BYTES // bits))
        self._per_block = math.ceil(size / self._blocks)

    def pack(self, levels: Levels) -> Bytes:
        """Pack one sensor's quantiser levels [N] at a fixed width into bytes [blocks, bytes]."""
        padded = np.zeros((self._blocks, self._per_block), np.uint32)
        padded.reshape(-1)[: self._size] = levels
        blocks = np.zeros((self._blocks, math.ceil(self._per_block * self._bits / 8)), np.uint8)
        _regroup(padded, self._bits, blocks, 8)
        return blocks

    def unpack(self, blocks: Bytes, intact: Mask) -> tuple[Levels, Mask]:
        """Unpack blocks to quantiser levels [N], and a mask of those that `intact` blocks held."""
        levels = np.zeros((self._blocks, self._per_block), np.uint32)
        _regroup(np.ascontiguousarray(blocks), 8, levels, self._bits)
        return levels.ravel()[: self._size], intact.repeat(self._per_block)[: self._size]


@kernel
def _regroup(source: Any, source_bits: int, target: Any, target_bits: int) -> None:
    """Repack each row of `source`, in words of `source_bits` bits, into the words of `target_bits`
    bits of `target`, lowest bit first."""
    mask = (np.uint64(1) << np.uint64(target_bits)) - np.uint64(1)
    for row in range(len(source)):
        held, count, read = np.uint64(0), 0, 0
        for written in range(target.shape[1]):
            while count < target_bits and read < source.shape[1]:
                held |= np.uint64(source[row, read]) << np.uint64(count)
                count, read = count + source_bits, read + 1
            target[row, written] = held & mask
            held >>= np.uint64(target_bits)
            count -= target_bits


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
        # One half sorts and the other counts. Doing both on the same objects would mistake chance
        # for a difference between contexts.
        self._order = np.argsort(calibration[::2].reshape(-1, size).mean(axis=0), kind="stable")
        self._ranks = np.argsort(self._order)
        rows = calibration[min(1, len(calibration) - 1) :: 2].reshape(-1, size)
        contexts = int(np.clip(rows.size // (200 * 2**bits), 1, min(_CONTEXTS, size)))
        edges = np.arange(contexts + 1) * size // contexts
        counts = 0.5 + np.array(
            [
                np.bincount(rows[:, self._order[start:stop]].ravel(), minlength=2**bits)
                for start, stop in itertools.pairwise(edges)
            ]
        )
        # The coder works to 24 bits; the floor keeps its code lengths close to those computed here.
        tables = np.maximum(counts / counts.sum(axis=1, keepdims=True), 2.0**-18)
        tables /= tables.sum(axis=1, keepdims=True)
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
        self.settings_count = tables.size + math.ceil(size * math.log2(contexts) / 16)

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
