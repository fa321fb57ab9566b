import numba
import numpy as np
import pytest
from scipy import stats

from airpool.kernels import elementary
from airpool.support.streams import Streams
from tests.support import SIGMAS, assert_share


@pytest.mark.parametrize("exponent", [0.02, 1 / 3, 1, 1.5, 2, 3, 4, 7.3, 50])
def test_powers_match_float64(exponent):
    values = np.geomspace(1e-8, 2, 5001, dtype=np.float32)
    exact = values.astype(float) ** np.float32(exponent)
    np.testing.assert_allclose(elementary.powers(values, exponent), exact, rtol=3e-5, atol=1e-34)
    assert not elementary.powers(np.array([0, -1]), exponent).any()


def test_phasors_match_float64_at_large_angles():
    angles = np.random.default_rng(1).uniform(-1e6, 1e6, 5000)
    np.testing.assert_allclose(elementary.phasors(angles), np.exp(1j * angles), atol=3e-6)


def test_words_are_those_of_xoshiro128_plus_plus():
    def rotated(word, bits):
        return (word << bits | word >> 32 - bits) % 2**32

    state = np.random.default_rng(1).integers(2**32, size=(4, 16), dtype=np.uint32)
    s, expected = state[:, 5].tolist(), []
    for _ in range(8):
        expected.append((rotated((s[0] + s[3]) % 2**32, 7) + s[0]) % 2**32)
        shifted = (s[1] << 9) % 2**32
        s[2] ^= s[0]
        s[3] ^= s[1]
        s[1] ^= s[2]
        s[0] ^= s[3]
        s[2] ^= shifted
        s[3] = rotated(s[3], 11)
    words, fill = np.empty(128, np.int32), elementary.next_words
    numba.njit(lambda a, b: fill(a, b))(state.view(np.int32), words)
    assert words.view(np.uint32)[5::16].tolist() == expected


def test_normal_draws_are_gaussian_and_white():
    draws = elementary.normal(Streams((1,)).generator("test"), (2_000_000,)).astype(float)
    assert stats.kstest(draws[:200_000], "norm").pvalue > 1e-4
    assert_share(np.sum(abs(draws) > 4), len(draws), 2 * stats.norm.sf(4))
    for series in (draws, (draws**2 - 1) / np.sqrt(2)):
        for lag in (1, 16, 512, 1024):
            assert abs(np.mean(series[lag:] * series[:-lag])) < SIGMAS / np.sqrt(len(draws))


def test_streams_depend_on_their_key_alone():
    first = Streams((1, "round", 7)).generator("fading").random(3)
    assert (first == Streams((1,)).child("round", 7).generator("fading").random(3)).all()
    assert (first != Streams((1, "round", 8)).generator("fading").random(3)).all()


@pytest.mark.parametrize("size", [0, 1, 31, 33, 511, 513, 1023, 1025])
def test_a_part_vector_is_filled_and_nothing_beyond_it(size):
    whole = elementary.normal(np.random.default_rng(1), (2048,))
    room = np.full(2048, 99, np.float32)
    elementary.fill_normal(np.random.default_rng(1), room[:size])
    assert (room[:size] == whole[:size]).all()
    assert (room[size:] == 99).all()
    assert (elementary.powers(whole[:size], 2.5) == elementary.powers(whole, 2.5)[:size]).all()


def test_rows_of_noise_are_those_of_numpys_own_generators():
    streams = [Streams((7, "round", number)) for number in range(5)]
    rows = np.empty((5, 1500), np.float32)
    elementary.fill_normal_rows(Streams.seeds(streams, "noise", 2), rows, 0.3)
    for own, row in zip(streams, rows, strict=True):
        assert np.array_equal(row, elementary.normal(own.generator("noise", 2), (1500,), 0.3))


@pytest.mark.parametrize("alpha", [1, 2, 2.7, 100])
@pytest.mark.parametrize("size", [1, 45])
def test_column_norms_match_float64_at_any_scale(alpha, size):
    values = np.maximum(np.random.default_rng(3).normal(size=(4, 5, size)), 0)
    expected = np.sum(values**alpha, axis=1) ** (1 / alpha)
    scales = np.array([0, 1e-25, 1, 1e25])[:, None]
    found = elementary.column_norms((values * scales[..., None]).astype(np.float32), alpha)
    np.testing.assert_allclose(found, expected * scales, rtol=2e-6)
