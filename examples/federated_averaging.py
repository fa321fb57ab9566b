"""Federated averaging over a simulated uplink: accuracy against air time, analog beside digital.

Twelve clients hold unequal amounts of synthetic data, each from three of ten classes. In every
round they train a softmax classifier on their own, and the link averages their updates.
"""

import matplotlib.pyplot as plt
import numpy as np

import airpool

CLIENTS, CLASSES, INPUTS, ROUNDS = 12, 10, 400, 40

scenario = airpool.load_scenario(
    {
        "pooling": "average",
        "link": {"snr_db": 10},
        "schemes": {"analog": {"kind": "analog"}, "digital": {"kind": "digital", "bits": 4}},
    }
)

rng = np.random.default_rng(1)
centres = 0.15 * rng.normal(size=(CLASSES, INPUTS))


def draw(classes, count):
    labels = rng.choice(classes, count)
    return centres[labels] + rng.normal(size=(count, INPUTS)), labels


clients = [draw((k + np.arange(3)) % CLASSES, rng.integers(200, 600)) for k in range(CLIENTS)]
sizes = [len(labels) for _, labels in clients]
test_inputs, test_labels = draw(np.arange(CLASSES), 4000)


def local_update(model, inputs, labels, rng):
    own = model.copy()
    for batch in rng.integers(len(labels), size=(2, 8)):
        scores = inputs[batch] @ own
        chances = np.exp(scores - scores.max(axis=1, keepdims=True))
        errors = chances / chances.sum(axis=1, keepdims=True) - np.eye(CLASSES)[labels[batch]]
        own -= 0.1 * inputs[batch].T @ errors / len(batch)
    return own - model


def train(link):
    """Air time and test accuracy after each round. With no link, the average is exact."""
    model, elapsed_ms, curve = np.zeros((INPUTS, CLASSES)), 0.0, []
    batches = np.random.default_rng(2)
    for _ in range(ROUNDS):
        updates = [local_update(model, *client, batches) for client in clients]
        if link:
            got = link.aggregate(updates, weights=sizes)
            model += got.value
            elapsed_ms += got.latency_ms
        else:
            model += np.average(updates, axis=0, weights=sizes)
        curve.append((elapsed_ms, np.mean((test_inputs @ model).argmax(axis=1) == test_labels)))
    return np.array(curve)


curves = {name: train(airpool.open_link(scenario, name)) for name in ("analog", "digital")}
ideal = train(None)[-1, 1]

figure, ax = plt.subplots(figsize=(4.6, 3.3), layout="constrained")
for name, (elapsed_ms, accuracy) in ((name, curve.T) for name, curve in curves.items()):
    ax.plot(elapsed_ms, 100 * accuracy, ".-", label=name)
    print(f"{name}: {100 * accuracy[-1]:.1f} % after {elapsed_ms[-1]:.1f} ms on the air")
print(f"error-free: {100 * ideal:.1f} %")
ax.axhline(100 * ideal, color="black", linestyle=":", label=f"error-free, {ROUNDS} rounds")
ax.set(xlabel="air time (ms)", ylabel="test accuracy (%)")
ax.legend()
figure.savefig("federated_averaging.png", dpi=150)
