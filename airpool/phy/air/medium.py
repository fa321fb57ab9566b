"""The air of one round, or of several side by side. Only this module knows the true channels,
oscillators and delays.

Frame time is the server's, in samples. Sensor k's counter reads c_k + (1 + e_k)·t at frame time
t, and its carrier is (1 + e_k) times the server's, with a phase of its own.

Inside, the radio links of all rounds form one list, so that a kernel takes any of them at once.
"""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.fft

from airpool.kernels.elementary import fill_normal_rows, phasors
from airpool.phy import rf
from airpool.phy.air import cyclic_uplink
from airpool.phy.air.meter import Meter
from airpool.phy.air.superposition import Paths, propagate_apart, superpose
from airpool.phy.channel import interpolation
from airpool.phy.channel.fading import Fading
from airpool.phy.radios import Allocation, ClockCorrection, Pilots, Radios, Transmission
from airpool.support.arraytypes import Features, Floats, Gains, Indices, Mask, Samples
from airpool.support.streams import Streams
from airpool.support.trace import Trace

_BATCH_SAMPLES = 2**17  # of several sensors at a time, which then stay in cache
_DOPPLER_PER_KNOT = 0.08  # radians


class Air:
    """Implements `Medium` for sensors and server, and `Oracle` for the stand-ins. Each round draws
    from its own `streams`, so it is the same whichever others are beside it.

    `propagation_delays` [sensors] are one-way delays in samples.
    """

    def __init__(
        self,
        radios: Radios,
        fading: Fading,
        propagation_delays: Floats,
        streams: Sequence[Streams],
        trace: Trace | None = None,
    ) -> None:
        self._radios, self._ofdm, self._fading = radios, radios.ofdm, fading
        self._streams, self._trace = streams, trace
        self._uses: Counter[str] = Counter()
        self._everyone = np.arange(len(streams) * radios.sensors)
        self._links = self._everyone.reshape(len(streams), -1)
        self._place = self._everyone.copy()  # of each link in a correction, once flattened
        own = self._everyone % radios.sensors
        self._path_gains = radios.path_gains[own]
        self._reach = interpolation.reach_for(self._ofdm.occupancy)
        self._fade = fading.draw(self._generators("fading"), radios.sensors)
        self._still_taps: Samples | None = None
        if self._fade.rates is None and fading.profile.bands is None:
            self._still_taps = self._taps(self._everyone, np.zeros((1, 1)))
        rngs = self._generators("radios")
        uniform = np.concatenate([rng.random((4, radios.sensors)) for rng in rngs], 1)
        gaussian = np.concatenate([rng.standard_normal((2, radios.sensors)) for rng in rngs], 1)
        (error, phase, listening, position), (residual, jitter) = uniform, gaussian
        self._error = (2 * error - 1) * radios.sync.oscillator_ppm * 1e-6
        self._phase = 2 * np.pi * phase
        self._propagation_delay = propagation_delays[own] + position
        self._heard_at = listening * (radios.search_span - 1)
        self.wake(0)
        self._residual = residual * radios.sync.residual_cfo_hz / radios.carrier_hz
        self._jitter = jitter * radios.jitter
        self._exact: ClockCorrection | None = None
        self._phase_noise = [
            rf.PhaseNoise(radios.rf, self._ofdm.sample_rate_hz, radios.sensors, rng)
            for rng in (self._generators("phase noise") if radios.rf.has_phase_noise else ())
        ]
        self._gain_errors: Features | None = None
        if radios.rf.gain_error_db:
            rngs = self._generators("gain error")
            self._gain_errors = np.array(
                [rf.gain_errors(radios.rf, radios.sensors, r) for r in rngs]
            )
        self.meters = [Meter(self._ofdm.symbol_length, radios.sensors) for _ in streams]

    def wake(self, first_beacon: int) -> None:
        self._counter = self._heard_at - (first_beacon + self._propagation_delay) * (
            1 + self._error
        )

    def narrow(self, chosen: Indices) -> None:
        self._links = np.take_along_axis(self._links, chosen, axis=1)
        self._everyone = self._links.ravel()
        self._place[self._everyone] = np.arange(chosen.size)

    def downlink(self, samples: Samples, sent: int, listen_from: Indices, length: int) -> Samples:
        links, error = self._everyone, self._error[self._everyone]
        begins = (listen_from.ravel() - self._counter[links]) / (1 + error)
        drift = error / (1 + error)
        turns = -2 * np.pi * self._radios.cycles_per_sample
        paths = self._paths(
            links,
            begins,
            length,
            delay=sent + self._propagation_delay[links] - begins,
            drift=drift,
            frequency=turns * drift,
            phase=turns * error * begins - self._phase[links],
        )
        heard = self._noise("beacon", len(begins), length)
        for antenna in np.flatnonzero(samples.any(axis=1)).tolist():
            propagate_apart(samples[antenna], paths.at(antenna), heard[:, None])
        if self._phase_noise:
            heard *= self._phase_noise_of(links, begins, length).conj()
        return self._digitise(heard).reshape(*self._links.shape, length)

    def ranging(
        self,
        samples: Samples,
        correction: ClockCorrection,
        active: Mask,
        slots: Indices,
        early: int,
        length: int,
    ) -> Samples:
        starts, probe = np.tile(slots, len(self._streams)), self._radiate(samples[None])
        heard = self._noise("ranging", len(starts), self._radios.antennas, length)
        paths = self._uplink_paths(self._everyone, correction, starts, length, early, 0.0, False)
        taps = paths.taps * active.reshape(-1, 1, 1, 1)
        propagate_apart(probe[0], replace(paths, taps=taps), heard)
        if self._radios.sync.lock == "cold":
            for meter, links, own in zip(self.meters, self._links, active, strict=True):
                meter.measure_overhead(links[own] % self._radios.sensors, probe)
        return self._digitise(heard).reshape(*self._links.shape, -1, length)

    def uplink(self, sent: Transmission, correction: ClockCorrection, early: int) -> Samples:
        if self._gain_errors is not None and sent.part == "payload":
            gains = self._gain_errors.take(self._links[:, sent.sensors, None])
            ones = np.ones(self._ofdm.subcarriers, np.complex64)
            sent = replace(
                sent, precoder=gains * (ones if sent.precoder is None else sent.precoder)
            )
        rounds, rows = np.nonzero(sent.active)
        links = self._links[rounds, sent.sensors[rows]]
        sensors, length = links % self._radios.sensors, sent.symbols * self._ofdm.symbol_length
        jitter, spans = self._jitter[links], self._spans(links)
        if self._radios.sync.jitter_per == "burst":
            rngs = self._generators(*self._next(f"{sent.part} jitter"))
            for rng, span in zip(rngs, spans, strict=True):
                jitter[span] = rng.normal(0, self._radios.jitter, span.stop - span.start)
        paths = self._uplink_paths(links, correction, sent.start[rounds], length, early, jitter)
        heard = self._noise(sent.part, len(spans), self._radios.antennas, length)
        for number, (grids, span) in enumerate(zip(sent.grids, spans, strict=True)):
            cyclic = self._is_cyclic(sent, paths, span)
            size = cyclic_uplink.MOST_SENSORS if cyclic else max(1, _BATCH_SAMPLES // length)
            meter, out = self.meters[number], heard[number]
            for first in range(span.start, span.stop, size):
                chosen = slice(first, min(first + size, span.stop))
                own, start = _as_index(rows[chosen]), int(sent.start[number])
                if isinstance(grids, Pilots):
                    radiated, energies = self._radiated_pilots(grids)
                    meter.overhead_energy[sensors[chosen]] += energies[own]
                    self._launch(radiated[own], links[chosen], start, paths, first, out)
                    continue
                grid = grids[own]
                precoder = None if sent.precoder is None else sent.precoder[number, own]
                if cyclic:
                    read = cyclic_uplink.transmit(self._ofdm, grid, precoder, paths, chosen, out)
                    meter.record(sensors[chosen], read)
                    continue
                grid = grid.filled() if isinstance(grid, Allocation) else grid
                intended = self._ofdm.modulate(grid, precoder)
                radiated = self._radiate(intended)
                meter.measure(sensors[chosen], intended, radiated)
                self._launch(radiated, links[chosen], start, paths, first, out)
        if self._trace and sent.part == "pilots":
            middle = sent.start[rounds] + length // 2
            self._trace.keep_truth(sensors, self._response(links, correction, middle))
        if self._trace and self._fade.directions_deg is not None:
            self._trace.keep_first(directions_deg=self._fade.directions_deg[self._everyone])
        return self._digitise(heard)

    def _radiated_pilots(self, pilots: Pilots) -> tuple[Samples, Features]:
        """Their samples [sensors, time], which are the same in every round, and their energies."""
        chain = self._radios.rf, self._radios.budget
        if (kept := pilots.radiated.get(chain)) is None:
            radiated = self._radiate(self._ofdm.modulate(pilots.grids))
            kept = pilots.radiated[chain] = radiated, np.vecdot(radiated, radiated).real
        return kept

    def _is_cyclic(self, sent: Transmission, paths: Paths, span: slice) -> bool:
        """Whether one round's symbols stay periodic on their way, and nobody wants the samples."""
        linear = self._radios.rf.sends_exactly and self._fading.profile.bands is None
        if self._trace or not linear or sent.part != "payload" or span.start == span.stop:
            return False
        return cyclic_uplink.applies(self._ofdm, paths, span, sent.symbols)

    def exact_correction(self) -> ClockCorrection:
        origin = self._counter - self._propagation_delay * (1 + self._error)
        self._exact = ClockCorrection(origin[self._links], self._error[self._links])
        return self._exact

    def common_trigger(self) -> ClockCorrection:
        return ClockCorrection(self._counter[self._links], np.zeros(self._links.shape))

    def response(self, sensors: Indices, correction: ClockCorrection, time: Indices) -> Gains:
        links = self._links[:, sensors]
        response = self._response(links.ravel(), correction, time.repeat(len(sensors)))
        return response.reshape(*links.shape, self._radios.antennas, -1)

    def residuals(self, correction: ClockCorrection) -> tuple[Floats, Floats]:
        """What each sensor's corrections leave [rounds, sensors]: CFO (Hz) and the lateness of its
        first path (s)."""
        rate, late = self._timing(self._links, correction, 0)
        late_s = (late + self._jitter[self._links]) / self._ofdm.sample_rate_hz
        return rate * self._radios.carrier_hz, late_s

    def _response(self, links: Indices, correction: ClockCorrection, times: Indices) -> Gains:
        jitter = self._jitter[links] * (self._radios.sync.jitter_per == "round")
        paths = self._uplink_paths(links, correction, times, 1, 0, jitter)
        taps = paths.taps * phasors(paths.phase)[:, None, None, None]
        response = taps[:, :, 0] @ self._ofdm.tap_responses(taps.shape[3])
        if paths.delay.any():
            response *= self._ofdm.delay_response(paths.delay)[:, None]
        if self._phase_noise:
            response *= self._phase_noise_of(links, times, 1)[:, None]
        if self._fading.profile.bands is not None:
            response *= self._band_gains(links, times[:, None].astype(float))[:, :, 0]
        return np.asarray(response)

    def _timing(
        self, links: Indices, correction: ClockCorrection, start: Indices | int
    ) -> tuple[Floats, Floats]:
        """Each sensor's relative clock error after trimming, and how late frame time `start`
        arrives."""
        if correction is self._exact:
            return self._residual[links], self._residual[links] * -start
        error, frequency_correction, residual = (
            self._error[links],
            correction.frequency_correction.take(self._place[links]),
            self._residual[links],
        )
        sent = (
            correction.origin.take(self._place[links])
            - self._counter[links]
            + start * (1 + frequency_correction)
        ) / (1 + error)
        late = sent + self._propagation_delay[links] - start * (1 + residual)
        return (error - frequency_correction) / (1 + frequency_correction) + residual, late

    def _uplink_paths(
        self,
        links: Indices,
        correction: ClockCorrection,
        start: Indices,
        length: int,
        early: int,
        jitter: Floats | float,
        by_band: bool = True,
    ) -> Paths:
        rate, late = self._timing(links, correction, start)
        frequency = 2 * np.pi * self._radios.cycles_per_sample * rate
        begins = (start - early).astype(float)
        return self._paths(
            links,
            begins,
            length,
            delay=(late + jitter + early) * (1 + rate),
            drift=-rate,
            frequency=frequency,
            phase=self._phase[links] + frequency * begins,
            turned_first=True,
            by_band=by_band,
        )

    def _paths(
        self,
        links: Indices,
        begins: Floats,
        length: int,
        *,
        delay: Floats,
        drift: Floats,
        frequency: Floats,
        phase: Floats,
        turned_first: bool = False,
        by_band: bool = False,
    ) -> Paths:
        """`turned_first`: the carrier offset arises before the channel, as on the uplink.
        `by_band`: the caller applies sub-channel fading. That has no impulse response, so
        beacons and ranging meet one path with the bands' mean power."""
        spacing, knots = float(length), 1
        if self._fade.rates is not None and length > 1:
            doppler = 2 * np.pi * self._radios.doppler_hz / self._ofdm.sample_rate_hz
            spacing = min(max(_DOPPLER_PER_KNOT / doppler, 1.0), length)
            knots = math.ceil(length / spacing) + 1
        if self._still_taps is not None:
            taps = self._still_taps[links]
        elif self._fading.profile.bands is None:
            taps = self._taps(links, begins[:, None] + spacing * np.arange(knots))
        else:
            power = np.mean(
                np.abs(self._fade.gains(links, np.zeros((1, 1)))) ** 2, -1, keepdims=True
            )
            power = self._path_gains[links, None, None, None] * (
                np.ones_like(power) if by_band else power
            )
            taps = np.sqrt(power).astype(np.complex64)
        if turned_first and frequency.any():
            lags = self._fading.first_tap + np.arange(taps.shape[3])
            taps = taps * phasors(frequency[:, None, None, None] * -lags)
        delay = delay + self._fading.first_tap
        return Paths(taps, spacing, delay, drift, frequency, phase, self._reach)

    def _taps(self, links: Indices, times: Floats) -> Samples:
        taps = self._fade.taps(links, times, self._fading.taps_of_paths)
        amplitudes = np.sqrt(self._path_gains[links, None, None, None], dtype=taps.real.dtype)
        return np.asarray(taps * amplitudes, np.complex64)

    def _band_gains(self, links: Indices, times: Floats) -> Gains:
        return self._fade.gains(links, times)[..., self._fading.profile.bands]

    def _launch(
        self, samples: Samples, links: Indices, start: int, paths: Paths, first: int, out: Samples
    ) -> None:
        """Add what `links` radiate, over paths `first` onward, to `out` [antennas, time].
        Sub-channel fading acts on each OFDM symbol as a circular filter."""
        ofdm = self._ofdm
        if self._phase_noise:
            samples = samples * self._phase_noise_of(links, start, samples.shape[1])
        if self._trace:
            for sensor, row in zip(links, samples, strict=True):
                self._trace.keep_sensor(int(sensor), start, row)
        if self._fading.profile.bands is None:
            superpose(samples, paths, out, first)
            return
        spectra = scipy.fft.fft(ofdm.bodies(samples))
        centres = start + (np.arange(spectra.shape[1]) + 0.5) * ofdm.symbol_length
        for antenna, gains in enumerate(self._fade.gains(links, centres[None]).swapaxes(0, 1)):
            faded = spectra.copy()
            faded[..., ofdm.bins] *= gains[..., self._fading.profile.bands]
            launched = ofdm.with_prefix(scipy.fft.ifft(faded))
            superpose(launched, paths.at(antenna), out[antenna, None], first)

    def _radiate(self, samples: Samples) -> Samples:
        return rf.transmit_chain(
            samples, self._radios.rf, self._radios.budget * self._ofdm.occupancy
        )

    def _digitise(self, samples: Samples) -> Samples:
        settings = self._radios.rf
        if settings.adc_bits:
            return rf.convert(samples, settings.adc_bits, settings.headroom_db)
        return samples

    def _phase_noise_of(self, links: Indices, start: Any, length: int) -> Samples:
        """The phasors [links, length] of phase noise."""
        own, starts = links % self._radios.sensors, np.broadcast_to(start, len(links))
        turns = np.empty((len(links), length), np.complex64)
        for process, span in zip(self._phase_noise, self._spans(links), strict=True):
            if span.stop > span.start:
                turns[span] = process.advance(own[span], starts[span], length)
        return turns

    def _spans(self, links: Indices) -> list[slice]:
        """The part of `links` that belongs to each round."""
        if len(self._streams) == 1:
            return [slice(0, len(links))]
        edges = (links // self._radios.sensors).searchsorted(np.arange(len(self._streams) + 1))
        return list(itertools.starmap(slice, itertools.pairwise(edges.tolist())))

    def _noise(self, purpose: str, *shape: int) -> Samples:
        """Each round has an equal part of the first axis."""
        noise = np.empty(shape, np.complex64)
        parts = noise.view(np.float32).reshape(len(self._streams), -1)
        seeds = Streams.seeds(self._streams, *self._next(f"{purpose} noise"))
        fill_normal_rows(seeds, parts, math.sqrt(self._radios.noise / 2))
        return noise

    def _next(self, purpose: str) -> tuple[str, int]:
        self._uses[purpose] += 1
        return purpose, self._uses[purpose]

    def _generators(self, *purpose: int | str) -> list[np.random.Generator]:
        return [streams.generator(*purpose) for streams in self._streams]


def _as_index(rows: Indices) -> slice | Indices:
    """Neighbours are taken as a slice, which copies nothing."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows
