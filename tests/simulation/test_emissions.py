"""The columns of the emissions, and the ACLR limit, against the recordings of the sensors."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.signal

import airpool
from airpool.simulation.results.emissions import Emissions
from airpool.simulation.running.chunks import Chunk
from tests.support import (
    ANALOG,
    AWGN,
    DIGITAL,
    QUIET,
    assert_share,
    decibels,
    row,
    scenario,
    study,
    table,
)

GAUSSIAN = AWGN | ANALOG | {"pooling": "average", "source.size": 7680}
LIMITED = {"rf.backoff_db": 0, "rf.aclr_limit_db": 30}
FAMILIES = {
    "analog": {"kind": "analog", "alpha": 6},
    "tuned": {"kind": "analog", "design": "tuned"},
    "energy": {"kind": "energy"},
    "digital": {"kind": "digital", "bits": 2},
    "grant-free": {"kind": "digital", "bits": 2, "keep": 0.1, "access": "grant-free"},
    "pca": {"kind": "analog", "transform": {"kind": "pca", "size": 32}, "lean_frame": True},
    "senders": {"kind": "analog", "senders": 3, "select_by": "channel"},
    "plug-in": {"kind": "unaware"},
}
EMITTED = ["aclr_db", "aclr_db_low", "peak_db", "peak_db_high", "aclr_min_db", "bursts_cut"]


class Unaware(airpool.Scheme):
    """It knows nothing of budgets or limits, and has columns of its own under our names."""

    kind = "unaware"
    reports: bool = False

    def fit(self, context):
        if self.reports:
            context.report(peak_db=7, drive_db=5)

    def run(self, features, frame, rng):
        signs = rng.choice([-2, 2], features.shape)
        frame.send((features * signs).reshape(len(features), -1, 192))
        if self.reports:
            frame.report(aclr_db=-3, bursts_cut=4)
        return features[0]


def analysed(meta):
    """A recording's ACLR by Welch's method, and its peak power, from its own files alone."""
    rate_hz = json.loads(meta.read_text())["global"]["core:sample_rate"]
    samples = np.pad(np.fromfile(meta.with_suffix(".sigmf-data"), "<c8"), 2048)
    hz, power = scipy.signal.welch(samples, rate_hz, "hann", 2048, 1536, None, False, False)
    band, *others = (power[abs(hz - n * 10e6 / 0.9) < 5e6].sum() for n in (0, -1, 1))
    return decibels(band / max(others)), np.max(abs(samples) ** 2)


@pytest.mark.parametrize(("backoff_db", "aclr_db"), [(0, 22.1), (3, 26.4)])
def test_a_gaussian_payload_has_the_published_aclr_and_is_warned_of(backoff_db, aclr_db):
    ran = airpool.run(scenario(GAUSSIAN, {"rf.backoff_db": backoff_db, "rounds": 6}), workers=1)
    found = ran.table.iloc[0]
    assert aclr_db - 1 < found.aclr_db_low < found.aclr_db < found.aclr_db_high < aclr_db + 1
    assert backoff_db - 0.3 < found.peak_db < backoff_db
    assert sum("its ACLR is under the 30 dB" in each for each in ran.warnings) == 1


@pytest.mark.slow
def test_the_peak_of_gaussian_bursts_follows_rices_formula():
    ran = airpool.run(scenario(GAUSSIAN, {"rounds": 100, "output.emission_rounds": 100}), workers=1)
    found, ratios = ran.table.iloc[0], np.linspace(8, 25, 1000)
    crossings = 40 * 192 * np.sqrt(np.pi * ratios / 3) * np.exp(-ratios)
    expected = decibels(ratios[np.argmax(crossings < 0.01)])
    # Real values make each symbol's samples mirror each other, which halves the crossings at most.
    assert found.peak_db_low - 0.1 < expected < found.peak_db_high + 0.3 < found.peak_db_low + 1.5
    assert not any("ACLR" in each for each in ran.warnings)


@pytest.mark.slow
def test_the_columns_are_those_of_the_recordings(tmp_path):
    keys = {"rounds": 1, "rf.backoff_db": 8, "rf.am_pm_deg": 10, "output.figures": False}
    found = airpool.run(scenario(GAUSSIAN, keys), tmp_path, workers=1).table.iloc[0]
    aclrs_db, peaks = np.transpose([analysed(each) for each in tmp_path.glob("iq/*emission*meta")])
    assert len(peaks) == 12
    assert found.aclr_min_db == pytest.approx(aclrs_db.min(), abs=0.2)
    assert found.aclr_db == pytest.approx(aclrs_db.mean(), abs=0.2)
    assert found.peak_db == pytest.approx(decibels(peaks.max() / 0.75), abs=0.05)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"link.snr_db": 0, "rf.am_pm_deg": 15, "rf.window_samples": 6, "sync.lock": "cold"},
        {"server.antennas": 2, "link.distance_m": list(range(80, 320, 20)), "rf.smoothness": 10},
    ],
)
def test_under_a_limit_every_sensors_recording_complies(tmp_path, family, keys):
    keys = keys | {"rounds": 3, "schemes": {"it": FAMILIES[family]}, "output.figures": False}
    ran = airpool.run(scenario(LIMITED, keys), tmp_path, workers=1)
    aclrs_db = [analysed(each)[0] for each in tmp_path.glob("iq/*emission*meta")]
    assert len(aclrs_db) == 12
    assert min(aclrs_db) >= 30
    found = ran.table.iloc[0]
    assert found.aclr_min_db >= 30
    assert -25 < found.drive_db < 0
    assert found.tx_power_db < -1
    assert not any("ACLR" in each or "aclr" in each for each in ran.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [ANALOG | {"pooling": "average"}, DIGITAL])
def test_a_lower_drive_is_a_lower_snr_that_the_designs_know(scheme):
    """With no clipping and a hard limiter, few bursts are distorted, so only the SNR is left."""
    keys = AWGN | scheme | {"rounds": 20, "source.size": 3840}
    hard = {"rf.smoothness": 100, "rf.clip_db": 40, "rf.backoff_db": -6, "rf.window_samples": 12}
    limited = row(keys, hard, {"rf.aclr_limit_db": 45, "link.snr_db": 10})
    lowered = row(keys, {"link.snr_db": 10 + limited.drive_db})
    assert limited.drive_db < -10
    assert limited.snr_db == 10
    assert limited.mse == pytest.approx(lowered.mse, rel=0.1)
    assert limited.latency_ms == pytest.approx(lowered.latency_ms, rel=0.1)
    assert limited.tx_power_db == pytest.approx(limited.drive_db + lowered.tx_power_db, abs=0.5)
    assert limited.energy_ms / limited.latency_ms == pytest.approx(
        10 ** (limited.tx_power_db / 10), rel=0.05
    )


@pytest.mark.slow
def test_control_bursts_comply_and_an_unknown_interferer_does_not_move_the_drive(tmp_path):
    keys = DIGITAL | LIMITED | {"rounds": 2, "csi.signalling": "waveform", "csi.noise": "measured"}
    keys |= {"schemes.qam.bits": 2, "output.figures": False}
    tone = {"interference.it": {"kind": "tone", "inr_db": 15}}
    found = airpool.run(scenario(keys, tone), tmp_path, workers=1).table.iloc[0]
    assert min(analysed(each)[0] for each in tmp_path.glob("iq/*emission*meta")) >= 30
    assert found.aclr_min_db >= 30
    assert found.drive_db == row(keys).drive_db


@pytest.mark.slow
def test_a_limit_that_is_met_anyway_changes_nothing():
    keys = ANALOG | {"rounds": 3, "rf.backoff_db": 30}
    free, limited = row(keys), row(keys, {"rf.aclr_limit_db": 20})
    assert (limited.drive_db, limited.bursts_cut, limited.mse) == (0, 0, free.mse)


@pytest.mark.slow
@pytest.mark.parametrize("amplifier", [{}, {"rf.backoff_db": 6}])
def test_a_limit_beyond_unwindowed_ofdm_takes_a_window_or_is_refused(amplifier):
    keys = ANALOG | amplifier | {"rounds": 2, "rf.aclr_limit_db": 45}
    with pytest.raises(airpool.InputError, match=r"no back-off .* 3\d\.\d dB .* rf.window_samples"):
        row(keys, {"rf.window_samples": 0})
    ran = airpool.run(scenario(keys), workers=1)
    assert ran.table.aclr_min_db[0] >= 45
    assert any("samples of the prefix to a window" in each for each in ran.notes)
    with pytest.raises(airpool.InputError, match="with a window of 16 samples"):
        row(keys, {"rf.aclr_limit_db": 70})


def test_the_few_bursts_that_no_cut_can_cure_are_warned_of():
    keys = GAUSSIAN | {"source.size": 192, "rounds": 9, "rf.backoff_db": 9, "rf.aclr_limit_db": 36}
    ran = airpool.run(scenario(keys, {"rf.window_samples": 0}), workers=1)
    assert ran.table.aclr_min_db[0] < 36
    assert any("some bursts miss rf.aclr_limit_db" in each for each in ran.warnings)


def test_a_long_run_is_sampled_evenly_and_peaks_more_often_than_channel_powers():
    keys = {"rounds": 640, "source.size": 16, "sensors": 2}
    prepared = study(AWGN, ANALOG, keys)
    chunks = prepared.outlines[0].chunks_of(0)
    bursts = np.concatenate([prepared.simulate(chunk).bursts[0] for chunk in chunks])
    for rows, wanted in ((bursts, 25), (bursts[~np.isnan(bursts[:, 1])], 10)):
        numbers = np.unique(rows[:, 0])
        assert abs(len(numbers) - wanted) <= 2
        assert np.diff([*numbers, 640]).max() < 2.5 * 640 / wanted


def test_pilots_and_cold_ranging_count_as_bursts():
    for keys, bursts in ((AWGN, 12), ({}, 24), ({"sync.lock": "cold"}, 36)):
        result = study(ANALOG, keys, {"rounds": 1}).simulate(Chunk(0, 0, 1))
        assert len(result.bursts[0]) == bursts


def test_measuring_changes_no_other_column():
    keys = ANALOG | DIGITAL | {"rounds": 3, "source.size": 1536}
    measured, not_so = table(keys), table(keys, {"output.emission_rounds": 0})
    assert measured[EMITTED].notna().all(axis=None)
    assert not_so[EMITTED].isna().all(axis=None)
    others = [name for name in measured if not name.startswith(("aclr", "peak", "bursts"))]
    assert measured[others].equals(not_so[others])


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, LIMITED])
def test_the_workers_and_a_saved_folder_change_no_column(keys, tmp_path):
    keys = ANALOG | QUIET | keys | {"rounds": 150}
    alone = table(keys)
    assert alone.equals(airpool.run(scenario(keys), tmp_path, workers=2).table)
    pd.testing.assert_frame_equal(airpool.load_results(tmp_path).table, alone)


@pytest.mark.slow
def test_a_plug_in_keeps_its_own_columns_under_our_names(tmp_path):
    keys = {"schemes.own": {"kind": "unaware", "reports": True}, "rounds": 2, "output.rounds": True}
    airpool.run(scenario(ANALOG, QUIET, LIMITED, keys), tmp_path, workers=1)
    ours, own = airpool.load_results(tmp_path).table.itertuples()
    assert (own.aclr_db, own.peak_db, own.drive_db, own.bursts_cut) == (-3, 7, 5, 4)
    assert ours.aclr_db > 30 > 0 > ours.drive_db
    assert pd.read_csv(tmp_path / "rounds.csv").aclr_db.dropna().tolist() == [-3, -3]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", ["analog", "energy", "digital"])
@pytest.mark.parametrize("pooling", ["average", "max"])
def test_an_open_link_meets_a_limit_and_warns_without_one(kind, pooling):
    vectors = np.random.default_rng(1).standard_normal((4, 960))
    keys = {"pooling": pooling, "schemes.it.kind": kind, "link.snr_db": 25, "rf.backoff_db": 0}
    with pytest.warns(UserWarning, match="ACLR is under"):
        airpool.open_link(airpool.load_scenario(keys)).aggregate(vectors)
    link = airpool.open_link(airpool.load_scenario(keys | LIMITED))
    found = link.aggregate(vectors)
    assert found.columns["tx_power_db"] < -3
    exact = vectors.max(axis=0) if pooling == "max" else vectors.mean(axis=0)
    assert np.corrcoef(found.value, exact)[0, 1] > 0.3


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 12, 200])
def test_the_intervals_cover_the_truth(count):
    rng = np.random.default_rng(1)

    def draw(rounds):
        """Twelve bursts a round that rise and fall together, and leak more when they are loud."""
        power = 10 ** ((2 * rng.normal(size=(rounds, 12)) + rng.normal(size=(rounds, 1))) / 10)
        own = power.ravel()
        numbers = np.arange(rounds).repeat(12)
        return Emissions(np.column_stack([numbers, own, own**2 / 1e3, own / 1e9, 10 * own, own]))

    truth, found = draw(100_000).estimates(), [draw(count).estimates() for _ in range(400)]
    for name, (value, _, _) in truth.items():
        missed = sum(not each[name][1] <= value <= each[name][2] for each in found)
        assert_share(max(missed, 20), 400, 0.05)
