"""Each picture's two pixels hold its object's and its view's number, so that none can stray."""

import itertools
import shutil

import numpy as np
import pytest
from PIL import Image

from airpool import InputError
from airpool.inference import embedded
from airpool.inference.data.pictures import open_dataset
from tests.inference.mesh_spellings import pick
from tests.support import command

SIDES = ["back", "front", "left", "right"]
VIEWS = [
    ["1", "2", "10", "11"],
    ["-60", "-30", "30", "60"],
    ["0", "22.5", "45", "67.5"],
    ["0.0", "22.5", "45.0", "67.5"],
    ["030-000", "030-180", "060-000", "060-180"],
    ["5_20", "5_100", "30_20", "30_100"],
    ["-30_0", "-30_90", "30_0", "30_90"],
    ["el15_az0", "el15_az90", "el45_az0", "el45_az90"],
    ["el_15_az_0", "el_15_az_90", "el_45_az_0", "el_45_az_90"],
    ["low_1", "low_2", "top_1", "top_2"],
    ["0_rgb", "1_rgb", "2_rgb", "10_rgb"],
    ["cam1", "cam2", "cam3", "cam10"],
    ["back", "front", "front_left", "top"],
    SIDES,
]
LAYOUTS = [
    "{c}/{o}/{v}",
    "{c}/{o}/{c}{o}_{v}",
    "{c}/{c}{o}/renders/{v}_of_{o}",
    "train/{c}/{o}/{v}",
    "{c}/{c}{o}_{v}",
    "{c}/test/{c}_{o:04}_{v}",
    "{c}{o}/{c}{o}_{v}",
]
MARKED = ["{name}_mask", "masks/{name}", "maps/{name}-map", "depth_{name}", "{name}.Normal"]


def save(path, *pixels):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.array([pixels], np.uint8)).save(path)


def write(root, layout, views, marked=None, classes=("mug", "vase"), suffix=".png"):
    for number, (c, o) in enumerate(itertools.product(classes, (1, 2, 3))):
        for index, v in enumerate(views):
            path = root / layout.format(c=c, o=o, v=v)
            save(path.with_name(path.name + suffix), number, index)
            if marked:
                save(path.parent / (marked.format(name=path.name) + ".png"), 255, 255)
    return root


def assert_whole(data, views=4, classes=("mug", "vase"), objects=range(6)):
    assert data.classes == classes
    assert data.labels.tolist() == [number // 3 for number in objects]
    read = [
        [np.asarray(data.read_view(row, view))[0].tolist() for view in range(data.view_count)]
        for row in range(len(data.names))
    ]
    assert read == [[[number, view] for view in range(views)] for number in objects]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_naming_gives_the_same_objects_and_views(tmp_path, layout):
    rng = np.random.default_rng(LAYOUTS.index(layout))
    for index, views in enumerate(VIEWS):
        marked, suffix = pick(rng, None, pick(rng, *MARKED)), pick(rng, ".png", ".BMP", ".tif")
        data = open_dataset(write(tmp_path / str(index), layout, views, marked, suffix=suffix))
        assert_whole(data)
        assert not data.warnings
        assert any("masks or maps: 24" in note for note in data.notes) == bool(marked)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("layout", [LAYOUTS[1], LAYOUTS[5], LAYOUTS[6]])
def test_lost_views_are_named_and_shift_nothing(tmp_path, layout):
    for index, views in enumerate(VIEWS):
        root = write(tmp_path / str(index), layout, views, MARKED[0])
        for view in views[index % 2 * 2 :][:2]:
            (root / (layout.format(c="mug", o=2, v=view) + ".png")).unlink()
        with pytest.raises(InputError, match="2 has 2 of 4 views"):
            open_dataset(root)
        assert_whole(open_dataset(root, (told := []).append), objects=[0, 2, 3, 4, 5])
        assert len(told) == 1


@pytest.mark.parametrize("folder", ["{c}{o}", "{c}/{o}", "{c}"])
def test_eth80_loads_as_published_and_as_it_is_often_rearranged(tmp_path, folder):
    rings = {0: [0], 22: [0, 90], 35: [45, 135], 45: [0, 90], 66: [27], 68: [0], 90: [0, 22, 338]}
    views = [f"{tilt:03}-{turn:03}" for tilt in rings for turn in rings[tilt]]
    write(tmp_path, folder + "/{c}{o}-{v}", views, "maps/{name}-map", ("apple", "car"))
    assert_whole(open_dataset(tmp_path), 12, ("apple", "car"))


def test_two_angles_name_four_views_even_if_the_pictures_are_alike(tmp_path):
    for path in write(tmp_path, "{c}/{o}/{c}{o}-{v}", VIEWS[4]).rglob("*.png"):
        save(path, 9, 9)
    assert open_dataset(tmp_path).view_count == 4


def test_the_command_says_what_it_read_and_left_out(tmp_path):
    classes = ("chair", "mug")
    write(tmp_path / "in", "{c}/{o}/{v}", SIDES, "masks/{name}-mask", classes)
    assert_whole(open_dataset(tmp_path / "in"), classes=classes)
    status, printed = command(
        "extract", embedded.MODEL_DIR, tmp_path / "in", "--out", tmp_path / "f.npz"
    )
    assert status == 0
    assert "2 classes and 6 objects of 4 views" in printed
    assert "left out masks or maps: 24, such as chair/1/masks/back-mask.png" in printed


@pytest.mark.parametrize(
    ("layout", "views", "marked"),
    [
        ("{c}/{c}_{o}_{v}", VIEWS[0], None),
        ("{c}/{c}_{o}_{v}", VIEWS[0], "{name}_mask"),
        ("{c}/{o}/depth_{v}", VIEWS[0], None),
        ("{c}/{o}/depth_{v}", VIEWS[0], "{name}_mask"),
        ("{c}/{o}/{v}", ["alpha", "beta", "label", "normal"], None),
        ("{c}/{o}/{v}/rgb", VIEWS[0], "depth"),
        ("{c}/{o}/{v}", VIEWS[0], "thumbnail"),
        ("{c}/{o}/{v}", ["30/0", "30/90", "60/0", "60/90"], None),
        ("{c}/{o}/{v}", ["b1", "a2", "d3", "c4"], None),
    ],
)
def test_words_for_masks_may_also_name_classes_and_views(tmp_path, layout, views, marked):
    classes = ("map", "mask")
    assert_whole(open_dataset(write(tmp_path, layout, views, marked, classes)), classes=classes)


def test_an_objects_name_which_seeds_its_split_is_all_before_the_views_number(tmp_path):
    names = open_dataset(write(tmp_path, "{c}/{c}_{o}_cam_{v}", VIEWS[0])).names
    assert names.tolist() == [f"{c}/{c}_{o}_cam" for c in ("mug", "vase") for o in (1, 2, 3)]


def test_numbered_classes_stay_classes(tmp_path):
    write(tmp_path, "{c}/{c}_{o}_{v}", VIEWS[0], classes=(classes := ("a1", "a2", "b1")))
    assert_whole(open_dataset(tmp_path), classes=classes, objects=range(9))


def test_a_cameras_running_numbers_match_by_order(tmp_path):
    for number, view in itertools.product(range(6), range(4)):
        folder = tmp_path / ("mug", "vase")[number // 3] / str(number)
        save(folder / f"IMG_{98 + 5 * number + view}.png", number, view)
    assert_whole(data := open_dataset(tmp_path))
    assert "by order" in data.notes[-1]


def test_names_that_can_be_read_in_two_ways_are_not_passed_over(tmp_path):
    rings = write(tmp_path / "rings", "{c}/{c}{o}_{v}", ["1_1", "1_2", "2_1", "2_2"])
    assert "mug1 1 and mug1 2 are taken as different objects" in open_dataset(rings).warnings[0]
    words = write(tmp_path / "words", "{c}/{o}/{v}", SIDES, "{name}_thermal")
    assert "two kinds of picture" in open_dataset(words).warnings[0]
    beside = write(tmp_path / "beside", LAYOUTS[4], [*VIEWS[0], *(f"ir_{v}" for v in VIEWS[0])])
    assert "mug1_ir are taken as different objects" in open_dataset(beside).warnings[-1]
    for index, layout in enumerate([LAYOUTS[0], LAYOUTS[4]]):
        with pytest.raises(InputError, match="two kinds of picture"):
            open_dataset(write(tmp_path / str(index), layout, VIEWS[0], "{name}_thermal"))
    with pytest.raises(InputError, match="maps of several kinds"):
        open_dataset(write(tmp_path / "maps", "{c}/{o}/{v}/depth", VIEWS[0], "mask"))


@pytest.mark.parametrize("stray", ["1/1.bmp", "1/01.png", "1/1 (1).png", "1/notes.png", "all.png"])
def test_a_picture_that_is_no_copy_is_named_and_never_to_be_deleted(tmp_path, stray):
    save(write(tmp_path, LAYOUTS[0], VIEWS[0]) / "mug" / stray, 77, 77)
    with pytest.raises(InputError) as refused:
        open_dataset(tmp_path)
    message = str(refused.value).replace(str(tmp_path), "")
    assert f"mug/{stray}" in message
    assert "remove" not in message
    assert "delete" not in message


def test_exact_copies_are_left_out_or_named_as_such(tmp_path):
    folder = write(tmp_path, LAYOUTS[0], VIEWS[0]) / "mug" / "1"
    for name in ("1 (1).png", "1 - Copy.png", "1 copy 2.png"):
        shutil.copy(folder / "1.png", folder / name)
    assert_whole(data := open_dataset(tmp_path))
    assert "exact copies: 3" in data.notes[-1]
    shutil.copy(folder / "1.png", folder / "01.png")
    with pytest.raises(InputError, match="is an exact copy of"):
        open_dataset(tmp_path)


def test_the_folder_above_a_data_set_is_not_trained_on_as_one_class(tmp_path):
    write(tmp_path / "in", "things/{c}/{c}_{o}_{v}", VIEWS[0])
    status, printed = command("train", tmp_path / "in", "--out", tmp_path / "model")
    assert status == 2
    assert "all objects are of the class 'things'" in printed
