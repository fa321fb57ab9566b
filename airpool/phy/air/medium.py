"""The simulated medium, which alone knows the true channels, oscillators and delays.

A burst passes its stages in this order: transmitter, oscillators, propagation, receiver front end.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.phy import rf
from airpool.phy.air import cyclic_uplink
from airpool.phy.air.draws import RoundDraws
from airpool.phy.air.front_end import FrontEnd
from airpool.phy.air.interferers import DrawnInterferer, Interferer
from airpool.phy.air.meter import Meter
from airpool.phy.air.oscillators import Offsets, Oscillators
from airpool.phy.air.propagation import Propagation
from airpool.phy.air.superposition import Paths, propagate_apart
from airpool.phy.channel.fading import Fading
from airpool.phy.radios import Allocation, ClockCorrection, Pilots, Radios, Transmission
from airpool.phy.transmitter import Burst, Transmitter
from airpool.support.arraytypes import Features, Floats, Gains, Indices, Mask, Samples
from airpool.support.streams import Streams
from airpool.support.trace import Trace

_BATCH_SAMPLES = 2**17  # of several sensors at a time, which then stay in cache


@dataclass(frozen=True)
class SimulatedMedium:
    """What is true of a cell in every round: its radios, fading model and propagation delays.

    `propagation_delays` [sensors] are one-way, in samples. With `plain_convolution`, no burst takes
    the shortcut of `cyclic_uplink`.
    """

    radios: Radios
    fading: Fading
    propagation_delays: Floats
    plain_convolution: bool = False
    interferers: tuple[Interferer, ...] = ()

    def as_expected(self) -> "SimulatedMedium":
        """Return the medium that designs and rehearsals meet, with only the known interferers."""
        known = tuple(each for each in self.interferers if each.settings.known)
        return self if len(known) == len(self.interferers) else replace(self, interferers=known)

    @cached_property
    def transmitter(self) -> Transmitter:
        return Transmitter(self.radios)

    def open(self, streams: Sequence[Streams], trace: Trace | None = None) -> "Air":
        """Draw the channels and oscillators of one round for each of the random `streams`."""
        return Air(self, streams, trace)


class Air:
    """The medium during one round, or during several that are simulated side by side.

    It implements `Medium` for sensors and server, and `Oracle` for the modes that are given the
    truth. Those protocols describe its methods. `meters` holds each round's power readings.
    """

    def __init__(
        self, medium: SimulatedMedium, streams: Sequence[Streams], trace: Trace | None
    ) -> None:
        radios, draws = medium.radios, RoundDraws(streams, medium.radios.sensors)
        self._radios, self._ofdm, self._draws, self._trace = radios, radios.ofdm, draws, trace
        stages = (
            medium.transmitter,
            Oscillators(radios, medium.propagation_delays, draws),
            Propagation(radios, medium.fading, draws),
            FrontEnd(radios, draws),
        )
        self._transmitter, self._oscillators, self._propagation, self._front_end = stages
        self._interferers = [DrawnInterferer(each, radios, streams) for each in medium.interferers]
        needs_samples = medium.plain_convolution or trace is not None
        every: list[Any] = [*stages, *self._interferers]
        self._may_sum_in_frequency = not needs_samples and all(
            stage.keeps_symbols_cyclic for stage in every
        )
        self._begin_round(draws.generators)

    def _begin_round(self, generators: Callable[[str], list[np.random.Generator]]) -> None:
        """Let all sensors take part, draw their gain errors, and reset the meters."""
        radios, rounds = self._radios, self._draws.rounds
        self._links = np.arange(rounds * radios.sensors).reshape(rounds, -1)
        self._gain_errors: Features | None = None
        if radios.rf.gain_error_db:
            self._gain_errors = np.array(
                [rf.gain_errors(radios.rf, radios.sensors, rng) for rng in generators("gain error")]
            )
        self.meters = [Meter(self._ofdm.symbol_length, radios.sensors) for _ in range(rounds)]

    def advance(self, samples: int, streams: Sequence[Streams], drift_ppb: float) -> None:
        """Begin a stream's next round, `samples` after the last one began.

        Channels and oscillators continue, and noise is drawn from the new `streams`. Frame time and
        the sensors' counters are turned back by those samples, so they never grow large.
        """
        self._draws.advance(samples, streams)
        self._oscillators.advance(samples, drift_ppb)
        self._trace = None
        self._begin_round(self._draws.next_generators)

    def analyse(self, row: int, channels: bool = True) -> None:
        """Have one round's meter measure each burst's peak, and its power in the `channels`."""
        transmitter, emissions = self._transmitter, self.meters[row].emissions

        def probe(_: str, burst: Burst) -> None:
            if channels:
                emissions.append(burst.emission or transmitter.measure(burst.amplifier_input))
            else:
                emissions.append(transmitter.analyser.peaks_alone(burst.amplifier_input))

        self.meters[row].probe = probe

    def wake(self, first_beacon: int) -> None:
        self._oscillators.start_counters(first_beacon)

    def narrow(self, chosen: Indices) -> None:
        self._links = np.take_along_axis(self._links, chosen, axis=1)
        self._oscillators.narrow(self._links.ravel())

    def downlink(self, samples: Samples, sent: int, listen_from: Indices, length: int) -> Samples:
        links = self._links.ravel()
        begins, offsets = self._oscillators.downlink(links, sent, listen_from.ravel())
        heard = self._front_end.noise("beacon", len(links), length)
        self._reach_sensors(samples[None], links, begins, offsets, heard)
        return self._front_end.digitise(heard).reshape(*self._links.shape, length)

    def downlink_to_locked(
        self,
        samples: Samples,
        sent: Indices,
        rounds: Indices,
        sensors: Indices,
        clocks: ClockCorrection,
        early: int,
    ) -> Samples:
        links, starts = self._links[rounds[:, None], sensors].ravel(), sent.repeat(len(sensors))
        begins, offsets = self._oscillators.downlink_to_locked(links, starts, clocks, early)
        heard = self._front_end.noise("control", len(links), samples.shape[2], rounds=rounds)
        self._reach_sensors(samples, links, begins, offsets, heard)
        return self._front_end.digitise(heard).reshape(len(rounds), len(sensors), -1)

    def _reach_sensors(
        self, samples: Samples, links: Indices, begins: Floats, offsets: Offsets, heard: Samples
    ) -> None:
        """Add the server's bursts [bursts, antennas, time] to the sensors' recordings `heard`
        [links, time], which `begin` at these frame times. Each has an equal share of the links."""
        length, share = heard.shape[1], len(links) // len(samples)
        paths = self._propagation.paths(
            links, begins, length, offsets, uplink=False, ofdm_symbols=False
        )
        for antenna in np.flatnonzero(samples[0].any(axis=1)).tolist():
            own = paths.at(antenna)
            for first, burst in zip(range(0, len(links), share), samples, strict=True):
                propagate_apart(burst[antenna], own, heard[first : first + share, None], first)
        for each in self._interferers:
            each.add_at_sensors(heard, links, self._draws.epoch + begins, offsets)
        if self._oscillators.has_phase_noise:
            heard *= self._oscillators.phase_noise(links, begins, length).conj()

    def ranging(
        self,
        samples: Samples,
        correction: ClockCorrection,
        active: Mask,
        slots: Indices,
        early: int,
        length: int,
    ) -> Samples:
        links, starts = self._links.ravel(), np.tile(slots, self._draws.rounds)
        burst = self._transmitter.radiate(samples[None])
        probe = burst.radiated
        heard = self._front_end.noise("ranging", len(links), self._radios.antennas, length)
        offsets = self._oscillators.uplink(links, correction, starts, early, 0.0)
        paths = self._propagation.paths(
            links, (starts - early).astype(float), length, offsets, uplink=True, ofdm_symbols=False
        )
        taps = paths.taps * active.reshape(-1, 1, 1, 1)
        propagate_apart(probe[0], replace(paths, taps=taps), heard)
        self._interfere(heard, links // self._radios.sensors, starts - early)
        if self._radios.sync.lock == "cold":
            for meter, own_links, own in zip(self.meters, self._links, active, strict=True):
                meter.measure_overhead(own_links[own] % self._radios.sensors, probe)
                if meter.probe:
                    meter.probe("ranging", burst.of(np.zeros(own.sum(), np.intp)))
        return self._front_end.digitise(heard).reshape(*self._links.shape, -1, length)

    def uplink(self, sent: Transmission, correction: ClockCorrection, early: int) -> Samples:
        sent, length = self._with_gain_errors(sent), sent.symbols * self._ofdm.symbol_length
        rounds, rows = np.nonzero(sent.active)
        links, starts = self._links[rounds, sent.sensors[rows]], sent.start[rounds]
        sensors, jitter = (
            links % self._radios.sensors,
            self._oscillators.burst_jitter(links, sent.part),
        )
        offsets = self._oscillators.uplink(links, correction, starts, early, jitter)
        paths = self._propagation.paths(
            links, (starts - early).astype(float), length, offsets, uplink=True, ofdm_symbols=True
        )
        heard = self._front_end.noise(sent.part, self._draws.rounds, self._radios.antennas, length)
        self._interfere(heard, np.arange(len(heard)), sent.start - early)
        spans = self._draws.spans(links)
        for number, (grids, span) in enumerate(zip(sent.grids, spans, strict=True)):
            cyclic = self._sums_in_frequency(sent, paths, span)
            size = cyclic_uplink.MOST_SENSORS if cyclic else max(1, _BATCH_SAMPLES // length)
            meter, out, start = self.meters[number], heard[number], int(sent.start[number])
            for first in range(span.start, span.stop, size):
                chosen = slice(first, min(first + size, span.stop))
                own = _as_index(rows[chosen])
                precoder = None if sent.precoder is None else sent.precoder[number, own]
                if isinstance(grids, Pilots):
                    burst, energies = self._transmitter.radiate_pilots(grids)
                    meter.overhead_energy[sensors[chosen]] += energies[own]
                    burst = burst.of(own)
                elif cyclic:
                    grid = grids[own]
                    read = cyclic_uplink.transmit(self._ofdm, grid, precoder, paths, chosen, out)
                    meter.record(sensors[chosen], read)
                    if meter.probe:  # The sum in frequency keeps no samples.
                        meter.probe(sent.part, self._payload(grid, precoder))
                    continue
                else:
                    burst = self._payload(grids[own], precoder)
                    meter.measure(sensors[chosen], burst.intended, burst.radiated)
                if meter.probe:
                    meter.probe(sent.part, burst)
                self._launch(burst, links[chosen], start, paths, first, out)
        if self._trace and sent.part == "pilots":
            self._trace.keep_truth(sensors, self._response(links, correction, starts + length // 2))
        if self._trace and (directions_deg := self._propagation.directions_deg) is not None:
            self._trace.keep_first(directions_deg=directions_deg[self._links.ravel()])
        return self._front_end.digitise(heard)

    def listen(self, start: int, length: int) -> Samples:
        heard = self._front_end.noise("idle", self._draws.rounds, self._radios.antennas, length)
        self._interfere(heard, np.arange(len(heard)), np.full(len(heard), start))
        return self._front_end.digitise(heard)

    def _interfere(self, heard: Samples, rounds: Indices, begins: Indices) -> None:
        """Add the interferers to the server's recordings [n, antennas, time] of these `rounds`,
        which begin at these frame times."""
        for each in self._interferers:
            each.add_at_server(heard, rounds, self._draws.epoch + begins.astype(float))

    def exact_correction(self) -> ClockCorrection:
        return self._oscillators.exact_correction(self._links)

    def common_trigger(self) -> ClockCorrection:
        return self._oscillators.common_trigger(self._links)

    def response(self, sensors: Indices, correction: ClockCorrection, time: Indices) -> Gains:
        links = self._links[:, sensors]
        response = self._response(links.ravel(), correction, time.repeat(len(sensors)))
        return response.reshape(*links.shape, self._radios.antennas, -1)

    def residuals(self, correction: ClockCorrection) -> tuple[Floats, Floats]:
        """Return the errors [rounds, sensors] that the sensors' clock corrections leave: the
        carrier frequency offset in hertz, and the lateness of the first path in seconds."""
        return self._oscillators.residuals(self._links, correction)

    def _with_gain_errors(self, sent: Transmission) -> Transmission:
        """Scale a payload by the change in each sensor's gain since it sent its pilots."""
        if self._gain_errors is None or sent.part != "payload":
            return sent
        gains = self._gain_errors.take(self._links[:, sent.sensors, None])
        ones = np.ones(self._ofdm.subcarriers, np.complex64)
        return replace(sent, precoder=gains * (ones if sent.precoder is None else sent.precoder))

    def _sums_in_frequency(self, sent: Transmission, paths: Paths, span: slice) -> bool:
        """Say whether one round's burst can be summed by subcarrier, in place of a convolution."""
        if not self._may_sum_in_frequency or sent.part != "payload" or span.start == span.stop:
            return False
        return cyclic_uplink.applies(self._ofdm, paths, span, sent.symbols)

    def _payload(self, grids: NDArray[Any] | Allocation, precoder: Samples | None) -> Burst:
        """Modulate some sensors' grids, and pass them through their transmitters."""
        return self._transmitter.radiate(self._transmitter.modulate(grids, precoder), True)

    def _launch(
        self, burst: Burst, links: Indices, start: int, paths: Paths, first: int, out: Samples
    ) -> None:
        """Give radiated bursts [links, time] their phase noise, and send them to the server.

        The arguments are those of `Propagation.add_burst`.
        """
        samples = burst.radiated
        if self._oscillators.has_phase_noise:
            samples = samples * self._oscillators.phase_noise(links, start, samples.shape[1])
        if self._trace:
            self._keep(self._trace, links, start, samples, burst.amplifier_input)
        self._propagation.add_burst(samples, links, start, paths, first, out)

    def _keep(
        self, trace: Trace, sensors: Indices, start: int, radiated: Samples, inputs: Samples
    ) -> None:
        """Trace sensors' bursts as they are radiated, and at the input of an amplifier if there is
        one. They are kept on the scale of the scenario's power budget, whatever the drive."""
        radios = self._radios
        scale = np.float32(math.sqrt(radios.drive))
        trace.keep_first(budget=radios.budget, drive=radios.drive)
        for sensor, own, driving in zip(sensors.tolist(), radiated, inputs, strict=True):
            linear = radios.rf.backoff_db is None
            trace.keep_sensor(sensor, start, own * scale, None if linear else driving * scale)

    def _response(self, links: Indices, correction: ClockCorrection, times: Indices) -> Gains:
        """Return the true gain [links, antennas, subcarriers] from a sensor's grid to the server's,
        with all of the oscillators' errors in it."""
        jitter = self._oscillators.round_jitter(links)
        offsets = self._oscillators.uplink(links, correction, times, 0, jitter)
        response = self._propagation.response(links, times, offsets)
        if self._oscillators.has_phase_noise:
            response *= self._oscillators.phase_noise(links, times, 1)[:, None]
        return response


def _as_index(rows: Indices) -> slice | Indices:
    """Turn consecutive row numbers into a slice, so that indexing by them copies nothing."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows
