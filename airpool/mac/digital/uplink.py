"""Carrying a group's QAM symbols over OFDMA."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from airpool.mac.digital import ofdma
from airpool.mac.digital.adaptation import Grants, McsRule, Precoding, boost_for
from airpool.mac.digital.harq import Receiver
from airpool.mac.digital.mimo_groups import Multiplexing
from airpool.mac.frame.link import Link
from airpool.mac.frame.single import Frame
from airpool.mac.frame.sounding import Csi, Group
from airpool.mac.frame.stream.refresh import refresher
from airpool.phy.receiver.noise_floor import excised
from airpool.support.arraytypes import Features, Floats, Indices, Mask, Samples
from airpool.support.trace import QamBurst

MAX_BURST_SYMBOLS = 4096

Decode = Callable[[int, Samples, Features], Receiver]


@dataclass(frozen=True)
class UplinkPlan:
    """The digital uplink's settings: power control, rate rule, sounding and pilot tracking.

    `interval` is the OFDM symbols between soundings. `distortion` and `leakage` are the errors,
    relative to a sensor's own received power, that rehearsals showed beyond noise and the expected
    estimation error. Only an array tells the two apart, and only an array uses `multiplexing`.
    """

    precoding: Precoding
    rule: McsRule
    multiplexing: Multiplexing
    pilot_symbols: int | None = None
    interval: float = math.inf
    tracking: ofdma.Tracking = ofdma.UNTRACKED
    distortion: float = 0.0
    leakage: float = 0.0


class GroupUplink(ABC):
    """The digital uplink of one group of sensors, for the time in which it has the band.

    A group that has the band for 1/`duty_boost` of the payload may send at `duty_boost` times its
    budget. If that is unset, the group's share of the time is its share of the sensors.
    """

    def __init__(
        self,
        link: Link,
        plan: UplinkPlan,
        frame: Frame,
        group: Group,
        duty_boost: float | None = None,
    ) -> None:
        self._link, self._plan, self._frame, self._group = link, plan, frame, group
        self._ofdm = link.radios.ofdm
        self.duty_boost = duty_boost or link.radios.sensors / len(group.sensors)
        self.truncated: list[float] = []
        self._age, self.symbols_sent = math.inf, 0
        # The expected noise over that measured on each resource element of the latest burst.
        self.reliability: Features | None = None
        # Only the sensors know whether they have decoded their grants and their channels.
        self.has_grant: Mask = np.ones(len(group.sensors), bool)
        self._has_channel: Mask = np.ones(len(group.sensors), bool)
        frame.prefer_csi(pilot_symbols=plan.pilot_symbols)
        self.kept = frame._batch.kept_channels(group.sensors)

    def refresh(self, may_reply: bool = True) -> None:
        """Sound the group's channels, if it has no estimates or they are older than the interval.

        In a stream, one pilot symbol may do instead. If that shows a change, a sounding follows,
        unless the sensors go on without waiting for a reply.
        """
        if self._age >= self._plan.interval:
            usable = self._take_in(self._recalled(may_reply) or self._sounded())
            self.truncated.append(1 - float(usable.mean()))
            self._age = 0
            self._frame.show(truncated=~usable)

    def _sounded(self) -> Csi:
        """Sound the channels in full, and return them as the server knows them."""
        frames, feed_back = self._frame._batch, not self._plan.precoding.equalise
        csi = frames.estimate(self._group.sensors, feed_back=feed_back)
        frames.hushed = np.zeros_like(frames.hushed)
        if frames.exchange and csi.informed is not None and csi.offered is not None:
            self._has_channel, csi = csi.informed[0], replace(csi, fed_back=csi.offered)
        if self.kept:
            self.kept.keep(frames, csi, self._has_channel)
        return Csi(csi.estimated[0], csi.fed_back[0], csi.error)

    def _recalled(self, may_reply: bool) -> Csi | None:
        """Return the kept channels, turned to fit new refresh pilots, or None if they cannot serve.

        The server equalises, so the sensors can keep their precoders and need no feedback.
        """
        frames, kept = self._frame._batch, self.kept
        if kept is None or (change := kept.refresh(frames)) is None:
            return None
        if kept.has_changed and may_reply:
            kept.ask_to_sound(frames)
            return None
        assert kept.csi is not None
        assert kept.hold is not None
        self._has_channel, turns = kept.hold, refresher(frames.link).turns(*change, rounded=False)
        return Csi(kept.csi.estimated[0] * turns[:, None], kept.csi.fed_back[0], kept.csi.error)

    @property
    def sends(self) -> Mask:
        """Return a mask of the sensors that have all that they need to send."""
        return self.has_grant & self._has_channel

    def suspect(self, silence: bool) -> None:
        """Have the next grant wait for a new sounding, if the kept channels have changed or if a
        sensor's `silence` may be for lack of feedback."""
        if (self.kept and self.kept.has_changed) or (silence and not self._plan.precoding.equalise):
            self._age = math.inf
            if self.kept:
                self.kept.has_changed = True

    @abstractmethod
    def _take_in(self, csi: Csi) -> Mask:
        """Store new channel estimates, and return a mask [sensors, subcarriers] of where sensors
        are strong enough to send."""

    @abstractmethod
    def grant(self, bits: Floats, block_bits: Floats) -> Grants:
        """Grant shares of the band and rates to sensors that have `bits` to send, in blocks of
        `block_bits`."""

    @abstractmethod
    def carry(self, streams: Sequence[Samples], grants: Grants, decode: Decode) -> None:
        """Send each granted sensor's QAM symbols, and call `decode(sensor, points, precision)` with
        them as the server equalised them.

        A sensor that fades out entirely waits for the next sounding while others still send; what
        it has left when they finish is erased.
        """

    def _send(
        self, values: list[Samples], elements: list[Indices], symbols: int, precoder: Samples
    ) -> Samples:
        """Send one burst with each sensor's `values` on its resource `elements`, and return the
        server's grids [antennas, symbols, subcarriers]. A sensor with no elements is silent."""
        active = [sensor for sensor in np.flatnonzero(self.sends).tolist() if len(elements[sensor])]
        self._age += symbols
        self.symbols_sent += symbols
        grids = self._frame.send_ofdma(
            [values[sensor] for sensor in active],
            [elements[sensor] for sensor in active],
            symbols,
            self._group.sensors[active],
            precoder=precoder[active],
        )
        if self._frame.noise.size == 1:  # It is the planned noise.
            return grids
        self.reliability = (self._frame.noise_level / self._frame.noise).ravel()
        return excised(grids, self._frame.noise)

    @property
    def _noise_ratio(self) -> float:
        """Return the noise that the server expects in this round, over the planned noise."""
        planned = self._link.radios.noise
        return self._frame.noise_level / planned if planned and self._link.measures_noise else 1.0

    def announce(self, bits: int, retries: int) -> Mask:
        """Send a control message of `bits` from each sensor, and return whose the server has.

        With an equaliser it follows the pilots, which set its rate. Otherwise it goes before them,
        which saves two turnarounds. The server asks again for one that is lost, in a code that is
        twice as long each time, up to so many `retries`.
        """
        if self._plan.precoding.equalise:
            self.refresh()
        frames, sensors = self._frame._batch, self._group.sensors
        known = self._frame.signal(bits, sensors, uplink=True)
        if frames.exchange is None:
            return np.ones(len(sensors), bool)
        for caution in range(1, 1 + retries):
            if len(missing := sensors[~known & self._frame.present[sensors]]) == 0:
                break
            sizes = np.zeros(frames.hushed.shape)
            sizes[0, missing] = bits
            frames.hushed[0, missing] = ~self._frame.signal(len(sensors), missing)
            known = known | frames.report_up(sizes, caution)[0, sensors]
            frames.hushed = np.zeros_like(frames.hushed)
        return known


class OfdmaUplink(GroupUplink):
    """A group's OFDMA uplink to a single-antenna server. Each resource element has one sensor."""

    def _take_in(self, csi: Csi) -> Mask:
        """Compute precoders from new channel estimates, and return a mask [sensors, subcarriers] of
        where sensors are strong enough to send."""
        self.channels = self._plan.precoding.channels(
            csi, self._group.sensors, self._plan.distortion, self._noise_ratio
        )
        return self.channels.usable

    def grant(self, bits: Floats, block_bits: Floats) -> Grants:
        """Sound if that is due, and grant shares of the band and rates to sensors that have `bits`
        to send."""
        self.refresh()
        return self._plan.rule.grant(self.channels, bits, block_bits, self.duty_boost)

    def burst(
        self, shares: Floats, needs: Indices, most: int, symbols_of: Callable[[int, int], Samples]
    ) -> tuple[Samples, list[Indices]]:
        """Send one OFDMA burst of at most `most` symbols, and return the server's grid and each
        sensor's resource elements.

        `needs` is how many elements each sensor wants, and `symbols_of(sensor, count)` gives the
        symbols for those that it gets.
        """
        channels = self.channels
        elements, symbols = ofdma.allocate(shares, channels.usable, needs, self.symbols_sent, most)
        values = [symbols_of(sensor, len(own)) for sensor, own in enumerate(elements)]
        amplitudes = np.sqrt(boost_for(shares, self.duty_boost), dtype=np.float32)[:, None]
        return self._send(values, elements, symbols, channels.precoder * amplitudes)[0], elements

    def carry(self, streams: Sequence[Samples], grants: Grants, decode: Decode) -> None:
        """Send the sensors' QAM symbols in as many OFDMA bursts as they need, equalise them, and
        pass each sensor's to `decode`."""
        shares, tracking, ofdm = grants.shares, self._plan.tracking, self._ofdm
        heard = [(np.zeros(len(s), np.complex64), np.zeros(len(s), np.float32)) for s in streams]
        done, total = [0] * len(streams), np.array([len(s) for s in streams])
        boost = boost_for(shares, self.duty_boost)
        pilots = [ofdma.pilot_sequence(sensor) for sensor in range(len(streams))]
        while (unsent := total - done).any():
            self.refresh()
            channels = self.channels
            if not (left := unsent * channels.usable.any(axis=1)).any():
                break
            most = int(min(self._plan.interval - self._age, MAX_BURST_SYMBOLS))
            expected = np.minimum(left, shares * most * ofdm.subcarriers).tolist()
            spacings = [tracking.spacing_for(count) for count in expected]
            needs = np.array([*map(ofdma.elements_for, left.tolist(), spacings)])

            def symbols_of(sensor: int, elements: int, spacings: list[int] = spacings) -> Samples:
                """Return a sensor's next data symbols, with pilots, to fill this many
                `elements`."""
                end = done[sensor] + ofdma.data_in(elements, spacings[sensor])
                data = streams[sensor][done[sensor] : end]
                return ofdma.with_pilots(data, pilots[sensor], elements, spacings[sensor])

            grid, elements = self.burst(shares, needs, most, symbols_of)
            gains, noise = channels.gain_at(boost), channels.noise_at(boost)
            for sensor, (raw, tones) in enumerate(ofdma.at_elements(grid, elements)):
                if len(raw) == 0:
                    continue
                own = tracking.spaced(spacings[sensor])
                points, precision, _ = ofdma.equalise(
                    raw, tones, pilots[sensor], gains[sensor], noise[sensor], own, ofdm
                )
                if self.reliability is not None:
                    data = ofdma.without_pilots(elements[sensor], spacings[sensor])
                    precision = precision * self.reliability[data]
                span = slice(done[sensor], done[sensor] + len(points))
                heard[sensor][0][span], heard[sensor][1][span] = points, precision
                done[sensor] = span.stop
                if self._frame.is_traced:
                    ideal = np.unique(streams[sensor][:16384])
                    self._frame.show(raw_points=raw, equalised_points=points, ideal_points=ideal)
                    data = ofdma.without_pilots(elements[sensor], spacings[sensor])
                    shown = data, streams[sensor][span], points
                    self._frame.show(qam=QamBurst(self._group.sensors[sensor], *shown))
        for sensor in np.flatnonzero(shares).tolist():
            decode(sensor, *heard[sensor])
