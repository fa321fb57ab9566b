"""Keeping the sensors locked from one round of a stream to the next.

A locked sensor measures its frequency by the phase between two beacons, and resolves the whole
cycles between them by its last estimate. It carries its timing forward by that frequency, since one
oscillator drives its carrier and its sample clock. So it needs neither a search nor ranging.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from airpool.mac.frame.acquisition import Acquisition, Lock
from airpool.mac.frame.ranging import Ranges
from airpool.mac.frame.stream.settings import StreamSettings
from airpool.phy.radios import Medium, Radios
from airpool.support.arraytypes import Floats, Indices, Mask, Samples
from airpool.support.trace import Trace

_SAFE_TURN = 0.55  # radians, RMS, of surprise between two beacons; a cycle slips at π
_FADED = 2.0  # a faded sensor's frequency error, over the bound at unit gain
_MOST_SLIP = 0.25  # samples by which the timing may wander before the sensors are ranged again
LONGEST_LOCK_S = 1.0  # between two acquisitions
_PATIENCE = 4  # The wait for another acquisition grows so much while a sensor stays missing.
_OUTLIER = 4.0  # deviations

# "coast" compares the round's beacon with the last round's, and "track" with one sent just before.
Step = Literal["acquire", "track", "coast"]


@dataclass(frozen=True)
class HeldLock:
    """What the sensors and the server keep of a round's lock. Arrays are [1, sensors].

    Each sensor's counter read `start` when the round's time 0 reached it. `frequency` is its
    estimate in cycles per sample, and `anchor` is a copy that outliers cannot move far. `beacon` is
    its recording of the round's beacon, from the reading `taken_from`. The sensors were acquired
    `age` samples and so many `rounds` before this round.
    """

    start: Floats
    frequency: Floats
    anchor: Floats
    locked: Mask
    ranges: Ranges
    beacon: Samples
    taken_from: Indices
    age: int = 0
    rounds: int = 0


class Tracker:
    """The choice of how to lock in each round of a stream, and the procedure of tracking.

    `lead_in` is how many samples before a round its first beacon is sent, unless it coasts.
    """

    def __init__(self, radios: Radios, acquisition: Acquisition, stream: StreamSettings) -> None:
        self._radios, self._acquisition = radios, acquisition
        self._rate_hz, self.lead_in = radios.ofdm.sample_rate_hz, -int(acquisition.times[0])
        self._walk_hz = stream.drift_ppb * 1e-9 * radios.carrier_hz  # in one second
        self._error_hz = _FADED * acquisition.frequency_bound_hz
        # Doppler moves the carrier but not the counter, so the timing that it implies is wrong.
        slip = max(radios.doppler_hz / radios.carrier_hz, 1e-30)
        self._oldest = min(LONGEST_LOCK_S * self._rate_hz, _MOST_SLIP / slip)

    def _surprise_hz(self, gap: int, baseline: int) -> float:
        """Return by how much a frequency that is measured over `baseline` samples differs from
        the estimate of `gap` samples earlier, as an RMS value."""
        rf, baseline_s = self._radios.rf, baseline / self._rate_hz
        wander = (
            2 * math.pi * rf.linewidth_hz * baseline_s + 2 * math.radians(rf.phase_noise_deg) ** 2
        )
        return math.hypot(
            self._error_hz,
            self._walk_hz * math.sqrt(gap / self._rate_hz),
            2 * self._radios.doppler_hz,
            math.sqrt(wander) / (2 * math.pi * baseline_s),
        )

    def step(self, held: HeldLock, gap: int, retries: int | None) -> Step:
        """Choose how to lock a round that begins `gap` samples after the one of `held`.

        If a sensor is missing, `retries` counts the acquisitions that have failed to find it.
        """
        is_due = retries is not None and held.rounds + 1 >= _PATIENCE**retries
        if is_due or held.age + gap > self._oldest:
            return "acquire"
        steps: tuple[tuple[Step, int], ...] = ("coast", gap), ("track", self.lead_in)
        for step, baseline in steps:
            turn = 2 * math.pi * self._surprise_hz(gap, baseline) * baseline / self._rate_hz
            if turn < _SAFE_TURN:
                return step
        return "acquire"

    def acquire(self, medium: Medium, trace: Trace | None) -> tuple[Lock, HeldLock]:
        """Lock the sensors anew, and return their lock with what is kept of it."""
        lock, (start, frequency, beacon, taken_from) = self._acquisition.acquire_and_keep(
            medium, 1, trace
        )
        assert lock.ranges is not None
        return lock, HeldLock(
            start, frequency, frequency, lock.locked, lock.ranges, beacon, taken_from
        )

    def track(self, medium: Medium, held: HeldLock, gap: int, step: Step) -> tuple[Lock, HeldLock]:
        """Carry a lock over `gap` samples to this round, and refine its frequency by beacons."""
        acquisition = self._acquisition
        slowed = acquisition.correction(held.start, held.frequency, 0).frequency_correction
        start = held.start + gap * slowed  # The counters were turned back by the gap.
        times = np.array([-gap if step == "coast" else -self.lead_in, 0])
        due = start + times[:, None, None] * (1 + slowed)
        taken_from = np.rint(due).astype(np.intp)
        if step == "coast":
            earlier, taken_from[0] = held.beacon, held.taken_from - gap
        else:
            whole = acquisition.whole
            earlier = medium.downlink(whole, int(times[0]), taken_from[0], whole.shape[1])
        beacon = medium.downlink(acquisition.sent, 0, taken_from[1], acquisition.sent.shape[1])
        change = acquisition.fine_frequency(
            [earlier[0], beacon[0]], times, due[:, 0], taken_from[:, 0], held.anchor[0], True
        )
        frequency, most = held.anchor + change, self._surprise_hz(gap, -times[0]) / self._rate_hz
        anchor = held.anchor + np.clip(change, -_OUTLIER * most, _OUTLIER * most)
        # Over the gap the clock ran at the mean of its old rate and its new one.
        faster = acquisition.correction(start, anchor, 0).frequency_correction - slowed
        start = start + gap * faster * (1 if step == "coast" else 0.5)
        correction = acquisition.correction(start, frequency, held.ranges.advance)
        listening = acquisition.correction(start, frequency, 0) if acquisition.control else None
        kept = replace(held, start=start, frequency=frequency, anchor=anchor, beacon=beacon)
        return Lock(correction, held.locked, held.ranges, listening), replace(
            kept, taken_from=taken_from[1], age=held.age + gap, rounds=held.rounds + 1
        )
