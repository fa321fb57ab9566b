"""The look that all figures share."""

import re
from typing import Any

from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = "os^Dv<>PX*"
PART_COLOURS = {
    "acquisition": "#CC79A7",
    "beacon": "#E69F00",
    "pilots": "#009E73",
    "feedback": "#D55E00",
    "guard": "#999999",
    "payload": "#0072B2",
}
PANEL_INCHES = (4.6, 3.3)
ABOVE_AXES: Any = {  # for a legend of one row
    "loc": "lower center",
    "bbox_to_anchor": (0.5, 1),
    "ncols": 5,
    "frameon": False,
    "columnspacing": 0.8,
    "handlelength": 1,
}

STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 8,
    "legend.framealpha": 0.85,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#E6E6E6",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "pdf.fonttype": 42,
    "ps.fonttype": 42,  # or matplotlib 3.11 embeds a second font in a PDF, for the minus sign
    "savefig.dpi": 150,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "text.usetex": False,
}
_UNITS = {
    "db": "dB",
    "dbm": "dBm",
    "hz": "Hz",
    "ms": "ms",
    "us": "µs",
    "ns": "ns",
    "mps": "m/s",
    "m": "m",
    "ppm": "ppm",
    "deg": "°",
    "mbps": "Mbit/s",
}
_NAMES = {
    "link.snr_db": "SNR (dB)",
    "server.antennas": "antennas at the server",
    "streams": "streams at once",
    "mse": "MSE",
    "bler": "block error rate",
    "ideal_accuracy": "error-free accuracy",
    "accuracy_loss": "accuracy loss (points)",
    "energy_ms": "energy (ms at the power budget)",
    "aclr_db": "ACLR (dB)",
    "peak_db": "peak over the budget (dB)",
    "tx_power_max_db": "loudest sensor over the budget (dB)",
}


def axes_or_new(ax: Axes | None, size: tuple[float, float] = PANEL_INCHES) -> Axes:
    """Return `ax`, or if that is None, the axes of a new pyplot figure of `size` inches."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def literal(text: Any) -> str:
    """Escape text so that matplotlib neither reads it as mathematics nor leaves it out of a
    legend."""
    return re.sub("^_", " _", str(text).replace("$", r"\$"))


def signed(value: float) -> str:
    """Return a level as text, with one decimal and a true minus sign."""
    return f"{value:z.1f}".replace("-", "−")


def axis_label(key: str) -> str:
    """Return the axis label for a scenario key or a column, with its unit in brackets. For example,
    `sync.jitter_ns` becomes "sync.jitter (ns)"."""
    stem, _, unit = key.rpartition("_")
    return literal(
        _NAMES.get(key) or (f"{stem} ({_UNITS[unit]})" if stem and unit in _UNITS else key)
    )
