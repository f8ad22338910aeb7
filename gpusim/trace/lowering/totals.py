"""The running results of a reduction, to which a loop adds its terms."""

import functools
import math

from .. import ops
from ..graph import BOOL, FLOAT32, INT32, LONGEST_PLAIN_FLOAT32_SUM, Node
from . import elements
from .indices import each_position, fill
from .plan import reduced_shape
from .scalar import Builder, Position, Scope, Value
from .spreading import TEAM

# A power of two. NumPy's pairwise sum also adds this many terms in a row.
_TERMS_IN_A_BATCH = 16


class Totals:
    """A long float32 sum keeps what rounding drops: Neumaier (1974), ZAMM 54.

    That costs several times the addition itself, so a sum along one axis does it once a batch.
    """

    def __init__(self, builder: Builder, node: Node, size: int, scope: Scope) -> None:
        self._builder, self._node, self._scope = builder, node, scope
        op, shape = elements.reducing_op(node), reduced_shape(node)
        is_long = math.prod(shape) > LONGEST_PLAIN_FLOAT32_SUM
        is_compensated = op == "add" and node.dtype == FLOAT32 and is_long
        is_batched = is_compensated and max(shape) == math.prod(shape)
        self.values = builder.buffer(size, node.dtype)
        self._errors = builder.buffer(size, node.dtype) if is_compensated else None
        self._batch = builder.buffer(size, node.dtype) if is_batched else None
        for buffer in filter(None, (self.values, self._errors, self._batch)):
            fill(builder, ops.identity(op, node.dtype), buffer, scope)

    def include(self, at: Position, terms: list[list[Value]], scope: Scope) -> None:
        """Each term is a list of factors."""
        builder = self._builder
        if self._errors is not None and self._batch is None:
            for factors in terms:
                self._add_with_error(at, elements.product(builder, factors), scope)
            return
        buffer = self._batch or self.values
        include = functools.partial(elements.include_term, builder, self._node)
        total = functools.reduce(include, terms, builder.read_now(buffer, at, scope))
        builder.write(buffer, at, total, scope)

    def end_row(self, row: Position, loop: Scope) -> None:
        """Call this in the loop along the longest axis, once a row's terms are all in."""
        if self._batch is None:
            return
        builder = self._builder
        last = builder.position((_TERMS_IN_A_BATCH - 1) * (TEAM if loop.is_spread else 1))
        place = builder.apply("bitwise_and", builder.position(row), last)
        is_full = builder.apply("equal", place, last, dtype=BOOL)
        when_full = builder.open_loop(loop, builder.apply("cast", is_full, dtype=INT32))
        self._empty_batch(when_full)
        builder.close_loop(when_full)

    def finish(self) -> None:
        """Call this after the loop, before `values` is read."""
        builder = self._builder
        self._empty_batch(self._scope)
        if self._errors is None:
            return
        for at, inner in each_position(builder, self.values, self._scope):
            plain = builder.read_now(self.values, at, inner)
            mended = builder.apply("add", plain, builder.read_now(self._errors, at, inner))
            # An infinite total has a NaN for its error.
            usable = builder.apply("equal", mended, mended, dtype=BOOL)
            builder.write(self.values, at, builder.apply("where", usable, mended, plain), inner)

    def _empty_batch(self, scope: Scope) -> None:
        builder, batch = self._builder, self._batch
        if batch is None:
            return
        for at, inner in each_position(builder, batch, scope):
            self._add_with_error(at, builder.read_now(batch, at, inner), inner)
            builder.write(batch, at, builder.literal(0, batch.dtype), inner)

    def _add_with_error(self, at: Position, term: Value, scope: Scope) -> None:
        builder, errors = self._builder, self._errors
        assert errors is not None
        old = builder.read_now(self.values, at, scope)
        new = builder.apply("add", old, term)
        dropped = builder.apply("add", builder.apply("subtract", old, new), term)
        error = builder.apply("add", builder.read_now(errors, at, scope), dropped)
        builder.write(errors, at, error, scope)
        builder.write(self.values, at, new, scope)
