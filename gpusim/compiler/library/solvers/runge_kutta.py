"""An embedded Runge-Kutta pair takes each lane through its own steps, chosen as SciPy's are.

Hairer, Norsett and Wanner (1993), "Solving Ordinary Differential Equations I", sections II.4 to
II.6. The sizes of the steps have no derivative, so a gradient is that of the solution on them.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from ...frontend.control_flow import counted_loop
from ...frontend.tracer import Array, Number, literal, traced_as
from ...ir.graph import BOOL, FLOAT64, INT32
from ...ir.tree import choose
from ..indexing import rows_at
from ..ufuncs import fma, without_gradient
from .callbacks import is_single_precision, machine_epsilon

METHODS = ("RK45", "RK23", "DOP853")
_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.9, 0.2, 10.0


class Tableau(NamedTuple):
    """Each row holds weights for the slopes of a step, of which the first is known already."""

    # The time of each further slope, as a share of the step, and the state at which it is taken.
    shares: np.ndarray
    stages: np.ndarray
    # Which slope is that at the end of the step.
    last: int
    errors: np.ndarray
    error_order: int
    # The interpolant's coefficient of each power from the first. It has no rows if none is wanted.
    powers: np.ndarray


@functools.cache
def tableau_of(method: str, *, interpolates: bool) -> Tableau:
    import scipy.integrate

    pair = getattr(scipy.integrate, method)
    last, has_extra_stages = pair.n_stages, method == "DOP853" and interpolates
    rows, shares = [*pair.A[1:], pair.B], [*pair.C[1:], 1.0]
    if has_extra_stages:
        rows, shares = [*rows, *pair.A_EXTRA], [*shares, *pair.C_EXTRA]

    def padded(weights: Sequence[np.ndarray]) -> np.ndarray:
        return np.array([np.pad(row, (0, len(rows) + 1 - len(row))) for row in weights])

    stages = padded(rows)
    errors = padded([pair.E5, pair.E3] if method == "DOP853" else [pair.E])
    if has_extra_stages:
        powers = _powers_of_dop853(stages[last - 1], pair.D, last)
    else:
        powers = pair.P.T if interpolates else stages[:0]
    return Tableau(np.array(shares), stages, last, errors, pair.error_estimator_order, powers)


def _powers_of_dop853(change: np.ndarray, higher: np.ndarray, last: int) -> np.ndarray:
    """Multiply out an interpolant that is published in products of x and 1 - x."""
    start, end = np.eye(len(change))[[0, last]]
    terms = [change, start - change, 2 * change - start - end, *higher]
    x, powers = Polynomial([0, 1]), np.zeros((len(terms) + 1, len(change)))
    for place, term in enumerate(terms):
        product = x ** (place // 2 + 1) * (1 - x) ** ((place + 1) // 2)
        powers[: place + 2] += np.outer(product.coef.astype(float), term)
    return powers[1:]


class StepPolynomial(NamedTuple):
    """This is the solution within one step."""

    t: Array
    step: Array
    y: Array
    coefficients: tuple[Array, ...]

    def at(self, t: Array) -> Array:
        share = (t - self.t) / self.step
        mean_slope = functools.reduce(lambda a, b: fma(a, share, b), self.coefficients[::-1])
        return self.y + (t - self.t) * mean_slope


class SolverState(NamedTuple):
    t: Array
    y: Array
    slope: Array
    # The size of the next step, which is positive whichever way time runs.
    size: Array
    was_rejected: Array
    has_failed: Array
    # The norm of the latest step's error, where 1 is the tolerance, and that step's interpolant.
    error: Array
    polynomial: StepPolynomial | None


@dataclass(frozen=True)
class RungeKutta:
    """Its methods are formulae, and so are called inside `in_formula`."""

    tableau: Tableau
    rate: Callable[[Array, Array], Array]
    # This is 1 or -1.
    direction: Array
    rtol: Array
    atol: Array
    max_step: Array
    # The shortest step that the time can resolve passes with an error of up to this norm.
    leeway: float = 1.0

    def start(self, t: Array, y: Array, end: Array, first_step: Array | None) -> SolverState:
        slope = self.rate(t, y)

        def choose_size(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            t, y, _ = carry
            size = self._first_size(t, y, slope, end) if first_step is None else first_step
            return t, y, self._within_limits(size, t)

        # A loop of one trip keeps these harmless comparisons from the check of float32's rounding.
        size = without_gradient(counted_loop(literal(1, INT32), choose_size, (t, y, t))[2])
        no, zero = literal(False, BOOL), literal(0, FLOAT64)
        polynomial = None
        if count := len(self.tableau.powers):
            polynomial = StepPolynomial(t, zero + 1, y, (np.zeros_like(y),) * count)
        return SolverState(t, y, slope, size, no, no, zero, polynomial)

    def is_before(self, t: Array, target: Array) -> Array:
        return self.direction * (target - t) > 0

    def attempt(self, state: SolverState, end: Array) -> SolverState:
        """Return the state after one step, which stops at `end`, has been accepted or rejected."""
        t, y, tableau = state.t, state.y, self.tableau
        planned = t + without_gradient(state.size) * self.direction
        is_cut_short = self.is_before(end, planned)
        new_t = np.where(is_cut_short, end, planned)
        step = new_t - t
        slopes = self._slopes(t, y, state.slope, step)
        new_y = y + step * _combined(tableau.stages[tableau.last - 1], slopes)
        error = without_gradient(self._error(slopes, step, np.maximum(abs(y), abs(new_y))))

        # Single precision cannot place a jump in the rate as finely as the tolerance may ask.
        leeway = np.where(is_single_precision(), np.inf, self.leeway)
        shortest = self._shortest(t)
        is_accepted = error < np.where(state.size <= shortest, leeway, 1)
        factor = np.clip(
            _SAFETY * np.exp(np.log(error) / -(tableau.error_order + 1)),
            _LEAST_FACTOR,
            np.where(state.was_rejected, 1, _GREATEST_FACTOR),
        )
        size = abs(step) * np.where(np.isnan(factor), _LEAST_FACTOR, factor)
        if_accepted = np.where(is_cut_short, np.maximum(size, state.size), size)
        may_try_shortest = (leeway > 1) & (state.size > shortest)
        if_rejected = np.where(may_try_shortest, np.maximum(size, shortest), size)
        has_failed = ~is_accepted & ~(if_rejected >= shortest)
        size = np.where(is_accepted, self._within_limits(if_accepted, new_t), if_rejected)

        polynomial = None if state.polynomial is None else self._interpolant(t, y, slopes, step)
        t, y, slope = choose(is_accepted, (new_t, new_y, slopes[tableau.last]), (t, y, state.slope))
        return SolverState(
            t, y, slope, without_gradient(size), ~is_accepted, has_failed, error, polynomial
        )

    def _slopes(self, t: Array, y: Array, first: Array, step: Array) -> tuple[Array, ...]:
        """The stages share one copy of the rate's code, in a loop that keeps the newest first."""
        stages, count = self.tableau.stages, len(self.tableau.stages)
        by_age = np.array([np.roll(row[:count][::-1], s + 1) for s, row in enumerate(stages)])
        table = traced_as(np.column_stack([self.tableau.shares, by_age]), FLOAT64)

        def stage(number: Array, known: tuple[Array, ...]) -> tuple[Array, ...]:
            share, *weights = rows_at(table, number, FLOAT64)
            return self.rate(t + share * step, y + step * _combined(weights, known)), *known[:-1]

        blank = (np.zeros_like(y),) * (count - 1)
        return first, *counted_loop(literal(count, INT32), stage, (first, *blank))[::-1]

    def _scale(self, size: Array) -> Array:
        # No tolerance can be met that is below the rounding of the error's estimate.
        rounding = machine_epsilon() * float(np.abs(self.tableau.errors[0]).sum())
        return self.atol + size * np.maximum(self.rtol, rounding)

    def _error(self, slopes: Sequence[Array], step: Array, size: Array) -> Array:
        scale = self._scale(size)
        norms = [_norm(_combined(row, slopes) / scale) for row in self.tableau.errors]
        if len(norms) == 1:
            return abs(step) * norms[0]
        fifth, third = norms
        blend = fifth * fifth / np.sqrt(fifth * fifth + 0.01 * third * third)
        return np.where((fifth == 0) & (third == 0), 0, abs(step) * blend)

    def _interpolant(
        self, t: Array, y: Array, slopes: Sequence[Array], step: Array
    ) -> StepPolynomial:
        # The weights are large and cancel, so they are applied to the changes in the slope.
        changes = [slope - slopes[0] for slope in slopes[1:]]
        higher = (_combined(row[1:], changes) for row in self.tableau.powers[1:])
        return StepPolynomial(t, step, y, (slopes[0], *higher))

    def _first_size(self, t: Array, y: Array, slope: Array, end: Array) -> Array:
        scale, span = self._scale(abs(y)), abs(end - t)
        of_state, of_slope = _norm(y / scale), _norm(slope / scale)
        is_flat = (of_state < 1e-5) | (of_slope < 1e-5)
        trial = np.minimum(np.where(is_flat, 1e-6, 0.01 * of_state / of_slope), span)
        euler = trial * self.direction
        of_curvature = _norm((self.rate(t + euler, y + euler * slope) - slope) / scale) / trial
        by_order = np.where(
            (of_slope <= 1e-15) & (of_curvature <= 1e-15),
            np.maximum(1e-6, trial * 1e-3),
            (0.01 / np.fmax(of_slope, of_curvature)) ** (1 / (self.tableau.error_order + 1)),
        )
        return np.minimum(np.minimum(100 * trial, by_order), span)

    def _within_limits(self, size: Array, t: Array) -> Array:
        return np.where(size > self.max_step, self.max_step, np.maximum(size, self._shortest(t)))

    def _shortest(self, t: Array) -> Array:
        """Return ten times the gap to the next float, by Rump and others (2009), BIT 49, 419."""
        epsilon = machine_epsilon()
        gap = abs(t + self.direction * abs(t) * (epsilon / 2 * (1 + epsilon)) - t)
        return 10 * np.maximum(gap, np.where(is_single_precision(), 1e-37, 1e-307))


def _combined(weights: Sequence[Number] | np.ndarray, slopes: Sequence[Array]) -> Array:
    pairs = zip(weights, slopes, strict=True)
    (weight, slope), *rest = (
        (float(w), s) if isinstance(w, float) else (w, s)
        for w, s in pairs
        if not isinstance(w, float) or w
    )
    return functools.reduce(lambda total, pair: fma(pair[0], pair[1], total), rest, weight * slope)


def _norm(x: Array) -> Array:
    return np.sqrt((x * x).sum() / x.size)
