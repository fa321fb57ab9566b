from unittest import mock

import numpy as np
import pytest

from airpool.phy.air import cyclic_uplink
from airpool.phy.air.meter import Meter
from airpool.phy.air.superposition import Paths, superpose
from airpool.phy.modem.ofdm import Ofdm, OfdmSettings
from airpool.phy.radios import Allocation
from tests.support import ANALOG, DIGITAL, PERFECT, decibels, noise, simulated, study

LONG = {"source.size": 4000, "schemes.air.alpha": 2}


@pytest.mark.parametrize(
    ("size", "used", "prefix", "symbols", "tap_count", "delay", "real"),
    [
        (256, 192, 32, 19, 8, 12, True),
        (256, 256, 0, 16, 1, 0, False),
        (256, 5, 256, 17, 201, -700, False),  # an early start
        (128, 71, 9, 23, 30, 1500, True),  # no power of four, a short prefix, and an end cut off
    ],
)
def test_it_is_the_convolution_of_the_equation(size, used, prefix, symbols, tap_count, delay, real):
    ofdm = Ofdm(OfdmSettings(fft_size=size, subcarriers=used, subchannels=1, cyclic_prefix=prefix))
    rng, still, chosen = np.random.default_rng(1), np.zeros(4), slice(1, 4)
    grid, precoder = noise(rng, 3, symbols, used), noise(rng, 3, used)
    grid = grid.real if real else grid
    taps, phase = noise(rng, 4, 2, 1, tap_count, variance=1 / tap_count), rng.normal(size=4)
    delays = delay + np.array([0, 3, -9, 0])
    paths = Paths(taps, 1e9, delays.astype(float), still, still, phase, 8)
    waves = np.exp(2j * np.pi * np.outer(ofdm.bins, np.arange(-prefix, size)) / size) / size**0.5
    sent = (grid * precoder[:, None]) @ waves
    heard, meter = noise(rng, 2, sent[0].size), Meter(size + prefix, 3)
    expected = heard.astype(complex)
    for k, antenna in np.ndindex(3, 2):
        filtered = np.pad(np.convolve(sent[k].ravel(), taps[1 + k, antenna, 0]), 2000)
        arrived = filtered[2000 - delays[1 + k] :][: heard.shape[1]]
        expected[antenna] += np.exp(1j * phase[1 + k]) * arrived

    assert cyclic_uplink.applies(ofdm, paths, chosen, symbols)
    readings = cyclic_uplink.transmit(ofdm, grid, precoder, paths, chosen, heard)
    meter.record(np.arange(3), readings)
    np.testing.assert_allclose(heard, expected, atol=2e-5)
    power = abs(sent) ** 2
    assert meter.payload_energy == pytest.approx(power.sum(axis=(1, 2)), rel=1e-5)
    ratios = power.max(axis=2) / power.mean(axis=(1, 2))[:, None]
    assert meter.peak_ratio() == pytest.approx(ratios.max(), rel=1e-5)  # of under 100 symbols


@pytest.mark.parametrize(
    ("offset_hz", "symbols", "most_db"),
    [(0, 24, -125), (3, 94, -110), (20, 94, -92), (20, 800, -92)],
)
def test_every_sample_is_that_of_the_general_path(offset_hz, symbols, most_db):
    """Between samples, up to the largest offsets that it takes, prefixes included."""
    ofdm, rng, everyone = Ofdm(OfdmSettings()), np.random.default_rng(2), slice(0, 5)
    rates = offset_hz / 2.4e9 * np.array([1, -1, 0.3, 0, 1])
    delays, taps = np.array([14.3, 9.9999, 20.5, 12, 15 + 1e-5]), noise(rng, 5, 3, 1, 8)
    paths = Paths(taps, 1e9, delays, -rates, 2 * np.pi * 180 * rates, rng.normal(size=5), 8)
    burst = noise(rng, 5, symbols, 192), noise(rng, 5, 192)
    heard, expected = np.zeros((2, 3, symbols * 288), np.complex64)
    superpose(ofdm.modulate(*burst), paths, expected)
    assert cyclic_uplink.applies(ofdm, paths, everyone, symbols)
    cyclic_uplink.transmit(ofdm, *burst, paths, everyone, heard)
    errors = (abs(heard - expected) ** 2).reshape(3, symbols, 288) / np.mean(abs(expected) ** 2)
    assert decibels(errors.mean()) < most_db
    assert decibels(errors.max()) < most_db + 22


@pytest.mark.parametrize("symbols", [8, 21])
def test_places_in_any_order_are_the_grids_that_they_fill(symbols):
    ofdm, rng, still = Ofdm(OfdmSettings()), np.random.default_rng(3), np.zeros(3)
    paths = Paths(noise(rng, 3, 1, 1, 4), 1e9, still + 7.3, still, still, still, 8)
    spans = np.array([[0, 500], [500, 500], [500, 520], [520, 900]])
    sparse = Allocation(noise(rng, 900), rng.integers(symbols * 192, size=900), spans, symbols, 192)
    sparse, precoder = sparse[np.array([3, 1, 0])], noise(rng, 3, 192)
    heard = np.zeros((2, 1, symbols * 288), np.complex64)
    readings = [
        cyclic_uplink.transmit(ofdm, grid, precoder, paths, slice(0, 3), out)
        for grid, out in zip((sparse, sparse.filled()), heard, strict=True)
    ]
    assert heard.any()
    np.testing.assert_allclose(*heard, atol=1e-5)
    np.testing.assert_allclose(*readings, rtol=1e-5)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("keys", "cyclic"),
    [
        ({}, True),
        (DIGITAL | {"channel.model": "tdl-a", "schemes.air.packing": "iq", "sensors": 5}, True),
        ({"rf.adc_bits": 16, "csi.mode": "estimated"}, True),
        ({"sync.mode": "estimated", "csi.mode": "estimated", "server.antennas": 3}, True),
        ({"sync.jitter_ns": 100, "sensors": 20}, True),
        ({"sync.residual_cfo_hz": 3}, True),
        ({"sync.residual_cfo_hz": 300}, False),
        ({"channel.speed_mps": 1}, False),
        ({"channel.selectivity": "subchannel"}, False),
        *(
            ({f"rf.{key}": 6}, False)
            for key in (
                "backoff_db",
                "dac_bits",
                "iq_gain_db",
                "iq_phase_deg",
                "linewidth_hz",
                "phase_noise_deg",
            )
        ),
    ],
)
def test_it_is_used_only_where_it_changes_no_measure(keys, cyclic):
    fast, plain = (
        study(ANALOG, PERFECT, LONG, keys, {"plain_convolution": on}) for on in (False, True)
    )
    with mock.patch.object(cyclic_uplink, "transmit", wraps=cyclic_uplink.transmit) as transmit:
        expected = simulated(plain, 2, 2)
        assert not transmit.called
        usual = simulated(fast, 2, 2)
    for name, values in expected.items():
        np.testing.assert_allclose(usual[name], values, rtol=1e-4, err_msg=name)
    assert transmit.called == cyclic
