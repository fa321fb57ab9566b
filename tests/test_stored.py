"""What a release wrote must open in every later one. tests/stored/N holds a result folder of format
version N, and is never written again."""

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
    assert command("plot", shutil.copytree(folder / "run", tmp_path / "run"))[0] == 0


def test_a_stored_view_file_opens():
    assert open_dataset(VERSIONS[0] / "views.npz").split.tolist() == ["train", "test"]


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


def test_an_unfinished_run_keeps_its_finished_point_and_simulates_the_other_again(tmp_path):
    folder = VERSIONS[0] / "unfinished"
    scenario = airpool.load_scenario(folder / "scenario.toml")
    out = shutil.copytree(folder / "run", tmp_path / "run")
    old = [np.load(out / "chunks" / f"0-{first}.npz")["values"][:, 0, 0] for first in (0, 64)]
    continued, fresh = airpool.run(scenario, out), airpool.run(scenario).table
    assert continued.table.mse[0] == pytest.approx(np.concatenate(old).mean(), rel=1e-12)
    assert continued.table.earlier_build.tolist() == [1, 0]
    assert continued.table.iloc[1].equals(fresh.iloc[1])
    (warning,) = [each for each in continued.warnings if "another build" in each]
    assert "version 0.2.0" in warning
    assert warning.endswith("(At link.snr_db = 0.)")
    assert len((out / "rounds.csv").read_text().splitlines()) == 1 + 2 * 70
    assert airpool.run(scenario, out).warnings == continued.warnings


@pytest.mark.parametrize("change", [{"seed": 2}, {"csi.feedback_bits": 9}, {"rounds": 71}])
def test_a_stored_run_of_other_settings_is_still_told_apart(tmp_path, change):
    folder = VERSIONS[0] / "unfinished"
    out = shutil.copytree(folder / "run", tmp_path / "run")
    with pytest.raises(airpool.InputError, match="another scenario"):
        airpool.run(airpool.load_scenario(folder / "scenario.toml", change), out)
