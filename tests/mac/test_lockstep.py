"""Rounds that run side by side must be those that would have run alone."""

import numpy as np
import pytest

from tests.support import ANALOG, PERFECT, simulated, study

FLAWS = {
    "rf.linewidth_hz": 5,
    "rf.backoff_db": 4,
    "rf.adc_bits": 8,
    "sync.jitter_ns": 5,
    "sync.jitter_per": "burst",
}


def together_and_alone(*keys):
    prepared = study(ANALOG, {"schemes.air.alpha": 2.5}, *keys)
    assert prepared.fitted(0, "air").batch_rounds >= 7
    together, alone = simulated(prepared, 0, 7), [simulated(prepared, n, 1) for n in range(7)]
    return together, {name: np.concatenate([each[name] for each in alone]) for name in alone[0]}


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "keys",
    [
        PERFECT,
        {},
        FLAWS,
        PERFECT | FLAWS | {"sensors": 15},
        PERFECT | {"sync.residual_cfo_hz": 15},
        {"pooling": "weighted", "weights": list(range(12))},
        {"sync.mode": "none", "csi.estimator": "ls"},
        {"channel.model": "tdl-a", "channel.speed_mps": 30, "schemes.air.repeats": 8},
        {"sensors": 15, "link.distance_m": list(range(160, 310, 10))},
        {"channel.selectivity": "subchannel", "output.error_budget": True},
    ],
)
def test_every_measure_is_identical(keys):
    np.testing.assert_equal(*together_and_alone(keys))


@pytest.mark.slow
@pytest.mark.parametrize("sensors", [1, 12])
def test_also_when_some_sensors_or_whole_rounds_stay_silent(sensors):
    together, alone = together_and_alone(FLAWS, {"sensors": sensors, "sync.downlink_gain_db": -22})
    assert 0 < together["missed"].mean() < 1
    np.testing.assert_equal(together, alone)
