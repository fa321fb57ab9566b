"""The server's classifier: pooled features [batch, N] to class scores [batch, classes]."""

import math
import tempfile
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from airpool.inference.networks.models import load_keras
from airpool.inference.networks.numpy_runner import Layer, NumpyNetwork, read_numpy_network
from airpool.pooling.task import Classifier
from airpool.support import frameworks
from airpool.support.arraytypes import Features
from airpool.support.errors import InputError

_KERAS_LOCK = threading.Lock()


class KerasNetwork:
    """A model that numpy cannot run, and that Keras runs. It is pickled as its file's bytes."""

    def __init__(self, path: Path) -> None:
        self._model = load_keras(path)
        self._saved = path.read_bytes()
        inputs, outputs = (getattr(self._model, name, None) or [] for name in ("inputs", "outputs"))
        if len(inputs) != 1 or len(outputs) != 1 or None in inputs[0].shape[1:]:
            raise InputError(f"{path}: the model must have one input of fixed size and one output")
        self.input_shape: tuple[int, ...] = tuple(inputs[0].shape[1:])

    def __call__(self, inputs: Any) -> Features:
        """Run the Keras model on a batch of inputs, one thread at a time, and return its
        outputs."""
        tree = frameworks.keras().tree  # the input and the output may be in a list or a dict
        with _KERAS_LOCK:
            batch = np.asarray(inputs, np.float32).reshape(-1, *self.input_shape)
            packed = tree.pack_sequence_as(getattr(self._model, "input", batch), [batch])
            (scores,) = tree.flatten(self._model(packed, training=False))
            return np.asarray(scores, np.float32)

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_bytes, (self._saved,)


def _from_bytes(saved: bytes) -> KerasNetwork:
    """Rebuild a Keras network from the bytes of its .keras file, when it is unpickled."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "server.keras")
        path.write_bytes(saved)
        return KerasNetwork(path)


def load_network(path: Path) -> NumpyNetwork | KerasNetwork:
    """Load a .keras model, to be run by numpy if its layers allow that, and else by Keras."""
    return (read_numpy_network(path) if path.suffix == ".keras" else None) or KerasNetwork(path)


def class_count(classifier: Classifier, size: int, name: str) -> int:
    """Return the number of classes that a classifier scores, by trying it on `size` features.

    A classifier that does not fit raises `InputError`, so that the mismatch shows before the run.
    """
    if (
        isinstance(classifier, NumpyNetwork | KerasNetwork)
        and math.prod(classifier.input_shape) != size
    ):
        raise InputError(
            f"{name}: takes {math.prod(classifier.input_shape)} features but would be given "
            f"{size}; use the server that was trained with these features and this pooling"
        )
    try:
        scores = np.asarray(classifier(np.zeros((2, size), np.float32)), float)
    except Exception as error:  # a user's callable may raise anything
        raise InputError(f"{name}: fails on an input of shape (2, {size}): {error}") from error
    if scores.ndim != 2 or len(scores) != 2 or scores.shape[1] < 2:
        raise InputError(
            f"{name}: must return a score for each of two or more classes, [batch, classes], "
            f"but gave shape {scores.shape} for a batch of 2"
        )
    return int(scores.shape[1])


@dataclass(frozen=True)
class Projection:
    """Each sensor's share of the server's first dense layer, as `weights` [sensors, N, units]."""

    weights: Features

    def __call__(self, features: Features) -> Features:
        """Multiply each sensor's features by its share of the server's first dense layer.

        [..., sensors, N] becomes [..., sensors, units], scaled so that the average over sensors is
        that layer's product with the concatenated features.
        """
        projected = np.asarray(features, np.float32)[..., None, :] @ self.weights
        return np.asarray(projected[..., 0, :] * len(self.weights))


def recast_concatenation(
    classifier: Classifier | None, sensors: int
) -> tuple[Projection, NumpyNetwork]:
    """Split a classifier of concatenated features into a linear projection at each sensor and a
    network that classifies the average of those projections."""
    if isinstance(classifier, NumpyNetwork) and any(e.kind == "dense" for e in classifier.layers):
        flat = len(classifier.input_shape) == 1 or classifier.layers[0].kind == "flatten"
        first, *rest = [layer for layer in classifier.layers if layer.kind != "flatten"]
        if flat and first.kind == "dense":
            units = first.weight.shape[1]
            bias = Layer("affine", np.float32(1), first.bias, first.activation)
            return Projection(first.weight.reshape(sensors, -1, units)), NumpyNetwork(
                (units,), (bias, *rest)
            )
    raise InputError(
        'pooling = "concatenation" needs source.server: a plain chain of Keras layers whose first '
        "is Dense and takes all sensors' features, one sensor after another"
    )
