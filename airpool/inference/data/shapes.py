"""A seeded generator of simple 3-D objects.

Classes come in families that differ on one side only, those parts may be tiny, and each object
stands at a random angle beside a screen. So one view often cannot tell the class where twelve can.
"""

from collections.abc import Callable

import numpy as np

from airpool.support.arraytypes import Floats
from airpool.support.streams import Streams

Triangles = Floats  # [triangles, 3 corners, xyz], z up
_Draw = Callable[[float, float], float]


def _prism(lower: Floats, upper: Floats) -> Triangles:
    """Return the triangles of the solid between two convex outlines [corners, xyz]."""
    here = np.arange(len(lower))
    after = np.roll(here, -1)
    faces = [(lower[here], lower[after], upper[after]), (lower[here], upper[after], upper[here])]
    faces += [
        (np.repeat(cap[:1], len(cap) - 2, axis=0), cap[1:-1], cap[2:]) for cap in (lower, upper)
    ]
    return np.concatenate([np.stack(face, axis=1) for face in faces])


def _box(x: tuple[float, float], y: tuple[float, float], z: tuple[float, float]) -> Triangles:
    """Return the triangles of an axis-aligned box that spans these ranges of x, y and z."""
    corners = [(x[0], y[0]), (x[1], y[0]), (x[1], y[1]), (x[0], y[1])]
    return _prism(*(np.array([(*corner, height) for corner in corners]) for height in z))


def _cone(radii: tuple[float, float], z: tuple[float, float]) -> Triangles:
    """Return the triangles of an upright truncated cone, with these radii at these two heights."""
    angles = np.linspace(0, 2 * np.pi, 14, endpoint=False)
    ring = np.stack([np.cos(angles), np.sin(angles), np.zeros(14)], axis=1)
    return _prism(
        *(radius * ring + (0, 0, height) for radius, height in zip(radii, z, strict=True))
    )


def _vessel(u: _Draw, bold: float, handle: bool, spout: bool) -> list[Triangles]:
    """Return the parts of a random jar, mug or teapot, as triangles.

    `u` draws a uniform number, and `bold` scales the parts that tell the classes apart.
    """
    radius, height = u(0.35, 0.5), u(0.7, 1.1)
    parts = [_cone((radius * u(0.8, 1.0), radius), (0, height))]
    if handle:
        reach, low, high = radius + bold * u(0.2, 0.4), u(0.1, 0.2) * height, u(0.55, 0.75) * height
        parts += [_box((0, reach), (-0.07, 0.07), (z, z + 0.1)) for z in (low, high)]
        parts.append(_box((reach - 0.1, reach), (-0.07, 0.07), (low, high)))
    if spout:
        z = u(0.4, 0.7) * height
        parts.append(_box((-radius - bold * u(0.2, 0.45), 0), (-0.1, 0.1), (z, z + 0.2)))
    return parts


def _case(u: _Draw, bold: float, front: str) -> list[Triangles]:
    """Return the parts of a random bookcase, chest of drawers or crate, as triangles.

    `u` draws a uniform number, and `bold` scales the parts that tell the classes apart.
    """
    width, depth, height = u(0.35, 0.55), u(0.2, 0.35), u(0.8, 1.2)
    parts = [
        _box((-width, width), (-depth, depth * (1 - 1.5 * bold * (front == "open"))), (0, height))
    ]
    if front == "open":
        parts += [_box((x - 0.02, x + 0.02), (-depth, depth), (0, height)) for x in (-width, width)]
        levels = np.linspace(0, height, int(u(3, 6)))
        parts += [_box((-width, width), (-depth, depth), (z - 0.03, z + 0.03)) for z in levels]
    elif front == "drawers":
        for z in np.linspace(0.6, 0.1, int(u(1, 3))) * height:
            out = depth + bold * u(0.15, 0.4)
            parts.append(_box((-0.75 * width, 0.75 * width), (0, out), (z, z + 0.22 * height)))
    return parts


def _legged(u: _Draw, bold: float, back: bool, drawer: bool, arms: bool = False) -> list[Triangles]:
    """Return the parts of a random table, desk, chair or armchair, as triangles.

    `u` draws a uniform number, and `bold` scales the arms and the drawer.
    """
    width, depth, height, leg = u(0.35, 0.6), u(0.28, 0.42), u(0.4, 0.65), u(0.05, 0.1)
    parts = [_box((-width, width), (-depth, depth), (height, height + u(0.04, 0.1)))]
    rest = height + bold * u(0.22, 0.4)
    for x in (-width, width - leg):
        parts += [_box((x, x + leg), (y, y + leg), (0, height)) for y in (-depth, depth - leg)]
        if arms:
            parts.append(_box((x, x + leg), (-depth, depth), (height, rest)))
    if back:
        parts.append(_box((-width, width), (-depth, leg - depth), (height, height + u(0.35, 0.7))))
    if drawer:
        parts.append(
            _box(
                (u(0, 0.5) * width, width),
                (-depth, depth),
                ((1 - bold * u(0.45, 1)) * height, height),
            )
        )
    return parts


CLASSES: dict[str, Callable[[_Draw, float], list[Triangles]]] = {
    "armchair": lambda u, bold: _legged(u, bold, back=True, drawer=False, arms=True),
    "bookcase": lambda u, bold: _case(u, bold, "open"),
    "chair": lambda u, bold: _legged(u, bold, back=True, drawer=False),
    "chest": lambda u, bold: _case(u, bold, "drawers"),
    "crate": lambda u, bold: _case(u, bold, "plain"),
    "desk": lambda u, bold: _legged(u, bold, back=False, drawer=True),
    "jar": lambda u, bold: _vessel(u, bold, handle=False, spout=False),
    "mug": lambda u, bold: _vessel(u, bold, handle=True, spout=False),
    "table": lambda u, bold: _legged(u, bold, back=False, drawer=False),
    "teapot": lambda u, bold: _vessel(u, bold, handle=True, spout=True),
}


def _turned(triangles: Triangles, angle: float) -> Triangles:
    """Rotate triangles about the vertical axis by an angle in radians."""
    cosine, sine = np.cos(angle), np.sin(angle)
    return np.asarray(triangles @ np.array([[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]]))


def generate(split: str, index: int) -> Triangles:
    """Generate the triangles of one synthetic 3-D object, which its split and index determine.

    Its class is the index modulo the number of classes.
    """
    uniform = Streams(("shapes", split)).generator(index).uniform
    build = list(CLASSES.values())[index % len(CLASSES)]
    bold = min(uniform(0, 2.2), 1.0)  # how large the parts are that tell it from its family
    thing = _turned(np.concatenate(build(uniform, bold)), uniform(0, 2 * np.pi))
    near, half = uniform(0.55, 0.65), uniform(0.1, 0.25)
    screen = _box((near, near + 0.05), (-half, half), (0, uniform(0.25, 0.6)))
    return np.concatenate([thing, _turned(screen, uniform(0, 2 * np.pi))])
