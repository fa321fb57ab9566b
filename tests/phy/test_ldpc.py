import numpy as np
import pytest

from airpool.phy.modem import qam
from airpool.phy.modem.crc import append_crc, passes_crc
from airpool.phy.modem.ldpc import base_graph_for, ldpc_code
from tests.support import SIGMAS, in_new_process, noise


def code_for(k, n):
    return ldpc_code(k, base_graph_for(k, k / n))


def through_awgn(coded, snr_db, rng):
    points = qam.modulate(coded.reshape(len(coded), 2, -1))
    heard = points + noise(rng, *points.shape, variance=10 ** (-snr_db / 10))
    return qam.demodulate(heard, np.float32(10 ** (snr_db / 10)), 2).reshape(coded.shape)


@pytest.mark.parametrize(("k", "n"), [(64, 128), (257, 871), (562, 871), (1487, 3554)])
def test_encoding_is_the_reference_generator_matrix(outside_data, k, n):
    rows, columns = (
        np.load(outside_data / "reference" / "nr_ldpc" / f"k{k}_n{n}_G.npy").astype(int) - 1
    )
    generator = np.zeros((k, n), np.uint8)
    generator[rows, columns] = 1
    assert (code_for(k, n).encode(np.eye(k, dtype=np.uint8), n) == generator).all()


@pytest.mark.parametrize(
    ("k", "n"),
    [(k, 2 * k) for k in (40, 192, 193, 560, 561, 640, 641)]
    + [(641, 800), (1000, 5000), (2288, 2600), (8448, 11000)],
)
def test_encoding_is_sionnas_across_lifting_boundaries(sionna, k, n):
    bits = np.random.default_rng(k).integers(0, 2, (4, k), np.uint8)
    theirs = sionna.fec.ldpc.LDPC5GEncoder(k, n)(bits.astype(np.float32))
    assert (code_for(k, n).encode(bits, n) == theirs.numpy()).all()


@pytest.mark.slow
@pytest.mark.parametrize(("k", "n", "snr_db"), [(200, 900, -1.9), (400, 800, 2.0), (700, 800, 6.9)])
def test_decoding_with_a_quarter_decibel_more_is_as_good_as_sionnas(sionna, k, n, snr_db):
    rng, code, blocks = np.random.default_rng(k), code_for(k, n), 600
    bits = rng.integers(0, 2, (blocks, k), np.uint8)
    coded = code.encode(bits, n)
    decoder = sionna.fec.ldpc.LDPC5GDecoder(sionna.fec.ldpc.LDPC5GEncoder(k, n))
    theirs = (decoder(-through_awgn(coded, snr_db, rng)).numpy() != bits).any(axis=1).sum()
    ours = (code.decode(through_awgn(coded, snr_db + 0.25, rng)) != bits).any(axis=1).sum()
    assert 0 < theirs < blocks / 5
    assert ours <= theirs + SIGMAS * np.sqrt(theirs) / 2


@pytest.mark.parametrize("k", [40, 56, 104, 296, 1000, 3840, 8448])
@pytest.mark.parametrize("graph", [1, 2])
def test_later_bits_of_the_buffer_rescue_a_block(k, graph):
    if graph == 2:
        k = min(k, 3840)
    rng, code = np.random.default_rng(k), ldpc_code(k, graph)
    bits = rng.integers(0, 2, (8, k), np.uint8)
    first = through_awgn(code.encode(bits, 3 * k // 2), -3, rng)
    more = through_awgn(code.encode(bits, 12 * k, start=3 * k // 2), -3, rng)
    assert (code.decode(first) != bits).any(axis=1).all()
    assert (code.decode(np.hstack([first, more])) == bits).all()


def test_certain_inputs_do_not_overflow():
    bits = np.random.default_rng(1).integers(0, 2, (4, 8448), np.uint8)
    code = ldpc_code(8448, 1)
    llrs = 1e30 * (1 - 2 * code.encode(bits, 25000).astype(np.float32))
    llrs[:, ::97] *= -1
    assert (code.decode(llrs) == bits).all()


@pytest.mark.slow
def test_the_code_is_built_without_importing_tensorflow():
    code = "import sys, airpool.phy.modem.ldpc as m; m.ldpc_code(100, 2)"
    code += "; print('tensorflow' in sys.modules)"
    assert in_new_process(code).strip() == "False"


def test_crc_has_the_standard_check_value_and_sees_every_bit():
    block = append_crc(np.frombuffer(b"123456789", np.uint8)[None])
    assert block[0, -4:].tobytes() == (0xCBF43926).to_bytes(4, "little")
    assert passes_crc(block).all()
    assert not passes_crc(block ^ np.packbits(np.eye(104, dtype=np.uint8), axis=1)).any()
