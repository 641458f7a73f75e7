"""Numba's options, set once for all kernels, and the keeping of their machine code.

Numba's own cache trusts its files, lets racing processes overwrite each other's code, and does
not notice an edit to a helper in another module. So kernels are kept in `code_cache`, each under
a name that follows all that its machine code depends on.
"""

import contextlib
import functools
import gc
import hashlib
import numbers
import pickle
import sys
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy as np
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime.nrt import rtsys
from numba.core.serialize import dumps
from numba.extending import register_jitable

from sweep.compute import code_cache

F = TypeVar("F", bound=Callable[..., Any])

# Numba's own annotations are incomplete.
_njit: Any = numba.njit
_config: Any = numba.config
_target: Any = cpu_target
_jitable: Any = register_jitable
_result: Any = CompileResult
_runtime: Any = rtsys
_dumps: Any = dumps

_helpers: set[Callable[..., Any]] = set()


def processor() -> str:
    """The name and features of the processor that Numba compiles for."""
    return str(_target.target_context.codegen().magic_tuple())


def inlined(function: F) -> F:
    """A helper that is compiled into each place where a kernel calls it."""
    return _registered(function, forceinline=True)


def subroutine(function: F) -> F:
    """A helper with a loop of its own, which is compiled once however often a kernel calls it."""
    return _registered(function, forceinline=False)


def _registered(function: F, **options: bool) -> F:
    """Python still calls the function itself, uncompiled."""
    _source_digest(function.__code__.co_filename)
    _helpers.add(function)
    return cast(F, _jitable(error_model="numpy", no_cfunc_wrapper=True, **options)(function))


def kernel(*signatures: str, reorder: bool = False) -> Callable[[F], F]:
    """Compile at the first call, without the GIL.

    A kernel cannot make arrays, only views: its caller provides all memory. Numba then counts no
    references, which saves much of the time of compiling.

    `reorder` lets sums be taken in any order, which vectorises them; results are then
    reproducible on one processor, but not between processors.
    """
    options = {
        "nogil": True,
        "_nrt": False,
        "no_cfunc_wrapper": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract", "nsz"} if reorder else False,
    }

    def decorate(function: F) -> F:
        _source_digest(function.__code__.co_filename)
        preparing, machine_code = threading.Lock(), None

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            nonlocal machine_code
            if machine_code is None:
                with preparing:
                    machine_code = machine_code or _machine_code(function, signatures, options)
            return machine_code(*arguments)

        return cast(F, call)

    return decorate


def _machine_code(function: Any, signatures: Sequence[str], options: dict[str, Any]) -> Any:
    """The kernel from the cache, or else compiled by this process while the others wait."""
    name = cache_name(function)
    if cached := _loaded(name, function, options):
        return cached
    with code_cache.turn_to_write(name):
        if cached := _loaded(name, function, options):
            return cached
        compiled = _compiled(function, signatures, options)
        with contextlib.suppress(Exception):  # a kernel that cannot be kept still works
            _save(name, compiled)
        return compiled


def _compiled(function: Any, signatures: Sequence[str], options: dict[str, Any]) -> Any:
    # The compiler makes millions of small objects, and collecting them would take a tenth longer.
    with global_compiler_lock, contextlib.ExitStack() as afterwards:
        if gc.isenabled():
            afterwards.callback(gc.enable)
            gc.disable()
        return _njit(list(signatures), **options)(function)


def _save(name: str, compiled: Any) -> None:
    results = compiled.overloads.values()
    # Code that holds an address of this process is of no use to another.
    if not any(result.library.has_dynamic_globals for result in results):
        parts = [result._reduce() for result in results]
        code_cache.write(name, _dumps(parts))


def _loaded(name: str, function: Any, options: dict[str, Any]) -> Any:
    """The cached kernel, or None. This spares the slow import of Numba's implementations."""
    if (stored := code_cache.read(name)) is None:
        return None
    dispatcher, context = _njit(**options)(function), _target.target_context
    try:
        with global_compiler_lock:
            _runtime.initialize(context)
            for parts in pickle.loads(stored):
                dispatcher.add_overload(_result._rebuild(context, *parts))
        dispatcher.disable_compile()
    except Exception:  # whatever is wrong with cached code, compiling it again is the remedy
        return None
    return dispatcher


@functools.cache
def _source_digest(path: str) -> str:
    """First asked for while a module is imported, so that a later edit cannot mislabel its code."""
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def cache_name(function: Any) -> str:
    """Changes with the kernel's module, those that it inlines, the tools and the processor."""
    tools = [sys.version, numba.__version__, llvmlite.__version__, np.__version__]
    facts = [*tools, processor(), _config.OPT, _config.BOUNDSCHECK, _source_digest(__file__)]
    modules = [function.__globals__]
    for module in modules:  # which grows
        facts.append(_source_digest(module["__file__"]))
        for name, value in module.items():
            if isinstance(value, numbers.Number):  # a constant, which may have been imported
                facts.append((name, value))
            elif (home := _home(value)) and not any(home is known for known in modules):
                modules.append(home)
    digest = hashlib.sha256(repr(facts).encode()).hexdigest()
    return f"{function.__name__}-{digest[:20]}"


def _home(value: Any) -> dict[str, Any] | None:
    """The globals of the module that defines `value`, if that is a helper or an intrinsic."""
    if isinstance(value, FunctionType) and value in _helpers:
        return value.__globals__
    if type(value).__name__ == "_Intrinsic":
        return cast(dict[str, Any], value._defn.__globals__)
    return None
