"""The distribution of a subcarrier's power gain g = |h|², for power control."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.special import chndtrix, fdtri, i0e

from airpool.support.arraytypes import Floats, Indices

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


class GainDistribution(Protocol):
    """The interface of a probability distribution of a subcarrier's power gain g = |h|²."""

    def expect(self, function: Callable[[Floats], Any], low: float, high: float) -> Floats:
        """Return the expectation of function(g) over power gains low ≤ g < high, and of 0
        elsewhere.

        There is a value for each sensor, or one for all.
        """
        ...

    def quantiles(self, shares: Any) -> Floats:
        """Return the power gains below which these shares of all subcarriers lie."""
        ...


@dataclass(frozen=True)
class RiceDistribution:
    """The distribution of the power gain in Rician fading of unit mean power and K-factor κ.

    Its density is p(g) = (κ + 1)·exp(−κ − (κ + 1)g)·I₀(2√(κ(κ + 1)g)), and κ = 0 is Rayleigh.
    """

    k_factor: float

    def expect(self, function: Callable[[Floats], Any], low: float, high: float) -> Floats:
        """Integrate function(g) times the Rician density over power gains low ≤ g < high."""
        direct, spread = math.sqrt(self.k_factor / (self.k_factor + 1)), (self.k_factor + 1) ** -0.5
        low = max(low, max(direct - 7 * spread, 1e-8) ** 2)
        high = min(high, (direct + 7 * spread) ** 2)
        if high <= low:
            return np.zeros(1)
        edges = np.linspace(math.log(low), math.log(high), 9)
        half = (edges[1] - edges[0]) / 2
        gain = np.exp(edges[:-1, None] + half * (1 + _NODES))
        size = np.sqrt(gain)
        density = np.exp(-(((size - direct) / spread) ** 2)) * i0e(2 * size * direct / spread**2)
        return np.array([np.sum(function(gain) * gain * density * _WEIGHTS) * half / spread**2])

    def quantiles(self, shares: Any) -> Floats:
        """Return the Rician power gains below which these shares of all subcarriers lie."""
        return np.asarray(chndtrix(shares, 2, 2 * self.k_factor) / (2 * self.k_factor + 2))


@dataclass(frozen=True)
class SampledDistribution:
    """The empirical distribution of sampled power gains, for each sensor or for all together."""

    gains: Floats  # [sensors or 1, samples]

    def expect(self, function: Callable[[Floats], Any], low: float, high: float) -> Floats:
        """Average function(g) over each sensor's sampled gains, as 0 outside low ≤ g < high."""
        inside = (self.gains >= low) & (self.gains < high)
        values = function(np.maximum(self.gains, 1e-30))
        return np.asarray(np.where(inside, values, 0).mean(axis=1))

    def quantiles(self, shares: Any) -> Floats:
        """Return the quantiles of the sampled power gains, over all sensors together."""
        return np.asarray(np.quantile(self.gains, shares))


def sampled_distribution(gains: Floats, path_gains: Floats) -> SampledDistribution:
    """Build the empirical distribution of power gains, shared by the sensors unless they differ.

    `gains` [draws, sensors, subcarriers] are relative to each sensor's path gain. Sensors get their
    own distributions only if their path gains differ or the draws tell them apart at p < 0.001,
    since the largest of K sample means would be too high by chance alone.
    """
    draws, sensors, _ = gains.shape
    means = np.log(gains + 0.1 * gains.mean() + 1e-30).mean(axis=2)
    if sensors > 1 and draws > 1 and np.ptp(path_gains) == 0:
        between, within = draws * means.mean(axis=0).var(ddof=1), means.var(axis=0, ddof=1).mean()
        if between <= fdtri(sensors - 1, sensors * (draws - 1), 0.999) * within:
            return SampledDistribution(gains.reshape(1, -1))
    return SampledDistribution(gains.swapaxes(0, 1).reshape(sensors, -1))


def distribution_of(distribution: GainDistribution, sensors: Indices) -> GainDistribution:
    """Return the distribution of the power gain, restricted to the listed sensors."""
    if isinstance(distribution, SampledDistribution) and len(distribution.gains) > 1:
        return SampledDistribution(distribution.gains[sensors])
    return distribution


def share_below(distribution: GainDistribution, threshold: float) -> float:
    """Return the probability, averaged over sensors, that a power gain is below `threshold`."""
    return min(float(distribution.expect(np.ones_like, 0, threshold).mean()), 1.0)
