"""These functions add and normalise numbers that are given by their logarithms."""

from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index
from scipy import special

from ..frontend.control_flow import stacking_loop
from ..frontend.tracer import Array, implements, literal, promoted
from ..ir.graph import INT32, TraceError
from .indexing import rows_at
from .ufuncs import with_derivative


def _largest(x: Array, axis: Any) -> Array:
    """It is subtracted only to prevent overflow, so a gradient need not pass through it."""
    largest = x.max(axis, keepdims=True)
    return with_derivative(largest, largest, None)


def _finite_shift(x: Array, axis: Any) -> Array:
    largest = _largest(x, axis)
    return np.where(np.isfinite(largest), largest, 0)


@implements(special.softmax)
def _softmax(x: Any, axis: Any = None) -> Array:
    (logits,) = promoted(x, to_float=True)
    weights = np.exp(logits - _largest(logits, axis))
    return weights / weights.sum(axis, keepdims=True)


@implements(special.log_softmax)
def _log_softmax(x: Any, axis: Any = None) -> Array:
    (logits,) = promoted(x, to_float=True)
    shifted = logits - _finite_shift(logits, axis)
    return shifted - np.log(np.exp(shifted).sum(axis, keepdims=True))


def _logarithms(a: Any, dtype: Any) -> Array:
    (terms,) = promoted(a, to_float=True)
    if dtype is not None or not terms.ndim or not terms.size:
        raise TraceError("logaddexp is reduced only over arrays that are not empty, with no dtype")
    return terms


def log_of_sum(a: Any, axis: Any, dtype: Any, keepdims: bool) -> Array:
    """Return `np.logaddexp.reduce`."""
    terms = _logarithms(a, dtype)
    shift = _finite_shift(terms, axis)
    # The largest term is 1 after the shift. Leaving it out keeps the digits of a tiny remainder.
    is_largest = (terms == shift).astype(terms.dtype)
    remainder = (np.exp(terms - shift) - is_largest).sum(axis, keepdims=True)
    total = shift + np.log1p(remainder + (is_largest.sum(axis, keepdims=True) - 1))
    return total if keepdims else total.squeeze(axis).copy()


def logs_of_running_sums(a: Any, axis: Any, dtype: Any) -> Array:
    """Return `np.logaddexp.accumulate`."""
    terms = _logarithms(a, dtype)
    rows = np.moveaxis(terms, normalize_axis_index(axis, terms.ndim), 0)

    def add_row(row: Array, total: Array) -> tuple[Array, Array]:
        total = np.logaddexp(total, rows_at(rows, row, rows.dtype))
        return total, total

    nothing = np.broadcast_to(literal(-np.inf, rows.dtype), rows.shape[1:])
    totals = stacking_loop(literal(len(rows), INT32), add_row, nothing)[1]
    return np.moveaxis(totals, 0, axis).copy()
