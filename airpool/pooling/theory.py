"""The paper's closed forms: β*, the error bounds, the choice of α and the digital latency."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import lambertw

from airpool.kernels.elementary import column_maxima, column_norms
from airpool.pooling.distributions import RECTIFIED_GAUSSIAN, Distribution

MAX_ALPHA = 100.0


class AlphaChoice(NamedTuple):
    alpha: float
    method: Literal["theorem", "numerical"]


def optimal_beta(features: Any, alpha: float) -> float:
    """Lemma 1: β* = (E‖f‖²_α / E[f_max·‖f‖_α])^α, from samples [..., sensors, N]."""
    features = np.asarray(features, np.float32)
    norm = column_norms(features, alpha).astype(float)
    cross = float(np.mean(norm * column_maxima(features)))
    return (float(np.mean(norm**2)) / cross) ** alpha if cross > 0 else 1.0


def delta(alpha: float, snr: float, distribution: Distribution = RECTIFIED_GAUSSIAN) -> float:
    """Lemma 4's bound on the noise-perturbation error: δ = (ν²/SNR)^(1/α)."""
    return math.exp((distribution.log_variance(alpha) - math.log(snr)) / alpha)


def delta_hat(alpha: Any, snr: float) -> Any:
    """Lemma 5's large-α form for rectified Gaussians: δ̂ = (2α/e)·(√2·SNR)^(−1/α)."""
    return 2 * alpha / math.e * (math.sqrt(2) * snr) ** (-1 / alpha)


def epsilon_max(alpha: Any, sensors: int, distribution: Distribution = RECTIFIED_GAUSSIAN) -> Any:
    """Lemma 4's bound on the error of approximating the maximum: (1 − K^(−1/α))·E[f²max]."""
    return (1 - sensors ** (-1 / alpha)) * distribution.mean_square_max(sensors)


def epsilon_average(features: Any, alpha: float, as_printed: bool = False) -> float:
    """E[(c·‖f‖_α − mean f)²] from samples [..., sensors, N].

    The estimator with β = K has c = K^(−1/α). Lemma 4 prints c = 1/K; they agree at α = 1 only.
    """
    sensors = np.shape(features)[-2]
    factor = 1 / sensors if as_printed else sensors ** (-1 / alpha)
    norm = column_norms(np.asarray(features, np.float32), alpha)
    return float(np.mean(np.square(factor * norm - np.mean(features, axis=-2), dtype=float)))


def low_snr_threshold(sensors: int) -> float:
    """ρ₀ = √2·K/(e·E[f²max]·ln K), at or below which the paper's low-SNR rule sets α = 1."""
    if sensors == 1:
        return math.inf
    mean_square = RECTIFIED_GAUSSIAN.mean_square_max(sensors)
    return math.sqrt(2) * sensors / (math.e * mean_square * math.log(sensors))


def closed_form_alpha(sensors: int, snr: float) -> AlphaChoice:
    """Theorem 2's α* where it holds (K ≥ 4 and SNR > K); elsewhere (P3) minimised over α ≥ 1."""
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
    """L = K·N·Q / (B·log₂(1 + K·SNR))."""
    return sensors * size * bits / (bandwidth_hz * math.log2(1 + sensors * snr))
