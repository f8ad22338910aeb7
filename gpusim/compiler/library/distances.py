"""These are the distances of `scipy.spatial` between rows of coordinates."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..frontend.stand_ins import adapts
from ..frontend.tracer import Array, holds_tracer, literal, promoted
from ..ir.graph import BOOL, INT32, TraceError
from .by_name import traced_forms
from .indexing import rows_at


def _largest(gaps: Array) -> Array:
    """SciPy's running maximum passes over a NaN."""
    return np.where(gaps > 0, gaps, 0).max(-1)


# From the sizes of the differences, along the last axis, to the distance.
_METRICS: dict[str, Callable[[Array], Array]] = {
    "euclidean": lambda gaps: np.sqrt(np.square(gaps).sum(-1)),
    "sqeuclidean": lambda gaps: np.square(gaps).sum(-1),
    "cityblock": lambda gaps: gaps.sum(-1),
    "chebyshev": _largest,
}


def _distances(first: Array, second: Array, metric: Any, options: dict[str, Any]) -> Array:
    """Return the distances along the last axis."""
    power = options.pop("p", 2) if metric == "minkowski" else None
    if power is not None and not holds_tracer(power) and power > 0:
        named = {1: "cityblock", 2: "euclidean", math.inf: "chebyshev"}
        if power not in named and not options:
            return (abs(first - second) ** power).sum(-1) ** (1 / power)
        metric = named.get(power)
    if options or not isinstance(metric, str) or metric not in _METRICS:
        raise TraceError(
            f"only the metrics {', '.join(_METRICS)} and minkowski are supported, with no weights"
        )
    gaps = first - second
    return _METRICS[metric](gaps if metric.endswith("euclidean") else abs(gaps))


def _coordinates(ndim: int, *values: Any) -> list[Array]:
    arrays = promoted(*values, to_float=True)
    if any(each.ndim != ndim or each.shape[-1] != arrays[0].shape[-1] for each in arrays):
        raise TraceError(f"there are no distances between shapes {[a.shape for a in arrays]}")
    return arrays


def _cdist(XA: Any, XB: Any, metric: Any = "euclidean", **options: Any) -> Array:
    first, second = _coordinates(2, XA, XB)
    return _distances(first[:, None], second, metric, options)


def _pdist(X: Any, metric: Any = "euclidean", **options: Any) -> Array:
    (rows,) = _coordinates(2, X)
    pairs = np.triu_indices(len(rows), 1)
    first, second = (rows_at(rows, literal(each, INT32), rows.dtype) for each in pairs)
    return _distances(first, second, metric, options)


def _squareform(X: Any) -> Array:
    (distances,) = _coordinates(1, X)
    size = math.isqrt(2 * len(distances)) + 1
    if size * (size - 1) != 2 * len(distances) or size == 1:
        raise TraceError("squareform needs a vector with one distance for each pair")
    places = np.zeros((size, size), int)
    places[np.triu_indices(size, 1)] = np.arange(len(distances))
    matrix = rows_at(distances, literal(places + places.T, INT32), distances.dtype)
    return np.where(literal(np.eye(size), BOOL), 0, matrix)


def _distance_matrix(x: Any, y: Any) -> Array:
    return _cdist(x, y)


adapts("scipy.spatial")(
    traced_forms(
        cdist=_cdist, pdist=_pdist, squareform=_squareform, distance_matrix=_distance_matrix
    )
)
