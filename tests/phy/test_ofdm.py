import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from airpool.phy.modem import preamble
from airpool.phy.modem.ofdm import Ofdm, OfdmSettings
from tests.support import noise


def annex_g(folder, name):
    columns = np.loadtxt(folder / "reference" / "ieee80211a_annexG" / f"{name}.dat")
    return columns[:, 1] + 1j * columns[:, 2]


@pytest.mark.parametrize(("name", "body"), [("G5", 192), ("G11", 336), ("G22", 416)])
def test_symbols_match_the_802_11a_annex_g_samples(outside_data, name, body):
    ofdm, packet = preamble.wifi().ofdm, annex_g(outside_data, "annexg_packet")
    tones = annex_g(outside_data, name)[ofdm.bins + 32]
    samples = ofdm.modulate(tones[None, None])[0] / 8  # the standard scales by 1/N, not 1/√N
    for part in (np.real, np.imag):  # the standard windows each symbol's first sample
        np.testing.assert_allclose(
            part(samples[1:]), part(packet[body - 15 : body + 64]), atol=1e-3
        )
    heard = 8 * packet[body - 16 : body + 64].astype(np.complex64)
    np.testing.assert_allclose(ofdm.demodulate(heard)[0], tones, atol=0.02)


def test_our_802_11a_preamble_is_the_standards(outside_data):
    error = preamble.wifi().samples / 8 - annex_g(outside_data, "annexg_packet")[:320]
    assert np.abs(np.delete(error, [0, 160])).max() < 1e-3


@given(
    size=st.sampled_from([8, 15, 32, 48, 64, 128, 256, 512, 1024, 2048]),
    shares=st.tuples(st.floats(0, 1), st.floats(0, 1), st.floats(0, 1)),
    real=st.booleans(),
)
def test_any_layout_follows_the_equation_and_round_trips(size, shares, real):
    used, prefix = max(1, int(shares[0] * size)), int(shares[1] * size)
    ofdm = Ofdm(OfdmSettings(fft_size=size, subcarriers=used, subchannels=1, cyclic_prefix=prefix))
    rng = np.random.default_rng(size)
    grid, precoder = noise(rng, 2, 3, used), noise(rng, 2, used)
    grid = grid.real if real else grid
    samples = ofdm.modulate(grid, precoder)
    waves = np.exp(2j * np.pi * np.outer(ofdm.bins, np.arange(-prefix, size)) / size) / np.sqrt(
        size
    )
    np.testing.assert_allclose(
        samples, ((grid * precoder[:, None]) @ waves).reshape(2, -1), atol=1e-5
    )
    early = int(shares[2] * prefix)
    heard = ofdm.demodulate(np.roll(samples, early, axis=1), early)
    np.testing.assert_allclose(heard, grid * precoder[:, None], atol=1e-4)


def test_dc_and_the_guard_bands_are_empty():
    ofdm = Ofdm(OfdmSettings())
    assert sorted(ofdm.bins) == [*range(-96, 0), *range(1, 97)]
    assert ofdm.symbol_s == pytest.approx(21.6e-6)
