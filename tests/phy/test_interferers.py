"""Interferers as the receivers record them, against closed forms."""

import numpy as np
import pytest
from scipy.stats import gamma, kstest

import airpool
from airpool import InputError
from airpool.phy.receiver.noise_floor import NoiseFloor, notched
from airpool.support.streams import Streams
from tests.support import (
    ANALOG,
    AWGN,
    SIGMAS,
    assert_mean,
    assert_share,
    cell,
    noise,
    scenario,
    table,
)

STRONG = 1e6  # the linear INR of 60 dB, beside which the noise does not show


def air_of(rounds, *layers, **keys):
    """Return the air of some rounds with one interferer, its OFDM and its noise power."""
    keys = {"kind": "noise", "inr_db": 60, "channel": "awgn", "oscillator_ppm": 0} | keys
    own = cell({"sensors": 3, "interference.it": keys}, *layers)
    air = own.medium.open([Streams(("test", number)) for number in range(rounds)])
    return air, own.radios.ofdm, own.radios.noise


def powers(air, ofdm, symbols=4, start=0):
    return np.abs(ofdm.demodulate(air.listen(start, symbols * ofdm.symbol_length))) ** 2


@pytest.mark.parametrize("channel", ["awgn", "rayleigh", "tdl-c"])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"bandwidth_hz": 1e6, "offset_hz": 4.9e6},
        {"kind": "tone", "offset_hz": 40 * 10e6 / 192},
        {"kind": "ofdm"},
        {"kind": "ofdm", "offset_hz": -9e6},
        {"kind": "ofdm", "bandwidth_hz": 1.08e6, "subcarrier_spacing_hz": 15e3},
    ],
)
def test_the_inr_is_the_power_over_the_noise_in_the_occupied_band(keys, channel):
    air, ofdm, floor = air_of(200, channel=channel, **keys)
    assert_mean(powers(air, ofdm).mean(axis=(1, 2, 3)) / floor / STRONG, 1, slack=0.02)


@pytest.mark.parametrize("fraction", [0.1, 0.5])
def test_a_tone_leaks_into_each_subcarrier_as_dirichlets_kernel_says(fraction):
    air, ofdm, floor = air_of(1, kind="tone", inr_db=100, offset_hz=(20 + fraction) * 10e6 / 192)
    size, apart = ofdm.fft_size, ofdm.bins - 20 - fraction
    expected = np.sin(np.pi * fraction) ** 2 / (size * np.sin(np.pi * apart / size)) ** 2
    shares = powers(air, ofdm)[0, 0] / (1e10 * floor * ofdm.subcarriers)
    assert shares == pytest.approx(np.tile(expected, (4, 1)), rel=0.01)


def test_noise_in_a_band_stays_in_it():
    air, ofdm, _ = air_of(20, bandwidth_hz=2e6, offset_hz=-3e6)
    by_subcarrier = powers(air, ofdm).mean(axis=(0, 1, 2))
    inside = np.abs(ofdm.bins * ofdm.spacing_hz + 3e6) < 1e6 + ofdm.spacing_hz
    assert by_subcarrier[inside].sum() > 0.98 * by_subcarrier.sum()


@pytest.mark.parametrize("duty", [0, 0.3])
def test_it_is_on_for_its_duty_in_bursts_of_their_length(duty):
    air, ofdm, floor = air_of(100, kind="tone", duty=duty, burst_ms=0.03)
    is_on = np.abs(air.listen(-2000, 8000)[:, 0]) ** 2 > 1000 * floor
    slot = round(0.03e-3 * ofdm.sample_rate_hz)
    assert_share(is_on[:, ::slot].sum(), is_on[:, ::slot].size, duty)
    for row in is_on:
        assert not (np.diff(np.flatnonzero(np.diff(row))) % slot).any()


@pytest.mark.parametrize("kind", ["noise", "tone", "ofdm"])
def test_it_is_one_waveform_in_time_however_it_is_recorded(kind):
    keys = {"kind": kind, "inr_db": 100, "duty": 0.6, "burst_ms": 0.01, "oscillator_ppm": 20}
    air, _, floor = air_of(4, **keys, channel="tdl-a")
    whole, part = air.listen(-700, 3000), air.listen(300, 1000)
    assert np.abs(whole[..., 1000:2000] - part).max() < 2e-3 * np.sqrt(1e10 * floor)


def test_sensors_hear_it_through_channels_of_their_own():
    air, _, floor = air_of(200, kind="tone", channel="rayleigh", sensor_gain_db=-10)
    heard = air.downlink(np.zeros((1, 8), np.complex64), 0, np.zeros((200, 3), np.intp), 64)
    gains = np.mean(np.abs(heard) ** 2, axis=2) / (0.1 * STRONG * floor * 0.75)
    assert_mean(gains.ravel(), 1)
    assert abs(np.corrcoef(gains.T)[0, 1]) < SIGMAS / np.sqrt(200)


def test_it_comes_from_its_direction():
    air, _, _ = air_of(1, {"server.antennas": 4}, direction_deg=30)
    heard = air.listen(0, 500)[0]
    assert heard @ heard[0].conj() / np.vdot(heard[0], heard[0]) == pytest.approx(
        1j ** np.arange(4), abs=0.01
    )


@pytest.mark.parametrize("antennas", [2, 4])
def test_combining_after_the_whitener_spends_one_antenna_on_a_strong_interferer(antennas):
    """The SINR of MMSE combining tends to S·Gamma(M − 1) in Rayleigh fading."""
    flat = {"server.antennas": antennas, "channel.delay_spread_ns": 0}
    air, ofdm, floor = air_of(300, flat, channel="rayleigh", inr_db=40)
    length = 16 * ofdm.symbol_length
    measured = NoiseFloor(ofdm, air.listen(-length, length))
    channels = measured.whitened(noise(np.random.default_rng(1), 300, antennas, 1))[..., 0]
    later = measured.whitened(air.listen(0, length))
    left = np.mean(np.abs(np.einsum("ra,rat->rt", channels.conj(), later)) ** 2, axis=1)
    sinr = np.sum(np.abs(channels) ** 2, axis=1) ** 2 / left * floor
    assert kstest(sinr, gamma(antennas - 1).cdf).pvalue > 1e-3
    assert kstest(sinr, gamma(antennas).cdf).pvalue < 1e-6


def test_the_measured_floor_follows_a_band_and_its_bursts():
    air, ofdm, floor = air_of(40, inr_db=10, duty=0.5, burst_ms=0.2)
    length = 16 * ofdm.symbol_length
    measured, burst = NoiseFloor(ofdm, air.listen(-length, length)), air.listen(0, length)
    true = np.mean(np.abs(ofdm.demodulate(burst)[:, 0]) ** 2, axis=2)
    assert true.min() < 1.3 * floor < 8 * floor < true.max()
    assert np.median(np.abs(np.log(measured.during(burst).mean(axis=2) / true))) < 0.25


@pytest.mark.parametrize(
    "keys",
    [
        {"kind": "tone", "offset_hz": 6.25e6, "inr_db": 30},
        {"kind": "tone", "offset_hz": -6.28e6, "inr_db": 30},
        {"kind": "ofdm", "offset_hz": 13.4e6, "inr_db": -5},
    ],
)
def test_a_neighbour_that_comes_and_goes_is_not_taken_to_fill_the_band(keys):
    air, ofdm, _ = air_of(40, duty=0.5, burst_ms=0.3, **keys)
    length = 16 * ofdm.symbol_length
    measured = NoiseFloor(ofdm, air.listen(-length, length))
    during = measured.during(air.listen(0, length))
    assert np.mean(np.isclose(during, measured.by_subcarrier[:, None])) > 0.97


@pytest.mark.parametrize(
    "keys",
    [{"bandwidth_hz": 53e3}, {"bandwidth_hz": 25e3}, {"bandwidth_hz": 1e6, "offset_hz": 5.4e6}],
)
def test_noise_at_the_bands_gap_or_edge_has_its_inr_whatever_the_carriers_error(keys):
    air, ofdm, floor = air_of(200, oscillator_ppm=20, **keys)
    samples = air.listen(0, 8 * ofdm.symbol_length)[:, 0]
    window = np.hanning(samples.shape[1])
    spectrum = np.abs(np.fft.fft(samples * window)) ** 2 / np.sum(window**2)
    inside = np.abs(np.fft.fftfreq(len(window), 1 / ofdm.fft_size)) < ofdm.bins.max() + 0.5
    assert_mean(spectrum[:, inside].mean(axis=1) / floor / STRONG, 1, slack=0.02)


@pytest.mark.parametrize("shift", [0, 200_000])
def test_a_known_recording_is_judged_by_its_whole_length(tmp_path, shift):
    samples = noise(np.random.default_rng(1), 400_000) * (np.arange(400_000) >= 200_000)
    np.roll(samples, shift).astype("c8").tofile(tmp_path / "a.cf32")
    it = {"kind": "file", "path": tmp_path / "a.cf32", "sample_rate_hz": 20e6, "inr_db": 20}
    own = cell({"sensors": 3, "interference.it": it | {"known": True}})
    assert own.link.radios.noise / own.radios.noise == pytest.approx(51, rel=0.03)


def test_the_notch_removes_a_tone_and_leaves_a_beacon():
    beacon = cell().link.acquisition.beacon.samples
    tone = 5 * np.exp(0.7j * np.arange(len(beacon))).astype(np.complex64)
    assert notched(beacon) == pytest.approx(beacon, abs=1e-4)
    assert np.mean(np.abs(notched(beacon + tone) - beacon) ** 2) < 0.02 * 25


def test_a_real_wifi_capture_has_its_inr_while_its_packets_are_on(outside_data):
    for path in sorted((outside_data / "reference/wifi_captures").glob("*mbps*")):
        keys = {"kind": "file", "path": path, "format": "ci16", "sample_rate_hz": 20e6}
        air, ofdm, floor = air_of(60, **keys)
        by_symbol = powers(air, ofdm, 16).mean(axis=3).ravel() / floor / STRONG
        assert np.median(by_symbol[by_symbol > 0.1]) == pytest.approx(1, rel=0.15)


def test_a_recording_keeps_its_frequencies_and_its_gaps_at_our_rate(tmp_path):
    time_s = np.arange(80_000) / 8e6
    (np.exp(2j * np.pi * 1.25e6 * time_s) * (time_s < 2.5e-3)).astype("c8").tofile(
        tmp_path / "a.cf32"
    )
    keys = {"kind": "file", "path": tmp_path / "a.cf32", "sample_rate_hz": 8e6, "offset_hz": -2.5e6}
    air, ofdm, floor = air_of(200, **keys)
    found = powers(air, ofdm, 1)[:, 0, 0] / (STRONG * floor * ofdm.subcarriers)
    is_on = found.sum(axis=1) > 0.5
    assert_share(is_on.sum(), 200, 0.25)
    assert np.median(found[is_on, list(ofdm.bins).index(-24)]) == pytest.approx(1, rel=0.02)


def test_a_changed_recording_makes_another_run(tmp_path):
    keys = {"kind": "file", "path": tmp_path / "a.cf32", "sample_rate_hz": 20e6, "inr_db": 0}
    layers = AWGN, ANALOG, {"interference.it": keys, "rounds": 2, "output.figures": False}
    noise(np.random.default_rng(1), 5000).tofile(keys["path"])
    table(*layers, out=tmp_path / "out")
    noise(np.random.default_rng(2), 5000).tofile(keys["path"])
    with pytest.raises(InputError, match=r"an input file changed \(.*a.cf32"):
        table(*layers, out=tmp_path / "out")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"interference": {"kind": "noise"}}, r"its own \[interference.NAME\]"),
        ({"interference.a": {"kind": "noise"}}, "interference.a.inr_db is missing"),
        ({"interference.a": {"kind": "wifi", "inr_db": 0}}, "choose from noise, tone"),
        ({"interference.a": {"kind": "tone", "inr": 0}}, "did you mean interference.a.inr_db"),
        ({"interference.a": {"kind": "tone", "inr_db": 0, "bandwidth_hz": 1}}, "has no effect"),
        (
            {"interference.a": {"kind": "tone", "inr_db": 0, "offset_hz": 7e6}},
            "outside the sampled",
        ),
        ({"interference.a": {"kind": "ofdm", "inr_db": 0, "offset_hz": 1e9}}, "a: next to none"),
        ({"interference.a": {"kind": "file", "inr_db": 0}}, "needs a path"),
        ({"interference.a": {"kind": "file", "inr_db": 0, "path": __file__}}, "give format"),
        (
            {"interference.a": {"kind": "tone", "inr_db": 0}, "link.snr_db": np.inf},
            "must be finite",
        ),
    ],
)
def test_a_wrong_interferer_names_its_fault(keys, cause):
    with pytest.raises(InputError, match=cause):
        airpool.run(scenario(ANALOG, keys))
