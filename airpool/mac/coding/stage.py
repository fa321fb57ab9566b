"""A fitted transform, with checks on all that it returns, and the task that its codes make."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from airpool.mac.coding.linear import LinearTransform, Predict
from airpool.mac.coding.transform import Transform
from airpool.mac.context import Context
from airpool.pooling.functions import Pooling
from airpool.pooling.prediction import Predictor, fit_predictor
from airpool.pooling.task import Classifier, Foldable, MappedObjects, Task
from airpool.support.arraytypes import Features, Indices, Mask
from airpool.support.checks import finite_array, read_only
from airpool.support.errors import InputError, located
from airpool.support.plugins import calling, is_built_in, own_copy, seal
from airpool.support.recent import Recent

_MOST_OBJECTS, _MOST_VALUES = 512, 2**24  # on which a prediction is fitted
_MOST_FOLDED_WEIGHTS, _MOST_KEPT_CODES = 2**22, 2**20
_RIDGE_FOR_UNKNOWN_NOISE = 0.1
_STAGES_KEPT = 3


def code_pooling(transform: Transform, pooling: Pooling, is_separate: bool) -> Pooling:
    """Return the function by which a link pools a transform's codes, given that of the features.

    A link that hands over each sensor's codes separately is designed as for their average.
    """
    if is_separate or (transform.averaged and pooling.kind in ("max", "hybrid")):
        return Pooling("average")
    return replace(pooling, signed_features=False)


def is_separate(transform: Transform, can_separate: bool) -> bool:
    """Say whether each sensor's codes are decoded before pooling, which takes a link that
    `can_separate` the sensors and a transform that can decode them."""
    return can_separate and hasattr(transform, "decode_each")


class Stage:
    """A copy of a transform that is fitted to the task in `context`.

    The link after it `can_separate` the sensors if it is digital. The stage `is_separate` if its
    transform also has `decode_each`. `task` is that of the link, whose features are the codes.
    After a built-in transform, the server ends with a fitted prediction of the pooled features.
    With `any_sign`, the link takes negative codes even if the calibration has none.
    """

    def __init__(
        self, settings: Transform, context: Context, can_separate: bool, any_sign: bool = False
    ) -> None:
        self.transform, self._whole = own_copy(settings), context.task
        self.is_separate = is_separate(settings, can_separate)
        self._codes: int | None = None
        self._predict: Predictor | None = None
        self._is_signed = True
        with located(f"transform {settings.kind}"), calling(self.transform, "fit"):
            self.transform.fit(context)
        seal(self.transform)
        if not is_built_in(type(settings)) and "sensor_parameters" not in context.columns:
            context.note(
                f"The transform {settings.kind} does not call context.deploy, so its parameters "
                "are not counted in setup_ms."
            )
        self._codes = self.encode(context.task.sample[:1]).shape[-1]
        self.pooling = code_pooling(settings, context.task.pooling, self.is_separate)
        if isinstance(settings, LinearTransform):  # It does not depend on the link.
            kept = context.task.kept.get("stages", lambda: Recent(_STAGES_KEPT))
            self._predict, self.task = kept.get((settings, self.is_separate), self._before_the_link)
        else:
            self.task = self._task_of_codes(context.task)
        self._is_signed = any_sign or bool(self.task.lowest.min() < 0)

    def _before_the_link(self) -> tuple[Predictor | None, Task]:
        """Return a built-in transform's first prediction, and the task for which its link is
        designed. They belong to a copy of this stage, which no later fit changes."""
        first = copy.copy(self)
        if not self.is_separate:
            first.fit_prediction(self.pooling.exact, has_met_link=False)
        return first._predict, first._task_of_codes(self._whole)

    def fit_prediction(
        self, carry: Callable[[Features], Features], has_met_link: bool = True
    ) -> None:
        """Fit a built-in transform's prediction to the calibration objects as they arrive.

        `carry` takes codes [objects, sensors, d] to what the link delivers: their pooled values,
        or each sensor's own if the stage is separate. Unless that `has_met_link`, it lacks the
        link's noise, and a ridge stands in for it.
        """
        transform, whole = self.transform, self._whole
        if not isinstance(transform, LinearTransform):
            return
        objects = len(whole.calibration)
        count = min(objects, _MOST_OBJECTS, max(_MOST_VALUES // (whole.sensors * whole.size), 2))
        rows = np.arange(count) * objects // count
        received = carry(self.encode(whole.calibration[rows]))
        if self.is_separate:
            received = whole.pooling.exact(self.decode_each(received))
        self._predict = fit_predictor(
            received,
            whole.wanted(rows),
            np.positive if self.is_separate else transform.readout,
            transform.covered,
            whole.classifier if has_met_link else None,
            0 if has_met_link else _RIDGE_FOR_UNKNOWN_NOISE,
        )

    def _classifier_of_codes(self, classifier: Classifier, count: int) -> Classifier:
        """Return a classifier of pooled codes, with a linear decoder folded in where that pays."""
        predict, is_small = self._predict, count * self._whole.size <= _MOST_FOLDED_WEIGHTS
        if predict and is_small and isinstance(classifier, Foldable):
            matrix = predict.deviations(np.eye(count, dtype=np.float32))
            if folded := classifier.of_mapped_inputs(matrix, predict(0 * predict.centre)):
                return folded
        return lambda pooled: classifier(self.decode(pooled))

    def _groups(self, count: int) -> int | Indices:
        """Say which of the `count` codes share their statistics, as a task's `channels` does."""
        transform, whole = self.transform, self._whole
        if isinstance(transform, Predict):
            return whole.groups[transform.covered]
        return count if transform.components else whole.groups if count == whole.size else 1

    def _task_of_codes(self, whole: Task) -> Task:
        """Return the task of pooling the calibration's codes, with a classifier that decodes."""
        transform, count = self.transform, self._codes
        assert count is not None
        classifier: Classifier | None = None
        if whole.classifier is not None and not self.is_separate:
            classifier = self._classifier_of_codes(whole.classifier, count)
        codes = MappedObjects(whole.calibration, self.encode, count)
        task = Task(
            self.pooling,
            codes[:] if math.prod(codes.shape) <= _MOST_KEPT_CODES else codes,
            classifier,
            self._groups(count),
            is_draft=whole.is_draft,
            components=transform.components,
            is_compressed=count < whole.size,
        )
        if task.pooling.kind == "hybrid" and task.pooling.is_signed:
            raise InputError(
                f'transform {transform.kind}: pooling = "hybrid" is not defined for its negative '
                "codes; keep them positive, or set averaged = True in its class"
            )
        return task

    def encode(self, features: Features) -> Features:
        """Return the codes [..., sensors, d] of features [..., sensors, N].

        A user's transform is shown one sensor at a time, so that it cannot mix their features. A
        link that was designed for codes that are never negative gets zero for any that is.
        """
        if is_built_in(type(self.transform)):
            codes = self._called("encode", features, "d", self._codes)
        else:
            views = np.moveaxis(features, -2, 0)
            codes = np.stack([self._called("encode", own, "d", self._codes) for own in views], -2)
        return codes if self._is_signed else np.maximum(codes, 0)

    def decode(self, pooled: Features) -> Features:
        """Return the estimates [..., N] of the pooled features, from pooled codes [..., d]."""
        if self._predict:
            return self._predict(pooled)
        return self._called("decode", pooled, "N", self._whole.size)

    def decode_each(self, codes: Features) -> Features:
        """Return each sensor's features [..., sensors, N], from its own codes [..., sensors, d]."""
        return self._called("decode_each", codes, "N", self._whole.size)

    def decode_and_pool(self, codes: Features, heard: Mask) -> Features:
        """Decode each sensor's codes [rounds, sensors, d], and pool the sensors that were `heard`
        [rounds, sensors] into estimates [rounds, N]."""
        whole, views = self._whole, self.decode_each(codes)
        pooled = np.array(
            [
                whole.pooling.of_those_known(own, known[:, None], whole.usual, whole.fill)
                for own, known in zip(views, heard, strict=True)
            ]
        )
        return np.where(heard.any(axis=1, keepdims=True), self.corrected(pooled), pooled)

    def corrected(self, pooled: Features) -> Features:
        """Apply any fitted prediction to the pooling [..., N] of separately decoded sensors."""
        return self._predict(pooled) if self._predict else pooled

    def _called(self, method: str, values: Features, axis: str, size: int | None) -> Features:
        """Call one of the transform's methods on rows of values, and check that it returns as many
        finite rows of this `size`."""
        rows = values.reshape(-1, values.shape[-1])
        with located(f"transform {self.transform.kind}"), calling(self.transform, method):
            given: Any = getattr(self.transform, method)(read_only(rows))
            axes = {"objects": len(rows), axis: size}
            result: Features = finite_array(f"the result of {method}", given, axes, real=True)
            if result.size == 0:
                raise InputError(f"the result of {method} must have one or more values")
        return result.reshape(*values.shape[:-1], -1)
