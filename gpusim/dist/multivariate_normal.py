"""The multivariate normal distribution is drawn through a factor of its covariance."""

import math
from typing import Any

import numpy as np

from ..compiler import LOG_ROOT_TWO_PI, Array, holds_tracer, ignoring_failures, solve_lower
from ..engine import checks
from ..engine.numerics import one_thread, triangular_product
from ..engine.random import Stream
from .base import Distribution
from .categories import check_last_axis, rows_shape
from .normal import Normal

# An eigenvalue of the correlation matrix below this counts as zero.
_SINGULAR = 1e-12
# How far a point may lie from a singular distribution's subspace, in standard deviations. Draws
# that were rounded to float32 need more, by their size, but never more than the second of these.
_OFF_SUBSPACE = (1e-5, 0.02)


class MultivariateNormal(Distribution):
    """This is the normal distribution of a vector, from its covariance or from its precision.

    Either may be a matrix, or the diagonal of one. `cov` may be singular; the density is then that
    on the subspace, as in SciPy. Rows of `mean` give independent vectors, and broadcast with a
    stack of positive definite matrices.
    """

    _parameter_names = ("mean", "cov")
    _components: Normal | None = None
    _whitening: Array | None = None
    _null_space: Array | None = None

    def __init__(self, mean: Any, cov: Any = None, *, precision: Any = None) -> None:
        if cov is not None and precision is not None:
            raise TypeError("give cov or precision, not both: one is the other's inverse")
        self.mean = np.atleast_1d(checks.finite_array("mean", mean))
        name, given = ("cov", cov) if precision is None else ("precision", precision)
        given = checks.finite_array(name, 1.0 if given is None else given)
        matrix = _checked_matrix(name, given, self.mean.shape[-1])
        rows = rows_shape(**{"mean": self.mean.shape[:-1], name: matrix.shape[:-2]})
        self.shape = (*rows, self.mean.shape[-1])
        with one_thread():
            if matrix.ndim > 2:
                self._from_stack(name, matrix)
            elif precision is not None:
                self._from_precision(matrix)
            elif holds_tracer(given) and given.ndim < 2:
                self.cov, self._components = matrix, Normal(self.mean, np.sqrt(given))
                self._is_valid = self._components._is_valid
            else:
                self._from_covariance(matrix)

    def _cholesky(self, name: str, matrix: Array) -> Array:
        message = f"{name} must be positive definite"
        try:
            with ignoring_failures():
                lower = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            raise ValueError(message) from None
        self._require(_diagonals(lower) > 0, message)
        return lower

    def _from_stack(self, name: str, matrices: Array) -> None:
        lower = self._cholesky(f"each matrix in a stack of {name}", matrices)
        with ignoring_failures():
            inverse = np.linalg.inv(lower)
        if name == "cov":
            self.cov, self._factor, self._whitening = matrices, lower, inverse
        else:
            self._factor, self._whitening = (np.swapaxes(each, -1, -2) for each in (inverse, lower))
            self.cov = self._factor @ inverse
        self._log_peak = -np.sum(np.log(_diagonals(self._factor)) + LOG_ROOT_TWO_PI, axis=-1)

    def _set_factor(self, lower: Array) -> None:
        self._factor = lower
        self._log_peak = -np.sum(np.log(np.diag(lower)) + LOG_ROOT_TWO_PI)

    def _from_precision(self, precision: Array) -> None:
        # Factored from the last row up, so that its inverse is the covariance's own factor.
        self._whitening = self._cholesky("precision", precision[::-1, ::-1])[::-1, ::-1].T
        with ignoring_failures():
            self._set_factor(np.tril(np.linalg.inv(self._whitening)))
        self._log_peak = np.sum(np.log(np.diag(self._whitening)) - LOG_ROOT_TWO_PI)
        self.cov = self._factor @ self._factor.T

    def _from_covariance(self, cov: Array) -> None:
        self.cov = cov
        if holds_tracer(cov):
            self._set_factor(self._cholesky("cov", cov))
            return
        spreads = np.sqrt(np.diag(cov))
        if np.count_nonzero(cov) == np.count_nonzero(spreads) == len(cov):
            # Independent components take d products a draw, and not d * d.
            self._components = Normal(self.mean, spreads)
            return
        units = np.where(spreads > 0, spreads, 1)
        sizes, axes = np.linalg.eigh(cov / np.outer(units, units))
        if sizes[0] < -100 * _SINGULAR * len(cov):
            raise ValueError(
                "cov must be positive semi-definite, and has the eigenvalue "
                f"{np.linalg.eigvalsh(cov)[0]:.3g}"
            )
        kept = sizes > _SINGULAR * len(cov)
        if kept.all():
            self._set_factor(np.linalg.cholesky(cov))
            self._whitening = np.tril(np.linalg.inv(self._factor))
            return
        self._factor = spreads[:, None] * axes[:, kept] * np.sqrt(sizes[kept])
        self._whitening = (axes[:, kept] / np.sqrt(sizes[kept])).T / units
        self._null_space, self._spreads = axes[:, ~kept].T / units, spreads
        log_volume = np.linalg.slogdet(self._factor.T @ self._factor)[1]
        self._log_peak = -0.5 * log_volume - kept.sum() * LOG_ROOT_TWO_PI

    def conditional(self, indices: Any, values: Any) -> "MultivariateNormal":
        """Return the distribution of the other components, given `values` at `indices`."""
        if self.shape[:-1]:
            raise ValueError(f"conditional needs a single vector, and this has shape {self.shape}")
        everyone = np.arange(len(self.mean))
        try:
            fixed = everyone[np.atleast_1d(indices)]
        except IndexError:
            raise ValueError(
                f"indices must be whole numbers below {len(everyone)}, not {indices!r}"
            ) from None
        others = np.setdiff1d(everyone, fixed)
        values = np.atleast_1d(checks.finite_array("values", values))
        if values.shape != fixed.shape or not 0 < len(others) == len(everyone) - len(fixed):
            raise ValueError(
                "indices must be distinct and leave a component out, with a value for each"
            )
        known, cross = self.cov[np.ix_(fixed, fixed)], self.cov[np.ix_(others, fixed)]
        if self._null_space is None:
            gain = np.linalg.solve(known, cross.T).T
            cov = self.cov[np.ix_(others, others)] - gain @ cross.T
        else:
            if (
                not holds_tracer((values, self.mean))
                and MultivariateNormal(self.mean[fixed], known).logpdf(values) == -np.inf
            ):
                raise ValueError("values are impossible under this singular covariance")
            # From the factor, since a difference of covariances could round to below zero.
            gain = self._factor[others] @ np.linalg.pinv(self._factor[fixed], rcond=_SINGULAR**0.5)
            rest = self._factor[others] - gain @ self._factor[fixed]
            rest[np.abs(rest) < _SINGULAR * self._spreads[others, None]] = 0
            cov = rest @ rest.T
        mean = self.mean[others] + gain @ (values - self.mean[fixed])
        return MultivariateNormal(mean, (cov + cov.T) / 2)

    @property
    def _dimension(self) -> int:
        rank = self.shape[-1] - (0 if self._null_space is None else len(self._null_space))
        return rank * math.prod(self.shape[:-1])

    @property
    def _density_jumps(self) -> np.ndarray | None:
        return np.empty(0) if self._null_space is None else None

    def _draw(self, stream: Stream) -> Array:
        return self._draw_with_logpdf(stream)[0]

    def _draw_with_logpdf(self, stream: Stream) -> tuple[Array, Array]:
        if self._components is not None:
            return self._components._draw_with_logpdf(stream)
        if self.shape[:-1]:
            scores = stream.normal(self.shape)
            squares = np.sum(scores[..., : self._factor.shape[-1]] ** 2, axis=-1)
            return self._from_scores(scores), np.sum(self._log_peak - 0.5 * squares)
        noise = stream.normal(self.shape)[: self._factor.shape[1]]
        return self._from_scores(noise), self._log_peak - 0.5 * (noise @ noise)

    def _from_scores(self, scores: Array) -> Array:
        if self._components is not None:
            return self._components._from_scores(scores)
        noise = scores[: self._factor.shape[1]]
        if self.shape[:-1]:
            noise = scores.reshape(self.shape)[..., : self._factor.shape[-1]]
            spreads, step = np.sqrt(_diagonals(self.cov)), _times(self._factor, noise)
        elif self._null_space is None:
            spreads, step = np.diag(self._factor), triangular_product(self._factor, noise)
        else:
            spreads, step = self._spreads, self._factor @ noise
        self._check_resolved(self.mean, spreads, scores.dtype)
        return self.mean + step

    def _joint_logpdf(self, x: Array) -> Array:
        if self._components is None:
            return np.sum(self._logpdf(x))
        return self._components._joint_logpdf(x)

    def _logpdf(self, x: Array) -> Array:
        check_last_axis(x, self.shape)
        if self._components is not None:
            return self._components._logpdf(x).sum(axis=-1)
        step = x - self.mean
        z = (
            solve_lower(self._factor, step)
            if self._whitening is None
            else _times(self._whitening, step)
        )
        value = self._log_peak - 0.5 * np.sum(z * z, axis=-1)
        if self._null_space is None:
            return value
        least, most = (share * self._spreads for share in _OFF_SUBSPACE)
        rounding = np.where(self._spreads > 0, np.minimum(1e-6 * abs(x), most), 1e-6 * abs(x))
        slack = (least + rounding) @ np.abs(self._null_space.T)
        return np.where((abs(step @ self._null_space.T) > slack).any(axis=-1), -np.inf, value)


def _diagonals(matrices: Array) -> Array:
    size = matrices.shape[-1]
    return matrices.reshape(*matrices.shape[:-2], size * size)[..., :: size + 1]


def _times(matrices: Array, vectors: Array) -> Array:
    """Return each vector along the last axis, multiplied by its own matrix or by the only one."""
    if matrices.ndim == 2:
        return vectors @ matrices.T
    return np.sum(matrices * vectors[..., None, :], axis=-1)


def _checked_matrix(name: str, matrix: Array, size: int) -> Array:
    if matrix.shape in ((), (size,)):
        matrix = np.diag(np.broadcast_to(matrix, (size,)))
    if matrix.shape[-2:] != (size, size):
        raise ValueError(f"{name} must have shape {(size, size)} to match mean, not {matrix.shape}")
    transposed = np.swapaxes(matrix, -1, -2)
    if not holds_tracer(matrix):
        diagonal = _diagonals(matrix)
        if (diagonal < 0).any():
            raise ValueError(
                f"{name} must be positive semi-definite, and has {diagonal.min():g} on its diagonal"
            )
        spreads = np.sqrt(diagonal)
        if (np.abs(matrix - transposed) > 1e-8 * spreads[..., None] * spreads[..., None, :]).any():
            raise ValueError(f"{name} must be symmetric")
    return (matrix + transposed) / 2
