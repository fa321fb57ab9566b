import json

import h5py
import numpy as np
import pytest
import trimesh

from airpool.inference.data.pictures import open_dataset
from tests.support import command

POINTS = np.random.default_rng(1).integers(-128, 128, (4, 60, 3)) / 128
Y_UP = POINTS[..., [1, 2, 0]]
CLASSES, LABELS = ["bed", "night_stand"], np.array([0, 1, 1, 0])
NAMES = np.array(["bed_0001", "night_stand_0001", "night_stand_0002", "bed_0002"])
SPLITS = np.array(["train", "train", "test", "test"])
OBJECTS = list(zip(np.array(CLASSES)[LABELS], SPLITS, NAMES, strict=True))


def made(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def one_npz(root, **changes):
    arrays = {"points": POINTS, "labels": LABELS, "classes": CLASSES, "names": NAMES}
    arrays |= {"split": SPLITS} | changes
    np.savez(root / "all.npz", **{k: v for k, v in arrays.items() if v is not None})


def two_npz(root):
    for split in ("train", "test"):
        rows = split == SPLITS
        arrays = {"points": POINTS[rows].astype("f2"), "labels": LABELS[rows], "names": NAMES[rows]}
        np.savez_compressed(root / split, classes=CLASSES, **arrays)


def hdf5(root):
    (root / "shape_names.txt").write_text("\n".join(CLASSES))
    for split in ("train", "test"):
        rows = split == SPLITS
        with h5py.File(root / f"ply_data_{split}0.h5", "w") as file:
            file.create_dataset("data", data=Y_UP[rows].astype("f4"), compression="gzip")
            file["label"] = LABELS[rows, None].astype("u1")
        (root / f"{split}_files.txt").write_text(f"data/ply_data_{split}0.h5\n")
        names = json.dumps([f"any/{name}.ply" for name in NAMES[rows]])
        (root / f"ply_data_{split}_0_id2file.json").write_text(names)


def listed_text(root):
    (root / "modelnet40_shape_names.txt").write_text("\n".join(CLASSES))
    for split in ("train", "test"):
        (root / f"modelnet40_{split}.txt").write_text("\n".join(NAMES[split == SPLITS]))
    for points, (kind, _, name) in zip(Y_UP, OBJECTS, strict=True):
        np.savetxt(made(root / kind / f"{name}.txt"), np.c_[points, -points], "%.7f", ",")


def each(suffix, write):
    def spelling(root):
        (root / "README.txt").write_text("4 objects")
        for points, (kind, split, name) in zip(POINTS, OBJECTS, strict=True):
            write(made(root / kind / split / f"{name}.{suffix}"), points)

    return spelling


npy = each("npy", np.save)
SPELLINGS = {
    "two npz": two_npz,
    "hdf5": hdf5,
    "listed text": listed_text,
    "npy": npy,
    "xyz": each("xyz", np.savetxt),
    "ply": each("ply", lambda path, points: trimesh.PointCloud(points).export(path)),
    "ply with 0 faces": each(
        "ply", lambda path, p: trimesh.Trimesh(p, np.zeros((0, 3), int), process=False).export(path)
    ),
}


def rendered(root, out):
    status, printed = command("render", root, "--out", out, "--views", 3, "--size", 16)
    return status, " ".join(printed.split())


def contents(root, out):
    status, printed = rendered(root, out)
    assert status == 0, printed
    with np.load(out) as file:
        order = np.argsort(file["names"])
        found = {name: file[name][order].tolist() for name in ("views", "labels", "names", "split")}
        return found | {"classes": file["classes"].tolist()}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_view_file(tmp_path, spelling):
    one_npz(tmp_path)
    expected = contents(tmp_path / "all.npz", tmp_path / "a.npz")
    assert expected["split"] == ["train", "test", "train", "test"]
    assert (expected["labels"], expected["classes"]) == ([0, 0, 1, 1], CLASSES)
    (root := tmp_path / "in").mkdir()
    SPELLINGS[spelling](root)
    assert contents(root, root / "b.npz") == expected
    assert contents(root, root / "c.npz") == expected  # with the first view file beside them
    assert open_dataset(root / "b.npz", None).view_count == 3


def cut(path):
    path.write_bytes(path.read_bytes()[:-40])


def box(root):
    trimesh.creation.box().export(made(root / "bed" / "box.off"))


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda r: one_npz(r, points=POINTS.transpose(0, 2, 1)), "(4, 3, 60)"),
        (lambda r: one_npz(r, points=POINTS[:0]), "not empty"),
        (lambda r: one_npz(r, points=POINTS * np.nan), "not finite"),
        (lambda r: one_npz(r, labels=None), "no array 'labels'"),
        (lambda r: one_npz(r, labels=LABELS[:3]), "4 objects, but labels"),
        (lambda r: one_npz(r, labels=LABELS + 1), "label 2 has no name"),
        (lambda r: one_npz(r, labels=LABELS / 2), "class numbers"),
        (lambda r: one_npz(r, split=["dev"] * 4), "split 'dev'"),
        (lambda r: one_npz(r, points=None, views=[0]), "holds views already"),
        (lambda r: (two_npz(r), one_npz(r, classes=["a", "b"])), "other classes"),
        (lambda r: (two_npz(r), cut(r / "test.npz")), "not a readable .npz"),
        (lambda r: (hdf5(r), cut(r / "ply_data_test0.h5")), "not a readable HDF5"),
        (lambda r: (listed_text(r), (r / "val.txt").write_text("bed_0001")), "also listed"),
        (lambda r: (npy(r), box(r)), "both meshes"),
        (lambda r: (npy(r), one_npz(r)), "of one cloud"),
        (lambda r: (r / "a.npy").touch(), "not a readable .npy"),
        (lambda r: (r / "README.txt").write_text("Chairs"), "holds no"),
    ],
)
def test_bad_input_is_refused_by_its_cause_and_nothing_is_written(tmp_path, write, cause):
    write(tmp_path)
    before = set(tmp_path.iterdir())
    status, printed = rendered(tmp_path, tmp_path / "v.npz")
    assert (status, cause in printed) == (2, True), printed
    assert set(tmp_path.iterdir()) == before


def test_broken_clouds_are_named_and_the_rest_are_drawn(tmp_path):
    listed_text(tmp_path)
    (tmp_path / "bed" / "bed_0002.txt").unlink()
    broken = {"": "is empty", "1,2,3\n1,2": "line 2 has 2", "1,2,3\n" * 9: "4 distinct points"}
    for number, text in enumerate(broken):
        (tmp_path / "bed" / f"{number}.txt").write_text(text)
    status, printed = rendered(tmp_path, tmp_path / "v.npz")
    assert status == 0
    for words in (*broken.values(), "3 of 6", "no file: 1, such as bed_0002", "in no list"):
        assert words in printed


def test_notes_and_view_files_beside_meshes_are_no_clouds(tmp_path):
    box(tmp_path)
    (tmp_path / "bed" / "notes.txt").write_text("1 box")
    np.save(tmp_path / "labels.npy", LABELS)
    assert contents(tmp_path, tmp_path / "a.npz") == contents(tmp_path, tmp_path / "b.npz")


def test_modelnet40_clouds_fill_their_views(outside_data, tmp_path):
    with np.load(outside_data / "modelnet40-points" / "test.npz") as file:
        some = {name: file[name][::100] for name in ("points", "labels", "names")}
        np.savez(tmp_path / "test.npz", classes=file["classes"], **some)
    found = contents(tmp_path / "test.npz", tmp_path / "v.npz")
    assert (len(found["classes"]), found["split"]) == (40, ["test"] * 25)
    assert np.array(found["views"]).any(axis=(2, 3)).all()
