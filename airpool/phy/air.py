"""One round's air. Only this module knows the true channels, oscillators and delays.

Frame time is the server's, in samples. Sensor k's counter reads c_k + (1 + e_k)·t at frame time
t, and its carrier is (1 + e_k) times the server's, with a phase of its own.
"""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
import scipy.fft

from airpool.arraytypes import Floats, Gains, Indices, Samples
from airpool.kernels.elementary import complex_normal, phasors
from airpool.phy import interpolation, rf
from airpool.phy.fading import Fading
from airpool.phy.meter import Meter
from airpool.phy.radios import Radios, Tuning, Waveforms
from airpool.phy.superposition import Paths, propagate_apart, superpose
from airpool.streams import Streams
from airpool.trace import Trace

_BATCH_SAMPLES = 2**19  # of several sensors at a time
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
    """Implements `Medium` for sensors and server, and `Oracle` for the stand-ins."""

    def __init__(self, scene: Scene, streams: Streams, trace: Trace | None = None) -> None:
        radios = self._radios = scene.radios
        self._ofdm, self._fading = radios.ofdm, scene.fading
        self._streams, self._trace = streams, trace
        self._uses: Counter[str] = Counter()
        self._everyone = np.arange(radios.sensors)
        self._reach = interpolation.reach_for(self._ofdm.occupancy)
        self._fade = scene.fading.draw(streams.generator("fading"), radios.sensors)
        self._still_taps: Samples | None = None
        if self._fade.rates is None and scene.fading.profile.bands is None:
            self._still_taps = self._taps(self._everyone, np.zeros((1, 1)))
        rng = streams.generator("radios")
        error, phase, listening, position = rng.random((4, radios.sensors))
        residual, jitter = rng.standard_normal((2, radios.sensors))
        self._error = (2 * error - 1) * radios.sync.oscillator_ppm * 1e-6
        self._phase = 2 * np.pi * phase
        self._flight = scene.flights + position
        heard_at = listening * (radios.search_span - 1)
        self._counter = heard_at - (scene.first_beacon + self._flight) * (1 + self._error)
        self._residual = residual * radios.sync.residual_cfo_hz / radios.carrier_hz
        self._jitter = jitter * radios.jitter
        self._exact: Tuning | None = None
        self._phase_noise = None
        if radios.rf.has_phase_noise:
            rng = streams.generator("phase noise")
            self._phase_noise = rf.PhaseNoise(
                radios.rf, self._ofdm.sample_rate_hz, radios.sensors, rng
            )
        self.meter = Meter(self._ofdm.symbol_length)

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
        heard = self._noise("beacon", (len(begins), length))
        propagate_apart(samples, paths, heard)
        if self._phase_noise:
            heard *= self._phase_noise.advance(self._everyone, begins, length).conj()
        return self._digitise(heard)

    def ranging(
        self, samples: Samples, tuning: Tuning, slots: Indices, early: int, length: int
    ) -> Samples:
        heard = self._noise("ranging", (len(slots), length))
        paths = self._uplink_paths(self._everyone, tuning, slots, length, early, 0.0)
        propagate_apart(self._radiate(samples[None])[0], paths, heard)
        return self._digitise(heard)

    def uplink(
        self,
        sensors: Indices,
        waveforms: Waveforms,
        tuning: Tuning,
        start: int,
        length: int,
        early: int,
        part: str,
    ) -> Samples:
        jitter = self._jitter[sensors]
        if self._radios.sync.jitter_per == "burst":
            jitter = self._next(f"{part} jitter").normal(0, self._radios.jitter, len(sensors))
        paths = self._uplink_paths(sensors, tuning, start, length, early, jitter)
        heard = self._noise(part, (length,))
        batch = max(1, _BATCH_SAMPLES // length)
        for first in range(0, len(sensors), batch):
            chosen = slice(first, first + batch)
            intended = waveforms(chosen)
            radiated = self._radiate(intended)
            if part == "payload":
                self.meter.measure(intended, radiated)
            if self._phase_noise:
                radiated = radiated * self._phase_noise.advance(sensors[chosen], start, length)
            if self._trace:
                for sensor, row in zip(sensors[chosen], radiated, strict=True):
                    self._trace.keep_sensor(int(sensor), start, row)
            if self._fading.profile.bands is not None:
                radiated = self._fade_bands(radiated, sensors[chosen], start)
            superpose(radiated, paths, heard, first)
        if self._trace and part == "pilots":
            self._trace.keep_first(true_channel=self.response(sensors, tuning, start + length // 2))
        return self._digitise(heard)

    def exact_tuning(self) -> Tuning:
        self._exact = Tuning(self._counter - self._flight * (1 + self._error), self._error.copy())
        return self._exact

    def common_trigger(self) -> Tuning:
        return Tuning(self._counter.copy(), np.zeros(len(self._error)))

    def response(self, sensors: Indices, tuning: Tuning, time: int) -> Gains:
        """The gain [sensors, subcarriers] from each sensor's grid to the server's at `time`."""
        jitter = self._jitter[sensors] * (self._radios.sync.jitter_per == "round")
        paths = self._uplink_paths(sensors, tuning, time, 1, 0, jitter)
        taps = paths.taps[:, 0] * phasors(paths.phase)[:, None]
        response = taps @ self._ofdm.tap_responses(taps.shape[1])
        if np.abs(paths.delay).max(initial=0) > 1e-6:
            response *= self._ofdm.delay_response(paths.delay)
        if self._phase_noise:
            response *= self._phase_noise.advance(sensors, time, 1)
        if self._fading.profile.bands is not None:
            response *= self._band_gains(sensors, np.array([float(time)]))[:, 0]
        return np.asarray(response)

    def residuals(self, tuning: Tuning) -> tuple[Floats, Floats]:
        """What each sensor's corrections leave: frequency (Hz) and lateness of its first path
        (s)."""
        rate, late = self._timing(self._everyone, tuning, 0)
        return rate * self._radios.carrier_hz, (late + self._jitter) / self._ofdm.sample_rate_hz

    def _timing(
        self, sensors: Indices, tuning: Tuning, start: Indices | int
    ) -> tuple[Floats, Floats]:
        """Each sensor's relative clock error after trimming, and how late frame time `start`
        arrives."""
        if tuning is self._exact:
            return self._residual[sensors], self._residual[sensors] * -start
        error, trim, residual = self._error[sensors], tuning.trim[sensors], self._residual[sensors]
        sent = (tuning.origin[sensors] - self._counter[sensors] + start * (1 + trim)) / (1 + error)
        late = sent + self._flight[sensors] - start * (1 + residual)
        return (error - trim) / (1 + trim) + residual, late

    def _uplink_paths(
        self,
        sensors: Indices,
        tuning: Tuning,
        start: Indices | int,
        length: int,
        early: int,
        jitter: Floats | float,
    ) -> Paths:
        rate, late = self._timing(sensors, tuning, start)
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
            power = self._radios.path_gains[sensors, None, None] * (1 if by_band else power)
            taps = np.sqrt(power).astype(np.complex64)
        if turned_first and frequency.any():
            lags = self._fading.first_tap + np.arange(taps.shape[2])
            taps = taps * phasors(frequency[:, None, None] * -lags)
        delay = delay + self._fading.first_tap
        return Paths(taps, spacing, delay, drift, frequency, phase, self._reach)

    def _taps(self, sensors: Indices, times: Floats) -> Samples:
        taps = self._fade.gains(sensors, times) @ self._fading.taps_of_paths
        return np.asarray(
            taps * np.sqrt(self._radios.path_gains[sensors, None, None]), np.complex64
        )

    def _band_gains(self, sensors: Indices, times: Floats) -> Gains:
        return self._fade.gains(sensors, times[None])[..., self._fading.profile.bands]

    def _fade_bands(self, samples: Samples, sensors: Indices, start: int) -> Samples:
        """Sub-channel fading acts on each OFDM symbol as a circular filter."""
        spectra = scipy.fft.fft(self._ofdm.bodies(samples))
        centres = start + (np.arange(spectra.shape[1]) + 0.5) * self._ofdm.symbol_length
        spectra[..., self._ofdm.bins] *= self._band_gains(sensors, centres)
        return self._ofdm.with_prefix(scipy.fft.ifft(spectra))

    def _radiate(self, samples: Samples) -> Samples:
        return rf.transmit_chain(
            samples, self._radios.rf, self._radios.budget * self._ofdm.occupancy
        )

    def _digitise(self, samples: Samples) -> Samples:
        settings = self._radios.rf
        if settings.adc_bits:
            return rf.convert(samples, settings.adc_bits, settings.headroom_db)
        return samples

    def _noise(self, purpose: str, shape: tuple[int, ...]) -> Samples:
        return complex_normal(self._next(f"{purpose} noise"), shape, self._radios.noise)

    def _next(self, purpose: str) -> np.random.Generator:
        self._uses[purpose] += 1
        return self._streams.generator(purpose, self._uses[purpose])
