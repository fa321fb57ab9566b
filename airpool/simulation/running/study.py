"""A scenario with its inputs loaded: all that a worker needs to simulate any chunk of rounds."""

import hashlib
import itertools
import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from airpool.inference.networks.numpy_runner import NumpyNetwork
from airpool.inference.sources import Source, open_source
from airpool.kernels.elementary import error_and_energy
from airpool.mac.frame.link import link_warnings
from airpool.mac.scheme import Context, Scheme, rounds_at_once
from airpool.pooling.task import Classifier, Task
from airpool.simulation.results.measures import CAUSES, INDEX, MEASURES
from airpool.simulation.running.cell import Cell, simpler_cells
from airpool.simulation.scenario.loading import Scenario, blaming
from airpool.simulation.scenario.schema import Point
from airpool.support.arraytypes import Features, Floats
from airpool.support.errors import InputError
from airpool.support.recent import Recent
from airpool.support.streams import Streams
from airpool.support.trace import Trace

_ENDLESS_ROUNDS = 200
_CHUNK_VALUES = 2**23
_CHUNK_ROUNDS = (2, 64)


class Chunk(NamedTuple):
    point: int
    first: int
    rounds: int


@dataclass(frozen=True)
class ChunkResult:
    """`values` is [rounds, schemes, measures]; `facts` and `notes` are by scheme."""

    values: Floats
    facts: list[dict[str, float]]
    notes: list[list[str]]


@dataclass(frozen=True)
class Outline:
    """A point's size, and what can be said of it before it runs."""

    sensors: int
    size: int
    rounds: int
    objects: int
    notes: list[str]
    warnings: list[str]

    @property
    def chunk_rounds(self) -> int:
        return int(np.clip(_CHUNK_VALUES // (self.sensors * self.size), *_CHUNK_ROUNDS))

    @property
    def chunks(self) -> int:
        return -(-self.rounds // self.chunk_rounds)


class Study:
    """Building one checks every sweep point against its input files."""

    def __init__(self, scenario: Scenario, classifier: Classifier | None = None) -> None:
        self.scenario, self._classifier = scenario, classifier
        self.scheme_names = list(scenario.points[0].schemes)
        self._stored: dict[Hashable, Source] = {}  # these travel to workers; the rest is rebuilt
        self._drawn, self._tasks, self._cells = Recent(2), Recent(2), Recent(32)
        self._schemes = Recent(8 * len(self.scheme_names))
        self.outlines = []
        for index, swept in enumerate(scenario.swept):
            with blaming(scenario.origin, swept):
                self.outlines.append(self._outline(index))

    def _source_key(self, point: Point) -> tuple[Any, ...]:
        shuffle = point.source.shuffle or point.stop.half_width is not None
        settings = point.source.model_copy(update={"shuffle": shuffle})
        return settings, point.sensors, point.pooling_function, Streams((point.seed, "source"))

    def source(self, index: int) -> Source:
        key = self._source_key(self.scenario.points[index])
        if key not in self._stored:
            source = self._drawn.get(key, lambda: open_source(*key, self._classifier))  # type: ignore[call-arg]
            if source.scored is None:
                return source
            self._stored[key] = source
        return self._stored[key]

    def task(self, index: int) -> Task:
        point, source = self.scenario.points[index], self.source(index)
        return self._tasks.get(
            self._source_key(point),
            lambda: Task(
                point.pooling_function, source.calibration, source.classifier, source.channels
            ),
        )

    def cell(self, index: int) -> Cell:
        sensors = len(self.source(index).calibration.sensors)
        return self._cells.get(index, lambda: Cell.of(self.scenario.points[index], sensors))

    def scheme(self, index: int, name: str) -> Scheme:
        point, cell = self.scenario.points[index], self.cell(index)
        rehearsals = Streams((point.seed, "rehearsal"))

        def build() -> Scheme:
            context = Context(
                self.task(index),
                cell.link,
                lambda i: cell.open_rounds([rehearsals.child(i)])[0],
            )
            return point.schemes[name].build(context)

        return self._schemes.get((index, name), build)

    @property
    def is_self_contained(self) -> bool:
        """Whether simulating calls nothing but airpool, numpy and scipy."""
        classifiers = [
            self.source(index).classifier
            for index, point in enumerate(self.scenario.points)
            if point.source.server
        ]
        return self._classifier is None and all(
            isinstance(each, NumpyNetwork) for each in classifiers
        )

    def classifier_signature(self) -> str:
        """A callable has no file to hash, so its scores on a few calibration objects stand for
        it."""
        if self._classifier is None:
            return ""
        source = self.source(0)
        assert source.classifier is not None
        pooled = self.scenario.points[0].pooling_function.exact(source.calibration[:8])
        scores = np.asarray(source.classifier(pooled), float)
        return hashlib.sha256(
            " ".join(f"{score:.4g}" for score in scores.flat).encode()
        ).hexdigest()

    def _outline(self, index: int) -> Outline:
        point, source = self.scenario.points[index], self.source(index)
        _, sensors, size = source.calibration.shape
        rounds = point.rounds or (len(source.scored) if source.scored else _ENDLESS_ROUNDS)
        notes, warnings = (
            list(source.notes),
            source.warnings + link_warnings(self.cell(index).link),
        )
        objects = len(source.scored) if source.scored else rounds
        if rounds > objects:
            notes.append(
                f"The {objects} objects repeat, so intervals other than ideal_accuracy's cover "
                "the link's randomness on these objects, not the choice of objects."
            )
        elif (
            source.labels is not None
            and source.classifier is not None
            and _is_lopsided(source.labels, rounds)
        ):
            warnings.append(
                f"Only the first {rounds} of {objects} objects are scored, and their classes are "
                "unlike the whole set's; set source.shuffle = true."
            )
        lacks = {"agreement": source.classifier is None}
        lacks["accuracy"] = lacks["agreement"] or source.labels is None
        lacks["bler"] = not any(
            getattr(each, "kind", "") == "digital" for each in point.schemes.values()
        )
        if point.stop.half_width and lacks.get(point.stop.metric):
            raise InputError(
                f'stop.metric = "{point.stop.metric}" is not measured in this scenario; '
                "choose another"
            )
        return Outline(sensors, size, rounds, objects, notes, warnings)

    def simulate(self, chunk: Chunk) -> ChunkResult:
        index = chunk.point
        source, cell = self.source(index), self.cell(index)
        schemes = [self.scheme(index, name) for name in self.scheme_names]
        values = np.full((chunk.rounds, len(schemes), len(MEASURES)), np.nan)
        pooled: list[Features] = []
        batches = -(-chunk.rounds // max(map(rounds_at_once, schemes)))
        for rows in np.array_split(np.arange(chunk.rounds), batches):
            numbers = (chunk.first + rows).tolist()
            estimates = self._measure(index, schemes, numbers, values[rows[0] :])
            if source.classifier is not None:
                pooled += itertools.chain(*zip(*estimates, strict=True))
        if pooled:
            _score(source, chunk, np.array(pooled), values)
        facts = [{"snr_db": cell.link.snr_db, **scheme.facts} for scheme in schemes]
        return ChunkResult(values, facts, [scheme.notes for scheme in schemes])

    def _measure(
        self, index: int, schemes: list[Scheme], numbers: list[int], values: Floats
    ) -> list[list[Features]]:
        """Run these rounds into the first rows of `values`. Returns their pooled vectors: the
        exact ones, then each scheme's."""
        point, source, cell = (
            self.scenario.points[index],
            self.source(index),
            self.cell(index),
        )
        simpler = []
        if point.output.error_budget:
            simpler = self._cells.get((index, "simpler"), lambda: simpler_cells(point, cell))
        streams = [Streams((point.seed, "round", number)) for number in numbers]
        features, exact = [], []
        for number, own in zip(numbers, streams, strict=True):
            features.append(source.features(number, own))
            exact.append(point.pooling_function.exact(features[-1]))
        estimates = [exact]
        for column, scheme in enumerate(schemes):
            paired = [each.carry(scheme, features, streams) for each in simpler]
            estimates.append([])
            for row, outcome in enumerate(cell.carry(scheme, features, streams)):
                counters = outcome.counters | {"mse": _mse(outcome.pooled, exact[row])}
                if simpler and "missed" in counters:
                    steps = [_mse(next(each).pooled, exact[row]) for each in paired]
                    counters |= zip(CAUSES, np.diff([0, *steps, counters["mse"]]), strict=True)
                values[row, column].put([INDEX[name] for name in counters], list(counters.values()))
                estimates[-1].append(outcome.pooled)
        return estimates

    def traces(self) -> dict[str, Trace]:
        """The first round of the traced point again, for each scheme that has a waveform."""
        index, traces = self.scenario.traced, {}
        point = self.scenario.points[index]
        streams = Streams((point.seed, "round", 0))
        features = self.source(index).features(0, streams)
        for name in self.scheme_names:
            trace = Trace()
            (outcome,) = self.cell(index).carry(
                self.scheme(index, name), [features], [streams], trace
            )
            if "grid" in trace.arrays:
                trace.keep_first(
                    pooled=outcome.pooled, exact=point.pooling_function.exact(features)
                )
                traces[name] = trace
        return traces


def _mse(estimate: Features, exact: Features) -> float:
    mse = error_and_energy(estimate, exact)[0] / len(exact)
    if not math.isfinite(mse):
        raise FloatingPointError("a scheme gave a pooled value that is not finite")
    return mse


def _score(source: Source, chunk: Chunk, pooled: Features, values: Floats) -> None:
    assert source.classifier is not None
    scores = np.asarray(source.classifier(pooled), float)
    if np.isnan(scores).any():
        raise InputError(
            "the classifier gave NaN scores, so no class can be chosen; check its weights"
        )
    classes = scores.argmax(axis=1).reshape(chunk.rounds, -1)
    ideal, linked = classes[:, :1], classes[:, 1:]
    values[..., INDEX["agreement"]] = linked == ideal
    if source.labels is not None:
        labels = source.labels.take(
            np.arange(chunk.first, chunk.first + chunk.rounds), mode="wrap"
        )[:, None]
        values[..., INDEX["accuracy"]], values[..., INDEX["ideal_accuracy"]] = (
            linked == labels,
            ideal == labels,
        )
        values[..., INDEX["accuracy_loss"]] = (
            values[..., INDEX["ideal_accuracy"]] - values[..., INDEX["accuracy"]]
        )


def _is_lopsided(labels: Any, rounds: int) -> bool:
    """Whether the first objects' class counts are far from what a random choice would give."""
    expected = np.bincount(labels) * rounds / len(labels)
    found = np.bincount(labels[:rounds], minlength=len(expected))
    statistic = np.sum((found - expected)[expected > 0] ** 2 / expected[expected > 0])
    return bool(statistic > len(expected) + 6 * np.sqrt(2 * len(expected)))
