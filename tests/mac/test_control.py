"""Control messages as waveforms: how often they are lost, and what each end then does."""

from typing import ClassVar

import numpy as np
import pytest
from scipy.stats import norm

import airpool
from airpool.mac.frame.control.downlink import Downlink
from airpool.mac.frame.control.uplink import Reports
from airpool.mac.frame.single import Frame
from airpool.support.errors import InputError
from airpool.support.streams import Streams
from airpool.support.trace import Trace
from tests.support import (
    ANALOG,
    DIGITAL,
    assert_share,
    cell,
    row,
    scenario,
    simulated,
    study,
    table,
)

WAVEFORM = {"csi.signalling": "waveform", "link.snr_db": 6}
FLAT = {"channel.model": "rayleigh", "channel.delay_spread_ns": 0}


def opened(*layers, rounds=1, first=0, trace=None):
    streams = [Streams(("control", number)) for number in range(first, first + rounds)]
    return cell(WAVEFORM, *layers).open_rounds(streams, trace)


def lose(monkeypatch, sensor, bursts=None, broadcast=False):
    """Make one sensor lose its own messages, or the broadcast too, in these bursts of a round."""
    send, counts = Downlink.send, {}

    def losing(self, messages, medium, *rest):
        common, whole, symbols = send(self, messages, medium, *rest)
        if rest[3][0] > 0:  # The timing advances come before the round.
            counts[medium] = number = counts.get(medium, -1) + 1
            if bursts is None or number in bursts:
                whole[:, sensor] = False
                common[:, sensor] &= not broadcast
        return common, whole, symbols

    monkeypatch.setattr(Downlink, "send", losing)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {},
        FLAT,
        {"channel.model": "tdl-c", "channel.delay_spread_ns": 300},
        {"channel.speed_mps": 30},
        {"channel.selectivity": "subchannel"},
        {"server.antennas": 4},
        {"rf.linewidth_hz": 100, "rf.backoff_db": 6, "rf.adc_bits": 6},
        {"link.distance_m": [40, 300] * 6},
        {"ofdm.fft_size": 64, "ofdm.subcarriers": 52, "ofdm.cyclic_prefix": 16},
    ],
    ids=str,
)
def test_under_two_percent_of_each_kind_of_message_are_lost(keys):
    frames, _ = opened(keys, rounds=128)
    lock = frames.synchronise()
    informed = frames.estimate().informed
    there = frames.present
    arrivals = {
        "advances": lock.locked[lock.ranges.present],
        "feedback": informed[there],
        "grants": frames.signal(np.full(12, 24))[there],
        "broadcast": frames.signal(44)[there],
        "reports": frames.signal(64, uplink=True)[there],
    }
    assert there.mean() > 0.95
    lost = {name: 1 - each.mean() for name, each in arrivals.items()}
    assert max(lost.values()) < 0.02, lost


@pytest.mark.slow
def test_a_forced_rate_in_flat_fading_loses_what_the_outage_predicts():
    """A block is lost when the gain is under the SNR that its rate needs: Rayleigh's
    1 − exp(−needed/SNR). Short codes and estimated channels need 1 to 4 dB more than Shannon."""
    shares = []
    for mbps in (2, 6, 12, 24):
        frames, _ = opened(FLAT, {"csi.feedback_mbps": mbps, "link.snr_db": 10}, rounds=200)
        frames.synchronise(ranging=False)
        radios, lost = frames.link.radios, ~frames.signal(300)
        needed = 2 ** (mbps * 1e6 * radios.ofdm.symbol_s / 192) - 1
        least, most = -np.expm1(-needed * radios.noise / radios.budget * 10 ** np.array([0.1, 0.4]))
        margin = 3 * np.sqrt(most / lost.size)
        assert least - margin < lost.mean() < most + margin, (mbps, lost.mean(), least, most)
        shares.append(lost.mean())
    assert shares == sorted(shares)


@pytest.mark.slow
def test_without_fading_no_rate_beats_the_bound_for_short_blocks():
    keys = {"channel.model": "awgn", "link.snr_db": 3, "link.truncation": 0}
    lost = {}
    for mbps in (6, 14):
        frames, _ = opened(keys, {"csi.feedback_mbps": mbps}, rounds=50)
        frames.synchronise(ranging=False)
        lost[mbps] = 1 - frames.signal(300).mean()
    snr, elements = 10**0.3, 324 / (14 * 21.6 / 192)
    spread = np.sqrt(elements * (1 - (1 + snr) ** -2)) / np.log(2)
    bound = norm.sf((elements * np.log2(1 + snr) - 313 + np.log2(elements) / 2) / spread)
    assert lost[6] == 0
    assert lost[14] > bound > 0.1


def test_air_time_is_that_of_the_waveform():
    frames, _ = opened({"csi.feedback_mbps": 192 / 21.6, "link.snr_db": 20})  # one bit an element
    assert frames.signal(np.full(12, 176)).all()
    # Pilots, half a symbol for the list of lengths, and a symbol for each message with its CRC.
    assert frames.clock.spent["feedback"][0] == 288 * (1 + 1 + 12)
    assert frames.signal(0).all()
    assert frames.clock.spent["feedback"][0] == 288 * 14


def test_a_sensor_with_a_wrong_clock_decodes_nothing():
    frames, _ = opened()
    frames.synchronise().listening.origin[0, 3] += 150
    frames.lock.listening.frequency_correction[0, 5] += 26e3 / 3.5e9  # half a subcarrier
    assert np.flatnonzero(~frames.signal(np.full(12, 100))[0]).tolist() == [3, 5]


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"channel.speed_mps": 30, "rf.linewidth_hz": 50, "rf.adc_bits": 5},
        {"server.antennas": 2},
    ],
    ids=str,
)
def test_rounds_in_a_batch_give_what_they_give_alone(keys):
    def steps(rounds, first):
        frames, _ = opened(keys, {"link.snr_db": -2}, rounds=rounds, first=first)
        sizes = 20 + 90 * (np.arange(first, first + rounds)[:, None] % 3) * (np.arange(12) % 2)
        return (
            frames.sound(),
            frames.signal(sizes),
            frames.signal(30, [1, 4, 7], uplink=True),
            frames.sound(),
            frames.clock.now,
            frames.exchange.lost_share,
        )

    together, alone = steps(6, 0), [steps(1, first) for first in range(6)]
    assert len(set(together[4])) > 1
    for each, *parts in zip(together, *alone, strict=True):
        np.testing.assert_array_equal(each, np.concatenate(parts))


def test_lost_feedback_leaves_a_sensor_without_a_channel_and_the_server_unaware(monkeypatch):
    lose(monkeypatch, 2)
    frames, air = opened({"csi.feedback_frequency": True, "sync.residual_cfo_hz": 200})
    before = air.residuals(frames.synchronise().correction)[0][0]
    frame = Frame(frames)
    csi = frame.estimate()
    assert np.flatnonzero(~csi.informed).tolist() == [2]
    assert csi.fed_back.any(axis=(1, 2)).tolist() == csi.informed.tolist()
    assert csi.offered.any(axis=(1, 2)).all()
    assert frame.present.all()
    retuned = air.residuals(frames.lock.correction)[0][0] != before
    assert retuned.tolist() == csi.informed.tolist()
    assert not frame.feed_back(csi.estimated[:, 0])[2].any()
    assert frames.exchange.lost_share[0] == 2 / 36


def test_an_analog_sensor_without_feedback_is_silent(monkeypatch):
    lose(monkeypatch, 2)
    found = simulated(study(ANALOG, WAVEFORM), 0, 4)
    assert ((found["power"][:, 0] == 0) == (np.arange(12) == 2)).all()
    np.testing.assert_allclose(found["control_lost"], 1 / 24)


def test_a_sensor_that_loses_its_timing_advance_is_silent_but_expected():
    frames, _ = opened({"csi.feedback_mbps": 20}, rounds=8)
    lock = frames.synchronise()
    assert frames.present.all()
    assert 0 < lock.locked.mean() < 1
    frames.send(np.ones((8, 12, 1, 192)))
    np.testing.assert_array_equal(frames.transmitted, lock.locked)
    assert frames.counted.all()


def test_a_chosen_sender_that_loses_the_announcement_is_silent(monkeypatch):
    lose(monkeypatch, 1, broadcast=True)
    keys = {"schemes.air": {"kind": "energy", "senders": 4, "select_by": "channel"}}
    power = simulated(study(keys, WAVEFORM), 0, 3)["power"][:, 0]
    assert (np.sum(power > 0, axis=1) == 3).all()
    assert (np.sum(power == 0, axis=1) == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"schemes.qam.power_control": "equalised"},
        {"schemes.qam.power_control": "truncated"},
        {"server.antennas": 4},
    ],
    ids=str,
)
def test_digital_grants_again_to_a_sensor_that_was_silent(keys, monkeypatch):
    prepared = study(DIGITAL, WAVEFORM, keys, {"link.snr_db": 12})
    usual = simulated(prepared, 0, 8)
    with monkeypatch.context() as patch:
        lose(patch, 2, bursts=[0])
        once = simulated(prepared, 0, 8)
    assert (once["lost"] == 0).all()
    np.testing.assert_array_equal(once["mse"], usual["mse"])
    assert once["latency_ms"].mean() > usual["latency_ms"].mean()
    lose(monkeypatch, 2)
    always = simulated(prepared, 0, 8)
    np.testing.assert_allclose(always["lost"], 1 / 12)
    assert (always["power"][:, 0, 2] == 0).all()


def lose_reports(monkeypatch, sensor, below_caution):
    send = Reports.send

    def losing(self, bits, transmit, caution=0):
        return send(self, bits, transmit, caution) & (
            (np.arange(12) != sensor) | (caution >= below_caution)
        )

    monkeypatch.setattr(Reports, "send", losing)


@pytest.mark.slow
@pytest.mark.parametrize(("below_caution", "lost"), [(1, 0), (9, 1 / 12)])
def test_digital_asks_again_for_a_lost_length(below_caution, lost, monkeypatch):
    prepared = study(DIGITAL, WAVEFORM, {"schemes.qam.design": "tuned", "link.snr_db": 12})
    prepared.fitted(0, "qam")
    lose_reports(monkeypatch, 2, below_caution)
    np.testing.assert_allclose(simulated(prepared, 0, 4)["lost"], lost, atol=1e-12)


LINKS = [
    {"kind": "analog"},
    {"kind": "digital", "bits": 10},
    {"kind": "digital", "bits": 10, "access": "grant-free"},
    {"kind": "energy", "repeats": 8},
]


def aggregated(scheme, pooling, vectors):
    keys = {"pooling": pooling, "schemes.it": scheme, "link.snr_db": 25, "channel.model": "awgn"}
    return airpool.open_link(airpool.load_scenario(WAVEFORM | keys)).aggregate(vectors)


@pytest.mark.slow
@pytest.mark.parametrize("pooling", ["average", "max"])
@pytest.mark.parametrize("scheme", LINKS, ids=str)
def test_a_sensor_whose_scale_is_lost_takes_no_part_in_the_round(scheme, pooling, monkeypatch):
    lose_reports(monkeypatch, 2, 9)
    vectors = np.random.default_rng(1).normal(size=(12, 96))
    got = aggregated(scheme, pooling, vectors)
    vectors[2] = 1e6 * vectors[2] - 1e5
    assert np.flatnonzero(~got.heard).tolist() == [2]
    np.testing.assert_array_equal(aggregated(scheme, pooling, vectors).value, got.value)
    assert got.columns["control_lost"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("scheme", LINKS[:3], ids=str)
def test_only_a_server_that_decodes_each_sensor_knows_who_lost_the_scale(scheme, monkeypatch):
    lose(monkeypatch, 2, broadcast=True)
    vectors = np.tile(np.resize([1.0, -1.0], 960), (12, 1))
    got = aggregated(scheme, "average", vectors)
    assert np.flatnonzero(~got.heard).tolist() == [2]
    expected = 11 / 12 if scheme["kind"] == "analog" else 1
    assert np.mean(got.value * vectors[0]) == pytest.approx(expected, abs=0.01)


def test_a_plug_in_learns_who_received_its_messages():
    class Polls(airpool.Scheme):
        kind = "polls"
        seen: ClassVar[list] = []

        def run(self, features, frame, rng):
            frame.synchronise(ranging=False)
            self.seen.append(frame.signal(200, [0, 1, 2, 3]))
            return features[0]

    keys = {"schemes.it.kind": "polls", "rounds": 50, "csi.feedback_mbps": 20}
    lost = simulated(study(keys, WAVEFORM), 0, 50)["control_lost"][:, 0]
    np.testing.assert_array_equal(lost, 1 - np.mean(Polls.seen[:50], axis=1))
    assert 0.1 < lost.mean() < 0.9
    Polls.seen.clear()
    assert "control_lost" not in simulated(study(keys), 0, 2)
    assert np.all(Polls.seen)


def test_bursts_are_in_the_trace_where_the_clock_has_them():
    frames, _ = opened(trace=(trace := Trace()))
    frames.signal(64, uplink=True)
    frames.sound()
    (_, up, length), (_, down, symbols) = (each for each in trace.parts if each[0] == "feedback")
    server, budget = trace.server_waveform()[0], frames.link.radios.budget * 0.75
    assert len(server) == down + symbols == trace.round_samples
    assert np.mean(np.abs(server[down:]) ** 2) == pytest.approx(budget, rel=0.1)
    for own in trace.sensor_waveforms().values():
        assert np.mean(np.abs(own[up : up + length]) ** 2) == pytest.approx(budget, rel=0.1)


@pytest.mark.slow
def test_figures_and_recordings_show_the_bursts(tmp_path):
    from airpool.report.timeline import Timeline

    results = airpool.run(scenario(ANALOG, WAVEFORM, {"rounds": 2}), out=tmp_path, workers=1)
    timeline = Timeline.of(results, "air")
    ((_, start, length),) = (each for each in timeline.trace.parts if each[0] == "feedback")
    assert sum(part == "feedback" for part, _ in timeline.symbols) == length // 288
    pilots = timeline.server(0)[start + timeline.lead :][:288]
    np.testing.assert_allclose(pilots[:32], pilots[256:], atol=1e-5)  # the prefix is in its place
    (data,) = tmp_path.glob("iq/*server.sigmf-data")
    assert np.mean(np.fromfile(data, np.complex64)[start : start + length] != 0) > 0.99


@pytest.mark.slow
def test_the_loss_rises_with_a_forced_rate_and_is_warned_of():
    keys = {"sweep": {"csi.feedback_mbps": [3, 12, 25]}, "rounds": 100}
    results = airpool.run(scenario(ANALOG, WAVEFORM, keys), workers=1)
    found = results.table
    assert (found.control_lost_low[1:].to_numpy() > found.control_lost_high[:-1].to_numpy()).all()
    assert found.mse.is_monotonic_increasing
    assert any("control messages were lost" in text for text in results.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("pooling", ["max", "average", "hybrid", "weighted"])
def test_every_scheme_and_pooling_does_as_well_as_with_ideal_signalling(pooling):
    schemes = {
        "analog": {"kind": "analog", "lean_frame": True},
        "energy": {"kind": "energy", "ranging": True},
        "digital": {"kind": "digital", "senders": [0, 1, 2] if pooling == "max" else None},
        "free": {"kind": "digital", "access": "grant-free"},
    }
    keys = {"pooling": pooling, "sensors": 4, "rounds": 16, "source.size": 48, "schemes": schemes}
    keys |= {"weights": [1, 2, 3, 4]} if pooling == "weighted" else {}
    ideal, sent = table(keys, {"link.snr_db": 15}), table(keys, WAVEFORM, {"link.snr_db": 15})
    np.testing.assert_allclose(sent.mse, ideal.mse, rtol=0.25)
    assert (sent.latency_ms >= ideal.latency_ms).all()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"csi.mode": "perfect"}, "needs csi.mode"),
        ({"sync.mode": "none"}, "needs sync.mode"),
        ({"csi.feedback_mbps": 500}, "a rate that a code has"),
        ({"csi.feedback_mbps": 0.001}, "a rate that a code has"),
    ],
)
def test_settings_that_no_waveform_has_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        row(ANALOG, WAVEFORM, keys)


def test_messages_that_no_burst_can_hold_are_refused():
    frames, _ = opened(rounds=2)
    with pytest.raises(InputError, match="too long"):
        frames.signal(1e9)
    with pytest.raises(ValueError, match="equally long"):
        frames.signal(np.arange(24).reshape(2, 12), uplink=True)


def test_long_and_tiny_messages_arrive():
    frames, _ = opened({"link.snr_db": 15}, rounds=2)
    frames.sound()
    arrived = np.array([frames.signal(np.resize([1, 0.5, 400, 20_000], 12)), frames.signal(9000)])
    assert_share(np.sum(~arrived), arrived.size, 0.003)
