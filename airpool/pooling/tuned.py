"""The tuned analog codec: clipped features, and a server that estimates E[pooled | received]."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from airpool.pooling.codec import Codec, Disturbance, Encoder, fit_encoder, simulate_sum
from airpool.pooling.task import Task, Trial
from airpool.support.arraytypes import Features, Indices
from airpool.support.recent import Recent

TRIAL_VALUES = 2**23
CLIP_QUANTILES = (0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.995, 1.0)  # of the values that are not zero
USUAL_QUANTILE = 0.995
_ALPHAS = (1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 6.0, 8.0, 12.0, 16.0)
_TABLES = 16
_KNOTS = 48
_MOST_GAIN = 3.0

_Design = TypeVar("_Design")


class ClipLevels:
    """Quantiles of |value| for each group of dimensions, from values [objects, sensors, N]."""

    def __init__(self, values: Features, groups: Indices) -> None:
        def quantiles(part: Features) -> list[float]:
            sizes = np.sort(np.abs(part), axis=None)[part.size - np.count_nonzero(part) :]
            if len(sizes) < 20:
                return overall
            places = np.multiply(CLIP_QUANTILES, len(sizes) - 1)
            low, high = (sizes[end(places).astype(np.intp)] for end in (np.floor, np.ceil))
            return list(low + (high - low) * (places % 1))

        overall = [float(np.abs(values).max()) or 1.0] * len(CLIP_QUANTILES)
        overall = quantiles(values[:: max(1, values.size // 2**20)])
        table = np.zeros((groups.max() + 1, len(CLIP_QUANTILES)), np.float32)
        for group in np.unique(groups):
            table[group] = quantiles(values[..., groups == group])
        self._levels = table[groups]

    def at(self, quantile: float) -> Features:
        return np.ascontiguousarray(self._levels[:, CLIP_QUANTILES.index(quantile)])


@dataclass(frozen=True)
class Correction:
    """estimate·gain + offset, each [N]."""

    gain: Features
    offset: Features

    def __call__(self, estimates: Features) -> Features:
        return estimates * self.gain + self.offset


def best_correction(
    trial: Trial, estimates: Features, groups: Indices, objects: int | None = None
) -> Correction:
    """`objects` is how many distinct ones the trial's rows hold, if some repeat."""
    options = (
        _fit_correction(estimates, trial.pooled, groups, each, objects or len(estimates))
        for each in (False, True)
    )
    return min(options, key=lambda correction: trial.loss(correction(estimates)))


def _fit_correction(
    estimates: Features, pooled: Features, groups: Indices, unbiased: bool, objects: int
) -> Correction:
    """Remove each dimension's mean error, as far as it stands out from chance.

    A conditional mean pulls every object towards the average one. A classifier adds up thousands
    of features, so their noise cancels but that pull does not. `unbiased` undoes it, for each of
    `groups`, at some cost in MSE.
    """
    gain, centred = np.ones(pooled.shape[1]), pooled - pooled.mean(axis=0)
    if unbiased:
        shared = np.bincount(groups, np.einsum("on,on->n", estimates, centred))
        whole = np.bincount(groups, np.einsum("on,on->n", centred, centred))
        gain = (whole / np.maximum(shared, whole / _MOST_GAIN + 1e-30))[groups]
    errors = pooled - estimates * gain.astype(np.float32)
    offset = errors.mean(axis=0, dtype=float)
    common = (np.bincount(groups, offset) / np.maximum(np.bincount(groups), 1))[groups]
    chance = float(errors.var(axis=0).mean()) / max(objects - 1, 1)
    trust = max(1 - chance / max(float(np.mean((offset - common) ** 2)), 1e-30), 0)
    return Correction(
        gain.astype(np.float32), (common + trust * (offset - common)).astype(np.float32)
    )


@dataclass(frozen=True)
class Regression:
    """E[pooled/scale | power sum] as straight lines between knots, one curve for each class of
    dimensions. Knots are even in asinh(sum/width), so they are dense near zero."""

    encoder: Encoder
    sensors: int
    width: Features  # [N]
    start: float
    step: float
    rows: Indices  # [N], the first knot of each dimension's curve
    curves: Features  # flat
    correction: Correction | None = None

    def locate(self, warped: Features) -> tuple[Indices, Features]:
        """The knot below each of `_warped` sums, and how far along to the next it lies."""
        place = np.clip((warped - self.start) / self.step, 0, _KNOTS - 1.001)
        below = np.floor(place)
        return below.astype(np.intp) + self.rows, np.asarray(place - below, np.float32)

    def __call__(self, received: Features) -> Features:
        return self.at(*self.locate(_warped(self.encoder, self.sensors, received, self.width)))

    def at(self, knot: Indices, along: Features) -> Features:
        low = self.curves.take(knot)
        means: Features = (low + along * (self.curves.take(knot + 1) - low)) * self.encoder.scale
        return self.correction(means) if self.correction else means


def _warped(encoder: Encoder, sensors: int, received: Features, width: Features) -> Features:
    """asinh(sum/width), by its logarithm, for which numpy has vector code on more processors."""
    ratio = encoder.power_sum(received, sensors) / width
    size = np.minimum(np.abs(ratio), 1e18)
    return np.asarray(np.copysign(np.log(size + np.sqrt(size * size + 1)), ratio))


def fit_regression(
    encoder: Encoder, sensors: int, received: Features, pooled: Features, noise: float
) -> tuple[Regression, Features]:
    """Least squares on the knots, with a light penalty on slope that bridges gaps in the data.
    Returns its estimates for `received` too."""
    target = pooled / encoder.scale
    rank = np.argsort(np.argsort(target.mean(axis=0), kind="stable"))
    tables = int(np.clip(target.size // (200 * _KNOTS), 1, min(_TABLES, len(rank))))
    rows = rank * tables // len(rank) * _KNOTS
    width = np.maximum(encoder.nu * np.float32(math.sqrt(noise)), np.float32(1e-6))
    warped = _warped(encoder, sensors, received, width)
    start = float(warped.min())
    step = max(float(warped.max()) - start, 1e-6) / (_KNOTS - 1)
    curves = np.zeros(tables * _KNOTS, np.float32)
    regression = Regression(encoder, sensors, width, start, step, rows, curves)
    located = regression.locate(warped)
    knot, along = located[0].ravel(), located[1].ravel()

    def gathered(weights: Any, shift: int = 0) -> Any:
        return np.roll(np.bincount(knot, weights, len(curves)), shift).reshape(tables, _KNOTS)

    diagonal = gathered((1 - along) ** 2) + gathered(along**2, 1)
    beside = gathered(along * (1 - along))[:, :-1]
    moments = gathered((1 - along) * target.ravel()) + gathered(along * target.ravel(), 1)
    slope = np.diff(np.eye(_KNOTS), axis=0)
    for table in range(tables):
        gram = np.diag(diagonal[table]) + np.diag(beside[table], 1) + np.diag(beside[table], -1)
        solution = np.linalg.solve(gram + 0.5 * slope.T @ slope, moments[table])
        curves[table * _KNOTS : (table + 1) * _KNOTS] = solution
    return regression, regression.at(*located)


def fit_estimator(
    trial: Trial,
    encoder: Encoder,
    sensors: int,
    received: Features,
    groups: Indices,
    noise: float,
    objects: int | None = None,
) -> tuple[Regression, Features]:
    """The corrected regression of the trial's pooled values on `received` [rows, N], and its
    estimates for them."""
    decode, means = fit_regression(encoder, sensors, received, trial.pooled, noise)
    correction = best_correction(trial, means, groups, objects)
    return replace(decode, correction=correction), correction(means)


def descend(
    trial: Trial,
    build: Callable[..., tuple[_Design, Features]],
    axes: Sequence[Sequence[float]],
    start: Sequence[float],
) -> _Design:
    """The design of least loss on a grid that steps to neighbours reach from `start`. `build` takes
    a grid point to a design and its estimates for the trial."""
    losses: dict[tuple[int, ...], float] = {}
    best = tuple(
        axis.index(value) if value in axis else 0 for axis, value in zip(axes, start, strict=True)
    )
    while True:
        steps = [
            [i for i in (at, at - 1, at + 1) if 0 <= i < len(axis)]
            for at, axis in zip(best, axes, strict=True)
        ]
        centre = best
        for point in itertools.product(*steps):
            if point not in losses:
                design, estimates = build(*(axis[i] for axis, i in zip(axes, point, strict=True)))
                losses[point] = trial.loss(estimates)
                if len(losses) == 1 or losses[point] < losses[best]:
                    best, chosen = point, design
        if best == centre:
            return chosen


def tuned_codec(
    task: Task, sent: Indices, link: Disturbance, alpha: float | None, centred: bool = True
) -> Codec:
    """Choose the clip level, and α unless it is given, by `Trial.loss`."""
    trial = Trial(task, sent, TRIAL_VALUES)
    terms, groups = task.pooling.terms(trial.features), sent % task.channels
    levels, encoders = task.kept.get(
        ("encoders", sent.tobytes()), lambda: (ClipLevels(terms, groups), Recent(256))
    )

    def build(alpha: float, quantile: float) -> tuple[Codec, Features]:
        scale, loads = levels.at(quantile), link.loads
        encoder = encoders.get(
            (alpha, quantile, centred, None if loads is None else loads.tobytes()),
            lambda: fit_encoder(terms, task.pooling, alpha, scale, groups, loads, 1.0, centred),
        )
        sums, noise = simulate_sum(encoder, terms, link.withheld)
        received = sums + noise * np.float32(math.sqrt(link.noise))
        decode, estimates = fit_estimator(
            trial, encoder, task.sensors, received, groups, link.noise
        )
        count = 1 + (2 + centred * len(encoder.eta)) * len(np.unique(groups))
        return Codec(encoder, decode, count), estimates

    axes = (_ALPHAS if alpha is None else (alpha,), CLIP_QUANTILES)
    return descend(trial, build, axes, (3.0, USUAL_QUANTILE))
