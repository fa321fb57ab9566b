import numpy as np
import pytest

import airpool
from airpool import pooling
from airpool.pooling import EXPONENTIAL, RECTIFIED_GAUSSIAN, UNIFORM
from tests.support import SIGMAS, assert_mean

DRAWS = {
    RECTIFIED_GAUSSIAN: lambda rng, shape: np.maximum(rng.standard_normal(shape), 0),
    UNIFORM: lambda rng, shape: rng.random(shape),
    EXPONENTIAL: lambda rng, shape: rng.exponential(size=shape),
}


def features(sensors, objects=100, size=1000, distribution=RECTIFIED_GAUSSIAN):
    return DRAWS[distribution](np.random.default_rng(sensors), (objects, sensors, size))


def test_the_independently_computed_values():
    near = lambda expected: pytest.approx(expected, abs=1e-6)  # noqa: E731
    assert [RECTIFIED_GAUSSIAN.mean_square_max(k) for k in (4, 12)] == near([1.543785, 2.978015])
    assert [pooling.low_snr_threshold(k) for k in (4, 12)] == near([0.972385, 0.843655])
    choices = [
        pooling.closed_form_alpha(k, 10 ** (db / 10))
        for k, db in ((4, 10), (4, 20), (12, 12), (12, 20), (12, 30))
    ]
    assert [choice.alpha for choice in choices] == near(
        [1.357413, 2.023406, 1.845180, 2.563789, 3.271263]
    )
    assert {choice.method for choice in choices} == {"theorem"}
    moments = np.ravel([RECTIFIED_GAUSSIAN.moments(alpha) for alpha in (1, 2, 4)])
    assert moments == near([0.398942, 0.340845, 0.5, 1.25, 1.5, 50.25])
    assert [pooling.delta(2, 10), pooling.delta_hat(2, 10), pooling.epsilon_max(2, 12)] == near(
        [0.353553, 0.391298, 2.118336]
    )
    latencies = [
        1e3 * pooling.digital_latency_s(12, 17911, 6, 1e7, 10 ** (db / 10)) for db in (6, 10, 16)
    ]
    assert latencies == pytest.approx([23.00, 18.64, 14.48], abs=0.005)


@pytest.mark.parametrize(("alpha", "beta"), [(2, 2.066), (3, 1.657), (4, 1.457)])
def test_beta_is_the_independent_monte_carlo_figure(alpha, beta):
    assert_mean(
        [pooling.optimal_beta(part, alpha) for part in features(12, 20, 10000)], beta, slack=1e-3
    )


@pytest.mark.parametrize("distribution", DRAWS)
def test_moments_match_samples(distribution):
    samples = features(12, distribution=distribution)
    eta, variance = distribution.moments(1.7)
    assert_mean(samples.ravel() ** 1.7, eta)
    assert_mean((samples.ravel() ** 1.7 - eta) ** 2, variance)
    assert_mean(samples.max(axis=1).ravel() ** 2, distribution.mean_square_max(12))


def test_large_alpha_does_not_overflow():
    assert pooling.delta(1000, 10) == pytest.approx(pooling.delta_hat(1000, 10), rel=1e-5)
    assert np.isfinite(pooling.delta(1000, 10, EXPONENTIAL))
    assert 1 <= pooling.optimal_beta(1e10 * features(12, 5), 100) <= 12


@pytest.mark.parametrize("distribution", DRAWS)
@pytest.mark.parametrize("sensors", [2, 12])
def test_the_error_bounds_hold_over_a_grid(distribution, sensors):
    samples = features(sensors, 40, distribution=distribution)
    for alpha in (1, 1.5, 2, 4):
        for snr in (0.3, 10, 1000):
            total, channel, approximation = pooling.decompose_error(samples, alpha, snr)
            assert channel <= pooling.delta(alpha, snr, distribution)
            assert approximation <= pooling.epsilon_max(alpha, sensors, distribution)
            assert total <= 2 * (channel + approximation)


def test_the_average_pooling_error_is_the_estimators_not_the_printed_one():
    samples = features(12)
    assert pooling.epsilon_average(samples, 1) < 1e-12
    assert pooling.epsilon_average(samples, 1, as_printed=True) < 1e-12
    measured = pooling.decompose_error(samples, 2, 1e12, "average").approximation
    assert pooling.epsilon_average(samples, 2) == pytest.approx(measured, rel=1e-3)
    assert pooling.epsilon_average(samples, 2, as_printed=True) < 0.9 * measured


def test_outside_theorem_2_p3_is_minimised():
    for sensors, snr in ((12, 4), (3, 100), (12, 12)):
        alpha, method = pooling.closed_form_alpha(sensors, snr)
        objective = [
            pooling.delta_hat(a, snr) + pooling.epsilon_max(a, sensors)
            for a in (alpha, 1.02 * alpha, max(alpha / 1.02, 1))
        ]
        assert method == "numerical"
        assert objective[0] == min(objective)
    assert pooling.closed_form_alpha(12, 0.99 * pooling.low_snr_threshold(12)).alpha == 1


def test_search_and_calibration_beat_the_closed_form():
    samples = features(12, 40, distribution=EXPONENTIAL)
    slope, offset = pooling.calibrate_alpha(samples)
    errors = np.zeros(3)
    for snr in (1, 10, 100):
        closed = pooling.closed_form_alpha(12, snr).alpha
        alphas = (pooling.search_alpha(samples, snr), max(slope * closed + offset, 1), closed)
        errors += [pooling.decompose_error(samples, alpha, snr).total for alpha in alphas]
    assert errors[0] <= 1.01 * errors[1] < errors[2]


def test_margins_of_a_linear_classifier_are_exact_and_the_accuracy_bounds_hold():
    rng = np.random.default_rng(1)
    weights, pooled = rng.normal(size=(8, 3)), rng.normal(size=(300, 8))
    scores = pooled @ weights
    gaps = scores.max(axis=1, keepdims=True) - scores
    lengths = np.linalg.norm(weights.T[scores.argmax(axis=1), None] - weights.T, axis=2)
    exact = np.where(gaps > 0, gaps / np.maximum(lengths, 1e-9), np.inf).min(axis=1)
    np.testing.assert_allclose(
        pooling.estimate_margins(lambda x: x @ weights, pooled[:40]), exact[:40], rtol=1e-2
    )

    clear = np.tile(pooled[exact > 0.5], (30, 1))
    for deviation in (0.05, 0.15, 0.3, 1):
        error = rng.normal(0, deviation, clear.shape)
        accuracy = np.mean(
            ((clear + error) @ weights).argmax(axis=1) == (clear @ weights).argmax(axis=1)
        )
        chi = pooling.chi_accuracy_bound(1, 8 * deviation**2, 0.5, 8)
        assert pooling.markov_accuracy_bound(1, 8 * deviation**2, 0.5) <= chi <= accuracy
        assert abs(np.mean(np.linalg.norm(error, axis=1) < 0.5) - chi) < SIGMAS * 0.5 / np.sqrt(
            len(error)
        )


@pytest.mark.parametrize("snr", [0, -3, float("nan")])
@pytest.mark.parametrize(
    "call",
    [
        lambda snr: airpool.pooling.delta(2, snr),
        lambda snr: airpool.pooling.delta_hat(2, snr),
        lambda snr: airpool.pooling.closed_form_alpha(12, snr),
        lambda snr: airpool.pooling.digital_latency_s(12, 10, 6, 1e7, snr),
        lambda snr: airpool.pooling.search_alpha(features(3, 2, 5), snr),
        lambda snr: airpool.pooling.decompose_error(features(3, 2, 5), 2, snr),
        lambda snr: airpool.pooling.calibrate_alpha(features(3, 2, 5), [1, snr]),
    ],
)
def test_an_snr_that_can_only_be_in_decibels_is_refused(call, snr):
    with pytest.raises(airpool.InputError, match="not in decibels"):
        call(snr)
