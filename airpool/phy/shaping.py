"""What a transmitter does to OFDM symbols before its DAC: clipping, filtering and windowing."""

import functools

import numpy as np

from airpool.kernels.elementary import energies
from airpool.kernels.symbol_fft import SymbolFft
from airpool.phy.modem.ofdm import Ofdm
from airpool.support.arraytypes import Features, Samples

_OVERSAMPLING, _PASSES = 2, 2


def clipped(ofdm: Ofdm, samples: Samples, ratio_db: float) -> Samples:
    """Clip the envelope of OFDM bursts [bursts, time] at `ratio_db` over each one's mean power.

    Each symbol is clipped at twice the sample rate, and filtered by keeping only the subcarriers in
    use. That lets some peaks grow again, so it is done twice. A burst keeps its energy.
    """
    size, grid = ofdm.fft_size, ofdm.demodulate(samples)
    synthesis, analysis = ofdm.delay_transform(_OVERSAMPLING), _analysis(size, tuple(ofdm.bins))

    def power_of(values: Samples) -> Features:
        return np.asarray(np.maximum(energies(values).sum(axis=2).mean(axis=1), 1e-30))

    power = power_of(grid)
    ceiling = power[:, None, None] * np.float32(10 ** (ratio_db / 10))
    for _ in range(_PASSES):
        fine = synthesis(grid)
        fine *= np.sqrt(ceiling / np.maximum(energies(fine), ceiling))
        grid = analysis(fine)
        grid *= np.sqrt(power / power_of(grid))[:, None, None]
    return ofdm.modulate(grid)


@functools.lru_cache(8)
def _analysis(fft_size: int, bins: tuple[int, ...]) -> SymbolFft:
    """Return the transform from an oversampled symbol to its subcarriers."""
    size = fft_size * _OVERSAMPLING
    return SymbolFft(size, np.arange(size), -np.array(bins))


def windowed(ofdm: Ofdm, samples: Samples, overlap: int) -> Samples:
    """Cross-fade each OFDM symbol of bursts [bursts, time] into the next, by a raised cosine.

    A symbol fades in over the first `overlap` samples of its prefix, while the cyclic continuation
    of the one before fades out. The bursts therefore grow by `overlap` samples.
    """
    bursts, length = len(samples), ofdm.symbol_length
    rising = np.sin(np.pi / 2 * (np.arange(overlap, dtype=np.float32) + 0.5) / overlap) ** 2
    symbols = np.zeros((bursts, samples.shape[1] // length + 1, length), np.complex64)
    symbols[:, :-1] = samples.reshape(bursts, -1, length)
    symbols[..., :overlap] *= rising
    symbols[:, 1:, :overlap] += ofdm.bodies(samples)[..., :overlap] * rising[::-1]
    return np.ascontiguousarray(symbols.reshape(bursts, -1)[:, : samples.shape[1] + overlap])
