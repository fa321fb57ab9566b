"""Feature sources: the objects that are scored, and the separate ones used for calibration."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import model_validator

from airpool.inference import toy_task
from airpool.inference.data.views import evenly_spaced
from airpool.inference.feature_file import FeatureFile, read_feature_file
from airpool.inference.feature_ranges import Offset, check_ranges
from airpool.inference.networks.server import class_count, load_network, recast_concatenation
from airpool.inference.objects import Objects
from airpool.kernels.elementary import fill_normal
from airpool.pooling.functions import Pooling
from airpool.pooling.task import Classifier
from airpool.support.arraytypes import Features, Indices
from airpool.support.errors import InputError
from airpool.support.settings import InputPath, Settings, setting
from airpool.support.streams import Streams

MAX_SENSORS = 4096
MAX_ROUND_VALUES = 2**27  # sensors × N
_DEFAULT_SENSORS = 12
_RANDOM_CALIBRATION_VALUES = 2**22
_DRAWN_CALIBRATION = Streams((1, "source"))
_LABELS_TRIED = 64
_SET_ASIDE_SHARE, _MOST_SET_ASIDE = 0.2, 512

_DRAWS: dict[str, Callable[[np.random.Generator, Features], Any]] = {
    "gaussian": lambda rng, out: fill_normal(rng, out.reshape(-1), floor=0),
    "uniform": lambda rng, out: rng.random(dtype=np.float32, out=out),
    "exponential": lambda rng, out: rng.standard_exponential(dtype=np.float32, out=out),
}


class SourceSettings(Settings):
    """Where features come from."""

    kind: Literal["features", "shapes", "gaussian", "uniform", "exponential", "paper-synthetic"] = (
        setting(
            "features",
            "`features` reads `path`. `shapes` is the built-in synthetic 3-D set with its model. "
            "`gaussian` (rectified), `uniform` and `exponential` are independent draws. "
            "`paper-synthetic` is the paper's K = 4, N = 4 task.",
        )
    )
    path: InputPath | None = setting(None, "`features`: a .npz, .npy or .mat file (data.md).")
    labels: InputPath | None = setting(
        None, "`features`: labels, if they are in a file of their own."
    )
    server: InputPath | None = setting(None, "A .keras model from pooled features to class scores.")
    size: int = setting(
        17911, "`gaussian`, `uniform`, `exponential`: the number of features, N.", ge=1, le=2**24
    )
    objects: int | None = setting(
        None,
        "`shapes`, `paper-synthetic`: the number of test objects. Unset: 200 and 2,000.",
        ge=1,
        le=20000,
    )
    calibration_objects: int | None = setting(
        None, "`shapes`: the number of calibration objects. Unset: 100.", ge=2, le=20000
    )
    channels: int | None = setting(
        None,
        "For tuned designs: the number of channels in the network's feature map. Feature n is in "
        "channel n mod this. Unset: as the file says, or 1.",
        ge=1,
    )
    shuffle: bool = setting(False, "Score objects in a seeded random order, not the file's.")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        """Refuse a source of the kind "features" that has no path."""
        if self.kind == "features" and self.path is None:
            raise ValueError(
                'kind = "features" needs a path; or choose another kind, such as "shapes"'
            )
        return self

    def drawn_sensors(self, sensors: int | None) -> int | None:
        """Return the number of sensors if the features are independent random draws, or else None.

        It is known before anything is drawn.
        """
        return (sensors or _DEFAULT_SENSORS) if self.kind in _DRAWS else None

    @property
    def files(self) -> dict[str, Path]:
        """Return the input files that the feature source reads, by their scenario keys."""
        named = {"server": self.server}
        if self.kind == "features":
            named |= {"path": self.path, "labels": self.labels}
        return {f"source.{key}": path for key, path in named.items() if path is not None}


@dataclass(frozen=True)
class Source:
    """An opened feature source: calibration objects, scored objects, labels and classifier.

    `scored` is None for endless independent draws, whose distribution is named by `draw`. `classes`
    is the number of classes that the classifier scores. `offset` is set for features far from zero.
    """

    calibration: Objects
    scored: Objects | None
    labels: Indices | None = None
    classifier: Classifier | None = None
    channels: int = 1
    draw: str = ""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    classes: int | None = None
    offset: Offset | None = None

    def features(self, numbers: range, streams: Sequence[Streams]) -> Features:
        """Return the sensors' features [rounds, sensors, N] for the rounds with these numbers.

        Stored objects repeat in order. Independent draws come from each round's `streams`.
        """
        if self.scored is not None:
            return self.scored[np.array(numbers) % len(self.scored)]
        drawn = np.empty((len(numbers), *self.calibration.stored.shape[1:]), np.float32)
        for own, row in zip(streams, drawn, strict=True):
            _DRAWS[self.draw](own.generator("features"), row)
        return self.calibration.projection(drawn) if self.calibration.projection else drawn


def _all_objects(stored: NDArray[Any], sensors: int | None) -> Objects:
    """Select all objects of a feature array, with `sensors` evenly spaced sensors or else all."""
    return Objects(
        stored, np.arange(len(stored)), evenly_spaced(stored.shape[1], sensors or stored.shape[1])
    )


def check_round_size(sensors: int, size: int) -> None:
    """Raise `InputError` if a round would have too many sensors, or too many feature values."""
    if sensors > MAX_SENSORS or sensors * size > MAX_ROUND_VALUES:
        raise InputError(
            f"{sensors} sensors × {size} features is over the limit of {MAX_SENSORS} sensors and "
            f"{MAX_ROUND_VALUES:,} values in a round; use fewer"
        )


def open_source(
    settings: SourceSettings,
    sensors: int | None,
    pooling: Pooling,
    streams: Streams,
    classifier: Classifier | None = None,
    load_server: Callable[[Path], Classifier] = load_network,
    read_file: Callable[[Path, Path | None], FeatureFile] = read_feature_file,
) -> Source:
    """Load or generate the features that the settings name, with their classifier, and check them.

    `classifier` replaces the one that the settings name.
    """
    if drawn_sensors := settings.drawn_sensors(sensors):
        sensors = drawn_sensors
        check_round_size(sensors, settings.size)
        count = max(
            _RANDOM_CALIBRATION_VALUES // (sensors * settings.size), math.ceil(48 / sensors), 2
        )
        drawn = np.empty((min(count, 2**16), sensors, settings.size), np.float32)
        # As with a file, the calibration is the same under every seed, because the confidence
        # intervals do not cover its randomness.
        _DRAWS[settings.kind](_DRAWN_CALIBRATION.generator("calibration"), drawn)
        source = Source(_all_objects(drawn, None), None, draw=settings.kind)
    elif settings.kind == "features":
        assert settings.path is not None
        file = read_file(settings.path, settings.labels)
        source = _from_file(file, settings.path, sensors, pooling, streams)
    elif settings.kind == "shapes":
        source = _shapes(settings.objects or 200, settings.calibration_objects, sensors, pooling)
    else:
        source = _paper_synthetic(settings.objects or 2000, sensors, pooling)
    if settings.kind != "features" and settings.path:
        source.warnings.append(f'source.path is not read, since source.kind is "{settings.kind}".')
    _, sensors, size = source.calibration.shape
    _check_weights(pooling, sensors)

    name = "the classifier" if classifier or not settings.server else str(settings.server)
    classifier = classifier or (
        load_server(settings.server) if settings.server else source.classifier
    )
    source = replace(source, classifier=classifier, channels=settings.channels or source.channels)
    if classifier is not None:
        classes = class_count(
            classifier, size * (sensors if pooling.kind == "concatenation" else 1), name
        )
        source = replace(source, classes=classes)
        if source.labels is not None and source.labels.max() >= classes:
            raise InputError(
                f"{name}: scores {classes} classes but the labels reach {source.labels.max()}; "
                "labels count from 0, so subtract 1 from MATLAB's"
            )
    if pooling.kind == "concatenation":
        projection, rest = recast_concatenation(classifier, sensors)
        scored = source.scored and replace(source.scored, projection=projection)
        calibration = replace(source.calibration, projection=projection)
        source = replace(
            source, calibration=calibration, scored=scored, classifier=rest, channels=1
        )
    if settings.kind == "features":
        assert settings.path is not None
        assert source.scored is not None
        warnings, offset = check_ranges(settings.path, source.calibration, source.scored, pooling)
        source.warnings.extend(warnings + _warn_of_labels_from_one(source, pooling))
        source = replace(source, offset=offset)
    if settings.shuffle and source.scored is not None:
        order = streams.generator("order").permutation(len(source.scored))
        labels = None if source.labels is None else source.labels[order]
        source = replace(
            source, scored=replace(source.scored, rows=source.scored.rows[order]), labels=labels
        )
    return source


def _warn_of_labels_from_one(source: Source, pooling: Pooling) -> list[str]:
    """Return a warning if the class labels seem to count from 1 instead of 0.

    They do if no label is 0 and the classifier clearly favours the class below each label.
    """
    labels, scored = source.labels, source.scored
    if labels is None or scored is None or source.classifier is None or labels.min() == 0:
        return []
    rows = evenly_spaced(len(labels), min(len(labels), _LABELS_TRIED))
    pooled = np.stack([pooling.exact(scored[row]) for row in rows])
    chosen = np.asarray(source.classifier(pooled)).argmax(axis=1)
    right, below = (int(np.sum(chosen == labels[rows] - shift)) for shift in (0, 1))
    if below - right <= 2 * math.sqrt(below + right):
        return []
    return [
        f"The labels seem to count from 1, as MATLAB's do: none is 0, and of {len(rows)} objects "
        f"the classifier gets {right} right, but {below} with 1 subtracted. Labels count from 0."
    ]


def _check_weights(pooling: Pooling, sensors: int) -> None:
    """Raise `InputError` if weighted pooling does not have one weight for each sensor."""
    if pooling.kind == "weighted" and len(pooling.weights) != sensors:
        raise InputError(
            f'weights lists {len(pooling.weights)} numbers; pooling = "weighted" needs one for '
            f"each of {sensors} sensors"
        )


def _warn_of_other_pooling(trained_for: str | None, pooling: Pooling) -> list[str]:
    """Return a warning if the model was trained for another kind of pooling than is used."""
    if trained_for in (None, pooling.kind):
        return []
    return [
        f"The model was trained for {trained_for} pooling, and is run with {pooling.kind} pooling."
    ]


def _from_file(
    file: FeatureFile, path: Path, sensors: int | None, pooling: Pooling, streams: Streams
) -> Source:
    """Build a feature source from a feature file.

    If the file has no calibration objects, a random fifth of its objects, and at most 512, are set
    aside for that.
    """
    objects, held = file.features.shape[:2]
    if sensors and sensors > held:
        raise InputError(f"sensors = {sensors}, but {path} holds {held}; ask for at most {held}")
    check_round_size(sensors or held, file.features[0, 0].size)
    scored, notes = _all_objects(file.features, sensors), list(file.notes)
    if file.calibration is not None:
        calibration = _all_objects(file.calibration, sensors)
    elif objects < 2:
        raise InputError(
            f"{path}: one object cannot be both scored and used for calibration; add more"
        )
    else:
        count = min(math.ceil(_SET_ASIDE_SHARE * objects), _MOST_SET_ASIDE)
        aside = np.sort(streams.generator("set aside").choice(objects, count, replace=False))
        calibration = replace(scored, rows=aside)
        scored = replace(scored, rows=np.setdiff1d(scored.rows, aside))
        notes.append(
            f"{path.name} has no calibration objects, so {count} of its {objects} were "
            "set aside for calibration and are left out of the score."
        )
    if len(scored.sensors) < held:
        notes.append(f"{len(scored.sensors)} evenly spaced sensors of the file's {held} are used.")
    labels = None if file.labels is None else file.labels[scored.rows]
    warnings = _warn_of_other_pooling(file.trained_for, pooling)
    return Source(
        calibration, scored, labels, None, file.channels or 1, notes=notes, warnings=warnings
    )


def _shapes(objects: int, calibrating: int | None, sensors: int | None, pooling: Pooling) -> Source:
    """Build the feature source of generated 3-D shapes, with the model that ships with airpool."""
    from airpool.inference import embedded

    features, labels = embedded.features("test", objects)
    calibration, _ = embedded.features("calibration", calibrating or embedded.CALIBRATION_OBJECTS)
    return Source(
        _all_objects(calibration, sensors),
        _all_objects(features, sensors),
        labels,
        embedded.server(),
        embedded.card()["feature_channels"],
        notes=[
            "The objects are synthetic: generated shapes, with a small model trained on "
            "others like them."
        ],
        warnings=_warn_of_other_pooling(embedded.card()["settings"]["pooling"], pooling),
    )


def _paper_synthetic(objects: int, sensors: int | None, pooling: Pooling) -> Source:
    """Build the feature source of the paper's synthetic task, with a classifier for this
    pooling."""
    if sensors not in (None, toy_task.SENSORS):
        raise InputError(
            f'source.kind = "paper-synthetic" has {toy_task.SENSORS} sensors; remove `sensors`'
        )
    _check_weights(pooling, toy_task.SENSORS)
    features, labels = toy_task.objects("test", objects)
    calibration, _ = toy_task.objects("train", toy_task.TRAINING_OBJECTS)
    return Source(
        _all_objects(calibration, None),
        _all_objects(features, None),
        labels,
        toy_task.trained_server(pooling),
    )
