"""Mapping bounded coordinates onto the whole line, where samplers meet no walls."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..engine.codec import stored
from ..engine.precision import innermost
from ..trace.graph import Shape
from ..trace.searching import gather
from ..trace.tracer import Array

_FEWEST_IN_A_TAIL = 8


def parse_bounds(name: str, given: Any, shape: Shape) -> np.ndarray:
    """A (low, high) row for each element, from one pair for all of them or a pair for each."""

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
        pairs = np.array(filled(given), float)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.shape not in ((2,), (*shape, 2), (math.prod(shape), 2)):
        raise ValueError(
            f"{name} must be one (low, high) pair, or a pair for each of the {math.prod(shape)} "
            f"coordinates, with None for an open end; not {given!r}"
        )
    pairs = np.broadcast_to(pairs.reshape(-1, 2), (math.prod(shape), 2))
    if not (is_ordered := pairs[:, 0] < pairs[:, 1]).all():
        low, high = pairs[~is_ordered][0]
        raise ValueError(f"{name} must have each low below its high, and holds ({low}, {high})")
    return pairs


@stored("bounds")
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
        """For each coordinate. The ends are allowed only to whole numbers."""
        inside = (values > self.low) & (values < self.high)
        if not self.is_discrete.any():
            return inside
        counted = (values >= self.low) & (values <= self.high) & (values == np.rint(values))
        return (counted & self.is_discrete) | (inside & ~self.is_discrete)

    def constrain(self, position: Array) -> tuple[Array, Array]:
        """The user's values, and the log of the Jacobian, which is -inf where there are none."""
        if self.is_open:
            return position, 0.0
        maps = (_unbounded, _one_ended, _two_ended, _counted)
        with np.errstate(all="ignore"):
            found = [maps[kind](part, gather(position, at)) for kind, part, at in self._groups()]
        logs = [log.sum(axis=-1) for _, log in found if log is not None]
        return self._in_order([values for values, _ in found]), sum(logs[1:], logs[0])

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
        """For each coordinate, how many of these values are the last float before a bound."""
        counts = np.zeros(len(self.low), int)
        ends = self._kept_inside(np.array([[-np.inf], [np.inf]], values.dtype))
        for place in np.flatnonzero(self.is_transformed):
            counts[place] = sum(np.count_nonzero(values[..., place] == end[place]) for end in ends)
        return counts

    def mass_beyond_ends(self, values: np.ndarray) -> np.ndarray:
        """For each coordinate, about the share that lies past the last float before a bound.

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
    """Measured from the nearest of the ends and the middle, so that each is finely resolved."""
    small, half = np.exp(-abs(u)), bounds._half
    gap = half * (2 * small / (1 + small))
    outer = np.where(u < 0, bounds.low + gap, bounds.high - gap)
    x = np.where(abs(u) < 1, bounds._middle + half * np.tanh(0.5 * u), outer)
    log_slope = (np.log(half) + math.log(2)) - abs(u) - 2 * np.log1p(small)
    return bounds._kept_inside(x.astype(u.dtype)), log_slope


def _counted(bounds: Bounds, u: Array) -> tuple[Array, Array]:
    x = np.clip(u, np.ceil(bounds.low), np.floor(bounds.high)).astype(u.dtype)
    return x, np.where(x == u, np.zeros_like(u), -math.inf)
