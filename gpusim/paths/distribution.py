"""A process on a grid is the distribution of one whole path, which any estimator can take.

A construction is a rotation of the normal scores into the standardised increments, so it changes no
law. It matters where the first scores are placed better than the rest, as Sobol's are.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np

from ..coded_warnings import CodedWarning
from ..compiler import BOOL, FLOAT64, Array, TracedFunction, constant_parts, parameter, take_rows
from ..dist.base import Distribution, Drawing
from ..engine import checks
from ..engine.model import CompiledModel
from ..engine.numerics import one_thread
from ..engine.random import Stream
from .reweighting import Follower, LogRatio
from .time_stepping import NO_NOISE, Dynamics, IntervalSteps, Mirrored, TimeGrid, TimeLoop


class Paths(Distribution):
    """With the construction "auto", plain draws go by increments and scores by the bridge."""

    _can_be_joined = False
    _warnings: tuple[CodedWarning, ...] = ()

    def __init__(self, dynamics: Dynamics, grid: TimeGrid, construction: Any = "auto") -> None:
        self._dynamics, self._grid = dynamics, grid
        self._construction = checks.choice("construction", construction, CONSTRUCTIONS)
        self._draws_as_it_goes = construction in ("auto", "increments")
        self.shape = (len(grid.times), *dynamics.shape)

    def __repr__(self) -> str:
        return f"<paths of {self._dynamics!r} at {len(self._grid.times):,} times>"

    def _logpdf(self, x: Array) -> NoReturn:
        raise TypeError(
            "paths have no density here; to weight them, give path_expectation a drift_change"
        )

    def _draw(self, stream: Stream) -> Array:
        if self._draws_as_it_goes:
            return TimeLoop(self._dynamics, self._grid).drawn(stream)
        return self._from_scores(stream.normal((self._score_count,)))

    def _mirrored_draws(self, stream: Stream) -> tuple[Array, Array]:
        if not self._draws_as_it_goes:
            return super()._mirrored_draws(stream)
        both = TimeLoop(Mirrored(self._dynamics), self._grid).drawn(stream)
        return both[:, 0], both[:, 1]

    @property
    def _score_count(self) -> int:
        return self._grid.steps * self._dynamics._noise_count + self._dynamics._start_count

    @cached_property
    def _rotation(self) -> Callable[[Array], Array]:
        construction = "bridge" if self._construction == "auto" else self._construction
        return rotation(construction, np.repeat(self._grid.step_sizes, self._grid.substeps))

    def _from_scores(self, scores: Array) -> Array:
        count = self._score_count - self._dynamics._start_count
        noise = self._rotation(scores[:count].reshape(self._grid.steps, -1))
        start = scores[count:] if self._dynamics._start_count else NO_NOISE
        return TimeLoop(self._dynamics, self._grid).driven(start, noise)

    @property
    def _has_jumps(self) -> bool:
        return self._dynamics._has_jumps

    def _has_density_ratio(self, other: Distribution) -> bool:
        return self._dynamics._has_density and _dynamics_of(other)._has_density

    _can_match_draw = _has_density_ratio

    def _held_draw(self, other: Distribution, draw: Drawing) -> Array:
        path, dynamics = draw(self), _dynamics_of(other)
        if other is self or not self._grid.shows_start:
            return path
        start = dynamics._value(dynamics._start(NO_NOISE, path.dtype))
        return np.concatenate([start[None], path[1:]])

    def _log_ratio(self, other: Distribution, draw: Drawing) -> Array:
        dynamics = LogRatio(self._dynamics, _dynamics_of(other))
        return draw(Paths(dynamics, self._grid, self._construction))[-1]

    def _matched_draw(self, anchor: Distribution, other: Distribution, draw: Drawing) -> Array:
        dynamics = Follower(self._dynamics, _dynamics_of(anchor), _dynamics_of(other))
        return draw(Paths(dynamics, self._grid, self._construction))

    def _watched(self, values: Array) -> Array:
        """Return in columns the elements that must be finite, of values along a first axis."""
        flat, wanted = values.reshape(len(values), -1), self._dynamics._must_be_finite
        return flat if wanted.all() else flat[:, np.flatnonzero(wanted)]

    def _sound_times(self, path: Array) -> Array:
        """Return for how many of its times a path is finite."""
        return np.isfinite(self._watched(path)).all(axis=1).sum()

    def _check_draws(self, draws: np.ndarray) -> None:
        if len(draws) and not (is_sound := np.isfinite(self._watched(draws[:, -1]))).all():
            path = draws[is_sound.all(axis=1).argmin()]
            raise self._blow_up("a path", int(self._sound_times(path)), draws.dtype)

    @property
    def _steps(self) -> IntervalSteps:
        return IntervalSteps(self._dynamics, self._grid)

    def _is_sound(self, x: Array) -> Array:
        return self._sound_times(x[-1:]) > 0

    def _blow_up(self, which: str, sound_times: int, dtype: np.dtype) -> ValueError:
        times = self._grid.times
        last = times[sound_times - 1] if sound_times else 0
        return ValueError(
            f"{which} blew up at t = {times[sound_times]:g}: it was finite at t = {last:g}, and "
            f"then inf or NaN in {dtype}. Leaving it out would bias any average. If the process "
            "itself stays finite, take smaller steps with substeps, and define drift and "
            "diffusion wherever a step may land, as np.sqrt(np.maximum(x, 0)) does."
        )

    def _guarded(self, model: CompiledModel) -> CompiledModel:
        return PathModel(self, lambda x, f: f(x), model)


def _dynamics_of(paths: Distribution) -> Dynamics:
    assert isinstance(paths, Paths)
    return paths._dynamics


class PathModel(CompiledModel):
    """This is a formula in a user's models, which fails if the path blew up, whatever they say.

    The formula gets a draw, and a function for each model. All are traced, or all are plain.
    """

    def __init__(self, paths: Paths, formula: Callable[..., Array], *models: CompiledModel) -> None:
        self.name, self._paths, self._formula, self._models = models[0].name, paths, formula, models
        self.context = models[0].context
        self.began_traced = all(model.began_traced for model in models)
        self.has_gradient_of_jump = any(model.has_gradient_of_jump for model in models)
        x = parameter("point", paths.shape, FLOAT64)
        value = formula(x, *(model.graph for model in models))
        is_start = np.zeros(paths.shape, bool)
        is_start[0] = paths._grid.shows_start
        self._unguarded = unguarded = TracedFunction.between(x, value)
        self.constant_parts = constant_parts(unguarded, is_start)
        if not unguarded.is_constant:
            # Zero or NaN, with no comparison, which would mark the function as one that may jump.
            flagged = value.astype(FLOAT64) + (paths._watched(x[-1:]) * 0).sum()
            value = flagged > 0.5 if value.dtype == BOOL else flagged
        self.graph = TracedFunction.between(x, value)

    @property
    def unguarded(self) -> TracedFunction:
        return self._unguarded

    def call(self, points: np.ndarray) -> np.ndarray:
        self._paths._check_draws(points)
        functions = [partial(_on_one, model) for model in self._models]
        with np.errstate(all="ignore"):
            return np.array([self._formula(x, *functions) for x in points])

    def value_at_failure(self, point: np.ndarray) -> np.ndarray:
        self._paths._check_draws(point[None])
        with np.errstate(all="ignore"):
            return np.array(self._formula(point, *(m.value_at_failure for m in self._models)))


def _on_one(model: CompiledModel, path: np.ndarray) -> np.ndarray:
    return model.call(path[None])[0]


CONSTRUCTIONS = ("auto", "increments", "bridge", "pca")
_MOST_COMPONENTS = 4096


def rotation(construction: str, dt: np.ndarray) -> Callable[[Array], Array]:
    """Return the map from scores to noise, each with a row for each of these steps."""
    if construction == "increments":
        return lambda scores: scores
    return _principal_components(dt) if construction == "pca" else _bridge(dt)


def _bridge(dt: np.ndarray) -> Callable[[Array], Array]:
    """Levy's construction sets the end first, and then the midpoints, level by level.

    Caflisch, Morokoff and Owen (1997), J. Computational Finance 1. Here it splits increments, so
    that no difference of nearby values loses digits.
    """
    cuts, levels = np.array([0, len(dt)]), []
    while len(cuts) <= len(dt):
        is_split = np.diff(cuts) > 1
        finer = np.union1d(cuts, (cuts[:-1] + cuts[1:]) // 2)
        parents = np.searchsorted(cuts, finer[:-1], "right") - 1
        lengths = np.add.reduceat(dt, finer[:-1])
        shares = lengths / np.bincount(parents, lengths)[parents]
        signs = np.where(finer[:-1] == cuts[parents], 1, -1)
        fresh = len(cuts) - 2 + np.cumsum(is_split)[parents]
        levels.append((parents, np.sqrt(shares), fresh, signs * np.sqrt(1 - shares)))
        cuts = finer

    def rotate(scores: Array) -> Array:
        noise = scores[:1]
        for parents, inherited, fresh, own in levels:
            from_parents = take_rows(noise, parents) * inherited[:, None]
            noise = from_parents + take_rows(scores, fresh) * own[:, None]
        return noise

    return rotate


def _principal_components(dt: np.ndarray) -> Callable[[Array], Array]:
    """Use the principal components, as Acworth, Broadie and Glasserman (1998) do.

    If the path is `L @ noise`, its principal components are the right singular vectors of `L`.
    """
    if len(dt) > _MOST_COMPONENTS:
        raise ValueError(
            f'construction="pca" takes at most {_MOST_COMPONENTS:,} steps, since its work grows '
            f'with their square, and there are {len(dt):,}; use "bridge"'
        )
    later = np.arange(len(dt), 0, -1)
    with one_thread():
        axes = np.linalg.eigh(np.minimum.outer(later, later) * np.sqrt(np.outer(dt, dt)))[1]
    axes = (axes * np.copysign(1, axes[0]))[:, ::-1]
    return lambda scores: axes @ scores
