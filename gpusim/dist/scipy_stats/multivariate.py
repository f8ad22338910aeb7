"""These are the densities of SciPy's distributions of vectors, with its shapes and its errors."""

import math
from typing import Any

import numpy as np
import scipy
from scipy import special

from ...compiler import (
    LOG_ROOT_TWO_PI,
    Array,
    Flag,
    TraceError,
    fail_where,
    holds_tracer,
    ignoring_failures,
    solve_lower,
    without_gradient,
)
from ..base import as_floats

# SciPy counts an eigenvalue as zero if it is under this share of the largest.
_SINGULAR = 1e6 * float(np.finfo(float).eps)
_POWER_ITERATIONS = 3


def _misses_one(total: Array, tolerance: float) -> Array:
    """Return whether a sum is further than this from 1, or than float32 would explain."""
    one = np.ones_like(total)
    # A model is traced once for both types, so only the kernel can tell which it has.
    return abs(total - 1) > np.where(one + 1e-10 == one, 1e-5, tolerance)


def _squeezed(value: Array) -> Array:
    return np.squeeze(value)[()]


def _largest_eigenvalue(matrix: Array) -> Array:
    """Return a close lower bound on it, from a few steps of the power method."""
    size = np.max(abs(np.diag(matrix)))
    scaled, vector = matrix / size, np.linspace(1, 2, len(matrix))
    for _ in range(_POWER_ITERATIONS):
        earlier, vector = vector, scaled @ vector
    return size * np.fmax(np.sqrt((vector @ vector) / (earlier @ earlier)), 1)


def _factor(matrix: Array) -> tuple[Array, Flag]:
    """Return the Cholesky factor, and whether there is none."""
    with ignoring_failures():
        lower = np.linalg.cholesky(matrix)
    return lower, ~(np.diag(lower) > 0).all()


class _EllipticalForm:
    """This measures distances from a centre, under a covariance that is read as SciPy reads it."""

    def __init__(self, centre: Any, cov: Any, if_singular: Exception | None) -> None:
        """`if_singular` is what SciPy raises for a singular matrix, if anything."""
        is_object = hasattr(cov, "whiten")
        cov = cov if is_object else as_floats(1.0 if cov is None else cov)
        if centre is None:
            centre = np.zeros(cov.shape[0] if len(cov.shape) > 1 else 1)
        self._centre, self._cov = as_floats(centre), cov
        self.size = self._centre.size
        if self.size == 1 and not is_object:
            self._centre, self._cov = self._centre.reshape(1), cov.reshape(1)
        shapes = ((), (self.size,), (self.size, self.size))
        if self._centre.ndim != 1 or tuple(self._cov.shape) not in shapes:
            raise TraceError("the mean must be a vector, whose length the covariance matches")
        if not holds_tracer(self._cov):
            self._use_plain(if_singular)
        elif self._cov.ndim < 2:
            self._use_variances(if_singular)
        else:
            self._use_matrix(if_singular)

    def _use_plain(self, if_singular: Exception | None) -> None:
        from scipy import stats

        checked = stats.multivariate_normal(np.zeros(self.size), self._cov, if_singular is None)
        if checked.cov_object.rank < self.size:
            raise TraceError(
                "a singular covariance is not supported; use gs.dist.MultivariateNormal"
            )
        self.log_determinant = as_floats(checked.cov_object.log_pdet)
        if len(self._cov.shape) < 2:
            self._whiten = lambda steps: steps / np.sqrt(self._cov)
        else:
            self._whiten = lambda steps: steps @ checked.cov_object.whiten(np.eye(self.size))

    def _fail(self, is_indefinite: Flag, is_singular: Flag, if_singular: Exception | None) -> None:
        error = ValueError("The input matrix must be symmetric positive semidefinite.")
        fail_where(is_indefinite | ~np.isfinite(self._cov).all(), error)
        fail_where(is_singular, if_singular)

    def _use_variances(self, if_singular: Exception | None) -> None:
        variances = np.broadcast_to(self._cov, (self.size,))
        least, zero = self._cov.min(), _SINGULAR * abs(self._cov).max()
        self._fail(least < -zero, least <= zero, if_singular)
        self.log_determinant = np.log(variances).sum()
        self._whiten = lambda steps: steps * (1 / np.sqrt(self._cov))

    def _use_matrix(self, if_singular: Exception | None) -> None:
        matrix = np.where(np.tri(self.size, dtype=bool), self._cov, self._cov.T)
        lower, is_indefinite = _factor(matrix)
        # A second factorisation finds an eigenvalue that is too small, at far less cost than eigh.
        fixed = without_gradient(matrix)
        shift = _SINGULAR * _largest_eigenvalue(fixed)
        self._fail(is_indefinite, _factor(fixed - shift * np.eye(self.size))[1], if_singular)
        self.log_determinant = 2 * np.log(np.diag(lower)).sum()
        self._whiten = lambda steps: solve_lower(lower, steps)

    def squared_distance(self, x: Any) -> Array:
        x = as_floats(x)
        x = x[:, None] if x.ndim == 1 and self.size == 1 else x
        whitened = self._whiten(x - self._centre)
        return np.sum(whitened * whitened, axis=-1)


def _singular_error() -> Exception:
    return np.linalg.LinAlgError("the input matrix must be symmetric positive definite")


class _ByLogDensity:
    def logpdf(self, x: Any) -> Array:
        raise NotImplementedError

    def pdf(self, x: Any) -> Array:
        return np.exp(self.logpdf(x))


def _refuse_singular(allow_singular: Any, cov: Any) -> Exception | None:
    if allow_singular and holds_tracer(cov):
        raise TraceError("allow_singular=True needs a covariance that does not depend on the point")
    return None if allow_singular else _singular_error()


class ScipyMultivariateNormal(_ByLogDensity):
    def __init__(self, mean: Any = None, cov: Any = 1, allow_singular: bool = False) -> None:
        self._form = _EllipticalForm(mean, cov, _refuse_singular(allow_singular, cov))

    def logpdf(self, x: Any) -> Array:
        form = self._form
        log_peak = -form.size * LOG_ROOT_TWO_PI - 0.5 * form.log_determinant
        return _squeezed(log_peak - 0.5 * form.squared_distance(x))


class ScipyMultivariateT(_ByLogDensity):
    def __init__(
        self, loc: Any = None, shape: Any = 1, df: Any = 1, allow_singular: bool | None = False
    ) -> None:
        """`allow_singular` is None for SciPy's unfrozen `logpdf`, which always allows it."""
        df = as_floats(1 if df is None else df)
        if df.ndim:
            raise TraceError("df must be one number")
        fail_where(~(df > 0), ValueError("'df' must be greater than zero."))
        if_singular = None if allow_singular is None else _refuse_singular(allow_singular, shape)
        self._form = _EllipticalForm(loc, shape, if_singular)
        # With this many degrees of freedom it is normal, to rounding.
        self._df = np.where(df == math.inf, 1e30, df)

    def logpdf(self, x: Any) -> Array:
        df, half = self._df, 0.5 * self._form.size
        ratio_of_gammas = math.lgamma(half) - special.betaln(0.5 * df, half)
        log_peak = ratio_of_gammas - half * np.log(math.pi * df) - 0.5 * self._form.log_determinant
        fall = (0.5 * df + half) * np.log1p(self._form.squared_distance(x) / df)
        return _squeezed(log_peak - fall)


class ScipyDirichlet(_ByLogDensity):
    def __init__(self, alpha: Any) -> None:
        self._alpha = as_floats(alpha)
        if self._alpha.ndim != 1:
            raise TraceError("alpha must be a vector")
        fail_where(self._alpha <= 0, ValueError("All parameters must be greater than 0"))

    def logpdf(self, x: Any) -> Array:
        """The components lie along the first axis, and the last of them may be left out."""
        x, count = as_floats(x), len(self._alpha)
        if x.ndim not in (1, 2) or len(x) not in (count - 1, count):
            raise TraceError("x must have alpha's length, or one less, along its first axis")
        if len(x) < count:
            x = np.concatenate([x, (1 - x.sum(axis=0))[None]])
        alpha = self._alpha if x.ndim == 1 else self._alpha[:, None]
        error = ValueError("The input vector 'x' must lie within the normal simplex.")
        fail_where((x < 0) | (x > 1) | ((x == 0) & (alpha < 1)), error)
        fail_where(_misses_one(x.sum(axis=0), 1e-9), error)
        log_beta = special.gammaln(self._alpha).sum() - special.gammaln(self._alpha.sum())
        return _squeezed(special.xlogy(alpha - 1, x).sum(axis=0) - log_beta)


class ScipyMultinomial:
    def __init__(self, n: Any, p: Any) -> None:
        self._n, p = np.trunc(as_floats(n)), as_floats(p)
        is_off = _misses_one(p.sum(axis=-1), 1e-13)
        self._is_invalid = self._n < 0
        if np.lib.NumpyVersion(scipy.__version__) < "1.18.0":
            # The last probability then takes up what the others leave.
            last = np.where(is_off, 1 - p[..., :-1].sum(axis=-1), p[..., -1])
            p = np.where(np.arange(p.shape[-1]) == p.shape[-1] - 1, last[..., None], p)
        else:
            self._is_invalid = self._is_invalid | is_off
        self._p, self._is_invalid = p, self._is_invalid | ((p < 0) | (p > 1)).any(axis=-1)

    def logpmf(self, x: Any) -> Array:
        x = as_floats(x)
        if x.shape[-1:] != self._p.shape[-1:]:
            raise TraceError("x must have as many components last as p has")
        terms = special.xlogy(x, self._p) - special.gammaln(x + 1)
        value = special.gammaln(self._n + 1) + terms.sum(axis=-1)
        is_impossible = ((x < 0) | (x != np.floor(x))).any(axis=-1) | (x.sum(axis=-1) != self._n)
        return np.where(self._is_invalid, np.nan, np.where(is_impossible, -np.inf, value))[()]

    def pmf(self, x: Any) -> Array:
        return np.exp(self.logpmf(x))
