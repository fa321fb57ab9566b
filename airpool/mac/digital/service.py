"""Serving one group of sensors in a round: grants, transmissions and requests to repeat."""

import copy
import functools
from typing import Any

import numpy as np

from airpool.mac.digital.adaptation import Grants
from airpool.mac.digital.harq import Receiver, Sender, attempt_share
from airpool.mac.digital.uplink import GroupUplink
from airpool.mac.frame.link import Link
from airpool.mac.frame.single import Frame
from airpool.mac.frame.sounding import Group
from airpool.support.arraytypes import Bytes, Features, Floats, Mask, Samples
from airpool.support.trace import Attempt

_GRANT_BITS = 24  # share, modulation, rate and the place in the codeword


class GroupService:
    """The HARQ of one group's `blocks`, with an array [blocks, bytes] for each sensor.

    Where a grant can be lost, the server looks for each sensor's energy. If it finds none, it
    discards that attempt, and its next grant says where in the codeword to go on. Counts for the
    result columns are added to `tally`.
    """

    def __init__(
        self,
        link: Link,
        frame: Frame,
        uplink: GroupUplink,
        group: Group,
        blocks: list[Bytes],
        tally: Any,
    ) -> None:
        self._link, self._frame, self._uplink, self._tally = link, frame, uplink, tally
        self._sensors, self._counts = group.sensors, np.array([len(own) for own in blocks])
        pairs = list(zip(group.sensors, blocks, strict=True))
        self._senders = [Sender(*pair) for pair in pairs]
        self.receivers = [Receiver(sensor, *own.shape) for sensor, own in pairs]
        self._block_bits = np.array([end.block_bits for end in self.receivers], float)
        self._attempts = np.zeros(len(blocks), int)  # by sensor, since one in a fade skips some
        self._silent = np.zeros(len(blocks), bool)

    def run(self, announce_bits: int, retransmissions: int) -> None:
        """Send the blocks until all are decoded or the attempts run out.

        With `announce_bits`, each sensor first tells the length of its packet. Otherwise, in a
        stream, a lone group keeps a grant for as long as its channels last and no block fails.
        """
        uplink, known = self._uplink, np.ones(len(self._sensors), bool)
        if announce_bits:
            known = uplink.announce(announce_bits, retransmissions)
        kept = None if announce_bits or len(self._link.sounder.groups) > 1 else uplink.kept
        for turn in range(1 + retransmissions):
            waiting = np.array([len(end.waiting) for end in self.receivers]) * known
            bits = waiting * self._block_bits * [attempt_share(each) for each in self._attempts]
            standing = kept.derived if kept and kept.will_refresh(self._frame._batch) else None
            if standing and np.array_equal(standing[0], bits):
                _, grants, uplink.has_grant = standing
                uplink.refresh(may_reply=False)
            else:
                grants = self._grant(bits, turn)
            if not (served := grants.shares > 0).any():
                break
            self._transmit(grants, served, turn)
            intact = np.array([end.intact.all() for end in self.receivers])
            if kept:  # A request to repeat, which all hear, ends the standing grant.
                lasts = turn == 0 and intact[served].all()
                kept.derived = (bits, grants, uplink.has_grant) if lasts else None
            uplink.suspect(bool(self._silent.any()))
            if intact.all():
                break

    def _grant(self, bits: Floats, turn: int) -> Grants:
        """Grant resources for these `bits`, and send the grants with any acknowledgements."""
        grants = self._uplink.grant(bits, self._block_bits)
        if len(served := np.flatnonzero(grants.shares)):
            sizes = _GRANT_BITS + self._counts[served] * bool(turn)
            told = self._frame.signal(sizes, self._sensors[served])
            if self._link.control:
                self._uplink.has_grant = np.isin(np.arange(len(bits)), served[told])
        return grants

    def _transmit(self, grants: Grants, served: Mask, turn: int) -> None:
        """Send and decode one attempt of each sensor that is `served`."""
        streams = [np.zeros(0, np.complex64)] * len(served)
        before = [copy.copy(each) for each in self._senders] if self._link.control else []
        for i in np.flatnonzero(served).tolist():
            symbols = self._senders[i].symbols_per_block(grants.efficiencies[i], self._attempts[i])
            streams[i] = self._senders[i].transmit(grants.orders[i], symbols)
        self._silent[:] = False
        self._uplink.carry(streams, grants, functools.partial(self._decode, grants, streams))
        for i in np.flatnonzero(self._silent).tolist():
            self._senders[i] = before[i]
        if grants.mimo_groups and turn == 0:
            self._tally["streams"] += sum(len(members) ** 2 for members in grants.mimo_groups)
            self._tally["multiplexed"] += int(served.sum())
        self._attempts += served & ~self._silent

    def _decode(
        self, grants: Grants, streams: list[Samples], i: int, points: Samples, precision: Features
    ) -> Receiver:
        """Decode sensor i's equalised symbols, acknowledge its intact blocks, and count the errors
        of a first attempt."""
        sender, end, tally = self._senders[i], self.receivers[i], self._tally
        is_faint = bool(self._link.control) and _is_faint(points, precision, grants.efficiencies[i])
        end = copy.copy(end) if is_faint else end
        end.receive(points, precision, grants.orders[i])
        if self._frame.is_traced:
            rate, counts = (
                end.block_bits / sender.coded_bits,
                map(len, (sender.waiting, end.waiting)),
            )
            self._frame.show(qam=Attempt(self._sensors[i], grants.orders[i], rate, *counts))
        if is_faint and len(end.waiting) == len(sender.waiting):
            self._silent[i] = True
            return end
        self.receivers[i], sender.waiting = end, end.waiting  # the acknowledgement
        if self._attempts[i] == 0:
            tally["blocks"] += int(self._counts[i])
            tally["failed"] += len(end.waiting)
            _count_error(streams[i], points, precision, tally)
        return end


def _is_faint(points: Samples, precision: Features, efficiency: float) -> bool:
    """Say whether equalised `points` hold, beyond their noise, under half of the SNR that their
    rate needs at the least."""
    return bool(np.vdot(points * precision, points).real < len(points) * (1 + 2**efficiency) / 2)


def _count_error(sent: Any, points: Any, precision: Any, tally: Any) -> None:
    """Add the error power of equalised `points` against the `sent` symbols to `tally`, for the EVM.

    Symbols are weighted by their `precision`, as they are in the decoder.
    """
    error = points - sent
    tally["error"] += float(np.vdot(error * precision, error).real)
    tally["weight"] += float(precision.sum())
