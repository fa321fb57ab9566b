"""Setting up every scheme's search at every sweep point, and then the scoring of its frontier."""

import functools
from dataclasses import replace

import numpy as np

from airpool.simulation.comparison.search import Search
from airpool.simulation.comparison.space import Space, with_keys
from airpool.simulation.comparison.survey import Survey
from airpool.simulation.comparison.target import Target
from airpool.simulation.comparison.trials import ENDS, OVER_BUDGET, Measurement
from airpool.simulation.results.folder import Folder
from airpool.simulation.results.storage import saved_rounds
from airpool.simulation.results.table import Results
from airpool.simulation.running.study import Study
from airpool.simulation.scenario.loading import Scenario, blaming
from airpool.support.errors import InputError

_FEWEST_OBJECTS = 4


def plan_searches(study: Study, target: Target) -> list[Search]:
    """Check that a study can be compared, and return a search for each sweep point and scheme."""
    searches = []
    for index, point in enumerate(study.scenario.points):
        source, swept = study.source(index), study.scenario.swept[index]
        with blaming(study.scenario.origin, swept):
            if (objects := len(source.calibration)) < _FEWEST_OBJECTS:
                raise InputError(
                    f"a comparison cross-validates on the calibration objects, so it needs at "
                    f"least {_FEWEST_OBJECTS}, not {objects}"
                    + ("; lower source.size, and more are drawn" if source.draw else "")
                )
            if target.measure == "accuracy_loss" and source.labels is None:
                raise InputError("a target for accuracy_loss needs labels; give an agreement")
        task = study.task(index)
        for name, scheme in point.schemes.items():
            with blaming(f"scheme {name}", swept):
                if target.cost == "energy" and not scheme.on_air:
                    raise InputError(
                        "an analytical baseline has no energy; remove it, or compare latency"
                    )
                if target.measure == "mse" and scheme.returns_scores:
                    raise InputError(
                        "it returns class scores and so has no MSE; remove it, or give an agreement"
                    )
                signed = task.pooling.is_signed and task.pooling.kind != "max"
                shape = task.sensors, len(task.varying), signed
                spaces = functools.partial(Space.of, point, name, *shape)
                searches.append(Search(index, name, target.for_task(task), spaces))
    return searches


def chosen_scenario(scenario: Scenario, searches: list[Search]) -> Scenario:
    """Return the scenario with every scheme at its chosen setting, and with rounds.csv kept."""
    points = []
    for index, point in enumerate(scenario.points):
        keys = {own.name: own.space.keys_at(own.chosen) for own in searches if own.point == index}
        output = point.output.model_copy(update={"rounds": True})
        points.append(with_keys(point, keys).model_copy(update={"output": output}))
    return replace(scenario, points=tuple(points))


def plan_surveys(
    searches: list[Search], study: Study, results: Results, folder: Folder
) -> list[Survey]:
    """Start each search's curve from the scored run of the chosen settings in `study`.

    The rounds come from the chunks in that run's `folder`, because users sort and edit rounds.csv.
    """
    surveys = []
    for search, row in zip(searches, results.table.to_dict("records"), strict=True):
        target, column = search.target, study.scheme_names.index(search.name)
        names = [target.column, target.measure]
        chunks = list(saved_rounds(results, study, folder, search.point, names))
        costs, measures = np.nan_to_num(np.concatenate(chunks)[:, column].T)
        scored = {name + end: row[name + end] for name in names[::-1] for end in ENDS}
        flaw = OVER_BUDGET * bool(row["over_budget"])
        counts = target.as_loss(measures)
        chosen = Measurement(costs, counts, flaw, counts=counts, scored=scored)
        outline = study.outlines[search.point]
        surveys.append(Survey(search, chosen, outline.objects, row["lost"], outline.episode_rounds))
    return surveys
