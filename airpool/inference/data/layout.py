"""Walking a data set's folders."""

from collections.abc import Sequence
from pathlib import Path

from airpool.inference.data.views import split_named


def visible_files(root: Path, suffixes: Sequence[str]) -> list[Path]:
    """List the files below `root` that have these suffixes, sorted, without hidden files and
    __MACOSX folders."""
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
    """Separate a path's folders from the split (train, val or test) that one of them names.

    Returns the other folders, and the split or "".
    """
    splits = [split_named(folder) for folder in folders if split_named(folder)]
    return [folder for folder in folders if not split_named(folder)], splits[0] if splits else ""
