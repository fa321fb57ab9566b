"""Telling point clouds from meshes, and choosing the reader for a folder of them."""

import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from airpool.inference.data import cloud_files, cloud_folders, cloud_sets, mesh_files, subsets
from airpool.inference.data.cloud_folders import SHAPE_SUFFIXES
from airpool.inference.data.layout import visible_files
from airpool.inference.data.mesh_files.ply import holds_only_points
from airpool.inference.data.meshes import SHAPENET_STEMS, Collection, find_meshes
from airpool.inference.data.renderer import Camera, render
from airpool.inference.data.splats import render_points
from airpool.inference.data.views import Pixels
from airpool.support.arraytypes import Floats
from airpool.support.errors import InputError


def find_shapes(root: Path, asked: Sequence[str] = ()) -> Collection:
    """Find the meshes or the point clouds in a file or folder, with the way to draw them. If any
    subsets are `asked` for, only those are taken."""
    found = _collection(root, asked)
    chosen = subsets.chosen_subsets(root, {shape.subset for shape in found.shapes}, asked)
    shapes = [shape for shape in found.shapes if shape.subset in chosen]
    repeated = subsets.repeated_objects(root, [shape for shape in shapes if shape.is_named])
    return replace(found, shapes=shapes, warnings=[*found.warnings, *repeated])


def _collection(root: Path, asked: Sequence[str]) -> Collection:
    """Decide whether a path holds meshes, single point clouds or files of many clouds, and list its
    shapes.

    A mixture raises `InputError`.
    """
    if not root.exists():
        return Collection("meshes", find_meshes(root), _render_mesh)
    paths = visible_files(root, SHAPE_SUFFIXES) if root.is_dir() else [root]
    paths = [path for path in paths if path.suffix.lower() in SHAPE_SUFFIXES]
    is_cloud = {path: _is_cloud(path) for path in paths}
    if any(_is_shape(path, is_cloud[path]) for path in paths if path.suffix.lower() != ".pts"):
        paths = [path for path in paths if path.suffix.lower() != ".pts"]  # usually landmarks
    clouds = [path for path in paths if is_cloud[path]]
    meshes = [p for p in paths if p.suffix.lower() in mesh_files.SUFFIXES and is_cloud[p] is False]
    models = {path.parent for path in meshes if path.stem in SHAPENET_STEMS}
    clouds = [path for path in clouds if path.parent not in models]  # not a mesh's key points
    if meshes and clouds:
        raise InputError(
            f"{root}: holds both meshes ({meshes[0]}) and point clouds ({clouds[0]}), whose views "
            "differ; give each kind a folder of its own"
        )
    if meshes or (not clouds and any(path.suffix.lower() == ".ply" for path in paths)):
        return Collection("meshes", find_meshes(root), _render_mesh)
    if clouds:  # views that were drawn before may lie beside them
        paths = [path for path in paths if is_cloud[path] or "views.npy" not in _members(path)]
    sets = [path for path in paths if path.suffix.lower() in cloud_sets.SET_SUFFIXES]
    singles = [path for path in clouds if path not in sets]
    if sets and not singles:
        return _cloud_sets(root, sets, asked)
    if sets:
        raise InputError(
            f"{root}: holds both files of one cloud ({singles[0]}) and of many ({sets[0]}); "
            "give each kind a folder of its own"
        )
    return cloud_folders.find_single_clouds(root, paths, set(singles))


def _cloud_sets(root: Path, paths: Sequence[Path], asked: Sequence[str]) -> Collection:
    """Read the chosen subsets from files that each hold many point clouds.

    Subsets are chosen before their files are read, since the others may have other classes.
    """
    folder = root if root.is_dir() else root.parent
    held = subsets.subsets_of_files(folder, paths)
    chosen = subsets.chosen_subsets(root, set(held.values()), asked)
    shapes, classes = cloud_sets.read_sets({p: own for p, own in held.items() if own in chosen})
    if not asked:
        subsets.refuse_variants(root, shapes)
    return Collection("point clouds", shapes, render_points, classes)


def _is_shape(path: Path, is_cloud: bool | None) -> bool:
    """Return whether a file is a point cloud, or has the suffix of a mesh."""
    return bool(is_cloud) or path.suffix.lower() in mesh_files.SUFFIXES


def _render_mesh(triangles: Floats, camera: Camera) -> Pixels:
    """Render the views of a mesh, taking the shading "auto" to mean Lambert shading."""
    shading = "lambert" if camera.shading == "auto" else camera.shading
    return render(triangles, replace(camera, shading=shading))


def _is_cloud(path: Path) -> bool | None:
    """Return whether a file holds point clouds, or None if it is too damaged to tell.

    PLY and text files are judged by their start.
    """
    suffix = path.suffix.lower()
    try:
        if suffix == ".ply":
            with path.open("rb") as file:
                return holds_only_points(file.read(2**16))
        if suffix in cloud_files.TEXT_SUFFIXES:
            return cloud_files.starts_with_a_point(path)
        if suffix == ".npy":
            return len(cloud_files.read_points(path)) > 0
        if suffix in cloud_sets.HDF5_SUFFIXES:
            return bool(cloud_sets.read_sets({path: "."}))
    except (InputError, OSError):
        return None
    return "points.npy" in _members(path)


def _members(path: Path) -> list[str]:
    """List the file names in a .npz archive. Any other file, or a damaged one, gives none."""
    if path.suffix.lower() != ".npz":
        return []
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.namelist()
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        return []
