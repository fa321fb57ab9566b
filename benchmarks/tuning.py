"""What each part of the tuned analog design is worth, in closed loop at 0 dB with `iq` packing,
on held-out calibration objects."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest import mock

from common import held_out_disagreement, model_argument, print_table

from airpool.pooling import tuned

# Scenario keys, and constants of airpool.pooling.tuned, that take one part away.
VARIANTS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "tuned": ({}, {}),
    "without clipping": ({}, {"CLIP_QUANTILES": (1.0,)}),
    "without the correction": ({}, {"best_correction": lambda *_: tuned.Correction(1, 0)}),
    "without feature channels": ({"source.channels": 1}, {}),
    "with one regression curve": ({}, {"_TABLES": 1}),
    "with the paper's truncation": (
        {"schemes.air.power_control": "truncated", "schemes.air.threshold": 0.05},
        {},
    ),
    "the paper's design": ({"schemes.air.design": "paper"}, {}),
}
SCHEME = {
    "schemes.air.kind": "analog",
    "schemes.air.design": "tuned",
    "schemes.air.packing": "iq",
    "link.snr_db": 0,
}


def measure(model: Path, name: str) -> list[str]:
    more, constants = VARIANTS[name]
    with ExitStack() as patches:
        for constant, value in constants.items():
            patches.enter_context(mock.patch.object(tuned, constant, value))
        disagreement, mse = held_out_disagreement(model, SCHEME | more)
    return [name, f"{100 * disagreement:.2f}", f"{mse:.4f}"]


if __name__ == "__main__":
    model = model_argument(__doc__).parse_args().model
    print_table(["design", "disagreement %", "MSE"], (measure(model, name) for name in VARIANTS))
