"""The traced round's waveforms and OFDM symbols on one time axis."""

from dataclasses import dataclass

import numpy as np

from airpool.phy.modem.ofdm import Ofdm
from airpool.report.signals import traced
from airpool.simulation.results.table import Results
from airpool.support.arraytypes import Samples
from airpool.support.trace import Trace


@dataclass(frozen=True)
class Timeline:
    """A traced round's waveforms and OFDM symbols on one time axis, in samples of the frame.

    The server starts to record each burst `lead` samples before the burst's own time. Older result
    folders may not hold that number, and `knows_lead` is then False.
    """

    trace: Trace
    ofdm: Ofdm
    lead: int
    knows_lead: bool

    @classmethod
    def of(cls, results: Results, scheme: str) -> "Timeline":
        """Build the timeline of a scheme's traced round from a run's results."""
        trace, ofdm = traced(results, scheme)
        lead = trace.arrays.get("window_lead", (trace.receiver or {}).get("window_lead"))
        return cls(trace, ofdm, int(lead or 0), lead is not None)

    @property
    def symbols(self) -> list[tuple[str, int]]:
        """Return the frame part and start sample of each OFDM symbol that is simulated as a
        waveform. Ideal signalling is not."""
        return [
            (part, at)
            for part, start, length in self.trace.parts_on_air
            for at in range(start, start + length, self.ofdm.symbol_length)
        ]

    @property
    def downlink_starts(self) -> set[int]:
        """Return the starts of the server's own bursts: the beacon, and its control messages."""
        uplink = {start for _, start, _ in self.trace.sensors}
        return {
            start
            for part, start, _ in self.trace.parts_on_air
            if part == "beacon" or (part == "feedback" and start not in uplink)
        }

    def server(self, antenna: int) -> Samples:
        """Return the waveform at one of the server's antennas: all that it sends, and all that
        it receives. The first sample is at the time −`lead`."""
        sent = self.downlink_starts
        samples = np.zeros(self.trace.kept_samples + self.lead, np.complex64)
        for start, burst in self.trace.server:
            at = start + self.lead * (start in sent)
            samples[at : at + burst.shape[1]] += burst[antenna]
        return samples[: self.trace.kept_samples]
