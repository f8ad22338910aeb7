"""Triangular systems are solved by substitution, with each right-hand side along the last axis.

Golub and Van Loan (2013), "Matrix Computations", section 3.1.
"""

import functools

import numpy as np

from ...frontend.capture import in_formula
from ...frontend.tracer import Array, holds_tracer, promoted
from ..ufuncs import with_pullback, without_gradient
from . import tiles


def substitute(lower: Array, sides: Array, is_unit: bool = False) -> Array:
    """Return the solution in straight-line code."""
    solved = []
    for j in range(len(lower)):
        solved.append(sides[..., 0] if is_unit else sides[..., 0] / lower[j, j])
        sides = sides[..., 1:] - solved[-1][..., None] * lower[j + 1 :, j]
    return np.stack(solved, axis=-1)


def _solve_strip(lower: Array, sides: Array, is_unit: bool = False) -> Array:
    """Return the solution for a few right-hand sides, in loops that have no derivative."""

    def solve_tile(place: Array, solved: Array) -> Array:
        rows = tiles.strip(lower, place)
        rest = tiles.tile_of_strip(solved, place) - tiles.product_of_strips(solved, rows, place)
        found = substitute(tiles.tile_of_strip(rows, place), rest, is_unit)
        return tiles.with_tile(solved, 0, place, found)

    start = tiles.padded_rows(sides.T).T
    return tiles.loop(tiles.count_tiles(len(lower)), solve_tile, start)[:, : len(lower)]


def _pull_back(
    is_unit: bool, cotangent: Array, solved: Array, lower: Array, sides: Array
) -> tuple[Array, Array]:
    of_sides = solve_upper(lower.T, cotangent, is_unit)
    return tiles.lower_triangle(-(of_sides.T @ solved), -is_unit), of_sides


_PULLBACKS = [functools.partial(_pull_back, is_unit) for is_unit in (False, True)]


def solve_lower(lower: Array, sides: Array, is_unit: bool = False) -> Array:
    """Return `x` for which `lower @ x` is `sides`, along the last axis of both.

    Only the lower triangle is read, and if the matrix `is_unit` its diagonal is taken to be ones.
    """
    if len(lower) <= tiles.LARGEST_DIFFERENTIATED or not holds_tracer((lower, sides)):
        return substitute(lower, sides, is_unit)
    lower, sides = promoted(lower, sides, to_float=True)
    with in_formula():
        rows = sides.reshape(-1, len(lower))
        if len(lower) <= tiles.LARGEST_UNROLLED:
            solved = substitute(lower, rows, is_unit)
        else:
            solve = functools.partial(_solve_strip, without_gradient(lower), is_unit=is_unit)
            solved = tiles.by_strips(solve, without_gradient(rows))
        return with_pullback(solved, (lower, rows), _PULLBACKS[is_unit]).reshape(sides.shape)


def solve_upper(upper: Array, sides: Array, is_unit: bool = False) -> Array:
    """Return the same as `solve_lower`, for an upper triangle."""
    return solve_lower(upper[::-1, ::-1], sides[..., ::-1], is_unit)[..., ::-1]
