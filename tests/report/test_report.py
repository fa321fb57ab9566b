import base64
import csv
from html.parser import HTMLParser

import numpy as np
import pytest
import sigmf
from matplotlib.figure import Figure

import airpool
from airpool import InputError, report
from airpool.report import figures
from tests.support import ANALOG, DIGITAL, command, scenario

pytestmark = pytest.mark.slow

AWKWARD = "=<img src=x>$\\bad$/../x"


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    keys = {
        "schemes": {
            AWKWARD: {"kind": "analog"},
            "qam": {"kind": "digital"},
            "_formula": {"kind": "analog-paper"},
        },
        "rounds": 3,
        "output.error_budget": True,
        "output.trace": {"link.snr_db": 20},
        "sweep.link.snr_db": [0, 20],
        "sweep.channel.model": ["rician", "awgn"],
    }
    return airpool.run(scenario(keys), tmp_path_factory.mktemp("run") / "out", workers=1)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.links, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data * (self.cdata_elem is None)


def test_the_report_is_self_contained_and_opens_with_the_answer(results):
    page, folder = Page(results.folder / "report.html"), results.folder / "figures"
    assert all(link.startswith("data:image/png") for link in page.links)
    pictures = {base64.b64encode(path.read_bytes()).decode() for path in folder.glob("*.png")}
    assert sorted(link.partition(",")[2] for link in page.links) == sorted(pictures)  # each once
    assert len(list(folder.glob("*.png"))) == len(list(folder.glob("*.pdf"))) > len(pictures) > 20
    assert f"The same for {AWKWARD} and qam" in page.text
    answer = page.text[: page.text.index("Assumptions")]
    assert "link.snr_db = 20" in answer
    assert f"qam reached an MSE of {results.table.mse[7]:#.3g}" in answer


def test_names_stay_text_everywhere(results):
    assert f"{AWKWARD} reached" in Page(results.folder / "report.html").text
    with (results.folder / "results.csv").open(encoding="utf-8") as file:
        assert next(csv.DictReader(file))["scheme"] == f"'{AWKWARD}"
    assert airpool.load_results(results.folder).table.scheme[0] == AWKWARD
    assert [path.name for path in results.folder.parent.iterdir()] == ["out"]
    assert all(
        path.name.replace("-", "_").replace(".", "_").isascii() and "$" not in path.name
        for path in results.folder.rglob("*")
    )


def test_plots_draw_the_tables_numbers_on_the_given_axes(results):
    ax = Figure().subplots()
    assert report.plot_metric(results, "mse", ax=ax) is ax
    lines = {bars.get_label(): bars.lines[0] for bars in ax.containers}
    wanted = results.table.query("scheme == 'qam' and `channel.model` == 'awgn'")
    assert (
        lines["qam, model awgn"].get_xydata().tolist()
        == wanted[["link.snr_db", "mse"]].to_numpy().tolist()
    )
    assert (
        lines["qam, model awgn"].get_linestyle(),
        lines[" _formula, model awgn"].get_linestyle(),
    ) == ("-", "--")
    with pytest.raises(InputError, match="no traced round"):
        report.plot_grid(results, "_formula", ax=ax)


def test_plot_redraws_without_simulating(tmp_path, monkeypatch):
    airpool.run(
        scenario({"schemes.a.kind": "analog-paper", "rounds": 1, "output.figures": False}), tmp_path
    )
    assert not (tmp_path / "figures").exists()
    monkeypatch.delattr("airpool.simulation.running.study.Study.simulate")
    assert command("plot", tmp_path)[0] == 0
    assert (tmp_path / "figures" / "mse.pdf").exists()


def test_recordings_are_valid_sigmf_with_the_frame_marked(results):
    paths = sorted((results.folder / "iq").glob("*.sigmf-meta"))
    assert len(paths) == 2 * 13
    for path in paths[::4]:
        recording = sigmf.sigmffile.fromfile(str(path))
        recording.validate()
        assert recording.get_global_field("core:sample_rate") == pytest.approx(40e6 / 3)
        assert recording.get_captures()[0]["core:frequency"] == 3.5e9
        assert {"beacon", "pilots", "feedback", "payload"} <= {
            part["core:label"] for part in recording.get_annotations()
        }


def test_a_latency_that_lost_sensors_is_ringed():
    keys = {"rounds": 3, "sweep.sync.downlink_gain_db": [-22, 0]}
    ran = airpool.run(scenario(DIGITAL, keys), workers=1)
    assert ran.table.lost.gt(0.01).tolist() == [True, False]
    for plot, point in (
        (lambda ax: report.plot_metric(ran, "latency_ms", ax=ax), [-22, ran.table.latency_ms[0]]),
        (
            lambda ax: report.plot_tradeoff(ran, "mse", ax=ax),
            ran.table.loc[0, ["latency_ms", "mse"]],
        ),
    ):
        (rings,) = [
            each for each in plot(Figure().subplots()).collections if "lost" in each.get_label()
        ]
        assert rings.get_offsets().tolist() == [list(point)]


@pytest.mark.parametrize("sweep", [{}, {"sweep.link.snr_db": [0, 10]}])
def test_a_caption_speaks_of_dashed_lines_only_where_there_are_some(sweep):
    keys = {"schemes.formula.kind": "analog-paper", "rounds": 2}
    ran, said = airpool.run(scenario(ANALOG, keys, sweep), workers=1), {}
    for plan in figures.sweep_figures(ran):
        lines = plan.draw(ax=Figure().subplots()).lines
        dashed = any(line.get_linestyle() == "--" and len(line.get_xdata()) > 1 for line in lines)
        said[plan.stem] = "Dashed" in plan.caption
        assert said[plan.stem] == dashed, plan.stem
    assert (said["mse"], said["energy"], said["loudest-sensor"]) == (bool(sweep), False, False)


def test_the_paired_loss_is_in_points_and_no_interval_hides_another():
    keys = {"source": {"kind": "paper-synthetic"}, "rounds": 40, "sweep.link.snr_db": [-10, 10]}
    keys |= {"schemes.twin.kind": "analog-paper", "schemes.one.kind": "analog-paper"}
    ran = airpool.run(airpool.load_scenario(keys), workers=1)
    ax = report.plot_metric(ran, "accuracy_loss", ax=Figure().subplots())
    across = []
    for bars, (_, rows) in zip(ax.containers, ran.table.groupby("scheme", sort=False), strict=True):
        line, _, (spans,) = bars.lines
        assert line.get_ydata() == pytest.approx(100 * rows.accuracy_loss)
        ends = rows[["accuracy_loss_low", "accuracy_loss_high"]].to_numpy()
        assert np.array(spans.get_segments())[..., 1] == pytest.approx(100 * ends)
        across.append(spans.get_transform().transform((10, 0))[0])
    assert across[1] - across[0] > 3  # pixels
