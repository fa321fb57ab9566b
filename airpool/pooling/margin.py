"""From pooling error to accuracy, through the classification margin (Lemma 2)."""

from typing import Any

import numpy as np
from scipy.special import gammainc

from airpool.pooling.task import Classifier
from airpool.support.arraytypes import Features, Floats

_LINEARISATIONS = 8
_BISECTIONS = 24
_PROBE_BATCH = 1024


def markov_accuracy_bound(ideal_accuracy: float, total_error: float, margin: float) -> float:
    """R₀·(1 − D_Σ/Δ²), not below 0. D_Σ is the MSE summed over the N dimensions."""
    return ideal_accuracy * max(1 - total_error / margin**2, 0.0) if margin > 0 else 0.0


def chi_accuracy_bound(
    ideal_accuracy: float, total_error: float, margin: float, size: int
) -> float:
    """R₀·P(N/2, N·Δ²/(2·D_Σ)), for independent Gaussian errors as in average pooling."""
    if total_error == 0:
        return ideal_accuracy
    return ideal_accuracy * float(gammainc(size / 2, size * margin**2 / (2 * total_error)))


def estimate_margins(classifier: Classifier, pooled: Any) -> Floats:
    """The distance from each vector of `pooled` [objects, N] to another class. Δ is the least.

    The classifier is linearised by finite differences, stepped to its nearest boundary until the
    class changes, and that step is then bisected. This is exact for a linear classifier. For
    others it finds a real boundary but perhaps not the nearest, so it can overestimate; it is
    infinite where no boundary was found.
    """
    pooled = np.asarray(pooled, np.float32)
    step = 1e-2 * (float(np.sqrt(np.mean(np.square(pooled, dtype=float)))) or 1.0)
    return np.array([_margin(classifier, vector, step) for vector in pooled])


def _margin(classifier: Classifier, vector: Features, step: float) -> float:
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
