"""The combiner of least inversion power, against closed forms, a bound and a search."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize

from airpool.phy.receiver.combining import least_power_combiner
from tests.support import SIGMAS, assert_mean, noise


def gains(channels, weights=None):
    """|mᴴh|² [..., sensors] of `channels` [..., antennas, sensors]."""
    weights = np.ones(channels.shape[-1]) if weights is None else weights
    combiners = least_power_combiner(channels, weights, 1e-6)
    np.testing.assert_allclose(np.linalg.norm(combiners, axis=-1), 1, atol=1e-5)
    return np.abs(np.einsum("...a,...ak->...k", combiners.conj(), channels)) ** 2


@pytest.mark.parametrize("antennas", [3, 8, 64])
def test_one_sensor_gets_maximum_ratio_combining(antennas):
    channels = noise(np.random.default_rng(antennas), 4000, antennas, 1)
    found = gains(channels)[:, 0]
    np.testing.assert_allclose(found, np.sum(np.abs(channels) ** 2, axis=(1, 2)), rtol=1e-4)
    assert_mean(1 / found, 1 / (antennas - 1))


@pytest.mark.parametrize("second", [(0.72, 0.96j), (0.1, 1.0), (0.5 - 0.3j, 0.8)])
def test_the_weights_that_level_two_sensors_reach_their_largest_least_gain(second):
    channels = np.array([(1, 0), second], complex).T
    a, b, c = 1, np.linalg.norm(second) ** 2, abs(second[0])
    share = brentq(lambda w: np.subtract(*gains(channels, np.array([w, 1 - w]))), 0.01, 0.99)
    expected = 0.9216 if second[0] == 0.72 else (a * b - c**2) / (a + b - 2 * c)
    assert gains(channels, np.array([share, 1 - share])) == pytest.approx(expected, rel=3e-3)


@pytest.mark.parametrize("antennas", [2, 4, 16])
def test_no_least_gain_passes_the_eigenvalue_bound(antennas):
    rng = np.random.default_rng(2)
    channels = noise(rng, 200, antennas, 12)
    found = gains(channels)
    # The weights 1/gain² are those of a stationary point, where the bound is tightest.
    for weights in (rng.dirichlet(np.ones(12), 200), found**-2 / np.sum(found**-2, 1)[:, None]):
        spread = (channels * weights[:, None]) @ channels.conj().swapaxes(1, 2)
        assert (found.min(axis=1) <= np.linalg.eigvalsh(spread)[:, -1] * (1 + 1e-5)).all()


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("antennas", "most"), [(2, 1.69), (4, 0.92), (8, 0.55), (16, 0.33)])
def test_twelve_sensors_cost_no_more_than_after_six_gradient_descents(antennas, most):
    """`most` is a mean of 400 draws, to two decimals."""
    costs = np.mean(1 / gains(noise(np.random.default_rng(3), 4000, antennas, 12)), axis=1)
    assert costs.mean() < most + 0.005 + SIGMAS * costs.std() * np.sqrt(1 / 400 + 1 / 4000)


def test_with_two_antennas_it_finds_the_best_point_of_the_whole_sphere():
    channels = noise(np.random.default_rng(4), 150, 2, 12)
    tilt, turn = np.meshgrid(np.linspace(0, np.pi / 2, 60), np.linspace(0, 2 * np.pi, 120))
    everywhere = np.stack([np.cos(tilt), np.sin(tilt) * np.exp(1j * turn)], -1).reshape(-1, 2)
    searched = np.mean(np.abs(everywhere @ channels) ** -2, axis=2).min(axis=1)
    assert (np.mean(1 / gains(channels), axis=1) < 1.005 * searched).all()


def test_unequal_sensors_end_where_a_general_optimiser_gains_nothing():
    rng, weights = np.random.default_rng(5), np.geomspace(0.1, 10, 9)
    channels = noise(rng, 10, 6, 9) * np.geomspace(3, 0.3, 9).astype(np.float32)
    for own, found in zip(channels, least_power_combiner(channels, weights, 0.01), strict=True):

        def cost(parts, own=own):
            unit = parts.view(complex) / np.linalg.norm(parts)
            return weights @ (1 / (np.abs(unit.conj() @ own) ** 2 + 0.01))

        start = found.astype(complex).view(float)
        assert cost(start) < 1.005 * minimize(cost, start).fun


def test_absent_sensors_do_not_steer_it():
    channels = noise(np.random.default_rng(6), 20, 4, 3)
    channels[:, :, 1:] = channels[0] = 0
    np.testing.assert_allclose(
        gains(channels)[:, 0], np.sum(np.abs(channels) ** 2, axis=(1, 2)), rtol=1e-4
    )
