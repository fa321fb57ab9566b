"""Random changes to training objects [objects, views, side, side, channels]."""

import numpy as np

from airpool.inference.data.views import Pixels

_STRETCH = 0.12  # the most, as a natural logarithm


def some_views(pixels: Pixels, count: int, rng: np.random.Generator) -> Pixels:
    """One view from each of `count` equal arcs of the camera ring, which is turned at random."""
    objects, views = pixels.shape[:2]
    edges = np.arange(count + 1) * views // count
    chosen = rng.integers(edges[:-1], edges[1:], (objects, count))
    turned = (chosen + rng.integers(views, size=(objects, 1))) % views
    return np.asarray(pixels[np.arange(objects)[:, None], turned])


def distorted(pixels: Pixels, rng: np.random.Generator) -> Pixels:
    """Mirror half the objects, stretch each axis, and shift by up to 3 % of the side. An object's
    views all change alike."""
    side = pixels.shape[2]
    reach, middle = max(1, side // 32), (side - 1) / 2
    stretch = np.exp(rng.uniform(-_STRETCH, _STRETCH, (len(pixels), 2, 1)))
    stretch[rng.random(len(pixels)) < 0.5, 1] *= -1
    shift = rng.integers(-reach, reach + 1, stretch.shape)
    taken = np.rint((np.arange(side) - middle) * stretch + middle + shift).astype(np.intp)
    return np.stack(
        [
            views.take(rows, axis=1, mode="clip").take(columns, axis=2, mode="clip")
            for views, (rows, columns) in zip(pixels, taken, strict=True)
        ]
    )
