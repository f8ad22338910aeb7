"""The annealing path holds the densities between the prior, at beta = 0, and the posterior.

A prior may have mass nearer to an end of its support than floats can resolve, as Gamma(0.001,
0.001) has half of its own. Its draws then land on the last float, while a local step, which moves
on the whole line, sees next to no mass beyond that float. The rungs would disagree, and the
evidence be wrong. So on the line both are given the tail that they lack: that of the power law
which the density follows at the end.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..compiler import FLOAT64, Array, TracedFunction, TraceError
from ..dist.base import Distribution, KernelView
from ..dist.compound import support_of
from ..dist.convert import Independent, as_distribution, describes_distribution
from ..engine.context import RunContext
from ..engine.lane_map import RowMap, draw_samples
from ..engine.numerics import LogDensity
from ..engine.random import Stream, StreamDomain
from ..engine.trace_cache import hides_from_traces
from ..samplers.kernel import Point, Target
from ..samplers.space import Bounds, Space, model_on


def read_prior(name: str, prior: Any) -> tuple[Distribution, Space]:
    """A dict names the unknowns. Each is bounded as its distribution is."""
    if isinstance(prior, Mapping):
        if not prior or not all(isinstance(key, str) for key in prior):
            raise TypeError(f"{name} must have a string for each key, and at least one: {prior!r}")
        parts = {key: _proper(f"{name}[{key!r}]", each) for key, each in prior.items()}
        whole: Distribution = Independent(list(parts.values()))
        space = Space.of({key: each.shape for key, each in parts.items()})
    else:
        whole = _proper(name, prior)
        space = Space.of(whole.shape)
    if KernelView(whole).dimension < space.size:
        raise ValueError(
            f"{name} ties its coordinates to a fixed sum, which a local step cannot keep; for a "
            "Dirichlet, give independent Gamma(alpha) and divide by their sum in your function"
        )
    space.bounds.low[:], space.bounds.high[:] = support_of(whole)
    space.bounds.is_discrete[:] = KernelView(whole).discrete_parts.ravel()
    return whole, space


def _proper(name: str, prior: Any) -> Distribution:
    if not describes_distribution(prior):
        raise TypeError(
            f"{name} must be a distribution, not a function: the ladder draws from it, and with an "
            "improper or unnormalised prior there is no evidence. Add the function to the "
            "log-likelihood, and give that sum with reference= a distribution that covers it."
        )
    return as_distribution(name, prior)


_NEGLIGIBLE_MASS = 1e-7
# The power is measured between the last float and one that is this many times further in.
_BASELINE = 16.0


class UnderflowTails:
    """Each array has axes (end, coordinate). Where nothing underflows, the edge is not reached."""

    def __init__(
        self, prior: Distribution, bounds: Bounds, typical: np.ndarray, dtype: np.dtype
    ) -> None:
        shape = (2, len(bounds.low))
        self._last, self._edge = np.full(shape, np.nan, dtype), np.zeros(shape, dtype)
        self._outward, self._power = np.zeros(shape, dtype), np.ones(shape, dtype)
        for element, mass, last, end in KernelView(prior).masses_at_bounds(dtype):
            if mass <= _NEGLIGIBLE_MASS or not bounds.is_transformed[element] or math.isinf(end):
                continue
            points = np.tile(typical.astype(float), (2, 1))
            points[:, element] = end + (float(last) - end) * np.array([1, _BASELINE])
            outer, inner = (
                KernelView(prior).joint_logpdf(each.reshape(prior.shape)) for each in points
            )
            edges, at = bounds.unconstrain(points)[:, element], (int(last < end), element)
            self._last[at], self._edge[at] = last, edges[0]
            self._outward[at] = np.sign(edges[0] - edges[1])
            self._power[at] = 1 + (inner - outer) / math.log(_BASELINE)

    def spread(self, values: Array, position: Array, stream: Stream) -> Array:
        """Return the position of a draw, moved into the tail if it landed on a last float."""
        if self._outward.any():
            depth = stream.exponential(position.shape)
            steps = self._outward / self._power
            for last, edge, stride in zip(self._last, self._edge, steps, strict=True):
                position = np.where(values == last, edge + stride * depth, position)
        return position

    def lift(self, position: Array) -> Array | float:
        """Return what to add to the log-density, whose Jacobian alone falls as the first power."""
        if not self._outward.any():
            return 0.0
        depths = np.maximum(self._outward * (position - self._edge), 0)
        return np.sum((1 - self._power) * depths)


_TYPICAL_POINTS = 16


class LogDensityTerms(NamedTuple):
    """At a position, the log-density of a rung is `base + beta * level`."""

    # The log of the prior, with the Jacobian of the bounds.
    base: Array
    # The log-likelihood.
    level: Array


@hides_from_traces("typical")
class AnnealingPath:
    """With a reference in place of a prior, the likelihood is the density's ratio to it."""

    def __init__(
        self,
        context: RunContext,
        function: Callable[..., Any],
        prior: Any,
        args: Sequence[Any],
        *,
        chains: int,
        is_reference: bool,
        vectorized: bool,
    ) -> None:
        self._context, self._chains, self.is_reference = context, chains, is_reference
        self.prior_name = "reference" if is_reference else "prior"
        self.prior, self.space = read_prior(self.prior_name, prior)
        self._log_prior = TracedFunction.of(KernelView(self.prior).joint_logpdf, self.prior.shape)
        self.typical = self._on_host(
            lambda s: KernelView(self.prior).draw(s).ravel(), range(_TYPICAL_POINTS)
        )
        bounds = self.space.bounds
        self._underflow = UnderflowTails(self.prior, bounds, self.typical[0], context.dtype)
        typical = self.typical.reshape(-1, *self.space.shape)
        self._model = model_on(self.space, context, "loglik", function, typical, args, vectorized)
        self.density = LogDensity("loglik", self._model.graph, typical, context.phases)
        self._why_no_gradient = "it would need more memory than a lane has"

    def values(self, position: Array) -> Array:
        return self.space.bounds.constrain(position)[0]

    def draw(self, stream: Stream) -> Array:
        """Return the position of a draw from the prior."""
        values = KernelView(self.prior).draw(stream).ravel()
        position = self.space.bounds.unconstrain(values).astype(stream.dtype)
        return self._underflow.spread(values, position, stream)

    def draws(self, indices: range) -> np.ndarray:
        return self._on_host(self.draw, indices)

    def _on_host(self, draw: Callable[[Stream], Array], indices: range) -> np.ndarray:
        return draw_samples(self._context.on_host(), draw, indices, StreamDomain.PILOT)

    def terms(self, position: Array) -> LogDensityTerms:
        values, log_jacobian = self.space.bounds.constrain(position)
        log_prior = self._log_prior(values.reshape(self.prior.shape)).astype(position.dtype)
        level = self.density(values.reshape(self.space.shape))
        level = level - log_prior if self.is_reference else level
        base = log_prior + log_jacobian + self._underflow.lift(position)
        # Where the prior has no mass, the user's function need not be defined.
        is_inside = np.isfinite(base)
        inside_base = np.where(is_inside, base, -math.inf)
        return LogDensityTerms(inside_base, np.where(is_inside, level, -math.inf))

    def target(self, beta: Array | float) -> Target:
        """Return the target at a positive beta. A point's `extra` is its `LogDensityTerms`."""

        def evaluate(position: Array) -> tuple[Array, LogDensityTerms]:
            terms = self.terms(position)
            return terms.base + beta * terms.level, terms

        return Target(self.space, evaluate)

    def _row_map(self, function: Callable[[Array], Any], dtype: np.dtype) -> RowMap:
        size, lanes = self.space.size, self._chains
        return RowMap("start", self._context, lambda row, _: function(row), size, dtype, lanes)

    @cached_property
    def terms_at(self) -> Callable[[np.ndarray], LogDensityTerms]:
        """Return the map of plain positions, in rows, rounded as the ladders will round them."""
        return self._row_map(self.terms, self._context.dtype)

    @cached_property
    def precise_terms_at(self) -> Callable[[np.ndarray], LogDensityTerms]:
        return self._row_map(self.terms, FLOAT64)

    @cached_property
    def slopes_at(self) -> Callable[[np.ndarray], Point]:
        """Return the map to the posterior's points, with their gradients."""
        return self._row_map(self.target(1.0).with_gradient, FLOAT64)

    def has_gradient(self) -> bool:
        try:
            self.density.differentiate_by(self._model.linked_derivative)
            TracedFunction.of(
                lambda position: self.target(1.0).with_gradient(position).gradient,
                (self.space.size,),
            )
        except TraceError as error:
            self._why_no_gradient = str(error)
            return False
        return True

    def warn_of_lost_gradient(self) -> None:
        self._model.warn_of_lost_gradient(self._why_no_gradient)

    def call(self, values: np.ndarray) -> float:
        """Call the user's function itself, and so raise what that raises."""
        return self._model.value_at_failure(values.reshape(self.space.shape)).item()
