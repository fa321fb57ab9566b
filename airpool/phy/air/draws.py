"""The random draws of several rounds that are simulated side by side."""

import itertools
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from airpool.support.arraytypes import Indices
from airpool.support.streams import Streams


class RoundDraws:
    """Hands out each round's own random streams, so that no round depends on those beside it.

    The radio links of all rounds form one list, in which sensor k of round r is link r·sensors + k.
    A kernel can then take any of them at once.
    """

    def __init__(self, streams: Sequence[Streams], sensors: int) -> None:
        self._streams, self._sensors = streams, sensors
        self._uses: Counter[str] = Counter()
        self.rounds = len(streams)

    def generators(self, purpose: str) -> list[np.random.Generator]:
        """Return each round's generator for something that is drawn once in a round."""
        return [streams.generator(purpose) for streams in self._streams]

    def next_generators(self, purpose: str) -> list[np.random.Generator]:
        """Return a new generator for each round, for something that every burst draws anew."""
        self._uses[purpose] += 1
        return [streams.generator(purpose, self._uses[purpose]) for streams in self._streams]

    def next_seeds(self, purpose: str) -> NDArray[np.uint64]:
        """Return a new seed for each round [rounds, 8], for a kernel that draws by itself."""
        self._uses[purpose] += 1
        return Streams.seeds(self._streams, purpose, self._uses[purpose])

    def spans(self, links: Indices) -> list[slice]:
        """Split a list of links, which is ordered by round, into one slice for each round."""
        if self.rounds == 1:
            return [slice(0, len(links))]
        edges = (links // self._sensors).searchsorted(np.arange(self.rounds + 1))
        return list(itertools.starmap(slice, itertools.pairwise(edges.tolist())))
