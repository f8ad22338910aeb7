"""The functions of `math` give Python's own numbers, and raise where NumPy's give NaN."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ..frontend import capture
from ..frontend.control_flow import masked_loop
from ..frontend.failures import deliberately, fail_where
from ..frontend.python_numbers import as_python, to_int
from ..frontend.stand_ins import adapts
from ..frontend.tracer import Array, Tracer, as_tracer, holds_tracer, literal, promoted
from ..ir.graph import INT64, UNROLLED, TraceError
from .indexing import rows_at

# 64 bits hold no later one.
_FACTORIALS = [math.factorial(n) for n in range(21)]


def _floats(*values: Any) -> list[Array]:
    numbers = promoted(*values, to_float=True)
    if any(number.size != 1 for number in numbers):
        raise TypeError("the functions of math take numbers, not arrays")
    return [number.reshape(()) for number in numbers]


def _domain_error(flag: Any) -> None:
    fail_where(flag, ValueError("math domain error"))


def _checked(
    function: Callable[..., Array],
    is_outside: Callable[..., Array] | None = None,
    *,
    overflows: bool = False,
) -> Callable[..., Array]:
    """Return the form of `math` for a NumPy function, given where its domain ends."""

    def apply(*values: Any) -> Array:
        numbers = _floats(*values)
        result = function(*numbers)
        with capture.in_formula():
            if is_outside is not None:
                _domain_error(is_outside(*numbers))
            if overflows:
                is_finite = functools.reduce(operator.and_, map(np.isfinite, numbers))
                fail_where(np.isinf(result) & is_finite, OverflowError("math range error"))
        return as_python(result)

    return apply


def _is_pole_of_gamma(x: Array) -> Array:
    return (x <= 0) & (x == np.floor(x))


def _is_outside_power(x: Array, y: Array) -> Array:
    is_complex = (x < 0) & np.isfinite(x) & (y != np.floor(y))
    return np.isfinite(y) & (is_complex | ((x == 0) & (y < 0)))


_natural_log = _checked(np.log, lambda x: x <= 0)


def _log(x: Any, base: Any = None) -> Array:
    if base is None:
        return _natural_log(x)
    return operator.truediv(
        *(_natural_log(v) if holds_tracer(v) else math.log(v) for v in (x, base))
    )


def _power(x: Any, y: Any) -> Array:
    # A plain exponent is kept plain, since small ones are far cheaper as products.
    power = np.power if holds_tracer(y) else lambda base, _: np.power(base, y)
    return _checked(power, _is_outside_power, overflows=True)(x, y)


def _rounding(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda x: to_int(function(x))


def _integers(*values: Any) -> list[Array]:
    numbers = promoted(*values)
    if any(number.dtype.kind == "f" or number.ndim for number in numbers):
        raise TypeError("a float or an array cannot be interpreted as an integer")
    _domain_error(functools.reduce(operator.or_, (number < 0 for number in numbers)))
    return [number.astype(INT64) for number in numbers]


def _factorial(value: Any) -> Array:
    """Return a float, since Python's integer soon outgrows 64 bits."""
    (n,) = _integers(value)
    exact = rows_at(literal(_FACTORIALS, np.dtype(float)), n, np.dtype(float))
    result = np.where(n < len(_FACTORIALS), exact, special.gamma(n + 1.0))
    fail_where(np.isinf(result), None)
    return as_python(result)


def _combinations(total: Any, chosen: Any) -> Array:
    """Return a float, by the multiplicative formula, which is exact while it is under 2**53."""
    n, k = (number.astype(float) for number in _integers(total, chosen))
    fewer = np.minimum(k, n - k)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, count = state
        return done + 1, np.rint(count * (n - done) / (done + 1))

    start = (np.zeros_like(n), np.ones_like(n))
    _, count = masked_loop(lambda state: (state[0] < fewer) & np.isfinite(state[1]), step, start)
    fail_where(np.isinf(count), None)
    return as_python(np.where(k > n, 0.0, count))


def _listed(iterable: Any) -> Any:
    return iterable if type(iterable) is Tracer else list(iterable)


def _product(iterable: Any, *, start: Any = 1) -> Any:
    items = _listed(iterable)
    if len(items) <= UNROLLED or not holds_tracer(items):
        return functools.reduce(operator.mul, items, start)
    return start * as_tracer(items).prod(axis=0)


def _exact_sum(iterable: Any) -> Any:
    """Return the sum as if in twice the precision, by Ogita, Rump and Oishi (2005)."""
    items = _listed(iterable)
    if not holds_tracer(items):
        return math.fsum(items)
    (terms,) = promoted(items, to_float=True)
    totals = np.cumsum(terms)
    before, after = totals[:-1], totals[1:]
    added = after - before
    errors = ((before - (after - added)) + (terms[1:] - added)).sum()
    return as_python(np.where(np.isfinite(totals[-1]), totals[-1] + errors, totals[-1]))


def _is_close(a: Any, b: Any, *, rel_tol: Any = 1e-9, abs_tol: Any = 0.0) -> Array:
    x, y = _floats(a, b)
    slack = np.maximum(rel_tol * np.maximum(abs(x), abs(y)), abs_tol)
    return as_python((x == y) | (np.isfinite(x) & np.isfinite(y) & (abs(x - y) <= slack)))


def _hypot(*sides: Any) -> Array:
    first, *others = _floats(*sides)
    return as_python(functools.reduce(np.hypot, others, abs(first)))


_SAME_NAMES = "fabs cbrt tanh copysign degrees radians isnan isinf isfinite"
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _checked(getattr(np, name)) for name in _SAME_NAMES.split()},
    **{name: _checked(getattr(np, name), np.isinf) for name in ("sin", "cos", "tan")},
    **{name: _checked(getattr(np, name), lambda x: x <= 0) for name in ("log2", "log10")},
    **{name: _rounding(getattr(np, name)) for name in ("floor", "ceil", "trunc")},
    **{
        name: _checked(getattr(np, name), overflows=True)
        for name in ("exp", "exp2", "expm1", "sinh", "cosh")
    },
    "sqrt": _checked(np.sqrt, lambda x: x < 0),
    "log": _log,
    "log1p": _checked(np.log1p, lambda x: x <= -1),
    "asin": _checked(np.arcsin, lambda x: abs(x) > 1),
    "acos": _checked(np.arccos, lambda x: abs(x) > 1),
    "atan": _checked(np.arctan),
    "atan2": _checked(np.arctan2),
    "asinh": _checked(np.arcsinh),
    "acosh": _checked(np.arccosh, lambda x: x < 1),
    "atanh": _checked(np.arctanh, lambda x: abs(x) >= 1),
    "erf": _checked(special.erf),
    "erfc": _checked(special.erfc),
    "gamma": _checked(special.gamma, _is_pole_of_gamma, overflows=True),
    "lgamma": _checked(special.gammaln, lambda x: _is_pole_of_gamma(x) & (x > -np.inf)),
    "fmod": _checked(np.fmod, lambda x, y: (np.isinf(x) & (y == y)) | ((y == 0) & (x == x))),
    "pow": _power,
    "hypot": _hypot,
    "dist": lambda p, q: _hypot(*(a - b for a, b in zip(p, q, strict=True))),
    "modf": lambda x: (as_python(x - np.trunc(x)), as_python(np.trunc(_floats(x)[0]))),
    "factorial": _factorial,
    "comb": _combinations,
    "isclose": _is_close,
}
_OF_ITERABLES = {"fsum": _exact_sum, "prod": _product}


@adapts("math")
def _adapt(function: Any) -> Callable[..., Any]:
    name = function.__name__

    def call(*args: Any, **options: Any) -> Any:
        if not holds_tracer((*args, *options.values())):
            try:
                return function(*args, **options)
            except (ValueError, OverflowError) as error:
                deliberately(error)
                raise
        if name not in _FUNCTIONS:
            raise TraceError(f"math.{name} is not supported")
        return _FUNCTIONS[name](*args, **options)

    return _OF_ITERABLES.get(name, call)
