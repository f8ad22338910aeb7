"""Integers have 64 bits in a kernel, and one that would wrap around is a failure.

Interval arithmetic (Moore, 1966) shows that most cannot. The rest are computed again as floats.
"""

import itertools
import math

import numpy as np

from ..ir import build, ops
from ..ir.graph import BOOL, FLOAT64, INT64, Node
from . import capture
from .failures import current_block, note_failure

Interval = tuple[int, int]

# Short of 2**63 by so much that no run could add enough small steps to close the gap.
LARGEST_INTEGER = 9_220_000_000_000_000_000
_SMALL_STEP = 2**16
# A discrete input is drawn as a float, and so is no larger than this.
_LARGEST_DRAW = 2**53
_DEEPEST = 24


def declare_bounds(node: Node, low: int, high: int) -> None:
    if (state := capture.current()) is not None:
        state.bounds[node] = (low, high)


def bounds(node: Node) -> Interval:
    """Return an interval that holds each element of an integer node, in lanes with no failure."""
    return _bounds(node, _DEEPEST, _known())


def _known() -> dict[Node, Interval]:
    state = capture.current()
    return {} if state is None else state.bounds


def _bounds(node: Node, depth: int, known: dict[Node, Interval]) -> Interval:
    if node not in known:
        limit = _limit(node.dtype)
        low, high = _exact_bounds(node, depth, known) or (-limit, limit)
        is_exact = node.op == "constant" or max(-low, high) <= limit
        known[node] = (low, high) if is_exact else (-limit, limit)
    return known[node]


def _limit(dtype: np.dtype) -> int:
    return 1 if dtype == BOOL else min(int(np.iinfo(dtype).max), LARGEST_INTEGER)


def _corners(a: Interval, b: Interval) -> Interval:
    products = [x * y for x, y in itertools.product(a, b)]
    return min(products), max(products)


def _exact_bounds(node: Node, depth: int, known: dict[Node, Interval]) -> Interval | None:
    """Return bounds on the true result, which the type may be too small for."""
    if node.op == "constant":
        return (int(node.value.min()), int(node.value.max())) if node.size else (0, 0)
    if node.dtype == BOOL:
        return 0, 1
    if node.op == "argsort":
        return 0, node.shape[-1]
    if node.op == "cast" and node.inputs[0].op == "parameter":
        return -_LARGEST_DRAW, _LARGEST_DRAW
    sources = node.inputs[1:] if node.op == "where" else node.inputs
    if not depth or not sources or node.op in ("pick", "carry", "counter"):
        return None
    if any(source.dtype.kind == "f" for source in sources):
        return None
    intervals = [_bounds(source, depth - 1, known) for source in sources]
    a, b = intervals[0], intervals[-1]
    op = node.attr[0] if node.op in ("reduce", "accumulate") else node.op
    if node.op in ("reduce", "accumulate"):
        terms = sources[0].size // max(node.size, 1) if node.op == "reduce" else node.size
        if op == "multiply":
            return (-1, 1) if max(-a[0], a[1]) <= 1 else None
        return _corners(a, (1, terms)) if op == "add" else a if op.endswith("imum") else None
    if op in (*ops.VIEWS, "cast"):
        return a
    if op in ("where", "concatenate"):
        lows, highs = zip(*intervals, strict=True)
        return min(lows), max(highs)
    if op == "matmul":
        return _corners(_corners(a, b), (1, sources[0].shape[1]))
    if op == "left_shift":
        return _corners(a, (1, 2 ** max(b[1], 0))) if b[1] < 64 else None
    return {
        "add": (a[0] + b[0], a[1] + b[1]),
        "subtract": (a[0] - b[1], a[1] - b[0]),
        "negative": (-a[1], -a[0]),
        "multiply": _corners(a, b),
        "minimum": (min(a[0], b[0]), min(a[1], b[1])),
        "maximum": (max(a[0], b[0]), max(a[1], b[1])),
        "quotient": (0, max(a[1], 0)),
        "bitwise_and": (0, b[1]) if b[0] >= 0 else None,
    }.get(op)


_GROWING = ("add", "subtract", "multiply", "left_shift", "matmul")


def without_wrapping(node: Node) -> Node:
    """Return the node, having noted a failure where a model's signed integers overflow in it."""
    if node.dtype.kind != "i" or capture.current() is None or current_block() is None:
        return node
    op = node.attr[0] if node.op in ("reduce", "accumulate") else node.op
    if op not in _GROWING:
        return node
    limit, exact = _limit(node.dtype), _exact_bounds(node, _DEEPEST, _known())
    is_step = node.op in ("add", "subtract") and node.dtype == INT64
    if exact and max(-exact[0], exact[1]) <= limit + _SMALL_STEP * is_step:
        return node
    floats = tuple(build.cast(source, FLOAT64) for source in node.inputs)
    if op == "left_shift":
        true = build.elementwise("multiply", floats[0], build.elementwise("exp2", floats[1]))
    else:
        true = Node(node.op, floats, node.shape, FLOAT64, node.attr)
    fail_beyond(true, limit)
    return node


def fail_beyond(true: Node, limit: float = LARGEST_INTEGER) -> None:
    """Note a failure where a float is too large for the integer that it is the true value of."""
    size = build.elementwise("fabs", true)
    wraps = build.elementwise("greater", size, build.literal(limit, true.dtype))
    note_failure(build.reduce("bitwise_or", wraps, range(wraps.ndim)), None)


def linear_form(node: Node, depth: int = _DEEPEST) -> dict[Node | None, int]:
    """Return a scalar integer as a sum of multiples of nodes. None is the key of the constant."""
    if node.op == "constant" and node.size == 1:
        return {None: int(node.value.item())}
    if node.op == "cast" and node.inputs[0].dtype.kind == "i":
        return linear_form(node.inputs[0], depth)
    if not depth or node.op not in ("add", "subtract", "multiply", "negative"):
        return {node: 1}
    forms = [linear_form(source, depth // 2) for source in node.inputs]
    if node.op == "negative":
        return combination((-1, forms[0]))
    if node.op != "multiply":
        return combination((1, forms[0]), (1 if node.op == "add" else -1, forms[1]))
    for factor, other in (forms, forms[::-1]):
        if factor.keys() <= {None}:
            return combination((factor.get(None, 0), other))
    return {node: 1}


def combination(*terms: tuple[int, dict[Node | None, int]]) -> dict[Node | None, int]:
    total: dict[Node | None, int] = {}
    for factor, form in terms:
        for key, multiple in form.items():
            total[key] = total.get(key, 0) + factor * multiple
    return {key: multiple for key, multiple in total.items() if multiple}


def power_fits(base: Node, exponent: Node) -> bool:
    """Return whether every power is sure to be an integer that 64 bits hold."""
    largest, (low, high) = max(map(abs, bounds(base))), bounds(exponent)
    return low >= 0 and high * math.log2(max(largest, 1)) < 62
