"""Writing report.html, the one page that holds a run's results, figures and waveforms."""

import base64
import itertools
import math
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import jinja2

from airpool.recordings.writing import cut_notes
from airpool.report import sweeps
from airpool.report.assumptions import assumptions
from airpool.report.figures import comparison_figures, sweep_figures, traced_figures
from airpool.report.saving import Plan, save_all
from airpool.report.viewer import viewer
from airpool.simulation.comparison.outcome import Comparison, chosen_table
from airpool.simulation.results.summary import formatted, summary_table
from airpool.simulation.results.table import Results, swept_keys
from airpool.simulation.scenario.loading import describe
from airpool.support.files import replacing

_MOST_ROWS = 400


def _embedded(plans: list[Plan], folder: Path) -> list[dict[str, str]]:
    """Return each saved figure's caption, and its PNG file in base64, for embedding in the page."""
    pictures = [base64.b64encode((folder / f"{plan.stem}.png").read_bytes()) for plan in plans]
    return [
        {"caption": plan.caption, "png": png.decode()}
        for plan, png in zip(plans, pictures, strict=True)
    ]


def _sections(rounds: dict[str, list[Plan]]) -> Iterator[tuple[str, list[Plan]]]:
    """Yield the title and figures of each section of the page that shows a traced round.

    Each scheme's own figures come first. Those that several schemes have in common follow, once.
    """
    owners: dict[Hashable, tuple[Plan, list[str]]] = {}
    for name, plans in rounds.items():
        for plan in plans:
            owners.setdefault(plan.content or plan.stem, (plan, []))[1].append(name)
    sections: dict[tuple[str, ...], list[Plan]] = {(name,): [] for name in rounds}
    for plan, names in owners.values():
        sections.setdefault(tuple(names), []).append(plan)
    for (*others, last), plans in sections.items():
        title = f"The same for {', '.join(others)} and {last}" if others else f"One round of {last}"
        yield title, plans


def _answers(results: Results) -> list[dict[str, str]]:
    """Return the text of each scheme's headline on the page: the accuracy or MSE that it reached at
    the traced sweep point, its latency, and whether it is over the power budget."""
    answers = []
    for row in sweeps.traced_rows(results).to_dict("records"):
        if formatted(row, "accuracy") != "–":
            reached = f"{100 * row['accuracy']:.1f} % accuracy"
            detail = (
                "95 % interval "
                f"{100 * row['accuracy_low']:.1f}–{100 * row['accuracy_high']:.1f} %; "
                f"error-free {formatted(row, 'ideal_accuracy')} %"
            )
        else:
            reached, detail = f"an MSE of {formatted(row, 'mse')}", "no labelled classifier"
        kind = results.record["scenario"]["schemes"][row["scheme"]]["kind"]
        how = "analytical baseline" if math.isnan(row["guard_ms"]) else f"{kind} waveform"
        answers.append(
            {
                "name": row["scheme"],
                "reached": reached,
                "flag": formatted(row, "over_budget") if "over_budget" in row else "",
                "time": formatted(row, "latency_ms"),
                "detail": f"{how}; {row['rounds']} rounds; {detail}",
            }
        )
    return answers


def _opening(comparison: Comparison, plans: list[Plan], folder: Path) -> dict[str, Any]:
    headings, rows, label_columns = chosen_table(comparison)
    return {
        "sentences": list(comparison.verdicts["sentence"][:_MOST_ROWS]),
        "warnings": comparison.warnings,
        "notes": comparison.notes,
        "headings": headings,
        "label_columns": label_columns,
        "rows": rows[:_MOST_ROWS],
        "figures": _embedded(plans, folder),
    }


def write_report(
    results: Results,
    folder: Path,
    comparison: Comparison | None = None,
    workers: int | None = None,
) -> None:
    """Write figures/ and report.html in `folder`, drawing on up to `workers` cores."""
    record, compared = results.record, list(comparison_figures(comparison)) if comparison else []
    overall, figures = list(sweep_figures(results)), folder / "figures"
    rounds = traced_figures(results)
    save_all([*compared, *overall, *itertools.chain(*rounds.values())], figures, workers)
    headings, rows, label_columns = summary_table(results.table, swept_keys(results))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("airpool.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    html = environment.get_template("report.html.j2").render(
        record=record,
        comparison=comparison and _opening(comparison, compared, figures),
        notes=[*record["notes"], *cut_notes(results)],
        at=describe(record["points"][record["traced_point"]]),
        answers=_answers(results),
        assumptions=assumptions(results),
        headings=headings,
        rows=rows[:_MOST_ROWS],
        hidden_rows=max(len(rows) - _MOST_ROWS, 0),
        label_columns=label_columns,
        figures=_embedded(overall, figures),
        viewer=viewer(results, list(rounds)),
        rounds=[(title, _embedded(plans, figures)) for title, plans in _sections(rounds)],
    )
    with replacing(folder / "report.html", durable=False) as partial_path:
        partial_path.write_text(html, encoding="utf-8")
