"""A traced function that gives the log of a density, up to a constant."""

import functools
from collections.abc import Callable

import numpy as np

from ..trace.function import TracedFunction
from ..trace.graph import FLOAT32, Node
from ..trace.tracer import Array
from .precision import in_both_precisions, rounding_warning, without_offset

# An error this large in a log-density is as large a relative error in the density.
_TOLERABLE_ROUNDING = 0.01
# Points this far below the highest hold too little mass for their rounding to matter.
_NEGLIGIBLE_DROP = 15


class LogDensity:
    """The function equals what a call gives plus `offset`."""

    def __init__(self, name: str, traced: TracedFunction, points: np.ndarray) -> None:
        if traced.result.size != 1:
            raise ValueError(
                f"{name} must return one number for a point of shape {traced.point.shape}, and "
                f"returns shape {traced.result.shape}; sum its terms with np.sum, and return "
                "nothing else with it"
            )
        self._name = name
        self._function, offset = without_offset(traced, points)
        self.offset = float(np.reshape(offset, ()))

    def __call__(self, x: Array) -> Array:
        return self._function(x).reshape(()).astype(x.dtype)

    def differentiate_by(self, prepare: Callable[[Node], Callable[[Array], Array]]) -> None:
        """Replace each derivative that a user supplied by what `prepare` makes of its node."""

        def remade(node: Node) -> Callable[[tuple[Node, ...]], Node]:
            derivative = prepare(node)
            return lambda inputs: Node(node.op, inputs, node.shape, node.dtype, derivative)

        self._function = self._function.replacing(
            {
                node: remade(node)
                for node in self._function.nodes
                if node.op == "with_derivative" and isinstance(node.attr, functools.partial)
            }
        )

    def rounding_doubts(self, points: np.ndarray) -> list[str]:
        if points.dtype != FLOAT32:
            return []
        values, errors = in_both_precisions(self._function, points)
        errors = errors[values > np.nanmax(values, initial=-np.inf) - _NEGLIGIBLE_DROP]
        return (
            [rounding_warning(self._name)]
            if errors.size and errors.mean() > _TOLERABLE_ROUNDING
            else []
        )
