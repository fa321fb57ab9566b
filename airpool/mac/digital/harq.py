"""Hybrid ARQ for one sensor: CRC, scrambling, LDPC, QAM and incremental redundancy."""

import functools
import math

import numpy as np

from airpool.phy.modem import qam
from airpool.phy.modem.crc import CRC_BYTES, append_crc, passes_crc
from airpool.phy.modem.ldpc import MAX_BITS, LdpcCode, base_graph_for, ldpc_code
from airpool.support.arraytypes import Bytes, Features, Mask, Samples

_SCRAMBLER = (
    np.asarray(np.random.PCG64(4).random_raw(2**13 + MAX_BITS // 64)).astype("<u8").view(np.uint8)
)


def attempt_share(attempt: int) -> float:
    """Return the length of a HARQ attempt as a share of the first transmission's.

    From attempt 0 on, that is 1, 0.2, 0.4, 0.8, 1, 1 and so on.
    """
    return 1.0 if attempt == 0 else min(0.1 * 2**attempt, 1.0)


@functools.lru_cache(256)
def _scrambler(sensor: int, blocks: int, size: int) -> Bytes:
    """Return a sensor's pseudo-random scrambling bytes [blocks, size].

    Sparse features are mostly zero bits, which would crowd one corner of the constellation.
    """
    starts = ((sensor * 4099 + block * 1061) % 2**16 for block in range(blocks))
    return np.array([_SCRAMBLER[start : start + size] for start in starts])


class _End:
    """The HARQ state that sender and receiver both have: the blocks' size, which of them are
    `waiting` to be acknowledged, and the code."""

    def __init__(self, sensor: int, blocks: int, size: int) -> None:
        self.block_bits = 8 * (size + CRC_BYTES)
        self.waiting = np.arange(blocks)
        self._mask = _scrambler(sensor, blocks, size + CRC_BYTES)
        self._code: LdpcCode | None = None

    def _code_for(self, order: int, symbols: int) -> LdpcCode:
        """Return the blocks' LDPC code. The first call chooses it, from the rate of a transmission
        of `symbols` QAM symbols of `order` bits each."""
        if self._code is None:
            rate = self.block_bits / (order * symbols)
            self._code = ldpc_code(self.block_bits, base_graph_for(self.block_bits, rate))
        return self._code

    def symbols_per_block(self, efficiency: float, attempt: int) -> int:
        """Return how many QAM symbols each block takes in this HARQ `attempt`, if a first
        transmission carries `efficiency` information bits per symbol."""
        return math.ceil(attempt_share(attempt) * self.block_bits / efficiency)


class Sender(_End):
    """A sensor's HARQ transmitter for its `blocks` [blocks, bytes]."""

    def __init__(self, sensor: int, blocks: Bytes) -> None:
        super().__init__(sensor, *blocks.shape)
        self._bits = np.unpackbits(append_crc(blocks) ^ self._mask, axis=1)
        self.coded_bits = 0  # of each block, in all attempts so far

    def transmit(self, order: int, symbols: int) -> Samples:
        """Encode and modulate the next `symbols` QAM symbols of every unacknowledged block, at
        `order` bits each, and return them block after block."""
        coded = self._code_for(order, symbols).encode(
            self._bits[self.waiting], order * symbols, self.coded_bits
        )
        self.coded_bits += order * symbols
        return qam.modulate(coded.reshape(-1, order, symbols)).ravel()


class Receiver(_End):
    """The server's HARQ receiver for one sensor. It holds the decoded `blocks`, and which of them
    are `intact`."""

    def __init__(self, sensor: int, blocks: int, size: int) -> None:
        super().__init__(sensor, blocks, size)
        self.blocks: Bytes = np.zeros((blocks, size), np.uint8)
        self.intact = np.zeros(blocks, bool)
        self._llrs: Features | None = None

    def receive(self, points: Samples, precision: Features, order: int) -> None:
        """Demodulate equalised QAM `points`, and decode the unacknowledged blocks from these and
        all earlier attempts. Blocks that pass their CRC are kept, and wait no longer.

        `precision` is the inverse of each point's noise variance.
        """
        shape = (len(self.waiting), -1)
        llrs = qam.demodulate(points.reshape(shape), precision.reshape(shape), order)
        code = self._code_for(order, llrs.shape[2])
        llrs = llrs.reshape(shape)
        if self._llrs is not None:
            llrs = np.hstack([self._llrs, llrs])
        bits = code.decode(llrs)
        decoded = np.packbits(bits, axis=1) ^ self._mask[self.waiting]
        passed = passes_crc(decoded)
        self._latest = bits, passed, order, len(points) // len(bits), llrs.shape[1]
        through, failed = self.waiting[passed], (~passed).nonzero()[0]
        self.blocks[through], self.intact[through] = decoded[passed, :-CRC_BYTES], True
        self.waiting, self._llrs = self.waiting[failed], llrs.take(failed, axis=0)

    def decoded_symbols(self) -> tuple[Samples, Mask]:
        """Re-encode the latest decoded bits to the QAM symbols of that attempt, for interference
        cancellation. Return them with a mask of those whose blocks passed the CRC."""
        bits, passed, order, symbols, end = self._latest
        coded = self._code_for(order, symbols).encode(bits, order * symbols, end - order * symbols)
        return qam.modulate(coded.reshape(-1, order, symbols)).ravel(), np.repeat(passed, symbols)
