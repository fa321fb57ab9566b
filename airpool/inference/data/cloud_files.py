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
    """[points, xyz]. The caller names the file in an InputError."""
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
    if table.ndim != 2 or table.shape[1] not in COLUMNS or table.dtype.kind not in "iuf":
        raise InputError(
            "it must be real numbers [points, 3], or [points, 6] with normals, and may end in a "
            f"column of part numbers; it is {table.dtype} {table.shape}"
        )
    return np.array(table[:, :3], float)


def _without_part_labels(table: NDArray[Any]) -> NDArray[Any]:
    """Drop one further column if it holds whole numbers, as ShapeNetPart's last one does. If the
    first column does too, it may number the points, and the table is left to be refused."""
    if table.ndim != 2 or table.shape[1] - 1 not in COLUMNS or table.dtype.kind != "f":
        return table
    first, last = (table[:, [0, -1]] == np.rint(table[:, [0, -1]])).all(axis=0)
    return table[:, :-1] if last and not first else table


def starts_with_a_point(path: Path) -> bool:
    """Tells a text file of points from the lists and notes that lie beside it."""
    with path.open("rb") as file:
        start = re.sub(rb"#[^\r\n]*", b"", plain_text(file.read(4096)))
    return bool(_THREE_NUMBERS.match(start))


def _read_table(content: bytes) -> Floats:
    lines = uncommented(content).replace(b",", b" ").splitlines()
    rows = [line.split() for line in lines]
    if not (width := next((len(row) for row in rows if row), 0)):
        raise InputError("it holds no points")
    for number, row in enumerate(rows, 1):
        if row and len(row) != width:
            raise InputError(f"line {number} has {len(row)} values, but the first has {width}")
    return numbers([word for row in rows for word in row]).reshape(-1, width)
