"""What a release wrote must open in every later one. tests/stored/N holds a result folder of format
version N, and is never written again. airpool 0.3.0 wrote stored/2/comparison, a comparison folder
of version 1, for `compare comparison.toml --mse 0.1 --candidates 2`; its paths are made relative.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import airpool
from airpool.inference.data.pictures import open_dataset
from tests.support import QUIET, command

VERSIONS = sorted((Path(__file__).parent / "stored").iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
def test_stored_files_open_whole(folder, tmp_path):
    stored = airpool.load_results(folder / "run")
    fresh = airpool.run(airpool.load_scenario(folder / "scenario.toml"))
    assert set(stored.table.columns) <= set(fresh.table.columns)
    assert stored.table.rounds.tolist() == fresh.table.rounds.tolist() == [3]
    pooled = airpool.report.recover_pooled(folder / "run" / "iq" / "1-air-server.sigmf-meta")
    np.testing.assert_allclose(pooled, stored.traces["air"].arrays["pooled"], atol=1e-4)
    assert command("plot", shutil.copytree(folder / "run", tmp_path / "run"))[0] == 0


@pytest.mark.slow
def test_a_stored_comparison_opens_and_redraws_and_is_not_continued_by_other_code(tmp_path):
    out = shutil.copytree(VERSIONS[1] / "comparison", tmp_path / "comparison")
    before = {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}
    table, verdicts = airpool.load_results(out).table, pd.read_csv(out / "verdicts.csv")
    assert table["link.snr_db"].tolist() == [20, 20, 10, 10]
    latency = table.groupby("link.snr_db", sort=False).latency_ms
    np.testing.assert_allclose(latency.max() / latency.min(), verdicts.ratio, rtol=1e-8)
    for point in (0, 1):
        chosen = airpool.load_scenario(VERSIONS[1] / "comparison" / "chosen" / f"{point}.toml")
        again = airpool.run(chosen, workers=1)
        assert again.table.scheme.tolist() == ["air", "qam"]
    assert command("plot", out)[0] == 0
    drawn = {each.name for each in (out / "figures").iterdir()}
    assert {"latency.pdf", "1-air-waveforms.png", "winners.png", "frontier-1.png"} <= drawn
    assert verdicts.sentence[1] in (out / "report.html").read_text(encoding="utf-8")
    with pytest.raises(airpool.InputError, match="other settings, inputs or code"):
        airpool.compare(airpool.load_scenario(VERSIONS[1] / "comparison.toml"), out, mse=0.1)
    assert before == {path: path.read_bytes() for path in before}


@pytest.mark.parametrize("saved_as", [{}, {"sep": ";", "decimal": ","}])
def test_a_stored_comparison_loads_whole_even_if_its_tables_were_sorted(tmp_path, saved_as):
    out = shutil.copytree(VERSIONS[1] / "comparison", tmp_path / "comparison")
    tables = {name: pd.read_csv(out / f"{name}.csv") for name in ("verdicts", "chosen", "frontier")}
    for name, table in tables.items():
        table.sort_values("link.snr_db", kind="stable").to_csv(
            out / f"{name}.csv", index=False, **saved_as
        )
    loaded = airpool.load_comparison(out)
    for name, table in tables.items():
        texts = {key: "" for key in ("shortfall", "flaw") if key in table}
        expected = table.astype(dict.fromkeys(texts, object)).fillna(texts)
        pd.testing.assert_frame_equal(
            getattr(loaded, name)[list(table)], expected, check_dtype=False
        )
    assert loaded.curves.empty
    tables["chosen"][1:].to_csv(out / "chosen.csv", index=False)
    with pytest.raises(airpool.InputError, match=r"chosen\.csv lacks some of its rows"):
        airpool.load_comparison(out)


@pytest.mark.slow
def test_overwriting_a_stored_comparison_leaves_none_of_its_files(tmp_path):
    out = shutil.copytree(VERSIONS[1] / "comparison", tmp_path / "comparison")
    keys = {"source": {"kind": "uniform", "size": 8}, "schemes": {"a": {"kind": "analog-paper"}}}
    airpool.run(airpool.load_scenario(keys, QUIET | {"rounds": 2}), out, overwrite=True)
    assert {path.name for path in out.iterdir()} - {".lock"} == {"results.csv", "run.json"}


def test_a_stored_view_file_opens():
    assert open_dataset(VERSIONS[0] / "views.npz").split.tolist() == ["train", "test"]


@pytest.mark.slow_after_first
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


@pytest.mark.slow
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
