"""The cooling schedule sets the temperature of each stage, and says when to stop."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..engine import checks
from ..engine.random import MAX_STEPS

_FIRST_ACCEPTANCE = 0.8
_USUAL_STAGES = 1000
_USUAL_TOLERANCE, _ROUNDING_IN_EPS = 1e-8, 16
# A search has stalled once this share of the starts have, and the best value has.
_STALLED_SHARE = 0.9


class CoolingSchedule(NamedTuple):
    # None until a pilot run has found it.
    first: float | None
    # From a stage's number to its temperature, as a multiple of the first.
    multiple: Callable[[int], Any]
    stages: int
    # Whether it ends sooner, once the temperature is far below the tolerance.
    is_open_ended: bool = False

    def temperature(self, stage: int) -> float:
        assert self.first is not None
        multiple = self.multiple(stage)
        if (
            np.ndim(multiple)
            or not 0 <= checks.real_array("what cooling gives", multiple) < math.inf
        ):
            raise ValueError(
                f"cooling must give one finite number, 0 or more, and gives {multiple} at stage "
                f"{stage}"
            )
        return self.first * float(multiple)


def read_schedule(temperature: Any, cooling: Any, stages: Any) -> CoolingSchedule:
    first = None if temperature is None else checks.positive("temperature", temperature)
    stages = None if stages is None else checks.count("stages", stages, most=MAX_STEPS)
    if callable(cooling):
        return CoolingSchedule(first, cooling, stages or _USUAL_STAGES)
    if np.ndim(cooling) == 0:
        if (ratio := checks.positive("cooling", cooling)) >= 1:
            raise ValueError(
                f"cooling is the ratio of each temperature to the last, so it must be below 1, "
                f"such as 0.9; not {cooling!r}"
            )
        most = stages or math.ceil(math.log(np.finfo(float).tiny, ratio))
        return CoolingSchedule(
            first, lambda stage: ratio**stage, most, is_open_ended=stages is None
        )
    listed = checks.finite_array("cooling", cooling)
    if listed.ndim != 1 or (listed < 0).any():
        raise ValueError("as a list, cooling must hold one temperature, 0 or more, for each stage")
    if first is not None or stages is not None:
        raise ValueError(
            "cooling lists the temperatures themselves; leave out temperature and stages"
        )
    return CoolingSchedule(1.0, listed.__getitem__, len(listed))


def first_temperature(rises: np.ndarray) -> float:
    """Return the temperature at which most of these uphill moves would be accepted.

    Ben-Ameur (2004), "Computing the initial temperature of simulated annealing".
    """
    if not rises.size:
        return 1.0
    # Not at the top, since it would slow `import gpusim`.
    from scipy import optimize

    def surplus(log_temperature: float) -> float:
        return np.exp(-np.exp(logs - log_temperature)).mean() - _FIRST_ACCEPTANCE

    # The answer lies between those for the smallest rise alone and for the largest.
    logs, shift = np.log(rises), -math.log(-math.log(_FIRST_ACCEPTANCE))
    with np.errstate(over="ignore"):
        root = optimize.brentq(surplus, logs.min() + shift - 1, logs.max() + shift + 1)
        return float(min(np.exp(root), np.finfo(float).max))


class Stall:
    """A hot search also goes long without a new best, so the starts must have come to rest too."""

    def __init__(self, patience: Any, tolerance: Any, dtype: np.dtype) -> None:
        self._patience = (
            None if patience is None else checks.count("patience", patience, most=10**4)
        )
        self._given = None if tolerance is None else checks.positive("tolerance", tolerance)
        self._eps = float(np.finfo(dtype).eps)
        self._recent: deque[tuple[np.ndarray, float]] = deque(maxlen=(self._patience or 0) + 1)
        self._scale = 1.0

    def note_scale(self, rises: np.ndarray) -> None:
        """A function whose changes are all tiny needs a tolerance to match."""
        if rises.size:
            self._scale = min(1.0, float(np.median(rises)))

    def tolerance(self, best: float) -> float:
        rounding = _ROUNDING_IN_EPS * self._eps * abs(best)
        return max(self._given or _USUAL_TOLERANCE * self._scale, rounding)

    def is_reached(self, values: np.ndarray, best: float) -> bool:
        """Return whether the search has stalled, from the starts' values and the best ever."""
        self._recent.append((values, best))
        if self._patience is None or len(self._recent) <= self._patience:
            return False
        recent, tolerance = np.array([each for each, _ in self._recent]), self.tolerance(best)
        # A start that has found no finite value may never find one.
        is_resting = recent.max(axis=0) <= recent.min(axis=0) + tolerance
        is_resting = is_resting[np.isfinite(values)]
        has_improved = best + tolerance < self._recent[0][1]
        return not has_improved and (not is_resting.size or is_resting.mean() >= _STALLED_SHARE)
