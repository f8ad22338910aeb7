"""An objective says which values a proposal is fitted to, and how much each of them is wanted."""

import abc
import math
from typing import Any

import numpy as np

from ..compiler import FLOAT64, Array, rows_at
from ..engine.lane_summaries import KernelInputs, LaneArray, ShortFunction
from ..estimators.weights import log_mean
from .point_tables import PointTable

# A quantile's proposal covers this many times its tail, so that both sides of it are seen.
QUANTILE_MARGIN = 3
# So many of a round's draws show how its weights should be tilted towards higher values.
_DRAWS_TO_TILT_BY = 4096
_MOST_STEPS_OF_TILT = 32


class Objective(abc.ABC):
    # Only values above this matter.
    level: float
    # Whether the last round left the level where it should be.
    is_settled = True

    def revise(self, draws: PointTable) -> None:  # noqa: B027
        """Learn from a round of draws."""

    @abc.abstractmethod
    def log_wanted(self, draws: PointTable) -> LaneArray | None:
        """Return the logs of how much the draws are wanted, or None if only by their weights."""


class ThresholdsObjective(Objective):
    """The thresholds are in increasing order, and each is wanted to the same relative error."""

    def __init__(self, thresholds: np.ndarray) -> None:
        self._thresholds, self.level = thresholds, float(thresholds[0])

    def log_wanted(self, draws: PointTable) -> LaneArray | None:
        if (count := len(self._thresholds)) == 1:
            return None
        values, log_weights = _first_hits(draws)
        if not len(values):
            return None
        passed = np.searchsorted(self._thresholds, values)
        weights = np.exp(log_weights - log_weights.max())
        masses = np.cumsum(np.bincount(passed, weights, count + 1)[::-1])[-2::-1]
        tilts = 0.5 * np.log(np.cumsum(np.maximum(masses / masses[0], 1e-3) ** -2.0))
        steps = np.linspace(0, count - 1, _MOST_STEPS_OF_TILT).round().astype(int)
        return _tilted(draws, _by_threshold, thresholds=self._thresholds[steps], tilts=tilts[steps])


class QuantileObjective(Objective):
    def __init__(self, probability: float, least: float, dtype: np.dtype, wants_mean: bool) -> None:
        self._log_wanted = math.log(QUANTILE_MARGIN * probability)
        self._dtype, self._wants_mean = dtype, wants_mean
        self._put_level_under(least)

    def _put_level_under(self, value: float) -> None:
        self.level = float(np.nextafter(self._dtype.type(value), self._dtype.type(-np.inf)))

    def revise(self, draws: PointTable) -> None:
        # A step at a time, so that most draws still count and some lie beyond the level.
        limits = draws.order_statistics([draws.size // 20, draws.size * 9 // 10])
        found = draws.weighted_order_statistic(self._log_wanted + math.log(draws.size))
        (highest, lowest), (wanted, _, reached) = limits.read()[0], found.read()[:, 0]
        # A NaN is above every other value.
        value = np.maximum(np.fmin(wanted, highest), lowest)
        self.is_settled = bool(reached >= 1 and value == wanted)
        if not np.isnan(value):
            self._put_level_under(value)

    def log_wanted(self, draws: PointTable) -> LaneArray | None:
        return ExcessObjective(self.level).log_wanted(draws) if self._wants_mean else None


class ExcessObjective(Objective):
    """This objective is the mean of what lies beyond a fixed level."""

    def __init__(self, level: float) -> None:
        self.level = level

    def log_wanted(self, draws: PointTable) -> LaneArray | None:
        values, log_weights = _first_hits(draws)
        if not (excesses := np.nan_to_num(values - self.level, posinf=0)).any():
            return None
        with np.errstate(divide="ignore"):
            log_usual = log_mean(log_weights + np.log(excesses), 1) - log_mean(log_weights, 1)
        return _tilted(draws, _by_excess, level=self.level, log_usual=log_usual)


def _first_hits(draws: PointTable) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and log-weights of those of the first draws that are above the level."""
    values, logs = (draws.read(row, _DRAWS_TO_TILT_BY) for row in (draws.values, draws.log_weights))
    is_hit = ~(values <= draws.level)
    return values[is_hit], logs[is_hit]


def _tilted(draws: PointTable, tilt: ShortFunction, **parameters: Any) -> LaneArray:
    arrays = {"values": draws.values, "log_weights": draws.log_weights}
    return draws.kernels.table(tilt, draws.size, arrays, parameters)


def _by_threshold(given: KernelInputs) -> Array:
    passed = np.sum(~(given.number("values") <= given["thresholds"]))
    return given.load("log_weights") + rows_at(given["tilts"], np.maximum(passed - 1, 0), FLOAT64)


def _by_excess(given: KernelInputs) -> Array:
    excess = given.number("values") - given["level"]
    logs = np.log(np.where((excess > 0) & (excess < np.inf), excess, 0.0))
    return given.load("log_weights") + np.logaddexp(0.0, logs - given["log_usual"])
