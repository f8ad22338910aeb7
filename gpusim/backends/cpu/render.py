"""A lowered routine becomes LLVM IR, in which each scalar is a vector of neighbouring lanes."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...compiler.ir.graph import BOOL, FLOAT64, INT32, INT64, UINT32, Loop, Node
from ...compiler.ir.routine import Routine
from ...compiler.lowering.lower import Lowered, lower
from ...compiler.lowering.scalar import Buffer, ScalarCall, Scope, Value, Write
from ..protocol import layout
from . import ir, operations
from .ir import BYTE, Extension, Function, IrModule, Operand

ALIGNMENT = 64
_MOST_INLINED, _LONG_LOOP = 48, 64
_WIDENING_CASTS = ((UINT32, FLOAT64), (UINT32, INT64))


def may_never_end(routine: Routine) -> bool:
    """Return whether it has a loop of unknown length, or calls code that may have one."""
    return any(
        node.op == "linked_call" or (node.op == "loop" and Loop.of(node).trips is None)
        for node in routine.nodes
    )


def render(
    routine: Routine, width: int, extension: Extension, blocked: Collection[Node] = ()
) -> str:
    """Return a module with two functions.

    `scratch_bytes()` is the memory that each thread must bring. `run(lanes, share, arguments,
    arrays, scratch, next_lane)` takes `share` lanes at a time from the counter `next_lane`, until
    none are left, so any number of threads may call it together.

    If the routine `may_never_end`, the scratch memory begins with two words. Setting the first
    makes the thread give up its work, and it leaves in the second the lane that it was busy with.
    """
    casts = {(node.inputs[0].dtype, node.dtype) for node in routine.nodes if node.op == "cast"}
    module = IrModule(extension, widens_words=not casts.isdisjoint(_WIDENING_CASTS))
    scratch_bytes = _LlvmRenderer(module, routine, lower(routine, blocked=blocked), width).render()
    Function(module, "scratch_bytes", "i64 @scratch_bytes()").do(f"ret i64 {scratch_bytes}")
    with taking_shares(module) as (run, start, count), run.count(count, width) as offset:
        passed = [(start + offset).name, "%lanes", "%arguments", "%arrays", "%scratch"]
        run.call("run_vector", "void", passed, ["i64", "i64", "ptr", "ptr", "ptr"])
    return module.text()


@contextmanager
def taking_shares(module: IrModule) -> Iterator[tuple[Function, Operand, Operand]]:
    """Write `run` around the caller's code, which gets each share's first lane and its count."""
    signature = "i64 %lanes, i64 %share, ptr %arguments, ptr %arrays, ptr %scratch, ptr %next_lane"
    run = Function(module, "run", f"void @run({signature})")
    lanes, share = (Operand(run, name, INT64, 1) for name in ("%lanes", "%share"))
    with run.loop() as done:
        start = run.value("atomicrmw add ptr %next_lane, i64 %share monotonic", INT64)
        run.leave_unless(start < lanes, done)
        yield run, start, ir.intrinsic("smin", share, lanes - start)
    run.do("ret void")


def _in_memory(dtype: np.dtype) -> np.dtype:
    return BYTE if dtype == BOOL else dtype


def _inlined(body: Scope) -> set[Value]:
    """Return the long operations to inline: all of a few, or else those in long loops."""
    scopes = sorted([body, *body.loops()], key=lambda scope: -scope.repeats)
    long = [value for scope in scopes for value in scope.values if operations.is_long(value.op)]
    if len(long) <= _MOST_INLINED:
        return set(long)
    return {value for value in long[:_MOST_INLINED] if value.scope.repeats >= _LONG_LOOP}


class _LlvmRenderer:
    def __init__(self, module: IrModule, routine: Routine, lowered: Lowered, width: int) -> None:
        self._routine, self._lowered, self._width = routine, lowered, width
        pointers = ", ".join(f"ptr noalias %{name}" for name in ("arguments", "arrays", "scratch"))
        signature = f"internal void @run_vector(i64 %first, i64 %lanes, {pointers}) noinline"
        self._function = Function(module, "run_vector", signature)
        self._offsets, _ = layout(routine.arguments)
        self._operands: dict[Value, Any] = {}
        self._scratch_bytes = ALIGNMENT * may_never_end(routine)
        self._buffers: dict[Buffer, str] = {}
        self._arrays: dict[str, tuple[str, Operand, Operand]] = {}
        # Where each array begins, its pitch and its last column, for a read from any column.
        self._wholes: dict[str, tuple[str, Operand, Operand]] = {}
        self._inlined = _inlined(self._lowered.body)
        self._first = Operand(self._function, "%first", INT64, 1)
        self._lane = self._first + self._function.lane_numbers(INT64, width)
        self._live = self._lane < Operand(self._function, "%lanes", INT64, 1)

    def render(self) -> int:
        self._place_buffers()
        self._open_arrays()
        self._render_statements(self._lowered.body)
        self._function.do("ret void")
        return self._scratch_bytes

    def _reserve(self, size: int) -> str:
        start = self._scratch_bytes
        self._scratch_bytes += -(-size // ALIGNMENT) * ALIGNMENT
        return self._function.offset("%scratch", "i8", start)

    def _place_buffers(self) -> None:
        """Buffers that cannot become registers go in scratch memory: a thread's stack is small."""
        for buffer in self._lowered.buffers:
            if buffer.has_variable_position:
                size = buffer.size * buffer.dtype.itemsize * self._width
                self._buffers[buffer] = self._reserve(size)
            else:
                vector = ir.type_name(_in_memory(buffer.dtype), self._width)
                self._buffers[buffer] = self._function.allocate(vector, buffer.size)

    def _open_arrays(self) -> None:
        function = self._function
        nowhere = function.allocate("double", self._width)
        for position, (name, dtype) in enumerate(self._routine.arrays.items()):
            words = [function.offset("%arrays", "i64", 3 * position + word) for word in range(3)]
            base = function.assign(f"load ptr, ptr {words[0]}")
            pitch, columns = (function.load(word, INT64) for word in words[1:])
            self._wholes[name] = (base, pitch, columns - 1)
            start = function.offset(base, ir.type_name(_in_memory(dtype)), self._first)
            # A store that is masked off entirely is still slow if its page is not in memory.
            is_reached = self._first < columns
            start = function.assign(f"select {is_reached}, ptr {start}, ptr {nowhere}")
            pitch = ir.select(is_reached, pitch, 0)
            self._arrays[name] = (start, pitch, self._live & (self._lane < columns))

    def _render_statements(self, scope: Scope) -> None:
        for statement in scope.statements:
            if isinstance(statement, Scope):
                self._render_loop(statement)
            elif isinstance(statement, ScalarCall):
                self._call(statement)
            elif isinstance(statement, Write):
                self._write(statement)
            elif not statement.is_fixed_argument:
                self._operands[statement] = self._compute(statement)

    def _render_loop(self, loop: Scope) -> None:
        function = self._function
        assert loop.counter is not None
        if loop.trips is not None:
            with function.count(self._operand(loop.trips).first_lane()) as counter:
                self._operands[loop.counter] = counter
                self._render_statements(loop)
        else:
            assert loop.active is not None
            trips = function.allocate("i32")
            function.store(function.number(0, INT32), trips)
            with function.loop() as done:
                active = function.load(self._buffers[loop.active], BYTE, self._width)
                function.leave_unless(active.differs(0).any(), done)
                with self._stopping_if_asked() as note_lane:
                    lanes = ir.select(active.differs(0), self._lane, -1)
                    largest = f"llvm.vector.reduce.smax.{ir.type_suffix(INT64, self._width)}"
                    found = function.call(largest, "i64", [lanes.name], [lanes.type])
                    note_lane(Operand(function, found, INT64, 1))
                self._operands[loop.counter] = counter = function.load(trips, INT32)
                function.store(counter + 1, trips)
                self._render_statements(loop)

    @contextmanager
    def _stopping_if_asked(self) -> Iterator[Callable[[Operand], None]]:
        """Open the code that leaves the kernel, which must say in which lane it does so."""
        function = self._function
        is_asked = function.value("load volatile i64, ptr %scratch, align 8", INT64).differs(0)
        with function.when(is_asked):
            place = function.offset("%scratch", "i64", 1)
            earlier = function.load(place, INT64)
            # The thread's later vectors are stopped too, and were never stuck.
            yield lambda lane: function.store(ir.select(earlier < 0, lane, earlier), place)
            function.leave()

    def _operand(self, value: Value) -> Any:
        if value.op == "literal":
            return self._function.number(value.attr, value.dtype)
        return self._read(value) if value.is_fixed_argument else self._operands[value]

    def _compute(self, value: Value) -> operations.Result:
        if value.op in ("lane", "live"):
            return self._lane if value.op == "lane" else self._live
        if value.op == "read":
            return self._read(value)
        operands = [self._operand(source) for source in value.inputs]
        if value.op == "pick":
            return operands[0][value.attr]
        is_called = operations.is_long(value.op) and value not in self._inlined
        emit = operations.emit_call if is_called else operations.emit
        result = emit(value.op, operands, value.dtype, self._width)
        if value.varying:
            return result
        if isinstance(result, tuple):
            return tuple(each.first_lane() for each in result)
        return result.first_lane()

    def _read(self, value: Value) -> Operand:
        function, memory, width = self._function, value.attr, self._width
        at, dtype = self._operand(value.inputs[0]), _in_memory(value.dtype)
        if len(value.inputs) > 1:
            base, pitch, last = self._wholes[memory]
            column = self._operand(value.inputs[1]).widen(width)
            column = ir.select(column < 0, 0, ir.select(last < column, last, column))
            loaded = self._gather(base, at.astype(INT64) * pitch + column, dtype)
        elif isinstance(memory, str):
            start, pitch, mask = self._arrays[memory]
            if at.width > 1:
                places = at.astype(INT64) * pitch + function.lane_numbers(INT64, width)
                loaded = self._gather(start, places, dtype, mask)
            else:
                loaded = ir.load(*self._row_of_array(memory, at, dtype), dtype)
        elif isinstance(memory, Node):
            base = function.offset("%arguments", "i8", self._offsets[memory])
            if at.width > 1:
                loaded = self._gather(base, at, dtype)
            else:
                loaded = function.load(function.offset(base, ir.type_name(dtype), at), dtype)
        elif at.width > 1:
            loaded = self._gather(self._buffers[memory], self._places(at), dtype)
        else:
            loaded = function.load(self._row_of_buffer(memory, at), dtype, width)
        return loaded.differs(0) if value.dtype == BOOL else loaded

    def _write(self, write: Write) -> None:
        at, dtype = self._operand(write.position), _in_memory(write.value.dtype)
        value = self._operand(write.value).astype(dtype).widen(self._width)
        if isinstance(write.memory, Buffer) and at.width > 1:
            pointers = self._function.offset(
                self._buffers[write.memory], ir.type_name(dtype), self._places(at)
            )
            everywhere = self._function.number(True, BOOL, self._width)
            ir.scatter(value, pointers, everywhere)
            return
        if isinstance(write.memory, Buffer):
            self._function.store(value, self._row_of_buffer(write.memory, at))
            return
        ir.store(value, *self._row_of_array(write.memory, at, dtype))

    def _call(self, call: ScalarCall) -> None:
        """Call lane by lane, through memory in which a lane's elements lie side by side."""
        function, width = self._function, self._width
        point, result = (self._reserve(8 * buffer.size) for buffer in (call.point, call.result))
        data = call.node.inputs[2:]
        address, *others = (function.offset("%arguments", "i8", self._offsets[n]) for n in data)
        flags = function.allocate("i8", width)
        function.store(self._operand(call.is_needed).astype(BYTE).widen(width), flags)
        with (
            function.count(function.number(width, INT64)) as lane,
            function.when(function.load(function.offset(flags, "i8", lane), BYTE).differs(0)),
        ):
            self._copy_lane(call.point, lane, point, outward=True)
            # A function that fails leaves this as it is.
            self._copy_lane(call.result, lane, result, outward=True)
            listed = ", ".join(f"ptr {pointer}" for pointer in (point, result, *others))
            compiled = function.assign(f"load ptr, ptr {address}")
            with function.when(function.value(f"call i32 {compiled}({listed})", INT32).differs(0)):
                # It may have written to its point before it failed.
                self._copy_lane(call.point, lane, point, outward=True)
                plain = function.assign(f"load ptr, ptr {function.offset(address, 'i64', 1)}")
                function.assign(f"call i32 {plain}(ptr {point}, ptr {result})")
                with self._stopping_if_asked() as note_lane:
                    note_lane(self._first + lane)
            self._copy_lane(call.result, lane, result, outward=False)

    def _copy_lane(self, buffer: Buffer, lane: Operand, packed: str, *, outward: bool) -> None:
        function = self._function
        with function.count(function.number(buffer.size, INT64)) as element:
            spread = function.offset(self._buffers[buffer], "double", element * self._width + lane)
            close = function.offset(packed, "double", element)
            source, target = (spread, close) if outward else (close, spread)
            function.store(function.load(source, buffer.dtype), target)

    def _places(self, at: Operand) -> Operand:
        """Return each lane's own position in a buffer, counted in elements."""
        return at.astype(INT64) * self._width + self._function.lane_numbers(INT64, self._width)

    def _row_of_buffer(self, buffer: Buffer, at: Operand) -> str:
        vector = ir.type_name(_in_memory(buffer.dtype), self._width)
        return self._function.offset(self._buffers[buffer], vector, at)

    def _row_of_array(self, name: str, at: Operand, dtype: np.dtype) -> tuple[str, Operand]:
        start, pitch, mask = self._arrays[name]
        return self._function.offset(start, ir.type_name(dtype), at.astype(INT64) * pitch), mask

    def _gather(
        self, base: str, places: Operand, dtype: np.dtype, mask: Operand | None = None
    ) -> Operand:
        pointers = self._function.offset(base, ir.type_name(dtype), places)
        mask = mask or self._function.number(True, BOOL, self._width)
        return ir.gather(pointers, mask, dtype)
