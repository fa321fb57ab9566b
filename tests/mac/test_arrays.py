"""Every family with several antennas, through the waveform."""

import numpy as np
import pytest

import airpool
from airpool.mac.analog.alignment import Alignment
from airpool.support.streams import Streams
from airpool.support.trace import Trace
from tests.support import (
    ANALOG,
    DIGITAL,
    PERFECT,
    SIGMAS,
    assert_mean,
    cell,
    decibels,
    row,
    scenario,
    standard_error,
    table,
)

FLAT = {"channel.model": "rayleigh", "channel.delay_spread_ns": 0, "pooling": "average"}
ENERGY = {"schemes.e.kind": "energy"}
FOUR = {"server.antennas": 4}


def frames_of(*layers, count=40):
    return cell(*layers).open_rounds([Streams(("array", number)) for number in range(count)])


@pytest.mark.slow
def test_eight_antennas_cut_analogs_error_by_13_db_and_digitals_payload_to_a_third():
    both = {"sweep.server.antennas": [1, 8]}
    analog = table(ANALOG, FLAT, both, {"rounds": 300})
    digital = table(DIGITAL, FLAT, both, {"schemes.qam.bits": 4, "source.size": 4096, "rounds": 24})
    assert decibels(analog.mse_low[0] / analog.mse_high[1]) > 13
    assert digital.payload_ms_low[0] > 3 * digital.payload_ms_high[1]
    assert digital.lost[1] == 0
    assert not analog.over_budget.any()
    assert not digital.over_budget.any()
    assert analog.feedback_ms[1] <= analog.feedback_ms[0]


@pytest.mark.parametrize("antennas", [4, 16])
def test_a_lone_sensors_level_rises_by_one_less_than_the_antennas(antennas, tmp_path):
    """Inverting ‖h‖² takes 1/(M − 1) of the level, and leaves real noise of σ²/2."""
    np.save(tmp_path / "f.npy", np.random.default_rng(1).choice([1.0, 3.0], (900, 1, 192)))
    keys = {"source.path": tmp_path / "f.npy", "server.antennas": antennas, "rounds": 400}
    place = cell(FLAT, {"sensors": 1})
    result = row(ANALOG, FLAT, PERFECT, keys)
    expected = place.radios.noise / 2 / (place.radios.budget * (antennas - 1))
    # The level comes from 512 rehearsed draws of 1/‖h‖², whose relative variance is 1/(M − 2).
    luck = expected / np.sqrt(512 * (antennas - 2))
    assert abs(result.mse - expected) < SIGMAS * np.hypot(standard_error(result, "mse"), luck)


def test_antennas_that_hear_the_same_wave_add_ten_log_m():
    keys = {"channel.model": "awgn", "server.directions_deg": 25, "pooling": "average"}
    one, eight = table(ANALOG, PERFECT, keys, {"sweep.server.antennas": [1, 8]}).itertuples()
    assert eight.mse_low < one.mse_high / 8
    assert eight.mse_high > one.mse_low / 8
    assert abs(eight.tx_power_db - one.tx_power_db) < 0.02


@pytest.mark.parametrize("antennas", [2, 5, 64])
def test_the_beacons_total_power_does_not_grow(antennas):
    one, many = (cell({"server.antennas": m}).link.acquisition.sent for m in (1, antennas))
    assert np.sum(abs(many) ** 2) == pytest.approx(np.sum(abs(one) ** 2), rel=0.02)


def test_each_antenna_has_noise_of_its_own():
    frames, _ = frames_of(FOUR, PERFECT)
    heard = frames.send(np.zeros((40, 12, 4, 192))).swapaxes(0, 1).reshape(4, -1)
    covariance = heard @ heard.conj().T / heard.shape[1] / frames.link.radios.noise
    assert np.abs(covariance - np.eye(4)).max() < SIGMAS / np.sqrt(heard.shape[1])


def test_every_antennas_estimate_is_as_good_as_a_lone_ones():
    errors = []
    for antennas in (1, 4):
        frames, air = frames_of({"server.antennas": antennas, "sync.mode": "perfect"})
        known = frames.estimate(feed_back=False).estimated
        true = air.response(np.arange(12), frames.lock.correction, frames.clock.now - 2 * 288)
        errors.append(np.mean(abs(known - true) ** 2, axis=(1, 3)))
    for own in errors[1].T:
        assert_mean(own - errors[0][:, 0], 0)


@pytest.mark.parametrize("bands", [1, 4])
def test_sensors_learn_the_combined_channel_from_feedback_that_does_not_grow(bands):
    spent = []
    for antennas in (2, 16):
        keys = {"server.antennas": antennas, "csi.feedback_mbps": 10, "link.snr_db": 20}
        frames, air = frames_of(keys, {"sync.mode": "perfect"}, count=10)
        known, combiners = Alignment(bands).learn(frames)
        true = air.response(np.arange(12), frames.lock.correction, frames.clock.now * 0)
        by_subcarrier = combiners.repeat(192 // bands, axis=1)
        expected = np.einsum("rfa,rkaf->rkf", by_subcarrier.conj(), true)
        error = np.mean(abs(known - expected) ** 2, axis=2) / np.mean(abs(expected) ** 2)
        assert error.max() < 0.005
        spent.append(frames.clock.spent["feedback"])
    np.testing.assert_array_equal(*spent)


@pytest.mark.slow
def test_bands_are_used_only_where_the_channel_differs_across_them():
    keys = {"server.antennas": 8, "pooling": "average", "channel.model": "rayleigh", "rounds": 30}
    keys |= {"source.size": 9600}
    chosen, whole = (row(ANALOG, keys, own) for own in ({}, {"schemes.air.bands": 1}))
    assert chosen.mse_high * chosen.latency_ms < whole.mse_low * whole.latency_ms
    flat = airpool.run(scenario(ANALOG, FLAT, FOUR, {"rounds": 2}), workers=1)
    assert not any("bands" in note for note in flat.notes)
    with pytest.raises(airpool.InputError, match="bands = 500 exceeds the 192"):
        row(ANALOG, FOUR, {"schemes.air.bands": 500})


@pytest.mark.slow
def test_antennas_divide_the_variance_of_an_energy_sum():
    """M independent fades in place of one, unless all paths come from one direction."""
    keys = {"pooling": "average", "schemes.e.kind": "energy", "link.snr_db": 30}
    keys |= {"channel.model": "rayleigh", "channel.selectivity": "subchannel"}
    keys |= {"server.directions_deg": 0}
    vectors, variances = np.tile(np.arange(192) % 2 * 2.0 - 1, (6, 1)), []
    for antennas, correlation in ((1, 0), (4, 0), (4, 1)):
        server = {"server.antennas": antennas, "server.correlation": correlation}
        link = airpool.open_link(airpool.load_scenario({}, keys | server | PERFECT))
        errors = [link.aggregate(vectors).value - vectors[0] for _ in range(60)]
        variances.append(np.mean(np.square(errors), axis=1))
    for own, expected in zip(variances, (1, 1 / 4, 1), strict=True):
        assert_mean(own, expected, slack=0.01)


@pytest.mark.slow
def test_streams_and_cancelling_each_shorten_digitals_payload_and_lose_nothing():
    keys = FOUR | {"source.size": 2048, "rounds": 16, "channel.model": "rayleigh"}
    ways = {"one": {"streams": 1}, "lmmse": {"cancellation": False}, "both": {}, "exact": {}}
    for name, own in ways.items():
        kind = "digital-paper" if name == "exact" else "digital"
        keys[f"schemes.{name}"] = {"kind": kind} | own
    one, lmmse, both, exact = table(keys).itertuples()
    assert one.payload_ms_low > 1.5 * lmmse.payload_ms_high
    assert lmmse.payload_ms_low > both.payload_ms_high
    assert one.streams == 1 < lmmse.streams < both.streams
    for each in (one, lmmse, both):
        assert each.mse == pytest.approx(exact.mse, rel=1e-6)


@pytest.mark.slow
def test_sensors_in_one_direction_gain_no_streams_and_those_apart_do():
    keys = {"channel.model": "awgn", "sensors": 4, "source.size": 4096, "rounds": 3}
    keys |= FOUR | PERFECT | {"schemes.qam.cancellation": False}
    together = row(DIGITAL, keys, {"server.directions_deg": 10})
    apart = row(DIGITAL, keys, {"server.directions_deg": [-90, -30, 0, 30]})  # orthogonal
    assert (together.streams, apart.streams) == (1, 4)
    assert together.lost == apart.lost == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"link.snr_db": -5},
        {"link.distance_m": list(np.geomspace(30, 300, 12))},
        {"channel.model": "tdl-c", "channel.speed_mps": 5, "rf.adc_bits": 8},
        {"sensors": 20, "server.correlation": 0.9},
    ],
)
def test_an_array_helps_every_family_away_from_the_defaults(keys):
    keys = keys | {"pooling": "average", "rounds": 24, "sweep.server.antennas": [1, 4]}
    results = table(ANALOG, DIGITAL, ENERGY, keys, {"schemes.qam.bits": 3, "source.size": 384})
    one, four = (part.set_index("scheme") for _, part in results.groupby("server.antennas"))
    assert not results.over_budget.any()
    assert four.mse["air"] < 0.7 * one.mse["air"]
    assert four.mse["e"] < one.mse["e"]
    assert four.payload_ms["qam"] < 0.7 * one.payload_ms["qam"]
    assert four.lost["qam"] <= one.lost["qam"]


def test_each_antenna_has_a_converter_of_its_own():
    trace = Trace()
    frames, _ = cell(FOUR, PERFECT, {"rf.adc_bits": 3}).open_rounds([Streams(("adc",))], trace)
    frames.send(np.ones((1, 12, 8, 192)))
    steps = [np.diff(np.unique(samples.real)) for samples in trace.server[0][1]]
    assert all(len(own) < 8 for own in steps)
    assert len({round(float(own.min()), 6) for own in steps}) == 4


@pytest.mark.slow
def test_unequal_groups_of_teams_keep_to_the_budget_and_say_what_holds_them_back():
    keys = {"sensors": 5, "ofdm.subchannels": 4, "server.antennas": 8, "source.size": 4096}
    results = airpool.run(scenario(DIGITAL, keys, {"link.snr_db": 20, "rounds": 12}), workers=1)
    assert results.table.tx_power_max_db[0] < 0.2
    assert any("raise ofdm.subchannels" in text for text in results.warnings)


def test_the_closed_form_alpha_is_that_of_the_level_behind_the_combiner():
    keys = {"channel.model": "awgn", "server.directions_deg": 0, "rounds": 1}
    keys |= PERFECT | {"schemes.air.alpha": "closed-form"}
    array = row(ANALOG, keys, {"server.antennas": 10, "link.snr_db": 15})
    assert array.alpha == pytest.approx(row(ANALOG, keys, {"link.snr_db": 25}).alpha, rel=1e-3)


@pytest.mark.slow
def test_least_squares_gains_no_prior_from_a_second_antenna():
    keys = {"csi.estimator": "ls", "csi.feedback_mbps": 10, "schemes.air.bands": 1, "rounds": 8}
    one, two = table(ANALOG, keys, {"sweep.server.antennas": [1, 2]}).itertuples()
    assert two.feedback_ms == one.feedback_ms
    assert two.mse < one.mse


def test_an_uncalibrated_energy_maximum_is_unbiased_on_a_correlated_array():
    keys = {"server.antennas": 16, "server.correlation": 1, "server.directions_deg": 0}
    link = airpool.open_link(
        airpool.load_scenario({}, keys | PERFECT | {"schemes.e.kind": "energy"})
    )
    rounds = np.maximum(np.random.default_rng(2).normal(size=(100, 12, 768)), 0)
    ratios = [link.aggregate(own).value.mean() / own.max(axis=0).mean() for own in rounds]
    assert_mean(ratios, 1, slack=SIGMAS * np.std(ratios) / np.sqrt(64))  # its rehearsals' luck


def test_an_equaliser_meets_the_noise_in_the_error_budget():
    keys = {"channel.model": "awgn", "link.snr_db": -32, "output.error_budget": True, "rounds": 2}
    result = row(DIGITAL, FOUR, PERFECT, keys)
    assert result.mse_noise > 0.1
    assert result.mse_truncation == pytest.approx(0, abs=1e-9)
