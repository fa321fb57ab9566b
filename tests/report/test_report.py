import csv
import json
from html.parser import HTMLParser

import numpy as np
import pytest
import sigmf
from matplotlib.figure import Figure

import airpool
from airpool import InputError, report
from tests.support import ANALOG, DIGITAL, command, scenario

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
        self.text += data


def test_the_report_is_self_contained_and_opens_with_the_answer(results):
    page, figures = Page(results.folder / "report.html"), results.folder / "figures"
    assert all(link.startswith("data:image/png") for link in page.links)
    assert (
        len(page.links) == len(list(figures.glob("*.png"))) == len(list(figures.glob("*.pdf"))) > 20
    )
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


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {
            "schemes.air.design": "tuned",
            "schemes.air.packing": "iq",
            "schemes.air.repeats": 2,
            "schemes.air.keep": 0.7,
            "csi.interval_ms": 0.03,
        },
    ],
)
def test_a_server_recording_alone_gives_the_runs_pooled_vector(tmp_path, keys):
    results = airpool.run(
        scenario(ANALOG, keys, {"rounds": 1, "output.figures": False}), tmp_path / "run"
    )
    trace, recording = results.traces["air"], tmp_path / "run" / "iq" / "1-air-server.sigmf-meta"
    pooled = report.recover_pooled(recording)
    assert (pooled == trace.arrays["pooled"]).all()
    assert np.mean((pooled - trace.arrays["exact"]) ** 2) == pytest.approx(
        results.table.mse[0], rel=1e-5
    )
    status, printed = command("inspect", recording, "--out", tmp_path / "seen")
    assert (status, "Frames found: 1 (airpool" in printed) == (0, True)
    assert (np.load(tmp_path / "seen" / "pooled.npy") == pooled).all()


def test_inspect_reads_raw_iq_with_an_offset_at_another_rate(tmp_path):
    from scipy.signal import resample_poly

    airpool.run(scenario(DIGITAL, {"rounds": 1, "output.figures": False}), tmp_path)
    frame = np.fromfile(tmp_path / "iq" / "1-qam-server.sigmf-data", np.complex64)
    samples = resample_poly(np.concatenate([np.zeros(500), frame, frame]), 3, 2)
    (samples * np.exp(2j * np.pi * 61e3 * np.arange(len(samples)) / 20e6)).astype(
        np.complex64
    ).tofile(tmp_path / "x.cf32")
    assert "--sample-rate" in command("inspect", tmp_path / "x.cf32")[1]
    assert (
        command(
            "inspect", tmp_path / "x.cf32", "--sample-rate", "20e6", "--out", tmp_path / "seen"
        )[0]
        == 0
    )
    frames = json.loads((tmp_path / "seen" / "frames.json").read_text())["frames"]
    assert [frame["start_sample"] for frame in frames] == pytest.approx(
        [750, 750 + 1.5 * len(frame)], abs=0.5
    )
    assert [frame["offset_hz"] for frame in frames] == pytest.approx([61e3] * 2, abs=50)


def test_inspect_finds_real_wifi_packets(outside_data, tmp_path):
    capture = outside_data / "reference" / "wifi_captures" / "6mbps.dat"
    status, printed = command(
        "inspect", capture, "--format", "ci16", "--sample-rate", "20e6", "--out", tmp_path
    )
    assert (status, "Frames found: 20 (802.11a" in printed) == (0, True)
    assert {path.stem for path in tmp_path.glob("*.png")} == {"spectrum", "timing", "offset"}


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
