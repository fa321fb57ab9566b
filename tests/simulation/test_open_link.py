import copy
import gc
import math
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest

import airpool
from airpool import InputError
from tests.support import AWGN, PERFECT, assert_mean, decibels

KINDS = ["analog", "digital", "analog-paper", "digital-paper"]
NOISELESS = AWGN | {"link.snr_db": math.inf}


def link(kind="analog", *layers, calibration=None, **own):
    keys = {"pooling": "average", "schemes": {"it": {"kind": kind} | own}}
    for layer in layers:
        keys |= layer
    return airpool.open_link(airpool.load_scenario(keys), calibration=calibration)


def normal(*shape, seed=1):
    return np.random.default_rng(seed).normal(size=shape)


def test_analog_error_is_the_noise_at_the_loudest_sensors_scale():
    vectors, air = 7 + normal(5, 4000) * [[1], [1], [30], [2], [0]], link("analog", AWGN)
    errors = (air.aggregate(vectors).value - vectors.mean(axis=0)) ** 2
    assert_mean(errors, vectors[2].var() * 0.1 / 2 / 25)


@pytest.mark.parametrize("bits", [2, 6, 12])
def test_digital_is_within_half_a_step_of_each_sensors_own_range(bits):
    vectors = np.random.default_rng(1).standard_t(2, (4, 900)) * [[1], [1e-3], [1e-3], [0.1]]
    got = link("digital", bits=bits).aggregate(vectors)
    peaks = abs(vectors - vectors.mean(axis=1, keepdims=True)).max(axis=1)
    assert abs(got.value - vectors.mean(axis=0)).max() <= 1.001 * peaks.mean() / (2**bits - 2)


def test_one_bit_digital_sends_signs_at_the_mean_size():
    vectors = normal(3, 500)
    centred = vectors - vectors.mean(axis=1, keepdims=True)
    signs = np.sign(centred) * abs(centred).mean(axis=1, keepdims=True)
    got = link("digital", bits=1).aggregate(vectors).value
    np.testing.assert_allclose(got, signs.mean(axis=0) + vectors.mean(), atol=1e-5)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("dtype", "exponent"), [(float, 1000), (float, -1000), (np.float32, 110)])
def test_scale_changes_nothing_but_the_scale(kind, dtype, exponent):
    vectors = normal(3, 200).astype(dtype)
    usual, scaled = (link(kind).aggregate(np.ldexp(vectors, e)) for e in (0, exponent))
    np.testing.assert_allclose(np.ldexp(scaled.value, -exponent), usual.value, atol=1e-5)
    assert (scaled.latency_ms, scaled.value.dtype) == (usual.latency_ms, dtype)


@pytest.mark.parametrize("kind", KINDS)
def test_any_shape_and_sign_arrive_without_noise(kind):
    air = link(
        kind, NOISELESS | {"link.snr_db": 100}, **({"bits": 16} if "digital" in kind else {})
    )
    for vectors in (
        normal(1, 1),
        normal(30, 3),
        -5 - abs(normal(2, 700)),
        normal(3, 4, 5),
        np.zeros((4, 9)),
        np.eye(3, 400),
    ):
        got = air.aggregate(vectors)
        np.testing.assert_allclose(got.value, vectors.mean(axis=0), atol=2e-4)
        assert got.heard.tolist() == [True] * len(vectors)


@pytest.mark.parametrize("pooling", ["average", "max", "hybrid"])
@pytest.mark.parametrize("distribution", ["uniform", "heavy", "sparse", "unequal"])
def test_the_loudest_analog_sensor_spends_exactly_its_budget_whatever_the_values(
    pooling, distribution
):
    rng = np.random.default_rng(1)
    vectors = {
        "uniform": rng.random((1, 19200)),
        "heavy": rng.lognormal(0, 0.7, (1, 19200)),
        "sparse": 1.0 * (rng.random((1, 19200)) < 0.02),
        "unequal": rng.random((2, 19200)) * [[0], [5]],
    }[distribution]
    keys = AWGN | {"pooling": pooling, "ofdm.cyclic_prefix": 0}
    power_db = link("analog", keys, alpha=3).aggregate(vectors).columns["tx_power_db"]
    if len(vectors) == 1:
        assert power_db == pytest.approx(0, abs=0.01)
    else:
        assert decibels(0.5) - 0.01 < power_db < 0


def test_a_maximum_of_signed_values_is_taken_above_the_least():
    vectors, keys = normal(6, 2000) - 3, {"pooling": "max", "csi.feedback_mbps": 20}
    exact = vectors.max(axis=0)
    np.testing.assert_allclose(
        link("digital", keys, bits=12).aggregate(vectors).value, exact, atol=2e-3
    )
    air = link("analog", keys | {"link.snr_db": 30})
    signed, positive = air.aggregate(vectors), air.aggregate(abs(vectors))
    assert np.mean((signed.value - exact) ** 2) < exact.var() / 3
    assert signed.columns["guard_ms"] > positive.columns["guard_ms"] + 0.04  # one more exchange
    assert "pass calibration=" in air.notes[0]


@pytest.mark.parametrize("kind", ["analog", "digital"])
def test_weights_give_a_weighted_average_or_sum(kind):
    vectors, keys = normal(3, 50), {"link.snr_db": 100} | AWGN
    own = {"bits": 16} if kind == "digital" else {}
    got = link(kind, keys, **own).aggregate(vectors, weights=[10, 0, 30])
    np.testing.assert_allclose(got.value, np.average(vectors, 0, [10, 0, 30]), atol=1e-3)
    summing = link(kind, keys, {"pooling": "weighted", "weights": [1, 1, 1]}, **own)
    np.testing.assert_allclose(summing.aggregate(vectors).value, vectors.sum(axis=0), atol=1e-3)
    got = summing.aggregate(vectors, weights=[2, -1, 0.5])
    np.testing.assert_allclose(got.value, [2, -1, 0.5] @ vectors, atol=1e-3)


@pytest.mark.parametrize("kind", ["analog", "digital"])
def test_the_signalling_of_the_scale_is_counted(kind):
    keys = {"csi.feedback_mbps": 1, "source.kind": "gaussian", "source.size": 192, "rounds": 1}
    keys |= {"pooling": "average", "schemes.it.kind": kind, "channel.model": "awgn"}
    if kind == "digital":  # The grant of a retransmission would count as feedback too.
        keys["schemes.it.retransmissions"] = 0
    scenario = airpool.load_scenario(keys)
    got = airpool.open_link(scenario).aggregate(normal(12, 192))
    extra_ms = got.columns["feedback_ms"] - airpool.run(scenario).table.feedback_ms[0]
    assert extra_ms == pytest.approx((12 * 64 + 32) / 1e3, abs=2 * 0.0216)


def test_acquiring_ahead_changes_no_result(monkeypatch):
    def values():
        air = link("analog", {"link.snr_db": -3})
        return [air.aggregate(normal(sensors, 20)).value for sensors in [4] * 9 + [3, 4, 4]]

    ahead = values()
    monkeypatch.setattr(type(link()), "_acquisitions", lambda self, cell: None)
    np.testing.assert_equal(values(), ahead)


def test_calls_meet_new_fades_and_repeat_from_the_seed():
    def values(seed, refuse=False):
        air, found = link("analog", {"seed": seed}), []
        for shape in ((4, 50), (4, 50), (7, 300), (4, 50)):
            if refuse:
                with pytest.raises(InputError):
                    air.aggregate(np.full(shape, np.nan))
            found.append(air.aggregate(normal(*shape)).value)
        return found

    first = values(1)
    np.testing.assert_equal(values(1, refuse=True), first)
    assert not np.allclose(first[0], first[1])
    assert not np.allclose(first[0], values(2)[0])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["analog", "digital"])
def test_a_sensor_that_is_not_heard_has_no_part_in_the_result(kind):
    keys, vectors = {"sync.downlink_gain_db": -21}, normal(12, 100)
    got = link(kind, keys).aggregate(vectors)
    assert 0 < got.heard.sum() < 12
    vectors[~got.heard] = 1e6 * normal(12, 100, seed=2)[~got.heard] + 1e7
    np.testing.assert_array_equal(link(kind, keys).aggregate(vectors).value, got.value)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", ["analog", "digital"])
@pytest.mark.parametrize("pooling", ["average", "weighted"])
def test_weights_count_only_the_sensors_that_are_there(kind, pooling):
    keys = {"sync.downlink_gain_db": -60, "link.snr_db": 48, "pooling": pooling}
    air = link(
        kind, keys | {"link.truncation": 1e-4}, **({"bits": 10} if kind == "digital" else {})
    )
    vectors, weights = 5 + normal(12, 100), np.arange(1.0, 13)
    got = air.aggregate(vectors, weights)
    assert 0 < got.heard.sum() < 12
    there = weights * got.heard
    expected = there @ vectors / (there.sum() if pooling == "average" else 1)
    np.testing.assert_allclose(got.value, expected, rtol=0.01)


class Counting(airpool.Scheme):
    kind = "counting"
    gain: float = 1.0

    def fit(self, context):
        context.note(f"fitted to {context.calibration.shape[1:]} at {id(context)}")
        self._calls, self._context = 0, context

    def run(self, features, frame, rng):
        self._calls += 1
        frame.report(calls=self._calls)
        h = frame.sound()
        padded = np.pad(features, ((0, 0), (0, 192 - features.shape[1])))
        heard = frame.send(self.gain * padded[:, None] / h)
        return heard[0, 0, : features.shape[1]].real / self.gain / len(features)


def test_a_users_scheme_is_fitted_once_for_each_shape_and_may_keep_state():
    air, calls = link("counting", NOISELESS), []
    for step, shape in enumerate([(4, 100), (6, 50)] * 3):
        vectors = 10.0**step * normal(*shape, seed=step) ** (1 + (step == 2))  # once not signed
        got = air.aggregate(vectors)
        np.testing.assert_allclose(got.value, vectors.mean(axis=0), atol=1e-5 * 10**step)
        calls.append(got.columns["calls"])
    assert (calls, len(air.notes)) == ([1, 1, 2, 2, 3, 3], 2)


def test_a_scheme_over_its_budget_is_warned_of():
    air = link("counting", NOISELESS, gain=2)
    for _ in range(7):
        air.aggregate(normal(3, 192))
    with pytest.warns(UserWarning, match="over the power budget"):
        air.aggregate(normal(3, 192))


@pytest.mark.parametrize("kind", ["analog", "digital"])
def test_tuned_designs_ask_for_calibration_and_gain_from_it(kind):
    examples = np.random.default_rng(1).laplace(size=(40, 8, 400)) ** 3
    own = {"bits": 2} if kind == "digital" else {}
    keys = PERFECT | {"link.snr_db": -10 if kind == "analog" else 10}
    with pytest.raises(InputError, match="calibration="):
        link(kind, keys, design="tuned", **own).aggregate(examples[0])
    tuned = link(kind, keys, calibration=examples[10:], design="tuned", **own)
    errors = [
        np.mean([(air.aggregate(1e3 * v).value / 1e3 - v.mean(axis=0)) ** 2 for v in examples[:10]])
        for air in (tuned, link(kind, keys, **own))
    ]
    assert errors[0] < (1 if kind == "analog" else 3) * errors[1]
    assert errors[0] < examples[:10].mean(axis=1).var()
    with pytest.raises(InputError, match="calibration's have 400"):
        tuned.aggregate(normal(8, 5))


@pytest.mark.slow
def test_it_takes_what_numpy_can_convert_and_leaves_it_as_it_was():
    class Tensor:
        def __array__(self, dtype=None, copy=None):
            return whole.astype(np.float16)

    whole = np.arange(-6, 6).reshape(3, 4)
    given = whole.astype(float)
    expected = link().aggregate(given).value
    assert (given == whole).all()
    fractions = [[Fraction(int(n)) for n in own] for own in whole]
    for each in (whole, whole.tolist(), list(whole), Tensor(), np.asfortranarray(given), fractions):
        np.testing.assert_array_equal(link().aggregate(each).value, expected)


@pytest.mark.parametrize(
    ("keys", "vectors", "weights", "message"),
    [
        ({}, [1, 2], None, r"\[sensors, N\], not \(2,\)"),
        ({}, [[1, 2], [3]], None, "form one array"),
        ({}, [[1j]], None, "real numbers"),
        ({}, [[1, 2], [3, np.inf]], None, "sensor 1 has inf at index 1"),
        ({}, [[1], [2]], [1], r"weights must have the shape \[sensors = 2\]"),
        ({}, [[1], [2]], [1, -1], "cannot be negative"),
        ({"pooling": "max"}, [[1], [2]], [1, 1], "weights need"),
        ({"pooling": "hybrid"}, [[1], [-2]], None, "negative"),
        ({"pooling": "concatenation"}, [[1]], None, "needs a server model"),
        ({"link.distance_m": [10]}, [[1], [2]], None, "1 distances for 2 sensors"),
        ({"sweep.link.snr_db": [0, 1]}, [[1]], None, "sweeps link.snr_db"),
        ({"schemes.other.kind": "digital"}, [[1]], None, "scheme= with one of it, other"),
    ],
)
def test_bad_input_names_its_cause(keys, vectors, weights, message):
    with pytest.raises(InputError, match=message):
        link("analog", keys).aggregate(vectors, weights)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, pickle.dumps])
@pytest.mark.parametrize("kind", ["analog", "digital", "energy", "counting"])
def test_a_copied_link_goes_on_as_the_original_does(kind, duplicate):
    own = {"keep": 0.5, "senders": 3, "csi": {"pilot_symbols": 2}} if kind == "digital" else {}
    air = link(kind, {"seed": 5}, calibration=normal(6, 4, 50) if own else None, **own)
    air.aggregate(normal(4, 50))
    twin = duplicate(air)
    twin = pickle.loads(twin) if isinstance(twin, bytes) else twin
    assert twin.notes == air.notes
    expected = [air.aggregate(normal(sensors, 50)) for sensors in (4, 5, 4)]
    for sensors, original in zip((4, 5, 4), expected, strict=True):
        np.testing.assert_equal(vars(twin.aggregate(normal(sensors, 50))), vars(original))


def test_a_link_pickled_by_a_later_release_is_refused():
    state = link().__getstate__() | {"format_version": 99}
    with pytest.raises(InputError, match="upgrade airpool"):
        link().__setstate__(state)


def test_threads_that_share_a_link_each_get_a_round_of_their_own():
    vectors, alone, shared = normal(4, 3000), link(), link()
    expected = [alone.aggregate(vectors).value.tobytes() for _ in range(24)]
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda _: shared.aggregate(vectors).value.tobytes(), range(24))
    assert sorted(found) == sorted(expected)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["analog", "digital", "energy"])
@pytest.mark.parametrize("pooling", ["average", "max"])
def test_each_new_length_of_vector_keeps_little_memory(kind, pooling):
    air = link(kind, AWGN, {"pooling": pooling}, **({} if kind == "digital" else {"alpha": 1}))
    air.aggregate(normal(4, 300))
    tracemalloc.start()
    for size in range(301, 304):
        air.aggregate(normal(4, size))
    gc.collect()
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept / 3 < 200e3
