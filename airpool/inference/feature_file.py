"""Feature files: `features` [objects, sensors, N], with optional `labels` and `calibration`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.support.array_files import open_arrays
from airpool.support.arraytypes import Indices
from airpool.support.errors import InputError
from airpool.support.files import check_format
from airpool.support.named_arrays import NamedArrays

FORMAT_VERSION = 1
_SCAN_VALUES = 2**22
_LARGEST_FEATURE = 1e15  # its square must fit a float32


@dataclass(frozen=True)
class FeatureFile:
    """The checked contents of a feature file.

    `features` and `calibration` are [objects, sensors, ...] as stored, and may be memory-mapped.
    `trained_for` is the pooling that the file says its model was trained for.
    """

    features: NDArray[Any]
    labels: Indices | None
    calibration: NDArray[Any] | None
    channels: int | None
    trained_for: str | None
    notes: tuple[str, ...]


def read_feature_file(path: Path, labels_path: Path | None) -> FeatureFile:
    """Read and check a file of features, with its optional labels and calibration objects.

    `labels_path` names a separate file of labels.
    """
    arrays = open_arrays(path, "features")
    check_format(path, _whole_number(path, arrays, "format_version") or 1, FORMAT_VERSION)
    if "features" not in arrays:
        raise InputError(
            f"{path}: has no array 'features' (it holds {arrays.listing}); "
            "save [objects, sensors, N] under that name"
        )
    notes: list[str] = []
    features, calibration = arrays["features"], arrays.get("calibration")
    _check_values(path, "features", features)
    if calibration is not None:
        _check_values(path, "calibration", calibration)
        if calibration.shape[1:] != features.shape[1:]:
            raise InputError(
                f"{path}: 'calibration' {calibration.shape} and 'features' {features.shape} "
                "must agree in all but the number of objects"
            )
    labelled = arrays if labels_path is None else open_arrays(labels_path, "labels")
    labels = labelled.get("labels")
    if labels is None and labels_path is not None:
        raise InputError(f"{labels_path}: has no array 'labels' (it holds {labelled.listing})")
    if labels is not None:
        labels = _checked_labels(labels_path or path, labels, len(features))
    if features.ndim > 3:
        notes.append(f"Each sensor's {features.shape[2:]} features were flattened in C order.")
    try:
        trained_for = arrays.text("pooling")
    except InputError as error:
        trained_for = None
        notes.append(f"The pooling that the model was trained for was not checked. {error}.")
    channels = _whole_number(path, arrays, "feature_channels")
    return FeatureFile(features, labels, calibration, channels, trained_for, tuple(notes))


def _whole_number(path: Path, arrays: NamedArrays, name: str) -> int | None:
    """Return a file's named array as one positive integer, or None if the file lacks it."""
    if name not in arrays:
        return None
    array = arrays[name]
    value = array.item() if array.size == 1 and array.dtype.kind in "fiu" else 0
    if not 1 <= value < 2**31 or value % 1:
        raise InputError(f"{path}: '{name}' must be one positive whole number")
    return int(value)


def _check_values(path: Path, name: str, array: NDArray[Any]) -> None:
    """Raise `InputError` unless an array holds real, finite features [objects, sensors, ...].

    Enormous values are refused too.
    """
    if array.dtype.kind not in "fiub" or array.ndim < 3 or array.size == 0:
        raise InputError(
            f"{path}: '{name}' must be real numbers shaped [objects, sensors, N], "
            f"not {array.dtype} {array.shape}"
        )
    step = max(1, _SCAN_VALUES // array[0].size)
    for first in range(0, len(array), step):
        with np.errstate(all="ignore"):
            batch: NDArray[Any] = np.asarray(
                array[first : first + step], np.float64 if array.itemsize > 4 else np.float32
            )
        bad = ~(np.abs(batch) <= _LARGEST_FEATURE)
        if bad.any():
            row, sensor, index = np.argwhere(bad.reshape(*bad.shape[:2], -1))[0]
            value = float(batch[row, sensor].flat[index])
            if np.isfinite(value):
                cause = f"is {value:g}; scale the features to below {_LARGEST_FEATURE:g}"
            else:
                cause = f"is {'NaN' if np.isnan(value) else 'infinite'}; remove or replace it"
            raise InputError(
                f"{path}: {name}[{first + row}, {sensor}, {index}] (object {first + row}, "
                f"sensor {sensor}, feature {index}) {cause}"
            )


def _checked_labels(path: Path, labels: NDArray[Any], objects: int) -> Indices:
    """Check that there is one class number, counted from 0, for each object, and return them."""
    if labels.size != objects or labels.squeeze().ndim > 1:
        raise InputError(
            f"{path}: 'labels' has shape {labels.shape}; give one for each of {objects} objects, "
            "which are the first axis of 'features'"
        )
    with np.errstate(all="ignore"):
        labels = labels.ravel().astype(float) if labels.dtype.kind in "fiub" else np.array([-1])
        whole = (labels >= 0) & (labels < 2**31) & (labels == np.floor(labels))
    if not whole.all():
        raise InputError(f"{path}: 'labels' must be class numbers counted from 0")
    return np.asarray(labels, np.intp)
