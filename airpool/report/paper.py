"""The paper's figures that need no radio. Each is saved with a CSV of its numbers."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from airpool import pooling
from airpool.inference import toy_task
from airpool.inference.sources import SourceSettings, open_source
from airpool.pooling.functions import Pooling
from airpool.report.saving import save_figure
from airpool.report.style import COLOURS
from airpool.support.files import replacing
from airpool.support.streams import Streams

_SNR, _SENSORS = 10.0, 12
_ALPHAS = np.linspace(1, 10, 91)
_LINES = ("-", "--", "-.", ":")

_Curves = tuple[str, str, str, dict[str, Any]]  # file, title, y label, columns with x first


def _curves(features: Path | None) -> Iterator[_Curves]:
    """Yield the file name, title, y label and data of each of the paper's figures that need no
    radio. `features` is a feature file for the histogram, or None for the built-in shapes."""
    for name, distribution in (
        ("uniform", pooling.UNIFORM),
        ("gaussian", pooling.RECTIFIED_GAUSSIAN),
        ("exponential", pooling.EXPONENTIAL),
    ):
        noise = np.array([pooling.delta(alpha, _SNR, distribution) for alpha in _ALPHAS])
        approximation = pooling.epsilon_max(_ALPHAS, _SENSORS, distribution)
        columns = {
            "α": _ALPHAS,
            "δ (noise)": noise,
            "εₘ (approximation)": approximation,
            "δ + εₘ": noise + approximation,
        }
        yield (
            f"tradeoff-{name}",
            f"{distribution.name} features, K = 12, 10 dB",
            "error bound",
            columns,
        )

    exact, rough = (
        np.array([pooling.delta(alpha, _SNR) for alpha in _ALPHAS]),
        pooling.delta_hat(_ALPHAS, _SNR),
    )
    yield (
        "delta",
        "10 dB",
        "noise-perturbation bound",
        {"α": _ALPHAS, "δ": exact, "large-α form": rough},
    )
    slopes = {
        "δ": np.gradient(exact, _ALPHAS, edge_order=2),
        "large-α form": np.gradient(rough, _ALPHAS, edge_order=2),
    }
    yield (
        "delta-derivative",
        "10 dB",
        "derivative by α",
        {"α": _ALPHAS, **slopes, "2/e": np.full(len(_ALPHAS), 2 / math.e)},
    )

    snrs_db, (synthetic, _) = np.arange(0, 31, 2), toy_task.objects("train", 20000)
    closed = [pooling.closed_form_alpha(toy_task.SENSORS, 10 ** (db / 10)).alpha for db in snrs_db]
    searched = [pooling.search_alpha(synthetic, 10 ** (db / 10)) for db in snrs_db]
    yield (
        "alpha",
        "synthetic task, K = 4; Theorem 2 above 6 dB, (P3) below",
        "α",
        {"SNR (dB)": snrs_db, "closed form": closed, "searched": searched},
    )

    settings = (
        SourceSettings(kind="features", path=features)
        if features
        else SourceSettings(kind="shapes")
    )
    values = open_source(settings, None, Pooling("max"), Streams((1,))).calibration[:256].ravel()
    # A rectified unit Gaussian has a mean square of 1/2.
    values = values / math.sqrt(2 * float(np.mean(np.square(values), dtype=float)) or 1)
    edges = np.linspace(0, 6, 61)
    centres = (edges[1:] + edges[:-1]) / 2
    density = np.histogram(values[values > 0], edges)[0] / (len(values) * edges[1])
    gaussian = np.exp(-(centres**2) / 2) / math.sqrt(2 * math.pi)
    name = (
        f"{'these' if features else 'synthetic'} features ({100 * np.mean(values == 0):.0f} % zero)"
    )
    columns = {
        "feature value, scaled to equal power": centres,
        name: density,
        "rectified Gaussian (50 % zero)": gaussian,
    }
    yield "histogram", "all dimensions together", "density", columns


def write_paper_figures(folder: Path, features: Path | None) -> Iterator[Path]:
    """Draw the paper's figures that need no radio into `folder`, each with a CSV file of its
    numbers, and yield the path of each PNG file as it is written."""
    for stem, title, quantity, columns in _curves(features):
        table = pd.DataFrame(columns)

        def draw(
            ax: Axes, table: pd.DataFrame = table, title: str = title, quantity: str = quantity
        ) -> None:
            for index, name in enumerate(table.columns[1:]):
                ax.plot(
                    table.iloc[:, 0], table[name], _LINES[index], color=COLOURS[index], label=name
                )
            ax.set(xlabel=table.columns[0], ylabel=quantity, title=title)
            ax.legend()

        with replacing(folder / f"{stem}.csv") as partial:
            table.to_csv(partial, index=False, encoding="utf-8")
        yield save_figure(folder / stem, draw)
