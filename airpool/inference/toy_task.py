"""The paper's synthetic task: K = 4 sensors, N = 4 rectified Gaussian features, two classes.

The paper gives the label as a projection through a non-linear map, without the map. Here it is
whether v·tanh(W·(g − 1)) exceeds its median, with g the max-pooled features and W and v fixed.
"""

import functools
import itertools

import numpy as np
from scipy.special import logsumexp

from airpool.inference.networks.numpy_runner import Layer, NumpyNetwork
from airpool.kernels.elementary import normal
from airpool.pooling.functions import Pooling
from airpool.support.arraytypes import Features, Floats, Indices
from airpool.support.build import CODE_HASH, arithmetic
from airpool.support.disk_cache import cached
from airpool.support.streams import Streams

SENSORS = SIZE = 4
TRAINING_OBJECTS = 4000
_HIDDEN = 5
_STREAMS = Streams(("toy task",))
_MAP = np.array([[1.0, -0.6, 0.3, 0.0], [0.2, 0.9, -0.8, 0.4], [-0.5, 0.1, 0.6, 0.9]])
_PROJECTION = np.array([1.0, 0.8, -0.7])


def _features(split: str, count: int) -> Features:
    """Draw the rectified Gaussian features [count, 4, 4] of a split of the paper's synthetic
    task."""
    return np.array(
        [
            normal(_STREAMS.generator(split, i // 500), (500, SENSORS, SIZE), floor=0)
            for i in range(0, count, 500)
        ]
    ).reshape(-1, SENSORS, SIZE)[:count]


def _projected(features: Features) -> Floats:
    """Return each synthetic object's score v·tanh(W·(g − 1)), which decides its class.

    g is the object's max-pooled feature vector.
    """
    return np.asarray(np.tanh((features.max(axis=1) - 1) @ _MAP.T) @ _PROJECTION)


def objects(split: str, count: int) -> tuple[Features, Indices]:
    """Return the features [count, 4, 4] and the labels of a split of the paper's synthetic task."""
    features = _features(split, count)
    median = np.median(_projected(_features("train", TRAINING_OBJECTS)))
    return features, (_projected(features) > median).astype(np.intp)


@functools.cache
def trained_server(pooling: Pooling) -> NumpyNetwork:
    """Train the classifier of the paper's synthetic task for this pooling, and return it.

    It has two hidden layers of five units, and is fitted by L-BFGS. The weights are cached on disk.
    """
    features, labels = objects("train", TRAINING_OBJECTS)
    joined = pooling.kind == "concatenation"
    inputs = (features.reshape(len(features), -1) if joined else pooling.exact(features)).astype(
        float
    )
    widths = (inputs.shape[1], _HIDDEN, _HIDDEN, 2)
    cuts = np.cumsum([(rows + 1) * columns for rows, columns in itertools.pairwise(widths)])
    targets = np.eye(2)[labels]

    def unpack(vector: Floats) -> list[Floats]:
        """Split a parameter vector into each layer's weights, with the bias as the last row."""
        return [
            part.reshape(-1, width)
            for part, width in zip(np.split(vector, cuts[:-1]), widths[1:], strict=True)
        ]

    def loss_and_gradient(vector: Floats) -> tuple[float, Floats]:
        """Return the classifier's cross-entropy with an L2 penalty, and the gradient of that."""
        layers, values = unpack(vector), [inputs]
        for layer in layers[:-1]:
            values.append(np.tanh(values[-1] @ layer[:-1] + layer[-1]))
        scores = values[-1] @ layers[-1][:-1] + layers[-1][-1]
        logs = scores - logsumexp(scores, axis=1, keepdims=True)
        slope, gradients = (np.exp(logs) - targets) / len(inputs), []
        for layer, value in zip(layers[::-1], values[::-1], strict=True):
            gradients.append(np.vstack([value.T @ slope, slope.sum(axis=0)]).ravel())
            slope = slope @ layer[:-1].T * (1 - value**2)
        loss = -float(np.sum(logs * targets)) / len(inputs) + 1e-4 * float(vector @ vector)
        return loss, np.concatenate(gradients[::-1]) + 2e-4 * vector

    def fit() -> bytes:
        """Minimise the classifier's loss by L-BFGS, and return its parameters as bytes."""
        from scipy.optimize import minimize

        start = _STREAMS.generator("weights").normal(0, 0.4, cuts[-1])
        found = minimize(
            loss_and_gradient, start, jac=True, method="L-BFGS-B", options={"maxiter": 200}
        )
        return bytes(found.x)

    fitted = np.frombuffer(cached(["toy server", CODE_HASH, inputs.tobytes(), *arithmetic()], fit))
    layers = [layer.astype(np.float32) for layer in unpack(fitted)]
    activations = ("tanh", "tanh", "linear")
    dense = (
        Layer("dense", w[:-1], w[-1], name) for w, name in zip(layers, activations, strict=True)
    )
    return NumpyNetwork(widths[:1], tuple(dense))
