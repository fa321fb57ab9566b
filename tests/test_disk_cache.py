"""The cache on disk may save time, and may do nothing else."""

import errno
import shutil
from unittest import mock

import numba
import numpy as np
import pytest

from airpool.inference import embedded, toy_task
from airpool.pooling.functions import Pooling
from airpool.support import disk_cache
from airpool.support.disk_cache import cached
from airpool.support.processes import can_fork, start_fork


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("AIRPOOL_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def is_made(*key, content=b"content"):
    make = mock.Mock(return_value=content)
    assert cached(key, make) == content
    return make.called


def test_only_the_same_key_finds_an_entry():
    keys = [("a", "bc"), ("ab", "c"), ("a", "bc", ""), ("a", "bc")]
    assert [is_made(*key) for key in keys] == [True, True, True, False]


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-1], lambda b: b[:-1] + b"?"])
def test_a_damaged_entry_is_made_again(folder, damage):
    is_made("key")
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [is_made("key"), is_made("key")] == [True, False]


def test_a_blocked_or_full_folder_only_costs_time(folder):
    folder.touch()
    assert [is_made("key"), is_made("key")] == [True, True]
    folder.unlink()
    with mock.patch("os.replace", side_effect=OSError(errno.ENOSPC, "No space left on device")):
        assert is_made("key")
    assert not list(folder.iterdir())


def test_it_can_be_turned_off(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("AIRPOOL_CACHE", "off")
    assert [is_made("key"), is_made("key")] == [True, True]
    assert not list(tmp_path.iterdir())


def test_the_least_recently_used_go_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 1000)
    folder.mkdir()
    (folder / "mine.npz").write_bytes(bytes(5000))
    made = [is_made(key, content=bytes(400)) for key in "abacab"]
    assert made == [True, True, False, True, False, True]
    assert is_made("too large", content=bytes(2000))
    assert sorted(path.stat().st_size for path in folder.iterdir()) == [432, 432, 5000]


@pytest.mark.skipif(not can_fork(), reason="needs forks")
def test_processes_that_evict_each_others_entries_all_get_their_own(monkeypatch):
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 25_000)

    def use():
        for number in range(100):
            is_made(str(number % 3), content=bytes([number % 3]) * 10_000)

    helper = start_fork(use)
    use()
    helper.join()
    assert helper.exitcode == 0


def test_the_shapes_are_the_same_from_the_cache_and_are_not_rendered(monkeypatch):
    features = embedded.features.__wrapped__
    features("test", 3)
    with mock.patch.object(embedded, "render", side_effect=AssertionError):
        kept, _ = features("test", 3)
    assert not np.array_equal(features("calibration", 3)[0], kept)
    assert np.array_equal(features("test", 2)[0], kept[:2])
    monkeypatch.setenv("AIRPOOL_CACHE", "off")
    assert np.array_equal(features("test", 3)[0], kept)


def test_other_code_libraries_or_weights_make_new_entries(folder, tmp_path, monkeypatch):
    model = shutil.copytree(embedded.MODEL_DIR, tmp_path / "model")
    with (model / "sensor.keras").open("ab") as file:
        file.write(b"\0")
    changes = [
        (embedded, "CODE_HASH", "another"),
        (numba, "__version__", "0.99.0"),
        (embedded, "MODEL_DIR", model),
    ]
    embedded.features.__wrapped__("test", 1)
    for count, change in enumerate(changes, 2):
        monkeypatch.setattr(*change)
        embedded.features.__wrapped__("test", 1)
        assert len(list(folder.iterdir())) == count


@pytest.mark.slow
def test_the_toy_server_is_fitted_once_for_each_pooling():
    train, inputs = toy_task.trained_server.__wrapped__, np.eye(4)
    scores = train(Pooling("max"))(inputs)
    with mock.patch("scipy.optimize.minimize", side_effect=AssertionError("fitted")):
        assert np.array_equal(train(Pooling("max"))(inputs), scores)
        with pytest.raises(AssertionError, match="fitted"):
            train(Pooling("average"))
