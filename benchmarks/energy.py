"""Energy pooling beside the other links: where it holds, and where it loses (docs/energy.md)."""

import copy
from typing import Any

import numpy as np
from common import model_argument, source

import airpool
from airpool.mac.energy.scheme import Energy

ENERGY, TUNED = {"kind": "energy"}, {"kind": "analog", "design": "tuned"}
BIT = {"kind": "digital", "design": "tuned", "bits": 1}
BURST = {"sync.jitter_per": "burst"}
FLAT = {"channel.model": "rayleigh", "channel.delay_spread_ns": 0}
DISTANCES = {"link.distance_m": [30, 45, 60, 80, 100, 120, 150, 180, 210, 240, 270, 300]}
COLUMNS = ["agreement", "agreement_low", "agreement_high", "mse", "mse_high", "latency_ms"]
COLUMNS += ["alpha", "tx_power_max_db", "over_budget", "missed"]


class LevelledFrames:
    """Frames whose sensors are told, in 8 bits, the gain that ranging measured, and invert it."""

    def __init__(self, frames: Any) -> None:
        self._frames = frames

    def __getattr__(self, name: str) -> Any:
        return getattr(self._frames, name)

    def send(self, grids: Any) -> Any:
        frames, link = self._frames, self._frames.link
        if (ranges := frames.synchronise().ranges) is None:  # a replay under ideal radios
            return frames.send(grids)
        gains_db = 10 * np.log10(np.clip(ranges.gain, 1e-3, 1e3))
        frames.signal(np.full(link.radios.sensors, 8))
        sizes = 10 ** (np.round(4 * gains_db) / 80)
        precoder = link.power.inversion(0.1, capped=True).precoder(sizes + 0j)[0]
        return frames.send(grids * precoder[..., None, None] / np.sqrt(link.radios.budget))


class Levelled(Energy):
    """The remedy for flat fading at equal distances: power control that follows each round."""

    kind = "levelled-energy"

    def fit(self, context: Any) -> None:
        own = copy.copy(context)
        own.rehearse_batch = lambda numbers: LevelledFrames(context.rehearse_batch(numbers))
        super().fit(own)

    def run_batch(self, features: Any, frames: Any, rngs: Any) -> Any:
        return super().run_batch(features, LevelledFrames(frames), rngs)


def cases(objects: dict[str, Any]) -> dict[str, tuple[dict[str, Any], dict[str, Any]]]:
    both, four = {"energy": ENERGY, "tuned": TUNED}, {"energy-4": ENERGY | {"repeats": 4}}
    mean = {"source.path": objects["source.path"], "pooling": "average"}
    filled = {f"{name}-48": keys | {"repeats": 48} for name, keys in both.items()}
    moving = BURST | {"sync.jitter_ns": 200, "channel.speed_mps": 30}
    rough = BURST | {"sync.jitter_ns": 500, "sync.residual_cfo_hz": 5000}
    return {
        "default": (objects, both | four),
        "moving": (objects | moving, {"energy": ENERGY}),
        "rough": (objects | rough, {"energy": ENERGY}),
        "20-db": (objects | {"link.snr_db": 20}, both),
        "average": (mean, both | four),
        "few": ({"source.kind": "paper-synthetic", "rounds": 1000}, both | filled),
        "flat": (objects | FLAT, both | {"levelled": {"kind": "levelled-energy"}}),
        "flat-4": (objects | FLAT, four | {"levelled": {"kind": "levelled-energy", "repeats": 4}}),
        "near-far": (objects | DISTANCES, both | {"1-bit": BIT}),
    }


def main() -> None:
    parser = model_argument(__doc__)
    parser.add_argument("cases", nargs="*", help="all, unless some are named")
    arguments = parser.parse_args()
    for name, (keys, schemes) in cases(source(arguments.model)).items():
        if name in (arguments.cases or [name]):
            scenario = airpool.load_scenario({"link.snr_db": 6, "schemes": schemes} | keys)
            table = airpool.run(scenario, workers=1).table.set_index("scheme")
            print(name, table[COLUMNS].to_string(float_format="{:.4g}".format), flush=True)


if __name__ == "__main__":
    main()
