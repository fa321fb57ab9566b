"""Reading results.csv back. Users sort it and save it from spreadsheets, so rows are found by their
labels and columns by their headings, and never by where they lie."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from airpool.mac.columns import FACTS, FLAGS, MEASURES
from airpool.simulation.results.csv_files import as_text, decimal_mark, number_in, read_cells
from airpool.simulation.results.emissions import EMISSION_FACTS, WITH_INTERVALS
from airpool.simulation.results.folder import COLUMNS_OF_FORMAT_1
from airpool.simulation.results.table import row_labels
from airpool.simulation.scenario.loading import describe

_Rows = Mapping[int, Mapping[str, str]]  # each row's cells, under its number in a spreadsheet

_LABEL_TOLERANCE = 1e-5  # Excel keeps only six digits of a number such as 1.23457E-05
_FEWEST_DIGITS = 9  # that a spreadsheet keeps of the longest number, unless it is told to round
_LOUDEST = "tx_power_max_db"
TRUTH_WORDS = dict.fromkeys(("wahr", "vrai", "verdadero", "vero"), "true")  # by language
TRUTH_WORDS |= dict.fromkeys(("falsch", "faux", "falso"), "false")


def read_table(path: Path, record: dict[str, Any]) -> tuple[pd.DataFrame, list[str]]:
    """Read results.csv, and return the table in the order in which the run wrote it, with a warning
    if its numbers have been rounded.

    `record` is the run's run.json. Raises `ValueError`, whose message continues a sentence that
    begins with the file's name.
    """
    labels, rows = row_labels(record), read_cells(path, ("scheme", "rounds"))
    if not rows:
        raise ValueError("has no rows")
    headings = list(next(iter(rows.values())))
    columns, numeric = _columns(headings, labels[0], record["format_version"])
    if missing := [name for name in (*labels[0], *numeric) if name not in headings]:
        raise ValueError(f"lacks the column {missing[0]}")
    mark = decimal_mark(sorted({row[name] for row in rows.values() for name in numeric}))
    _check_numbers(rows, numeric, mark)
    ordered = [rows[number] for number in _row_numbers(rows, labels, record, mark)]
    values: dict[str, Any] = {}
    for name in columns:
        numbers = [number_in(row[name], mark) for row in ordered]
        values[name] = [row[name] for row in ordered] if None in numbers else numbers
    table = pd.concat([pd.DataFrame(labels), pd.DataFrame(values).astype({"rounds": int})], axis=1)
    warning = (
        f"The numbers in {path.name} look rounded, as a spreadsheet saves those that it shows with "
        "few digits. Small values and narrow intervals may have been lost."
    )
    return table, [warning] * _looks_rounded(ordered, numeric, table)


def _columns(
    headings: list[str], labels: Iterable[str], format_version: int
) -> tuple[list[str], list[str]]:
    """Return the columns of results.csv in airpool's order, without the row labels, and those of
    them that must be there and hold numbers. The rest are a plug-in's or the user's."""
    built_in = COLUMNS_OF_FORMAT_1 if format_version == 1 else list(MEASURES)
    loudest, flags = ([], ()) if format_version == 1 else ([_LOUDEST], FLAGS)
    emitted, facts = (WITH_INTERVALS, EMISSION_FACTS) if format_version >= 3 else ((), ())
    reported = [
        name
        for name in headings
        if name not in (*built_in, *emitted, *loudest)
        and {f"{name}_low", f"{name}_high"} <= set(headings)
    ]
    measured = [*built_in, *reported, *emitted, *loudest]
    first = ["rounds", *measured, *FACTS, *facts]
    last = [*flags, *(name + end for name in measured for end in ("_low", "_high"))]
    others = [name for name in headings if name not in {*labels, *first, *last}]
    return [*first, *others, *last], [*first, *last]


def _check_numbers(rows: _Rows, columns: list[str], mark: str) -> None:
    """Raise `ValueError` if a cell in these columns of a CSV file is no number, or seems to have
    lost its decimal point in a spreadsheet."""
    for number, row in rows.items():
        for name in columns:
            value = number_in(row[name], mark)
            if value is None or (name == "rounds" and not value.is_integer()):
                kind = "a whole number" if name == "rounds" else "a number"
                raise ValueError(f"has {row[name]!r} for {name} in row {number}, and not {kind}")
    # A spreadsheet that expects decimal commas takes 1.125 for 1125, and leaves 1.0 as text.
    cells = [row[name].strip() for row in rows.values() for name in columns if name != "rounds"]
    large = [cell for cell in cells if re.fullmatch(r"-?\d{4,}", cell)]
    if large and any(re.fullmatch(r"-?\d+\.0", cell) for cell in cells):
        raise ValueError(f"has {large[0]}, which seems to have lost its decimal point")


def _row_numbers(
    rows: _Rows, labels: list[dict[str, Any]], record: dict[str, Any], mark: str
) -> list[int]:
    """Match the rows of a results.csv that may have been sorted to the run's own, and return the
    file's row number for each of the run's `labels`.

    Raises `ValueError` if a row is missing, doubled or unknown.
    """
    keys, schemes = list(labels[0]), len(record["scenario"]["schemes"])
    meanings = {}
    for key in keys:
        written = {_written(label[key]) for label in labels}
        meanings[key] = _meanings({row[key] for row in rows.values()}, written, mark)
    wanted, found = defaultdict(list), defaultdict(list)
    for index, label in enumerate(labels):
        wanted[tuple(_written(label[key]) for key in keys)].append(index)
    for number, row in rows.items():
        if (meant := tuple(meanings[key][row[key]] for key in keys)) not in wanted:
            named = describe({key: row[key] for key in keys})
            raise ValueError(f"has {named} in row {number}, which this run does not have")
        found[meant].append(number)

    # Rows share their labels where a sweep repeats a value, and are then equal, or where `rounds`
    # is swept. That column holds the rounds that were run, which [stop] may have cut short.
    def limit(index: int) -> float:
        return float(record["points"][index // schemes].get("rounds") or math.inf)

    def ran(number: int) -> float:
        return number_in(rows[number]["rounds"], mark) or 0

    may_stop = record["scenario"]["stop"]["half_width"] or "stop.half_width" in record["points"][0]
    numbers: dict[int, int] = {}
    for meant, indices in wanted.items():
        named, left = describe(labels[indices[0]]), sorted(found[meant], key=ran)
        if len(left) != len(indices):
            count = f"{len(left) or 'no'} row{'s' * (len(left) > 1)}"
            raise ValueError(f"has {count} for {named}, where the run wrote {len(indices)}")
        for index in sorted(indices, key=limit):
            stopped = left if may_stop or limit(index) == math.inf else []
            fitting = [n for n in left if ran(n) == limit(index)]
            fitting += [n for n in stopped if ran(n) < limit(index)]
            if not fitting:
                raise ValueError(f"has no row for {named} with rounds = {limit(index):.0f}")
            numbers[index] = fitting[0]
            left.remove(fitting[0])
    return [numbers[index] for index in range(len(labels))]


def _written(label: Any) -> str:
    """Return the text of the CSV cell for a swept value or a scheme's name, with one spelling for
    each number."""
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    return "" if label is None else str(as_text(label))


def _meanings(cells: set[str], written: set[str], mark: str) -> dict[str, str | None]:
    """Map each cell of a column that a spreadsheet has saved to the one `written` label that it
    stands for, or to None.

    Spreadsheets write True as TRUE, drop a leading apostrophe, and spell and round numbers in their
    own way.
    """

    def plain(text: str) -> str:
        word = text.strip().lstrip("'").casefold()
        return TRUTH_WORDS.get(word, word)

    labels = np.array(list(written), object)
    words = np.array([plain(label) for label in labels])
    numbers = np.array([number_in(word, ".") for word in words], float)

    def meaning(cell: str) -> str | None:
        value = np.array(number_in(plain(cell), mark), float)  # NaN for text, which equals nothing
        near = np.isclose(numbers, value, rtol=_LABEL_TOLERANCE, atol=0)
        alike = next(filter(np.any, (words == plain(cell), numbers == value)), near)
        return str(labels[alike][0]) if alike.sum() == 1 else None

    return {cell: cell if cell in written else meaning(cell) for cell in cells}


def _looks_rounded(
    rows: Sequence[Mapping[str, str]], columns: list[str], table: pd.DataFrame
) -> bool:
    """Tell whether a spreadsheet seems to have rounded the numbers of a results table.

    The signs are a column that is padded to a few decimals, as in 0.250, a number cut to the likes
    of 1.98E-05, or confidence intervals in a table with no long number at all. airpool writes none
    of these.
    """

    def is_short(cell: str) -> bool:
        digits = re.sub(r"\D", "", cell.lower().partition("e")[0]).lstrip("0")
        return len(digits) < _FEWEST_DIGITS

    cells = {name: [row[name].strip() for row in rows] for name in columns}
    short = [name for name in columns if all(map(is_short, cells[name]))]
    padded = any(re.search(r"[.,]\d+0($|[eE])", cell) for name in short for cell in cells[name])
    cut = any(re.fullmatch(r"-?\d[.,]\d{1,3}E.+", cell) for own in cells.values() for cell in own)
    lows = [name for name in columns if name.endswith("_low")]
    has_intervals = any((table[low] < table[low[:-3] + "high"]).any() for low in lows)
    return padded or cut or (short == columns and has_intervals)
