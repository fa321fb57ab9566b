"""Signed features, lists of senders, and subclasses of the built-in schemes."""

import numpy as np
import pytest

import airpool
from airpool import InputError, report
from tests.coding.tasks import EXACT, classifier, exact, pooling, source, views
from tests.support import PERFECT, command, row, scenario, table

LINKS = {
    "paper": {"kind": "analog"},
    "tuned": {"kind": "analog", "design": "tuned"},
    "energy": {"kind": "energy", "repeats": 32},
    "qam": {"kind": "digital"},
    "coded": {"kind": "digital", "design": "tuned", "bits": 5},
    "free": {"kind": "digital", "access": "grant-free", "target_bler": 0.001},
    "formula": {"kind": "analog-paper"},
}


@pytest.mark.parametrize("function", ["max", "average", "weighted"])
@pytest.mark.parametrize("shift", [0, -40])
def test_an_error_free_link_pools_signed_features_exactly(tmp_path, function, shift):
    calibration = views(4, 80, signed=True) + shift
    np.savez(tmp_path / "f.npz", features=calibration[:20], calibration=calibration)
    found = row({"source.path": tmp_path / "f.npz", "schemes.it": EXACT}, pooling(function))
    assert found.mse < 1e-6


@pytest.mark.slow_after_first
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("function", ["max", "average", "weighted"])
def test_every_link_carries_signed_features_within_the_budget(tmp_path, link, function):
    keys = source(tmp_path, 48, signed=True) | pooling(function) | {"link.snr_db": 25}
    found = row(keys, {"schemes.it": LINKS[link]}, classifier=classifier)
    # Energy cannot undo a fade, and so has an error in proportion to its signal.
    share = 0.5 if link == "energy" else 0.15
    assert found.mse < share * exact(function, views(3, 48, signed=True)).var()
    assert not found.over_budget


def test_a_recording_of_a_signed_maximum_decodes_to_the_runs_result(tmp_path):
    it = {"kind": "analog", "senders": [1, 3]}
    keys = source(tmp_path, 2, signed=True) | {"schemes.it": it, "output.iq": True}
    results = airpool.run(scenario(keys), tmp_path / "out", workers=1)
    pooled = results.traces["it"].arrays["pooled"]
    assert pooled.min() < 0
    recovered = report.recover_pooled(tmp_path / "out/iq/1-it-server.sigmf-meta")
    assert recovered == pytest.approx(pooled, abs=0.02)


def test_negative_values_that_no_link_could_take_are_refused(tmp_path):
    with pytest.raises(InputError, match=r'negative value .* "hybrid" is not defined'):
        table(source(tmp_path, signed=True), pooling("hybrid"), {"schemes.it": EXACT})
    np.savez(tmp_path / "f.npz", features=views(3, 4, signed=True), calibration=views(4, 4))
    with pytest.raises(InputError, match="no calibration object has any"):
        table({"source.path": tmp_path / "f.npz", "schemes.it": EXACT})


@pytest.mark.slow
@pytest.mark.parametrize(("function", "tones"), [("max", 1), ("average", 2)])
def test_compare_fills_whole_symbols_with_signed_features(tmp_path, function, tones):
    it = {"kind": "energy", "transform": "none", "senders": 4, "repeats": 8}
    keys = source(tmp_path, signed=True) | PERFECT | {"pooling": function, "schemes.it": it}
    found = airpool.compare(scenario(keys), mse=1, workers=1).frontier
    assert sorted(found.latency_ms / 0.0216) == pytest.approx(range(1, 2 * tones + 1))


class Spy(airpool.Scheme):
    kind = "senders-spy"

    def fit(self, context):
        context.report(least_gain=context.path_gains.min())

    def run(self, features, frame, rng):
        frame.send(np.zeros((len(features), 1, 192)))
        frame.report(digits=features[:, 0] @ 10 ** np.arange(len(features)))
        return features.max(axis=0)


def test_a_list_names_the_senders_whose_features_and_channels_are_used(tmp_path):
    features = np.random.default_rng(1).random((10, 4, 3), np.float32)
    features[..., 0] = np.arange(1, 5)
    np.save(tmp_path / "f.npy", features)
    lists = {"a": [3, 1], "b": [0, 2], "c": 2}
    schemes = {name: {"kind": Spy.kind, "senders": own} for name, own in lists.items()}
    keys = {"source.path": tmp_path / "f.npy", "link.distance_m": [300, 30, 100, 150]}
    together = table(keys, {"schemes": schemes})
    assert together.digits.tolist() == [42, 31, 31]
    assert together.least_gain.tolist() == pytest.approx([2**3.4, 1, 1])
    # Lists of one length must not share their acquisitions.
    alone = row(keys, {"schemes.b": schemes["b"]})
    assert together.residual_cfo_hz[1] == pytest.approx(alone.residual_cfo_hz, rel=1e-9)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"senders": []}, "one or more sensors"),
        ({"senders": [1, 1]}, "only once"),
        ({"senders": [-1]}, "senders"),
        ({"senders": [12]}, "numbered from 0 to 11"),
        ({"senders": [1], "select_by": "channel"}, "not a list"),
    ],
)
def test_a_wrong_list_of_senders_names_its_fault(keys, cause):
    with pytest.raises(InputError, match=cause):
        table({"schemes.it": EXACT | keys})


@pytest.mark.slow
def test_lists_of_senders_are_checked_swept_and_drawn(tmp_path):
    (tmp_path / "s.toml").write_text(
        "rounds = 2\n[source]\nkind = 'gaussian'\nsize = 64\n[server]\nantennas = 4\n"
        "[schemes.it]\nkind = 'digital'\n[sweep]\n'schemes.it.senders' = [[0, 5], [1, 2, 3]]\n"
    )
    assert "sensors 1, 2, 3" in command("check", tmp_path / "s.toml")[1]
    status, printed = command("run", tmp_path / "s.toml", "--out", tmp_path / "out")
    assert status == 0, printed
    assert len(airpool.load_results(tmp_path / "out").table) == 2


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["Analog", "AnalogPaper", "Digital", "DigitalPaper", "Energy"])
def test_a_subclass_of_a_built_in_scheme_changes_only_what_it_overrides(tmp_path, name):
    base = getattr(airpool, name)

    class Same(base):
        kind = "same"

    class Raised(base):
        kind = "raised"

        def run(self, features, frame, rng):
            return super().run(features, frame, rng) + 1000

    schemes = {"a": {"kind": base.kind}, "b": {"kind": "same"}, "c": {"kind": "raised"}}
    plain, same, raised = table(source(tmp_path, 4), {"schemes": schemes}).mse
    assert same == plain
    assert raised == pytest.approx(1e6, rel=0.01)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("kind", ["analog", "energy", "digital"])
def test_some_senders_predict_a_signed_maximum(tmp_path, kind):
    it = {"kind": kind, "senders": 2, "transform": {"kind": "predict", "size": 16}}
    found = row(source(tmp_path, signed=True), {"schemes.it": it, "link.snr_db": 25})
    assert found.mse < exact("max", views(3, 24, signed=True)).var()
