"""Carrying a group's QAM symbols over OFDMA."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from airpool.mac.digital import ofdma
from airpool.mac.digital.adaptation import Channels, Precoding, boost_for
from airpool.mac.frame.link import Link
from airpool.mac.frame.single import Frame
from airpool.mac.frame.sounding import Group
from airpool.support.arraytypes import Features, Floats, Indices, Samples

MAX_BURST_SYMBOLS = 4096


@dataclass(frozen=True)
class UplinkPlan:
    """`interval` is in symbols. `distortion` is the error, relative to a sensor's own received
    power, that rehearsals showed beyond noise and the expected estimation error."""

    precoding: Precoding
    interval: float
    tracking: ofdma.Tracking
    distortion: float = 0.0


class GroupUplink:
    """One group's turn on the air. A group that has it for 1/`turns` of the payload may send at
    `turns` times its budget; unset, it has its share of the sensors."""

    def __init__(
        self, link: Link, plan: UplinkPlan, frame: Frame, group: Group, turns: float | None = None
    ) -> None:
        self._plan, self._frame, self._group = plan, frame, group
        self._ofdm = link.radios.ofdm
        self.turns = turns or link.radios.sensors / len(group.sensors)
        self.truncated: list[float] = []
        self._age, self.symbols_sent = math.inf, 0

    def channels(self) -> Channels:
        """The server's view, from a fresh sounding if the last one is too old."""
        if self._age >= self._plan.interval:
            precoding = self._plan.precoding
            self.csi = self._frame.estimate(self._group.sensors, feed_back=not precoding.equalise)
            self._channels = precoding.channels(
                self.csi, self._group.sensors, self._plan.distortion
            )
            self.truncated.append(1 - float(self._channels.usable.mean()))
            self._age = 0
            self._frame.show(truncated=~self._channels.usable)
        return self._channels

    def announce(self, bits: int) -> None:
        """A message from each sensor. With an equaliser it follows the pilots, which set its rate;
        otherwise it goes before them, to save turning the air twice more."""
        if self._plan.precoding.equalise:
            self.channels()
        self._frame.signal(bits, self._group.sensors, uplink=True)

    def burst(
        self, shares: Floats, needs: Indices, most: int, symbols_of: Callable[[int, int], Samples]
    ) -> tuple[Samples, list[Indices]]:
        """Send `symbols_of(sensor, places)`; return the server's grid and each sensor's places."""
        channels = self._channels
        places, symbols = ofdma.allocate(shares, channels.usable, needs, self.symbols_sent, most)
        active = np.flatnonzero([len(own) for own in places])
        values = [symbols_of(sensor, len(places[sensor])) for sensor in active.tolist()]
        precoder = (
            channels.precoder * np.sqrt(boost_for(shares, self.turns), dtype=np.float32)[:, None]
        )
        (grid,) = self._frame.send_ofdma(
            values,
            [places[sensor] for sensor in active],
            symbols,
            self._group.sensors[active],
            precoder=precoder[active],
        )
        self._age += symbols
        self.symbols_sent += symbols
        return grid, places

    def carry(self, streams: Sequence[Samples], shares: Floats) -> list[tuple[Samples, Features]]:
        """Each sensor's symbols as the server equalised them, and their precision.

        A sensor that fades out entirely waits for the next sounding while others still send;
        what it has left when they finish is erased.
        """
        heard = [(np.zeros(len(s), np.complex64), np.zeros(len(s), np.float32)) for s in streams]
        done, total = np.zeros(len(streams), np.intp), np.array([len(s) for s in streams])
        boost, ofdm = boost_for(shares, self.turns), self._ofdm
        while (done < total).any():
            channels = self.channels()
            left = (total - done) * channels.usable.any(axis=1)
            if not left.any():
                break
            most = int(min(self._plan.interval - self._age, MAX_BURST_SYMBOLS))
            expected = np.minimum(left, shares * most * ofdm.subcarriers)
            spacings = [self._plan.tracking.spacing_for(count) for count in expected]
            needs = np.array([ofdma.places_for(*pair) for pair in zip(left, spacings, strict=True)])

            def symbols_of(sensor: int, places: int, spacings: list[int] = spacings) -> Samples:
                data = streams[sensor][done[sensor] :][: ofdma.data_in(places, spacings[sensor])]
                return ofdma.with_pilots(
                    data, ofdma.pilot_sequence(sensor), places, spacings[sensor]
                )

            grid, places = self.burst(shares, needs, most, symbols_of)
            gains, noise = channels.gain_at(boost), channels.noise_at(boost)
            for sensor in np.flatnonzero([len(own) for own in places]).tolist():
                tracking = replace(self._plan.tracking, spacing=spacings[sensor])
                points, precision = ofdma.receive(
                    grid,
                    places[sensor],
                    ofdma.pilot_sequence(sensor),
                    gains[sensor],
                    noise[sensor],
                    tracking,
                    ofdm,
                )
                span = slice(done[sensor], done[sensor] + len(points))
                heard[sensor][0][span], heard[sensor][1][span] = points, precision
                done[sensor] += len(points)
                if self._frame.is_traced:
                    raw = grid.reshape(-1)[places[sensor][:4096]]
                    self._frame.show(
                        raw_points=raw,
                        equalised_points=points,
                        ideal_points=np.unique(streams[sensor][:16384]),
                    )
        return heard
