"""Runs that are spread out, stopped, killed and continued."""

import errno
import json
import os
import signal
import subprocess
import time

import numpy as np
import pandas as pd
import pytest
import scipy.io

import airpool
from airpool import InputError
from airpool.simulation.results import folder
from airpool.simulation.running.study import Study
from tests.support import ANALOG, COMMAND, DIGITAL, QUIET, command, in_new_process, scenario, table

KEYS = (
    ANALOG
    | DIGITAL
    | QUIET
    | {
        "source.size": 96,
        "sensors": 3,
        "rounds": 200,
        "schemes.air.alpha": 2,
        "sweep.link.snr_db": [0, 10],
    }
)
EQUATION = QUIET | {
    "schemes.air.kind": "analog-paper",
    "schemes.air.alpha": 2,
    "source.size": 16,
    "rounds": 300,
}


@pytest.fixture(scope="module")
def alone():
    return table(KEYS)


def assert_identical(first, second):
    pd.testing.assert_frame_equal(first, second, check_exact=True)


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.slow
def test_processes_and_threads_give_the_estimates_of_one_worker(alone, monkeypatch):
    assert_identical(table(KEYS, workers=2), alone)
    monkeypatch.setattr(Study, "survives_fork", False)
    assert_identical(table(KEYS, workers=3), alone)


@pytest.mark.slow
def test_a_point_does_not_depend_on_its_neighbours(alone):
    assert (
        table(KEYS, {"link.snr_db": 10, "schemes": {"qam": {"kind": "digital"}}}).payload_ms[0]
        == alone.payload_ms[3]
    )


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_the_same_command_continues_a_stopped_run(alone, tmp_path, monkeypatch, how):
    (tmp_path / "s.toml").write_text('source.kind = "gaussian"')
    arguments = ["run", tmp_path / "s.toml", "--out", tmp_path / "out"]
    arguments += [f"--set={key}={json.dumps(value)}" for key, value in KEYS.items()]
    with subprocess.Popen(
        [*COMMAND, *arguments],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        wait_until(lambda: list(tmp_path.glob("out/chunks/[0-9]*.npz")))
        process.send_signal(how)
        said = process.communicate()[1]
    assert "Traceback" not in said
    assert not (tmp_path / "out" / "results.csv").exists()
    assert "not finished" in command("plot", tmp_path / "out")[1]
    saved, simulated, simulate = (
        len(list(tmp_path.glob("out/chunks/[0-9]*.npz"))),
        [],
        Study.simulate,
    )
    monkeypatch.setattr(
        Study, "simulate", lambda self, chunk: simulated.append(chunk) or simulate(self, chunk)
    )
    assert command(*arguments, "--workers", 1)[0] == 0
    assert len(simulated) == 8 - saved
    assert_identical(airpool.load_results(tmp_path / "out").table, alone)


def test_a_full_disk_and_a_damaged_chunk_lose_nothing(tmp_path, monkeypatch):
    def fill_up(done, total):
        def full(*_):
            raise OSError(errno.ENOSPC, "No space left on device")

        if done >= 128:
            monkeypatch.setattr(os, "fsync", full)

    with pytest.raises(OSError, match="No space"):
        table(EQUATION, out=tmp_path, progress=fill_up)
    monkeypatch.undo()
    chunks = list((tmp_path / "chunks").iterdir())
    assert len(chunks) == 2
    chunks[0].write_bytes(chunks[0].read_bytes()[:100])
    assert_identical(table(EQUATION, out=tmp_path), table(EQUATION))
    assert not (tmp_path / "chunks").exists()


@pytest.mark.slow
def test_a_folder_is_never_mixed_or_silently_replaced(tmp_path):
    features, out = tmp_path / "f.npy", tmp_path / "out"
    np.save(features, np.random.default_rng(1).random((9, 2, 4)))
    keys = EQUATION | {"source.path": features}
    first = table(keys, out=out)
    stored = (out / "results.csv").read_bytes()
    assert_identical(table(keys, out=out), first)
    with pytest.raises(InputError, match="another scenario"):
        table(keys, {"seed": 2}, out=out)
    with pytest.raises(InputError, match="classifier that is passed from Python was added"):
        table(keys, out=out, classifier=lambda x: x)
    with folder.locked(out), pytest.raises(InputError, match="in use"):
        table(keys, out=out)
    np.save(features, np.random.default_rng(2).random((9, 2, 4)))
    with pytest.raises(InputError, match=r"input file changed .*f\.npy"):
        table(keys, out=out)
    assert (out / "results.csv").read_bytes() == stored
    (out / "mine.txt").write_text("kept")
    assert table(keys, out=out, overwrite=True).mse[0] != first.mse[0]
    assert (out / "mine.txt").exists()
    (out / "run.json").unlink()
    with pytest.raises(InputError, match="no airpool run describes"):
        table(keys, out=out, overwrite=True)


def test_a_changed_classifier_is_named_as_the_cause(tmp_path):
    table(EQUATION, out=tmp_path, classifier=lambda x: x)
    with pytest.raises(InputError, match="classifier that is passed from Python changed;"):
        table(EQUATION, out=tmp_path, classifier=lambda x: -x)
    with pytest.raises(InputError, match="classifier that is passed from Python was left out;"):
        table(EQUATION, out=tmp_path)


@pytest.mark.slow
def test_stopping_early_is_the_same_on_any_number_of_workers():
    keys = EQUATION | {
        "rounds": 50_000,
        "stop.half_width": 0.03,
        "stop.relative": True,
        "sweep.link.snr_db": [0, 20],
    }
    one = table(keys)
    assert_identical(table(keys, workers=3), one)
    assert one.rounds.between(65, 5000).all()
    assert ((one.mse_high - one.mse_low) / 2 <= 0.03 * one.mse).all()


def test_the_files_follow_the_contract(tmp_path):
    keys = KEYS | {
        "rounds": 5,
        "output.mat": True,
        "output.rounds": True,
        "sweep.link.snr_db": [0, float("inf")],
    }
    results = airpool.run(scenario(keys), tmp_path)
    stored = pd.read_csv(tmp_path / "results.csv")
    assert (
        " ".join(stored.columns[:11])
        == "link.snr_db scheme rounds mse accuracy ideal_accuracy agreement payload_ms "
        "latency_ms truncated bler"
    )
    assert stored.accuracy.isna().all()
    assert stored.bler.isna().tolist() == [True, False] * 2
    assert_identical(airpool.load_results(tmp_path).table, results.table)
    record = json.loads((tmp_path / "run.json").read_text(), parse_constant=pytest.fail)
    assert (record["format_version"], record["scenario"]["ofdm"]["fft_size"]) == (3, 256)
    assert record["versions"]["numpy"] == np.__version__
    assert (
        scipy.io.loadmat(tmp_path / "results.mat")["mse"].ravel().tolist()
        == results.table.mse.tolist()
    )
    rounds = pd.read_csv(tmp_path / "rounds.csv")
    np.testing.assert_allclose(
        rounds.groupby(["link.snr_db", "scheme"]).mse.mean(), results.table.mse, rtol=1e-7
    )
    (tmp_path / "run.json").write_text(json.dumps(record | {"format_version": 4}))
    with pytest.raises(InputError, match="upgrade airpool"):
        airpool.load_results(tmp_path)


@pytest.mark.slow
def test_a_thousand_sensors_run_in_closed_loop():
    air, qam = table(
        ANALOG, DIGITAL, {"sensors": 1000, "source.size": 96, "rounds": 1, "pooling": "average"}
    ).itertuples()
    assert air.mse < 0.3408 / 1000 / 10  # a tenth of the variance of the average
    assert qam.lost < 0.01


@pytest.mark.slow
def test_the_quickstart_needs_no_tensorflow_and_help_no_numpy():
    run = (
        "import sys, airpool; airpool.run(airpool.load_scenario('quickstart', "
        "{'rounds': 1, 'source.objects': 1, 'sweep': {}}))"
    )
    assert in_new_process(f"{run}; print('tensorflow' in sys.modules)").strip() == "False"
    assert (
        in_new_process("import sys, airpool.cli; print('numpy' in sys.modules)").strip() == "False"
    )
