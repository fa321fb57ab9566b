"""Locking free-running sensors to the server: beacons for time and frequency, then ranging.

One beacon measures frequency too roughly for a whole round, and two far apart measure it finely
but ambiguously. So beacons follow at gaps that grow by up to eight times, each resolving the
next. The last one, at frame time 0, opens the round.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from airpool.phy.modem import preamble
from airpool.phy.radios import ClockCorrection, Medium, Radios
from airpool.phy.receiver import synchroniser
from airpool.support.arraytypes import Floats, Indices, Mask, Samples
from airpool.support.errors import InputError
from airpool.support.trace import Trace

_GAP_RATIO = 8
_ADVANCE_BITS = 24
_ADVANCE_STEP = 1 / 16  # samples
_RANGING_THRESHOLD = 16.0  # peak over noise


@dataclass(frozen=True)
class Lock:
    """Each sensor's corrections, and whether it may transmit [rounds, sensors]."""

    correction: ClockCorrection
    locked: Mask


class Acquisition:
    def __init__(self, radios: Radios, feedback_bps: float) -> None:
        self._radios, ofdm = radios, radios.ofdm
        self.times = np.zeros(1, np.intp)
        if radios.sync.mode != "estimated":
            return
        try:
            self.beacon = preamble.beacon(ofdm, radios.largest_offset_hz)
        except ValueError as error:
            raise InputError(f"ofdm: {error}; use an even fft_size and more subcarriers") from None
        self.sent: Samples = self.beacon.samples * np.float32(math.sqrt(radios.downlink_power))
        self._probe = self.beacon.samples[-ofdm.symbol_length :] * np.float32(
            math.sqrt(radios.budget)
        )
        self._margin = max(ofdm.prefix, 4)
        self._slot = len(self._probe) + math.ceil(2 * radios.longest_flight) + 2 * self._margin
        self._transform = scipy.fft.next_fast_len(self._slot)
        self._matched = scipy.fft.fft(self._probe, self._transform).conj()

        turnaround = math.ceil(radios.sync.turnaround_us * 1e-6 * ofdm.sample_rate_hz)
        advances = radios.sensors * _ADVANCE_BITS / feedback_bps * ofdm.sample_rate_hz
        ranging = len(self.sent) + 2 * turnaround + radios.sensors * self._slot + advances
        baseline = max(
            radios.sync.baseline_ms * 1e-3 * ofdm.sample_rate_hz, ranging + len(self.sent)
        )
        while True:  # ranging must fit in the last gap
            steps = math.ceil(math.log(baseline / ofdm.symbol_length, _GAP_RATIO))
            ratio = (baseline / ofdm.symbol_length) ** (1 / steps)
            gaps = [
                max(ofdm.symbol_length * ratio**step, len(self.sent)) for step in range(1, steps)
            ]
            if baseline - max(gaps, default=0) >= ranging:
                break
            baseline *= 1.02
        self.times = np.rint([0, *gaps, baseline]).astype(np.intp) - round(baseline)
        first_slot = self.times[-2] + len(self.sent) + turnaround
        self._slots: Indices = first_slot + self._slot * np.arange(radios.sensors)

    @property
    def frequency_bound_hz(self) -> float:
        """The Cramér–Rao bound on frequency, as a deviation, for a sensor of unit channel gain."""
        if self._radios.sync.mode != "estimated":
            return 0.0
        time = (self.times[:, None] + np.arange(len(self.sent))).ravel()
        power = np.tile(np.abs(self.sent) ** 2, len(self.times)).astype(float)
        information = 2 * power @ (time - np.average(time, weights=power)) ** 2
        deviation = math.sqrt(self._radios.noise / information)
        return deviation * self._radios.ofdm.sample_rate_hz / (2 * math.pi)

    def acquire(self, medium: Medium, rounds: int, trace: Trace | None = None) -> Lock:
        radios, beacon, elapsed = self._radios, self.beacon, self.times - self.times[0]
        shape, length = (rounds, radios.sensors), len(self.sent)
        latest = radios.search_span + self._margin
        taken_from = np.zeros((len(self.times), *shape), np.intp)
        heard = medium.downlink(self.sent, int(self.times[0]), taken_from[0], latest + length)
        first = synchroniser.detect(heard.reshape(-1, heard.shape[-1]), beacon, latest)
        start, coarse = first.start.reshape(shape), first.frequency.reshape(shape)
        if trace:
            metric = synchroniser.timing_metric(heard[0, :16], beacon)
            trace.keep_first(timing_metric=np.abs(metric))

        def correction(frequency: Floats, advance: Floats | float) -> ClockCorrection:
            offset = frequency / radios.cycles_per_sample  # −e/(1 + e) for a clock error e
            trim = 1 / (1 + np.clip(offset, -0.5, 0.5)) - 1
            return ClockCorrection(start - (self.times[0] + advance) * (1 + trim), trim)

        rough = correction(coarse, 0.0)
        due = rough.origin + self.times[:, None, None] * (1 + rough.trim)  # [beacons, *shape]
        taken_from[1:] = np.rint(due[1:])
        captures = np.zeros((len(self.times), *heard.shape), np.complex64)
        captures[0] = heard
        for index, time in enumerate(self.times[1:].tolist(), 1):
            if time == 0:
                echoes = medium.ranging(self._probe, rough, self._slots, self._margin, self._slot)
                ranged, advance = self._measure_advance(echoes[:, :, 0])
            captures[index, ..., :length] = medium.downlink(
                self.sent, time, taken_from[index], length
            )
        tones = synchroniser.beacon_tones(
            captures.reshape(due.size, -1),
            due.ravel(),
            taken_from.ravel(),
            np.tile(first.frequency, len(due)),
            beacon,
        )
        short, long = (each.reshape(len(due), start.size, -1) for each in tones)
        found, _ = synchroniser.confirm(tones[1][start.size :], beacon)
        phases = np.angle(np.vecdot(short[0], short) + np.vecdot(long[0], long)).astype(float)
        fine = synchroniser.frequency_from_phases(phases.T, elapsed.astype(float)).reshape(shape)
        locked = first.found.reshape(shape) & ranged & found.reshape(-1, *shape).all(axis=0)
        return Lock(correction(coarse + fine, advance), locked)

    def _measure_advance(self, echoes: Samples) -> tuple[Mask, Floats]:
        """At the server: whether each slot holds the probe, and how late its strongest path is."""
        lags = self._slot - len(self._probe) + 1
        spectrum = scipy.fft.fft(echoes, self._transform) * self._matched
        size = np.abs(scipy.fft.ifft(spectrum, overwrite_x=True)[..., :lags])
        peak = size[..., 1:-1].argmax(axis=-1) + 1
        around = np.take_along_axis(size, peak[..., None] + [-1, 0, 1], -1)
        noise = self._radios.noise * float(np.vdot(self._probe, self._probe).real)
        late = peak + synchroniser.parabolic_peak(around) - self._margin
        return around[..., 1] ** 2 > _RANGING_THRESHOLD * noise, np.rint(
            late / _ADVANCE_STEP
        ) * _ADVANCE_STEP
