"""A receiver's front end, at the server or at a sensor: thermal noise and the ADC."""

import math

import numpy as np

from airpool.kernels.elementary import fill_normal_rows
from airpool.phy import rf
from airpool.phy.air.draws import RoundDraws
from airpool.phy.radios import Radios
from airpool.support.arraytypes import Indices, Samples


class FrontEnd:
    """Starts each recording with noise, and digitises it once the signals have been added."""

    keeps_symbols_cyclic = True  # It acts on the samples of the sum, however that was formed.

    def __init__(self, radios: Radios, draws: RoundDraws) -> None:
        self._settings, self._noise, self._draws = radios.rf, radios.noise, draws

    def noise(self, part: str, *shape: int, rounds: Indices | None = None) -> Samples:
        """Draw the receiver's complex Gaussian noise for one part of the frame.

        Each round, or each of the given `rounds`, has an equal share of the first axis of `shape`.
        """
        noise = np.empty(shape, np.complex64)
        draws, purpose = self._draws, f"{part} noise"
        seeds = (
            draws.next_seeds(purpose) if rounds is None else draws.next_seeds_of(purpose, rounds)
        )
        by_round = noise.view(np.float32).reshape(len(seeds), -1)
        fill_normal_rows(seeds, by_round, math.sqrt(self._noise / 2))
        return noise

    def digitise(self, samples: Samples) -> Samples:
        """Clip and quantise samples [..., time] as the ADC does, unless the ADC is ideal."""
        if bits := self._settings.adc_bits:
            return rf.convert(samples, bits, self._settings.headroom_db)
        return samples
