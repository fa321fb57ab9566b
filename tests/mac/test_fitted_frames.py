"""Frames that fit their scheme: one beacon, fed-back frequency, and chosen pilots and margins."""

import numpy as np
import pytest

import airpool
from airpool.mac.frame.single import Frame
from airpool.support.streams import Streams
from tests.support import ANALOG, DIGITAL, SIGMAS, cell, row, scenario, table

ENERGY = {"schemes.e.kind": "energy", "source.size": 192, "rounds": 8}


def frames_of(*layers, count=30):
    return cell(*layers).open_rounds([Streams(("fit", number)) for number in range(count)])


def ran(*layers):
    return airpool.run(scenario(*layers), workers=1)


def test_one_beacon_leaves_sensors_within_the_prefix_and_a_hundredth_of_a_subcarrier():
    frames, air = frames_of({"link.snr_db": 6, "sync.lock": "cold"}, count=100)
    lock = frames.synchronise(ranging=False)
    cfo_hz, late_s = (each[lock.locked] for each in air.residuals(lock.correction))
    assert lock.locked.mean() > 0.995
    assert np.sqrt(np.mean(cfo_hz**2)) < 520
    assert np.abs(late_s).max() < 0.5 * 32 / 13.33e6
    assert frames.clock.acquisition == 0


@pytest.mark.slow
def test_energy_pooling_starts_cold_at_no_cost_and_ranges_only_if_it_must():
    cold = ENERGY | {"sync.lock": "cold"}
    assert row(cold).latency_ms == row(ENERGY).latency_ms
    assert row(cold, {"schemes.e.ranging": True}).latency_ms > row(cold).latency_ms + 0.9
    far = cold | {"link.distance_m": np.linspace(100, 3000, 12), "link.path_loss_exponent": 0}
    ranged, unranged = ran(far), ran(far, {"schemes.e.ranging": False})
    assert any("are ranged, because" in note for note in ranged.notes)
    assert any("not ranged, although" in text for text in unranged.warnings)
    assert ranged.table.mse[0] < unranged.table.mse[0]


def test_fed_back_frequency_leaves_the_error_of_its_pilots_and_keeps_the_channel_true():
    keys = {"channel.model": "awgn", "sync.residual_cfo_hz": 400, "link.snr_db": 20}
    frames, air = frames_of(keys, {"csi.feedback_frequency": True})
    before = air.residuals(frames.synchronise().correction)[0]
    known = frames.sound()
    after = air.residuals(frames.lock.correction)[0]
    # Four symbols 21.6 µs apart, each with the energy of 192 subcarriers: σ²/(2·E·Σ(t − t̄)²).
    radios = frames.link.radios
    bound_hz = np.sqrt(radios.noise / (2 * 192 * radios.budget * 5)) / (2 * np.pi * 21.6e-6)
    assert before.std() > 300
    assert 1 - SIGMAS / np.sqrt(2 * after.size) < np.sqrt(np.mean(after**2)) / bound_hz < 2.5
    true = air.response(np.arange(12), frames.lock.correction, frames.clock.now)
    assert np.abs(np.angle(np.sum(known * true.conj(), axis=3))).max() < 0.1


def test_fed_back_frequency_undoes_a_direct_paths_doubled_doppler():
    keys = {"channel.speed_mps": 20, "channel.k_factor_db": 20, "csi.interval_ms": 0.3}
    keys |= {"pooling": "average", "source.size": 2048, "rounds": 20, "link.snr_db": 20}
    plain, told = table(ANALOG, keys, {"sweep.csi.feedback_frequency": [False, True]}).itertuples()
    assert told.mse_high < plain.mse_low / 3


def test_one_pilot_cannot_measure_a_frequency():
    with pytest.raises(airpool.InputError, match="two or more pilot symbols"):
        row(ANALOG, {"csi.feedback_frequency": True, "csi.pilot_symbols": 1})


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [ANALOG, DIGITAL | {"schemes.qam.bits": 1}])
def test_a_tuned_design_shortens_its_frame_unless_the_scenario_states_it(scheme):
    name = next(iter(scheme)).removesuffix(".kind")
    keys = scheme | {f"{name}.design": "tuned", "source.size": 384, "rounds": 60}
    chosen = ran(keys)
    stated = ran(keys, {f"{name}.csi": {"pilot_symbols": 4, "feedback_bits": 8}})
    assert any("csi.pilot_symbols = " in note for note in chosen.notes)
    assert not any("csi." in note for note in stated.notes)
    short, usual = chosen.table.iloc[0], stated.table.iloc[0]
    assert short.pilots_ms < usual.pilots_ms == pytest.approx(4 * 0.0216)
    assert short.mse * short.latency_ms_high < usual.mse * usual.latency_ms_low


@pytest.mark.slow
def test_tuned_digital_spends_a_margin_to_save_turns():
    keys = {"source.size": 192, "rounds": 1000, "schemes.qam.bits": 2, "link.snr_db": 6}
    keys |= {"schemes.qam.power_control": "equalised", "csi.pilot_symbols": 4}
    paper, tuned = table(
        DIGITAL, keys, {"sweep.schemes.qam.design": ["paper", "tuned"]}
    ).itertuples()
    assert tuned.bler_high < paper.bler_low


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (lambda frame: frame.feed_back(np.ones((12, 192))), "only after its pilots"),
        (lambda frame: frame.feed_back(np.ones((12, 100))), "subcarriers"),
        (lambda frame: frame.feed_back(np.ones((12, 192)), bands=0), "bands must be"),
        (lambda frame: frame.prefer_csi(mode="perfect"), "may prefer"),
        (lambda frame: frame.prefer_csi(pilot_symbols=0), "pilot_symbols"),
    ],
)
def test_a_wrong_step_names_its_cause(step, cause):
    with pytest.raises(ValueError, match=cause):
        step(Frame(frames_of(count=1)[0]))
