"""The public blocks, against Sionna and plain equations."""

import numpy as np
import pytest
from scipy import special

from airpool import InputError, phy
from tests.support import assert_mean, noise

OFDM = phy.Ofdm()


@pytest.mark.parametrize(("size", "used", "prefix"), [(256, 192, 32), (60, 48, 0), (32, 32, 5)])
@pytest.mark.parametrize("leading", [(), (2,), (2, 3), (0,)])
def test_ofdm_is_its_equation_with_any_leading_axes(size, used, prefix, leading):
    ofdm, grid = phy.Ofdm(size, used, prefix), noise(np.random.default_rng(1), *leading, 4, used)
    times_s = np.arange(-prefix, size) / ofdm.sample_rate_hz
    waves = np.exp(2j * np.pi * np.outer(ofdm.frequencies_hz, times_s)) / size**0.5
    expected = (grid @ waves).reshape(*leading, 4 * (size + prefix))
    np.testing.assert_allclose(ofdm.modulate(grid), expected, atol=1e-5)
    np.testing.assert_allclose(ofdm.demodulate(expected), grid, atol=1e-5)


@pytest.mark.parametrize("order", [2, 6, 10])
def test_qam_is_sionnas(sionna, order):
    rng, qam = np.random.default_rng(1), phy.Qam(2**order)
    bits, variance = rng.integers(2, size=(2, 3, 20 * order)), rng.uniform(0.01, 1, (2, 3, 20))
    symbols = qam.modulate(bits)
    np.testing.assert_allclose(symbols, sionna.mapping.Mapper("qam", order)(bits), atol=1e-6)
    heard = symbols + noise(rng, 2, 3, 20, variance=0.01)
    theirs = sionna.mapping.Demapper("maxlog", "qam", order)(heard, variance.astype(np.float32))
    np.testing.assert_allclose(qam.demodulate(heard, variance), -theirs, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(("k", "n"), [(100, 300), (4000, 5000)])
def test_ldpc_is_sionnas_and_corrects_errors(sionna, k, n):
    rng, code = np.random.default_rng(1), phy.Ldpc(k, n)
    bits = rng.integers(2, size=(2, 2, k))
    coded = code.encode(bits)
    np.testing.assert_array_equal(coded, sionna.fec.ldpc.LDPC5GEncoder(k, n)(np.float32(bits)))
    llrs = (1 - 2.0 * coded + rng.normal(0, 0.45, coded.shape)) * 2 / 0.45**2
    assert ((llrs < 0) != coded).any()
    np.testing.assert_array_equal(code.decode(llrs), bits)
    np.testing.assert_array_equal(code.decode(np.where(coded, -np.inf, np.inf)), bits)


def test_drawn_taps_move_with_clarkes_spectrum_and_filter_as_a_convolution():
    taps, first = phy.draw_taps(OFDM, 3000, 1, model="tdl-a", speed_mps=30, times_s=[0, 1e-3])
    gains = taps.sum(axis=2)
    assert_mean((gains[:, 1] * gains[:, 0].conj()).real, special.j0(2 * np.pi * 0.35024))
    samples = noise(np.random.default_rng(1), 3, 500)
    expected = sum(map(np.convolve, samples, taps[:3, 0]))[-first:][:500]
    assert first < 0
    np.testing.assert_allclose(phy.apply_channel(samples, taps[:3, 0], first), expected, atol=1e-5)


def test_every_beacon_is_found_with_its_offset():
    sync, starts = phy.Synchroniser(OFDM), [300, 2500, 7001]
    samples = noise(np.random.default_rng(1), 9000, variance=0.01)
    for start, hz in zip(starts, (-60e3, 0, 45e3), strict=True):
        samples[start:][:864] += sync.beacon * np.exp(2j * np.pi * hz * np.arange(864) * 75e-9)
    found, cfo_hz = sync.find(samples)
    assert found == pytest.approx(starts, abs=0.1)
    assert cfo_hz == pytest.approx([-60e3, 0, 45e3], abs=300)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: phy.Ofdm(64), "subcarriers = 192 exceeds fft_size"),
        (lambda: OFDM.modulate(np.ones((2, 191))), r"subcarriers = 192\], not \(2, 191\)"),
        (lambda: OFDM.modulate(np.ones(192)), "symbols"),
        (lambda: OFDM.modulate(np.full((1, 192), np.nan)), "NaN"),
        (lambda: OFDM.demodulate(np.ones(300)), "cut off the last 12"),
        (lambda: phy.Qam(8), "one of"),
        (lambda: phy.Qam(16).modulate([0, 1, 1]), "whole symbols of 4"),
        (lambda: phy.Qam(4).modulate([0, 2]), "0 or 1"),
        (lambda: phy.Qam(4).demodulate([1j], 0), "positive"),
        (lambda: phy.Qam(4).demodulate([1j], [1, 2]), "does not fit"),
        (lambda: phy.Ldpc(9000, 20000), "k must be"),
        (lambda: phy.Ldpc(100, 100), "n must be"),
        (lambda: phy.Ldpc(100, 200).encode(np.zeros(99)), "bits = 100"),
        (lambda: phy.Ldpc(100, 200).decode(np.zeros((1, 100))), "n = 200"),
        (lambda: phy.draw_taps(OFDM, 2, 1, model="ricean"), "model = 'ricean'"),
        (lambda: phy.apply_channel(np.ones((2, 9)), np.ones((3, 1))), "sensors = 2"),
        (lambda: phy.Synchroniser(OFDM).find(np.ones((2, 900))), r"\[time\]"),
        (lambda: phy.Synchroniser(OFDM, 1e9), "resolves"),
    ],
)
def test_a_wrong_argument_is_refused_before_any_kernel_sees_it(call, message):
    with pytest.raises(InputError, match=message):
        call()
