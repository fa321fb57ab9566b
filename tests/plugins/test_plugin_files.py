"""Plug-ins as the command line meets them: files, packages, mistakes, clusters and resuming."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pandas as pd
import pytest

import airpool
from airpool.simulation.plugins.identity import Footprint
from airpool.support.streams import Streams
from tests.support import ANALOG, COMMAND, command, in_new_process, study

PLUGIN = """import numpy as np
import airpool

GAIN = 1.0


class Mine(airpool.Scheme):
    kind = "mine"

    def fit(self, context):
        self._size = context.size

    def run(self, features, frame, rng):
        heard = frame.send(GAIN * features[:, None])
        return heard[0, 0].real
"""
SCENARIO = """rounds = 70
sensors = 2
source = { kind = "uniform", size = 192 }
schemes.it.kind = "mine"
output = { figures = false, iq = false }
"""
RUN = ("run", "s.toml", "--plugin", "mine.py", "--out", "out")
SEND, RETURN = "heard = frame.send(GAIN * features[:, None])", "return heard[0, 0].real"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("s.toml").write_text(SCENARIO)
    Path("mine.py").write_text(PLUGIN)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        (SEND, "heard = frame.send(features)", 14, "symbols, subcarriers = 192], not (2, 192)"),
        (SEND, "heard = frame.send(features[:, None] * np.nan)", 14, "grids must be finite"),
        (SEND, "heard = frame.send(features[:1, None], [2])", 14, "numbers from 0 to 1"),
        (SEND, "heard = np.linalg.inv(features)", 14, "LinAlgError"),
        (SEND, "features *= 2", 14, "read-only"),
        (SEND, "self._last = features", 14, "only fit may set _last"),
        (SEND, "frame.report(latency_ms=0)", 14, "not a scheme's to report"),
        (SEND, "frame.signal(-1)", 14, "0 or more bits"),
        (SEND, "raise SystemExit(3)", 14, "SystemExit"),
        (RETURN, "return heard[0].real", 15, "[N = 192], not (1, 192)"),
        (RETURN, "return heard[0, 0]", 15, "must be real"),
        (RETURN, "return heard[0, 0].real * np.nan", 15, "cannot hold NaN"),
        (RETURN, "heard[0, 0].real", 15, "not NoneType"),
        ("context.size", "context.sise", 11, "in fit: AttributeError"),
    ],
)
def test_a_mistake_names_the_scheme_the_round_and_the_line(old, new, line, message):
    Path("mine.py").write_text(PLUGIN.replace(old, new))
    status, printed = command(*RUN, "--workers", 1)
    assert status == 2
    assert message in printed
    assert ("scheme it: in fit" if line == 11 else "scheme it, round 0:") in printed
    assert f"mine.py, line {line}: `" in printed
    assert len(printed.splitlines()) == 1


@pytest.mark.slow_after_first
@pytest.mark.parametrize("workers", [1, 2])
def test_a_late_mistake_names_its_round_and_point_and_keeps_what_was_finished(workers):
    sweep = ["--set", "sweep.link.snr_db=[3]", "--set", "rounds=200", "--workers", workers]
    source = study(ANALOG, {"sensors": 2, "source.kind": "uniform", "source.size": 192}).source(0)
    features = source.features(range(1), [Streams((1, "round", 150))])
    trap = f"assert features[0, 0] != np.float32({features[0, 0, 0]}); {SEND}"
    Path("mine.py").write_text(PLUGIN.replace(SEND, trap))
    status, printed = command(*RUN, *sweep)
    assert status == 2
    assert "scheme it, round 150 (at link.snr_db = 3): AssertionError" in printed
    assert "mine.py, line 14" in printed
    assert list(Path("out/chunks").iterdir())


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (None, "cannot be read"),
        ("x = 1", "defines no subclass"),
        ("x = (\n", "not valid Python"),
        ("\nimport nothing_by_this_name", "mine.py, line 2"),
        (PLUGIN.replace('"mine"', '"digital"'), "one of airpool's own"),
    ],
)
def test_a_file_that_cannot_serve_is_explained(source, message):
    Path("mine.py").unlink()
    if source:
        Path("mine.py").write_text(source)
    status, printed = command("check", "s.toml", "--plugin", "mine.py")
    assert (status, message in printed) == (2, True), printed


def test_two_files_cannot_share_a_kind():
    Path("other.py").write_text(PLUGIN + "\n")
    assert "both define" in command("check", "s.toml", "--plugin=mine.py", "--plugin=other.py")[1]


@pytest.mark.slow
def test_changed_code_is_another_run_also_in_a_file_that_it_imports():
    Path("its_gain.py").write_text("GAIN = 1.0")
    Path("mine.py").write_text(PLUGIN.replace("GAIN = 1.0", "from its_gain import GAIN"))

    def run():
        return subprocess.run([*COMMAND, *RUN], capture_output=True, text=True)

    assert run().returncode == 0
    stored = Path("out/results.csv").stat().st_mtime_ns
    assert run().returncode == 0
    Path("its_gain.py").write_text("GAIN = 2.25")
    assert "before a plug-in's code changed (Mine)" in run().stderr
    assert Path("out/results.csv").stat().st_mtime_ns == stored


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("", "", True),
        ("GAIN = 1.0", "GAIN = 1.0\nunused = 5", True),
        ("GAIN = 1.0", "GAIN = 2.0", False),
        (".real", ".imag", False),
    ],
)
def test_a_notebooks_class_is_known_by_its_code_and_constants(old, new, same):
    def stop(done, total):
        if done:
            raise KeyboardInterrupt

    exec(PLUGIN, {"__name__": "__main__"})
    whole = airpool.run(airpool.load_scenario("s.toml"), workers=1).table
    with pytest.raises(KeyboardInterrupt):
        airpool.run(airpool.load_scenario("s.toml"), "out", workers=1, progress=stop)
    exec(PLUGIN.replace(old, new), {"__name__": "__main__"})
    if same:
        pd.testing.assert_frame_equal(
            airpool.run(airpool.load_scenario("s.toml"), "out").table, whole
        )
    else:
        with pytest.raises(airpool.InputError, match="plug-in's code changed"):
            airpool.run(airpool.load_scenario("s.toml"), "out")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("np.max", "np.mean"),
        ("np.tanh", "np.sign"),
        ("np.float16", "np.float32"),
        ("stats.norm(0, 1)", "stats.norm(0, 2)"),
        ("airpool.phy.Qam(4)", "airpool.phy.Qam(16)"),
        ("np.zeros(2000)", "np.eye(1, 2000, 1000)[0]"),
        ("PrivateAttr(1.0)", "PrivateAttr(2.0)"),
    ],
)
def test_a_change_in_what_a_script_takes_from_a_library_is_another_run(old, new):
    def digest(value):
        cell = "from scipy import stats\nfrom pydantic import PrivateAttr\n" + PLUGIN
        cell = cell.replace('kind = "mine"', f'kind = "mine"\n    _held = {value}')
        exec(cell, names := {"__name__": "__main__"})
        return Footprint([names["Mine"]]).digest

    assert digest(old) == digest(old) != digest(new)


@pytest.mark.slow
def test_an_installed_package_offers_its_scheme_and_a_scenario_imports_nothing():
    about = Path("site/theirs-1.0.dist-info")
    about.mkdir(parents=True)
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: theirs\nVersion: 1.0\n")
    (about / "entry_points.txt").write_text("[airpool.schemes]\nmine = theirs:Mine\nbad = gone:X\n")
    Path("site/theirs.py").write_text(PLUGIN)
    Path("site/bait.py").write_text("open('imported', 'w')")
    code = """
        import airpool
        print(len(airpool.run(airpool.load_scenario("s.toml", {"rounds": 1})).table))
        for kind in ("bait", "bait:X", "site/bait.py"):
            try:
                airpool.load_scenario("s.toml", {"schemes.it.kind": kind})
            except airpool.InputError as error:
                print(error)
    """
    paths = os.pathsep.join(["site", os.environ.get("PYTHONPATH", "")])
    printed = in_new_process(textwrap.dedent(code), env=os.environ | {"PYTHONPATH": paths})
    assert printed.startswith("1\n")
    assert printed.count("the installed gone:X did not load") == 3
    assert not Path("imported").exists()
