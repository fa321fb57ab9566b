"""The columns of the sensors' emissions, from the bursts that the analyser has measured."""

import math

import numpy as np
from scipy.special import bdtrik, stdtrit

from airpool.mac.columns import decibels
from airpool.phy.emissions import LEAST_LEAKAGE, leakage
from airpool.support.arraytypes import Floats

# These are not in `MEASURES`, so that a plug-in which reports one of the names keeps its own.
WITH_INTERVALS, WITHOUT_INTERVALS = ("aclr_db", "peak_db"), ("aclr_min_db", "bursts_cut")
EMISSION_FACTS = (*WITHOUT_INTERVALS, "drive_db")
HANDSET_ACLR_DB = 30.0
_EXCEEDING = 0.01
_TAIL = 0.1  # the share of the highest peaks that gives the slope beyond the highest
_FEWEST_IN_TAIL = 16
_UNKNOWN = (math.nan,) * 3

_Estimate = tuple[float, float, float]


class Emissions:
    """One scheme's measured bursts at a sweep point.

    `bursts` has a row for each: its round's number, its energies in the band and in the channels
    below and above, its peak power over the budget, and the gain by which it was cut. The energies
    are NaN where only the peak was measured.
    """

    def __init__(self, bursts: Floats) -> None:
        self._rounds, self._peaks, self._gains = bursts[:, 0], bursts[:, 4], bursts[:, 5]
        in_full = bursts[~np.isnan(bursts[:, 1])]
        self._full_rounds, self._powers = in_full[:, 0], in_full[:, 1:4]

    def estimates(self) -> dict[str, _Estimate]:
        """Return the columns that have a 95 % interval, each with the two ends of that."""
        return dict(zip(WITH_INTERVALS, (self._aclr_db(), self._peak_db()), strict=True))

    def facts(self) -> dict[str, float]:
        """Return the lowest ACLR of any burst, and the share of the bursts that were cut."""
        if not len(self._powers):
            return dict.fromkeys(WITHOUT_INTERVALS, math.nan)
        found = -decibels(leakage(self._powers).max()), float(np.mean(self._gains < 1))
        return dict(zip(WITHOUT_INTERVALS, found, strict=True))

    def warnings(self, limit_db: float | None) -> list[str]:
        """Warn of bursts that miss the ACLR limit, or if there is none, of a poor ACLR."""
        if limit_db is not None and self.facts()["aclr_min_db"] < limit_db:
            return [
                "some bursts miss rf.aclr_limit_db before the amplifier, which no back-off cures; "
                "see aclr_min_db, and raise rf.window_samples."
            ]
        if limit_db is None and self._aclr_db()[0] < HANDSET_ACLR_DB:
            return [
                f"its ACLR is under the {HANDSET_ACLR_DB:g} dB that a handset must reach; see "
                "aclr_db, and set rf.aclr_limit_db."
            ]
        return []

    def _aclr_db(self) -> _Estimate:
        """Return the ACLR of all bursts together, and its interval by the delta method."""
        if (count := len(np.unique(self._full_rounds))) == 0:
            return _UNKNOWN
        totals = self._powers.sum(axis=0)
        ratio, half = float(leakage(totals)), math.nan
        if count > 1:
            worse = self._powers[:, 1 + int(totals[2] > totals[1])]
            error = _standard_error(worse, self._powers[:, 0], self._full_rounds)
            error *= ratio > LEAST_LEAKAGE
            half = 10 / math.log(10) * float(stdtrit(count - 1, 0.975)) * error / ratio
        return -decibels(ratio), -decibels(ratio) - half, -decibels(ratio) + half

    def _peak_db(self) -> _Estimate:
        """Return the peak power that 1 % of the bursts exceed, and its interval.

        The interval is that of an order statistic. A round's bursts rise and fall together, so they
        count as fewer independent ones. Beyond the highest peak, the tail is taken as exponential.
        """
        levels, count = 10 * np.log10(np.maximum(self._peaks, 1e-30)), len(self._peaks)
        if count == 0:
            return _UNKNOWN
        value = float(np.quantile(levels, 1 - _EXCEEDING, method="weibull"))
        if np.ptp(self._rounds) == 0:
            return value, math.nan, math.nan
        threshold = np.quantile(levels, 1 - max(_TAIL, min(_FEWEST_IN_TAIL / count, 0.5)))
        high, independent = levels > threshold, float(count)
        if high.any() and (error := _standard_error(1.0 * high, np.ones(count), self._rounds)):
            independent = min(high.mean() * (1 - high.mean()) / error**2, count)
        # Of that many bursts, the number over the true level lies between these two.
        fewest, most = bdtrik([0.025, 0.975], math.ceil(independent), _EXCEEDING)
        shares = np.minimum(np.array([most + 1, fewest + 1]) / (independent + 1), 1)
        lower, upper = np.quantile(levels, 1 - shares, method="weibull")
        if (beyond := (1 - 0.025 ** (1 / independent)) / _EXCEEDING) > 1:
            slope = float(np.mean(levels[high] - threshold)) if high.any() else 0.0
            slope *= 1 + 2 / math.sqrt(max(high.sum(), 1))  # by two standard errors
            upper = levels.max() + slope * math.log(beyond)
        return value, min(float(lower), value), max(float(upper), value)


def _standard_error(above: Floats, below: Floats, rounds: Floats) -> float:
    """Return the standard error of Σabove/Σbelow over bursts, with their `rounds` as the unit."""
    index = np.unique(rounds, return_inverse=True)[1]
    residuals = np.bincount(index, above - below * above.sum() / below.sum())
    variance = residuals @ residuals * len(residuals) / (len(residuals) - 1)
    return math.sqrt(variance) / float(below.sum())
