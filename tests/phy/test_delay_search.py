from dataclasses import replace

import numpy as np
import pytest

from airpool.phy.receiver.delay_search import DelaySearch
from tests.support import cell, noise


@pytest.mark.parametrize("antennas", [1, 3])
@pytest.mark.parametrize("spread", [0.3, 40.0])
@pytest.mark.parametrize(
    ("delays", "steps"), [([0.0], 8), ([0, 0.2, 3.5, 9], 2), ([1.5, 30, 300], 2)]
)
def test_the_shift_is_that_of_a_plain_correlation(antennas, spread, delays, steps):
    link, delays = cell().link, np.array(delays, float)
    powers = 0.5 ** np.arange(len(delays))
    ofdm, profile = (
        link.radios.ofdm,
        replace(link.profile, delays=delays, powers=powers / sum(powers)),
    )
    matched = noise(np.random.default_rng(2), 2, antennas, 5, ofdm.subcarriers)
    reach = int(min(4 * spread + delays.max() + 1, ofdm.fft_size / 2) * steps)
    shifts = np.arange(-reach - 1, reach + 2)
    tried = (shifts[:, None] + np.rint(delays * steps)) / steps
    heard = np.einsum("rakf,spf->raksp", matched, ofdm.delay_response(tried).conj().astype(complex))
    overlap = np.sqrt((np.abs(heard) ** 2).sum(axis=1) @ powers)
    found = DelaySearch(ofdm, profile, spread, ofdm.subcarriers)(matched)
    for own, delay in zip(overlap.reshape(10, -1), found.ravel(), strict=True):
        best = 1 + own[1:-1].argmax()
        a, b, _ = np.polyfit([-1, 0, 1], own[best - 1 : best + 2], 2)
        between = np.clip(-b / (2 * min(a, -1e-30)), -0.5, 0.5)
        apart = delay - (shifts[best] + between) / steps
        assert abs((apart + 1) % ofdm.fft_size - 1) < 1e-3
