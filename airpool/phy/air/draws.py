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

    In a stream, the frame time 0 lies `epoch` samples after the episode's start. Whatever is drawn
    once and then read at a time, as fading is, must be read at `epoch` plus the frame time.
    """

    def __init__(self, streams: Sequence[Streams], sensors: int) -> None:
        self._streams, self._sensors = streams, sensors
        self._uses: Counter[str] = Counter()
        self.rounds, self.epoch, self._latest = len(streams), 0, streams
        self._uses_by_round: dict[str, Indices] = {}

    def advance(self, samples: int, streams: Sequence[Streams]) -> None:
        """Begin a stream's next round `samples` after the last, with `streams` for its bursts."""
        self.epoch, self._latest = self.epoch + samples, streams
        self._uses, self._uses_by_round = Counter(), {}

    def generators(self, purpose: str) -> list[np.random.Generator]:
        """Return each round's generator for something that is drawn once in a round."""
        return [streams.generator(purpose) for streams in self._streams]

    def next_generators(self, purpose: str) -> list[np.random.Generator]:
        """Return a new generator for each round, for something that every burst draws anew."""
        self._uses[purpose] += 1
        return [streams.generator(purpose, self._uses[purpose]) for streams in self._latest]

    def next_seeds(self, purpose: str) -> NDArray[np.uint64]:
        """Return a new seed for each round [rounds, 8], for a kernel that draws by itself."""
        self._uses[purpose] += 1
        return Streams.seeds(self._latest, purpose, self._uses[purpose])

    def next_seeds_of(self, purpose: str, rounds: Indices) -> NDArray[np.uint64]:
        """Return new seeds as `next_seeds` does, for a burst that only some `rounds` have."""
        uses = self._uses_by_round.setdefault(purpose, np.zeros(self.rounds, np.intp))
        uses[rounds] += 1
        own = [Streams.seeds([self._latest[each]], purpose, uses[each]) for each in rounds]
        return np.concatenate(own)

    def spans(self, links: Indices) -> list[slice]:
        """Split a list of links, which is ordered by round, into one slice for each round."""
        if self.rounds == 1:
            return [slice(0, len(links))]
        edges = (links // self._sensors).searchsorted(np.arange(self.rounds + 1))
        return list(itertools.starmap(slice, itertools.pairwise(edges.tolist())))
