"""The regions of an event, and their design points, are found from weighted draws alone.

A cluster of the draws is taken, a response surface is fitted around it, and the nearest point of
that surface is its design point. The draws that this explains are set aside, and the rest are
searched in the same way. Points are rows of normal scores.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from .clusters import FEWEST_DRAWS, DrawCluster, plane_with_mean, soft_edge, tightest_cluster
from .response_surface import (
    EXACT,
    ResponseSurface,
    ToInputs,
    fitted_surface,
    most_terms,
    nearest_on,
)

MOST_REGIONS = 64
# A region with less than this share of the probability is not looked for.
LEAST_SHARE = 0.002
_MOST_REPEATS, _MOST_FITS = 4, 6
_FEWEST_FITTED, _FITTED_PER_TERM = 600, 6
# A design point is rough if its surface leaves more than this share of the variance or of the
# deviance, or if the boundary lies further than this from the surface, in standard deviations.
_ROUGH_VARIANCE, _ROUGH_DEVIANCE, _ROUGH_DISTANCE = 0.01, 0.1, 0.08
# A mean is rough if noise moves it by more than this.
_ROUGH_NOISE = 0.15
# Rough design points are of one region unless their directions differ by 60 degrees.
_SAME_COSINE, _DEEPEST = 0.5, 2.0
_SLACK, _DOUBT, _LOG_HOLLOW = 0.02, 0.25, math.log(20)


class ScoredRegion(NamedTuple):
    # Its design point.
    scores: np.ndarray
    # This is the unit vector from there into the region.
    normal: np.ndarray
    # It is negative if the origin is on the region's side of the boundary.
    distance: float
    share: float = 1.0
    is_rough: bool = False


class RegionSearch:
    """The set to be searched is where the margins are positive.

    `points` are the inputs at the scores, if a surface should have terms for them. If the outcome
    `is_random` given the scores, a design point is where their density peaks, given the event.
    """

    def __init__(
        self,
        scores: np.ndarray,
        margins: np.ndarray,
        log_weights: np.ndarray,
        to_inputs: ToInputs,
        points: np.ndarray | None = None,
        *,
        is_random: bool = False,
    ) -> None:
        self._scores, self._margins, self._points = scores, margins, points
        self._to_inputs, self._is_random = to_inputs, is_random
        self._rows = np.flatnonzero((margins > 0) & (log_weights > -np.inf))
        self._hits = scores[self._rows]
        weights = np.exp(log_weights[self._rows] - log_weights[self._rows].max())
        self._weights = np.maximum(weights / weights.sum(), 1e-100)
        self._squares = np.einsum("ij,ij->i", scores, scores)

    def regions(self) -> list[ScoredRegion]:
        """Return them the nearest first. Their shares sum to 1, unless there are too many."""
        found: list[ScoredRegion] = []
        # These design points come from their clusters alone, with no surface.
        is_guessed: list[bool] = []
        is_open, repeats = np.ones(len(self._hits), bool), 0
        is_explained = ~is_open
        # This is the weight of the draws that led to each.
        claims: list[float] = []
        while len(found) < MOST_REGIONS and repeats < _MOST_REPEATS:
            cluster = tightest_cluster(self._hits[is_open], self._weights[is_open])
            is_own = is_open & (self._hits @ cluster.direction > cluster.front)
            is_own = is_own if is_own.any() else is_open
            fitted = None if self._is_random else self._fitted(cluster)
            region = self._guessed(is_own) if fitted is None else fitted[0]
            twin = next((at for at, each in enumerate(found) if _are_one(each, region)), None)
            if twin is None:
                found.append(region)
                is_guessed.append(fitted is None)
                claims.append(float(self._weights @ is_own))
            elif found[twin].is_rough and not region.is_rough and fitted is not None:
                found[twin], is_guessed[twin] = region, False
            if fitted is not None and not region.is_rough:
                is_in = self._explained(*fitted, cluster.front)
                is_explained |= is_in
                # The cluster may hold another region, which is near this one.
                is_new = self._weights @ (is_in & is_own) > self._weights @ is_own / 10
                is_own = is_in if is_new else is_in | is_own
            is_open, repeats = is_open & ~is_own, 0 if twin is None else repeats + 1
            if is_open.sum() < FEWEST_DRAWS or self._weights @ is_open < LEAST_SHARE:
                break
        is_left_out = is_open & (len(found) == MOST_REGIONS)
        shared = self._shared(found, is_guessed, is_left_out)
        kept = np.flatnonzero(_are_credible(shared, is_guessed, np.array(claims)))
        if len(kept) < len(found) and not any(shared[at].is_rough for at in kept):
            is_left_out = ~is_explained
        shared = self._shared(
            [shared[at] for at in kept], [is_guessed[at] for at in kept], is_left_out
        )
        # A guess comes before a fitted point only if it is clearly the nearer.
        keys = [
            abs(each.distance) + _DOUBT * is_guessed[at]
            for each, at in zip(shared, kept, strict=True)
        ]
        return [shared[at] for at in np.argsort(keys, kind="stable") if shared[at].share]

    def _shared(
        self, regions: list[ScoredRegion], is_guessed: list[bool], is_left_out: np.ndarray
    ) -> list[ScoredRegion]:
        """Give each draw to the region whose tangent plane it lies farthest behind."""
        depths = [self._hits @ each.normal - each.distance for each in regions]
        owners, shared = np.where(is_left_out, -1, np.argmax(depths, axis=0)), []
        for at, region in enumerate(regions):
            share = float(self._weights @ (is_own := owners == at))
            again = self._guessed(is_own) if is_guessed[at] and share else region
            shared.append(again._replace(share=share))
        return shared

    def _guessed(self, is_own: np.ndarray) -> ScoredRegion:
        """Return a design point on the line through the mean of these draws."""
        hits, weights = self._hits[is_own], self._weights[is_own]
        cluster = DrawCluster.of(hits, weights)
        normal, is_noisy = cluster.direction, cluster.noise.sum() > _ROUGH_NOISE**2
        if cluster.noise.sum() > 0.1 * max(cluster.distance, 1):
            # The direction leans towards the very draws that would be projected on it.
            edge = plane_with_mean(cluster.distance)
            mode = max(edge, 0)
        else:
            edge, mode = soft_edge(hits @ normal, weights)
        if self._is_random:
            return ScoredRegion(mode * normal, normal, mode, is_rough=is_noisy)
        nearest = hits[self._squares[self._rows[is_own]].argmin()]
        if (distance := float(np.linalg.norm(nearest))) < edge:
            return ScoredRegion(nearest, nearest / distance, distance, is_rough=True)
        return ScoredRegion(edge * normal, normal, edge, is_rough=True)

    def _fitted(self, cluster: DrawCluster) -> tuple[ScoredRegion, ResponseSurface] | None:
        """Return the design point of a surface that is fitted about that very point, or None."""
        anchor, normal, found = cluster.mean, cluster.direction, None
        for _ in range(_MOST_FITS):
            rows = self._around(anchor, normal, cluster.reach)
            if len(rows) < FEWEST_DRAWS:
                break
            scores, margins = self._scores[rows], self._margins[rows]
            points = None if self._points is None else self._points[rows]
            if (surface := fitted_surface(scores, points, margins, cluster.leading)) is None:
                break
            gaps = np.linalg.norm(scores - anchor, axis=1)
            starts = (anchor, scores[gaps.argmin()])
            ends = (nearest_on(surface, start, self._to_inputs) for start in starts)
            if (end := next((each for each in ends if each is not None), None)) is None:
                break
            (point, gradient), slope = end, float(np.linalg.norm(end[1]))
            moved, reach = np.linalg.norm(point - anchor), np.median(gaps)
            is_exact = surface.unexplained < EXACT
            if moved > 2 * reach and not is_exact:
                # The surface says little of what lies so far from its draws.
                anchor, found = anchor + 2 * reach / moved * (point - anchor), None
                continue
            anchor, normal = point, gradient / slope
            distance = math.copysign(np.linalg.norm(point), point @ normal)
            is_settled = moved < reach / 4
            if math.isnan(surface.residual):
                is_rough = surface.unexplained > _ROUGH_DEVIANCE
            else:
                is_rough = surface.unexplained > _ROUGH_VARIANCE
                is_rough |= surface.residual > _ROUGH_DISTANCE * slope
            is_rough |= not (is_settled or is_exact)
            found = ScoredRegion(point, normal, distance, is_rough=is_rough), surface
            if (nearer := self._nearer_draw(found[0])) is not None:
                anchor, found = nearer, None
            elif is_settled or (is_exact and moved < reach):
                break
        if found is not None and found[0].is_rough:
            # A poor surface may have a zero anywhere, and its own draws must lie near that.
            depth = (cluster.mean - found[0].scores) @ cluster.direction
            return found if abs(depth) < _DEEPEST else None
        return found

    def _nearer_draw(self, region: ScoredRegion) -> np.ndarray | None:
        """Return a draw across the boundary that shows this to be no design point, or None."""
        rows = np.flatnonzero(self._squares < max(abs(region.distance) - _SLACK, 0) ** 2)
        rows = rows[(self._margins[rows] > 0) == (region.distance > 0)]
        if region.distance > 0:
            # One that is far off belongs to another region.
            rows = rows[np.linalg.norm(self._scores[rows] - region.scores, axis=1) < 0.5]
        return self._scores[rows[self._squares[rows].argmin()]] if len(rows) else None

    def _around(self, anchor: np.ndarray, normal: np.ndarray, front: float) -> np.ndarray:
        """Return the rows of the nearest draws on each side of the boundary, in this direction."""
        count = max(_FEWEST_FITTED, _FITTED_PER_TERM * most_terms(len(anchor)))
        rows = np.flatnonzero(self._scores @ normal > front - 1)
        rows = rows[np.argsort((self._squares - 2 * self._scores @ anchor)[rows], kind="stable")]
        hits, others = rows[self._margins[rows] > 0], rows[self._margins[rows] <= 0]
        hits = hits[: max(count // 2, count - len(others))]
        return np.concatenate([hits, others[: count - len(hits)]])

    def _explained(
        self, region: ScoredRegion, surface: ResponseSurface, front: float
    ) -> np.ndarray:
        """Return which of the draws in the event its surface puts there too."""
        points = None if self._points is None else self._points[self._rows]
        is_in = surface.at(self._hits, points) > -4 * np.nan_to_num(surface.residual)
        return is_in & (self._hits @ region.normal > min(front, region.distance - 0.5))


def _are_credible(
    regions: list[ScoredRegion], is_guessed: list[bool], shares: np.ndarray
) -> np.ndarray:
    """Stray draws of several regions have a mean near the origin, with little behind it."""
    distances = np.array([each.distance for each in regions])
    fullness = np.log(shares) - special.log_ndtr(-distances)
    is_weak = np.array([each.is_rough for each in regions]) & (is_guessed | (shares < 0.01))
    standard = (shares if is_weak.all() else np.where(is_weak, -1, shares)).argmax()
    return ~is_weak | (fullness >= fullness[standard] - _LOG_HOLLOW)


def _are_one(first: ScoredRegion, second: ScoredRegion) -> bool:
    if first.is_rough or second.is_rough:
        return bool(first.normal @ second.normal > _SAME_COSINE)
    gap = np.linalg.norm(first.scores - second.scores)
    return bool(gap < max(abs(first.distance) / 8, 0.4) and first.normal @ second.normal > 0)
