"""The LLVM IR that the two kernels of the `cpu` back end share."""

import itertools

import numpy as np

from ...backends.cpu import masked
from ...backends.cpu.ir import Extension, Function, Module, Operand, type_name
from ...backends.cpu.render import taking_shares
from ...trace.graph import BOOL, INT32, INT64, UINT32
from .protocol import MOST_TABLES, Lanes, Launch

# The totals in one line of the cache.
_LINE_OF_TOTALS = 8


class Frame:
    """A module in which `function` runs one phase of one part of one tile.

    Its entry points are those of any kernel. Each thread takes `share` such items at a time, and
    runs all of the launch's phases on them.
    """

    def __init__(self, width: int, extension: Extension = Extension.NONE) -> None:
        self.module, self.width, self._scratch_rows = Module(extension), width, 0
        signature = "@update(i64 %item, i64 %phase, ptr noalias %arguments, ptr noalias %scratch)"
        self.function = Function(self.module, "update", f"internal void {signature} noinline")
        self._write_run()
        item, phase = (Operand(self.function, name, INT64, 1) for name in ("%item", "%phase"))
        self.tile, self.part = _divided(item, self.number("parts"))
        self.sweep, self.colour = _divided(phase, self.number("colours"))
        self.step = self.number("first_step") + self.sweep
        self.rung = self.gather(self.pointer("rungs"), self.about("lattice"), INT32)

    def _write_run(self) -> None:
        with taking_shares(self.module) as (run, start, count):
            first, phases = (run.load(_field(run, n), INT64) for n in ("first_phase", "phases"))
            with run.count(phases) as phase, run.count(count) as i:
                passed = [(start + i).name, (first + phase).name, "%arguments", "%scratch"]
                run.call("update", "void", passed, ["i64", "i64", "ptr", "ptr"])

    def number(self, name: str) -> Operand:
        return self.function.load(_field(self.function, name), INT64)

    def pointer(self, name: str) -> str:
        return self.function.assign(f"load ptr, ptr {_field(self.function, name)}")

    def table(self, number: int) -> str:
        place = self.function.offset("%arguments", "i64", len(Launch._fields) + number)
        return self.function.assign(f"load ptr, ptr {place}")

    def key(self) -> str:
        return self.function.offset("%arguments", "i64", len(Launch._fields) + MOST_TABLES)

    def about(self, name: str) -> Operand:
        """A field of `Lanes`, for this tile."""
        at = self.number("lane_count") * Lanes._fields.index(name) + self.tile * self.width
        place = self.function.offset(self.pointer("lanes"), "i64", at)
        return self.function.load(place, INT64, self.width)

    def piece(self, size: Operand) -> tuple[Operand, Operand]:
        """The start and stop of this part of so many things."""
        parts = self.number("parts")
        start, stop = (_divided(size * (self.part + end), parts)[0] for end in (0, 1))
        return start, stop

    def reserve(self, rows: int) -> str:
        """Scratch memory, which lasts through a launch. A row is a word for each lane."""
        self._scratch_rows += rows
        return self.row("%scratch", self._scratch_rows - rows)

    def row(self, base: str, row: Operand | int) -> str:
        return self.function.offset(base, "i32", row * self.width)

    def vector(self, place: str) -> Operand:
        return self.function.load(place, UINT32, self.width)

    def gather(self, base: str, places: Operand, dtype: np.dtype) -> Operand:
        function = self.function
        pointers = function.offset(base, type_name(dtype), places)
        if self.width == 1:
            return function.load(pointers, dtype)
        return masked.gather(pointers, function.number(True, BOOL, self.width), dtype)

    def _totals(self, kinds: int) -> tuple[str, Operand]:
        """This sweep's first row, and each lane's column."""
        start = self.sweep * kinds * self.number("lattices")
        columns = self.rung.astype(INT64) * self.number("replicas") + self.about("replica")
        return self.function.offset(self.pointer("totals"), "i64", start), columns

    def prefetch_totals(self, kinds: int) -> None:
        """Each sweep has new rows, which small lattices would otherwise have to wait for."""
        function, (totals, columns) = self.function, self._totals(kinds)
        for kind, lane in itertools.product(range(kinds), range(0, self.width, _LINE_OF_TOTALS)):
            at = self.number("lattices") * kind + columns.first_lane() + lane
            # Data, to be written, and kept in every cache.
            passed = [function.offset(totals, "i64", at), "1", "3", "1"]
            function.call("llvm.prefetch.p0", "void", passed, ["ptr", "i32", "i32", "i32"])

    def add_totals(self, sums: list[Operand]) -> None:
        function, width, (totals, columns) = self.function, self.width, self._totals(len(sums))
        rows = [
            function.offset(totals, "i64", self.number("lattices") * k) for k in range(len(sums))
        ]
        replicas, is_alone = self.about("replica"), self.number("phases") > 1
        # Small lattices side by side have their totals side by side too, and add them as vectors.
        is_in_order = function.number(False, BOOL)
        if width > 1:
            first = columns.first_lane()
            strays = columns.differs(first + function.lane_numbers(INT64, width)) | (replicas < 0)
            is_in_order = is_alone & ~strays.any()
            with function.when(is_in_order):
                for row, total in zip(rows, sums, strict=True):
                    self._add(total.astype(INT64), function.offset(row, "i64", first))
        with function.when(~is_in_order):
            self._add_by_lane(rows, [replicas, columns, *sums], is_alone)

    def _add(self, value: Operand, place: str) -> None:
        self.function.store(self.function.load(place, INT64, value.width) + value, place)

    def _add_by_lane(self, rows: list[str], vectors: list[Operand], is_alone: Operand) -> None:
        function = self.function
        # Through memory, where a loop can pick out each lane.
        spread = [function.allocate("i64", self.width) for _ in vectors]
        for vector, place in zip(vectors, spread, strict=True):
            function.store(vector.astype(INT64), place)
        with function.count(function.number(self.width, INT64)) as lane:
            replica, column, *values = (
                function.load(function.offset(place, "i64", lane), INT64) for place in spread
            )
            places = [function.offset(row, "i64", column) for row in rows]
            with function.when((replica >= 0) & is_alone):
                for value, place in zip(values, places, strict=True):
                    self._add(value, place)
            with function.when((replica >= 0) & ~is_alone):
                for value, place in zip(values, places, strict=True):
                    function.assign(f"atomicrmw add ptr {place}, {value} monotonic")

    def text(self) -> str:
        self.function.do("ret void")
        size = Function(self.module, "scratch_bytes", "i64 @scratch_bytes()")
        size.do(f"ret i64 {4 * self.width * self._scratch_rows}")
        return self.module.text()


def _field(function: Function, name: str) -> str:
    return function.offset("%arguments", "i64", Launch._fields.index(name))


def _divided(number: Operand, by: Operand) -> tuple[Operand, Operand]:
    quotient = number.binary("quotient", by)
    return quotient, number - quotient * by
