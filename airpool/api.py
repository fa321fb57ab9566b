"""Running a scenario from start to finish."""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from airpool.pooling.task import Classifier
from airpool.simulation.results.assembly import assemble
from airpool.simulation.results.folder import (
    Folder,
    default_folder,
    locked,
)
from airpool.simulation.results.own_files import remove_chunks
from airpool.simulation.results.record import describe_run, identify_run
from airpool.simulation.results.storage import reopen_results, save_mat, save_results
from airpool.simulation.results.table import Results
from airpool.simulation.running.runner import Progress, run_chunks
from airpool.simulation.running.study import Study
from airpool.simulation.running.workers import simulate, start_workers
from airpool.simulation.scenario.loading import Scenario
from airpool.support.errors import InputError
from airpool.support.trace import Trace

if TYPE_CHECKING:
    from airpool.simulation.comparison.outcome import Comparison


def run(
    scenario: Scenario,
    out: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    classifier: Classifier | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Results:
    """Simulate every sweep point and scheme of a scenario, and return the results.

    Parameters
    ----------
    scenario : Scenario
        What to simulate, from `load_scenario`.
    out : path, optional
        A folder in which to save the results and figures. An unfinished run of the same scenario in
        it is continued. By default nothing is written.
    workers : int, optional
        How many cores to use. The default is all.
    scheduler : str, optional
        The address of a Dask cluster to run on.
    classifier : callable, optional
        A function from pooled features [batch, N] to scores [batch, classes]. It replaces
        `source.server`.
    overwrite : bool
        Whether to discard an earlier run or comparison in `out`.
    progress : callable, optional
        A function that is called with the number of rounds done and the number in all.

    Returns
    -------
    Results
        Its `table` has a row for each sweep point and scheme.

    Raises
    ------
    InputError
        If an argument or an input file is wrong, or `out` holds another run.

    Examples
    --------
    >>> import airpool
    >>> tiny = {"source": {"kind": "gaussian", "size": 64}, "sensors": 3, "rounds": 4}
    >>> keys = {"schemes.air.kind": "analog", "sweep.link.snr_db": [0, 20]}
    >>> table = airpool.run(airpool.load_scenario(tiny, keys), workers=1).table
    >>> table["link.snr_db"].tolist(), table["mse"].is_monotonic_decreasing
    ([0, 20], True)
    """
    check_arguments("run", scenario, workers)
    job = Job(open_study(scenario, classifier), workers, scheduler, progress or (lambda *_: None))
    if out is None:
        return job.simulate(describe_run(scenario), None)
    return job.run_into(Path(out).expanduser(), overwrite)


def check_arguments(name: str, scenario: Scenario, workers: int | None) -> None:
    """Raise `InputError` unless `scenario` is a loaded scenario and `workers` is None or at least
    1. `name` is the public function that was called, for the message."""
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"{name} takes a scenario; write airpool.{name}(airpool.load_scenario(path))"
        )
    if workers is not None and workers < 1:
        raise InputError(f"workers must be 1 or more, not {workers}")


def open_study(scenario: Scenario, classifier: Classifier | None = None) -> Study:
    """Check a scenario's inputs at every sweep point, and return it as a `Study` that is ready to
    simulate. This uses one BLAS thread."""
    with threadpool_limits(1):
        return Study(scenario, classifier)


@dataclass(frozen=True)
class Job:
    """A scenario that is ready to simulate, with the workers or cluster to run it on and the
    function that reports its progress."""

    study: Study
    workers: int | None
    scheduler: str | None
    progress: Progress

    def simulate(self, record: dict[str, Any], folder: Folder | None) -> Results:
        """Simulate all rounds on the workers, and return the results.

        `record` describes the run, as run.json does. With a `folder`, finished chunks of rounds are
        saved there, and those that it already holds are not simulated again.
        """
        traces: dict[str, Trace] = {}

        def prepare() -> None:
            traces.update(self.study.traces(for_report=folder is not None))

        # One BLAS thread: workers then do not compete, and sums round alike on any number of them.
        with threadpool_limits(1):
            chunks = sum(outline.chunks for outline in self.study.outlines)
            with start_workers(self.study, simulate, chunks, self.workers, self.scheduler) as pool:
                states = run_chunks(self.study, pool, folder, self.progress, prepare)
            return assemble(self.study, states, record, traces, folder.path if folder else None)

    def run_into(
        self,
        out: Path | None,
        overwrite: bool,
        on_results: Callable[[Results], None] = lambda results: None,
    ) -> Results:
        """Run a scenario, or continue it, in the folder `out`, save its results and figures there,
        and return the results.

        The default folder is under results/. `on_results` is called before the figures are drawn.
        """
        out = out or default_folder(self.record)
        with locked(out):
            results = self._results_in(out, overwrite)
            on_results(results)
            self.illustrate(results, out)
        return results

    @functools.cached_property
    def record(self) -> dict[str, Any]:
        """Return the part of run.json that is known before the run, with the hashes of its
        inputs."""
        return describe_run(self.study.scenario) | identify_run(self.study)

    def _results_in(self, out: Path, overwrite: bool) -> Results:
        """Finish or reopen the run in `out`. The caller must hold the folder's lock."""
        folder = Folder(out, self.record, overwrite)
        if folder.is_complete:
            return reopen_results(folder)
        results = self.simulate(folder.record, folder)
        save_results(results, self.study, folder)
        remove_chunks(out)
        return results

    def illustrate(
        self, results: Results, out: Path, comparison: "Comparison | None" = None
    ) -> None:
        """Write the optional files that the scenario's [output] asks for into `out`: results.mat,
        the IQ recordings, and the figures with report.html."""
        output = self.study.scenario.points[0].output
        if output.mat:
            save_mat(results, out / "results.mat")
        if output.iq:
            from airpool.recordings.writing import write_recordings

            write_recordings(results, out / "iq")
        if output.figures:
            from airpool.report.page import write_report

            write_report(results, out, comparison, self.workers)
