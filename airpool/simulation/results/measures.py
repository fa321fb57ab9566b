"""Accumulating the rounds' measurements into estimates with 95 % confidence intervals."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from airpool.mac.columns import MEASURES, decibels, kind_of
from airpool.simulation.results.emissions import Emissions
from airpool.simulation.results.episodes import Histogram, episode_means
from airpool.simulation.running.readings import BURST_FIELDS
from airpool.support.arraytypes import Floats

_Z = float(ndtri(0.975))
_FEWEST_JUDGED = 10  # rounds
_ROUNDING = 1e-9
_FEWEST_FOR_POWER = 4
_BUDGET_SLACK_DB = 0.25
_ONE_ROUND_SPREAD_DB = 10.0  # how much a fade can raise the power that channel inversion takes


@dataclass
class Moments:
    """The running count, mean, and summed squares and cubes of deviations, of values that come in
    batches."""

    count: Floats
    mean: Floats
    squares: Floats
    cubes: Floats

    @classmethod
    def empty(cls, *shape: int) -> "Moments":
        """Return running moments of this shape that hold no values yet."""
        return cls(*np.zeros((4, *shape)))

    def add(self, values: Floats) -> None:
        """Update the running moments with a batch of `values` [rounds, ...], by Chan's pairwise
        formulas. NaN values do not count."""
        present = ~np.isnan(values)
        count = present.sum(axis=0)
        first = np.nan_to_num(np.take_along_axis(values, present.argmax(axis=0)[None], 0)[0])
        mean = first + np.where(present, values - first, 0).sum(axis=0) / np.maximum(count, 1)
        step, weight = mean - self.mean, count / np.maximum(self.count + count, 1)
        deviations = np.where(present, values - mean, 0)
        squares = (deviations**2).sum(axis=0)
        self.cubes += (deviations**3).sum(axis=0) + step**3 * self.count * weight * (1 - 2 * weight)
        self.cubes += 3 * step * ((1 - weight) * squares - weight * self.squares)
        self.squares += squares + step**2 * self.count * weight
        self.mean += step * weight
        self.count += count

    def skewness(self, at: int) -> float:
        """Return the sample skewness of the values at index `at`, or 0 if they differ only by
        rounding."""
        count, squares = float(self.count[at]), float(self.squares[at])
        if squares <= count * (_ROUNDING * self.mean[at]) ** 2 + 1e-200:
            return 0.0
        return math.sqrt(count / squares) * float(self.cubes[at]) / squares


class Power:
    """Each sensor's mean transmit power [schemes, sensors] over the rounds so far, as its total
    energy over its total payload time.

    Payloads differ in length, so a mean of the rounds' own powers would hide a scheme that sends
    its long rounds loudest.
    """

    def __init__(self, schemes: int, sensors: int) -> None:
        self._rounds = np.zeros((schemes, sensors), int)
        self._sums = np.zeros((5, schemes, sensors))  # t, te, t², t²e and t²e², with e = power − 1

    def add(self, power: Floats, times: Floats) -> None:
        """Add a batch of rounds to the sensors' mean transmit powers.

        `power` [rounds, schemes, sensors] is relative to the budget, and `times` [rounds, schemes]
        are the payloads' durations. A power is NaN where the time is 0, or the sensor is not a
        sender.
        """
        sent = ~np.isnan(power)
        t, excess = np.where(sent, times[..., None], 0), np.where(sent, power - 1, 0)
        terms = (t, t * excess, t**2, t**2 * excess, (t * excess) ** 2)
        self._sums += [term.sum(axis=0) for term in terms]
        self._rounds += sent.sum(axis=0)

    def largest_db(self, scheme: int) -> tuple[float, float, float]:
        """Return the highest of the sensors' mean transmit powers for a scheme, in dB over the
        budget, and the two ends of its 95 % interval.

        The largest of K noisy means is biased upwards, so the lower end has Bonferroni's correction
        for K sensors. A figure that too few rounds leave unknown is NaN.
        """
        if (most := int(self._rounds[scheme].max())) == 0:
            return math.nan, math.nan, math.nan
        judged = self._rounds[scheme] >= min(most, _FEWEST_FOR_POWER)
        time, total, squares, cross, spread = self._sums[:, scheme, judged]
        count, excess = self._rounds[scheme, judged], total / time
        if most == 1:
            return decibels(1 + excess.max()), math.nan, math.nan
        variance = np.maximum(spread - 2 * excess * cross + excess**2 * squares, 0)
        errors = np.sqrt(variance * count / (count - 1)) / time
        low = excess - stdtrit(count - 1, 1 - 0.025 / len(excess)) * errors
        high = excess + stdtrit(count - 1, 0.975) * errors
        return decibels(1 + excess.max()), decibels(1 + low.max()), decibels(1 + high.max())


class Tally:
    """The running statistics of a sweep point's rounds, from which its estimates are made.

    It has `Moments` [schemes] for each column, and each sensor's `Power`. `step_ms` is the step in
    which fades make signalling longer or shorter.

    In a stream, the rounds of an episode share their channels. Intervals then rest on the spread
    between episodes of `episode_rounds`, and each batch must begin with an episode.
    """

    def __init__(
        self, schemes: int, sensors: int, step_ms: float = 0.0, episode_rounds: int = 0
    ) -> None:
        self.schemes, self.rounds, self._step_ms = schemes, 0, step_ms
        self.columns = {name: Moments.empty(schemes) for name in MEASURES}
        self._power, self._mean_power = Power(schemes, sensors), Power(schemes, 1)
        self._has_power, self._unit = False, episode_rounds or 1
        self._by_episode: dict[str, Moments] | None = {} if episode_rounds else None
        self.latencies = Histogram(schemes) if episode_rounds else None
        self._by_plan: dict[tuple[str, int], Floats] = {}  # counts and sums [2, plans]
        self._bursts: list[list[Floats]] = [[] for _ in range(schemes)]

    def add(
        self, columns: Mapping[str, Floats], power: Floats | None = None, plans: Sequence[int] = ()
    ) -> None:
        """Add a batch of rounds to the running statistics.

        `columns` are each [rounds, schemes], and `power` is the sensors' transmit power
        [rounds, schemes, sensors]. `plans` says for each scheme how many rehearsed sets of settings
        its rounds cycle through.
        """
        for name, values in columns.items():
            self.columns.setdefault(name, Moments.empty(self.schemes)).add(values)
            if self._by_episode is not None:
                means = episode_means(values, self._unit)
                self._by_episode.setdefault(name, Moments.empty(self.schemes)).add(means)
            for scheme, count in enumerate(plans):
                if count > 1:
                    rows = np.flatnonzero(~np.isnan(values[:, scheme]))
                    turns, sums = (
                        (self.rounds + rows) // self._unit % count,
                        (None, values[rows, scheme]),
                    )
                    totals = self._by_plan.setdefault((name, scheme), np.zeros((2, count)))
                    totals += [np.bincount(turns, weights, count) for weights in sums]
        if self.latencies and "latency_ms" in columns:
            self.latencies.add(columns["latency_ms"])
        if power is not None:
            times = columns["payload_ms"]
            if self._by_episode is not None:
                power = episode_means(power, self._unit, times[..., None])
                times = np.add.reduceat(times, np.arange(0, len(times), self._unit))
            self._power.add(power, times)
            senders = np.sum(~np.isnan(power), axis=2, keepdims=True)
            mean = np.nansum(power, axis=2, keepdims=True) / np.where(senders, senders, np.nan)
            self._mean_power.add(mean, times)
            self._has_power = True
        self.rounds += len(next(iter(columns.values())))

    def add_bursts(self, bursts: Sequence[Floats]) -> None:
        """Add each scheme's analysed bursts of a batch of rounds, in the form of `Emissions`."""
        for kept, own in zip(self._bursts, bursts, strict=False):  # Older chunks have none.
            kept += [own] * bool(len(own))

    def emissions(self, scheme: int) -> Emissions:
        """Return the statistics of a scheme's analysed bursts."""
        return Emissions(np.concatenate(self._bursts[scheme] or [np.zeros((0, BURST_FIELDS))]))

    def rests_on_few(self, scheme: int, name: str) -> bool:
        """Tell whether a few outlying rounds dominate the spread of a scheme's column, so that its
        interval cannot be trusted. The test is whether the rounds are too skewed for their
        number."""
        moments = self._independent(name)
        return bool(_FEWEST_JUDGED <= moments.count[scheme] < 4 * moments.skewness(scheme) ** 2)

    def _independent(self, name: str) -> Moments:
        """Return the moments of a column's independent samples: its rounds, or its episodes."""
        return (self._by_episode or {}).get(name, self.columns[name])

    def _between_episodes(
        self, scheme: int, name: str, mean: float, ends: tuple[float, float]
    ) -> tuple[float, float, float]:
        """Return a share with its interval, whose `ends` hold for independent rounds. In a stream
        they are widened to what the spread between episodes shows."""
        if self._by_episode is None:
            return (mean, *ends)
        if (count := int((moments := self._independent(name)).count[scheme])) < 2:
            return mean, math.nan, math.nan
        deviation = math.sqrt(moments.squares[scheme] / (count - 1))
        reach, skew = _student(count) / math.sqrt(count), moments.skewness(scheme)
        low = mean - deviation * max(reach, _hall(reach, skew, count))
        high = mean + deviation * max(reach, -_hall(-reach, skew, count))
        least = -1.0 if name == "accuracy_loss" else 0.0
        return mean, max(min(low, ends[0]), least), min(max(high, ends[1]), 1.0)

    def _between_plans(self, scheme: int, name: str) -> float:
        """Return the half width of Student's 95 % interval for a column's mean, with all the rounds
        of one plan (a rehearsed set of settings) taken as one sample.

        Those rounds share the random outcome of their rehearsal. With under two plans this is 0.
        """
        counts, sums = self._by_plan.get((name, scheme), np.zeros((2, 1)))
        if (plans := int(np.count_nonzero(counts))) < 2:
            return 0.0
        deviations = (sums - counts * sums.sum() / counts.sum()) / counts.sum()
        return _student(plans) * math.sqrt(deviations @ deviations * plans / (plans - 1))

    def loudest_sensor_db(self, scheme: int) -> tuple[float, float, float]:
        """Return the highest of the sensors' mean transmit powers for a scheme, in dB over the
        budget, and the two ends of its 95 % interval."""
        return self._power.largest_db(scheme)

    def is_over_budget(self, scheme: int, each: bool) -> bool:
        """Tell whether a scheme's transmit power is over the budget by more than chance explains.

        The sensors' mean power is tested, and with `each` also every single sensor's.
        """
        powers = [self.estimate(scheme, "tx_power_db")] + [self.loudest_sensor_db(scheme)] * each
        # The spread of a few independent samples gives no useful interval.
        few = math.ceil(self.rounds / self._unit) < _FEWEST_FOR_POWER
        least = (value - _ONE_ROUND_SPREAD_DB if few else low for value, low, _ in powers)
        return any(power_db > _BUDGET_SLACK_DB for power_db in least)

    def estimate(self, scheme: int, name: str, skewed: bool = True) -> tuple[float, float, float]:
        """Return a scheme's estimate of the column `name` and the two ends of its 95 % interval,
        each NaN where there is none.

        With `skewed` false, the interval of a mean is not widened for the rounds' skewness, nor for
        the steps in which signalling time comes.
        """
        if name == "tx_power_db" and self._has_power:
            return self._mean_power.largest_db(scheme)
        moments, kind = self.columns[name], kind_of(name)
        count, mean = int(moments.count[scheme]), float(moments.mean[scheme])
        if count == 0:
            return math.nan, math.nan, math.nan
        if kind == "count" or name == "accuracy_loss":
            mean = round(mean * count) / count
        # A share that never left 0 or 1 has no spread to go by, but is not thereby certain.
        if kind == "count" or (kind == "share" and mean in (0, 1)):
            return self._between_episodes(scheme, name, mean, wilson(mean, count))
        if name == "accuracy_loss":
            ends = _paired(mean, float(moments.squares[scheme]), count)
            return self._between_episodes(scheme, name, mean, ends)
        low = high = math.nan
        count = int((moments := self._independent(name)).count[scheme])
        if count > 1:
            squares = float(moments.squares[scheme])
            if name in ("latency_ms", "feedback_ms") and self.columns["feedback_ms"].mean[scheme]:
                # Signalling time comes in steps, so add a round one step shorter and one longer.
                squares += 2 * self._step_ms**2 * skewed
            deviation = math.sqrt(squares / (count - 1))
            reach = _student(count) / math.sqrt(count)
            half = max(reach * deviation, self._between_plans(scheme, name))
            skew = moments.skewness(scheme) * skewed
            low = mean - max(half, deviation * _hall(reach, skew, count))
            high = mean + max(half, -deviation * _hall(-reach, skew, count))
        if kind != "signed" and count > 1:
            low, high = max(low, 0.0), min(high, 1.0 if kind == "share" else math.inf)
        if kind == "decibel":
            return decibels(mean), decibels(low), decibels(high)
        return (
            (math.sqrt(mean), math.sqrt(low), math.sqrt(high))
            if kind == "rms"
            else (mean, low, high)
        )


def _student(count: int) -> float:
    """Return the factor of Student's two-sided 95 % interval for `count` samples."""
    return float(stdtrit(count - 1, 0.975))


def _hall(reach: float, skew: float, count: int) -> float:
    """Correct one end of a mean's confidence interval for the skewness of its `count` samples, by
    Hall's transformation.

    `reach` is that end without skew, as (mean − truth)/deviation, and the result is in the same
    unit. This is the inverse of t + γt²/3 + γ²t³/27 + γ/6n.
    """
    if abs(skew) < 1e-6:
        return reach
    return 3 * (math.cbrt(1 + skew * (reach - skew / (6 * count))) - 1) / skew


def wilson(share: float, count: int) -> tuple[float, float]:
    """Return Wilson's 95 % confidence interval for a proportion observed in `count` trials."""
    centre = (share + _Z**2 / (2 * count)) / (1 + _Z**2 / count)
    half = (
        _Z * math.sqrt(share * (1 - share) / count + _Z**2 / (4 * count**2)) / (1 + _Z**2 / count)
    )
    return max(min(centre - half, share), 0.0) * (share > 0), min(max(centre + half, share), 1.0)


def _paired(mean: float, squares: float, count: int) -> tuple[float, float]:
    """Return Bonett and Price's 95 % interval for the difference of two paired proportions.

    `mean` and `squares` are the mean and the summed squared deviations of the `count` differences.
    The method adds one discordant pair each way.
    """
    changed, centre = (squares + count * mean**2 + 2) / (count + 2), mean * count / (count + 2)
    half = _Z * math.sqrt((changed - centre**2) / (count + 2))
    return max(min(centre - half, mean), -1.0), min(max(centre + half, mean), 1.0)
