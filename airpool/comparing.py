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
from airpool.simulation.comparison.bench import Bench
from airpool.simulation.comparison.campaign import chosen_scenario, plan_searches, run_searches
from airpool.simulation.comparison.search import AT_ONCE, CANDIDATES
from airpool.simulation.comparison.tables import Comparison, Searches, tabulate
from airpool.simulation.comparison.target import Measure, Target
from airpool.simulation.comparison.trials import simulate_trial
from airpool.simulation.results.folder import Folder, locked
from airpool.simulation.results.storage import save_results
from airpool.simulation.running.runner import Progress
from airpool.simulation.running.study import Study
from airpool.simulation.running.workers import start_workers
from airpool.simulation.scenario.loading import Scenario
from airpool.support.errors import InputError

_SEARCH_PERCENT = 90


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
    """Find each scheme's setting of least `cost`, "latency" or "energy", that meets one target, and
    say which scheme wins at each sweep point.

    Each scheme tries up to `candidates` settings of the keys that the scenario leaves unset, on
    calibration objects alone. Unset, the target is an `agreement` of 0.97, or with no classifier an
    `mse` of a tenth of the pooled values' variance. `progress` counts to 100. The other arguments
    are those of `run`. Raises `InputError`.

    >>> import airpool
    >>> schemes = {"qam": {"kind": "digital-paper", "design": "paper", "keep": 1, "senders": 12}}
    >>> keys = {"source": {"kind": "uniform", "size": 500}, "schemes": schemes, "rounds": 4}
    >>> airpool.compare(airpool.load_scenario(keys), mse=0.001).chosen.setting[0]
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
    job: Job
    target: Target
    candidates: int

    @classmethod
    def of(
        cls, job: Job, stated: dict[Measure, float | None], cost: str, candidates: int
    ) -> "Contest":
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
        """Save in `out`, or else under results/. `on_verdict` is called before figures are drawn.
        A folder that is not `kept` gets neither those nor recordings."""
        job, study = self.job, self.job.study
        searches = plan_searches(study, self.target)
        record = folder.describe_comparison(study, self.target, self.candidates)
        out = out or folder.default_folder(study.scenario.name, record)
        with locked(out):
            folder.claim(out, record, overwrite)
            with threadpool_limits(1):
                self._search(searches, out / "trials")
                chosen = Study(chosen_scenario(study.scenario, searches), like=study)
            folder.save_chosen(out, chosen.scenario)
            scoring = replace(job, study=chosen, progress=self._progress(_SEARCH_PERCENT, 100))
            comparison = self._score(scoring, searches, out)
            folder.save_tables(out, comparison)
            job.progress(100, 100)
            on_verdict(comparison)
            if kept:
                scoring.illustrate(comparison.results, out, comparison)
        return comparison

    def _search(self, searches: Searches, saved_in: Path) -> None:
        job, study, at_once = self.job, self.job.study, AT_ONCE * len(searches)
        study.traces()  # so that workers inherit the kernels
        with start_workers(study, simulate_trial, at_once, job.workers, job.scheduler) as workers:
            bench = Bench(study, self.target, saved_in, workers)
            run_searches(searches, bench, self.candidates, self._progress(0, _SEARCH_PERCENT))

    def _score(self, scoring: Job, searches: Searches, out: Path) -> Comparison:
        """Run the chosen settings on the scored objects, and give the verdict. The chunks of rounds
        stay in the folder, so a repeated comparison depends on no table that users may edit."""
        scored = Folder(out, scoring.record, overwrite=False, of_comparison=True)
        results = scoring.simulate(scored.record, scored)
        edited = save_results(results, scoring.study, scored, keep_edited=True)
        costs = folder.scored_costs(results, scoring.study, scored, self.target.column)
        comparison = tabulate(self.job.study, self.target, searches, results, costs)
        warnings = [
            f"{name} has been changed since it was written, and was left as it is. The verdict "
            "does not depend on it. To have it written again, move it away and compare again."
            for name in edited
        ]
        return replace(comparison, warnings=comparison.warnings + warnings)

    def _progress(self, first: int, last: int) -> Progress:
        return lambda done, total: self.job.progress(first + (last - first) * done // total, 100)
