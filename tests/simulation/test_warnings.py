import numpy as np
import pytest

import airpool
from airpool import InputError
from airpool.simulation.running import memory_needs
from tests.support import ANALOG, DIGITAL, command, scenario

KEYS = ANALOG | {"pooling": "average", "rounds": 8, "schemes.air.threshold": "least-error"}


def warnings(*keys, **options):
    return airpool.run(scenario(KEYS, *keys), workers=1, **options).warnings


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"sync.mode": "none"}, 'synchronisation (sync.mode = "none")'),
        ({"csi.feedback_bits": 3}, "csi.feedback_bits"),
        (
            {"csi.pilot_symbols": 1, "channel.delay_spread_ns": 300},
            "channel estimation (see csi.pilot_symbols)",
        ),
        ({"channel.speed_mps": 20}, "the channel's motion"),
        ({"sync.jitter_ns": 20, "sync.jitter_per": "burst"}, "sync.jitter_ns"),
        ({"sync.residual_cfo_hz": 300}, "sync.residual_cfo_hz"),
        ({"rf.adc_bits": 2}, "rf.adc_bits"),
        ({"rf.gain_error_db": 3}, "rf.gain_error_db"),
    ],
)
def test_a_link_far_worse_than_ideal_names_its_one_cause_among_harmless_flaws(keys, cause):
    harmless = {"rf.dac_bits": 14, "rf.iq_gain_db": 0.01, "channel.speed_mps": 0.01}
    (warning,) = [text for text in warnings(harmless, keys) if "MSE is far above" in text]
    assert warning.endswith(f"because of {cause}.")


def test_a_design_that_coarse_feedback_has_bent_says_so():
    (warning,) = [text for text in warnings({"csi.feedback_bits": 2}) if "threshold" in text]
    assert warning.endswith("because of csi.feedback_bits.")


def test_the_default_link_has_no_warning():
    assert warnings(DIGITAL, {"rounds": 20}) == []


def test_few_rounds_of_flat_fading_are_warned_of():
    flat = {"channel.delay_spread_ns": 0, "sweep.rounds": [20, 100], "schemes.air.threshold": 0.05}
    (warning,) = [text for text in warnings(flat) if "flat fading" in text]
    assert warning.endswith("(At rounds = 20.)")


@pytest.mark.parametrize(("shift", "warned"), [(0, False), (1, True)])
def test_an_error_free_accuracy_at_chance_is_warned_of(tmp_path, shift, warned):
    classes = np.arange(40) % 3
    features = np.eye(5)[classes][:, None] + np.random.default_rng(1).random((40, 2, 5)) / 2
    np.savez(tmp_path / "f.npz", features=features, labels=(classes + shift) % 3)
    told = warnings({"source.path": tmp_path / "f.npz"}, classifier=lambda pooled: pooled)
    assert any("no better than chance" in text for text in told) == warned


def test_a_round_that_cannot_fit_in_memory_is_refused_at_once(monkeypatch, tmp_path):
    monkeypatch.setattr(memory_needs, "shared_limit_bytes", lambda: 2**30)
    (tmp_path / "s.toml").write_text('source.kind = "gaussian"\nschemes.air.kind = "analog"')
    status, printed = command("check", tmp_path / "s.toml")
    assert (status, "memory for a worker" in printed) == (0, True)
    monkeypatch.delattr("airpool.simulation.running.study.open_source")  # nothing is even drawn
    with pytest.raises(
        InputError, match=r"scheme air needs about .* GB.* this machine or job has 1\.1 GB"
    ):
        warnings({"source.size": 300_000, "schemes.air.repeats": 64})
