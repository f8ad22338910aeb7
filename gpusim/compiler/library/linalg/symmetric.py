"""A symmetric matrix is made tridiagonal by reflections, and then diagonal by implicit QL steps.

Golub and Van Loan (2013), "Matrix Computations", section 8.3; Martin and Wilkinson (1968), "The
implicit QL algorithm", Numerische Mathematik 12. Each lane takes as many steps as it needs.
"""

from typing import NamedTuple

import numpy as np

from ...frontend.control_flow import masked_loop
from ...frontend.failures import fail_where
from ...frontend.tracer import Array, literal
from ...ir.graph import INT32
from ..ufuncs import fma, with_pullback, without_gradient
from . import tiles
from .eigenvector_signs import with_arbitrary_signs
from .tiles import positions, row_of, written

# An eigenvalue takes two steps or so.
_MOST_STEPS = 100
# This is negligible in a matrix whose largest element is near 1, and float32 still holds it.
_FLOOR = 1e-36


class _Tridiagonal(NamedTuple):
    """This is a matrix in the basis whose vectors are the rows of `basis`.

    `beside[i]` joins rows `i` and `i + 1`, and its last element is zero.
    """

    diagonal: Array
    beside: Array
    basis: Array


def _nonzero(divisor: Array) -> Array:
    return np.where(divisor == 0, 1, divisor)


def _reflection(row: Array, last: Array) -> tuple[Array, Array]:
    """Return `v` and `t`, for which `I - t v v.T` makes the row zero before its element `last`."""
    places = positions(len(row))
    scale = _nonzero(np.where(places <= last, abs(row), 0).max())
    before, kept = np.where(places < last, row / scale, 0), row_of(row, last) / scale
    excess = before @ before
    length = np.copysign(np.sqrt(kept * kept + excess), kept)
    vector = np.where(places == last, 1, before / _nonzero(kept + length))
    return vector, np.where(excess == 0, 0, (kept + length) / length)


def _tridiagonal(matrix: Array) -> _Tridiagonal:
    size = len(matrix)

    def reflect(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (work, basis), row = state, size - 1 - step
        vector, weight = _reflection(row_of(work, row), row - 1)
        image = weight * (work @ vector)
        image = image - (weight / 2 * (image @ vector)) * vector
        work = work - (vector[:, None] * image + image[:, None] * vector)
        return work, basis - vector[:, None] * (weight * (vector @ basis))

    work, basis = matrix, tiles.identity(size, matrix.dtype)
    if size > 2:
        work, basis = tiles.loop(size - 2, reflect, (work, basis))
    beside = np.concatenate([np.diagonal(work, -1), np.zeros_like(work, shape=1)])
    return _Tridiagonal(np.diagonal(work), beside, basis)


def _rotation(x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Return the cosine and the sine of the direction of (x, y), and its length."""
    scale = np.maximum(abs(x), abs(y))
    x, y = np.where(scale == 0, 1, x / scale), np.where(scale == 0, 0, y / scale)
    length = np.sqrt(x * x + y * y)
    return x / length, y / length, length * scale


def _joins_rows(matrix: _Tridiagonal, row: Array) -> Array:
    """Return whether the element beside the diagonal in these rows is more than rounding."""
    neighbours = abs(row_of(matrix.diagonal, row)) + abs(row_of(matrix.diagonal, row + 1))
    coupling = abs(row_of(matrix.beside, row))
    return (neighbours + coupling > neighbours) & (coupling > _FLOOR)


def _ql_step(matrix: _Tridiagonal, first: Array) -> _Tridiagonal:
    """Take one step with Wilkinson's shift, on the block that starts at row `first`."""
    size = len(matrix.diagonal)
    places = positions(size)
    last = np.where((places < first) | _joins_rows(matrix, places), size - 1, places).min()
    top, coupling = row_of(matrix.diagonal, first), row_of(matrix.beside, first)
    half_gap = (row_of(matrix.diagonal, first + 1) - top) / 2
    spread = np.copysign(_rotation(half_gap, coupling)[2], half_gap)
    shift = top - coupling * (coupling / (half_gap + spread))

    def rotate(turn: Array, state: tuple) -> tuple:
        (diagonal, beside, basis), (sine, cosine, moved, lead) = state
        row = size - 2 - turn
        coupling, below = row_of(beside, row), row_of(diagonal, row + 1)
        # Lanes share the loop, so each waits here for the last row of its own block.
        is_waiting, is_starting = row >= last, row + 1 >= last
        lead = np.where(is_starting, below - shift, lead)
        bulge = np.where(is_waiting, 0, np.where(is_starting, coupling, sine * coupling))
        rest = cosine * coupling
        cosine, sine, length = _rotation(np.where(is_waiting, 1, lead), bulge)
        below = below - moved
        change = (row_of(diagonal, row) - below) * sine + 2 * cosine * rest
        moved, lead = sine * change, cosine * change - rest
        diagonal = written(diagonal, row + 1, below + moved)
        length = np.where(is_starting, 0, length)
        beside = written(beside, row + 1, np.where(is_waiting, row_of(beside, row + 1), length))
        upper, lower = row_of(basis, row), row_of(basis, row + 1)
        pair = np.stack([fma(cosine, upper, -sine * lower), fma(sine, upper, cosine * lower)])
        basis = written(basis, row * size + positions(2, size), pair)
        return _Tridiagonal(diagonal, beside, basis), (sine, cosine, moved, lead)

    one, zero = np.ones_like(top), np.zeros_like(top)
    start = (matrix, (one, one, zero, zero))
    (diagonal, beside, basis), (_, _, moved, lead) = tiles.loop(size - 1 - first, rotate, start)
    return _Tridiagonal(written(diagonal, first, top - moved), written(beside, first, lead), basis)


def _diagonalised(matrix: _Tridiagonal) -> _Tridiagonal:
    def isolate(row: Array, state: tuple[_Tridiagonal, Array]) -> tuple[_Tridiagonal, Array]:
        matrix, steps = masked_loop(
            lambda each: _joins_rows(each[0], row) & (each[1] < _MOST_STEPS),
            lambda each: (_ql_step(each[0], row), each[1] + 1),
            (state[0], literal(0, INT32)),
        )
        return matrix, np.maximum(state[1], steps)

    matrix, steps = tiles.loop(len(matrix.diagonal) - 1, isolate, (matrix, literal(0, INT32)))
    fail_where(steps == _MOST_STEPS, None)
    return matrix


def eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """Return the rising eigenvalues of a symmetric matrix, and the eigenvectors as columns."""
    fixed = without_gradient(matrix)
    largest = abs(fixed).max()
    fail_where(~np.isfinite(largest), np.linalg.LinAlgError("Eigenvalues did not converge"))
    # A power of two, so that dividing by it rounds nothing.
    scale = np.exp2(np.floor(np.log2(_nonzero(largest))))
    values, _, basis = _diagonalised(_tridiagonal(fixed / scale))
    order = np.argsort(values).astype(INT32)
    # The product makes a lane store the sorted vectors, which it would else gather at each use.
    vectors = row_of(basis, order).T * np.ones_like(scale)
    return _differentiable(matrix, row_of(values, order) * scale, vectors)


def _differentiable(matrix: Array, values: Array, vectors: Array) -> tuple[Array, Array]:
    inputs = (matrix, values, vectors)
    return (
        with_pullback(values, inputs, _pull_back_values),
        with_arbitrary_signs(with_pullback(vectors, inputs, _pull_back_vectors), values),
    )


def _pull_back_values(cotangent: Array, _: Array, *inputs: Array) -> tuple[Array | None, ...]:
    vectors = _differentiable(*inputs)[1]
    return (vectors * cotangent) @ vectors.T, None, None


def _pull_back_vectors(cotangent: Array, _: Array, *inputs: Array) -> tuple[Array | None, ...]:
    """Vectors that share an eigenvalue are taken not to turn towards each other."""
    values, vectors = _differentiable(*inputs)
    gaps, largest = values - values[:, None], abs(values).max()
    is_tie = largest + abs(gaps) == largest
    turns = np.where(is_tie, 0, (vectors.T @ cotangent) / np.where(is_tie, 1, gaps))
    return vectors @ ((turns + turns.T) / 2) @ vectors.T, None, None
