"""The task of some of the sensors, and the way from their pooled vector to that of all."""

from dataclasses import replace
from typing import Any

import numpy as np

from airpool.pooling.correction import Correction, best_correction
from airpool.pooling.precision import NEAR_ZERO
from airpool.pooling.task import Classifier, Foldable, ObjectArray, Task, Trial, thinned
from airpool.pooling.tuned import TRIAL_VALUES
from airpool.support.arraytypes import Features, Indices


def senders_task(task: Task, usual: Indices) -> tuple[Task, Correction]:
    """For the senders `usual` [draws, senders], which calibration objects take in turn.

    A maximum of fewer is too low, and a sum of fewer lacks the others' usual terms. The correction
    makes up for that as far as the calibration shows how. The task's classifier includes it.
    """
    pooling, sample = task.pooling, thinned(task.sample, TRIAL_VALUES)
    if pooling.kind == "weighted":
        pooling = replace(pooling, weights=tuple(pooling.weights[k] for k in usual[0]))
    trial, groups = (
        Trial(task, np.arange(task.size), TRIAL_VALUES),
        np.arange(task.size) % task.channels,
    )
    partial = pooling.exact(_of_senders(sample, usual))
    own, whole = partial - partial.mean(axis=0), trial.pooled - trial.pooled.mean(axis=0)
    shared, power = (np.einsum("on,on->", own, each, dtype=float) for each in (whole, own))
    slope = shared / max(power, NEAR_ZERO)
    options = []
    for gain in (np.float32(1), np.float32(slope)):
        fitted, loss = best_correction(trial, gain * partial, groups)
        options.append((replace(fitted, gain=gain * fitted.gain), loss))
    (correction, _), classifier = min(options, key=lambda pair: pair[1]), task.classifier

    calibration, corrected = _Senders(task.calibration, usual), _after(correction, classifier)
    return Task(pooling, calibration, corrected, task.channels), correction


def _after(correction: Correction, classifier: Classifier | None) -> Classifier | None:
    if classifier is None:
        return None
    if isinstance(classifier, Foldable):
        everywhere = np.arange(len(correction.gain))
        if folded := classifier.of_affine_inputs(everywhere, correction.gain, correction.offset):
            return folded
    return lambda pooled: classifier(correction(pooled))


def _of_senders(features: Features, usual: Indices, numbers: Any = None) -> Features:
    numbers = np.arange(len(features)) if numbers is None else numbers
    return np.asarray(features[np.arange(len(features))[:, None], usual[numbers % len(usual)]])


class _Senders:
    """An `ObjectArray` of each object's senders."""

    def __init__(self, objects: ObjectArray, usual: Indices) -> None:
        self._objects, self._usual = objects, usual
        self.shape = (len(objects), usual.shape[1], objects.shape[2])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any, /) -> Features:
        numbers = np.arange(len(self))[index]
        if numbers.ndim == 0:
            return np.asarray(self._objects[index][self._usual[numbers % len(self._usual)]])
        return _of_senders(self._objects[index], self._usual, numbers)
