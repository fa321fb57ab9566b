"""Telling views from the masks, maps and copies that lie beside them."""

import filecmp
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from airpool.support.errors import InputError

_MARK = re.compile(
    r"(mask|map|(?:depth|normal|seg)(?:map)?|disparity|alpha|matte|albedo|segmentation|silhouette"
    r"|contour|label|annotation|gt|thumb|thumbnail|preview)s?"
)
_ALSO_VIEW_NAMES = ("alpha", "label", "map", "normal")
_PLAIN = re.compile(r"(rgba?|colou?r|image|img|photo|view|render|rendering)s?")
_COPY = re.compile(r"(.+?)(?:[ _-]+copy(?: ?\(?\d+\)?)?| ?\((?:copy|\d+)\))", re.IGNORECASE)


def tokens(path: Path) -> list[str]:
    """Split a path, without its suffix, into its words and numbers in lower case."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(path.with_suffix("")))
    return re.findall(r"[^\W\d_]+|\d+", text.lower())


def _marks(path: Path) -> Counter[str]:
    """Count the words in a picture's path, such as "mask" or "depth", that mark it as no plain
    view."""
    return Counter(found[1] for word in tokens(path) if (found := _MARK.fullmatch(word)))


def copies(root: Path, paths: Sequence[Path]) -> set[Path]:
    """Find the pictures that are exact copies of another, and are named as a file manager names a
    copy."""
    present, found = set(paths), set()
    for path in paths:
        if named := _COPY.fullmatch(path.stem):
            original = path.with_name(named[1] + path.suffix)
            if original in present and filecmp.cmp(root / path, root / original, shallow=False):
                found.add(path)
    return found


def paired_companions(paths: Sequence[Path]) -> tuple[set[Path], set[Path]]:
    """Find the masks and maps among a data set's pictures, by their names.

    Returns two sets. The first holds pictures whose path is a view's but for a word such as "mask".
    The second holds those that are marked in the same way but have no such view. A class or an
    object may itself be called "mask".
    """
    marks = {path: _marks(path) for path in paths}
    if not any(marks.values()):
        return set(), set()
    alike, shared = defaultdict(list), dict[str, Counter[str]]()
    for path in paths:
        rest = (w for w in tokens(path) if not (_MARK.fullmatch(w) or _PLAIN.fullmatch(w)))
        alike[tuple(word.lstrip("0") for word in rest)].append(path)
        shared[path.parts[0]] = shared.get(path.parts[0], marks[path]) & marks[path]
    paired, views, kinds = set(), set(), set()
    for group in alike.values():
        for path in group:
            for view in group if marks[path] and path.stem not in _ALSO_VIEW_NAMES else ():
                if marks[view] < marks[path]:
                    paired.add(path)
                    views.add(view)
                    kinds.add(frozenset((marks[path] - marks[view]).items()))
    unpaired = (path for path in paths if path not in paired and path not in views)
    return paired, {
        p for p in unpaired if frozenset((marks[p] - shared[p.parts[0]]).items()) in kinds
    }


def companions_within(folder: Path, names: Sequence[Path]) -> set[Path]:
    """Find the masks and maps among one object's pictures, by words such as "mask" that its other
    pictures lack.

    `names` are relative to the object's folder. Maps of several kinds with no plain views raise
    `InputError`.
    """
    marks = {
        name: Counter() if str(name.with_suffix("")).lower() in _ALSO_VIEW_NAMES else _marks(name)
        for name in names
    }
    least = min(names, key=lambda name: marks[name].total())
    if other := next((name for name in names if not marks[least] <= marks[name]), None):
        raise InputError(
            f"{folder}: holds maps of several kinds, such as {least} and {other}, and no plain "
            "views; give a data set of one kind"
        )
    return {name for name in names if marks[name] != marks[least]}
