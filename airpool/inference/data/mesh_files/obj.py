"""Wavefront OBJ: the vertices and faces of all its objects."""

import re

import numpy as np

from airpool.inference.data.mesh_files.polygons import Polygons
from airpool.inference.data.mesh_files.text import numbers, uncommented, whole
from airpool.support.errors import InputError


def read_obj(content: bytes) -> Polygons:
    """Parse a Wavefront OBJ file into the vertices and faces of all its objects."""
    text = re.sub(rb"\\[ \t]*(?:\r\n?|\n)", b" ", uncommented(content))
    coordinates: list[bytes] = []
    references: list[bytes] = []
    sizes, earlier = [], []  # of each face: its corners, and the vertices before it
    words: list[bytes] = []
    for words in filter(None, map(bytes.split, text.splitlines())):
        if words[0] == b"v":
            if len(words) < 4:
                raise InputError(f"vertex {len(coordinates) // 3 + 1} is cut short")
            coordinates += words[1:4]
        elif words[0] in (b"f", b"fo"):
            references += words[1:]
            sizes.append(len(words) - 1)
            earlier.append(len(coordinates) // 3)
        elif words[0] in (b"surf", b"call"):
            raise InputError(
                "it holds a free-form surface or calls another file; export it as polygons"
            )
    if words[:1] == [b"f"] and (len(words) < 4 or words[-1].count(b"/") < words[-2].count(b"/")):
        raise InputError("it is cut short in its last face")
    named = whole(numbers([reference.partition(b"/")[0] for reference in references]))
    counts = np.array(sizes, np.intp)
    corners = named + np.where(named < 0, np.repeat(np.array(earlier, np.intp), counts), -1)
    return Polygons(numbers(coordinates).reshape(-1, 3), counts, corners)
