"""A results.csv that was sorted, edited or saved again keeps its meaning, or is refused by name."""

import csv
import io
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import airpool
from airpool import InputError
from tests.support import QUIET, scenario

EQUATIONS = QUIET | {
    "schemes": {
        "007": {"kind": "analog-paper", "alpha": 2},
        "-é": {"kind": "digital-paper", "design": "paper"},
    },
    "source.size": 16,
    "rounds": 3,
}
SWEEP = {"sweep.link.snr_db": [15, 1 / 3, -3], "sweep.source.shuffle": [True, False]}


@pytest.fixture(scope="module")
def ran(tmp_path_factory):
    return airpool.run(scenario(EQUATIONS, SWEEP), tmp_path_factory.mktemp("ran"), workers=1)


def resaved(folder, into, change=None, encoding="utf-8", **dialect):
    """Open a copy of `folder` whose rows of cells, the header first, have been through `change`."""
    path = shutil.copytree(folder, into / "copy") / "results.csv"
    rows = list(csv.reader(io.StringIO(path.read_text("utf-8"), newline="")))
    with path.open("w", encoding=encoding, newline="") as file:
        csv.writer(file, **dialect).writerows(change(rows) if change else rows)
    return airpool.load_results(path.parent)


def numbers_as(spell):
    def spelled(cell):
        try:
            return spell(float(cell))
        except ValueError:
            return {"True": "TRUE", "False": "FALSE"}.get(cell, cell.lstrip("'"))

    return lambda rows: [rows[0], *([spelled(cell) for cell in row] for row in rows[:0:-1])]


def with_cell(column, text):
    def change(rows):
        rows[2][rows[0].index(column)] = text
        return rows

    return change


def by_snr(rows):
    return [rows[0], *sorted(rows[1:], key=lambda row: float(row[0]))]


def backwards(rows):
    return [row[::-1] for row in (rows[0], *rows[:0:-1])]


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (by_snr, {}),
        (backwards, {"encoding": "utf-8-sig", "quoting": csv.QUOTE_ALL}),
        (by_snr, {"encoding": "utf-16", "delimiter": "\t"}),
        (lambda rows: [["sep=;"], [], *by_snr(rows), [""] * 9], {"delimiter": ";"}),
        (lambda rows: [[str(number or ""), *row] for number, row in enumerate(rows)], {}),
    ],
    ids=["sorted", "backwards", "unicode-text", "rows-around", "index-column"],
)
def test_rows_and_columns_are_found_wherever_they_lie(ran, tmp_path, change, options):
    loaded = resaved(ran.folder, tmp_path, change, **options)
    pd.testing.assert_frame_equal(loaded.table, ran.table, check_exact=True)
    assert loaded.warnings == ran.warnings


@pytest.mark.parametrize(("mark", "delimiter"), [(".", ","), (",", ";"), (",", ",")])
def test_a_spreadsheets_spellings_mean_the_same(ran, tmp_path, mark, delimiter):
    change = numbers_as(lambda value: f"{value:.10G}".replace(".", mark))
    loaded = resaved(ran.folder, tmp_path, change, "cp1252", delimiter=delimiter)
    pd.testing.assert_frame_equal(loaded.table, ran.table, rtol=1e-9, atol=0)
    assert loaded.warnings == ran.warnings


def test_truth_values_may_be_in_the_spreadsheets_language(ran, tmp_path):
    def german(rows):
        return [[{"True": "WAHR", "False": "FALSCH"}.get(c, c) for c in row] for row in rows]

    assert resaved(ran.folder, tmp_path, german).table.equals(ran.table)


def test_added_columns_are_kept_beside_their_rows(ran, tmp_path):
    def annotated(rows):
        head, *body = by_snr(rows)
        return [["note", *head], *([f"at {float(row[0]):.0f}, good", *row] for row in body)]

    table = resaved(ran.folder, tmp_path, annotated).table
    assert table.note.tolist() == [f"at {snr:.0f}, good" for snr in ran.table["link.snr_db"]]
    pd.testing.assert_frame_equal(table.drop(columns="note"), ran.table, check_exact=True)


@pytest.mark.parametrize(
    "change",
    [
        numbers_as(lambda value: str(round(value, 5))),
        lambda rows: padded(rows, "mse"),
        numbers_as(lambda value: f"{value:.2E}" if 0 < value < 1e-3 else str(value)),
    ],
    ids=["all", "one-column", "small-ones"],
)
def test_rounded_numbers_come_with_a_warning(tmp_path, change):
    ran = airpool.run(scenario(EQUATIONS, {"sweep.link.snr_db": [9, 3]}), tmp_path / "a", workers=1)
    loaded = resaved(ran.folder, tmp_path, change)
    assert "look rounded" in loaded.warnings[0]
    np.testing.assert_allclose(loaded.table.mse, ran.table.mse, atol=0.005)


def padded(rows, column):
    at = rows[0].index(column)
    return [rows[0], *([*r[:at], f"{float(r[at]):.2f}0", *r[at + 1 :]] for r in rows[1:])]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda rows: rows[:-1], 'no row for link.snr_db = -3, .*false, scheme = "-é"'),
        (lambda rows: [*rows, rows[1]], "2 rows for link.snr_db = 15"),
        (lambda rows: [*rows[:-2], rows[1], rows[-1]], "2 rows for link.snr_db = 15"),
        (lambda rows: [*rows[:-1], rows[-1][:9]], "9 cells in row 13"),
        (lambda rows: rows[:1], "no rows"),
        (lambda rows: rows[1:], "no row with the headings"),
        (lambda rows: [row[1:] for row in rows], "lacks the column link.snr_db"),
        (lambda rows: [row[:-1] for row in rows], "lacks the column tx_power_max_db_high"),
        (lambda rows: [[*row, row[4]] for row in rows], "two columns named mse"),
        (with_cell("link.snr_db", "14"), '"14".* in row 3, which this run does not have'),
        (with_cell("mse", "97%"), "'97%' for mse in row 3"),
        (with_cell("mse", "1,125"), r"with commas \(1,125\)"),
        (with_cell("mse", "1125"), "1125, which seems to have lost its decimal point"),
        (with_cell("rounds", ""), "not a whole number"),
    ],
)
def test_a_table_that_has_lost_its_meaning_is_refused_by_name(ran, tmp_path, change, cause):
    with pytest.raises(InputError, match=rf"results\.csv: .*{cause}.*move it away and repeat"):
        resaved(ran.folder, tmp_path, change)


def test_the_advice_for_a_missing_table_works(ran, tmp_path):
    out = shutil.copytree(ran.folder, tmp_path / "copy")
    (out / "results.csv").unlink()
    with pytest.raises(InputError, match=r"results\.csv: is missing.*repeat the command"):
        airpool.load_results(out)
    airpool.run(scenario(EQUATIONS, SWEEP), out, workers=1)
    assert airpool.load_results(out).table.equals(ran.table)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "keys",
    [
        {"sweep.rounds": [5, 2, 3]},
        {"sweep.rounds": [500, None, 3, 300], "stop.half_width": 1.0},
        {"sweep.link.snr_db": [3, float("inf"), 3, 3.0000001]},
        {"sweep.schemes.007.senders": [None, 2], "sweep.schemes.007.alpha": [2.5, "search"]},
        {"sweep.weights": [[1, 2], [2, 1]], "sensors": 2, "pooling": "weighted"},
    ],
    ids=["rounds", "stopped-rounds", "repeated", "unset", "lists"],
)
def test_any_kind_of_swept_value_labels_its_row(tmp_path, keys):
    ran = airpool.run(scenario(EQUATIONS, keys), tmp_path / "ran", workers=1)
    assert resaved(ran.folder, tmp_path, backwards).table.equals(ran.table)


def test_a_doubled_row_cannot_stand_for_another_number_of_rounds(tmp_path):
    ran = airpool.run(scenario(EQUATIONS, {"sweep.rounds": [2, 3]}), tmp_path / "ran", workers=1)
    with pytest.raises(InputError, match="with rounds = 3"):
        resaved(ran.folder, tmp_path, lambda rows: [*rows[:3], *rows[1:3]])


@pytest.mark.parametrize("name", ["1/run", "2/run", "2/comparison"])
def test_tables_of_released_formats_are_read_in_the_same_way(tmp_path, name):
    folder = Path(__file__).parents[1] / "stored" / name
    stored = pd.read_csv(folder / "results.csv")
    loaded = resaved(folder, tmp_path, backwards, "utf-8-sig", delimiter=";")
    pd.testing.assert_frame_equal(loaded.table, stored, rtol=1e-12, atol=0)
