"""A user's function runs by the quickest of three routes that gives its own answers."""

import inspect
import linecache
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from .. import compiler
from ..backends.numba_link import CannotLink
from ..coded_warnings import WarningCode
from ..compiler import BOOL, FLOAT64, INT64, Array, External, TracedFunction, TraceError
from ..compiler.frontend.external import (
    Label,
    describe_point,
    is_repeat,
    not_repeatable,
    note_calls,
    quiet_callbacks,
)
from ..compiler.frontend.tracer import Tracer, as_node
from ..compiler.ir import build
from ..compiler.ir.graph import Node
from . import checks
from .context import ROUTES, RunContext
from .differentiation import watching_gradients
from .endless_loops import with_marked_point
from .fallback import KernelHasNoValue, reason_not_to_trace
from .lane_map import evaluate, evaluate_on_host, is_redrawing
from .randomness import RandomnessSearch, shared_generator_states
from .trace_cache import hides_from_traces
from .unpacking import CALL_SOURCE, named_shapes, unwrapped

_CHECKED_POINTS, _REPEATED_POINTS = 8, 2
_USUAL_AGREEMENT = 1e-6
# Samplers ask for the gradients of the functions with these names.
_DENSITIES = ("logp", "loglik")


@hides_from_traces(
    *("_function", "_whole", "_points", "_expected", "_identity", "_randomness"),
    *("_generator_states", "_unchecked"),
)
class CompiledModel:
    """`graph` computes `function(x, *args)`. `points` are typical values of x, one to a row.

    The context is told the route, and warned once if it is a slower one. `describe` shows a point
    as the user knows it.
    """

    _why_not_numba = ""
    # Whether it takes `gs.grad` of a function that may jump.
    has_gradient_of_jump = False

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
        describe: Callable[[np.ndarray], str] = describe_point,
        is_sparing: bool = False,
    ) -> None:
        """One that `is_sparing` checks a function that stays in plain Python at only one point."""
        function, args = checks.function(name, function), checks.further_arguments(args)
        self.name, self.context = name, context
        setting = os.environ.get("GPUSIM_ROUTE") or ROUTES[0]
        self._quickest = checks.choice("GPUSIM_ROUTE", setting, ROUTES)
        self._agreement = _USUAL_AGREEMENT
        self._points = points[: 1 if is_sparing else _CHECKED_POINTS].astype(float)
        self._unchecked = points[len(self._points) : _CHECKED_POINTS].astype(float)
        self._whole = External(function, args, points.shape[1:], (), "", vectorized, takes_integers)
        self._function, self.named_shapes = function, named_shapes(function)
        self._randomness = RandomnessSearch(unwrapped(function), self._own_arguments())
        self._whole = self._as_external(replace(self._whole, label=Label(name, describe)))
        # A checkpoint knows the function by this graph, if that is not the one that runs.
        self._identity: TracedFunction | None = None
        # Why it was not traced, if it was not, and whether a warning has said so.
        self._failure_reason, self._has_warned = "", False
        # Called first on plain arrays, so that a bug surfaces as itself, with the user's traceback.
        try:
            self._expected = self._call_repeatably()
        except TypeError as error:
            if not can_take(function, 1 + len(args)):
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
            with quiet_callbacks(), watching_gradients() as jumping:
                self.graph = self._traced()
            self.has_gradient_of_jump = bool(jumping)
        except TraceError as failure_reason:
            self._refuse_random_numbers(is_traced=False)
            self.graph = self._linked(self._called_whole(str(failure_reason)))
        is_traced = not self.graph.has_calls
        if not is_traced:
            whole = replace(self._whole, result_shape=self._expected.shape[1:])
            context.probes.append((name, whole, self._points, self._expected))
        # A run that resumes goes on as it began, though the function may now take another route.
        self.began_traced = is_traced
        if (checkpoint := context.phases.checkpoint) is not None:
            checkpoint.check_values(name, self._points, self._values_at_first, self._expected)
            graph = (self._identity or self.graph) if is_traced else None
            self.began_traced = checkpoint.check_graph(name, graph)

    def _own_arguments(self) -> Sequence[Any]:
        """Return the function's positional arguments, with `...` for those that vary."""
        return [..., *self._whole.args]

    def _as_external(self, whole: External) -> External:
        """Return the call of the function at a point."""
        return whole

    def _values_at_first(self, points: np.ndarray) -> np.ndarray:
        """Return the function's values, for checks that come before it is compiled."""
        # A costly model is checked for overflow later, once its budget is known to allow that.
        return self._whole.on_rows(points, checks_overflow=not len(self._unchecked))

    @cached_property
    def constant_parts(self) -> np.ndarray:
        """Return which elements of the result are the same at every point."""
        if self.graph.result.size == 1:
            return np.full(self.graph.result.shape, self.graph.is_constant)
        return compiler.constant_parts(self.graph)

    @property
    def unguarded(self) -> TracedFunction:
        """Return the graph without any check that its inputs' distribution has added."""
        return self.graph

    def call(self, points: np.ndarray) -> np.ndarray:
        """Return the user's own function at each of these points."""
        return self._whole.on_rows(points)

    def value_at_failure(self, point: np.ndarray) -> np.ndarray:
        """Return the function's own value at a point where a kernel gave NaN.

        Raises what the function raises there, or `KernelHasNoValue` if only the kernel has none.
        """
        own = self.call(point[None])[0]
        if np.isfinite(own).all() and self._is_marked_as_failed(point):
            raise KernelHasNoValue(
                self.name,
                f"it returns {np.array2string(np.asarray(own), threshold=20)} at "
                f"{self._whole.label.describe(point)}, where its kernel has no value. An integer "
                "may need over 64 bits there, which floats such as 2.0**k avoid, or an ODE may be "
                "stiff",
            )
        return own

    def _is_marked_as_failed(self, point: np.ndarray) -> bool:
        if (graph := self.graph).has_calls:
            return False
        checked = (node for node in graph.nodes if node.op == "checked" and node.region is None)
        flags = (graph.with_output(Tracer(node.inputs[1])) for node in checked)
        return any(evaluate_on_host(flag, point[None].astype(float)).any() for flag in flags)

    def inside_draw(self, x: Array) -> Array:
        """Return `graph(x)`, for a function that is part of a draw, as an SDE's drift is.

        A kernel keeps no record of the points at which such a function failed. So when a draw is
        made again on the host, the function itself is called at them, and raises what it raises.
        """
        value = self.graph(x)
        if not is_redrawing():
            return value
        has_failed = fails(value) & np.isfinite(x).all()
        own = replace(self._whole, result_shape=value.shape).apply(x, has_failed)
        return np.where(has_failed, own, value).astype(value.dtype)

    def warn_of_lost_gradient(self, reason: str) -> None:
        """Say that method="auto" has taken a random walk, unless the route's warning has."""
        if not self._has_warned:
            self._warn_once(
                "no_gradient",
                f'method="auto" takes a random walk, which is far slower than HMC in many '
                f"dimensions, since {self.name} has no gradient: "
                f"{self._with_line(self._failure_reason or reason)}\nGive it one with "
                'gs.with_gradient, or ask for method="random_walk".',
            )

    def _warn_once(self, code: WarningCode, text: str) -> None:
        """One call may compile a function for several shapes."""
        self._has_warned = True
        if text not in self.context.warnings:
            self.context.warn(code, text)

    def _with_line(self, reason: str) -> str:
        """Return a reason with the line that it names, or else with the function's first line."""
        function = unwrapped(self._function)
        code = getattr(getattr(function, "py_func", function), "__code__", None)
        reason = reason.partition(f"\n  at {CALL_SOURCE}")[0]
        if "\n  at " in reason or code is None:
            return reason
        text = linecache.getline(code.co_filename, code.co_firstlineno).strip()
        return f"{reason}\n  at {code.co_filename}, line {code.co_firstlineno}: {text}"

    def _call_repeatably(self) -> np.ndarray:
        before = shared_generator_states()
        first = self._values_at_first(self._points)
        # Only now, since the first call may draw data once and keep them.
        self._generator_states = (before, self._randomness.states())
        checkpoint = self.context.phases.checkpoint
        # An earlier run's value at this point serves as well as another call.
        if not (len(self._unchecked) and checkpoint and checkpoint.is_resumed):
            self._check_repeats(first)
        return first

    def _check_repeats(self, values: np.ndarray) -> None:
        again = self._values_at_first(self._points[:_REPEATED_POINTS])
        if not is_repeat(values[:_REPEATED_POINTS], again):
            self._refuse_random_numbers(is_traced=False)
            raise not_repeatable(self.name)

    def _check_all_points(self) -> None:
        """A function that can be compiled is cheap, so no more calls need be spared."""
        if len(self._unchecked):
            self._points = np.concatenate([self._points, self._unchecked])
            self._unchecked = self._unchecked[:0]
            self._expected = self._values_at_first(self._points)
            self._check_repeats(self._expected)

    def _refuse_random_numbers(self, *, is_traced: bool) -> None:
        """Tracing runs every branch, so a generator that it leaves alone is never drawn from."""
        has_drawn = self._generator_states != (shared_generator_states(), self._randomness.states())
        draws = self._randomness.draws
        if is_traced and not has_drawn:
            draws = [each for each in draws if each.is_unseeded]
        if draws or has_drawn:
            raise not_repeatable(self.name, next((each.where for each in draws), None))

    def _check_may_trace(self) -> None:
        if self._quickest != "traced":
            raise TraceError(f"GPUSIM_ROUTE is {self._quickest!r}")
        if reason := reason_not_to_trace(self.name):
            raise TraceError(reason)

    def _traced(self) -> TracedFunction:
        whole = self._whole
        self._check_may_trace()

        def of_one_point(x: Array, *args: Any) -> Array:
            note_calls()
            x = x.astype(INT64) if whole.takes_integers else x
            function = compiler.adapt(whole.function)
            return function(x[None], *args)[0] if whole.vectorized else function(x, *args)

        graph = self._repeatable_graph(of_one_point, compiler.STRATEGIES)
        first_difference = difference = self._traced_difference(graph)
        while difference and graph.other_strategies:
            try:
                graph = self._repeatable_graph(of_one_point, graph.other_strategies)
            except TraceError:
                break
            difference = self._traced_difference(graph)
        if difference:
            raise TraceError(f"{first_difference} when traced")
        return with_marked_point(self._linked(graph), self._whole.label)

    def _repeatable_graph(self, function: Callable[..., Array], strategies: Any) -> TracedFunction:
        shape, args = self._whole.point_shape, self._whole.args
        return self._checked_twice(lambda: TracedFunction.of(function, shape, args, strategies))

    def _checked_twice(self, trace: Callable[[], TracedFunction]) -> TracedFunction:
        """Return the graph, if a second trace gives the same and neither draws random numbers."""
        try:
            with compiler.watching_ode_solvers() as allowed:
                graph, again = trace(), trace()
        except Exception as error:
            raise TraceError(compiler.why_tracing_failed(error)) from error
        self._refuse_random_numbers(is_traced=not graph.has_calls)
        if not graph.same_as(again):
            raise not_repeatable(self.name)
        self._agreement = max([_USUAL_AGREEMENT, *allowed])
        return graph

    def _traced_difference(self, graph: TracedFunction) -> str | None:
        if not graph.has_calls:
            self._check_all_points()
        if difference := self._difference(evaluate_on_host(graph, self._points)):
            if self._agreement > _USUAL_AGREEMENT:
                difference = f"its ODE may be stiff or chaotic, since {difference}"
            if any(node.op == "argsort" for node in graph.nodes):
                difference = f"ties may need argsort's kind='stable', since {difference}"
        return difference

    def _called_whole(self, failure_reason: str) -> TracedFunction:
        shape = self._expected.shape[1:]
        external = replace(self._whole, result_shape=shape, failure_reason=failure_reason)

        def called(x: Array) -> Array:
            value = external.apply(x)
            # One point does not show that all values are booleans.
            if self._expected.dtype != BOOL or len(self._unchecked):
                return value
            is_not_boolean = np.any((value != 0) & (value != 1))
            return Tracer(build.checked(as_node(value > 0.5), as_node(is_not_boolean)))

        return TracedFunction.of(called, external.point_shape)

    def _linked(self, graph: TracedFunction) -> TracedFunction:
        """Return the graph with its calls compiled where that works, and else left to Python."""
        calls = [node for node in graph.nodes if node.op == "call"]
        if not calls:
            return graph
        self._failure_reason = reason = self._with_line(calls[0].attr.failure_reason)
        is_whole = calls[0].attr.function is self._whole.function
        cost = ", and leaves samplers without a gradient" * (is_whole and self.name in _DENSITIES)
        try:
            linked = graph.replacing({call: self._link(call) for call in calls})
            self._check_all_points()
            values = evaluate(self.context.backend, linked, self._points)
            if difference := self._difference(values):
                raise CannotLink(f"{difference} when compiled")
            links = [node.attr for node in linked.nodes if node.op == "linked_call"]
            if any(2 * each.calls_to_python() > len(self._points) for each in links):
                raise CannotLink("at typical points it needs Python's own arithmetic")
        except CannotLink as failure:
            if any(call.region is not None for call in calls):
                raise TraceError(f"inside gs.scan, {calls[0].attr.failure_reason}") from failure
            self.context.took_route("python")
            self._warn_once(
                "plain_python",
                f"{self.name} runs as plain Python, which is far slower than a kernel{cost}. It "
                f"cannot be traced: {reason}\nNor can numba compile it: {failure}",
            )
            return graph
        self.context.took_route("numba")
        is_users_choice = all(hasattr(unwrapped(c.attr.function), "py_func") for c in calls)
        if self._quickest == "traced" and not is_users_choice:
            self._warn_once(
                "compiled_by_numba",
                f"{self.name} is compiled by numba and called point by point, which is slower than "
                f"a fused kernel{cost}. It cannot be traced: {reason}",
            )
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
        if self._why_not_numba:
            raise CannotLink(self._why_not_numba)
        linked = self.context.backend.link(external)
        if external.function is self._whole.function:
            self._check_all_points()
            self._check_args_are_only_read()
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
        return self._differences(self._points, self._expected, actual, describe_point)

    def _differences(
        self, points: np.ndarray, own: np.ndarray, actual: np.ndarray, describe: Callable[..., str]
    ) -> str | None:
        expected = own.astype(float)
        is_other_size = actual.size != expected.size
        if is_other_size or (actual.shape != expected.shape and expected[0].size > 1):
            return f"it returns shape {expected.shape[1:]}, but {actual.shape[1:]}"
        # Sums in another order differ by rounding, which goes with the terms and not the result.
        sizes = np.abs(expected[np.isfinite(expected)])
        largest = np.abs(points[np.isfinite(points)]).max(initial=0)
        slack = self._agreement * (np.median(sizes) if sizes.size else 0) + 1e-11 * (1 + largest)
        for point, wanted, got in zip(points, expected, actual.astype(float), strict=True):
            # A function may turn an exception into -inf where the graph has a NaN: both are
            # refused.
            got = np.where(np.isnan(got) & (wanted == -np.inf), wanted, got)
            if not np.allclose(got, wanted, rtol=self._agreement, atol=slack, equal_nan=True):
                return f"it returns {wanted} at {describe(point)}, but {got}"
        return None


def fails(result: Array) -> Array:
    """Return whether a model's traced result, of any type, stands for an exception or a NaN."""
    return cast(Array, np.isnan(result.astype(FLOAT64)).any())


def can_take(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:
        # Some built-in functions have no signature.
        pass
    return True
