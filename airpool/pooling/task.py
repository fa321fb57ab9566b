"""The inference task as sensors and server know it beforehand: from calibration objects only."""

import functools
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np

from airpool.pooling.disagreement import Leads
from airpool.pooling.functions import Pooling
from airpool.pooling.precision import mean_square_error, safe_to_square
from airpool.support.arraytypes import Features, Indices
from airpool.support.recent import Recent

Classifier = Callable[[Features], Any]

CONSTANT_VARIANCE = 1e-12  # of the largest dimension's
_SAMPLE_VALUES = 2**24


class ObjectArray(Protocol):
    """Features [objects, sensors, N] that can be read a few objects at a time."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __len__(self) -> int: ...

    def __getitem__(self, index: Any, /) -> Features: ...


@runtime_checkable
class Foldable(Protocol):
    """A classifier that may be able to take a step before it into its own weights."""

    def of_affine_inputs(
        self, places: Indices, gain: Features, offset: Features
    ) -> Classifier | None:
        """The same classifier of x [batch, places], whose input was `offset` [N] plus gain·x at
        those `places`."""
        ...


class Task:
    """`calibration` is [objects, sensors, N]. Feature n belongs to channel n mod `channels`.

    Ranges and means use every calibration object; fitting uses `sample`, an even selection of
    them that fits in memory. Features that are `normalised` are scaled afresh in every round, and
    their calibration may be a stand-in that has only their scale and sign.
    """

    def __init__(
        self,
        pooling: Pooling,
        calibration: ObjectArray,
        classifier: Classifier | None = None,
        channels: int = 1,
        normalised: bool = False,
        is_stand_in: bool = False,
    ) -> None:
        self.normalised, self.is_stand_in = normalised, is_stand_in
        self.pooling, self.classifier, self.channels = pooling, classifier, channels
        self.calibration = calibration
        objects, self.sensors, self.size = calibration.shape
        if is_stand_in:
            self._take_stand_in(calibration[:])
            return
        origin = np.asarray(calibration[0][0], float)
        total, squares = np.zeros((self.sensors, self.size)), np.zeros(self.size)
        self.lowest, self.highest = np.zeros((2, self.size))  # of each dimension, and zero
        step = max(1, 2**20 // (self.sensors * self.size))
        for first in range(0, objects, step):
            batch = np.asarray(calibration[first : first + step], float)
            self.lowest = np.minimum(self.lowest, batch.min(axis=(0, 1)))
            self.highest = np.maximum(self.highest, batch.max(axis=(0, 1)))
            batch = batch - origin
            total += batch.sum(axis=0)
            squares += np.einsum("okn,okn->n", batch, batch)
        variance = squares / (objects * self.sensors) - (total.mean(axis=0) / objects) ** 2
        self.usual: Features = (origin + total / objects).astype(np.float32)
        self.varying: Indices = np.flatnonzero(variance > CONSTANT_VARIANCE * variance.max())
        if normalised:  # what was constant in the examples need not stay so
            self.varying = np.arange(self.size)
        self.sample: Features = np.ascontiguousarray(
            thinned(calibration, _SAMPLE_VALUES), np.float32
        )

    def _take_stand_in(self, values: Features) -> None:
        """No dimension or sensor differs from another but by chance."""
        self.sample, self.varying = values, np.arange(self.size)
        self.lowest, self.highest = (
            np.broadcast_to(float(end(initial=0)), self.size) for end in (values.min, values.max)
        )
        self.usual = np.broadcast_to(np.float32(values.mean()), values.shape[1:])
        self.fill = np.full(self.size, self.pooling.exact(values).mean(), np.float32)

    @functools.cached_property
    def pooled(self) -> Features:
        parts = np.array_split(self.sample, min(self.sample.size // 2**20 + 1, len(self.sample)))
        return np.concatenate([self.pooling.exact(part) for part in parts])

    @functools.cached_property
    def fill(self) -> Features:
        """What the server assumes for a dimension that is not sent."""
        return np.asarray(self.pooled.mean(axis=0, dtype=float), np.float32)

    @functools.cached_property
    def kept(self) -> Recent:
        """For what schemes fit to this task alone, and so share between sweep points."""
        return Recent(16)

    def sent(self, keep: float = 1.0) -> Indices:
        """The share `keep` of the varying dimensions whose pooled value varies most."""
        if keep == 1 or len(self.varying) == 0:
            return self.varying
        order = np.argsort(-safe_to_square(self.pooled[:, self.varying]).var(axis=0), kind="stable")
        return np.sort(self.varying[order[: max(1, round(keep * len(order)))]])

    def complete(self, values: Features, sent: Indices) -> Features:
        """[..., sent] to [..., N]."""
        if is_all(sent, self.size):
            return values
        if len(sent) == 0:
            return np.tile(self.fill, (*values.shape[:-1], 1))
        places = np.full(self.size, -1)
        places[sent] = np.arange(len(sent))
        return np.asarray(np.where(places < 0, self.fill, values.take(places, axis=-1)), np.float32)

    def classifier_of(self, sent: Indices) -> Classifier:
        """The classifier of values [batch, sent] that are yet to be completed."""
        whole = self.classifier
        assert whole is not None
        if len(sent) and not is_all(sent, self.size) and isinstance(whole, Foldable):
            ones, rest = np.ones(len(sent), np.float32), self.fill.copy()
            rest[sent] = 0
            if folded := whole.of_affine_inputs(sent, ones, rest):
                return folded
        return lambda values: whole(self.complete(values, sent))


class Trial:
    """A part of the calibration sample on which candidate settings are compared."""

    def __init__(self, task: Task, sent: Indices, values: int) -> None:
        self._task, self.sent = task, sent
        sample = thinned(task.sample, values)
        self.features: Features = select(sample, sent)
        self._whole = task.pooling.exact(sample)
        self.pooled: Features = select(self._whole, sent)

    def mse(self, estimates: Features) -> float:
        return mean_square_error(estimates, self.pooled)

    @functools.cached_property
    def _leads(self) -> Leads | None:
        if self._task.classifier is None:
            return None
        scores = np.asarray(self._task.classifier(self._whole), float)
        return Leads(scores) if scores.shape[1] > 1 else None

    @functools.cached_property
    def _classify(self) -> Classifier:
        return self._task.classifier_of(self.sent)

    def loss(self, estimates: Features) -> float:
        """`smoothed_disagreement` if there is a classifier, else the MSE."""
        if self._leads is None:
            return self.mse(estimates)
        return self._leads.disagreement(self._classify(estimates))


def thinned(objects: ObjectArray, values: int) -> Features:
    """Evenly spaced objects that hold at most about `values` numbers, and at least two."""
    count = max(2, values // max(objects[0].size, 1))
    return objects[
        slice(None) if count >= len(objects) else np.arange(count) * len(objects) // count
    ]


def is_all(sent: Indices, size: int) -> bool:
    """Whether `sent` is every dimension, in order."""
    return len(sent) == size and bool((sent[1:] > sent[:-1]).all())


def select(features: Features, sent: Indices) -> Features:
    return features if is_all(sent, features.shape[-1]) else features.take(sent, axis=-1)
