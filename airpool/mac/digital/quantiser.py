"""Uniform quantisation of features."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from airpool.pooling.correction import Correction, best_correction
from airpool.pooling.task import Task, Trial, select
from airpool.pooling.tuned import (
    CLIP_QUANTILES,
    TRIAL_VALUES,
    USUAL_QUANTILE,
    ClipLevels,
    descend,
)
from airpool.support.arraytypes import Features, Floats, Indices

Levels = NDArray[np.uint32]

_MOST_BITS = 32  # of one component
_SPANS = np.geomspace(0.6, 12, 24)  # the outermost levels that are tried, in deviations
_FITTED_VALUES = 2**10  # of each component


@dataclass(frozen=True)
class Quantiser:
    """A uniform quantiser with 2^bits levels from `low` in steps of `step`, which clips beyond
    them.

    `bits`, `low` and `step` are each one number or [N]. `centres` [levels], in steps, are the
    values that the server reconstructs, and `correction` is what it applies after pooling.
    """

    bits: int | Indices
    low: Floats
    step: Floats
    centres: Floats | None = None
    correction: Correction | None = None

    @classmethod
    def spanning(cls, bits: int, low: Floats | float, high: Floats | float) -> "Quantiser":
        """Return a uniform quantiser whose 2^bits levels run from `low` to `high`."""
        width = np.asarray(high, float) - low
        precision = np.float32 if bits <= 16 else np.float64
        step = np.where(width > 0, width, 1) / (2**bits - 1)
        return cls(bits, np.asarray(low, precision), step.astype(precision))

    def levels(self, features: Features) -> Levels:
        """Quantise features to the indices of their nearest levels."""
        steps = np.rint((features - self.low) / self.step)
        return np.asarray(np.clip(steps, 0, 2**self.bits - 1), np.uint32)

    def values(self, levels: Levels) -> Features:
        """Reconstruct feature values from the indices of quantiser levels."""
        steps = (
            levels.astype(self.step.dtype) if self.centres is None else self.centres.take(levels)
        )
        return np.asarray(steps * self.step + self.low, np.float32)

    def corrected(self, pooled: Features) -> Features:
        """Apply the quantiser's bias correction, if it has one, to a pooled vector."""
        return self.correction(pooled) if self.correction else pooled


def paper_quantiser(task: Task, sent: Indices, bits: int) -> Quantiser:
    """Return the paper's uniform quantiser, which runs from zero (or the most negative calibration
    value) to the largest calibration value."""
    return Quantiser.spanning(bits, task.lowest[sent].min(), task.highest[sent].max())


def unit_quantiser(bits: int, signed: bool) -> Quantiser:
    """Return a uniform quantiser for values from 0 to 1, or from −1 to 1 if `signed`.

    A signed one of two or more bits leaves its top level unused, so that zero is a level.
    """
    if not signed or bits == 1:
        return Quantiser.spanning(bits, -float(signed), 1.0)
    return Quantiser.spanning(bits, -1.0, 1 + 1 / (2 ** (bits - 1) - 1))


def allocated_bits(variances: Floats, total: int) -> Indices:
    """Share `total` bits among components with these `variances`, by reverse water-filling.

    Each bit goes to the component whose error is largest, and divides that error by four.
    """
    errors = variances[:, None] / 4.0 ** np.arange(_MOST_BITS)
    best = np.argsort(-errors, axis=None, kind="stable")[:total]
    return np.bincount(best // errors.shape[1], minlength=len(variances))


def component_quantiser(task: Task, sent: Indices, bits: int) -> Quantiser:
    """Fit a uniform quantiser to each of a task's components, with a mean of `bits` bits.

    Each is centred on its component's mean, and has the step of least squared error in the
    calibration. A component that gets no bit is taken to be its mean, and one that never varies
    leaves its bits to the others.
    """
    values = select(task.sample, sent).reshape(-1, len(sent)).astype(float)
    mean, deviation = values.mean(axis=0), values.std(axis=0)
    widths = allocated_bits(deviation**2, bits * (len(sent) + task.size - len(task.varying)))
    top = 2.0**widths - 1
    unit = ((values - mean) / np.maximum(deviation, 1e-300))[:: -(-len(values) // _FITTED_VALUES)]

    def error(span: float) -> Floats:
        step = 2 * span / np.maximum(top, 1)
        levels = np.clip(np.rint((unit + span) / step), 0, top)
        return np.asarray(np.mean((levels * step - span - unit) ** 2, axis=0))

    # The calibration's extremes understate those to come, so fine quantisers leave room for more.
    spans = np.maximum(_SPANS[np.argmin([error(span) for span in _SPANS], axis=0)], 0.55 * widths)
    reach = spans * deviation * (widths > 0)
    return Quantiser(widths, mean - reach, np.where(reach > 0, 2 * reach / np.maximum(top, 1), 1))


def tuned_quantiser(task: Task, sent: Indices, bits: int) -> Quantiser:
    """Fit a quantiser that clips at the quantile of least `Trial.loss` on calibration objects, and
    reconstructs each level as its conditional mean."""
    trial = Trial(task, sent, TRIAL_VALUES)
    groups = task.groups[sent]
    clip_levels = ClipLevels(trial.features, groups)

    def build(quantile: float) -> tuple[Quantiser, float]:
        """Fit a quantiser that clips at this quantile, and return it with its loss."""
        high = clip_levels.at(quantile).astype(float)
        uniform = Quantiser.spanning(bits, -high if task.lowest.min() < 0 else 0.0, high)
        # Under max pooling only each dimension's largest value matters, so only those are fitted.
        seen = trial.pooled[:, None] if task.pooling.kind == "max" else trial.features
        levels = uniform.levels(seen)
        totals = np.bincount(levels.ravel(), ((seen - uniform.low) / uniform.step).ravel(), 2**bits)
        centres = (totals + np.arange(2**bits)) / (
            np.bincount(levels.ravel(), minlength=2**bits) + 1
        )
        fitted = replace(uniform, centres=centres.astype(np.float32))
        pooled = task.pooling.exact(fitted.values(levels))
        correction, loss = best_correction(trial, pooled, groups)
        return replace(fitted, correction=correction), loss

    return descend(build, [CLIP_QUANTILES], [USUAL_QUANTILE])
