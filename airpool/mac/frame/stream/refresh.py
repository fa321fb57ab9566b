"""Refreshing the phase and timing of channels that were sounded in an earlier round.

In a still channel only the oscillators change a sensor's response. They turn it by one phase and
one delay, which one pilot symbol measures and a few bits describe.
"""

import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from airpool.kernels.elementary import energies, phasors
from airpool.mac.frame.link import Link
from airpool.mac.frame.sounding import Csi, Sounder
from airpool.mac.frame.stream.tracking import LONGEST_LOCK_S
from airpool.phy.modem.ofdm import Ofdm
from airpool.phy.radios import Pilots
from airpool.phy.receiver.estimation import pilot_grid
from airpool.support.arraytypes import Floats, Gains, Indices, Mask, Samples

if TYPE_CHECKING:
    from airpool.mac.frame.batch import FrameBatch

_AGEING_SHARE, _ROUNDING_SHARE = 0.1, 0.03  # of the error that a fresh sounding and noise leave
_WANDER = 0.01  # samples, RMS, of a tracked sensor's timing
_RANGE, _COARSE_STEP = 5.0, 0.25  # deviations, and samples
_CHANGED, _DISTORTION = 3.5, 0.02  # over the expected residual, and of the channel's gain
_MOST_BITS = 16
_SOUND_AGAIN_BITS = 4  # which also say how many refreshes to leave out


class Refresher:
    """The plan for refreshing channels that this link has sounded.

    A refresh has one pilot symbol for each group, and `bits` of feedback for each sensor. It may
    serve until the channels are `longest` samples old, when motion is expected to have added a
    tenth to the error of a sum.
    """

    def __init__(self, link: Link) -> None:
        radios, sounder = link.radios, link.sounder
        self._radios, self._sounder, ofdm = radios, sounder, radios.ofdm
        error = sounder.mean_error + sounder.rounding_error
        error += max(radios.noise / (radios.sensors * radios.budget), 1e-12)
        self._rates = ofdm.bins * (2 * np.pi / ofdm.fft_size)  # radians for a sample of delay
        self._spread = math.hypot(_WANDER, math.sqrt(2) * radios.jitter)
        reach, step = _RANGE * self._spread, math.sqrt(6 * _ROUNDING_SHARE * error)
        self._delays = _COARSE_STEP * np.arange(-(reach // _COARSE_STEP), reach // _COARSE_STEP + 1)
        spans = 2 * np.pi, 2 * reach * float(np.sqrt(np.mean(self._rates**2)))
        bits = [min(max(math.ceil(math.log2(each / step + 1)), 1), _MOST_BITS) for each in spans]
        self.bits, self._reach = sum(bits), reach
        self._steps = 2 * np.pi / 2 ** bits[0], reach / max(2 ** (bits[1] - 1) - 1, 0.4)
        # Rounds t apart differ by 2·(1 − J₀(2π·f·t)), which is about 2·(π·f·t)².
        turn = math.pi * radios.doppler_hz / ofdm.sample_rate_hz
        self.longest = math.sqrt(_AGEING_SHARE * error / 2) / turn if turn else math.inf
        widest = len(sounder.groups[0].sensors)
        # A comb must not mistake one delay for another, and one symbol shows no frequency offset.
        if 2.5 * reach * widest > ofdm.fft_size or sounder.settings.feedback_frequency:
            self.longest = 0
        # An array that rejects interference sees the channels through a new filter in each round.
        rejects = link.measures_noise and radios.antennas > 1
        if sounder.settings.mode == "perfect" or radios.sync.mode == "none" or rejects:
            self.longest = 0

    def measure(
        self, heard: Samples, pilots: Pilots, held: Gains, error: Floats, louder: float
    ) -> tuple[Floats, Floats, Mask]:
        """Return each sensor's phase and delay [sensors] against its `held` channel
        [sensors, antennas, subcarriers], and whether those two fail to explain its pilots.

        `heard` is the server's grid [antennas, subcarriers] of the sensors' `pilots`. The noise is
        `louder` times the planned, and so is the held channels' `error`.
        """
        sent, noise = pilots.grids[:, 0], max(louder * self._radios.noise, 1e-12)
        expected = held * sent[:, None]
        products = np.sum(heard * expected.conj(), axis=1)
        weights = energies(expected).sum(axis=1).astype(float)
        strength, delay = weights.sum(axis=1) + 1e-30, np.zeros(len(held))
        if len(self._delays) > 1:
            tried = products @ phasors(np.outer(self._rates, self._delays))
            delay = self._delays[np.abs(tried).argmax(axis=1)]
        centred = self._rates - (weights @ self._rates / strength)[:, None]
        prior = noise / (2 * self._spread**2)
        for _ in range(1 + (len(self._delays) > 1)):  # Newton's steps to the likeliest delay
            turned = products * phasors(np.outer(delay, self._rates))
            along = (turned * phasors(-np.angle(turned.sum(axis=1)))[:, None]).imag
            slope = np.vecdot(along, centred) + prior * delay
            delay = delay - slope / (np.vecdot(weights, centred**2) + prior)
        delay = np.clip(delay, -self._reach, self._reach)
        total = np.sum(products * phasors(np.outer(delay, self._rates)), axis=1)
        own = energies(sent) > 0
        left = own @ energies(heard).sum(axis=0) + strength - 2 * np.abs(total)
        usual = len(heard) * (noise * own.sum(axis=1) + louder * error * energies(sent).sum(axis=1))
        return np.angle(total), delay, left > _CHANGED * usual + _DISTORTION * strength

    def turns(self, phase: Floats, delay: Floats, rounded: bool) -> Samples:
        """Return the factors [sensors, subcarriers] that turn channels by a phase and a delay,
        which are `rounded` as feedback carries them or else exact."""
        if rounded:
            pairs = zip((phase, delay), self._steps, strict=True)
            phase, delay = (np.rint(values / step) * step for values, step in pairs)
        return phasors(phase[:, None] - np.outer(delay, self._rates))


@functools.lru_cache(32)
def _pilots(ofdm: Ofdm, sensors: int, budget: float) -> Pilots:
    """Return one symbol of pilots for a group of so many sensors."""
    return Pilots(pilot_grid(ofdm, sensors, 1) * np.float32(math.sqrt(budget)))


def refresher(link: Link) -> Refresher:
    """Return the plan for refreshing this link's channels, which its sounder keeps."""
    sounder: Sounder = link.sounder
    sounder.refresher = found = sounder.refresher or Refresher(link)
    return found


def sounding_share(link: Link) -> float:
    """Estimate the share of the rounds that need a full sounding, which is 1 outside a stream."""
    if (stream := link.stream) is None or link.senders_vary:
        return 1.0
    lasts_s = min(refresher(link).longest / link.radios.ofdm.sample_rate_hz, LONGEST_LOCK_S)
    served = min(max(math.ceil(lasts_s / (1e-3 * stream.period_ms)), 1), stream.rounds)
    return math.ceil(stream.rounds / served) / stream.rounds


@dataclass
class KeptChannels:
    """The channels of some `sensors` as they were last sounded, in a batch of one round.

    The server holds `csi`, from the episode's `time`. The sensors that `hold` a channel of their
    own [sensors] send refresh pilots. `derived` is whatever the scheme has made of the channels.
    After a refresh has shown a change, the next few are left out, and more if it happens again.
    """

    sensors: Indices
    csi: Csi | None = None
    time: int = 0
    hold: Mask | None = None
    derived: Any = None
    has_changed: bool = False
    _failures: int = 0
    _skips: int = 0

    def keep(self, frames: "FrameBatch", csi: Csi, hold: Mask, derived: Any = None) -> None:
        """Keep a new sounding, in place of the last."""
        self.csi, self.hold, self.derived, self.has_changed = csi, hold, derived, False
        self.time = frames.episode_time

    def will_refresh(self, frames: "FrameBatch") -> bool:
        """Say whether both ends expect refresh pilots now, and not a full sounding."""
        is_young = frames.episode_time - self.time < refresher(frames.link).longest
        return self.csi is not None and is_young and not self.has_changed and self._skips <= 0

    def ask_to_sound(self, frames: "FrameBatch") -> None:
        """Tell the sensors that a full sounding follows. Those that lose this are hushed."""
        frames.hushed[:, self.sensors] = ~frames.signal(_SOUND_AGAIN_BITS, self.sensors)

    def refresh(self, frames: "FrameBatch") -> tuple[Floats, Floats] | None:
        """Send refresh pilots, and return each sensor's phase and delay against its kept channel.

        The result is None, and nothing is sent, if both ends know that it is time to sound again.
        Afterwards `has_changed` says whether the server has found that out from these pilots.
        """
        link, csi, plan = frames.link, self.csi, refresher(frames.link)
        if csi is None or self.hold is None or not self.will_refresh(frames):
            self._skips -= 1
            return None
        phase, delay = np.zeros((2, len(self.sensors)))
        changed, row_of = np.zeros(len(self.sensors), bool), np.full(link.radios.sensors, -1)
        row_of[self.sensors] = np.arange(len(self.sensors))
        louder = max(float(frames.noise_level[0]) / max(link.radios.noise, 1e-30), 1)
        for group in link.sounder.groups:
            if (rows := row_of[group.sensors]).min() >= 0:
                pilots = _pilots(link.radios.ofdm, len(rows), link.radios.budget)
                heard = frames.send_pilots(group.sensors, pilots, self.hold[rows])[0, :, 0]
                found = plan.measure(heard, pilots, csi.estimated[0, rows], csi.error[rows], louder)
                phase[rows], delay[rows], changed[rows] = found
        frames.recall(self.sensors, csi)
        self.has_changed = bool((changed & frames.present[0, self.sensors]).any())
        self._failures = self._failures + 1 if self.has_changed else 0
        self._skips = 2 ** min(self._failures - 1, 6) - 1 if self._failures else 0
        return phase, delay
