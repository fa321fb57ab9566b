"""Schemes that return class scores: the built-in vote, and plug-ins."""

import numpy as np
import pytest
from scipy.stats import binom

import airpool
from airpool import InputError, report
from tests.coding.tasks import classifier, pooling, source
from tests.support import assert_share, row, scenario, table

SENSORS, SHIFT = 5, 0.5


def two_classes(folder, objects):
    """Each sensor sees ±SHIFT in unit noise of its own, so the sensors err independently."""
    rng = np.random.default_rng(1)
    labels = np.arange(objects + 400) % 2
    features = SHIFT * (2 * labels - 1)[:, None, None] + rng.normal(size=(len(labels), SENSORS, 1))
    parts = {"features": features[400:], "labels": labels[400:], "calibration": features[:400]}
    np.savez(folder / "f.npz", **parts)
    return {"source.path": folder / "f.npz", "pooling": "average", "link.snr_db": 20}


def by_sign(pooled):
    return np.hstack([-pooled, pooled])


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "keys", [{}, {"access": "scheduled"}, {"link": "analog"}, {"link": "energy", "repeats": 64}]
)
def test_a_majority_is_right_as_often_as_condorcet_says(tmp_path, keys):
    channel = {"channel.model": "awgn", "schemes.it": {"kind": "vote"} | keys}
    found = row(two_classes(tmp_path, 400), channel, classifier=by_sign)
    assert_share(400 * found.accuracy, 400, binom.sf(SENSORS // 2, SENSORS, 0.6915))  # Φ(SHIFT)
    assert np.isnan(found.mse)
    assert not found.over_budget


def test_a_digital_majority_is_exactly_that_of_the_views(tmp_path):
    keys = two_classes(tmp_path, 40) | {"channel.model": "awgn"}
    features, examples = (
        np.load(keys["source.path"])[n][..., 0] for n in ("features", "calibration")
    )
    mean, gain = examples.mean(), examples.mean(axis=1).std() / examples.std()
    majority = np.sum(gain * (features - mean) + mean > 0, axis=1) > SENSORS / 2
    found = row(keys, {"schemes.it": {"kind": "vote", "access": "scheduled"}}, classifier=by_sign)
    assert found.agreement == np.mean(majority == (features.mean(axis=1) > 0)) < 1


@pytest.mark.slow_after_first
@pytest.mark.parametrize("link", ["digital", "energy", "analog"])
@pytest.mark.parametrize("fusion", ["scores", "majority"])
@pytest.mark.parametrize("function", ["max", "average", "hybrid"])
def test_sensors_that_see_much_the_same_vote_for_the_pooled_class(tmp_path, link, fusion, function):
    it = {"kind": "vote", "link": link, "fusion": fusion, "senders": 3}
    found = row(source(tmp_path, 40), pooling(function), {"schemes.it": it}, classifier=classifier)
    assert found.agreement > 0.65  # Guessing gives 0.2.
    assert found.payload_ms < 0.044


def test_it_says_that_every_sensor_needs_the_model_and_counts_it():
    keys = {"source": {"kind": "paper-synthetic", "objects": 4}, "schemes.it.kind": "vote"}
    results = airpool.run(airpool.load_scenario(keys), workers=1)
    assert any("server's model on every sensor" in note for note in results.notes)
    assert results.table.sensor_parameters[0] > results.table.sensor_multiplications[0] / 2 > 4


class Scores(airpool.Scheme):
    kind = "scores"
    on_air = False
    returns_scores = True
    sensor: int = 0
    classes: int = 2

    def fit(self, context):
        self._classify = context.classifier

    def run(self, features, frame, rng):
        frame.assume_latency(1 + self.sensor)
        return self._classify(features[None, self.sensor])[0, : self.classes]


def test_a_plug_in_that_returns_scores_is_scored_by_them(tmp_path):
    keys, schemes = two_classes(tmp_path, 70), {"mine": {"kind": "scores", "sensor": 2}}
    schemes["other"] = {"kind": "digital-paper", "bits": 16}
    found = table(keys, {"schemes": schemes, "output.error_budget": True}, classifier=by_sign)
    file = np.load(keys["source.path"])
    assert found.accuracy[0] == np.mean((file["features"][:, 2, 0] > 0) == file["labels"])
    assert found.agreement[1] == 1
    assert found.mse.isna().tolist() == [True, False]
    with pytest.raises(InputError, match=r"class scores must have the shape \[classes = 2\]"):
        table(keys, {"schemes.it": {"kind": "scores", "classes": 1}}, classifier=by_sign)


def test_what_needs_a_pooled_vector_or_a_classifier_says_so(tmp_path):
    keys = two_classes(tmp_path, 4) | {"schemes.it.kind": "vote"}
    with pytest.raises(InputError, match="needs a classifier"):
        table(keys)
    with pytest.raises(InputError, match="has no MSE"):
        airpool.compare(scenario(keys), mse=1, classifier=by_sign)
    with pytest.raises(InputError, match="a link pools vectors"):
        airpool.open_link(scenario(keys))
    with pytest.raises(InputError, match=r'stop\.metric = "mse" is not measured'):
        table(keys, {"stop.half_width": 0.1}, classifier=by_sign)
    with pytest.raises(InputError, match="takes no transform"):
        scenario(keys, {"schemes.it.transform": "pca"})


@pytest.mark.slow
def test_a_comparison_with_a_vote_and_transforms_is_drawn_and_opens_again(tmp_path):
    schemes = {"vote": {"kind": "vote"}, "tones": {"kind": "vote", "link": "energy"}}
    schemes["coded"] = {"kind": "energy", "transform": {"kind": "pca", "size": 8}}
    keys = source(tmp_path, 40) | {"schemes": schemes, "output.figures": True, "output.iq": True}
    options = {"agreement": 0.6, "candidates": 4, "classifier": classifier}
    found = airpool.compare(scenario(keys), tmp_path / "out", **options)
    assert found.chosen.reached.all()
    assert found.frontier.query("scheme == 'vote'").setting.str.contains("analog").any()
    assert airpool.load_comparison(tmp_path / "out").verdicts.winner[0] == found.verdicts.winner[0]
    with pytest.raises(InputError, match="class scores"):
        report.plot_recovery(found.results, "vote")
    # Its recording holds codes, which must not pass for the pooled features.
    with pytest.raises(InputError):
        report.recover_pooled(tmp_path / "out/iq/3-coded-server.sigmf-meta")


def test_weights_enter_each_sensors_view(tmp_path):
    keys = two_classes(tmp_path, 60) | {"pooling": "weighted", "weights": [-0.2] * SENSORS}
    assert row(keys, {"schemes.it.kind": "vote"}, classifier=by_sign).agreement > 0.75


def test_a_sensor_votes_on_its_own_view_even_if_that_is_far_below_the_maximum(tmp_path):
    seen = []

    def spy(pooled):
        seen.append(pooled)
        return by_sign(pooled)

    row(two_classes(tmp_path, 40), {"pooling": "max", "schemes.it.kind": "vote"}, classifier=spy)
    views = max(seen, key=len)
    assert len(views) > 1000
    assert np.sum(views == views.min()) == 1  # None was clipped to a floor.


def test_a_grant_free_vote_cannot_choose_senders_by_channel():
    with pytest.raises(InputError, match='set access = "scheduled"'):
        scenario({"schemes.it": {"kind": "vote", "senders": 2, "select_by": "channel"}})


def test_a_key_of_another_link_is_said_to_be_idle(tmp_path):
    keys = two_classes(tmp_path, 2) | {"schemes.it": {"kind": "vote", "link": "energy", "bits": 4}}
    notes = "".join(airpool.run(scenario(keys), classifier=by_sign).notes)
    assert "bits has no effect" in notes
    assert "access has no effect" not in notes
