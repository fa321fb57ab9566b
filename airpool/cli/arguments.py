"""The command line's commands and their arguments.

Each command imports what it needs only when it runs, so that --help answers at once.
"""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from airpool import __version__
from airpool.support.errors import InputError

if TYPE_CHECKING:
    from airpool.api import Job
    from airpool.simulation.running.study import Study

app = typer.Typer(
    help="Simulate over-the-air pooling, beside coded QAM over OFDMA, as waveforms.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Backbone = StrEnum("Backbone", ["compact", "vgg11"])
TrainedPooling = StrEnum("TrainedPooling", ["max", "average", "hybrid"])
Cost = StrEnum("Cost", ["latency", "energy"])
Up = StrEnum("Up", ["auto", "x", "y", "z"])
Shading = StrEnum("Shading", ["auto", "lambert", "depth", "silhouette"])
IqFormat = StrEnum("IqFormat", ["cf32", "ci16", "cs8", "cu8"])
PreambleName = StrEnum(
    "PreambleName",
    {"auto": "auto", "airpool": "airpool", "wifi": "802.11a", "vehicular": "802.11p"},
)


def _home(path: Path | None) -> Path | None:
    """Expand a leading ~ in a path from the command line. None stays None."""
    return path and Path(os.path.expanduser(path))


def _path(text: str, **more: Any) -> Any:
    """Declare a command-line argument that is a path, with the help `text`."""
    return Argument(help=text, callback=_home, **more)


def _out(text: str) -> Any:
    """Declare a command-line option that takes a path, with the help `text`."""
    return Option(help=text, callback=_home)


def _finite(value: float | None) -> float | None:
    """Return a number from the command line, and refuse it if it is infinite or NaN."""
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter("must be a finite number")
    return value


def _number(text: str, **limits: Any) -> Any:
    """Declare a command-line option that takes a finite number, with the help `text`."""
    return Option(help=text, callback=_finite, **limits)


def _word(text: str, *names: str) -> Any:
    """Declare a command-line option that takes one of a few words in any case, with the help
    `text`."""
    return Option(*names, help=text, case_sensitive=False)


ScenarioName = Annotated[str, Argument(help="A TOML file, or a shipped example's name.")]
Overrides = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a key.")
]
Plugins = Annotated[
    list[Path] | None,
    Option("--plugin", metavar="FILE.py", help="Load your own schemes or channels."),
]
Workers = Annotated[int | None, Option(min=1, max=4096, help="Cores to use. Default: all.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on a Dask cluster.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Discard an earlier run in --out.")]
Dataset = Annotated[
    Path, _path("A view file, a folder with train.npz and test.npz, or a folder of pictures.")
]
Sensors = Annotated[int | None, Option(min=1, help="Use this many evenly spaced views.")]
SkipIncomplete = Annotated[
    bool, Option("--skip-incomplete", help="Leave out objects that lack a view.")
]


def _version(asked: bool) -> None:
    """Print airpool's version and exit, if --version was given."""
    if asked:
        print(f"airpool {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def _study(scenario: str, overrides: list[str] | None, plugins: list[Path] | None) -> "Study":
    """Load the plug-in files and the scenario named on the command line, apply the --set overrides,
    and return the scenario checked and ready to simulate."""
    from airpool.api import open_study
    from airpool.simulation.plugins.loading import load_plugin_files
    from airpool.simulation.scenario.loading import load_scenario
    from airpool.simulation.scenario.text import parse_assignment

    load_plugin_files(plugins or [])
    return open_study(load_scenario(scenario, dict(map(parse_assignment, overrides or []))))


@contextmanager
def _job(
    scenario: str,
    overrides: list[str] | None,
    plugins: list[Path] | None,
    workers: int | None,
    scheduler: str | None,
    unit: str,
) -> Iterator["Job"]:
    """Prepare the scenario named on the command line for running, and yield it as a `Job` while a
    progress bar is shown that counts in `unit`."""
    from airpool.api import Job
    from airpool.cli import terminal

    study = _study(scenario, overrides, plugins)
    with terminal.progress_bar(unit) as progress:
        yield Job(study, workers, scheduler, progress)


@app.command()
def run(
    scenario: ScenarioName,
    out: Annotated[Path | None, _out("Result folder. Default: results/NAME.")] = None,
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    plugins: Plugins = None,
) -> None:
    """Simulate a scenario, or continue an interrupted run of it."""
    from airpool.cli import terminal

    with _job(scenario, overrides, plugins, workers, scheduler, "rounds") as job:
        results = job.run_into(out, overwrite, terminal.show_results)
    terminal.show_folder(results.folder, job.study)


@app.command()
def compare(
    scenario: ScenarioName,
    agreement: Annotated[
        float | None, _number("Target: agreement with error-free pooling. Default: 0.97.")
    ] = None,
    accuracy_loss: Annotated[float | None, _number("Target: accuracy lost, such as 0.01.")] = None,
    mse: Annotated[float | None, _number("Target: the MSE.")] = None,
    cost: Annotated[Cost, _word("What to minimise.")] = Cost.latency,
    candidates: Annotated[
        int,
        Option(
            min=1,
            max=1000,
            help="Settings that each scheme tries on the calibration objects.",
        ),
    ] = 21,
    out: Annotated[Path | None, _out("Result folder. Default: results/NAME-compared.")] = None,
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    plugins: Plugins = None,
) -> None:
    """Find each scheme's least latency for a target, and say which scheme wins."""
    from airpool.cli import terminal

    with _job(scenario, overrides, plugins, workers, scheduler, "per cent") as job:
        from airpool.comparing import Contest

        stated: Any = {"agreement": agreement, "accuracy_loss": accuracy_loss, "mse": mse}
        contest = Contest.of(job, stated, cost.value, candidates)
        comparison = contest.run_into(out, overwrite, terminal.show_comparison)
    terminal.show_folder(comparison.folder, job.study)


@app.command()
def check(scenario: ScenarioName, overrides: Overrides = None, plugins: Plugins = None) -> None:
    """Validate a scenario, and print derived quantities and the size of the run."""
    from airpool.cli import terminal

    terminal.show_study(_study(scenario, overrides, plugins))


@app.command()
def examples(name: Annotated[str | None, Argument(help="The example to print.")] = None) -> None:
    """List the shipped scenarios, or print one."""
    from airpool.simulation.scenario.examples import example_path, example_paths

    if name:
        sys.stdout.buffer.write(example_path(name).read_bytes())
        return
    for stem, path in example_paths().items():
        print(f"{stem:<22}{path.read_text(encoding='utf-8').splitlines()[0].lstrip('# ')}")


@app.command()
def plot(folder: Annotated[Path, _path("A result folder.", metavar="DIR")]) -> None:
    """Draw the figures and the report again from saved results."""
    from airpool.report.page import write_report
    from airpool.simulation.comparison.storage import is_finished, load_comparison
    from airpool.simulation.results.folder import locked
    from airpool.simulation.results.storage import load_results

    comparison = load_comparison(folder) if is_finished(folder) else None
    results = comparison.results if comparison else load_results(folder)
    with locked(folder):
        write_report(results, folder, comparison)
    print(f"Wrote {folder / 'report.html'}")


@app.command()
def render(
    meshes: Annotated[Path, _path("Meshes or point clouds: a file, a folder, or `shapes`.")],
    out: Annotated[Path, _out("The view file to write (.npz).")],
    views: Annotated[int, Option(min=1, max=360, help="Cameras on the ring.")] = 12,
    elevation: Annotated[
        float, _number("The cameras' elevation, in degrees.", min=-90, max=90)
    ] = 30,
    azimuth: Annotated[float, _number("The first camera's azimuth, in degrees.")] = 0,
    size: Annotated[int, Option(min=8, max=1024, help="Pixels on a side.")] = 64,
    up: Annotated[
        Up, _word("The upward axis. auto: y for ShapeNet, HDF5 and text with split lists, else z.")
    ] = Up.auto,
    shading: Annotated[
        Shading, _word("How surfaces are shaded. auto: lambert, mixed with depth for point clouds.")
    ] = Shading.auto,
    seed: Annotated[
        int, Option(min=0, help="Seeds the train/test split of objects that have none.")
    ] = 1,
    subset: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="Which variant or split of the data set to draw. Repeat it to join several.",
        ),
    ] = None,
) -> None:
    """Draw OFF, OBJ, PLY and STL meshes, or point clouds, as views."""
    from airpool.cli import commands
    from airpool.inference.data.renderer import Camera

    camera = Camera(views, elevation, azimuth, size, up.value, shading.value)
    commands.render(meshes, camera, out, seed, subset or ())


@app.command()
def train(
    dataset: Dataset,
    out: Annotated[Path, _out("The model folder to write, or to continue.")],
    backbone: Annotated[Backbone, _word("The sensor network.")] = Backbone.compact,
    pooling: Annotated[
        TrainedPooling, _word("How the sensors' features are pooled.")
    ] = TrainedPooling.max,
    alpha: Annotated[float, _number("Exponent of hybrid pooling.", min=1, max=100)] = 2,
    sensors: Sensors = None,
    epochs: Annotated[int, Option(min=1)] = 30,
    batch: Annotated[
        int | None,
        Option(min=1, help="Objects in each training step. Default: 32, or 4 for vgg11."),
    ] = None,
    learning_rate: Annotated[
        float | None, _number("The peak learning rate. Default: 5e-3, or 5e-5 for vgg11.", min=1e-9)
    ] = None,
    validation: Annotated[
        float, _number("Share of training objects that is kept for validation.", min=0.001, max=0.9)
    ] = 0.1,
    augment: Annotated[bool, Option(help="Mirror, stretch and shift views.")] = True,
    balance: Annotated[
        bool, Option(help="Weigh classes equally in the loss, or else objects.")
    ] = True,
    seed: Annotated[int, Option(min=0, max=2**31 - 1)] = 1,
    weights: Annotated[
        Path | None, _out("Pretrained sensor weights (.npz or .weights.h5).")
    ] = None,
    air_snr_db: Annotated[
        float | None,
        _number("Fine-tune the server on features AirPooled at this SNR.", min=-100, max=200),
    ] = None,
    air_alpha: Annotated[
        float | None,
        _number(
            "AirPooling's alpha for that fine-tuning. Default: that of least MSE.", min=1, max=100
        ),
    ] = None,
    skip_incomplete: SkipIncomplete = False,
) -> None:
    """Train a multi-view network, split into a sensor and a server model."""
    from airpool.cli import commands
    from airpool.inference.networks.training import TrainingSettings

    settings = TrainingSettings(
        backbone=backbone.value,
        pooling=pooling.value,
        alpha=alpha,
        sensors=sensors,
        epochs=epochs,
        batch=batch or (32 if backbone is Backbone.compact else 4),
        learning_rate=learning_rate,
        validation_share=validation,
        augment=augment,
        seed=seed,
        weights=str(weights) if weights else None,
        air_snr_db=air_snr_db,
        air_alpha=air_alpha,
        balance=balance,
    )
    commands.train(dataset, settings, out, skip_incomplete)


@app.command()
def extract(
    model_dir: Annotated[Path, _path("The folder that `train` wrote.")],
    dataset: Dataset,
    out: Annotated[Path, _out("The feature file to write (.npz).")],
    sensors: Sensors = None,
    calibration: Annotated[
        int, Option(min=0, help="Training objects to add for calibration.")
    ] = 512,
    skip_incomplete: SkipIncomplete = False,
) -> None:
    """Write the features of a data set's test objects."""
    from airpool.cli import commands

    commands.extract(model_dir, dataset, out, sensors, calibration, skip_incomplete)


@app.command()
def inspect(
    recording: Annotated[Path, _path("A SigMF recording or archive, or raw IQ.")],
    out: Annotated[
        Path | None, _out("Folder for the figures. Default: results/inspect-NAME.")
    ] = None,
    iq_format: Annotated[
        IqFormat | None, _word("The sample format of raw IQ, little-endian.", "--format")
    ] = None,
    sample_rate: Annotated[
        float | None, _number("The sample rate in hertz. Raw IQ needs it.", min=1)
    ] = None,
    preamble: Annotated[PreambleName, _word("The preamble to search for.")] = PreambleName.auto,
    member: Annotated[
        str | None, Option(metavar="NAME", help="Which recording of an archive that has several.")
    ] = None,
    channel: Annotated[
        int | None,
        Option(
            min=0,
            help="Which channel to read, from 0. For an array, the antenna to search for frames.",
        ),
    ] = None,
) -> None:
    """Find the frames in recorded IQ, and plot spectrum, timing and offset."""
    from airpool.cli.inspecting import inspect_recording
    from airpool.support.iq_files.reading import read_recording

    opened = read_recording(recording, iq_format and iq_format.value, sample_rate, member, channel)
    parts = ["inspect", recording.stem, member and Path(member).name, channel]
    name = "-".join(str(part) for part in parts if part is not None)
    inspect_recording(opened, preamble.value, out or Path("results", name))


@app.command()
def paper(
    out: Annotated[Path, _out("Folder for the figures and their numbers.")] = Path("results/paper"),
    features: Annotated[
        Path | None, _out("A feature file for the histogram. Default: the built-in shapes.")
    ] = None,
) -> None:
    """Draw the paper's figures that need no radio."""
    from airpool.report.paper import write_paper_figures

    for path in write_paper_figures(out, features):
        print(f"Wrote {path}")


def main() -> None:
    """Run the command line, print any error as a short message, and exit.

    The exit status is 0 for success, 2 for bad input, and 1 for any other failure.
    """
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        app(prog_name="airpool")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except (OSError, MemoryError) as error:
        print(
            f"Error: {str(error) or 'out of memory'}. Finished work is saved; the same command "
            "continues it.",
            file=sys.stderr,
        )
        sys.exit(1)
    except SystemExit as stopped:
        if stopped.code == 130:
            print(
                "Interrupted. Finished work is saved; the same command continues it.",
                file=sys.stderr,
            )
            sys.exit(1)
        raise
