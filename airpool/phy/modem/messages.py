"""The coding of control messages, whose content is known only by its length."""

import functools
import math

import numpy as np

from airpool.phy.modem import polar_shortcut, qam
from airpool.phy.modem.block_codes import MOST_POLAR_BITS, BlockCode, checked_bits
from airpool.phy.modem.polar import polar_code
from airpool.support.arraytypes import Bytes, Features, Floats, Indices, Mask, Samples

CONTENTS = 16
_LONGEST_BLOCK = 8000  # bits
_FASTEST = {2: 1.4, 4: 2.8, 6: 4.5, 8: 6.4, 10: math.inf}  # bits a symbol at which each order ends


def blocks_of(bits: int) -> tuple[int, int]:
    """Return the number of code blocks in a message of so many bits, and the bits of each."""
    count = math.ceil(bits / _LONGEST_BLOCK)
    return count, math.ceil(bits / count)


def coded_bits(bits: int) -> int:
    """Return a message's length with the CRCs of its blocks."""
    count, each = blocks_of(bits)
    return count * checked_bits(each)


@functools.lru_cache(2048)
def message_code(bits: int, elements: int) -> "MessageCode":
    """Return the code for a message of so many bits and resource elements, from a cache."""
    return MessageCode(bits, elements)


class MessageCode:
    """A message of `bits` bits on at most `elements` resource elements.

    The modulation follows from those two numbers. Pseudo-random bits stand for what the message
    says, since a scrambled linear code fails alike for any content. There are `CONTENTS` of them,
    which are encoded once.
    """

    def __init__(self, bits: int, elements: int) -> None:
        self._blocks, each = blocks_of(bits)
        symbols = math.ceil(elements / self._blocks)
        self.elements = symbols * self._blocks
        self.efficiency = coded_bits(bits) / self.elements
        self.order = next(order for order, most in _FASTEST.items() if self.efficiency <= most)
        self._code = BlockCode(each, self.order, symbols)

    @functools.cached_property
    def _contents(self) -> Bytes:
        """Return the bits [contents, blocks, bits] that messages carry."""
        shape = CONTENTS, self._blocks, self._code.bits
        words = np.random.PCG64(13).random_raw(math.prod(shape))
        return (np.asarray(words) >> 63).astype(np.uint8).reshape(shape)

    @functools.cached_property
    def points(self) -> Samples:
        """Return the QAM symbols [contents, elements] of each content."""
        code, bits = self._code, self._contents.reshape(-1, self._code.bits)
        if code.bits > MOST_POLAR_BITS:
            blocks = np.packbits(bits, axis=1, bitorder="little")
            return code.modulate(blocks, np.zeros(len(bits), np.intp)).reshape(CONTENTS, -1)
        coded = polar_code(code.bits, code.order * code.symbols).encode(bits)
        return qam.modulate(coded.reshape(CONTENTS, -1, code.order).swapaxes(1, 2))

    def arrives(self, points: Samples, precision: Features, contents: Indices) -> Mask:
        """Decode messages from their equalised `points` [messages, elements], whose noise variances
        are 1/`precision`, and say which passed their CRC with the `contents` that were sent."""
        code = self._code
        points, precision = points.reshape(-1, code.symbols), precision.reshape(-1, code.symbols)
        if code.bits > MOST_POLAR_BITS:
            blocks, passed = code.decode(points, precision, np.zeros(len(points), np.intp))
            bits = np.unpackbits(blocks, axis=1, count=code.bits, bitorder="little")
        else:
            llrs = qam.demodulate(points, precision, code.order).swapaxes(1, 2)
            polar = polar_code(code.bits, code.order * code.symbols)
            bits, passed = polar_shortcut.decode(polar, llrs.reshape(len(points), -1))
        right = (bits == self._contents[contents].reshape(bits.shape)).all(axis=1) & passed
        return np.asarray(right.reshape(len(contents), -1).all(axis=1))

    def loss(self, sinr_db: Features) -> Floats:
        """Predict the chance [...] that a message is lost, at these SINRs [..., subcarriers]."""
        return 1 - (1 - self._code.error_rates(sinr_db)) ** self._blocks
