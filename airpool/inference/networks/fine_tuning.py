"""Fine-tuning a trained server on features that carry AirPooling's noise and distortion."""

from typing import Any

import numpy as np

from airpool.kernels.elementary import normal
from airpool.pooling.codec import paper_codec, simulate_sum
from airpool.pooling.functions import Pooling
from airpool.pooling.search import search_alpha
from airpool.pooling.task import thinned
from airpool.support import frameworks
from airpool.support.arraytypes import Features, Indices

_EPOCHS = 10


def fine_tune_server(
    server: Any,
    training: tuple[Features, Indices],
    validation: tuple[Features, Indices],
    pooling: Pooling,
    snr: float,
    alpha: float | None,
    rng: np.random.Generator,
) -> dict[str, float]:
    """Fine-tune the server's classifier on features that are pooled over a noisy channel.

    It trains on the output of the paper's estimator, with fresh noise in every epoch at the linear
    `snr`. The weights of least validation loss are kept, which may be the initial ones. Returns α,
    and the AirPooled validation accuracy before and after.
    """
    keras, (features, labels) = frameworks.keras(), training
    if pooling.kind != "max":
        alpha = pooling.alpha
    codec = paper_codec(features, pooling, alpha or search_alpha(thinned(features, 2**21), snr))

    def air_pooled(sums: Features) -> Features:
        """Add channel noise to the sums of encoded features, and decode the pooled features."""
        return codec.decode(sums + normal(rng, sums.shape, snr**-0.5))

    sums = simulate_sum(codec.encoder, features, 0)[0]
    held_out = air_pooled(simulate_sum(codec.encoder, validation[0], 0)[0]), validation[1]
    # A wrapper is compiled, so that the server's own file carries no optimiser state.
    learner = keras.Sequential([keras.Input(server.input_shape[1:]), server])
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    learner.compile(keras.optimizers.Adam(2e-4), loss, metrics=["accuracy"])
    before = best = learner.evaluate(*held_out, verbose=0)
    weights = server.get_weights()
    for _ in range(_EPOCHS):
        learner.fit(air_pooled(sums), labels, batch_size=64, verbose=0)
        if (score := learner.evaluate(*held_out, verbose=0))[0] < best[0]:
            best, weights = score, server.get_weights()
    server.set_weights(weights)
    return {"alpha": codec.encoder.alpha, "before": float(before[1]), "after": float(best[1])}
