"""Sweep the SNR with a classifier written in Python, and draw a figure on your own axes."""

import matplotlib.pyplot as plt
import numpy as np

import airpool

scenario = airpool.load_scenario("paper-synthetic", {"rounds": 500})


def largest_feature(pooled):
    """Any callable from [batch, N] to scores [batch, classes] will do."""
    return np.asarray(pooled)


results = airpool.run(scenario, classifier=largest_feature)
print(results.table[["link.snr_db", "scheme", "alpha", "mse", "agreement"]])

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
airpool.report.plot_metric(results, "mse", ax=left)
airpool.report.plot_metric(results, "agreement", ax=right)
figure.savefig("own_classifier.png")
