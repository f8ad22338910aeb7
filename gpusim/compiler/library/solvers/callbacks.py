"""A solver calls a user's function inside its loops, and may need that function again later."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ...frontend import capture
from ...frontend.control_flow import is_reached, new_counter, open_loop, over_all_paths
from ...frontend.failures import ignoring_failures
from ...frontend.namespace import adapt
from ...frontend.python_numbers import as_python
from ...frontend.tracer import Array, Tracer, as_node, holds_tracer, literal, traced_as
from ...ir import build, graph, ops
from ...ir.graph import FLOAT32, FLOAT64, Node, Shape, TraceError


def floats(value: Any) -> Array:
    if not holds_tracer(value) and np.iscomplexobj(value):
        raise TraceError("a solver of complex values is not supported")
    return traced_as(value, FLOAT64)


def number(value: Any) -> Array:
    array = floats(value)
    if array.size != 1:
        raise TraceError(f"a solver needs one number where it is given shape {array.shape}")
    return array.reshape(())


def is_single_precision() -> Array:
    """A model is traced in float64 and narrowed afterwards, so only its arithmetic can tell."""
    one = literal(1, FLOAT64)
    return one + literal(2.0**-30, FLOAT64) == one


def machine_epsilon() -> Array:
    single, double = (literal(np.finfo(kind).eps, FLOAT64) for kind in (FLOAT32, FLOAT64))
    return np.where(is_single_precision(), single, double)


class Callback:
    """This traces `function(*values, *args)` as part of the model, even inside a formula."""

    def __init__(
        self,
        function: Callable[..., Any],
        args: Sequence[Any],
        *,
        takes_python_floats: bool = False,
    ) -> None:
        self._function, self._args = adapt(function), [*map(adapt, args)]
        self._passed: Callable[[Tracer], Array] = as_python if takes_python_floats else Tracer.copy
        self._capture = capture.current()
        self._earlier: Any = _Earlier()
        self._past_values: set[Node] = set()

    def __call__(self, *values: Array) -> Array:
        nodes = [build.identity(as_node(value)) for value in values]

        def once() -> Array:
            passed = [self._passed(Tracer(node)) for node in nodes]
            arrays = [each for each in (*passed, *self._args) if isinstance(each, Tracer)]
            before = [array.node for array in arrays]
            result = self._function(*passed, *self._args)
            if result is None:
                raise TraceError("a solver's function returns None on some path")
            if before != [array.node for array in arrays]:
                raise TraceError("a solver's function changes an array that it is given; copy it")
            return floats(result)

        # A loop in the function asks whether it is reached, and so whether past calls failed.
        now: Any = _Earlier()
        flags = graph.topological_order([is_reached()], now)
        with capture.capturing(self._capture):
            result = over_all_paths(once)
        self._check_keeps_no_state(as_node(result), {*nodes, *flags})
        self._past_values.update(nodes)
        return result

    def _check_keeps_no_state(self, result: Node, seen: set[Node]) -> None:
        """A solver's loop carries nothing of the user's from one call to the next."""
        pending = [build.identity(result)]
        while pending:
            for source in pending.pop().inputs:
                if source in self._past_values:
                    raise TraceError("a solver's function keeps a value from one call to the next")
                if source not in seen and source not in self._earlier:
                    seen.add(source)
                    pending.append(source)


class SolverMessage(str):
    """This stands for a text that differs from lane to lane. It can be shown, but not examined."""

    def _refuse(self, *_: Any) -> NoReturn:
        raise TraceError("it examines a solver's message; test its success or converged")

    def __getattribute__(self, name: str) -> Any:
        return super().__getattribute__(name) if name.startswith("_") else self._refuse()

    __eq__ = __ne__ = __hash__ = __contains__ = __len__ = __getitem__ = __iter__ = _refuse


class _Operation(NamedTuple):
    op: str
    # Places in the list of the arguments, the surroundings and the earlier operations.
    inputs: tuple[int, ...]
    shape: Shape
    dtype: np.dtype
    attr: Any
    value: Any


class _Earlier:
    """This holds the nodes that were made before it."""

    def __init__(self) -> None:
        self._serial = next(graph.serials)

    def __contains__(self, node: Node) -> bool:
        return node.serial < self._serial


class Subgraph:
    """This is a traced function that holds no node, and so can be set into any graph.

    It takes its own arguments, and then the surroundings: the data and the traced values that it
    closed over. It notes no failures.
    """

    def __init__(self, operations: Sequence[_Operation], *, is_elementwise: bool) -> None:
        self._operations = operations
        # Whether each element of the result is known to depend on only that of the first argument.
        self.is_elementwise = is_elementwise

    @classmethod
    def of(cls, function: Callable[..., Array], *shapes: Shape) -> tuple["Subgraph", list[Array]]:
        """Return the function of arrays of these shapes, and its present surroundings."""
        earlier: Any = _Earlier()
        arguments = [Node("parameter", (), shape, FLOAT64, "argument") for shape in shapes]
        with ignoring_failures():
            result = build.identity(as_node(function(*map(Tracer, arguments))))
        nodes = [n for n in graph.topological_order([result], earlier) if n not in arguments]
        given = [n for n in nodes if n in earlier or (n.op == "constant" and not n.is_literal)]
        places = {node: place for place, node in enumerate([*arguments, *given])}
        operations = []
        for node in nodes:
            if node not in places:
                places[node] = len(places)
                # An outermost loop will lie in whichever loop is open when it is copied.
                is_outermost = node.op == "counter" and all(s in earlier for s in node.inputs)
                inputs = () if is_outermost else tuple(places[source] for source in node.inputs)
                operations.append(
                    _Operation(node.op, inputs, node.shape, node.dtype, node.attr, node.value)
                )
        return cls(operations, is_elementwise=_is_elementwise(nodes, arguments[0])), [
            *map(Tracer, given)
        ]

    def __call__(self, *values: Array) -> Array:
        nodes = [*map(as_node, values)]
        for op, places, shape, traced_dtype, attr, value in self._operations:
            inputs = tuple(nodes[place] for place in places)
            dtype = values[0].dtype if traced_dtype == FLOAT64 else traced_dtype
            if op == "constant":
                nodes.append(build.literal(value, dtype))
            elif op == "cast":
                nodes.append(build.cast(inputs[0], dtype))
            elif op == "counter" and not inputs:
                nodes.append(new_counter(open_loop()))
            else:
                nodes.append(Node(op, inputs, shape, dtype, attr))
        return Tracer(nodes[-1])


def _is_elementwise(nodes: Sequence[Node], argument: Node) -> bool:
    reached = {argument}
    for node in nodes:
        if not reached.isdisjoint(node.inputs):
            keeps_places = node.op in (*ops.ELEMENTWISE, *ops.ANNOTATIONS, "cast", "broadcast")
            if not keeps_places or node.shape != argument.shape:
                return False
            reached.add(node)
    return True
