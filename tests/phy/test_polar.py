"""The polar code and the single-shot block codes, against Sionna and plain versions."""

import numpy as np
import pytest

from airpool.phy.modem.block_codes import MOST_POLAR_BITS, BlockCode
from airpool.phy.modem.polar import CRC_BITS, LIST_SIZE, polar_code
from airpool.phy.receiver.separation import separated, sinrs_in_turn
from tests.support import SIGMAS, assert_mean, in_new_process, noise


def noisy_llrs(code, blocks, snr_db, rng):
    bits, snr = rng.integers(0, 2, (blocks, code.bits), np.uint8), 10 ** (snr_db / 10)
    signs = 1 - 2.0 * code.encode(bits)
    return bits, (2 * snr * signs + 2 * snr**0.5 * rng.standard_normal(signs.shape)).astype("f4")


def transformed(inputs):
    if len(inputs) == 1:
        return inputs
    left, right = np.split(inputs, 2)
    return np.concatenate([transformed(left ^ right), transformed(right)])


def has_its_crc(bits):
    rest = list(bits)
    for start in range(len(bits) - CRC_BITS):
        if rest[start]:
            for power in (11, 10, 9, 5, 0):
                rest[start + CRC_BITS - power] ^= 1
    return not any(rest)


def next_llr(llrs, decided):
    if len(llrs) == 1:
        return llrs[0]
    (first, second), half = np.split(llrs, 2), len(llrs) // 2
    if len(decided) < half:
        return next_llr(np.sign(first * second) * np.minimum(abs(first), abs(second)), decided)
    return next_llr(second + (1 - 2.0 * transformed(decided[:half])) * first, decided[half:])


def plain_list_decoding(code, llrs, most):
    channel = np.bincount(code.sources, llrs, code.size)
    if code.length < code.size and 16 * len(code.carrying) > 7 * code.length:
        channel[np.setdiff1d(np.arange(code.size), code.sources)] = 1e9
    paths = [(0.0, np.zeros(0, int))]
    for leaf in range(code.size):
        offers = [
            (cost + max((2 * bit - 1) * llr, 0), np.append(decided, bit))
            for cost, decided in paths
            for llr in [next_llr(channel, decided)]
            for bit in range(1 + (leaf in code.carrying))
        ]
        paths = sorted(offers, key=lambda offer: offer[0])[:most]
    words = [decided[code.carrying] for _, decided in paths]
    return next((word[: code.bits] for word in words if has_its_crc(word)), None)


@pytest.mark.parametrize(
    ("k", "n"),
    # repetition, none, shortening and puncturing
    [(20, 300), (64, 140), (64, 1088), (64, 128), (64, 112), (96, 168), (360, 600), (64, 200)],
)
def test_encoding_is_sionnas(sionna, k, n):
    bits = np.random.default_rng(k).integers(0, 2, (8, k), np.uint8)
    theirs = sionna.fec.polar.Polar5GEncoder(k, n)(bits.astype(np.float32))
    assert (polar_code(k, n).encode(bits) == theirs.numpy()).all()


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("k", "n", "snr_db"), [(9, 36, -1), (20, 48, 1.5), (12, 56, -2)])
def test_list_decoding_is_the_plain_recursion(k, n, snr_db):
    code = polar_code(k, n)
    _, llrs = noisy_llrs(code, 12, snr_db, np.random.default_rng(n))
    bits, passed = code.decode(llrs)
    assert code.decode(llrs, 1)[1].sum() < passed.sum()
    for own, decoded, did_pass in zip(llrs, bits, passed, strict=True):
        plain = plain_list_decoding(code, own, 1)
        plain = plain_list_decoding(code, own, LIST_SIZE) if plain is None else plain
        assert did_pass == (plain is not None)
        assert plain is None or (plain == decoded).all()


def test_the_decoder_loses_as_few_blocks_as_sionnas(sionna):
    encoder, code = sionna.fec.polar.Polar5GEncoder(64, 128), polar_code(64, 128)
    bits, llrs = noisy_llrs(code, 300, 1.0, np.random.default_rng(1))
    theirs = sionna.fec.polar.Polar5GDecoder(encoder, "hybSCL", list_size=LIST_SIZE)(-llrs).numpy()
    ours, theirs = ((each != bits).any(axis=1) for each in (code.decode(llrs)[0], theirs))
    assert 0.05 < theirs.mean() < 0.5
    assert_mean(ours - theirs.astype(float), 0)


@pytest.mark.slow
def test_every_length_decodes_without_noise():
    rng = np.random.default_rng(0)
    for k in (1, 7, 19, 20, 64, 201, MOST_POLAR_BITS):
        for n in [*range(k + CRC_BITS, 3 * k + 90, 1 + k // 30), 1023, 1025, 8000]:
            bits, llrs = noisy_llrs(polar_code(k, n), 2, 40, rng)
            decoded, passed = polar_code(k, n).decode(llrs)
            assert passed.all(), (k, n)
            assert (decoded == bits).all(), (k, n)


@pytest.mark.slow
def test_noise_passes_the_crc_once_for_each_path_in_2048_and_silence_never():
    code, blocks = polar_code(32, 64), 20000
    passed = code.decode(np.random.default_rng(0).standard_normal((blocks, 64), np.float32))[1]
    least, most = (blocks * paths / 2**CRC_BITS for paths in (LIST_SIZE, LIST_SIZE + 1))
    assert least - SIGMAS * least**0.5 < passed.sum() < most + SIGMAS * most**0.5
    assert not code.decode(np.zeros((1, 64), np.float32))[1].any()


def test_a_block_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match="cannot put 64 bits and a CRC in 74"):
        polar_code(64, 74)


@pytest.mark.slow
def test_the_code_needs_no_tensorflow():
    code = "from airpool.phy.modem.polar import *; import sys; polar_code(64, 128)\n"
    assert in_new_process(code + "print({'tensorflow', 'sionna'} & set(sys.modules))") == "set()\n"


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("bits", "order", "symbols"),
    [
        (24, 2, 40),
        (64, 4, 28),
        (64, 2, 400),
        (104, 6, 30),
        (200, 8, 36),
        (368, 2, 400),
        (2000, 6, 500),
    ],
)
def test_the_model_finds_the_snr_of_5_percent_errors_to_half_a_decibel(bits, order, symbols):
    code, rng, grid_db = (
        BlockCode(bits, order, symbols),
        np.random.default_rng(bits),
        np.arange(-15, 30, 0.02),
    )
    predicted_db = grid_db[np.argmax(code.error_rates(grid_db[:, None]) < 0.05)]
    blocks, seeds = rng.integers(0, 256, (600, bits // 8), np.uint8), 31 * np.arange(600)
    sent, rates = code.modulate(blocks, seeds), []
    for snr in 10 ** ((predicted_db + np.array([-0.5, 0.5])) / 10):
        heard = sent + noise(rng, *sent.shape, variance=1 / snr)
        decoded, passed = code.decode(heard, np.float32(snr), seeds)
        rates.append(np.mean(~passed | (decoded != blocks).any(axis=1)))
    assert rates[0] > 0.05 > rates[1]


def test_scrambling_gives_blocks_of_zeros_unit_power():
    points = BlockCode(64, 6, 20).modulate(np.zeros((500, 8), np.uint8), 131 * np.arange(500))
    assert_mean(np.mean(abs(points) ** 2, axis=1), 1)


def test_separation_is_the_lmmse_filter_after_cancelling():
    rng = np.random.default_rng(0)
    channels, heard, symbols = (
        3 * noise(rng, 1, 1, 3, 4),
        noise(rng, 1, 1, 4),
        noise(rng, 1, 3, 1, 1),
    )
    known = np.array([False, True, False]).reshape(1, 3, 1)
    points, precision = np.zeros((1, 3, 1, 1), np.complex64), np.zeros((1, 3, 1, 1), np.float32)
    separated(heard, channels, symbols, known, ~known, points, precision)
    h = channels[0, 0].astype(complex)
    rest = heard[0, 0] - h[1] * symbols[0, 1].item()
    for own, other in ((0, 2), (2, 0)):
        w = np.linalg.solve(np.outer(h[other], h[other].conj()) + np.eye(4), h[own])
        assert precision[0, own].item() == pytest.approx(np.vdot(w, h[own]).real, rel=1e-4)
        assert points[0, own].item() == pytest.approx(
            np.vdot(w, rest) / np.vdot(w, h[own]), rel=1e-4
        )


def test_the_rates_of_streams_cancelled_in_turn_add_up_to_the_capacity():
    h = noise(np.random.default_rng(0), 5, 2, 4, 3).astype(complex)
    gram = 10 * h.conj().swapaxes(2, 3) @ h
    order, sinrs = sinrs_in_turn(gram, True)
    assert (np.sort(order) == np.arange(3)).all()
    np.testing.assert_allclose(np.log1p(sinrs).sum(axis=1), np.linalg.slogdet(gram + np.eye(3))[1])
