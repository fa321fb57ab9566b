"""Small tasks whose features have structure, for the tests of source coding."""

import numpy as np

SENSORS, SIZE, CLASSES, RANK = 4, 48, 5, 6
MIXING = np.random.default_rng(1).normal(size=(RANK, SIZE))
WEIGHTS = np.random.default_rng(2).normal(size=(SIZE, CLASSES)).astype(np.float32)
POOLINGS = {
    "max": {},
    "average": {},
    "hybrid": {"hybrid_alpha": 3},
    "weighted": {"weights": [0.5, -1, 2, 0.25]},
}
EXACT = {"kind": "digital-paper", "bits": 16}


def classifier(pooled):
    return (pooled - pooled.mean(axis=1, keepdims=True)) @ WEIGHTS


def views(seed, objects, signed=False, noise=0.05):
    """Each view is a few shared factors, a little of its own, and noise."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(objects, 1, RANK)) + 0.3 * rng.normal(size=(objects, SENSORS, RANK))
    values = factors @ MIXING + noise * rng.normal(size=(objects, SENSORS, SIZE))
    return (values if signed else np.abs(values + 8)).astype(np.float32)


def source(folder, objects=24, calibration=80, scale=1.0, **options):
    path = folder / "features.npz"
    scored, examples = (
        scale * views(*each, **options) for each in ((3, objects), (4, calibration))
    )
    np.savez(path, features=scored, calibration=examples, feature_channels=4)
    return {"source.path": path, "output.figures": False, "output.iq": False}


def pooling(name):
    return {"pooling": name} | POOLINGS[name]


def exact(name, features):
    """Pool [..., sensors, N] in plain numpy."""
    if name == "weighted":
        return np.einsum("k,...kn->...n", POOLINGS[name]["weights"], features)
    if name == "hybrid":
        return np.mean(features.astype(float) ** 3, axis=-2) ** (1 / 3)
    return features.max(axis=-2) if name == "max" else features.mean(axis=-2)
