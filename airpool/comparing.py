"""Comparing a scenario's schemes from start to finish."""

import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from airpool.api import Job, check_arguments, open_study
from airpool.pooling.task import Classifier
from airpool.simulation.comparison import folder
from airpool.simulation.comparison.bench import Bench, Steps
from airpool.simulation.comparison.campaign import chosen_scenario, plan_searches, plan_surveys
from airpool.simulation.comparison.outcome import Comparison
from airpool.simulation.comparison.search import AT_ONCE, CANDIDATES, Search
from airpool.simulation.comparison.storage import save_tables
from airpool.simulation.comparison.survey import USUAL_TRIALS
from airpool.simulation.comparison.tables import tabulate
from airpool.simulation.comparison.target import Measure, Target
from airpool.simulation.comparison.trials import run_trial
from airpool.simulation.results.folder import Folder, locked
from airpool.simulation.results.storage import save_results
from airpool.simulation.running.runner import Progress
from airpool.simulation.running.study import Study
from airpool.simulation.running.workers import start_workers
from airpool.simulation.scenario.loading import Scenario
from airpool.support.errors import InputError

_SEARCHED_PERCENT, _CHOSEN_SCORED_PERCENT = 55, 70


def compare(
    scenario: Scenario,
    out: str | os.PathLike[str] | None = None,
    *,
    agreement: float | None = None,
    accuracy_loss: float | None = None,
    mse: float | None = None,
    cost: str = "latency",
    candidates: int = CANDIDATES,
    workers: int | None = None,
    scheduler: str | None = None,
    classifier: Classifier | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Comparison:
    """Compare a scenario's schemes by the least cost at which each meets one target.

    Each scheme's frontier of cost against loss is found on the calibration objects, among the keys
    that the scenario leaves unset. Settings along it are then run on the scored objects, and the
    cost at the target is read off that curve. docs/compare.md has the method.

    Parameters
    ----------
    scenario : Scenario
        What `load_scenario` returned.
    out : path, optional
        The folder for the tables, the figures and the recommended scenarios. An unfinished
        comparison there is continued.
    agreement, accuracy_loss, mse : float, optional
        The target; give at most one. The first two are shares between 0 and 1. Unset, it is an
        agreement of 0.97, or with no classifier an MSE of a tenth of the pooled values' variance.
    cost : {"latency", "energy"}, optional
        What is minimised: the column `latency_ms` or `energy_ms`.
    candidates : int, optional
        How many settings each scheme tries on the calibration objects, at each sweep point.
    workers, scheduler, classifier, overwrite : optional
        These are as for `run`.
    progress : callable, optional
        It is called with the per cent done, and 100.

    Returns
    -------
    Comparison
        The winner at each sweep point, with each scheme's curve and recommended setting.

    Raises
    ------
    InputError
        If the request or the scenario's inputs are wrong, or `out` holds something else.

    Examples
    --------
    >>> import airpool
    >>> schemes = {"qam": {"kind": "digital-paper", "design": "paper", "keep": 1, "senders": 12}}
    >>> keys = {"source": {"kind": "uniform", "size": 500}, "schemes": schemes, "rounds": 4}
    >>> airpool.compare(airpool.load_scenario(keys), mse=0.001, workers=1).chosen.setting[0]
    'bits = 4'
    """
    check_arguments("compare", scenario, workers)
    stated: dict[Measure, float | None]
    stated = {"agreement": agreement, "accuracy_loss": accuracy_loss, "mse": mse}
    job = Job(open_study(scenario, classifier), workers, scheduler, progress or (lambda *_: None))
    contest = Contest.of(job, stated, cost, candidates)
    if out is not None:
        return contest.run_into(Path(out).expanduser(), overwrite)
    with tempfile.TemporaryDirectory(prefix="airpool-") as scratch:
        found = contest.run_into(Path(scratch), False, kept=False)
    return replace(found, folder=None, results=replace(found.results, folder=None))


@dataclass(frozen=True)
class Contest:
    """A comparison that is ready to run: a study on its workers, a target and a search's size."""

    job: Job
    target: Target
    candidates: int

    @classmethod
    def of(
        cls, job: Job, stated: dict[Measure, float | None], cost: str, candidates: int
    ) -> "Contest":
        """Check the user's target, cost and number of candidates, and set up the comparison."""
        if not isinstance(candidates, int) or not 1 <= candidates <= 1000:
            raise InputError(
                f"candidates must be a whole number from 1 to 1000, not {candidates!r}"
            )
        study = job.study
        classifies = all(study.source(i).classifier for i in range(len(study.outlines)))
        return cls(job, Target.of(stated, cost, classifies), candidates)

    def run_into(
        self,
        out: Path | None,
        overwrite: bool,
        on_verdict: Callable[[Comparison], None] = lambda comparison: None,
        kept: bool = True,
    ) -> Comparison:
        """Run the comparison, and save it in `out` or else under results/.

        `on_verdict` is called before figures are drawn. A folder that is not `kept` gets neither
        those nor recordings.
        """
        job, study = self.job, self.job.study
        searches = plan_searches(study, self.target)
        record = folder.describe_comparison(study, self.target, self.candidates)
        out = out or folder.default_folder(study.scenario.name, record)
        with locked(out):
            folder.claim(out, record, overwrite)
            with threadpool_limits(1):
                study.traces()  # so that workers inherit the compiled kernels
                steps = [each.steps(self.candidates) for each in searches]
                self._run_trials(steps, self.candidates, out, self._progress(0, _SEARCHED_PERCENT))
                chosen = Study(chosen_scenario(study.scenario, searches), like=study)
                folder.save_chosen(out, chosen.scenario)
                progress = self._progress(_SEARCHED_PERCENT, _CHOSEN_SCORED_PERCENT)
                scoring = replace(job, study=chosen, progress=progress)
                comparison = self._score(scoring, searches, out)
            save_tables(out, comparison)
            job.progress(100, 100)
            on_verdict(comparison)
            if kept:
                scoring.illustrate(comparison.results, out, comparison)
        return comparison

    def _run_trials(self, steps: list[Steps], each: int, out: Path, progress: Progress) -> None:
        """Run these sequences of trials on workers, with about `each` trials in a sequence."""
        job, at_once = self.job, AT_ONCE * len(steps)
        with start_workers(job.study, run_trial, at_once, job.workers, job.scheduler) as workers:
            Bench(out / "trials", workers).run(steps, each, progress)

    def _score(self, scoring: Job, searches: list[Search], out: Path) -> Comparison:
        """Run the chosen settings and then their frontiers on the scored objects, for the verdict.

        All rounds stay in the folder, so that repeating depends on no table that users may edit.
        """
        scored = Folder(out, scoring.record, overwrite=False, of_comparison=True)
        results = scoring.simulate(scored.record, scored)
        edited = save_results(results, scoring.study, scored, keep_edited=True)
        surveys = plan_surveys(searches, scoring.study, results, scored)
        steps = [each.steps(self.candidates) for each in surveys]
        self._run_trials(steps, USUAL_TRIALS, out, self._progress(_CHOSEN_SCORED_PERCENT, 100))
        comparison = tabulate(self.job.study, self.target, surveys, results)
        warnings = [
            f"{name} has been changed since it was written, and was left as it is. The verdict "
            "does not depend on it. To have it written again, move it away and compare again."
            for name in edited
        ]
        return replace(comparison, warnings=comparison.warnings + warnings)

    def _progress(self, first: int, last: int) -> Progress:
        """Return a callback that maps one stage's progress to a range of the whole's per cent."""
        return lambda done, total: self.job.progress(first + (last - first) * done // total, 100)
