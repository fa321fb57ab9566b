"""Which files in a result folder airpool wrote, so that it removes those and no others.

Users keep their own files in these folders, often as copies beside ours. A file therefore counts as
airpool's only if it has exactly a name that the folder's run could have written.
"""

import contextlib
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from airpool.support.files import PARTIAL_PREFIX, file_stem

COMPARISON_RECORD, COMPARISON_TABLES = "comparison.json", "comparison-tables.json"
CHOSEN_HEADING = "# What airpool compare chose for"
RUN_ENTRIES = (
    *("results.csv", "results.mat", "rounds.csv", "report.html"),
    *("figures", "iq", "traces", "chunks"),
)
_TABLES_OF_FORMAT_1 = ("frontier.csv", "chosen.csv", "verdicts.csv")
_TABLES_OF_FORMAT_2 = ("curves.csv", "readings.csv", COMPARISON_TABLES)
COMPARISON_ENTRIES = ("trials", "chosen", *_TABLES_OF_FORMAT_1, *_TABLES_OF_FORMAT_2)

# The figures of every release. A test holds these lists to what airpool.report draws.
_FIGURES_OF_THE_TABLE = (
    "accuracy-loss|accuracy|agreement|mse|latency|energy|loudest-sensor|streams|tradeoff|air-time|"
    r"error-budget|papr|aclr|peak|winners|frontier-\d+|curves-\d+"
)
_FIGURES_OF_A_ROUND = (
    "waveforms|iq|spectrum|grid|channel|estimate|timing|offsets|constellation-raw|constellation|"
    "pattern|streams|energies|energy-curve|recovery|spectrogram|evm"
)
_CHUNK = r"\d+-\d+\.npz"
_TRIAL = r"[0-9a-f]{24}-\d+\.npz"


def holds_comparison(folder: Path) -> bool:
    """Tell whether `compare` has used this folder, even if its record has since been damaged."""
    record = folder / COMPARISON_RECORD
    return record.is_file() and (
        _opens_with(record, '"format_version"', '"candidates"')
        or any(_named(folder / "trials", _TRIAL))
    )


def comparison_format(folder: Path) -> int:
    """Return the format whose files a comparison's folder holds, even if its record is damaged."""
    return 1 if _opens_with(folder / COMPARISON_RECORD, '"format_version": 1,') else 2


def remove_run(folder: Path, record: Mapping[str, Any]) -> None:
    """Remove the files of the run that `record` describes, except for run.json itself. The record
    is empty if run.json could not be read."""
    scenario = record.get("scenario", {})
    stems = [file_stem(name, number) for number, name in enumerate(scenario.get("schemes", []))]
    scheme = f"({'|'.join(stems)})" if stems else r"\d+-[\w-]+"
    figures = f"{_FIGURES_OF_THE_TABLE}|heatmap-{scheme}|{scheme}-({_FIGURES_OF_A_ROUND})"
    _remove_named(folder / "figures", rf"({figures})\.(png|pdf)")
    _remove_named(folder / "iq", rf"{scheme}-(server|(sensor|emission)-\d+)\.sigmf-(data|meta)")
    _remove_named(folder / "traces", r"\d+\.npz")
    remove_chunks(folder)
    has = {
        "results.csv": True,
        "report.html": True,
        "rounds.csv": scenario.get("output", {}).get("rounds", True),
        "results.mat": _opens_with(folder / "results.mat", "format_version"),
    }
    for name in filter(has.get, has):
        (folder / name).unlink(missing_ok=True)


def remove_comparison(folder: Path, record: Mapping[str, Any]) -> None:
    """Remove what a comparison wrote beside its run, except for comparison.json itself. `record`
    describes that run, and is empty if the comparison had not come so far."""
    later = _TABLES_OF_FORMAT_2 if comparison_format(folder) > 1 else ()
    for name in (*_TABLES_OF_FORMAT_1, *later):
        (folder / name).unlink(missing_ok=True)
    points = record.get("points")
    for path in _named(folder / "chosen", r"(0|[1-9]\d*)\.toml"):
        if _opens_with(path, CHOSEN_HEADING) and (not points or int(path.stem) < len(points)):
            path.unlink()
    _remove_if_empty(folder / "chosen")
    _remove_named(folder / "trials", _TRIAL)


def remove_chunks(folder: Path) -> None:
    """Remove the saved chunks of rounds that let a run continue."""
    _remove_named(folder / "chunks", _CHUNK)


def remove_partial_files(folder: Path) -> None:
    """Remove the half-written files that a killed run or comparison left."""
    for name in ("", *RUN_ENTRIES, *COMPARISON_ENTRIES):
        for path in _named(folder / name, rf"{re.escape(PARTIAL_PREFIX)}\d+-.+"):
            path.unlink()


def _named(folder: Path, pattern: str) -> Iterator[Path]:
    """Return the files in a folder whose whole names match a regular expression."""
    paths = list(folder.iterdir()) if folder.is_dir() else []
    return (path for path in paths if re.fullmatch(pattern, path.name) and path.is_file())


def _remove_named(folder: Path, pattern: str) -> None:
    """Remove the files in a folder whose whole names match a regular expression, and then the
    folder if it is empty."""
    for path in _named(folder, pattern):
        path.unlink()
    _remove_if_empty(folder)


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


def _opens_with(path: Path, *marks: str) -> bool:
    """Tell whether the first bytes of a file hold all of these marks."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        opening = file.read(256)
    return all(mark.encode() in opening for mark in marks)
