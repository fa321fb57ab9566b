"""Running a trained sensor network over a data set, into a feature file."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from airpool.inference import feature_file
from airpool.inference.data.views import ViewSet, evenly_spaced
from airpool.inference.networks.server import load_network
from airpool.inference.networks.training import read_card
from airpool.support.array_files import writing_arrays
from airpool.support.arraytypes import Features, Indices
from airpool.support.errors import InputError

_BATCH_PIXELS = 2**19


def extracted(sensor: Any, data: ViewSet, objects: Indices, sensors: int) -> Iterator[Features]:
    """Run the sensor network on these objects' views, and yield features [objects, sensors, N] in
    batches."""
    step = max(1, _BATCH_PIXELS // (sensors * int(np.prod(sensor.input_shape))))
    for first in range(0, len(objects), step):
        pixels = data.read(objects[first : first + step], sensors, sensor.input_shape)
        yield sensor(pixels).reshape(len(pixels), sensors, -1)


def extract(
    model_dir: Path,
    data: ViewSet,
    out: Path,
    sensors: int | None = None,
    calibration: int = 512,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> tuple[int, int]:
    """Run a trained sensor network over a data set, and write the features to a .npz file.

    The file holds the test objects, and up to `calibration` others. Both counts are returned.
    Calibration takes the model's validation objects first, since they behave like unseen ones.
    """
    card = read_card(model_dir)
    if unknown := [name for name in data.classes if name not in card["classes"]]:
        raise InputError(
            f"the data set has a class '{unknown[0]}' that {model_dir} was not trained on"
        )
    data = data.with_split(card["settings"]["seed"])
    sensors = len(evenly_spaced(data.view_count, sensors or min(card["sensors"], data.view_count)))
    scored, others = data.objects_in("test"), np.flatnonzero(data.split != "test")
    if len(scored) == 0:
        raise InputError("the data set has no test objects; give the folder that holds both splits")
    others = np.random.default_rng(card["settings"]["seed"]).permutation(others)
    unseen_first = np.argsort(
        ~np.isin(data.names[others], card["validation_objects"]), kind="stable"
    )
    parts = {"features": scored, "calibration": np.sort(others[unseen_first[:calibration]])}
    sensor, done = load_network(model_dir / "sensor.keras"), 0
    size = sensor(np.zeros(sensor.input_shape, np.float32)).size
    if len(sensor.input_shape) != 3 or sensor.input_shape[2] not in (1, 3) or size != card["size"]:
        raise InputError(
            f"{model_dir / 'sensor.keras'}: turns {sensor.input_shape} into {size} features, not "
            f"a grey or RGB picture into the {card['size']} that model.json names"
        )
    with writing_arrays(out) as writer:
        for name, objects in parts.items():
            if len(objects):
                with writer.start(name, (len(objects), sensors, card["size"]), np.float32) as file:
                    for batch in extracted(sensor, data, objects, sensors):
                        file.write(batch.tobytes())
                        done += len(batch)
                        on_progress(done, sum(map(len, parts.values())))
        as_model = np.array([card["classes"].index(name) for name in data.classes])
        writer.add("format_version", feature_file.FORMAT_VERSION)
        writer.add("labels", as_model[data.labels[scored]])
        writer.add("names", data.names[scored])
        writer.add("classes", card["classes"])
        writer.add("pooling", card["settings"]["pooling"])
        writer.add("feature_channels", card["feature_channels"])
    return len(scored), len(parts["calibration"])
