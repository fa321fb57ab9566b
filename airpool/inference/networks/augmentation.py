"""Random changes to training objects [objects, views, side, side, channels]."""

import numpy as np

from airpool.inference.data.views import Pixels

_STRETCH = 0.12  # the natural logarithm of the largest stretch factor


def some_views(pixels: Pixels, count: int, rng: np.random.Generator) -> Pixels:
    """Pick `count` random views of each object, spread around the ring of cameras.

    The ring is turned at random and cut into equal arcs, and one view comes from each arc.
    """
    objects, views = pixels.shape[:2]
    edges = np.arange(count + 1) * views // count
    chosen = rng.integers(edges[:-1], edges[1:], (objects, count))
    turned = (chosen + rng.integers(views, size=(objects, 1))) % views
    return np.asarray(pixels[np.arange(objects)[:, None], turned])


def distorted(pixels: Pixels, rng: np.random.Generator) -> Pixels:
    """Randomly mirror, stretch and shift training pictures, alike for all views of an object.

    Half of the objects are mirrored, each axis is stretched, and shifts reach 3 % of the side.
    """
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
