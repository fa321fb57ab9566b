"""The built-in source: generated shapes, seen through the small model that ships with airpool."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from airpool.inference.data import shapes
from airpool.inference.data.renderer import Camera, render
from airpool.inference.networks.server import load_network
from airpool.inference.networks.training import read_card
from airpool.pooling.task import Classifier
from airpool.support.arraytypes import Features, Indices
from airpool.support.build import CODE_HASH, arithmetic
from airpool.support.disk_cache import cached

MODEL_DIR = Path(__file__).with_name("shapes_model")
CALIBRATION_OBJECTS = 100


@functools.cache
def card() -> dict[str, Any]:
    """Return the description (model.json) of the model that ships with airpool."""
    return read_card(MODEL_DIR)


@functools.cache
def server() -> Classifier:
    """Load the server's classifier of the model that ships with airpool."""
    return load_network(MODEL_DIR / "server.keras")


@functools.lru_cache(maxsize=4)
def features(split: str, count: int) -> tuple[Features, Indices]:
    """Return the features [count, 12, N] and labels of the first generated shapes of a split.

    The features are cached on disk. The shipped model was trained on the split "train" only.
    """
    content = cached(["shapes", split, str(count), *_origin()], lambda: _extracted(split, count))
    values = np.frombuffer(content, np.float32).reshape(count, Camera().views, -1)
    return values.copy(), np.arange(count) % len(shapes.CLASSES)


def _extracted(split: str, count: int) -> bytes:
    """Render a split's first generated shapes, and return their features as float32 bytes."""
    sensor = load_network(MODEL_DIR / "sensor.keras")
    return b"".join(
        sensor(render(shapes.generate(split, index), Camera())).tobytes() for index in range(count)
    )


def _origin() -> list[str | bytes]:
    """List what the built-in shapes' features depend on, for the key of the disk cache."""
    return [CODE_HASH, (MODEL_DIR / "sensor.keras").read_bytes(), *arithmetic()]
