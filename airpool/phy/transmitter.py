"""A sensor's transmitter: OFDM modulator, shaping, DAC, IQ modulator and power amplifier."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from airpool.phy import rf, shaping
from airpool.phy.amplifier import Curve, amplify
from airpool.phy.emissions import Analyser, Emission
from airpool.phy.radios import Allocation, Pilots, Radios
from airpool.support.arraytypes import Features, Samples

# These keys of [rf] act outside the transmitter. Any other impairment, and so any new one, is taken
# to distort its output.
_KEYS_OF_OTHER_STAGES = {"adc_bits", "gain_error_db", "linewidth_hz", "phase_noise_deg"}


class Burst(NamedTuple):
    """Several sensors' waveforms [sensors, time] at three places in their transmitters.

    They are as `intended` (ideal, but windowed), at the amplifier's input, and as `radiated` within
    the sampled band. `emission` is there if the transmitter has already measured it.
    """

    intended: Samples
    amplifier_input: Samples
    radiated: Samples
    emission: Emission | None = None

    def of(self, rows: Any) -> "Burst":
        """Return the waveforms of some of the sensors."""
        emission = self.emission and self.emission.of(rows)
        return Burst(self.intended[rows], self.amplifier_input[rows], self.radiated[rows], emission)


def amplifier_curve(settings: rf.RfSettings, budget: float) -> Curve | None:
    """Return the amplifier's curve, or None if it is linear. `budget` is the mean power of the
    samples of a sensor that spends its power budget."""
    if settings.backoff_db is None:
        return None
    saturation = budget * 10 ** (settings.backoff_db / 10)
    return Curve(saturation, settings.smoothness, math.radians(settings.am_pm_deg))


class Transmitter:
    """The chain that turns subcarrier values into the samples that a sensor radiates.

    It is the same for all sensors and rounds, and knows nothing of the medium that follows it.
    `keeps_symbols_cyclic` says whether it radiates the OFDM modulator's output unchanged.
    """

    def __init__(self, radios: Radios) -> None:
        self._ofdm, self._settings = radios.ofdm, radios.rf
        self._power = radios.budget * radios.ofdm.occupancy
        self._curve = amplifier_curve(radios.rf, self._power / radios.drive)
        self.analyser = Analyser(radios.ofdm, self._curve, radios.rf.oversampling)
        self.keeps_symbols_cyclic = radios.rf.flaws.keys() <= _KEYS_OF_OTHER_STAGES

    def modulate(self, grids: NDArray[Any] | Allocation, precoder: Samples | None) -> Samples:
        """Return the ideal OFDM waveforms [sensors, time] of grids [sensors, symbols, subcarriers].

        Every symbol is first multiplied by the `precoder` [sensors, subcarriers].
        """
        filled = grids.filled() if isinstance(grids, Allocation) else grids
        return self._ofdm.modulate(filled, precoder)

    def prepare(self, samples: Samples, is_payload: bool) -> tuple[Samples, Samples]:
        """Take ideal OFDM waveforms [sensors, time] as far as the amplifier.

        It returns them as they are intended, and as they enter the amplifier. Only a payload is
        clipped, since the server must know the shape of pilots and of the ranging symbol.
        """
        settings, ofdm, intended = self._settings, self._ofdm, samples
        if settings.window_samples:
            intended = shaping.windowed(ofdm, samples, settings.window_samples)
        if is_payload and settings.clip_db is not None:
            samples = shaping.clipped(ofdm, samples, settings.clip_db)
            if settings.window_samples:
                samples = shaping.windowed(ofdm, samples, settings.window_samples)
        else:
            samples = intended
        if settings.dac_bits:
            samples = rf.convert(samples, settings.dac_bits, settings.headroom_db)
        if settings.iq_gain_db or settings.iq_phase_deg:
            samples = rf.iq_imbalance(samples, settings.iq_gain_db, settings.iq_phase_deg)
        if (leakage_db := settings.carrier_leakage_db) is not None:
            samples = samples + np.float32(math.sqrt(self._power * 10 ** (leakage_db / 10)))
        return intended, samples

    def measure(self, amplifier_input: Samples) -> Emission:
        """Return the analyser's readings of bursts, after any cut that the ACLR limit needs."""
        return self.analyser.measure(amplifier_input, self._settings.aclr_limit_db)

    def radiate(self, samples: Samples, is_payload: bool = False) -> Burst:
        """Pass ideal OFDM waveforms [sensors, time] through the whole transmitter.

        Under an ACLR limit, a sensor turns down each burst that would fail it. It needs only its
        own waveform and its amplifier's curve for that.
        """
        intended, samples = self.prepare(samples, is_payload)
        if (curve := self._curve) is None:
            return Burst(intended, samples, samples)
        emission = None
        if self._settings.aclr_limit_db is not None:
            emission = self.measure(samples)
            samples = samples * np.sqrt(emission.gains, dtype=np.float32)[:, None]
        radiated = amplify(samples, *curve[:2], self._settings.oversampling, curve.am_pm)
        return Burst(intended, samples, radiated, emission)

    def radiate_pilots(self, pilots: Pilots) -> tuple[Burst, Features]:
        """Return the pilots' burst, and the energies [sensors] that it radiates.

        Pilots are the same in every round, so they pass the transmitter and the analyser only once.
        """
        chain = self._settings, self._power, self._curve
        if (kept := pilots.radiated.get(chain)) is None:
            burst = self.radiate(self.modulate(pilots.grids, None))
            burst = burst._replace(emission=burst.emission or self.measure(burst.amplifier_input))
            kept = pilots.radiated[chain] = burst, np.vecdot(burst.radiated, burst.radiated).real
        return kept
