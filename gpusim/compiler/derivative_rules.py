"""Each operation has a rule here: its partial derivatives, or its vector-Jacobian product."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from .frontend.tracer import Array, Tracer, as_node
from .ir import build
from .ir.graph import INT32, UNROLLED, Node, Shape
from .library.special import LOG_ROOT_TWO_PI, erf_slope

# For each input in turn, from the result y and the inputs to the partial derivative. A boolean says
# where the input passes straight through, and None that the result does not change with it.
Partials = tuple[Callable[..., Array | int] | None, ...]

_FLAT: Partials = (None,)


def _one(*_: Array) -> int:
    return 1


def _cosine(side: Array, length: Array) -> Array:
    """Return zero at the origin, as for `abs` and `norm`."""
    return side / np.where(length == 0, 1, length)


PARTIALS: dict[str, Partials] = {
    "add": (_one, _one),
    "subtract": (_one, lambda y, a, b: -1),
    "negative": (lambda y, x: -1,),
    "multiply": (lambda y, a, b: b, lambda y, a, b: a),
    "divide": (lambda y, a, b: 1 / b, lambda y, a, b: -y / b),
    "fma": (lambda y, a, b, c: b, lambda y, a, b, c: a, _one),
    "where": (None, lambda y, c, a, b: c, lambda y, c, a, b: ~c),
    "minimum": (lambda y, a, b: ~(a > b), lambda y, a, b: a > b),
    "maximum": (lambda y, a, b: ~(a < b), lambda y, a, b: a < b),
    "fabs": (lambda y, x: np.sign(x),),
    "copysign": (lambda y, a, b: np.sign(a) * np.sign(y), None),
    "fmod": (_one, lambda y, a, b: np.rint((y - a) / b)),
    **dict.fromkeys(("floor", "ceil", "trunc", "rint"), _FLAT),
    "sqrt": (lambda y, x: 0.5 / y,),
    "cbrt": (lambda y, x: 1 / (3 * y * y),),
    "hypot": (lambda y, a, b: _cosine(a, y), lambda y, a, b: _cosine(b, y)),
    "power": (
        lambda y, a, b: np.where(b == 0, 0, b * a ** (b - 1)),
        lambda y, a, b: special.xlogy(y, a),
    ),
    "exp": (lambda y, x: y,),
    "exp_near_zero": (lambda y, x: y,),
    "exp2": (lambda y, x: math.log(2) * y,),
    "expm1": (lambda y, x: np.exp(x),),
    "log": (lambda y, x: 1 / x,),
    "log_regular": (lambda y, x: 1 / x,),
    "log2": (lambda y, x: 1 / math.log(2) / x,),
    "log10": (lambda y, x: 1 / math.log(10) / x,),
    "log1p": (lambda y, x: 1 / (1 + x),),
    "sin": (lambda y, x: np.cos(x),),
    "cos": (lambda y, x: -np.sin(x),),
    "tan": (lambda y, x: 1 + y * y,),
    "sinh": (lambda y, x: np.cosh(x),),
    "cosh": (lambda y, x: np.sinh(x),),
    "tanh": (lambda y, x: 1 - y * y,),
    "arcsin": (lambda y, x: 1 / np.sqrt((1 - x) * (1 + x)),),
    "arccos": (lambda y, x: -1 / np.sqrt((1 - x) * (1 + x)),),
    "arctan": (lambda y, x: 1 / (1 + x * x),),
    "arctan2": (lambda y, a, b: b / (a * a + b * b), lambda y, a, b: -a / (a * a + b * b)),
    "arcsinh": (lambda y, x: 1 / np.sqrt(1 + x * x),),
    "arccosh": (lambda y, x: 1 / np.sqrt((x - 1) * (x + 1)),),
    "arctanh": (lambda y, x: 1 / ((1 - x) * (1 + x)),),
    "erf": (lambda y, x: erf_slope(x),),
    "erfcx": (lambda y, x: 2 * x * y - 2 / math.sqrt(math.pi),),
    "gammaln": (lambda y, x: special.psi(x),),
    "ndtri": (lambda y, x: np.exp(0.5 * y * y + LOG_ROOT_TWO_PI),),
}


# The product of a cotangent and a derivative.
Times = Callable[[Array, Array], Array]


def sum_to(shape: Shape, cotangent: Array) -> Array:
    """Undo a broadcast."""
    padded = (1,) * (cotangent.ndim - len(shape)) + shape
    axes = tuple(axis for axis, extent in enumerate(padded) if extent != cotangent.shape[axis])
    return (cotangent.sum(axes) if axes else cotangent).reshape(shape)


def scattered(values: Array, rows: Node, shape: Shape) -> Array:
    """Return zeros of this shape, with `values` added at these rows."""
    flat = values.reshape(rows.size, *shape[1:])
    return Tracer(Node("scatter_add", (as_node(flat), build.reshape(rows, -1)), shape, flat.dtype))


def positions_of_small_slice(node: Node) -> np.ndarray | None:
    """Unpacking makes many of these, and they are best put back all together."""
    if node.op != "slice" or node.size > UNROLLED:
        return None
    return np.ravel_multi_index(np.ix_(*map(np.array, node.attr)), node.inputs[0].shape).ravel()


def _slice(node: Node, cotangent: Array, position: int, times: Times) -> Array:
    for axis, (kept, extent) in enumerate(zip(node.attr, node.inputs[0].shape, strict=True)):
        rows = np.moveaxis(cotangent, axis, 0)
        if kept.step < 0:
            rows, kept = rows[::-1], kept[::-1]
        if kept.step == 1:
            pads = (kept.start, extent - kept.stop)
            before, after = (np.zeros_like(rows, shape=(pad, *rows.shape[1:])) for pad in pads)
            rows = np.concatenate([before, rows, after])
        else:
            rows = scattered(rows, build.literal(np.array(kept), INT32), (extent, *rows.shape[1:]))
        cotangent = np.moveaxis(rows, 0, axis)
    return cotangent


def _concatenate(node: Node, cotangent: Array, position: int, times: Times) -> Array:
    start = sum(piece.shape[node.attr] for piece in node.inputs[:position])
    stop = start + node.inputs[position].shape[node.attr]
    return cotangent[(slice(None),) * node.attr + (slice(start, stop),)]


def _without_zeros(x: Array) -> tuple[Array, Array]:
    return x == 0, np.where(x == 0, 1, x)


def _reduce(node: Node, cotangent: Array, position: int, times: Times) -> Array:
    (op, axes), x = node.attr, Tracer(node.inputs[0])
    spread = np.broadcast_to(np.expand_dims(cotangent, axes), x.shape)
    if op == "add":
        return spread
    if op == "multiply":
        is_zero, factors = _without_zeros(x)
        other_zeros = is_zero.sum(axes, keepdims=True) - is_zero
        others = np.where(other_zeros > 0, 0, factors.prod(axes, keepdims=True) / factors)
        return times(spread, others)
    # Not equality, since a term that is computed twice may not round the same way twice.
    moved: Array = np.moveaxis(x, axes, range(-len(axes), 0))
    terms = moved.reshape(*node.shape, -1)
    first = terms.argmin(-1) if op == "minimum" else terms.argmax(-1)
    is_chosen = (first[..., None] == np.arange(terms.shape[-1])).reshape(moved.shape)
    return np.where(np.moveaxis(is_chosen, range(-len(axes), 0), axes), spread, 0)


def _accumulate(node: Node, cotangent: Array, position: int, times: Times) -> Array:
    op, axis = node.attr
    x: Array = Tracer(node.inputs[0])

    def sums_from_the_end(terms: Array) -> Array:
        return np.flip(np.cumsum(np.flip(terms, axis), axis), axis)

    if op == "add":
        return sums_from_the_end(cotangent)
    if op == "multiply":
        is_zero, factors = _without_zeros(x)
        zeros, terms = np.cumsum(is_zero, axis), times(cotangent, np.cumprod(factors, axis))
        none, one = (sums_from_the_end(np.where(zeros == count, terms, 0)) for count in (0, 1))
        return np.where(is_zero, np.where(zeros == 1, one, 0), times(none, 1 / factors))
    # Each running extreme comes from the last element that changed it.
    running, weights = (np.moveaxis(each, axis, -1) for each in (Tracer(node), cotangent))
    extent = running.shape[-1]
    is_new = np.concatenate([np.ones_like(running[..., :1], bool), np.diff(running) != 0], -1)
    source = np.maximum.accumulate(np.where(is_new, np.arange(extent), 0), -1)
    return np.moveaxis(_scattered_in_rows(weights, source), -1, axis)


def _scattered_in_rows(values: Array, places: Array) -> Array:
    """Return zeros, with each value added at its place along the last axis."""
    starts = np.arange(0, values.size, values.shape[-1]).reshape(*values.shape[:-1], 1)
    rows = build.cast((places + starts).node, INT32)
    return scattered(values.ravel(), rows, (values.size,)).reshape(values.shape)


def _sort(node: Node, cotangent: Array, position: int, times: Times) -> Array:
    return _scattered_in_rows(cotangent, Tracer(build.ordered("argsort", node.inputs[0])))


def _is_finite_data(node: Node) -> bool:
    while node.op in ("reshape", "transpose", "slice"):
        node = node.inputs[0]
    return node.op == "constant" and bool(np.isfinite(node.value).all())


def _matmul(node: Node, cotangent: Array, position: int, times: Times) -> Array:
    other: Array = Tracer(node.inputs[1 - position])
    if times is np.multiply or _is_finite_data(as_node(other)):
        return other.T @ cotangent if position else cotangent @ other.T
    if position:
        return times(cotangent[:, None, :], other[:, :, None]).sum(0)
    return times(cotangent[:, None, :], other[None, :, :]).sum(2)


def _update(node: Node, cotangent: Array, position: int, times: Times) -> Array:
    _, positions, _, when = node.inputs
    if position == 0:
        if node.attr == "add":
            return cotangent
        zero = build.literal(0, cotangent.dtype)
        return Tracer(build.update("set_distinct", as_node(cotangent), positions, zero, when))
    counts: Array = Tracer(when)
    if node.attr == "set":
        order = build.iota(positions.shape)
        last = build.update("set", build.empty((node.size,), INT32), positions, order)
        counts = counts & (Tracer(build.take(last, positions)) == Tracer(order))
    return np.where(counts, Tracer(build.take(build.reshape(as_node(cotangent), -1), positions)), 0)


# From (node, its cotangent, which input, how to multiply) to that input's cotangent.
TRANSPOSES: dict[str, Callable[[Node, Array, int, Times], Array]] = {
    "cast": lambda node, c, *_: c.astype(node.inputs[0].dtype),
    "reshape": lambda node, c, *_: c.reshape(node.inputs[0].shape),
    "broadcast": lambda node, c, *_: sum_to(node.inputs[0].shape, c),
    "transpose": lambda node, c, *_: c.transpose(np.argsort(node.attr).tolist()),
    "checked": lambda node, c, *_: c,
    "update": _update,
    "slice": _slice,
    "take": lambda node, c, *_: scattered(c, node.inputs[1], node.inputs[0].shape),
    "scatter_add": lambda node, c, *_: Tracer(build.take(c.node, node.inputs[1])),
    "concatenate": _concatenate,
    "reduce": _reduce,
    "accumulate": _accumulate,
    "sort": _sort,
    "matmul": _matmul,
}
