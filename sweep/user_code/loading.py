"""Finds the object that a workflow calls `module:attribute`."""

import contextlib
import functools
import importlib
import sys
import threading
from collections.abc import Iterator, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from sweep.errors import InputError, describe, unknown
from sweep.user_code.origins import explain, is_local, is_local_file

# Held while `sys.path`, `sys.modules` or cloudpickle's settings are changed.
interpreter_lock = threading.RLock()


class _FromSource(SourceFileLoader):
    """Ignores .pyc files, which miss an edit that keeps a file's size and its time in seconds."""

    def get_code(self, fullname: str) -> CodeType:
        return compile(self.get_data(self.path), self.path, "exec", dont_inherit=True)

    @classmethod
    def find_spec(
        cls, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = None if name in sys.builtin_module_names else PathFinder.find_spec(name, path)
        if spec and isinstance(spec.loader, SourceFileLoader) and is_local_file(spec.loader.path):
            spec.loader = cls(name, spec.loader.path)
            return spec
        return None


def local_modules() -> dict[str, ModuleType]:
    """The user's own modules that are loaded from files, by name."""
    found = {}
    for name, module in list(sys.modules.items()):
        if type(module) is ModuleType and not name.startswith("__"):
            namespace = vars(module)
            on_disk = namespace.get("__file__") or namespace.get("__path__")
            if on_disk and namespace.get("__name__") == name and is_local(namespace):
                found[name] = module
    return found


@contextlib.contextmanager
def _searching(folder: Path) -> Iterator[list[str]]:
    """Let imports look in `folder` first, and then in the current one."""
    places = [str(folder.absolute()), str(Path.cwd())]
    with interpreter_lock:
        sys.path[:0] = places
        sys.meta_path.insert(0, _FromSource)
        importlib.invalidate_caches()
        try:
            yield places
        finally:
            sys.meta_path.remove(_FromSource)
            for place in places:  # the module, or another thread, may have changed the rest
                with contextlib.suppress(ValueError):
                    sys.path.remove(place)


@contextlib.contextmanager
def reading_anew(folder: Path) -> Iterator[None]:
    """Within this, the modules in `folder` and in the current one are read from their files.

    They may have been edited, or share their names with another workflow's. What was loaded
    under those names is put back afterwards.
    """
    with _searching(folder) as places:

        def unload() -> dict[str, ModuleType]:
            names = local_modules()
            nearby = [n for n in names if PathFinder.find_spec(n.partition(".")[0], places)]
            return {name: sys.modules.pop(name) for name in nearby}

        before = unload()
        try:
            yield
        finally:
            unload()
            sys.modules.update(before)


def import_attribute(path: str, folder: Path) -> Any:
    """The object called `module:attribute`, looked for in `folder`, here, then as installed."""
    name, _, attribute = path.partition(":")
    if not all(part.isidentifier() for part in f"{name}.{attribute}".split(".")) or (
        name.endswith(".py")
    ):
        raise InputError(
            f"cannot import {path!r:.80}; write it as module:name, such as my_module:estimate for "
            "the function estimate in my_module.py"
        )
    try:
        with _searching(folder):
            module = importlib.import_module(name)
    except (Exception, SystemExit) as error:
        absent = error.name if isinstance(error, ModuleNotFoundError) else None
        if absent and f"{name}.".startswith(f"{absent}."):
            raise InputError(
                f"cannot import {path!r} ({describe(error)}); put {name}.py beside the workflow "
                "file, or install it"
            ) from None
        remedy = f"; install {absent}" if absent else ""
        raise InputError(f"cannot import {path!r}: {explain(error)}{remedy}") from None
    try:
        return functools.reduce(getattr, attribute.split("."), module)
    except AttributeError:
        public = [key for key, value in vars(module).items() if callable(value) and key[0] != "_"]
        problem = unknown("name", attribute, public[:30])
        raise InputError(f"cannot import {path!r}: {problem}") from None
