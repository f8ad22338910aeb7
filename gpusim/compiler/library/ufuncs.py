"""NumPy's element-wise functions are operations of the graph, or are built from them."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..frontend import capture, integers
from ..frontend.failures import fail_where
from ..frontend.tracer import (
    UFUNCS,
    Array,
    Tracer,
    as_node,
    as_operand,
    as_tracer,
    holds_tracer,
    implements,
    promote,
    quotient,
)
from ..ir import build, ops
from ..ir.graph import BOOL, INT64, Node, TraceError

_ON_BOOLEANS = {
    "add": "bitwise_or",
    "maximum": "bitwise_or",
    "multiply": "bitwise_and",
    "minimum": "bitwise_and",
}
_ROUNDING = ("floor", "ceil", "trunc")
_FUNCTIONS = (*ops.C_FUNCTIONS, *ops.SPECIAL_FUNCTIONS)


def operation_for(op: str, dtype: np.dtype) -> str:
    return _ON_BOOLEANS.get(op, op) if dtype == BOOL else op


def _primitive(op: str, *values: Any) -> Array:
    takes_floats = op == "divide" or (op in _FUNCTIONS and op not in _ROUNDING)
    nodes = promote(*values, to_float=takes_floats, to_compare=op in ops.COMPARISONS)
    dtype = nodes[0].dtype
    if op in _ROUNDING and dtype.kind != "f":
        return Tracer(nodes[0])
    if op in ops.BITWISE and dtype.kind == "f":
        raise TypeError(f"{op} takes booleans or integers; put brackets around each comparison")
    if dtype == BOOL and op in ("subtract", "negative"):
        raise TypeError(f"NumPy has no {op} for booleans; use ^ or ~")
    if dtype == BOOL and (op in ops.COMPARISONS or op.endswith("shift")):
        nodes = [build.cast(node, INT64) for node in nodes]
    result = build.elementwise(operation_for(op, nodes[0].dtype), *nodes)
    return Tracer(integers.without_wrapping(result))


for _op in (*ops.ARITHMETIC, *ops.COMPARISONS, *ops.BITWISE, *_FUNCTIONS, "divide"):
    UFUNCS[_op] = functools.partial(_primitive, _op)


def fma(a: Any, b: Any, c: Any) -> Array:
    """Return a * b + c in one instruction, for formulae that do not mind how it is rounded."""
    if not holds_tracer((a, b, c)):
        return a * b + c
    return Tracer(build.elementwise("fma", *promote(a, b, c, to_float=True)))


@implements(np.where)
def where(condition: Any, if_true: Any = None, if_false: Any = None) -> Array:
    if if_true is None or if_false is None:
        raise TraceError("np.where needs three arguments: a result's size cannot depend on values")
    return Tracer(build.elementwise("where", as_node(condition, BOOL), *promote(if_true, if_false)))


def composite(name: str, function: Callable[..., Any], *, to_float: bool = False) -> None:
    """Register a ufunc that is written in terms of others, on operands of one type."""

    def apply(*values: Any) -> Any:
        nodes = promote(*values, to_float=to_float)
        with capture.capturing(None):
            return function(*map(Tracer, nodes))

    UFUNCS[name] = apply


def with_derivative(value: Array, x: Array, derivative: Callable[[Array], Array] | None) -> Array:
    """Return `value`, whose derivative by `x` is `derivative(x)`, or 0, however it was computed."""
    inputs = (as_node(value), as_node(x))
    return Tracer(Node("with_derivative", inputs, value.shape, value.dtype, derivative))


def without_gradient(x: Array) -> Array:
    """Return the same value, as one that no derivative passes through."""
    return with_derivative(x, x, None)


def with_pullback(value: Array, inputs: Sequence[Array], rule: Callable[..., Any]) -> Array:
    """Return `value`, with a reverse-mode derivative in closed form, however it was computed.

    `rule(cotangent, value, *inputs)` returns a cotangent, or None, for each input. Graphs are
    copied, so it must close over no traced value.
    """
    nodes = (as_node(value), *map(as_node, inputs))
    return Tracer(Node("with_pullback", nodes, value.shape, value.dtype, rule))


def _is_float(x: Array) -> bool:
    return x.dtype.kind == "f"


def _absolute(x: Array) -> Array:
    if _is_float(x):
        return np.fabs(x)
    return np.maximum(x, -x) if x.dtype.kind == "i" else x


def _sign(x: Array) -> Array:
    return where(x > 0, 1, where(x < 0, -1, _absolute(x)))


def _truncated_divmod(a: Array, b: Array) -> tuple[Array, Array]:
    """Return C's quotient and remainder of integers, with NumPy's zeros for a divisor of zero."""
    size = quotient(abs(a), np.maximum(abs(b), 1))
    signed: Array = where(b == 0, 0, where((a < 0) ^ (b < 0), -size, size))
    return signed, where(b == 0, 0, a - signed * b)


def _fmod(a: Array, b: Array) -> Array:
    return _primitive("fmod", a, b) if _is_float(a) else _truncated_divmod(a, b)[1]


def _divmod(a: Array, b: Array) -> tuple[Array, Array]:
    if a.dtype == BOOL:
        a, b = a.astype(INT64), b.astype(INT64)
    if _is_float(a):
        rest = _fmod(a, b)
        quotient = where(b == 0, a / b, np.rint((a - rest) / b))
    else:
        quotient, rest = _truncated_divmod(a, b)
    wraps = (rest != 0) & ((rest < 0) ^ (b < 0)) & (b != 0)
    floored, remainder = quotient - wraps.astype(a.dtype), where(wraps, rest + b, rest)
    if _is_float(a):
        # This only gives a zero its sign, and must not flatten the slope there.
        signed = with_derivative(np.copysign(remainder, b), remainder, np.ones_like)
        return np.copysign(floored, a / b), signed
    return floored, remainder


def _bounded_divmod(dividend: Any, divisor: Any) -> tuple[Array, Array]:
    """Return `divmod`, with bounds that spare an index such as `i % n` its checks."""
    a, b = promote(dividend, divisor)
    (low, high), (least, most) = (
        integers.bounds(each) if each.dtype.kind == "i" else (-1, -1) for each in (a, b)
    )
    with capture.in_formula():
        if low >= 0 and least > 0:
            whole = quotient(Tracer(a), Tracer(b))
            rest = Tracer(a) - whole * Tracer(b)
        else:
            whole, rest = _divmod(Tracer(a), Tracer(b))
    if least > 0:
        integers.declare_bounds(as_node(whole), min(low // least, 0), max(high // least, 0))
        integers.declare_bounds(as_node(rest), 0, most - 1)
    return whole, rest


def _integer_power(base: Array, exponent: int) -> Array:
    if exponent < 2:
        return base.copy() if exponent else np.ones_like(base)
    root = _integer_power(base, exponent // 2)
    return root * root * base if exponent % 2 else root * root


def _power(base: Any, exponent: Any) -> Array:
    exponent = as_operand(exponent)
    x, y = (Tracer(node) for node in promote(base, exponent))
    if x.dtype == BOOL:
        x, y = as_tracer(x.astype(INT64)), as_tracer(y.astype(INT64))
    # Small fixed powers are far cheaper as products, and stay within 3 ulp.
    if not isinstance(exponent, Tracer) and np.ndim(exponent) == 0:
        if exponent in (0, 1, 2, 3, 4) or (not _is_float(x) and exponent > 0):
            return _integer_power(x, int(exponent))
        if not _is_float(x):
            raise ValueError("integers cannot be raised to negative integer powers")
        if exponent in (-1, -2):
            return _integer_power(np.reciprocal(x), -int(exponent))
        if exponent == 0.5:
            return np.sqrt(x)
    return _primitive("power", x, y) if _is_float(x) else _power_of_integers(x, y)


def _power_of_integers(base: Array, exponent: Array) -> Array:
    """Return the power by repeated squaring, which is exact where a float's is not."""
    low, high = integers.bounds(as_node(exponent))
    if low < 0:
        fail_where(exponent < 0, ValueError("Integers to negative integer powers are not allowed."))
    if not integers.power_fits(as_node(base), as_node(exponent)):
        limit = min(np.iinfo(base.dtype).max, integers.LARGEST_INTEGER)
        integers.fail_beyond(as_node(_primitive("power", base, exponent)), limit)
    with capture.in_formula():
        # Only 0, 1 and -1 have higher powers than this, and for those the parity is all.
        bits = where(exponent > 63, 62 + (exponent & 1), exponent) if high > 63 else exponent
        result = np.ones_like(base + bits)
        for place in range(min(high, 63).bit_length()):
            result, base = where((bits >> place) & 1, result * base, result), base * base
    return result


def _logaddexp(a: Array, b: Array) -> Array:
    # Written with one choice throughout, so that the gradient is right where the two are equal.
    high, low = where(a < b, b, a), where(a < b, a, b)
    return high + np.log1p(np.exp(where(np.isinf(low), -np.inf, low - high)))


def _logical(op: str) -> Callable[..., Array]:
    return lambda *values: _primitive(op, *(Tracer(as_node(value, BOOL)) for value in values))


UFUNCS.update(
    power=_power,
    logical_and=_logical("bitwise_and"),
    logical_or=_logical("bitwise_or"),
    logical_xor=_logical("bitwise_xor"),
    logical_not=_logical("invert"),
)
composite("absolute", _absolute)
composite("sign", _sign)
composite("positive", lambda x: x)
composite("conjugate", lambda x: x)
UFUNCS["square"] = lambda x: _primitive("multiply", x, x)
composite("fmod", _fmod)
UFUNCS["divmod"] = _bounded_divmod
UFUNCS["floor_divide"] = lambda a, b: _bounded_divmod(a, b)[0]
UFUNCS["remainder"] = lambda a, b: _bounded_divmod(a, b)[1]
composite("fmin", lambda a, b: where((a < b) | (b != b), a, b))
composite("fmax", lambda a, b: where((a > b) | (b != b), a, b))
composite("reciprocal", lambda x: (1 / x).astype(x.dtype))
_OF_FLOATS: dict[str, Callable[..., Array]] = {
    "float_power": lambda a, b: _primitive("power", a, b),
    "logaddexp": _logaddexp,
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x) == math.inf,
    "isfinite": lambda x: abs(x) < math.inf,
    "signbit": lambda x: np.copysign(1, x) < 0,
    "heaviside": lambda x, at_zero: where(x == 0, at_zero, np.maximum(_sign(x), 0)),
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "degrees": lambda x: x * (180 / math.pi),
}
for _name, _function in _OF_FLOATS.items():
    composite(_name, _function, to_float=True)


@implements(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = (min if a_min is None else a_min), (max if a_max is None else a_max)
    if low is None and high is None:
        return as_tracer(a).copy()
    raised = a if low is None else UFUNCS["maximum"](a, low)
    return raised if high is None else UFUNCS["minimum"](raised, high)


UFUNCS["clip"] = _clip


@implements(np.round, np.around)
def _round(a: Array, decimals: int = 0) -> Array:
    scale = 10.0 ** abs(decimals)
    if decimals < 0:
        return (np.rint(a / scale) * scale).astype(a.dtype)
    if not _is_float(a):
        return a.copy()
    return np.rint(a * scale) / scale if decimals else np.rint(a)


@implements(np.select)
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    result = default
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = where(condition, choice, result)
    return result


@implements(np.nan_to_num)
def _nan_to_num(x: Array, *, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Array:
    if not _is_float(x):
        return x.copy()
    largest = np.finfo(x.dtype).max
    x = where(x == math.inf, largest if posinf is None else posinf, x)
    x = where(x == -math.inf, -largest if neginf is None else neginf, x)
    return where(x != x, nan, x)


def primitive(name: str, x: Array) -> Array:
    """Return an element-wise operation of the graph, which NumPy may have no name for."""
    return Tracer(build.elementwise(name, as_node(x)))
