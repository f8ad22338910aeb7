"""Cholesky's factorisation is left-looking, so each tile is the result of one long product.

Golub and Van Loan (2013), "Matrix Computations", section 4.2. The derivative runs the factorisation
backwards for twice its work: Murray (2016), "Differentiation of the Cholesky decomposition".
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...frontend.failures import fail_where
from ...frontend.tracer import Array, holds_tracer
from ..ufuncs import with_pullback, without_gradient
from . import tiles
from .triangular import solve_lower, solve_upper, substitute

_NOT_POSITIVE = "Matrix is not positive definite"


@functools.cache
def _raises_for_nan(real_function: Callable[[np.ndarray], Any]) -> bool:
    """Some builds of LAPACK report a pivot that is NaN, and others carry on."""
    try:
        real_function(np.array([[np.nan]]))
    except np.linalg.LinAlgError:
        return True
    return False


def _unrolled(matrix: Array) -> tuple[Array, Array]:
    """Return the factor, and the pivots whose square roots are on its diagonal."""
    columns: list[Array] = []
    pivots = []
    for j in range(len(matrix)):
        column = matrix[j:, j]
        for k, earlier in enumerate(columns):
            column = column - earlier[j - k :] * earlier[j - k]
        pivots.append(column[0])
        root = np.sqrt(column[:1])
        columns.append(np.concatenate([root, column[1:] * (1 / root)]))
    zeros = np.zeros_like(columns[0])
    padded = [np.concatenate([zeros[:j], column]) for j, column in enumerate(columns)]
    return np.stack(padded, 1), np.stack(pivots)


def _in_tiles(matrix: Array) -> tuple[Array, Array]:
    """Return the matrix with the factor in its lower triangle, and the pivots."""
    size, count = len(matrix), tiles.count_tiles(len(matrix))

    def factorise_column(column: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        def subtract_earlier(below: Array, work: Array) -> Array:
            row = column + below
            rows = tiles.strip(work, row)
            old = tiles.tile_of_strip(rows, column)
            new = old - tiles.product_of_strips(rows, tiles.strip(work, column), column)
            is_lower = (below > 0) | tiles.lower_mask(old)
            return tiles.with_tile(work, row, column, np.where(is_lower, new, old))

        work = tiles.parallel_loop(count - column, subtract_earlier, state[0])
        corner = tiles.tile(work, column, column)
        factor, pivots = _unrolled(corner)
        corner = np.where(tiles.lower_mask(corner), factor, corner)

        def divide(below: Array, work: Array) -> Array:
            row = column + below + 1
            solved = substitute(factor, tiles.tile(work, row, column))
            return tiles.with_tile(work, row, column, solved)

        work = tiles.with_tile(work, column, column, corner)
        work = tiles.parallel_loop(count - column - 1, divide, work)
        return work, tiles.with_tile(state[1], 0, column, pivots[None])

    start = tiles.padded(matrix)
    work, pivots = tiles.loop(count, factorise_column, (start, np.zeros_like(start[:1])))
    return work[:size, :size], pivots[0, :size]


def cholesky(
    matrix: Array, real_function: Callable[[np.ndarray], Any], *, keeps_upper: bool = False
) -> Array:
    """Return the lower factor of the matrix that has this lower triangle.

    It fails where `real_function` would. With `keeps_upper`, the elements above the diagonal are
    the matrix's own, as LAPACK leaves them.
    """
    if not holds_tracer(matrix):
        return _of_plain_matrix(matrix)
    if len(matrix) <= tiles.LARGEST_UNROLLED:
        factor, pivots = _unrolled(matrix)
        factor = np.where(tiles.lower_mask(matrix), factor, matrix) if keeps_upper else factor
    else:
        matrix = matrix if keeps_upper else tiles.lower_triangle(matrix)
        factor, pivots = _in_tiles(without_gradient(matrix))
    if len(matrix) > tiles.LARGEST_DIFFERENTIATED:
        factor = with_pullback(factor, (matrix,), _pull_back_all if keeps_upper else _pull_back)
    has_failed = ~(pivots > 0) if _raises_for_nan(real_function) else pivots <= 0
    fail_where(has_failed, np.linalg.LinAlgError(_NOT_POSITIVE))
    return factor


def _of_plain_matrix(matrix: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError as error:
        fail_where(True, error)
        raise


def solve_by_cholesky(factor: Array, sides: Array) -> Array:
    """Return the solution along the last axis, given the lower factor of the matrix."""
    return solve_upper(factor.T, solve_lower(factor, sides))


def _pull_back(cotangent: Array, factor: Array, matrix: Array) -> tuple[Array]:
    """For the symmetric gradient `S`, the lower triangle of `2 S @ factor` is the cotangent's."""
    twice = _symmetric_solution(factor[::-1, ::-1].T, cotangent[::-1, ::-1].T)[::-1, ::-1]
    return (np.where(tiles.lower_mask(matrix, -1), twice, tiles.lower_triangle(twice / 2)),)


def _pull_back_all(cotangent: Array, factor: Array, matrix: Array) -> tuple[Array]:
    (of_lower,) = _pull_back(cotangent, factor, matrix)
    return (np.where(tiles.lower_mask(matrix), of_lower, cotangent),)


def _symmetric_solution(lower: Array, sides: Array) -> Array:
    """Return the symmetric `S` for which `lower @ S` has the lower triangle of `sides`."""
    size, fixed = len(lower), without_gradient(lower)

    def solve_row(row: Array, work: Array) -> Array:
        rows = tiles.strip(fixed, row)
        corner = tiles.lower_triangle(tiles.tile_of_strip(rows, row))

        def left_to_solve(column: Array, work: Array) -> Array:
            known = tiles.product_of_strips(rows, tiles.strip(work, column), row)
            return tiles.tile(work, row, column) - known

        def solve_tile(column: Array, work: Array) -> Array:
            solved = substitute(corner, left_to_solve(column, work).T)
            work = tiles.with_tile(work, column, row, solved)
            return tiles.with_tile(work, row, column, solved.T)

        work = tiles.parallel_loop(row, solve_tile, work)
        both_sides = tiles.mirrored(tiles.lower_triangle(left_to_solve(row, work)) @ corner.T)
        solved = substitute(corner, substitute(corner, both_sides).T)
        return tiles.with_tile(work, row, row, solved)

    start = tiles.padded(without_gradient(sides))
    solution = tiles.loop(tiles.count_tiles(size), solve_row, start)[:size, :size]
    return with_pullback(solution, (lower, sides), _pull_back_solution)


def _pull_back_solution(
    cotangent: Array, solution: Array, lower: Array, sides: Array
) -> tuple[Array, Array]:
    inner = solve_upper(lower.T, solve_upper(lower.T, cotangent).T)
    of_sides = tiles.lower_triangle(tiles.folded(inner) @ tiles.lower_triangle(lower))
    return tiles.lower_triangle(-(of_sides @ solution)), of_sides
