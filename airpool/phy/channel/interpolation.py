"""Fractional delay by a Kaiser-windowed sinc."""

import functools
import math
from typing import Any

import numpy as np
from scipy.special import i0

from airpool.support.arraytypes import Features, Floats

PHASES = 256
_MAX_REACH = 32
_BETA = 6.0  # about −60 dB of error across the pass band


def reach_for(occupancy: float) -> int:
    """Return how many taps a fractional delay filter needs on each side, for about −60 dB of error.

    `occupancy` is the bandwidth as a share of the sample rate. The result is from 4 to 32.
    """
    return min(_MAX_REACH, max(4, math.ceil(2 / max(1 - occupancy, 1e-9))))


def is_accurate(occupancy: float) -> bool:
    """Return whether the guard band is wide enough for fractional delays to keep their accuracy.

    `occupancy` is the bandwidth as a share of the sample rate.
    """
    return _MAX_REACH * (1 - occupancy) >= 2


def windowed_sinc(offset: Any, reach: int) -> Floats:
    """Return a Kaiser-windowed sinc at these offsets in samples.

    It is zero from ±`reach` outward.
    """
    window = i0(_BETA * np.sqrt(np.maximum(1 - (offset / reach) ** 2, 0))) / i0(_BETA)
    return np.where(np.abs(offset) < reach, np.sinc(offset) * window, 0.0)


@functools.cache
def polyphase_table(reach: int) -> Features:
    """Return a table of fractional delay filters [PHASES + 1, 2·reach].

    Row p delays by reach − 1 + p/PHASES samples.
    """
    offsets = np.arange(1 - reach, reach + 1) - np.arange(PHASES + 1)[:, None] / PHASES
    return windowed_sinc(offsets, reach).astype(np.float32)


def tap_grid(delays: Floats, reach: int) -> tuple[int, int]:
    """Return the first tap's delay and the number of taps that paths at `delays` (samples) need."""
    margin = 0 if np.allclose(delays, np.round(delays), rtol=0, atol=1e-6) else reach
    first = round(float(delays.min())) - margin
    return first, round(float(delays.max())) + margin - first + 1
