"""A Python loop runs as Python while it is short or plain, and otherwise stays a loop."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..frontend import capture, effects, failures
from ..frontend.control_flow import open_loop
from ..frontend.integers import bounds
from ..frontend.tracer import Tracer, as_node
from ..ir.graph import (
    MAX_ELEMENTS,
    UNROLLED,
    NeedsTracedArrays,
    TooMuchWork,
    TraceError,
    topological_order,
    watching_refusals,
)
from .branches import and_, branch, not_, truth
from .iterables import numbered
from .lists import is_open
from .rolling import NeedsFixedLength, RolledLoop
from .snapshots import TraceSnapshot
from .summaries import ListSummary, summary_in
from .tables import Maybe, unknown_length

HasLeft = Callable[[], Any] | None
# Even a few trips stay a loop if unrolling them would take more operations than this.
_MOST_UNROLLED_OPERATIONS = 2000
_MOST_PEELED_TRIPS = 2
_LONGEST_PADDED_LOOP = 100_000


def for_each(iterable: Any, body: Callable[[Any], None], has_left: HasLeft) -> None:
    items = numbered(iterable)
    if items is None:
        _for_each_in_turn(iterable, body, has_left)
        return

    def trip(number: Any) -> None:
        item = items.get(number)
        if items.has_gaps and type(item) is Maybe:
            branch(item.is_present, lambda: body(item.value), None)
        else:
            body(item)

    length = items.length()
    is_counted = has_left is None and type(length) is not Tracer
    most = length if type(length) is not Tracer else bounds(as_node(length))[1]
    loop = _PythonLoop(trip, lambda number: number < items.length(), has_left, most, body)
    loop.run(is_counted=is_counted, has_length=type(length) is not Tracer)
    if loop.has_rolled and type(length) is not Tracer and items.length() != length:
        raise TraceError("it changes the length of a list while it loops over that list")


def _for_each_in_turn(iterable: Any, body: Callable[[Any], None], has_left: HasLeft) -> None:
    """An iterator may never end, so each lane's leaving is followed as a path of its own."""
    is_finite = isinstance(iterable, dict | set | frozenset | str | tuple | type({}.keys()))
    for item in iterable:
        if type(item) is Maybe:
            raise unknown_length()
        capture.count_trip()
        branch(has_left is not None and has_left(), None, partial(body, item))
        if has_left is not None and not (is_finite and type(has_left()) is Tracer) and has_left():
            return


def while_(test: Callable[[], Any], body: Callable[[], None], has_left: HasLeft) -> None:
    loop = _PythonLoop(lambda _: body(), lambda _: test(), has_left, MAX_ELEMENTS, body)
    loop.run(is_counted=False, has_length=False)


def _operations() -> int:
    state = capture.current()
    return 0 if state is None else state.operations


class _PythonLoop:
    """`is_due(n)` says whether trip `n` runs, if no jump has left the loop. `most` bounds them."""

    def __init__(
        self,
        trip: Callable[[Any], None],
        is_due: Callable[[Any], Any],
        has_left: HasLeft,
        most: int,
        body: Any,
    ) -> None:
        # A variable of its own, so that branches merge it and loops carry it like the user's.
        goes_on = truth(is_due(0))

        def advance(number: Any) -> None:
            nonlocal goes_on
            trip(number)
            stays = has_left is None or not_(has_left())
            goes_on = and_(stays, lambda: truth(is_due(number + 1)))

        self._trip, self._advance, self._goes_on = trip, advance, lambda: goes_on
        self._most, self._done, self.has_rolled = min(most, MAX_ELEMENTS), 0, False
        depth = len(topological_order(filter(None, [open_loop()])))
        self._key = (body.__code__, depth)

    def run(self, *, is_counted: bool, has_length: bool) -> None:
        state = capture.current()
        may_roll = state is None or self._key not in state.unrolled_loops
        prefers_rolled = state is not None and state.strategy == "rolled" and self._most > 2
        start = _LoopStart(self._advance) if may_roll and self._most > 2 else None
        began, work = _operations(), 0
        while self._goes_on() is not False and self._done < self._most:
            is_open_ended = not has_length and type(self._goes_on()) is Tracer
            is_open_ended &= self._most > UNROLLED
            trips = self._most - self._done + 1 if has_length else self._done
            is_long = work and (trips > UNROLLED or trips * work > _MOST_UNROLLED_OPERATIONS)
            if is_open_ended or (may_roll and prefers_rolled and is_long):
                if start is not None and 0 < self._done <= UNROLLED + 1 and start.restore():
                    self._done = 0
                    capture.forget_operations(began)
                if self._roll(is_counted, is_needed=is_open_ended):
                    return
                may_roll, start = False, None
            else:
                before = _operations()
                self._run_one_trip()
                work = _operations() - before
                if not work and self._done == 1 and has_length:
                    start = None

    def _run_one_trip(self) -> None:
        number = self._done
        capture.count_trip()
        branch(self._goes_on(), partial(self._advance, number), None)
        self._done += 1

    def _roll(self, is_counted: bool, *, is_needed: bool) -> bool:
        """Return whether the rest of the loop is done. Early trips that differ are run first."""
        if (state := capture.current()) is not None:
            state.has_rolled = True
        for peeled in range(_MOST_PEELED_TRIPS + 1):
            if self._goes_on() is False or self._done >= self._most:
                return True
            try:
                with watching_refusals():
                    loop, failed = self._rolled(is_counted, has_peeled=peeled > 0)
            except (NeedsTracedArrays, TooMuchWork):
                raise
            except Exception as error:
                always_raises = failures.is_deliberate(error)
                is_hopeless = peeled == _MOST_PEELED_TRIPS or isinstance(error, NeedsFixedLength)
                if is_needed and is_hopeless and not always_raises:
                    raise
                if not is_needed and (is_hopeless or always_raises):
                    break
            else:
                self.has_rolled = True
                with loop.before.spoiled_by_exceptions():
                    failures.pass_on(failed)
                return True
            self._run_one_trip()
            if always_raises:
                # Every lane that has taken that trip has raised, so none gets further.
                branch(self._goes_on(), partial(failures.fail_where, True, None), None)
                return True
        if state is not None:
            state.unrolled_loops.add(self._key)
        return False

    def _rolled(self, is_counted: bool, *, has_peeled: bool) -> tuple[RolledLoop, Any]:
        done, trips, goes_on = self._done, self._most - self._done, self._goes_on

        def from_here(step: Callable[[Any], None]) -> Callable[[Any], None]:
            return lambda number: step(number + done if done else number)

        if is_counted:
            loop = RolledLoop(from_here(self._trip), trips, None, has_peeled=has_peeled)
            return loop, loop.trace()
        advance = from_here(self._advance)
        try:
            loop = RolledLoop(advance, trips, goes_on, has_peeled=has_peeled)
            return loop, loop.trace()
        except NeedsFixedLength as need:
            if need.trips is not None:
                trip, trips = advance, need.trips
            elif trips <= _LONGEST_PADDED_LOOP:
                # Every lane takes all the trips, and those that have left do nothing in them.
                def trip(number: Any) -> None:
                    branch(goes_on(), lambda: advance(number), None)
            elif any(summary_in(items) is not None for items, _ in need.lists):
                raise
            else:
                return self._rolled_with_summaries(need.lists, is_counted, has_peeled=has_peeled)
        loop = RolledLoop(trip, trips, None, has_peeled=has_peeled)
        return loop, loop.trace()

    def _rolled_with_summaries(
        self, lists: list[tuple[list[Any], Any]], is_counted: bool, *, has_peeled: bool
    ) -> tuple[RolledLoop, Any]:
        originals = [(items, list(items)) for items, _ in lists]
        try:
            for items, blank in lists:
                if is_open(items):
                    raise unknown_length()
                items[:] = [ListSummary.of(items, blank)]
            return self._rolled(is_counted, has_peeled=has_peeled)
        except Exception:
            for items, original in originals:
                items[:] = original
            raise


class _LoopStart:
    """This lets a loop that turns out to be long start again, with none of its trips unrolled."""

    def __init__(self, advance: Callable[[Any], None]) -> None:
        self._snapshot = TraceSnapshot([advance, *effects.arrays()])
        self._block = failures.current_block()
        self._failures = {} if self._block is None else dict(self._block.failures)

    def restore(self) -> bool:
        """Return whether all that has happened since could be undone."""
        if not self._snapshot.is_complete or self._snapshot.changed_array() is not None:
            return False
        self._snapshot.undo()
        if self._block is not None:
            self._block.failures.clear()
            self._block.failures.update(self._failures)
        return True
