"""Fitting an open link's scheme to each shape of vectors that it meets."""

import functools
import itertools
import warnings
import weakref
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from airpool.kernels.elementary import normal
from airpool.mac.coding.chain import can_separate
from airpool.mac.coding.stage import Stage, code_pooling, is_separate
from airpool.mac.frame.link import link_warnings
from airpool.mac.scheme import Scheme, transform_of
from airpool.phy.drive import Drive
from airpool.pooling.functions import Pooling
from airpool.pooling.task import Task
from airpool.simulation.aggregation.normalising import Normaliser, as_numbers, checked_vectors
from airpool.simulation.running.cell import Cell
from airpool.simulation.running.memory_needs import check_memory, worker_bytes
from airpool.simulation.scenario.schema import Point
from airpool.support.arraytypes import Features, Indices
from airpool.support.errors import InputError, located
from airpool.support.plugins import is_built_in

_SHAPES_KEPT, _STAGES_KEPT = 512, 32
_STAND_IN_VALUES = 2**20
_STAND_IN_STEP = 4099
_CALLER = 4  # the stack level of the line that called `aggregate`

_draws_in_use: weakref.WeakValueDictionary[Any, Features] = weakref.WeakValueDictionary()


class SchemesByShape:
    """One scheme of a point, fitted once for each number of sensors and of values.

    `plugins` holds a user's fitted schemes. They may keep state, so they are never dropped.
    `notes` collects what the fits decided. With a transform, the scheme is fitted to its codes,
    which the link pools as `of_codes` says.
    """

    def __init__(self, point: Point, name: str, calibration: Any) -> None:
        self._point, self._name, self._settings = point, name, point.schemes[name]
        self._transform, self.of_codes = transform_of(self._settings), point
        if self._transform:
            separate = is_separate(self._transform, can_separate(self._settings))
            kind = code_pooling(self._transform, point.pooling_function, separate).kind
            self.of_codes = point.model_copy(update={"pooling": kind})
        self.calibration = None if calibration is None else self._checked(calibration)
        self.plugins: dict[tuple[int, int, bool], Scheme] = {}
        self.notes: list[str] = []
        self._drives: dict[tuple[int, int, bool], Drive | None] = {}
        self.cell = functools.lru_cache(_SHAPES_KEPT)(self._open_cell)
        self.stage = functools.lru_cache(_STAGES_KEPT)(self._fit_stage)
        self._built_in = functools.lru_cache(_SHAPES_KEPT)(self._fit)

    def fitted(self, sensors: int, size: int, shifted: bool) -> tuple[Scheme, Indices]:
        """Return the scheme fitted to `sensors` vectors of `size` values, and the dimensions that
        its `keep` leaves unsent. Fits are cached.

        `shifted` says that the values have been raised so that their least is zero.
        """
        shape = sensors, size, shifted
        if is_built_in(type(self._settings)):
            return self._built_in(*shape)
        if shape not in self.plugins:
            self.plugins[shape], _ = self._fit(*shape)
        return self.plugins[shape], np.zeros(0, np.intp)

    def driven_cell(self, sensors: int, size: int, shifted: bool) -> Cell:
        """Return the cell at the drive that an ACLR limit leaves the scheme for such vectors."""
        shape = sensors, size, shifted
        if self._point.rf.aclr_limit_db is not None and shape not in self._drives:
            self.fitted(*shape)
            if shape not in self._drives:  # A plug-in that was unpickled is already fitted.
                self._fit(*shape)
        return self.cell(sensors).driven(self._drives.get(shape))

    def _checked(self, calibration: Any) -> NDArray[Any]:
        """Check the user's calibration examples, and return a copy as [objects, sensors, N]."""
        examples = as_numbers("calibration", calibration).copy()
        if examples.ndim < 3 or len(examples) < 2:
            raise InputError(
                "calibration must have the shape [objects, sensors, N], with two or more "
                f"objects, not {examples.shape}"
            )
        for number, example in enumerate(examples):
            checked_vectors(example, f"calibration object {number}", self._point.pooling)
        return examples.reshape(*examples.shape[:2], -1)

    def _open_cell(self, sensors: int) -> Cell:
        """Build the radio cell for this number of sensors, keep its notes, and issue its
        warnings."""
        cell = Cell.of(self._point, sensors).selecting(self._settings)
        self.notes += [note for note in cell.fading.notes if note not in self.notes]
        for warning in cell.fading.warnings + link_warnings(cell.link):
            warnings.warn(warning, stacklevel=_CALLER - 1)
        return cell

    def _fit(self, sensors: int, size: int, shifted: bool) -> tuple[Scheme, Indices]:
        """Fit the scheme to `sensors` vectors of `size` values, and return it with the dimensions
        that it leaves unsent.

        It is fitted to the user's calibration examples, or else to Gaussian features.
        """
        cell, point, stage = self.cell(sensors), self.of_codes, self.stage(sensors, size)
        check_memory(worker_bytes(point, cell.link, size))
        is_sum, senders = point.pooling in ("average", "weighted"), cell.schemes_link.radios.sensors
        examples = self._examples(sensors, size)
        if stage:
            examples, size = None if examples is None else stage.encode(examples), stage.task.size
        components = bool(stage and stage.task.components) and examples is not None
        task = Task(
            Pooling("average", signed_features=True) if is_sum else point.pooling_function,
            stand_in(senders, size, is_sum, shifted)
            if examples is None
            else np.array([self._normalised(each) for each in examples]),
            channels=size if components else 1,
            normalised=True,
            is_stand_in=examples is None,
            components=components,
        )
        settings = self._settings.model_copy(update={"source_coding": None})
        with located(f"scheme {self._name}"), located("in fit"):
            fitted = cell.fit(settings, task, point.seed)
        if self._point.rf.aclr_limit_db is not None:
            self._drives[sensors, size, shifted] = fitted.drive
        self._pass_on(fitted.notes, fitted.warnings)
        keep = getattr(settings, "keep", 1) if is_built_in(type(settings)) else 1
        return fitted.scheme, np.delete(np.arange(size), task.sent(keep))

    def _pass_on(self, notes: list[str], cautions: list[str]) -> None:
        """Keep a fit's new notes, and issue its warnings."""
        self.notes += [note for note in notes if note not in self.notes]
        for warning in cautions:
            warnings.warn(f"scheme {self._name}: {warning}", stacklevel=_CALLER + 1)

    def _fit_stage(self, sensors: int, size: int) -> Stage | None:
        """Fit the scheme's transform, if it has one, to `sensors` vectors of `size` values.

        Weights may change from call to call, so it is fitted to the average in place of their sum.
        """
        if self._transform is None:
            return None
        cell, examples, pooling = (
            self.cell(sensors),
            self._examples(sensors, size),
            self._point.pooling,
        )
        is_sum, senders = pooling in ("average", "weighted"), cell.schemes_link.radios.sensors
        task = Task(
            Pooling("average", signed_features=True) if is_sum else self._point.pooling_function,
            stand_in(senders, size, is_sum, False) if examples is None else examples.astype("f"),
            is_stand_in=examples is None,
        )
        context = cell.context(task, self._point.seed)
        with located(f"scheme {self._name}"), located("in fit"):
            stage = Stage(self._transform, context, can_separate(self._settings), any_sign=True)
            if stage.is_separate:
                stage.fit_prediction(np.positive)
        self._pass_on([], context.warnings)
        return stage

    def _normalised(self, example: NDArray[Any]) -> Features:
        """Scale one calibration example [senders, N] as a round's vectors are scaled."""
        weights, present = np.ones(len(example)), np.ones(len(example), bool)
        vectors = checked_vectors(example)
        return Normaliser.of(self.of_codes, vectors, weights, present).normalise().features

    def _examples(self, sensors: int, size: int) -> NDArray[Any] | None:
        """Return the senders' part [objects, senders, N] of the calibration examples, if any.

        The examples take the usual sets of senders in turn. Their sensors repeat if they are fewer
        than the round's.
        """
        if (examples := self.calibration) is None:
            return None
        selection, (_, held, length) = self.cell(sensors).selection, examples.shape
        senders = selection.usual if selection else np.arange(sensors)[None]
        if length != size:
            raise InputError(
                f"the vectors have {size} values, but the calibration's have {length}; open a "
                "link for each length"
            )
        return np.array([own[rows] for own, rows in zip(examples, itertools.cycle(senders % held))])


def stand_in(sensors: int, size: int, signed: bool, shifted: bool) -> Features:
    """Make Gaussian calibration features [objects, sensors, N] of unit mean square.

    They are `signed`, or `shifted` so that the least of a round's values is about zero, or else
    rectified. Long rows overlap and all shapes share their draws, so they take little memory.
    """
    objects, step = max(_STAND_IN_VALUES // (sensors * size), 2), min(size, _STAND_IN_STEP)
    count = max(objects * sensors * step + size, 2 * _STAND_IN_VALUES)
    values_log2 = (sensors * size - 1).bit_length() if shifted else None
    key = 1 << (count - 1).bit_length(), signed, values_log2
    if (draws := _draws_in_use.get(key)) is None:
        draws = _draws_in_use[key] = _gaussian_draws(*key)
    strides = (4 * sensors * step, 4 * step, 4)
    return as_strided(draws, (objects, sensors, size), strides, writeable=False)


def _gaussian_draws(count: int, signed: bool, values_log2: int | None) -> Features:
    """Return `count` Gaussian values of unit mean square, which are the same in every call.

    With `values_log2`, they are first raised so that the least of 2**values_log2 of them is about
    zero. Unless they are `signed`, negative ones become zero.
    """
    draws = normal(np.random.default_rng(0), (count,))
    if values_log2 is not None:
        draws -= np.quantile(draws, 1 / (2**values_log2 + 1))
    if not signed:
        draws = np.maximum(draws, 0)
    return np.asarray(draws / np.sqrt(np.mean(np.square(draws))))
