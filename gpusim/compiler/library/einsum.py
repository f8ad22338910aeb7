"""`np.einsum` and `np.tensordot` are written as transposes, sums and matrix products."""

import itertools
import math
import string
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from ..frontend.tracer import Array, as_operand, as_tracer, common_dtype, holds_tracer, implements
from ..ir.graph import TraceError

# In the order that NumPy gives to an implicit output, and to labels that are numbers.
_LETTERS = string.ascii_uppercase + string.ascii_lowercase


class _Factor(NamedTuple):
    """This is a plain or traced array, with a label for each axis.

    A letter's label is its place in `_LETTERS`. The axes of an ellipsis count back from -1.
    """

    array: Array
    labels: list[int]

    def arranged(self, labels: Sequence[int]) -> Array:
        """Return the array with its axes in this order, and of length one where it has none."""
        order = [self.labels.index(label) for label in labels if label in self.labels]
        key = tuple(slice(None) if label in self.labels else None for label in labels)
        return self.array.transpose(order)[key] if key else self.array

    def summed_except(self, kept: Collection[int]) -> "_Factor":
        axes = tuple(axis for axis, label in enumerate(self.labels) if label not in kept)
        if not axes:
            return self
        total = self.array.sum(axes).astype(self.array.dtype)
        return _Factor(total, [label for label in self.labels if label in kept])


def _as_subscripts(arguments: Sequence[Any]) -> tuple[str, Sequence[Any]]:
    """Return the subscripts and the operands, from either way of calling `np.einsum`."""
    if isinstance(arguments[0], str):
        return arguments[0].replace(" ", ""), arguments[1:]

    def spelled(labels: Sequence[Any]) -> str:
        return "".join("..." if label is Ellipsis else _LETTERS[label] for label in labels)

    inputs = ",".join(map(spelled, arguments[1::2]))
    if len(arguments) % 2:
        return f"{inputs}->{spelled(arguments[-1])}", arguments[:-1:2]
    return inputs, arguments[::2]


def _labels(term: str, ndim: int) -> list[int]:
    before, _, after = term.partition("...")
    unnamed = ndim - len(before) - len(after)
    return [*map(_LETTERS.index, before), *range(-unnamed, 0), *map(_LETTERS.index, after)]


def _without_repeats(array: Array, labels: list[int]) -> _Factor:
    """Take the diagonal of any axes that share a label."""
    for first, second in itertools.combinations(range(len(labels)), 2):
        if labels[first] == labels[second]:
            others = [label for axis, label in enumerate(labels) if axis not in (first, second)]
            return _without_repeats(np.diagonal(array, 0, first, second), [*others, labels[first]])
    return _Factor(array, labels)


def _contracted(left: _Factor, right: _Factor, kept: Collection[int]) -> _Factor:
    """Return the product of two factors, summed over the labels that are not `kept`."""
    left = left.summed_except({*kept, *right.labels})
    right = right.summed_except({*kept, *left.labels})
    shared = [label for label in left.labels if label in right.labels]
    axes = [[factor.labels.index(label) for label in shared] for factor in (left, right)]
    is_broadcast = any(
        left.array.shape[a] != right.array.shape[b] for a, b in zip(*axes, strict=True)
    )
    labels = list(dict.fromkeys(left.labels + right.labels))
    if shared and not is_broadcast and not any(label in kept for label in shared):
        product = np.tensordot(left.array, right.array, (axes[0], axes[1]))
        return _Factor(product, [label for label in labels if label not in shared])
    return _Factor(left.arranged(labels) * right.arranged(labels), labels).summed_except(kept)


def _contract_cheapest_pair(factors: list[_Factor], output: list[int]) -> list[_Factor]:
    """Return the factors, with the two that take the fewest multiplications made into one."""

    def cost(pair: tuple[int, int]) -> tuple[bool, int]:
        left, right = (factors[place] for place in pair)
        extents = dict(
            zip(left.labels + right.labels, left.array.shape + right.array.shape, strict=True)
        )
        is_outer_product = len(extents) == len(left.labels + right.labels)
        return is_outer_product, math.prod(extents.values())

    first, second = min(itertools.combinations(range(len(factors)), 2), key=cost)
    others = [factor for place, factor in enumerate(factors) if place not in (first, second)]
    kept = {*output, *(label for factor in others for label in factor.labels)}
    return [_contracted(factors[first], factors[second], kept), *others]


def _check_subscripts(subscripts: str, operands: Sequence[Array]) -> int:
    """Return the number of the result's axes, or raise what NumPy would."""
    smallest = (np.zeros((1,) * operand.ndim) for operand in operands)
    ndim = np.ndim(np.einsum(subscripts, *smallest))
    extents: dict[int, int] = {}
    for term, operand in zip(subscripts.partition("->")[0].split(","), operands, strict=True):
        own: dict[int, int] = {}
        for label, extent in zip(_labels(term, operand.ndim), operand.shape, strict=True):
            is_unequal = extent != 1 and extents.setdefault(label, extent) != extent
            if is_unequal or own.setdefault(label, extent) != extent:
                shapes = [each.shape for each in operands]
                raise ValueError(f"the subscripts {subscripts!r} do not fit the shapes {shapes}")
    return ndim


@implements(np.einsum)
def _einsum(*arguments: Any, optimize: Any = False) -> Array:
    """`optimize` only chooses an order for the products, and one is always chosen here."""
    subscripts, given = _as_subscripts(arguments)
    operands = [each if holds_tracer(each) else np.asarray(each) for each in map(as_operand, given)]
    ndim = _check_subscripts(subscripts, operands)
    inputs, arrow, result = subscripts.partition("->")
    if not arrow:
        counts = Counter(inputs)
        result = "..." + "".join(letter for letter in _LETTERS if counts[letter] == 1)
    output, dtype = _labels(result, ndim), common_dtype(operands)
    factors = [
        _without_repeats(operand.astype(dtype, copy=False), _labels(term, operand.ndim))
        for term, operand in zip(inputs.split(","), operands, strict=True)
    ]
    while len(factors) > 1:
        factors = _contract_cheapest_pair(factors, output)
    return factors[0].summed_except(output).arranged(output)


@implements(np.tensordot, np.linalg.tensordot)
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Array:
    left, right = as_tracer(a), as_tracer(b)
    if isinstance(axes, int | np.integer):
        axes = (range(-axes, 0), range(axes))
    if holds_tracer(axes):
        raise TraceError("the axes of tensordot cannot depend on traced values")
    of_left = normalize_axis_tuple(axes[0], left.ndim)
    of_right = normalize_axis_tuple(axes[1], right.ndim)
    summed = [left.shape[axis] for axis in of_left]
    if summed != [right.shape[axis] for axis in of_right]:
        raise ValueError(f"the summed axes of shapes {left.shape} and {right.shape} differ")
    rows = np.moveaxis(left, of_left, range(-len(summed), 0))
    columns = np.moveaxis(right, of_right, range(len(summed)))
    before, after = rows.shape[: rows.ndim - len(summed)], columns.shape[len(summed) :]
    terms = math.prod(summed)
    product = rows.reshape(math.prod(before), terms) @ columns.reshape(terms, math.prod(after))
    return product.reshape(before + after).copy()
