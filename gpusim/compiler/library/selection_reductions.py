"""These functions of NumPy and Python reduce, multiply and sort masked selections."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple
from scipy import special

from ..frontend import tracer
from ..frontend.failures import fail_where
from ..frontend.python_numbers import as_python, chosen
from ..frontend.tracer import Array
from ..ir.graph import NeedsTracedArrays
from . import masked_reductions
from .masked_reductions import filled, filled_for
from .selection_indexing import leading, positions_of_kept
from .selection_shaping import as_selection, stacks_like
from .selections import (
    Selection,
    as_array,
    map_elements,
    shared_mask,
    unknown_size,
)


def _reduces(masked: Callable[..., Array], plain: Callable[..., Array]) -> Callable[..., Any]:
    """Return a reduction that is `masked` if it takes in the selected axis, and else `plain`."""

    def apply(a: Any, axis: Any = None, **options: Any) -> Any:
        selection = as_selection(a)
        axes = range(selection.ndim) if axis is None else normalize_axis_tuple(axis, selection.ndim)
        if selection.axis in axes:
            return masked(selection.candidates, selection.spread_mask, axis, **options)
        removed = 0 if options.get("keepdims") else sum(each < selection.axis for each in axes)
        harmless = filled(selection.candidates, selection.spread_mask, 0)
        result = plain(harmless, axis=axis, **options)
        return Selection(result, selection.mask, selection.axis - removed)

    return apply


def _fail_if_empty(mask: Array, name: str) -> None:
    fail_where(~mask.any(), ValueError(f"an empty array has no {name}"))


@Selection.implements("ufunc.reduce")
def _reduce(
    name: str,
    a: Any,
    axis: Any = 0,
    dtype: Any = None,
    *,
    keepdims: bool = False,
    initial: Any = None,
) -> Any:
    def plain(array: Array, axis: Any, keepdims: bool) -> Array:
        if initial is not None:
            raise Selection.refusal("initial= along another axis")
        return getattr(np, name).reduce(array, axis, dtype, keepdims=keepdims)

    def masked(array: Array, mask: Array, axis: Any, keepdims: bool) -> Array:
        if name in ("minimum", "maximum") and initial is None:
            _fail_if_empty(mask, name)
        options = {"dtype": dtype, "keepdims": keepdims, "initial": initial}
        return masked_reductions.reduce(name, array, mask, axis, **options)

    return _reduces(masked, plain)(a, axis, keepdims=keepdims)


@Selection.implements("ufunc.accumulate")
def _accumulate(name: str, a: Any, axis: int | None = 0, dtype: Any = None) -> Selection:
    selection, axis = (as_selection(np.ravel(a)), 0) if axis is None else (as_selection(a), axis)
    terms = filled_for(name, selection.candidates, selection.spread_mask)
    return selection.holding(getattr(np, name).accumulate(terms, axis, dtype))


def _over_all_axes(method: Callable[..., Any], name: str) -> Callable[..., Any]:
    return lambda a, axis=None, *rest, **options: method(name, a, axis, *rest, **options)


def _position_of_extreme(name: str, a: Any, axis: int | None = None) -> Any:
    def masked(array: Array, mask: Array, axis: int) -> Array:
        _fail_if_empty(mask, name)
        position = masked_reductions.position_of_extreme(name, array, mask, axis)
        return (mask.ravel() & leading(position[..., None], mask.size)).sum(axis=-1)

    reduce = _reduces(masked, np.argmin if name == "minimum" else np.argmax)
    return reduce(as_selection(np.ravel(a)), 0) if axis is None else reduce(a, axis)


def _skipping_nan(function: Any) -> Callable[..., Any]:
    def masked(array: Array, mask: Array, axis: Any, **options: Any) -> Array:
        if function in (np.nanmin, np.nanmax):
            _fail_if_empty(mask, function.__name__)
        reduction = masked_reductions.SKIPPING_NAN[function]
        return reduction(array, mask & (array == array), axis, **options)

    return _reduces(masked, function)


def _at_levels(function: Any, masked: Callable[..., Array]) -> Callable[..., Array]:
    def apply(a: Any, q: Any, axis: int | None = None, **options: Any) -> Array:
        selection = as_selection(a)
        if axis is not None and normalize_axis_index(axis, selection.ndim) != selection.axis:
            raise unknown_size("its quantiles must be taken along the selected axis")
        try:
            function(np.empty(0), 0.5)
        except IndexError as error:
            # NumPy's releases differ in whether an empty array raises this or gives NaN.
            fail_where(~selection.mask.any(), IndexError(*error.args))
        return masked(selection.candidates, selection.spread_mask, q, axis, **options)

    return apply


@Selection.implements(np.average)
def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return np.mean(a, axis)
    terms, shares = as_selection(a), as_selection(weights)
    if shares.candidates.shape != terms.candidates.shape:
        if shares.ndim != 1 or axis is None or axis % terms.ndim != terms.axis:
            raise unknown_size("its weights must be a vector along its selected axis")
        shares = shares.reshape([-1 if each == terms.axis else 1 for each in range(terms.ndim)])
    total = shares.sum(axis)
    fail_where(np.any(total == 0), ZeroDivisionError("Weights sum to zero, can't be normalized"))
    return (terms * shares).sum(axis) / total


@Selection.implements(special.logsumexp)
def _logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    if b is not None:
        raise unknown_size("logsumexp cannot take it with weights")
    plain = tracer.FUNCTIONS[special.logsumexp]

    def masked(array: Array, mask: Array, axis: Any, keepdims: bool) -> Array:
        return plain(np.where(mask, array, -np.inf), axis, keepdims=keepdims)

    return _reduces(masked, plain)(a, axis, keepdims=keepdims)


def _normalizes_like(function: Any) -> Callable[..., Selection]:
    def apply(x: Any, axis: Any = None) -> Selection:
        logits = as_selection(x)
        if axis is None or logits.axis in normalize_axis_tuple(axis, logits.ndim):
            _fail_if_empty(logits.mask, "maximum")
        values = np.where(logits.spread_mask, logits.candidates, -np.inf)
        return logits.holding(tracer.apply_function(function, (values, axis), {}))

    return apply


@Selection.implements(np.bincount)
def _bincount(x: Any, /, weights: Any = None, minlength: int = 0) -> Array:
    bins = as_selection(x)
    terms = as_selection(np.ones_like(bins, int) if weights is None else weights)
    shared_mask([bins, terms])
    kept_bins, kept_terms = (filled(each.candidates, each.spread_mask, 0) for each in (bins, terms))
    totals = np.bincount(kept_bins, kept_terms, minlength)
    return totals.astype(int) if weights is None else totals


@Selection.implements("ufunc.at")
def _at(name: str, a: Any, indices: Any, b: Any = None) -> None:
    if not tracer.holds_tracer(a):
        raise NeedsTracedArrays(a)
    if name not in ("add", "subtract") or not isinstance(indices, Selection) or b is None:
        raise Selection.refusal(f"{name}.at with these arguments")
    dtype = (b if isinstance(b, Selection) else as_array(b)).dtype
    terms = as_selection(np.zeros_like(as_array(a)[indices], dtype))
    terms.assign(b)
    places = filled(indices.candidates, indices.spread_mask, 0)
    getattr(np, name).at(a, places, terms.candidates)


@Selection.implements(np.searchsorted)
def _searchsorted(a: Any, v: Any, side: Any = "left") -> Any:
    if not isinstance(a, Selection):
        return map_elements(lambda values: np.searchsorted(a, values, side), v, passes_floats=True)
    edges = _vector(a, 0, "searchsorted")
    kept = edges.candidates[positions_of_kept(edges.mask)]
    table = filled_for("minimum", kept, leading(edges.mask.sum(), len(kept)))
    return np.minimum(np.searchsorted(table, v, side), edges.mask.sum())


@Selection.implements(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord not in (None, 1, 2, "fro"):
        raise unknown_size(f"it has no norm with ord={ord!r}")
    plain: Callable[..., Any] = functools.partial(np.linalg.norm, ord=ord)

    def masked(array: Array, mask: Array, axis: Any, keepdims: bool) -> Array:
        return plain(filled(array, mask, 0), axis=axis, keepdims=keepdims)

    return _reduces(masked, plain)(x, axis, keepdims=keepdims)


@Selection.implements(np.dot, "matmul")
def _matmul(a: Any, b: Any) -> Any:
    left, right = (each if isinstance(each, Selection) else as_array(each) for each in (a, b))
    if not {left.ndim, right.ndim} <= {1, 2}:
        raise unknown_size("it can be multiplied only as a vector or a matrix")
    left_values, right_values = (
        filled(each.candidates, each.spread_mask, 0) if isinstance(each, Selection) else each
        for each in (left, right)
    )
    if isinstance(left, Selection) and isinstance(right, Selection):
        if (left.axis, right.axis) == (left.ndim - 1, 0):
            shared_mask([left, right])
            return left_values @ right_values
    elif isinstance(left, Selection) and left.axis < left.ndim - 1:
        return left.holding(left_values @ right_values)
    elif isinstance(right, Selection) and right.axis == 1:
        return Selection(left_values @ right_values, right.mask, left.ndim - 1)
    raise unknown_size("it cannot be matched with an axis of another array")


def _vector(a: Any, axis: int | None, what: str) -> Selection:
    selection = as_selection(np.ravel(a)) if axis is None else as_selection(a)
    if selection.ndim > 1 or selection.dtype.kind == "c":
        raise unknown_size(f"{what} takes it only as a vector of real numbers")
    normalize_axis_index(axis or 0, 1)
    return selection


@Selection.implements(np.sort)
def _sort(a: Any, axis: int | None = -1, kind: Any = None, *, stable: Any = None) -> Selection:
    vector = _vector(a, axis, "sort")
    ranked = masked_reductions.ranked_last(vector.candidates, vector.mask)
    return Selection(ranked, leading(vector.mask.sum(), len(ranked)))


@Selection.implements(np.argsort)
def _argsort(a: Any, axis: int | None = -1, kind: Any = None, *, stable: Any = None) -> Selection:
    vector = _vector(a, axis, "argsort")
    order = np.lexsort((vector.candidates, ~vector.mask))
    ranks = np.take(np.cumsum(vector.mask) - 1, order, mode="clip")
    return Selection(ranks, leading(vector.mask.sum(), len(order)))


@Selection.implements(np.diff)
def _diff(a: Any, n: int = 1, axis: int = -1) -> Selection:
    rows = np.moveaxis(as_selection(a), axis, 0)
    for _ in range(n):
        rows = rows[1:] != rows[:-1] if rows.dtype == bool else rows[1:] - rows[:-1]
    return np.moveaxis(rows, 0, axis)


@Selection.implements(np.trapezoid)
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0) -> Any:
    heights = as_selection(y)
    widths = dx if x is None else _diff(x)
    return ((heights[..., 1:] + heights[..., :-1]) * widths).sum(-1) / 2


def _scatter_matrix(x: Any, y: Any, rowvar: bool) -> tuple[Array, Array]:
    tables = [as_selection(table) for table in ([x] if y is None else [x, y])]
    rows = stacks_like(np.vstack)([t if rowvar or t.ndim == 1 else t.T for t in tables])
    if rows.axis != 1 or rows.dtype.kind == "c":
        raise unknown_size("a covariance needs real observations along its selected axis")
    if not rowvar and any(table.ndim > 1 for table in tables):
        # NumPy's releases disagree on which way a table of one row lies.
        fail_where(rows.count == 1, None)
    gaps = rows - rows.mean(axis=1, keepdims=True)
    return gaps @ gaps.T, rows.mask.sum()


@Selection.implements(np.cov)
def _cov(m: Any, y: Any = None, rowvar: bool = True, bias: bool = False, ddof: Any = None) -> Array:
    scatter, count = _scatter_matrix(m, y, rowvar)
    return (scatter / np.maximum(count - (int(not bias) if ddof is None else ddof), 0)).squeeze()


@Selection.implements(np.corrcoef)
def _corrcoef(x: Any, y: Any = None, rowvar: bool = True) -> Array:
    scatter, _ = _scatter_matrix(x, y, rowvar)
    spreads = np.sqrt(np.diagonal(scatter))
    return np.clip(scatter / spreads[:, None] / spreads, -1, 1).squeeze()


@Selection.implements(np.histogram)
def _histogram(a: Any, bins: Any = 10, range: Any = None, density: Any = None) -> Any:
    vector = _vector(a, None, "histogram")
    return np.histogram(np.where(vector.mask, vector.candidates, np.nan), bins, range, density)


def _python_extreme(name: str, selection: Selection, **options: Any) -> Array:
    """Return Python's `min` or `max`, which keep a NaN that comes first and pass over any other."""
    if options.keys() - {"default"} or selection.ndim > 1:
        raise unknown_size("min and max take it only as a vector, and with no key")
    values, mask = selection.candidates, selection.mask
    if not options:
        _fail_if_empty(mask, name)
    extreme = getattr(np, name).reduce(filled_for(name, values, mask & (values == values)))
    if values.dtype.kind == "f":
        first = np.take(values, np.argmax(mask), mode="clip")
        extreme = np.where(np.isnan(first), first, extreme)
    return chosen(tracer.as_node(mask.any()), extreme, options["default"]) if options else extreme


def _python_sum(selection: Selection, start: Any = 0) -> Any:
    total = selection.sum(axis=0)
    # Python gives back the start itself if there are no terms.
    is_scalar = isinstance(total, tracer.Tracer) and not total.ndim
    return start + (as_python(total, tracer.as_node(~selection.mask.any())) if is_scalar else total)


def _python_truth(function: Callable[..., Array], selection: Selection) -> Array:
    if selection.ndim > 1:
        raise unknown_size("any and all take it only as a vector")
    return as_python(function(selection))


for _function, _name in masked_reductions.UFUNC_NAMES.items():
    Selection.functions[_function] = _over_all_axes(_reduce, _name)
for _function in (np.nanmin, np.nanmax, np.nanmean, np.nanvar, np.nanstd, np.nanmedian):
    Selection.functions[_function] = _skipping_nan(_function)
Selection.functions.update(
    {
        np.cumsum: _over_all_axes(_accumulate, "add"),
        np.cumprod: _over_all_axes(_accumulate, "multiply"),
        np.mean: _reduces(masked_reductions.mean, np.mean),
        np.var: _reduces(masked_reductions.var, np.var),
        np.std: _reduces(masked_reductions.std, np.std),
        np.median: _reduces(masked_reductions.median, np.median),
        np.quantile: _at_levels(np.quantile, masked_reductions.quantile),
        np.percentile: _at_levels(np.percentile, masked_reductions.percentile),
        np.argmin: functools.partial(_position_of_extreme, "minimum"),
        np.argmax: functools.partial(_position_of_extreme, "maximum"),
        np.ptp: lambda a, axis=None: np.max(a, axis) - np.min(a, axis),
        np.nansum: lambda a, axis=None: np.where(as_selection(a) == a, a, 0).sum(axis),
        np.count_nonzero: lambda a, axis=None: (as_selection(a) != 0).sum(axis),
        special.softmax: _normalizes_like(special.softmax),
        special.log_softmax: _normalizes_like(special.log_softmax),
        np.inner: lambda a, b: _matmul(a, np.transpose(b)),
        len: lambda selection: selection.shape[0],
        sum: _python_sum,
        min: functools.partial(_python_extreme, "minimum"),
        max: functools.partial(_python_extreme, "maximum"),
        any: functools.partial(_python_truth, np.any),
        all: functools.partial(_python_truth, np.all),
    }
)
