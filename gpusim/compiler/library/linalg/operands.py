"""These functions check the operands of linear algebra, and take stacks of them one at a time."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...frontend.capture import in_formula
from ...frontend.control_flow import stacking_loop
from ...frontend.tracer import Array, as_operand, common_dtype, holds_tracer, literal
from ...ir.graph import FLOAT64, INT32, TraceError
from ...ir.tree import Tree, map_leaves
from ..indexing import rows_at

# A lane stores a few copies of its matrix. Beyond this they leave the processor's caches so far
# behind that one call of LAPACK for each point is quicker.
MOST_ROWS = 1024


def as_floats(*values: Any) -> list[Array]:
    """Return arrays of one type. Plain ones stay plain, so that the host can factorise them."""
    operands = [as_operand(value) for value in values]
    dtype = common_dtype(operands)
    dtype = dtype if dtype.kind == "f" else FLOAT64
    return [
        each.astype(dtype) if holds_tracer(each) else np.asarray(each, FLOAT64) for each in operands
    ]


def check_square(matrix: Array) -> None:
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or not matrix.size:
        raise TraceError(f"linear algebra needs square matrices, not shape {matrix.shape}")
    if holds_tracer(matrix) and matrix.shape[-1] > MOST_ROWS:
        raise TraceError(f"a kernel takes matrices of up to {MOST_ROWS:,} rows")


def for_each_matrix(function: Callable[..., Tree], *stacks: Array) -> Tree:
    """Apply a function of matrices along the leading axes of stacks, which are broadcast."""
    check_square(stacks[0])
    leading = np.broadcast_shapes(*(stack.shape[:-2] for stack in stacks))
    count = math.prod(leading)
    if not count:
        raise TraceError("linear algebra needs at least one matrix")
    with in_formula():
        if count == 1:
            results = function(*(stack.reshape(stack.shape[-2:]) for stack in stacks))
        else:
            results = _stacked_results(function, stacks, leading)
        return map_leaves(
            lambda each: each.reshape(leading + each.shape[count > 1 :]).copy(), results
        )


def _stacked_results(
    function: Callable[..., Tree], stacks: Sequence[Array], leading: tuple[int, ...]
) -> Tree:
    def matrix_at(stack: Array, place: Array) -> Array:
        if stack.ndim == 2:
            return stack
        whole = np.broadcast_to(stack, leading + stack.shape[-2:]).reshape(-1, *stack.shape[-2:])
        return rows_at(whole, place, common_dtype(stacks))

    def apply(place: Array, _: None) -> tuple[None, Tree]:
        return None, function(*(matrix_at(stack, place) for stack in stacks))

    return stacking_loop(literal(math.prod(leading), INT32), apply, None)[1]


def solve_each(solve: Callable[..., Array], matrices: Array, sides: Array, *others: Array) -> Array:
    """Solve for one vector, or for the columns of matrices.

    `solve` takes one matrix, its right-hand sides as rows, and its part of any other stacks.
    """
    check_square(matrices)
    size = matrices.shape[-1]
    if not sides.ndim or not sides.size or sides.shape[-min(sides.ndim, 2)] != size:
        raise TraceError(f"cannot solve a matrix of shape {matrices.shape} for shape {sides.shape}")
    rows = sides[None] if sides.ndim == 1 else sides.swapaxes(-1, -2)
    if matrices.ndim == 2:
        # One factorisation serves the whole stack.
        solved = for_each_matrix(solve, matrices, rows.reshape(-1, size), *others)
        solved = solved.reshape(rows.shape)
    else:
        solved = for_each_matrix(solve, matrices, rows, *others)
    return (solved[..., 0, :] if sides.ndim == 1 else solved.swapaxes(-1, -2)).copy()
