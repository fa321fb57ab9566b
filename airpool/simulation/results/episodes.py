"""The statistics that only a stream needs: means by episode, and the tail of the latency."""

import math

import numpy as np

from airpool.support.arraytypes import Floats

_SHORTEST_MS, _STEP, _BINS = 1e-4, math.log(1.002), 2**14


def episode_means(values: Floats, rounds: int, weights: Floats | float = 1.0) -> Floats:
    """Average `values` [rounds, ...] over each episode of so many `rounds`, leaving out NaN."""
    starts, weights = np.arange(0, len(values), rounds), np.where(np.isnan(values), 0, weights)
    totals = np.add.reduceat(weights, starts)
    sums = np.add.reduceat(np.nan_to_num(values) * weights, starts)
    return np.asarray(sums / np.where(totals > 0, totals, np.nan))


class Histogram:
    """Each scheme's latencies, counted in bins that are 0.2 % wide, in constant memory."""

    def __init__(self, schemes: int) -> None:
        self._bins: list[dict[int, tuple[int, float]]] = [{} for _ in range(schemes)]

    def add(self, latencies_ms: Floats) -> None:
        """Count latencies [rounds, schemes], and keep the longest of each bin."""
        for bins, own in zip(self._bins, latencies_ms.T, strict=True):
            numbers = np.log(np.maximum(own / _SHORTEST_MS, 1)) // _STEP
            for number, value in zip(
                np.minimum(numbers, _BINS).tolist(), own.tolist(), strict=True
            ):
                count, longest = bins.get(number, (0, 0.0))
                bins[number] = count + 1, max(longest, value)

    def quantile(self, scheme: int, share: float) -> float:
        """Return a latency that at least this `share` of a scheme's rounds did not exceed. It is at
        most 0.2 % above the least such."""
        counts, longest = np.array([each for _, each in sorted(self._bins[scheme].items())]).T
        return float(longest[np.argmax(counts.cumsum() >= share * counts.sum() - 1e-9)])
