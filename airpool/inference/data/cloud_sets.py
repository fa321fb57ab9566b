"""Reading files that hold many labelled point clouds: .npz and HDF5."""

import functools
import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from airpool.inference.data.cloud_files import COLUMNS, coordinates
from airpool.inference.data.meshes import Shape
from airpool.inference.data.views import split_named
from airpool.support.array_files import open_arrays
from airpool.support.arraytypes import Floats
from airpool.support.errors import InputError

HDF5_SUFFIXES = (".h5", ".hdf5")
SET_SUFFIXES = (".npz", *HDF5_SUFFIXES)
_BLOCK_VALUES = 2**22
_MOST_CLASSES = 2**20


def read_sets(subsets: Mapping[Path, str]) -> tuple[list[Shape], list[str]]:
    """Read files of many point clouds, and return all their objects and the class names.

    The classes are in the labels' order. `subsets` maps each file to the name of its subset.
    """
    blocks = functools.lru_cache(1)(_read_block)
    found: list[Shape] = []
    classes: list[str] | None = None
    for path, subset in subsets.items():
        shapes, own = _read_npz(path) if path.suffix.lower() == ".npz" else _read_hdf5(path, blocks)
        if found and own != classes:
            remedy = f"; to draw it alone, pass --subset {subset}" * (subset != found[0].subset)
            raise InputError(f"{path}: has other classes than {next(iter(subsets))}{remedy}")
        found, classes = found + [replace(shape, subset=subset) for shape in shapes], own
    if classes is None:
        classes = [str(label) for label in range(max(int(s.category) for s in found) + 1)]
    return found, classes


def split_in_name(path: Path) -> str:
    """Return the split (train, val or test) that a file's name or its folder states, or else "".

    Examples are ply_data_train0.h5, modelnet40_test.txt and test/part1.npz.
    """
    words = [*re.findall("[a-z]+", path.stem.lower()), path.parent.name]
    return next(filter(None, map(split_named, words)), "")


def read_lines(path: Path) -> list[str]:
    """Return a text file's lines, stripped, and without the blank ones."""
    lines = path.read_text("utf-8-sig", "replace").splitlines()
    return [line.strip() for line in lines if line.strip()]


def _read_npz(path: Path) -> tuple[list[Shape], list[str] | None]:
    """Return the point clouds in a .npz file, and its class names if it has any."""
    arrays = open_arrays(path, "points")
    if "views" in arrays and "points" not in arrays:
        raise InputError(f"{path}: holds views already; pass it to `airpool train`")
    for name in ("points", "labels"):
        if name not in arrays:
            raise InputError(f"{path}: has no array '{name}' (it holds {arrays.listing})")
    points = arrays["points"]
    _check_points(path, "points", points)
    words = {n: _words(path, n, arrays[n]) for n in ("classes", "names", "split") if n in arrays}
    shapes = _shapes(path, len(points), arrays["labels"], words, "z", points.__getitem__)
    return shapes, words.get("classes")


def _read_hdf5(
    path: Path, blocks: Callable[[Path, int, int], NDArray[Any]]
) -> tuple[list[Shape], list[str] | None]:
    """Return the point clouds in an HDF5 file, and its class names if a file beside it has them.

    The points are read on demand, through `blocks`.
    """
    with _opened(path) as file:
        for name in ("data", "label"):
            if not isinstance(file.get(name), h5py.Dataset):
                held = ", ".join(file) or "nothing"
                raise InputError(f"{path}: has no array '{name}' (it holds {held})")
        _check_points(path, "data", file["data"])
        (count, points, columns), labels = file["data"].shape, np.asarray(file["label"])
    step = max(_BLOCK_VALUES // (points * columns), 1)

    def cloud(row: int) -> NDArray[Any]:
        return np.asarray(blocks(path, row - row % step, step)[row % step])

    words = _words_beside(path)
    return _shapes(path, count, labels, words, "y", cloud), words.get("classes")


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Open an HDF5 file for reading, and turn any failure in the block into an `InputError`."""
    try:
        with h5py.File(path, "r") as file:
            yield file
    except InputError:
        raise
    except Exception as error:  # HDF5 raises many kinds
        raise InputError(f"{path}: is not a readable HDF5 file ({error})") from None


def _read_block(path: Path, first: int, count: int) -> NDArray[Any]:
    """Read `count` consecutive point clouds from an HDF5 file.

    Compressed chunks span many objects, so reading them one by one would be slow.
    """
    with _opened(path) as file:
        return np.asarray(file["data"][first : first + count])


def _words_beside(path: Path) -> dict[str, list[str]]:
    """Read the names of an HDF5 file's classes and objects from the files beside it.

    ModelNet's HDF5 copy keeps them there.
    """
    words = {}
    if (classes := path.with_name("shape_names.txt")).is_file():
        words["classes"] = read_lines(classes)
    stem = re.sub(r"_?(\d+)$", r"_\1", path.stem)
    if (names := path.with_name(f"{stem}_id2file.json")).is_file():
        try:
            words["names"] = [PurePosixPath(name).stem for name in json.loads(names.read_bytes())]
        except (ValueError, TypeError):
            raise InputError(f"{names}: is not a JSON list of file names") from None
    return words


def _check_points(path: Path, name: str, points: Any) -> None:
    """Raise `InputError` unless an array holds real point clouds [objects, points, 3 or 6]."""
    shaped = points.ndim == 3 and points.shape[2] in COLUMNS and points.size
    if not shaped or points.dtype.kind not in "iuf":
        raise InputError(
            f"{path}: '{name}' must be real numbers [objects, points, 3], or 6 with normals, "
            f"and not empty; it is {points.dtype} {points.shape}"
        )


def _words(path: Path, name: str, array: NDArray[Any]) -> list[str]:
    """Convert a one-dimensional array of text or integers to a list of strings."""
    if array.ndim != 1 or array.dtype.kind not in "USiu":
        raise InputError(f"{path}: '{name}' must be a list of strings")
    return [w.decode("utf-8", "replace") if isinstance(w, bytes) else str(w) for w in array]


def _categories(path: Path, labels: NDArray[Any], classes: list[str] | None) -> list[str]:
    """Check objects' labels, and return the class name of each, or its number if there are no
    names."""
    in_range = labels.dtype.kind in "iuf" and ((labels >= 0) & (labels < _MOST_CLASSES)).all()
    if not in_range or (labels != labels.astype(np.intp)).any():
        raise InputError(f"{path}: labels must be class numbers from 0 to {_MOST_CLASSES - 1}")
    if classes is None:
        return [str(int(label)) for label in labels]
    if (top := int(labels.max())) >= len(classes):
        raise InputError(
            f"{path}: label {top} has no name among the {len(classes)} classes; labels count from 0"
        )
    if len(set(classes)) < len(classes):
        raise InputError(f"{path}: its classes must be named once each, in the labels' order")
    return [classes[int(label)] for label in labels]


def _shapes(
    path: Path,
    count: int,
    labels: NDArray[Any],
    words: dict[str, list[str]],
    up: str,
    cloud: Callable[[int], NDArray[Any]],
) -> list[Shape]:
    """Return a `Shape`, with its name, class and split, for each point cloud in a file of many.

    `words` holds any "names", "classes" and "split" that the file has, and `cloud` reads one row's
    points.
    """
    names = words.get("names", [f"{path.stem}_{row}" for row in range(count)])
    splits = words.get("split", [split_in_name(path)] * count)
    labels = np.atleast_1d(labels.squeeze())
    for what, shape in (
        ("labels", labels.shape),
        ("names", (len(names),)),
        ("split", (len(splits),)),
    ):
        if shape != (count,):
            raise InputError(f"{path}: has {count} objects, but {what} of shape {shape}")
    if unknown := [word for word in splits if word and not split_named(word)]:
        raise InputError(f"{path}: split '{unknown[0]}' is none of train, val and test")

    def load(row: int) -> Floats:
        return coordinates(cloud(row))

    entries = zip(names, _categories(path, labels, words.get("classes")), splits, strict=True)
    return [
        Shape(
            f"{path}, {name}",
            name,
            kind,
            split_named(split),
            up,
            functools.partial(load, row),
            is_named="names" in words,
        )
        for row, (name, kind, split) in enumerate(entries)
    ]
