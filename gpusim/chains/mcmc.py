"""The entry point for Markov chain Monte Carlo.

Running many chains of any kernel: warm-up in rounds, then draws in segments.

Where a run of chains stands, from its first points on.

What stays the same while a run goes on, and the stages that take it further.
"""

from __future__ import annotations

import copy
import math
import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..compiler.frontend.tracer import Array
from ..compiler.ir.graph import INT64
from ..compiler.ir.tree import map_leaves
from ..diagnostics.batch_moments import BatchMoments, batch_lengths, shortened
from ..engine import checks
from ..engine.accumulators import ErrorRecord, ShiftedSums
from ..engine.context import RunContext
from ..engine.layout import DrawBuffer
from ..engine.random import Stream, StreamDomain, key_for
from ..engine.results.formatting import listing
from ..engine.resumable import resumable
from ..engine.stepper import StepIndex, Stepper
from ..engine.storage.codec import OpaqueState, encode
from ..samplers.kernel import Kernel, Point, Setup, Tuning, is_usable
from ..samplers.random import Random
from ..samplers.selection import SmoothnessCheck, check_method, kernel_for
from ..samplers.space import read_init
from ..samplers.statistics import (
    TUNING_PREFIX,
    KernelStatistics,
    abstract_statistics,
    add_statistics,
    downloaded_moments,
    empty_statistics,
    outcome_counts,
    round_of,
    statistic_totals,
    step_statistics,
    tuning_arguments,
    with_draw,
    with_prefix,
    without_prefix,
)
from .initialization import (
    ascend_from_low_starts,
    failures_count,
    is_time_to_pull_in,
    recently,
    warmup_rounds,
    with_outliers_reset,
)
from .options import StoppingRule, checked_chains, checked_draws, checked_thin, checked_warmup
from .posterior import Expect, Posterior, near
from .run import ChainOutput, Run, build_run, interruption, invalid_density_warning, step_warnings

# The state, its sums and their copies, in numbers for each coordinate of each chain.
_WORKING_COPIES = 48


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
    job = RunContext(seed, backend, dtype, progress, checkpoint, client)
    check_method(method)
    warmup = checked_warmup(warmup)
    thin = checked_thin(thin)
    vectorized, goal = (
        checks.flag("vectorized", vectorized),
        StoppingRule.of(target_ess, target_rhat),
    )
    space, values, chains = read_init(init, chains, bounds, discrete)
    chains, keep = checked_chains(chains, keep)
    if job.checkpoint is not None:
        # So that its result can be extended, as the first one could.
        job.checkpoint.replays = True
    working = chains * space.size * 8 * _WORKING_COPIES
    checks.fits_in_memory(f"chains={chains:,}", working, "use fewer chains")
    draws = checked_draws(job, draws, goal, thin, keep, space.size)
    if logp is None and (not isinstance(method, Kernel) or method._reads_density or args):
        raise TypeError("logp may be None only with no args, and a method that is wholly Gibbs")

    positions = space.bounds.unconstrain(values).astype(job.dtype)
    posterior = Posterior(job, space, logp, positions, args, vectorized, chains)
    job.check_offset("logp", posterior.offset)
    watched = None if expect is None else Expect(space, job, expect, near(space, positions))
    is_cheap = job.route != "python"
    kernel = kernel_for(method, space, warmup, posterior.has_gradient, is_cheap)
    review = None
    if method == "auto" and kernel._differentiates:
        review = SmoothnessCheck(space, partial(posterior.points, with_gradient=True), is_cheap)
    # A climb may try points at which only a traced function is sure not to raise.
    may_climb = (
        warmup > 0 and job.route == "traced" and kernel._differentiates and kernel._moves_freely
    )
    history = first_history(posterior, kernel, positions, chains, may_climb)
    if job.checkpoint is not None:
        encode(OpaqueState(history.tuning), "the kernel's tuning", {})
    return Session(job, posterior, watched, thin, keep, history).run(
        job, warmup, draws, goal, review
    )


# The statistics that are stored with each draw, by ArviZ's names.
_RECORDED = ("acceptance_rate", "diverging", "energy", "n_steps")


class _Walker(NamedTuple):
    point: Point
    tally: KernelStatistics
    # How many steps tried a point with an unusable density, and the last of those.
    unusable: Array
    unusable_position: Array


class _McmcState(NamedTuple):
    walker: _Walker
    sums: tuple[ShiftedSums, ...]


class _Warming(NamedTuple):
    round: int
    steps: int
    # The step at which the present kernel took over.
    began: int
    recently_accepted: np.ndarray


class McmcChains:
    """Advances a `ChainHistory` in place."""

    def __init__(
        self,
        job: RunContext,
        posterior: Posterior,
        history: ChainHistory,
        expect: Expect | None,
        review: SmoothnessCheck | None,
        thin: int,
        keep: int,
    ) -> None:
        """`review` may name another kernel, which then has the rest of warm-up."""
        self._review, self._thin, self._keep = review, thin, keep
        self._job, self._posterior, self.history = job, posterior, history
        self._expect = expect
        self.count = len(history.point.log_density)
        self._warming = _Warming(0, 0, 0, np.zeros(self.count))
        # The batch of draws that is under way: its finished segments, and the lengths of the rest.
        self._finished: list[tuple] = []
        self.unfinished: list[int] = []
        self._records: DrawBuffer | None = None
        self._compile()

    @property
    def steps(self) -> int:
        """Of each chain, with warm-up."""
        return self._warming.steps + self.history.steps + self._stepper.taken

    def saved(self) -> dict[str, Any]:
        history = self.history
        return {
            "stepper": self._stepper.saved(),
            "tuning": OpaqueState(copy.deepcopy(history.tuning)),
            "warming": self._warming,
            "review": self._review and self._review.saved(),
            "segments": history.segments,
            "finished": list(self._finished),
            "unfinished": list(self.unfinished),
            "records": self._records and self._records.saved(),
            "steps": history.steps,
            "counts": dict(history.counts),
            "other_evaluations": self._posterior.evaluations,
            "unusable_position": history.unusable_position,
            "restarted": sorted(map(int, history.restarted)),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        history, self._warming = self.history, _Warming(**saved["warming"])
        history.tuning = saved["tuning"]
        if self._review is not None:
            self._review.restore(saved["review"])
            if self._warming.began:
                self._switch_to(self._review.fallback())
        self._stepper.restore(saved["stepper"])
        self._finished, self.unfinished = list(saved["finished"]), list(saved["unfinished"])
        history.segments, history.records = saved["segments"], saved["records"]
        history.steps, history.counts = saved["steps"], Counter(saved["counts"])
        history.unusable_position = saved["unusable_position"]
        history.restarted = frozenset(saved["restarted"])
        self._posterior.evaluations = saved["other_evaluations"]
        if history.records is not None:
            self._open_records()

    def plan_at_most(self, draws: int) -> None:
        """In all. A run may be resumed with fewer than it was asked for."""
        rest = draws - self.history.draws - sum(each[0] for each in self._finished)
        begun = self._stepper.taken // self._thin
        self.unfinished = shortened(self.unfinished, self.count, rest, begun)
        if not self.unfinished:
            self._close_batch()

    def _close_batch(self) -> None:
        self.history.segments = _followed_by(self.history.segments, self._finished)
        self._finished = []

    def so_far(self) -> ChainHistory:
        """As it would stand if the run ended here."""
        history = replace(self.history, counts=self.history.counts.copy(), point=self._point())
        found = list(self._finished)
        if taken := self._stepper.taken:
            totals = self._counted(history, taken)[0]
            found += self._closed(history, taken, totals) if self.unfinished else []
        history.segments = _followed_by(history.segments, found)
        history.records = self._records.whole() if self._records else history.records
        return history

    def _switch_to(self, kernel: Kernel) -> None:
        self.history.kernel = kernel
        self.history.point = self._point()._replace(gradient=None)
        self._compile()

    def _compile(self) -> None:
        history, dtype = self.history, self._job.dtype
        given = tuning_arguments(history.tuning, dtype)
        figures = abstract_statistics(history.kernel, self._posterior.target, given, dtype)
        self._empty = empty_statistics(figures, dtype)
        shown = (name for name in _RECORDED if name in figures or name == "acceptance_rate")
        history.recorded = ("lp",) * self._posterior.has_density + tuple(shown)
        point = map_leaves(lambda leaf: leaf[..., 0], history.point)
        sizes = [point.position.shape, *([(self._expect.size,)] if self._expect else []), ()]
        self._blank = _McmcState(
            _Walker(point, self._empty, np.zeros((), INT64), point.position),
            tuple(ShiftedSums.about(np.zeros(shape, dtype)) for shape in sizes),
        )
        parameters = self._parameters(StreamDomain.WARMUP)
        self._stepper = Stepper(
            "chains",
            self._job,
            self._blank,
            parameters,
            self._step,
            self._restart,
            lanes=self.count,
            is_long=True,
        )
        self._place(history.point)

    def _place(self, point: Point) -> None:
        blank = self._blank
        self._stepper.start(self.count, blank._replace(walker=blank.walker._replace(point=point)))

    def _point(self) -> Point:
        return self._stepper.state.download(lambda state: state.walker.point)

    def _parameters(self, purpose: StreamDomain) -> dict[str, np.ndarray]:
        given = tuning_arguments(self.history.tuning, self._job.dtype)
        return {"key": key_for(self._job.seed, purpose), **with_prefix(TUNING_PREFIX, given)}

    def _quantities(self, point: Point) -> list[Array]:
        values = self._posterior.values(point)
        return [values, *([self._expect(values)] if self._expect else []), point.log_density]

    def _restart(self, state: _McmcState) -> _McmcState:
        walker = state.walker._replace(tally=self._empty, unusable=0)
        return _McmcState(walker, tuple(map(ShiftedSums.about, self._quantities(walker.point))))

    def _step(self, state: _McmcState, tick: StepIndex, given: dict) -> tuple[_McmcState, Array]:
        dtype, old = self._job.dtype, state.walker
        random = Random(Stream(given["key"], tick.lane, tick.step, dtype))
        tuning = without_prefix(TUNING_PREFIX, given)
        found = self.history.kernel.step(old.point, self._posterior.target, random, tuning)
        tried = found.point if found.proposal is None else found.proposal
        usable = is_usable(tried.log_density)
        walker = _Walker(
            found.point,
            add_statistics(old.tally, found),
            old.unusable + ~usable,
            np.where(usable, old.unusable_position, tried.position),
        )
        quantities = self._quantities(found.point)
        sums = with_draw(state.sums, quantities, tick.is_kept)
        figures = step_statistics(found)
        figures = {"lp": found.point.log_density, "acceptance_rate": figures["accepted"]} | figures
        notes = [figures[name].astype(dtype).reshape(1) for name in self.history.recorded]
        return _McmcState(walker, sums), np.concatenate([quantities[0], *notes])

    def _counted(
        self, history: ChainHistory, taken: int
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Counts the last steps' evaluations, and gives each chain's totals and failures."""
        sums, unusable = self._stepper.state.download(
            lambda state: (state.walker.tally, state.walker.unusable)
        )
        totals = statistic_totals(sums)
        evaluations = totals["evaluations"].sum() if "evaluations" in totals else taken * self.count
        history.counts.update(evaluations=int(evaluations), unusable=int(unusable.sum()))
        return totals, unusable

    def _advance(
        self, steps: range, purpose: StreamDomain, *, is_watched: bool = True, **options: Any
    ) -> tuple[int, dict[str, np.ndarray]]:
        """The steps that were taken, and each chain's totals over them."""
        done = self._stepper.advance(steps, self._parameters(purpose), **options)
        if not done:
            return 0, {}
        totals, unusable = self._counted(self.history, done)
        if is_watched and unusable.any():
            positions = self._stepper.state.download(lambda state: state.walker.unusable_position)
            for position in ErrorRecord(unusable, positions).examples():
                if self._posterior.own_log_density(position) != -math.inf:
                    self.history.unusable_position = position
        return done, totals

    def warm_up(self, warmup: int) -> None:
        history, rounds = self.history, warmup_rounds(warmup, self.count)
        for steps in rounds[self._warming.round :]:
            number, _, began, recently_accepted = self._warming
            progress = (steps.stop - began) / (warmup - began)
            is_watched = failures_count(progress, history.kernel._differentiates)
            done, totals = self._advance(steps, StreamDomain.WARMUP, is_watched=is_watched)
            if done < len(steps):
                break
            positions = self._stepper.state.download(lambda state: state.walker.point.position).T
            seen = round_of(self._posterior.space, progress, done, positions, totals)
            history.tuning = history.kernel.adapt(history.tuning, seen)
            recently_accepted = recently(recently_accepted, totals["accepted"])
            kernel = self._review and self._review.replacement(seen)
            if kernel and not self._job.interrupted:
                setup = Setup(seen.positions, self._posterior.log_densities, self._posterior.space)
                history.tuning, began = kernel.start(setup), steps.stop
                self._switch_to(kernel)
            if is_time_to_pull_in(number + 1, len(rounds)) and self._posterior.has_density:
                self._pull_in_stragglers(recently_accepted)
            self._warming = _Warming(number + 1, steps.stop, began, recently_accepted)

    def _pull_in_stragglers(self, accepted: np.ndarray) -> None:
        history, old = self.history, self._point()
        new, restarted = with_outliers_reset(self._posterior, history.kernel, old, accepted)
        if new is not old and not self._job.interrupted:
            history.restarted |= frozenset(restarted)
            self._place(new)

    def _open_records(self) -> DrawBuffer:
        if self._records is None:
            rows = self._posterior.space.size + len(self.history.recorded)
            self._records = self._job.records(rows, self._keep, self.history.records)
        return self._records

    def sample(self, draws: int) -> None:
        """Add so many draws to each chain, or else those that are `unfinished`, until Ctrl-C."""
        history, records, thin = self.history, self._open_records(), self._thin
        self.unfinished = self.unfinished or batch_lengths(self.count, draws)
        records.reserve(sum(self.unfinished))
        while self.unfinished:
            steps = range(history.steps, history.steps + self.unfinished[0] * thin)
            taken, totals = self._advance(steps, StreamDomain.FINAL, records=records, thin=thin)
            self._finished += self._closed(history, taken, totals)
            self.unfinished = self.unfinished[1:] if taken == len(steps) else []
        self._close_batch()

    def _closed(
        self, history: ChainHistory, taken: int, totals: dict[str, np.ndarray]
    ) -> list[tuple]:
        """Counts the steps that the stepper has just taken, and gives their segment, if any."""
        history.steps += taken
        history.counts.update(outcome_counts(totals))
        if not (draws := taken // self._thin):
            return []
        sums = self._stepper.state.download(lambda state: state.sums)
        return [(draws, *downloaded_moments(sums, draws))]


def _followed_by(earlier: BatchMoments | None, found: list[tuple]) -> BatchMoments | None:
    if not found:
        return earlier
    new = BatchMoments(*map(np.array, zip(*found, strict=True)))
    return new if earlier is None else earlier.followed_by(new)


@dataclass
class ChainHistory:
    """All that a run has come to, and that it needs to go on. Chains are each array's last axis."""

    kernel: Kernel
    tuning: Tuning
    point: Point
    # Of the user's values, then of what `expect` gives, and last of the log-density.
    segments: BatchMoments | None = None
    # With axes (draw, row, kept chain); the rows are the values, and then `recorded`.
    records: np.ndarray | None = None
    recorded: tuple[str, ...] = ()
    # In each chain, after warm-up.
    steps: int = 0
    # Over all chains. "evaluations" and "unusable" take in warm-up, and the others do not.
    counts: Counter = field(default_factory=Counter)
    # A proposal with an unusable density, if the user should know of one.
    unusable_position: np.ndarray | None = None
    restarted: frozenset[int] = frozenset()

    @property
    def draws(self) -> int:
        return 0 if self.segments is None else self.segments.draws


def first_history(
    posterior: Posterior, kernel: Kernel, positions: np.ndarray, chains: int, may_climb: bool
) -> ChainHistory:
    point = posterior.checked_starts(positions, kernel.needs_gradient)
    if may_climb:
        is_discrete = posterior.space.bounds.is_discrete
        positions = ascend_from_low_starts(
            posterior.log_densities, positions, point.log_density, is_discrete
        )
        point = posterior.checked_starts(positions, kernel.needs_gradient)
    everywhere = np.broadcast_to(positions.astype(float), (chains, positions.shape[1]))
    setup = Setup(everywhere, posterior.log_densities, posterior.space)
    tuning = kernel.start(setup)
    if not np.array_equal(moved := kernel._first_positions(tuning, setup), everywhere):
        point = posterior.checked_starts(moved.astype(positions.dtype), kernel.needs_gradient)
    point = map_leaves(lambda leaf: np.broadcast_to(leaf, (*leaf.shape[:-1], chains)), point)
    return ChainHistory(kernel, tuning, point)


_PILED_UP, _ENOUGH_TO_SHOW_A_PILE = 1e-4, 2**21
_MOST_MASS_LOST = 1e-3


@dataclass(frozen=True)
class Session:
    """Each stage has a job of its own, with this one's options."""

    job: RunContext
    posterior: Posterior
    expect: Expect | None
    thin: int
    keep: int
    history: ChainHistory
    # Those of setting the models up, which every later stage repeats.
    warnings: tuple[str, ...] = ()

    def extend(self, draws: Any, ess: Any, rhat: Any, progress: bool | None) -> Run:
        goal, done, size = StoppingRule.of(ess, rhat), self.history.draws, self.posterior.space.size
        if not done:
            raise ValueError("this run was interrupted before its first draw; start it again")
        cluster, backend = self.job.cluster, self.job.backend.name
        client = cluster.client if cluster and cluster.client.status == "running" else None
        backend = self.job.record()["backend"] if client else backend
        job = RunContext(self.job.seed, backend, self.job.dtype, progress, client=client)
        job.probes = self.job.probes
        draws = checked_draws(job, draws, goal, self.thin, self.keep, size, done)
        job.took_route(self.job.route)
        job.warn(*self.warnings)
        return self.run(job, 0, draws, goal)

    def run(
        self,
        job: RunContext,
        warmup: int,
        draws: int,
        goal: StoppingRule | None,
        review: SmoothnessCheck | None = None,
    ) -> Run:
        history = replace(self.history, counts=self.history.counts.copy())
        chains = McmcChains(job, self.posterior, history, self.expect, review, self.thin, self.keep)
        session = replace(self, warnings=job.record()["warnings"])
        limit, before = history.draws + draws, history.steps

        def wanted() -> int:
            more = draws if goal is None else goal.more_draws(history.segments)
            return sum(chains.unfinished) or max(0, min(more, limit - history.draws))

        def state() -> tuple[int, dict]:
            return chains.count * chains.steps, chains.saved()

        def so_far(job: RunContext, goal: StoppingRule | None = None) -> Run:
            return replace(session, history=chains.so_far())._report(job, goal)

        with (
            job.running(chains.count * (warmup + self.thin * wanted()), "steps"),
            job.showing(lambda _: so_far(job.aside())),
            job.stage("chains", state) as saved,
        ):
            if saved is not None:
                chains.restore(saved)
                chains.plan_at_most(limit)
            chains.warm_up(warmup)
            while not job.interrupted and (batch := wanted()):
                job.expect(chains.count * (warmup + history.steps - before + batch * self.thin))
                chains.sample(batch)
        return so_far(job, goal)

    def _report(self, job: RunContext, goal: StoppingRule | None) -> Run:
        history, space = self.history, self.posterior.space
        chains, counts = len(history.point.log_density), history.counts
        if history.records is None:
            shape = (0, space.size + len(history.recorded), self.keep)
            history.records = np.empty(shape, job.dtype)
        findings = ChainOutput(
            method=history.kernel.name,
            segments=history.segments,
            records=history.records,
            last=self.posterior.values(history.point).T,
            acceptance_rate=counts["accepted"] / (history.steps * chains or math.nan),
            evaluations=counts["evaluations"] + self.posterior.evaluations,
            tuning=history.kernel.describe(history.tuning),
            recorded=history.recorded,
            lp_offset=self.posterior.offset,
            divergences=int(counts["diverging"]),
            restarted=tuple(sorted(history.restarted)),
            expected_shape=None if self.expect is None else self.expect.shape,
            notices=self._notices(job),
            doubts=self._doubts(goal),
            last_doubts=self._kernel_doubts(),
        )
        return build_run(job, space, findings, Run, _extend=self.extend)

    def _notices(self, job: RunContext) -> list[str]:
        history, found = self.history, []
        if job.interrupted:
            found.append(f"{interruption(history.draws)}; `last` holds each chain's position")
        if history.unusable_position is not None:
            where = self.posterior.describe(history.unusable_position)
            found.append(invalid_density_warning(history.counts, where))
        return found

    def _doubts(self, goal: StoppingRule | None) -> list[str]:
        history = self.history
        steps = history.steps * len(history.point.log_density)
        found = [] if goal is None else goal.doubts(history.segments)
        found += step_warnings(history.counts, steps)
        found += self._pile_up_doubts()
        return found + self.posterior.rounding_doubts(history.point.position.T)

    def _pile_up_doubts(self) -> list[str]:
        """The mass between a bound and the last float before it is mostly lost."""
        space, records = self.posterior.space, self.history.records
        assert records is not None
        # Only some, since they may be on disk, and spread out, since a chain stays long in a pile.
        stride = -(-len(records) * self.keep * space.size // _ENOUGH_TO_SHOW_A_PILE)
        stored = np.moveaxis(records[:: -max(stride, 1), : space.size], 1, -1)
        last = self.posterior.values(self.history.point).T
        values = stored if stored.size > last.size else last
        shares = (space.bounds.count_at_ends(values) - 1) * space.size / values.size
        is_piled = shares > _PILED_UP
        if values is last:
            # The chains may be too few for any to be in the pile just now.
            is_piled |= space.bounds.mass_beyond_ends(last) > _MOST_MASS_LOST
        if not (piled := [space.labels[i] for i in np.flatnonzero(is_piled)]):
            return []
        return [
            f"the density of {listing(piled)} has mass nearer to a bound than {self.job.dtype} can "
            "hold, which biases every figure; write the model in the logarithm or the logit"
        ]

    def _kernel_doubts(self) -> list[str]:
        history, space = self.history, self.posterior.space
        if history.segments is None:
            return []
        means = np.hstack(list(history.segments.means[:, : space.size])).T
        return history.kernel._doubts(history.tuning, space, space.bounds.unconstrain(means))
