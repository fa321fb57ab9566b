"""Importing TensorFlow and Keras on first use, without changing the program that calls airpool."""

import functools
import os
import random
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

# Each is read once, on import. oneDNN is off by default on older processors.
_IMPORT_VARIABLES = {"KERAS_BACKEND": "tensorflow", "TF_ENABLE_ONEDNN_OPTS": "1"}
_IMPORT_LOCK = threading.Lock()


@functools.cache
def tensorflow() -> Any:
    """Import TensorFlow without its start-up messages, and return the module."""
    with _importing():
        import tensorflow as tf

        tf.config.list_physical_devices()  # The search for GPUs prints messages too.
    return tf


@functools.cache
def keras() -> Any:
    """Import Keras, with TensorFlow as its default backend, and return the module."""
    tensorflow()
    with _importing():
        import keras
    return keras


@contextmanager
def restoring_random_state() -> Iterator[None]:
    """Put Python's and numpy's global random generators back as they were when the block ends.

    Keras draws a seed from Python's generator for each layer that it builds or loads.
    """
    of_python, of_numpy = random.getstate(), np.random.get_state(legacy=False)  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(of_python)
        np.random.set_state(of_numpy)  # noqa: NPY002


@contextmanager
def _importing() -> Iterator[None]:
    """Keep an import of TensorFlow or Keras quiet, and undo its changes to the environment
    variables, the warning filters and the global random state."""
    with (
        _IMPORT_LOCK,
        _temporary_environment(),
        warnings.catch_warnings(),
        restoring_random_state(),
        _quiet_stderr(),
    ):
        yield


@contextmanager
def _temporary_environment() -> Iterator[None]:
    """Set the environment variables that TensorFlow and Keras read on import, unless the user has
    set them, and restore the whole environment when the block ends."""
    before = dict(os.environ)
    for name, value in _IMPORT_VARIABLES.items():
        os.environ.setdefault(name, value)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before.items() - os.environ.items())


@contextmanager
def _quiet_stderr() -> Iterator[None]:
    """Hold back what native code writes to stderr, and show it only if the block fails."""
    sys.stderr.flush()
    saved = os.dup(2)
    with tempfile.TemporaryFile() as held:
        os.dup2(held.fileno(), 2)
        try:
            yield
        except BaseException:
            held.seek(0)
            os.write(saved, held.read())
            raise
        finally:
            os.dup2(saved, 2)
            os.close(saved)
