"""Branches and loops on traced values are recorded here.

For Python's `if`, a function is run once for each outcome and the runs are merged. The loop
functions stay loops in the kernel, where a Python loop would be unrolled.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dis import opname
from types import FrameType
from typing import Any

import numpy as np

from ..ir import build, graph
from ..ir.graph import BOOL, INT32, INT64, Loop, LoopRecord, Node, TraceError
from ..ir.tree import Tree, leaves, map_leaves, with_leaves
from . import capture
from .inspection import LIBRARIES, handles_exceptions, package_of
from .tracer import FUNCTIONS, Array, Flag, Number, Tracer, as_node, common_dtype, promote

_may_be_caught: ContextVar[bool] = ContextVar("may_be_caught", default=False)


class _FailedFactorization(np.linalg.LinAlgError):
    """NumPy would raise this on the present path."""


def raise_where_numpy_would(has_failed: Flag, message: str) -> None:
    """Raise on a branch of its own if a handler may be waiting. Otherwise a NaN tells."""
    if _may_be_caught.get() and has_failed:
        raise _FailedFactorization(message)


def is_deliberate(error: BaseException) -> bool:
    """Return whether plain arrays would raise it too, by the user's own `raise` or `assert`."""
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    if isinstance(error, _FailedFactorization):
        return True
    if last is None or package_of(last.tb_frame.f_globals) in LIBRARIES:
        return False
    is_raised = opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    return is_raised and (error.__context__ is None or is_deliberate(error.__context__))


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

    previous, token = sys.gettrace(), _may_be_caught.set(True)
    sys.settrace(on_call)
    try:
        yield
    finally:
        sys.settrace(previous)
        _may_be_caught.reset(token)
    for error in caught:
        if not is_deliberate(error):
            raise error


def refuse_inside_handler(what: str) -> None:
    if _may_be_caught.get():
        raise TraceError(f"{what} cannot be traced in a function that has an except clause")


MAX_PATHS = 64


class _BranchPath:
    """One run takes the outcomes that it is given, and then True for each further condition."""

    def __init__(self, outcomes: list[bool], enclosing: "_BranchPath | None") -> None:
        self.outcomes, self.enclosing = outcomes, enclosing
        self.conditions: list[Node] = []
        self.result: Tree = None
        self.raised = False

    def taken(self) -> list[tuple[Node, bool]]:
        outer = [] if self.enclosing is None else self.enclosing.taken()
        return outer + list(zip(self.conditions, self.outcomes, strict=False))


_path: ContextVar[_BranchPath | None] = ContextVar("path", default=None)


def _too_many_paths() -> TraceError:
    return TraceError(
        f"its branches on traced values give more than {MAX_PATHS} paths; use np.where in place of "
        "an if inside a loop, and gs.scan in place of a while"
    )


def _decide(value: Tracer) -> bool:
    if value.size != 1:
        raise ValueError("the truth of an array is ambiguous; use any() or all()")
    path, condition = _path.get(), build.reshape(as_node(value, BOOL), ())
    if path is None:
        raise TraceError("only a model may branch on a traced value; use np.where")
    for earlier, outcome in path.taken():
        if earlier is condition:
            return outcome
    if len(path.conditions) == MAX_PATHS:
        raise _too_many_paths()
    path.conditions.append(condition)
    if len(path.conditions) > len(path.outcomes):
        path.outcomes.append(True)
    return path.outcomes[len(path.conditions) - 1]


FUNCTIONS["truth"] = _decide


def is_reached() -> Node:
    """Return whether a lane would take the branches that led here."""
    path, reached = _path.get(), build.literal(True, BOOL)
    for condition, outcome in [] if path is None else path.taken():
        holds = condition if outcome else build.elementwise("invert", condition)
        reached = build.elementwise("bitwise_and", reached, holds)
    return reached


def over_all_paths(
    function: Callable[[], Tree], on_raise: Callable[[], None] = lambda: None
) -> Tree:
    """Return what the function returns, as tracers.

    A path that raises on purpose gives NaN, after a call to `on_raise`.

    It must make its own tracers for its arguments, since a run may change them in place.
    """
    paths: list[_BranchPath] = []
    pending: list[list[bool]] = [[]]
    state, start = capture.current(), next(graph.serials)
    visits = None if state is None else state.visits
    while pending:
        if state is not None and visits is not None:
            state.visits = visits.copy()
        forced = pending.pop()
        path = _run(function, list(forced))
        paths.append(path)
        if path.raised:
            on_raise()
        forks = range(len(forced), len(path.outcomes))
        pending += [[*path.outcomes[:fork], False] for fork in forks]
        if len(paths) + len(pending) > MAX_PATHS:
            raise _too_many_paths()
    merged = _merge(paths, 0)
    if merged is _RAISED:
        raise TraceError("it raises an exception on every path when it is traced")
    if len(paths) == 1:
        return merged
    shared = _share_repeats([leaf.node for leaf in leaves(merged)], start)
    return with_leaves(merged, map(Tracer, shared))


def _run(function: Callable[[], Tree], outcomes: list[bool]) -> _BranchPath:
    path = _BranchPath(outcomes, _path.get())
    token = _path.set(path)
    try:
        path.result = map_leaves(lambda leaf: Tracer(as_node(leaf)), function())
    except Exception as error:
        if not path.conditions or not is_deliberate(error):
            raise
        path.raised = True
    finally:
        _path.reset(token)
    return path


_RAISED: Any = object()


def _merge(paths: list[_BranchPath], depth: int) -> Tree:
    if len(paths) == 1:
        return _RAISED if paths[0].raised else paths[0].result
    if any(len(path.conditions) <= depth for path in paths):
        raise TraceError("it takes different branches each time that it is called")
    if_true, if_false = (
        _merge([path for path in paths if path.outcomes[depth] is side], depth + 1)
        for side in (True, False)
    )
    if if_true is _RAISED and if_false is _RAISED:
        return _RAISED
    if if_true is _RAISED or if_false is _RAISED:
        other = if_false if if_true is _RAISED else if_true
        nan = map_leaves(lambda leaf: np.full(leaf.shape, np.nan), other)
        if_true, if_false = (nan, other) if if_true is _RAISED else (other, nan)
    condition = paths[0].conditions[depth]

    def choose(a: Array, b: Array) -> Tracer:
        if a.shape != b.shape and max(a.size, b.size) > 1:
            raise TraceError(f"its branches return different shapes: {a.shape} and {b.shape}")
        return Tracer(build.elementwise("where", condition, *promote(a, b)))

    return map_leaves(choose, if_true, if_false)


def _share_repeats(roots: list[Node], start: int) -> list[Node]:
    """Each run built its own copy of the work that runs have in common. This keeps one.

    Nodes from before the serial number `start` are left alone, since others hold them. Nodes in a
    loop's body are numbered as if all loops at one depth had one counter, so that equal loops can
    be told, but they are never shared with another loop.
    """
    numbers: dict[Node, int] = {}
    known: dict[Any, int] = {}
    first: dict[int, Node] = {}
    kept: dict[Node, Node] = {}
    for node in graph.topological_order(roots):
        if node.is_literal:
            key: Any = (node.shape, node.dtype, node.value.tobytes())
        elif node.serial < start or node.op == "constant":
            key = node
        else:
            key = (node.op, node.shape, node.dtype, node.attr, *(numbers[s] for s in node.inputs))
        numbers[node] = number = known.setdefault(key, len(known))
        is_outside = node.serial < start
        copy = node if is_outside else node.with_inputs(tuple(kept[s] for s in node.inputs))
        is_shareable = node.region is None or node.region.serial < start
        kept[node] = first.setdefault(number, copy) if is_shareable else copy
    return [kept[root] for root in roots]


_open_loop: ContextVar[Node | None] = ContextVar("open_loop", default=None)


def open_loop() -> Node | None:
    """Return the counter of the innermost loop whose body is being traced."""
    return _open_loop.get()


def new_counter(enclosing: Node | None) -> Node:
    return Node("counter", () if enclosing is None else (enclosing,), (), INT32)


def counted_loop(trips: Number, body: Callable[[Array, Tree], Tree], initial: Tree) -> Tree:
    """Apply `carry = body(i, carry)` for each `i` below `trips`, which all lanes must share."""
    return stacking_loop(trips, lambda i, carry: (body(i, carry), None), initial)[0]


def masked_loop(
    condition: Callable[[Tree], Array], body: Callable[[Tree], Tree], initial: Tree
) -> Tree:
    """Apply `carry = body(carry)` in each lane for as long as `condition(carry)` holds there."""

    def step(_: Array, state: tuple[Array, Tree]) -> tuple[Tree, None]:
        carry = body(state[1])
        return (Tracer(as_node(condition(carry), BOOL)), carry), None

    initial = map_leaves(lambda leaf: Tracer(as_node(leaf)), initial)
    active = Tracer(as_node(condition(initial), BOOL))
    if active.ndim:
        raise ValueError(f"a loop's condition must be a scalar, not of shape {active.shape}")
    return stacking_loop(None, step, (active, initial))[0][1]


def stacking_loop(
    trips: Number | None,
    body: Callable[[Array, Tree], tuple[Tree, Tree | LoopRecord]],
    initial: Tree,
) -> tuple[Tree, Tree]:
    """Run a loop whose body gives the next carry and an output, which is either of these:

    - a `LoopRecord`, to write to a lane array on each trip;
    - arrays, to stack along a new first axis and return. `trips` must then be a literal.
    """
    counter = new_counter(open_loop())
    starts = [as_node(leaf) for leaf in leaves(initial)]
    token = _open_loop.set(counter)
    try:
        while True:
            carries = [Node("carry", (counter,), s.shape, s.dtype, i) for i, s in enumerate(starts)]
            trip = Tracer(build.cast(counter, INT64))
            result, output = body(trip, with_leaves(initial, map(Tracer, carries)))
            new_leaves = leaves(map_leaves(lambda _, new: new, initial, result))
            updated = [as_node(leaf) for leaf in new_leaves]
            # A carry that starts as 0 may well become a float or an array, as it could in Python.
            widened = [_widened(start, new) for start, new in zip(starts, updated, strict=True)]
            if widened == starts:
                break
            starts = widened
    finally:
        _open_loop.reset(token)
    record, output = (output, None) if isinstance(output, LoopRecord) else (None, output)
    loop = Loop(
        counter,
        None if trips is None else as_node(trips, INT32),
        tuple(carries),
        tuple(starts),
        tuple(build.cast(new, start.dtype) for start, new in zip(starts, updated, strict=True)),
        tuple(as_node(leaf) for leaf in leaves(output)),
        record,
    )
    results = list(map(Tracer, loop.results()))
    return with_leaves(initial, results), with_leaves(output, results[len(starts) :])


def _widened(start: Node, new: Node) -> Node:
    if start.shape not in (new.shape, ()):
        raise TypeError(
            f"a loop's body turns shape {start.shape} into {new.shape}; "
            "what a loop carries must keep its shape"
        )
    is_held = np.can_cast(new.dtype, start.dtype, "same_kind")
    dtype = start.dtype if is_held else common_dtype([Tracer(start), Tracer(new)])
    return build.broadcast(build.cast(start, dtype), new.shape)
