"""Adaptive rejection sampling builds an envelope for a log-concave density from its values.

Gilks (1992), "Derivative-free adaptive rejection sampling for Gibbs sampling".
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ..compiler import Array, call_on_rows, rows_at
from ..dist import Categorical, Distribution
from ..dist.base import KernelView
from ..engine import checks
from ..engine.context import RunContext
from ..engine.fallback import falling_back
from ..engine.model import describe_point
from ..engine.random import Stream
from ..estimators.driver import typical_points
from ..estimators.weights import ImportanceTarget, Weights
from .rejection import AcceptedSamples, Breach, accepted, rounding_allowance


@falling_back
def adaptive_rejection(
    logp: Callable[[Any], Any],
    n: int,
    *,
    low: float | None = -math.inf,
    high: float | None = math.inf,
    init: float | None = None,
    vectorized: bool = False,
    seed: int | None = None,
    backend: str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> AcceptedSamples:
    """Draw exactly from a log-concave density of one number, with no proposal and no derivative.

    Gilks and Wild (1992), "Adaptive rejection sampling for Gibbs sampling". The envelope adapts
    until 99% of proposals are accepted, and then serves all lanes at once.

    Args:
        logp: The log-density, up to a constant. It must be concave, and is refused if found not to
            be.
        n: The number of draws.
        low, high: The ends of the support.
        init: Any point inside the support; needed only if `low` and `high` do not suggest one.
        vectorized: Whether `logp` takes many points at once, along a first axis.
        seed, backend, dtype, progress: See `help(gpusim)`.
    """
    context, n = RunContext(seed, backend, dtype, progress), checks.count("n", n)
    checks.function("logp", logp, "one number")
    vectorized = checks.flag("vectorized", vectorized)
    low, high = checks.ends(low, high)
    low = float(checks.number("low", low, may_be_infinite=True))
    high = float(checks.number("high", high, may_be_infinite=True))
    start = _inside(low, high) if init is None else float(checks.number("init", init))
    if not low < start < high:
        raise ValueError(
            f"low, init and high must increase, and are {low:g}, {start:g} and {high:g}"
        )
    hull = Hull(
        lambda x: float(call_on_rows(logp, (), np.array([x]), vectorized).item()), start, low, high
    )
    envelope = hull.refined()
    typical = typical_points(context, envelope)
    weights = Weights(ImportanceTarget(context, logp, envelope, typical, vectorized), envelope)
    allowance = rounding_allowance(context, envelope.log_total)
    variance = _variance_of_ratios(weights, envelope) + allowance**2
    try:
        return accepted(context, weights, envelope.log_total + allowance, n, variance)
    except Breach as breach:
        raise not_log_concave(
            f"it rises above its chords at {describe_point(breach.point)}"
        ) from None


def _variance_of_ratios(weights: Weights, envelope: PiecewiseExponential) -> float:
    """Return the variance of the ratio of the density to the envelope.

    Most of it is in tails that thousands of draws may miss.

    On each piece the ratio falls from one end to the other, so no dip can hide between the points.
    """
    points, masses = envelope.quadrature()
    log_ratios = np.subtract(*weights.log_densities(points)) + (weights.offset - envelope.log_total)
    ratios = np.nan_to_num(np.exp(np.minimum(log_ratios, 0)))
    return float(masses @ (ratios - masses @ ratios) ** 2)


def _inside(low: float, high: float) -> float:
    if math.isfinite(low) and math.isfinite(high):
        return (low + high) / 2
    if math.isfinite(low):
        return low + max(1, abs(low))
    if math.isfinite(high):
        return high - max(1, abs(high))
    return 0.0


# The hull is refined until it exceeds the chords beneath the density by this share of its mass.
_WANTED_GAP = 0.01
_MOST_POINTS = 2000
# For quadrature over a piece, whose very ends may be infinite or outside the support.
_CELLS, _INSET = 8, 1e-6


def _log_masses(edges: np.ndarray, at_top: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    widths, rates = np.diff(edges), np.abs(slopes)
    masses = np.where(rates * widths > 1e-12, -np.expm1(-rates * widths) / rates, widths)
    return at_top + np.log(masses)


class PiecewiseExponential(Distribution):
    """Between edges the log-density is a line, given by its higher end and its slope."""

    shape = ()

    def __init__(self, edges: np.ndarray, at_top: np.ndarray, slopes: np.ndarray) -> None:
        self.log_masses = _log_masses(edges, at_top, slopes)
        self.log_total = float(special.logsumexp(self.log_masses))
        self._edges, self._slopes, self._at_top = edges, slopes, at_top - self.log_total
        self._tops = np.where(slopes > 0, edges[1:], edges[:-1])

    def __repr__(self) -> str:
        return "logp"

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """Return points and weights by Lobatto's rule over each piece's mass, with its ends."""
        nodes = np.concatenate([[-1], special.roots_jacobi(_CELLS - 1, 1, 1)[0], [1]])
        rule = 1 / (_CELLS * (_CELLS + 1) * special.eval_legendre(_CELLS, nodes) ** 2)
        shares = ((nodes[:, None] + 1) / 2).clip(_INSET, 1 - _INSET)
        widths, rates = np.diff(self._edges), np.abs(self._slopes)
        with np.errstate(all="ignore"):
            falling = -np.log1p(shares * np.expm1(-rates * widths)) / rates
        distances = np.where(rates * widths < 1e-12, shares * widths, falling)
        points = self._tops + np.where(self._slopes > 0, -distances, distances)
        low, high = self._edges[[0, -1]]
        weights = np.outer(rule, np.exp(self.log_masses - self.log_total)).ravel()
        return (points.clip(np.nextafter(low, high), np.nextafter(high, low)).ravel(), weights)

    def _draw(self, stream: Stream) -> Array:
        shares = np.exp(self.log_masses - self.log_total)
        mean, widths = shares @ self._tops, np.diff(self._edges)
        with np.errstate(divide="ignore"):
            lengths = np.minimum(widths / 2, 1 / np.abs(self._slopes))
        self._check_resolved(mean, shares @ (np.abs(self._tops - mean) + lengths), stream.dtype)
        piece = KernelView(Categorical(shares / shares.sum())).draw(stream).astype(int)
        is_flat = np.abs(self._slopes) * widths < 1e-12
        slopes = np.where(is_flat, 1, self._slopes)
        spans = np.where(self._slopes > 0, -widths, widths)
        columns = [self._tops, spans, 1 / slopes, is_flat * 1.0]
        table = np.column_stack([*columns, np.expm1(-np.abs(slopes) * widths)])
        (top, span, length, flat, reach), u = rows_at(table, piece, stream.dtype), stream.uniform()
        depth = np.where(reach == -1, np.log(u), np.log1p(u * reach))
        x = top + np.where(flat > 0, u * span, length * depth)
        low, high = self._edges[[0, -1]].astype(stream.dtype)
        return np.clip(x, np.nextafter(low, high), np.nextafter(high, low))

    def _logpdf(self, x: Array) -> Array:
        piece = np.searchsorted(self._edges[1:-1], x)
        tables = (self._tops, self._at_top, self._slopes)
        top, at_top, slope = (rows_at(each, piece, x.dtype) for each in tables)
        is_outside = (x < self._edges[0]) | (x > self._edges[-1])
        return np.where(is_outside, -np.inf, at_top + slope * (x - top))


class Hull:
    def __init__(
        self, logp: Callable[[float], float], start: float, low: float, high: float
    ) -> None:
        self._logp, self._ends = logp, [low, high]
        self._heights = {start: logp(start)}
        if not math.isfinite(self._heights[start]):
            raise ValueError(
                f"logp must be finite at init={start:g}; give an init inside its support"
            )
        for side in (0, 1):
            self._reach_out(start, side)

    def _add(self, x: float) -> bool:
        """A point at which the density is zero narrows the support."""
        height = self._logp(x)
        if height == -math.inf and not min(self._heights) < x < max(self._heights):
            self._ends[x > max(self._heights)] = x
            return False
        if not math.isfinite(height):
            raise not_log_concave(
                f"it is {height} at x = {x:g}; low and high can keep x within its support"
            )
        self._heights[x] = height
        return True

    def _reach_out(self, x: float, side: int) -> None:
        """Add a point on one side, and go on towards an infinite end until the density falls."""
        step = max(1.0, 1e-6 * abs(x)) * (1 if side else -1)
        for _ in range(_MOST_POINTS):
            further = x + step if math.isinf(self._ends[side]) else (x + self._ends[side]) / 2
            if not math.isfinite(further) or further in (x, self._ends[side]):
                break
            if self._add(further):
                if math.isfinite(self._ends[side]) or self._heights[further] < self._heights[x]:
                    return
                x, step = further, 2 * step
        if math.isinf(self._ends[side]):
            raise ValueError(
                f"logp does not fall off towards {self._ends[side]}, so it is no density"
            )
        if len(self._heights) < 2 + side:
            raise ValueError(f"init={x:g} lies on the edge of the support; give one inside it")

    def refined(self) -> PiecewiseExponential:
        """Add a point wherever the envelope is furthest from the density, until it is close."""
        with np.errstate(all="ignore"):
            for _ in range(_MOST_POINTS):
                x, heights = np.array(sorted(self._heights.items())).T
                envelope, slopes = self._envelope(x, heights)
                above = np.exp(envelope.log_masses - envelope.log_total)
                chords = _log_masses(x, np.maximum(heights[:-1], heights[1:]), slopes)
                squeezed = np.exp(chords - envelope.log_total)
                between = above[1:-1].reshape(-1, 2).sum(axis=1) - squeezed
                gaps = np.concatenate([above[:1], between, above[-1:]])
                if gaps.sum() < _WANTED_GAP:
                    return envelope
                # Beyond the outermost points, go as far as the envelope takes to fall by e**2.
                first, last = self._ends
                if slopes[0] > 0:
                    first = max(first, x[0] - 4 / slopes[0])
                if slopes[-1] < 0:
                    last = min(last, x[-1] - 4 / slopes[-1])
                around = np.concatenate([[first], x, [last]])[gaps.argmax() :][:2]
                self._add(float(around.mean()))
        raise ValueError(
            "no close envelope for logp was found; rescale x, or give an init near its mode"
        )

    def _envelope(
        self, x: np.ndarray, heights: np.ndarray
    ) -> tuple[PiecewiseExponential, np.ndarray]:
        """Each chord, extended, lies above the density outside its own interval."""
        widths = np.diff(x)
        slopes = np.diff(heights) / widths
        noise = 1e-11 * (1 + np.maximum(np.abs(heights[:-1]), np.abs(heights[1:]))) / widths
        if (rises := np.diff(slopes) > noise[:-1] + noise[1:]).any():
            raise not_log_concave(f"it bends upwards near x = {x[1:-1][rises][0]:g}")
        from_left, from_right = np.append(0, slopes[:-1]), np.append(slopes[1:], 0)
        ratios = np.clip((slopes - from_right) / (from_left - from_right), 0, 1)
        shares = np.nan_to_num(ratios, nan=0.5)
        shares[0], shares[-1] = 0, 1
        # Each point has a line on either side, which runs to where it meets its neighbour's.
        inner = np.minimum(x[:-1] + shares * widths, x[1:])
        crossings = np.concatenate([self._ends[:1], inner, self._ends[1:]])
        edges = np.append(np.column_stack([crossings[:-1], x]).ravel(), crossings[-1])
        lines = np.column_stack([np.append(slopes, 0), np.append(0, slopes)]).ravel()
        tops = np.where(lines > 0, edges[1:], edges[:-1])
        at_top = heights.repeat(2) + np.where(tops == x.repeat(2), 0, lines * (tops - x.repeat(2)))
        return PiecewiseExponential(edges, at_top, lines), slopes


def not_log_concave(evidence: str) -> ValueError:
    text = f"logp must be concave, and {evidence}. For other densities use accept_reject."
    return ValueError(text)
