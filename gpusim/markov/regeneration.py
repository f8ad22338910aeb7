"""Long-run averages, with errors from the independent cycles between visits to a state."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..compiler.frontend.tracer import Array
from ..compiler.ir.graph import INT32
from ..compiler.ir.routine import argument
from ..compiler.library.indexing import rows_at
from ..engine import checks
from ..engine.accumulators import Sum
from ..engine.context import RunContext
from ..engine.random import MAX_LANES, MAX_STEPS, Stream
from ..engine.results.estimate import Estimate
from ..estimators.conclusions import rounding_of
from .chain import Chain, as_chain
from .equations import likely_state
from .matrices import MOST_DENSE_STATES, among
from .simulation import (
    RowSampler,
    Rules,
    cut_short_warning,
    judge_residuals,
    read_recurrent_state,
    run_trials,
    ticket,
    warnings_beside_exact,
)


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
    """The long-run mean of `f`, from cycles that start at a state and end on coming back to it.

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
    job, chain = RunContext(seed, backend, dtype, progress), as_chain(chain)
    cycles = checks.count("cycles", cycles, least=2, most=MAX_LANES)
    max_steps = checks.count("max_steps", max_steps, most=MAX_STEPS)
    values, state = _read_values(f, len(chain)), _read_home(job, chain, state)
    is_seen = chain._structure.labels == chain._structure.labels[state]
    shape, values = values.shape[1:], values.reshape(len(chain), -1)
    # In these units neither an offset nor a square is lost to rounding.
    table = np.where(is_seen[:, None], values - values[state], 0)
    unit = abs(table).max(axis=0)
    rules = _cycle(chain, state, (table / np.where(unit > 0, unit, 1)).astype(job.dtype))
    ratio, cut = _Ratio(), 0
    with job.running(cycles, "rounds"):
        for wave in run_trials(job, "cycles", rules, cycles, max_steps):
            ratio.add(wave.state[1].in_float64(), wave.moves.astype(float))
            cut += int(np.sum(~wave.is_done))
    mean, squares = ratio.mean_and_squares()
    sampling = np.sqrt(squares * ratio.count / (ratio.count - 1)) / ratio.steps
    # Where no cycle differed from the rest, one more might have, at a step of the largest size.
    stderr = np.maximum(
        np.where(sampling > 0, sampling, 1 / ratio.steps), rounding_of(mean, job.dtype)
    )
    value, stderr = values[state] + unit * mean, unit * stderr
    interval, doubts = judge_residuals(squares, ratio.cubes, ratio.fourths, ratio.count)
    job.warn_if_cut_short(ratio.count, cycles, "cycles")
    if cut:
        stderr = np.full_like(stderr, np.inf)
        job.warn(cut_short_warning(cut, ratio.count, "cycles", max_steps) + ", or change state")
    else:
        job.warn(*doubts)
    if len(chain) <= MOST_DENSE_STATES:
        exact = values[state] + chain._masses @ table
        job.warn(*warnings_beside_exact(value, stderr, interval, exact))
    return Estimate(
        value=value.reshape(shape),
        stderr=stderr.reshape(shape),
        n=int(ratio.steps),
        _interval=replace(interval, skewness=interval.skewness.reshape(shape)),
        **job.record(),
    )


def _read_values(f: Any, size: int) -> np.ndarray:
    values = checks.finite_array("f", [f(state) for state in range(size)] if callable(f) else f)
    if values.shape[:1] != (size,):
        raise ValueError(
            f"f must be a function of a state, or have a row for each of the {size:,} states, and "
            f"has shape {values.shape}"
        )
    return values


def _read_home(job: RunContext, chain: Chain, given: Any) -> int:
    if given is None:
        chain._require_one_closed_class("its long-run mean depends on its start; give state")
        states = np.flatnonzero(chain.is_recurrent)
        return int(states[likely_state(among(chain._matrix, states))])
    state = read_recurrent_state(chain, given)
    if (closed := chain._structure.is_closed.sum()) > 1:
        job.warn(
            f"the chain is reducible, with {closed:,} closed classes; this is the mean in that of "
            f"state {state} alone"
        )
    return state


def _cycle(chain: Chain, state: int, table: np.ndarray) -> Rules:
    """A lane holds its state, and the sum of the table's rows along its way."""
    home, moves, rows = argument(np.int32(state)), RowSampler(chain._matrix), argument(table)
    nothing = Sum.zero(table.shape[1:], table.dtype)

    def move(stream: Stream, walker: tuple[Array, Sum]) -> tuple[tuple[Array, Sum], Array]:
        at = moves.after(walker[0], ticket(stream))
        return (at, walker[1].plus(rows_at(rows, at, table.dtype))), at == home

    return Rules((np.zeros((), INT32), nothing), lambda _: ((home, nothing), False), move)


class _Ratio:
    """Sums of each cycle's residual: its total, less its length times the first wave's ratio."""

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
        """The ratio of all the cycles, and the sum of the squared residuals from it."""
        total, products, squares = self._sums
        change = total / self.steps
        squares = squares - 2 * change * products + change**2 * self._squared_steps
        return self._first + change, np.maximum(squares, 0)
