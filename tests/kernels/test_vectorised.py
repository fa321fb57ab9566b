import platform
import re

import numba
import numpy as np
import pytest

from airpool.kernels import elementary
from airpool.phy.modem import ldpc_decoder, qam
from airpool.phy.modem.ldpc import ldpc_code
from airpool.pooling import codec


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
@pytest.mark.parametrize(
    ("kernel", "packed"),
    [
        (elementary._box_muller, "sqrtps"),
        (codec._encode, "divps"),
        (qam._demap, "mulps"),
        (ldpc_decoder.decode_layered, "pminsw"),
    ],
)
def test_inner_loops_use_packed_instructions(kernel, packed):
    one = np.ones(8, np.float32)
    elementary.normal(np.random.default_rng(1), (8,))
    codec.Encoder(2.5, one, 1.0, one[None], one).symbols(one[None])
    ldpc_code(64, 2).decode(
        qam.demodulate(np.ones((1, 64), np.complex64), one[0], 2).reshape(1, -1)
    )
    fresh = numba.njit(fastmath=True, error_model="numpy")(
        kernel.py_func
    )  # cached code has no listing
    fresh.compile(kernel.signatures[0])
    assert re.search(packed, fresh.inspect_asm(fresh.signatures[0]))
