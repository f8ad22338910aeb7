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
    # The point that was tried last.
    latest: _Sample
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
        return _BrentState(
            previous, current, opposite, step, step_before, self.latest, self.iterations
        )

    def is_close(self, tolerances: Tolerances) -> Array:
        width = abs(self.opposite.x - self.current.x)
        return (self.current.value == 0) | (width < tolerances.at(self.current.x))


def brent(
    f: Function, bracket: Bracket, tolerances: Tolerances, *, is_hyperbolic: bool
) -> BracketSearch:
    """Search by inverse quadratic or hyperbolic interpolation, with bisection as a safeguard."""

    def goes_on(state: _BrentState) -> Array:
        is_open = ~state.is_close(tolerances) & ~np.isnan(state.latest.value)
        return bracket.needs_search & is_open & (state.iterations < tolerances.most_iterations)

    def step(state: _BrentState) -> _BrentState:
        previous, current, opposite, last_step, step_before, _, iterations = state
        least, half = tolerances.at(current.x) / 2, (opposite.x - current.x) / 2
        trial = _interpolated_step(previous, current, opposite, is_hyperbolic)
        is_improving = (abs(step_before) > least) & (abs(current.value) < abs(previous.value))
        is_short = 2 * abs(trial) < np.minimum(abs(step_before), 3 * abs(half) - least)
        move, step_before = choose(is_improving & is_short, (trial, last_step), (half, half))
        x = current.x + np.where(abs(move) > least, move, np.where(half > 0, least, -least))
        new = _Sample(x, f(x))
        return _BrentState(
            current, new, opposite, move, step_before, new, iterations + 1
        ).bracketed()

    low, high = _Sample(bracket.a, bracket.at_a), _Sample(bracket.b, bracket.at_b)
    zero = literal(0, FLOAT64)
    first = _BrentState(low, high, low, zero, zero, high, literal(0, INT32))
    last = masked_loop(goes_on, step, first.bracketed())
    met_nan = np.isnan(last.latest.value)
    has_converged = (last.iterations < tolerances.most_iterations) & ~met_nan
    root = np.where(has_converged, last.current.x, last.latest.x)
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
    newer: _Sample
    # What the secant through the newer point and the one before it gives.
    search: RootSearch
    is_flat: Array
    iterations: Array


def secant(f: Function, x0: Array, x1: Array, tolerances: Tolerances) -> RootSearch:
    def through(older: _Sample, newer: _Sample, iterations: Array) -> _SecantState:
        is_flat, gap = older.value == newer.value, newer.x - older.x
        better, worse = choose(abs(newer.value) > abs(older.value), (older, newer), (newer, older))
        ratio = better.value / worse.value
        x = np.where(is_flat, (newer.x + older.x) / 2, (better.x - ratio * worse.x) / (1 - ratio))
        move = abs(x - newer.x)
        is_noise = is_rounding(np.maximum(move, abs(gap)), x, tolerances) & (iterations > 0)
        has_stalled = (is_flat | (move >= abs(gap))) & is_noise
        has_converged = (~is_flat & _is_close(x, newer.x, tolerances)) | has_stalled
        search = RootSearch(x, has_converged, ~has_converged & ~(is_flat & (gap == 0)))
        return _SecantState(newer, search, is_flat, iterations)

    def goes_on(state: _SecantState) -> Array:
        is_open = ~state.is_flat & ~state.search.has_converged
        return is_open & (state.iterations < tolerances.most_iterations)

    def step(state: _SecantState) -> _SecantState:
        x = state.search.root
        return through(state.newer, _Sample(x, f(x)), state.iterations + 1)

    first, second = _Sample(x0, f(x0)), _Sample(x1, f(x1))
    older, newer = choose(abs(second.value) < abs(first.value), (second, first), (first, second))
    last = masked_loop(goes_on, step, through(older, newer, literal(0, INT32)))
    too_late = RootSearch(last.newer.x, literal(False, BOOL), literal(True, BOOL))
    return choose(last.iterations < tolerances.most_iterations, last.search, too_late)
