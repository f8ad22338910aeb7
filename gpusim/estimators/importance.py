"""Importance sampling comes in a plain form and a self-normalised one."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..coded_warnings import CodedWarning
from ..compiler import Array
from ..dist.base import KernelView
from ..dist.convert import as_distribution
from ..engine import checks
from ..engine.accumulators import Moments, Term, Weight
from ..engine.block_tree import Observation, Summary, pooled
from ..engine.context import RunContext
from ..engine.lane_map import evaluate_on_host
from ..engine.phases import resumable
from ..engine.random import Stream
from ..engine.results.estimate import Estimate
from ..engine.results.intervals import StudentInterval
from . import conclusions, driver
from .conclusions import MeanEstimate
from .driver import Integrand, Stopping
from .weights import ImportanceTarget, Weights, no_mass, normalizing_constants, support_warnings

_FEWEST_EFFECTIVE_SAMPLES = 100


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ImportanceEstimate(Estimate):
    """This is an `Estimate` with what the weights showed.

    Attributes:
        ess: Kish's effective sample size, sum(w)**2 / sum(w**2). It judges the proposal as a
            stand-in for the whole target, so it is rightly small when the proposal aims at a tail.
        pareto_k: The tail index of what was averaged. Above 0.5 its variance is infinite.
        normalizing_constant: The integral of the target's density over the proposal's support.
        log_normalizing_constant: Its logarithm, which serves beyond the range of a float.
    """

    ess: float
    pareto_k: float
    normalizing_constant: Estimate
    log_normalizing_constant: Estimate

    def _remarks(self) -> list[str]:
        return [f"Log of the normalising constant: {self.log_normalizing_constant}"]


@resumable("importance_sample")
def importance_sample(
    f: Callable[..., Any],
    target: Any,
    proposal: Any,
    *,
    n: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    self_normalize: bool | None = None,
    args: Sequence[Any] = (),
    vectorized: bool = False,
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> ImportanceEstimate:
    """Estimate the mean of `f(x, *args)` under `target`, from weighted draws of `proposal`.

    Kahn and Marshall (1953), "Methods of reducing sample size in Monte Carlo computations". The
    self-normalised form and its error: Geweke (1989), Econometrica 57.

    Args:
        f: A NumPy function of one draw. It returns a number, a boolean or an array.
        target: A distribution, a list of independent ones, or a log-density `target(x)`.
        proposal: A distribution or a list. It must reach wherever `f` times the target's density is
            not zero; to self-normalise, wherever the target's density is not zero.
        n, rtol, atol: As for `expectation`.
        self_normalize: Divide by the sum of the weights and not by `n`, so that the target needs no
            normalising constant. By default, only when `target` is a log-density.
        args: Further arguments for `f`, such as data.
        vectorized: Whether `f` and a log-density take many draws at once, along a first axis.
        checkpoint, client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context = RunContext(seed, backend, dtype, progress, checkpoint, client)
    stopping = Stopping(n, rtol, atol)
    self_normalize = checks.optional_flag("self_normalize", self_normalize)
    source = as_distribution("proposal", proposal)
    points = driver.typical_points(context, source)
    weights = Weights(ImportanceTarget(context, target, source, points, vectorized), source)
    if self_normalize is None:
        self_normalize = not weights.target.is_normalized
    model = driver.model_of_draws(context, "f", f, source, points, args, vectorized)
    integrand = Integrand(model, points, may_shift=self_normalize)
    form = (_SelfNormalized if self_normalize else _Plain)(context, integrand, weights, points)
    mean, summary = driver.run_estimator(context, stopping, form, watched=form.watched)
    count, moments = int(summary.count), summary.moments["w"]
    if moments.mean == 0:
        raise no_mass(count)
    tail = conclusions.heaviest_tail(mean.top_samples, summary, form.watched)
    # Only what the estimate counts can be missed: all of the target, or else f times it.
    counted, size = (None, "w") if self_normalize else (integrand, "fw")
    context.warn_of(
        *stopping.warnings(mean.value, mean.stderr, count, context.interrupted),
        *mean.warnings,
        *tail.warnings,
        *support_warnings(context, weights, counted, summary.moments[size]),
        *weights.target.warnings,
        *integrand.warnings,
    )
    return ImportanceEstimate(
        **driver.estimate_fields(context, mean, count),
        ess=float(conclusions.effective_size(moments, count)),
        pareto_k=tail.pareto_k,
        _largest=mean.top_samples.largest(size, summary.moments[size]),
        **normalizing_constants(context, moments, count, weights.offset),
    )


class _Plain:
    """This estimates the mean of f w."""

    # The terms whose tails decide whether the estimate has a variance.
    watched: tuple[str, ...] = ("fw",)

    def __init__(
        self, context: RunContext, integrand: Integrand, weights: Weights, points: np.ndarray
    ) -> None:
        self._integrand, self._weights, self._dtype = integrand, weights, points.dtype

    def _weigh(self, stream: Stream) -> tuple[Array, Weight, Array]:
        x, log_weight = self._weights.draw(stream)
        value, is_invalid = self._integrand.evaluate(x)
        # Where the target has no mass, f need not be defined.
        counts = log_weight > -math.inf
        is_invalid = (is_invalid & counts) | ~(log_weight < math.inf)
        return np.where(counts, value, False), Weight.from_log(log_weight), is_invalid

    def observe(self, stream: Stream) -> Observation:
        value, weight, is_invalid = self._weigh(stream)
        return Observation({"w": Term(None, weight), "fw": Term(value, weight)}, is_invalid)

    def failed_point(self, stream: Stream) -> Array:
        return KernelView(self._weights.proposal).draw(stream)

    def explain_failure(self, point: np.ndarray) -> str | None:
        return self._weights.target.explain_failure(point) or self._integrand.explain_failure(point)

    def conclude(self, replicates: Summary) -> MeanEstimate:
        summary = pooled(replicates)
        moments, count = summary.moments["fw"], int(summary.count)
        mean = conclusions.mean_of(moments, count, self._dtype, is_weighted=True)
        mean = conclusions.in_plain_units(mean, moments.exponent, self._weights.offset)
        if not self._integrand.is_indicator:
            return mean
        if self._weights.target.is_normalized:
            unseen = self._unseen_mass(summary, moments)
            mean = mean._replace(stderr=np.minimum(mean.stderr, unseen))
        return mean._replace(interval=StudentInterval(count - 1, lowest=0.0))

    def _unseen_mass(self, summary: Summary, hits: Moments) -> Any:
        """An event that no draw hit has at most the mass that the draws do not account for."""
        weights, count = summary.moments["w"], int(summary.count)
        scaled = conclusions.mean_of(weights, count, self._dtype)
        seen = conclusions.in_plain_units(scaled, weights.exponent, self._weights.offset)
        bound = np.clip(max(1 - seen.value, 0) + 2 * seen.stderr, 2 / count, 1)
        return np.where(hits.largest == 0, bound, math.inf)


class _SelfNormalized(_Plain):
    """This estimates the ratio of the means of f w and of w, with its error by the delta method.

    That error needs the sum of w**2 (f - ratio)**2 before the ratio is known. It is expanded about
    a pivot near the ratio, so that the expansion does not cancel.
    """

    watched = ("w", "dw")

    def __init__(
        self, context: RunContext, integrand: Integrand, weights: Weights, points: np.ndarray
    ) -> None:
        super().__init__(context, integrand, weights, points)
        pivot = evaluate_on_host(integrand.function, weights.heaviest(points)[None])[0]
        pivot = pivot.astype(self._dtype)
        # An event's own scale is the best pivot for it, however rare it is.
        pivot = np.where(np.isfinite(pivot) & (not integrand.is_indicator), pivot, 0)
        self._pivot = context.phases.agreed("pivot", pivot)

    def observe(self, stream: Stream) -> Observation:
        value, weight, is_invalid = self._weigh(stream)
        distance = value.astype(self._dtype) - self._pivot
        squared = Term(distance, weight.squared())
        terms = {"w": Term(None, weight), "dw": Term(distance, weight), "dww": squared}
        return Observation(terms, is_invalid)

    def conclude(self, replicates: Summary) -> MeanEstimate:
        summary = pooled(replicates)
        count, (w, dw, dww) = int(summary.count), (summary.moments[k] for k in ("w", "dw", "dww"))
        origin = self._pivot.astype(float) + self._integrand.offset
        if w.mean == 0:
            unknown = np.full_like(origin, math.inf)
            return MeanEstimate(origin, unknown, StudentInterval(1), [], False)
        # In units of 2**(dw.exponent - w.exponent).
        distance = dw.mean / w.mean
        cross = count * dww.mean * np.exp2(np.minimum(dww.exponent - dw.exponent - w.exponent, 64))
        raw = conclusions.sum_of_squares(dw, count)
        squares = raw - 2 * distance * cross + distance**2 * conclusions.sum_of_squares(w, count)
        squares = np.maximum(squares, 4 * float(np.finfo(self._dtype).eps) * raw)
        ess = float(conclusions.effective_size(w, count))
        error = np.sqrt(squares) / (count * w.mean)
        ratio = MeanEstimate(distance, error, StudentInterval(ess - 1), [])
        ratio = conclusions.in_plain_units(ratio, dw.exponent - w.exponent)
        value, stderr, warnings = origin + ratio.value, ratio.stderr, ratio.warnings
        if not self._integrand.is_constant:
            # With no residual at all, what was never drawn is all that could differ.
            rounding = 4 * float(np.finfo(self._dtype).eps) * raw
            never_varied = (dw.largest == 0) | (squares <= rounding)
            if never_varied.any():
                bound = np.maximum(np.abs(value), 1) / ess
                stderr = np.where(never_varied, np.maximum(stderr, bound), stderr)
                text = f"f hardly varied over all {count:,} samples, so the error is only a bound"
                warnings.append(CodedWarning("no_variation", text))
        largest = np.maximum(dw.largest - np.abs(distance) * w.largest, 0)
        dominated = conclusions.is_dominated(largest, squares, count) | conclusions.is_dominated(
            w.largest - w.mean, conclusions.sum_of_squares(w, count), count
        )
        if ess < min(_FEWEST_EFFECTIVE_SAMPLES, count / 2):
            text = (
                f"the weights are so uneven that {count:,} samples count as {ess:.1f}, and the "
                "standard error cannot be trusted; use a proposal that is closer to the target"
            )
            warnings.append(CodedWarning("low_ess", text))
        elif dominated.any():
            warnings.append(conclusions.dominance_warning(dominated))
        is_settled = ess >= _FEWEST_EFFECTIVE_SAMPLES and not dominated.any()
        return MeanEstimate(value, stderr, ratio.interval, warnings, is_settled)
