"""Folders that users have changed, damaged or added their own files to."""

import shutil

import numpy as np
import pandas as pd
import pytest

import airpool
from airpool import InputError
from airpool.report import figures
from airpool.simulation.comparison.bench import load_measurement
from airpool.simulation.results import own_files
from airpool.simulation.results.folder import ChunkFiles
from airpool.simulation.running.chunks import Chunk
from tests.damage import damaged_copies
from tests.support import QUIET, command, scenario

FIXED = {"design": "paper", "keep": 1, "senders": 2}
KEYS = QUIET | {
    "source.size": 32,
    "sensors": 2,
    "rounds": 6,
    "schemes.air": {"kind": "analog-paper", "alpha": 2} | FIXED,
    "schemes.qam": {"kind": "digital-paper", "bits": 6} | FIXED,
    "sweep.link.snr_db": [30, 20],
}
USERS = [
    *("notes.txt", "results.mat", ".partial-notes", "other-run/.partial-1-run.json"),
    *("chosen/mine.toml", "chosen/2024.toml", "chosen/old/0.toml", "trials/notes.txt"),
    *("figures/mse-final.pdf", "figures/1-air-iq-edited.png", "figures/1-air-old-iq.png"),
    *("iq/capture.sigmf-data", "traces/mine.npz", "chunks/mine.npz"),
]


def compared(out, *layers, **options):
    return airpool.compare(scenario(KEYS, *layers), out, **{"mse": 1, "workers": 1} | options)


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    return compared(tmp_path_factory.mktemp("found"))


@pytest.fixture
def out(found, tmp_path):
    return shutil.copytree(found.folder, tmp_path / "out")


def add_users_files(folder):
    for name in USERS:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("mine")


def files_in(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path.relative_to(folder).as_posix() for path in paths}


def assert_same_verdict(again, found):
    assert found.verdicts.ratio.gt(1).all()
    for name in ("verdicts", "chosen", "frontier", "curves", "readings"):
        assert getattr(again, name).equals(getattr(found, name))
    assert again.results.table.equals(found.results.table)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["rounds.csv", "results.csv"])
@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.sort_values("scheme").to_csv(index=False),
        lambda table: table.sort_values("link.snr_db", kind="stable").to_csv(index=False),
        lambda table: table.round(2).to_csv(index=False, sep=";", decimal=","),
        lambda table: table.to_csv(index=False)[:-300],
    ],
    ids=["by-scheme", "by-snr", "rounded", "cut"],
)
def test_an_edited_table_changes_no_verdict_and_is_left_alone(found, out, name, change):
    (out / name).write_text(edited := change(pd.read_csv(out / name)))
    again = compared(out)
    assert_same_verdict(again, found)
    assert (out / name).read_text() == edited
    assert again.warnings[:-1] == found.warnings
    assert again.warnings[-1].startswith(f"{name} has been changed")


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["rounds.csv", "results.csv", "run.json", "chunks", "trials"])
def test_what_was_deleted_is_written_again(found, out, name):
    shutil.move(out / name, out.parent)
    again = compared(out)
    assert_same_verdict(again, found)
    assert again.warnings == found.warnings
    assert files_in(out) == files_in(found.folder)
    for table in ("rounds.csv", "results.csv"):
        assert (out / table).read_bytes() == (found.folder / table).read_bytes()


def test_equal_air_times_tie_although_their_last_bits_differ(tmp_path):
    class Timed(airpool.Scheme):
        kind = "timed"
        ms: float

        def run(self, features, frame, rng):
            frame.assume_latency(self.ms)
            return features.max(axis=0)

    schemes = {"a": {"kind": "timed", "ms": 0.3}, "b": {"kind": "timed", "ms": 0.1 + 0.2}}
    tied = compared(tmp_path, {"schemes": schemes, "sweep": {}}, candidates=1)
    assert (tied.verdicts.ratio[0], tied.verdicts.told_apart[0]) == (1, False)


def test_a_damaged_trial_is_read_whole_or_not_at_all(out):
    path = min((out / "trials").glob("*-0.npz"))
    content = path.read_bytes()
    whole, directory = load_measurement(path), content.index(b"PK\1\2")
    flipped = [
        content[:at] + bytes([content[at] ^ bit]) + content[at + 1 :]
        for at in range(directory, len(content))
        for bit in (1, 64)
    ]
    for copy in (*flipped, *damaged_copies(content, 100)):
        path.write_bytes(copy)
        if loaded := load_measurement(path):
            np.testing.assert_equal(vars(loaded), vars(whole))


def test_a_damaged_chunk_is_read_whole_or_not_at_all(out):
    path, files, chunk = out / "chunks" / "0-0.npz", ChunkFiles(out / "chunks"), Chunk(0, 0, 6)
    whole = files.load(chunk)
    for copy in damaged_copies(path.read_bytes(), 100):
        path.write_bytes(copy)
        if loaded := files.load(chunk):
            np.testing.assert_equal(vars(loaded), vars(whole))


@pytest.mark.slow
def test_damaged_trials_and_chunks_are_simulated_again(found, out):
    for path in (*out.glob("trials/*"), *out.glob("chunks/*")):
        content = bytearray(path.read_bytes())
        content[content.index(b"PK\1\2") + 8] |= 1  # the flag of an encrypted member
        path.write_bytes(content)
    assert_same_verdict(compared(out), found)


@pytest.mark.slow
def test_a_damaged_record_names_a_remedy_that_works(found, out):
    (out / "comparison.json").write_text("{")
    with pytest.raises(InputError, match=r"cannot be continued.*--overwrite"):
        compared(out)
    assert_same_verdict(compared(out, overwrite=True), found)


@pytest.mark.slow
@pytest.mark.parametrize("overwrite", [False, True])
def test_comparing_again_leaves_the_users_files(found, out, overwrite):
    add_users_files(out)
    shutil.copy(out / "chosen" / "0.toml", out / "chosen" / "99.toml")
    compared(out, overwrite=overwrite)
    assert files_in(out) == {*files_in(found.folder), *USERS, "chosen/99.toml"}


@pytest.mark.slow
def test_a_smaller_comparison_leaves_nothing_of_a_larger_one(out, tmp_path):
    fresh = compared(tmp_path / "fresh", {"link.snr_db": 25})
    compared(out, {"link.snr_db": 25}, overwrite=True)
    assert files_in(out) == files_in(fresh.folder)


@pytest.mark.slow
def test_a_run_replaces_a_whole_comparison_and_only_when_told_to(found, out):
    other = scenario(KEYS, {"seed": 2})
    add_users_files(out)
    with pytest.raises(InputError, match=r"holds a comparison; .*--overwrite"):
        airpool.run(other, out, workers=1)
    assert files_in(out) == {*files_in(found.folder), *USERS}
    ran = airpool.run(other, out, workers=1, overwrite=True)
    assert files_in(out) == {"results.csv", "run.json", *USERS}
    with pytest.raises(InputError, match=r"no comparison describes; choose another --out$"):
        compared(out, overwrite=True)
    assert airpool.load_results(out).table.equals(ran.table)


def test_a_run_keeps_out_of_a_comparison_that_is_still_searching(tmp_path):
    def stop(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        compared(tmp_path, progress=stop)
    with pytest.raises(InputError, match="holds a comparison"):
        airpool.run(scenario(KEYS), tmp_path)


@pytest.mark.slow
def test_files_that_only_share_a_name_with_a_comparisons_are_left(tmp_path):
    airpool.run(scenario(KEYS), tmp_path, workers=1)
    names = {"comparison.json", "verdicts.csv", "rounds.csv"}
    for name in names:
        (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match="no comparison describes"):
        compared(tmp_path, overwrite=True)
    airpool.run(scenario(KEYS), tmp_path, workers=1, overwrite=True)
    assert files_in(tmp_path) == {"results.csv", "run.json", *names}


@pytest.mark.slow
def test_overwriting_removes_every_figure_and_recording_of_ours(found, tmp_path):
    schemes = {kind: {"kind": kind, "senders": 2} for kind in ("analog", "digital", "energy")}
    keys = {"schemes": schemes, "source.size": 32, "sensors": 2, "rounds": 2, "server.antennas": 2}
    keys |= {"output.iq": True, "output.mat": True, "output.error_budget": True}
    keys |= {"sweep.link.snr_db": [10, 20], "sweep.seed": [1, 2], "schemes.analog.alpha": 2}
    ran = airpool.run(scenario(QUIET, keys), tmp_path, workers=1, classifier=lambda x: x)
    plans = [*figures.sweep_figures(ran), *figures.comparison_figures(found)]
    plans += [plan for own in figures.traced_figures(ran).values() for plan in own]
    (tmp_path / "figures").mkdir()
    for plan in plans:
        (tmp_path / "figures" / f"{plan.stem}.pdf").touch()
    own_files.remove_run(tmp_path, ran.record)
    assert files_in(tmp_path) == {"run.json"}


def test_inspect_leaves_a_pooled_vector_that_it_did_not_write(tmp_path):
    np.ones(4000, np.complex64).tofile(tmp_path / "iq.cf32")
    (tmp_path / "pooled.npy").write_text("mine")
    options = "--format", "cf32", "--sample-rate", 20e6, "--out", tmp_path
    status, printed = command("inspect", tmp_path / "iq.cf32", *options)
    assert (status, "holds a pooled.npy" in printed) == (2, True)
    assert (tmp_path / "pooled.npy").read_text() == "mine"
