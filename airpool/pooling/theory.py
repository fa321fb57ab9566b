"""The paper's closed forms: β*, the error bounds, the choice of α and the digital latency."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import lambertw

from airpool.kernels.elementary import column_maxima, column_norms
from airpool.pooling.distributions import RECTIFIED_GAUSSIAN, Distribution
from airpool.support.errors import InputError

MAX_ALPHA = 100.0


def check_snr(snr: float) -> None:
    """Refuse an SNR that is not a positive ratio, as one in decibels may well not be."""
    if not np.all(np.greater(snr, 0)):
        raise InputError(f"snr must be a linear ratio above 0, and not in decibels; it is {snr!r}")


class AlphaChoice(NamedTuple):
    """An exponent `alpha` for max pooling, and the `method` that found it."""

    alpha: float
    method: Literal["theorem", "numerical"]


def optimal_beta(features: Any, alpha: float) -> float:
    """Return the divisor β* that minimises the noiseless MSE of max pooling by (Σ f^α/β)^(1/α).

    This is the paper's Lemma 1, with the expectations taken over the given samples.

    Parameters
    ----------
    features : array, [..., sensors, N]
        Non-negative features.
    alpha : float
        The exponent α to which sensors raise their features.

    Returns
    -------
    float
        β* = (E‖f‖²_α / E[f_max·‖f‖_α])^α, with norms over the sensors. It is 1 if all features
        are zero.

    Examples
    --------
    β* is K if all K sensors have the same feature, and 1 if only one has any:

    >>> round(optimal_beta([[2], [2], [2]], 4), 3), round(optimal_beta([[2], [0], [0]], 4), 3)
    (3.0, 1.0)
    """
    features = np.asarray(features, np.float32)
    norm = column_norms(features, alpha).astype(float)
    cross = float(np.mean(norm * column_maxima(features)))
    return (float(np.mean(norm**2)) / cross) ** alpha if cross > 0 else 1.0


def delta(alpha: float, snr: float, distribution: Distribution = RECTIFIED_GAUSSIAN) -> float:
    """Return the paper's bound δ on the MSE that channel noise adds to a pooled value (Lemma 4).

    Parameters
    ----------
    alpha : float
        The exponent α to which sensors raise their features.
    snr : float
        The linear ratio P_rx/σ².
    distribution : Distribution, optional
        That of the features: `RECTIFIED_GAUSSIAN` (the default), `UNIFORM` or `EXPONENTIAL`.

    Returns
    -------
    float
        δ = (ν²/SNR)^(1/α), where ν² is the variance of f^α.

    Examples
    --------
    >>> from airpool.pooling import UNIFORM
    >>> round(delta(1, snr=10, distribution=UNIFORM), 5)  # (1/12)/10
    0.00833
    """
    check_snr(snr)
    return math.exp((distribution.log_variance(alpha) - math.log(snr)) / alpha)


def delta_hat(alpha: Any, snr: float) -> Any:
    """Return the paper's large-α approximation of the noise error bound δ (Lemma 5).

    It holds for rectified Gaussian features.

    Parameters
    ----------
    alpha : float or ndarray
        The exponent α to which sensors raise their features.
    snr : float
        The linear ratio P_rx/σ².

    Returns
    -------
    float or ndarray
        δ̂ = (2α/e)·(√2·SNR)^(−1/α), in the shape of `alpha`.

    Examples
    --------
    >>> round(delta_hat(16, snr=100), 2), round(delta(16, snr=100), 2)
    (8.64, 8.64)
    """
    check_snr(snr)
    return 2 * alpha / math.e * (math.sqrt(2) * snr) ** (-1 / alpha)


def epsilon_max(alpha: Any, sensors: int, distribution: Distribution = RECTIFIED_GAUSSIAN) -> Any:
    """Return the paper's bound on the MSE of approximating a maximum by an α-norm (Lemma 4).

    Parameters
    ----------
    alpha : float or ndarray
        The exponent α to which sensors raise their features.
    sensors : int
        The number K of sensors.
    distribution : Distribution, optional
        That of the features: `RECTIFIED_GAUSSIAN` (the default), `UNIFORM` or `EXPONENTIAL`.

    Returns
    -------
    float or ndarray
        (1 − K^(−1/α))·E[f²max], in the shape of `alpha`.

    Examples
    --------
    >>> from airpool.pooling import UNIFORM
    >>> round(epsilon_max(2, sensors=4, distribution=UNIFORM), 4)  # (1 − 1/2)·4/6
    0.3333
    """
    return (1 - sensors ** (-1 / alpha)) * distribution.mean_square_max(sensors)


def epsilon_average(features: Any, alpha: float, as_printed: bool = False) -> float:
    """Measure the MSE of approximating the sensors' average by a scaled α-norm (Lemma 4).

    Parameters
    ----------
    features : array, [..., sensors, N]
        Non-negative features.
    alpha : float
        The exponent α to which sensors raise their features.
    as_printed : bool, optional
        Scale the norm by c = 1/K, as the paper's Lemma 4 prints it. By default c = K^(−1/α), as in
        the estimator with β = K. The two agree only at α = 1.

    Returns
    -------
    float
        E[(c·‖f‖_α − mean f)²], with the norm and the mean over the sensors.

    Examples
    --------
    The features 1 and 7 have a mean of 4 and an RMS of 5:

    >>> [round(epsilon_average([[1], [7]], alpha), 3) for alpha in (1, 2)]
    [0.0, 1.0]
    """
    sensors = np.shape(features)[-2]
    factor = 1 / sensors if as_printed else sensors ** (-1 / alpha)
    norm = column_norms(np.asarray(features, np.float32), alpha)
    return float(np.mean(np.square(factor * norm - np.mean(features, axis=-2), dtype=float)))


def low_snr_threshold(sensors: int) -> float:
    """Return the SNR ρ₀ at or below which the paper's low-SNR rule sets α = 1 for max pooling.

    Parameters
    ----------
    sensors : int
        The number K of sensors.

    Returns
    -------
    float
        The linear ratio ρ₀ = √2·K/(e·E[f²max]·ln K), for rectified Gaussian features. It is
        infinite for one sensor.

    Examples
    --------
    >>> round(low_snr_threshold(12), 2)
    0.84
    """
    if sensors == 1:
        return math.inf
    mean_square = RECTIFIED_GAUSSIAN.mean_square_max(sensors)
    return math.sqrt(2) * sensors / (math.e * mean_square * math.log(sensors))


def closed_form_alpha(sensors: int, snr: float) -> AlphaChoice:
    """Return the paper's near-optimal exponent α* for max pooling of rectified Gaussian features.

    Theorem 2 gives it where K ≥ 4 and SNR > K. Elsewhere, and without noise, the error bound
    `delta_hat` + `epsilon_max` (the paper's problem P3) is minimised numerically from α = 1 to 100.

    Parameters
    ----------
    sensors : int
        The number K of sensors.
    snr : float
        The linear ratio P_rx/σ².

    Returns
    -------
    AlphaChoice
        A named tuple of `alpha`, which is at least 1, and `method`, which is "theorem" or
        "numerical".

    Examples
    --------
    >>> alpha, method = closed_form_alpha(12, snr=100)
    >>> round(alpha, 2), method
    (2.56, 'theorem')
    >>> closed_form_alpha(12, snr=10).method
    'numerical'
    """
    check_snr(snr)
    if sensors >= 4 and sensors < snr < math.inf:
        c, log_k = math.log(math.sqrt(2) * snr / sensors), math.log(sensors)
        a = c / (c + log_k)
        mean_square = RECTIFIED_GAUSSIAN.mean_square_max(sensors)
        argument = 2 * c * (c + log_k) / (math.exp(1 + a) * mean_square * log_k)
        return AlphaChoice(max(c / (float(lambertw(argument).real) + a), 1.0), "theorem")
    alphas = np.geomspace(1, MAX_ALPHA, 20001)
    objective = delta_hat(alphas, snr) + epsilon_max(alphas, sensors)
    return AlphaChoice(float(alphas[np.argmin(objective)]), "numerical")


def digital_latency_s(
    sensors: int, size: int, bits: float, bandwidth_hz: float, snr: float
) -> float:
    """Return the paper's latency, in seconds, for sending all features digitally at Shannon's rate.

    The sensors share the band by OFDMA, and each concentrates its power on its own part.

    Parameters
    ----------
    sensors : int
        The number K of sensors.
    size : int
        The number N of features at each sensor.
    bits : float
        The bits Q for each feature.
    bandwidth_hz : float
        The whole bandwidth B, in hertz.
    snr : float
        The linear ratio P_rx/σ².

    Returns
    -------
    float
        K·N·Q / (B·log₂(1 + K·SNR)), in seconds.

    Examples
    --------
    >>> digital_latency_s(sensors=3, size=1000, bits=8, bandwidth_hz=1e6, snr=5)
    0.006
    """
    check_snr(snr)
    return sensors * size * bits / (bandwidth_hz * math.log2(1 + sensors * snr))
