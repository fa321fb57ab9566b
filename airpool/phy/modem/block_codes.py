"""Blocks that are sent once: their CRC, code and QAM, and a model of how often they fail."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from airpool.kernels import kernel
from airpool.phy.modem import mcs, qam
from airpool.phy.modem.crc import CRC_BYTES, append_crc, passes_crc
from airpool.phy.modem.ldpc import LdpcCode, base_graph_for, ldpc_code
from airpool.phy.modem.polar import CRC_BITS, LIST_SIZE, polar_code
from airpool.support.arraytypes import Bytes, Features, Floats, Indices, Mask, Samples

MOST_POLAR_BITS = 360
_SCRAMBLER_PERIOD = 2**16
# The polar decoder loses half of its blocks when the SNR exceeds what the modulation's capacity
# needs by _POLAR_GAP_DB + _SHORT_GAP_DB/bits. The code's design ignores that QAM's bits differ in
# reliability, which costs _QAM_GAP_DB for each bit beyond QPSK's, times the rate's way to 0.85.
_POLAR_GAP_DB, _SHORT_GAP_DB, _QAM_GAP_DB = 0.8, 5.0, 0.6
_POLAR_SPREADS = 1.0, 1.15  # of the needed SNR over the normal approximation's: QPSK, and beyond


def checked_bits(bits: int) -> int:
    """Return the length of a block of `bits` information bits with its CRC.

    Short blocks have a CRC-11. Long ones are padded to whole bytes and have a CRC-32.
    """
    return bits + CRC_BITS if bits <= MOST_POLAR_BITS else 8 * (math.ceil(bits / 8) + CRC_BYTES)


def highest_rate(bits: int) -> float:
    """Return the highest code rate that is worth choosing for a block of `bits` information bits.

    The LDPC code of a small block punctures too many of its few checks to go as high as the others.
    """
    return 0.8 if bits > MOST_POLAR_BITS and checked_bits(bits) <= 500 else 0.9


@dataclass(frozen=True)
class BlockCode:
    """The coding of a block of `bits` information bits into `symbols` QAM symbols of `order` bits.

    Blocks of up to `MOST_POLAR_BITS` take the polar code, and longer ones the LDPC code. They are
    held as bytes, lowest bit first. Each block's coded bits are scrambled from a whole number that
    both ends know, its `seed`, so that any data has the constellation's mean power.
    """

    bits: int
    order: int
    symbols: int

    @property
    def is_polar(self) -> bool:
        return self.bits <= MOST_POLAR_BITS

    @property
    def rate(self) -> float:
        """Return the code rate, which counts the CRC as information."""
        return checked_bits(self.bits) / (self.order * self.symbols)

    @property
    def _ldpc(self) -> LdpcCode:
        checked = checked_bits(self.bits)
        return ldpc_code(checked, base_graph_for(checked, self.rate))

    def modulate(self, blocks: Bytes, seeds: Indices) -> Samples:
        """Encode and scramble `blocks` [n, bytes], and return their QAM symbols [n, symbols]."""
        length = self.order * self.symbols
        if self.is_polar:
            bits = np.unpackbits(blocks, axis=1, count=self.bits, bitorder="little")
            coded = polar_code(self.bits, length).encode(bits) ^ _scrambler(seeds, length)
            return qam.modulate(coded.reshape(-1, self.symbols, self.order).swapaxes(1, 2))
        coded = self._ldpc.encode(np.unpackbits(append_crc(blocks), axis=1), length)
        scrambled = coded ^ _scrambler(seeds, length)
        return qam.modulate(scrambled.reshape(-1, self.order, self.symbols))

    def decode(
        self, points: Samples, precision: Features, seeds: Indices, thorough: bool = True
    ) -> tuple[Bytes, Mask]:
        """Decode equalised QAM `points` [n, symbols], whose noise variances are 1/`precision`.
        Return the blocks [n, bytes], and a mask of those that passed their CRC.

        The polar decoder keeps a list only if `thorough`.
        """
        length, llrs = self.order * self.symbols, qam.demodulate(points, precision, self.order)
        llrs = (llrs.swapaxes(1, 2) if self.is_polar else llrs).reshape(-1, length)
        llrs = llrs * (1 - 2 * _scrambler(seeds, length).view(np.int8))
        if self.is_polar:
            bits, passed = polar_code(self.bits, length).decode(llrs, LIST_SIZE if thorough else 1)
            return np.packbits(bits, axis=1, bitorder="little"), passed
        blocks = np.packbits(self._ldpc.decode(llrs), axis=1)
        return blocks[:, :-CRC_BYTES], passes_crc(blocks)

    def error_rates(self, sinr_db: Features) -> Floats:
        """Predict the chance [...] that a block fails, if its symbols are spread evenly over these
        SINRs [..., subcarriers].

        The SINRs are reduced to the one at which the modulation has their mean capacity. The SINR
        that a block needs is taken as normal in decibels, as measured for these decoders.
        """
        table, checked = qam.capacities((self.order,))[0], checked_bits(self.bits)
        # The list decoder uses the CRC as part of the code, so it does not count as information.
        efficiency = (self.bits if self.is_polar else checked) / self.symbols
        needed_db = float(np.interp(efficiency, table, qam.CAPACITY_GRID_DB))
        if self.is_polar:
            gap_db = _POLAR_GAP_DB + _SHORT_GAP_DB / self.bits
            gap_db += _QAM_GAP_DB * (self.order - 2) * max(0.85 - self.rate, 0)
            dispersion = (1 + 2 * 10 ** (-needed_db / 10)) / self.symbols
            spread = _POLAR_SPREADS[self.order > 2]
            deviation_db = spread * 10 / math.log(10) * math.sqrt(dispersion)
        else:
            gap_db, deviation_db = mcs.median_gap_db(needed_db), mcs.threshold_deviation_db(checked)
        rows = np.ascontiguousarray(sinr_db, np.float32).reshape(-1, sinr_db.shape[-1])
        lowest_db, step_db = qam.CAPACITY_GRID_DB[0], np.diff(qam.CAPACITY_GRID_DB[:2])[0]
        columns = np.empty(len(rows))
        _equivalent_columns(rows, lowest_db + gap_db, step_db, table, columns)
        margins_db = lowest_db + step_db * columns - needed_db
        return np.asarray(ndtr(-margins_db / deviation_db)).reshape(sinr_db.shape[:-1])


@functools.lru_cache(64)
def _sequences(length: int) -> Bytes:
    """Return overlapping windows [starts, length] of one pseudo-random sequence of bits."""
    words = np.random.PCG64(11).random_raw((_SCRAMBLER_PERIOD + length) // 64 + 1)
    bits = np.unpackbits(np.asarray(words).astype("<u8").view(np.uint8))
    return np.lib.stride_tricks.sliding_window_view(bits, length)


def _scrambler(seeds: Indices, length: int) -> Bytes:
    """Return the pseudo-random bits [n, length] that belong to these `seeds` [n]."""
    return _sequences(length)[seeds % _SCRAMBLER_PERIOD]


@kernel
def _equivalent_columns(
    sinr_db: Any, lowest_db: float, step_db: float, table: Any, columns: Any
) -> None:
    """For each row of SINRs, find the fractional column at which a rising `table` has its mean over
    those SINRs. The table's columns stand for SINRs from `lowest_db` on."""
    last, per_db = len(table) - 1, 1 / step_db
    for row in range(len(sinr_db)):
        total = 0.0
        for i in range(sinr_db.shape[1]):
            column = min(max((sinr_db[row, i] - lowest_db) * per_db, 0.0), last - 1e-9)
            below = int(column)
            total += table[below] + (table[below + 1] - table[below]) * (column - below)
        mean, low, high = total / sinr_db.shape[1], 0, last
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if table[middle] <= mean else (low, middle)
        columns[row] = low + min((mean - table[low]) / max(table[high] - table[low], 1e-12), 1.0)
