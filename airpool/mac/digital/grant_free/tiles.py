"""Where a grant-free burst has its pilots and data, and how well those pilots show the channel.

A burst is cut into segments in time, and each segment into bands. In each band, each MU-MIMO group
has one tile of neighbouring resource elements, with its members' pilots in the middle. So a few
pilots serve a sensor whatever its timing error, and its tiles fade apart.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from airpool.mac.digital.grant_free.survey import Survey
from airpool.support.arraytypes import Floats, Gains, Indices

_ACROSS_A_TILE = (np.arange(4) - 1.5) / 4  # offsets at which its estimates are judged, in widths
_MOST_PILOT_SNR = 1e6  # beyond it the LMMSE filter would amplify the float32 path's rounding


class Tiling(NamedTuple):
    """The shape of one turn's burst: its OFDM `symbols`, `segments` and `bands`.

    Each sensor has `pilots` in each of its tiles, at `boost` times the power of its data. There are
    none where the server is given the exact channel at the start of each segment.
    """

    symbols: int
    segments: int
    bands: int
    pilots: int
    boost: float

    @property
    def longest(self) -> int:
        """Return the OFDM symbols of the longest segment."""
        return -(-self.symbols // self.segments)

    @property
    def pilots_each(self) -> int:
        """Return how many pilots each sensor sends in the whole burst."""
        return self.segments * self.bands * self.pilots


class Places(NamedTuple):
    """An MU-MIMO group's resource elements in one segment: its `data` [n] and its members' `pilots`
    [members, P]. Each is symbol·subcarriers + subcarrier."""

    data: Indices
    pilots: Indices


class Errors(NamedTuple):
    """The mean error variance of a unit channel's estimates, and the parts of that `total` which a
    sensor's `timing` error and frequency `drift` cause. An array does not average out those two."""

    total: Floats
    timing: Floats
    drift: Floats


def _pilot_times(symbols: int, pilots: int) -> Floats:
    """Return the evenly spread times, in OFDM symbols, at which a tile should have its pilots."""
    return (np.arange(pilots) + 0.5) * symbols / pilots - 0.5


def laid_out(
    tiling: Tiling, subcarriers: int, members: Indices, counts: Indices
) -> Iterator[tuple[int, list[Places]]]:
    """Yield each segment's length in OFDM symbols, and every group's places in it.

    The groups have these numbers of `members`, and `counts` elements for data, which together must
    fill all that the pilots leave.
    """
    lengths = np.diff(np.arange(tiling.segments + 1) * tiling.symbols // tiling.segments)
    edges = -(-np.arange(tiling.bands + 1) * subcarriers // tiling.bands)
    rooms = np.outer(lengths, np.diff(edges)) - tiling.pilots * members.sum()
    # Each group's elements are dealt evenly over all bands of all segments.
    due = np.concatenate([(np.arange(count) + 0.5) / count for count in counts])
    owners = np.repeat(np.arange(len(counts)), counts)[np.argsort(due, kind="stable")]
    dealt = iter(np.split(owners, rooms.cumsum()[:-1]))
    for length in lengths.tolist():
        tiles: list[list[Places]] = [[] for _ in counts]
        for band in range(tiling.bands):
            sizes = np.bincount(next(dealt), minlength=len(counts)) + tiling.pilots * members
            ends = edges[band] * length + np.concatenate([[0], sizes.cumsum()])
            for own, size, span in zip(tiles, members, itertools.pairwise(ends), strict=True):
                tones, times = np.divmod(np.arange(*span), length)
                targets = _pilot_times(length, tiling.pilots) + (band % 2 - 0.5) / 4
                chosen = np.roll(_nearest(tones, times, targets, size), band, axis=0)
                elements = times * subcarriers + tones
                own.append(Places(np.delete(elements, chosen.ravel()), elements[chosen]))
        yield (
            length,
            [
                Places(
                    np.sort(np.concatenate([tile.data for tile in own])),
                    np.hstack([tile.pilots for tile in own]),
                )
                for own in tiles
            ],
        )


def _nearest(tones: Indices, times: Indices, targets: Floats, members: int) -> Indices:
    """Choose the elements [members, targets] of a tile that are nearest to its middle subcarrier at
    each of the `targets` in time, and none twice."""
    chosen = np.empty((members, len(targets)), np.intp)
    across = (tones - tones.sum() / max(len(tones), 1)) ** 2
    for column, target in enumerate(targets):
        chosen[:, column] = np.argsort(across + (times - target) ** 2, kind="stable")[:members]
        across[chosen[:, column]] = np.inf
    return chosen


def lmmse_filter(
    survey: Survey, subcarriers: int, pilots: Indices, data: Indices, snr: float
) -> tuple[Gains, Floats]:
    """Return the LMMSE weights [pilots, data] that take a unit channel's noisy samples at the
    elements `pilots` to its values at the elements `data`, and the errors' variances [data]."""
    times, tones = np.divmod(np.concatenate([pilots, data]), subcarriers)
    count = len(pilots)
    correlation = survey.in_time(times, times[:count]) * survey.in_frequency(tones, tones[:count])
    among, across = correlation[:count], correlation[count:]
    weights = np.linalg.solve(among.T + np.eye(count) / min(snr, _MOST_PILOT_SNR), across.T)
    return np.asarray(weights), np.clip(1 - np.sum(weights * across.T.conj(), axis=0).real, 0, 1)


def ageing_errors(survey: Survey, times: Indices) -> Floats:
    """Return the error variances of an exact unit channel that is used this many symbols later."""
    return np.asarray(np.minimum(2 - 2 * survey.in_time(times, 0), 1))


class ErrorModel:
    """The mean error of `lmmse_filter` on regular tiles, which is cheap enough to search with."""

    def __init__(self, survey: Survey, subcarriers: int) -> None:
        self._survey, self._subcarriers = survey, subcarriers
        self._spectra: dict[Any, tuple[Floats, Floats]] = {}

    def __call__(self, tiling: Tiling, share: float, members: int, snr: Floats) -> Errors:
        """Return the errors of a unit channel's estimates at each pilot `snr`, for a group of this
        many `members` that has this `share` of the band."""
        if tiling.pilots == 0:
            ageing = np.full(
                len(snr), ageing_errors(self._survey, np.arange(tiling.longest)).mean()
            )
            return Errors(ageing, 0 * ageing, ageing)
        # Pilots lie off a tile's middle, as whole subcarriers do and other members' pilots make
        # them. That acts as a wider tile.
        width = share * self._subcarriers / tiling.bands
        width = round((width**2 + 2 + (members**2 - 1) / tiling.longest) ** 0.5 * 2) / 2
        band, time = (
            self._of_band(tiling.bands, width),
            self._of_time(tiling.longest, tiling.pilots),
        )
        powers = np.outer(band[0], time[0])
        gains = 1 / (powers + 1 / np.minimum(snr, _MOST_PILOT_SNR)[:, None, None])
        at_pilots = 1 - (gains * powers**2).mean(axis=(1, 2))
        across = 1 - gains @ (time[0] ** 2 / tiling.pilots) @ band[1]
        total = np.clip(1 - gains @ time[1] @ band[1], 0, 1)
        timing = self._survey.timing_share * np.clip(across - at_pilots, 0, total)
        return Errors(total, timing, np.clip(total - across, 0, total - timing))

    def _of_band(self, bands: int, width: float) -> tuple[Floats, Floats]:
        """Return the `_spectrum` in frequency of one tile of this `width` in each band."""
        if (key := ("band", bands, width)) not in self._spectra:
            apart = self._subcarriers / bands
            pilots = (np.arange(bands) + 0.5) * apart - 0.5
            data = (pilots[:, None] + _ACROSS_A_TILE * min(1.03 * width, apart)).ravel()
            data = np.clip(data, 0, self._subcarriers - 1)
            self._spectra[key] = _spectrum(self._survey.in_frequency, pilots, data)
        return self._spectra[key]

    def _of_time(self, symbols: int, pilots: int) -> tuple[Floats, Floats]:
        """Return the `_spectrum` in time of a segment of these `symbols`."""
        if (key := ("time", symbols, pilots)) not in self._spectra:
            times = np.rint(_pilot_times(symbols, pilots))
            self._spectra[key] = _spectrum(self._survey.in_time, times, np.arange(symbols))
        return self._spectra[key]


def _spectrum(correlation: Any, pilots: Any, data: Any) -> tuple[Floats, Floats]:
    """Return the eigenvalues of a channel's `correlation` among the places `pilots`, and each
    eigenvector's mean squared correlation with the channel at the places `data`."""
    powers, vectors = np.linalg.eigh(correlation(pilots, pilots))
    return np.maximum(powers, 0), np.mean(np.abs(correlation(data, pilots) @ vectors) ** 2, axis=0)
