"""Grouping a folder of pictures into classes, objects and views."""

import filecmp
from collections import Counter, defaultdict
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np

from airpool.inference.data import companions, view_names
from airpool.inference.data.layout import visible_files, without_split
from airpool.inference.data.picture_files import SUFFIXES, PictureReader
from airpool.inference.data.view_names import FlatName, View, spelt
from airpool.inference.data.views import ViewSet
from airpool.support.errors import InputError

_UNREAD = (".avif", ".exr", ".gif", ".heic", ".heif", ".jfif", ".jp2", ".pgm", ".ppm", ".tga")
_NAMED_IN_MESSAGE = 5

_Key = tuple[str, str, str]  # class, split, object


def read_picture_folder(root: Path, on_incomplete: Callable[[str], None] | None) -> ViewSet:
    """Read a folder of pictures as a multi-view data set, with classes, objects and views told by
    their paths.

    An object that lacks a view is reported to `on_incomplete` and left out. Without that function,
    it raises `InputError`.
    """
    grouping = _Grouping(root)
    objects = grouping.complete_objects(on_incomplete)
    paths = [[root / own[view] for view in sorted(own)] for own in objects.values()]
    classes, labels = np.unique([key[0] for key in objects], return_inverse=True)
    first = next(iter(objects))
    shown = [path.name for path in paths[0]]
    shown = shown if len(shown) <= _NAMED_IN_MESSAGE else [*shown[:2], "…", shown[-1]]
    summary = (
        f"read {len(classes)} classes and {len(objects)} objects of {len(paths[0])} views; those "
        f"of {first[0]}/{first[2]} are {', '.join(shown)}"
    )
    reader = PictureReader([path for own in paths for path in own])
    return ViewSet(
        names=np.array([f"{key[0]}/{key[2]}" for key in objects]),
        labels=labels,
        classes=tuple(map(str, classes)),
        split=np.array([key[1] for key in objects]),
        view_count=len(paths[0]),
        read_view=lambda index, view: reader.read(paths[index][view]),
        notes=(summary, *grouping.notes),
        warnings=tuple(grouping.warnings),
    )


class _Grouping:
    """The pictures of a folder, grouped into objects and views. Paths are relative to the root."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._objects: dict[_Key, dict[View, Path]] = defaultdict(dict)
        self._styles: dict[_Key, str] = {}
        paths = self._pictures()
        locations = {path: without_split(path.parts[:-1]) for path in paths}
        stems = defaultdict(list)
        for path, (folders, _) in locations.items():
            if not folders:
                raise self._fits_no_layout(path)
            stems[folders[0]].append(path.stem)
        if all(len(folders) == 1 for folders, _ in locations.values()) and (
            classes := view_names.classes_of_folders(stems)
        ):
            self.notes.append("each folder is one object, of the class that its name starts with")
            locations = {
                path: ([classes[f[0]], *f], split) for path, (f, split) in locations.items()
            }
        foldered: dict[_Key, dict[Path, Path]] = defaultdict(dict)
        flat: dict[Path, FlatName] = {}
        for path, (folders, split) in locations.items():
            if len(folders) > 1:
                foldered[folders[0], split, folders[1]][path] = Path(*folders[2:], path.name)
            elif name := view_names.split_flat(path.stem):
                flat[path] = name
            else:
                raise self._fits_no_layout(path)
        if foldered:
            self._add_foldered(foldered)
        if flat:
            self._add_flat(flat)

    def _pictures(self) -> list[Path]:
        """List the data set's pictures that may be views.

        Loose pictures, unread formats, copies, masks and maps are left out, each kind with a note.
        """
        found = [p.relative_to(self._root) for p in visible_files(self._root, SUFFIXES + _UNREAD)]
        loose = {path for path in found if len(path.parts) == 1}
        unread = {path for path in found if path.suffix.lower() in _UNREAD} - loose
        paths = [path for path in found if path not in loose and path not in unread]
        if loose and not paths and not unread:
            raise InputError(
                f"{self._root}: holds no class folders, only {len(loose)} loose pictures such as "
                f"{min(loose)}, whose classes cannot be told. Make a folder for each class, and "
                "put the pictures in it as <class>/<object>_<view>.png or "
                "<class>/<object>/<view>.png. An object is trained or tested on with all of its "
                "views, so a class needs three or more objects; if each object is its own class, "
                "as in COIL, group them into kinds such as cups and cars"
            )
        if not paths:
            raise InputError(
                f"{self._root}: holds no train.npz or test.npz, and no class folders of pictures "
                f"({', '.join(SUFFIXES)})"
            )
        copies = companions.copies(self._root, paths)
        paired, unpaired = companions.paired_companions([p for p in paths if p not in copies])
        self._leave_out(loose, "pictures outside the class folders")
        self._leave_out(unread, "pictures in a format that is not read")
        self._leave_out(copies, "exact copies")
        self._leave_out(paired, "masks or maps")
        self._leave_out(unpaired, "masks or maps whose view is missing")
        others = copies | paired | unpaired
        return [path for path in paths if path not in others]

    def _leave_out(self, paths: Collection[Path], kind: str) -> None:
        """Add a note for the user that these pictures were left out, if there are any."""
        if paths:
            self.notes.append(f"left out {kind}: {len(paths)}, such as {min(paths)}")

    def _fits_no_layout(self, path: Path) -> InputError:
        """Return the error for a picture whose path fits none of the known folder layouts."""
        return InputError(
            f"{self._root / path}: fits neither <class>/<split>/<object>_<view> nor "
            "<class>/<object>/<view>; rename it, or move it out of the data set"
        )

    def _add_foldered(self, objects: dict[_Key, dict[Path, Path]]) -> None:
        """Assign pictures to views, for the objects that each have a folder of their own.

        `objects` maps each object's pictures to their paths within its folder.
        """
        marked = []
        for key, own in objects.items():
            others = companions.companions_within(self._root / key[0] / key[2], list(own.values()))
            marked += [path for path, name in own.items() if name in others]
            objects[key] = {path: name for path, name in own.items() if name not in others}
        self._leave_out(marked, "pictures named as masks, maps or previews")
        names = [list(own.values()) for own in objects.values()]
        views, numbers = view_names.views_in_folders(names), map(view_names.last_numbers, names)
        by_number = views == list(numbers)
        count, distinct = len(views[0]), len({view for own in views for view in own})
        serial = all(len(view) > 1 for own in views for view in own) and by_number
        if (
            serial
            and {len(own) for own in views} == {count}
            and count < distinct == count * len(views)
        ):
            self.notes.append("no two objects share a picture's number, so views match by order")
            views = [[("", sorted(own).index(view), "") for view in own] for own in views]
        for (key, own), seen in zip(objects.items(), views, strict=True):
            self._check_twins(own, refuse=not by_number)
            for path, view in zip(own, seen, strict=True):
                self._add(key, "folder", view, path)

    def _add_flat(self, names: dict[Path, FlatName]) -> None:
        """Assign pictures to objects and views by their file names, where objects share a
        folder."""
        by_stem = {str(path.with_suffix("")): path for path in names}
        for view, longer in view_names.extensions(by_stem):
            if names[by_stem[view]].style != "words":
                raise InputError(self._two_kinds(by_stem[view], by_stem[longer]))
        names = view_names.with_signs_and_decimals(names)
        names, keys = view_names.joined_flat(names, self.warnings.append), {}
        for path, name in names.items():
            (category,), split = without_split(path.parts[:-1])
            key = keys[str(path.parent / name.object)] = category, split, name.object
            self._add(key, name.style, view_names.view_of(name.view), path)
        for key in keys.values():
            self._check_twins({path: Path(path.name) for path in self._objects[key].values()})
        for plain, longer in view_names.extensions(keys)[:1]:
            self.warnings.append(
                f"{plain} and {longer} are taken as different objects. If they show one, move the "
                "pictures that are no views out of the data set"
            )

    def _two_kinds(self, first: Path, second: Path) -> str:
        """Return the message that two pictures may be different kinds of picture of the same
        view."""
        return (
            f"{self._root / first} and {second} may be two kinds of picture of one view. Move "
            "what is no view out of the data set, or give each view a number of its own"
        )

    def _check_twins(self, names: dict[Path, Path], refuse: bool = True) -> None:
        """Raise `InputError` if an object seems to have two kinds of picture of the same views.

        Unless `refuse` is set, this is only a warning.
        """
        if pair := view_names.twins(names.values()):
            doubt = self._two_kinds(*(path for path, name in names.items() if name in pair))
            if refuse:
                raise InputError(doubt)
            self.warnings[:] = self.warnings or [f"{doubt}. Both are taken as views"]

    def _add(self, key: _Key, style: str, view: View, path: Path) -> None:
        """Record a picture as one view of an object, and refuse a second picture of the same
        view."""
        if (other := self._objects[key].setdefault(view, path)) != path:
            if filecmp.cmp(self._root / path, self._root / other, shallow=False):
                raise InputError(f"{self._root / path} is an exact copy of {other}; remove one")
            raise InputError(
                f"{self._root / path} and {other} differ, but are named as the same view; rename "
                "one, or move it out of the data set"
            )
        self._styles[key] = style

    def complete_objects(
        self, on_incomplete: Callable[[str], None] | None
    ) -> dict[_Key, dict[View, Path]]:
        """Return the objects that have a picture of every view, in the order of their paths.

        The others are reported to `on_incomplete`. Without it, or if no object is complete, they
        raise `InputError`.
        """
        expected: dict[str, Counter[View]] = defaultdict(Counter)  # styles count from 0 or from 1
        for key, own in self._objects.items():
            expected[self._styles[key]].update(own.keys())
        count, complete, problems = max(map(len, expected.values())), {}, []
        for key, own in sorted(self._objects.items(), key=lambda item: min(item[1].values())):
            if len(own) == count:
                complete[key] = own
                continue
            lacking = [spelt(v) for v in sorted(expected[self._styles[key]].keys() - own.keys())]
            problems.append(
                f"{'/'.join(filter(None, key))} has {len(own)} of {count} views (missing: "
                f"{_some(lacking, ', ') or 'some'})"
            )
        if problems and (on_incomplete is None or not complete):
            remedy = "Add the views" + ", or pass --skip-incomplete" * bool(complete)
            holders, rarest = min(
                (expected[self._styles[key]][view], path)
                for key, own in self._objects.items()
                for view, path in own.items()
            )
            if holders < len(self._objects) / 2:
                remedy += (
                    f". Only {holders} of {len(self._objects)} objects have a picture like "
                    f"{rarest}; if that is no view, move it out of the data set"
                )
            raise InputError(f"{self._root}: {_some(problems, '; ')}. {remedy}")
        for problem in problems:
            assert on_incomplete is not None
            on_incomplete(f"{problem}, so it is left out")
        return complete


def _some(items: list[str], separator: str) -> str:
    """Join the first five items for a message, and say how many more there are."""
    more = [f"and {len(items) - _NAMED_IN_MESSAGE} more"] * (len(items) > _NAMED_IN_MESSAGE)
    return separator.join(items[:_NAMED_IN_MESSAGE] + more)
