"""Instruments at the sensors' antennas: energy, peaks and distortion."""

from typing import Any

import numpy as np

from airpool.kernels import kernel, simd
from airpool.support.arraytypes import Features, Floats, Indices, Samples


class Meter:
    """Measures what the sensors radiate in one round. Energies are sums of |x|², by sensor."""

    def __init__(self, symbol_length: int, sensors: int) -> None:
        self.symbol_length = symbol_length
        self.payload_energy, self.overhead_energy = np.zeros((2, sensors))
        self.wanted = self.distortion = 0.0
        self._peak_ratios: list[Floats] = [np.zeros(0)]

    def measure(self, sensors: Indices, intended: Samples, radiated: Samples) -> None:
        """Add a payload burst's energy, peaks and distortion to the round's readings.

        `intended` and `radiated` [sensors, time] are the burst before and after the transmitter.
        """
        count, length = radiated.shape
        readings = np.empty((2, count, length // self.symbol_length), np.float32)
        _peaks_and_energies(np.ascontiguousarray(radiated).view(np.float32), *readings)
        self.record(sensors, readings)
        if radiated is not intended:
            for before, after in zip(intended, radiated, strict=True):
                if (power := np.vdot(before, before).real) > 0:
                    gain = np.vdot(before, after) / power
                    error = after - before * gain
                    self.wanted += float(abs(gain) ** 2 * power)
                    self.distortion += float(np.vdot(error, error).real)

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
def _peaks_and_energies(pairs: Any, peaks: Any, energies: Any) -> None:
    """Fill in each OFDM symbol's peak power and energy, from its samples' I and Q `pairs`."""
    floats = pairs.shape[1] // peaks.shape[1]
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
