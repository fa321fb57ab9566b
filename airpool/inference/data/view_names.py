"""Reading from a picture's name which object it shows, and from which viewpoint."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from airpool.inference.data.companions import tokens

_NUMBERED = re.compile(
    r"(?P<object>.+?)(?P<style>(\.(obj|off|ply|stl))?([._][a-z]*shaded)?[._-](view|v)?_?)(?P<view>\d+)",
    re.IGNORECASE,
)
_LAST_FIELD = re.compile(r"(.+?)[._ -](-?[^._ -]+)")
_SIGNED_OR_DECIMAL = re.compile(r"(.+?)([_ -])(-\d+(?:\.\d+)?|\d+\.\d+)")
_DIRECTION = re.compile(
    r"(front|back|rear|left|right|top|bottom|side|upper|lower|up|down|high|low|mid|middle|above"
    r"|below|near|far|north|south|east|west|cent(er|re)|view)+",
    re.IGNORECASE,
)
_CAMERA = re.compile(
    r"(az|azim|azimuth|el|elev|elevation|yaw|pitch|roll|tilt|pan|theta|phi|rot|angle|ring|cam"
    r"|camera|view)-?\d*",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"((?:(?<![^\W_])-)?\d+)")  # a hyphen is a sign unless it joins two fields
_NUMBERED_FOLDER = re.compile(r"(\D+?)[ _-]?\d+")
_MOST_FIELDS = 4

View = tuple[int | str, ...]
_Reading = Callable[[Sequence[Path]], list[View]]  # from one object's pictures to their views


class FlatName(NamedTuple):
    """The object, the naming style and the view in the name of a picture that shares its folder
    with other objects' pictures."""

    object: str
    style: str
    view: str


def view_of(name: str) -> View:
    """Split a view's name into text and integers in turn, as a key for sorting.

    Views then sort by each number's value, and words come last.
    """
    return tuple(int(part) if i % 2 else part for i, part in enumerate(_NUMBER.split(name)))


def spelt(view: View) -> str:
    """Join the text and the numbers of a view's key back into a name."""
    return "".join(map(str, view))


def split_flat(stem: str) -> FlatName | None:
    """Split a picture's file name into its object and its view, or return None if it cannot be.

    The name is `<object>_<number>` or `<object>_<word>`. Directions before that word, such as
    "top", belong to the view.
    """
    if match := _NUMBERED.fullmatch(stem):
        return FlatName(match["object"], match["style"].lower(), match["view"])
    if not (match := _LAST_FIELD.fullmatch(stem)):
        return None
    name, view = match.groups()
    while (match := _LAST_FIELD.fullmatch(name)) and _DIRECTION.fullmatch(match[2]):
        name, view = match[1], f"{match[2]}_{view}"
    return FlatName(name, "words", view)


def with_signs_and_decimals(names: dict[Path, FlatName]) -> dict[Path, FlatName]:
    """Correct the object and view of pictures whose names end in a negative or decimal angle.

    mug1_-30 and mug1_22.5 are views of mug1 if it has plainer ones too, or if other objects have
    the same. Otherwise the hyphen or the point only separates, as in chair_0001.5.
    """
    found = {p: match for p in names if (match := _SIGNED_OR_DECIMAL.fullmatch(p.stem))}
    sizes = Counter((path.parent, name.object) for path, name in names.items())
    alike = Counter((path.parent, match[3]) for path, match in found.items())
    angles = {
        match[3]
        for path, match in found.items()
        if sizes[path.parent, match[1]]
        or (sizes[path.parent, names[path].object] == 1 and alike[path.parent, match[3]] > 1)
    }
    return names | {
        path: FlatName(match[1], match[2] if match[2] != " " else "words", match[3])
        for path, match in found.items()
        if match[3] in angles
    }


def _most_share(sets: Collection[Collection[str]]) -> frozenset[str]:
    """Return the most common of these sets, if at least two and at least half of them equal it.

    Otherwise the result is empty.
    """
    ((common, count),) = Counter(map(frozenset, sets)).most_common(1) or [(frozenset(), 0)]
    return common if count >= max(2, len(sets) / 2) else frozenset()


def _are_viewpoints(fields: Collection[str]) -> bool:
    """Return whether these parts of file names are directions, cameras or angles.

    Angles, unlike objects' numbers, do not count up by one.
    """
    if len(fields) > 1 and all(re.fullmatch(r"-?\d{1,3}", field) for field in fields):
        angles = sorted(map(int, fields))
        return angles[-1] <= 360 and (
            angles[0] < 0 or angles[-1] - angles[0] >= 5 * len(angles) - 5
        )
    return len(fields) > 1 and all(_DIRECTION.fullmatch(f) or _CAMERA.fullmatch(f) for f in fields)


def joined_flat(
    names: dict[Path, FlatName], on_doubt: Callable[[str], None]
) -> dict[Path, FlatName]:
    """Move trailing parts of pictures' object names into their view names, as long as those parts
    tell views apart.

    So mug1_030_180 and mug1_060_180 both become views of mug1. `on_doubt` is given a warning if
    pictures that are taken as different objects may show one.
    """
    joined = given = names
    for _ in range(_MOST_FIELDS):
        parts = {
            p: part for p, name in names.items() if (part := _LAST_FIELD.fullmatch(name.object))
        }
        if len(parts) < len(names):
            break
        tails = defaultdict(set)
        for path, part in parts.items():
            tails[path.parent, part[1]].add(part[2])
        common = _most_share(tails.values())
        several = len(tails) > len({folder for folder, _ in tails})  # objects in some folder
        numbered = all(field.lstrip("-").isdigit() for field in common)
        one_word = len({name.view for name in names.values()}) == 1 and all(
            name.style == "words" for name in names.values()
        )  # as in mug1_0_rgb
        joins = one_word or (_are_viewpoints(common) and (several or not numbered))
        label = len(common) == 1 and _CAMERA.fullmatch(min(common))  # as in mug1_el_30_az_0
        if not (joins or label):
            if several and len(common) > 1:
                stem = next(stem for (_, stem), each in tails.items() if each == common)
                first, second = sorted(common)[:2]
                on_doubt(
                    f"pictures of {stem} {first} and {stem} {second} are taken as different "
                    "objects. If they show one, it may be both trained and tested on; give each "
                    "object a folder of its own"
                )
            break
        names = {
            path: FlatName(part[1], names[path].style, f"{part[2]}_{names[path].view}")
            for path, part in parts.items()
        }
        if joins or joined is not given:
            joined = names
    return joined


def classes_of_folders(stems: dict[str, list[str]]) -> dict[str, str]:
    """Map each folder to its class, if the folders are objects called `<class><number>`.

    ETH-80 is laid out like that. The result is empty if the folders seem to be classes. `stems`
    holds the names of each folder's pictures.
    """
    named = {f: match[1] for f in stems if (match := _NUMBERED_FOLDER.fullmatch(f))}
    if len(named) < len(stems) or not 1 < len(set(named.values())) < len(stems):
        return {}
    leading = [
        [
            re.split(r"(?<=.)[._ -]", re.sub(rf"^{re.escape(folder)}[._ -]", "", stem))[0]
            for stem in own
        ]
        for folder, own in stems.items()
    ]
    common = _most_share(leading)
    distinct = all(len(set(own)) == len(own) for own in leading)
    cameras = bool(common) and all(map(_CAMERA.fullmatch, common))
    return named if distinct or cameras or _are_viewpoints(common) else {}


def extensions(names: Collection[str]) -> list[tuple[str, str]]:
    """Find the pairs of these names in which the second is the first with one more word."""
    parts = (_LAST_FIELD.fullmatch(name) for name in sorted(names))
    return [(p[1], p[0]) for p in parts if p and p[2].isalpha() and p[1] in names]


def last_numbers(names: Sequence[Path]) -> list[View]:
    """Identify each picture's view by the last number in its name, or by the name if it has
    none."""
    numbers = [re.findall(r"\d+", name.stem) for name in names]
    return [view_of(own[-1] if own else n.stem) for own, n in zip(numbers, names, strict=True)]


def _whole_names(names: Sequence[Path]) -> list[View]:
    """Identify each picture's view by its whole path, in lower case and without the suffix."""
    return [view_of(name.with_suffix("").as_posix().lower()) for name in names]


def _differing_parts(names: Sequence[Path]) -> list[View]:
    """Identify each picture's view by its name without the start and the end that all share.

    Those may name the object.
    """
    fields = [re.findall(r"\d+|[^\W\d_]+|.", n.with_suffix("").as_posix().lower()) for n in names]
    for _ in range(2):
        shared = list(takewhile(lambda same: len(set(same)) == 1, zip(*fields, strict=False)))
        fields = [each[len(shared) :][::-1] for each in fields]
    return [view_of("".join(each)) for each in fields]


def _last_fields(count: int) -> _Reading:
    """Return a function that identifies each picture's view by the last `count` parts of its
    name."""

    def views(names: Sequence[Path]) -> list[View]:
        fields = (re.findall(r"(?:(?<![^\W_])-)?[^\W_]+", spelt(v)) for v in _whole_names(names))
        return [view_of("_".join(each[-count:])) for each in fields]

    return views


def views_in_folders(objects: Sequence[Sequence[Path]]) -> list[list[View]]:
    """Work out which view each picture shows, for objects that each have their own folder.

    Several ways of reading the names are tried. The first is taken that best tells an object's
    pictures apart and under which the objects' views agree best.
    """
    readings: list[_Reading] = [last_numbers, _whole_names, _differing_parts]
    readings += [_last_fields(count + 1) for count in range(_MOST_FIELDS)]
    best, fewest = list[list[View]](), (0, 0)
    for reading in readings:
        views = [reading(names) for names in objects]
        clashes = sum(len(own) - len(set(own)) for own in views)
        score = clashes, len({view for own in views for view in own})
        if not best or score < fewest:
            best, fewest = views, score
        if fewest == (0, max(map(len, objects))):
            break
    return best


def twins(names: Iterable[Path]) -> list[Path]:
    """Find two of an object's pictures that may be different kinds of picture of the same view.

    They differ only in words that tell no direction, and so does at least one other pair. The
    result is empty if there are none.
    """
    groups = defaultdict(list)
    for name in names:
        words = tuple(
            w for w in tokens(name) if w.isdigit() or len(w) < 2 or _DIRECTION.fullmatch(w)
        )
        groups[words].append(name)
    pairs = [own for own in groups.values() if len({tuple(tokens(name)) for name in own}) > 1]
    return pairs[0][:2] if len(pairs) > 1 else []
