"""The samples and scripts with which the page lets its reader zoom into the traced round."""

import base64
import math
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from airpool.report.modulation import Reception, evm_by_subcarrier_db, has_evm, receptions
from airpool.report.spectra import RANGE_DB, Spectrum, SpectrumAnalyser
from airpool.report.style import COLOURS, PART_COLOURS
from airpool.report.timeline import Timeline
from airpool.simulation.results.table import Results
from airpool.simulation.scenario.loading import describe
from airpool.support.arraytypes import Floats, Samples
from airpool.support.trace import MAX_SENSOR_SAMPLES

_MOST_SAMPLES = 2**22  # in one page, where they take 22 MB
_OUTLINE_BLOCKS = 1024
_FULL_SCALE = 2**15 - 1
_QAM_STEP = 2**-12
_SPECTROGRAM_SHAPE = (96, 200)  # frequencies and times, at most
_SCRIPTS = ("viewer_plots.js", "viewer.js")


def viewer(results: Results, schemes: list[str]) -> dict[str, Any] | None:
    """Return the samples and the JavaScript for the report's interactive waveform viewer, or None
    if no schemes are given."""
    if not schemes:
        return None
    # Only the JavaScript of plotly is used, so it is not imported.
    library = metadata.distribution("plotly").locate_file("plotly/package_data/plotly.min.js")
    share = _MOST_SAMPLES // max(len(schemes), 2)
    point = describe(results.record["points"][results.record["traced_point"]])
    return {
        "rounds": [_round(results, name, point, share) for name in schemes],
        "library": Path(str(library)).read_text("utf-8"),
        "script": "".join(Path(__file__).with_name(name).read_text("utf-8") for name in _SCRIPTS),
    }


def _round(results: Results, name: str, point: str, most_samples: int) -> dict[str, Any]:
    """Return the data that the waveform viewer needs for one scheme's round at this `point`.

    At most `most_samples` are kept exactly. The sensors get up to half of them, and the server's
    antennas the rest.
    """
    line, analyser = Timeline.of(results, name), SpectrumAnalyser(results, name)
    trace, ofdm, waveforms = line.trace, line.ofdm, line.trace.sensor_waveforms()
    each = most_samples // (2 * max(len(waveforms), 1))
    sensors = [_lane(k, own, 0, each) for k, own in waveforms.items()]
    each = (most_samples - sum(lane["exact"] for lane in sensors)) // trace.antennas
    antennas = [_lane(m, line.server(m), -line.lead, each) for m in range(trace.antennas)]
    for lane in sensors:  # A short waveform means silence, unless the trace itself was cut.
        lane["cut"] = trace.round_samples > MAX_SENSOR_SAMPLES
        spectrum = analyser.of_sensor(lane["number"])
        lane["spectrum"], lane["channels"] = (
            _curve(spectrum, analyser),
            analyser.channel_texts(spectrum),
        )
        if "qam_places" in trace.arrays:
            lane["evm"] = _rounded(evm_by_subcarrier_db(trace, ofdm.subcarriers, lane["number"]))
    for lane in antennas:
        lane["cut"], lane["spectrum"] = (
            trace.is_cut,
            _curve(analyser.of_server(lane["number"]), analyser),
        )
    budget = trace.arrays.get("budget")
    return {
        "name": name,
        "title": f"{name} at {point}" if point else name,
        "rateHz": ofdm.sample_rate_hz,
        "fftSize": ofdm.fft_size,
        "prefix": ofdm.prefix,
        "bins": ofdm.bins.tolist(),
        "knowsLead": line.knows_lead,
        "parts": [(*part, PART_COLOURS[part[0]]) for part in trace.parts],
        "symbols": line.symbols,
        "downlink": [(at, at + n) for _, at, n in trace.parts_on_air if at in line.downlink_starts],
        "colours": COLOURS[:2],
        "sensors": sensors,
        "antennas": antennas,
        "budgetRms": None if budget is None else float(budget * ofdm.occupancy) ** 0.5,
        "receptions": [_reception(each) for each in receptions(trace)],
        "evm": _rounded(evm_by_subcarrier_db(trace, ofdm.subcarriers)) if has_evm(trace) else None,
        "spectra": {
            "label": analyser.label,
            "unit": analyser.unit,
            "remark": analyser.server_remark,
            "edges": analyser.edges_mhz.tolist(),
            "range": RANGE_DB,
        },
        "spectrogram": _spectrogram(analyser),
    }


def _packed(values: Any) -> str:
    """Round values to 16-bit integers, and return their bytes in base64."""
    held = np.clip(np.rint(values), -_FULL_SCALE, _FULL_SCALE)
    return base64.b64encode(held.astype("<i2").tobytes()).decode()


def _rounded(values: Floats, digits: int = 1) -> list[float | None]:
    """Return values with few digits for JSON, which has null in place of NaN."""
    return [None if math.isnan(each) else round(each, digits) for each in values.tolist()]


def _curve(spectrum: Spectrum, analyser: SpectrumAnalyser) -> dict[str, Any]:
    """Return the points of a spectrum that lie within the neighbouring channels."""
    shown = abs(spectrum.frequency_mhz) <= analyser.span_mhz
    return {"x": _rounded(spectrum.frequency_mhz[shown], 6), "y": _rounded(spectrum.level[shown])}


def _spectrogram(analyser: SpectrumAnalyser) -> dict[str, Any]:
    """Return the spectrogram at the server's first antenna, in whole decibels at evenly spaced
    frequencies and times."""
    level, frequency_mhz, duration_ms = analyser.spectrogram(None)
    time_us = (np.arange(level.shape[1]) + 0.5) * 1e3 * duration_ms / level.shape[1]
    rows, columns = (-(-n // most) for n, most in zip(level.shape, _SPECTROGRAM_SHAPE, strict=True))
    return {
        "x": _rounded(time_us[::columns], 3),
        "y": _rounded(frequency_mhz[::rows], 6),
        "z": np.rint(np.maximum(level, level.max() - 99)[::rows, ::columns]).astype(int).tolist(),
    }


def _reception(shown: Reception) -> dict[str, Any]:
    """Encode one attempt's equalised QAM symbols.

    Each has six integers in `values`: its OFDM symbol counted from the `first`, its subcarrier, and
    I and Q as heard and as sent, in units of `step`.
    """
    first, pairs = int(shown.symbols.min()), np.column_stack([shown.points, shown.sent])
    values = np.column_stack(
        [shown.symbols - first, shown.tones, pairs.view(np.float32) / _QAM_STEP]
    )
    return {
        "sensor": shown.sensor,
        "coding": shown.coding,
        "quality": shown.quality,
        "levels": np.unique(shown.ideal.real).tolist(),
        "first": first,
        "step": _QAM_STEP,
        "values": _packed(values),
    }


def _lane(number: int, samples: Samples, start: int, most: int) -> dict[str, Any]:
    """Encode one sensor's or antenna's waveform for the report's viewer, in base64.

    The first `most` samples are kept as 16-bit I and Q, in units of `step`. The rest is reduced to
    an `outline`, which has the least I and Q of each `block` of samples, and then the greatest.
    `start` is the time of the first sample.
    """
    parts = samples.view(np.float32).reshape(-1, 2)
    step = float(np.abs(parts).max(initial=1e-30)) / _FULL_SCALE
    rest, block = parts[most:], -(-len(parts[most:]) // _OUTLINE_BLOCKS) or 1
    edges = np.arange(0, len(rest), block)
    outline = np.hstack([pick.reduceat(rest, edges) for pick in (np.minimum, np.maximum)])
    return {
        "number": number,
        "start": start,
        "length": len(parts),
        "exact": len(parts[:most]),
        "step": step,
        "block": block,
        "samples": _packed(parts[:most] / step),
        "outline": _packed(outline / step),
    }
