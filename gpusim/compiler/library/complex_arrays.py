"""These functions shape, reduce and multiply complex arrays."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..frontend import capture, tracer
from ..frontend.control_flow import stacking_loop
from ..frontend.python_numbers import as_python
from ..frontend.tracer import FUNCTIONS, Array
from ..ir.graph import INT32, UNROLLED
from . import complex_functions
from .complex_functions import Pair
from .complex_numbers import (
    ComplexArray,
    as_complex,
    is_complex,
    pairs,
)
from .indexing import rows_at

_NOT_LINEAR = ("dtype", "out", "initial", "prepend", "append", "returned")


def _real_form(function: Any) -> Callable[..., Any]:
    return lambda *args, **options: tracer.apply_function(function, args, options)


def _linear(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the form of a function that treats the parts of its first argument alike and apart."""

    def apply(a: Any, *args: Any, **options: Any) -> Any:
        if is_complex((args, tuple(options.values()))) or any(map(_is_dtype, args)):
            raise TypeError("only the first argument may be complex")
        if any(options.get(name) is not None for name in _NOT_LINEAR):
            raise TypeError("an argument would not act on both parts alike")
        return as_complex(a).each_part(lambda part: function(part, *args, **options))

    return apply


def _is_dtype(value: Any) -> bool:
    return isinstance(value, type | np.dtype)


def _joins_like(function: Any) -> Callable[..., ComplexArray]:
    def apply(arrays: Any, *args: Any, **options: Any) -> ComplexArray:
        parts = zip(*pairs(*arrays), strict=True)
        return ComplexArray(*(function(list(each), *args, **options) for each in parts))

    return apply


def _multilinear(function: Callable[..., Array], *operands: Any) -> ComplexArray:
    """Return a product, such as that of two matrices, from the products of the operands' parts."""
    # Each part comes with the power of i that multiplies it.
    choices = [
        list(enumerate(pair if is_complex(operand) else pair[:1]))
        for operand, pair in zip(operands, pairs(*operands), strict=True)
    ]
    totals: dict[int, Array] = {}
    for choice in itertools.product(*choices):
        powers, parts = zip(*choice, strict=True)
        is_negative, which = divmod(sum(powers) % 4, 2)
        term = -function(*parts) if is_negative else function(*parts)
        totals[which] = totals[which] + term if which in totals else term
    return ComplexArray(totals[0], totals[1])


def _bilinear(function: Callable[..., Array]) -> Callable[..., ComplexArray]:
    return lambda a, b, *args, **options: _multilinear(
        lambda x, y: function(x, y, *args, **options), a, b
    )


@ComplexArray.implements(np.einsum)
def _einsum(subscripts: Any, *operands: Any, optimize: Any = False) -> ComplexArray:
    if not isinstance(subscripts, str):
        raise ComplexArray.refusal("einsum without a string of subscripts")
    return _multilinear(functools.partial(np.einsum, subscripts, optimize=optimize), *operands)


@ComplexArray.implements(np.array)
def _array(object: Any, dtype: Any = None, *, copy: bool | None = True, ndmin: int = 0) -> Any:
    array = as_complex(object)
    array = array.astype(array.dtype if dtype is None else dtype, copy=bool(copy or not array.ndim))
    return array.reshape((1,) * (ndmin - array.ndim) + array.shape) if ndmin else array


@ComplexArray.implements(np.full_like)
def _full_like(a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    like = as_complex(a) if is_complex(a) else tracer.as_tracer(a)
    shape, dtype = like.shape if shape is None else shape, like.dtype if dtype is None else dtype
    return _full(shape, fill_value, dtype)


@ComplexArray.implements(np.full)
def _full(shape: Any, fill_value: Any, dtype: Any = complex) -> Any:
    if np.dtype(complex if dtype is None else dtype).kind != "c" and not is_complex(fill_value):
        return FUNCTIONS[np.full](shape, fill_value, dtype)
    value = as_complex(fill_value).astype(complex if dtype is None else dtype)
    return np.broadcast_to(value, shape).copy()


def _filled_like(value: int) -> Callable[..., Any]:
    return lambda a, dtype=None, *, shape=None: _full_like(a, value, dtype, shape=shape)


@ComplexArray.implements(np.where)
def _where(condition: Any, *choices: Any) -> Any:
    if is_complex(condition):
        return np.where(as_complex(condition) != 0, *choices)
    flags = tracer.as_tracer(condition)
    return ComplexArray(*complex_functions.choose(flags, *pairs(*choices)))


@ComplexArray.implements(np.select)
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> ComplexArray:
    parts = zip(*pairs(*choicelist, default), strict=True)
    return ComplexArray(*(FUNCTIONS[np.select](condlist, each[:-1], each[-1]) for each in parts))


@ComplexArray.implements(np.block)
def _block(arrays: Any) -> ComplexArray:
    def part(blocks: Any, which: int) -> Any:
        if isinstance(blocks, list):
            return [part(each, which) for each in blocks]
        return pairs(blocks)[0][which]

    return ComplexArray(*(_real_form(np.block)(part(arrays, which)) for which in (0, 1)))


@ComplexArray.implements(np.interp)
def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> ComplexArray:
    if is_complex((x, xp)):
        raise TypeError("interp cannot take complex abscissae")
    ends = [(None, None) if end is None else pairs(end)[0] for end in (left, right)]
    parts = zip(pairs(fp)[0], *ends, strict=True)
    return ComplexArray(*(FUNCTIONS[np.interp](x, xp, *each) for each in parts))


def _running_product(z: ComplexArray, *, keeps_all: bool) -> Any:
    """Return the product along the first axis, or each product on the way to it."""
    if not len(z):
        return z.copy() if keeps_all else _full(z.shape[1:], 1, z.dtype)
    if len(z) <= UNROLLED:
        products = list(itertools.accumulate(z, np.multiply))
        return np.stack(products) if keeps_all else products[-1].copy()

    def step(row: Array, product: Pair) -> tuple[Pair, Pair | None]:
        real, imag = (rows_at(part, row.astype(INT32), part.dtype) for part in z.parts())
        product = complex_functions.multiply(product, (real, imag))
        return product, product if keeps_all else None

    with capture.in_formula():
        one = _full(z.shape[1:], 1, z.dtype).parts()
        last, each = stacking_loop(tracer.literal(len(z), INT32), step, one)
    return ComplexArray(*(each if keeps_all else last))


def _along_first(a: Any, axis: int | None) -> Any:
    z = as_complex(a)
    return z.ravel() if axis is None or not z.ndim else np.moveaxis(z, axis, 0)


def _check_product(name: str, dtype: Any) -> None:
    if name != "multiply" or dtype is not None:
        raise ComplexArray.refusal(f"this reduction by {name}")


@ComplexArray.implements("ufunc.reduce")
def _reduce(name: str, a: Any, axis: Any = 0, dtype: Any = None, *, keepdims: bool = False) -> Any:
    if name == "add":
        return np.sum(as_complex(a), axis, dtype, keepdims=keepdims)
    if name in ("logical_and", "logical_or"):
        return getattr(np, name).reduce(as_complex(a) != 0, axis, dtype, keepdims=keepdims)
    _check_product(name, dtype)
    if isinstance(axis, tuple):
        raise ComplexArray.refusal("a product over several axes")
    product = _running_product(_along_first(a, axis), keeps_all=False)
    return product.reshape(as_complex(a).real.sum(axis, keepdims=keepdims).shape)


@ComplexArray.implements("ufunc.accumulate")
def _accumulate(name: str, a: Any, axis: int | None = 0, dtype: Any = None) -> Any:
    if name == "add":
        return np.cumsum(as_complex(a), axis, dtype)
    _check_product(name, dtype)
    return np.moveaxis(_running_product(_along_first(a, axis), keeps_all=True), 0, axis or 0)


@ComplexArray.implements("ufunc.outer")
def _outer(name: str, a: Any, b: Any) -> Any:
    left, right = as_complex(a), as_complex(b)
    return getattr(np, name)(left.reshape(left.shape + (1,) * right.ndim), right)


def _over_all_axes(method: Callable[..., Any], name: str) -> Callable[..., Any]:
    return lambda a, axis=None, *rest, **options: method(name, a, axis, *rest, **options)


@ComplexArray.implements(np.var)
def _var(a: Any, axis: Any = None, **options: Any) -> Array:
    real, imag = (FUNCTIONS[np.var](part, axis, **options) for part in as_complex(a).parts())
    return real + imag


@ComplexArray.implements(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    sizes = np.abs(as_complex(x))
    if ord in (2, -2, "nuc") and (sizes.ndim if axis is None else np.size(axis)) == 2:
        raise ComplexArray.refusal("a norm that needs singular values")
    return np.linalg.norm(sizes, ord, axis, keepdims)


@ComplexArray.implements(np.polyval)
def _polyval(p: Any, x: Any) -> ComplexArray:
    coefficients, points = (ComplexArray(*pair) for pair in pairs(p, x))
    return functools.reduce(
        lambda total, c: total * points + c, coefficients, _filled_like(0)(points)
    )


def _python_truth(function: Callable[..., Array], z: ComplexArray) -> Array:
    if z.ndim != 1:
        raise ComplexArray.refusal("any() or all() of anything but a vector")
    return as_python(function(z))


_LINEAR: tuple[Any, ...] = (
    *(np.reshape, np.ravel, np.transpose, np.swapaxes, np.moveaxis, np.broadcast_to, np.copy),
    *(np.squeeze, np.expand_dims, np.atleast_1d, np.atleast_2d, np.split, np.array_split),
    *(np.flip, np.roll, np.tile, np.repeat, np.delete, np.take, np.take_along_axis),
    *(np.diag, np.diagonal, np.tril, np.triu, np.trace, np.fft.fftshift, np.fft.ifftshift),
    *(np.sum, np.mean, np.cumsum, np.diff, np.average, np.trapezoid, np.gradient),
    *(np.round, np.around, np.nan_to_num),
)
ComplexArray.functions.update({function: _linear(_real_form(function)) for function in _LINEAR})
for _function in (np.concatenate, np.stack, np.hstack, np.vstack, np.column_stack):
    ComplexArray.functions[_function] = _joins_like(_function)
for _product in (np.dot, np.inner, np.outer, np.kron, np.convolve, np.tensordot, np.cross):
    ComplexArray.functions[_product] = _bilinear(_real_form(_product))
ComplexArray.implements(np.asarray, np.asanyarray)(
    lambda a, dtype=None: _array(a, dtype, copy=False)
)
ComplexArray.functions.update(
    {
        "matmul": _bilinear(np.matmul),
        np.vdot: lambda a, b: np.conjugate(as_complex(a)).ravel() @ as_complex(b).ravel(),
        np.real: lambda val: as_complex(val).real,
        np.imag: lambda val: as_complex(val).imag,
        np.shape: lambda a: as_complex(a).shape,
        np.ndim: lambda a: as_complex(a).ndim,
        np.size: lambda a, axis=None: np.size(as_complex(a).real, axis),
        np.isscalar: lambda element: isinstance(element, ComplexArray) and not element.ndim,
        np.iscomplexobj: lambda x: True,
        np.isrealobj: lambda x: False,
        np.astype: lambda x, dtype: x.astype(dtype),
        np.zeros_like: _filled_like(0),
        np.empty_like: _filled_like(0),
        np.ones_like: _filled_like(1),
        np.append: lambda arr, values, axis=None: _joins_like(np.concatenate)([arr, values], axis),
        np.prod: _over_all_axes(_reduce, "multiply"),
        np.all: _over_all_axes(_reduce, "logical_and"),
        np.any: _over_all_axes(_reduce, "logical_or"),
        np.cumprod: _over_all_axes(_accumulate, "multiply"),
        np.std: lambda *args, **options: np.sqrt(_var(*args, **options)),
        len: len,
        sum: lambda z, start=0: start + z.sum(axis=0) if len(z) else start,
        any: functools.partial(_python_truth, np.any),
        all: functools.partial(_python_truth, np.all),
    }
)
FUNCTIONS.update(
    {
        np.imag: lambda val: np.zeros_like(tracer.as_tracer(val)),
        np.iscomplexobj: lambda x: False,
        np.isrealobj: lambda x: True,
        np.iscomplex: lambda x: np.zeros_like(tracer.as_tracer(x), bool),
        np.isreal: lambda x: np.ones_like(tracer.as_tracer(x), bool),
    }
)
