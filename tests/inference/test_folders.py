import numpy as np
import pytest
from PIL import Image

from airpool import InputError
from airpool.inference.data.pictures import open_dataset

SPELLINGS = [
    "{c}/{s}/{c}_{o:04}.obj.shaded_v{v1:03}.png",
    "{c}/{s}/{c}_{o:04}_{v1:03}.jpg",
    "{c}/{s}/{c}_{o:04}.obj_whiteshaded_v{v:04}.png",
    "{s}/{c}/{c}_{o}_{v1}.PNG",
    "{c}/object {o}/{v}.png",
    "{c}/{s}/{o}/rendering/view{v}.png",
]


def write_pictures(root, spelling, objects=5, mode="L", size=(20, 20)):
    """A picture's grey is 20 times its view."""
    for c in ("bed", "night_stand"):
        for o in range(objects):
            for v in range(12):
                path = root / spelling.format(
                    c=c, s="test" if o == 0 else "train", o=o, v=v, v1=v + 1
                )
                path.parent.mkdir(parents=True, exist_ok=True)
                Image.new("L", size, 20 * v).convert(mode).save(path)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_pictures_are_grouped_and_ordered_by_name(tmp_path, spelling):
    write_pictures(tmp_path, spelling)
    (tmp_path / "bed" if (tmp_path / "bed").exists() else tmp_path).joinpath(
        "._junk.png"
    ).write_text("x")
    data = open_dataset(tmp_path).with_split(1)
    assert data.classes == ("bed", "night_stand")
    assert np.bincount(data.labels[data.objects_in("test")]).tolist() == [1, 1]
    assert (data.read(np.arange(10), 4, (8, 8, 1))[:, :, 4, 4, 0] == [0, 60, 120, 180]).all()


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA", "LA"])
def test_any_mode_and_size_becomes_the_networks_input(tmp_path, mode):
    write_pictures(tmp_path, SPELLINGS[0], 1, mode, (31, 17))
    for shape in ((64, 64, 1), (16, 16, 3)):
        assert (open_dataset(tmp_path).read(np.arange(2), 12, shape)[:, 5] == 100).all()


def test_transparency_is_black(tmp_path):
    (tmp_path / "bed" / "a").mkdir(parents=True)
    Image.new("RGBA", (8, 8), (255, 255, 255, 0)).save(tmp_path / "bed" / "a" / "0.png")
    assert not open_dataset(tmp_path).read(np.arange(1), 1, (8, 8, 1)).any()


def test_a_missing_view_is_named_and_does_not_shift_other_objects(tmp_path):
    write_pictures(tmp_path, SPELLINGS[1])
    (tmp_path / "bed" / "train" / "bed_0002_007.jpg").unlink()
    with pytest.raises(InputError, match=r"bed_0002 has 11 of 12 views \(missing: 7\)"):
        open_dataset(tmp_path)
    told = []
    data = open_dataset(tmp_path, told.append)
    assert "bed_0002" in told[0]
    assert (data.read(np.arange(9), 12, (8, 8, 1))[:, :, 0, 0, 0] == 20 * np.arange(12)).all()


def test_a_seeded_split_is_by_object_and_follows_its_seed(tmp_path):
    write_pictures(tmp_path, SPELLINGS[4], objects=15, size=(4, 4))
    first, again, other = (
        open_dataset(tmp_path).with_split(seed).objects_in("test").tolist() for seed in (1, 1, 2)
    )
    assert first == again != other
    assert len(first) == 6
