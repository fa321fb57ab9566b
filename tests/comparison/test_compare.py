"""`compare` as a user meets it."""

import json
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import airpool
from airpool import InputError, report
from airpool.simulation.comparison.trials import halves
from airpool.simulation.running.study import Study
from tests.support import PERFECT, QUIET, command, scenario

WEIGHTS = np.random.default_rng(0).normal(size=(64, 5)).astype(np.float32)
FIXED = {"design": "paper", "senders": 4}
SCHEMES = {
    "schemes.air": {"kind": "analog", "keep": 1} | FIXED,
    "schemes.qam": {"kind": "digital", "keep": 1, "power_control": "equalised"} | FIXED,
}
EQUATION = {"schemes.qam": {"kind": "digital-paper", "design": "paper"}}


def classifier(pooled):
    return (pooled - pooled.mean(axis=1, keepdims=True)) @ WEIGHTS


def objects(folder, seed=1, calibration=60):
    def drawn(seed, count):
        rng = np.random.default_rng(seed)
        return (rng.random((count, 1, 64)) * rng.uniform(0.8, 1, (count, 4, 64))).astype("f")

    scored, path = drawn(seed, 20 + seed), folder / f"{seed}-{calibration}.npz"
    labels = classifier(scored.max(axis=1)).argmax(axis=1)
    np.savez(path, features=scored, labels=labels, calibration=drawn(99, calibration))
    return {"source.path": path}


def compared(*layers, out=None, **options):
    return airpool.compare(scenario(QUIET, *layers), out, **{"workers": 1} | options)


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compared")
    keys = objects(folder) | SCHEMES | PERFECT | {"sweep.link.snr_db": [5, 20], "output.iq": False}
    found = airpool.compare(scenario(keys), folder / "out", mse=0.01, candidates=7, workers=2)
    return keys, found


def test_changing_the_scored_objects_changes_no_choice(tmp_path):
    one, other = (
        compared(
            objects(tmp_path, seed), SCHEMES, agreement=0.8, candidates=4, classifier=classifier
        )
        for seed in (1, 2)
    )
    pd.testing.assert_frame_equal(one.frontier, other.frontier, check_exact=True)
    assert one.chosen.setting.tolist() == other.chosen.setting.tolist()
    assert (one.results.table.mse != other.results.table.mse).all()


def test_candidates_are_fitted_and_judged_on_different_calibration_objects(tmp_path):
    fitted, judged = [], []

    class Spy(airpool.Scheme):
        kind = "spy"

        def fit(self, context):
            self._seen = {own.tobytes() for own in context.calibration}
            fitted.append(self._seen)

        def run(self, features, frame, rng):
            if len(self._seen) == 30:
                assert features.tobytes() not in self._seen
                judged.append(features.tobytes())
            frame.send(np.zeros((4, 1, 192)))
            return features.max(axis=0)

    keys = objects(tmp_path)
    compared(keys, PERFECT, {"schemes.s": {"kind": "spy", "senders": 4}}, mse=1)
    everything = {own.tobytes() for own in np.load(keys["source.path"])["calibration"]}
    assert sorted(judged) == sorted(everything)
    assert fitted[-1] == everything


def test_on_a_small_space_it_finds_what_trying_everything_finds(tmp_path):
    keys = objects(tmp_path) | EQUATION | {"schemes.qam.keep": 1}
    few, every = (compared(keys, mse=0.002, candidates=count) for count in (11, 100))
    assert (len(few.frontier), len(every.frontier)) == (11, 24)
    passing = every.frontier.query("mse + 0.56 * mse_error <= 0.002")
    best = passing.setting[passing.latency_ms.idxmin()]
    assert few.chosen.setting[0] == every.chosen.setting[0] == best


def test_each_chosen_file_gives_its_points_rows_again(swept):
    _, found = swept
    for point in (0, 1):
        again = airpool.run(airpool.load_scenario(found.folder / "chosen" / f"{point}.toml")).table
        rows = found.results.table[2 * point : 2 * point + 2].reset_index(drop=True)
        pd.testing.assert_frame_equal(again, rows, check_exact=True)
    assert airpool.load_results(found.folder).table.shape == found.results.table.shape


def test_the_verdict_is_the_ratio_of_the_scored_latencies(swept):
    _, found = swept
    for row in found.verdicts.itertuples():
        latency = found.results.table.set_index("scheme").latency_ms[2 * row.point :][:2]
        assert row.winner == latency.idxmin()
        assert row.ratio == pytest.approx(latency.max() / latency.min())
        assert row.ratio_low <= row.ratio <= row.ratio_high
    assert found.chosen.reached.all()
    assert found.frontier.groupby(["point", "scheme"]).chosen.sum().tolist() == [1] * 4


def test_the_page_opens_with_the_verdict_and_the_frontier_shows_every_candidate(swept):
    _, found = swept
    page = (found.folder / "report.html").read_text(encoding="utf-8")
    assert 0 < page.index(found.verdicts.sentence[1]) < page.index("<img")
    assert {"winners.png", "frontier-1.pdf"} <= {
        f.name for f in (found.folder / "figures").iterdir()
    }
    drawn = {
        tuple(xy) for line in report.plot_frontier(found, 1).lines[:-1] for xy in line.get_xydata()
    }
    rows = found.frontier.query("point == 1")
    assert drawn == set(zip(rows.latency_ms, rows.mse.clip(lower=1e-4), strict=True))
    assert [text.get_text().split()[0] for text in report.plot_winners(found).texts] == list(
        found.verdicts.winner
    )


def test_a_stopped_comparison_goes_on_and_ends_as_on_other_workers(swept, tmp_path):
    keys, found = swept

    def stop(done, total):
        if done > 25:
            raise KeyboardInterrupt

    options = {"out": tmp_path, "mse": 0.01, "candidates": 7}
    with pytest.raises(KeyboardInterrupt):
        compared(keys, progress=stop, **options)
    before = {path: path.stat().st_mtime_ns for path in (tmp_path / "trials").iterdir()}
    assert len(before) >= 4
    compared(keys, **options)
    assert before == {path: path.stat().st_mtime_ns for path in before}
    for name in ("frontier.csv", "results.csv", "verdicts.csv"):
        assert (tmp_path / name).read_bytes() == (found.folder / name).read_bytes()
    with mock.patch.object(Study, "simulate", side_effect=AssertionError):
        assert repr(compared(keys, **options)) == repr(found)


def test_progress_never_goes_back_and_ends_whole(tmp_path):
    seen = []
    keys = objects(tmp_path) | SCHEMES | PERFECT
    compared(keys, mse=0.01, candidates=4, progress=lambda done, total: seen.append(done / total))
    assert len(set(seen)) > 5
    assert seen == sorted(seen)
    assert seen[-1] == 1


def test_a_folder_of_anything_else_is_refused_and_left_whole(tmp_path):
    keys, out = objects(tmp_path) | EQUATION, tmp_path / "out"
    compared(keys, out=out, mse=0.01, candidates=1)
    with pytest.raises(InputError, match=r"a comparison of other settings.*--overwrite"):
        compared(keys, out=out, mse=0.02, candidates=1)
    assert compared(keys, out=out, mse=0.02, candidates=1, overwrite=True).chosen.target[0] == 0.02
    airpool.run(scenario(keys, QUIET), tmp_path / "run")
    with pytest.raises(InputError, match="that no comparison describes"):
        compared(keys, out=tmp_path / "run", overwrite=True)
    assert airpool.load_results(tmp_path / "run").table.rounds[0] == 21


def test_a_plug_in_offers_its_own_keys_and_cannot_win_by_overspending(tmp_path):
    class Loud(airpool.Scheme):
        kind = "loud"
        symbols: int = 4

        def search_space(self, sensors):
            return {"symbols": [-1, 1, 2, 3, 4]}

        def fit(self, context):
            self._amplitude = np.sqrt(context.budget * 2 / max(self.symbols, 1))

        def run(self, features, frame, rng):
            frame.send(self._amplitude * np.exp(2j * np.pi * rng.random((4, self.symbols, 192))))
            return features.max(axis=0)

    found = compared(objects(tmp_path), PERFECT, {"schemes.mine.kind": "loud"}, mse=1)
    assert found.chosen.setting[0] == "symbols = 2"
    flaws = found.frontier.set_index("setting").flaw
    assert flaws["symbols = 1"] == "over the power budget"
    assert "negative dimensions" in flaws["symbols = -1"]
    assert any("1 of its candidates did not run" in text for text in found.warnings)


def test_stated_keys_are_left_alone(tmp_path):
    keys = {"schemes.air": {"kind": "analog", "csi": {"feedback_bits": 5}, "keep": 1} | FIXED}
    keys |= {"csi.pilot_symbols": 3, "sweep.schemes.air.repeats": [2]}
    found = compared(objects(tmp_path), keys, mse=1)
    assert sorted(found.frontier.setting) == ['packing = "iq"', 'packing = "real"']
    assert "repeats, csi.pilot_symbols, csi.feedback_bits, senders" in found.notes[-1]


def test_it_says_what_is_out_of_reach_and_when_objects_are_too_few(tmp_path):
    keys = {"schemes.qam": {"kind": "digital-paper", "bits": 1, "keep": 0.1} | FIXED}
    few, enough = (
        compared(objects(tmp_path, 1, count), keys, agreement=0.9, classifier=classifier)
        for count in (58, 60)
    )
    assert repr(few).startswith("No scheme was shown to reach 90 % agreement. qam: none of the")
    assert any("58 calibration objects are too few" in text for text in few.warnings)
    assert not any("too few" in text for text in enough.warnings)
    assert not enough.chosen.reached[0]


def test_the_verdict_names_a_cost_that_was_met_but_not_proven(tmp_path):
    keys = (
        objects(tmp_path),
        {"schemes.qam": {"kind": "digital-paper", "bits": 4, "keep": 1} | FIXED},
    )
    proven = compared(*keys, mse=1)
    (only,) = proven.frontier.itertuples()
    barely = compared(*keys, mse=1.0001 * max(only.mse, only.confirmed_mse))
    assert "More calibration" not in repr(proven)
    assert not barely.chosen.reached[0]
    assert barely.chosen.unproven_latency_ms[0] == only.confirmed_latency_ms
    assert repr(barely).endswith(
        f"may show that qam needs only {only.confirmed_latency_ms:.3g} ms."
    )


@pytest.mark.parametrize("sharpness", [1, 1000])
def test_saturated_scores_hide_no_changed_class(tmp_path, sharpness):
    keys, held = objects(tmp_path, calibration=700), {"bits": 2, "keep": 1} | FIXED

    def agreement(scores):
        schemes = {"schemes.qam": {"kind": "digital-paper"} | held}
        return compared(keys, schemes, agreement=0.99, classifier=scores)

    found = agreement(lambda pooled: softmax(sharpness * classifier(pooled), axis=1))
    path, rows = tmp_path / "half.npz", halves(700)
    every = np.load(keys["source.path"])["calibration"]
    np.savez(path, features=every[rows[0][:300]], calibration=every[rows[1]])
    schemes = {"schemes.qam": {"kind": "digital-paper"} | held, "source.path": path}
    counted = airpool.run(scenario(schemes), classifier=classifier).table.agreement[0]
    assert found.frontier.agreement[0] <= counted + 1e-12 < 0.9
    assert not any("too few" in text for text in found.warnings)


def test_a_setting_that_clearly_misses_on_the_scored_objects_does_not_win(tmp_path):
    easy = np.load(objects(tmp_path)["source.path"])["calibration"]
    np.savez(tmp_path / "hard.npz", features=3 * easy, calibration=easy)
    found = compared({"source.path": tmp_path / "hard.npz"}, EQUATION, mse=0.01, candidates=5)
    assert found.chosen.held_out_mse[0] < 0.01 < found.chosen.mse_low[0]
    assert (found.verdicts.winner[0], found.chosen.reached[0]) == ("", False)
    assert f"qam: its setting gave only an MSE of {found.chosen.mse[0]:.3g} on" in repr(found)
    assert any("under 21 candidates" in text for text in found.warnings)


def test_energy_can_be_the_cost_and_accuracy_the_target(tmp_path):
    keys = objects(tmp_path) | SCHEMES | PERFECT
    found = compared(keys, accuracy_loss=0.3, cost="energy", candidates=3, classifier=classifier)
    energy = found.results.table.energy_ms
    assert found.verdicts.ratio[0] == pytest.approx(energy.max() / energy.min())
    assert "an accuracy loss of 30 points" in repr(found)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"agreement": 97}, "no percentage"),
        ({"agreement": 0.9}, "needs a classifier"),
        ({"mse": 0.1, "agreement": 0.9}, "one target"),
        ({"mse": float("nan")}, "above 0"),
        ({"cost": "time"}, "latency"),
        ({"cost": "energy"}, "an equation has no energy"),
        ({"candidates": 0}, "candidates must be"),
    ],
)
def test_a_wrong_request_names_its_cause(tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        compared(objects(tmp_path), EQUATION, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_the_command_finds_a_folder_for_each_target(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.toml").write_text(
        'rounds = 4\n[source]\nkind = "uniform"\nsize = 300\n[schemes.qam]\n'
        'kind = "digital-paper"\ndesign = "paper"\n[output]\nfigures = false\n'
    )
    status, printed = command("compare", "mine.toml", "--candidates", 3, "--workers", 1)
    assert (status, printed.split()[:2]) == (0, ["qam", "reaches"])
    assert "10 % of the pooled values' variance" in printed
    assert "mine-compared-2" in command("compare", "mine.toml", "--mse", 1, "--candidates", 1)[1]
    stored = json.loads((tmp_path / "results/mine-compared/comparison.json").read_text())
    assert stored["format_version"] == 1


def test_an_error_in_a_plug_in_names_the_users_scheme(tmp_path):
    class Broken(airpool.Scheme):
        kind = "broken"

        def run(self, features, frame, rng):
            return 1 / 0 if len(features) < 4 else features.max(axis=0)

    keys = objects(tmp_path), {"schemes.mine.kind": "broken"}
    assert "refused: scheme mine, round 0: ZeroDivision" in compared(*keys, mse=1).frontier.flaw[1]
    with pytest.raises(InputError, match=r"^scheme mine, round 0: ZeroDivisionError"):
        compared(*keys, {"schemes.mine.senders": 2}, mse=1)


def test_numpy_values_in_a_search_space_are_searched_as_plain_ones(tmp_path):
    class Stepped(airpool.Scheme):
        kind = "stepped"
        steps: int = 3
        gain: float = 1.0
        clip: bool = False
        taps: tuple[int, int] = (3, 4)

        def search_space(self, sensors):
            return {
                "steps": np.arange(3, 6),
                "gain": np.float32([0.5]),
                "clip": np.array([True]),
                "taps": np.array([[3, 4], [5, 6]]),
            }

        def run(self, features, frame, rng):
            return features.max(axis=0)

    keys = objects(tmp_path), {"schemes.mine.kind": "stepped"}
    found = compared(*keys, out=tmp_path / "out", mse=1, candidates=1)
    assert found.frontier.setting[0] == "steps = 3, gain = 0.5, clip = true, taps = [3, 4]"
    chosen = airpool.load_scenario(found.folder / "chosen" / "0.toml").points[0].schemes["mine"]
    assert chosen == Stepped(gain=0.5, clip=True)
