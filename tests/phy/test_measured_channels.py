"""Finding the paths in records with noise, long pulses or wrapped ends."""

import re

import numpy as np
import pytest

from tests.phy.channel_files import (
    OFDM,
    RATE_HZ,
    SUBCARRIERS_HZ,
    errors_db,
    gaussian,
    phases,
    read,
    response,
    said,
)
from tests.support import SIGMAS, decibels

DRAWS = 12
DELAYS_S = np.array([0, 190e-9, 610e-9])
FIT_DB = -48  # the search stops at paths 60 dB down, and may leave a dozen of them
PULSES = {
    "sinc": np.sinc,
    "raised cosine": lambda t: np.sinc(t) * np.cos(0.21 * np.pi * t) / (1 - (0.42 * t) ** 2),
}


def paths(rng, draws=DRAWS):
    gains = phases(rng, draws, 3) * [1, 0.7, 0.5]
    return gains / np.linalg.norm(gains[0])


def inverse_fft(gains, delays_s, length, rate_hz=RATE_HZ):
    return np.fft.ifft(response(gains, delays_s, np.fft.fftfreq(length, 1 / rate_hz)))


def assert_found(file, gains, delays_s, floor_db=-np.inf):
    """Each path found carries the noise of about one tap; 17 dB allows for fifty."""
    assert (errors_db(file, response(gains, delays_s)) < np.maximum(floor_db + 17, FIT_DB)).all()
    assert file.delays.max() < np.ptp(delays_s) * RATE_HZ + OFDM.prefix / 2


@pytest.mark.slow_after_first
@pytest.mark.parametrize("floor_db", [-25, -45, -70, -np.inf])
@pytest.mark.parametrize("pulse", PULSES)
@pytest.mark.parametrize(("rate_hz", "length"), [(RATE_HZ, 128), (20e6, 96), (61.44e6, 256)])
def test_a_sounders_paths_are_found_over_its_floor(tmp_path, rate_hz, length, pulse, floor_db):
    rng = np.random.default_rng(1)
    gains, starts = paths(rng), length * rng.uniform(0.25, 0.5, (DRAWS, 1, 1))
    pulses = PULSES[pulse](np.arange(length) - starts - DELAYS_S[:, None] * rate_hz)
    taps = (gains[..., None] * pulses).sum(1) + 10 ** (floor_db / 20) * gaussian(rng, DRAWS, length)
    file = read(tmp_path, taps=taps, sample_rate_hz=rate_hz)
    assert_found(file, gains, DELAYS_S, floor_db)
    assert said(file.warnings, "noise floor is high") == (floor_db == -25)


@pytest.mark.parametrize("first_tap", [0, 30])
def test_each_draw_has_its_own_floor_level_and_length(tmp_path, first_tap):
    rng = np.random.default_rng(1)
    gains, places = paths(rng), np.array([0, 3, 9])
    floors_db, levels = np.linspace(-70, -35, DRAWS), 10 ** rng.uniform(-5, -2, (DRAWS, 1))
    taps = 10 ** (floors_db[:, None] / 20) * gaussian(rng, DRAWS, 128)
    taps[:, first_tap + places] += gains
    taps[::3, 100:], taps[1::3, 90:] = np.nan, 0
    assert_found(read(tmp_path, taps=levels * taps), levels * gains, places / RATE_HZ, floors_db)


def test_what_was_cut_is_told(tmp_path):
    rng = np.random.default_rng(1)
    file = read(tmp_path, taps=(np.arange(128) == 60) + 10**-2.5 * gaussian(rng, 50, 128))
    assert said(file.notes, "noise floor, which lies at -49 dB")  # −50, in 4/5 of the band
    percent = float(re.search(r"leaves out (\S+) %", file.notes[-1])[1])
    chance = SIGMAS * 0.128 / np.sqrt(50 * 100)  # of 50 draws' noise in 100 bins
    assert percent == pytest.approx(100 * 128 * 1e-5, abs=chance + 0.005)  # told to two digits


def test_a_faint_path_well_over_the_floor_is_kept(tmp_path):
    rng = np.random.default_rng(1)
    for start in (0, 40):
        taps = 10**-3.5 * gaussian(rng, DRAWS, 128)
        taps[:, [start, start + 24]] += phases(rng, DRAWS, 2) * [0.01, 1]
        file = read(tmp_path, taps=taps)
        for gains, delays in zip(abs(file.gains[:, 0]), file.delays[:, 0], strict=True):
            early = delays < delays[gains.argmax()] - 23
            assert gains[early].max() == pytest.approx(0.01, abs=5 * 10**-3.5)


def test_a_draw_of_noise_alone_is_warned_of(tmp_path):
    taps = 1e-3 * gaussian(np.random.default_rng(1), DRAWS, 128)
    taps[2:, 50] = 1
    assert said(read(tmp_path, taps=taps).warnings, f"In 2 of {DRAWS} responses no path stands")


def test_integer_samples_with_many_zeros_still_have_a_floor(tmp_path):
    rng = np.random.default_rng(1)
    gains, taps = 2000 * paths(rng), 1.2 * gaussian(rng, DRAWS, 128)
    taps[:, [40, 43, 49]] += gains
    assert_found(read(tmp_path, taps=np.round(taps)), gains, np.array([0, 3, 9]) / RATE_HZ)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("length", [8, 32, 64, 128])
@pytest.mark.parametrize("decay_db", [0, 15, 30, 60, 100])
@pytest.mark.parametrize("direct", [0, 3])
def test_a_rich_channel_with_no_floor_is_not_cut(tmp_path, length, decay_db, direct):
    powers = 10 ** (-decay_db / 10 * np.arange(length) / length)
    taps = gaussian(np.random.default_rng(1), DRAWS, length) * np.sqrt(powers / powers.sum())
    taps[:, 0] += direct
    file = read(tmp_path, taps=taps)
    if direct and not decay_db and length > 64:  # which no one could tell from a floor
        assert said(file.warnings, "has_noise_floor = 0")
        file = read(tmp_path, taps=taps, has_noise_floor=False)
    assert file.gains[:, 0].tolist() == taps.tolist()
    assert (file.delays == np.arange(length)).all()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("length", [32, 64, 128])
@pytest.mark.parametrize("draws", [5, DRAWS])
def test_the_gap_between_two_clusters_is_no_floor(tmp_path, length, draws):
    rng, delays = np.random.default_rng(1), np.arange(length) / length
    powers = np.exp(-16 * delays) + 0.3 * np.exp(-16 * (delays - 0.7)) * (delays >= 0.7)
    for _ in range(4):
        taps = gaussian(rng, draws, length) * np.sqrt(powers)
        assert read(tmp_path, taps=taps).gains[:, 0].tolist() == taps.tolist()


def test_a_floor_that_looks_like_scattering_is_cut_when_the_file_says_so(tmp_path):
    taps = (np.arange(48) == 0) + 0.05 * gaussian(np.random.default_rng(1), DRAWS, 48)
    assert said(read(tmp_path, taps=taps).warnings, "has_noise_floor = 1")
    file = read(tmp_path, taps=taps, has_noise_floor=True)
    assert_found(file, np.ones((DRAWS, 1)), np.zeros(1), decibels(0.05**2))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("floor_db", [-50, -np.inf])
@pytest.mark.parametrize("start", [0.5, 2.3, -1.6, -6.4])
@pytest.mark.parametrize("length", [64, 256])
def test_taps_that_wrap_around_are_joined(tmp_path, length, start, floor_db):
    rng = np.random.default_rng(1)
    gains = paths(rng)
    taps = inverse_fft(gains, DELAYS_S + start / RATE_HZ, length)
    file = read(tmp_path, taps=taps + 10 ** (floor_db / 20) * gaussian(rng, DRAWS, length))
    assert_found(file, gains, DELAYS_S, floor_db)


def test_an_inverse_fft_may_have_empty_guard_bands_and_rounding_error(tmp_path):
    gains = paths(np.random.default_rng(1))
    spectrum = np.zeros((DRAWS, OFDM.fft_size), complex)
    spectrum[:, OFDM.bins] = response(gains, DELAYS_S)
    assert_found(read(tmp_path, taps=np.fft.ifft(spectrum)), gains, DELAYS_S)
    on_grid_s = np.array([50, 52, 57]) / RATE_HZ
    file = read(tmp_path, taps=inverse_fft(gains, on_grid_s, 128).astype(np.complex64))
    assert file.delays[file.gains != 0].tolist() == [0, 2, 7] * DRAWS


def test_a_last_tap_is_an_echo_unless_the_file_is_circular(tmp_path):
    taps = np.r_[1, np.zeros(22), 0.5]
    file = read(tmp_path, taps=taps)
    assert file.delays[file.gains != 0].tolist() == [0, 23]
    assert said(file.notes, "circular = 1")
    file = read(tmp_path, taps=taps, circular=True)
    assert file.delays[file.gains != 0].tolist() == [1, 0]


def test_a_distant_echo_over_a_floor_is_warned_of_and_can_be_stated(tmp_path):
    taps = 1e-3 * gaussian(np.random.default_rng(1), DRAWS, 128)
    taps[:, [10, 100]] += [1, 0.5]
    assert said(read(tmp_path, taps=taps).warnings, "circular = 0")
    file = read(tmp_path, taps=taps, circular=False)
    strongest = np.argsort(-abs(file.gains[:, 0]))[:, :2]
    apart = np.diff(np.take_along_axis(file.delays[:, 0], strongest, 1))
    np.testing.assert_allclose(apart, 90, atol=0.5)


def test_taps_that_are_too_slow_for_the_band_are_warned_of(tmp_path):
    assert said(read(tmp_path, taps=[[1, 0.5]], sample_rate_hz=5e6).warnings, "narrower band")


@pytest.mark.parametrize("snr_db", [25, np.inf])
@pytest.mark.parametrize(
    ("offsets_hz", "carrier_hz"),
    [
        (SUBCARRIERS_HZ, 0),
        (np.fft.fftfreq(256, 1 / RATE_HZ), 0),
        (np.r_[-28:0, 1:29] * 312.5e3, 0),
        ((np.arange(100) - 49.5) * 120e3, 0),
        (np.linspace(-50e6, 50e6, 401), 3.5e9),
    ],
)
def test_a_frequency_response_gives_its_paths(tmp_path, offsets_hz, carrier_hz, snr_db):
    rng = np.random.default_rng(1)
    gains = paths(rng)
    values = response(gains, DELAYS_S + rng.uniform(-3e-7, 3e-7, (DRAWS, 1)), offsets_hz)
    values += 10 ** (-snr_db / 20) * gaussian(rng, *values.shape)
    file = read(tmp_path, response=values, frequencies_hz=carrier_hz + offsets_hz)
    assert_found(file, gains, DELAYS_S, -snr_db - decibels(min(len(offsets_hz), 192)))
    assert not file.warnings


def test_sionnas_response_of_a_street_is_that_of_its_own_paths(outside_data, tmp_path):
    traced, theirs = (
        np.load(outside_data / "reference" / "ray_traced" / f"{name}.npz")
        for name in ("street", "street_response")
    )
    values = theirs["response"][0, :, :, 0, 0]  # antennas stand for draws
    true = response(traced["a"][0, :, :, 0, :, 0], traced["tau"][0].astype(float))
    heard = true.any(axis=(0, 2))
    file = read(
        tmp_path, heard.sum(), response=values[:, heard], frequencies_hz=theirs["frequencies_hz"]
    )
    assert (errors_db(file, true[:, heard]) < FIT_DB).all()
