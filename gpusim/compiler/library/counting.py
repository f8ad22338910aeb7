"""These functions add values into bins, whose numbers may depend on traced values."""

import operator
from typing import Any

import numpy as np

from ..frontend.capture import in_formula
from ..frontend.failures import fail_where
from ..frontend.tracer import (
    Array,
    Tracer,
    as_node,
    as_operand,
    as_tracer,
    holds_tracer,
    implements,
    literal,
    promoted,
)
from ..ir.graph import INT32, INT64, NeedsTracedArrays, Node, TraceError
from .indexing import add_at


@implements(np.bincount)
def _bincount(x: Any, /, weights: Any = None, minlength: int = 0) -> Array:
    bins, count = as_operand(x), operator.index(minlength)
    if np.ndim(bins) != 1 or not bins.size or bins.dtype.kind == "f" or count < 0:
        raise TraceError("np.bincount needs a vector of integers, and a minlength from 0 up")
    if weights is not None and np.shape(as_operand(weights)) != bins.shape:
        raise ValueError("np.bincount needs one weight for each value")
    if not holds_tracer(bins):
        count = max(count, int(bins.max()) + 1)
    elif not count:
        raise TraceError(
            "np.bincount of traced values gives an array of unknown size; give it a minlength "
            "that exceeds them all"
        )
    terms = literal(1, INT64) if weights is None else promoted(weights, to_float=True)[0]
    with in_formula():
        fail_where(bins < 0, ValueError("'list' argument must have no negative elements"))
        # NumPy's result would be longer there.
        fail_where(bins >= count, None)
    inputs = (as_node(np.broadcast_to(terms, bins.shape)), as_node(bins, INT32))
    return Tracer(Node("scatter_add", inputs, (count,), terms.dtype))


@implements("ufunc.at")
def _at(name: str, a: Any, indices: Any, b: Any = None) -> None:
    if name not in ("add", "subtract") or b is None:
        raise TraceError(f"{name}.at is not supported")
    if not isinstance(a, Tracer):
        raise NeedsTracedArrays(a)
    values: Array = as_tracer(b)
    if a.dtype.kind == "b" or not np.can_cast(values.dtype, a.dtype, "same_kind"):
        raise TraceError(f"{name}.at of {values.dtype} into {a.dtype} is not supported")
    values = values.astype(a.dtype)
    add_at(a, indices, values if name == "add" else -values)
