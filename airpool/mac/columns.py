"""The columns of the results, and which of them a scheme may fill itself."""

import math
from collections.abc import Collection
from typing import Any, Literal

# How the rounds' values become a column: "count" values are 0 or 1, "share" values lie between,
# "level" values are not negative, "decibel" values are power ratios and "rms" values are squares.
Kind = Literal["count", "share", "level", "signed", "decibel", "rms"]
MEASURES: dict[str, Kind] = {
    "mse": "level",
    "accuracy": "count",
    "ideal_accuracy": "count",
    "agreement": "count",
    "payload_ms": "level",
    "latency_ms": "level",
    "truncated": "share",
    "bler": "share",
    "accuracy_loss": "signed",
    "lost": "share",
    "missed": "share",
    "beacon_ms": "level",
    "pilots_ms": "level",
    "feedback_ms": "level",
    "guard_ms": "level",
    "acquisition_ms": "level",
    "tx_power_db": "decibel",
    "papr_db": "decibel",
    "evm_db": "decibel",
    "tx_evm_db": "decibel",
    "residual_cfo_hz": "rms",
    "bits_per_feature": "level",
    "mse_approximation": "level",
    "mse_noise": "signed",
    "mse_truncation": "signed",
    "mse_impairments": "signed",
    "energy_ms": "level",
    "energy_uj": "level",
}
# Only runs with waveform control, or of a stream, have these. Elsewhere the names are free.
OPTIONAL_MEASURES: dict[str, Kind] = {
    "control_lost": "share",
    "tracking_ms": "level",
    "waiting_ms": "level",
    "air_ms": "level",
}
CAUSES = ("mse_approximation", "mse_noise", "mse_truncation", "mse_impairments")
FACTS = ("snr_db", "alpha", "features_sent", "setup_ms")
FLAGS = ("over_budget", "earlier_build")


# The built-in columns that a scheme may report. The simulator measures the others itself.
BY_ROUND = ("truncated", "bler", "lost", "evm_db", "bits_per_feature")
BY_POINT = ("alpha", "features_sent")
_LABELS = ("scheme", "rounds", "round", "seed", "sensors", "pooling", "weights", "hybrid_alpha")
_TAKEN = {*MEASURES, *FACTS, *FLAGS, *_LABELS, "format_version", "tx_power_max_db"}


def kind_of(column: str) -> Kind:
    """Return the kind of a result column, which says how its rounds are averaged and given an
    interval. A scheme's own columns are "signed"."""
    return MEASURES.get(column) or OPTIONAL_MEASURES.get(column, "signed")


def checked_column(name: str, value: Any, allowed: Collection[str]) -> float:
    """Check the name and value of a result column that a scheme reports, and return the value.

    The name must be a new one, or one of the `allowed` built-in ones. The value must be one finite
    number, from 0 to 1 if the column is a share. Otherwise it raises `ValueError`.
    """
    if name not in allowed and (
        name in _TAKEN or name.endswith(("_low", "_high")) or not name.isidentifier()
    ):
        raise ValueError(
            f"the column {name!r} is not a scheme's to report here; choose a plain name of your "
            f"own, or one of {', '.join(allowed)}"
        )
    if getattr(value, "ndim", 0) or not math.isfinite(number := float(value)):
        raise ValueError(f"the column {name!r} takes one finite number, not {value!r}")
    if kind_of(name) == "share" and not 0 <= number <= 1:
        raise ValueError(f"the column {name!r} is a share from 0 to 1, not {number:g}")
    return number


def decibels(ratio: float) -> float:
    """Convert a power ratio to decibels, with a floor of −300 dB."""
    return 10 * math.log10(max(ratio, 1e-30))
