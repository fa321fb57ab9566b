"""The mathematics of AirPooling, without the radio.

"The paper" is Liu, Lan, Kalør, Popovski and Huang, arXiv:2302.09771. Each of K sensors sends f^α
for each of its N features f, and the server estimates the pooled value as
[(Σ f^α + noise)⁺/β]^(1/α).

`snr` is always the linear ratio P_rx/σ², and features are [objects, sensors, N].
"""

from airpool.pooling.disagreement import smoothed_disagreement
from airpool.pooling.distributions import EXPONENTIAL, RECTIFIED_GAUSSIAN, UNIFORM
from airpool.pooling.margin import chi_accuracy_bound, estimate_margins, markov_accuracy_bound
from airpool.pooling.search import calibrate_alpha, decompose_error, search_alpha
from airpool.pooling.theory import (
    closed_form_alpha,
    delta,
    delta_hat,
    digital_latency_s,
    epsilon_average,
    epsilon_max,
    low_snr_threshold,
    optimal_beta,
)

__all__ = [
    "EXPONENTIAL",
    "RECTIFIED_GAUSSIAN",
    "UNIFORM",
    "calibrate_alpha",
    "chi_accuracy_bound",
    "closed_form_alpha",
    "decompose_error",
    "delta",
    "delta_hat",
    "digital_latency_s",
    "epsilon_average",
    "epsilon_max",
    "estimate_margins",
    "low_snr_threshold",
    "markov_accuracy_bound",
    "optimal_beta",
    "search_alpha",
    "smoothed_disagreement",
]
