"""A transform's part in a round of an open link, whose weights may change from call to call."""

import numpy as np

from airpool.mac.coding.stage import Stage
from airpool.pooling.functions import Pooling
from airpool.simulation.aggregation.normalising import Vectors, checked_vectors
from airpool.support.arraytypes import Floats
from airpool.support.checks import finite_array


def codes_of(stage: Stage, vectors: Vectors, pooling: str) -> Vectors:
    """Encode a round's vectors, and check that the link can pool the codes by this function."""
    values = finite_array("vectors before a transform", vectors.values, {"...": None})
    return checked_vectors(stage.encode(values), "the transform's codes", pooling)


def decoded_after_pooling(stage: Stage, codes: Floats, pooling: Pooling, weights: Floats) -> Floats:
    """Decode pooled codes [d], given the `weights` [senders] of those heard, and 0 for the others.

    The decoder was fitted to averages. In a weighted sum, its constant part must count as often as
    the weights add up to.
    """
    value, constant = stage.decode(np.array([codes, 0 * codes], np.float32)).astype(float)
    if pooling.kind == "weighted":
        value += (weights.sum() - 1) * constant
    return np.asarray(value * weights.any())


def pooled_after_decoding(stage: Stage, codes: Floats, pooling: Pooling, weights: Floats) -> Floats:
    """Decode each sender's codes [senders, d], and pool those whose `weights` are not 0."""
    views = stage.decode_each(codes.astype(np.float32))
    if pooling.kind == "weighted":
        return np.asarray(weights @ views)
    if not weights.any():
        return np.zeros(views.shape[1])
    if pooling.kind == "average":
        return np.asarray(weights @ views / weights.sum())
    return stage.corrected(pooling.exact(views[weights != 0])).astype(float)
