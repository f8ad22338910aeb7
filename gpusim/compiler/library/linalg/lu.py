"""The LU factorisation has partial pivoting, and takes one column of tiles at a time.

Golub and Van Loan (2013), "Matrix Computations", sections 3.2 and 3.4.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...frontend.control_flow import masked_loop
from ...frontend.tracer import Array, holds_tracer, literal
from ...ir.graph import INT32
from ..ufuncs import fma, with_pullback, without_gradient
from . import tiles
from .tiles import TILE, positions, row_of
from .triangular import solve_lower, solve_upper, substitute


class Factors(NamedTuple):
    """`packed` has U, with L below it, and `L @ U` is the matrix with its rows in this `order`.

    As in LAPACK, step `i` swapped row `i` with row `swaps[i]`.
    """

    packed: Array
    swaps: Array
    order: Array


def _swapped(array: Array, row: Array, other: Array) -> Array:
    """Return the array with two rows swapped. Only `other` may differ between lanes."""
    width = array.size // len(array)

    def swap(state: tuple[Array, Array]) -> tuple[Array, Array]:
        old, columns = state[1], positions(*array.shape[1:])
        new = tiles.written(old, other * width + columns, row_of(old, row))
        return np.zeros_like(state[0]), tiles.written(
            new, row * width + columns, row_of(old, other)
        )

    # A loop of at most one trip, so that a vector of lanes that need no swap skips the work.
    return masked_loop(lambda state: state[0], swap, (other != row, array))[1]


def order_after(swaps: Array) -> Array:
    """Return where each row comes from, after these swaps."""
    if not holds_tracer(swaps):
        order = np.arange(len(swaps))
        for row, other in enumerate(swaps):
            order[[row, other]] = order[[other, row]]
        return order
    return tiles.loop(
        len(swaps), lambda i, order: _swapped(order, i, row_of(swaps, i)), positions(len(swaps))
    )


def _apply_earlier_columns(work: Array, column: Array) -> Array:
    """Bring a column of tiles up to date. Those above the diagonal are then finished."""

    def update(row: Array, work: Array) -> Array:
        rows, columns = tiles.strip(work, row), tiles.strip(work.T, column)
        known = tiles.product_of_strips(rows, columns, np.minimum(row, column))
        rest = tiles.tile_of_strip(rows, column) - known
        finished = substitute(tiles.tile_of_strip(rows, row), rest.T, is_unit=True).T
        return tiles.with_tile(work, row, column, np.where(row < column, finished, rest))

    return tiles.loop(len(work) // TILE, update, work)


def _eliminate_below(work: Array, column: Array, within: Array) -> Array:
    """Eliminate below one pivot, only as far as the right of its column of tiles."""
    step = column * TILE + within
    pivot_row = row_of(tiles.tile(work, column, column), within)
    pivot = row_of(pivot_row, within)
    reciprocal = 1 / np.where(pivot == 0, 1, pivot)

    def update(below: Array, work: Array) -> Array:
        row = column + below
        old = tiles.tile(work, row, column)
        multipliers = (row_of(old.T, within) * reciprocal)[:, None]
        new = np.where(positions(TILE) > within, fma(-multipliers, pivot_row, old), old)
        new = np.where(positions(TILE) == within, multipliers, new)
        is_below = row * TILE + positions(TILE, 1) > step
        return tiles.with_tile(work, row, column, np.where(is_below, new, old))

    return tiles.loop(len(work) // TILE - column, update, work)


def _in_tiles(matrix: Array) -> tuple[Array, Array]:
    size = len(matrix)

    def factorise_column(column: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        def pivot_and_eliminate(within: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (work, swaps), step = state, column * TILE + within
            sizes = np.where(positions(size) >= step, abs(row_of(work.T, step)[:size]), -1)
            best = np.where(sizes == sizes.max(), positions(size), size).min()
            # With a NaN in the column, no element is the largest.
            best = np.where(best < size, best, step)
            work = _eliminate_below(_swapped(work, step, best), column, within)
            return work, tiles.written(swaps, step, best)

        state = (_apply_earlier_columns(state[0], column), state[1])
        return tiles.loop(np.minimum(size - column * TILE, TILE), pivot_and_eliminate, state)

    start = (tiles.padded(matrix), positions(size))
    work, swaps = tiles.loop(tiles.count_tiles(size), factorise_column, start)
    return work[:size, :size], swaps


def factorise(matrix: Array) -> Factors:
    """Return the factors, which have no derivative. Those of a plain matrix are plain."""
    if holds_tracer(matrix):
        packed, swaps = _in_tiles(without_gradient(matrix))
    else:
        packed, swaps, _ = lapack.dgetrf(matrix)
    return Factors(packed, swaps, order_after(swaps))


def differentiable_factors(matrix: Array) -> Factors:
    factors = factorise(matrix)
    packed = with_pullback(factors.packed, (matrix, factors.order), _pull_back)
    return factors._replace(packed=packed)


def _pull_back(cotangent: Array, packed: Array, matrix: Array, order: Array) -> tuple[Array, None]:
    lower = tiles.lower_triangle(packed, -1) + tiles.identity(len(packed), packed.dtype)
    by_lower = lower.T @ tiles.lower_triangle(cotangent, -1)
    by_upper = tiles.lower_triangle(cotangent.T).T @ tiles.lower_triangle(packed.T)
    inner = np.where(tiles.lower_mask(packed, -1), by_lower, by_upper)
    permuted = solve_upper(packed.T, solve_upper(packed, inner).T, is_unit=True).T
    return row_of(permuted, inverse_order(order)), None


def inverse_order(order: Array) -> Array:
    if not holds_tracer(order):
        return np.argsort(order)
    return tiles.written(positions(len(order)), order, positions(len(order)))


def solve_by_factors(packed: Array, order: Array, sides: Array, is_transposed: bool) -> Array:
    """Return the solution for each row of `sides`, with the matrix or its transpose."""
    if is_transposed:
        permuted = solve_upper(packed.T, solve_lower(packed.T, sides), is_unit=True)
        return row_of(permuted.T, inverse_order(order)).T
    return solve_upper(packed, solve_lower(packed, row_of(sides.T, order).T, is_unit=True))


def sign_of_swaps(swaps: Array) -> Array:
    is_swap = swaps != positions(len(swaps))
    return np.where(is_swap, literal(-1, INT32), 1).prod()
