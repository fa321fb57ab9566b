"""The 5G LDPC code of TS 38.212 §5.3.2, with its circular buffer for rate matching."""

import functools
from typing import Any

import numpy as np

from airpool.kernels import kernel, simd
from airpool.phy import sionna_tables
from airpool.phy.modem.ldpc_decoder import decode_layered
from airpool.support.arraytypes import Bytes, Features, Indices

MAX_BITS = 8448
_GRAPH_2_COLUMNS = ((192, 6), (560, 8), (640, 9), (3840, 10))  # most bits, and K_b of §5.2.2
_LIFTINGS = sorted(
    (base << doubling, index)
    for index, base in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for doubling in range(8)
    if base << doubling <= 384
)


def base_graph_for(bits: int, rate: float) -> int:
    """Choose 5G's LDPC base graph, 1 or 2, for a block of this many bits at this code rate.

    It follows TS 38.212 §7.2.2, except that a block too long for graph 2 uses graph 1 and is not
    segmented.
    """
    short = bits <= 292 or (bits <= 3824 and rate <= 0.67) or (bits <= 3840 and rate <= 0.25)
    return 2 if short else 1


@functools.lru_cache(maxsize=512)
def ldpc_code(bits: int, base_graph: int) -> "LdpcCode":
    """Return the 5G LDPC code for this number of information bits and base graph, from a cache."""
    return LdpcCode(bits, base_graph)


class LdpcCode:
    """A 5G LDPC code that encodes `bits` information bits into any number of coded bits.

    Coded bits are read from a circular buffer: the codeword without its first two (punctured)
    columns and its filler bits. Reading on from where a transmission stopped gives incremental
    redundancy, and past the buffer's end, repetition.
    """

    def __init__(self, bits: int, base_graph: int) -> None:
        self.bits = bits
        self._data_columns = 22 if base_graph == 1 else 10
        if not 12 <= bits <= 384 * self._data_columns:
            raise ValueError(f"base graph {base_graph} cannot encode {bits} bits")
        used = 22 if base_graph == 1 else next(kb for most, kb in _GRAPH_2_COLUMNS if bits <= most)
        self.lifting, lifting_set = next(entry for entry in _LIFTINGS if used * entry[0] >= bits)
        edges = sionna_tables.ldpc_base_graph(base_graph)
        self._row_starts = np.searchsorted(edges[:, 0], np.arange(edges[-1, 0] + 2))
        self._columns = edges[:, 1].copy()
        self._shifts = edges[:, 2 + lifting_set] % self.lifting
        self._systematic = bits - 2 * self.lifting
        self.buffer_length = self._systematic + (len(self._row_starts) - 1) * self.lifting
        # Summing the four core rows cancels all parity but one shifted copy of the first column.
        core = self._shifts[(edges[:, 0] < 4) & (self._columns == self._data_columns)]
        self._core_shift = int(np.bitwise_xor.reduce(core))

    def _graph(self, length: int) -> tuple[Indices, Indices, Indices, int, int]:
        """Return the part of the LDPC graph that the first `length` coded bits need.

        That is the rows whose parity lies within those bits, and at least the four core rows. The
        result is the kernels' arguments: row starts, columns, shifts, lifting size and data
        columns.
        """
        rows = max(4, -(-(length - self._systematic) // self.lifting))
        starts = self._row_starts[: rows + 1]
        return starts, self._columns, self._shifts, self.lifting, self._data_columns

    def encode(self, bits: Bytes, length: int, start: int = 0) -> Bytes:
        """LDPC-encode `bits` [blocks, bits], and return `length` coded bits [blocks, length].

        They are read from position `start` of the circular buffer.
        """
        if bits.shape[1] != self.bits:
            raise ValueError(f"blocks have {bits.shape[1]} bits, not {self.bits}")
        graph = self._graph(start + length)
        parity = np.empty((len(bits), (len(graph[0]) - 1) * self.lifting), np.uint8)
        _parity(np.ascontiguousarray(bits, np.uint8), *graph, self._core_shift, parity)
        wanted = parity[:, : max(start + length - self._systematic, 0)]
        buffer = np.concatenate([bits[:, 2 * self.lifting :], wanted], axis=1)
        if start + length <= self.buffer_length:
            return buffer[:, start : start + length]
        return buffer.take(np.arange(start, start + length), axis=1, mode="wrap")

    def decode(self, llrs: Features, iterations: int = 20) -> Bytes:
        """Decode LDPC blocks from log-likelihood ratios, and return their bits [blocks, bits].

        `llrs` [blocks, length] is ln P(0)/P(1) of all coded bits sent so far. Those of repeated
        bits are added.
        """
        if llrs.shape[1] > self.buffer_length:
            padded = np.pad(llrs, ((0, 0), (0, -llrs.shape[1] % self.buffer_length)))
            llrs = padded.reshape(len(llrs), -1, self.buffer_length).sum(axis=1)
        bits = np.empty((len(llrs), self.bits), np.uint8)
        llrs = np.ascontiguousarray(llrs, np.float32)
        decode_layered(llrs, *self._graph(llrs.shape[1]), iterations, bits)
        return bits


@kernel
def _parity(
    bits: Any,
    row_starts: Any,
    columns: Any,
    shifts: Any,
    lifting: int,
    data_columns: int,
    core_shift: int,
    parity: Any,
) -> None:
    """Compute the LDPC parity bits of each block of `bits`, and write them to `parity`.

    Each column of the codeword is stored twice, end to end, so that a cyclic shift is an offset.
    """
    rows, stride = len(row_starts) - 1, 2 * lifting + simd.BYTE_LANES
    word = np.empty((data_columns + rows, stride), np.uint8)
    total = np.empty(stride, np.uint8)
    for block in range(len(bits)):
        for column in range(data_columns + rows):
            if column < data_columns:
                source = bits[block, column * lifting : (column + 1) * lifting]
            else:
                # The first parity column comes from all four core rows, the next three from
                # rows 0 to 2, and each later one from its own row.
                row = column - data_columns
                last = 4 if row == 0 else row if row < 4 else row + 1
                first = 0 if row == 0 else last - 1
                for lane in range(0, lifting, simd.BYTE_LANES):
                    value = simd.splat(np.uint8(0))
                    for edge in range(row_starts[first], row_starts[last]):
                        if columns[edge] < column:
                            offset = columns[edge] * stride + shifts[edge] + lane
                            value ^= simd.load(word, offset)
                    simd.store(total, lane, value)
                source = parity[block, row * lifting : (row + 1) * lifting]
                if row == 0:
                    for i in range(lifting):
                        source[(i + core_shift) % lifting] = total[i]
                else:
                    for i in range(lifting):
                        source[i] = total[i]
            for copy in range(2):
                target = word[column, copy * lifting :]
                for i in range(len(source)):
                    target[i] = source[i]
                filler = target[len(source) : lifting]
                for i in range(len(filler)):
                    filler[i] = 0
