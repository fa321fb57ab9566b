"""What the measuring scripts share."""

import argparse
import platform
import re
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import airpool
from airpool.pooling.task import Task, Trial
from airpool.simulation.running.study import Study
from airpool.support.processes import available_cores
from airpool.support.streams import Streams

PERFECT = {"csi.mode": "perfect", "sync.mode": "perfect"}
EMPTY = Path(__file__).with_name("empty.toml")


def scenario(keys: dict[str, Any]) -> airpool.Scenario:
    return airpool.load_scenario(EMPTY, keys)


def table(keys: dict[str, Any]) -> Any:
    return airpool.run(scenario(keys)).table


def model_argument(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("model", type=Path, help="a folder with server.keras and features.npz")
    return parser


def source(model: Path) -> dict[str, Any]:
    return {
        "source.path": model / "features.npz",
        "source.server": model / "server.keras",
        "source.shuffle": True,
    }


def held_out_disagreement(model: Path, keys: dict[str, Any]) -> tuple[float, float]:
    """The smoothed disagreement (`Trial.loss`) and the MSE of a scenario's one scheme, fitted on
    half of the calibration objects and run on the other half. No test object is touched."""
    with tempfile.TemporaryDirectory() as folder, np.load(model / "features.npz") as file:
        objects, path = file["calibration"], Path(folder, "halves.npz")
        np.savez(
            path,
            features=objects[::2],
            calibration=objects[1::2],
            feature_channels=file["feature_channels"],
        )
        study = Study(scenario(source(model) | {"source.path": path} | keys))
        scheme, world = study.scheme(0, study.scheme_names[0]), study.cell(0)
    estimates = []
    for number, features in enumerate(objects[::2]):
        streams = Streams(("held out", number))
        estimates.append(
            scheme.run(features, world.open_rounds([streams])[0], streams.generator()).pooled
        )
    task = Task(study.task(0).pooling, objects[::2], study.task(0).classifier)
    trial = Trial(task, np.arange(task.size), task.sample.size)
    return trial.loss(np.array(estimates)), trial.mse(np.array(estimates))


def seconds(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def seconds_per_round(keys: dict[str, Any], workers: int | None = None) -> float:
    """Through `airpool.run`, leaving out the preparation before the first round."""
    marks: list[tuple[float, int]] = []
    airpool.run(
        scenario(keys),
        workers=workers,
        progress=lambda done, _: marks.append((time.perf_counter(), done)),
    )
    return (marks[-1][0] - marks[0][0]) / marks[-1][1]


def print_table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print("\n| " + " | ".join(headings) + " |\n" + "|---" * len(headings) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{available_cores()} cores of {name[1] if name else platform.processor()}"


def percent(row: Any, column: str, digits: int = 1) -> str:
    value, low, high = (100 * row[column + end] for end in ("", "_low", "_high"))
    return f"{value:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"
