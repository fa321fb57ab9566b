"""Bringing one round's vectors, of any sign and scale, to the scale that a scheme was fitted to."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from airpool.kernels.elementary import normal
from airpool.support.arraytypes import Features, Floats, Mask
from airpool.support.errors import InputError

NUMBER_BITS = 32  # of each reported mean, least value or scale
_STAND_IN_VALUES = 2**20
_STAND_IN_STEP = 4099


@dataclass(frozen=True)
class Vectors:
    """Finite `values` [sensors, N], each sensor's `lowest` and `highest`, and the `shape` that one
    vector was given in."""

    values: NDArray[Any]
    lowest: Floats
    highest: Floats
    shape: tuple[int, ...]


def as_numbers(name: str, given: Any) -> NDArray[Any]:
    """Float32 stays; all else that is real becomes float64."""
    try:
        array = np.asarray(given)
        if array.dtype.kind in "cSUmM":
            raise TypeError(f"they are {array.dtype}")
        return array if array.dtype == np.float32 else array.astype(np.float64, copy=False)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} must be real numbers that form one array ({error})") from None


def checked_vectors(given: Any, name: str = "vectors") -> Vectors:
    array = as_numbers(name, given)
    if array.ndim < 2 or array.size == 0:
        raise InputError(f"{name} must have the shape [sensors, N], not {array.shape}")
    values = array.reshape(len(array), -1)
    lowest, highest = values.min(axis=1).astype(float), values.max(axis=1).astype(float)
    if not (np.isfinite(lowest).all() and np.isfinite(highest).all()):
        sensor, index = np.argwhere(~np.isfinite(values))[0]
        raise InputError(f"{name}: sensor {sensor} has {values[sensor, index]} at index {index}")
    return Vectors(values, lowest, highest, array.shape[1:])


@dataclass(frozen=True)
class Normalised:
    """pooled = scale·pool(features) + offset."""

    features: Features
    scale: float
    offset: float


def normalise(
    vectors: Vectors,
    factors: Floats,
    present: Mask,
    shift: float | None,
    full_scale: Callable[[Features], Floats],
) -> Normalised:
    """Each sensor takes `shift` from its vector, or its own mean if that is None, and multiplies
    by its factor. All then divide by the largest `full_scale` among those `present`."""
    values, (sensors, size) = vectors.values, vectors.values.shape
    peaks = np.maximum(np.maximum(vectors.highest, -vectors.lowest), abs(shift or 0))
    reach = np.finfo(values.dtype).maxexp - 24
    units = np.exp2(
        np.clip(np.frexp(peaks)[1], -reach, reach).astype(float)
    )  # which divide exactly
    features, removed = np.zeros((sensors, size), np.float32), np.zeros(sensors)
    for k in np.flatnonzero(present):
        factor = values.dtype.type(np.copysign(1 / units[k], factors[k]))
        if shift == 0:
            np.multiply(values[k], factor, out=features[k], casting="same_kind")
            continue
        row = values[k] * factor
        removed[k] = row.mean() if shift is None else shift / units[k]
        np.subtract(row, row.dtype.type(removed[k]), out=features[k], casting="same_kind")
    units *= np.abs(factors)
    scale = float(np.max(full_scale(features) * units * present))
    if scale > 0:
        features *= np.minimum(units / scale, 1e30).astype(np.float32)[:, None]
    offset = np.sum(removed * (units / sensors)) if shift is None else shift
    return Normalised(features, scale, float(offset))


def stand_in(sensors: int, size: int, signed: bool, shifted: bool) -> Features:
    """Gaussian calibration [objects, sensors, N] of unit mean square: as it is, shifted above zero,
    or else rectified. Long rows overlap, so that it takes little memory."""
    objects, step = max(_STAND_IN_VALUES // (sensors * size), 2), min(size, _STAND_IN_STEP)
    draws = normal(np.random.default_rng(0), (objects * sensors * step + size,))
    if shifted:
        draws -= np.quantile(draws, 1 / (sensors * size + 1))
    if not signed:
        draws = np.maximum(draws, 0)
    draws /= np.sqrt(np.mean(np.square(draws)))
    strides = (4 * sensors * step, 4 * step, 4)
    return as_strided(draws, (objects, sensors, size), strides, writeable=False)
