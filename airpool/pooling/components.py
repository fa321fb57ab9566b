"""Principal components of the sensors' views, and how much a classifier cares about each."""

from dataclasses import dataclass

import numpy as np

from airpool.pooling.disagreement import as_logits
from airpool.pooling.precision import NEAR_ZERO
from airpool.pooling.task import Task, thinned
from airpool.support.arraytypes import Features, Floats

_LEAST_RANK, _SPARE_RANK, _POWER_ITERATIONS = 128, 16, 2
_NEGLIGIBLE = 1e-10  # of the largest variance; float32's rounding makes components under this
_INDEPENDENT = 1e-13  # of the largest eigenvalue of a Gram matrix
_PROBED_OBJECTS, _PROBED_STEP = 32, 0.5  # The step is in deviations of a component.
_PLAIN_SHARE = 0.3  # the weight of the plain squared error, beside that of the class scores


@dataclass(frozen=True)
class Components:
    """A linear code of views: codes = (view − `mean`)·`analysis`, and the view is estimated as
    codes·`synthesis` + `mean`. The matrices are [N, d] and [d, N].

    The codes are uncorrelated in the calibration, and their `variances` [d] fall.
    """

    mean: Features
    analysis: Features
    synthesis: Features
    variances: Floats

    def first(self, count: int) -> "Components":
        """Return only the `count` components of the largest variance."""
        analysis = np.ascontiguousarray(self.analysis[:, :count])
        return Components(self.mean, analysis, self.synthesis[:count], self.variances[:count])

    def padded(self, count: int) -> "Components":
        """Return these components followed by ones that are always zero, to make `count` in all."""
        more = (0, count - len(self.variances))
        analysis, synthesis = (
            np.pad(self.analysis, ((0, 0), more)),
            np.pad(self.synthesis, (more, (0, 0))),
        )
        return Components(self.mean, analysis, synthesis, np.pad(self.variances, more))


def principal_components(task: Task, count: int, for_classifier: bool) -> Components:
    """Return the `count` leading principal components of all sensors' calibration views, or as many
    as vary.

    If they are `for_classifier`, they minimise the error of the class scores, with a little weight
    on the plain squared error. They are then combinations of 128 or more plain components.
    """
    task, rank = task.for_statistics, max(_LEAST_RANK, 1 << (count - 1).bit_length())
    if not for_classifier or task.classifier is None:
        return _plain(task, rank).first(count)
    return task.kept.get(("weighted", rank), lambda: _weighted(task, rank)).first(count)


def feature_sensitivities(task: Task) -> Floats:
    """Return the mean square change [N] of the class scores for a unit change of each pooled
    feature, as far as the leading principal components reveal it."""
    task = task.for_statistics
    basis = _plain(task, _LEAST_RANK).analysis.astype(float)
    return np.asarray(np.vecdot(basis @ _score_metric(task, _LEAST_RANK), basis))


def _plain(task: Task, rank: int) -> Components:
    """Return up to `rank` orthonormal principal components, which are computed once for a task."""
    return task.kept.get(("components", rank), lambda: _decomposed(task.sample, rank))


def _decomposed(sample: Features, rank: int) -> Components:
    """Find up to `rank` principal components of views [objects, sensors, N].

    Where there are many more, the leading subspace is first found by randomised power iteration
    (Halko, Martinsson and Tropp), since a whole decomposition would take seconds.
    """
    views = sample.reshape(-1, sample.shape[2])
    mean = views.mean(axis=0, dtype=float).astype(np.float32)
    views = views - mean
    peak = float(np.abs(views).max()) or 1.0
    views /= np.float32(peak)
    if min(views.shape) <= _LEAST_RANK + _SPARE_RANK:
        span = np.linalg.qr(views.T)[0]
    else:
        mixing = np.random.default_rng(0).standard_normal((rank + _SPARE_RANK, len(views)), "f")
        span = _orthonormal((mixing @ views).T)
        for _ in range(_POWER_ITERATIONS):
            span = _orthonormal(views.T @ _orthonormal(views @ span))
    within = (views @ span).astype(float)
    powers, turns = np.linalg.eigh(within.T @ within)
    variances, axes = peak**2 * powers[::-1] / len(views), turns.T[::-1].astype("f") @ span.T
    variances = np.maximum(variances, 0)
    count = min(max(int(np.sum(variances > _NEGLIGIBLE * variances[0])), 1), rank)
    return Components(mean, axes[:count].T, axes[:count], variances[:count])


def _orthonormal(columns: Features) -> Features:
    """Return an orthonormal basis of the span of some columns, without those that add nothing.

    It comes from their Gram matrix in float64, which is several times as fast as a QR.
    """
    wide = columns.astype(float)
    powers, turns = np.linalg.eigh(wide.T @ wide)
    kept = powers >= max(_INDEPENDENT * powers[-1], min(powers[-1], NEAR_ZERO))
    return np.asarray(wide @ (turns[:, kept] / np.sqrt(powers[kept] + NEAR_ZERO)), np.float32)


def _score_metric(task: Task, rank: int) -> Floats:
    """Return the matrix G [rank, rank] for which xᵀGx is the mean square change of the class scores
    when a pooled vector moves by x along the plain principal components.

    It comes from finite differences at some calibration objects, so any classifier will do.
    """

    def measured() -> Floats:
        assert task.classifier is not None
        plain = _plain(task, rank)
        steps = _PROBED_STEP * np.sqrt(np.maximum(plain.variances, 1e-70))
        moves = np.vstack([0 * plain.mean, plain.synthesis * steps[:, None]], dtype=np.float32)
        probed = thinned(task.pooled, _PROBED_OBJECTS * task.size * _LEAST_RANK // min(rank, 256))
        scores = as_logits(np.array([task.classifier(own + moves) for own in probed], float))
        scores -= scores.mean(axis=2, keepdims=True)
        slopes = np.hstack(list(np.nan_to_num(scores[:, 1:] - scores[:, :1]) / steps[:, None]))
        return np.asarray(slopes @ slopes.T / len(probed))

    return task.kept.get(("score metric", rank), measured)


def _weighted(task: Task, rank: int) -> Components:
    """Rotate the plain principal components into those that matter most to the classifier.

    With the components' deviations S and the metric M, the codes are the eigenvectors of S·M·S.
    They are scaled so that a unit error in any of them costs the same.
    """
    plain, metric = _plain(task, rank), _score_metric(task, rank)
    total = float(plain.variances.sum())
    if not (effect := float(np.diag(metric) @ plain.variances)) > 0:
        return plain
    metric = metric * (total / effect) + _PLAIN_SHARE * np.eye(len(metric))
    deviations = np.sqrt(plain.variances)
    variances, turns = np.linalg.eigh(deviations[:, None] * metric * deviations)
    variances, turns = np.maximum(variances[::-1], _NEGLIGIBLE * variances[-1]), turns[:, ::-1]
    analysis = (turns * np.sqrt(variances) / deviations[:, None]).astype(np.float32)
    synthesis = (turns.T * deviations / np.sqrt(variances)[:, None]).astype(np.float32)
    return Components(plain.mean, plain.analysis @ analysis, synthesis @ plain.synthesis, variances)
