"""A kernel cannot raise, so a trace keeps flags that say where Python would have.

The flags travel beside the values, so no `max` or `if` can absorb one. They end in the result's
`checked` node. The engine finds the point there, and calls the plain function to raise the error.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dis import opname
from types import FrameType
from typing import Any

import numpy as np

from ..ir import build, graph
from ..ir.graph import BOOL, Node
from . import capture
from .inspection import LIBRARIES, handles_exceptions, package_of

# The exception, or None for a failure that no handler is waiting for.
FailureKind = Exception | None


class TraceBlock:
    """A block is a stretch of a trace that some lanes may not reach: a branch or a loop's body."""

    def __init__(self, condition: Node | None = None, *, is_try: bool = False) -> None:
        self.enclosing = _block.get()
        self.serial = next(graph.serials)
        # Whether a lane takes this arm of a converted `if`. Both arms see the same arrays.
        self.condition = condition
        # What else holds in the lanes that get here.
        self.assumptions: list[Node] = []
        self.failures: dict[FailureKind, Node] = {}
        self.is_try = is_try
        self.has_handler: bool = is_try or (
            self.enclosing is not None and self.enclosing.has_handler
        )

    def outwards(self) -> Iterator[TraceBlock]:
        block: TraceBlock | None = self
        while block is not None:
            yield block
            block = block.enclosing

    @property
    def has_failed(self) -> Node | None:
        return any_of(list(self.failures.values()))


_block: ContextVar[TraceBlock | None] = ContextVar("block", default=None)


@contextmanager
def inside(block: TraceBlock | None) -> Iterator[Any]:
    token = _block.set(block)
    try:
        yield block
    finally:
        _block.reset(token)


def ignoring_failures() -> AbstractContextManager[TraceBlock]:
    """Return a context whose failures are dropped."""
    block = TraceBlock()
    block.has_handler = False
    return inside(block)


def current_block() -> TraceBlock | None:
    return _block.get()


def open_blocks() -> list[TraceBlock]:
    block = _block.get()
    return [] if block is None else list(block.outwards())


def both(a: Node | None, b: Node) -> Node:
    return b if a is None else build.elementwise("bitwise_and", a, b)


def negated(flag: Node) -> Node:
    return flag.inputs[0] if flag.op == "invert" else build.elementwise("invert", flag)


def any_of(flags: list[Node]) -> Node | None:
    either = functools.partial(build.elementwise, "bitwise_or")
    return functools.reduce(either, flags) if flags else None


def is_reached() -> Node | None:
    """Return whether a lane gets here, by these branches and with no failure. None is always."""
    reached = None
    for block in open_blocks():
        conditions = [] if block.condition is None else [block.condition]
        for flag in (*conditions, *block.assumptions, *map(negated, block.failures.values())):
            reached = both(reached, flag)
    return reached


def taken_since(serial: int) -> Node | None:
    """Return whether a lane takes the arms that have opened since then. None is always."""
    taken = None
    for block in open_blocks():
        if block.serial > serial and block.condition is not None:
            taken = both(taken, block.condition)
    return taken


def fail_where(flag: Any, error: Exception | None) -> None:
    """Note that Python raises this error wherever any element of the flag holds.

    With None it raises nothing there, but the kernel cannot give its answer.
    """
    if _block.get() is None:
        return
    if hasattr(flag, "node"):
        node = build.cast(flag.node, BOOL)
        note_failure(build.reduce("bitwise_or", node, range(node.ndim)), error)
    elif np.any(flag):
        if error is not None:
            raise deliberately(error)
        note_failure(build.literal(True, BOOL), None)


def note_failure(flag: Node, error: FailureKind) -> None:
    from .control_flow import decide

    block = _block.get()
    if block is None:
        return
    if error is not None and block.is_try:
        if decide(flag):
            raise deliberately(error)
        return
    if not block.has_handler:
        error = None
    elif (earlier := block.has_failed) is not None:
        # A handler sees only the first exception.
        flag = both(negated(earlier), flag)
    kind = next((known for known in block.failures if repr(known) == repr(error)), error)
    if kind in block.failures:
        flag = build.elementwise("bitwise_or", block.failures[kind], flag)
    block.failures[kind] = flag


def pass_on(failures: dict[FailureKind, Node], condition: Node | None = None) -> None:
    """Hand the failures of a block that has ended to the present one."""
    for kind in sorted(failures, key=lambda kind: kind is not None):
        note_failure(both(condition, failures[kind]), kind)


def deliberately(error: Exception) -> Exception:
    """Return the error, marked as one that plain arrays would raise too."""
    vars(error)["_gpusim_is_deliberate"] = True
    return error


def is_deliberate(error: BaseException) -> bool:
    """Return whether plain arrays would raise it too, as by the user's own `raise` or `assert`."""
    if getattr(error, "_gpusim_is_deliberate", False):
        return True
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    if last is None or package_of(last.tb_frame.f_globals) in LIBRARIES:
        return False
    instruction = opname[last.tb_frame.f_code.co_code[last.tb_lasti]]
    is_unbound = isinstance(error, NameError) and instruction.startswith(
        ("LOAD_FAST", "LOAD_DEREF")
    )
    is_raised = instruction == "RAISE_VARARGS" or is_unbound or isinstance(error, ArithmeticError)
    return is_raised and ((handled := _handled_by_model(error)) is None or is_deliberate(handled))


def _handled_by_model(error: BaseException) -> BaseException | None:
    """Return the exception that a handler of the model's own had caught when this one arose."""
    state, context = capture.current(), error.__context__
    while context is not None and (state is None or context is not state.earlier_error):
        if context.__traceback__ is None or not capture.is_ours(context.__traceback__.tb_frame):
            return context
        context = context.__context__
    return None


@contextmanager
def trying() -> Iterator[None]:
    """In here a failure is raised, on a path of its own, since a handler may be waiting for it."""
    block = TraceBlock(is_try=True)
    try:
        with inside(block if block.enclosing else None):
            yield
    finally:
        pass_on(block.failures)


@contextmanager
def guarding_handlers() -> Iterator[None]:
    """Refuse a run in which the user's `except` may have caught a failure to trace.

    Only a trace function is told of an exception that is caught, so one is set for the duration.
    """
    caught: list[BaseException] = []

    def on_event(frame: FrameType, event: str, argument: Any) -> Any:
        if event == "exception" and not isinstance(argument[1], StopIteration):
            caught.append(argument[1].with_traceback(argument[2]))
        return on_event

    def on_call(frame: FrameType, event: str, argument: Any) -> Any:
        if package_of(frame.f_globals) in LIBRARIES or not handles_exceptions(frame.f_code):
            return None
        frame.f_trace_lines = False
        return on_event

    previous = sys.gettrace()
    sys.settrace(on_call)
    try:
        with trying():
            yield
    finally:
        sys.settrace(previous)
    for error in caught:
        if not is_deliberate(error):
            raise error
