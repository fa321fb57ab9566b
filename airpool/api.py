"""Running a scenario from start to finish."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from airpool.errors import InputError
from airpool.files import write_json
from airpool.pooling.task import Classifier
from airpool.simulation.folder import Folder, default_folder, describe_run, locked
from airpool.simulation.results import Results, assemble, load_results, save_mat, save_results
from airpool.simulation.runner import Progress, run_chunks
from airpool.simulation.scenario import Scenario
from airpool.simulation.study import Study
from airpool.simulation.workers import start_workers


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
    """Simulate every point and scheme of a scenario.

    With `out`, results and figures are saved there, and an unfinished run of the same scenario is
    continued; `overwrite` discards an earlier run instead. `workers` defaults to all cores, and
    `scheduler` is the address of a Dask cluster. `classifier` replaces `source.server`: any
    callable from pooled features [batch, N] to scores [batch, classes]. `progress` is called with
    the rounds done and the rounds in all. Raises `InputError`.
    """
    if not isinstance(scenario, Scenario):
        raise InputError("run takes a scenario; write airpool.run(airpool.load_scenario(path))")
    with threadpool_limits(1):
        study = Study(scenario, classifier)
    place = None if out is None else Path(out).expanduser()
    return run_study(study, place, workers, scheduler, overwrite, progress or (lambda *_: None))


def run_study(
    study: Study,
    out: Path | None,
    workers: int | None,
    scheduler: str | None,
    overwrite: bool,
    progress: Progress,
    on_results: Callable[[Results], None] | None = None,
) -> Results:
    """`on_results` sees the results before any figure is drawn. Giving it also means that an unset
    `out` is a folder under results/."""
    if workers is not None and workers < 1:
        raise InputError(f"workers must be 1 or more, not {workers}")
    record = describe_run(study.scenario)
    record["identity"]["inputs"] += study.classifier_signature()

    def simulate(folder: Folder | None) -> Results:
        # One BLAS thread: workers then do not compete, and sums round alike on any number of them.
        with threadpool_limits(1):
            traces = study.traces()  # first, so that workers inherit what this compiles and fits
            with start_workers(study, workers, scheduler) as pool:
                states = run_chunks(study, pool, folder, progress)
            return assemble(study, states, record, traces, folder.path if folder else None)

    if out is None and on_results is None:
        return simulate(None)
    out = out or default_folder(record)
    output = study.scenario.points[0].output
    with locked(out):
        folder = Folder(out, record, overwrite)
        if folder.is_complete:
            results = load_results(out)
            results = replace(results, _record=results._record | {"scenario": record["scenario"]})
            write_json(out / "run.json", results._record)
        else:
            results = simulate(folder)
            save_results(results, study, folder)
        if on_results:
            on_results(results)
        if output.mat:
            save_mat(results, out / "results.mat")
        if output.iq:
            from airpool.report.recordings import write_recordings

            write_recordings(results, out / "iq")
        if output.figures:
            from airpool.report.page import write_report

            write_report(results, out)
    return results
