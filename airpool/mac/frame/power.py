"""Channel inversion under an average power budget."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from airpool.phy.channel.gain_distribution import GainDistribution, share_below
from airpool.support.arraytypes import Floats, Gains, Mask, Samples

Rule = Literal["truncated", "capped", "regularised"]

_THRESHOLDS = np.geomspace(1e-6, 4, 67)


@dataclass(frozen=True)
class Inversion:
    """Channel-inverting precoding that makes a sensor arrive at the power `level`.

    Where |h|² is under `threshold`, a "truncated" sensor stays silent, and a "capped" one corrects
    the phase and sends at the power that the threshold would take. "regularised" inversion has no
    cut-off: it sends h*/(|h|² + threshold), which has the least error of a sum for its mean power.
    """

    threshold: float
    level: float
    rule: Rule = "truncated"

    def precoder(self, channel: Gains) -> tuple[Samples, Mask]:
        """Return the precoder that inverts these channel estimates [..., subcarriers], and a mask
        of where their gain is under the threshold."""
        gain = np.square(channel.real) + np.square(channel.imag)
        short = gain < max(self.threshold, 1e-30)
        divisor = np.maximum(gain, max(self.threshold, 1e-30))
        if self.rule == "regularised":
            weight = math.sqrt(self.level) / (gain + max(self.threshold, 1e-30))
        elif self.rule == "capped":
            weight = math.sqrt(self.level) / np.maximum(np.sqrt(gain * divisor), 1e-30)
        else:
            weight = math.sqrt(self.level) / divisor * ~short
        return np.asarray(channel.conj() * weight, np.complex64), short


@dataclass(frozen=True)
class PowerControl:
    """The design of channel inversion under a mean power `budget`, for sensors with this fading
    `distribution` and these mean `path_gains` [sensors]."""

    distribution: GainDistribution
    path_gains: Floats
    budget: float
    _tried: dict[Rule, list[tuple[Inversion, float]]] = field(default_factory=dict, init=False)

    def inversion(self, threshold: float, rule: Rule = "truncated") -> Inversion:
        """Return the channel inversion with this threshold and rule, at the highest received power
        that keeps every sensor within the budget."""
        cost = inversion_cost(self.distribution, self.path_gains, threshold, rule)
        return Inversion(threshold, self.budget / cost, rule)

    def loads(self, inversion: Inversion) -> Floats:
        """Return the share of its power budget [sensors] that each sensor spends to send unit-power
        symbols with this channel inversion."""
        costs = inversion_costs(
            self.distribution, self.path_gains, inversion.threshold, inversion.rule
        )
        return costs / costs.max() if costs.any() else np.ones(len(costs))

    def withheld(self, inversion: Inversion) -> float:
        """Return the mean square of the fraction of a symbol that fails to arrive in fades,
        averaged over the sensors. For truncated inversion, that is the probability of
        truncation."""
        gains, counts = np.unique(self.path_gains, return_counts=True)
        expect: Callable[..., Floats] = self.distribution.expect
        shares = []
        for limit in inversion.threshold / gains:
            if inversion.rule == "regularised":
                missing = expect(lambda g, t=limit: (t / (g + t)) ** 2, 0, math.inf)
                shares.append(float(missing.mean()))
            elif inversion.rule == "capped":
                missing = expect(lambda g, t=limit: (1 - np.sqrt(g / t)) ** 2, 0, limit)
                shares.append(float(missing.mean()) if limit > 0 else 0.0)
            else:
                shares.append(share_below(self.distribution, limit))
        return float(np.average(shares, weights=counts))

    def sum_error(self, inversion: Inversion, noise: float, estimation_error: float = 0.0) -> float:
        """Return the expected MSE of an over-the-air sum of K independent unit-power symbols.

        It is K·withheld + noise/level + K·estimation_error·budget/level, where `noise` and
        `estimation_error` are variances of real values.
        """
        return self._sum_error(inversion, self.withheld(inversion), noise, estimation_error)

    def _sum_error(
        self, inversion: Inversion, withheld: float, noise: float, error: float
    ) -> float:
        """Return the expected MSE of an over-the-air sum, given the share of a symbol that is
        `withheld` in fades and the variances of the noise and the channel estimation `error`."""
        sensors = len(self.path_gains)
        return sensors * withheld + (noise + sensors * error * self.budget) / inversion.level

    def least_error(self, noise: float, estimation_error: float, rule: Rule) -> Inversion:
        """Return the channel inversion whose threshold, from a fixed grid, gives an over-the-air
        sum the least expected MSE."""
        if rule not in self._tried:
            inversions = [self.inversion(float(each), rule) for each in _THRESHOLDS]
            self._tried[rule] = [(each, self.withheld(each)) for each in inversions]
        errors = [self._sum_error(*each, noise, estimation_error) for each in self._tried[rule]]
        return self._tried[rule][int(np.argmin(errors))][0]


def inversion_costs(
    distribution: GainDistribution, path_gains: Floats, threshold: float, rule: Rule = "truncated"
) -> Floats:
    """Return the mean transmit power [sensors] that each sensor needs for channel inversion to a
    received power of 1."""
    costs = np.zeros(len(path_gains))
    for gain in np.unique(path_gains):
        limit = threshold / gain
        if rule == "regularised":
            cost = distribution.expect(lambda g, t=limit: g / (g + t) ** 2, 0, math.inf) / gain  # type: ignore[misc]
        else:
            cost = distribution.expect(np.reciprocal, limit, math.inf) / gain
            if rule == "capped" and threshold > 0:
                cost = cost + distribution.expect(np.ones_like, 0, limit) / threshold
        costs = np.where(path_gains == gain, cost, costs)
    return costs


def inversion_cost(
    distribution: GainDistribution, path_gains: Floats, threshold: float, rule: Rule = "truncated"
) -> float:
    """Return the largest mean transmit power that any sensor needs for channel inversion to a
    received power of 1.

    If nothing would ever be sent, it returns the peak power 1/threshold, so that a budget exists.
    """
    most = float(inversion_costs(distribution, path_gains, threshold, rule).max())
    peak = 1 / threshold if threshold > 0 else 1.0
    return most if most > 1e-12 * min(peak, 1.0) else peak
