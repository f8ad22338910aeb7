"""The function that an estimator averages."""

from typing import Any

import numpy as np

from ..engine.mapping import evaluate_on_host
from ..engine.model import Model
from ..engine.precision import is_coarse, rounding_warning, without_offset
from ..trace.graph import BOOL
from ..trace.rewrites import undecided
from ..trace.tracer import Array


class Integrand:
    """The user's `f`, which equals what `evaluate` gives plus `offset`."""

    def __init__(self, model: Model, points: np.ndarray, *, may_shift: bool) -> None:
        self._model, graph = model, model.graph
        self.is_indicator = graph.result.dtype == BOOL
        self.is_constant = graph.point not in graph.nodes
        self.offset: Any
        self.function, self.offset = without_offset(graph, points) if may_shift else (graph, 0.0)
        self.doubts = [rounding_warning("f")] if is_coarse(self.function, points) else []

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The value, a boolean or in the precision of `x`, and whether it is unusable."""
        result = self.function(x)
        # NaN > 3 is False, which would count a broken evaluation as "no failure".
        is_undecided = np.any(undecided(result.node))
        if self.is_indicator:
            return result, is_undecided
        value = result.astype(x.dtype)
        return value, is_undecided | ~np.all(np.isfinite(value))

    def explain_failure(self, point: np.ndarray) -> str | None:
        """What is wrong with `f` at this point, if anything. If `f` raises there, so does this."""
        own = self._model.call(point[None])[0]
        if not np.isfinite(own).all():
            return f"f returned {np.array2string(np.asarray(own), threshold=20)}"
        is_invalid = evaluate_on_host(lambda x: self.evaluate(x)[1], point[None])[0]
        if is_invalid and np.isfinite(evaluate_on_host(self.function, point[None])).all():
            return "f compares a NaN, so its answer is neither true nor false,"
        return f"f is finite, but not in {point.dtype} as compiled (see GPUSIM_ROUTE),"
