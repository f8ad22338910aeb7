"""This finds the syntax tree that a function was compiled from, in a file or a notebook's cell.

The source is compiled again and compared, so a file that was edited since is never used.
"""

import __future__

import ast
import copy
import functools
import linecache
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..frontend.inspection import with_nested

Definition = ast.FunctionDef | ast.Lambda


class FunctionSource(NamedTuple):
    definition: Definition
    # The class around it, after which its private names are mangled.
    class_name: str | None


def future_flags(code: types.CodeType) -> int:
    return code.co_flags & __future__.annotations.compiler_flag


def source_of(code: types.CodeType, scope: dict[str, Any]) -> FunctionSource | None:
    """Return a copy of the definition that gives exactly this code, if there is one."""
    for is_second_look in (False, True):
        if is_second_look:
            linecache.checkcache(code.co_filename)
        text = "".join(linecache.getlines(code.co_filename, scope))
        try:
            if found := _verified(code, text):
                return found._replace(definition=copy.deepcopy(found.definition))
        except (SyntaxError, ValueError):
            continue
    return None


def _verified(code: types.CodeType, text: str) -> FunctionSource | None:
    for place, statement in enumerate(_parsed(text).body):
        if _first_line(statement) <= code.co_firstlineno <= (statement.end_lineno or 0):
            candidates = [each for each in _definitions(statement) if _holds(each.definition, code)]
            # A notebook compiles each statement alone, and a module's imports change its code.
            units = (_compiled(text, unit, future_flags(code)) for unit in (place, None))
            if candidates and any(code in unit for unit in units):
                return candidates[-1]
    return None


@functools.lru_cache(maxsize=16)
def _parsed(text: str) -> ast.Module:
    return ast.parse(text)


@functools.lru_cache(maxsize=32)
def _compiled(text: str, place: int | None, flags: int) -> list[types.CodeType]:
    module = _parsed(text)
    unit = module if place is None else ast.Module([module.body[place]], [])
    flags |= ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
    return list(with_nested(compile(unit, "<source>", "exec", flags, dont_inherit=True)))


def _first_line(node: ast.stmt | ast.expr) -> int:
    return min(each.lineno for each in (node, *getattr(node, "decorator_list", ())))


def _definitions(node: ast.AST, class_name: str | None = None) -> Iterator[FunctionSource]:
    """Yield each function in the node, before those inside it."""
    if isinstance(node, Definition):
        yield FunctionSource(node, class_name)
    for child in ast.iter_child_nodes(node):
        yield from _definitions(child, node.name if isinstance(node, ast.ClassDef) else class_name)


def _holds(definition: Definition, code: types.CodeType) -> bool:
    """Return whether it may be the code's own. Lambdas on one line differ by their columns."""
    if _first_line(definition) != code.co_firstlineno:
        return False
    if isinstance(definition, ast.FunctionDef):
        return definition.name == code.co_name
    body = definition.body
    start, end = (body.lineno, body.col_offset), (body.end_lineno, body.end_col_offset)
    spans: list[Any] = [span for span in code.co_positions() if span[2] or span[3]]
    is_inside = [start <= (a, c) and (b, d) <= end for a, b, c, d in spans]
    covers = any((a, c) == start and (b, d) == end for a, b, c, d in spans)
    return code.co_name == "<lambda>" and bool(spans) and (all(is_inside) or covers)
