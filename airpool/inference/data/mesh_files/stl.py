"""STL, in text or binary."""

import re

import numpy as np

from airpool.inference.data.mesh_files.polygons import Polygons
from airpool.inference.data.mesh_files.text import numbers, plain_text
from airpool.support.errors import InputError

_HEADER_BYTES = 84
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_LOOP = re.compile(rb"loop((?:\s++vertex\s++\S++\s++\S++\s++\S++){3,}+)\s++endloop")


def read_stl(content: bytes) -> Polygons:
    """Parse a text or binary STL file into vertices and faces.

    A binary file may start with "solid" too, so the file's length decides which it is.
    """
    count = int.from_bytes(content[_HEADER_BYTES - 4 : _HEADER_BYTES], "little")
    end = _HEADER_BYTES + count * _FACET.itemsize
    if len(content) >= end and not content[end:].strip(b"\0\r\n"):
        facets = np.frombuffer(content, _FACET, count, _HEADER_BYTES)
        with np.errstate(invalid="ignore"):  # a NaN is refused later
            vertices = facets["corners"].astype(float).reshape(-1, 3)
        return Polygons(vertices, np.full(count, 3), np.arange(3 * count))
    text = plain_text(content).lower()
    if text.lstrip().startswith(b"solid") and b"\0" not in text.rpartition(b"\n")[2] + text[:84]:
        return _read_text(text)
    raise InputError(
        f"it is {'cut short' if len(content) < end else 'too long'}: as binary STL of {count} "
        f"triangles it would have {end} bytes, but it has {len(content)}"
    )


def _read_text(text: bytes) -> Polygons:
    """Parse a text STL file, given in lower case, into vertices and faces."""
    if text.rfind(b"endsolid") <= max(text.rfind(b"endfacet"), text.rfind(b"facet normal")):
        raise InputError("it is cut short: no endsolid follows its last facet")
    loops = _LOOP.findall(text)
    if not len(loops) == text.count(b"endfacet") == len(re.findall(rb"outer\s+loop", text)):
        raise InputError("a facet is not a loop of three or more vertices")
    vertices = numbers(b" ".join(loops).replace(b"vertex", b" ").split())
    sizes = np.array([loop.count(b"vertex") for loop in loops], np.intp)
    if len(vertices) != 3 * sizes.sum():
        raise InputError("a vertex does not have three coordinates")
    return Polygons(vertices.reshape(-1, 3), sizes, np.arange(sizes.sum()))
