"""What must hold of any scenario. AIRPOOL_SCENARIOS=400 tries that many."""

import os

import numpy as np
import pytest

import airpool
from tests.support import PERFECT, noise, scenario

MODELS = ["rician", "awgn", "rayleigh", "file", *(f"tdl-{letter}" for letter in "abcde")]
OFDM = [(128, 72, 16), (96, 72, 24), (512, 400, 40), (64, 52, 16)]
# Keys that are each changed in some scenarios, with their values.
CHANGES = {
    "channel.delay_spread_ns": [0, 30, 300],
    "channel.k_factor_db": [-10, 15],
    "channel.carrier_hz": [4e8, 28e9],
    "link.truncation": [0.005, 0.3],
    "link.budget": ["shared"],
    "csi.estimator": ["ls"],
    "csi.pilot_symbols": [1, 12],
    "csi.feedback_bits": [2, 4, 12],
    "csi.feedback_mbps": [5],
    "csi.interval_ms": [0.05],
    "sync.mode": ["perfect", "none"],
    "sync.oscillator_ppm": [0, 80],
    "sync.lock": ["cold"],
    "sync.baseline_ms": [0.2, 5],
    "sync.downlink_gain_db": [-10, 10],
    "sync.residual_cfo_hz": [30, 500],
    "sync.jitter_ns": [10, 200],
    "sync.jitter_per": ["burst"],
    "rf.backoff_db": [0, 8],
    "rf.linewidth_hz": [10],
    "rf.phase_noise_deg": [3],
    "rf.iq_gain_db": [0.5],
    "rf.gain_error_db": [1],
    "rf.adc_bits": [4, 10],
    "rf.dac_bits": [6],
    "ofdm.subchannels": [2, 5],
    "schemes.air.design": ["tuned"],
    "schemes.air.packing": ["iq"],
    "schemes.air.power_control": ["capped"],
    "schemes.air.threshold": ["least-error", 0.2],
    "schemes.air.repeats": [3],
    "schemes.air.keep": [0.5],
    "schemes.qam.design": ["tuned"],
    "schemes.qam.power_control": ["equalised"],
    "schemes.qam.retransmissions": [0],
}
ENERGY = {
    "schemes.energy.alpha": [1, 7.5],
    "schemes.energy.repeats": [2, 5],
    "schemes.energy.keep": [0.3],
}
ARRAYS = {
    "server.correlation": [0.7, 1],
    "server.directions_deg": [20],
    "server.spacing_wavelengths": [0.1, 4],
    "schemes.air.bands": [3],
    "schemes.qam.streams": [1, 3],
    "schemes.qam.cancellation": [False],
}
CAUSES = ("because of", "failed to lock", "never arrived")


def drawn_keys(seed, folder):
    rng = np.random.default_rng(seed)

    def one_of(values):
        return values[rng.integers(len(values))]

    sensors, model = one_of([1, 2, 5, 12, 14]), MODELS[seed % len(MODELS)]
    sizes = rng.uniform(0.5, 2, (sensors, 1)) ** rng.integers(2)
    np.save(folder / "f.npy", sizes * rng.random((200, sensors, one_of([20, 150, 400]))) ** 2)
    keys = {
        "seed": seed,
        "rounds": 24,
        "source.path": folder / "f.npy",
        "pooling": one_of(["max", "average", "average", "hybrid", "weighted"]),
        "weights": rng.normal(size=sensors),
        "link.snr_db": rng.uniform(-6, 40),
        "channel.model": model,
        "schemes.air.kind": "analog",
        "schemes.qam.kind": "digital",
        "schemes.qam.bits": one_of([1, 3, 6]),
    }
    keys |= {key: one_of(values) for key, values in CHANGES.items() if rng.random() < 0.12}
    if rng.random() < 0.4:
        keys["link.distance_m"] = rng.uniform(40, 300, sensors)
    if rng.random() < 0.2:
        names = ("ofdm.fft_size", "ofdm.subcarriers", "ofdm.cyclic_prefix")
        keys |= zip(names, one_of(OFDM), strict=True)
    if model == "file":
        gains = noise(rng, 300, sensors, 3) * rng.random((sensors, 1)) * rng.random(3) ** 2
        np.savez(folder / "h.npz", gains=gains, delays_s=np.sort(rng.uniform(0, 1.5e-6, 3)))
        keys["channel.path"] = folder / "h.npz"
    elif rng.random() < 0.2:
        keys["channel.speed_mps"] = one_of([1, 10])
    if model in ("rician", "rayleigh") and rng.random() < 0.2:
        keys["channel.selectivity"] = "subchannel"
    keys["schemes.energy.kind"] = "energy"
    keys |= {key: one_of(values) for key, values in ENERGY.items() if rng.random() < 0.3}
    if model != "file" and rng.random() < 0.5:
        keys["server.antennas"] = one_of([2, 3, 8])
        keys |= {key: one_of(values) for key, values in ARRAYS.items() if rng.random() < 0.2}
    for name in ("air", "qam", "energy"):
        if rng.random() < 0.25:
            keys[f"schemes.{name}.senders"] = min(one_of([1, 3, 8]), sensors)
            if keys["pooling"] != "weighted":
                keys[f"schemes.{name}.select_by"] = one_of(["spread", "channel"])
    return keys


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("AIRPOOL_SCENARIOS", 9))))
def test_results_are_finite_within_the_budget_and_explained(seed, tmp_path):
    keys = drawn_keys(seed, tmp_path)
    closed, perfect = (airpool.run(scenario(keys, modes), workers=1) for modes in ({}, PERFECT))
    for results in (closed, perfect):
        always = [
            name + end for name in ("mse", "latency_ms", "energy_ms") for end in ("", "_high")
        ]
        assert np.isfinite(results.table[always]).all(axis=None), keys
        assert not np.isinf(results.table.select_dtypes("number")).any(axis=None), keys
        assert not results.table.over_budget.any(), (
            f"{results.table.tx_power_max_db.values} {results.table.over_budget.values} {keys}"
        )
    for name, ratio in zip(closed.table.scheme, closed.table.mse / perfect.table.mse, strict=True):
        told = [text for text in closed.warnings if text.startswith((f"{name}: ", "Subcarriers"))]
        assert ratio < 5 or any(cause in text for text in told for cause in CAUSES), (
            f"{name} {ratio} {keys}"
        )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("AIRPOOL_SCENARIOS", 4))))
def test_an_aclr_limit_is_met_in_any_scenario(seed, tmp_path):
    keys, rng = drawn_keys(100 + seed, tmp_path), np.random.default_rng(seed)
    shaping = {"rf.am_pm_deg": 10, "rf.clip_db": 5, "rf.carrier_leakage_db": -25}
    if "ofdm.fft_size" not in keys:
        shaping["ofdm.preset"] = ["802.11a", "802.11ax", "lte"][seed % 3]
    keys |= {key: value for key, value in shaping.items() if rng.random() < 0.5}
    keys |= {"rounds": 6, "rf.backoff_db": rng.uniform(-3, 9), "rf.aclr_limit_db": 30}
    table = airpool.run(scenario(keys), workers=1).table
    assert np.isfinite(table[["mse", "latency_ms", "drive_db"]]).all(axis=None), keys
    assert not (table.aclr_min_db < 30).any(), keys
    assert not table.over_budget.any(), keys
