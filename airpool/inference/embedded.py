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
    return read_card(MODEL_DIR)


@functools.cache
def server() -> Classifier:
    return load_network(MODEL_DIR / "server.keras")


@functools.lru_cache(maxsize=4)
def features(split: str, count: int) -> tuple[Features, Indices]:
    """[count, 12, N] and labels of a split's first objects. The model has seen only "train"."""
    content = cached(["shapes", split, str(count), *_origin()], lambda: _extracted(split, count))
    values = np.frombuffer(content, np.float32).reshape(count, Camera().views, -1)
    return values.copy(), np.arange(count) % len(shapes.CLASSES)


def _extracted(split: str, count: int) -> bytes:
    sensor = load_network(MODEL_DIR / "sensor.keras")
    return b"".join(
        sensor(render(shapes.generate(split, index), Camera())).tobytes() for index in range(count)
    )


def _origin() -> list[str | bytes]:
    return [CODE_HASH, (MODEL_DIR / "sensor.keras").read_bytes(), *arithmetic()]
