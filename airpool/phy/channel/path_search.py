"""The paths in a sampled frequency response, taken one at a time by orthogonal least squares.

Delays are in turns: shares of 1/spacing, the period after which they repeat. A cell is the delay
that the measured band resolves.
"""

import enum
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from airpool.support.arraytypes import Floats, Gains, Indices, Mask

DEPTH = 1e-6  # a path under this share of its link's power is not looked for
_MOST_PATHS = 256
_OVERSAMPLING = 4
# A false path far from the others would spoil its link's timing, so there it must be rare.
_FALSE_PATHS = 1e-7
# Near a path, less is enough: {cells from the path: multiple of the floor's power that is needed}.
_NEARBY_THRESHOLDS = {16: 13.0, 3: 7.0}
_CAUTION = 20.0  # against paths so close together that their gains are large and cancel
_VALUES_AT_ONCE = 2**13
_ONSET = 0.1  # a channel starts where its delay profile first reaches this share of its peak
_FEWEST_LEAD_IN_CELLS = 8


class Noise(enum.Enum):
    """The kind of noise at which a search ends.

    Wi-Fi chips smooth their estimate across tones. In delay their noise is then no `LEVEL` floor,
    but a hump around the paths. A channel has nothing before its first path, so the height of
    `SMOOTHED` noise is measured there.
    """

    NONE = enum.auto()
    LEVEL = enum.auto()
    SMOOTHED = enum.auto()


@dataclass(frozen=True)
class Found:
    """The paths that a search found in frequency responses, and what it left unexplained.

    `gains` and `turns` (delays) are [links, paths], padded with zero gains, and `power` [links] is
    their mean power in the band. The others are shares of that power: `rest` [links, cells] is the
    residual at each delay, `floor` is the noise level, and `faintest` is what a path far from the
    others needed to be detected.
    """

    gains: Gains
    turns: Floats
    power: Floats
    rest: Floats
    floor: Floats
    faintest: Floats
    noise: Noise

    def response_at(self, bins: Indices) -> Gains:
        """Return the paths' frequency response [links, bins]."""
        response = np.zeros((len(self.gains), len(bins)), np.complex128)
        for gains, turns in zip(self.gains.T, self.turns.T, strict=True):
            response += gains[:, None] * _tones(turns, bins)
        return response


def find_paths(response: Gains, bins: Indices, noise: Noise) -> Found:
    """Resolve frequency responses [links, bins] into discrete paths, each with a gain and a delay.

    `bins` are the measured frequencies, as ascending multiples of their spacing. Unless `noise` is
    NONE, each link's search ends at its own noise floor. Every link gets at least one path.
    """
    step = max(1, _VALUES_AT_ONCE // int(bins[-1] - bins[0] + 1))
    parts = [
        _search(response[first : first + step], bins, noise)
        for first in range(0, len(response), step)
    ]
    return Found(
        gains=stacked([part.gains for part in parts]),
        turns=stacked([part.turns for part in parts]),
        noise=noise,
        **{
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in ("power", "rest", "floor", "faintest")
        },
    )


def stacked(parts: list[NDArray[Any]]) -> NDArray[Any]:
    """Concatenate arrays [links, ..., paths] along the links, zero-padded to the most paths."""
    most, unpadded = max(part.shape[-1] for part in parts), [(0, 0)] * (parts[0].ndim - 1)
    return np.vstack([np.pad(part, [*unpadded, (0, most - part.shape[-1])]) for part in parts])


def _search(response: Gains, bins: Indices, noise: Noise) -> Found:
    """Find the paths in a batch of frequency responses, one at a time, by orthogonal least squares.

    Each step takes the delay that explains most of the residual, until none is above the noise.
    """
    links, count = response.shape
    cells = int(bins[-1] - bins[0] + 1)
    size = scipy.fft.next_fast_len(_OVERSAMPLING * cells)
    most = min(count, _MOST_PATHS)
    # The floor is a median of few cells, so the threshold allows for its error.
    far_threshold = count / 2 * ((cells / _FALSE_PATHS) ** (2 / count) - 1)

    scale = np.sqrt(np.mean(np.abs(response) ** 2, axis=1, keepdims=True))
    rest = response / np.where(scale > 0, scale, 1)
    basis = np.zeros((links, most, count), np.complex128)
    triangle = np.zeros((links, most, most), np.complex128)
    weights, turns = np.zeros((links, most), np.complex128), np.zeros((links, most))
    threshold = np.full((links, size), far_threshold)
    novelty = np.ones((links, size))  # the share of a path at each delay that the basis lacks
    floor, taken, active = np.zeros(links), np.zeros(links, np.intp), np.arange(links)
    lead_ins = _lead_ins(_delay_profile(rest, bins, size), cells) if noise is Noise.SMOOTHED else []
    for path in range(most):
        profile = _delay_profile(rest[active], bins, size)
        if noise is not Noise.NONE:
            floor[active] = _floor(profile[:, ::2], novelty[active, ::2], floor[active])
        for lead_in in lead_ins:
            there = np.arange(len(active))[:, None], lead_in[active]
            level = _floor(profile[there], novelty[active][there], floor[active])
            floor[active] = np.maximum(floor[active], level)
        caution = _CAUTION * profile.max(axis=1, keepdims=True) + DEPTH
        explained = profile / np.minimum(novelty[active] + caution, 1)
        if path:
            explained[explained < np.maximum(threshold[active] * floor[active, None], DEPTH)] = 0
        going = explained.any(axis=1) | (path == 0)
        active, peaks = active[going], explained.argmax(axis=1)[going]
        if not len(active):
            break
        for reach, lower in _NEARBY_THRESHOLDS.items():
            steps = np.arange(-reach * _OVERSAMPLING, reach * _OVERSAMPLING + 1)
            nearby = active[:, None], (peaks[:, None] + steps) % size
            threshold[nearby] = np.minimum(threshold[nearby], lower)
        turns[active, path] = peaks / size
        apart = active[novelty[active, peaks] > 0.9]
        turns[apart, path] = _refined(rest[apart], bins, turns[apart, path], 1 / size)

        new, earlier = _tones(turns[active, path], bins), basis[active, :path]
        overlaps = (earlier @ new.conj()[..., None])[..., 0].conj()
        new -= (overlaps[:, None] @ earlier)[:, 0]
        length = np.maximum(np.linalg.norm(new, axis=1), 1e-9)
        basis[active, path] = new = new / length[:, None]
        triangle[active, :path, path], triangle[active, path, path] = overlaps, length
        weights[active, path] = np.sum(new.conj() * rest[active], axis=1)
        rest[active] -= weights[active, path, None] * new
        novelty[active] = np.maximum(novelty[active] - count * _delay_profile(new, bins, size), 0)
        taken[active] += 1

    most = int(taken.max())
    triangle, weights = triangle[:, :most, :most], weights[:, :most]
    adjoint = triangle.conj().swapaxes(1, 2)
    ridge = count * np.clip(floor, DEPTH, 1e-3)[:, None, None] * np.eye(most)
    gains = np.linalg.solve(adjoint @ triangle + ridge, adjoint @ weights[..., None])[..., 0]
    power = np.maximum(np.sum(np.abs(weights) ** 2, axis=1) / count, 1e-30)
    return Found(
        gains * scale,
        turns[:, :most] % 1,
        power * scale[:, 0] ** 2,
        _delay_profile(rest, bins, cells) / power[:, None],
        floor / power,
        np.maximum(far_threshold * floor, DEPTH) / power,
        noise,
    )


def _lead_ins(profile: Floats, cells: int) -> list[Indices]:
    """Return index ranges [links, delays] of a delay profile that end just before the first path.

    They have several lengths, since the width of smoothed noise is not known.
    """
    size = profile.shape[1]
    strong = profile >= _ONSET * profile.max(axis=1, keepdims=True)
    delays = np.where(strong, np.arange(size), profile.argmax(axis=1, keepdims=True))
    ends = np.rint(size * longest_gap(delays / size, strong)[0]).astype(np.intp) - _OVERSAMPLING
    widths = {max(cells // share, min(_FEWEST_LEAD_IN_CELLS, cells // 4)) for share in (4, 8, 16)}
    return [(ends - np.arange(0, _OVERSAMPLING * max(width, 1), 2)) % size for width in widths]


def longest_gap(turns: Floats, used: Mask) -> tuple[Floats, Floats]:
    """Find each link's longest stretch of delay without a path, where delays wrap around at 1.

    It returns the delay of the path that follows the stretch, and the stretch's length, [links, 1]
    each.
    """
    ordered = np.sort(np.where(used, turns, turns[:, :1]), axis=1)
    gaps = np.diff(ordered, prepend=ordered[:, -1:] - 1)
    after = gaps.argmax(axis=1, keepdims=True)
    return np.take_along_axis(ordered, after, 1), np.take_along_axis(gaps, after, 1)


def _floor(profile: Floats, novelty: Floats, so_far: Floats) -> Floats:
    """Estimate each link's noise floor from the median of its residual delay profile.

    The result [links] is the noise's mean power. Only delays that the paths found so far have not
    absorbed count, and a link with none keeps its value in `so_far`.
    """
    free = novelty > 0.5
    ordered = np.sort(np.where(free, profile / np.maximum(novelty, 0.5), np.inf), axis=1)
    median = ordered[np.arange(len(ordered)), free.sum(axis=1) // 2]
    return np.where(free.any(axis=1), median / math.log(2), so_far)


def _tones(turns: Floats, bins: Indices) -> Gains:
    """Return the frequency response [links, bins] of single unit paths at the delays `turns`."""
    return np.exp(-2j * np.pi * turns[:, None] * bins)


def _delay_profile(response: Gains, bins: Indices, size: int) -> Floats:
    """Return the power delay profile [links, size] of frequency responses.

    Each entry is the power of the single path at that delay that fits the response best.
    """
    spectrum = np.zeros((len(response), size), np.complex128)
    spectrum[:, bins % size] = response / len(bins)
    amplitudes = scipy.fft.ifft(spectrum, norm="forward", overwrite_x=True)
    return np.asarray(amplitudes.real**2 + amplitudes.imag**2)


def _refined(response: Gains, bins: Indices, turns: Floats, most_turns: float) -> Floats:
    """Refine each link's path delay by two Newton steps toward the peak of its delay profile.

    The delay moves from `turns` by at most `most_turns`.
    """
    slopes = 2j * np.pi * (bins - bins.mean())
    for _ in range(2):
        aligned = response * _tones(-turns, bins)
        value, first, second = (aligned @ slopes**order for order in range(3))
        curvature = (second * value.conj()).real + np.abs(first) ** 2
        step = -(first * value.conj()).real / np.where(curvature < 0, curvature, -np.inf)
        turns = turns + np.clip(step, -most_turns / 2, most_turns / 2)
    return turns
