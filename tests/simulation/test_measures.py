import numpy as np
import pytest
from scipy import stats

from airpool.simulation.results.measures import Tally
from tests.support import ANALOG, AWGN, DIGITAL, PERFECT, assert_share, row, table


def estimate(name, values, chunk=7):
    tally = Tally(1, 1)
    for first in range(0, len(values), chunk):
        tally.add({name: np.array(values[first : first + chunk], float)[:, None]})
    return tally.estimate(0, name)


def test_a_mean_has_students_interval():
    values = 1e6 + np.random.default_rng(1).normal(size=40)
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


def test_the_error_budget_adds_up_and_matches_the_closed_forms():
    keys = {"pooling": "average", "rounds": 40, "output.error_budget": True}
    air, qam = table(ANALOG, DIGITAL, keys).itertuples()
    assert (
        air.mse_approximation + air.mse_noise + air.mse_truncation + air.mse_impairments
        == pytest.approx(air.mse)
    )
    assert air.mse_approximation < 1e-12
    assert air.mse_noise == pytest.approx(row(AWGN, ANALOG, keys).mse, rel=1e-3)
    assert air.mse - air.mse_impairments == pytest.approx(row(PERFECT, ANALOG, keys).mse, rel=1e-3)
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
