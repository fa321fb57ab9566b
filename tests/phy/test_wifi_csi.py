"""What Wi-Fi chips add to a channel: smoothed noise, junk in unused tones, and phase steps."""

import numpy as np
import pytest

from airpool import InputError
from airpool.phy.channel.files import read_channel_file
from tests.phy.channel_files import (
    OFDM,
    RATE_HZ,
    errors_db,
    gaussian,
    phases,
    read,
    response,
    said,
)
from tests.support import ANALOG, SIGMAS, decibels, row, standard_error

DRAWS = 8
DELAYS_S = np.array([0, 45e-9, 160e-9])
NOISE_DB = -28
HT20 = np.setdiff1d(np.arange(-28, 29), [-21, -7, 0, 7, 21]), 312.5e3
HT40 = np.r_[-58:-1, 2:59], 312.5e3
VHT80 = np.r_[-122:-1, 2:123], 312.5e3
HE20 = np.r_[-122:-1, 2:123], 78.125e3
ALL_BINS = np.arange(-32, 32), 312.5e3


def capture(tones, spacing_hz, smoothed_over=1):
    """Path gains, and their response with noise that is averaged over so many tones."""
    rng = np.random.default_rng(1)
    gains = phases(rng, DRAWS, 3) * [0.94, 0.3, 0.15]
    white = gaussian(rng, DRAWS, np.ptp(tones) + smoothed_over)
    window = np.hanning(smoothed_over + 2)[1:-1]
    noise = np.lib.stride_tricks.sliding_window_view(white, smoothed_over, axis=1) @ window
    noise = noise[:, tones - tones[0]] * 10 ** (NOISE_DB / 20) / np.linalg.norm(window)
    return gains, response(gains, DELAYS_S, tones * spacing_hz) + noise


def assert_true_channel(file, gains):
    """A link's error may hold its noise and a path as strong, with 3 dB for chance."""
    assert (errors_db(file, response(gains, DELAYS_S)) < NOISE_DB + 6).all()
    assert file.delays.max() < DELAYS_S[-1] * RATE_HZ + OFDM.prefix / 4
    assert not file.warnings


def as_taps(values, tones, size, spacing_hz):
    spectrum = np.zeros((len(values), size), complex)
    spectrum[:, tones] = values
    return {"taps": np.fft.ifft(spectrum), "sample_rate_hz": size * spacing_hz}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("stated", [{}, {"has_noise_floor": 1}])
@pytest.mark.parametrize(("grid", "width"), [(HT20, 3), (HE20, 3), (HE20, 9), (VHT80, 5)])
def test_noise_that_was_smoothed_across_tones_is_cut(tmp_path, grid, width, stated):
    gains, values = capture(*grid, width)
    file = read(tmp_path, response=values, frequencies_hz=np.multiply(*grid), **stated)
    assert_true_channel(file, gains)
    assert said(file.notes, "smooths across tones")


@pytest.mark.slow
def test_smoothed_noise_is_cut_from_an_inverse_fft_too(tmp_path):
    gains, values = capture(*HE20, 3)
    assert_true_channel(read(tmp_path, **as_taps(values, HE20[0], 256, HE20[1])), gains)


@pytest.mark.parametrize("grid", [HT20, HE20, HT40])
def test_faint_early_paths_are_not_taken_for_smoothed_noise(tmp_path, grid):
    gains = phases(np.random.default_rng(1), DRAWS, 4) * [0.03, 0.06, 0.1, 1]
    delays_s, frequencies_hz = np.array([0, 170e-9, 330e-9, 560e-9]), np.multiply(*grid)
    values = response(gains, delays_s, frequencies_hz)
    file = read(tmp_path, response=values, frequencies_hz=frequencies_hz)
    assert (errors_db(file, response(gains, delays_s)) < -48).all()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("grid", [HT20, HT40, VHT80])
def test_a_dense_channel_with_no_noise_is_kept_whole(tmp_path, grid, seed):
    rng, frequencies_hz = np.random.default_rng(seed), np.multiply(*grid)
    delays_s = np.sort(rng.uniform(0, 4e-7, 20))
    gains = gaussian(rng, 4, 20) * np.exp(-delays_s / 2e-7)
    values = response(gains, delays_s, frequencies_hz)
    file = read(tmp_path, response=values, frequencies_hz=frequencies_hz)
    assert (errors_db(file, response(gains, delays_s)) < -48).all()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("level", [1e-3, 0.3, 5, 500])
@pytest.mark.parametrize(
    "unused", [[0], [0, -21, -7, 7, 21], [0, *range(-32, -24), *range(25, 32)]]
)
def test_junk_in_unused_tones_gives_the_channel_of_zeros_there(tmp_path, unused, level):
    (gains, values), junk = capture(*ALL_BINS), np.isin(ALL_BINS[0], unused)
    zeroed = read(tmp_path, response=values * ~junk, frequencies_hz=np.multiply(*ALL_BINS))
    values[:, junk] = level * phases(np.random.default_rng(2), len(unused))
    file = read(tmp_path, response=values, frequencies_hz=np.multiply(*ALL_BINS))
    assert_true_channel(file, gains)
    np.testing.assert_allclose(file.gains, zeroed.gains, atol=1e-9)
    assert said(file.notes, "do not fit their neighbours")
    assert not said(zeroed.notes, "do not fit their neighbours")


def test_a_dc_offset_in_taps_is_left_out(tmp_path):
    gains, values = capture(*HT20)
    arrays = as_taps(values, HT20[0], 64, HT20[1])
    assert_true_channel(read(tmp_path, **arrays | {"taps": arrays["taps"] + 0.06}), gains)


def test_junk_where_the_scenario_needs_the_band_is_refused(tmp_path):
    _, values = capture(*ALL_BINS)
    values[:, ALL_BINS[0] > 13] = 50 * gaussian(np.random.default_rng(2), DRAWS, 18)
    with pytest.raises(InputError, match=r"covers -7\.812 to 4\.06"):
        read(tmp_path, response=values, frequencies_hz=np.multiply(*ALL_BINS))


@pytest.mark.parametrize(
    ("grid", "rotation", "told"),
    [
        (HT40, np.where(HT40[0] > 0, 1j, 1), "90° at 0 MHz"),
        (HT40, np.where(HT40[0] > 0, -1j, 1), "270° at 0 MHz"),
        (VHT80, np.where(VHT80[0] < -64, -1, 1), "180° at -20 MHz"),
    ],
)
def test_the_tone_rotation_of_a_wide_channel_is_undone(tmp_path, grid, rotation, told):
    gains, values = capture(*grid)
    plain, turned = (
        read(tmp_path, response=each, frequencies_hz=np.multiply(*grid))
        for each in (values, values * rotation)
    )
    assert_true_channel(turned, gains)
    np.testing.assert_allclose(turned.gains, plain.gains, atol=1e-9)
    assert said(turned.notes, told)
    assert not said(plain.notes, "phase steps")


@pytest.mark.parametrize("echo_s", [20e-9, 100e-9, 480e-9])
@pytest.mark.parametrize("null_hz", [0, -20.1e6])
def test_a_null_of_the_channel_is_no_tone_rotation(tmp_path, null_hz, echo_s):
    gains, delays_s = np.array([[1, -np.exp(2j * np.pi * null_hz * echo_s)]]), np.array([0, echo_s])
    frequencies_hz = np.multiply(*VHT80)
    values = response(gains, delays_s, frequencies_hz)
    file = read(tmp_path, response=values, frequencies_hz=frequencies_hz)
    assert errors_db(file, response(gains, delays_s)) < -40
    assert not said(file.notes, "phase steps")


def test_smoothed_noise_leaves_the_error_of_the_true_paths(tmp_path):
    gains, values = capture(*HE20, 3)
    np.savez(tmp_path / "csi.npz", response=values, frequencies_hz=np.multiply(*HE20))
    np.savez(tmp_path / "true.npz", gains=gains, delays_s=DELAYS_S)
    keys = {"pooling": "average", "link.snr_db": 20, "rounds": 20, "channel.model": "file"}
    found, true = (
        row(ANALOG, keys, {"channel.path": tmp_path / name}) for name in ("csi.npz", "true.npz")
    )
    assert abs(found.mse - true.mse) < SIGMAS * np.sqrt(2) * standard_error(true, "mse")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["HT20_2452", "VHT80_5500"])
def test_a_real_capture_is_a_short_channel_that_fits_its_tones(outside_data, name):
    path = outside_data / "reference" / "wifi_csi" / f"{name}.npz"
    file, held = read_channel_file(path, OFDM, 4), np.load(path)
    inside = (abs(held["frequencies_hz"]) < 5e6) & held["response"].any(axis=(0, 1))
    # Magnitudes are compared, since the first path has been moved to delay 0.
    measured = abs(held["response"][..., inside])
    found = abs(response(file.gains, file.delays / RATE_HZ, held["frequencies_hz"][inside]))[:, 0]
    errors = np.mean((found - measured) ** 2, axis=2) / np.mean(measured**2, axis=2)
    assert (decibels(errors) < -20).all()
    assert file.delays.max() / RATE_HZ < 800e-9  # Wi-Fi's own guard interval
    assert not file.warnings
