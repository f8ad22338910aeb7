"""Pilot runs move a grid to where an integrand is, and look for peaks that it does not cover."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..compiler import Array, argument
from ..engine.context import RunContext
from ..engine.lane_map import SampleMap
from ..engine.random import Stream, StreamDomain
from . import integration_grid
from .driver import Integrand, failure_at
from .integration_grid import FARTHEST, IntegrationGrid
from .random_search import SearchState, random_search
from .weights import log_mean, tempered

_ROUND, _MOST_ROUNDS = 2**15, 64
_PILOT_SHARE, _RESCUE_SHARE = 0.4, 0.7
_MOST_RESCUES, _ANCHORS_WEIGHT = 2, 0.5
_MOST_HELD = 2**23
_SMALLEST_ROUND = 128
# Under this relative variance and peak, a box is sampled evenly, which keeps a smooth f smooth.
_EVEN_VARIANCE, _EVEN_PEAK = 3, 15
_WORTHWHILE_GAIN = 0.7
_NEARLY_THERE = 0.6
_FAR_OUT = 1e6
_DIED_OUT = math.log(1e-20)


class GridRound(NamedTuple):
    """Its points are in columns. A log-size is that of |f| over the density, by component."""

    points: np.ndarray
    log_sizes: np.ndarray
    log_volumes: np.ndarray


class GridAdaptation:
    """After `run`, `grid` places the points, and the other attributes say what the pilots saw."""

    def __init__(
        self, context: RunContext, f: Integrand, bounds: np.ndarray, shape: tuple[int, ...]
    ) -> None:
        self._context, self._f, self._bounds, self._shape = context, f, bounds, shape
        self.evaluations = 0
        # Near the log of each component's integral, or zero.
        self.log_scales = np.zeros(math.prod(f.shape))
        # Outside these bounds f has died out, so that an overflow there is no loss.
        self.live = np.array([[-math.inf], [math.inf]]).repeat(len(bounds), axis=1)
        self.overflow: np.ndarray | None = None
        self.missed_peak: np.ndarray | None = None
        # The share of the integral that may lie where floats cannot go.
        self.unresolved = 0.0
        self._failures: list[np.ndarray] = []
        self._is_box = bool(np.isfinite(bounds).all())
        # Formulae such as x / (exp(x) - 1) fail much nearer to an end than this.
        self._search = self._searching(float(np.finfo(context.dtype).eps) ** 0.375)
        self.grid = self._search
        if self._is_box:
            axes = [integration_grid.even_axis(*pair).rounded(context.dtype) for pair in bounds]
            self.grid = IntegrationGrid(axes)

    def _searching(self, nearest: float) -> IntegrationGrid:
        share, dtype = min(0.5, 1 / len(self._bounds)), self._context.dtype
        axes = [
            integration_grid.searching_axis(low, high, share, nearest, dtype)
            for low, high in self._bounds
        ]
        return IntegrationGrid(axes)

    def _tables(self, grid: IntegrationGrid) -> dict[str, np.ndarray]:
        return grid.tables(self._context.dtype, may_turn=True)

    def run(self, budget: int) -> None:
        dimension, allowed = len(self._bounds), int(budget * _PILOT_SHARE)
        size = min(max(_ROUND, 512 * dimension), max(_MOST_HELD // dimension, 1024), allowed // 8)
        if size < _SMALLEST_ROUND:
            return
        self._sample_map = SampleMap(self._context, self._draw, self._tables(self._search))
        latest = self._round(self._search, 2 * size)
        if not np.isfinite(latest.log_sizes).any():
            self._search = self._searching(1 / FARTHEST)
            latest = self._round(self._search, 2 * size)
        if np.isfinite(latest.log_sizes).any() and not self._is_even_enough(latest):
            adapted = self._adapt(latest, size, allowed)
            latest = self._with_other_peaks(latest, adapted, size, budget)
            self._measure_fringes(latest)
        self._excuse_overflows(latest)

    def _draw(self, stream: Stream, tables: dict[str, Array]) -> tuple[Array, ...]:
        x, log_volume = integration_grid.mapped(tables, stream.normal((len(self._bounds),)))
        value, is_invalid = self._f.evaluate(x.reshape(self._shape))
        return x, value.astype(x.dtype).ravel(), log_volume, is_invalid

    def _round(self, grid: IntegrationGrid, size: int) -> GridRound:
        indices = range(self.evaluations, self.evaluations + size)
        self.evaluations = indices.stop
        drawn = self._sample_map.take(indices, StreamDomain.WARMUP, self._tables(grid))
        points, values, log_volumes, is_invalid = drawn
        self._failures.append(points[:, is_invalid])
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.log(np.abs(values), dtype=float) + log_volumes
            log_sizes = np.where(is_invalid, -np.inf, logs)
        self.log_scales = np.nan_to_num([log_mean(row, size) for row in log_sizes], neginf=0)
        return GridRound(points.astype(float), log_sizes, log_volumes)

    def _log_parts(self, round: GridRound) -> np.ndarray:
        """Return the log of each point's part in the integrals, with all components alike."""
        return np.logaddexp.reduce(round.log_sizes - self.log_scales[:, None], axis=0)

    def _is_even_enough(self, round: GridRound) -> bool:
        if not self._is_box:
            return False
        log_parts, log_volume = self._log_parts(round), np.log(np.diff(self._bounds)).sum()
        square = log_mean(2 * log_parts - round.log_volumes + log_volume, len(log_parts))
        mean = log_mean(log_parts, len(log_parts))
        peak = np.max(log_parts - round.log_volumes) + log_volume
        is_even = square - 2 * mean < math.log(1 + _EVEN_VARIANCE)
        return is_even and peak - mean < math.log(_EVEN_PEAK)

    def _adapt(
        self, latest: GridRound, size: int, allowed: int, anchors: Sequence[np.ndarray] = ()
    ) -> GridRound:
        """`anchors` are sets of points, each of which keeps a share of every fit."""
        dimension, previous = len(self._bounds), math.inf
        for _ in range(_MOST_ROUNDS):
            log_parts = self._log_parts(latest)
            live = np.flatnonzero(log_parts > -np.inf)
            wanted = min(len(live) / 2, 100 * dimension, len(log_parts) / 5)
            weights, power = tempered(log_parts[live], wanted)
            counts = [each.shape[1] for each in anchors if each.size]
            held = [np.full(count, _ANCHORS_WEIGHT / count) for count in counts]
            points = np.hstack([latest.points[:, live], *anchors])
            weights = np.hstack([weights, *held])
            self.grid = self._search.fitted(points, weights / weights.sum(), self._context.dtype)
            excess = log_mean(2 * log_parts, len(log_parts)) - 2 * log_mean(
                log_parts, len(log_parts)
            )
            has_converged = power > _NEARLY_THERE and excess > previous + math.log(_WORTHWHILE_GAIN)
            # From far off, each round goes only so far however large it is.
            is_far = power <= _NEARLY_THERE and self.evaluations + 3 * size < allowed
            if has_converged or self.evaluations + size > allowed:
                break
            previous = math.inf if is_far else excess
            again = self._round(self.grid, size // 4 if is_far else size)
            if not np.isfinite(again.log_sizes).any():
                break
            latest = again
        return latest

    def _with_other_peaks(
        self, first: GridRound, latest: GridRound, size: int, budget: int
    ) -> GridRound:
        """A grid settles on the peak that it saw best. So walks set out for any others."""
        starts = first.points[:, self._log_parts(first) > -np.inf]
        peaks = OtherPeaks(self._context, self._f, self._shape, self._bounds, self.log_scales)
        self.evaluations += peaks.seek(starts, latest.points, self._log_parts(latest), budget // 10)
        anchors = [peaks.covered_by(self.grid)]
        for _ in range(_MOST_RESCUES):
            missed = peaks.missed_by(self.grid)
            if not missed.size or self.evaluations + size > budget * _RESCUE_SHARE:
                break
            anchors.append(missed)
            latest = self._adapt(latest, size, int(budget * _RESCUE_SHARE), anchors)
        missed = peaks.missed_by(self.grid)
        self.missed_peak = missed[:, 0].reshape(self._shape) if missed.size else None
        return latest

    def _measure_fringes(self, round: GridRound) -> None:
        log_parts, (low, high) = self._log_parts(round), self._bounds.T[..., None]
        shares = np.exp(log_parts - log_mean(log_parts, 1))
        with np.errstate(invalid="ignore"):
            is_near = [
                np.abs(round.points - end) < integration_grid.finest_step(end, self._context.dtype)
                for end in (low, high)
            ]
        is_far = (np.abs(round.points) > FARTHEST ** (2 / 3)) & np.isinf(high - low)
        # A power law leaves this much beyond the cut-off.
        far_share = shares @ is_far.any(axis=0)
        self.unresolved = shares @ np.any(is_near, axis=(0, 1)) + (far_share) ** 1.5

    def _excuse_overflows(self, round: GridRound) -> None:
        """Far along an infinite axis, a formula such as exp(x) * exp(-x**2) gives inf * 0."""
        alive = round.points[:, self._log_parts(round) > _DIED_OUT]
        if alive.size:
            least, most = alive.min(axis=1), alive.max(axis=1)
            reach = np.array([least - (most - least), most + (most - least)])
            self.live = np.where(np.isinf(self._bounds.T), reach, self.live)
        failures = np.hstack(self._failures)
        is_beyond = ((self.live[0] > failures.T) | (self.live[1] < failures.T)).any(axis=1)
        if not is_beyond.all():
            point = failures[:, is_beyond.argmin()].reshape(self._shape)
            raise failure_at(self._context, None, point, self._f.explain_failure(point))
        # An overflow many decades out needs no mention.
        sizes = np.abs(failures).max(axis=0, initial=0)
        if failures.size and sizes.min() < _FAR_OUT * np.abs(alive).max():
            self.overflow = failures[:, sizes.argmin()].reshape(self._shape)


_MOST_WALKS = 512
_FEWEST_STEPS, _STEPS_PER_AXIS, _MOST_STEPS = 96, 16, 512
# A point whose weight is this many times the typical one is as good as never drawn.
_UNREACHED = 1000
_NEGLIGIBLE_SHARE = 1e-5


class OtherPeaks:
    def __init__(
        self,
        context: RunContext,
        f: Integrand,
        shape: tuple[int, ...],
        bounds: np.ndarray,
        log_scales: np.ndarray,
    ) -> None:
        """`log_scales` are the logs of what each component is so far thought to integrate to."""
        self._context, self._f, self._shape = context, f, shape
        self._bounds, self._log_scales = bounds, log_scales
        self._ends = SearchState(np.empty((len(bounds), 0)), np.empty(0), np.empty(0))
        self._log_typical = 0.0

    def _log_size(self, x: Array, _: Array) -> Array:
        value, is_invalid = self._f.evaluate(x.reshape(self._shape))
        low, high, scales = (argument(a, x.dtype) for a in (*self._bounds.T, self._log_scales))
        log_size = np.max(np.log(abs(value.astype(x.dtype))).ravel() - scales)
        return np.where(is_invalid | np.any((x <= low) | (x >= high)), -np.inf, log_size)

    def seek(
        self, starts: np.ndarray, points: np.ndarray, log_parts: np.ndarray, budget: int
    ) -> int:
        """Walk uphill from some of `starts`, and return the evaluations that it took.

        `points` are draws of the grid, and `log_parts` the logs of their weights.
        """
        dimension = len(starts)
        steps = min(_FEWEST_STEPS + _STEPS_PER_AXIS * dimension, _MOST_STEPS)
        if not (walks := min(_MOST_WALKS, starts.shape[1], budget // steps)):
            return 0
        weights = np.exp(log_parts - log_parts.max())
        levels = [0.25, 0.75]
        low, high = np.quantile(points, levels, axis=1, weights=weights, method="inverted_cdf")
        scales = np.where(high > low, high - low, 1)
        first = starts[:, :walks]
        ends = random_search(
            self._context, self._log_size, lambda _, log_size, __: log_size, first, scales, steps
        )
        # A tuned stride is about 2.4 deviations over the root of the dimension.
        with np.errstate(divide="ignore"):
            log_widths = np.log(np.outer(scales, ends.step_size) * math.sqrt(3 * dimension))
        holds_mass = ends.objective + log_widths.sum(axis=0) > math.log(_NEGLIGIBLE_SHARE)
        self._ends = SearchState(*(each[..., holds_mass] for each in ends))
        self._log_typical = log_mean(2 * log_parts, 1) - log_mean(log_parts, 1)
        return walks * steps

    def _is_missed_by(self, grid: IntegrationGrid) -> np.ndarray:
        log_weights = self._ends.objective + grid.log_volumes_at(self._ends.point)
        return log_weights > self._log_typical + math.log(_UNREACHED)

    def missed_by(self, grid: IntegrationGrid) -> np.ndarray:
        return self._ends.point[:, self._is_missed_by(grid)]

    def covered_by(self, grid: IntegrationGrid) -> np.ndarray:
        return self._ends.point[:, ~self._is_missed_by(grid)]
