import numpy as np
import pytest
import trimesh

from airpool.inference.data.renderer import Camera, render
from airpool.inference.data.splats import MOST_POINTS, render_points


def sphere(count):
    z, turn = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    return np.c_[np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("count", [500, 5000, MOST_POINTS + 1000])
def test_a_sphere_of_any_density_has_its_outline_depth_and_slope(count):
    radius = np.hypot(*(np.mgrid[:64, :64] - 31.5)) / 32
    z = np.sqrt(1 - radius[radius < 0.9] ** 2)
    for shading, grey in {"depth": (1 + z) / 2, "lambert": z, "silhouette": 1}.items():
        view = render_points(7 * sphere(count) + 3, Camera(views=1, shading=shading))[0] / 255
        assert abs(view[radius < 0.9] - (0.2 + 0.8 * grey)).max() < 0.04
        assert not view[radius > 1.05].any()


@pytest.mark.parametrize("shading", ["depth", "lambert"])
def test_points_of_a_mesh_look_like_it_from_every_camera(shading):
    parts = [((2, 1, 0.4), (0, 0, 0)), ((0.4, 0.5, 1.2), (0.8, 0.25, 0.8))]
    mesh = trimesh.util.concatenate(
        [trimesh.creation.box(size).apply_translation(place) for size, place in parts]
    )
    points = np.vstack([trimesh.sample.sample_surface(mesh, 8000, seed=1)[0], mesh.vertices])
    camera = Camera(views=5, elevation_deg=20, azimuth_deg=10, up="x", shading=shading)
    ours, theirs = render_points(points, camera), render(mesh.triangles, camera)
    for view, reference in zip(ours, theirs, strict=True):
        assert ((view > 25) & (reference > 25)).sum() > 0.85 * (view > 25).sum()
        assert np.median(abs(view.astype(int) - reference)[reference > 0]) <= 3


def test_a_thin_rod_stays_thin_and_whole():
    rod = np.outer(np.linspace(-1, 1, 30), (0, 0, 1))
    view = render_points(rod, Camera(views=1, elevation_deg=0, shading="auto"))[0]
    assert view.any(axis=1).all()
    assert view.any(axis=0).sum() == 2


def test_order_repeats_and_units_change_nothing():
    points, camera = np.random.default_rng(1).normal(size=(300, 3)), Camera(shading="auto")
    drawn = render_points(points, camera)
    for same in np.vstack([points[::-1], points[:50]]), points * 2.0**600, points * 2.0**-600:
        assert (render_points(same, camera) == drawn).all()
