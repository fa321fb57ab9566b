"""What the figures of an array draw, against the geometry and the sensors' own waveforms."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import airpool
from airpool import InputError, report
from airpool.phy.modem.ofdm import Ofdm, OfdmSettings
from airpool.report import assumptions, figures
from tests.support import PERFECT, decibels, scenario

pytestmark = pytest.mark.slow

ANTENNAS, SPACING = 8, 0.4
DIRECTIONS = [-55.0, 40.0, -20.0, 5.0, 62.0, -38.0, 22.0, -4.0]
QAM = {"kind": "digital", "bits": 4, "qam": 16, "code_rate": 0.5}
SCHEMES = {
    "whole": {"kind": "analog", "bands": 1},
    "bands": {"kind": "analog", "bands": 3, "senders": 4},
    "rows": {"kind": "analog", "bands": 6},
    "lone": {"kind": "analog", "bands": 1, "senders": 1, "select_by": "channel"},
    "energy": {"kind": "energy"},
    "four": QAM | {"streams": 4, "senders": 4},
    "six": QAM | {"streams": 6, "senders": 6, "select_by": "channel"},
    "linear": QAM | {"streams": 6, "senders": 6, "cancellation": False},
    "equation": {"kind": "analog-paper", "senders": 2, "select_by": "channel"},
}
DIGITAL = ["four", "six", "linear"]
SMALL = {"rounds": 1, "sensors": 8, "source.size": 300, "link.snr_db": 25, "sync.mode": "perfect"}


@pytest.fixture(scope="module")
def results():
    """Direct paths alone. Sensor 3 is the nearest, and sensors 0 and 6 are the farthest."""
    keys = {
        "schemes": SCHEMES,
        "channel.model": "awgn",
        "link.distance_m": [60, 44, 50, 30, 41, 47, 57, 38],
        "server": {
            "antennas": ANTENNAS,
            "spacing_wavelengths": SPACING,
            "directions_deg": DIRECTIONS,
        },
    }
    return airpool.run(scenario(SMALL, keys), workers=1)


def drawn(plot, results, scheme):
    return plot(results, scheme, ax=Figure().subplots())


def marks(ax, label):
    (found,) = [each for each in ax.collections if each.get_label() == label]
    return np.asarray(found.get_offsets())


def patterns(ax):
    """The angles, and the gains in decibels by the number of their band or sensor."""
    if ax.images:
        rows, (left, right, _, _) = np.asarray(ax.images[0].get_array()), ax.images[0].get_extent()
        angles = left + (np.arange(rows.shape[1]) + 0.5) * (right - left) / rows.shape[1]
        return angles, dict(
            zip([int(t.get_text()) for t in ax.get_yticklabels()], rows, strict=True)
        )
    curves = [line for line in ax.lines if len(line.get_xdata()) > 2]
    return curves[0].get_xdata(), {
        int(line.get_label().partition(" ")[2] or 0): line.get_ydata() for line in curves
    }


def combiners(trace):
    return np.array(trace.receiver["combiners"]["values"])[0] @ [1, 1j]


@pytest.mark.parametrize("name", ["whole", "bands", "rows"])
def test_the_pattern_is_the_combiners_gain_for_a_plane_wave(results, name):
    ax = drawn(report.plot_pattern, results, name)
    angles, gains_db = patterns(ax)
    assert list(gains_db) == list(range(SCHEMES[name]["bands"]))
    step = np.exp(2j * np.pi * SPACING * np.sin(np.radians(angles)))
    for band, combiner in enumerate(combiners(results.traces[name])):
        wanted = np.abs(np.polyval(combiner.conj()[::-1], step)) ** 2
        assert 10 ** (gains_db[band] / 10) == pytest.approx(wanted, abs=1e-4)
    senders = DIRECTIONS[::2] if name == "bands" else DIRECTIONS
    assert marks(ax, "sensors' directions")[:, 0].tolist() == senders


def test_the_pattern_at_each_sensor_is_the_gain_that_the_air_gave_it(results):
    trace = results.traces["whole"]
    angles, gains_db = patterns(drawn(report.plot_pattern, results, "whole"))
    channels = trace.arrays["true_channels"].mean(axis=2)
    combined = np.abs(channels @ combiners(trace)[0].conj()) ** 2
    wanted = decibels(combined / np.mean(np.abs(channels) ** 2, axis=1))
    assert np.interp(DIRECTIONS, angles, gains_db[0]) == pytest.approx(wanted, abs=0.05)


def test_the_pattern_peaks_at_a_lone_sensor_with_the_arrays_whole_gain(results):
    ax = drawn(report.plot_pattern, results, "lone")
    angles, gains_db = patterns(ax)
    assert marks(ax, "sensors' directions")[:, 0].tolist() == [DIRECTIONS[3]]
    assert angles[gains_db[0].argmax()] == pytest.approx(DIRECTIONS[3], abs=0.3)
    assert gains_db[0].max() == pytest.approx(decibels(ANTENNAS), abs=0.02)


SENDERS = {"four": {0, 2, 4, 6}, "six": {1, 2, 3, 4, 5, 7}, "linear": {0, 1, 2, 4, 5, 6}}


@pytest.mark.parametrize("name", DIGITAL)
def test_a_streams_pattern_nulls_those_that_are_still_in_its_way(results, name):
    ax = drawn(report.plot_pattern, results, name)
    angles, gains_db = patterns(ax)
    mimo_group, marked = list(gains_db), []
    assert set(mimo_group) == SENDERS[name]
    for turn, sensor in enumerate(mimo_group):
        at = np.interp(DIRECTIONS, angles, gains_db[sensor])
        in_the_way = mimo_group[:turn] * (name == "linear") + mimo_group[turn + 1 :]
        assert (at[in_the_way] < at[sensor] - 20).all(), sensor
        marked += [[DIRECTIONS[other], turn] for other in in_the_way]
    own = marks(ax, "its direction" if ax.images else "sensors' directions")
    assert own[:, 0].tolist() == [DIRECTIONS[sensor] for sensor in mimo_group]
    if ax.images:
        label = "the others" if name == "linear" else "those decoded later"
        assert marks(ax, label).tolist() == marked
    assert ("cancelled" in figures._pattern_caption(results, name)) == (name != "linear")


def radiated(trace, sensor):
    """The payload's symbols in the order of their places, pilots included, at unit power."""
    start = next(at for part, at, _ in trace.parts if part == "payload")
    (samples,) = [own for k, at, own in trace.sensors if (k, at) == (sensor, start)]
    symbols = Ofdm(OfdmSettings()).demodulate(samples, 0).ravel()
    symbols = symbols[np.abs(symbols) > 0.01 * np.abs(symbols).max()]
    return symbols * np.sqrt(1.8) / np.abs(symbols).max()


def is_within(wanted, symbols):
    """Whether `symbols` has all that are `wanted`, in their order."""
    rest = iter(symbols.tolist())
    return all(any(abs(each - own) < 0.01 for each in rest) for own in wanted.tolist())


@pytest.mark.parametrize("name", DIGITAL)
def test_each_constellation_is_of_the_sensor_that_it_names(results, name):
    trace, named = results.traces[name], []
    sent = {sensor: radiated(trace, sensor) for sensor in SENDERS[name]}
    for panel in drawn(report.plot_streams, results, name).child_axes:
        words = panel.get_title().replace("−", "-").split()
        named.append(int(words[2]))
        points = np.asarray(panel.collections[0].get_offsets()) @ [1, 1j]
        crosses = panel.lines[0].get_xydata() @ [1, 1j]
        decided = crosses[np.abs(points[:, None] - crosses).argmin(axis=1)]
        assert (len(points) > 500, len(crosses), words[3]) == (True, 16, "16-QAM,")
        assert [k for k, symbols in sent.items() if is_within(decided, symbols)] == named[-1:]
        evm_db = decibels(np.mean(np.abs(points - decided) ** 2))
        assert float(words[5]) == pytest.approx(evm_db, abs=0.5)
    assert named == list(patterns(drawn(report.plot_pattern, results, name))[1])
    title = drawn(report.plot_constellation, results, name).get_title()
    assert title.startswith(f"sensor {named[0]}:")


def test_the_estimate_is_drawn_against_the_same_sensors_truth(results):
    for name in ("whole", "bands", "rows", "lone", *DIGITAL):
        true, _, error = drawn(report.plot_estimate, results, name).lines
        assert int(true.get_label().split()[-1]) in results.traces[name].arrays.get("senders", [0])
        assert (error.get_ydata() < true.get_ydata() - 20).all(), name


def test_every_figure_of_the_page_can_be_drawn_and_others_are_refused(results):
    for name in ("lone", "energy", "six"):
        plans = {plan.stem.split("-", 2)[2]: plan for plan in figures.round_figures(results, name)}
        assert ("pattern" in plans, "streams" in plans) == (name != "energy", name == "six")
        for plan in plans.values():
            ax = plan.draw(ax=Figure().subplots())
            assert ax.has_data() or ax.child_axes, plan.stem
    with pytest.raises(InputError, match="forms no pattern"):
        drawn(report.plot_pattern, results, "energy")
    with pytest.raises(InputError, match="sent no streams"):
        drawn(report.plot_streams, results, "whole")


def test_the_page_says_who_sent(results):
    said = assumptions.assumptions(results)
    assert said["Server"].startswith("8 antennas on a line, 0.4 wavelengths apart")
    assert said["Senders"].split("; ") == [
        "bands: 4 of 8, evenly spread",
        "lone: 1 of 8, chosen by channel",
        "four: 4 of 8, evenly spread",
        "six: 6 of 8, chosen by channel",
        "linear: 6 of 8, evenly spread",
        "equation: 2 of 8, evenly spread",
    ]


def test_a_channel_without_directions_shows_weights_and_no_pattern():
    keys = {"schemes.a": SCHEMES["bands"], "channel.model": "rayleigh", "server.antennas": 4}
    ran = airpool.run(scenario(SMALL, PERFECT, keys), workers=1)
    ax = drawn(report.plot_pattern, ran, "a")
    assert ax.get_xlabel() == "antenna"
    shares = 10 ** (np.array([line.get_ydata() for line in ax.lines]) / 10)
    assert shares == pytest.approx(np.abs(combiners(ran.traces["a"])) ** 2, abs=1e-5)


@pytest.mark.parametrize("swept", [False, True])
def test_the_interval_of_streams_ends_at_the_number_of_senders(results, swept):
    table = results.table.assign(streams_low=1.0, streams_high=20.0)
    if swept:
        table = table.assign(sensors=5, streams=table["streams"].clip(upper=5))
    ax = report.plot_metric(replace(results, table=table), "streams", ax=Figure().subplots())
    tops = [bars[0].get_segments()[0][1, 1] for _, _, bars in ax.containers]
    assert tops == ([4, 5, 5] if swept else [4, 6, 6])
