"""These functions save what they can from float32's rounding, and report the rest."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ..coded_warnings import CodedWarning
from ..compiler import FLOAT32, UNROLLED, Array, TracedFunction
from ..compiler.frontend.tracer import UFUNCS, Tracer, as_node
from ..compiler.ir import ops
from ..compiler.ir.graph import Node
from ..compiler.queries import split_offset
from .lane_map import evaluate_on_host
from .phases import Phases

_TOLERABLE_SHARE_OF_SPREAD = 0.01
_DECIDING = (*ops.COMPARISONS, "minimum", "maximum")
_MOST_DECISIONS = 32


def without_offset(
    name: str,
    function: TracedFunction,
    points: np.ndarray,
    phases: Phases | None,
    *,
    may_shift: bool = True,
) -> tuple[TracedFunction, Any]:
    """Return `rest` and `offset` such that `function(x) = rest(x) + offset`.

    Saved work keeps the offset that it began with, whatever route the function now takes.
    """
    rest, offset = _split_if_worthwhile(function, points) if may_shift else (function, 0.0)
    saved = offset if phases is None else phases.agreed(["offset", name], np.asarray(offset))
    if np.allclose(saved, offset, 1e-13, 0):
        return rest, offset
    if not np.any(saved):
        return function, 0.0
    return rest.with_output(rest.output + np.asarray(offset - saved)), saved


def _split_if_worthwhile(
    function: TracedFunction, points: np.ndarray
) -> tuple[TracedFunction, Any]:
    """In float32, 1e8 + x has lost x. So a large added constant is left for the host to add."""
    if points.dtype != FLOAT32:
        return function, 0.0
    rest, offset = split_offset(function)
    if not offset.any():
        return function, 0.0
    values = evaluate_on_host(rest, points.astype(float))
    usable = np.isfinite(values)
    offsets = np.broadcast_to(offset, values.shape)[usable]
    if np.abs(values[usable]).sum() < np.abs(values[usable] + offsets).sum():
        return rest, offset
    return function, 0.0


def in_both_precisions(
    function: TracedFunction, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values in float64, and their errors in float32, with a row for each point."""
    both = (points, points.astype(float))
    narrow, wide = (evaluate_on_host(function, p).reshape(len(p), -1) for p in both)
    with np.errstate(all="ignore"):
        errors = np.nan_to_num(np.abs(narrow.astype(float) - wide), nan=np.inf, posinf=np.inf)
    return wide.astype(float), np.where(np.isfinite(wide), errors, 0)


def is_coarse(function: TracedFunction, points: np.ndarray) -> bool:
    """Return whether float32 blurs the function's value, or a difference that it branches on.

    An event's own value shows nothing at typical points, which are far from its boundary.
    """
    if points.dtype != FLOAT32:
        return False
    outside_loops = [n for n in function.nodes if n.op in _DECIDING and n.region is None]
    decisions = [n for n in outside_loops if n.inputs[0].dtype.kind == "f"]
    watched = [Tracer(function.result).astype(float)]
    watched += [UFUNCS["subtract"](*map(Tracer, n.inputs)) for n in decisions[-_MOST_DECISIONS:]]
    joined: Array = np.concatenate([each.ravel()[:_MOST_DECISIONS] for each in watched])
    values, errors = in_both_precisions(TracedFunction(function.point, as_node(joined)), points)
    spread = np.ma.masked_invalid(values).std(axis=0).filled(0)
    sizes = np.where(np.isfinite(values), np.abs(values), 0).max(axis=0)
    is_blurred = np.median(errors, axis=0) > _TOLERABLE_SHARE_OF_SPREAD * spread
    # The standard deviation of a constant is rounding, and need not be zero.
    return bool(np.any(is_blurred & (spread > 1e-13 * sizes)))


def rounding_warning(name: str) -> CodedWarning:
    return CodedWarning(
        "rounding",
        f"in float32, rounding or overflow changes {name} by more than the standard error allows "
        "for; use dtype=float64",
    )


def innermost(low: Any, high: Any, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Return the normal floats next to each end, where log(x) or a density is still finite."""
    with np.errstate(over="ignore"):
        low, high = np.asarray(low, dtype), np.asarray(high, dtype)
    tiny = np.finfo(dtype).smallest_normal
    least = np.maximum(np.nextafter(low, high), low + tiny)
    return least, np.minimum(np.nextafter(high, low), high - tiny)


# An error this large in a log-density is as large a relative error in the density.
_TOLERABLE_ROUNDING = 0.01
# Points this far below the highest hold too little mass for their rounding to matter.
_NEGLIGIBLE_DROP = 15


class LogDensity:
    """The function equals what a call gives plus `offset`."""

    def __init__(
        self, name: str, traced: TracedFunction, points: np.ndarray, phases: Phases | None = None
    ) -> None:
        if traced.result.size != 1:
            raise ValueError(
                f"{name} must return one number for a point of shape {traced.point.shape}, and "
                f"returns shape {traced.result.shape}; sum its terms with np.sum, and return "
                "nothing else with it"
            )
        self._name = name
        self._function, offset = without_offset(name, traced, points, phases)
        self.offset = float(np.reshape(offset, ()))

    def __call__(self, x: Array) -> Array:
        return self._function(x).reshape(()).astype(x.dtype)

    def differentiate_by(self, prepare: Callable[[Node], Callable[[Array], Array]]) -> None:
        """Replace each derivative that a user supplied by what `prepare` makes of its node."""

        def remade(node: Node) -> Callable[[tuple[Node, ...]], Node]:
            derivative = prepare(node)
            return lambda inputs: Node(node.op, inputs, node.shape, node.dtype, derivative)

        marked = [node for node in self._function.nodes if node.op == "with_derivative"]
        makers = {n: remade(n) for n in marked if isinstance(n.attr, functools.partial)}
        self._function = self._function.replacing(makers)

    def rounding_warnings(self, points: np.ndarray) -> list[CodedWarning]:
        if points.dtype != FLOAT32:
            return []
        values, errors = in_both_precisions(self._function, points)
        errors = errors[values > np.nanmax(values, initial=-np.inf) - _NEGLIGIBLE_DROP]
        is_blurred = errors.size and errors.mean() > _TOLERABLE_ROUNDING
        return [rounding_warning(self._name)] if is_blurred else []


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


_has_one_thread = ContextVar("has_one_thread", default=False)


@contextmanager
def one_thread() -> Iterator[None]:
    """Let BLAS use one thread, so that it always sums in the same order. Nesting costs nothing."""
    if _has_one_thread.get():
        yield
        return
    token = _has_one_thread.set(True)
    try:
        with _controller().limit(limits=1):
            yield
    finally:
        _has_one_thread.reset(token)


def median(rows: np.ndarray) -> np.ndarray:
    """Return `np.median` along the last axis. NumPy's sort is many times quicker than that."""
    ranked, count = np.array(rows, order="C"), rows.shape[-1]
    ranked.sort()
    middle = 0.5 * (ranked[..., (count - 1) // 2] + ranked[..., count // 2])
    return np.where(np.isnan(ranked[..., -1]), np.nan, middle)


def triangular_product(lower: Array, vector: Array) -> Array:
    """Return `lower @ vector`. In straight-line code, the zeros above the diagonal are skipped."""
    if len(vector) > UNROLLED:
        return lower @ vector
    return np.stack([lower[row, : row + 1] @ vector[: row + 1] for row in range(len(vector))])
