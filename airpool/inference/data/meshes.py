"""Finding mesh files in the ModelNet and ShapeNet layouts, and rendering to a view file."""

import functools
import json
import tempfile
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from airpool.inference.data import shapes, views
from airpool.inference.data.layout import visible_files, without_split
from airpool.inference.data.mesh_files import SUFFIXES, read_triangles
from airpool.inference.data.object_names import originals
from airpool.inference.data.renderer import Camera
from airpool.support.array_files import writing_arrays
from airpool.support.arraytypes import Floats, Indices
from airpool.support.errors import InputError

SHAPENET_STEMS = ("model", "model_normalized")
_SHAPE_COUNTS = {"train": 4000, "test": 500}


@dataclass(frozen=True)
class Shape:
    """One mesh or point cloud of a data set. `load` reads its triangles or its points.

    `subset` names the part of the download that holds it. Unless it `is_named`, its name was made
    up from its position in a file.
    """

    origin: str
    name: str
    category: str
    split: str
    up: str
    load: Callable[[], Floats]
    subset: str = "."
    is_named: bool = True


@dataclass(frozen=True)
class Collection:
    """A data set's shapes, all meshes or all point clouds, with the function that renders them.

    If `classes` is empty, the classes are those of the rendered shapes, sorted by name.
    """

    kind: str
    shapes: Sequence[Shape]
    draw: Callable[[Floats, Camera], views.Pixels]
    classes: Sequence[str] = ()
    warnings: Sequence[str] = ()


def find_meshes(root: Path) -> list[Shape]:
    """List the meshes in a file or folder, each with the class and split that its path gives.

    The layouts are `<class>/[<split>/]<name>.off` and
    `<synset>/<id>/[models/]model[_normalized].obj`. The name "shapes" gives the generated set,
    unless such a path exists.
    """
    if str(root) == "shapes" and not root.exists():
        names = list(shapes.CLASSES)
        return [
            Shape(
                "shapes",
                f"{split}_{i}",
                names[i % len(names)],
                split,
                "z",
                functools.partial(shapes.generate, split, i),
            )
            for split, count in _SHAPE_COUNTS.items()
            for i in range(count)
        ]
    if not root.exists():
        raise InputError(f"{root}: no such file or folder")
    paths = (
        visible_files(root, SUFFIXES)
        if root.is_dir()
        else [root] * (root.suffix.lower() in SUFFIXES)
    )
    if not paths:
        raise InputError(f"{root}: holds no {', '.join(SUFFIXES)} file")
    titles, found = _shapenet_titles(root), []
    for path in paths:
        folders, split = without_split(path.relative_to(root).parts[:-1])
        name, up = path.stem, "z"
        if name in SHAPENET_STEMS and folders:
            *folders, name = (
                folders[:-1] if folders[-1] == "models" and len(folders) > 1 else folders
            )
            up = "y"
        category = folders[-1] if folders else root.resolve().stem
        loader = functools.partial(read_triangles, path)
        title, subset = titles.get(category, category), "/".join(folders[:-1]) or "."
        found.append(Shape(str(path), name, title, split, up, loader, subset))
    return found


def _shapenet_titles(root: Path) -> dict[str, str]:
    """Map ShapeNet's synset numbers to class names, from taxonomy.json if that can be read."""
    try:
        taxonomy = json.loads((root / "taxonomy.json").read_bytes())
        return {
            entry["synsetId"]: f"{entry['name'].split(',')[0]} {entry['synsetId']}"
            for entry in taxonomy
        }
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}


def render_shapes(
    found: Collection,
    camera: Camera,
    out: Path,
    seed: int,
    on_shape: Callable[[str | None], None],
) -> int:
    """Render every shape's views into a .npz file, and return how many objects it holds.

    `camera.up` may be "auto". `on_shape` is called for each shape, with None or with the reason why
    it was left out.
    """
    drawn = []
    with tempfile.TemporaryFile() as spool:
        for each in found.shapes:
            own = replace(camera, up=each.up) if camera.up == "auto" else camera
            try:
                pixels = found.draw(each.load(), own)
            except (ValueError, OSError, MemoryError) as error:
                on_shape(
                    f"{each.origin}: left out, as it is broken: {str(error) or 'out of memory'}"
                )
                continue
            spool.write(pixels.tobytes())
            drawn.append(each)
            on_shape(None)
        if not drawn:
            raise InputError(f"none of the {found.kind} could be read")
        spool.flush()
        classes = found.classes or sorted({each.category for each in drawn})
        numbers = {name: label for label, name in enumerate(classes)}
        labels = np.array([numbers[each.category] for each in drawn], np.intp)
        names = np.array([each.name for each in drawn])
        shape = (len(drawn), camera.views, camera.size, camera.size)
        with writing_arrays(out, compress=True) as writer:
            writer.add("format_version", views.FORMAT_VERSION)
            writer.add("views", np.memmap(spool, np.uint8, "r", shape=shape))
            writer.add("labels", labels)
            writer.add("classes", classes)
            writer.add("names", names)
            writer.add("split", _split(drawn, labels, seed))
    return len(drawn)


def _split(drawn: Sequence[Shape], labels: Indices, seed: int) -> views.Names:
    """Return each shape's split (train, val or test), and choose a seeded one where it has none.

    Files of one object, such as bed_1.off, bed_1.obj and bed_1_rotated.off, go into the same split.
    """
    names = originals([each.name for each in drawn], labels.tolist())
    # A name that all of a class share, such as the class's own, tells no objects apart.
    distinct = Counter(label for _, label in set(zip(names, labels, strict=True)))
    keys = [
        (names[row], labels[row], -1 if each.is_named and distinct[labels[row]] > 1 else row)
        for row, each in enumerate(drawn)
    ]
    leaders: dict[tuple[str, int, int], int] = {}
    for index in sorted(range(len(drawn)), key=lambda index: not drawn[index].split):
        leaders.setdefault(keys[index], index)
    rows, split = sorted(leaders.values()), np.array([each.split for each in drawn], "<U5")
    split[rows] = views.completed_split(split[rows], np.array(names)[rows], labels[rows], seed)
    return np.where(split == "", split[[leaders[key] for key in keys]], split)
