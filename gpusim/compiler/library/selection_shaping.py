"""These functions work on each element of a masked selection, or reshape and join selections."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from ..frontend import tracer
from ..frontend.tracer import Array
from . import binning
from .selection_indexing import moved_axis, stand_in
from .selections import Selection, as_array, map_elements, shared_mask, unknown_size


def as_selection(value: Any) -> Selection:
    if isinstance(value, list | tuple):
        return stacks_like(np.stack)(value)
    if not isinstance(value, Selection):
        raise unknown_size("it cannot be this argument")
    return value


def _element_wise(function: Any, *names: str) -> None:
    """Register a function that works on each element of the arguments with these names."""

    def apply(*args: Any, **options: Any) -> Any:
        call = inspect.signature(function).bind(*args, **options)
        given = [name for name in names if call.arguments.get(name) is not None]

        def on_candidates(*values: Any) -> Any:
            call.arguments.update(zip(given, values, strict=True))
            if any(isinstance(each, Selection) for each in call.arguments.values()):
                raise unknown_size(f"it cannot be this argument of {function.__name__}")
            return function(*call.args, **call.kwargs)

        return map_elements(
            on_candidates, *(call.arguments[name] for name in given), passes_floats=True
        )

    Selection.functions[function] = apply


for _function, _names in {
    np.clip: "a a_min a_max min max",
    np.round: "a",
    np.around: "a",
    np.nan_to_num: "x",
    np.angle: "z",
    np.sinc: "x",
    np.interp: "x",
    np.digitize: "x",
    np.polyval: "x",
    np.isin: "element",
    np.isclose: "a b rtol atol",
}.items():
    _element_wise(_function, *_names.split())


@Selection.implements(np.where)
def _where(condition: Any, *choices: Any) -> Any:
    if not choices:
        return np.nonzero(condition)
    return map_elements(tracer.FUNCTIONS[np.where], condition, *choices, passes_floats=True)


@Selection.implements(np.array)
def _array(object: Any, dtype: Any = None, *, copy: bool | None = True) -> Selection:
    selection = as_selection(object)
    return selection.astype(selection.dtype if dtype is None else dtype, copy=bool(copy))


@Selection.implements(np.full_like)
def _full_like(a: Any, fill_value: Any, dtype: Any = None) -> Selection:
    def fill(values: Array, value: Any) -> Array:
        return np.full_like(values, value, dtype)

    return map_elements(fill, as_selection(a), fill_value, passes_floats=True)


def _rearranges_like(function: Callable[..., Any]) -> Callable[..., Selection]:
    """Return the form of a NumPy function that moves axes, or adds some of length one."""

    def apply(a: Any, *args: Any, **options: Any) -> Selection:
        selection = as_selection(a)
        axis = moved_axis(lambda n: function(stand_in(selection, n), *args, **options).shape)
        return Selection(function(selection.candidates, *args, **options), selection.mask, axis)

    return apply


def stacks_like(function: Callable[..., Any]) -> Callable[..., Selection]:
    """Return the form of a NumPy function that joins arrays beside their selected axis."""

    def apply(arrays: Any, *args: Any, **options: Any) -> Selection:
        pieces = list(map(as_selection, arrays))
        axis = moved_axis(
            lambda n: function([stand_in(piece, n) for piece in pieces], *args, **options).shape
        )
        joined = function([piece.candidates for piece in pieces], *args, **options)
        return Selection(joined, shared_mask(pieces).mask, axis)

    return apply


@Selection.implements(np.concatenate)
def _concatenate(arrays: Any, axis: int | None = 0) -> Selection:
    pieces = [piece if isinstance(piece, Selection) else as_array(piece) for piece in arrays]
    if axis is None:
        pieces, axis = [piece.ravel() for piece in pieces], 0
    axis = normalize_axis_index(axis, pieces[0].ndim)
    if any(isinstance(piece, Selection) and piece.axis != axis for piece in pieces):
        return stacks_like(np.concatenate)(pieces, axis)
    selections = [
        p if isinstance(p, Selection) else Selection(p, np.ones(p.shape[axis], bool), axis)
        for p in pieces
    ]
    values = np.concatenate([selection.candidates for selection in selections], axis)
    return Selection(values, np.concatenate([selection.mask for selection in selections]), axis)


@Selection.implements(np.hstack)
def _hstack(tup: Any) -> Selection:
    pieces = [p if isinstance(p, Selection) else np.atleast_1d(as_array(p)) for p in tup]
    return _concatenate(pieces, min(1, pieces[0].ndim - 1))


@Selection.implements(np.ravel)
def _ravel(a: Any) -> Selection:
    selection = as_selection(a)
    mask = np.broadcast_to(selection.spread_mask, selection.candidates.shape)
    return Selection(selection.candidates.ravel(), mask.ravel())


@Selection.implements(np.reshape)
def _reshape(a: Any, shape: Any) -> Selection:
    extents = list(shape) if isinstance(shape, tuple | list) else [shape]
    if tracer.holds_tracer(extents) or sorted(extents) != [-1] + [1] * (len(extents) - 1):
        raise unknown_size("it can be reshaped only to one row or one column")
    return _ravel(a)[tuple(slice(None) if extent == -1 else None for extent in extents)]


@Selection.implements(np.flip)
def _flip(m: Any, axis: Any = None) -> Selection:
    selection = as_selection(m)
    axes = range(selection.ndim) if axis is None else normalize_axis_tuple(axis, selection.ndim)
    mask = selection.mask[::-1] if selection.axis in axes else selection.mask
    return Selection(np.flip(selection.candidates, axis), mask, selection.axis)


@Selection.implements(np.take)
def _take(a: Any, indices: Any, axis: int | None = None) -> Any:
    array = a if isinstance(a, Selection) else as_array(a)
    if getattr(indices, "dtype", None) == np.bool_:
        raise unknown_size("take cannot use booleans as indices")
    array, axis = (array.ravel(), 0) if axis is None else (array, axis)
    return array[*[slice(None)] * normalize_axis_index(axis, array.ndim), indices].copy()


@Selection.implements(np.select)
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    def select(*values: Any) -> Array:
        return np.select(values[: len(condlist)], values[len(condlist) : -1], values[-1])

    return map_elements(select, *condlist, *choicelist, default, passes_floats=True)


@Selection.implements("ufunc.outer")
def _outer(name: str, a: Any, b: Any) -> Selection:
    left, right = (each if isinstance(each, Selection) else as_array(each) for each in (a, b))
    return Selection.apply_ufunc(name, "__call__", left[..., *[None] * right.ndim], right)


for _function in (np.transpose, np.swapaxes, np.moveaxis, np.expand_dims, np.atleast_2d):
    Selection.functions[_function] = _rearranges_like(_function)
for _function in (np.stack, np.column_stack, np.vstack):
    Selection.functions[_function] = stacks_like(_function)
Selection.implements(np.asarray, np.asanyarray)(lambda a, dtype=None: _array(a, dtype, copy=False))
Selection.functions.update(
    {
        np.copy: lambda a: _array(a),
        np.atleast_1d: as_selection,
        np.shape: lambda a: as_selection(a).shape,
        np.ndim: lambda a: as_selection(a).ndim,
        np.size: lambda a, axis=None: as_selection(a).size if axis is None else np.shape(a)[axis],
        np.isscalar: lambda a: False,
        np.iscomplexobj: lambda x: as_selection(x).dtype.kind == "c",
        np.real: lambda val: as_selection(val).real,
        np.imag: lambda val: as_selection(val).imag,
        np.zeros_like: lambda a, dtype=None: _full_like(a, 0, dtype),
        np.empty_like: lambda a, dtype=None: _full_like(a, 0, dtype),
        np.ones_like: lambda a, dtype=None: _full_like(a, 1, dtype),
        np.append: lambda arr, values, axis=None: _concatenate([arr, values], axis),
        np.outer: lambda a, b: _outer("multiply", np.ravel(a), np.ravel(b)),
        np.allclose: binning.allclose,
    }
)
