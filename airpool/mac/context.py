"""What a scheme may know before its rounds."""

import copy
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
SETTING_BITS = 16  # of each number that the server tells the sensors beforehand
_REHEARSALS_APART = 10**9

_Plan = TypeVar("_Plan")


class Context:
    """What sensors and server know of a sweep point before its rounds.

    The `fit` of a scheme or of a transform is given one.

    Powers are per subcarrier, and a channel of unit gain is the farthest sensor's mean.

    Attributes
    ----------
    calibration : ndarray, [objects, sensors, N]
        Features for fitting, which are never scored. They are read-only.
    sensors, size, antennas, subcarriers : int
        The numbers of sensors that send, of features N at each, of antennas at the server, and of
        subcarriers in use.
    pooling : str
        The pooling function's name, such as "max".
    signed : bool
        Whether the values to be pooled may be negative.
    normalised : bool
        Whether features are rescaled in every round, as they are under `open_link`.
    classifier : callable or None
        Takes pooled vectors [batch, N] to scores [batch, classes].
    budget, noise : float
        The mean |x|² that a sensor may send, and the variance of the complex noise.
    path_gains : ndarray, [sensors]
        Each sensor's mean power gain, as a linear ratio.
    bandwidth_hz, symbol_s, doppler_hz : float
        The bandwidth, the length of an OFDM symbol with its prefix, and the largest Doppler shift.
    period_ms : float or None
        The time between the rounds of a stream, or None if rounds are independent.
    rng : numpy.random.Generator
        The source of all randomness in `fit`.
    link, task
        The whole plans that the other attributes summarise. They do not hold the true channels or
        offsets either, but their fields may change between releases.

    Examples
    --------
    This analytical baseline sends nothing, and always answers with the mean pooled vector:

    >>> import airpool
    >>> class Guess(airpool.Scheme):
    ...     kind = "guess"
    ...     on_air = False
    ...
    ...     def fit(self, context):
    ...         self._mean = context.pool(context.calibration).mean(axis=0)
    ...         context.report(features_sent=0, band_mhz=context.bandwidth_hz / 1e6)
    ...
    ...     def run(self, features, frame, rng):
    ...         frame.assume_latency(0)
    ...         return self._mean
    >>> keys = {"source": {"kind": "uniform", "size": 192}, "schemes": {"mine": {"kind": "guess"}}}
    >>> table = airpool.run(airpool.load_scenario(keys, {"rounds": 2})).table
    >>> float(table.band_mhz[0]), float(table.latency_ms[0])
    (10.0, 0.0)
    """

    def __init__(
        self,
        task: Task,
        link: Link,
        rehearsal: Callable[[range], FrameBatch],
        rng: np.random.Generator,
        plans: int = 1,
    ) -> None:
        self.link, self._rehearsal, radios = link, rehearsal, link.radios
        self._describe(task)
        self.budget: float = radios.budget
        self.noise: float = radios.noise
        self.path_gains: Floats = read_only(radios.path_gains)
        self.antennas: int = radios.antennas
        self.subcarriers: int = radios.ofdm.subcarriers
        self.bandwidth_hz: float = radios.ofdm.settings.bandwidth_hz
        self.symbol_s: float = radios.ofdm.symbol_s
        self.doppler_hz: float = radios.doppler_hz
        self.period_ms: float | None = link.stream.period_ms if link.stream else None
        self.rng, self._plans = rng, plans
        self._plan_counts = [1]
        self.columns: dict[str, float] = {}
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def _describe(self, task: Task) -> None:
        """Set the attributes that describe the task."""
        self.task = task
        self.calibration: Features = read_only(task.sample)
        self.sensors: int = task.sensors
        self.size: int = task.size
        self.pooling: str = task.pooling.kind
        self.signed: bool = task.pooling.is_signed
        self.normalised: bool = task.normalised
        self.classifier: Classifier | None = task.classifier

    def _of_task(self, task: Task) -> "Context":
        """Return the context of another task on the same link, such as that of a transform's codes.

        What is reported to either is reported to both.
        """
        other = copy.copy(self)
        other._describe(task)
        return other

    @property
    def plans_made(self) -> int:
        """Return how many plans the scored rounds cycle through, which is 1 without rehearsals."""
        return max(self._plan_counts)

    def pool(self, features: Features) -> Features:
        """Pool features over the sensors without error, which is what a scheme is scored against.

        Parameters
        ----------
        features : array, [..., sensors, N]
            The sensors' feature vectors.

        Returns
        -------
        ndarray, [..., N]
            The result of the scenario's pooling function.
        """
        return self.task.pooling.exact(np.asarray(features, np.float32))

    def require_calibration(self, what: str) -> None:
        """Raise `InputError` if the calibration is only the random stand-in that `open_link` draws
        when it is given no examples.

        Parameters
        ----------
        what : str
            The setting that needs real examples. The error message begins with it.
        """
        if self.task.is_stand_in:
            raise InputError(f"{what} is fitted to examples; pass some as open_link's calibration=")

    def rehearse(self, number: int) -> Frame:
        """Open a rehearsal: a trial round that is never scored and costs no air time.

        Parameters
        ----------
        number : int
            The same number meets the same fades and noise, so candidates can be compared fairly.

        Returns
        -------
        Frame
            The round, to be used as in `Scheme.run`.
        """
        return Frame(self.rehearse_batch(range(number, number + 1)))

    def rehearse_batch(self, numbers: range) -> FrameBatch:
        """Open several rehearsals, which are unscored trial rounds, to be simulated together.

        Parameters
        ----------
        numbers : range
            The rehearsals' numbers, as for `rehearse`.

        Returns
        -------
        FrameBatch
            The rounds, to be used as in `Scheme.run_batch`.
        """
        return self._rehearsal(numbers)

    def plan_by_rehearsal(self, plan: Callable[[Callable[[int], Frame]], _Plan]) -> list[_Plan]:
        """Call a planning function several times, each on its own trial rounds, and list the plans.

        If each scored round takes its plan with `frame.choose`, the confidence intervals also cover
        the randomness of the rehearsals.

        Parameters
        ----------
        plan : callable
            It is given a function that works as `rehearse` does, and returns any kind of plan.

        Returns
        -------
        list
            Up to eight independent results of `plan`.
        """

        def apart(turn: int) -> _Plan:
            return plan(lambda number: self.rehearse(number + turn * _REHEARSALS_APART))

        self._plan_counts.append(self._plans)
        return [apart(turn) for turn in range(self._plans)]

    def announce(self, bits: float) -> None:
        """Add to the column `setup_ms` the air time of a one-off broadcast to the sensors.

        The message is sent before all rounds, so it is no part of their latency.

        Parameters
        ----------
        bits : float
            The message's length in bits.
        """
        if not 0 <= bits < 2**40:
            raise ValueError(f"a message must have 0 or more bits, not {bits!r}")
        air_time_ms = self.link.signalling.broadcast_ms(bits)
        self.columns["setup_ms"] = self.columns.get("setup_ms", 0) + air_time_ms

    def deploy(self, parameters: float, multiplications: float) -> None:
        """Record what a model or a transform costs each sensor, and count its broadcast.

        The two numbers are added to the columns `sensor_parameters` and `sensor_multiplications`.
        Broadcasting the parameters once, with 16 bits each, is added to `setup_ms`.

        Parameters
        ----------
        parameters : float
            The numbers that a sensor must be sent, and store.
        multiplications : float
            The multiplications that a sensor does for each object.
        """
        costs = {"sensor_parameters": parameters, "sensor_multiplications": multiplications}
        if not min(costs.values()) >= 0:
            raise ValueError(f"a sensor's costs cannot be negative, as in {costs}")
        self.report(**{name: self.columns.get(name, 0) + cost for name, cost in costs.items()})
        self.announce(SETTING_BITS * parameters)

    def report(self, **columns: float) -> None:
        """Record result columns that have one value for the whole sweep point.

        Parameters
        ----------
        **columns : float
            Finite values, under names of the scheme's own, or under `alpha` or `features_sent`.
        """
        self.columns |= {name: checked_column(name, v, BY_POINT) for name, v in columns.items()}

    def note(self, text: str) -> None:
        """Add a line to the run's notes, to tell the user what the scheme decided.

        Parameters
        ----------
        text : str
            The note.
        """
        self.notes.append(str(text))

    def warn(self, text: str) -> None:
        """Add a line to the run's warnings, to tell the user why a result needs care.

        Parameters
        ----------
        text : str
            The warning.
        """
        self.warnings.append(str(text))
