"""The quantiles of many members of one family are tabulated together, from their tails.

Each member's variable is mapped to the whole line, where it is a smooth function of its normal
score. All the members' pieces are then split in the same few array operations, so a hundred take
little longer than one. The scheme is that of Hormann and Leydold (2003), "Continuous random variate
generation by fast numerical inversion", with polynomials through Chebyshev points.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ..compiler import Array
from ..engine.numerics import one_thread
from .quadrature import NODES, SMALLEST_TAIL, TOLERANCE, interpolate
from .tables import NoTable, PiecewiseByMember

_LAST_SCORE = -special.ndtri(SMALLEST_TAIL * 1e-3)
# The first edges, in spreads from the centre. The outer pieces are split only if they hold mass.
_REACHES = np.array([1, 2.5, 6, 15, 40, 150, 600, 1e4, 1e6])
_FIRST_EDGES = np.concatenate([-_REACHES[::-1], [0], _REACHES])
# An error of this many floats in the variable is put down to rounding.
_GRAINS = 16
_MOST_ROUNDS, _MOST_PIECES_EACH = 60, 200


class Unbounded(NamedTuple):
    """This describes components through a variable `y` that runs over the whole line."""

    # From y, with components along its last axis, to log P(Y <= y), accurate near zero too.
    log_cdf: Callable[[np.ndarray], np.ndarray]
    # From y to the standardised draw, which must rise with it. It can be traced.
    to_draw: Callable[[Array], Array]
    # The bulk of y lies within about this much of zero.
    spread: Array


def quantile_table(
    describe: Callable[[np.ndarray], Unbounded], count: int, last_score: float = _LAST_SCORE
) -> PiecewiseByMember:
    """Return each member's `y` as a function of its normal score, out to `last_score` each way.

    `describe` takes an array of members' numbers, and describes those members as components.
    """
    with one_thread(), np.errstate(all="ignore"):
        edges = _FIRST_EDGES[:, None] * describe(np.arange(count)).spread
        members = np.tile(np.arange(count), len(edges) - 1)
        starts, stops = edges[:-1].ravel(), edges[1:].ravel()
        outermost = special.ndtri_exp(describe(np.arange(count)).log_cdf(edges[[0, -1]]))
        if not (np.abs(outermost) > last_score).all():
            raise NoTable("a tail is too long")
        done = []
        for _ in range(_MOST_ROUNDS):
            ends = special.ndtri_exp(describe(members).log_cdf(np.stack([starts, stops])))
            is_needed = ~((ends[1] < -last_score) | (ends[0] > last_score))
            members, starts, stops = members[is_needed], starts[is_needed], stops[is_needed]
            y = starts + (stops - starts) * (NODES[:, None] + 1) / 2
            scores = special.ndtri_exp(describe(members).log_cdf(y))
            coefficients, is_fitted = _fitted(scores.T, y.T)
            done.append(np.column_stack([members, scores[0], scores[-1], coefficients])[is_fitted])
            members, starts, stops = members[~is_fitted], starts[~is_fitted], stops[~is_fitted]
            if not len(members):
                return _in_order(np.concatenate(done))
            if len(members) > _MOST_PIECES_EACH * count:
                break
            middles = (starts + stops) / 2
            members = np.tile(members, 2)
            starts, stops = np.append(starts, middles), np.append(middles, stops)
    raise NoTable("the tails are too rough")


def _fitted(scores: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a polynomial for each row, and whether it keeps the tails' relative accuracy."""
    coefficients, misfit = interpolate(scores, y, np.isfinite(scores).all(axis=1))
    gaps = np.diff(scores) / np.diff(y)
    slopes = np.column_stack([gaps, gaps[:, -1]])
    rounding = _GRAINS * np.spacing(np.maximum(np.abs(y), 1))
    errors = (misfit - rounding) * slopes * (1 + np.abs(scores))
    return coefficients, (errors < TOLERANCE).all(axis=1) & np.isfinite(misfit).all(axis=1)


def _in_order(pieces: np.ndarray) -> PiecewiseByMember:
    pieces = pieces[np.lexsort((pieces[:, 1], pieces[:, 0]))]
    members, starts, stops = pieces[:, :3].T
    rows = np.column_stack([starts, 2 / (stops - starts), pieces[:, 3:]])
    return PiecewiseByMember(rows, np.bincount(members.astype(int)))
