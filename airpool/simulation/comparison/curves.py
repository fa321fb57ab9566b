"""A scheme's curve of loss against cost on the scored objects, and reading a cost off it.

Using one setting in a share of the rounds and another in the rest gives the same mixture of their
costs and of their losses. So the curve is the lower convex hull of the scored settings.

One setting's count of changed classes is noisy. Its smoothed count is far less so, but may be off
by a factor. The curve takes its shape from the smoothed counts, and its level from the plain counts
of all settings nearby.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtrit

from airpool.mac.context import PLANS
from airpool.simulation.comparison.target import Target
from airpool.simulation.comparison.trials import Measurement
from airpool.support.arraytypes import Floats

REPLICATES = 2000
_MOST_BLOCKS = 1024  # of objects that share a weight
_NEARBY = math.log(2)  # the width of the kernel that averages counts, in log loss
_MOST_SMOOTHING = 1.5  # standard errors, by which a loss may differ from its plain count
_SMALLEST = 1e-3  # of the allowed loss
_ROUNDING = 1 + 1e-9


@dataclass(frozen=True)
class Curve:
    """The `costs` and `losses` [replicates, settings] of a scheme's scored settings.

    The first replicate is the measurement itself. The others are what it might have been with other
    objects, fades and calibration objects. No loss below `least_counted` [replicates] is taken to
    be reached, since no setting's plain count has shown it.
    """

    costs: Floats
    losses: Floats
    least_counted: Floats

    def cost_at(self, allowed: float) -> Floats:
        """Return each replicate's least cost within the allowed loss, or else infinity."""
        least = self._mixed_costs(allowed).min(axis=(1, 2), initial=np.inf)
        return np.where(self.least_counted <= allowed * _ROUNDING, least, np.inf)

    def pair_at(self, allowed: float) -> tuple[int, int] | None:
        """Return the two settings whose mixture costs least within the allowed loss, if any does.

        The second is within that loss by itself, and the first is the same if nothing is cheaper.
        """
        if self.cost_at(allowed)[0] == math.inf:
            return None
        mixed = self._mixed_costs(allowed)[0]
        first, second = divmod(int(mixed.argmin()), len(mixed))
        return (first if mixed[first, second] < mixed[second, second] else second), second

    def _mixed_costs(self, allowed: float) -> Floats:
        """Return the cost [replicates, settings, settings] of mixing as much of a first setting
        into a second as the allowed loss permits. It is infinite if the second exceeds that."""
        first, second = self.losses[:, :, None], self.losses[:, None, :]
        passes = self.losses <= allowed * _ROUNDING
        mixes = ~passes[:, :, None] & passes[:, None, :]
        share = mixes * np.maximum(allowed - second, 0) / np.where(mixes, first - second, 1)
        costs = self.costs[:, None, :] + share * (self.costs[:, :, None] - self.costs[:, None, :])
        return np.where(passes[:, None, :], costs, np.inf)


class Bootstrap:
    """Random weights on a sweep point's scored `objects`, which all its schemes share.

    An object's weight also covers its fades. Because the weights are shared, ratios between schemes
    gain from their common objects and fades. In a stream, the objects of an episode of
    `episode_rounds` have one weight, since they meet the same fades.
    """

    def __init__(
        self, objects: int, target: Target, replicates: int = REPLICATES, episode_rounds: int = 0
    ) -> None:
        self._unit = episode_rounds or 1
        self._units = math.ceil(objects / self._unit)
        self._objects, self._target, self._replicates = objects, target, replicates
        self._rng = np.random.default_rng(0)
        self._weights = self._drawn(self._rng.exponential, min(self._units, _MOST_BLOCKS), first=1)
        self._plan_weights = self._drawn(self._rng.exponential, PLANS, first=1)

    def curve(self, settings: Sequence[Measurement], calibration_spread: float = 0.0) -> Curve:
        """Return the replicates of the curve through a scheme's scored settings.

        `calibration_spread` is the deviation that the calibration objects cause in log loss.
        """
        if not settings:
            nothing = np.zeros((self._replicates, 0))
            return Curve(nothing, nothing, np.full(self._replicates, np.inf))
        costs = np.transpose([self._costs(each) for each in settings])
        losses = counts = np.transpose([self._means(each.counts) for each in settings])
        if self._target.measure != "mse":
            counts = self._with_prior(counts)
            smooth = np.transpose([self._means(each.losses) for each in settings])
            smooth += _SMALLEST * self._target.allowed
            nearby = np.exp(-((np.log(smooth[0, :, None] / smooth[0]) / _NEARBY) ** 2) / 2)
            # Where smoothing misjudges a setting, its own count must prevail.
            variances = np.array([each.counts.var() for each in settings]) + 1 / self._objects
            leeway = _MOST_SMOOTHING * np.sqrt(variances / self._objects)
            losses = smooth * (counts @ nearby) / (smooth @ nearby)
            losses = np.clip(losses, counts - leeway, counts + leeway)
        luck = np.exp(calibration_spread * self._drawn(self._rng.normal, 1, first=0))
        return Curve(costs, luck * losses, np.min(luck * counts, axis=1))

    def anywhere_down_to(self, least: float, costs: Floats) -> Floats:
        """Spread the replicates of a cost that is only an upper bound evenly down to `least`."""
        share = self._drawn(self._rng.random, 1, first=1)[:, 0]
        return np.where(costs > least, least + share * (costs - least), costs)

    def interval(self, replicates: Floats) -> tuple[float, float, float]:
        """Return the first replicate, and the 95 % interval of the others that are not NaN.

        With few objects it is widened as Student's is.
        """
        value, others, count = float(replicates[0]), np.sort(replicates[1:]), self._units
        others = others[~np.isnan(others)]
        if count < 2 or len(others) == 0:
            return value, 0.0, math.inf
        tail = ndtr(stdtrit(count - 1, 0.025) * math.sqrt((count + 1) / (count - 1)))
        beyond = int(tail * len(others))
        return value, min(float(others[beyond]), value), max(float(others[-1 - beyond]), value)

    def _drawn(self, draw: Any, columns: int, first: float) -> Floats:
        """Draw numbers [replicates, columns], with the value `first` for the measurement itself."""
        values: Floats = draw(size=(self._replicates, columns))
        values[0] = first
        return values

    def _means(self, values: Floats) -> Floats:
        """Return each replicate's weighted mean of the rounds' values."""
        units = np.arange(len(values)) // self._unit % self._units
        return _weighted_means(values, units, self._weights)

    def _with_prior(self, shares: Floats) -> Floats:
        """Add half an object of each outcome to the replicates of shares [replicates, settings].

        This is Jeffreys's prior. Without it, a setting that changed no class would seem certain.
        """
        worse, better = self._drawn(lambda size: self._rng.gamma(0.5, size=size), 2, first=0).T
        added = worse - better * (self._target.measure == "accuracy_loss")
        totals = shares * self._objects + added[:, None]
        return np.asarray(totals / (self._objects + worse + better)[:, None])

    def _costs(self, setting: Measurement) -> Floats:
        """Return each replicate's mean cost, with the luck that the rounds of one plan share."""
        costs = setting.costs
        by_plan = _weighted_means(costs, np.arange(len(costs)) // self._unit, self._plan_weights)
        shifts = self._means(costs) + by_plan - 2 * costs.mean()
        shifts[np.abs(shifts) < 1e-9 * setting.cost] = 0  # so that equal costs tie exactly
        return np.asarray(np.maximum(setting.cost + shifts, costs.min() / _ROUNDING))


def _weighted_means(values: Floats, units: Any, weights: Floats) -> Floats:
    """Average values with each row of `weights`, whose columns the values' `units` take in turn."""
    count = weights.shape[1]
    sums, totals = (weights @ np.bincount(units % count, own, count) for own in (values, None))
    return np.asarray(sums / totals)
