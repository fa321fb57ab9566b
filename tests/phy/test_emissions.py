"""The analyser and the transmitter's shaping, against plain numpy and closed forms."""

import numpy as np
import pytest

import airpool
from airpool.phy import shaping
from airpool.phy.amplifier import Curve, amplify
from airpool.phy.emissions import Analyser, leakage, oversampled_peaks
from airpool.phy.modem.ofdm import Ofdm, OfdmSettings
from airpool.phy.rf import interpolated
from airpool.report.papr import gaussian_ccdf
from airpool.simulation.running.analysis import symbol_paprs
from tests.support import (
    ANALOG,
    AWGN,
    assert_mean,
    assert_share,
    cell,
    decibels,
    noise,
    rounds,
    scenario,
)

OFDM = Ofdm(OfdmSettings())


def gaussian(bursts, symbols, ofdm=OFDM):
    return ofdm.modulate(noise(np.random.default_rng(1), bursts, symbols, ofdm.subcarriers))


def rapp(backoff_db, smoothness=2, am_pm=0.0):
    return Curve(0.75 * 10 ** (backoff_db / 10), smoothness, am_pm)


def plain_readings(burst, curve, ofdm, factor=8):
    """The channel powers and the peak of one burst, by numpy alone and in double precision."""
    size = 2 * len(burst) + 256
    wide = np.zeros(size * factor, complex)
    wide[np.rint(np.fft.fftfreq(size) * size).astype(int)] = np.fft.fft(np.pad(burst, 128), size)
    fine = np.fft.ifft(wide) * factor
    if curve:
        drive, p = abs(fine) ** 2 / curve.saturation, curve.smoothness
        fine *= np.exp(2j * curve.am_pm * drive / (1 + drive)) / (1 + drive**p) ** (0.5 / p)
    power = abs(np.fft.fft(fine)) ** 2 / len(fine) / factor
    hz = np.fft.fftfreq(len(fine), 1 / (factor * ofdm.sample_rate_hz))
    width, spacing = ofdm.settings.bandwidth_hz, ofdm.channel_spacing_hz
    powers = [power[abs(hz - n * spacing) < width / 2].sum() for n in (0, -1, 1)]
    return np.array(powers), max(abs(fine) ** 2)


@pytest.mark.parametrize(("backoff_db", "aclr_db"), [(0, 22.1), (3, 26.4)])
def test_gaussian_ofdm_has_the_published_aclr(backoff_db, aclr_db):
    """The published values leave out the edges between symbols, which a window removes."""
    analyser, bursts = Analyser(OFDM, rapp(backoff_db)), gaussian(4, 100)
    for samples, allowed_db in ((bursts, 0.5), (shaping.windowed(OFDM, bursts, 16), 0.3)):
        found = -decibels(leakage(analyser.measure(samples).powers.sum(axis=0)))
        assert found == pytest.approx(aclr_db, abs=allowed_db)


@pytest.mark.parametrize("curve", [None, rapp(4), rapp(1, 5, 0.4)])
@pytest.mark.parametrize(
    ("keys", "symbols"),
    [({}, 3), ({}, 70), ({"channel_spacing_hz": 10.5e6}, 9), ({"preset": "nr-30khz"}, 2)],
)
def test_every_burst_is_read_as_plain_numpy_reads_it(curve, keys, symbols):
    ofdm = Ofdm(OfdmSettings(**keys))
    bursts = gaussian(3, symbols, ofdm) * np.float32([[0.3], [1], [2]])
    bursts[1] *= np.exp(0.05j * np.arange(bursts.shape[1]))  # Its neighbours then differ.
    found = Analyser(ofdm, curve).measure(bursts)
    for burst, powers, peak in zip(bursts, found.powers, found.peaks, strict=True):
        expected, highest = plain_readings(burst, curve, ofdm)
        np.testing.assert_allclose(decibels(powers), decibels(expected), atol=0.25)
        assert decibels(peak / highest) == pytest.approx(0, abs=0.1)


def test_a_far_neighbour_and_a_silent_burst_are_measured():
    ofdm = Ofdm(OfdmSettings(channel_spacing_hz=25e6))
    bursts = gaussian(2, 20) * np.float32([[1], [0]])
    found = Analyser(ofdm, rapp(0)).measure(bursts, 30)
    expected, _ = plain_readings(bursts[0], rapp(0), ofdm, 16)
    np.testing.assert_allclose(decibels(found.powers[0]), decibels(expected), atol=0.25)
    assert (found.gains.tolist(), found.peaks[1], found.powers[1].any()) == ([1, 1], 0, False)


@pytest.mark.parametrize("curve", [rapp(-20), rapp(3), rapp(0, 100), rapp(3, 0.5), rapp(3, 2, 0.5)])
def test_a_limit_cuts_each_burst_just_as_far_as_it_must(curve):
    bursts = gaussian(5, 6) * np.float32([[1e-4], [0.3], [1], [3], [100]])
    gains = Analyser(OFDM, curve).measure(bursts, 30).gains
    assert gains[0] == 1 > gains[-1]
    for burst, gain in zip(bursts, gains, strict=True):
        aclr_db = -decibels(leakage(plain_readings(burst * gain**0.5, curve, OFDM)[0]))
        assert 30 <= aclr_db <= (30.7 if gain < 1 else 99)


def test_a_limit_that_the_waveform_itself_misses_leaves_only_the_waveforms_leakage():
    bursts = gaussian(3, 10)
    floors = leakage(Analyser(OFDM, None).measure(bursts).powers)
    found = Analyser(OFDM, rapp(0)).measure(bursts, 50)
    np.testing.assert_allclose(decibels(leakage(found.powers) / floors), 0.15, atol=0.07)
    assert (found.gains > 0.01).all()


def test_the_peak_between_two_samples_is_found():
    pulse = np.sinc(0.75 * (np.arange(288.0) - 100.5)).astype(np.complex64)
    assert abs(pulse).max() < 0.8
    np.testing.assert_allclose(oversampled_peaks(pulse[None], 96), [[0, 1, 0]], atol=0.02)


def test_the_papr_of_gaussian_ofdm_follows_its_closed_forms():
    full = Ofdm(OfdmSettings(subcarriers=256))
    sampled = np.max(abs(full.bodies(gaussian(1, 20_000, full))[0]) ** 2, axis=1)
    fine = symbol_paprs(gaussian(1, 20_000), 288)
    for ratio in 10 ** (np.array([8, 9, 10, 11]) / 10):
        assert_share(np.sum(sampled > ratio), 20_000, 1 - (1 - np.exp(-ratio)) ** 256)
    for share in (0.5, 0.1, 0.01, 0.001):
        level = np.quantile(fine, 1 - share) * 10 ** (np.array([0.25, -0.25]) / 10)
        lower, upper = gaussian_ccdf(level, 192)
        assert lower < share < upper


def test_am_pm_turns_a_constant_envelope_by_its_formula_and_keeps_its_size():
    levels = np.float32([[0.01], [1], [3]])
    tone = np.exp(2j * np.pi * 5 * np.arange(64) / 64).astype(np.complex64) * levels
    turned = amplify(tone, 1.0, 2, 4, np.radians(10)) / amplify(tone, 1.0, 2, 4)
    expected = np.exp(1j * np.radians(10) * 2 * levels**2 / (1 + levels**2))
    np.testing.assert_allclose(turned, np.broadcast_to(expected, turned.shape), atol=1e-4)


@pytest.mark.parametrize("overlap", [1, 8, 32])
def test_a_window_leaves_the_rest_of_each_symbol_and_lowers_the_leakage(overlap):
    bursts = gaussian(2, 30)
    faded = shaping.windowed(OFDM, bursts, overlap)
    assert faded.shape[1] == bursts.shape[1] + overlap
    kept = np.arange(bursts.shape[1]) % 288 >= overlap
    np.testing.assert_array_equal(faded[:, :-overlap][:, kept], bursts[:, kept])
    before, after = (leakage(Analyser(OFDM, None).measure(x).powers) for x in (bursts, faded))
    assert (decibels(before / after) > {1: 1, 8: 6, 32: 30}[overlap]).all()


def test_clipping_lowers_the_peaks_and_keeps_the_energy_the_band_and_the_prefix():
    bursts = gaussian(3, 50) * np.float32([[1], [5], [0]])
    clipped = shaping.clipped(OFDM, bursts, 4)
    assert not clipped[2].any()
    for before, after in zip(bursts[:2], clipped[:2], strict=True):
        fine = interpolated(OFDM.bodies(after), 4)
        assert 4 < decibels(np.max(abs(fine) ** 2) / np.mean(abs(fine) ** 2)) < 6.8
        assert np.vdot(after, after) == pytest.approx(np.vdot(before, before), rel=0.01)
        assert -23 < decibels(np.mean(abs(after - before) ** 2) / np.mean(abs(before) ** 2)) < -16
        again = OFDM.modulate(OFDM.demodulate(after)[None])[0]
        np.testing.assert_allclose(again, after, atol=1e-4)
    np.testing.assert_allclose(shaping.clipped(OFDM, bursts, 30), bursts, atol=1e-4)


@pytest.mark.parametrize("keys", [{}, {"channel.model": "rician", "channel.delay_spread_ns": 60}])
def test_a_window_costs_nothing_while_the_rest_of_the_prefix_holds_the_channel(keys):
    place = cell(AWGN, keys, {"sensors": 1, "link.snr_db": 200, "rf.window_samples": 10})
    frames, _ = next(rounds(place, 1))
    grids = noise(np.random.default_rng(1), 1, 1, 8, 192)
    expected = frames.sound()[:, :, 0, None] * grids
    assert decibels(np.mean(abs(frames.send(grids) - expected) ** 2)) < -60


def test_twelve_leaking_carriers_add_up_in_power_at_the_server():
    keys = {"link.snr_db": 200, "rf.carrier_leakage_db": -20, "ofdm.subcarriers": 256}
    place, powers = cell(AWGN, keys), []
    for frames, _ in rounds(place, 300):
        grid = abs(frames.send(np.zeros((1, 12, 2, 256)))[0, 0, 1]) ** 2
        assert np.delete(grid, 128).max() < 1e-6
        powers.append(grid[128] / 256 / place.radios.budget)
    assert_mean(powers, 12 * 0.01)


@pytest.mark.parametrize(
    ("preset", "spacing_khz", "subcarriers", "prefix_us", "channel_mhz"),
    [
        ("nr-15khz", 15, 52 * 12, 144 / 30.72, 10),
        ("nr-30khz", 30, 51 * 12, 144 / 30.72 / 2, 20),
        ("NR-120kHz", 120, 66 * 12, 144 / 30.72 / 8, 100),
        ("lte", 15, 50 * 12, 144 / 30.72, 10),
        ("802.11a", 312.5, 52, 0.8, 20),
        ("802.11ax", 78.125, 242, 0.8, 20),
    ],
)
def test_a_preset_has_its_standards_numerology(
    preset, spacing_khz, subcarriers, prefix_us, channel_mhz
):
    ofdm = cell({"ofdm.preset": preset}).radios.ofdm
    found = ofdm.spacing_hz, ofdm.subcarriers, ofdm.prefix / ofdm.sample_rate_hz
    assert found == pytest.approx((1e3 * spacing_khz, subcarriers, 1e-6 * prefix_us))
    assert ofdm.channel_spacing_hz == 1e6 * channel_mhz


def test_stated_keys_override_a_preset_and_survive_being_written():
    settings = OfdmSettings(preset="lte", subcarriers=300, cyclic_prefix=32)
    assert (Ofdm(settings).spacing_hz, settings.cyclic_prefix) == (15e3, 32)
    assert OfdmSettings(**settings.model_dump(exclude_defaults=True)) == settings


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"ofdm.preset": "6g"}, "preset"),
        ({"ofdm.preset": "lte", "ofdm.subcarriers": "many"}, "subcarriers"),
        ({"ofdm.preset": "lte", "ofdm.spacing_hz": 1}, "spacing_hz"),
        ({"ofdm.channel_spacing_hz": 20}, "must be from 1 to 4 times bandwidth_hz"),
        ({"rf.window_samples": 33}, "exceeds ofdm.cyclic_prefix = 32"),
        ({"rf.aclr_limit_db": -30}, "aclr_limit_db"),
    ],
)
def test_bad_keys_are_named(keys, message):
    with pytest.raises(airpool.InputError, match=message):
        airpool.run(scenario(ANALOG, keys, {"rounds": 1}), workers=1)
