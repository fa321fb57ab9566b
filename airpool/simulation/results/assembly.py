"""Building a run's results table, warnings and notes from the statistics of its rounds."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from airpool.mac.columns import FACTS
from airpool.simulation.results.emissions import EMISSION_FACTS
from airpool.simulation.results.measures import wilson
from airpool.simulation.results.table import (
    MOST_LOST,
    Results,
    gathered,
    provenance_warnings,
    row_labels,
)
from airpool.simulation.running.chunks import Outline
from airpool.simulation.running.runner import PointState
from airpool.simulation.running.study import Study
from airpool.support.trace import Trace

_TROUBLE = {
    "lost": (
        MOST_LOST,
        "over 1 % of feature values never arrived, so its latency is that of a partial delivery.",
    ),
    "missed": (0.01, "over 1 % of sensors failed to lock and stayed silent."),
    "control_lost": (0.02, "over 2 % of its control messages were lost; see control_lost."),
    "over_budget": (0, "is over the power budget, so comparing it is unfair; see tx_power_max_db."),
}


def _row(
    state: PointState, scheme: int, outline: Outline, facts: list[str], holds_each: bool
) -> dict[str, Any]:
    """Return one scheme's row of the results table at one sweep point: its estimates, their 95 %
    intervals, its flags, and the columns in `facts`, which are fixed for the point.

    `holds_each` says that the power budget binds each sensor, and not only their mean.
    """
    tally = state.tally
    estimates = {name: tally.estimate(scheme, name) for name in tally.columns}
    # A plug-in's own column goes before an emission's of the same name, which it may predate.
    emissions, stated = tally.emissions(scheme), state.facts[scheme]
    for name, measured in emissions.estimates().items():
        own = estimates.pop(name, (np.nan,) * 3)
        estimates[name] = measured if np.isnan(own[0]) and name not in stated else own
    estimates["tx_power_max_db"] = tally.loudest_sensor_db(scheme)
    ideal = estimates["ideal_accuracy"][0]
    # Error-free accuracy depends on the objects alone, so repeating them narrows no interval.
    if tally.rounds > outline.objects and not np.isnan(ideal):
        estimates["ideal_accuracy"] = (ideal, *wilson(ideal, outline.objects))
    row: dict[str, Any] = {"rounds": tally.rounds}
    row |= {name: value for name, (value, _, _) in estimates.items()}
    row |= {name: stated.get(name, row.get(name, np.nan)) for name in facts}
    row |= {name: value for name, value in emissions.facts().items() if np.isnan(row[name])}
    if tally.latencies:
        row["latency_p99_ms"] = tally.latencies.quantile(scheme, 0.99)
    row["over_budget"] = float(tally.is_over_budget(scheme, holds_each))
    row["earlier_build"] = float(state.by_earlier_build)
    for name, (_, low, high) in estimates.items():
        row |= {f"{name}_low": low, f"{name}_high": high}
    return row


def assemble(
    study: Study,
    states: list[PointState],
    record: dict[str, Any],
    traces: dict[str, Trace],
    folder: Path | None,
) -> Results:
    """Build a run's `Results` from the finished statistics of its sweep points: the table, the
    warnings and notes, and the completed contents of run.json."""
    reported = (name for state in states for facts in state.facts for name in facts)
    facts = list(dict.fromkeys([*FACTS, *EMISSION_FACTS, *reported]))
    versions = record.get("earlier_versions", [])
    rows, warnings, notes = row_labels(record), [], []
    unfilled = iter(rows)
    for state, outline, point in zip(states, study.outlines, study.scenario.points, strict=True):
        warnings.append(provenance_warnings(versions) * state.by_earlier_build + outline.warnings)
        warnings[-1] += state.warnings
        notes.append(list(outline.notes))
        for index, name in enumerate(study.scheme_names):
            row = next(unfilled)
            row |= _row(state, index, outline, facts, point.link.budget == "each")
            warnings[-1] += [
                f"{name}: a few rounds make most of the spread of {column}, so its interval may be "
                "too narrow; run more rounds."
                for column in ("mse", "latency_ms")
                if state.tally.rests_on_few(index, column)
            ]
            emitted = state.tally.emissions(index).warnings(point.rf.aclr_limit_db)
            warnings[-1] += [f"{name}: {text}" for text in emitted]
            notes[-1] += [f"{name}: {note}" for note in state.notes[index]]
            warnings[-1] += [
                f"{name}: {text}"
                for key, (most, text) in _TROUBLE.items()
                if row.get(key, 0) > most
            ]
            if point.stream and row["waiting_ms"] > point.stream.period_ms / 2:
                warnings[-1].append(
                    f"{name}: it cannot keep up with stream.period_ms, so objects queue and their "
                    "latency grows through an episode; see waiting_ms and air_ms."
                )
        if row["ideal_accuracy"] * (outline.classes or math.inf) <= 1:
            warnings[-1].append(
                f"Even error-free accuracy is no better than chance for {outline.classes} classes. "
                "Check that labels count from 0, in the order of the classifier's scores."
            )
    traced = study.outlines[study.scenario.traced]
    record = record | {
        "status": "complete",
        "earlier_versions": versions * any(state.by_earlier_build for state in states),
        "sensors": traced.sensors,
        "size": traced.size,
        "largest_offset_hz": study.cell(study.scenario.traced).link.radios.largest_offset_hz,
        "warnings": gathered(warnings, record["points"]),
        "notes": gathered(notes, record["points"]),
    }
    return Results(pd.DataFrame(rows), record["warnings"], record["notes"], folder, record, traces)
