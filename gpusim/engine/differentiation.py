"""These functions give the gradients of users' functions."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from .. import compiler
from ..compiler import Array, External, Shape, TracedFunction, TraceError
from ..compiler.autodiff import value_and_gradient
from ..compiler.frontend import capture
from ..compiler.frontend.external import quiet_callbacks
from ..compiler.frontend.function import trace_call
from ..compiler.frontend.tracer import Tracer, as_node, promote, promoted
from ..compiler.ir import build
from ..compiler.ir.graph import NeedsTracedArrays
from ..compiler.library.ufuncs import with_derivative
from . import checks
from .lane_map import evaluate_on_host
from .storage.identity import RecordsArguments

_jumping: ContextVar[list[Callable] | None] = ContextVar("jumping", default=None)


@contextmanager
def watching_gradients() -> Iterator[list[Callable]]:
    """Collect each function whose gradient is traced, and that may jump."""
    token = _jumping.set(functions := list[Callable]())
    try:
        yield functions
    finally:
        _jumping.reset(token)


def grad(f: Callable[..., Any], *, with_value: bool = False) -> Callable[..., Any]:
    """Return the gradient of `f(x, *args)` by `x`, as a function of the same arguments.

    It works on plain arrays and inside models, by reverse-mode differentiation (Linnainmaa, 1976).
    A NaN or an infinity in a branch that is not taken never reaches it.

    Its mean is not the mean's gradient if `f` jumps, so an estimator then warns. Its own
    `derivatives` are right there.

    Args:
        f: A function that returns one number. It must be traceable, or come from `with_gradient`.
        with_value: Whether to return the pair `(value, gradient)`, which share their work.
    """
    checks.function("f", f)

    def gradient(x: Any, *args: Any) -> Any:
        is_traced = capture.current() is not None or compiler.holds_tracer((x, args))
        value, slope = (_traced if is_traced else _plain)(f, x, args)
        return (value, slope) if with_value else slope

    return gradient


def _traced(f: Callable[..., Any], x: Any, args: tuple) -> tuple[Array, Array]:
    point = build.identity(promote(x, to_float=True)[0])
    result = trace_call(f, point, args, is_alone=True)
    if result.size != 1:
        raise ValueError(
            f"f must return one number to have a gradient, and returns shape {result.shape}"
        )
    if (jumping := _jumping.get()) is not None and compiler.may_jump_in(
        Tracer(result), Tracer(point)
    ):
        jumping.append(f)
    return value_and_gradient(build.cast(build.reshape(result, ()), point.dtype), point)


def _plain(f: Callable[..., Any], x: Any, args: tuple) -> tuple[Any, Any]:
    point = checks.finite_array("x", x)
    with np.errstate(all="ignore"):
        expected = f(point.copy()[()], *args)
    if np.size(expected) != 1:
        raise ValueError(
            f"f must return one number to have a gradient, and returns shape {np.shape(expected)}"
        )
    try:
        with quiet_callbacks():
            graph = TracedFunction.of(
                lambda x, *args: np.append(*_traced(f, x, args)), point.shape, args
            )
        outputs = evaluate_on_host(graph, point[None])[0]
    except Exception as error:
        if not isinstance(error, TraceError) and isinstance(f, _WithGradient):
            raise
        raise TypeError(
            f"f has no gradient, since it cannot be traced: {compiler.why_tracing_failed(error)}\n"
            "Rewrite that, or supply the gradient with gs.with_gradient."
        ) from error
    atol = 1e-11 * (1 + np.abs(point).max())
    if not np.allclose(outputs[0], expected, rtol=1e-6, atol=atol, equal_nan=True):
        raise TypeError(
            f"f returns {expected}, but {outputs[0]} when traced; it must be a pure function"
        )
    return float(outputs[0]), outputs[1:].reshape(point.shape)[()]


def with_gradient(f: Callable[..., Any], gradient: Callable[..., Any]) -> Callable[..., Any]:
    """Return `f` with a gradient of your own, as a function that cannot be traced needs.

    The result can be a model, or be called inside one. The rest of that model is still traced, and
    `f` and `gradient` each take the quickest route that they can.

    Args:
        f: A function of `(x, *args)` that returns one number.
        gradient: A function of the same arguments that returns the gradient, in the shape of `x`.
    """
    return _WithGradient(checks.function("f", f), checks.function("gradient", gradient))


class _WithGradient(RecordsArguments):
    def __init__(self, function: Callable[..., Any], gradient: Callable[..., Any]) -> None:
        self._function, self._gradient = function, gradient

    def __call__(self, x: Any, *args: Any) -> Any:
        if compiler.holds_tracer(args):
            raise TraceError(
                "only the first argument of a function from with_gradient may be traced"
            )
        if not compiler.holds_tracer(x):
            return self._function(x, *args)
        (point,) = promoted(x, to_float=True)
        args = tuple(np.asarray(a) if isinstance(a, np.ndarray) else a for a in args)
        state = capture.current()
        derivative = functools.partial(_by_best_route, self._gradient, args, point.shape, state)
        value = _by_best_route(self._function, args, (), capture.current(), point)
        return with_derivative(value, point, derivative)


def _by_best_route(
    function: Callable[..., Any], args: tuple, shape: Shape, state: capture.Capture | None, x: Array
) -> Array:
    try:
        with capture.capturing(state), quiet_callbacks():
            result: Array = Tracer(trace_call(function, as_node(x), args))
    except Exception as error:
        if isinstance(error, NeedsTracedArrays) and state and not state.traces_new_arrays:
            raise
        reason = compiler.why_tracing_failed(error)
        result = External(function, args, x.shape, shape, reason).apply(x)
    return result.reshape(shape).astype(x.dtype)
