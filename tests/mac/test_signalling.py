import numpy as np
import pytest

from airpool import phy
from tests.support import ANALOG, PERFECT, cell, decibels, noise, rounds, row

SYMBOL = 288


def message_symbols(frames, bits, sensor, uplink=False):
    before = frames.clock.spent["feedback"][0]
    frames.signal([bits], [sensor], uplink=uplink)
    return (frames.clock.spent["feedback"][0] - before) // SYMBOL


@pytest.mark.slow_after_first
@pytest.mark.parametrize("sounded", [True, False])
@pytest.mark.parametrize(
    "keys",
    [
        {"link.snr_db": 6},
        {"link.snr_db": -3, "channel.model": "tdl-a"},
        {"link.snr_db": 20, "channel.model": "rayleigh", "channel.delay_spread_ns": 0},
        {
            "link.snr_db": 6,
            "sync.downlink_gain_db": -8,
            "link.distance_m": list(range(190, 310, 10)),
        },
    ],
)
def test_no_message_is_faster_than_its_sensors_faded_capacity(keys, sounded):
    place, shares = cell(keys), []
    radios = place.radios
    for frames, air in rounds(place, 15):
        if sounded:
            frames.sound()
        true = air.response(np.arange(12), frames.synchronise().correction, frames.clock.now)
        for sensor in np.flatnonzero(frames.present[0]):
            for uplink, power in ((False, radios.downlink_power), (True, radios.budget)):
                capacity = np.log2(1 + abs(true[0, sensor, 0]) ** 2 * power / radios.noise).sum()
                shares.append(50_000 / message_symbols(frames, 50_000, sensor, uplink) / capacity)
    # Ranging is one symbol, which can overrate a sensor that is barely heard.
    assert np.quantile(shares, 1 if sounded else 0.99) < 1
    assert np.median(shares) > 0.4


@pytest.mark.parametrize("snr_db", [-2, 6])
def test_the_real_code_carries_a_message_in_the_time_that_it_is_given(snr_db):
    place, rng, failures = cell({"link.snr_db": snr_db}), np.random.default_rng(1), []
    variance = place.radios.noise / place.radios.downlink_power
    for frames, air in rounds(place, 6):
        frames.sound()
        true = air.response(np.arange(12), frames.lock.correction, frames.clock.now)[0, :, 0]
        for sensor in np.flatnonzero(frames.present[0]):
            count, bits = 192 * message_symbols(frames, 3000, sensor), rng.integers(2, size=3000)
            qam = phy.Qam(4 if 3000 / count < 1.2 else 16 if 3000 / count < 2.8 else 64)
            code, h = phy.Ldpc(3000, count * qam.bits_per_symbol), np.resize(true[sensor], count)
            order = np.arange(count * qam.bits_per_symbol).reshape(-1, count).T.ravel()
            heard = (
                qam.modulate(code.encode(bits)[order]) + noise(rng, count, variance=variance) / h
            )
            llrs = qam.demodulate(heard, variance / abs(h) ** 2)[np.argsort(order)]
            failures.append((code.decode(llrs) != bits).any())
    assert np.mean(failures) < 0.06  # 1 % is the aim, of about 70


def test_a_stated_rate_still_fixes_it():
    for frames, _ in rounds(cell({"csi.feedback_mbps": 10, "link.snr_db": 0}), 3):
        frames.sound()
        assert message_symbols(frames, 21_599, 0) == 100


@pytest.mark.slow_after_first
@pytest.mark.parametrize("snr_db", [10, 25, 40])
def test_feedback_is_as_fine_as_the_snr_needs(snr_db):
    keys = {"pooling": "average", "schemes.air.threshold": "least-error", "link.snr_db": snr_db}
    assert decibels(row(ANALOG, keys).mse / row(ANALOG, keys, PERFECT).mse) < 1.3


@pytest.mark.slow_after_first
@pytest.mark.parametrize("bits", [4, 7, 10])
@pytest.mark.parametrize("keys", [{}, {"channel.model": "tdl-a"}, {"csi.estimator": "ls"}])
def test_designs_expect_the_rounding_that_feedback_has(bits, keys):
    place = cell(keys, {"csi.feedback_bits": bits, "link.snr_db": 40})
    csi = [frames.estimate() for frames, _ in rounds(place, 20)]
    measured = np.mean([abs(each.fed_back - each.estimated) ** 2 for each in csi])
    assert -4 < decibels(measured / place.link.sounder.rounding_error) < 1.5


@pytest.mark.slow
def test_coarse_feedback_moves_the_threshold_of_least_error():
    keys = {"pooling": "average", "schemes.air.threshold": "least-error", "link.snr_db": 40}
    fine, coarse = (row(ANALOG, keys, {"csi.feedback_bits": bits}) for bits in (14, 6))
    assert coarse.truncated > 5 * fine.truncated
