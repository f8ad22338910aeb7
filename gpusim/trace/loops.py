"""Loops that stay loops in the kernel, where a Python loop would be unrolled."""

from collections.abc import Callable
from contextvars import ContextVar

from . import build
from .graph import BOOL, INT32, INT64, Loop, Node, Record
from .tracer import Array, Tracer, as_node
from .tree import Tree, leaves, map_leaves, with_leaves

_open_loop: ContextVar[Node | None] = ContextVar("open_loop", default=None)


def open_loop() -> Node | None:
    """The counter of the innermost loop whose body is being traced."""
    return _open_loop.get()


def new_counter(enclosing: Node | None) -> Node:
    return Node("counter", () if enclosing is None else (enclosing,), (), INT32)


def counted_loop(trips: Array, body: Callable[[Array, Tree], Tree], initial: Tree) -> Tree:
    """Apply `carry = body(i, carry)` for each `i` below `trips`, which all lanes must share."""
    return recording_loop(trips, lambda i, carry: (body(i, carry), None), initial)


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
    return recording_loop(None, step, (active, initial))[1]


def recording_loop(
    trips: Array | None, body: Callable[[Array, Tree], tuple[Tree, Record | None]], initial: Tree
) -> Tree:
    """A loop whose body also says what to write to a lane array on each trip."""
    counter = new_counter(open_loop())
    starts = tuple(as_node(leaf) for leaf in leaves(initial))
    carries = tuple(
        Node("carry", (counter,), start.shape, start.dtype, position)
        for position, start in enumerate(starts)
    )
    carried = with_leaves(initial, map(Tracer, carries))
    token = _open_loop.set(counter)
    try:
        result, record = body(Tracer(build.cast(counter, INT64)), carried)
    finally:
        _open_loop.reset(token)
    loop = Loop(
        counter,
        None if trips is None else as_node(trips, INT32),
        carries,
        starts,
        tuple(leaves(map_leaves(_like_carry, with_leaves(initial, carries), result))),
        record,
    ).as_node()
    picks = (Node("pick", (loop,), carry.shape, carry.dtype, carry.attr) for carry in carries)
    return with_leaves(initial, map(Tracer, picks))


def _like_carry(carry: Node, value: Array) -> Node:
    node = as_node(value)
    if node.shape != carry.shape or node.dtype.kind != carry.dtype.kind:
        raise TypeError(
            f"a loop's body turns {carry.dtype}{list(carry.shape)} into "
            f"{node.dtype}{list(node.shape)}; what a loop carries must keep its shape and type"
        )
    return build.cast(node, carry.dtype)
