"""Files with antennas: the layouts of ray tracers, and a file's own geometry."""

import numpy as np
import pytest
import scipy.io

from airpool import InputError
from airpool.phy.channel.files import read_channel_file
from tests.phy.channel_files import (
    OFDM,
    RATE_HZ,
    SUBCARRIERS_HZ,
    array_errors_db,
    drawn_responses,
    gaussian,
    response,
    said,
    sent_responses,
)
from tests.support import ANALOG, PERFECT, cell, decibels, study

RNG = np.random.default_rng(1)
# Three sensors and four antennas. The second sensor lacks the last of five paths.
REAL = np.arange(5) < np.array([[5], [4], [5]])
GAINS = 1e-4 * gaussian(RNG, 3, 4, 5) * REAL[:, None] * np.array([1, 0.1, 0.5])[:, None, None]
DELAYS_S = np.array([[2e-7], [9e-7], [5e-7]]) + np.sort(RNG.uniform(0, 6e-7, (3, 5)))
OWN_DELAYS_S = DELAYS_S[:, None] + 2e-8 * np.array([2, 0, 1, 3])[:, None]  # by antenna
A = GAINS.swapaxes(0, 1)[None, :, :, None, :, None]
TAU = np.where(REAL, DELAYS_S, -1)[None]
OWN_TAU = np.where(REAL[:, None], OWN_DELAYS_S, -1).swapaxes(0, 1)[None, :, :, None]
COEFF = GAINS.transpose(1, 2, 0)[None, :, :, None]
NUMBERED = {"ChannelDims": [3, 1, 1, 1]} | {
    f"channel_{k + 1:05}_{name}": values
    for k, real in enumerate(REAL)
    for name, values in (("Coeffs", GAINS[k][None][..., real]), ("Delays", DELAYS_S[k, real, None]))
}
SIONNA, QUIET = {"a": A, "tau": TAU}, PERFECT | {"link.snr_db": np.inf}
LAYOUTS = {
    "sionna": SIONNA,
    "sionna, delays by antenna": {"a": A, "tau": OWN_TAU},
    "sionna, server as tx": {"a": A.transpose(2, 3, 0, 1, 4, 5), "tau": TAU.swapaxes(0, 1)},
    "sionna, a pair": {"a": (A.real, A.imag), "tau": TAU},
    "sionna, a pair last": {"a": np.stack([A.real, A.imag], -1), "tau": TAU},
    "sionna, named parts": {"a_real": A.real, "a_imag": A.imag, "tau": TAU},
    "sionna, a batch": {"a": A[None], "tau": TAU[None]},
    "sionna, gains in the padding": {"a": np.where(A == 0, 1, A), "tau": TAU},
    "sionna, two servers": {
        "a": np.vstack([A, 2 * A]),
        "tau": np.vstack([TAU] * 2),
        "server": "rx",
    },
    "sionna, from matlab": {"a": A[..., 0], "tau": TAU},
    "deepmimo": {"channel": GAINS[:, None], "delay": np.where(REAL, DELAYS_S, np.nan)},
    "quadriga, matlab": {"coeff": COEFF, "delay": DELAYS_S.T[:, None, None, None]},
    "quadriga, matlab, server as rx, delays by antenna": {
        "coeff": COEFF.swapaxes(0, 1),
        "delay": OWN_DELAYS_S.transpose(1, 2, 0)[:, None, :, None],
    },
    "quadriga, matlab, mat_save": NUMBERED,
    "gains": {"gains": GAINS, "delays_s": DELAYS_S, "axes": "sensors, antennas, paths"},
    "gains, delays by antenna": {
        "gains": GAINS.T[..., None],
        "delays_s": OWN_DELAYS_S.T[..., None],
        "axes": "paths, antennas, sensors, draws",
    },
}


def keys_of(folder, arrays, matlab=False, antennas=4, sensors=3):
    path = folder / ("h.mat" if matlab else "h.npz")
    scipy.io.savemat(path, arrays) if matlab else np.savez(path, **arrays)
    keys = {"channel.model": "file", "channel.path": path}
    return keys | {"server.antennas": antennas, "sensors": sensors}


def scaled(true):
    return true / np.sqrt(np.mean(abs(true) ** 2))


def street(outside_data):
    folder = outside_data / "reference" / "ray_traced"
    theirs = np.load(folder / "street_response.npz")
    keys = {"channel.model": "file", "channel.path": folder / "street.npz", "server.antennas": 4}
    assert theirs["frequencies_hz"] == pytest.approx(SUBCARRIERS_HZ)
    return keys, theirs, theirs["response"][0, :, :, 0, 0].swapaxes(0, 1)


def test_the_street_through_our_waveform_is_sionna_rts_own_response(outside_data):
    keys, _, true = street(outside_data)
    assert array_errors_db(sent_responses(cell(QUIET, keys)), scaled(true)).max() < -30


def test_the_streets_geometry_gives_its_distances_and_its_absolute_response(outside_data):
    keys, theirs, true = street(outside_data)
    place = cell(QUIET, keys, {"channel.file_geometry": True})
    sites = place.fading.sites
    distances_m = np.linalg.norm(theirs["positions_m"] - theirs["server_m"], axis=1)
    np.testing.assert_allclose(sites.distances_m, distances_m, atol=1e-3)
    assert array_errors_db(sent_responses(place) / 10 ** (sites.loss_db / 20), true).max() < -30


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_same_paths_after_the_sensors_first(name, tmp_path):
    keys = keys_of(tmp_path, LAYOUTS[name], "matlab" in name)
    file = read_channel_file(keys["channel.path"], OFDM, 3)
    delays_s = OWN_DELAYS_S if "by antenna" in name else DELAYS_S[:, None]
    assert file.gains.tolist() == [GAINS.tolist()]
    np.testing.assert_allclose(
        file.delays[0] / RATE_HZ, (delays_s - DELAYS_S[:, :1, None]) * (GAINS != 0), atol=1e-15
    )
    np.testing.assert_allclose(file.propagation_delays_s[0], DELAYS_S[:, 0])
    assert not file.warnings


@pytest.mark.parametrize("tool", ["QuaDRiGa", "Sionna"])
def test_delays_from_the_arrays_centre_may_be_negative(tool, tmp_path):
    delays_s = OWN_DELAYS_S - OWN_DELAYS_S[..., :1].mean(axis=1, keepdims=True)
    arrays = {
        "QuaDRiGa": {"coeff": COEFF, "delay": delays_s.transpose(1, 2, 0)[None, :, :, None]},
        "Sionna": {"a": A, "tau": delays_s.swapaxes(0, 1)[None, :, :, None]},
    }
    keys = keys_of(tmp_path, arrays[tool], matlab=True)
    file = read_channel_file(keys["channel.path"], OFDM, 3)
    assert file.gains.tolist() == [GAINS.tolist()]
    after_first_s = (OWN_DELAYS_S - DELAYS_S[:, :1, None]) * (GAINS != 0)
    np.testing.assert_allclose(file.delays[0] / RATE_HZ, after_first_s, atol=1e-15)
    with pytest.raises(InputError, match="use_absolute_delays"):
        cell(keys, {"channel.file_geometry": True})


@pytest.mark.parametrize("name", ["relative_delays", "absolute_delays"])
def test_quadrigas_own_files_give_the_response_of_their_paths(outside_data, name):
    path = outside_data / "reference" / "quadriga" / f"{name}.mat"
    held = scipy.io.loadmat(path)
    gains, delays_s = (
        np.array([held[f"channel_{k:05}_{part}"][0] for k in (1, 2, 3)])
        for part in ("Coeffs", "Delays")
    )
    place = cell(
        {"channel.model": "file", "channel.path": path, "sensors": 3, "server.antennas": 4}
    )
    true = scaled(response(gains, delays_s.astype(float)))
    assert array_errors_db(drawn_responses(place.fading, 3)[0], true).max() < -45


@pytest.mark.slow_after_first
@pytest.mark.parametrize("server", ["rx", "tx"])
@pytest.mark.parametrize(("batch", "times"), [((), 1), ((2,), 1), ((2,), 2)])
@pytest.mark.parametrize("kind", ["response", "taps"])
def test_sionnas_responses_and_taps_are_read_by_their_axes(kind, batch, times, server, tmp_path):
    draws = times * (batch or (1,))[0]
    gains, delays_s = gaussian(np.random.default_rng(1), draws, 3, 2, 3), np.arange(3) / RATE_HZ
    values = response(gains, delays_s) if kind == "response" else gains
    # From [batch, times, sensors, antennas, last axis] to Sionna's order.
    grid = values.reshape(-1, times, 3, 2, values.shape[-1]).transpose(0, 3, 2, 1, 4)
    grid = grid[:, None, :, :, None]
    grid = grid if server == "rx" else grid.transpose(0, 3, 4, 1, 2, 5, 6)
    arrays = {kind: grid if batch else grid[0], "frequencies_hz": SUBCARRIERS_HZ}
    file = read_channel_file(keys_of(tmp_path, arrays)["channel.path"], OFDM, 3)
    assert file.gains.shape[:3] == (draws, 3, 2)
    found, true = response(file.gains, file.delays / RATE_HZ), response(gains, delays_s)
    assert array_errors_db(np.vstack(found), np.vstack(true)).max() < -45
    assert said(file.warnings, "time steps") == (times > 1)


def test_sionna_rts_own_response_of_the_street_is_read_as_it_was_saved(outside_data):
    keys, _, true = street(outside_data)
    path = keys["channel.path"].with_name("street_response.npz")
    found = drawn_responses(cell(keys, {"channel.path": path}).fading, 12)[0]
    assert array_errors_db(found, scaled(true)).max() < -40


def test_delays_between_antennas_reach_the_waveform(tmp_path):
    place = cell(QUIET, keys_of(tmp_path, {"a": A, "tau": OWN_TAU}))
    errors_db = array_errors_db(sent_responses(place), scaled(response(GAINS, OWN_DELAYS_S)))
    assert errors_db.max() < -45


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", ["taps", "wrapped taps", "noisy taps", "response"])
@pytest.mark.parametrize("start", [-1.2, 30])
def test_records_with_antennas_keep_the_delays_between_them(kind, start, tmp_path):
    """In samples, the first paths lie on both sides of the record's start or of its middle."""
    lags = start + np.array([0, 1, 2, 3])[:, None] + [0, 2, 5]
    gains = gaussian(np.random.default_rng(2), 3, 4, 3) / 4 + [1, 0, 0]
    if kind == "taps":
        lags = np.round(lags) + 8
    spectrum = response(gains, lags / 64, np.fft.fftfreq(64, 1 / 64))
    arrays = {"taps": np.fft.ifft(spectrum), "axes": "sensors, antennas, taps"}
    if kind == "taps":
        arrays["taps"] = arrays["taps"].round(9)
    elif kind == "response":
        arrays = {"response": spectrum, "frequencies_hz": np.fft.fftfreq(64, 1 / RATE_HZ)}
        arrays["axes"] = "sensors, antennas, frequencies"
    else:
        arrays["circular"] = 1
        if kind == "noisy taps":
            arrays["taps"] += 3e-4 * gaussian(np.random.default_rng(3), 3, 4, 64)
            arrays["has_noise_floor"] = 1
    found = drawn_responses(cell(keys_of(tmp_path, arrays)).fading, 3)[0]
    assert array_errors_db(found, scaled(response(gains, lags / RATE_HZ))).max() < -30


def test_draws_with_antennas_and_no_sensors_go_to_any_sensor(tmp_path):
    taps = np.exp(1j * np.outer(np.arange(40) / 20, range(4)))[..., None]
    fading = cell(keys_of(tmp_path, {"taps": taps, "axes": "draws, antennas, taps"})).fading
    h = drawn_responses(fading, 3, rounds=4)[..., 0].reshape(12, 4)
    assert (abs(h[:, None] - taps[..., 0]).max(axis=2).min(axis=1) < 1e-6).all()
    assert len(np.unique(h[:, 1].round(5))) > 6


@pytest.mark.parametrize("geometry", [False, True])
def test_fewer_antennas_are_the_first_at_the_same_transmit_power(geometry, tmp_path):
    keys = {"channel.file_geometry": geometry}
    one, two, four = (cell(keys, keys_of(tmp_path, SIONNA, antennas=n)) for n in (1, 2, 4))
    assert one.radios.budget == two.radios.budget == four.radios.budget
    found = drawn_responses(two.fading, 3)[0]
    np.testing.assert_allclose(found, drawn_responses(four.fading, 3)[0, :, :2], atol=1e-9)
    np.testing.assert_allclose(
        two.link.profile.distribution.gains, abs(found.reshape(3, -1)) ** 2, atol=1e-5
    )
    assert said(two.fading.notes, "The first 2 of its 4 antennas")
    assert not said(four.fading.notes, "antennas are used")


def test_a_files_geometry_sets_the_link_budget_and_the_propagation_delays(tmp_path):
    keys = keys_of(tmp_path, SIONNA) | {"link.power_dbm": 3}
    place = cell(keys, {"channel.file_geometry": True})
    level = 10 ** (place.link.snr_db / 10) * place.radios.budget * place.radios.path_gains
    snr = level[:, None] * np.mean(abs(drawn_responses(place.fading, 3)[0]) ** 2, axis=2)
    gain = np.mean(abs(response(GAINS, DELAYS_S[:, None])) ** 2, axis=2)
    np.testing.assert_allclose(decibels(snr), 3 + decibels(gain) - (-174 + 70 + 4), atol=0.02)
    np.testing.assert_allclose(place.medium.propagation_delays, DELAYS_S[:, 0] * RATE_HZ)
    assert not place.fading.warnings
    assert said(cell(keys).fading.warnings, "set channel.file_geometry = true")


@pytest.mark.parametrize("times", [1, 30])
def test_one_scene_is_not_said_to_fade_and_its_time_steps_are(times, tmp_path):
    a = A[..., :1, :] * gaussian(np.random.default_rng(1), 3, 1, 1, times)
    keys = keys_of(tmp_path, {"a": a, "tau": TAU[..., :1]}, antennas=1)
    (outline,) = study(ANALOG, keys, {"rounds": 5}).outlines
    assert said(outline.notes, "nothing fades") == (times == 1)
    assert said(outline.warnings, "Under flat fading") == (times > 1)
    assert said(outline.warnings, "time steps are taken as draws") == (times > 1)


def test_doubts_and_idle_keys_are_told_of(tmp_path):
    keys = keys_of(tmp_path, {"a": A[..., 0], "tau": TAU})
    warnings = cell(keys, {"server.directions_deg": 10, "server.correlation": 0.2}).fading.warnings
    for words in ("carrier phase", "directions_deg has no effect", "correlation has no effect"):
        assert said(warnings, words)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"a": A[:, :2], "tau": TAU}, "2 of server.antennas = 4"),
        ({"taps": np.ones((9, 2))}, "1 of server.antennas = 4"),
        ({"taps": np.ones((9, 3, 4, 2))}, "four axes"),
        ({"a": A[:, :, :2], "tau": TAU[:, :2]}, "2 sensors, not 3"),
        ({"a": np.vstack([A, A]), "tau": np.vstack([TAU, TAU])}, "either may be the server"),
        (SIONNA | {"server": "bs"}, "'rx' or 'tx'"),
        ({"a": A, "tau": TAU[..., :3]}, r"as paths\.cir\(\) gives them"),
        ({"a": (A.real[..., 0], A.imag[..., 0]), "tau": TAU}, "carrier phase"),
        ({"a": A, "tau": TAU * np.nan}, "its delay is NaN"),
        ({"a": A, "tau": 1j * TAU}, "must be real"),
        ({"a": A[..., :0, :], "tau": TAU[..., :0]}, "found no path"),
        ({"a": A, "tau": np.where(TAU < 0, -1, 1e9 * TAU)}, "unit of the delays"),
        ({"channel": GAINS[:, None, :, :1], "delay": DELAYS_S}, "freq_domain = False"),
        ({"coeff": COEFF, "delay": DELAYS_S}, "fifth axis"),
        ({"coeff": COEFF, "delay": np.ones((4, 1, 1, 1, 3))}, r"\[paths, snapshots\]"),
        (NUMBERED | {"ChannelDims": [3, 2, 1, 1]}, "several servers"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_with_the_cause(arrays, message, tmp_path):
    with pytest.raises(InputError, match=f"h.npz: .*{message}"):
        cell(keys_of(tmp_path, arrays))


@pytest.mark.parametrize(
    ("arrays", "keys", "message"),
    [
        ({"taps": np.ones((9, 3, 2))}, {}, "no propagation delays"),
        ({"gains": GAINS[0], "delays_s": DELAYS_S[0]}, {}, "no axis of sensors"),
        ({"a": A, "tau": np.where(REAL, TAU - TAU[..., :1], -1)}, {}, "normalize_delays=False"),
        ({"a": 1e4 * A, "tau": TAU}, {}, "seem to be normalised"),
        ({"a": A * np.array([1, 0, 1])[:, None, None, None], "tau": TAU}, {}, "sensor 1 .*no path"),
        ({"a": A * np.array([1, 1e-6, 1])[:, None, None, None], "tau": TAU}, {}, "100 dB more"),
        (SIONNA, {"link.distance_m": 50}, "link.distance_m has no effect"),
    ],
)
def test_geometry_is_refused_where_the_file_has_none(arrays, keys, message, tmp_path):
    with pytest.raises(InputError, match=message):
        cell(keys_of(tmp_path, arrays, antennas=1), keys, {"channel.file_geometry": True})
