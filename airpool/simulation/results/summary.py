"""The results in a few columns of text, for the terminal and the report."""

import math
from typing import Any

from airpool.simulation.results.table import Results

_COLUMNS = {
    "accuracy": "accuracy %",
    "ideal_accuracy": "ideal %",
    "agreement": "agree %",
    "mse": "MSE",
    "payload_ms": "payload ms",
    "latency_ms": "latency ms",
}


def swept_keys(results: Results) -> list[str]:
    return list(results.record["points"][0])


def formatted(row: Any, column: str) -> str:
    if math.isnan(row[column]):
        return "–"
    if column == "accuracy":
        return (
            f"{100 * row[column]:.1f} "
            f"({100 * row['accuracy_low']:.1f}–{100 * row['accuracy_high']:.1f})"
        )
    if column in ("ideal_accuracy", "agreement"):
        return f"{100 * row[column]:.1f}"
    return f"{row[column]:#.3g}".rstrip(".")


def label(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def summary_table(results: Results) -> tuple[list[str], list[list[str]], int]:
    """Headings, rows, and how many of the first columns are labels."""
    names = [*swept_keys(results), "scheme"]
    columns = [column for column in _COLUMNS if results.table[column].notna().any()]
    rows = [
        [*(label(row[name]) for name in names), *(formatted(row, column) for column in columns)]
        for row in results.table.to_dict("records")
    ]
    return [*names, *(_COLUMNS[column] for column in columns)], rows, len(names)
