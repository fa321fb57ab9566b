"""What the spectra, constellations and PAPR curves read, against plain computations."""

import re

import numpy as np
import pytest
from matplotlib.figure import Figure

import airpool
from airpool import InputError, phy, report
from airpool.report.modulation import receptions
from airpool.report.papr import gaussian_ccdf
from tests.support import ANALOG, AWGN, DIGITAL, decibels, scenario

GAUSSIAN = AWGN | ANALOG | {"pooling": "average", "source.size": 7680}


def ran(*layers):
    return airpool.run(scenario({"rounds": 1}, *layers), workers=1)


def drawn(plot, *arguments, **options):
    return plot(*arguments, **options, ax=Figure().subplots())


def numbers(text):
    return [float(each) for each in re.findall(r"-?[\d.]*\d", text.replace("−", "-"))]


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("keys", "total"),
    [
        ({}, 0),
        ({"ofdm.fft_size": 1024}, 0),
        ({"ofdm.fft_size": 1024, "ofdm.subcarriers": 768}, 0),
        ({"link.power_dbm": 10}, 10),
    ],
)
def test_a_spectrums_level_is_the_power_in_its_resolution_bandwidth(keys, total):
    ax = drawn(report.plot_spectrum, ran(GAUSSIAN, keys), "air", sensor=3)
    mhz, level = ax.lines[0].get_data()
    assert "100 kHz" in ax.get_ylabel()
    assert ("dBm" in ax.get_ylabel()) == bool(total)
    assert decibels(np.mean(10 ** (level[abs(mhz) < 4.5] / 10))) == pytest.approx(
        total + decibels(100e3 / 10e6), abs=0.3
    )
    assert numbers(ax.texts[0].get_text()) == pytest.approx([total], abs=0.3)
    assert ax.get_xlim()[1] > 10 / 0.9 + 5


def test_the_spectrum_shows_the_regrowth_that_the_column_counts():
    results = ran(GAUSSIAN, {"rf.backoff_db": 3})
    ax = drawn(report.plot_spectrum, results, "air")
    (mhz, level), worst_db = ax.lines[0].get_data(), results.table.aclr_min_db[0]
    band, *others = (np.sum(10 ** (level[abs(mhz - n * 11.11) < 5] / 10)) for n in (0, -1, 1))
    assert decibels(band / max(others)) == pytest.approx(worst_db, abs=0.3)
    assert numbers(ax.get_title())[1] == pytest.approx(worst_db, abs=0.06)
    with pytest.raises(InputError, match="sensor 12 was not traced"):
        drawn(report.plot_spectrum, results, "air", sensor=12)


def test_the_spectrogram_has_each_part_of_the_round_at_its_time():
    results = ran(GAUSSIAN, {"csi.mode": "estimated", "sync.mode": "estimated"})
    (image,) = drawn(report.plot_spectrogram, results, "air", sensor=0).images
    power = np.mean(10 ** (np.asarray(image.get_array()) / 10), axis=0)
    times = np.linspace(0, image.get_extent()[1] * 40e3 / 3, len(power))
    for part, start, length in results.traces["air"].parts:
        inside = power[(times > start + 150) & (times < start + length - 150)]
        assert ((inside > 1e-4) == (part in ("pilots", "payload"))).all()


def test_the_papr_curve_reaches_one_in_a_thousand_on_the_gaussian_curve():
    results = ran(GAUSSIAN, {"rounds": 50, "schemes.air.packing": "iq"})
    level, share = drawn(report.plot_papr, results).lines[0].get_data()
    assert len(level) >= 10_000
    for wanted in (0.5, 0.1, 0.01, 0.001):
        around = level[np.argmax(share <= wanted)] + np.array([0.35, -0.35])
        lower, upper = gaussian_ccdf(10 ** (around / 10), 192)
        assert lower < wanted < upper


@pytest.mark.slow
def test_the_evm_is_that_of_the_recordings(tmp_path):
    keys = {"rounds": 1, "sensors": 3, "source.size": 4096, "output.figures": False}
    results = airpool.run(scenario(DIGITAL, AWGN, keys), tmp_path, workers=1)
    lead = int(results.traces["qam"].arrays["window_lead"])

    def grid(radio, early):
        samples = np.fromfile(tmp_path / "iq" / f"1-qam-{radio}.sigmf-data", "<c8")
        _, start, length = next(each for each in results.traces["qam"].parts if "payload" in each)
        windows = samples[start:][:length].reshape(-1, 288)[:, 32:]
        return np.fft.fft(np.roll(windows, -early, axis=1))[:, np.r_[-96:0, 1:97]] / 16

    heard = grid("server", lead)
    for sensor in range(3):
        sent = grid(f"sensor-{sensor}", 0)
        used = abs(sent) > 1e-3
        wanted = sent * np.vdot(sent, heard) / np.vdot(sent, sent)
        errors = abs(heard - wanted) ** 2 / np.mean(abs(wanted[used]) ** 2)
        title = drawn(report.plot_constellation, results, "qam", sensor=sensor).get_title()
        assert numbers(title)[3] == pytest.approx(decibels(errors[used].mean()), abs=0.15)
        shown = drawn(report.plot_evm, results, "qam", sensor=sensor).lines[0].get_ydata()
        (tones,) = np.nonzero(used.sum(axis=0) > 8)
        plain = decibels((errors * used).sum(axis=0)[tones] / used.sum(axis=0)[tones])
        assert len(tones) > 100
        np.testing.assert_allclose(shown[tones], plain, atol=0.3)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"channel.speed_mps": 30, "link.snr_db": 0},
        {"server.antennas": 2, "channel.speed_mps": 30, "source.size": 4096},
        {"schemes.qam.senders": 3},
        {"schemes.qam.access": "grant-free", "server.antennas": 2, "schemes.qam.keep": 0.2},
    ],
)
def test_each_shown_symbol_lies_where_its_sensor_sent_it(keys):
    results = ran(DIGITAL, keys)
    trace, ofdm = results.traces["qam"], phy.Ofdm()
    starts = [at for part, *span in trace.parts if part == "payload" for at in symbols(*span)]
    waveforms, attempts = trace.sensor_waveforms(), receptions(trace)
    assert {each.sensor for each in attempts} == waveforms.keys()
    for each in attempts:
        assert abs(each.sent[:, None] - each.ideal).min(axis=1).max() < 1e-5
        for symbol in np.unique(each.symbols[np.take(starts, each.symbols) < 60_000]):
            values = ofdm.demodulate(waveforms[each.sensor][starts[symbol] :][:288])[0]
            assert (abs(values[each.in_symbol(symbol).tones]) > 1e-3).all()
    first = [each for each in attempts if each.attempt == 0]
    failed, blocks = np.sum([(each.failed, each.blocks) for each in first], axis=0)
    assert failed / blocks == results.table.bler[0]
    coded = sum(each.rate * each.bits * len(each.points) for each in first) / len(first)
    carried = results.table.bits_per_feature[0] * results.table.features_sent[0]
    assert carried < coded <= carried + 40 * blocks / len(first)  # with CRCs, in whole bytes


def symbols(start, length):
    return range(start, start + length, 288)


def test_a_picked_symbol_is_drawn_over_the_whole_constellation():
    results = ran(DIGITAL, AWGN)
    ax = drawn(report.plot_constellation, results, "qam", sensor=2, symbol=3)
    sensor, symbol, order = numbers(ax.get_title())[:3]
    ideal = ax.lines[0].get_xydata() @ [1, 1j]
    assert (sensor, symbol, len(set(ideal))) == (2, 3, order)
    assert np.mean(abs(ideal) ** 2) == pytest.approx(1)
    assert 12 <= len(ax.collections[0].get_offsets()) <= 20
    for wrong in ({"symbol": 999}, {"sensor": 12}, {"sensor": 0, "equalised": False}):
        with pytest.raises(InputError, match="QAM symbols"):
            drawn(report.plot_constellation, results, "qam", **wrong)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("snr_db", [30, 0])
def test_the_energy_grids_colours_span_the_noise_and_the_signal(snr_db):
    results = ran({"schemes.it.kind": "energy", "link.snr_db": snr_db})
    (image,) = drawn(report.plot_grid, results, "it").images
    assert image.get_clim()[0] < -snr_db - 3
    assert image.get_clim()[1] > np.quantile(np.asarray(image.get_array()), 0.99)


def test_a_waveform_can_be_read_off_its_amplitude_scale():
    results = ran(GAUSSIAN)
    ax = drawn(report.plot_iq, results, "air", sensors=[1])
    (scale,) = ax.child_axes
    labels = [numbers(each.get_text())[0] for each in scale.get_yticklabels()[:3]]
    read = np.interp(ax.lines[0].get_ydata(), scale.get_yticks()[:3], labels)
    sent = results.traces["air"].sensor_waveforms()[1]
    np.testing.assert_allclose(read, sent[: len(read)].real, atol=1e-5)
