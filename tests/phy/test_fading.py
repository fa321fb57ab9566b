import numpy as np
import pytest
from scipy import special, stats

from airpool.phy.channel.gain_distribution import RiceDistribution, share_below
from airpool.phy.channel.models import open_fading
from airpool.phy.channel.settings import ChannelSettings
from airpool.phy.modem.ofdm import Ofdm, OfdmSettings
from tests.support import SIGMAS, assert_mean

OFDM = Ofdm(OfdmSettings())
K_FACTOR = 10**0.4


def model(sensors=1, **settings):
    settings = ChannelSettings(**settings)
    return open_fading(settings, OFDM, sensors)


def inverse_moment(distribution, threshold):
    return distribution.expect(np.reciprocal, threshold, np.inf)[0]


def responses(channel, draws, times=(0.0,)):
    """[draws, times, subcarriers]"""
    gains = channel.draw([np.random.default_rng(1)], draws).gains(
        np.arange(draws), np.array([times])
    )[:, 0]
    if channel.profile.bands is not None:
        return gains[..., channel.profile.bands]
    taps = gains @ channel.taps_of_paths
    return taps @ OFDM.delay_response(channel.first_tap + np.arange(taps.shape[-1]))


@pytest.mark.parametrize(
    ("settings", "k_factor"),
    [
        ({}, K_FACTOR),
        ({"delay_spread_ns": 0}, K_FACTOR),
        ({"selectivity": "subchannel"}, K_FACTOR),
        ({"speed_mps": 30}, K_FACTOR),
        ({"model": "rayleigh"}, 0),
        ({"model": "tdl-b"}, 0),
    ],
)
def test_a_subcarrier_has_the_rice_distribution_and_a_uniform_phase(settings, k_factor):
    h = responses(model(**settings), 6000, (40000.0,))[:, 0, 37]
    rice = stats.rice(np.sqrt(2 * k_factor), scale=np.sqrt(0.5 / (1 + k_factor)))
    assert stats.kstest(abs(h), rice.cdf).pvalue > 1e-4
    assert stats.kstest(np.angle(h), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-4
    assert abs(np.vdot(h[1:], h[:-1])) < SIGMAS * np.sqrt(len(h))  # sensors are independent


@pytest.mark.parametrize(
    ("threshold", "share", "moment"),
    [
        (0.01, 0.00292, 2.3794),
        (0.05, 0.01607, 1.8623),
        (0.1, 0.03553, 1.5950),
        (0.2, 0.08302, 1.2700),
    ],
)
def test_truncation_figures_of_rician_fading(threshold, share, moment):
    assert share_below(RiceDistribution(K_FACTOR), threshold) == pytest.approx(share, abs=6e-6)
    assert inverse_moment(RiceDistribution(K_FACTOR), threshold) == pytest.approx(moment, abs=6e-5)


def test_the_law_holds_at_both_ends_of_the_k_factor():
    assert inverse_moment(RiceDistribution(0), 1e-3) == pytest.approx(special.exp1(1e-3), rel=1e-8)
    assert inverse_moment(RiceDistribution(1e6), 0.05) == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("spread_ns", [1, 30, 100, 2000])
def test_the_profile_has_the_stated_delay_spread(spread_ns):
    profile = model(model="rayleigh", delay_spread_ns=spread_ns).profile
    assert profile.rms_delay / OFDM.sample_rate_hz == pytest.approx(spread_ns * 1e-9, rel=1e-6)


@pytest.mark.parametrize("name", ["rayleigh", "rician"])
def test_doppler_has_clarkes_autocorrelation(name):
    lags_s = np.array([0, 3e-4, 1.1e-3, 2e-3])
    h = responses(model(model=name, speed_mps=30), 5000, lags_s * OFDM.sample_rate_hz)[..., 0]
    for index, lag_s in enumerate(lags_s):
        assert_mean((h[:, index] * h[:, 0].conj()).real, special.j0(2 * np.pi * 350.24 * lag_s))


@pytest.mark.parametrize(("letter", "direct"), [("d", 0.8878), ("e", 0.8942)])
def test_a_tdl_direct_path_is_shifted_by_seven_tenths_of_the_doppler(letter, direct):
    lag_s, turn = 1e-3, 2 * np.pi * 350.24e-3
    h = responses(
        model(model=f"tdl-{letter}", speed_mps=30), 3000, (0, lag_s * OFDM.sample_rate_hz)
    )
    products = h[:, 1, 0] * h[:, 0, 0].conj()
    assert_mean(products.real, direct * np.cos(0.7 * turn) + (1 - direct) * special.j0(turn))
    assert_mean(products.imag, direct * np.sin(0.7 * turn))


def test_moving_and_still_channels_start_from_the_same_fade():
    np.testing.assert_allclose(responses(model(speed_mps=9), 5), responses(model(), 5), atol=1e-5)


def test_subchannels_are_flat_and_independent():
    h = responses(model(model="rayleigh", selectivity="subchannel"), 4000)[:, 0]
    assert (h[:, :16] == h[:, :1]).all()
    assert_mean((h[:, 15] * h[:, 16].conj()).real, 0)


@pytest.mark.parametrize("letter", "ABCDE")
def test_tdl_correlation_across_frequency_is_sionnas(sionna, letter):
    gains, delays = sionna.channel.tr38901.TDL(letter, 300e-9, 3.5e9)(3000, 1, 1e6)
    turns = np.exp(-2j * np.pi * np.outer(delays.numpy()[0, 0, 0], OFDM.bins * OFDM.spacing_hz))
    theirs = gains.numpy()[:, 0, 0, 0, 0, :, 0] @ turns
    ours = responses(model(model=f"tdl-{letter}", delay_spread_ns=300), 3000)[:, 0]
    for step in (0, 5, 20, 90):
        difference = ours[:, step] * ours[:, 0].conj() - theirs[:, step] * theirs[:, 0].conj()
        assert_mean(difference.real, 0)
        assert_mean(difference.imag, 0)
