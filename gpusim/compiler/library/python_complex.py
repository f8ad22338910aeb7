"""Python's own complex numbers, and `cmath`, raise exceptions where NumPy gives NaN or infinity."""

import cmath
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..frontend import capture, tracer
from ..frontend.failures import both, fail_where
from ..frontend.python_numbers import as_python, flag_node, python_flag
from ..frontend.stand_ins import adapts
from ..frontend.tracer import Array, Tracer
from ..ir.graph import FLOAT64, Node, TraceError
from . import complex_functions as formulae
from .complex_functions import Pair, choose
from .complex_numbers import ComplexArray, is_complex, pairs
from .complex_ufuncs import is_zero

# From Python 3.14 a real operand is not first made complex, which changes the signs of some zeros.
_KEEPS_REALS = math.copysign(1, (1.0 - 0j).imag) < 0


def _is_python(value: Any) -> bool | Node:
    if isinstance(value, ComplexArray):
        return value.is_python
    return type(value) is complex or python_flag(value)


def _is_handled_by_python(first: Any, *others: Any) -> bool | Node:
    flags = [_is_python(first)]
    for other in others:
        # NumPy's float64 is a kind of Python float, so a Python complex on its left takes it.
        is_scalar = isinstance(other, Tracer | np.generic) and not other.ndim
        is_float = is_scalar and other.dtype == FLOAT64
        flags.append(True if is_float and is_complex(first) else _is_python(other))
    if any(flag is False for flag in flags):
        return False
    nodes = [flag for flag in flags if isinstance(flag, Node)]
    return functools.reduce(both, nodes) if nodes else True


def _is_finite(z: Pair) -> Array:
    return np.isfinite(z[0]) & np.isfinite(z[1])


def _is_infinite(z: Pair) -> Array:
    return np.isinf(z[0]) | np.isinf(z[1])


@ComplexArray.implements("operator")
def operate(name: str, *operands: Any) -> Any:
    """Return the result of one of Python's operators, which NumPy's ufunc of this name is near."""
    result = ComplexArray.apply_ufunc(name, "__call__", *operands)
    flag = _is_handled_by_python(*operands)
    if flag is False:
        return result
    z, *others = pairs(*operands)
    holds = Tracer(flag_node(flag))
    with capture.in_formula():
        if name == "divide":
            fail_where(holds & is_zero(others[0]), ZeroDivisionError("complex division by zero"))
            result = ComplexArray(*formulae.divide(z, others[0], by_reciprocal=False))
        elif name == "power":
            w = others[0]
            has_pole = is_zero(z) & ((w[0] < 0) | (w[1] != 0))
            fail_where(holds & has_pole, ZeroDivisionError("zero to a negative or complex power"))
            fail_where(
                holds & _is_infinite(result.parts()), OverflowError("complex exponentiation")
            )
        elif name == "absolute":
            fail_where(holds & np.isinf(result) & _is_finite(z), OverflowError("value too large"))
        if _KEEPS_REALS and (mixed := _in_mixed_mode(name, operands, z, *others)):
            result = ComplexArray(*choose(holds, mixed, result.parts()))
    return result.as_python(flag) if isinstance(result, ComplexArray) else as_python(result, flag)


def _in_mixed_mode(name: str, operands: tuple, z: Pair, w: Pair | None = None) -> Pair | None:
    """Return the arithmetic of a real and a complex operand as Annex G of the C standard has it."""
    if w is None or all(map(is_complex, operands)):
        return None
    (a, b), (c, d) = z, w
    if is_complex(operands[0]):
        results = {"add": (a + c, b), "subtract": (a - c, b), "multiply": (a * c, b * c)}
        return (a / c, b / c) if name == "divide" else results.get(name)
    results = {"add": (a + c, d), "subtract": (a - c, -d), "multiply": (a * c, a * d)}
    return formulae.divide_real(a, w) if name == "divide" else results.get(name)


def _scalars(*values: Any) -> list[Pair]:
    numbers = pairs(*values)
    if any(real.ndim for real, _ in numbers):
        raise TraceError("complex() and cmath take single numbers; use NumPy for arrays")
    return numbers


@tracer.implements(complex)
def _complex(real: Any = 0, imag: Any = None) -> ComplexArray:
    if imag is None:
        return ComplexArray(*_scalars(real)[0]).as_python()
    (a, b), (c, d) = _scalars(real, imag)
    pair = a - d if is_complex(imag) else a, b + c if is_complex(real) else c
    return ComplexArray(*pair).as_python()


def _fail_outside_domain(flag: Array) -> None:
    fail_where(flag, ValueError("math domain error"))


def _fail_if_overflowed(z: Pair, result: Pair) -> None:
    fail_where(_is_finite(z) & _is_infinite(result), OverflowError("math range error"))


# Each of these is periodic in one part, and says for which values of the other part an infinite
# angle is an error.
_PERIODIC: dict[str, tuple[int, Callable[[Array], Array]]] = {
    "exp": (1, lambda x: x > -np.inf),
    "sinh": (1, lambda x: ~np.isnan(x)),
    "cosh": (1, lambda x: ~np.isnan(x)),
    "tanh": (1, np.isfinite),
    "sin": (0, lambda y: ~np.isnan(y)),
    "cos": (0, lambda y: ~np.isnan(y)),
    "tan": (0, np.isfinite),
}


def _elementary(name: str, z: Pair) -> Pair:
    result = formulae.OF_ONE_NUMBER["arc" + name[1:] if name.startswith("a") else name](z)
    if name in _PERIODIC:
        angle, is_error = _PERIODIC[name]
        _fail_outside_domain(np.isinf(z[angle]) & is_error(z[1 - angle]))
        _fail_if_overflowed(z, result)
    elif name in ("log", "log10", "atan", "atanh"):
        _fail_outside_domain(_is_finite(z) & _is_infinite(result))
    return result


def _log(z: Pair, base: Pair | None = None) -> Pair:
    if base is None:
        return _elementary("log", z)
    divisor = _elementary("log", base)
    _fail_outside_domain(is_zero(divisor))
    return formulae.divide(formulae.log(z), divisor, by_reciprocal=False)


def _polar(z: Pair) -> list[Array]:
    size = formulae.modulus(z)
    _fail_if_overflowed(z, (size, size))
    return [size, formulae.argument(z)]


def _rect(r: Any, phi: Any) -> ComplexArray:
    if is_complex((r, phi)):
        raise TypeError("must be real number, not complex")
    (size, _), (angle, _) = _scalars(r, phi)
    with capture.in_formula():
        _fail_outside_domain(np.isinf(angle) & (abs(size) > 0))
        return ComplexArray(*formulae.from_polar(size, angle)).as_python()


def _isclose(a: Any, b: Any, *, rel_tol: Any = 1e-9, abs_tol: Any = 0.0) -> Array:
    fail_where((rel_tol < 0) | (abs_tol < 0), ValueError("tolerances must be non-negative"))
    z, w = (ComplexArray(*pair) for pair in _scalars(a, b))
    gap = np.abs(z - w)
    is_near = (gap <= rel_tol * np.abs(z)) | (gap <= rel_tol * np.abs(w)) | (gap <= abs_tol)
    return as_python((z == w) | (is_near & ~np.isinf(z) & ~np.isinf(w)))


def _of_scalars(formula: Callable[..., Any]) -> Callable[..., Any]:
    def apply(*values: Any) -> Any:
        numbers = _scalars(*values)
        with capture.in_formula():
            result = formula(*numbers)
        if isinstance(result, list):
            return tuple(map(as_python, result))
        return ComplexArray(*result).as_python() if isinstance(result, tuple) else as_python(result)

    return apply


_OF_SCALARS: dict[str, Callable[..., Any]] = {
    **{
        name: functools.partial(_elementary, name)
        for name in (*_PERIODIC, "sqrt", "log10", "asin", "acos", "atan", "asinh", "acosh", "atanh")
    },
    "log": _log,
    "phase": formulae.argument,
    "polar": _polar,
    "isfinite": _is_finite,
    "isinf": _is_infinite,
    "isnan": lambda z: np.isnan(z[0]) | np.isnan(z[1]),
}
_CMATH = {getattr(cmath, name): _of_scalars(formula) for name, formula in _OF_SCALARS.items()}
_CMATH |= {cmath.rect: _rect, cmath.isclose: _isclose}


@adapts("cmath")
def _stand_in_for_cmath(function: Any) -> Callable[..., Any] | None:
    if function not in _CMATH:
        return None

    def apply(*args: Any, **options: Any) -> Any:
        is_traced = tracer.holds_tracer((args, tuple(options.values())))
        return (_CMATH[function] if is_traced else function)(*args, **options)

    return apply
