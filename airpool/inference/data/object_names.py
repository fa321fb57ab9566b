"""Telling from their names which entries of a data set show the same object."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

_VARIANT = re.compile(r"(.*\d)[._ -][^\W\d_].*")
_NUMBERED = re.compile(r"(.*?)(\d{1,9})")


def originals(names: Sequence[str], labels: Sequence[int]) -> list[str]:
    """Replace each name of a variant, such as bed_1_rot90, by the name of its original object, if
    the same class has that.

    >>> originals(["bed_1", "bed_1_rot90", "bed_2_big"], [0, 0, 0])
    ['bed_1', 'bed_1', 'bed_2_big']
    """
    present = set(zip(names, labels, strict=True))

    def original(name: str, label: int) -> str:
        """Return the shortest name in this class of which `name` is a variant, or else `name`."""
        found = stem = name
        while match := _VARIANT.fullmatch(stem):
            stem = match[1]
            found = stem if (stem, label) in present else found
        return found

    return list(map(original, names, labels))


def namesakes(
    names: Sequence[str], labels: Sequence[int], tested: Sequence[bool]
) -> dict[int, int]:
    """Map each test object to a training or validation object of the same class and name.

    Names that do not identify an object are ignored. That is so where each split numbers its
    objects afresh, as with train/1.off and test/1.off. It is also so for a word that is used in
    several classes, such as "front", or for all of one class.
    """
    names = originals(names, labels)
    keys = list(zip(names, labels, strict=True))
    trained = {key: index for index, key in enumerate(keys) if not tested[index]}
    pairs = {i: trained[key] for i, key in enumerate(keys) if tested[i] and key in trained}
    classes, series = defaultdict(set), defaultdict(set)
    for name, label, is_tested in zip(names, labels, tested, strict=True):
        classes[name].add(label)
        if match := _NUMBERED.fullmatch(name):
            series[match[1], is_tested].add(int(match[2]))

    def counts_from_the_start(name: str) -> bool:
        """Return whether a name is in a numbered series that starts afresh in each split."""
        match = _NUMBERED.fullmatch(name)
        both = [series[match[1], side] for side in (False, True)] if match else []
        return bool(both) and all(max(numbers) <= 2 * len(numbers) for numbers in both)

    distinct = Counter(label for _, label in set(keys))
    sure = {
        index: other
        for index, other in pairs.items()
        if len(classes[names[index]]) == 1 and distinct[labels[index]] > 1
    }
    afresh = {name for name in {names[index] for index in sure} if counts_from_the_start(name)}
    sure = {index: other for index, other in sure.items() if names[index] not in afresh}
    # If half of the matches or more are unreliable, the rest are taken to be chance too.
    return sure if 2 * len(sure) > len(pairs) else {}
