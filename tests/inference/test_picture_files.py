import io
import struct

import numpy as np
import pytest
import scipy.io
from PIL import Image

from airpool import InputError
from airpool.inference.data.pictures import open_dataset
from tests.damage import damaged_copies
from tests.inference.mesh_spellings import pick

# How a camera stores an upright picture under each EXIF orientation.
STORED = {
    1: lambda a: a,
    2: np.fliplr,
    3: lambda a: np.rot90(a, 2),
    4: np.flipud,
    5: np.transpose,
    6: np.rot90,
    7: lambda a: np.rot90(a, 2).T,
    8: lambda a: np.rot90(a, -1),
}
DEEP = [("f4", 1), ("f4", 255), ("f4", 65535), ("u2", 65535), ("u2", 255), ("i4", 255)]
DEEP += [("i4", 65535), ("i4", 2**31 - 1), ("u4", 2**32 - 1)]


def tiff(values, order="<", orientation=1):
    """One uncompressed strip of grey, written without Pillow."""
    (height, width), size = values.shape, values.itemsize
    tags = {256: width, 257: height, 258: 8 * size, 259: 1, 262: 1, 273: 8, 274: orientation}
    tags |= {277: 1, 278: height, 279: values.nbytes, 339: " uif".index(values.dtype.kind)}
    return b"".join(
        [
            b"II*\0" if order == "<" else b"MM\0*",
            struct.pack(f"{order}I", 8 + values.nbytes),
            values.astype(values.dtype.newbyteorder(order)).tobytes(),
            struct.pack(f"{order}H", len(tags)),
            *(struct.pack(f"{order}HHIH2x", tag, 3, 1, value) for tag, value in tags.items()),
            bytes(4),
        ]
    )


def encoded(picture, kind, orientation=1, **options):
    (exif := Image.Exif())[274] = orientation
    picture.save(file := io.BytesIO(), kind, exif=exif, **options)
    return file.getvalue()


def blocks(rng):
    """16 × 32, in blocks that JPEG keeps."""
    levels = rng.permutation([0, 1, 255, *rng.integers(256, size=5)]).reshape(2, 4)
    return np.kron(levels, np.ones((8, 8))).astype(np.uint8)


def spelling(rng, grey, kind):
    orientation = 1 if kind == "bmp" else int(rng.integers(1, 9))
    stored = STORED[orientation](grey)
    if kind == "deep tiff":
        dtype, white = pick(rng, *DEEP)
        order = "<" if dtype == "u4" else pick(rng, "<", ">")
        return tiff((stored * float(white) / 255).astype(dtype), order, orientation)
    if kind == "deep png":
        return encoded(Image.fromarray(stored * np.uint16(pick(rng, 1, 257))), "png", orientation)
    modes, options = {
        "png": (["L", "P", "LA", "RGB", "RGBA"], {}),
        "bmp": (["L", "P", "RGB"], {}),
        "webp": (["RGB", "RGBA"], {"lossless": True}),
        "jpeg": (["L", "RGB", "CMYK"], {"quality": 100, "progressive": pick(rng, True, False)}),
        "tiff": (["L", "P", "RGBA", "CMYK"], {"compression": pick(rng, "raw", "tiff_lzw")}),
    }[kind]
    return encoded(Image.fromarray(stored).convert(pick(rng, *modes)), kind, orientation, **options)


@pytest.fixture
def read(tmp_path):
    def read(*contents, suffix="tif", side=32):
        (folder := tmp_path / suffix / "mug" / "1").mkdir(parents=True, exist_ok=True)
        for view, content in enumerate(contents):
            (folder / f"{view}.{suffix}").write_bytes(content)
        data = open_dataset(tmp_path / suffix)
        return data.read(np.arange(1), len(contents), (side, side, 1))[0, ..., 0]

    return read


KINDS = ["png", "bmp", "webp", "jpeg", "tiff", "deep tiff", "deep png"]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", KINDS)
def test_every_encoding_and_orientation_gives_the_upright_picture(read, kind):
    for seed in range(80 if kind == "deep tiff" else 24):
        grey = blocks(rng := np.random.default_rng(seed))
        (seen,) = read(spelling(rng, grey, kind), suffix=kind.split()[-1])
        expected = np.pad(grey, [(8, 8), (0, 0)], constant_values=grey[0, 0])
        np.testing.assert_allclose(seen.astype(int), expected, atol=kind == "jpeg", err_msg=seed)


@pytest.mark.slow_after_first
@pytest.mark.filterwarnings("ignore::UserWarning:PIL")
@pytest.mark.parametrize("kind", KINDS)
def test_a_damaged_picture_is_read_or_refused(read, kind):
    refused = 0
    for seed in range(5):
        content = spelling(rng := np.random.default_rng(seed), blocks(rng), kind)
        (whole,) = read(content, suffix=kind.split()[-1])
        for copy in damaged_copies(content, 20, seed):
            try:
                (seen,) = read(copy, suffix=kind.split()[-1])
            except InputError:
                refused += 1
            else:
                assert "png" not in kind or (seen == whole).all()  # PNG has checksums
    assert refused >= 20


@pytest.mark.parametrize(("dtype", "white"), DEEP)
def test_a_dark_picture_among_bright_ones_stays_dark(read, dtype, white):
    levels = [1, 0, 200]
    seen = read(*(tiff(np.full((2, 2), n * white / 255).astype(dtype)) for n in levels), side=2)
    assert seen[:, 0, 0].tolist() == levels


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (np.float32(5), "which value is white"),
        (np.int32(10**6), "which value is white"),
        (np.float32(-1), "negative"),
        (np.float32("nan"), "not finite"),
        (np.float64(0.5), "doubles"),
    ],
)
def test_deep_grey_with_no_clear_range_is_refused(read, value, cause):
    with pytest.raises(InputError, match=cause):
        read(tiff(np.full((2, 2), value)))


def view_arrays(rng):
    return {
        "views": rng.integers(256, size=(5, 3, 6, 6), dtype=np.uint8),
        "labels": np.array([0, 2, 1, 0, 1]),
        "classes": np.array(["bed", "bürostuhl", "sofa"]),
        "names": np.array(list("abcde")),
        "split": np.array(["train"] * 3 + ["test"] * 2),
    }


def test_every_spelling_of_a_view_file_gives_the_same_data(tmp_path):
    for seed in range(40):
        right = view_arrays(rng := np.random.default_rng(seed))
        grey, colour = right["views"], np.repeat(right["views"][..., None], 3, axis=4)
        opaque = np.concatenate([colour, np.full((*grey.shape, 1), 255, np.uint8)], axis=4)
        labels = right["labels"].astype(pick(rng, "u1", ">i4", "u8", "f8"))
        arrays = right | {
            "views": np.asarray(
                pick(rng, grey, grey[..., None], colour, opaque), order=pick(rng, *"CF")
            ),
            "labels": pick(rng, labels, labels[:, None]),
            "classes": pick(rng, right["classes"], np.char.encode(right["classes"])),
            "split": pick(rng, np.asarray, np.char.upper)(right["split"]),
        }
        (path := tmp_path / str(seed)).mkdir()
        save = pick(rng, np.savez, np.savez_compressed)
        if seed % 2:
            save(path := path / "views.npz", **arrays)
        else:
            for name, rows in (("train", slice(3)), ("test", slice(3, 5))):
                part = {key: arrays[key][rows] for key in ("views", "labels", "names")}
                save(path / f"{name}.npz", classes=arrays["classes"], **part)
        data = open_dataset(path)
        order = np.argsort(data.names)
        np.testing.assert_array_equal(data.read(order, 3, (6, 6, 1))[..., 0], grey)
        assert data.classes == tuple(right["classes"])
        for name in ("labels", "names", "split"):
            assert getattr(data, name)[order].tolist() == right[name].tolist()


def test_a_matlab_view_file_has_its_labels_as_a_row_of_doubles(tmp_path):
    views = view_arrays(np.random.default_rng(1))["views"]
    scipy.io.savemat(tmp_path / "v.mat", {"views": views, "labels": [0.0, 2, 1, 0, 1]})
    data = open_dataset(tmp_path / "v.mat")
    assert data.labels.tolist() == [0, 2, 1, 0, 1]
    np.testing.assert_array_equal(data.read(np.arange(5), 3, (6, 6, 1))[..., 0], views)


def test_a_test_file_may_lack_the_last_class(tmp_path):
    for name, labels in (("train", [0, 1, 2]), ("test", [0, 1, 1])):
        np.savez(tmp_path / f"{name}.npz", views=np.zeros((3, 1, 2, 2), np.uint8), labels=labels)
    assert open_dataset(tmp_path).classes == ("0", "1", "2")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("views", np.zeros((5, 8, 8, 3), np.uint8)),
        ("views", np.zeros((5, 0, 8, 8), np.uint8)),
        ("labels", [0, 1, 2, 0, 0.5]),
        ("labels", [0, 1, 2, 0, 10**12]),
        ("classes", "bed"),
        ("classes", ["bed", "sofa", "sofa", "bed", "sofa"]),
        ("format_version", "one"),
    ],
)
def test_a_wrong_array_in_a_view_file_is_named(tmp_path, name, value):
    np.savez(tmp_path / "v.npz", **view_arrays(np.random.default_rng(1)) | {name: value})
    with pytest.raises(InputError, match=f"'{name}'"):
        open_dataset(tmp_path / "v.npz")


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_damaged_view_file_gives_its_views_or_is_refused(tmp_path, save):
    save(path := tmp_path / "v.npz", **(right := view_arrays(np.random.default_rng(1))))
    for copy in damaged_copies(path.read_bytes(), 300):
        path.write_bytes(copy)
        try:
            data = open_dataset(path)
        except InputError:
            continue
        np.testing.assert_array_equal(data.read(np.arange(5), 3, (6, 6, 1))[..., 0], right["views"])
        assert data.labels.tolist() == right["labels"].tolist()
