"""A scenario with its inputs loaded: all that a worker needs to simulate any chunk of rounds."""

import functools
import hashlib
import sys
from collections import defaultdict
from collections.abc import Hashable
from pathlib import Path

import numpy as np

from airpool.inference.networks.numpy_runner import NumpyNetwork
from airpool.inference.networks.server import load_network
from airpool.inference.sources import Source, SourceSettings, check_round_size, open_source
from airpool.kernels.elementary import error_and_energy
from airpool.mac.columns import CAUSES
from airpool.mac.scheme import seal
from airpool.phy.channel.fading import Fading
from airpool.phy.channel.models import open_fading
from airpool.phy.channel.settings import SIONNA_MODELS
from airpool.phy.modem.ofdm import Ofdm
from airpool.pooling.functions import Pooling
from airpool.pooling.task import Classifier, Task
from airpool.simulation.plugins.identity import installed_modules
from airpool.simulation.running.cell import Cell, Fitted
from airpool.simulation.running.cells import Cells
from airpool.simulation.running.chunks import Chunk, ChunkResult, Outline
from airpool.simulation.running.diagnosis import (
    DIAGNOSED_ROUNDS,
    diagnose,
    disturbed_rounds,
    simpler_cells,
)
from airpool.simulation.running.locks import Locks
from airpool.simulation.running.memory_needs import check_memory, worker_bytes
from airpool.simulation.running.outlining import outline_of
from airpool.simulation.running.readings import Readings
from airpool.simulation.running.scoring import score
from airpool.simulation.scenario.loading import Scenario, blaming, checked_at_each_point
from airpool.simulation.scenario.schema import Point
from airpool.support.arraytypes import Features, Floats, Indices
from airpool.support.build import CODE_HASH
from airpool.support.errors import InputError, located
from airpool.support.recent import Recent
from airpool.support.streams import Streams
from airpool.support.trace import Trace

_THREADED = {"tensorflow", "torch", "jax"}


class Study:
    """Building one checks every sweep point against its input files. One that is `like` another
    shares its classifier, and all that it has loaded."""

    def __init__(
        self, scenario: Scenario, classifier: Classifier | None = None, like: "Study | None" = None
    ) -> None:
        self.scenario, self._classifier = scenario, classifier
        self.scheme_names = list(scenario.points[0].schemes)
        self.plugins = list(dict.fromkeys(cls for each in scenario.points for cls in each.plugins))
        self.installed_plugins = installed_modules(self.plugins)
        # What was read from files or drawn by Sionna travels to workers. The rest is rebuilt there.
        self._stored: dict[Hashable, Source] = {}
        self._servers: dict[Path, Classifier] = {}
        self._channels: dict[Hashable, Fading] = {}
        self._drawn, self._tasks, self._cells = Recent(2), Recent(2), Recent(32)
        self._variants = Recent(48)
        if like:
            self._classifier, self._stored, self._servers = (
                like._classifier,
                like._stored,
                like._servers,
            )
            self._channels, self._drawn, self._tasks = like._channels, like._drawn, like._tasks
        self._schemes = Recent(8 * len(self.scheme_names))
        self.outlines = checked_at_each_point(scenario.origin, scenario.swept, self._outline)

    def _source_key(self, point: Point) -> tuple[SourceSettings, int | None, Pooling, Streams]:
        if point.source is None:
            raise InputError(
                'source is missing; add a [source] table, for instance with kind = "shapes"'
            )
        shuffle = point.source.shuffle or point.stop.half_width is not None
        settings = point.source.model_copy(update={"shuffle": shuffle})
        return settings, point.sensors, point.pooling_function, Streams((point.seed, "source"))

    def _server(self, path: Path) -> Classifier:
        if path not in self._servers:
            self._servers[path] = load_network(path)
        return self._servers[path]

    def source(self, index: int) -> Source:
        key = self._source_key(self.scenario.points[index])
        if key not in self._stored:
            source = self._drawn.get(key, lambda: open_source(*key, self._classifier, self._server))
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

    def cells(self, index: int) -> Cells:
        return self._cells.get(index, lambda: self._open_cells(index))

    def _open_cells(self, index: int) -> Cells:
        point = self.scenario.points[index]
        drawn = point.source and point.source.drawn_sensors(point.sensors)
        sensors = drawn or len(self.source(index).calibration.sensors)
        seed = point.seed if point.channel.model in SIONNA_MODELS else None
        travels = point.channel.model == "file" or seed is not None
        kept = (point.channel, point.ofdm, sensors, point.server, seed) if travels else None
        if kept and kept not in self._channels:
            self._channels[kept] = open_fading(
                point.channel, Ofdm(point.ofdm), sensors, point.server, point.seed
            )
        return Cells(point, sensors, self._channels.get(kept), self._variants)

    def cell(self, index: int, name: str | None = None) -> Cell:
        """With the scenario's [csi], or as the scheme `name` has that and its senders."""
        cells = self.cells(index)
        return cells.shared if name is None else cells.of(self.scenario.points[index], name)

    def fitted(self, index: int, name: str) -> Fitted:
        point = self.scenario.points[index]

        def build() -> Fitted:
            plans = self.outlines[index].plans
            with blaming(f"scheme {name}", self.scenario.swept[index]), located("in fit"):
                locks = self.cells(index).locks(point, name)
                fitted = self.cell(index, name).fit(
                    point.schemes[name], self.task(index), point.seed, plans, locks
                )
            seal(fitted.scheme)
            return fitted

        return self._schemes.get((index, name), build)

    @property
    def survives_fork(self) -> bool:
        """Whether simulating calls no framework that keeps threads of its own."""
        return (
            self._classifier is None
            and all(isinstance(each, NumpyNetwork) for each in self._servers.values())
            and not (self.plugins and sys.modules.keys() & _THREADED)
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
        point = self.scenario.points[index]
        drawn = point.source and point.source.drawn_sensors(point.sensors)
        if point.source and drawn and point.pooling != "concatenation":  # drawing takes long too
            check_round_size(drawn, point.source.size)
            check_memory(worker_bytes(point, self.cell(index).link, point.source.size))
        source, cell = self.source(index), self.cell(index)
        links = {name: self.cell(index, name).link for name in point.schemes}
        return outline_of(point, source, cell, links)

    def simulate(self, chunk: Chunk) -> ChunkResult:
        index, shape = chunk.point, (chunk.rounds, len(self.scheme_names))
        source, fitted = self.source(index), [self.fitted(index, n) for n in self.scheme_names]
        columns: dict[str, Floats] = defaultdict(lambda: np.full(shape, np.nan))
        power, estimates = np.empty((*shape, self.outlines[index].sensors)), []
        locks = self._locks(chunk)
        for rows in self.outlines[index].batches_of(chunk, max(f.batch_rounds for f in fitted)):
            numbers = range(chunk.first + int(rows[0]), chunk.first + int(rows[-1]) + 1)
            features = source.features(numbers, self._streams(index, numbers))
            vectors = [self.scenario.points[index].pooling_function.exact(features)]
            for column, name in enumerate(self.scheme_names):
                pooled, readings = self._measure(
                    index, name, numbers, features, vectors[0], locks[name]
                )
                for key, values in readings.columns.items():
                    columns[key][rows, column] = values
                power[rows, column] = readings.power
                vectors.append(pooled)
            if source.classifier is not None:
                estimates.append(np.stack(vectors, axis=1))
        if estimates:
            columns |= self._score(chunk, np.concatenate(estimates))
        facts = [{"snr_db": self.cell(index).link.snr_db, **each.columns} for each in fitted]
        notes, plans = [each.notes for each in fitted], [each.plans for each in fitted]
        warnings = self._diagnose(index, columns) if chunk.first == 0 else []
        return ChunkResult(dict(columns), power, facts, notes, CODE_HASH, plans, warnings)

    def _score(self, chunk: Chunk, pooled: Features) -> dict[str, Floats]:
        return score(self.source(chunk.point), chunk, pooled)

    def _locks(self, chunk: Chunk) -> dict[str, Locks | None]:
        coming = self._streams(chunk.point, range(chunk.first, chunk.first + chunk.rounds))
        cells, point = self.cells(chunk.point), self.scenario.points[chunk.point]
        return {name: cells.locks(point, name, coming) for name in self.scheme_names}

    def _diagnose(self, index: int, columns: dict[str, Floats]) -> list[str]:
        """Each scheme's own warnings, and whether its first rounds went far worse than ideal."""
        numbers = range(min(len(columns["mse"]), DIAGNOSED_ROUNDS))
        found = []
        for column, name in enumerate(self.scheme_names):
            found += [f"{name}: {text}" for text in self.fitted(index, name).warnings]
            own = {key: values[: len(numbers), column] for key, values in columns.items()}
            # A link that knows what it has lost, and has lost nothing, is as good as it can be.
            if "missed" not in own or np.isnan(own["missed"]).all() or np.all(own.get("lost") == 0):
                continue
            features = self.source(index).features(numbers, self._streams(index, numbers))
            mse_in = functools.partial(self._mean_mse, index, name, numbers, features)
            point, cell = self.scenario.points[index].for_scheme(name), self.cell(index, name)
            # One bad round among the first must not speak for the whole chunk.
            mse = float(min(own["mse"].mean(), columns["mse"][:, column].mean()))
            if cause := diagnose(point, cell, mse, mse_in):
                found.append(f"{name}: {cause}")
        return found

    def _mean_mse(
        self, index: int, name: str, numbers: range, features: Features, cell: Cell
    ) -> float:
        pooled, _ = self._carry(cell, index, name, numbers, features)
        return float(
            _mse(pooled, self.scenario.points[index].pooling_function.exact(features)).mean()
        )

    def _streams(self, index: int, numbers: range) -> list[Streams]:
        return [Streams((self.scenario.points[index].seed, "round", each)) for each in numbers]

    def _measure(
        self,
        index: int,
        name: str,
        numbers: range,
        features: Features,
        exact: Features,
        locks: Locks | None,
    ) -> tuple[Features, Readings]:
        point, cell = self.scenario.points[index].for_scheme(name), self.cell(index, name)
        pooled, readings = self._carry(cell, index, name, numbers, features, locks=locks)
        readings.columns["mse"] = _mse(pooled, exact)
        if point.output.error_budget and "missed" in readings.columns:
            key, steps = (index, name, "simpler"), np.tile(readings.columns["mse"], (3, 1))
            simpler = self._variants.get(key, lambda: simpler_cells(point, cell))
            for rows in disturbed_rounds(point, readings):
                for step, kinder in zip(steps, simpler, strict=True):
                    own = numbers[rows], features[rows], readings.senders[rows]
                    step[rows] = _mse(self._carry(kinder, index, name, *own)[0], exact[rows])
            causes = np.diff([*steps, readings.columns["mse"]], axis=0, prepend=0)
            readings.columns.update(zip(CAUSES, causes, strict=True))
        return pooled, readings

    def _carry(
        self,
        cell: Cell,
        index: int,
        name: str,
        numbers: range,
        features: Features,
        senders: Indices | None = None,
        trace: Trace | None = None,
        locks: Locks | None = None,
    ) -> tuple[Features, Readings]:
        """These rounds of one scheme, as many at once as it takes."""
        fitted, parts = self.fitted(index, name), []
        for first in range(0, len(numbers), fitted.batch_rounds):
            rows = slice(first, first + fitted.batch_rounds)
            own = numbers[rows]
            rounds = f"round {own[0]}" if len(own) == 1 else f"rounds {own[0]} to {own[-1]}"
            with blaming(f"scheme {name}, {rounds}", self.scenario.swept[index]):
                streams = self._streams(index, own)
                chosen = None if senders is None else senders[rows]
                parts.append(
                    cell.carry(fitted, features[rows], streams, trace, own[0], chosen, locks)
                )
        if len(parts) == 1:
            return parts[0]
        pooled, readings = zip(*parts, strict=True)
        return np.concatenate(pooled), Readings.joined(readings)

    def traces(self) -> dict[str, Trace]:
        """The first round of the traced point again, for each scheme that has a waveform."""
        index, first, traces = self.scenario.traced, range(1), {}
        features = self.source(index).features(first, self._streams(index, first))
        exact = self.scenario.points[index].pooling_function.exact(features[0])
        for name in self.scheme_names:
            trace = Trace()
            cell = self.cell(index, name)
            pooled, _ = self._carry(cell, index, name, first, features, trace=trace)
            if "grid" in trace.arrays:
                trace.keep_first(pooled=pooled[0], exact=exact)
                traces[name] = trace
        return traces


def _mse(estimates: Features, exact: Features) -> Floats:
    errors = [error_and_energy(*pair)[0] for pair in zip(estimates, exact, strict=True)]
    return np.asarray(np.divide(errors, exact.shape[1]))
