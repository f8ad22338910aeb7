"""A method that is given a masked array returns one, inside a model too."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from ..compiler import (
    Array,
    CompositeArray,
    Selection,
    TraceError,
    as_tracer,
    holds_tracer,
    map_elements,
)

# mypy: disable-error-code="override, misc"
# NumPy masks more elements where a division or a logarithm fails, so those are not among these.
_KEEPING_THE_MASK = ("add", "subtract", "multiply", "negative", "absolute", "exp")


def with_mask(values: Array, mask: Array | np.bool_) -> Array:
    """Return the values as a masked array, with a plain mask that broadcasts to their shape."""
    mask = np.broadcast_to(mask, np.shape(values)).copy()
    if not holds_tracer(values):
        return np.ma.masked_array(values, mask)[()]
    if mask.ndim:
        return MaskedTracer(values, mask)
    if mask:
        raise MaskedTracer.refusal("an operation whose whole result is masked")
    return values


def over_selections(function: Callable[..., Array], *operands: Any) -> Array:
    """Return an element-wise function of operands, of which some may be `x[traced_mask]`."""
    if any(isinstance(operand, Selection) for operand in operands):
        return map_elements(function, *operands)
    return function(*operands)


class MaskedTracer(CompositeArray):
    """This stands for a masked array whose data are traced, and whose mask is plain."""

    functions: ClassVar[dict[Any, Callable[..., Any]]] = {}
    methods = ("sum", "mean", "prod", "ravel")
    precedence = 2

    def __init__(self, values: Array, mask: np.ndarray) -> None:
        self._values, self.mask = as_tracer(values), mask

    @classmethod
    def refusal(cls, what: str) -> TraceError:
        return TraceError(
            f"{what} cannot take a masked array that depends on the point; call its filled() or "
            "compressed() first"
        )

    def parts(self) -> tuple[Array, ...]:
        raise self.refusal("a branch or a loop")

    def _call_method(self, name: str, *args: Any, **options: Any) -> Any:
        return getattr(np, name)(self, *args, **options)

    def copy(self) -> "MaskedTracer":
        return MaskedTracer(self._values.copy(), self.mask)

    def assign(self, value: Any) -> None:
        raise self.refusal("an operation in place")

    shape = property(lambda self: self.mask.shape)
    ndim = property(lambda self: self.mask.ndim)
    size = property(lambda self: self.mask.size)
    dtype = property(lambda self: self._values.dtype)

    def __len__(self) -> int:
        return len(self.mask)

    def __getitem__(self, key: Any) -> Array:
        if holds_tracer(key):
            raise self.refusal("an index that depends on the point")
        return with_mask(self._values[key], self.mask[key])

    def __bool__(self) -> bool:
        raise self.refusal("a condition")

    def count(self, axis: Any = None) -> Any:
        return np.sum(~self.mask, axis)

    def filled(self, fill_value: Any = 1e20) -> Array:
        return np.where(self.mask, fill_value, self._values)

    def compressed(self) -> Array:
        return self._values[~self.mask]

    @classmethod
    def ufunc_named(cls, name: str) -> Callable[..., Any] | None:
        if name not in _KEEPING_THE_MASK:
            return None
        return functools.partial(cls._elementwise, getattr(np, name))

    @staticmethod
    def _elementwise(ufunc: np.ufunc, *operands: Any) -> Array:
        values, masks = [], []
        for operand in operands:
            if isinstance(operand, MaskedTracer | np.ma.MaskedArray):
                masks.append(operand.mask)
                operand = operand.filled(0)
            values.append(operand)
        return with_mask(as_tracer(ufunc(*values)), functools.reduce(np.logical_or, masks))


def _reduction(function: Callable[..., Array], identity: float) -> Callable[..., Array]:
    def reduce(a: MaskedTracer, axis: int | Sequence[int] | None = None) -> Array:
        return with_mask(function(a.filled(identity), axis), a.count(axis) == 0)

    return reduce


def _mean(a: MaskedTracer, axis: Any = None) -> Array:
    return np.sum(a, axis) * (1 / np.maximum(a.count(axis), 1))


MaskedTracer.functions.update(
    {
        np.sum: _reduction(np.sum, 0),
        np.prod: _reduction(np.prod, 1),
        np.mean: _mean,
        np.ravel: lambda a: with_mask(a.filled(0).ravel(), a.mask.ravel()),
        len: MaskedTracer.__len__,
    }
)
