"""A traced value has no digits, so text that is made from one may serve only as a message."""

import ast
import functools
import linecache
import sys

from ..ir.graph import TraceError
from . import capture
from .inspection import LIBRARIES, package_of

# These only pass a user's call on.
_GO_BETWEENS = ("gpusim.compiler.syntax", "gpusim.compiler.frontend")
_SHOWING = ("print", "pprint", "warn", "debug", "info", "warning", "error", "log")


def refuse_unless_message() -> None:
    """Raise `TraceError` if a user's code may compute with the text that it is asking for."""
    frame = None if capture.current() is None else sys._getframe(2)
    is_users = False
    while frame is not None:
        if capture.is_ours(frame):
            if not frame.f_globals["__name__"].startswith(_GO_BETWEENS):
                break
        elif package_of(frame.f_globals) not in LIBRARIES:
            # A message may be put together by other functions, such as a logging library's.
            source = "".join(linecache.getlines(frame.f_code.co_filename))
            if frame.f_lineno in _lines_of_messages(source):
                return
            is_users = True
        frame = frame.f_back
    if is_users:
        raise TraceError("it turns a traced value into text")


@functools.lru_cache(maxsize=16)
def _lines_of_messages(source: str) -> set[int]:
    """Return the lines that hold only statements which raise, print or log."""
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except SyntaxError:
        return set()
    lines: dict[bool, set[int]] = {True: set(), False: set()}
    for node in nodes:
        if isinstance(node, ast.stmt) and not hasattr(node, "body"):
            lines[_is_message(node)].update(range(node.lineno, (node.end_lineno or 0) + 1))
    return lines[True] - lines[False]


def _is_message(statement: ast.stmt) -> bool:
    if isinstance(statement, ast.Expr) and isinstance(call := statement.value, ast.Call):
        name = getattr(call.func, "id", None) or getattr(call.func, "attr", None)
        # What is printed to a file may be read back, as a solver's input is.
        files = [ast.unparse(each.value) for each in call.keywords if each.arg == "file"]
        return name in _SHOWING and all(each.endswith(("stderr", "stdout")) for each in files)
    return isinstance(statement, ast.Raise | ast.Assert)
