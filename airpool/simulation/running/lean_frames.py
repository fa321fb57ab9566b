"""Planning a cell's lean frame, with as short a beacon as its sensors can lock by."""

import numpy as np

from airpool.mac.frame.link import Link
from airpool.phy.air.medium import SimulatedMedium
from airpool.support.streams import Streams

_LINKS, _ROUNDS, _SAMPLES_AT_ONCE = 768, (2, 256), 2**17
_MOST_LOST = 0.005  # the share of sensors that the short beacon may cost


def lean_link(link: Link, medium: SimulatedMedium) -> Link:
    """Return the link replanned for a lean frame.

    A lock without ranging keeps the whole beacon if, on draws of the channel that no round meets,
    clearly more sensors miss the short one.
    """
    lean = link.with_beacon("short")
    missed = _missed(lean, medium) if lean.acquisition.short else 0.0
    if missed > _MOST_LOST and missed > _missed(link, medium) + _MOST_LOST:
        return link.with_beacon("short if ranged")
    return lean


def _missed(link: Link, medium: SimulatedMedium) -> float:
    """Measure the share of sensors that fail to lock by the round's beacon alone."""
    radios, locked = link.radios, []
    rounds = int(np.clip(_LINKS // radios.sensors, *_ROUNDS))
    step = max(_SAMPLES_AT_ONCE // (radios.sensors * radios.ofdm.symbol_length), 1)
    for first in range(0, rounds, step):
        streams = [Streams(("beacon", n)) for n in range(first, min(first + step, rounds))]
        locked.append(link.acquisition.by_one_beacon(medium.open(streams), len(streams)).locked)
    return 1 - float(np.concatenate(locked).mean())
