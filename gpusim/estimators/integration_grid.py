"""A grid is a density over a box, made of a piecewise constant one for each axis.

It follows Lepage (1978), "A new algorithm for adaptive multidimensional integration" (VEGAS). Each
axis is mapped monotonely, so evenly spread points stay so. Axes that are whole lines may also be
rotated, to follow a correlation between them.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..compiler import INT64, Array, rows_at

# An infinite axis is cut off here.
FARTHEST = 1e30
_RAY_CELLS = 80
_WELL_INSIDE = 2
_MOST_FITTED_CELLS = 128
_TAIL_CELLS, _TRAILING_CELLS = 10, 8
_FEWEST_BEYOND = 6
# A cell this many times as wide as its neighbour spans a gap, into which that neighbour trails off.
_GAP, _MOST_GAPS = 8, 16


class Axis(NamedTuple):
    """This distribution function is linear between its edges."""

    edges: np.ndarray
    below: np.ndarray

    def blended(self, other: "Axis", share: float) -> "Axis":
        edges = np.union1d(self.edges, other.edges)
        own, others = (np.interp(edges, *each) for each in (self, other))
        return Axis(edges, (1 - share) * own + share * others)

    def log_widths_at(self, x: np.ndarray) -> np.ndarray:
        """Return minus the log of the density."""
        with np.errstate(divide="ignore"):
            logs = np.log(np.diff(self.edges)) - np.log(np.diff(self.below))
        return logs[np.searchsorted(self.edges[1:-1], x)]

    def rounded(self, dtype: np.dtype) -> "Axis":
        """Return the axis with edges that this type can hold, and can tell from a cell's inside."""
        edges = np.unique(self.edges.astype(dtype)).astype(float)
        is_clear = np.diff(edges) > finest_step(edges[1:], dtype) / 8
        edges = edges[np.concatenate([[True], is_clear[:-1] & is_clear[1:], [True]])]
        below = np.interp(edges, *self)
        return Axis(edges, (below - below[0]) / (below[-1] - below[0]))


def finest_step(end: np.ndarray | float, dtype: np.dtype) -> np.ndarray:
    """Nearer to this end than that, too few floats are left to sample from."""
    info = np.finfo(dtype)
    return 64 * np.maximum(float(info.eps) * np.abs(end), float(info.tiny) ** 0.9)


def even_axis(low: float, high: float) -> Axis:
    return Axis(np.array([low, high]), np.array([0.0, 1.0]))


def searching_axis(low: float, high: float, share: float, nearest: float, dtype: np.dtype) -> Axis:
    """This share is spread over all scales from `nearest` up, and the rest lies at the natural one.

    That is the width of a finite axis, and 1 on an infinite one. Scales are measured from each
    finite end, and from the origin if it is well inside.
    """

    def ray(start: float, stop: float, is_even: bool) -> Axis:
        length = min(abs(stop - start), FARTHEST)
        unit = length if is_even else 1.0
        least = min(max(nearest * unit, float(finest_step(start, dtype))), length / 2)
        # Cells are finest at the scales where most integrands live.
        first, last = np.arcsinh(np.log([least / unit, length / unit]) / 4)
        logs = np.linspace(first, last, _RAY_CELLS)
        distances = np.concatenate([[0], unit * np.exp(4 * np.sinh(logs[:-1])), [length]])
        natural = distances if is_even else np.arctan(distances)
        within = (1 - share) * natural / natural[-1] + share * np.linspace(0, 1, len(distances))
        edges = start + math.copysign(1, stop - start) * distances
        edges[-1] = stop if math.isfinite(stop) else edges[-1]
        return Axis(edges, within) if stop > start else Axis(edges[::-1], 1 - within[::-1])

    middle = float(low) / 2 + float(high) / 2
    rays = [ray(end, middle, math.isfinite(middle)) for end in (low, high) if math.isfinite(end)]
    if min(-low, high) > _WELL_INSIDE:
        rays += [ray(0.0, end, is_even=False) for end in (low, high)]
    edges = np.unique(np.concatenate([each.edges for each in rays]))
    return Axis(edges, np.mean([np.interp(edges, *each) for each in rays], axis=0)).rounded(dtype)


def defended_axis(
    x: np.ndarray, weights: np.ndarray, wide: Axis, dimension: int, dtype: np.dtype
) -> Axis:
    """Return a fit to weighted points that keeps a little of a wide axis, and less of many."""
    fitted = _fitted_axis(x, weights, wide, dimension)
    return fitted.blended(wide, min(0.1, 0.3 / dimension)).rounded(dtype)


def _fitted_axis(x: np.ndarray, weights: np.ndarray, within: Axis, dimension: int) -> Axis:
    """Return cells of equal weight, and tails that thin out more slowly than the weights do."""
    # Noise in each cell of each axis adds to the variance, so few draws get few cells.
    cells = int(np.clip(1 / (weights @ weights) / (4 * dimension), 6, _MOST_FITTED_CELLS))
    order, body, depths = np.argsort(x), np.arange(1, cells) / cells, np.arange(1, _TAIL_CELLS + 1)
    x, running = x[order], np.cumsum(weights[order]) - weights[order] / 2
    # A tail goes as deep as the points resolve it.
    few = min(_FEWEST_BEYOND, len(x) - 1)
    shares = (running[few], 1 - running[-1 - few])
    lower, upper = (depths[4.0**-depths / cells > each] for each in shares)

    def levels(base: float) -> np.ndarray:
        return np.concatenate([base ** -lower[::-1] / cells, body, 1 - base**-upper / cells])

    # Draws that are spent on one axis's tails are lost to all the others.
    edges, below = np.interp(levels(4.0), running, x), levels(2.0 if dimension <= 4 else 3.0)
    if edges[0] == edges[-1]:
        # One point, and all that is known of its scale is the cell that it fell in.
        edges[-1] += np.diff(within.edges)[np.searchsorted(within.edges[1:-1], edges[0])] / 1e3
    reach = (edges[-1] - edges[0]) * 2**_TRAILING_CELLS
    low, high = max(edges[0] - reach, within.edges[0]), min(edges[-1] + reach, within.edges[-1])
    edges, places = np.unique(np.clip([low, *edges, high], low, high), return_index=True)
    below = np.array([0, *below, 1])[places]
    return _trailing_into_gaps(Axis(edges, below / below[-1]))


def _trailing_into_gaps(axis: Axis) -> Axis:
    """What a very wide cell holds lies mostly next to its neighbours, and not evenly."""
    widths, masses = np.diff(axis.edges), np.diff(axis.below)
    padded = np.pad(widths, 1, constant_values=np.inf)
    neighbours = np.stack([padded[:-2], padded[2:]])
    ratios = widths / neighbours.min(axis=0)
    doublings, edges, below = 2.0 ** np.arange(_TRAILING_CELLS), [axis.edges], [axis.below]
    for cell in np.argsort(-ratios)[: min(np.count_nonzero(ratios > _GAP), _MOST_GAPS)]:
        sides = np.flatnonzero(widths[cell] > _GAP * neighbours[:, cell])
        for side in sides:
            steps = neighbours[side, cell] * doublings
            steps, direction = steps[steps < widths[cell] / 2], 1 - 2 * side
            shares = (1 - 0.5 / doublings[: len(steps)]) / len(sides)
            edges.append(axis.edges[cell + side] + direction * steps)
            below.append(axis.below[cell + side] + direction * masses[cell] * shares)
    return Axis(np.sort(np.concatenate(edges)), np.sort(np.concatenate(below)))


_CELLS = 1024
_MOST_TURNED = 32
# A correlation matrix with a smaller eigenvalue than this is worth undoing.
_NARROW = 0.5


class Rotation(NamedTuple):
    """A point is `centre + matrix @ y`, where the axes describe y."""

    centre: np.ndarray
    matrix: np.ndarray

    def undone(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.matrix, points - self.centre[:, None])


class IntegrationGrid(NamedTuple):
    axes: list[Axis]
    turn: Rotation | None = None

    def fitted(self, points: np.ndarray, weights: np.ndarray, dtype: np.dtype) -> "IntegrationGrid":
        """Return a grid for these weighted points, in columns, that keeps a little of this one."""
        dimension, turn = len(points), self._turn_for(points, weights)
        points = points if turn is None else turn.undone(points)
        pairs = zip(points, self.axes, strict=True)
        axes = [defended_axis(x, weights, wide, dimension, dtype) for x, wide in pairs]
        return IntegrationGrid(axes, turn)

    def log_volumes_at(self, points: np.ndarray) -> np.ndarray:
        """Return minus the log of the density."""
        stretch = 0.0 if self.turn is None else np.linalg.slogdet(self.turn.matrix)[1]
        rows = points if self.turn is None else self.turn.undone(points)
        log_widths = [a.log_widths_at(x) for a, x in zip(self.axes, rows, strict=True)]
        return stretch + np.sum(log_widths, 0)

    @property
    def _lines(self) -> np.ndarray:
        """Return the axes that can be turned."""
        lines = np.flatnonzero([min(-a.edges[0], a.edges[-1]) > FARTHEST / 2 for a in self.axes])
        return lines if len(lines) > 1 and len(self.axes) <= _MOST_TURNED else lines[:0]

    def _turn_for(self, points: np.ndarray, weights: np.ndarray) -> Rotation | None:
        lines = self._lines
        if not len(lines) or 20 * len(lines) * (weights @ weights) > 1:
            return None
        low, middle, high = np.quantile(
            points[lines], [0.16, 0.5, 0.84], axis=1, weights=weights, method="inverted_cdf"
        )
        # Clipped, so that a heavy tail does not pass for a correlation.
        scaled = np.clip((points[lines].T - middle) / (high - low + 1e-300), -3, 3)
        covariance = np.cov(scaled.T, aweights=weights)
        spreads = np.sqrt(np.diag(covariance)) + 1e-300
        variances, directions = np.linalg.eigh(covariance / np.outer(spreads, spreads))
        if not 1e-12 < variances[0] < _NARROW:
            return None
        centre, matrix = np.zeros(len(points)), np.eye(len(points))
        root = directions * np.sqrt(variances) @ directions.T
        centre[lines] = middle
        matrix[np.ix_(lines, lines)] = ((high - low) * spreads)[:, None] * root
        return Rotation(centre, matrix)

    def tables(self, dtype: np.dtype, *, may_turn: bool = False) -> dict[str, np.ndarray]:
        """Return each axis as seen from below and from above, so that both ends are resolved.

        A kernel that `may_turn` later needs the tables for it from the start.
        """
        dimension = len(self.axes)
        starts, rows = np.full((dimension, 2, _CELLS), 2.0), np.zeros((dimension, 2, _CELLS, 3))
        for number, (edges, below) in enumerate(self.axes):
            sides = [(edges, below), (edges[::-1], 1 - below[::-1])]
            for side, (points, masses) in enumerate(sides):
                masses = masses.astype(dtype).astype(float)
                # A cell whose probability rounds away is joined to the next.
                inner = np.flatnonzero(np.diff(masses) > 0)[:-1] + 1
                first, last = np.append(0, inner), np.append(inner, len(points) - 1)
                slopes = (points[last] - points[first]) / (masses[last] - masses[first])
                starts[number, side, : len(first)] = masses[first]
                columns = [points[first], slopes, np.log(np.abs(slopes))]
                rows[number, side, : len(first)] = np.column_stack(columns)
        ends = np.array([axis.edges[[0, -1]] for axis in self.axes], dtype).T
        # Rounding could land a point on an end, where the integrand may be singular.
        inside = np.nextafter(ends, ends[::-1])
        nearest = np.where(ends == 0, np.finfo(dtype).tiny * np.sign(inside), inside)
        tables = {"inside": nearest, "starts": starts.ravel(), "rows": rows.reshape(-1, 3)}
        if self.turn is not None or (may_turn and len(self._lines)):
            turn = self.turn or Rotation(np.zeros(dimension), np.eye(dimension))
            tables |= turn._asdict() | {"log_stretch": np.array(np.linalg.slogdet(turn.matrix)[1])}
        with np.errstate(over="ignore"):
            return {name: table.astype(dtype) for name, table in tables.items()}


def mapped(tables: dict[str, Array], scores: Array) -> tuple[Array, Array]:
    """Return the point that these normal scores give, and minus its log-density."""
    dtype, tail = scores.dtype, special.ndtr(-abs(scores))
    cell = (2 * np.arange(len(scores)) + (scores > 0).astype(INT64)) * _CELLS
    for power in reversed(range(_CELLS.bit_length() - 1)):
        further = cell + 2**power
        cell = np.where(rows_at(tables["starts"], further, dtype) <= tail, further, cell)
    row = rows_at(tables["rows"], cell, dtype)
    within = tail - rows_at(tables["starts"], cell, dtype)
    x = np.clip(row[:, 0] + row[:, 1] * within, *tables["inside"])
    if "matrix" not in tables:
        return x, row[:, 2].sum()
    return tables["centre"] + tables["matrix"] @ x, row[:, 2].sum() + tables["log_stretch"]
