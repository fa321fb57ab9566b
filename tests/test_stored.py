"""What a release wrote must open in every later one. tests/stored/N holds format version N, and is
never written again."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import airpool
from airpool.inference.data.pictures import open_dataset
from tests.support import command

VERSIONS = sorted((Path(__file__).parent / "stored").iterdir())


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
def test_stored_files_open_whole(folder, tmp_path):
    stored = airpool.load_results(folder / "run")
    fresh = airpool.run(airpool.load_scenario(folder / "scenario.toml"))
    assert set(stored.table.columns) <= set(fresh.table.columns)
    assert stored.table.rounds.tolist() == fresh.table.rounds.tolist() == [3]
    pooled = airpool.report.recover_pooled(folder / "run" / "iq" / "1-air-server.sigmf-meta")
    np.testing.assert_allclose(pooled, stored.traces["air"].arrays["pooled"], atol=1e-4)
    assert open_dataset(folder / "views.npz").split.tolist() == ["train", "test"]
    assert command("plot", shutil.copytree(folder / "run", tmp_path / "run"))[0] == 0


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
def test_running_into_a_stored_folder_gives_its_results_and_says_whose_they_are(folder, tmp_path):
    scenario, out = airpool.load_scenario(folder / "scenario.toml"), tmp_path / "run"
    stored = airpool.load_results(shutil.copytree(folder / "run", out))
    for _ in range(2):
        again = airpool.run(scenario, out)
        assert again.table.equals(stored.table)
        assert sum("another build of airpool" in warning for warning in again.warnings) == 1
    assert not any(
        "another build" in each for each in airpool.run(scenario, out, overwrite=True).warnings
    )
