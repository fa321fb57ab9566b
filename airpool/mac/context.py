"""What a scheme may know before its rounds."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from airpool.mac.columns import BY_POINT, checked_column
from airpool.mac.frame.batch import FrameBatch
from airpool.mac.frame.link import Link
from airpool.mac.frame.single import Frame
from airpool.pooling.task import Classifier, Task
from airpool.support.arraytypes import Features, Floats
from airpool.support.checks import read_only
from airpool.support.errors import InputError

PLANS = 8
_REHEARSALS_APART = 10**9

_Plan = TypeVar("_Plan")


class Context:
    """What sensors and server know of a sweep point, for `Scheme.fit`. Powers are per subcarrier,
    and a channel of unit gain is the farthest sensor's mean.

    `link` and `task` are the whole plans that the other attributes summarise. They hold no truth
    either, but their fields may change between releases.
    """

    def __init__(
        self,
        task: Task,
        link: Link,
        rehearsal: Callable[[range], FrameBatch],
        rng: np.random.Generator,
        plans: int = 1,
    ) -> None:
        self.task, self.link, self._rehearsal = task, link, rehearsal
        radios = link.radios
        self.calibration: Features = read_only(task.sample)
        self.sensors: int = task.sensors
        self.size: int = task.size
        self.pooling: str = task.pooling.kind
        self.signed: bool = task.pooling.is_signed
        self.normalised: bool = task.normalised
        self.classifier: Classifier | None = task.classifier
        self.budget: float = radios.budget
        self.noise: float = radios.noise
        self.path_gains: Floats = read_only(radios.path_gains)
        self.antennas: int = radios.antennas
        self.subcarriers: int = radios.ofdm.subcarriers
        self.bandwidth_hz: float = radios.ofdm.settings.bandwidth_hz
        self.symbol_s: float = radios.ofdm.symbol_s
        self.doppler_hz: float = radios.doppler_hz
        self.rng, self._plans = rng, plans
        self.plans_made = 1
        self.columns: dict[str, float] = {}
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def pool(self, features: Features) -> Features:
        """Error-free pooling of [..., sensors, N]: what the scheme is scored against."""
        return self.task.pooling.exact(np.asarray(features, np.float32))

    def require_calibration(self, what: str) -> None:
        """Refuse the stand-in that `open_link` draws when it is given no calibration."""
        if self.task.is_stand_in:
            raise InputError(f"{what} is fitted to examples; pass some as open_link's calibration=")

    def rehearse(self, number: int) -> Frame:
        """A round that is never scored and costs no air time. The same `number` meets the same
        fades and noise, so that candidates can be compared on equal luck."""
        return Frame(self.rehearse_batch(range(number, number + 1)))

    def rehearse_batch(self, numbers: range) -> FrameBatch:
        """Several of those rounds, side by side."""
        return self._rehearsal(numbers)

    def plan_by_rehearsal(self, plan: Callable[[Callable[[int], Frame]], _Plan]) -> list[_Plan]:
        """Several results of `plan(rehearse)`, each from rehearsals of its own. Rounds that take
        theirs with `frame.choose` have intervals that cover the rehearsals' luck too."""

        def apart(turn: int) -> _Plan:
            return plan(lambda number: self.rehearse(number + turn * _REHEARSALS_APART))

        self.plans_made = self._plans
        return [apart(turn) for turn in range(self._plans)]

    def announce(self, bits: float) -> None:
        """Count what the server tells the sensors once, before all rounds, in `setup_ms`."""
        if not 0 <= bits < 2**40:
            raise ValueError(f"a message must have 0 or more bits, not {bits!r}")
        self.columns["setup_ms"] = self.columns.get(
            "setup_ms", 0
        ) + self.link.signalling.broadcast_ms(bits)

    def report(self, **columns: float) -> None:
        """Result columns that hold for the whole point: the scheme's own, `alpha` or
        `features_sent`."""
        self.columns |= {name: checked_column(name, v, BY_POINT) for name, v in columns.items()}

    def note(self, text: str) -> None:
        """Tell the user what was decided for them."""
        self.notes.append(str(text))

    def warn(self, text: str) -> None:
        """Give the user a reason for care."""
        self.warnings.append(str(text))
