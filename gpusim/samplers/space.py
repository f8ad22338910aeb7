"""A model's unknowns, with their names, shapes and bounds, are laid out as one flat vector.

Bounded coordinates are mapped onto the whole line, where samplers meet no boundary.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..compiler import INT64, Array, Shape, as_tracer, gather, map_leaves
from ..engine import checks
from ..engine.context import RunContext
from ..engine.model import CompiledModel, describe_point
from ..engine.numerics import innermost
from ..engine.random import MAX_LANES
from ..engine.results.estimate import plain
from ..engine.results.formatting import listing
from ..engine.unpacking import VectorPart, of_one_vector

_FEWEST_IN_A_TAIL = 8


def parse_bounds(name: str, bounds: Any, shape: Shape) -> np.ndarray:
    """Return a (low, high) row for each element, from one pair for all or a pair for each."""

    def is_nested(value: Any) -> bool:
        return isinstance(value, Sequence | np.ndarray) and not isinstance(value, str)

    def filled(value: Any) -> Any:
        if value is None:
            return [-math.inf, math.inf]
        if any(map(is_nested, value)):
            return [filled(each) for each in value]
        low, high = value
        return [-math.inf if low is None else low, math.inf if high is None else high]

    try:
        pairs = np.array(filled(bounds), float)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.shape not in ((2,), (*shape, 2), (math.prod(shape), 2)):
        raise ValueError(
            f"{name} must be one (low, high) pair, or a pair for each of the {math.prod(shape)} "
            f"coordinates, with None for an open end; not {bounds!r}"
        )
    pairs = np.broadcast_to(pairs.reshape(-1, 2), (math.prod(shape), 2))
    if not (is_ordered := pairs[:, 0] < pairs[:, 1]).all():
        low, high = pairs[~is_ordered][0]
        raise ValueError(f"{name} must have each low below its high, and holds ({low}, {high})")
    return pairs


class Bounds(NamedTuple):
    """A logarithm opens one end, and a logit two. Whole numbers are left as they are.

    The methods take traced or plain arrays, with the coordinates as the last axis.
    """

    low: np.ndarray
    high: np.ndarray
    is_discrete: np.ndarray

    def of(self, places: np.ndarray) -> "Bounds":
        return Bounds(*(each[places] for each in self))

    @property
    def _ends(self) -> np.ndarray:
        return np.isfinite(self.low).astype(int) + np.isfinite(self.high)

    @property
    def is_open(self) -> bool:
        return not self._ends.any()

    @property
    def is_transformed(self) -> np.ndarray:
        return (self._ends > 0) & ~self.is_discrete

    def contains(self, values: Array) -> Array:
        """Return whether each value is within bounds. Only whole numbers may lie on an end."""
        inside = (values > self.low) & (values < self.high)
        if not self.is_discrete.any():
            return inside
        counted = (values >= self.low) & (values <= self.high) & (values == np.rint(values))
        return (counted & self.is_discrete) | (inside & ~self.is_discrete)

    def constrain(self, position: Array) -> tuple[Array, Array | float]:
        """Return the user's values, and the log-Jacobian, which is -inf where there are none."""
        if self.is_open:
            return position, 0.0
        maps = (_unbounded, _one_ended, _two_ended, _counted)
        with np.errstate(all="ignore"):
            mapped = [maps[kind](part, gather(position, at)) for kind, part, at in self._groups()]
        logs = [log.sum(axis=-1) for _, log in mapped if log is not None]
        return self._in_order([values for values, _ in mapped]), sum(logs[1:], logs[0])

    def unconstrain(self, values: Array) -> Array:
        if not self.is_transformed.any():
            return values
        pieces = []
        with np.errstate(all="ignore"):
            for kind, part, at in self._groups():
                x = gather(values, at)
                if kind == 1:
                    end, side = part._end_and_side()
                    x = np.log(side * (x - end))
                elif kind == 2:
                    centred = (x - part._middle) / part._half
                    outer = np.log(x - part.low) - np.log(part.high - x)
                    x = np.where(abs(centred) < 0.5, np.log1p(centred) - np.log1p(-centred), outer)
                pieces.append(x)
        return self._in_order(pieces)

    def _groups(self) -> list[tuple[int, "Bounds", np.ndarray]]:
        kinds = np.where(self.is_discrete & (self._ends > 0), 3, self._ends)
        places = {kind: np.flatnonzero(kinds == kind) for kind in dict.fromkeys(kinds.tolist())}
        return [(kind, self.of(at), at) for kind, at in places.items()]

    def _in_order(self, pieces: list[Array]) -> Array:
        order = np.argsort(np.concatenate([at for *_, at in self._groups()]))
        return gather(np.concatenate(pieces, axis=-1), order)

    def _end_and_side(self) -> tuple[np.ndarray, np.ndarray]:
        has_low = np.isfinite(self.low)
        return np.where(has_low, self.low, self.high), np.where(has_low, 1.0, -1.0)

    @property
    def _middle(self) -> np.ndarray:
        return self.low / 2 + self.high / 2

    @property
    def _half(self) -> np.ndarray:
        return self.high / 2 - self.low / 2

    def count_at_ends(self, values: np.ndarray) -> np.ndarray:
        """Return how many values of each coordinate are the last float before a bound."""
        counts = np.zeros(len(self.low), int)
        ends = self._kept_inside(np.array([[-np.inf], [np.inf]], values.dtype))
        for place in np.flatnonzero(self.is_transformed):
            counts[place] = sum(np.count_nonzero(values[..., place] == end[place]) for end in ends)
        return counts

    def mass_beyond_ends(self, values: np.ndarray) -> np.ndarray:
        """Return the rough share of each coordinate that lies past the last float before a bound.

        It needs no value to be there. A power of the distance to the bound is an exponential tail
        on the whole line, and one is fitted to the outer quarter of these rows on each side.
        """
        mass, outer = np.zeros(len(self.low)), len(values) // 4
        if outer < _FEWEST_IN_A_TAIL:
            return mass
        ends = self._kept_inside(np.array([[-np.inf], [np.inf]], values.dtype))
        opened, ends = (self.unconstrain(each.astype(float)) for each in (values, ends))
        with np.errstate(all="ignore"):
            for end, bound in zip(ends, (self.low, self.high), strict=True):
                gaps = np.sort(np.abs(opened - end), axis=0)
                scale = np.mean(gaps[outer] - gaps[:outer], axis=0)
                beyond = np.nan_to_num(np.exp(-gaps[outer] / scale)) / 4
                mass += np.where(self.is_transformed & np.isfinite(bound), beyond, 0)
        return mass

    def _kept_inside(self, x: Array) -> Array:
        return np.clip(x, *innermost(self.low, self.high, x.dtype)).astype(x.dtype)


def _unbounded(_: Bounds, u: Array) -> tuple[Array, None]:
    return u, None


def _one_ended(bounds: Bounds, u: Array) -> tuple[Array, Array]:
    end, side = bounds._end_and_side()
    distance = np.exp(u)
    x = bounds._kept_inside((end + side * distance).astype(u.dtype))
    return x, np.where(distance < math.inf, u, -math.inf)


def _two_ended(bounds: Bounds, u: Array) -> tuple[Array, Array]:
    """Measure from the nearest of the ends and the middle, so that each is finely resolved."""
    small, half = np.exp(-abs(u)), bounds._half
    gap = half * (2 * small / (1 + small))
    outer = np.where(u < 0, bounds.low + gap, bounds.high - gap)
    x = np.where(abs(u) < 1, bounds._middle + half * np.tanh(0.5 * u), outer)
    log_slope = (np.log(half) + math.log(2)) - abs(u) - 2 * np.log1p(small)
    return bounds._kept_inside(x.astype(u.dtype)), log_slope


def _counted(bounds: Bounds, u: Array) -> tuple[Array, Array]:
    x = np.clip(u, np.ceil(bounds.low), np.floor(bounds.high)).astype(u.dtype)
    return x, np.where(x == u, np.zeros_like(u), -math.inf)


_MOST_COORDINATES = 2**20


class PerChain(dict):
    """These named values have the chains as their first axis."""


def labels_of(name: str, shape: Shape) -> list[str]:
    return [name + (str(list(index)) if index else "") for index in np.ndindex(shape)]


@dataclass(frozen=True)
class Space:
    """`shapes` has an entry for each name. A plain array is the one entry "x", and is not named."""

    shapes: dict[str, Shape]
    is_named: bool
    bounds: Bounds
    labels: tuple[str, ...]

    @classmethod
    def of(
        cls, shapes: Shape | dict[str, Shape], bounds: Any = None, discrete: Any = False
    ) -> "Space":
        """`bounds` and `discrete` are as the user gave them."""
        named = shapes if isinstance(shapes, dict) else {"x": shapes}
        checks.dimensions("a chain", sum(map(math.prod, named.values())), _MOST_COORDINATES)
        labels = tuple(label for name, shape in named.items() for label in labels_of(name, shape))
        infinite = np.full(len(labels), math.inf)
        ends = Bounds(-infinite, infinite, np.zeros(len(labels), bool))
        space = cls(named, isinstance(shapes, dict), ends, labels)
        if isinstance(discrete, bool | np.bool_):
            ends.is_discrete[:] = discrete
        else:
            ends.is_discrete[space.places(discrete, "discrete")] = True
        if isinstance(bounds, Mapping):
            for key, limits in bounds.items():
                places = space.places(key, "bounds")
                shape = named[key] if space.is_named and key in named else places.shape
                pairs = parse_bounds(f"bounds[{key!r}]", limits, shape)
                ends.low[places], ends.high[places] = pairs.T
        elif bounds is not None and space.is_named:
            raise TypeError("with named values, bounds must be a dict from names to (low, high)")
        else:
            ends.low[:], ends.high[:] = parse_bounds("bounds", bounds, space.shape).T
        return space

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def shape(self) -> Shape:
        """Return the shape of a model's array, in which named values are joined into a vector."""
        return (self.size,) if self.is_named else self.shapes["x"]

    @property
    def slices(self) -> dict[str, slice]:
        ends = np.cumsum([0, *map(math.prod, self.shapes.values())]).tolist()
        return dict(zip(self.shapes, map(slice, ends, ends[1:]), strict=False))

    def is_whole(self, name: str) -> bool:
        return bool(self.bounds.is_discrete[self.slices[name]].all())

    def split(self, flat: Array) -> Any:
        """Return the user's structure, from an array that has the coordinates as its last axis."""
        parts = {
            name: flat[..., at].reshape(flat.shape[:-1] + self.shapes[name])[()]
            for name, at in self.slices.items()
        }
        return parts if self.is_named else parts["x"]

    def figures(self, flat: np.ndarray) -> Any:
        """Return `split` of one figure for each coordinate, with floats for scalars."""
        return map_leaves(plain, self.split(flat))

    def unpack(self, flat: Array) -> Any:
        """Return `split` of the values, with integers for what is discrete."""
        parts = self.split(flat) if self.is_named else {"x": self.split(flat)}
        parts = {k: v.astype(INT64) if self.is_whole(k) else v for k, v in parts.items()}
        return parts if self.is_named else parts["x"]

    def pack(self, what: str, values: Any, dtype: np.dtype) -> Array:
        """Return the traced flat vector of one point, which `what` gave in the user's structure."""
        if isinstance(values, Mapping):
            if not self.is_named or set(values) != set(self.shapes):
                wanted = list(self.shapes) if self.is_named else f"an array of shape {self.shape}"
                raise ValueError(f"{what} must give {wanted}, and gives the names {list(values)}")
            pairs = [(as_tracer(values[name]), shape) for name, shape in self.shapes.items()]
        else:
            pairs = [(as_tracer(values), self.shape)]
        for value, shape in pairs:
            if value.size != math.prod(shape):
                raise ValueError(
                    f"{what} gives shape {value.shape} for coordinates of shape {shape}; give it a "
                    "value for each, or choose its coordinates with .on(...)"
                )
        return np.concatenate([value.astype(dtype).ravel() for value, _ in pairs])

    def describe(self, flat: np.ndarray) -> str:
        if not self.is_named:
            return describe_point(self.unpack(flat))
        parts = self.unpack(flat).items()
        return ", ".join(name + describe_point(value).removeprefix("x") for name, value in parts)

    def places(self, keys: Any, argument: str) -> np.ndarray:
        """Return where some names, or some flat indices of a plain array, lie in the vector."""
        everything, chosen = np.arange(self.size), []
        for key in _as_list(keys):
            if self.is_named:
                if not isinstance(key, str) or key not in self.shapes:
                    raise ValueError(f"{argument} has {key!r}, but the names are {[*self.shapes]}")
                key = self.slices[key]
            elif isinstance(key, bool) or not isinstance(key, int | np.integer | slice):
                raise TypeError(f"{argument} has {key!r}; the values have no names, so use indices")
            elif not isinstance(key, slice) and not -self.size <= key < self.size:
                raise ValueError(f"{argument} has {key}, but there are {self.size} coordinates")
            chosen += np.ravel(everything[key]).tolist()
        if len(set(chosen)) < len(chosen):
            raise ValueError(f"{argument} has a coordinate twice, in {keys!r}")
        return np.array(chosen, int)

    def block(self, keys: Any) -> tuple["Space", np.ndarray]:
        """Return the space of some of the coordinates, and their places in this one."""
        places, keys = self.places(keys, "method"), _as_list(keys)
        if not places.size:
            raise ValueError(f"method has a kernel on no coordinates: {keys!r}")
        if self.is_named:
            shapes = {name: self.shapes[name] for name in keys}
        else:
            shapes = {"x": places.shape if len(keys) > 1 or isinstance(keys[0], slice) else ()}
        labels = tuple(self.labels[place] for place in places)
        return Space(shapes, self.is_named, self.bounds.of(places), labels), places

    def require_continuous(self, method: str) -> None:
        if self.bounds.is_discrete.any():
            raise ValueError(
                f"{method} cannot move the discrete {self.labels[self.bounds.is_discrete.argmax()]}"
                "; use ComponentWise, MetropolisHastings or Gibbs there, chosen with .on(...)"
            )


def _as_list(keys: Any) -> list[Any]:
    is_many = isinstance(keys, Sequence | np.ndarray | set) and not isinstance(keys, str)
    return [each for key in keys for each in _as_list(key)] if is_many else [keys]


DEFAULT_CHAINS = 1024


def read_init(init: Any, chains: Any, bounds: Any, discrete: Any) -> tuple[Space, np.ndarray, int]:
    """Return the space, the starting values in one row or a row a chain, and the chains."""
    chains = None if chains is None else checks.count("chains", chains, most=MAX_LANES)
    if isinstance(init, Mapping) or _is_list_of_dicts(init):
        named = _named_rows(init, chains)
        space = Space.of({name: rows.shape[1:] for name, rows in named.items()}, bounds, discrete)
        points = np.hstack([rows.reshape(len(rows), -1) for rows in named.values()])
        is_for_all = isinstance(init, Mapping) and not isinstance(init, PerChain)
    else:
        array = checks.finite_array("init", init)
        is_for_all = array.ndim < 2
        space = Space.of(array.shape if is_for_all else array.shape[1:], bounds, discrete)
        points = array.reshape(-1, space.size)
    if chains is not None and len(points) not in (1, chains):
        raise ValueError(
            f"init has {len(points):,} points along its first axis, but chains={chains:,}; "
            "give one point, or one for each chain"
        )
    _check_inside(space, points)
    return space, points, chains or (DEFAULT_CHAINS if is_for_all else len(points))


def which_chains(bad: np.ndarray, points: int) -> str:
    return "every chain" if points == 1 else f"chains {listing(bad.tolist())}"


def _is_list_of_dicts(init: Any) -> bool:
    return isinstance(init, Sequence) and bool(init) and all(isinstance(e, Mapping) for e in init)


def _named_rows(init: Any, chains: int | None) -> dict[str, np.ndarray]:
    names = list(init if isinstance(init, Mapping) else init[0])
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(f"init must have one or more names, all strings, not {names}")
    if not isinstance(init, Mapping):
        if any(set(point) != set(names) for point in init):
            raise ValueError(f"each dict in init must have the same names, {names}")
        init = PerChain({name: [point[name] for point in init] for name in names})
    arrays = {name: checks.finite_array(f"init[{name!r}]", init[name]) for name in names}
    if isinstance(init, PerChain):
        return arrays
    if chains != 1 and all(value.shape[:1] == (chains,) for value in arrays.values()):
        raise ValueError(
            f"every value in init has {chains:,} rows, as many as there are chains. For a start "
            "for each chain give a list of dicts; if this is one point, give init=[init]"
        )
    return {name: value[None] for name, value in arrays.items()}


def _check_inside(space: Space, points: np.ndarray) -> None:
    inside = space.bounds.contains(points)
    if (bad := np.flatnonzero(~inside.all(axis=1))).size:
        at = inside[bad[0]].argmin()
        low, high, is_discrete = (each[at] for each in space.bounds)
        rule = (
            "be a whole number from {} to {}" if is_discrete else "lie strictly between {} and {}"
        )
        raise ValueError(
            f"init is out of bounds for {which_chains(bad, len(points))}: {space.labels[at]} is "
            f"{points[bad[0], at]}, and must {rule.format(low, high)}"
        )


def model_on(
    space: Space,
    context: RunContext,
    name: str,
    function: Callable[..., Any],
    values: np.ndarray,
    args: Sequence[Any] = (),
    vectorized: bool = False,
) -> CompiledModel:
    """Return the model of a function of the user's structure, from typical flat `values`."""
    if space.is_named:
        shapes = space.shapes.items()
        parts = {k: VectorPart(v, "discrete" if space.is_whole(k) else "f") for k, v in shapes}
        function = of_one_vector(checks.function(name, function), parts, args, vectorized)
    points = values.reshape(-1, *space.shape)
    is_whole = not space.is_named and space.is_whole("x")
    return CompiledModel(
        context,
        name,
        function,
        points,
        args,
        vectorized=vectorized,
        takes_integers=is_whole,
        describe=lambda point: space.describe(point.ravel()),
    )
