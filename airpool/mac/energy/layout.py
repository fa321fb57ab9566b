"""Where energies go on the OFDM grid."""

import functools
from dataclasses import dataclass

import numpy as np

from airpool.kernels.elementary import phasors
from airpool.pooling.energy import tone_energies
from airpool.support.arraytypes import Features, Indices, Samples


@dataclass(frozen=True)
class ToneLayout:
    """The resource elements that carry M values as energies.

    Each of `elements` [repeats, tones, M] is symbol·subcarriers + subcarrier. A signed value has
    two tones, side by side.
    """

    elements: Indices
    subcarriers: int

    @classmethod
    def plan(cls, count: int, subcarriers: int, signed: bool, repeats: int) -> "ToneLayout":
        """Assign resource elements to `count` values and their repeats, for energy pooling.

        A value's repeats are spread evenly over the band, so that they meet different fades. A
        fixed shuffle keeps a feature map from sharing one fade, and evens out the symbols' power.
        """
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
        """Return the number of OFDM symbols that the payload takes."""
        return int(self.elements.max()) // self.subcarriers + 1

    @property
    def signed(self) -> bool:
        return bool(self.elements.shape[1] == 2)

    def grids(self, values: Features, rng: np.random.Generator) -> Samples:
        """Map values [sensors, M] to OFDM grids [sensors, symbols, subcarriers] of tones
        √|value|·exp(jθ) with random phases.

        Each θ is fresh and uniform: with QPSK, two equal sensors would cancel a quarter of the
        time.
        """
        sizes = np.zeros((len(values), self.symbols * self.subcarriers), np.float32)
        for tone, energies in enumerate(tone_energies(values, self.signed)):
            sizes[:, self.elements[:, tone]] = np.sqrt(energies)[:, None]
        grids = sizes * phasors(rng.uniform(-np.pi, np.pi, sizes.shape))
        return np.asarray(grids.reshape(len(values), -1, self.subcarriers), np.complex64)

    def energies(self, grid: Samples) -> Features:
        """Return each tone's received energy |y|² [tones, M], averaged over antennas and repeats,
        from the server's grids [antennas, symbols, subcarriers]."""
        power = np.square(grid.real) + np.square(grid.imag)
        by_element = power.reshape(-1, grid.shape[-2] * self.subcarriers).mean(axis=0)
        return np.asarray(by_element[self.elements].mean(axis=0))
