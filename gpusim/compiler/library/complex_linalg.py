"""Most problems for a complex matrix are problems for a real one with twice as many rows."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from ..frontend import capture, tracer
from ..frontend.control_flow import counted_loop
from ..frontend.failures import fail_where
from ..frontend.tracer import Array
from ..ir.graph import INT32
from .complex_functions import Pair
from .complex_numbers import ComplexArray, as_complex, is_complex, pairs, to_complex

# The terms of an expansion by cofactors grow quickly with the number of rows.
_LARGEST_EXPANDED = 4


def _embedded(a: Any) -> Array:
    """Return the real matrix that acts on stacked real and imaginary parts as this one does."""
    real, imag = pairs(a)[0]
    if real.ndim < 2 or real.shape[-1] != real.shape[-2]:
        raise np.linalg.LinAlgError("Last 2 dimensions of the array must be square")
    halves = [np.concatenate([real, -imag], -1), np.concatenate([imag, real], -1)]
    return np.concatenate(halves, -2)


@ComplexArray.implements(np.linalg.solve)
def _solve(a: Any, b: Any) -> ComplexArray:
    sides = as_complex(b)
    if not is_complex(a):
        return sides.each_part(lambda part: np.linalg.solve(a, part))
    axis = 0 if sides.ndim == 1 else -2
    solution = np.linalg.solve(_embedded(a), np.concatenate(sides.parts(), axis))
    return ComplexArray(*(half.copy() for half in np.split(solution, 2, axis)))


@ComplexArray.implements(np.linalg.inv)
def _inverse(a: Any) -> ComplexArray:
    shape = as_complex(a).shape
    return _solve(a, np.broadcast_to(np.eye(shape[-1]), shape))


@ComplexArray.implements(scipy.linalg.expm)
def _expm(A: Any) -> ComplexArray:
    whole = tracer.apply_function(scipy.linalg.expm, [_embedded(A)], {})
    columns = whole[..., : whole.shape[-1] // 2]
    return ComplexArray(*(half.copy() for half in np.split(columns, 2, -2)))


def _product_of_pivots(matrix: Any) -> ComplexArray:
    """Return the determinant by Gaussian elimination with partial pivoting."""
    rows = np.arange(len(matrix))

    def eliminate(step: Array, state: tuple[Pair, Pair]) -> tuple[Pair, Pair]:
        rest, product = (ComplexArray(*pair) for pair in state)
        best = np.argmax(np.where(rows >= step, np.abs(rest[:, step]), -1))
        rest = rest[np.where(rows == step, best, np.where(rows == best, step, rows))]
        pivot = rest[step, step]
        factors = np.where((rows > step) & (pivot != 0), rest[:, step] / pivot, 0)
        rest = rest - factors[:, None] * rest[step]
        return rest.parts(), (product * np.where(best == step, pivot, -pivot)).parts()

    with capture.in_formula():
        start = matrix.parts(), np.ones_like(matrix[0, 0]).parts()
        return ComplexArray(*counted_loop(tracer.literal(len(rows), INT32), eliminate, start)[1])


@ComplexArray.implements(np.linalg.det)
def _determinant(a: Any) -> ComplexArray:
    matrix, order = as_complex(a), _embedded(a).shape[-1] // 2
    if not order or (order > _LARGEST_EXPANDED and matrix.ndim > 2):
        raise ComplexArray.refusal(f"the determinant of an array of shape {matrix.shape}")
    if order > _LARGEST_EXPANDED:
        return _product_of_pivots(matrix)

    @functools.cache
    def minor(columns: tuple[int, ...]) -> ComplexArray:
        """Return the determinant of these columns of as many of the last rows."""
        entries = [matrix[..., order - len(columns), column] for column in columns]
        if len(columns) == 1:
            return entries[0].copy()
        terms = [e * minor(columns[:i] + columns[i + 1 :]) for i, e in enumerate(entries)]
        return functools.reduce(lambda rest, term: term - rest, reversed(terms))

    return minor(tuple(range(order)))


@ComplexArray.implements(np.linalg.matrix_power)
def _matrix_power(a: Any, n: int) -> ComplexArray:
    matrix, n = as_complex(a), operator.index(n)
    if n < 0:
        return _matrix_power(_inverse(matrix), -n)
    if n == 0:
        return to_complex(np.broadcast_to(np.eye(_embedded(a).shape[-1] // 2), matrix.shape))
    if n == 1:
        return matrix
    power = _matrix_power(matrix @ matrix, n // 2)
    return power @ matrix if n % 2 else power


@ComplexArray.implements(np.linalg.multi_dot)
def _multi_dot(arrays: Any) -> Any:
    factors = [as_complex(each) if is_complex(each) else tracer.as_tracer(each) for each in arrays]
    if len(factors) < 2 or any(each.ndim != 2 for each in factors[1:-1]):
        raise ComplexArray.refusal("multi_dot with these arguments")
    return functools.reduce(np.dot, factors)


def _checks_like_scipy(function: Callable[..., ComplexArray]) -> Callable[..., ComplexArray]:
    def apply(a: Any, b: Any = None, *, check_finite: bool = True) -> ComplexArray:
        operands = [a] if b is None else [a, b]
        for operand in map(as_complex, operands if check_finite else []):
            fail_where(~np.isfinite(operand), ValueError("array must not contain infs or NaNs"))
        if as_complex(a).ndim > 2:
            raise ComplexArray.refusal("a stack of matrices in scipy.linalg")
        return function(*operands)

    return apply


ComplexArray.functions.update(
    {
        scipy.linalg.solve: _checks_like_scipy(_solve),
        scipy.linalg.inv: _checks_like_scipy(_inverse),
        scipy.linalg.det: _checks_like_scipy(_determinant),
    }
)
