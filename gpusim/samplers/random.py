"""A kernel's step, or a user's proposal, may draw these random numbers."""

import copy
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .. import compiler
from ..compiler import UINT32, Array, Shape, Tree
from ..dist.base import KernelView
from ..dist.convert import as_distribution
from ..engine.random import Stream

# 2**32 over the golden ratio.
_GOLDEN_STRIDE = 2654435769


def _shape(size: Any, *parameters: Any) -> Shape:
    if size is None:
        return np.broadcast_shapes(*(compiler.as_tracer(each).shape for each in parameters))
    return tuple(np.atleast_1d(size).astype(int).tolist())


class Random:
    """This gives one chain's random numbers at one step. Each call gives fresh ones.

    The methods take their arguments as those of `numpy.random.Generator` do.
    """

    def __init__(self, stream: Stream, shared_slots: Iterator[int] | None = None) -> None:
        self._stream = stream
        self._shared_slots = shared_slots or itertools.count()

    def _variates(self, draw: Callable[..., Array], shape: Shape) -> Array:
        # The numbers in a generator's formulae are literals, even inside a user's function.
        with compiler.in_formula():
            return draw(shape)

    def random(self, size: Any = None) -> Array:
        """Return uniform draws, strictly between 0 and 1."""
        return self._variates(self._stream.uniform, _shape(size))

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Array:
        return low + (high - low) * self.random(_shape(size, low, high))

    def standard_normal(self, size: Any = None) -> Array:
        return self._variates(self._stream.normal, _shape(size))

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Array:
        return loc + scale * self.standard_normal(_shape(size, loc, scale))

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Array:
        return scale * self._variates(self._stream.exponential, _shape(size, scale))

    def integers(self, low: Any, high: Any = None, size: Any = None) -> Array:
        """Return draws from `low` up to `high`, which is left out, or from 0 up to `low`."""
        low, high = (0, low) if high is None else (low, high)
        span = high - low
        if not compiler.holds_tracer(span) and not np.all((span > 0) & (span < 2**31)):
            raise ValueError(f"integers needs 0 < high - low < 2**31, not {low} and {high}")
        span = compiler.as_tracer(span)
        return low + self._variates(partial(self._stream.integers, span), _shape(size, low, high))

    def draw(self, distribution: Any) -> Array:
        """Return one draw from a `gs.dist` distribution, whose parameters may be traced."""
        law = as_distribution("distribution", distribution)
        return self._variates(lambda _: KernelView(law).draw(self._stream), ())

    def while_loop(
        self,
        condition: Callable[[Tree], Array],
        body: Callable[["Random", Tree], Tree],
        state: Tree,
    ) -> Tree:
        """Repeat `state = body(random, state)` in each chain while `condition(state)` holds.

        The state is an array, or tuples and dicts of them, and keeps its shapes. The body must use
        the `random` that it is given.
        """
        return self._stream.masked_loop(
            condition, lambda inner, carry: body(self._over(inner), carry), state
        )

    def _repeat(
        self, trips: int, body: Callable[["Random", Array, Tree], tuple[Tree, Tree]], state: Tree
    ) -> tuple[Tree, Tree]:
        return self._stream.stacking_loop(
            trips, lambda inner, trip, carry: body(self._over(inner), trip, carry), state
        )

    def _over(self, stream: Stream) -> "Random":
        return Random(stream, self._shared_slots)

    def _copy(self) -> "Random":
        """Return a copy that will give the same numbers as this."""
        return self._over(copy.copy(self._stream))

    def _shared_uniform(self) -> Array:
        """Return a draw that all chains share, so that they can take one branch together."""
        return self._stream.shared_by_all_lanes(next(self._shared_slots)).uniform()

    def _shared_jitter(self) -> Array:
        """Return a number that all chains share, and that the steps spread evenly over [0, 1]."""
        turns = (self._stream.step & 0xFFFFFFFF).astype(UINT32) * np.uint32(_GOLDEN_STRIDE)
        return turns.astype(self._stream.dtype) * 2.0**-32

    def _in_branches(self, function: Callable[["Random"], Tree]) -> Tree:
        """Trace a function that may use `if`. Each of its paths must see the same numbers."""

        def once() -> Tree:
            inner = self._copy()
            result = function(inner)
            with compiler.in_formula():
                return result, inner._stream.next_slot

        result, slot = compiler.over_all_paths(once)
        # A path that raises gives NaN for all its results.
        self._stream.skip_to(np.nan_to_num(slot).astype(UINT32))
        return result


def stream_of(random: Random) -> Stream:
    """Return the stream that the numbers come from, which has draws that users are not offered."""
    return random._stream
