"""Shaded orthographic views of a triangle mesh, from a ring of cameras. No GPU or display."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from airpool.inference.data.views import Pixels
from airpool.kernels import kernel
from airpool.support.arraytypes import Floats

_SUPERSAMPLING = 2
_UP_FIRST_TO_Z = {"z": [0, 1, 2], "y": [2, 0, 1], "x": [1, 2, 0]}


@dataclass(frozen=True)
class Camera:
    """A ring of `views` orthographic cameras around an object, each with `size` × `size` pixels.

    `shading` is "lambert" (0.2 + 0.8·|normal · view|), "depth" or "silhouette".
    """

    views: int = 12
    elevation_deg: float = 30.0
    azimuth_deg: float = 0.0  # of the first view
    size: int = 64
    up: str = "z"
    shading: str = "lambert"

    @property
    def side(self) -> int:
        """Return the width, in pixels, of the supersampled picture in which a view is drawn."""
        return self.size * _SUPERSAMPLING

    def upright(self, points: Floats) -> Floats:
        """Reorder the coordinates of points [points, 3] so that the object's up axis is z."""
        return points[:, _UP_FIRST_TO_Z[self.up]]

    def axes(self, view: int) -> Floats:
        """Return one view's rotation matrix, whose rows point right, down and toward the camera."""
        azimuth = math.radians(self.azimuth_deg) + 2 * math.pi * view / self.views
        elevation = math.radians(self.elevation_deg)
        right = np.array([-math.sin(azimuth), math.cos(azimuth), 0])
        outward = np.array([right[1], -right[0], 0])
        down = math.sin(elevation) * outward - (0, 0, math.cos(elevation))
        toward = math.cos(elevation) * outward + (0, 0, math.sin(elevation))
        return np.array([right, down, toward])


def render(triangles: Floats, camera: Camera) -> Pixels:
    """Render a mesh [triangles, 3, xyz] as grey pictures [views, size, size].

    The mesh is centred on its bounding box and scaled to the unit sphere. One with nothing to draw
    raises `ValueError`.
    """
    if len(triangles) == 0:
        raise ValueError("it has no faces")
    if not np.isfinite(triangles).all():
        raise ValueError("it has a vertex that is not finite")
    corners = camera.upright(triangles.reshape(-1, 3))
    corners = corners - (corners.min(axis=0) + corners.max(axis=0)) / 2
    radius = math.sqrt(np.einsum("ij,ij->i", corners, corners).max())
    triangles = (corners / (radius or 1)).reshape(-1, 3, 3)
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    areas = np.linalg.norm(normals, axis=1)
    if not areas.any():
        raise ValueError("its faces have no area")
    triangles, normals = triangles[areas > 0], normals[areas > 0] / areas[areas > 0, None]

    side = camera.side
    shades = np.zeros((camera.views, side, side), np.float32)
    for view, shade in enumerate(shades):
        axes = camera.axes(view)
        placed = (triangles.reshape(-1, 3) @ axes.T + 1) * (side / 2)
        nearest = np.full((side, side), -1.0)
        _rasterise(placed.reshape(-1, 3, 3), 0.2 + 0.8 * np.abs(normals @ axes[2]), nearest, shade)
        if camera.shading != "lambert":
            shade[:] = (shade > 0) * (
                0.2 + 0.8 * nearest / side if camera.shading == "depth" else 1
            )
    return as_pixels(shades)


def as_pixels(shades: NDArray[Any]) -> Pixels:
    """Average supersampled shades from 0 to 1 [..., side, side] down to 8-bit pixels
    [..., size, size]."""
    steps = range(_SUPERSAMPLING)
    total = sum(shades[..., i::_SUPERSAMPLING, j::_SUPERSAMPLING] for i in steps for j in steps)
    return np.asarray(np.rint(total * (255 / _SUPERSAMPLING**2)), np.uint8)


@kernel
def _rasterise(placed: Any, greys: Any, nearest: Any, shade: Any) -> None:
    """Draw triangles [triangles, 3, (column, row, height)] into the picture `shade`, with `nearest`
    as the z-buffer.

    Each pixel takes the grey of the nearest triangle that covers its centre.
    """
    last = len(shade) - 1
    for t in range(len(placed)):
        x0, y0, z0 = placed[t, 0, 0], placed[t, 0, 1], placed[t, 0, 2]
        x1, y1, z1 = placed[t, 1, 0] - x0, placed[t, 1, 1] - y0, placed[t, 1, 2] - z0
        x2, y2, z2 = placed[t, 2, 0] - x0, placed[t, 2, 1] - y0, placed[t, 2, 2] - z0
        area = x1 * y2 - x2 * y1
        if abs(area) < 1e-12:
            continue
        left = max(math.ceil(x0 + min(0.0, x1, x2) - 0.5), 0)
        right = min(math.floor(x0 + max(0.0, x1, x2) - 0.5), last)
        top = max(math.ceil(y0 + min(0.0, y1, y2) - 0.5), 0)
        bottom = min(math.floor(y0 + max(0.0, y1, y2) - 0.5), last)
        for row in range(top, bottom + 1):
            for column in range(left, right + 1):
                x, y = column + 0.5 - x0, row + 0.5 - y0
                a, b = (x * y2 - y * x2) / area, (y * x1 - x * y1) / area
                if a >= -1e-9 and b >= -1e-9 and a + b <= 1 + 1e-9:
                    height = z0 + a * z1 + b * z2
                    if height > nearest[row, column]:
                        nearest[row, column], shade[row, column] = height, greys[t]
