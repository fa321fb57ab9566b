import functools

import numpy as np
import pytest
import trimesh
from matplotlib.path import Path as Outline
from scipy.spatial.transform import Rotation

from airpool import InputError
from airpool.inference.data.mesh_files import read_triangles
from airpool.inference.data.renderer import Camera, render
from tests.damage import damaged_copies
from tests.inference import mesh_spellings as spellings

CUBE = "".join(f"{i & 1} {i >> 1 & 1} {i >> 2}\n" for i in range(8))
SIDES = ["0 2 3 1", "4 5 7 6", "0 1 5 4", "2 6 7 3", "0 4 6 2", "1 3 7 5"]
TRIANGLE = "v 0 0 0\nv 1 0 0\nv 0 1 0\n"
PLY = "ply\nformat ascii 1.0\nelement vertex 8\n" + "".join(f"property float {a}\n" for a in "xyz")


@pytest.fixture
def read(tmp_path):
    def read(suffix, content):
        path = tmp_path / f"mesh.{suffix}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_triangles(path)

    return read


def area(triangles):
    return trimesh.triangles.area(triangles).sum()


def fans(vertices, faces):
    return vertices[[(f[0], f[i], f[i + 1]) for f in faces for i in range(1, len(f) - 1)]]


def convex_faces(rng):
    """Faces of three to six corners, whose coordinates every format holds exactly."""
    outline = np.array([(0, 0), (2, 0), (3, 1), (3, 3), (1, 3), (0, 2)])
    sizes = rng.integers(3, 7, 6) if rng.random() < 0.7 else np.full(6, rng.integers(3, 5))
    parts = [outline[:n] @ rng.integers(-9, 10, (2, 3)) + rng.integers(-99, 99, 3) for n in sizes]
    order = rng.permutation(sizes.sum()) if rng.random() < 0.5 else np.arange(sizes.sum())
    faces = np.split(np.argsort(order), np.cumsum(sizes)[:-1])
    return np.concatenate(parts)[order] / 8, [face.tolist() for face in faces]


WRITERS = {
    "off": spellings.off,
    "obj": spellings.obj,
    **{
        f"{encoding}.ply": functools.partial(spellings.ply, encoding=encoding)
        for encoding in ("ascii", "binary_little_endian", "binary_big_endian")
    },
    "text.stl": lambda rng, *mesh: spellings.stl_text(rng, fans(*mesh)),
    "binary.STL": lambda rng, *mesh: spellings.stl_binary(rng, fans(*mesh)),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("suffix", WRITERS)
def test_every_spelling_gives_the_same_triangles(read, suffix):
    for seed in range(80):
        mesh = convex_faces(rng := np.random.default_rng(seed))
        np.testing.assert_array_equal(read(suffix, WRITERS[suffix](rng, *mesh)), fans(*mesh))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("suffix", WRITERS)
def test_a_damaged_mesh_is_read_or_refused(read, suffix):
    refused = 0
    for seed in range(10):
        mesh = convex_faces(rng := np.random.default_rng(seed))
        for copy in damaged_copies(WRITERS[suffix](rng, *mesh), 30, seed):
            try:
                triangles = read(suffix, copy)
            except InputError:
                refused += 1
            else:
                assert triangles.shape[1:] == (3, 3)
                assert np.isfinite(triangles).all()
    assert refused > 50


@pytest.mark.parametrize("form", ["off", "ply", "ply ascii", "stl", "stl_ascii"])
def test_a_file_that_is_cut_anywhere_is_refused(read, form):
    kind, *encoding = form.split()
    content = trimesh.Trimesh(np.eye(4)[:, :3], [(0, 1, 2), (1, 2, 3)]).export(
        file_type=kind, **{"encoding": "ascii"} if encoding else {}
    )
    whole = read(kind[:3], content)
    for length in range(len(content)):
        try:
            triangles = read(kind[:3], content[:length])
        except InputError:
            continue
        assert content[length:].strip() in ("", b"")
        np.testing.assert_array_equal(triangles, whole)


def test_a_comment_after_the_counts_leaves_a_unit_cube(read):
    cube = read("off", "OFF\n8 6 0\n# corners\n" + CUBE + "".join(f"4 {s}\n" for s in SIDES))
    assert (area(cube), cube.min(), cube.max()) == (6, 0, 1)


def test_relative_indices_count_back_from_their_own_line(read):
    corners = np.loadtxt(CUBE.splitlines())
    faces = "".join("f " + " ".join(str(int(i) - 8) for i in s.split()) + "\n" for s in SIDES)
    both = read(
        "obj",
        "".join("".join(f"v {x + dx} {y} {z}\n" for x, y, z in corners) + faces for dx in (0, 5)),
    )
    assert [set(cube[..., 0].ravel()) for cube in np.split(both, 2)] == [{0, 1}, {5, 6}]
    assert area(both) == 12


@pytest.mark.parametrize(
    ("outline", "expected"),
    [
        ([(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)], 7),
        ([(0, 0), (2, 1), (4, 0), (2, 3)], 4),
        ([(0, 0), (1, 0), (2, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)], 3),
        ([(0, 0), (3, 0), (3, 3), (0, 3), (0, 0), (1, 1), (1, 2), (2, 2), (2, 1), (1, 1)], 8),
    ],
    ids=["U", "dart", "repeated corners", "keyhole"],
)
@pytest.mark.parametrize("suffix", ["obj", "off", "ascii.ply"])
def test_a_concave_face_keeps_its_area_from_any_first_corner(read, suffix, outline, expected):
    rng, flat = np.random.default_rng(1), np.pad(np.array(outline, float), [(0, 0), (0, 1)])
    for first in range(len(outline)):
        face = np.roll(np.arange(len(outline)), first).tolist()
        content = WRITERS[suffix](rng, np.roll(flat, first, axis=1), [face, face[::-1]])
        assert area(read(suffix, content)) == 2 * expected


def test_triangles_cover_each_point_of_a_concave_face_once_and_none_outside(read):
    rng = np.random.default_rng(1)
    for _ in range(30):
        count, turn = rng.integers(5, 40), Rotation.from_quat(rng.normal(size=4))
        angles = 2 * np.pi * (np.arange(count) + rng.random(count)) / count
        star = rng.uniform(0.1, 1, (count, 1)) * np.c_[np.cos(angles), np.sin(angles), 0 * angles]
        content = spellings.obj(rng, turn.apply(star) + 1000, [list(range(count))])
        triangles = (read("obj", content) - 1000) @ turn.as_matrix()
        probes = rng.uniform(-1, 1, (300, 2))
        covers = sum(Outline(each[:, :2]).contains_points(probes) for each in triangles)
        np.testing.assert_array_equal(covers, Outline(star[:, :2]).contains_points(probes))


def test_triangle_strips_draw_as_their_faces(read):
    strips = "2 6 3 7 1 5 0 4 -1 0 2 1 3"
    head = PLY + "element tristrips 2\nproperty list int int vertex_indices\nend_header\n"
    cube = read("ply", f"{head}{CUBE}13 {strips}\n9 4 5 6 7 -1 0 4 2 6\n")
    assert area(cube) == 6
    box = render(trimesh.creation.box().triangles, Camera())
    np.testing.assert_array_equal(render(cube, Camera()), box)


@pytest.mark.parametrize(
    ("suffix", "content", "cause"),
    [
        ("off", f"OFF\n8 6 0\n{CUBE}4 {SIDES[0]}\n4 {SIDES[1]}\n", "cut short.*6 faces"),
        ("off", f"OFF\n8 1 0\n{CUBE}4 {SIDES[0]}\n4 {SIDES[1]}\n", "do not fit"),
        ("off", f"OFF\n8 1 0\n{CUBE}3 0 1 -1\n", "not among its 8"),
        ("off", f"OFF\n8 1 0\n{CUBE}3 0 1 2.5\n", "no whole number"),
        ("off", f"OFF\n999999999999 1 0\n{CUBE}", "cut short"),
        ("off", "OFF BINARY\n\0\0\0\3", "binary"),
        ("off", "version https://git-lfs.github.com/spec/v1\n", "LFS"),
        ("obj", TRIANGLE + "f 0 1 2\n", "not among its 3"),
        ("obj", TRIANGLE + "f -1 -2 -4\nv 1 1 1\n", "not among its 4"),
        ("obj", TRIANGLE + "f 1 2 3\nf 1 2", "cut short"),
        ("obj", TRIANGLE + "f 1//1 2//1 3", "cut short"),
        ("obj", TRIANGLE + "f 1 2 3\nv 1 1", "cut short"),
        ("obj", TRIANGLE + "f 1 2 3\n" + "\0" * 99, "zero bytes"),
        ("obj", TRIANGLE + "v 0,5 0 0\nf 1 2 3\n", "'0,5'"),
        ("obj", TRIANGLE + "v nan 0 0\nf 1 2 4\n", "not finite"),
        ("obj", TRIANGLE + "f 1 2 3\nsurf 0 1 0 1 1 2 3\n", "free-form"),
        ("ply", f"{PLY}end_header\n{CUBE}", "point cloud"),
        ("ply", f"{PLY}end_header\n{CUBE}3 0 1 2\n", "more data"),
        ("ply", f"{PLY}property quad w\nend_header\n", "property quad w"),
    ],
)
def test_a_broken_mesh_is_refused_with_its_cause(read, suffix, content, cause):
    with pytest.raises(InputError, match=cause):
        read(suffix, content)


@pytest.mark.slow
def test_modelnet_meshes_are_read_as_trimesh_reads_them(outside_data):
    paths = sorted((outside_data / "modelnet10-meshes").rglob("*.off"))
    assert len(paths) == 90
    for path in paths:
        theirs = trimesh.load_mesh(path, process=False).triangles
        np.testing.assert_array_equal(read_triangles(path), theirs)
