"""One step of one chain: its model's own kernel, and then an attempt to jump."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..chains.posterior import Posterior
from ..compiler.frontend.tracer import Array
from ..compiler.ir.graph import INT32, INT64
from ..compiler.ir.routine import argument
from ..compiler.ir.tree import choose
from ..compiler.library.indexing import rows_at
from ..engine.accumulators import ErrorRecord, ShiftedSums
from ..engine.random import Stream
from ..engine.stepper import StepIndex
from ..samplers.composition import step_if
from ..samplers.kernel import Point, Transition, Tuning, bare, is_usable
from ..samplers.random import Random
from ..samplers.statistics import (
    TUNING_PREFIX,
    KernelStatistics,
    abstract_statistics,
    add_statistics,
    empty_statistics,
    tuning_arguments,
    without_prefix,
)
from .models import TracedModel
from .proposals import JumpProposer, JumpState, padded, when

# Between two models in equal favour, a chain that always jumped would have a period.
_CHANCE_OF_RESTING = 0.05


class JumpCounters(NamedTuple):
    # For each model: its kernel's statistics, the steps that began in it, and the jumps out of it.
    tallies: tuple[KernelStatistics, ...]
    steps: Array
    exits: Array
    offers: Array
    # Log-densities of NaN or +inf; ways that gave NaN; jumps refused only for having no way back.
    # Each is placed by the number of its model or way, and a position.
    unusable: ErrorRecord
    nan_jumps: ErrorRecord
    one_way_jumps: ErrorRecord


class JumpLaneState(NamedTuple):
    place: JumpState
    counts: JumpCounters
    # Of an indicator for each model, and then of each model's values less their centres, which
    # count as zero while the chain is in another.
    sums: ShiftedSums


def tuning_prefix(model: int) -> str:
    return f"{TUNING_PREFIX}{model}."


class JumpStep:
    """Its parameters are "key", "may_jump", "centres", the tunings and the proposer's "table."s."""

    def __init__(
        self,
        candidates: list[TracedModel],
        proposer: JumpProposer,
        tunings: list[Tuning],
        width: int,
        dtype: np.dtype,
    ) -> None:
        self._candidates, self._proposer, self._dtype = candidates, proposer, dtype
        constants = np.array([each.log_constant for each in candidates])
        # Taken in float64, since the constants may be far larger than their differences.
        self._gains = argument((constants - constants[:, None]).ravel(), dtype)
        tallies = tuple(map(self._empty_tally, candidates, tunings))
        zeros, vector = np.zeros(len(candidates), INT64), np.zeros(width, dtype)
        no_fault = ErrorRecord(np.zeros((), INT64), (np.zeros((), INT32), vector))
        summed = len(candidates) + sum(each.space.size for each in candidates)
        self.blank = JumpLaneState(
            JumpState(np.zeros((), INT32), vector, vector, np.zeros((), dtype)),
            JumpCounters(tallies, zeros, zeros, np.zeros((), INT64), *[no_fault] * 3),
            ShiftedSums.about(np.zeros(summed, dtype)),
        )

    def _empty_tally(self, candidate: TracedModel, tuning: Tuning) -> KernelStatistics:
        if candidate.kernel is None or candidate.posterior is None:
            return {}
        given = tuning_arguments(tuning, self._dtype)
        figures = abstract_statistics(
            candidate.kernel, candidate.posterior.target, given, self._dtype
        )
        return empty_statistics(figures, self._dtype)

    def restart(self, state: JumpLaneState) -> JumpLaneState:
        return self.blank._replace(place=state.place)

    def step(
        self, state: JumpLaneState, tick: StepIndex, given: dict[str, Array]
    ) -> tuple[JumpLaneState, Array]:
        """The record is the model's number, and then its values."""
        random = Random(Stream(given["key"], tick.lane, tick.step, self._dtype))
        place, counts = self._explore(state.place, state.counts, random, given)
        is_in = place.model == np.arange(len(self._candidates))
        is_trying = given["may_jump"] & (random._stream.uniform(coarse=True) > _CHANCE_OF_RESTING)
        attempt = partial(self._jump, place, counts, without_prefix("table.", given))
        after, *faults = when(is_trying, random, attempt, (place, *counts[3:]))
        exits = counts.exits + (is_in & (after.model != place.model))
        counts = JumpCounters(counts.tallies, counts.steps + is_in, exits, *faults)
        is_counted = tick.is_kept & (after.model == np.arange(len(self._candidates)))
        distances = [
            np.where(is_counted[model], after.values - given["centres"][model], 0)[
                : each.space.size
            ]
            for model, each in enumerate(self._candidates)
        ]
        sums = state.sums.plus(np.concatenate([is_counted.astype(self._dtype), *distances]))
        record = np.concatenate([after.model.astype(self._dtype).reshape(1), after.values])
        return JumpLaneState(after, counts, sums), record

    def _explore(
        self, place: JumpState, counts: JumpCounters, random: Random, given: dict[str, Array]
    ) -> tuple[JumpState, JumpCounters]:
        tallies, unusable = list(counts.tallies), counts.unusable
        for model, each in enumerate(self._candidates):
            if each.kernel is None or each.posterior is None:
                continue
            size, is_here = each.space.size, place.model == model
            extra = None if each.space.bounds.is_open else place.values[:size]
            point = Point(place.position[:size], place.log_density, None, extra)
            target, tuning = each.posterior.target, without_prefix(tuning_prefix(model), given)
            point, tried, figures = step_if(
                is_here, each.kernel, (point, bare(point)), target, random, tuning
            )
            place = choose(is_here, _placed(place.model, point, place), place)
            found = Transition(point, figures.pop("accepted"), None, figures)
            tallies[model] = add_statistics(tallies[model], found)
            failed = padded(tried.position, place.position)
            unusable = unusable.noting(~is_usable(tried.log_density), (place.model, failed))
        return place, counts._replace(tallies=tuple(tallies), unusable=unusable)

    def _jump(self, place: JumpState, counts: JumpCounters, tables: dict, random: Random) -> tuple:
        """The chain's place after it, and the last four of its counts."""
        offer = self._proposer.propose(place, random, tables)
        is_offered = offer.log_ratio > -math.inf
        new = place._replace(log_density=np.full_like(place.log_density, -math.inf))
        for model, each in enumerate(self._candidates):

            def land(_: Random, each: TracedModel = each) -> JumpState:
                return _placed(offer.model, each.at(offer.position[: each.space.size]), place)

            new = when(is_offered & (offer.model == model), random, land, new)
        gain = rows_at(self._gains, place.model * len(self._candidates) + offer.model, self._dtype)
        drop = (place.log_density - new.log_density) - gain - offer.log_ratio
        is_passed = (drop < random._stream.exponential()) & is_usable(new.log_density)
        # Refusing a jump that has no way back keeps the others in balance.
        return (
            choose(is_passed & ~offer.is_one_way, new, place),
            counts.offers + is_offered,
            counts.unusable.noting(~is_usable(new.log_density), (offer.model, offer.position)),
            counts.nan_jumps.noting(offer.is_nan, (offer.way, place.position)),
            counts.one_way_jumps.noting(is_passed & offer.is_one_way, (offer.way, place.position)),
        )


def _placed(model: Array, point: Point, old: JumpState) -> JumpState:
    values = padded(Posterior.values(point), old.values)
    return JumpState(model, padded(point.position, old.position), values, point.log_density)
