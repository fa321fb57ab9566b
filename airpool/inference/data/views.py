"""Multi-view data sets: what they hold, how they split, and the .npz form."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from airpool.support.array_files import open_arrays
from airpool.support.arraytypes import Indices
from airpool.support.errors import InputError
from airpool.support.files import check_format

FORMAT_VERSION = 1
TEST_SHARE = 0.2
_MOST_CLASSES = 2**20
_LONG_SPLIT_NAMES = {"training": "train", "validation": "val", "valid": "val", "testing": "test"}

Pixels = NDArray[np.uint8]
Names = NDArray[np.str_]


@dataclass(frozen=True)
class ViewSet:
    """Labelled objects, each seen in `view_count` views that are read on demand.

    `split` holds "train", "val" or "test" for each object. `read_view(object, view)` gives
    one picture of eight bits a channel. `notes` and `warnings` tell the user how it was read.
    """

    names: Names
    labels: Indices
    classes: tuple[str, ...]
    split: Names
    view_count: int
    read_view: Callable[[int, int], Image.Image]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def objects_in(self, split: str) -> Indices:
        """Return the indices of the objects in the split "train", "val" or "test"."""
        return np.flatnonzero(self.split == split)

    def read(self, objects: Indices, sensors: int, shape: Sequence[int]) -> Pixels:
        """Read these objects' pixels [objects, sensors, height, width, channels], from evenly
        spaced views that are resized to `shape`."""
        views = evenly_spaced(self.view_count, sensors)
        pixels = np.empty((len(objects), sensors, *shape), np.uint8)
        for row, index in enumerate(objects):
            for column, view in enumerate(views):
                pixels[row, column] = _conform(self.read_view(int(index), int(view)), shape)
        return pixels

    def with_split(self, seed: int) -> "ViewSet":
        """Return the data set with a seeded training or test split for the objects that have
        none."""
        return replace(self, split=completed_split(self.split, self.names, self.labels, seed))


def completed_split(split: Names, names: Names, labels: Indices, seed: int) -> Names:
    """Assign the objects that have no split to "train" or "test", and return every object's split.

    A fifth of each class, chosen by the seed, is for testing.
    """
    split = split.astype("<U5")
    loose = np.flatnonzero(split == "")
    split[loose] = "train"
    split[draw_share(loose, names, labels, TEST_SHARE, f"test {seed}")] = "test"
    return split


def draw_share(objects: Indices, names: Names, labels: Indices, share: float, key: str) -> Indices:
    """Choose a pseudo-random share of each class among these objects, and return their indices.

    The choice is by a hash of `key` and each name, so it does not depend on the objects' order. At
    least one object of each class is left, and at least one is chosen if it has two or more.
    """
    chosen: list[int] = []
    for label in np.unique(labels[objects]):
        members = sorted(
            objects[labels[objects] == label],
            key=lambda index: hashlib.sha256(f"{key} {names[index]}".encode()).digest(),
        )
        chosen += members[: min(max(1, round(share * len(members))), len(members) - 1)]
    return np.sort(np.array(chosen, np.intp))


def evenly_spaced(available: int, sensors: int) -> Indices:
    """Return `sensors` evenly spaced indices among `available` views, and refuse more than there
    are."""
    if sensors > available:
        raise InputError(f"{sensors} sensors were asked for, but objects have {available} views")
    return np.arange(sensors) * available // sensors


def _conform(image: Image.Image, shape: Sequence[int]) -> Pixels:
    """Convert a picture to pixels of the network's input `shape`, (height, width, channels).

    Transparency becomes black. The picture is padded to a square with its corner's colour, and then
    resized.
    """
    height, width, channels = shape
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "black"), image.convert("RGBA"))
    image = image.convert("L" if channels == 1 else "RGB")
    if image.width != image.height:
        side = max(image.size)
        square = Image.new(image.mode, (side, side), image.getpixel((0, 0)))
        square.paste(image, ((side - image.width) // 2, (side - image.height) // 2))
        image = square
    if image.size != (width, height):
        image = image.resize((width, height), Image.Resampling.BILINEAR)
    return np.asarray(image, np.uint8).reshape(height, width, channels)


def split_named(word: str) -> str:
    """Return the split (train, val or test) that a folder's or file's name stands for, or else
    ""."""
    word = word.lower()
    return _LONG_SPLIT_NAMES.get(word, word * (word in ("train", "val", "test")))


def read_view_files(paths: Sequence[Path]) -> ViewSet:
    """Read files of views, and join them into one multi-view data set.

    A file called train.npz or test.npz needs no `split` array.
    """
    parts = [_read_view_file(path) for path in paths]
    top = max((int(part["labels"].max()) for part in parts if "classes" not in part), default=0)
    for path, part in zip(paths, parts, strict=True):
        part.setdefault("classes", np.arange(top + 1).astype(str))
        if part["views"].shape[1] != parts[0]["views"].shape[1]:
            raise InputError(f"{path}: has another number of views than {paths[0]}")
        if list(part["classes"]) != list(parts[0]["classes"]):
            raise InputError(f"{path}: has other classes than {paths[0]}")
    rows = [(part["views"], row) for part in parts for row in range(len(part["views"]))]
    return ViewSet(
        names=np.concatenate([part["names"] for part in parts]),
        labels=np.concatenate([part["labels"] for part in parts]).astype(np.intp),
        classes=tuple(str(name) for name in parts[0]["classes"]),
        split=np.concatenate([part["split"] for part in parts]),
        view_count=parts[0]["views"].shape[1],
        read_view=lambda index, view: Image.fromarray(rows[index][0][rows[index][1], view]),
    )


def _read_view_file(path: Path) -> dict[str, NDArray[Any]]:
    """Read and check one file of views, and return its arrays with default names and splits
    added."""
    arrays = open_arrays(path, "views")
    version = np.ravel(arrays.get("format_version", 1))
    if version.size != 1 or version.dtype.kind not in "iuf" or not np.isfinite(version[0]):
        raise InputError(f"{path}: 'format_version' must be one number")
    check_format(path, int(version[0]), FORMAT_VERSION)
    for name in ("views", "labels"):
        if name not in arrays:
            raise InputError(f"{path}: has no array '{name}' (it holds {arrays.listing})")
    views = _checked_views(path, arrays["views"])
    part: dict[str, NDArray[Any]] = {
        "views": views,
        "labels": _checked_labels(path, _vector(arrays["labels"])),
        "names": np.array([f"{path.stem}_{row}" for row in range(len(views))]),
        "split": np.full(len(views), split_named(path.stem)),
    }
    part |= {n: _words(path, n, arrays[n]) for n in ("classes", "names", "split") if n in arrays}
    for name in ("labels", "names", "split"):
        if part[name].shape != (len(views),):
            raise InputError(
                f"{path}: '{name}' must have one entry for each of {len(views)} objects"
            )
    if "classes" in part and (top := part["labels"].max()) >= len(part["classes"]):
        raise InputError(f"{path}: label {top} has no entry in 'classes'; labels count from 0")
    if "classes" in part and len(set(part["classes"])) < len(part["classes"]):
        raise InputError(f"{path}: 'classes' must name each class once, in the labels' order")
    if unknown := [word for word in np.unique(part["split"]) if word and not split_named(word)]:
        raise InputError(f"{path}: split '{unknown[0]}' is none of train, val and test")
    part["split"] = np.array([split_named(word) for word in part["split"]])
    return part


def _checked_views(path: Path, views: NDArray[Any]) -> Pixels:
    """Check that an array holds 8-bit pictures [objects, views, height, width], with an optional
    axis of colours, and return it."""
    lacks_an_axis = views.ndim == 4 and views.shape[3] in (1, 3, 4) and views.shape[2] >= 8
    shaped = views.ndim == 4 or views.shape[4:] in ((1,), (3,), (4,))
    if views.dtype != np.uint8 or not shaped or lacks_an_axis or views.size == 0:
        raise InputError(
            f"{path}: 'views' must be uint8 [objects, views, height, width] with an optional "
            f"last axis of 3 or 4 colours, not {views.dtype} {views.shape}"
        )
    return views[..., 0] if views.shape[4:] == (1,) else views


def _checked_labels(path: Path, labels: NDArray[Any]) -> Indices:
    """Check that labels are class numbers counted from 0, and return them as integers."""
    if labels.dtype.kind in "iuf" and ((labels >= 0) & (labels < _MOST_CLASSES)).all():
        numbers = labels.astype(np.intp)
        if (numbers == labels).all():
            return numbers
    raise InputError(f"{path}: 'labels' must be class numbers from 0 to {_MOST_CLASSES - 1}")


def _vector(array: NDArray[Any]) -> NDArray[Any]:
    """Drop an array's axes of length 1, since MATLAB stores a vector as a row or a column."""
    return np.atleast_1d(array.squeeze())


def _words(path: Path, name: str, array: NDArray[Any]) -> Names:
    """Convert a file's array to a one-dimensional array of strings, without MATLAB's padding."""
    words = _vector(array)
    if words.ndim != 1 or words.dtype.kind not in "USiuf":
        raise InputError(f"{path}: '{name}' must be a list of strings")
    if words.dtype.kind == "S":
        words = np.char.decode(words, "utf-8", "replace")
    words = words.astype(str)
    return np.char.rstrip(words) if path.suffix.lower() == ".mat" else words  # MATLAB pads
