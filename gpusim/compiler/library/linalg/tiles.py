"""A large matrix is read and written in square tiles, which stay in registers meanwhile.

A strip is a row of tiles. A matrix that ends inside a tile is read as if its last row and column
went on, so each algorithm is arranged to keep that padding out of the elements before it.
"""

from collections.abc import Callable

import numpy as np

from ...frontend.control_flow import counted_loop, stacking_loop
from ...frontend.tracer import Array, Number, Tracer, as_node, holds_tracer, literal, quotient
from ...ir import build
from ...ir.graph import BOOL, INT32, Loop
from ...ir.tree import Tree
from ..indexing import rows_at

TILE = 4
# Up to this many rows, a triangular matrix is quicker in straight-line code than in tiles.
LARGEST_UNROLLED = 20
# Up to this many, differentiating such code is quicker than a closed form, and compiles quickly.
LARGEST_DIFFERENTIATED = 8
# A product over this many tiles is long enough to be lowered as a loop that keeps all its totals
# in registers. It also spares the numpy back end most of its trips.
_TILES_IN_A_RUN = 5


def count_tiles(extent: int) -> int:
    return -(-extent // TILE)


def loop(trips: Number, body: Callable[[Array, Tree], Tree], initial: Tree) -> Tree:
    """Return `counted_loop`, with a counter of the type that positions have."""
    if isinstance(trips, int):
        # Given a literal, the CUDA compiler would take seconds to unroll the loop.
        trips = Tracer(build.constant(trips, INT32, literal=False))
    return counted_loop(trips, lambda trip, carry: body(trip.astype(INT32), carry), initial)


def parallel_loop(trips: Array, body: Callable[[Array, Array], Array], matrix: Array) -> Array:
    """Return `loop`, where no trip uses a tile that another writes. A warp may share the trips."""
    (node,) = as_node(loop(trips, body, matrix)).inputs
    return Tracer(Loop.of(node)._replace(is_parallel=True).results()[0])


def positions(*shape: int) -> Array:
    """Return `np.arange` in this shape. It takes no memory in a kernel."""
    return Tracer(build.iota(shape))


def row_of(matrix: Array, row: Number) -> Array:
    return rows_at(matrix, row, matrix.dtype)


def written(array: Array, places: Number, values: Number) -> Array:
    """Return the array with new values at these flat positions, which all differ."""
    nodes = (as_node(array), as_node(places, INT32), as_node(values, array.dtype))
    return Tracer(build.update("set_distinct", *nodes))


def lower_mask(matrix: Array, offset: int = 0) -> Array:
    """Return where the lower triangle is, as a plain array if the matrix is one."""
    mask = np.tri(matrix.shape[0], matrix.shape[1], offset, dtype=bool)
    return literal(mask, BOOL) if holds_tracer(matrix) else mask


def lower_triangle(matrix: Array, offset: int = 0) -> Array:
    return np.where(lower_mask(matrix, offset), matrix, 0)


def mirrored(matrix: Array) -> Array:
    """Return the symmetric matrix that has this lower triangle."""
    return np.where(lower_mask(matrix), matrix, matrix.T)


def folded(cotangent: Array) -> Array:
    """Return the cotangent of a matrix, given that of its `mirrored` form."""
    return lower_triangle(cotangent) + lower_triangle(cotangent.T, -1)


def identity(size: int, dtype: np.dtype) -> Array:
    return (positions(size, 1) == positions(size)).astype(dtype)


def padded_rows(matrix: Array) -> Array:
    """Return the matrix with its last row repeated to the end of a tile."""
    whole = count_tiles(len(matrix)) * TILE
    return matrix if whole == len(matrix) else row_of(matrix, positions(whole))


def padded(matrix: Array) -> Array:
    return padded_rows(padded_rows(matrix).T).T


def strip(matrix: Array, row: Array) -> Array:
    if len(matrix) % TILE:
        return row_of(matrix, row * TILE + positions(TILE))
    return row_of(matrix.reshape(-1, TILE, matrix.shape[1]), row)


def tile_of_strip(rows: Array, column: Array) -> Array:
    return strip(rows.T, column).T


def tile(matrix: Array, row: Array, column: Array) -> Array:
    return tile_of_strip(strip(matrix, row), column)


def with_tile(matrix: Array, row: Number, column: Array, values: Array) -> Array:
    """Return the padded matrix with one tile replaced."""
    width = matrix.shape[1]
    offsets = np.arange(len(values))[:, None] * width + np.arange(TILE)
    return written(matrix, (row * width + column) * TILE + literal(offsets, INT32), values)


def product_of_strips(left: Array, right: Array, tiles: Array) -> Array:
    """Return `left @ right.T` over only the first so many tiles of two strips."""

    def add_products(total: Array, width: int, first: Number, count: Array) -> Array:
        pieces = [
            each.T[: each.shape[1] // width * width].reshape(-1, width, len(each))
            for each in (left, right)
        ]

        def add_one(piece: Array, total: Array) -> Array:
            of_left, of_right = (row_of(each, first + piece) for each in pieces)
            return total + of_left.T @ of_right

        return loop(count, add_one, total)

    total = np.zeros_like(left, shape=(len(left), len(right)))
    if left.shape[1] <= (_TILES_IN_A_RUN + 1) * TILE:
        return add_products(total, TILE, 0, tiles)
    runs = quotient(tiles, literal(_TILES_IN_A_RUN, INT32))
    total = add_products(total, _TILES_IN_A_RUN * TILE, 0, runs)
    return add_products(total, TILE, runs * _TILES_IN_A_RUN, tiles - runs * _TILES_IN_A_RUN)


def by_strips(function: Callable[[Array], Array], rows: Array) -> Array:
    """Apply a function that treats each row apart from the others, to one strip at a time."""
    if len(rows) <= TILE:
        return function(rows)

    def apply(row: Array, _: None) -> tuple[None, Array]:
        return None, function(strip(rows, row.astype(INT32)))

    strips = stacking_loop(literal(count_tiles(len(rows)), INT32), apply, None)[1]
    return strips.reshape(-1, strips.shape[-1])[: len(rows)]
