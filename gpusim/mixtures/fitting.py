"""`fit_normal` and `fit_poisson` return a fitted mixture."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..dist import Mixture, MultivariateNormal, Normal, Poisson
from ..engine import checks
from ..engine.context import RunContext
from ..engine.fallback import falling_back
from ..engine.results.estimate import Estimate
from ..engine.results.formatting import Report, ReportRows, with_error
from ..engine.results.intervals import ComponentIntervals, Interval, LogInterval, StudentInterval
from ..engine.results.result import TabulatedResult
from .families import COVARIANCES, Arrays, NormalFamily, PoissonFamily
from .posterior import SpanningInterval
from .search import Optimum, best_of_starts


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MixtureFit(TabulatedResult):
    """This is the highest optimum that any start reached. Nothing proves that there is none higher.

    Components come first in each array, in order of their means, or of the first coordinates of
    those. Errors say how far the fit would move with new data from such a mixture.

    Attributes:
        weights: An `Estimate` of each component's probability.
        means: An `Estimate` of each component's mean.
        distribution: The fitted `gs.dist.Mixture`.
        log_likelihood: That of the data under it.
        bic: Schwarz's criterion, which is lower for a better number of components.
        converged: Whether the best start met the tolerance.
        hits: How many starts reached this optimum.
        collapsed: How many starts were given up because a component collapsed.
        log_likelihoods: Where each start ended, with NaN for those that collapsed.
        history: The log-likelihood of the best start at each of its iterations.
        warnings, seed, backend, route, interrupted: The record of the run.
    """

    weights: Estimate
    means: Estimate
    distribution: Mixture
    log_likelihood: float
    bic: float
    converged: bool
    hits: int
    collapsed: int
    log_likelihoods: np.ndarray
    history: np.ndarray

    _shown: ClassVar[tuple[str, ...]] = ("means",)

    def responsibilities(self, data: Any) -> np.ndarray:
        """Return the chance that each observation came from each component, on a last axis."""
        mixture, values = self.distribution, checks.finite_array("data", data)
        logs = [component.logpdf(values) for component in mixture.components]
        joint = np.stack(logs, axis=-1) + np.log(self.weights.value)
        if not np.isfinite(joint.max(axis=-1)).all():
            raise ValueError("data holds a value that none of the components can give")
        return special.softmax(joint, axis=-1)

    def _facts(self) -> str:
        return (
            f"components={len(self.weights.value)}, log_likelihood={self.log_likelihood:.4f}, "
            f"hits={self.hits:,} of {len(self.log_likelihoods):,}"
        )

    def _report(self) -> Report:
        """The report has a row for each coordinate of each component."""
        places = list(np.ndindex(self.means.value.shape))

        def row(at: int) -> list[str]:
            component, *coordinate = place = places[at]
            weight = with_error(self.weights.value[component], self.weights.stderr[component])
            estimates = (getattr(self, name) for name in self._shown)
            figures = (with_error(each.value[place], each.stderr[place]) for each in estimates)
            return [f"{component}{coordinate or ''}", "" if any(coordinate) else weight, *figures]

        return Report(
            f"log-likelihood {self.log_likelihood:.4f}, bic {self.bic:.2f}, reached by "
            f"{self.hits:,} of {len(self.log_likelihoods):,} starts",
            ReportRows(["component", "weights", *self._shown], len(places), row),
        )


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class NormalMixtureFit(MixtureFit):
    """This is a `MixtureFit` of normal components.

    Attributes:
        stds: An `Estimate` of the standard deviations, in the shape of `means`.
        covariances: An `Estimate` of each component's matrix, or of its variance if the data are
            single numbers.
    """

    stds: Estimate
    covariances: Estimate

    _shown = ("means", "stds")


# The logarithms of their probabilities would round by more than the gains that EM looks for.
_LARGEST_COUNT = 10**12


@falling_back
def fit_normal(
    data: Any,
    components: int,
    *,
    covariance: str = "full",
    starts: int = 64,
    iterations: int = 10_000,
    tolerance: float = 1e-8,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> NormalMixtureFit:
    """Fit a mixture of normal distributions by maximum likelihood, with EM from many starts.

    Dempster, Laird and Rubin (1977). The likelihood grows without limit as a component shrinks onto
    a few points, so a start that goes that way is given up.

    Args:
        data: Numbers, or a row for each observation with up to 32 columns.
        components: How many to fit.
        covariance: "full" for a matrix each, "diagonal" for no correlations, or "shared" for one
            matrix, or one variance, that all components have.
        starts: The number of random starts.
        iterations: The most that any start may take.
        tolerance: A start stops when it has less log-likelihood than this left to gain.
        client, seed, backend, dtype, progress: See `help(gpusim)`. In float32, float64 finishes the
            climb.
    """
    context = RunContext(seed, backend, dtype, progress, client=client)
    values = _read(data, most_axes=2)
    checks.choice("covariance", covariance, COVARIANCES)
    family = NormalFamily(values.reshape(len(values), -1), covariance)
    best = best_of_starts(context, family, components, starts, iterations, tolerance)
    count, unit, freedom = len(best.parameters["weights"]), family.unit, len(values) - 1
    shape, full = (count, *values.shape[1:]), (count, len(unit), len(unit))

    def of_columns(each: np.ndarray) -> np.ndarray:
        """Return a figure for every component, in the shape that the data ask for."""
        return np.broadcast_to(each, each.shape[:-2] + full[:2]).reshape(each.shape[:-2] + shape)

    def of_pairs(each: np.ndarray) -> np.ndarray:
        first = each.shape[:-3]
        return np.broadcast_to(each, first + full).reshape(first + shape + shape[1:])

    def variances(each: Arrays) -> np.ndarray:
        return of_columns(np.diagonal(each["covariances"], axis1=-2, axis2=-1))

    @np.errstate(over="ignore")
    def matrices(each: Arrays) -> np.ndarray:
        return of_pairs(each["covariances"] * np.outer(unit, unit))

    estimate = _estimator(context, best)
    plain = StudentInterval(freedom)
    positive = LogInterval(freedom)
    units, centres = of_columns(unit), of_columns(family.centre)
    errors = units * of_columns(best.errors["means"])
    means = estimate(lambda each: centres + units * of_columns(each["means"]), errors, plain)
    std_errors = units * (variances(best.errors) / (2 * np.sqrt(variances(best.parameters))))
    stds = estimate(lambda each: units * np.sqrt(variances(each)), std_errors, positive)
    by_place = ComponentIntervals((plain, positive), of_pairs(np.eye(len(unit), dtype=int)))
    covariances = estimate(matrices, matrices(best.errors), by_place)
    kind, spreads = (Normal, stds) if values.ndim == 1 else (MultivariateNormal, covariances)
    shared = _shared_fields(context, best, list(map(kind, means.value, spreads.value)), freedom)
    return NormalMixtureFit(means=means, stds=stds, covariances=covariances, **shared)


@falling_back
def fit_poisson(
    data: Any,
    components: int,
    *,
    starts: int = 64,
    iterations: int = 100_000,
    tolerance: float = 1e-8,
    client: Any = None,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> MixtureFit:
    """Fit a mixture of Poisson distributions by maximum likelihood, with EM from many starts.

    Dempster, Laird and Rubin (1977).

    Args:
        data: The counts, one for each observation.
        components: How many to fit.
        starts, iterations, tolerance: As for `fit_normal`.
        client, seed, backend, dtype, progress: See `help(gpusim)`. In float32, float64 finishes the
            climb.
    """
    context = RunContext(seed, backend, dtype, progress, client=client)
    values = _read(data, most_axes=1)
    if (is_bad := (values < 0) | (values > _LARGEST_COUNT) | (values != np.floor(values))).any():
        raise ValueError(
            f"data must be whole numbers from 0 to {_LARGEST_COUNT:.0e}, and "
            f"data[{is_bad.argmax()}] is {values[is_bad][0]:g}"
        )
    best = best_of_starts(context, PoissonFamily(values), components, starts, iterations, tolerance)
    means, freedom = best.parameters["means"], len(values) - 1
    mean_estimate = _estimator(context, best)(
        itemgetter("means"), best.errors["means"], LogInterval(freedom)
    )
    shared = _shared_fields(context, best, list(map(Poisson, means)), freedom)
    return MixtureFit(means=mean_estimate, **shared)


def _read(data: Any, most_axes: int) -> np.ndarray:
    values = checks.finite_array("data", data)
    if not 1 <= values.ndim <= most_axes or len(values) < 2:
        kind = "a number" if most_axes == 1 else "a number or a row"
        raise ValueError(
            f"data must have {kind} for each of at least 2 observations, not shape {values.shape}"
        )
    return values


def _estimator(
    context: RunContext, best: Optimum
) -> Callable[[Callable[[Arrays], Any], Any, Interval], Estimate]:
    """Return a function that estimates a figure of the parameters, with any leading axes."""
    return lambda figure, stderr, normal: Estimate(
        value=np.array(figure(best.parameters)),
        stderr=np.array(stderr),
        n=best.evaluations,
        _interval=normal if best.draws is None else SpanningInterval(normal, figure(best.draws)),
        **context.record(),
    )


def _shared_fields(
    context: RunContext, best: Optimum, components: list, freedom: int
) -> dict[str, Any]:
    weights = _estimator(context, best)(
        lambda each: each["weights"] / each["weights"].sum(axis=-1, keepdims=True),
        best.errors["weights"],
        LogInterval(freedom, of_odds=True),
    )
    distribution = Mixture(components, weights.value)
    return {"weights": weights, "distribution": distribution, **best.fields, **context.record()}
