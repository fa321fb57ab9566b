"""Views of a point cloud, from the cameras that draw meshes.

Each point becomes a splat: an ellipsoid shaped like its neighbourhood, so a disc on a surface and
a needle along a thin leg, and large enough to close the gaps between its neighbours.
"""

import math
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from airpool.inference.data.renderer import Camera, as_pixels
from airpool.inference.data.views import Pixels
from airpool.kernels import kernel
from airpool.support.arraytypes import Floats
from airpool.support.errors import InputError

MOST_POINTS = 2**16
_NEIGHBOURS = 16
_RADIUS = 0.45  # of the distance to the last neighbour
_WIDEST = 1.5  # times the median of those distances, so that a stray point stays small
_THINNEST = 0.8  # in supersampled pixels; more than half a diagonal, so every splat shows


def render_points(points: Floats, camera: Camera) -> Pixels:
    """Render a point cloud [points, xyz] as grey pictures [views, size, size].

    The cloud is centred on its bounding box and scaled to the unit sphere. The shading "auto" shows
    both depth and slope. An `InputError` from here does not name the cloud, which is left to the
    caller.
    """
    points = _normalised(camera.upright(points))
    side = camera.side
    shapes = _splat_shapes(points) * (side / 2) ** 2
    pixels = np.empty((camera.views, camera.size, camera.size), np.uint8)
    for view in range(camera.views):
        axes = camera.axes(view)
        turned = (shapes.reshape(-1, 9) @ np.kron(axes, axes).T).reshape(-1, 3, 3)
        weight, height, facing = _rasterise((points @ axes.T + 1) * (side / 2), turned, side)
        grey = _grey(camera.shading, np.clip(height / side, 0, 1), facing)
        pixels[view] = as_pixels((weight > 0) * (0.2 + 0.8 * grey))
    return pixels


def _normalised(points: Floats) -> Floats:
    """Return a cloud's distinct points, centred and scaled to the unit sphere.

    Their order does not depend on the file's. A very large cloud is thinned at random.
    """
    if not (finite := np.isfinite(points).all(axis=1)).all():
        raise InputError(f"point {finite.argmin() + 1} is not finite (NaN or infinity)")
    points = np.unique(points.astype(float), axis=0)
    if len(points) < 4:
        raise InputError(f"a view needs 4 distinct points, and it has {len(points)}")
    points -= points.min(axis=0) / 2 + points.max(axis=0) / 2
    points /= np.abs(points).max()  # or the squares might overflow
    points /= np.linalg.norm(points, axis=1).max()
    if len(points) > MOST_POINTS:
        return points[np.random.default_rng(0).choice(len(points), MOST_POINTS, replace=False)]
    return points


def _splat_shapes(points: Floats) -> Floats:
    """Fit an ellipsoid to each point's neighbourhood, and return their matrices S [points, 3, 3].

    A point's splat holds the offsets d with dᵀS⁻¹d ≤ 1.
    """
    distances, nearest = KDTree(points).query(points, min(_NEIGHBOURS + 1, len(points)))
    reach = np.maximum(distances[:, -1:], 1e-9)
    # The last neighbour weighs next to nothing, so it does not matter which of a tie is taken.
    weights = (1 + 1e-6 - (distances / reach) ** 4)[..., None]
    around = points[nearest] - points[:, None]
    around -= (weights * around).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    spread, axes = np.linalg.eigh((weights * around).transpose(0, 2, 1) @ around)
    # Round unless the second axis is far shorter than the first; flat unless the third is as long.
    share = np.maximum(spread, 0) / np.maximum(spread[:, 2:], 1e-30)
    share[:, 0] **= 2
    share[:, 1] = np.minimum(2 * share[:, 1], 1)
    share = np.maximum(share, 1e-3)  # never quite flat, or its slope might be 0/0
    radius = _RADIUS * np.minimum(reach, _WIDEST * np.median(reach))
    return np.asarray((axes * (share * radius**2)[:, None]) @ axes.transpose(0, 2, 1))


def _grey(shading: str, nearness: Floats, facing: Floats) -> Floats | float:
    """Return each pixel's brightness from 0 to 1 under this shading, given how near its surface is
    and how squarely it faces the camera."""
    if shading == "auto":
        return np.clip(1.5 * nearness - 0.15, 0, 1) * (0.5 + 0.5 * facing)
    shades: dict[str, Floats | float] = {"lambert": facing, "depth": nearness, "silhouette": 1.0}
    return shades[shading]


@kernel
def _rasterise(placed: Any, shapes: Any, side: int) -> Any:
    """Draw a cloud's splats, and return each pixel's total weight, mean height and mean |normal ·
    view| as [3, side, side].

    The first pass finds the nearest surface, and the second blends the splats that lie on it.
    """
    floor = np.full((side, side), -1e30)
    sums = np.zeros((3, side, side))
    for blending in (False, True):
        for p in range(len(placed)):
            x0, y0, z0 = placed[p, 0], placed[p, 1], placed[p, 2]
            xx, xy, yy = shapes[p, 0, 0], shapes[p, 0, 1], shapes[p, 1, 1]
            xz, yz, zz = shapes[p, 0, 2], shapes[p, 1, 2], shapes[p, 2, 2]
            # The slope is taken before widening, which would make every small splat a ball.
            area = xx * yy - xy * xy
            facing = area / math.sqrt(area**2 + (yy * xz - xy * yz) ** 2 + (xx * yz - xy * xz) ** 2)
            xx, yy = xx + _THINNEST**2, yy + _THINNEST**2
            scale = 1 / (xx * yy - xy * xy)
            a, b, c = yy * scale, -xy * scale, xx * scale
            slope_x, slope_y = a * xz + b * yz, b * xz + c * yz
            thickness = 0.5 * math.sqrt(xx + yy + zz)
            left = max(math.ceil(x0 - math.sqrt(xx) - 0.5), 0)
            right = min(math.floor(x0 + math.sqrt(xx) - 0.5), side - 1)
            top = max(math.ceil(y0 - math.sqrt(yy) - 0.5), 0)
            bottom = min(math.floor(y0 + math.sqrt(yy) - 0.5), side - 1)
            for row in range(top, bottom + 1):
                for column in range(left, right + 1):
                    x, y = column + 0.5 - x0, row + 0.5 - y0
                    inside = 1 - (a * x * x + 2 * b * x * y + c * y * y)
                    if inside <= 0:
                        continue
                    height = z0 + slope_x * x + slope_y * y
                    if not blending:
                        floor[row, column] = max(floor[row, column], height - thickness)
                    elif height > floor[row, column]:
                        weight = inside * (height - floor[row, column])
                        sums[0, row, column] += weight
                        sums[1, row, column] += weight * height
                        sums[2, row, column] += weight * facing
    for row in range(side):
        for column in range(side):
            if sums[0, row, column] > 0:
                sums[1, row, column] /= sums[0, row, column]
                sums[2, row, column] /= sums[0, row, column]
    return sums
