"""Looking values up in tables: by their place, or by a search of sorted edges."""

from typing import Any

import numpy as np

from . import build
from .graph import INT32, INT64, UNROLLED
from .tracer import Array, Tracer, as_tracer, holds_tracer, implements, promoted


def rows_at(table: Any, index: Array, dtype: np.dtype) -> Array:
    """`table[index]` for an index that is known to be in range, plain or traced."""
    if not holds_tracer((table, index)):
        return table[index]
    return Tracer(build.take(as_tracer(table).astype(dtype).node, as_tracer(index).node))


@implements(np.searchsorted)
def _searchsorted(a: Any, v: Any, side: str = "left") -> Array:
    edges, x = promoted(a, v, to_compare=True)

    def is_past(edge: Array, x: Array) -> Array:
        # Negated, so that a NaN sorts last.
        return ~(x <= edge) if side == "left" else ~(x < edge)

    if len(edges) <= UNROLLED:
        return is_past(edges, x[..., None]).sum(axis=-1)
    passed = np.zeros_like(x, INT32)
    for power in reversed(range(len(edges).bit_length())):
        further = passed + 2**power
        edge = rows_at(edges, further - 1, edges.dtype)
        passed = np.where((further <= len(edges)) & is_past(edge, x), further, passed)
    return passed.astype(INT64)


@implements(np.interp)
def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Array:
    x, xp, fp = promoted(x, xp, fp, to_float=True)
    start = np.clip(np.searchsorted(xp, x, "right") - 1, 0, max(len(xp) - 2, 0))
    x0, x1, f0, f1 = (
        rows_at(table, start + step, x.dtype) for table in (xp, fp) for step in (0, 1)
    )
    # In NumPy's order of operations, so that a whole result meets a threshold as it does there.
    slope = (f1 - f0) / (x1 - x0)
    inside = slope * (x - x0) + f0
    # An infinity in either table may leave a NaN from one end, and a value from the other.
    backwards = np.where((f0 == f1) & (x < x1), f0, slope * (x - x1) + f1)
    inside = np.where(np.isnan(inside), np.where(x == x0, f0, backwards), inside)
    inside = np.where(x >= x1, f1, inside)
    inside = np.where(x < xp[0], fp[0] if left is None else left, inside)
    return np.where(x > xp[-1], fp[-1] if right is None else right, inside)


def gather(x: Array, places: np.ndarray) -> Array:
    """`x[..., places]`, as a slice if it is one, which costs a kernel nothing."""
    is_run = (np.diff(places) == 1).all()
    return x[..., places[0] : places[-1] + 1] if is_run else x[..., places]
