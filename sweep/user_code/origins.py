"""Which code is the user's own, and which belongs to Python, a library or this package.

The user's own code is called local. Workers are not expected to have it, and it may be edited
at any time.
"""

import functools
import sys
import sysconfig
import traceback
from collections.abc import Mapping
from pathlib import Path
from types import CodeType
from typing import Any

from sweep.errors import describe

_OURS = Path(__file__).parents[1]
_NOT_LOCAL = [_OURS, Path(sysconfig.get_path("stdlib")), Path(traceback.__file__).parent]


@functools.cache
def _installed_names(folder: Path) -> frozenset[str]:
    """The files and folders that pip has put into `folder`, as `pip install --target` does."""
    try:
        records = [record.read_text("utf-8") for record in folder.glob("*.dist-info/RECORD")]
    except (OSError, ValueError):
        return frozenset()
    lines = (line for record in records for line in record.splitlines())
    return frozenset(line.partition(",")[0].partition("/")[0] for line in lines)


@functools.cache
def is_local_file(name: str) -> bool:
    """Whether a file of Python source, or a package's folder, is the user's own."""
    path = Path(name)
    if name.startswith("<frozen") or path.suffix in (".so", ".pyd", ".pyx", ".pxd", ".pxi", ".c"):
        return False
    if {"site-packages", "dist-packages"} & set(path.parts):
        return False
    if any(path.is_relative_to(folder) for folder in _NOT_LOCAL):
        return False
    return not any(part.name in _installed_names(part.parent) for part in (path, *path.parents))


def is_local(namespace: Mapping[str, Any]) -> bool:
    """Whether the module with these globals is the user's own."""
    if namespace.get("__name__") in ("__main__", "__mp_main__"):
        return True
    if isinstance(file := namespace.get("__file__"), str):
        return is_local_file(file)
    if folders := list(namespace.get("__path__") or []):
        return all(is_local_file(str(folder)) for folder in folders)
    # What has no file is built in, or was made by compiled code, or by `exec`.
    name = str(namespace.get("__name__"))
    return name.partition(".")[0] not in sys.modules or "__builtins__" in namespace


def is_local_class(kind: type) -> bool:
    """A class whose module is not loaded was read from a local file by `loading.reading_anew`."""
    module = sys.modules.get(kind.__module__)
    if module is None:
        return bool(kind.__flags__ & 1 << 9)  # made at run time, and not in C
    return kind.__module__ != "builtins" and is_local(vars(module))


def where(error: BaseException) -> str:
    """The innermost line of the user's code that `error` came through, as "file.py, line 3".

    For a function from an installed package it is the line of that function. It is empty if
    the error never left this package. No file is read, so it also works on a worker.
    """
    if isinstance(error, SyntaxError) and error.filename and is_local_file(error.filename):
        return f"{Path(error.filename).name}, line {error.lineno}"
    frames = [(frame.f_code, line) for frame, line in traceback.walk_tb(error.__traceback__)]
    ours = [Path(code.co_filename).is_relative_to(_OURS) for code, _ in frames]
    called = frames[ours.index(True) :] if any(ours) else frames
    local = [(code, line) for code, line in called if is_local_file(code.co_filename)]
    in_files = [(code, line) for code, line in local if code.co_filename != "<string>"]
    foreign = [
        (code, line)
        for code, line in called
        if not Path(code.co_filename).is_relative_to(_OURS) and not code.co_filename.startswith("<")
    ]
    chosen = (in_files or local)[-1:] or foreign[:1]
    return line_of(*chosen[0]) if chosen else ""


def line_of(code: CodeType, line: int) -> str:
    path = Path(code.co_filename)
    if path.parent.name.startswith("ipykernel_") or path.name.startswith("<ipython-"):
        return f"the notebook cell of {code.co_name}, line {line}"
    return f"{path.name}, line {line}"


def explain(error: BaseException) -> str:
    """One line for an exception from the user's code, with its place."""
    place = where(error)
    return f"{place}: {describe(error)}" if place else describe(error)
