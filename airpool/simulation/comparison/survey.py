"""Scoring one scheme's frontier: which of its settings are run on the scored objects.

The scored results decide only where along the curve to look more closely. Which setting is run
there is decided by the calibration objects, so that no setting is picked for its luck.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from airpool.simulation.comparison.bench import Steps
from airpool.simulation.comparison.curves import Bootstrap
from airpool.simulation.comparison.search import Search
from airpool.simulation.comparison.surrogate import Surrogate
from airpool.simulation.comparison.trials import FOLDS, Measurement, Trial

USUAL_TRIALS = 9
# The settings nearest to these multiples of the allowed loss are scored: on the frontier of all
# settings, and on that of the settings with all senders.
_LEVELS = {False: (2.8, 1.6), True: (1.2, 0.6)}
_MOST_REFINEMENTS, _CANDIDATES_FOR_A_GUESS = 10, 3
_FINE_REFINEMENTS = 3  # The rest are only for gaps that leave the cost at the target unknown.
_ROUGH_REPLICATES, _NEGLIGIBLE_CHANCE = 400, 0.01
_DISTINCT, _WIDE_GAP, _UNRESOLVED_GAP = 1.04, 1.2, 1.5  # ratios of cost
_SETTINGS_OF_A_FLOOR = 3  # If so many share the least cost, such as one symbol's, none is cheaper.
_HALF_FIT_ROUNDS, _HALF_FIT_AIR_ROUNDS = 256, 8
_FEWEST_AIR_ROUNDS, _AIR_ROUNDS_PER_CHANGE = 128, 4


class _Gap(NamedTuple):
    """A range of cost in which a curve lacks a setting, and the cost to `aim` for within it.

    It `is_vital` if the curve may cross the target anywhere in a wide range.
    """

    low: float
    high: float
    aim: float
    with_all_senders: bool
    is_vital: bool


class Survey:
    """The scored settings of one finished `search`, by their numbers in `scored`.

    It starts from the `chosen` setting's scored run, in which that share of the values was `lost`.
    `objects` counts the different ones that its rounds carried.
    `calibration_spread` is the standard deviation that the choice of calibration objects causes in
    the logarithm of the curve's loss. If the curve crosses the target in a wide gap that unscored
    settings might fill, `unresolved_from` is the cost at which that gap begins.
    """

    def __init__(
        self,
        search: Search,
        chosen: Measurement,
        objects: int,
        lost: float,
        episode_rounds: int = 0,
    ) -> None:
        self.episode_rounds = episode_rounds
        self.search, self.scored, self._target = search, {search.chosen: chosen}, search.target
        self.rounds, self.calibration_spread = len(chosen.counts), 0.0
        self.unresolved_from: float | None = None
        self.objects, self._air_rounds = min(objects, self.rounds), math.inf
        if lost < self._target.negligible_lost:
            enough = math.ceil(_AIR_ROUNDS_PER_CHANGE / self._target.allowed)
            self._air_rounds = max(enough, _FEWEST_AIR_ROUNDS)

    @property
    def chosen(self) -> Measurement:
        """Return what the recommended setting did on the scored objects."""
        return self.scored[self.search.chosen]

    @property
    def usable(self) -> dict[int, Measurement]:
        """Return the scored settings that have no flaw, by their numbers, the cheapest first."""
        pairs = ((number, own) for number, own in self.scored.items() if not own.flaw)
        return dict(sorted(pairs, key=lambda pair: pair[1].cost))

    def steps(self, candidates: int) -> Steps:
        """Score settings along the frontier, and then further ones where it crosses the target.

        For every three `candidates`, one of those may be a setting that the search did not try.
        """
        search, numbers = self.search, self._spread_along_frontiers()
        few = min(self.rounds, _HALF_FIT_ROUNDS)
        trials = [
            search.trial(search.chosen, "half-fits", rounds=few, air_rounds=_HALF_FIT_AIR_ROUNDS)
        ]
        trials += map(self._trial, numbers)
        if self._target.measure != "mse":  # A run keeps no class scores, which smoothing needs.
            trials.append(replace(self._trial(search.chosen), vital=True))
        halves, *found = yield trials
        self.scored.update(zip(numbers, found, strict=False))
        if self._target.measure != "mse":
            self.scored[search.chosen] = replace(self.chosen, losses=found[-1].losses)
        self.calibration_spread = math.hypot(self._fit_spread(halves), search.selection_spread())
        fine = 0
        for _ in range(_MOST_REFINEMENTS):
            guesses = len(self.scored.keys() - search.tried.keys())
            may_guess = guesses < candidates // _CANDIDATES_FOR_A_GUESS
            gaps = [gap for gap in self._gaps() if gap.is_vital or fine < _FINE_REFINEMENTS]
            offers = ((self._setting_in(gap, may_guess), gap) for gap in gaps)
            number, gap = next((each for each in offers if each[0] is not None), (None, None))
            if number is None or gap is None:
                break
            fine += not gap.is_vital
            (self.scored[number],) = yield [self._trial(number)]
        for left in self._gaps():
            if left.is_vital and left.high < math.inf and self._setting_in(left, True) is not None:
                self.unresolved_from = left.low

    def _trial(self, number: int) -> Trial:
        """Return the trial that runs the setting of this number on the scored objects."""
        return self.search.trial(number, "scored", rounds=self.rounds, air_rounds=self._air_rounds)

    def _spread_along_frontiers(self) -> list[int]:
        """Return the frontiers' settings whose calibration losses are nearest to several levels."""
        search, target, numbers = self.search, self._target, []
        for with_all_senders, levels in _LEVELS.items():
            frontier = search.frontier(with_all_senders)
            costs = np.log([max(search.tried[number].cost, 1e-12) for number in frontier])
            losses = np.array([target.log_loss(search.tried[number].loss) for number in frontier])
            for level in levels if frontier else ():
                # The cost counts too, so that a floor in the loss is scored at its cheap end.
                distance = (
                    np.abs(losses - target.log_loss(level * target.expected_loss)) + costs / 2
                )
                numbers.append(frontier[int(distance.argmin())])
        return [number for number in dict.fromkeys(numbers) if number != search.chosen]

    def _fit_spread(self, halves: Measurement) -> float:
        """Estimate the deviation of a fit's log loss, from fits on each half of the calibration.

        Each half's fit has twice the variance of the whole's, and their difference four times.
        """
        if np.isnan(halves.loss):
            return 0.0
        one, other = (self._target.log_loss(each.mean()) for each in np.split(halves.losses, FOLDS))
        return abs(one - other) / 2

    def _gaps(self) -> list[_Gap]:
        """Return where a further setting would make the cost at the target better known.

        First the curve must clearly reach the target. Then comes the gap in which it crosses. Last
        come cheaper settings, if the cheapest so far might meet the target too.
        """
        if not (usable := self.usable):
            return []
        allowed, everyone = self._target.allowed, self.search.space.with_all_senders
        bootstrap = Bootstrap(self.objects, self._target, _ROUGH_REPLICATES, self.episode_rounds)
        curve = bootstrap.curve(list(usable.values()), self.calibration_spread)
        costs, crossings, gaps = curve.costs[0].tolist(), curve.cost_at(allowed), []
        pair = curve.pair_at(allowed)
        if np.mean(crossings == math.inf) > _NEGLIGIBLE_CHANCE:
            best = costs[int(curve.losses[0].argmin())]
            gaps.append(_Gap(best, math.inf, 1.5 * best, True, is_vital=pair is None))
        if pair and pair[0] != pair[1]:
            low, high = costs[pair[0]], costs[pair[1]]
            is_wide = crossings[0] > _UNRESOLVED_GAP * low
            # The curve is convex, so between two settings it crosses before their straight line.
            aim = math.sqrt(low * crossings[0]) if is_wide else (low + 2 * crossings[0]) / 3
            gaps.append(_Gap(low, high, aim, bool(everyone[list(usable)[pair[1]]]), is_wide))
        if np.mean(curve.losses[:, 0] <= allowed) > _NEGLIGIBLE_CHANCE:
            at_floor = sum(cost < _DISTINCT * costs[0] for cost in costs) >= _SETTINGS_OF_A_FLOOR
            is_open = bool(curve.losses[0, 0] <= allowed) and not at_floor
            gaps.append(_Gap(0, costs[0], costs[0] / (2 if is_open else _WIDE_GAP), False, is_open))
        return gaps

    def _setting_in(self, gap: _Gap, may_guess: bool) -> int | None:
        """Return the unscored setting on a frontier whose cost best fills a gap in the curve.

        Failing that, and if it `may_guess`, a wide gap gets the best that the search's model knows.
        """
        search, low, high = self.search, gap.low * _DISTINCT, gap.high / _DISTINCT
        costs = {n: search.tried[n].cost for n in search.frontier(gap.with_all_senders)}
        if inside := [n for n in costs if n not in self.scored and low <= costs[n] <= high]:
            return min(inside, key=lambda number: abs(costs[number] - gap.aim))
        if not may_guess or gap.high <= _WIDE_GAP * gap.low:
            return None
        among = search.space.with_all_senders | (not gap.with_all_senders)
        among[list(self.scored)] = False
        most = min(max(_DISTINCT * gap.aim, _WIDE_GAP * gap.low), high / _DISTINCT)
        limits = [most, high / _DISTINCT] if gap.is_vital else [most]
        model = Surrogate(search.space.axes)
        known = {number: own.cost for number, own in self.usable.items()}
        least = low * _DISTINCT
        guesses = (model.best_between(search.seen, known, among, least, each) for each in limits)
        return next((number for number in guesses if number is not None), None)
