"""The control bursts of a batch of rounds, and the count of the messages that they lose."""

from collections.abc import Callable

import numpy as np

from airpool.mac.frame.acquisition import Lock
from airpool.mac.frame.clock import Clock
from airpool.mac.frame.contacts import Contacts
from airpool.mac.frame.control.downlink import Messages
from airpool.mac.frame.control.formats import LENGTH_BITS
from airpool.mac.frame.link import Link
from airpool.phy.radios import Medium, Pilots
from airpool.support.arraytypes import Floats, Indices, Mask, Samples
from airpool.support.trace import Trace

Transmit = Callable[[Indices, Pilots, int, Mask], Samples]


class Exchange:
    """Sends control messages as waveforms, and counts in each round those that are lost.

    A broadcast counts once for each sensor that it is meant for.
    """

    def __init__(self, medium: Medium, clock: Clock, trace: Trace | None) -> None:
        self._medium, self._clock, self._trace = medium, clock, trace
        self._sent, self._lost = np.zeros((2, len(clock.now)))

    @property
    def lost_share(self) -> Floats:
        """Return the share [rounds] of messages that were not decoded, or NaN if none was sent."""
        return self._lost / np.where(self._sent > 0, self._sent, np.nan)

    def count(self, sent: Mask, arrived: Mask) -> None:
        """Add messages [rounds, sensors] that were `sent` to the count."""
        self._sent += sent.sum(axis=1)
        self._lost += (sent & ~arrived).sum(axis=1)

    def down(
        self, link: Link, lock: Lock, contacts: Contacts, own: Floats, common: Floats, to: Indices
    ) -> tuple[Mask, Mask]:
        """Send one burst from the server, and return who decoded its broadcast, and who decoded
        all that it had for them [rounds, sensors].

        `own` and `common` are bits [rounds, sensors], which are 0 for sensors outside `to`.
        """
        assert link.control is not None
        assert lock.listening is not None
        addressed, sounder = (own + common > 0) & contacts.present, link.sounder
        # The list of lengths has a place for every sensor of each group that is addressed.
        listed = np.zeros(len(own))
        for group in sounder.groups:
            listed += len(group.sensors) * own[:, group.sensors].any(axis=1)
        shared = np.ceil(common.max(axis=1) + LENGTH_BITS * listed).astype(np.intp)
        self._clock.make_way(uplink=False)
        gains = link.control.aged(contacts.gains, self._clock.now[:, None] - contacts.measured_at)
        messages = Messages(np.ceil(own).astype(np.intp), shared, addressed, gains)
        broadcast, whole, symbols = link.control.downlink(lock.ranges is not None).send(
            messages, self._medium, lock.listening, lock.locked, to, self._clock.now, self._trace
        )
        self._clock.spend("feedback", symbols * link.radios.ofdm.symbol_length)
        self.count(addressed, whole)
        return broadcast, whole

    def up(
        self, link: Link, lock: Lock, own: Floats, able: Mask, transmit: Transmit, caution: int
    ) -> Mask:
        """Let the sensors that are `able` send messages of their `own` bits [rounds, sensors], one
        group after another, and return which the server decoded [rounds, sensors]."""
        assert link.control is not None
        if (own != own[0]).any():
            raise ValueError(
                "a message to the server must be equally long in all rounds of a batch, since its "
                "format is agreed beforehand"
            )
        bits, arrived = np.ceil(own[0]).astype(np.intp), np.zeros(own.shape, bool)
        for sensors in (group.sensors for group in link.sounder.groups):
            if (asked := bits[sensors] > 0).any():
                arrived[:, sensors] = link.control.reports(sensors, lock.ranges is not None).send(
                    bits[sensors],
                    lambda grids, symbols: transmit(sensors, grids, symbols, asked),  # noqa: B023
                    caution,
                )
        self.count(able & (bits > 0), arrived)
        return arrived & able
