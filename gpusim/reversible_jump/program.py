"""Many chains over the models on a back end, and what they have counted.

The first part of warm-up, in which each model has a block of chains to itself.

Warm-up: the chains settle in their first models, and then jump until they forget which.
"""

import math
from collections import Counter
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..chains.initialization import (
    failures_count,
    is_time_to_pull_in,
    recently,
    warmup_rounds,
    with_outliers_reset,
)
from ..chains.posterior import Posterior
from ..compiler.ir.graph import INT32
from ..compiler.ir.tree import map_leaves
from ..diagnostics.batch_moments import BatchMoments, batch_lengths
from ..engine.accumulators import ErrorRecord
from ..engine.context import RunContext
from ..engine.random import StreamDomain, key_for
from ..engine.stepper import Stepper
from ..samplers.kernel import Point
from ..samplers.statistics import (
    downloaded_moments,
    outcome_counts,
    round_of,
    statistic_totals,
    tuning_arguments,
    with_prefix,
)
from .models import TUNING_STEPS, TracedModel
from .proposals import JumpProposer, JumpState, PilotDraws
from .sweep import JumpCounters, JumpStep, tuning_prefix


class JumpCounts(NamedTuple):
    """For each model, over all the chains."""

    steps: np.ndarray
    exits: np.ndarray
    accepted: np.ndarray

    @classmethod
    def none(cls, models: int) -> "JumpCounts":
        return cls(*np.zeros((3, models)))

    def plus(self, counts: JumpCounters) -> "JumpCounts":
        accepted = [
            statistic_totals(each)["accepted"].sum() if each else 0 for each in counts.tallies
        ]
        more = (counts.steps.sum(axis=1), counts.exits.sum(axis=1), accepted)
        return JumpCounts(*np.add(self, more))


class JumpSample(NamedTuple):
    """The steps after warm-up."""

    # Of the quantities that `State.sums` holds.
    segments: BatchMoments | None
    traffic: JumpCounts
    # With axes (draw, row, kept chain).
    records: np.ndarray
    # Over all the models, from `tally.outcomes`.
    outcomes: Counter


class JumpChains:
    """They begin in blocks of equal size, one to a model."""

    def __init__(
        self,
        job: RunContext,
        candidates: list[TracedModel],
        proposer: JumpProposer,
        width: int,
        block: int,
    ) -> None:
        self._job, self.candidates, self.proposer = job, candidates, proposer
        self.width, self.block = width, block
        # Over the whole run: "evaluations", and the number of each kind of `ErrorRecord`.
        self.totals: Counter[str] = Counter()
        # For each kind that the user should know of, where one happened.
        self.faults: dict[str, tuple[int, np.ndarray]] = {}
        tunings, points = zip(*(each.begin(block) for each in candidates), strict=True)
        self.tunings = list(tunings)
        self.fit(
            [PilotDraws(p.position.T.astype(float), p.log_density.astype(float)) for p in points]
        )
        self._sweep = JumpStep(candidates, proposer, self.tunings, width, job.dtype)
        example = self._parameters(StreamDomain.WARMUP, may_jump=False)
        self._stepper = Stepper(
            "reversible_jump",
            job,
            self._sweep.blank,
            example,
            self._sweep.step,
            self._sweep.restart,
            lanes=block * len(candidates),
            is_long=True,
        )
        self.place_blocks(list(points))

    def fit(self, pilots: list[PilotDraws]) -> None:
        self._tables = self.proposer.tables(pilots)
        self.centres = np.zeros((len(pilots), self.width), self._job.dtype)
        for centre, each, pilot in zip(self.centres, self.candidates, pilots, strict=True):
            values = each.space.bounds.constrain(pilot.positions)[0]
            centre[: each.space.size] = np.median(values, axis=0) if values.size else 0

    def place_blocks(self, points: list[Point]) -> None:
        def joined(parts: Any) -> np.ndarray:
            return np.hstack([np.pad(p, ((0, self.width - len(p)), (0, 0))) for p in parts])

        models = np.repeat(np.arange(len(points), dtype=INT32), self.block)
        positions = joined(p.position for p in points)
        values = joined(map(Posterior.values, points))
        self.place(JumpState(models, positions, values, np.hstack([p.log_density for p in points])))

    def place(self, places: JumpState) -> None:
        self._stepper.start(len(places.model), self._sweep.blank._replace(place=places))

    def places(self) -> JumpState:
        return self._stepper.state.download(lambda state: state.place)

    def _parameters(self, purpose: StreamDomain, *, may_jump: bool) -> dict[str, np.ndarray]:
        dtype = self._job.dtype
        given = {f"table.{name}": table.astype(dtype) for name, table in self._tables.items()}
        for model, tuning in enumerate(self.tunings):
            given |= with_prefix(tuning_prefix(model), tuning_arguments(tuning, dtype))
        key = key_for(self._job.seed, purpose)
        return given | {"key": key, "may_jump": np.array(may_jump), "centres": self.centres}

    def advance(
        self,
        steps: range,
        purpose: StreamDomain,
        *,
        may_jump: bool = True,
        is_watched: bool = True,
        **options: Any,
    ) -> tuple[int, JumpCounters | None]:
        """The steps that were taken, and each chain's counts over them."""
        parameters = self._parameters(purpose, may_jump=may_jump)
        if not (done := self._stepper.advance(steps, parameters, **options)):
            return 0, None
        counts: JumpCounters = self._stepper.state.download(lambda state: state.counts)
        self.totals["evaluations"] += int(counts.offers.sum())
        for own, steps_in in zip(counts.tallies, counts.steps, strict=True):
            self.totals["evaluations"] += int(own.get("evaluations", steps_in).sum()) if own else 0
        for kind in ("unusable", "nan_jumps", "one_way_jumps"):
            fault: ErrorRecord = getattr(counts, kind)
            self.totals[kind] += int(fault.number.sum())
            for where, position in fault.examples() if is_watched else ():
                if kind != "unusable" or self._is_nan(int(where), position):
                    self.faults[kind] = (int(where), position)
        return done, counts

    def _is_nan(self, model: int, position: np.ndarray) -> bool:
        """It raises what the function raises there."""
        each = self.candidates[model]
        assert each.posterior is not None
        return each.posterior.own_log_density(position[: each.space.size]) != -math.inf

    def sample(self, draws: int, thin: int, keep: int) -> JumpSample:
        records = self._job.records(1 + self.width, keep)
        records.reserve(draws)
        found, stored, traffic = [], 0, JumpCounts.none(len(self.candidates))
        outcomes: Counter[str] = Counter()
        for length in batch_lengths(self._stepper.state.lanes, draws):
            steps = range(stored * thin, (stored + length) * thin)
            taken, counts = self.advance(steps, StreamDomain.FINAL, records=records, thin=thin)
            if counts is None or not (done := taken // thin):
                break
            traffic, stored = traffic.plus(counts), stored + done
            for own in counts.tallies:
                outcomes.update(outcome_counts(statistic_totals(own)))
            sums = self._stepper.state.download(lambda state: state.sums)
            found.append((done, *downloaded_moments([sums], done)))
        segments = BatchMoments(*map(np.array, zip(*found, strict=True))) if found else None
        return JumpSample(segments, traffic, records.whole(), outcomes)


# The share of tuning before which draws are not fitted.
_FIT_FROM = 0.72
_MOST_FITTED_CHAINS = 1024
_FALSE_ALARMS = 1e-4


def _blocks(chains: JumpChains, places: JumpState) -> list[Point]:
    found = []
    for model, each in enumerate(chains.candidates):
        own = map_leaves(itemgetter((..., _lanes(chains, model))), places)
        values = None if each.space.bounds.is_open else own.values[: each.space.size]
        found.append(Point(own.position[: each.space.size], own.log_density, None, values))
    return found


def _lanes(chains: JumpChains, model: int) -> slice:
    return slice(model * chains.block, (model + 1) * chains.block)


def tune(job: RunContext, chains: JumpChains, steps: range) -> list[int]:
    """Tunes the kernels and fits the proposer. Returns the models that have not settled."""
    rounds, candidates = warmup_rounds(len(steps), chains.block), chains.candidates
    has_trajectories = any(each.kernel and each.kernel._differentiates for each in candidates)
    recently_accepted = np.zeros((len(candidates), chains.block))
    seen: list[list[Point]] = []
    for number, part in enumerate(rounds):
        if is_time_to_pull_in(number, len(rounds)):
            _pull_in_stragglers(job, chains, recently_accepted)
        progress = part.stop / len(steps)
        is_watched = failures_count(progress, has_trajectories)
        options = {"may_jump": False, "is_watched": is_watched}
        done, counts = chains.advance(steps[part.start : part.stop], StreamDomain.WARMUP, **options)
        if counts is None or done < len(part):
            return []
        points = _blocks(chains, chains.places())
        for model, (each, point) in enumerate(zip(candidates, points, strict=True)):
            if each.kernel is not None:
                own = itemgetter((..., _lanes(chains, model)))
                totals = statistic_totals(map_leaves(own, counts.tallies[model]))
                found = round_of(each.space, progress, done, point.position.T, totals)
                chains.tunings[model] = each.kernel.adapt(chains.tunings[model], found)
                recently_accepted[model] = recently(recently_accepted[model], totals["accepted"])
        if progress > _FIT_FROM:
            seen.append(
                [map_leaves(lambda x: x[..., :_MOST_FITTED_CHAINS].copy(), p) for p in points]
            )
    if not seen:
        return [model for model, each in enumerate(candidates) if each.space.size]
    by_model = list(zip(*seen, strict=True))
    joined = (map_leaves(lambda *x: np.hstack(x, dtype=float), *points) for points in by_model)
    chains.fit([PilotDraws(point.position.T, point.log_density) for point in joined])
    return [model for model, points in enumerate(by_model) if _is_unsettled(points[0], points[-1])]


def _is_unsettled(early: Point, late: Point) -> bool:
    """Chains that have yet to reach their model's mass would leave it, and never come back."""
    if np.array_equal(early.position, late.position):
        # Those that have not moved at all have shown nothing.
        return bool(early.position.size)
    centre = np.median(np.hstack([early.position, late.position]), axis=1, keepdims=True)
    before, after = (
        np.vstack([point.log_density, point.position, abs(point.position - centre)])
        for point in (early, late)
    )
    # A sign test, since a few chains on a cliff would rule any mean.
    rises, falls = np.sum(after > before, axis=1), np.sum(after < before, axis=1)
    chances = special.bdtr(np.minimum(rises, falls), rises + falls, 0.5)
    return bool(2 * chances.min() * len(chances) < _FALSE_ALARMS)


def _pull_in_stragglers(job: RunContext, chains: JumpChains, accepted: np.ndarray) -> None:
    points = _blocks(chains, chains.places())
    for model, (each, point) in enumerate(zip(chains.candidates, points, strict=True)):
        if each.kernel is not None and each.posterior is not None:
            points[model], _ = with_outliers_reset(
                each.posterior, each.kernel, point, accepted[model]
            )
    if not job.interrupted:
        chains.place_blocks(points)


_MOST_TUNING_STEPS = 15 * TUNING_STEPS
# Memory is looked for after this many steps, and then twice as many, up to the second figure.
_FIRST_LOOK, _LAST_LOOK = 125, 4000
# A memory that has just become too faint to see could still bias thousands of chains.
_MARGIN = 4
_FAINT_MEMORY, _CLEAR_MEMORY = 1.5, 3.5
USUAL_STEPS = TUNING_STEPS + _MARGIN * _FIRST_LOOK


class Warmed(NamedTuple):
    steps: int
    # Of the part with jumps.
    traffic: JumpCounts
    remembers_start: bool
    # The models whose chains were still on their way when they began to jump.
    unsettled: list[int]


def warm_up(
    job: RunContext, chains: JumpChains, warmup: int | None, count: int, later: int
) -> Warmed:
    """Leaves `count` of the chains in place. `later` is the work to come, for the bar."""
    done = TUNING_STEPS if warmup is None else warmup // 2
    unsettled = tune(job, chains, range(done))
    while unsettled and warmup is None and done < _MOST_TUNING_STEPS:
        more = range(done, 2 * done + TUNING_STEPS)
        job.expect(chains.block * len(chains.candidates) * (more.stop + USUAL_STEPS) + later)
        unsettled, done = tune(job, chains, more), more.stop
    first, tuned, traffic = chains.places().model, done, JumpCounts.none(len(chains.candidates))

    def jump_until(step: int) -> float:
        nonlocal done, traffic
        job.expect(len(first) * max(step, tuned + _MARGIN * _FIRST_LOOK * (warmup is None)) + later)
        taken, counts = chains.advance(range(done, step), StreamDomain.WARMUP)
        done, traffic = done + taken, traffic if counts is None else traffic.plus(counts)
        return _memory(first, chains.places().model)

    if warmup is None:
        look = _FIRST_LOOK
        while jump_until(tuned + look) > _FAINT_MEMORY and look < _LAST_LOOK:
            look *= 2
        # Chains that have never jumped will not learn to.
        warmup = tuned + (_MARGIN if traffic.exits.any() else 1) * look
    remembers_start = jump_until(warmup) > _CLEAR_MEMORY
    kept = (2 * np.arange(count) + 1) * len(first) // (2 * count)
    chains.place(map_leaves(itemgetter((..., kept)), chains.places()))
    return Warmed(done, traffic, remembers_start, unsettled)


def _memory(first: np.ndarray, now: np.ndarray) -> float:
    """The surplus of chains that are in their first models, in standard deviations."""
    block, shares = np.sum(first == 0), np.bincount(now) / len(now)
    variance = block * (1 - shares @ shares)
    return (np.sum(first == now) - block) / math.sqrt(variance) if variance else 0.0
