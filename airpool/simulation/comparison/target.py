"""What a comparison asks of every scheme, and what it minimises."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

from airpool.pooling.task import Task
from airpool.support.errors import InputError

Measure = Literal["agreement", "accuracy_loss", "mse"]

COSTS = {"latency": "latency_ms", "energy": "energy_ms"}
USUAL_AGREEMENT = 0.97
USUAL_MSE_SHARE = 0.1  # of the pooled values' variance
_FEWEST_CHANGES = 5  # that the allowed share of the objects must amount to
_FEWEST_FOR_MSE = 16  # objects
_MOST_JUDGED, _MOST_JUDGED_FOR_MSE = 512, 128  # objects of one fold
_OTHER_SHARES = (20, 15, 10, 8, 7, 6, 5, 4, 3, 2.5, 2, 1.5, 1, 0.5, 0.2, 0.1)  # per cent
_NEGLIGIBLE, _NEGLIGIBLE_LOST = 0.1, 0.05  # of the allowed loss


@dataclass(frozen=True)
class Target:
    """The `value` that a result column, the `measure`, must reach, and the `cost` to minimise.

    A value of None is an MSE that suits each sweep point's data.
    """

    measure: Measure
    value: float | None
    cost: str

    @classmethod
    def of(cls, stated: dict[Measure, float | None], cost: str, classifies: bool) -> "Target":
        """Check the user's request, and return its target, or the default if it states none."""
        if cost not in COSTS:
            raise InputError(f'the cost must be "latency" or "energy", not {cost!r}')
        given = {measure: value for measure, value in stated.items() if value is not None}
        if len(given) > 1:
            raise InputError(f"give one target, not {' and '.join(given)}")
        if not given:
            return cls("agreement", USUAL_AGREEMENT, cost) if classifies else cls("mse", None, cost)
        ((measure, value),) = given.items()
        if not isinstance(value, Real) or not 0 < value < (math.inf if measure == "mse" else 1):
            wanted = "above 0" if measure == "mse" else "a share between 0 and 1, and no percentage"
            raise InputError(f"a target for {measure} must be {wanted}, not {value!r}")
        if measure != "mse" and not classifies:
            raise InputError(
                f"a target for {measure} needs a classifier; set source.server, or give an MSE"
            )
        return cls(measure, float(value), cost)

    @property
    def column(self) -> str:
        """Return the name of the result column that holds the cost."""
        return COSTS[self.cost]

    def for_task(self, task: Task) -> "Target":
        """Return the target with its value, which by default depends on the calibration's data."""
        if self.value is not None:
            return self
        return replace(self, value=USUAL_MSE_SHARE * float(task.pooled.var(dtype=float)) or 1e-30)

    @property
    def allowed(self) -> float:
        """Return the allowed loss: an MSE, or a share of changed classes or of lost accuracy."""
        assert self.value is not None
        return float(self.as_loss(self.value))

    @property
    def expected_loss(self) -> float:
        """Return the loss on calibration objects at which a curve should cross the target.

        They have no labels, and only about every second changed class costs accuracy.
        """
        return self.allowed * (2 if self.measure == "accuracy_loss" else 1)

    @property
    def negligible_lost(self) -> float:
        """Return the share of a digital link's values that may be lost without moving its curve.

        For an MSE that is none, since one lost value can outweigh all other errors.
        """
        return 0.0 if self.measure == "mse" else _NEGLIGIBLE_LOST * self.allowed

    @property
    def fewest_objects(self) -> int:
        """Count the objects that it takes to tell whether this target is met."""
        if self.measure == "mse":
            return _FEWEST_FOR_MSE
        return math.ceil(_FEWEST_CHANGES / self.allowed - 1e-9)

    @property
    def most_judged(self) -> int:
        """Count the objects of one fold of the calibration on which a candidate is run, at most."""
        return max(
            _MOST_JUDGED_FOR_MSE if self.measure == "mse" else _MOST_JUDGED, self.fewest_objects
        )

    def as_loss(self, value: Any) -> Any:
        """Turn values of the target's measure into losses, or losses into values of the measure."""
        return 1 - value if self.measure == "agreement" else value

    def log_loss(self, loss: float) -> float:
        """Return the logarithm of a loss, such that all losses far below the target are alike."""
        return math.log(max(loss, _NEGLIGIBLE * self.allowed))

    def other_losses(self) -> list[float]:
        """Return the allowed loss and a range of others, from the largest to the smallest."""
        if self.measure == "mse":
            return [self.allowed * 2 ** (step / 2) for step in range(6, -7, -1)]
        others = [
            each / 100 for each in _OTHER_SHARES if not math.isclose(each / 100, self.allowed)
        ]
        return sorted([self.allowed, *others], reverse=True)

    def shown(self, value: float) -> str:
        """Put a value of the target's measure in words, such as "97 % agreement"."""
        if self.measure == "mse":
            return f"an MSE of {value:.3g}"
        if self.measure == "agreement":
            return f"{100 * value:.4g} % agreement"
        return f"an accuracy loss of {100 * value:.3g} point{'s' * (value != 0.01)}"
