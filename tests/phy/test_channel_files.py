"""Shapes, spellings and faults of channel files, and runs over them."""

import pickle

import numpy as np
import pytest
import scipy.io

from airpool import InputError
from airpool.phy.channel.stored import StoredFading
from tests import containers
from tests.phy.channel_files import (
    OFDM,
    RATE_HZ,
    SUBCARRIERS_HZ,
    gaussian,
    phases,
    read,
    read_one_antenna,
    response,
    said,
)
from tests.support import ANALOG, PERFECT, SIGMAS, noise, row, standard_error

GAINS = gaussian(np.random.default_rng(1), 50, 3) * [1, 0.7, 0.4]
SHADOWING = np.random.default_rng(2).lognormal(size=50)
DELAYS_S = np.array([0, 110e-9, 260e-9])


def read_mat(folder, sensors=4, **arrays):
    scipy.io.savemat(folder / "h.mat", arrays)
    return read_one_antenna(folder / "h.mat", OFDM, sensors)


def assert_paths(file, gains, delays_s):
    assert file.gains.tolist() == gains.tolist()
    np.testing.assert_allclose(file.delays, np.broadcast_to(delays_s * RATE_HZ, gains.shape))


def drawn_response(path):
    fading = StoredFading(path, OFDM, 1)
    taps = fading.draw([np.random.default_rng(1)], 1).amplitudes[0, 0, :, 0]
    return response(taps, (fading.first_tap + np.arange(len(taps))) / RATE_HZ)


def test_ray_traced_paths_give_their_exact_response(tmp_path):
    gains, delays_s = np.array([[[2e-5, 1e-5j, 0]]]), np.array([[[1.0e-6, 1.11e-6, -1]]])
    scipy.io.savemat(tmp_path / "rays.mat", {"gains": gains, "delays_s": delays_s})
    exact = 2 + 1j * np.exp(-2j * np.pi * SUBCARRIERS_HZ * 110e-9)
    exact /= np.sqrt(np.mean(abs(exact) ** 2))
    np.testing.assert_allclose(drawn_response(tmp_path / "rays.mat"), exact, atol=3e-3)


def test_measured_taps_run_in_closed_loop_within_the_budget(tmp_path):
    np.save(tmp_path / "taps.npy", noise(np.random.default_rng(1), 3000, 4) * [1, 0.7, 0.4, 0.2])
    keys = {"channel.model": "file", "channel.path": tmp_path / "taps.npy", "pooling": "average"}
    known, learned = row(ANALOG, keys, PERFECT), row(ANALOG, keys)
    assert known.tx_power_db_low - 0.1 < 0 < known.tx_power_db_high + 0.1
    assert learned.mse < 1.26 * known.mse


@pytest.mark.parametrize("kind", ["sounder", "inverse FFT", "response"])
def test_one_recorded_path_gives_the_error_of_no_fading(tmp_path, kind):
    rng = np.random.default_rng(2)
    gains, late_s = phases(rng, 40, 1), np.array([0.5 / RATE_HZ])
    arrays = {
        "sounder": {"taps": gains * (np.arange(128) == 60) + 10**-3.5 * gaussian(rng, 40, 128)},
        "inverse FFT": {
            "taps": np.fft.ifft(response(gains, late_s, np.fft.fftfreq(256, 1 / RATE_HZ)))
        },
        "response": {"response": response(gains, late_s), "frequencies_hz": SUBCARRIERS_HZ},
    }
    np.savez(tmp_path / "h.npz", **arrays[kind])
    keys = {"source.kind": "uniform", "sensors": 4, "pooling": "average", "link.snr_db": 20}
    keys |= {"rounds": 30, "channel.model": "file", "channel.path": tmp_path / "h.npz"}
    result = row(ANALOG, keys)
    unfaded = (1 / 12) * (0.01 / 2) / 4**2  # the features' variance × σ²/2 / K²
    assert standard_error(result, "mse") < 0.02 * unfaded
    assert abs(result.mse - unfaded) < SIGMAS * standard_error(result, "mse")


def test_what_was_read_is_told_and_travels(tmp_path):
    file = read(tmp_path, gains=np.ones((5, 6, 2)), delays_s=[1e-6, 1.2e-6])
    assert file.notes == [
        "h.npz: 5 draws for 4 sensors, with 2 paths, an RMS delay spread of 100 ns, and the last "
        "path at 200 ns.",
        "h.npz: The first 4 of its 6 sensors are used.",
    ]
    fading = pickle.loads(pickle.dumps(StoredFading(tmp_path / "h.npz", OFDM, 4)))
    assert (fading.notes[:2], fading.warnings) == (pickle.loads(pickle.dumps(file)).notes, [])


def test_nan_is_padding_and_a_link_of_nothing_else_is_told_of(tmp_path):
    def padded(array):
        return np.pad(array, ((0, 0), (0, 2)), constant_values=np.nan)

    delays_s = padded(np.tile(DELAYS_S, (50, 1)))
    assert_paths(read(tmp_path, gains=padded(GAINS), delays_s=delays_s), GAINS[:, None], DELAYS_S)
    assert_paths(read(tmp_path, taps=padded(GAINS)), GAINS[:, None], np.arange(3) / RATE_HZ)
    file = read(tmp_path, gains=[[1, np.nan], [np.nan, np.nan]], delays_s=[[0, np.nan]] * 2)
    assert file.gains.tolist() == [[[1]], [[0]]]
    assert said(file.warnings, "1 of 2 responses have no path")


def test_a_faint_first_path_is_kept(tmp_path):
    gains, delays_s = np.array([[[0.01, 1j]]]), np.array([0, 24 / RATE_HZ])
    assert_paths(read(tmp_path, gains=gains[0], delays_s=delays_s), gains, delays_s)
    file = read(tmp_path, taps=np.r_[0.01, np.zeros(23), 1j, np.zeros(39)])
    assert file.delays[file.gains != 0].tolist() == [0, 24]


def test_matlabs_columns_and_transposes_are_read_by_their_delays(tmp_path):
    for gains in (GAINS, GAINS.T):
        for delays_s in (DELAYS_S[None], DELAYS_S[:, None]):
            file = read_mat(tmp_path, gains=gains, delays_s=delays_s)
            assert_paths(file, GAINS[:, None], DELAYS_S)
            assert not file.warnings
    assert said(file.notes, "was read as [paths, draws]")


def test_two_columns_are_one_response_unless_the_file_says_otherwise(tmp_path):
    columns = {"gains": GAINS[0, :, None], "delays_s": DELAYS_S[:, None]}
    file = read_mat(tmp_path, **columns)
    assert_paths(file, GAINS[None, :1], DELAYS_S)
    assert said(file.warnings, "save axes = 'draws, paths'")
    for file in (read_mat(tmp_path, **columns, axes="draws, paths"), read(tmp_path, **columns)):
        assert_paths(file, GAINS[0, :, None, None], 0)
    assert said(file.warnings, "save axes = 'paths, draws'")


def test_a_column_of_taps_is_a_response_if_it_decays_and_else_flat_draws(tmp_path):
    flat = gaussian(np.random.default_rng(1), 200, 1)
    assert read_mat(tmp_path, taps=flat).gains.shape == (200, 1, 1)
    assert read_mat(tmp_path, taps=0.5 ** np.arange(20)[:, None]).gains.shape == (1, 1, 20)
    file = read_mat(tmp_path, taps=flat[:3], sample_rate_hz=2e7)
    assert_paths(file, flat[None, :3].swapaxes(1, 2), np.arange(3) / 2e7)
    assert said(file.warnings, "was read as [taps, draws]")


@pytest.mark.parametrize(
    ("arrays", "other"),
    [
        ({"taps": GAINS.T * [[1], [0.3], [0.1]]}, "taps, draws"),
        ({"taps": GAINS.T * [[1], [0.3], [0.1]] * SHADOWING}, "taps, draws"),
        ({"taps": np.stack([GAINS.T * [[1], [0.3], [0.1]]] * 4, 1)}, "taps, sensors, draws"),
        ({"gains": GAINS.T, "delays_s": (DELAYS_S * SHADOWING[:, None]).T}, "paths, draws"),
        ({"gains": GAINS[:3], "delays_s": DELAYS_S}, "paths, draws"),
        ({"taps": gaussian(np.random.default_rng(1), 50, 4)}, "draws, sensors"),
    ],
)
def test_a_doubtful_shape_is_warned_of_until_the_axes_are_named(tmp_path, arrays, other):
    assert said(read_mat(tmp_path, **arrays).warnings, f"save axes = '{other}'")
    assert not read_mat(tmp_path, **arrays, axes=other).warnings


def path_gains(paths, last_db, sensors=4):
    """As MATLAB's channel objects give them, [snapshots, paths, transmitters], and their delays."""
    profile = 10 ** (np.linspace(0, last_db, paths)[:, None] / 20)
    gains = gaussian(np.random.default_rng(1), 60, paths, sensors) * profile
    return gains, np.linspace(0, 4e-7, paths)


@pytest.mark.parametrize("reader", [read, read_mat])
@pytest.mark.parametrize(("paths", "last_db"), [(9, -20), (9, 0), (4, -20), (2, -10)])
@pytest.mark.parametrize("spelling", ["vector", "column", "every path", "by sensor"])
def test_matlabs_path_gains_need_their_axes_named(tmp_path, reader, paths, last_db, spelling):
    gains, delays_s = path_gains(paths, last_db)
    given = {
        "vector": delays_s,
        "column": delays_s[:, None],
        "every path": np.broadcast_to(delays_s[:, None], gains.shape),
        "by sensor": np.broadcast_to(delays_s[:, None] + [3e-7, 0, 2e-7, 1e-7], gains.shape),
    }[spelling]
    with pytest.raises(InputError, match="axes = 'draws, paths, sensors'"):
        reader(tmp_path, gains=gains, delays_s=given)
    file = reader(tmp_path, gains=gains, delays_s=given, axes="draws, paths, sensors")
    assert_paths(file, gains.swapaxes(1, 2), delays_s)


@pytest.mark.parametrize(("paths", "last_db"), [(9, -20), (9, 0), (4, -20), (4, 0)])
def test_taps_and_responses_in_matlabs_order_need_their_axes_named(tmp_path, paths, last_db):
    gains, delays_s = path_gains(paths, last_db)
    with pytest.raises(InputError, match="axes = 'draws, taps, sensors'"):
        read_mat(tmp_path, taps=gains)
    values = response(gains[:2].swapaxes(1, 2), delays_s).swapaxes(1, 2)
    with pytest.raises(InputError, match="axes = 'draws, frequencies, sensors'"):
        read_mat(tmp_path, response=values, frequencies_hz=SUBCARRIERS_HZ)


def test_as_many_paths_as_sensors_are_read_in_our_order_only_if_their_powers_agree(tmp_path):
    gains, delays_s = path_gains(4, -20)
    file = read_mat(tmp_path, gains=gains.swapaxes(1, 2), delays_s=delays_s)
    assert_paths(file, gains.swapaxes(1, 2), delays_s)
    assert said(file.warnings, "save axes = 'draws, paths, sensors'")
    with pytest.raises(InputError, match=r"may be \[draws, sensors, paths\] or"):
        read_mat(tmp_path, gains=path_gains(4, 0)[0], delays_s=delays_s)


def test_a_matrix_whose_paths_would_share_one_delay_needs_its_axes_named(tmp_path):
    with pytest.raises(InputError, match="axes = 'paths, draws'"):
        read_mat(tmp_path, gains=GAINS.T, delays_s=np.tile(DELAYS_S, (50, 1)).T)


def test_delays_may_count_from_a_later_path(tmp_path):
    assert_paths(read(tmp_path, gains=GAINS, delays_s=DELAYS_S - 2e-7), GAINS[:, None], DELAYS_S)


def test_flat_channels_by_sensor_survive_matlabs_dropped_axis(tmp_path):
    file = read_mat(tmp_path, 3, gains=GAINS, delays_s=0.0)
    assert_paths(file, GAINS[..., None], 0)
    assert_paths(read_mat(tmp_path, 3, taps=GAINS, axes="draws sensors taps"), GAINS[..., None], 0)


def contents(kind, rng, draws, sensors):
    """An array [draws, sensors, last axis], that axis's name, and what goes with the array."""
    gains, delays_s = gaussian(rng, draws, sensors, 3), np.sort(rng.random(3)) * 5e-7
    if kind == "gains":
        return gains, "paths", {"delays_s": delays_s}
    if kind == "taps":
        taps = 1e-3 * gaussian(rng, draws, sensors, 48)
        taps[..., [12, 13, 17]] += gains
        return taps, "taps", {"sample_rate_hz": 2e7}
    frequencies_hz = np.arange(-16, 17) * 3.2e5
    values = response(gains, delays_s, frequencies_hz)
    return values, "frequencies", {"frequencies_hz": frequencies_hz}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["taps", "gains", "response"])
def test_every_spelling_gives_the_same_channel(tmp_path, kind, seed):
    rng = np.random.default_rng(seed)
    values, last, beside = contents(kind, rng, draws=[1, 5, 4][seed], sensors=2)
    plain = read(tmp_path, 2, **{kind: values}, **beside)
    order = rng.permutation(3)
    axes = ", ".join(np.array(["draws", "sensors", last])[order])
    for arrays in ({kind: values}, {kind: values.transpose(order), "axes": axes}):
        for path in containers.spellings(tmp_path, arrays | beside, rng):
            file = read_one_antenna(path, OFDM, 2)
            assert file.gains.tolist() == plain.gains.tolist(), path.name
            assert file.delays.tolist() == plain.delays.tolist(), path.name
    if kind == "taps":
        (tmp_path / "h.npy").write_bytes(containers.npy_bytes(values, rng))
        bare = read_one_antenna(tmp_path / "h.npy", OFDM, 2)
        assert bare.gains.tolist() == read(tmp_path, 2, taps=values).gains.tolist()


def test_complex_paths_in_every_matlab_version_are_as_written(tmp_path):
    arrays = {"gains": GAINS, "delays_s": DELAYS_S}
    for path in containers.spellings(tmp_path, arrays, np.random.default_rng(1)):
        assert_paths(read_one_antenna(path, OFDM, 4), GAINS[:, None], DELAYS_S)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["taps", "gains", "response"])
def test_damaged_copies_give_a_channel_or_an_input_error(tmp_path, kind):
    rng = np.random.default_rng(1)
    values, _, beside = contents(kind, rng, draws=1, sensors=1)
    np.save(tmp_path / "bare.npy", values[0])
    files = containers.spellings(tmp_path, {kind: values[0]} | beside, rng)
    for path in [tmp_path / "bare.npy", *files]:
        refusals = []
        for copy in containers.damaged(path, 8 if path.stem == "v73" else 24, rng):
            try:
                file = read_one_antenna(copy, OFDM, 4)
            except InputError as error:
                refusals.append(str(error))
                continue
            assert np.isfinite(file.gains).all()
            assert (file.delays >= 0).all()
        assert refusals
        assert all(message.count(copy.name) == 1 for message in refusals)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"h": np.ones((2, 3))}, r"needs 'taps'.*it holds h"),
        ({"taps": np.ones((2, 2, 2, 2, 2))}, "must be numbers"),
        ({"taps": np.array([[1, 2], None], object)}, "'taps' holds pickled"),
        ({"taps": np.full((2, 3), np.nan)}, "NaN"),
        ({"taps": np.full((2, 3), np.nan)}, "nothing but NaN"),
        ({"taps": [[1, np.nan, 1]]}, "NaN between other taps"),
        ({"taps": [[1, np.inf]]}, "infinity"),
        ({"taps": GAINS, "sample_rate_hz": -1}, "one positive number"),
        ({"taps": GAINS, "circular": 2}, "0 or 1"),
        ({"taps": GAINS, "axes": "draws, rays"}, "must list draws, sensors and taps"),
        ({"taps": GAINS, "axes": "taps"}, "too few axes"),
        ({"taps": np.ones((2, 3, 4))}, "for 3 sensors, not 12"),
        ({"gains": GAINS, "delays_s": [0, 10, 20]}, "unit of the delays"),
        ({"gains": GAINS, "delays_s": [0, np.nan, 1e-7]}, "NaN or a negative delay"),
        ({"gains": GAINS, "delays_s": [0, -1, 1e-7]}, "NaN or a negative delay"),
        ({"gains": GAINS, "delays_s": DELAYS_S + 0j}, "real numbers"),
        ({"gains": np.ones((3, 12, 5)), "delays_s": DELAYS_S}, "axes = 'paths, sensors, draws'"),
        ({"response": np.ones((2, 256))}, "needs 'frequencies_hz'"),
        ({"response": np.ones(192), "frequencies_hz": SUBCARRIERS_HZ / 2}, "lower ofdm.band"),
        ({"response": np.ones(192), "frequencies_hz": SUBCARRIERS_HZ / 1e6}, "is in hertz"),
        ({"response": np.ones(20), "frequencies_hz": np.geomspace(1e9, 2e9, 20)}, "evenly"),
    ],
)
def test_a_bad_channel_file_is_explained(tmp_path, arrays, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, 12, **arrays)
