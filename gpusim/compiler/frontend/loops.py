"""Loops that stay loops in the kernel, where a Python loop would be unrolled."""

from collections.abc import Callable
from contextvars import ContextVar

import numpy as np

from ..ir import build
from ..ir.graph import BOOL, INT32, INT64, Loop, LoopRecord, Node
from ..ir.tree import Tree, leaves, map_leaves, with_leaves
from .tracer import Array, Tracer, as_node, common_dtype

_open_loop: ContextVar[Node | None] = ContextVar("open_loop", default=None)


def open_loop() -> Node | None:
    """The counter of the innermost loop whose body is being traced."""
    return _open_loop.get()


def new_counter(enclosing: Node | None) -> Node:
    return Node("counter", () if enclosing is None else (enclosing,), (), INT32)


def counted_loop(trips: Array, body: Callable[[Array, Tree], Tree], initial: Tree) -> Tree:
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
    trips: Array | None,
    body: Callable[[Array, Tree], tuple[Tree, Tree | LoopRecord]],
    initial: Tree,
) -> tuple[Tree, Tree]:
    """A loop whose body gives the next carry and an output, which is either of these:

    - a `LoopRecord`, to write to a lane array on each trip;
    - arrays, to stack along a new first axis and return. `trips` must then be a literal.
    """
    counter = new_counter(open_loop())
    starts = [as_node(leaf) for leaf in leaves(initial)]
    token = _open_loop.set(counter)
    try:
        while True:
            carries = [Node("carry", (counter,), s.shape, s.dtype, i) for i, s in enumerate(starts)]
            result, output = body(
                Tracer(build.cast(counter, INT64)), with_leaves(initial, map(Tracer, carries))
            )
            updated = [
                as_node(leaf) for leaf in leaves(map_leaves(lambda _, new: new, initial, result))
            ]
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
