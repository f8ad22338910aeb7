"""A run context holds the options that all calls share, and the parts that serve one call."""

import copy
import functools
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar

import numpy as np

from .. import backends
from ..backends import profiling
from ..coded_warnings import CodedWarning, WarningCode, warn, warn_about_system
from ..compiler import FLOAT32, FLOAT64
from . import checks
from .dask_executor import Cluster, DaskExecutor
from .dask_worker import backend_of_worker
from .executor import Executor, LaunchSizer, LocalExecutor
from .fallback import select_backend
from .monitor import Monitor, View
from .phases import Phases
from .storage.checkpoint import build_digest
from .trace_cache import hides_from_traces

# A function can be run in these ways, from the quickest to the slowest.
ROUTES = ("traced", "numba", "python")
_LONG_SECONDS = 30.0
_WHOLE_BATCH = 2**16

State = TypeVar("State")


def usable_backend(name: str) -> str:
    """Return the name of this back end if this machine has it, and otherwise "auto"."""
    return "auto" if isinstance(backends.probe(name), str) else name


@hides_from_traces(
    *("seed", "_given_seed", "backend", "cluster", "monitor", "phases", "probes", "warnings"),
    "_seconds_in_launches",
)
class RunContext:
    """One call keeps its seed, precision, back end, route and warnings here.

    The rest is left to its parts. `monitor` shows progress and answers Ctrl-C, `phases` saves and
    resumes work, and `executor_for` says where work runs.
    """

    def __init__(
        self,
        seed: Any,
        backend: str | None,
        dtype: Any,
        progress: bool | None,
        checkpoint: Any = None,
        client: Any = None,
    ) -> None:
        """Check the user's options. `checkpoint` is what `resumable` made of the user's path."""
        self.seed = _checked_seed(seed)
        self.dtype = _checked_dtype(dtype)
        self.monitor = Monitor(checks.optional_flag("progress", progress), self.record)
        self.phases = Phases(checkpoint, self.monitor)
        if checkpoint is not None:
            chosen = None if seed is None else self.seed
            self.seed = checkpoint.settle(chosen, self.seed, self.dtype)
        # A part of the call may draw from a derived seed.
        self._given_seed = self.seed
        self.cluster = None if client is None else Cluster(client, backends.requested(backend))
        if self.cluster is None:
            self.backend, passed_over = select_backend(backend)
        else:
            # The client's machine may well have no GPU.
            self.backend, passed_over = backends.select(usable_backend(self.cluster.backend)), {}
        # This is the slowest route that any of the call's functions took.
        self.route = ROUTES[0]
        self.warnings: tuple[CodedWarning, ...] = ()
        self._is_silent = self.is_on_host = self._sends_only_calls = False
        # Workers check each function that is not traced by its name, itself, points and values.
        self.probes: list[tuple] = []
        for other, reason in passed_over.items():
            text = f"this call ran on {self.backend.name}, since {other} could not run it: {reason}"
            self.warn("on_another_backend", text)
        self._seconds_in_launches = 0.0

    def took_route(self, route: str) -> None:
        self.route = max(self.route, route, key=ROUTES.index)

    def send_only_calls(self) -> None:
        """Keep all kernels here, and launch them whole, so that calls come in large batches."""
        self._sends_only_calls = True
        self.probes.clear()

    @property
    def planned_route(self) -> str:
        """Return the route that the run's settings go by, which is the one that it began on."""
        checkpoint = self.phases.checkpoint
        return self.route if checkpoint is None else checkpoint.first_route(self.route)

    @property
    def busy_lanes(self) -> int:
        """Return how many lanes keep the back end busy. Python takes its points one by one."""
        return 1 if self.route == "python" else self.backend.busy_lanes

    @property
    def interrupted(self) -> bool:
        return self.monitor.interrupted

    def warn(self, code: WarningCode, text: str) -> None:
        """Raise a warning, and keep it for the result."""
        self.warn_of(CodedWarning(code, text))

    def warn_of(self, *warnings: CodedWarning) -> None:
        for warning in warnings:
            self.warnings += (warning,)
            if not self._is_silent:
                warn(warning)

    def warn_if_cut_short(self, done: int, wanted: int, unit: str) -> None:
        if done < wanted:
            text = f"interrupted after {done:,} of {wanted:,} {unit}; the result covers only those"
            self.warn("interrupted", text)

    def record(self) -> dict[str, Any]:
        """Return the fields that all results share."""
        backend = self.backend.name if self.cluster is None else self.cluster.backend
        settings = {"seed": self._given_seed, "backend": backend, "route": self.route}
        return {"warnings": self.warnings, **settings, "interrupted": self.interrupted}

    @contextmanager
    def running(self, total: int, unit: str, view: View | None = None) -> Iterator[None]:
        """Mark the long part of a call, in which Ctrl-C stops the work between launches.

        `total` is the work that the progress bar expects, and `view` is as for `Monitor.showing`.
        One such block inside another is a further stage of it.
        """
        is_outermost = not self.monitor.is_running
        if is_outermost:
            self.phases.begin(self.warnings)
        try:
            with self.monitor.running(total, unit), self.monitor.showing(view):
                yield
        finally:
            if is_outermost and self.cluster is not None:
                self.cluster.release()

    def phase(
        self, label: Any, state: Callable[[], tuple[int, State]], pilots: int = 0
    ) -> AbstractContextManager[State | None]:
        """Return `Phases.phase` for work that draws from the present seed."""
        derived_seed = None if self.seed == self._given_seed else self.seed
        return self.phases.phase([label, derived_seed], state, pilots)

    def note_option(self, kernel: str, option: str, value: int) -> None:
        """Tell any profile which of the call's options would give this kernel more lanes."""
        profiling.note_option(kernel, option, value)

    def launch_sizer(self) -> LaunchSizer:
        fewest_lanes = 1 if self.route == "python" else self.backend.fewest_lanes
        fewest_lanes = _WHOLE_BATCH if self._sends_only_calls else fewest_lanes
        return LaunchSizer(self.monitor, fewest_lanes, wait=self._wait)

    def _wait(self) -> None:
        began = time.perf_counter()
        self.backend.wait()
        self._seconds_in_launches += time.perf_counter() - began
        is_slowed = self.backend.has_slow_doubles and self.dtype == FLOAT64
        if is_slowed and self._seconds_in_launches > _LONG_SECONDS:
            _suggest_float32()

    def executor_for(self, work: object, *, is_long: bool | None = True) -> Executor:
        """Return the executor that will run the methods of `work`.

        Work that is not long is quicker to do here than to send, unless it calls Python. With
        `is_long=None` it always stays here.
        """
        is_worth_sending = is_long or (is_long is not None and self.route == "python")
        if self.cluster and is_worth_sending and not self._sends_only_calls:
            return DaskExecutor(self, work)
        return LocalExecutor()

    def on_host(self) -> "RunContext":
        """Return a context with the same random numbers that compiles nothing, for a few draws."""
        # This context will warn of any call into Python, so the other must not.
        context = _silent_context(self.seed, backends.reference().name, self.dtype, ROUTES[0])
        context.is_on_host = True
        return context

    def silenced(self) -> "RunContext":
        """Return a copy that keeps its warnings and raises none, for drawing up a result so far."""
        other = copy.copy(self)
        other._is_silent = True
        return other

    def aside(self) -> "RunContext":
        """Return a silent copy with no checkpoint, for a model that is made from a checked one."""
        other = self.silenced()
        other.phases, other.probes = Phases(None, self.monitor), []
        return other

    def for_worker(self) -> Callable[[], "RunContext"]:
        """Return a function that a worker calls to make a context like this one."""
        assert self.cluster is not None
        options = (self.seed, self.cluster.backend, self.dtype, self.route, build_digest())
        return functools.partial(_workers_context, *options)


@functools.cache
def _suggest_float32() -> None:
    text = (
        "this GPU is many times slower in float64 than in float32. If about seven digits are "
        "enough for the model, give dtype='float32'."
    )
    warn_about_system(CodedWarning("slow_doubles", text), RuntimeWarning)


def _silent_context(seed: int, backend: str, dtype: np.dtype, route: str) -> RunContext:
    context = RunContext(seed, backend, dtype, progress=False)
    context._is_silent, context.route = True, route
    return context


def _workers_context(
    seed: int, backend: str, dtype: np.dtype, route: str, client_build: str
) -> RunContext:
    return _silent_context(seed, backend_of_worker(backend, client_build), dtype, route)


def _checked_seed(seed: Any) -> int:
    if seed is None:
        # Few enough bits to pass unharmed through JSON, TOML and a float.
        return secrets.randbits(53)
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer):
        raise TypeError(f"seed must be an integer or None, not {seed!r}")
    if seed < 0:
        raise ValueError(f"seed must not be negative, and is {seed}")
    return int(seed)


def _checked_dtype(dtype: Any) -> np.dtype:
    try:
        if np.dtype(dtype) in (FLOAT32, FLOAT64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise ValueError(f"dtype must be float64 or float32, not {dtype!r}")
