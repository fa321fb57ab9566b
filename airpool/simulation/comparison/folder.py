"""A comparison's folder: that of a run, with the search and its choices beside it."""

import hashlib
import itertools
import json
from pathlib import Path
from typing import Any

import tomli_w

from airpool.simulation.comparison.target import Target
from airpool.simulation.results import own_files
from airpool.simulation.results.folder import clear
from airpool.simulation.results.record import UNIDENTIFYING, identify_run
from airpool.simulation.running.study import Study
from airpool.simulation.scenario.documents import document_of
from airpool.simulation.scenario.loading import Scenario, describe
from airpool.simulation.scenario.schema import FORMAT_VERSION as SCENARIO_VERSION
from airpool.support.errors import InputError
from airpool.support.files import read_json, replacing, write_json

FORMAT_VERSION = 2


def describe_comparison(study: Study, target: Target, candidates: int) -> dict[str, Any]:
    """Return the record of a comparison for comparison.json.

    Its `identity` is a hash of all that decides a choice, our own code too.
    """
    documents = [document_of(point) for point in study.scenario.points]
    for document, (table, key) in itertools.product(documents, UNIDENTIFYING):
        document.setdefault(table, {}).pop(key, None)
    run = identify_run(study)["identity"]
    parts = [documents, study.scenario.swept, run["plugins"], run["inputs"], run["code"]]
    text = json.dumps(parts, default=str)
    return {
        "format_version": FORMAT_VERSION,
        "target": {"measure": target.measure, "value": target.value, "cost": target.cost},
        "candidates": candidates,
        "identity": hashlib.sha256(text.encode()).hexdigest(),
    }


def _obstacle(path: Path, record: dict[str, Any]) -> str | None:
    """Say what `path` holds that keeps this comparison out of it, if anything."""
    if own_files.holds_comparison(path):
        try:
            same = read_json(path / own_files.COMPARISON_RECORD, FORMAT_VERSION) == record
        except InputError as error:
            return f"a comparison that cannot be continued ({error})"
        return None if same else "a comparison of other settings, inputs or code"
    records = ("run.json", own_files.COMPARISON_RECORD)
    names = (*records, *own_files.COMPARISON_ENTRIES, *own_files.RUN_ENTRIES)
    taken = [name for name in names if (path / name).exists()]
    return f"a {taken[0]} that no comparison describes" if taken else None


def default_folder(name: str, record: dict[str, Any]) -> Path:
    """Return the first folder under results/ that is free, or holds this same comparison."""
    paths = (Path("results", f"{name}-compared" + f"-{n}" * (n > 1)) for n in itertools.count(1))
    return next(path for path in paths if not _obstacle(path, record))


def claim(path: Path, record: dict[str, Any], overwrite: bool) -> None:
    """Take a folder for this comparison. `overwrite` discards an earlier comparison, but never the
    results of `run`. The caller must hold the folder's lock."""
    ours = own_files.holds_comparison(path)
    if overwrite and ours:
        clear(path)
        (path / "run.json").unlink()
    elif obstacle := _obstacle(path, record):
        raise InputError(
            f"{path}: holds {obstacle}; choose another --out" + ", or pass --overwrite" * ours
        )
    write_json(path / own_files.COMPARISON_RECORD, record)


def save_chosen(path: Path, scenario: Scenario) -> None:
    """Write a scenario file with the chosen settings for each sweep point, under chosen/.

    Each has a sweep of one value, which keeps the rows' labels.
    """
    for number, (point, swept) in enumerate(zip(scenario.points, scenario.swept, strict=True)):
        document: dict[str, Any] = {"format_version": SCENARIO_VERSION} | document_of(point)
        document.get("output", {}).pop("trace", None)
        paths = {".".join(key) for key in UNIDENTIFYING}
        if sweep := {k: [v] for k, v in swept.items() if k not in paths and v is not None}:
            document["sweep"] = sweep
        at = f" at {describe(swept)}" * bool(swept)
        heading = " ".join(f"{own_files.CHOSEN_HEADING} {scenario.name}{at}.".splitlines())
        with replacing(path / "chosen" / f"{number}.toml") as partial:
            partial.write_text(f"{heading}\n\n{tomli_w.dumps(document)}", encoding="utf-8")
