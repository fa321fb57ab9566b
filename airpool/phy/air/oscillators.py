"""The sensors' true oscillators, and the timing and carrier errors that they cause.

Frame time is the server's, in samples. Sensor k's counter reads c_k + (1 + e_k)·t at frame time
t, and its carrier is (1 + e_k) times the server's, with a phase of its own.
"""

from typing import Any, NamedTuple

import numpy as np

from airpool.phy import rf
from airpool.phy.air.draws import RoundDraws
from airpool.phy.radios import ClockCorrection, Radios
from airpool.support.arraytypes import Floats, Indices, Samples


class Offsets(NamedTuple):
    """How each of several signals is shifted in a recording whose sample n starts from 0.

    It is late by `delay` + `drift`·n samples, and turned by `phase` + `frequency`·n radians.
    """

    delay: Floats
    drift: Floats
    frequency: Floats
    phase: Floats


class Oscillators:
    """The clock error, carrier phase, phase noise and timing jitter of every link.

    Links are numbered as in `RoundDraws`. `propagation_delays` [sensors] are one-way, in samples.
    Each link adds a random fraction of a sample, since no sensor lies on the server's sample grid.
    """

    def __init__(self, radios: Radios, propagation_delays: Floats, draws: RoundDraws) -> None:
        self._radios, self._draws = radios, draws
        sensors, rngs = radios.sensors, draws.generators("radios")
        uniform = np.concatenate([rng.random((4, sensors)) for rng in rngs], 1)
        gaussian = np.concatenate([rng.standard_normal((2, sensors)) for rng in rngs], 1)
        (error, phase, listening, position), (residual, jitter) = uniform, gaussian
        self._error = (2 * error - 1) * radios.sync.oscillator_ppm * 1e-6
        self._phase = 2 * np.pi * phase
        self._delay = np.tile(propagation_delays, draws.rounds) + position
        self._first_beacon_heard_at = listening * (radios.search_span - 1)
        self._residual = residual * radios.sync.residual_cfo_hz / radios.carrier_hz
        self._jitter = jitter * radios.jitter
        self._index_in_correction = np.arange(len(error))
        self._exact: ClockCorrection | None = None
        self._phase_noise = [
            rf.PhaseNoise(radios.rf, radios.ofdm.sample_rate_hz, sensors, rng)
            for rng in (draws.generators("phase noise") if radios.rf.has_phase_noise else ())
        ]
        self.has_phase_noise = bool(self._phase_noise)
        # Frequency offsets vary between rounds, so `cyclic_uplink.applies` judges those.
        self.keeps_symbols_cyclic = not self.has_phase_noise
        self.start_counters(0)

    def start_counters(self, first_beacon: int) -> None:
        """Start each sensor's counter shortly before it hears the frame time `first_beacon`."""
        arrival = (first_beacon + self._delay) * (1 + self._error)
        self._counter = self._first_beacon_heard_at - arrival

    def advance(self, samples: int, drift_ppb: float) -> None:
        """Run the oscillators on for so many `samples`, and count frame time from then.

        Each one's frequency takes a random walk, of `drift_ppb` in one second. The errors that a
        round adds after its correction are drawn anew.
        """
        radios, rngs = self._radios, self._draws.next_generators("drift")
        gaussian = np.concatenate([rng.standard_normal((4, radios.sensors)) for rng in rngs], 1)
        walk, detour = gaussian[:2] * (
            1e-9 * drift_ppb * (samples / radios.ofdm.sample_rate_hz) ** 0.5
        )
        # Given its two ends, a random walk's mean has a twelfth of the variance of its step.
        gained = samples * (self._error + walk / 2 + detour / 12**0.5)
        self._counter, self._error = self._counter + gained, self._error + walk
        self._phase = (self._phase + 2 * np.pi * (radios.cycles_per_sample * gained % 1)) % (
            2 * np.pi
        )
        self._residual = gaussian[2] * radios.sync.residual_cfo_hz / radios.carrier_hz
        self._jitter = gaussian[3] * radios.jitter
        self._index_in_correction = np.arange(len(self._error))
        for process in self._phase_noise:
            process.turn_back(samples)

    def narrow(self, links: Indices) -> None:
        """Expect clock corrections that hold only these links from now on, in this order."""
        self._index_in_correction[links] = np.arange(len(links))

    def exact_correction(self, links: Indices) -> ClockCorrection:
        """Return the correction that removes these links' timing and frequency errors exactly."""
        origin = self._counter - self._delay * (1 + self._error)
        self._exact = ClockCorrection(origin[links], self._error[links])
        return self._exact

    def common_trigger(self, links: Indices) -> ClockCorrection:
        """Return the correction that starts these links' sensors together, and corrects nothing."""
        return ClockCorrection(self._counter[links], np.zeros(links.shape))

    def downlink(self, links: Indices, sent: int, listen_from: Indices) -> tuple[Floats, Offsets]:
        """Return the frame time at which each sensor begins to record, and the offsets it sees.

        The server transmits at the frame time `sent`. Each sensor records from the moment at which
        its own counter reads `listen_from` [links].
        """
        error = self._error[links]
        return self._heard(links, sent, (listen_from - self._counter[links]) / (1 + error), error)

    def downlink_to_locked(
        self, links: Indices, sent: Indices, clocks: ClockCorrection, early: int
    ) -> tuple[Floats, Offsets]:
        """Do as `downlink` does for sensors that run on their corrected `clocks`, and record from
        `early` samples before those say that the frame time `sent` [links] has come."""
        index, error = self._index_in_correction[links], self._error[links]
        origin, slowed = clocks.origin.take(index), clocks.frequency_correction.take(index)
        begins = (origin - self._counter[links] + (sent - early) * (1 + slowed)) / (1 + error)
        return self._heard(links, sent, begins, (error - slowed) / (1 + slowed))

    def _heard(
        self, links: Indices, sent: Indices | int, begins: Floats, error: Floats
    ) -> tuple[Floats, Offsets]:
        """Return `begins` with the offsets of a downlink, to receivers with this clock `error`."""
        drift, turns = error / (1 + error), -2 * np.pi * self._radios.cycles_per_sample
        phase = turns * error * begins - self._phase[links]
        return begins, Offsets(sent + self._delay[links] - begins, drift, turns * drift, phase)

    def uplink(
        self,
        links: Indices,
        correction: ClockCorrection,
        start: Indices,
        early: int,
        jitter: Floats | float,
    ) -> Offsets:
        """Return the offsets with which bursts that are due at the frame time `start` arrive.

        The server records from `early` samples before that. `jitter` is in samples.
        """
        rate, late = self._timing(links, correction, start)
        frequency = 2 * np.pi * self._radios.cycles_per_sample * rate
        phase = self._phase[links] + frequency * (start - early).astype(float)
        return Offsets((late + jitter + early) * (1 + rate), -rate, frequency, phase)

    def residuals(self, links: Indices, correction: ClockCorrection) -> tuple[Floats, Floats]:
        """Return the CFO in hertz and the lateness in seconds that a clock correction leaves."""
        rate, late = self._timing(links, correction, 0)
        late_s = (late + self._jitter[links]) / self._radios.ofdm.sample_rate_hz
        return rate * self._radios.carrier_hz, late_s

    def round_jitter(self, links: Indices) -> Floats:
        """Return the timing error in samples that all of a round's bursts share."""
        return np.asarray(self._jitter[links] * (self._radios.sync.jitter_per == "round"))

    def burst_jitter(self, links: Indices, part: str) -> Floats:
        """Return the next burst's timing error in samples, which is new if each has its own."""
        jitter: Floats = self._jitter[links]
        if self._radios.sync.jitter_per == "burst":
            rngs = self._draws.next_generators(f"{part} jitter")
            for rng, span in zip(rngs, self._draws.spans(links), strict=True):
                jitter[span] = rng.normal(0, self._radios.jitter, span.stop - span.start)
        return jitter

    def phase_noise(self, links: Indices, start: Any, length: int) -> Samples:
        """Advance the phase noise to the frame time `start`, and return phasors [links, length]."""
        sensors, starts = links % self._radios.sensors, np.broadcast_to(start, len(links))
        turns = np.empty((len(links), length), np.complex64)
        for process, span in zip(self._phase_noise, self._draws.spans(links), strict=True):
            if span.stop > span.start:
                turns[span] = process.advance(sensors[span], starts[span], length)
        return turns

    def _timing(
        self, links: Indices, correction: ClockCorrection, start: Indices | int
    ) -> tuple[Floats, Floats]:
        """Return each link's relative clock error after its correction, and by how many samples
        its signal for the frame time `start` arrives late."""
        error, residual = self._error[links], self._residual[links]
        if correction is self._exact:
            return residual, residual * -start
        index = self._index_in_correction[links]
        origin, slowed = correction.origin.take(index), correction.frequency_correction.take(index)
        sent = (origin - self._counter[links] + start * (1 + slowed)) / (1 + error)
        late = sent + self._delay[links] - start * (1 + residual)
        return (error - slowed) / (1 + slowed) + residual, late
