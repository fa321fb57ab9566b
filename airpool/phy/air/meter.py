"""Instruments at the sensors' antennas: energy, peaks and distortion."""

from collections.abc import Callable
from typing import Any

import numpy as np

from airpool.kernels import kernel, simd
from airpool.kernels.long_fft import as_pairs
from airpool.phy.emissions import Emission
from airpool.phy.transmitter import Burst
from airpool.support.arraytypes import Features, Floats, Indices, Samples

Probe = Callable[[str, Burst], None]  # is given the part of the frame, and a burst in it


class Meter:
    """Measures what the sensors radiate in one round. Energies are sums of |x|², by sensor.

    A further instrument can be attached as the `probe`, and is then shown every burst.
    """

    def __init__(self, symbol_length: int, sensors: int) -> None:
        self.symbol_length = symbol_length
        self.payload_energy, self.overhead_energy = np.zeros((2, sensors))
        self.probe: Probe | None = None
        self.emissions: list[Emission] = []  # of each burst, if the round is analysed
        self.wanted = self.distortion = 0.0
        self._peak_ratios: list[Floats] = [np.zeros(0)]

    def measure(self, sensors: Indices, intended: Samples, radiated: Samples) -> None:
        """Add a payload burst's energy, peaks and distortion to the round's readings.

        `intended` and `radiated` [sensors, time] are the burst before and after the transmitter.
        """
        symbols, tail = divmod(radiated.shape[1], self.symbol_length)
        readings = np.empty((2, len(radiated), symbols), np.float32)
        pairs = as_pairs(radiated)
        _peaks_and_energies(pairs, 2 * self.symbol_length, *readings)
        if tail:  # A window lets the last symbol fade out.
            readings[1, :, -1] += np.vecdot(radiated[:, -tail:], radiated[:, -tail:]).real
        self.record(sensors, readings)
        if radiated is not intended:
            wanted, distortion = _wanted_and_distortion(as_pairs(intended), pairs)
            self.wanted, self.distortion = self.wanted + wanted, self.distortion + distortion

    def record(self, sensors: Indices, readings: Features) -> None:
        """Add a payload's peak powers and energies [2, sensors, symbols] to the round's totals."""
        peaks, totals = readings[0], readings[1].astype(float).sum(axis=1)
        self.payload_energy[sensors] += totals
        means = np.maximum(totals / (self.symbol_length * peaks.shape[1]), 1e-300)
        self._peak_ratios.append((peaks / means[:, None]).ravel())

    def measure_overhead(self, sensors: Indices, radiated: Samples) -> None:
        """Add the energy of a burst that carries no payload to its sensors' totals."""
        self.overhead_energy[sensors] += np.vecdot(radiated, radiated).real

    def peak_ratio(self) -> float | None:
        """Return the peak-to-average power ratio that 1 % of the payload's symbols exceed.

        The average is that of the symbol's own sensor and burst. It is None if nothing was sent.
        """
        ratios = np.concatenate(self._peak_ratios)
        if (count := np.count_nonzero(ratios)) == 0:
            return None
        rank = len(ratios) - count + int(0.99 * count)  # silent symbols do not count
        ratios.partition(rank)
        return float(ratios[rank])


@kernel
def _wanted_and_distortion(intended: Any, radiated: Any) -> tuple[float, float]:
    """Split the energy of radiated bursts into the best multiple of what each sensor intended, and
    the rest. Both are [sensors, floats] of interleaved I and Q."""
    wanted, distortion, floats = 0.0, 0.0, intended.shape[1]
    for row in range(len(intended)):
        before, after = intended[row], radiated[row]
        power = along = across = errors = np.float32(0)
        for n in range(floats // 2):
            power += before[2 * n] * before[2 * n] + before[2 * n + 1] * before[2 * n + 1]
            along += before[2 * n] * after[2 * n] + before[2 * n + 1] * after[2 * n + 1]
            across += before[2 * n] * after[2 * n + 1] - before[2 * n + 1] * after[2 * n]
        if power > 0:
            real, imaginary = along / power, across / power
            for n in range(floats // 2):
                a = after[2 * n] - (before[2 * n] * real - before[2 * n + 1] * imaginary)
                b = after[2 * n + 1] - (before[2 * n] * imaginary + before[2 * n + 1] * real)
                errors += a * a + b * b
            wanted += float((real * real + imaginary * imaginary) * power)
            distortion += float(errors)
    return wanted, distortion


@kernel
def _peaks_and_energies(pairs: Any, floats: int, peaks: Any, energies: Any) -> None:
    """Fill in each OFDM symbol's peak power and energy, from its `floats` of I and Q."""
    for sensor in range(len(pairs)):
        for symbol in range(peaks.shape[1]):
            start = sensor * pairs.shape[1] + floats * symbol
            peak = total = simd.splat(np.float32(0))
            for at in range(0, floats, simd.FLOAT_LANES):
                values = simd.load_first(pairs, start + at, floats - at)
                squares = values * values
                peak = simd.maximum(peak, squares + simd.swap_parts(squares))
                total += squares
            peaks[sensor, symbol], energies[sensor, symbol] = simd.largest(peak), simd.total(total)
