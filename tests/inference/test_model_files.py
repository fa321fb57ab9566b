import json
import shutil
import zipfile

import numpy as np
import pytest

from airpool import InputError
from airpool.inference import embedded
from airpool.inference.networks.numpy_runner import NumpyNetwork
from airpool.inference.networks.server import KerasNetwork, load_network
from airpool.support import frameworks
from tests.damage import damaged_copies
from tests.inference.mesh_spellings import pick
from tests.support import command

pytestmark = pytest.mark.slow

POOLED = np.random.default_rng(1).uniform(0, 9, (5, 6)).astype(np.float32)


@pytest.fixture(scope="module")
def keras():
    return frameworks.keras()


def spelt_model(keras, rng, weights):
    """relu(x·A + a)·B + b, in one of the ways to build it."""
    layers = keras.layers
    hidden = pick(
        rng,
        lambda: [layers.Dense(4, "relu")],
        lambda: [layers.Dense(4), layers.ReLU()],
        lambda: [layers.Dense(4), layers.Activation("relu"), layers.Dropout(0.5)],
        lambda: [layers.Dense(4), layers.LeakyReLU(0.0)],
        lambda: [keras.Sequential([layers.Dense(4, "relu")])],
    )()
    stack = [layers.Flatten(), *hidden, layers.Dense(3, name=pick(rng, None, "scores"))]
    x = inputs = keras.Input(pick(rng, (6,), (2, 3)), pick(rng, None, 1), name="pooled")
    if rng.random() < 0.25:
        model = keras.Sequential([inputs, *stack])
    else:
        for layer in stack:
            x = layer(x)
        model = keras.Model(
            pick(rng, inputs, [inputs], {"pooled": inputs}), pick(rng, x, [x], (x,), {"scores": x})
        )
    model.set_weights(weights)
    return model


def test_every_way_to_build_a_model_gives_the_same_scores(keras, tmp_path):
    kinds = set()
    for seed in range(24):
        rng = np.random.default_rng(seed)
        weights = [rng.normal(size=shape) for shape in ((6, 4), 4, (4, 3), 3)]
        spelt_model(keras, rng, weights).save(path := tmp_path / f"{seed}.keras")
        expected = np.maximum(POOLED @ weights[0] + weights[1], 0) @ weights[2] + weights[3]
        kinds.add(type(network := load_network(path)))
        for each in (network, KerasNetwork(path)):
            np.testing.assert_allclose(each(POOLED), expected, atol=1e-4)
    assert kinds == {NumpyNetwork, KerasNetwork}


@pytest.mark.parametrize(
    ("given", "dropped", "rounding"),
    [
        ("int32", "float32", np.int32),
        ("float16", "float32", np.float16),
        ("float32", "float16", np.float16),
        ("float32", "mixed_float16", np.float16),
    ],
)
def test_a_cast_at_the_input_or_in_dropout_is_kept(keras, tmp_path, given, dropped, rounding):
    inputs = keras.Input((6,), dtype=given)
    passed = keras.layers.Dropout(0.5, dtype=dropped)(inputs)
    model = keras.Model(inputs, keras.layers.Dense(6, kernel_initializer="identity")(passed))
    model.save(tmp_path / "s.keras")
    np.testing.assert_array_equal(
        load_network(tmp_path / "s.keras")(POOLED), POOLED.astype(rounding)
    )


def test_a_model_with_two_outputs_is_refused(keras, tmp_path):
    hidden = keras.layers.Dense(4)(inputs := keras.Input((6,)))
    keras.Model(inputs, {"a": keras.layers.Dense(3)(hidden), "b": hidden}).save(
        tmp_path / "s.keras"
    )
    with pytest.raises(InputError, match="one output"):
        load_network(tmp_path / "s.keras")


@pytest.mark.parametrize("activation", ["relu", "gelu"])
def test_a_damaged_model_gives_its_scores_or_is_refused(keras, tmp_path, activation):
    model = keras.Sequential([keras.Input((6,)), keras.layers.Dense(900, activation)])
    model.save(path := tmp_path / "s.keras")
    for copy in damaged_copies(path.read_bytes(), 80):
        path.write_bytes(copy)
        try:
            network = load_network(path)
        except InputError:
            continue
        np.testing.assert_allclose(network(POOLED), model(POOLED), atol=1e-5)


@pytest.mark.parametrize("edit", [(b'"units": 3', b'"units": 4'), (b"[null, 6]", b"[null, 7]")])
def test_weights_that_do_not_fit_their_layers_are_refused(keras, tmp_path, edit):
    keras.Sequential([keras.Input((6,)), keras.layers.Dense(3)]).save(tmp_path / "a.keras")
    with (
        zipfile.ZipFile(tmp_path / "a.keras") as a,
        zipfile.ZipFile(tmp_path / "b.keras", "w") as b,
    ):
        for name in a.namelist():
            b.writestr(name, a.read(name).replace(*edit))
    with pytest.raises(InputError, match="cannot load"):
        load_network(tmp_path / "b.keras")


@pytest.mark.parametrize(
    ("change", "cause"), [({"size": 100}, "2048 features"), ({"settings": {}}, "'seed' is missing")]
)
def test_a_damaged_model_folder_is_named(tmp_path, change, cause):
    card = shutil.copytree(embedded.MODEL_DIR, tmp_path / "model") / "model.json"
    card.write_text(json.dumps(json.loads(card.read_text()) | change))
    views = np.zeros((2, 1, 8, 8), np.uint8)
    np.savez(tmp_path / "test.npz", views=views, labels=[0, 0], classes=["mug"])
    status, printed = command("extract", card.parent, tmp_path, "--out", tmp_path / "f.npz")
    assert status == 2
    assert cause in printed
