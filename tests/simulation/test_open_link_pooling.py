"""`open_link` returns numpy's pooled vector of the sensors that it heard."""

import math
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import airpool
from tests.support import AWGN


def exact(pooling, vectors, weights, alpha=2):
    vectors = vectors.astype(float)
    if pooling == "max":
        return vectors.max(axis=0)
    if pooling == "hybrid":
        peak = vectors.max() or 1
        return peak * np.mean((vectors / peak) ** alpha, axis=0) ** (1 / alpha)
    return np.average(vectors, 0, weights) if pooling == "average" else weights @ vectors


def opened(scheme, *layers, calibration=None):
    keys = {key: value for layer in layers for key, value in layer.items()}
    scenario = airpool.load_scenario({"schemes": {"it": scheme}}, keys)
    return airpool.open_link(scenario, calibration=calibration)


class ErrorFree(airpool.Scheme):
    kind = "error-free"
    lost: int = 0  # a bit for each sender whose vector does not arrive

    def fit(self, context):
        self._pool = context.pool

    def run(self, features, frame, rng):
        arrived = (self.lost >> np.arange(len(features))) & 1 == 0
        frame.acknowledge(arrived)
        return self._pool(features * arrived[:, None])


class ErrorFreeCentred(ErrorFree):
    kind = "error-free-centred"
    centred = True


@settings(max_examples=150)
@given(
    pooling=st.sampled_from(["max", "average", "hybrid", "weighted"]),
    kind=st.sampled_from(["error-free", "error-free-centred"]),
    sensors=st.integers(1, 7),
    senders=st.none() | st.integers(1, 7),
    lost=st.just(0) | st.integers(0, 127),
    some_unlocked=st.booleans(),
    mean=st.sampled_from([0, -5, 5]),
    scale=st.sampled_from([(1, float), (1e-200, float), (1e200, float), (1e-20, np.float32)]),
    weights=st.none() | st.lists(st.sampled_from([0, 1e-3, 1, 2.5, -40]), min_size=7, max_size=7),
    seed=st.integers(0, 99),
)
def test_an_error_free_scheme_gives_numpys_result(
    pooling, kind, sensors, senders, lost, some_unlocked, mean, scale, weights, seed
):
    rng = np.random.default_rng(seed)
    vectors = (mean + rng.normal(size=(sensors, 9))) * rng.lognormal(size=(sensors, 1)) * scale[0]
    vectors = (abs(vectors) if pooling == "hybrid" else vectors).astype(scale[1])
    used = np.array((weights or [1.0] * 7)[:sensors], float)
    if pooling != "weighted":
        used = abs(used) if pooling == "average" and used.any() else np.ones(sensors)
    keys = {"pooling": pooling, "hybrid_alpha": 3, "seed": seed}
    keys |= {"sync.downlink_gain_db": -21} if some_unlocked else AWGN
    link = opened({"kind": kind, "senders": senders, "lost": lost}, keys)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        got = link.aggregate(vectors, used if pooling in ("average", "weighted") else None)
    count = min(senders or sensors, sensors)
    arrived = [i * sensors // count for i in range(count) if not lost >> i & 1]
    heard = np.flatnonzero(got.heard).tolist()
    assert set(heard) <= set(arrived) if some_unlocked else heard == arrived
    empty = not used[heard].any()
    assert any("all zeros" in str(each.message) for each in said) == empty
    expected = 0 if empty else exact(pooling, vectors[heard], used[heard], 3)
    # Features are float32, on the scale of the loudest sender.
    loudest = abs(used[:, None] * vectors).max()
    loudest /= used[heard].sum() if pooling == "average" and not empty else 1
    np.testing.assert_allclose(got.value, expected, atol=1e-5 * loudest, rtol=0)


SCHEMES = {
    "analog": {"kind": "analog", "alpha": 6},
    "digital": {"kind": "digital", "bits": 12},
    "energy": {"kind": "energy", "repeats": 64, "alpha": 6},
}
ABSENCES = {
    "spread": {"schemes.it.senders": 4},
    "channel": {"schemes.it.senders": 4, "schemes.it.select_by": "channel"},
    "unlocked": {"sync.downlink_gain_db": -60, "link.snr_db": 48, "link.truncation": 1e-4},
    "faded": {"channel.delay_spread_ns": 0, "link.truncation": 0.6},
}


# Energy pooling silences no sensor for its fade.
CASES = [(k, a) for k in SCHEMES for a in ABSENCES if (k, a) != ("energy", "faded")]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("pooling", ["max", "average", "hybrid", "weighted"])
@pytest.mark.parametrize(("kind", "absence"), CASES)
def test_every_link_pools_the_sensors_that_it_heard(kind, pooling, absence):
    keys = {"pooling": pooling, "link.snr_db": 60, "link.truncation": 1e-3}
    vectors = np.maximum(np.random.default_rng(1).normal(size=(12, 192)), 0)
    weights = np.arange(1.0, 13) if pooling in ("average", "weighted") else None
    got = opened(SCHEMES[kind], keys, ABSENCES[absence]).aggregate(vectors, weights)
    assert 1 < got.heard.sum() < 11
    few = vectors[got.heard], None if weights is None else weights[got.heard]
    expected = exact(pooling, *few)
    # Energy pooling keeps each sensor's fade, and an analog maximum is a norm.
    slack = {"energy": 0.25, "analog": 0.1 if pooling == "max" else 0.02, "digital": 0.002}[kind]
    assert abs(got.value.mean() / expected.mean() - 1) < slack
    if kind != "energy":
        assert np.sqrt(np.mean((got.value - expected) ** 2)) < 2 * slack * expected.mean()


@pytest.mark.parametrize("kind", ["analog", "digital", "digital-paper"])
@pytest.mark.parametrize("pooling", ["average", "weighted"])
def test_dimensions_that_are_not_sent_get_their_usual_value_whatever_the_weights(kind, pooling):
    rng = np.random.default_rng(1)
    examples = rng.normal(size=200) + rng.normal(size=(41, 4, 200)) * np.repeat([0.1, 0], 100)
    keys = AWGN | {"pooling": pooling, "link.snr_db": 40}
    link = opened({"kind": kind, "keep": 0.5}, keys, calibration=examples[1:])
    for weights in (np.ones(4), np.array([7.0, 0, 0, 1])):
        expected = exact(pooling, 30 * examples[0], weights)
        error = link.aggregate(30 * examples[0], weights).value - expected
        assert abs(error[100:]).max() < 0.05 * abs(expected).max()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", SCHEMES)
@pytest.mark.parametrize("pooling", ["max", "average"])
def test_a_round_in_which_nobody_locks_is_warned_of(kind, pooling):
    link = opened({"kind": kind}, {"pooling": pooling, "sync.downlink_gain_db": -60})
    for number in range(2):
        with pytest.warns(UserWarning, match=f"round {number}: .* heard no sensor") as said:
            got = link.aggregate(np.full((3, 8), -math.pi))
        assert said[-1].filename == __file__
        assert (got.heard.any(), got.value.any()) == (False, False)
