"""Geomview's Object File Format, in text."""

import re

import numpy as np

from airpool.inference.data.mesh_files.polygons import Polygons, runs
from airpool.inference.data.mesh_files.text import numbers, uncommented, whole
from airpool.support.arraytypes import Floats, Indices
from airpool.support.errors import InputError

# The keyword and the count of edges are optional. ModelNet glues the counts to the keyword.
_HEADER = re.compile(
    rb"\s*+(?:(?P<texture>ST)?(?P<extras>[CN]{0,2})(?P<w>4)?OFF)?\s*+(?P<vertices>\d{1,12})\s++"
    rb"(?P<faces>\d{1,12})(?:[ \t]++(?P<edges>\d{1,12})|\s++\d++(?=[ \t]*+[\r\n]))?(?!\S)",
    re.IGNORECASE,
)
_MOST_COLOURS = 4


def read_off(content: bytes) -> Polygons:
    """Parse a text OFF file into vertices and faces."""
    if re.match(rb"\s*\w*(OFF\s+BINARY|nOFF)", content):
        raise InputError(
            "it is binary or n-dimensional OFF, which is not read; save it as text OFF"
        )
    text = uncommented(content)
    if not (header := _HEADER.match(text)):
        raise InputError("it does not start with OFF and the numbers of vertices and faces")
    vertices, faces, edges = (int(header[name] or 0) for name in ("vertices", "faces", "edges"))
    body, axes = text[header.end() :], 4 if header["w"] else 3
    values = numbers(body.split())
    widths = np.array([n for line in body.splitlines() if (n := len(line.split()))], np.intp)
    extras = (header["extras"] or b"").upper()
    width = axes + 2 * bool(header["texture"]) + 3 * (b"N" in extras) + 4 * (b"C" in extras)
    starts = None
    if len(widths) - vertices - faces in (0, edges):
        starts = _by_line(values, widths, vertices, faces, axes)
    starts = starts or _by_count(values, widths, vertices, faces, width)
    if starts is None:
        cause = "it is cut short" if len(widths) < vertices + faces else "its lines do not fit"
        raise InputError(
            f"{cause}: its header promises {vertices} vertices and {faces} faces, and "
            f"{len(widths)} lines follow"
        )
    points, sizes = values[starts[0][:, None] + np.arange(axes)], whole(values[starts[1]])
    if header["w"]:
        with np.errstate(all="ignore"):  # refused later, if a face uses it
            points = points[:, :3] / points[:, 3:]
    return Polygons(points, sizes, whole(values[runs(starts[1] + 1, sizes)]))


def _by_line(
    values: Floats, widths: Indices, vertices: int, faces: int, axes: int
) -> tuple[Indices, Indices] | None:
    """Find where each vertex and each face starts among an OFF file's numbers, if each has a line
    of its own.

    `widths` counts the numbers on each line, and further numbers may end a line. Returns None if
    the lines do not fit.
    """
    starts, of_faces = np.cumsum(widths) - widths, slice(vertices, vertices + faces)
    sizes = values[starts[of_faces]]
    if (widths[:vertices] < axes).any() or not ((sizes >= 0) & (sizes < widths[of_faces])).all():
        return None
    return starts[:vertices], starts[of_faces]


def _by_count(
    values: Floats, widths: Indices, vertices: int, faces: int, width: int
) -> tuple[Indices, Indices] | None:
    """Find where each vertex and each face starts among an OFF file's numbers, if lines break
    anywhere.

    A vertex has `width` numbers, and a face's colour runs to the end of its line. Returns None if
    the numbers do not fit.
    """
    line_ends = np.repeat(np.cumsum(widths), widths)
    for colours in (0, _MOST_COLOURS):
        starts: list[int] = []
        at = vertices * width
        while len(starts) < faces and at < len(values) and 0 < values[at] < len(values) - at:
            starts.append(at)
            at += 1 + int(values[at])
            if line_ends[at - 1] - at <= colours:
                at = int(line_ends[at - 1])
        if len(starts) == faces and at == len(values):
            return np.arange(vertices) * width, np.array(starts, np.intp)
    return None
