"""Reading OFF, OBJ, PLY and STL files as triangles."""

from pathlib import Path

from airpool.inference.data.mesh_files.obj import read_obj
from airpool.inference.data.mesh_files.off import read_off
from airpool.inference.data.mesh_files.ply import read_ply
from airpool.inference.data.mesh_files.polygons import triangulated
from airpool.inference.data.mesh_files.stl import read_stl
from airpool.support.arraytypes import Floats
from airpool.support.errors import InputError

_READERS = {".off": read_off, ".obj": read_obj, ".ply": read_ply, ".stl": read_stl}
SUFFIXES = tuple(_READERS)
MAX_MESH_BYTES = 2**30


def read_triangles(path: Path) -> Floats:
    """Read an OFF, OBJ, PLY or STL mesh file as triangles [triangles, 3, xyz].

    Vertices that no face uses are ignored. An `InputError` from here does not name the file, which
    is left to the caller.
    """
    return triangulated(_READERS[path.suffix.lower()](file_content(path)))


def file_content(path: Path) -> bytes:
    """Return a shape file's bytes, refusing one that is empty, too large or a Git LFS pointer."""
    if path.stat().st_size > MAX_MESH_BYTES:
        raise InputError(f"it is over {MAX_MESH_BYTES // 2**30} GiB")
    content = path.read_bytes()
    if not content:
        raise InputError("it is empty")
    if content.startswith(b"version https://git-lfs"):
        raise InputError("it is a Git LFS pointer; fetch the file with `git lfs pull`")
    return content
