"""Each family under interference, with its remedy and without."""

import numpy as np
import pandas as pd
import pytest

import airpool
from airpool.mac.energy.layout import ToneLayout
from airpool.mac.energy.receiver import EnergyMeter
from airpool.phy.receiver.noise_floor import NoiseFloor
from tests.support import (
    AWGN,
    SIGMAS,
    assert_mean,
    cell,
    noise,
    row,
    scenario,
    standard_error,
    table,
)

FAMILIES = {
    "air": {"kind": "analog", "alpha": 2},
    "energy": {"kind": "energy", "alpha": 2},
    "qam": {"kind": "digital", "bits": 1, "power_control": "equalised"},
    "free": {"kind": "digital", "access": "grant-free", "bits": 1},
}
SMALL = {"source.size": 192, "sensors": 6, "rounds": 24}
TONE = {"kind": "tone", "inr_db": 10, "offset_hz": 1.01e6}
BAND = {"kind": "noise", "inr_db": 10, "bandwidth_hz": 1e6, "offset_hz": -2e6}


@pytest.mark.parametrize("inr_db", [0, 10])
@pytest.mark.parametrize("receiver", ["planned", "measured"])
def test_white_interference_raises_a_coherent_averages_mse_by_one_plus_its_inr(inr_db, receiver):
    keys = AWGN | {"pooling": "average", "schemes.air.kind": "analog", "rounds": 32}
    white = {"interference.it": {"kind": "noise", "inr_db": inr_db}, "csi.noise": receiver}
    clean, found = row(keys, {"link.snr_db": 0}), row(keys, white, {"link.snr_db": 0})
    # The decoder clips at zero, which a sum of twelve features seldom reaches.
    factor = 1 + 10 ** (inr_db / 10)
    error = np.hypot(standard_error(found, "mse"), factor * standard_error(clean, "mse"))
    assert abs(found.mse - factor * clean.mse) < SIGMAS * error + 0.01 * found.mse


@pytest.mark.parametrize("symbols", [1, 4])
def test_a_floor_from_empty_cells_adds_its_variance_and_no_bias(symbols):
    ofdm, rng, floor, rounds = cell().radios.ofdm, np.random.default_rng(1), 3.0, 1500
    quiet, burst = (
        noise(rng, rounds, 1, n * ofdm.symbol_length, variance=floor) for n in (symbols, 1)
    )
    meter = EnergyMeter(ToneLayout.plan(192, 192, False, 1), floor, 1.0, 1.0, np.zeros(192, "f"))
    measured, grids = NoiseFloor(ofdm, quiet), ofdm.demodulate(burst)
    flat = np.ptp(measured.by_subcarrier, axis=1) == 0
    floors = measured.by_subcarrier[flat, None].astype("f")
    added = np.array(
        [
            (meter.symbol_sum(g, f) - meter.symbol_sum(g))[0]
            for g, f in zip(grids[flat], floors, strict=True)
        ]
    )
    assert flat.mean() > 0.85
    assert_mean(added, 0, slack=0.002 * floor)
    assert_mean(added**2, floor**2 / (192 * symbols))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("interferer", [TONE, BAND], ids=["tone", "band"])
def test_a_narrow_interferer_costs_little_once_it_is_measured(name, interferer):
    keys = SMALL | {"schemes.it": FAMILIES[name]}
    clean = row(keys)
    keys |= {"interference.it": interferer | {"sensor_gain_db": -100}}
    planned, measured = table(keys, {"sweep.csi.noise": ["planned", "measured"]}).itertuples()
    harm = {"qam": "bler", "free": "bler"}.get(name, "mse")
    excess = [getattr(each, harm) - clean[harm] for each in (planned, measured)]
    assert excess[1] < 0.7 * excess[0]
    assert not measured.over_budget


def test_energy_finds_an_unplanned_floor_in_no_air_time():
    vectors, white = np.random.default_rng(1).random((6, 384)), {"kind": "noise", "inr_db": 10}
    keys = AWGN | {"schemes.it.kind": "energy", "pooling": "hybrid", "link.snr_db": 10}

    def mean_square_and_latency(*layers):
        link = airpool.open_link(scenario(keys, *layers))
        got = [link.aggregate(vectors) for _ in range(12)]
        return np.mean([each.value**2 for each in got]), got[0].latency_ms

    clean, measured, planned = (
        mean_square_and_latency(*each)
        for each in (
            [],
            [{"interference.it": white}],
            [{"interference.it": white, "csi.noise": "planned"}],
        )
    )
    assert measured == pytest.approx(clean, rel=0.04)  # What is left is the clipping at zero.
    assert measured[1] == clean[1]
    assert planned[0] > 1.1 * clean[0]


@pytest.mark.parametrize("lean", [False, True])
def test_sensors_lock_through_a_tone_that_would_pass_for_a_beacon(lean):
    keys = SMALL | {"schemes.it": FAMILIES["energy"] | {"lean_frame": lean}}
    sweep = {"sweep.csi.noise": ["planned", "measured"]}
    planned, measured = table(keys, {"interference.it": TONE | {"inr_db": 20}}, sweep).missed
    assert measured < 0.05 < 0.15 < planned


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("mode", ["estimated", "perfect"])
def test_an_array_rejects_a_strong_interferer_for_every_family(name, mode):
    loud = {"kind": "noise", "inr_db": 30, "channel": "awgn", "sensor_gain_db": -100}
    keys = SMALL | {"server.antennas": 4, "csi.mode": mode, "sync.mode": "perfect"}
    keys |= {"schemes.it": FAMILIES[name] | ({"streams": 1} if name == "free" else {})}
    clean = row(keys)
    sweep = {"sweep.csi.noise": ["planned", "measured"]}
    planned, measured = table(keys, {"interference.it": loud}, sweep).itertuples()
    if name in ("qam", "free"):
        # The link was planned for four antennas, and rejection leaves it three.
        assert measured.bler < 0.25 < 0.5 < planned.bler
    else:
        assert measured.mse < 1.5 * clean.mse < planned.mse


def test_only_a_known_interferer_reaches_designs_and_rehearsals():
    class Listener(airpool.Scheme):
        kind = "listener"

        def fit(self, context):
            frame = context.rehearse(0)
            heard = frame.send(np.zeros((context.sensors, 8, 192)))
            context.report(planned=context.noise, rehearsed=np.mean(np.abs(heard) ** 2))

        def run(self, features, frame, rng):
            heard = frame.send(np.zeros((len(features), 8, 192)))
            frame.report(met=np.mean(np.abs(heard) ** 2), measured=frame.noise.mean())
            return features.max(axis=0)

    white = {"kind": "noise", "inr_db": 10, "channel": "awgn"}
    keys = {"schemes.it.kind": "listener", "interference.a": white, "link.snr_db": 20, "rounds": 4}
    found = table(keys, {"sweep.interference.a.known": [False, True]})
    expected = np.array([[1, 1, 11, 11], [11, 11, 11, 11]]) / 100
    tolerance = SIGMAS / np.sqrt(8 * 192)
    assert found[["planned", "rehearsed", "met", "measured"]].values == pytest.approx(
        expected, tolerance
    )
    assert found.snr_db.tolist() == [20, 20]


def test_grant_free_meets_its_target_under_interference_that_it_knows():
    keys = SMALL | {"schemes.it": FAMILIES["free"] | {"target_bler": 0.03}, "rounds": 100}
    white = {"kind": "noise", "inr_db": 10, "channel": "awgn", "sensor_gain_db": -100}
    unknown, known = table(
        keys, {"interference.a": white, "sweep.interference.a.known": [False, True]}
    ).itertuples()
    assert known.bler_low < 0.03 < 0.2 < unknown.bler
    assert known.payload_ms > unknown.payload_ms


def test_a_run_names_interference_as_the_cause_of_a_poor_link():
    loud = {"kind": "noise", "inr_db": 20, "sensor_gain_db": -100}
    keys = SMALL | {"schemes.it.kind": "analog", "pooling": "average", "interference.a": loud}
    found = airpool.run(scenario(keys, {"output.error_budget": True, "rounds": 16}), workers=1)
    assert any("because of interference" in text for text in found.warnings)
    assert found.table.mse_impairments[0] > 0.8 * found.table.mse[0]


@pytest.mark.slow
@pytest.mark.parametrize("signalling", ["ideal", "waveform"])
@pytest.mark.parametrize("antennas", [1, 4])
def test_results_are_identical_on_any_workers_and_beside_other_schemes(signalling, antennas):
    bursts = {"kind": "ofdm", "inr_db": 8, "duty": 0.5, "burst_ms": 0.1, "known": True}
    keys = SMALL | {"interference": {"a": bursts, "b": TONE}, "rounds": 80}
    keys |= {"csi.signalling": signalling, "server.antennas": antennas}
    one, two = (table(keys, {"schemes": FAMILIES}, workers=count) for count in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert row(keys, {"schemes.it": FAMILIES["qam"]}).mse == pytest.approx(one.mse[2], rel=1e-6)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("function", ["average", "max", "hybrid"])
def test_an_open_link_meets_it_too(name, function):
    vectors = np.random.default_rng(1).random((6, 384))
    it = (
        FAMILIES[name] | {"bits": 4}
        if "bits" in FAMILIES[name]
        else {"kind": FAMILIES[name]["kind"]}
    )

    def error(keys):
        link = airpool.open_link(scenario({"schemes.it": it, "pooling": function}, keys))
        exact = {"average": vectors.mean(0), "max": vectors.max(0)}.get(
            function, np.sqrt(np.mean(vectors**2, 0))
        )
        return np.mean([(link.aggregate(vectors).value - exact) ** 2 for _ in range(8)])

    tone = {"interference.a": TONE | {"inr_db": 15, "sensor_gain_db": -100, "channel": "awgn"}}
    assert error(tone) < error(tone | {"csi.noise": "planned"})
