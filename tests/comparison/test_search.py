"""The space of settings, the search on made-up outcomes, and the smoothed loss."""

import itertools

import numpy as np
import pytest
from scipy.special import softmax

import airpool
from airpool.simulation.comparison.search import Search
from airpool.simulation.comparison.smooth_loss import smoothed_changes
from airpool.simulation.comparison.space import Space, with_keys
from airpool.simulation.comparison.surrogate import Axes
from airpool.simulation.comparison.target import Target
from airpool.simulation.comparison.trials import Measurement
from airpool.simulation.running.cell import Cell
from tests.support import PERFECT, scenario, study


def measured(cost, loss, flaw=""):
    return Measurement(np.full(1, float(cost)), np.atleast_1d(np.asarray(loss, float)), flaw)


def searched(shape, outcome_of, candidates):
    """Search a grid from its dearest corner, for a loss of 1. Returns it and the chosen place."""
    grid, keys = list(itertools.product(*map(range, shape))), tuple("abcde"[: len(shape)])
    space = Space(keys, grid, Axes.rising(np.array(grid, float)), len(grid) - 1)
    search = Search(0, "it", Target("mse", 1.0, "latency"), lambda sounds: space)
    steps, outcomes = search.steps(candidates), None
    try:
        while True:
            outcomes = [outcome_of(tuple(each.keys.values())) for each in steps.send(outcomes)]
    except StopIteration:
        return search, grid[search.chosen]


def made_up(seed, shape):
    """A fixed overhead and a product of the keys, against a sum of the errors that each leaves."""
    rng = np.random.default_rng(seed)
    costs = [np.cumprod(rng.uniform(1.1, 2, size)) for size in shape]
    errors = [np.cumprod(rng.uniform(0.2, 0.8, size)) * rng.uniform(0.5, 2) for size in shape]
    grid = list(itertools.product(*map(range, shape)))
    losses = {at: sum(own[i] for own, i in zip(errors, at, strict=True)) for at in grid}
    allowed = np.quantile(list(losses.values()), rng.uniform(0.1, 0.6))
    return {
        at: measured(
            3 + np.prod([own[i] for own, i in zip(costs, at, strict=True)]), loss / allowed
        )
        for at, loss in losses.items()
    }


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(("shape", "slack"), [((5, 4, 3), 1.03), ((5, 4, 4, 3, 2), 1.15)])
def test_21_candidates_find_what_trying_everything_finds(seed, shape, slack):
    """The candidates are spread along the frontier, so the one at the target is found nearly."""
    table = made_up(seed, shape)
    search, chosen = searched(shape, table.get, 21)
    assert len(search.tried) <= 21
    assert table[chosen].loss <= 1
    assert table[chosen].cost <= slack * min(o.cost for o in table.values() if o.loss <= 1)


def test_a_target_out_of_reach_gives_the_most_faithful_setting():
    assert searched((4,), lambda at: measured(1 + at[0], 2 + abs(at[0] - 2)), 9)[1] == (2,)


def test_a_flawed_candidate_is_never_chosen():
    def outcome_of(at):
        return measured(1 + at[0], 0.5, "over the power budget" * (at[0] < 2))

    assert searched((4,), outcome_of, 9)[1] == (2,)


def test_few_candidates_go_to_a_value_that_is_always_refused():
    table, refused = made_up(0, (2, 5, 4, 3)), measured(np.nan, np.nan, "refused")
    search, _ = searched((2, 5, 4, 3), lambda at: table[at] if at[0] else refused, 21)
    assert sum(search.space.settings[number][0] == 0 for number in search.tried) <= 4


def test_a_frontier_that_rests_on_a_few_objects_has_a_spread():
    def spread(noise):
        rng = np.random.default_rng(1)
        losses = (1.3 - np.arange(12)[:, None] / 20) * rng.gamma(1 / noise, noise, (12, 40))
        return searched((12,), lambda at: measured(1 + at[0] / 100, losses[at]), 12)[
            0
        ].selection_spread()

    assert spread(1e-6) == 0 < 0.02 < spread(4)


def test_a_key_can_apply_only_to_some_values_of_another():
    class Branching(airpool.Scheme):
        kind = "branching"
        way: str = "b"
        size: int = 5

        def search_space(self, sensors):
            return {
                "way": ["a", "b", "c"],
                "size": lambda keys: {"b": [1, 5], "c": [7]}.get(keys["way"], []),
            }

        def run(self, features, frame, rng):
            return features.max(axis=0)

    def listed(**stated):
        space = Space.of(
            scenario({"schemes.it": {"kind": "branching", **stated}}).points[0], "it", 12, 9
        )
        return [space.keys_at(number) for number in range(len(space.settings))], space.start

    sizes = [{"way": "b", "size": 1}, {"way": "b", "size": 5}, {"way": "c", "size": 7}]
    assert listed() == ([{"way": "a"}, *sizes], 2)
    assert listed(way="a") == ([{}], 0)
    assert listed(way="c") == ([{"size": 7}], 0)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("size", [50, 1000])
@pytest.mark.parametrize(
    "keys",
    [
        {"kind": "analog", "packing": "real", "repeats": 1, "design": "paper", "alpha": 2},
        {"kind": "analog", "packing": "iq", "repeats": 3, "design": "paper", "alpha": 2},
        {"kind": "energy", "repeats": 1, "alpha": 2},
        {"kind": "energy", "repeats": 3, "alpha": 2},
    ],
)
def test_keep_fills_whole_symbols_and_one_more_feature_would_not_fit(keys, size):
    fixed = {"senders": 2, "transform": "none"}
    prepared = study(PERFECT, {"source.size": size, "sensors": 2, "schemes.it": keys | fixed})
    point, task = prepared.scenario.points[0], prepared.task(0)
    task.is_draft, space = True, Space.of(point, "it", 2, size)

    def symbols(keep):
        scheme = (
            Cell.of(point, 2)
            .fit(with_keys(point, {"it": {"keep": keep}}).schemes["it"], task, 1)
            .scheme
        )
        return (
            scheme._uplink if keys["kind"] == "analog" else scheme._design.uplink
        ).layout.symbols

    shares = [space.keys_at(number)["keep"] for number in range(len(space.settings))]
    assert shares[-1] == 1
    assert (len(shares) == 1) == (size == 50)
    for keep in shares[:2][: len(shares) - 1]:
        assert symbols(keep + 1 / size) == symbols(keep) + 1


def linked_scores(rng, objects, noise, gain=1.0):
    exact = 2 * rng.normal(size=(objects, 5))
    return np.stack([exact, gain * (exact + noise * rng.normal(size=exact.shape))], axis=1)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("gain", [1, 0.3])
@pytest.mark.parametrize(("noise", "quieter"), [(0.1, 0.6), (0.3, 0.85), (3, 1)])
def test_the_smoothed_count_is_near_the_true_one_and_less_noisy(noise, quieter, gain):
    rng = np.random.default_rng(2)

    def counted(scores):
        return np.mean(np.subtract(*scores.argmax(axis=2).T) != 0)

    truth = counted(linked_scores(rng, 400_000, noise, gain))
    samples = [linked_scores(rng, 180, noise, gain) for _ in range(200)]
    smooth = [smoothed_changes([each], 0.03).mean() for each in samples]
    assert np.mean(smooth) == pytest.approx(truth, rel=0.15)
    assert np.std(smooth) < quieter * np.std([counted(each) for each in samples])


def test_the_smoothed_count_is_the_same_for_logits_probabilities_and_any_scale():
    scores = linked_scores(np.random.default_rng(3), 100, 0.3)
    expected = smoothed_changes([scores], 0.03)
    for same in (softmax(scores, axis=2), 1e-9 * scores, 1e9 * scores + 7):
        np.testing.assert_allclose(smoothed_changes([same], 0.03), expected, atol=1e-6)
    assert not smoothed_changes([scores[:, [0, 0]]], 0.03).any()
    for odd in (scores[..., :1], 0 * scores, np.where(scores > 2, -np.inf, scores)):
        assert np.isfinite(smoothed_changes([odd], 0.03)).all()
