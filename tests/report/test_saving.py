"""Saving figures: what the files hold, and that the calling program is not disturbed."""

import io
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import airpool
from airpool import report
from airpool.report import figures, page, saving, style
from airpool.support.processes import can_fork, share_out, start_fork
from tests.support import ANALOG, scenario

LATIN = "AVATAR's first office, To 5 µs ± |h|² 90° − [y]"


def labelled(text):
    def draw(ax):
        ax.semilogy([-1, 2], [1e-3, 10], label=text)
        ax.set(title=text, xlabel=text, ylabel=r"$|m^H h|^2$")
        ax.legend()

    return draw


def categories(ax):
    ax.barh(["Ωμέγα", "żółw"], [1, 2])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Glyph .* missing")
@pytest.mark.parametrize(
    ("draw", "settings"),
    [
        (labelled(LATIN), {}),
        (labelled("схема e\u0301 שלום 漢 😀"), {}),
        (categories, {}),
        (labelled(LATIN), {"axes.titleweight": "bold"}),
        (labelled(LATIN), {"font.family": "serif"}),
    ],
)
def test_every_pixel_is_matplotlibs_and_the_pdf_embeds_truetype(tmp_path, caplog, draw, settings):
    with mpl.rc_context(settings):
        path = saving.save_figure(tmp_path / "figure", draw)
        with mpl.rc_context(style.STYLE):
            figure, plain = Figure(style.PANEL_INCHES, layout="constrained"), io.BytesIO()
            draw(figure.subplots())
            figure.savefig(plain, format="png")
    with Image.open(path) as ours, Image.open(plain) as theirs:
        assert np.array_equal(ours, theirs)
        assert ours.info["dpi"] == theirs.info["dpi"]
    pdf = path.with_suffix(".pdf").read_bytes()
    assert (b"/FontFile2" in pdf, b"/ToUnicode" in pdf, b"/Type3" in pdf) == (True, True, False)
    assert "not found" not in caplog.text


@pytest.mark.slow
def test_figures_saved_from_several_threads_are_those_saved_alone(tmp_path):
    before, alone = dict(mpl.rcParams), saving.save_figure(tmp_path / "alone", labelled(LATIN))
    with ThreadPoolExecutor(3) as pool:
        paths = list(pool.map(lambda n: saving.save_figure(tmp_path / n, labelled(LATIN)), "abc"))
    assert {path.read_bytes() for path in paths} == {alone.read_bytes()}
    assert dict(mpl.rcParams) == before


@pytest.fixture(scope="module")
def plans():
    results = airpool.run(scenario(ANALOG, {"rounds": 1}), workers=1)
    return [saving.Plan(str(n), "", partial(report.plot_grid, results, "air")) for n in range(6)]


@pytest.mark.slow
def test_one_worker_draws_without_forking(tmp_path, monkeypatch, plans):
    monkeypatch.setattr(page, "sweep_figures", lambda _: plans)
    monkeypatch.setattr(page, "traced_figures", lambda _: {})
    monkeypatch.setattr(threading, "active_count", lambda: 1)
    monkeypatch.delattr(os, "fork")
    airpool.run(scenario(ANALOG, {"rounds": 1}), tmp_path, workers=1)
    assert len(list((tmp_path / "figures").iterdir())) == 12


@pytest.mark.slow
def test_figures_are_saved_while_the_programs_own_thread_is_drawing(tmp_path, plans):
    drawing, saved, seen = threading.Event(), threading.Event(), []

    class Slow(mpl.artist.Artist):
        def draw(self, renderer):  # matplotlib holds its lock meanwhile
            drawing.set()
            while not saved.wait(0.01) and len(seen) < 12_000:
                seen.append(mpl.rcParams["font.size"])

    figure = Figure()
    figure.add_artist(Slow())
    with mpl.rc_context({"font.family": "serif", "font.size": 20}):
        alone = saving.save_figure(tmp_path / "alone", plans[0].draw)
        thread = threading.Thread(target=figure.savefig, args=[io.BytesIO()], daemon=True)
        thread.start()
        drawing.wait()
        saving.save_all(plans, tmp_path, workers=2)
        still_drawing = thread.is_alive()
        saved.set()
        thread.join()
    assert (still_drawing, set(seen)) == (True, {20})
    assert {(tmp_path / f"{n}.png").read_bytes() for n in range(6)} == {alone.read_bytes()}


@pytest.mark.slow
def test_a_figure_that_fails_in_another_process_names_its_cause(tmp_path, monkeypatch):
    monkeypatch.setattr(threading, "active_count", lambda: 2)
    with pytest.raises(OSError, match=r"(?s)could not be drawn.*TypeError"):
        saving.save_all([saving.Plan("bad", "", int)], tmp_path)


class Watched(dict):
    def __init__(self, arrays):
        super().__init__(arrays)
        self.asked = set()

    def __getitem__(self, name):
        self.asked.add(name)
        return super().__getitem__(name)

    def __contains__(self, name):
        self.asked.add(name)
        return super().__contains__(name)

    def get(self, name):
        self.asked.add(name)
        return super().get(name)


def test_figures_are_shared_only_if_all_that_they_read_is_equal():
    schemes = {"air": {"kind": "analog"}, "few": {"kind": "analog", "senders": 3}}
    results = airpool.run(scenario({"schemes": schemes, "rounds": 1}), workers=1)
    for name, trace in list(results.traces.items()):
        for figure, reads in figures._READS.items():
            results.traces[name] = replace(trace, arrays=Watched(trace.arrays))
            getattr(report, f"plot_{figure}")(results, name, ax=Figure().subplots())
            assert results.traces[name].arrays.asked <= set(reads)
            same = figures._content(figure, trace) == figures._content(
                figure, results.traces["air"]
            )
            assert same == (name == "air")


@pytest.mark.parametrize("processes", [1, 3])
def test_shared_work_is_done_once(tmp_path, processes):
    share_out(lambda number: (tmp_path / str(number)).touch(exist_ok=False), 300, processes)
    assert len(list(tmp_path.iterdir())) == 300


@pytest.mark.skipif(not can_fork(), reason="needs forks")
def test_what_a_helper_fails_at_is_done_by_its_parent():
    parent, done, (failed, fail) = os.getpid(), [], os.pipe()

    def work(number):
        if os.getpid() != parent:
            os.write(fail, b"!")
            raise OSError
        if not done:
            os.read(failed, 1)
        done.append(number)

    share_out(work, 5, 2)
    os.close(failed)
    os.close(fail)
    assert sorted(done) == list(range(5))


@pytest.mark.skipif(not can_fork(), reason="needs forks")
def test_a_helper_and_its_parent_each_read_an_open_file_from_where_it_was(tmp_path):
    (tmp_path / "table").write_bytes(b"0123456789")
    with open(tmp_path / "table", "rb", buffering=0) as file:
        (tmp_path / "table").unlink()
        file.read(3)
        start_fork(lambda: (tmp_path / "read").write_bytes(file.read(4))).join()
        assert file.read(4) == (tmp_path / "read").read_bytes() == b"3456"


@pytest.mark.slow
@pytest.mark.skipif(not can_fork(), reason="needs forks")
def test_a_helper_that_draws_cached_formulas_does_not_move_its_parents_fonts(tmp_path):
    def positions():
        links = {int(each.name): each.resolve() for each in Path("/proc/self/fd").iterdir()}
        return {n: os.lseek(n, 0, os.SEEK_CUR) for n, to in links.items() if to.suffix == ".ttf"}

    saving.save_figure(tmp_path / "parent", labelled(LATIN))
    before = positions()
    start_fork(saving.save_figure, tmp_path / "helper", labelled(LATIN)).join()
    assert before
    assert positions() == before
    assert (tmp_path / "helper.png").read_bytes() == (tmp_path / "parent.png").read_bytes()
