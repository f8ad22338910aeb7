"""A directed jump maps one model's values and auxiliary draws to a proposal in another model."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .. import compiler
from ..chains.posterior import near
from ..compiler import FLOAT64, LARGEST_MATRIX, Array, TracedFunction, TraceError, routine
from ..dist.base import Distribution, KernelView
from ..dist.convert import as_distribution, describes_distribution
from ..engine.random import Stream, key_parameter
from ..samplers.random import Random, stream_of
from ..samplers.space import Space
from ..samplers.user_proposals import UserDistribution, trace_user_code
from .models import TracedModel


def as_function(auxiliary: Any) -> Callable[[Any], Any]:
    return (lambda _: auxiliary) if describes_distribution(auxiliary) else compiler.adapt(auxiliary)


class AugmentedSpace:
    """`auxiliary` is a function from the model's values to the distribution of the draws."""

    def __init__(
        self, traced_model: TracedModel, name: str, auxiliary: Callable[[Any], Any] | None
    ) -> None:
        self.traced_model, self._name, self._auxiliary = traced_model, name, auxiliary
        self.space = traced_model.space
        self.draws = Space.of((0,)) if auxiliary is None else self._space_of_draws(auxiliary)
        self.is_discrete = np.append(self.space.bounds.is_discrete, self.draws.bounds.is_discrete)
        self.size = len(self.is_discrete)

    def _space_of_draws(self, auxiliary: Callable[[Any], Any]) -> Space:
        laws: dict[Any, Distribution] = {}

        def look(x: Any, _: Random) -> tuple:
            returned = auxiliary(x)
            named = returned if isinstance(returned, Mapping) else {None: returned}
            laws.update({key: as_distribution(self._name, each) for key, each in named.items()})
            return ()

        values = self.space.unpack(routine.parameter("x", (self.space.size,), FLOAT64))
        stream = Stream(key_parameter(), routine.lane(), routine.lane(), FLOAT64)
        trace_user_code(self._name, look, values, Random(stream))
        shapes = {key: law.shape for key, law in laws.items()}
        space = Space.of(shapes.get(None, shapes))
        if sum(KernelView(law).dimension for law in laws.values()) < space.size:
            raise ValueError(
                f"{self._name} ties its draws to a fixed sum, so they have no density; for a "
                "Dirichlet, draw from Beta or Gamma and make the shares in the map"
            )
        is_discrete = [np.ravel(KernelView(e).discrete_parts) for e in laws.values()]
        space.bounds.is_discrete[:] = np.hstack(is_discrete)
        return space

    def _with_law(
        self, values: Array, random: Random, use: Callable[[UserDistribution, Random], Array]
    ) -> Array:
        def apply(x: Any, inner: Random) -> Array:
            assert self._auxiliary is not None
            return use(UserDistribution(self._name, self._auxiliary(x), self.draws), inner)

        return trace_user_code(self._name, apply, self.space.unpack(values), random)

    def completed(self, values: Array, random: Random) -> Array:
        """Return the model's values, with fresh draws."""
        if self._auxiliary is None:
            return values
        return np.concatenate([values, self._with_law(values, random, UserDistribution.draw)])

    def log_density_of_draws(self, flat: Array, random: Random) -> Array:
        if self._auxiliary is None:
            return np.zeros((), flat.dtype)
        values, draws = flat[: self.space.size], flat[self.space.size :]
        return self._with_law(values, random, lambda law, _: law.logpdf(draws))

    def arguments(self, flat: Array) -> list[Any]:
        """Return what a user's map takes."""
        values, draws = flat[: self.space.size], flat[self.space.size :]
        return [self.space.unpack(values), *[self.draws.unpack(draws)] * bool(self.draws.size)]

    def flattened(self, name: str, returned: Any) -> Array:
        """Return the flat vector of what the user's map of that name returned."""
        model = f"model {self.traced_model.name!r}"
        if not self.draws.size:
            return _flat(name, returned, self.space, f"the values of {model}")
        if not isinstance(returned, tuple) or len(returned) != 2:
            raise TypeError(
                f"{name} must return a pair: the values of {model}, and the {self._name}"
            )
        values = _flat(name, returned[0], self.space, f"the values of {model}")
        return np.concatenate([values, _flat(name, returned[1], self.draws, f"the {self._name}")])

    def describe(self, flat: np.ndarray) -> str:
        with np.errstate(invalid="ignore"):
            values, *draws = self.arguments(flat)
        return " with the draws ".join(map(_text, [values, *draws]))


def _text(values: Any) -> str:
    if isinstance(values, dict):
        return ", ".join(f"{name} = {_text(value)}" for name, value in values.items())
    return np.array2string(np.asarray(values), separator=", ", threshold=50)


def _flat(name: str, returned: Any, space: Space, what: str) -> Array:
    """Return plain or traced values as a flat vector."""
    by_name = returned if isinstance(returned, Mapping) else {"x": returned}
    if isinstance(returned, Mapping) != space.is_named or set(by_name) != set(space.shapes):
        wanted = f"a dict of {list(space.shapes)}" if space.is_named else "a number or an array"
        raise ValueError(f"{name} must give {wanted} for {what}")
    parts = [np.empty(0)]
    for key, at in space.slices.items():
        try:
            part = by_name[key]
            is_traced = compiler.holds_tracer(part)
            part = compiler.as_tracer(part) if is_traced else np.asarray(part, float)
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} must give a number or an array for {what}, and gives {by_name[key]!r}"
            ) from None
        if part.size != at.stop - at.start:
            where = f"{key!r} among {what}" if space.is_named else what
            raise ValueError(
                f"the dimensions do not match: {name} gives {part.size} numbers for {where}, in "
                f"place of {at.stop - at.start}"
            )
        parts.append(part.astype(float).ravel())
    return np.concatenate(parts)


# A round trip may miss by these powers of the precision, times each number and the largest. A
# number is measured from its model's start if that is nearer than zero, as it is for a date.
_OWN_SLACK, _SHARED_SLACK = 0.4, 0.6


class RoundTrip(NamedTuple):
    origin: Array
    arrival: Array
    # The ratio of the densities of the draws, with the Jacobian.
    log_ratio: Array
    # Whether the arrival is within bounds, with draws that could have been made.
    is_possible: Array
    # Where the opposite map takes the arrival, and whether that is the origin.
    back: Array
    returns: Array | np.bool_

    @property
    def is_nan(self) -> Array:
        return np.isnan(self.arrival).any() | (self.is_possible & ~(self.log_ratio < math.inf))


class DirectedJump(NamedTuple):
    """The maps take one model's augmented vector to the other's."""

    source: AugmentedSpace
    target: AugmentedSpace
    forth: Callable[[Array], Array]
    back: Callable[[Array], Array]
    # Of `forth`, from the origin and the arrival.
    log_jacobian: Callable[[Array, Array], Array | float]
    # A vector that the target's maps and draws can be given in place of an impossible arrival.
    placeholder: np.ndarray

    def __str__(self) -> str:
        source, target = self.source.traced_model.name, self.target.traced_model.name
        return f"the jump from {source!r} to {target!r}"

    def travel(self, values: Array, random: Random) -> RoundTrip:
        source, target, dtype = self.source, self.target, stream_of(random).dtype
        origin = source.completed(values, random)
        arrival = self.forth(origin)
        is_whole = (arrival == np.rint(arrival)) | ~target.is_discrete
        is_possible = np.all(np.isfinite(arrival) & (is_whole))
        if target.space.size:
            is_inside = target.space.bounds.contains(arrival[: target.space.size]).all()
            is_possible = is_possible & is_inside
        placeholder = self.placeholder.astype(dtype)
        log_back = target.log_density_of_draws(np.where(is_possible, arrival, placeholder), random)
        is_possible = is_possible & (log_back != -math.inf)
        safe = np.where(is_possible, arrival, placeholder)
        log_ratio = log_back - source.log_density_of_draws(origin, random)
        back, eps = self.back(safe), float(np.finfo(dtype).eps)
        largest = np.maximum(abs(origin).max(), abs(safe).max())
        start = np.pad(near(source.space, source.traced_model.starts)[0], (0, source.draws.size))
        own = np.minimum(abs(origin), abs(origin - start.astype(dtype)))
        slack = eps**_OWN_SLACK * own + eps**_SHARED_SLACK * largest
        returns = np.all(abs(back - origin) <= slack)
        log_ratio = log_ratio + self.log_jacobian(origin, safe)
        return RoundTrip(origin, arrival, log_ratio, is_possible, back, returns)


_DIFFERENCES = (1e-4, 1e-7)


def log_determinant(graph: TracedFunction, rows: np.ndarray, columns: np.ndarray) -> TracedFunction:
    """Return the log-determinant of the Jacobian at `rows` of the result and `columns` of x."""
    point = compiler.variable(graph.input)
    result: Array = graph(point)
    total: Array = compiler.literal(0.0, point.dtype)
    for block_rows, block_columns in _blocks(graph, rows, columns):
        if len(block_rows) > LARGEST_MATRIX:
            raise TraceError(f"it mixes more than {LARGEST_MATRIX} coordinates")
        slopes = [compiler.differentiate(result[row], point)[1] for row in block_rows]
        block = np.stack([np.stack([each[column] for column in block_columns]) for each in slopes])
        total = total + np.linalg.slogdet(block).logabsdet
    return graph.with_output(total)


def _blocks(
    graph: TracedFunction, rows: np.ndarray, columns: np.ndarray
) -> list[tuple[list[int], list[int]]]:
    """Most of a jump's coordinates are copied or shifted, and so make blocks of one.

    Duff and Reid (1978), "An implementation of Tarjan's algorithm for the block triangularization
    of a matrix".
    """
    if not rows.size:
        return []
    places = np.arange(graph.point.size)
    depends = np.stack(
        [~compiler.constant_parts(graph, places != each)[rows] for each in columns], axis=1
    )
    matched = csgraph.maximum_bipartite_matching(sparse.csr_array(depends), "column")
    if (matched < 0).any():
        return [(rows.tolist(), columns.tolist())]
    count, labels = csgraph.connected_components(depends[:, matched], connection="strong")
    masks = [labels == block for block in range(count)]
    return [(rows[mask].tolist(), columns[matched[mask]].tolist()) for mask in masks]


def by_differences(
    function: Callable[[np.ndarray], np.ndarray],
    point: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
) -> np.ndarray:
    """Return the log-determinant at a plain point, by a long finite difference and a short one."""
    logs = []
    for size in _DIFFERENCES:
        steps = size * np.where(point == 0, 1, abs(point))[columns, None]
        moves = steps * np.eye(len(point))[columns]
        slopes = (function(point + moves) - function(point - moves))[:, rows] / (2 * steps)
        logs.append(np.linalg.slogdet(slopes).logabsdet)
    return np.array(logs)
