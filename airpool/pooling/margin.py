"""Bounds on accuracy from the pooling error and the classification margin (the paper's Lemma 2)."""

from typing import Any

import numpy as np
from scipy.special import gammainc

from airpool.pooling.task import Classifier
from airpool.support.arraytypes import Features, Floats

_LINEARISATIONS = 8
_BISECTIONS = 24
_PROBE_BATCH = 1024


def markov_accuracy_bound(ideal_accuracy: float, total_error: float, margin: float) -> float:
    """Return a lower bound on classification accuracy under pooling errors of any distribution.

    This is the paper's Lemma 2, from Markov's inequality.

    Parameters
    ----------
    ideal_accuracy : float
        R₀, the accuracy with error-free pooling.
    total_error : float
        D_Σ, the pooled vector's MSE summed over its N dimensions.
    margin : float
        Δ, the least distance from a pooled vector to another class, in the features' units.

    Returns
    -------
    float
        R₀·(1 − D_Σ/Δ²), or 0 if that is negative or the margin is 0.

    Examples
    --------
    >>> round(markov_accuracy_bound(0.9, total_error=1.0, margin=2.0), 3)
    0.675
    """
    return ideal_accuracy * max(1 - total_error / margin**2, 0.0) if margin > 0 else 0.0


def chi_accuracy_bound(
    ideal_accuracy: float, total_error: float, margin: float, size: int
) -> float:
    """Return a lower bound on classification accuracy under independent Gaussian pooling errors.

    Average pooling has such errors. The error vector's length then has a chi distribution, and the
    class cannot change while that length is under the margin.

    Parameters
    ----------
    ideal_accuracy : float
        R₀, the accuracy with error-free pooling.
    total_error : float
        D_Σ, the pooled vector's MSE summed over its N dimensions.
    margin : float
        Δ, the least distance from a pooled vector to another class, in the features' units.
    size : int
        N, the number of dimensions.

    Returns
    -------
    float
        R₀·P(N/2, N·Δ²/(2·D_Σ)), where P is the regularised lower incomplete gamma function.

    Examples
    --------
    >>> round(chi_accuracy_bound(0.9, total_error=1.0, margin=2.0, size=2), 3)  # 0.9·(1 − e⁻⁴)
    0.884
    """
    if total_error == 0:
        return ideal_accuracy
    return ideal_accuracy * float(gammainc(size / 2, size * margin**2 / (2 * total_error)))


def estimate_margins(classifier: Classifier, pooled: Any) -> Floats:
    """Estimate the Euclidean distance from each pooled vector to a classifier's decision boundary.

    The classifier is linearised by finite differences, and the vector is stepped to the nearest
    boundary until its class changes. That step is then bisected. This is exact for a linear
    classifier. For others it finds a real boundary but perhaps not the nearest, so it can
    overestimate.

    Parameters
    ----------
    classifier : callable
        Takes vectors [batch, N] to scores [batch, classes].
    pooled : array, [objects, N]
        The pooled feature vectors.

    Returns
    -------
    ndarray, [objects]
        The distances, in the features' units, or infinity where no boundary was found. The least
        of them is the margin Δ of the accuracy bounds.

    Examples
    --------
    This classifier picks the larger of two features, so the distance is |x₁ − x₂|/√2:

    >>> estimate_margins(lambda x: x, [[1, 0], [1, 3]]).round(3).tolist()
    [0.707, 1.414]
    """
    pooled = np.asarray(pooled, np.float32)
    step = 1e-2 * (float(np.sqrt(np.mean(np.square(pooled, dtype=float)))) or 1.0)
    return np.array([_margin(classifier, vector, step) for vector in pooled])


def _margin(classifier: Classifier, vector: Features, step: float) -> float:
    """Return the distance from `vector` to the nearest decision boundary that a local search finds,
    or infinity if it finds none. `step` is that of the finite differences."""

    def scores(points: Any) -> Floats:
        return np.asarray(classifier(np.atleast_2d(points).astype(np.float32)), float)

    own, size = int(scores(vector).argmax()), len(vector)
    shift = np.zeros(size)
    for _ in range(_LINEARISATIONS):
        here = scores(vector + shift)[0]
        probes = (
            np.eye(min(_PROBE_BATCH, size - i), size, i) for i in range(0, size, _PROBE_BATCH)
        )
        slopes = (
            np.vstack([scores(vector + shift + step * unit) for unit in probes]) - here
        ) / step
        normals = slopes - slopes[:, [own]]
        lengths = np.linalg.norm(normals, axis=0)
        if not lengths.any():
            break
        distances = np.where(lengths > 0, (here[own] - here) / np.maximum(lengths, 1e-300), np.inf)
        rival = int(distances.argmin())
        shift += (1.02 * distances[rival] + 1e-3 * step) * normals[:, rival] / lengths[rival]
        if scores(vector + shift).argmax() != own:
            low, high = 0.0, 1.0
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                same = scores(vector + middle * shift).argmax() == own
                low, high = (middle, high) if same else (low, middle)
            return high * float(np.linalg.norm(shift))
    return np.inf
