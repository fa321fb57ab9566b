"""The server's fitted curves and its classifier's shortcuts, against plain versions."""

import numpy as np
import pytest

from airpool.inference.networks.numpy_runner import Layer, NumpyNetwork
from airpool.pooling.codec import Encoder
from airpool.pooling.functions import Pooling
from airpool.pooling.regression import KNOTS, fit_regression
from airpool.pooling.senders import senders_task
from airpool.pooling.task import Task


def regression_of(rows, size):
    rng = np.random.default_rng(1)
    scale, nu, eta = rng.uniform(0.5, 2, (3, size)).astype(np.float32)
    received = (rng.normal(size=(rows, size)) * np.geomspace(0.1, 30, size)).astype(np.float32)
    pooled = (np.abs(received) ** 0.5 + rng.random((rows, size))).astype(np.float32)
    encoder = Encoder(2.0, scale, 1.0, eta[None], nu)
    return received, pooled, *fit_regression(encoder, 3, received, pooled, 0.04)


@pytest.mark.parametrize(("rows", "size", "tables"), [(2, 5, 1), (900, 37, 3)])
def test_the_curves_are_penalised_least_squares_on_hat_functions(rows, size, tables):
    received, pooled, decode, estimates = regression_of(rows, size)
    scale, nu, eta = decode.encoder.scale, decode.encoder.nu, decode.encoder.eta
    warped = np.arcsinh((received.astype(float) * nu + 3 * eta) / (0.2 * nu))
    places = np.minimum((warped - warped.min()) / np.ptp(warped) * (KNOTS - 1), KNOTS - 1.001)
    hats = np.maximum(1 - np.abs(places[..., None] - np.arange(KNOTS)), 0)
    penalty = np.diff(np.eye(KNOTS), axis=0) * np.sqrt(0.5)
    assert len(set(decode.rows)) == tables
    for first in set(decode.rows):
        own = decode.rows == first
        design = np.vstack([hats[:, own].reshape(-1, KNOTS), penalty])
        wanted = np.r_[(pooled / scale)[:, own].ravel(), np.zeros(KNOTS - 1)]
        curve = np.linalg.lstsq(design, wanted)[0]
        np.testing.assert_allclose(decode.curves[first:][:KNOTS], curve, atol=2e-4)
        np.testing.assert_allclose(estimates[:, own], hats[:, own] @ curve * scale[own], atol=4e-4)
    np.testing.assert_array_equal(decode(received[1]), estimates[1])


def test_sums_beyond_the_knots_take_the_curves_ends_and_nan_is_refused():
    decode = regression_of(20, 5)[2]
    for extreme, end in ((-np.inf, 0), (-1e30, 0), (1e30, -1), (np.inf, -1)):
        found = decode(np.full(5, extreme, np.float32)) / decode.encoder.scale
        np.testing.assert_allclose(found, decode.curves[end], rtol=2e-3)
    with pytest.raises(ValueError, match="not a number"):
        decode(np.float32([0, 1, np.nan, 3, 4]))


@pytest.mark.parametrize("first", ["dense", "flatten", "activation", "rows"])
def test_a_network_scores_some_dimensions_and_senders_as_any_callable_does(first):
    rng = np.random.default_rng(2)

    def dense(inputs, units):
        weight, bias = rng.normal(size=(inputs, units)), rng.normal(size=units)
        return Layer("dense", weight.astype("f"), bias.astype("f"), "tanh")

    shape, layers = {
        "dense": ((12,), [dense(12, 6)]),
        "flatten": ((3, 4), [Layer("flatten"), dense(12, 6)]),
        "activation": ((12,), [Layer("activation", activation="tanh"), dense(12, 6)]),
        "rows": ((3, 4), [dense(4, 2), Layer("flatten")]),
    }[first]
    network = NumpyNetwork(shape, (*layers, dense(6, 3)))
    examples, sent = rng.random((30, 4, 12), np.float32), np.array([7, 2, 3, 11])
    values, scores = rng.random((5, 4), np.float32), []
    for classifier in (network, lambda pooled: network(pooled)):
        whole = Task(Pooling("max"), examples, classifier)
        for task in (whole, senders_task(whole, np.array([[0, 2]]))[0]):
            scores.append(task.classifier_of(sent)(values))
    np.testing.assert_allclose(scores[:2], scores[2:], atol=1e-5)
    assert np.abs(scores[0] - scores[1]).max() > 1e-3
