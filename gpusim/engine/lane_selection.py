"""Lanes are chosen and copied on the device, as splitting needs. A kernel only reads other lanes.

The lanes are in groups of one size, side by side. A kernel with a lane for each group writes the
running totals of its members' weights. Another then finds a member by its rank, by bisection.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .. import compiler
from ..backends.protocol import LaneArray
from ..compiler import INT32, INT64, Array, Tree, routine
from .context import RunContext
from .host_calls import compile_routine
from .layout import LaneLayout, LaneTable
from .trace_cache import traced_once

_TOTALS = "running_totals"
_SIZES: dict[str, np.ndarray] = {
    "groups": np.zeros((), INT64),
    "size": np.zeros((), INT64),
    "halvings": np.zeros((), INT32),
}


# A back end with fewer lanes than this gives each of them so many columns of long work in turn.
_FEW_LANES, _TURNS = 1024, 16


def _unbroken_table(context: RunContext, layout: LaneLayout, lanes: int) -> LaneTable:
    """Return a table with no gaps between its rows, which can therefore be reshaped."""
    empty = context.backend.empty
    arrays = {
        kind: empty(1, rows * lanes, kind).reshape(rows, lanes)
        for kind, rows in layout.rows.items()
    }
    return LaneTable(layout, context.backend, arrays, lanes)


class TableKernel:
    """This computes a table in one short launch. `function` may load any column of other tables."""

    def __init__(
        self,
        name: str,
        context: RunContext,
        function: Callable[[Array, dict[str, Array]], Tree],
        examples: Mapping[str, np.ndarray],
        like: LaneLayout | None = None,
    ) -> None:
        """`function` gets the lane, and parameters like the examples and those of `LaneGroups`.

        With `like`, its results are cast to that layout, so that one kernel can read either table.
        """
        parameters = routine.parameters_like({**_SIZES, **examples})

        def trace() -> tuple[routine.Routine, LaneLayout]:
            result = compiler.map_leaves(compiler.as_tracer, function(routine.lane(), parameters))
            layout = like or LaneLayout(result)
            return routine.Routine(name, layout.stores("out", result)), layout

        traced, self.layout = traced_once(trace)
        self._context, self._kernel = context, compile_routine(context, traced)

    def __call__(
        self, lanes: int, arrays: Mapping[str, LaneArray], parameters: Mapping[str, Any]
    ) -> LaneTable:
        table = _unbroken_table(self._context, self.layout, lanes)
        self._kernel.launch(lanes, {**arrays, **table.bind("out")}, parameters)
        return table


class ColumnMap:
    """This does long work on each column of a `TableKernel`'s table, in launches of any size.

    Where a lane takes several columns in turn, a loop with `round_trips` never waits for others.
    """

    def __init__(
        self,
        name: str,
        context: RunContext,
        function: Callable[[Array, Tree, dict[str, Array]], Tree],
        source: LaneLayout,
        examples: Mapping[str, np.ndarray],
    ) -> None:
        """`function` gets a column's number, its values and the parameters."""
        parameters = routine.parameters_like({**_SIZES, **examples})
        is_narrow = 1 < context.busy_lanes < _FEW_LANES
        self._turns = turns = _TURNS if is_narrow else 1

        def trace() -> tuple[routine.Routine, LaneLayout]:
            lane = routine.lane() + routine.parameter("first_lane", (), INT64)
            lanes = routine.parameter("lanes", (), INT64)
            blanks = compiler.map_leaves(
                lambda f: np.empty((*f.shape, turns), f.dtype), source.fields
            )
            loaded = compiler.map_leaves(
                lambda x: np.moveaxis(x, -1, 0), LaneLayout(blanks).load("in")
            )

            def take_turn(turn: Any, _: None) -> tuple[None, Tree]:
                own = compiler.map_leaves(lambda x: compiler.rows_at(x, turn, x.dtype), loaded)
                return None, compiler.map_leaves(
                    compiler.as_tracer, function(turn * lanes + lane, own, parameters)
                )

            if turns == 1:
                stacks = compiler.map_leaves(lambda x: x[None], take_turn(0, None)[1])
            else:
                stacks = compiler.stacking_loop(compiler.literal(turns, INT32), take_turn, None)[1]
            stacks = compiler.map_leaves(lambda x: np.moveaxis(x, 0, -1), stacks)
            layout = LaneLayout(compiler.map_leaves(lambda x: x[..., 0], stacks))
            return routine.Routine(name, LaneLayout(stacks).stores("out", stacks)), layout

        traced, self.layout = traced_once(trace)
        self._context, self._kernel = context, compile_routine(context, traced)
        self._source, self._sizer = source, context.launch_sizer()

    def __call__(self, source: LaneTable, parameters: Mapping[str, Any]) -> LaneTable:
        """Return the results. The columns must be a multiple of 16. Ctrl-C raises an exception."""
        assert source.layout.fields == self._source.fields
        table, lanes = (
            _unbroken_table(self._context, self.layout, source.lanes),
            source.lanes // self._turns,
        )
        given, results = (
            replace(
                each, arrays={kind: array.reshape(-1, lanes) for kind, array in each.arrays.items()}
            )
            for each in (source, table)
        )
        for part in self._sizer.lane_ranges(lanes, pauses=True):
            arrays = given.bind("in", part.start) | results.bind("out", part.start)
            self._kernel.launch(
                len(part), arrays, {**parameters, "first_lane": part.start, "lanes": lanes}
            )
        if self._context.interrupted:
            raise KeyboardInterrupt
        return table


class LaneGroups:
    """This holds the running totals of so many groups of one size."""

    def __init__(self, context: RunContext, groups: int, size: int) -> None:
        self.lanes, self.groups = groups * size, groups
        self.parameters = {"groups": groups, "size": size, "halvings": (size - 1).bit_length()}
        flat = context.backend.empty(1, self.lanes, INT32)
        # These are for the kernel that writes the totals, and for the one that reads them.
        self.written, self.read = {_TOTALS: flat.reshape(size, groups)}, {_TOTALS: flat}


def weighed(
    group: Array,
    sizes: Mapping[str, Array],
    include: Callable[[Array, Tree], tuple[Array, Tree]],
    others: Tree,
) -> tuple[Array, Tree]:
    """Write a group's running totals, and return the last of them and any `others`.

    `include` takes a member's column and the others to its whole weight and the new others.
    """

    def body(member: Array, state: tuple[Array, Tree]) -> tuple[Tree, Any]:
        weight, rest = include(group * sizes["size"] + member, state[1])
        total = state[0] + weight.astype(INT32)
        return (total, rest), routine.loop_record(_TOTALS, member.astype(INT32), total)

    return compiler.stacking_loop(sizes["size"], body, (np.zeros((), INT32), others))[0]


def column_at(group: Array, rank: Array, sizes: Mapping[str, Array]) -> Array:
    """Return the column of the group's first member whose running total is above `rank`."""

    def halve(trip: Array, passed: Array) -> Array:
        further = passed + (1 << (sizes["halvings"] - 1 - trip).astype(INT64))
        place = (np.minimum(further, sizes["size"]) - 1) * sizes["groups"] + group
        return np.where(routine.load(_TOTALS, 0, (), INT32, place) <= rank, further, passed)

    member = compiler.counted_loop(sizes["halvings"], halve, np.zeros((), INT64))
    return group * sizes["size"] + np.minimum(member, sizes["size"] - 1)
