"""What produced a result: the code, its dependencies and the time."""

import functools
import hashlib
import platform
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

_PACKAGES = ("ising-sweep", "numpy", "scipy", "numba", "dask", "distributed", "zarr", "xarray")


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


@functools.cache
def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}


@functools.cache
def build() -> str:
    """The release with a digest of its source, since two checkouts can share a version."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes().replace(b"\r\n", b"\n"))
    return f"{versions()['ising-sweep']}+{digest.hexdigest()[:10]}"
