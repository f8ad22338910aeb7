"""The stepper advances every lane's state through its steps, in short launches."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import compiler
from ..backends.protocol import Arrival, DeviceOutOfMemory
from ..compiler import BOOL, INT32, INT64, Array, LoopRecord, Tree, routine
from ..compiler.frontend.tracer import as_node
from .context import RunContext
from .executor import LocalExecutor
from .host_calls import calls_python, compile_routine
from .layout import DrawBuffer, LaneLayout, LaneTable
from .trace_cache import traced_once

MOST_STEPS_PER_LAUNCH = 2**30
# A warp, and a whole number of vectors.
_SHARD_UNIT = 32


class StepIndex(NamedTuple):
    lane: Array
    step: Array
    # Whether this step's record is one that thinning keeps.
    is_kept: Array


# From (state, tick, parameters) to the next state and what to record, or None.
Step = Callable[[Tree, StepIndex, dict[str, Array]], tuple[Tree, Array | None]]


class _StepSpan(NamedTuple):
    """These are the steps of an `advance` as far as this part goes, of which some are done."""

    steps: range
    done: int
    parameters: Mapping[str, Any]
    thin: int


def _stepping_routine(
    name: str,
    layout: LaneLayout,
    lanes: int | None,
    parameters: dict[str, Array],
    step: Step,
    restart: Callable[[Tree], Tree],
    *,
    is_looped: bool,
) -> routine.Routine:
    lane = routine.lane() + routine.parameter("first_lane", (), INT64)
    first_step = routine.parameter("first_step", (), INT64)
    restarting = routine.parameter("restarting", (), BOOL)

    phase, thin = (routine.parameter(key, (), INT32) for key in ("phase", "thin"))

    def body(trip: Array, state: Tree) -> tuple[Tree, LoopRecord | None]:
        # Each step writes over its group's entry, so the last of the group is what remains.
        since = phase + trip.astype(INT32)
        entry = compiler.quotient(since, thin)
        step_index = StepIndex(lane, first_step + trip, since - entry * thin == thin - 1)
        state, value = step(state, step_index, parameters)
        kept = None if value is None else LoopRecord("records", as_node(entry), as_node(value))
        return state, kept

    def begin(old: Array, new: Array) -> Array:
        return old if new is old else np.where(restarting, np.full_like(old, new), old)

    loaded = layout.load("state")
    start = compiler.map_leaves(begin, loaded, restart(loaded))
    stores = []
    if is_looped:
        final, _ = compiler.stacking_loop(routine.parameter("steps", (), INT32), body, start)
    else:
        final, record = body(compiler.as_tracer(0), start)
        stores = [] if record is None else [routine.Store(record.array, 0, record.value)]
    return routine.Routine(name, layout.stores("next", final) + stores, lanes)


class Stepper:
    """A stepper holds the lanes' state, and the kernel that advances it.

    Lane and step numbers are absolute, and the state is all that passes from launch to launch. So
    the work can be cut anywhere, in either direction, without changing a bit of the result.
    """

    def __init__(
        self,
        name: str,
        context: RunContext,
        example: Tree,
        parameters: Mapping[str, Any],
        step: Step,
        restart: Callable[[Tree], Tree] = lambda state: state,
        *,
        lanes: int | None = None,
        is_long: bool | None = None,
    ) -> None:
        """`example` and `parameters` give shapes and types. `restart` begins each `advance`.

        `lanes` is as for `Routine`, and `is_long` as for `RunContext.executor_for`.
        """
        self._context, self.layout = context, LaneLayout(example)
        inputs = routine.parameters_like(parameters)
        trace = partial(_stepping_routine, name, self.layout, lanes, inputs, step, restart)
        traced = traced_once(partial(trace, is_looped=True))
        self._most_steps = MOST_STEPS_PER_LAUNCH
        if calls_python(traced):
            traced = trace(is_looped=False)
            self._most_steps = 1
        self._kernel = compile_routine(context, traced)
        self._prepare()
        self._executor = context.executor_for(self, is_long=is_long)

    def _prepare(self) -> None:
        self.sizer, self._first_lane = self._context.launch_sizer(), 0
        self._nowhere = self._context.backend.empty(1, 1, self._context.dtype)[:, :0]
        self._no_records = DrawBuffer(0, 0, self._context.dtype)
        # The steps that the present `advance` has taken.
        self.taken = 0

    def __getstate__(self) -> dict[str, Any]:
        kept = ("_context", "layout", "_kernel", "_most_steps")
        return {name: getattr(self, name) for name in kept} | {"_executor": LocalExecutor()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._prepare()

    def start(self, lanes: int, values: Tree = None, taken: int = 0) -> None:
        """Make room for the lanes. Without `values`, `restart` must supply the whole state.

        With `taken`, the next `advance` must be the one that was under way, and goes on from there.
        """
        backend = self._context.backend
        self.taken = taken
        self._spare = self.layout.empty(backend, lanes)
        if values is None:
            self.state = self.layout.empty(backend, lanes)
        else:
            self.state = self.layout.upload(backend, values, lanes)

    def advance(
        self,
        steps: range,
        parameters: Mapping[str, Any],
        *,
        lanes: int | None = None,
        records: DrawBuffer | None = None,
        thin: int = 1,
    ) -> int:
        """Take these steps in the first `lanes` lanes, and return how many all of them took.

        That is fewer than asked only after Ctrl-C. `records` gets every `thin`-th step's record.
        """
        lanes = self.state.lanes if lanes is None else lanes
        records = records or self._no_records
        while (done := self.taken) < len(steps):
            remote_work = self._executor.remote_work((len(steps) - done) * lanes)
            most = min(len(steps) if remote_work else self._most_steps, thin * records.most_at_once)
            timely = (remote_work or self.sizer.work) // lanes
            count = min(len(steps) - done, max(1, timely), most)
            room = records.room(-(-(done + count) // thin) - done // thin)
            part = _StepSpan(steps[: done + count], done, parameters, thin)
            take = self._advance_shards if remote_work else self._launch
            has_ended, arrival = take(lanes, part, room, records)
            if not has_ended:
                break
            records.keep((done + count) // thin - done // thin, arrival)
            self.taken += count
        self.taken = 0
        return done

    def _launch(
        self, lanes: int, part: _StepSpan, room: np.ndarray, records: DrawBuffer
    ) -> tuple[bool, Arrival | None]:
        """Return whether every lane took the steps, and what will bring their records to `room`.

        The new state replaces the old only once every lane has it.
        """
        backend, reached, steps = self._context.backend, 0, len(part.steps) - part.done
        timing = {"first_step": part.steps[part.done], "steps": steps, "restarting": part.done == 0}
        timing |= {"phase": part.done % part.thin, "thin": part.thin}
        host = room.reshape(-1, room.shape[-1]) if room.size else None
        try:
            staged = self._nowhere if host is None else backend.stage(host)
            for some in self.sizer.lane_ranges(lanes, steps, pauses=True):
                arrays = self.state.bind("state", some.start) | self._spare.bind("next", some.start)
                arrays["records"] = staged[:, some.start :]
                first = {"first_lane": self._first_lane + some.start}
                self._kernel.launch(len(some), arrays, {**part.parameters, **timing, **first})
                # The last launch's records arrive while this one runs.
                records.settle()
                self._context.monitor.advance(len(some) * steps)
                reached = some.stop
        except DeviceOutOfMemory:
            # Nothing has changed since the last pause, so the work is fit to be saved.
            self._context.phases.save_now()
            raise
        if reached < lanes:
            return False, None
        self.state, self._spare = self._spare, self.state
        return True, None if host is None else backend.deliver(staged, host)

    def _advance_shards(
        self, lanes: int, part: _StepSpan, room: np.ndarray, records: DrawBuffer
    ) -> tuple[bool, None]:
        """Do as `_launch` does, on workers. The state stays here, so a lost worker takes none."""
        records.settle()
        hosts = self.state.on_host()

        def arguments(shard: range) -> tuple:
            at = slice(shard.start, shard.stop)
            own = {dtype: array[:, at] for dtype, array in hosts.items()}
            return shard.start, own, part, room[..., at].shape

        work = lanes * (len(part.steps) - part.done)
        outputs = self._executor.map_shards(
            self._advance_shard, lanes, arguments, work, _SHARD_UNIT
        )
        for shard, (arrays, entries) in outputs.items():
            at = slice(shard.start, shard.stop)
            room[: len(entries), :, at] = entries[: len(room)]
            for dtype, array in arrays.items():
                hosts[dtype][:, at] = array
        if outputs:
            self.state = LaneTable.from_host(self.layout, self._context.backend, hosts)
        return bool(outputs), None

    def _advance_shard(
        self, first_lane: int, hosts: dict, part: _StepSpan, room: tuple[int, int, int]
    ) -> tuple[dict, np.ndarray]:
        """Return the new state of a worker's lanes, and their finished entries."""
        self.state = LaneTable.from_host(self.layout, self._context.backend, hosts)
        self._spare = self.layout.empty(self._context.backend, self.state.lanes)
        self._first_lane, self.taken = first_lane, part.done
        records = DrawBuffer(*room[1:], self._context.dtype)
        records.reserve(room[0])
        self.advance(part.steps, part.parameters, records=records, thin=part.thin)
        return self.state.on_host(), records.whole()
