"""Checks of arguments that the public radio blocks share."""

from typing import Any, TypeVar

import numpy as np
from pydantic import ValidationError

from airpool.support.arraytypes import Bytes
from airpool.support.checks import shaped_array
from airpool.support.errors import InputError
from airpool.support.settings import Settings

_Model = TypeVar("_Model", bound=Settings)


def checked_settings(model: type[_Model], /, **keys: Any) -> _Model:
    """Build a settings object from keyword arguments, or raise an InputError if one is bad."""
    try:
        return model(**keys)
    except ValidationError as invalid:
        error = invalid.errors()[0]
    cause = error["msg"].removeprefix("Value error, ")
    raise InputError(f"{error['loc'][0]} = {error['input']!r}: {cause}" if error["loc"] else cause)


def whole_number(name: str, value: Any, least: int, most: int = 2**31) -> int:
    """Return `value` as an int, or raise an InputError unless it is an integer within bounds."""
    if not isinstance(value, int | np.integer) or not least <= value <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most}, not {value!r}")
    return int(value)


def checked_bits(given: Any, count: int | None) -> Bytes:
    """Return an array of bits as uint8, or raise an InputError unless each is 0 or 1.

    The last axis must have `count` entries, if that is given.
    """
    bits = shaped_array("bits", given, {"...": None, "bits": count})
    if not ((bits == 0) | (bits == 1)).all():
        raise InputError("bits must each be 0 or 1")
    return np.asarray(bits.real, np.uint8)


def rows_of(array: Any) -> Any:
    """Reshape an array [..., n] to [rows, n], which also works if it is empty."""
    return array.reshape(int(np.prod(array.shape[:-1])), array.shape[-1])
