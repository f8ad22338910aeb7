"""The function that an estimator averages."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..engine.mapping import evaluate_on_host
from ..engine.model import float32_error, trace_model, without_offset
from ..trace.graph import BOOL, FLOAT32
from ..trace.rewrites import event_behind, undecided
from ..trace.tracer import Array


class Integrand:
    """The user's `f`, which equals what `evaluate` gives plus `offset`."""

    def __init__(
        self, f: Callable[..., Any], args: Sequence[Any], points: np.ndarray, *, may_shift: bool
    ) -> None:
        traced = trace_model("f", f, args, points)
        self.is_indicator = traced.result.dtype == BOOL
        self.is_constant = traced.point not in traced.nodes
        self.offset: Any
        self.function, self.offset = without_offset(traced, points) if may_shift else (traced, 0.0)
        self.doubts = []
        if points.dtype == FLOAT32 and not self.is_constant:
            error, spread = float32_error(self.function, points)
            if np.any(error > 0.01 * spread):
                self.doubts.append(
                    f"in float32, rounding changes f by about {np.max(error):.1g}, which the "
                    "standard error leaves out; use dtype=float64"
                )

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The value, a boolean or in the precision of `x`, and whether it is unusable."""
        result = self.function(x)
        if self.is_indicator:
            # NaN > 3 is False, which would count a broken evaluation as "no failure".
            return result, np.any(undecided(result.node))
        value, event = result.astype(x.dtype), event_behind(result.node)
        is_invalid = ~np.all(np.isfinite(value))
        return value, is_invalid if event is None else is_invalid | np.any(undecided(event))

    def explain_failure(self, point: np.ndarray) -> str | None:
        """What is wrong with `f` at this point, if anything."""
        if not evaluate_on_host(lambda x: self.evaluate(x)[1], point[None])[0]:
            return None
        value = evaluate_on_host(self.function, point[None])[0]
        if np.isfinite(value).all():
            return "f compares a NaN, so its answer is neither true nor false,"
        return f"f returned {np.array2string(np.asarray(value), threshold=20)}"
