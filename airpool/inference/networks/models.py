"""The two halves of an MVCNN: pixels to features at a sensor, features to scores at the server."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from airpool.support import frameworks
from airpool.support.array_files import open_arrays
from airpool.support.errors import InputError

INPUT_SHAPES = {"compact": (64, 64, 1), "vgg11": (224, 224, 3)}

_COMPACT = ((32, 6, 4), (48, 3, 2), (64, 3, 1), (128, 3, 2))  # channels, kernel, stride
_VGG11 = ((64,), (128,), (256, 256), (512, 512), (512, 512))
_IMAGENET_MEAN = np.array([0.485, 0.456, 0.406])
_IMAGENET_STD = np.array([0.229, 0.224, 0.225])


def sensor_network(backbone: str) -> Any:
    """Build the sensor's Keras network, which turns pixels 0…255 [batch, height, width, channels]
    into features ≥ 0 [batch, N].

    N is 4 × 4 × 128 for "compact" and 7 × 7 × 512 for "vgg11", with the channel varying fastest.
    """
    keras = frameworks.keras()
    layers = keras.layers
    stack = [keras.Input(INPUT_SHAPES[backbone])]
    if backbone == "compact":
        stack.append(layers.Rescaling(1 / 255))
        for channels, size, stride in _COMPACT:
            stack += [
                layers.Conv2D(channels, size, stride, padding="same", use_bias=False),
                layers.BatchNormalization(momentum=0.9),
                layers.ReLU(),
            ]
    else:
        scale, offset = 1 / (255 * _IMAGENET_STD), -_IMAGENET_MEAN / _IMAGENET_STD
        stack.append(layers.Rescaling(scale.tolist(), offset.tolist()))
        style = {"padding": "same", "activation": "relu", "kernel_initializer": "he_normal"}
        for block in _VGG11:
            stack += [layers.Conv2D(channels, 3, **style) for channels in block]
            stack.append(layers.MaxPooling2D())
    return keras.Sequential([*stack, layers.Flatten()], name="sensor")


def server_network(backbone: str, size: int, classes: int) -> Any:
    """Build the server's Keras network, which turns pooled features [batch, N] into class scores
    [batch, classes]."""
    keras = frameworks.keras()
    stack = [keras.Input((size,))]
    for width in (128,) if backbone == "compact" else (4096, 4096):
        stack += [keras.layers.Dropout(0.3), keras.layers.Dense(width, activation="relu")]
    stack += [keras.layers.Dropout(0.3), keras.layers.Dense(classes)]
    return keras.Sequential(stack, name="server")


def load_pretrained(sensor: Any, path: Path) -> None:
    """Set the sensor's weights from a Keras weights file, or from torchvision's saved as .npz.

    torchvision names VGG11's convolutions `features.<i>.weight` [out, in, height, width] and
    `features.<i>.bias`.
    """
    if path.name.endswith((".h5", ".keras")):
        if path.suffix == ".keras":
            _check_archive(path)
        try:
            sensor.load_weights(path)
        except Exception as error:  # Keras raises many kinds
            raise InputError(f"{path}: these weights do not fit the backbone ({error})") from None
        return
    arrays = open_arrays(path, "weights")
    kernels = [name for name, array in arrays.items() if array.ndim == 4]
    kernels.sort(key=lambda name: [int(part) for part in name.split(".") if part.isdigit()])
    convolutions = [layer for layer in sensor.layers if hasattr(layer, "kernel_size")]
    if len(kernels) != len(convolutions):
        raise InputError(
            f"{path}: holds {len(kernels)} convolution kernels; the backbone has "
            f"{len(convolutions)}"
        )
    if any("running_mean" in name for name in arrays):
        raise InputError(f"{path}: is from a batch-normalised network; use plain vgg11 weights")
    for name, layer in zip(kernels, convolutions, strict=True):
        kernel = arrays[name].transpose(2, 3, 1, 0)
        bias = arrays.get(name.removesuffix("weight") + "bias")
        if bias is None or [kernel.shape, bias.shape] != [tuple(w.shape) for w in layer.weights]:
            raise InputError(
                f"{path}: '{name}' {arrays[name].shape} and its bias do not fit a layer of "
                f"{layer.filters} filters on {layer.kernel.shape[2]} channels"
            )
        layer.set_weights([kernel, bias])


def load_keras(path: Path) -> Any:
    """Load a .keras file in safe mode, which refuses embedded code."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    if path.suffix != ".keras":
        raise InputError(
            f"{path}: a model must be a .keras file; save it with model.save('x.keras')"
        )
    _check_archive(path)
    try:
        with frameworks.restoring_random_state():
            return frameworks.keras().saving.load_model(path, compile=False, safe_mode=True)
    except Exception as error:  # Keras raises many kinds for a file it cannot rebuild
        cause = str(error).strip().splitlines()[-1][:300] if str(error).strip() else repr(error)
        raise InputError(f"{path}: Keras cannot load this model in safe mode ({cause})") from None


def _check_archive(path: Path) -> None:
    """Raise `InputError` if a .keras file is no zip archive, or fails its checksums.

    Keras reads weights without their checksum, and would run with damaged ones.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            if member := archive.testzip():
                raise ValueError(f"{member} fails its checksum")
    except Exception as error:  # zipfile raises many kinds
        raise InputError(
            f"{path}: is damaged, or is not a .keras archive as Keras 3 saves it ({error})"
        ) from None
