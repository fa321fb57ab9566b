"""The one interface of every scheme, built in or a user's own."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import numpy as np

from airpool.mac.context import Context
from airpool.mac.frame.batch import FrameBatch
from airpool.mac.frame.link import Link
from airpool.mac.frame.single import Frame
from airpool.mac.frame.sounding import CsiSettings
from airpool.pooling.task import Task
from airpool.support.arraytypes import Features, Floats
from airpool.support.plugins import Plugin, register
from airpool.support.settings import setting

# The values that a comparison tries.
KEPT_SHARES = (0.125, 0.25, 0.375, 0.5, 0.75, 1.0)
PILOT_SYMBOLS, REPEATS = (1, 2, None, 8), (1, 2, 3, 4, 8)
SETTING_BITS = 16  # of each number that the server tells the sensors beforehand

_BUILT_IN_KINDS = ("analog", "analog-paper", "digital", "digital-paper", "energy")

SCHEMES: dict[str, type["Scheme"]] = {}


class Scheme(Plugin):
    """A way to carry the sensors' features to the server, and pool them.

    Defining a subclass with a `kind` lets scenarios name it. Its annotated attributes are the keys
    of its [schemes.NAME], checked by pydantic. This one lets the sensors take turns:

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

    on_air: ClassVar[bool] = True  # False for an equation, which calls `frame.assume_latency`
    centred: ClassVar[bool] = False  # whether `open_link` takes each vector's mean out of a sum

    senders: int | None = setting(
        None, "How many of the sensors send. The score is still against all. Unset: all.", ge=1
    )
    select_by: Literal["spread", "channel"] = setting(
        "spread", "The senders are evenly spread, or each round's strongest, after pilots from all."
    )
    csi: CsiSettings | None = setting(
        None, "`[schemes.NAME.csi]`: keys of `[csi]` for this scheme alone, over the scenario's."
    )

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        super().__pydantic_init_subclass__(**options)
        register(cls, SCHEMES, _BUILT_IN_KINDS)

    def fit(self, context: Context) -> None:
        """Prepare for a sweep point, by setting attributes. Each worker may do so for itself, so
        any randomness must come from `context.rng`."""

    def run(self, features: Features, frame: Frame, rng: np.random.Generator) -> Any:
        """Carry `features` [sensors, N] over `frame`, and return the pooled estimate [N]. Rounds
        run in any order, so this must leave the scheme as it is."""
        raise NotImplementedError(f"{type(self).__name__} must define run(features, frame, rng)")

    @property
    def batch_rounds(self) -> int:
        """The most rounds that `run_batch` takes at once."""
        return 1

    def run_batch(
        self, features: Features, frames: FrameBatch, rngs: Sequence[np.random.Generator]
    ) -> Any:
        """`run`, with a leading axis of rounds on every array. A scheme whose steps are the same
        in every round can define this instead, to share their cost. No result depends on it."""
        return [self.run(features[0], Frame(frames), rngs[0])]

    def _choose_senders(self, frames: FrameBatch) -> None:
        """Settle who sends, before the scheme is given their features. The built-in schemes that
        sound first ask for their own pilots here, so that one sounding serves both ends."""
        frames.choose_senders()

    def search_space(self, sensors: int) -> dict[str, Sequence[Any]]:
        """For `compare`: values to try for each key, from the cheapest to the most faithful. None
        leaves a key unset, and those of `csi` are dotted. Add yours to `super()`'s, which has
        `senders`."""
        fewer = sorted({-(-sensors * sixths // 6) for sixths in (2, 3, 4)} - {sensors})
        return {"senders": [*fewer, None]}

    def full_scale(self, vectors: Features) -> Floats:
        """For `open_link`: by how much each of `vectors` [sensors, N] must be divided for this
        scheme to carry it. By default that is its RMS, as `context.calibration` then has 1."""
        return root_mean_square(vectors)

    def round_bytes(self, link: Link, size: int) -> float:
        """About the memory of one round of `size` features, so that a run which cannot fit is
        refused at once. It is called before `fit`."""
        return 0.0

    def __setattr__(self, name: str, value: Any) -> None:
        if name in type(self).model_fields:
            raise AttributeError(f"{name} is a key of the scenario; keep the value as _{name}")
        if "_sealed" in vars(self):
            raise AttributeError(
                f"only fit may set {name}, since rounds run in any order and on any worker"
            )
        object.__setattr__(self, name, value)


def seal(scheme: Scheme) -> None:
    """From now on its attributes cannot be set."""
    vars(scheme)["_sealed"] = True


def root_mean_square(vectors: Features) -> Floats:
    return np.asarray(np.sqrt(np.vecdot(vectors, vectors).astype(float) / vectors.shape[-1]))


def setup_bits(task: Task, sent: int, numbers: int) -> int:
    """The one-off message: some numbers, and a bit for each dimension unless all are sent."""
    return numbers * SETTING_BITS + (task.size if sent < task.size else 0)


def equation_rounds(task: Task) -> int:
    """The `batch_rounds` of a scheme that only computes."""
    return min(max(2**21 // (task.sensors * task.size), 1), 64)
