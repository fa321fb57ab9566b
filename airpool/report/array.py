"""Figures of the server's antenna array in the traced round: its patterns and MU-MIMO streams."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MultipleLocator

from airpool.mac.analog.receiver import restored
from airpool.phy.channel.array import ServerSettings
from airpool.report.signals import DOTS, at_once, decibels, traced
from airpool.report.style import COLOURS, PANEL_INCHES, axes_or_new
from airpool.simulation.results.table import Results
from airpool.support.arraytypes import Floats, Gains, Samples
from airpool.support.errors import InputError
from airpool.support.trace import TRACED_SENSORS, Trace

_MOST_CURVES, _MOST_LABELS = 4, 32
_DEPTH_DB, _IMAGE_DEPTH_DB, _IMAGE_FLOOR_DB = 30, 20, -10
_POINTS_PER_BEAM, _POINTS_PER_DEGREE = 8, (4, 100)
_WITHOUT_DIRECT_PATH = ("rayleigh", "tdl-a", "tdl-b", "tdl-c")
_STREAM_INCHES, _TITLE_INCHES, _ROW_INCHES = (1.55, 2.3), 0.36, 0.16
_DIRECTION = "direction from broadside (°)"


class _Beams(NamedTuple):
    """The receive weights of an array, for one or more beams.

    `weights` [beams, resource elements, antennas] have unit norm over the antennas. `kind` is
    "sensor" for the LMMSE filters of MU-MIMO streams, or "band" for an analog scheme's combiners,
    and `numbers` are those sensors' or bands'. `cancelled` says that each decoded stream is
    subtracted before the next is detected.
    """

    weights: Gains
    kind: str
    numbers: list[int]
    cancelled: bool


def first_combiners(trace: Trace) -> Samples | None:
    """Return the combining weights [bands, antennas] that an analog scheme's server used for the
    first burst of a traced round, or None if it used no combiner."""
    if not (stored := (trace.receiver or {}).get("combiners")):
        return None
    return np.asarray(restored(stored)[0].view(np.complex64)[..., 0])


def has_pattern(trace: Trace) -> bool:
    """Tell whether a traced round holds receive weights from which an array pattern can be
    drawn."""
    return "team" in trace.arrays or "combiners" in (trace.receiver or {})


def directions_deg(results: Results, trace: Trace) -> Floats | None:
    """Return the senders' directions from the array's broadside, in degrees.

    The result is None if they are unknown or have no effect on the channel, as in uncorrelated
    fading without a direct path.
    """
    point = results.record["scenario"]
    if point["channel"]["model"] in _WITHOUT_DIRECT_PATH and not point["server"]["correlation"]:
        return None
    return trace.arrays.get("directions_deg")


def cancels(results: Results, scheme: str) -> bool:
    """Tell whether a scheme's receiver is set to use successive interference cancellation."""
    return bool(results.record["scenario"]["schemes"][scheme].get("cancellation"))


def _beams(results: Results, scheme: str) -> _Beams:
    """Return a scheme's receive weights in the traced round, scaled to unit norm."""
    weights: Any
    trace = results.traces[scheme]
    if (combiners := first_combiners(trace)) is None:
        weights, kind = trace.arrays["team_filters"], "sensor"
        numbers = trace.numbers(trace.arrays["team"]).tolist()
    else:
        weights, kind, numbers = combiners[:, None], "band", list(range(len(combiners)))
    norms = np.linalg.norm(weights, axis=2, keepdims=True)
    return _Beams(weights / np.where(norms > 0, norms, 1), kind, numbers, cancels(results, scheme))


def pattern_inches(results: Results, scheme: str) -> tuple[float, float]:
    """Return the width and height, in inches, of the figure of a scheme's array pattern."""
    rows = min(len(_beams(results, scheme).numbers), _MOST_LABELS)
    return PANEL_INCHES[0], max(PANEL_INCHES[1], 0.9 + _ROW_INCHES * rows)


def plot_pattern(results: Results, scheme: str, *, ax: Axes | None = None) -> Axes:
    """Plot the receive pattern of the server's array in the traced round, and mark the senders'
    directions.

    The pattern is the gain |wᴴa(θ)|²/‖w‖² in dB for a plane wave from θ, so that one antenna has 0
    dB. For an analog scheme, w is each band's combiner in the first burst. For a digital scheme, w
    is the LMMSE filter of each stream of the first MU-MIMO group, and the gain is its mean over the
    burst.

    Scattered paths come from elsewhere than a sensor's direction, and are not shown. Where no
    directions are known, this draws each antenna's share |w_m|²/‖w‖² instead.

    Parameters
    ----------
    results : Results
        A finished run, from `airpool.run` or `airpool.load_results`.
    scheme : str
        The name of an analog or digital scheme that ran with `server.antennas` above 1.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import airpool
    >>> from matplotlib.figure import Figure
    >>> tiny = {"source": {"kind": "gaussian", "size": 64}, "sensors": 3, "rounds": 2}
    >>> keys = {"schemes.air.kind": "analog", "server.antennas": 2}
    >>> results = airpool.run(airpool.load_scenario(tiny, keys), workers=1)
    >>> ax = airpool.report.plot_pattern(results, "air", ax=Figure().subplots())
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('direction from broadside (°)', 'gain over one antenna (dB)')
    """
    trace, _ = traced(results, scheme)
    if not has_pattern(trace):
        raise InputError(
            f"{scheme!r} forms no pattern; that needs an analog or digital scheme, and "
            "server.antennas above 1"
        )
    ax, beams = axes_or_new(ax, pattern_inches(results, scheme)), _beams(results, scheme)
    if (directions := directions_deg(results, trace)) is None:
        return _draw_weights(ax, beams)
    server = ServerSettings(**results.record["scenario"]["server"])
    beams_per_degree = math.radians(server.antennas * server.spacing_wavelengths)
    per_degree = int(np.clip(_POINTS_PER_BEAM * beams_per_degree, *_POINTS_PER_DEGREE))
    angles_deg = np.linspace(-90, 90, 180 * per_degree + 1)
    steering = server.steering(angles_deg)
    gains_db = decibels(
        [np.mean(np.abs(steering @ own.conj().T) ** 2, axis=1) for own in beams.weights]
    )
    if beams.kind == "sensor":
        directions = directions[trace.arrays["team"]]
    draw = _draw_curves if len(gains_db) <= _MOST_CURVES else _draw_rows
    draw(ax, beams, angles_deg, gains_db, directions)
    ax.set(xlabel=_DIRECTION, xlim=(-90, 90), xticks=range(-90, 91, 30))
    return ax


def _legend_above(ax: Axes) -> None:
    """Put the legend above the axes, in three columns."""
    style: Any = {"frameon": False, "columnspacing": 1, "handlelength": 1.4}
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, **style)


def _draw_curves(
    ax: Axes, beams: _Beams, angles_deg: Floats, gains_db: Floats, directions: Floats
) -> None:
    """Draw each beam's gain against direction as a curve, and mark the senders' directions and the
    largest gain that the array can have."""
    antennas = beams.weights.shape[2]
    top_db = 10 * math.log10(antennas)
    for turn, (number, own) in enumerate(zip(beams.numbers, gains_db, strict=True)):
        lone = beams.kind == "band" and len(gains_db) == 1
        name = "combiner" if lone else f"{beams.kind} {number}"
        ax.plot(angles_deg, own, color=COLOURS[turn], linewidth=1.1, label=name)
    own_colours = beams.kind == "sensor"
    for turn, direction in enumerate(directions):
        colour = COLOURS[turn] if own_colours else "black"
        ax.axvline(direction, color=colour, linewidth=0.6, alpha=0.7 if own_colours else 0.3)
    ax.scatter(
        directions,
        np.full(len(directions), top_db + 2),
        22,
        list(COLOURS[: len(directions)]) if own_colours else "black",
        marker="v",
        linewidths=0,
        label="sensors' directions",
        zorder=3,
    )
    limit = f"limit, {top_db:.1f} dB"
    ax.axhline(top_db, color="black", linestyle=":", linewidth=0.8, label=limit)
    ax.set(ylabel="gain over one antenna (dB)", ylim=(top_db - _DEPTH_DB - 5, top_db + 3))
    ax.grid(False, axis="x")
    _legend_above(ax)


def _draw_rows(
    ax: Axes, beams: _Beams, angles_deg: Floats, gains_db: Floats, directions: Floats
) -> None:
    """Draw each beam's gain against direction as one row of a heat map, and mark the senders'
    directions. This suits more beams than curves could show."""
    top_db, count = 10 * math.log10(beams.weights.shape[2]), len(gains_db)
    half = (angles_deg[1] - angles_deg[0]) / 2
    _image(ax, beams, gains_db, (-90 - half, 90 + half), top_db, "gain over one antenna (dB)")
    if beams.kind == "sensor":
        # Hollow, since a large array's beam is narrower than a mark.
        outline: Any = {
            "linewidths": 0.8,
            "path_effects": [withStroke(linewidth=2, foreground="k")],
        }
        ax.scatter(
            directions, range(count), 55, "none", edgecolors="w", label="its direction", **outline
        )
        in_the_way = ~np.tri(count, dtype=bool) if beams.cancelled else ~np.eye(count, dtype=bool)
        rows, others = np.nonzero(in_the_way)
        name = "those decoded later" if beams.cancelled else "the others"
        ax.scatter(directions[others], rows, 7, "w", edgecolors="k", linewidths=0.4, label=name)
    else:
        marks: Any = {"edgecolors": "black", "linewidths": 0.6, "zorder": 3}
        for direction in directions:
            ax.axvline(direction, color="white", linewidth=0.4, alpha=0.5)
        top, name = np.full(len(directions), -0.5), "sensors' directions"
        ax.scatter(directions, top, 30, "white", marker="v", clip_on=False, label=name, **marks)
    _legend_above(ax)


def _draw_weights(ax: Axes, beams: _Beams) -> Axes:
    """Draw each antenna's share of the power of each beam's weights, in dB."""
    shares_db = decibels(np.mean(np.abs(beams.weights) ** 2, axis=1))
    antennas, name = shares_db.shape[1], "share of the weights' power (dB)"
    if len(shares_db) > _MOST_CURVES:
        _image(ax, beams, shares_db, (-0.5, antennas - 0.5), float(shares_db.max()), name)
    else:
        for turn, (number, own) in enumerate(zip(beams.numbers, shares_db, strict=True)):
            ax.plot(own, "o-", color=COLOURS[turn], linewidth=0.6, label=f"{beams.kind} {number}")
        ax.set(ylabel=name, ylim=(shares_db.max() - _DEPTH_DB, shares_db.max() + 3))
        if beams.kind == "sensor" or len(shares_db) > 1:
            ax.legend(loc="lower center", ncols=2)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="antenna", title="weights by antenna, as no directions are known")
    return ax


def _image(
    ax: Axes, beams: _Beams, levels_db: Floats, span: tuple[float, float], top_db: float, name: str
) -> None:
    """Draw `levels_db` [beams, columns] as a heat map with a labelled row for each beam.

    `span` is the range of the x axis, `top_db` the top of the colour scale, and `name` its label.
    """
    image = ax.imshow(
        levels_db,
        aspect="auto",
        cmap="cividis",
        extent=(*span, len(levels_db) - 0.5, -0.5),
        vmin=min(top_db - _IMAGE_DEPTH_DB, _IMAGE_FLOOR_DB),
        vmax=top_db,
        interpolation="nearest",
    )
    rows = range(0, len(levels_db), math.ceil(len(levels_db) / _MOST_LABELS))
    ax.set_yticks(rows, [str(beams.numbers[row]) for row in rows])
    ax.set_ylabel(
        "sensor, in decoding order" if beams.kind == "sensor" else "band, from the lowest"
    )
    ax.grid(False)
    ax.figure.colorbar(image, ax=ax, label=name, extend="min", ticks=MultipleLocator(5))


def _panel_grid(trace: Trace) -> tuple[int, int, int]:
    """Return how many MU-MIMO streams get a constellation panel, and the numbers of rows and
    columns in which those panels are laid out."""
    count = min(len(trace.arrays["team"]), TRACED_SENSORS)
    columns = count if count < 4 else math.ceil(math.sqrt(count))
    return count, math.ceil(count / columns), columns


def streams_inches(trace: Trace) -> tuple[float, float]:
    """Return the width and height, in inches, of the figure of the MU-MIMO streams."""
    _, rows, columns = _panel_grid(trace)
    side = float(np.clip(PANEL_INCHES[0] / columns, *_STREAM_INCHES))
    return max(PANEL_INCHES[0], side * columns), (0.94 * side + _TITLE_INCHES) * rows + 0.3


def plot_streams(results: Results, scheme: str, *, ax: Axes | None = None) -> Axes:
    """Plot the equalised constellation of each stream of a digital scheme's first MU-MIMO group in
    the traced round.

    The streams are in decoding order, each with its QAM order and EVM, and the first 16 are drawn.
    EVM weighs symbols by their precision (inverse error variance), as the column `evm_db` does.

    Parameters
    ----------
    results : Results
        A finished run, from `airpool.run` or `airpool.load_results`.
    scheme : str
        The name of a digital scheme that ran with `server.antennas` above 1.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new pyplot figure.

    Returns
    -------
    matplotlib.axes.Axes
        Its `child_axes` are the streams' panels.

    Examples
    --------
    >>> import airpool
    >>> from matplotlib.figure import Figure
    >>> tiny = {"source": {"kind": "gaussian", "size": 64}, "sensors": 3, "rounds": 2}
    >>> keys = {"schemes.qam": {"kind": "digital", "streams": 2}, "server.antennas": 2}
    >>> results = airpool.run(airpool.load_scenario(tiny, keys), workers=1)
    >>> ax = airpool.report.plot_streams(results, "qam", ax=Figure().subplots())
    >>> len(ax.child_axes)
    2
    """
    trace, _ = traced(results, scheme)
    if "team" not in trace.arrays:
        raise InputError(
            f"{scheme!r} sent no streams; that needs a digital scheme, and server.antennas above 1"
        )
    inches, arrays, (count, rows, columns) = streams_inches(trace), trace.arrays, _panel_grid(trace)
    ax, mimo_group = axes_or_new(ax, inches), trace.numbers(arrays["team"])
    height = 0.97 / rows - _TITLE_INCHES / inches[1]
    for turn in range(count):
        row, column = divmod(turn, columns)
        corner = (column + 0.03) / columns, 1 - (row + 0.98) / rows
        panel = ax.inset_axes((*corner, 0.94 / columns, height))
        points, sent = arrays[f"team_points_{turn}"], np.unique(arrays[f"team_sent_{turn}"])
        panel.scatter(points.real, points.imag, color=COLOURS[0], zorder=2, **DOTS).set_sizes([2])
        bits = int(arrays["team_bits"][turn])
        # The crosses of a dense constellation would hide its dots.
        cross: Any = {"ms": 3.5, "mew": 0.7} if bits < 8 else {"ms": 2, "mew": 0.3, "zorder": 1}
        panel.plot(sent.real, sent.imag, "+", color=COLOURS[1], **cross)
        reach = max(1.35, float(np.quantile(np.maximum(abs(points.real), abs(points.imag)), 0.98)))
        panel.set(xlim=(-reach, reach), ylim=(-reach, reach), xticks=[], yticks=[], aspect="equal")
        panel.spines[:].set(visible=True, color="#999999")
        name = "QPSK" if bits == 2 else f"{2**bits}-QAM"
        evm_db = f"{decibels(arrays['team_evm'][turn]):z.1f}".replace("-", "−")
        text = f"{turn + 1}. sensor {mimo_group[turn]}\n{name}, EVM {evm_db} dB"
        panel.set_title(text, fontsize=7, pad=3)
    ax.set_axis_off()
    part = f"the first {count} of " * (count < len(mimo_group))
    ax.set_title(f"{part}{at_once(len(mimo_group))}: received (dots) and sent (crosses)")
    return ax
