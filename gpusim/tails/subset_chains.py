"""Markov chains move particles about within a level of subset simulation.

Both of their moves leave a normal law of the scores unchanged, so a proposal is accepted if it
stays above the level. One is the conditional sampling of Papaioannou, Betz, Zwirglmaier and Straub
(2015), "MCMC algorithms for subset simulation". The other draws a run of inputs afresh, which mixes
far better where one input decides the value, or where inputs are discrete.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..compiler import FLOAT64, Array, Flag, Tree, argument
from ..engine.context import RunContext
from ..engine.lane_summaries import PARTS, KernelInputs, LaneArray, ShortKernels, over_columns
from ..engine.random import Stream, StreamDomain, key_for
from ..engine.stepper import StepIndex, Stepper
from ..engine.trace_cache import hides_from_traces
from .cells import in_own_cells, rescaled
from .limit_state import LimitState
from .point_tables import PointTable, RunningTotals
from .weighted_sums import MOST_ROTATED, PointMoments

# This share of the steps draw a run afresh, which is the better move where values tie.
_REFRESH_SHARE, _REFRESH_SHARE_AMONG_TIES = 0.25, 0.75
_WANTED_ACCEPTANCE = 0.35


class SubsetTuning(NamedTuple):
    """A step's typical size along each of `axes` is `step_size * spreads`."""

    step_size: float
    # How many inputs are drawn afresh at once.
    run: float
    spreads: np.ndarray
    axes: np.ndarray | None
    # The standard deviation of the scores' own law, in units of which the sizes are.
    scale: float = 1.0

    @classmethod
    def even(cls, dimension: int, step_size: float) -> "SubsetTuning":
        axes = np.eye(dimension) if dimension <= MOST_ROTATED else None
        run = max(1, dimension * min(step_size, 1) ** 2 / 2)
        return cls(step_size, run, np.ones(dimension), axes)

    def shaped_like(self, points: PointMoments) -> "SubsetTuning":
        """Return a tuning with small steps where the points are close together."""
        spreads, axes = np.sqrt(points.variances) / self.scale, points.axes
        if axes is None:
            # Noise in the spreads would only slow the chains down.
            spreads = np.where(spreads < 0.5 * np.median(spreads), spreads, np.median(spreads))
        # Too few points, or copies of one, have no shape to go by.
        is_informative = spreads.min() > 1e-3 * self.spreads.min()
        return self._replace(spreads=np.minimum(spreads, 1), axes=axes) if is_informative else self

    def adapted(self, rates: np.ndarray) -> "SubsetTuning":
        """`rates` are the acceptance rates of the two moves."""
        steps, runs = np.clip(rates / _WANTED_ACCEPTANCE, 0.2, 2)
        step_size = min(self.step_size * steps, 2 / self.spreads.min())
        run = float(np.clip(self.run * runs, 1, len(self.spreads)))
        return self._replace(step_size=step_size, run=run)


def _log_ratio(tables: Any, scores: Array) -> Array:
    """Return the log of the scores' probability at the next scale over that at the present one."""
    constant, slope = tables["log_ratio"]
    terms = constant - slope * scores * scores
    if "edges" in tables:
        is_atom, of_atom = (
            in_own_cells(tables["edges"], tables[name], scores) for name in ("is_atom", "of_atoms")
        )
        terms = np.where(is_atom > 0, of_atom, terms)
    return terms.sum(axis=-1)


def _narrow_scores(given: KernelInputs) -> Array:
    """Return a point as it should be at the next scale, and then the log of its weight."""
    scores = given.load("scores")
    wide = scores.astype(FLOAT64)
    moved = rescaled(given, wide) if "edges" in given else wide
    return np.append(moved, _log_ratio(given, wide)).astype(scores.dtype)


class _SubsetState(NamedTuple):
    """Resampling writes the first three fields, and a walk needs none of the others."""

    scores: Array
    value: Array
    # The steps that ended above the next level, weighted for the next scale, and one of them.
    passes: Array
    passed_scores: Array
    passed_value: Array
    # Of each of the two moves, in the latest walk.
    accepted: Array
    # A uniform number that nothing else depends on.
    spare: Array


def _with_none_accepted(state: _SubsetState) -> _SubsetState:
    return state._replace(accepted=np.zeros(2))


def _count_moves(given: KernelInputs) -> Array:
    """Return the lane's part of the accepted moves of each kind, and of the chains at a NaN."""

    def add(column: Array, counts: Flag, total: Array) -> Array:
        terms = np.append(given.load("accepted", column), np.isnan(given.load("values", column)))
        return total + np.where(counts, terms, 0)

    return over_columns(given, add, np.zeros(3))


class FailedAt(Exception):
    """This carries the scores at which a worker found the model to be NaN."""


@dataclass
class _RemoteProblem:
    context: RunContext
    dimension: int
    evaluations: int = 0
    failure_at_scores = FailedAt


@hides_from_traces("_keys", "_cells", "kernels")
class SubsetChains:
    """Scores are in columns, here and in what is read back."""

    def __init__(self, problem: LimitState, kernels: ShortKernels) -> None:
        self._problem: Any = problem
        self.dimension, self.steps_taken = problem.dimension, 0
        self._cells = problem.cells
        dtype = problem.context.dtype
        vector, scalar = (np.zeros(shape, dtype) for shape in (problem.dimension, ()))
        pair = np.zeros(2, scalar.dtype)
        self._blank = _SubsetState(vector, scalar, scalar, vector, scalar, pair, scalar)
        domains = (StreamDomain.WARMUP, StreamDomain.SPLITTING)
        self._keys = {p: key_for(problem.context.seed, p) for p in domains}
        tuning = SubsetTuning.even(problem.dimension, 1)
        example = self._parameters(None, (0.0, 1.0), tuning, StreamDomain.WARMUP, False)
        context = problem.context
        self._stepper = Stepper(
            "walk", context, self._blank, example, self._step, _with_none_accepted, is_long=False
        )
        self.kernels = kernels

    def __getstate__(self) -> dict[str, Any]:
        """A worker gets the kernel, and not the model that it was traced from."""
        problem = _RemoteProblem(self._problem.context, self._problem.dimension)
        return vars(self) | {"_problem": problem}

    def _parameters(
        self,
        level: float | None,
        following: tuple[float, float],
        tuning: SubsetTuning,
        domain: StreamDomain,
        accepts_nan: bool,
    ) -> dict[str, np.ndarray]:
        numbers: dict = {"level": 0 if level is None else level, "next_level": following[0]}
        numbers |= {"scale": tuning.scale, "refresh_share": self._refresh_share(tuning)}
        numbers |= self._ratio_tables(tuning.scale, following[1])
        numbers |= {"strides": tuning.step_size * tuning.spreads, "run": tuning.run}
        numbers |= {} if tuning.axes is None else {"axes": tuning.axes}
        with np.errstate(over="ignore"):
            dtype = self._problem.context.dtype
            floats = {name: np.asarray(n, dtype) for name, n in numbers.items()}
        flags = {"is_free": np.array(level is None), "accepts_nan": np.array(accepts_nan)}
        return floats | flags | {"key": self._keys[domain]}

    def _ratio_tables(self, scale: float, other: float) -> dict[str, Any]:
        tables: dict = {
            "log_ratio": np.array([math.log(scale / other), (other**-2 - scale**-2) / 2])
        }
        if (cells := self._cells) is not None:
            tables |= cells._asdict() | {"of_atoms": cells.log_ratios(scale, other)}
        return tables

    def log_ratios(self, scores: np.ndarray, scale: float, other: float) -> np.ndarray:
        """Return the log of the weight that takes each point from one scale to the other."""
        return _log_ratio(self._ratio_tables(scale, other), scores.T)

    def rescaled(self, scores: np.ndarray, scale: float, other: float) -> np.ndarray:
        """Return the points as they should be at the other scale, once they have been weighted."""
        if self._cells is None or scale == other:
            return scores
        return rescaled(self._narrowing(scale, other), scores.T).T

    def narrowed(self, points: PointTable, scale: float, other: float) -> PointTable:
        """Return the points at the other scale with their weights, in the back end's memory."""
        arrays, tables = {"scores": points.scores}, self._narrowing(scale, other)
        rows = self.kernels.table(_narrow_scores, points.size, arrays, tables)
        return points._replace(scores=rows[:-1], log_weights=rows[-1:])

    def _narrowing(self, scale: float, other: float) -> dict[str, np.ndarray]:
        tables = self._ratio_tables(scale, other) | {"scales": np.array([scale, other])}
        if self._cells is not None:
            tables["rescaling"] = self._cells.rescaling(scale, other)
        return tables

    def _refresh_share(self, tuning: SubsetTuning) -> float:
        has_ties = self._cells is not None or tuning.scale > 1
        return _REFRESH_SHARE_AMONG_TIES if has_ties else _REFRESH_SHARE

    def _step(
        self, state: _SubsetState, step_index: StepIndex, settings: dict[str, Array]
    ) -> tuple[_SubsetState, None]:
        dimension, dtype = self._problem.dimension, self._problem.context.dtype
        stream = Stream(settings["key"], step_index.lane, step_index.step, dtype)
        noise = settings["scale"] * stream.normal((dimension,))
        kind, size, start, choice, spare = stream.uniform((5,), coarse=True)
        # Sizes vary, since one that suits one region of an event may not suit another.
        jitter = np.exp(2 * size - 1)
        step_sizes = np.minimum(settings["strides"] * jitter, 1)
        along = state.scores @ settings["axes"] if "axes" in settings else state.scores
        pull = step_sizes / (1 + np.sqrt(1 - step_sizes * step_sizes))
        move = step_sizes * (noise - pull * along)
        nearby = state.scores + (settings["axes"] @ move if "axes" in settings else move)
        places = argument(np.arange(dimension), dtype) - np.floor(start * dimension)
        is_in_run = np.where(places < 0, places + dimension, places) < settings["run"] * jitter
        refreshes = kind < settings["refresh_share"]
        is_fresh = settings["is_free"] | (refreshes & is_in_run)
        proposal = np.where(is_fresh, noise, np.where(refreshes, state.scores, nearby))
        proposed = self._problem.value(proposal)
        # A chain that meets a NaN stays there to be reported, unless it accepts NaN.
        is_stuck = np.isnan(state.value) & ~settings["accepts_nan"]
        moves = (settings["is_free"] | ~(proposed <= settings["level"])) & ~is_stuck
        scores = np.where(moves, proposal, state.scores)
        value = np.where(moves, proposed, state.value)
        is_past = ~(value <= settings["next_level"])
        weight = np.where(is_past, np.exp(_log_ratio(settings, scores)), 0)
        passes = state.passes + weight
        is_chosen = is_past & (choice * passes <= weight)
        passed_scores = np.where(is_chosen, scores, state.passed_scores)
        passed_value = np.where(is_chosen, value, state.passed_value)
        accepted = state.accepted + np.stack([moves & ~refreshes, moves & refreshes])
        return _SubsetState(
            scores, value, passes, passed_scores, passed_value, accepted, spare
        ), None

    def start(self, lanes: int, points: tuple[np.ndarray, np.ndarray] | None = None) -> None:
        """Start at these scores and values. Without any, the first walk must be a free one."""
        first = self._blank
        if points is not None:
            first = first._replace(scores=points[0], value=points[1])
        self._stepper.start(lanes, first)

    def draw_afresh(self, lanes: int, tuning: SubsetTuning) -> None:
        """Start at independent draws, with nothing sent to the back end."""
        self._stepper.start(lanes)
        self.walk(1, None, tuning)

    def start_at_clones(self, lanes: int, ancestors: RunningTotals) -> None:
        """Start at points that are resampled from these, without their leaving the back end."""
        self._stepper.start(lanes)
        ancestors.resampled(lanes, self._rows(slice(self.dimension + 2)))

    def walk(
        self, steps: int, level: float | None, tuning: SubsetTuning, **options: Any
    ) -> np.ndarray:
        """Take the steps of `begin_walk`, and return the acceptance rates of the two moves."""
        return self.begin_walk(steps, level, tuning, **options)()

    def begin_walk(
        self,
        steps: int,
        level: float | None,
        tuning: SubsetTuning,
        *,
        next_level: float = math.inf,
        next_scale: float | None = None,
        domain: StreamDomain = StreamDomain.WARMUP,
        accepts_nan: bool = False,
    ) -> Callable[[], np.ndarray]:
        """Take steps above the level. With no level, each step is an independent draw.

        Widened scores go where the model may not work, so a NaN there counts as the event.

        Returns:
            A function that gives the acceptance rates, or raises the error for a NaN. What it needs
            crosses to the host with any summaries that are begun before it is called.
        """
        accepts_nan, refreshing = accepts_nan or tuning.scale > 1, self._refresh_share(tuning)
        following = next_level, next_scale or tuning.scale
        taken = range(self.steps_taken, self.steps_taken + steps)
        # One independent draw cannot move on from a NaN, and so need not look at its start.
        is_one_draw = level is None and steps == 1
        parameters = self._parameters(level, following, tuning, domain, accepts_nan or is_one_draw)
        if self._stepper.advance(taken, parameters) < steps:
            raise KeyboardInterrupt
        ends, self.steps_taken = self.table, taken.stop
        self._problem.evaluations += steps * ends.size
        accepted = self._rows(self._stepper.layout.fields.accepted.rows)
        arrays = {"accepted": accepted, "values": ends.values}
        counts = self.kernels.summary(_count_moves, PARTS, arrays, {"columns": ends.size})

        def rates() -> np.ndarray:
            totals = counts.read().sum(axis=1)
            if totals[2] and not accepts_nan:
                first = np.isnan(ends.read(ends.values)).argmax()
                raise self._problem.failure_at_scores(ends.read_scores()[:, first])
            return totals[:2] / (np.array([1 - refreshing, refreshing]) * steps * ends.size)

        return rates

    def _rows(self, rows: slice) -> LaneArray:
        return self._stepper.state.arrays[self._problem.context.dtype][rows]

    @property
    def table(self) -> PointTable:
        """Return the chains where they lie. A further walk from the same start overwrites them."""
        fields = self._stepper.layout.fields
        return PointTable(
            self.kernels, self._rows(fields.scores.rows), self._rows(fields.value.rows)
        )

    def _read(self, *names: str) -> Tree:
        parts = self._stepper.state.download(lambda s: tuple(getattr(s, name) for name in names))
        return tuple(each.astype(float, copy=False) for each in parts)

    @property
    def values(self) -> np.ndarray:
        return self._read("value")[0]

    @property
    def points(self) -> tuple[np.ndarray, np.ndarray]:
        return self._read("scores", "value")

    @property
    def passed_points(self) -> tuple[np.ndarray, np.ndarray]:
        return self._read("passed_scores", "passed_value")

    @property
    def passes(self) -> np.ndarray:
        return self._read("passes")[0]

    @property
    def spares(self) -> np.ndarray:
        return self._read("spare")[0]


def systematic_resample(weights: np.ndarray, offsets: np.ndarray | float = 0.5) -> np.ndarray:
    """Return flat indices that refill each row from itself, in proportion to its weights.

    Systematic resampling (Kitagawa, 1996), which is unbiased if each row's offset is uniform.
    """
    running = np.cumsum(weights, axis=-1, dtype=float)
    size = weights.shape[-1]
    ends = np.minimum(np.floor(running / running[..., -1:] * size + offsets), size)
    return np.repeat(np.arange(weights.size), np.diff(ends, prepend=0).astype(int).ravel())
