"""Reading files that hold one point cloud: .npy, text, and PLY without faces."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.inference.data.mesh_files import file_content
from airpool.inference.data.mesh_files.ply import read_ply_points
from airpool.inference.data.mesh_files.text import numbers, plain_text, uncommented
from airpool.support.array_files import open_arrays
from airpool.support.arraytypes import Floats
from airpool.support.errors import InputError

TEXT_SUFFIXES = (".txt", ".xyz", ".pts")
COLUMNS = (3, 6)  # x, y, z, then perhaps a normal or a colour
_THREE_NUMBERS = re.compile(rb"\s*(?:[-+]?(?:\.?\d[-+.\de]*|nan|inf)(?:[, \t]+|\s|$)){3}", re.I)


def read_points(path: Path) -> Floats:
    """Read one point cloud [points, xyz] from a .ply, .npy or text file.

    An `InputError` from here does not name the file, which is left to the caller.
    """
    suffix = path.suffix.lower()
    if suffix == ".ply":
        return read_ply_points(file_content(path))
    if suffix in TEXT_SUFFIXES:
        return coordinates(_without_part_labels(_read_table(file_content(path))))
    try:
        return coordinates(_without_part_labels(open_arrays(path, "points")["points"]))
    except InputError as error:
        raise InputError(str(error).replace(f"{path}:", "it", 1)) from None


def coordinates(table: NDArray[Any]) -> Floats:
    """Check a table of points with 3 or 6 columns, and return its coordinates [points, xyz]."""
    if table.ndim != 2 or table.shape[1] not in COLUMNS or table.dtype.kind not in "iuf":
        raise InputError(
            "it must be real numbers [points, 3], or [points, 6] with normals, and may end in a "
            f"column of part numbers; it is {table.dtype} {table.shape}"
        )
    return np.array(table[:, :3], float)


def _without_part_labels(table: NDArray[Any]) -> NDArray[Any]:
    """Drop the last column of a table of points if it holds part labels, as ShapeNetPart's does.

    That is a fourth or seventh column of whole numbers. If the first column holds whole numbers
    too, it may number the points, and the table is left to be refused.
    """
    if table.ndim != 2 or table.shape[1] - 1 not in COLUMNS or table.dtype.kind != "f":
        return table
    first, last = (table[:, [0, -1]] == np.rint(table[:, [0, -1]])).all(axis=0)
    return table[:, :-1] if last and not first else table


def starts_with_a_point(path: Path) -> bool:
    """Return whether a text file starts with three numbers, as a point cloud does.

    This tells clouds from the lists and notes that lie beside them.
    """
    with path.open("rb") as file:
        start = re.sub(rb"#[^\r\n]*", b"", plain_text(file.read(4096)))
    return bool(_THREE_NUMBERS.match(start))


def _read_table(content: bytes) -> Floats:
    """Parse text into a table of numbers [rows, columns], separated by spaces or commas."""
    lines = uncommented(content).replace(b",", b" ").splitlines()
    rows = [line.split() for line in lines]
    if not (width := next((len(row) for row in rows if row), 0)):
        raise InputError("it holds no points")
    for number, row in enumerate(rows, 1):
        if row and len(row) != width:
            raise InputError(f"line {number} has {len(row)} values, but the first has {width}")
    return numbers([word for row in rows for word in row]).reshape(-1, width)
