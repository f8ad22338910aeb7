"""One step of a chain is its model's own kernel, and then an attempt to jump."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..chains.posterior import Posterior
from ..chains.program import LaneState, StepOutput
from ..chains.rounds import TunedChain
from ..compiler import INT32, INT64, Array, Shape, argument, choose, rows_at
from ..engine.accumulators import ErrorRecord
from ..engine.random import Stream
from ..engine.stepper import StepIndex
from ..samplers import statistics as stats
from ..samplers.composition import step_if
from ..samplers.kernel import Point, Tuning, bare, is_usable
from ..samplers.random import Random, stream_of
from ..samplers.statistics import TUNING_PREFIX, KernelStatistics
from .models import TracedModel
from .proposals import JumpProposer, JumpState, padded, when

# Between two models in equal favour, a chain that always jumped would have a period.
_CHANCE_OF_RESTING = 0.05


class JumpCounters(NamedTuple):
    # For each model: its kernel's statistics, the steps that began in it, and the jumps out of it.
    statistics: tuple[KernelStatistics, ...]
    steps: Array
    exits: Array
    proposals: Array
    # Log-densities of NaN or +inf; jumps that gave NaN; jumps refused only for having no way back.
    # Each is placed by the number of its model or way, and a position.
    unusable: ErrorRecord
    nan_jumps: ErrorRecord
    one_way_jumps: ErrorRecord


class JumpCounts(NamedTuple):
    """Each array has a total for each model, over all the chains."""

    steps: np.ndarray
    exits: np.ndarray
    accepted: np.ndarray

    @classmethod
    def empty(cls, models: int) -> "JumpCounts":
        return cls(*np.zeros((3, models)))

    def add(self, counters: JumpCounters) -> "JumpCounts":
        accepted = [
            stats.statistic_totals(each)["accepted"].sum() if each else 0
            for each in counters.statistics
        ]
        more = (counters.steps.sum(axis=1), counters.exits.sum(axis=1), accepted)
        return JumpCounts(*np.add(self, more))


@dataclass
class JumpWarmupState:
    # The kernels are being tuned over these steps, in which no chain jumps.
    tuning_start: int
    tuning_stop: int
    # Each chain of each model has a decaying count of the proposals that it accepted.
    recently_accepted: np.ndarray
    # Each of the later rounds of tuning leaves some points of each model.
    pilot_draws: list[list[Point]] = field(default_factory=list)
    # The chains of these models were still on their way when tuning ended.
    unsettled: list[int] = field(default_factory=list)
    # Each chain was in this model when the jumps began.
    first_models: np.ndarray | None = None
    # Memory of the first models is next looked for after so many steps with jumps.
    look: int = 0
    # Warm-up ends at this step, once that is known.
    stop: int | None = None
    remembers_start: bool = False


@dataclass
class JumpProgramState:
    # Each model's kernel has a tuning.
    tunings: list[Tuning]
    # The proposer is given these.
    tables: dict[str, np.ndarray]
    # Each model's values are summed about its row of these.
    centres: np.ndarray
    warmup: JumpWarmupState
    # These count the steps with jumps, in warm-up and after it.
    warmup_counts: JumpCounts
    jump_counts: JumpCounts
    # Each kind of error that the user should know of has its model or jump, and a position.
    errors: dict[str, tuple[int, np.ndarray]] = field(default_factory=dict)


def tuned_chain(model: int, size: int, lane: LaneState) -> TunedChain:
    """Return what adaptation reads of a chain that stays in this model, with its unusable steps."""
    counters = lane.counters
    return TunedChain(
        lane.chain.position[:size], counters.statistics[model], counters.unusable.number
    )


def tuning_prefix(model: int) -> str:
    return f"{TUNING_PREFIX}{model}."


class JumpStep:
    """This is the `LaneTransition` of reversible jump.

    It observes an indicator for each model, and then each model's values less their centres, which
    count as zero while the chain is in another model. It records the model's number and values.
    """

    def __init__(
        self,
        traced_models: list[TracedModel],
        proposer: JumpProposer,
        tunings: list[Tuning],
        width: int,
        dtype: np.dtype,
    ) -> None:
        self._traced_models, self._proposer, self._dtype = traced_models, proposer, dtype
        constants = np.array([each.log_constant for each in traced_models])
        # Taken in float64, since the constants may be far larger than their differences.
        self._gains = argument((constants - constants[:, None]).ravel(), dtype)
        statistics = tuple(
            stats.empty_statistics(each.kernel, each.posterior.target, tuning, dtype)
            if each.kernel and each.posterior
            else {}
            for each, tuning in zip(traced_models, tunings, strict=True)
        )
        zeros = np.zeros(len(traced_models), INT64)
        no_errors = ErrorRecord.empty((np.zeros((), INT32), np.zeros(width, dtype)))
        none = np.zeros((), INT64)
        self.empty_counters = JumpCounters(statistics, zeros, zeros, none, *[no_errors] * 3)
        self.observed_shapes: list[Shape] = [(sum(1 + each.space.size for each in traced_models),)]
        self.record_size = 1 + width

    def shifts(self, chain: JumpState) -> list[Array]:
        return [np.zeros(self.observed_shapes[0], self._dtype)]

    def step(
        self,
        chain: JumpState,
        counters: JumpCounters,
        stream: Stream,
        index: StepIndex,
        parameters: dict[str, Array],
    ) -> StepOutput:
        random, models = Random(stream), np.arange(len(self._traced_models))
        chain, counters = self._explore(chain, counters, random, parameters)
        was_in = chain.model == models
        is_trying = parameters["may_jump"] & (stream.uniform(coarse=True) > _CHANCE_OF_RESTING)
        attempt = partial(self._jump, chain, counters, stats.without_prefix("table.", parameters))
        after, *jump_counters = when(is_trying, random, attempt, (chain, *counters[3:]))
        exits = counters.exits + (was_in & (after.model != chain.model))
        counters = JumpCounters(counters.statistics, counters.steps + was_in, exits, *jump_counters)
        is_in = after.model == models
        centres, sizes = parameters["centres"], [each.space.size for each in self._traced_models]
        gaps = (np.where(is_in[m], after.values - centres[m], 0) for m in range(len(sizes)))
        distances = [gap[:size] for gap, size in zip(gaps, sizes, strict=True)]
        quantities = np.concatenate([is_in.astype(self._dtype), *distances])
        record = np.concatenate([after.model.astype(self._dtype).reshape(1), after.values])
        return StepOutput(after, counters, [quantities], record)

    def _explore(
        self, chain: JumpState, counters: JumpCounters, random: Random, parameters: dict[str, Array]
    ) -> tuple[JumpState, JumpCounters]:
        statistics, unusable = list(counters.statistics), counters.unusable
        for model, each in enumerate(self._traced_models):
            if each.kernel is None or each.posterior is None:
                continue
            size, is_here = each.space.size, chain.model == model
            extra = None if each.space.bounds.is_open else chain.values[:size]
            point = Point(chain.position[:size], chain.log_density, None, extra)
            target, tuning = (
                each.posterior.target,
                stats.without_prefix(tuning_prefix(model), parameters),
            )
            point, tried, latest = step_if(
                is_here, each.kernel, (point, bare(point)), target, random, tuning
            )
            chain = choose(is_here, _placed(chain.model, point, chain), chain)
            statistics[model] = stats.add_statistics(statistics[model], latest)
            failed = padded(tried.position, chain.position)
            unusable = unusable.add(~is_usable(tried.log_density), (chain.model, failed))
        return chain, counters._replace(statistics=tuple(statistics), unusable=unusable)

    def _jump(
        self, chain: JumpState, counters: JumpCounters, tables: dict, random: Random
    ) -> tuple:
        """Return the chain's state after an attempt to jump, and the last four of its counters."""
        proposal = self._proposer.propose(chain, random, tables)
        is_offered = proposal.log_ratio > -math.inf
        new = chain._replace(log_density=np.full_like(chain.log_density, -math.inf))
        for model, each in enumerate(self._traced_models):

            def land(_: Random, each: TracedModel = each) -> JumpState:
                return _placed(proposal.model, each.at(proposal.position[: each.space.size]), chain)

            new = when(is_offered & (proposal.model == model), random, land, new)
        pair = chain.model * len(self._traced_models) + proposal.model
        gain = rows_at(self._gains, pair, self._dtype)
        drop = (chain.log_density - new.log_density) - gain - proposal.log_ratio
        is_passed = (drop < stream_of(random).exponential()) & is_usable(new.log_density)
        # Refusing a jump that has no way back keeps the others in balance.
        return (
            choose(is_passed & ~proposal.is_one_way, new, chain),
            counters.proposals + is_offered,
            counters.unusable.add(~is_usable(new.log_density), (proposal.model, proposal.position)),
            counters.nan_jumps.add(proposal.is_nan, (proposal.jump, chain.position)),
            counters.one_way_jumps.add(
                is_passed & proposal.is_one_way, (proposal.jump, chain.position)
            ),
        )


def _placed(model: Any, point: Point, old: JumpState) -> JumpState:
    values = padded(Posterior.values(point), old.values)
    return JumpState(model, padded(point.position, old.position), values, point.log_density)
