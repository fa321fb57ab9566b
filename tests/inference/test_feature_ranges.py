"""Features of any offset and scale, and calibrations that leave nothing to send."""

import numpy as np
import pytest

import airpool
from airpool import InputError, pooling
from airpool.inference.networks.numpy_runner import Layer, NumpyNetwork
from airpool.pooling.codec import paper_codec
from airpool.pooling.functions import Pooling
from tests.support import AWGN, command, scenario, study, table

SCORED, CALIBRATION = np.maximum(np.random.default_rng(3).normal(size=(2, 24, 4, 48)), 0)
POOLINGS = {kind: {"pooling": kind} for kind in ("max", "average", "hybrid")}
POOLINGS["weighted"] = {"pooling": "weighted", "weights": [0.5, -0.2, 0.3, 1]}
SCHEMES = {
    "analog": {"kind": "analog"},
    "tuned analog": {"kind": "analog-paper", "design": "tuned", "keep": 0.5, "senders": 2},
    "energy": {"kind": "energy"},
    "digital": {"kind": "digital-paper"},
    "tuned digital": {"kind": "digital-paper", "design": "tuned", "bits": 2},
}
REHEARSED = {"kind": "analog", "design": "tuned"}
EQUATION = {"kind": "analog-paper", "alpha": 2}


@pytest.fixture
def keys(tmp_path):
    def saved(scheme, scored=SCORED, calibration=CALIBRATION):
        np.savez(tmp_path / "f.npz", features=scored, calibration=calibration)
        own = {f"schemes.s.{key}": value for key, value in scheme.items()}
        return AWGN | own | {"source.path": tmp_path / "f.npz", "rounds": 8, "link.snr_db": 15}

    return saved


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("kind", "scheme"),
    [(kind, SCHEMES[name]) for kind in POOLINGS for name in SCHEMES] + [("max", REHEARSED)],
)
def test_the_error_goes_with_the_square_of_the_scale(keys, kind, scheme):
    """Powers of two change no bit of a feature but its exponent."""
    plain, tiny, huge = (
        table(keys(scheme, SCORED * scale, CALIBRATION * scale), POOLINGS[kind]).mse[0] / scale**2
        for scale in (1, 2.0**-95, 2.0**47)
    )
    assert [tiny, huge] == pytest.approx([plain, plain], rel=1e-3)


def test_a_classifiers_tiny_scores_choose_the_same_design(keys):
    plain, tiny = (
        table(
            keys(SCHEMES["tuned digital"], SCORED * scale, CALIBRATION * scale),
            classifier=lambda pooled: pooled[:, :5] / 2**20,
        ).mse[0]
        / scale**2
        for scale in (1, 2.0**-95)
    )
    assert tiny == pytest.approx(plain, rel=1e-3)


def test_the_public_functions_hold_at_any_scale():
    scale = 2.0**-90
    assert pooling.search_alpha(SCORED * scale, 100) == pooling.search_alpha(SCORED, 100)
    for measure in (
        lambda f: pooling.decompose_error(f, 3, 10),
        lambda f: pooling.epsilon_average(f, 3),
    ):
        assert np.divide(measure(SCORED * scale), scale**2) == pytest.approx(measure(SCORED), 1e-4)
    with pytest.raises(InputError, match="too small for 32-bit"):
        pooling.search_alpha(SCORED * 1e-60, 100)


@pytest.mark.parametrize("offset", [0, 100, 2000])
def test_symbols_have_unit_power_at_any_offset(offset):
    features = (SCORED + offset).astype(np.float32)
    encoder = paper_codec(features, Pooling("average"), 1).encoder
    symbols = encoder.symbols(features.reshape(-1, 48))
    assert [symbols.mean(), symbols.var()] == pytest.approx([0, 1], abs=1e-3)


@pytest.mark.parametrize("kind", ["average", "weighted"])
def test_an_offset_leaves_the_error_of_an_analog_sum_as_it_was(keys, kind):
    plain, shifted = (
        airpool.run(scenario(keys(EQUATION, SCORED + at, CALIBRATION + at), POOLINGS[kind]))
        for at in (0, 2000)
    )
    assert shifted.table.mse[0] == pytest.approx(plain.table.mse[0], rel=0.01)
    assert shifted.warnings == plain.warnings


@pytest.mark.parametrize("kind", POOLINGS)
@pytest.mark.parametrize("name", SCHEMES)
def test_an_offset_is_warned_of_and_then_refused_where_it_harms(keys, kind, name):
    def warnings(offset):
        shifted = keys(SCHEMES[name], SCORED + offset, CALIBRATION + offset)
        return [w for w in study(shifted, POOLINGS[kind]).outlines[0].warnings if "offset" in w]

    assert warnings(1) == []
    if "analog" in name and kind != "max":
        assert warnings(10) == warnings(100) == []
    else:
        assert "Subtract each dimension's least value" in warnings(10)[0]
        with pytest.raises(InputError, match=r"scheme s: .* offset .* Subtract"):
            warnings(100)
    for offset in (1e4, 1e12, 1e6 * (np.arange(48) == 7)):
        with pytest.raises(InputError, match=r"offset .* 32-bit .* Subtract"):
            warnings(offset)


def test_a_fine_quantiser_takes_an_offset(keys):
    mse = table(keys({"kind": "digital-paper", "bits": 16}, SCORED + 100, CALIBRATION + 100)).mse[0]
    step = (CALIBRATION.max() + 100) / (2**16 - 1)
    top = np.minimum(SCORED[:8].max(axis=1), CALIBRATION.max())
    assert mse <= (step / 2) ** 2 + np.mean((SCORED[:8].max(axis=1) - top) ** 2)


@pytest.mark.parametrize(
    ("scale", "more", "cause"),
    [
        (1e-35, {}, "multiply all features"),
        (1e-60, {}, "multiply all features"),
        (1e20, {}, "scale the features"),
        (1, {"pooling": "weighted", "weights": [1e-40] * 4}, "multiply all weights"),
    ],
)
def test_a_scale_beyond_float32_is_refused_with_its_remedy(keys, scale, more, cause):
    with pytest.raises(InputError, match=cause):
        study(keys(EQUATION, SCORED * scale, CALIBRATION * scale), more)


def said(tmp_path, name, given):
    """Return the exit status and the output of a command on a scenario with these keys."""
    (tmp_path / "s.toml").write_text("output = {figures = false, iq = false}")
    options = [word for key, value in given.items() for word in ("--set", f"{key}={value}")]
    options += ["--out", tmp_path / name, "--workers", 1, "--overwrite"] * (name != "check")
    options += ["--candidates", 1] * (name == "compare")
    status, printed = command(name, tmp_path / "s.toml", *options)
    return status, " ".join(printed.split())


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", ["run", "check", "compare"])
def test_every_command_tells_of_a_calibration_with_nothing_to_send(keys, tmp_path, name):
    for constants in (0 * CALIBRATION, 0 * CALIBRATION + np.arange(48)):
        status, printed = said(tmp_path, name, keys(EQUATION, SCORED, constants))
        assert (status, "the built-in schemes send nothing" in printed) == (0, True), printed
    status, printed = said(
        tmp_path, name, keys(EQUATION, SCORED, CALIBRATION * (np.arange(48) < 8))
    )
    assert (status, "40 or more of the 48 dimensions are constant" in printed) == (0, True), printed


def test_the_warning_gives_the_error_that_the_unsent_dimensions_cause(keys):
    exact = {"kind": "digital-paper", "bits": 20}
    scored, calibration = np.minimum(SCORED, 1), CALIBRATION * (np.arange(48) < 24)
    results = airpool.run(scenario(keys(exact, scored, calibration), {"rounds": 24}), workers=1)
    assert f"adds about {results.table.mse[0]:.2g} to the MSE" in results.warnings[0]


ODD_SENSORS = np.arange(4)[:, None] % 2
ONE_WIDE = np.where(np.arange(48) == 0, 1e9, 1)


@pytest.mark.parametrize(
    ("scored", "calibration", "more", "words"),
    [
        (0 * SCORED, 0 * CALIBRATION, {}, "send nothing"),
        (SCORED, CALIBRATION[[0] * 5] + 0.1 * ODD_SENSORS, {}, "copies of one"),
        (SCORED, CALIBRATION * 1e-7, {}, "times the calibration's range"),
        (SCORED * ONE_WIDE, CALIBRATION * ONE_WIDE, {}, "47 dimensions vary by under a millionth"),
        (SCORED, CALIBRATION * ODD_SENSORS, {"schemes.s.senders": 2}, "2 senders are constant"),
    ],
)
def test_other_calibrations_that_teach_nothing_are_warned_of(
    keys, scored, calibration, more, words
):
    prepared = study(keys(EQUATION, scored, calibration), more, {"rounds": 100})
    assert [words in warning for warning in prepared.outlines[0].warnings] == [True]


def test_dimensions_that_are_constant_throughout_or_seldom_active_raise_no_alarm(keys):
    scored, calibration = (
        np.where(np.arange(48) < 40, each, 1e9 * (np.arange(48) > 44))
        for each in (SCORED, CALIBRATION)
    )
    scored[3, 1, 42] = 0.5
    assert study(keys(EQUATION, scored, calibration), {"rounds": 100}).outlines[0].warnings == []


@pytest.mark.parametrize("name", ["analog", "tuned digital"])
def test_concatenation_holds_at_any_scale_and_refuses_a_large_offset(keys, name):
    weights = np.random.default_rng(1).normal(size=(4 * 48, 8)).astype(np.float32)
    server = NumpyNetwork((4 * 48,), (Layer("dense", weights, np.zeros(8, np.float32), "linear"),))

    def mse(scale, offset=0):
        given = keys(SCHEMES[name], SCORED * scale + offset, CALIBRATION * scale + offset)
        return table(given, {"pooling": "concatenation"}, classifier=server).mse[0] / scale**2

    assert [mse(2.0**-95), mse(2.0**47)] == pytest.approx([mse(1)] * 2, rel=1e-3)
    with pytest.raises(InputError, match="offset"):
        mse(1, -1e4)
