"""This traces a Python loop's body once, as the body of a loop in the graph.

What the body changes is found by running it. Those places then get carries, and it is run again,
until a run changes nothing that is not carried.
"""

from __future__ import annotations

import functools
import itertools
import types
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..frontend import effects, failures
from ..frontend.control_flow import OpenLoop
from ..frontend.integers import declare_bounds
from ..frontend.python_numbers import as_python
from ..frontend.tracer import Tracer, as_node, literal
from ..ir import build
from ..ir.graph import BOOL, INT32, INT64, MAX_ELEMENTS, Node, TraceError
from . import carries
from .branches import explored
from .lists import EarlierItems, NeedsArray, is_open
from .merging import LONGEST_LISTED, can_be_member, options_of
from .snapshots import UNBOUND, UNKNOWN, TraceSnapshot, are_same, contents, is_outside, put, watch
from .tables import Maybe, Table, has_gaps, table_of
from .trip_counts import counted_trips

_MOST_ATTEMPTS = 12


class NeedsPeeling(TraceError):
    def __init__(self) -> None:
        super().__init__(
            "a value changes its kind or its shape from one trip of a loop to the next"
        )


class NeedsFixedLength(TraceError):
    """The loop appends to lists, each of which comes here with an item like its own.

    `trips` is the loop's length, if traced values have no part in that.
    """

    def __init__(self, trips: int | None, lists: list[tuple[list[Any], Any]]) -> None:
        super().__init__(
            "it adds to a list in a loop whose length depends on traced values; use append, or "
            "loop over a range and break"
        )
        self.trips, self.lists = trips, lists


@dataclass(eq=False)
class _Slot:
    """This is a variable, an item or an attribute that the body assigns."""

    holder: Any
    key: Any
    start: Any
    pattern: Any


@dataclass(eq=False)
class _GrowingList:
    """The body appends `growth` items. With a `dtype` it also reads or sets them, in one array."""

    items: list[Any]
    start: list[Any]
    growth: int = 0
    dtype: np.dtype | None = None
    is_python: bool = True
    has_gaps: bool = False


class RolledLoop:
    """`trip` runs the body with the trip's number. In a masked loop, `goes_on()` is read after it.

    `trips` is the loop's length, or in a masked loop a bound on it.
    """

    def __init__(
        self,
        trip: Callable[[Tracer], None],
        trips: int,
        goes_on: Callable[[], Any] | None,
        *,
        has_peeled: bool,
    ) -> None:
        self._trip, self._trips, self._goes_on = trip, trips, goes_on
        self._has_peeled = has_peeled
        self.before = TraceSnapshot([trip, goes_on, *effects.arrays()])
        self._slots: dict[tuple[int, Any], _Slot] = {}
        self._lists: dict[int, _GrowingList] = {}
        # The arrays that it writes to, and those that may be another name for one of those.
        self._arrays: dict[int, Tracer] = {}
        self._spoiled: dict[int, Tracer] = {}
        # The pairs of arrays that may be one: each a place in a slot, or the `id` of an old array.
        self._shared: set[tuple[Any, Any]] = set()
        # Whether the body writes into what a slot holds, and whether it appends such a thing.
        self._changes_carries = self._shares_items = False
        holders = self.before.holders.items()
        self._first_aliases = {key: a.aliases for key, (a, _) in holders if type(a) is Tracer}

    def trace(self) -> dict[failures.FailureKind, Node]:
        """Leave every variable as the loop does, and return the loop's failures."""
        if not self.before.is_complete or self._trips > MAX_ELEMENTS:
            raise TraceError("its loop uses an iterator or a random generator, or is too long")
        first = None if self._goes_on is None else self._goes_on()
        tracked = effects.current()
        loop = OpenLoop(None if tracked is None or first is None else tracked.take("loops"))
        if tracked is not None:
            tracked.loops.add(loop.counter)
        with effects.repeating() as begin_attempt:
            return self._settled(loop, first, begin_attempt)

    def _settled(
        self, loop: OpenLoop, first: Any, begin_attempt: Callable[[], None]
    ) -> dict[failures.FailureKind, Node]:
        for _ in range(_MOST_ATTEMPTS):
            begin_attempt()
            try:
                with loop.tracing_body():
                    is_settled = self._attempt(loop, first)
            except NeedsArray as need:
                if not self._carry_as_array(need):
                    raise
                is_settled = False
            finally:
                self.before.undo()
                for key, aliases in self._first_aliases.items():
                    self.before.holders[key][0].aliases = aliases
            if is_settled:
                return self._close(loop, first)
        raise NeedsPeeling

    # One run of the body

    def _attempt(self, loop: OpenLoop, first: Any) -> bool:
        """Run the body on carries, and return whether they were all that it needed."""
        self._starts = [] if first is None else [as_node(first, BOOL)]
        self._starts += self._initial()
        self._carries = [loop.carry(start) for start in self._starts]
        declare_bounds(loop.counter, 0, self._trips - 1)
        number = as_python(Tracer(build.cast(loop.counter, INT64)))
        self._install(iter(self._carries[first is not None :]), number)
        installed = {key: contents(holder) for key, (holder, _) in self.before.holders.items()}
        copies = TraceSnapshot(
            installed[id(slot.holder)][slot.key] for slot in self._slots.values()
        )
        if (tracked := effects.current()) is not None and loop.counter.attr is not None:
            is_unbounded = self._trips > MAX_ELEMENTS // 2
            tracked.on_trip(loop.counter.attr, Tracer(loop.counter), is_unbounded)
        explored(functools.partial(self._trip, number))
        self.before.check_arrays()
        self._changes_carries = any(key not in self.before.seen for key in copies.changes())
        is_changed = any(key not in self.before.seen for key in copies.changes(of_arrays=False))
        if is_changed and not self._has_peeled:
            # The list or object that the first trip would change may have other names.
            raise NeedsPeeling
        plan, slots = self._plan(), len(self._slots)
        for key, (holder, _) in self.before.holders.items():
            if not are_same(holder, installed[key], now := contents(holder)):
                self._note_change(holder, installed[key], now)
        if len(self._slots) > slots:
            # A write to an array that a slot starts with will now go to the slot's own.
            for array in self._arrays_in_slots(lambda slot: slot.start).values():
                self._arrays.pop(id(array.root), None)
        self._note_sharing()
        self._ends = [] if self._goes_on is None else [as_node(self._goes_on(), BOOL)]
        if plan != self._plan():
            return False
        self._ends += self._updated(number)
        return plan == self._plan()

    def _plan(self) -> tuple:
        slots = [(key, carries.signature(slot.pattern)) for key, slot in self._slots.items()]
        lists = [(g.growth, str(g.dtype), g.is_python, g.has_gaps) for g in self._lists.values()]
        return slots, lists, len(self._arrays), len(self._spoiled), len(self._shared)

    def _note_change(self, holder: Any, old: Any, new: Any) -> None:
        if is_outside(holder):
            raise TraceError("its loop changes a list, a dict or an object from outside the model")
        if type(holder) is Tracer:
            (self._spoiled if holder.is_spoiled else self._arrays)[id(holder)] = holder
        elif type(holder) is list and (id(holder) in self._lists or len(old) != len(new)):
            if len(new) < len(old) or not are_same(holder, old, new[: len(old)]):
                raise TraceError("its loop takes items from a list, or both appends and assigns")
            start = self.before.holders[id(holder)][1]
            growing = self._lists.setdefault(id(holder), _GrowingList(holder, start))
            growing.growth = len(new) - len(old)
            growing.has_gaps |= has_gaps(new)
        elif isinstance(old, dict) and list(old) != list(new):
            raise NeedsPeeling
        elif isinstance(old, dict) or (len(old) == len(new) and not isinstance(holder, set)):
            keys = [
                k
                for k in (old if isinstance(old, dict) else range(len(old)))
                if old[k] is not new[k]
            ]
            if type(holder) is list and len(keys) > LONGEST_LISTED:
                raise NeedsArray(holder)
            for key in keys:
                self._note_assignment(holder, key, old[key], new[key])
        else:
            kind = type(holder).__name__
            raise TraceError(f"its loop changes the size of a {kind}; use a list or an array")

    def _note_assignment(self, holder: Any, key: Any, old: Any, new: Any) -> None:
        pattern = carries.widened(old, new, self.before)
        options = [option for option, _ in options_of(pattern)]
        kinds = sum(option is not UNBOUND and option is not UNKNOWN for option in options)
        is_allowed = len(options) == 1 or (isinstance(key, str) and can_be_member(pattern))
        if type(holder) is not types.CellType and not (kinds and is_allowed):
            raise NeedsPeeling
        if kinds > 1 and not self._has_peeled:
            raise NeedsPeeling
        start = carries.carriable(self.before.holders[id(holder)][1][key], self.before)
        self._slots.setdefault((id(holder), key), _Slot(holder, key, start, None)).pattern = pattern

    def _carry_as_array(self, need: NeedsArray) -> bool:
        """Return whether the list is one that this loop can hold as an array from now on."""
        if id(need.items) not in self.before.holders:
            return False
        start = self.before.holders[id(need.items)][1]
        if is_open(start):
            return False
        if not start or has_gaps(start) or (column := table_of(start).column) is None:
            raise NeedsPeeling
        growing = self._lists.setdefault(id(need.items), _GrowingList(need.items, start))
        growing.dtype = need.dtype or column.dtype
        growing.is_python &= table_of(start).is_python
        self._slots = {k: slot for k, slot in self._slots.items() if slot.holder is not need.items}
        return True

    def _value_in(self, slot: _Slot) -> Any:
        return carries.carriable(contents(slot.holder)[slot.key], self.before)

    def _arrays_in_slots(self, value_of: Callable[[_Slot], Any]) -> dict[Any, Tracer]:
        return {
            (key, place): array
            for key, slot in self._slots.items()
            for place, array in enumerate(carries.arrays_in(value_of(slot), slot.pattern))
            if array is not None
        }

    def _note_sharing(self) -> None:
        self._share(self._arrays_in_slots(lambda slot: slot.start), self._first_aliases)
        self._share(self._arrays_in_slots(self._value_in), {})

    def _share(self, arrays: dict[Any, Tracer], aliases: dict[int, tuple]) -> None:
        """Two arrays that may each be the same old one are not thereby one, as after a swap."""
        old, roots, others = self.before.holders, {}, {}
        for place, array in arrays.items():
            roots[place] = root = id(array.root)
            others[place] = set(map(id, aliases.get(root, array.root.aliases)))
            self._shared |= {(place, key) for key in (root, *others[place]) if key in old}
        for a, b in itertools.combinations(arrays, 2):
            is_direct = roots[a] in (roots[b], *others[b]) or roots[b] in others[a]
            if is_direct or (others[a] & others[b]) - old.keys():
                self._shared.add((a, b))

    # Carries

    def _initial(self) -> Iterator[Node]:
        for slot in self._slots.values():
            yield from carries.flattened(slot.pattern, slot.start)
        yield from (array.node for array in self._arrays.values())
        for growing in self._lists.values():
            if growing.dtype is not None:
                known = as_node(growing.start, growing.dtype)
                shape = (self._capacity(growing), *known.shape[1:])
                yield build.update(
                    "set_distinct", build.empty(shape, known.dtype), build.iota(known.shape), known
                )

    def _capacity(self, growing: _GrowingList) -> int:
        return len(growing.start) + (0 if self._goes_on else growing.growth * self._trips)

    def _install(self, nodes: Iterator[Node], number: Tracer | None) -> None:
        """Put these nodes in the places that are carried: for a trip, or else after the last."""
        for slot in self._slots.values():
            held = contents(slot.holder)
            held[slot.key] = carries.rebuilt(slot.pattern, nodes)
            if number is None and self._runs_once:
                held[slot.key] = carries.narrowed(held[slot.key], self._last[slot])
            put(slot.holder, held)
        for array in self._arrays.values():
            array.reset(next(nodes))
        for array in self._spoiled.values():
            array.spoil()
        arrays: dict[Any, Any] = {key: holder for key, (holder, _) in self.before.holders.items()}
        arrays |= self._arrays_in_slots(self._value_in)
        for first, second in self._shared:
            if first in arrays and type(arrays.get(second)) is Tracer:
                arrays[first].may_be(arrays[second], is_transitive=False)
        for growing in self._lists.values():
            values = None if growing.dtype is None else next(nodes)
            if number is not None:
                growing.items[:] = [self._earlier_items(growing, values, number)]
            elif values is not None:
                table = Table(values, growing.is_python and values.ndim == 1)
                growing.items[:] = table.rows(self._capacity(growing))

    def _earlier_items(
        self, growing: _GrowingList, values: Node | None, number: Any
    ) -> EarlierItems:
        count: Any = len(growing.start)
        if growing.has_gaps or has_gaps(growing.start) or is_open(growing.start):
            count = None
        elif growing.growth:
            count = number * growing.growth + count
        return EarlierItems(count, None if values is None else Tracer(values), growing.is_python)

    def _updated(self, number: Tracer) -> list[Node]:
        """Return the carries' next values, and note the tables of what the trip has appended."""
        self._last = {slot: self._value_in(slot) for slot in self._slots.values()}
        ends = [
            n for slot, last in self._last.items() for n in carries.flattened(slot.pattern, last)
        ]
        ends += [array.node for array in self._arrays.values()]
        self._appended: dict[_GrowingList, Table] = {}
        for growing in self._lists.values():
            earlier, *recent = growing.items
            self._check_stay_unchanged(recent)
            growing.growth = len(recent)
            if growing.dtype is not None:
                for place, value in enumerate(recent):
                    earlier.store(growing.items, earlier.count + place, value)
                growing.is_python &= earlier.stores_python
                ends.append(earlier.values.node)
            elif recent:
                self._appended[growing] = table_of(recent)
        return ends

    def _check_stay_unchanged(self, appended: list[Any]) -> None:
        """A list would show what later trips do to its items, and a stack of copies would not."""
        held = TraceSnapshot(appended).holders.keys()
        is_carried = not held.isdisjoint(TraceSnapshot(self._last.values()).holders)
        self._shares_items |= is_carried
        changed = (*self._arrays, *(holder for holder, _ in self._slots))
        if not held.isdisjoint(changed) or (is_carried and self._changes_carries):
            raise TraceError("it appends an array that it goes on changing; append a copy")

    def _blank_item(self, growing: _GrowingList) -> Any:
        table = self._appended.get(growing) or table_of(growing.start)
        table = table.members[0] if table.kind is Maybe else table
        zeros = table.mapped(lambda c: build.broadcast(build.literal(0, c.dtype), c.shape))
        return zeros.rows(1)[0]

    def _close(self, loop: OpenLoop, first: Any) -> dict[failures.FailureKind, Node]:
        is_masked = first is not None
        if is_masked and any(growing.growth for growing in self._lists.values()):
            lists = [(g.items, self._blank_item(g)) for g in self._lists.values() if g.growth]
            raise NeedsFixedLength(counted_trips(self._carries, self._starts, self._ends), lists)
        stacked = [column for table in self._appended.values() for column in table.columns]
        trips = None if is_masked else literal(self._trips, INT32)
        results, failed = loop.close(trips, self._starts, self._ends, stacked)
        self._runs_once = first is None or first is True
        nodes = iter(results[is_masked:])
        self._install(nodes, None)
        if self._shares_items:
            watch([self._value_in(slot) for slot in self._slots.values()])
        for growing, table in self._appended.items():
            whole = table.mapped(lambda c: build.reshape(next(nodes), (-1, *c.shape[1:])))
            growing.items.extend(whole.rows(self._trips * growing.growth))
        return failed
