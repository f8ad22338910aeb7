"""Adaptive multilevel splitting finds the chance that a Markov chain's score passes a threshold.

It is the generalised form of Brehier, Gazeau, Goudenege, Lelievre and Rousset (2016), "Unbiasedness
of some generalized adaptive multilevel splitting algorithms", Annals of Applied Probability 26.
Every particle is a whole path. Each round sets a level among the paths' highest scores, and kills
all those that are not above it, which is what makes ties harmless. Each is replaced by a survivor,
as it was when it first passed the level, and goes on from there with new random numbers.

No path is stored. A particle keeps where its latest stretch began and that stretch's seed, and a
clone runs its parent again from there.
"""

import abc
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import compiler
from ..compiler import INT32, INT64, UINT32, Array, Tree, choose, masked_loop
from ..engine.context import RunContext
from ..engine.lane_selection import ColumnMap, LaneGroups, TableKernel, column_at, weighed
from ..engine.layout import LaneTable
from ..engine.random import SeededStream, Stream, StreamDomain, key_for

# A level is this order statistic of so many of a replicate's particles. About 40% survive it.
_RANK, _RANKED = 19, 32
# A replicate whose weight falls below this counts as having died out.
_LOG_SMALLEST_WEIGHT = -3000.0
# To take up its next particle costs a lane about as much as so many steps.
_REFILL = 6
_MOST_BYTES = 2**27


class ChainPosition(NamedTuple):
    state: Tree
    # This is NaN where the model has failed.
    score: Array
    # Whether the path ends here without counting, whatever its score.
    is_over: Array


class ScoredChain(abc.ABC):
    """A path takes at most `horizon` steps. Unless it `has_deadline`, to need more is an error."""

    horizon: int
    has_deadline: bool

    @abc.abstractmethod
    def start(self, stream: Stream) -> ChainPosition: ...

    @abc.abstractmethod
    def advance(self, state: Tree, time: Array, seed: Sequence[Array]) -> ChainPosition:
        """Take the step after `time` others, with the random numbers of these two words."""

    @abc.abstractmethod
    def failure(self, state: Tree, time: int, seed: np.ndarray) -> Exception:
        """Return or raise the error of a step that gave a score of NaN, or that was not allowed."""


def seed_of_step(seed: Array, time: Array) -> list[Array]:
    return [seed[0] + time.astype(UINT32), seed[1]]


def stretch_seed(key: Array, lane: Array, round: Array, dtype: np.dtype) -> Array:
    """Return the seed of the stretch that this lane begins in this round."""
    return Stream(key, lane, round, dtype).words(2)


def first_position(chain: ScoredChain, seed: Array, dtype: np.dtype) -> ChainPosition:
    return chain.start(SeededStream([seed[1], seed[0]], 0, dtype))


class _Moment(NamedTuple):
    """A path is in this state after so many steps, and this is its highest score so far."""

    state: Tree
    time: Array
    top: Array


class _Path(NamedTuple):
    now: _Moment
    is_over: Any
    # Once it has left its parent, `origin` is where it did so.
    has_branched: Any
    origin: _Moment
    # This was its highest score before its latest step.
    earlier_top: Array


class _Particle(NamedTuple):
    # Its latest stretch began here. After a failure, the step that failed did.
    origin: _Moment
    seed: Array
    # This is the highest score of the path.
    top: Array
    # It took so many steps in the latest round.
    steps: Array
    # If it got there, this was its highest score before that. Levels above this make copies of
    # the one arrival, of which about so many now exist.
    earlier_top: Array
    copies: Array


class _LevelChoice(NamedTuple):
    level: Array
    survivors: Array
    steps: Array
    # This is the column of a particle that has failed, or -1.
    failed: Array
    # This is the sum of the survivors' `copies`.
    copies: Array


class Descent(NamedTuple):
    """This says where each particle of a round came from."""

    parent: np.ndarray
    # A clone left its parent after so many steps. For a survivor it is -1.
    time: np.ndarray


class SplitReplicates(NamedTuple):
    """Each field has an entry for each replicate."""

    # This is -inf for one that died out.
    logs: np.ndarray
    steps: np.ndarray
    # With a perfect score, one particle would have this relative variance.
    least_variances: np.ndarray
    # Its paths that got there are worth so many separate arrivals, and are so many in all.
    distinct_arrivals: np.ndarray
    arrivals: np.ndarray


class StepFailed(Exception):
    """This carries the state, the time and the seed of a step, from wherever it was run."""


class OverBudget(Exception):
    pass


class MultilevelSplitter:
    """This runs independent replicates side by side, with a lane for each particle."""

    def __init__(self, context: RunContext, chain: ScoredChain) -> None:
        self._context = context
        dtype, number = context.dtype, np.zeros((), INT64)
        examples = {"key": key_for(0, StreamDomain.PILOT), "above": np.zeros((), dtype)}
        examples |= {"round": number, "first_particle": number, "horizon": np.zeros((), INT32)}
        examples["round_trips"] = examples["horizon"]
        program = _SplittingProgram(chain, dtype)
        self._start = TableKernel("start paths", context, program.start, examples)
        self._run = ColumnMap("run paths", context, program.run, self._start.layout, examples)
        program.particles = self._run.layout
        self._select = TableKernel("set level", context, program.select, examples)
        program.selections = self._select.layout
        self._clone = TableKernel(
            "clone paths", context, program.clone, examples, self._start.layout
        )
        self._horizon = chain.horizon

    def replicates(
        self,
        numbers: range,
        size: int,
        above: float,
        domain: StreamDomain,
        budget: float = math.inf,
        descents: list[Any] | None = None,
    ) -> SplitReplicates:
        """Run these replicates, of `size` particles each. A result does not depend on the others.

        `descents` gains a `Descent` for each round, and then which particles got there.
        """
        count, groups = len(numbers), LaneGroups(self._context, len(numbers), size)
        values: dict[str, Any] = {**groups.parameters}
        values |= {"key": key_for(self._context.seed, domain), "above": above}
        values |= {"first_particle": numbers.start * size, "horizon": self._horizon, "round": 0}
        logs, variances, distinct, arrivals = np.zeros((4, count))
        steps, is_running = np.zeros(count, INT64), np.ones(count, bool)
        parents, length = self._start(groups.lanes, {}, values), _REFILL
        while True:
            table = self._run(
                parents, values | {"round_trips": compiler.best_round(length, _REFILL)}
            )
            if descents is not None:
                descents.append(table.download(lambda both: both[1]))
            selections = self._select(count, table.bind("particles") | groups.written, values)
            level, survivors, taken, failed, copies = selections.download()
            if (failed[is_running] >= 0).any():
                raise _failure_in(table, int(failed[is_running].max()))
            steps += taken * is_running
            self._context.monitor.advance(int(taken @ is_running))
            with np.errstate(divide="ignore"):
                logs += np.log(np.where(is_running, survivors / size, 1))
            variances += is_running * (size - survivors) / np.maximum(survivors, 1)
            logs[logs < _LOG_SMALLEST_WEIGHT] = -np.inf
            arrivals = np.where(is_running, survivors, arrivals)
            distinct = np.where(is_running, arrivals**2 / np.maximum(copies, 1), distinct)
            is_running &= (level < above) & (logs > -np.inf)
            if not is_running.any():
                break
            if steps.sum() > budget:
                raise OverBudget(int(steps.sum()))
            values["round"] += 1
            length = taken.sum() / max((size - survivors).sum(), 1)
            arrays = table.bind("particles") | selections.bind("selections") | groups.read
            parents = self._clone(groups.lanes, arrays, values)
        if descents is not None:
            descents.append(table.download(lambda both: both[0].top) > above)
        return SplitReplicates(logs, steps, variances, distinct, arrivals)

    def batches(self, numbers: range, batch: int, size: int, above: float) -> Iterator[Any]:
        """Yield the final replicates in these batches, as many at once as fill the hardware."""
        room = _MOST_BYTES // self._run.layout.bytes_per_lane
        at_once = max(min(self._context.busy_lanes * 2, room) // (batch * size), 1)
        for first in range(0, len(numbers), at_once):
            some = numbers[first : first + at_once]
            try:
                wanted = range(some.start * batch, some.stop * batch)
                results = self.replicates(wanted, size, above, StreamDomain.SPLITTING)
            except StepFailed as failure:
                # A worker reports it in turn, since a run that stops in time never meets it.
                yield failure
                return
            yield from map(
                SplitReplicates._make,
                zip(*(np.split(each, len(some)) for each in results), strict=True),
            )


def _failure_in(table: LaneTable, column: int) -> StepFailed:
    particle = compiler.map_leaves(lambda leaf: leaf[..., column], table.download()[0])
    return StepFailed(particle.origin.state, int(particle.origin.time), particle.seed)


class _Parent(NamedTuple):
    particle: _Particle
    column: Array
    # The lane runs its parent up to this level, and goes on from there, if it is a clone.
    level: Array
    is_clone: Array


class _SplittingProgram:
    """These are the traced parts. Each layout is that of the table that another of them gives."""

    particles: Any
    selections: Any

    def __init__(self, chain: ScoredChain, dtype: np.dtype) -> None:
        self._chain, self._dtype = chain, dtype

    def _seed(self, lane: Array, values: dict[str, Array]) -> Array:
        return stretch_seed(
            values["key"], values["first_particle"] + lane, values["round"], self._dtype
        )

    def start(self, lane: Array, values: dict[str, Array]) -> _Parent:
        seed, zero = self._seed(lane, values), np.zeros((), INT32)
        position = first_position(self._chain, seed, self._dtype)
        # No score is at or under this level, so nothing is run again.
        level, one = (compiler.literal(each, self._dtype) for each in (np.nan, 1))
        origin = _Moment(position.state, zero, position.score)
        return _Parent(
            _Particle(origin, seed, position.score, zero, position.score, one),
            lane.astype(INT32),
            level,
            np.ones((), bool),
        )

    def run(
        self, lane: Array, parent: _Parent, values: dict[str, Array]
    ) -> tuple[_Particle, Descent]:
        """A clone runs its parent again as far as the level, and then goes on by itself."""
        old, own_seed = parent.particle, self._seed(lane, values)

        def goes_on(path: _Path) -> Array:
            has_time = path.now.time < values["horizon"]
            return parent.is_clone & (path.now.top <= values["above"]) & ~path.is_over & has_time

        def step(path: _Path) -> _Path:
            state, time, top = path.now
            is_own = ~(top <= parent.level)
            seed = seed_of_step(np.where(is_own, own_seed, old.seed), time)
            new = self._chain.advance(state, time, seed)
            has_failed = np.isnan(new.score)
            top = np.where(has_failed | ((new.score > top) & ~new.is_over), new.score, top)
            origin = choose(has_failed | (is_own & ~path.has_branched), path.now, path.origin)
            return _Path(
                _Moment(new.state, time + 1, top), new.is_over, is_own, origin, path.now.top
            )

        first = _Path(old.origin, np.False_, np.False_, old.origin, old.earlier_top)
        last = masked_loop(goes_on, step, first, values["round_trips"])
        top, origin = last.now.top, choose(last.has_branched, last.origin, last.now)
        if not self._chain.has_deadline:
            is_cut = ~last.is_over & (top <= values["above"])
            top, origin = np.where(is_cut, np.nan, top), choose(is_cut, last.now, origin)
        copies = np.where(last.has_branched, 1, old.copies)
        clone = _Particle(
            origin, own_seed, top, last.now.time - old.origin.time, last.earlier_top, copies
        )
        survivor = old._replace(steps=np.zeros((), INT32))
        descent = Descent(parent.column, np.where(parent.is_clone, origin.time, -1))
        return choose(parent.is_clone, clone, survivor), descent

    def _particle(self, column: Array) -> _Particle:
        return self.particles.load("particles", column)[0]

    def select(self, group: Array, values: dict[str, Array]) -> _LevelChoice:
        """The ranked particles are chosen by their places, which tell nothing of their fates."""
        first, stride = (
            group * values["size"],
            compiler.quotient(values["size"], compiler.literal(_RANKED, INT64)),
        )
        tops = np.stack([self._particle(first + place * stride).top for place in range(_RANKED)])
        level = np.minimum(np.sort(tops)[_RANK - 1], values["above"])

        def include(column: Array, others: Tree) -> tuple[Array, Tree]:
            particle, (steps, failed, copies) = self._particle(column), others
            survives = particle.top > level
            failed = np.where(np.isnan(particle.top), column, failed)
            return survives, (
                steps + particle.steps,
                failed,
                copies + np.where(survives, particle.copies, 0),
            )

        others = np.zeros((), INT64), np.full((), -1, INT64), np.zeros((), self._dtype)
        survivors, others = weighed(group, values, include, others)
        return _LevelChoice(level, survivors, *others)

    def clone(self, lane: Array, values: dict[str, Array]) -> _Parent:
        """Clones come first, so that they fill whole vectors. Survivors take turns as parents."""
        size = values["size"]
        group = compiler.quotient(lane, size)
        place = (lane - group * size).astype(INT32)
        level, survivors, *_ = self.selections.load("selections", group)
        is_done, killed = (
            (level >= values["above"]) | (survivors == 0),
            size.astype(INT32) - survivors,
        )
        count = np.maximum(survivors, 1)
        shared = Stream(
            values["key"], values["first_particle"] + group * size, values["round"], self._dtype, 1
        )
        turn = place + shared.integers(count).astype(INT32)
        rank = np.where(
            place < killed, turn - compiler.quotient(turn, count) * count, place - killed
        )
        column = np.where(is_done, lane, column_at(group, rank, values))
        parent = self._particle(column)
        is_copied = (parent.top > values["above"]) & (parent.earlier_top <= level)
        growth = np.where(is_copied, size.astype(self._dtype) / count.astype(self._dtype), 1)
        parent = parent._replace(copies=parent.copies * growth)
        return _Parent(parent, column.astype(INT32), level, (place < killed) & ~is_done)
