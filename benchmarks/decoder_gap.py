"""The Eb/N0 at which 1 % of blocks fail, for our decoder and Sionna's default, on the same
noise."""

from typing import Any

import numpy as np
from common import print_table
from speed import received, sionna, tf

from airpool import phy

K, BLOCKS, BATCH = 1024, 1024, 64
CODES = {4096: 0.3, 2048: 1.1, 1216: 3.3}  # n, and an Eb/N0 at which both still fail often


def crossing(rates: dict[float, float]) -> float:
    """Between the last point above 1 % and the first below, straight in the logarithm."""
    after = next(index for index, rate in enumerate(rates.values()) if rate <= 0.01)
    (low, worse), (high, better) = list(rates.items())[after - 1 : after + 1]
    return float(np.interp(np.log(0.01), np.log([max(better, 0.5 / BLOCKS), worse]), [high, low]))


def measure(n: int, ebn0_db: float) -> list[str]:
    theirs = tf.function(
        sionna.fec.ldpc.LDPC5GDecoder(sionna.fec.ldpc.LDPC5GEncoder(K, n)), jit_compile=True
    )
    decoders: dict[str, Any] = {
        "sionna": lambda llrs: np.vstack([theirs(-batch) for batch in llrs.reshape(-1, BATCH, n)]),
        "airpool": phy.Ldpc(K, n).decode,
    }
    rates: dict[str, dict[float, float]] = {name: {} for name in decoders}
    while pending := [name for name in decoders if min(rates[name].values(), default=1) > 0.01]:
        bits, llrs = received(K, n, 2, ebn0_db + 10 * np.log10(2 * K / n), BLOCKS)
        for name in pending:
            rates[name][ebn0_db] = (decoders[name](llrs) != bits).any(axis=1).mean()
        ebn0_db += 0.25
    return [f"{K / n:.2f}", *(f"{crossing(each):.2f} dB" for each in rates.values())]


if __name__ == "__main__":
    print_table(["code rate", "Sionna", "airpool"], (measure(*code) for code in CODES.items()))
