"""The paper's three feature distributions. Moments are kept as logarithms, to avoid overflow."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, roots_legendre

from airpool.support.arraytypes import Floats

_legendre_rule = functools.cache(lambda: roots_legendre(400))


@dataclass(frozen=True)
class Distribution:
    """The distribution of one non-negative feature f, for the paper's closed forms.

    `airpool.pooling` has three. `RECTIFIED_GAUSSIAN` is max(x, 0) for a standard normal x,
    `UNIFORM` is uniform from 0 to 1, and `EXPONENTIAL` has a mean of 1.

    Attributes
    ----------
    name : str
        The distribution's name in words.
    log_moment : callable
        Takes s to ln E[f^s].
    log_cdf : callable
        Takes values between 0 and `top` to the logarithm of the distribution function.
    top : float
        The value above which the probability is negligible.

    Examples
    --------
    >>> from airpool.pooling import EXPONENTIAL, RECTIFIED_GAUSSIAN, UNIFORM
    >>> [round(each, 4) for each in UNIFORM.moments(1)]  # 1/2 and 1/12
    [0.5, 0.0833]
    >>> [round(each, 4) for each in EXPONENTIAL.moments(2)]  # 2! and 4! − 2!²
    [2.0, 20.0]
    >>> round(RECTIFIED_GAUSSIAN.mean_square_max(1), 4)
    0.5
    """

    name: str
    log_moment: Callable[[float], float]
    log_cdf: Callable[[Floats], Floats]
    top: float

    def log_variance(self, alpha: float) -> float:
        """Return the logarithm of the variance of f^α, which is ν² = E[f^2α] − E[f^α]²."""
        second = self.log_moment(2 * alpha)
        return second + math.log1p(-math.exp(2 * self.log_moment(alpha) - second))

    def moments(self, alpha: float) -> tuple[float, float]:
        """Return the mean and the variance of a feature raised to the power α.

        Parameters
        ----------
        alpha : float
            The exponent α.

        Returns
        -------
        eta, nu_squared : float
            η = E[f^α] and ν² = E[f^2α] − η². Each is infinite if it is too large for a float.
        """
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_moment(alpha))), float(np.exp(self.log_variance(alpha)))

    def mean_square_max(self, sensors: int) -> float:
        """Return the mean square of the largest of K independent features.

        Parameters
        ----------
        sensors : int
            The number K of sensors.

        Returns
        -------
        float
            E[f²max] = ∫ 2x·(1 − F(x)^K) dx, where F is the distribution function.
        """
        nodes, weights = _legendre_rule()
        x = self.top * (nodes + 1) / 2
        return float(weights @ (x * -np.expm1(sensors * self.log_cdf(x))) * self.top)


RECTIFIED_GAUSSIAN = Distribution(
    "rectified Gaussian",
    lambda s: (s / 2 - 1) * math.log(2) + math.lgamma((s + 1) / 2) - math.log(math.pi) / 2,
    log_ndtr,
    10.0,
)
UNIFORM = Distribution("uniform", lambda s: -math.log1p(s), np.log, 1.0)
EXPONENTIAL = Distribution(
    "exponential", lambda s: math.lgamma(s + 1), lambda x: np.log1p(-np.exp(-x)), 45.0
)
