"""Saving figures as PNG and PDF files, without disturbing the program that called airpool."""

import itertools
import pickle
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from airpool.report.style import PANEL_INCHES, STYLE
from airpool.support.files import replacing
from airpool.support.processes import available_cores, share_out

_FORMATS = ("png", "pdf")
_FIGURES_PER_PROCESS = 3  # Fewer do not repay a fork.
_NEW_PROCESS = """
import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
from airpool.report.saving import _serve
_serve()
"""
_style_in_force = threading.Lock()


class Plan(NamedTuple):
    """A figure that is yet to be drawn, by calling `draw(ax=...)`.

    `stem` is its file's name without a suffix, and `size` is in inches. Figures whose `content` is
    equal, and not None, give the same picture, so only one of them is drawn.
    """

    stem: str
    caption: str
    draw: Callable[..., Axes]
    size: tuple[float, float] = PANEL_INCHES
    content: Hashable = None


def save_figure(
    path: Path, draw: Callable[..., Any], size: tuple[float, float] = PANEL_INCHES
) -> Path:
    """Call `draw(ax=...)` on new axes, save the figure as PNG and PDF, and return the PNG's path.

    `path` has no suffix, and `size` is in inches.
    """
    with _style_in_force, mpl.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        figure = Figure(figsize=size, dpi=STYLE["savefig.dpi"], layout="constrained")
        FigureCanvasAgg(figure)
        draw(ax=figure.subplots())
        ConstrainedLayoutEngine().execute(figure)
        figure.set_layout_engine(None)  # With an engine, each savefig would draw everything twice.
        for suffix in _FORMATS:
            with replacing(path.with_name(f"{path.name}.{suffix}"), durable=False) as partial:
                figure.savefig(partial, format=suffix)
    return path.with_name(f"{path.name}.png")


def save_all(plans: list[Plan], folder: Path, workers: int | None = None) -> None:
    """Save these figures in `folder`, on up to `workers` cores.

    matplotlib keeps its settings and locks for a whole process. If another thread is running, it
    might be drawing too, so the figures are then drawn by a new Python process.
    """
    if threading.active_count() > 1 and sys.executable:
        settings = {key: mpl.rcParams[key] for key in mpl.rcParams if key != "backend"}
        job = pickle.dumps(sys.path) + pickle.dumps((settings, plans, folder, workers))
        done = subprocess.run(
            [sys.executable, "-P", "-c", _NEW_PROCESS], input=job, capture_output=True
        )
        if done.returncode:
            cause = done.stderr.decode(errors="replace").strip() or "the process was killed"
            raise OSError(f"the figures could not be drawn: {cause}")
    else:
        _save_here(plans, folder, workers)


def _serve() -> None:
    """Read a pickled list of figures and matplotlib's settings from standard input, and save the
    figures. This is the main function of the process that `save_all` starts."""
    settings, plans, folder, workers = pickle.load(sys.stdin.buffer)
    with mpl.rc_context(settings):
        _save_here(plans, folder, workers)


def _save_here(plans: list[Plan], folder: Path, workers: int | None) -> None:
    """Draw and save figures in this process and its forks. Of figures that give the same picture,
    one is drawn, and its files are copied for the others."""
    alike: dict[Hashable, list[Plan]] = {}
    for plan in plans:
        alike.setdefault(plan.content or plan.stem, []).append(plan)
    groups = list(alike.values())

    def save_group(number: int) -> None:
        first, *others = groups[number]
        save_figure(folder / first.stem, first.draw, first.size)
        for other, suffix in itertools.product(others, _FORMATS):
            with replacing(folder / f"{other.stem}.{suffix}", durable=False) as copy:
                copy.write_bytes((folder / f"{first.stem}.{suffix}").read_bytes())

    processes = min(workers or available_cores(), len(groups) // _FIGURES_PER_PROCESS)
    share_out(save_group, len(groups), processes)
