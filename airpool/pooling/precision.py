"""Sums of squares that hold for 32-bit features of any scale.

The square of a float32 underflows below about 1e-19, and a long sum of squares overflows well
before 1e19. A search that compared such sums would choose among zeros or infinities.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.kernels.elementary import error_and_energy
from airpool.support.arraytypes import Features

SMALLEST_RANGE = 1e-30  # of features; their last bits are then still normal float32 numbers
NEAR_ZERO = 1e-200  # keeps a float64 sum of squares from being a divisor of zero
_SAFE_PEAKS = (1e-6, 1e6)


def mean_square_error(estimates: Features, truth: Features) -> float:
    """Return the mean of (estimates − truth)², squared and summed in float64."""
    flat = (np.ascontiguousarray(each, np.float32).ravel() for each in (estimates, truth))
    return error_and_energy(*flat)[0] / truth.size


def safe_to_square(values: Features) -> NDArray[Any]:
    """Return `values` as they are, or as float64 if they are too small or large to square."""
    peak = max(float(values.max(initial=0)), -float(values.min(initial=0)))
    return values if _SAFE_PEAKS[0] < peak < _SAFE_PEAKS[1] else values.astype(float)
