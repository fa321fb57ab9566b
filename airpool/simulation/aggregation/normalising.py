"""Bringing one round's vectors, of any sign and scale, to the scale that a scheme was fitted to."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.mac.scheme import Scheme, root_mean_square
from airpool.pooling.functions import Pooling
from airpool.simulation.scenario.schema import Point
from airpool.support.arraytypes import Features, Floats, Indices, Mask
from airpool.support.checks import read_only, shaped_array
from airpool.support.errors import InputError
from airpool.support.plugins import calling

NUMBER_BITS = 32  # of each reported mean, least value or scale


@dataclass(frozen=True)
class Vectors:
    """A round's checked `values` [sensors, N], with each sensor's `lowest` and `highest` value, and
    the `shape` in which one vector was given."""

    values: NDArray[Any]
    lowest: Floats
    highest: Floats
    shape: tuple[int, ...]

    def of_sensors(self, rows: Indices) -> "Vectors":
        return Vectors(self.values[rows], self.lowest[rows], self.highest[rows], self.shape)


def as_numbers(name: str, given: Any) -> NDArray[Any]:
    """Convert real numbers to an array. It is float32 if they were, and otherwise float64."""
    try:
        array = np.asarray(given)
        if array.dtype.kind in "cSUmM":
            raise TypeError(f"they are {array.dtype}")
        return array if array.dtype == np.float32 else array.astype(np.float64, copy=False)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} must be real numbers that form one array ({error})") from None


def checked_vectors(given: Any, name: str = "vectors", pooling: str = "") -> Vectors:
    """Check that a caller's vectors are finite, and that this pooling is defined for them."""
    array = as_numbers(name, given)
    if array.ndim < 2 or array.size == 0:
        raise InputError(f"{name} must have the shape [sensors, N], not {array.shape}")
    values = array.reshape(len(array), -1)
    lowest, highest = values.min(axis=1).astype(float), values.max(axis=1).astype(float)
    if not (np.isfinite(lowest).all() and np.isfinite(highest).all()):
        sensor, index = np.argwhere(~np.isfinite(values))[0]
        raise InputError(f"{name}: sensor {sensor} has {values[sensor, index]} at index {index}")
    if pooling == "hybrid" and lowest.min() < 0:
        raise InputError(f'{name}: pooling = "hybrid" is not defined for negative values')
    return Vectors(values, lowest, highest, array.shape[1:])


@dataclass(frozen=True)
class Normalised:
    """What the sensors send. Each one's weighted vector is `scale` times its row of `features`
    [sensors, N], plus its entry of `offsets` [sensors]."""

    features: Features
    scale: float
    offsets: Floats


@dataclass(frozen=True)
class Normaliser:
    """The way from one round's vectors to a scheme's features, and back from the pooled features.

    Each sensor that is `present` subtracts `shift` from its vector, or its own mean if that is
    None, and multiplies by its weight. All then divide by one common scale.
    """

    pooling: Pooling
    vectors: Vectors
    weights: Floats
    present: Mask
    shift: float | None

    @classmethod
    def of(cls, point: Point, vectors: Vectors, weights: Floats, present: Mask) -> "Normaliser":
        """Choose the shift for a point's one scheme. A maximum is taken above the least value."""
        (scheme,) = point.schemes.values()
        shift: float | None = float(vectors.lowest.min(initial=0, where=present))
        if point.pooling in ("average", "weighted"):
            shift = None if scheme.centred else 0.0
        return cls(point.pooling_function, vectors, weights, present, shift)

    def normalise(self, scheme: Scheme | None = None) -> Normalised:
        """Scale the vectors so that the largest `scheme.full_scale`, or the largest RMS, is 1. The
        rows of absent sensors are zero."""
        vectors, shift, values = self.vectors, self.shift, self.vectors.values
        peaks = np.maximum(np.maximum(vectors.highest, -vectors.lowest), abs(shift or 0))
        reach = np.finfo(values.dtype).maxexp - 24
        # Powers of two bring each row into the range of float32, and divide without rounding.
        units = np.exp2(np.clip(np.frexp(peaks)[1], -reach, reach).astype(float))
        features, removed = np.zeros(values.shape, np.float32), np.zeros(len(values))
        for k in np.flatnonzero(self.present):
            factor = values.dtype.type(np.copysign(1 / units[k], self.weights[k]))
            if shift == 0:
                np.multiply(values[k], factor, out=features[k], casting="same_kind")
                continue
            row = values[k] * factor
            removed[k] = row.mean() if shift is None else shift / units[k]
            np.subtract(row, row.dtype.type(removed[k]), out=features[k], casting="same_kind")
        units *= np.abs(self.weights) * self.present
        scales = root_mean_square(features) if scheme is None else _full_scale(scheme, features)
        if (scale := float(np.max(scales * units))) > 0:
            features *= np.minimum(units / scale, 1e30).astype(np.float32)[:, None]
        return Normalised(features, scale, removed * units)

    def restore(self, sent: Normalised, pooled: Features, heard: Mask, unsent: Indices) -> Floats:
        """Turn a scheme's estimate [N] into the pooled vector of the sensors that were `heard`.

        A scheme pools all rows, and counts those that it did not hear as zero. In the dimensions
        that are `unsent` it returns what is usual in the calibration, where no sensor was weighted
        or missing and the largest RMS was 1.
        """
        kind, total_weight = self.pooling.kind, float(self.weights[heard].sum())
        if not self.weights[heard].any():
            return np.zeros(len(pooled))
        divisor = 1.0 if kind == "weighted" else total_weight
        if kind == "max":
            gain, offset = 1.0, self.shift or 0.0
        else:
            gain = (len(heard) / divisor) ** (1 / self.pooling.alpha)
            offset = float(np.sum(sent.offsets[heard] / divisor))
        value: Floats = pooled.astype(float) * (gain * sent.scale)
        if len(unsent):
            plain = replace(self, weights=np.ones(len(heard)), present=heard).normalise()
            value[unsent] = pooled[unsent].astype(float) * (plain.scale * total_weight / divisor)
        return value + offset


def _full_scale(scheme: Scheme, vectors: Features) -> Floats:
    with calling(scheme, "full_scale"):
        scales = scheme.full_scale(read_only(vectors))
        scales = shaped_array("the full scale", scales, {"sensors": len(vectors)}).astype(float)
        if not ((scales >= 0) & (scales < np.inf)).all():
            raise InputError("the full scale must be finite and not negative")
        return scales
