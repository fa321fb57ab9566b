"""The server's estimate of a pooled value from a received sum, by fitted curves."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from airpool.kernels import inlined, kernel, simd
from airpool.kernels.elementary import log2
from airpool.kernels.simd import FLOAT_LANES as LANES
from airpool.pooling.codec import Encoder
from airpool.pooling.correction import Correction
from airpool.support.arraytypes import Features, Indices

KNOTS = 48
_TABLES = 16
_LN2 = math.log(2)


@dataclass(frozen=True)
class Regression:
    """A decoder that estimates pooled values from received sums by fitted piecewise-linear curves.

    A curve is E[pooled/scale | power sum], and dimensions of similar mean share one. Its knots are
    evenly spaced in asinh(sum/width), so they are dense near zero.
    """

    encoder: Encoder
    sensors: int
    width: Features  # [N]
    start: float
    step: float
    rows: Indices  # [N], the first knot of each dimension's curve
    curves: Features  # flat
    correction: Correction | None = None

    def __call__(self, received: Features) -> Features:
        """Estimate the pooled values [..., N] from received sums of symbols [..., N]."""
        warped = _warped(self.encoder, self.sensors, received, self.width)
        return self.at(warped).reshape(received.shape)

    def at(self, warped: Features) -> Features:
        """Return the pooled estimates for received sums that are given as asinh(sum/width)
        [rows, N], by interpolating the fitted curves and applying any correction."""
        means, knots = np.empty_like(warped), (float(self.start), float(self.step), self.rows)
        _interpolate(warped, *knots, self.curves, self.encoder.scale, means)
        return self.correction(means) if self.correction else means


def fit_regression(
    encoder: Encoder, sensors: int, received: Features, pooled: Features, noise: float
) -> tuple[Regression, Features]:
    """Fit piecewise-linear curves that estimate `pooled` values from `received` sums [rows, N], and
    return that decoder with its estimates for those sums.

    The fit is by least squares, with a light penalty on slope that bridges gaps in the data.
    `noise` is the variance on a received sum, and only spaces the knots.
    """
    if received.shape != pooled.shape:
        raise ValueError(f"sums {received.shape} and pooled values {pooled.shape} differ in shape")
    target = np.asarray(pooled / encoder.scale, np.float32, "C")
    rank = np.argsort(np.argsort(target.mean(axis=0), kind="stable"))
    tables = int(np.clip(target.size // (200 * KNOTS), 1, min(_TABLES, len(rank))))
    rows = rank * tables // len(rank) * KNOTS
    width = np.maximum(encoder.nu * np.float32(math.sqrt(noise)), np.float32(1e-6))
    warped = _warped(encoder, sensors, received, width)
    start = float(warped.min())
    step = max(float(warped.max()) - start, 1e-6) / (KNOTS - 1)
    sums = np.zeros((tables * KNOTS, 5))
    _gather(warped, start, step, rows, target, sums)
    count, along, squares, values, moments = sums.T.reshape(5, tables, KNOTS)
    # A value counts 1 − along for the knot below it, and along for the next.
    slope, knots = np.diff(np.eye(KNOTS), axis=0), np.arange(KNOTS)
    gram = np.tile(0.5 * slope.T @ slope, (tables, 1, 1))
    gram[:, knots, knots] += count - 2 * along + squares + np.roll(squares, 1, axis=1)
    gram[:, knots[:-1], knots[1:]] += (along - squares)[:, :-1]
    gram[:, knots[1:], knots[:-1]] += (along - squares)[:, :-1]
    curves = np.linalg.solve(gram, (values - moments + np.roll(moments, 1, axis=1))[..., None])
    regression = Regression(encoder, sensors, width, start, step, rows, curves.astype("f").ravel())
    return regression, regression.at(warped)


def _warped(encoder: Encoder, sensors: int, received: Features, width: Features) -> Features:
    """Map received sums of symbols [..., N] to the axis on which the regression's knots are evenly
    spaced, asinh(power sum/width) [rows, N]."""
    ratios = np.asarray(encoder.power_sum(received, sensors) / width, np.float32, "C")
    if np.isnan(ratios.max(initial=0)):  # NaN would index outside the curves.
        raise ValueError("a received sum is not a number")
    _asinh(ratios.reshape(-1))
    return ratios.reshape(-1, len(width))


@kernel
def _asinh(values: Any) -> None:
    """Replace each value of a flat array by its inverse hyperbolic sine."""
    for at in range(0, len(values), LANES):
        x = simd.load_first(values, at, len(values) - at)
        size = simd.minimum(simd.maximum(x, 0 - x), 1e18)
        size = _LN2 * log2(size + simd.square_root(size * size + 1))
        simd.store_first(values, at, len(values) - at, simd.where_greater(x, 0, size, 0 - size))


@inlined
def _locate(warped: float, start: float, per_step: float) -> tuple[int, float]:
    """Return the index of the knot below a value on an even grid, and the fraction of the way from
    that knot to the next."""
    position = min(max((warped - start) * per_step, 0.0), KNOTS - 1.001)
    below = int(position)
    return below, position - below


@kernel
def _gather(warped: Any, start: float, step: float, rows: Any, target: Any, sums: Any) -> None:
    """Accumulate in `sums` the statistics for a least-squares fit of piecewise-linear curves.

    For each knot they are Σ1, Σalong, Σalong², Σtarget and Σalong·target, over the values between
    it and the next knot. `along` is the fraction of the way between the two.
    """
    for row in range(len(warped)):
        for n in range(len(rows)):
            below, along = _locate(warped[row, n], start, 1 / step)
            knot, value = np.uintp(rows[n] + below), np.float64(target[row, n])
            sums[knot, 0] += 1
            sums[knot, 1] += along
            sums[knot, 2] += along * along
            sums[knot, 3] += value
            sums[knot, 4] += along * value


@kernel
def _interpolate(
    warped: Any, start: float, step: float, rows: Any, curves: Any, scale: Any, out: Any
) -> None:
    """Evaluate each dimension's piecewise-linear curve at `warped` [rows, N], and write the results
    times `scale` [N] to `out`."""
    for row in range(len(warped)):
        for n in range(len(rows)):
            below, along = _locate(warped[row, n], start, 1 / step)
            low, high = curves[np.uintp(rows[n] + below)], curves[np.uintp(rows[n] + below + 1)]
            out[row, n] = (low + np.float32(along) * (high - low)) * scale[n]
