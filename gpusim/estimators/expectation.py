"""`expectation` estimates the mean of a function of random inputs, and `sample` draws them.

Plain Monte Carlo is from Metropolis and Ulam (1949), "The Monte Carlo method".
"""

import contextlib
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..compiler import Array
from ..dist.base import Distribution, KernelView
from ..dist.convert import as_distribution
from ..engine import checks
from ..engine.accumulators import Term
from ..engine.block_tree import Observation, Summary, pooled
from ..engine.context import RunContext
from ..engine.fallback import falling_back
from ..engine.lane_map import draw_samples
from ..engine.model import CompiledModel
from ..engine.phases import resumable
from ..engine.random import Stream
from ..engine.results.estimate import Estimate, EstimateDetails
from ..engine.results.intervals import BinomialInterval
from ..engine.trace_cache import hides_from_traces
from ..simulators.inputs import DEFAULT_MAX_STEPS
from . import driver
from .conclusions import MeanEstimate, in_plain_units, mean_of
from .derivatives.batches import FEWEST_FOR_BATCHES, batch_means
from .derivatives.family import Family, Movable, Randomness, payoff_of
from .derivatives.models import MovableModel, requests_of, typical_value
from .derivatives.result import derivative_fields, found_derivatives
from .derivatives.selection import Derivatives
from .derivatives.settings import ModelWithArguments
from .derivatives.steepness import hides_a_jump
from .driver import Integrand, Stopping
from .reduction.options import ReductionPlan
from .reduction.reduced import ReducedEstimate, ReducedMean, check_has_scores
from .reduction.samples import Controls, Sampler


@resumable("expectation")
def expectation(
    f: Callable[..., Any],
    inputs: Any = None,
    *,
    n: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: Any = "plain",
    controls: Any = None,
    derivatives: Any = None,
    args: Sequence[Any] = (),
    vectorized: bool = False,
    max_steps: int = DEFAULT_MAX_STEPS,
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> Estimate:
    """Estimate the mean of `f(x, *args)` over draws of `x`.

    Metropolis and Ulam (1949), "The Monte Carlo method". With a `method` or `controls`, the result
    is a `ReducedEstimate`.

    Args:
        f: A NumPy function of one draw. It returns a number or an array; a boolean gives a
            probability, with an exact binomial interval. If it has a parameter named `rng`, it is a
            simulator, which may draw from that as from a `numpy.random.Generator`.
        inputs: A distribution, or a list of independent ones, whose draws `f` gets as a vector.
            A simulator needs none.
        n: The number of samples (default 1e6). With a tolerance, the most to take (default 1e9).
        rtol: Stop once the standard error is at most `rtol * abs(value)`.
        atol: Stop once the standard error is at most `atol`.
        method: "plain", "antithetic", "stratified", "neyman", "latin_hypercube", "sobol", "halton",
            an object from `gpusim.methods`, or a list of these to combine.
        controls: Control variates, as `(function, mean)` pairs or `gpusim.methods.Control` objects.
        derivatives: Paths of settings, such as "inputs.0.loc" or "args.0", or pairs of them for
            second derivatives. Each gives an `Estimate` in the result's `derivatives`, under its
            path, or under its key if this is a dict. The call then runs in float64.
        args: Further arguments, such as data, for `f` and for any control or conditional.
        vectorized: Whether those functions take many draws at once, along a first axis.
        max_steps: The most trips that a simulator may make round one loop, or the most draws if it
            runs as plain Python. A longer trial is an error.
        checkpoint, client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context = RunContext(seed, backend, dtype, progress, checkpoint, client)
    plan = ReductionPlan.of(method, controls)
    stopping = Stopping(n, rtol, atol, plan.usual_count)
    requests = requests_of(context, derivatives)

    # 1. Trace `f`, and check it at the first few draws.
    source = driver.source_of(context, f, inputs, args, max_steps)
    points = driver.typical_points(context, source)

    def model_of(name: str, function: Any) -> CompiledModel:
        return driver.model_of_draws(context, name, function, source, points, args, vectorized)

    # 2. Average it until the rule is met, plainly or with each technique applied in turn.
    mean = Mean(context, source, points, model_of)
    integrand = mean.integrand("f", f)
    model = ModelWithArguments(f, args, has_point=inputs is not None)
    movable = MovableModel(context, model, inputs, source, points, vectorized)
    slopes = mean.derivatives(integrand, movable, requests, plan)
    if plan.is_plain:
        return Estimate(**mean.plain(integrand, stopping, slopes))
    return ReducedEstimate(**mean.reduced(integrand, stopping, plan, slopes))


@hides_from_traces("points")
@dataclass
class Mean:
    """This averages functions of a source's draws, and gives the fields of a result."""

    context: RunContext
    source: Distribution
    # Typical draws.
    points: np.ndarray
    # From a user's function and its name.
    model_of: Callable[[str, Any], CompiledModel]

    def integrand(self, name: str, function: Any) -> Integrand:
        integrand = Integrand(self.model_of(name, function), self.points, may_shift=True)
        at_bounds = driver.mass_at_bound_warnings(self.source, self.points, integrand.function)
        self.context.warn_of(*integrand.warnings, *at_bounds)
        return integrand

    def derivatives(
        self,
        f: Integrand,
        movable: Movable,
        requests: dict[Any, tuple[str, ...]],
        plan: ReductionPlan,
    ) -> Derivatives | None:
        """Return the estimators of these derivatives, for samples that are placed as planned."""
        if not requests:
            return None
        randomness, payoff = Randomness.by_index(), payoff_of(f)
        if plan.design or plan.is_antithetic:
            check_has_scores(self.source)
            randomness = Randomness.by_scores(KernelView(self.source).score_count)
        family = Family(self.context, movable, randomness, self.source, payoff, self.points)
        baseline, is_steep = typical_value(payoff, self.points), hides_a_jump(payoff, self.points)
        return Derivatives(family, requests, baseline, is_steep=is_steep)

    def plain(
        self, f: Integrand, stopping: Stopping, derivatives: Derivatives | None = None
    ) -> dict[str, Any]:
        context = self.context
        together = PlainMean(self.source, f, context.dtype, derivatives)
        is_wide = derivatives is not None and derivatives.size >= FEWEST_FOR_BATCHES
        is_apart = is_wide and context.planned_route != "python"
        estimator = PlainMean(self.source, f, context.dtype) if is_apart else together
        with context.running(0, "samples") if is_apart else contextlib.nullcontext():
            mean, summary = driver.run_estimator(context, stopping, estimator)
            count = int(summary.count)
            slopes = mean.replicates
            if is_apart:
                slopes = batch_means(context, lambda s: together.with_slopes(s)[1], count)
        context.warn_of(*stopping.warnings(mean.value, mean.stderr, count, context.interrupted))
        context.warn_of(*mean.warnings)
        found = found_derivatives(derivatives, slopes)
        return driver.estimate_fields(context, mean, count) | derivative_fields(
            context, found, count
        )

    def reduced(
        self,
        f: Integrand,
        stopping: Stopping,
        plan: ReductionPlan,
        derivatives: Derivatives | None = None,
    ) -> dict[str, Any]:
        numbered = enumerate(plan.controls)
        functions = [self.integrand(f"controls[{i}]", c.function) for i, c in numbered]
        conditional = (
            None if plan.conditional is None else self.integrand("conditional", plan.conditional)
        )
        controls = Controls(plan.controls, functions) if functions else None
        sampler = Sampler(self.source, f, conditional, controls, plan.is_antithetic, derivatives)
        return ReducedMean(self.context, sampler, plan.design, stopping, self.points).run()[0]


class PlainMean:
    def __init__(
        self,
        source: Distribution,
        integrand: Integrand,
        dtype: np.dtype,
        derivatives: Derivatives | None = None,
    ) -> None:
        self._source, self._integrand, self._dtype = source, integrand, dtype
        self._derivatives = derivatives

    def with_slopes(self, stream: Stream) -> tuple[Array, dict[str, Array]]:
        """Return a sample's value, which is NaN if it fails, and the terms of its derivatives."""
        assert self._derivatives is not None
        payoff, view = payoff_of(self._integrand), KernelView(self._source)
        return self._derivatives.at(stream.sample_index, lambda: payoff(view.draw(stream)))

    def observe(self, stream: Stream) -> Observation:
        if self._derivatives is not None:
            own, slopes = self.with_slopes(stream)
            terms = {name: Term(each) for name, each in ({"f": own} | slopes).items()}
            return Observation(terms, ~np.isfinite(own).all())
        value, is_invalid = self._integrand.evaluate(KernelView(self._source).draw(stream))
        return Observation({"f": Term(value.astype(self._dtype))}, is_invalid)

    def failed_point(self, stream: Stream) -> Array:
        return KernelView(self._source).draw(stream)

    def explain_failure(self, point: np.ndarray) -> str | None:
        return self._integrand.explain_failure(point)

    def conclude(self, replicates: Summary) -> MeanEstimate:
        summary, integrand = pooled(replicates), self._integrand
        moments, count = summary.moments["f"], int(summary.count)
        scaled = mean_of(moments, count, self._dtype, is_exact=integrand.constant_parts)
        mean = in_plain_units(scaled, moments.exponent)
        value = mean.value + integrand.offset
        if integrand.is_constant:
            return MeanEstimate(value, np.zeros_like(value), mean.interval, [])
        is_blind = (moments.largest == 0) & ~integrand.constant_parts
        stderr = np.where(is_blind, integrand.usual_size / count, mean.stderr)
        interval = BinomialInterval(count) if integrand.is_indicator else mean.interval
        is_settled = mean.is_settled and (integrand.is_indicator or not is_blind.any())
        return MeanEstimate(value, stderr, interval, mean.warnings, bool(is_settled))


@falling_back
def sample(
    dist: Any,
    n: int,
    *,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> np.ndarray:
    """Draw `n` independent samples, as an array of shape `(n, ...)`, of integers if discrete.

    For one seed, a larger `n` only adds rows, and they are the draws that `expectation` averages.

    Args:
        dist: A distribution, or a list of independent ones.
        n: The number of draws.
        client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context = RunContext(seed, backend, dtype, progress, client=client)
    distribution, n = as_distribution("dist", dist), checks.count("n", n, least=0)
    with context.running(n, "samples"):
        samples = draw_samples(context, KernelView(distribution).draw, range(n))
    context.warn_if_cut_short(len(samples), n, "draws")
    KernelView(distribution).check_draws(samples)
    if np.isnan(samples).any():
        raise driver.invalid_draws(distribution)
    if not distribution.is_discrete:
        return samples
    if not (np.abs(samples) < 2.0**63).all():
        raise ValueError(f"{distribution!r} gave a draw that is too large for an integer")
    return samples.astype(np.int64)


def samples_needed(
    pilot: Any, *, rtol: float | None = None, atol: float | None = None, level: float | None = None
) -> int:
    """Return the `n` at which the error falls to a tolerance, by the central limit theorem.

    Args:
        pilot: The `Estimate` from a shorter run by the same method, or the probability of an event
            that is to be counted in plain draws. Sobol and Halton points need fewer than this says.
            For a quantile, give a pilot at one level, since its `n` counts for each.
        rtol, atol: The error is to be at most `max(atol, rtol * abs(value))`, in every component.
        level: With a level such as 0.95, the error is the half-width of that interval. Without, it
            is the standard error, as in the estimators' own `rtol` and `atol`.
    """
    if rtol is None and atol is None:
        raise ValueError("give rtol, atol or both")
    relative = 0.0 if rtol is None else checks.positive("rtol", rtol)
    absolute = 0.0 if atol is None else checks.positive("atol", atol)
    level = None if level is None else checks.fraction("level", level, 0.95)
    if isinstance(pilot, Estimate):
        value = pilot.value
        error = pilot.stderr
        fixed = EstimateDetails.of(pilot).pilots
        count = pilot.n - EstimateDetails.of(pilot).pilots
    else:
        value = checks.finite_array("pilot", pilot)
        if not np.all((value > 0) & (value < 1)):
            raise ValueError(
                f"pilot must be an Estimate, or a probability inside (0, 1), not {pilot!r}"
            )
        error, fixed, count = np.sqrt(value * (1 - value)), 0, 1
    widths = 1 if level is None else special.ndtri((1 + level) / 2)
    with np.errstate(all="ignore"):
        ratios = widths * np.divide(error, np.maximum(absolute, relative * np.abs(value)))
        needed = count * float(np.max(np.where(error == 0, 0, ratios)) ** 2)
    if not (math.isfinite(needed) and count):
        raise ValueError(
            "the pilot gives no scale to plan by, since its value is zero or its error is only a "
            "bound; run a longer pilot, or give atol"
        )
    # Rounding must not lift a whole number to the next.
    return fixed + max(math.ceil(needed * (1 - 1e-12)), 2)
