import contextlib
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from airpool import InputError, load_scenario
from airpool.simulation.running.study import Study
from airpool.simulation.scenario.reference import reference
from airpool.simulation.scenario.schema import TABLES
from tests.support import ANALOG, scenario

CLEAN = """# Café, 20 µs
[source]
kind = "gaussian"  # a "quoted" # remark
size = 64
[ofdm]
fft_size = 256
[channel]
model = "tdl-a"
[schemes.air]
kind = "analog"
alpha = 3
[sweep]
"link.snr_db" = [0, 7.5]
"""


def load(tmp_path, content, overrides=None):
    path = tmp_path / "my scenario.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_scenario(path, overrides)


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("tdl-a", " TDL-A")
        .replace("analog", "Analog")
        .replace("gaussian", "GAUSSIAN"),
        CLEAN.replace("256", "256.0"),
        CLEAN.replace("256", '"256"').replace("= 3", '= "3"').replace("[0, 7.5]", '["0", "7.5"]'),
        CLEAN.replace('"link.snr_db"', "link.snr_db"),
    ],
)
def test_a_file_as_people_save_it_means_the_same(tmp_path, content):
    clean, saved = load(tmp_path, CLEAN), load(tmp_path, content)
    assert (saved.points, saved.swept) == (clean.points, clean.swept)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("alpha = 3", "alpha = 1,5", "line 11: `alpha = 1,5`: a comma is ambiguous"),
        ("alpha = 3", 'alpha = "1,5"', "comma is ambiguous"),
        ("size = 64", r'path = "C:\Users\f.npz"', "line 4: .*forward slashes"),
        ("size = 64", r'path = "data\new.npz"', "line 4: .*forward slashes"),
        ('"tdl-a"', "tdl-a", "line 8: .*needs quotes"),
        ('"tdl-a"', "“tdl-a”", "typographic"),
        ("size = 64", "size = 64\nsize = 9", "line 5: .*set twice"),
        ("size = 64", "size =\u00a064", "line 4: .*no-break space"),
        ("fft_size", "fftsize", "ofdm.fftsize is not a known key; did you mean ofdm.fft_size"),
        ("fft_size", "snr_db", "did you mean link.snr_db"),
        ("alpha = 3", "seed = 3", "seed, at the top of the file"),
        (
            "alpha = 3",
            "bits = 3",
            "the keys here are kind, senders, select_by, lean_frame, design, alpha",
        ),
        ("[channel]", "[chanel]", "did you mean channel"),
        ("tdl-a", "ricean", 'channel.model = "ricean": choose from .*did you mean "rician"'),
        ('"analog"', '"analogue"', 'did you mean "analog"'),
        (
            "alpha = 3",
            "alpha = 0.5",
            "schemes.air.alpha = 0.5: must be greater than or equal to 1; or choose from search",
        ),
        ("alpha = 3", "alpha = true", "no true or false"),
        ("alpha = 3", "alpha = [2, 3]", "under .sweep."),
        ("256", "256.5", "ofdm.fft_size = 256.5: must be an integer"),
        ("256", "128", "ofdm: subcarriers = 192 exceeds fft_size = 128"),
        ("256", "1048576", "less than or equal to 16384"),
        ("7.5]", "nan]", r"\(at link.snr_db = NaN\).*not a number"),
        ("[0, 7.5]", "7", "must be a list"),
        ("[0, 7.5]", f"{list(range(101))}\nseed = {list(range(100))}", "over the limit of 10,000"),
        ("[ofdm]", "[link]\npower_dbm = 3\n[ofdm]", "remove one"),
        ('"link.snr_db"', '"schemes.ari.alpha"', "there is no scheme ari"),
        ("# Café", "#" * 2**20, "over the limit of 1 MiB"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_gets_the_file_the_cause_and_a_remedy(tmp_path, old, new, message):
    assert old in CLEAN
    with pytest.raises(InputError, match=f"my scenario.toml.*{message}"):
        load(tmp_path, CLEAN.replace(old, new))


def test_a_code_page_outside_a_comment_is_not_guessed(tmp_path):
    with pytest.raises(InputError, match=r"line 9: .*UTF-8"):
        load(tmp_path, CLEAN.replace("schemes.air", 'schemes."é"').encode("cp1252"))


def test_paths_are_relative_to_the_file_or_to_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    source = (
        load(tmp_path, CLEAN.replace("size = 64", 'path = "my data/f.npz"\nserver = "~/s.keras"'))
        .points[0]
        .source
    )
    assert (source.path, source.server) == (
        tmp_path / "my data" / "f.npz",
        tmp_path / "home" / "s.keras",
    )


def test_overrides_end_or_replace_a_sweep(tmp_path):
    assert [point.link.snr_db for point in load(tmp_path, CLEAN, {"link.snr_db": 4}).points] == [4]
    crossed = load(
        tmp_path, CLEAN, {'sweep."link.snr_db"': [1, 2], "sweep.schemes.air.alpha": [2, "search"]}
    )
    assert [list(values.values()) for values in crossed.swept] == [
        [1, 2],
        [1, "search"],
        [2, 2],
        [2, "search"],
    ]


def test_a_run_needs_a_source():
    with pytest.raises(InputError, match="source is missing"):
        Study(load_scenario(ANALOG))


def test_a_dict_means_what_the_file_does_and_is_left_as_it_was(tmp_path):
    given = tomllib.loads(CLEAN) | {
        "sweep": {"link.snr_db": np.array([0, 7.5])},
        "seed": np.int8(1),
    }
    clean, loaded = load(tmp_path, CLEAN), load_scenario(given, {"ofdm.subcarriers": 192})
    assert (loaded.points, loaded.swept) == (clean.points, clean.swept)
    assert given["ofdm"] == {"fft_size": 256}
    assert "sweep" in given


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"ofdm.fft_size": 100}, False),
        ({"source.kind": "features", "source.path": "nowhere.npz"}, False),
        ({"link.distance_m": [1, 2], "sweep.sensors": [3, 2]}, True),
        ({"sweep.ofdm.fft_size": [100, 120]}, True),
    ],
)
def test_an_error_names_a_sweep_point_only_if_the_sweep_matters(keys, named):
    with pytest.raises(InputError) as refusal:
        Study(scenario(ANALOG, {"sweep.link.snr_db": [0, 5], "sweep.seed": [1, 2]}, keys))
    assert ("(at " in str(refusal.value)) == named


def test_the_last_sweep_point_is_checked_before_any_work():
    with pytest.raises(InputError, match=r"at sensors = 4.*3 distances for 4 sensors"):
        Study(scenario(ANALOG, {"link.distance_m": [1, 2, 3], "sweep.sensors": [2, 3, 4]}))


KEYS = [f"{table}.{key}" for table, model in TABLES.items() for key in model.model_fields]
KEYS += [
    "seed",
    "rounds",
    "sensors",
    "pooling",
    "weights",
    "link",
    "schemes",
    "schemes.air",
    "schemes.air.alpha",
    "sweep.seed",
    "sweep",
]
VALUES = st.recursive(
    st.one_of(st.booleans(), st.integers(), st.floats(), st.text(max_size=8)),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=3,
)


@pytest.mark.slow
@settings(max_examples=500)
@given(key=st.sampled_from(KEYS), value=VALUES)
def test_any_value_is_taken_whole_or_refused_as_input(key, value):
    with contextlib.suppress(InputError):
        point = scenario(ANALOG, {key: value}).points[0]
        table, _, name = key.partition(".")
        if table in TABLES and name and type(value) in (int, float):
            assert getattr(getattr(point, table), name) == pytest.approx(value)


def test_the_reference_is_current():
    page = Path(__file__).parents[2] / "docs" / "scenario.md"
    assert page.read_text(encoding="utf-8") == reference(), "run: make reference"
    assert all(re.search(rf"\| `{key.split('.')[1]}` \|", reference()) for key in KEYS[:40])
