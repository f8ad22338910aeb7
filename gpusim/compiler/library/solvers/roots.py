"""Root finders take the steps that SciPy's take, and so find the same root where there are several.

Brent (1973), "Algorithms for Minimization without Derivatives", chapter 4.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...frontend.control_flow import masked_loop
from ...frontend.tracer import Array, literal
from ...ir.graph import BOOL, FLOAT64, INT32
from ...ir.tree import choose
from .callbacks import is_single_precision, machine_epsilon

Function = Callable[[Array], Array]


class Tolerances(NamedTuple):
    absolute: Array
    relative: Array
    most_iterations: Array

    def at(self, x: Array) -> Array:
        least = np.where(is_single_precision(), 4 * machine_epsilon(), 0)
        return self.absolute + np.maximum(self.relative, least) * abs(x)


class RootSearch(NamedTuple):
    root: Array
    has_converged: Array
    # Whether it stopped where SciPy raises, if that has been asked for with `disp`.
    has_failed: Array


class _Sample(NamedTuple):
    x: Array
    value: Array


class Bracket(NamedTuple):
    """This is an interval, with the function's values at its ends."""

    a: Array
    b: Array
    at_a: Array
    at_b: Array

    @property
    def needs_search(self) -> Array:
        return _signs_differ(self.at_a, self.at_b)


class BracketSearch(NamedTuple):
    """A search stops at a NaN, and `root` is then where that was."""

    root: Array
    has_converged: Array
    met_nan: Array


def _signs_differ(a: Array, b: Array) -> Array:
    return ((a < 0) & (b > 0)) | ((a > 0) & (b < 0))


class _BrentState(NamedTuple):
    previous: _Sample
    current: _Sample
    # The root lies between this and the current point.
    opposite: _Sample
    step: Array
    step_before: Array
    iterations: Array

    def bracketed(self) -> "_BrentState":
        """Return the state with a change of sign, and the smaller value as the current one."""
        previous, current, gap = self.previous, self.current, self.current.x - self.previous.x
        opposite, step, step_before = choose(
            _signs_differ(previous.value, current.value),
            (previous, gap, gap),
            (self.opposite, self.step, self.step_before),
        )
        is_better = abs(opposite.value) < abs(current.value)
        previous, current, opposite = choose(
            is_better, (current, opposite, current), (previous, current, opposite)
        )
        return _BrentState(previous, current, opposite, step, step_before, self.iterations)

    def is_close(self, tolerances: Tolerances) -> Array:
        width = abs(self.opposite.x - self.current.x)
        return (self.current.value == 0) | (width < tolerances.at(self.current.x))


def brent(
    f: Function, bracket: Bracket, tolerances: Tolerances, *, is_hyperbolic: bool
) -> BracketSearch:
    """Search by inverse quadratic or hyperbolic interpolation, with bisection as a safeguard."""

    def goes_on(state: _BrentState) -> Array:
        is_open = ~state.bracketed().is_close(tolerances) & ~np.isnan(state.current.value)
        return bracket.needs_search & is_open & (state.iterations < tolerances.most_iterations)

    def step(state: _BrentState) -> _BrentState:
        previous, current, opposite, last_step, step_before, iterations = state.bracketed()
        least, half = tolerances.at(current.x) / 2, (opposite.x - current.x) / 2
        trial = _interpolated_step(previous, current, opposite, is_hyperbolic)
        is_improving = (abs(step_before) > least) & (abs(current.value) < abs(previous.value))
        is_short = 2 * abs(trial) < np.minimum(abs(step_before), 3 * abs(half) - least)
        move, step_before = choose(is_improving & is_short, (trial, last_step), (half, half))
        x = current.x + np.where(abs(move) > least, move, np.where(half > 0, least, -least))
        return _BrentState(current, _Sample(x, f(x)), opposite, move, step_before, iterations + 1)

    low, high = _Sample(bracket.a, bracket.at_a), _Sample(bracket.b, bracket.at_b)
    zero = literal(0, FLOAT64)
    last = masked_loop(goes_on, step, _BrentState(low, high, low, zero, zero, literal(0, INT32)))
    met_nan = np.isnan(last.current.value)
    has_converged = (last.iterations < tolerances.most_iterations) & ~met_nan
    root = np.where(has_converged, last.bracketed().current.x, last.current.x)
    return BracketSearch(root, has_converged, met_nan)


def _interpolated_step(
    previous: _Sample, current: _Sample, opposite: _Sample, is_hyperbolic: bool
) -> Array:
    (x, value), spread = current, opposite.value - previous.value
    secant = -value * (x - previous.x) / (value - previous.value)
    behind, across = ((other.value - value) / (other.x - x) for other in (previous, opposite))
    if is_hyperbolic:
        curved = -value * spread / (opposite.value * behind - previous.value * across)
    else:
        weighted = opposite.value * across - previous.value * behind
        curved = -value * weighted / (across * behind * spread)
    return np.where(previous.x == opposite.x, secant, curved)


class _BisectionState(NamedTuple):
    # The end whose value has the sign of the first end's.
    base: Array
    width: Array
    middle: _Sample
    has_converged: Array
    iterations: Array


def bisection(f: Function, bracket: Bracket, tolerances: Tolerances) -> BracketSearch:
    def goes_on(state: _BisectionState) -> Array:
        is_open = ~state.has_converged & ~np.isnan(state.middle.value)
        return bracket.needs_search & is_open & (state.iterations < tolerances.most_iterations)

    def step(state: _BisectionState) -> _BisectionState:
        width = state.width / 2
        x = state.base + width
        value = f(x)
        base = np.where(_signs_differ(value, bracket.at_a), state.base, x)
        is_close = (value == 0) | (abs(width) < tolerances.at(x))
        return _BisectionState(base, width, _Sample(x, value), is_close, state.iterations + 1)

    start = (bracket.a, bracket.b - bracket.a, _Sample(bracket.a, bracket.at_a))
    first = _BisectionState(*start, literal(False, BOOL), literal(0, INT32))
    last = masked_loop(goes_on, step, first)
    met_nan = np.isnan(last.middle.value)
    root = np.where(last.has_converged | met_nan, last.middle.x, last.base)
    return BracketSearch(root, last.has_converged & ~met_nan, met_nan)


BRACKETING: dict[str, Callable[[Function, Bracket, Tolerances], BracketSearch]] = {
    "brentq": functools.partial(brent, is_hyperbolic=False),
    "brenth": functools.partial(brent, is_hyperbolic=True),
    "bisect": bisection,
}


def _is_close(new: Array, old: Array, tolerances: Tolerances) -> Array:
    return (new == old) | ((abs(new - old) <= tolerances.at(old)) & np.isfinite(old))


def is_rounding(move: Array, x: Array, tolerances: Tolerances) -> Array:
    """Return whether a step that has stopped shrinking may be single precision's own noise."""
    is_small = abs(move) <= 1000 * tolerances.absolute + np.sqrt(machine_epsilon()) * abs(x)
    return is_single_precision() & is_small & np.isfinite(x)


class _NewtonState(NamedTuple):
    x: Array
    move: Array
    has_converged: Array
    is_flat: Array
    iterations: Array


# This takes a point and the function's value there, and returns the slope and the curvature.
Derivatives = Callable[[Array, Array], tuple[Array, Array | None]]


def newton(f: Function, derivatives: Derivatives, x0: Array, tolerances: Tolerances) -> RootSearch:
    """Search by Newton's method, or by Halley's where there is a curvature and it helps."""

    def goes_on(state: _NewtonState) -> Array:
        is_open = ~state.has_converged & ~state.is_flat
        return is_open & (state.iterations < tolerances.most_iterations)

    def step(state: _NewtonState) -> _NewtonState:
        value = f(state.x)
        slope, curvature = derivatives(state.x, value)
        move = value / slope
        if curvature is not None:
            correction = move * curvature / slope / 2
            move = np.where(abs(correction) < 1, move / (1 - correction), move)
        is_root, is_flat = value == 0, slope == 0
        x = np.where(is_root | is_flat, state.x, state.x - move)
        has_stalled = (abs(move) >= abs(state.move)) & is_rounding(move, x, tolerances)
        has_converged = is_root | (~is_flat & (_is_close(x, state.x, tolerances) | has_stalled))
        return _NewtonState(x, move, has_converged, is_flat, state.iterations + 1)

    no = literal(False, BOOL)
    first = _NewtonState(x0, literal(np.inf, FLOAT64), no, no, literal(0, INT32))
    last = masked_loop(goes_on, step, first)
    return RootSearch(last.x, last.has_converged, ~last.has_converged)


class _SecantState(NamedTuple):
    older: _Sample
    newer: _Sample
    iterations: Array

    @property
    def is_flat(self) -> Array:
        return self.older.value == self.newer.value

    def next_point(self) -> Array:
        is_worse = abs(self.newer.value) > abs(self.older.value)
        better, worse = choose(is_worse, (self.older, self.newer), (self.newer, self.older))
        ratio = better.value / worse.value
        middle = (self.newer.x + self.older.x) / 2
        return np.where(self.is_flat, middle, (better.x - ratio * worse.x) / (1 - ratio))

    def has_converged(self, tolerances: Tolerances) -> Array:
        x, gap = self.next_point(), self.newer.x - self.older.x
        is_stuck = self.is_flat | (abs(x - self.newer.x) >= abs(gap))
        is_noise = is_rounding(gap, x, tolerances) & is_rounding(x - self.newer.x, x, tolerances)
        has_stalled = is_stuck & is_noise & (self.iterations > 0)
        return (~self.is_flat & _is_close(x, self.newer.x, tolerances)) | has_stalled


def secant(f: Function, x0: Array, x1: Array, tolerances: Tolerances) -> RootSearch:
    def goes_on(state: _SecantState) -> Array:
        is_open = ~state.is_flat & ~state.has_converged(tolerances)
        return is_open & (state.iterations < tolerances.most_iterations)

    def step(state: _SecantState) -> _SecantState:
        x = state.next_point()
        return _SecantState(state.newer, _Sample(x, f(x)), state.iterations + 1)

    first, second = _Sample(x0, f(x0)), _Sample(x1, f(x1))
    older, newer = choose(abs(second.value) < abs(first.value), (second, first), (first, second))
    last = masked_loop(goes_on, step, _SecantState(older, newer, literal(0, INT32)))
    is_in_time = last.iterations < tolerances.most_iterations
    has_converged = is_in_time & last.has_converged(tolerances)
    has_met = is_in_time & last.is_flat & (last.older.x == last.newer.x)
    root = np.where(is_in_time, last.next_point(), last.newer.x)
    return RootSearch(root, has_converged, ~has_converged & ~has_met)
