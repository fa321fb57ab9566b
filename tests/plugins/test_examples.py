import ast
import runpy
from pathlib import Path

import numpy as np
import pytest

import airpool
from tests.support import SIGMAS, cell, row, standard_error

ROOT = Path(__file__).parents[2]
VOTE = ROOT / "examples" / "majority_vote.py"


@pytest.mark.slow
@pytest.mark.parametrize(("against", "snr"), [(4, 4.0), (1, 0.5), (5, 100.0)])
@pytest.mark.parametrize("sync", ["perfect", "estimated"])
def test_the_minority_wins_the_vote_as_often_as_the_closed_form_says(tmp_path, against, snr, sync):
    runpy.run_path(str(VOTE))
    votes = np.arange(12)[:, None] >= against
    features = votes ^ (np.arange(96) % 2 == 0)  # the majority is for either tone in turn
    np.savez(tmp_path / "f.npz", features=[features + 0.0], calibration=[np.eye(12, 96)] * 2)
    keys = {"channel.model": "rayleigh", "sync.mode": sync, "sync.downlink_gain_db": 20}
    # Ranging keeps the whole budget, so the vote's SNR is set by its share.
    radios = cell(keys, {"link.snr_db": 20}).link.radios
    share = snr * radios.noise / (2 * radios.budget)
    vote = {"schemes.vote.kind": "majority-vote", "schemes.vote.share": share, "link.snr_db": 20}
    result = row(keys, vote, {"source.path": tmp_path / "f.npz", "rounds": 300})
    expected = (1 + against * snr) / (2 + 12 * snr)
    assert abs(result.upsets - expected) < SIGMAS * standard_error(result, "upsets") < 0.06
    assert result.pilots_ms == result.feedback_ms == 0


def test_the_vote_is_short():
    assert len(VOTE.read_text(encoding="utf-8").splitlines()) < 40


@pytest.mark.slow
def test_federated_averaging_learns_over_both_links(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = runpy.run_path(str(ROOT / "examples" / "federated_averaging.py"))
    (analog_ms, analog), (digital_ms, digital) = (each[-1] for each in script["curves"].values())
    assert script["ideal"] > 0.7
    assert [analog, digital] == pytest.approx([script["ideal"]] * 2, abs=0.02)
    assert 2 * analog_ms < digital_ms
    assert Path("federated_averaging.png").exists()


@pytest.mark.parametrize(
    "path",
    sorted([*ROOT.glob("examples/*.py"), *ROOT.glob("benchmarks/*.py")]),
    ids=lambda p: p.name,
)
def test_examples_and_benchmarks_use_only_public_names(path):
    homes = {f"airpool.{name}": getattr(airpool, name) for name in ("phy", "pooling", "report")}
    public = {"airpool", *homes} | {
        f"{home}.{name}"
        for home, module in (homes | {"airpool": airpool}).items()
        for name in module.__all__
    }
    used = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            used |= {each.name for each in node.names}
        elif isinstance(node, ast.ImportFrom):
            used |= {f"{node.module}.{each.name}" for each in node.names}
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("airpool", *homes):
            used.add(ast.unparse(node))
    assert {name for name in used if name.partition(".")[0] == "airpool"} <= public
