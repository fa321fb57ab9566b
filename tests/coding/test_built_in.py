"""The PCA and the prediction, against closed forms and plain versions."""

import itertools

import numpy as np
import pytest

import airpool
from airpool import InputError
from airpool.mac.digital.quantiser import allocated_bits, component_quantiser
from airpool.pooling import prediction
from airpool.pooling.components import feature_sensitivities, principal_components
from airpool.pooling.functions import Pooling
from airpool.pooling.task import Task
from tests.coding.tasks import EXACT, POOLINGS, RANK, classifier, exact, pooling, source, views
from tests.support import AWGN, SIGMAS, row, scenario, standard_error, table

LINKS = {
    "paper": {"kind": "analog", "repeats": 4},
    "tuned": {"kind": "analog", "design": "tuned", "repeats": 4},
    "energy": {"kind": "energy", "repeats": 16},
    "qam": {"kind": "digital", "bits": 5},
    "free": {"kind": "digital", "design": "tuned", "access": "grant-free", "bits": 4},
}


def gaussian(rng, variances, *shape):
    """Vectors whose covariance has these eigenvalues, along fixed random axes."""
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(len(variances),) * 2))[0]
    return ((rng.normal(size=(*shape, len(variances))) * np.sqrt(variances)) @ axes + 1).astype("f")


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("size", "kept"), [(24, 5), (24, 1), (200, 12)])
def test_the_mse_of_a_view_is_the_sum_of_the_dropped_eigenvalues(tmp_path, size, kept):
    rng, variances, examples = np.random.default_rng(1), 0.8 ** np.arange(size), 4000
    scored, calibration = (gaussian(rng, variances, count, 1) for count in (1000, examples))
    np.savez(tmp_path / "f.npz", features=scored, calibration=calibration)
    it = EXACT | {"transform": {"kind": "pca", "size": kept}}
    found = row({"source.path": tmp_path / "f.npz", "pooling": "average", "schemes.it": it})
    # The basis comes from a sample, and the server's mean from 512 objects.
    expected, fitting = variances[kept:].sum() / size, 30 * kept / examples
    assert abs(found.mse - expected) < SIGMAS * standard_error(found, "mse") + fitting * expected


@pytest.mark.parametrize("shape", [(10, 3, 400), (100, 3, 300)])
def test_the_components_are_those_of_an_exact_decomposition(shape):
    sample = gaussian(np.random.default_rng(2), 0.9 ** np.arange(shape[2]), *shape[:2])
    found = principal_components(Task(Pooling("average"), sample), 20, False)
    rows = sample.reshape(-1, shape[2]).astype(float)
    _, sizes, axes = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)
    assert found.variances == pytest.approx(sizes[:20] ** 2 / len(rows), rel=1e-3)
    assert np.abs(axes[:20] @ found.analysis) == pytest.approx(np.eye(20), abs=5e-3)


def test_weighting_finds_a_faint_direction_that_decides_the_class():
    sample = np.random.default_rng(3).normal(size=(400, 2, 10)).astype("f") * np.linspace(3, 1, 10)
    weights = np.outer(np.eye(10)[9], [1, -1])
    task = Task(Pooling("average"), sample.astype("f"), lambda pooled: pooled @ weights)
    plain, weighted = (principal_components(task, 1, each) for each in (False, True))
    assert (np.abs(plain.analysis).argmax(), np.abs(weighted.analysis).argmax()) == (0, 9)
    assert weighted.synthesis @ weighted.analysis == pytest.approx(np.eye(1), abs=1e-4)
    assert feature_sensitivities(task) == pytest.approx(2 * np.eye(10)[9], abs=1e-3)


@pytest.mark.parametrize("total", [1, 4, 9])
def test_no_other_allocation_of_the_bits_has_less_error(total):
    variances = np.array([9.0, 0.1, 2, 30])

    def error(widths):
        return variances @ 4.0 ** -np.array(widths)

    every = (each for each in itertools.product(range(total + 1), repeat=4) if sum(each) == total)
    assert allocated_bits(variances, total).sum() == total
    assert error(allocated_bits(variances, total)) == pytest.approx(min(map(error, every)))


@pytest.mark.parametrize(("bits", "least"), [(1, 0.3634), (2, 0.1188), (3, 0.03744), (4, 0.01154)])
def test_a_gaussian_component_has_the_error_of_maxs_best_uniform_quantiser(bits, least):
    values = 5 + 3 * np.random.default_rng(4).normal(size=(2, 50_000, 1, 1)).astype("f")
    quantiser = component_quantiser(Task(Pooling("average"), values[0]), np.arange(1), bits)
    error = np.mean((quantiser.values(quantiser.levels(values[1])) - values[1]) ** 2) / 9
    assert 0.95 * least < error < 1.12 * least  # Its step comes from a grid, on 1,024 values.


@pytest.mark.parametrize("inputs", [3, 20])
def test_the_left_out_estimates_are_those_of_refitting_without_each_object(inputs, monkeypatch):
    monkeypatch.setattr(prediction, "_RIDGES", np.array([0.3]))
    x, y = (np.random.default_rng(seed).normal(size=(9, n)) for seed, n in ((5, inputs), (6, 4)))
    x, y = x - x.mean(axis=0), y - y.mean(axis=0)
    ridge = 0.3 * np.mean(np.sum(x**2, axis=1)) * np.eye(inputs)
    left, right, left_out = prediction._ridge(x, y.astype("f"), 0)
    assert left @ right == pytest.approx(np.linalg.solve(x.T @ x + ridge, x.T @ y), abs=1e-5)
    for n in range(9):
        a, b = np.delete(x, n, 0), np.delete(y, n, 0)
        a, own = a - a.mean(axis=0), x[n] - a.mean(axis=0)
        assert left_out[n] == pytest.approx(
            own @ np.linalg.solve(a.T @ a + ridge, a.T @ b), abs=1e-4
        )


def test_prediction_recovers_what_keep_leaves_at_its_mean(tmp_path):
    schemes = {"keep": EXACT | {"keep": 0.25}, "predict": EXACT | {"transform": "predict"}}
    keys = {"schemes": schemes, "schemes.predict.transform": {"kind": "predict", "size": 12}}
    kept, predicted = table(source(tmp_path, signed=True), keys, {"pooling": "average"}).mse
    noise = 0.05**2 / 4  # what no factor explains, in an average of four views
    assert predicted < 3 * noise < kept / 100


def test_prediction_does_no_harm_where_features_are_independent():
    it = {"kind": "digital-paper", "bits": 12}
    schemes = {
        "keep": it | {"keep": 0.5},
        "on": it | {"transform": {"kind": "predict", "size": 384}},
    }
    kept, predicted = table({"schemes": schemes, "rounds": 16}).mse
    assert predicted == pytest.approx(kept, rel=0.02)


def test_prediction_makes_up_for_sensors_that_do_not_send(tmp_path):
    rng = np.random.default_rng(7)
    seen = rng.random((240, 1, 8), np.float32)
    features = np.concatenate([seen, seen[..., ::-1]], axis=1)  # The second view mirrors the first.
    np.savez(tmp_path / "f.npz", features=features[:40], calibration=features[40:])
    it = EXACT | {"senders": [0]}
    keys = {"pooling": "average", "schemes": {"plain": it, "on": it | {"transform": "predict"}}}
    plain, predicted = table({"source.path": tmp_path / "f.npz"}, keys).mse
    assert predicted < plain / 100


@pytest.mark.slow_after_first
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("function", POOLINGS)
@pytest.mark.parametrize("kind", ["pca", "predict"])
def test_every_link_carries_every_pooling_within_each_sensors_budget(
    tmp_path, link, function, kind
):
    it = LINKS[link] | {"transform": {"kind": kind, "size": 2 * RANK}}
    keys = source(tmp_path, 64) | pooling(function) | {"schemes.it": it, "link.snr_db": 20}
    found = row(keys, classifier=classifier)
    variance = exact(function, views(3, 64)).var(axis=0).mean()
    # Energy's error grows with its signal, and these features lie far from zero.
    assert found.mse < (0.8 if link == "energy" else 0.2) * variance
    assert found.features_sent == 2 * RANK
    assert found.tx_power_max_db_low < 0.25


def test_components_share_the_power_of_a_linear_link_by_their_deviations(tmp_path):
    """With powers in proportion to the deviations s, the error of d sums is noise·(Σs)²/d."""
    rng, deviations = np.random.default_rng(8), np.geomspace(1, 0.02, 8)
    scored, calibration = (gaussian(rng, deviations**2, count, 1) for count in (600, 3000))
    np.savez(tmp_path / "f.npz", features=scored, calibration=calibration)
    it = {"kind": "analog-paper", "transform": {"kind": "pca", "size": 8}}
    keys = {"source.path": tmp_path / "f.npz", "pooling": "average", "link.snr_db": 40}
    found = row(AWGN, keys, {"schemes.it": it})
    expected = 1e-4 * deviations.sum() ** 2 / 8**2
    assert abs(found.mse - expected) < SIGMAS * standard_error(found, "mse") + 0.05 * expected
    assert expected < 0.5 * 1e-4 * np.mean(deviations**2)  # which equal gains would give


@pytest.mark.parametrize("kind", ["pca", "predict"])
def test_the_error_follows_the_features_scale(tmp_path, kind):
    it = EXACT | {"bits": 4, "transform": {"kind": kind, "size": 8}}
    errors = [
        row(source(tmp_path, scale=scale), {"schemes.it": it}).mse / scale**2
        for scale in (1, 2.0**-70, 2.0**36)
    ]
    assert errors == pytest.approx([errors[0]] * 3, rel=0.01)


@pytest.mark.parametrize("kind", ["pca", "predict"])
@pytest.mark.parametrize("objects", [1, 2])
def test_a_calibration_of_next_to_nothing_still_gives_a_result(tmp_path, kind, objects):
    it = {"kind": "digital", "transform": {"kind": kind, "size": 4096}}
    np.savez(tmp_path / "c.npz", features=np.ones((4, 2, 5)), calibration=np.ones((objects, 2, 5)))
    assert row({"source.path": tmp_path / "c.npz", "schemes.it": it}, classifier=np.cos).mse == 0
    assert row(source(tmp_path, 2, objects), {"schemes.it": it}, classifier=classifier).mse > 0


def test_a_sensors_costs_are_its_matrix(tmp_path):
    it = EXACT | {"transform": {"kind": "pca", "size": 5}}
    found = row(source(tmp_path, 2), {"schemes.it": it})
    assert (found.sensor_parameters, found.sensor_multiplications) == (49 * 5, 48 * 5)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("link", ["qam", "paper", "tuned", "energy", "free"])
@pytest.mark.parametrize("function", ["average", "max"])
@pytest.mark.parametrize("kind", ["pca", "predict"])
def test_an_open_link_fits_them_to_its_examples(link, function, kind):
    it = LINKS[link] | {"transform": {"kind": kind, "size": 2 * RANK}}
    loaded = scenario({"schemes.it": it, "pooling": function, "link.snr_db": 25})
    rounds, examples = views(9, 12, signed=True), views(10, 100, signed=True)
    opened = airpool.open_link(loaded, calibration=examples)
    got, wanted = (
        np.array([opened.aggregate(each).value for each in rounds]),
        exact(function, rounds),
    )
    assert np.mean((got - wanted) ** 2) < (0.6 if link == "energy" else 0.15) * wanted.var()
    with pytest.raises(InputError, match=f"transform {kind}: it is fitted to examples"):
        airpool.open_link(loaded).aggregate(rounds[0])


@pytest.mark.slow
def test_compare_tries_transforms_and_access_but_not_on_the_papers_design(tmp_path):
    schemes = {kind: {"kind": kind} for kind in ("analog", "energy", "digital")}
    schemes |= {
        f"{kind}-as-paper": {"kind": kind, "design": "paper"} for kind in ("analog", "digital")
    }
    schemes["without"] = {"kind": "energy", "transform": "none"}
    keys = source(tmp_path, 16, 32) | {"schemes": schemes}
    found = airpool.compare(scenario(keys), classifier=classifier, agreement=0.8, candidates=5)
    tried = found.frontier.groupby("scheme").setting.sum()
    for name, settings in tried.items():
        is_open = name in ("analog", "energy", "digital")
        assert ('"pca"' in settings, '"predict"' in settings) == (is_open, is_open), name
        assert ("grant-free" in settings) == (name == "digital")
        assert ("lean_frame = true" in settings) == ("paper" not in name)
    assert not found.frontier.flaw.str.startswith("refused").any()


@pytest.mark.parametrize("seed", range(6))
def test_a_readout_that_equals_the_regression_is_no_singular_fit(seed):
    pooled = np.random.default_rng(seed).random((200, 20), "f")
    predict = prediction.fit_predictor(pooled, pooled, np.positive, np.ones(20, bool), None)
    np.testing.assert_allclose(predict(pooled), pooled, atol=1 / 200)  # the bias of leaving one out


@pytest.mark.parametrize("transform", [{"kind": "predict", "size": 1}, {"kind": "pca", "size": 8}])
def test_two_calibration_objects_give_a_poor_prediction_but_no_wild_one(tmp_path, transform):
    found = row(source(tmp_path, 8, 2), {"schemes.it": {"kind": "analog", "transform": transform}})
    assert found.mse < 10 * views(3, 8).var()


@pytest.mark.parametrize(("kind", "full"), [("analog", 24), ("energy", 12)])
def test_a_run_says_when_codes_leave_most_of_their_symbol_idle(tmp_path, kind, full):
    it = {"kind": kind, "transform": {"kind": "pca", "size": 8}}
    for repeats in (1, full):
        run = airpool.run(scenario(source(tmp_path, 2), {"schemes.it": it | {"repeats": repeats}}))
        assert (f"would fit {full} times" in "".join(run.notes)) == (repeats == 1)
        assert ("would fit" in "".join(run.notes)) == (repeats == 1)
