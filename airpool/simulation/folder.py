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
from airpool.errors import InputError
from airpool.files import PARTIAL_PREFIX, read_json, replacing, sha256, write_json
from airpool.simulation.scenario import Scenario
from airpool.simulation.schema import Point
from airpool.simulation.study import Chunk, ChunkResult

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
_PACKAGES = ("numpy", "scipy", "numba", "sionna-no-rt", "constriction", "keras", "tensorflow")


def _input_files(point: Point) -> dict[str, Path]:
    channel = point.channel
    return point.source.files | (
        {"channel.path": channel.path} if channel.path and channel.model == "file" else {}
    )


@functools.cache
def _code_hash() -> str:
    package = Path(__file__).parents[1]
    simulating = [path for path in sorted(package.rglob("*.py")) if path.parent.name != "report"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in simulating)).hexdigest()


def describe_run(scenario: Scenario) -> dict[str, Any]:
    """The part of run.json that is known beforehand. `identity` decides whether a folder can be
    continued: it leaves out where files lie and what is drawn."""
    paths = {path for point in scenario.points for path in _input_files(point).values()}
    hashes = {path: sha256(path) for path in sorted(paths)}
    settings, inputs = hashlib.sha256(), hashlib.sha256()
    unplaced = {
        "output": {"figures", "iq", "mat"},
        "source": {"path", "labels", "server"},
        "channel": {"path"},
    }
    for point, swept in zip(scenario.points, scenario.swept, strict=True):
        settings.update(repr((point.model_dump(exclude=unplaced), swept)).encode())
        inputs.update(
            repr({key: hashes[path] for key, path in _input_files(point).items()}).encode()
        )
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
        "inputs": {str(path): f"sha256:{digest}" for path, digest in hashes.items()},
        "identity": {
            "settings": settings.hexdigest(),
            "inputs": inputs.hexdigest(),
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
    if theirs.get("code") != ours["code"]:
        return "holds results from another version of airpool"
    return None


def default_folder(record: dict[str, Any]) -> Path:
    """results/NAME, or the first of NAME-2, NAME-3 … that is free or holds this same run."""
    paths = (
        Path("results", record["name"] + (f"-{n}" if n > 1 else "")) for n in itertools.count(1)
    )
    return next(path for path in paths if _obstacle(path, record) is None)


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
    """Use it while `locked`."""

    def __init__(self, path: Path, record: dict[str, Any], overwrite: bool) -> None:
        self.path = path
        ours = (path / "run.json").exists()
        obstacle = _obstacle(path, record)
        if obstacle and not (overwrite and ours):
            raise InputError(
                f"{path}: {obstacle}; choose another --out" + ", or pass --overwrite" * ours
            )
        if overwrite and ours:
            write_json(
                path / "run.json", record | {"identity": {}}
            )  # claims nothing while clearing
            for entry in (path / name for name in _OUTPUTS):
                shutil.rmtree(entry) if entry.is_dir() and not entry.is_symlink() else entry.unlink(
                    missing_ok=True
                )
        for stale in (*path.glob(f"{PARTIAL_PREFIX}*"), *path.glob(f"*/{PARTIAL_PREFIX}*")):
            stale.unlink()
        finished = ours and read_json(path / "run.json", FORMAT_VERSION)["status"] == "complete"
        self.is_complete = finished and (path / "results.csv").exists()
        if not self.is_complete:
            write_json(path / "run.json", record)

    def _chunk_path(self, chunk: Chunk) -> Path:
        return self.path / "chunks" / f"{chunk.point}-{chunk.first}.npz"

    def save(self, chunk: Chunk, result: ChunkResult) -> None:
        about = json.dumps(
            {"format_version": FORMAT_VERSION, "facts": result.facts, "notes": result.notes}
        )
        with replacing(self._chunk_path(chunk)) as partial:
            np.savez(partial, values=result.values, about=np.frombuffer(about.encode(), np.uint8))

    def load(self, chunk: Chunk) -> ChunkResult | None:
        """None if the chunk was never finished, or its file is damaged."""
        try:
            with (
                self._chunk_path(chunk).open("rb") as file,
                np.load(file, allow_pickle=False) as saved,
            ):
                about = json.loads(saved["about"].tobytes())
                return ChunkResult(saved["values"], about["facts"], about["notes"])
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def discard_chunks(self) -> None:
        shutil.rmtree(self.path / "chunks", ignore_errors=True)
