"""Finding a beacon of one symbol in samples that are built by hand."""

import numpy as np
import pytest

from airpool.phy.modem import preamble
from airpool.phy.modem.ofdm import Ofdm, OfdmSettings
from airpool.phy.receiver import short_beacons, synchroniser
from tests.support import SIGMAS, noise

LATEST = 320


def waveform(size=256, subcarriers=192, prefix=32):
    return Ofdm(OfdmSettings(fft_size=size, subcarriers=subcarriers, cyclic_prefix=prefix))


def heard(beacon, count, snr_db, seed=0):
    """Captures with one path at any time, offset and phase, and the true starts and offsets."""
    rng, length = np.random.default_rng(seed), len(beacon.samples)
    start = rng.integers(0, LATEST, count)
    frequency = rng.uniform(-1, 1, count) * beacon.range_hz / beacon.ofdm.sample_rate_hz
    captures = np.zeros((count, LATEST + length), np.complex64)
    np.put_along_axis(captures, start[:, None] + np.arange(length), beacon.samples[None], 1)
    turns = frequency[:, None] * np.arange(LATEST + length) + rng.random((count, 1))
    captures *= np.exp(2j * np.pi * turns)
    return captures + noise(rng, *captures.shape, variance=10 ** (-snr_db / 10)), start, frequency


def test_it_is_one_ofdm_symbol_with_equal_halves_and_a_whole_beacons_power():
    ofdm = waveform()
    short, whole = preamble.short_beacon(ofdm, 70e3), preamble.beacon(ofdm, 70e3)
    assert len(short.samples) == 288
    np.testing.assert_allclose(short.samples[128:], short.samples[:-128], atol=1e-5)
    powers = [np.mean(np.abs(ofdm.demodulate(each.samples)) ** 2) for each in (short, whole)]
    assert powers == pytest.approx([1, 1], rel=1e-5)


@pytest.mark.parametrize("range_hz", [0, 70e3, 3.5e6])
@pytest.mark.parametrize(
    "sizes", [(256, 192, 32), (256, 192, 0), (64, 48, 16), (64, 64, 64), (135, 100, 9)]
)
def test_without_noise_every_start_and_offset_is_exact(sizes, range_hz):
    beacon = preamble.short_beacon(waveform(*sizes), range_hz)
    captures, start, frequency = heard(beacon, 40, np.inf)
    found = short_beacons.detect(captures, beacon, LATEST)
    assert found.found.all()
    np.testing.assert_allclose(found.start, start, atol=0.01)
    np.testing.assert_allclose(found.frequency, frequency, atol=1e-7)


@pytest.mark.parametrize(("snr_db", "most"), [(20, 1.2), (6, 1.2), (-4, 1.3)])
def test_the_frequency_error_is_near_the_cramer_rao_bound(snr_db, most):
    beacon, count = preamble.short_beacon(waveform(), 70e3), 2000
    captures, start, frequency = heard(beacon, count, snr_db)
    found = short_beacons.detect(captures, beacon, LATEST)
    assert found.found.all()
    np.testing.assert_allclose(found.start, start, atol=0.5)
    snr = 0.75 * 10 ** (snr_db / 10)  # of a sample
    bound = np.sqrt(6 / (snr * 288 * (288**2 - 1))) / (2 * np.pi)  # Rife and Boorstyn's
    ratio = np.sqrt(np.mean((found.frequency - frequency) ** 2)) / bound
    assert 1 < ratio < most * (1 + SIGMAS / np.sqrt(2 * count))


@pytest.mark.parametrize("sizes", [(256, 192, 32), (64, 48, 16)])
def test_noise_is_never_a_beacon(sizes):
    beacon = preamble.short_beacon(waveform(*sizes), 70e3)
    captures = noise(np.random.default_rng(1), 4000, LATEST + len(beacon.samples))
    assert not short_beacons.detect(captures, beacon, LATEST).found.any()
    assert not short_beacons.detect(0 * captures[:2], beacon, LATEST).found.any()


@pytest.mark.slow
def test_false_alarms_keep_within_the_rate_that_the_threshold_is_set_for(monkeypatch):
    rate, count, beacon = 1e-5, 10_000, preamble.short_beacon(waveform(), 70e3)
    monkeypatch.setattr(synchroniser, "_FALSE_ALARM", rate)
    monkeypatch.setattr(synchroniser, "_share_threshold", synchroniser._share_threshold.__wrapped__)
    captures = noise(np.random.default_rng(2), count, LATEST + 288)
    alarms = short_beacons.detect(captures, beacon, LATEST).found.sum()
    union_bound = count * rate * 2 * LATEST * 7  # two tests, at each start and frequency
    assert union_bound / 10 < alarms < union_bound


def test_a_scan_finds_each_short_beacon_and_no_other_signal():
    ofdm, rng = waveform(), np.random.default_rng(3)
    short, whole = preamble.short_beacon(ofdm, 208e3), preamble.beacon(ofdm, 70e3)
    tone = np.exp(0.3j * np.arange(1000))
    data = ofdm.modulate(noise(rng, 1, 8, 192))[0]
    others = np.concatenate([whole.samples, tone, data, preamble.wifi().samples])
    turn = np.concatenate([short.samples, others])
    samples = np.concatenate([turn, turn, short.samples, short.samples[:200]])
    samples = samples * np.exp(2j * np.pi * 0.012 * np.arange(len(samples)))
    samples = samples.astype(np.complex64) + noise(rng, len(samples), variance=0.01)
    found = short_beacons.scan(samples, short)
    assert list(found.start) == pytest.approx([0, len(turn), 2 * len(turn)], abs=0.1)
    assert list(found.frequency) == pytest.approx([0.012] * 3, abs=SIGMAS * 1.2e-5)
    assert len(short_beacons.scan(samples[:100], short).start) == 0
