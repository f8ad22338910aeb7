"""Simulated times: until a chain returns to a state, and until two copies of it meet."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..compiler.frontend.tracer import Array
from ..compiler.ir.graph import INT32
from ..compiler.ir.routine import argument
from ..engine import checks
from ..engine.context import RunContext
from ..engine.random import MAX_LANES, MAX_STEPS, Stream
from ..engine.results.estimate import Estimate, share_of_trials
from .chain import as_chain
from .equations import mean_meeting_time
from .matrices import MOST_DENSE_STATES, read_law, read_steps
from .simulation import (
    LawSampler,
    RowSampler,
    Rules,
    cut_short_warning,
    judge_residuals,
    read_recurrent_state,
    run_trials,
    ticket,
    warnings_beside_exact,
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Times(Estimate):
    """An `Estimate` of a mean number of steps. Its `n` counts the steps of all the trials.

    Attributes:
        times: The steps that each trial took, or `max_steps + 1` if it had not ended by then.
    """

    times: np.ndarray
    _max_steps: int

    def tail(self, steps: Any) -> Estimate:
        """The probability of taking more than this many steps, which may be an array."""
        counts, trials = read_steps(steps), len(self.times)
        if self.times.max() > self._max_steps and (counts > self._max_steps).any():
            raise ValueError(
                f"some trials were stopped at max_steps={self._max_steps:,}, so nothing is known "
                "of longer times; raise max_steps"
            )
        share = 1 - np.searchsorted(np.sort(self.times), counts, "right") / trials
        record = {name: getattr(self, name) for name in ("seed", "backend", "route", "interrupted")}
        return share_of_trials(share, trials, n=self.n, warnings=(), **record)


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
    job, chain = RunContext(seed, backend, dtype, progress), as_chain(chain)
    state = read_recurrent_state(chain, state)
    home, moves = argument(np.int32(state)), RowSampler(chain._matrix)

    def move(stream: Stream, at: Array) -> tuple[Array, Array]:
        at = moves.after(at, ticket(stream))
        return at, at == home

    rules = Rules(np.zeros((), INT32), lambda _: (home, False), move)
    found = _measure(job, "return_times", rules, trials, max_steps)
    if len(chain) <= MOST_DENSE_STATES:
        exact = chain.mean_return_times()[state]
        job.warn(*warnings_beside_exact(found["value"], found["stderr"], found["_interval"], exact))
    return Times(**found, **job.record())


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
    job, chain = RunContext(seed, backend, dtype, progress), as_chain(chain)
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
        shared = ticket(stream)
        a = moves.after(pair[0], shared)
        b = moves.after(pair[1], shared if is_common else ticket(stream))
        return (a, b), a == b

    rules = Rules((np.zeros((), INT32),) * 2, begin, move)
    found = _measure(job, "coupling_times", rules, trials, max_steps)
    if len(chain) ** 2 <= MOST_DENSE_STATES and found["stderr"] < math.inf:
        exact = mean_meeting_time(chain._matrix, is_common, first, second)
        job.warn(*warnings_beside_exact(found["value"], found["stderr"], found["_interval"], exact))
    return Times(**found, **job.record())


def _measure(
    job: RunContext, name: str, rules: Rules, trials: Any, max_steps: Any
) -> dict[str, Any]:
    """The fields of `Times`, but for the job's record."""
    trials = checks.count("trials", trials, least=2, most=MAX_LANES)
    max_steps = checks.count("max_steps", max_steps, most=MAX_STEPS)
    checks.fits_in_memory(f"{trials:,} trials", 24 * trials, "ask for fewer")
    with job.running(trials, "rounds"):
        times = np.concatenate(
            [t.moves + ~t.is_done for t in run_trials(job, name, rules, trials, max_steps)]
        )
    count, cut = len(times), int(np.sum(times > max_steps))
    distances = times - times.mean()
    squares = np.sum(distances**2)
    # Times that are all alike allow for one more trial of another length.
    stderr = math.sqrt(squares / (count - 1) / count) or max(times[0], 1) / count
    cubes, fourths = np.sum(distances**3), np.sum(distances**4)
    interval, doubts = judge_residuals(squares, cubes, fourths, count, lowest=0)
    job.warn_if_cut_short(count, trials, "trials")
    if cut:
        job.warn(cut_short_warning(cut, count, "trials", max_steps))
    else:
        job.warn(*doubts)
    return {
        "value": times.mean(),
        "stderr": math.inf if cut else stderr,
        "n": int(times.sum()) - cut,
        "times": times,
        "_max_steps": max_steps,
        "_interval": interval,
    }
