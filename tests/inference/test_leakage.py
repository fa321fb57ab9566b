"""`train` warns of test objects that are also trained on."""

import io

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter

from airpool.inference.data.leakage import leak_warnings
from airpool.inference.data.pictures import open_dataset
from tests.support import command

NOISE = np.random.default_rng(4).normal(size=(12, 3, 64, 64))
VIEWS = (200 * (gaussian_filter(NOISE, (0, 0, 5, 5)) > 0)).astype(np.uint8)
LABELS, SPLIT = np.arange(12) % 2, ["train"] * 6 + ["val"] * 2 + ["test"] * 4


def warnings_of(path):
    data = open_dataset(path).with_split(1)
    batches = np.array_split(np.arange(len(data.names)), len(data.names) // 256 + 2)
    return leak_warnings(data, (data.read(rows, data.view_count, (64, 64, 1)) for rows in batches))


def saved(folder, views=VIEWS, **more):
    np.savez(folder / "v.npz", views=views, **{"labels": LABELS, "split": SPLIT} | more)
    return folder / "v.npz"


def compressed(views):
    files = [io.BytesIO() for _ in views]
    for view, file in zip(views, files, strict=True):
        Image.fromarray(view).save(file, "JPEG", quality=75)
    return [np.asarray(Image.open(file)) for file in files]


@pytest.mark.parametrize("original", [2, 3, 6], ids=["same class", "other class", "validation"])
@pytest.mark.parametrize("copy", [np.copy, lambda views: np.roll(views, 1, axis=0), compressed])
def test_a_copy_is_found_by_its_views(tmp_path, original, copy):
    views = VIEWS.copy()
    views[10] = copy(views[original])
    (warning,) = warnings_of(saved(tmp_path, views))
    assert "1 of the 4 test objects has the views" in warning
    assert f"v_10 and v_{original})" in warning
    assert "25.00 points" in warning


def test_a_small_part_or_blank_views_make_no_copy(tmp_path):
    views = VIEWS.copy()
    views[10], views[[1, 11]] = views[2], 0
    views[10, 1, 20:22, 20:22] = 200 - views[10, 1, 20, 20]
    assert warnings_of(saved(tmp_path, views)) == []


@pytest.mark.parametrize(
    ("names", "pair"),
    [
        ([f"bed_{n}" for n in (*range(8), 60, 61, 2, 63)], "bed_2 and bed_2"),
        ([f"bed_{n}" for n in (*range(8), 60, 61, "2_rot90", 63)], "bed_2_rot90 and bed_2"),
        ([*"abcdefghijkd"], "d and d"),
        ([f"bed_{n}" for n in (*range(8), *range(4))], None),  # each split counts from 0
        ([str(n // 2 + 1) for n in (*range(8), *range(4))], None),  # and so does each class
        ([*"abcdefghijdl"], None),  # the two are of different classes
        (["scan"] * 12, None),
        (["bed", "cup"] * 6, None),
    ],
)
def test_names_count_only_where_they_identify_objects(tmp_path, names, pair):
    found = warnings_of(saved(tmp_path, names=names))
    assert [
        f"the name of a training or validation object (such as {pair})" in w for w in found
    ] == [True] * bool(pair)


@pytest.mark.slow
def test_train_warns_of_a_copy_among_pictures_before_and_after_training(tmp_path):
    for number, (label, split) in enumerate(zip(LABELS, SPLIT, strict=True)):
        (folder := tmp_path / "in" / f"kind{'ab'[label]}" / split).mkdir(
            parents=True, exist_ok=True
        )
        for view, pixels in enumerate(VIEWS[0 if number == 8 else number]):
            Image.fromarray(pixels).save(folder / f"thing{number}_{view}.png")
    status, printed = command("train", tmp_path / "in", "--out", tmp_path / "model", "--epochs", 1)
    assert status == 0, printed
    for part in printed.split("Epoch 1/1"):
        assert "kinda/thing8 and kinda/thing0" in part


@pytest.mark.slow
def test_modelnet10s_own_copies_are_found(outside_data):
    """Others differ in a few pixels from their copies. No pair is found by name."""
    with np.load(outside_data / "modelnet10" / "train.npz") as file:
        trained = {own.tobytes() for own in file["views"]}
    with np.load(outside_data / "modelnet10" / "test.npz") as file:
        equal = sum(own.tobytes() in trained for own in file["views"])
    (warning,) = warnings_of(outside_data / "modelnet10")
    assert "899 test objects have the views" in warning
    assert 0 < equal <= int(warning.split()[0]) <= 2 * equal
