"""Energy pooling against closed forms, and as a user meets it."""

import json
from unittest import mock

import numpy as np
import pytest
from scipy import stats

import airpool
from airpool import InputError, report
from airpool.mac.energy.layout import ToneLayout
from airpool.mac.energy.receiver import EnergyMeter
from airpool.pooling.codec import Encoder
from airpool.pooling.energy import EnergyLink, modelled_sums
from airpool.support.streams import Streams
from tests.support import (
    AWGN,
    PERFECT,
    SIGMAS,
    assert_mean,
    assert_share,
    cell,
    command,
    merged,
    noise,
    row,
    scenario,
    standard_error,
    table,
)

ENERGY = {"schemes.e.kind": "energy", "source.size": 192, "rounds": 48}
# Twelve bands of 16 subcarriers that fade independently.
BANDS = PERFECT | {"channel.model": "rayleigh", "channel.selectivity": "subchannel"}


def measured_sums(values, snr, repeats=1, keys=BANDS, rounds=400):
    """Sensors send `values` [sensors] on every dimension, a unit arriving at `snr`. Returns the
    meter's sums [rounds, dimensions] for one dimension in each band."""
    values = np.array(values, np.float32)
    air, signed = cell(keys, {"sensors": len(values)}), bool(values.min() < 0)
    layout = ToneLayout.plan(96 if signed else 192, 192, signed, repeats)
    count, level = layout.elements.shape[2], snr * air.radios.noise
    meter = EnergyMeter(layout, air.radios.noise, level, 1.0, np.zeros(count, np.float32))
    frames, _ = air.open_rounds([Streams(("energy", number)) for number in range(rounds)])
    rng, sent = np.random.default_rng(1), np.tile(level * values[:, None], count)
    heard = frames.send(np.array([layout.grids(sent, rng) for _ in range(rounds)]))[:, 0]
    apart = np.flatnonzero(layout.elements[0, 0] % 16 == 8)
    return np.array([meter.symbol_sum(grid)[apart] for grid in heard], float)


def link_of(pooling, *layers, **options):
    keys = merged({"pooling": pooling, "schemes.e.kind": "energy"}, *layers)
    return airpool.open_link(airpool.load_scenario(keys), **options)


@pytest.mark.parametrize("sensors", [1, 5])
def test_a_tones_energy_is_exponential(sensors):
    snr = 2.0
    over_noise = snr * measured_sums([1] * sensors, snr).ravel() + 1
    assert stats.kstest(over_noise, "expon", (0, 1 + sensors * snr)).pvalue > 1e-4


@pytest.mark.parametrize("repeats", [1, 4])
def test_an_energy_sum_is_unbiased_and_repeats_meet_independent_fades(repeats):
    values, snr = [2.0, 0.5, 0.0, 0.25], 1.0
    sums = measured_sums(values, snr, repeats)
    assert_mean(sums.mean(axis=1), sum(values))
    assert_mean(((sums - sum(values)) ** 2).mean(axis=1), (sum(values) + 1 / snr) ** 2 / repeats)


def test_the_minority_wins_a_vote_on_two_tones_as_often_as_it_should():
    sums = measured_sums([1] * 8 + [-1] * 4, 4.0)
    assert_share((sums < 0).sum(), sums.size, 0.340)
    assert_mean(sums.ravel(), 4)


def test_two_equal_sensors_seldom_cancel():
    sums = measured_sums([1, 1], 1e8, keys=AWGN, rounds=200)  # 2 + 2·cos θ
    assert_share((sums < 0.01).sum(), sums.size, np.arccos(1 - 0.01 / 2) / np.pi)


@pytest.mark.parametrize("fading", [False, True])
def test_the_searchs_model_has_the_moments_of_summed_phasors(fading):
    rng, values, count = np.random.default_rng(2), np.array([2.0, 0.5, 0.1], np.float32), 20000
    gains = noise(rng, count, 2, 3) if fading else np.exp(2j * np.pi * rng.random((count, 2, 3)))
    heard = gains @ np.sqrt(values) + noise(rng, count, 2, variance=0.3)
    true = np.mean(np.abs(heard) ** 2, axis=1) - 0.3
    ones = np.ones(count, np.float32)
    modelled = modelled_sums(
        Encoder(1.0, ones, 1e30, 0 * ones[None], ones),
        np.tile(values[:, None], (1, 1, count)),
        EnergyLink(np.ones(3), 0.3, 1 + fading, 2, False),
    )[0]
    for power in (1, 2):
        assert_mean(modelled**power - true**power, 0)


def test_no_two_values_share_a_tone_and_no_symbol_is_wasted():
    rng = np.random.default_rng(3)
    for _ in range(200):
        count, subcarriers, repeats, signed = rng.integers([1, 1, 1, 0], [500, 200, 65, 2])
        layout = ToneLayout.plan(count, subcarriers, bool(signed), repeats)
        assert len(np.unique(layout.elements)) == count * repeats * (1 + signed)
        assert layout.symbols == -(-layout.elements.size // subcarriers)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "keys",
    [
        {"pooling": "max"},
        {"pooling": "average"},
        {"pooling": "hybrid"},
        {"pooling": "weighted", "weights": [1, -2, 0.5]},
    ],
    ids=lambda keys: keys["pooling"],
)
def test_every_pooling_function_is_carried_without_pilots_or_feedback(keys):
    """No worse than reading each tone's sum x without bias, which errs by x²/L over L fades."""
    bands = {key: value for key, value in BANDS.items() if key not in PERFECT}
    got = row(ENERGY, keys, bands, {"sensors": 3, "schemes.e.repeats": 12, "link.snr_db": 20})
    values = np.maximum(np.random.default_rng(0).normal(size=(3, 10**5)), 0)
    squares = {
        "max": values.max(axis=0) ** 2,
        "average": values.mean(axis=0) ** 2,
        "hybrid": np.mean(values**2, axis=0),
        "weighted": ([1, 0, 0.5] @ values) ** 2 + (2 * values[1]) ** 2,
    }
    assert got.mse < squares[keys["pooling"]].mean() / 12 + SIGMAS * standard_error(got, "mse")
    assert got.pilots_ms == got.feedback_ms == 0
    assert got.payload_ms == pytest.approx(0.0216 * 12 * (1 + ("weights" in keys)))
    assert not got.over_budget


@pytest.mark.parametrize("budget", ["each", "shared"])
def test_the_loudest_sensor_or_else_the_mean_one_has_the_budget(tmp_path, budget):
    values = np.random.default_rng(4).random((400, 3, 192)) * [[1], [1], [4]]
    np.savez(tmp_path / "f.npz", features=values[:200], calibration=values[200:])
    keys = {"source.path": tmp_path / "f.npz", "pooling": "average", "link.budget": budget}
    got = row(PERFECT, keys, {"schemes.e.kind": "energy"})
    bound = got.tx_power_max_db if budget == "each" else got.tx_power_db
    assert abs(bound) < SIGMAS * np.sqrt(2) * standard_error(got, "tx_power_db")
    assert got.tx_power_max_db - got.tx_power_db > 2


@pytest.mark.slow
def test_jitter_and_speed_that_break_the_coherent_link_cost_nothing():
    rough = {"sync.jitter_ns": 200, "sync.jitter_per": "burst", "channel.speed_mps": 30}
    keys = ENERGY | {"schemes.air.kind": "analog", "schemes.e.alpha": 3, "sensors": 4}
    calm, shaken = (table(keys, each).set_index("scheme") for each in ({}, rough))
    assert shaken.mse["air"] > 2 * calm.mse["air"]
    assert abs(shaken.mse["e"] - calm.mse["e"]) < SIGMAS * standard_error(calm.loc["e"], "mse")


def test_an_uncalibrated_link_is_unbiased_at_unequal_distances_and_within_the_budget():
    link = link_of("average", PERFECT, {"link.distance_m": [40, 100, 300]})
    vectors = np.random.default_rng(5).standard_t(3, (3, 96)) * 1e-3
    centred = vectors - vectors.mean(axis=1, keepdims=True)
    got = [link.aggregate(vectors) for _ in range(200)]
    errors = np.array([each.value for each in got]) - vectors.mean(axis=0)
    for own in centred:  # a sensor that arrived too loud or too faint would show in its direction
        assert_mean(errors @ own, 0)
    alone = link_of("average", PERFECT).aggregate(np.tile(vectors, 20)[:1])
    assert abs(alone.columns["tx_power_db"]) < SIGMAS * 4.34 / np.sqrt(20 * 256)


def test_a_sensor_that_did_not_lock_is_left_out_of_an_average():
    link = link_of("average", {"sync.downlink_gain_db": -17, "schemes.e.repeats": 4})
    vector = np.random.default_rng(6).normal(size=96)
    vector -= vector.mean()
    got = [link.aggregate(np.tile(vector, (6, 1))) for _ in range(120)]
    some = [each for each in got if 0 < each.heard.sum() < 6]
    assert len(some) > 40
    assert_mean([each.value @ vector / (vector @ vector) for each in some], 1)


def test_calibration_helps_a_link_and_keep_needs_it():
    values = np.random.default_rng(7).exponential(size=(90, 4, 192)) ** 2
    errors = []
    for calibration in (None, values[:60]):
        link = link_of("max", PERFECT, calibration=calibration)
        errors.append([np.mean((link.aggregate(v).value - v.max(0)) ** 2) for v in values[60:]])
    assert np.mean(errors[1]) < np.mean(errors[0]) < values.max(axis=1).var()
    with pytest.raises(InputError, match="keep is fitted to examples"):
        link_of("max", {"schemes.e.keep": 0.5}).aggregate(values[0])


def test_one_nearly_dead_sensor_does_not_silence_the_others():
    keys = {"link.distance_m": [30] * 5 + [3000], "sensors": 6, "link.snr_db": -30}
    results = airpool.run(scenario(ENERGY, PERFECT, keys), workers=1)
    maxima = np.maximum(np.random.default_rng(0).normal(size=(6, 10**5)), 0).max(axis=0)
    assert results.table.mse[0] < 0.75 * maxima.var()
    assert any("the weakest 1 of 6" in note for note in results.notes)


def test_the_error_budget_starts_from_the_error_without_fading():
    keys = {"sensors": 3, "schemes.e.alpha": 3, "link.snr_db": np.inf, "output.error_budget": True}
    got = row(ENERGY, AWGN, keys, {"link.distance_m": [250, 280, 300]})
    assert got.mse_approximation == pytest.approx(got.mse, rel=1e-3)


@pytest.fixture(scope="module", params=["max", "weighted"])
def recorded(request, tmp_path_factory):
    keys = {"pooling": request.param, "weights": [1, -1, 2], "sensors": 3, "rounds": 1}
    own = {"schemes.e.repeats": 2, "schemes.e.keep": 0.8, "output.figures": False}
    results = airpool.run(scenario(ENERGY, keys, own), tmp_path_factory.mktemp("run"), workers=1)
    return results, results.folder / "iq" / "1-e-server.sigmf-meta"


@pytest.mark.slow_after_first
def test_the_servers_recording_gives_the_runs_vector(recorded, tmp_path):
    results, path = recorded
    pooled = results.traces["e"].arrays["pooled"]
    assert (report.recover_pooled(path) == pooled).all()
    with mock.patch("airpool.report.inspection.save_figure"):
        assert "Recovered the pooled vector" in command("inspect", path, "--out", tmp_path)[1]
    assert (np.load(tmp_path / "pooled.npy") == pooled).all()


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ({"level": 0}, "level must be"),
        ({"share": 2}, "share must be"),
        ({"places": {"part": "integers", "values": [[[-1]]]}}, "places must be"),
        ({"absent": {"part": "floats", "values": [0.0]}}, "absent must be"),
    ],
)
def test_a_damaged_receiver_is_refused(recorded, tmp_path, damage, cause):
    meta = json.loads(recorded[1].read_text())
    meta["global"]["airpool:receiver"] |= damage
    (tmp_path / "x.sigmf-meta").write_text(json.dumps(meta))
    (tmp_path / "x.sigmf-data").write_bytes(recorded[1].with_suffix(".sigmf-data").read_bytes())
    with pytest.raises(InputError, match=cause):
        report.recover_pooled(tmp_path / "x.sigmf-meta")


def test_its_figures_show_every_tone_and_feature(recorded):
    from matplotlib.figure import Figure

    results, (left, right) = recorded[0], Figure().subplots(1, 2)
    sent, tones = (
        results.table.features_sent[0],
        1 + (results.record["scenario"]["pooling"] != "max"),
    )
    assert report.plot_energies(results, "e", ax=left).patches[0].get_data()[0].sum() == (
        2 * tones * sent
    )
    assert (
        len(report.plot_energy_curve(results, "e", ax=right).collections[1].get_offsets()) == sent
    )
