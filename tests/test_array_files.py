import h5py
import numpy as np
import pytest
import scipy.io

from airpool import InputError
from airpool.support import array_files
from airpool.support.array_files import open_arrays
from airpool.support.matlab import hdf5
from airpool.support.processes import can_fork
from tests import containers


@pytest.mark.parametrize("version", ["v7", "v73"])
def test_matlabs_own_files_give_what_scipy_reads_from_the_older(outside_data, version):
    folder = outside_data / "reference" / "matlab"
    arrays = open_arrays(folder / f"test_basic_{version}.mat", "")
    theirs = scipy.io.loadmat(folder / "test_basic_v7.mat")
    listed = scipy.io.whosmat(folder / "test_basic_v7.mat")
    assert {*arrays, *arrays.unusable} == {name for name, _, _ in listed}
    for name, _, matlab_class in listed:
        kind = name.split("_")[0]
        if kind in ("cell", "struct", "sparse"):
            with pytest.raises(InputError, match=f"'{name}' is of MATLAB's class {kind}"):
                arrays[name]
            continue
        assert arrays[name].shape == theirs[name].shape, name
        assert arrays[name].tolist() == theirs[name].tolist(), name
        if kind != "char":
            assert arrays[name].dtype == {"logical": bool, "complex": complex}.get(
                kind, matlab_class
            )


def test_variables_beside_matlabs_strings_are_read(outside_data, tmp_path):
    strings, basic = (
        (outside_data / "reference" / "matlab" / f"test_{name}_v7.mat").read_bytes()
        for name in ("string", "basic")
    )
    (tmp_path / "both.mat").write_bytes(strings + basic[128:])
    arrays = open_arrays(tmp_path / "both.mat", "")
    assert arrays["complex_array"].tolist() == [[1 + 2j], [2 + 4j], [4 + 8j]]
    for name in ("string_scalar", "string_array", "string_empty"):
        with pytest.raises(InputError, match=r"class string.*char\(x\)"):
            arrays[name]


def test_what_cannot_be_read_is_never_absent(tmp_path):
    for path in containers.spellings(tmp_path, {"x": np.eye(2)}, np.random.default_rng(1)):
        arrays = open_arrays(path, "")
        assert (list(arrays), "about" in arrays, "y" in arrays) == (["x"], True, False)
        assert "about" in arrays.listing
        assert arrays.get("y", 3) == arrays.setdefault("y", 3) == arrays["y"] == 3
        for ask in (arrays.get, arrays.setdefault):
            with pytest.raises(InputError, match=r"'about' (holds pickled|is of MATLAB's class)"):
                ask("about", None)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_an_object_array_is_not_unpickled(tmp_path):
    np.savez(tmp_path / "a.npz", x=[1.0], trap=np.array([Trap(tmp_path / "sprung")]))
    assert open_arrays(tmp_path / "a.npz", "")["x"].tolist() == [1.0]
    assert not (tmp_path / "sprung").exists()


def test_level_4_files_are_read(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"x": [[1j, 2], [3, 4]], "word": "max"}, format="4")
    arrays = open_arrays(tmp_path / "a.mat", "")
    assert (arrays["x"].tolist(), arrays.text("word")) == ([[1j, 2], [3, 4]], "max")


def test_a_variable_over_the_limit_leaves_the_others_usable(tmp_path, monkeypatch):
    monkeypatch.setattr(array_files, "MAX_MAT_BYTES", 100)
    arrays = {"large": np.ones((4, 4)), "small": np.eye(2)}
    for path in list(containers.spellings(tmp_path, arrays, np.random.default_rng(1)))[1:]:
        assert open_arrays(path, "")["small"].tolist() == [[1, 0], [0, 1]]
        with pytest.raises(InputError, match=r"'large' of shape \(4, 4\).*over the limit"):
            open_arrays(path, "")["large"]


def test_a_changed_value_in_a_mapped_array_fails_its_checksum(tmp_path, monkeypatch):
    monkeypatch.setattr(array_files, "_IN_MEMORY_BYTES", 0)
    np.savez(tmp_path / "a.npz", x=np.ones(5000))
    content = bytearray((tmp_path / "a.npz").read_bytes())
    content[20000] ^= 1
    (tmp_path / "a.npz").write_bytes(content)
    with pytest.raises(InputError, match="CRC"):
        open_arrays(tmp_path / "a.npz", "")


@pytest.mark.slow
@pytest.mark.skipif(not can_fork(), reason="only a fork can be stopped")
def test_damage_that_sends_hdf5_into_a_loop_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(hdf5, "_PATIENCE_S", 0.5)
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["x"] = np.eye(2)
        file["x"].attrs["MATLAB_class"] = "double"
    content = bytearray((tmp_path / "a.mat").read_bytes())
    content[content.index(b"GCOL") + 24] = 0  # the size of the heap's first object
    (tmp_path / "a.mat").write_bytes(content)
    with pytest.raises(InputError, match=r"not a readable \.mat file"):
        open_arrays(tmp_path / "a.mat", "")
