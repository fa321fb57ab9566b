"""The samples and scripts with which the page lets its reader zoom into the traced round."""

import base64
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from airpool.report.style import COLOURS, PART_COLOURS
from airpool.report.timeline import Timeline
from airpool.simulation.results.table import Results
from airpool.support.arraytypes import Samples
from airpool.support.trace import MAX_SENSOR_SAMPLES

_MOST_SAMPLES = 2**22  # in one page, where they take 22 MB
_OUTLINE_BLOCKS = 1024
_FULL_SCALE = 2**15 - 1


def viewer(results: Results, schemes: list[str]) -> dict[str, Any] | None:
    """Return the samples and the JavaScript for the report's interactive waveform viewer, or None
    if no schemes are given."""
    if not schemes:
        return None
    # Only the JavaScript of plotly is used, so it is not imported.
    library = metadata.distribution("plotly").locate_file("plotly/package_data/plotly.min.js")
    share = _MOST_SAMPLES // max(len(schemes), 2)
    return {
        "rounds": [_round(name, Timeline.of(results, name), share) for name in schemes],
        "library": Path(str(library)).read_text("utf-8"),
        "script": Path(__file__).with_suffix(".js").read_text("utf-8"),
    }


def _round(name: str, line: Timeline, most_samples: int) -> dict[str, Any]:
    """Return the data that the waveform viewer needs for one scheme's traced round.

    At most `most_samples` are kept exactly. The sensors get up to half of them, and the server's
    antennas the rest.
    """
    trace, ofdm, waveforms = line.trace, line.ofdm, line.trace.sensor_waveforms()
    each = most_samples // (2 * max(len(waveforms), 1))
    sensors = [_lane(k, own, 0, each) for k, own in waveforms.items()]
    each = (most_samples - sum(lane["exact"] for lane in sensors)) // trace.antennas
    antennas = [_lane(m, line.server(m), -line.lead, each) for m in range(trace.antennas)]
    for lane in sensors:  # A short waveform means silence, unless the trace itself was cut.
        lane["cut"] = trace.round_samples > MAX_SENSOR_SAMPLES
    for lane in antennas:
        lane["cut"] = trace.is_cut
    return {
        "name": name,
        "rateHz": ofdm.sample_rate_hz,
        "fftSize": ofdm.fft_size,
        "prefix": ofdm.prefix,
        "bins": ofdm.bins.tolist(),
        "knowsLead": line.knows_lead,
        "parts": [(*part, PART_COLOURS[part[0]]) for part in trace.parts],
        "symbols": line.symbols,
        "colours": COLOURS[:2],
        "sensors": sensors,
        "antennas": antennas,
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

    def packed(values: Any) -> str:
        return base64.b64encode(np.rint(values / step).astype("<i2").tobytes()).decode()

    return {
        "number": number,
        "start": start,
        "length": len(parts),
        "exact": len(parts[:most]),
        "step": step,
        "block": block,
        "samples": packed(parts[:most]),
        "outline": packed(outline),
    }
