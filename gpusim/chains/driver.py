"""One driver runs every kind of Markov chain: warm-up in rounds, and then draws in batches."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, Generic

import numpy as np

from ..coded_warnings import CodedWarning
from ..compiler import Array, Tree, leaves, map_leaves
from ..diagnostics.batch_moments import BatchMoments, batch_lengths, shortened
from ..engine.accumulators import ShiftedSums
from ..engine.context import RunContext
from ..engine.layout import DrawBuffer
from ..engine.random import Stream, StreamDomain, key_for
from ..engine.stepper import StepIndex, Stepper
from ..engine.storage.codec import copy_state
from ..samplers.kernel import Kernel, Tuning
from ..samplers.schedule import SCHEDULE, warmup_rounds
from ..samplers.space import Space
from .options import StoppingRule, checked_draws
from .program import ChainProgram, ChainState, Counted, Host, LaneState, LaneTransition, SomeResult
from .rounds import RoundReader, TunedChain

_CHAINS_AT_A_TIME = 2048


def run_chains(
    context: RunContext,
    program: ChainProgram[Host, Counted, SomeResult],
    start: ChainState[Host],
    draws: int,
    rule: StoppingRule | None,
) -> SomeResult:
    """Warm the chains up, add `draws` draws or as few as meet the rule, and return the result.

    The run resumes from the context's checkpoint, if that holds one. `start` is left unchanged.
    """
    if (checkpoint := context.phases.checkpoint) is not None:
        # A finished run is gone through again, so that its result can be extended.
        checkpoint.replays = True
    context.phases.check_storable(start.program, "the kernel's tuning")
    chains = Chains(context, program, copy_state(start))
    limit, work_before, setup_warnings = start.draw_count + draws, chains.work, context.warnings

    def draws_wanted() -> int:
        state = chains.state
        more = draws if rule is None else rule.more_draws(program.monitored(state))
        return sum(state.planned) or max(0, min(more, limit - state.draw_count))

    def result(context: RunContext, rule: StoppingRule | None = None) -> SomeResult:
        state = chains.ended_here()
        unmet = [] if rule is None else rule.warnings(program.monitored(state))
        extend = partial(_extend, context, setup_warnings, program, state)
        return program.result(context, state, unmet, extend)

    chains.sampling_work = program.options.steps_for(draws_wanted())
    warmup_work = 0 if start.is_warm else program.warmup_lanes * program.planned_warmup
    with (
        context.running(
            warmup_work + chains.sampling_work, program.unit, lambda _: result(context.silenced())
        ),
        context.phase("chains", lambda: (chains.work, chains.under_way())) as saved,
    ):
        if saved is not None:
            chains.resume(saved, limit)
        if not chains.state.is_warm:
            program.warm_up(chains)
            chains.state.is_warm = not context.interrupted
        while not context.interrupted and (more := draws_wanted()):
            context.monitor.expect(chains.work - work_before + program.options.steps_for(more))
            chains.sample(more)
    return result(context, rule)


def _extend(
    earlier: RunContext,
    setup_warnings: tuple[CodedWarning, ...],
    program: ChainProgram[Host, Counted, SomeResult],
    state: ChainState[Host],
    draws: Any,
    target_ess: Any,
    target_rhat: Any,
    progress: bool | None,
) -> SomeResult:
    """Go on from a finished run, in a new context with the same options and no checkpoint."""
    rule = StoppingRule.of(target_ess, target_rhat)
    if not state.draw_count:
        raise ValueError("this run was interrupted before its first draw; start it again")
    cluster = earlier.cluster
    client = cluster.client if cluster and cluster.client.status == "running" else None
    backend = earlier.record()["backend"] if client else earlier.backend.name
    context = RunContext(earlier.seed, backend, earlier.dtype, progress, client=client)
    context.probes = earlier.probes
    draws = checked_draws(context, draws, rule, program.options, program.size, state.draw_count)
    context.took_route(earlier.route)
    context.warn_of(*setup_warnings)
    return run_chains(context, program, state, draws, rule)


class _LaneReader:
    """This is the `ReadLanes` of a stepper."""

    def __init__(self, context: RunContext, stepper: Stepper) -> None:
        self._context, self._stepper = context, stepper
        self._readers: dict[range, RoundReader] = {}

    def __call__(self, part: Callable[[LaneState], Tree] = lambda lane: lane.chain) -> Tree:
        return self._stepper.state.download(part)

    def rounds(
        self,
        select: Callable[[LaneState], TunedChain],
        kernel: Kernel,
        tuning: Tuning,
        space: Space,
        lanes: range | None = None,
    ) -> RoundReader:
        lanes = lanes or range(self._stepper.state.lanes)
        if lanes not in self._readers:
            self._readers[lanes] = RoundReader(
                self._context, self._stepper, lanes, select, kernel, tuning, space
            )
        return self._readers[lanes]


class Chains(Generic[Host, Counted]):
    """These are a program's chains on a back end. They advance a `ChainState` in place."""

    def __init__(
        self,
        context: RunContext,
        program: ChainProgram[Host, Counted, Any],
        state: ChainState[Host],
    ) -> None:
        self.context = context
        self.state = state
        self._program = program
        self._options = program.options
        self._transition: Any = None
        self._buffer: DrawBuffer | None = None
        # The progress bar expects this much work after warm-up.
        self.sampling_work = 0
        self.place(state.lanes.chain)
        context.note_option(program.name, "chains", program.options.chains)

    @property
    def host(self) -> Host:
        return self.state.program

    @property
    def lanes(self) -> int:
        return self._stepper.state.lanes

    @property
    def work(self) -> int:
        """Return the steps so far, summed over the lanes."""
        warmup = self._program.warmup_lanes * self.state.warmup_steps
        return warmup + self.lanes * (self.state.steps + self._stepper.taken)

    def place(self, chain: Tree) -> None:
        """Put the chains here, and compile the program's transition if that has changed."""
        if (transition := self._program.transition(self.host)) is not self._transition:
            self._compile(transition, map_leaves(lambda leaf: leaf[..., 0], chain))
        self._stepper.start(leaves(chain)[0].shape[-1], self._blank._replace(chain=chain))

    def _compile(self, transition: LaneTransition, example: Tree) -> None:
        dtype = self.context.dtype

        def restart(lane: LaneState) -> LaneState:
            moments = tuple(map(ShiftedSums.empty, transition.shifts(lane.chain)))
            return LaneState(lane.chain, transition.empty_counters, moments)

        def step(lane: LaneState, index: StepIndex, parameters: dict) -> tuple[LaneState, Array]:
            stream = Stream(parameters["key"], index.lane, index.step, dtype)
            output = transition.step(lane.chain, lane.counters, stream, index, parameters)
            moments = tuple(
                sums.add(np.where(index.is_kept, value, sums.shift))
                for sums, value in zip(lane.moments, output.observed, strict=True)
            )
            return LaneState(output.chain, output.counters, moments), output.record

        zeros = (np.zeros(shape, dtype) for shape in transition.observed_shapes)
        self._transition = transition
        no_moments = tuple(map(ShiftedSums.empty, zeros))
        self._blank = LaneState(example, transition.empty_counters, no_moments)
        self._stepper = Stepper(
            self._program.name,
            self.context,
            self._blank,
            self._parameters(StreamDomain.WARMUP),
            step,
            restart,
            lanes=self._program.warmup_lanes,
            is_long=True,
        )
        self.read = _LaneReader(self.context, self._stepper)

    def _parameters(self, domain: StreamDomain) -> dict[str, np.ndarray]:
        return {"key": key_for(self.context.seed, domain), **self._program.parameters(self.host)}

    def expect_warmup(self, steps: int) -> None:
        """Tell the progress bar that warm-up will take so many steps in all."""
        self.context.monitor.expect(self._program.warmup_lanes * steps + self.sampling_work)

    def _warm_steps(self, stop: int) -> int:
        """Take warm-up's steps up to this one, and return how many were taken."""
        steps = range(self.state.warmup_steps, stop)
        taken = self._stepper.advance(steps, self._parameters(StreamDomain.WARMUP))
        self.state.warmup_steps += taken
        return taken

    def warm_until(self, step: int) -> Counted | None:
        """Take warm-up's steps up to this one, and return what the program counted in them.

        That is None if there were none to take, or after Ctrl-C.
        """
        if not (taken := self._warm_steps(step)):
            return None
        counted = self._program.count(self.state, taken, self.read, True)
        return None if self.context.interrupted else counted

    def adapt(self, steps: range, chains_per_kernel: int) -> None:
        """Take these steps of warm-up in rounds, and let the program adapt after each."""
        for round in warmup_rounds(steps, chains_per_kernel):
            if round.steps.start < self.state.warmup_steps:
                continue
            is_tuned = round.progress > SCHEDULE.errors_count_from
            reports_errors = is_tuned or not self._program.uses_gradient(self.host)
            if not (taken := self._warm_steps(round.steps.stop)):
                return
            if self.context.interrupted:
                self._program.count(self.state, taken, self.read, reports_errors)
                return
            self._program.adapt(self, round, reports_errors)

    def sample(self, draws: int) -> None:
        """Add so many draws to each chain, or else those that are planned, until Ctrl-C."""
        state, buffer, thin = self.state, self._opened_buffer(), self._options.thin
        parameters = self._parameters(StreamDomain.FINAL)
        state.planned = state.planned or batch_lengths(self.lanes, draws)
        buffer.reserve(sum(state.planned))
        while state.planned:
            steps = range(state.steps, state.steps + state.planned[0] * thin)
            if taken := self._stepper.advance(steps, parameters, records=buffer, thin=thin):
                self._end_batch(state, taken, reports_errors=True)
            state.planned = state.planned[1:] if taken == len(steps) else []
        state.end_stage()

    def _opened_buffer(self) -> DrawBuffer:
        if self._buffer is None:
            shape = (self._transition.record_size, self._options.keep)
            phases = self.context.phases
            self._buffer = phases.draw_buffer(*shape, self.context.dtype, self.state.draws)
        return self._buffer

    def _end_batch(self, state: ChainState[Host], taken: int, *, reports_errors: bool) -> None:
        counted = self._program.count(state, taken, self.read, reports_errors)
        state.steps += taken
        self._program.end_batch(state, counted, self.read)
        if draws := taken // self._options.thin:
            earlier = [] if state.finished is None else [state.finished]
            state.finished = BatchMoments.concatenated([*earlier, self.latest_moments(draws)])

    def latest_moments(self, draws: int) -> BatchMoments:
        """Return the moments of the steps just taken, of which so many were kept, as one batch."""
        moments = self.read(lambda lane: lane.moments)
        ends = np.cumsum([0, *(sums.shift.size // self.lanes for sums in moments)])
        means, squares = np.empty((2, 1, ends[-1], self.lanes))
        # The intermediate arrays of so many chains stay in the cache.
        for start in range(0, self.lanes, _CHAINS_AT_A_TIME):
            some = np.s_[..., start : start + _CHAINS_AT_A_TIME]
            for sums, rows in zip(moments, map(slice, ends, ends[1:]), strict=True):
                with np.errstate(all="ignore"):
                    both = map_leaves(itemgetter(some), sums).mean_and_squares(draws)
                means[0, rows][some], squares[0, rows][some] = both
        return BatchMoments(np.array([draws]), means, squares)

    def under_way(self) -> ChainState[Host]:
        """Return the state for a checkpoint to copy, with the round or batch that is under way."""
        stepper = self._stepper
        return replace(self.state, lanes=stepper.state, taken=stepper.taken, draws=self._buffer)

    def resume(self, saved: ChainState[Host], limit: int) -> None:
        """Go on from a saved state, to at most `limit` draws. That may be fewer than it planned."""
        self.state = saved
        self.place(saved.lanes.chain)
        self._stepper.start(self.lanes, saved.lanes, saved.taken)
        if saved.draws is not None:
            self._opened_buffer()
        begun = saved.taken // self._options.thin
        saved.planned = shortened(saved.planned, self.lanes, limit - saved.draw_count, begun)
        if not saved.planned:
            saved.end_stage()

    def ended_here(self) -> ChainState[Host]:
        """Return a copy of the state on the host, as it would stand if the run ended now."""
        state = copy_state(replace(self.state, lanes=LaneState(self.read()), taken=0))
        if (taken := self._stepper.taken) and state.planned:
            self._end_batch(state, taken, reports_errors=False)
        elif taken:
            self._program.count(state, taken, self.read, False)
        state.end_stage()
        if self._buffer is not None:
            state.draws = self._buffer.whole()
        elif state.draws is None:
            shape = (0, self._transition.record_size, self._options.keep)
            state.draws = np.empty(shape, self.context.dtype)
        return state
