"""Chunks, the runs of consecutive rounds into which work is cut. Their size is a stored format."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from airpool.support.arraytypes import Floats, Indices

_CHUNK_VALUES = 2**23
_CHUNK_ROUNDS = (2, 64)
_LARGE_VALUES = 2**16


class Chunk(NamedTuple):
    """So many `rounds` of a sweep point, from round number `first` on."""

    point: int
    first: int
    rounds: int


@dataclass(frozen=True)
class ChunkResult:
    """What was measured in one chunk of rounds.

    `columns` are each [rounds, schemes], and `power` is [rounds, schemes, sensors]. `facts`,
    `notes` and the number of rehearsed `plans` are by scheme. `build` is the hash of the code that
    simulated it. `bursts` holds each scheme's analysed bursts, as `Readings` does.
    """

    columns: dict[str, Floats]
    power: Floats | None
    facts: list[dict[str, float]]
    notes: list[list[str]]
    build: str
    plans: list[int] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    bursts: list[Floats] = field(default_factory=list)


@dataclass(frozen=True)
class Outline:
    """A sweep point's size, and its notes and warnings, as they are known before it runs.

    A scheme may make up to `plans` sets of settings by rehearsal. In a stream, a chunk holds whole
    episodes of `episode_rounds`.
    """

    sensors: int
    size: int
    rounds: int
    objects: int
    classes: int | None
    signalling_step_ms: float
    worker_bytes: float
    notes: list[str]
    warnings: list[str]
    plans: int
    episode_rounds: int = 0

    @property
    def chunk_rounds(self) -> int:
        unit = self.episode_rounds or 1
        return max(self.rounds_at_once // unit, 1) * unit

    @property
    def rounds_at_once(self) -> int:
        """Return the most rounds whose features and pooled vectors are held at a time."""
        return int(np.clip(_CHUNK_VALUES // (self.sensors * self.size), *_CHUNK_ROUNDS))

    @property
    def chunks(self) -> int:
        return -(-self.rounds // self.chunk_rounds)

    def chunks_of(self, point: int) -> Iterator[Chunk]:
        """Yield the chunks into which this sweep point's rounds are cut, in order."""
        for first in range(0, self.rounds, self.chunk_rounds):
            yield Chunk(point, first, min(self.chunk_rounds, self.rounds - first))

    def batches_of(self, chunk: Chunk, most: int) -> Iterator[Indices]:
        """Split a chunk's row numbers into batches of at most `most` rounds.

        Where objects are large, no batch runs past the last one, so that each batch's features can
        be read without a copy.
        """
        rows = np.arange(chunk.rounds)
        ends = rows[1:][(chunk.first + rows[1:]) % self.objects == 0]
        is_large = self.objects >= most and self.sensors * self.size >= _LARGE_VALUES
        for part in np.split(rows, ends if is_large else []):
            yield from np.array_split(part, -(-len(part) // most))
