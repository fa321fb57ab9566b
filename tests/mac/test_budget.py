"""Every sensor keeps to the budget, and what each spends is reported."""

import numpy as np
import pytest

import airpool
from airpool.pooling.codec import relative_powers
from tests.support import (
    ANALOG,
    AWGN,
    DIGITAL,
    SIGMAS,
    assert_mean,
    assert_share,
    cell,
    decibels,
    rounds,
    row,
    scenario,
    standard_error,
    study,
    table,
)

SIZES = np.array([1, 1, 1, 2.0])


@pytest.fixture(scope="module")
def unequal(tmp_path_factory):
    path = tmp_path_factory.mktemp("unequal") / "f.npz"
    draws = np.random.default_rng(1).random((2, 100, 4, 1920), np.float32) * SIZES[:, None]
    np.savez(path, features=draws[0], calibration=draws[1])
    return {"source.path": path, "pooling": "average"}


def powers_db(prepared):
    """Of each sensor's payload in the traced round, from its samples."""
    (trace,) = prepared.traces().values()
    starts = {start for part, start, _ in trace.parts if part == "payload"}
    powers = [np.mean(abs(x) ** 2) for _, start, x in trace.sensors if start in starts]
    return decibels(np.array(powers) / 0.75 / prepared.cell(0).radios.budget)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("keys", [{}, {"pooling": "max"}, {"schemes.air.design": "tuned"}])
def test_the_loudest_sensor_has_the_budget_or_else_their_mean_does(unequal, keys):
    each, shared = table(
        AWGN, ANALOG, unequal, keys, {"sweep.link.budget": ["each", "shared"]}
    ).itertuples()
    assert each.tx_power_max_db == pytest.approx(0, abs=0.1)
    assert shared.tx_power_db == pytest.approx(0, abs=0.1)
    assert shared.tx_power_max_db > 2
    assert each.over_budget == shared.over_budget == 0
    assert powers_db(study(AWGN, ANALOG, unequal, keys)).max() == pytest.approx(0, abs=0.5)


def test_holding_each_sensor_costs_what_the_loudest_is_over_the_mean(unequal):
    eta = SIZES.mean() / 2
    powers = SIZES**2 / 12 + (SIZES / 2 - eta) ** 2
    for kind, share in (("analog", 0.5), ("analog-paper", 1)):
        result = row(AWGN, unequal, {"schemes.air.kind": kind})
        expected = powers.max() * 0.1 * share / 16
        assert abs(result.mse - expected) < SIGMAS * standard_error(result, "mse") + 0.01 * expected


def test_a_loud_sensor_that_is_near_does_not_hold_the_others_back(unequal):
    powers = powers_db(study(AWGN, ANALOG, unequal, {"link.distance_m": [300, 300, 300, 100]}))
    assert powers[:3] == pytest.approx([0] * 3, abs=0.4)
    assert powers[3] < -5


@pytest.mark.parametrize("keys", [{}, {"schemes.air.alpha": 6}, {"schemes.air.design": "tuned"}])
def test_alike_sensors_lose_nothing_to_chance_in_the_calibration(tmp_path, keys):
    np.save(tmp_path / "f.npy", np.random.default_rng(1).exponential(size=(60, 12, 40)))
    keys = keys | {"source.path": tmp_path / "f.npy", "sweep.link.budget": ["each", "shared"]}
    each, shared = table(AWGN, ANALOG, keys, {"rounds": 4}).mse
    assert each == shared


def test_chance_seldom_passes_for_a_difference_even_with_heavy_tails():
    rng = np.random.default_rng(1)
    found = [relative_powers(rng.lognormal(0, 2, (50, 12))).max() > 1 for _ in range(3000)]
    assert_share(sum(found), 3000, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [-3, 15])
@pytest.mark.parametrize("keys", [ANALOG, DIGITAL | {"schemes.qam.bits": 1}])
def test_unequal_sensors_keep_to_it_in_closed_loop(unequal, keys, snr_db):
    far = {"link.snr_db": snr_db, "link.distance_m": [100, 200, 300, 300], "rounds": 200}
    result = row(keys, unequal, far)
    assert result.tx_power_max_db_low < 0 < result.tx_power_max_db_high + 0.7


@pytest.mark.slow
def test_energy_is_pilots_and_payload_at_their_measured_power():
    keys = {"channel.model": "awgn", "pooling": "average", "source.size": 9216, "rounds": 8}
    air, qam = table(ANALOG, DIGITAL, keys, {"link.power_dbm": -7}).itertuples()
    for each in (air, qam):
        spent_ms = each.pilots_ms + each.payload_ms * 10 ** (each.tx_power_db / 10)
        assert each.energy_ms == pytest.approx(spent_ms, rel=0.01)
        assert each.energy_uj == pytest.approx(each.energy_ms * 10**-0.7)
    assert air.energy_ms == pytest.approx(52 * 0.0216, rel=0.02)
    cold = airpool.run(scenario(ANALOG, keys, {"sweep.sync.lock": ["held", "cold"]})).table
    assert np.diff(cold.energy_ms)[0] == pytest.approx(0.0216, rel=0.03)  # the ranging symbol
    assert cold.energy_uj.isna().all()


@pytest.mark.slow
def test_a_gain_error_lies_between_pilots_and_payload_and_adds_no_power():
    place = cell({"channel.model": "awgn", "link.snr_db": 60, "sensors": 1, "rf.gain_error_db": 2})
    steps = []
    for frames, _ in rounds(place, 300):
        h = frames.sound()
        assert abs(h).mean() == pytest.approx(1, abs=0.01)
        steps.append(abs(frames.send(np.ones((1, 1, 1, 192))) / h).mean() ** 2)
    assert_mean(steps, 1)
    assert_mean((decibels(steps) - decibels(steps).mean()) ** 2, 4)


def test_a_gain_error_reaches_the_analog_sum_and_digital_tracks_it():
    keys = {"pooling": "average", "link.snr_db": 30, "rf.gain_error_db": 2, "rounds": 100}
    air, deviation = row(AWGN, ANALOG, keys), 2 * np.log(10) / 20
    expected = 0.340845 * (2 - 2 * np.exp(-(deviation**2) / 2)) / 12
    assert abs(air.mse - expected) < SIGMAS * standard_error(air, "mse")
    assert row(AWGN, DIGITAL, keys, {"rounds": 4}).bler < 0.1


def test_groups_that_hold_the_air_unequally_long_save_up_no_more_than_they_may():
    keys = {"sensors": 3, "ofdm.subchannels": 1, "link.distance_m": [20, 40, 300], "link.snr_db": 0}
    result = row(AWGN, DIGITAL, keys, {"source.size": 3000, "rounds": 4})
    assert result.tx_power_max_db == pytest.approx(0, abs=0.25)
    assert result.tx_power_db > -0.5


@pytest.mark.slow
@pytest.mark.parametrize("keys", [ANALOG, DIGITAL | {"schemes.qam.bits": 2}])
def test_inverting_noisy_estimates_does_not_overspend(keys):
    noisy = {"channel.model": "awgn", "csi.estimator": "ls", "link.snr_db": -3, "rounds": 16}
    result = row(keys, noisy, {"pooling": "average", "source.size": 1920})
    assert result.tx_power_db == pytest.approx(0, abs=0.25)
