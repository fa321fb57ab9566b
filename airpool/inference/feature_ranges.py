"""Checking that a feature file's ranges suit 32-bit arithmetic, and that its calibration objects
resemble its scored ones."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from airpool.inference.objects import Objects
from airpool.pooling.functions import Pooling
from airpool.pooling.precision import SMALLEST_RANGE
from airpool.pooling.task import CONSTANT_VARIANCE, thinned
from airpool.support.arraytypes import Floats, Indices, Mask
from airpool.support.errors import InputError

_SCAN_VALUES = 2**22
# Offsets are in units of the features' range. At 1000, a float32 keeps 14 bits of that range.
_NOTABLE_OFFSET, _LARGEST_OFFSET = 1.0, 1000.0
_FAR_WIDER = 30.0  # the scored objects' range over the calibration's
_NOTABLE_LOSS = 0.01  # of the scored objects' pooled variance
_MANY_DIMENSIONS = 0.1  # of those that vary
_REMEDY = (
    "Give more calibration objects, and ones like the scored objects. If the file has no "
    "'calibration', a fifth of its 'features' is set aside for it."
)


@dataclass(frozen=True)
class Offset:
    """A finding that features lie far from zero, with the texts of a message to the user.

    `ratio` is their distance from zero over their range, both taken as an RMS over dimensions.
    """

    ratio: float
    description: str
    remedy: str


@dataclass(frozen=True)
class _Ranges:
    """The least and the largest value [sensors or 1, N] of each feature over some objects."""

    lowest: Floats
    highest: Floats

    @classmethod
    def of(cls, objects: Objects, projected: bool = False) -> "_Ranges":
        """Find the least and the largest value of each feature at each sensor, over these objects.

        The objects are read in their stored precision or, if `projected`, as the sensors project
        them.
        """
        read: Any = objects.__getitem__ if projected else objects.as_stored
        step = max(1, _SCAN_VALUES // objects.stored[0].size)
        lowest, highest = np.full(read(0).shape, np.inf), np.full(read(0).shape, -np.inf)
        for first in range(0, len(objects), step):
            batch = read(slice(first, first + step))
            np.minimum(lowest, batch.min(axis=0), out=lowest)
            np.maximum(highest, batch.max(axis=0), out=highest)
        return cls(lowest, highest)

    def __or__(self, other: "_Ranges") -> "_Ranges":
        """Return the feature ranges that cover both of these."""
        return _Ranges(
            np.minimum(self.lowest, other.lowest), np.maximum(self.highest, other.highest)
        )

    def over_sensors(self) -> "_Ranges":
        """Merge all sensors' ranges into one range [1, N] for each feature."""
        return _Ranges(self.lowest.min(0, keepdims=True), self.highest.max(0, keepdims=True))

    @property
    def widths(self) -> Floats:
        return self.highest - self.lowest

    @property
    def varying(self) -> Mask:
        """Return a mask [N] of the feature dimensions that take more than one value."""
        return np.asarray(self.over_sensors().widths[0] > 0)


def check_ranges(
    path: Path, calibration: Objects, scored: Objects, pooling: Pooling
) -> tuple[list[str], Offset | None]:
    """Check a feature file's ranges, and raise `InputError` if no scheme could give a meaningful
    result.

    Returns warnings, such as that the calibration objects are unlike the scored ones. It also
    returns the features' offset from zero if that is notable, since its harm depends on the scheme.
    """
    calibrated, tested = _Ranges.of(calibration), _Ranges.of(scored)
    both = calibrated | tested
    _check_signs(path, calibrated, both, pooling)
    if not both.varying.any():
        return [
            f"Every object in {path.name} has the same features at every sensor, so the built-in "
            "schemes send nothing, and the server returns those constants."
        ], None
    if not calibrated.varying.any():
        return [
            f"In {path.name} every dimension is constant in the {len(calibration)} calibration "
            "objects, so the built-in schemes send nothing, and the server returns those constants "
            f"for every scored object. {_REMEDY}"
        ], None
    _check_scale(path, calibrated, pooling)
    offset = _offset(path, both, pooling)
    sent = (
        _Ranges.of(calibration, projected=True) if calibration.projection else calibrated
    ).varying
    unlike = _warn_of_unsent_dimensions(path, calibration, scored, pooling, ~sent)
    unlike = unlike or _warn_of_narrow_calibration(path, calibrated, both)
    unlike = unlike or _warn_of_identical_calibration(path, calibrated, tested)
    return _warn_of_negligible_dimensions(path, calibrated) + unlike, offset


def are_constant(objects: Objects, sensors: Indices) -> bool:
    """Return whether every dimension has one value at these sensors in all of the objects."""
    first = objects[0][sensors[0]]
    return all((objects[row][sensors] == first).all() for row in range(len(objects)))


def _check_signs(path: Path, calibrated: _Ranges, both: _Ranges, pooling: Pooling) -> None:
    """Raise `InputError` if there are negative features that the pooling is not defined for, or for
    which the calibration objects would not prepare the links."""
    if both.lowest.min() >= 0 or pooling.kind == "concatenation":
        return
    feature = int(both.lowest.min(axis=0).argmin())
    found = f"{path}: feature {feature} takes the negative value {both.lowest.min():g}"
    if pooling.kind == "hybrid":
        raise InputError(
            f'{found}, for which pooling = "hybrid" is not defined; use "max" or "average"'
        )
    if calibrated.lowest.min() >= 0:
        raise InputError(
            f"{found} in a scored object, but no calibration object has any, so the links would be "
            f"designed for values that are never negative. If that is a rounding error, clip the "
            f"features at zero. {_REMEDY}"
        )


def _check_scale(path: Path, calibrated: _Ranges, pooling: Pooling) -> None:
    """Raise `InputError` if the calibration's features, plain or weighted, vary too little for
    32-bit floats."""
    widest = float(calibrated.over_sensors().widths.max())
    if widest < SMALLEST_RANGE:
        raise InputError(
            f"{path}: the calibration's features vary by at most {widest:.3g}, which is too "
            "little for 32-bit floats; multiply all features by one factor, to bring them near 1"
        )
    weight = max(map(abs, pooling.weights), default=0)
    if weight and weight * widest < SMALLEST_RANGE:
        raise InputError(
            f"{path}: once weighted, the features vary by at most {weight * widest:.3g}, which is "
            "too little for 32-bit floats; multiply all weights by one factor, to bring that near 1"
        )


def _offset(path: Path, ranges: _Ranges, pooling: Pooling) -> Offset | None:
    """Measure how far the varying features lie from zero, in units of their range.

    Returns None if the offset is small. Raises `InputError` if 32-bit floats would round away too
    much of their variation.
    """
    varying, apart = ranges.varying, pooling.sensors_differ and ranges.widths.any()
    ranges = ranges if apart else ranges.over_sensors()
    offsets = np.maximum(np.maximum(ranges.lowest, -ranges.highest), 0) * varying
    ratio = _rms(offsets) / _rms(ranges.widths)
    if ratio <= _NOTABLE_OFFSET:
        return None
    at = np.unravel_index(offsets.argmax(), offsets.shape)
    offset = Offset(
        ratio,
        f"the features in {path.name} have an offset from zero of {ratio:,.1f} times their range "
        f"(feature {at[1]}{f' of sensor {at[0]}' if apart else ''} starts at "
        f"{ranges.lowest[at]:.6g} and spans {ranges.widths[at]:.3g})",
        f"Subtract each dimension's least value{' at each sensor' if apart else ''} from "
        "'features' and 'calibration', and let the classifier allow for that.",
    )
    if ratio > _LARGEST_OFFSET:
        raise InputError(
            f"{offset.description}, so 32-bit floats would round away too much of their "
            f"variation. {offset.remedy}"
        )
    return offset


def _warn_of_negligible_dimensions(path: Path, calibrated: _Ranges) -> list[str]:
    """Return a warning if many feature dimensions count as constant only because others vary so
    much more."""
    widths = calibrated.over_sensors().widths[0][calibrated.varying]
    negligible = int(np.sum(widths < math.sqrt(CONSTANT_VARIANCE) * widths.max()))
    if negligible <= _MANY_DIMENSIONS * len(widths):
        return []
    return [
        f"In {path.name}, {negligible} dimensions vary by under a millionth of the widest one's "
        "range, so they count as constant and are not sent. If they matter, bring the dimensions "
        "to similar scales."
    ]


def _warn_of_unsent_dimensions(
    path: Path, calibration: Objects, scored: Objects, pooling: Pooling, constant: Mask
) -> list[str]:
    """Return a warning if the scored objects vary notably in dimensions that are not sent, because
    they are `constant` in the calibration objects.

    After a ReLU there are nearly always a few such dimensions, which seldom matter.
    """
    if not constant.any():
        return []
    pooled = pooling.exact(thinned(scored, _SCAN_VALUES)).astype(float)
    errors = np.mean((pooled - pooling.exact(calibration[0]))[:, constant] ** 2, axis=0)
    if errors.sum() <= _NOTABLE_LOSS * pooled.var(axis=0).sum():
        return []
    return [
        f"In {path.name}, {np.count_nonzero(errors)} or more of the {len(constant)} dimensions are "
        "constant in the calibration objects but take other values in the scored ones. The "
        "built-in schemes do not send them, and the server fills in the constants, which adds "
        f"about {errors.sum() / len(constant):.2g} to the MSE at any SNR. {_REMEDY}"
    ]


def _warn_of_narrow_calibration(path: Path, calibrated: _Ranges, both: _Ranges) -> list[str]:
    """Return a warning if the scored objects' features span a far wider range than the calibration
    objects' do."""
    ratio = _rms(both.over_sensors().widths) / _rms(calibrated.over_sensors().widths)
    if ratio <= _FAR_WIDER:
        return []
    return [
        f"The scored objects in {path.name} reach over {ratio:.3g} times the calibration's range, "
        "to which the schemes are fitted. Their values will be clipped, or will exceed the power "
        f"budget. {_REMEDY}"
    ]


def _warn_of_identical_calibration(path: Path, calibrated: _Ranges, tested: _Ranges) -> list[str]:
    """Return a warning if all calibration objects are identical, while some scored ones differ."""
    if calibrated.widths.any() or not (calibrated | tested).widths.any():
        return []
    return [
        f"The calibration of {path.name} is one object, or copies of one. A server that is fitted "
        "to it, as in tuned designs and energy pooling, learns to return that object's pooled "
        f"vector whatever it receives. {_REMEDY}"
    ]


def _rms(values: Floats) -> float:
    """Return the root mean square of the values, scaled so that no square overflows or
    underflows."""
    peak = float(np.abs(values).max())
    return peak and peak * math.sqrt(np.mean((values / peak) ** 2))
