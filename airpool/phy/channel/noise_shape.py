"""Tells a level noise floor from noise that a receiver has smoothed across tones.

Smoothed noise is a hump in delay. It is higher just before the first path than far from the paths,
and unlike a channel's own faint early paths, it is as strong after the strongest path as before.
"""

import math

import numpy as np

from airpool.phy.channel import records
from airpool.phy.channel.path_search import Found, Noise, find_paths
from airpool.support.arraytypes import Floats, Gains, Indices

_FEWEST_CELLS = 24
_LEAST_NOISE = 3e-4  # of a tone's power; a fit of exact values can leave a hump nearly this high
_HUMP_DB = 4.0
_CHANCE_DB = 6.0  # what chance may add to the hump of a single link
_MAIN_CELLS = 2.5  # paths this close to the strongest may only shape its pulse
_STRONG = 0.02  # of a link's power
_WIDE_CELLS = 32
_LEAST_BALANCE = 0.2


def find_paths_over_noise(response: Gains, bins: Indices) -> Found:
    """Find the paths in frequency responses [links, bins] that stand above the noise.

    The noise may be white, or smoothed across tones by the receiver.
    """
    sample = response[records.probed(len(response))]
    found = find_paths(sample, bins, Noise.LEVEL)
    if found.rest.shape[1] >= _FEWEST_CELLS:
        over_hump = find_paths(sample, bins, Noise.SMOOTHED)
        if _has_hump(over_hump) and _is_two_sided(found, over_hump.floor):
            found = over_hump
    return found if len(sample) == len(response) else find_paths(response, bins, found.noise)


def _is_two_sided(found: Found, humps: Floats) -> bool:
    """Return whether most links have a hump of power on both sides of their strongest path.

    That is the mark of smoothed noise. `found` is a search down to the level floor, and `humps`
    [links] are the humps' heights. Both its paths and what they leave count, up to a quarter of the
    period from the strongest. The misfit of a search that ended too soon looks like a hump, but is
    gone in this one. The later side must match the earlier one, or else hold a wide hump.
    """
    cells = found.rest.shape[1]
    turns = np.hstack([found.turns, np.broadcast_to(np.arange(cells) / cells, found.rest.shape)])
    shares = np.hstack([np.abs(found.gains) ** 2 / found.power[:, None], found.rest])
    apart = (turns - found.turns[:, :1] + 0.5) % 1 - 0.5
    onsets = np.min(apart, axis=1, where=shares > _STRONG, initial=0, keepdims=True)
    lead_in = np.sum(shares, axis=1, where=apart < onsets - _MAIN_CELLS / cells)
    shares *= (np.abs(apart) > _MAIN_CELLS / cells) & (np.abs(apart) < 0.25)
    before, after = (np.sum(shares * side, axis=1) for side in (apart < 0, apart > 0))
    balanced = after > _LEAST_BALANCE * np.minimum(before, _WIDE_CELLS * humps)
    return bool(np.mean(balanced & (lead_in > humps)) > 0.5)


def _has_hump(found: Found) -> bool:
    """Return whether most links' noise near their paths is well above that at their quietest
    delays."""
    per_tone = np.median(found.floor) * found.rest.shape[1]
    if records.stands_out(found).mean() < 0.5 or per_tone < _LEAST_NOISE:
        return False
    heights = []
    for rest, turns, floor in zip(found.rest, found.turns, found.floor, strict=True):
        from_strongest = np.roll(rest, -round(turns[0] * len(rest)))
        eighths = np.array([part.mean() for part in np.array_split(from_strongest, 8)])
        heights.append(floor / max(np.min(eighths[1:-2] + eighths[2:-1]) / 2, 1e-30))
    needed_db = _HUMP_DB + _CHANCE_DB / math.sqrt(len(heights))
    return bool(np.median(heights) > 10 ** (needed_db / 10))
