"""Small matrices are factorised and solved row by row, so that each lane has its own.

Golub and Van Loan (2013), "Matrix Computations", sections 3.4 and 4.2.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..frontend.control_flow import raise_where_numpy_would
from ..frontend.tracer import Array, implements, promoted
from ..ir.graph import TraceError

LARGEST_MATRIX = 32
# Float32 holds the first one's inverse square, and the second.
_NUDGE, _HUGE = 2.0**-60, 2.0**126


class _LogDeterminant(NamedTuple):
    sign: Array
    logabsdet: Array


def _square(a: Any, *others: Any) -> list[Array]:
    matrix, *rest = promoted(a, *others, to_float=True)
    if matrix.ndim != 2 or len(set(matrix.shape)) != 1 or len(matrix) > LARGEST_MATRIX:
        raise TraceError(
            f"linalg takes one square matrix of up to {LARGEST_MATRIX} rows, not shape "
            f"{matrix.shape}"
        )
    return [matrix, *rest]


@implements(np.linalg.cholesky)
def _cholesky(a: Any, *, upper: bool = False) -> Array:
    (matrix,) = _square(a)
    matrix = matrix.T if upper else matrix
    columns: list[Array] = []
    for j in range(len(matrix)):
        column = matrix[j:, j]
        for k, earlier in enumerate(columns):
            column = column - earlier[j - k :] * earlier[j - k]
        columns.append(column * (1 / np.sqrt(column[0])))
    raise_where_numpy_would(~(columns[-1][0] > 0), "Matrix is not positive definite")
    zeros = np.zeros_like(columns[0])
    padded = [np.concatenate([zeros[:j], c]) for j, c in enumerate(columns)]
    return np.stack(padded, axis=int(not upper))


def _eliminate(augmented: Array, *, zero_pivot: float = 1) -> tuple[list[Array], Array]:
    """Return the upper triangle's rows, each from its diagonal on, and the sign of the swaps.

    A column of zeros needs no elimination, and is divided by `zero_pivot`.
    """
    rows, done, sign = list(augmented), [], np.ones_like(augmented[0, 0])
    while rows:
        pivot, *rows = rows
        for i, row in enumerate(rows):
            swap = abs(row[0]) > abs(pivot[0])
            pivot, rows[i] = np.where(swap, row, pivot), np.where(swap, pivot, row)
            sign = np.where(swap, -sign, sign)
        reciprocal = 1 / np.where(pivot[0] == 0, zero_pivot, pivot[0])
        rows = [row[1:] - (row[0] * reciprocal) * pivot[1:] for row in rows]
        done.append(pivot)
    return done, sign


@implements(np.linalg.solve)
def _solve(a: Any, b: Any) -> Array:
    matrix, sides = _square(a, b)
    if sides.ndim not in (1, 2) or len(sides) != len(matrix):
        raise TraceError(f"cannot solve a matrix of shape {matrix.shape} for shape {sides.shape}")
    rows, _ = _eliminate(np.concatenate([matrix, sides.reshape(len(sides), -1)], axis=1))
    raise_where_numpy_would(np.any(np.stack([row[0] for row in rows]) == 0), "Singular matrix")
    solved: list[Array] = []
    for row in reversed(rows):
        rest = row[len(solved) + 1 :]
        for k, known in enumerate(solved):
            rest = rest - row[k + 1] * known
        solved.insert(0, rest / row[0])
    return np.stack(solved).reshape(sides.shape)


def solve_lower(lower: Array, sides: Array) -> Array:
    """Solve by forward substitution, along the last axis of `sides`."""
    solved = []
    for j in range(len(lower)):
        solved.append(sides[..., 0] / lower[j, j])
        sides = sides[..., 1:] - solved[-1][..., None] * lower[j + 1 :, j]
    return np.stack(solved, axis=-1)


@implements(scipy.linalg.cholesky)
def _scipy_cholesky(a: Any, lower: bool = False, *, check_finite: bool = True) -> Array:
    return _cholesky(a, upper=not lower)


@implements(scipy.linalg.cho_factor)
def _cho_factor(a: Any, lower: bool = False, *, check_finite: bool = True) -> tuple[Array, bool]:
    return _cholesky(a, upper=not lower), lower


@implements(scipy.linalg.solve_triangular)
def _solve_triangular(a: Any, b: Any, *, lower: bool = False, check_finite: bool = True) -> Array:
    matrix, sides = _square(a, b)
    if lower:
        return solve_lower(matrix, sides.T).T
    return solve_lower(matrix[::-1, ::-1], sides[::-1].T).T[::-1]


@implements(scipy.linalg.cho_solve)
def _cho_solve(c_and_lower: tuple[Any, bool], b: Any, *, check_finite: bool = True) -> Array:
    factor, sides = _square(c_and_lower[0], b)
    factor = factor if c_and_lower[1] else factor.T
    return _solve_triangular(factor.T, _solve_triangular(factor, sides, lower=True))


@implements(np.linalg.inv)
def _inverse(a: Any) -> Array:
    (matrix,) = _square(a)
    return _solve(matrix, np.eye(len(matrix)))


def _pivots(a: Any, zero_pivot: float = 1) -> tuple[Array, Array]:
    rows, sign = _eliminate(*_square(a), zero_pivot=zero_pivot)
    return np.stack([row[0] for row in rows]), sign


@implements(np.linalg.det)
def _determinant(a: Any) -> Array:
    # A zero pivot would hide its column's cofactors from the gradient, so it is made just nonzero.
    # Adding and subtracting a huge number then rounds the value to zero, and leaves the gradient.
    pivots, sign = _pivots(a, _NUDGE)
    nudged = sign * np.where(pivots == 0, pivots + _NUDGE, pivots).prod()
    return np.where((pivots == 0).any(), (nudged + _HUGE) - _HUGE, nudged)


@implements(np.linalg.slogdet)
def _log_determinant(a: Any) -> _LogDeterminant:
    pivots, sign = _pivots(a)
    return _LogDeterminant(sign * np.sign(pivots).prod(), np.log(abs(pivots)).sum())
