"""A path problem is a payoff on a process, at the given steps and at each halving of them.

Importance sampling changes the drift: Girsanov (1960), Theory of Probability and its Applications
5. The ratio used is that of the steps' normal draws, so it is exact for every scheme and adds no
bias.
"""

from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np

from ..coded_warnings import CodedWarning
from ..compiler import FLOAT32, FLOAT64, Array, Tree, as_tracer
from ..dist.base import KernelView
from ..engine import checks
from ..engine.context import RunContext
from ..engine.lane_map import draw_samples, evaluate_on_host
from ..engine.model import CompiledModel
from ..engine.trace_cache import hides_from_traces
from ..estimators.derivatives.family import Payoff, payoff_of
from ..estimators.derivatives.settings import ModelWithArguments, Settings
from ..estimators.driver import Integrand
from ..estimators.expectation import Mean
from .distribution import PathModel, Paths
from .process import Process
from .sde import StateFunction
from .time_stepping import MOST_STEPS, Dynamics, Halved, TimeGrid

_TYPICAL_POINTS, _CHECKED_POINTS = 64, 8
# Beyond this, compiling a kernel for the first few paths is quicker than NumPy's loop over time.
_MOST_STEPS_ON_HOST = 2048


@hides_from_traces("_points", "settings")
class PathProblem:
    """A draw is a path, with a column for its likelihood ratio if the drift is changed."""

    def __init__(
        self,
        context: RunContext,
        process: Process,
        grid: TimeGrid,
        *,
        construction: str,
        drift_change: Any,
        is_continuous: bool,
        model: ModelWithArguments,
        vectorized: Any,
        may_refine: bool,
    ) -> None:
        """If it `may_refine`, steps that are too long to be stable are shortened."""
        self.context, self._grid, self._is_continuous = context, grid, is_continuous
        self._args, self._vectorized = model.args, checks.flag("vectorized", vectorized)
        self.settings = Settings(process=process, args=model)
        self._process = process = process._compiled(context, grid)
        self.is_exact = process._is_exact and not is_continuous
        if may_refine and not self.is_exact:
            most = max((MOST_STEPS // (64 * grid.steps)).bit_length() - 1, 0)
            self._grid = grid = self.grid_at(min(halvings_to_stability(process, grid), most))
        self.is_weighted = drift_change is not None
        self._drift_change, self._construction = drift_change, construction
        self._dynamics = self._drifted(context, process)
        source = Paths(self._dynamics, grid, construction)
        context.warn_of(*step_rounding_warnings(context, process, grid))
        drawing = context.on_host() if grid.steps <= _MOST_STEPS_ON_HOST else context
        self._points = draw_samples(drawing, KernelView(source).draw, range(_TYPICAL_POINTS))
        KernelView(source).check_draws(self._points)
        self._models: dict[tuple[str, int], CompiledModel] = {}
        self.mean = Mean(
            context,
            source,
            self._points,
            lambda name, f: PathModel(source, self._counted, self._model(name, f, self._points)),
        )

    def _drifted(self, context: RunContext, process: Process) -> Dynamics:
        change = self._drift_change
        return process if change is None else Drifted(context, process, self._grid, change)

    def source_at(self, arguments: Mapping[str, Any]) -> Paths:
        """Return the paths of the process among these arguments, in place of its own."""
        context = self.context.aside()
        dynamics = self._drifted(context, arguments["process"]._compiled(context, self._grid))
        return Paths(dynamics, self._grid, self._construction)

    def payoff_at(self, model: ModelWithArguments) -> Payoff:
        context, source = self.context.aside(), cast(Paths, self.mean.source)
        compiled = self._compiled(context, "payoff", model, self._points)
        self.context.took_route(context.route)
        guarded = PathModel(source, self._counted, compiled)
        return payoff_of(Integrand(guarded, self._points, may_shift=False))

    def grid_at(self, level: int) -> TimeGrid:
        finer = self._grid.with_more_times if self._is_continuous else self._grid.with_more_steps
        return finer(2**level)

    def resolves(self, level: int) -> bool:
        return resolves(self._process, self.grid_at(level))

    def _path_in(self, draw: Array) -> Array:
        return draw[:, :-1].reshape(-1, *self._process.shape) if self.is_weighted else draw

    def _counted(self, draw: Array, f: Callable[[Array], Array]) -> Array:
        value = f(self._path_in(draw))
        return value * np.exp(draw[-1, -1]) if self.is_weighted else value

    def _model(self, name: str, f: Any, draws: np.ndarray) -> CompiledModel:
        if (key := (name, draws.shape[1])) not in self._models:
            model = ModelWithArguments(f, self._args)
            self._models[key] = self._compiled(self.context, name, model, draws)
        return self._models[key]

    def _compiled(
        self, context: RunContext, name: str, model: ModelWithArguments, draws: np.ndarray
    ) -> CompiledModel:
        paths = np.array([self._path_in(draw) for draw in draws[:_CHECKED_POINTS]])
        return CompiledModel(
            context, name, model.function, paths, model.args, vectorized=self._vectorized
        )

    def _stretched(self, level: int) -> np.ndarray:
        """Return typical draws with as many times as a level has, to check a trace at."""
        wanted, own = len(self.grid_at(level).times), len(self._grid.times)
        return self._points[:_CHECKED_POINTS, np.arange(wanted) * own // wanted]

    def correction(self, payoff: Any, level: int) -> tuple[Paths, Integrand]:
        """Return what the payoff gains, on shared noise, when the coarser steps are halved."""
        grid, coarse_points = self.grid_at(level - 1), self._stretched(level - 1)
        try:
            coarse = self._model("payoff", payoff, coarse_points)
            fine = self._model("payoff", payoff, self._stretched(level))
            if fine.graph.result.shape != coarse.graph.result.shape:
                raise ValueError("payoff returns a shape that depends on the number of times")
        except Exception as error:
            error.add_note("with continuous=True, payoff is also given paths on finer grids")
            raise

        def gain(draw: Array, of_fine: Callable, of_coarse: Callable) -> Array:
            path = draw[:, 1]
            if self._is_continuous:
                path = draw[:, :2].reshape(-1, *self._dynamics.shape)[int(grid.shows_start) :]
            after, before = self._counted(path, of_fine), self._counted(draw[:, 2], of_coarse)
            return after.astype(float) - before.astype(float)

        source = Paths(Halved(self._dynamics), grid)
        points = np.stack([coarse_points] * 3, axis=2)
        return source, Integrand(PathModel(source, gain, fine, coarse), points, may_shift=False)


_TRIAL_PATHS, _TRIAL_STEPS = 64, 32
# In spacings of floats. A little noise makes rounding average out, and a steady step needs more.
_LEAST_NOISE, _LEAST_STEADY_STEP = 4, 256


def step_rounding_warnings(
    context: RunContext, dynamics: Dynamics, grid: TimeGrid
) -> list[CodedWarning]:
    """Judge by the first few steps of a typical size, taken in float64."""
    if context.dtype != FLOAT32:
        return []
    times = np.median(grid.step_sizes) * np.arange(min(_TRIAL_STEPS, grid.steps) + 1)
    trial = Paths(dynamics, TimeGrid(times), "increments")
    scores = np.random.default_rng(0).standard_normal((_TRIAL_PATHS, KernelView(trial).score_count))
    paths = evaluate_on_host(lambda z: trial._watched(KernelView(trial).from_scores(z)), scores)
    with np.errstate(all="ignore"):
        steps = np.diff(paths, axis=1) / (np.finfo(FLOAT32).eps * np.abs(paths).mean(axis=0)[1:])
        noise, size = steps.std(axis=0).max(axis=0), np.abs(steps).mean(axis=0).max(axis=0)
    if not np.any((noise < _LEAST_NOISE) & (size > 0) & (size < _LEAST_STEADY_STEP)):
        return []
    text = (
        "the steps of a path are too small beside its value for float32, whose rounding biases "
        "them; use dtype=float64, or measure the process from its start"
    )
    return [CodedWarning("rounding", text)]


class Drifted(Dynamics):
    """Its value is the process's own, flattened, and then the log of the likelihood ratio."""

    def __init__(self, context: RunContext, inner: Process, grid: TimeGrid, change: Any) -> None:
        self._inner, self.shape = inner, (inner._size + 1,)
        self._noise_count, self._start_count = inner._noise_count, inner._start_count
        self._has_jumps = inner._has_jumps
        self._unmixing = None if inner._mixing is None else np.linalg.pinv(inner._mixing)
        if callable(change):
            self._change: Any = StateFunction(context, "drift_change", change, self._x0(), grid)
            shape = self._change.graph.result.shape
        else:
            rates = checks.finite_array("drift_change", change)
            self._change, shape = lambda x, t: as_tracer(rates).astype(x.dtype), rates.shape
        if shape not in ((), (inner._motion_count,)):
            raise ValueError(
                f"drift_change must give one number, or one for each of the {inner._motion_count} "
                f"Brownian motions, and gives shape {shape}; to vary it with time, pass a function "
                "of (x, t)"
            )

    def _x0(self) -> np.ndarray:
        inner = self._inner
        noise = np.zeros((1, max(inner._start_count, 1)))
        return evaluate_on_host(lambda z: inner._value(inner._start(z, FLOAT64)), noise)[0]

    def _coefficients(self, dt: np.ndarray) -> Tree:
        return self._inner._coefficients(dt), np.sqrt(dt)

    def _start(self, noise: Array, dtype: np.dtype) -> Tree:
        return self._inner._start(noise, dtype), as_tracer(0.0).astype(dtype)

    def _step(self, state: Tree, t: Array, row: Tree, noise: Array) -> Tree:
        inner, (old, log_ratio), (inner_row, root) = self._inner, state, row
        count = inner._motion_count
        rates = np.broadcast_to(self._change(inner._value(old), t), (count,))
        shift = root * (rates if self._unmixing is None else self._unmixing @ rates)
        moved = np.concatenate([noise[:count] + shift, noise[count:]])
        log_ratio = log_ratio - (shift * (noise[:count] + 0.5 * shift)).sum()
        return inner._step(old, t, inner_row, moved), log_ratio

    def _value(self, state: Tree) -> Array:
        return np.append(self._inner._value(state[0]), state[1])

    @property
    def _must_be_finite(self) -> np.ndarray:
        return np.append(self._inner._must_be_finite, True)


UNRESOLVED = CodedWarning(
    "steps_too_long",
    "even halved, the steps are too long for how fast the process reverts or its coefficients "
    "change, so the bias may be far larger than stated; take smaller steps",
)
_FEWEST_PROBES, _MOST_PROBES, _PROBES_PER_STEP = 2**12, 2**17, 8
# What is left at the finest steps may be this many times what the last halvings changed.
_PREDICTABLE = 4
_NEGLIGIBLE_SHARE = 1e-3


def halvings_to_stability(process: Process, grid: TimeGrid) -> int:
    """Return how often the steps must be halved for none to outlast the process's memory."""
    return int(np.ceil(np.log2(max(process._reversion * grid.step_sizes.max(), 1))))


def resolves(process: Process, grid: TimeGrid) -> bool:
    """Return whether `grid`, the finest of three or more, is fine enough to show the bias.

    Two halvings that change nothing look like convergence. But they may both have stepped over a
    change in a coefficient, or over the whole of a process's memory.
    """
    each = max(_PROBES_PER_STEP, -(-_FEWEST_PROBES // grid.steps))
    if halvings_to_stability(process, grid):
        return False
    if each * grid.steps > _MOST_PROBES:
        return True
    sizes = np.repeat(grid.step_sizes, grid.substeps)
    starts = np.cumsum(sizes) - sizes
    within = (starts[:, None] + sizes[:, None] * (np.arange(each) + 0.5) / each).ravel()
    rates = process._rates_at(np.concatenate([starts, within]))
    held = rates[: len(starts)]
    true = rates[len(starts) :].reshape(len(starts), each, -1).mean(axis=1)

    def reach(difference: np.ndarray) -> np.ndarray:
        return np.abs(np.cumsum(difference * sizes[:, None], axis=0)).max(axis=0, initial=0)

    coarse, coarser = (np.repeat(held[::step], step, axis=0) for step in (2, 4))
    seen = np.maximum(reach(held - coarse), reach(coarse - coarser) / 2)
    allowed = np.maximum(_PREDICTABLE * seen, _NEGLIGIBLE_SHARE * reach(np.abs(true)))
    return not np.any(reach(true - held) > allowed)
