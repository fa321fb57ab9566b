"""Opening a data set: view files, or folders of pictures grouped into objects by their names."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from airpool.inference.data.views import ViewSet, read_view_files, split_named
from airpool.support.errors import InputError

_PICTURES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp")
_VIEW_NAME = re.compile(
    r"(?P<object>.+?)(?P<style>(\.(obj|off|ply|stl))?([._][a-z]*shaded)?[._-](view|v)?_?)(?P<view>\d+)",
    re.IGNORECASE,
)
_NAMED_IN_MESSAGE = 5

_Key = tuple[str, str, str]  # class, split, object


def open_dataset(path: Path, on_incomplete: Callable[[str], None] | None = None) -> ViewSet:
    """With `on_incomplete`, an object that lacks a view is reported to it and left out."""
    if path.is_file():
        return read_view_files([path])
    if not path.is_dir():
        raise InputError(f"{path}: no such file or folder")
    if files := sorted(file for file in path.glob("*.npz") if split_named(file.stem)):
        return read_view_files(files)
    return _read_pictures(path, on_incomplete)


def visible_files(root: Path, suffixes: Sequence[str]) -> list[Path]:
    """Files below `root`, sorted, without hidden ones and archive debris."""
    found: list[Path] = []
    pending, seen = [root], {root.resolve()}
    while pending:
        for entry in pending.pop().iterdir():
            if entry.name.startswith(".") or entry.name == "__MACOSX":
                continue
            if entry.is_dir() and entry.resolve() not in seen:
                seen.add(entry.resolve())
                pending.append(entry)
            elif entry.suffix.lower() in suffixes:
                found.append(entry)
    return sorted(found)


def without_split(folders: Sequence[str]) -> tuple[list[str], str]:
    """The other folders of a path, and the split that one of them names."""
    splits = [split_named(folder) for folder in folders if split_named(folder)]
    return [folder for folder in folders if not split_named(folder)], splits[0] if splits else ""


def _identify(root: Path, path: Path) -> tuple[_Key, str, int | str]:
    """The object that a picture shows, the spelling of its name, and its view."""
    folders, split = without_split(path.relative_to(root).parts[:-1])
    if len(folders) >= 2:
        numbers = re.findall(r"\d+", path.stem)
        return (folders[0], split, folders[1]), "folder", int(numbers[-1]) if numbers else path.stem
    if folders and (match := _VIEW_NAME.fullmatch(path.stem)):
        return (folders[0], split, match["object"]), match["style"].lower(), int(match["view"])
    raise InputError(
        f"{path}: fits neither <class>/<split>/<object>_<view> nor <class>/<object>/<view>; "
        "rename or remove it"
    )


def _read_pictures(root: Path, on_incomplete: Callable[[str], None] | None) -> ViewSet:
    objects: dict[_Key, dict[int | str, Path]] = defaultdict(dict)
    styles: dict[_Key, str] = {}
    expected: dict[str, set[int | str]] = defaultdict(set)  # spellings count from 0 or from 1
    for path in visible_files(root, _PICTURES):
        if path.parent == root:
            continue
        key, styles[key], view = _identify(root, path)
        if view in objects[key]:
            raise InputError(f"{path} and {objects[key][view].name} are the same view; remove one")
        objects[key][view] = path
        expected[styles[key]].add(view)
    if not objects:
        raise InputError(
            f"{root}: holds no train.npz or test.npz, and no class folders of pictures"
        )
    count, problems = max(map(len, expected.values())), []
    for key, own in list(objects.items()):
        if len(own) < count:
            lacking = ", ".join(sorted(map(str, expected[styles[key]] - own.keys()))) or "some"
            problems.append(
                f"{'/'.join(filter(None, key))} has {len(own)} of {count} views (missing: "
                f"{lacking})"
            )
            del objects[key]
    if problems and (on_incomplete is None or not objects):
        more = f"; and {len(problems) - _NAMED_IN_MESSAGE} more" * (
            len(problems) > _NAMED_IN_MESSAGE
        )
        raise InputError(
            f"{root}: {'; '.join(problems[:_NAMED_IN_MESSAGE])}{more}. "
            "Add the views, or pass --skip-incomplete"
        )
    for problem in problems:
        assert on_incomplete is not None
        on_incomplete(f"{problem}, so it is left out")
    paths = [
        [own[view] for view in sorted(own, key=lambda v: (isinstance(v, str), v))]
        for own in objects.values()
    ]
    classes, labels = np.unique([key[0] for key in objects], return_inverse=True)
    return ViewSet(
        names=np.array([f"{key[0]}/{key[2]}" for key in objects]),
        labels=labels,
        classes=tuple(map(str, classes)),
        split=np.array([key[1] for key in objects]),
        view_count=count,
        read_view=lambda index, view: _read_picture(paths[index][view]),
    )


def _read_picture(path: Path) -> Image.Image:
    try:
        with Image.open(path) as picture:
            picture.load()
            return picture
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{path}: is not a readable picture ({error})") from None
