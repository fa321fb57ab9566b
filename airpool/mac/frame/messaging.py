"""The control messages of a batch of rounds, whether they are ideal or waveforms."""

from typing import Any

import numpy as np

from airpool.mac.frame.checks import chosen_sensors
from airpool.mac.frame.rounds import Rounds
from airpool.phy.radios import Pilots
from airpool.support.arraytypes import Floats, Indices, Mask, Samples
from airpool.support.checks import shaped_array


class Messaging(Rounds):
    """The part of `FrameBatch` that signals, and holds back what can wait for a later message."""

    def signal(self, bits: Any, sensors: Any = None, *, uplink: bool = False) -> Mask:
        """Send control messages from the server, or to it, and return which of them arrived.

        Parameters
        ----------
        bits : float or array, [sensors] or [rounds, sensors]
            An array gives the length of each sensor's own message. One number is the length of a
            broadcast, or with `uplink` of each sensor's message.
        sensors : list of int or mask, optional
            The sensors that receive or send the messages.
        uplink : bool, optional
            If True, the messages go to the server.

        Returns
        -------
        ndarray of bool, [rounds, sensors]
            Whose message arrived. Only the receiving end knows that. Under ideal signalling it is
            every sensor that is locked and `present`.
        """
        sensors = chosen_sensors(sensors, self._sensors)
        sizes = shaped_array("bits", bits, {"...": None}).astype(float)
        if sizes.shape not in ((), (len(sensors),), (self.rounds, len(sensors))):
            raise ValueError(f"bits must be one number, or one for each of {len(sensors)} sensors")
        if not ((sizes >= 0) & (sizes < 2**40)).all():
            raise ValueError(f"a message must have 0 or more bits, not {sizes.min()}")
        own, common = np.zeros((2, self.rounds, self._sensors))
        (own if sizes.ndim or uplink else common)[:, sensors] = sizes
        lock = self.synchronise()
        if self.exchange:
            arrived = self.report_up(own) if uplink else self._signal_down(own, common, sensors)
            return arrived[:, sensors]
        if self.link.sounder.settings.mode != "perfect":
            self._signal_ideally(own, common, sizes, len(sensors), uplink)
        return np.asarray((self._contacts.present & lock.locked)[:, sensors])

    def _signal_ideally(
        self, own: Floats, common: Floats, sizes: Floats, count: int, uplink: bool
    ) -> None:
        """Spend the air time of error-free messages of `count` sensors, and of any that wait."""
        contacts, choice = self._contacts, self._choice
        if choice and not choice.is_announced and uplink:
            if sizes.ndim or count < self._sensors:
                self.signal(0)
            else:  # No sensor knows yet whether it is a sender, so all of them send this message.
                contacts, own = choice.candidates, np.full(choice.candidates.present.shape, sizes)
                common = np.zeros(own.shape)
        if self._queued and not uplink:
            (reports, answer), self._queued = self._queued, None
            self.signal(reports, uplink=True)
            common += answer
        if choice and not choice.is_announced and not uplink:
            common += choice.announce()
        self.clock.signal(contacts.message_symbols(own, common, uplink), uplink)

    def report_up(self, bits: Floats, caution: int = 0) -> Mask:
        """Send each sensor's `bits` [rounds, sensors] to the server as a waveform, and return which
        arrived. Each step of `caution` makes the code twice as long."""
        lock = self.synchronise()
        assert self.exchange is not None
        if self._choice and not self._choice.is_announced:
            self.signal(0)

        def transmit(sensors: Indices, grids: Pilots, symbols: int, asked: Mask) -> Samples:
            return self._transmit(sensors, [grids] * self.rounds, symbols, None, "feedback", asked)

        return self.exchange.up(self.link, lock, bits, self._able, transmit, caution)

    def _signal_down(self, own: Floats, common: Floats, sensors: Indices) -> Mask:
        """Send the server's messages as a waveform, and return who decoded theirs.

        An announcement of the senders, and an answer that is queued, join the broadcast. A sensor
        that loses either does not know whether or how to send, and is muted.
        """
        assert self.exchange is not None
        vital, has_message = 0.0, own + common > 0
        if self._queued:
            (reports, vital), self._queued = self._queued, None
            if reports:
                self.dismiss(~self.signal(reports, uplink=True))
            vital += self._sensors  # a bit for each sensor, which says whether it was heard
        if self._choice and not self._choice.is_announced:
            vital += self._choice.announce()
        to, lock = np.arange(self._sensors) if vital else sensors, self.synchronise()
        broadcast, whole = self.exchange.down(
            self.link, lock, self._contacts, own, common + vital, to
        )
        if vital:
            self._muted = self._muted | ~broadcast
        self.uninformed = self.uninformed | (has_message & ~whole) | self._muted
        return np.asarray(whole | (~has_message & self._contacts.present & lock.locked))

    def dismiss(self, sensors: Mask) -> None:
        """Leave these sensors [rounds, sensors] out of the rest of the round, as the server's next
        answer will tell them."""
        self._contacts.dismiss(sensors)
        self._muted = self._muted | sensors

    def queue_exchange(self, report_bits: float, answer_bits: float) -> None:
        """Schedule a report from each sensor and the server's broadcast answer, before any payload.

        They are sent with the server's next message, or on their own if the payload comes first.
        """
        self._queued = report_bits, answer_bits
