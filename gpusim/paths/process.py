"""Every process offers these methods, and checks its parameters with these functions."""

import abc
import copy
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from ..coded_warnings import CodedWarning
from ..compiler import Array, Tree
from ..dist.base import Distribution
from ..engine import checks
from ..engine.context import RunContext
from ..engine.numerics import one_thread
from .distribution import Paths
from .extremes import (
    Crossing,
    EachOfTwoCrossings,
    Extreme,
    Gauge,
    PassageTime,
    PathMonitor,
    Piece,
    TwoCrossings,
)
from .time_stepping import NO_NOISE, Dynamics, TimeGrid


class Process(Dynamics):
    """This is the base of gpusim's own processes, for `isinstance`. It is not meant to be extended.

    Each `with_` method gives a process whose paths have one more column, as in `s, peak = path.T`.
    The column allows for what happens between the times, by taking the path there for a Brownian
    bridge. On `Brownian`, `GBM` and the processes with jumps, that is exact for one such column,
    or for two of crossings on opposite sides. For a process with several components, `component`
    says which to watch.

    Attributes:
        shape: The shape of a path's value at one time.
    """

    _parameter_names: ClassVar[tuple[str, ...]] = ()
    # Whether a path's law is right however long the steps are, and whether a monitor's is too.
    _is_exact = False
    _has_exact_bridge = False
    _is_never_negative = False
    # Correlates the first `_motion_count` draws of the noise, which stand for Brownian motions.
    _mixing: np.ndarray | None = None

    def at(
        self,
        times: Any,
        *,
        substeps: int = 1,
        construction: str = "auto",
        warn_of_bias: bool = True,
    ) -> Distribution:
        """Return the distribution of a whole path, as `inputs` for `tail_probability` and such.

        Args:
            times, substeps, construction: As for `path_expectation`.
            warn_of_bias: Whether estimates warn that the steps of an inexact process bias them.
        """
        grid = TimeGrid.of(times, substeps)
        context = RunContext(0, None, "float64", False).on_host()
        paths = Paths(self._compiled(context, grid), grid, construction)
        if checks.flag("warn_of_bias", warn_of_bias) and not self._is_exact:
            text = (
                "the process takes approximate steps, whose bias is not in the error and can be "
                "large in a tail; compare with more substeps, and then pass warn_of_bias=False"
            )
            paths._warnings = (CodedWarning("time_step_bias", text),)
        return paths

    def with_maximum(self, *, component: int | None = None) -> "Process":
        """Add the highest value so far."""
        return _Monitored(self, Extreme(self._gauge(component, 1)))

    def with_minimum(self, *, component: int | None = None) -> "Process":
        """Add the lowest value so far."""
        return _Monitored(self, Extreme(self._gauge(component, -1)))

    def with_crossing(
        self, *, above: Any = None, below: Any = None, component: int | None = None
    ) -> "Process":
        """Add the probability, given the steps so far, that the path has reached a barrier.

        With both `above` and `below`, it is that of reaching either.
        """
        if above is not None and below is not None:
            upper = Crossing(*self._barrier(above, None, component))
            lower = Crossing(*self._barrier(None, below, component))
            if not below < above:
                raise ValueError(f"below must be less than above, and they are {below} and {above}")
            return _Monitored(self, TwoCrossings(upper, lower))
        return _Monitored(self, Crossing(*self._barrier(above, below, component)))

    def with_passage_time(
        self, *, above: Any = None, below: Any = None, component: int | None = None
    ) -> "Process":
        """Add the time at which the path first reached a barrier, which is inf until it has."""
        return _Monitored(self, PassageTime(*self._barrier(above, below, component)))

    def __repr__(self) -> str:
        shown = (f"{name}={_shown(getattr(self, name))}" for name in self._parameter_names)
        return f"{type(self).__name__}({', '.join(shown)})"

    def _rates_at(self, times: np.ndarray) -> np.ndarray:
        """Return a row for each time, of any coefficients that may change with it, at the start."""
        return np.zeros((len(times), 1))

    def _compiled(self, context: RunContext, grid: TimeGrid) -> "Process":
        """Return the process, ready to take steps in this context."""
        return self

    @abc.abstractmethod
    def _step_variances(self, old: Tree, new: Tree, t: Array, row: Tree) -> Array:
        """Return what a step adds to each component's quadratic variation, or to its log's."""

    def _over_pieces(
        self,
        whole: Piece,
        row: Tree,
        noise: Array,
        include: Callable[[Tree, Piece], Tree],
        held: Tree,
    ) -> Tree:
        """Return what a monitor holds after `held = include(held, piece)` for a step's pieces."""
        return include(held, whole)

    @property
    def _is_logarithmic(self) -> np.ndarray:
        """Return for each watched component whether its logarithm is the better bridge."""
        return np.zeros(self._size, bool)

    @property
    def _motion_count(self) -> int:
        return self._noise_count

    def _gauge(self, component: Any, sign: int) -> Gauge:
        count = len(self._is_logarithmic)
        if component is None and count > 1:
            raise ValueError(f"the process has {count} components; say which with component=")
        place = checks.count("component", 0 if component is None else component, 0, count - 1)
        return Gauge(place, sign, bool(self._is_logarithmic[place]), self._is_never_negative)

    def _barrier(self, above: Any, below: Any, component: Any) -> tuple[Gauge, np.ndarray]:
        if (above is None) == (below is None):
            raise ValueError("give exactly one of above and below; only with_crossing takes both")
        name, level, sign = ("above", above, 1) if below is None else ("below", below, -1)
        gauge = self._gauge(component, sign)
        return gauge, gauge.checked_level(name, level)


def checked_process(process: Any) -> Process:
    if isinstance(process, Process):
        return process
    is_class = isinstance(process, type) and issubclass(process, Process)
    cure = "call it with its parameters" if is_class else "such as gs.processes.GBM(100, 0.05, 0.2)"
    raise TypeError(f"process must be an object from gpusim.processes, not {process!r}; {cure}")


def _shown(value: Any) -> str:
    if callable(value):
        return getattr(value, "__name__", repr(value))
    return repr(value.tolist() if isinstance(value, np.ndarray) else value)


class _Monitored(Process):
    """Its state is the inner one and the monitor's. A monitor's own noise comes last."""

    def __init__(self, inner: Process, monitor: PathMonitor) -> None:
        self._watch(inner, monitor)

    def _watch(self, inner: Process, monitor: PathMonitor) -> None:
        self._inner, self._monitor = inner, monitor
        self.shape, self._mixing = (inner._size + len(monitor.trends),), inner._mixing
        self._noise_count = inner._noise_count + monitor.noise_count
        self._start_count = inner._start_count + monitor.start_count
        self._is_exact = (inner._inner if self._pairs_up else inner)._has_exact_bridge  # type: ignore[attr-defined]
        self._is_own_coarse_path = self._is_exact and inner._is_own_coarse_path
        self._has_jumps = inner._has_jumps or monitor.has_jumps
        self._is_never_negative = inner._is_never_negative

    def __repr__(self) -> str:
        return f"{self._inner!r}.{self._monitor.name}(...)"

    @property
    def _reversion(self) -> float:
        return self._inner._reversion

    def _rates_at(self, times: np.ndarray) -> np.ndarray:
        return self._inner._rates_at(times)

    def _compiled(self, context: RunContext, grid: TimeGrid) -> Process:
        inner: Any = self._inner
        monitor: Any = self._monitor
        if self._pairs_up:
            inner, monitor = inner._inner, EachOfTwoCrossings(inner._monitor, monitor)
        # A copy is known to a checkpoint by the arguments that the user gave.
        ready = copy.copy(self)
        ready._watch(inner._compiled(context, grid), monitor)
        return ready

    @property
    def _pairs_up(self) -> bool:
        """Return whether this monitor and the one before it watch two barriers of one component."""
        inner = self._inner
        if not isinstance(inner, _Monitored) or inner._pairs_up:
            return False
        return TwoCrossings.are_opposite(inner._monitor, self._monitor)

    def _coefficients(self, dt: np.ndarray) -> Tree:
        return self._inner._coefficients(dt), dt

    def _start(self, noise: Array, dtype: np.dtype) -> Tree:
        count = self._inner._start_count
        state = self._inner._start(noise[:count] if count else NO_NOISE, dtype)
        own = noise[count:] if self._monitor.start_count else NO_NOISE
        return state, self._monitor.start(
            self._monitor.gauge.watched(self._inner._value(state)), own
        )

    def _step(self, state: Tree, t: Array, row: Tree, noise: Array) -> Tree:
        inner, (old, held), (inner_row, dt) = self._inner, state, row
        monitor, count = self._monitor, inner._noise_count
        new = inner._step(old, t, inner_row, noise[:count])
        variances = inner._step_variances(old, new, t, inner_row)
        whole = Piece(
            inner._value(old), inner._value(new), variances, t, dt, noise[count:], len(noise)
        )

        def include(held: Tree, piece: Piece) -> Tree:
            return monitor.step(held, monitor.gauge.bridge(piece), piece.noise)

        return new, inner._over_pieces(whole, inner_row, noise[:count], include, held)

    def _over_pieces(
        self,
        whole: Piece,
        row: Tree,
        noise: Array,
        include: Callable[[Tree, Piece], Tree],
        held: Tree,
    ) -> Tree:
        inner = self._inner
        before, after = (each[: inner._size].reshape(inner.shape) for each in whole[:2])
        own = whole._replace(before=before, after=after)
        return inner._over_pieces(own, row[0], noise[: inner._noise_count], include, held)

    @property
    def _trends(self) -> np.ndarray:
        return np.append(self._inner._trends, self._monitor.trends)

    def _value(self, state: Tree) -> Array:
        return np.append(self._inner._value(state[0]), self._monitor.value(state[1]))

    def _step_variances(self, old: Tree, new: Tree, t: Array, row: Tree) -> Array:
        return self._inner._step_variances(old[0], new[0], t, row[0])

    @property
    def _is_logarithmic(self) -> np.ndarray:
        return self._inner._is_logarithmic

    @property
    def _motion_count(self) -> int:
        return self._inner._motion_count

    @property
    def _must_be_finite(self) -> np.ndarray:
        return np.append(self._inner._must_be_finite, [False] * len(self._monitor.trends))


# Lets through what rounding leaves in a computed correlation matrix.
_SLACK = 1e-7


def components(correlation: Any, **named: Any) -> list[np.ndarray]:
    """Return numbers or vectors in one shape, which a correlation matrix may set."""
    arrays = {name: checks.finite_array(name, value) for name, value in named.items()}
    shapes = {name: array.shape for name, array in arrays.items() if array.ndim}
    if any(len(shape) > 1 for shape in shapes.values()) or len(set(shapes.values())) > 1:
        raise ValueError(
            f"{', '.join(named)} must be numbers or vectors of one length; got shapes {shapes}"
        )
    matrix = () if correlation is None else checks.finite_array("correlation", correlation).shape
    shape = next(iter(shapes.values()), matrix[:1])
    return [np.broadcast_to(array, shape) for array in arrays.values()]


def require_positive(*, or_zero: bool = False, **named: np.ndarray) -> None:
    for name, value in named.items():
        if np.any(value < 0 if or_zero else value <= 0):
            wanted = "not be negative" if or_zero else "be positive"
            raise ValueError(f"{name} must {wanted}, and is {value}")


def correlation_factor(correlation: Any, size: int) -> np.ndarray | None:
    """Return the lower triangle that correlates so many draws. A number serves every pair."""
    if correlation is None:
        return None
    matrix = checks.finite_array("correlation", correlation)
    if not matrix.ndim and size > 1:
        matrix = np.where(np.eye(size), 1, matrix)
    if matrix.shape != (size, size):
        raise ValueError(
            f"correlation must have a row and a column for each of the {size} Brownian motions, "
            f"and has shape {matrix.shape}"
            + ("; a number needs a process of several components" if size == 1 else "")
        )
    if np.abs(matrix - matrix.T).max() > _SLACK:
        raise ValueError("correlation must be symmetric")
    if np.abs(np.diag(matrix) - 1).max() > _SLACK:
        raise ValueError(
            "correlation must have ones on its diagonal; divide a covariance matrix by the outer "
            "product of its standard deviations"
        )
    if np.abs(matrix).max() > 1 + _SLACK:
        raise ValueError(
            f"correlation must lie between -1 and 1, and reaches {abs(matrix).max():g}"
        )
    if (least := np.linalg.eigvalsh(matrix)[0]) < -_SLACK:
        raise ValueError(
            f"correlation must be positive semi-definite, and has the eigenvalue {least:.3g}; no "
            "variables can have all of these correlations at once"
        )
    return lower_factor(matrix)


def lower_factor(covariances: np.ndarray) -> np.ndarray:
    """Return Cholesky's factor of each matrix, by a method that takes singular ones too."""
    with one_thread():
        sizes, axes = np.linalg.eigh(covariances)
        # Rounding leaves a zero eigenvalue near eps, and its root would be far from negligible.
        is_real = sizes > 4 * sizes.shape[-1] * np.finfo(float).eps * sizes[..., -1:]
        root = axes * np.sqrt(np.where(is_real, sizes, 0))[..., None, :]
        lower = np.swapaxes(np.linalg.qr(np.swapaxes(root, -1, -2)).R, -1, -2)
    return lower * np.copysign(1, np.diagonal(lower, axis1=-2, axis2=-1))[..., None, :]
