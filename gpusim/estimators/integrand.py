"""The function that an estimator averages."""

from typing import Any

import numpy as np

from ..compiler.frontend.tracer import Array
from ..compiler.ir import ops
from ..compiler.ir.graph import BOOL, Node
from ..compiler.queries import undecided
from ..engine.lane_map import evaluate_on_host
from ..engine.model import CompiledModel, describe_point
from ..engine.precision import is_coarse, rounding_warning, without_offset

_JUMPING = (
    *ops.COMPARISONS,
    "floor",
    "ceil",
    "trunc",
    "rint",
    "fmod",
    "copysign",
    "arctan2",
    "argsort",
    "call",
    "linked_call",
)


def _may_jump(node: Node) -> bool:
    return node.op in _JUMPING or (node.op == "cast" and node.dtype.kind != "f")


def rests_on_nan(result: Array) -> Array:
    """NaN > 3 is False, which would count a broken evaluation as "no failure"."""
    return np.any(undecided(result.node))


class Integrand:
    """The user's function, which is `(what evaluate gives + offset) * 2**exponent`."""

    exponent: Any = 0
    # Zeros give no scale for what was never drawn, so that of an indicator is assumed.
    usual_size = 1.0

    def __init__(
        self, model: CompiledModel, points: np.ndarray, *, may_shift: bool, forgives: bool = False
    ) -> None:
        """A search goes where the function may not be meant to work, and `forgives` exceptions."""
        self._model, graph = model, model.graph.forgiving() if forgives else model.graph
        self.is_indicator = graph.result.dtype == BOOL
        self.shape = graph.result.shape
        # Whether it may be discontinuous. A call hides what it does.
        self.may_jump = any(map(_may_jump, graph.nodes))
        self.constant_parts = model.constant_parts
        self.is_constant = graph.point not in graph.nodes
        self.offset: Any
        self.function, self.offset = without_offset(graph, points) if may_shift else (graph, 0.0)
        model.job.check_offset(model.name, self.offset)
        self.doubts = [rounding_warning(model.name)] if is_coarse(self.function, points) else []

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The value, a boolean or in the precision of `x`, and whether it is unusable."""
        result = self.function(x)
        is_undecided = rests_on_nan(result)
        if self.is_indicator:
            return result, is_undecided
        value = result.astype(x.dtype)
        return value, is_undecided | ~np.all(np.isfinite(value))

    def argument(self, x: Array) -> Array:
        """What the user's function is given, when `evaluate` is given `x`."""
        return x

    def fails_at(self, point: np.ndarray) -> bool:
        return bool(evaluate_on_host(lambda x: self.evaluate(x)[1], point[None])[0])

    def explain_failure(self, point: np.ndarray) -> str | None:
        """What is wrong with `f` at this point, if anything. If `f` raises there, so does this."""
        name = self._model.name
        try:
            own = self._model.call(point[None])[0]
        except Exception as error:
            error.add_note(f"{name} raised this at {describe_point(point)}")
            raise
        if not np.isfinite(own).all():
            return f"{name} returned {np.array2string(np.asarray(own), threshold=20)}"
        is_undecided = evaluate_on_host(lambda x: rests_on_nan(self.function(x)), point[None])[0]
        if is_undecided and np.isfinite(evaluate_on_host(self.function, point[None])).all():
            return f"{name} compares a NaN, so its answer is neither true nor false,"
        return f"{name} is finite, but not in {point.dtype} as compiled (see GPUSIM_ROUTE),"
