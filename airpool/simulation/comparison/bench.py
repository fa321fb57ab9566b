"""Handing trials to workers, and keeping what they measure so that none is simulated twice."""

import json
from collections.abc import Generator, Sequence
from pathlib import Path

import numpy as np

from airpool.simulation.comparison.trials import Measurement, Trial
from airpool.simulation.running.runner import Progress
from airpool.simulation.running.workers import Workers
from airpool.support.files import replacing

FORMAT_VERSION = 2

Steps = Generator[list[Trial], list[Measurement], None]  # asks for trials, and is sent the results


class Bench:
    """Runs trials on workers, and saves each one's measurement in `folder`."""

    def __init__(self, folder: Path, workers: Workers[Trial, Measurement]) -> None:
        self._folder, self._workers = folder, workers
        self._waiting: list[Trial] = []
        self._done: list[tuple[Trial, Measurement]] = []
        self._busy: set[int] = set()
        self._latest: dict[int, Trial] = {}  # by slot

    def run(self, tasks: Sequence[Steps], each: int, progress: Progress) -> None:
        """Run several sequences of trials side by side, each as soon as its last step is done.

        `progress` counts trials, of which every sequence is expected to need about `each`.
        """
        awaited: dict[int, list[str]] = {}
        found: dict[str, Measurement] = {}  # by the trials' stems
        counts = [0] * len(tasks)

        def advance(key: int, results: list[Measurement] | None) -> None:
            try:
                trials = next(tasks[key]) if results is None else tasks[key].send(results)
            except StopIteration:
                counts[key] = each
                return
            awaited[key] = [trial.stem for trial in trials]
            for trial in trials:
                self._add(trial)

        for key in range(len(tasks)):
            advance(key, None)
        while awaited:
            progress(sum(counts), each * len(tasks))
            trial, measurement = self._next_done()
            found[trial.stem] = measurement
            key = next(key for key, stems in awaited.items() if trial.stem in stems)
            counts[key] = min(counts[key] + 1, each - 1)
            if found.keys() >= set(awaited[key]):
                advance(key, [found.pop(stem) for stem in awaited.pop(key)])

    def _add(self, trial: Trial) -> None:
        """Queue a trial for the workers, unless its measurement has been saved before."""
        if saved := load_measurement(self._path(trial)):
            self._done.append((trial, saved))
        else:
            self._waiting.append(trial)

    def _next_done(self) -> tuple[Trial, Measurement]:
        """Keep the workers busy until any queued trial is done, and return it with its result."""
        while not self._done:
            for slot in range(self._workers.slots()):
                if self._waiting and slot not in self._busy:
                    self._workers.submit(slot, self._take_for(slot))
            for slot, trial, measurement in self._workers.collect():
                self._busy.remove(slot)
                save_measurement(self._path(trial), measurement)
                self._done.append((trial, measurement))
        return self._done.pop(0)

    def _take_for(self, slot: int) -> Trial:
        """Take the next trial for a worker from the queue.

        Settings at one sweep point share much, so a worker stays with its point, or else goes where
        no other is.
        """
        own, taken = self._latest.get(slot), {each.point for each in self._latest.values()}
        trial = min(
            self._waiting, key=lambda t: (not own or t.point != own.point, t.point in taken)
        )
        self._waiting.remove(trial)
        self._busy.add(slot)
        self._latest[slot] = trial
        return trial

    def _path(self, trial: Trial) -> Path:
        return self._folder / f"{trial.stem}-0.npz"


def save_measurement(path: Path, found: Measurement) -> None:
    """Write a trial's measurement to an .npz file, atomically."""
    about = {"format_version": FORMAT_VERSION, "flaw": found.flaw, "air_use": found.air_use}
    text = np.frombuffer(json.dumps(about | {"scored": found.scored}).encode(), np.uint8)
    with replacing(path) as partial:
        np.savez(partial, costs=found.costs, losses=found.losses, counts=found.counts, about=text)


def load_measurement(path: Path) -> Measurement | None:
    """Read a trial's measurement, or return None if its file is missing or damaged."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
            about = json.loads(saved["about"].tobytes())
            if saved.zip.testzip() or about.pop("format_version") != FORMAT_VERSION:
                return None
            return Measurement(saved["costs"], saved["losses"], counts=saved["counts"], **about)
    except Exception:  # zipfile and numpy raise errors of many kinds for a damaged file
        return None
