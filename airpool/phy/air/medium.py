"""The air of one round, or of several side by side. Only this module knows the true channels,
oscillators and delays.

Frame time is the server's, in samples. Sensor k's counter reads c_k + (1 + e_k)·t at frame time
t, and its carrier is (1 + e_k) times the server's, with a phase of its own.
"""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from airpool.kernels.elementary import fill_normal, phasors
from airpool.phy import rf
from airpool.phy.air import fused_uplink
from airpool.phy.air.meter import Meter
from airpool.phy.air.superposition import Paths, propagate_apart, superpose
from airpool.phy.channel import interpolation
from airpool.phy.channel.fading import Fading
from airpool.phy.radios import Bursts, ClockCorrection, Radios
from airpool.support.arraytypes import Floats, Gains, Indices, Samples
from airpool.support.streams import Streams
from airpool.support.trace import Trace

_BATCH_SAMPLES = 2**17  # of several sensors at a time, which then stay in cache
_FUSED_SAMPLES = 2**20  # the same, where they are never stored
_DOPPLER_PER_KNOT = 0.08  # radians


@dataclass(frozen=True)
class Scene:
    """What stays from round to round. `flights` [sensors] are one-way delays in samples;
    `first_beacon` is the frame time at which sensors first listen."""

    radios: Radios
    fading: Fading
    flights: Floats
    first_beacon: int


class Air:
    """Implements `Medium` for sensors and server, and `Oracle` for the stand-ins. Each round draws
    from its own `streams`, so it is the same whichever others are beside it."""

    def __init__(
        self, scene: Scene, streams: Sequence[Streams], trace: Trace | None = None
    ) -> None:
        radios = self._radios = scene.radios
        self._ofdm, self._fading = radios.ofdm, scene.fading
        self._streams, self._trace = streams, trace
        self._uses: Counter[str] = Counter()
        self._everyone = np.arange(len(streams) * radios.sensors)
        own = self._everyone % radios.sensors
        self._path_gains = radios.path_gains[own]
        self._reach = interpolation.reach_for(self._ofdm.occupancy)
        self._fade = scene.fading.draw(self._generators("fading"), radios.sensors)
        self._still_taps: Samples | None = None
        if self._fade.rates is None and scene.fading.profile.bands is None:
            self._still_taps = self._taps(self._everyone, np.zeros((1, 1)))
        rngs = self._generators("radios")
        uniform = np.concatenate([rng.random((4, radios.sensors)) for rng in rngs], 1)
        gaussian = np.concatenate([rng.standard_normal((2, radios.sensors)) for rng in rngs], 1)
        (error, phase, listening, position), (residual, jitter) = uniform, gaussian
        self._error = (2 * error - 1) * radios.sync.oscillator_ppm * 1e-6
        self._phase = 2 * np.pi * phase
        self._flight = scene.flights[own] + position
        heard_at = listening * (radios.search_span - 1)
        self._counter = heard_at - (scene.first_beacon + self._flight) * (1 + self._error)
        self._residual = residual * radios.sync.residual_cfo_hz / radios.carrier_hz
        self._jitter = jitter * radios.jitter
        self._exact: ClockCorrection | None = None
        self._phase_noise = [
            rf.PhaseNoise(radios.rf, self._ofdm.sample_rate_hz, radios.sensors, rng)
            for rng in (self._generators("phase noise") if radios.rf.has_phase_noise else ())
        ]
        self.meters = [Meter(self._ofdm.symbol_length) for _ in streams]

    def downlink(self, samples: Samples, sent: int, listen_from: Indices, length: int) -> Samples:
        begins = (listen_from - self._counter) / (1 + self._error)
        drift = self._error / (1 + self._error)
        turns = -2 * np.pi * self._radios.cycles_per_sample
        paths = self._paths(
            self._everyone,
            begins,
            length,
            delay=sent + self._flight - begins,
            drift=drift,
            frequency=turns * drift,
            phase=turns * self._error * begins - self._phase,
        )
        heard = self._noise("beacon", len(begins), length)
        propagate_apart(samples, paths, heard)
        if self._phase_noise:
            heard *= self._phase_noise_of(self._everyone, begins, length).conj()
        return self._digitise(heard)

    def ranging(
        self, samples: Samples, correction: ClockCorrection, slots: Indices, early: int, length: int
    ) -> Samples:
        heard = self._noise("ranging", len(slots), length)
        paths = self._uplink_paths(self._everyone, correction, slots, length, early, 0.0)
        propagate_apart(self._radiate(samples[None])[0], paths, heard)
        return self._digitise(heard)

    def uplink(
        self,
        sensors: Indices,
        bursts: Bursts,
        correction: ClockCorrection,
        start: int,
        length: int,
        early: int,
        part: str,
    ) -> Samples:
        jitter, spans = self._jitter[sensors], self._spans(sensors)
        if self._radios.sync.jitter_per == "burst":
            for rng, span in zip(self._next(f"{part} jitter"), spans, strict=True):
                jitter[span] = rng.normal(0, self._radios.jitter, span.stop - span.start)
        paths = self._uplink_paths(sensors, correction, start, length, early, jitter)
        heard = self._noise(part, len(spans), length)
        plain = self._radios.rf.sends_exactly and self._fading.profile.bands is None
        fused = plain and part == "payload" and not self._trace
        fused = fused and fused_uplink.applies(self._ofdm, paths, length)
        size = max(1, (_FUSED_SAMPLES if fused else _BATCH_SAMPLES) // length)
        for span, row, meter in zip(spans, heard, self.meters, strict=True):
            for first in range(span.start, span.stop, size):
                chosen = slice(first, min(first + size, span.stop))
                if fused:
                    fused_uplink.transmit(self._ofdm, bursts(chosen), paths, first, meter, row)
                    continue
                intended = self._ofdm.modulate(*bursts(chosen))
                radiated = self._radiate(intended)
                if part == "payload":
                    meter.measure(intended, radiated)
                superpose(self._launched(radiated, sensors[chosen], start), paths, row, first)
        if self._trace and part == "pilots":
            self._trace.keep_first(
                true_channel=self.response(sensors, correction, start + length // 2)
            )
        return self._digitise(heard)

    def exact_correction(self) -> ClockCorrection:
        self._exact = ClockCorrection(
            self._counter - self._flight * (1 + self._error), self._error.copy()
        )
        return self._exact

    def common_trigger(self) -> ClockCorrection:
        return ClockCorrection(self._counter.copy(), np.zeros(len(self._error)))

    def response(self, sensors: Indices, correction: ClockCorrection, time: int) -> Gains:
        """The gain [sensors, subcarriers] from each sensor's grid to the server's at `time`."""
        jitter = self._jitter[sensors] * (self._radios.sync.jitter_per == "round")
        paths = self._uplink_paths(sensors, correction, time, 1, 0, jitter)
        taps = paths.taps * phasors(paths.phase)[:, None, None]
        response = (taps @ self._ofdm.tap_responses(taps.shape[2]))[:, 0]
        if paths.delay.any():
            response *= self._ofdm.delay_response(paths.delay)
        if self._phase_noise:
            response *= self._phase_noise_of(sensors, time, 1)
        if self._fading.profile.bands is not None:
            response *= self._band_gains(sensors, np.array([float(time)]))[:, 0]
        return np.asarray(response)

    def residuals(self, correction: ClockCorrection) -> tuple[Floats, Floats]:
        """What each sensor's corrections leave: frequency (Hz) and lateness of its first path
        (s)."""
        rate, late = self._timing(self._everyone, correction, 0)
        return rate * self._radios.carrier_hz, (late + self._jitter) / self._ofdm.sample_rate_hz

    def _timing(
        self, sensors: Indices, correction: ClockCorrection, start: Indices | int
    ) -> tuple[Floats, Floats]:
        """Each sensor's relative clock error after trimming, and how late frame time `start`
        arrives."""
        if correction is self._exact:
            return self._residual[sensors], self._residual[sensors] * -start
        error, trim, residual = (
            self._error[sensors],
            correction.trim[sensors],
            self._residual[sensors],
        )
        sent = (correction.origin[sensors] - self._counter[sensors] + start * (1 + trim)) / (
            1 + error
        )
        late = sent + self._flight[sensors] - start * (1 + residual)
        return (error - trim) / (1 + trim) + residual, late

    def _uplink_paths(
        self,
        sensors: Indices,
        correction: ClockCorrection,
        start: Indices | int,
        length: int,
        early: int,
        jitter: Floats | float,
    ) -> Paths:
        rate, late = self._timing(sensors, correction, start)
        frequency = 2 * np.pi * self._radios.cycles_per_sample * rate
        begins = np.atleast_1d(start - early).astype(float)
        return self._paths(
            sensors,
            begins,
            length,
            delay=(late + jitter + early) * (1 + rate),
            drift=-rate,
            frequency=frequency,
            phase=self._phase[sensors] + frequency * begins,
            turned_first=True,
            by_band=isinstance(start, int),
        )

    def _paths(
        self,
        sensors: Indices,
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
            taps = self._still_taps[sensors]
        elif self._fading.profile.bands is None:
            taps = self._taps(sensors, begins[:, None] + spacing * np.arange(knots))
        else:
            power = np.mean(
                np.abs(self._fade.gains(sensors, np.zeros((1, 1)))) ** 2, -1, keepdims=True
            )
            power = self._path_gains[sensors, None, None] * (1 if by_band else power)
            taps = np.sqrt(power).astype(np.complex64)
        if turned_first and frequency.any():
            lags = self._fading.first_tap + np.arange(taps.shape[2])
            taps = taps * phasors(frequency[:, None, None] * -lags)
        delay = delay + self._fading.first_tap
        return Paths(taps, spacing, delay, drift, frequency, phase, self._reach)

    def _taps(self, sensors: Indices, times: Floats) -> Samples:
        taps = self._fade.gains(sensors, times) @ self._fading.taps_of_paths
        return np.asarray(taps * np.sqrt(self._path_gains[sensors, None, None]), np.complex64)

    def _band_gains(self, sensors: Indices, times: Floats) -> Gains:
        return self._fade.gains(sensors, times[None])[..., self._fading.profile.bands]

    def _fade_bands(self, samples: Samples, sensors: Indices, start: int) -> Samples:
        """Sub-channel fading acts on each OFDM symbol as a circular filter."""
        spectra = scipy.fft.fft(self._ofdm.bodies(samples))
        centres = start + (np.arange(spectra.shape[1]) + 0.5) * self._ofdm.symbol_length
        spectra[..., self._ofdm.bins] *= self._band_gains(sensors, centres)
        return self._ofdm.with_prefix(scipy.fft.ifft(spectra))

    def _launched(self, samples: Samples, sensors: Indices, start: int) -> Samples:
        """What enters the paths: after phase noise, and any sub-channel fading."""
        if self._phase_noise:
            samples = samples * self._phase_noise_of(sensors, start, samples.shape[1])
        if self._trace:
            for sensor, row in zip(sensors, samples, strict=True):
                self._trace.keep_sensor(int(sensor), start, row)
        if self._fading.profile.bands is not None:
            samples = self._fade_bands(samples, sensors, start)
        return samples

    def _radiate(self, samples: Samples) -> Samples:
        return rf.transmit_chain(
            samples, self._radios.rf, self._radios.budget * self._ofdm.occupancy
        )

    def _digitise(self, samples: Samples) -> Samples:
        settings = self._radios.rf
        if settings.adc_bits:
            return rf.convert(samples, settings.adc_bits, settings.headroom_db)
        return samples

    def _phase_noise_of(self, sensors: Indices, start: Floats | float, length: int) -> Samples:
        """The phasors [sensors, length] of phase noise."""
        own, starts = sensors % self._radios.sensors, np.broadcast_to(start, len(sensors))
        turns = np.empty((len(sensors), length), np.complex64)
        for process, span in zip(self._phase_noise, self._spans(sensors), strict=True):
            if span.stop > span.start:
                turns[span] = process.advance(own[span], starts[span], length)
        return turns

    def _spans(self, sensors: Indices) -> list[slice]:
        """The part of `sensors` that belongs to each round."""
        rounds = sensors // self._radios.sensors
        if (rounds[1:] < rounds[:-1]).any():
            raise ValueError("sensors must be listed round by round")
        edges = np.searchsorted(rounds, range(len(self._streams) + 1))
        return list(itertools.starmap(slice, itertools.pairwise(edges.tolist())))

    def _noise(self, purpose: str, rows: int, length: int) -> Samples:
        """[rows, length], with an equal part of the rows for each round."""
        noise = np.empty((rows, length), np.complex64)
        parts = noise.view(np.float32).reshape(len(self._streams), -1)
        for rng, part in zip(self._next(f"{purpose} noise"), parts, strict=True):
            fill_normal(rng, part, math.sqrt(self._radios.noise / 2))
        return noise

    def _next(self, purpose: str) -> list[np.random.Generator]:
        self._uses[purpose] += 1
        return self._generators(purpose, self._uses[purpose])

    def _generators(self, *purpose: int | str) -> list[np.random.Generator]:
        return [streams.generator(*purpose) for streams in self._streams]
