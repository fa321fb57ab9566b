import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest

from airpool import InputError
from airpool.inference import embedded
from airpool.inference.data.pictures import open_dataset
from airpool.inference.networks import augmentation, models, optimiser, training
from airpool.inference.networks.numpy_runner import NumpyNetwork
from airpool.inference.networks.server import KerasNetwork, load_network
from airpool.support import frameworks
from tests.support import assert_share, command, row, study

pytestmark = pytest.mark.slow

EQUATION = {"schemes.air.kind": "analog-paper", "source.size": 12, "rounds": 20}


@pytest.fixture(scope="module")
def keras():
    return frameworks.keras()


@pytest.fixture(scope="module")
def bars(tmp_path_factory):
    """Three classes of noisy pictures, each with a bright bar at its own height."""
    labels = np.arange(90) % 3
    views = np.random.default_rng(1).integers(0, 80, (90, 5, 32, 32), np.uint8)
    for picture, label in zip(views, labels, strict=True):
        picture[:, 10 * label + 2 : 10 * label + 8] = 255
    path = tmp_path_factory.mktemp("bars") / "bars.npz"
    np.savez(path, views=views, labels=labels)
    return path


def test_train_extract_and_run_from_the_command_line(bars, tmp_path):
    model = tmp_path / "model"
    status, printed = command(
        "train", bars, "--out", model, "--epochs", 8, "--batch", 8, "--air-snr-db", -10
    )
    assert status == 0, printed
    card = json.loads((model / "model.json").read_text())
    assert card["test_accuracy"] == 1
    assert card["air_validation_accuracy"]["after"] > 0.5
    assert command("extract", model, bars, "--out", tmp_path / "f.npz")[0] == 0
    with np.load(tmp_path / "f.npz") as saved:
        assert (saved["features"].shape, saved["calibration"].shape) == (
            (18, 5, 2048),
            (72, 5, 2048),
        )
        assert not set(saved["names"]) & set(card["validation_objects"])
    (tmp_path / "s.toml").write_text(
        'source = {path = "f.npz", server = "model/server.keras"}\nschemes.air.kind = '
        '"analog"\noutput.figures = false'
    )
    assert command("run", tmp_path / "s.toml", "--out", tmp_path / "out")[0] == 0
    assert pd.read_csv(tmp_path / "out" / "results.csv").accuracy[0] == 1
    assert "already holds a model" in command("train", bars, "--out", model)[1]


def test_interrupted_training_continues_to_the_same_model(bars, tmp_path):
    def interrupt(epoch):
        raise KeyboardInterrupt

    data, settings = (
        open_dataset(bars),
        training.TrainingSettings(pooling="hybrid", sensors=2, epochs=2),
    )
    whole = training.train(data, settings, tmp_path / "whole")
    with pytest.raises(KeyboardInterrupt):
        training.train(data, settings, tmp_path / "parts", interrupt)
    shutil.copytree(tmp_path / "parts", tmp_path / "other")
    with pytest.raises(InputError, match="other settings"):
        training.train(data, training.TrainingSettings(pooling="average"), tmp_path / "other")
    with np.load(tmp_path / "parts" / "checkpoint.npz") as saved:  # as version 0.2.0 wrote it
        assert saved["identity"][0] == (
            "{'backbone': 'compact', 'pooling': 'hybrid', 'alpha': 2.0, 'sensors': 2, 'epochs': 2, "
            "'batch': 32, 'learning_rate': None, 'validation_share': 0.1, 'augment': True, "
            "'seed': 1, 'weights': None, 'air_snr_db': None, 'air_alpha': None}"
        )
    shutil.copytree(tmp_path / "parts", tmp_path / "older")
    seen = []
    parts = training.train(data, settings, tmp_path / "parts", seen.append)
    assert [epoch.number for epoch in seen] == [2]
    assert parts["history"][1] == pytest.approx(whole["history"][1], rel=1e-4)

    with np.load(tmp_path / "older" / "checkpoint.npz") as saved:
        momenta = [name for name in saved if name.startswith("state")][-3:]
        version_1 = {name: saved[name] for name in saved if name not in momenta}
    np.savez(tmp_path / "older" / "checkpoint.npz", **version_1 | {"format_version": 1})
    older = training.train(data, settings, tmp_path / "older", seen.append)
    assert [epoch.number for epoch in seen] == [2, 2]
    assert older["history"][0] == parts["history"][0]


@pytest.mark.parametrize(("balance", "share"), [(True, 0.5), (False, 0.8)])
def test_blank_objects_are_scored_by_their_classes_weight_in_the_loss(tmp_path, balance, share):
    blank, labels = np.zeros((100, 1, 8, 8), np.uint8), np.arange(100) % 5 == 0
    np.savez(tmp_path / "blank.npz", views=blank, labels=labels.astype(int))
    settings = training.TrainingSettings(epochs=25, batch=100, learning_rate=0.05, balance=balance)
    training.train(open_dataset(tmp_path / "blank.npz"), settings, tmp_path / "model")
    sensor, server = (load_network(tmp_path / "model" / f"{n}.keras") for n in ("sensor", "server"))
    ((common, rare),) = server(sensor(np.zeros((1, 64, 64, 1))))
    assert 1 / (1 + np.exp(rare - common)) == pytest.approx(share, abs=0.08)


def test_muon_keeps_the_singular_vectors_and_evens_out_their_values(keras):
    rng = np.random.default_rng(1)
    left, right = (
        np.linalg.qr(rng.normal(size=(72, 16)))[0],
        np.linalg.qr(rng.normal(size=(16, 16)))[0],
    )
    kernel = (left * np.geomspace(1, 0.03, 16) @ right).reshape(3, 3, 8, 16).astype(np.float32)
    update = np.reshape(optimiser.orthogonalised(kernel), (72, 16)) / (0.2 * np.sqrt(72))
    values = left.T @ update @ right.T
    np.testing.assert_allclose(values, np.diag(np.diag(values)), atol=1e-4)
    np.testing.assert_allclose(np.diag(values), 1, atol=0.35)


def test_augmentation_spreads_views_round_the_ring_and_changes_an_objects_views_alike():
    rng = np.random.default_rng(1)
    numbered = np.broadcast_to(
        np.arange(12, dtype=np.uint8)[:, None, None, None], (200, 12, 1, 1, 1)
    )
    chosen = augmentation.some_views(numbered, 4, rng).reshape(200, 4).astype(int)
    assert set(np.ravel((np.roll(chosen, -1, axis=1) - chosen) % 12)) == {1, 2, 3, 4, 5}
    ramp = np.broadcast_to(np.arange(64, dtype=np.uint8)[:, None], (200, 2, 64, 64, 1))
    changed = augmentation.distorted(ramp, rng).astype(int)
    slopes = (changed[:, 0, 0, 52, 0] - changed[:, 0, 0, 12, 0]) / 40
    assert (changed[:, 0] == changed[:, 1]).all()
    assert_share(np.sum(slopes < 0), 200, 0.5)
    assert np.ptp(np.log(abs(slopes))) == pytest.approx(0.24, abs=0.05)


def test_vgg11_has_the_papers_shape_loads_torchvision_weights_and_learns(keras, tmp_path):
    rng, weights, inputs = np.random.default_rng(1), {}, 3
    for index, outputs in zip(
        (0, 3, 6, 8, 11, 13, 16, 18), (64, 128, 256, 256, 512, 512, 512, 512), strict=True
    ):
        weights[f"features.{index}.weight"] = rng.standard_normal(
            (outputs, inputs, 3, 3), np.float32
        ) / np.float32(np.sqrt(5 * inputs))
        weights[f"features.{index}.bias"], inputs = (
            np.full(outputs, index / 100, np.float32),
            outputs,
        )
    np.savez(tmp_path / "vgg.npz", **weights)
    sensor = models.sensor_network("vgg11")
    models.load_pretrained(sensor, tmp_path / "vgg.npz")
    assert (sensor.layers[-2].output.shape[1:], sensor.count_params()) == ((7, 7, 512), 9_220_480)
    last = sensor.layers[-3]
    assert last.kernel[0, 2, 5, 7] == weights["features.18.weight"][7, 5, 0, 2]
    assert last.bias[0] == np.float32(0.18)

    model = keras.Sequential([sensor, keras.layers.Dense(2, kernel_initializer="zeros")])
    model.compile(
        keras.optimizers.Adam(1e-5), keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    )
    pictures = np.stack([np.zeros((224, 224, 3)), rng.uniform(0, 255, (224, 224, 3))])
    losses = [model.train_on_batch(pictures, np.arange(2)) for _ in range(3)]
    assert losses[2] < losses[0]
    assert last.kernel[0, 2, 5, 7] != weights["features.18.weight"][7, 5, 0, 2]

    del weights["features.18.weight"]
    np.savez(tmp_path / "short.npz", **weights)
    with pytest.raises(InputError, match="7 convolution kernels"):
        models.load_pretrained(sensor, tmp_path / "short.npz")


@pytest.mark.parametrize("name", ["sensor", "server"])
def test_the_shipped_model_runs_in_numpy_as_in_keras(name):
    path = embedded.MODEL_DIR / f"{name}.keras"
    plain = load_network(path)
    inputs = np.random.default_rng(1).uniform(
        0, 255 if name == "sensor" else 1, (3, *plain.input_shape)
    )
    assert isinstance(plain, NumpyNetwork)
    np.testing.assert_allclose(plain(inputs), KerasNetwork(path)(inputs), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("style", ["chain", "skip", "gelu"])
def test_any_server_gives_the_scores_of_keras(keras, tmp_path, style):
    inputs = keras.Input((12,))
    hidden = keras.layers.Dense(12, "gelu" if style == "gelu" else "relu", name="z")(inputs)
    hidden = (
        keras.layers.Add()([hidden, inputs])
        if style == "skip"
        else keras.layers.Dropout(0.5)(hidden)
    )
    model = keras.Model(inputs, keras.layers.Dense(3, "softmax", name="a")(hidden))
    model.save(tmp_path / "s.keras")
    server = pickle.loads(
        pickle.dumps(load_network(tmp_path / "s.keras"))
    )  # as it goes to a cluster
    pooled = np.random.default_rng(1).random((5, 12), np.float32)
    assert isinstance(server, NumpyNetwork) == (style == "chain")
    np.testing.assert_allclose(server(pooled), model(pooled), atol=1e-6)
    assert (
        row(
            EQUATION,
            {"source.server": tmp_path / "s.keras", "link.snr_db": 90, "pooling": "average"},
            workers=2,
        ).agreement
        == 1
    )
    with pytest.raises(InputError, match="takes 12 features but would be given 13"):
        study(EQUATION, {"source.server": tmp_path / "s.keras", "source.size": 13})


def test_a_model_that_holds_code_is_refused(keras, tmp_path):
    keras.Sequential([keras.Input((12,)), keras.layers.Lambda(lambda x: x)]).save(
        tmp_path / "s.keras"
    )
    with pytest.raises(InputError, match="safe mode"):
        load_network(tmp_path / "s.keras")


def test_the_shipped_model_is_small_and_needs_its_twelve_views():
    assert sum(path.stat().st_size for path in embedded.MODEL_DIR.iterdir()) <= 2_000_000
    features, labels = embedded.features("test", 200)
    twelve, one = (
        np.mean(embedded.server()(views.max(axis=1)).argmax(axis=1) == labels)
        for views in (features, features[:, :1])
    )
    assert twelve > 0.8
    assert one < twelve - 0.15
