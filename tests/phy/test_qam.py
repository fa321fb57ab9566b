import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from airpool.phy.modem import qam
from tests.support import SIGMAS, assert_mean, noise


def labelled_points(order):
    labels = ((np.arange(2**order) >> np.arange(order)[::-1, None]) & 1).astype(np.uint8)
    return labels, qam.modulate(labels[None])[0]


def errors_per_symbol(order, ebn0_db, rayleigh=False, symbols=200_000):
    rng, variance = np.random.default_rng(order), 10 ** (-ebn0_db / 10) / order
    bits = rng.integers(0, 2, (1, order, symbols), np.uint8)
    gain = noise(rng, 1, symbols) if rayleigh else np.complex64(1)
    heard = gain * qam.modulate(bits) + noise(rng, 1, symbols, variance=variance)
    return ((qam.demodulate(heard / gain, abs(gain) ** 2 / variance, order) < 0) != bits)[0].mean(
        axis=0
    )


@given(order=st.sampled_from(qam.ORDERS), symbols=st.integers(1, 70), seed=st.integers(0, 99))
def test_bits_round_trip(order, symbols, seed):
    bits = np.random.default_rng(seed).integers(0, 2, (3, order, symbols), np.uint8)
    assert ((qam.demodulate(qam.modulate(bits), np.float32(1), order) < 0) == bits).all()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("order", qam.ORDERS)
def test_constellation_is_sionnas(sionna, order):
    np.testing.assert_allclose(labelled_points(order)[1], sionna.mapping.qam(order), atol=1e-6)


@pytest.mark.parametrize("order", qam.ORDERS)
def test_llrs_equal_a_search_over_all_points(order):
    labels, points = labelled_points(order)
    heard = 1.2 * noise(np.random.default_rng(1), 1, 500)
    distance = abs(heard[0, :, None] - points) ** 2
    expected = [distance[:, bit == 1].min(1) - distance[:, bit == 0].min(1) for bit in labels]
    np.testing.assert_allclose(
        qam.demodulate(heard, np.float32(3), order)[0], 3 * np.array(expected), atol=1e-4
    )


@pytest.mark.parametrize(("order", "ebn0_db"), [(2, 4), (4, 6), (6, 10), (8, 14), (10, 18)])
def test_error_rate_is_cho_and_yoons_closed_form(order, ebn0_db):
    side = 2 ** (order // 2)
    reach = np.sqrt(3 * order * 10 ** (ebn0_db / 10) / (side**2 - 1))
    total = 0
    for bit in range(order // 2):
        i = np.arange(side - side // 2 ** (bit + 1))
        weight = (-1) ** (i * 2**bit // side) * (2**bit - np.floor(i * 2**bit / side + 0.5))
        total += 2 / side * weight @ norm.sf((2 * i + 1) * reach)
    assert_mean(errors_per_symbol(order, ebn0_db), total / (order // 2))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("channel", "order"), [("AWGN", 2), ("AWGN", 4), ("AWGN", 6), ("RAYLEIGH", 4)]
)
def test_error_rates_follow_the_aff3ct_curves(outside_data, channel, order):
    path = (
        outside_data
        / "reference"
        / "qam_curves"
        / f"{channel}_Uncoded_K4003_QAM_max_bps{order}.txt"
    )
    lines = [
        line.split("|") for line in path.read_text().splitlines() if "||" in line and line[0] != "#"
    ]
    curve = [(float(cells[1]), int(cells[2]), int(cells[3])) for cells in lines]
    curve = [point for point in curve if point[2] / (4003 * point[1]) > 1e-3]
    assert len(curve) >= 4
    for ebn0_db, frames, errors in curve:
        ours = errors_per_symbol(order, ebn0_db, channel == "RAYLEIGH")
        spread = ours.std() * np.sqrt(1 / len(ours) + order / (4003 * frames))
        assert abs(ours.mean() - errors / (4003 * frames)) < SIGMAS * spread


def test_capacity_has_its_known_points():
    grid, tables = qam.CAPACITY_GRID_DB, qam.capacities(qam.ORDERS)
    limit_db = 0.187  # of BPSK at rate 1/2
    assert np.interp(limit_db, grid, tables[0]) == pytest.approx(1.0, abs=2e-3)
    assert (tables < np.log2(1 + 10 ** (grid / 10)) + 1e-3).all()
    np.testing.assert_allclose(tables[:, -1], qam.ORDERS, atol=1e-3)
