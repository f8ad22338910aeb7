"""An integral over a box, which may be unbounded, is a mean over the draws of an adapted grid."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..compiler import Array, argument, arguments
from ..dist.normal import Normal
from ..engine import checks
from ..engine.context import RunContext
from ..engine.model import CompiledModel, describe_point
from ..engine.numerics import one_thread, rounding_warning
from ..engine.phases import resumable
from ..engine.results.estimate import plain
from .driver import MOST_SEARCHED_DIMENSIONS, Integrand, Stopping, typical_points
from .grid_adaptation import GridAdaptation
from .integration_grid import FARTHEST, finest_step, mapped
from .reduction.options import ReductionPlan
from .reduction.reduced import ReducedEstimate, ReducedMean
from .reduction.samples import Sampler

_FEWEST_FOR_SOBOL = 128


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class IntegralEstimate(ReducedEstimate):
    """This is a `ReducedEstimate`, whose gains are over independent draws from the same grid.

    Attributes:
        ess: The effective number of points, sum(y)**2 / sum(y**2) for y = f / density.
        pareto_k: The tail index of y. Above 0.5 its variance is infinite.
    """

    ess: Any
    pareto_k: float


@resumable("integrate")
def integrate(
    f: Callable[..., Any],
    bounds: Any,
    *,
    n: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: Any = "auto",
    args: Sequence[Any] = (),
    vectorized: bool = False,
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> IntegralEstimate:
    """Integrate `f(x, *args)` over an interval or a box, either of which may be unbounded.

    Pilot runs search many scales for where `f` lies, and fit a grid to it (Lepage, 1978). A box on
    which `f` varies little is sampled evenly. A narrow peak that `f` gives no slope towards can be
    missed.

    Args:
        f: A NumPy function of one point. It returns a number or an array.
        bounds: A pair `(low, high)`, and `f` gets a number; or a list of pairs, and `f` gets a
            vector. An open end is None or infinity.
        n, rtol, atol: As for `expectation`. `n` includes the pilots.
        method: As for `expectation`, for the points on the grid. "auto" is "sobol".
        args: Further arguments for `f`, such as data.
        vectorized: Whether `f` takes many points at once, along a first axis.
        checkpoint, client, seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context = RunContext(seed, backend, dtype, progress, checkpoint, client)
    stopping = Stopping(n, rtol, atol)
    if isinstance(method, str) and method == "auto":
        method = "sobol" if stopping.budget >= _FEWEST_FOR_SOBOL else "plain"
    plan = ReductionPlan.of(method)
    if plan.conditional is not None:
        raise ValueError("RaoBlackwell needs a distribution to condition on; use expectation")
    pairs, shape = _checked_bounds(bounds, context.dtype)
    checks.dimensions("bounds", len(pairs), MOST_SEARCHED_DIMENSIONS, "; use expectation")

    # 1. Trace `f`, and check it at ordinary points of the box.
    source = Normal(np.zeros(len(pairs)))
    scores = typical_points(context, source)
    points = _natural_points(scores, pairs).reshape(-1, *shape)
    is_vectorized = checks.flag("vectorized", vectorized)
    model = CompiledModel(context, "f", f, points, args, vectorized=is_vectorized)
    integrand = Integrand(model, points, may_shift=False, errors_as_nan=True)
    context.warn_of(*integrand.warnings)

    # 2. Adapt a grid to it in pilot runs, and average it over fresh draws of that grid.
    adaptation = GridAdaptation(context, integrand, pairs, shape)
    with context.running(0, "samples"), one_thread():
        adaptation.run(stopping.budget)
        quotient: Any = _OverDensity(integrand, adaptation, shape, context.dtype)
        label = ("unit", adaptation.evaluations)
        quotient.exponent = context.phases.agreed(label, quotient.exponent)
        sampler = Sampler(source, quotient, None, None, plan.is_antithetic)
        mean = ReducedMean(context, sampler, plan.design, stopping, scores, adaptation.evaluations)
        fields, ess, pareto_k = mean.run()

    # 3. Warn of whatever the grid could not reach.
    if adaptation.missed_peak is not None:
        context.warn(
            "missed_peak",
            f"f has a peak near {describe_point(adaptation.missed_peak)} that the points seldom "
            "reach, so the value may be too small; split the bounds between the peaks",
        )
    if adaptation.overflow is not None:
        context.warn(
            "not_finite_far_out",
            f"f is not finite as far out as {describe_point(adaptation.overflow)}, well past where "
            "it has died out, and was taken as zero there",
        )
    if np.any(adaptation.unresolved * np.abs(fields["value"]) > fields["stderr"]):
        context.warn(
            "may_diverge",
            f"the integral may diverge: part of it lies beyond {FARTHEST:g}, or nearer to an end "
            f"than {context.dtype} can tell, and was left out; change the variable",
        )
    # Rounding moves the ends of the box, and so changes its volume.
    finite = pairs[np.isfinite(pairs).all(axis=1)]
    share = np.sum(np.abs(finite.astype(context.dtype) - finite) / np.diff(finite))
    if np.any(share * np.abs(fields["value"]) > fields["stderr"]):
        context.warn_of(rounding_warning("the bounds"))
    return IntegralEstimate(**fields | context.record(), ess=plain(ess), pareto_k=pareto_k)


def _checked_bounds(bounds: Any, dtype: np.dtype) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return a row for each axis, and the shape of the point that `f` gets."""
    table = np.array(bounds, dtype=object)
    if table.shape[-1:] != (2,) or table.ndim > 2 or any(np.ndim(end) for end in table.flat):
        raise ValueError(
            f"bounds must be a pair (low, high) or a list of such pairs, not {bounds!r}"
        )
    filled = np.where(np.equal(table, np.array(None)), [-math.inf, math.inf], table)
    pairs = checks.real_array("bounds", filled.tolist()).reshape(-1, 2)
    for number, (low, high) in enumerate(pairs):
        name = f"bounds[{number}]" if table.ndim == 2 else "bounds"
        if not low < high:
            raise ValueError(f"{name} must have low below high, and is ({low:g}, {high:g})")
        ends = [abs(end) for end in (low, high) if math.isfinite(end)]
        if ends and (max(ends) > FARTHEST / 1e3 or high - low < 16 * finest_step(max(ends), dtype)):
            raise ValueError(
                f"{dtype} cannot resolve {name} = ({low:.17g}, {high:.17g}); shift or rescale the "
                "variable, and write an open end as None"
            )
    return pairs, table.shape[:-1]


def _natural_points(scores: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Return ordinary points inside the bounds, at which to check `f` before it is compiled."""
    low, high = pairs.T
    with np.errstate(invalid="ignore"):
        between = low + (high - low) / (1 + np.exp(scores))
        one_sided = np.where(np.isinf(low), high - np.exp(scores), low + np.exp(scores))
    finite_ends = np.isfinite(pairs).sum(axis=1)
    return np.choose(finite_ends, [scores, one_sided, between]).astype(scores.dtype)


class _OverDensity:
    """The mean of this function of normal scores is the integral, in units that keep it near 1."""

    is_indicator = False
    offset = 0.0
    constant_parts = np.False_
    # An integrand that was only ever zero could hold any mass elsewhere.
    usual_size = math.inf

    def __init__(
        self, f: Integrand, adaptation: GridAdaptation, shape: tuple[int, ...], dtype: np.dtype
    ) -> None:
        self._f, self._point_shape, self.shape = f, shape, f.shape
        self.explain_failure = f.explain_failure
        self._tables, self._live = adaptation.grid.tables(dtype), adaptation.live
        self.exponent = np.rint(adaptation.log_scales / math.log(2)).reshape(f.shape)
        is_even = all(len(axis.edges) == 2 for axis in adaptation.grid.axes)
        self.is_constant, self.may_jump = f.is_constant and is_even, f.may_jump or not is_even

    def _mapped(self, scores: Array) -> tuple[Array, Array]:
        return mapped(arguments(self._tables), scores)

    def argument(self, scores: Array) -> Array:
        return self._mapped(scores)[0].reshape(self._point_shape)

    def evaluate(self, scores: Array) -> tuple[Array, Array]:
        x, log_volume = self._mapped(scores)
        value, is_invalid = self._f.evaluate(x.reshape(self._point_shape))
        low, high = argument(self._live, x.dtype)
        log_unit = argument(self.exponent * math.log(2), x.dtype)
        # In two halves, since either factor alone may be beyond the range of a float.
        half = np.exp(0.5 * (log_volume - log_unit))
        quotient = np.where(is_invalid | (value == 0), 0, value.astype(x.dtype) * half * half)
        return quotient, (is_invalid & ~np.any((x < low) | (x > high))) | np.any(np.isinf(quotient))
