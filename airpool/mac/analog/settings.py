"""The keys of the analog schemes."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field

from airpool.mac.scheme import (
    FEEDBACK_BITS,
    PILOT_SYMBOLS,
    REPEATS,
    Scheme,
    SearchSpace,
)
from airpool.pooling import theory
from airpool.support.settings import setting

_Alpha = Annotated[float, Field(ge=1, le=theory.MAX_ALPHA)]
_Threshold = Annotated[float, Field(gt=0, le=1e12)]


class AnalogSettings(Scheme):
    """Coherent AirPooling. `analog-paper` is the paper's analytical baseline: noise of variance σ²,
    no fading and a latency of N/B. It ignores `packing`, `power_control`, `threshold` and
    `bands`."""

    design: Literal["paper", "tuned"] = setting(
        "paper", "`tuned` clips, and fits symbols and estimator to the link (schemes.md)."
    )
    alpha: _Alpha | Literal["search", "closed-form", "calibrated"] = setting(
        "search",
        "For max pooling: 1 to 100; the best on calibration objects; Theorem 2; or the paper's "
        "c₁α + c₂. Other pooling functions fix their own.",
    )
    packing: Literal["real", "iq"] = setting("real", "One feature a subcarrier, or two.")
    power_control: Literal["truncated", "capped", "regularised"] | None = setting(
        None,
        "Under the threshold a sensor is silent, or sends at the threshold's power. "
        "`regularised` sends h*/(\\|h\\|² + threshold). "
        "Unset: `truncated`, or `capped` if tuned.",
    )
    threshold: _Threshold | Literal["least-error"] | None = setting(
        None,
        "This scheme's own inversion threshold on \\|h\\|², within the same power budget. "
        "Unset: `link.truncation`, or `least-error` if tuned.",
    )
    bands: int | None = setting(
        None,
        "With several antennas: equal parts of the band that have a combiner each. Unset: as many "
        "as pay for their feedback (antennas.md).",
        ge=1,
    )
    repeats: int = setting(1, "Times that each feature is sent.", ge=1, le=64)
    keep: float = setting(1.0, "Share of dimensions sent, the most variable first.", gt=0, le=1)

    def search_space(self, sensors: int) -> SearchSpace:
        space: SearchSpace = {
            "design": ["paper", "tuned"],
            **({"packing": ["iq", "real"]} if self.on_air else {}),
            "repeats": REPEATS,
            **self._coding_space(["pca", "predict"]),
            "csi.pilot_symbols": PILOT_SYMBOLS,
            "csi.feedback_bits": FEEDBACK_BITS,
        }
        return space | super().search_space(sensors)

    def _first_guesses(self, sensors: int) -> list[dict[str, Any]]:
        lean = {"design": "tuned", "packing": "iq", "csi.pilot_symbols": 1, "csi.feedback_bits": 4}
        return [
            lean | {"transform.kind": "predict", "transform.size": 768},
            lean | {"transform.kind": "pca", "transform.size": 96, "repeats": 4},
            lean | {"transform.kind": "predict", "transform.size": 384, "senders": sensors / 2},
        ]

    def _features_per_symbol(
        self, keys: Mapping[str, Any], subcarriers: int, signed: bool
    ) -> float | None:
        slots = subcarriers * (2 if keys["packing"] == "iq" else 1)
        return slots / keys["repeats"] if self.on_air else None
