import numpy as np
import pytest

from airpool import InputError
from airpool.mac.frame.power import PowerControl
from airpool.phy.channel.gain_distribution import RiceDistribution
from airpool.support.streams import Streams
from airpool.support.trace import Trace
from tests.support import (
    ANALOG,
    AWGN,
    DIGITAL,
    PERFECT,
    SIGMAS,
    assert_mean,
    cell,
    decibels,
    noise,
    row,
    standard_error,
    study,
    table,
)

SIZES = [{}, {"ofdm.fft_size": 128, "ofdm.subcarriers": 72, "ofdm.cyclic_prefix": 16}]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("ofdm", SIZES)
@pytest.mark.parametrize("sensors", [1, 4, 16])
@pytest.mark.parametrize("kind", ["analog", "digital"])
def test_snr_and_power_measured_from_the_samples_are_as_stated(kind, sensors, ofdm):
    """The same round is run with and without noise, and its samples are measured directly."""
    keys = {"schemes.it.kind": kind, "sensors": sensors, "pooling": "average", "source.size": 9216}
    prepared, quiet = (
        study(AWGN, keys, ofdm),
        cell(AWGN, keys, ofdm, {"link.snr_db": float("inf")}),
    )
    layout = quiet.link.radios.ofdm
    sent, signal, noise = [], [], []
    for index in range(16 if kind == "analog" else 6):
        streams, traces = Streams((index,)), (Trace(), Trace())
        features = prepared.source(0).features(range(index, index + 1), [streams])
        for place, trace in zip((prepared.cell(0), quiet), traces, strict=True):
            place.carry(prepared.fitted(0, "it"), features, [streams], trace)
        noisy, clean = (trace.server[0][1] for trace in traces)
        signal.append(np.mean(abs(clean) ** 2) / layout.occupancy)
        noise.append(np.mean(abs(noisy - clean) ** 2))
        own = sum(
            np.mean(abs(samples) ** 2) for _, start, samples in traces[1].sensors if start == 0
        )
        sent.append(own / layout.occupancy)  # digital sensors that take turns: the first group's
    assert abs(decibels(np.mean(sent) / sensors)) < 0.1
    assert abs(decibels(np.mean(signal) / sensors / np.mean(noise)) - 10) < 0.1


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "keys",
    [
        ANALOG,
        ANALOG | {"schemes.air.packing": "iq"},
        ANALOG | {"schemes.air.power_control": "capped"},
        ANALOG | {"schemes.air.power_control": "regularised"},
        ANALOG | {"schemes.air.threshold": "least-error"},
        DIGITAL | {"schemes.qam.bits": 2},
        DIGITAL | {"schemes.qam.bits": 2, "schemes.qam.power_control": "equalised"},
    ],
)
def test_every_policy_spends_the_same_budget_under_fading(keys):
    result = row(PERFECT, keys, {"pooling": "average", "rounds": 250, "source.size": 3072})
    idle = 0.15 * ("schemes.qam.kind" in keys)  # a burst's last symbol is part empty
    allowed = SIGMAS * standard_error(result, "tx_power_db")
    assert -allowed - idle <= result.tx_power_db <= allowed


def test_the_share_truncated_and_its_error_floor_are_as_computed():
    result = row(PERFECT, ANALOG, {"pooling": "average", "rounds": 600})
    assert abs(result.truncated - 0.01607) < SIGMAS * standard_error(result, "truncated")
    expected = 0.340845 * (0.05 + 12 * 0.01607) / 144
    assert abs(result.mse - expected) < SIGMAS * standard_error(result, "mse")


def test_the_least_error_threshold_is_where_the_derivative_vanishes():
    power = cell(PERFECT).link.power
    chosen = power.least_error(0.05, 0.0, "truncated")
    assert chosen.threshold == pytest.approx(0.05 / (12 * 1.8623), rel=0.15)
    keys = {
        "pooling": "average",
        "rounds": 200,
        "sweep.schemes.air.threshold": [0.05, "least-error"],
    }
    truncated, capped = (
        table(PERFECT, ANALOG, keys, {"schemes.air.power_control": p}).mse
        for p in ("truncated", "capped")
    )
    assert truncated[1] < truncated[0] / 2
    assert capped[0] < truncated[0]


def test_a_link_budget_gives_the_papers_snr():
    link = cell({"link.power_dbm": 0}).link
    assert link.snr_db == pytest.approx(
        decibels(1e-3 * 300**-3.4 / (1e-20 * 1e7 * 1.8623)), abs=1e-3
    )


def test_near_sensors_level_down_for_analog_and_speed_up_for_digital():
    keys = {
        "sensors": 4,
        "pooling": "average",
        "rounds": 20,
        "sweep.link.distance_m": [300, [50, 100, 200, 300]],
    }
    air, qam, near_air, near_qam = table(AWGN, ANALOG, DIGITAL, keys).itertuples()
    assert near_air.mse == pytest.approx(air.mse, rel=1e-3)
    assert near_air.tx_power_db == pytest.approx(
        decibels(np.mean((np.array([50, 100, 200, 300]) / 300) ** 3.4)), abs=0.2
    )
    assert near_qam.payload_ms < 0.8 * qam.payload_ms


def test_untruncated_inversion_is_refused_under_fading():
    with pytest.raises(InputError, match="infinite power"):
        cell({"link.truncation": 0})


def test_far_sensors_keep_their_budget_when_groups_take_turns():
    keys = {
        "sensors": 4,
        "ofdm.subchannels": 2,
        "link.distance_m": [30, 30, 300, 300],
        "source.size": 3000,
    }
    trace = study(AWGN, DIGITAL, keys).traces()["qam"]
    duration = sum(length for _, _, length in trace.parts)
    for sensor in range(4):
        energy = sum(
            np.sum(abs(samples) ** 2) for own, _, samples in trace.sensors if own == sensor
        )
        assert abs(decibels(energy / duration / 0.75)) < 0.2


def test_a_strong_sensor_of_a_channel_file_spends_its_own_budget(tmp_path):
    np.save(tmp_path / "h.npy", np.array([[[1.0], [3.0]]]))
    keys = {"channel.model": "file", "channel.path": tmp_path / "h.npy", "sensors": 2, "rounds": 2}
    assert abs(row(PERFECT, DIGITAL, keys, {"source.size": 9000}).tx_power_db) < 0.1


def test_regularised_inversion_spends_and_withholds_what_drawn_fades_do():
    gains = np.array([1.0, 4.0])
    power = PowerControl(RiceDistribution(0), gains, 3.0)
    chosen = power.least_error(0.5, 0.0, "regularised")
    channel = noise(np.random.default_rng(4), 2, 200_000) * np.sqrt(gains)[:, None]
    precoder, _ = chosen.precoder(channel)
    for own, load in zip(np.abs(precoder) ** 2, power.loads(chosen), strict=True):
        assert_mean(own, 3.0 * load)
    missing = np.abs(1 - precoder * channel / np.sqrt(chosen.level)) ** 2
    assert_mean(missing.mean(axis=0), power.withheld(chosen))
    capped = power.least_error(0.5, 0.0, "capped")
    assert power.sum_error(chosen, 0.5) < power.sum_error(capped, 0.5)
