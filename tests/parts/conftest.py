import pytest

import sweep
from tests.parts.support import GRID


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "parts":
            item.add_marker(pytest.mark.parts)


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    """GRID, from an undisturbed local run."""
    store = tmp_path_factory.mktemp("reference") / "r.zarr"
    sweep.run(GRID, store=store)
    return store
