"""A finished run: its table, what must be said about it, and its files."""

import csv
import json
import os
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from airpool.support.errors import InputError
from airpool.support.files import check_format, read_json, replacing, write_json
from airpool.simulation.results.folder import FORMAT_VERSION, Folder
from airpool.simulation.results.measures import FACTS, MEASURES, wilson
from airpool.simulation.running.runner import PointState, chunks_of
from airpool.simulation.scenario.loading import describe
from airpool.simulation.running.study import Study
from airpool.support.trace import Trace

MOST_LOST = 0.01
_NAMED_POINTS = 3
_TROUBLE = {
    "lost": (
        MOST_LOST,
        "{name}: over 1 % of feature values never arrived, so its latency is that of a "
        "partial delivery.",
    ),
    "missed": (0.01, "{name}: over 1 % of sensors failed to lock and stayed silent."),
    "tx_power_db_low": (
        0.25,
        "{name}: sensors exceeded the power budget by over 0.25 dB, as the scored features "
        "or the channel estimates are unlike what it was planned for.",
    ),
}


@dataclass(frozen=True, repr=False)
class Results:
    """`table` has a row for each sweep point and scheme, as results.csv does. `warnings` are
    reasons for care; `notes` say what was decided for you. `folder` is None if nothing was
    saved."""

    table: pd.DataFrame
    warnings: list[str]
    notes: list[str]
    folder: Path | None
    record: dict[str, Any]
    traces: dict[str, Trace] = field(default_factory=dict)

    def __repr__(self) -> str:
        return (
            f"<Results {self.record['name']}: {len(self.table)} rows, {len(self.warnings)} "
            "warnings>"
        )


def _label(value: Any) -> Any:
    return (
        json.dumps(value) if isinstance(value, list) else float(value) if value == "inf" else value
    )


def _row_labels(record: dict[str, Any]) -> list[dict[str, Any]]:
    """A swept `rounds` is the `rounds` column itself."""
    return [
        {key: _label(value) for key, value in swept.items() if key != "rounds"} | {"scheme": name}
        for swept in record["points"]
        for name in record["scenario"]["schemes"]
    ]


def gathered(by_point: Iterable[Iterable[str]], swept: list[dict[str, Any]]) -> list[str]:
    """Each message once, with the points that it concerns unless it concerns all."""
    points: dict[str, list[int]] = defaultdict(list)
    for index, messages in enumerate(by_point):
        for message in dict.fromkeys(messages):
            points[message].append(index)
    told = []
    for message, indices in points.items():
        named = "; ".join(describe(swept[index]) for index in indices[:_NAMED_POINTS])
        more = f"; and {len(indices) - _NAMED_POINTS} more" * (len(indices) > _NAMED_POINTS)
        told.append(message if len(indices) == len(swept) else f"{message} (At {named}{more}.)")
    return told


def provenance_warnings(record: dict[str, Any]) -> list[str]:
    return [
        f"These results were simulated, wholly or in part, by another build of airpool (version "
        f"{version}). Pass --overwrite to simulate them again."
        for version in record.get("earlier_versions", [])
    ]


def assemble(
    study: Study,
    states: list[PointState],
    record: dict[str, Any],
    traces: dict[str, Trace],
    folder: Path | None,
) -> Results:
    rows, warnings, notes = _row_labels(record), [], []
    unfilled = iter(rows)
    for state, outline in zip(states, study.outlines, strict=True):
        warnings.append(list(outline.warnings))
        notes.append(list(outline.notes))
        for index, name in enumerate(study.scheme_names):
            row = next(unfilled)
            estimates = {measure: state.tally.estimate(index, measure) for measure in MEASURES}
            ideal = estimates["ideal_accuracy"][0]
            if state.tally.rounds > outline.objects and not np.isnan(ideal):  # repeats add nothing
                estimates["ideal_accuracy"] = (ideal, *wilson(ideal, outline.objects))
            row["rounds"] = state.tally.rounds
            row |= {measure: value for measure, (value, _, _) in estimates.items()}
            row |= {fact: state.facts[index].get(fact, np.nan) for fact in FACTS}
            for measure, (_, low, high) in estimates.items():
                row |= {f"{measure}_low": low, f"{measure}_high": high}
            notes[-1] += [f"{name}: {note}" for note in state.notes[index]]
            warnings[-1] += [
                text.format(name=name) for key, (most, text) in _TROUBLE.items() if row[key] > most
            ]
    traced = study.outlines[study.scenario.traced]
    record = record | {
        "status": "complete",
        "sensors": traced.sensors,
        "size": traced.size,
        "largest_offset_hz": study.cell(study.scenario.traced).link.radios.largest_offset_hz,
        "warnings": provenance_warnings(record) + gathered(warnings, record["points"]),
        "notes": gathered(notes, record["points"]),
    }
    return Results(pd.DataFrame(rows), record["warnings"], record["notes"], folder, record, traces)


def as_text(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[-=+@]|[\t\r]", value) else value


def save_results(results: Results, study: Study, folder: Folder) -> None:
    """run.json goes last: until it says "complete", the chunks are still there to continue from."""
    with replacing(folder.path / "results.csv") as partial:
        results.table.map(as_text).to_csv(
            partial, index=False, encoding="utf-8", lineterminator="\n"
        )
    if study.scenario.points[0].output.rounds:
        with (
            replacing(folder.path / "rounds.csv") as partial,
            partial.open("w", encoding="utf-8", newline="") as file,
        ):
            csv.writer(file, lineterminator="\n").writerows(_round_rows(results, study, folder))
    for name, trace in results.traces.items():
        _save_trace(folder.path / "traces" / f"{study.scheme_names.index(name)}.npz", trace)
    write_json(folder.path / "run.json", results.record)
    folder.discard_chunks()


def _round_rows(results: Results, study: Study, folder: Folder) -> Iterator[list[Any]]:
    labels, schemes = _row_labels(results.record), len(study.scheme_names)
    yield [*labels[0], "round", *MEASURES]
    kinds = np.array(list(MEASURES.values()))
    for point, rounds in enumerate(results.table["rounds"][::schemes]):
        for chunk in chunks_of(study, point):
            if chunk.first >= rounds or (saved := folder.load(chunk)) is None:
                break
            values = saved.values
            values[..., kinds == "rms"] **= 0.5
            values[..., kinds == "decibel"] = 10 * np.log10(
                np.maximum(values[..., kinds == "decibel"], 1e-30)
            )
            for offset, scheme in np.ndindex(*values.shape[:2]):
                label = map(as_text, labels[point * schemes + scheme].values())
                numbers = (
                    "" if np.isnan(value) else f"{value:.9g}" for value in values[offset, scheme]
                )
                yield [*label, chunk.first + offset, *numbers]


def save_mat(results: Results, path: Path) -> None:
    """One variable a column, with `_` for what MATLAB names cannot hold."""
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
    about = {
        "format_version": FORMAT_VERSION,
        "parts": trace.parts,
        "server": [start for start, _ in trace.server],
        "sensors": [entry[:2] for entry in trace.sensors],
        "receiver": trace.receiver,
    }
    arrays: dict[str, Any] = {f"array_{name}": array for name, array in trace.arrays.items()}
    for name, bursts in (("server", trace.server), ("sensors", trace.sensors)):
        arrays |= {f"{name}_{index}": burst[-1] for index, burst in enumerate(bursts)}
    with replacing(path) as partial:
        np.savez(partial, about=np.frombuffer(json.dumps(about).encode(), np.uint8), **arrays)


def _load_trace(path: Path) -> Trace:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
        about = json.loads(saved["about"].tobytes())
        check_format(path, about["format_version"], FORMAT_VERSION)
        return Trace(
            {
                name.removeprefix("array_"): saved[name]
                for name in saved
                if name.startswith("array_")
            },
            [tuple(part) for part in about["parts"]],
            [(start, saved[f"server_{index}"]) for index, start in enumerate(about["server"])],
            [
                (sensor, start, saved[f"sensors_{index}"])
                for index, (sensor, start) in enumerate(about["sensors"])
            ],
            about["receiver"],
        )


def reopen_results(folder: Folder) -> Results:
    """A complete folder's results, for a run that may ask for other figures or files."""
    stored = load_results(folder.path)
    record = stored.record | {"scenario": folder.record["scenario"]}
    write_json(folder.path / "run.json", record)
    warnings = list(dict.fromkeys(provenance_warnings(folder.record) + stored.warnings))
    return replace(stored, warnings=warnings, record=record | {"warnings": warnings})


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Open a finished run's folder. Raises `InputError`."""
    path = Path(folder).expanduser()
    if not (path / "run.json").is_file():
        raise InputError(f"{path}: holds no run.json; give the folder that `airpool run` wrote")
    record = read_json(path / "run.json", FORMAT_VERSION)
    if record.get("status") != "complete":
        raise InputError(f"{path}: this run is not finished; repeat its command to continue it")
    try:
        labels = pd.DataFrame(_row_labels(record))
        stored = pd.read_csv(path / "results.csv", dtype=str, keep_default_na=False)
        if len(stored) != len(labels) or not {"rounds", *MEASURES} <= set(stored.columns):
            raise ValueError("results.csv lacks rows or columns")
        if list(stored["scheme"]) != list(labels["scheme"].map(as_text)):
            raise ValueError("the rows of results.csv have been reordered")
        numbers = stored.drop(columns=labels.columns).map(lambda text: float(text or "nan"))
        table = pd.concat([labels, numbers.astype({"rounds": int})], axis=1)
        files = {
            name: path / "traces" / f"{i}.npz"
            for i, name in enumerate(record["scenario"]["schemes"])
        }
        traces = {name: _load_trace(file) for name, file in files.items() if file.exists()}
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: is damaged ({error}); run it again with --overwrite") from None
    return Results(table, record["warnings"], record["notes"], path, record, traces)
