"""A density is cut into pieces on which it, its integral and their inverse are polynomials.

Tail probabilities are summed inwards from each end, so that they keep their relative accuracy.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from ..compiler import Array, counted_loop, holds_tracer


def first_where(is_reached: Callable[[Array], Array], like: Array) -> Array:
    """Return the smallest float from which a condition holds, in the shape and type of `like`.

    Floats are ordered as their bits are, so halving a range of integers takes 64 steps at any
    scale.
    """
    info = np.finfo(like.dtype)
    integers = np.dtype(f"i{like.dtype.itemsize}")
    infinity = int(np.array(np.inf, like.dtype).view(integers))

    def as_float(rank: Array) -> Array:
        size = abs(rank).view(like.dtype)
        return np.where(rank < 0, -size, size)

    def halve(_: object, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        holds = is_reached(as_float(middle))
        return np.where(holds, low, middle), np.where(holds, middle, high)

    ends = (np.full_like(like, -infinity, integers), np.full_like(like, infinity, integers))
    if holds_tracer(like):
        return as_float(counted_loop(info.bits, halve, ends)[1])
    for step in range(info.bits):
        ends = halve(step, ends)
    return as_float(ends[1])


LogDensity = Callable[[np.ndarray], np.ndarray]

SMALLEST_TAIL = 1e-100
# Edges go on to here, so that what is missing is nothing beside the smallest tail.
_LOG_NEGLIGIBLE = math.log(SMALLEST_TAIL * 1e-20)
# In floats: a narrower piece would not have distinct nodes.
_NARROWEST = 2**11
_PROBES = 1024
# Below this a density may be zero only because it has underflowed.
_LOG_UNDERFLOW = -600


def is_near(a: np.ndarray | float, b: np.ndarray | float, factor: float = 1) -> np.ndarray:
    sizes = np.maximum(np.maximum(np.abs(a), np.abs(b)), 1e-290)
    return np.abs(a - b) < factor * _NARROWEST * np.spacing(sizes)


class _DensityTail(NamedTuple):
    edges: np.ndarray
    end: float
    mass_beyond: float


class Edges:
    """`log_density` must give no NaN. `landmarks` are points that the mass lies around."""

    def __init__(
        self, log_density: LogDensity, ends: tuple[float, ...], landmarks: np.ndarray
    ) -> None:
        self._at = log_density
        is_inside = (landmarks > ends[0]) & (landmarks < ends[1]) & (np.abs(landmarks) < 1e290)
        is_at_low = is_near(landmarks, ends[0], 4)
        marks = _distinct(landmarks[is_inside & ~is_at_low & ~is_near(landmarks, ends[1], 4)])
        if len(marks) < 2:
            raise ValueError("the distribution is too narrow to be tabulated in float64")
        middle = len(marks) // 2
        step = float(np.diff(marks)[middle - 1 : middle + 1].min())
        lower, upper = (
            self._side(marks[middle], sign * step, outermost, end)
            for sign, outermost, end in zip((-1, 1), marks[[0, -1]], ends, strict=True)
        )
        first, last = lower.edges[-1], upper.edges[-1]
        inner = _distinct(np.concatenate([lower.edges, marks, upper.edges]))
        is_between = (inner > first) & (inner < last)
        inner = inner[is_between & ~is_near(inner, first) & ~is_near(inner, last)]
        self.points = np.concatenate([[first], inner, [last]])
        self.ends = (lower.end, upper.end)
        self.masses_beyond = (lower.mass_beyond, upper.mass_beyond)

    def _log_mass(self, x: float, origin: float) -> float:
        """Return the rough log-mass of the octave of distances from `origin` that ends at x."""
        return float(self._at(np.array(x))) + math.log(abs(x - origin))

    def _side(self, centre: float, step: float, outermost: float, end: float) -> _DensityTail:
        """Edges double their distance from the centre, and then halve it to a finite end."""
        extra = np.empty(0)
        if math.isfinite(end) and not is_near(outermost, end, 4 * _PROBES):
            # An empty stretch, such as a histogram's bin, is not the end.
            probes = np.linspace(outermost, end, _PROBES)[:-1]
            is_positive = self._at(probes) > -np.inf
            extra = probes[1:][is_positive[1:] & ~is_positive[:-1]]
            outermost = extra[-1] if extra.size else outermost
        edges, origin = [centre], centre - step
        while True:
            is_closing = abs(edges[-1] + step - centre) > abs(end - centre) / 2 or origin == end
            origin = end if is_closing else origin
            edge, step = ((edges[-1] + end) / 2 if is_closing else edges[-1] + step), 2 * step
            is_huge = abs(edge) > 1e300
            if is_huge or (is_closing and (is_near(edge, end, 2) or abs(edge - end) < 1e-300)):
                break
            is_past_marks = (edge - outermost) * (end - centre) > 0
            log_mass = self._log_mass(edge, origin)
            if (
                is_past_marks
                and log_mass == -math.inf
                and (stop := self._abrupt_end(edges[-1], edge)) is not None
                and not is_near(stop, end)
            ):
                shorter = math.copysign(abs(stop - centre) / 64, end - centre)
                return self._side(centre, shorter, outermost, stop)
            edges.append(edge)
            if is_past_marks and log_mass < _LOG_NEGLIGIBLE:
                return _DensityTail(np.concatenate([extra, edges]), end, 0.0)
        beyond = self._mass_beyond(edges[-1], origin, end)
        return _DensityTail(np.concatenate([extra, edges]), end, beyond)

    def _abrupt_end(self, inside: float, outside: float) -> float | None:
        """Return where the density stops, if its stated support is wider than its real one."""
        sign = math.copysign(1, outside - inside)

        def is_outside(x: np.ndarray) -> np.ndarray:
            held = sign * np.clip(x, sign * inside, sign * outside)
            return (x > sign * inside) & (self._at(held) == -np.inf)

        stop = sign * float(first_where(is_outside, np.zeros(())))
        spacing = np.spacing(max(abs(stop), abs(outside - inside)))
        just_inside = stop - sign * 8 * _NARROWEST * spacing
        return stop if self._at(np.array(just_inside)) > _LOG_UNDERFLOW else None

    def _mass_beyond(self, last: float, origin: float, end: float) -> float:
        """It is taken to follow a power law, as it does at a singular end and in a heavy tail."""
        before = origin + (last - origin) * (2 if origin == end else 0.5)
        log_mass = self._log_mass(last, origin)
        log_span = abs(math.log((before - origin) / (last - origin)))
        power = (self._log_mass(before, origin) - log_mass) / log_span
        if not power > 0 and log_mass > _LOG_NEGLIGIBLE:
            raise ValueError(f"the density cannot be tabulated: it does not fall off towards {end}")
        return math.exp(log_mass) / power if power > 0 else 0.0


def _distinct(points: np.ndarray) -> np.ndarray:
    ordered = np.unique(points)
    return ordered[np.append(True, ~is_near(ordered[1:], ordered[:-1]))[: len(ordered)]]


TOLERANCE = 1e-10
# An error of this many floats in x is put down to rounding.
_GRAINS = 16
# Noise in the density beyond here limits how far the table holds, and not how well.
_FAR_TAIL = 1e-9
# The same for louder noise, nearer in.
_LOUD_NOISE, _NEAR_TAIL = 1e-6, 1e-4
# Pieces are refined to here, so that what is crude is nothing beside the smallest tail.
_REFINED_TAIL = SMALLEST_TAIL * 1e-12
# A polynomial passes through every other node, and is tested at those between.
NODES = chebyshev.chebpts2(19)
_LARGEST_LOG_RANGE = 4
_MOST_PIECES = 2**15
# After this many splits that helped neither half, what is left is noise in the density.
_MOST_FUTILE_SPLITS = 3


def scores_of(below: Array, above: Array) -> Array:
    """Return the normal score with these tails, from the smaller and so more accurate one."""
    score = special.ndtri(np.where(below < above, below, above))
    return np.where(below < above, score, -score)


class Fits(NamedTuple):
    """Coefficients have a row for each piece, with the highest power first."""

    edges: np.ndarray
    score_edges: np.ndarray
    values: np.ndarray
    scores: np.ndarray
    log_densities: np.ndarray
    # The largest relative error in any tail probability down to `smallest_tail`.
    error: float
    smallest_tail: float


class _PolynomialFit(NamedTuple):
    """Each has a row for each piece."""

    coefficients: list[np.ndarray]
    errors: np.ndarray
    scores: np.ndarray
    tails: np.ndarray
    # The piece's mass as a share of the tail beyond it.
    shares: np.ndarray


def _within(x: np.ndarray) -> np.ndarray:
    return 2 * ((x - x[:, :1]) / (x[:, -1:] - x[:, :1])) - 1


def interpolate(
    x: np.ndarray, y: np.ndarray, is_usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return coefficients for each row, a line if it is unusable, and the misfit at each node."""
    degree = len(NODES) // 2
    is_usable = is_usable & (np.diff(x) > 0).all(axis=1)
    nodes = np.where(is_usable[:, None], _within(x), NODES)
    powers = np.vander(nodes.ravel(), degree + 1).reshape(*nodes.shape, degree + 1)
    rise = np.where(is_usable[:, None], y - y[:, :1], (y[:, -1:] - y[:, :1]) * (NODES + 1) / 2)
    try:
        coefficients = np.linalg.solve(powers[:, ::2], rise[:, ::2, None])
    except np.linalg.LinAlgError:
        # Nodes that crowd together, as scores do next to an end, can round to a singular matrix.
        return interpolate(x, y, is_usable & (np.linalg.slogdet(powers[:, ::2]).sign != 0))
    misfit = np.where(is_usable[:, None], np.abs((powers @ coefficients)[..., 0] - rise), np.inf)
    coefficients[:, -1, 0] += y[:, 0]
    return coefficients[..., 0], np.nan_to_num(misfit, nan=np.inf, posinf=np.inf)


class Pieces:
    def __init__(
        self, log_density: LogDensity, ends: tuple[float, ...], landmarks: np.ndarray
    ) -> None:
        """`landmarks` are points that the mass lies around."""
        self._log_density = log_density
        edges = Edges(self._at, ends, landmarks)
        self.ends, self._beyond = edges.ends, edges.masses_beyond
        self._parts = self._evaluated(edges.points[:-1], edges.points[1:])

    def _at(self, x: np.ndarray) -> np.ndarray:
        values = np.asarray(self._log_density(x.ravel()), float).reshape(x.shape)
        return np.where(values < np.inf, values, -np.inf)

    def _evaluated(self, starts: np.ndarray, stops: np.ndarray) -> dict[str, np.ndarray]:
        halves = (stops - starts)[:, None] / 2
        x = starts[:, None] + halves * (NODES + 1)
        x[:, -1] = stops
        logs = self._at(x)
        top = np.maximum(logs.max(axis=1, keepdims=True), -1e300)
        heights = np.exp(logs - top)
        is_even = np.ptp(logs, axis=1) < _LARGEST_LOG_RANGE
        # At the nodes as they were rounded, which matters next to a singular end.
        at, degree = _within(x), len(NODES) - 1
        series = np.linalg.solve(chebyshev.chebvander(at, degree), heights[..., None])
        areas = (chebyshev.chebvander(at, degree + 1) @ chebyshev.chebint(series, axis=1))[..., 0]
        sums = heights + np.roll(heights, 1, axis=1)
        trapezia = np.cumsum(np.diff(at, prepend=-1) * (sums) / 2, axis=1)
        is_smooth = is_even & (np.diff(areas) > 0).all(axis=1)
        unscaled = np.where(is_smooth[:, None], areas - areas[:, :1], trapezia)
        masses = unscaled * np.exp(top + np.log(halves))
        unknown = np.full(len(x), np.inf)
        integrals = {"masses": masses, "is_smooth": is_smooth, "error": unknown}
        return {"x": x, "logs": logs, **integrals, "futile": np.zeros(len(x))}

    @property
    def total(self) -> float:
        return float(self._parts["masses"][:, -1].sum() + sum(self._beyond))

    def _tails(self) -> tuple[np.ndarray, np.ndarray]:
        masses = self._parts["masses"]
        whole = masses[:, -1]
        before = np.cumsum(np.append(self._beyond[0], whole[:-1]))[:, None]
        after = np.cumsum(np.append(self._beyond[1], whole[:0:-1]))[::-1, None]
        return (before + masses) / self.total, (after + (whole[:, None] - masses)) / self.total

    def _fit(self, chosen: np.ndarray) -> _PolynomialFit:
        below, above = (tail[chosen] for tail in self._tails())
        x, logs, masses = (self._parts[key][chosen] for key in ("x", "logs", "masses"))
        tails, scores = np.minimum(below, above), np.clip(scores_of(below, above), -38, 38)
        # How much a tail changes from one float to the next, which no table can resolve.
        grain = np.exp(np.log(np.spacing(np.abs(x))) + logs) / tails

        def fitted(is_usable: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
            values, x_misfit = interpolate(scores, x, is_usable)
            forward, score_misfit = interpolate(x, scores, is_usable)
            log_fit, log_misfit = interpolate(x, logs, is_usable)
            log_fit[~is_usable] = 0
            log_fit[~is_usable, -1] = np.log(masses[:, -1] / np.ptp(x, axis=1))[~is_usable]
            in_x = np.exp(np.log(x_misfit) + logs) / tails
            misfits = np.max([in_x, score_misfit * (1 + np.abs(scores)), log_misfit / 10], axis=0)
            worst = np.maximum(misfits - _GRAINS * grain, 0).max(axis=1)
            return [values, forward, log_fit], np.nan_to_num(worst, nan=np.inf, posinf=np.inf)

        # A straight line is never out by more than the piece's whole mass.
        shares = np.where(masses[:, -1] > 0, masses[:, -1] / tails.min(axis=1), 0)
        errors = fitted(self._parts["is_smooth"][chosen])[1]
        coefficients = fitted(errors < np.maximum(shares, 1e-6))[0]
        errors = np.where(tails.max(axis=1) < _REFINED_TAIL, 0, np.minimum(errors, shares))
        return _PolynomialFit(coefficients, errors, scores, tails.max(axis=1), shares)

    def refined(self) -> Fits:
        """Split pieces until each is accurate, or until splitting stops helping."""
        self._parts["error"] = self._fit(np.arange(len(self._parts["x"]))).errors
        while len(self._parts["x"]) < _MOST_PIECES:
            x, errors, futile = (self._parts[key] for key in ("x", "error", "futile"))
            is_split = (errors > TOLERANCE) & (futile < _MOST_FUTILE_SPLITS)
            is_split &= ~is_near(x[:, 0], x[:, -1], 2)
            if not is_split.any():
                break
            self._split(is_split)
        x, fit = self._parts["x"], self._fit(np.arange(len(self._parts["x"])))
        errors = np.where(is_near(x[:, 0], x[:, -1], 2), 0, fit.errors)
        is_noise = (errors > 10 * TOLERANCE) & (fit.tails < _FAR_TAIL)
        is_noise |= (errors > _LOUD_NOISE) & (fit.tails < _NEAR_TAIL)
        smallest_tail = float(fit.tails[is_noise].max(initial=SMALLEST_TAIL))
        (kept,) = np.nonzero(fit.tails > SMALLEST_TAIL * 1e-3)
        values, scores, log_densities = (each[kept] for each in fit.coefficients)
        score_edges = np.maximum.accumulate(
            np.append(fit.scores[kept, 0], fit.scores[kept[-1], -1])
        )
        worst = float(errors[fit.tails > smallest_tail].max(initial=TOLERANCE))
        edges = np.append(x[kept, 0], x[kept[-1], -1])
        return Fits(edges, score_edges, values, scores, log_densities, worst, smallest_tail)

    def _split(self, is_split: np.ndarray) -> None:
        old = {key: value[is_split] for key, value in self._parts.items()}
        cuts = old["x"][:, [0, len(NODES) // 2, -1]]
        halves = self._evaluated(cuts[:, :2].ravel(), cuts[:, 1:].ravel())
        is_new = np.repeat(is_split, 1 + is_split)
        for key, value in self._parts.items():
            self._parts[key] = np.repeat(value, 1 + is_split, axis=0)
            self._parts[key][is_new] = halves[key]
        fit = self._fit(np.flatnonzero(is_new))
        is_futile = fit.errors.reshape(-1, 2).min(axis=1) > np.maximum(old["error"] / 4, TOLERANCE)
        is_futile &= (old["error"] < 1e-4) | (fit.tails.reshape(-1, 2).max(axis=1) < _FAR_TAIL) & (
            fit.shares.reshape(-1, 2).max(axis=1) < 0.3
        )
        self._parts["error"][is_new] = fit.errors
        self._parts["futile"][is_new] = np.repeat(old["futile"] + is_futile, 2)
