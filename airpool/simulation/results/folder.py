"""A run's folder: claiming it, saving finished chunks, and recognising an earlier run in it."""

import errno
import itertools
import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from airpool.mac.columns import MEASURES
from airpool.simulation.results import own_files
from airpool.simulation.results.record import FORMAT_VERSION, difference, other_builds
from airpool.simulation.running.chunks import Chunk, ChunkResult
from airpool.simulation.running.readings import BURST_FIELDS
from airpool.support.errors import InputError
from airpool.support.files import read_json, replacing, write_json

COLUMNS_OF_FORMAT_1 = list(MEASURES)[:26]


def _earlier(path: Path) -> dict[str, Any] | None:
    """Return the contents of the run.json in a folder, or None if it has none."""
    return read_json(path / "run.json", FORMAT_VERSION) if (path / "run.json").exists() else None


def _obstacle(path: Path, earlier: dict[str, Any] | None, record: dict[str, Any]) -> str | None:
    """Return a phrase for whatever in the folder `path` keeps a run from using it, such as "a
    comparison", or None if nothing does.

    `earlier` is the folder's run.json, if it has one, and `record` is the new run's.
    """
    if own_files.holds_comparison(path):
        return "a comparison"
    if earlier is not None:
        return difference(earlier, record)
    taken = [name for name in own_files.RUN_ENTRIES if (path / name).exists()]
    return f"a {taken[0]} that no airpool run describes" if taken else None


def default_folder(record: dict[str, Any]) -> Path:
    """Return the folder for a run that was given none: results/NAME, or else the first of NAME-2,
    NAME-3 … that is free or holds this same run from this same build."""

    def will_do(path: Path) -> bool:
        earlier = _earlier(path)
        return not (_obstacle(path, earlier, record) or (earlier and other_builds(earlier, record)))

    names = (record["name"] + (f"-{n}" if n > 1 else "") for n in itertools.count(1))
    return next(filter(will_do, (Path("results", name) for name in names)))


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Create a result folder if need be, and hold its lock so that no other run can use it.

    Raises `InputError` if another run holds the lock. It ends with the process, even if that is
    killed.
    """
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
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP):
            raise
        logging.getLogger("airpool").warning(
            f"Warning: the file system of {path} has no locks, so nothing keeps a second run from "
            "writing in this folder at the same time."
        )
    try:
        yield
    finally:
        lock.release()


def clear(path: Path) -> None:
    """Remove the run or comparison that a folder holds, and leave the user's own files.

    Its records are made void first, so that a kill cannot pass old chunks off as new. The void
    run.json stays, for the caller to replace. The caller must hold the folder's lock.
    """
    try:
        earlier = _earlier(path) or {}
    except InputError:
        earlier = {}
    comparison, compared = path / own_files.COMPARISON_RECORD, own_files.holds_comparison(path)
    if compared:
        version = own_files.comparison_format(path)
        write_json(comparison, {"format_version": version, "candidates": 0, "identity": ""})
    void = {"status": "cleared", "identity": {}}
    write_json(path / "run.json", {"format_version": FORMAT_VERSION} | earlier | void)
    own_files.remove_partial_files(path)
    own_files.remove_run(path, earlier)
    if compared:
        own_files.remove_comparison(path, earlier)


class ChunkFiles:
    """A folder of files that each hold the results of one finished chunk of rounds.

    A file is named by its chunk's sweep point and first round.
    """

    def __init__(self, folder: Path) -> None:
        self._chunks = folder

    def _chunk_path(self, chunk: Chunk) -> Path:
        return self._chunks / f"{chunk.point}-{chunk.first}.npz"

    def save(self, chunk: Chunk, result: ChunkResult) -> None:
        """Write the results of a finished chunk of rounds to its .npz file, atomically."""
        assert result.power is not None
        about = {
            "format_version": FORMAT_VERSION,
            "columns": list(result.columns),
            "facts": result.facts,
            "notes": result.notes,
            "build": result.build,
            "plans": result.plans,
            "warnings": result.warnings,
            "bursts": [len(each) for each in result.bursts],
        }
        with replacing(self._chunk_path(chunk)) as partial:
            np.savez(
                partial,
                values=np.stack(list(result.columns.values()), axis=2),
                power=result.power,
                bursts=np.concatenate([np.zeros((0, BURST_FIELDS)), *result.bursts]),
                about=np.frombuffer(json.dumps(about).encode(), np.uint8),
            )

    def load(self, chunk: Chunk) -> ChunkResult | None:
        """Read the saved results of a chunk of rounds. Returns None if the chunk was never
        finished, or its file is damaged or of a newer format."""
        try:
            with (
                self._chunk_path(chunk).open("rb") as file,
                np.load(file, allow_pickle=False) as saved,
            ):
                about, values = json.loads(saved["about"].tobytes()), saved["values"]
                power = saved["power"] if "columns" in about else saved.get("power")
                if (
                    saved.zip.testzip()  # numpy does not always read as far as the checksum
                    or about["format_version"] > FORMAT_VERSION
                    or len(values) != chunk.rounds
                    or (power is not None and power.shape[:2] != values.shape[:2])
                ):
                    return None
                names, counts = about.get("columns", COLUMNS_OF_FORMAT_1), about.get("bursts")
                return ChunkResult(
                    dict(zip(names, np.moveaxis(values, 2, 0), strict=True)),
                    power,
                    about["facts"],
                    about["notes"],
                    about.get("build", ""),
                    about.get("plans", []),
                    about.get("warnings", []),
                    np.split(saved["bursts"], np.cumsum(counts))[:-1] if counts else [],
                )
        except Exception:  # zipfile and numpy raise errors of many kinds for a damaged file
            return None


class Folder(ChunkFiles):
    """A result folder that a run has claimed, in which it saves its chunks of rounds.

    Claiming a folder that holds another run raises `InputError`, unless `overwrite` clears it. The
    caller must hold the folder's lock.

    `record` is run.json as it stands until the run is complete. A run `of_comparison` scores the
    settings that a comparison chose, in the folder that the comparison has already claimed.
    """

    def __init__(
        self, path: Path, record: dict[str, Any], overwrite: bool, of_comparison: bool = False
    ) -> None:
        super().__init__(path / "chunks")
        self.path, compared = path, own_files.holds_comparison(path)
        if overwrite and (compared or _earlier(path)):
            clear(path)
            if compared:
                (path / own_files.COMPARISON_RECORD).unlink()
            earlier = None
        else:
            earlier = _earlier(path)
            if of_comparison:
                obstacle = difference(earlier, record) if earlier else None
            else:
                obstacle = _obstacle(path, earlier, record)
            if obstacle:
                remedy = ", or pass --overwrite" * bool(compared or earlier)
                raise InputError(f"{path}: holds {obstacle}; choose another --out{remedy}")
        if earlier and (builds := other_builds(earlier, record)):
            record = record | {"earlier_versions": builds}
        self.record = record
        own_files.remove_partial_files(path)
        finished = earlier is not None and earlier.get("status") == "complete"
        self.is_complete = finished and (path / "results.csv").exists()
        if not self.is_complete:
            write_json(path / "run.json", record)
