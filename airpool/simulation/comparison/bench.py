"""Handing trials to workers, and reading off what each candidate costs and loses."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from airpool.pooling.disagreement import chances_of_change
from airpool.simulation.comparison.search import Outcome
from airpool.simulation.comparison.target import Target
from airpool.simulation.comparison.trials import Trial
from airpool.simulation.results.folder import ChunkFiles
from airpool.simulation.results.measures import Tally
from airpool.simulation.running.chunks import ChunkResult
from airpool.simulation.running.study import Study
from airpool.simulation.running.workers import Workers
from airpool.support.arraytypes import Floats


class Bench:
    """Trials' chunks stay in `folder`, so none is simulated twice."""

    def __init__(
        self, study: Study, target: Target, folder: Path, workers: Workers[Trial, list[ChunkResult]]
    ) -> None:
        self._study, self.target, self._folder, self._workers = study, target, folder, workers
        self._waiting: list[Trial] = []
        self._done: list[tuple[Trial, Outcome]] = []
        self._busy: set[int] = set()
        self._points: dict[int, int] = {}  # of each slot's latest trial

    def add(self, trial: Trial) -> None:
        """One that was saved is kept, if one build has made all of it."""
        files, chunks = (
            ChunkFiles(self._folder, trial.stem),
            trial.outline(self._study).chunks_of(0),
        )
        loaded = list(map(files.load, chunks))
        saved = [each for each in loaded if each]
        if len(saved) == len(loaded) and len({each.build for each in saved}) == 1:
            self._done.append((trial, self._outcome(trial, saved)))
        else:
            self._waiting.append(trial)

    def next_outcome(self) -> tuple[Trial, Outcome]:
        """Of any trial that was added."""
        while not self._done:
            for slot in range(self._workers.slots()):
                if self._waiting and slot not in self._busy:
                    self._workers.submit(slot, self._take_for(slot))
            for slot, trial, results in self._workers.collect():
                self._busy.remove(slot)
                files, outline = ChunkFiles(self._folder, trial.stem), trial.outline(self._study)
                for chunk, result in zip(outline.chunks_of(0), results, strict=True):
                    files.save(chunk, result)
                self._done.append((trial, self._outcome(trial, results)))
        return self._done.pop(0)

    def _take_for(self, slot: int) -> Trial:
        """Candidates at one sweep point share much, so a worker stays with its point, or else
        goes where no other is."""
        own, taken = self._points.get(slot), set(self._points.values())
        trial = min(self._waiting, key=lambda each: (each.point != own, each.point in taken))
        self._waiting.remove(trial)
        self._busy.add(slot)
        self._points[slot] = trial.point
        return trial

    def _outcome(self, trial: Trial, chunks: Sequence[ChunkResult]) -> Outcome:
        if causes := [cause for each in chunks for cause in each.warnings]:
            return Outcome(math.nan, math.nan, math.nan, f"refused: {causes[0]}")

        def column(name: str) -> Floats:
            return np.concatenate([each.columns[name][:, 0] for each in chunks])

        losses = column("mse") if self.target.measure == "mse" else 1 - column("agreement")
        if self.target.measure != "mse" and "lead" in chunks[0].columns:
            # A count alone is too coarse. The Gaussian model misses rare failures, and all changes
            # where scores saturate, so it may only add to the count.
            blend = (losses + chances_of_change(column("lead"), column("linked_lead"))) / 2
            losses = max(losses, blend, key=np.ndarray.sum)
        outline = trial.outline(self._study)
        tally = Tally(1, outline.sensors, outline.signalling_step_ms)
        for each in chunks:
            tally.add(each.columns, each.power, each.plans)
        holds_each = self._study.scenario.points[trial.point].link.budget == "each"
        return Outcome(
            float(np.nan_to_num(column(self.target.column)).mean()),
            float(losses.mean()),
            float(losses.std(ddof=1)) / math.sqrt(outline.objects),
            "over the power budget" * tally.is_over_budget(0, holds_each),
        )
