import numpy as np
import pytest
from scipy.signal import find_peaks

from airpool.phy.modem import preamble
from airpool.phy.modem.ofdm import Ofdm, OfdmSettings
from airpool.phy.receiver import synchroniser
from tests.recordings import signals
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


@pytest.mark.parametrize(("name", "packets"), [("6mbps", 20), ("24mbps", 19)])
def test_every_real_packet_is_where_a_plain_correlation_puts_it(outside_data, name, packets):
    path = outside_data / "reference" / "wifi_captures" / f"{name}.dat"
    heard = np.fromfile(path, "<i2").astype(np.float32).view(np.complex64)
    known = signals.wifi_preamble() * np.exp(-2j * np.pi * 35.2e3 / 20e6 * np.arange(320))
    energy = np.convolve(abs(heard) ** 2, np.ones(320), "valid")
    starts, _ = find_peaks(
        abs(np.correlate(heard, known)) / np.sqrt(320 * energy), 0.5, distance=320
    )
    turns = [np.angle(np.vdot(heard[n + 192 :][:64], heard[n + 256 :][:64])) for n in starts]
    assert len(starts) == packets
    found = synchroniser.scan(heard, preamble.wifi())
    assert found.start == pytest.approx(starts, abs=0.6)
    assert found.frequency * 20e6 == pytest.approx(np.divide(turns, 128 * np.pi) * 20e6, abs=500)
    assert found.frequency * 20e6 == pytest.approx([-35.2e3] * packets, abs=2e3)


def beacon_of(**settings):
    return preamble.beacon(Ofdm(OfdmSettings(**settings)), 70e3)


SMALL = {"fft_size": 64, "subcarriers": 48}
PREAMBLES = {
    "802.11a": preamble.wifi(),
    "default": BEACON,
    "small": beacon_of(**SMALL, cyclic_prefix=16),
    "all prefix": beacon_of(**SMALL, cyclic_prefix=64),
}


@pytest.mark.parametrize("name", PREAMBLES)
@pytest.mark.parametrize(("snr_db", "carrier"), [(8, 0), (40, 0), (np.inf, 0), (40, 0.1)])
def test_a_preamble_is_not_taken_for_its_own_repeat(name, snr_db, carrier):
    rng, known = np.random.default_rng(2), PREAMBLES[name]
    length = len(known.samples)
    starts = np.cumsum(rng.choice([length, length + 7, 3 * length], 12))
    heard = signals.on_air(rng, [known.samples] * 12, starts, starts[-1] + length, snr_db, 0.002)
    found = synchroniser.scan(heard + np.complex64(carrier), known)
    assert found.start == pytest.approx(starts, abs=0.2)
    assert found.frequency == pytest.approx([0.002] * 12, abs=0.05 / known.ofdm.fft_size)


@pytest.mark.parametrize("name", PREAMBLES)
def test_silence_after_a_preamble_does_not_pass_for_one(name):
    rng, known = np.random.default_rng(3), PREAMBLES[name]
    length = len(known.samples)
    captures = np.zeros((40, 4 * length), np.complex64)
    captures[:, length : 2 * length] = known.samples * noise(rng, 40, 1)
    assert not synchroniser.timing_metric(captures, known)[:, 2 * length :].any()
    found = synchroniser.detect(captures, known, 3 * length)
    assert found.found.all()
    assert found.start == pytest.approx([length] * 40, abs=0.05)


def test_a_spike_does_not_hide_what_follows_it():
    heard = signals.ten_frames(20)
    heard[100] = 1e12
    assert synchroniser.scan(heard, preamble.wifi()).start == pytest.approx(signals.STARTS, abs=0.1)


def test_a_frame_through_several_paths_is_found_once_although_it_trains_again():
    rng, starts = np.random.default_rng(4), 300 + 1500 * np.arange(60)
    training = [signals.field(each, 16, 80) for each in (signals.SHORT, signals.LONG, signals.LONG)]
    frames = []
    for _ in starts:  # as 802.11n's mixed format
        parts = [signals.wifi_preamble(), signals.data_symbols(rng, 3), *training]
        taps = noise(rng, 6) * np.exp(-np.arange(6) / 4)
        frames.append(np.convolve(np.concatenate(parts), taps / np.linalg.norm(taps)))
    found = synchroniser.scan(signals.on_air(rng, frames, starts, 91_000, 30), preamble.wifi())
    assert found.start == pytest.approx(starts + 2.5, abs=3)


def test_a_preamble_that_the_recording_cuts_is_left_out():
    heard = signals.ten_frames(40)[:5000]
    for cut in range(8, 320, 8):
        found = synchroniser.scan(heard[500 + cut : 4820 - cut], preamble.wifi())
        assert found.start == pytest.approx([2000 - cut], abs=0.1)


def test_an_offset_out_of_range_gives_no_frame_rather_than_a_wrong_one():
    rng = np.random.default_rng(5)
    frame = signals.wifi_frame(rng)
    for frequency in np.arange(-0.5, 0.5, 0.002):
        heard = signals.on_air(rng, [frame], [200], 1200, 30, frequency)
        found = synchroniser.scan(heard, preamble.wifi())
        if len(found.start) or abs(frequency) < 1 / 32:
            assert found.start == pytest.approx([200], abs=0.1)
            assert found.frequency == pytest.approx([frequency], abs=1e-4)
