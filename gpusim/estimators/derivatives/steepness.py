"""A function may be continuous, and yet so steep in places that no sample sees its slope there."""

import numpy as np

from ...compiler import FLOAT64, may_jump_in, parameter
from ...engine.lane_map import PointMap
from .family import Payoff

# A line is cut into pieces, and each round cuts again the one whose rise is furthest from the
# median rise.
_PIECES, _ROUNDS = 8, 4
# In a round, a kink's part in a piece falls to an eighth, and a jump's stays.
_STAYING, _NOTABLE_SHARE = 0.5, 1e-3


def hides_a_jump(payoff: Payoff, points: np.ndarray) -> bool:
    """Return whether it all but jumps between these typical draws, though its graph has no jump."""
    x = parameter("point", points.shape[1:], FLOAT64)
    if may_jump_in(payoff(x), x):
        return False
    evaluate, lines = PointMap(payoff, x.shape, FLOAT64), np.arange(len(points) // 2)
    starts, ends = points[2 * lines], points[2 * lines + 1]
    shares = np.linspace(0, 1, _PIECES + 1).reshape(-1, *(1,) * points.ndim)
    sizes, spread = [], None
    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            marks = starts + shares * (ends - starts)
            values = evaluate(marks.reshape(-1, *x.shape)).reshape(_PIECES + 1, len(lines), -1)
            spread = np.std(np.nan_to_num(values), axis=(0, 1)) if spread is None else spread
            rises = np.diff(values, axis=0)
            outlying = np.nan_to_num(abs(rises - np.median(rises, axis=0)) / spread).max(axis=-1)
            worst = outlying.argmax(axis=0)
            starts, ends = marks[worst, lines], marks[worst + 1, lines]
            sizes.append(outlying[worst, lines])
    return bool(np.any(sizes[-1] > np.maximum(_STAYING * sizes[-2], _NOTABLE_SHARE)))
