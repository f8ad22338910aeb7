"""Thresholds that the value equals with some probability, so that rounding decides the answer.

Three in ten is not above 0.3, but the float32 that stands for it is.
"""

from collections.abc import Callable

import numpy as np

from ..engine.mapping import Drawer, draw_samples
from ..engine.streams import Purpose, Stream
from ..trace.graph import FLOAT32
from .problem import Outcome, Problem

_NEAR = 16 * float(np.finfo(FLOAT32).eps)
_MOST_DRAWS = 2**20
# A value that fewer draws share may be chance, and too small a share of the hits cannot show.
_FEWEST_ALIKE, _NEGLIGIBLE_SHARE = 3, 1e-3


def _rounded(levels: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A value of this type is above one of these when the decimal that it stands for is."""
    with np.errstate(over="ignore"):
        near = levels.astype(dtype)
    is_above = (near != levels) & (near.astype(str).astype(float) > levels)
    return np.where(is_above, np.nextafter(near, dtype.type(-np.inf)), near).astype(float)


class Ties:
    def __init__(self, problem: Problem, levels: np.ndarray) -> None:
        self._problem, self._exact = problem, levels + problem.slack * np.abs(levels)
        self.levels = _rounded(self._exact, problem.job.dtype)

    def doubts(self, draw: Callable[[Stream], Outcome], band: np.ndarray, count: int) -> list[str]:
        """From so many draws, whether float64 may take another side of these rounded levels."""
        problem, job = self._problem, self._problem.job
        if job.dtype != FLOAT32 or not problem.may_tie:
            return []
        drawer = Drawer(job, lambda stream, _: draw(stream).value)
        chunks = drawer.chunks(range(min(count, _MOST_DRAWS)), Purpose.FINAL)
        values, firsts, counts = np.unique(
            np.concatenate([np.empty(0), *chunks]), return_index=True, return_counts=True
        )
        # A margin near zero is rounded as the terms that it is the difference of.
        sizes = np.abs(values[np.isfinite(values)])
        usual = np.median(sizes) if sizes.size else 0
        in_band = np.isin(self.levels, band)
        for exact, level in zip(self._exact[in_band], self.levels[in_band], strict=True):
            is_near = abs(values - level) <= _NEAR * max(abs(level), usual)
            fewest = max(_FEWEST_ALIKE, _NEGLIGIBLE_SHARE * counts[values > level].sum())
            for place in np.flatnonzero(is_near & (counts >= fewest)):
                first = range(firsts[place], firsts[place] + 1)
                point = draw_samples(job.on_host(), lambda stream: draw(stream).point, first)
                wide = problem.in_float64(point[0])
                is_unknown = np.isnan(wide) and values[place] != 0
                if is_unknown or (wide > exact) != (values[place] > level):
                    threshold = problem.sign * exact + problem.offset
                    return [
                        f"a common value is so near the threshold {threshold:.9g} that float32 may "
                        "put it on the wrong side; move the threshold between two values, or use "
                        "dtype=float64"
                    ]
        return []
