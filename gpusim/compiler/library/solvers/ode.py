"""These are `solve_ivp` and `odeint`, for problems that are not stiff."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...frontend.capture import in_formula
from ...frontend.control_flow import masked_loop, stacking_loop
from ...frontend.failures import fail_where
from ...frontend.namespace import adapt
from ...frontend.tracer import Array, holds_tracer, literal
from ...ir.graph import FLOAT64, INT32, TraceError
from ..indexing import rows_at
from .agreement import allow_difference
from .callbacks import Callback, Subgraph, floats, number
from .runge_kutta import METHODS, RungeKutta, SolverState, tableau_of
from .solution import OdeSteps, TracedOdeResult

_LEAST_RTOL = 100 * np.finfo(float).eps
_ODEINT_TOLERANCE = 1.49012e-8
# odeint's tolerances are divided by this, so that a result differs from it by its own error.
_TIGHTENING = 40
# LSODA gives up after this many steps between two outputs.
_STEPS_PER_OUTPUT = 500
# A stiff draw needs more steps than LSODA, and may take this many more over the whole span.
MOST_STIFF_STEPS = 20_000


def solve_ivp(
    fun: Callable[..., Any],
    t_span: Any,
    y0: Any,
    method: Any = "RK45",
    t_eval: Any = None,
    dense_output: bool = False,
    events: Any = None,
    vectorized: bool = False,
    args: Any = None,
    *,
    rtol: Any = 1e-3,
    atol: Any = 1e-6,
    max_step: Any = np.inf,
    first_step: Any = None,
    **others: Any,
) -> TracedOdeResult:
    """Return the solution on the very steps that SciPy takes, and so with SciPy's own error."""
    method = _explicit_method(method)
    if events is not None or others:
        raise TraceError(f"solve_ivp's option {next(iter(others), 'events')} is not supported")
    start, end = map(number, t_span)
    y0 = _initial_state(y0)
    fail_where(~np.isfinite(y0).all(), ValueError("The initial state `y0` must be finite."))
    # Where stability limits the steps, rounding alone changes which of them are taken.
    allow_difference(rtol)
    rtol, atol = _tolerances(rtol, atol, y0)
    max_step = number(max_step)
    fail_where(max_step <= 0, ValueError("`max_step` must be positive."))
    if first_step is not None:
        first_step = number(first_step)
        is_wrong = (first_step <= 0) | (first_step > abs(end - start))
        fail_where(is_wrong, ValueError("`first_step` must be positive, and within the span."))
    # SciPy would never finish.
    fail_where(~np.isfinite(end - start), None)

    callback = Callback(fun, () if args is None else tuple(args))

    def rate(t: Array, y: Array) -> Array:
        slope = callback(t, y[:, None]).ravel() if vectorized else callback(t, y)
        return _as_rate(slope, y, may_broadcast=True)

    tableau = tableau_of(method, interpolates=t_eval is not None)
    solver = RungeKutta(tableau, rate, _direction(start, end), rtol, atol, max_step)
    problem = _InitialValueProblem(solver, start, end, y0, first_step)
    interpolant = problem.dense_output(method) if dense_output else None
    t: Any
    y: Any
    if t_eval is None:
        last, t, y = problem.solved()
    else:
        t = t_eval.copy() if isinstance(t_eval, np.ndarray) else adapt(np.array)(t_eval)
        last, rows = problem.solved_at(_checked_times(floats(t), start, end))
        y = rows.T.copy()
    fail_where(np.isnan(last.size) & last.has_failed, None)
    return TracedOdeResult(t, y, last.has_failed, interpolant)


def _explicit_method(method: Any) -> str:
    is_scipys = getattr(method, "__module__", "").startswith("scipy.")
    name = method.__name__ if is_scipys else method
    if name not in METHODS:
        raise TraceError(f"solve_ivp's method must be one of {', '.join(METHODS)}, not {name}")
    return name


def _initial_state(y0: Any) -> Array:
    y0 = floats(y0)
    if y0.ndim != 1 or not y0.size:
        raise TraceError(f"the initial state must have one axis, and not shape {y0.shape}")
    return y0


def _tolerances(rtol: Any, atol: Any, y0: Array) -> tuple[Array, Array]:
    rtol, atol = floats(rtol), floats(atol)
    if not {rtol.shape, atol.shape} <= {(), y0.shape}:
        raise TraceError("a tolerance must be one number, or one for each component")
    fail_where((atol < 0).any(), ValueError("`atol` must be positive."))
    return np.maximum(rtol, _LEAST_RTOL), atol


def _direction(start: Array, end: Array) -> Array:
    with in_formula():
        return np.where(end < start, -1.0, 1.0)


def _as_rate(slope: Array, y: Array, *, may_broadcast: bool) -> Array:
    if slope.ndim > 1 or not (slope.size == y.size or (may_broadcast and slope.size == 1)):
        raise TraceError(f"the rate has shape {slope.shape}, and the state {y.shape}")
    return np.broadcast_to(slope, y.shape)


def _checked_times(times: Array, start: Array, end: Array) -> Array:
    if times.ndim != 1 or not times.size:
        raise TraceError(f"t_eval must have one axis, and not shape {times.shape}")
    is_outside = (times < np.minimum(start, end)) | (times > np.maximum(start, end))
    fail_where(is_outside.any(), ValueError("Values in `t_eval` are not within `t_span`."))
    is_unsorted = (np.diff(times) * _direction(start, end) <= 0).any() & (start != end)
    fail_where(is_unsorted, ValueError("Values in `t_eval` are not properly sorted."))
    # SciPy would return fewer columns than there are times.
    fail_where((start == end) | np.isnan(times).any(), None)
    return times


@dataclass(frozen=True)
class _InitialValueProblem:
    solver: RungeKutta
    start: Array
    end: Array
    y0: Array
    first_step: Array | None

    def _first_state(self) -> SolverState:
        return self.solver.start(self.start, self.y0, self.end, self.first_step)

    def _goes_on(self, state: SolverState) -> Array:
        return self.solver.is_before(state.t, self.end) & ~state.has_failed

    def solved(self) -> tuple[SolverState, OdeSteps, OdeSteps]:
        """Return the last state, and what is kept of the times and the values at the steps."""

        def step(carry: tuple[SolverState, Array, Array]) -> tuple[SolverState, Array, Array]:
            state = self.solver.attempt(carry[0], self.end)
            return state, np.minimum(carry[1], state.y), np.maximum(carry[2], state.y)

        with in_formula():
            first = (self._first_state(), self.y0, self.y0)
            last, least, greatest = masked_loop(lambda carry: self._goes_on(carry[0]), step, first)
        ends = (self.start, last.t)
        times = OdeSteps(*ends, np.minimum(*ends), np.maximum(*ends))
        return last, times, OdeSteps(self.y0, last.y, least, greatest)

    def solved_at(self, times: Array) -> tuple[SolverState, Array]:
        """Return the last state, and a row of the solution for each of these ordered times."""
        # One more trip than there are times takes the solver to the end of the span.
        targets = np.concatenate([times, self.end[None]])

        def to_output(row: Array, state: SolverState) -> tuple[SolverState, Array]:
            target = rows_at(targets, row, FLOAT64)

            def is_short(state: SolverState) -> Array:
                is_early = self.solver.is_before(state.t, target) | (state.t == self.start)
                return is_early & self._goes_on(state)

            state = masked_loop(is_short, lambda now: self.solver.attempt(now, self.end), state)
            assert state.polynomial is not None
            return state, state.polynomial.at(target)

        with in_formula():
            trips = literal(len(targets), INT32)
            last, rows = stacking_loop(trips, to_output, self._first_state())
            return last, rows[:-1]

    def dense_output(self, method: str) -> Callable[[Any], Array]:
        """Return `sol.sol`. A lane keeps no steps, so each call of it takes them all again."""
        # The model may change what the rate depends on before it makes those calls.
        rate, surroundings = Subgraph.of(self.solver.rate, (), self.y0.shape)
        tableau = tableau_of(method, interpolates=True)
        solver = replace(self.solver, tableau=tableau, rate=lambda t, y: rate(t, y, *surroundings))
        problem = replace(self, solver=solver)

        def at(t: Any) -> Array:
            times = floats(t)
            if times.ndim > 1 or not times.size:
                raise TraceError(f"a dense output takes one axis of times, not shape {times.shape}")
            if not times.ndim:
                return problem.solved_at(times[None])[1][0].copy()
            if holds_tracer(t):
                order = np.argsort(times * solver.direction)
                ranks = np.argsort(order)
            else:
                rising = np.argsort(np.asarray(t))
                places = np.argsort(rising)
                is_forward = solver.direction > 0
                order = np.where(is_forward, rising, rising[::-1])
                ranks = np.where(is_forward, places, len(places) - 1 - places)
            rows = problem.solved_at(rows_at(times, order, FLOAT64))[1]
            return rows_at(rows, ranks, FLOAT64).T.copy()

        return at


def odeint(
    func: Callable[..., Any],
    y0: Any,
    t: Any,
    args: tuple = (),
    Dfun: Any = None,
    col_deriv: Any = 0,
    full_output: Any = 0,
    ml: Any = None,
    mu: Any = None,
    rtol: Any = None,
    atol: Any = None,
    tcrit: Any = None,
    h0: Any = 0.0,
    hmax: Any = 0.0,
    hmin: Any = 0.0,
    ixpr: Any = 0,
    mxstep: int = 0,
    mxhnil: Any = 0,
    mxordn: Any = 12,
    mxords: Any = 5,
    printmessg: Any = 0,
    tfirst: bool = False,
) -> Array:
    """Return the solution at each time, by DOP853 at tighter tolerances than LSODA is given.

    A step ends at every output. The Jacobian, its bands and the orders bear only on how LSODA meets
    the tolerances, so they play no part.
    """
    unsupported = {"full_output": full_output, "hmin": hmin, "ixpr": ixpr, "printmessg": printmessg}
    for name, is_given in (unsupported | {"tcrit": tcrit is not None}).items():
        if holds_tracer(is_given) or is_given:
            raise TraceError(f"odeint's option {name} is not supported")
    y0, times = _initial_state(np.atleast_1d(floats(y0))), floats(t)
    if times.ndim != 1 or not times.size or not isinstance(args, tuple):
        raise TraceError("odeint takes one axis of times, and a tuple of args")
    gaps = np.diff(times)
    fail_where(~((gaps >= 0).all() | (gaps <= 0).all()), ValueError("t must be monotonic."))
    rtol, atol = (_ODEINT_TOLERANCE if each is None else each for each in (rtol, atol))
    # LSODA's errors add up over its steps, and a likelihood magnifies them.
    allow_difference(rtol, atol, factor=1000)
    rtol, atol = _tolerances(floats(rtol) / _TIGHTENING, floats(atol) / _TIGHTENING, y0)
    hmax, h0 = number(hmax), None if not holds_tracer(h0) and h0 == 0 else abs(number(h0))
    callback = Callback(func, args)

    def rate(t: Array, y: Array) -> Array:
        slope = callback(t, y) if tfirst else callback(y, t)
        return _as_rate(slope, y, may_broadcast=False)

    tableau, direction = tableau_of("DOP853", interpolates=False), _direction(times[0], times[-1])
    # The usual blend of two estimates can miss a jump in the rate by a factor of a thousand.
    tableau = tableau._replace(errors=tableau.errors[:1], error_order=5)
    max_step = np.where(hmax > 0, hmax, np.inf)
    solver = RungeKutta(tableau, rate, direction, rtol, atol, max_step, leeway=_TIGHTENING)
    allowance = number(max(mxstep, _STEPS_PER_OUTPUT))
    with in_formula():
        last, rows = _through_outputs(solver, times, y0, h0, allowance)
        # LSODA also gives NaN where the rate is NaN.
        is_unsolved = last.has_failed & ~np.isnan(last.error)
    fail_where(is_unsolved | (hmax < 0), None)
    return rows


def _through_outputs(
    solver: RungeKutta, times: Array, y0: Array, first_step: Array | None, allowance: Array
) -> tuple[SolverState, Array]:
    """Return the last state, and the solution at each time, which is NaN after a failure."""
    steps_per_time = MOST_STIFF_STEPS / abs(times[-1] - times[0])

    def to_output(row: Array, first: SolverState) -> tuple[SolverState, Array]:
        target = rows_at(times, row, FLOAT64)

        def is_short(carry: tuple[SolverState, Array]) -> Array:
            return solver.is_before(carry[0].t, target) & ~carry[0].has_failed

        def step(carry: tuple[SolverState, Array]) -> tuple[SolverState, Array]:
            state, attempts = solver.attempt(carry[0], target), carry[1] + 1
            # Steps are earned by progress, so that a very stiff draw is given up early.
            is_spent = attempts > allowance + steps_per_time * abs(state.t - first.t)
            return state._replace(has_failed=state.has_failed | is_spent), attempts

        state, _ = masked_loop(is_short, step, (first, literal(0, INT32)))
        return state, np.where(state.has_failed, np.nan, state.y)

    first = solver.start(times[0], y0, times[-1], first_step)
    return stacking_loop(literal(len(times), INT32), to_output, first)
