"""Tuned analog under impairments. The reference is the same design without its rehearsal."""

import json
from unittest import mock

import numpy as np
import pytest

import airpool
from airpool.mac.analog import rehearsal
from airpool.mac.analog.layout import Layout
from airpool.mac.analog.receiver import detect
from airpool.pooling.codec import fit_encoder
from airpool.pooling.functions import Pooling
from airpool.recordings.stored_receiver import checked_receiver
from tests.support import (
    ANALOG,
    AWGN,
    SIGMAS,
    assert_mean,
    assert_share,
    noise,
    scenario,
    simulated,
    study,
)

TUNED = ANALOG | {"schemes.air.design": "tuned", "schemes.air.alpha": 3, "sensors": 4}
JITTER = {"sync.jitter_ns": 60, "sync.jitter_per": "burst"}
ROUNDS = 128


def sparse(objects, seed=0):
    draws = np.random.default_rng(seed).normal(size=(objects, 4, 384))
    return np.maximum(draws - 0.8, 0).astype(np.float32)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("sparse") / "features.npz"
    np.savez(path, features=sparse(ROUNDS), calibration=sparse(200, 1))
    return {"source.path": str(path)}


def unrehearsed():
    return mock.patch.object(rehearsal.Rehearsal, "choose", lambda _, codec, __: (codec, "real"))


def assert_less(errors, others):
    gains = others - errors
    assert gains.mean() > SIGMAS * gains.std(ddof=1) / np.sqrt(len(gains))


def test_the_magnitude_of_repeats_ignores_their_phases_and_has_the_noises_energy():
    rng, layout = np.random.default_rng(2), Layout.plan(5000, 192, "real", 3)
    values, slots = rng.random(5000, np.float32), layout.blank(1)
    slots[0, :5000] = values * layout.signs
    grid = 2 * layout.grid(slots)[0]
    grid = (grid * np.exp(2j * np.pi * rng.random(grid.shape))).astype(np.complex64)
    np.testing.assert_allclose(detect(grid, layout, 2, "magnitude"), values, rtol=1e-5)
    noisy = detect(grid + noise(rng, *grid.shape, variance=0.8), layout, 2, "magnitude")
    assert_mean(noisy**2 - values**2, 0.8 / 4)


def test_uncentred_symbols_keep_zeros_silent_at_unit_power():
    terms, ones = sparse(50), np.ones(384, np.float32)
    encoder = fit_encoder(terms, Pooling("max"), 2, ones, np.arange(384) % 3, None, centred=False)
    symbols = encoder.symbols(terms.reshape(-1, 384)).reshape(terms.shape)
    assert np.abs(symbols[terms == 0]).max() < 1e-12
    assert np.mean(symbols**2) == pytest.approx(1, rel=1e-4)


def test_an_equal_candidate_wins_once_in_a_hundred():
    losses = np.random.default_rng(3).normal(size=(2, 10000, 16))
    left_out = (losses.sum(axis=2, keepdims=True) - losses) / 15
    assert_share(sum(map(rehearsal.is_clearly_less, *left_out)), 10000, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "magnitude"),
    [
        (JITTER, True),
        (JITTER | {"schemes.air.repeats": 2, "schemes.air.keep": 0.8}, True),
        (JITTER | {"schemes.air.packing": "iq"}, False),
    ],
)
def test_rehearsing_lowers_the_error_with_each_sensor_in_budget(source, keys, magnitude):
    prepared = study(TUNED, source, keys)
    after = simulated(prepared, 0, ROUNDS)
    with unrehearsed():
        before = simulated(study(TUNED, source, keys), 0, ROUNDS)
    assert_less(after["mse"][:, 0], before["mse"][:, 0])
    assert any("|y|" in note for note in prepared.fitted(0, "air").notes) == magnitude
    power = after["power"][:, 0]
    assert (power.mean(axis=0) < 1 + SIGMAS * power.std(axis=0) / np.sqrt(ROUNDS)).all()


@pytest.mark.slow
def test_signed_values_keep_their_signs(source):
    keys = TUNED | source | JITTER | {"pooling": "weighted", "weights": [1, -1, 0.5, -0.5]}
    prepared = study(keys)
    assert not any("|y|" in note for note in prepared.fitted(0, "air").notes)
    with unrehearsed():
        before = simulated(study(keys), 0, ROUNDS)["mse"][:, 0]
    gains = before - simulated(prepared, 0, ROUNDS)["mse"][:, 0]
    assert gains.mean() >= -SIGMAS * gains.std(ddof=1) / np.sqrt(ROUNDS)


def test_where_noise_is_all_the_rehearsal_changes_nothing(source):
    keys = TUNED | source | AWGN | {"link.snr_db": 0, "schemes.air.threshold": 0.5}
    after = simulated(study(keys), 0, 4)
    with unrehearsed():
        assert (simulated(study(keys), 0, 4)["mse"] == after["mse"]).all()


def test_few_rehearsed_rounds_are_owned_up_to(source):
    with mock.patch.object(rehearsal, "_MOST_SUMS", 384 * 40):
        (warning,) = study(TUNED, source, JITTER).fitted(0, "air").warnings
    assert "40 rehearsed rounds" in warning


@pytest.mark.slow
def test_a_recording_carries_its_detector(source, tmp_path):
    keys = {"rounds": 1, "output.figures": False, "schemes.air.repeats": 2}
    results = airpool.run(scenario(TUNED, source, JITTER, keys), tmp_path / "run", workers=1)
    recording = tmp_path / "run" / "iq" / "1-air-server.sigmf-meta"
    stored = json.loads(recording.read_text())["global"]["airpool:receiver"]
    assert stored["detector"] == "magnitude"
    assert (
        airpool.report.recover_pooled(recording) == results.traces["air"].arrays["pooled"]
    ).all()
    with pytest.raises(ValueError, match="detector is neither"):
        checked_receiver(stored | {"detector": "phase"})
    with pytest.raises(ValueError, match="one symbol on a subcarrier"):
        checked_receiver(stored | {"layout": stored["layout"] | {"per_subcarrier": 2}})


@pytest.mark.slow
@pytest.mark.parametrize("pooling", ["max", "average"])
def test_a_link_with_few_examples_gains_too(pooling):
    examples, vectors = np.split(50 * sparse(80) - 3, [16])
    exact = vectors.max(axis=1) if pooling == "max" else vectors.mean(axis=1)

    def errors():
        keys = scenario(TUNED, JITTER, {"pooling": pooling})
        link = airpool.open_link(keys, calibration=examples)
        return np.mean(([link.aggregate(own).value for own in vectors] - exact) ** 2, axis=1)

    after = errors()
    with unrehearsed():
        assert_less(after, errors())
