"""The files that hold compiled kernels, shared by all of a user's processes.

A file starts with the SHA-256 of its name and its content. One that is empty, torn, half
written or another kernel's fails that check and counts as missing, so machine code is never
run unless it is whole. The installation is never written to.
"""

import contextlib
import functools
import hashlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import locket

# After this long, a process stops waiting for one that compiles, which may have been suspended.
PATIENCE_SECONDS = 60.0
_DIGEST_BYTES = 32


@functools.cache
def folder() -> Path | None:
    """The first private, writable place for compiled code; None if there is none."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    # Windows has no user numbers, and gives 0 as the owner of every file.
    user = os.getuid() if hasattr(os, "getuid") else 0
    for base in filter(None, [os.environ.get("NUMBA_CACHE_DIR"), home, tempfile.gettempdir()]):
        place = Path(base, f"ising-sweep-{user}")
        with contextlib.suppress(OSError):
            place.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code, so another user's folder is not to be trusted.
            if place.stat().st_uid == user:
                tempfile.TemporaryFile(dir=place).close()
                return place
    return None


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def read(name: str) -> bytes | None:
    """What was written under `name`, or None if that is missing or damaged."""
    if (place := folder()) is None:
        return None
    try:
        stored = (place / name).read_bytes()
    except OSError:
        return None
    digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return content if digest == _digest(name, content) else None


def write(name: str, content: bytes) -> None:
    """Store `content` if the disk allows it; a full disk only costs later processes time."""
    if (place := folder()) is not None:
        with contextlib.suppress(OSError):
            (place / name).write_bytes(_digest(name, content) + content)


@contextlib.contextmanager
def turn_to_write(name: str) -> Iterator[None]:
    """Wait until no other process is making `name`, on this node or one that shares the folder.

    The lock only saves work, so a file system that has no locks does without it.
    """
    with contextlib.ExitStack() as held:
        if (place := folder()) is not None:
            with contextlib.suppress(OSError, locket.LockError):
                lock = locket.lock_file(str(place / f"{name}.lock"), timeout=PATIENCE_SECONDS)
                held.enter_context(lock)
                # NFS remembers that a file was missing, but asks its server before it creates one.
                (place / name).open("ab").close()
        yield
