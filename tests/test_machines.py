import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import airpool
from airpool.support.processes import available_cores

V1 = "cgroup cgroup rw,cpu,cpuacct"
V2 = "cgroup2 cgroup2 rw,nsdelegate"


def v1(folder, quota_us, period_us=100_000):
    return {f"{folder}/cpu.cfs_quota_us": quota_us, f"{folder}/cpu.cfs_period_us": period_us}


@pytest.mark.parametrize(
    ("group", "root", "kind", "files", "cores"),
    [
        ("0::/", "/", V2, {"cpu.max": "200000 100000"}, 2),
        ("0::/", "/", V2, {"cpu.max": "125000 50000"}, 3),
        ("0::/", "/", V2, {"cpu.max": "1000 100000"}, 1),
        ("0::/", "/", V2, {"cpu.max": "max 100000"}, 64),
        ("0::/", "/", V2, {"cpu.max": "9900000 100000"}, 64),
        ("0::/", "/", V2, {"cpu.max": ""}, 64),
        ("0::/a/b", "/", V2, {"a/cpu.max": "400000 100000", "a/b/cpu.max": "max 100000"}, 4),
        ("0::/a/b", "/", V2, {"a/cpu.max": "400000 100000", "a/b/cpu.max": "300000 100000"}, 3),
        ("0::/a", "/", V2, {"other/cpu.max": "100000 100000"}, 64),
        ("3:cpu,cpuacct:/docker/1f", "/docker/1f", V1, v1(".", 150_000), 2),
        ("3:cpu,cpuacct:/pod/1f\n0::/", "/", V1, v1("pod", 500_000) | v1("pod/1f", -1), 5),
        ("4:cpuset:/a\n3:cpu,cpuacct:/", "/", V1, v1(".", -1) | v1("a", 100_000), 64),
    ],
)
def test_a_cpu_quota_limits_the_cores(tmp_path, monkeypatch, group, root, kind, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert available_cores(tmp_path) == 64
    for name, content in files.items():
        (path := tmp_path / "c groups" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{content}\n")
    (tmp_path / "cgroup").write_text(f"{group}\n")
    (tmp_path / "mountinfo").write_text(
        "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
        f"33 22 0:30 {root} {tmp_path}/c\\040groups ro,nosuid shared:9 - {kind}\n"
    )
    assert available_cores(tmp_path) == cores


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
import numpy, airpool.report.style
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
