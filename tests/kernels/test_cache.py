"""Cached machine code belongs to one build, one processor and one set of argument types."""

import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numba
import numpy as np
import pytest

import airpool
from airpool.kernels import cache, kernel
from airpool.support import build
from airpool.support.processes import can_fork, start_fork

ROOT = Path(airpool.__file__).parents[1]


def doubled(values):
    return 2 * values[0]


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_cache_root", lambda: tmp_path)
    return tmp_path


def is_loaded(dtype=float):
    """Call a new copy of a kernel, as a new process would, and say whether it came from disk."""
    fresh = kernel(doubled)
    assert fresh(np.full(1, 3, dtype)) == 6
    return bool(fresh.stats.cache_hits)


def test_code_is_loaded_again_and_numbas_settings_are_left_alone(root):
    before = numba.config.CACHE_DIR
    assert [is_loaded(), is_loaded()] == [False, True]
    assert before == numba.config.CACHE_DIR


def test_no_two_compilations_share_a_file(root, monkeypatch):
    """Then processes that start together cannot overwrite each other's code with other code."""
    both = kernel(doubled)
    assert [both(np.ones(1)), both(np.ones(1, np.int32))] == [2, 2]
    monkeypatch.setattr("llvmlite.binding.get_host_cpu_name", lambda: "another")
    assert not is_loaded()
    files = [sorted(path.suffix for path in entry.rglob("*.nb?")) for entry in root.iterdir()]
    assert files == [[".nbc", ".nbi"]] * 3


@pytest.mark.slow_after_first
@pytest.mark.parametrize("suffix", [".nbc", ".nbi"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_damaged_file_is_compiled_again(root, suffix, kept):
    is_loaded()
    (path,) = root.rglob(f"*{suffix}")
    path.write_bytes(path.read_bytes()[:kept])
    assert [is_loaded(), is_loaded()] == [False, True]


def test_the_entries_used_longest_ago_are_removed_and_nothing_else(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_ENTRIES", 2)
    for age, name in enumerate(["a" * 32, "c" * 32, "b" * 32, "mine"]):
        (tmp_path / name).mkdir()
        os.utime(tmp_path / name, (9 - age, 9 - age))
    cache._remove_oldest(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["a" * 32, "c" * 32, "mine"]


@pytest.mark.parametrize("layer", ["support", "kernels", "phy"])
def test_a_change_in_any_layer_that_a_kernel_can_read_gives_it_a_new_entry(monkeypatch, layer):
    from airpool.phy.modem.qam import _demap

    before = cache._entry_name(_demap.py_func, ())
    monkeypatch.setitem(build._FILE_HASHES, (layer, "__init__.py"), build.hashlib.sha256(b"new"))
    monkeypatch.setattr(build, "source_hash", build.source_hash.__wrapped__)
    assert cache._entry_name(_demap.py_func, ()) != before


@pytest.mark.skipif(not can_fork(), reason="needs forks")
def test_a_worker_forked_while_another_thread_compiles_can_compile_too(root):
    thread = threading.Thread(target=is_loaded)
    thread.start()
    while thread.is_alive() and not any(root.iterdir()):
        pass
    worker = start_fork(is_loaded, np.float32)
    worker.join(60)
    thread.join()
    assert worker.exitcode == 0


CALLER = """
from airpool.kernels import kernel
from airpool.kernels.edition import edition

@kernel
def answer():
    return edition()
"""
HELPER = """
from airpool.kernels import inlined

@inlined
def edition():
    return {}
"""


@pytest.mark.slow
def test_an_upgrade_by_pip_runs_the_new_wheels_code(tmp_path):
    """The wheels differ in one helper. The kernel's own file keeps its content and its date."""

    def python(*arguments, **variables):
        kept = {name: text for name, text in os.environ.items() if name != "NUMBA_CACHE_DIR"}
        return subprocess.check_output(
            [sys.executable, *map(str, arguments)], cwd=tmp_path, env=kept | variables, text=True
        )

    source, prefix = tmp_path / "source", tmp_path / "env"
    for name in ("airpool", "scenarios"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    (source / "airpool/phy/caller.py").write_text(CALLER)
    python("-m", "venv", "--without-pip", prefix)
    (installed,) = prefix.glob("lib/*/site-packages")
    answers = []
    for edition in (1, 2):
        (source / "airpool/kernels/edition.py").write_text(HELPER.format(edition))
        python("-m", "build", "--wheel", "--no-isolation", "-o", f"dist{edition}", source)
        (wheel,) = (tmp_path / f"dist{edition}").iterdir()
        pip = "-m", "pip", "--python", prefix / "bin/python", "install", "--no-index", "--no-deps"
        python(*pip, "--no-compile", "--force-reinstall", wheel)
        os.utime(installed / "airpool/phy/caller.py", (1e9, 1e9))
        asking = "from airpool.phy.caller import answer as a; print(a(), len(a.stats.cache_hits))"
        answers += [python("-c", asking, PYTHONPATH=str(installed)).split() for _ in range(2)]
    assert answers == [["1", "0"], ["1", "1"], ["2", "0"], ["2", "1"]]
