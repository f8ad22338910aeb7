"""The square-root diffusion and Heston's model use the quadratic-exponential scheme.

Andersen (2008), "Simple and efficient simulation of the Heston stochastic volatility model", J.
Computational Finance 11. A step has the exact conditional mean and variance and is never negative,
whether or not the Feller condition holds.
"""

import copy
from typing import NamedTuple

import numpy as np
from scipy import special

from ..compiler import Array, Tree, traced_as, without_gradient
from ..engine import checks
from .process import Process, require_positive

# Of a step's variance over its squared mean. The quadratic form needs at most 2, the other 1.
_LAST_QUADRATIC = 1.5


class _QuadraticExponential(NamedTuple):
    """The next value is a squared normal, or an exponential with an atom at zero."""

    mean: Array
    is_quadratic: Array
    # The shares of the mean that the normal's own mean and variance give.
    centre: Array
    spread: Array
    # The chance of missing the atom.
    chance: Array

    def drawn(self, z: Array) -> tuple[Array, Array]:
        """Return the next value, and its excess over the mean to full precision however small."""
        root, noise = np.sqrt(self.centre), np.sqrt(self.spread) * z
        exponential = np.maximum(np.log(self.chance) - special.log_ndtr(-z), 0) / self.chance
        share = np.where(self.is_quadratic, (root + noise) ** 2, exponential)
        excess = np.where(self.is_quadratic, noise * (2 * root + noise) - self.spread, share - 1)
        return self.mean * share, self.mean * excess

    def log_mean_of_exp(self, factor: Array) -> Array:
        """Return the log of the mean of exp(`factor` * excess), or NaN where it is infinite."""
        scaled = factor * self.mean
        doubled = 2 * scaled * self.spread
        ratio = self.chance * scaled / (self.chance - scaled)
        exponential = np.where(without_gradient(scaled - self.chance) < 0, ratio, np.nan)
        logarithm = np.log1p(np.where(self.is_quadratic, -doubled, exponential))
        quadratic = scaled * (doubled - self.spread) / (1 - doubled) - 0.5 * logarithm
        return np.where(self.is_quadratic, quadratic, logarithm - scaled)


class CIR(Process):
    """This is the process dX = kappa (theta - X) dt + volatility sqrt(X) dW.

    Cox, Ingersoll and Ross (1985).

    Args:
        x0, kappa, theta, volatility: Numbers.
    """

    _parameter_names = ("x0", "kappa", "theta", "volatility")
    shape, _noise_count = (), 1
    _is_never_negative = True

    def __init__(self, x0: float, kappa: float, theta: float, volatility: float) -> None:
        self.x0, self.kappa, self.theta, self.volatility = map(
            checks.number, self._parameter_names, (x0, kappa, theta, volatility)
        )
        require_positive(kappa=self.kappa, theta=self.theta)
        require_positive(x0=self.x0, volatility=self.volatility, or_zero=True)

    def _coefficients(self, dt: np.ndarray) -> Tree:
        pull = -np.expm1(-self.kappa * dt)
        scale = self.volatility**2 * pull / self.kappa
        return pull, scale * (1 - pull), scale * pull * self.theta / 2, self.volatility**2 * dt / 2

    def _start(self, noise: Array, dtype: np.dtype) -> Array:
        return traced_as(self.x0, dtype)

    def _law(self, x: Array, row: Tree) -> _QuadraticExponential:
        pull, slope, floor, _ = row
        mean = x + pull * (self.theta - x)
        ratio = (slope * x + floor) / mean / mean
        centre = np.sqrt(np.maximum(1 - 0.5 * ratio, 0))
        spread = 0.5 * ratio / (1 + centre)
        chance = 2 / (1 + ratio)
        # Both forms have the same mean and variance, so a derivative can pass over the switch.
        is_quadratic = without_gradient(ratio) <= _LAST_QUADRATIC
        return _QuadraticExponential(mean, is_quadratic, centre, spread, chance)

    def _step(self, state: Array, t: Array, row: Tree, noise: Array) -> Array:
        return self._law(state, row).drawn(noise[0])[0]

    def _step_variances(self, old: Array, new: Array, t: Array, row: Tree) -> Array:
        return row[-1] * (old + new)


class Heston(Process):
    """Here dS = drift S dt + sqrt(V) S dW, and dV = kappa (theta - V) dt + xi sqrt(V) dZ.

    Heston (1993), Review of Financial Studies 6. A path holds the price S, whose mean is exact
    unless `rho` is positive and the steps are very long.

    Args:
        x0, drift: The first price, and its rate of growth.
        v0, kappa, theta, xi: The first variance, and the parameters of its process.
        rho: The correlation of W and Z.
    """

    _parameter_names = ("x0", "drift", "v0", "kappa", "theta", "xi", "rho")
    shape: tuple[int, ...] = ()
    _noise_count = 2
    _is_never_negative = True

    def __init__(
        self, x0: float, drift: float, v0: float, kappa: float, theta: float, xi: float, rho: float
    ) -> None:
        self.x0, self.drift, self.v0, self.kappa, self.theta, self.xi, self.rho = map(
            checks.number, self._parameter_names, (x0, drift, v0, kappa, theta, xi, rho)
        )
        require_positive(x0=self.x0, xi=self.xi)
        require_positive(v0=self.v0, or_zero=True)
        if abs(self.rho) > 1:
            raise ValueError(f"rho must lie between -1 and 1, and is {self.rho}")
        self._variance = CIR(v0, kappa, theta, xi)
        self._mixing = np.array([[np.sqrt(1 - self.rho**2), self.rho], [0, 1]])

    def with_variance(self) -> Process:
        """Return the process whose paths have two columns: the price and the variance."""
        both = copy.copy(self)
        both.shape = (2,)
        return both

    def _coefficients(self, dt: np.ndarray) -> Tree:
        own = dt / 2 * (1 - self.rho**2)
        lean = self.rho / self.xi * (1 + self.kappa * dt / 2) - dt / 4
        pull = self.rho / self.xi * self.kappa * dt
        uncorrected = pull * self.theta, self.rho / self.xi - pull / 2 + dt / 4
        return self._variance._coefficients(dt), self.drift * dt, own, lean, uncorrected, dt / 2

    def _start(self, noise: Array, dtype: np.dtype) -> Tree:
        return traced_as(self.x0, dtype), self._variance._start(noise, dtype)

    def _step(self, state: Tree, t: Array, row: Tree, noise: Array) -> Tree:
        (price, old), (variance_row, growth, own, lean, uncorrected, _) = state, row
        law = self._variance._law(old, variance_row)
        # `lean` grows as 1 / xi, and would magnify the rounding of the variance itself.
        new, excess = law.drawn(noise[1])
        # Andersen's martingale correction takes the place of every term in the old variance.
        correction = law.log_mean_of_exp(lean + 0.5 * own) + 0.5 * own * (old + law.mean)
        # It does not exist for a long step with a positive rho and a high variance.
        plain = uncorrected[0] + uncorrected[1] * old - lean * law.mean
        correction = np.where(np.isnan(without_gradient(correction)), plain, correction)
        change = growth + (lean * excess - correction) + np.sqrt(own * (old + new)) * noise[0]
        return price * np.exp(change), new

    def _value(self, state: Tree) -> Array:
        return np.stack(state) if self.shape else state[0]

    def _step_variances(self, old: Tree, new: Tree, t: Array, row: Tree) -> Array:
        of_variance = self._variance._step_variances(old[1], new[1], t, row[0])
        return self._value((row[-1] * (old[1] + new[1]), of_variance))

    @property
    def _is_logarithmic(self) -> np.ndarray:
        return np.array([True, False][: self._size])
