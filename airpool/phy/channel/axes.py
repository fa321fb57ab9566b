"""Working out which axis of a channel file's array holds draws, sensors, antennas or paths.

MATLAB has no 1-D arrays and drops trailing axes of length 1, so a shape can have two readings. The
"last axis" is the one of taps, paths or frequencies, wherever the file has it.
"""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.phy.channel.records import Reading
from airpool.support.arraytypes import Floats, Gains
from airpool.support.errors import InputError

LAST_AXIS = {"taps": "taps", "gains": "paths", "response": "frequencies"}
_FEWEST_DRAWS = 8
_PEAKED = 0.2
_FADING_DB = 5.57  # the standard deviation of a Rayleigh fade


@dataclass(frozen=True)
class Stored:
    """A channel file's array of taps, gains or response, before its axes are put in order.

    `name` is its name in the file, and `positions` are its delays or frequencies, if it has any.
    """

    name: str
    values: Gains
    positions: Floats | None
    from_matlab: bool
    has_rate: bool

    @property
    def last(self) -> str:
        """Return what the channel array's last axis holds: "taps", "paths" or "frequencies"."""
        return LAST_AXIS[self.name]

    @property
    def vector(self) -> int | None:
        """Return the number of delays or frequencies if the file gives one list, or else None.

        A row, a column and a single number all count as a list.
        """
        given = self.positions
        if given is None or given.ndim > 2 or given.size != max(given.shape, default=1):
            return None
        return given.size


def arrange(
    stored: Stored, stated: str | None, sensors: int, reading: Reading
) -> tuple[Gains, Floats | None]:
    """Put a channel file's array in the order [draws, sensors or 1, antennas, last axis].

    It returns the values, and their delays or frequencies in the same shape. The file's order is
    the `stated` one, or else is guessed.
    """
    if stated is not None:
        return _arranged(stored, _parsed(stored, stated))
    values, positions = _arranged(stored, _guessed(stored, sensors, reading))
    if positions is not None and _varies_only_between_links(positions):
        raise _misfit(stored)
    return values, positions


def _varies_only_between_links(positions: Floats) -> bool:
    """Return whether all of each link's paths have one delay, while links differ in it.

    That happens when the axis of paths has been taken for draws or sensors.
    """
    if positions.shape[3] == 1:
        return False
    return bool((positions == positions[..., :1]).all() and np.ptp(positions[..., 0]) > 0)


def _arranged(stored: Stored, axes: list[str]) -> tuple[Gains, Floats | None]:
    """Transpose a channel array whose `axes` are known to [draws, sensors, antennas, last axis].

    It also returns the array's delays or frequencies, broadcast to that shape.
    """

    def ordered(array: NDArray[Any]) -> NDArray[Any]:
        wanted = ("draws", "sensors", "antennas", stored.last)
        present = [*axes, *(axis for axis in wanted if axis not in axes)]
        array = array.reshape(array.shape + (1,) * (4 - array.ndim))
        return array.transpose([present.index(axis) for axis in wanted])

    values, given = ordered(stored.values), stored.positions
    if given is None:
        return values, None
    if given.shape != stored.values.shape and stored.vector == values.shape[3]:
        return values, np.broadcast_to(given.ravel(), values.shape)
    if "antennas" in axes and given.ndim > 1:
        given = _shared_by_antennas(given, stored, axes.index("antennas"))
    if stored.from_matlab and not _fits(given, stored.values):  # MATLAB dropped a trailing axis
        given = given.reshape(given.shape + (1,) * (stored.values.ndim - given.ndim))
    if not _fits(given, stored.values):
        raise _misfit(stored)
    return values, ordered(np.broadcast_to(given, stored.values.shape))


def _shared_by_antennas(positions: Floats, stored: Stored, axis: int) -> Floats:
    """Insert an antenna axis into delays or frequencies that have all the values' other axes."""
    shape = stored.values.shape
    lacks_it = axis < len(shape) and positions.shape == shape[:axis] + shape[axis + 1 :]
    return np.expand_dims(positions, axis) if lacks_it else positions


def _fits(positions: Floats, values: Gains) -> bool:
    """Return whether an array of delays or frequencies broadcasts to the shape of `values`."""
    pairs = zip(positions.shape[::-1], values.shape[::-1], strict=False)
    return positions.ndim <= values.ndim and all(own in (1, full) for own, full in pairs)


def _misfit(stored: Stored) -> InputError:
    """Return the error for delays or frequencies whose shape does not fit the channel array."""
    assert stored.positions is not None
    other = "delays_s" if stored.name == "gains" else "frequencies_hz"
    return InputError(
        f"'{other}' {stored.positions.shape} must fit the shape of '{stored.name}' "
        f"{stored.values.shape} and vary along its last axis, which is read as {stored.last}; if "
        f"it is not, name the axes in the file, such as axes = '{likely_axes(stored)}'"
    )


def likely_axes(stored: Stored) -> str:
    """Suggest an order of axes for a channel array that is not [draws, sensors, last axis]."""
    shape, last = stored.values.shape, stored.last
    if len(shape) < 3:
        return f"{last}, draws"
    if stored.vector == shape[0] != shape[1] or _looks_like_last_axis(stored, 0):
        return f"{last}, sensors, draws"
    return f"draws, {last}, sensors"


def _parsed(stored: Stored, stated: str) -> list[str]:
    """Parse and check a channel file's `axes` text, and return the names of the axes in order."""
    axes = re.findall(r"\w+", stated.lower())
    shape = stored.values.shape
    known = {"draws", "sensors", "antennas", stored.last}
    if len(set(axes)) < len(axes) or not set(axes) <= known:
        raise InputError(
            f"axes = '{stated}' must list draws, sensors and {stored.last}, or some of them, and "
            f"perhaps antennas, in the order of the axes of '{stored.name}'"
        )
    if len(axes) == 1 and stored.values.size == max(shape) and len(shape) == 2:
        other = next(axis for axis in ("draws", "sensors") if axis not in axes)
        return [other, *axes] if shape[0] == 1 else [*axes, other]
    if len(axes) < len(shape):
        raise InputError(f"axes = '{stated}' names too few axes for '{stored.name}' {shape}")
    return axes


def _guessed(stored: Stored, sensors: int, reading: Reading) -> list[str]:
    """Guess the names of a channel array's axes from its shape and values.

    If another order is possible, a note or a warning in `reading` says so.
    """
    shape, last = stored.values.shape, stored.last
    if len(shape) == 4:
        raise InputError(
            f"'{stored.name}' {shape} has four axes, so they must be named in the file, such as "
            f"axes = 'draws, sensors, antennas, {last}', or for MATLAB's path gains "
            f"'draws, {last}, sensors, antennas'"
        )
    if len(shape) == 1:
        axes, other, sure = [last], ["draws"], True
    elif len(shape) == 2:
        axes, other, sure = _of_matrix(stored, sensors)
    else:
        axes, (other, sure) = ["draws", "sensors", last], _rival_order(stored, sensors)
    if other:
        (reading.notes if sure else reading.warnings).append(
            f"'{stored.name}' {shape} was read as [{', '.join(axes)}]. If it is "
            f"[{', '.join(other)}], save axes = '{', '.join(other)}' in the file; stating either "
            "order there ends this message."
        )
    return axes


def _rival_order(stored: Stored, sensors: int) -> tuple[list[str], bool]:
    """Return another order that a 3-D channel array may have than [draws, sensors, last axis].

    The list is empty if there is none. It comes with whether the usual order is nearly certain.
    MATLAB's channel objects give [snapshots, paths, transmitters]. Where the shape allows that
    order too, and the values do not speak against it, the file is refused.
    """
    shape, last, vector = stored.values.shape, stored.last, stored.vector
    matlabs, backwards = ["draws", last, "sensors"], [last, "sensors", "draws"]
    if _looks_like_last_axis(stored, 0):
        return backwards, False
    by_values = _looks_like_last_axis(stored, 1)
    if vector is None:
        by_shape = shape[1] > 1 and shape[2] == sensors > 1
        by_shape &= by_values or (stored.from_matlab and stored.name == "taps")
    else:
        by_shape = vector == shape[1] == shape[2] > 1
    # Paths usually differ in their mean power, and sensors often do not.
    middle, final = (by_shape and _varies_along(stored, axis) for axis in (1, 2))
    if by_shape and (by_values or (middle or not final if stored.from_matlab else middle > final)):
        raise InputError(
            f"'{stored.name}' {shape} may be [draws, sensors, {last}] or, as MATLAB's channel "
            f"objects give it, [draws, {last}, sensors]; say which in the file, as axes = "
            f"'draws, sensors, {last}' or axes = 'draws, {last}, sensors'"
        )
    if by_values or (by_shape and stored.from_matlab):
        return matlabs, False
    if stored.from_matlab and vector == shape[0] == shape[2] > 1:
        return backwards, False
    return matlabs if by_shape or (stored.from_matlab and vector is None) else [], True


def _of_matrix(stored: Stored, sensors: int) -> tuple[list[str], list[str], bool]:
    """Guess the two axes of a channel file's 2-D array.

    It returns the order chosen, another that is possible, and whether the choice is nearly certain.
    """
    (rows, columns), vector = stored.values.shape, stored.vector
    usual, transposed = ["draws", stored.last], [stored.last, "draws"]
    flat = ["draws", "sensors"]
    if columns == 1 and rows > 1 and vector != 1:
        if stored.name == "response" or _is_one_response(stored):
            return transposed, usual, stored.name == "response"
        return usual, transposed, stored.name == "taps" and not stored.from_matlab
    if vector == 1 and columns > 1:  # paths that share one delay would be one path
        return (flat, usual, False) if stored.name == "gains" else (usual, [], True)
    if vector == rows != columns:
        return transposed, usual, True
    if (vector == rows == columns > 1) or _looks_like_last_axis(stored, 0):
        return usual, transposed, False
    if stored.from_matlab and vector is None and columns == sensors > 1:
        return usual, flat, stored.name == "response"
    return usual, [], True


def _is_one_response(stored: Stored) -> bool:
    """Return whether a file's single column is one impulse response, not many flat fading draws."""
    if stored.positions is not None:
        distinct = len(np.unique(stored.positions)) > 1
        return distinct and (stored.from_matlab or stored.positions.ndim == 1)
    return _evenness(np.abs(stored.values[:, 0]) ** 2) < _PEAKED or (
        stored.from_matlab and stored.has_rate
    )


def _evenness(power: Floats) -> float:
    """Return how evenly power is spread over entries: 1 if all are equal, ½ for Rayleigh draws."""
    power = np.nan_to_num(power)
    power = power / (power.max() or 1)
    return float(power.mean() ** 2 / np.mean(power**2)) if power.any() else 1.0


def _looks_like_last_axis(stored: Stored, axis: int) -> bool:
    """Return whether this axis of a channel array looks like delay or frequency, and the last does
    not."""
    values, given = np.nan_to_num(stored.values), stored.positions
    if min(values.shape[axis], values.shape[-1]) < 2 or stored.vector is not None:
        return False
    if given is not None:
        if given.shape != values.shape:
            return False
        steps = [np.diff(np.where(values != 0, given, np.nan), axis=each) for each in (axis, -1)]
        ascends = [bool((step > 0).any() and not (step < 0).any()) for step in steps]
        return ascends[0] and not ascends[1]
    if stored.name != "taps" or (axis == 0 and values.shape[-1] < _FEWEST_DRAWS):
        return False
    if not (_varies_along(stored, axis) and _is_profile(_levels_db(stored, axis))):
        return False
    return not (_varies_along(stored, -1) if axis else _is_profile(_levels_db(stored, -1)))


def _levels_db(stored: Stored, axis: int) -> Floats:
    """Return a channel array's mean level, in dB, at each index of one axis."""
    power = np.moveaxis(np.abs(np.nan_to_num(stored.values)) ** 2, axis, 0)
    levels_db = 10 * np.log10(power + 1e-15 * power.max() + 1e-300)
    return np.asarray(levels_db.reshape(len(power), -1).mean(axis=1))


def _varies_along(stored: Stored, axis: int) -> bool:
    """Return whether a channel array's mean level varies along an axis beyond mere fading."""
    error_db = _FADING_DB * math.sqrt(stored.values.shape[axis] / stored.values.size)
    return bool(np.ptp(_levels_db(stored, axis)) > 5 * error_db)


def _is_profile(levels_db: Floats) -> bool:
    """Return whether levels in dB look like a power delay profile rather than independent draws.

    They do if they decay, vary smoothly or have a spike.
    """
    if (np.diff(levels_db) < 0).all():
        return True
    if len(levels_db) < _FEWEST_DRAWS:
        return False
    centred, over_median = levels_db - levels_db.mean(), levels_db - np.median(levels_db)
    likeness = min(0.5, 3 / math.sqrt(len(levels_db)))
    smooth = centred[1:] @ centred[:-1] > likeness * (centred @ centred)
    return bool(smooth or over_median.max() > 10 * np.median(np.abs(over_median)))
