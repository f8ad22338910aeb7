"""Thresholds that float32 cannot hold, where `f` takes that very value with some probability.

Three in ten is not above 0.3, but the float32 that stands for it is.
"""

from collections.abc import Callable

import numpy as np

from ..engine.mapping import Drawer, draw_samples, evaluate_on_host
from ..engine.streams import Purpose, Stream
from .problem import LimitState, Outcome, Problem

_NEAR_IN_FLOATS = 16
_MOST_DRAWS = 2**20
# A value that fewer draws share may be chance, and too small a share of the hits cannot show.
_FEWEST_ALIKE, _NEGLIGIBLE_SHARE = 3, 1e-3


def rounded_levels(levels: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A value of this type is above one of these when the decimal that it stands for is."""
    with np.errstate(over="ignore"):
        near = levels.astype(dtype)
    is_above = (near != levels) & (near.astype(str).astype(float) > levels)
    return np.where(is_above, np.nextafter(near, dtype.type(-np.inf)), near).astype(float)


class Ties:
    def __init__(self, problem: Problem, levels: np.ndarray) -> None:
        self._problem, self._exact = problem, levels
        self.levels = rounded_levels(levels, problem.job.dtype)

    def doubts(self, draw: Callable[[Stream], Outcome], band: np.ndarray, count: int) -> list[str]:
        """From so many draws, whether float64 takes another side of any of these rounded levels."""
        problem, job = self._problem, self._problem.job
        is_doubtful = np.isin(self.levels, band) & (self.levels != self._exact)
        if not (isinstance(problem, LimitState) and problem.may_tie and is_doubtful.any()):
            return []
        drawer = Drawer(job, lambda stream, _: draw(stream).value)
        chunks = drawer.chunks(range(min(count, _MOST_DRAWS)), Purpose.FINAL)
        values, firsts, counts = np.unique(
            np.concatenate([np.empty(0), *chunks]), return_index=True, return_counts=True
        )
        for exact, level in zip(self._exact[is_doubtful], self.levels[is_doubtful], strict=True):
            is_near = abs(values - level) <= _NEAR_IN_FLOATS * np.finfo(job.dtype).eps * abs(level)
            fewest = max(_FEWEST_ALIKE, _NEGLIGIBLE_SHARE * counts[values > level].sum())
            for place in np.flatnonzero(is_near & (counts >= fewest)):
                first = range(firsts[place], firsts[place] + 1)
                point = draw_samples(job.on_host(), lambda stream: draw(stream).point, first)
                wide = evaluate_on_host(problem.at_point, point.astype(float))[0]
                if (wide > exact) != (values[place] > level):
                    return [
                        f"f often takes a value that {job.dtype} rounds to the other side of the "
                        f"threshold {problem.sign * exact + problem.offset:.9g}; put the threshold "
                        "between two of the values of f, or use dtype=float64"
                    ]
        return []
