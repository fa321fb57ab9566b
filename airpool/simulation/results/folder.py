"""A run's folder: claiming it, saving finished chunks, and recognising an earlier run in it."""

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

from airpool.mac.columns import MEASURES
from airpool.simulation.results.record import FORMAT_VERSION, difference, other_builds
from airpool.simulation.running.chunks import Chunk, ChunkResult
from airpool.support.errors import InputError
from airpool.support.files import PARTIAL_PREFIX, read_json, replacing, write_json

OUTPUTS = (
    "results.csv",
    "results.mat",
    "rounds.csv",
    "report.html",
    "figures",
    "iq",
    "traces",
    "chunks",
)
COLUMNS_OF_FORMAT_1 = list(MEASURES)[:26]


def _earlier(path: Path) -> dict[str, Any] | None:
    return read_json(path / "run.json", FORMAT_VERSION) if (path / "run.json").exists() else None


def _obstacle(path: Path, earlier: dict[str, Any] | None, record: dict[str, Any]) -> str | None:
    """What `path` holds that keeps this run out of it, if anything."""
    if earlier is not None:
        return difference(earlier, record)
    taken = [name for name in OUTPUTS if (path / name).exists()]
    return f"a {taken[0]} that no airpool run describes" if taken else None


def default_folder(record: dict[str, Any]) -> Path:
    """results/NAME, or the first of NAME-2, NAME-3 … that is free or holds this same run."""

    def will_do(path: Path) -> bool:
        earlier = _earlier(path)
        return not (_obstacle(path, earlier, record) or (earlier and other_builds(earlier, record)))

    names = (record["name"] + (f"-{n}" if n > 1 else "") for n in itertools.count(1))
    return next(filter(will_do, (Path("results", name) for name in names)))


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


def remove(entry: Path) -> None:
    if entry.is_dir() and not entry.is_symlink():
        shutil.rmtree(entry)
    else:
        entry.unlink(missing_ok=True)


class ChunkFiles:
    """Finished chunks, named by their points' numbers or one `stem`."""

    def __init__(self, folder: Path, stem: str | None = None) -> None:
        self._chunks, self._stem = folder, stem

    def _chunk_path(self, chunk: Chunk) -> Path:
        return self._chunks / f"{self._stem or chunk.point}-{chunk.first}.npz"

    def save(self, chunk: Chunk, result: ChunkResult) -> None:
        assert result.power is not None
        about = {
            "format_version": FORMAT_VERSION,
            "columns": list(result.columns),
            "facts": result.facts,
            "notes": result.notes,
            "build": result.build,
            "plans": result.plans,
            "warnings": result.warnings,
        }
        with replacing(self._chunk_path(chunk)) as partial:
            np.savez(
                partial,
                values=np.stack(list(result.columns.values()), axis=2),
                power=result.power,
                about=np.frombuffer(json.dumps(about).encode(), np.uint8),
            )

    def load(self, chunk: Chunk) -> ChunkResult | None:
        """None if the chunk was never finished, or its file is damaged or of a newer format."""
        try:
            with (
                self._chunk_path(chunk).open("rb") as file,
                np.load(file, allow_pickle=False) as saved,
            ):
                about, values = json.loads(saved["about"].tobytes()), saved["values"]
                if len(values) != chunk.rounds or about["format_version"] > FORMAT_VERSION:
                    return None
                names = about.get("columns", COLUMNS_OF_FORMAT_1)
                return ChunkResult(
                    dict(zip(names, np.moveaxis(values, 2, 0), strict=True)),
                    saved.get("power"),
                    about["facts"],
                    about["notes"],
                    about.get("build", ""),
                    about.get("plans", []),
                    about.get("warnings", []),
                )
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None


class Folder(ChunkFiles):
    """Use it while `locked`. `record` is run.json as it stands until the run is complete."""

    def __init__(self, path: Path, record: dict[str, Any], overwrite: bool) -> None:
        super().__init__(path / "chunks")
        self.path, earlier = path, _earlier(path)
        if overwrite and earlier:
            self._clear(record)
            earlier = None
        elif obstacle := _obstacle(path, earlier, record):
            raise InputError(
                f"{path}: holds {obstacle}; choose another --out"
                + ", or pass --overwrite" * bool(earlier)
            )
        elif earlier and (builds := other_builds(earlier, record)):
            record = record | {"earlier_versions": builds}
        self.record = record
        for stale in (*path.glob(f"{PARTIAL_PREFIX}*"), *path.glob(f"*/{PARTIAL_PREFIX}*")):
            stale.unlink()
        finished = earlier is not None and earlier["status"] == "complete"
        self.is_complete = finished and (path / "results.csv").exists()
        if not self.is_complete:
            write_json(path / "run.json", record)

    def _clear(self, record: dict[str, Any]) -> None:
        """Meanwhile run.json claims nothing, so that a kill cannot pass old chunks off as new."""
        write_json(self.path / "run.json", record | {"identity": {}})
        for name in OUTPUTS:
            remove(self.path / name)

    def discard_chunks(self) -> None:
        shutil.rmtree(self.path / "chunks", ignore_errors=True)
