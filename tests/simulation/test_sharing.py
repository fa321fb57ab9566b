"""What is simulated or fitted once for several uses changes no result."""

import pickle
import tracemalloc
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import airpool
from airpool.mac.frame.acquisition import Acquisition
from airpool.pooling import search
from airpool.simulation.running.cell import Cell
from airpool.support.recent import Recent
from tests.support import ANALOG, DIGITAL, QUIET, scenario, simulated, study, table

KEYS = ANALOG | DIGITAL | {"schemes.e.kind": "energy", "schemes.e.ranging": True}
KEYS |= {"rounds": 2, "pooling": "average"}


@pytest.fixture
def features(tmp_path):
    np.save(tmp_path / "f.npy", np.random.default_rng(1).random((200, 4, 96)) ** 2)
    return {"source.path": tmp_path / "f.npy"}


@contextmanager
def counting_acquisitions():
    """Yields a list of the rounds in each."""
    counts, acquire = [], Acquisition.acquire

    def counting(self, medium, rounds, trace):
        counts.append(rounds)
        return acquire(self, medium, rounds, trace)

    with mock.patch.object(Acquisition, "acquire", counting):
        yield counts


def acquisitions(keys):
    """Every reading, and how many rounds were acquired for the scored ones."""
    prepared = study(KEYS, keys)
    for name in prepared.scheme_names:
        prepared.fitted(0, name)
    with counting_acquisitions() as counts:
        return simulated(prepared, 3, 20), sum(counts)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "acquired"),
    [
        ({"link.snr_db": -4, "server.antennas": 2}, 20),
        ({"channel.speed_mps": 5, "csi.feedback_frequency": True}, 20),
        ({"schemes.air.senders": 2, "schemes.qam.csi.feedback_mbps": 1}, 60),
        ({"schemes.air.senders": 2, "schemes.qam.senders": 2, "schemes.e.senders": 3}, 40),
        ({"schemes.air.senders": 2, "schemes.air.select_by": "channel"}, 20),
        ({"schemes.e.ranging": False}, 20),
        ({"rf.linewidth_hz": 10}, 60),
        ({"sync.lock": "cold"}, 60),
    ],
)
def test_schemes_share_an_acquisition_only_where_it_is_the_same(keys, acquired, features):
    keys = keys | features
    shared, count = acquisitions(keys)
    with mock.patch.object(Cell, "acquisitions", return_value=None):
        apart, _ = acquisitions(keys)
    assert count == acquired
    for name, values in apart.items():
        np.testing.assert_array_equal(shared[name], values, err_msg=name)


@pytest.mark.slow
def test_a_comparisons_candidates_share_and_each_is_as_if_alone(features):
    open_keys = {"kind": "analog", "design": "paper", "packing": "iq", "keep": 1, "repeats": 1}
    keys = scenario(features, QUIET, {"schemes.air": open_keys, "link.snr_db": 0, "rounds": 2})

    def compared():
        with counting_acquisitions() as counts:
            return airpool.compare(keys, mse=0.05, candidates=10, workers=1).frontier, sum(counts)

    shared, few = compared()
    fresh = mock.patch.object(Recent, "get", lambda self, key, build: build())
    with fresh, mock.patch.object(Cell, "acquisitions", return_value=None):
        apart, many = compared()
    pd.testing.assert_frame_equal(shared, apart, check_exact=True)
    assert shared.setting.str.contains("senders").any()
    assert few < many / 2


@pytest.mark.slow
def test_a_sweep_shares_its_searches_and_each_point_is_as_if_alone(features):
    keys = ANALOG | {"schemes.half": {"kind": "analog", "keep": 0.5}, "rounds": 2, "sensors": 4}
    keys |= {"schemes.qam": {"kind": "digital-paper", "design": "tuned"}} | features
    points = {"link.snr_db": [30, 0], "link.truncation": [0.05, 0.3], "schemes.qam.bits": [1, 3]}
    with mock.patch.object(search, "paper_codec", wraps=search.paper_codec) as fits:
        swept = table(keys, {"sweep": points})
    assert fits.call_count <= 4 * len(search.ALPHAS)
    for values, rows in swept.groupby(list(points)):
        alone = table(
            keys, dict(zip(points, (each.item() for each in map(np.array, values)), strict=True))
        )
        np.testing.assert_array_equal(rows[["mse", "alpha"]], alone[["mse", "alpha"]])


@pytest.mark.slow
@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("calibration", [False, True])
def test_a_sweep_of_seeds_keeps_one_copy_of_the_features(tmp_path, shuffle, calibration):
    features = np.random.default_rng(1).random((200, 12, 1000), np.float32)
    more = {"calibration": features[:20] / 2} if calibration else {}
    np.savez_compressed(tmp_path / "f.npz", features=features, **more)
    keys = {"source.path": tmp_path / "f.npz", "source.shuffle": shuffle, "sweep.seed": range(12)}
    study(ANALOG, keys, {"seed": 0})  # so that imports are not counted
    tracemalloc.start()
    prepared = study(ANALOG, keys)
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept < 4 * features.nbytes  # the file, and the two latest orders
    assert len(pickle.dumps(prepared)) < 1.5 * features.nbytes  # what a cluster's workers are sent
