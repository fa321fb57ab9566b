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
        """Return the vectors of only the sensors in `rows`."""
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
    """Check that a caller's vectors are finite, and that this pooling is defined for them, and
    return them flattened to [sensors, N]."""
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
    """One round's vectors as the sensors send them, centred and scaled.

    Each sensor's weighted vector is `scale` times its row of `features` [sensors, N], plus its
    entry of `offsets` [sensors].
    """

    features: Features
    scale: float
    offsets: Floats


@dataclass(frozen=True)
class Normaliser:
    """The mapping from one round's vectors to the features that a scheme sends, and back from the
    pooled features.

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
        """Build the normaliser of one round's vectors, choosing the shift that suits the point's
        pooling and its one scheme.

        For a maximum, negative vectors are raised so that their least value is zero. For a sum,
        each sensor subtracts its own mean if the scheme is centred.
        """
        (scheme,) = point.schemes.values()
        shift: float | None = float(vectors.lowest.min(initial=0, where=present))
        if point.pooling in ("average", "weighted"):
            shift = None if scheme.centred else 0.0
        return cls(point.pooling_function, vectors, weights, present, shift)

    def normalise(self, scheme: Scheme | None = None) -> Normalised:
        """Shift, weight and scale the sensors' vectors for sending, so that the largest
        `scheme.full_scale`, or without a scheme the largest RMS, is 1.

        The rows of absent sensors are zero.
        """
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
        """Undo the scaling of a scheme's estimate [N], and return the pooled vector of the sensors
        that were `heard`, in the caller's units.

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
    """Return the full-scale level [sensors] that a scheme gives for each sensor's vector. Raises
    `InputError` unless each is finite and not negative."""
    with calling(scheme, "full_scale"):
        scales = scheme.full_scale(read_only(vectors))
        scales = shaped_array("the full scale", scales, {"sensors": len(vectors)}).astype(float)
        if not ((scales >= 0) & (scales < np.inf)).all():
            raise InputError("the full scale must be finite and not negative")
        return scales
