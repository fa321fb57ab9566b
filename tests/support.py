"""Small builders that many tests share."""

import contextlib
import io
import subprocess
import sys
from unittest import mock

import numpy as np

import airpool
from airpool import cli
from airpool.simulation.running.cell import Cell
from airpool.simulation.running.chunks import Chunk
from airpool.simulation.running.study import Study
from airpool.support.streams import Streams

SIGMAS = 4.5  # statistical tests allow this many standard errors
PERFECT = {"csi.mode": "perfect", "sync.mode": "perfect"}
AWGN = PERFECT | {"channel.model": "awgn"}
ANALOG = {"schemes.air.kind": "analog"}
DIGITAL = {"schemes.qam.kind": "digital"}
QUIET = {"output.figures": False, "output.iq": False}
COMMAND = [sys.executable, "-m", "airpool"]


def merged(*layers):
    return {key: value for layer in layers for key, value in layer.items()}


def scenario(*layers):
    """Twelve sensors of 768 rectified Gaussian features, changed by these dotted keys."""
    keys = merged(*layers)
    drawn = {} if "source.path" in keys else {"source": {"kind": "gaussian", "size": 768}}
    return airpool.load_scenario(drawn, keys)


def table(*layers, **options):
    return airpool.run(scenario(*layers), **{"workers": 1} | options).table


def row(*layers, **options):
    return table(*layers, **options).iloc[0]


def study(*layers):
    return Study(scenario(*layers))


def cell(*layers):
    point = scenario(ANALOG, *layers).points[0]
    return Cell.of(point, point.sensors or 12)


def rounds(of, count, trace=None):
    return (of.open_rounds([Streams(("test", index))], trace) for index in range(count))


def simulated(prepared, first, count):
    """Every reading of these rounds, by column."""
    result = prepared.simulate(Chunk(0, first, count))
    return result.columns | {"power": result.power}


def standard_error(result, column):
    return (result[f"{column}_high"] - result[f"{column}_low"]) / (2 * 1.96)


def assert_mean(samples, expected, slack=0.0):
    """`slack` is for a known bias of the reference, not for chance."""
    samples = np.asarray(samples)
    error = samples.std(ddof=1) / np.sqrt(len(samples))
    assert abs(samples.mean() - expected) <= SIGMAS * error + slack, (
        samples.mean(),
        expected,
        error,
    )


def assert_share(hits, trials, expected):
    assert abs(hits - trials * expected) <= SIGMAS * np.sqrt(trials * expected * (1 - expected)) + 1


def noise(rng, *shape, variance=1.0):
    parts = rng.standard_normal((*shape, 2), np.float32) * np.float32(np.sqrt(variance / 2))
    return parts.view(np.complex64)[..., 0]


def decibels(ratio):
    return 10 * np.log10(ratio)


def command(*arguments):
    """Run the command line in this process; returns its exit status and all that it printed."""
    printed = io.TextIOWrapper(io.BytesIO(), encoding="utf-8", write_through=True)
    with (
        mock.patch.object(sys, "argv", ["airpool", *map(str, arguments)]),
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
    ):
        try:
            cli.main()
        except SystemExit as stopped:
            status = stopped.code
    return status, printed.buffer.getvalue().decode()


def in_new_process(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, **options
    ).stdout
