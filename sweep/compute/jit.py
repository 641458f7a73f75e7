"""Numba's options and its cache, set once for all kernels.

Numba's cache numbers its files in the order of compilation, so two processes that compile
different signatures, or for different processors, can overwrite each other's code on a
shared disk. Here each (source, Numba release, processor) has a folder of its own, and a
kernel's signatures are always compiled together and in one order. Racing processes then
write the same files, each by an atomic rename. The installation is never written to.
"""

import functools
import hashlib
import os
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.registry import cpu_target

F = TypeVar("F", bound=Callable[..., Any])

_njit: Any = numba.njit
_config: Any = numba.config
_compiling = threading.RLock()


def processor() -> str:
    """The name and features of the processor that Numba compiles for."""
    target: Any = cpu_target
    return str(target.target_context.codegen().magic_tuple())


@functools.cache
def cache_folder() -> Path | None:
    """The first private, writable place for compiled code; None if there is none."""
    digest = hashlib.sha256(f"{numba.__version__}{processor()}".encode())
    for source in [Path(__file__), *sorted(Path(__file__).parents[1].glob("*/*_kernels.py"))]:
        digest.update(source.read_bytes())
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    user = os.getuid() if hasattr(os, "getuid") else 0
    for base in filter(None, [os.environ.get("NUMBA_CACHE_DIR"), home, tempfile.gettempdir()]):
        root = Path(base, f"ising-sweep-{user}")
        folder = root / digest.hexdigest()[:16]
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds pickles, so another user's folder is not to be trusted.
            if root.stat().st_uid == user:
                folder.mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
        except OSError:
            continue
    return None


def inlined(function: F) -> F:
    """A helper that is compiled into the kernels that call it."""
    return cast(F, _njit(error_model="numpy", forceinline=True)(function))


def kernel(*signatures: str, reorder: bool = False) -> Callable[[F], F]:
    """Compile at the first call, without the GIL.

    `reorder` lets sums be taken in any order, which vectorises them; results are then
    reproducible on one processor, but not between processors.
    """
    options = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract", "nsz"} if reorder else False,
    }

    def decorate(function: F) -> F:
        @functools.cache
        def compiled() -> Any:
            folder, before = cache_folder(), _config.CACHE_DIR
            _config.CACHE_DIR = str(folder or "")
            try:
                return _njit(list(signatures), cache=folder is not None, **options)(function)
            except OSError:  # the cache's disk is full
                return _njit(list(signatures), **options)(function)
            finally:
                _config.CACHE_DIR = before

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            with _compiling:
                machine_code = compiled()
            return machine_code(*arguments)

        return cast(F, call)

    return decorate
