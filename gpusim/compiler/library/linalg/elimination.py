"""Gaussian elimination of a small matrix is straight-line code, which swaps rows by choosing.

Golub and Van Loan (2013), "Matrix Computations", section 3.4.
"""

import numpy as np

from ...frontend.tracer import Array

# Float32 holds the first one's inverse square, and the second.
NUDGE, _HUGE = 2.0**-60, 2.0**126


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


def solve(matrix: Array, sides: Array) -> tuple[Array, Array]:
    """Return the solution for each row of `sides`, and the pivots."""
    rows, _ = _eliminate(np.concatenate([matrix, sides.T], axis=1))
    solved: list[Array] = []
    for row in reversed(rows):
        rest = row[len(solved) + 1 :]
        for k, known in enumerate(solved):
            rest = rest - row[k + 1] * known
        solved.insert(0, rest / row[0])
    return np.stack(solved).T, np.stack([row[0] for row in rows])


def pivots_and_sign(matrix: Array, zero_pivot: float = 1) -> tuple[Array, Array]:
    rows, sign = _eliminate(matrix, zero_pivot=zero_pivot)
    return np.stack([row[0] for row in rows]), sign


def determinant(matrix: Array) -> Array:
    # A zero pivot would hide its column's cofactors from the gradient, so it is made just nonzero.
    # Adding and subtracting a huge number then rounds the value to zero, and leaves the gradient.
    pivots, sign = pivots_and_sign(matrix, NUDGE)
    nudged = sign * np.where(pivots == 0, pivots + NUDGE, pivots).prod()
    return np.where((pivots == 0).any(), (nudged + _HUGE) - _HUGE, nudged)
