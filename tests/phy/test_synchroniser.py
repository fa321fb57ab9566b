import numpy as np
import pytest

from airpool.phy.modem import preamble
from airpool.phy.modem.ofdm import Ofdm, OfdmSettings
from airpool.phy.receiver import synchroniser
from tests.support import noise

OFDM = Ofdm(OfdmSettings())
BEACON = preamble.beacon(OFDM, 70e3)


def test_the_beacon_is_found_at_every_start_and_across_the_ppm_range():
    rng, starts = np.random.default_rng(1), np.arange(320)
    offsets = rng.permutation(np.linspace(-70e3, 70e3, 320)) / OFDM.sample_rate_hz
    assert offsets.max() * 256 > 1.3  # subcarrier spacings
    captures = noise(rng, 320, 320 + len(BEACON.samples))  # 0 dB on each subcarrier
    for capture, start, offset in zip(captures, starts, offsets, strict=True):
        capture[start:][:864] += BEACON.samples * np.exp(2j * np.pi * offset * np.arange(864))
    found = synchroniser.detect(captures, BEACON, 320)
    assert found.found.all()
    assert abs(found.start - starts).max() < 0.25
    assert abs(found.frequency - offsets).max() * 256 < 0.07


@pytest.mark.parametrize("known", [BEACON, preamble.wifi()])
def test_nothing_is_found_in_noise_silence_or_a_carrier(known):
    rng = np.random.default_rng(1)
    assert not synchroniser.detect(noise(rng, 2000, 1200), known, 300).found.any()
    tone = np.exp(0.5j * np.arange(50_000)).astype(np.complex64) + noise(rng, 50_000, variance=0.01)
    for recording in (noise(rng, 2_000_000), np.zeros(5000, np.complex64), tone, noise(rng, 20)):
        assert len(synchroniser.scan(recording, known).start) == 0


@pytest.mark.parametrize(
    ("name", "packets", "first_long"), [("6mbps", 20, 211), ("24mbps", 19, 203)]
)
def test_every_packet_of_a_real_access_point_is_found(outside_data, name, packets, first_long):
    raw = np.fromfile(outside_data / "reference" / "wifi_captures" / f"{name}.dat", "<i2")
    found = synchroniser.scan(raw.astype(np.float32).view(np.complex64), preamble.wifi())
    assert len(found.start) == packets
    assert abs(found.start[0] + 192 - first_long) < 1.5
    assert abs(found.frequency.mean() * 20e6 + 35.2e3) < 1e3
