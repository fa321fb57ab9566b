"""The frame's clock: what each part of a round costs in air time."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from airpool.mac.frame.link import Link
from airpool.mac.frame.sounding import Group
from airpool.support.arraytypes import Floats, Indices
from airpool.support.trace import Trace

PARTS = ("beacon", "pilots", "feedback", "guard", "payload")


class Clock:
    """Frame time [rounds], in samples. Rounds side by side each keep their own."""

    def __init__(self, link: Link, rounds: int, trace: Trace | None) -> None:
        self._link, self._trace = link, trace
        self.now: Indices = np.zeros(rounds, np.intp)
        self.spent = dict.fromkeys(PARTS, self.now)
        self.uplink = True
        self.uplink_signalling = self.now
        self.acquisition = 0  # samples before time 0

    def spend(self, part: str, samples: Indices | int) -> None:
        if self._trace and (length := int(np.max(samples))):
            self._trace.parts.append((part, int(self.now[0]), length))
        self.spent[part] = self.spent[part] + samples
        self.now = self.now + samples

    def wait(self, microseconds: float, samples: int = 0) -> None:
        rate_hz = self._link.radios.ofdm.sample_rate_hz
        self.spend("guard", math.ceil(microseconds * 1e-6 * rate_hz) + samples)

    def turn(self, uplink: bool) -> None:
        """Switch direction, if the air is not already that way."""
        if uplink != self.uplink:
            radios = self._link.radios
            round_trip = math.ceil(2 * radios.longest_propagation_delay) if uplink else 0
            self.wait(radios.sync.turnaround_us, round_trip)
            self.uplink = uplink

    def signal(self, samples: Indices | int, uplink: bool) -> None:
        if self.uplink and not uplink:
            self.wait(self._link.sounder.settings.feedback_delay_us)
        self.turn(uplink)
        self.spend("feedback", samples)
        if uplink:
            self.uplink_signalling = self.uplink_signalling + samples

    def air_time_ms(self) -> dict[str, Floats]:
        """By result column, each [rounds]."""
        per_sample = 1e3 / self._link.radios.ofdm.sample_rate_hz
        times: dict[str, Any] = {
            f"{part}_ms": samples * per_sample for part, samples in self.spent.items()
        }
        acquisition = np.full(len(self.now), self.acquisition * per_sample)
        cold = self._link.radios.sync.lock == "cold"
        latency = self.now * per_sample + acquisition * cold
        return times | {"acquisition_ms": acquisition, "latency_ms": latency}


def sounding_symbols(link: Link, groups: Sequence[Group], feed_back: bool = True) -> float:
    """About how long a fresh sounding interrupts the payload."""
    csi, radios = link.sounder.settings, link.radios
    if csi.mode == "perfect":
        return 0.0
    symbols = float(len(groups) * link.sounder.symbols)
    if feed_back:
        sizes = [(len(group.sensors), link.sounder.feedback_size(group)) for group in groups]
        seconds = sum(count * bits / link.signalling.usual_bps(bits, True) for count, bits in sizes)
        symbols += math.ceil(seconds / radios.ofdm.symbol_s)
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
