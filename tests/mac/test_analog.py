import numpy as np
import pytest

import airpool
from tests.support import (
    ANALOG,
    AWGN,
    DIGITAL,
    PERFECT,
    SIGMAS,
    row,
    scenario,
    standard_error,
    table,
)

EVERY_KIND = {
    f"schemes.{kind}-{design}.{key}": value
    for kind in ("analog", "analog-paper", "digital", "digital-paper")
    for design in ("paper", "tuned")
    for key, value in (("kind", kind), ("design", design))
}


@pytest.mark.parametrize(("snr_db", "mse"), [(0, 0.1563), (10, 0.0519), (20, 0.0344)])
@pytest.mark.parametrize("kind", ["analog", "analog-paper"])
def test_max_pooling_error_is_the_independent_monte_carlo_figure(kind, snr_db, mse):
    keys = {"schemes.air.kind": kind, "schemes.air.alpha": 3, "schemes.air.packing": "iq"}
    assert row(
        AWGN, keys, {"link.snr_db": snr_db, "source.size": 3840, "rounds": 100}
    ).mse == pytest.approx(mse, rel=0.03)


@pytest.mark.parametrize(
    ("packing", "repeats", "share", "symbols"),
    [("real", 1, 0.5, 4), ("iq", 1, 1, 2), ("real", 3, 0.5 / 3, 12), ("iq", 2, 0.5, 4)],
)
def test_average_pooling_sees_its_share_of_the_noise(packing, repeats, share, symbols):
    result = row(
        AWGN,
        ANALOG,
        {"pooling": "average", "schemes.air.packing": packing, "schemes.air.repeats": repeats},
    )
    assert abs(result.mse - 0.340845 * 0.1 * share / 144) < SIGMAS * standard_error(result, "mse")
    assert result.payload_ms == pytest.approx(symbols * 0.0216)


def test_a_phase_error_hurts_iq_packing_more():
    keys = {
        "pooling": "average",
        "link.snr_db": 40,
        "rf.phase_noise_deg": 4,
        "rf.pll_bandwidth_hz": 1e4,
        "rounds": 20,
    }
    real, iq = table(AWGN, ANALOG, keys, {"sweep.schemes.air.packing": ["real", "iq"]}).mse
    assert iq > 3 * real


def test_a_channel_longer_than_the_prefix_interferes_and_warns():
    keys = {
        "link.snr_db": float("inf"),
        "link.truncation": 1e-7,
        "channel.k_factor_db": 15,
        "channel.delay_spread_ns": 600,
        "pooling": "average",
        "rounds": 10,
    }
    long, short = (
        airpool.run(scenario(PERFECT, ANALOG, keys, {"ofdm.cyclic_prefix": n}), workers=1)
        for n in (64, 4)
    )
    assert long.table.mse[0] < 1e-11
    assert short.table.mse[0] > 1e-5
    assert not [text for text in long.warnings if "prefix" in text]
    assert "longer than the cyclic prefix" in short.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("modes", [PERFECT, {}])
@pytest.mark.parametrize(
    "case",
    ["no noise", "all truncated", "zero channel", "zero features", "alpha 50", "one feature"],
)
def test_extremes_give_finite_results(tmp_path, case, modes):
    np.save(tmp_path / "zero_taps.npy", np.zeros((4, 3)))
    np.save(tmp_path / "zero.npy", np.zeros((10, 4, 30)))
    np.save(tmp_path / "some.npy", np.random.default_rng(1).exponential(size=(20, 4, 30)))
    np.save(tmp_path / "one.npy", np.random.default_rng(1).random((20, 1, 1)))
    keys = {
        "no noise": {"link.snr_db": float("inf")},
        "all truncated": {"link.truncation": 1e6},
        "zero channel": {"channel.model": "file", "channel.path": tmp_path / "zero_taps.npy"},
        "zero features": {"source.path": tmp_path / "zero.npy"},
        "alpha 50": {
            f"schemes.{name}.alpha": 50
            for name in ("analog-paper", "analog-tuned", "analog-paper-paper")
        },
        "one feature": {"source.path": tmp_path / "one.npy"},
    }[case]
    results = table(modes, EVERY_KIND, {"rounds": 3, "source.path": tmp_path / "some.npy"}, keys)
    assert np.isfinite(results[["mse", "payload_ms", "latency_ms"]]).all(axis=None)
    assert not np.isinf(results.drop(columns=["scheme", "snr_db"])).any(axis=None)
    if case == "zero features":
        assert (results.mse == 0).all()


def test_constant_dimensions_are_not_sent_and_still_come_out_right(tmp_path):
    features = np.random.default_rng(1).random((30, 4, 576))
    features[..., 192:] = np.linspace(0, 5, 384)
    np.save(tmp_path / "f.npy", features)
    results = table(
        AWGN,
        ANALOG,
        DIGITAL,
        {"source.path": tmp_path / "f.npy", "pooling": "average", "link.snr_db": 60},
    )
    assert (results.features_sent == 192).all()
    assert results.payload_ms[0] == pytest.approx(0.0216)
    assert (results.mse < 1e-5).all()


def test_dropping_dimensions_trades_error_for_time():
    half, whole = table(
        AWGN, ANALOG, {"rounds": 10, "sweep.schemes.air.keep": [0.5, 1]}
    ).itertuples()
    assert half.payload_ms == whole.payload_ms / 2
    assert half.mse > whole.mse


def test_alpha_outside_theorem_2_is_reported_as_numerical():
    results = airpool.run(
        scenario(
            {
                "schemes.air.kind": "analog-paper",
                "schemes.air.alpha": "closed-form",
                "rounds": 2,
                "sweep.link.snr_db": [6, 20],
            }
        )
    )
    assert results.table.alpha[1] == pytest.approx(2.563789, abs=1e-5)
    assert results.notes == [
        "air: The paper's Theorem 2 needs K ≥ 4 and SNR > K, so alpha was found by minimising "
        "its error bound (P3) numerically. (At "
        "link.snr_db = 6.)"
    ]


@pytest.mark.slow
@pytest.mark.parametrize("pooling", ["max", "average"])
def test_the_tuned_design_has_less_error_within_the_budget(pooling):
    paper, tuned = table(
        PERFECT,
        ANALOG,
        {"pooling": pooling, "link.snr_db": 0, "sweep.schemes.air.design": ["paper", "tuned"]},
    ).to_dict("records")
    assert tuned["mse_high"] < paper["mse_low"]
    assert tuned["tx_power_db"] < SIGMAS * standard_error(tuned, "tx_power_db")
    assert tuned["setup_ms"] > 0


def test_a_loud_stretch_of_features_is_spread_over_the_round(tmp_path):
    features = np.random.default_rng(1).random((30, 4, 1920))
    features[..., :192] *= 30
    np.save(tmp_path / "f.npy", features)
    result = row(
        AWGN, ANALOG, {"source.path": tmp_path / "f.npy", "pooling": "average", "link.snr_db": 80}
    )
    assert result.mse < 1e-6
    assert result.papr_db < 13  # one symbol with all the power would peak near 18 dB
