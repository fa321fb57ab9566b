"""Saving a finished run's tables and traces in its folder, and loading them again."""

import filecmp
import functools
import itertools
import json
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from airpool.simulation.results.csv_files import as_text, write_rows, write_table
from airpool.simulation.results.emissions import WITH_INTERVALS
from airpool.simulation.results.folder import Folder
from airpool.simulation.results.record import FORMAT_VERSION, UNIDENTIFYING
from airpool.simulation.results.table import Results, provenance_warnings, row_labels
from airpool.simulation.results.table_reading import read_table
from airpool.simulation.running.readings import as_shown
from airpool.simulation.running.study import Study
from airpool.support.arraytypes import Floats, Samples
from airpool.support.errors import InputError
from airpool.support.files import check_format, read_json, replacing, write_json
from airpool.support.trace import Trace

ROUND_FORMAT = ".9g"  # of the numbers in rounds.csv


def save_results(
    results: Results, study: Study, folder: Folder, keep_edited: bool = False
) -> list[str]:
    """Write a run's tables and traces, and last its run.json, which marks it as complete.

    With `keep_edited`, a table that is already there stays as it is, and the names of those that
    differ from these results are returned.
    """
    writers: dict[str, Callable[[Path], None]] = {}
    writers["results.csv"] = functools.partial(write_table, results.table)
    if study.scenario.points[0].output.rounds:
        writers["rounds.csv"] = functools.partial(write_rows, _round_rows(results, study, folder))
    edited = []
    for name, write in writers.items():
        path = folder.path / name
        if keep_edited and path.exists():
            edited += [name] * _differs(path, write)
        else:
            with replacing(path) as partial:
                write(partial)
    for name, trace in results.traces.items():
        _save_trace(folder.path / "traces" / f"{study.scheme_names.index(name)}.npz", trace)
    write_json(folder.path / "run.json", results.record)
    return edited


def _differs(path: Path, write: Callable[[Path], None]) -> bool:
    """Tell whether the file at `path` differs from what `write` would put there."""
    with tempfile.TemporaryDirectory(prefix="airpool-") as scratch:
        write(fresh := Path(scratch, path.name))
        return not filecmp.cmp(path, fresh, shallow=False)


def saved_rounds(
    results: Results, study: Study, folder: Folder, point: int, columns: list[str]
) -> Iterator[Floats]:
    """Yield these columns of a sweep point's rounds, as [rounds, schemes, columns] for each of the
    chunks that the folder holds. The values are in their columns' own units."""
    schemes = len(study.scheme_names)
    for chunk in study.outlines[point].chunks_of(point):
        if chunk.first >= results.table["rounds"][point * schemes]:
            return
        if (saved := folder.load(chunk)) is None:
            raise OSError(f"a file in {folder.path / 'chunks'} was lost during the run")
        absent = np.full((chunk.rounds, schemes), np.nan)
        yield np.stack([as_shown(name, saved.columns.get(name, absent)) for name in columns], 2)


def _round_rows(results: Results, study: Study, folder: Folder) -> Iterator[list[Any]]:
    """Yield the header of rounds.csv, and then a row for each sweep point, round and scheme."""
    labels, schemes = row_labels(results.record), len(study.scheme_names)
    names = [name for name in results.table.columns if f"{name}_low" in results.table]
    names.remove("tx_power_max_db")  # It has no value for a single round.
    first = (folder.load(next(each.chunks_of(n))) for n, each in enumerate(study.outlines))
    reported = {name for chunk in first if chunk for name in chunk.columns}  # by a plug-in
    names = [name for name in names if name in reported or name not in WITH_INTERVALS]
    yield [*labels[0], "round", *names]
    for point in range(len(study.outlines)):
        chunks = saved_rounds(results, study, folder, point, names)
        for number, by_scheme in enumerate(itertools.chain.from_iterable(chunks)):
            for scheme, values in enumerate(by_scheme):
                label = map(as_text, labels[point * schemes + scheme].values())
                cells = ("" if np.isnan(value) else format(value, ROUND_FORMAT) for value in values)
                yield [*label, number, *cells]


def save_mat(results: Results, path: Path) -> None:
    """Write the results table as a MATLAB file, with a variable for each column. Characters that
    MATLAB's names cannot hold become `_`."""
    import scipy.io

    columns: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for name, column in results.table.items():
        variable = re.sub("[^A-Za-z0-9]", "_", str(name))[:60]
        while variable in columns:
            variable += "_"
        numeric = pd.api.types.is_numeric_dtype(column)
        columns[variable] = (
            column.to_numpy(float) if numeric else np.array(list(map(str, column)), object)
        )
    with replacing(path) as partial:
        scipy.io.savemat(partial, columns, oned_as="column")


def _save_trace(path: Path, trace: Trace) -> None:
    """Write a traced round's waveforms and arrays to an .npz file."""
    about = {
        "format_version": FORMAT_VERSION,
        "parts": trace.parts,
        "server": [start for start, _ in trace.server],
        "sensors": [entry[:2] for entry in trace.sensors],
        "amplifier_inputs": [entry[:2] for entry in trace.amplifier_inputs],
        "receiver": trace.receiver,
    }
    arrays: dict[str, Any] = {f"array_{name}": array for name, array in trace.arrays.items()}
    for index, (_, burst) in enumerate(trace.server):
        arrays[f"server_{index}"] = burst[0] if len(burst) == 1 else burst
    for name, bursts in (("sensors", trace.sensors), ("amplifier_inputs", trace.amplifier_inputs)):
        arrays |= {f"{name}_{index}": burst for index, (_, _, burst) in enumerate(bursts)}
    with replacing(path) as partial:
        np.savez(partial, about=np.frombuffer(json.dumps(about).encode(), np.uint8), **arrays)


def _load_trace(path: Path) -> Trace:
    """Read a traced round's waveforms and arrays from an .npz file."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
        about = json.loads(saved["about"].tobytes())
        check_format(path, about["format_version"], FORMAT_VERSION)

        def bursts(name: str) -> list[tuple[int, int, Samples]]:
            places = enumerate(about.get(name, []))
            return [(sensor, start, saved[f"{name}_{index}"]) for index, (sensor, start) in places]

        return Trace(
            {
                name.removeprefix("array_"): saved[name]
                for name in saved
                if name.startswith("array_")
            },
            [tuple(part) for part in about["parts"]],
            [
                (start, np.atleast_2d(saved[f"server_{index}"]))
                for index, start in enumerate(about["server"])
            ],
            bursts("sensors"),
            bursts("amplifier_inputs"),
            about["receiver"],
        )


def reopen_results(folder: Folder) -> Results:
    """Load the results of a folder whose run is complete, when that run is repeated.

    The new run may give other paths for the same inputs, or ask for other figures and files, so
    run.json is updated with those settings. A warning is added if another build made the results.
    """
    stored = load_results(folder.path)
    record = read_json(folder.path / "run.json", FORMAT_VERSION)
    for table, key in UNIDENTIFYING:
        record["scenario"][table][key] = folder.record["scenario"][table][key]
    write_json(folder.path / "run.json", record)
    unmentioned = set(folder.record.get("earlier_versions", [])).difference(
        record.get("earlier_versions", [])
    )
    warnings = provenance_warnings(sorted(unmentioned)) + stored.warnings
    return replace(stored, warnings=warnings, record=record | {"warnings": warnings})


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Load the results of a finished run from its folder.

    Its results.csv may have been sorted, or saved again by a spreadsheet.

    Parameters
    ----------
    folder : path
        The folder that `airpool run`, or `run` with `out`, wrote.

    Returns
    -------
    Results
        They can be plotted as those of a new run can.

    Raises
    ------
    InputError
        If the folder holds no finished run, or is damaged.

    Examples
    --------
    >>> import airpool, tempfile
    >>> keys = {"rounds": 4, "link.snr_db": 10, "output.figures": False}
    >>> with tempfile.TemporaryDirectory() as out:
    ...     _ = airpool.run(airpool.load_scenario("paper-synthetic", keys), out, workers=1)
    ...     airpool.load_results(out).table["scheme"].tolist()
    ['closed-form', 'searched']
    """
    path = Path(folder).expanduser()
    if not (path / "run.json").is_file():
        raise InputError(f"{path}: holds no run.json; give the folder that `airpool run` wrote")
    record = read_json(path / "run.json", FORMAT_VERSION)
    if record.get("status") != "complete":
        raise InputError(f"{path}: this run is not finished; repeat its command to continue it")
    try:
        table, warnings = _load_table(path / "results.csv", record)
        files = {
            name: path / "traces" / f"{i}.npz"
            for i, name in enumerate(record["scenario"]["schemes"])
        }
        traces = {name: _load_trace(file) for name, file in files.items() if file.exists()}
        record["warnings"] = warnings + record["warnings"]
        return Results(table, record["warnings"], record["notes"], path, record, traces)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zipfile and numpy raise errors of many kinds for a damaged file
        raise InputError(f"{path}: is damaged ({error}); run it again with --overwrite") from None


def _load_table(path: Path, record: dict[str, Any]) -> tuple[pd.DataFrame, list[str]]:
    """Read results.csv, and return its table and any warnings. If it is missing or cannot be
    understood, raise an `InputError` that says how to restore it."""
    again = "repeat the command that made this folder, which writes it again"
    try:
        return read_table(path, record)
    except FileNotFoundError:
        raise InputError(f"{path}: is missing; put it back, or {again}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None
    except ValueError as error:
        raise InputError(
            f"{path}: {error}; undo that change, or move it away and {again}"
        ) from None
