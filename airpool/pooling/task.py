"""The inference task as sensors and server know it beforehand: from calibration objects only."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np

from airpool.pooling.disagreement import Leads
from airpool.pooling.functions import Pooling
from airpool.pooling.precision import mean_square_error, safe_to_square
from airpool.support.arraytypes import Features, Indices
from airpool.support.recent import Recent

Classifier = Callable[[Features], Any]

CONSTANT_VARIANCE = 1e-12  # A dimension under this share of the largest variance is constant.
_SAMPLE_VALUES = 2**24


class ObjectArray(Protocol):
    """Features [objects, sensors, N] that can be read a few objects at a time."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __len__(self) -> int: ...

    def __getitem__(self, index: Any, /) -> Features: ...


class MappedObjects:
    """A lazy view [objects, sensors, size] of features that a `function` maps as they are read."""

    def __init__(
        self, objects: ObjectArray, function: Callable[[Features], Features], size: int
    ) -> None:
        self._objects, self._function, self.shape = objects, function, (*objects.shape[:2], size)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any, /) -> Features:
        return self._function(self._objects[index])


@runtime_checkable
class Foldable(Protocol):
    """A classifier that may be able to absorb an affine map of its input into its own weights."""

    def of_affine_inputs(
        self, places: Indices, gain: Features, offset: Features
    ) -> Classifier | None:
        """Return this classifier with an affine map of its input folded into its weights, or None
        if that cannot be done.

        The new classifier takes x [batch, len(places)]. It gives the scores that this one gives for
        `offset` [N] plus gain·x in the dimensions `places`.
        """
        ...

    def of_mapped_inputs(self, matrix: Features, offset: Features) -> Classifier | None:
        """Return a classifier of x [batch, d] that scores as this one does x·`matrix` + `offset`,
        or None if that map cannot be folded into its weights."""
        ...


class Task:
    """A pooling function and a classifier, with the statistics of the calibration features.

    `calibration` is [objects, sensors, N]. Feature n belongs to feature map n mod `channels`, or
    to map `channels[n]` if that is an array. `groups` [N] has those maps' numbers.
    Ranges and means (`usual` [sensors, N]) use every calibration object. Fitting uses `sample`, an
    even selection of them that fits in memory. Features that are `normalised` are scaled afresh in
    every round, and their calibration may be a stand-in that has only their scale and sign. A fit
    to a task that `is_draft` serves only to rank settings, and may use fewer rehearsals. If the
    features are `components`, as a PCA's are, links allocate bits or power by their variances. If
    it `is_compressed` to a few values by a transform, links leave a margin under the power budget.
    """

    def __init__(
        self,
        pooling: Pooling,
        calibration: ObjectArray,
        classifier: Classifier | None = None,
        channels: int | Indices = 1,
        normalised: bool = False,
        is_stand_in: bool = False,
        is_draft: bool = False,
        components: bool = False,
        is_compressed: bool = False,
    ) -> None:
        self.normalised, self.is_stand_in, self.is_draft = normalised, is_stand_in, is_draft
        self.pooling, self.classifier = pooling, classifier
        self.is_compressed = is_compressed
        self.calibration, self.components = calibration, components
        objects, self.sensors, self.size = calibration.shape
        self.groups: Indices = (
            channels if isinstance(channels, np.ndarray) else np.arange(self.size) % channels
        )
        if is_stand_in:
            self._take_stand_in(calibration[:])
            return
        origin = np.asarray(calibration[0][0], float)
        total, squares = np.zeros((self.sensors, self.size)), np.zeros(self.size)
        self.lowest, self.highest = np.zeros((2, self.size))  # each range includes zero
        step = max(1, 2**20 // (self.sensors * self.size))
        for first in range(0, objects, step):
            batch = np.asarray(calibration[first : first + step], float)
            self.lowest = np.minimum(self.lowest, batch.min(axis=(0, 1)))
            self.highest = np.maximum(self.highest, batch.max(axis=(0, 1)))
            batch = batch - origin
            total += batch.sum(axis=0)
            squares += np.einsum("okn,okn->n", batch, batch)
        if self.lowest.min() < 0:
            self.pooling = replace(pooling, signed_features=True)
        variance = squares / (objects * self.sensors) - (total.mean(axis=0) / objects) ** 2
        self.usual: Features = (origin + total / objects).astype(np.float32)
        self.varying: Indices = np.flatnonzero(variance > CONSTANT_VARIANCE * variance.max())
        if normalised:  # what was constant in the examples need not stay so
            self.varying = np.arange(self.size)
        self.sample: Features = np.ascontiguousarray(
            thinned(calibration, _SAMPLE_VALUES), np.float32
        )

    def _take_stand_in(self, values: Features) -> None:
        """Set the task's statistics from stand-in calibration values [objects, sensors, N]. All
        dimensions and sensors get the same statistics, since they differ only by chance."""
        self.sample, self.varying = values, np.arange(self.size)
        self.lowest, self.highest = (
            np.broadcast_to(float(end(initial=0)), self.size) for end in (values.min, values.max)
        )
        self.usual = np.broadcast_to(np.float32(values.mean()), values.shape[1:])
        self.fill = np.full(self.size, self.pooling.exact(values).mean(), np.float32)

    @functools.cached_property
    def pooled(self) -> Features:
        """Return the error-free pooled vectors [objects, N] of the calibration sample."""
        parts = np.array_split(self.sample, min(self.sample.size // 2**20 + 1, len(self.sample)))
        return np.concatenate([self.pooling.exact(part) for part in parts])

    @functools.cached_property
    def fill(self) -> Features:
        """Return the mean pooled vector [N] of the calibration sample, which the server assumes for
        dimensions that are not sent."""
        return np.asarray(self.pooled.mean(axis=0, dtype=float), np.float32)

    @functools.cached_property
    def kept(self) -> Recent:
        """Return the cache for fits that depend on this task alone, which sweep points can
        share."""
        return Recent(32)

    @property
    def for_statistics(self) -> "Task":
        """Return the task whose views show best how this one's vary, which is usually itself."""
        return self

    def wanted(self, rows: Indices) -> Features:
        """Return the vectors [rows, N] that the server should end with for these calibration
        objects. They are their pooled vectors, unless this is the task of only some senders."""
        return self.pooling.exact(self.calibration[rows])

    def sent(self, keep: float = 1.0) -> Indices:
        """Return the indices of the feature dimensions to send: of those that are not constant, the
        share `keep` whose pooled value varies most."""
        if keep == 1 or len(self.varying) == 0:
            return self.varying
        order = np.argsort(-safe_to_square(self.pooled[:, self.varying]).var(axis=0), kind="stable")
        return np.sort(self.varying[order[: max(1, round(keep * len(order)))]])

    def complete(self, values: Features, sent: Indices) -> Features:
        """Expand pooled values of the `sent` dimensions [..., sent] to whole vectors [..., N], with
        the calibration mean in the other dimensions."""
        if is_all(sent, self.size):
            return values
        if len(sent) == 0:
            return np.tile(self.fill, (*values.shape[:-1], 1))
        source = np.full(self.size, -1)
        source[sent] = np.arange(len(sent))
        return np.asarray(np.where(source < 0, self.fill, values.take(source, axis=-1)), np.float32)

    def classifier_of(self, sent: Indices) -> Classifier:
        """Return a classifier that takes only the `sent` dimensions [batch, sent], and assumes the
        calibration mean for the others."""
        whole = self.classifier
        assert whole is not None
        if len(sent) and not is_all(sent, self.size) and isinstance(whole, Foldable):
            ones, rest = np.ones(len(sent), np.float32), self.fill.copy()
            rest[sent] = 0
            if folded := whole.of_affine_inputs(sent, ones, rest):
                return folded
        return lambda values: whole(self.complete(values, sent))


class Trial:
    """A part of the calibration sample on which candidate settings are compared.

    It is drawn from objects that hold about `values` numbers. `features` [objects, sensors, sent]
    and their error-free `pooled` values [objects, sent] keep only the dimensions `sent`.
    """

    def __init__(self, task: Task, sent: Indices, values: int) -> None:
        self._task, self.sent = task, sent
        sample = thinned(task.sample, values)
        self.features: Features = select(sample, sent)
        self._whole = task.pooling.exact(sample)
        self.pooled: Features = select(self._whole, sent)

    def mse(self, estimates: Features) -> float:
        """Return the mean square error of `estimates` against the trial's error-free pooled
        values."""
        return mean_square_error(estimates, self.pooled)

    @functools.cached_property
    def _leads(self) -> Leads | None:
        """Return the error-free leads in score of each object's class over its runner-up, or None
        if there is no classifier with two or more classes."""
        if self._task.classifier is None:
            return None
        scores = np.asarray(self._task.classifier(self._whole), float)
        return Leads(scores) if scores.shape[1] > 1 else None

    @functools.cached_property
    def _classify(self) -> Classifier:
        return self._task.classifier_of(self.sent)

    def loss(self, estimates: Features) -> float:
        """Return the loss of pooled `estimates` by which designs are compared: the expected share
        of changed classes (`smoothed_disagreement`) if there is a classifier, or else the MSE."""
        if self._leads is None:
            return self.mse(estimates)
        return self._leads.disagreement(self._classify(estimates))


def thinned(objects: ObjectArray, values: int) -> Features:
    """Return an evenly spaced selection of `objects` that holds at most about `values` numbers, but
    no fewer than two objects."""
    count = max(2, values // max(objects[0].size, 1))
    return objects[
        slice(None) if count >= len(objects) else np.arange(count) * len(objects) // count
    ]


def is_all(sent: Indices, size: int) -> bool:
    """Say whether the indices `sent` list all `size` dimensions in order."""
    return len(sent) == size and bool((sent[1:] > sent[:-1]).all())


def select(features: Features, sent: Indices) -> Features:
    """Return the dimensions `sent` of features [..., N], without a copy if that is all of them."""
    return features if is_all(sent, features.shape[-1]) else features.take(sent, axis=-1)
