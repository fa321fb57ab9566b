"""Time this checkout beside any git revision, turn about, since a machine's speed drifts.

Each measurement is a process of its own. Both sides run the baseline's scenario files, with the
libraries that are installed now.
"""

import argparse
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from common import hardware, print_table, seconds, timed_rounds

HERE = Path(__file__).resolve().parent
ROUND = "import common, json, sys; print(common.seconds_per_round(json.loads(sys.argv[1])))"


def python(source: Path, *arguments: object, **variables: str) -> str:
    """With the airpool of this `source` folder."""
    with tempfile.TemporaryDirectory() as folder:
        return subprocess.check_output(
            [sys.executable, *map(str, arguments)],
            cwd=folder,
            env=os.environ | variables | {"PYTHONPATH": f"{source}{os.pathsep}{HERE}"},
            text=True,
        )


def round_ms(keys: dict[str, object], source: Path) -> float:
    return 1e3 * float(python(source, "-c", ROUND, json.dumps(keys)))


def run_s(scenario: Path, source: Path, **variables: str) -> float:
    return seconds(lambda: python(source, "-m", "airpool", "run", scenario, **variables))


def cold_s(scenario: Path, source: Path) -> float:
    with tempfile.TemporaryDirectory() as empty:
        return run_s(scenario, source, NUMBA_CACHE_DIR=empty, AIRPOOL_CACHE=empty)


def in_turns(measure: Callable[[Path], float], baseline: Path, turns: int) -> list[float]:
    """Each side's median, and the median of the turns' ratios. The sides take turns to go first."""
    pairs = []
    for turn in range(turns):
        order = -1 if turn % 2 else 1
        pairs.append([measure(source) for source in (baseline, HERE.parent)[::order]][::order])
    ratios = [before / now for before, now in pairs]
    return [statistics.median(each) for each in (*zip(*pairs, strict=True), ratios)]


def row(work: str, unit: str, before: float, now: float, ratio: float) -> list[str]:
    return [work, f"{before:.3g} {unit}", f"{now:.3g} {unit}", f"{ratio:.2f}×"]


def rounds(baseline: Path, turns: int) -> Iterator[list[str]]:
    for work, keys in timed_rounds(baseline).items():
        for source in (baseline, HERE.parent):  # to fill the caches
            round_ms(keys | {"rounds": 2}, source)
        yield row(work, "ms", *in_turns(partial(round_ms, keys), baseline, turns))


def scenarios(baseline: Path, turns: int) -> Iterator[list[str]]:
    """Those that need no data, once each, after one round of each has filled the caches."""
    totals = [0.0, 0.0]
    for path in sorted(baseline.glob("scenarios/*.toml")):
        if "path" not in tomllib.loads(path.read_text())["source"]:
            short = ["--set=rounds=1", "--set=output.figures=false"]
            for source in (baseline, HERE.parent):
                python(source, "-m", "airpool", "run", path, *short)
            before, now, ratio = in_turns(partial(run_s, path), baseline, 1)
            totals = [totals[0] + before, totals[1] + now]
            yield row(path.stem, "s", before, now, ratio)
    yield row("all of those scenarios", "s", *totals, totals[0] / totals[1])


def cold(baseline: Path, turns: int) -> Iterator[list[str]]:
    measure = partial(cold_s, baseline / "scenarios/quickstart.toml")
    yield row("quickstart, from empty caches", "s", *in_turns(measure, baseline, turns))


def comparison(baseline: Path, turns: int) -> Iterator[list[str]]:
    """If the baseline has the command. A few candidates fill the caches."""

    def compare_s(source: Path, *options: str) -> float:
        arguments = "compare", baseline / "scenarios/quickstart.toml", *options
        return seconds(lambda: python(source, "-m", "airpool", *arguments))

    if (baseline / "airpool/comparing.py").exists():
        for source in (baseline, HERE.parent):
            compare_s(source, "--candidates=3", "--set=link.snr_db=10")
        yield row("compare quickstart", "s", *in_turns(compare_s, baseline, turns))


def main() -> None:
    parts = {part.__name__: part for part in (rounds, scenarios, cold, comparison)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument("--turns", type=int, default=5)
    arguments = parser.parse_args()
    archive = subprocess.check_output(["git", "archive", arguments.revision], cwd=HERE.parent)
    print(hardware())
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        chosen = (parts[name](Path(folder), arguments.turns) for name in arguments.only or parts)
        headings = ["work", arguments.revision, "this checkout", "faster by"]
        print_table(headings, (each for part in chosen for each in part))


if __name__ == "__main__":
    main()
