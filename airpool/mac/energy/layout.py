"""Where energies go on the OFDM grid."""

import functools
from dataclasses import dataclass

import numpy as np

from airpool.kernels.elementary import phasors
from airpool.pooling.energy import tone_energies
from airpool.support.arraytypes import Features, Indices, Samples


@dataclass(frozen=True)
class ToneLayout:
    """`elements` [repeats, tones, M] are symbol·subcarriers + subcarrier. Signed values have two
    tones, side by side."""

    elements: Indices
    subcarriers: int

    @classmethod
    def plan(cls, count: int, subcarriers: int, signed: bool, repeats: int) -> "ToneLayout":
        """A value's repeats lie evenly over the band, since on one subcarrier they would meet one
        fade. A fixed shuffle keeps a feature channel from sharing one, and symbols evenly loud."""
        tones = 1 + signed
        order = np.argsort(np.random.PCG64(7).random_raw(count))
        shifts = np.arange(repeats) * subcarriers // repeats
        columns = (shifts[:, None, None] + np.arange(tones)[:, None] + tones * order) % subcarriers
        by_column = np.argsort(columns, axis=None, kind="stable")
        ordered, rows = columns.ravel()[by_column], np.empty(columns.size, np.intp)
        rows[by_column] = np.arange(columns.size) - np.searchsorted(ordered, ordered)
        return cls(rows.reshape(columns.shape) * subcarriers + columns, subcarriers)

    @functools.cached_property
    def symbols(self) -> int:
        return int(self.elements.max()) // self.subcarriers + 1

    @property
    def signed(self) -> bool:
        return bool(self.elements.shape[1] == 2)

    def grids(self, values: Features, rng: np.random.Generator) -> Samples:
        """Values [sensors, M] to √|value|·exp(jθ) [sensors, symbols, subcarriers]. Each θ is fresh
        and uniform: with QPSK, two equal sensors would cancel a quarter of the time."""
        sizes = np.zeros((len(values), self.symbols * self.subcarriers), np.float32)
        for tone, energies in enumerate(tone_energies(values, self.signed)):
            sizes[:, self.elements[:, tone]] = np.sqrt(energies)[:, None]
        grids = sizes * phasors(rng.uniform(-np.pi, np.pi, sizes.shape))
        return np.asarray(grids.reshape(len(values), -1, self.subcarriers), np.complex64)

    def energies(self, grid: Samples) -> Features:
        """The server's grids [antennas, symbols, subcarriers] to the mean |y|² over antennas and
        repeats [tones, M]."""
        power = np.square(grid.real) + np.square(grid.imag)
        by_element = power.reshape(-1, grid.shape[-2] * self.subcarriers).mean(axis=0)
        return np.asarray(by_element[self.elements].mean(axis=0))
