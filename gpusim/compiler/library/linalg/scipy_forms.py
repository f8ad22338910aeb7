"""These are the traced forms of the functions in `scipy.linalg`.

The `overwrite_` options only allow SciPy to spoil an operand, so they change nothing here.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from ...frontend.capture import in_formula
from ...frontend.failures import fail_where
from ...frontend.tracer import Array, as_operand, as_tracer, holds_tracer, implements
from ...ir.graph import INT32, TraceError
from . import general, lu, symmetric, tiles
from .cholesky import cholesky, solve_by_cholesky
from .eigenvector_signs import with_arbitrary_signs
from .exponential import exponential
from .operands import as_floats, check_square, for_each_matrix, solve_each
from .triangular import solve_lower, solve_upper

Solver = Callable[[Array, Array], Array]

_IS_TRANSPOSED = {0: False, "N": False, 1: True, "T": True, 2: True, "C": True}
_DRIVERS = (None, "ev", "evd", "evr", "evx", "gv", "gvd", "gvx")


def _operands(check_finite: bool, *values: Any) -> list[Array]:
    arrays = as_floats(*values)
    if check_finite:
        for array in arrays:
            with in_formula():
                fail_where(~np.isfinite(array), ValueError("array must not contain infs or NaNs"))
    return arrays


def _is_transposed(trans: Any) -> bool:
    if trans not in _IS_TRANSPOSED:
        raise TraceError(f"trans={trans!r} is not supported")
    return _IS_TRANSPOSED[trans]


def _lower_factor(matrix: Array, lower: bool, *, keeps_other: bool = False) -> Array:
    """Return the lower Cholesky factor, from the matrix's lower or upper triangle."""
    return cholesky(matrix if lower else matrix.T, _unchecked_cholesky, keeps_upper=keeps_other)


def _unchecked_cholesky(matrix: np.ndarray) -> np.ndarray:
    return scipy.linalg.cholesky(matrix, check_finite=False)


def _factorised(a: Any, lower: bool, check_finite: bool, *, keeps_other: bool) -> Array:
    factorise = functools.partial(_lower_factor, lower=lower, keeps_other=keeps_other)
    factors = for_each_matrix(factorise, *_operands(check_finite, a))
    return factors if lower else factors.swapaxes(-1, -2).copy()


@implements(scipy.linalg.cholesky)
def _cholesky(
    a: Any, lower: bool = False, overwrite_a: bool = False, check_finite: bool = True
) -> Array:
    return _factorised(a, lower, check_finite, keeps_other=False)


@implements(scipy.linalg.cho_factor)
def _cho_factor(
    a: Any, lower: bool = False, overwrite_a: bool = False, check_finite: bool = True
) -> tuple[Array, Any]:
    factors = _factorised(a, lower, check_finite, keeps_other=True)
    return factors, lower if factors.ndim == 2 else np.full(factors.shape[:-2], lower)


@implements(scipy.linalg.cho_solve)
def _cho_solve(
    c_and_lower: tuple[Any, Any], b: Any, overwrite_b: bool = False, check_finite: bool = True
) -> Array:
    c, lower = c_and_lower
    if holds_tracer(lower) or np.any(lower) != np.all(lower):
        raise TraceError("cho_solve needs one fixed value of `lower`")
    factors, sides = _operands(check_finite, c, b)
    check_square(factors)
    factors = factors if np.all(lower) else factors.swapaxes(-1, -2)
    return solve_each(solve_by_cholesky, factors, sides)


def _triangular_solver(lower: bool, is_transposed: bool, is_unit: bool = False) -> Solver:
    def solve(matrix: Array, sides: Array) -> Array:
        if not is_unit:
            general.fail_if_singular(np.diagonal(matrix))
        substitute = solve_lower if bool(lower) != is_transposed else solve_upper
        return substitute(matrix.T if is_transposed else matrix, sides, bool(is_unit))

    return solve


@implements(scipy.linalg.solve_triangular)
def _solve_triangular(
    a: Any,
    b: Any,
    trans: Any = 0,
    lower: bool = False,
    unit_diagonal: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
) -> Array:
    solver = _triangular_solver(lower, _is_transposed(trans), unit_diagonal)
    return solve_each(solver, *_operands(check_finite, a, b))


def _solver_assuming(structure: str | None, lower: bool, is_transposed: bool) -> Solver:
    def solve_general(matrix: Array, sides: Array) -> Array:
        return general.solve(matrix.T if is_transposed else matrix, sides)

    def solve_symmetric(matrix: Array, sides: Array) -> Array:
        return general.solve(tiles.mirrored(matrix if lower else matrix.T), sides)

    def solve_positive(matrix: Array, sides: Array) -> Array:
        if len(matrix) == 1:
            # SciPy only divides here, whatever the sign.
            return general.solve(matrix, sides)
        return solve_by_cholesky(_lower_factor(matrix, lower), sides)

    def solve_diagonal(matrix: Array, sides: Array) -> Array:
        general.fail_if_singular(np.diagonal(matrix))
        return sides / np.diagonal(matrix)

    solvers: dict[str | None, Solver] = {
        **dict.fromkeys((None, "gen", "general"), solve_general),
        **dict.fromkeys(("sym", "symmetric", "her", "hermitian"), solve_symmetric),
        **dict.fromkeys(("pos", "positive definite"), solve_positive),
        "diagonal": solve_diagonal,
        "lower triangular": _triangular_solver(True, is_transposed),
        "upper triangular": _triangular_solver(False, is_transposed),
    }
    if structure not in solvers:
        raise TraceError(f"assume_a={structure!r} is not supported")
    return solvers[structure]


@implements(scipy.linalg.solve)
def _solve(
    a: Any,
    b: Any,
    lower: bool = False,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
    assume_a: str | None = None,
    transposed: bool = False,
) -> Array:
    solver = _solver_assuming(assume_a, lower, bool(transposed))
    return solve_each(solver, *_operands(check_finite, a, b))


@implements(scipy.linalg.inv)
def _inv(
    a: Any,
    overwrite_a: bool = False,
    check_finite: bool = True,
    *,
    assume_a: str | None = None,
    lower: bool = False,
) -> Array:
    (matrices,) = _operands(check_finite, a)
    check_square(matrices)
    if assume_a not in (None, "gen", "general", "sym", "pos") or (
        assume_a == "pos" and matrices.shape[-1] == 1
    ):
        raise TraceError(f"inv with assume_a={assume_a!r} is not supported")
    identity = tiles.identity(matrices.shape[-1], matrices.dtype)
    return solve_each(_solver_assuming(assume_a, lower, False), matrices, identity)


@implements(scipy.linalg.det)
def _det(a: Any, overwrite_a: bool = False, check_finite: bool = True) -> Array:
    return for_each_matrix(general.determinant, *_operands(check_finite, a))


@implements(scipy.linalg.lu_factor)
def _lu_factor(a: Any, overwrite_a: bool = False, check_finite: bool = True) -> tuple[Array, Array]:
    def factorise(matrix: Array) -> tuple[Array, Array]:
        packed, swaps, _ = lu.differentiable_factors(matrix)
        return packed, swaps

    return for_each_matrix(factorise, *_operands(check_finite, a))


@implements(scipy.linalg.lu_solve)
def _lu_solve(
    lu_and_piv: tuple[Any, Any],
    b: Any,
    trans: int = 0,
    overwrite_b: bool = False,
    check_finite: bool = True,
) -> Array:
    # SciPy checks only the right-hand side.
    packed, sides = as_floats(lu_and_piv[0], *_operands(check_finite, b))
    swaps, is_transposed = as_operand(lu_and_piv[1]), _is_transposed(trans)
    if np.shape(swaps) != packed.shape[:-1] or swaps.dtype.kind != "i":
        raise TraceError("lu_solve needs the factors and the pivots that lu_factor returns")

    def solve(packed: Array, rows: Array, swaps: Array) -> Array:
        order = lu.order_after(swaps[0].astype(INT32))
        return lu.solve_by_factors(packed, order, rows, is_transposed)

    return solve_each(solve, packed, sides, swaps[..., None, :])


def _generalised_eigenpairs(
    matrix: Array, other: Array, lower: bool, kind: int
) -> tuple[Array, Array]:
    """The Cholesky factor of the second matrix turns the problem into a standard one."""
    factor = _lower_factor(other, lower)
    if kind == 1:
        standard = solve_lower(factor, solve_lower(factor, matrix).T)
    else:
        standard = factor.T @ matrix @ factor
    values, vectors = symmetric.eigenpairs(tiles.mirrored(as_tracer(standard)))
    vectors = factor @ vectors if kind == 3 else solve_upper(factor.T, vectors.T).T
    return values, with_arbitrary_signs(vectors, values)


@implements(scipy.linalg.eigh)
def _eigh(
    a: Any,
    b: Any = None,
    *,
    lower: bool = True,
    eigvals_only: bool = False,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    type: int = 1,
    check_finite: bool = True,
    subset_by_index: Any = None,
    subset_by_value: None = None,
    driver: str | None = None,
) -> Any:
    """`driver` chooses among LAPACK's methods, which all give the same answer."""
    stacks = _operands(check_finite, *([a] if b is None else [a, b]))
    check_square(stacks[0])
    size = stacks[0].shape[-1]
    first, last = (0, size - 1) if subset_by_index is None else map(int, subset_by_index)
    if subset_by_value is not None:
        raise TraceError("subset_by_value gives an array of unknown size; use subset_by_index")
    is_valid = 0 <= first <= last < size and type in (1, 2, 3) and driver in _DRIVERS
    if not is_valid or stacks[-1].shape[-2:] != (size, size):
        raise TraceError("eigh is not supported with these options")

    def decompose(matrix: Array, other: Array | None = None) -> tuple[Array, Array]:
        matrix = tiles.mirrored(matrix if lower else matrix.T)
        if other is None:
            values, vectors = symmetric.eigenpairs(matrix)
        else:
            values, vectors = _generalised_eigenpairs(matrix, other, lower, type)
        return values[first : last + 1], vectors[:, first : last + 1]

    values, vectors = for_each_matrix(decompose, *stacks)
    return values if eigvals_only else (values, vectors)


@implements(scipy.linalg.eigvalsh)
def _eigvalsh(a: Any, b: Any = None, **options: Any) -> Array:
    return _eigh(a, b, eigvals_only=True, **options)


@implements(scipy.linalg.expm)
def _expm(A: Any) -> Array:
    return for_each_matrix(exponential, *as_floats(A))
