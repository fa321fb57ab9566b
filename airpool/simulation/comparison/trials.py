"""Running a candidate on calibration objects alone: fitted on one half, and judged on the other."""

import hashlib
import json
from dataclasses import dataclass, replace

import numpy as np

from airpool.inference.sources import Source
from airpool.pooling.disagreement import Leads
from airpool.pooling.task import Task
from airpool.simulation.comparison.space import Keys, with_keys
from airpool.simulation.running.cells import Cells
from airpool.simulation.running.chunks import Chunk, ChunkResult, Outline
from airpool.simulation.running.scoring import class_scores
from airpool.simulation.running.study import Study
from airpool.simulation.scenario.schema import OutputSettings, StopSettings
from airpool.support.arraytypes import Features, Floats, Indices
from airpool.support.build import CODE_HASH
from airpool.support.errors import InputError
from airpool.support.streams import Streams

_FEWEST_ROUNDS = 16


@dataclass(frozen=True)
class Trial:
    """A scheme with further `keys` at a sweep `point`, judged by at most `most_judged` objects of
    the calibration's `half`. An error is raised if it is `vital`, and otherwise only rules the
    candidate out."""

    point: int
    scheme: str
    keys: Keys
    half: int
    vital: bool
    most_judged: int

    @property
    def stem(self) -> str:
        text = json.dumps([self.point, self.scheme, self.keys, self.half], default=str)
        return hashlib.sha256(text.encode()).hexdigest()[:24]

    def source(self, study: Study) -> Source:
        whole = study.source(self.point)
        objects, parts = whole.calibration, halves(len(whole.calibration))
        judged, fitted = parts[self.half][: self.most_judged], np.sort(parts[1 - self.half])
        return replace(
            whole,
            calibration=replace(objects, rows=objects.rows[fitted]),
            scored=replace(objects, rows=objects.rows[judged]),
            labels=None,
        )

    def outline(self, study: Study) -> Outline:
        objects, whole = len(self.source(study).scored or ()), study.outlines[self.point]
        return replace(whole, rounds=max(objects, _FEWEST_ROUNDS), objects=objects, plans=1)


def halves(objects: int) -> tuple[Indices, Indices]:
    """Shuffled, since files may be sorted by class, or go round the classes."""
    order = Streams(("halves",)).generator().permutation(objects)
    return order[::2], order[1::2]


def simulate_trial(study: Study, trial: Trial) -> list[ChunkResult]:
    """Its chunks. Those of a candidate that is refused hold only the cause, as a warning."""
    chunks = list(trial.outline(study).chunks_of(0))
    try:
        return list(map(_TrialStudy(study, trial).simulate, chunks))
    except InputError as error:
        if trial.vital:
            raise
        return [_refusal(chunk, str(error)) for chunk in chunks]


def _refusal(chunk: Chunk, cause: str) -> ChunkResult:
    nothing = np.full((chunk.rounds, 1), np.nan)
    return ChunkResult({"mse": nothing}, nothing[..., None], [{}], [[]], CODE_HASH, [1], [cause])


class _TrialStudy(Study):
    """One point with one scheme, in the cells that the `whole` study keeps for all its trials."""

    def __init__(self, whole: Study, trial: Trial) -> None:
        self._whole, self._trial, self._source = whole, trial, trial.source(whole)
        point = with_keys(whole.scenario.points[trial.point], {trial.scheme: trial.keys})
        plain = {"stop": StopSettings(), "output": OutputSettings()}
        points, swept = (point.model_copy(update=plain),), (whole.scenario.swept[trial.point],)
        super().__init__(replace(whole.scenario, points=points, swept=swept, traced=0), like=whole)

    def source(self, index: int) -> Source:
        return self._source

    def cells(self, index: int) -> Cells:
        return self._whole.cells(self._trial.point)

    def task(self, index: int) -> Task:
        whole, source = self._whole.task(self._trial.point), self._source
        return whole.kept.get(
            ("half", self._trial.half),
            lambda: Task(whole.pooling, source.calibration, source.classifier, source.channels),
        )

    def _outline(self, index: int) -> Outline:
        return self._trial.outline(self._whole)

    def _streams(self, index: int, numbers: range) -> list[Streams]:
        key = self.scenario.points[index].seed, "trial", self._trial.half
        return [Streams((*key, each)) for each in numbers]

    def _diagnose(self, index: int, columns: dict[str, Floats]) -> list[str]:
        return []

    def _score(self, chunk: Chunk, pooled: Features) -> dict[str, Floats]:
        exact, linked = class_scores(self.source(chunk.point), pooled).swapaxes(0, 1)
        columns = {"agreement": exact.argmax(axis=1) == linked.argmax(axis=1)}
        if exact.shape[1] > 1:
            leads = Leads(exact)
            columns["lead"], columns["linked_lead"] = leads.exact, leads.of(linked)
        return {name: values.astype(float)[:, None] for name, values in columns.items()}
