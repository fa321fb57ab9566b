"""Downloads that hold variants, several splits, part labels or no classes."""

import json

import h5py
import numpy as np
import pytest
import trimesh
from PIL import Image

from airpool.inference.data.pictures import open_dataset
from tests.support import command

CLOUDS = np.random.default_rng(2).integers(-128, 128, (10, 40, 3)) / 128
LABELS = np.arange(10) % 2
SYNSETS = ["02691156", "03001627"]


def made(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def write_set(path, rows, stretch=1.0, **more):
    points, labels = CLOUDS[rows] * [1, 1, stretch], LABELS[rows]
    if path.suffix == ".npz":
        np.savez(made(path), points=points, labels=labels, **more)
        return
    with h5py.File(made(path), "w") as file:
        file["data"], file["label"] = points, labels


def render(root, *options):
    """Return the exit status, what was printed, and the view file's arrays."""
    out = root.parent / f"views{len(list(root.parent.iterdir()))}.npz"
    status, printed = command("render", root, "--out", out, "--views", 2, "--size", 16, *options)
    arrays = {name: each.tolist() for name, each in np.load(out).items()} if out.exists() else None
    return status, " ".join(printed.split()), arrays


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("first", "second", "subset"),
    [
        ("main_split/{}_objects.h5", "split1/{}_objects.h5", "main_split/objects"),
        ("{}_objects.h5", "{}_objects_rot_scale75.h5", "objects"),
        ("{}_fold1.npz", "{}_fold2.npz", "fold1"),
        ("{}_1024.npz", "{}_2048.npz", "1024"),
        ("set10_{}0.h5", "set40_{}0.h5", "set10"),
        ("clean/{}/part0.npz", "noisy/{}/part0.npz", "clean/part"),
        ("{}.npz", "aligned/{}.npz", "."),
    ],
)
def test_variants_and_splits_are_not_merged_and_one_can_be_chosen(tmp_path, first, second, subset):
    for root in ("both", "alone"):
        write_set(tmp_path / root / first.format("training"), slice(0, 8))
        write_set(tmp_path / root / first.format("test"), slice(8, 10))
    write_set(tmp_path / "both" / second.format("training"), slice(2, 10), 0.8)
    write_set(tmp_path / "both" / second.format("test"), slice(0, 2), 0.8)
    status, printed, arrays = render(tmp_path / "both")
    assert (status, arrays) == (2, None)
    assert "--subset" in printed
    assert f"'{subset}'" in printed
    chosen = render(tmp_path / "both", "--subset", subset)[2]
    assert chosen == render(tmp_path / "alone")[2]
    assert sorted(chosen["split"]) == ["test"] * 2 + ["train"] * 8
    assert f"'{subset}'" in render(tmp_path / "both", "--subset", "other")[1]


def test_variants_without_a_split_are_not_merged_unless_asked(tmp_path):
    write_set(tmp_path / "in" / "scans.h5", slice(None))
    write_set(tmp_path / "in" / "scans_jittered.h5", slice(None), 0.9)
    assert render(tmp_path / "in")[0] == 2
    joined = render(tmp_path / "in", "--subset", "scans", "--subset", "scans_jittered")[2]
    assert len(joined["names"]) == 20


@pytest.mark.parametrize(
    ("names", "rows", "named"),
    [
        (("data_{}0.h5", "data_{}1.h5"), (np.arange(5), np.arange(5, 10)), False),
        (("{}-000-of-002.npz", "{}-001-of-002.npz"), (np.arange(5), np.arange(5, 10)), False),
        (("{}_255.npz", "{}_256.npz"), (np.arange(5), np.arange(5, 10)), False),
        (("bed_{}.npz", "cup_{}.npz"), (np.arange(0, 10, 2), np.arange(1, 10, 2)), False),
        (("lab/{}.npz", "shop/{}.npz"), (np.arange(5), np.arange(5, 10)), True),
    ],
)
def test_shards_and_files_of_different_objects_are_still_joined(tmp_path, names, rows, named):
    for name, own in zip(names, rows, strict=True):
        for split, part in (("train", own[:3]), ("test", own[3:])):
            more = {"names": [f"thing{row}" for row in part]} if named else {}
            write_set(tmp_path / "in" / name.format(split), part, **more)
    _, printed, arrays = render(tmp_path / "in")
    assert sorted(arrays["split"]) == ["test"] * 4 + ["train"] * 6
    assert "Warning" not in printed


def write_shape(path, number):
    if path.suffix == ".npy":
        np.save(made(path), CLOUDS[number])
    else:
        trimesh.creation.box((1, 1, 1 + number)).export(made(path))


@pytest.mark.parametrize(
    "spellings",
    [
        ("bed/bed_{}.off", "bed/bed_{}.obj"),
        ("bed/bed_{}.off", "bed/bed_{}_rot90.off"),
        ("raw/bed/bed_{}.npy", "aligned/bed/bed_{}.npy"),
    ],
)
def test_a_seeded_split_keeps_the_files_of_one_object_together(tmp_path, spellings):
    for number in range(7):
        for spelling in spellings:
            write_shape(tmp_path / "in" / spelling.format(number), number)
    arrays = render(tmp_path / "in")[2]
    objects = np.array([name.split("_")[1] for name in arrays["names"]])
    tested = np.array(arrays["split"]) == "test"
    assert tested.sum() == 2
    assert not set(objects[tested]) & set(objects[~tested])


def test_names_that_tell_no_objects_apart_still_get_a_seeded_split(tmp_path):
    write_set(tmp_path / "in" / "all.npz", slice(None), names=np.array(["bed", "cup"])[LABELS])
    assert render(tmp_path / "in")[2]["split"].count("test") == 2


@pytest.mark.parametrize("suffix", ["off", "npy"])
def test_folds_of_single_files_are_warned_of_and_one_can_be_chosen(tmp_path, suffix):
    for fold in range(2):
        for number in range(3):
            split = "testing" if number == fold else "training"
            write_shape(tmp_path / "in" / f"fold{fold}/bed/{split}/b{number}.{suffix}", number)
    assert "recur in the subsets 'fold0', 'fold1'" in render(tmp_path / "in")[1]
    _, printed, arrays = render(tmp_path / "in", "--subset", "fold1")
    assert "Warning" not in printed
    assert arrays["classes"] == ["bed"]
    assert (arrays["names"], arrays["split"]) == (["b1", "b0", "b2"], ["test", "train", "train"])


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize(
    ("spelling", "columns"), [("{}/{}.txt", 7), ("{}/{}.txt", 4), ("{}/points/{}.pts", 3)]
)
def test_shapenetpart_gives_the_views_of_its_points(tmp_path, spelling, columns, listed):
    names, splits = [f"f{row}e" for row in range(10)], ["train"] * 6 + ["val"] * 2 + ["test"] * 2
    write_set(tmp_path / "plain.npz", slice(None), names=names)
    root, entries = tmp_path / "in", {}
    for cloud, label, name, split in zip(CLOUDS, LABELS, names, splits, strict=True):
        table = np.c_[cloud[:, [1, 2, 0]], -cloud, 12 + np.arange(len(cloud)) % 3]
        kept = [0, 1, 2, 6] if columns == 4 else range(columns)
        np.savetxt(made(root / spelling.format(SYNSETS[label], name)), table[:, kept], "%.7f")
        np.savetxt(made(root / SYNSETS[label] / "points_label" / f"{name}.seg"), table[:, 6], "%d")
        entries.setdefault(split, []).append(f"shape_data/{SYNSETS[label]}/{name}")
    if listed:
        (root / "synsetoffset2category.txt").write_text("Airplane\t02691156\r\nChair\t03001627\r\n")
        for split, own in entries.items():
            path = root / "train_test_split" / f"shuffled_{split}_file_list.json"
            made(path).write_text(json.dumps(own))
    (_, printed, arrays), expected = render(root), render(tmp_path / "plain.npz")[2]
    order = np.argsort(arrays["names"])
    assert "Warning" not in printed
    for name in ("views", "labels"):
        assert np.array(arrays[name])[order].tolist() == expected[name]
    if listed:
        assert arrays["classes"] == ["Airplane 02691156", "Chair 03001627"]
        assert np.array(arrays["split"])[order].tolist() == splits
    else:
        assert arrays["classes"] == SYNSETS


def test_a_column_of_point_numbers_is_not_taken_for_a_coordinate(tmp_path):
    table = np.c_[np.arange(40), CLOUDS[0, :, :2], np.arange(40) % 2]
    np.savetxt(made(tmp_path / "in" / "bed" / "a.txt"), table)
    status, printed, _ = render(tmp_path / "in")
    assert (status, "(40, 4)" in printed) == (2, True)


def test_landmarks_beside_meshes_are_no_clouds(tmp_path):
    write_shape(tmp_path / "in" / "bed" / "a.off", 0)
    np.savetxt(tmp_path / "in" / "bed" / "a.pts", CLOUDS[0])
    assert render(tmp_path / "in")[2]["names"] == ["a"]


def test_loose_turntable_pictures_get_advice_that_works(tmp_path):
    names = [(thing, f"obj{thing}__{view}.png") for thing in range(1, 7) for view in (0, 5, 10)]
    for _, name in names:
        Image.new("L", (8, 8)).save(made(tmp_path / "in" / name))
    status, printed = command("train", tmp_path / "in", "--out", tmp_path / "model")
    assert status == 2
    for words in ("18 loose pictures", "obj1__0.png", "<class>/<object>_<view>", "its own class"):
        assert words in printed
    for thing, name in names:
        (tmp_path / "in" / name).rename(made(tmp_path / "in" / ("cup", "car")[thing % 2] / name))
    data = open_dataset(tmp_path / "in")
    assert (data.classes, len(data.names), data.view_count) == (("car", "cup"), 6, 3)
