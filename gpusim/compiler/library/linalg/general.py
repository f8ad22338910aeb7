"""A general matrix's solutions, inverse and determinant come from its LU factors.

Their derivatives are further solutions with the same factors, so a gradient factorises no large
matrix again.
"""

import functools

import numpy as np

from ...frontend.failures import current_block, fail_where
from ...frontend.tracer import Array, holds_tracer, promoted
from ..ufuncs import with_pullback, without_gradient
from . import elimination, lu, tiles

# Straight-line elimination is quicker up to 24 rows, but soon takes seconds to compile. A model is
# compiled into several kernels, and a method's own Jacobian into only one.
_LARGEST_UNROLLED, _LARGEST_UNROLLED_OUTSIDE_MODELS = 10, 24


def fail_if_singular(pivots: Array) -> None:
    fail_where(pivots == 0, np.linalg.LinAlgError("Singular matrix"))


def solve(matrix: Array, sides: Array) -> Array:
    """Return the solution for each row of `sides`."""
    if not holds_tracer(matrix):
        packed, _, order = lu.factorise(matrix)
        fail_if_singular(np.diagonal(packed))
        return lu.solve_by_factors(packed, order, sides, False)
    matrix, sides = promoted(matrix, sides)
    if len(matrix) <= _LARGEST_UNROLLED:
        solved, pivots = elimination.solve(matrix, sides)
        fail_if_singular(pivots)
        return with_pullback(solved, (matrix, sides), _pull_back_unrolled)
    packed, _, order = lu.factorise(matrix)
    fail_if_singular(np.diagonal(packed))
    return _solution(matrix, packed, order, sides, False)


def _pull_back_unrolled(
    cotangent: Array, solved: Array, matrix: Array, sides: Array
) -> tuple[Array, Array]:
    of_sides = solve(matrix.T, cotangent)
    return -(of_sides.T @ solved), of_sides


def inverse(matrix: Array) -> Array:
    return solve(matrix, tiles.identity(len(matrix), matrix.dtype)).T


def _solution(
    matrix: Array, packed: Array, order: Array, sides: Array, is_transposed: bool
) -> Array:
    solved = lu.solve_by_factors(packed, order, without_gradient(sides), is_transposed)
    return with_pullback(solved, (matrix, packed, order, sides), _PULLBACKS[is_transposed])


def _pull_back_solution(
    is_transposed: bool, cotangent: Array, solved: Array, *inputs: Array
) -> tuple[Array | None, ...]:
    matrix, packed, order, _ = inputs
    of_sides = _solution(matrix, packed, order, cotangent, not is_transposed)
    of_matrix = -(of_sides.T @ solved)
    return of_matrix.T if is_transposed else of_matrix, None, None, of_sides


_PULLBACKS = [functools.partial(_pull_back_solution, each) for each in (False, True)]


def _transposed_inverse(matrix: Array, packed: Array, order: Array) -> Array:
    return _solution(matrix, packed, order, tiles.identity(len(matrix), matrix.dtype), False)


def _pull_back_logarithm(
    cotangent: Array, _: Array, matrix: Array, packed: Array, order: Array
) -> tuple[Array | None, ...]:
    return cotangent * _transposed_inverse(matrix, packed, order), None, None


def _sign_and_logarithm(pivots: Array, sign: Array) -> tuple[Array, Array]:
    return sign * np.sign(pivots).prod(), np.log(abs(pivots)).sum()


def log_determinant(matrix: Array) -> tuple[Array, Array]:
    """Return the determinant's sign, and the logarithm of its size."""
    if len(matrix) <= tiles.LARGEST_DIFFERENTIATED:
        return _sign_and_logarithm(*elimination.pivots_and_sign(matrix))
    packed, swaps, order = lu.factorise(matrix)
    is_in_model = current_block() is not None
    if len(matrix) <= (_LARGEST_UNROLLED if is_in_model else _LARGEST_UNROLLED_OUTSIDE_MODELS):
        pivots, sign = elimination.pivots_and_sign(without_gradient(matrix))
    else:
        pivots, sign = np.diagonal(packed), lu.sign_of_swaps(swaps)
    sign, logarithm = _sign_and_logarithm(pivots, sign)
    return sign, with_pullback(logarithm, (matrix, packed, order), _pull_back_logarithm)


def _product(pivots: Array, sign: Array) -> Array:
    """Return the determinant. As in NumPy, it is right even if a partial product overflows."""
    direct = sign * pivots.prod()
    sign, logarithm = _sign_and_logarithm(pivots, sign)
    by_logarithms = sign * np.exp(logarithm)
    # The direct product has less rounding, and keeps a whole number whole.
    return np.where(abs(direct - by_logarithms) < 1e-3 * abs(by_logarithms), direct, by_logarithms)


def determinant(matrix: Array) -> Array:
    if len(matrix) <= tiles.LARGEST_DIFFERENTIATED:
        return elimination.determinant(matrix)
    packed, swaps, order = lu.factorise(matrix)
    value = _product(np.diagonal(packed), lu.sign_of_swaps(swaps))
    return with_pullback(value, (matrix, packed, swaps, order), _pull_back_determinant)


def _pull_back_determinant(
    cotangent: Array, value: Array, matrix: Array, packed: Array, swaps: Array, order: Array
) -> tuple[Array | None, ...]:
    """The cofactors of a singular matrix are those of one whose zero pivots are just nonzero."""
    largest = without_gradient(abs(packed).max())
    nudge = elimination.NUDGE * np.where(largest > 0, largest, 1)
    is_diagonal = tiles.identity(len(packed), np.dtype(bool))
    nudged = np.where(is_diagonal & (packed == 0), nudge, packed)
    of_nudged = _product(np.diagonal(nudged), lu.sign_of_swaps(swaps))
    cofactors = np.where(value == 0, of_nudged, value) * _transposed_inverse(matrix, nudged, order)
    # With two zero pivots every cofactor is zero, and the inverse may have overflowed.
    is_flat = ((np.diagonal(packed) == 0).sum() > 1) & np.isnan(cofactors)
    return cotangent * np.where(is_flat, 0, cofactors), None, None, None
