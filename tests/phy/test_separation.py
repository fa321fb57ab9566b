"""LMMSE and cancellation, against Sionna, closed forms and plain inverses."""

import itertools

import numpy as np
import pytest
from scipy import stats

from airpool.mac.digital import ofdma
from airpool.mac.digital.mimo_groups import ArrayChannels
from airpool.mac.digital.streams import MimoGroupBurst
from airpool.phy.modem.ofdm import Ofdm, OfdmSettings
from airpool.phy.receiver.separation import lmmse_rows, mimo_groups_in_turn
from tests.support import noise


def successive_sinrs(grams, demands, residue):
    """The order and each stream's SINRs, as the second of two teams."""
    streams = np.arange(len(demands))
    members, edges = np.r_[0, streams[::-1]], np.array([0, 1, len(streams) + 1])
    order, sinrs = mimo_groups_in_turn(
        2 * grams, members, edges, np.array([3, 0.5]), demands, residue
    )
    return order[1:], sinrs[1:][np.argsort(order[1:])]


def gram(channels):
    """Of [..., antennas, streams]."""
    return channels.conj().swapaxes(-1, -2).astype(complex) @ channels


def plain_sinrs(grams):
    errors = np.linalg.inv(np.eye(grams.shape[-1]) + grams)
    return 1 / np.diagonal(errors, axis1=-2, axis2=-1).real - 1


def received_burst(antennas, streams, snr, seed=1):
    """Three symbols on every subcarrier, from sensors up to 20 dB apart."""
    rng, ofdm = np.random.default_rng(seed), Ofdm(OfdmSettings())
    channels = noise(rng, streams, antennas, 192) * np.geomspace(1, 10, streams)[:, None, None]
    symbols = noise(rng, streams, 3, 192)
    grids = np.einsum("kaf,ksf->asf", channels, symbols) * np.sqrt(snr) + noise(
        rng, antennas, 3, 192
    )
    known = ArrayChannels(channels, np.zeros(streams), np.ones(streams, bool), snr, 1.0, 0, 0)
    mimo_group, elements, tracking = np.arange(streams), np.arange(576), ofdma.Tracking()
    burst = MimoGroupBurst(
        grids, elements, mimo_group, np.full(streams, 576), known, 1.0, tracking, ofdm
    )
    per_element = np.tile(channels.transpose(2, 1, 0), (3, 1, 1)) * np.sqrt(snr)
    return burst, per_element, grids.reshape(antennas, -1).T, symbols.reshape(streams, -1)


def sionnas_lmmse(sionna, heard, channels):
    white = np.tile(np.eye(heard.shape[1], dtype=complex), (len(heard), 1, 1))
    points, variances = sionna.mimo.lmmse_equalizer(heard, channels, white, precision="double")
    return np.asarray(points), np.asarray(variances)


@pytest.mark.parametrize(("antennas", "streams", "snr"), [(4, 3, 3), (8, 8, 0.1), (2, 4, 1)])
def test_the_receiver_gives_sionnas_symbols_and_variances(sionna, antennas, streams, snr):
    burst, channels, heard, _ = received_burst(antennas, streams, snr)
    expected, variances = sionnas_lmmse(sionna, heard, channels)
    for member in range(streams):
        points, precision, sinr = burst.equalised(member)
        deviation = np.sqrt(variances[:, member])
        assert (np.abs(points - expected[:, member]) < 2e-3 * deviation).all()
        np.testing.assert_allclose(precision, 1 / variances[:, member], rtol=2e-3)
        np.testing.assert_allclose(sinr, plain_sinrs(gram(channels))[:, member], rtol=2e-3)


def test_a_cancelled_stream_is_as_if_it_had_not_been_sent_but_only_where_it_was_sure(sionna):
    burst, channels, heard, symbols = received_burst(3, 3, 1.0)
    before, sure = burst.equalised(0)[0], np.arange(576) < 400
    burst.equalised(2)
    burst.cancel(2, symbols[2], sure)
    without = heard - channels[..., 2] * symbols[2, :, None]
    expected, variances = sionnas_lmmse(sionna, without, channels[..., :2])
    after = burst.equalised(0)[0]
    assert (np.abs(after - expected[:, 0]) < 5e-3 * np.sqrt(variances[:, 0]))[sure].all()
    np.testing.assert_allclose(after[~sure], before[~sure], rtol=1e-5)


@pytest.mark.parametrize(("antennas", "streams"), [(4, 4), (8, 3)])
def test_without_noise_it_is_zero_forcing_with_its_gamma_law(antennas, streams):
    snr = 1e6
    grams = snr * gram(noise(np.random.default_rng(2), 3000, antennas, streams))
    for sinrs in successive_sinrs(grams, np.ones(streams), 1.0)[1]:
        assert stats.kstest(sinrs / snr, stats.gamma(antennas - streams + 1).cdf).pvalue > 1e-4


def test_rows_are_those_of_the_plain_inverse_at_any_powers():
    grams = 30 * gram(noise(np.random.default_rng(3), 50, 4, 5))
    powers = np.array([[1, 1, 1, 1, 1], [1, 0.01, 1, 1e-6, 1]])
    expected = np.linalg.inv(grams + (np.eye(5) / powers[:, None])[:, None])
    for stream in range(5):
        np.testing.assert_allclose(
            lmmse_rows(grams, powers, stream), expected[:, :, stream], atol=1e-10
        )


@pytest.mark.parametrize("streams", [2, 6])
def test_cancelling_reaches_the_sum_capacity_on_every_subcarrier(streams):
    grams = 10 * gram(noise(np.random.default_rng(4), 40, 4, streams))
    _, sinrs = successive_sinrs(grams, np.ones(streams), 1e-12)
    capacity = np.linalg.slogdet(np.eye(streams) + grams)[1]
    np.testing.assert_allclose(np.log1p(sinrs).sum(axis=0), capacity, rtol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_no_other_decoding_order_finishes_sooner(seed):
    rng = np.random.default_rng(seed)
    grams, demands = 10 * gram(noise(rng, 3, 3, 4) * rng.uniform(0.3, 3, 4)), rng.uniform(1, 3, 4)

    def finish(order):
        left = [list(order[turn:]) for turn in range(4)]
        rates = [np.log1p(plain_sinrs(grams[:, each][..., each])[:, 0]).sum() for each in left]
        return np.max(demands[list(order)] / rates)

    order, _ = successive_sinrs(grams, demands, 1e-12)
    assert finish(order) == pytest.approx(min(map(finish, itertools.permutations(range(4)))))
