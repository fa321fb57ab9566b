"""Preambles: a short periodic section for detection, then one long symbol sent twice."""

from dataclasses import dataclass

import numpy as np

from airpool.phy.modem.ofdm import Ofdm, OfdmSettings
from airpool.support.arraytypes import Samples

# IEEE 802.11-2020 §17.3.3: signs of the short tones −24, −20, … 24 and long tones −26 … 26.
_WIFI_SHORT = "+-+--+--++++"
_WIFI_LONG = "++--++-+-++++++--++-+-+++++--++-+-+-----++--+-+-++++"
_RANGE_MARGIN = 1.25


@dataclass(frozen=True)
class Preamble:
    """A synchronisation preamble's waveform, and the layout that a receiver needs to find it.

    `samples` begins with `short_length` samples that repeat every `short_period`. `bodies` are the
    starts of three FFT windows in it: one short and the two long symbols, whose subcarriers are
    `short_tones` and `long_tones`.
    """

    ofdm: Ofdm
    samples: Samples
    short_period: int
    short_length: int
    bodies: tuple[int, int, int]
    short_tones: Samples
    long_tones: Samples

    @property
    def range_hz(self) -> float:
        """Return the largest frequency offset that the preamble measures without ambiguity."""
        return self.ofdm.sample_rate_hz / (2 * self.short_period)


def chirp(length: int) -> Samples:
    """Return `length` subcarrier values of unit size and quadratic phase, which have a low PAPR."""
    return np.exp(1j * np.pi * np.arange(length) ** 2 / length).astype(np.complex64)


def beacon(ofdm: Ofdm, largest_offset_hz: float) -> Preamble:
    """Build the server's synchronisation beacon: one short-period OFDM symbol and two long ones.

    The symbols have unit mean power per subcarrier. The short period is the longest divisor of the
    FFT size, up to an eighth of it if there is one, that still covers the frequency offset and has
    two tones. If none covers it, it is the shortest.
    """
    size = ofdm.fft_size
    periods = [
        period
        for period in range(2, size // 2 + 1)
        if size % period == 0 and np.count_nonzero(ofdm.bins % (size // period) == 0) >= 2
    ]
    if not periods:
        raise ValueError("no beacon fits this FFT size and number of subcarriers")
    longest = min(size / 8, ofdm.sample_rate_hz / max(2 * _RANGE_MARGIN * largest_offset_hz, 1e-9))
    period = max((period for period in periods if period <= longest), default=periods[0])
    used = ofdm.bins % (size // period) == 0
    short = np.zeros(ofdm.subcarriers, np.complex64)
    short[used] = chirp(int(used.sum())) * np.sqrt(ofdm.subcarriers / used.sum())
    # Random quadrants, not a chirp, whose correlation would mistake frequency for delay.
    quadrants = (
        np.random.Generator(np.random.PCG64(1)).bit_generator.random_raw(ofdm.subcarriers) % 4
    )
    long = np.exp(0.5j * np.pi * (np.asarray(quadrants) + 0.5)).astype(np.complex64)
    samples = ofdm.modulate(np.array([[short, long, long]]))[0]
    step = ofdm.symbol_length
    bodies = (ofdm.prefix, ofdm.prefix + step, ofdm.prefix + 2 * step)
    return Preamble(ofdm, samples, period, step, bodies, short, long)


def wifi(sample_rate_hz: float = 20e6) -> Preamble:
    """Build the preamble of IEEE 802.11a: its legacy short and long training fields.

    At 10 MS/s they are 802.11p's.
    """
    occupied_hz = sample_rate_hz * 52 / 64
    ofdm = Ofdm(
        OfdmSettings(bandwidth_hz=occupied_hz, fft_size=64, subcarriers=52, cyclic_prefix=16)
    )
    short = np.zeros(52, np.complex64)
    short[np.flatnonzero(ofdm.bins % 4 == 0)] = [int(f"{sign}1") for sign in _WIFI_SHORT]
    short *= np.sqrt(13 / 6) * (1 + 1j)
    long = np.array([int(f"{sign}1") for sign in _WIFI_LONG], np.complex64)
    short_body, long_body = ofdm.bodies(ofdm.modulate(np.array([[short, long]])))[0]
    samples = np.concatenate([np.tile(short_body, 3)[:160], long_body[32:], long_body, long_body])
    return Preamble(ofdm, samples, 16, 160, (64, 192, 256), short, long)
