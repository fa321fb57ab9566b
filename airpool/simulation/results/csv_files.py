"""Writing CSV files, and reading them after a spreadsheet has saved them again."""

import codecs
import csv
import io
import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import pandas as pd

_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|nan)", re.IGNORECASE)


def as_text(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula, and return any other
    value as it is."""
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[-=+@]|[\t\r]", value) else value


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a DataFrame as a UTF-8 CSV file, escaping text that looks like a formula."""
    table.map(as_text).to_csv(path, index=False, encoding="utf-8", lineterminator="\n")


def write_rows(rows: Iterable[Iterable[Any]], path: Path) -> None:
    """Write rows of cells as a UTF-8 CSV file, as they are."""
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


def read_cells(path: Path, known: Collection[str]) -> dict[int, dict[str, str]]:
    """Read a CSV file, and return each row's cells by heading, under the row's number in a
    spreadsheet.

    The header is the first row that has the `known` headings, which also shows whether commas,
    semicolons or tabs separate the cells. Rows above it, empty rows and columns without a heading
    are left out. Raises `ValueError`.
    """
    text = _decoded(path.read_bytes())
    for separator in ",;\t":
        rows = enumerate(csv.reader(io.StringIO(text, newline=""), delimiter=separator), start=1)
        try:
            stripped = ([cell.strip() for cell in row] for _, row in rows)
            if header := next((row for row in stripped if set(known) <= set(row)), None):
                return _by_heading(header, rows)
        except csv.Error:  # a wrong separator can make one endless cell
            continue
    raise ValueError(f"has no row with the headings {' and '.join(known)}")


def _decoded(content: bytes) -> str:
    """Decode a CSV file's bytes as UTF-16 if they are marked so, else as UTF-8, else as
    Windows-1252."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:  # Excel's plain CSV
        return content.decode("cp1252", errors="replace")


def _by_heading(
    header: list[str], rows: Iterable[tuple[int, list[str]]]
) -> dict[int, dict[str, str]]:
    """Return the cells of each numbered row that is not empty, by heading. Raises `ValueError` if a
    heading occurs twice or a row has the wrong length."""
    if twice := [name for name in header if name and header.count(name) > 1]:
        raise ValueError(f"has two columns named {twice[0]}")
    filled = {number: row for number, row in rows if any(map(str.strip, row))}
    for number, row in filled.items():
        if len(row) != len(header):
            raise ValueError(f"has {len(row)} cells in row {number}, but {len(header)} headings")
    return {
        number: {name: cell for name, cell in zip(header, row, strict=True) if name}
        for number, row in filled.items()
    }


def decimal_mark(cells: Iterable[str]) -> str:
    """Return the decimal mark of these numbers. Raises `ValueError` if they hold both points and
    commas, since either could then separate thousands."""
    marks = {mark: cell for cell in cells for mark in ".," if mark in cell and _is_numeric(cell)}
    if len(marks) > 1:
        raise ValueError(
            f"has numbers with points ({marks['.']}) and with commas ({marks[',']}), so either "
            "could separate thousands"
        )
    return next(iter(marks), ".")


def _is_numeric(cell: str) -> bool:
    """Tell whether a cell holds a number, whatever points and commas are in it."""
    return bool(_NUMBER.fullmatch(re.sub("[.,]", "", cell.strip())))


def number_in(cell: str, mark: str) -> float | None:
    """Return the number that a cell holds with this decimal `mark`, or None if it holds text. An
    empty cell holds NaN."""
    text = cell.strip().replace("\N{MINUS SIGN}", "-") or "nan"
    if mark == ",":
        text = text.translate(str.maketrans(",.", ".,"))
    return float(text) if _NUMBER.fullmatch(text) else None
