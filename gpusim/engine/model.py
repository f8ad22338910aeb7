"""A user's function runs by the quickest of three routes that gives its own answers."""

import inspect
import math
import os
import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import compiler
from ..backends.numba_link import CannotLink
from ..compiler import FLOAT64, INT64, Array, External, Shape, TracedFunction, TraceError
from ..compiler.frontend.external import is_repeat, not_repeatable
from ..compiler.frontend.tracer import Tracer
from ..compiler.ir.graph import Node
from . import checks
from .context import ROUTES, RunContext
from .lane_map import evaluate, evaluate_on_host

_CHECKED_POINTS = 8


def describe_point(point: np.ndarray) -> str:
    return "x = " + np.array2string(
        np.asarray(point), separator=", ", threshold=50, floatmode="unique", max_line_width=10**6
    )


class CompiledModel:
    """`graph` computes `function(x, *args)`. `points` are typical values of x, one to a row.

    The context is told the route, and warned once if it is the slow one.
    """

    def __init__(
        self,
        context: RunContext,
        name: str,
        function: Callable[..., Any],
        points: np.ndarray,
        args: Sequence[Any] = (),
        *,
        vectorized: bool = False,
        takes_integers: bool = False,
    ) -> None:
        function, args = checks.function(name, function), checks.further_arguments(args)
        self.name, self.context = name, context
        setting = os.environ.get("GPUSIM_ROUTE") or ROUTES[0]
        self._quickest = checks.choice("GPUSIM_ROUTE", setting, ROUTES)
        self._points = points[:_CHECKED_POINTS].astype(float)
        self._whole = External(function, args, points.shape[1:], (), "", vectorized, takes_integers)
        # Called first on plain arrays, so that a bug surfaces as itself, with the user's traceback.
        try:
            self._expected = self._call_repeatably()
        except TypeError as error:
            if not _can_take(function, 1 + len(args)):
                error.add_note(
                    f"{name} gets the whole point as its first argument, and then the {len(args)} "
                    "in args. Unpack the point inside it, as in `a, b = x`, and give data in args."
                )
            raise
        except IndexError as error:
            if "too many indices" in str(error) and not vectorized:
                shape = points.shape[1:]
                error.add_note(f"{name} gets one point, of shape {shape}, and no table of them.")
            raise
        try:
            self.graph = self._traced()
        except TraceError as failure_reason:
            self.graph = self._linked(self._called_whole(str(failure_reason)))
        is_traced = not self.graph.has_calls
        if not is_traced:
            whole = replace(self._whole, result_shape=self._expected.shape[1:])
            context.probes.append((name, whole, self._points, self._expected))
        if context.phases.checkpoint is not None:
            context.phases.checkpoint.check_values(name, self._points, self.call, self._expected)
            context.phases.checkpoint.check_graph(name, self.graph if is_traced else None)

    @cached_property
    def constant_parts(self) -> np.ndarray:
        """Return which elements of the result are the same at every point."""
        if self.graph.result.size == 1:
            return np.full(self.graph.result.shape, self.graph.is_constant)
        return compiler.constant_parts(self.graph)

    def call(self, points: np.ndarray) -> np.ndarray:
        """Return the user's own function at each of these points."""
        whole = self._whole
        points = points.astype(int if whole.takes_integers else float)
        return compiler.call_on_rows(whole.function, whole.args, points, whole.vectorized)

    def _call_repeatably(self) -> np.ndarray:
        before = _shared_generator_states()
        first, second = self.call(self._points), self.call(self._points)
        if before != _shared_generator_states() or not is_repeat(first, second):
            raise not_repeatable(self.name)
        return first

    def _traced(self) -> TracedFunction:
        whole = self._whole
        if self._quickest != "traced":
            raise TraceError(f"GPUSIM_ROUTE is {self._quickest!r}")

        def of_one_point(x: Array, *args: Any) -> Array:
            x = x.astype(INT64) if whole.takes_integers else x
            function = compiler.adapt(whole.function)
            return function(x[None], *args)[0] if whole.vectorized else function(x, *args)

        try:
            shape = whole.point_shape
            graph, again = (TracedFunction.of(of_one_point, shape, whole.args) for _ in range(2))
        except Exception as error:
            raise TraceError(compiler.why_tracing_failed(error)) from error
        if not graph.same_as(again):
            raise not_repeatable(self.name)
        if difference := self._difference(evaluate_on_host(graph, self._points)):
            if any(node.op == "argsort" for node in graph.nodes):
                difference = f"ties may need argsort's kind='stable', since {difference}"
            raise TraceError(f"{difference} when traced")
        return self._linked(graph)

    def _called_whole(self, failure_reason: str) -> TracedFunction:
        shape = self._expected.shape[1:]
        external = replace(self._whole, result_shape=shape, failure_reason=failure_reason)

        def called(x: Array) -> Array:
            value = external.apply(x)
            if self._expected.dtype != bool:
                return value
            # Anything but a boolean then shows, as an event that rests on a NaN.
            return np.where((value == 0) | (value == 1), value, np.nan) > 0.5

        return TracedFunction.of(called, external.point_shape)

    def _linked(self, graph: TracedFunction) -> TracedFunction:
        """Return the graph with its calls compiled where that works, and else left to Python."""
        calls = [node for node in graph.nodes if node.op == "call"]
        if not calls:
            return graph
        try:
            linked = graph.replacing({call: self._link(call) for call in calls})
            values = evaluate(self.context.backend, linked, self._points)
            if difference := self._difference(values):
                raise CannotLink(f"{difference} when compiled")
        except CannotLink as failure:
            if any(call.region is not None for call in calls):
                raise TraceError(f"inside gs.scan, {calls[0].attr.failure_reason}") from failure
            self.context.took_route("python")
            self.context.warn(
                "plain_python",
                f"{self.name} runs as plain Python, which is far slower than a kernel. It cannot "
                f"be traced: {calls[0].attr.failure_reason}\nNor can numba compile it: {failure}",
            )
            return graph
        self.context.took_route("numba")
        return linked

    def linked_derivative(self, node: Node) -> TracedFunction:
        """Return the gradient that a user gave for this node, compiled where that works."""
        point = Node("parameter", (), node.inputs[1].shape, FLOAT64, "point")
        graph = TracedFunction(point, node.attr(Tracer(point)).node)
        calls = [each for each in graph.nodes if each.op == "call"]
        try:
            graph = graph.replacing({call: self._link(call) for call in calls})
        except CannotLink as failure:
            if self.context.route != "python":
                self.context.took_route("python")
                self.context.warn(
                    "plain_python",
                    f"the gradient of {self.name} runs as plain Python, which is far slower than a "
                    f"kernel: {calls[0].attr.failure_reason}\nNor can numba compile it: {failure}",
                )
        else:
            self.context.took_route("numba" if calls else "traced")
        return graph

    def _link(self, call: Node) -> Callable[[tuple[Node, ...]], Node]:
        external: External = call.attr
        if self._quickest == "python":
            raise CannotLink("GPUSIM_ROUTE is 'python'")
        if external.function is self._whole.function:
            self._check_args_are_only_read()
        linked = self.context.backend.link(external)
        return lambda inputs: Node(
            "linked_call", (*inputs, *linked.arguments), call.shape, call.dtype, linked
        )

    def _check_args_are_only_read(self) -> None:
        """All lanes share one copy of them."""
        whole = self._whole
        frozen = [
            np.broadcast_to(a, a.shape) if isinstance(a, np.ndarray) else a for a in whole.args
        ]
        try:
            read_only = replace(whole, args=frozen, result_shape=self._expected.shape[1:])
            read_only(self._points, np.ones(len(self._points), bool))
        except Exception as error:
            raise CannotLink("it writes to its args") from error

    def _difference(self, actual: np.ndarray) -> str | None:
        """Return how these values differ from the function's own, if they do."""
        expected = self._expected.astype(float)
        is_other_size = actual.size != expected.size
        if is_other_size or (actual.shape != expected.shape and expected[0].size > 1):
            return f"it returns shape {expected.shape[1:]}, but {actual.shape[1:]}"
        # Sums in another order differ by rounding, which goes with the terms and not the result.
        sizes = np.abs(expected[np.isfinite(expected)])
        largest = np.abs(self._points[np.isfinite(self._points)]).max(initial=0)
        slack = 1e-6 * (np.median(sizes) if sizes.size else 0) + 1e-11 * (1 + largest)
        for point, wanted, got in zip(self._points, expected, actual.astype(float), strict=True):
            # A function may turn an exception into -inf where the graph has a NaN: both are
            # refused.
            got = np.where(np.isnan(got) & (wanted == -np.inf), wanted, got)
            if not np.allclose(got, wanted, rtol=1e-6, atol=slack, equal_nan=True):
                return f"it returns {wanted} at {describe_point(point)}, but {got}"
        return None


def _can_take(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:
        # Some built-in functions have no signature.
        pass
    return True


def _shared_generator_states() -> tuple:
    _, key, *position = np.random.get_state(legacy=True)
    return random.getstate(), np.asarray(key).tobytes(), position


_CONVERSIONS = {"f": "", "i": ".astype(np.int64)", "b": " != 0"}


class VectorPart(NamedTuple):
    shape: Shape
    # Of the type that the function gets: "f", "i" or "b".
    kind: str = "f"


def of_one_vector(
    function: Callable[..., Any],
    parts: Sequence[VectorPart] | Mapping[str, VectorPart],
    args: Any,
    vectorized: bool = False,
) -> Callable[..., Any]:
    """Return the function as one of a flat vector, in which the parts lie one after another.

    Each part is an argument, or with names they make one dict. The result is written as source,
    since numba compiles neither a loop over unlike arrays, nor a call with both a dict of them and
    `*args`.
    """
    rows, start, texts = ":, " if vectorized else "", 0, []
    for shape, kind in parts.values() if isinstance(parts, Mapping) else parts:
        stop = start + math.prod(shape)
        text = f"x[{rows}{start}:{stop}]" if shape else f"x[{rows}{start}]"
        if len(shape) > 1:
            text += f".reshape({(-1,) * vectorized + shape})"
        start = stop
        texts.append(text + _CONVERSIONS[kind])
    passed = ", ".join(texts)
    if isinstance(parts, Mapping):
        passed = "{" + ", ".join(map("{!r}: {}".format, parts, texts)) + "}"
    rest = "".join(f", argument{number}" for number in range(len(checks.further_arguments(args))))
    # Under a name of gpusim's own, tracing would take it for a library's function.
    scope = {"__name__": "gpusim_unpacking", "np": np, "function": function}
    source = f"lambda x{rest}: function({passed}{rest})"
    return eval(compile(source, "<the call of the function>", "eval"), scope)
