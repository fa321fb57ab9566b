"""Where each impairment costs a point of accuracy, in closed loop at 10 dB.

Each ladder is bisected for the first rung whose accuracy is a point below the unimpaired link's.
Both runs meet the same objects, fades and noise. Schemes adapt to the impairment as usual.

The digital link slows down instead of erring, which makes it costly to simulate. Its output is
unchanged while nothing is lost, so it is judged by a short run: it fails once 1 % of values are.
"""

import functools
from pathlib import Path
from typing import Any

from common import model_argument, print_table, source, table

SCHEMES = {
    "analog `real`": {"kind": "analog"},
    "analog `iq`": {"kind": "analog", "packing": "iq"},
    "digital": {"kind": "digital"},
}
# From harmless to fatal: the key, its unit and rungs, and what else is set.
LADDERS: dict[str, tuple[str, str, list[float], dict[str, Any]]] = {
    "residual frequency error, RMS": (
        "sync.residual_cfo_hz",
        "Hz",
        [25 * 2**i for i in range(12)],
        {},
    ),
    "jitter once a round, RMS": ("sync.jitter_ns", "ns", [125 * 2**i for i in range(7)], {}),
    "jitter of each burst, RMS": (
        "sync.jitter_ns",
        "ns",
        [2.5 * 2**i for i in range(12)],
        {"sync.jitter_per": "burst"},
    ),
    "speed": ("channel.speed_mps", "m/s", [2.5 * 2**i for i in range(7)], {}),
    "back-off": ("rf.backoff_db", "dB", [9, 6, 3, 0, -3, -6, -9], {}),
    "ADC bits": ("rf.adc_bits", "bits", [7, 6, 5, 4, 3, 2, 1], {}),
}
SCREENING_ROUNDS = 8


def measure(model: Path, scheme: dict[str, Any], keys: dict[str, Any]) -> Any:
    return table(source(model) | {"schemes": {"it": scheme}} | keys).iloc[0]


def tolerance(model: Path, scheme: dict[str, Any], usual: Any, ladder: Any) -> str:
    key, unit, rungs, more = ladder

    @functools.cache
    def at(rung: int) -> tuple[bool, float]:
        """Whether accuracy holds, and the latency over the usual one."""
        keys = more | {key: rungs[rung]}
        if scheme["kind"] == "digital":
            short = measure(model, scheme, keys | {"rounds": SCREENING_ROUNDS})
            return short.lost < 0.01, short.latency_ms / usual.latency_ms
        result = measure(model, scheme, keys)
        return result.accuracy > usual.accuracy - 0.01, result.latency_ms / usual.latency_ms

    holds, fails = -1, len(rungs)
    while fails - holds > 1:
        middle = (holds + fails) // 2
        holds, fails = (middle, fails) if at(middle)[0] else (holds, middle)
    if holds < 0:
        return f"fails at {rungs[0]:g} {unit}"
    cost = f" ({at(holds)[1]:.1f}× latency)" if at(holds)[1] > 1.05 else ""
    return f"holds at {rungs[holds]:g} {unit}{cost}" + (
        f", fails at {rungs[fails]:g}" if fails < len(rungs) else ""
    )


if __name__ == "__main__":
    parser = model_argument(__doc__)
    parser.add_argument("--kind", choices=["analog", "digital"], help="only these columns")
    arguments = parser.parse_args()
    model = arguments.model
    schemes = {
        name: each for name, each in SCHEMES.items() if arguments.kind in (None, each["kind"])
    }
    usual = {name: measure(model, scheme, {}) for name, scheme in schemes.items()}
    rows = [
        [
            "none",
            *(f"{100 * row.accuracy:.1f} % in {row.latency_ms:.2f} ms" for row in usual.values()),
        ]
    ]
    print_table(["impairment", *schemes], rows)
    for name, ladder in LADDERS.items():
        cells = [tolerance(model, scheme, usual[each], ladder) for each, scheme in schemes.items()]
        print("| " + " | ".join([name, *cells]) + " |", flush=True)
