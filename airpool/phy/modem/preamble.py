"""Preambles: a short periodic section for detection, then one long symbol sent twice. A lean
frame's beacon is one periodic symbol alone."""

from dataclasses import dataclass

import numpy as np

from airpool.kernels.symbol_fft import SymbolFft
from airpool.phy.modem.ofdm import Ofdm, OfdmSettings
from airpool.support.arraytypes import Samples

# IEEE 802.11-2020 §17.3.3: signs of the short tones −24, −20, … 24 and long tones −26 … 26.
_WIFI_SHORT = "+-+--+--++++"
_WIFI_LONG = "++--++-+-++++++--++-+-+++++--++-+-+-----++--+-+-++++"
_RANGE_MARGIN = 1.25
_FEWEST_TONES = 20  # by which a short beacon can be told from noise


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


class ShortBeacon:
    """A beacon of one OFDM symbol, whose body is a few `periods` of `short_period` samples.

    It has the power of a whole beacon. `tones` [subcarriers] holds its `values` at the `harmonics`
    of that period, and zeros between them. A receiver searches for it within ±`range_hz`. It
    compares two windows that start at the samples `ends`, clear of the channel's transients.
    """

    def __init__(self, ofdm: Ofdm, period: int, range_hz: float) -> None:
        self.ofdm, self.range_hz, self.periods = ofdm, range_hz, ofdm.fft_size // period
        self.short_period, self.short_length = period, ofdm.symbol_length
        used = ofdm.bins % self.periods == 0
        self.harmonics, count = ofdm.bins[used] // self.periods, int(used.sum())
        self.values = _random_quadrants(count, 2)
        self.tones = np.zeros(ofdm.subcarriers, np.complex64)
        self.tones[used] = self.values * np.sqrt(ofdm.subcarriers / count)
        self.samples = ofdm.modulate(self.tones[None, None])[0]
        last = ofdm.symbol_length - ofdm.prefix // 8 - self.periods // 2 * period
        self.ends = ofdm.prefix // 4, last
        self._analysis = SymbolFft(period, np.arange(period), -self.harmonics)
        self._delays = SymbolFft(2 * period, self.harmonics, np.arange(2 * period))

    def impulse_response(self, windows: Samples, offset: int) -> Samples:
        """Estimate the channel [finds, delays] at every half sample of one period, from `windows`
        [finds, period] that begin `offset` samples into the beacon."""
        turns = self.harmonics * (self.ofdm.prefix - offset) / self.short_period
        known = (self.values.conj() * np.exp(2j * np.pi * turns)).astype(np.complex64)
        return self._delays(self._analysis(windows, None, known))


def chirp(length: int) -> Samples:
    """Return `length` subcarrier values of unit size and quadratic phase, which have a low PAPR."""
    return np.exp(1j * np.pi * np.arange(length) ** 2 / length).astype(np.complex64)


def _random_quadrants(length: int, seed: int) -> Samples:
    """Return `length` QPSK values of unit size, which are the same for the same `seed`.

    Unlike a chirp's, their correlation does not mistake frequency for delay.
    """
    quadrants = np.asarray(np.random.PCG64(seed).random_raw(length)) % 4
    return np.asarray(np.exp(0.5j * np.pi * (quadrants + 0.5)), np.complex64)


def _periods(ofdm: Ofdm, tones: int) -> list[int]:
    """List the periods, in ascending order, with which a symbol of at least this many `tones` can
    repeat within its body."""
    size = ofdm.fft_size
    return [
        period
        for period in range(2, size // 2 + 1)
        if size % period == 0 and np.count_nonzero(ofdm.bins % (size // period) == 0) >= tones
    ]


def short_beacon(ofdm: Ofdm, largest_offset_hz: float) -> ShortBeacon | None:
    """Build a lean frame's beacon, or return None if one symbol would have too few tones.

    Its body is two equal halves, or for an odd FFT size the fewest equal parts.
    """
    periods = _periods(ofdm, _FEWEST_TONES)
    return ShortBeacon(ofdm, periods[-1], largest_offset_hz) if periods else None


def beacon(ofdm: Ofdm, largest_offset_hz: float) -> Preamble:
    """Build the server's synchronisation beacon: one short-period OFDM symbol and two long ones.

    The symbols have unit mean power per subcarrier. The short period is the longest divisor of the
    FFT size, up to an eighth of it if there is one, that still covers the frequency offset and has
    two tones. If none covers it, it is the shortest.
    """
    size, periods = ofdm.fft_size, _periods(ofdm, 2)
    if not periods:
        raise ValueError("no beacon fits this FFT size and number of subcarriers")
    longest = min(size / 8, ofdm.sample_rate_hz / max(2 * _RANGE_MARGIN * largest_offset_hz, 1e-9))
    period = max((period for period in periods if period <= longest), default=periods[0])
    used = ofdm.bins % (size // period) == 0
    short = np.zeros(ofdm.subcarriers, np.complex64)
    short[used] = chirp(int(used.sum())) * np.sqrt(ofdm.subcarriers / used.sum())
    long = _random_quadrants(ofdm.subcarriers, 1)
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
