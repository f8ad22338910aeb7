"""Many independent ladders on a back end, and what they have found.

The first ladder, and the replicas on it: draws from the prior.

Warm-up: tuning the ladder and each rung's kernel, and then settling with both frozen.
"""

import copy
import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..chains.convergence import LARGEST_RHAT
from ..chains.initialization import failures_count, warmup_rounds
from ..chains.posterior import Expect
from ..compiler.frontend.tracer import as_tracer
from ..compiler.ir.graph import INT32
from ..compiler.ir.tree import map_leaves
from ..diagnostics.batch_moments import BatchMoments, batch_lengths, shortened
from ..engine import checks
from ..engine.accumulators import ShiftedSums
from ..engine.context import RunContext
from ..engine.layout import DrawBuffer
from ..engine.random import StreamDomain, key_for
from ..engine.stepper import Stepper
from ..engine.storage.codec import OpaqueState, shaped_like
from ..samplers.kernel import Kernel, Round, Setup, Tuning
from ..samplers.selection import SmoothnessCheck
from ..samplers.statistics import (
    TUNING_PREFIX,
    downloaded_moments,
    round_of,
    statistic_totals,
    tuning_arguments,
)
from . import ladder
from .evidence import SteppingStoneEstimate, stepping_stone_estimate
from .ladder import NOT_YET_AT_PRIOR
from .path import AnnealingPath
from .sweep import LadderCounters, LadderState, LadderSweep, TemperingState

# The state, its statistics and their copies, in numbers for each coordinate of each replica.
_WORKING_COPIES = 16


def check_room(chains: int, rungs: int, size: int) -> None:
    checks.fits_in_memory(
        f"chains={chains:,} with {rungs:,} temperatures",
        chains * rungs * (size + 16) * 8 * _WORKING_COPIES,
        "use fewer chains",
    )


@dataclass(frozen=True)
class Settings:
    """All that warm-up changes, besides the replicas."""

    betas: np.ndarray
    kernel: Kernel
    # For each rung but the prior's.
    tunings: list[Tuning]


class Stretch(NamedTuple):
    """What the ladders did in some sweeps. Ladders are each array's last axis."""

    sweeps: int
    counts: LadderCounters

    def of_rung(self, index: int) -> dict[str, np.ndarray]:
        """The totals of the kernel's statistics, on the rung of that entry in `tunings`."""
        return statistic_totals(map_leaves(lambda leaf: leaf[index], self.counts.local))

    def swap_rates(self, *, when_possible: bool = False) -> np.ndarray:
        """No spacing could help a draw of zero likelihood to swap, so those may be left out."""
        totals = self.counts.chances.in_float64().sum(axis=-1)
        tries = np.full(len(totals), self.sweeps * len(self.counts.possible))
        if when_possible:
            tries[0] = self.counts.possible.sum()
        return np.where(tries > 0, totals / np.maximum(tries, 1), 1)


class Measured(NamedTuple):
    """A stretch, with the moments of its draws as one of `BatchMoments` has them."""

    stretch: Stretch
    draws: int
    means: np.ndarray
    squares: np.ndarray


def joined(parts: list[Measured]) -> tuple[BatchMoments, SteppingStoneEstimate]:
    stretches, *moments = zip(*parts, strict=True)
    lengths = np.array([each.sweeps for each in stretches])
    log_sums = np.array([each.counts.weights.log() for each in stretches])
    dtype = stretches[0].counts.weights.top.dtype
    return BatchMoments(*map(np.array, moments)), stepping_stone_estimate(lengths, log_sums, dtype)


class TemperingSample(NamedTuple):
    """The sweeps after warm-up, in segments."""

    parts: list[Measured]
    # With axes (draw, row, kept ladder). The rows are the values, and then the log-density.
    records: np.ndarray
    # The share of replicas that had not yet visited the prior, halfway through.
    stale_share: float
    # Of evaluations and failures, with warm-up.
    totals: Counter[str]


class Ladders:
    def __init__(
        self,
        job: RunContext,
        path: AnnealingPath,
        expect: Expect | None,
        settings: Settings,
        replicas: LadderState,
    ) -> None:
        self._job, self._path, self._expect = job, path, expect
        self.count = replicas.heading.shape[-1]
        # Over all ladders and rungs, with warm-up.
        self.totals: Counter[str] = Counter()
        # A point at which the likelihood was unusable, if the user should know of one.
        self.failure: np.ndarray | None = None
        # After warm-up: the finished segments, and the lengths of those that are planned.
        self._parts: list[Measured] = []
        self._unfinished: list[int] = []
        self._records: DrawBuffer | None = None
        self._stale_share = math.nan
        self._compile(settings, replicas)
        self.place(settings, replicas)

    def _compile(self, settings: Settings, replicas: LadderState) -> None:
        dtype, rungs = self._job.dtype, len(settings.betas)
        check_room(self.count, rungs, self._path.space.size)
        self.settings, example = settings, tuning_arguments(settings.tunings[0], dtype)
        sweep = LadderSweep(self._path, settings.kernel, self._expect, rungs, example, dtype)
        one = map_leaves(lambda leaf: leaf[..., 0], replicas)
        quantities = sweep.quantities(map_leaves(as_tracer, one))
        sums = tuple(ShiftedSums.about(np.zeros(each.shape, dtype)) for each in quantities)
        self._blank = TemperingState(one, sweep.no_counts, sums)
        parameters = self._parameters(StreamDomain.WARMUP)
        self._stepper = Stepper(
            "tempering",
            self._job,
            self._blank,
            parameters,
            sweep.step,
            sweep.restart,
            lanes=self.count,
            is_long=True,
        )

    def place(self, settings: Settings, replicas: LadderState) -> None:
        """Another kernel, or another number of rungs, takes another compile."""
        old = self.settings
        if settings.kernel is not old.kernel or len(settings.betas) != len(old.betas):
            self._compile(settings, replicas)
        self.settings = settings
        self._stepper.start(self.count, self._blank._replace(replicas=replicas))

    def saved(self) -> dict[str, Any]:
        return {
            "stepper": self._stepper.saved(),
            "betas": self.settings.betas,
            "tunings": OpaqueState(copy.deepcopy(self.settings.tunings)),
            "totals": dict(self.totals),
            "failure": self.failure,
            "parts": list(self._parts),
            "unfinished": list(self._unfinished),
            "stale_share": self._stale_share,
            "records": self._records and self._records.saved(),
        }

    def restore(self, saved: dict[str, Any], kernel: Kernel) -> None:
        replicas = shaped_like(self._blank.replicas, saved["stepper"]["lanes"]["replicas"])
        self.place(Settings(saved["betas"], kernel, saved["tunings"]), replicas)
        self._stepper.restore(saved["stepper"])
        self.totals, self.failure = Counter(saved["totals"]), saved["failure"]
        self._parts = self.as_measured(saved["parts"])
        self._unfinished, self._stale_share = list(saved["unfinished"]), saved["stale_share"]
        if (earlier := saved["records"]) is not None:
            self._records = self._job.records(earlier.shape[1], earlier.shape[2], earlier)

    def as_measured(self, decoded: list) -> list[Measured]:
        example = Measured(Stretch(0, self._blank.counts), 0, np.zeros(()), np.zeros(()))
        return [shaped_like(example, each) for each in decoded]

    @property
    def sweeps(self) -> int:
        """After warm-up, and any of the stretch under way."""
        return sum(part.stretch.sweeps for part in self._parts) + self._stepper.taken

    def replicas(self) -> LadderState:
        return self._stepper.state.download(lambda state: state.replicas)

    def stale_share(self) -> float:
        headings = self._stepper.state.download(lambda state: state.replicas.heading)
        return float(np.mean(headings == NOT_YET_AT_PRIOR))

    def _parameters(self, purpose: StreamDomain) -> dict[str, np.ndarray]:
        dtype = self._job.dtype
        betas = self.settings.betas.astype(dtype)
        each = [tuning_arguments(tuning, dtype) for tuning in self.settings.tunings]
        stacked = {
            TUNING_PREFIX + name: np.stack([rung[name] for rung in each]) for name in each[0]
        }
        key = key_for(self._job.seed, purpose)
        return {"key": key, "betas": betas, "gaps": np.diff(betas), **stacked}

    def advance(
        self, sweeps: range, purpose: StreamDomain, *, is_watched: bool = True, **options: Any
    ) -> Stretch | None:
        """Ctrl-C makes the stretch shorter, or None."""
        if not (done := self._stepper.advance(sweeps, self._parameters(purpose), **options)):
            return None
        stretch = self._stretch(done)
        self.totals.update(self._totals_of(stretch))
        if is_watched:
            for values in map(self._path.values, stretch.counts.failures.examples()):
                if self._path.call(values) != -math.inf:
                    self.failure = values
        return stretch

    def _stretch(self, sweeps: int) -> Stretch:
        return Stretch(sweeps, self._stepper.state.download(lambda state: state.counts))

    def _totals_of(self, stretch: Stretch) -> Counter[str]:
        local = statistic_totals(stretch.counts.local).get("evaluations")
        sweeps = stretch.sweeps * self.count
        steps = sweeps * len(self.settings.tunings) if local is None else int(local.sum())
        return Counter(
            evaluations=sweeps + steps, failures=int(stretch.counts.failures.number.sum())
        )

    def measured(self, stretch: Stretch, draws: int) -> Measured:
        """The stretch that has just been taken, in which so many sweeps were kept."""
        sums = self._stepper.state.download(lambda state: state.sums)
        return Measured(stretch, draws, *downloaded_moments(sums, draws))

    def sample(self, draws: int, thin: int, keep: int) -> None:
        """Go on to so many draws in all, or as many as Ctrl-C allows."""
        if self._records is None:
            self._records = self._job.records(self._path.space.size + 1, keep)
            self._stale_share = self.stale_share()
        stored = sum(part.draws for part in self._parts)
        begun = self._stepper.taken // thin
        self._unfinished = shortened(self._unfinished, self.count, draws - stored, begun)
        if (more := draws - stored - sum(self._unfinished)) > 0:
            self._unfinished += batch_lengths(self.count, more)
        self._records.reserve(sum(self._unfinished))
        while self._unfinished:
            sweeps = range(stored * thin, (stored + self._unfinished[0]) * thin)
            stretch = self.advance(sweeps, StreamDomain.FINAL, records=self._records, thin=thin)
            if stretch is None or stretch.sweeps < thin:
                break
            self._parts.append(self.measured(stretch, stretch.sweeps // thin))
            stored, self._unfinished = stored + self._parts[-1].draws, self._unfinished[1:]
            if 2 * stored <= draws:
                self._stale_share = self.stale_share()

    def so_far(self, thin: int, keep: int) -> TemperingSample:
        records = self._records or DrawBuffer(self._path.space.size + 1, keep, self._job.dtype)
        parts, totals = list(self._parts), self.totals
        if taken := self._stepper.taken:
            totals = totals + self._totals_of(stretch := self._stretch(taken))
            if self._unfinished and taken >= thin:
                parts.append(self.measured(stretch, taken // thin))
        return TemperingSample(parts, records.whole(), self._stale_share, totals)


FIRST_RUNGS, MOST_RUNGS = 16, 1024
# The search for points of positive likelihood ends after so many draws, or so many numbers.
_MOST_DRAWS, _MOST_NUMBERS = 2**20, 2**25
_ENOUGH_POINTS = 64


def read_temperatures(temperatures: Any, dtype: np.dtype) -> int | np.ndarray:
    """A number of rungs, or the betas of a ladder that is to stay as it is."""
    if temperatures is None:
        return FIRST_RUNGS
    if not isinstance(temperatures, list | tuple | range) and np.ndim(temperatures) == 0:
        return checks.count("temperatures", temperatures, least=2, most=MOST_RUNGS)
    given = checks.real_array("temperatures", temperatures)
    if given.ndim != 1 or given.min() != 1 or len(given) > MOST_RUNGS:
        raise ValueError(
            f"temperatures must be how many there are, or a list of up to {MOST_RUNGS:,} whose "
            f"lowest is 1, such as [1, 3, 10], not {given}; for inverse temperatures give "
            "1 / betas"
        )
    betas = np.sort(1 / given).astype(dtype).astype(float)
    if not np.diff(betas).all():
        raise ValueError(f"temperatures must all differ, in {dtype} too, and are {given}")
    return betas if betas[0] == 0 else np.append(0, betas)


def first_ladders(
    job: RunContext,
    path: AnnealingPath,
    expect: Expect | None,
    kernel: Kernel,
    ladder: int | np.ndarray,
    chains: int,
) -> Ladders:
    rungs = ladder if isinstance(ladder, int) else len(ladder)
    check_room(chains, rungs, path.space.size)
    usable, levels, tried = _usable_draws(path, rungs * chains)
    betas = _first_betas(levels, ladder) if isinstance(ladder, int) else ladder
    positions = np.resize(usable, (rungs, chains, path.space.size))
    tunings = []
    for rung in range(1, rungs):
        setup = setup_of(path, betas[rung], positions[rung])
        tunings.append(kernel.start(setup))
        positions[rung] = kernel._first_positions(tunings[-1], setup)
    terms = path.terms_at(positions.reshape(rungs * chains, -1))
    replicas = LadderState(
        positions.transpose(0, 2, 1),
        map_leaves(lambda leaf: leaf.reshape(rungs, chains), terms),
        np.full((rungs, chains), NOT_YET_AT_PRIOR, INT32),
    )
    ladders = Ladders(job, path, expect, Settings(betas, kernel, tunings), replicas)
    ladders.totals.update(evaluations=tried + rungs * chains)
    return ladders


def setup_of(path: AnnealingPath, beta: float, positions: np.ndarray) -> Setup:
    def log_density(rows: np.ndarray) -> np.ndarray:
        base, level = path.precise_terms_at(rows)
        return base + beta * level

    return Setup(positions.astype(float), log_density, path.space)


def _usable_draws(path: AnnealingPath, wanted: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Draws from the prior whose log-likelihood is finite, with it, and how many were tried."""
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
    """Even up to where the likelihood begins to tell, and geometric from there."""
    spread = np.clip(np.subtract(*np.quantile(levels, [0.95, 0.5])), 1e-3, 1e30)
    betas = np.sinh(np.linspace(0, np.arcsinh(spread), rungs))
    return betas / betas[-1]


USUAL_TUNING = 1000
# The shares of tuning at which rungs may be added, and at which the ladder is frozen. The kernels
# have the rest, to settle on targets that no longer move.
_GROW_AT, _FREEZE_AT = (0.2, 0.35, 0.5), 0.7
# Visits to the prior before this share do not count, since the rungs were far from their targets.
_VISITS_COUNT_FROM = 0.3
_WORTHWHILE_GROWTH = 1.2
# Ladders come in few sizes, so that their kernels are found in the cache.
_RUNGS_AT_A_TIME, _MOST_RUNGS = 8, 256
# With this many offers to each pair in a round, the ladder moves half of the way that they advise.
_OFFERS_TO_TRUST = 500
# With no `warmup` given, it lasts until so few replicas are stale, if that is within reach.
_STALE_SHARE_WANTED, _MOST_STEPS_OF_A_LADDER = 0.005, 320_000
_SHORTEST_STRETCH = 250


class Warmup:
    def __init__(
        self,
        job: RunContext,
        path: AnnealingPath,
        ladders: Ladders,
        review: SmoothnessCheck | None,
        *,
        respaces: bool,
        grows: bool,
    ) -> None:
        self._job, self._path, self._ladders, self._review = job, path, ladders, review
        self._respaces, self._grow_at = respaces, list(_GROW_AT) if grows else []
        self.sweeps, self.is_drifting, self._is_over = 0, False, False
        # The sweep at which the present kernel took over.
        self._began = 0
        # While settling: the last stretch, and the share of stale replicas after it.
        self._settling: tuple[list[Measured], float] | None = None

    def saved(self) -> dict[str, Any]:
        return {
            "ladders": self._ladders.saved(),
            "review": self._review and self._review.saved(),
            "grow_at": list(self._grow_at),
            "sweeps": self.sweeps,
            "is_drifting": self.is_drifting,
            "is_over": self._is_over,
            "began": self._began,
            "settling": self._settling,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """The ladders too."""
        kernel, self._began = self._ladders.settings.kernel, saved["began"]
        if self._review is not None:
            self._review.restore(saved["review"])
            kernel = self._review.fallback() if self._began else kernel
        self._ladders.restore(saved["ladders"], kernel)
        self._grow_at, self.sweeps = list(saved["grow_at"]), saved["sweeps"]
        self.is_drifting, self._is_over = saved["is_drifting"], saved["is_over"]
        if (settling := saved["settling"]) is not None:
            self._settling = (self._ladders.as_measured(settling[0]), settling[1])

    def run(self, warmup: int | None, later: int) -> None:
        """`later` counts the sweeps that will follow, for the progress bar."""
        tuning = USUAL_TUNING if warmup is None else min(warmup, max(USUAL_TUNING, warmup // 2))
        if self._is_over:
            return
        self._tune(tuning)
        if warmup is None:
            self._settle(later)
        else:
            self._advance(warmup - tuning)
        self._is_over, self._settling = True, None

    def _advance(self, sweeps: int, *, is_watched: bool = True) -> Stretch | None:
        """None after Ctrl-C."""
        steps = range(self.sweeps, self.sweeps + sweeps)
        stretch = self._ladders.advance(steps, StreamDomain.WARMUP, is_watched=is_watched)
        self.sweeps += 0 if stretch is None else stretch.sweeps
        return None if self._job.interrupted else stretch

    def _tune(self, sweeps: int) -> None:
        ladders = self._ladders
        for steps in warmup_rounds(sweeps, ladders.count):
            if steps.start < self.sweeps:
                continue
            began = self._began
            progress, own_progress = steps.stop / sweeps, (steps.stop - began) / (sweeps - began)
            is_watched = failures_count(progress, ladders.settings.kernel._differentiates)
            if (stretch := self._advance(len(steps), is_watched=is_watched)) is None:
                return
            replicas, settings = ladders.replicas(), ladders.settings
            rounds = [
                round_of(self._path.space, own_progress, len(steps), x.T, stretch.of_rung(i))
                for i, x in enumerate(replicas.position[1:])
            ]
            tunings = list(map(settings.kernel.adapt, settings.tunings, rounds))
            settings = replace(settings, tunings=tunings)
            if self._review and (kernel := self._review.replacement(rounds[-1])):
                settings, self._began = self._begun_with(kernel, settings.betas, rounds), steps.stop
            if self._respaces and progress <= _FREEZE_AT:
                betas, nearest = self._respaced(stretch, progress)
                # The prior's rung has no tuning to lend, and its replica may have no likelihood.
                nearest[1:] = np.maximum(nearest[1:], 1)
                tunings = [settings.tunings[rung - 1] for rung in nearest[1:]]
                settings = Settings(betas, settings.kernel, tunings)
                replicas = map_leaves(lambda leaf, rungs=nearest: leaf[rungs], replicas)
            if progress <= _VISITS_COUNT_FROM:
                replicas.heading[:] = ladder.NOT_YET_AT_PRIOR
            if not self._job.interrupted:
                ladders.place(settings, replicas)

    def _begun_with(self, kernel: Kernel, betas: np.ndarray, rounds: list[Round]) -> Settings:
        pairs = zip(betas[1:], rounds, strict=True)
        setups = [setup_of(self._path, beta, seen.positions) for beta, seen in pairs]
        return Settings(betas, kernel, list(map(kernel.start, setups)))

    def _respaced(self, stretch: Stretch, progress: float) -> ladder.Respacing:
        betas = self._ladders.settings.betas
        rejections, rungs = 1 - stretch.swap_rates(when_possible=True), len(betas)
        if self._grow_at and progress >= self._grow_at[0]:
            del self._grow_at[0]
            wanted = ladder.rungs_for(rejections)
            if wanted > _WORTHWHILE_GROWTH * rungs:
                rungs = min(-(-wanted // _RUNGS_AT_A_TIME) * _RUNGS_AT_A_TIME, _MOST_RUNGS)
        offers = stretch.sweeps * self._ladders.count
        # Later rounds are averaged, so that the noise of the last is not frozen in.
        trust = offers / (offers + _OFFERS_TO_TRUST) * (1 if progress < _GROW_AT[-1] else 0.3)
        found = ladder.respaced(betas, rejections, rungs, trust)
        # Only the prior's rung may have a beta of zero, however the others are rounded.
        found.betas[1:] = np.maximum(found.betas[1:], np.finfo(self._job.dtype).smallest_normal)
        return found

    def _settle(self, later: int) -> None:
        """Go on while the ladders drift or disagree, or may yet all be renewed from the prior.

        The stretches grow, so that this sees a slower drift than the draws could.
        """
        ladders, rungs = self._ladders, len(self._ladders.settings.betas)
        longest = _MOST_STEPS_OF_A_LADDER // rungs
        parts, share = self._settling or ([], ladders.stale_share())
        while True:
            self._settling = (parts[-1:], share)
            sweeps = max(_SHORTEST_STRETCH, self.sweeps // 4)
            self._job.expect(ladders.count * (self.sweeps + sweeps + later))
            if (stretch := self._advance(sweeps)) is None:
                return
            parts = [*parts[-1:], ladders.measured(stretch, sweeps)]
            before, share = share, ladders.stale_share()
            if len(parts) < 2:
                continue
            # The share falls no faster than exponentially. A few more visits allow for chance.
            fall = min(1.0, share / (before + 3 / (ladders.count * rungs)))
            at_best = share * fall ** (max(0, longest - self.sweeps) / sweeps)
            is_renewing = share > _STALE_SHARE_WANTED and at_best < ladder.MOST_NOT_YET_AT_PRIOR
            segments, stones = joined(parts)
            with np.errstate(all="ignore"):
                self.is_drifting = stones.is_drifting or bool(segments.drifting().any())
                is_unmixed = (segments.split_rhat() > LARGEST_RHAT).any()
            if self.sweeps >= longest or not (is_renewing or self.is_drifting or is_unmixed):
                return
