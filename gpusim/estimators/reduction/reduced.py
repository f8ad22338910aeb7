"""A mean may use several techniques at once, with a pilot run to set their coefficients."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...coded_warnings import CodedWarning
from ...compiler import INT64, Array, argument
from ...dist.base import Distribution, KernelView
from ...engine.averaging import SamplingSchedule
from ...engine.block_tree import BLOCK_LANES, Observation, Summary, pooled
from ...engine.context import RunContext
from ...engine.lane_map import SampleMap
from ...engine.random import Stream, StreamDomain
from ...engine.results.estimate import Estimate, plain
from ...engine.results.intervals import StudentInterval
from .. import conclusions
from ..conclusions import MeanEstimate
from ..derivatives.result import derivative_fields, found_derivatives
from ..driver import Stopping, estimate_fields, failure_at, run_estimator, why_no_scores
from . import designs
from .designs import Design, LatinHypercubeDesign, Placed, Strata, StratifiedDesign
from .options import Halton, LatinHypercube, Sobol, Stratified, Technique
from .quasi_random import HaltonDesign, SobolDesign
from .samples import ReducedSample, Sampler, TechniqueMoments, in_units

_SHARE_OF_BUDGET = 1 / 16
_USUAL_SIZE = 2**13
_DRAWS_PER_UNKNOWN = (8, 64)


class PilotRun:
    """It takes the same number of samples in each stratum, and none if nothing needs it."""

    def __init__(self, sampler: Sampler, strata: Strata | None, budget: int) -> None:
        self._sampler, self._strata = sampler, strata
        self._cells = strata.count if strata else 1
        unknowns = self._cells + (len(sampler.controls.owners) if sampler.controls else 0)
        fewest, ample = (each * unknowns for each in _DRAWS_PER_UNKNOWN)
        size = max(min(int(budget * _SHARE_OF_BUDGET), max(_USUAL_SIZE, ample)), fewest)
        is_needed = sampler.controls or (strata and strata.is_neyman)
        self.size = size - size % self._cells if is_needed else 0

    def run(self, context: RunContext, typical_points: np.ndarray) -> np.ndarray:
        """Fit the controls, and return the spread that is then left in each stratum."""
        sampler, controls = self._sampler, self._sampler.controls
        sample_map = SampleMap(context, self._draw)
        values, errors, is_invalid = sample_map.take(range(self.size), StreamDomain.PILOT)
        if is_invalid.any():
            # Drawn again, since a point may be a long path.
            failed = range(self.size)[is_invalid.argmax() :][:1]
            again = SampleMap(context, lambda stream, _: self._sample(stream).point)
            point = again.take(failed, StreamDomain.PILOT)[..., 0]
            raise failure_at(context, None, point, sampler.explain_failure(point))
        residuals = self._centred(values)
        if controls:
            typical = values.mean(axis=1, dtype=float) + np.ravel(sampler.averaged.offset)
            rounding = controls.rounding_at(typical_points)
            residuals = controls.fit(residuals, self._centred(errors), typical, rounding)
        # Each component has an equal say.
        scaled = residuals / np.maximum(np.abs(residuals).max(axis=0), 1e-300)
        variances = scaled.reshape(-1, self._cells, len(values)).var(axis=0)
        return np.sqrt((variances / np.maximum(variances.sum(axis=0), 1e-300)).sum(axis=1))

    def _sample(self, stream: Stream) -> ReducedSample:
        stratum = designs.quotient_and_rest(stream.sample_index, argument(self._cells, INT64))[1]
        scores = None if self._strata is None else self._strata.scores_in(stratum, stream)
        return self._sampler.at(stream, scores)

    def _draw(self, stream: Stream, _: dict) -> tuple:
        sample = self._sample(stream)
        return sample.last.ravel(), sample.errors, sample.is_invalid

    def _centred(self, rows: np.ndarray) -> np.ndarray:
        """Return a row for each sample, less the mean of its stratum."""
        grouped = rows.T.astype(float).reshape(-1, self._cells, len(rows))
        return (grouped - grouped.mean(axis=0)).reshape(-1, len(rows))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ReducedEstimate(Estimate):
    """This is an `Estimate` with what variance reduction gained.

    Attributes:
        gain: How many plain draws each point was worth, pilots aside.
        gains: That gain as a product, by technique, each given those before it.
    """

    gain: Any
    gains: dict[str, Any]


def check_has_scores(source: Distribution) -> None:
    if reason := why_no_scores(source):
        raise ValueError(f'{reason}, so only method="plain" and controls can be used')


class ReducedMean:
    def __init__(
        self,
        context: RunContext,
        sampler: Sampler,
        design: Technique | None,
        stopping: Stopping,
        points: np.ndarray,
        spent: int = 0,
    ) -> None:
        """This runs any pilot. `points` are typical draws, and `spent` of the budget is gone."""
        self._context, self._sampler, self._stopping = context, sampler, stopping
        if design or sampler.points_each > 1:
            check_has_scores(sampler.source)
        strata = None
        if isinstance(design, Stratified):
            strata = Strata(design, KernelView(sampler.source).score_count)
        pilot = PilotRun(sampler, strata, (stopping.budget - spent) // sampler.points_each)
        self._pilots = spent + pilot.size * sampler.points_each
        if (budget := (stopping.budget - self._pilots) // sampler.points_each) < 2:
            raise ValueError(
                f"n={stopping.budget:,} is too small for this method, which needs at least "
                f"{self._pilots + 2 * sampler.points_each:,}"
            )
        self._design_name = design._name if design else None
        self._design = self._placing(design, strata, budget)
        self._source_jumps = design is not None and KernelView(sampler.source).has_jumps
        self._schedule = self._design.schedule if self._design else SamplingSchedule(budget)
        agreed = partial(context.phases.agreed, ("pivot", spent))
        self._stages = TechniqueMoments(sampler, points, agreed)
        self._last = sampler.stage_names[-1]
        if pilot.size:
            spreads = pilot.run(context, points)
            if isinstance(self._design, StratifiedDesign) and strata and strata.is_neyman:
                self._design.allocate(spreads)

    def _placing(
        self, design: Technique | None, strata: Strata | None, budget: int
    ) -> Design | None:
        shared = (self._context, KernelView(self._sampler.source).score_count, budget)
        if isinstance(design, Sobol | Halton):
            kind = SobolDesign if isinstance(design, Sobol) else HaltonDesign
            return kind(*shared, int(design.scramblings))
        if isinstance(design, LatinHypercube):
            return LatinHypercubeDesign(*shared, self._stopping.has_tolerance)
        return StratifiedDesign(*shared, self._stopping.has_tolerance, strata) if strata else None

    def run(self) -> tuple[dict[str, Any], Any, float]:
        """Return a result's fields, the effective number of samples, and their Pareto k."""
        context, stages = self._context, self._stages
        # Another budget may cut a design into other sets, which cannot complete the saved ones.
        with context.phases.labelled(stages.units, self._design and self._design.set_size):
            watched = (self._last,)
            reduced, summary = run_estimator(context, self._stopping, self, self._schedule, watched)
        crowding = BLOCK_LANES // self._schedule.replicates if self._design else 1
        tail = conclusions.heaviest_tail(reduced.top_samples, summary, [self._last], crowding)
        count = self._pilots + int(summary.count) * self._sampler.points_each
        context.warn_of(
            *self._stopping.warnings(reduced.value, reduced.stderr, count, context.interrupted),
            *reduced.warnings,
            *([] if self._is_exact(summary).all() else tail.warnings),
            *stages.disputes(summary),
        )
        stderr = np.ldexp(reduced.stderr, -np.asarray(self._sampler.f.exponent, np.int32))
        gains = stages.gains(summary, stderr, self._design_name) if self._is_reduced else {}
        mean, deviation = stages.mean(summary, self._last), stages.deviation(summary, self._last)
        ess = int(summary.count) * (mean / np.maximum(np.hypot(mean, deviation), 1e-300)) ** 2
        fields = estimate_fields(context, reduced, count, self._pilots)
        found = found_derivatives(
            self._sampler.derivatives, reduced.replicates, by_replicates=self._design is not None
        )
        fields |= derivative_fields(context, found, count)
        gain = plain(math.prod(gains.values()))
        return (fields | {"gain": gain, "gains": gains}, ess, tail.pareto_k)

    @property
    def _is_reduced(self) -> bool:
        return self._design is not None or self._last != "plain"

    def _sample(self, stream: Stream) -> tuple[ReducedSample, Array | None]:
        placed = self._design.place(stream) if self._design else Placed(None)
        return self._sampler.at(stream, placed.scores), placed.weight

    def observe(self, stream: Stream) -> Observation:
        sample, weight = self._sample(stream)
        return Observation(self._stages.terms(sample, weight), sample.is_invalid)

    def failed_point(self, stream: Stream) -> Array:
        return self._sample(stream)[0].point

    def explain_failure(self, point: np.ndarray) -> str | None:
        return self._sampler.explain_failure(point)

    def _scales(self, summary: Summary) -> tuple[Any, Any]:
        """Return the averaged function's own spread, and the rounding that goes with its size."""
        is_conditional = self._sampler.averaged is not self._sampler.f
        own = self._stages.deviation(summary, "rao_blackwell" if is_conditional else "plain")
        size = np.abs(self._stages.mean(summary, self._last)) + own
        return own, conclusions.rounding_of(size, self._context.dtype)

    def _is_exact(self, summary: Summary) -> np.ndarray:
        """Return whether pairs or controls cancelled all the variance of a varying function."""
        own, rounding = self._scales(summary)
        left = self._stages.deviation(summary, self._last)
        return np.asarray((left <= 16 * rounding) & (own > 16 * rounding))

    def conclude(self, replicates: Summary) -> MeanEstimate:
        summary, averaged, dtype = pooled(replicates), self._sampler.averaged, self._context.dtype
        count, moments = int(summary.count), summary.moments[self._last]
        mean = conclusions.mean_of(moments, count, dtype, is_exact=averaged.constant_parts)
        value = self._stages.mean(summary, self._last)
        own, rounding = self._scales(summary)
        stderr = self._stages.deviation(summary, self._last) / math.sqrt(count)
        if self._design:
            each = replicates.moments[self._last].in_units_of(moments.exponent[..., None]).mean
            stderr = in_units(each.std(axis=-1, ddof=1) / math.sqrt(each.shape[-1]), moments)
            mean = mean._replace(interval=StudentInterval(each.shape[-1] - 1))
        if averaged.may_jump or self._source_jumps:
            # All replicates may miss one sliver alike, so the error is at least one sample's jump.
            jump = np.maximum(in_units(moments.largest, moments), 2 * own)
            stderr = np.maximum(stderr, np.maximum(jump, float(averaged.is_indicator)) / count)
        never_varied = (own <= rounding) & ~averaged.constant_parts
        stderr = np.where(averaged.constant_parts, rounding, stderr)
        if self._last in ("antithetic", "controls"):
            # What cancelled in every sample may fail to in a rare one.
            stderr = np.maximum(stderr, own / count)
        if averaged.is_constant:
            mean = mean._replace(warnings=[], is_settled=True)
        elif self._is_exact(summary).all():
            mean = mean._replace(warnings=[_cancelled_warning(count)], is_settled=True)
        elif never_varied.any():
            unseen = np.where(value == 0, averaged.usual_size, np.abs(value)) / count
            stderr = np.where(never_varied, unseen, stderr)
            is_blind = np.any(never_varied & (value == 0)) and not averaged.is_indicator
            mean = mean._replace(is_settled=mean.is_settled and not is_blind)
        elif np.any(rounding > stderr) and not mean.warnings:
            mean = mean._replace(warnings=[conclusions.rounding_limit_warning(dtype)])
        value, stderr = value + averaged.offset, np.maximum(stderr, rounding)
        if controls := self._sampler.controls:
            errors = summary.moments["errors"]
            value, factor = controls.with_ratios(value, in_units(errors.mean, errors))
            stderr = stderr * factor
        scaled = mean._replace(value=value, stderr=stderr)
        return conclusions.in_plain_units(scaled, self._sampler.f.exponent)


def _cancelled_warning(count: int) -> CodedWarning:
    return CodedWarning(
        "no_variation",
        f"the variance cancelled exactly in all {count:,} samples, so the error is only a bound: "
        f"it allows for an event as rare as {1 / count:.1g} in which it does not",
    )
