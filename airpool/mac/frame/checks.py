"""Checking what a scheme hands to the frame, since the kernels trust their input."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.phy.radios import Allocation
from airpool.support.arraytypes import Indices
from airpool.support.checks import finite_array, shaped_array

_MOST_SYMBOLS = 2**22


def chosen_sensors(sensors: Any, count: int) -> Indices:
    """Return the indices of the sensors that a list of numbers or a mask names, or of all `count`
    sensors for None. Raise `ValueError` for anything else."""
    if sensors is None:
        return np.arange(count)
    given = np.asarray(sensors)
    if given.dtype == bool and given.shape == (count,):
        return np.flatnonzero(given)
    if given.ndim == 1 and (given.dtype.kind in "iu" or given.size == 0):
        numbers = given.astype(np.intp)
        if len(set(numbers.tolist()).intersection(range(count))) == len(numbers):
            return numbers
    raise ValueError(
        f"sensors must list different numbers from 0 to {count - 1}, or be a mask of {count} "
        f"booleans, not {given!r}"
    )


def checked_grids(grids: Any, leading: dict[str, int], subcarriers: int) -> NDArray[Any]:
    """Check that OFDM grids are finite, have these `leading` axes followed by
    [symbols, subcarriers] and hold at least one symbol, and return them as an array."""
    axes = {**leading, "symbols": None, "subcarriers": subcarriers}
    checked = finite_array("grids", grids, axes)
    if checked.shape[-2] == 0:
        raise ValueError("grids must hold at least one symbol")
    return checked


def checked_allocation(
    values: Sequence[Any], places: Sequence[Any], sensors: int, symbols: int, subcarriers: int
) -> Allocation:
    """Check each sensor's OFDMA `values` and the resource elements (`places`) that they go on, and
    return them as one `Allocation`."""
    if not len(values) == len(places) == sensors:
        raise ValueError(f"values and places must each hold an array for {sensors} sensors")
    if not isinstance(symbols, int | np.integer) or not 0 < symbols <= _MOST_SYMBOLS:
        raise ValueError(f"symbols must be a whole number from 1 to {_MOST_SYMBOLS:,}")
    held, limit = [np.asarray(own) for own in places], symbols * subcarriers
    filled, wrong = [np.asarray(own) for own in values], f"from 0 to {limit - 1}"
    for own, at in zip(filled, held, strict=True):
        if at.ndim != 1 or at.dtype.kind not in "iu":
            raise ValueError(f"a sensor's places must be whole numbers {wrong}")
        if own.shape != at.shape or own.dtype.kind not in "biufc":
            shaped_array("values", own, {"places": len(at)})
    every = np.concatenate([np.zeros(0, np.intp), *held], dtype=np.intp, casting="unsafe")
    if every.view(np.uintp).max(initial=0) >= limit:
        raise ValueError(f"a sensor's places must be whole numbers {wrong}")
    joined = finite_array(
        "values", np.concatenate([np.zeros(0, np.complex64), *filled]), {"": None}
    )
    edges = np.array([0, *itertools.accumulate(map(len, held))])
    return Allocation(
        joined, every, np.column_stack([edges[:-1], edges[1:]]), int(symbols), subcarriers
    )
