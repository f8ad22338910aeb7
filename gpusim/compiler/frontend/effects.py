"""A traced function may be given an object with state, such as a generator of random numbers.

The state is of two kinds. Numbers are handed out as the trace goes, so that each place in the graph
has its own. Arrays change as the kernel runs, so every branch merges them and every loop carries
them, whether or not the code there names the object.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ..ir.graph import Node, TraceError, enclosing_region
from .tracer import Array, Tracer, as_node

_current: ContextVar["Effects | None"] = ContextVar("effects", default=None)


class Effects:
    """`on_trip` is traced in each Python loop whose length depends on traced values.

    It gets the loop's own number, the trip's, and whether nothing bounds the trips.
    """

    def __init__(self, arrays: Sequence[Array], on_trip: Callable[[int, Array, bool], None]):
        self._blanks = [as_node(array) for array in arrays]
        self.arrays: list[Any] = [Tracer(blank) for blank in self._blanks]
        self.on_trip = on_trip
        self.numbers: Counter = Counter()
        # These are the counters of the loops that carry the arrays.
        self.loops: set[Node] = set()

    @contextmanager
    def tracking(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def restart(self) -> None:
        """Start afresh, for another run of the function."""
        for array, blank in zip(self.arrays, self._blanks, strict=True):
            array.reset(blank)
        self.numbers = Counter()

    def take(self, kind: Any, count: int = 1) -> int:
        """Return the first of so many consecutive numbers that no other place has."""
        self.numbers[kind] += count
        return self.numbers[kind] - count

    def open_trips(self, innermost: Node | None) -> list[Array]:
        """Return the trip that each enclosing loop is on, from the outermost inwards."""
        counters: list[Array] = []
        while innermost is not None:
            if innermost not in self.loops:
                raise TraceError(
                    "it draws random numbers in a function that a solver calls; draw them first"
                )
            counters.insert(0, Tracer(innermost))
            innermost = enclosing_region(innermost)
        return counters


def current() -> Effects | None:
    return _current.get()


def arrays() -> list[Any]:
    """Return the traced arrays that any part of the present function may change."""
    effects = _current.get()
    return [] if effects is None else effects.arrays


def set_arrays(values: Sequence[Array]) -> None:
    for array, value in zip(arrays(), values, strict=True):
        array.reset(as_node(value))


@contextmanager
def repeating() -> Iterator[Callable[[], None]]:
    """Yield what to call before each run of one stretch, so that all runs get the same numbers.

    Afterwards no number is handed out that any of the runs has had.
    """
    effects = _current.get() or Effects((), lambda *_: None)
    first, most = effects.numbers.copy(), Counter[Any]()

    def begin() -> None:
        nonlocal most
        most, effects.numbers = most | effects.numbers, first.copy()

    try:
        yield begin
    finally:
        effects.numbers |= most
