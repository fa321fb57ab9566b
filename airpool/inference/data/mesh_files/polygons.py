"""Faces with any number of corners, and cutting them into triangles."""

from typing import NamedTuple

import mapbox_earcut
import numpy as np

from airpool.support.arraytypes import Floats, Indices
from airpool.support.errors import InputError

_FARTHEST = 1e50  # so that products of two areas stay finite


class Polygons(NamedTuple):
    """A mesh whose faces may have any number of corners."""

    vertices: Floats  # [vertices, xyz]
    sizes: Indices  # [faces], the corners of each
    corners: Indices  # vertex numbers from 0, face after face


def runs(starts: Indices, lengths: Indices, step: int = 1) -> Indices:
    """Concatenate the integer ranges that have these starts and lengths, and this step."""
    before = np.cumsum(lengths) - lengths
    return np.asarray(np.repeat(starts - step * before, lengths) + step * np.arange(lengths.sum()))


def triangulated(mesh: Polygons) -> Floats:
    """Cut a mesh's faces into triangles [triangles, 3, xyz] that cover each face once.

    Points and lines give no triangles.
    """
    vertices, sizes, corners = mesh
    if corners.size and not 0 <= corners.min() <= corners.max() < len(vertices):
        raise InputError(f"a face names a vertex that is not among its {len(vertices)}")
    points = vertices[corners]
    if not (np.abs(points) < _FARTHEST).all():
        raise InputError(f"it has a vertex that is not finite, or is beyond {_FARTHEST:g}")
    if (sizes == 3).all():
        return points.reshape(-1, 3, 3)
    starts, counts = np.cumsum(sizes) - sizes, np.maximum(sizes - 2, 0)
    face, second = np.repeat(np.arange(len(sizes)), counts), runs(starts + 1, counts)
    fans = points[np.stack([starts[face], second, second + 1], axis=1)]
    areas = np.cross(fans[:, 1] - fans[:, 0], fans[:, 2] - fans[:, 0])
    normals = np.array([np.bincount(face, part, len(sizes)) for part in areas.T], float).T
    # A fan covers its face exactly unless one of its triangles is turned over.
    folded = np.unique(face[np.einsum("ij,ij->i", areas, normals[face]) < 0])
    clipped = [_ears(points[starts[f] : starts[f] + sizes[f]], normals[f]) for f in folded]
    return np.concatenate([fans[~np.isin(face, folded)], *clipped])


def _ears(outline: Floats, normal: Floats) -> Floats:
    """Cut a concave face [corners, xyz] into triangles by ear clipping.

    That is done in the coordinate plane to which the face is most nearly parallel.
    """
    flat = np.delete(outline - outline[0], np.abs(normal).argmax(), axis=1)
    ends = np.array([len(flat)], np.uint32)
    ears = mapbox_earcut.triangulate_float64(np.ascontiguousarray(flat), ends)
    return np.asarray(outline[ears].reshape(-1, 3, 3))
