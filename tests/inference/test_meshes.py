import numpy as np
import pytest
import trimesh

from airpool.inference.data.mesh_files import read_triangles
from airpool.inference.data.renderer import Camera, render
from tests.support import command

BOX = trimesh.creation.box((1, 2, 3))


def test_a_box_seen_square_on_has_its_exact_area_and_shade():
    view = render(BOX.triangles, Camera(views=4, elevation_deg=0, size=256))
    pixels_per_unit = 128 / (np.sqrt(14) / 2)
    assert view.sum(axis=(1, 2)) / 255 == pytest.approx(
        np.array([6, 3, 6, 3]) * pixels_per_unit**2, rel=0.01
    )
    assert render(BOX.triangles, Camera())[0, 38, 32] == round(
        255 * (0.2 + 0.8 * np.cos(np.pi / 6))
    )
    assert render(BOX.triangles, Camera(shading="silhouette"))[0, 38, 32] == 255


@pytest.mark.parametrize("suffix", ["off", "obj", "ply", "stl"])
def test_every_format_scale_and_up_axis_draws_the_same(tmp_path, suffix):
    trimesh.Trimesh(1e5 * BOX.vertices[:, [1, 2, 0]] + 77, BOX.faces).export(
        tmp_path / f"box.{suffix}"
    )
    drawn = render(read_triangles(tmp_path / f"box.{suffix}"), Camera(up="y"))
    assert abs(drawn.astype(int) - render(BOX.triangles, Camera())).mean() < 0.05


def test_a_glued_header_stray_vertex_and_quad_are_taken(tmp_path):
    (tmp_path / "a.off").write_bytes(
        b"OFF5 1 0\r\n0 0 0\r\n0 1 0\r\n0 1 1\r\n0 0 1\r\n900 9 9\r\n4 0 1 2 3\r\n"
    )
    triangles = read_triangles(tmp_path / "a.off")
    assert triangles.shape == (2, 3, 3)
    assert triangles.max() == 1


def test_broken_meshes_are_named_and_the_rest_are_drawn(tmp_path):
    for index in range(5):
        (folder := tmp_path / "in" / "0269" / f"id{index}" / "models").mkdir(parents=True)
        BOX.export(folder / "model_normalized.obj")
    (other := tmp_path / "in" / "chair" / "test").mkdir(parents=True)
    BOX.export(other / "good.off")
    (other / "short.off").write_text("OFF\n3 1 0\n0 0 0\n")
    (other / "index.off").write_text("OFF\n3 1 0\n0 0 0\n1 0 0\n0 1 0\n3 0 1 7\n")
    (other / "empty.stl").write_text("")
    status, printed = command(
        "render", tmp_path / "in", "--out", tmp_path / "v.npz", "--views", 3, "--size", 16
    )
    assert status == 0
    assert all(name in printed for name in ("short.off", "index.off", "empty.stl", "6 of 9"))
    with np.load(tmp_path / "v.npz") as saved:
        assert saved["views"].shape == (6, 3, 16, 16)
        assert saved["names"].tolist() == ["id0", "id1", "id2", "id3", "id4", "good"]
        assert saved["classes"][saved["labels"]].tolist() == ["0269"] * 5 + ["chair"]
        assert sorted(saved["split"]) == ["test"] * 2 + ["train"] * 4
        assert (saved["views"][0] != saved["views"][5]).any()  # ShapeNet's y is up
    assert (
        command("render", tmp_path / "in", "--out", tmp_path / "v.npz")[0] == 2
    )  # nothing is overwritten


@pytest.mark.slow
def test_modelnet_meshes_draw_as_the_supplied_views(outside_data, tmp_path):
    assert (
        command("render", outside_data / "modelnet10-meshes", "--out", tmp_path / "v.npz")[0] == 0
    )
    with np.load(tmp_path / "v.npz") as file:
        ours = dict(file)
    compared = 0
    for split in ("train", "test"):
        with np.load(outside_data / "modelnet10" / f"{split}.npz") as file:
            theirs = dict(zip(file["names"], file["views"], strict=True))
        for index in np.flatnonzero(ours["split"] == split):
            assert abs(ours["views"][index].astype(int) - theirs[ours["names"][index]]).mean() < 0.5
            compared += 1
    assert compared == 90
