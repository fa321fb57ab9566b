"""Predicting the cost and the loss of untried settings, and choosing which to try next.

The logarithms of cost and of loss are Gaussian processes over the settings' coordinates. Each is
mostly a sum of one effect for each key. Beforehand, a higher coordinate is expected to cost more
and to lose less. A third process learns which settings are refused or over the power budget.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from airpool.support.arraytypes import Floats, Mask

_STEPS_ALIKE = 3.0  # the distance over which a key's effect stays correlated
_NOT_APPLYING = 1e3  # the coordinate of a key that does not apply, far from all others
_LEVEL_VARIANCE = 100.0  # of a logarithm's unknown constant
_LOSS_RANGE = (0.05, 30.0)  # times the allowed loss; beyond this, only the side matters
# The frontier is sought at these multiples of the allowed loss, with these weights.
_LEVELS = np.log([0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8])
_WEIGHTS = np.array([0.1, 0.3, 0.7, 1.0, 0.7, 0.3, 0.1])
_DEAREST_OF_INTEREST = math.log(2)  # over the cost at the target

Tried = Mapping[int, tuple[float, float] | None]  # cost, and loss over the allowed; None if flawed


class _Prior(NamedTuple):
    """What is expected of a logarithm before any trial.

    `step` is its usual change for one step of a key. The rest are the standard deviations of a
    key's own slope, of its effect beyond that, of the keys' joint effect, and of a measurement.
    """

    step: float
    slope: float
    own: float
    joint: float
    noise: float


_COST, _LOSS = _Prior(0.2, 0.15, 0.15, 0.1, 0.02), _Prior(-0.25, 0.15, 0.3, 0.2, 0.07)
_USABLE = _Prior(0.0, 0.5, 0.5, 0.3, 0.1)  # of 1 for a setting that can be chosen, and −1 otherwise


class Axes(NamedTuple):
    """Where a scheme's settings lie for the model.

    `coordinates` [settings, axes] are NaN where a key does not apply. An axis that `is_ranked`
    runs from the cheapest value to the most faithful. One that is not `is_priced` is known to
    leave the cost as it is.
    """

    coordinates: Floats
    is_ranked: Mask
    is_priced: Mask

    @classmethod
    def rising(cls, coordinates: Floats) -> "Axes":
        """Return axes that all rise from a key's cheapest value to its most faithful."""
        return cls(coordinates, *np.ones((2, coordinates.shape[1]), bool))


class _Process:
    """A Gaussian process over all settings, along those of the `axes` that are `used`."""

    def __init__(self, axes: Axes, used: Mask, prior: _Prior) -> None:
        coordinates = axes.coordinates[:, used]
        applies = ~np.isnan(coordinates)
        means = np.nansum(coordinates, axis=0) / np.maximum(applies.sum(axis=0), 1)
        self._centred = np.where(applies, coordinates - means, 0)
        self._scaled = np.where(applies, coordinates, _NOT_APPLYING) / _STEPS_ALIKE
        self._trend = prior.step * (self._centred @ axes.is_ranked[used])
        self._prior, self._shared = prior, dict[int, Floats]()

    def __call__(self, known: list[int], values: list[float]) -> tuple[Floats, Floats]:
        """Return the mean and the deviation at all settings, given the `values` at some."""
        prior, centred, trend = self._prior, self._centred, self._trend
        shared = np.array([self._covariance(each) for each in known]).reshape(-1, len(trend))
        weights = np.linalg.inv(shared[:, known] + prior.noise**2 * np.eye(len(known))) @ shared
        whole = prior.own**2 * centred.shape[1] + prior.joint**2 + _LEVEL_VARIANCE
        variance = whole + prior.slope**2 * np.vecdot(centred, centred) - (weights * shared).sum(0)
        return trend + (values - trend[known]) @ weights, np.sqrt(np.maximum(variance, 1e-6))

    def _covariance(self, number: int) -> Floats:
        """Return one setting's covariance with all: that of the keys' separate effects, their joint
        effect, their slopes and an unknown constant."""
        if number not in self._shared:
            prior, apart = self._prior, np.abs(self._scaled - self._scaled[number])
            self._shared[number] = (
                prior.own**2 * np.exp(-apart).sum(axis=1)
                + prior.joint**2 * np.exp(-apart.sum(axis=1))
                + prior.slope**2 * (self._centred @ self._centred[number])
                + _LEVEL_VARIANCE
            )
        return self._shared[number]


class Surrogate:
    """A model of the cost and the loss of all settings of one scheme."""

    def __init__(self, axes: Axes) -> None:
        every, self._size = np.ones_like(axes.is_priced), len(axes.coordinates)
        self._cost, self._loss = _Process(axes, axes.is_priced, _COST), _Process(axes, every, _LOSS)
        self._usable = _Process(axes, every, _USABLE)

    def next_settings(self, tried: Tried, parts: Sequence[Mask], least_saving: float) -> list[int]:
        """Return the most promising untried setting in each of these `parts` of the space.

        It has the largest expected relative saving in cost on that part's frontier, averaged over
        several levels of loss around the allowed one. If that is under `least_saving`, it is taken
        from the whole space or not at all. Each choice counts as having turned out as predicted,
        for the next.
        """
        (known, costs, losses), closed = _logarithms(tried), list(tried)
        log_usable, chosen = self._log_usable(tried), list[int]()
        floor = math.log(least_saving * _WEIGHTS.sum()) if least_saving else -math.inf
        for part in parts:
            cost, loss = self._cost(known, costs), self._loss(known, losses)
            for among in (part, np.ones_like(part)):
                to_beat = _costs_to_beat(np.array(costs), np.where(among[known], losses, np.inf))
                worth = np.where(among, log_usable + _log_saving(to_beat, *cost, *loss), -np.inf)
                worth[closed] = -np.inf
                if worth[best := int(worth.argmax())] > floor:
                    for numbers in (chosen, closed, known):
                        numbers.append(best)
                    costs.append(cost[0][best])
                    losses.append(loss[0][best])
                    break
        return chosen

    def best_between(
        self,
        tried: Tried,
        other_costs: Mapping[int, float],
        among: Mask,
        least_cost: float,
        most_cost: float,
    ) -> int | None:
        """Return the setting of least predicted loss `among` some, in a range of predicted cost.

        The costs of some settings that were not tried are known, as `other_costs`. The result is
        None if there is no such setting.
        """
        known, costs, losses = _logarithms(tried)
        logs = {n: math.log(max(cost, 1e-12)) for n, cost in other_costs.items()}
        logs |= zip(known, costs, strict=True)
        cost = np.exp(self._cost(list(logs), list(logs.values()))[0])
        loss, spread = self._loss(known, losses)
        allowed = among & (least_cost < cost) & (cost < most_cost) & (self._log_usable(tried) > -1)
        return int(np.where(allowed, loss + spread, np.inf).argmin()) if allowed.any() else None

    def _log_usable(self, tried: Tried) -> Floats:
        """Return the log of each setting's chance of being neither refused nor over budget."""
        if all(tried.values()):
            return np.zeros(self._size)
        signs = [1.0 if found else -1.0 for found in tried.values()]
        return np.asarray(log_ndtr(np.divide(*self._usable(list(tried), signs))))


def _log_saving(
    to_beat: Floats, cost: Floats, cost_spread: Floats, loss: Floats, loss_spread: Floats
) -> Floats:
    """Return the logarithm of each setting's expected saving, in a weighted sum over the levels.

    At each level, it saves on the log cost `to_beat` if its loss is within that level.
    """
    lead = (to_beat[:, None] - cost) / cost_spread
    saving = cost_spread * (lead * ndtr(lead) + np.exp(-(lead**2) / 2) / math.sqrt(math.tau))
    passing = ndtr((_LEVELS[:, None] - loss) / loss_spread)
    return np.asarray(np.log(np.maximum(_WEIGHTS @ (saving * passing), 1e-300)))


def _costs_to_beat(costs: Floats, losses: Floats) -> Floats:
    """Return the least log cost at each level of loss, among settings with these logarithms.

    A level that none reaches gets a cost above all of theirs. Once the target is met, a stricter
    level is worth only a moderately higher cost, since it may well lie below the link's floor.
    """
    passing = losses <= _LEVELS[:, None]
    least = np.where(passing, costs, np.inf).min(axis=1, initial=max(costs, default=0) + 1)
    return np.asarray(np.minimum(least, least[_LEVELS == 0] + _DEAREST_OF_INTEREST))


def _logarithms(tried: Tried) -> tuple[list[int], list[float], list[float]]:
    """Return the numbers of the usable settings, and the logarithms of their costs and losses."""
    usable = {number: found for number, found in tried.items() if found}
    costs = [math.log(max(cost, 1e-12)) for cost, _ in usable.values()]
    return (
        list(usable),
        costs,
        [math.log(np.clip(loss, *_LOSS_RANGE)) for _, loss in usable.values()],
    )
