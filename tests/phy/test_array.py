"""The built-in channel models along the server's array."""

import numpy as np
import pytest
from scipy import special, stats

from airpool import InputError
from airpool.phy.channel.array import ServerSettings
from airpool.phy.channel.models import open_fading
from airpool.phy.channel.settings import ChannelSettings
from tests.phy.channel_files import OFDM, RATE_HZ, drawn_responses, sent_responses
from tests.support import AWGN, assert_mean, cell

DRAWS = 4000


def model(channel, sensors=1, **server):
    return open_fading(ChannelSettings(**channel), OFDM, sensors, ServerSettings(**server))


def subcarrier(fading, time=0.0):
    """[draws, antennas]"""
    fade = fading.draw([np.random.default_rng(1)], DRAWS)
    taps = fade.taps(np.arange(DRAWS), np.array([[time]]), fading.taps_of_paths)[:, :, 0]
    return taps @ OFDM.delay_response(fading.first_tap + np.arange(taps.shape[-1]))[:, 37]


def test_the_waveform_arrives_as_a_plane_wave_from_each_sensors_direction():
    keys = {"sensors": 3, "link.snr_db": np.inf, "server.directions_deg": [-40, 0, 30]}
    heard = sent_responses(
        cell(AWGN, keys, {"server.antennas": 5, "server.spacing_wavelengths": 0.7})
    )
    steps = 2 * np.pi * 0.7 * np.sin(np.radians([-40, 0, 30]))
    wanted = np.exp(1j * np.outer(steps, range(5)))[..., None]
    np.testing.assert_allclose(
        heard / heard[:, :1], np.broadcast_to(wanted, heard.shape), atol=1e-4
    )


def test_unstated_directions_fill_the_sector_and_are_those_of_the_direct_paths():
    fade = model({"model": "awgn"}, antennas=2).draw([np.random.default_rng(1)], DRAWS)
    assert stats.kstest(fade.directions_deg, stats.uniform(-60, 120).cdf).pvalue > 1e-4
    steps = np.angle(fade.amplitudes[:, 1, 0, 0] / fade.amplitudes[:, 0, 0, 0])
    np.testing.assert_allclose(steps, np.pi * np.sin(np.radians(fade.directions_deg)), atol=1e-9)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("speed_mps", [0, 30])
@pytest.mark.parametrize("rho", [0, 0.7])
@pytest.mark.parametrize(("name", "direct"), [("rayleigh", 0), ("rician", 1 / (1 + 10**-0.4))])
def test_antennas_have_unit_power_and_correlate_as_rho_to_their_distance(
    name, direct, rho, speed_mps
):
    channel = {"model": name, "speed_mps": speed_mps}
    h = subcarrier(model(channel, antennas=4, correlation=rho, directions_deg=20), 30000.0)
    for first, second in zip(*np.triu_indices(4), strict=True):
        apart = second - first
        turn = np.exp(1j * np.pi * apart * np.sin(np.radians(20)))
        products = h[:, second] * h[:, first].conj() / turn
        assert_mean(products.real, direct + (1 - direct) * rho**apart)
        assert_mean(products.imag, 0, slack=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("turns", [0.15, 0.383, 0.6])
def test_every_antenna_has_clarkes_autocorrelation(turns):
    fading = model({"model": "tdl-a", "speed_mps": 30}, antennas=3, correlation=0.5)
    products = subcarrier(fading, turns / fading.doppler_hz * RATE_HZ) * subcarrier(fading).conj()
    for own in products.T:
        assert_mean(own.real, special.j0(2 * np.pi * turns))
        assert_mean(own.imag, 0)


@pytest.mark.parametrize("name", ["rician", "rayleigh", "tdl-d"])
@pytest.mark.parametrize("fewer", [1, 3])
def test_the_first_antennas_meet_the_still_channel_of_a_smaller_array(name, fewer):
    small, large = (
        drawn_responses(model({"model": name}, 5, antennas=count, correlation=0.4), 5, rounds=3)
        for count in (fewer, 8)
    )
    np.testing.assert_allclose(large[:, :, :fewer], small, atol=1e-12)


def test_too_few_directions_are_refused():
    with pytest.raises(InputError, match="2 directions for 3 sensors"):
        model({}, 3, antennas=2, directions_deg=(0, 10))
