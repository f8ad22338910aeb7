"""A discrete value takes up an interval of scores, and counts at the end that is nearest to zero.

So the design points of discrete inputs are among the values that were drawn: for a network, they
are its minimal cuts. Points are rows of normal scores.
"""

import numpy as np

from ..dist.base import KernelView
from .clusters import FEWEST_DRAWS
from .event_draws import ScoreMap
from .regions import LEAST_SHARE, MOST_REGIONS, RegionSearch, ScoredRegion

_MOST_EDGES, _INSIDE = 64, 1e-7
_MOST_PROBED, _TRIALS, _GRID = 64, 256, np.linspace(-8, 8, 1025)
# There may well be nearer values, unless these were drawn the first of these many times, or values
# at the same distance the second.
_FEWEST_SIGHTINGS, _FEWEST_TIES = 3, 100
_MOST_PATTERNS, _FEWEST_FOR_A_PATTERN, _FEW_VALUES = 24, 30, 5


def discrete_regions(
    scores: np.ndarray, margins: np.ndarray, log_weights: np.ndarray, inputs: ScoreMap
) -> list[ScoredRegion] | None:
    """Return the regions where the margins are positive, or None if too few values are repeated."""
    edges = [each[~np.isnan(each)] for each in KernelView(inputs.source).jumps(_MOST_EDGES)]
    if inputs.dimension <= _MOST_PROBED:
        trials = scores[:: -(-len(scores) // _TRIALS)]
        edges = [own if len(own) else _probed(at, trials, inputs) for at, own in enumerate(edges)]
    if not (is_discrete := np.array([len(each) > 0 for each in edges])).any():
        return None
    inner = np.column_stack(
        [_inner_ends(scores[:, at], edges[at]) for at in np.flatnonzero(is_discrete)]
    )
    whole = inner.view(f"V{inner.itemsize * inner.shape[1]}").ravel()
    _, firsts, which = np.unique(whole, return_index=True, return_inverse=True)
    logs = np.where(margins > 0, log_weights, -np.inf)
    shares = np.bincount(which, np.exp(logs - logs.max()))
    patterns, counts = inner[firsts], np.bincount(which, logs > -np.inf)
    shares = shares / shares.sum()
    if is_discrete.all():
        regions = _minimal(patterns[counts > 0], shares[counts > 0], counts[counts > 0])
        has_many_values = max(len(np.unique(each)) for each in patterns.T) > _FEW_VALUES
        return None if regions[0].is_rough and has_many_values else regions
    common = np.argsort(-shares, kind="stable")[:_MOST_PATTERNS]
    common = common[(counts[common] >= _FEWEST_FOR_A_PATTERN) & (shares[common] > LEAST_SHARE)]
    if shares[common].sum() < 0.5:
        return None
    found = []
    for at in common:
        own, pattern = which == at, np.zeros(scores.shape[1])
        pattern[is_discrete] = patterns[at]
        given = _given(pattern, ~is_discrete, scores[own], margins[own], log_weights[own], inputs)
        found += [each._replace(share=each.share * shares[at]) for each in given]
    return _without_needless(found, is_discrete)


def _probed(place: int, trials: np.ndarray, inputs: ScoreMap) -> np.ndarray:
    """Return the edges of a score that only chooses among a few cases, as a mixture's last does."""

    def along(positions: np.ndarray) -> np.ndarray:
        rows = np.tile(trials[0], (len(positions), 1))
        rows[:, place] = positions
        return inputs(rows)

    values = along(_GRID)
    steps = np.flatnonzero((values[1:] != values[:-1]).any(axis=1))
    if not 0 < len(steps) < _MOST_EDGES / 2:
        return np.empty(0)
    low, width = _GRID[steps], _GRID[1] - _GRID[0]
    while (width := width / 2) > _INSIDE / 100:
        low = low + width * (along(low + width) == values[steps]).all(axis=1)
    # The edges of a dependent input move with the other scores.
    moved = trials.copy()
    moved[:, place] = _inner_ends(trials[:, place], low)
    return low if np.array_equal(inputs(moved), inputs(trials)) else np.empty(0)


def _inner_ends(scores: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the scores that are nearest to zero and give the same values."""
    edges = np.sort(edges)
    cells = np.searchsorted(edges, scores)
    low, high = np.append(-np.inf, edges + _INSIDE), np.append(edges - _INSIDE, np.inf)
    ends = np.clip(0, low, high)[cells]
    # Where there may be more values than edges, the last cell is no single value.
    is_full = [np.sum(side * edges >= 0) >= _MOST_EDGES - 1 for side in (-1, 1)]
    is_beyond = (is_full[0] & (cells == 0)) | (is_full[1] & (cells == len(edges)))
    return np.where(is_beyond, scores, ends)


def _are_beyond(patterns: np.ndarray, pattern: np.ndarray) -> np.ndarray:
    """Return which of these go at least as far as this one does, along every axis."""
    used = np.flatnonzero(np.abs(pattern) > 2 * _INSIDE)
    return (patterns[..., used] * np.sign(pattern[used]) >= np.abs(pattern[used])).all(axis=-1)


def _at(scores: np.ndarray, share: float, is_rough: bool) -> ScoredRegion:
    distance = float(np.linalg.norm(scores))
    return ScoredRegion(scores, scores / (distance or 1), distance, float(share), bool(is_rough))


def _minimal(patterns: np.ndarray, shares: np.ndarray, counts: np.ndarray) -> list[ScoredRegion]:
    """A draw that is beyond several design points is shared equally among them."""
    distances, is_open = np.linalg.norm(patterns, axis=1), np.ones(len(patterns), bool)
    chosen: list[int] = []
    members = []
    for at in np.lexsort([-shares, distances.round(6)]):
        if is_open[at] and len(chosen) < MOST_REGIONS:
            members.append(_are_beyond(patterns, patterns[at]))
            chosen.append(at)
            is_open &= ~members[-1]
    totals = members @ (shares / np.maximum(np.sum(members, axis=0), 1))
    ties = [counts[np.abs(distances - distances[at]) < 1e-6].sum() for at in chosen]
    return [
        _at(patterns[at], total, counts[at] < _FEWEST_SIGHTINGS and tied < _FEWEST_TIES)
        for at, total, tied in zip(chosen, totals, ties, strict=True)
        if at == chosen[0] or total >= LEAST_SHARE / 10
    ]


def _given(
    pattern: np.ndarray,
    is_free: np.ndarray,
    scores: np.ndarray,
    margins: np.ndarray,
    log_weights: np.ndarray,
    inputs: ScoreMap,
) -> list[ScoredRegion]:
    """Return the regions of the other inputs, among draws whose discrete ones are all the same."""

    def whole(free: np.ndarray) -> np.ndarray:
        rows = np.tile(pattern, (len(free), 1))
        rows[:, is_free] = free
        return rows

    def to_inputs(free: np.ndarray) -> np.ndarray:
        return inputs(whole(free))

    free = scores[:, is_free]
    nearest = np.argsort(np.square(free).sum(axis=1), kind="stable")[:FEWEST_DRAWS]
    if (margins > 0).all() and np.linalg.norm(free[nearest].mean(axis=0)) < 0.1:
        return [_at(pattern, 1.0, False)]
    regions = RegionSearch(free, margins, log_weights, to_inputs, to_inputs(free)).regions()
    # If the other inputs need not move, their own design point is zero.
    return [
        _at(whole(each.scores[None])[0], each.share, each.is_rough)
        if each.distance > 0
        else _at(pattern, each.share, each.is_rough and each.distance > -1)
        for each in regions
    ]


def _without_needless(found: list[ScoredRegion], is_discrete: np.ndarray) -> list[ScoredRegion]:
    """A region is part of a nearer one if it differs only by discrete values that do not help."""
    kept: list[ScoredRegion] = []
    for region in sorted(found, key=lambda each: each.distance):
        free = region.scores[~is_discrete]
        for at, other in enumerate(kept):
            others = other.scores[~is_discrete]
            slack = 0.5 if region.is_rough or other.is_rough else 0.02
            is_no_nearer = free @ others >= others @ others - slack * np.linalg.norm(others)
            if is_no_nearer and _are_beyond(region.scores[is_discrete], other.scores[is_discrete]):
                kept[at] = other._replace(share=other.share + region.share)
                break
        else:
            kept.append(region)
    return kept[:MOST_REGIONS]
