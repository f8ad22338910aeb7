"""EM runs with a start in each lane, and reads the data a block of rows at a time.

Dempster, Laird and Rubin (1977), "Maximum likelihood from incomplete data via the EM algorithm". A
start stops when the gains that are still to come, taken as a geometric series, are small: Böhning,
Dietz, Schaub, Schlattmann and Lindsay (1994), Ann. Inst. Statist. Math. 46.

Arthur and Vassilvitskii (2007), "k-means++: the advantages of careful seeding", favour centres that
are far apart. That finds small and distant components, but also outliers, so here the starts range
from no such favour to a strong one.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from .. import compiler
from ..compiler import FLOAT64, INT32, INT64, UNROLLED, Array, routine
from ..engine.accumulators import Sum
from ..engine.context import RunContext
from ..engine.lane_map import SampleMap
from ..engine.layout import DrawBuffer
from ..engine.random import Stream, StreamDomain
from ..engine.stepper import StepIndex, Stepper
from .families import Arrays, ComponentFamily

# A lane holds a few numbers for each row of a block, and none for the other rows.
_BLOCK_ROWS, _ROWS_ROUNDED_TO = 128, 16


class DataBlocks:
    def __init__(self, family: ComponentFamily, dtype: np.dtype) -> None:
        self._family, self._dtype = family, dtype
        rows = len(family.table)
        self.blocks = blocks = -(-rows // _BLOCK_ROWS)
        # A shorter block would be written out row by row, and be very slow to compile.
        padding = max(-rows % (blocks * _ROWS_ROUNDED_TO), UNROLLED + 1 - rows)
        table = np.pad(family.table, [(0, padding), (0, 0)], "edge")
        self._table = routine.argument(table.reshape(blocks, -1, table.shape[1]), dtype)
        counts = np.pad(family.counts, (0, padding)).reshape(blocks, -1)
        self._counts = routine.argument(counts, dtype)

    def no_sums(self, example: Arrays) -> Arrays:
        """Return zeros in the shapes of the sums, for parameters like these."""
        traced = routine.arguments(example)
        sums = self.of_block(traced, self._family.prepared(traced)[0], 0)[1]
        return {name: np.zeros(part.shape, self._dtype) for name, part in sums.items()}

    def of_block(
        self,
        parameters: Arrays,
        prepared: Arrays,
        place: Array | int,
        label: Callable[[Array, Array], Array] | None = None,
    ) -> tuple[Array, Arrays]:
        """Return the log-likelihood of a block of rows, and its sums.

        Rows are shared among the components as is expected, or by `label(chances, counts)`.
        """
        tables = (self._table, self._counts)
        block, counts = (compiler.rows_at(t, place, self._dtype) for t in tables)
        log_weights = np.log(parameters["weights"] / parameters["weights"].sum())
        logs = log_weights[:, None] + self._family.log_densities(prepared, block)
        largest = logs.max(axis=0)
        terms = np.exp(logs - largest)
        total = terms.sum(axis=0)
        shares = terms * (counts / total) if label is None else label(terms / total, counts)
        sums = {"rows": shares.sum(axis=1), **self._family.sums(parameters, block, shares)}
        return np.sum(counts * (largest + np.log(total))), sums


# After each round, the starts that have stopped give up their lanes.
_ITERATIONS_PER_ROUND = 16
# A start is dropped if even at this many times its present pace it could not reach the best.
_MOST_SPEEDING_UP, _FEWEST_TO_BE_JUDGED = 10, 64


class EmState(NamedTuple):
    """This is the state of one start. The log-likelihood and the gain are in float64."""

    parameters: Arrays
    # What the E-step found at those parameters, and what the M-step made of that.
    log_likelihood: Array
    sums: Arrays
    proposed: Arrays
    gain: Array
    has_converged: Array
    has_collapsed: Array


class EmResults(NamedTuple):
    """This says where the starts stopped, along a last axis."""

    state: EmState
    # For each round, which starts ran, and their log-likelihoods: NaN once they had stopped.
    rounds: list[tuple[np.ndarray, np.ndarray]]

    def history(self, start: int) -> np.ndarray:
        joined = np.concatenate([values[:, ran == start].ravel() for ran, values in self.rounds])
        return joined[~np.isnan(joined)]


class EmRunner:
    def __init__(
        self, context: RunContext, family: ComponentFamily, starts: Arrays, dtype: np.dtype
    ) -> None:
        self._context, self._family, self._dtype = context, family, dtype
        self._table = DataBlocks(family, dtype)
        example = compiler.map_leaves(lambda leaf: leaf[..., 0].astype(dtype), starts)
        self._no_sums = self._table.no_sums(example)
        state = compiler.map_leaves(itemgetter((..., 0)), self._fresh(starts))
        inputs = {"tolerance": np.array(0.0)}
        self._stepper = Stepper("em", context, state, inputs, self._step, is_long=True)

    def _fresh(self, starts: Arrays) -> EmState:
        lanes = starts["weights"].shape[-1]
        parameters = compiler.map_leaves(lambda leaf: leaf.astype(self._dtype), starts)
        sums = compiler.map_leaves(lambda leaf: leaf[..., None].repeat(lanes, -1), self._no_sums)
        lowest, no = np.full(lanes, -np.inf), np.zeros((2, lanes), bool)
        proposed = compiler.map_leaves(np.copy, parameters)
        return EmState(parameters, lowest, sums, proposed, -lowest, *no)

    def _expected(self, parameters: Arrays, prepared: Arrays) -> tuple[Array, Arrays]:
        def add(place: Array, totals: tuple[Sum, dict[str, Sum]]) -> tuple[Sum, dict[str, Sum]]:
            value, sums = self._table.of_block(parameters, prepared, place)
            return totals[0].add(value), {name: totals[1][name].add(sums[name]) for name in sums}

        zeros = {name: Sum.empty(part.shape, self._dtype) for name, part in self._no_sums.items()}
        blocks = compiler.literal(self._table.blocks, INT32)
        value, sums = compiler.counted_loop(blocks, add, (Sum.empty((), self._dtype), zeros))
        return value.total().astype(FLOAT64), {n: part.rounded for n, part in sums.items()}

    def _step(self, old: EmState, _: StepIndex, inputs: dict[str, Array]) -> tuple[EmState, Array]:
        family, parameters = self._family, old.proposed
        prepared, is_proper = family.prepared(parameters)
        value, sums = self._expected(parameters, prepared)
        least_weight = family.fewest_rows / float(family.counts.sum())
        is_proper = is_proper & np.isfinite(value) & (parameters["weights"].min() >= least_weight)
        proposed = {"weights": sums["rows"] / sums["rows"].sum()}
        proposed |= family.maximised(parameters, sums)
        gain = value - old.log_likelihood
        has_converged = (gain <= 0) | (gain < inputs["tolerance"] * (1 - gain / old.gain))
        new = EmState(parameters, value, sums, proposed, gain, has_converged, old.has_collapsed)
        is_running = ~(old.has_converged | old.has_collapsed)
        moves = is_running & is_proper
        state = compiler.map_leaves(lambda after, before: np.where(moves, after, before), new, old)
        has_collapsed = old.has_collapsed | (is_running & ~is_proper)
        return state._replace(has_collapsed=has_collapsed), np.where(moves, value, np.nan)

    def run(self, starts: Arrays, iterations: int, tolerance: float) -> EmResults:
        """Iterate until every start has stopped, or the iterations are spent, or Ctrl-C."""
        ends, done = EmResults(self._fresh(starts), []), 0
        running = np.arange(len(ends.state.gain))
        while done < iterations and len(running) and not self._context.interrupted:
            steps = range(done, min(done + _ITERATIONS_PER_ROUND, iterations))
            some = compiler.map_leaves(itemgetter((..., running)), ends.state)
            some, values = self._advanced(some, steps, tolerance)
            ends.rounds.append((running, values))
            for whole, part in zip(compiler.leaves(ends.state), compiler.leaves(some), strict=True):
                whole[..., running] = part
            running, done = running[~(some.has_converged | some.has_collapsed)], steps.stop
            if done >= _FEWEST_TO_BE_JUDGED:
                running = running[_may_catch_up(ends.state, iterations - done)[running]]
        return ends

    def sums_at(self, points: Arrays) -> Arrays | None:
        """Return the E-step at each of these parameters, unless Ctrl-C stops it."""
        state, values = self._advanced(self._fresh(points), range(1), 0.0)
        return state.sums if len(values) and not state.has_collapsed.any() else None

    def _advanced(
        self, state: EmState, steps: range, tolerance: float
    ) -> tuple[EmState, np.ndarray]:
        lanes = len(state.gain)
        self._stepper.start(lanes, state)
        records = DrawBuffer(1, lanes, FLOAT64)
        records.reserve(len(steps))
        self._stepper.advance(steps, {"tolerance": tolerance}, records=records)
        return self._stepper.state.download(), records.whole()[:, 0]


def _may_catch_up(state: EmState, iterations: int) -> np.ndarray:
    """A start that crawls far below an optimum would otherwise keep the whole run waiting."""
    best = state.log_likelihood[state.has_converged].max(initial=-np.inf)
    return state.log_likelihood + _MOST_SPEEDING_UP * iterations * state.gain > best - 1


_FEWEST_CANDIDATES, _CANDIDATES_PER_COMPONENT = 128, 16
_LEAST_VARIANCE = 1e-4
# Components that start at one place would never part.
_JITTER = 0.1


def drawn_starts(
    context: RunContext, family: ComponentFamily, components: int, starts: int
) -> Arrays:
    """Return parameters with the starts last. For one seed, more starts only add to them."""
    count, points = max(_FEWEST_CANDIDATES, _CANDIDATES_PER_COMPONENT * components), family.points

    def draw(stream: Stream, _parameters: dict) -> Arrays:
        rows = stream.words(count).astype(INT64) * len(points) >> 32
        candidates = compiler.rows_at(routine.argument(points), rows, FLOAT64)
        power = np.maximum(3 * stream.uniform() - 1, 0)
        centres: list[Array] = [candidates[0]]
        squares = np.square(candidates - centres[0])
        for _ in range(components - 1):
            # The first of these clocks to ring is a draw in proportion to their rates.
            chosen = np.argmax(squares.sum(axis=1) ** power / stream.exponential((count,)))
            centres.append(compiler.rows_at(candidates, chosen, FLOAT64))
            new = np.square(candidates - centres[-1])
            squares = np.where((new.sum(axis=1) < squares.sum(axis=1))[:, None], new, squares)
        variances = np.maximum(squares.mean(axis=0), _LEAST_VARIANCE)
        jitter = _JITTER * np.sqrt(variances) * stream.normal((components, points.shape[1]))
        started = family.started(np.stack(centres) + jitter, variances * 16 ** stream.uniform() / 2)
        return {"weights": np.full(components, 1 / components), **started}

    # Too little work to be worth a compile, and the same starts serve both precisions.
    host = RunContext(context.seed, context.on_host().backend.name, FLOAT64, progress=False)
    return SampleMap(host, draw).take(range(starts), StreamDomain.PILOT)
