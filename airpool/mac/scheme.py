"""The one interface of every scheme, built in or a user's own."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from airpool.mac.coding.transform import NoTransform, Transform
from airpool.mac.context import SETTING_BITS, Context
from airpool.mac.frame.batch import FrameBatch
from airpool.mac.frame.link import Link
from airpool.mac.frame.selection import evenly_spread
from airpool.mac.frame.single import Frame
from airpool.mac.frame.sounding import CsiSettings
from airpool.pooling.task import Task
from airpool.support.arraytypes import Features, Floats, Indices
from airpool.support.plugins import Fittable, is_built_in, register
from airpool.support.plugins import SearchSpace as SearchSpace
from airpool.support.settings import setting

# The values that a comparison tries.
KEPT_SHARES = tuple(float(f"{2 ** (step / 4):.2g}") for step in range(-16, 1))
TARGET_BLERS = (0.5, 0.3, 0.1, 0.01, 0.001)
PILOT_SYMBOLS, FEEDBACK_BITS, REPEATS = (1, 2, None, 8), (4, 6, None), (1, 2, 3, 4, 8)

_BUILT_IN_KINDS = ("analog", "analog-paper", "digital", "digital-paper", "energy")

SCHEMES: dict[str, type["Scheme"]] = {}

_Count = Annotated[int, Field(ge=1)]
_Number = Annotated[int, Field(ge=0)]


class Scheme(Fittable):
    """The base class of schemes, which carry the sensors' features to the server and pool them.

    Defining a subclass with a `kind` lets scenarios name it. Its annotated attributes are the keys
    of its [schemes.NAME], checked by pydantic. It must define `run` or `run_batch`, and usually
    defines `fit`.

    Attributes
    ----------
    kind : str
        The name by which a scenario selects the scheme.
    on_air : bool
        Set it to False for an analytical baseline, which sends no waveform and calls
        `frame.assume_latency`.
    centred : bool
        Set it to True to have `open_link` remove each vector's mean before a sum.
    returns_scores : bool
        Set it to True if `run` returns a score for each class in place of the pooled vector. The
        scheme then has an accuracy and an agreement, but no MSE.
    senders, select_by, csi, lean_frame
        The keys that every scheme has: which sensors send, how they are chosen, the scheme's own
        pilots and feedback, and whether its frame is lean. The simulator applies them.

    Examples
    --------
    This scheme lets the sensors take turns:

    >>> import airpool, numpy as np
    >>> class Turns(airpool.Scheme):
    ...     kind = "turns"
    ...     share: float = 1.0  # of the power budget
    ...
    ...     def fit(self, context):
    ...         self._gain = np.sqrt(self.share * context.budget / np.mean(context.calibration**2))
    ...
    ...     def run(self, features, frame, rng):
    ...         h = frame.estimate(feed_back=False).estimated[:, 0]
    ...         y = [frame.send([[self._gain * own]], [k])[0, 0] for k, own in enumerate(features)]
    ...         return (y / h).real.max(axis=0) / self._gain
    >>> keys = {"source": {"kind": "uniform", "size": 192}, "schemes": {"mine": {"kind": "turns"}}}
    >>> table = airpool.run(airpool.load_scenario(keys, {"rounds": 2})).table
    >>> f"{table.payload_ms[0]:.4f}"  # twelve symbols of 21.6 µs
    '0.2592'
    """

    on_air: ClassVar[bool] = True
    centred: ClassVar[bool] = False
    returns_scores: ClassVar[bool] = False
    _takes_signed_maximum: ClassVar[bool] = False  # Else signed features are raised above a floor.

    senders: _Count | tuple[_Number, ...] | None = setting(
        None,
        "How many of the sensors send, or a list of them, counted from 0. The score is still "
        "against all. Unset: all.",
    )
    select_by: Literal["spread", "channel"] = setting(
        "spread",
        "Which sensors send: `spread` takes evenly spaced ones, and `channel` each round's "
        "strongest, after pilots from all.",
    )
    csi: CsiSettings | None = setting(
        None, "`[schemes.NAME.csi]`: keys of `[csi]` for this scheme alone, over the scenario's."
    )
    lean_frame: bool = setting(
        False, "Open each round with a beacon of one symbol, and leave no idle time (frame.md)."
    )
    # Scenarios call this `transform`, a name that a plug-in may be using for something else.
    source_coding: Transform | None = Field(None, exclude=True)

    @model_validator(mode="after")
    def _lists_senders_once(self) -> Self:
        """Refuse a list of senders that is empty, repeats one, or contradicts `select_by`."""
        if isinstance(self.senders, tuple):
            if not self.senders or len(set(self.senders)) < len(self.senders):
                raise ValueError("a list of senders must name one or more sensors, each only once")
            if self.select_by == "channel":
                raise ValueError('select_by = "channel" needs a number of senders, not a list')
        return self

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        """Register a new subclass under its `kind`, so that scenarios can name it."""
        super().__pydantic_init_subclass__(**options)
        register(cls, SCHEMES, _BUILT_IN_KINDS)

    def fit(self, context: Context) -> None:
        """Prepare the scheme for a sweep point, by setting its attributes.

        Parameters
        ----------
        context : Context
            The calibration features and what is known of the link. Each worker may fit for itself,
            so any randomness must come from `context.rng`.
        """

    def run(self, features: Features, frame: Frame, rng: np.random.Generator) -> Any:
        """Carry one round's features over the air, and return the server's pooled estimate.

        Rounds run in any order and on any worker, so this must leave the scheme as it is. In a
        stream, `frame.memory` holds whatever is to last for an episode.

        Parameters
        ----------
        features : ndarray, [sensors, N]
            Each sensor's features of one object.
        frame : Frame
            The round, in which to sound, send and signal.
        rng : numpy.random.Generator
            The source of all randomness in this round.

        Returns
        -------
        array, [N]
            The estimate of the pooled vector, or the scores [classes] if it `returns_scores`.
        """
        if type(self).run_batch is Scheme.run_batch:
            raise NotImplementedError(
                f"{type(self).__name__} must define run(features, frame, rng)"
            )
        return self.run_batch(features[None], frame._batch, [rng])[0]

    @property
    def batch_rounds(self) -> int:
        """Return the most rounds that `run_batch` takes at once. It is 1 unless overridden."""
        return 1

    def run_batch(
        self, features: Features, frames: FrameBatch, rngs: Sequence[np.random.Generator]
    ) -> Any:
        """Carry several rounds' features over the air at once, and return their pooled estimates.

        A scheme whose steps are the same in every round can define this and `batch_rounds` instead
        of `run`, so that rounds share the cost of Python. How rounds are batched changes no result.
        `FrameBatch` has an example.

        Parameters
        ----------
        features : ndarray, [rounds, sensors, N]
            Each sensor's features of each round's object.
        frames : FrameBatch
            The rounds, in which to sound, send and signal.
        rngs : sequence of numpy.random.Generator
            One for each round.

        Returns
        -------
        array, [rounds, N]
            The estimates of the pooled vectors.
        """
        return [self.run(features[0], Frame(frames), rngs[0])]

    def _choose_senders(self, frames: FrameBatch) -> None:
        """Select the sensors that will send, before the scheme is given their features.

        The built-in schemes that begin by sounding ask for their own pilots here, so that one
        sounding serves both the selection and the payload.
        """
        frames.choose_senders()

    def search_space(self, sensors: int) -> SearchSpace:
        """Return the values that `compare` may try for each key, from cheapest to most faithful.

        Add your own to those of `super()`, which has `senders`.

        Parameters
        ----------
        sensors : int
            The number of sensors at the sweep point.

        Returns
        -------
        dict
            Each key's values. None leaves a key unset, and the keys of `csi` are dotted. In place
            of its values, a key may have a function that returns them. That is given a dict of the
            scheme's keys, with the candidate's values of those listed before it. If it returns no
            values, the key does not apply to that candidate.
        """
        fewer = sorted({-(-sensors * sixths // 6) for sixths in (2, 3, 4)} - {sensors})
        return {"senders": [*fewer, None]}

    def _coding_space(self, kinds: Sequence[str]) -> SearchSpace:
        """Return what a built-in scheme may try as its source coding: one of these `kinds` of
        transform, or else `keep`.

        Prediction does all that `keep` does, and more, so `keep` is searched only where no built-in
        transform is. The paper's designs get none, and nor does a scheme that states `keep`.
        """
        is_open = self.on_air and self.source_coding is None and "keep" not in self.model_fields_set
        is_open &= getattr(self, "design", None) != "paper" or "design" not in self.model_fields_set

        def transforms(keys: Mapping[str, Any]) -> Sequence[str | None]:
            return [*kinds, None] if is_open and keys.get("design") != "paper" else ()

        def shares(keys: Mapping[str, Any]) -> Sequence[float]:
            return () if is_open or keys["transform.kind"] in ("pca", "predict") else KEPT_SHARES

        return {"transform.kind": transforms, "keep": shares}

    def _first_guesses(self, sensors: int) -> list[dict[str, Any]]:
        """Return a likely setting in each branch of the search space, for `compare` to start."""
        return []

    def _features_per_symbol(
        self, keys: Mapping[str, Any], subcarriers: int, signed: bool
    ) -> float | None:
        """Return how many features fill one OFDM symbol with these `keys`, if that is fixed.

        `compare` then tries only such values of `keep`, or of a built-in transform's `size`, as
        fill whole symbols.
        """
        return None

    def full_scale(self, vectors: Features) -> Floats:
        """Return the number by which each sensor's vector must be divided for the scheme to send
        it.

        `open_link` divides all vectors by the largest of these numbers.

        Parameters
        ----------
        vectors : ndarray, [sensors, N]
            One round's values.

        Returns
        -------
        ndarray, [sensors]
            By default each vector's RMS, since `context.calibration` then has an RMS of 1.
        """
        return root_mean_square(vectors)

    def round_bytes(self, link: Link, size: int) -> float:
        """Estimate the memory that one round needs, so that a run which cannot fit is refused
        early.

        It is called before `fit`.

        Parameters
        ----------
        link : Link
            The sweep point's link, as in `context.link`.
        size : int
            The number N of features at each sensor.

        Returns
        -------
        float
            The bytes to add to the run's memory estimate. By default there are none.
        """
        return 0.0

    def _fixed_senders(self, sensors: int) -> Indices | None:
        """Return the numbers of the sensors that send in every round, out of so many `sensors`.

        The result is None if they are chosen by their channels. An analytical baseline has no
        channels, so it takes evenly spread ones instead.
        """
        if isinstance(self.senders, tuple):
            return np.array([number for number in sorted(self.senders) if number < sensors], int)
        count = min(self.senders or sensors, sensors)
        if count < sensors and self.select_by == "channel" and self.on_air:
            return None
        return evenly_spread(count, sensors)


def is_changed(scheme: Scheme, method: str) -> bool:
    """Say whether one of a scheme's methods is a user's own, and not one of airpool's classes'."""
    return not is_built_in(next(cls for cls in type(scheme).__mro__ if method in vars(cls)))


def runs_singly(scheme: Scheme) -> bool:
    """Say whether rounds must go through a scheme's `run`, and not through its `run_batch`.

    They must if a user has defined `run` alone, also in a subclass of a built-in scheme.
    """
    return is_changed(scheme, "run") and not is_changed(scheme, "run_batch")


def transform_of(scheme: Scheme) -> Transform | None:
    """Return the transform that stands before a scheme's link, or None if it has none."""
    return None if isinstance(scheme.source_coding, NoTransform) else scheme.source_coding


def root_mean_square(vectors: Features) -> Floats:
    """Return the root mean square of `vectors` along their last axis."""
    return np.asarray(np.sqrt(np.vecdot(vectors, vectors).astype(float) / vectors.shape[-1]))


def setup_bits(task: Task, sent: int, numbers: int) -> int:
    """Return the length in bits of the server's one-off broadcast of settings to the sensors.

    It holds `numbers` values, and a bit for each dimension unless all of them are `sent`.
    """
    return numbers * SETTING_BITS + (task.size if sent < task.size else 0)


def baseline_batch_rounds(task: Task) -> int:
    """Return how many rounds an analytical baseline computes at once, given the task's size."""
    return min(max(2**21 // (task.sensors * task.size), 1), 64)
