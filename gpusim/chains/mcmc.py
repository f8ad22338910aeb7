"""Plain Markov chain Monte Carlo runs one kernel on one density."""

import math
import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..coded_warnings import CodedWarning
from ..compiler import Array
from ..engine import checks
from ..engine.accumulators import ErrorRecord
from ..engine.context import RunContext
from ..engine.numerics import one_thread
from ..engine.phases import resumable
from ..engine.random import Stream
from ..engine.results.formatting import listing
from ..engine.stepper import StepIndex
from ..samplers import statistics as stats
from ..samplers.kernel import Kernel, Point, Setup, Tuning, is_usable, kernel_warnings, traits_of
from ..samplers.random import Random
from ..samplers.schedule import WarmupRound
from ..samplers.selection import KernelChoice, SmoothnessCheck, check_method
from ..samplers.space import Space, read_init
from ..samplers.statistics import TUNING_PREFIX, KernelStatistics
from ..samplers.summaries import adapted
from .convergence import interruption_warning, invalid_density_warning, step_warnings
from .driver import Chains, run_chains
from .initialization import initial_points, recent_acceptances, with_outliers_reset
from .options import ChainOptions, StoppingRule, checked_draws, checked_warmup
from .posterior import Expect, Posterior, kernels_for, near, observed, observed_shapes
from .program import ChainProgram, ChainState, LaneState, ReadLanes, StepOutput
from .round_sums import ChainTotals
from .rounds import RoundReader, TunedChain
from .run import ChainOutput, Run, build_run

# The state, its sums and their copies take so many numbers for each coordinate of each chain.
_WORKING_COPIES = 48
# These statistics are stored with each draw, under ArviZ's names.
_RECORDED = ("acceptance_rate", "diverging", "energy", "n_steps")
_MOST_SHARE_AT_A_BOUND, _VALUES_CHECKED_FOR_BOUNDS = 1e-4, 2**21
_MOST_MASS_LOST = 1e-3
# A kernel's own checks are of the typical chain, which so many show well enough.
_CHAINS_CHECKED = 4096


@resumable("mcmc")
def mcmc(
    logp: Callable[..., Any] | None,
    init: Any,
    *,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int = 1000,
    thin: int = 1,
    method: str | Kernel = "auto",
    bounds: Any = None,
    discrete: Any = False,
    args: Sequence[Any] = (),
    vectorized: bool = False,
    keep: int | None = None,
    expect: Callable[..., Any] | None = None,
    target_ess: float | None = None,
    target_rhat: float | None = None,
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> Run:
    """Sample the density `exp(logp(x, *args))` with many Markov chains.

    Metropolis, Rosenbluth, Rosenbluth, Teller and Teller (1953); Hastings (1970).

    Args:
        logp: A NumPy function of one point: the log of the density, up to a constant. It may be
            None if `method` only draws from conditionals.
        init: Where to start. A number, a vector or a dict of named values is one point for all
            chains. A list of dicts, or an array with two or more axes, has a point for each chain.
        chains: The number of chains: by default 1,024, or as many as `init` has points.
        draws: The draws from each chain, after warm-up and thinning: by default 1,000. With a
            target it is the most to take, and by default 100,000 or what fits in 2 GB.
        warmup: The steps in which the sampler is tuned. They give no draws.
        thin: The steps from one draw to the next.
        method: "hmc", "mala", "random_walk", "component_wise", "slice", "differential_evolution",
            or a kernel from `gs.samplers`. "auto" takes HMC for a smooth density with a gradient.
        bounds: A (low, high) pair for all coordinates or for each, or a dict of those by name, with
            None for an open end. `logp` stays a density of your own values.
        discrete: True if all coordinates are whole numbers, or the names or indices of those that
            are. Their bounds are values that they may take.
        args: Further arguments for `logp`, such as data.
        vectorized: Whether `logp` takes many points at once, along a first axis.
        keep: The number of chains whose draws are stored: by default all, and 0 for none.
        expect: A function of one point, whose mean over every draw becomes `Run.expected`.
        target_ess, target_rhat: Stop once every coordinate has this effective sample size, and an
            R-hat no larger than this.
        checkpoint, client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context = RunContext(seed, backend, dtype, progress, checkpoint, client)
    check_method(method)
    warmup = checked_warmup(warmup)
    vectorized = checks.flag("vectorized", vectorized)
    rule = StoppingRule.of(target_ess, target_rhat)
    space, values, chains = read_init(init, chains, bounds, discrete)
    options = ChainOptions.of(chains, keep, thin)
    working = chains * space.size * 8 * _WORKING_COPIES
    checks.fits_in_memory(f"chains={chains:,}", working, "use fewer chains")
    draws = checked_draws(context, draws, rule, options, space.size)
    if logp is None and (not isinstance(method, Kernel) or traits_of(method).reads_density or args):
        raise TypeError("logp may be None only with no args, and a method that is wholly Gibbs")

    # 1. Trace the density, with bounded coordinates mapped onto the whole line.
    positions = space.bounds.unconstrain(values).astype(context.dtype)
    posterior = Posterior(context, space, logp, positions, args, vectorized, chains)
    expected = None if expect is None else Expect(space, context, expect, near(space, positions))

    # 2. Choose a kernel. "auto" takes HMC if there is a gradient, until the density proves rough.
    kernels = kernels_for(context, method, space, warmup, posterior)

    # 3. Start the chains.
    may_ascend = warmup > 0 and context.route == "traced"
    tuning, point = initial_points(posterior, kernels.first, positions, chains, may_ascend)
    host = McmcState(tuning, np.zeros(chains), kernels.smoothness_check(space.size))
    counts = Counter(host_evaluations=posterior.take_evaluations())
    start = ChainState(LaneState(point), host, counts)

    # 4. Warm up, draw, and check that the chains have converged.
    program = McmcProgram(posterior, kernels, expected, options, warmup, context.dtype)
    return run_chains(context, program, start, draws, rule)


@dataclass
class McmcState:
    tuning: Tuning
    # Each chain has a decaying count of the proposals that it accepted.
    recently_accepted: np.ndarray
    smoothness: SmoothnessCheck | None
    # The fallback kernel took over at this step, unless it is zero.
    fallback_from: int = 0
    restarted: list[int] = field(default_factory=list)
    # This proposal had a density of NaN or +inf, if the user should know of one.
    invalid_position: np.ndarray | None = None


_McmcChains = Chains[McmcState, ChainTotals]


class McmcCounters(NamedTuple):
    statistics: KernelStatistics
    # This counts the steps that tried a point with a density of NaN or +inf, or at which `expect`
    # failed.
    invalid: ErrorRecord


class McmcTransition:
    """A step observes the user's values, then what `expect` gives, and last the log-density."""

    def __init__(
        self,
        posterior: Posterior,
        kernel: Kernel,
        tuning: Tuning,
        expect: Expect | None,
        dtype: np.dtype,
    ) -> None:
        self._posterior = posterior
        self._kernel = kernel
        self._expect = expect
        size = posterior.space.size
        statistics = stats.empty_statistics(kernel, posterior.target, tuning, dtype)
        self.empty_counters = McmcCounters(statistics, ErrorRecord.empty(np.zeros(size, dtype)))
        self.observed_shapes = observed_shapes(size, expect)
        shown = (name for name in _RECORDED if name in statistics or name == "acceptance_rate")
        # A record holds the user's values, and then these.
        self.recorded = ("lp",) * posterior.has_density + tuple(shown)
        self.record_size = size + len(self.recorded)

    def shifts(self, chain: Point) -> list[Array]:
        return observed(self._posterior.values(chain), self._expect, chain.log_density)

    def step(
        self,
        chain: Point,
        counters: McmcCounters,
        stream: Stream,
        index: StepIndex,
        parameters: dict[str, Array],
    ) -> StepOutput:
        tuning = stats.without_prefix(TUNING_PREFIX, parameters)
        move = self._kernel.step(chain, self._posterior.target, Random(stream), tuning)
        tried = move.point if move.proposal is None else move.proposal
        statistics = stats.step_statistics(move)
        invalid = counters.invalid.add(~is_usable(tried.log_density), tried.position)
        if self._expect is not None:
            has_failed = self._expect.fails(self._posterior.values(move.point))
            invalid = invalid.add(has_failed, move.point.position)
        counters = McmcCounters(stats.add_statistics(counters.statistics, statistics), invalid)
        quantities = self.shifts(move.point)
        usual = {"lp": move.point.log_density, "acceptance_rate": statistics["accepted"]}
        known = usual | statistics
        notes = [known[name].astype(stream.dtype).reshape(1) for name in self.recorded]
        return StepOutput(move.point, counters, quantities, np.concatenate([quantities[0], *notes]))


def _tuned_chain(lane: LaneState) -> TunedChain:
    """The further count is that of the steps which tried an unusable point."""
    return TunedChain(lane.chain.position, lane.counters.statistics, lane.counters.invalid.number)


class McmcProgram(ChainProgram[McmcState, ChainTotals, Run]):
    name = "chains"

    def __init__(
        self,
        posterior: Posterior,
        kernels: KernelChoice,
        expect: Expect | None,
        options: ChainOptions,
        warmup: int,
        dtype: np.dtype,
    ) -> None:
        super().__init__(options, posterior.space.size, warmup)
        self._posterior = posterior
        self._kernels = kernels
        self._expect = expect
        self._dtype = dtype

    def variant(self, host: McmcState) -> bool:
        return host.fallback_from > 0

    def _kernel(self, host: McmcState) -> Kernel:
        return self._kernels.in_use(self.variant(host))

    def make_transition(self, host: McmcState) -> McmcTransition:
        kernel = self._kernel(host)
        return McmcTransition(self._posterior, kernel, host.tuning, self._expect, self._dtype)

    def parameters(self, host: McmcState) -> dict[str, np.ndarray]:
        return stats.with_prefix(TUNING_PREFIX, stats.tuning_arguments(host.tuning, self._dtype))

    def uses_gradient(self, host: McmcState) -> bool:
        return traits_of(self._kernel(host)).uses_gradient

    def _reader(self, host: McmcState, read: ReadLanes) -> RoundReader:
        return read.rounds(_tuned_chain, self._kernel(host), host.tuning, self._posterior.space)

    def count(
        self, state: ChainState[McmcState], steps: int, read: ReadLanes, reports_errors: bool
    ) -> ChainTotals:
        totals = self._reader(state.program, read).totals()
        self._add_counts(state, totals, steps, read, reports_errors)
        return totals

    def _add_counts(
        self,
        state: ChainState[McmcState],
        totals: ChainTotals,
        steps: int,
        read: ReadLanes,
        reports_errors: bool,
    ) -> None:
        state.counts["evaluations"] += totals.evaluations(steps)
        state.counts["unusable"] += (unusable := int(totals.others))
        if reports_errors and unusable:
            for position in read(lambda lane: lane.counters.invalid).examples():
                own = self._posterior.own_log_density(position)
                values = self._posterior.space.bounds.constrain(position)[0]
                if math.isfinite(own) and self._expect and self._expect.is_at_fault(values):
                    continue
                if own != -math.inf:
                    state.program.invalid_position = position

    def warm_up(self, chains: _McmcChains) -> None:
        chains.adapt(range(self.planned_warmup), self.options.chains)

    def adapt(self, chains: _McmcChains, round: WarmupRound, reports_errors: bool) -> None:
        host, posterior, steps = chains.host, self._posterior, len(round.steps)
        progress, smoothness = round.progress_since(host.fallback_from), host.smoothness
        is_watching = smoothness is not None and bool(smoothness.due)
        with one_thread():
            reader = self._reader(host, chains.read)
            (report,) = reader.reports([host.tuning], progress, steps, with_glimpse=is_watching)
            host.tuning = adapted(self._kernel(host), host.tuning, report.seen)
        self._add_counts(chains.state, report.totals, steps, chains.read, reports_errors)
        accepted = report.accepted
        if accepted is None and round.precedes_reset:
            accepted = chains.read(lambda lane: lane.counters.statistics["accepted"]).total()
        if accepted is not None:
            host.recently_accepted = recent_acceptances(host.recently_accepted, accepted)
        points_at = partial(posterior.points, with_gradient=True)
        is_rough = smoothness and report.glimpse and smoothness.is_rough(report.glimpse, points_at)
        # What the host evaluates after Ctrl-C is not to be used.
        if is_rough and not chains.context.interrupted:
            host.fallback_from, point = round.steps.stop, chains.read()
            setup = Setup(point.position.T.astype(float), posterior.log_densities, posterior.space)
            host.tuning = self._kernel(host).start(setup)
            chains.place(point._replace(gradient=None))
        if round.resets_outliers and posterior.has_density:
            old = chains.read()
            kernel = self._kernel(host)
            new, restarted = with_outliers_reset(posterior, kernel, old, host.recently_accepted)
            if new is not old and not chains.context.interrupted:
                host.restarted = sorted({*host.restarted, *restarted})
                chains.place(new)
        chains.state.counts["host_evaluations"] += posterior.take_evaluations()

    def end_batch(
        self, state: ChainState[McmcState], counted: ChainTotals, read: ReadLanes
    ) -> None:
        state.counts.update(stats.outcome_counts(counted.statistics))

    def result(
        self,
        context: RunContext,
        state: ChainState[McmcState],
        unmet: list[CodedWarning],
        extend: Callable[..., Any],
    ) -> Run:
        host, counts, posterior = state.program, state.counts, self._posterior
        kernel = self._kernel(host)
        point = state.lanes.chain
        steps = state.steps * self.options.chains
        last, harmless = posterior.values(point).T, []
        if context.interrupted:
            hint = "; `last` holds each chain's position"
            harmless.append(interruption_warning(state.draw_count, hint))
        if host.invalid_position is not None:
            where = posterior.describe(host.invalid_position)
            harmless.append(invalid_density_warning(counts, where))
        output = ChainOutput(
            method=kernel.name,
            batches=state.batches,
            records=state.draws,
            last=last,
            acceptance_rate=counts["accepted"] / (steps or math.nan),
            evaluations=counts["evaluations"] + counts["host_evaluations"],
            tuning=kernel.describe(host.tuning),
            recorded=self.transition(host).recorded,
            lp_offset=posterior.offset,
            divergences=int(counts["diverging"]),
            restarted=tuple(host.restarted),
            expected_shape=None if self._expect is None else self._expect.shape,
            harmless_warnings=harmless,
            warnings=[
                *unmet,
                *step_warnings(counts, steps),
                *_bound_warnings(posterior.space, state.draws, last),
                *posterior.rounding_warnings(point.position.T),
            ],
            last_warnings=self._kernel_warnings(state),
        )
        return build_run(context, posterior.space, output, Run, _extend=extend)

    def _kernel_warnings(self, state: ChainState[McmcState]) -> list[CodedWarning]:
        if state.batches is None:
            return []
        host, space = state.program, self._posterior.space
        means = np.hstack(list(state.batches.means[:, : space.size, :_CHAINS_CHECKED])).T
        positions = space.bounds.unconstrain(means)
        return kernel_warnings(self._kernel(host), host.tuning, space, positions)


def _bound_warnings(space: Space, draws: np.ndarray, last: np.ndarray) -> list[CodedWarning]:
    """Warn of mass between a bound and the last float before it, most of which is lost."""
    # Only some draws are read, since they may be on disk. A chain lingers at a bound, so they are
    # spread out.
    stride = -(-len(draws) * draws.shape[2] * space.size // _VALUES_CHECKED_FOR_BOUNDS)
    stored = np.moveaxis(draws[:: -max(stride, 1), : space.size], 1, -1)
    values = stored if stored.size > last.size else last
    shares = (space.bounds.count_at_ends(values) - 1) * space.size / values.size
    is_at_bound = shares > _MOST_SHARE_AT_A_BOUND
    if values is last:
        # The chains may be too few for any to be at the bound just now.
        is_at_bound |= space.bounds.mass_beyond_ends(last) > _MOST_MASS_LOST
    if not (labels := [space.labels[i] for i in np.flatnonzero(is_at_bound)]):
        return []
    text = (
        f"the density of {listing(labels)} has mass nearer to a bound than {values.dtype} can "
        "hold, which biases every figure; write the model in the logarithm or the logit"
    )
    return [CodedWarning("mass_at_bound", text)]
