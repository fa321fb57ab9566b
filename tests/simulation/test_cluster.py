"""A Dask cluster whose workers share no folder with the run."""

import enum
import os
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import airpool
from airpool.inference import embedded
from airpool.simulation.running import cluster as remote
from tests.support import ANALOG, DIGITAL, QUIET, command, noise, scenario, table

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"
KEYS = ANALOG | QUIET | {"source.size": 96, "sensors": 3, "rounds": 200, "schemes.air.alpha": 2}


def local(workers):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(n_workers=workers, silence_logs=50, **options)


@pytest.fixture(scope="module")
def address():
    with local(2) as cluster:
        yield cluster.scheduler_address


def assert_identical(first, second):
    pd.testing.assert_frame_equal(first, second, check_exact=True)


def test_the_estimates_are_the_same_although_a_worker_is_killed(address):
    keys = KEYS | DIGITAL | {"sweep.link.snr_db": [0, 10]}
    with Client(address, set_as_default=False) as client:
        victims = list(client.run(os.getpid).values())[:1]

    def kill_once(done, total):
        if done and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    assert_identical(table(keys, scheduler=address, progress=kill_once), table(keys))
    assert not victims


def test_a_comparison_chooses_the_same_on_the_cluster(address):
    class Care(enum.Enum):
        ROUGH, FINE = "rough", "fine"

    class Rounding(airpool.Scheme):
        kind, on_air = "rounding", False
        care: Care = Care.FINE

        def search_space(self, sensors):
            return {"care": list(Care)}

        def run(self, features, frame, rng):
            frame.assume_latency(1 if self.care is Care.ROUGH else 2)
            return features.max(axis=0).round(0 if self.care is Care.ROUGH else 2)

    keys = scenario(
        KEYS, {"rounds": 8, "schemes.air.design": "paper", "schemes.r.kind": "rounding"}
    )
    here, *others = (
        airpool.compare(keys, mse=0.05, candidates=3, **where)
        for where in ({"workers": 1}, {"workers": 2}, {"scheduler": address})
    )
    assert here.chosen.setting[1] == 'care = "fine"'
    for there in others:
        assert_identical(there.frontier, here.frontier)
        assert_identical(there.results.table, here.results.table)


def test_a_plug_in_travels_and_gives_the_same_on_one_worker_two_and_the_cluster(address, tmp_path):
    plugin = Path(shutil.copy(EXAMPLES / "majority_vote.py", tmp_path))
    run = ["run", EXAMPLES / "majority_vote.toml", "--plugin", plugin, "--set=output.figures=false"]
    places = {"one": "--workers=1", "two": "--workers=2", "dask": f"--scheduler={address}"}
    for name, option in places.items():
        status, printed = command(*run, "--out", tmp_path / name, option)
        assert status == 0, printed
    assert len({(tmp_path / name / "results.csv").read_bytes() for name in places}) == 1


def test_every_input_travels_and_no_worker_opens_a_path(address, tmp_path):
    class Weak(airpool.Channel):
        kind = "weak"

        def draw(self, sensors, rng):
            return noise(rng, sensors, 2), [0, 1e-7]

    np.save(tmp_path / "h.npy", noise(np.random.default_rng(1), 50, 3))
    shutil.copy(embedded.MODEL_DIR / "server.keras", tmp_path)
    keys = KEYS | {
        "source.size": 2048,
        "source.server": tmp_path / "server.keras",
        "channel.path": tmp_path / "h.npy",
        "sweep.channel.model": ["file", "weak"],
        "output.error_budget": True,
        "rounds": 4,
    }
    alone = table(keys)

    def remove_files(done, total):
        for path in tmp_path.iterdir():
            path.unlink()

    assert_identical(table(keys, scheduler=address, progress=remove_files), alone)


@contextmanager
def worker_with(package_folder, address):
    arguments = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--host=127.0.0.1"]
    arguments += ["--no-nanny", "--no-dashboard", "--nthreads=1"]
    environment = os.environ | {"PYTHONPATH": str(package_folder)}
    with subprocess.Popen(
        arguments, cwd=package_folder, env=environment, stderr=subprocess.DEVNULL
    ) as worker:
        try:
            yield
        finally:
            worker.kill()


def test_a_worker_with_one_edited_line_is_refused(tmp_path):
    package = Path(airpool.__file__).parent
    shutil.copytree(package, tmp_path / "airpool", ignore=shutil.ignore_patterns("__pycache__"))
    edited = tmp_path / "airpool" / "phy" / "air" / "front_end.py"
    assert "noise / 2" in edited.read_text()
    edited.write_text(edited.read_text().replace("noise / 2", "noise"))
    with (
        local(0) as cluster,
        worker_with(tmp_path, cluster.scheduler_address),
        pytest.raises(airpool.InputError, match="not the same code"),
    ):
        table(KEYS, scheduler=cluster.scheduler_address)


def test_a_scheduler_with_no_workers_is_told_of_and_so_is_its_loss(monkeypatch, capsys):
    monkeypatch.setattr(remote, "_PATIENCE_S", 0)
    with local(0) as cluster:
        closing = threading.Timer(3, cluster.close)
        with pytest.raises(OSError, match=r"scheduler at .* was lost"):
            table(KEYS, scheduler=cluster.scheduler_address, progress=lambda *_: closing.start())
        closing.join()
    assert capsys.readouterr().err.count("has no workers") == 1
