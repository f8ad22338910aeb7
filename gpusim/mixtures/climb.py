"""EM, with a start in each lane.

Dempster, Laird and Rubin (1977), "Maximum likelihood from incomplete data via the EM algorithm".
A start stops when the gains that are still to come, taken as a geometric series, are small:
Böhning, Dietz, Schaub, Schlattmann and Lindsay (1994), Ann. Inst. Statist. Math. 46.
"""

from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ..engine.job import Job
from ..engine.records import Records
from ..engine.stepper import Stepper, Tick
from ..engine.sums import Sum
from ..trace.graph import FLOAT64, INT32
from ..trace.loops import counted_loop
from ..trace.tracer import Array, literal
from ..trace.tree import leaves, map_leaves
from .family import Arrays, Family
from .table import Table

# After each round, the starts that have stopped give up their lanes.
_ITERATIONS_PER_ROUND = 16
# A start is dropped if even at this many times its present pace it could not reach the best.
_MOST_SPEEDING_UP, _FEWEST_TO_BE_JUDGED = 10, 64


class State(NamedTuple):
    """Of one start. The log-likelihood and the gain are in float64."""

    parameters: Arrays
    # What the E-step found at those parameters, and what the M-step made of that.
    log_likelihood: Array
    sums: Arrays
    proposed: Arrays
    gain: Array
    has_converged: Array
    has_collapsed: Array


class Ends(NamedTuple):
    """Where the starts stopped, along a last axis."""

    state: State
    # For each round, which starts ran, and their log-likelihoods: NaN once they had stopped.
    rounds: list[tuple[np.ndarray, np.ndarray]]

    def history(self, start: int) -> np.ndarray:
        found = np.concatenate([values[:, ran == start].ravel() for ran, values in self.rounds])
        return found[~np.isnan(found)]


class Climber:
    def __init__(self, job: Job, family: Family, starts: Arrays, dtype: np.dtype) -> None:
        self._job, self._family, self._dtype = job, family, dtype
        self._table = Table(family, dtype)
        example = map_leaves(lambda leaf: leaf[..., 0].astype(dtype), starts)
        self._no_sums = self._table.no_sums(example)
        state = map_leaves(itemgetter((..., 0)), self._fresh(starts))
        self._stepper = Stepper(
            "em", job, state, {"tolerance": np.array(0.0)}, self._step, is_long=True
        )

    def _fresh(self, starts: Arrays) -> State:
        lanes = starts["weights"].shape[-1]
        parameters = map_leaves(lambda leaf: leaf.astype(self._dtype), starts)
        sums = map_leaves(lambda leaf: leaf[..., None].repeat(lanes, -1), self._no_sums)
        lowest, no = np.full(lanes, -np.inf), np.zeros((2, lanes), bool)
        return State(parameters, lowest, sums, map_leaves(np.copy, parameters), -lowest, *no)

    def _expected(self, parameters: Arrays, prepared: Arrays) -> tuple[Array, Arrays]:
        def add(place: Array, totals: tuple[Sum, dict[str, Sum]]) -> tuple[Sum, dict[str, Sum]]:
            value, sums = self._table.of_block(parameters, prepared, place)
            return totals[0].plus(value), {name: totals[1][name].plus(sums[name]) for name in sums}

        zeros = {name: Sum.zero(part.shape, self._dtype) for name, part in self._no_sums.items()}
        blocks = literal(self._table.blocks, INT32)
        value, sums = counted_loop(blocks, add, (Sum.zero((), self._dtype), zeros))
        return value.in_float64().astype(FLOAT64), {n: part.rounded for n, part in sums.items()}

    def _step(self, old: State, _: Tick, given: dict[str, Array]) -> tuple[State, Array]:
        family, parameters = self._family, old.proposed
        prepared, is_proper = family.prepared(parameters)
        value, sums = self._expected(parameters, prepared)
        least_weight = family.fewest_rows / float(family.counts.sum())
        is_proper = is_proper & np.isfinite(value) & (parameters["weights"].min() >= least_weight)
        proposed = {"weights": sums["rows"] / sums["rows"].sum()}
        proposed |= family.maximised(parameters, sums)
        gain = value - old.log_likelihood
        has_converged = (gain <= 0) | (gain < given["tolerance"] * (1 - gain / old.gain))
        new = State(parameters, value, sums, proposed, gain, has_converged, old.has_collapsed)
        is_running = ~(old.has_converged | old.has_collapsed)
        moves = is_running & is_proper
        state = map_leaves(lambda after, before: np.where(moves, after, before), new, old)
        has_collapsed = old.has_collapsed | (is_running & ~is_proper)
        return state._replace(has_collapsed=has_collapsed), np.where(moves, value, np.nan)

    def climb(self, starts: Arrays, iterations: int, tolerance: float) -> Ends:
        """Until every start has stopped, or the iterations are spent, or Ctrl-C."""
        ends, done = Ends(self._fresh(starts), []), 0
        running = np.arange(len(ends.state.gain))
        while done < iterations and len(running) and not self._job.interrupted:
            steps = range(done, min(done + _ITERATIONS_PER_ROUND, iterations))
            some = map_leaves(itemgetter((..., running)), ends.state)
            some, values = self._advanced(some, steps, tolerance)
            ends.rounds.append((running, values))
            for whole, part in zip(leaves(ends.state), leaves(some), strict=True):
                whole[..., running] = part
            running, done = running[~(some.has_converged | some.has_collapsed)], steps.stop
            if done >= _FEWEST_TO_BE_JUDGED:
                running = running[_may_catch_up(ends.state, iterations - done)[running]]
        return ends

    def sums_at(self, points: Arrays) -> Arrays | None:
        """The E-step at each of these parameters, unless Ctrl-C stops it."""
        state, values = self._advanced(self._fresh(points), range(1), 0.0)
        return state.sums if len(values) and not state.has_collapsed.any() else None

    def _advanced(self, state: State, steps: range, tolerance: float) -> tuple[State, np.ndarray]:
        lanes = len(state.gain)
        self._stepper.start(lanes, state)
        records = Records(1, lanes, FLOAT64)
        records.reserve(len(steps))
        self._stepper.advance(steps, {"tolerance": tolerance}, records=records)
        return self._stepper.state.download(), records.whole()[:, 0]


def _may_catch_up(state: State, iterations: int) -> np.ndarray:
    """A start that crawls far below an optimum would otherwise keep the whole run waiting."""
    best = state.log_likelihood[state.has_converged].max(initial=-np.inf)
    return state.log_likelihood + _MOST_SPEEDING_UP * iterations * state.gain > best - 1
