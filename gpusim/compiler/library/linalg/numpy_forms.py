"""These are the traced forms of the functions in `numpy.linalg`."""

from typing import Any, NamedTuple

import numpy as np

from ...frontend.tracer import Array, implements
from . import general, symmetric, tiles
from .cholesky import cholesky
from .operands import as_floats, for_each_matrix, solve_each


class _LogDeterminant(NamedTuple):
    sign: Array
    logabsdet: Array


class _Eigenpairs(NamedTuple):
    eigenvalues: Array
    eigenvectors: Array


@implements(np.linalg.cholesky)
def _cholesky(a: Any, /, *, upper: bool = False) -> Array:
    def factorise(matrix: Array) -> Array:
        factor = cholesky(matrix.T if upper else matrix, np.linalg.cholesky)
        return factor.T if upper else factor

    return for_each_matrix(factorise, *as_floats(a))


@implements(np.linalg.solve)
def _solve(a: Any, b: Any) -> Array:
    return solve_each(general.solve, *as_floats(a, b))


@implements(np.linalg.inv)
def _inv(a: Any) -> Array:
    return for_each_matrix(general.inverse, *as_floats(a))


@implements(np.linalg.det)
def _det(a: Any) -> Array:
    return for_each_matrix(general.determinant, *as_floats(a))


@implements(np.linalg.slogdet)
def _slogdet(a: Any) -> _LogDeterminant:
    return _LogDeterminant(*for_each_matrix(general.log_determinant, *as_floats(a)))


@implements(np.linalg.eigh)
def _eigh(a: Any, UPLO: str = "L") -> _Eigenpairs:
    if UPLO.upper() not in ("L", "U"):
        raise ValueError("UPLO must be 'L' or 'U'")

    def decompose(matrix: Array) -> tuple[Array, Array]:
        return symmetric.eigenpairs(tiles.mirrored(matrix if UPLO.upper() == "L" else matrix.T))

    return _Eigenpairs(*for_each_matrix(decompose, *as_floats(a)))


@implements(np.linalg.eigvalsh)
def _eigvalsh(a: Any, UPLO: str = "L") -> Array:
    return _eigh(a, UPLO).eigenvalues
