"""Deciding which figures a run or a comparison has."""

from collections.abc import Callable, Hashable, Iterator
from functools import partial

from matplotlib.axes import Axes

from airpool.mac.columns import CAUSES
from airpool.report import (
    array,
    bars,
    channels,
    constellations,
    energy,
    frontiers,
    papr,
    signals,
    spectra,
    sweeps,
    waveforms,
    winners,
)
from airpool.report.modulation import has_evm
from airpool.report.saving import Plan
from airpool.report.style import PANEL_INCHES
from airpool.simulation.comparison.outcome import Comparison
from airpool.simulation.results.table import Results
from airpool.support.files import file_stem
from airpool.support.trace import Trace

MOST_TRACED = 8
_STEMS = {"accuracy_loss": "accuracy-loss", "tx_power_max_db": "loudest-sensor"}
_STEMS |= {"aclr_db": "aclr", "peak_db": "peak"}
_STREAMS_CAPTION = (
    "Each stream of the first MU-MIMO group, in decoding order. EVM weighs symbols as the "
    "decoder does."
)
_SPECTRUM_CAPTION = (
    "Spectrum, with the sensor's power in its channel and in both neighbours. The server's is "
    "without the path loss."
)
# The arrays that these figures read from a single-antenna trace. Schemes often have equal ones.
_READS = {
    "channel": ("known_channel", "truncated"),
    "estimate": ("true_channel", "known_channel", "locked", "sounded", "senders"),
    "timing": ("timing_metric", "timed", "senders"),
    "offsets": ("locked", "residual_hz", "lateness_s", "senders"),
}


def sweep_figures(results: Results) -> Iterator[Plan]:
    """Yield the figures, not yet drawn, that sum up a run: each measure over the sweep, quality
    against latency, bar charts, heat maps and the PAPR."""
    table, schemes = results.table, list(results.record["scenario"]["schemes"])
    quality = next(
        column for column in ("accuracy", "agreement", "mse") if table[column].notna().any()
    )
    keys = sweeps.varying_keys(results)
    lines = min(len(schemes) * (table[keys[1:]].drop_duplicates().shape[0] if keys[1:] else 1), 13)
    size = (PANEL_INCHES[0], PANEL_INCHES[1] + 0.1 * lines * (lines > 4))

    def dashes(column: str) -> str:
        drawn = keys and table[column][table["guard_ms"].isna()].notna().any()
        return ". Dashed lines are analytical baselines." if drawn else ""

    captions = {
        "accuracy_loss": "Accuracy lost to the link, paired by object",
        "accuracy": "Accuracy",
        "agreement": "Agreement with error-free pooling",
        "mse": "Mean squared error",
        "latency_ms": "Latency",
        "energy_ms": "Energy that a sensor radiates in a round",
        "tx_power_max_db": "The loudest sensor's mean power",
        "aclr_db": "Power in the channel over that in the worse neighbour",
        "peak_db": "The peak power that 1 % of bursts exceed",
        "streams": "Sensors that share a subcarrier",
    }
    for column, caption in captions.items():
        if f"{column}_low" in table and table[column].notna().any():
            yield Plan(
                _STEMS.get(column, column.removesuffix("_ms")),
                f"{caption}, with 95 % intervals{dashes(column)}",
                partial(sweeps.plot_metric, results, column),
                size,
            )
    draw = partial(sweeps.plot_tradeoff, results, quality)
    yield Plan("tradeoff", f"Quality against latency{dashes(quality)}", draw, size)
    for column, stem, caption, plot in (
        ("guard_ms", "air-time", "Air time by part", bars.plot_air_time),
        (CAUSES[0], "error-budget", "Where the error comes from", bars.plot_error_budget),
    ):
        if count := len(bars.bar_rows(results, column)[1]):
            yield Plan(
                stem,
                caption,
                partial(plot, results),
                (PANEL_INCHES[0], max(PANEL_INCHES[1], 1 + 0.19 * count)),
            )
    for number, name in enumerate(schemes[:MOST_TRACED] if len(keys) > 1 else []):
        draw = partial(sweeps.plot_heatmap, results, name, quality)
        yield Plan(f"heatmap-{file_stem(name, number)}", f"{name}: {quality} over two keys", draw)
    if any(trace.sensors for trace in results.traces.values()):
        yield Plan("papr", "Peak power of the sensors' symbols", partial(papr.plot_papr, results))


def _pattern_caption(results: Results, name: str) -> str:
    """Return the caption for the figure of a scheme's array pattern."""
    trace = results.traces[name]
    is_digital = "team" in trace.arrays
    what = "The first MU-MIMO group's LMMSE filters" if is_digital else "The first combiner"
    if not array.has_pattern(trace) or array.directions_deg(results, trace) is None:
        return (
            f"{what}, by antenna. No directions are known for this channel, so it has no pattern."
        )
    nulls = " A stream that is already cancelled needs no null." * array.cancels(results, name)
    return (
        f"{what}: the gain for a plane wave. Scattered paths are not in a pattern, so a sensor's "
        f"gain is not just that at its direction.{nulls}"
    )


def _content(figure: str, trace: Trace) -> Hashable:
    """Return a key that is equal for two schemes whose traces would give the same picture for this
    figure, or None if the figure is never shared between schemes."""
    if figure not in _READS or trace.antennas > 1:
        return None
    read = {name: trace.arrays[name] for name in _READS[figure] if name in trace.arrays}
    return figure, *((name, own.dtype, own.shape, own.tobytes()) for name, own in read.items())


def round_figures(results: Results, name: str) -> Iterator[Plan]:
    """Yield the figures, not yet drawn, that apply to the traced round of the scheme `name`."""
    trace = results.traces[name]
    has, energies = trace.arrays.__contains__, energy.has_energies(trace)
    stem = file_stem(name, list(results.record["scenario"]["schemes"]).index(name))
    figures: tuple[tuple[str, str, Callable[..., Axes], bool], ...] = (
        ("waveforms", "Envelopes at the sensors and the server", waveforms.plot_waveforms, True),
        ("iq", "I and Q of the payload's first symbol", waveforms.plot_iq, True),
        ("spectrum", _SPECTRUM_CAPTION, spectra.plot_spectrum, True),
        ("spectrogram", "Spectrogram of the whole round", spectra.plot_spectrogram, True),
        ("grid", "Resource grid at the server", signals.plot_grid, True),
        ("channel", "Channel gains", channels.plot_channel, has("known_channel")),
        (
            "estimate",
            "Estimated against true channel",
            channels.plot_estimate,
            has("true_channel") and has("known_channel"),
        ),
        ("timing", "Finding the beacon", signals.plot_timing, has("timing_metric")),
        (
            "offsets",
            "Residual offsets",
            signals.plot_offsets,
            bool(abs(trace.arrays["residual_hz"]).max() > 1e-6),
        ),
        (
            "constellation-raw",
            "Symbols before equalisation",
            partial(constellations.plot_constellation, equalised=False),
            has("raw_points"),
        ),
        (
            "constellation",
            "Symbols after equalisation" if has("equalised_points") else "The received sums",
            constellations.plot_constellation,
            not energies,
        ),
        ("evm", "EVM by subcarrier", constellations.plot_evm, has_evm(trace)),
        ("pattern", _pattern_caption(results, name), array.plot_pattern, array.has_pattern(trace)),
        ("streams", _STREAMS_CAPTION, array.plot_streams, has("team")),
        ("energies", "Energies at the server", energy.plot_energies, energies),
        (
            "energy-curve",
            "From energy to feature",
            energy.plot_energy_curve,
            energy.has_curve(trace),
        ),
        ("recovery", "Recovered against true features", signals.plot_recovery, has("exact")),
    )
    sizes: dict[str, Callable[[], tuple[float, float]]] = {
        "pattern": lambda: array.pattern_inches(results, name),
        "streams": lambda: array.streams_inches(trace),
    }
    for suffix, caption, plot, applies in figures:
        if applies:
            size = sizes[suffix]() if suffix in sizes else PANEL_INCHES
            draw = partial(plot, results, name)
            yield Plan(f"{stem}-{suffix}", caption, draw, size, _content(suffix, trace))


def traced_figures(results: Results) -> dict[str, list[Plan]]:
    """Return the figures, not yet drawn, of each scheme's traced round, by the scheme's name. Only
    the first `MOST_TRACED` schemes get any."""
    return {name: list(round_figures(results, name)) for name in list(results.traces)[:MOST_TRACED]}


def comparison_figures(comparison: Comparison) -> Iterator[Plan]:
    """Yield a comparison's figures, not yet drawn: the winners over the sweep, and the curves and
    candidates at the traced sweep point and the first few."""
    record = comparison.results.record
    if sweeps.varying_keys(comparison.results):
        caption = "Who wins where, and by what ratio to the next"
        yield Plan("winners", caption, partial(winners.plot_winners, comparison))
    for point in sorted({record["traced_point"], *range(min(len(record["points"]), MOST_TRACED))}):
        if not comparison.curves.empty:
            caption = (
                "Each scheme's curve on the scored objects, with the 95 % interval of its cost. "
                "A ring marks its recommended setting."
            )
            yield Plan(
                f"curves-{point}", caption, partial(frontiers.plot_curves, comparison, point)
            )
        caption = "The settings that were tried on the calibration objects, and their frontiers"
        yield Plan(
            f"frontier-{point}", caption, partial(frontiers.plot_frontier, comparison, point)
        )
