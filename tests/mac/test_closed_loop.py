import gc
import types
from dataclasses import replace

import numpy as np
import pytest

from airpool.mac.frame.batch import FrameBatch
from airpool.phy.air.medium import Air
from airpool.phy.channel.fading import Fade
from airpool.simulation.running.cell import Cell
from airpool.support.streams import Streams
from tests.support import (
    ANALOG,
    DIGITAL,
    PERFECT,
    SIGMAS,
    assert_mean,
    cell,
    decibels,
    rounds,
    row,
    study,
    table,
)

PAPER_SIZE = {"source.size": 17911, "pooling": "average", "rounds": 60}


def test_the_default_loop_is_within_a_decibel_of_perfect_and_none_is_not():
    floorless = PAPER_SIZE | {
        "schemes.air.threshold": "least-error",
        "schemes.air.power_control": "capped",
    }
    perfect, closed = row(ANALOG, floorless, PERFECT), row(ANALOG, floorless)
    one_pilot = row(ANALOG, floorless, {"csi.pilot_symbols": 1})
    uncorrected = row(ANALOG, PAPER_SIZE, {"sync.mode": "none", "rounds": 10})
    assert 0 < decibels(closed.mse / perfect.mse) < 1 < decibels(one_pilot.mse / perfect.mse)
    assert closed.latency_ms < 1.25 * closed.payload_ms
    assert decibels(uncorrected.mse / closed.mse) > 10
    assert perfect.latency_ms == perfect.payload_ms == pytest.approx(94 * 0.0216)


@pytest.mark.slow
def test_latency_is_the_sum_of_its_parts_and_a_cold_start_adds_acquisition():
    results = table(ANALOG, DIGITAL, {"rounds": 3, "sweep.sync.lock": ["held", "cold"]})
    parts = sum(
        results[f"{part}_ms"] for part in ("beacon", "pilots", "feedback", "guard", "payload")
    )
    np.testing.assert_allclose(
        results.latency_ms, parts + results.acquisition_ms * (results["sync.lock"] == "cold")
    )
    np.testing.assert_allclose(results.acquisition_ms, 1, atol=1e-4)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("snr_db", [0, 10, 20])
def test_frequency_error_is_within_3_db_of_the_cramer_rao_bound(snr_db):
    place = cell({"channel.model": "awgn", "link.snr_db": snr_db})
    errors_hz = np.concatenate(
        [air.residuals(frame.synchronise().correction)[0][0] for frame, air in rounds(place, 100)]
    )
    # For a known signal of unknown phase, var ω ≥ σ²/(2·Σ|x|²·(t − t̄)²), over all the beacons.
    times = (place.link.acquisition.times[:, None] + np.arange(864)).ravel()
    bound = (
        10 ** (-snr_db / 10) / (2 * 0.75 * len(times) * times.var()) * (40e6 / 3 / (2 * np.pi)) ** 2
    )
    assert place.link.acquisition.frequency_bound_hz**2 == pytest.approx(bound, rel=0.02)
    assert 1 - SIGMAS * np.sqrt(2 / len(errors_hz)) < np.mean(errors_hz**2) / bound < 2


def estimation_errors(place, count):
    errors = []
    for frame, air in rounds(place, count):
        known = frame.estimate(feed_back=False)
        true = air.response(np.arange(12), frame.lock.correction, frame.clock.now - 2 * 288)
        errors.append(np.mean(abs(known.estimated - true)[frame.lock.locked] ** 2))
    return np.array(errors)


def lmmse_bound(place):
    """For a sensor whose timing is known, from the full covariance matrix."""
    radios, profile = place.link.radios, place.link.profile
    paths = np.exp(-2j * np.pi * np.outer(radios.ofdm.bins, profile.delays) / 256)
    covariance = (paths * profile.powers) @ paths.conj().T
    on = radios.ofdm.bins % 3 == 0
    heard = covariance[on][:, on] + np.eye(64) * radios.noise / (12 * radios.budget)
    return (
        np.trace(covariance - covariance[:, on] @ np.linalg.solve(heard, covariance[on])).real / 192
    )


@pytest.mark.slow_after_first
@pytest.mark.parametrize("snr_db", [0, 10, 20])
@pytest.mark.parametrize(
    "channel", [{}, {"channel.model": "tdl-a"}, {"channel.delay_spread_ns": 0}]
)
def test_channel_error_is_within_3_db_of_the_lmmse_bound(snr_db, channel):
    timed = cell(channel, {"link.snr_db": snr_db, "sync.mode": "perfect"})
    bound = lmmse_bound(timed)
    assert_mean(
        estimation_errors(timed, 60), bound, slack=0.08 * bound
    )  # the weakest modes are dropped
    assert estimation_errors(cell(channel, {"link.snr_db": snr_db}), 100).mean() < 2 * bound


def test_least_squares_has_the_noise_of_its_pilots():
    place = cell({"csi.estimator": "ls", "channel.model": "awgn", "sync.mode": "perfect"})
    # On a pilot the error is σ²/12; a third of the way to the next it is 5/9 of that.
    assert_mean(estimation_errors(place, 60), 0.1 / 12 * (1 + 2 * 5 / 9) / 3, slack=1e-4)


def test_timing_advance_aligns_sensors_beyond_the_prefix():
    place = cell(
        {
            "channel.model": "awgn",
            "link.distance_m": list(np.linspace(100, 6000, 12)),
            "link.path_loss_exponent": 0,
        }
    )
    for frame, air in rounds(place, 10):
        assert abs(air.residuals(frame.synchronise().correction)[1]).max() < 20e-9


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "keys",
    [
        {"sync.oscillator_ppm": 100},
        {"channel.carrier_hz": 28e9},
        {"sync.jitter_ns": 200},
        {"channel.model": "tdl-c"},
        {"channel.selectivity": "subchannel"},
        {"sensors": 40},
        {"ofdm.fft_size": 1024, "ofdm.subcarriers": 600, "ofdm.cyclic_prefix": 72},
        {"ofdm.fft_size": 96, "ofdm.subcarriers": 72, "ofdm.cyclic_prefix": 24},
    ],
)
def test_the_loop_closes_away_from_the_defaults(keys):
    keys = keys | {"pooling": "average", "rounds": 30}
    closed = row(ANALOG, keys)
    assert closed.missed < 0.01
    assert decibels(closed.mse / row(ANALOG, keys, PERFECT).mse) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("flaws", [{}, {"rf.linewidth_hz": 5, "channel.speed_mps": 1}])
def test_a_missed_beacon_silences_the_sensor_and_is_counted(flaws):
    results = table(ANALOG, DIGITAL, flaws, {"sync.downlink_gain_db": -50, "rounds": 3})
    assert (results.missed == 1).all()
    assert not (results.tx_power_db > -200).any()
    assert results.lost[1] == 1
    assert np.isfinite(results.mse).all()


def test_fresh_sounding_follows_a_moving_channel_and_costs_air_time():
    keys = {"channel.speed_mps": 8, "rounds": 12, "sweep.csi.interval_ms": [float("inf"), 0.5]}
    once, often = table(ANALOG, PAPER_SIZE, keys).itertuples()
    assert often.mse < once.mse / 2
    assert often.pilots_ms == pytest.approx(5 * once.pilots_ms)


def test_coarse_or_late_feedback_shows_in_the_error():
    keys = {"pooling": "average", "rounds": 15, "channel.speed_mps": 2}
    usual = row(ANALOG, keys)
    assert row(ANALOG, keys, {"csi.feedback_bits": 3}).mse > 2 * usual.mse
    assert row(ANALOG, keys, {"csi.feedback_delay_us": 5000}).mse > 2 * usual.mse


class Tape:
    """A medium that records what the air returns, or plays it back with no air behind it."""

    def __init__(self, air=None, heard=()):
        self._air, self.heard = air, list(heard)

    def _next(self, name, *arguments):
        if self._air is None:
            return self.heard.pop(0)
        self.heard.append(getattr(self._air, name)(*arguments))
        return self.heard[-1].copy()

    def wake(self, first_beacon):
        if self._air:
            self._air.wake(first_beacon)

    def downlink(self, *arguments):
        return self._next("downlink", *arguments)

    def ranging(self, *arguments):
        return self._next("ranging", *arguments)

    def uplink(self, sent, *arguments):
        return self._next("uplink", replace(sent, grids=list(sent.grids)), *arguments)


def seeded():
    return [np.random.default_rng(0)]


def reachable(root):
    seen, pending = {}, [root]
    while pending:
        item = pending.pop()
        if id(item) not in seen and not isinstance(item, type | types.ModuleType):
            seen[id(item)] = item
            is_function = isinstance(item, types.FunctionType)
            pending += (item.__closure__ or ()) if is_function else gc.get_referents(item)
    return seen.values()


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        ANALOG,
        DIGITAL,
        DIGITAL | {"schemes.qam.design": "tuned", "schemes.qam.bits": 2},
        {"schemes.e.kind": "energy", "source.size": 96},
        ANALOG | {"server.antennas": 3, "csi.feedback_frequency": True},
        DIGITAL | {"server.antennas": 3},
    ],
)
def test_sensors_and_server_need_only_samples_and_cannot_reach_the_truth(keys):
    prepared, streams = study(keys, {"channel.speed_mps": 3}), Streams((1,))
    place, scheme = prepared.cell(0), prepared.fitted(0, prepared.scheme_names[0]).scheme
    features = prepared.source(0).features(range(1), [streams])
    live, air = place.open_rounds([streams])
    assert live._oracle is None
    recorder = Tape(air)
    recorded = scheme.run_batch(features, FrameBatch(place.link, recorder, None), seeded())

    replay = FrameBatch(place.link, Tape(heard=recorder.heard), None)
    np.testing.assert_array_equal(scheme.run_batch(features, replay, seeded()), recorded)
    assert not [
        item
        for item in reachable((scheme, replay))
        if isinstance(item, Air | Cell | Fade | Streams)
    ]
    assert [item for item in reachable(live) if isinstance(item, Fade)]  # the search does work
