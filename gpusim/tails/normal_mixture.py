"""A mixture of normals in standard normal space has a component for each region of an event.

Points are in columns.
"""

import math
from typing import NamedTuple

import numpy as np

from ..compiler import INT32, Array, argument, arguments, counted_loop, rows_at
from ..engine.lane_map import evaluate_on_host
from ..engine.random import Stream
from ..estimators.weights import tempered

# Up to here a normal has a full covariance. Beyond, too few draws could not fit one.
MOST_ROTATED = 16


class FittedNormal(NamedTuple):
    mean: np.ndarray
    axes: np.ndarray | None
    variances: np.ndarray


def fit_normal_to(
    points: np.ndarray, weights: np.ndarray, dtype: np.dtype, copies: int = 1
) -> FittedNormal:
    """`weights` sum to 1. As many points as `copies` are worth one independent one."""
    dimension, size = len(points), max(1 / (weights @ weights) / copies, 1)
    mean = points @ weights
    centred = points - mean[:, None]
    if dimension > MOST_ROTATED:
        if size < 8:
            denoised = _denoised(mean, np.full(dimension, 1 / size))
            return FittedNormal(denoised, None, np.ones(dimension))
        variances = np.square(centred, out=centred) @ weights * (size / (size - 1))
        variances = np.maximum(variances, _finest(mean, dtype))
        logs = _denoised(np.log(variances) + 1 / size, np.full(dimension, 2 / (size - 2)))
        return FittedNormal(_denoised(mean, variances / size), None, np.exp(logs))
    if size < 2 * dimension + 4:
        return FittedNormal(mean, np.eye(dimension), np.ones(dimension))
    variances, axes = np.linalg.eigh(
        (centred * weights) @ centred.T * (size / (size - dimension - 2))
    )
    if variances[0] < 1e-10 * variances[-1]:
        # Squaring loses a direction this narrow.
        axes, spreads, _ = np.linalg.svd(centred * np.sqrt(weights), full_matrices=False)
        variances = spreads**2
    finest = _finest(np.abs(axes.T) @ np.abs(mean), dtype)
    return FittedNormal(mean, axes, np.maximum(variances, finest))


def _finest(mean: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Draws must span many floats, or their density would not be the normal one."""
    info = np.finfo(dtype)
    return np.maximum(np.square(256 * float(info.eps) * mean), float(info.tiny) ** 0.5)


def _denoised(estimates: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Shrink those that do not stand out towards their mean: James and Stein (1961).

    Each input's noise adds to the variance of a log-weight, and many inputs are alike or idle.
    """
    is_usual = (estimates - np.median(estimates)) ** 2 < 2 * math.log(4 * len(estimates)) * noise
    if is_usual.sum() < 4:
        return estimates
    centre = np.average(estimates[is_usual], weights=1 / noise[is_usual])
    scatter = np.mean((estimates[is_usual] - centre) ** 2 / noise[is_usual])
    kept = 1 - 1 / max(scatter, 1)
    return np.where(is_usual, centre + kept * (estimates - centre), estimates)


def draws_to_fit(dimension: int, available: int) -> float:
    """Return the effective number of draws that tempering should leave."""
    return min(available / 2, 40 + dimension * (8 if dimension <= MOST_ROTATED else 1.5))


LAYER_SHARES = np.array([0.6, 0.2, 0.2])
_MOST_COMPONENTS = 128
# A direction with less variance than this is one in which the region is narrow.
_NARROW = 0.5
_EVEN_SHARE = 0.15
_FEWEST_TO_REFIT = 4
# Components whose means are nearer than this have found the same region.
_SAME_REGION = 1.0
_STRAY = 3


def most_components(dimension: int) -> int:
    return max(8, min(_MOST_COMPONENTS, 2**20 // dimension**2))


def layer_edges(shares: np.ndarray, room: int, dtype: np.dtype) -> np.ndarray:
    """Return the cumulative shares that choose a layer, padded for `room` components."""
    edges = np.full(room * len(LAYER_SHARES) - 1, np.inf, dtype)
    edges[: shares.size - 1] = np.cumsum(shares)[:-1]
    return edges


def evened(masses: np.ndarray) -> np.ndarray:
    """Return shares that starve no component, so that one that was underrated can show it."""
    return (1 - _EVEN_SHARE) * masses / masses.sum() + _EVEN_SHARE / len(masses)


def without_strays(owners: np.ndarray, points: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Give a point that is far nearer to another mean to that one. A few would spoil a variance."""
    squares = np.square(means).sum(axis=1)[:, None] - 2 * means @ points
    is_stray = squares[owners, np.arange(len(owners))] > squares.min(axis=0) + _STRAY**2
    return np.where(is_stray, squares.argmin(axis=0), owners)


class Component(NamedTuple):
    mean: np.ndarray
    # Its principal axes as columns, or None if they are the inputs' own.
    axes: np.ndarray | None
    # The standard deviation along each axis, with a row for each layer.
    spreads: np.ndarray

    @classmethod
    def defended(
        cls, mean: np.ndarray, axes: np.ndarray | None, variances: np.ndarray
    ) -> "Component":
        """Return a normal with two wider layers, which bound the weights where it fits poorly.

        Hesterberg (1995), "Weighted average importance sampling and defensive mixture
        distributions". The second is wider where the region is narrow, as its edges are seldom
        normal. The third is nowhere narrower than the inputs, so the variance is finite.
        """
        is_narrow = variances < _NARROW
        layers = [
            np.where(is_narrow, 1.2 * variances, variances),
            np.where(is_narrow, np.minimum(6 * variances, 1), variances),
            np.maximum(variances, 1) * (1 + 2 / math.sqrt(len(mean))),
        ]
        return cls(mean, axes, np.sqrt(layers))

    @classmethod
    def around(cls, mean: np.ndarray, spreads: np.ndarray) -> "Component":
        """Return a component with the inputs' own axes."""
        axes = np.eye(len(mean)) if len(mean) <= MOST_ROTATED else None
        return cls(mean, axes, np.broadcast_to(spreads, (len(LAYER_SHARES), len(mean))))


class NormalMixture(NamedTuple):
    components: list[Component]
    shares: np.ndarray

    @classmethod
    def standard(cls, dimension: int) -> "NormalMixture":
        return cls([Component.around(np.zeros(dimension), np.ones(1))], np.ones(1))

    def joined(self, other: "NormalMixture", share: float) -> "NormalMixture":
        shares = np.concatenate([(1 - share) * self.shares, share * other.shares])
        return NormalMixture(self.components + other.components, shares)

    def widened(self, factor: float) -> "NormalMixture":
        wider = [each._replace(spreads=factor * each.spreads) for each in self.components]
        return self._replace(components=wider)

    @property
    def draws_to_fit(self) -> int:
        dimension = len(self.components[0].mean)
        return len(self.components) * dimension * (48 if dimension <= MOST_ROTATED else 16)

    def refitted(
        self, scores: np.ndarray, log_weights: np.ndarray, sources: np.ndarray, dtype: np.dtype
    ) -> tuple["NormalMixture", bool]:
        """Refit each component to its own draws, so that a poor one is mended, not outweighed."""
        sources = without_strays(sources, scores, np.array([c.mean for c in self.components]))
        ratios = np.exp(log_weights - log_weights.max())
        masses = np.bincount(sources, ratios, len(self.components)) / ratios.sum()
        kept: list[Component] = []
        kept_masses, unsettled = np.zeros(len(masses)), 0.0
        for number in np.argsort(-masses, kind="stable"):
            component, own = self.components[number], np.flatnonzero(sources == number)
            if len(own) >= _FEWEST_TO_REFIT:
                weights, power = tempered(log_weights[own], draws_to_fit(len(scores), len(own)))
                component = Component.defended(*fit_normal_to(scores[:, own], weights, dtype))
                unsettled += (power < 1) * masses[number]
            gaps = [np.linalg.norm(component.mean - other.mean) for other in kept]
            if min(gaps, default=math.inf) < _SAME_REGION * component.spreads[0].max().clip(max=1):
                kept_masses[np.argmin(gaps)] += masses[number]
            else:
                kept_masses[len(kept)] = masses[number]
                kept.append(component)
        return NormalMixture(kept, evened(kept_masses[: len(kept)])), unsettled < 0.5

    def log_weights_at(self, scores: np.ndarray) -> np.ndarray:
        tables = arguments(self.tables(scores.dtype))
        return evaluate_on_host(lambda point: _log_weight(tables, point), scores.T)

    def tables(self, dtype: np.dtype) -> dict[str, np.ndarray]:
        means, axes, spreads = zip(*self.components, strict=True)
        room, deviations = most_components(len(means[0])), np.array(spreads)
        shares = np.outer(self.shares, LAYER_SHARES)
        log_peaks = np.log(shares) - np.log(deviations).sum(axis=-1)
        stacked = {"means": np.array(means), "spreads": deviations}
        stacked |= {"inverse_spreads": 1 / deviations, "log_peaks": log_peaks}
        stacked |= {} if axes[0] is None else {"axes": np.array(axes)}
        tables = {}
        for name, rows in stacked.items():
            tables[name] = np.zeros((room, *rows.shape[1:]), dtype)
            tables[name][: len(rows)] = rows
        edges = layer_edges(shares, room, dtype)
        return tables | {"edges": edges, "count": np.array(len(means), INT32)}

    @staticmethod
    def draw(tables: dict[str, Array], stream: Stream) -> tuple[Array, Array, Array]:
        dimension, dtype = tables["means"].shape[1], stream.dtype
        noise = stream.normal((dimension,))
        layer = np.searchsorted(tables["edges"], stream.uniform())
        source = layer // len(LAYER_SHARES)
        step = rows_at(tables["spreads"].reshape(-1, dimension), layer, dtype) * noise
        if "axes" in tables:
            step = rows_at(tables["axes"], source, dtype) @ step
        scores = rows_at(tables["means"], source, dtype) + step
        return scores, _log_weight(tables, scores), source


def _log_weight(tables: dict[str, Array], scores: Array) -> Array:
    dtype = scores.dtype

    def add(number: Array, running: tuple[Array, Array]) -> tuple[Array, Array]:
        step = scores - rows_at(tables["means"], number, dtype)
        if "axes" in tables:
            step = step @ rows_at(tables["axes"], number, dtype)
        scaled = rows_at(tables["inverse_spreads"], number, dtype) * step
        terms = rows_at(tables["log_peaks"], number, dtype) - 0.5 * np.sum(scaled * scaled, axis=1)
        top = np.maximum(running[0], terms.max())
        return top, running[1] * np.exp(running[0] - top) + np.exp(terms - top).sum()

    start = (argument(np.finfo(dtype).min), argument(0, dtype))
    top, total = counted_loop(tables["count"], add, start)
    return -0.5 * (scores @ scores) - top - np.log(total)


_FEWEST_TO_SPLIT = 6
_POWER_ITERATIONS = 10
_MEANS_ITERATIONS = 4
# A convex region has no variance above 1 (Brascamp and Lieb, 1976), so more means it is not one.
_NOT_CONVEX = 1.25
# The divergence from the best proposal, in nats, that is not worth another component.
_TOLERATED_DIVERGENCE = 1.5


def clustered(
    points: np.ndarray,
    weights: np.ndarray,
    log_probability: float,
    room: int,
    dtype: np.dtype,
    copies: int = 1,
) -> NormalMixture:
    """Return a component for each region of an event of this probability, up to `room`.

    A cluster is cut in two while it is not convex and one normal fits it badly (Boley, 1998,
    "Principal direction divisive partitioning").
    """
    tolerated = _TOLERATED_DIVERGENCE
    if len(points) > MOST_ROTATED:
        # Without axes of its own, a normal cannot be as thin as the layer that a tail is.
        tolerated += 0.5 * math.log(1 - 2 * min(log_probability, 0))
    means: list[np.ndarray] = []
    waiting, owners = [np.arange(len(weights))], np.zeros(len(weights), int)
    while waiting:
        members = waiting.pop(0)
        own, mass = points[:, members], weights[members].sum()
        shares = weights[members] / mass
        normal = fit_normal_to(own, shares, dtype, copies)
        divergence = -log_probability - math.log(mass) - _mean_log_ratio(normal, own, shares)
        has_room = len(means) + len(waiting) + 2 <= room
        side = _halves(own, shares, copies) if has_room and divergence > tolerated else None
        if side is None:
            owners[members] = len(means)
            means.append(normal.mean)
        else:
            waiting += [members[side], members[~side]]
    if len(means) == 1:
        return NormalMixture([Component.defended(*normal)], np.ones(1))
    owners = without_strays(owners, points, np.array(means))
    masses = np.bincount(owners, weights)
    normals = (
        fit_normal_to(points[:, owners == number], weights[owners == number] / mass, dtype, copies)
        for number, mass in enumerate(masses)
        if mass
    )
    components = [Component.defended(*each) for each in normals]
    return NormalMixture(components, evened(masses[masses > 0]))


def _mean_log_ratio(normal: FittedNormal, points: np.ndarray, weights: np.ndarray) -> float:
    """Return the mean log-ratio to the standard normal, which at best is -log(probability)."""
    steps = points - normal.mean[:, None]
    steps = steps if normal.axes is None else normal.axes.T @ steps
    distance = np.square(steps) @ weights @ (1 / normal.variances)
    squares = (np.square(points) @ weights).sum()
    return 0.5 * float(squares - distance - np.log(normal.variances).sum())


def _halves(points: np.ndarray, weights: np.ndarray, copies: int) -> np.ndarray | None:
    """Return which of two clusters each point is in, or None if all may be in one convex set."""
    size = 1 / (weights @ weights) / copies
    if size < _FEWEST_TO_SPLIT:
        return None
    centred = points - (points @ weights)[:, None]
    axis = centred[:, np.einsum("ij,ij->j", centred, centred).argmax()]
    for _ in range(_POWER_ITERATIONS):
        if not axis.any():
            return None
        axis = centred @ (weights * (axis / np.linalg.norm(axis) @ centred))
    # Noise alone gives this much (Marchenko and Pastur, 1967).
    if np.linalg.norm(axis) < _NOT_CONVEX * (1 + math.sqrt(len(points) / size)) ** 2:
        return None
    side = axis @ centred > 0
    for _ in range(_MEANS_ITERATIONS):
        if not (weights @ side and weights @ ~side):
            return None
        first, second = (centred @ (weights * part) / (weights @ part) for part in (side, ~side))
        side = (first - second) @ centred > 0.5 * (first @ first - second @ second)
    return side if weights @ side and weights @ ~side else None
