"""Turning the searches and the scored curves into a comparison's tables."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from airpool.simulation.comparison import remarks
from airpool.simulation.comparison.curves import Bootstrap, Curve
from airpool.simulation.comparison.outcome import Comparison, with_earlier_columns
from airpool.simulation.comparison.search import Search
from airpool.simulation.comparison.space import described
from airpool.simulation.comparison.survey import Survey
from airpool.simulation.comparison.target import Target
from airpool.simulation.comparison.trials import ENDS, Measurement, with_ends
from airpool.simulation.comparison.verdict import cost_ratio, verdict_of
from airpool.simulation.results.table import Results, gathered, row_labels
from airpool.simulation.running.study import Study
from airpool.simulation.scenario.loading import describe

_Row = dict[str, Any]


def tabulate(
    study: Study, target: Target, surveys: Sequence[Survey], results: Results
) -> Comparison:
    """Read each sweep point's verdict off its curves, and gather all tables and remarks."""
    points, labels = results.record["points"], row_labels(results.record)
    tables: dict[str, list[_Row]] = defaultdict(list)
    warnings, notes = [], []
    for point, group in itertools.groupby(surveys, lambda each: each.search.point):
        own = {each.search.name: each for each in group}
        label = {"point": point} | labels[point * len(own)]
        del label["scheme"]
        for name, rows in _tables_of_a_point(study, point, own).items():
            tables[name] += [label | row for row in rows]
        warnings.append(list(remarks.warnings(study, point, own.values())))
        notes.append(list(remarks.notes(target, own.values())))
    frames = with_earlier_columns(
        {name: pd.DataFrame(rows) for name, rows in tables.items()}, target
    )
    return Comparison(
        results=results,
        warnings=gathered(warnings, points),
        notes=gathered(notes, points),
        folder=results.folder,
        target=target,
        **frames,
    )


def _tables_of_a_point(
    study: Study, point: int, surveys: Mapping[str, Survey]
) -> dict[str, list[_Row]]:
    """Return one sweep point's rows of each table, by the table's name."""
    first, schemes = next(iter(surveys.values())), study.scenario.points[point].schemes
    target = first.search.target
    bootstrap = Bootstrap(first.objects, target, episode_rounds=first.episode_rounds)
    curves = {
        name: bootstrap.curve(list(own.usable.values()), own.calibration_spread)
        for name, own in surveys.items()
    }
    # Analytical baselines pay no overhead, so they take part only if nothing is on the air.
    rivals = [name for name in surveys if schemes[name].on_air] or list(surveys)
    costs = {name: curve.cost_at(target.allowed) for name, curve in curves.items()}
    for name, own in surveys.items():
        if own.unresolved_from is not None:
            costs[name] = bootstrap.anywhere_down_to(own.unresolved_from, costs[name])
    chosen = [_choice(own, bootstrap.interval(costs[name])) for name, own in surveys.items()]
    said = {
        row["scheme"]: row["shortfall"] or remarks.what_it_scored(surveys[row["scheme"]])
        for row in chosen
    }
    aim = target.shown(target.as_loss(target.allowed))
    verdict = verdict_of(
        {name: costs[name] for name in rivals}, bootstrap.interval, aim, target.cost, said
    )
    swept = study.scenario.swept[point]
    sentence = f"At {describe(swept)}: " * bool(swept) + verdict.sentence
    return {
        "verdicts": [verdict._asdict() | {"sentence": sentence}],
        "chosen": chosen,
        "frontier": [row for own in surveys.values() for row in _candidates(own.search)],
        "curves": [row for name, own in surveys.items() for row in _scored(own, curves[name])],
        "readings": list(_readings(target, curves, rivals, bootstrap)),
    }


def _cross_validated(target: Target, found: Measurement, prefix: str = "") -> _Row:
    """Return a setting's cost and measure on the calibration objects, with its standard error."""
    return {
        f"{prefix}{target.column}": found.cost,
        f"{prefix}{target.measure}": target.as_loss(found.loss),
        f"{prefix}{target.measure}_error": float(found.losses.std() / math.sqrt(len(found.losses))),
    }


def _choice(survey: Survey, cost_at_target: tuple[float, float, float]) -> _Row:
    """Return a scheme's row of chosen.csv: its cost at the target, and its recommended setting."""
    search, target, reached = survey.search, survey.search.target, cost_at_target[0] < math.inf
    return {
        "scheme": search.name,
        "setting": described(search.space.keys_at(search.chosen)),
        "target": target.value,
        "reached": reached,
        "shortfall": "" if reached else remarks.shortfall(survey),
        **with_ends(f"{target.column}_at_target", cost_at_target if reached else (math.nan,) * 3),
        **survey.chosen.scored,
        **_cross_validated(target, search.tried[search.chosen], "calibration_"),
        "calibration_spread": survey.calibration_spread,
    }


def _candidates(search: Search) -> Iterator[_Row]:
    """Yield a row of frontier.csv for each setting that was tried on the calibration objects."""
    frontier, chosen = search.frontier(), search.chosen
    for number, found in search.tried.items():
        yield {
            "scheme": search.name,
            "setting": described(search.space.keys_at(number)),
            **_cross_validated(search.target, found),
            "on_frontier": number in frontier,
            "chosen": number == chosen,
            "flaw": found.flaw,
        }


def _scored(survey: Survey, curve: Curve) -> Iterator[_Row]:
    """Yield a row of curves.csv for each setting that was run on the scored objects."""
    search, target = survey.search, survey.search.target
    smoothed = dict(zip(survey.usable, curve.losses[0].tolist(), strict=True))
    names = [name + end for name in (target.measure, target.column) for end in ENDS]
    for number in [*smoothed, *(each for each in survey.scored if each not in smoothed)]:
        found = survey.scored[number]
        yield {
            "scheme": search.name,
            "setting": described(search.space.keys_at(number)),
            **{name: found.scored.get(name, math.nan) for name in names},
            f"smoothed_{target.measure}": target.as_loss(smoothed.get(number, math.nan)),
            "chosen": number == search.chosen,
            "air_rounds": len(found.costs) * bool(found.scored),
            "flaw": found.flaw,
        }


def _readings(
    target: Target, curves: Mapping[str, Curve], rivals: list[str], bootstrap: Bootstrap
) -> Iterator[_Row]:
    """Yield rows of readings.csv: each scheme's cost at a range of targets, where it reaches them,
    and the ratio of that to the cost of the best rival."""
    for allowed in target.other_losses():
        costs = {name: curve.cost_at(allowed) for name, curve in curves.items()}
        best = min((costs[name] for name in rivals), key=lambda each: each[0])
        for name, own in costs.items():
            if own[0] < math.inf:
                ratio = (
                    bootstrap.interval(cost_ratio(own, best))
                    if best[0] < math.inf
                    else (math.nan,) * 3
                )
                yield {
                    "scheme": name,
                    "target": float(f"{target.as_loss(allowed):.9g}"),
                    **with_ends(target.column, bootstrap.interval(own)),
                    **with_ends("ratio", ratio),
                    "upper_bound": bool(np.all(curves[name].losses[0] < allowed)),
                }
