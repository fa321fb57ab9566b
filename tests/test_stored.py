"""What a release wrote must open in every later one. tests/stored/N holds format version N, and is
never written again."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import airpool
from airpool.inference.folders import open_dataset
from tests.support import command

VERSIONS = sorted((Path(__file__).parent / "stored").iterdir())


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
def test_stored_files_open_whole(folder, tmp_path):
    stored = airpool.load_results(folder / "run")
    fresh = airpool.run(airpool.load_scenario(folder / "scenario.toml"))
    assert set(stored.table.columns) <= set(fresh.table.columns)
    assert stored.table.rounds.tolist() == fresh.table.rounds.tolist() == [3]
    pooled = airpool.report.recover_pooled(folder / "run" / "iq" / "1-air-server.sigmf-meta")
    np.testing.assert_allclose(pooled, stored._traces["air"].arrays["pooled"], atol=1e-4)
    assert open_dataset(folder / "views.npz").split.tolist() == ["train", "test"]
    assert command("plot", shutil.copytree(folder / "run", tmp_path / "run"))[0] == 0
