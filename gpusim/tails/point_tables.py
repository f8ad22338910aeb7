"""A search keeps its points in the back end's memory, and ranks and resamples them there."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..compiler import (
    FLOAT64,
    INT32,
    INT64,
    Array,
    argument,
    counted_loop,
    routine,
    rows_at,
    stacking_loop,
)
from ..engine.lane_summaries import PARTS, DeviceSummary, KernelInputs, LaneArray, ShortKernels

# Values are padded to a power of two that is at least this, so that few kernels rank them all.
_FEWEST_RANKED = 4096
_LARGEST = float(np.finfo(float).max)


class WeightedDraws(NamedTuple):
    """The draws are in columns."""

    scores: np.ndarray
    values: np.ndarray
    log_weights: np.ndarray
    # The part of the proposal that gave each.
    sources: np.ndarray


class PointTable(NamedTuple):
    """Each array has a column for each point. The members are those above the level, or NaN."""

    kernels: ShortKernels
    scores: LaneArray
    values: LaneArray
    # Without these, the weights are all 1.
    log_weights: LaneArray | None = None
    sources: LaneArray | None = None
    # A level of NaN leaves no point out.
    level: float = np.nan
    # This is from `order_statistics`. The level is its first value, if that is lower.
    ranked: DeviceSummary | None = None

    @classmethod
    def uploaded(cls, kernels: ShortKernels, *arrays: np.ndarray) -> "PointTable":
        """Return a table of these scores and values, and any log-weights and sources."""
        dtype, upload = kernels.context.dtype, kernels.backend.upload
        kinds = [dtype, dtype, dtype, INT64][: len(arrays)]
        rows = [upload(np.atleast_2d(a).astype(k)) for a, k in zip(arrays, kinds, strict=True)]
        return cls(kernels, *rows)

    @property
    def size(self) -> int:
        return self.values.shape[1]

    def read(self, row: LaneArray, most: int | None = None) -> np.ndarray:
        """Return one of its rows on the host, or the first so many numbers of that."""
        return self.kernels.backend.download(row[:, :most])[0].astype(float, copy=False)

    def read_scores(self) -> np.ndarray:
        return self.kernels.backend.download(self.scores).astype(float, copy=False)

    def on_host(self) -> WeightedDraws:
        """Return all of a proposal's draws, whatever the level."""
        sources = self.kernels.backend.download(self.sources)[0]
        values, log_weights = self.read(self.values), self.read(self.log_weights)
        return WeightedDraws(self.read_scores(), values, log_weights, sources)

    def bound(self) -> tuple[dict[str, LaneArray], dict[str, Any]]:
        """Return the arrays and the parameters that `is_member` and `log_weight` need."""
        ranked = self.kernels.unused if self.ranked is None else self.ranked.array
        logs = self.values if self.log_weights is None else self.log_weights
        parameters = {
            "columns": self.size,
            "level": float(self.level),
            "is_ranked": self.ranked is not None,
            "is_even": self.log_weights is None,
        }
        return {"values": self.values, "log_weights": logs, "ranked": ranked[:1]}, parameters

    def order_statistics(self, counts: Sequence[int]) -> DeviceSummary:
        """Return the least values of all the points that have at most these counts above them.

        A NaN is the highest value. Each column has the value, the next lower one, and the count of
        the points that are no lower than the value.
        """
        return self._ranked({"limits": np.array(counts, np.int64)})

    def weighted_order_statistic(self, log_mass: float) -> DeviceSummary:
        """Return the same for a weight in place of a count, in units of that weight."""
        return self._ranked({"limits": np.ones(1), "log_mass": log_mass})

    def _ranked(self, wanted: dict[str, Any]) -> DeviceSummary:
        """Each order statistic is found by one lane, which gets its own copy of the values."""
        room, lanes = max(_FEWEST_RANKED, 1 << (self.size - 1).bit_length()), len(wanted["limits"])
        arrays, parameters = self.bound()
        spread = self.kernels.table(_spread_values, room * lanes, arrays, parameters | wanted)
        return self.kernels.summary(_select, lanes, {"spread": spread.reshape(-1, lanes)}, wanted)

    def running_totals(self, *, by_weight: bool) -> "RunningTotals":
        """Return the running totals of the members' weights, or else their running counts."""
        arrays, parameters = self.bound()
        parameters["is_even"] |= not by_weight
        each = parameters["each"] = -(-self.size // PARTS)
        running = self.kernels.unbroken(each, PARTS, FLOAT64)
        totals = self.kernels.summary(_accumulate, PARTS, arrays, parameters, running)
        return RunningTotals(self, running, totals)

    def sample(self, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the scores, values and log-weights of up to so many members, evenly spaced."""
        counts = self.running_totals(by_weight=False)
        if count := min(round(counts.total), most):
            chosen = counts.resampled(count, keeps_weights=True)
            rows = self.kernels.backend.download(chosen).astype(float, copy=False)
        else:
            rows = np.empty((self.scores.shape[0] + 2, 0))
        return rows[:-2], rows[-2], rows[-1]


class RunningTotals(NamedTuple):
    """The points are cut into runs of neighbours. Each run has a column of `running`."""

    points: PointTable
    running: LaneArray
    of_runs: DeviceSummary

    @property
    def total(self) -> float:
        return float(self.of_runs.read().sum())

    def resampled(
        self, count: int, out: LaneArray | None = None, *, keeps_weights: bool = False
    ) -> LaneArray:
        """Return so many members in their order, by systematic resampling (Kitagawa, 1996).

        Its rows are the scores, the value, and a log-weight, which is zero unless it is kept.
        """
        points, each = self.points, self.running.shape[0]
        arrays, _ = points.bound()
        arrays |= {"scores": points.scores, "running": self.running.reshape(1, -1)}
        totals = self.of_runs.read()[0]
        ends = np.cumsum(totals)
        parameters = {
            "starts": np.append(0.0, ends[:-1]),
            # Rounding must not carry a position past the last member of its run.
            "lasts": np.nextafter(totals, 0),
            "spacing": ends[-1] / count,
            "each": each,
            "halvings": (each - 1).bit_length(),
            "is_even": points.log_weights is None or not keeps_weights,
        }
        return points.kernels.table(_clone, count, arrays, parameters, out)


def is_member(given: KernelInputs, column: Array) -> Array:
    ranked = np.where(given["is_ranked"], given.number("ranked", 0), np.nan)
    return ~(given.number("values", column) <= np.fmin(given["level"], ranked))


def log_weight(given: KernelInputs, column: Array) -> Array:
    return np.where(given["is_even"], 0.0, given.number("log_weights", column))


def _spread_values(given: KernelInputs) -> Array:
    """Return a point's value, and its weight if the order statistic is a weighted one.

    Infinities become the largest floats, so that a NaN can lie above them and the padding below.
    """
    column = given.lane // len(given["limits"])
    value, is_point = given.number("values", column), column < given["columns"]
    value = np.where(np.isnan(value), np.inf, np.clip(value, -_LARGEST, _LARGEST))
    if "log_mass" not in given:
        return np.where(is_point, value, -np.inf)[None]
    weight = np.exp(np.minimum(log_weight(given, column) - given["log_mass"], 1))
    return np.where(is_point, np.stack([value, weight]), np.array([-np.inf, 0]))


def _select(given: KernelInputs) -> Array:
    """Return an order statistic, by bisection of the floats, whose bits are in their order."""
    values, *weights = given.load("spread").reshape(1 + ("log_mass" in given), -1)
    limit = rows_at(given["limits"], given.lane, given["limits"].dtype)

    def mass_of(chosen: Array) -> Array:
        return np.sum(np.where(chosen, weights[0], 0.0) if weights else chosen)

    def float_at(place: Array) -> Array:
        size = abs(place).view(FLOAT64)
        return np.where(place < 0, -size, size)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        is_high = mass_of(values > float_at(middle)) <= limit
        return np.where(is_high, low, middle), np.where(is_high, middle, high)

    last = np.float64(np.inf).view(INT64)
    too_low = float_at(counted_loop(argument(64, INT32), halve, (-last, last))[0])
    found = np.where(values > too_low, values, np.inf).min()
    ends = np.stack([found, np.where(values < found, values, -np.inf).max()])
    ends = np.where(ends == np.inf, np.nan, np.where(abs(ends) == _LARGEST, ends * np.inf, ends))
    return np.append(ends, mass_of(values >= found))


def _accumulate(given: KernelInputs) -> Array:
    def add(place: Array, total: Array) -> tuple[Array, Any]:
        column = given.lane * given["each"] + place
        counts = (column < given["columns"]) & is_member(given, column)
        total = total + np.where(counts, np.exp(log_weight(given, column)), 0.0)
        return total, routine.loop_record("records", place.astype(INT32), total)

    return stacking_loop(given["each"], add, np.zeros(()))[0][None]


def _clone(given: KernelInputs) -> Array:
    position = (given.lane + 0.5) * given["spacing"]
    run = np.searchsorted(given["starts"], position, "right") - 1
    within = position - rows_at(given["starts"], run, FLOAT64)
    within = np.minimum(within, rows_at(given["lasts"], run, FLOAT64))

    def halve(trip: Array, passed: Array) -> Array:
        further = passed + (1 << (given["halvings"] - 1 - trip))
        place = (np.minimum(further, given["each"]) - 1) * PARTS + run
        return np.where(given.number("running", place) <= within, further, passed)

    column = run * given["each"] + counted_loop(given["halvings"], halve, np.zeros((), INT64))
    scores = given.load("scores", column)
    others = np.stack([given.number("values", column), log_weight(given, column)])
    return np.concatenate([scores, others.astype(scores.dtype)])
