"""How often a link changes an object's class, estimated more finely than by counting."""

import functools
from typing import Any

import numpy as np
from scipy.special import ndtr

from airpool.support.arraytypes import Floats
from airpool.support.errors import InputError

_LEAST_LEAD = 1e-100  # far below any float32 score
_HUGE = 1e30


def smoothed_disagreement(exact_scores: Any, scores: Any) -> float:
    """Estimate the share of objects whose predicted class a link changes.

    Counting changed classes is too coarse on a few hundred objects. So the shift that the link
    causes in the winning class's lead over the runner-up is taken as Gaussian, with the mean square
    seen on close calls. The result is the mean probability that this shift overturns an object's
    lead.

    Parameters
    ----------
    exact_scores : array, [objects, classes]
        The classifier's scores after error-free pooling.
    scores : array, [objects, classes]
        Its scores after pooling over the link.

    Returns
    -------
    float
        The expected share, from 0 to 0.5.

    Examples
    --------
    Both objects lead by 1, and the link shifts each lead by 1, which gives Φ(−1):

    >>> round(smoothed_disagreement([[1, 0], [0, 1]], [[2, 0], [1, 1]]), 4)
    0.1587
    """
    exact, noisy = np.asarray(exact_scores, float), np.asarray(scores, float)
    if exact.ndim != 2 or exact.shape != noisy.shape or exact.shape[1] < 2:
        raise InputError(
            f"scores must both be [objects, classes], not {exact.shape}, {noisy.shape}"
        )
    return Leads(exact).disagreement(noisy)


def as_logits(scores: Floats) -> Floats:
    """Take the logarithm of class scores that are probabilities, and keep all scores finite."""
    if scores.min() >= 0 and np.allclose(scores.sum(axis=-1), 1, atol=1e-3):
        return np.asarray(np.log(np.maximum(scores, 1 / _HUGE)))
    return np.clip(scores, -_HUGE, _HUGE)


class Leads:
    """The leads in score of each object's winning class over its runner-up.

    The error-free `scores` [objects, classes] fix those two classes, and `exact` [objects] holds
    the leads in those scores.
    """

    def __init__(self, scores: Floats) -> None:
        self._objects = np.arange(len(scores))
        self._second, self._first = np.argsort(scores, axis=1)[:, -2:].T
        self.exact = self.of(scores)

    def of(self, scores: Any) -> Floats:
        """Return each object's lead [objects] in `scores` [objects, classes]: the score of its
        error-free winning class minus that of its error-free runner-up."""
        scores = np.asarray(scores, float)
        return np.asarray(scores[self._objects, self._first] - scores[self._objects, self._second])

    def disagreement(self, scores: Any) -> float:
        """Return the expected share of objects whose class changes, given the `scores`
        [objects, classes] after a link. See `smoothed_disagreement`."""
        return float(_chances(self.exact, self.of(scores), self._weights).mean())

    @functools.cached_property
    def _weights(self) -> Floats:
        return _closeness(self.exact)


def chances_of_change(lead: Floats, noisy_lead: Floats) -> Floats:
    """Return each object's probability that a link changes its class, from the winning class's lead
    in score without the link and with it. Their mean is `smoothed_disagreement`."""
    return _chances(lead, noisy_lead, _closeness(lead))


def _closeness(lead: Floats) -> Floats:
    """Return weights [objects] that favour close calls: objects whose winning class has a small
    `lead` over the runner-up."""
    return 1 / (1 + (lead / max(float(np.quantile(lead, 0.25)), _LEAST_LEAD)) ** 2)


def _chances(lead: Floats, noisy_lead: Floats, weights: Floats) -> Floats:
    """Return each object's probability that a Gaussian shift overturns its winning class's `lead`.

    The shift's variance is the mean of (noisy_lead − lead)² under these `weights`.
    """
    spread = np.sqrt(weights @ (noisy_lead - lead) ** 2 / weights.sum())
    return np.asarray(ndtr(-lead / max(spread, _LEAST_LEAD)))
