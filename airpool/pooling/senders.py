"""Pooling when only some sensors send, and correcting the result towards that of all sensors."""

from dataclasses import replace
from typing import Any

import numpy as np

from airpool.pooling.correction import Correction, best_correction, classifier_after
from airpool.pooling.precision import NEAR_ZERO
from airpool.pooling.task import ObjectArray, Task, Trial, thinned
from airpool.pooling.tuned import TRIAL_VALUES
from airpool.support.arraytypes import Features, Indices

_LEAST_GAIN = 1e-3


def senders_task(task: Task, usual: Indices) -> tuple[Task, Correction]:
    """Return the task restricted to the sensors that send, and the affine correction that takes
    their pooled vector towards that of all sensors.

    `usual` [draws, senders] lists sets of senders, which the calibration objects take in turn. A
    maximum of fewer sensors is too low, and a sum of fewer lacks the others' mean terms. The
    correction makes up for that as far as the calibration shows how. The new task's classifier
    includes it.
    """
    pooling, sample = task.pooling, thinned(task.sample, TRIAL_VALUES)
    if pooling.kind == "weighted":
        pooling = replace(pooling, weights=tuple(pooling.weights[k] for k in usual[0]))
    trial = Trial(task, np.arange(task.size), TRIAL_VALUES)
    groups = task.groups
    partial = pooling.exact(_of_senders(sample, usual))
    own, whole = partial - partial.mean(axis=0), trial.pooled - trial.pooled.mean(axis=0)
    shared, power = (np.einsum("on,on->", own, each, dtype=float) for each in (whole, own))
    slope = shared / max(power, NEAR_ZERO)
    options = []
    for gain in (np.float32(1), np.float32(slope)):
        fitted, loss = best_correction(trial, gain * partial, groups)
        options.append((replace(fitted, gain=gain * fitted.gain), loss))
    correction, _ = min(options, key=lambda pair: pair[1])
    calibration = _Senders(task.calibration, usual)
    corrected = classifier_after(correction, task.classifier)
    own_task = _SendersTask(pooling, calibration, corrected, task.groups, is_draft=task.is_draft)
    own_task.of_all, own_task.correction = task, correction
    return own_task, correction


class _SendersTask(Task):
    """The task of some senders, whose result a `correction` takes towards that `of_all` sensors."""

    of_all: Task
    correction: Correction

    @property
    def for_statistics(self) -> Task:
        """Return the task of all sensors, which has more views, unless the sensors differ."""
        return self if self.pooling.sensors_differ else self.of_all

    def wanted(self, rows: Indices) -> Features:
        """Return the vectors [rows, N] that the correction would take to those of all sensors."""
        gain, offset = self.correction.gain, self.correction.offset
        is_used = np.abs(gain) > _LEAST_GAIN
        exact = (self.of_all.wanted(rows) - offset) / np.where(is_used, gain, 1)
        return np.where(is_used, exact, super().wanted(rows)).astype(np.float32)


def _of_senders(features: Features, usual: Indices, numbers: Any = None) -> Features:
    """Select each object's sending sensors from features [objects, sensors, N].

    Object number i takes row i mod draws of `usual` [draws, senders]. `numbers` are the objects'
    numbers, which count from 0 if unset.
    """
    numbers = np.arange(len(features)) if numbers is None else numbers
    return np.asarray(features[np.arange(len(features))[:, None], usual[numbers % len(usual)]])


class _Senders:
    """A lazy view [objects, senders, N] of features that holds only each object's sending
    sensors."""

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
