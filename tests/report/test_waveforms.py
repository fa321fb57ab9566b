"""What the figures of I, Q and the analog sums say, against the physics that made them."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import airpool
from airpool import InputError, report
from airpool.report.timeline import Timeline
from tests.support import ANALOG, AWGN, DIGITAL, SIGMAS, scenario


def traced(*layers):
    return airpool.run(scenario({"rounds": 1}, *layers), workers=1)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [ANALOG, DIGITAL])
def test_with_no_channel_the_servers_lane_is_the_sum_of_the_sensors(scheme):
    results = traced(scheme, AWGN, {"link.snr_db": 100, "sensors": 3})
    (name,) = results.traces
    line = Timeline.of(results, name)
    heard = line.server(0)[line.lead :]
    sent = [own[: len(heard)] for own in line.trace.sensor_waveforms().values()]
    # Each sensor's oscillator has a phase of its own.
    turns = np.linalg.lstsq(np.transpose(sent), heard)[0]
    assert line.lead > 0
    np.testing.assert_allclose(abs(turns), 1, atol=1e-3)
    np.testing.assert_allclose(turns @ sent, heard, atol=1e-3)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("scheme", [ANALOG, DIGITAL, {"schemes.it.kind": "energy"}])
def test_what_is_shaded_as_a_prefix_repeats_the_end_of_its_symbol(scheme):
    results = traced(scheme, {"link.snr_db": 40, "channel.model": "awgn"})
    (name,) = results.traces
    ax = report.plot_iq(results, name, sensors=[4, 7], symbol=1, symbols=2, ax=Figure().subplots())
    shaded = [(*path.get_extents().intervalx,) for path in ax.collections[0].get_paths()]
    assert (len(shaded), len(ax.lines)) == (3, 6)
    for line in ax.lines:
        time_us, values = line.get_data()
        for start, end in shaded[:2]:
            (inside,) = np.nonzero((time_us > start - 1e-6) & (time_us < end - 1e-6))
            assert len(inside) == 32
            middle = inside[10:-10]  # which delay and the interpolator's edges leave alone
            np.testing.assert_allclose(values[middle], values[middle + 256], atol=0.02)
            assert np.ptp(values[middle]) > 0.04


@pytest.mark.slow_after_first
@pytest.mark.parametrize("wrong", [{"symbol": 99}, {"antenna": 1}, {"sensors": [12]}])
def test_what_the_round_lacks_is_refused(wrong):
    with pytest.raises(InputError, match=r"symbols 0 to 3 and antennas 0 to 0|sensor 12"):
        report.plot_iq(traced(ANALOG), "air", **wrong)


@pytest.mark.parametrize("packing", ["real", "iq"])
@pytest.mark.parametrize("degrees", [0, 5])
def test_the_analog_constellation_shows_the_noise_and_a_known_phase_error(packing, degrees):
    keys = {"source.size": 3840, "pooling": "average", "link.snr_db": 20}
    results = traced(ANALOG, AWGN, keys, {"schemes.air.packing": packing})
    trace = results.traces["air"]
    turned = trace.arrays["grid"] * np.exp(1j * math.radians(degrees))
    results.traces["air"] = replace(trace, arrays=trace.arrays | {"grid": turned})
    ax = report.plot_constellation(results, "air", ax=Figure().subplots())
    (band,), quadrature = ax.patches, ax.collections[0].get_offsets()[:, 1]
    deviation = math.sqrt(0.01 / 2)
    assert band.get_height() == pytest.approx(4 * deviation)
    assert np.ptp(quadrature) > 0.4 * np.ptp(ax.get_ylim())
    said = re.findall(r"([\d.]+)°", " ".join(ax.get_legend_handles_labels()[1]))
    if degrees:
        assert float(said[0]) == pytest.approx(degrees, abs=0.2)
    else:
        assert said == []
        error = SIGMAS / math.sqrt(2 * len(quadrature))
        assert quadrature.std() == pytest.approx(deviation, rel=error)
