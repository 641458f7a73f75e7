"""What the code of one function says, apart from its comments, its layout and its place."""

import __future__

import ast
import bisect
import contextlib
import dis
import functools
import linecache
from collections.abc import Iterator
from pathlib import Path
from types import CodeType
from typing import Any

from sweep.logs import ignoring_warnings

_FUTURE = __future__.annotations.compiler_flag
_WITHOUT_EFFECT = {"annotation", "returns", "type_comment", "type_params", "kind", "ctx"}
_Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda


def nested(code: CodeType) -> Iterator[CodeType]:
    """`code`, and all the functions, classes and comprehensions that are defined within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def global_names(code: CodeType) -> list[str]:
    """The global variables that the code reads."""
    steps = (step for part in nested(code) for step in dis.get_instructions(part))
    return sorted({step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")})


def imports(code: CodeType) -> Iterator[tuple[str, tuple[str, ...]]]:
    """For each import statement, the module (with its leading dots) and the names taken from it."""
    for part in nested(code):
        steps = [step for step in dis.get_instructions(part) if step.opname != "EXTENDED_ARG"]
        for level, names, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname == "IMPORT_NAME":
                yield "." * level.argval + step.argval, names.argval or ()


def meaning(code: CodeType) -> str:
    """Text that changes whenever the code's behaviour does.

    It comes from the syntax tree, which is the same in all versions of Python, if source is
    found that compiles to this very code. A file that was edited after its import may have
    none, and then the bytecode is used.
    """
    compiled = _bytecode(code)
    for source in _sources(code.co_filename):
        if node := _definitions(source, code.co_flags & _FUTURE).get(compiled):
            # Defaults and decorators are left out: it is their values that count.
            given = ast.iter_fields(node.args)
            arguments = [_tree(value) for key, value in given if "defaults" not in key]
            return repr([arguments, _tree(node.body)])
    return compiled


def _sources(filename: str) -> Iterator[str | bytes]:
    """A notebook's cells are in `linecache`, which may also have a file as it once was."""
    with contextlib.suppress(OSError, ValueError):
        yield Path(filename).read_bytes()
    yield "".join(linecache.getlines(filename))


def _constant(value: Any) -> Any:
    if isinstance(value, CodeType):
        return _bytecode(value)
    if isinstance(value, frozenset):
        return ["set", sorted(map(repr, value))]
    return repr(value)


def _bytecode(code: CodeType) -> str:
    """The instructions with the values of their arguments. Jumps count instructions."""
    steps = [s for s in dis.get_instructions(code) if s.opname not in ("NOP", "EXTENDED_ARG")]
    offsets = [step.offset for step in steps]

    def position(offset: int) -> int:
        return bisect.bisect_left(offsets, offset)

    def argument(step: dis.Instruction) -> Any:
        if step.opcode in dis.hasjrel:
            return position(step.argval)
        if step.opcode in dis.hasconst:
            return _constant(code.co_consts[step.arg or 0])
        return repr(step.argval)

    handlers = [
        (position(entry.start), position(entry.end), position(entry.target))
        for entry in getattr(dis.Bytecode(code), "exception_entries", [])
    ]
    counts = code.co_posonlyargcount, code.co_argcount, code.co_kwonlyargcount, code.co_flags & 12
    return repr([counts, code.co_varnames, [(s.opname, argument(s)) for s in steps], handlers])


@functools.lru_cache(maxsize=64)
def _definitions(source: str | bytes, flags: int) -> dict[str, _Definition]:
    """The functions of a source text, by their bytecode."""
    with ignoring_warnings():
        try:
            tree = ast.parse(source)
        except (SyntaxError, ValueError):
            return {}
        # A notebook compiles each statement alone, which can give other bytecode.
        units = []
        for unit in (tree, *(ast.Module([statement], []) for statement in tree.body)):
            try:
                units.append(compile(unit, "<source>", "exec", flags, dont_inherit=True))
            except SyntaxError:
                continue
    by_line: dict[tuple[str, int], list[_Definition]] = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Lambda):
            by_line.setdefault(("<lambda>", node.lineno), []).append(node)
        elif isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            first = min(part.lineno for part in (node, *node.decorator_list))
            by_line.setdefault((node.name, first), []).append(node)
    found: dict[str, _Definition] = {}
    for code in (code for unit in units for code in nested(unit)):
        # Lambdas that share a line cannot be told apart, and are left to their bytecode.
        if len(nodes := by_line.get((code.co_name, code.co_firstlineno), [])) == 1:
            found.setdefault(_bytecode(code), nodes[0])
    return found


def _tree(node: Any) -> Any:
    """A syntax tree as nested lists. Empty fields are left out, as new versions add some."""
    if isinstance(node, list):
        return [_tree(item) for item in node if not _is_remark(item)]
    if not isinstance(node, ast.AST):
        return repr(node)
    fields = [(key, value) for key, value in ast.iter_fields(node) if key not in _WITHOUT_EFFECT]
    kept = [(key, _tree(value)) for key, value in fields if value is not None and value != []]
    return [type(node).__name__, sorted(kept)]


def _is_remark(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
