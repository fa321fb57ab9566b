"""Where analog symbols go on the OFDM grid."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.support.arraytypes import Features, Indices, Samples

_UNEVEN = 1.15


def even_power_order(
    sent: Indices, means: Features, subcarriers: int, always: bool = False
) -> Indices:
    """Return the dimensions `sent` in an order that gives all OFDM symbols similar power.

    They get a fixed shuffle if their own order would make some symbols much stronger than others,
    as the middle of a feature map does. `means` [N] are the dimensions' mean values. They are
    `always` interleaved against interference, which would otherwise hit the same few feature maps.
    """
    symbols = len(sent) // subcarriers
    sizes = np.abs(means[sent[: symbols * subcarriers]]).reshape(symbols, subcarriers).sum(axis=1)
    if not always and (symbols < 2 or sizes.max() <= _UNEVEN * sizes.mean()):
        return sent
    return sent[np.argsort(np.random.PCG64(5).random_raw(len(sent)))]


@dataclass(frozen=True)
class Layout:
    """Where `count` real symbols go on the grid.

    Each has a fixed random sign, the same at all sensors. Without it, the many equal symbols of a
    sparse feature vector would add up to one spike in time. Each repeat lands on other subcarriers.
    """

    count: int
    subcarriers: int
    per_subcarrier: int
    repeats: int
    signs: Features
    shifts: tuple[int, ...]

    @classmethod
    def plan(cls, count: int, subcarriers: int, packing: str, repeats: int) -> "Layout":
        """Lay out `count` real symbols and their repeats on the OFDM grid, with one on each
        subcarrier, or two if `packing` is "iq"."""
        per_subcarrier = 2 if packing == "iq" else 1
        width = subcarriers * per_subcarrier
        bits = np.asarray(np.random.PCG64(2).random_raw(count)) & 1
        shifts = tuple((copy * width // repeats - copy * count) % width for copy in range(repeats))
        return cls(
            count, subcarriers, per_subcarrier, repeats, (1 - 2.0 * bits).astype(np.float32), shifts
        )

    @property
    def symbols(self) -> int:
        """Return the number of OFDM symbols that the payload takes, with its repeats."""
        return math.ceil(self.count * self.repeats / (self.subcarriers * self.per_subcarrier))

    def blank(self, rows: int) -> Features:
        """Allocate a payload buffer [rows, slots] whose padding is zero. The caller must put the
        symbols, with their random signs, in the first `count` slots."""
        width = self.subcarriers * self.per_subcarrier
        slots = np.empty((rows, self.symbols * width), np.float32)
        slots[..., self.count * self.repeats :] = 0
        return slots

    def grid(self, slots: Features) -> NDArray[Any]:
        """Copy the symbols in a payload buffer to the slots that repeat them, in place, and return
        it as OFDM grids [..., symbols, subcarriers]."""
        for own, repeated in self._stretches():
            slots[..., repeated] = slots[..., own]
        values = slots.view(np.complex64) if self.per_subcarrier == 2 else slots
        return values.reshape(*slots.shape[:-1], self.symbols, self.subcarriers)

    def gather(self, grid: Samples) -> Features:
        """Read the real symbols [count] from the server's grid [symbols, subcarriers], by summing
        each one's repeats and undoing its random sign."""
        flat = np.ascontiguousarray(grid).reshape(-1)
        slots = flat.view(np.float32) if self.per_subcarrier == 2 else flat.real
        return np.asarray(self._summed(slots) * self.signs)

    def magnitudes(self, grid: Samples) -> Features:
        """Read the symbols' magnitudes [count] from the server's grid, ignoring phase.

        Over R repeats each is √(R·Σ|y|²). The layout must have one symbol on each subcarrier.
        """
        energy = np.square(np.abs(grid)).reshape(-1)
        return np.asarray(np.sqrt(self.repeats * self._summed(energy)))

    def _summed(self, slots: Features) -> Features:
        """Return the sum of each symbol's repeats [count], from a flat array of payload slots."""
        total = slots[: self.count].copy()
        for own, repeated in self._stretches():
            total[own] += slots[repeated]
        return total

    def _stretches(self) -> Iterator[tuple[slice, slice]]:
        """Yield pairs of slices: some of the symbols, and the payload slots that repeat them.

        Each repeat is cyclically shifted, and so takes two pairs.
        """
        for copy in range(1, self.repeats if self.count else 0):
            first, shift = copy * self.count, self.shifts[copy] % self.count
            yield slice(self.count - shift), slice(first + shift, first + self.count)
            yield slice(self.count - shift, self.count), slice(first, first + shift)
