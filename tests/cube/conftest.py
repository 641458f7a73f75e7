import shutil
from pathlib import Path

import pytest

import sweep
from tests.support import FULL


@pytest.fixture(scope="package")
def original(client, tmp_path_factory):
    """FULL, with all that a cube can keep. Tests only read it."""
    path = tmp_path_factory.mktemp("original") / "o.zarr"
    sweep.run(FULL, store=path, client=client)
    return path


@pytest.fixture
def copy(original):
    return shutil.copytree(original, Path("c.zarr"))
