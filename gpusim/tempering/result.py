"""The result of tempering.

From what the ladders found to a `TemperedRun`.

Reasons to doubt a tempered run, besides those that apply to any chains.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from ..chains.run import ChainOutput, Run, build_run, interruption, step_warnings
from ..compiler.ir.graph import Shape
from ..engine.context import RunContext
from ..engine.results.estimate import Estimate
from ..engine.results.formatting import listing
from ..engine.results.intervals import StudentInterval
from ..samplers.statistics import outcome_counts
from .evidence import SteppingStoneEstimate
from .ladder import LEAST_SWAP_RATE, MOST_NOT_YET_AT_PRIOR
from .path import AnnealingPath
from .program import Ladders, TemperingSample, Warmup, joined


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TemperedRun(Run):
    """A `Run` whose chains are the ladders' rungs at temperature 1.

    Attributes:
        log_evidence: The log of the integral of the prior times the likelihood; with a reference,
            of the density itself.
        temperatures: The frozen ladder, from 1 up to infinity, which is the prior.
        swap_rates: For each temperature and the next, the chance that a swap is accepted.
        round_trips: How many times a replica came back to the prior from the posterior, in all the
            ladders, after warm-up.
        warmup: The sweeps that warm-up took.
    """

    log_evidence: Estimate
    temperatures: np.ndarray
    swap_rates: np.ndarray
    round_trips: int
    warmup: int

    def _remarks(self) -> list[str]:
        return [
            *super()._remarks(),
            f"Log evidence: {self.log_evidence}",
            f"{len(self.temperatures)} temperatures, swap rates {self.swap_rates.min():.2f} to "
            f"{self.swap_rates.max():.2f}, {self.round_trips:,} round trips, after {self.warmup:,} "
            "sweeps of warm-up.",
        ]


_CHECKED_FOR_ROUNDING = 32


def conclude(
    job: RunContext,
    path: AnnealingPath,
    ladders: Ladders,
    sample: TemperingSample,
    warmup: Warmup,
    expected: Shape | None,
) -> TemperedRun:
    settings = ladders.settings
    stretches = [part.stretch for part in sample.parts]
    last = path.values(ladders.replicas().position[-1].T)
    lengths = np.array([each.sweeps for each in stretches])
    steps = ladders.count * int(lengths.sum())
    coldest: Counter[str] = Counter()
    for stretch in stretches:
        coldest.update(outcome_counts(stretch.of_rung(-1)))

    segments, stones, found = (
        None,
        SteppingStoneEstimate(math.nan, math.nan, 1, math.nan, False),
        [],
    )
    swap_rates = np.full(len(settings.tunings), math.nan)
    if stretches:
        segments, stones = joined(sample.parts)
        swap_rates, when_possible = (
            np.average([each.swap_rates(when_possible=flag) for each in stretches], 0, lengths)
            for flag in (False, True)
        )
        found += _warmup_warnings(warmup.sweeps) if warmup.is_drifting else []
        found += _ladder_warnings(settings.betas, when_possible, sample.stale_share)
        found += _evidence_warnings(stones) + _reference_warnings(path, last)
        found += step_warnings(coldest, steps)
        typical = last[:_CHECKED_FOR_ROUNDING].reshape(-1, *path.space.shape)
        found += path.density.rounding_doubts(typical)

    findings = ChainOutput(
        method=settings.kernel.name,
        segments=segments,
        records=sample.records,
        last=last,
        acceptance_rate=coldest["accepted"] / (steps or math.nan),
        evaluations=sample.totals["evaluations"],
        tuning=settings.kernel.describe(settings.tunings[-1]),
        recorded=("lp",),
        lp_offset=path.density.offset,
        divergences=int(coldest["diverging"]),
        expected_shape=expected,
        notices=_notices(job, path, ladders, sample),
        doubts=found,
    )
    with np.errstate(divide="ignore"):
        temperatures = 1 / settings.betas[::-1]
    run = build_run(
        job,
        path.space,
        findings,
        TemperedRun,
        log_evidence=None,
        temperatures=temperatures,
        swap_rates=swap_rates[::-1],
        round_trips=sum(int(each.counts.round_trips.sum()) for each in stretches),
        warmup=warmup.sweeps,
    )
    # Made last, so that it carries all of the run's warnings.
    evidence = Estimate(
        value=stones.log_evidence + path.density.offset,
        stderr=stones.stderr,
        n=findings.evaluations,
        _interval=StudentInterval(stones.degrees_of_freedom),
        **job.record(),
    )
    return replace(run, log_evidence=evidence)


def _notices(
    job: RunContext, path: AnnealingPath, ladders: Ladders, sample: TemperingSample
) -> list[str]:
    found, totals = [], sample.totals
    if job.interrupted:
        found.append(interruption(len(sample.records)))
    if ladders.failure is not None:
        found.append(
            f"loglik was NaN or +inf at {totals['failures']:,} of {totals['evaluations']:,} "
            f"points, where the likelihood was taken to be zero; one is "
            f"{path.space.describe(ladders.failure)}. Return -inf where it is zero, or give a "
            f"{path.prior_name} that keeps away."
        )
    return found


# A ratio that is known less well than this rests on a few weights, and so does its error.
_LARGEST_RATIO_ERROR = 0.2
# A density this far below that at the outermost draw has next to no mass beyond it.
_NEGLIGIBLE_DROP = 5
_JUST_OUTSIDE = 1e-3


def _warmup_warnings(sweeps: int) -> list[str]:
    return [
        f"the ladders were still drifting when warm-up gave up after {sweeps:,} sweeps, so the "
        "means and the evidence are biased; give a larger warmup"
    ]


def _ladder_warnings(betas: np.ndarray, swap_rates: np.ndarray, stale_share: float) -> list[str]:
    found = []
    if swap_rates[worst := int(swap_rates.argmin())] < LEAST_SWAP_RATE:
        hot, cold = (f"{1 / beta:.3g}" if beta else "inf" for beta in betas[worst : worst + 2])
        found.append(
            f"only {swap_rates[worst]:.1%} of swaps between the temperatures {cold} and {hot} were "
            "accepted, which is too little overlap for the evidence or for mixing; use more "
            "temperatures"
        )
    if stale_share > MOST_NOT_YET_AT_PRIOR:
        found.append(
            f"{stale_share:.0%} of the replicas had not travelled to the prior by halfway through "
            "the draws, so the weights of the modes and the evidence may still depend on the "
            "start; raise warmup"
        )
    return found


def _evidence_warnings(stones: SteppingStoneEstimate) -> list[str]:
    found = []
    if stones.is_drifting:
        found.append("the evidence was still drifting, so it is biased; raise warmup")
    if not stones.worst_error < _LARGEST_RATIO_ERROR:
        found.append(
            "the evidence rests on too few draws for its error to be trusted; raise draws, chains "
            "or temperatures"
        )
    return found


def _reference_warnings(path: AnnealingPath, values: np.ndarray) -> list[str]:
    """`values` has a row for each ladder's coldest rung."""
    if not path.is_reference or not (cut := _cut_off(path, values)):
        return []
    return [
        f"the density goes on past the ends of the reference in {listing(cut)}, and that part is "
        "left out; give a wider reference, or return -inf there"
    ]


def _cut_off(path: AnnealingPath, values: np.ndarray) -> list[str]:
    """The coordinates in which the density is not small just outside the reference's support."""
    bounds, found = path.space.bounds, []
    margins = np.where(bounds.is_discrete, 1, _JUST_OUTSIDE * values.std(axis=0))
    for side, ends in ((-1, bounds.low), (1, bounds.high)):
        for place in np.flatnonzero(np.isfinite(ends)):
            outermost = values[np.argmax(side * values[:, place])].astype(float)
            beyond = outermost.copy()
            beyond[place] = ends[place] + side * max(margins[place], np.spacing(abs(ends[place])))
            try:
                if path.call(beyond) > path.call(outermost) - _NEGLIGIBLE_DROP:
                    found.append(path.space.labels[place])
            except Exception:
                # A function that is not defined out there has no mass there.
                continue
    return list(dict.fromkeys(found))
