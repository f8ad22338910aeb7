"""These are NumPy's element-wise functions of complex values."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..frontend import capture, tracer
from ..frontend.tracer import Array
from ..ir.graph import INT32, TraceError
from . import binning
from . import complex_functions as formulae
from .complex_functions import Pair, choose
from .complex_numbers import ComplexArray, is_complex, pairs
from .ufuncs import with_derivative

# Below this size NumPy and Python take a whole power by multiplication, which is often exact.
_LARGEST_MULTIPLIED = 100


def on_pairs(formula: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function of real or complex values, from a formula for their parts."""

    def apply(*values: Any) -> Any:
        operands = pairs(*values)
        with capture.in_formula():
            result = formula(*operands)
        return ComplexArray(*result) if isinstance(result, tuple) else result

    return apply


def _one(like: Pair) -> Pair:
    return np.ones_like(like[0]), np.zeros_like(like[0])


def is_zero(z: Pair) -> Array:
    return (z[0] == 0) & (z[1] == 0)


def _fixed_power(z: Pair, exponent: int) -> Pair:
    if not exponent:
        return _one(z)
    product = formulae.whole_power(z, abs(exponent))
    return product if exponent > 0 else formulae.divide(_one(z), product)


def _multiplied_power(z: Pair, exponent: Array) -> Pair:
    """Return a power that differs between elements, and is whole and small, by squaring."""
    size = np.where(abs(exponent) < _LARGEST_MULTIPLIED, abs(exponent), 0).astype(INT32)
    product = _one(z)
    for bit in range(_LARGEST_MULTIPLIED.bit_length()):
        product = choose(size & (1 << bit) != 0, formulae.multiply(product, z), product)
        z = formulae.multiply(z, z)
    return choose(exponent < 0, formulae.divide(_one(z), product), product)


def _general_power(z: Pair, w: Pair) -> Pair:
    return formulae.exp(formulae.multiply(w, formulae.log(z)))


def _power_of_zero(power: Pair, z: Pair, w: Pair) -> Pair:
    """Return the power with NumPy's values at a base of zero, where it is not right already."""
    is_right = (power[0] == 0) & (power[1] == 0) & (w[0] > 0) | is_zero(w) & (power[0] == 1)
    limit = np.where(w[0] > 0, np.zeros_like(w[0]), np.nan)
    power = choose(is_zero(z) & ~is_right, (limit, limit), power)
    return choose(is_zero(w) & ~is_right, _one(w), power)


@ComplexArray.implements("power", "float_power")
def power(base: Any, exponent: Any) -> ComplexArray:
    """Return the principal value of a power."""
    z, w = pairs(base, exponent)
    fixed = None if tracer.holds_tracer(exponent) else np.asarray(exponent)
    is_whole = None
    if fixed is not None:
        is_whole = (fixed == np.rint(fixed.real)) & (abs(fixed) < _LARGEST_MULTIPLIED)
    with capture.in_formula():
        if fixed is not None and not fixed.ndim and fixed == 0.5:
            return ComplexArray(*formulae.sqrt(z))
        if fixed is not None and not fixed.ndim and is_whole:
            result = _fixed_power(z, int(fixed.real))
            return ComplexArray(*(result if fixed.real >= 0 else _power_of_zero(result, z, w)))
        if is_whole is not None and is_whole.all():
            return ComplexArray(*_power_of_zero(_multiplied_power(z, w[0]), z, w))
        result = _general_power(z, w)
        if not is_complex(exponent) if is_whole is None else is_whole.any():
            result = _exact_where_whole(result, z, w)
        return ComplexArray(*_power_of_zero(result, z, w))


def _exact_where_whole(general: Pair, z: Pair, w: Pair) -> Pair:
    is_whole = (w[1] == 0) & (w[0] == np.rint(w[0])) & (abs(w[0]) < _LARGEST_MULTIPLIED)
    product = _multiplied_power(z, w[0])
    # Only the general formula has a slope in the exponent, and only the product has one at zero.
    real, imag = (
        with_derivative(a, b, np.ones_like) for a, b in zip(product, general, strict=True)
    )
    return choose(is_whole, choose(is_zero(z), product, (real, imag)), general)


def _either(test: Callable[[Array], Array]) -> Callable[[Pair], Array]:
    return lambda z: test(z[0]) | test(z[1])


_FORMULAE: dict[Any, Callable[..., Any]] = {
    **formulae.OF_ONE_NUMBER,
    "add": lambda z, w: (z[0] + w[0], z[1] + w[1]),
    "subtract": lambda z, w: (z[0] - w[0], z[1] - w[1]),
    "multiply": formulae.multiply,
    "divide": formulae.divide,
    "absolute": formulae.modulus,
    "equal": lambda z, w: (z[0] == w[0]) & (z[1] == w[1]),
    "not_equal": lambda z, w: (z[0] != w[0]) | (z[1] != w[1]),
    "isnan": _either(np.isnan),
    "isinf": _either(np.isinf),
    "isfinite": lambda z: np.isfinite(z[0]) & np.isfinite(z[1]),
    "logical_not": is_zero,
    np.iscomplex: lambda z: z[1] != 0,
    np.isreal: lambda z: z[1] == 0,
}
ComplexArray.functions.update({name: on_pairs(formula) for name, formula in _FORMULAE.items()})


@tracer.implements(np.angle)
@ComplexArray.implements(np.angle)
def _angle(z: Any, deg: bool = False) -> Array:
    radians = on_pairs(formulae.argument)(z)
    return np.degrees(radians) if deg else radians


@tracer.implements(np.unwrap)
def _unwrap(p: Any, discont: Any = None, axis: int = -1, *, period: Any = 2 * np.pi) -> Array:
    """Return the angles, each moved by whole periods so that none jumps from the one before."""
    angles = np.moveaxis(tracer.as_tracer(p), axis, 0)
    if angles.dtype.kind != "f":
        raise TraceError("unwrap takes only floats")
    steps, half = angles[1:] - angles[:-1], period / 2
    shortest = np.mod(steps + half, period) - half
    shortest = np.where((shortest == -half) & (steps > 0), half, shortest)
    turns = np.where(abs(steps) < (half if discont is None else discont), 0, shortest - steps)
    return np.moveaxis(np.concatenate([angles[:1], angles[1:] + turns.cumsum(0)]), 0, axis).copy()


@ComplexArray.implements(np.isclose)
def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False) -> Array:
    z, w = (ComplexArray(*pair) for pair in pairs(a, b))
    is_close = ((np.abs(z - w) <= atol + rtol * np.abs(w)) & np.isfinite(w)) | np.equal(z, w)
    return is_close | (np.isnan(z) & np.isnan(w)) if equal_nan else is_close


ComplexArray.functions[np.allclose] = binning.allclose
