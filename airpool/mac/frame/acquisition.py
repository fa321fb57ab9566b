"""Locking free-running sensors to the server: beacons for time and frequency, then ranging.

One beacon measures frequency too roughly for a whole round, and two far apart measure it finely
but ambiguously. So beacons follow at gaps that grow by up to eight times (four at a low SNR),
each resolving the next. The last one, at frame time 0, opens the round. A scheme that needs no
phase can do with that one alone. In a lean frame it is one symbol, and the others stay whole.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from airpool.mac.frame.control.downlink import Messages
from airpool.mac.frame.control.formats import SEARCHED_CHECK_BITS
from airpool.mac.frame.control.plan import ControlPlan
from airpool.mac.frame.one_beacon import estimation_error_hz
from airpool.mac.frame.ranging import Ranges, Ranging
from airpool.mac.frame.signalling import Signalling
from airpool.phy.channel.fading import Profile
from airpool.phy.modem import preamble
from airpool.phy.radios import ClockCorrection, Medium, Radios
from airpool.phy.receiver import short_beacons, synchroniser
from airpool.phy.receiver.weak_beacons import is_weak, weak_frequency
from airpool.support.arraytypes import Floats, Indices, Mask, Samples
from airpool.support.errors import InputError
from airpool.support.trace import Trace

_GAP_RATIO, _WEAK_GAP_RATIO = 8, 4
_WEAK_SNR = 10.0  # of the downlink
_ADVANCE_BITS, _ADVANCE_MARGIN = 24, 0.7
_BEACON_ANTENNAS = 4  # the most that send the beacon
_CYCLIC_DELAY = 2  # samples from one of those antennas to the next
# The short beacon's phase is read against noisy estimates of its own tones, which costs this much.
_SHORT_INFORMATION = 2 / 3

RoundBeacon = Literal["whole", "short if ranged", "short"]


@dataclass(frozen=True)
class Lock:
    """The outcome of synchronising the sensors to the server. Arrays are [rounds, sensors].

    It has each sensor's clock `correction`, whether it is `locked` (which only that sensor knows),
    and the server's `ranges` if it has measured any. Where control is a waveform, a sensor finds
    the downlink's frame time on its `listening` clock, which has no timing advance.
    """

    correction: ClockCorrection
    locked: Mask
    ranges: Ranges | None = None
    listening: ClockCorrection | None = None

    def __getitem__(self, part: Any) -> "Lock":
        """Return the lock of some rounds and sensors, for an index that keeps both axes."""
        ranges, listening = self.ranges, self.listening
        return Lock(
            _of_some(self.correction, part),
            self.locked[part],
            ranges and Ranges(ranges.present[part], ranges.advance[part], ranges.gain[part]),
            listening and _of_some(listening, part),
        )

    @classmethod
    def joined(cls, locks: Sequence["Lock"]) -> "Lock":
        """Concatenate several synchronisation outcomes along their axis of rounds. Either all of
        them have ranges, or none."""

        def fields(parts: list[Any]) -> Iterator[Any]:
            return map(np.concatenate, zip(*(vars(each).values() for each in parts), strict=True))

        return cls(
            ClockCorrection(*fields([each.correction for each in locks])),
            np.concatenate([each.locked for each in locks]),
            locks[0].ranges and Ranges(*fields([each.ranges for each in locks])),
            locks[0].listening and ClockCorrection(*fields([each.listening for each in locks])),
        )


def _of_some(clocks: ClockCorrection, part: Any) -> ClockCorrection:
    """Return the clock corrections of some rounds and sensors."""
    return ClockCorrection(clocks.origin[part], clocks.frequency_correction[part])


class Acquisition:
    """The schedule of beacons and ranging slots, and the procedure that locks sensors by them.

    `times` are the beacons' frame times in samples, which end at 0. `needs_ranging` says whether,
    without ranging, the sensors' signals would arrive too far apart for the cyclic prefix. `short`
    is the beacon of one symbol, if the `kind` of the round's beacon asks for it and the waveform
    has enough subcarriers. With `waveform`, `control` holds the formats of control bursts, and one
    of those carries the timing advances.
    """

    def __init__(
        self,
        radios: Radios,
        profile: Profile,
        lead: int,
        signalling: Signalling,
        kind: RoundBeacon,
        waveform: bool = False,
    ) -> None:
        self._radios, self._profile, ofdm = radios, profile, radios.ofdm
        self.kind = kind
        self.control: ControlPlan | None = None
        self.short: preamble.ShortBeacon | None = None
        self.times, self.needs_ranging = np.zeros(1, np.intp), False
        if radios.sync.mode != "estimated":
            return
        try:
            self.beacon = preamble.beacon(ofdm, radios.largest_offset_hz)
        except ValueError as error:
            raise InputError(f"ofdm: {error}; use an even fft_size and more subcarriers") from None
        self.whole, span = _from_antennas(self.beacon.samples, radios)
        if kind != "whole":
            self.short = preamble.short_beacon(ofdm, radios.largest_offset_hz)
        self.sent = _from_antennas(self.short.samples, radios)[0] if self.short else self.whole
        self._alone, whole = self.short if kind == "short" else None, self.whole.shape[1]
        self._ranging = Ranging(radios, profile, self.beacon, lead, span)
        last_path = math.ceil(profile.delays.max()) + span
        self._latest = radios.search_span + max(ofdm.prefix, 4, last_path + 2)
        strongest = float(profile.delays[profile.powers.argmax()]) + span / 2
        shortest, longest = radios.shortest_propagation_delay, radios.longest_propagation_delay
        self._common_advance = shortest + longest + strongest
        scatter = longest - shortest + 2 * profile.rms_delay + span / 2
        self.needs_ranging = scatter > max(lead, ofdm.prefix / 4)
        slot, weak = self._ranging.slot, radios.downlink_power < _WEAK_SNR * radios.noise
        most = _WEAK_GAP_RATIO if weak else _GAP_RATIO

        turnaround = math.ceil(radios.sync.turnaround_us * 1e-6 * ofdm.sample_rate_hz)
        advances = radios.sensors * _ADVANCE_BITS / signalling.usual_bps(_ADVANCE_BITS)
        advances *= ofdm.sample_rate_hz
        if waveform:
            delays = _cyclic_delays(radios)
            self.control = ControlPlan(radios, profile, signalling.fixed_bps, delays, self.drift_hz)
            burst, bits = self.control.downlink(ranged=False), self._advances_bits
            gain = signalling.unmeasured_gains.min(keepdims=True) * _ADVANCE_MARGIN
            elements = int(burst.usual_elements(bits + SEARCHED_CHECK_BITS, gain))
            advances = int(burst.symbols_for(elements)) * ofdm.symbol_length
        ranging = whole + 2 * turnaround + radios.sensors * slot + advances
        baseline = max(radios.sync.baseline_ms * 1e-3 * ofdm.sample_rate_hz, ranging + whole)
        while True:  # ranging must fit in the last gap
            steps = math.ceil(math.log(baseline / ofdm.symbol_length, most))
            ratio = (baseline / ofdm.symbol_length) ** (1 / steps)
            gaps = [max(ofdm.symbol_length * ratio**step, whole) for step in range(1, steps)]
            if baseline - max(gaps, default=0) >= ranging:
                break
            baseline *= 1.02
        self.times = np.rint([0, *gaps, baseline]).astype(np.intp) - round(baseline)
        first_slot = self.times[-2] + whole + turnaround
        self._slots: Indices = first_slot + slot * np.arange(radios.sensors)
        self._advances_at = int(self._slots[-1]) + slot + turnaround

    @property
    def _advances_bits(self) -> int:
        """Return the length of the broadcast that has each sensor's timing advance or absence."""
        return self._radios.sensors * self._ranging.advance_bits

    def drift_hz(self, ranged: bool, uplink: bool = True) -> float:
        """Return the RMS frequency offset of a sensor's uplink or downlink, after a lock with or
        without ranging."""
        radios = self._radios
        # A sensor mistakes its direct path's Doppler shift for oscillator error, and so doubles it.
        return math.hypot(
            (math.sqrt(2) if uplink else 1) * radios.doppler_hz,
            radios.sync.residual_cfo_hz * uplink,
            self.frequency_bound_hz if ranged else self.one_beacon_error_hz,
            radios.largest_offset_hz / math.sqrt(3) * (radios.sync.mode == "none"),
        )

    def round_beacon(self, ranging: bool) -> Samples:
        """Return the round's own beacon [antennas, time], for a lock with or without ranging."""
        return self.sent if ranging or self._alone else self.whole

    @property
    def fallback(self) -> str | None:
        """Return a note on where and why a lean frame keeps the whole beacon, if it does."""
        if self.kind == "whole" or self._radios.sync.mode != "estimated":
            return None
        if not self.short:
            return "The beacon stays whole, because one symbol has too few subcarriers."
        if not self._alone:
            return "A lock without ranging keeps the whole beacon, because more miss one symbol."
        return None

    @property
    def frequency_bound_hz(self) -> float:
        """Return the Cramér–Rao bound on a sensor's frequency estimate from all beacons, as a
        standard deviation in hertz at unit channel gain. It is 0 if no beacons are sent."""
        if self._radios.sync.mode != "estimated":
            return 0.0
        beacons = [self.whole] * (len(self.times) - 1) + [self.sent]
        time = np.concatenate(
            [at + np.arange(own.shape[1]) for at, own in zip(self.times, beacons, strict=True)]
        )
        power = np.sum(np.abs(np.hstack(beacons)) ** 2, axis=0).astype(float)
        if self.short:
            power[-self.short.short_length :] *= _SHORT_INFORMATION
        information = 2 * power @ (time - np.average(time, weights=power)) ** 2
        deviation = math.sqrt(self._radios.noise / information)
        return deviation * self._radios.ofdm.sample_rate_hz / (2 * math.pi)

    @property
    def one_beacon_error_hz(self) -> float:
        """Return the RMS error in hertz of the farthest sensor's frequency estimate from the
        round's beacon alone, over its fades. It is 0 if no beacons are sent."""
        if self._radios.sync.mode != "estimated":
            return 0.0
        antennas = int(self.whole.any(axis=1).sum())
        return estimation_error_hz(self._radios, self._profile, self._alone, antennas)

    def _search(
        self, medium: Medium, rounds: int, time: int, trace: Trace | None
    ) -> tuple[Samples, synchroniser.Detection]:
        """Send a beacon at this frame `time`, and let the newly woken sensors search for it. Return
        the samples that they recorded, and what they detected."""
        woken = np.zeros((rounds, self._radios.sensors), np.intp)
        sent, short = (self.sent, self._alone) if time == 0 and self._alone else (self.whole, None)
        heard = medium.downlink(sent, time, woken, self._latest + sent.shape[1])
        if trace:
            metric = synchroniser.timing_metric(heard[0, :16], short or self.beacon)
            trace.keep_first(timing_metric=np.abs(metric))
        captures = heard.reshape(woken.size, -1)
        if short:
            return heard, short_beacons.detect(captures, short, self._latest)
        return heard, synchroniser.detect(captures, self.beacon, self._latest)

    def correction(self, start: Floats, frequency: Floats, time: Any) -> ClockCorrection:
        """Return the sensors' clock corrections, given the `frequency` offsets that they measured
        in cycles per sample, and that their counters read `start` at this frame `time`."""
        offset = frequency / self._radios.cycles_per_sample  # −e/(1 + e) for a clock error e
        frequency_correction = 1 / (1 + np.clip(offset, -0.5, 0.5)) - 1
        return ClockCorrection(start - time * (1 + frequency_correction), frequency_correction)

    def by_one_beacon(self, medium: Medium, rounds: int, trace: Trace | None = None) -> Lock:
        """Synchronise the sensors on the round's own beacon alone, with no ranging.

        All use one timing advance, midway between the cell's shortest and longest round trips. The
        server does not learn who is there.
        """
        _, found = self._search(medium, rounds, 0, trace)
        start, frequency = found.start.reshape(rounds, -1), found.frequency.reshape(rounds, -1)
        correction = self.correction(start, frequency, self._common_advance)
        listening = self.correction(start, frequency, 0) if self.control else None
        return Lock(correction, found.found.reshape(rounds, -1), None, listening)

    def acquire(self, medium: Medium, rounds: int, trace: Trace | None = None) -> Lock:
        """Synchronise the sensors by the whole sequence of beacons and by ranging, and return their
        clock corrections and which of them locked."""
        return self.acquire_and_keep(medium, rounds, trace)[0]

    def acquire_and_keep(
        self, medium: Medium, rounds: int, trace: Trace | None
    ) -> tuple[Lock, tuple[Floats, Floats, Samples, Indices]]:
        """Do as `acquire` does, and also return what a sensor needs to go on tracking: its
        counter's reading at time 0, its frequency, its last recording and where that began."""
        shape, ranging = (rounds, self._radios.sensors), self._ranging
        taken_from = np.zeros((len(self.times), *shape), np.intp)
        heard, first = self._search(medium, rounds, int(self.times[0]), trace)
        start, coarse = first.start.reshape(shape), first.frequency.reshape(shape)
        rough = self.correction(start, coarse, self.times[0])
        # When each sensor expects each beacon, by its own counter [beacons, rounds, sensors].
        due = rough.origin + self.times[:, None, None] * (1 + rough.frequency_correction)
        taken_from[1:] = np.rint(due[1:])
        captures = [heard] + [
            medium.downlink(self.whole, time, taken_from[index], self.whole.shape[1])
            for index, time in enumerate(self.times[1:-1].tolist(), 1)
        ]
        found = first.found.reshape(shape)
        echoes = medium.ranging(
            ranging.probe, rough, found, self._slots, ranging.early, ranging.slot
        )
        ranges = ranging.measure(echoes)
        advised = self._advise(medium, rough, found, ranges) if self.control else None
        captures.append(medium.downlink(self.sent, 0, taken_from[-1], self.sent.shape[1]))
        flat = (len(due), start.size)
        fine = self.fine_frequency(
            [each.reshape(start.size, -1) for each in captures],
            self.times,
            due.reshape(flat),
            taken_from.reshape(flat),
            first.frequency,
        )
        frequency = coarse + fine.reshape(shape)
        corrected = self.correction(start, frequency, self.times[0] + ranges.advance)
        listening = self.correction(start, frequency, self.times[0])
        kept = listening.origin, frequency, captures[-1], taken_from[-1]
        if advised is None:
            return Lock(corrected, found & ranges.present, ranges), kept
        return Lock(corrected, advised, ranges, listening), kept

    def _advise(self, medium: Medium, clocks: ClockCorrection, found: Mask, ranges: Ranges) -> Mask:
        """Broadcast the timing advances in the time before the round's beacon, and return which of
        the sensors that are present decoded them [rounds, sensors]."""
        assert self.control is not None
        each = np.ones(len(found), np.intp)
        gains = ranges.gain[..., None] * (_ADVANCE_MARGIN * self.control.ranged_share)
        own = np.zeros(found.shape, np.intp)
        return self.control.downlink(ranged=False).send(
            Messages(own, self._advances_bits * each, ranges.present, gains),
            medium,
            clocks,
            found,
            np.arange(found.shape[1]),
            self._advances_at * each,
            None,
            -self._advances_at // self._radios.ofdm.symbol_length,
        )[0]

    def fine_frequency(
        self,
        captures: list[Samples],
        times: Indices,
        due: Floats,
        taken_from: Indices,
        coarse: Floats,
        is_tracked: bool = False,
    ) -> Floats:
        """Return the residual frequency offset, in cycles per sample, that the phase changes
        between beacons add to each sensor's `coarse` estimate.

        `captures` holds the samples [sensors, time] of the beacons at these frame `times`. If the
        frequency `is_tracked`, there are two, and `coarse` settles the whole cycles between them.
        """
        elapsed = (times - times[0]).astype(float)
        if self.short and captures[0].shape[1] < self.whole.shape[1]:  # two rounds' own beacons
            one, other = (
                short_beacons.response(*each, coarse, self.short)
                for each in zip(captures, due, taken_from, strict=True)
            )
            return np.asarray(np.angle(np.vecdot(one, other)) / (2 * np.pi * elapsed[1]))
        phases, energies = np.zeros((2, *due.shape))
        whole = len(captures) - bool(self.short)
        for index, heard in enumerate(captures[:whole]):
            tones = synchroniser.beacon_tones(
                heard, due[index], taken_from[index], coarse, self.beacon
            )
            if index == 0:
                first = tones
            phases[index] = np.angle(np.vecdot(first[0], tones[0]) + np.vecdot(first[1], tones[1]))
            energies[index] = np.vecdot(tones[1], tones[1]).real
        spans = elapsed.copy()
        if self.short:  # It is compared with the first beacon's second and third symbols.
            last = short_beacons.response(captures[-1], due[-1], taken_from[-1], coarse, self.short)
            phases[-1] = np.angle(np.vecdot(first[1], last))
            spans[-1] -= 1.5 * self.short.short_length
        fine = synchroniser.frequency_from_phases(phases.T, spans)
        if (weak := is_weak(energies[:whole], self._radios.noise, self.beacon)).any():
            padded = np.zeros((whole, weak.sum(), captures[0].shape[1]), np.complex64)
            for room, heard in zip(padded, captures[:whole], strict=True):
                room[:, : heard.shape[1]] = heard[weak]
            own = padded, due[:whole, weak], taken_from[:whole, weak]
            short = (last[weak], due[-1, weak]) if self.short else None
            fine[weak] = weak_frequency(*own, coarse[weak], elapsed, self.beacon, short)
            if is_tracked:
                span = elapsed[1] - self._radios.ofdm.symbol_length * bool(self.short)
                fine[weak] -= np.rint(fine[weak] * span) / span
        return fine


def _from_antennas(beacon: Samples, radios: Radios) -> tuple[Samples, int]:
    """Return a beacon's samples [antennas, time] with cyclic delay diversity, and the largest
    cyclic delay in samples.

    A few antennas far apart share its power, so that no single fade can hide it.
    """
    ofdm, delays = radios.ofdm, _cyclic_delays(radios)
    bodies = ofdm.bodies(beacon[None]) * np.float32(math.sqrt(radios.downlink_power / len(delays)))
    sent = np.zeros((radios.antennas, len(beacon)), np.complex64)
    for antenna, delay in delays.items():
        sent[antenna] = ofdm.with_prefix(np.roll(bodies, delay, axis=-1))[0]
    return sent, max(delays.values())


def _cyclic_delays(radios: Radios) -> dict[int, int]:
    """Return the cyclic delay in samples of each antenna that sends beacons and control bursts."""
    used = min(radios.antennas, _BEACON_ANTENNAS, 1 + radios.ofdm.prefix // (4 * _CYCLIC_DELAY))
    return {turn * radios.antennas // used: turn * _CYCLIC_DELAY for turn in range(used)}
