from typing import Any

import numpy as np

from ..engine import checks
from ..engine.linear_algebra import one_thread, triangular_product
from ..engine.streams import Stream
from ..trace.tracer import Array, holds_tracer
from .base import Distribution
from .normal import LOG_ROOT_TWO_PI, Normal


class MultivariateNormal(Distribution):
    """The normal distribution of a vector.

    `cov` is a positive definite matrix, or the variances of independent components.
    """

    _parameter_names = ("mean", "cov")

    def __init__(self, mean: Any, cov: Any = 1.0) -> None:
        self.mean = np.atleast_1d(checks.finite_array("mean", mean))
        if self.mean.ndim != 1:
            raise ValueError(f"mean must be a vector, and has shape {self.mean.shape}")
        self.shape = self.mean.shape
        self.cov = _checked_covariance(cov, len(self.mean))
        spreads = np.sqrt(np.diag(self.cov))
        # Independent components take d products a draw, and not d * d.
        self._components = None
        if np.count_nonzero(self.cov) == len(self.cov):
            self._components = Normal(self.mean, spreads)
            return
        try:
            with one_thread():
                self._factor = np.linalg.cholesky(self.cov)
                self._whitening = np.tril(np.linalg.inv(self._factor))
            self._log_peak = -np.sum(np.log(np.diag(self._factor)) + LOG_ROOT_TWO_PI)
        except np.linalg.LinAlgError:
            lowest = np.linalg.eigvalsh(self.cov)[0]
            raise ValueError(f"cov must be positive definite, and has the eigenvalue {lowest:.3g}") from None

    def _draw(self, stream: Stream) -> Array:
        return self._draw_with_logpdf(stream)[0]

    def _draw_with_logpdf(self, stream: Stream) -> tuple[Array, Array]:
        if self._components is not None:
            return self._components._draw_with_logpdf(stream)
        self._check_resolved(self.mean, np.diag(self._factor), stream.dtype)
        noise = stream.normal(self.shape)
        return self.mean + triangular_product(self._factor, noise), self._log_peak - 0.5 * (noise @ noise)

    def _joint_logpdf(self, x: Array) -> Array:
        return self._logpdf(x) if self._components is None else self._components._joint_logpdf(x)

    def _logpdf(self, x: Array) -> Array:
        if x.shape[-1:] != self.shape:
            raise ValueError(f"x must have {len(self.mean)} components last, and has shape {x.shape}")
        if self._components is not None:
            return self._components._logpdf(x).sum(axis=-1)
        z = (x - self.mean) @ self._whitening.T
        return -0.5 * np.sum(z * z, axis=-1) - np.sum(np.log(np.diag(self._factor)) + LOG_ROOT_TWO_PI)


def _checked_covariance(cov: Any, size: int) -> np.ndarray:
    if holds_tracer(cov):
        raise TypeError("cov must be a plain array, not one that depends on the model's argument")
    matrix = checks.finite_array("cov", cov)
    if matrix.shape in ((), (size,)):
        matrix = np.diag(np.broadcast_to(matrix, size))
    if matrix.shape != (size, size):
        raise ValueError(f"cov must have shape {(size, size)} to match mean, not {matrix.shape}")
    variances = np.diag(matrix)
    if (variances <= 0).any():
        raise ValueError(f"cov must be positive definite, and has the variance {variances.min():g}")
    if (np.abs(matrix - matrix.T) > 1e-8 * np.outer(variances**0.5, variances**0.5)).any():
        raise ValueError("cov must be symmetric")
    return (matrix + matrix.T) / 2
