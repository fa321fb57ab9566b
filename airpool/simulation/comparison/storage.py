"""Saving a comparison's tables, and loading them from a folder of any release."""

import json
import os
from pathlib import Path
from typing import Any

import pandas as pd

from airpool.simulation.comparison.folder import FORMAT_VERSION
from airpool.simulation.comparison.outcome import TABLES, Comparison, with_earlier_columns
from airpool.simulation.comparison.target import Target
from airpool.simulation.results import own_files
from airpool.simulation.results.csv_files import decimal_mark, number_in, read_cells, write_table
from airpool.simulation.results.storage import load_results
from airpool.simulation.results.table import Results, row_labels
from airpool.simulation.results.table_reading import TRUTH_WORDS
from airpool.support.errors import InputError
from airpool.support.files import read_json, replacing

_EARLIER_COLUMNS = ("held_out_", "unproven_", "confirmed_")
_TEXTS = {"scheme", "setting", "shortfall", "flaw", "sentence", "winner", "runner_up"}
_FLAGS = {"reached", "on_frontier", "chosen", "told_apart"}
_HEADINGS_OF_FORMAT_1 = {"verdicts": "winner", "chosen": "reached", "frontier": "on_frontier"}


def save_tables(path: Path, comparison: Comparison) -> None:
    """Write a comparison's tables as CSV files for users, and as one JSON file for loading."""
    tables = {}
    for name in TABLES:
        table = getattr(comparison, name)
        table = table[[column for column in table if not column.startswith(_EARLIER_COLUMNS)]]
        tables[name] = table.to_dict("list")
        with replacing(path / f"{name}.csv") as partial:
            write_table(table, partial)
    said = {"warnings": comparison.warnings, "notes": comparison.notes}
    with replacing(path / own_files.COMPARISON_TABLES) as partial:
        content = {"format_version": FORMAT_VERSION, "tables": tables} | said
        partial.write_text(json.dumps(content), encoding="utf-8")


def is_finished(path: Path) -> bool:
    """Say whether a folder holds a comparison that has come to its verdict."""
    tables = own_files.COMPARISON_TABLES, "verdicts.csv"
    return own_files.holds_comparison(path) and any((path / name).is_file() for name in tables)


def load_comparison(folder: str | os.PathLike[str]) -> Comparison:
    """Load a finished comparison from its folder, without simulating anything.

    Parameters
    ----------
    folder : path
        The folder that `airpool compare`, or `compare` with `out`, wrote in this or an earlier
        release. A comparison of 0.3.0 has no `curves` or `readings`.

    Returns
    -------
    Comparison
        It can be printed and plotted as a new one can.

    Raises
    ------
    InputError
        If the folder holds no finished comparison, or is damaged.

    Examples
    --------
    >>> import airpool, tempfile
    >>> qam = {"kind": "digital-paper", "design": "paper", "keep": 1, "senders": 12}
    >>> keys = {"source": {"kind": "uniform", "size": 500}, "schemes": {"qam": qam}, "rounds": 4}
    >>> scenario = airpool.load_scenario(keys, {"output.figures": False})
    >>> with tempfile.TemporaryDirectory() as out:
    ...     _ = airpool.compare(scenario, out, mse=0.001, workers=1)
    ...     airpool.load_comparison(out).chosen.setting.tolist()
    ['bits = 4']
    """
    path = Path(folder).expanduser()
    if not own_files.holds_comparison(path):
        raise InputError(
            f"{path}: holds no comparison; give the folder that `airpool compare` wrote"
        )
    record = read_json(path / own_files.COMPARISON_RECORD, FORMAT_VERSION)
    if not is_finished(path):
        raise InputError(
            f"{path}: this comparison is not finished; repeat its command to continue it"
        )
    results = load_results(path)
    said: dict[str, Any] = {"warnings": [], "notes": []}
    try:
        target = Target(**record["target"])
        if record["format_version"] == 1:
            tables = {
                name: _table_of_format_1(path, name, results) for name in _HEADINGS_OF_FORMAT_1
            }
        else:
            said = read_json(path / own_files.COMPARISON_TABLES, FORMAT_VERSION)
            tables = {name: pd.DataFrame(said["tables"][name]) for name in TABLES}
        return Comparison(
            results=results,
            warnings=said["warnings"],
            notes=said["notes"],
            folder=path,
            target=target,
            **with_earlier_columns(tables, target),
        )
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path}: its comparison is damaged ({error}); repeat its command to write it again"
        ) from None


def _table_of_format_1(path: Path, name: str, results: Results) -> pd.DataFrame:
    """Read one table of a comparison of 0.3.0 from its CSV file.

    A spreadsheet may have sorted it, or saved it again. So the swept values come from run.json, by
    the number of each row's point.
    """
    try:
        rows = list(
            read_cells(path / f"{name}.csv", ("point", _HEADINGS_OF_FORMAT_1[name])).values()
        )
        labels, schemes = row_labels(results.record), list(results.record["scenario"]["schemes"])
        words = _TEXTS | _FLAGS | set(labels[0])
        mark = decimal_mark(cell for row in rows for key, cell in row.items() if key not in words)
        read = [{key: _value(key, cell, mark) for key, cell in row.items()} for row in rows]
        for row in read:
            row["point"] = int(row["point"])
            row |= {k: v for k, v in labels[row["point"] * len(schemes)].items() if k != "scheme"}
        read.sort(key=lambda row: (row["point"], schemes.index(row.get("scheme", schemes[0]))))
        each = 1 if name == "verdicts" else len(schemes)
        if len({(row["point"], row.get("scheme")) for row in read}) != each * len(
            results.record["points"]
        ):
            raise ValueError("lacks some of its rows")
    except (IndexError, ValueError) as error:
        raise ValueError(f"{name}.csv {error}") from None
    return pd.DataFrame(read).rename(columns=lambda key: key.replace("held_out_", "calibration_"))


def _value(column: str, cell: str, mark: str) -> Any:
    """Convert one cell of a comparison's CSV file to the text, flag or number that it holds."""
    if column in _FLAGS:
        word = cell.strip().lower()
        return TRUTH_WORDS.get(word, word) in ("true", "1")
    number = None if column in _TEXTS else number_in(cell, mark)
    return cell.removeprefix("'") if number is None else number
