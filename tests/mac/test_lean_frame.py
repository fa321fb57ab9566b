"""The lean frame: a beacon of one symbol, and no idle time."""

import json
import math
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import airpool
from airpool.mac.frame.clock import sounding_symbols
from airpool.simulation.running.cell import Cell
from airpool.simulation.running.diagnosis import ideal_cell, simpler_cells
from airpool.support.streams import Streams
from tests.support import ANALOG, PERFECT, SIGMAS, command, row, scenario, standard_error, table

SYMBOL, RATE_HZ = 288, 10e6 * 256 / 192
TURN = math.ceil(10e-6 * RATE_HZ)
ROUND_TRIP = math.ceil(2 * (300 / 299_792_458 * RATE_HZ + 1))
LEAN = {"schemes.air.lean_frame": True}
KINDS = ["analog", "energy", "digital"]
SMALL = {"source.size": 96, "link.snr_db": 6, "rounds": 4}


def waveform(size, subcarriers, prefix):
    return {"ofdm.fft_size": size, "ofdm.subcarriers": subcarriers, "ofdm.cyclic_prefix": prefix}


def lean_cell(*layers):
    point = scenario(ANALOG, LEAN, {"link.snr_db": 6}, *layers).points[0]
    return Cell.of(point, point.sensors or 12).selecting(point.schemes["air"])


def opened(cell, count=1):
    return cell.open_rounds([Streams(("test", index)) for index in range(count)])


def locks(cell, count, ranging):
    """Who locked, and the frequency errors in hertz and timing errors in samples of those."""
    frames, air = opened(cell, count)
    lock = frames.synchronise(ranging=ranging)
    cfo_hz, late_s = (each[lock.locked] for each in air.residuals(lock.correction))
    return lock.locked, cfo_hz, late_s * cell.radios.ofdm.sample_rate_hz


def rms(values):
    return np.sqrt(np.mean(values**2))


def both(kind, *layers, **options):
    keys = {"schemes.full.kind": kind, "schemes.air.kind": kind}
    return table(keys, LEAN, *layers, **options).set_index("scheme")


@pytest.mark.parametrize("delay_us", [0, 4, 20])
def test_the_server_processes_while_its_radio_turns_round(delay_us):
    cell = lean_cell({"csi.feedback_delay_us": delay_us, "csi.feedback_mbps": 1000})
    frames, _ = opened(cell)
    frames.sound()
    frames.send(np.ones((1, 12, 1, 192)))
    reply = math.ceil(max(delay_us, 10) * 1e-6 * RATE_HZ)
    assert {part: int(spent[0]) for part, spent in frames.clock.spent.items()} == {
        "beacon": SYMBOL,
        "pilots": 4 * SYMBOL,
        "feedback": SYMBOL,
        "guard": 2 * (TURN + ROUND_TRIP) + reply,
        "payload": SYMBOL,
    }
    planned = sounding_symbols(cell.link, cell.link.sounder.groups)
    assert planned * SYMBOL == pytest.approx(5 * SYMBOL + TURN + reply, abs=2)


@pytest.mark.parametrize(
    ("lean", "symbols"), [(True, [1, 1, 2, 2, 3, 4]), (False, [1, 2, 3, 3, 4, 5])]
)
def test_messages_in_a_row_share_symbols_until_the_link_turns(lean, symbols):
    keys = {"csi.feedback_mbps": 10, "schemes.air.lean_frame": lean}  # 216 bits in a symbol
    (frames, _), spent = opened(lean_cell(keys)), []
    for bits, uplink in [(100, 0), (100, 0), (100, 0), (0, 0), (1, 1), (1, 0)]:
        frames.signal(bits, uplink=bool(uplink))
        spent.append(frames.clock.spent["feedback"][0] / SYMBOL)
    assert spent == symbols


EDGES = [
    {},
    {"link.snr_db": 0},
    {"link.snr_db": 30},
    {"channel.model": "awgn"},
    {"channel.delay_spread_ns": 0},
    {"sync.oscillator_ppm": 0},
    {"sync.oscillator_ppm": 1000},
    {"server.antennas": 4},
    {"rf.linewidth_hz": 200},
    {"rf.phase_noise_deg": 5},
    waveform(64, 48, 16) | {"link.snr_db": 20},
    waveform(135, 100, 16) | {"link.snr_db": 15},
]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("keys", EDGES, ids=str)
def test_one_symbol_locks_sensors_within_the_prefix_and_as_finely_as_the_link_expects(keys):
    cell = lean_cell(keys)
    assert cell.link.acquisition.round_beacon(False).shape[1] == cell.radios.ofdm.symbol_length
    locked, cfo_hz, late = locks(cell, 100, False)
    assert locked.mean() > 0.97
    assert abs(late).max() < cell.radios.ofdm.prefix / 2
    assert rms(cfo_hz) == pytest.approx(cell.link.one_beacon_cfo_hz, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("ppm", [20, 200])
def test_a_sensor_that_barely_finds_one_symbol_is_still_within_the_prefix(ppm):
    cell = lean_cell({"link.snr_db": -10, "sync.oscillator_ppm": ppm})
    locked, cfo_hz, late = locks(replace(cell, link=cell.link.with_beacon("short")), 200, False)
    assert 0.3 < locked.mean() < 0.9
    assert abs(late).max() < 16
    assert abs(cfo_hz).max() < cell.radios.ofdm.spacing_hz / 2


def test_the_link_also_knows_the_error_after_one_whole_beacon():
    cell = lean_cell({"schemes.air.lean_frame": False, "channel.model": "awgn"})
    cfo_hz = locks(cell, 100, False)[1]
    tolerance = SIGMAS / math.sqrt(2 * len(cfo_hz))
    assert rms(cfo_hz) == pytest.approx(cell.link.one_beacon_cfo_hz, rel=tolerance)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("snr_db", [-6, 6, 30])
@pytest.mark.parametrize("keys", [{}, {"sensors": 1, "sync.baseline_ms": 0.01}])
def test_a_ranged_lock_takes_its_last_phase_from_the_short_beacon(snr_db, keys):
    keys = keys | {"channel.model": "awgn", "link.snr_db": snr_db}
    lean, full = (lean_cell(keys, {"schemes.air.lean_frame": each}) for each in (True, False))
    np.testing.assert_array_equal(lean.link.acquisition.times, full.link.acquisition.times)
    bound_hz = lean.link.acquisition.frequency_bound_hz
    assert lean.link.sounder.drift_hz == bound_hz > full.link.acquisition.frequency_bound_hz
    assert 0.9 * bound_hz < rms(locks(lean, 600 // lean.radios.sensors, True)[1]) < 1.6 * bound_hz


@pytest.mark.slow_after_first
@pytest.mark.parametrize("snr_db", [-8, -2])
def test_no_ranged_sensor_slips_a_cycle_at_the_short_beacon(snr_db):
    locked, cfo_hz, _ = locks(lean_cell({"link.snr_db": snr_db}), 100, True)
    assert locked.mean() > 0.7
    assert abs(cfo_hz).max() < 200  # the least slip is 1 kHz


@pytest.mark.parametrize("ranging", [False, True])
def test_a_rounds_lock_does_not_depend_on_its_batch(ranging):
    cell = lean_cell({"link.snr_db": -4})
    cell = replace(cell, link=cell.link.with_beacon("short"))
    alone, among = (opened(cell, n)[0].synchronise(ranging=ranging).correction for n in (1, 7))
    np.testing.assert_array_equal(alone.origin[0], among.origin[0])
    np.testing.assert_array_equal(alone.frequency_correction[0], among.frequency_correction[0])


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_family_is_faster_and_no_less_accurate(kind):
    keys = {"rounds": 300, "csi.pilot_symbols": 4, "csi.feedback_bits": 6}
    results = both(kind, SMALL, keys)
    full, lean = results.loc["full"], results.loc["air"]
    assert lean.beacon_ms == pytest.approx(full.beacon_ms / 3)
    assert lean.latency_ms < full.latency_ms - 0.04
    assert abs(lean.mse - full.mse) <= 2 * standard_error(full, "mse")


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "keys",
    [
        {"sync.lock": "cold"},
        {"server.antennas": 4, "pooling": "average"},
        {"schemes.air.senders": 4, "schemes.full.senders": 4},
        {f"schemes.{name}.senders": 4 for name in ("air", "full")}
        | {f"schemes.{name}.select_by": "channel" for name in ("air", "full")},
        {"rf.linewidth_hz": 20, "schemes.air.csi.pilot_symbols": 4},
    ],
    ids=["cold", "array", "spread", "by channel", "phase noise"],
)
def test_it_holds_with_other_keys(kind, keys):
    results = both(kind, SMALL, keys, {"sensors": 6, "rounds": 16})
    full, lean = results.loc["full"], results.loc["air"]
    assert lean.beacon_ms == pytest.approx(0.0216)
    assert lean.acquisition_ms == full.acquisition_ms
    assert lean.missed == 0
    assert lean.mse < full.mse + SIGMAS * standard_error(full, "mse")


@pytest.mark.parametrize("kind", ["analog", "analog-paper", "digital-paper"])
def test_it_changes_nothing_where_no_beacon_or_message_is_sent(kind):
    results = both(kind, SMALL, PERFECT)[["mse", "latency_ms"]]
    assert list(results.loc["air"]) == list(results.loc["full"])


@pytest.mark.slow
def test_lean_and_full_frames_share_no_acquisition():
    together = both("analog", SMALL)
    for name, lean in (("full", False), ("air", True)):
        keys = {f"schemes.{name}.kind": "analog", f"schemes.{name}.lean_frame": lean}
        alone = table(SMALL, keys).set_index("scheme")
        pd.testing.assert_series_equal(together.loc[name], alone.loc[name])
    assert together.residual_cfo_hz.nunique() == 2


def test_the_error_budget_and_the_diagnosis_keep_it():
    point, cell = scenario(ANALOG, LEAN, {"schemes.air.senders": 3}).points[0], lean_cell()
    for each in [*simpler_cells(point, cell), ideal_cell(point, cell)]:
        assert each.link.lean_frame
        assert each.schemes_link.lean_frame


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lock", "symbols", "said"),
    [("held", 1, "ranged, because a beacon of one symbol"), ("cold", 3, "keeps the whole beacon")],
)
def test_energy_takes_the_faster_way_out_where_sensors_would_miss_one_symbol(lock, symbols, said):
    keys = {"schemes.air.kind": "energy", "sync.lock": lock, "rounds": 100, "link.snr_db": 5}
    results = airpool.run(scenario(SMALL, waveform(125, 100, 16), keys, LEAN), workers=1)
    result = results.table.iloc[0]
    assert any(said in note for note in results.notes)
    assert (result.acquisition_ms > 0) == (lock == "held")
    assert result.beacon_ms == pytest.approx(symbols * 141 / 12.5e3)
    assert result.missed < 0.005


def test_where_one_symbol_is_too_weak_only_a_lock_without_ranging_keeps_the_whole_beacon():
    keys = {"link.snr_db": -8, "schemes.air.senders": 6}
    lean, full = (lean_cell(keys, {"schemes.air.lean_frame": each}) for each in (True, False))
    for ranging, symbols in ((False, 3), (True, 1)):
        frames, _ = opened(lean, 20)
        locked = frames.synchronise(ranging=ranging).locked
        assert (frames.clock.spent["beacon"] == symbols * SYMBOL).all()
        np.testing.assert_array_equal(locked, locks(full, 20, ranging)[0])
    assert lean.link.one_beacon_cfo_hz == full.link.one_beacon_cfo_hz


@pytest.mark.slow
def test_a_symbol_of_few_subcarriers_keeps_the_whole_beacon_and_says_so():
    results = airpool.run(scenario(ANALOG, LEAN, SMALL, waveform(32, 24, 8)), workers=1)
    assert any("beacon stays whole" in note for note in results.notes)
    assert results.table.beacon_ms[0] == pytest.approx(3 * 40 / RATE_HZ * 1e3)


def test_a_plug_in_gets_it_without_knowing():
    class Shout(airpool.Scheme):
        kind = "lean-shout"

        def run(self, features, frame, rng):
            frame.synchronise(ranging=False)
            return abs(frame.send(np.ones((12, 1, 192)))[0, 0, :96])

    result = row(SMALL, {"schemes": {"air": {"kind": "lean-shout", "lean_frame": True}}})
    assert result.latency_ms == pytest.approx((2 * SYMBOL + TURN + ROUND_TRIP) / RATE_HZ * 1e3)


@pytest.mark.slow
def test_check_and_compare_take_it(tmp_path):
    path = tmp_path / "lean.toml"
    path.write_text('[source]\nkind = "gaussian"\nsize = 96\n[schemes.air]\nkind = "energy"\n')
    status, printed = command("check", path, "--set", "schemes.air.lean_frame=true")
    assert status == 0, printed
    lean = scenario(SMALL, {"schemes.air.kind": "energy"}, LEAN)
    compared = airpool.compare(lean, mse=0.2, candidates=8, workers=1)
    assert list(compared.results.table.beacon_ms) == pytest.approx([0.0216])


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_an_open_link_uses_it(kind):
    keys = {"pooling": "average", "schemes.air.kind": kind, "link.snr_db": 20}
    vectors = np.random.default_rng(0).random((4, 64))
    result = airpool.open_link(airpool.load_scenario(keys, LEAN)).aggregate(vectors)
    assert result.heard.all()
    assert result.columns["beacon_ms"] == pytest.approx(0.0216)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "antennas"), [("analog", 4), ("energy", 1)])
def test_its_recording_is_found_and_decoded_and_its_report_draws(tmp_path, kind, antennas):
    keys = {"schemes.air.kind": kind, "server.antennas": antennas}
    results = airpool.run(scenario(SMALL, keys, LEAN), tmp_path / "run", workers=1)
    assert (results.folder / "report.html").exists()
    assert list(results.folder.rglob("*timing*"))
    (recording,) = results.folder.glob("iq/*-server.sigmf-meta")
    with mock.patch("airpool.report.inspection.save_figure"):
        status, printed = command("inspect", recording, "--out", tmp_path / "seen")
    assert status == 0, printed
    (frame,) = json.loads((tmp_path / "seen" / "frames.json").read_text())["frames"]
    assert list(frame.values()) == pytest.approx([0] * len(frame), abs=0.1)
    pooled = np.load(tmp_path / "seen" / "pooled.npy")
    np.testing.assert_array_equal(pooled, results.traces["air"].arrays["pooled"])
