"""The verdict's interval, on a synthetic task whose true curves come from a very large sample."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

import airpool
from tests.support import QUIET, scenario

SIZE, CLASSES, REPEATS, AGREEMENT = 48, 5, 40, 0.95
SPREADS = 0.9 ** np.random.default_rng(1).permutation(SIZE)
WEIGHTS = np.random.default_rng(2).normal(size=(SIZE, CLASSES)).astype(np.float32)
CENTRES = 1.3 * np.random.default_rng(3).normal(size=(CLASSES, SIZE))
SIZES, EFFORTS = [4, 6, 8, 10, 12, 14, 17, 20, 24, 28, 33, 40, 48], [1, 2, 3, 4, 6]


def classifier(pooled):
    return (pooled - 10) @ WEIGHTS


def drawn(rng, count):
    values = CENTRES[rng.integers(CLASSES, size=count)] + rng.normal(size=(count, SIZE))
    return (10 + SPREADS * values)[:, None].astype(np.float32)


def carried(values, calibration, way, size, effort, noise):
    """Send the most variable values with noise or through a quantiser; return them and the cost."""
    mean, spread = calibration.mean(axis=0), calibration.std(axis=0)
    sent, pooled = np.argsort(-spread)[:size], np.tile(mean, (len(values), 1))
    if way == "quantised":
        step = 2 * spread[sent] / 2**effort
        pooled[:, sent] += step * np.round((values[:, sent] - mean[sent]) / step)
        return pooled, 20 + size * effort
    pooled[:, sent] = values[:, sent] + 0.03 * noise[:, sent] / np.sqrt(effort)
    return pooled, 10 + size * effort


class Analytical(airpool.Scheme):
    kind = "coverage-test"
    on_air = False
    way: str = "noisy"
    twin: int = 0  # Twins are the same scheme, with noise of their own.
    size: int = SIZE
    effort: int = 1

    @property
    def batch_rounds(self):
        return 64

    def search_space(self, sensors):
        return {"size": SIZES, "effort": EFFORTS}

    def fit(self, context):
        self._calibration = context.calibration[:, 0]

    def run_batch(self, features, frames, rngs):
        noise = np.array([rng.normal(size=(2, SIZE))[self.twin] for rng in rngs])
        keys = self.way, self.size, self.effort
        pooled, cost = carried(features[:, 0], self._calibration, *keys, noise)
        frames.assume_latency(cost)
        return pooled


def true_cost(way):
    """The cheapest mixture of all settings that meets the target, by linear programming."""
    rng = np.random.default_rng(4)
    values, calibration = drawn(rng, 200_000)[:, 0], drawn(rng, 20_000)[:, 0]
    noise, classes = rng.normal(size=values.shape), classifier(values).argmax(axis=1)
    costs, losses = [], []
    for size, effort in itertools.product(SIZES, EFFORTS):
        pooled, cost = carried(values, calibration, way, size, effort, noise)
        costs.append(cost)
        losses.append(np.mean(classifier(pooled).argmax(axis=1) != classes))
    return linprog(costs, [losses], [1 - AGREEMENT], [np.ones(len(costs))], [1]).fun


def verdicts(folder, other):
    schemes = {"a": {"kind": Analytical.kind}, "b": {"kind": Analytical.kind} | other}
    for seed in range(REPEATS):
        rng = np.random.default_rng([5, seed])
        np.savez(folder / "f.npz", features=drawn(rng, 700), calibration=drawn(rng, 180))
        keys = {"seed": seed, "source.path": folder / "f.npz", "schemes": schemes}
        options = {"agreement": AGREEMENT, "classifier": classifier, "workers": 1}
        yield airpool.compare(scenario(QUIET, keys), **options).verdicts.iloc[0]


@pytest.mark.slow
def test_the_interval_covers_the_true_ratio(tmp_path):
    truth = true_cost("quantised") / true_cost("noisy")
    found = list(verdicts(tmp_path, {"way": "quantised"}))
    truths = [truth if each.winner == "a" else 1 / truth for each in found]
    covered = [
        own.ratio_low <= true <= own.ratio_high for own, true in zip(found, truths, strict=True)
    ]
    width = np.median([each.ratio_high / each.ratio_low for each in found])
    print(f"truth {truth:.3f}, covered {sum(covered)}, median width {width:.3f}")
    assert sum(covered) >= 34  # A true 95 % interval fails this once in 300 times.
    assert width < 1.6  # It must not cover by saying nothing.


@pytest.mark.slow
def test_identical_schemes_are_seldom_told_apart(tmp_path):
    found = list(verdicts(tmp_path, {"twin": 1}))
    print(f"told apart {sum(each.told_apart for each in found)}")
    assert len({each.ratio for each in found}) > REPEATS / 2
    assert sum(each.told_apart for each in found) <= 5
