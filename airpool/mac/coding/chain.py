"""A fitted scheme together with the source coding that stands before and after its link."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from airpool.mac.coding.stage import Stage
from airpool.mac.context import Context
from airpool.mac.frame.batch import FrameBatch
from airpool.mac.frame.single import Frame
from airpool.mac.scheme import Scheme, is_changed, runs_singly, transform_of
from airpool.pooling.correction import Correction
from airpool.pooling.signed_maximum import above_floor, raised_task
from airpool.support.arraytypes import Features, Mask
from airpool.support.checks import finite_array, read_only
from airpool.support.errors import InputError
from airpool.support.plugins import calling, own_copy

Rngs = Sequence[np.random.Generator]


class Chain:
    """Fits a copy of a scheme, and any transform of it, to the task in `context`.

    A round then takes these steps: the transform's `stage` encodes, signed values are raised above
    a floor if their maximum is wanted, the `scheme` carries them, and the server undoes the first
    two. `lowering` is the correction that undoes the floor.
    """

    def __init__(self, settings: Scheme, context: Context) -> None:
        self.scheme, self.stage = own_copy(settings), None
        self.lowering: Correction | None = None
        whole = context
        if transform := transform_of(settings):
            self.stage = Stage(transform, context, can_separate(settings))
            context = context._of_task(self.stage.task)
        if context.pooling == "max" and context.signed and not settings._takes_signed_maximum:
            task, self.lowering = context.task.kept.get("raised", lambda: raised_task(context.task))
            context = context._of_task(task)
        self._axis = {"N": context.size}
        if settings.returns_scores:
            assert context.classifier is not None
            self._axis = {"classes": np.shape(context.classifier(context.task.fill[None]))[1]}
        with calling(self.scheme, "fit"):
            self.scheme.fit(context)
            self.batch_rounds = max(int(self.scheme.batch_rounds), 1)
        if runs_singly(settings) and not is_changed(settings, "batch_rounds"):
            self.batch_rounds = 1
        if self.stage:
            _note_idle_subcarriers(settings, context)
        if self.stage and not settings.returns_scores:
            self.stage.fit_prediction(lambda codes: self._rehearsed(whole, codes))

    def run(self, features: Features, frames: FrameBatch, rngs: Rngs) -> Features:
        """Carry features [rounds, sensors, N] over the link, and return the server's pooled vectors
        [rounds, N], or the class scores of a scheme that returns those."""
        if self.stage is None:
            return self._pooled(features, frames, rngs)
        codes = self.stage.encode(features)
        if self.stage.is_separate:
            return self.stage.decode_and_pool(*delivered(self.scheme, codes, frames))
        pooled = self._pooled(codes, frames, rngs)
        return pooled if self.scheme.returns_scores else self.stage.decode(pooled)

    def _pooled(self, values: Features, frames: FrameBatch, rngs: Rngs) -> Features:
        """Let the scheme pool these values, above their floor if they need one."""
        if self.lowering is None:
            return run_checked(self.scheme, values, frames, rngs, self._axis)
        raised = above_floor(values, self.lowering)
        pooled = run_checked(self.scheme, raised, frames, rngs, self._axis)
        return pooled if self.scheme.returns_scores else self.lowering(pooled)

    def _rehearsed(self, context: Context, codes: Features) -> Features:
        """Return what the link makes of codes [rounds, sensors, d] in rehearsals: their pooled
        values, or each sensor's own if the stage is separate.

        A digital link's errors are nearly all its quantiser's, so it does not go on the air.
        """
        assert self.stage is not None
        scheme: Any = self.scheme
        if self.stage.is_separate:
            return np.asarray(scheme._quantised(codes))
        if can_separate(scheme):
            raised = above_floor(codes, self.lowering) if self.lowering else codes
            pooled: Features = scheme._pooled_without_loss(raised)
            return self.lowering(pooled) if self.lowering else pooled
        parts = []
        for first in range(0, len(codes), self.batch_rounds):
            own = codes[first : first + self.batch_rounds]
            frames = context.rehearse_batch(range(first, first + len(own)))
            parts.append(self._pooled(own, frames, [context.rng] * len(own)))
        return np.concatenate(parts)


def _note_idle_subcarriers(scheme: Scheme, context: Context) -> None:
    """Say so if a transform's codes leave most of one OFDM symbol, and of its power, unused."""
    room = scheme._features_per_symbol(dict(scheme), context.subcarriers, context.signed)
    if room and (times := int(room / (context.size * dict(scheme).get("keep", 1)))) > 1:
        context.note(
            f"Its codes would fit {times} times into the one OFDM symbol that they take. More "
            "repeats would use the rest of its power, in the same air time."
        )


def run_checked(
    scheme: Scheme, features: Features, frames: FrameBatch, rngs: Rngs, axis: dict[str, int]
) -> Features:
    """Run a fitted scheme on open frames, and return its result for each round.

    `features` are [rounds, sensors, N]. A result is refused if it has NaN in it, or if it lacks the
    length that `axis` gives by name.
    """
    singly = runs_singly(scheme) or type(scheme).run_batch is Scheme.run_batch
    what = "the class scores" if scheme.returns_scores else "the pooled vector"
    with calling(scheme, "run" if singly else "run_batch"):
        if singly:
            pooled: Any = [scheme.run(read_only(features[0]), Frame(frames), rngs[0])]
        else:
            pooled = scheme.run_batch(read_only(features), frames, rngs)
        if not hasattr(pooled, "__len__") or len(pooled) != len(features):
            raise InputError(f"there must be a pooled vector for each of {len(rngs)} rounds")
        return np.array([finite_array(what, own, axis, True) for own in pooled])


def can_separate(scheme: Scheme) -> bool:
    """Say whether a scheme's link can hand over each sensor's own values.

    The built-in digital ones can, unless a subclass has changed what they do with those.
    """
    is_own = is_changed(scheme, "run") or is_changed(scheme, "run_batch")
    return hasattr(scheme, "_pooled_without_loss") and not is_own


def delivered(scheme: Any, codes: Features, frames: FrameBatch) -> tuple[Features, Mask]:
    """Send codes [rounds, sensors, d] over a digital link, and return each sensor's codes as they
    arrived, with a mask [rounds, sensors] of the sensors that were heard.

    A code that was lost or never sent is its calibration mean.
    """
    task, sent = scheme._task, scheme._sent
    arrived = np.tile(task.usual, (len(codes), 1, 1))
    if len(sent) == 0:
        return arrived, np.ones(codes.shape[:2], bool)
    values, known = scheme._delivered(codes, frames)
    arrived[..., sent] = np.where(known, values, arrived[..., sent])
    return arrived, np.asarray(known.any(axis=2))
