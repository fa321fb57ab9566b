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
_MOST_ROOM = 1 - 1e-9  # so that rounding never frees a whole symbol


class Clock:
    """The frame time [rounds] in samples, and how much each part of the frame has `spent` of it.

    Each round of a batch keeps its own time.
    """

    def __init__(self, link: Link, rounds: int, trace: Trace | None) -> None:
        self._link, self._trace = link, trace
        self.now: Indices = np.zeros(rounds, np.intp)
        self.spent = dict.fromkeys(PARTS, self.now)
        self.uplink = True
        self.uplink_signalling = self.now
        self.acquisition = 0  # samples before time 0
        self.tracking = 0  # samples of a beacon before time 0, in a stream
        self._room: Floats | float = 0.0  # the unused share of the last message's last symbol

    def spend(self, part: str, samples: Indices | int) -> None:
        """Advance the frame time by `samples`, and charge them to this one of the frame's
        `PARTS`."""
        if self._trace and (length := int(np.max(samples))):
            self._trace.parts.append((part, int(self.now[0]), length))
        self.spent[part] = self.spent[part] + samples
        self.now = self.now + samples
        self._room = 0.0

    def wait(self, microseconds: float, samples: int = 0) -> None:
        """Advance the frame time by a guard interval of `microseconds` plus `samples`."""
        rate_hz = self._link.radios.ofdm.sample_rate_hz
        self.spend("guard", math.ceil(microseconds * 1e-6 * rate_hz) + samples)

    def turn(self, uplink: bool) -> None:
        """Switch the link to uplink or downlink, and spend the turnaround time if that is a change.

        A switch to the uplink also waits for the farthest sensor's round trip.
        """
        if uplink != self.uplink:
            radios = self._link.radios
            round_trip = math.ceil(2 * radios.longest_propagation_delay) if uplink else 0
            self.wait(radios.sync.turnaround_us, round_trip)
            self.uplink = uplink

    def make_way(self, uplink: bool) -> None:
        """Spend the guard time before a control message, with the server's time to process."""
        if self.uplink and not uplink:
            if self._link.lean_frame:
                self.wait(self._link.reply_guard_us)
                self.uplink = False
            else:
                self.wait(self._link.sounder.settings.feedback_delay_us)
        self.turn(uplink)

    def signal(self, symbols: Floats, uplink: bool) -> None:
        """Spend the air time of control messages that fill `symbols` [rounds], and any guard time
        before them.

        The time is rounded up to whole OFDM symbols. In a lean frame, a message that directly
        follows another in the same direction begins in the rest of that one's last symbol.
        """
        link = self._link
        self.make_way(uplink)
        needed = symbols - self._room
        samples = np.ceil(needed).astype(np.intp) * link.radios.ofdm.symbol_length
        self.spend("feedback", samples)
        if link.lean_frame:
            self._room = np.minimum(np.ceil(needed) - needed, _MOST_ROOM)
        if uplink:
            self.uplink_signalling = self.uplink_signalling + samples

    def air_time_ms(self) -> dict[str, Floats]:
        """Return each round's latency and its parts in milliseconds [rounds], by result column."""
        per_sample = 1e3 / self._link.radios.ofdm.sample_rate_hz
        times: dict[str, Any] = {
            f"{part}_ms": samples * per_sample for part, samples in self.spent.items()
        }
        acquisition = np.full(len(self.now), self.acquisition * per_sample)
        cold = self._link.radios.sync.lock == "cold"
        latency = self.now * per_sample + acquisition * cold
        return times | {"acquisition_ms": acquisition, "latency_ms": latency}


def sounding_symbols(link: Link, groups: Sequence[Group], feed_back: bool = True) -> float:
    """Estimate for how many OFDM symbols a new sounding of these groups interrupts the payload.

    That covers the pilots and, with `feed_back`, the feedback and its guard times.
    """
    csi, radios = link.sounder.settings, link.radios
    if csi.mode == "perfect":
        return 0.0
    symbols = float(len(groups) * link.sounder.symbols)
    if feed_back:
        sizes = [(len(group.sensors), link.sounder.feedback_size(group)) for group in groups]
        seconds = sum(count * bits / link.signalling.usual_bps(bits, True) for count, bits in sizes)
        symbols += math.ceil(seconds / radios.ofdm.symbol_s)
        if link.control:
            symbols += link.control.overhead_symbols(sum(count for count, _ in sizes))
        symbols += (radios.sync.turnaround_us + link.reply_guard_us) * 1e-6 / radios.ofdm.symbol_s
    return symbols


def stated_interval(link: Link) -> float | None:
    """Return the scenario's time between soundings (`csi.interval_ms`) in whole OFDM symbols, which
    may be infinite, or None if it is unset."""
    interval_ms = link.sounder.settings.interval_ms
    if interval_ms is None or math.isinf(interval_ms):
        return interval_ms
    return max(1, math.floor(interval_ms * 1e-3 / link.radios.ofdm.symbol_s + 1e-9))
