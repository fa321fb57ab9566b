"""Running a study chunk by chunk. Chunks are added up in order, so that the estimates and any
early stop do not depend on the workers, or on whether the run was interrupted."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from airpool.simulation.folder import Folder
from airpool.simulation.measures import Tally
from airpool.simulation.schema import StopSettings
from airpool.simulation.study import Chunk, ChunkResult, Study
from airpool.simulation.workers import Workers

Progress = Callable[[int, int], None]  # rounds settled, of all

_CHUNKS_PER_SLOT = 3


@dataclass
class PointState:
    tally: Tally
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
    states = [PointState(Tally.empty(len(study.scheme_names))) for _ in study.outlines]
    total, settled = sum(outline.rounds for outline in study.outlines), 0

    def wanted() -> Iterator[Chunk]:
        for point, state in enumerate(states):
            for chunk in chunks_of(study, point):
                if state.finished:
                    break
                yield chunk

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
        progress(settled, total)

    queue, running = wanted(), dict[Any, Chunk]()
    progress(0, total)
    while True:
        room = _CHUNKS_PER_SLOT * workers.slots
        while len(running) < room and (chunk := next(queue, None)):
            if saved := folder and folder.load(chunk):
                take_in(chunk, saved)
            else:
                running[workers.submit(chunk)] = chunk
        if not running:
            return states
        for future in workers.wait(list(running)):
            chunk, result = running.pop(future), future.result()
            if folder:
                folder.save(chunk, result)
            take_in(chunk, result)


def _is_narrow(tally: Tally, stop: StopSettings) -> bool:
    if stop.half_width is None or tally.rounds < stop.min_rounds:
        return False
    value, low, high = np.array([tally.estimate(i, stop.metric) for i in range(len(tally.mean))]).T
    allowed = stop.half_width * (np.abs(value) if stop.relative else 1)
    measured = ~np.isnan(value)
    return bool(measured.any() and ((high - low) / 2 <= allowed)[measured].all())
