"""The SNR at which 1 % of short blocks fail, for the polar code and for LDPC with a CRC-32, against
the normal approximation. QPSK on AWGN, with three coded bits for each information bit."""

import zlib
from collections.abc import Callable

import numpy as np
from common import print_table
from scipy.optimize import brentq
from scipy.special import ndtri

from airpool import phy

BITS, BLOCKS, TARGET, STEP_DB = (32, 64, 96, 128, 200), 20000, 0.01, 0.25
STRETCH = 3

Bytes = Features = Mask = np.ndarray
Channel = Callable[[Bytes], Features]
Path = Callable[[Bytes, int, Channel], tuple[Bytes, Mask]]


def normal_approximation_db(bits: int, length: int) -> float:
    """Solve k = n·C − √(n·V)·Q⁻¹(ε) + ½·log₂ n for Es/N0, with C and V of binary inputs."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)

    def spare_bits(snr_db: float) -> float:
        snr = 10 ** (snr_db / 10)
        density = 1 - np.logaddexp(0, -2 * snr - 2 * snr**0.5 * nodes) / np.log(2)
        capacity = np.average(density, weights=weights)
        dispersion = np.average((density - capacity) ** 2, weights=weights)
        backoff = np.sqrt(length * dispersion) * ndtri(1 - TARGET) - np.log2(length) / 2
        return float(length * capacity - backoff - bits)

    return float(brentq(spare_bits, -10, 10))


def polar(bits: Bytes, length: int, channel: Channel) -> tuple[Bytes, Mask]:
    code = phy.Polar(bits.shape[1], length)
    return code.decode(channel(code.encode(bits)))


def with_crc32(bits: Bytes) -> Bytes:
    sums = np.array([zlib.crc32(row) for row in np.packbits(bits, axis=1)], "<u4")
    return np.hstack([bits, np.unpackbits(sums.view(np.uint8)).reshape(-1, 32)])


def ldpc(bits: Bytes, length: int, channel: Channel) -> tuple[Bytes, Mask]:
    code = phy.Ldpc(bits.shape[1] + 32, length)
    decoded = code.decode(channel(code.encode(with_crc32(bits))))
    return decoded[:, :-32], (with_crc32(decoded[:, :-32]) == decoded).all(axis=1)


def errors(path: Path, size: int, snr_db: float, blocks: int) -> tuple[int, int]:
    """Count the blocks that fail, and those of them that pass the CRC."""
    rng, snr = (
        np.random.default_rng([size, abs(round(100 * snr_db))]),
        np.float32(10 ** (snr_db / 10)),
    )

    def channel(coded: Bytes) -> Features:
        noise = rng.standard_normal(coded.shape, np.float32)
        return 2 * snr * (1 - 2 * coded.astype(np.float32)) + 2 * np.sqrt(snr) * noise

    bits = rng.integers(0, 2, (blocks, size), np.uint8)
    decoded, passed = path(bits, STRETCH * size, channel)
    wrong = (decoded != bits).any(axis=1)
    return int((wrong | ~passed).sum()), int((wrong & passed).sum())


def crossing(path: Path, size: int, snr_db: float) -> tuple[float, str]:
    """Raise the SNR until the errors cross the target. Return that SNR, straight in the logarithm,
    and how many of the failed blocks on the way were undetected."""
    while errors(path, size, snr_db + STEP_DB, 1000)[0] > 4 * TARGET * 1000:
        snr_db += STEP_DB
    counts = [errors(path, size, snr_db, BLOCKS)]
    while counts[-1][0] > TARGET * BLOCKS:
        snr_db += STEP_DB
        counts.append(errors(path, size, snr_db, BLOCKS))
    rates = np.log([counts[-1][0] / BLOCKS, counts[-2][0] / BLOCKS])
    failed, undetected = np.sum(counts, axis=0)
    found_db = float(np.interp(np.log(TARGET), rates, [snr_db, snr_db - STEP_DB]))
    return found_db, f"{undetected} of {failed}"


def measure(size: int) -> list[str]:
    bound_db, cells = normal_approximation_db(size, STRETCH * size), []
    for path in (polar, ldpc):
        snr_db, undetected = crossing(path, size, bound_db)
        cells += [f"{snr_db:.2f} (+{snr_db - bound_db:.2f})", undetected]
    return [str(size), f"{bound_db:.2f}", *cells]


if __name__ == "__main__":
    names = ["polar, CRC-11", "undetected", "LDPC, CRC-32", "undetected"]
    print_table(["bits", "normal approximation", *names], map(measure, BITS))
