"""Running a study chunk by chunk. Chunks are added up in order, so that the estimates and any
early stop do not depend on the workers, or on whether the run was interrupted."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from airpool.simulation.results.folder import Folder
from airpool.simulation.results.measures import Tally
from airpool.simulation.running.study import Chunk, ChunkResult, Study
from airpool.simulation.running.workers import Workers
from airpool.simulation.scenario.schema import StopSettings

Progress = Callable[[int, int], None]  # rounds settled, of all

_CHUNKS_PER_SLOT = 2


@dataclass
class PointState:
    tally: Tally
    chunks: Iterator[Chunk]
    unissued: int
    finished: bool = False
    facts: list[dict[str, float]] = field(default_factory=list)
    notes: list[list[str]] = field(default_factory=list)
    early: dict[int, ChunkResult] = field(default_factory=dict)  # done before their turn, by round


def chunks_of(study: Study, point: int) -> Iterator[Chunk]:
    outline = study.outlines[point]
    for first in range(0, outline.rounds, outline.chunk_rounds):
        yield Chunk(point, first, min(outline.chunk_rounds, outline.rounds - first))


def run_chunks(
    study: Study, workers: Workers, folder: Folder | None, progress: Progress
) -> list[PointState]:
    states = [
        PointState(Tally.empty(len(study.scheme_names)), chunks_of(study, point), outline.chunks)
        for point, outline in enumerate(study.outlines)
    ]
    total, settled = sum(outline.rounds for outline in study.outlines), 0
    unstarted, working_on, busy = iter(states), dict[int, PointState](), Counter[int]()

    def next_for(slot: int) -> Chunk | None:
        """Stay with a point; then start a new one; then help with the one that has most left."""
        state = working_on.get(slot)
        if state is None or not state.unissued:
            state = next(unstarted, None) or max(states, key=lambda each: each.unissued)
            working_on[slot] = state
        if not state.unissued:
            return None
        state.unissued -= 1
        return next(state.chunks)

    def take_in(chunk: Chunk, result: ChunkResult) -> None:
        nonlocal settled
        state, rounds = states[chunk.point], study.outlines[chunk.point].rounds
        state.early[chunk.first] = result
        while not state.finished and state.tally.rounds in state.early:
            due = state.early.pop(state.tally.rounds)
            state.tally.add(due.values)
            state.facts, state.notes = due.facts, due.notes
            stop = study.scenario.points[chunk.point].stop
            state.finished = state.tally.rounds == rounds or _is_narrow(state.tally, stop)
            settled += len(due.values) + (rounds - state.tally.rounds) * state.finished
        if state.finished:
            state.early.clear()
            state.unissued = 0
        progress(settled, total)

    progress(0, total)
    while settled < total:
        slots = workers.slots()
        for depth, slot in itertools.product(range(_CHUNKS_PER_SLOT), range(slots)):
            while busy[slot] <= depth and (chunk := next_for(slot)):
                if saved := folder and folder.load(chunk):
                    take_in(chunk, saved)
                else:
                    workers.submit(slot, chunk)
                    busy[slot] += 1
        for slot, chunk, result in workers.collect() if settled < total else []:
            busy[slot] -= 1
            if folder:
                folder.save(chunk, result)
            take_in(chunk, result)
    return states


def _is_narrow(tally: Tally, stop: StopSettings) -> bool:
    if stop.half_width is None or tally.rounds < stop.min_rounds:
        return False
    value, low, high = np.array([tally.estimate(i, stop.metric) for i in range(len(tally.mean))]).T
    allowed = stop.half_width * (np.abs(value) if stop.relative else 1)
    measured = ~np.isnan(value)
    return bool(measured.any() and ((high - low) / 2 <= allowed)[measured].all())
