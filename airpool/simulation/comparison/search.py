"""Finding one scheme's frontier of cost against loss at one sweep point, on calibration objects."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from airpool.simulation.comparison.bench import Steps
from airpool.simulation.comparison.space import Space
from airpool.simulation.comparison.surrogate import Surrogate, Tried
from airpool.simulation.comparison.target import Target
from airpool.simulation.comparison.trials import Measurement, Trial

CANDIDATES = 21
AT_ONCE = 2  # whatever the number of workers, so that it changes no choice
_LEAST_SAVING = 0.1  # divided by the candidates; a search ends when no setting promises more
_AIR_ROUNDS = 32
_RESAMPLES = 200


class Search:
    """The search of the scheme `name` at a sweep `point`. It never sees a scored object.

    `list_space` lists the scheme's settings, and is told a plug-in's use of the air, as
    `Space.of` is. `tried` holds the cross-validated settings, by their numbers.
    """

    def __init__(
        self, point: int, name: str, target: Target, list_space: Callable[[int], Space]
    ) -> None:
        self.point, self.name, self.target, self._list_space = point, name, target, list_space
        self.space, self._air_use = list_space(0), 0
        self.tried: dict[int, Measurement] = {}
        self.was_cut_short = False

    def trial(self, number: int, kind: Any, **options: Any) -> Trial:
        """Return a trial of this `kind` for the setting of this number."""
        return Trial(
            self.point, self.name, self.space.keys_at(number), self.target, kind, **options
        )

    def steps(self, candidates: int) -> Steps:
        """Try the scheme as it was written, then its first guesses, then the most promising others.

        Which views an object needs differs from object to object, so a small calibration can make
        fewer senders look better than they are. Every second setting therefore has all senders.
        """
        numbers, model = [self.space.start], Surrogate(self.space.axes)
        while numbers:
            options = {"air_rounds": _AIR_ROUNDS, "vital": not self.tried}
            found = yield [self.trial(number, "cross-validated", **options) for number in numbers]
            self.tried.update(zip(numbers, found, strict=True))
            if self.space.grows and (use := max(each.air_use for each in found)) > self._air_use:
                self._add_frame_keys(use)
                model = Surrogate(self.space.axes)
            size = len(self.space.settings)
            parts = [np.ones(size, bool), self.space.with_all_senders][
                : candidates - len(self.tried)
            ]
            least_saving = _LEAST_SAVING / candidates * (candidates < size)
            numbers = [number for number in self.space.guesses if number not in self.tried]
            numbers = numbers[: candidates - len(self.tried)]
            numbers = numbers or model.next_settings(self.seen, parts, least_saving)
        self.was_cut_short = candidates < min(CANDIDATES, len(self.space.settings))

    def _add_frame_keys(self, air_use: int) -> None:
        """Widen a plug-in's space by the keys of its frame, and renumber what has been tried."""
        before, self.space, self._air_use = self.space, self._list_space(air_use), air_use
        unset = (None,) * (len(self.space.keys) - len(before.keys))
        wanted = {before.settings[number] + unset: own for number, own in self.tried.items()}
        numbers = {values: number for number, values in enumerate(self.space.settings)}
        self.tried = {numbers[values]: own for values, own in wanted.items() if values in numbers}

    @property
    def seen(self) -> Tried:
        """Return each tried setting's cost and relative loss, in the form that the model takes."""
        return {
            number: None if own.flaw else (own.cost, own.loss / self.target.expected_loss)
            for number, own in self.tried.items()
        }

    def frontier(self, with_all_senders: bool = False) -> list[int]:
        """Return the tried settings that no other beats in both cost and loss, cheapest first.

        If asked, only those `with_all_senders` take part.
        """
        among = self.space.with_all_senders | (not with_all_senders)
        usable = {n: own for n, own in self.tried.items() if among[n] and not own.flaw}
        return _undominated({number: (own.cost, own.loss) for number, own in usable.items()})

    @property
    def chosen(self) -> int:
        """Return the recommended setting: the cheapest that met the target in cross-validation.

        If none did, it is the most faithful.
        """
        frontier = self.frontier() or [self.space.start]
        return next(
            (n for n in frontier if self.tried[n].loss <= self.target.allowed), frontier[-1]
        )

    def selection_spread(self) -> float:
        """Estimate how much other calibration objects would change the frontier, by a bootstrap.

        Each resample of the objects picks its own frontier, which is then judged by all of them.
        The result is the RMS change in the logarithm of the loss, at the chosen setting's cost.
        """
        usable = {number: own for number, own in self.tried.items() if not own.flaw}
        if len(usable) < 2:
            return 0.0
        losses = np.array([own.losses for own in usable.values()])
        weights = np.random.default_rng(0).exponential(size=(_RESAMPLES, losses.shape[1]))
        points = {number: (own.cost, own.loss) for number, own in usable.items()}
        cost = self.tried[self.chosen].cost

        def log_loss(frontier: list[int]) -> float:
            costs, losses = np.transpose([points[number] for number in frontier])
            return self.target.log_loss(float(np.interp(cost, costs, losses)))

        resampled = (
            _undominated({n: (points[n][0], loss) for n, loss in zip(usable, row, strict=True)})
            for row in (weights @ losses.T).tolist()
        )
        shifts = np.array([log_loss(each) for each in resampled]) - log_loss(self.frontier())
        return math.sqrt(np.mean(shifts**2))


def _undominated(points: Mapping[int, tuple[float, float]]) -> list[int]:
    """Return the numbers of the points (cost, loss) on the Pareto frontier, the cheapest first."""
    frontier: list[int] = []
    for number in sorted(points, key=points.__getitem__):
        if not frontier or points[number][1] < points[frontier[-1]][1]:
            frontier.append(number)
    return frontier
