"""NumPy's element-wise functions, as operations of the graph or in terms of them."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from . import build, ops
from .graph import BOOL, INT64, TraceError
from .tracer import UFUNCS, Array, Tracer, as_node, as_operand, holds_tracer, implements, promote

_ON_BOOLEANS = {
    "add": "bitwise_or",
    "maximum": "bitwise_or",
    "multiply": "bitwise_and",
    "minimum": "bitwise_and",
}
_ROUNDING = ("floor", "ceil", "trunc")


def operation_for(op: str, dtype: np.dtype) -> str:
    return _ON_BOOLEANS.get(op, op) if dtype == BOOL else op


def _primitive(op: str, *values: Any) -> Array:
    takes_floats = op == "divide" or (op in ops.C_FUNCTIONS and op not in _ROUNDING)
    nodes = promote(*values, to_float=takes_floats)
    dtype = nodes[0].dtype
    if op in _ROUNDING and dtype.kind != "f":
        return Tracer(nodes[0])
    if op in ops.BITWISE and dtype.kind == "f":
        raise TypeError(f"{op} takes booleans or integers; put brackets around each comparison")
    if dtype == BOOL and op in ("subtract", "negative"):
        raise TypeError(f"NumPy has no {op} for booleans; use ^ or ~")
    if dtype == BOOL and (op in ops.COMPARISONS or op.endswith("shift")):
        nodes = [build.cast(node, INT64) for node in nodes]
    return Tracer(build.elementwise(operation_for(op, nodes[0].dtype), *nodes))


for _op in (*ops.ARITHMETIC, *ops.COMPARISONS, *ops.BITWISE, *ops.C_FUNCTIONS, "divide"):
    UFUNCS[_op] = functools.partial(_primitive, _op)


def fma(a: Any, b: Any, c: Any) -> Array:
    """a * b + c in one instruction, for formulae that do not mind how it is rounded."""
    if not holds_tracer((a, b, c)):
        return a * b + c
    return Tracer(build.elementwise("fma", *promote(a, b, c, to_float=True)))


@implements(np.where)
def where(condition: Any, if_true: Any = None, if_false: Any = None) -> Array:
    if if_true is None or if_false is None:
        raise TraceError("np.where needs three arguments: a result's size cannot depend on values")
    return Tracer(build.elementwise("where", as_node(condition, BOOL), *promote(if_true, if_false)))


def _composite(name: str, function: Callable[..., Any], *, to_float: bool = False) -> None:
    """Register a ufunc that is written in terms of others, on operands of one type."""

    def apply(*values: Any) -> Any:
        nodes = promote(*values, to_float=to_float)
        return function(*map(Tracer, nodes))

    UFUNCS[name] = apply


def _number(value: float, like: Tracer) -> Array:
    """A number that belongs to a formula, and so is no argument of the kernel."""
    return Tracer(build.literal(value, like.dtype))


def _is_float(x: Tracer) -> bool:
    return x.dtype.kind == "f"


def _absolute(x: Array) -> Array:
    if _is_float(x):
        return np.fabs(x)
    return np.maximum(x, -x) if x.dtype.kind == "i" else x


def _sign(x: Array) -> Array:
    zero, one = _number(0, x), _number(1, x)
    return where(x > zero, one, where(x < zero, -one, _absolute(x)))


def _truncated_divmod(a: Array, b: Array) -> tuple[Array, Array]:
    """C's quotient and remainder of integers, with NumPy's zeros for a divisor of zero."""
    zero = _number(0, a)
    size: Array = Tracer(
        build.elementwise("quotient", abs(a).node, np.maximum(abs(b), _number(1, a)).node)
    )
    quotient: Array = where(b == zero, zero, where((a < zero) ^ (b < zero), -size, size))
    return quotient, where(b == zero, zero, a - quotient * b)


def _fmod(a: Array, b: Array) -> Array:
    return _primitive("fmod", a, b) if _is_float(a) else _truncated_divmod(a, b)[1]


def _divmod(a: Array, b: Array) -> tuple[Array, Array]:
    if a.dtype == BOOL:
        a, b = a.astype(INT64), b.astype(INT64)
    zero = _number(0, a)
    if _is_float(a):
        rest = _fmod(a, b)
        quotient = where(b == zero, a / b, np.rint((a - rest) / b))
    else:
        quotient, rest = _truncated_divmod(a, b)
    wraps = (rest != zero) & ((rest < zero) ^ (b < zero)) & (b != zero)
    floored, remainder = quotient - wraps.astype(a.dtype), where(wraps, rest + b, rest)
    if _is_float(a):
        return np.copysign(floored, a / b), np.copysign(remainder, b)
    return floored, remainder


def _integer_power(base: Array, exponent: int) -> Array:
    if exponent < 2:
        return base.copy() if exponent else np.ones_like(base)
    root = _integer_power(base, exponent // 2)
    return root * root * base if exponent % 2 else root * root


def _power(base: Any, exponent: Any) -> Array:
    exponent = as_operand(exponent)
    x, y = (Tracer(node) for node in promote(base, exponent))
    if x.dtype == BOOL:
        x, y = x.astype(INT64), y.astype(INT64)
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
    result = _primitive("power", x, y)
    return result if _is_float(x) else np.rint(result).astype(x.dtype)


def _logaddexp(a: Array, b: Array) -> Array:
    gap = where(a == b, _number(0, a), -abs(a - b))
    return np.maximum(a, b) + np.log1p(np.exp(gap))


def _logical(op: str) -> Callable[..., Tracer]:
    return lambda *values: _primitive(op, *(Tracer(as_node(value, BOOL)) for value in values))


UFUNCS.update(
    power=_power,
    logical_and=_logical("bitwise_and"),
    logical_or=_logical("bitwise_or"),
    logical_xor=_logical("bitwise_xor"),
    logical_not=_logical("invert"),
)
_composite("absolute", _absolute)
_composite("sign", _sign)
_composite("positive", lambda x: x)
_composite("conjugate", lambda x: x)
_composite("square", lambda x: x * x)
_composite("fmod", _fmod)
_composite("divmod", _divmod)
_composite("floor_divide", lambda a, b: _divmod(a, b)[0])
_composite("remainder", lambda a, b: _divmod(a, b)[1])
_composite("fmin", lambda a, b: where((a < b) | (b != b), a, b))
_composite("fmax", lambda a, b: where((a > b) | (b != b), a, b))
_composite("reciprocal", lambda x: (_number(1, x) / x).astype(x.dtype))
_OF_FLOATS: dict[str, Callable[..., Array]] = {
    "float_power": lambda a, b: _primitive("power", a, b),
    "logaddexp": _logaddexp,
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x) == _number(math.inf, x),
    "isfinite": lambda x: abs(x) < _number(math.inf, x),
    "signbit": lambda x: np.copysign(_number(1, x), x) < _number(0, x),
    "heaviside": lambda x, at_zero: where(x == 0, at_zero, np.maximum(_sign(x), 0)),
    "deg2rad": lambda x: x * _number(math.pi / 180, x),
    "radians": lambda x: x * _number(math.pi / 180, x),
    "rad2deg": lambda x: x * _number(180 / math.pi, x),
    "degrees": lambda x: x * _number(180 / math.pi, x),
}
for _name, _function in _OF_FLOATS.items():
    _composite(_name, _function, to_float=True)


@implements(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = (min if a_min is None else a_min), (max if a_max is None else a_max)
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
