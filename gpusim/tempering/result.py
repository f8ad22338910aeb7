"""A tempered run has these figures and checks, besides those of any chains.

The evidence is a product of ratios between neighbouring rungs, the stepping-stone estimate of Xie,
Lewis, Fan, Kuo and Chen (2011), Systematic Biology 60.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..chains.convergence import interruption_warning, step_warnings
from ..chains.program import ChainState
from ..chains.run import ChainOutput, Run, build_run
from ..coded_warnings import CodedWarning
from ..compiler import Shape
from ..diagnostics.batch_moments import BatchMoments
from ..engine.context import RunContext
from ..engine.results.estimate import Estimate
from ..engine.results.formatting import listing
from ..engine.results.intervals import StudentInterval
from ..samplers.kernel import Kernel
from ..samplers.statistics import outcome_counts
from .ladder import LEAST_SWAP_RATE, MOST_NOT_YET_AT_PRIOR
from .path import AnnealingPath
from .sweep import SweepCounts, TemperingState

_ROUNDINGS_IN_A_RATIO = 16


class SteppingStoneEstimate(NamedTuple):
    log_evidence: float
    stderr: float
    degrees_of_freedom: int
    # The largest relative error of any one ratio.
    worst_error: float
    is_drifting: bool


def stepping_stone_estimate(
    lengths: np.ndarray, log_sums: np.ndarray, dtype: np.dtype
) -> SteppingStoneEstimate:
    """`log_sums` has axes (batch, pair, ladder), and sums each pair's importance weights.

    To first order, the error is that of the mean of each ladder's relative weights summed over its
    pairs. Ladders are independent, so their spread allows for every correlation within one.
    """
    with np.errstate(all="ignore"):
        log_count = np.log(lengths.sum() * log_sums.shape[2])
        log_means = special.logsumexp(log_sums, axis=(0, 2)) - log_count
        relative = np.exp(log_sums - log_means[:, None]) / lengths[:, None, None]
        means = np.concatenate([relative.sum(axis=1, keepdims=True), relative], axis=1)
        errors, freedom = BatchMoments(lengths, means, np.zeros_like(means)).standard_error()
        total = BatchMoments(lengths, means[:, :1], np.zeros_like(means[:, :1]))
        # All that is left when the likelihood is flat, or its logarithm is huge.
        rounding = np.finfo(dtype).eps * np.sum(np.abs(log_means) + _ROUNDINGS_IN_A_RATIO)
        is_drifting = bool(errors[0] > rounding and total.drifting()[0])
    stderr = float(np.hypot(errors[0], rounding))
    log_evidence = float(log_means.sum())
    return SteppingStoneEstimate(log_evidence, stderr, freedom, errors[1:].max(), is_drifting)


def evidence_from(batches: Sequence[SweepCounts]) -> SteppingStoneEstimate:
    weights = [each.counts.weights for each in batches]
    lengths = np.array([each.sweeps for each in batches])
    log_sums = np.array([w.total() for w in weights])
    return stepping_stone_estimate(lengths, log_sums, weights[0].top.dtype)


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


def tempered_run(
    context: RunContext,
    path: AnnealingPath,
    kernel: Kernel,
    state: ChainState[TemperingState],
    expected_shape: Shape | None,
    unmet: list[CodedWarning],
    extend: Callable[..., Any],
) -> TemperedRun:
    """Check the ladders, raise any warnings, and return the result."""
    host = state.program
    last = path.values(state.lanes.chain.position[-1].T)
    steps = len(last) * state.steps
    coldest: Counter[str] = Counter()
    for batch in host.batches:
        coldest.update(outcome_counts(batch.by_rung()[-1]))
    evidence = SteppingStoneEstimate(math.nan, math.nan, 1, math.nan, False)
    swap_rates, warnings = np.full(len(host.tunings), math.nan), list(unmet)
    if state.batches is not None:
        evidence, lengths = evidence_from(host.batches), [each.sweeps for each in host.batches]
        swap_rates, when_possible = (
            np.average([each.swap_rates(when_possible=flag) for each in host.batches], 0, lengths)
            for flag in (False, True)
        )
        halfway = [share for draws, share in host.not_at_prior if 2 * draws <= state.draw_count][-1]
        warnings += _warmup_warnings(state.warmup_steps) if host.is_drifting else []
        warnings += _ladder_warnings(host.betas, when_possible, halfway)
        warnings += _evidence_warnings(evidence) + _reference_warnings(path, last)
        warnings += step_warnings(coldest, steps)
        typical = last[:_CHECKED_FOR_ROUNDING].reshape(-1, *path.space.shape)
        warnings += path.density.rounding_warnings(typical)
    output = ChainOutput(
        method=kernel.name,
        batches=state.batches,
        records=state.draws,
        last=last,
        acceptance_rate=coldest["accepted"] / (steps or math.nan),
        evaluations=state.counts["evaluations"],
        tuning=kernel.describe(host.tunings[-1]),
        recorded=("lp",),
        lp_offset=path.density.offset,
        divergences=int(coldest["diverging"]),
        expected_shape=expected_shape,
        harmless_warnings=_harmless_warnings(context, path, state),
        warnings=warnings,
    )
    with np.errstate(divide="ignore"):
        temperatures = 1 / host.betas[::-1]
    run = build_run(
        context,
        path.space,
        output,
        TemperedRun,
        log_evidence=None,
        temperatures=temperatures,
        swap_rates=swap_rates[::-1],
        round_trips=sum(int(each.counts.round_trips.sum()) for each in host.batches),
        warmup=state.warmup_steps,
        _extend=extend,
    )
    # It is made last, so that it carries all of the run's warnings.
    log_evidence = Estimate(
        value=evidence.log_evidence + path.density.offset,
        stderr=evidence.stderr,
        n=output.evaluations,
        _interval=StudentInterval(evidence.degrees_of_freedom),
        **context.record(),
    )
    return replace(run, log_evidence=log_evidence)


def _harmless_warnings(
    context: RunContext, path: AnnealingPath, state: ChainState[TemperingState]
) -> list[CodedWarning]:
    warnings, totals = [], state.counts
    if context.interrupted:
        warnings.append(interruption_warning(state.draw_count))
    if state.program.invalid_values is not None:
        text = (
            f"loglik was NaN or +inf at {totals['failures']:,} of {totals['evaluations']:,} "
            "points, where the likelihood was taken to be zero; one is "
            f"{path.space.describe(state.program.invalid_values)}. Return -inf where it is zero, "
            f"or give a {path.prior_name} that keeps away."
        )
        warnings.append(CodedWarning("invalid_values", text))
    return warnings


# A ratio that is known less well than this rests on a few weights, and so does its error.
_LARGEST_RATIO_ERROR = 0.2
# A density this far below that at the outermost draw has next to no mass beyond it.
_NEGLIGIBLE_DROP = 5
_JUST_OUTSIDE = 1e-3


def _warmup_warnings(sweeps: int) -> list[CodedWarning]:
    text = (
        f"the ladders were still drifting when warm-up gave up after {sweeps:,} sweeps, so the "
        "means and the evidence are biased; give a larger warmup"
    )
    return [CodedWarning("drift", text)]


def _ladder_warnings(
    betas: np.ndarray, swap_rates: np.ndarray, share_not_at_prior: float
) -> list[CodedWarning]:
    warnings = []
    if swap_rates[worst := int(swap_rates.argmin())] < LEAST_SWAP_RATE:
        hot, cold = (f"{1 / beta:.3g}" if beta else "inf" for beta in betas[worst : worst + 2])
        text = (
            f"only {swap_rates[worst]:.1%} of swaps between the temperatures {cold} and {hot} were "
            "accepted, which is too little overlap for the evidence or for mixing; use more "
            "temperatures"
        )
        warnings.append(CodedWarning("low_swap_rate", text))
    if share_not_at_prior > MOST_NOT_YET_AT_PRIOR:
        text = (
            f"{share_not_at_prior:.0%} of the replicas had not travelled to the prior by halfway "
            "through the draws, so the weights of the modes and the evidence may still depend on "
            "the start; raise warmup"
        )
        warnings.append(CodedWarning("few_round_trips", text))
    return warnings


def _evidence_warnings(stepping_stones: SteppingStoneEstimate) -> list[CodedWarning]:
    warnings = []
    if stepping_stones.is_drifting:
        text = "the evidence was still drifting, so it is biased; raise warmup"
        warnings.append(CodedWarning("drift", text))
    if not stepping_stones.worst_error < _LARGEST_RATIO_ERROR:
        text = (
            "the evidence rests on too few draws for its error to be trusted; raise draws, chains "
            "or temperatures"
        )
        warnings.append(CodedWarning("few_evidence_draws", text))
    return warnings


def _reference_warnings(path: AnnealingPath, values: np.ndarray) -> list[CodedWarning]:
    """`values` has a row for each ladder's coldest rung."""
    if not path.is_reference or not (cut := _cut_off(path, values)):
        return []
    text = (
        f"the density goes on past the ends of the reference in {listing(cut)}, and that part is "
        "left out; give a wider reference, or return -inf there"
    )
    return [CodedWarning("missed_support", text)]


def _cut_off(path: AnnealingPath, values: np.ndarray) -> list[str]:
    """Return the coordinates where the density is not small just outside the reference."""
    bounds, labels = path.space.bounds, []
    margins = np.where(bounds.is_discrete, 1, _JUST_OUTSIDE * values.std(axis=0))
    for side, ends in ((-1, bounds.low), (1, bounds.high)):
        for place in np.flatnonzero(np.isfinite(ends)):
            outermost = values[np.argmax(side * values[:, place])].astype(float)
            beyond = outermost.copy()
            beyond[place] = ends[place] + side * max(margins[place], np.spacing(abs(ends[place])))
            try:
                if path.call(beyond) > path.call(outermost) - _NEGLIGIBLE_DROP:
                    labels.append(path.space.labels[place])
            except Exception:
                # A function that is not defined out there has no mass there.
                continue
    return list(dict.fromkeys(labels))
