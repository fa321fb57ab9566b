"""`compare` as a user meets it."""

import json
import shutil
import tomllib
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.optimize import linprog
from scipy.special import softmax

import airpool
from airpool import InputError, report
from airpool.simulation.comparison import trials
from airpool.simulation.running.simulator import Simulator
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


@pytest.mark.slow
def test_changing_the_scored_objects_changes_no_choice(tmp_path):
    path, found = objects(tmp_path)["source.path"], []
    for seed in (1, 2):
        objects(tmp_path, seed)["source.path"].replace(path)
        options = {"agreement": 0.8, "candidates": 4, "classifier": classifier}
        found.append(compared({"source.path": path}, SCHEMES, out=tmp_path / str(seed), **options))
    one, other = found
    pd.testing.assert_frame_equal(one.frontier, other.frontier, check_exact=True)
    assert (one.folder / "chosen/0.toml").read_text() == (
        other.folder / "chosen/0.toml"
    ).read_text()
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
    assert sorted(each for each in judged if each in everything) == sorted(everything)
    assert everything in fitted
    assert all(seen <= everything for seen in fitted)


@pytest.mark.slow
def test_on_a_small_space_it_finds_what_trying_everything_finds(tmp_path):
    keys = objects(tmp_path) | EQUATION | {"schemes.qam.keep": 1}
    few, every = (compared(keys, mse=0.002, candidates=count) for count in (11, 100))
    assert len(few.frontier) <= 11 < len(every.frontier) == 24
    passing = every.frontier.query("mse <= 0.002")
    best = passing.setting[passing.latency_ms.idxmin()]
    assert every.chosen.setting[0] == best
    assert few.chosen.latency_ms_at_target[0] < 1.05 * every.chosen.latency_ms_at_target[0]


@pytest.mark.slow
def test_each_chosen_file_gives_its_points_rows_again(swept):
    _, found = swept
    for point in (0, 1):
        again = airpool.run(airpool.load_scenario(found.folder / "chosen" / f"{point}.toml")).table
        rows = found.results.table[2 * point : 2 * point + 2].reset_index(drop=True)
        pd.testing.assert_frame_equal(again, rows, check_exact=True)
    assert airpool.load_results(found.folder).table.shape == found.results.table.shape


def test_the_verdict_is_the_ratio_of_the_costs_that_the_scored_settings_can_achieve(swept):
    _, found = swept
    for row in found.verdicts.itertuples():
        least = {}
        for name, own in found.curves.query(f"point == {row.point}").groupby("scheme"):
            mixture = linprog(own.latency_ms, [own.mse], [0.01], [np.ones(len(own))], [1])
            least[name] = mixture.fun
        chosen = found.chosen.query(f"point == {row.point}").set_index("scheme")
        assert chosen.latency_ms_at_target.to_dict() == pytest.approx(least)
        assert least[row.winner] == pytest.approx(min(least.values()))
        assert row.ratio == pytest.approx(max(least.values()) / min(least.values()))
        assert row.ratio_low <= row.ratio <= row.ratio_high
        assert row.told_apart == (row.ratio_low > 1)
        assert f"scored an MSE of {chosen.mse[row.winner]:.3g} in" in row.sentence
    assert found.chosen.reached.all()
    for table in (found.frontier, found.curves):
        assert table.groupby(["point", "scheme"]).chosen.sum().tolist() == [1] * 4


@pytest.mark.slow
def test_every_setting_of_a_curve_scores_what_a_run_of_it_does(swept):
    keys, found = swept
    for row in found.curves.query("point == 0").itertuples():
        stated = tomllib.loads(row.setting.replace(", ", "\n"))
        own = {f"schemes.{row.scheme}.{key}": value for key, value in stated.items()}
        ran = airpool.run(scenario(keys, own, {"sweep.link.snr_db": [5]}), workers=1).table
        columns = ["mse", "mse_high", "latency_ms", "latency_ms_low"]
        expected = ran.set_index("scheme").loc[row.scheme, columns].tolist()
        assert [getattr(row, name) for name in columns] == pytest.approx(expected)


def test_other_targets_can_be_read_off_without_another_run(swept):
    _, found = swept
    for (point, name), own in found.readings.groupby(["point", "scheme"]):
        scored = found.curves.query(f"point == {point} and scheme == '{name}'")
        assert len(own) > 5
        for row in own.itertuples():
            mixture = linprog(
                scored.latency_ms, [scored.mse], [row.target], [scored.mse * 0 + 1], [1]
            )
            assert row.latency_ms == pytest.approx(mixture.fun)
            assert row.upper_bound == (scored.mse.iloc[0] < row.target)


def test_a_loaded_comparison_is_the_one_that_was_saved(swept, tmp_path):
    _, found = swept
    folder = shutil.copytree(found.folder, tmp_path / "copy")
    (folder / "curves.csv").write_text("sorted and rounded by a user")
    loaded = airpool.load_comparison(folder)
    for name in ("verdicts", "chosen", "frontier", "curves", "readings"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(found, name), check_exact=True)
    assert (loaded.warnings, loaded.notes) == (found.warnings, found.notes)
    (folder / "comparison-tables.json").write_text('{"format_version": 2}')
    with pytest.raises(InputError, match=r"damaged.*repeat its command"):
        airpool.load_comparison(folder)
    with pytest.raises(InputError, match="holds no comparison"):
        airpool.load_comparison(tmp_path)


def test_programs_still_find_the_columns_of_the_last_release_and_readers_do_not(swept):
    _, found = swept
    assert found.chosen.held_out_mse.equals(found.chosen.calibration_mse.rename("held_out_mse"))
    assert found.chosen.unproven_latency_ms.isna().all()
    assert found.frontier.confirmed_mse.count() == 4
    for name in ("chosen.csv", "frontier.csv", "verdicts.csv"):
        assert "held" not in (found.folder / name).read_text()
    assert "held-out" not in (found.folder / "report.html").read_text(encoding="utf-8")


def test_the_page_opens_with_the_verdict_and_the_frontier_shows_every_candidate(swept):
    _, found = swept
    page = (found.folder / "report.html").read_text(encoding="utf-8")
    assert 0 < page.index(found.verdicts.sentence[1]) < page.index("<img")
    assert {"winners.png", "frontier-1.pdf", "curves-1.pdf"} <= {
        f.name for f in (found.folder / "figures").iterdir()
    }
    drawn = {
        tuple(xy) for line in report.plot_frontier(found, 1).lines[:-1] for xy in line.get_xydata()
    }
    rows = found.frontier.query("point == 1")
    assert drawn == set(zip(rows.latency_ms, rows.mse.clip(lower=3e-4), strict=True))
    ax, rows = report.plot_curves(found, 1), found.curves.query("point == 1")
    marked = {
        tuple(xy) for line in ax.lines if line.get_linestyle() == "None" for xy in line.get_xydata()
    }
    assert marked == set(zip(rows.latency_ms, rows.mse.clip(lower=3e-4), strict=True))
    assert len(ax.collections) == 2
    assert [text.get_text().split()[0] for text in report.plot_winners(found).texts] == list(
        found.verdicts.winner
    )


@pytest.mark.slow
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
    for name in ("frontier.csv", "curves.csv", "results.csv", "verdicts.csv"):
        assert (tmp_path / name).read_bytes() == (found.folder / name).read_bytes()
    with mock.patch.object(Simulator, "simulate", side_effect=AssertionError):
        assert repr(compared(keys, **options)) == repr(found)


@pytest.mark.slow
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
    assert "repeats, keep, csi.pilot_symbols, csi.feedback_bits, senders" in found.notes[-1]


def test_it_says_what_is_out_of_reach_and_when_objects_are_too_few(tmp_path):
    keys = {"schemes.qam": {"kind": "digital-paper", "bits": 1, "keep": 0.1} | FIXED}
    few, enough = (
        compared(objects(tmp_path, 1, count), keys, agreement=0.9, classifier=classifier)
        for count in (49, 50)
    )
    assert repr(few).startswith(
        "No scheme was shown to reach 90 % agreement. qam: the scenario leaves"
    )
    assert any("49 calibration objects are too few" in text for text in few.warnings)
    assert not any("calibration objects are too few" in text for text in enough.warnings)
    assert any("21 scored objects are too few" in text for text in enough.warnings)
    assert not enough.chosen.reached[0]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("sharpness", [1, 1000])
def test_saturated_scores_hide_no_changed_class(tmp_path, sharpness):
    keys, held = objects(tmp_path, calibration=700), {"bits": 2, "keep": 1} | FIXED
    schemes = {"schemes.qam": {"kind": "digital-paper"} | held}
    found = compared(
        keys,
        schemes,
        agreement=0.99,
        classifier=lambda x: softmax(sharpness * classifier(x), axis=1),
    )
    every = np.load(keys["source.path"])["calibration"]
    np.savez(path := tmp_path / "all.npz", features=every, calibration=every)
    counted = airpool.run(scenario(schemes, {"source.path": path}), classifier=classifier).table
    assert counted.agreement_low[0] < found.frontier.agreement[0] < counted.agreement_high[0] < 0.9


def test_a_scheme_that_misses_on_the_scored_objects_is_not_said_to_reach_the_target(tmp_path):
    easy = np.load(objects(tmp_path)["source.path"])["calibration"]
    outlier = easy.copy()
    outlier[7] *= 100
    for number, scored in enumerate((3 * easy, outlier)):
        np.savez(path := tmp_path / f"hard-{number}.npz", features=scored, calibration=easy)
        found = compared({"source.path": path}, EQUATION, mse=0.01, candidates=5)
        assert found.chosen.calibration_mse[0] < 0.01 < found.chosen.mse[0]
        assert (found.verdicts.winner[0], found.chosen.reached[0]) == ("", False)
        best = f"but scored at best an MSE of {found.curves.mse.min():.3g} in"
        assert f"qam: it met the target on the calibration objects, {best}" in repr(found)
        assert any("under 21 candidates" in text for text in found.warnings)


def test_an_easy_calibration_misleads_the_recommendation_but_not_the_verdict(tmp_path):
    class Rounding(airpool.Scheme):
        kind = "rounding"
        digits: int = 12

        def search_space(self, sensors):
            return {"digits": range(1, 13)}

        def run(self, features, frame, rng):
            frame.assume_latency(self.digits)
            return features.max(axis=0) * (1 + 2.0**-self.digits)

    ones = np.ones((20, 1, 4), "f")
    np.savez(
        path := tmp_path / "f.npz",
        features=16 * ones + np.eye(20, 4)[:, None] / 1e3,
        calibration=ones + np.eye(20, 4)[:, None] / 1e3,
    )
    found = compared({"source.path": path, "schemes.it.kind": "rounding"}, mse=1.01 * 4.0**-4)
    assert found.chosen.setting[0] == "digits = 4"
    assert found.chosen.latency_ms_at_target[0] == pytest.approx(8, abs=0.02)
    assert any("clearly misses" in text and "digits = 8" in text for text in found.warnings)


@pytest.mark.slow
def test_a_digital_curve_is_the_same_whether_or_not_its_rounds_skip_the_air(tmp_path, monkeypatch):
    keys = objects(tmp_path, seed=150) | {"link.snr_db": 15, "schemes.qam.kind": "digital"}
    keys |= {"schemes.qam.design": "tuned", "schemes.qam.keep": 1}
    keys |= {"schemes.qam.access": "scheduled"}  # Grant-free loses values, so it never skips.
    options = {"agreement": 0.9, "classifier": classifier, "candidates": 4}
    quick = compared(keys, **options)
    monkeypatch.setattr(trials, "_error_free", lambda point: None)
    full = compared(keys, **options)
    both = quick.curves.merge(full.curves, on="setting", suffixes=("", "_full")).query("~chosen")
    assert len(both) > 0
    assert (both.air_rounds < both.air_rounds_full).all()
    assert both.agreement.tolist() == both.agreement_full.tolist()
    assert (abs(both.latency_ms / both.latency_ms_full - 1) < 0.03).all()


@pytest.mark.slow
def test_a_digital_link_that_loses_values_is_simulated_in_every_round(tmp_path):
    keys = objects(tmp_path, seed=150) | {"link.snr_db": 15, "schemes.qam": SCHEMES["schemes.qam"]}
    keys |= {"schemes.qam.retransmissions": 0, "schemes.qam.qam": 64, "schemes.qam.code_rate": 0.9}
    found = compared(keys, agreement=0.7, classifier=classifier, candidates=3)
    assert found.results.table.lost[0] > 0.05
    assert found.curves.air_rounds.tolist() == [170] * len(found.curves)


@pytest.mark.slow
@pytest.mark.parametrize("sounds", [False, True, "later"])
def test_a_plug_in_that_sounds_gets_its_pilots_and_feedback_searched(tmp_path, sounds):
    class Mine(airpool.Scheme):
        kind = "mine"
        coherent: bool = sounds is True

        def search_space(self, sensors):
            return {"coherent": [False, True, True]} if sounds == "later" else {}

        def run(self, features, frame, rng):
            if self.coherent:
                frame.sound()
            frame.send(np.zeros((4, 1, 192)))
            return features.max(axis=0) + 9 * (sounds == "later" and not self.coherent)

    keys = objects(tmp_path), {"schemes.it": {"kind": "mine", "senders": 4}}
    found = compared(*keys, mse=1)
    assert found.frontier.setting.str.contains("csi.pilot_symbols").any() == bool(sounds)
    assert found.frontier.setting.is_unique
    assert "lean_frame = true" in found.chosen.setting[0]
    lean = {"schemes.it.coherent": bool(sounds), "schemes.it.lean_frame": True}
    usual = airpool.run(scenario(*keys, lean), workers=1)
    assert (found.chosen.latency_ms_at_target[0] < 0.99 * usual.table.latency_ms[0]) == bool(sounds)


@pytest.mark.parametrize("candidates", [2, 21])
def test_a_crossing_far_below_the_recommendation_is_found_or_else_left_open(tmp_path, candidates):
    """The scored objects are a thousand times smaller, so that 3 steps do in place of 3,000."""

    class Stepped(airpool.Scheme):
        kind = "far"
        steps: int = 3000

        def search_space(self, sensors):
            return {"steps": sorted({3, 3000, *np.geomspace(1, 6000, 40).astype(int)})}

        def run(self, features, frame, rng):
            frame.assume_latency(self.steps)
            return features.max(axis=0) * (1 + 1 / self.steps)

    values = 1 + np.eye(20, 4, dtype="f")[:, None] / 1e4
    np.savez(path := tmp_path / "f.npz", features=values, calibration=1000 * values)
    found = compared(
        {"source.path": path, "schemes.it.kind": "far"}, mse=0.112, candidates=candidates
    )
    (row,) = found.chosen.itertuples()
    assert (row.latency_ms_at_target < 3.5) == (candidates == 21)
    assert any("only an upper bound" in text for text in found.warnings) == (candidates == 2)
    assert row.latency_ms_at_target_low < max(3.1, row.latency_ms_at_target / 5)


def test_the_map_has_a_region_for_every_point_even_if_rounds_are_swept(tmp_path):
    keys = {"schemes.qam.bits": 6, "schemes.qam.keep": 1, "schemes.qam.senders": 4}
    keys |= {"sweep.rounds": [4, 8], "sweep.link.snr_db": [0, 10, 30]}
    ax = report.plot_winners(
        compared(objects(tmp_path), EQUATION, keys, mse=1), Figure().subplots()
    )
    assert len({text.get_position() for text in ax.texts}) == 6
    assert ax.get_xticks().tolist() == [0, 10, 30]


@pytest.mark.slow
def test_energy_can_be_the_cost_and_accuracy_the_target(tmp_path):
    keys = objects(tmp_path) | SCHEMES | PERFECT
    found = compared(keys, accuracy_loss=0.3, cost="energy", candidates=3, classifier=classifier)
    energy = found.chosen.energy_ms_at_target
    assert (energy <= found.results.table.energy_ms * 1.000001).all()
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
        ({"cost": "energy"}, "an analytical baseline has no energy"),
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
    assert stored["format_version"] == 2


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
