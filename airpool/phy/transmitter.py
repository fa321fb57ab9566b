"""A sensor's transmitter: OFDM modulator, DAC, IQ modulator and power amplifier."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.phy import rf
from airpool.phy.amplifier import amplify
from airpool.phy.radios import Allocation, Pilots, Radios
from airpool.support.arraytypes import Features, Samples

# These keys of [rf] act outside the transmitter. Any other impairment, and so any new one, is taken
# to distort its output.
_KEYS_OF_OTHER_STAGES = {"adc_bits", "gain_error_db", "linewidth_hz", "phase_noise_deg"}


class Transmitter:
    """The chain that turns subcarrier values into the samples that a sensor radiates.

    It is the same for all sensors and rounds, and knows nothing of the medium that follows it.
    `keeps_symbols_cyclic` says whether it radiates the OFDM modulator's output unchanged.
    """

    def __init__(self, radios: Radios) -> None:
        self._ofdm, self._settings, self._budget = radios.ofdm, radios.rf, radios.budget
        self.keeps_symbols_cyclic = radios.rf.flaws.keys() <= _KEYS_OF_OTHER_STAGES

    def modulate(self, grids: NDArray[Any] | Allocation, precoder: Samples | None) -> Samples:
        """Return the ideal OFDM waveforms [sensors, time] of grids [sensors, symbols, subcarriers].

        Every symbol is first multiplied by the `precoder` [sensors, subcarriers].
        """
        filled = grids.filled() if isinstance(grids, Allocation) else grids
        return self._ofdm.modulate(filled, precoder)

    def radiate(self, samples: Samples) -> Samples:
        """Pass waveforms [sensors, time] through the DAC, the IQ modulator and the amplifier."""
        settings = self._settings
        if settings.dac_bits:
            samples = rf.convert(samples, settings.dac_bits, settings.headroom_db)
        if settings.iq_gain_db or settings.iq_phase_deg:
            samples = rf.iq_imbalance(samples, settings.iq_gain_db, settings.iq_phase_deg)
        if settings.backoff_db is not None:
            saturation = self._budget * self._ofdm.occupancy * 10 ** (settings.backoff_db / 10)
            samples = amplify(samples, saturation, settings.smoothness, settings.oversampling)
        return samples

    def radiate_pilots(self, pilots: Pilots) -> tuple[Samples, Features]:
        """Return the radiated pilot waveforms [sensors, time] and their energies [sensors].

        Pilots are the same in every round, so they pass the transmitter only once.
        """
        chain = self._settings, self._budget
        if (kept := pilots.radiated.get(chain)) is None:
            radiated = self.radiate(self.modulate(pilots.grids, None))
            kept = pilots.radiated[chain] = radiated, np.vecdot(radiated, radiated).real
        return kept
