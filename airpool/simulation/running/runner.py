"""Running a study chunk by chunk. Chunks are added up in order, so that the estimates and any
early stop do not depend on the workers, or on whether the run was interrupted."""

import itertools
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from airpool.simulation.results.folder import ChunkFiles
from airpool.simulation.results.measures import Tally
from airpool.simulation.running.chunks import Chunk, ChunkResult
from airpool.simulation.running.study import Study
from airpool.simulation.running.workers import Workers
from airpool.simulation.scenario.schema import StopSettings
from airpool.support.build import CODE_HASH

Progress = Callable[[int, int], None]  # rounds settled, of all

_CHUNKS_PER_SLOT, _CHUNKS_EARLY = 2, 4


@dataclass
class PointState:
    """What a sweep point has measured so far, and the chunks that it has left."""

    tally: Tally
    chunks: Iterator[Chunk]
    unissued: int
    finished: bool = False
    by_earlier_build: bool = False
    facts: list[dict[str, float]] = field(default_factory=list)
    notes: list[list[str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    early: dict[int, ChunkResult] = field(default_factory=dict)  # done before their turn, by round

    def add(self, result: ChunkResult, rounds: int, stop: StopSettings) -> None:
        """Add the next chunk's results, and note whether the point is now finished."""
        self.tally.add(result.columns, result.power, result.plans)
        self.tally.add_bursts(result.bursts)
        self.warnings += result.warnings
        self.facts, self.notes = result.facts, result.notes
        self.finished = self.tally.rounds == rounds or _is_narrow(
            self.tally, stop, result.power is None
        )


class _Pace:
    """How long chunks take. It orders the work, and no result depends on it."""

    def __init__(self) -> None:
        self._begun: dict[int, float] = {}
        self._longest_s: float | None = None

    def begin(self, slot: int) -> None:
        self._begun.setdefault(slot, time.monotonic())

    def end(self, slot: int, goes_on: bool) -> None:
        self._longest_s = max(self._longest_s or 0, time.monotonic() - self._begun.pop(slot))
        if goes_on:
            self.begin(slot)

    def lagging(self) -> list[int]:
        """The slots whose chunk has already taken twice as long as any that has ended."""
        if self._longest_s is None:
            return []
        before = time.monotonic() - 2 * self._longest_s
        return [slot for slot, begun in self._begun.items() if begun < before]


def _start(study: Study, point: int, folder: ChunkFiles | None) -> PointState:
    """Return a sweep point's state at the start of a run, with any results that can be kept.

    A point that one earlier build has finished is kept. One that it has only begun starts again,
    since builds may differ in what they correct.
    """
    outline, stop = study.outlines[point], study.scenario.points[point].stop

    def fresh() -> PointState:
        tally = Tally(
            len(study.scheme_names),
            outline.sensors,
            outline.signalling_step_ms,
            outline.episode_rounds,
        )
        return PointState(tally, outline.chunks_of(point), outline.chunks)

    kept, builds = fresh(), set()
    while folder and not kept.finished and (saved := folder.load(next(kept.chunks))):
        builds.add(saved.build)
        if len(builds) > 1 or saved.build == CODE_HASH:
            break
        kept.add(saved, outline.rounds, stop)
    return replace(kept, unissued=0, by_earlier_build=True) if kept.finished else fresh()


def _ends_first(points: int) -> list[int]:
    """Order the sweep points from both ends towards the middle.

    The slowest usually lies at one end. Begun last, it would leave the other workers idle.
    """
    return sorted(range(points), key=lambda number: (min(number, points - 1 - number), -number))


def run_chunks(
    study: Study,
    workers: Workers[Chunk, ChunkResult],
    folder: ChunkFiles | None,
    progress: Progress,
    prepare: Callable[[], None] = lambda: None,
) -> list[PointState]:
    """`prepare` is work on the traced point, which workers should inherit. One of them may begin
    with another point meanwhile."""
    states = [_start(study, point, folder) for point in range(len(study.outlines))]
    sizes = [outline.rounds for outline in study.outlines]
    total, settled = sum(sizes), sum(itertools.compress(sizes, [s.finished for s in states]))
    unstarted = {n: states[n] for n in _ends_first(len(states)) if not states[n].finished}
    working_on, busy, pace = dict[int, PointState](), Counter[int](), _Pace()

    def next_for(slot: int) -> Chunk | None:
        """Stay with a point; then start a new one; then help with the one that has most left. A
        point's last chunks wait for whichever slot is free first, as they may be long. Where
        they have proved so, they go before new points."""
        state = working_on.get(slot)
        if busy[slot] and (state is None or state.unissued < 2 * slots):
            return None
        if state is None or not state.unissued:
            slow = [working_on[other] for other in pace.lagging()]
            if slow := [each for each in slow if 0 < each.unissued < 2 * slots]:
                state = slow[0]
            elif unstarted:
                state = unstarted.pop(next(iter(unstarted)))
            else:
                state = max(states, key=lambda each: each.unissued)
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
            before, stop = state.tally.rounds, study.scenario.points[chunk.point].stop
            state.add(state.early.pop(before), rounds, stop)
            settled += (rounds if state.finished else state.tally.rounds) - before
        if state.finished:
            state.early.clear()
            state.unissued = 0
        progress(settled, total)

    def issue(slot: int, chunk: Chunk) -> None:
        if folder and (saved := folder.load(chunk)) and saved.build == CODE_HASH:
            take_in(chunk, saved)
        else:
            workers.submit(slot, chunk)
            busy[slot] += 1
            pace.begin(slot)

    others = [number for number in unstarted if number != study.scenario.traced]
    if workers.can_start_early and others:
        working_on[0] = first = unstarted.pop(others[0])
        while first.unissued > bool(busy[0]) and busy[0] < _CHUNKS_EARLY:  # all but the last
            first.unissued -= 1
            issue(0, next(first.chunks))
    prepare()
    progress(settled, total)
    while settled < total:
        slots = workers.slots()
        for depth, slot in itertools.product(range(_CHUNKS_PER_SLOT), range(slots)):
            while busy[slot] <= depth and (chunk := next_for(slot)):
                issue(slot, chunk)
        for slot, chunk, result in workers.collect() if settled < total else []:
            busy[slot] -= 1
            pace.end(slot, goes_on=busy[slot] > 0)
            if folder:
                folder.save(chunk, result)
            take_in(chunk, result)
    return states


def _is_narrow(tally: Tally, stop: StopSettings, by_format_1: bool) -> bool:
    """Say whether every scheme's confidence interval is narrow enough to stop the point early.

    Runs of format 1 stopped by Student's interval alone.
    """
    if stop.half_width is None or tally.rounds < stop.min_rounds:
        return False
    value, low, high = np.array(
        [tally.estimate(i, stop.metric, not by_format_1) for i in range(tally.schemes)]
    ).T
    allowed = stop.half_width * (np.abs(value) if stop.relative else 1)
    measured = ~np.isnan(value)
    return bool(measured.any() and ((high - low) / 2 <= allowed)[measured].all())
