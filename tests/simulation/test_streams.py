"""Streams of rounds: the air's memory, tracking, refreshing, and episodes as the unit of a run."""

import copy
import pickle
import tracemalloc
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from scipy.special import j0

import airpool
from airpool.mac.frame.stream.refresh import refresher
from airpool.simulation.results.measures import Tally
from airpool.simulation.running.episodes import Episodes
from airpool.simulation.running.readings import read_instruments
from airpool.support.errors import InputError
from airpool.support.streams import Streams
from tests.support import (
    ANALOG,
    DIGITAL,
    QUIET,
    assert_mean,
    assert_share,
    cell,
    scenario,
    simulated,
    study,
    table,
)

STREAM = {"stream.period_ms": 10, "stream.rounds": 8, "link.snr_db": 6}
RATE_HZ, SYMBOL_MS = 40e6 / 3, 0.0216


def frames_of(count, *layers):
    """Yield the frames and the air of a stream's rounds, and end each before the next."""
    own = cell(STREAM, *layers)
    episodes = Episodes(own.link.stream, Streams(("stream",)))
    for number in range(count):
        frames, air = own.open_rounds(
            [Streams(("stream", number))], None, number, episodes=episodes
        )
        yield frames, air
        episodes.close(frames, read_instruments(frames, air, None))


def many_airs(count, *layers):
    own = cell(*layers)
    return own, own.medium.open([Streams(("air", number)) for number in range(count)])


def advance(air, samples, step, drift_ppb=0):
    air.advance(samples, [Streams(("air", n, step)) for n in range(len(air.meters))], drift_ppb)


def true_channels(air):
    now = np.zeros(len(air.meters), np.intp)
    return air.response(np.arange(12), air.exact_correction(), now)[:, :, 0]


@pytest.mark.parametrize("selectivity", ["multipath", "subchannel"])
@pytest.mark.parametrize("speed_mps", [0, 1, 3.28, 5.2])
def test_channels_a_period_apart_correlate_as_jakes_says(speed_mps, selectivity):
    keys = {"channel.model": "rayleigh", "channel.speed_mps": speed_mps, "sync.oscillator_ppm": 0}
    own, air = many_airs(100, keys, {"channel.selectivity": selectivity})
    first = true_channels(air)
    for step in (1, 2):
        advance(air, round(0.01 * RATE_HZ), step)
        products = np.mean(true_channels(air) * first.conj(), axis=(1, 2))
        assert_mean(products.real, j0(2 * np.pi * own.radios.doppler_hz * 0.01 * step))
        assert_mean(products.imag, 0, slack=1e-6)


def test_oscillators_walk_in_frequency_and_their_phase_is_its_integral():
    _, air = many_airs(100, {"channel.model": "awgn", "sync.oscillator_ppm": 0})
    first = true_channels(air)[..., 0]
    for step in range(4):
        advance(air, round(0.0025 * RATE_HZ), step, drift_ppb=20)
    walk_hz = 20e-9 * 3.5e9 * 0.01**0.5
    assert_mean(air.residuals(air.common_trigger())[0].ravel() ** 2, walk_hz**2)
    turned = np.angle(true_channels(air)[..., 0] / first).ravel()
    assert_mean(turned**2, (2 * np.pi * walk_hz * 0.01) ** 2 / 3)


def test_turning_time_back_changes_no_signal():
    """A beacon at the time T of one long round is the one at the time 0 of a round that begins
    then, through moving channels and with an interferer."""
    keys = {"channel.speed_mps": 10, "link.snr_db": 100, "sync.oscillator_ppm": 1}
    keys |= {"interference.other": {"kind": "ofdm", "inr_db": 95, "duty": 0.5, "burst_ms": 0.01}}
    (own, long), (_, stream) = many_airs(2, keys), many_airs(2, keys)
    beacon, gap, zeros = own.link.acquisition.sent, 400_000, np.zeros((2, 12), np.intp)
    advance(stream, gap // 2, 1)
    advance(stream, gap // 2, 2)
    expected = long.downlink(beacon, gap, zeros + gap, 1200)
    np.testing.assert_allclose(stream.downlink(beacon, 0, zeros, 1200), expected, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "beacons"),
    [
        ({}, 0),
        ({"channel.model": "rayleigh", "channel.delay_spread_ns": 0}, 0),
        ({"stream.period_ms": 40}, 1),
        ({"link.snr_db": -3}, 1),
        ({"channel.speed_mps": 2}, 1),
    ],
    ids=str,
)
def test_a_tracked_lock_is_as_good_as_a_new_one(keys, beacons):
    offsets, lateness, is_tracked = [], [], []
    for number, (frames, air) in enumerate(frames_of(160, {"stream.rounds": 16}, keys)):
        lock = frames.synchronise()
        if lock.locked.all() and number % 16:
            assert frames.clock.acquisition == 0 or "link.snr_db" in keys or "channel.model" in keys
            assert frames.clock.acquisition or frames.clock.tracking == 864 * beacons
        is_tracked.append(frames.clock.acquisition == 0)
        errors = np.array(air.residuals(lock.correction))[:, 0]
        offsets.append(np.where(lock.locked[0], errors[0], np.nan))
        lateness.append(np.where(lock.locked[0], errors[1] * RATE_HZ, np.nan))
    offsets, lateness = np.reshape([offsets, lateness], (2, 10, 16, 12))
    fresh, tracked = (np.nanquantile(np.abs(each), 0.9) for each in (offsets[:, 0], offsets[:, 1:]))
    assert tracked < 1.3 * fresh
    assert np.nanmax(np.abs(offsets)) < 100 + 400 * beacons  # No cycle has slipped.
    slips = np.diff(lateness.reshape(160, 12), axis=0)[is_tracked[1:]]
    assert len(slips) > 100
    assert np.nanmax(np.abs(slips)) < 0.03  # samples


def test_an_hour_of_rounds_loses_no_precision():
    keys = {"stream.period_ms": 9e5, "stream.drift_ppb": 0, "sync.mode": "perfect"}
    keys |= {"stream.rounds": 5, "channel.model": "awgn", "pooling": "average", "link.snr_db": 60}
    found = simulated(study(ANALOG, STREAM, keys), 0, 5)["mse"][:, 0]
    assert found.max() < 2 * found[0] < 1e-6


def test_a_missing_sensor_is_looked_for_ever_less_often():
    def acquisitions(keys):
        rounds = frames_of(24, {"stream.rounds": 24, "link.snr_db": 10}, keys)
        found = []
        for number, (frames, _) in enumerate(rounds):
            frames.synchronise()
            found += [number] * bool(frames.clock.acquisition)
            if keys:
                frames._contacts.present = frames.present & (np.arange(12) != 3)
        return found

    assert acquisitions({}) == [0]
    assert acquisitions({"seed": 2}) == [0, 1, 5, 21]


@pytest.mark.parametrize("keys", [{}, {"sync.jitter_ns": 30}, {"server.antennas": 2}], ids=str)
def test_a_refresh_finds_the_true_channel_as_well_as_the_sounding_did(keys):
    errors = []
    for frames, air in frames_of(8, keys):
        kept, middle = frames.kept_channels(np.arange(12)), np.array([1500])
        if (change := kept.refresh(frames)) is None:
            kept.keep(frames, frames.estimate(feed_back=False), np.ones(12, bool))
            known = kept.csi.estimated[0]
        else:
            assert frames.clock.spent["pilots"][0] == 288
            known = kept.csi.estimated[0] * refresher(frames.link).turns(*change, True)[:, None]
        assert not kept.has_changed
        truth = air.response(np.arange(12), frames.lock.correction, middle)[0]
        errors.append(np.mean(np.abs(known - truth) ** 2))
    # The phase, and the timing if it jumps, each add the Cramér–Rao bound and their rounding.
    radios, steps = frames.link.radios, refresher(frames.link)._steps
    each = radios.noise / (2 * 192 * radios.budget * radios.antennas) + steps[0] ** 2 / 12
    assert max(errors) < errors[0] + 2 * each * (1 + bool(radios.jitter))
    assert each < 0.04 * radios.noise / (12 * radios.budget) + 0.1 * errors[0]


def test_a_change_that_nobody_expected_is_sounded_in_the_same_round():
    prepared = study(ANALOG, STREAM, {"stream.rounds": 12, "channel.speed_mps": 3})
    moving, link = simulated(prepared, 0, 12), prepared.cell(0, "air").link
    np.testing.assert_allclose(moving["pilots_ms"], 4 * SYMBOL_MS)
    refresher(link).longest = np.inf  # as if the channel were known to be still
    surprised = simulated(prepared, 0, 12)
    pilots = np.rint(surprised["pilots_ms"][:, 0] / SYMBOL_MS)
    assert pilots.tolist() == [4, 5, 5, 4, 5, 4, 4, 4, 5, 4, 4, 4]
    np.testing.assert_allclose(surprised["mse"], moving["mse"], rtol=0.15)


def test_a_sensor_that_lost_its_channel_gets_a_new_one(monkeypatch):
    from tests.mac.test_control import lose

    prepared = study(ANALOG, STREAM, {"csi.signalling": "waveform", "link.snr_db": 10})
    prepared.fitted(0, "air")
    lose(monkeypatch, 2, bursts=[0, 4])
    found = prepared.simulator(0)._carry(
        prepared.cell(0, "air"), "air", range(6), prepared.simulator(0)._features(range(6))
    )[1]
    # It is silent in round 0, shows that by sending no pilots in round 1, and loses a refresh in 3.
    assert (found.power[:, 2] > 0).tolist() == [False, True, True, False, True, True]
    assert np.rint(found.columns["pilots_ms"] / SYMBOL_MS).tolist() == [4, 5, 1, 1, 1, 1]


TUNED = {"schemes.air": {"kind": "analog", "design": "tuned"}, "link.snr_db": 6, "rounds": 480}


@pytest.mark.slow
@pytest.mark.parametrize("signalling", ["ideal", "waveform"])
def test_a_still_channel_saves_a_third_of_pilots_and_feedback(signalling):
    keys = TUNED | {"csi.signalling": signalling}
    alone, stream = table(keys).iloc[0], table(keys, STREAM, {"stream.rounds": 30}).iloc[0]
    assert stream.pilots_ms + stream.feedback_ms < 2 / 3 * (alone.pilots_ms + alone.feedback_ms)
    assert stream.mse_low < alone.mse_high
    assert stream.latency_p99_ms > 1.3 * stream.latency_ms
    assert stream.acquisition_ms == pytest.approx(1 / 30, rel=0.01)


@pytest.mark.slow
def test_at_speed_a_stream_is_no_better_and_no_worse():
    keys = {"channel.speed_mps": 30, "rounds": 240, "link.snr_db": 6, "source.size": 192}
    keys |= ANALOG | DIGITAL | {"schemes.qam.bits": 2, "schemes.tones.kind": "energy"}
    alone, stream = table(keys), table(keys, STREAM)
    for column in ("mse", "latency_ms", "pilots_ms"):
        assert (stream[f"{column}_low"] <= alone[f"{column}_high"] + 1e-9).all(), column
        assert (stream[f"{column}_high"] >= alone[f"{column}_low"] - 1e-9).all(), column


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [{}, {"schemes.qam.power_control": "equalised"}, {"server.antennas": 4}], ids=str
)
def test_digital_keeps_its_grant_until_a_block_fails(keys):
    keys = keys | {"schemes.qam.bits": 2, "source.size": 96, "stream.rounds": 32}
    found = simulated(study(DIGITAL, STREAM, keys), 0, 64)
    failed, granted = found["bler"][:, 0] > 0, found["feedback_ms"][:, 0] > 0
    expected = failed | np.roll(failed, 1) | (np.arange(64) % 32 == 0)
    assert granted.tolist() == expected.tolist()
    assert granted.mean() < 0.5
    assert (found["lost"] == 0).all()


def test_rounds_that_are_too_long_queue():
    keys = {"stream.period_ms": 0.1, "rounds": 8, "schemes.paper.kind": "digital-paper"}
    keys |= {"schemes.tones.kind": "energy"}
    found = simulated(study(STREAM, keys), 0, 8)
    busy = found["air_ms"][0]
    assert (busy > 0.1).all()
    np.testing.assert_allclose(found["waiting_ms"], np.outer(range(8), busy - 0.1), atol=1e-3)
    np.testing.assert_allclose(found["latency_ms"], found["waiting_ms"] + busy)
    warnings = airpool.run(scenario(STREAM, keys), workers=1).warnings
    assert sum("cannot keep up" in text for text in warnings) == 2
    assert any("only 1; raise rounds" in text for text in warnings)


@pytest.mark.parametrize("lock", ["held", "cold"])
def test_air_time_has_acquisition_and_tracking_in_it(lock):
    found = simulated(study(ANALOG, STREAM, {"stream.period_ms": 40, "sync.lock": lock}), 0, 8)
    parts = sum(
        found[f"{part}_ms"] for part in ("beacon", "pilots", "feedback", "guard", "payload")
    )
    np.testing.assert_allclose(found["acquisition_ms"][:, 0], [1] + [0] * 7, atol=1e-3)
    np.testing.assert_allclose(found["tracking_ms"][:, 0], [0] + [3 * SYMBOL_MS] * 7)
    np.testing.assert_allclose(
        found["air_ms"], parts + found["acquisition_ms"] + found["tracking_ms"]
    )
    np.testing.assert_allclose(
        found["latency_ms"], parts + found["acquisition_ms"] * (lock == "cold")
    )


class Remembers(airpool.Scheme):
    kind = "remembers"
    periods: ClassVar[list] = []

    def fit(self, context):
        self.periods.append(context.period_ms)

    def run(self, features, frame, rng):
        frame.memory["count"] = frame.memory.get("count", 0) + 1
        frame.report(count=frame.memory["count"], began_ms=frame.time_ms)
        frame.report(gain=float(np.mean(np.abs(frame.sound()[0]) ** 2)))
        return features[0]


def test_a_plug_in_keeps_state_within_an_episode_and_no_longer():
    keys = {"schemes.it.kind": "remembers", "link.snr_db": 40}
    found = simulated(study(STREAM, keys, {"stream.rounds": 3}), 0, 7)
    assert found["count"][:, 0].tolist() == [1, 2, 3, 1, 2, 3, 1]
    np.testing.assert_allclose(found["began_ms"], 10 * (found["count"] - 1), atol=1e-4)
    assert (np.abs(np.diff(found["gain"][:, 0])) > 0.01).tolist() == [0, 0, 1, 0, 0, 1]
    assert Remembers.periods[-1] == 10
    assert (simulated(study(keys), 0, 3)["count"] == 1).all()
    assert Remembers.periods[-1] is None


@pytest.mark.parametrize("signalling", ["ideal", "waveform"])
def test_an_open_link_follows_the_same_clock_and_can_be_copied_midway(signalling):
    keys = {"pooling": "average", "stream.rounds": 4, "csi.signalling": signalling}
    link = airpool.open_link(airpool.load_scenario(ANALOG | STREAM | keys))
    vectors = np.random.default_rng(1).normal(size=(6, 200))
    got = [link.aggregate(vectors) for _ in range(2)]
    copies = [copy.deepcopy(link), pickle.loads(pickle.dumps(link))]
    got += [link.aggregate(vectors) for _ in range(3)]
    assert [round(each.columns["pilots_ms"] / SYMBOL_MS) for each in got] == [4, 1, 1, 1, 4]
    for other in copies:
        for expected in got[2:]:
            np.testing.assert_array_equal(other.aggregate(vectors).value, expected.value)
    assert link.aggregate(vectors[:, :50]).columns["acquisition_ms"] == 0
    assert link.aggregate(vectors[:3]).columns["acquisition_ms"] > 0


@pytest.mark.slow
def test_workers_and_interruptions_change_nothing(tmp_path):
    keys = {"rounds": 200, "stream.rounds": 24, "source.size": 96, "csi.signalling": "waveform"}
    own = scenario(ANALOG, DIGITAL, STREAM, QUIET, keys, {"channel.speed_mps": 0.02})
    expected = airpool.run(own, workers=1).table
    pd.testing.assert_frame_equal(airpool.run(own, workers=2).table, expected, check_exact=True)

    def interrupt(done, _):
        if done > 90:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        airpool.run(own, out=tmp_path, workers=1, progress=interrupt)
    saved = sorted(int(each.stem[2:]) for each in tmp_path.glob("chunks/*.npz"))
    assert saved == [0, 48]
    resumed = airpool.run(own, out=tmp_path, workers=1).table
    pd.testing.assert_frame_equal(resumed, expected, check_exact=True)


@pytest.mark.slow
def test_memory_does_not_grow_with_an_episode():
    def peak(rounds):
        keys = {"rounds": rounds, "stream.rounds": rounds, "source.size": 4000, "sensors": 4}
        prepared = study(ANALOG, STREAM, keys)
        simulator = prepared.simulator(0)
        source = replace(simulator.source, classifier=lambda pooled: pooled[:, :2].copy())
        simulator = replace(simulator, source=source)
        simulator.fitted("air")
        tracemalloc.start()
        simulator.simulate(next(simulator.outline.chunks_of(0)))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(2)
    # Only each round's row of results is kept. Its pooled vector alone would be 16,000 bytes.
    assert peak(640) - peak(256) < 384 * 1000


def test_intervals_cover_the_truth_although_an_episode_shares_its_luck():
    rng, misses, trials = np.random.default_rng(1), np.zeros(3), 300
    for _ in range(trials):
        luck = rng.normal(size=(24, 1)).repeat(10, axis=0)
        columns = {"mse": 5 + luck + rng.normal(size=luck.shape)}
        columns["agreement"] = 1.0 * (luck + 0.5 * rng.normal(size=luck.shape) > 0)
        by_episode, by_round = Tally(1, 1, 0, 10), Tally(1, 1)
        for tally in (by_episode, by_round):
            tally.add({name: values[:100] for name, values in columns.items()})
            tally.add({name: values[100:] for name, values in columns.items()})
        cases = (by_episode, "mse", 5), (by_episode, "agreement", 0.5), (by_round, "mse", 5)
        for number, (tally, name, truth) in enumerate(cases):
            _, low, high = tally.estimate(0, name)
            misses[number] += not low <= truth <= high
    assert_share(misses[0], trials, 0.05)
    assert_share(misses[1], trials, 0.05)
    assert misses[2] > 0.25 * trials


def test_the_99th_percentile_is_that_of_the_rounds():
    latencies, tally = np.random.default_rng(1).lognormal(size=(5000, 2)), Tally(2, 1, 0, 50)
    latencies[:, 1] = np.where(np.arange(5000) % 100, 0.25, 3)
    for part in np.split(latencies, 10):
        tally.add({"latency_ms": part})
    exact = np.quantile(latencies[:, 0], 0.99, method="inverted_cdf")
    assert exact <= tally.latencies.quantile(0, 0.99) <= 1.002 * exact
    assert tally.latencies.quantile(1, 0.99) == 0.25


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"pooling": "average", "csi.signalling": "waveform"},
        {"pooling": "hybrid", "sync.mode": "perfect", "output.error_budget": True},
        {"pooling": "weighted", "weights": [1, 2, 3, 4], "csi.mode": "perfect"},
        {"rf.linewidth_hz": 20, "rf.gain_error_db": 0.3, "sync.residual_cfo_hz": 30},
        {"ofdm.subchannels": 2, "server.antennas": 2},
        {"interference.other": {"kind": "noise", "inr_db": 0}},
    ],
    ids=str,
)
def test_every_scheme_does_as_well_in_a_stream_as_in_independent_rounds(keys):
    schemes = {
        "analog": {"kind": "analog", "lean_frame": True},
        "energy": {"kind": "energy", "ranging": True},
        "digital": {"kind": "digital", "bits": 3},
        "free": {"kind": "digital", "access": "grant-free", "bits": 3, "target_bler": 0.1},
    }
    if "pooling" not in keys:
        schemes["best"] = {"kind": "analog", "senders": 2, "select_by": "channel"}
        schemes["some"] = {"kind": "analog", "senders": [1, 3]}
    keys = keys | {"sensors": 4, "rounds": 64, "source.size": 48, "schemes": schemes}
    alone, stream = table(keys, {"link.snr_db": 6}), table(keys, STREAM, {"stream.rounds": 4})
    assert (stream.mse_low <= 1.05 * alone.mse_high).all()
    assert (stream.latency_ms_low <= 1.05 * alone.latency_ms_high).all()


@pytest.mark.slow
def test_a_comparison_takes_episodes_as_its_unit():
    from airpool.simulation.comparison.curves import Bootstrap
    from airpool.simulation.comparison.trials import Measurement

    keys = {"source.objects": 48, "source.calibration_objects": 48, "channel.speed_mps": 0}
    keys |= {"stream.rounds": 6, "schemes": {"air": {"kind": "analog", "design": "paper"}}}
    found = airpool.compare(airpool.load_scenario("video-stream", keys), agreement=0.8, workers=1)
    assert found.verdicts.winner.tolist() == ["air"]
    assert found.results.table.air_ms[0] > found.results.table.latency_ms[0]

    class ByMse:
        measure = "mse"

    values = np.random.default_rng(1).exponential(size=40).repeat(25)
    setting = [Measurement(np.ones(1000), values, counts=values)]
    spread = Bootstrap(1000, ByMse, episode_rounds=25).curve(setting).losses.std()
    assert spread == pytest.approx(values.std() / 40**0.5, rel=0.1)


@pytest.mark.parametrize("keys", [{"period_ms": 0}, {"rounds": 0}, {"drift_ppb": -1}, {"round": 3}])
def test_bad_keys_are_refused(keys):
    with pytest.raises(InputError, match=f"stream.{next(iter(keys))}"):
        scenario(ANALOG, {"stream": keys})
