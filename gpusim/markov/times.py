"""Simulation gives return times, coupling times and regenerative long-run averages."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..coded_warnings import reworded
from ..compiler import INT32, Array, argument, rows_at
from ..engine import checks
from ..engine.accumulators import Sum
from ..engine.context import RunContext
from ..engine.fallback import falling_back
from ..engine.random import MAX_LANES, MAX_STEPS, Stream
from ..engine.results.estimate import Estimate, share_of_trials
from ..estimators.conclusions import rounding_of
from . import simulation
from .chain import Chain, as_chain
from .equations import likely_state, mean_meeting_time
from .matrices import MOST_DENSE_STATES, among, read_law, read_steps
from .simulation import LawSampler, RowSampler, Rules


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Times(Estimate):
    """This is an `Estimate` of a mean number of steps. Its `n` counts the steps of all the trials.

    Attributes:
        times: The steps that each trial took, or `max_steps + 1` if it had not ended by then.
    """

    times: np.ndarray
    _max_steps: int

    def tail(self, steps: Any) -> Estimate:
        """Return the probability of taking more than this many steps, which may be an array."""
        counts, trials = read_steps(steps), len(self.times)
        if self.times.max() > self._max_steps and (counts > self._max_steps).any():
            raise ValueError(
                f"some trials were stopped at max_steps={self._max_steps:,}, so nothing is known "
                "of longer times; raise max_steps"
            )
        share = 1 - np.searchsorted(np.sort(self.times), counts, "right") / trials
        record = {name: getattr(self, name) for name in ("seed", "backend", "route", "interrupted")}
        return share_of_trials(share, trials, n=self.n, warnings=(), **record)


@falling_back
def return_times(
    chain: Any,
    state: int,
    *,
    trials: int = 100_000,
    max_steps: int = 1_000_000,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> Times:
    """Simulate how long a chain takes to come back to a state.

    Args:
        chain: A `Chain` or a transition matrix.
        state: A recurrent state.
        trials: How many to run, each independently.
        max_steps: The most steps in one.
        seed, backend, dtype, progress: See `help(gpusim)`. `dtype` changes nothing.
    """
    context, chain = RunContext(seed, backend, dtype, progress), as_chain(chain)
    state = simulation.read_recurrent_state(chain, state)
    home, moves = argument(np.int32(state)), RowSampler(chain._matrix)

    def move(stream: Stream, at: Array) -> tuple[Array, Array]:
        at = moves.after(at, simulation.ticket(stream))
        return at, at == home

    rules = Rules(np.zeros((), INT32), lambda _: (home, False), move)
    fields = _measure(context, "return_times", rules, trials, max_steps)
    if len(chain) <= MOST_DENSE_STATES:
        exact = chain.mean_return_times()[state]
        value, stderr, interval = fields["value"], fields["stderr"], fields["_interval"]
        context.warn_of(*simulation.warnings_beside_exact(value, stderr, interval, exact))
    return Times(**fields, **context.record())


@falling_back
def coupling_times(
    chain: Any,
    start: Any,
    other: Any = None,
    *,
    method: str = "independent",
    trials: int = 10_000,
    max_steps: int = 1_000_000,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> Times:
    """Simulate how long two copies of a chain take to meet.

    The result's `tail(steps)` bounds the total variation distance between their laws after so many
    steps. Lindvall (1992), "Lectures on the Coupling Method".

    Args:
        chain: A `Chain` or a transition matrix.
        start: The first copy's state, or a probability for each.
        other: The second's, in the same form. By default it is the stationary law.
        method: "independent" moves the copies apart from each other. "common" inverts both rows
            with one uniform, which brings them together sooner if the chain keeps states in order.
        trials: How many pairs to run, each independently.
        max_steps: The most steps of one.
        seed, backend, dtype, progress: See `help(gpusim)`. `dtype` changes nothing.
    """
    context, chain = RunContext(seed, backend, dtype, progress), as_chain(chain)
    is_common = checks.choice("method", method, ("independent", "common")) == "common"
    chain._require_one_closed_class("two copies may never meet")
    if chain.period > 1:
        raise ValueError(
            f"the chain has period {chain.period}, so two copies may never meet; its lazy form, "
            "(matrix + identity) / 2, has the same stationary law and no period"
        )
    first = read_law("start", start, len(chain))
    second = chain.stationary() if other is None else read_law("other", other, len(chain))
    starts, moves = (LawSampler(first), LawSampler(second)), RowSampler(chain._matrix)

    def begin(stream: Stream) -> tuple[tuple[Array, Array], Array]:
        a, b = (each.draw(stream) for each in starts)
        return (a, b), a == b

    def move(stream: Stream, pair: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        shared = simulation.ticket(stream)
        a = moves.after(pair[0], shared)
        b = moves.after(pair[1], shared if is_common else simulation.ticket(stream))
        return (a, b), a == b

    rules = Rules((np.zeros((), INT32),) * 2, begin, move)
    fields = _measure(context, "coupling_times", rules, trials, max_steps)
    if len(chain) ** 2 <= MOST_DENSE_STATES and fields["stderr"] < math.inf:
        exact = mean_meeting_time(chain._matrix, is_common, first, second)
        value, stderr, interval = fields["value"], fields["stderr"], fields["_interval"]
        context.warn_of(*simulation.warnings_beside_exact(value, stderr, interval, exact))
    return Times(**fields, **context.record())


def _measure(
    context: RunContext, name: str, rules: Rules, trials: Any, max_steps: Any
) -> dict[str, Any]:
    """Return the fields of `Times`, but for the context's record."""
    trials = checks.count("trials", trials, least=2, most=MAX_LANES)
    max_steps = checks.count("max_steps", max_steps, most=MAX_STEPS)
    checks.fits_in_memory(f"{trials:,} trials", 24 * trials, "ask for fewer")
    with context.running(trials, "rounds"):
        ended = simulation.run_trials(context, name, rules, trials, max_steps)
        times = np.concatenate([each.moves + ~each.is_done for each in ended])
    count, cut = len(times), int(np.sum(times > max_steps))
    distances = times - times.mean()
    squares = np.sum(distances**2)
    # Times that are all alike allow for one more trial of another length.
    stderr = math.sqrt(squares / (count - 1) / count) or max(times[0], 1) / count
    cubes, fourths = np.sum(distances**3), np.sum(distances**4)
    interval, warnings = simulation.judge_residuals(squares, cubes, fourths, count, lowest=0)
    context.warn_if_cut_short(count, trials, "trials")
    if cut:
        context.warn_of(simulation.cut_short_warning(cut, count, "trials", max_steps))
    else:
        context.warn_of(*warnings)
    mean = {"value": times.mean(), "stderr": math.inf if cut else stderr, "_interval": interval}
    return mean | {"n": int(times.sum()) - cut, "times": times, "_max_steps": max_steps}


@falling_back
def regenerative_mean(
    chain: Any,
    f: Callable[[int], Any] | Any,
    *,
    state: int | None = None,
    cycles: int = 100_000,
    max_steps: int = 1_000_000,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> Estimate:
    """Estimate the long-run mean of `f`, from cycles that leave a state and come back to it.

    The cycles are independent, so the interval needs no warm-up and no autocorrelations. Crane and
    Iglehart (1975), "Simulating stable stochastic systems: III. Regenerative processes and
    discrete-event simulations".

    Args:
        chain: A `Chain` or a transition matrix.
        f: A number or an array for each state, or any function of a state that gives one.
        state: A recurrent state. By default it is one that the chain visits often.
        cycles: The number of cycles.
        max_steps: The most steps in one.
        seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context, chain = RunContext(seed, backend, dtype, progress), as_chain(chain)
    cycles = checks.count("cycles", cycles, least=2, most=MAX_LANES)
    max_steps = checks.count("max_steps", max_steps, most=MAX_STEPS)
    values, state = _read_values(f, len(chain)), _read_home(context, chain, state)
    is_seen = chain._structure.labels == chain._structure.labels[state]
    shape, values = values.shape[1:], values.reshape(len(chain), -1)
    # In these units neither an offset nor a square is lost to rounding.
    table = np.where(is_seen[:, None], values - values[state], 0)
    unit = abs(table).max(axis=0)
    rules = _cycle(chain, state, (table / np.where(unit > 0, unit, 1)).astype(context.dtype))

    # 1. Run a cycle in each lane, and sum its values and its steps.
    ratio, cut = _Ratio(), 0
    with context.running(cycles, "rounds"):
        for trials in simulation.run_trials(context, "cycles", rules, cycles, max_steps):
            ratio.add(trials.state[1].total(), trials.moves.astype(float))
            cut += int(np.sum(~trials.is_done))

    # 2. The ratio of those sums is the mean, and the cycles' residuals give its error.
    mean, squares = ratio.mean_and_squares()
    sampling = np.sqrt(squares * ratio.count / (ratio.count - 1)) / ratio.steps
    # Where no cycle differed from the rest, one more might have, at a step of the largest size.
    error = np.where(sampling > 0, sampling, 1 / ratio.steps)
    stderr = np.maximum(error, rounding_of(mean, context.dtype))
    value, stderr = values[state] + unit * mean, unit * stderr
    interval, warnings = simulation.judge_residuals(
        squares, ratio.cubes, ratio.fourths, ratio.count
    )
    context.warn_if_cut_short(ratio.count, cycles, "cycles")
    if cut:
        stderr = np.full_like(stderr, np.inf)
        warning = simulation.cut_short_warning(cut, ratio.count, "cycles", max_steps)
        context.warn_of(reworded(warning, f"{warning}, or change state"))
    else:
        context.warn_of(*warnings)
    if len(chain) <= MOST_DENSE_STATES:
        exact = values[state] + chain._masses @ table
        context.warn_of(*simulation.warnings_beside_exact(value, stderr, interval, exact))
    shaped = replace(interval, skewness=interval.skewness.reshape(shape))
    fields = {"n": int(ratio.steps), "_interval": shaped, **context.record()}
    return Estimate(value=value.reshape(shape), stderr=stderr.reshape(shape), **fields)


def _read_values(f: Any, size: int) -> np.ndarray:
    values = checks.finite_array("f", [f(state) for state in range(size)] if callable(f) else f)
    if values.shape[:1] != (size,):
        raise ValueError(
            f"f must be a function of a state, or have a row for each of the {size:,} states, and "
            f"has shape {values.shape}"
        )
    return values


def _read_home(context: RunContext, chain: Chain, value: Any) -> int:
    if value is None:
        chain._require_one_closed_class("its long-run mean depends on its start; give state")
        states = np.flatnonzero(chain.is_recurrent)
        return int(states[likely_state(among(chain._matrix, states))])
    state = simulation.read_recurrent_state(chain, value)
    if (closed := chain._structure.is_closed.sum()) > 1:
        context.warn(
            "reducible_chain",
            f"the chain is reducible, with {closed:,} closed classes; this is the mean in that of "
            f"state {state} alone",
        )
    return state


def _cycle(chain: Chain, state: int, table: np.ndarray) -> Rules:
    """A lane holds its state, and the sum of the table's rows along its way."""
    home, moves, rows = argument(np.int32(state)), RowSampler(chain._matrix), argument(table)
    nothing = Sum.empty(table.shape[1:], table.dtype)

    def move(stream: Stream, lane: tuple[Array, Sum]) -> tuple[tuple[Array, Sum], Array]:
        at = moves.after(lane[0], simulation.ticket(stream))
        return (at, lane[1].add(rows_at(rows, at, table.dtype))), at == home

    return Rules((np.zeros((), INT32), nothing), lambda _: ((home, nothing), False), move)


class _Ratio:
    """This sums each cycle's residual: its total, less its length times a first ratio."""

    def __init__(self) -> None:
        self.count, self.steps, self._squared_steps = 0, 0.0, 0.0
        self.cubes = self.fourths = self._first = self._sums = np.zeros(())

    def add(self, totals: np.ndarray, lengths: np.ndarray) -> None:
        if not self.count:
            self._first = totals.sum(axis=1) / lengths.sum()
        residuals = totals - self._first[:, None] * lengths
        terms = (residuals, residuals * lengths, residuals**2)
        self._sums = self._sums + np.stack([each.sum(axis=1) for each in terms])
        self.cubes = self.cubes + np.sum(terms[2] * residuals, axis=1)
        self.fourths = self.fourths + np.sum(terms[2] ** 2, axis=1)
        self.count, self.steps = self.count + len(lengths), self.steps + lengths.sum()
        self._squared_steps += np.sum(lengths**2)

    def mean_and_squares(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the ratio of all the cycles, and the sum of the squared residuals from it."""
        total, products, squares = self._sums
        change = total / self.steps
        squares = squares - 2 * change * products + change**2 * self._squared_steps
        return self._first + change, np.maximum(squares, 0)
