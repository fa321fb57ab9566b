"""What the traced sensors radiate, at a rate that also holds the neighbouring channels."""

import numpy as np

from airpool.phy.emissions import GUARD, Analyser
from airpool.phy.modem.ofdm import Ofdm
from airpool.phy.rf import RfSettings
from airpool.phy.transmitter import amplifier_curve
from airpool.support.arraytypes import Samples
from airpool.support.trace import Trace


class TracedEmissions:
    """The oversampled waveforms of a traced round's sensors, at their antennas.

    They are at `oversampling` times the sample rate. A trace from before amplifiers' inputs were
    kept lacks their regrowth beyond the sampled band, and `is_whole` is then False.
    """

    def __init__(self, trace: Trace, ofdm: Ofdm, rf: RfSettings) -> None:
        self._bursts, curve = trace.amplifier_inputs or trace.sensors, None
        if trace.amplifier_inputs:
            curve = amplifier_curve(rf, float(trace.arrays["budget"]) * ofdm.occupancy)
        self._analyser = Analyser(ofdm, curve, rf.oversampling)
        self.oversampling = self._analyser.oversampling
        self.is_whole = rf.backoff_db is None or curve is not None
        self.sensors = sorted({sensor for sensor, _, _ in self._bursts})

    def bursts(self, sensor: int) -> list[tuple[int, Samples]]:
        """Return a sensor's bursts, each with its start in samples of the frame.

        Each begins `GUARD` of those samples before its start, and rings out for as long.
        """
        own = ((start, samples) for k, start, samples in self._bursts if k == sensor)
        return [(start, self._analyser.widened(samples)) for start, samples in own]

    def waveform(self, sensor: int) -> Samples:
        """Return all that a sensor radiates from the frame time 0, with silence between bursts."""
        factor, bursts = self.oversampling, self.bursts(sensor)
        samples = np.zeros(max(start * factor + len(own) for start, own in bursts), np.complex64)
        for start, own in bursts:
            samples[start * factor : start * factor + len(own)] += own
        return samples[GUARD * factor :]

    def waveforms(self) -> dict[int, Samples]:
        """Return each traced sensor's `waveform`, by the sensor's number."""
        return {sensor: self.waveform(sensor) for sensor in self.sensors}
