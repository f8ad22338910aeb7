"""Branches and loops on traced values are recorded here.

For Python's `if`, a function is run once for each outcome and the runs are merged. The loop
functions stay loops in the kernel, where a Python loop would be unrolled.
"""

import linecache
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

import numpy as np

from ..ir import build, graph
from ..ir.graph import BOOL, INT32, INT64, Loop, LoopRecord, Node, TraceError
from ..ir.tree import Tree, leaves, map_leaves, with_leaves
from . import capture, effects, failures
from .failures import FailureKind, TraceBlock, both, negated
from .python_numbers import as_python, chosen, python_flag
from .tracer import FUNCTIONS, Array, Number, Tracer, as_node, common_dtype

Outcome = TypeVar("Outcome")
MAX_PATHS = 64


class _BranchPath(Generic[Outcome]):
    """One run takes the outcomes that it is given, and then True for each further condition."""

    result: Outcome

    def __init__(self, outcomes: list[bool]) -> None:
        self.outcomes, self.enclosing, self.loop = outcomes, _path.get(), open_loop()
        self.conditions: list[Node] = []
        # Where in the user's code each was met.
        self.sites: list[tuple] = []
        self.block = TraceBlock()
        self.failures = self.block.failures
        self.error: Exception | None = None

    def taken(self) -> list[tuple[Node, bool]]:
        outer = [] if self.enclosing is None else self.enclosing.taken()
        return outer + list(zip(self.conditions, self.outcomes, strict=False))


_path: ContextVar[_BranchPath | None] = ContextVar("path", default=None)


def _too_many_paths(site: tuple) -> TraceError:
    code, place = site
    line = next(line for start, end, line in code.co_lines() if start <= place < end) or 0
    text = linecache.getline(code.co_filename, line).strip()
    return TraceError(
        f"its branches give more than {MAX_PATHS} paths, and must be followed one by one: they are "
        "in code with no source file or in a generator function, or leave values of unlike kinds"
        f"\n  at {code.co_filename}, line {line}: {text}"
    )


def as_condition(value: Array) -> Node:
    if value.size != 1:
        raise ValueError("the truth of an array is ambiguous; use any() or all()")
    return build.reshape(as_node(value, BOOL), ())


def decide(condition: Node) -> bool:
    """Return the outcome that this run takes. Another run will take the other."""
    path = _path.get()
    if path is None or not is_known_in(condition, path.loop):
        raise TraceError("a branch on a traced value cannot be followed here; use np.where")
    for earlier, outcome in path.taken():
        if earlier is condition:
            return outcome
    if len(path.conditions) == MAX_PATHS:
        raise _too_many_paths(capture.call_site())
    path.conditions.append(condition)
    path.sites.append(capture.call_site())
    if len(path.conditions) > len(path.outcomes):
        path.outcomes.append(True)
    outcome = path.outcomes[len(path.conditions) - 1]
    path.block.assumptions.append(condition if outcome else negated(condition))
    return outcome


def decisions() -> int:
    """Return how many outcomes the present run has chosen."""
    path = _path.get()
    return 0 if path is None else len(path.conditions)


FUNCTIONS["truth"] = lambda value: decide(as_condition(value))


def is_known_in(node: Node, counter: Node | None) -> bool:
    """Return whether the node has one value for each trip of this loop, and may be used there."""
    while counter is not None and counter is not node.region:
        counter = graph.enclosing_region(counter)
    return counter is node.region


def is_reached() -> Node:
    """Return whether a lane would take the branches that led here."""
    return failures.is_reached() or build.literal(True, BOOL)


def is_reached_here() -> Array:
    return Tracer(is_reached())


def explore(
    run: Callable[[], Outcome], join: Callable[[Node, Outcome, Outcome], Outcome]
) -> Outcome:
    """Call `run` once for each path through its branches, and return the outcomes joined.

    A path that raises on purpose is a failure. If all do, so does this.
    """
    paths: list[_BranchPath] = []
    pending: list[list[bool]] = [[]]
    state = capture.current()
    start = None if state is None else (state.visits.copy(), state.unrolled_loops.copy())
    with effects.repeating() as begin_run:
        while pending:
            if paths and state is not None and start is not None:
                state.visits, state.unrolled_loops = start[0].copy(), start[1].copy()
                state.has_forked = True
            begin_run()
            forced = pending.pop()
            paths.append(path := _follow(run, list(forced)))
            forks = range(len(forced), len(path.outcomes))
            pending += [[*path.outcomes[:fork], False] for fork in forks]
            if len(paths) + len(pending) > MAX_PATHS:
                raise _too_many_paths(path.sites[-1])
    merged = _merge(paths, 0, join)
    failures.pass_on(merged.failures)
    if merged.error is not None:
        raise merged.error
    return merged.result


def _follow(run: Callable[[], Outcome], outcomes: list[bool]) -> _BranchPath[Outcome]:
    path: _BranchPath[Outcome] = _BranchPath(outcomes)
    token = _path.set(path)
    try:
        with failures.inside(path.block):
            try:
                path.result = run()
            except Exception as error:
                if not failures.is_deliberate(error):
                    raise
                path.error = error
                failures.note_failure(build.literal(True, BOOL), error)
    finally:
        _path.reset(token)
    return path


def _merge(paths: list[_BranchPath], depth: int, join: Callable[..., Any]) -> _BranchPath:
    if len(paths) == 1:
        return paths[0]
    if any(not path.sites[depth:] or path.sites[depth] != paths[0].sites[depth] for path in paths):
        raise TraceError("it takes different branches each time that it is called")
    condition = paths[0].conditions[depth]
    if_true, if_false = (
        _merge([path for path in paths if path.outcomes[depth] is side], depth + 1, join)
        for side in (True, False)
    )
    merged = if_false if if_true.error is not None else if_true
    if if_true.error is None and if_false.error is None:
        merged.result = join(condition, if_true.result, if_false.result)
    never = build.literal(False, BOOL)
    merged.failures = {
        kind: build.elementwise(
            "where", condition, *(side.failures.get(kind, never) for side in (if_true, if_false))
        )
        for kind in if_true.failures | if_false.failures
    }
    return merged


def over_all_paths(function: Callable[[], Tree]) -> Tree:
    """Return what the function returns, as tracers.

    It must make its own tracers for its arguments, since a run may change them in place. Outside a
    model there is nothing to hold a failure, so every result is NaN where one happens.
    """

    before = [array.copy() for array in effects.arrays()]

    def run() -> Tree:
        effects.set_arrays(before)
        both = function(), tuple(effects.arrays())
        return map_leaves(lambda leaf: as_python(leaf, python_flag(leaf)), both)

    def explored() -> Tree:
        result, after = explore(run, _join_trees)
        effects.set_arrays(after)
        return result

    if failures.current_block() is not None:
        return explored()
    start = next(graph.serials)
    with failures.inside(TraceBlock()) as block:
        result = explored()
    if (has_failed := block.has_failed) is not None:
        result = map_leaves(lambda leaf: np.where(Tracer(has_failed), np.nan, leaf), result)
    return with_leaves(result, map(Tracer, share_repeats([x.node for x in leaves(result)], start)))


def _join_trees(condition: Node, if_true: Tree, if_false: Tree) -> Tree:
    def choose(a: Array, b: Array) -> Tracer:
        if a.shape != b.shape and max(a.size, b.size) > 1:
            raise TraceError(f"its branches return different shapes: {a.shape} and {b.shape}")
        return chosen(condition, a, b)

    return map_leaves(choose, if_true, if_false)


def share_repeats(roots: list[Node], start: int) -> list[Node]:
    """Each run built its own copy of the work that runs have in common. This keeps one.

    Nodes from before the serial number `start` are left alone, since others hold them. Nodes in a
    loop's body are numbered as if all loops at one depth had one counter, so that equal loops can
    be told, but they are never shared with another loop.
    """
    numbers: dict[Node, int] = {}
    known: dict[Any, int] = {}
    first: dict[Any, Node] = {}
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
        kept[node] = first.setdefault((number, node.region), copy)
    return [kept[root] for root in roots]


_open_loop: ContextVar[Node | None] = ContextVar("open_loop", default=None)


def open_loop() -> Node | None:
    """Return the counter of the innermost loop whose body is being traced."""
    return _open_loop.get()


@contextmanager
def outside_loops() -> Iterator[None]:
    token = _open_loop.set(None)
    try:
        yield
    finally:
        _open_loop.reset(token)


def new_counter(enclosing: Node | None, number: int | None = None) -> Node:
    """`number` marks a loop that `Effects.on_trip` watches, which may be very long."""
    return Node("counter", () if enclosing is None else (enclosing,), (), INT32, number)


def open_trips() -> list[Array]:
    """Return the trip that each loop around this place is on, in a function with effects."""
    tracked = effects.current()
    if tracked is None:
        raise TraceError("it keeps its generator for a later call")
    return tracked.open_trips(open_loop())


def counted_loop(trips: Number, body: Callable[[Array, Tree], Tree], initial: Tree) -> Tree:
    """Apply `carry = body(i, carry)` for each `i` below `trips`, which all lanes must share."""
    return stacking_loop(trips, lambda i, carry: (body(i, carry), None), initial)[0]


def masked_loop(
    condition: Callable[[Tree], Array],
    body: Callable[[Tree], Tree],
    initial: Tree,
    round_trips: Array | None = None,
) -> Tree:
    """Apply `carry = body(carry)` in each lane for as long as `condition(carry)` holds there.

    With `round_trips`, a counted loop around this one is flattened, in rounds of so many trips.
    """

    def step(_: Array, state: tuple[Array, Tree]) -> tuple[Tree, None]:
        carry = body(state[1])
        return (Tracer(as_node(condition(carry), BOOL)), carry), None

    initial = map_leaves(lambda leaf: Tracer(as_node(leaf)), initial)
    active = Tracer(as_node(condition(initial), BOOL))
    if active.ndim:
        raise ValueError(f"a loop's condition must be a scalar, not of shape {active.shape}")
    if round_trips is not None:
        active = Tracer(build.refilled(active.node, as_node(round_trips, INT32)))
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
    starts = [as_node(leaf) for leaf in leaves(initial)]
    loop = OpenLoop()
    while True:
        with loop.tracing_body():
            carries = [loop.carry(start) for start in starts]
            trip = Tracer(build.cast(loop.counter, INT64))
            result, output = body(trip, with_leaves(initial, map(Tracer, carries)))
            new_leaves = leaves(map_leaves(lambda _, new: new, initial, result))
            updated = [as_node(leaf) for leaf in new_leaves]
        # A carry that starts as 0 may well become a float or an array, as it could in Python.
        widened = [_widened(start, new) for start, new in zip(starts, updated, strict=True)]
        if widened == starts:
            break
        starts = widened
    record, output = (output, None) if isinstance(output, LoopRecord) else (None, output)
    stacked = [as_node(leaf) for leaf in leaves(output)]
    nodes, failed = loop.close(trips, starts, updated, stacked, record)
    failures.pass_on(failed)
    results = list(map(Tracer, nodes))
    return with_leaves(initial, results), with_leaves(output, results[len(starts) :])


class OpenLoop:
    """This is a loop whose body is being traced. Its failures are carried from trip to trip."""

    def __init__(self, number: int | None = None) -> None:
        self.counter = new_counter(open_loop(), number)
        self._carries: list[Node] = []
        self._had_failed = Node("carry", (self.counter,), (), BOOL, "had failed")
        self._block: TraceBlock | None = None

    @contextmanager
    def tracing_body(self) -> Iterator[None]:
        """Open the body. It may be traced again, and then the last time counts."""
        self._carries = []
        if failures.current_block() is not None:
            self._block = TraceBlock()
            self._block.assumptions.append(negated(self._had_failed))
        token = _open_loop.set(self.counter)
        try:
            with failures.inside(self._block):
                yield
        finally:
            _open_loop.reset(token)

    def carry(self, like: Node) -> Node:
        place = len(self._carries)
        self._carries.append(Node("carry", (self.counter,), like.shape, like.dtype, place))
        return self._carries[-1]

    def close(
        self,
        trips: Number | None,
        starts: Sequence[Node],
        updated: Sequence[Node],
        stacked: Sequence[Node] = (),
        record: LoopRecord | None = None,
    ) -> tuple[list[Node], dict[FailureKind, Node]]:
        """Return the last carries followed by the stacks, and the failures.

        Without `trips`, the first carry says which lanes go on.
        """
        initial, count = list(starts), len(starts)
        ends = [build.cast(new, start.dtype) for start, new in zip(starts, updated, strict=True)]
        in_body = {} if self._block is None else self._block.failures
        if self._block is not None:
            never, fails_now = build.literal(False, BOOL), self._block.has_failed
            for flag in in_body.values():
                is_first = flag if len(in_body) == 1 else both(negated(self._had_failed), flag)
                ends.append(build.elementwise("bitwise_or", self.carry(never), is_first))
            self._carries.append(self._had_failed)
            ends.append(failures.any_of(ends[count:]) or never)
            initial += [never] * (len(in_body) + 1)
            if trips is None:
                # Python would not have come here, or would have raised, so it may never end.
                initial[0] = both(failures.is_reached(), initial[0])
                ends[0] = both(fails_now and negated(fails_now), ends[0])
        length = None if trips is None else as_node(trips, INT32)
        parts = (tuple(self._carries), tuple(initial), tuple(ends), tuple(stacked))
        results = Loop(self.counter, length, *parts, record).results()
        failed = dict(zip(in_body, results[count:], strict=False))
        return results[:count] + results[len(initial) :], failed


def _widened(start: Node, new: Node) -> Node:
    if start.shape not in (new.shape, ()):
        raise TypeError(
            f"a loop's body turns shape {start.shape} into {new.shape}; "
            "what a loop carries must keep its shape"
        )
    is_held = np.can_cast(new.dtype, start.dtype, "same_kind")
    dtype = start.dtype if is_held else common_dtype([Tracer(start), Tracer(new)])
    return build.broadcast(build.cast(start, dtype), new.shape)
