"""A call starts again in a slower way if it meets something that no check beforehand could find.

It takes a slower route at a point that only Python can compute: an integer outgrows 64 bits at one
draw, or an ODE turns stiff there. With `backend="auto"` it takes the next back end if the first
cannot run it, as when a GPU runs out of memory. With a checkpoint, it resumes its saved work.
"""

import functools
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import ParamSpec, TypeVar

from .. import backends
from ..backends.protocol import Backend, DeviceOutOfMemory, UnsuitableBackend

Options = ParamSpec("Options")
Returned = TypeVar("Returned")

_CURES = {
    DeviceOutOfMemory: "Use fewer chains, replicas or stored draws, float32, or backend='cpu'.",
    UnsuitableBackend: "Choose another backend.",
}


@dataclass
class _Attempts:
    """These are the reasons why functions cannot be traced and back ends cannot serve, by name."""

    functions: dict[str, str] = field(default_factory=dict)
    backends: dict[str, str] = field(default_factory=dict)
    # What "auto" chose for the present attempt, if it was asked.
    chosen: str | None = None


_attempts: ContextVar[_Attempts | None] = ContextVar("attempts", default=None)


class KernelHasNoValue(ArithmeticError):
    """The function of this name has a value at some point, and its traced graph has none."""

    def __init__(self, name: str, reason: str) -> None:
        super().__init__(name, reason)

    def __str__(self) -> str:
        return "{} cannot be fused: {}. Run it with GPUSIM_ROUTE=numba.".format(*self.args)


def reason_not_to_trace(name: str) -> str | None:
    """Return why the present call's function of this name must take another route, if it must."""
    return (_attempts.get() or _Attempts()).functions.get(name)


def select_backend(name: str | None) -> tuple[Backend, Mapping[str, str]]:
    """Return the back end for the present call, and why each better one could not run it."""
    attempts = _attempts.get()
    if attempts is None or backends.requested(name) != "auto":
        return backends.select(name), {}
    backend = backends.select(name, attempts.backends)
    attempts.chosen = backend.name
    return backend, attempts.backends


def falling_back(call: Callable[Options, Returned]) -> Callable[Options, Returned]:
    @functools.wraps(call)
    def retrying(*args: Options.args, **options: Options.kwargs) -> Returned:
        token = _attempts.set(attempts := _Attempts())
        try:
            while True:
                try:
                    return call(*args, **options)
                except KernelHasNoValue as failure:
                    name, reason = failure.args
                    if name in attempts.functions:
                        raise
                    attempts.functions[name] = reason
                except (DeviceOutOfMemory, UnsuitableBackend) as failure:
                    if attempts.chosen in (None, backends.NAMES[-1]):
                        failure.add_note(_CURES[type(failure)])
                        raise
                    attempts.backends[str(attempts.chosen)], attempts.chosen = str(failure), None
        finally:
            _attempts.reset(token)

    return retrying
