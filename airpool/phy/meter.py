"""Instruments at the sensors' antennas: payload power, peaks and distortion."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from airpool.arraytypes import Floats, Samples
from airpool.kernels import kernel


@dataclass
class Meter:
    symbol_length: int
    energy: float = 0.0
    wanted: float = 0.0
    distortion: float = 0.0
    _peak_ratios: list[Floats] = field(default_factory=list)

    def measure(self, intended: Samples, radiated: Samples) -> None:
        """Take in a burst [sensors, whole symbols], before and after the transmit chain."""
        count, length = radiated.shape
        peaks, energies = np.empty((count, length // self.symbol_length)), np.empty(count)
        _peaks_over_mean(np.ascontiguousarray(radiated).view(np.float32), peaks, energies)
        self.energy += float(energies.sum())
        self._peak_ratios.append(peaks.ravel())
        if radiated is not intended:
            for before, after in zip(intended, radiated, strict=True):
                if (power := np.vdot(before, before).real) > 0:
                    linear = before * (np.vdot(before, after) / power)
                    self.wanted += float(np.vdot(linear, linear).real)
                    self.distortion += float(np.vdot(after - linear, after - linear).real)

    def peak_ratio(self) -> float | None:
        """The peak that 1 % of symbols exceed, over their sensor's mean power in the burst."""
        ratios = np.concatenate([np.zeros(0), *self._peak_ratios])
        ratios = ratios[ratios > 0]
        if len(ratios) == 0:
            return None
        rank = int(0.99 * len(ratios))
        ratios.partition(rank)
        return float(ratios[rank])


@kernel
def _peaks_over_mean(pairs: Any, peaks: Any, energies: Any) -> None:
    symbols = peaks.shape[1]
    length = pairs.shape[1] // (2 * symbols)
    for sensor in range(len(pairs)):
        energy = 0.0
        for symbol in range(symbols):
            values = pairs[sensor, 2 * length * symbol :]
            peak, total = np.int32(0), np.float32(0)
            for i in range(length):
                power = values[2 * i] * values[2 * i] + values[2 * i + 1] * values[2 * i + 1]
                peak = max(peak, np.float32(power).view(np.int32))  # same order, and it vectorises
                total += power
            peaks[sensor, symbol] = np.int32(peak).view(np.float32)
            energy += float(total)
        energies[sensor] = energy
        for symbol in range(symbols):
            peaks[sensor, symbol] *= length * symbols / max(energy, 1e-300)
