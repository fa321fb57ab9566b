"""Carrying a group's QAM symbols to an antenna array, with MU-MIMO groups sharing subcarriers."""

from collections.abc import Callable, Sequence

import numpy as np

from airpool.mac.digital import ofdma
from airpool.mac.digital.adaptation import Grants, boost_for
from airpool.mac.digital.mimo_groups import ArrayChannels
from airpool.mac.digital.streams import MimoGroupBurst
from airpool.mac.digital.uplink import MAX_BURST_SYMBOLS, Decode, GroupUplink, OfdmaUplink
from airpool.mac.frame.link import Link
from airpool.mac.frame.sounding import Csi
from airpool.support.arraytypes import Floats, Indices, Mask, Samples
from airpool.support.trace import QamBurst, Stream

_BURST_SAMPLES = 2**22  # over all antennas
_SHOWN = 4096  # raw values of one antenna that are kept for the figures


def uplink_for(link: Link) -> type[GroupUplink]:
    """Return the digital uplink class for this link: OFDMA to one antenna, or MU-MIMO to an
    array."""
    return OfdmaUplink if link.radios.antennas == 1 else ArrayUplink


def longest_burst(link: Link) -> int:
    """Return the most OFDM symbols that one digital burst may have, which is less for large
    arrays."""
    radios = link.radios
    fitting = _BURST_SAMPLES // (radios.antennas * radios.ofdm.symbol_length)
    return MAX_BURST_SYMBOLS if radios.antennas == 1 else min(max(fitting, 16), MAX_BURST_SYMBOLS)


class ArrayUplink(GroupUplink):
    """A group's digital uplink to an antenna array, which separates sensors that share subcarriers.

    A sensor is left out if its gain, over the band and all antennas, is under the threshold.
    """

    def _take_in(self, csi: Csi) -> Mask:
        """Store new channel estimates, and return a mask [sensors, subcarriers] of where sensors
        are strong enough to send."""
        radios, plan = self._link.radios, self._plan
        gains = np.mean(np.abs(csi.estimated) ** 2, axis=2).sum(axis=1)
        usable = gains > self._link.truncation * radios.path_gains[self._group.sensors]
        self.channels = ArrayChannels(
            csi.estimated,
            self._noise_ratio * csi.error,
            usable,
            radios.budget,
            self._noise_ratio * radios.noise,
            plan.distortion,
            plan.leakage,
        )
        return np.repeat(usable[:, None], radios.ofdm.subcarriers, axis=1)

    def grant(self, bits: Floats, block_bits: Floats) -> Grants:
        """Sound if that is due, and grant MU-MIMO groups, shares of the band and rates to sensors
        that have `bits` to send."""
        self.refresh()
        plan = self._plan
        return plan.multiplexing.grant(self.channels, plan.rule, bits, block_bits, self.duty_boost)

    def burst(
        self,
        mimo_groups: Sequence[Indices],
        shares: Floats,
        needs: Indices,
        spacings: Sequence[int],
        most: int,
        symbols_of: Callable[[int, int, int], Samples],
    ) -> list[MimoGroupBurst]:
        """Send one burst in which each MU-MIMO group shares its resource elements, and return the
        server's receiver for each group.

        `symbols_of(sensor, count, spacing)` gives a sensor's symbols with their pilots. `needs` is
        how many resource elements each sensor wants. `shares` of the band and the pilots'
        `spacings` are by MU-MIMO group. The burst has at most `most` OFDM symbols.
        """
        size, boosts = self._ofdm.subcarriers, boost_for(shares, self.duty_boost).tolist()
        longest = np.array([needs[members].max() for members in mimo_groups])
        usable = np.ones((len(mimo_groups), size), bool)
        held, symbols = ofdma.allocate(shares, usable, longest, self.symbols_sent, most)
        elements = [np.zeros(0, np.intp)] * len(needs)
        values = [np.zeros(0, np.complex64)] * len(needs)
        precoder = np.zeros((len(needs), size), np.complex64)
        for members, own, boost, spacing in zip(mimo_groups, held, boosts, spacings, strict=True):
            precoder[members] = np.sqrt(boost * self.channels.budget)
            for sensor in members.tolist():
                elements[sensor] = own[: needs[sensor]]
                values[sensor] = symbols_of(sensor, len(elements[sensor]), spacing)
        grids = self._send(values, elements, symbols, precoder)
        return [
            MimoGroupBurst(
                grids,
                own,
                members,
                np.minimum(needs[members], len(own)),
                self.channels,
                boost,
                self._plan.tracking.spaced(spacing),
                self._ofdm,
                self.reliability,
            )
            for members, own, boost, spacing in zip(
                mimo_groups, held, boosts, spacings, strict=True
            )
        ]

    def carry(self, streams: Sequence[Samples], grants: Grants, decode: Decode) -> None:
        """Send the sensors' QAM symbols to the array in as many bursts as they need, then separate
        each MU-MIMO group's streams and pass them to `decode`."""
        mimo_groups = grants.mimo_groups
        shares = np.array([grants.shares[members[0]] for members in mimo_groups])
        done, total = np.zeros(len(streams), np.intp), np.array([len(own) for own in streams])
        bursts: list[list[MimoGroupBurst]] = [[] for _ in mimo_groups]

        def symbols_of(sensor: int, elements: int, spacing: int) -> Samples:
            """Take a sensor's next data symbols, and add pilots to fill this many `elements`."""
            data = streams[sensor][done[sensor] :][: ofdma.data_in(elements, spacing)]
            done[sensor] += len(data)
            return ofdma.with_pilots(data, ofdma.pilot_sequence(sensor), elements, spacing)

        while (done < total).any():
            self.refresh()
            if not (left := (total - done) * self.channels.usable).any():
                break
            most = int(min(self._plan.interval - self._age, longest_burst(self._link)))
            needs, spacings = np.zeros(len(streams), np.intp), []
            for members, share in zip(mimo_groups, shares, strict=True):
                expected = min(left[members].max(), share * most * self._ofdm.subcarriers)
                spacings.append(self._plan.tracking.spacing_for(expected))
                needs[members] = [
                    ofdma.elements_for(count, spacings[-1]) for count in left[members]
                ]
            sent = self.burst(mimo_groups, shares, needs, spacings, most, symbols_of)
            for own, burst in zip(bursts, sent, strict=True):
                burst.heard = burst.heard[:1, :_SHOWN].copy()
                own.append(burst)
        for members, own in zip(mimo_groups, bursts, strict=True):
            self._separate(members, own, streams, grants.orders, decode)

    def _separate(
        self,
        members: Indices,
        bursts: list[MimoGroupBurst],
        streams: Sequence[Samples],
        orders: Indices,
        decode: Decode,
    ) -> None:
        """Equalise and decode one MU-MIMO group's sensors in turn, cancelling each decoded one from
        the `bursts` if successive cancellation is on.

        The server reads only the lengths of `streams`, which it has granted. Their values are used
        for the figures alone.
        """
        shown = []
        for member, sensor in enumerate(members.tolist()):
            points = np.zeros(len(streams[sensor]), np.complex64)
            precision, spans = np.zeros(len(points), np.float32), [slice(0, 0)]
            for ago, burst in zip(reversed(range(len(bursts))), bursts, strict=True):
                own, trust, _ = burst.equalised(member)
                spans.append(slice(spans[-1].stop, spans[-1].stop + len(own)))
                points[spans[-1]], precision[spans[-1]] = own, trust
                if self._frame.is_traced:
                    used = burst.elements[: burst.counts[member]]
                    data = ofdma.without_pilots(used, burst.tracking.spacing)
                    seen = data, streams[sensor][spans[-1]], own, ago
                    self._frame.show(qam=QamBurst(self._group.sensors[sensor], *seen))
            receiver = decode(sensor, points, precision)
            if self._plan.multiplexing.cancels and member < len(members) - 1:
                symbols, sure = receiver.decoded_symbols()
                for burst, span in zip(bursts, spans[1:], strict=True):
                    burst.cancel(member, symbols[span], sure[span])
            if self._frame.is_traced and bursts:
                self._frame.show(
                    raw_points=bursts[0].heard[0],
                    equalised_points=points[: spans[-1].stop],
                    ideal_points=np.unique(streams[sensor][:16384]),
                )
                if bursts[0].counts[member] and (stop := spans[-1].stop):
                    arrived = streams[sensor][:stop], points[:stop], precision[:stop]
                    filters, number = bursts[0].filters(member), self._group.sensors[sensor]
                    shown.append(Stream(number, orders[sensor], *arrived, filters))
        self._frame.show(team=shown)
