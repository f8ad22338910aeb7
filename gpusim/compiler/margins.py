"""A series system fails if any one component does. This finds the components in its graph."""

from collections.abc import Iterator

import numpy as np

from .frontend.function import TracedFunction
from .frontend.tracer import Array, Tracer, as_node, as_tracer
from .ir import build, ops
from .ir.graph import BOOL, FLOAT64, Loop, Node

_DEEPEST = 200
# A search has too few walks to press more components than this, and each lane would store them.
_MOST_TRIPS = 4096
_GREATER, _LESS = ("greater", "greater_equal"), ("less", "less_equal")

# This stands for `scale * node + shift`.
Term = tuple[Node, float, float]


def branches_of_maximum(function: TracedFunction, scale: float, shift: float) -> list[Array]:
    """Return vectors, of which some element is positive wherever `scale * f + shift` is.

    They are functions of `function.input`. If `f` is the largest of several terms, or a union of
    events, there is an element for each.
    """
    vectors = []
    for term in _margins(function.result, scale, shift):
        margin = function.with_output(_as_vector(term))
        # Two versions of one loop must not share its counter, so the new one is copied.
        is_new_loop = term[0].op == "pick" and term[0].serial > function.result.serial
        vectors.append(margin(function.input) if is_new_loop else margin.output)
    return vectors


def terms_of_maximum(function: TracedFunction, scale: float) -> list[Term]:
    """Return terms whose largest element is `scale * f`, unless a constant is larger still."""
    return list(_margins(function.result, scale, 0.0))


def _as_vector(term: Term) -> Array:
    node, *numbers = term
    factor, offset = (as_tracer(np.array(number)) for number in numbers)
    return (factor * Tracer(build.cast(node, FLOAT64)) + offset).ravel()


def _margins(node: Node, scale: float, shift: float, depth: int = 0) -> Iterator[Term]:
    """Yield terms, of which some element is positive wherever `scale * node + shift` is."""
    sources, op = node.inputs, node.attr[0] if node.op == "reduce" else node.op
    fixed = [
        float(s.value.flat[0]) if s.op == "constant" and s.size == 1 else None for s in sources
    ]
    below: list[Term] = []
    if node.dtype == BOOL and op in _GREATER + _LESS:
        gap: Array = Tracer(build.cast(sources[0], FLOAT64))
        below = [((gap - Tracer(sources[1])).node, scale if op in _GREATER else -scale, 0.0)]
    elif op in ("reshape", "cast", *ops.ANNOTATIONS):
        below = [(sources[0], scale, shift)]
    elif op == "pick" and sources[0].op == "loop" and depth < _DEEPEST:
        if terms := _of_each_trip(node, scale, shift, depth):
            yield from terms
            return
    elif op == "negative" or (op == "invert" and node.dtype == BOOL):
        below = [(sources[0], -scale, shift + scale * (op == "invert"))]
    elif op == "concatenate" or op in _widening(node, scale):
        below = [(source, scale, shift) for source in sources]
    elif op == "where" and set(sources[0].inputs) == set(sources[1:]):
        # Python's own min and max.
        takes_larger = (sources[0].op in _GREATER) == (sources[0].inputs[0] is sources[1])
        if takes_larger == (scale > 0):
            below = [(source, scale, shift) for source in sources[1:]]
    elif len(sources) == 2 and (fixed[0] is None) != (fixed[1] is None):
        is_first = fixed[0] is None
        number, source = fixed[is_first] or 0.0, sources[not is_first]
        if op in ("add", "subtract"):
            own, other = (1, 1) if op == "add" else (1, -1) if is_first else (-1, 1)
            below = [(source, own * scale, shift + other * scale * number)]
        elif number and (op == "multiply" or (op == "divide" and is_first)):
            below = [(source, scale * number if op == "multiply" else scale / number, shift)]
    if below and depth < _DEEPEST:
        for source, *affine in below:
            yield from _margins(source, affine[0], affine[1], depth + 1)
    elif node.op != "constant" and not (op == "broadcast" and sources[0].op == "constant"):
        yield node, scale, shift


def _of_each_trip(result: Node, scale: float, shift: float, depth: int) -> list[Term]:
    """Return the terms of all trips, if this result of a loop is a running maximum or union."""
    loop, place = Loop.of(result.inputs[0]), result.attr
    if place >= len(loop.carries) or not 0 < (loop.fixed_trips or 0) <= _MOST_TRIPS:
        return []
    terms = list(_margins(loop.updated[place], scale, shift, depth + 1))
    new = [term for term in terms if term != (loop.carries[place], scale, shift)]
    if not 0 < len(new) < len(terms):
        return []
    stacking = loop._replace(stacked=tuple(as_node(_as_vector(term)) for term in new))
    stacks = stacking.results()[len(loop.carries) :]
    earlier = _margins(loop.initial[place], scale, shift, depth + 1)
    return [*earlier, *((stack, 1.0, 0.0) for stack in stacks)]


def _widening(node: Node, scale: float) -> tuple[str, ...]:
    """Return the operations whose result is in the event if any one operand is."""
    if node.dtype == BOOL:
        return ("bitwise_or",) if scale > 0 else ("bitwise_and",)
    return ("maximum",) if scale > 0 else ("minimum",)
