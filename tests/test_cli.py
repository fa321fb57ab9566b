import runpy
import subprocess
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import airpool
from airpool.inference import embedded
from airpool.simulation.scenario.examples import example_paths
from tests.support import COMMAND, command


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(embedded, "CALIBRATION_OBJECTS", 20)


FEWER_POINTS = {
    "antennas": ["sweep.server.antennas=[1, 8]"],
    "city-cell": ["link.power_dbm=17", "channel.bank_size=384"],
}


@pytest.mark.parametrize("name", example_paths())
def test_every_shipped_scenario_runs_at_its_first_point_on_a_few_features(name):
    document = tomllib.loads(example_paths()[name].read_text(encoding="utf-8"))
    document.pop("output", None)
    document["sweep"] = {key: values[:1] for key, values in document.get("sweep", {}).items()}
    sensors = 4 if name == "paper-synthetic" else 12
    np.save("few.npy", np.random.default_rng(1).random((40, sensors, 16)))
    document["source"] = {"path": Path("few.npy").resolve()}
    if name == "city-cell":  # Its own channel needs Sionna, which the slow test below imports.
        document |= {"channel": {"model": "tdl-c"}, "link": {}, "sweep": {}}
    table = airpool.run(airpool.load_scenario(document, {"rounds": 2}), workers=1).table
    assert table.scheme.tolist() == list(document["schemes"])
    assert np.isfinite(table[["mse", "latency_ms"]]).all(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize("name", example_paths())
def test_every_shipped_scenario_runs_shortened(name):
    Path("work/max").mkdir(parents=True)  # stand-ins for what the ModelNet10 example reads
    features, labels = embedded.features("test", 10)
    np.savez("work/max/features.npz", features=features, labels=labels)
    Path("work/max/server.keras").write_bytes((embedded.MODEL_DIR / "server.keras").read_bytes())
    short = [
        "rounds=2",
        "source.objects=10",
        "source.calibration_objects=20",
        "source.size=500",
        "output.figures=false",
        "output.iq=false",
        *FEWER_POINTS.get(name, []),
    ]
    status, printed = command("run", name, "--workers", 1, *(f"--set={each}" for each in short))
    assert status == 0, printed
    stored = pd.read_csv(f"results/{name}/results.csv")
    assert np.isfinite(stored[["mse", "latency_ms"]]).all(axis=None)
    assert all(scheme in printed for scheme in stored.scheme)


def test_a_small_run_can_be_drawn_afterwards():
    keys = ["--set=rounds=2", "--set=link.snr_db=10", "--set=output.figures=false"]
    assert command("run", "paper-synthetic", "--workers", 1, "--out", "out", *keys)[0] == 0
    assert command("plot", "out")[0] == 0
    assert "closed-form" in Path("out/report.html").read_text(encoding="utf-8")


def test_examples_lists_and_prints_what_check_accepts():
    assert [line.split()[0] for line in command("examples")[1].splitlines()] == list(
        example_paths()
    )
    Path("mine.toml").write_text(command("examples", "pedestrian")[1], encoding="utf-8")
    status, printed = command(
        "check", "mine.toml", "--set", "channel.model=RICIAN", "--set", "sweep.link.snr_db=[0,3]"
    )
    assert status == 0
    assert all(
        text in printed for text in ("6 points × 3 schemes", "52.08 kHz", "2.70 dB", "16.3 Hz")
    )
    assert not Path("results").exists()


def test_a_changed_scenario_gets_a_new_default_folder():
    run = [
        "run",
        "paper-synthetic",
        "--set=rounds=2",
        "--set=link.snr_db=3",
        "--set=output.figures=false",
    ]
    for extra in ([], [], ["--set=seed=2"]):
        assert command(*run, *extra)[0] == 0
    assert sorted(path.name for path in Path("results").iterdir()) == [
        "paper-synthetic",
        "paper-synthetic-2",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "quikstart"], "did you mean quickstart"),
        (["run", "no/such.toml"], "no such file"),
        (["run", "modelnet10"], "features.npz: no such file"),
        (["check", "pedestrian", "--set", "link.snr"], "KEY=VALUE"),
        (["check", "pedestrian", "--set", "link.snr=3"], "did you mean link.snr_db"),
        (["run", "pedestrian", "--workers", 0], "--workers"),
        (["plot", "."], "holds no run.json"),
        (["render", ".", "--out", "v.npz"], "holds no .off"),
        (["train", "nowhere", "--out", "m"], "no such file or folder"),
        (["inspect", "nothing.cf32"], "no such file"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(arguments, message):
    status, printed = command(*arguments)
    assert status == 2
    assert message in printed
    assert list(Path().iterdir()) == []


@pytest.mark.slow
def test_the_installed_command_shows_no_traceback():
    done = subprocess.run([*COMMAND, "check", "nothing"], capture_output=True, text=True)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)


@pytest.mark.slow
def test_the_papers_figures_come_with_their_numbers():
    assert command("paper", "--out", "paper")[0] == 0
    assert len(list(Path("paper").glob("*.png"))) == 7
    at_two = pd.read_csv("paper/delta.csv").iloc[10].tolist()
    assert at_two == pytest.approx([2, 0.353553, 0.391298], abs=1e-6)


@pytest.mark.slow
def test_the_example_script_runs():
    script = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "own_classifier.py"))
    assert Path("own_classifier.png").exists()
    assert script["results"].table.agreement.iloc[-1] > script["results"].table.agreement.iloc[0]


def test_the_public_names_exist():
    for module in (airpool, airpool.phy, airpool.pooling, airpool.report):
        assert all(hasattr(module, name) for name in module.__all__)
