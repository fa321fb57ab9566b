"""The tuned analog codec: clipped features, and a server that estimates E[pooled | received]."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from airpool.pooling.codec import Codec, Disturbance, Encoder, fit_encoder, simulate_sum
from airpool.pooling.correction import best_correction
from airpool.pooling.regression import Regression, fit_regression
from airpool.pooling.task import Task, Trial
from airpool.support.arraytypes import Features, Indices
from airpool.support.recent import Recent

TRIAL_VALUES = 2**23
CLIP_QUANTILES = (0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.995, 1.0)  # of the values that are not zero
USUAL_QUANTILE = 0.995
TUNED_ALPHAS = (1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 6.0, 8.0, 12.0, 16.0)

_Design = TypeVar("_Design")


class ClipLevels:
    """Candidate clipping levels for each group of dimensions: the quantiles `CLIP_QUANTILES` of the
    non-zero magnitudes in values [objects, sensors, N]."""

    def __init__(self, values: Features, groups: Indices) -> None:
        def quantiles(part: Features) -> list[float]:
            """Return the quantiles of the non-zero magnitudes in `part`, or those of all groups if
            it has too few."""
            sizes = np.sort(np.abs(part), axis=None)[part.size - np.count_nonzero(part) :]
            if len(sizes) < 20:
                return overall
            ranks = np.multiply(CLIP_QUANTILES, len(sizes) - 1)
            low, high = (sizes[end(ranks).astype(np.intp)] for end in (np.floor, np.ceil))
            return list(low + (high - low) * (ranks % 1))

        overall = [float(np.abs(values).max()) or 1.0] * len(CLIP_QUANTILES)
        overall = quantiles(values[:: max(1, values.size // 2**20)])
        table = np.zeros((groups.max() + 1, len(CLIP_QUANTILES)), np.float32)
        for group in np.unique(groups):
            table[group] = quantiles(values[..., groups == group])
        self._levels = table[groups]

    def at(self, quantile: float) -> Features:
        """Return each dimension's clipping level [N] at this one of the `CLIP_QUANTILES`."""
        return np.ascontiguousarray(self._levels[:, CLIP_QUANTILES.index(quantile)])


def fit_estimator(
    trial: Trial,
    encoder: Encoder,
    sensors: int,
    received: Features,
    groups: Indices,
    noise: float,
    objects: int | None = None,
) -> tuple[Regression, float]:
    """Fit a decoder that estimates the trial's pooled values from `received` sums [rows, N], and
    return it with its `Trial.loss` on those sums.

    The decoder is a piecewise-linear regression followed by an affine correction.
    """
    decode, means = fit_regression(encoder, sensors, received, trial.pooled, noise)
    correction, loss = best_correction(trial, means, groups, objects)
    return replace(decode, correction=correction), loss


def descend(
    build: Callable[..., tuple[_Design, float]],
    axes: Sequence[Sequence[float]],
    start: Sequence[float],
    is_draft: bool = False,
) -> _Design:
    """Search a grid of parameters by local descent, and return the design of least loss found.

    `axes` lists each parameter's values, and `build` takes one of each to a design and its loss.
    From `start`, the search moves to the best neighbouring point until none is better. If it
    `is_draft`, it changes only one parameter in a step.
    """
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
            is_diagonal = sum(i != at for i, at in zip(point, centre, strict=True)) > 1
            if point not in losses and not (is_draft and is_diagonal):
                values = (axis[i] for axis, i in zip(axes, point, strict=True))
                design, losses[point] = build(*values)
                if len(losses) == 1 or losses[point] < losses[best]:
                    best, chosen = point, design
        if best == centre:
            return chosen


def tuned_codec(
    task: Task, sent: Indices, link: Disturbance, alpha: float | None, centred: bool = True
) -> Codec:
    """Fit the tuned analog encoder and decoder for the dimensions `sent` over this link.

    The clipping level, and α unless it is given, are chosen for the least `Trial.loss`.
    """
    trial = Trial(task, sent, TRIAL_VALUES)
    terms, groups = task.pooling.terms(trial.features), task.groups[sent]
    levels, encoders = task.kept.get(
        ("encoders", sent.tobytes()), lambda: (ClipLevels(terms, groups), Recent(256))
    )

    def build(alpha: float, quantile: float) -> tuple[Codec, float]:
        """Fit a codec with this exponent and clipping quantile, and return it with its loss."""
        scale, loads = levels.at(quantile), link.loads
        encoder = encoders.get(
            (alpha, quantile, centred, None if loads is None else loads.tobytes()),
            lambda: fit_encoder(
                terms, task.pooling, alpha, scale, groups, loads, 1.0, centred, task.is_compressed
            ),
        )
        sums, noise = simulate_sum(encoder, terms, link.withheld)
        received = sums + noise * np.float32(math.sqrt(link.noise))
        decode, loss = fit_estimator(trial, encoder, task.sensors, received, groups, link.noise)
        count = 1 + (2 + centred * len(encoder.eta)) * len(np.unique(groups))
        return Codec(encoder, decode, count), loss

    axes = (TUNED_ALPHAS if alpha is None else (alpha,), CLIP_QUANTILES)
    return descend(build, axes, (3.0, USUAL_QUANTILE), task.is_draft)
