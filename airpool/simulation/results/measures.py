"""How rounds add up to an estimate with a 95 % interval."""

from collections.abc import Mapping
from airpool.mac.columns import MEASURES, decibels, kind_of
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtri, stdtrit

from airpool.support.arraytypes import Floats

_Z = float(ndtri(0.975))
_BUDGET_SLACK_DB = 0.25
_ONE_ROUND_SPREAD_DB = 10.0  # that a fade can add to a sensor that inverts its channel

@dataclass
class Moments:
    """Count, mean and summed squared deviation of values that come in batches."""

    count: Floats
    mean: Floats
    squares: Floats

    @classmethod
    def empty(cls, *shape: int) -> "Moments":
        return cls(*np.zeros((3, *shape)))

    def add(self, values: Floats) -> None:
        """Take in [rounds, ...] by Chan's pairwise update. NaN values do not count."""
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


class Tally:
    """A sweep point's rounds so far: `Moments` [schemes] by column, and those of each sensor's
    power [schemes, sensors]."""

    def __init__(self, schemes: int, sensors: int) -> None:
        self.schemes, self.rounds = schemes, 0
        self.columns = {name: Moments.empty(schemes) for name in MEASURES}
        self._power = Moments.empty(schemes, sensors)

    def add(self, columns: Mapping[str, Floats], power: Floats | None = None) -> None:
        """Take in columns [rounds, schemes] and the sensors' power [rounds, schemes, sensors]."""
        for name, values in columns.items():
            self.columns.setdefault(name, Moments.empty(self.schemes)).add(values)
        if power is not None:
            self._power.add(power)
        self.rounds += len(next(iter(columns.values())))

    def loudest_sensor_db(self, scheme: int) -> tuple[float, float, float]:
        """The largest of the sensors' mean powers. Chance lifts the largest of K means, so the
        lower end allows for K tries."""
        count, means = int(self._power.count[scheme, 0]), self._power.mean[scheme]
        if count < 2:
            return decibels(means.max()) if count else math.nan, math.nan, math.nan
        errors = np.sqrt(self._power.squares[scheme] / (count - 1) / count)
        low = means - stdtrit(count - 1, 1 - 0.025 / len(means)) * errors
        high = means + stdtrit(count - 1, 0.975) * errors
        return decibels(means.max()), decibels(low.max()), decibels(high.max())

    def estimate(self, scheme: int, name: str) -> tuple[float, float, float]:
        """The estimate and its interval; NaN where there is none."""
        moments, kind = self.columns[name], kind_of(name)
        count, mean = int(moments.count[scheme]), float(moments.mean[scheme])
        if count == 0:
            return math.nan, math.nan, math.nan
        half = math.nan
        if count > 1:
            half = float(stdtrit(count - 1, 0.975)) * math.sqrt(
                moments.squares[scheme] / (count - 1) / count
            )
        if kind == "count" or name == "accuracy_loss":
            mean = round(mean * count) / count
        # A share that never left 0 or 1 has no spread to go by, but is not thereby certain.
        if kind == "count" or (kind == "share" and mean in (0, 1)):
            return (mean, *wilson(mean, count))
        if name == "accuracy_loss":
            return (mean, *_paired(mean, float(moments.squares[scheme]), count))
        low, high = mean - half, mean + half
        if kind != "signed" and count > 1:
            low, high = max(low, 0.0), min(high, 1.0 if kind == "share" else math.inf)
        if kind == "decibel":
            return decibels(mean), decibels(low), decibels(high)
        return (
            (math.sqrt(mean), math.sqrt(low), math.sqrt(high))
            if kind == "rms"
            else (mean, low, high)
        )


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


def is_over_budget(power_db: tuple[float, float, float]) -> bool:
    """Whether a power, with its interval, is above the budget beyond doubt."""
    value, low, _ = power_db
    return (value - _ONE_ROUND_SPREAD_DB if math.isnan(low) else low) > _BUDGET_SLACK_DB
