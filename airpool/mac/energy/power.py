"""Slow power control: each sensor levels its long-term gain, and knows nothing of its fades."""

import math
from dataclasses import dataclass

import numpy as np

from airpool.mac.frame.link import Link
from airpool.support.arraytypes import Floats

_LEVELS_APART = 2.0


def mean_gains(link: Link) -> Floats:
    """Return each sensor's mean power gain E|h|² [sensors]: its path gain, times any difference
    between the sensors of a channel file."""
    gains = link.radios.path_gains * link.profile.distribution.expect(np.positive, 0, math.inf)
    return np.asarray(np.maximum(gains, 1e-12 * gains.max()))


def kurtosis(link: Link) -> float:
    """Return the fading's kurtosis E|h|⁴/(E|h|²)², averaged over the sensors."""
    first, second = (
        link.profile.distribution.expect(f, 0, math.inf) for f in (np.positive, np.square)
    )
    return float(np.mean(second[first > 0] / first[first > 0] ** 2))


def reference_gains(gains: Floats) -> tuple[float, ...]:
    """Return candidate targets for slow power control from the sensors' mean `gains`: the least
    gain, and each higher one that is at least 3 dB above the previous candidate."""
    chosen = [float(gains.min())]
    for gain in np.sort(gains).tolist():
        if gain >= _LEVELS_APART * chosen[-1]:
            chosen.append(gain)
    return tuple(chosen)


@dataclass(frozen=True)
class Levelling:
    """Slow power control that equalises the sensors' mean received power.

    Sensors of these mean `gains` back off to the `reference` gain, and weaker ones send at their
    budget. `power` is the transmit power that the budget allows a unit symbol.
    """

    gains: Floats
    reference: float
    power: float

    @property
    def level(self) -> float:
        """Return the mean energy at which a unit symbol arrives from a sensor that is not too
        weak."""
        return self.power * self.reference

    @property
    def arrivals(self) -> Floats:
        """Return the share of the target received energy that each sensor reaches [sensors]."""
        return np.minimum(self.gains / self.reference, 1)

    @property
    def loads(self) -> Floats:
        """Return the share of its power budget that unit symbols cost each sensor [sensors]."""
        return np.minimum(self.reference / self.gains, 1)
