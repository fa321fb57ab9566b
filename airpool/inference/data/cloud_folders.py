"""Finding the classes and splits in a folder that has one file for each point cloud."""

import functools
import json
import re
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from airpool.inference.data import cloud_files, cloud_sets, mesh_files
from airpool.inference.data.layout import without_split
from airpool.inference.data.meshes import Collection, Shape
from airpool.inference.data.splats import render_points
from airpool.support.errors import InputError

SHAPE_SUFFIXES = (
    *mesh_files.SUFFIXES,
    ".npy",
    *cloud_files.TEXT_SUFFIXES,
    *cloud_sets.SET_SUFFIXES,
)
_SYNSET = re.compile(r"\d{8}")


def find_single_clouds(root: Path, paths: Sequence[Path], clouds: set[Path]) -> Collection:
    """Find the class and the split of each point cloud in a folder that has one file for each.

    The layouts are `<class>/[<split>/]<name>.<suffix>` and `<class>/points/<name>.<suffix>`. The
    root may hold lists of each split's names. `clouds` are those of `paths` that begin as a cloud
    does.
    """
    texts = [path for path in paths if path.suffix.lower() == ".txt" and path not in clouds]
    kinds = {path.suffix.lower() for path in clouds}
    notes = {path for path in texts if path.parent == root or (kinds and ".txt" not in kinds)}
    if not (paths := [path for path in paths if path not in notes]):
        raise InputError(f"{root}: holds no {', '.join(SHAPE_SUFFIXES)} file of shapes")
    lists = [path for path in texts if path.parent == root]
    listed = _listed_splits([*lists, *sorted(root.glob("train_test_split/*.json"))])
    in_points_folders = all(path.parent.name == "points" for path in paths)
    titles, shapes, used = _synset_titles(root), [], set()
    for path in paths:
        folders, split = without_split(path.relative_to(root).parts[: -1 - in_points_folders])
        category = folders[-1] if folders else root.resolve().stem
        by_convention = listed or _SYNSET.fullmatch(category)
        up = "y" if by_convention and path.suffix.lower() in (".txt", ".pts") else "z"
        entry = f"{category}/{path.stem}" if f"{category}/{path.stem}" in listed else path.stem
        used.add(entry)
        split = split or listed.get(entry, "")
        title, subset = titles.get(category, category), "/".join(folders[:-1]) or "."
        load = functools.partial(cloud_files.read_points, path)
        shapes.append(Shape(str(path), path.stem, title, split, up, load, subset))
    warnings = []
    if missing := sorted(listed.keys() - used):
        warnings.append(
            f"{root}: listed objects with no file: {len(missing)}, such as {missing[0]}"
        )
    if listed and (loose := [shape.name for shape in shapes if not shape.split]):
        warnings.append(
            f"{root}: objects in no list, which get a seeded split: {len(loose)}, "
            f"such as {loose[0]}"
        )
    return Collection("point clouds", shapes, render_points, warnings=warnings)


def _listed_splits(paths: Sequence[Path]) -> dict[str, str]:
    """Map each listed object to its split, from lists such as modelnet40_train.txt."""
    listed: dict[str, str] = {}
    for path in paths:
        if split := cloud_sets.split_in_name(Path(path.name)):
            for name in _entries(path):
                if listed.setdefault(name, split) != split:
                    raise InputError(
                        f"{path}: lists {name}, which is also listed as {listed[name]}"
                    )
    return listed


def _entries(path: Path) -> list[str]:
    """Read the objects' names from a split's list file.

    A text list gives plain names, and a JSON list of ShapeNetPart gives `<synset>/<name>`.
    """
    if path.suffix != ".json":
        entries = map(Path, cloud_sets.read_lines(path))
        return [e.stem if e.suffix.lower() in SHAPE_SUFFIXES else e.name for e in entries]
    try:
        if isinstance(names := json.loads(path.read_bytes()), list):
            return ["/".join(PurePosixPath(name).parts[-2:]) for name in names]
    except (ValueError, TypeError):
        pass
    raise InputError(f"{path}: is not a JSON list of names such as shape_data/<synset>/<name>")


def _synset_titles(root: Path) -> dict[str, str]:
    """Map ShapeNetPart's synset numbers to class names such as "Chair 03001627".

    ShapeNet's meshes are named in the same way.
    """
    path = root / "synsetoffset2category.txt"
    rows = [line.split() for line in cloud_sets.read_lines(path)] if path.is_file() else []
    return {row[-1]: " ".join(row) for row in rows}
