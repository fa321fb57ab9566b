"""Running a candidate on calibration objects alone: fitted on one half, and judged on the other."""

import hashlib
import json
from dataclasses import dataclass, replace

import numpy as np

from airpool.inference.sources import Source
from airpool.pooling.disagreement import Leads
from airpool.pooling.task import Task
from airpool.simulation.comparison.space import Keys, with_keys
from airpool.simulation.running.chunks import Chunk, ChunkResult, Outline
from airpool.simulation.running.scoring import class_scores
from airpool.simulation.running.simulator import Simulator
from airpool.simulation.running.study import Study
from airpool.simulation.scenario.schema import OutputSettings
from airpool.support.arraytypes import Features, Floats, Indices
from airpool.support.build import CODE_HASH
from airpool.support.errors import InputError
from airpool.support.recent import Recent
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
        return list(map(_simulator(study, trial).simulate, chunks))
    except InputError as error:
        if trial.vital:
            raise
        return [_refusal(chunk, str(error)) for chunk in chunks]


def _refusal(chunk: Chunk, cause: str) -> ChunkResult:
    nothing = np.full((chunk.rounds, 1), np.nan)
    return ChunkResult({"mse": nothing}, nothing[..., None], [{}], [[]], CODE_HASH, [1], [cause])


def _simulator(study: Study, trial: Trial) -> Simulator:
    """Set up the candidate alone at its sweep point. It shares the study's cells, and its half's
    task, with the other trials there."""
    point = with_keys(study.scenario.points[trial.point], {trial.scheme: trial.keys})
    source, whole = trial.source(study), study.task(trial.point)
    task = whole.kept.get(
        ("half", trial.half),
        lambda: Task(whole.pooling, source.calibration, source.classifier, source.channels),
    )
    return Simulator(
        point=point.model_copy(update={"output": OutputSettings()}),
        swept=study.scenario.swept[trial.point],
        source=source,
        task=lambda: task,
        cells=study.cells(trial.point),
        outline=trial.outline(study),
        stream_key=("trial", trial.half),
        score=_score,
        kept=Recent(1),
    )


def _score(source: Source, chunk: Chunk, pooled: Features) -> dict[str, Floats]:
    """Return each round's agreement, and by how much the error-free class leads the others with
    and without the link."""
    exact, linked = class_scores(source, pooled).swapaxes(0, 1)
    columns = {"agreement": exact.argmax(axis=1) == linked.argmax(axis=1)}
    if exact.shape[1] > 1:
        leads = Leads(exact)
        columns["lead"], columns["linked_lead"] = leads.exact, leads.of(linked)
    return {name: values.astype(float)[:, None] for name, values in columns.items()}
