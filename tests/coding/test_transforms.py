"""A user's transform, before every link and through every entry point."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import airpool
from airpool import InputError
from tests.coding.tasks import EXACT, POOLINGS, SIZE, classifier, exact, pooling, source, views
from tests.support import PERFECT, command, row, scenario, table

ROOT = Path(__file__).parents[2]
LINKS = {
    "paper": {"kind": "analog"},
    "tuned": {"kind": "analog", "design": "tuned", "senders": 3},
    "energy": {"kind": "energy", "keep": 0.5},
    "qam": {"kind": "digital", "design": "tuned", "bits": 3},
    "free": {"kind": "digital", "access": "grant-free", "bits": 2},
    "formula": {"kind": "analog-paper"},
}


class Identity(airpool.Transform):
    kind = "identity"

    def encode(self, features):
        return features

    def decode(self, pooled):
        return pooled


class Differences(airpool.Transform):
    """An invertible map with signed codes, which does not commute with a maximum."""

    kind = "differences"
    offset: float = 0.0

    def encode(self, features):
        return np.diff(features, prepend=0) + self.offset

    def decode(self, pooled):
        return np.cumsum(pooled - self.offset, axis=-1)


class EachDecoded(Differences):
    kind = "each-decoded"

    def decode_each(self, codes):
        return self.decode(codes)


class First(airpool.Transform):
    kind = "first"
    size: int = SIZE

    def search_space(self, sensors):
        return {"size": [6, 12, 24, 47, 48]}

    def fit(self, context):
        self._mean = context.pool(context.calibration).mean(axis=0)[self.size :]
        context.deploy(parameters=1000, multiplications=7)

    def encode(self, features):
        return features[..., : self.size]

    def decode(self, pooled):
        return np.hstack([pooled, np.tile(self._mean, (len(pooled), 1))])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    ("function", "signed"),
    [*((name, False) for name in POOLINGS), ("max", True), ("average", True)],
)
def test_the_identity_changes_no_result(tmp_path, link, function, signed):
    schemes = {"plain": LINKS[link], "coded": LINKS[link] | {"transform": "identity"}}
    keys = source(tmp_path, 6, 24, signed=signed) | pooling(function) | {"schemes": schemes}
    plain, coded = table(keys, classifier=classifier).drop(columns="scheme").to_dict("records")
    assert pd.Series(coded).equals(pd.Series(plain))


def test_the_link_pools_the_codes_and_is_scored_against_the_features(tmp_path):
    schemes = {kind: EXACT | {"transform": kind} for kind in ("differences", "each-decoded")}
    first, each = table(source(tmp_path), {"schemes": schemes}).mse
    scored = views(3, 24)
    wrong = np.cumsum(np.diff(scored, prepend=0).max(axis=1), axis=-1)
    assert first == pytest.approx(np.mean((wrong - scored.max(axis=1)) ** 2), rel=0.01)
    assert each < 1e-5 * first


def test_a_transform_sees_one_sensor_at_a_time(tmp_path):
    seen = []

    class Spy(Identity):
        kind = "spy"

        def encode(self, features):
            seen.append(set(features[:, 0].tolist()))
            return features

    features = np.random.default_rng(1).random((20, 4, 8), np.float32)
    features[..., 0] = np.arange(4)
    np.save(tmp_path / "f.npy", features)
    table({"source.path": tmp_path / "f.npy", "schemes.it": EXACT | {"transform": "spy"}})
    assert {frozenset(each) for each in seen} == {frozenset([k]) for k in range(4)}


def test_its_keys_are_swept_and_its_costs_are_counted(tmp_path):
    schemes = {"air": {"kind": "analog", "transform": "first"}, "plain": {"kind": "analog"}}
    schemes["air"]["transform"] = {"kind": "first"}
    keys = {"schemes": schemes, "sweep.schemes.air.transform.size": [12, "48"]}
    found = table(source(tmp_path, 2), keys, {"csi.feedback_mbps": 1})
    air, plain = found.query("scheme == 'air'"), found.query("scheme == 'plain'")
    assert air["schemes.air.transform.size"].tolist() == air.features_sent.tolist() == [12, 48]
    assert air[["sensor_parameters", "sensor_multiplications"]].values.tolist() == [[1000, 7]] * 2
    assert air.setup_ms.values - plain.setup_ms.values == pytest.approx([16, 16], abs=0.0216)


def test_compare_searches_its_keys_and_writes_a_scenario_that_has_it(tmp_path):
    fixed = {"kind": "digital-paper", "design": "paper", "bits": 12, "keep": 1, "senders": 4}
    keys = source(tmp_path) | {"schemes.it": fixed | {"transform": {"kind": "first"}}}
    one_missing = views(4, 80).max(axis=1)[:, -1].var() / SIZE
    found = airpool.compare(scenario(keys), tmp_path / "out", mse=3 * one_missing, workers=1)
    assert len(found.frontier) == 5
    assert found.chosen.setting[0] == "transform.size = 47"
    again = airpool.run(airpool.load_scenario(tmp_path / "out/chosen/0.toml")).table
    assert (again.features_sent[0], again.mse[0]) == (47, found.chosen.mse[0])


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("def fit(self, context): 1 / 0", "in fit: transform mine: ZeroDivisionError"),
        ("def encode(self, features): return features[0]", r"result of encode must have the shape"),
        ("def encode(self, features): return features * 1j", "result of encode must be real"),
        ("def encode(self, features): return features[:, :0]", "one or more values"),
        ("def decode(self, pooled): return pooled[:, 1:]", r"round.*decode must .* N = 48"),
        ("def decode(self, pooled): return pooled * float('nan')", "cannot hold NaN"),
        ("def decode(self, pooled): self.last = pooled", "only fit may set last"),
    ],
)
def test_an_error_names_the_scheme_and_the_users_line(tmp_path, body, cause):
    (tmp_path / "mine.py").write_text(
        "import airpool\nclass Base(airpool.Transform):\n    encode = decode = lambda self, x: x\n"
        f"class Mine(Base):\n    kind = 'mine'\n    {body}\n"
    )
    (tmp_path / "s.toml").write_text(
        f"[source]\npath = '{source(tmp_path, 2, 4)['source.path']}'\n"
        "[schemes.it]\nkind = 'digital-paper'\ntransform.kind = 'mine'\n"
    )
    arguments = "--plugin", tmp_path / "mine.py", "--out", tmp_path / "out", "--workers", 1
    status, printed = command("run", tmp_path / "s.toml", *arguments)
    printed = " ".join(printed.split())
    assert status == 2
    assert pd.Series([printed]).str.contains(f"scheme it.*{cause}.*mine.py, line 6")[0], printed


@pytest.mark.parametrize(
    ("transform", "cause"),
    [
        ({"kind": "pcaa"}, r'transform.kind = "pcaa" is not known.*did you mean "pca"'),
        ({"size": 3}, "transform.kind is missing"),
        ({"kind": "pca", "sise": 3}, "did you mean schemes.it.transform.size"),
        ({"kind": "pca", "size": 0}, "schemes.it.transform.size = 0"),
        (3, "transform must be a table"),
    ],
)
def test_a_wrong_table_names_its_key(transform, cause):
    with pytest.raises(InputError, match=cause):
        scenario({"schemes.it": {"kind": "analog", "transform": transform}})


def test_negative_codes_of_a_power_mean_are_refused_with_a_remedy(tmp_path):
    keys = (
        source(tmp_path) | pooling("hybrid") | {"schemes.it": EXACT | {"transform": "differences"}}
    )
    with pytest.raises(InputError, match="averaged = True"):
        table(keys)


def test_a_released_plug_in_keeps_its_own_meaning_of_transform(tmp_path):
    class WithKey(airpool.Scheme):
        kind = "with-key"
        on_air = False
        transform: str = "dct"

        def run(self, features, frame, rng):
            frame.report(letters=len(self.transform))
            return features.max(axis=0)

    class WithMethod(airpool.Scheme):
        kind = "with-method"
        on_air = False

        def transform(self, features):
            return features.max(axis=0)

        def run(self, features, frame, rng):
            return self.transform(features)

    schemes = {"a": {"kind": "with-key"}, "b": {"kind": "with-method"}}
    found = table(
        source(tmp_path, 2), {"schemes": schemes, "sweep.schemes.a.transform": ["pca", "x"]}
    )
    assert found.letters.dropna().tolist() == [3, 1]
    assert (found.mse == 0).all()


def test_a_changed_transform_makes_another_run(tmp_path):
    def run(factor, **keys):
        class Scaled(Identity):
            kind = "scaled"
            unused: int = 0

            def encode(self, features):
                return factor * features

        it = EXACT | {"transform": {"kind": "scaled"} | keys}
        return table(source_keys, {"schemes.it": it}, out=tmp_path / "out")

    source_keys = source(tmp_path, 2)
    assert run(1).equals(run(1))
    assert json.loads((tmp_path / "out/run.json").read_text())["plugins"][0].endswith("Scaled")
    with pytest.raises(InputError, match="plug-in's code changed"):
        run(2)
    with pytest.raises(InputError, match="another scenario"):
        run(1, unused=1)


@pytest.mark.parametrize("function", POOLINGS)
@pytest.mark.parametrize("senders", [None, [3, 0]])
def test_an_open_link_gives_numpys_result_through_an_invertible_transform(function, senders):
    vectors, weights, rows = views(5, 1)[0], np.array([0.5, 1.5, 2, 3]), senders or [0, 1, 2, 3]
    weights = {"average": weights, "weighted": weights - 1}.get(function)
    for kind in ("each-decoded", "differences")[: 1 + (weights is not None)]:
        it = EXACT | {"senders": senders, "transform": {"kind": kind, "offset": 3}}
        link = airpool.open_link(airpool.load_scenario(pooling(function) | {"schemes.it": it}))
        if weights is None:
            expected = exact(function, vectors[rows])
        else:
            total = weights[rows].sum() if function == "average" else 1
            expected = weights[rows] @ vectors[rows] / total
        assert link.aggregate(vectors, weights).value == pytest.approx(expected, abs=0.03)


def test_an_open_link_with_a_transform_can_be_pickled():
    keys = {"pooling": "average", "schemes.it": {"kind": "energy", "transform": "first"}}
    link = airpool.open_link(airpool.load_scenario(keys, {"schemes.it.transform.size": 8}))
    link.aggregate(views(5, 1)[0])
    twin = pickle.loads(pickle.dumps(link))
    assert np.array_equal(*(each.aggregate(views(6, 1)[0]).value for each in (link, twin)))


def test_the_error_budget_and_a_poor_links_warning_work_behind_a_transform(tmp_path):
    keys = {"schemes.it": {"kind": "analog", "transform": "differences"}, "pooling": "average"}
    found = row(source(tmp_path, 4), PERFECT, keys, {"output.error_budget": True})
    assert found.mse_approximation < 1e-6 * found.mse
    assert found.mse_noise + found.mse_truncation == pytest.approx(found.mse, rel=1e-3)


@pytest.mark.slow
def test_the_example_in_the_docs_runs_before_every_link_on_any_workers(tmp_path, monkeypatch):
    code = (ROOT / "examples/random_projection.py").read_text()
    written = code[code.index("class ") :]
    assert written in (ROOT / "docs/transforms.md").read_text()
    assert len(written.splitlines()) < 20
    monkeypatch.chdir(tmp_path)
    for name in ("random_projection.py", "random_projection.toml"):
        shutil.copy(ROOT / "examples" / name, name)
    for workers in (1, 2):
        options = "--plugin", "random_projection.py", "--workers", workers, "--out", workers
        status, printed = command("run", "random_projection.toml", *options)
        assert status == 0, printed
    assert Path("1/results.csv").read_bytes() == Path("2/results.csv").read_bytes()
    found = pd.read_csv("1/results.csv")
    assert (found.agreement > 0.7).all()
    assert not found.over_budget.any()
