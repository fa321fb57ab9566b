"""Measuring one setting of one scheme, on calibration objects or on the scored ones."""

import hashlib
import json
import math
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from airpool.inference.sources import Source
from airpool.mac.digital.scheme import Digital, DigitalPaper
from airpool.pooling.task import Task
from airpool.simulation.comparison.smooth_loss import smoothed_changes
from airpool.simulation.comparison.space import Keys, with_keys
from airpool.simulation.comparison.target import Target
from airpool.simulation.results.measures import Tally
from airpool.simulation.running.chunks import Chunk, ChunkResult
from airpool.simulation.running.scoring import counted
from airpool.simulation.running.simulator import Simulator
from airpool.simulation.running.study import Study
from airpool.simulation.scenario.schema import OutputSettings, Point
from airpool.support.arraytypes import Floats, Indices
from airpool.support.errors import InputError
from airpool.support.recent import Recent
from airpool.support.streams import Streams

FOLDS = 2
ENDS = ("", "_low", "_high")
OVER_BUDGET = "over the power budget"
_FEWEST_ROUNDS = 16  # of a fold
_PLANS_OF_FEW_ROUNDS = 2


@dataclass(frozen=True)
class Trial:
    """A request to measure a scheme with further `keys` at a sweep `point`.

    A "cross-validated" one is fitted on each half of the calibration objects and run on the other.
    A "scored" one is fitted on all of them and run for `rounds` on the scored objects, as in a run.
    One of "half-fits" is fitted on each half, and run for `rounds` on the scored objects.

    If a digital link loses next to nothing in its first `air_rounds`, those give its cost, and
    its loss is that of the quantiser alone. An error is raised if the trial is `vital`, and
    otherwise only rules the setting out.
    """

    point: int
    scheme: str
    keys: Keys
    target: Target
    kind: Literal["cross-validated", "scored", "half-fits"]
    rounds: int = 0
    air_rounds: float = math.inf
    vital: bool = False

    @property
    def stem(self) -> str:
        """Return a name for the trial's file, which no other trial of the comparison has."""
        parts = [self.point, self.scheme, self.keys, self.kind, self.rounds, self.air_rounds]
        return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()[:24]


@dataclass(frozen=True)
class Measurement:
    """What a trial found: the `costs` of its rounds on the air, and the `losses` of all its rounds.

    A loss is an MSE or a smoothed change of class, fold after fold. A scored trial also has the
    plain `counts`, which are each round's loss by the target's own measure, and its `scored`
    columns with their intervals, as results.csv would. `flaw` says why the setting cannot be used,
    if it cannot, and `air_use` is 1 if it used the air, or 2 if it also sounded the channel.
    """

    costs: Floats
    losses: Floats
    flaw: str = ""
    air_use: int = 0
    counts: Floats = field(default_factory=lambda: np.zeros(0))
    scored: dict[str, float] = field(default_factory=dict)

    @property
    def cost(self) -> float:
        """Return the mean cost, rounded so that equal air times tie however they were summed."""
        return float(f"{self.costs.mean():.9g}")

    @property
    def loss(self) -> float:
        return float(self.losses.mean())

    @property
    def counted_loss(self) -> float:
        return float(self.counts.mean()) if len(self.counts) else math.nan


class _Rounds(NamedTuple):
    """One fit's simulated chunks, and its class scores [rounds, 2, classes] if they were kept."""

    chunks: list[ChunkResult]
    scores: list[Floats]

    def column(self, name: str) -> Floats:
        """Return one column of all the rounds, with 0 where a round has no value."""
        parts = [each.columns.get(name, np.zeros_like(each.columns["mse"])) for each in self.chunks]
        return np.nan_to_num(np.concatenate(parts)[:, 0])


def folds(objects: int) -> list[Indices]:
    """Split the calibration objects' numbers at random, since files may be sorted by class."""
    order = Streams(("folds",)).generator().permutation(objects)
    return [order[fold::FOLDS] for fold in range(FOLDS)]


def run_trial(study: Study, trial: Trial) -> Measurement:
    """Carry out a trial. A setting that its scheme refuses gives a measurement with that flaw."""
    try:
        return _measured(study, trial)
    except InputError as error:
        if trial.vital:
            raise
        return Measurement(np.full(1, np.nan), np.full(1, np.nan), f"refused: {error}")


def _measured(study: Study, trial: Trial) -> Measurement:
    """Simulate a trial's rounds, and reduce them to their costs and losses."""
    point = with_keys(study.scenario.points[trial.point], {trial.scheme: trial.keys})
    whole = replace(
        study.simulator(trial.point),
        point=point.model_copy(update={"output": OutputSettings(emission_rounds=0)}),
        kept=Recent(1),
    )
    if trial.target.measure == "mse":
        whole = replace(whole, source=replace(whole.source, classifier=None))
    if trial.rounds:
        whole = replace(whole, outline=replace(whole.outline, rounds=trial.rounds))
    fits = [whole] if trial.kind == "scored" else [_fold(whole, trial, n) for n in range(FOLDS)]
    on_air, judged = _simulate(fits, trial)
    target, air = trial.target, _tally(whole, on_air)
    counts = np.concatenate([target.as_loss(each.column(target.measure)) for each in judged])
    scores = [np.concatenate(each.scores) for each in judged if each.scores]
    if point.schemes[trial.scheme].returns_scores:  # Its scores are on a scale of their own.
        scores = []
    found = Measurement(
        np.concatenate([each.column(target.column) for each in on_air]),
        smoothed_changes(scores, target.expected_loss) if scores else counts,
        OVER_BUDGET * air.is_over_budget(0, point.link.budget == "each"),
        max(_air_use(each) for each in on_air),
    )
    if trial.kind != "scored":
        return found
    scored = with_ends(target.measure, _tally(whole, judged).estimate(0, target.measure))
    scored |= with_ends(target.column, air.estimate(0, target.column))
    return replace(found, counts=counts, scored=scored)


def _air_use(rounds: _Rounds) -> int:
    """Return 2 if any of these rounds sent pilots, or else 1 if any sent a beacon, or else 0."""
    return 2 if rounds.column("pilots_ms").any() else int(rounds.column("beacon_ms").any())


def with_ends(name: str, estimate: tuple[float, float, float]) -> dict[str, float]:
    """Return an estimate and the two ends of its interval as three named columns."""
    return {name + end: value for end, value in zip(ENDS, estimate, strict=True)}


def _fold(whole: Simulator, trial: Trial, number: int) -> Simulator:
    """Return a simulator whose scheme is fitted without one fold of the calibration objects.

    In a cross-validated trial it runs on that fold, and on fades that no scored round meets.
    """
    source, task = whole.source, whole.task()
    objects, parts = source.calibration, folds(len(source.calibration))
    rest = np.sort(np.concatenate([part for n, part in enumerate(parts) if n != number]))
    fitted_on = replace(objects, rows=objects.rows[rest])
    own_task = task.kept.get(
        ("fold", number),
        lambda: Task(task.pooling, fitted_on, task.classifier, task.groups, is_draft=True),
    )
    outline, stream_key = replace(whole.outline, plans=1), whole.stream_key
    if trial.kind == "cross-validated":
        judged = replace(objects, rows=objects.rows[parts[number][: trial.target.most_judged]])
        source, stream_key = replace(source, scored=judged, labels=None), ("trial", number)
        outline = replace(outline, rounds=max(len(judged), _FEWEST_ROUNDS), objects=len(judged))
    return replace(
        whole,
        source=source,
        task=lambda: own_task,
        outline=outline,
        stream_key=stream_key,
        kept=Recent(1),
    )


def _simulate(fits: list[Simulator], trial: Trial) -> tuple[list[_Rounds], list[_Rounds]]:
    """Run each fit's rounds, and return those that went over the air and those that are judged.

    The two are the same, unless a digital link has shown that it delivers its values.
    """
    first, total = fits[0], sum(each.outline.rounds for each in fits)
    if (error_free := _error_free(first.point)) and trial.air_rounds < total:
        plans = min(first.outline.plans, _PLANS_OF_FEW_ROUNDS)
        unit = first.outline.episode_rounds or 1  # An episode's first round costs more.
        count = min(math.ceil(trial.air_rounds / unit) * unit, total)
        few = replace(first.outline, rounds=count, plans=plans)
        on_air = _rounds(replace(first, outline=few, kept=Recent(1)))
        if on_air.column("lost").mean() <= trial.target.negligible_lost:
            quantised = (replace(each, point=error_free, kept=Recent(1)) for each in fits)
            return [on_air], [_rounds(each) for each in quantised]
    rounds = [_rounds(each) for each in fits]
    return rounds, rounds


def _error_free(point: Point) -> Point | None:
    """Return the point with its scheduled digital link replaced by one that only quantises.

    The two pool to the same vector in every round in which the digital link loses no value. The
    result is None for any other scheme, since a few clean rounds would hide grant-free losses.
    """
    ((name, scheme),) = point.schemes.items()
    if type(scheme) is not Digital or scheme.select_by == "channel" or scheme.access != "scheduled":
        return None
    keys = scheme.model_dump(include={"design", "bits", "keep", "senders"})
    quantising = DigitalPaper(**keys, source_coding=scheme.source_coding)
    return point.model_copy(update={"schemes": {name: quantising}})


def _rounds(simulator: Simulator) -> _Rounds:
    """Simulate all of a simulator's rounds, and keep the class scores if it has a classifier."""
    scores: list[Floats] = []

    def keep(source: Source, chunk: Chunk, own: Floats) -> dict[str, Floats]:
        scores.append(own)
        return counted(source, chunk, own)

    simulator = replace(simulator, score=keep)
    return _Rounds([simulator.simulate(each) for each in simulator.outline.chunks_of(0)], scores)


def _tally(simulator: Simulator, parts: list[_Rounds]) -> Tally:
    """Add up the rounds of one scheme, for the estimates and intervals that a run would give."""
    outline = simulator.outline
    tally = Tally(1, outline.sensors, outline.signalling_step_ms, outline.episode_rounds)
    for chunk in (chunk for each in parts for chunk in each.chunks):
        tally.add(chunk.columns, chunk.power, chunk.plans)
    return tally
