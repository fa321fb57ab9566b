"""Running simple Keras networks with numpy, which spares a run TensorFlow's time and memory."""

import io
import itertools
import json
import re
import zipfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from airpool.support.arraytypes import Features, Indices

_MOST_COPIED_WEIGHTS = 2**22
_ACTIVATIONS: dict[str, Callable[[Features], Any]] = {
    "linear": lambda x: x,
    "relu": lambda x: np.maximum(x, 0),
    "tanh": np.tanh,
    "sigmoid": expit,
    "softmax": lambda x: softmax(x, axis=-1),
}


@dataclass(frozen=True)
class Layer:
    """One layer of a neural network that runs in numpy.

    `kind` is "dense", "convolution" (padded "same"), "affine", "flatten" or "activation".
    """

    kind: str
    weight: Any = None
    bias: Any = 0.0
    activation: str = "linear"
    stride: int = 1

    def __call__(self, x: Features) -> Features:
        """Apply the layer and its activation to a batch of inputs."""
        if self.kind == "dense":
            x = x @ self.weight + self.bias
        elif self.kind == "convolution":
            patches, weight = self._patches(x), self.weight.reshape(-1, self.weight.shape[-1])
            x = patches.reshape(len(x), -1, len(weight)) @ weight  # one product for each image
            x = x.reshape(*patches.shape[:3], -1) + self.bias
        elif self.kind == "affine":
            x = x * self.weight + self.bias
        elif self.kind == "flatten":
            x = x.reshape(len(x), -1)
        return np.asarray(_ACTIVATIONS[self.activation](x), np.float32)

    def _patches(self, images: Features) -> Features:
        """Cut images [batch, height, width, channels] into the patches that a convolution
        multiplies, [batch, rows, columns, kernel values]."""
        sizes = self.weight.shape[:2]
        spare = [
            max(k - 1 - (n - 1) % self.stride, 0)
            for k, n in zip(sizes, images.shape[1:3], strict=True)
        ]
        padded = np.pad(images, [(0, 0), *((s // 2, s - s // 2) for s in spare), (0, 0)])
        windows = np.lib.stride_tricks.sliding_window_view(padded, sizes, (1, 2))
        patches = windows[:, :: self.stride, :: self.stride].transpose(0, 1, 2, 4, 5, 3)
        return patches.reshape(*patches.shape[:3], -1)


@dataclass(frozen=True)
class NumpyNetwork:
    """A chain of neural network layers that runs in numpy."""

    input_shape: tuple[int, ...]
    layers: tuple[Layer, ...]

    def __call__(self, inputs: Any) -> Features:
        """Run the network on a batch of inputs, and return its outputs."""
        x = np.asarray(inputs, np.float32).reshape(-1, *self.input_shape)
        for layer in self.layers:
            x = layer(x)
        return x

    @property
    def costs(self) -> tuple[int, int]:
        """Count the network's parameters, and its multiplications for one input."""
        x, parameters, multiplications = np.zeros((1, *self.input_shape), np.float32), 0, 0
        for layer in self.layers:
            x = layer(x)
            if layer.weight is not None:
                parameters += np.size(layer.weight) + np.size(layer.bias)
                each = 1 if layer.kind == "affine" else np.size(layer.weight) // x.shape[-1]
                multiplications += x.size * each
        return parameters, multiplications

    def of_affine_inputs(
        self, places: Indices, gain: Features, offset: Features
    ) -> "NumpyNetwork | None":
        """Return a network with a gain and an offset on its inputs folded into its first layer.

        The new network takes x [batch, places]. It answers as this one does to `offset` [N] plus
        gain·x at the indices `places`.
        """
        return self._folded(lambda weight: weight[places] * gain[:, None], offset)

    def of_mapped_inputs(self, matrix: Features, offset: Features) -> "NumpyNetwork | None":
        """Return a network that answers x [batch, d] as this one does x·`matrix` + `offset`."""
        return self._folded(lambda weight: matrix @ weight, offset)

    def _folded(
        self, mapped: Callable[[Features], Features], offset: Features
    ) -> "NumpyNetwork | None":
        """Return the network with its first layer's weights `mapped`, and an `offset` of its inputs
        in that layer's bias.

        The result is None unless the first layer, flattening aside, is dense over all inputs and
        small enough to copy.
        """
        layers = tuple(itertools.dropwhile(lambda layer: layer.kind == "flatten", self.layers))
        if not layers or layers[0].kind != "dense" or len(layers[0].weight) != len(offset):
            return None
        is_flat = len(self.input_shape) == 1 or len(layers) < len(self.layers)
        if not is_flat or layers[0].weight.size > _MOST_COPIED_WEIGHTS:
            return None
        weight, bias = mapped(layers[0].weight), offset @ layers[0].weight + layers[0].bias
        first = replace(layers[0], weight=weight, bias=bias)
        return NumpyNetwork((len(weight),), (first, *layers[1:]))


def read_numpy_network(path: Path) -> NumpyNetwork | None:
    """Read a .keras file as a network that runs in numpy, or return None if it needs Keras.

    Only a chain of the layers known here is read. No code in the file is run.
    """
    import h5py

    try:
        with zipfile.ZipFile(path) as archive:
            model = json.loads(archive.read("config.json"))
            with h5py.File(io.BytesIO(archive.read("model.weights.h5")), "r") as weights:
                return _chain(model, weights)
    except Exception:  # whatever is unknown or damaged is for Keras to run or to refuse
        return None


def _require(condition: Any) -> None:
    """Raise `ValueError` unless a condition for running a Keras model in numpy holds."""
    if not condition:
        raise ValueError("this needs Keras")


def _chain(model: dict[str, Any], weights: Any) -> NumpyNetwork:
    """Build a numpy network from a Keras model's configuration and its HDF5 weights.

    Raises an exception unless the model is a plain float32 chain of known layers.
    """
    entries = model["config"]["layers"]
    _require(model["class_name"] in ("Sequential", "Functional"))
    _require(entries[0]["class_name"] == "InputLayer")
    for entry in (model, *entries):  # Keras casts to each one's type, even if it does nothing else
        dtype = entry["config"].get("dtype", "float32")
        _require((dtype if isinstance(dtype, str) else dtype["config"]["name"]) == "float32")
    if model["class_name"] == "Functional":
        outputs = model["config"]["output_layers"]
        outputs = list(outputs.values()) if isinstance(outputs, dict) else outputs
        _require(np.ravel(outputs).tolist() == [entries[-1]["name"], "0", "0"])
        for before, entry in itertools.pairwise(entries):
            (call,) = entry["inbound_nodes"]
            _require(call["args"][0]["config"]["keras_history"][0] == before["name"])
            _require(not call.get("kwargs", {}).get("training"))
    seen: Counter[str] = Counter()
    layers = []
    for entry in entries[1:]:
        _require(entry["module"] == "keras.layers")
        # Keras files a layer's weights under its class name in snake case, numbered from the
        # second.
        group = re.sub("([a-z])([A-Z])", r"\1_\2", entry["class_name"]).lower()
        name, seen[group] = group + (f"_{seen[group]}" if seen[group] else ""), seen[group] + 1
        if entry["class_name"] != "Dropout":
            stored = weights.get(f"layers/{name}/vars", {})
            layers.append(_layer(entry["class_name"], entry["config"], _variables(stored)))
    shape = tuple(int(size) for size in entries[0]["config"]["batch_shape"][1:])
    network = NumpyNetwork(shape, tuple(layers))
    network(np.zeros(shape, np.float32))  # fails if the weights do not fit
    return network


def _variables(group: Any) -> list[Features]:
    """Read a Keras layer's float32 weights from its HDF5 group, refusing any stored elsewhere."""
    datasets = [group[str(index)] for index in range(len(group))]
    for data in datasets:
        _require(data.dtype == np.float32 and not (data.external or data.is_virtual))
        _require(data.file == group.file and data.id.get_storage_size() == data.nbytes)
    return [np.asarray(data) for data in datasets]


def _layer(kind: str, config: dict[str, Any], variables: list[Features]) -> Layer:
    """Convert one Keras layer to a numpy layer, or raise `ValueError` if it is not supported."""
    _require(config.get("data_format", "channels_last") == "channels_last")
    activation = config.get("activation", "linear")
    _require(activation in _ACTIVATIONS)
    if kind in ("Dense", "Conv2D"):
        _require(len(variables) == 1 + config["use_bias"] and not config.get("lora_rank"))
        _require(variables[0].shape[-1] == config["units" if kind == "Dense" else "filters"])
        bias = variables[1] if config["use_bias"] else np.float32(0)
        if kind == "Dense":
            return Layer("dense", variables[0], bias, activation)
        (stride,) = set(config["strides"])
        _require(
            (config["padding"], config["groups"], max(config["dilation_rate"])) == ("same", 1, 1)
        )
        return Layer("convolution", variables[0], bias, activation, stride)
    if kind == "BatchNormalization":
        _require(config["axis"] == -1)
        gamma, beta, mean, variance = variables
        scale = gamma / np.sqrt(variance + np.float32(config["epsilon"]))
        return Layer("affine", scale, beta - mean * scale)
    if kind == "Rescaling":
        return Layer("affine", np.float32(config["scale"]), np.float32(config["offset"]))
    if kind == "ReLU":
        _require(
            config["max_value"] is None and not (config["negative_slope"] or config["threshold"])
        )
        return Layer("activation", activation="relu")
    _require(kind in ("Activation", "Flatten"))
    return Layer(kind.lower(), activation=activation)
