"""Where each impairment costs a scheme a point of error-free accuracy, in closed loop at 10 dB.

Each ladder is bisected for the first rung at which the paired accuracy loss, over all test objects,
reaches one point. Schemes are fitted anew at each rung, and adapt as they can. An amplifier has
its neighbours to mind too, so one ladder is judged by the ACLR, and one is run under a limit on it.
"""

import functools
import itertools
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from common import CORES, model_argument, print_table, source

import airpool

MOST_LOSS, LEAST_ACLR_DB = 0.01, 30
SCHEMES = {
    "analog, paper": {"kind": "analog"},
    "analog, tuned": {"kind": "analog", "design": "tuned"},
    "energy": {"kind": "energy"},
    "digital, tuned": {"kind": "digital", "design": "tuned", "bits": 2},
}


class Ladder(NamedTuple):
    """From harmless to fatal."""

    key: str
    rungs: list[float]
    also: tuple[tuple[str, Any], ...] = ()
    by_aclr: bool = False


def doubling(first: float, count: int = 7) -> list[float]:
    return [first * 2**step for step in range(count)]


LADDERS = {
    "residual CFO, Hz RMS": Ladder("sync.residual_cfo_hz", doubling(100, 8)),
    "jitter once a round, ns RMS": Ladder("sync.jitter_ns", doubling(125)),
    "jitter of each burst, ns RMS": Ladder(
        "sync.jitter_ns", doubling(5, 10), (("sync.jitter_per", "burst"),)
    ),
    "speed at 3.5 GHz, m/s": Ladder("channel.speed_mps", doubling(2.5)),
    "phase noise of a PLL, ° RMS": Ladder("rf.phase_noise_deg", doubling(1)),
    "gain error, dB RMS": Ladder("rf.gain_error_db", doubling(0.25)),
    "back-off, dB": Ladder("rf.backoff_db", [9, 6, 3, 0, -3, -6, -9]),
    "back-off, by an ACLR of 30 dB": Ladder("rf.backoff_db", [18, 15, 12, 9, 6, 3, 0], (), True),
    "back-off under that limit, dB": Ladder(
        "rf.backoff_db", [9, 6, 3, 0, -3, -6, -9], (("rf.aclr_limit_db", LEAST_ACLR_DB),)
    ),
    "ADC bits": Ladder("rf.adc_bits", [7, 6, 5, 4, 3, 2, 1]),
}


@functools.cache
def measure(model: Path, name: str, *keys: tuple[str, Any]) -> Any:
    scenario = airpool.load_scenario(source(model) | {"schemes": {"it": SCHEMES[name]}}, dict(keys))
    return airpool.run(scenario, workers=1).table.iloc[0]


def tolerance(model: Path, name: str, ladder: Ladder | None) -> str:
    """The last rung that holds and the first that fails; with no ladder, the unimpaired link."""
    usual = measure(model, name)
    if ladder is None:
        return f"loses {100 * usual.accuracy_loss:.1f} in {usual.latency_ms:.2f} ms"
    key, rungs, also, by_aclr = ladder

    def at(rung: int) -> Any:
        return measure(model, name, (key, rungs[rung]), *also)

    def is_held(row: Any) -> bool:
        return bool(row.aclr_db >= LEAST_ACLR_DB if by_aclr else row.accuracy_loss < MOST_LOSS)

    holds, fails = -1, len(rungs)
    while fails - holds > 1:
        middle = (holds + fails) // 2
        holds, fails = (middle, fails) if is_held(at(middle)) else (holds, middle)
    held = f"{rungs[holds]:g}" if holds >= 0 else "–"
    if holds >= 0 and (slower := at(holds).latency_ms / usual.latency_ms) > 1.05:
        held += f" ({slower:.1f}×)"
    return f"{held} / {rungs[fails]:g}" if fails < len(rungs) else f"{held} / –"


if __name__ == "__main__":
    parser = model_argument(__doc__)
    parser.add_argument("--only", default="", help="run the ladders whose names have this text")
    model, only = vars(parser.parse_args()).values()
    ladders = {name: own for name, own in ({"none": None} | LADDERS).items() if only in name}
    with ProcessPoolExecutor(CORES) as pool:
        cells = {
            pair: pool.submit(tolerance, model, pair[1], ladders[pair[0]])
            for pair in itertools.product(ladders, SCHEMES)
        }
        rows = ([row, *(cells[row, name].result() for name in SCHEMES)] for row in ladders)
        print_table(["holds / fails", *SCHEMES], rows)
