"""A mask that depends on the point selects a number of elements that differs from lane to lane.

A kernel's arrays have fixed shapes, so a selection holds every candidate beside the mask. Work is
done on all of them, and the mask is applied where they are reduced or assigned.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NoReturn

import numpy as np

from ..frontend import capture, failures, tracer
from ..frontend.composite import Composite, claimant
from ..frontend.python_numbers import as_python, to_int
from ..frontend.text import refuse_unless_message
from ..frontend.tracer import UFUNCS, Array, Tracer
from ..ir import ops
from ..ir.graph import BOOL, Node, TraceError
from .composite_arrays import CompositeArray, overwrite
from .masked_reductions import filled
from .ufuncs import without_gradient

# mypy: disable-error-code="override, misc"
_METHOD_NAMES = (
    "all any argmax argmin argsort clip conj conjugate cumprod cumsum dot max mean min nonzero "
    "prod ravel round std sum swapaxes var"
)


def unknown_size(what: str) -> TraceError:
    return TraceError(
        f"a mask that depends on traced values gives an array of unknown size, so {what}; "
        "write np.where(mask, x, 0) in place of x[mask]"
    )


class Selection(CompositeArray):
    """This stands for `np.compress(mask, values, axis)`.

    Attributes:
        candidates: The values, kept or not. They are not copied, so an assignment to the selection
            changes them where the mask holds.
        mask: A vector that says which places along the axis are kept.
        axis: The axis whose length is not known.
    """

    functions: ClassVar[dict[Any, Callable[..., Any]]] = {}
    methods = _METHOD_NAMES.split()
    # Its candidates may be complex.
    precedence = 1

    def __init__(self, values: Any, mask: Any, axis: int = 0) -> None:
        self.candidates: Array = as_array(values)
        self.mask = Tracer(tracer.as_node(mask, BOOL))
        self.axis = axis

    @classmethod
    def refusal(cls, what: str) -> TraceError:
        return unknown_size(f"{what} cannot take it")

    @classmethod
    def ufunc_named(cls, name: str) -> Callable[..., Any] | None:
        if name in cls.functions or name not in UFUNCS:
            return cls.functions.get(name)
        if hasattr(np, name):
            return functools.partial(map_elements, getattr(np, name), passes_floats=True)
        return functools.partial(map_elements, UFUNCS[name])

    def parts(self) -> tuple[Array, ...]:
        values = self.candidates
        # The shape of this mask tells apart two selections along different axes.
        return *(values.parts() if isinstance(values, Composite) else (values,)), self.spread_mask

    def with_parts(self, parts: Sequence[Array]) -> Selection:
        *values, mask = parts
        old = self.candidates
        new = old.with_parts(values) if isinstance(old, Composite) else values[0]
        return Selection(new, mask.ravel(), self.axis)

    @property
    def spread_mask(self) -> Array:
        """Return the mask in a shape that broadcasts against the candidates."""
        return self.mask.reshape([-1 if each == self.axis else 1 for each in range(self.ndim)])

    @property
    def count(self) -> Array:
        """Return the length of the selected axis."""
        return as_python(self.mask.sum())

    @property
    def dtype(self) -> np.dtype:
        return self.candidates.dtype

    @property
    def ndim(self) -> int:
        return self.candidates.ndim

    @property
    def shape(self) -> tuple[Any, ...]:
        shape = self.candidates.shape
        return *shape[: self.axis], self.count, *shape[self.axis + 1 :]

    @property
    def size(self) -> Array:
        others = (n for axis, n in enumerate(self.candidates.shape) if axis != self.axis)
        with capture.in_formula():
            return self.count * math.prod(others)

    @property
    def real(self) -> Selection:
        return self.holding(np.real(self.candidates))

    @property
    def imag(self) -> Selection:
        return self.holding(np.imag(self.candidates))

    def holding(self, values: Array) -> Selection:
        """Return the same places of other values."""
        return Selection(values, self.mask, self.axis)

    def astype(self, dtype: Any, copy: bool = True) -> Selection:
        if not copy and dtype == self.dtype:
            return self
        return map_elements(lambda values: values.astype(dtype), self, passes_floats=True)

    def sort(self, *args: Any, **options: Any) -> None:
        ranked = self.functions[np.sort](self, *args, **options).candidates
        self.assign(self.holding(np.take(ranked, np.cumsum(self.mask) - 1, mode="clip")))

    def __getitem__(self, key: Any) -> Any:
        return self.functions["get item"](self, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        self.functions["set item"](self, key, value)

    def assign(self, value: Any) -> None:
        """Write the value, which broadcasts against the selection, over the kept candidates."""
        _, (_, new) = _lined_up((self, value))
        if np.iscomplexobj(new := as_array(new)) and self.dtype.kind != "c":
            raise TraceError("it stores complex numbers in a real array; take their real part")
        if self.dtype.kind in "iu" and new.dtype.kind == "f" and not new.ndim:
            # NumPy stores a single float as Python's `int` of it, which may raise.
            new = to_int(new)
        elif self.dtype.kind in "biu":
            new = new.astype(self.dtype)
        overwrite(self.candidates, np.where(self.spread_mask, new, self.candidates))

    def __len__(self) -> int:
        if not self.axis:
            raise unknown_size("its length is not a plain number")
        return len(self.candidates)

    def __iter__(self) -> Iterator[Selection]:
        if not self.axis:
            raise unknown_size("a loop cannot run over it")
        return (self[row] for row in range(len(self)))

    def __bool__(self) -> NoReturn:
        raise unknown_size("it has no truth value")

    def __repr__(self) -> str:
        refuse_unless_message()
        return f"<selection from {self.candidates!r}>"


tracer.implements("selection")(Selection)


def as_array(value: Any) -> Array:
    """Return a real or complex value of fixed shape as a traced one."""
    kind = claimant([value])
    if kind is Selection:
        raise unknown_size("it cannot be used here")
    if kind is None:
        return tracer.as_tracer(value)
    return kind.apply_function(np.asarray, [value], {})


def map_elements(function: Callable[..., Any], *operands: Any, passes_floats: bool = False) -> Any:
    """Return an element-wise function of operands, of which some are selections with one mask.

    The function sees a harmless number in place of each candidate that is not kept, so that it
    cannot overflow, fail or iterate for long there. `passes_floats` saves that work for a
    function that can do none of these with a float.
    """
    first, values = _lined_up(operands)
    for place, operand in enumerate(operands):
        if isinstance(operand, Selection) and operand.dtype.kind not in (
            "bfc" if passes_floats else "b"
        ):
            harmless = int(operand.dtype.kind in "fc")
            values[place] = filled(operand.candidates, operand.spread_mask, harmless)

    def selected(result: Array) -> Selection:
        return Selection(result, first.mask, result.ndim - first.ndim + first.axis)

    result = function(*values)
    return tuple(map(selected, result)) if isinstance(result, tuple) else selected(result)


def holds_selection(value: Any) -> bool:
    """Return whether this is a masked selection, or a list or tuple with one in it."""
    return claimant([value]) is Selection


def over_selections(function: Callable[..., Any], *operands: Any) -> Any:
    """Return an element-wise function, such as a density, of operands that may be selections.

    The function may check all its arguments together. So in place of each candidate that is not
    kept it sees the first one that is, and its failures count only if there is such a one.
    """
    if not holds_selection(operands):
        return function(*operands)
    first, _ = _lined_up(operands)
    place = np.reshape(np.argmax(first.mask), 1)

    def completed(operand: Any) -> Any:
        if not isinstance(operand, Selection):
            return operand
        spare = np.take(operand.candidates, place, operand.axis, mode="clip")
        return np.where(operand.spread_mask, operand.candidates, without_gradient(spare))

    with failures.inside(failures.current_block() and failures.TraceBlock()) as block:
        result = function(*map(completed, operands))
    if block is not None:
        failures.pass_on(block.failures, tracer.as_node(first.mask.any()))
    return Selection(result, first.mask, result.ndim - first.ndim + first.axis)


def _lined_up(operands: Sequence[Any]) -> tuple[Selection, list[Any]]:
    """Return the first selection, and the operands with candidates in place of selections."""
    first = shared_mask([each for each in operands if isinstance(each, Selection)])
    axis = first.axis - first.ndim
    for operand in operands:
        if isinstance(operand, Selection):
            fits = operand.axis - operand.ndim == axis
        else:
            shape = as_array(operand).shape if tracer.holds_tracer(operand) else np.shape(operand)
            fits = len(shape) < -axis or shape[axis] == 1
        if not fits:
            raise unknown_size("it cannot be matched with an axis of another array")
    return first, [each.candidates if isinstance(each, Selection) else each for each in operands]


def shared_mask(selections: Sequence[Selection]) -> Selection:
    """Return the first of these selections, if all are sure to keep the same places."""
    if not selections:
        raise unknown_size("it cannot be used inside a list")
    if not all(_are_equal(selections[0].mask.node, each.mask.node) for each in selections[1:]):
        raise unknown_size("it combines only with others that have the same mask")
    return selections[0]


def _are_equal(first: Node, second: Node) -> bool:
    """Return whether two nodes are the same operations on the same numbers."""
    pending, seen = [(first, second)], set()
    while pending:
        a, b = pair = pending.pop()
        if a is b or pair in seen:
            continue
        seen.add(pair)
        if (a.op, a.shape, a.dtype, len(a.inputs)) != (b.op, b.shape, b.dtype, len(b.inputs)):
            return False
        if a.op == "constant":
            if a.value.tobytes() != b.value.tobytes():
                return False
        elif a.op in ops.ANNOTATIONS:
            pending.append((a.inputs[0], b.inputs[0]))
        elif a.op in ("parameter", "counter", "empty", *ops.CALLS) or a.attr != b.attr:
            return False
        else:
            pending.extend(zip(a.inputs, b.inputs, strict=True))
    return True
