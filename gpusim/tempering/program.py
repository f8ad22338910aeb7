"""Tempering's warm-up tunes the ladder and each rung's kernel, and then settles with both frozen.

The first ladder is spaced from draws of the prior, which are also its first replicas.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..chains.convergence import LARGEST_RHAT
from ..chains.driver import Chains
from ..chains.options import ChainOptions
from ..chains.posterior import Expect
from ..chains.program import ChainProgram, ChainState, ReadLanes
from ..chains.rounds import RoundReport
from ..coded_warnings import CodedWarning
from ..compiler import INT32, map_leaves
from ..diagnostics.batch_moments import BatchMoments
from ..engine import checks
from ..engine.accumulators import ErrorRecord
from ..engine.context import RunContext
from ..engine.numerics import one_thread
from ..samplers.kernel import Kernel, Setup, Tuning, started, traits_of
from ..samplers.schedule import SCHEDULE, WarmupRound
from ..samplers.selection import KernelChoice
from ..samplers.statistics import TUNING_PREFIX, tuning_arguments, with_prefix
from ..samplers.summaries import adapted
from . import ladder
from .ladder import NOT_YET_AT_PRIOR
from .path import AnnealingPath
from .result import TemperedRun, evidence_from, tempered_run
from .sweep import (
    LadderCounters,
    LadderState,
    LadderSweep,
    Settling,
    SweepCounts,
    TemperingState,
    rates_of_swaps,
    tuned_rungs,
)

USUAL_TUNING = 1000
_WORTHWHILE_GROWTH = 1.2
# Ladders come in few sizes, so that their kernels are found in the cache.
_RUNGS_AT_A_TIME, _MOST_RUNGS = 8, 256
# With this many swaps proposed to each pair in a round, the ladder moves half of the way that they
# advise.
_SWAPS_TO_TRUST = 500
# With no `warmup` given, it lasts until so few replicas have yet to visit the prior, if it can.
_NOT_AT_PRIOR_WANTED, _MOST_STEPS_OF_A_LADDER = 0.005, 320_000
_FEWEST_SETTLING_SWEEPS = 250

_Ladders = Chains[TemperingState, SweepCounts]


class TemperingProgram(ChainProgram[TemperingState, SweepCounts, TemperedRun]):
    name = "tempering"
    unit = "sweeps"

    def __init__(
        self,
        path: AnnealingPath,
        kernels: KernelChoice,
        expect: Expect | None,
        options: ChainOptions,
        warmup: int | None,
        dtype: np.dtype,
        *,
        respaces: bool,
    ) -> None:
        super().__init__(options, path.space.size, USUAL_TUNING if warmup is None else warmup)
        self._path = path
        self._kernels = kernels
        self._expect = expect
        self._warmup = warmup
        self._dtype = dtype
        self._respaces = respaces

    def _kernel(self, host: TemperingState) -> Kernel:
        return self._kernels.in_use(host.fallback_from > 0)

    def variant(self, host: TemperingState) -> tuple[bool, int]:
        return host.fallback_from > 0, len(host.betas)

    def make_transition(self, host: TemperingState) -> LadderSweep:
        check_room(self.options.chains, len(host.betas), self.size)
        return LadderSweep(self._path, self._kernel(host), self._expect, host.tunings, self._dtype)

    def parameters(self, host: TemperingState) -> dict[str, np.ndarray]:
        betas = host.betas.astype(self._dtype)
        rungs = [tuning_arguments(tuning, self._dtype) for tuning in host.tunings]
        stacked = {name: np.stack([rung[name] for rung in rungs]) for name in rungs[0]}
        return {"betas": betas, "gaps": np.diff(betas), **with_prefix(TUNING_PREFIX, stacked)}

    def uses_gradient(self, host: TemperingState) -> bool:
        return traits_of(self._kernel(host)).uses_gradient

    def count(
        self, state: ChainState[TemperingState], steps: int, read: ReadLanes, reports_errors: bool
    ) -> SweepCounts:
        counters: LadderCounters = read(lambda lane: lane.counters)
        local, sweeps = counters.local.get("evaluations"), steps * self.options.chains
        moves = sweeps * len(state.program.tunings) if local is None else int(local.total().sum())
        state.counts.update(
            evaluations=sweeps + moves, failures=int(counters.failures.number.sum())
        )
        if reports_errors:
            self._explain(state, counters.failures)
        return SweepCounts(steps, counters)

    def _explain(self, state: ChainState[TemperingState], failures: ErrorRecord) -> None:
        for position in failures.examples():
            own = self._path.call(values := self._path.values(position))
            if math.isfinite(own) and self._expect and self._expect.is_at_fault(values):
                continue
            if own != -math.inf:
                state.program.invalid_values = values

    def warm_up(self, chains: _Ladders) -> None:
        warmup = self._warmup
        tuning = USUAL_TUNING if warmup is None else min(warmup, max(USUAL_TUNING, warmup // 2))
        chains.adapt(range(tuning), self.options.chains)
        if warmup is None:
            self._settle(chains)
        else:
            chains.warm_until(warmup)
        chains.host.settling = None
        chains.host.not_at_prior = [(0, _share_not_at_prior(chains.read))]

    def _reports(
        self, chains: _Ladders, round: WarmupRound, reports_errors: bool
    ) -> list[RoundReport]:
        """Return a report for each rung but the prior's, and add up their evaluations."""
        host, steps = chains.host, len(round.steps)
        reader = chains.read.rounds(
            tuned_rungs, self._kernel(host), host.tunings[0], self._path.space
        )
        progress = round.progress_since(host.fallback_from)
        is_watching = host.smoothness is not None and bool(host.smoothness.due)
        rungs = reader.reports(host.tunings, progress, steps, with_glimpse=is_watching)
        moves = sum(rung.totals.evaluations(steps) for rung in rungs)
        failures, sweeps = int(rungs[0].totals.others.failures), steps * self.options.chains
        chains.state.counts.update(evaluations=sweeps + moves, failures=failures)
        if reports_errors and failures:
            self._explain(chains.state, chains.read(lambda lane: lane.counters.failures))
        return rungs

    def adapt(self, chains: _Ladders, round: WarmupRound, reports_errors: bool) -> None:
        rungs = self._reports(chains, round, reports_errors)
        host, path, glimpse = chains.host, self._path, rungs[-1].glimpse
        nearest = unmoved = np.arange(len(host.betas))
        with one_thread():
            adapt = partial(adapted, self._kernel(host))
            new = replace(host, tunings=list(map(adapt, host.tunings, (r.seen for r in rungs))))
        if (
            new.smoothness
            and glimpse
            and new.smoothness.is_rough(glimpse, lambda x: path.slopes_at(x))
        ):
            new.fallback_from = round.steps.stop
            pairs = zip(new.betas, chains.read(lambda lane: lane.chain.position), strict=True)
            setups = [setup_of(path, beta, positions.T) for beta, positions in pairs]
            new.tunings = list(map(self._kernel(new).start, setups[1:]))
        if self._respaces and round.progress <= SCHEDULE.ladder_until:
            swaps = len(round.steps) * self.options.chains
            new.betas, nearest = self._respaced(new, rungs, swaps, round.progress)
            # The prior's rung has no tuning to lend, and its replica may have no likelihood.
            nearest[1:] = np.maximum(nearest[1:], 1)
            new.tunings = [new.tunings[rung - 1] for rung in nearest[1:]]
        # What the host evaluates after Ctrl-C is not to be used.
        if chains.context.interrupted:
            return
        chains.state.program = new
        starts_counting = round.may_be_last_until(SCHEDULE.prior_visits_from)
        is_same = np.array_equal(nearest, unmoved) and self.variant(new) == self.variant(host)
        # In most rounds the replicas stay as they are, and need not leave the device.
        if starts_counting or not is_same:
            replicas = map_leaves(lambda leaf: leaf[nearest], chains.read())
            if starts_counting:
                replicas.direction[:] = ladder.NOT_YET_AT_PRIOR
            chains.place(replicas)

    def _respaced(
        self, host: TemperingState, reports: list[RoundReport], swaps: int, progress: float
    ) -> ladder.Respacing:
        """Return the next ladder, after a round that offered each pair so many swaps."""
        chances = np.array([each.totals.others.chances for each in reports])
        rejections = 1 - rates_of_swaps(chances, swaps, reports[0].totals.others.possible)
        rungs = len(host.betas)
        if host.growth_due and progress >= host.growth_due[0]:
            host.growth_due = host.growth_due[1:]
            wanted = ladder.rungs_for(rejections)
            if wanted > _WORTHWHILE_GROWTH * rungs:
                rungs = min(-(-wanted // _RUNGS_AT_A_TIME) * _RUNGS_AT_A_TIME, _MOST_RUNGS)
        # Later rounds are averaged, so that the noise of the last is not frozen in.
        pace = 1 if progress < SCHEDULE.ladder_growth[-1] else 0.3
        gain = swaps / (swaps + _SWAPS_TO_TRUST) * (pace)
        spacing = ladder.respaced(host.betas, rejections, rungs, gain)
        # Only the prior's rung may have a beta of zero, however the others are rounded.
        spacing.betas[1:] = np.maximum(spacing.betas[1:], np.finfo(self._dtype).smallest_normal)
        return spacing

    def _settle(self, chains: _Ladders) -> None:
        """Go on while the ladders drift or disagree, or may yet all be renewed from the prior.

        Each look takes more sweeps than the last, so that it sees a slower drift than the draws.
        """
        host, state = chains.host, chains.state
        longest = _MOST_STEPS_OF_A_LADDER // len(host.betas)
        host.settling = host.settling or Settling(_share_not_at_prior(chains.read))
        while True:
            sweeps = max(_FEWEST_SETTLING_SWEEPS, state.warmup_steps // 4)
            chains.expect_warmup(state.warmup_steps + sweeps)
            if (counted := chains.warm_until(state.warmup_steps + sweeps)) is None:
                return
            share, moments = _share_not_at_prior(chains.read), chains.latest_moments(sweeps)
            before, host.settling = host.settling, Settling(share, counted, moments)
            if before.counts is None or before.moments is None:
                continue
            # The share falls no faster than exponentially. A few more visits allow for chance.
            fall = min(1.0, share / (before.not_at_prior + 3 / (chains.lanes * len(host.betas))))
            at_best = share * fall ** (max(0, longest - state.warmup_steps) / sweeps)
            is_renewing = share > _NOT_AT_PRIOR_WANTED and at_best < ladder.MOST_NOT_YET_AT_PRIOR
            both = BatchMoments.concatenated([before.moments, moments])
            evidence = evidence_from([before.counts, counted])
            with np.errstate(all="ignore"):
                host.is_drifting = evidence.is_drifting or bool(both.drifting().any())
                is_unmixed = (both.split_rhat() > LARGEST_RHAT).any()
            if state.warmup_steps >= longest or not (is_renewing or host.is_drifting or is_unmixed):
                return

    def end_batch(
        self, state: ChainState[TemperingState], counted: SweepCounts, read: ReadLanes
    ) -> None:
        state.program.batches.append(counted)
        draws = state.steps // self.options.thin
        state.program.not_at_prior.append((draws, _share_not_at_prior(read)))

    def result(
        self,
        context: RunContext,
        state: ChainState[TemperingState],
        unmet: list[CodedWarning],
        extend: Callable[..., Any],
    ) -> TemperedRun:
        shape = None if self._expect is None else self._expect.shape
        kernel = self._kernel(state.program)
        return tempered_run(context, self._path, kernel, state, shape, unmet, extend)


def _share_not_at_prior(read: ReadLanes) -> float:
    return float(np.mean(read(lambda lane: lane.chain.direction) == ladder.NOT_YET_AT_PRIOR))


FIRST_RUNGS, MOST_RUNGS = 16, 1024
# The search for points of positive likelihood ends after so many draws, or so many numbers.
_MOST_DRAWS, _MOST_NUMBERS = 2**20, 2**25
_ENOUGH_POINTS = 64
# The state, its statistics and their copies, in numbers for each coordinate of each replica.
_WORKING_COPIES = 16


def check_room(chains: int, rungs: int, size: int) -> None:
    needed = chains * rungs * (size + 16) * 8 * _WORKING_COPIES
    checks.fits_in_memory(
        f"chains={chains:,} with {rungs:,} temperatures", needed, "use fewer chains"
    )


def initial_ladders(
    path: AnnealingPath, kernel: Kernel, ladder: int | np.ndarray, chains: int
) -> tuple[LadderState, np.ndarray, list[Tuning], int]:
    """Return the replicas, the betas, each rung's tuning, and the evaluations that they took."""
    rungs = ladder if isinstance(ladder, int) else len(ladder)
    check_room(chains, rungs, path.space.size)
    usable, levels, tried = _usable_draws(path, rungs * chains)
    betas = _first_betas(levels, ladder) if isinstance(ladder, int) else ladder
    positions = np.resize(usable, (rungs, chains, path.space.size))
    tunings = []
    for rung in range(1, rungs):
        tuning, positions[rung] = started(kernel, setup_of(path, betas[rung], positions[rung]))
        tunings.append(tuning)
    terms = path.terms_at(positions.reshape(rungs * chains, -1))
    directions = np.full((rungs, chains), NOT_YET_AT_PRIOR, INT32)
    by_rung = map_leaves(lambda leaf: leaf.reshape(rungs, chains), terms)
    replicas = LadderState(positions.transpose(0, 2, 1), by_rung, directions)
    return replicas, betas, tunings, tried + rungs * chains


def read_temperatures(temperatures: Any, dtype: np.dtype) -> int | np.ndarray:
    """Return a number of rungs, or the betas of a ladder that is to stay as it is."""
    if temperatures is None:
        return FIRST_RUNGS
    if not isinstance(temperatures, list | tuple | range) and np.ndim(temperatures) == 0:
        return checks.count("temperatures", temperatures, least=2, most=MOST_RUNGS)
    array = checks.real_array("temperatures", temperatures)
    if array.ndim != 1 or array.min() != 1 or len(array) > MOST_RUNGS:
        raise ValueError(
            f"temperatures must be how many there are, or a list of up to {MOST_RUNGS:,} whose "
            f"lowest is 1, such as [1, 3, 10], not {array}; for inverse temperatures give "
            "1 / betas"
        )
    betas = np.sort(1 / array).astype(dtype).astype(float)
    if not np.diff(betas).all():
        raise ValueError(f"temperatures must all differ, in {dtype} too, and are {array}")
    return betas if betas[0] == 0 else np.append(0, betas)


def setup_of(path: AnnealingPath, beta: float, positions: np.ndarray) -> Setup:
    def log_density(rows: np.ndarray) -> np.ndarray:
        base, level = path.precise_terms_at(rows)
        return base + beta * level

    return Setup(positions.astype(float), log_density, path.space)


def _usable_draws(path: AnnealingPath, wanted: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Return prior draws with a finite log-likelihood, that, and how many were tried."""
    count, most = max(wanted, _ENOUGH_POINTS), min(_MOST_DRAWS, _MOST_NUMBERS // path.space.size)
    while True:
        positions = path.draws(range(count))
        levels = path.terms_at(positions).level
        is_usable = np.isfinite(levels)
        if is_usable.sum() >= _ENOUGH_POINTS or count >= most:
            break
        count = min(8 * count, most)
    if not is_usable.any():
        values = path.values(positions[0])
        raise ValueError(
            f"loglik is not finite at any of {count:,} draws from the {path.prior_name}: it is "
            f"{path.call(values)} at {path.space.describe(values)}. Give a {path.prior_name} that "
            "reaches where it is."
        )
    return positions[is_usable], levels[is_usable].astype(float), count


def _first_betas(levels: np.ndarray, rungs: int) -> np.ndarray:
    """Return betas that are even until the likelihood begins to tell, and then geometric."""
    spread = np.clip(np.subtract(*np.quantile(levels, [0.95, 0.5])), 1e-3, 1e30)
    betas = np.sinh(np.linspace(0, np.arcsinh(spread), rungs))
    return betas / betas[-1]
