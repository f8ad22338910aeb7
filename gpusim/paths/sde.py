"""A user's own stochastic differential equation is stepped by Euler's scheme or Milstein's.

Without Levy areas Milstein's scheme needs noise that commutes: Kloeden and Platen (1992),
"Numerical Solution of Stochastic Differential Equations", section 10.3. That is checked near the
first state. Were it to fail only elsewhere, the scheme would fall to Euler's order and still
converge.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..compiler import FLOAT64, Array, TracedFunction, TraceError, Tree, differentiate, traced_as
from ..engine import checks
from ..engine.context import RunContext
from ..engine.lane_map import evaluate_on_host
from ..engine.model import CompiledModel, describe_point
from ..engine.numerics import triangular_product
from ..engine.unpacking import VectorPart, of_one_vector
from .process import Process, correlation_factor
from .time_stepping import TimeGrid

_CHECKED_TIMES = 4


class StateFunction:
    """This is `function(x, t, *args)`, as a model of one vector that holds `x` and then `t`."""

    def __init__(
        self,
        context: RunContext,
        name: str,
        function: Callable[..., Any],
        x0: np.ndarray,
        grid: TimeGrid,
        args: Sequence[Any] = (),
    ) -> None:
        # Only the first state is known to lie where the function is defined.
        times = grid.edges[np.linspace(0, grid.intervals - 1, _CHECKED_TIMES).astype(int)]
        self.points = np.array([np.append(x0, t) for t in times])
        joined = of_one_vector(function, [VectorPart(x0.shape), VectorPart(())], args)

        def describe(point: np.ndarray) -> str:
            return f"{describe_point(point[:-1].reshape(x0.shape))}, t = {point[-1]:g}"

        self._model = CompiledModel(context, name, joined, self.points, args, describe=describe)
        self.graph = self._model.graph

    def on_host(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Return values at rows of states and at times, or NaN where the function raises."""
        count = max(len(x), len(t))
        states = np.broadcast_to(x, (count, x.shape[1]))
        points = np.column_stack([states, np.broadcast_to(t, count)])
        values = evaluate_on_host(self.graph.with_errors_as_nan(), points)
        return values.astype(float).reshape(count, -1)

    def __call__(self, x: Array, t: Array) -> Array:
        return self._model.inside_draw(np.append(x, t)).astype(x.dtype)


# Each entry of a diffusion matrix takes a gradient of its own.
_MOST_ENTRIES = 256
_CHECKS_AT_EACH_TIME = 8


def diagonal_terms(diffusion: StateFunction) -> TracedFunction:
    """Return each component's diffusion times its derivative."""
    size = diffusion.points.shape[1] - 1
    halved_squares = 0.5 * np.broadcast_to(_loading(diffusion), (size,)) ** 2
    terms = _gradient(diffusion, halved_squares.sum())
    # Weights come through a gradient unmixed only if each entry rests on its own component.
    weights = np.sqrt(np.arange(1.0, size + 1))
    _require_equal(diffusion, _gradient(diffusion, halved_squares @ weights), terms * weights)
    return diffusion.graph.with_output(terms)


def matrix_terms(diffusion: StateFunction) -> TracedFunction:
    """Return at `[i, j, k]` the derivative of the entry `[i, j]` along the column `k`."""
    loading = _loading(diffusion).reshape(diffusion.points.shape[1] - 1, -1)
    if loading.size > _MOST_ENTRIES:
        raise ValueError(
            f'scheme="milstein" takes a diffusion matrix of at most {_MOST_ENTRIES} entries, and '
            f'this has {loading.size:,}; use scheme="euler"'
        )
    slopes = np.stack([_gradient(diffusion, entry) for entry in loading.ravel()])
    # A slope may be infinite where the noise vanishes, as that of a square root is.
    products = np.where(loading == 0, 0, slopes[:, :, None] * loading)
    terms = products.sum(axis=1).reshape(*loading.shape, -1)
    _require_equal(diffusion, terms, terms.swapaxes(1, 2))
    return diffusion.graph.with_output(terms)


def _loading(diffusion: StateFunction) -> Array:
    return diffusion.graph.output.astype(FLOAT64)


def _gradient(diffusion: StateFunction, scalar: Array) -> Array:
    """Return the gradient by the state, and not by the time."""
    try:
        return differentiate(scalar, diffusion.graph.input)[1][:-1]
    except TraceError as error:
        raise TypeError(
            'scheme="milstein" needs the derivative of diffusion, which cannot be traced; write it '
            'with NumPy, or use scheme="euler"'
        ) from error


def _require_equal(diffusion: StateFunction, left: Array, right: Array) -> None:
    points = np.repeat(diffusion.points, _CHECKS_AT_EACH_TIME, axis=0)
    states = points[:, :-1]
    moves = np.random.default_rng(0).standard_normal(states.shape)
    states += 0.3 * moves * np.where(states == 0, 1, states)
    stacked: Array = np.stack([left.ravel(), right.ravel()])
    both = diffusion.graph.with_output(stacked)
    values = np.ma.masked_invalid(evaluate_on_host(both, points))
    gaps, sizes = abs(values[:, 0] - values[:, 1]).max(axis=1), abs(values).max(axis=(1, 2))
    if (gaps > 1e-9 * sizes).filled(False).any():
        raise ValueError(
            'scheme="milstein" is not valid for this diffusion, whose noise does not commute: one '
            "Brownian motion moves what scales another. It would need Levy areas; use "
            'scheme="euler"'
        )


_SCHEMES = ("euler", "milstein")


class SDE(Process):
    """This is the process dX = drift(X, t) dt + diffusion(X, t) dW, in Ito's sense.

    Maruyama (1955), "Continuous Markov processes and stochastic equations". Milstein (1975),
    "Approximate integration of stochastic differential equations".

    Args:
        drift: A NumPy function of `(x, t, *args)`. It returns a number, or the shape of `x`.
        diffusion: Another such, for a Brownian motion of its own in each component. Or it returns
            one more axis than `x` has, along which lie the Brownian motions that they all share.
        x0: A number or a vector.
        correlation: Of the Brownian motions: a matrix, or one number for every pair.
        scheme: "euler", or "milstein", which is refused unless the noise commutes.
        args: Further arguments for `drift` and `diffusion`, such as data.
    """

    _parameter_names = ("drift", "diffusion", "x0", "scheme")

    def __init__(
        self,
        drift: Callable[..., Any],
        diffusion: Callable[..., Any],
        x0: Any,
        *,
        correlation: Any = None,
        scheme: str = "euler",
        args: Sequence[Any] = (),
    ) -> None:
        self.drift, self.diffusion, self._args = drift, diffusion, checks.further_arguments(args)
        self.scheme = checks.choice("scheme", scheme, _SCHEMES)
        self.x0 = checks.finite_array("x0", x0)
        if self.x0.ndim > 1:
            raise ValueError(f"x0 must be a number or a vector, and has shape {self.x0.shape}")
        self.shape = self.x0.shape
        if (shape := self._result_shape("drift")) not in ((), self.shape):
            raise ValueError(f"drift must return the shape of x0, {self.shape}, not {shape}")
        shape = self._result_shape("diffusion")
        self._is_diagonal = shape in ((), self.shape)
        if not self._is_diagonal and (shape[:-1] != self.shape or not shape[-1]):
            raise ValueError(
                f"diffusion must return the shape of x0, {self.shape}, or that and an axis for the "
                f"Brownian motions, not {shape}"
            )
        self._noise_count = self._size if self._is_diagonal else shape[-1]
        self._mixing = correlation_factor(correlation, self._noise_count)

    def _result_shape(self, name: str) -> tuple[int, ...]:
        function = checks.function(name, getattr(self, name), "(x, t), such as lambda x, t: 0.2")
        try:
            with np.errstate(all="ignore"):
                return np.shape(function(self.x0.copy()[()], np.float64(0), *self._args))
        except Exception as error:
            error.add_note(f"{name} was called as {name}(x0, 0.0, *args)")
            raise

    def _compiled(self, context: RunContext, grid: TimeGrid) -> Process:
        ready = copy.copy(self)
        ready._drift, ready._diffusion = (
            StateFunction(context, name, getattr(self, name), self.x0, grid, self._args)
            for name in ("drift", "diffusion")
        )
        if self.scheme == "milstein":
            terms = diagonal_terms if self._is_diagonal else matrix_terms
            ready._second_order = terms(ready._diffusion)
        return ready

    _drift: StateFunction
    _diffusion: StateFunction
    _second_order: Callable[[Array], Array] | None = None

    @property
    def _reversion(self) -> float:
        x0 = self.x0.ravel()
        nudges = 1e-6 * np.where(x0 == 0, 1, np.abs(x0))
        ahead, behind = (
            self._drift.on_host(x0 + side * np.diag(nudges), np.zeros(1)) for side in (1, -1)
        )
        with np.errstate(invalid="ignore"):
            slopes = np.broadcast_to(ahead - behind, (len(x0), len(x0))).diagonal() / (2 * nudges)
        # A jump at the start has no slope worth the name.
        is_sound = np.abs(slopes * nudges) < 1e-3 * (1 + np.abs(ahead).max())
        return float(np.max(-slopes, where=is_sound, initial=0))

    def _rates_at(self, times: np.ndarray) -> np.ndarray:
        x0 = self.x0.reshape(1, -1)
        return np.hstack([self._drift.on_host(x0, times), self._diffusion.on_host(x0, times) ** 2])

    def _coefficients(self, dt: np.ndarray) -> Tree:
        return dt, np.sqrt(dt)

    def _start(self, noise: Array, dtype: np.dtype) -> Array:
        return traced_as(self.x0, dtype)

    def _step(self, state: Array, t: Array, row: Tree, noise: Array) -> Array:
        (dt, root), loading = row, self._diffusion(state, t)
        z = noise if self._mixing is None else triangular_product(self._mixing, noise)
        z = z.reshape(self.shape) if self._is_diagonal else z
        rate = self._drift(state, t)
        if self._second_order is not None:
            rate = rate + 0.5 * self._milstein(self._second_order(np.append(state, t)), z)
        return state + (rate * dt + (loading * z if self._is_diagonal else loading @ z) * root)

    def _milstein(self, terms: Array, z: Array) -> Array:
        if self._is_diagonal:
            return terms.reshape(self.shape) * (z * z - 1)
        mixing = np.eye(len(z)) if self._mixing is None else self._mixing
        products = np.outer(z, z) - mixing @ mixing.T
        return (terms * products).sum(axis=(1, 2)).reshape(self.shape)

    def _step_variances(self, old: Array, new: Array, t: Array, row: Tree) -> Array:
        loading = self._diffusion(old, t)
        if self._is_diagonal:
            return np.broadcast_to(loading**2 * row[0], self.shape)
        loading = loading if self._mixing is None else loading @ self._mixing
        return (loading**2).sum(axis=-1) * row[0]
