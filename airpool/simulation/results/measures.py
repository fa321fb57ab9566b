"""The columns of the results, and how rounds add up to an estimate with a 95 % interval."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtri, stdtrit

from airpool.support.arraytypes import Floats

_Z = float(ndtri(0.975))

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
}
CAUSES = ("mse_approximation", "mse_noise", "mse_truncation", "mse_impairments")
FACTS = ("snr_db", "alpha", "features_sent", "setup_ms")
INDEX = {name: index for index, name in enumerate(MEASURES)}


@dataclass
class Tally:
    """Count, mean and summed squared deviation [schemes, measures]; NaN values do not count."""

    count: Floats
    mean: Floats
    squares: Floats
    rounds: int = 0

    @classmethod
    def empty(cls, schemes: int) -> "Tally":
        return cls(*np.zeros((3, schemes, len(MEASURES))))

    def add(self, values: Floats) -> None:
        """Take in [rounds, schemes, measures], by Chan's pairwise update."""
        present = ~np.isnan(values)
        count = present.sum(axis=0)
        first = np.nan_to_num(np.take_along_axis(values, present.argmax(axis=0)[None], 0)[0])
        mean = first + np.where(present, values - first, 0).sum(axis=0) / np.maximum(count, 1)
        step, weight = mean - self.mean, count / np.maximum(self.count + count, 1)
        self.squares += (
            np.where(present, (values - mean) ** 2, 0).sum(axis=0) + step**2 * self.count * weight
        )
        self.mean += step * weight
        self.count += count
        self.rounds += len(values)

    def estimate(self, scheme: int, name: str) -> tuple[float, float, float]:
        """The estimate and its interval; NaN where there is none."""
        at, kind = (scheme, INDEX[name]), MEASURES[name]
        count, mean = int(self.count[at]), float(self.mean[at])
        if count == 0:
            return math.nan, math.nan, math.nan
        half = math.nan
        if count > 1:
            half = float(stdtrit(count - 1, 0.975)) * math.sqrt(
                self.squares[at] / (count - 1) / count
            )
        if kind == "count" or name == "accuracy_loss":
            mean = round(mean * count) / count
        # A share that never left 0 or 1 has no spread to go by, but is not thereby certain.
        if kind == "count" or (kind == "share" and mean in (0, 1)):
            return (mean, *wilson(mean, count))
        if name == "accuracy_loss":
            return (mean, *_paired(mean, float(self.squares[at]), count))
        low, high = mean - half, mean + half
        if kind != "signed" and count > 1:
            low, high = max(low, 0.0), min(high, 1.0 if kind == "share" else math.inf)
        if kind == "decibel":
            return _decibels(mean), _decibels(low), _decibels(high)
        return (
            (math.sqrt(mean), math.sqrt(low), math.sqrt(high))
            if kind == "rms"
            else (mean, low, high)
        )


def _decibels(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 1e-30))


def wilson(share: float, count: int) -> tuple[float, float]:
    centre = (share + _Z**2 / (2 * count)) / (1 + _Z**2 / count)
    half = (
        _Z * math.sqrt(share * (1 - share) / count + _Z**2 / (4 * count**2)) / (1 + _Z**2 / count)
    )
    return max(min(centre - half, share), 0.0) * (share > 0), min(max(centre + half, share), 1.0)


def _paired(mean: float, squares: float, count: int) -> tuple[float, float]:
    """Bonett and Price's interval for a difference of paired shares: one more change each way."""
    changed, centre = (squares + count * mean**2 + 2) / (count + 2), mean * count / (count + 2)
    half = _Z * math.sqrt((changed - centre**2) / (count + 2))
    return max(min(centre - half, mean), -1.0), min(max(centre + half, mean), 1.0)
