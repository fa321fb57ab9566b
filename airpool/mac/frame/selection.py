"""Letting only some of the sensors send."""

from dataclasses import dataclass

import numpy as np

from airpool.mac.frame.contacts import Contacts
from airpool.mac.frame.link import Link
from airpool.mac.frame.sounding import Csi, Sounder
from airpool.support.arraytypes import Floats, Gains, Indices


def evenly_spread(count: int, sensors: int) -> Indices:
    """Return the indices of `count` sensors that are evenly spaced among all `sensors`."""
    return np.arange(count) * sensors // count


def strongest(channels: Gains, count: int, path_gains: Floats) -> Indices:
    """Return the indices [rounds, count] of the sensors with the highest mean power gain in
    `channels` [rounds, sensors, antennas, subcarriers].

    They are listed from far to near, so that each position in the list has its usual path gain.
    """
    gains = np.mean(np.abs(channels) ** 2, axis=(2, 3))
    chosen = np.sort(np.argsort(-gains, axis=1, kind="stable")[:, :count], axis=1)
    return np.take_along_axis(chosen, np.argsort(path_gains[chosen], axis=1, kind="stable"), 1)


@dataclass(frozen=True)
class Selection:
    """The plan for letting only some sensors send.

    `link` is that of the senders alone. `usual` [draws, senders] lists typical sets of senders. It
    has one row, which always holds, unless they are chosen `by_channel`.
    """

    link: Link
    usual: Indices
    by_channel: bool


class ChannelChoice:
    """What the server holds after it has chosen its senders [rounds, n] from everyone's pilots.

    It keeps the senders' estimates, so that the scheme need not sound again. It has yet to announce
    its choice, with a bit for each of the `candidates`, which goes with its next message.
    """

    def __init__(self, csi: Csi, chosen: Indices, sounder: Sounder, candidates: Contacts) -> None:
        self._csi, self._chosen, self._sounder = csi, chosen, sounder
        self._unused = np.ones(chosen.shape[1], bool)
        self.candidates, self.is_announced = candidates, False

    def can_serve(self, senders: Indices, wanted: Sounder) -> bool:
        """Say whether the channel estimates by which these senders were chosen can replace a new
        sounding: they must be unused, and as good as the sounder `wanted` would make."""
        sent, asked = self._sounder.settings, wanted.settings
        return (
            sent.mode == "estimated"
            and self._sounder.symbols >= wanted.symbols
            and sent.feedback_bits == asked.feedback_bits
            and bool(sent.feedback_frequency) == bool(asked.feedback_frequency)
            and bool(self._unused[senders].all())
        )

    def take(self, senders: Indices, feed_back: bool) -> tuple[Csi, Floats]:
        """Return these senders' stored channel estimates and the bits [rounds, senders] of their
        feedback, and mark the estimates as used."""
        self._unused[senders], csi = False, self._csi
        part = np.arange(len(self._chosen))[:, None], self._chosen[:, senders]
        fed_back = csi.fed_back if feed_back else csi.estimated
        # The senders change from round to round, so each is given the largest expected error.
        error = np.full(len(senders), csi.error.max())
        bits = self._sounder.feedback_sizes[part[1]]
        return Csi(csi.estimated[part], fed_back[part], error), bits

    def announce(self) -> int:
        """Mark the choice of senders as announced, and return the bits that the announcement
        takes."""
        self.is_announced = True
        return self.candidates.present.shape[1]
