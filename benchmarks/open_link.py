"""What a call of `aggregate` costs beside a round of `airpool.run`, and its memory. Linux only."""

import subprocess
import sys
from functools import partial
from typing import Any

import numpy as np
from common import PERFECT, hardware, print_table, seconds, seconds_per_round

import airpool

SENSORS, SIZE, REPEATS = 12, 17911, 4
WORK: dict[str, tuple[dict[str, Any], int]] = {  # keys, and rounds in a repeat
    "analog, average": ({"schemes.it.kind": "analog", "pooling": "average"}, 312),
    "analog, max": ({"schemes.it.kind": "analog"}, 312),
    "analog, average, `perfect` modes": (
        {"schemes.it.kind": "analog", "pooling": "average"} | PERFECT,
        624,
    ),
    "digital, average": ({"schemes.it.kind": "digital", "pooling": "average"}, 20),
}
LARGE = """
import resource, sys, airpool, numpy as np
scenario = airpool.load_scenario({"pooling": "average", "schemes.it.kind": sys.argv[1]})
link, vectors = airpool.open_link(scenario), np.random.default_rng(1).normal(size=(12, 10**6))
for _ in range(2):
    assert np.corrcoef(link.aggregate(vectors).value, vectors.mean(axis=0))[0, 1] > 0.9
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
"""


def timed(name: str) -> list[str]:
    """The two alternate, and each time is the least of its repeats. Vectors are float64."""
    keys, rounds = WORK[name]
    link = airpool.open_link(airpool.load_scenario(keys))
    vectors = np.maximum(np.random.default_rng(1).normal(size=(SENSORS, SIZE)), 0)
    call, run_s, call_s = partial(link.aggregate, vectors), [], []
    call()
    for _ in range(REPEATS):
        run_s.append(seconds_per_round(keys | {"source.kind": "gaussian", "rounds": rounds}, 1))
        call_s.append(np.mean([seconds(call) for _ in range(rounds)]))
    run, own = min(run_s), min(call_s)
    return [name, f"{1e3 * run:.2f} ms", f"{1e3 * own:.2f} ms", f"{own / run:.2f}×"]


if __name__ == "__main__":
    print(hardware())
    print_table(["work", "a round of `run`", "`aggregate`", "ratio"], map(timed, WORK))
    print_table(
        ["K = 12, N = 1,000,000", "peak memory"],
        (
            [
                kind,
                f"{int(subprocess.check_output([sys.executable, '-c', LARGE, kind])) / 1e6:.0f} MB",
            ]
            for kind in ("analog", "digital")
        ),
    )
