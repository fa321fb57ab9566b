import numpy as np
import pytest
from scipy import stats

from airpool.simulation.results.measures import Moments, Tally
from tests.support import (
    ANALOG,
    DIGITAL,
    PERFECT,
    SIGMAS,
    assert_share,
    row,
    standard_error,
    table,
)


def estimate(name, values, chunk=7):
    tally = Tally(1, 1)
    for first in range(0, len(values), chunk):
        tally.add({name: np.array(values[first : first + chunk], float)[:, None]})
    return tally.estimate(0, name)


def test_a_mean_without_skew_has_students_interval():
    half = np.random.default_rng(1).normal(size=20)
    values = 1e6 + np.concatenate([half, -half])
    expected = stats.t.interval(0.95, 39, values.mean(), stats.sem(values))
    assert estimate("mse", values)[1:] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("hits", [0, 13, 50])
def test_a_share_has_wilsons_interval(hits):
    expected = stats.binomtest(hits, 50).proportion_ci(method="wilson")
    assert estimate("accuracy", np.arange(50) < hits) == pytest.approx((hits / 50, *expected))


def test_no_errors_seen_is_not_certainty_and_one_round_has_no_interval():
    assert estimate("bler", np.zeros(20))[2] > 0.1
    assert estimate("accuracy_loss", np.zeros(20))[2] > 0.1
    assert np.isnan(estimate("mse", np.ones(1))[1:]).all()


def test_the_paired_interval_covers_the_true_loss():
    rng = np.random.default_rng(1)
    intervals = [
        estimate("accuracy_loss", rng.choice([1, -1, 0], 600, p=[0.04, 0.02, 0.94]), 600)
        for _ in range(1000)
    ]
    assert_share(sum(low <= 0.02 <= high for _, low, high in intervals), 1000, 0.95)


@pytest.mark.slow
def test_each_part_of_the_error_budget_is_its_closed_form():
    keys = {"pooling": "average", "rounds": 400, "output.error_budget": True}
    air = row(PERFECT, ANALOG, keys, {"rf.gain_error_db": 1})
    wrong_gain = 2 - 2 * np.exp(-((np.log(10) / 20) ** 2) / 2)
    parts = {"noise": 0.05, "truncation": 12 * 0.01607, "impairments": 12 * 0.98393 * wrong_gain}
    for cause, variance in parts.items():
        error = air[f"mse_{cause}"] - 0.340845 * variance / 144
        assert abs(error) < SIGMAS * standard_error(air, f"mse_{cause}") < 0.3 * air[f"mse_{cause}"]
    assert air.mse_approximation < 1e-12
    qam = row(DIGITAL, keys, {"rounds": 4})
    assert qam.mse_approximation == qam.mse


def test_a_threshold_above_one_is_booked_as_truncation():
    keys = {
        "pooling": "average",
        "rounds": 5,
        "output.error_budget": True,
        "schemes.air.threshold": 1.5,
    }
    result = row(ANALOG, keys)
    assert result.mse_approximation < 1e-12
    assert result.mse_truncation > 0.9 * result.mse


def test_repeating_objects_does_not_narrow_the_error_free_interval():
    keys = {"source.kind": "paper-synthetic", "source.objects": 50, "sweep.rounds": [50, 400]}
    once, often = table(keys, {"schemes.air.kind": "analog-paper"}).ideal_accuracy_low
    assert once == often


def test_moments_add_up_across_chunks_as_scipys_do():
    values, moments = np.random.default_rng(1).lognormal(size=(50, 1)), Moments.empty(1)
    for chunk in np.split(values, [1, 3, 30]):
        moments.add(chunk)
    assert moments.skewness(0) == pytest.approx(stats.skew(values)[0])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("rounds", [10, 30])
def test_a_skewed_mean_is_covered_where_students_interval_falls_short(rounds):
    samples = np.random.default_rng(1).exponential(size=(3000, rounds))
    ours = np.mean([low <= 1 <= high for _, low, high in (estimate("mse", s, 64) for s in samples)])
    students = np.mean(stats.ttest_1samp(samples, 1, axis=1).pvalue > 0.05)
    assert_share(3000 * ours, 3000, 0.95)
    assert students < 0.935 < ours


def test_luck_that_a_plans_rounds_share_is_covered():
    rng, covered = np.random.default_rng(1), 0
    for _ in range(1000):
        tally, values = Tally(1, 1), 10 + np.tile(rng.normal(size=8), 25) + rng.normal(size=200)
        for chunk in np.split(values, [39, 78]):
            tally.add({"mse": chunk[:, None]}, None, [8])
        _, low, high = tally.estimate(0, "mse")
        covered += low <= 10 <= high
    assert_share(covered, 1000, 0.95)


def test_the_loudest_of_many_alike_sensors_is_covered_despite_being_picked():
    rng, covered = np.random.default_rng(1), 0
    for _ in range(1000):
        tally, power = Tally(1, 12), rng.gamma(20, 1 / 20, (30, 1, 12))
        tally.add({"payload_ms": rng.uniform(1, 3, (30, 1))}, power)
        _, low, high = tally.loudest_sensor_db(0)
        covered += low <= 0 <= high
    assert covered > 950


@pytest.mark.slow
@pytest.mark.parametrize("speed_mps", [0, 20])
@pytest.mark.parametrize("kind", ["analog", "digital"])
def test_intervals_cover_the_common_mean_of_twenty_seeds(kind, speed_mps):
    keys = {"schemes.it.kind": kind, "channel.speed_mps": speed_mps, "pooling": "average"}
    keys |= {"source.size": 512, "rounds": 48, "sweep.seed": list(range(20))}
    if kind == "digital":  # one interval between soundings, which is a quarter of the rehearsals
        keys |= {"schemes.it.bits": 3, "sensors": 12, "csi.interval_ms": 0.4, "rounds": 16}
    results = table(keys)
    for column in ("mse", "latency_ms"):
        mean = results[column].mean()
        covered = (results[f"{column}_low"] <= mean) & (mean <= results[f"{column}_high"])
        assert covered.sum() >= 16, column  # fewer has a chance of 0.3 %
        assert standard_error(results, column).mean() < 3 * results[column].std()
