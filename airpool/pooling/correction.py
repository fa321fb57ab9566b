"""The server's affine correction of pooled estimates, for bias and for shrinkage to the mean."""

from dataclasses import dataclass

import numpy as np

from airpool.pooling.precision import NEAR_ZERO, safe_to_square
from airpool.pooling.task import Classifier, Foldable, Trial
from airpool.support.arraytypes import Features, Indices

_MOST_GAIN = 3.0


@dataclass(frozen=True)
class Correction:
    """An affine correction of pooled estimates, estimate·gain + offset. Both fields are [N]."""

    gain: Features
    offset: Features

    def __call__(self, estimates: Features) -> Features:
        return estimates * self.gain + self.offset


def classifier_after(correction: Correction, classifier: Classifier | None) -> Classifier | None:
    """Return a classifier that applies `correction` to its input first, or None if there is no
    classifier."""
    if classifier is None:
        return None
    if isinstance(classifier, Foldable):
        everywhere = np.arange(len(correction.gain))
        if folded := classifier.of_affine_inputs(everywhere, correction.gain, correction.offset):
            return folded
    return lambda pooled: classifier(correction(pooled))


def best_correction(
    trial: Trial, estimates: Features, groups: Indices, objects: int | None = None
) -> tuple[Correction, float]:
    """Fit an affine correction that takes pooled `estimates` towards the trial's error-free values,
    and return it with its `Trial.loss`.

    It is the better of two: an offset alone, or an offset with a gain for each of `groups` [N]. If
    objects repeat among the trial's rows, `objects` is the number of distinct ones.
    """
    pooled = safe_to_square(trial.pooled)
    options = (
        _fit_correction(estimates, pooled, groups, each, objects or len(estimates))
        for each in (False, True)
    )
    judged = ((each, trial.loss(each(estimates))) for each in options)
    return min(judged, key=lambda pair: pair[1])


def _fit_correction(
    estimates: Features, pooled: Features, groups: Indices, unbiased: bool, objects: int
) -> Correction:
    """Fit a correction that removes each dimension's mean error from pooled estimates, as far as
    that error stands out from chance.

    A conditional mean shrinks every object towards the average one. A classifier adds up thousands
    of features, so their noise cancels but that shrinkage does not. If `unbiased`, a gain for each
    of `groups` undoes it, at some cost in MSE.
    """
    gain = np.ones(pooled.shape[1])
    if unbiased:
        means = pooled.mean(axis=0)
        centred = pooled - means
        shared = np.bincount(groups, np.einsum("on,on->n", estimates - means, centred))
        whole = np.bincount(groups, np.einsum("on,on->n", centred, centred))
        gain = (whole / np.maximum(shared, whole / _MOST_GAIN + NEAR_ZERO))[groups]
        estimates = estimates * gain.astype(np.float32)
    errors = pooled - estimates
    offset = errors.mean(axis=0, dtype=float)
    errors -= offset.astype(errors.dtype)
    common = (np.bincount(groups, offset) / np.maximum(np.bincount(groups), 1))[groups]
    chance = float(np.vecdot(errors, errors).sum(dtype=float)) / errors.size / max(objects - 1, 1)
    trust = max(1 - chance / max(float(np.mean((offset - common) ** 2)), NEAR_ZERO), 0)
    return Correction(
        gain.astype(np.float32), (common + trust * (offset - common)).astype(np.float32)
    )
