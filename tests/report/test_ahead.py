import tempfile

import pytest

import airpool
from airpool.report import ahead, figures
from airpool.support.processes import available_cores, can_fork, start_fork
from tests.support import ANALOG, scenario

pytestmark = pytest.mark.skipif(
    not can_fork() or available_cores() < 2, reason="needs a fork on a second core"
)


@pytest.fixture(scope="module")
def results():
    return airpool.run(scenario(ANALOG, {"rounds": 2, "schemes.twin.kind": "analog"}), workers=1)


def test_figures_drawn_ahead_are_those_drawn_afterwards_and_halves_are_drawn_again(
    results, tmp_path, monkeypatch
):
    def to_its_end(*arguments):
        helper = start_fork(*arguments)
        helper.join()
        return helper

    own = figures.round_figures
    monkeypatch.setattr(
        figures,
        "round_figures",
        lambda *of: (p for p in own(*of) if p.stem.endswith(("iq", "ing"))),
    )
    monkeypatch.setattr(ahead, "start_fork", to_its_end)
    monkeypatch.setattr(ahead, "_LOWEST_PRIORITY", 0)
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "0")
    drawn = {}
    with ahead.drawing_ahead(results.record, results.traces, drawn):
        pass
    assert {name.partition(".")[0] for name in drawn} == {"1-air-iq", "2-twin-iq", "1-air-timing"}
    plans = [plan for each in figures.traced_figures(results).values() for plan in each]
    figures.draw_all(plans, tmp_path / "after")
    del drawn["2-twin-iq.pdf"]
    saved, save = [], figures.save_figure
    monkeypatch.setattr(figures, "save_figure", lambda *all: saved.append(save(*all).name))
    figures.draw_all(plans, tmp_path / "ahead", drawn)
    assert saved == ["2-twin-iq.png"]
    after, early = (
        {path.name: path.read_bytes() for path in (tmp_path / name).iterdir()}
        for name in ("after", "ahead")
    )
    assert len(after) == 8
    assert early == after


def test_a_missing_temporary_folder_only_leaves_the_figures_for_later(
    results, tmp_path, monkeypatch
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    drawn = {}
    with ahead.drawing_ahead(results.record, results.traces, drawn):
        pass
    assert drawn == {}
