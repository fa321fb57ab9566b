"""Choosing among the variants and the alternative splits that one download may hold.

ScanObjectNN, for instance, holds the same objects under five splits, and each of those plain and
augmented. Merged, they would make every test object a training object too.
"""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path

from airpool.inference.data.layout import without_split
from airpool.inference.data.meshes import Shape
from airpool.inference.data.views import split_named
from airpool.support.errors import InputError

# A larger number in a file's name counts points, unless the number before it occurs too.
_FEW_SHARDS = 256
_BEFORE_A_SHARD = ("part", "shard", "batch", "chunk", "file", "data", "of")
_BEFORE_A_VARIANT = ("fold", "split", "seed", "v", "rot", "aug", "scale")
_MOST_LISTED = 60


def subsets_of_files(root: Path, paths: Sequence[Path]) -> dict[Path, str]:
    """Map each file of many point clouds to the name of its subset, which is its path without its
    split and shard number.

    >>> paths = [Path("h5/split1/training_objects_scale75.h5"), Path("h5/modelnet40_train3.h5")]
    >>> list(subsets_of_files(Path("h5"), paths).values())
    ['split1/objects_scale75', 'modelnet40']
    """
    numbers = {int(number) for path in paths for number in re.findall(r"\d+", path.stem)}
    shards = {number for number in numbers if number < _FEW_SHARDS or number - 1 in numbers}
    subsets = {}
    for path in paths:
        folders, _ = without_split(path.relative_to(root).parts[:-1])
        subsets[path] = "/".join(filter(None, [*folders, _variant(path.stem, shards)])) or "."
    return subsets


def _variant(stem: str, shards: set[int]) -> str:
    """Remove the split from a file's name, and any number in `shards` that only counts the
    files."""
    words = re.findall(r"[^\W\d_]+|\d+|.", stem)
    split_at = next((at for at, word in enumerate(words) if split_named(word)), -1)
    kept, last = [], ""
    for at, word in enumerate(words):
        follows_split = at > split_at and (split_named(last) or last in _BEFORE_A_SHARD)
        counts = follows_split or (split_at < 0 and last not in _BEFORE_A_VARIANT)
        if not (split_named(word) or (counts and word.isdecimal() and int(word) in shards)):
            kept.append(word)
        last = word.lower() if word.isalpha() else last
    return re.sub(r"([_. -])[_. -]+", r"\1", "".join(kept)).strip("_. -")


def chosen_subsets(root: Path, held: Collection[str], asked: Sequence[str]) -> set[str]:
    """Return the names of the data set's subsets that were `asked` for, or of all if none were.

    A name that is not among those `held` raises `InputError`.
    """
    names = {name.replace("\\", "/").strip("/") for name in asked}
    if unknown := sorted(names - set(held)):
        raise InputError(f"{root}: has no subset '{unknown[0]}'. It holds {_listed(held)}")
    return names or set(held)


def refuse_variants(root: Path, shapes: Sequence[Shape]) -> None:
    """Refuse to merge files of many clouds if they look like variants of one data set.

    Two subsets do if they share a class, and if each has a training and a test split of its own, or
    one's name extends the other's. Names of objects, where both have them, overrule that.
    """
    subsets = defaultdict(list)
    for shape in shapes:
        subsets[shape.subset].append(shape)
    classes = {name: {each.category for each in own} for name, own in subsets.items()}
    splits = {name: {each.split for each in own} for name, own in subsets.items()}
    names = {name: {each.name for each in own if each.is_named} for name, own in subsets.items()}
    words = {name: set(re.findall(r"[^\W_]+", Path(name).name)) for name in subsets}
    tested = sorted(name for name in subsets if splits[name] & {"test", ""})
    whole = {name for name in subsets if splits[name] >= {"train", "test"}}
    for first, second in itertools.combinations(tested, 2):
        extends = words[first] <= words[second] or words[second] <= words[first]
        rivals = extends or (first in whole and second in whole)
        distinct = names[first] and names[second] and names[first].isdisjoint(names[second])
        if rivals and classes[first] & classes[second] and not distinct:
            raise InputError(
                f"{root}: holds several subsets, which may be variants or other splits of the same "
                "objects, so that test objects would also be trained on. Choose one, as in "
                f"--subset {first}, or repeat that option to join subsets of different objects. "
                f"It holds {_listed(subsets)}"
            )


def repeated_objects(root: Path, shapes: Sequence[Shape]) -> list[str]:
    """Return a warning if objects of the same class and name occur in several subsets of a data
    set."""
    entries = {(each.category, each.name, each.subset) for each in shapes}
    counts = Counter(entry[:2] for entry in entries)
    if not (repeated := sorted(key for key, count in counts.items() if count > 1)):
        return []
    subsets = _listed({entry[2] for entry in entries if counts[entry[:2]] > 1})
    return [
        f"{root}: {len(repeated)} names, such as {'/'.join(repeated[0])}, recur in the subsets "
        f"{subsets}. If those are variants or other splits of the same objects, test objects may "
        "also be trained on; choose one with --subset."
    ]


def _listed(names: Collection[str]) -> str:
    """Quote, sort and join names for a message, up to 60 of them."""
    more = f" and {len(names) - _MOST_LISTED} more" * (len(names) > _MOST_LISTED)
    return ", ".join(f"'{name}'" for name in sorted(names)[:_MOST_LISTED]) + more
