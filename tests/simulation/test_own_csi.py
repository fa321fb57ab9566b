"""[schemes.NAME.csi]. The reference is always the same scheme alone, under the scenario's [csi]."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import airpool
from tests.support import ANALOG, QUIET, row, scenario, study, table

SMALL = {"rounds": 3, "sensors": 4, "source.size": 192}


def own(name, **keys):
    return {f"schemes.{name}.csi.{key}": value for key, value in keys.items()}


class Sounds(airpool.Scheme):
    kind = "only-sounds"

    def run(self, features, frame, rng):
        return np.abs(frame.sound()[0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["analog", "digital", "only-sounds"])
def test_a_scheme_has_its_own_keys_and_inherits_the_rest(kind):
    common = SMALL | {"csi.feedback_delay_us": 90, "csi.pilot_symbols": 2}
    common |= {"output.error_budget": True, "schemes.a.kind": kind}
    both = table(common, {"schemes.b.kind": kind}, own("b", pilot_symbols=9, feedback_bits=5))
    alone = [row(common), row(common, {"csi.pilot_symbols": 9, "csi.feedback_bits": 5})]
    columns = ["mse", "latency_ms", "feedback_ms", "guard_ms", "mse_noise", "mse_impairments"]
    for index, expected in enumerate(alone):
        assert both.iloc[index][columns].tolist() == expected[columns].tolist()
    assert both.pilots_ms[1] / both.pilots_ms[0] == pytest.approx(9 / 2)


def test_a_key_can_be_swept_and_overrides_even_at_its_default():
    swept = {"csi.mode": "perfect", "sweep.schemes.air.csi.mode": ["perfect", "estimated"]}
    results = table(ANALOG, SMALL, swept)
    assert results["schemes.air.csi.mode"].tolist() == ["perfect", "estimated"]
    assert results.pilots_ms.tolist() == pytest.approx([0, 4 * 0.0216])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (own("air", pilot_symbols=0), r"schemes\.air\.csi\.pilot_symbols = 0: must be greater"),
        (own("air", pilot_symbol=2), r"did you mean schemes\.air\.csi\.pilot_symbols"),
        (own("air", mode="perfekt"), r"schemes\.air\.csi\.mode .*did you mean \"perfect\""),
        (own("air", feedback_bits=[4, 5]), r'"schemes\.air\.csi\.feedback_bits" = \[...\] under'),
        ({"schemes.air.csi": "perfect"}, r"schemes\.air\.csi must be a table"),
    ],
)
def test_a_bad_key_is_named_in_full(keys, message):
    with pytest.raises(airpool.InputError, match=message):
        scenario(ANALOG, keys)


def test_warnings_name_the_scheme_whose_keys_are_at_fault():
    keys = ANALOG | {"rounds": 8, "link.snr_db": 30, "schemes.coarse.kind": "analog"}
    coarse = own("coarse", feedback_bits=2) | {"pooling": "average"}
    results = airpool.run(scenario(keys, coarse), workers=1)
    (warning,) = [each for each in results.warnings if "far above" in each]
    assert warning.startswith("coarse: ")
    assert "csi.feedback_bits" in warning
    (warning,) = study(keys, own("coarse", feedback_mbps=1e4)).outlines[0].warnings
    assert warning.startswith("coarse: csi.feedback_mbps exceeds")


def test_a_link_uses_its_schemes_keys():
    vectors = np.random.default_rng(1).random((4, 100))
    mine, reference = (
        airpool.open_link(scenario(ANALOG, keys)).aggregate(vectors)
        for keys in (own("air", pilot_symbols=11), {"csi.pilot_symbols": 11})
    )
    assert mine.columns["pilots_ms"] == pytest.approx(11 * 0.0216)
    assert (mine.value == reference.value).all()


@pytest.mark.slow
def test_a_folder_tells_a_schemes_keys_apart(tmp_path):
    keys = ANALOG | SMALL | QUIET | {"csi.mode": "perfect"}
    stated = own("air", mode="estimated")
    for name, first, second in (("a", {}, stated), ("b", stated, {})):
        for _ in range(2):
            airpool.run(scenario(keys, first), tmp_path / name, workers=1)
        with pytest.raises(airpool.InputError, match="another scenario"):
            airpool.run(scenario(keys, second), tmp_path / name, workers=1)
    old = Path(__file__).parents[1] / "stored" / "1"
    changed = airpool.load_scenario(old / "scenario.toml", own("air", pilot_symbols=2))
    with pytest.raises(airpool.InputError, match="another scenario"):
        airpool.run(changed, shutil.copytree(old / "run", tmp_path / "old"), workers=1)
