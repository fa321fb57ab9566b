"""Where analog symbols go on the OFDM grid."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.support.arraytypes import Features, Indices, Samples

_UNEVEN = 1.15


def evenly_loud(sent: Indices, means: Features, subcarriers: int) -> Indices:
    """The order in which to send dimensions: a fixed shuffle if their own order would make some
    OFDM symbols much louder than others, as the middle of a feature map does."""
    symbols = len(sent) // subcarriers
    loudness = (
        np.abs(means[sent[: symbols * subcarriers]]).reshape(symbols, subcarriers).sum(axis=1)
    )
    if symbols < 2 or loudness.max() <= _UNEVEN * loudness.mean():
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
        per_subcarrier = 2 if packing == "iq" else 1
        width = subcarriers * per_subcarrier
        bits = np.asarray(np.random.PCG64(2).random_raw(count)) & 1
        shifts = tuple((copy * width // repeats - copy * count) % width for copy in range(repeats))
        return cls(
            count, subcarriers, per_subcarrier, repeats, (1 - 2.0 * bits).astype(np.float32), shifts
        )

    @property
    def symbols(self) -> int:
        return math.ceil(self.count * self.repeats / (self.subcarriers * self.per_subcarrier))

    def blank(self, rows: int) -> Features:
        """[rows, slots], for the caller to put signed symbols in the first `count` slots."""
        width = self.subcarriers * self.per_subcarrier
        slots = np.empty((rows, self.symbols * width), np.float32)
        slots[..., self.count * self.repeats :] = 0
        return slots

    def grid(self, slots: Features) -> NDArray[Any]:
        """Add the repeats, and view as [..., symbols, subcarriers]."""
        for own, repeated in self._stretches():
            slots[..., repeated] = slots[..., own]
        values = slots.view(np.complex64) if self.per_subcarrier == 2 else slots
        return values.reshape(*slots.shape[:-1], self.symbols, self.subcarriers)

    def gather(self, grid: Samples) -> Features:
        """The server's grid [symbols, subcarriers] to the sum of each symbol's repeats."""
        flat = np.ascontiguousarray(grid).reshape(-1)
        slots = flat.view(np.float32) if self.per_subcarrier == 2 else flat.real
        return np.asarray(self._summed(slots) * self.signs)

    def magnitudes(self, grid: Samples) -> Features:
        """As `gather`, with no regard to phase, for one symbol a subcarrier: over R repeats,
        √(R·Σ|y|²)."""
        energy = np.square(np.abs(grid)).reshape(-1)
        return np.asarray(np.sqrt(self.repeats * self._summed(energy)))

    def _summed(self, slots: Features) -> Features:
        total = slots[: self.count].copy()
        for own, repeated in self._stretches():
            total[own] += slots[repeated]
        return total

    def _stretches(self) -> Iterator[tuple[slice, slice]]:
        """Symbols, and the slots that repeat them. Each repeat is rotated, and so has two."""
        for copy in range(1, self.repeats if self.count else 0):
            first, shift = copy * self.count, self.shifts[copy] % self.count
            yield slice(self.count - shift), slice(first + shift, first + self.count)
            yield slice(self.count - shift, self.count), slice(first, first + shift)
