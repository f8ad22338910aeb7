"""These processes are stepped exactly, since their steps, or their logarithm's, are normal.

Glasserman (2004), "Monte Carlo Methods in Financial Engineering", chapter 3.
"""

import copy
from typing import Any

import numpy as np
from scipy import special

from ..compiler import Array, Tree, fma, primitive, solve_lower, traced_as
from ..engine.numerics import triangular_product
from .process import Process, components, correlation_factor, lower_factor, require_positive

# Where the operation `exp_near_zero` holds.
_NEAR_ZERO = 0.35
# A component with less noise of its own than this is fixed by the others, to rounding.
_LEAST_OWN_NOISE = 1e-6


class _Gaussian(Process):
    _is_exact = True

    def __init__(self, x0: np.ndarray, volatility: np.ndarray, correlation: Any) -> None:
        require_positive(volatility=volatility, or_zero=True)
        self.x0, self.volatility, self.shape = x0, volatility, x0.shape
        self._noise_count = x0.size
        self._mixing = correlation_factor(correlation, x0.size)

    def _start(self, noise: Array, dtype: np.dtype) -> Array:
        return traced_as(self.x0, dtype)

    def _step_variances(self, old: Array, new: Array, t: Array, row: Tree) -> Array:
        return row[0] ** 2

    def _spreads(self, dt: np.ndarray) -> np.ndarray:
        return np.multiply.outer(np.sqrt(dt), self.volatility)

    def _increment(self, row: Tree, noise: Array) -> Array:
        spread, mean = row
        mixed = noise if self._mixing is None else triangular_product(self._mixing, noise)
        return fma(spread, mixed.reshape(self.shape), mean)

    @property
    def _has_density(self) -> bool:
        is_regular = self._mixing is None or self._mixing.diagonal().min() > _LEAST_OWN_NOISE
        return bool(is_regular and self.volatility.all())

    def _log_volumes(self, dt: np.ndarray) -> np.ndarray:
        own = 1 if self._mixing is None else self._mixing.diagonal()
        return np.log(self._spreads(dt).reshape(len(dt), -1) * own)

    def _noise_of(self, increment: Array, row: Tree) -> Array:
        """Return the noise for which `_increment` gives this."""
        mixed = np.ravel((increment - row[1]) / row[0])
        if self._mixing is None:
            return mixed
        return triangular_product(np.tril(np.linalg.inv(self._mixing)), mixed)


class Brownian(_Gaussian):
    """This is the process dX = drift dt + volatility dW.

    Args:
        x0, drift, volatility: Numbers, or vectors for several components.
        correlation: Of the components' Brownian motions: a matrix, or one number for every pair.
    """

    _parameter_names = ("x0", "drift", "volatility")
    _has_exact_bridge = True

    def __init__(
        self, x0: Any = 0.0, drift: Any = 0.0, volatility: Any = 1.0, *, correlation: Any = None
    ) -> None:
        x0, self.drift, volatility = components(
            correlation, x0=x0, drift=drift, volatility=volatility
        )
        super().__init__(x0, volatility, correlation)

    def _coefficients(self, dt: np.ndarray) -> Tree:
        return self._spreads(dt), np.multiply.outer(dt, self.drift)

    def _step(self, state: Array, t: Array, row: Tree, noise: Array) -> Array:
        return state + self._increment(row, noise)

    def _noise_between(self, old: Array, new: Array, row: Tree) -> Array:
        return self._noise_of(new - old, row)


class GBM(_Gaussian):
    """This is geometric Brownian motion: dX = drift X dt + volatility X dW.

    Args:
        x0, drift, volatility: Numbers, or vectors for several components.
        correlation: Of the components' Brownian motions: a matrix, or one number for every pair.
    """

    _parameter_names = ("x0", "drift", "volatility")
    _has_exact_bridge = True
    _exp = "exp"

    def __init__(self, x0: Any, drift: Any, volatility: Any, *, correlation: Any = None) -> None:
        x0, self.drift, volatility = components(
            correlation, x0=x0, drift=drift, volatility=volatility
        )
        require_positive(x0=x0)
        super().__init__(x0, volatility, correlation)

    def _coefficients(self, dt: np.ndarray) -> Tree:
        return self._spreads(dt), np.multiply.outer(dt, self.drift - self.volatility**2 / 2)

    def _step(self, state: Array, t: Array, row: Tree, noise: Array) -> Array:
        return state * primitive(self._exp, self._increment(row, noise))

    def _noise_between(self, old: Array, new: Array, row: Tree) -> Array:
        return self._noise_of(np.log(new / old), row)

    def _within(self, dt: float, noise: float) -> "GBM":
        """Short steps need no reduction of the exponent's range, which is half the work of exp."""
        spread, mean = self._coefficients(np.asarray(dt))
        reach = noise * (1 if self._mixing is None else np.abs(self._mixing).sum(axis=1))
        if np.any(np.abs(mean) + spread * reach > _NEAR_ZERO):
            return self
        quicker = copy.copy(self)
        quicker._exp = "exp_near_zero"
        return quicker

    @property
    def _is_logarithmic(self) -> np.ndarray:
        return np.ones(self._size, bool)


class OrnsteinUhlenbeck(_Gaussian):
    """This is the process dX = kappa (theta - X) dt + volatility dW.

    Uhlenbeck and Ornstein (1930), Phys. Rev. 36.

    Args:
        x0, kappa, theta, volatility: Numbers, or vectors for several components.
        correlation: Of the components' Brownian motions: a matrix, or one number for every pair.
    """

    _parameter_names = ("x0", "kappa", "theta", "volatility")

    def __init__(
        self, x0: Any, kappa: Any, theta: Any, volatility: Any, *, correlation: Any = None
    ) -> None:
        x0, self.kappa, self.theta, volatility = components(
            correlation, x0=x0, kappa=kappa, theta=theta, volatility=volatility
        )
        require_positive(kappa=self.kappa, or_zero=True)
        super().__init__(x0, volatility, correlation)

    def _coefficients(self, dt: np.ndarray) -> Tree:
        decays = np.multiply.outer(dt, self.kappa)
        if self._mixing is None:
            scale = np.sqrt(special.exprel(-2 * decays))
        else:
            # Components that revert at unlike rates are less correlated than their noise.
            decays = decays.reshape(len(dt), -1)
            kept = special.exprel(-decays[:, :, None] - decays[:, None, :])
            scale = lower_factor(kept * (self._mixing @ self._mixing.T))
        return self._spreads(dt), scale, -np.expm1(-decays).reshape(len(dt), *self.shape)

    def _step(self, state: Array, t: Array, row: Tree, noise: Array) -> Array:
        spread, scale, pull = row
        mixed = scale * noise if self._mixing is None else triangular_product(scale, noise)
        return state + fma(pull, self.theta - state, spread * mixed.reshape(self.shape))

    def _log_volumes(self, dt: np.ndarray) -> np.ndarray:
        spreads, scale, _ = self._coefficients(dt)
        own = scale if self._mixing is None else np.diagonal(scale, axis1=1, axis2=2)
        return np.log(spreads.reshape(len(dt), -1) * own.reshape(len(dt), -1))

    def _noise_between(self, old: Array, new: Array, row: Tree) -> Array:
        spread, scale, pull = row
        mixed = np.ravel((new - old - pull * (self.theta - old)) / spread)
        return mixed / scale if self._mixing is None else solve_lower(scale, mixed)
