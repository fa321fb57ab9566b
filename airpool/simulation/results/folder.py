"""A run's folder: claiming it, saving finished chunks, and recognising an earlier run in it."""

import functools
import hashlib
import importlib.metadata
import itertools
import json
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from airpool import __version__
from airpool.support.errors import InputError
from airpool.support.files import PARTIAL_PREFIX, read_json, replacing, sha256, write_json
from airpool.simulation.results.measures import MEASURES
from airpool.simulation.scenario.loading import Scenario
from airpool.simulation.scenario.schema import Point
from airpool.simulation.running.study import Chunk, ChunkResult, Study

FORMAT_VERSION = 1
_OUTPUTS = (
    "results.csv",
    "results.mat",
    "rounds.csv",
    "report.html",
    "figures",
    "iq",
    "traces",
    "chunks",
)
_UNIDENTIFYING = {
    "output": {"figures", "iq", "mat"},
    "source": {"path", "labels", "server"},
    "channel": {"path"},
}
_PACKAGES = ("numpy", "scipy", "numba", "sionna-no-rt", "constriction", "keras", "tensorflow")


def _input_files(point: Point) -> dict[str, Path]:
    channel = point.channel
    return point.source.files | (
        {"channel.path": channel.path} if channel.path and channel.model == "file" else {}
    )


@functools.cache
def _code_hash() -> str:
    package = Path(__file__).parents[2]
    simulating = [path for path in sorted(package.rglob("*.py")) if path.parent.name != "report"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in simulating)).hexdigest()


def describe_run(scenario: Scenario) -> dict[str, Any]:
    """The part of run.json that is known beforehand, less what `identify_run` adds."""
    installed = {"airpool": __version__}
    for name in _PACKAGES:
        try:
            installed[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            continue
    return {
        "format_version": FORMAT_VERSION,
        "status": "running",
        "name": scenario.name,
        "scenario": _jsonable(scenario.points[scenario.traced].model_dump()),
        "points": _jsonable(list(scenario.swept)),
        "traced_point": scenario.traced,
        "versions": installed,
    }


def identify_run(study: Study) -> dict[str, Any]:
    """Hashes of the inputs, and the `identity` that decides whether a folder can be continued. It
    leaves out where files lie and what is drawn."""
    scenario = study.scenario
    paths = {path for point in scenario.points for path in _input_files(point).values()}
    hashes = {path: sha256(path) for path in sorted(paths)}
    settings, inputs = hashlib.sha256(), hashlib.sha256()
    for point, swept in zip(scenario.points, scenario.swept, strict=True):
        settings.update(repr((point.model_dump(exclude=_UNIDENTIFYING), swept)).encode())
        files = {key: hashes[path] for key, path in _input_files(point).items()}
        inputs.update(repr(files).encode())
    return {
        "inputs": {str(path): f"sha256:{digest}" for path, digest in hashes.items()},
        "identity": {
            "settings": settings.hexdigest(),
            "inputs": inputs.hexdigest() + study.classifier_signature(),
            "code": _code_hash(),
        },
    }


def _jsonable(value: Any) -> Any:
    """Paths become text, and so does infinity, which JSON lacks."""
    return json.loads(json.dumps(value, default=str), parse_constant=lambda word: word[:-5].lower())


def _obstacle(path: Path, record: dict[str, Any]) -> str | None:
    """Why this run cannot go into `path`, if it cannot."""
    if not (path / "run.json").exists():
        taken = [name for name in _OUTPUTS if (path / name).exists()]
        return f"holds a {taken[0]} that no airpool run describes" if taken else None
    earlier = read_json(path / "run.json", FORMAT_VERSION)
    theirs, ours = earlier.get("identity", {}), record["identity"]
    if theirs.get("settings") != ours["settings"]:
        return "holds the results of another scenario"
    if theirs.get("inputs") != ours["inputs"]:
        changed = [
            name
            for name, digest in record["inputs"].items()
            if earlier["inputs"].get(name) != digest
        ]
        return f"holds results from before an input file changed ({', '.join(changed)})"
    return None


def _other_builds(path: Path, record: dict[str, Any]) -> list[str]:
    """The versions of airpool, other than this very code, that have simulated into `path`."""
    if not (path / "run.json").exists():
        return []
    earlier = read_json(path / "run.json", FORMAT_VERSION)
    versions = set(earlier.get("earlier_versions", []))
    if earlier["identity"].get("code") != record["identity"]["code"]:
        versions.add(earlier["versions"]["airpool"])
    return sorted(versions)


def default_folder(record: dict[str, Any]) -> Path:
    """results/NAME, or the first of NAME-2, NAME-3 … that is free or holds this same run."""
    paths = (
        Path("results", record["name"] + (f"-{n}" if n > 1 else "")) for n in itertools.count(1)
    )
    return next(
        path for path in paths if not (_obstacle(path, record) or _other_builds(path, record))
    )


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """The lock goes with the process, so a killed run leaves none behind."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(path / ".lock")
        lock.acquire(timeout=1)
    except filelock.Timeout:
        raise InputError(
            f"{path}: is in use by another run; wait for it, or choose another --out"
        ) from None
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(
            f"{path}: cannot be used as a folder ({error.strerror}); choose another --out"
        ) from None
    try:
        yield
    finally:
        lock.release()


class Folder:
    """Use it while `locked`. `record` is run.json as it stands until the run is complete."""

    def __init__(self, path: Path, record: dict[str, Any], overwrite: bool) -> None:
        self.path = path
        ours = (path / "run.json").exists()
        obstacle = _obstacle(path, record)
        if obstacle and not (overwrite and ours):
            raise InputError(
                f"{path}: {obstacle}; choose another --out" + ", or pass --overwrite" * ours
            )
        if overwrite and ours:
            self._clear(record)
        elif builds := _other_builds(path, record):
            record = record | {"earlier_versions": builds}
        self.record = record
        for stale in (*path.glob(f"{PARTIAL_PREFIX}*"), *path.glob(f"*/{PARTIAL_PREFIX}*")):
            stale.unlink()
        finished = ours and read_json(path / "run.json", FORMAT_VERSION)["status"] == "complete"
        self.is_complete = finished and (path / "results.csv").exists()
        if not self.is_complete:
            write_json(path / "run.json", record)

    def _clear(self, record: dict[str, Any]) -> None:
        """Meanwhile run.json claims nothing, so that a kill cannot pass old chunks off as new."""
        write_json(self.path / "run.json", record | {"identity": {}})
        for entry in (self.path / name for name in _OUTPUTS):
            if entry.is_dir() and not entry.is_symlink():
                shutil.rmtree(entry)
            else:
                entry.unlink(missing_ok=True)

    def _chunk_path(self, chunk: Chunk) -> Path:
        return self.path / "chunks" / f"{chunk.point}-{chunk.first}.npz"

    def save(self, chunk: Chunk, result: ChunkResult) -> None:
        about = json.dumps(
            {"format_version": FORMAT_VERSION, "facts": result.facts, "notes": result.notes}
        )
        with replacing(self._chunk_path(chunk)) as partial:
            np.savez(partial, values=result.values, about=np.frombuffer(about.encode(), np.uint8))

    def load(self, chunk: Chunk) -> ChunkResult | None:
        """None if the chunk was never finished, or its file is damaged or of another format."""
        try:
            with (
                self._chunk_path(chunk).open("rb") as file,
                np.load(file, allow_pickle=False) as saved,
            ):
                about = json.loads(saved["about"].tobytes())
                result = ChunkResult(saved["values"], about["facts"], about["notes"])
                fits = result.values.shape[::2] == (chunk.rounds, len(MEASURES))
                return result if fits and about["format_version"] == FORMAT_VERSION else None
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def discard_chunks(self) -> None:
        shutil.rmtree(self.path / "chunks", ignore_errors=True)
