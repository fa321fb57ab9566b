import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import airpool
from airpool.simulation.running import memory_needs
from airpool.support.memory import shared_limit_bytes
from airpool.support.processes import available_cores
from tests.support import ANALOG, QUIET, in_new_process, scenario

V1 = "cgroup cgroup rw,memory"
V2 = "cgroup2 cgroup2 rw,nsdelegate"
LIMIT = "memory.limit_in_bytes"


@pytest.mark.parametrize(
    ("group", "root", "kind", "files", "limit"),
    [
        ("0::/", "/", V2, {"memory.max": 2000}, 2000),
        ("0::/", "/", V2, {"memory.max": "max"}, None),
        ("0::/", "/", V2, {"memory.max": ""}, None),
        ("0::/job/step", "/", V2, {"job/memory.max": 4000, "job/step/memory.max": "max"}, 4000),
        ("0::/job/step", "/", V2, {"job/memory.max": 4000, "job/step/memory.max": 3000}, 3000),
        ("0::/job", "/", V2, {"other/memory.max": 1000}, None),
        ("3:memory:/docker/1f", "/docker/1f", V1, {LIMIT: 1500}, 1500),
        ("3:memory:/job/0\n0::/", "/", V1, {f"job/{LIMIT}": 500, f"job/0/{LIMIT}": 2**63}, 500),
        ("4:cpuset:/a\n3:memory:/", "/", V1, {LIMIT: 2**63, f"a/{LIMIT}": 1000}, None),
    ],
)
def test_a_jobs_control_group_limits_the_memory(tmp_path, group, root, kind, files, limit):
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    assert shared_limit_bytes(tmp_path) == machine
    for name, content in files.items():
        (path := tmp_path / "c groups" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{content}\n")
    (tmp_path / "cgroup").write_text(f"{group}\n")
    (tmp_path / "mountinfo").write_text(
        "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
        f"33 22 0:30 {root} {tmp_path}/c\\040groups ro,nosuid shared:9 - {kind}\n"
    )
    assert shared_limit_bytes(tmp_path) == (limit or machine)


UNDER_ULIMIT = """
import resource, airpool, psutil
keys = {"source": {"kind": "gaussian", "size": 300_000}}
scenario = airpool.load_scenario(keys | {"schemes": {"air": {"kind": "analog", "repeats": 64}}})
run = airpool.run
for kind, field in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
    usual = resource.getrlimit(kind)
    resource.setrlimit(kind, (getattr(psutil.Process().memory_info(), field) + 2**29, usual[1]))
    try:
        run(scenario)
    except airpool.InputError as error:
        print(error)
    resource.setrlimit(kind, usual)
"""


@pytest.mark.slow
def test_a_round_that_cannot_fit_under_ulimit_is_refused():
    said = in_new_process(UNDER_ULIMIT).splitlines()
    assert ["for one round, and ulimit leaves 0." in line for line in said] == [True, True]


def test_ulimit_bounds_threads_together_and_processes_each(monkeypatch):
    monkeypatch.setattr(memory_needs, "shared_limit_bytes", lambda: 10e9)
    monkeypatch.setattr(memory_needs, "process_limit_bytes", lambda: 3e9)
    assert [memory_needs.workers_that_fit(1e9, threads) for threads in (True, False)] == [3, 10]


def test_the_cores_are_those_that_the_process_may_run_on(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)
    assert available_cores() == 1


@pytest.mark.slow
def test_a_read_only_install_with_no_home_runs_and_says_once_why_it_compiles(tmp_path):
    """Files stand where the caches' folders would be, which stops even the superuser."""
    package = shutil.copytree(
        Path(airpool.__file__).parent,
        tmp_path / "airpool",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for module in package.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    (tmp_path / "tmp").mkdir()
    code = """
import numpy
from airpool.inference.data.renderer import Camera, render
print(render(numpy.eye(3)[None], Camera(shading="silhouette")).max())
"""
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=tmp_path,
        env={"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path / "tmp")},
        capture_output=True,
        text=True,
    )
    assert done.stdout == "255\n", done.stderr
    (said,) = done.stderr.splitlines()
    assert "compiles its kernels at every start" in said
    assert not list((tmp_path / "tmp").iterdir())


@pytest.mark.slow_after_first
@pytest.mark.filterwarnings("ignore:flock not supported")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_run_can_be_saved_on_a_file_system_without_locks(tmp_path, monkeypatch, caplog, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)
    for _ in range(2):
        results = airpool.run(scenario(ANALOG, QUIET, {"rounds": 1}), tmp_path, workers=1)
    assert results.table.rounds.tolist() == [1]
    assert ("has no locks" in caplog.text) == (code != errno.ENOSYS)  # filelock mends that one
