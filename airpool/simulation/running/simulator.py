"""Simulating the rounds of one sweep point, for a run or for a comparison's trial."""

import functools
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from airpool.inference.sources import Source
from airpool.kernels.elementary import error_and_energy
from airpool.mac.columns import CAUSES
from airpool.pooling.task import Task
from airpool.simulation.running.acquisition_cache import AcquisitionCache
from airpool.simulation.running.analysis import PaprSample, analyse
from airpool.simulation.running.cell import Cell, Instrument
from airpool.simulation.running.cells import Cells
from airpool.simulation.running.chunks import Chunk, ChunkResult, Outline
from airpool.simulation.running.diagnosis import (
    DIAGNOSED_ROUNDS,
    diagnose,
    disturbed_rounds,
    simpler_cells,
)
from airpool.simulation.running.episodes import Episodes
from airpool.simulation.running.fitted import Fitted
from airpool.simulation.running.readings import Readings
from airpool.simulation.running.scoring import class_scores
from airpool.simulation.scenario.loading import blaming
from airpool.simulation.scenario.schema import Point
from airpool.support.arraytypes import Features, Floats, Indices
from airpool.support.build import CODE_HASH
from airpool.support.errors import located
from airpool.support.plugins import seal
from airpool.support.recent import Recent
from airpool.support.streams import Streams
from airpool.support.trace import Trace

_PAPR_ROUNDS = 512  # at most


@dataclass(frozen=True)
class Simulator:
    """One sweep point's schemes, with the objects that they carry and the cells that they use."""

    point: Point
    swept: Mapping[str, Any]  # names the point in messages
    source: Source
    task: Callable[[], Task]  # called only when a scheme must be fitted
    cells: Cells
    outline: Outline
    stream_key: tuple[str | int, ...]  # with the seed and its number, fixes a round's randomness
    score: Callable[[Source, Chunk, Floats], dict[str, Floats]]  # class scores to columns
    kept: Recent  # holds the fitted schemes, and may outlive this simulator

    def cell(self, name: str) -> Cell:
        """Return the cell with this scheme's own [csi] and senders."""
        return self.cells.of(self.point, name)

    def fitted(self, name: str) -> Fitted:
        """Return this scheme, fitted to the calibration objects."""
        point = self.point

        def build() -> Fitted:
            with blaming(f"scheme {name}", self.swept), located("in fit"):
                acquisitions = self.cells.acquisitions(point, name)
                fitted = self.cell(name).fit(
                    point.schemes[name], self.task(), point.seed, self.outline.plans, acquisitions
                )
            seal(fitted.scheme)
            return fitted

        return self.kept.get(name, build)

    def simulate(self, chunk: Chunk) -> ChunkResult:
        """Run every scheme on a chunk of rounds."""
        names = list(self.point.schemes)
        shape, fitted = (chunk.rounds, len(names)), [self.fitted(name) for name in names]
        columns: dict[str, Floats] = defaultdict(lambda: np.full(shape, np.nan))
        power, estimates = np.empty((*shape, self.outline.sensors)), []
        own_scores: dict[int, list[Features]] = defaultdict(list)  # of schemes that return them
        bursts: list[list[Floats]] = [[] for _ in names]
        scored: list[Floats] = []
        lasting: dict[str, AcquisitionCache | Episodes | None] = {
            name: self._episodes() for name in names
        }
        if not self.point.stream:
            coming = self._streams(range(chunk.first, chunk.first + chunk.rounds))
            lasting = {name: self.cells.acquisitions(self.point, name, coming) for name in names}
        most = min(max(each.batch_rounds for each in fitted), self.outline.rounds_at_once)
        for rows in self.outline.batches_of(chunk, most):
            numbers = range(chunk.first + int(rows[0]), chunk.first + int(rows[-1]) + 1)
            features = self._features(numbers)
            vectors = [self.point.pooling_function.exact(features)]
            for column, name in enumerate(names):
                pooled, readings = self._measure(name, numbers, features, vectors[0], lasting[name])
                for key, values in readings.columns.items():
                    columns[key][rows, column] = values
                power[rows, column] = readings.power
                bursts[column].append(readings.bursts)
                if fitted[column].scheme.returns_scores:
                    own_scores[column].append(pooled)
                vectors.append(vectors[0] if column in own_scores else pooled)
            if self.source.classifier is not None:
                estimates.append(np.stack(vectors, axis=1))
            # An episode may be of any length, so its vectors are not kept to its end.
            held = sum(map(len, estimates))
            if held and (held >= self.outline.rounds_at_once or rows[-1] + 1 == chunk.rounds):
                scored.append(class_scores(self.source, np.concatenate(estimates)))
                estimates.clear()
        if scored:
            scores = np.concatenate(scored)
            for column, parts in own_scores.items():
                scores[:, 1 + column] = np.concatenate(parts)
            columns |= self.score(self.source, chunk, scores)
        facts = [{"snr_db": self.cells.shared.link.snr_db, **each.columns} for each in fitted]
        notes, plans = [each.notes for each in fitted], [each.plans for each in fitted]
        analysed = [np.concatenate(own) for own in bursts]
        return ChunkResult(dict(columns), power, facts, notes, CODE_HASH, plans, bursts=analysed)

    def warnings(self, columns: dict[str, Floats]) -> list[str]:
        """Return each scheme's own warnings, and say if its first rounds went far worse than on an
        ideal link. `columns` are those of the first chunk."""
        numbers = range(min(len(columns["mse"]), DIAGNOSED_ROUNDS))
        found = []
        for column, name in enumerate(self.point.schemes):
            found += [f"{name}: {text}" for text in self.fitted(name).warnings]
            own = {key: values[: len(numbers), column] for key, values in columns.items()}
            if np.isnan(own["mse"]).all():  # The scheme returns class scores.
                continue
            # A link that knows what it has lost, and has lost nothing, is as good as it can be.
            if "missed" not in own or np.isnan(own["missed"]).all() or np.all(own.get("lost") == 0):
                continue
            mse_in = functools.partial(self._mean_mse, name, numbers, self._features(numbers))
            # One bad round among the first must not speak for the whole chunk.
            mse = float(min(own["mse"].mean(), columns["mse"][:, column].mean()))
            if cause := diagnose(self.point.for_scheme(name), self.cell(name), mse, mse_in):
                found.append(f"{name}: {cause}")
        return found

    def traces(self, for_report: bool = False) -> dict[str, Trace]:
        """Run the first round again, and return its trace for each scheme that has a waveform.

        Further rounds add to the PAPR curve. They are no more than the point's own, unless they are
        `for_report`.
        """
        most = _PAPR_ROUNDS if for_report else min(self.outline.rounds, _PAPR_ROUNDS)
        features, traces = self._features(range(1)), {}
        exact = self.point.pooling_function.exact(features[0])
        for name in self.point.schemes:
            trace = Trace()
            pooled, _ = self._carry(self.cell(name), name, range(1), features, trace=trace)
            if "grid" in trace.arrays:
                if not self.point.schemes[name].returns_scores:
                    trace.keep_first(pooled=pooled[0], exact=exact)
                if self.point.output.figures:
                    trace.keep_first(papr=self._paprs(name, most))
                traces[name] = trace
        return traces

    def _paprs(self, name: str, most: int) -> Features:
        """Run up to `most` rounds, as many as the PAPR curve needs, and return their symbols'."""
        sample, done, batch = PaprSample(), 0, self.fitted(name).batch_rounds
        while count := min(sample.rounds_missing(done) if done else 1, batch, most - done):
            numbers, done = range(done, done + count), done + count
            features = self._features(numbers)
            self._carry(self.cell(name), name, numbers, features, instrument=sample.attach)
        return sample.ratios

    def _streams(self, numbers: range) -> list[Streams]:
        """Return the random streams of the rounds with these numbers."""
        return [Streams((self.point.seed, *self.stream_key, each)) for each in numbers]

    def _episodes(self) -> Episodes | None:
        """Return the state of a scheme that has yet to run a round, if the point is a stream."""
        stream = self.point.stream
        return Episodes(stream, Streams((self.point.seed, *self.stream_key))) if stream else None

    def _features(self, numbers: range) -> Features:
        """Return the features [rounds, sensors, N] that these rounds send."""
        return self.source.features(numbers, self._streams(numbers))

    def _mean_mse(self, name: str, numbers: range, features: Features, cell: Cell) -> float:
        """Run these rounds of one scheme in the given cell, and return their mean squared error."""
        pooled, _ = self._carry(cell, name, numbers, features)
        return float(_mse(pooled, self.point.pooling_function.exact(features)).mean())

    def _measure(
        self,
        name: str,
        numbers: range,
        features: Features,
        exact: Features,
        lasting: AcquisitionCache | Episodes | None,
    ) -> tuple[Features, Readings]:
        """Run these rounds of one scheme, and return its pooled vectors and its readings.

        The readings include the MSE, and its split by cause if the scenario asks for that. A scheme
        that returns class scores has neither.
        """
        point, cell = self.point.for_scheme(name), self.cell(name)
        analyser = functools.partial(analyse, point, self.outline.rounds)
        pooled, readings = self._carry(
            cell, name, numbers, features, lasting=lasting, instrument=analyser
        )
        if point.schemes[name].returns_scores:
            readings.columns["mse"] = np.full(len(pooled), np.nan)
            return pooled, readings
        readings.columns["mse"] = _mse(pooled, exact)
        if point.output.error_budget and "missed" in readings.columns:
            steps = np.tile(readings.columns["mse"], (3, 1))
            simpler = self.kept.get((name, "simpler"), lambda: simpler_cells(point, cell))
            for rows in disturbed_rounds(point, readings):
                for step, kinder in zip(steps, simpler, strict=True):
                    own = numbers[rows], features[rows], readings.senders[rows]
                    step[rows] = _mse(self._carry(kinder, name, *own)[0], exact[rows])
            causes = np.diff([*steps, readings.columns["mse"]], axis=0, prepend=0)
            readings.columns.update(zip(CAUSES, causes, strict=True))
        return pooled, readings

    def _carry(
        self,
        cell: Cell,
        name: str,
        numbers: range,
        features: Features,
        senders: Indices | None = None,
        trace: Trace | None = None,
        lasting: AcquisitionCache | Episodes | None = None,
        instrument: Instrument | None = None,
    ) -> tuple[Features, Readings]:
        """Carry these rounds' features over one scheme's link, in batches of the size it takes.

        `lasting` is what outlives these rounds: their shared acquisitions, or in a stream the
        episode, whose rounds run one at a time.
        """
        fitted, parts = self.fitted(name), []
        acquisitions = lasting if isinstance(lasting, AcquisitionCache) else None
        episodes = lasting if isinstance(lasting, Episodes) else self._episodes()
        step = 1 if episodes else fitted.batch_rounds
        for first in range(0, len(numbers), step):
            rows = slice(first, first + step)
            own = numbers[rows]
            rounds = f"round {own[0]}" if len(own) == 1 else f"rounds {own[0]} to {own[-1]}"
            with blaming(f"scheme {name}, {rounds}", self.swept):
                streams, chosen = self._streams(own), None if senders is None else senders[rows]
                options = trace, own[0], chosen, acquisitions, instrument, episodes
                parts.append(cell.carry(fitted, features[rows], streams, *options))
        if len(parts) == 1:
            return parts[0]
        pooled, readings = zip(*parts, strict=True)
        return np.concatenate(pooled), Readings.joined(readings)


def _mse(estimates: Features, exact: Features) -> Floats:
    """Return each round's mean squared error, from estimates and exact values [rounds, N]."""
    errors = [error_and_energy(*pair)[0] for pair in zip(estimates, exact, strict=True)]
    return np.asarray(np.divide(errors, exact.shape[1]))
