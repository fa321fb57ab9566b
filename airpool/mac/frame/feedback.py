"""Quantisation of channel feedback, and the bands into which it may be split."""

import numpy as np

from airpool.support.arraytypes import Gains, Indices, Samples

SCALE_BITS = 8
_SCALE_STEP_DB = 0.75


def quantised(coefficients: Gains | Samples, bits: int) -> Gains:
    """Quantise complex channel coefficients [..., rank] to `bits` bits for each real and imaginary
    part, and return the values that the sensor recovers.

    The levels are uniform up to the largest part in each row, which is rounded up in decibels.
    """
    parts = np.ascontiguousarray(coefficients, np.complex128).view(np.float64)
    largest_db = 20 * np.log10(np.maximum(np.abs(parts).max(axis=-1, keepdims=True), 1e-30))
    code = np.clip(
        np.ceil(largest_db / _SCALE_STEP_DB), -(2 ** (SCALE_BITS - 1)), 2 ** (SCALE_BITS - 1) - 1
    )
    top = 2 ** (bits - 1) - 1
    step = 10 ** (code * _SCALE_STEP_DB / 20) / top
    return np.asarray(np.clip(np.rint(parts / step), -top, top) * step).view(np.complex128)


def band_edges(subcarriers: int, bands: int) -> Indices:
    """Return the edges [bands + 1] that split the subcarriers into nearly equal bands.

    Subcarrier n lies in the band n·bands // subcarriers.
    """
    return -(-np.arange(bands + 1) * subcarriers // bands)
