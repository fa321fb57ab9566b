"""Only some of the sensors send."""

import numpy as np
import pytest
from scipy.special import digamma

import airpool
from airpool.support.streams import Streams
from tests.support import (
    ANALOG,
    AWGN,
    DIGITAL,
    PERFECT,
    SIGMAS,
    assert_mean,
    cell,
    row,
    scenario,
    simulated,
    standard_error,
    study,
    table,
)

FLAT = {"channel.model": "rayleigh", "channel.delay_spread_ns": 0}
BY_CHANNEL = {"schemes.air.senders": 4, "schemes.air.select_by": "channel"}
KINDS = ["analog", "digital", "energy", "analog-paper", "digital-paper"]


def opened(*layers, count=200):
    keys = scenario(ANALOG, *layers).points[0].schemes["air"]
    place = cell(*layers).selecting(keys)
    return place.open_rounds([Streams(("chosen", number)) for number in range(count)])


@pytest.fixture
def independent(tmp_path):
    """Features of unit variance about 10."""
    np.save(tmp_path / "f.npy", np.random.default_rng(1).normal(10, 1, (600, 12, 96)))
    return {"source.path": tmp_path / "f.npy", "pooling": "average", "rounds": 100}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", ["analog", "digital", "analog-paper", "digital-paper"])
def test_the_score_is_against_all_sensors(independent, kind):
    """The best that n of K can do is to take the others for their mean: (K − n)/K²."""
    keys = {"schemes.s": {"kind": kind, "senders": 3}, "link.snr_db": 40}
    keys |= {"schemes.s.bits": 10} if "digital" in kind else {}
    result = row(independent, AWGN, keys)
    assert abs(result.mse - 9 / 144) < SIGMAS * standard_error(result, "mse") + 0.01 * 9 / 144


def test_a_weighted_sum_keeps_each_senders_own_weight(independent):
    weights = np.arange(12) - 4.0
    keys = {"pooling": "weighted", "weights": weights, "schemes.air.senders": 4, "link.snr_db": 50}
    result, missing = row(ANALOG, independent, AWGN, keys), np.delete(weights, [0, 3, 6, 9])
    expected = np.sum(missing**2)
    assert abs(result.mse - expected) < SIGMAS * standard_error(result, "mse") + 0.02 * expected


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", KINDS)
def test_all_senders_change_nothing_and_more_are_refused(kind):
    schemes = {"usual": {}, "twelve": {"senders": 12}}
    keys = {f"schemes.{name}": {"kind": kind} | own for name, own in schemes.items()}
    results = table(keys, {"rounds": 2, "source.size": 48})
    assert results.mse.nunique() == results.latency_ms.nunique() == 1
    with pytest.raises(airpool.InputError, match="senders = 13, but there are only 12"):
        study(keys, {"schemes.twelve.senders": 13})


def test_spread_senders_keep_their_own_channels_and_the_rest_are_silent():
    frames, air = opened(PERFECT, {"schemes.air.senders": 5}, count=3)
    everyone, _ = opened(PERFECT, count=3)
    assert (frames.senders == [0, 2, 4, 7, 9]).all()
    np.testing.assert_array_equal(frames.sound(), everyone.sound()[:, [0, 2, 4, 7, 9]])
    frames.send(np.ones((3, 5, 1, 192)))
    for meter in air.meters:
        assert np.flatnonzero(meter.payload_energy).tolist() == [0, 2, 4, 7, 9]


def test_senders_by_channel_have_the_gains_of_the_best_four_of_twelve():
    frames, _ = opened(PERFECT, FLAT, BY_CHANNEL)
    gains = np.sort(np.abs(frames.sound()[:, :, 0, 96]) ** 2, axis=1)[:, ::-1]
    for rank, own in enumerate(gains.T, 1):
        assert_mean(own, digamma(13) - digamma(rank))  # Σ 1/i from the rank to 12


def test_choosing_by_channel_lowers_the_noise(tmp_path):
    alike = np.random.default_rng(2).random((700, 1, 192)).repeat(12, axis=1)
    np.save(tmp_path / "f.npy", alike)
    keys = FLAT | {"source.path": tmp_path / "f.npy", "pooling": "average", "rounds": 200}
    spread, chosen = row(ANALOG, keys, {"schemes.air.senders": 4}), row(ANALOG, keys, BY_CHANNEL)
    assert chosen.pilots_ms == spread.pilots_ms
    assert chosen.mse_high < spread.mse_low / 3
    assert not chosen.over_budget


SOUNDING = {
    "analog": {"kind": "analog"},
    "tuned analog": {"kind": "analog", "design": "tuned", "csi": {"pilot_symbols": 4}},
    "digital": {"kind": "digital", "bits": 1},
    "tuned digital": {"kind": "digital", "bits": 1, "design": "tuned"},
}


@pytest.mark.slow
@pytest.mark.parametrize("antennas", [1, 2])
@pytest.mark.parametrize("name", SOUNDING)
def test_the_pilots_that_choose_the_senders_are_the_only_ones(name, antennas):
    keys = {"schemes.s": SOUNDING[name] | {"senders": 6, "select_by": "channel"}}
    keys |= {"server.antennas": antennas, "pooling": "average", "rounds": 1, "source.size": 96}
    results = airpool.run(scenario(keys), workers=1)
    trace = results.traces["s"]
    parts = [part for part, _, _ in trace.parts if part != "guard"]
    assert parts.count("pilots") == 1
    assert parts[:3] == ["beacon", "pilots", "feedback"]
    # The figure of the estimates compares each sender's own, wherever it stood among all.
    known, true = trace.arrays["known_channel"], trace.arrays["true_channel"]
    assert known.shape == (6, 192)
    assert (np.mean(abs(known - true) ** 2, axis=1) < 0.05 * np.mean(abs(true) ** 2, axis=1)).all()


def test_estimates_are_reused_once_and_only_if_they_are_good_enough():
    def pilot_symbols(*steps):
        frames, _ = opened(BY_CHANNEL, count=1)
        frames.choose_senders(will_sound=True)
        for step in steps:
            step(frames)
        frames.sound()
        return frames.clock.spent["pilots"][0] / 288

    assert pilot_symbols() == 4
    assert pilot_symbols(lambda frames: frames.prefer_csi(pilot_symbols=2)) == 4
    assert pilot_symbols(lambda frames: frames.prefer_csi(pilot_symbols=8)) == 12
    assert pilot_symbols(lambda frames: frames.prefer_csi(feedback_bits=3)) == 8
    assert pilot_symbols(lambda frames: frames.sound()) == 8
    assert pilot_symbols(lambda frames: frames.send(np.ones((1, 4, 1, 192)))) == 8


def test_until_the_senders_are_announced_every_sensor_must_send_a_message():
    """At 1 Mbit/s, a symbol of 21.6 µs carries 21.6 bits."""
    frames, _ = opened(BY_CHANNEL, {"csi.feedback_mbps": 1}, count=1)
    spent = [0]
    for bits, uplink in ((100, True), (100, False), (100, True), (100, False)):
        frames.signal(bits, uplink=uplink)
        spent.append(frames.clock.spent["feedback"][0] / 288)
    expected = np.ceil(np.array([12 * 100, 100 + 12, 4 * 100, 100]) / 21.6)
    np.testing.assert_array_equal(np.diff(spent), expected)


@pytest.mark.slow
def test_half_of_the_sensors_nearly_halve_digitals_payload():
    keys = {"source.size": 4096, "rounds": 12, "sweep.schemes.qam.senders": [6, 12]}
    half, whole = table(DIGITAL, keys).itertuples()
    assert 0.5 < half.payload_ms / whole.payload_ms < 0.65
    assert half.lost == half.missed == 0
    assert not half.over_budget


@pytest.mark.slow_after_first
@pytest.mark.parametrize("select_by", ["spread", "channel"])
def test_a_plug_in_sees_only_the_senders(select_by, independent):
    seen = []

    class Counting(airpool.Scheme):
        kind = "counting"

        def fit(self, context):
            seen.append((context.sensors, context.calibration.shape[1], len(context.path_gains)))

        def run(self, features, frame, rng):
            seen.append((len(features), len(frame.sound()), len(frame.present)))
            return features.mean(axis=0)

    keys = {"schemes.c": {"kind": "counting", "senders": 3, "select_by": select_by}}
    result = row(independent, keys)
    assert set(seen) == {(3, 3, 3)}
    assert result.mse == pytest.approx(9 / 144, rel=0.1)


@pytest.mark.parametrize("kind", ["analog", "digital", "energy"])
def test_a_link_averages_the_senders_and_says_who_they_were(kind):
    keys = {"pooling": "average", "link.snr_db": 40, "schemes.s": {"kind": kind, "senders": 2}}
    link = airpool.open_link(airpool.load_scenario({}, keys | AWGN))
    vectors = np.arange(6.0)[:, None] + np.random.default_rng(3).normal(0, 0.01, (6, 192))
    got = link.aggregate(vectors)
    assert got.heard.tolist() == [True, False, False, True, False, False]
    assert np.abs(got.value - vectors[[0, 3]].mean(axis=0)).max() < 0.1


def test_senders_by_channel_are_refused_where_sensors_differ_by_construction():
    with pytest.raises(airpool.InputError, match="select_by"):
        study(ANALOG, BY_CHANNEL, {"pooling": "weighted", "weights": [1] * 12})


def test_a_link_is_calibrated_on_its_senders_alone():
    sizes = np.where(np.arange(12) < 6, 0.2, 1)[:, None]
    examples = sizes * np.random.default_rng(4).normal(size=(41, 12, 96))
    keys = {"pooling": "average", "schemes.s": {"kind": "digital-paper", "design": "tuned"}}
    values = [
        airpool.open_link(airpool.load_scenario({}, keys | own), calibration=given[1:])
        .aggregate(given[0])
        .value
        for own, given in (({"schemes.s.senders": 6}, examples), ({}, examples[:, ::2]))
    ]
    np.testing.assert_allclose(*values, atol=1e-6)


def test_the_equations_have_the_snr_of_the_farthest_sender():
    keys = {f"schemes.{kind}": {"kind": kind} for kind in ("analog-paper", "digital-paper")}
    keys |= {"link.power_dbm": -10, "pooling": "average", "rounds": 2}
    near = {"link.distance_m": [100, 300] * 6}
    near |= {f"schemes.{kind}.senders": 6 for kind in ("analog-paper", "digital-paper")}
    six, alone = study(keys, near), study(keys, {"sensors": 6, "link.distance_m": 100})
    noises = [each.fitted(0, "analog-paper").scheme._noise for each in (six, alone)]
    latencies = [simulated(each, 0, 1)["latency_ms"] for each in (six, alone)]
    assert noises[0] == pytest.approx(noises[1])
    np.testing.assert_allclose(*latencies)


def test_the_error_budget_is_that_of_the_rounds_own_senders(independent):
    keys = BY_CHANNEL | {"output.error_budget": True, "link.snr_db": 60, "rounds": 8}
    keys |= {"schemes.air.threshold": "least-error"}
    each = simulated(study(ANALOG, independent, FLAT, PERFECT, keys), 0, 8)
    np.testing.assert_allclose(each["mse_approximation"], each["mse"], rtol=0.01)


@pytest.mark.parametrize("keys", [{"schemes.l.select_by": "channel"}, {"link.budget": "shared"}])
def test_a_sender_cannot_spend_the_power_of_those_that_are_silent(keys):
    class Loud(airpool.Scheme):
        kind = "loud"

        def fit(self, context):
            self._amplitude = np.sqrt(1.8 * context.budget)

        def run(self, features, frame, rng):
            frame.send(self._amplitude * np.exp(2j * np.pi * rng.random((6, 8, 192))))
            return features.max(axis=0)

    result = row({"schemes.l": {"kind": "loud", "senders": 6}, "rounds": 30}, keys)
    assert result.over_budget
    assert (result.tx_power_db, result.tx_power_max_db) == pytest.approx([2.55] * 2, abs=0.05)
