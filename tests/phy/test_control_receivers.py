"""The parts of a control burst's receiver, each against a plain version or a closed form."""

import numpy as np
import pytest

from airpool.phy.modem import polar_shortcut
from airpool.phy.modem.messages import CONTENTS, message_code
from airpool.phy.modem.polar import polar_code
from airpool.phy.receiver.smoothing import Smoother
from tests.support import assert_mean, cell, noise


@pytest.mark.parametrize(
    ("bits", "length", "snr_db"),
    [(6, 34, 0), (29, 64, 3), (85, 400, -3), (117, 160, 6), (157, 1500, -7), (360, 470, 6)],
)
def test_the_shortcut_decides_as_successive_cancellation_does(bits, length, snr_db):
    rng, code = np.random.default_rng(bits), polar_code(bits, length)
    sent = rng.integers(2, size=(300, bits), dtype=np.uint8)
    llrs = 1 - 2.0 * code.encode(sent) + rng.normal(0, 10 ** (-snr_db / 20), (300, length))
    plain, passed = code.decode(llrs)
    assert not code.decode(llrs, 1)[1].all()
    assert passed.any()
    fast, fast_passed = polar_shortcut.decode(code, llrs)
    np.testing.assert_array_equal(fast_passed, passed)
    np.testing.assert_array_equal(fast, plain)


@pytest.mark.parametrize(("bits", "elements"), [(6, 40), (117, 48), (500, 300), (9000, 2500)])
def test_a_message_arrives_only_above_capacity_and_with_its_own_content(bits, elements):
    rng, code, contents = (
        np.random.default_rng(1),
        message_code(bits, elements),
        np.arange(CONTENTS),
    )
    shannon = 2 ** (bits / code.elements) - 1

    def arrives(snr, expected):
        points = code.points + noise(rng, *code.points.shape, variance=1 / snr)
        return code.arrives(points, np.full(points.shape, snr, np.float32), expected)

    assert arrives(20 * shannon, contents).all()
    assert arrives(shannon / 10, contents).sum() <= (bits < 10) * 3
    assert arrives(20 * shannon, np.roll(contents, 1)).sum() <= (bits < 10) * 2


def smoothed(extra=0):
    link, rng = cell().link, np.random.default_rng(2)
    ofdm, profile = link.radios.ofdm, link.profile
    smoother = Smoother(ofdm, np.arange(192), profile, np.zeros(1), 0.6, 100)
    paths = noise(rng, 400, len(profile.delays)) * np.sqrt(profile.powers, dtype=np.float32)
    channels = paths @ ofdm.delay_response(profile.delays)
    heard = channels + noise(rng, 400, 192, variance=0.1) + extra * noise(rng, 400, 192)
    return smoother, channels, *smoother(heard.astype(np.complex64))


def test_pilots_give_the_channel_and_the_noise_without_being_told_either():
    smoother, channels, estimates, variances = smoothed()
    assert_mean(variances.mean(axis=1), 0.1, slack=0.005)  # A median lies a little under the mean.
    errors = np.mean(np.abs(estimates - channels) ** 2, axis=1)
    expected = 0.1 * smoother.error_share(np.array(10.0))
    assert_mean(errors, expected, slack=0.2 * expected)


def test_interference_in_a_band_is_found_there():
    band = np.arange(192) // 24 == 3
    variances = smoothed(band * 1.5)[3].mean(axis=0)
    assert (variances[band] > 1.5).all()
    assert (variances[:48] < 0.2).all()
