"""A model sees these stand-ins for SciPy's root finders and ODE solvers."""

import functools
import inspect
import types
from collections.abc import Callable
from typing import Any, NoReturn

from ...frontend.control_flow import explore
from ...frontend.namespace import adapt
from ...frontend.stand_ins import adapts
from ...frontend.tracer import holds_tracer
from . import ode, optimize, roots

_SOLVERS: dict[str, Callable[..., Any]] = {
    **{method: functools.partial(optimize.in_bracket, method) for method in roots.BRACKETING},
    "newton": optimize.newton,
    "root_scalar": optimize.root_scalar,
    "solve_ivp": ode.solve_ivp,
    "odeint": ode.odeint,
}
_CALLBACKS = ("f", "fun", "func", "fprime", "fprime2")


class _DependsOnPoint(Exception):
    """A function that SciPy was given has returned a traced value, or branched on one."""


def _refuse_branch(*_: Any) -> NoReturn:
    raise _DependsOnPoint


def _kept_plain(function: Callable[..., Any]) -> Callable[..., Any]:
    adapted = adapt(function)

    def call(*args: Any) -> Any:
        result = explore(lambda: adapted(*map(adapt, args)), _refuse_branch)
        if holds_tracer(result):
            raise _DependsOnPoint
        return result

    return call


def _solve(real: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
    """SciPy solves a problem that is the same at every point, once and with all of its options.

    A function may close over traced values, which only a call of it shows.
    """
    if not holds_tracer((*args, *options.values())):
        call = inspect.signature(real).bind(*args, **options)
        for name in _CALLBACKS:
            if callable(call.arguments.get(name)):
                call.arguments[name] = _kept_plain(call.arguments[name])
        try:
            return adapt(real(*call.args, **call.kwargs))
        except _DependsOnPoint:
            pass
    return _SOLVERS[real.__name__](*args, **options)


@adapts("scipy.integrate")
@adapts("scipy.optimize")
def _stand_in(value: Any) -> Any:
    if isinstance(value, types.FunctionType) and value.__name__ in _SOLVERS:
        return lambda *args, **options: _solve(value, *args, **options)
    return None
