"""Reversible jump's warm-up has two parts.

First each model has a block of chains to itself, on which its kernel is tuned and its automatic
jumps are fitted. Then the chains jump until they have forgotten which model they began in.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..chains.driver import Chains
from ..chains.initialization import recent_acceptances, with_outliers_reset
from ..chains.options import ChainOptions
from ..chains.posterior import Posterior
from ..chains.program import ChainProgram, ChainState, LaneState, ReadLanes
from ..chains.rounds import RoundReport, TunedChain, report_on_host
from ..coded_warnings import CodedWarning
from ..compiler import INT32, Tree, map_leaves
from ..diagnostics.batch_moments import BatchMoments
from ..diagnostics.drift import has_shifted
from ..engine.context import RunContext
from ..samplers import statistics as stats
from ..samplers.kernel import Point, traits_of
from ..samplers.schedule import SCHEDULE, WarmupRound
from ..samplers.selection import FEWEST_TO_SUMMARIZE
from ..samplers.summaries import adapted
from . import sweep
from .analysis import JumpAnalysis
from .models import TUNING_STEPS, TracedModel, padded_size
from .proposals import JumpProposer, JumpState, PilotDraws
from .result import JumpRun
from .sweep import (
    JumpCounters,
    JumpCounts,
    JumpProgramState,
    JumpStep,
    JumpWarmupState,
    tuned_chain,
)

_MOST_TUNING_STEPS = 15 * TUNING_STEPS
_MOST_FITTED_CHAINS = 1024
# Memory is looked for after this many steps, and then twice as many, up to the second figure.
_FIRST_LOOK, _LAST_LOOK = 125, 4000
# A memory that has just become too faint to see could still bias thousands of chains.
_MARGIN = 4
_FAINT_MEMORY, _CLEAR_MEMORY = 1.5, 3.5
_USUAL_WARMUP = TUNING_STEPS + _MARGIN * _FIRST_LOOK

# To make a failed jump fail again, so many times its share of the run's evaluations are tried.
_TRIALS_PER_JUMP = 10

_JumpChains = Chains[JumpProgramState, JumpCounters]


class JumpProgram(ChainProgram[JumpProgramState, JumpCounters, JumpRun]):
    name = "reversible_jump"

    def __init__(
        self,
        models: list[TracedModel],
        proposer: JumpProposer,
        options: ChainOptions,
        warmup: int | None,
        block: int,
        dtype: np.dtype,
    ) -> None:
        """Each model begins with a block of so many chains, of which `options.chains` go on."""
        self._width = padded_size(models)
        planned = _USUAL_WARMUP if warmup is None else warmup
        super().__init__(options, 1 + self._width, planned, block * len(models))
        self._models = models
        self._proposer = proposer
        self._warmup = warmup
        self._block = block
        self._dtype = dtype

    def start(self) -> ChainState[JumpProgramState]:
        models = len(self._models)
        tunings, points = zip(*(each.begin(self._block) for each in self._models), strict=True)
        tuning_steps = TUNING_STEPS if self._warmup is None else self._warmup // 2
        warmup = JumpWarmupState(0, tuning_steps, np.zeros((models, self._block)), look=_FIRST_LOOK)
        no_jumps = JumpCounts.empty(models)
        host = JumpProgramState(list(tunings), *self._fitted(points), warmup, no_jumps, no_jumps)
        counts = Counter(host_evaluations=self._take_evaluations())
        return ChainState(LaneState(self._joined(points)), host, counts)

    def _take_evaluations(self) -> int:
        return sum(each.posterior.take_evaluations() for each in self._models if each.posterior)

    def _fitted(self, points: Sequence[Point]) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return the proposer's tables and the models' centres, from some points of each model."""
        pilots = [
            PilotDraws(p.position.T.astype(float), p.log_density.astype(float)) for p in points
        ]
        centres = np.zeros((len(pilots), self._width), self._dtype)
        for centre, each, pilot in zip(centres, self._models, pilots, strict=True):
            values = each.space.bounds.constrain(pilot.positions)[0]
            centre[: each.space.size] = np.median(values, axis=0) if values.size else 0
        return self._proposer.tables(pilots), centres

    def _joined(self, blocks: Sequence[Point]) -> JumpState:
        """Return the state of all the chains, from the points of each model's block."""

        def padded_rows(parts: Iterable[np.ndarray]) -> np.ndarray:
            rows = [np.pad(part, ((0, self._width - len(part)), (0, 0))) for part in parts]
            return np.hstack(rows, dtype=self._dtype)

        models = np.repeat(np.arange(len(blocks), dtype=INT32), self._block)
        positions = padded_rows(block.position for block in blocks)
        densities = np.hstack([block.log_density for block in blocks], dtype=self._dtype)
        return JumpState(models, positions, padded_rows(map(Posterior.values, blocks)), densities)

    def _of_block(self, model: int, lanes: Tree) -> Tree:
        own = slice(model * self._block, (model + 1) * self._block)
        return map_leaves(lambda leaf: leaf[..., own], lanes)

    def _blocks(self, chains: JumpState) -> list[Point]:
        points = []
        for model, each in enumerate(self._models):
            own, size = self._of_block(model, chains), each.space.size
            values = None if each.space.bounds.is_open else own.values[:size]
            points.append(Point(own.position[:size], own.log_density, None, values))
        return points

    def make_transition(self, host: JumpProgramState) -> JumpStep:
        return JumpStep(self._models, self._proposer, host.tunings, self._width, self._dtype)

    def parameters(self, host: JumpProgramState) -> dict[str, np.ndarray]:
        parameters = {
            f"table.{name}": each.astype(self._dtype) for name, each in host.tables.items()
        }
        for model, tuning in enumerate(host.tunings):
            inputs = stats.tuning_arguments(tuning, self._dtype)
            parameters |= stats.with_prefix(sweep.tuning_prefix(model), inputs)
        may_jump = np.array(host.warmup.first_models is not None)
        return parameters | {"may_jump": may_jump, "centres": host.centres}

    def uses_gradient(self, host: JumpProgramState) -> bool:
        return any(each.kernel and traits_of(each.kernel).uses_gradient for each in self._models)

    def count(
        self, state: ChainState[JumpProgramState], steps: int, read: ReadLanes, reports_errors: bool
    ) -> JumpCounters:
        counters: JumpCounters = read(lambda lane: lane.counters)
        state.counts["evaluations"] += int(counters.proposals.sum())
        for statistics, steps_in_model in zip(counters.statistics, counters.steps, strict=True):
            if statistics:
                is_counted = "evaluations" in statistics
                own = statistics["evaluations"].total() if is_counted else steps_in_model
                state.counts["evaluations"] += int(own.sum())
        names = ("unusable", "nan_jumps", "one_way_jumps")
        errors = {name: getattr(counters, name) for name in names}
        for kind, record in errors.items():
            state.counts[kind] += int(record.number.sum())
            for number, position in record.examples() if reports_errors else ():
                if kind != "unusable":
                    trials = _TRIALS_PER_JUMP * state.counts["evaluations"] // state.counts[kind]
                    self._proposer.explain_failure(int(number), position, trials)
                if kind != "unusable" or self._is_nan(int(number), position):
                    state.program.errors[kind] = (int(number), position)
        return counters

    def _is_nan(self, model: int, position: np.ndarray) -> bool:
        """Return whether the user's own function fails there too, or raise what it raises."""
        each = self._models[model]
        assert each.posterior is not None
        return each.posterior.own_log_density(position[: each.space.size]) != -math.inf

    def warm_up(self, chains: _JumpChains) -> None:
        if chains.host.warmup.first_models is None:
            self._tune(chains)
        if not chains.context.interrupted:
            self._jump_until_forgotten(chains)
        if not chains.context.interrupted:
            wanted = self.options.chains
            kept = (2 * np.arange(wanted) + 1) * chains.lanes // (2 * wanted)
            chains.place(map_leaves(lambda leaf: leaf[..., kept], chains.read()))

    def _tune(self, chains: _JumpChains) -> None:
        """Tune the kernels and fit the jumps, by default until the chains have settled."""
        warmup = chains.host.warmup
        while True:
            chains.adapt(range(warmup.tuning_start, warmup.tuning_stop), self._block)
            if chains.context.interrupted:
                return
            self._fit_to_pilot_draws(chains.host)
            warmup.pilot_draws = []
            warmup.recently_accepted = np.zeros_like(warmup.recently_accepted)
            may_go_on = self._warmup is None and warmup.tuning_stop < _MOST_TUNING_STEPS
            if not (warmup.unsettled and may_go_on):
                break
            warmup.tuning_start = warmup.tuning_stop
            warmup.tuning_stop = 2 * warmup.tuning_stop + TUNING_STEPS
            chains.expect_warmup(warmup.tuning_stop + _USUAL_WARMUP)
        warmup.first_models = chains.read(lambda lane: lane.chain.model)

    def _reports(
        self, chains: _JumpChains, round: WarmupRound, reports_errors: bool
    ) -> dict[int, RoundReport]:
        """Return a report for each model that has a kernel, and count what its chains did."""
        state, steps, reports = chains.state, len(round.steps), {}
        tuned = [(m, each, each.kernel) for m, each in enumerate(self._models) if each.kernel]
        if self._block < FEWEST_TO_SUMMARIZE:
            # Small blocks may be many, and cross more cheaply all at once than by a kernel each.
            counters = self.count(state, steps, chains.read, reports_errors)
            positions = chains.read(lambda lane: lane.chain.position)
            for model, each, _ in tuned:
                own = TunedChain(positions[: each.space.size], counters.statistics[model], None)
                own = self._of_block(model, own)
                reports[model] = report_on_host(own, each.space, round.progress, steps)
            return reports
        for model, each, kernel in tuned:
            select, tuning = (
                partial(tuned_chain, model, each.space.size),
                chains.host.tunings[model],
            )
            lanes = range(model * self._block, (model + 1) * self._block)
            reader = chains.read.rounds(select, kernel, tuning, each.space, lanes)
            (reports[model],) = reader.reports([tuning], round.progress, steps)
        totals = [report.totals for report in reports.values()]
        if any(each.others for each in totals):
            self.count(state, steps, chains.read, reports_errors)
        else:
            state.counts["evaluations"] += sum(each.evaluations(steps) for each in totals)
        return reports

    def _accepted(self, chains: _JumpChains, model: int) -> np.ndarray:
        sums = chains.read(lambda lane: lane.counters.statistics[model]["accepted"])
        return self._of_block(model, sums).total()

    def adapt(self, chains: _JumpChains, round: WarmupRound, reports_errors: bool) -> None:
        host, accepted = chains.host, chains.host.warmup.recently_accepted
        for model, report in self._reports(chains, round, reports_errors).items():
            kernel = self._models[model].kernel
            assert kernel is not None
            host.tunings[model] = adapted(kernel, host.tunings[model], report.seen)
            if report.accepted is not None or round.precedes_reset:
                latest = (
                    self._accepted(chains, model) if report.accepted is None else report.accepted
                )
                accepted[model] = recent_acceptances(accepted[model], latest)
        needs_points = round.resets_outliers or round.progress > SCHEDULE.pilot_draws_from
        points = self._blocks(chains.read()) if needs_points else []
        if round.progress > SCHEDULE.pilot_draws_from:
            some = [map_leaves(lambda x: x[..., :_MOST_FITTED_CHAINS].copy(), p) for p in points]
            host.warmup.pilot_draws.append(some)
        if round.resets_outliers:
            for model, each in enumerate(self._models):
                if each.kernel is not None and each.posterior is not None:
                    points[model], _ = with_outliers_reset(
                        each.posterior, each.kernel, points[model], accepted[model]
                    )
            if not chains.context.interrupted:
                chains.place(self._joined(points))
        chains.state.counts["host_evaluations"] += self._take_evaluations()

    def _fit_to_pilot_draws(self, host: JumpProgramState) -> None:
        warmup = host.warmup
        if not warmup.pilot_draws:
            warmup.unsettled = [m for m, each in enumerate(self._models) if each.space.size]
            return
        by_model = list(zip(*warmup.pilot_draws, strict=True))
        pooled = [map_leaves(lambda *x: np.hstack(x, dtype=float), *rounds) for rounds in by_model]
        host.tables, host.centres = self._fitted(pooled)
        warmup.unsettled = [
            m for m, rounds in enumerate(by_model) if _is_unsettled(rounds[0], rounds[-1])
        ]

    def _jump_until_forgotten(self, chains: _JumpChains) -> None:
        host, warmup = chains.host, chains.host.warmup

        def memory_at(step: int) -> float:
            planned = warmup.stop or warmup.tuning_stop + _MARGIN * _FIRST_LOOK
            chains.expect_warmup(max(step, planned))
            if (counted := chains.warm_until(step)) is not None:
                host.warmup_counts = host.warmup_counts.add(counted)
            assert warmup.first_models is not None
            return _memory(warmup.first_models, chains.read(lambda lane: lane.chain.model))

        if self._warmup is not None:
            warmup.stop = self._warmup
        elif warmup.stop is None:
            while (
                memory_at(warmup.tuning_stop + warmup.look) > _FAINT_MEMORY
                and warmup.look < _LAST_LOOK
            ):
                warmup.look *= 2
            # Chains that have never jumped will not learn to.
            margin = _MARGIN if host.warmup_counts.exits.any() else 1
            warmup.stop = warmup.tuning_stop + margin * warmup.look
        warmup.remembers_start = bool(memory_at(warmup.stop) > _CLEAR_MEMORY)

    def end_batch(
        self, state: ChainState[JumpProgramState], counted: JumpCounters, read: ReadLanes
    ) -> None:
        state.program.jump_counts = state.program.jump_counts.add(counted)
        for statistics in counted.statistics:
            state.counts.update(stats.outcome_counts(stats.statistic_totals(statistics)))

    def _analysis(self, state: ChainState[JumpProgramState]) -> JumpAnalysis:
        return JumpAnalysis(self._models, self._proposer, state, self.options)

    def monitored(self, state: ChainState[JumpProgramState]) -> BatchMoments | None:
        return None if state.batches is None else self._analysis(state).checked_quantities()[1]

    def result(
        self,
        context: RunContext,
        state: ChainState[JumpProgramState],
        unmet: list[CodedWarning],
        extend: Callable[..., Any],
    ) -> JumpRun:
        return self._analysis(state).result(context, unmet, extend)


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
    return has_shifted(before, after)


def _memory(first: np.ndarray, now: np.ndarray) -> float:
    """Return the surplus of chains that are in their first models, in standard deviations."""
    block, probabilities = np.sum(first == 0), np.bincount(now) / len(now)
    variance = block * (1 - probabilities @ probabilities)
    return (np.sum(first == now) - block) / math.sqrt(variance) if variance else 0.0
