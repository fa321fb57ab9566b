"""Drawing the traced round on whatever cores a run leaves idle."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

import pandas as pd

from airpool.report.figures import distinct, traced_figures
from airpool.report.style import prepare_saving, save_figure
from airpool.simulation.results.table import Results
from airpool.support.processes import available_cores, can_fork, start_fork
from airpool.support.trace import Trace

_LOWEST_PRIORITY = 19


@contextmanager
def drawing_ahead(
    record: dict[str, Any], traces: dict[str, Trace], drawn: dict[str, bytes]
) -> Iterator[None]:
    """On leaving, `drawn` has the finished files by name."""
    with ExitStack() as stack:
        with suppress(OSError):  # with no temporary folder or spare process, all is drawn later
            if can_fork() and available_cores() > 1:
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="airpool-")))
                prepare_saving()
                helper = start_fork(
                    _draw, Results(pd.DataFrame(), [], [], None, record, traces), folder
                )
                stack.callback(_collect, helper, folder, drawn)
        yield


def _collect(helper: BaseProcess, folder: Path, drawn: dict[str, bytes]) -> None:
    helper.kill()
    helper.join()
    drawn |= {path.name: path.read_bytes() for path in folder.iterdir()}


def _draw(results: Results, folder: Path) -> None:
    os.nice(_LOWEST_PRIORITY)
    for first, *_ in distinct([plan for own in traced_figures(results).values() for plan in own]):
        save_figure(folder / first.stem, first.draw, first.size)
