"""A scenario with its inputs loaded: all that a worker needs to simulate any chunk of rounds."""

import hashlib
import sys
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path

import numpy as np

from airpool.inference.feature_file import FeatureFile, read_feature_file
from airpool.inference.networks.numpy_runner import NumpyNetwork
from airpool.inference.networks.server import load_network
from airpool.inference.sources import Source, SourceSettings, check_round_size, open_source
from airpool.phy.air.interferers import Interferer, open_interferers
from airpool.phy.channel.fading import Fading
from airpool.phy.channel.models import open_fading
from airpool.phy.channel.settings import SIONNA_MODELS
from airpool.phy.modem.ofdm import Ofdm
from airpool.pooling.functions import Pooling
from airpool.pooling.task import Classifier, Task
from airpool.simulation.plugins.identity import installed_modules
from airpool.simulation.running.cell import Cell
from airpool.simulation.running.cells import Cells
from airpool.simulation.running.chunks import Chunk, ChunkResult, Outline
from airpool.simulation.running.fitted import Fitted
from airpool.simulation.running.memory_needs import check_memory, worker_bytes
from airpool.simulation.running.outlining import outline_of
from airpool.simulation.running.scoring import counted
from airpool.simulation.running.simulator import Simulator
from airpool.simulation.scenario.loading import Scenario, checked_at_each_point
from airpool.simulation.scenario.schema import Point
from airpool.support.arraytypes import Samples
from airpool.support.errors import InputError
from airpool.support.recent import Recent
from airpool.support.streams import Streams
from airpool.support.trace import Trace

_THREADED = {"tensorflow", "torch", "jax"}


class Study:
    """A scenario with its features, classifier and channels loaded, ready to simulate.

    Building one checks every sweep point against its input files. One that is `like` another shares
    that one's classifier, and all that it has loaded.
    """

    def __init__(
        self, scenario: Scenario, classifier: Classifier | None = None, like: "Study | None" = None
    ) -> None:
        self.scenario, self._classifier = scenario, classifier
        self.scheme_names = list(scenario.points[0].schemes)
        self.plugins = list(dict.fromkeys(cls for each in scenario.points for cls in each.plugins))
        self.installed_plugins = installed_modules(self.plugins)
        # What was read from files or drawn by Sionna travels to workers. The rest is rebuilt there.
        self._stored: dict[Hashable, Source] = {}
        self._files: dict[Hashable, FeatureFile] = {}
        self._servers: dict[Path, Classifier] = {}
        self._channels: dict[Hashable, Fading] = {}
        self._waveforms: dict[Hashable, Samples] = like._waveforms if like else {}
        self._sources, self._tasks, self._cells = Recent(2), Recent(2), Recent(32)
        self._variants = Recent(48)
        if like:
            self._classifier, self._stored, self._files = (
                like._classifier,
                like._stored,
                like._files,
            )
            self._servers, self._channels = like._servers, like._channels
            self._sources, self._tasks = like._sources, like._tasks
        self._kept = Recent(8)  # for each of the latest points, its fitted schemes
        self.outlines = checked_at_each_point(scenario.origin, scenario.swept, self._outline)

    def _source_key(self, point: Point) -> tuple[SourceSettings, int | None, Pooling, Streams]:
        """Return the settings that determine a sweep point's objects, as a key for caching them."""
        if point.source is None:
            raise InputError(
                'source is missing; add a [source] table, for instance with kind = "shapes"'
            )
        shuffle = point.source.shuffle or point.stop.half_width is not None
        settings = point.source.model_copy(update={"shuffle": shuffle})
        return settings, point.sensors, point.pooling_function, Streams((point.seed, "source"))

    def _server(self, path: Path) -> Classifier:
        """Load the server's classifier from a file, only once for each path."""
        if path not in self._servers:
            self._servers[path] = load_network(path)
        return self._servers[path]

    def _file(self, path: Path, labels: Path | None) -> FeatureFile:
        """Read a feature file, only once for all sweep points."""
        if (key := (path, labels)) not in self._files:
            self._files[key] = read_feature_file(*key)
        return self._files[key]

    def source(self, index: int) -> Source:
        """Return a point's objects. All points share one copy of a file's features. Only the latest
        ones also have a copy in the order in which their seed scores them."""
        key = self._source_key(self.scenario.points[index])

        def build() -> Source:
            source = self._stored.get(key)
            source = source or open_source(*key, self._classifier, self._server, self._file)
            if source.scored is None:
                return source
            self._stored[key] = source
            return replace(source, scored=source.scored.gathered())

        return self._sources.get(key, build)

    def task(self, index: int) -> Task:
        """Return a sweep point's pooling function, calibration objects and classifier."""
        point, source = self.scenario.points[index], self.source(index)
        return self._tasks.get(
            self._source_key(point),
            lambda: Task(
                point.pooling_function, source.calibration, source.classifier, source.channels
            ),
        )

    def cells(self, index: int) -> Cells:
        """Return the cells of a sweep point's schemes, and build them if they are not cached."""
        return self._cells.get(index, lambda: self._open_cells(index))

    def _open_cells(self, index: int) -> Cells:
        """Build a sweep point's cells, and reuse channels that came from a file or from Sionna."""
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
        shared = Cell.of(point, sensors, self._channels.get(kept), self._interferers(point))
        return Cells(shared, point, self._variants)

    def _interferers(self, point: Point) -> tuple[Interferer, ...]:
        """Build a sweep point's interferers. Their waveforms are kept, and so travel to workers."""
        ofdm = Ofdm(point.ofdm)
        return open_interferers(
            point.interference, ofdm, point.channel, point.server, self._waveforms
        )

    def cell(self, index: int, name: str | None = None) -> Cell:
        """Return a sweep point's cell, or the one with the named scheme's own [csi] and senders."""
        cells = self.cells(index)
        return cells.shared if name is None else cells.of(self.scenario.points[index], name)

    @property
    def survives_fork(self) -> bool:
        """Say whether workers may be forked, which a framework with its own threads rules out."""
        return (
            self._classifier is None
            and all(isinstance(each, NumpyNetwork) for each in self._servers.values())
            and not (self.plugins and sys.modules.keys() & _THREADED)
        )

    def classifier_signature(self) -> str:
        """Return a hash that identifies a classifier given as a Python callable, or else nothing.

        A callable has no file to hash, so its scores on a few calibration objects stand for it.
        """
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
        """Check a sweep point's inputs and memory needs, and return its size and warnings."""
        point = self.scenario.points[index]
        drawn = point.source and point.source.drawn_sensors(point.sensors)
        if point.source and drawn and point.pooling != "concatenation":  # drawing takes long too
            check_round_size(drawn, point.source.size)
            check_memory(worker_bytes(point, self.cell(index).link, point.source.size))
        source, cell = self.source(index), self.cell(index)
        links = {name: self.cell(index, name).link for name in point.schemes}
        return outline_of(point, source, cell, links)

    def simulator(self, index: int) -> Simulator:
        """Return a new simulator of one sweep point's rounds.

        None is kept, so that the study's caches alone decide what stays in memory.
        """
        return Simulator(
            point=self.scenario.points[index],
            swept=self.scenario.swept[index],
            source=self.source(index),
            task=lambda: self.task(index),
            cells=self.cells(index),
            outline=self.outlines[index],
            stream_key=("round",),
            score=counted,
            kept=self._kept.get(index, lambda: Recent(2 * len(self.scheme_names))),
        )

    def fitted(self, index: int, name: str) -> Fitted:
        """Return the named scheme, fitted for this sweep point."""
        return self.simulator(index).fitted(name)

    def simulate(self, chunk: Chunk) -> ChunkResult:
        """Simulate a chunk of rounds. A point's first chunk also carries its warnings."""
        simulator = self.simulator(chunk.point)
        result = simulator.simulate(chunk)
        if chunk.first > 0:
            return result
        return replace(result, warnings=simulator.warnings(result.columns))

    def traces(self, for_report: bool = False) -> dict[str, Trace]:
        """Return the first round of the traced point, for each scheme that has a waveform."""
        return self.simulator(self.scenario.traced).traces(for_report)
