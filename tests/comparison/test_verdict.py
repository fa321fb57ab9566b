"""Reading a cost off a curve, its interval, and the sentence that reports it."""

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.stats import beta

from airpool.simulation.comparison.curves import Bootstrap, Curve
from airpool.simulation.comparison.target import Target
from airpool.simulation.comparison.trials import Measurement
from airpool.simulation.comparison.verdict import cost_ratio, verdict_of
from tests.support import assert_share

MSE, AGREEMENT = Target("mse", 1.0, "latency"), Target("agreement", 0.97, "latency")


def setting(costs, losses):
    costs, losses = np.broadcast_arrays(np.asarray(costs, float), np.asarray(losses, float))
    return Measurement(costs, losses, counts=losses)


@pytest.mark.parametrize("count", [1, 2, 7])
def test_the_cost_at_a_target_is_that_of_the_cheapest_mixture(count):
    costs, losses = np.random.default_rng(count).random((2, 60, count))
    found = Curve(costs, losses, losses.min(axis=1)).cost_at(0.3)
    for own, *row in zip(found, costs, losses, strict=True):
        mixture = linprog(row[0], [row[1]], [0.3], [np.ones(count)], [1])
        assert own == pytest.approx(mixture.fun if mixture.success else np.inf)


def test_the_ratios_interval_covers_the_truth_and_gains_from_pairing():
    rng, covered = np.random.default_rng(2), 0
    for _ in range(400):
        fades, own, bootstrap = (
            rng.gamma(2, 1, 80),
            rng.gamma(100, 0.01, (2, 80)),
            Bootstrap(80, MSE, 500),
        )
        costs = [
            bootstrap.curve([setting(each, 0)]).cost_at(1) for each in own * fades * [[1.3], [1]]
        ]
        _, low, high = bootstrap.interval(cost_ratio(*costs))
        covered += low < 1.3 < high
        assert high / low < 1.3  # Unpaired, it would be 1.55.
    assert_share(min(covered, 380), 400, 0.95)


def test_a_setting_that_changed_no_class_is_not_taken_to_be_certain():
    for objects in (20, 400):
        reached = Bootstrap(objects, AGREEMENT).curve([setting(1, np.zeros(objects))]).cost_at(0.03)
        assert_share(np.sum(reached[1:] == 1), 1999, beta(0.5, objects + 0.5).cdf(0.03))


def test_the_calibrations_spread_widens_the_interval_by_the_curves_slope():
    """The loss falls from 2 to 0 as the cost rises from 1 to 3, so the cost at 1 is 3 − 1/luck."""
    bootstrap, settings = (
        Bootstrap(500, MSE),
        [setting(np.full(500, 1), 2), setting(np.full(500, 3), 0)],
    )
    assert bootstrap.interval(bootstrap.curve(settings).cost_at(1)) == pytest.approx((2, 2, 2))
    widened = bootstrap.interval(bootstrap.curve(settings, 0.1).cost_at(1))
    assert widened == pytest.approx(3 - np.exp([0, 0.196, -0.196]), abs=0.03)


def test_rounds_that_repeat_an_object_do_not_count_as_new_ones():
    losses = np.random.default_rng(4).gamma(2, 0.5, 30)
    once, often = (Bootstrap(30, MSE).curve([setting(1, np.tile(losses, n))]) for n in (1, 10))
    np.testing.assert_allclose(once.losses, often.losses)


def test_the_sentence_says_who_wins_or_that_none_does():
    rng, never = np.random.default_rng(3), np.full(2000, np.inf)
    a, b = rng.normal(1, 0.1, (2, 2000))
    a[0] = b[0] = 1

    def verdict(costs):
        remarks = {
            name: "too slow" if own[0] == np.inf else "scored it" for name, own in costs.items()
        }
        return verdict_of(costs, Bootstrap(500, MSE).interval, "it", "latency", remarks)

    def said(costs):
        return verdict(costs).sentence

    assert said({"a": 2 * a, "b": a, "c": 3 * a}).startswith("b is fastest for it, in 1 ms (0.8")
    assert "2.00 times as fast as a (95 % interval 2.00 to 2.00)." in said({"a": 2 * a, "b": a})
    assert "cannot be told apart" in said({"a": a, "b": 1.019 * b})
    ending = " The recommended setting of a scored it. c: too slow. d: too slow."
    assert said({"a": a, "b": 2 * b, "c": never, "d": never}).endswith(ending)
    assert said({"a": a, "b": never}).startswith("Only a was shown to reach it")
    assert said({"a": never}) == "No scheme was shown to reach it. a: too slow."
    assert "1.0040 times as fast" in said({"a": a, "b": 1.004 * a})
    assert said({"a": a, "b": a, "c": a}).startswith("a, b and c cannot be told apart")
    assert said({"a": a, "b": 1.01 * a, "c": 1.1 * b}).startswith("a and c cannot be told apart")
    assert "without using the air" in said({"a": a, "b": 0 * b})
    nearly = verdict({"a": a, "b": np.where(np.arange(2000) % 4 == 1, b / 2, np.inf)})
    assert "but b cannot be ruled out" in nearly.sentence
    assert (nearly.winner, nearly.told_apart) == ("a", False)
    narrowly = verdict({"a": np.where(np.arange(2000) % 4 == 1, np.inf, a), "b": never})
    assert "too narrowly to be sure" in narrowly.sentence
    assert (narrowly.winner, narrowly.told_apart) == ("a", False)


def test_smoothing_cannot_credit_a_setting_whose_count_clearly_misses():
    smooth, missing = np.full(1000, 0.04), (np.arange(1000) < 55).astype(float)
    settings = [
        Measurement(np.full(9, cost), smooth, counts=own)
        for cost, own in ((1, missing), (9, 0 * missing))
    ]
    assert Bootstrap(1000, AGREEMENT).curve(settings).cost_at(0.03)[0] > 3.5  # Unchecked, it is 1.
