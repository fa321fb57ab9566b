"""Every scheme's search at every sweep point, side by side and with equal effort."""

from dataclasses import replace

from airpool.simulation.comparison.bench import Bench
from airpool.simulation.comparison.search import MARGINS, Outcome, Search, Wanted
from airpool.simulation.comparison.space import Space, with_keys
from airpool.simulation.comparison.tables import Searches
from airpool.simulation.comparison.target import Target
from airpool.simulation.comparison.trials import Trial
from airpool.simulation.running.runner import Progress
from airpool.simulation.running.study import Study
from airpool.simulation.scenario.loading import Scenario, blaming
from airpool.support.errors import InputError

_FEWEST_OBJECTS = 4


def plan_searches(study: Study, target: Target) -> Searches:
    """Checks that the study can be compared."""
    searches = {}
    for index, point in enumerate(study.scenario.points):
        source, swept = study.source(index), study.scenario.swept[index]
        with blaming(study.scenario.origin, swept):
            if (objects := len(source.calibration)) < _FEWEST_OBJECTS:
                raise InputError(
                    f"a comparison fits on half of the calibration objects and judges on the rest, "
                    f"so it needs at least {_FEWEST_OBJECTS}, not {objects}"
                    + ("; lower source.size, and more are drawn" if source.draw else "")
                )
            if target.measure == "accuracy_loss" and source.labels is None:
                raise InputError("a target for accuracy_loss needs labels; give an agreement")
        allowed = target.allowed_loss(study.task(index))
        for name, scheme in point.schemes.items():
            with blaming(f"scheme {name}", swept):
                if target.cost == "energy" and not scheme.on_air:
                    raise InputError("an equation has no energy; remove it, or compare latency")
                space = Space.of(point, name, study.outlines[index].sensors)
            searches[index, name] = Search(space, allowed)
    return searches


def run_searches(searches: Searches, bench: Bench, candidates: int, progress: Progress) -> None:
    """Each goes on as soon as its own trials are done. `progress` counts candidates, with a fixed
    share for each search."""
    running = {key: search.steps(candidates) for key, search in searches.items()}
    share, judged = candidates + len(MARGINS), dict.fromkeys(searches, 0)
    awaited: dict[tuple[int, str], list[Trial]] = {}
    left: dict[tuple[int, str], int] = {}
    outcomes: dict[str, Outcome] = {}  # by the trials' stems

    def ask(key: tuple[int, str], wanted: Wanted) -> None:
        space, most = searches[key].space, bench.target.most_judged
        awaited[key] = [
            Trial(*key, space.keys_at(place), half, place == space.start, most)
            for place, half in wanted
        ]
        left[key] = len(wanted)
        for trial in awaited[key]:
            bench.add(trial)

    for key, steps in running.items():
        ask(key, next(steps))
    while awaited:
        progress(sum(judged.values()), share * len(searches))
        trial, outcome = bench.next_outcome()
        key = trial.point, trial.scheme
        outcomes[trial.stem], judged[key] = outcome, min(judged[key] + 1, share - 1)
        left[key] -= 1
        if not left[key]:
            try:
                ask(key, running[key].send([outcomes[each.stem] for each in awaited.pop(key)]))
            except StopIteration:
                judged[key] = share


def chosen_scenario(scenario: Scenario, searches: Searches) -> Scenario:
    """It keeps its rounds, for the paired intervals."""
    points = []
    for index, point in enumerate(scenario.points):
        own = {name: searches[index, name] for name in point.schemes}
        keys = {
            name: each.space.keys_at(each.chosen or each.space.start) for name, each in own.items()
        }
        output = point.output.model_copy(update={"rounds": True})
        points.append(with_keys(point, keys).model_copy(update={"output": output}))
    return replace(scenario, points=tuple(points))
