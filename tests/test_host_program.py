"""A Python program that calls airpool is left as it was. Each test has a new process."""

import os
import subprocess
import sys

import numpy as np
import pytest

from tests.support import in_new_process

HOST = """
import logging, os, pickle, random, sys, warnings
from pathlib import Path

import matplotlib
import numpy as np
import scipy.sparse, scipy.special, threadpoolctl  # These add filters and a variable on import.

def state():
    loggers = {"": logging.root, **logging.root.manager.loggerDict}
    return {
        "environment": dict(os.environ),
        "levels": {name: each.level for name, each in loggers.items() if getattr(each, "level", 0)},
        "root handlers": list(logging.root.handlers),
        "filters": list(warnings.filters),
        "random": random.getstate(),
        "numpy.random": pickle.dumps(np.random.get_state()),
        "rcParams": dict(dict.items(matplotlib.rcParams)),  # Plain reading would choose a backend.
    }

before = state()
import airpool
%s
print([name for name, value in state().items() if value != before[name]])
"""
RUN = """
keys = {"source": {"kind": "gaussian", "size": 12}, "rounds": 2, "schemes.air.kind": "analog"}
"""


def untuned(**variables):
    """Return this process's environment without what an import of TensorFlow may have left."""
    left = ("TF_", "TF2_", "TPU_", "KERAS_", "HDF5_", "ENABLE_RUNTIME_")
    return {
        name: text for name, text in os.environ.items() if not name.startswith(left)
    } | variables


def changed_by(code, folder, **variables):
    return in_new_process(HOST % code, cwd=folder, env=untuned(**variables)).strip()


@pytest.fixture
def views(tmp_path):
    pixels = np.random.default_rng(1).integers(0, 255, (20, 2, 16, 16), np.uint8)
    np.savez(tmp_path / "views.npz", views=pixels, labels=np.arange(20) % 2)
    return tmp_path / "views.npz"


@pytest.mark.slow
def test_a_run_with_figures_changes_nothing(tmp_path):
    code = RUN + 'airpool.run(airpool.load_scenario(keys), "out")'
    assert changed_by(code, tmp_path) == "[]"


@pytest.mark.slow
def test_sionnas_channels_and_a_keras_server_change_nothing(tmp_path):
    code = """
airpool.run(airpool.load_scenario(keys, {"channel.model": "cdl-a"}), workers=1)
assert "tensorflow" in sys.modules

from airpool.support import frameworks

keras, held = frameworks.keras(), random.getstate()
keras.Sequential([keras.Input((12,)), keras.layers.Dense(3, "gelu")]).save("server.keras")
random.setstate(held)
airpool.run(airpool.load_scenario(keys, {"source.server": "server.keras"}), workers=1)
"""
    own = {"TF_CPP_MIN_LOG_LEVEL": "1", "TF2_BEHAVIOR": "yes"}  # TensorFlow overwrites the second.
    assert changed_by(RUN + code, tmp_path, AIRPOOL_CACHE="off", **own) == "[]"


@pytest.mark.slow
def test_training_changes_nothing(views):
    code = """
from airpool.inference.data.pictures import open_dataset
from airpool.inference.networks.training import TrainingSettings, train

train(open_dataset(Path("views.npz")), TrainingSettings(epochs=1, air_snr_db=0), Path("model"))
"""
    assert changed_by(code, views.parent) == "[]"


@pytest.mark.slow
def test_the_command_line_keeps_tensorflow_quiet(views):
    arguments = ["train", views, "--out", views.parent / "model", "--epochs=2", "--air-snr-db=0"]
    done = subprocess.run(
        [sys.executable, "-m", "airpool", *arguments], capture_output=True, text=True, env=untuned()
    )
    assert (done.returncode, done.stderr) == (0, "")
