"""A user's scheme, written against the public names alone."""

import math
import types
from typing import Literal

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from pydantic import Field, PrivateAttr

import airpool
from airpool import InputError
from airpool.phy.air.medium import Air
from airpool.phy.channel.fading import Fade
from airpool.simulation.running.cell import Cell
from airpool.support.streams import Streams
from airpool.support.trace import Trace
from tests.support import (
    ANALOG,
    AWGN,
    PERFECT,
    QUIET,
    SIGMAS,
    command,
    row,
    scenario,
    standard_error,
    table,
)

SYMBOL_MS = 0.0216
SMALL = {"pooling": "average", "source.kind": "uniform", "source.size": 192, "rounds": 4}


class Inverting(airpool.Scheme):
    """Averages through inverted channels, with every step in the open."""

    kind = "inverting"
    SPREAD = 12**-0.5  # of a uniform feature
    share: float = Field(1.0, gt=0)
    fading: Literal["silent", "never"] = "silent"

    def fit(self, context):
        self.gain = math.sqrt(self.share) / self.SPREAD
        context.report(gain=self.gain)
        context.announce(16)
        context.note(f"fitted on {context.calibration.shape[1:]}")

    def run(self, features, frame, rng):
        h = frame.sound()[:, 0]
        usable = abs(h) ** 2 >= 0.05
        grids = (features - 0.5)[:, None] * (self.gain * usable / np.where(usable, h, 1))[:, None]
        frame.report(truncated=1 - usable.mean(), luck=rng.random())
        return 0.5 + frame.send(grids)[0, 0].real / self.gain / len(features)


MINE = SMALL | {"schemes.mine.kind": "inverting"}


def doing(run=None, fit=None):
    """The keys of a scenario whose scheme does this."""

    class Probe(airpool.Scheme):
        kind = "probe"

        def fit(self, context):
            if fit:
                fit(context)

        def run(self, features, frame, rng):
            if run:
                run(frame)
            return features[0]

    return SMALL | {"schemes.it.kind": "probe"}


@pytest.mark.slow
def test_a_plain_copy_of_airpooling_meets_the_same_air_and_gets_the_same_numbers():
    mine, ours = table(MINE, ANALOG, {"rounds": 100}).to_dict("records")
    for column in ("latency_ms", "pilots_ms", "feedback_ms", "residual_cfo_hz", "missed"):
        assert mine[column] == ours[column]
    assert mine["truncated"] == pytest.approx(ours["truncated"])
    assert mine["tx_power_db"] == pytest.approx(ours["tx_power_db"], abs=0.03)  # by the prefixes
    assert abs(mine["mse"] - ours["mse"]) < SIGMAS * standard_error(ours, "mse")


def test_its_keys_are_checked_and_swept_and_its_columns_are_tallied():
    results = airpool.run(scenario(AWGN, MINE, {"sweep.schemes.mine.share": [0.25, "1"]}))
    low, high = results.table.to_dict("records")
    assert low["mse"] == pytest.approx(4 * high["mse"], rel=1e-3)
    assert low["tx_power_db"] == pytest.approx(high["tx_power_db"] - 10 * math.log10(4))
    assert (high["gain"], high["setup_ms"]) == pytest.approx((12**0.5, SYMBOL_MS))
    assert high["luck_low"] < low["luck"] == high["luck"] < high["luck_high"]
    assert results.notes == ["mine: fitted on (12, 192)"]
    for key, value, message in (
        ("share", 0, "schemes.mine.share = 0: must be greater than 0"),
        ("shar", 1, "did you mean schemes.mine.share"),
        ("fading", "silnet", 'did you mean "silent"'),
        ("kind", "invertin", 'did you mean "inverting".*--plugin'),
    ):
        with pytest.raises(InputError, match=message):
            scenario(MINE, {f"schemes.mine.{key}": value})


def test_a_key_without_a_default_is_asked_for_and_a_built_in_kind_is_not_taken():
    class Needy(airpool.Scheme):
        kind: str = "Needy"
        level: float

    with pytest.raises(InputError, match=r"schemes\.it\.level is missing"):
        scenario({"schemes.it.kind": "needy"})
    with pytest.raises(InputError, match="must define run"):
        row(SMALL, {"schemes.it.kind": "needy", "schemes.it.level": 1})
    with pytest.raises(InputError, match="airpool's own"):
        type("Usurper", (airpool.Scheme,), {"kind": "analog", "__module__": __name__})


def test_a_class_may_hold_constants_of_any_type_and_private_defaults():
    class Roomy(airpool.Scheme):
        kind = "roomy"
        QAM = airpool.phy.Qam(16)
        _fits: int = 0
        _seen = PrivateAttr(default_factory=list)
        _also: list = []  # noqa: RUF012

        def fit(self, context):
            self._fits += 1
            self._also.append(context.size)
            self._seen += self._also
            context.report(total=self.QAM.bits_per_symbol + self._fits + sum(self._seen))

        def run(self, features, frame, rng):
            return features[0]

    results = table(SMALL, {"schemes.it.kind": "roomy", "sweep.seed": [1, 2]})
    assert results.total.tolist() == [197, 197]


def test_only_the_sensors_named_send_and_subcarriers_rise_in_frequency():
    def run(frame):
        h = frame.sound([7, 2])
        np.testing.assert_array_equal(h, frame.sound()[[7, 2]])
        heard = frame.send(np.array([[np.arange(192)], [np.ones(192)]]) / 100, [7, 2])
        np.testing.assert_allclose(
            heard[0, 0], (h[0, 0] * np.arange(192) + h[1, 0]) / 100, atol=1e-4
        )
        masked = frame.send(np.ones((1, 1, 192)), np.arange(12) == 2, precoder=1 / h[1])
        np.testing.assert_allclose(masked, 1, atol=1e-3)

    row(PERFECT, doing(run), {"link.snr_db": math.inf})
    turns = np.exp(2j * np.pi * np.arange(256) * -96 / 256) / 16
    lowest = airpool.phy.Ofdm().modulate(np.eye(1, 192))
    np.testing.assert_allclose(lowest[32:], turns, atol=1e-6)


def test_sparse_sending_is_dense_sending():
    heard, values, places = [], np.array([1, 2j, 3]), np.array([5, 200, 383])
    grids = np.zeros((2, 2, 192), complex)
    grids[0].flat[places], grids[1].flat[:2] = values, 4
    for send in (
        lambda frame: frame.send(grids, [3, 1]),
        lambda frame: frame.send_ofdma([values, [4, 4]], [places, [0, 1]], 2, [3, 1]),
    ):
        row(PERFECT, doing(lambda frame, send=send: heard.append(send(frame))), {"rounds": 1})
    np.testing.assert_array_equal(heard[0], heard[-1])


def test_sounding_and_signalling_cost_their_air_time():
    keys = {"csi.feedback_mbps": 10, "sensors": 24}
    whole, half, quiet = (
        row(doing(step), keys)
        for step in (
            lambda frame: frame.sound(),
            lambda frame: frame.sound(range(0, 24, 2)),
            lambda frame: frame.estimate(feed_back=False),
        )
    )
    assert whole.pilots_ms == quiet.pilots_ms == pytest.approx(2 * half.pilots_ms)
    assert whole.feedback_ms == pytest.approx(2 * half.feedback_ms, abs=2 * SYMBOL_MS)
    assert quiet.feedback_ms == 0
    message = row(doing(lambda frame: frame.signal(2159)), keys)
    assert message.feedback_ms == pytest.approx(10 * SYMBOL_MS)


def test_rehearsals_repeat_by_number_and_are_neither_scored_nor_charged():
    rehearsed, scored = [], []
    keys = doing(
        lambda frame: scored.append(frame.sound()),
        lambda context: rehearsed.extend(context.rehearse(n).sound() for n in (0, 0, 1)),
    )
    result = row(keys)
    np.testing.assert_array_equal(rehearsed[0], rehearsed[1])
    assert not any(np.allclose(rehearsed[0], other) for other in [rehearsed[2], *scored])
    assert result.latency_ms == row(doing(lambda frame: frame.sound())).latency_ms


def public_reach(root):
    seen, pending = {}, [root]
    while pending:
        item = pending.pop()
        opaque = np.ndarray | np.generic | str | float | int | type | types.MethodType
        if id(item) in seen or isinstance(item, opaque) or callable(item):
            continue
        seen[id(item)] = item
        if isinstance(item, dict | list | tuple):
            pending += item.values() if isinstance(item, dict) else item
        elif type(item).__module__.startswith("airpool"):
            names = (name for name in dir(item) if not name.startswith(("_", "model_")))
            pending += [getattr(item, name) for name in names]
    return seen.values()


@pytest.mark.parametrize("modes", [{}, PERFECT])
def test_no_public_attribute_leads_to_the_truth(modes):
    given = []
    row(modes, doing(given.append, lambda c: given.extend([c, c.rehearse_batch(range(2))])))
    reached = list(public_reach(given))
    assert len(reached) > 20
    assert not [each for each in reached if isinstance(each, Air | Cell | Fade | Streams | Trace)]


@pytest.mark.slow
def test_a_scheme_over_its_budget_is_flagged_everywhere(tmp_path):
    keys = MINE | {"rounds": 20, "sweep.schemes.mine.share": [1, 2], "output.iq": False}
    results = airpool.run(
        scenario(AWGN, keys, {"output.trace": {"schemes.mine.share": 2}}), tmp_path
    )
    assert results.table.over_budget.tolist() == [0, 1]
    (warning,) = results.warnings
    assert "mine: is over the power budget" in warning
    assert "share = 2" in warning
    assert results._repr_html_().count("over budget") == 1
    assert (tmp_path / "report.html").read_text().count("over budget") == 2
    ax = airpool.report.plot_metric(results, "mse", ax=Figure().subplots())
    (rings,) = [each for each in ax.collections if "budget" in each.get_label()]
    assert rings.get_offsets().tolist() == [[2, results.table.mse[1]]]


def test_one_loud_sensor_is_flagged_although_the_mean_keeps_to_the_budget():
    result = row(AWGN, doing(lambda frame: frame.send(np.full((1, 1, 192), 2), [5])))
    assert result.tx_power_db < -3
    assert (result.tx_power_max_db, result.over_budget) == pytest.approx((6, 1), abs=0.6)


def test_the_error_budget_suits_a_scheme_that_does_not_invert():
    class Phased(airpool.Scheme):
        kind = "phased"

        def run(self, features, frame, rng):
            turned = np.exp(-1j * np.angle(frame.sound()))
            return frame.send(features[:, None] * turned)[0, 0].real / 12

    result = row(SMALL, {"schemes.it.kind": "phased", "output.error_budget": True, "rounds": 20})
    assert result.mse_approximation < 1e-10
    assert abs(result.mse_noise - 0.05 / 144) < SIGMAS * standard_error(result, "mse_noise")


def test_long_loud_rounds_cannot_hide_behind_short_quiet_ones():
    class Uneven(airpool.Scheme):
        kind = "uneven"

        def run(self, features, frame, rng):
            symbols, power = ((40, 1.9), (1, 0.01))[rng.integers(2)]
            frame.send(power**0.5 * np.exp(2j * np.pi * rng.random((12, symbols, 192))))
            return features[0]

    result = row(AWGN, SMALL, {"schemes.it.kind": "uneven", "rounds": 20})
    assert result.tx_power_db == pytest.approx(10 * np.log10(result.energy_ms / result.payload_ms))
    assert (result.tx_power_db > 2.5, result.over_budget) == (True, 1)


@pytest.mark.slow
def test_results_have_figures_and_recordings_and_redraw_without_the_plug_in(tmp_path, monkeypatch):
    keys = doing(lambda frame: (frame.send(np.ones((12, 2, 192))), frame.report(own=3)))
    ran = airpool.run(scenario(keys, {"output.rounds": True, "output.mat": True}), tmp_path)
    assert (pd.read_csv(tmp_path / "rounds.csv").own == 3).all()
    assert len(list((tmp_path / "iq").glob("1-it-*.sigmf-meta"))) == 13
    monkeypatch.delitem(airpool.mac.scheme.SCHEMES, "probe")
    (tmp_path / "figures" / "1-it-waveforms.png").unlink()
    assert command("plot", tmp_path)[0] == 0
    assert (tmp_path / "figures" / "1-it-waveforms.png").exists()
    pd.testing.assert_frame_equal(airpool.load_results(tmp_path).table, ran.table)


def test_rounds_side_by_side_are_offered_to_users_too():
    class Together(Inverting):
        kind = "together"

        @property
        def batch_rounds(self):
            return 3

        def run_batch(self, features, frames, rngs):
            h = frames.sound()[:, :, 0]
            usable = abs(h) ** 2 >= 0.05
            grids = (features - 0.5) * (self.gain * usable / np.where(usable, h, 1))
            return 0.5 + frames.send(grids[:, :, None])[:, 0, 0].real / self.gain / 12

    alone, together = table(MINE, QUIET, {"schemes.batch.kind": "together", "rounds": 7}).mse
    assert alone == together
