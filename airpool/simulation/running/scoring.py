"""Classifying the pooled vectors."""

from typing import Any

import numpy as np

from airpool.inference.sources import Source
from airpool.simulation.running.chunks import Chunk
from airpool.support.arraytypes import Features, Floats
from airpool.support.errors import InputError


def class_scores(source: Source, pooled: Features) -> Floats:
    """Return the class scores [rounds, vectors, classes] of pooled vectors [rounds, vectors, N]."""
    assert source.classifier is not None
    scores = np.asarray(source.classifier(pooled.reshape(-1, pooled.shape[2])), float)
    if np.isnan(scores).any():
        raise InputError(
            "the classifier gave NaN scores, so no class can be chosen; check its weights"
        )
    return scores.reshape(*pooled.shape[:2], -1)


def counted(source: Source, chunk: Chunk, scores: Floats) -> dict[str, Floats]:
    """Return agreement and accuracy [rounds, schemes] by name.

    `scores` is [rounds, 1 + schemes, classes], with those of error-free pooling first.
    """
    classes = scores.argmax(axis=2)
    ideal, linked = classes[:, :1], classes[:, 1:]
    columns = {"agreement": (linked == ideal).astype(float)}
    if source.labels is not None:
        numbers = np.arange(chunk.first, chunk.first + chunk.rounds)
        right = (classes == source.labels.take(numbers, mode="wrap")[:, None]).astype(float)
        columns["accuracy"] = right[:, 1:]
        columns["ideal_accuracy"] = np.repeat(right[:, :1], linked.shape[1], axis=1)
        columns["accuracy_loss"] = columns["ideal_accuracy"] - columns["accuracy"]
    return columns


def is_lopsided(labels: Any, rounds: int) -> bool:
    """Say whether the first `rounds` labels have a mix of classes far from that of all labels."""
    expected = np.bincount(labels) * rounds / len(labels)
    found = np.bincount(labels[:rounds], minlength=len(expected))
    statistic = np.sum((found - expected)[expected > 0] ** 2 / expected[expected > 0])
    return bool(statistic > len(expected) + 6 * np.sqrt(2 * len(expected)))
