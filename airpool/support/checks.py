"""Turning what a caller gives into arrays that a kernel can trust."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.support.errors import InputError


def shaped_array(name: str, given: Any, axes: Mapping[str, int | None]) -> NDArray[Any]:
    """Convert a caller's input to a numeric array, and raise `InputError` if its shape is wrong.

    `axes` maps each axis's name to its length, or to None for any length. A first axis "..." stands
    for any number of leading axes.
    """
    wanted = ", ".join(axis if size is None else f"{axis} = {size}" for axis, size in axes.items())
    try:
        array = np.asarray(given)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} must be an array [{wanted}] ({error})") from None
    if array.dtype.kind not in "biufc":
        found = type(given).__name__ if array.dtype == object else array.dtype
        raise InputError(f"{name} must be an array of numbers [{wanted}], not {found}")
    sizes = [size for axis, size in axes.items() if axis != "..."]
    enough = array.ndim >= len(sizes) if "..." in axes else array.ndim == len(sizes)
    last = array.shape[array.ndim - len(sizes) :]
    if not enough or any(size not in (None, held) for size, held in zip(sizes, last, strict=True)):
        raise InputError(f"{name} must have the shape [{wanted}], not {array.shape}")
    return array


def finite_array(
    name: str, given: Any, axes: Mapping[str, int | None], real: bool = False
) -> NDArray[Any]:
    """Convert a caller's input to a float32 or complex64 array, and raise `InputError` if its shape
    is wrong or its values are not finite.

    `axes` is as for `shaped_array`. With `real`, complex input is refused too.
    """
    array = shaped_array(name, given, axes)
    if real and array.dtype.kind == "c":
        raise InputError(f"{name} must be real, not {array.dtype}; take its real part or its size")
    with np.errstate(over="ignore", invalid="ignore"):
        array = array.astype(np.complex64 if array.dtype.kind == "c" else np.float32, copy=False)
        if not np.isfinite(np.vdot(array, array)):  # One pass finds NaN, infinity and overflow.
            cause = "NaN" if np.isnan(array).any() else "infinite or enormous values"
            raise InputError(f"{name} must be finite, and cannot hold {cause}")
    return array


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Return a view of the array that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view
