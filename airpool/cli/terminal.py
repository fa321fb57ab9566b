"""Printing the commands' tables, notes, warnings and progress bars."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table

if TYPE_CHECKING:
    from airpool.simulation.comparison.outcome import Comparison
    from airpool.simulation.results.table import Results
    from airpool.simulation.running.study import Study

_MOST_ROWS = 80


def _console(stderr: bool = False, width: int | None = None) -> Console:
    """Return a rich console that prints text as it is, with no markup or highlighting."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=width)


def say(text: str) -> None:
    """Print a line to standard output."""
    _console().print(text, soft_wrap=True)


def warn(text: str) -> None:
    """Print a warning to standard error."""
    _console(stderr=True).print(f"Warning: {text}", style="yellow", soft_wrap=True)


def remarks(notes: Iterable[str], warnings: Iterable[str]) -> None:
    """Print notes and then warnings to standard output, each on its own line."""
    for note in notes:
        say(f"Note: {note}")
    for warning in warnings:
        _console().print(f"Warning: {warning}", style="yellow", soft_wrap=True)


@contextmanager
def progress_bar(unit: str) -> Iterator[Callable[[int, int], None]]:
    """Show a progress bar that counts in `unit` on standard error, if that is a terminal, and yield
    a function `update(done, total)` that moves it."""
    console = _console(stderr=True)
    columns = (BarColumn(), MofNCompleteColumn(), TextColumn(unit), TimeRemainingColumn())
    with Progress(
        *columns,
        console=console,
        transient=True,
        disable=not console.is_terminal,
        refresh_per_second=4,
    ) as bar:
        task = bar.add_task("", total=None)

        def update(done: int, total: int) -> None:
            bar.update(task, completed=done, total=total)
            if done == total:
                bar.stop()

        yield update


def table(headings: list[str], rows: list[list[str]], text_columns: int = 1) -> None:
    """Print a table, or the first rows of a long one.

    The first `text_columns` are aligned left, and the rest right. It is never made narrower than
    its content, since a wrapped line is better than a cut number.
    """
    drawn = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        drawn.add_column(heading, justify="left" if index < text_columns else "right")
    for row in rows[:_MOST_ROWS]:
        drawn.add_row(*row)
    _console(width=1000).print(drawn)
    if len(rows) > _MOST_ROWS:
        say(f"… and {len(rows) - _MOST_ROWS} more rows")


def show_results(results: "Results") -> None:
    """Print the main columns of a run's results, and its notes and warnings."""
    from airpool.recordings.writing import cut_notes
    from airpool.simulation.results.summary import summary_table
    from airpool.simulation.results.table import swept_keys

    table(*summary_table(results.table, swept_keys(results)))
    remarks([*results.notes, *cut_notes(results)], results.warnings)


def show_comparison(comparison: "Comparison") -> None:
    from airpool.simulation.comparison.outcome import chosen_table

    say(f"{comparison}\n")
    table(*chosen_table(comparison))
    remarks(comparison.notes, [*comparison.warnings, *comparison.results.warnings])


def show_folder(folder: Path | None, study: "Study") -> None:
    """Print where the results were saved, and point to report.html if figures were drawn."""
    drawn = study.scenario.points[0].output.figures
    say(f"Saved in {folder}" + "; open report.html there." * drawn)


def show_study(study: "Study") -> None:
    """Print what `airpool check` reports on a valid scenario: the size of the run, the quantities
    derived from its settings, and its notes and warnings."""
    from airpool.simulation.results.table import gathered

    scenario, outlines = study.scenario, study.outlines
    rounds = sum(outline.rounds for outline in outlines)
    say(
        f"{scenario.origin} is valid: {len(outlines)} points × {len(study.scheme_names)} "
        f"schemes, {rounds:,} rounds a scheme."
    )
    described = [_derived(study, index) for index in range(min(len(outlines), _MOST_ROWS + 1))]
    varying = [name for name in described[0] if len({each[name] for each in described}) > 1]
    table(
        ["derived quantity", "value"],
        [[k, v] for k, v in described[0].items() if k not in varying],
        2,
    )
    if varying:
        say("")
        rows = [
            [*map(str, swept.values()), *(each[k] for k in varying)]
            for swept, each in zip(scenario.swept, described, strict=False)
        ]
        table([*scenario.swept[0], *varying], rows, 0)
    swept = list(scenario.swept)
    remarks(
        gathered((each.notes for each in outlines), swept),
        gathered((each.warnings for each in outlines), swept),
    )


def _senders(study: "Study", index: int) -> dict[str, str]:
    """Describe how many sensors send at sweep point `index` and how they are chosen, as table
    entries by heading. Only schemes that set `senders` at some point are listed."""
    points, sensors, described = study.scenario.points, study.outlines[index].sensors, {}
    for name, scheme in points[index].schemes.items():
        if any(point.schemes[name].senders for point in points):
            if (fixed := scheme._fixed_senders(sensors)) is None:
                text = f"{scheme.senders}, by channel"
            elif isinstance(scheme.senders, tuple):
                text = f"sensors {', '.join(map(str, fixed))}"
            else:
                text = f"{len(fixed)}, spread" if len(fixed) < sensors else "all"
            described[f"senders of {name}"] = text
    return described


def _derived(study: "Study", index: int) -> dict[str, str]:
    """Return the quantities that follow from the settings of sweep point `index`, such as the
    sample rate, delay spread and sounding time, as text by heading."""
    from airpool.mac.frame.clock import sounding_symbols
    from airpool.phy.channel.gain_distribution import share_below

    outline, link = study.outlines[index], study.cell(index).link
    radios, ofdm = link.radios, link.radios.ofdm
    per_sample_us, symbol_ms = 1e6 / ofdm.sample_rate_hz, 1e3 * ofdm.symbol_s
    sounding_ms = sounding_symbols(link, link.sounder.groups) * symbol_ms
    # This asks of the whole sweep, so that all points have the same rows.
    has_array = any(point.server.antennas > 1 for point in study.scenario.points)
    of_all = " of all sensors" * bool(senders := _senders(study, index))
    is_swept = "server.antennas" in study.scenario.swept[index]
    at_one = " at one antenna" * has_array
    truncated = share_below(link.profile.distribution, link.truncation)
    quantities = {
        "sensors K": outline.sensors,
        **senders,
        **({"antennas M": radios.antennas} if has_array and not is_swept else {}),
        "features N": outline.size,
        "rounds": outline.rounds,
        "calibration objects": len(study.source(index).calibration),
        "sample rate": f"{ofdm.sample_rate_hz / 1e6:.4g} MS/s",
        "subcarrier spacing": f"{ofdm.spacing_hz / 1e3:.4g} kHz",
        "symbol with prefix": f"{ofdm.symbol_s * 1e6:.4g} µs",
        "prefix": f"{ofdm.prefix * per_sample_us:.3g} µs",
        "last path": f"{link.profile.delays.max() * per_sample_us:.3g} µs",
        "RMS delay spread, all paths": f"{link.profile.rms_delay * per_sample_us * 1e3:.3g} ns",
        "Doppler": f"{radios.doppler_hz:.3g} Hz",
        "largest carrier offset": f"{radios.sync.oscillator_ppm * radios.carrier_hz / 1e9:.3g} kHz",
        f"SNR{at_one}": f"{link.snr_db:.2f} dB",
        f"budget over received level{at_one}": f"{10 * math.log10(radios.budget):.2f} dB",
        f"truncated{at_one}": f"{100 * truncated:.3g} %",
        "real-packed payload": f"{math.ceil(outline.size / ofdm.subcarriers) * symbol_ms:.3f} ms",
        f"one sounding{of_all}": f"{sounding_ms:.3f} ms",
        "feedback bits": link.sounder.feedback_bits or "none",
        "memory for a worker": f"about {outline.worker_bytes / 1e9:.1f} GB",
    }
    return {name: str(value) for name, value in quantities.items()}
