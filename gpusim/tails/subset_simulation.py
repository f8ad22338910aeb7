"""Subset simulation finds a tail: Au and Beck (2001), Probabilistic Engineering Mechanics 16.

It is a search, which picks its levels as it goes. Estimates come later, from fresh samples.

Both of its moves leave the standard normal unchanged, so a proposal is accepted if it stays above
the level. One is the conditional sampling of Papaioannou, Betz, Zwirglmaier and Straub (2015),
"MCMC algorithms for subset simulation". The other draws a run of inputs afresh, which mixes far
better where one input decides the value, or where inputs are discrete.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..compiler import Array, Tree, argument
from ..engine.context import RunContext
from ..engine.random import Stream, StreamDomain, key_for
from ..engine.stepper import StepIndex, Stepper
from ..engine.trace_cache import hides_from_traces
from .limit_state import LimitState
from .normal_mixture import MOST_ROTATED

_REFRESH_SHARE = 0.25
_WANTED_ACCEPTANCE = 0.35


class SubsetTuning(NamedTuple):
    """A step's typical size along each of `axes` is `step_size * spreads`."""

    step_size: float
    # How many inputs are drawn afresh at once.
    run: float
    spreads: np.ndarray
    axes: np.ndarray | None

    @classmethod
    def even(cls, dimension: int, step_size: float) -> "SubsetTuning":
        axes = np.eye(dimension) if dimension <= MOST_ROTATED else None
        run = max(1, dimension * min(step_size, 1) ** 2 / 2)
        return cls(step_size, run, np.ones(dimension), axes)

    def shaped_like(self, points: np.ndarray) -> "SubsetTuning":
        """Return a tuning with small steps where the points, in columns, are close together."""
        if self.axes is None:
            spreads, axes = points.std(axis=1), None
            # Noise in the spreads would only slow the chains down.
            spreads = np.where(spreads < 0.5 * np.median(spreads), spreads, np.median(spreads))
        else:
            centred = (points - points.mean(axis=1, keepdims=True)) / math.sqrt(points.shape[1])
            axes, spreads, _ = np.linalg.svd(centred, full_matrices=False)
        # Too few points, or copies of one, have no shape to go by.
        is_alike = len(spreads) == len(self.spreads)
        is_informative = is_alike and spreads.min() > 1e-3 * self.spreads.min()
        return self._replace(spreads=np.minimum(spreads, 1), axes=axes) if is_informative else self

    def adapted(self, rates: np.ndarray) -> "SubsetTuning":
        """`rates` are the acceptance rates of the two moves."""
        steps, runs = np.clip(rates / _WANTED_ACCEPTANCE, 0.2, 2)
        step_size = min(self.step_size * steps, 2 / self.spreads.min())
        run = float(np.clip(self.run * runs, 1, len(self.spreads)))
        return self._replace(step_size=step_size, run=run)


class _SubsetState(NamedTuple):
    scores: Array
    value: Array
    # How many of the steps ended above the next level, and one of those chosen at random.
    passes: Array
    passed_scores: Array
    passed_value: Array
    # Of each of the two moves.
    accepted: Array
    # A uniform number that nothing else depends on.
    spare: Array


class FailedAt(Exception):
    """This carries the scores at which a worker found the model to be NaN."""


@dataclass
class _RemoteProblem:
    context: RunContext
    dimension: int
    evaluations: int = 0
    failure_at_scores = FailedAt


@hides_from_traces("_keys")
class SubsetChains:
    """Scores are in columns, here and in what is read back."""

    def __init__(self, problem: LimitState) -> None:
        self._problem: Any = problem
        self.dimension, self.steps_taken = problem.dimension, 0
        dtype = problem.context.dtype
        vector, scalar = (np.zeros(shape, dtype) for shape in (problem.dimension, ()))
        pair = np.zeros(2, scalar.dtype)
        self._blank = _SubsetState(vector, scalar, scalar, vector, scalar, pair, scalar)
        domains = (StreamDomain.WARMUP, StreamDomain.SPLITTING)
        self._keys = {p: key_for(problem.context.seed, p) for p in domains}
        tuning = SubsetTuning.even(problem.dimension, 1)
        example = self._parameters(None, 0.0, tuning, StreamDomain.WARMUP, False)
        context = problem.context
        self._stepper = Stepper("walk", context, self._blank, example, self._step, is_long=False)

    def __getstate__(self) -> dict[str, Any]:
        """A worker gets the kernel, and not the model that it was traced from."""
        problem = _RemoteProblem(self._problem.context, self._problem.dimension)
        return vars(self) | {"_problem": problem}

    def _parameters(
        self,
        level: float | None,
        next_level: float,
        tuning: SubsetTuning,
        domain: StreamDomain,
        accepts_nan: bool,
    ) -> dict[str, np.ndarray]:
        numbers: dict = {"level": 0 if level is None else level, "next_level": next_level}
        numbers |= {"strides": tuning.step_size * tuning.spreads, "run": tuning.run}
        numbers |= {} if tuning.axes is None else {"axes": tuning.axes}
        with np.errstate(over="ignore"):
            dtype = self._problem.context.dtype
            floats = {name: np.asarray(n, dtype) for name, n in numbers.items()}
        flags = {"is_free": np.array(level is None), "accepts_nan": np.array(accepts_nan)}
        return floats | flags | {"key": self._keys[domain]}

    def _step(
        self, state: _SubsetState, step_index: StepIndex, settings: dict[str, Array]
    ) -> tuple[_SubsetState, None]:
        dimension, dtype = self._problem.dimension, self._problem.context.dtype
        stream = Stream(settings["key"], step_index.lane, step_index.step, dtype)
        noise = stream.normal((dimension,))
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
        refreshes = kind < _REFRESH_SHARE
        is_fresh = settings["is_free"] | (refreshes & is_in_run)
        proposal = np.where(is_fresh, noise, np.where(refreshes, state.scores, nearby))
        proposed = self._problem.value(proposal)
        # A chain that meets a NaN stays there to be reported, unless it accepts NaN.
        is_stuck = np.isnan(state.value) & ~settings["accepts_nan"]
        moves = (settings["is_free"] | ~(proposed <= settings["level"])) & ~is_stuck
        scores = np.where(moves, proposal, state.scores)
        value = np.where(moves, proposed, state.value)
        is_past = value > settings["next_level"]
        passes = state.passes + is_past
        is_chosen = is_past & (choice * passes <= 1)
        passed_scores = np.where(is_chosen, scores, state.passed_scores)
        passed_value = np.where(is_chosen, value, state.passed_value)
        accepted = state.accepted + np.stack([moves & ~refreshes, moves & refreshes])
        return _SubsetState(
            scores, value, passes, passed_scores, passed_value, accepted, spare
        ), None

    def start(self, lanes: int, points: tuple[np.ndarray, np.ndarray] | None = None) -> None:
        """Start at these scores and values. Without any, the first walk must be a free one."""
        self._lanes, self._steps_here = lanes, 0
        first = self._blank
        if points is not None:
            first = first._replace(scores=points[0], value=points[1])
        self._stepper.start(lanes, first)

    def walk(
        self,
        steps: int,
        level: float | None,
        tuning: SubsetTuning,
        *,
        next_level: float = math.inf,
        domain: StreamDomain = StreamDomain.WARMUP,
        accepts_nan: bool = False,
    ) -> None:
        """Take steps above the level. With no level, each step is an independent draw."""
        taken = range(self.steps_taken, self.steps_taken + steps)
        parameters = self._parameters(level, next_level, tuning, domain, accepts_nan)
        if self._stepper.advance(taken, parameters) < steps:
            raise KeyboardInterrupt
        self.steps_taken, self._steps_here = taken.stop, self._steps_here + steps
        self._problem.evaluations += steps * self._lanes
        if not accepts_nan and (is_nan := np.isnan(self.values)).any():
            raise self._problem.failure_at_scores(self.points[0][:, is_nan.argmax()])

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

    @property
    def acceptance_rates(self) -> np.ndarray:
        tried = np.array([1 - _REFRESH_SHARE, _REFRESH_SHARE]) * self._steps_here
        return self._read("accepted")[0].mean(axis=1) / tried


def systematic_resample(weights: np.ndarray, offsets: np.ndarray | float = 0.5) -> np.ndarray:
    """Return flat indices that refill each row from itself, in proportion to its weights.

    Systematic resampling (Kitagawa, 1996), which is unbiased if each row's offset is uniform.
    """
    running = np.cumsum(weights, axis=-1, dtype=float)
    size = weights.shape[-1]
    ends = np.minimum(np.floor(running / running[..., -1:] * size + offsets), size)
    return np.repeat(np.arange(weights.size), np.diff(ends, prepend=0).astype(int).ravel())


_MOST_PARTICLES = 4096
_FEWEST_PARTICLES = 64
_MOST_HELD_SCORES = 2**21
_BUDGET_PER_PARTICLE = 400
_STEPS = 8
_SURVIVING = 0.2
_COPIES = 6
# Below 1e-40 only importance sampling can finish the job, and it needs no fine ladder.
_STEEP_BELOW, _SURVIVING_WHEN_STEEP = -92, 0.03
_MOST_STEPS_ON_A_PLATEAU, _STEPS_PER_CHANCE = 512, 64


class Particles(NamedTuple):
    """These points are above a level, with their scores in columns and weights that sum to 1."""

    scores: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    # Roughly, of a value above the level.
    log_probability: float
    # About how many of them are worth one independent point.
    copies: int = 1


class IntermediateThreshold(NamedTuple):
    level: float
    # The share of the level below that lies above this level.
    share: float
    # What moves well above it.
    tuning: SubsetTuning


def surviving_share(log_probability: float, deepest: float, usual: float) -> float:
    """Return the share of the points to keep at the next level."""
    share = usual if log_probability > _STEEP_BELOW else _SURVIVING_WHEN_STEEP
    return max(share, math.exp(deepest - log_probability))


class SubsetSimulation:
    def __init__(self, problem: LimitState) -> None:
        self._problem, self.subset_chains = problem, SubsetChains(problem)
        most = min(_MOST_PARTICLES, max(_MOST_HELD_SCORES // problem.dimension, 256))
        affordable = max(problem.budget // _BUDGET_PER_PARTICLE, _FEWEST_PARTICLES)
        self._size = size = min(most, affordable)
        self._tuning = SubsetTuning.even(problem.dimension, 0.7)
        self.intermediates: list[IntermediateThreshold] = []
        # Whether the values have stopped rising.
        self.is_stalled = False
        # About how many independent points were looked at in vain for a higher value.
        self.chances = 1.0
        self.subset_chains.start(size)
        self.subset_chains.walk(1, None, self._tuning)
        self.particles = Particles(*self.subset_chains.points, np.full(size, 1 / size), 0.0)

    @property
    def level(self) -> float | None:
        return self.intermediates[-1].level if self.intermediates else None

    def reach(self, threshold: float, deepest: float, reserve: int) -> bool:
        """Raise the level to `threshold`, or until the log of the probability is `deepest`.

        It also stops if only `reserve` evaluations are left.
        """
        while self.level is None or self.level < threshold:
            _, values, _, log_probability, _ = self.particles
            if self.is_stalled or log_probability <= deepest + 0.1:
                return False
            if self._problem.remaining - reserve < (_STEPS + 1) * self._size:
                return False
            share = surviving_share(log_probability, deepest, _SURVIVING)
            rank = self._size - 1 - min(max(round(share * self._size), 4), self._size - 1)
            self._rise_to(min(float(np.partition(values, rank)[rank]), threshold), reserve)
            self._problem.check_particles(self.particles.scores)
        return True

    def _rise_to(self, level: float, reserve: int) -> None:
        scores, values, weights, log_probability, _ = self.particles
        passes, steps = (values > level).astype(float), 1
        if passes.sum() < self._size / _FEWEST_PARTICLES:
            passes, steps = self._cross_plateau(level, reserve)
            if not passes.any():
                self.is_stalled = steps >= _MOST_STEPS_ON_A_PLATEAU
                self.chances = max(self._size * steps / _STEPS_PER_CHANCE, self.chances)
                return
            scores, values = self.subset_chains.passed_points
        share, chosen = passes.sum() / (steps * self._size), systematic_resample(passes)
        tuning = self._tuning.shaped_like(scores[:, passes > 0])
        self.subset_chains.start(self._size, (scores[:, chosen], values[chosen]))
        self.subset_chains.walk(_STEPS, level, tuning)
        self._tuning = tuning.adapted(self.subset_chains.acceptance_rates)
        self.chances = 1.0
        self.intermediates.append(IntermediateThreshold(level, share, self._tuning))
        log_above = log_probability + math.log(share)
        self.particles = Particles(*self.subset_chains.points, weights, log_above, _COPIES)

    def _cross_plateau(self, level: float, reserve: int) -> tuple[np.ndarray, int]:
        """Where values tie, too few lie above the level. So walk on, and collect those that do."""
        self.subset_chains.start(self._size, self.particles[:2])
        steps, passes = 0, np.zeros(self._size)
        while steps < _MOST_STEPS_ON_A_PLATEAU and np.count_nonzero(passes) < self._size / 32:
            spare = (self._problem.remaining - reserve) // self._size - _STEPS
            if (more := min(max(steps, _STEPS), spare)) < 1:
                break
            self.subset_chains.walk(more, self.level, self._tuning, next_level=level)
            steps, passes = steps + more, self.subset_chains.passes
        return passes, steps
