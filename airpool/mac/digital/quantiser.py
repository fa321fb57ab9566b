"""Uniform quantisation of features."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from airpool.pooling.correction import Correction, best_correction
from airpool.pooling.task import Task, Trial
from airpool.pooling.tuned import (
    CLIP_QUANTILES,
    TRIAL_VALUES,
    USUAL_QUANTILE,
    ClipLevels,
    descend,
)
from airpool.support.arraytypes import Features, Floats, Indices

Levels = NDArray[np.uint32]


@dataclass(frozen=True)
class Quantiser:
    """2^bits levels from `low` in steps of `step` (each one number or [N]); values beyond are
    clipped. `centres` [levels], in steps, is what the server takes each level for, and `correction`
    what it does after pooling."""

    bits: int
    low: Floats
    step: Floats
    centres: Floats | None = None
    correction: Correction | None = None

    @classmethod
    def spanning(cls, bits: int, low: Floats | float, high: Floats | float) -> "Quantiser":
        width = np.asarray(high, float) - low
        precision = np.float32 if bits <= 16 else np.float64
        step = np.where(width > 0, width, 1) / (2**bits - 1)
        return cls(bits, np.asarray(low, precision), step.astype(precision))

    def levels(self, features: Features) -> Levels:
        steps = np.rint((features - self.low) / self.step)
        return np.asarray(np.clip(steps, 0, 2**self.bits - 1), np.uint32)

    def values(self, levels: Levels) -> Features:
        steps = (
            levels.astype(self.step.dtype) if self.centres is None else self.centres.take(levels)
        )
        return np.asarray(steps * self.step + self.low, np.float32)

    def corrected(self, pooled: Features) -> Features:
        return self.correction(pooled) if self.correction else pooled


def paper_quantiser(task: Task, sent: Indices, bits: int) -> Quantiser:
    """From zero (or the least signed value) to the largest calibration value."""
    return Quantiser.spanning(bits, task.lowest[sent].min(), task.highest[sent].max())


def unit_quantiser(bits: int, signed: bool) -> Quantiser:
    """For values up to 1 in size. Signed ones give up a level, so that zero is one."""
    if not signed or bits == 1:
        return Quantiser.spanning(bits, -float(signed), 1.0)
    return Quantiser.spanning(bits, -1.0, 1 + 1 / (2 ** (bits - 1) - 1))


def tuned_quantiser(task: Task, sent: Indices, bits: int) -> Quantiser:
    """Clipped at the quantile of least `Trial.loss`, and read back as conditional means."""
    trial = Trial(task, sent, TRIAL_VALUES)
    groups = sent % task.channels
    clip_levels = ClipLevels(trial.features, groups)

    def build(quantile: float) -> tuple[Quantiser, float]:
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
