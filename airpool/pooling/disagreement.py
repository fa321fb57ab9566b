"""How often a link changes an object's class, estimated more finely than by counting."""

import functools
from typing import Any

import numpy as np
from scipy.special import ndtr

from airpool.support.arraytypes import Floats
from airpool.support.errors import InputError

_LEAST_LEAD = 1e-100  # far below any float32 score


def smoothed_disagreement(exact_scores: Any, scores: Any) -> float:
    """The expected share of objects whose class a link changes, from a classifier's scores
    [objects, classes] with error-free pooling and over the link.

    Counting changed classes is too coarse on a few hundred objects. So the shift that the link
    causes in each object's lead over the runner-up is taken as Gaussian, with the mean square seen
    on close calls, and the chances of it exceeding each lead are averaged.

    >>> round(smoothed_disagreement([[1, 0], [0, 1]], [[2, 0], [1, 1]]), 4)  # Φ(−1)
    0.1587
    """
    exact, noisy = np.asarray(exact_scores, float), np.asarray(scores, float)
    if exact.ndim != 2 or exact.shape != noisy.shape or exact.shape[1] < 2:
        raise InputError(
            f"scores must both be [objects, classes], not {exact.shape}, {noisy.shape}"
        )
    return Leads(exact).disagreement(noisy)


class Leads:
    """Of each object's error-free class over its runner-up. They are `exact` in the error-free
    `scores` [objects, classes]."""

    def __init__(self, scores: Floats) -> None:
        self._objects = np.arange(len(scores))
        self._second, self._first = np.argsort(scores, axis=1)[:, -2:].T
        self.exact = self.of(scores)

    def of(self, scores: Any) -> Floats:
        scores = np.asarray(scores, float)
        return np.asarray(scores[self._objects, self._first] - scores[self._objects, self._second])

    def disagreement(self, scores: Any) -> float:
        return float(_chances(self.exact, self.of(scores), self._weights).mean())

    @functools.cached_property
    def _weights(self) -> Floats:
        return _closeness(self.exact)


def chances_of_change(lead: Floats, noisy_lead: Floats) -> Floats:
    """Each object's term of `smoothed_disagreement`."""
    return _chances(lead, noisy_lead, _closeness(lead))


def _closeness(lead: Floats) -> Floats:
    return 1 / (1 + (lead / max(float(np.quantile(lead, 0.25)), _LEAST_LEAD)) ** 2)


def _chances(lead: Floats, noisy_lead: Floats, weights: Floats) -> Floats:
    spread = np.sqrt(weights @ (noisy_lead - lead) ** 2 / weights.sum())
    return np.asarray(ndtr(-lead / max(spread, _LEAST_LEAD)))
