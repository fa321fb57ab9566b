import io
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io

import airpool
from airpool import InputError
from airpool.inference.feature_file import read_feature_file
from airpool.simulation.running.study import Study
from airpool.support import array_files
from tests import containers
from tests.support import row, scenario, study

EQUATION = {"schemes.air.kind": "analog-paper", "schemes.air.alpha": 2}
FEATURES = np.random.default_rng(1).random((20, 4, 6)).astype(np.float16).astype(np.float32)
LABELS = FEATURES.max(axis=1).argmax(axis=1)


def matlab_7_3(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array).T


WRITERS = {
    "a.npz": lambda path: np.savez(path, features=FEATURES, labels=LABELS),
    "half.npz": lambda path: np.savez_compressed(
        path, features=FEATURES.astype(np.float16), labels=LABELS
    ),
    "odd.npz": lambda path: np.savez(
        path, features=np.asfortranarray(FEATURES, ">f8"), labels=LABELS[:, None]
    ),
    "maps.npz": lambda path: np.savez(path, features=FEATURES.reshape(20, 4, 2, 3), labels=LABELS),
    "a.mat": lambda path: scipy.io.savemat(
        path, {"features": FEATURES.astype(float), "labels": 1.0 * LABELS}
    ),
    "new.mat": lambda path: matlab_7_3(path, features=FEATURES, labels=1.0 * LABELS),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("mapped", [False, True])
@pytest.mark.parametrize("name", WRITERS)
def test_every_container_gives_the_result_of_a_plain_array(tmp_path, monkeypatch, name, mapped):
    if mapped:
        monkeypatch.setattr(array_files, "_IN_MEMORY_BYTES", 0)
    np.save(tmp_path / "plain.npy", FEATURES)
    np.save(tmp_path / "labels.npy", LABELS)
    WRITERS[name](tmp_path / name)
    plain = row(
        EQUATION,
        {"source.path": tmp_path / "plain.npy", "source.labels": tmp_path / "labels.npy"},
        classifier=lambda x: x,
    )
    assert plain.ideal_accuracy == 1
    assert row(EQUATION, {"source.path": tmp_path / name}, classifier=lambda x: x).equals(plain)
    if mapped and name.endswith("npz"):
        assert isinstance(array_files.open_arrays(tmp_path / name, "")["features"], np.memmap)


def test_without_calibration_objects_some_are_set_aside_and_not_scored(tmp_path):
    np.save(tmp_path / "f.npy", FEATURES)
    keys = EQUATION | {"source.path": tmp_path / "f.npy"}
    source, results = study(keys).source(0), airpool.run(scenario(keys))
    both = [*source.calibration[:], *source.scored[:]]
    assert sorted(own.tobytes() for own in both) == sorted(
        own.astype(np.float32).tobytes() for own in FEATURES
    )
    assert results.table.rounds[0] == 16
    assert "4 of its 20 were set aside" in results.notes[0]


@pytest.mark.slow
def test_nothing_is_tuned_on_scored_objects(tmp_path):
    keys, receivers = (
        {
            "schemes.air.kind": "analog",
            "schemes.air.design": "tuned",
            "schemes.qam.kind": "digital",
            "schemes.qam.design": "tuned",
        },
        [],
    )
    for scale in (1, 7):
        np.savez(tmp_path / f"{scale}.npz", features=scale * FEATURES[:5], calibration=FEATURES[5:])
        prepared = study(keys, {"source.path": tmp_path / f"{scale}.npz"})
        quantiser = prepared.fitted(0, "qam").scheme._quantiser
        receivers.append(
            (
                prepared.fitted(0, "air").scheme._receiver.as_json(),
                quantiser.step.tolist(),
                quantiser.centres.tolist(),
            )
        )
    assert receivers[0] == receivers[1]


def spoiled(value):
    features = FEATURES.copy()
    features[7, 2, 5] = value
    return features


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (
            {"features": spoiled(-1e16)},
            r"features\[7, 2, 5\] \(object 7, sensor 2, feature 5\) is -1e\+16",
        ),
        ({"features": spoiled(np.nan)}, r"features\[7, 2, 5\].* is NaN"),
        (
            {"features": FEATURES, "calibration": spoiled(np.inf)},
            r"calibration\[7, 2, 5\].* is infinite",
        ),
        ({"x": FEATURES}, r"no array 'features' \(it holds x\)"),
        ({"features": FEATURES[0]}, r"\[objects, sensors, N\]"),
        ({"features": FEATURES[:1]}, "one object"),
        ({"features": FEATURES, "calibration": FEATURES[:, :3]}, "must agree"),
        ({"features": FEATURES, "labels": LABELS[1:]}, "one for each of 20"),
        ({"features": FEATURES, "labels": LABELS + 0.5}, "class numbers"),
        ({"features": FEATURES, "labels": LABELS + 1}, "subtract 1"),
        ({"features": np.array([{}], object)}, "pickled"),
        ({"features": FEATURES, "labels": LABELS.astype(object)}, "'labels' holds pickled"),
        ({"features": FEATURES + 0j}, "real numbers"),
        ({"features": FEATURES, "feature_channels": 2.5}, "whole number"),
        ({"features": FEATURES, "format_version": 99}, "newer"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, arrays, message):
    np.savez(tmp_path / "f.npz", **arrays)
    with pytest.raises(InputError, match=message):
        row(EQUATION, {"source.path": tmp_path / "f.npz"}, classifier=lambda x: x)


@pytest.mark.parametrize("name", ["f.npz", "f.npy", "f.mat", "f.pt"])
@pytest.mark.parametrize("content", [b"", b"not an array" * 30])
def test_a_damaged_file_is_refused(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=name):
        study(EQUATION, {"source.path": tmp_path / name})


def test_a_huge_array_is_refused_from_its_header(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f4", "fortran_order": False, "shape": (10**6, 12, 10**5)}
    )
    with zipfile.ZipFile(tmp_path / "f.npz", "w") as archive:
        archive.writestr("features.npy", header.getvalue())
    with pytest.raises(InputError, match="over the limit of 64 GiB"):
        study(EQUATION, {"source.path": tmp_path / "f.npz"})


def test_sensors_are_evenly_spaced_and_never_invented(tmp_path):
    np.savez(tmp_path / "f.npz", features=FEATURES, calibration=FEATURES)
    assert (
        study(EQUATION, {"source.path": tmp_path / "f.npz", "sensors": 2}).source(0).scored[0]
        == FEATURES[0, ::2]
    ).all()
    with pytest.raises(InputError, match="holds 4"):
        study(EQUATION, {"source.path": tmp_path / "f.npz", "sensors": 5})


def test_scoring_only_the_start_of_a_sorted_file_is_warned_of(tmp_path):
    features = np.repeat(np.eye(4), 50, axis=0)[:, None]
    np.savez(
        tmp_path / "f.npz", features=features, calibration=features, labels=np.repeat(range(4), 50)
    )
    keys = EQUATION | {"source.path": tmp_path / "f.npz", "rounds": 60}
    assert "source.shuffle" in airpool.run(scenario(keys), classifier=lambda x: x).warnings[0]
    shuffled = airpool.run(scenario(keys, {"source.shuffle": True}), classifier=lambda x: x)
    assert (shuffled.warnings, shuffled.table.ideal_accuracy[0]) == ([], 1)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", range(6))
def test_every_spelling_gives_the_same_features(tmp_path, seed):
    rng = np.random.default_rng(seed)
    kind = [np.float64, np.float32, np.int16, np.uint8, np.bool_, np.float64][seed]
    shape = rng.integers(2, 5, size=rng.integers(3, 5))
    features, calibration = rng.integers(0, 4, size=(2, *shape)).astype(kind)
    labels = rng.integers(2, size=shape[0]).astype([bool, float, np.int64][seed % 3])
    arrays = {"features": features, "calibration": calibration, "labels": labels}
    arrays |= {"pooling": "average", "feature_channels": 2.0}
    for path in containers.spellings(tmp_path, arrays, rng):
        file = read_feature_file(path, None)
        for name in ("features", "calibration", "labels"):
            assert getattr(file, name).tolist() == arrays[name].tolist()
        assert (file.trained_for, file.channels) == ("average", 2)
    for name in ("features", "labels"):
        (tmp_path / f"{name}.npy").write_bytes(containers.npy_bytes(arrays[name], rng))
    file = read_feature_file(tmp_path / "features.npy", tmp_path / "labels.npy")
    assert (file.features.tolist(), file.labels.tolist()) == (features.tolist(), labels.tolist())


@pytest.mark.slow
def test_damaged_copies_are_read_or_refused_and_a_npz_is_never_misread(tmp_path):
    rng = np.random.default_rng(1)
    features, labels = FEATURES[:3, :2, :2], LABELS[:3]
    np.save(tmp_path / "bare.npy", features)
    arrays = {"features": features, "labels": labels, "pooling": "max"}
    for path in [tmp_path / "bare.npy", *containers.spellings(tmp_path, arrays, rng)]:
        refusals = []
        for copy in containers.damaged(path, 16 if path.stem == "v73" else 120, rng):
            try:
                file = read_feature_file(copy, None)
            except InputError as error:
                refusals.append(str(error))
                continue
            assert np.isfinite(file.features).all()
            if path.suffix == ".npz":
                assert np.array_equal(file.features, features)
                assert np.array_equal(file.labels, labels)
        assert refusals
        assert all(copy.name in message for message in refusals)


def test_labels_that_cannot_be_read_are_not_taken_for_absent_but_can_be_replaced(tmp_path):
    scipy.io.savemat(tmp_path / "f.mat", {"features": FEATURES, "labels": LABELS.astype(object)})
    with pytest.raises(InputError, match="'labels' is of MATLAB's class cell"):
        read_feature_file(tmp_path / "f.mat", None)
    np.save(tmp_path / "labels.npy", LABELS)
    file = read_feature_file(tmp_path / "f.mat", tmp_path / "labels.npy")
    assert file.labels.tolist() == LABELS.tolist()


@pytest.mark.parametrize(
    ("true_classes", "shift", "warned"),
    [((0, 1, 2), 1, True), ((1, 2), 1, True), ((0, 1, 2), 0, False), ((1, 2, 3), 0, False)],
)
def test_labels_from_one_are_told_from_a_missing_first_class(tmp_path, true_classes, shift, warned):
    truth = np.repeat(true_classes, 10)
    np.savez(tmp_path / "f.npz", features=np.eye(4)[truth, None], labels=truth + shift)
    source = Study(scenario(EQUATION, {"source.path": tmp_path / "f.npz"}), lambda x: x).source(0)
    assert source.classes == 4
    assert ["count from 1" in warning for warning in source.warnings] == [True] * warned
