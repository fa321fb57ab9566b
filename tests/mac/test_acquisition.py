"""Locking at a low SNR, and on channels whose strongest path is not the first."""

import numpy as np
import pytest

from airpool.support.streams import Streams
from tests.support import ANALOG, DIGITAL, PERFECT, cell, decibels, row, table

SMALL_DIGITAL = DIGITAL | {"source.size": 512, "schemes.qam.bits": 3}


def opened(place, count):
    return place.open_rounds([Streams(("test", index)) for index in range(count)])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("snr_db", [-8, -2, 2])
@pytest.mark.parametrize(
    "channel", [{}, {"channel.delay_spread_ns": 0}, {"channel.model": "tdl-a"}]
)
def test_no_sensor_that_locks_has_slipped_a_cycle_between_beacons(snr_db, channel):
    frames, air = opened(cell(channel, {"link.snr_db": snr_db}), 100)
    lock = frames.synchronise()
    assert lock.locked.mean() > 0.7
    assert (
        abs(air.residuals(lock.correction)[0][lock.locked]).max() < 200
    )  # the least slip is 1 kHz


@pytest.mark.slow
def test_the_residual_offset_grows_smoothly_below_0_db():
    at_0, below = table(
        ANALOG, {"sweep.link.snr_db": [0, -2], "schemes.air.alpha": 2}
    ).residual_cfo_hz
    assert at_0 < below < 1.5 * at_0 < 10


def test_the_server_knows_from_ranging_who_is_there_and_takes_no_noise_for_a_channel():
    frames, _ = opened(cell({"link.snr_db": -8}), 60)
    locked = frames.synchronise().locked
    assert not locked.all()
    np.testing.assert_array_equal(frames.present, locked)
    known = frames.sound().any(axis=(2, 3))
    assert not known[~locked].any()
    assert known[locked].mean() > 0.99


@pytest.mark.slow
def test_digital_spends_no_air_time_on_sensors_that_are_not_there(tmp_path):
    keys = {"link.snr_db": -5, "rounds": 100, "output.rounds": True, "output.figures": False}
    result = row(SMALL_DIGITAL, keys, out=tmp_path)
    rounds_ms = np.genfromtxt(tmp_path / "rounds.csv", delimiter=",", names=True)["latency_ms"]
    assert result.missed > 0.01
    assert 2 < result.latency_ms < 3.3
    assert rounds_ms.max() < 1.5 * result.latency_ms


@pytest.mark.slow
@pytest.mark.parametrize("case", ["faint first", "anywhere", "strong first", "either"])
def test_the_main_path_may_lie_anywhere_inside_the_prefix(tmp_path, case):
    rng = np.random.default_rng(1)
    sizes, delays_s = np.tile([0.01, 1.0], (200, 1)), np.tile([0, 1.8e-6], (200, 1))
    if case != "faint first":
        delays_s[:, 1] = rng.uniform(0, 2.2e-6, 200) if case != "either" else 2.1e-6
    if case in ("strong first", "either"):
        sizes[:, 0] = 0.18
    if case == "either":
        sizes = rng.permuted(sizes, axis=1)
    phases = np.exp(2j * np.pi * rng.random((200, 2)))
    np.savez(tmp_path / "h.npz", gains=sizes * phases, delays_s=delays_s)
    keys = {"channel.model": "file", "channel.path": tmp_path / "h.npz", "sensors": 4}
    keys |= {"pooling": "average", "source.kind": "uniform", "rounds": 30}
    sweep = {"sweep.link.snr_db": [0, 20, 35]}
    closed, timed = (table(ANALOG, keys, sweep, {"sync.mode": m}) for m in ("estimated", "perfect"))
    assert (decibels(closed.mse / timed.mse) < 1).all()
    if case == "faint first":
        assert closed.mse[1] == pytest.approx(0.005 / 12 / 16, rel=0.05)
    digital, known = (row(DIGITAL, keys, {"rounds": 3}, modes) for modes in ({}, PERFECT))
    assert digital.lost == 0
    assert digital.payload_ms < 1.25 * known.payload_ms
