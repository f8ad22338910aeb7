"""A function is refused unless its graph shows that no eigenvector's sign can change its value.

LAPACK gives each eigenvector whichever sign falls out of its arithmetic, and a kernel cannot
reproduce that. So each element of each node gets a label, which says how it responds when signs
change. Each eigenvector has a random label, and that of a product is the exclusive or of its
factors' labels. So two factors from one eigenvector cancel, and leave the label `_EVEN`.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...frontend.tracer import Array
from ...ir import ops
from ...ir.graph import Loop, Node, TraceError, topological_order
from ..ufuncs import with_pullback

# The other labels are for an element that is always zero, and for one that changes in some other
# way than by its sign. A truth value with an eigenvector's label changes to its opposite.
_EVEN, _ZERO, _MIXED = np.uint64(0), np.uint64(2**64 - 1), np.uint64(2**64 - 2)

_ODD_FUNCTIONS = ("negative", "cbrt", "sin", "tan", "sinh", "tanh", "arcsin", "arctan", "erf")
_EVEN_FUNCTIONS = ("fabs", "cos", "cosh", "hypot")
_ORDERINGS = ("less", "less_equal", "greater", "greater_equal")


def _pass_back(cotangent: Array, *_: Array) -> tuple[Array, None]:
    return cotangent, None


def with_arbitrary_signs(vectors: Array, values: Array) -> Array:
    """Return the columns, marked as the eigenvectors that go with these eigenvalues."""
    return with_pullback(vectors, (vectors, values), _pass_back)


def refuse_if_signs_matter(result: Node) -> None:
    nodes = topological_order([result])
    if any(node.attr is _pass_back for node in nodes):
        labels = _Labelling(nodes).of(result)
        if _changes(labels).any():
            raise TraceError(
                "its value may depend on the signs of eigenvectors, which LAPACK chooses by "
                "accident; multiply each vector by np.sign of one of its elements"
            )


def _changes(labels: np.ndarray) -> np.ndarray:
    return (labels != _EVEN) & (labels != _ZERO)


def _hashed(*parts: Any) -> np.ndarray:
    """Return labels that look random, by the mixing function of SplitMix64."""
    bits = np.zeros((), np.uint64)
    for part in parts:
        bits = bits + np.asarray(part).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits


def _of_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    labels = np.where((a == _MIXED) | (b == _MIXED), _MIXED, a ^ b)
    return np.where((a == _ZERO) | (b == _ZERO), _ZERO, labels)


def _of_sum(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where((a == b) | (a == _ZERO) | (b == _ZERO), np.minimum(a, b), _MIXED)


def _of_total(terms: np.ndarray, axes: Any) -> np.ndarray:
    least = terms.min(axes, keepdims=True, initial=_ZERO)
    do_agree = ((terms == least) | (terms == _ZERO)).all(axes)
    return np.where(do_agree, least.squeeze(axes), _MIXED)


def _of_size(labels: np.ndarray) -> np.ndarray:
    return np.where(labels == _MIXED, _MIXED, _EVEN)


def _of_anything(*labels: np.ndarray) -> np.ndarray:
    return np.where(functools.reduce(np.logical_or, map(_changes, labels)), _MIXED, _EVEN)


def _rearranged(node: Node, arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Return a view, or a concatenation, of plain arrays."""
    if node.op == "concatenate":
        return np.concatenate(arrays, node.attr)
    if node.op == "take":
        return arrays[0].take(arrays[1], axis=0, mode="clip")
    if node.op == "slice":
        return arrays[0][np.ix_(*(np.array(kept, int) for kept in node.attr))]
    if node.op == "transpose":
        return arrays[0].transpose(node.attr)
    return arrays[0].reshape(node.shape) if node.op == "reshape" else arrays[0]


class _Labelling:
    def __init__(self, nodes: Sequence[Node]) -> None:
        self._labels: dict[Node, np.ndarray] = {}
        self._values: dict[Node, np.ndarray] = {}
        # Nodes that compute the same thing in the same way have one number.
        self._numbers: dict[Node, int] = {}
        self._known: dict[Any, int] = {}
        with np.errstate(all="ignore"):
            for node in nodes:
                self._visit(node)

    def of(self, node: Node) -> np.ndarray:
        return np.broadcast_to(self._labels.get(node, _EVEN), node.shape)

    def _visit(self, node: Node) -> None:
        key: Any = (
            node.op,
            node.shape,
            node.dtype,
            node.attr,
            *map(self._numbers.get, node.inputs),
        )
        if node.op in ("counter", "load", *ops.CALLS):
            key = node
        elif node.op == "constant":
            key = (node.shape, node.dtype, node.value.tobytes())
        self._numbers[node] = self._known.setdefault(key, len(self._known))
        if (value := self._constant_value(node)) is not None:
            self._values[node] = np.broadcast_to(value, node.shape)
            labels = np.where((value == 0) & (node.dtype.kind == "f"), _ZERO, _EVEN)
        elif node.attr is _pass_back:
            values = node.inputs[2]
            while values.op == "with_pullback":
                values = values.inputs[0]
            labels = _hashed(values.serial, np.arange(node.shape[-1]))
        elif any(source in self._labels for source in node.inputs):
            labels = self._label(node, [self.of(source) for source in node.inputs])
        else:
            return
        if node.op == "loop" or (labels != _EVEN).any():
            self._labels[node] = labels

    def _constant_value(self, node: Node) -> np.ndarray | None:
        if node.op == "constant":
            return node.value
        if node.op == "iota":
            return np.arange(node.size).reshape(node.shape)
        if not all(source in self._values for source in node.inputs):
            return None
        values = [self._values[source] for source in node.inputs]
        if node.op in (*ops.VIEWS, "concatenate"):
            return _rearranged(node, values)
        if node.op == "cast":
            return values[0].astype(node.dtype)
        return ops.ELEMENTWISE[node.op](*values) if node.op in ops.ELEMENTWISE else None

    def _label(self, node: Node, labels: list[np.ndarray]) -> np.ndarray:
        op = node.op
        if op in ops.ELEMENTWISE:
            return self._of_elementwise(node, labels)
        if op == "take":
            return self._of_rows(node, *labels)
        if op in (*ops.VIEWS, "concatenate"):
            return _rearranged(node, labels)
        if op in ops.ANNOTATIONS:
            return np.asarray(_MIXED if op == "checked" and _changes(labels[1]) else labels[0])
        if op == "reduce" and node.attr[0] == "add" and node.dtype.kind == "f":
            return _of_total(labels[0], node.attr[1])
        if op == "matmul":
            terms = (
                _of_product(a[:, None], b) for a, b in zip(labels[0].T, labels[1], strict=True)
            )
            return functools.reduce(_of_sum, terms)
        if op in ("update", "scatter_add") and node.inputs[1] in self._values:
            return self._of_writes(node, labels)
        if op == "pick" and node.inputs[0].op == "loop":
            return self._of_loop_result(node)
        return np.array(_MIXED if any(_changes(each).any() for each in labels) else _EVEN)

    def _of_elementwise(self, node: Node, labels: list[np.ndarray]) -> np.ndarray:
        op, first = node.op, labels[0]
        if op == "where":
            return self._of_choice(node, *labels)
        if op in ("add", "subtract"):
            return _of_sum(*labels)
        if op == "multiply":
            return _of_product(*labels)
        if op == "fma":
            return _of_sum(_of_product(first, labels[1]), labels[2])
        if op in ("divide", "copysign"):
            first = first if op == "divide" else _of_size(first)
            return _of_product(first, np.where(labels[1] == _ZERO, _EVEN, labels[1]))
        if op in (*_ODD_FUNCTIONS, "invert"):
            return first
        if op in _EVEN_FUNCTIONS:
            return functools.reduce(np.maximum, map(_of_size, labels))
        if op == "power" and node.inputs[1] in self._values:
            is_even = self._values[node.inputs[1]] % 2 == 0
            return np.where(is_even, _of_size(first), _of_anything(first))
        if op in ("equal", "not_equal"):
            return _of_size(_of_sum(*labels))
        if op in _ORDERINGS:
            of_difference = _of_sum(*labels)
            return np.where(of_difference == _ZERO, _EVEN, of_difference)
        return _of_anything(*labels)

    def _of_choice(
        self, node: Node, of_condition: np.ndarray, if_true: np.ndarray, if_false: np.ndarray
    ) -> np.ndarray:
        condition, first, second = node.inputs
        if condition in self._values:
            return np.where(self._values[condition], if_true, if_false)
        if self._numbers[first] == self._numbers[second]:
            return if_true
        if self._is_negative_of(first, second) or self._is_negative_of(second, first):
            return _of_product(of_condition, if_true)
        if self._is_sign(node):
            return of_condition
        return np.where(of_condition == _EVEN, _of_sum(if_true, if_false), _MIXED)

    def _is_number(self, node: Node, number: float) -> bool:
        return node in self._values and bool((self._values[node] == number).all())

    def _is_negative_of(self, node: Node, other: Node) -> bool:
        if node in self._values and other in self._values:
            return bool((self._values[node] == -1.0 * self._values[other]).all())
        factors = [source for source in node.inputs if not self._is_number(source, -1)]
        is_negated = node.op == "negative" or (node.op == "multiply" and len(factors) == 1)
        return is_negated and [self._numbers[each] for each in factors] == [self._numbers[other]]

    def _is_sign(self, node: Node) -> bool:
        """Return whether this is `where(x > 0, 1, where(x < 0, -1, abs(x)))`."""
        is_positive, one, rest = node.inputs
        if is_positive.op != "greater" or rest.op != "where":
            return False
        (x, zero), (is_negative, minus_one, size) = is_positive.inputs, rest.inputs
        return (
            (is_negative.op, size.op, size.inputs) == ("less", "fabs", (x,))
            and is_negative.inputs[0] is x
            and all(
                map(self._is_number, (zero, is_negative.inputs[1], one, minus_one), (0, 0, 1, -1))
            )
        )

    def _of_rows(self, node: Node, table: np.ndarray, of_rows: np.ndarray) -> np.ndarray:
        """A row that is chosen by a traced index gets labels of its own, unless all rows agree."""
        rows = node.inputs[1]
        if rows in self._values:
            return _rearranged(node, [table, self._values[rows]])
        within = (1,) * (table.ndim - 1)
        columns = _hashed(table, np.arange(len(table)).reshape(-1, *within)).sum(0)
        places = np.arange(rows.size).reshape(rows.shape + within)
        shared = _of_total(table, 0)
        is_new = (shared == _MIXED) & (table != _MIXED).all(0)
        labels = np.where(is_new, _hashed(columns, self._numbers[rows], places), shared)
        return np.where(of_rows.reshape(places.shape) == _EVEN, labels, _MIXED)

    def _of_writes(self, node: Node, labels: list[np.ndarray]) -> np.ndarray:
        places = self._values[node.inputs[1]]
        if node.op == "scatter_add":
            before, written, is_replaced = np.full(node.shape, _ZERO), labels[0], False
        else:
            before = labels[0].ravel()
            written = np.where(_changes(labels[3]), _MIXED, labels[2])
            is_replaced = node.attr != "add" and self._is_number(node.inputs[3], 1)
        places, after = places.clip(0, len(before) - 1), before.copy()
        if is_replaced:
            after[places] = _ZERO
        kept = after.copy()
        np.minimum.at(after, places, written)
        disagree = np.zeros(after.shape, bool)
        np.logical_or.at(disagree, places, _of_sum(after[places], written) == _MIXED)
        return np.where(disagree, _MIXED, _of_sum(after, kept)).reshape(node.shape)

    def _of_loop_result(self, node: Node) -> np.ndarray:
        """The body was labelled as if no carry changed. Each trip's output gets new labels."""
        loop = Loop.of(node.inputs[0])
        carried = (*loop.initial, *loop.updated, *filter(None, [loop.trips]))
        if any(_changes(self.of(each)).any() for each in carried):
            return np.array(_MIXED)
        if node.attr < len(loop.carries):
            return np.array(_EVEN)
        labels = self.of(loop.stacked[node.attr - len(loop.carries)])
        trips = np.arange(node.shape[0]).reshape(-1, *[1] * labels.ndim)
        is_kept = ~_changes(labels) | (labels == _MIXED)
        return np.where(is_kept, labels, _hashed(labels, loop.counter.serial, trips))
