"""A call starts again on a slower route if its kernel meets a point that only Python can compute.

That is rare, and no check beforehand can find it: an integer outgrows 64 bits at one draw, or an
ODE turns stiff there.
"""

import functools
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

Options = ParamSpec("Options")
Returned = TypeVar("Returned")

_reasons: ContextVar[Mapping[str, str] | None] = ContextVar("reasons", default=None)


class KernelHasNoValue(ArithmeticError):
    """The function of this name has a value at some point, and its traced graph has none."""

    def __init__(self, name: str, reason: str) -> None:
        super().__init__(name, reason)

    def __str__(self) -> str:
        return "{} cannot be fused: {}. Run it with GPUSIM_ROUTE=numba.".format(*self.args)


def reason_not_to_trace(name: str) -> str | None:
    """Return why the present call's function of this name must take another route, if it must."""
    return (_reasons.get() or {}).get(name)


def falling_back(call: Callable[Options, Returned]) -> Callable[Options, Returned]:
    @functools.wraps(call)
    def retrying(*args: Options.args, **options: Options.kwargs) -> Returned:
        reasons: dict[str, str] = {}
        token = _reasons.set(reasons)
        try:
            while True:
                try:
                    return call(*args, **options)
                except KernelHasNoValue as failure:
                    name, reason = failure.args
                    if name in reasons:
                        raise
                    reasons[name] = reason
        finally:
            _reasons.reset(token)

    return retrying
