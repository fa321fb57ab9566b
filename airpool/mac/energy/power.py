"""Slow power control: each sensor levels its long-term gain, and knows nothing of its fades."""

import math
from dataclasses import dataclass

import numpy as np

from airpool.mac.frame.link import Link
from airpool.support.arraytypes import Floats

_LEVELS_APART = 2.0


def mean_gains(link: Link) -> Floats:
    """E|h|² [sensors]: the path gain, times what a channel file's own sensors differ by."""
    gains = link.radios.path_gains * link.profile.distribution.expect(np.positive, 0, math.inf)
    return np.asarray(np.maximum(gains, 1e-12 * gains.max()))


def kurtosis(link: Link) -> float:
    """E|h|⁴/(E|h|²)², averaged over the sensors."""
    first, second = (
        link.profile.distribution.expect(f, 0, math.inf) for f in (np.positive, np.square)
    )
    return float(np.mean(second[first > 0] / first[first > 0] ** 2))


def reference_gains(gains: Floats) -> tuple[float, ...]:
    """The gains that are worth levelling to: the least, and the others at least 3 dB apart."""
    chosen = [float(gains.min())]
    for gain in np.sort(gains).tolist():
        if gain >= _LEVELS_APART * chosen[-1]:
            chosen.append(gain)
    return tuple(chosen)


@dataclass(frozen=True)
class Levelling:
    """Sensors of these mean `gains` back off to the `reference` gain, and weaker ones send at their
    budget. `power` is what that budget allows a unit symbol."""

    gains: Floats
    reference: float
    power: float

    @property
    def level(self) -> float:
        """The mean energy at which a unit symbol arrives."""
        return self.power * self.reference

    @property
    def arrivals(self) -> Floats:
        """The share of `level` that each sensor reaches."""
        return np.minimum(self.gains / self.reference, 1)

    @property
    def loads(self) -> Floats:
        """The share of its budget that unit symbols cost each sensor."""
        return np.minimum(self.reference / self.gains, 1)
