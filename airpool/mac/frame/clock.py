"""One round on the air: who sends when, and what it costs. Both schemes use it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.mac.frame.acquisition import Lock
from airpool.mac.frame.link import Link
from airpool.mac.frame.sounding import Csi, Group
from airpool.phy.modem.ofdm import Burst
from airpool.phy.radios import Medium, Oracle
from airpool.support.arraytypes import Indices, Samples
from airpool.support.trace import Trace

PARTS = ("beacon", "pilots", "feedback", "guard", "payload")


class Frame:
    """Keeps the clock. `oracle` is given only to a link that has a `perfect` or `none` mode.

    Several `rounds` may share the clock; their sensors are numbered as in `Medium`.
    """

    def __init__(
        self,
        link: Link,
        medium: Medium,
        oracle: Oracle | None,
        rounds: int = 1,
        trace: Trace | None = None,
    ) -> None:
        self.link, self.rounds, self.trace = link, rounds, trace
        self._medium, self._oracle, self._ofdm = medium, oracle, link.radios.ofdm
        self.now = 0
        self.spent = dict.fromkeys(PARTS, 0)  # samples
        self.lock: Lock | None = None
        self._uplink = True

    def synchronise(self) -> Lock:
        """Lock the sensors, unless this round already has."""
        if self.lock is None:
            mode = self.link.radios.sync.mode
            if mode == "estimated":
                self.lock = self.link.acquisition.acquire(self._medium, self.rounds, self.trace)
                if self.trace:
                    self.trace.keep_server(0, self.link.acquisition.sent)
                self._spend("beacon", len(self.link.acquisition.sent))
                self._uplink = False
            else:
                assert self._oracle is not None
                exact = mode == "perfect"
                correction = (
                    self._oracle.exact_correction() if exact else self._oracle.common_trigger()
                )
                self.lock = Lock(correction, np.ones(len(correction.trim), bool))
        return self.lock

    def sound(self, groups: Sequence[Group], feed_back: bool = True) -> Csi:
        """Learn the channels of these groups in every round, in the order of sensors' numbers."""
        correction = self.synchronise().correction
        sounder = self.link.sounder
        firsts = self.link.radios.sensors * np.arange(self.rounds)[:, None]
        members = [(firsts + group.sensors).ravel() for group in groups]
        sensors = np.concatenate(members)
        if sounder.settings.mode == "perfect":
            assert self._oracle is not None
            self._turn(uplink=True)
            channel = self._oracle.response(
                np.sort(sensors), correction, self.now + self._ofdm.symbol_length // 2
            )
            csi = Csi(channel, channel, np.zeros(len(sensors)))
        else:
            parts = []
            for group, own in zip(groups, members, strict=True):
                assert group.pilots is not None
                assert group.estimator is not None
                pilots: Any = functools.partial(group.pilots.take, axis=0, mode="wrap")
                heard = self.send(own, pilots, sounder.symbols, part="pilots")
                parts.append(vars(sounder.learn(group.estimator, heard)).values())
            csi = Csi(*(np.concatenate(field) for field in zip(*parts, strict=True)))
            if len(groups) > 1:
                csi = Csi(*(each[np.argsort(sensors)] for each in vars(csi).values()))
            if feed_back:
                self.signal(sum(sounder.feedback_size(group) for group in groups))
        if self.trace:
            first = groups[0].sensors
            known = csi.fed_back[np.searchsorted(np.sort(sensors), first)]
            self.trace.keep_first(sounded=first, known_channel=known)
        return csi

    def signal(self, bits: int, uplink: bool = False) -> None:
        """Spend the air time of an error-free message."""
        if self.link.sounder.settings.mode == "perfect":
            return
        if self._uplink and not uplink:
            self._spend("guard", self._samples(self.link.sounder.settings.feedback_delay_us))
        self._turn(uplink)
        self._spend("feedback", self.link.feedback_symbols(bits) * self._ofdm.symbol_length)

    def send(
        self,
        sensors: Indices,
        grid_of: Callable[[Indices], NDArray[Any]],
        symbols: int,
        precoder: Samples | None = None,
        part: str = "payload",
    ) -> Samples:
        """Send a burst and return the server's grids [rounds, symbols, subcarriers].

        `grid_of(rows)` gives the grids [rows, symbols, subcarriers] of `sensors[rows]`, which are
        all of one round. `precoder` is [sensors, subcarriers]. A sensor that is not locked stays
        silent.
        """
        lock = self.synchronise()
        self._turn(uplink=True)
        rows = np.flatnonzero(lock.locked[sensors])
        weights = None if precoder is None else precoder[rows]

        def bursts(chosen: slice) -> Burst:
            return Burst(grid_of(rows[chosen]), None if weights is None else weights[chosen])

        length, lead = symbols * self._ofdm.symbol_length, self.link.window_lead
        heard = self._medium.uplink(
            sensors[rows], bursts, lock.correction, self.now, length, lead, part
        )
        if self.trace:
            self.trace.keep_server(self.now, heard[0])
        self._spend(part, length)
        return self._ofdm.demodulate(heard, lead)

    def air_time_ms(self) -> dict[str, float]:
        per_sample = 1e3 / self._ofdm.sample_rate_hz
        times = {f"{part}_ms": samples * per_sample for part, samples in self.spent.items()}
        held = self.now * per_sample
        acquisition = -float(self.link.acquisition.times[0]) * per_sample * (self.lock is not None)
        cold = self.link.radios.sync.lock == "cold"
        return times | {"acquisition_ms": abs(acquisition), "latency_ms": held + acquisition * cold}

    def _turn(self, uplink: bool) -> None:
        if uplink != self._uplink:
            radios = self.link.radios
            round_trip = math.ceil(2 * radios.longest_flight) if uplink else 0
            self._spend("guard", self._samples(radios.sync.turnaround_us) + round_trip)
            self._uplink = uplink

    def _samples(self, microseconds: float) -> int:
        return math.ceil(microseconds * 1e-6 * self._ofdm.sample_rate_hz)

    def _spend(self, part: str, samples: int) -> None:
        if self.trace and samples:
            self.trace.parts.append((part, self.now, samples))
        self.spent[part] += samples
        self.now += samples


def sounding_symbols(link: Link, groups: Sequence[Group], feed_back: bool = True) -> float:
    """About how long a fresh sounding interrupts the payload."""
    csi, radios = link.sounder.settings, link.radios
    if csi.mode == "perfect":
        return 0.0
    symbols = float(len(groups) * link.sounder.symbols)
    if feed_back:
        symbols += link.feedback_symbols(sum(link.sounder.feedback_size(group) for group in groups))
        symbols += (
            (2 * radios.sync.turnaround_us + csi.feedback_delay_us) * 1e-6 / radios.ofdm.symbol_s
        )
    return symbols


def stated_interval(link: Link) -> float | None:
    """`csi.interval_ms` in whole symbols (or infinity), if it is set."""
    interval_ms = link.sounder.settings.interval_ms
    if interval_ms is None or math.isinf(interval_ms):
        return interval_ms
    return max(1, math.floor(interval_ms * 1e-3 / link.radios.ofdm.symbol_s + 1e-9))
