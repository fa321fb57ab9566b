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

Pixels = NDArray[np.uint8]
Names = NDArray[np.str_]


@dataclass(frozen=True)
class ViewSet:
    """Labelled objects, each seen in `view_count` views that are read on demand.

    `split` holds "train", "val" or "test" for each object. `read_view(object, view)` gives
    one picture.
    """

    names: Names
    labels: Indices
    classes: tuple[str, ...]
    split: Names
    view_count: int
    read_view: Callable[[int, int], Image.Image]

    def objects_in(self, split: str) -> Indices:
        return np.flatnonzero(self.split == split)

    def read(self, objects: Indices, sensors: int, shape: Sequence[int]) -> Pixels:
        """Pixels [objects, sensors, height, width, channels] from evenly spaced views."""
        views = evenly_spaced(self.view_count, sensors)
        pixels = np.empty((len(objects), sensors, *shape), np.uint8)
        for row, index in enumerate(objects):
            for column, view in enumerate(views):
                pixels[row, column] = _conform(self.read_view(int(index), int(view)), shape)
        return pixels

    def with_split(self, seed: int) -> "ViewSet":
        return replace(self, split=completed_split(self.split, self.names, self.labels, seed))


def completed_split(split: Names, names: Names, labels: Indices, seed: int) -> Names:
    """Give objects that have no split a seeded one, class by class."""
    split = split.astype("<U5")
    loose = np.flatnonzero(split == "")
    split[loose] = "train"
    split[draw_share(loose, names, labels, TEST_SHARE, f"test {seed}")] = "test"
    return split


def draw_share(objects: Indices, names: Names, labels: Indices, share: float, key: str) -> Indices:
    """A share of each class, chosen by a hash of `key` and the name, whatever the order."""
    chosen: list[int] = []
    for label in np.unique(labels[objects]):
        members = sorted(
            objects[labels[objects] == label],
            key=lambda index: hashlib.sha256(f"{key} {names[index]}".encode()).digest(),
        )
        chosen += members[: min(max(1, round(share * len(members))), len(members) - 1)]
    return np.sort(np.array(chosen, np.intp))


def evenly_spaced(available: int, sensors: int) -> Indices:
    if sensors > available:
        raise InputError(f"{sensors} sensors were asked for, but objects have {available} views")
    return np.arange(sensors) * available // sensors


def _conform(image: Image.Image, shape: Sequence[int]) -> Pixels:
    """Flatten transparency onto black, pad to a square with the corner's colour, and resize."""
    height, width, channels = shape
    if image.mode.startswith("I"):  # 16-bit grey, which Pillow would clip to 255
        image = Image.fromarray((np.asarray(image) // 257).astype(np.uint8))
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
    """The split that a folder or file name stands for, or "" if it is none."""
    word = word.lower()
    return {"validation": "val", "valid": "val"}.get(
        word, word * (word in ("train", "val", "test"))
    )


def read_view_files(paths: Sequence[Path]) -> ViewSet:
    """Join .npz files of views. One called train.npz or test.npz needs no `split` array."""
    parts = [_read_view_file(path) for path in paths]
    for path, part in zip(paths, parts, strict=True):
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
    arrays = open_arrays(path, "views")
    check_format(path, int(arrays.get("format_version", 1)), FORMAT_VERSION)
    for name in ("views", "labels"):
        if name not in arrays:
            raise InputError(f"{path}: has no array '{name}' (it holds {', '.join(arrays)})")
    views, labels = arrays["views"], arrays["labels"]
    if views.ndim == 5 and views.shape[-1] == 1:
        views = arrays["views"] = views[..., 0]
    if views.dtype != np.uint8 or not (views.ndim == 4 or views.shape[4:] in ((3,), (4,))):
        raise InputError(
            f"{path}: 'views' must be uint8 [objects, views, height, width] with an optional "
            f"last axis of 3 or 4 colours, not {views.dtype} {views.shape}"
        )
    if labels.dtype.kind not in "iu" or labels.size == 0 or labels.min() < 0:
        raise InputError(f"{path}: 'labels' must be class numbers counted from 0")
    arrays.setdefault("classes", np.arange(labels.max() + 1).astype(str))
    arrays.setdefault("names", np.array([f"{path.stem}_{row}" for row in range(len(views))]))
    arrays.setdefault("split", np.full(len(views), split_named(path.stem)))
    for name in ("labels", "names", "split"):
        if arrays[name].shape != (len(views),):
            raise InputError(
                f"{path}: '{name}' must have one entry for each of {len(views)} objects"
            )
    if labels.max() >= len(arrays["classes"]):
        raise InputError(f"{path}: label {labels.max()} has no entry in 'classes'")
    for name in ("classes", "names", "split"):
        arrays[name] = arrays[name].astype(str)
    if unknown := [word for word in np.unique(arrays["split"]) if word and not split_named(word)]:
        raise InputError(f"{path}: split '{unknown[0]}' is none of train, val and test")
    arrays["split"] = np.array([split_named(word) for word in arrays["split"]])
    return arrays
