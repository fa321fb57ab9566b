import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from airpool.mac.registry import SCHEMES, TRANSFORMS

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "Agg"


def pytest_configure(config):
    """Before any module is collected, so that no test reads or writes the user's cache."""
    folder = tempfile.TemporaryDirectory(prefix="airpool-tests-")
    config.add_cleanup(folder.cleanup)
    os.environ["AIRPOOL_CACHE"] = folder.name


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark as slow what needs Sionna or a whole sweep, and `slow_after_first`'s further cases."""
    seen = set()
    for item in items:
        test = item.nodeid.partition("[")[0]
        is_further = item.get_closest_marker("slow_after_first") and test in seen
        if is_further or {"sionna", "swept"} & {*getattr(item, "fixturenames", ())}:
            item.add_marker(pytest.mark.slow)
        seen.add(test)


@pytest.fixture(autouse=True)
def _own_kinds():
    """Undo it if a test defines a scheme or a transform with the kind of another module's."""
    schemes, transforms = dict(SCHEMES), dict(TRANSFORMS)
    yield
    SCHEMES.update(schemes)
    TRANSFORMS.update(transforms)


@pytest.fixture(scope="session")
def outside_data():
    if not os.environ.get("AIRPOOL_TEST_DATA"):
        pytest.skip("AIRPOOL_TEST_DATA is not set, so the outside data is not at hand")
    folder = Path(os.environ["AIRPOOL_TEST_DATA"]).resolve()
    assert folder.is_dir(), f"AIRPOOL_TEST_DATA names {folder}, which does not exist"
    return folder


@pytest.fixture(scope="session")
def sionna():
    from airpool.support import frameworks

    frameworks.tensorflow()
    import sionna.phy

    sionna.phy.config.seed = 1
    return sionna.phy
