"""A vector whose length is traced is never stored. Its elements are computed where they are used.

Operations on elements compose into one function of the position, and a reduction runs that in a
loop: Coutts, Leshchinskiy and Stewart (2007), "Stream fusion", ICFP.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..frontend import failures, tracer
from ..frontend.python_numbers import as_python
from ..frontend.tracer import Array, as_node, as_tracer
from ..ir import ops
from ..ir.graph import BOOL, FLOAT64, INT64, TraceError
from ..ir.tree import Tree, choose, leaves
from ..syntax.iterables import Numbered
from ..syntax.loops import for_each
from .composite_arrays import CompositeArray

# mypy: disable-error-code="override, misc"


class _Elements(NamedTuple):
    """`step` takes a state and a position to the next state and the element there."""

    step: Callable[[Tree, Array], tuple[Tree, Array]]
    start: Tree = None


class LazyVector(CompositeArray):
    """It has those of `length` elements at which the `mask` is true, or else all of them."""

    precedence = 100
    functions: ClassVar[dict[Any, Callable[..., Any]]] = {}
    methods = (
        "all",
        "any",
        "clip",
        "cumprod",
        "cumsum",
        "dot",
        "max",
        "mean",
        "min",
        "prod",
        "sum",
    )
    ndim = 1

    def __init__(self, length: Array, elements: _Elements, mask: _Elements | None = None) -> None:
        self._length, self._elements, self._mask = length, elements, mask
        with failures.ignoring_failures():
            self.dtype = elements.step(elements.start, length)[1].dtype

    @classmethod
    def of(cls, length: Array, element: Callable[..., Array], *operands: Any) -> LazyVector:
        """Return the vector that has `element(position, *elements of the operands)` at each place.

        The operands are numbers, or lazy vectors of this length.
        """
        length = as_tracer(length).astype(INT64)
        positions = cls(length, _Elements(lambda _, position: (None, position)))
        return _mapped(element, positions, *operands)

    @classmethod
    def refusal(cls, what: str) -> TraceError:
        return TraceError(
            f"{what} is not supported on an array whose length is random; use a loop, or work on "
            "its elements and reduce them"
        )

    @classmethod
    def ufunc_named(cls, name: str) -> Callable[..., Any] | None:
        if name == "matmul":
            return cls.functions[np.dot]
        return functools.partial(_mapped, tracer.UFUNCS[name]) if name in tracer.UFUNCS else None

    def parts(self) -> tuple[Any, ...]:
        raise self.refusal("passing it out of a branch or on to another trip")

    def __gpusim_reachable__(self) -> tuple:
        return ()

    def _call_method(self, name: str, *args: Any, **options: Any) -> Any:
        return getattr(np, name)(self, *args, **options)

    def assign(self, value: Any) -> None:
        raise self.refusal("a change in place")

    def __setitem__(self, key: Any, value: Any) -> None:
        self.assign(value)

    def __iter__(self) -> Any:
        raise self.refusal("making a list")

    __len__ = __bool__ = __iter__

    def copy(self) -> LazyVector:
        return self

    def astype(self, dtype: Any) -> LazyVector:
        return _mapped(lambda element: element.astype(dtype), self)

    @property
    def size(self) -> Array:
        count = self._length if self._mask is None else self.fold(lambda total, _: total + 1, 0)
        return as_python(as_tracer(count))

    @property
    def shape(self) -> tuple[Array]:
        return (self.size,)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, LazyVector) and key.dtype == BOOL:
            _check_alike([self, key])
            mask = (
                key._elements
                if self._mask is None
                else _joined(operator.and_, [key._elements, self._mask])
            )
            return LazyVector(self._length, self._elements, mask)
        if isinstance(key, slice | tuple | LazyVector) or as_tracer(key).ndim:
            raise self.refusal("this index")
        index: Array = as_tracer(key)
        count = self.size
        if index.dtype.kind != "i":
            raise self.refusal("this index")
        failures.fail_where((index < -count) | (index >= count), IndexError("index out of bounds"))
        index = np.where(index < 0, index + count, index)
        if self._mask is None and not leaves(self._elements.start):
            return self._elements.step(self._elements.start, index)[1]

        def look(state: tuple[Array, Array], element: Array) -> tuple[Array, Array]:
            return state[0] + 1, np.where(state[0] == index, element, state[1])

        return self.fold(look, (0, self.dtype.type(0)))[1]

    def numbered(self) -> Numbered:
        """Return it as a `for` loop takes it."""
        if self._mask is not None or leaves(self._elements.start):
            raise self.refusal("a loop over a selection or a running total")
        step, start = self._elements
        return Numbered(lambda: self.size, lambda position: step(start, as_tracer(position))[1])

    def fold(self, include: Callable[[Tree, Array], Tree], total: Tree) -> Tree:
        """Return the total after `total = include(total, element)` for each element in turn."""
        elements, mask = self._elements, self._mask
        states = elements.start, None if mask is None else mask.start

        def trip(position: Any) -> None:
            nonlocal states, total
            state, element = elements.step(states[0], as_tracer(position))
            if mask is None:
                states, total = (state, None), include(total, element)
            else:
                mask_state, is_present = mask.step(states[1], as_tracer(position))
                states, total = (
                    (state, mask_state),
                    choose(is_present, include(total, element), total),
                )

        for_each(Numbered(lambda: as_python(self._length), lambda position: position), trip, None)
        return total


def _joined(function: Callable[..., Array], operands: Sequence[Any]) -> _Elements:
    def step(states: Tree, position: Array) -> tuple[Tree, Array]:
        stepped = [
            each.step(state, position) if isinstance(each, _Elements) else (None, each)
            for each, state in zip(operands, states, strict=True)
        ]
        return tuple(state for state, _ in stepped), function(*(value for _, value in stepped))

    return _Elements(_remembering(step), tuple(getattr(each, "start", None) for each in operands))


def _remembering(step: Callable[[Tree, Array], tuple[Tree, Array]]) -> Any:
    """Return the same step, which gives the same nodes when `x` is read twice, as in `x * x`."""
    latest: dict[tuple, tuple[Tree, Array]] = {}

    def remembered(state: Tree, position: Array) -> tuple[Tree, Array]:
        key = (failures.current_block(), *map(as_node, (position, *leaves(state))))
        if key not in latest:
            latest.clear()
            latest[key] = step(state, position)
        return latest[key]

    # A snapshot must not take the memory for state that a loop has to carry.
    return _Opaque(remembered)


class _Opaque:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *args: Any) -> Any:
        return self._function(*args)


def _check_alike(vectors: Sequence[LazyVector]) -> None:
    first = vectors[0]
    for other in vectors[1:]:
        if other._mask is not first._mask:
            raise LazyVector.refusal("joining two selections")
        if as_node(other._length) is not as_node(first._length):
            # NumPy would raise, unless one of them has a single element to broadcast.
            failures.fail_where(other._length != first._length, None)


def _mapped(function: Callable[..., Array], *operands: Any) -> LazyVector:
    vectors = [each for each in operands if isinstance(each, LazyVector)]
    if any(np.ndim(each) for each in operands if not isinstance(each, LazyVector)):
        raise LazyVector.refusal("broadcasting against an array")
    _check_alike(vectors)
    parts = [each._elements if isinstance(each, LazyVector) else each for each in operands]
    return LazyVector(vectors[0]._length, _joined(function, parts), vectors[0]._mask)


for _function in (np.where, np.clip, np.round):
    LazyVector.implements(_function)(functools.partial(_mapped, tracer.FUNCTIONS[_function]))
LazyVector.implements(len, np.size)(lambda vector: vector.size)
LazyVector.implements(np.array, np.asarray, np.copy)(lambda vector: vector)
LazyVector.implements(np.dot)(lambda a, b: np.sum(_mapped(operator.mul, a, b)))
LazyVector.implements(np.mean)(lambda vector: np.sum(vector.astype(FLOAT64)) / np.size(vector))
LazyVector.implements(np.count_nonzero)(lambda vector: np.sum(vector.astype(BOOL)))


def _counted(vector: LazyVector) -> LazyVector:
    return vector.astype(INT64) if vector.dtype == BOOL else vector


def _reduced(op: str, vector: LazyVector, initial: Any = None) -> Array:
    start = ops.identity(op, vector.dtype) if initial is None else initial
    return as_tracer(vector.fold(tracer.UFUNCS[op], start))


def _extreme(op: str, vector: LazyVector, *, initial: Any = None) -> Array:
    if initial is None:
        failures.fail_where(vector.size == 0, ValueError(f"an empty array has no {op}"))
    if vector.dtype == BOOL:
        return _reduced("bitwise_or" if op == "maximum" else "bitwise_and", vector, initial)
    return _reduced(op, vector, initial)


def _python_extreme(op: str, vector: LazyVector, *, default: Any = None) -> Array:
    if vector.dtype.kind == "f":
        # What Python makes of a NaN depends on where it stands.
        failures.fail_where(np.any(np.isnan(vector)), None)
    if default is None:
        return _extreme(op, vector)
    return np.where(vector.size == 0, default, _reduced(op, _counted(vector)))


def _accumulated(op: str, vector: LazyVector) -> LazyVector:
    if vector._mask is not None:
        raise LazyVector.refusal("a running total of a selection")
    vector = _counted(vector)
    inner = vector._elements

    def step(state: Tree, position: Array) -> tuple[Tree, Array]:
        own, element = inner.step(state[0], position)
        total = tracer.UFUNCS[op](state[1], element)
        return (own, total), total

    start = inner.start, as_tracer(ops.identity(op, vector.dtype))
    return LazyVector(vector._length, _Elements(_remembering(step), start))


LazyVector.functions.update(
    {
        np.sum: lambda vector: _reduced("add", _counted(vector)),
        sum: lambda vector, start=0: start + np.sum(vector),
        np.prod: lambda vector: _reduced("multiply", _counted(vector)),
        **dict.fromkeys((np.any, any), lambda vector: _reduced("bitwise_or", vector.astype(BOOL))),
        **dict.fromkeys((np.all, all), lambda vector: _reduced("bitwise_and", vector.astype(BOOL))),
        **dict.fromkeys((np.max, np.amax), functools.partial(_extreme, "maximum")),
        **dict.fromkeys((np.min, np.amin), functools.partial(_extreme, "minimum")),
        max: functools.partial(_python_extreme, "maximum"),
        min: functools.partial(_python_extreme, "minimum"),
        np.cumsum: functools.partial(_accumulated, "add"),
        np.cumprod: functools.partial(_accumulated, "multiply"),
    }
)
