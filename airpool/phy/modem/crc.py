"""The CRC-32 of IEEE 802.3 and 802.11, appended to each block of bytes."""

import zlib

import numpy as np

from airpool.support.arraytypes import Bytes, Mask

CRC_BYTES = 4
_RESIDUE = 0x2144DF1C  # the CRC of any block that ends in its own CRC


def append_crc(blocks: Bytes) -> Bytes:
    """Return blocks of bytes [blocks, bytes] with the four bytes of a CRC-32 appended to each."""
    sums = np.array([zlib.crc32(block.tobytes()) for block in blocks], "<u4")
    return np.concatenate([blocks, sums.view(np.uint8).reshape(-1, CRC_BYTES)], axis=1)


def passes_crc(blocks: Bytes) -> Mask:
    """Return, for each block of bytes [blocks, bytes], whether it ends in its correct CRC-32."""
    return np.array([zlib.crc32(block.tobytes()) == _RESIDUE for block in blocks], bool)
