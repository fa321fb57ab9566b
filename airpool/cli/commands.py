"""The commands `render`, `train` and `extract`: calling the work, and printing its progress."""

import itertools
from collections.abc import Sequence
from pathlib import Path

from airpool.cli import terminal
from airpool.inference import extraction
from airpool.inference.data import clouds, meshes
from airpool.inference.data.pictures import open_dataset
from airpool.inference.data.renderer import Camera
from airpool.inference.data.views import ViewSet
from airpool.inference.networks import training
from airpool.inference.networks.checkpoint import Epoch
from airpool.support.errors import InputError


def _check_new_file(out: Path) -> None:
    """Raise `InputError` unless the path in --out ends in .npz and does not exist yet."""
    if out.suffix != ".npz":
        raise InputError(f"--out {out}: must end in .npz")
    if out.exists():
        raise InputError(f"--out {out}: already exists; choose another name, or remove it")


def _dataset(path: Path, skip_incomplete: bool) -> ViewSet:
    """Open a data set of views, and print its notes and warnings. With `skip_incomplete`, objects
    that lack a view are left out with a warning."""
    data = open_dataset(path, terminal.warn if skip_incomplete else None)
    terminal.remarks(data.notes, data.warnings)
    return data


def render(root: Path, camera: Camera, out: Path, seed: int, subsets: Sequence[str]) -> None:
    """Render the meshes or point clouds under `root` into the new view file `out`, and print
    progress and a summary."""
    _check_new_file(out)
    found, done = clouds.find_shapes(root, subsets), itertools.count(1)
    terminal.remarks((), tuple(found.warnings))
    total = len(found.shapes)
    with terminal.progress_bar(found.kind) as progress:

        def on_shape(problem: str | None) -> None:
            if problem:
                terminal.warn(problem)
            progress(next(done), total)

        drawn = meshes.render_shapes(found, camera, out, seed, on_shape)
    terminal.say(f"Wrote {out}: {drawn} of {total} objects, {camera.views} views each.")
    if found.kind != "meshes" and camera.up == "auto":
        up = " or ".join(sorted({shape.up for shape in found.shapes}))
        terminal.say(f"These are views of points, with {up} taken as up; --up changes that.")


def train(
    dataset: Path, settings: training.TrainingSettings, out: Path, skip_incomplete: bool
) -> None:
    """Train a multi-view network on a data set into the model folder `out`, and print each epoch's
    loss and accuracy, and a summary."""

    def on_epoch(epoch: Epoch) -> None:
        terminal.say(
            f"Epoch {epoch.number}/{settings.epochs}: loss {epoch.loss:.3f}, "
            f"validation accuracy {100 * epoch.validation_accuracy:.1f} %"
        )

    leaks: list[str] = []

    def on_leak(warning: str) -> None:
        leaks.append(warning)
        terminal.warn(warning)

    card = training.train(_dataset(dataset, skip_incomplete), settings, out, on_epoch, on_leak)
    if air := card["air_validation_accuracy"]:
        terminal.say(
            f"AirPooled validation accuracy: {100 * air['before']:.1f} % before fine-tuning, "
            f"{100 * air['after']:.1f} % after."
        )
    tested = (
        ""
        if card["test_accuracy"] is None
        else f", test accuracy {100 * card['test_accuracy']:.2f} %"
    )
    terminal.say(f"Wrote {out}: epoch {card['chosen_epoch']}, N = {card['size']}{tested}.")
    for warning in leaks:  # Repeat these beside the accuracy that they put in doubt.
        terminal.warn(warning)


def extract(
    model_dir: Path,
    dataset: Path,
    out: Path,
    sensors: int | None,
    calibration: int,
    skip_incomplete: bool,
) -> None:
    """Run a trained sensor network over a data set, write the features of its test objects and of
    up to `calibration` others to the new file `out`, and print a summary."""
    _check_new_file(out)
    data = _dataset(dataset, skip_incomplete)
    with terminal.progress_bar("objects") as progress:
        scored, others = extraction.extract(model_dir, data, out, sensors, calibration, progress)
    terminal.say(f"Wrote {out}: {scored} test objects and {others} for calibration.")
