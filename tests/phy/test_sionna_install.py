"""Sionna's tables, and the messages, where Sionna 2 is installed alone or mixed with Sionna 1."""

import importlib.util
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

from airpool import InputError
from airpool.phy import sionna_install, sionna_tables
from airpool.phy.channel import sionna_draws
from tests.support import cell

REAL = Path(importlib.util.find_spec("sionna").origin).parent
MODELS, CODES = "phy/channel/tr38901/models", "phy/fec/ldpc/codes"
CACHED = (
    sionna_install.find_sionna,
    sionna_tables.ldpc_base_graph,
    sionna_tables.tdl_profile,
    sionna_draws._sionna,
)


def forget():
    for function in CACHED:
        function.cache_clear()


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lay out a release's tables and pip's record of it, over whatever is there, as pip does."""

    def installed(name, version):
        package = tmp_path / "sionna"
        models = package / MODELS / ("v16_1" if version == "2.2.0" else "")
        shutil.copytree(REAL / MODELS, models, dirs_exist_ok=True)
        shutil.copytree(REAL / CODES, package / CODES, dirs_exist_ok=True)
        (package / "__init__.py").write_text(f'__version__ = "{version}"\n')
        record = tmp_path / f"{name.replace('-', '_')}-{version}.dist-info"
        record.mkdir()
        (record / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")
        monkeypatch.delitem(sys.modules, "sionna", raising=False)
        monkeypatch.syspath_prepend(tmp_path)
        forget()

    yield installed
    forget()


def tables():
    profiles = [sionna_tables.tdl_profile(letter) for letter in "abcde"]
    graphs = [sionna_tables.ldpc_base_graph(number) for number in (1, 2)]
    return graphs + [np.r_[profile.delays, profile.powers] for profile in profiles]


ONE, TWO = ("sionna-no-rt", "1.2.2"), ("sionna", "2.2.0")


@pytest.mark.parametrize(
    "releases", [[TWO], [("sionna", "2.0.0")], [ONE, TWO], [("sionna", "1.2.2"), ONE]]
)
def test_the_tables_are_the_same_under_either_version(install, releases):
    expected = tables()
    for release in releases:
        install(*release)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_equal(tables(), expected)


def test_overwriting_sionna_2_is_warned_of_with_the_remedy(install):
    expected = tables()
    install(*TWO)
    install(*ONE)
    with pytest.warns(UserWarning, match=r"mixed.*--force-reinstall --no-deps sionna==2\.2\.0"):
        np.testing.assert_equal(tables(), expected)
    sionna_install.require_sionna_1()


@pytest.mark.parametrize("model", ["cdl-a", "umi"])
@pytest.mark.parametrize(("releases", "cause"), [([TWO], r"2\.2\.0\. Use"), ([ONE, TWO], "mixed")])
def test_sionnas_draws_are_refused_under_sionna_2(install, releases, cause, model):
    for release in releases:
        install(*release)
    with pytest.raises(InputError, match=f"need Sionna 1.2.*{cause}.*pip uninstall sionna "):
        cell({"channel.model": model, "channel.bank_size": 33})


def test_a_table_that_an_uninstall_removed_is_explained(install, tmp_path):
    install(*ONE)
    shutil.rmtree(tmp_path / "sionna" / CODES)
    with pytest.raises(InputError, match=r"5G_bg1\.csv is missing.*pip install 'sionna-no-rt"):
        sionna_tables.ldpc_base_graph(1)
