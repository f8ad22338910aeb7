"""A user's log-density becomes the target of chains that move on the whole line."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from ..coded_warnings import CodedWarning
from ..compiler import FLOAT64, Array, Shape, TraceError, is_slow_to_compile
from ..engine.context import RunContext
from ..engine.lane_map import RowMap, evaluate_on_host
from ..engine.model import CompiledModel, fails
from ..engine.numerics import LogDensity
from ..engine.storage.files import CheckpointError
from ..engine.trace_cache import hides_from_traces
from ..samplers.kernel import Point, Target
from ..samplers.selection import KernelChoice
from ..samplers.space import Space, model_on, which_chains
from .program import ChainState

_TYPICAL_POINTS = 16


class Expect:
    """This is the user's `expect`, from flat values to flat values."""

    def __init__(
        self, space: Space, context: RunContext, function: Any, typical: np.ndarray
    ) -> None:
        self._model = model_on(space, context, "expect", function, typical)
        self._graph = self._model.graph
        self.shape, self.size = self._graph.result.shape, self._graph.result.size

    def __call__(self, values: Array) -> Array:
        return self._graph(values.reshape(self._graph.point.shape)).astype(values.dtype).ravel()

    def fails(self, values: Array) -> Array:
        """Return whether the user's function may have raised an exception at these values."""
        return fails(self._graph(values.reshape(self._graph.point.shape)))

    def is_at_fault(self, values: np.ndarray) -> bool:
        """Return whether it fails at plain values, or raise what the user's function raises."""
        if has_failed := bool(evaluate_on_host(self.fails, values[None])[0]):
            self._model.value_at_failure(values.reshape(self._graph.point.shape))
        return has_failed


def observed(values: Array, expect: Expect | None, log_density: Array) -> list[Array]:
    """Return the quantities whose moments a `Run` is made from."""
    return [values, *([expect(values)] if expect else []), log_density]


def observed_shapes(size: int, expect: Expect | None) -> list[Shape]:
    return [(size,), *([(expect.size,)] if expect else []), ()]


def near(space: Space, positions: np.ndarray) -> np.ndarray:
    """Return the values at some starts and around them, since a start at zero hides mistakes."""
    starts = positions[np.arange(4) % len(positions)]
    sizes = np.array([[1e-3], [0.03], [0.3], [1.0]])
    moved = starts + sizes * np.random.default_rng(0).standard_normal(starts.shape)
    moved = np.where(space.bounds.is_discrete, starts, moved)
    return space.bounds.constrain(np.concatenate([positions[:4], moved]).astype(positions.dtype))[0]


class Differentiable(Protocol):
    def has_gradient(self) -> bool: ...

    def warn_of_lost_gradient(self) -> None: ...


def kernels_for(
    context: RunContext, method: Any, space: Space, warmup: int, density: Differentiable
) -> KernelChoice:
    """Return the kernels for a density. For saved chains, "auto" takes what it took before."""
    saved = context.phases.saved_state(ChainState) if method == "auto" else None
    # Only an HMC that "auto" chose is watched for smoothness.
    began_with_hmc = saved is not None and saved.program.smoothness is not None
    was_asked = False

    def has_gradient() -> bool:
        nonlocal was_asked
        was_asked = saved is None or began_with_hmc
        return was_asked and density.has_gradient()

    kernels = KernelChoice.of(
        method, space, warmup, has_gradient, context.planned_route != "python"
    )
    if method == "auto" and was_asked and kernels.fallback is None:
        if began_with_hmc:
            raise CheckpointError(
                "the checkpoint's chains run HMC, and the density now has no gradient, since it "
                "takes another route. Undo that to resume, or use another path to start again."
            )
        density.warn_of_lost_gradient()
    return kernels


@hides_from_traces("_evaluations", "_maps")
class Posterior:
    """A point's `extra` is the user's values, if they differ from its position."""

    def __init__(
        self,
        context: RunContext,
        space: Space,
        logp: Callable[..., Any] | None,
        positions: np.ndarray,
        args: Sequence[Any],
        vectorized: bool,
        chains: int | None = None,
    ) -> None:
        self.space, self.has_density, self._chains = space, logp is not None, chains
        typical = near(space, positions).reshape(-1, *space.shape)
        if logp is None:
            self._model = CompiledModel(context, "logp", lambda x: 0.0, typical)
        else:
            self._model = model_on(space, context, "logp", logp, typical, args, vectorized)
        self._density = LogDensity("logp", self._model.graph, typical, context.phases)
        # Such a model is compiled once, for the chains, and NumPy evaluates the few other points.
        self._context = context.on_host() if is_slow_to_compile(self._model.graph) else context
        self.offset = self._density.offset
        self.target = Target(space, self._evaluate)
        # Those made here, apart from any chain's steps.
        self._evaluations = 0
        self._why_no_gradient = "it would need more memory than a lane has"
        self._maps: dict[tuple[bool, np.dtype], RowMap] = {}

    def _evaluate(self, position: Array) -> tuple[Array, Array | None]:
        values, log_jacobian = self.space.bounds.constrain(position)
        log_density = self._density(values.reshape(self.space.shape))
        if self.space.bounds.is_open:
            return log_density, None
        return np.where(log_jacobian > -math.inf, log_density + log_jacobian, -math.inf), values

    @staticmethod
    def values(point: Point) -> Array:
        """Return the user's values, as a flat vector."""
        return point.position if point.extra is None else point.extra

    def _map(self, with_gradient: bool, dtype: np.dtype) -> RowMap:
        if (with_gradient, dtype) not in self._maps:
            at = self.target.with_gradient if with_gradient else self.target.at
            self._maps[with_gradient, dtype] = RowMap(
                "start", self._context, lambda row, _: at(row), self.space.size, dtype, self._chains
            )
        return self._maps[with_gradient, dtype]

    def points(self, positions: np.ndarray, with_gradient: bool = False) -> Point:
        """Return the point at each row, in its precision, with the rows as the last axis."""
        self._evaluations += len(positions)
        return self._map(with_gradient, positions.dtype)(positions)

    def take_evaluations(self) -> int:
        """Return how many points the host has evaluated since this was last called."""
        count, self._evaluations = self._evaluations, 0
        return count

    def log_densities(self, positions: np.ndarray) -> np.ndarray:
        return self.points(np.asarray(positions, FLOAT64)).log_density

    def has_gradient(self) -> bool:
        """Return whether there is a gradient, and make `points` ready to give it."""
        try:
            self._density.differentiate_by(self._model.linked_derivative)
            self._map(True, self._context.dtype)
        except TraceError as error:
            self._why_no_gradient = str(error)
            return False
        return True

    def warn_of_lost_gradient(self) -> None:
        self._model.warn_of_lost_gradient(self._why_no_gradient)

    def own_log_density(self, position: np.ndarray) -> float:
        """Call the user's function itself, and so raise what that raises."""
        values = self.space.bounds.constrain(position)[0]
        return self._model.value_at_failure(values.reshape(self.space.shape)).item()

    def describe(self, position: np.ndarray) -> str:
        return self.space.describe(self.space.bounds.constrain(position)[0])

    def checked_starts(self, positions: np.ndarray, with_gradient: bool) -> Point:
        points = self.points(positions, with_gradient)
        if (bad := np.flatnonzero(~np.isfinite(points.log_density))).size:
            own = self.own_log_density(positions[bad[0]])
            own = points.log_density[bad[0]] if np.isfinite(own) else own
            raise ValueError(
                f"logp is not finite at init for {which_chains(bad, len(positions))}: it is {own} "
                f"at {self.describe(positions[bad[0]])}. Start each chain where the density is "
                "positive."
            )
        return points

    def rounding_warnings(self, positions: np.ndarray) -> list[CodedWarning]:
        """Check some positions, and just past the outermost, where overflow may end the support."""
        if positions.dtype == FLOAT64:
            return []
        some = positions[:, :_TYPICAL_POINTS]
        outermost = positions[np.concatenate([some.argmin(axis=0), some.argmax(axis=0)])]
        beyond = outermost + 0.1 * (outermost - np.median(positions, axis=0))
        beyond = np.where(self.space.bounds.is_discrete, outermost, beyond)
        values = self.space.bounds.constrain(np.concatenate([positions[:_TYPICAL_POINTS], beyond]))
        return self._density.rounding_warnings(values[0].reshape(-1, *self.space.shape))
