"""One call's common options, and its warnings."""

import copy
import functools
import secrets
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import backends
from ..compiler.frontend.inspection import package_of
from ..compiler.ir.graph import FLOAT32, FLOAT64
from . import checks
from .dask_executor import Cluster, Shared
from .dask_worker import backend_of_worker
from .monitor import Stages
from .storage.changes import build_digest

# How a function can be run, from the quickest way to the slowest.
ROUTES = ("traced", "numba", "python")


class MonteCarloWarning(UserWarning):
    """A result may not be what it seems. The same text is in the result's `warnings`."""


def warn(message: str) -> None:
    """Raise a warning that points at the user's own line."""
    level, frame = 1, sys._getframe()
    while frame.f_back and package_of(frame.f_globals) == "gpusim":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, MonteCarloWarning, stacklevel=level)


def usable_backend(name: str) -> str:
    return "auto" if isinstance(backends.probe(name), str) else name


class RunContext(Stages):
    def __init__(
        self,
        seed: Any,
        backend: str | None,
        dtype: Any,
        progress: bool | None,
        checkpoint: Any = None,
        client: Any = None,
    ) -> None:
        """`checkpoint` is what `resumable` made of the user's path."""
        self.seed = _checked_seed(seed)
        self.dtype = _checked_dtype(dtype)
        super().__init__(checks.optional_flag("progress", progress), checkpoint)
        if self.checkpoint is not None:
            self.seed = checkpoint.settle(
                None if seed is None else self.seed, self.seed, self.dtype
            )
        # A part of the job may draw from another.
        self._given_seed = self.seed
        if client is not None:
            self.cluster = Cluster(client, backends.requested(backend))
            # The client's machine may well have no GPU.
            backend = usable_backend(self.cluster.backend)
        self.backend = backends.select(backend)
        # The slowest that any of the job's functions took.
        self.route = ROUTES[0]
        self._is_silent = False
        # For workers to check each function that is not traced: its name, itself, points, values.
        self.probes: list[tuple] = []

    def took_route(self, route: str) -> None:
        self.route = max(self.route, route, key=ROUTES.index)

    @property
    def fewest_lanes(self) -> int:
        """Python takes its points one by one, whatever the back end could take at once."""
        return 1 if self.route == "python" else self.backend.fewest_lanes

    @property
    def busy_lanes(self) -> int:
        return 1 if self.route == "python" else self.backend.busy_lanes

    def warn(self, *messages: str) -> None:
        """Raise each as a warning, and keep it for the result."""
        for message in messages:
            self._warnings.append(message)
            if not self._is_silent:
                warn(message)

    def warn_if_cut_short(self, done: int, wanted: int, unit: str) -> None:
        if done < wanted:
            self.warn(
                f"interrupted after {done:,} of {wanted:,} {unit}; the result covers only those"
            )

    def record(self) -> dict[str, Any]:
        """The fields that all results share."""
        return {
            "warnings": tuple(self._warnings),
            "seed": self._given_seed,
            "backend": self.backend.name if self.cluster is None else self.cluster.backend,
            "route": self.route,
            "interrupted": self.interrupted,
        }

    def on_host(self) -> "RunContext":
        """A job with the same random numbers that compiles nothing, for looking at a few draws."""
        # This job will warn of any call into Python, so the other must not.
        return _silent_job(self.seed, backends.reference().name, self.dtype, ROUTES[0])

    def aside(self) -> "RunContext":
        """For drawing up a result so far, whose warnings are only kept."""
        other = copy.copy(self)
        other._is_silent, other._warnings = True, list(self._warnings)
        return other

    def for_worker(self) -> Callable[[], "RunContext"]:
        assert self.cluster is not None
        given = (self.seed, self.cluster.backend, self.dtype, self.route, build_digest())
        return functools.partial(_workers_job, *given)

    def shared(self, work: Any, *, is_long: bool | None = True) -> Shared | None:
        """The work as a cluster's workers hold it, if there is a cluster and `is_long` is not None.

        Pieces that are not long are quicker to do than to send, unless they call Python.
        """
        is_worthwhile = is_long or (is_long is not None and self.route == "python")
        return Shared(self, work) if self.cluster is not None and is_worthwhile else None


def _silent_job(seed: int, backend: str, dtype: np.dtype, route: str) -> RunContext:
    job = RunContext(seed, backend, dtype, progress=False)
    job._is_silent, job.route = True, route
    return job


def _workers_job(
    seed: int, backend: str, dtype: np.dtype, route: str, client_build: str
) -> RunContext:
    return _silent_job(seed, backend_of_worker(backend, client_build), dtype, route)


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
