"""The server's view of its sensors: whom it can talk to, and how fast."""

import copy

import numpy as np

from airpool.mac.frame.link import Link
from airpool.mac.frame.ranging import Ranges
from airpool.mac.frame.sounding import Csi, Sounder
from airpool.support.arraytypes import Floats, Indices, Mask


class Contacts:
    """The server's record of which sensors are `present` [rounds, sensors], and of the channel
    `gains` that set the rate of their control messages."""

    def __init__(self, link: Link, rounds: int) -> None:
        self._signalling, sensors = link.signalling, link.radios.sensors
        self.present = self._ranged = np.ones((rounds, sensors), bool)
        self.measured_at: Floats = np.zeros((rounds, sensors))  # frame times of the gains
        self._sounded: Mask = np.zeros(sensors, bool)
        judged = len(link.radios.ofdm.bins[link.signalling.judged])
        self._clarity: Floats = np.ones((rounds, 1, 1))
        self._control, usual = link.control, (link.control or link.signalling).unmeasured_gains
        self.gains: Floats = np.tile(usual[:, None], (rounds, 1, judged))

    def take_noise(self, over_planned: Floats) -> None:
        """Allow in all later rates for noise that was measured as this many times the planned
        [rounds], if that is more."""
        self._clarity = 1 / np.maximum(over_planned, 1)[:, None, None]
        self.gains *= self._clarity

    def take_ranges(self, ranges: Ranges) -> None:
        """Record which sensors ranging found, and the channel gains that it measured."""
        self.gains[...] = ranges.gain[..., None] * (
            self._control.ranged_share if self._control else 1
        )
        self.gains *= self._clarity
        self.present = self._ranged = ranges.present

    def take_estimates(self, sensors: Indices, csi: Csi, sounder: Sounder) -> None:
        """Update these sensors' channel gains and presence from new channel estimates.

        A sensor counts as absent if noise alone could have given its estimate, or if its channel is
        too weak for any control message.
        """
        sizes = np.abs(csi.estimated[..., self._signalling.judged]).astype(float)
        gains = np.mean(sizes**2, axis=2)
        audible = gains.mean(axis=2) > sounder.noise_only_gains[sensors]
        if self._control:
            gains = self._control.gains(csi.estimated, self._signalling.judged)
        if sounder.settings.estimator == "ls":  # which keeps all of the noise
            gains = np.maximum(gains - csi.error[:, None], 0)
        self.gains[:, sensors], self._sounded[sensors] = gains * self._clarity, True
        reached = audible & (self._control or self._signalling).reaches(gains)
        self.present = self.present.copy()
        self.present[:, sensors] = self._ranged[:, sensors] & reached

    def dismiss(self, sensors: Mask) -> None:
        """Take these sensors [rounds, sensors] as absent for the rest of the round."""
        self.present, self._ranged = self.present & ~sensors, self._ranged & ~sensors

    def narrowed(self, chosen: Indices) -> "Contacts":
        """Return a copy of this record of reachable sensors for the `chosen` [rounds, n] alone."""
        few, part = copy.copy(self), (np.arange(len(chosen))[:, None], chosen)
        few.present, few._ranged = self.present[part], self._ranged[part]
        few.gains, few._sounded = self.gains[part], np.asarray(self._sounded[chosen].all(axis=0))
        few.measured_at = self.measured_at[part]
        return few

    def message_symbols(self, own: Floats, common: Floats, uplink: bool) -> Floats:
        """Return the OFDM symbols [rounds] that control messages fill, skipping absent sensors.

        `own` and `common` are bits [rounds, sensors], as in `Signalling.filled`.
        """
        own, common = own * self.present, common * self.present
        return self._signalling.filled(self.gains, self._sounded, own, common, uplink)
