"""Who wins at a sweep point, and by how much."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from airpool.support.arraytypes import Floats

_WORDS = {"latency": ("fastest", "as fast as"), "energy": ("thriftiest", "as thrifty as")}

Interval = Callable[[Floats], tuple[float, float, float]]  # an estimate and its ends, of replicates


class Verdict(NamedTuple):
    """The outcome at one sweep point. `winner` is "" if no scheme reaches the target.

    `ratio` is the `runner_up`'s cost over the winner's. The winner is `told_apart` if the interval
    of every such ratio lies above 1. Otherwise the runner-up is the cheapest whose does not.
    """

    sentence: str
    winner: str = ""
    runner_up: str = ""
    ratio: float = math.nan
    ratio_low: float = math.nan
    ratio_high: float = math.nan
    told_apart: bool = False


def cost_ratio(above: Floats, below: Floats) -> Floats:
    """Divide two schemes' costs replicate by replicate, with NaN where neither has reached the
    target, and 1 where neither uses the air."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((above == 0) & (below == 0), 1.0, above / below)


def verdict_of(
    costs: Mapping[str, Floats],
    interval: Interval,
    target: str,
    cost: str,
    remarks: Mapping[str, str],
) -> Verdict:
    """Rank the schemes by their `costs` [replicates] at the target, and put the result in words.

    A cost is infinite where a scheme does not reach the `target`, which is given in words. For a
    scheme that does not, `remarks` says why. For the others it says what their chosen setting did.
    """
    first, *others = sorted(costs, key=lambda name: costs[name][0])
    failing = [name for name in costs if costs[name][0] == math.inf]
    rest = "".join(f" {name}: {remarks[name]}." for name in failing)
    if first in failing:
        return Verdict(f"No scheme was shown to reach {target}.{rest}")
    rest = f" The recommended setting of {first} {remarks[first]}.{rest}"
    spent = _spent(interval(costs[first]), cost)
    ratios = {name: interval(cost_ratio(costs[name], costs[first])) for name in others}
    tied = [name for name in others if ratios[name][1] <= 1]
    if not tied and set(others) <= set(failing):
        words = f"Only {first} was shown to reach" if others else f"{first} reaches"
        is_sure = interval(costs[first])[2] < math.inf
        doubt = "" if is_sure else ", but too narrowly to be sure"
        words = words if is_sure or not others else f"Only {first} reached"
        return Verdict(f"{words} {target}, {spent}{doubt}.{rest}", first, told_apart=is_sure)
    second = (tied or others)[0]
    ratio, low, high = ratios[second]
    digits = 4 if 0 < abs(ratio - 1) < 0.02 or 1 < low < 1.02 else 2
    span = f"95 % interval {_range(low, high, f'.{digits}f')}"
    if second in failing:
        sentence = f"{first} reaches {target}, {spent}, but {_listed(tied)} cannot be ruled out."
    elif costs[first][0] == 0:
        sentence = f"{first} reaches {target} without using the air."
    elif tied:
        sentence = (
            f"{_listed([first, *tied])} cannot be told apart for {target}: the {cost} of {second} "
            f"is {ratio:.{digits}f} times that of {first} ({span})."
        )
    else:
        best, as_good = _WORDS[cost]
        words = f"{first} is {best} for {target}, {spent}: {ratio:.{digits}f} times"
        sentence = f"{words} {as_good} {second} ({span})."
    return Verdict(sentence + rest, first, second, ratio, low, high, not tied)


def amount(value: float, cost: str) -> str:
    """Put a latency or an energy in words, such as "in 0.25 ms"."""
    return f"in {value:.3g} ms" if cost == "latency" else f"with {value:.3g} ms at the budget"


def _spent(estimate: tuple[float, float, float], cost: str) -> str:
    """Put a cost in words, with its interval if that shows in three digits."""
    value, low, high = estimate
    return amount(value, cost) + f" ({_range(low, high, '.3g')})" * (f"{low:.3g}" != f"{high:.3g}")


def _range(low: float, high: float, spec: str) -> str:
    """Put an interval in words, also if it has no upper end."""
    return f"{low:{spec}} or more" if high == math.inf else f"{low:{spec}} to {high:{spec}}"


def _listed(names: Sequence[str]) -> str:
    """Join names as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
