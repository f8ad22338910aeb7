"""The two Ising kernels of the `cpu` back end share this LLVM IR."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ...backends.cpu import ir
from ...backends.cpu.ir import BYTE, UINT64, Extension, Function, IrModule, Operand
from ...backends.cpu.render import taking_shares
from ...backends.protocol import MULTIPLIERS, ROUNDS
from ...compiler import BOOL, INT32, INT64, UINT32
from .protocol import MOST_TABLES, Lanes, Launch

# The totals in one line of the cache.
_LINE_OF_TOTALS = 8


class Frame:
    """A frame is a module in which `function` runs one phase of one part of one tile.

    Its entry points are those of any kernel. Each thread takes `share` such items at a time, and
    runs all of the launch's phases on them.
    """

    def __init__(self, width: int, extension: Extension = Extension.NONE) -> None:
        self.module, self.width, self._scratch_rows = IrModule(extension), width, 0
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
        """Return a field of `Lanes`, for this tile."""
        at = self.number("lane_count") * Lanes._fields.index(name) + self.tile * self.width
        place = self.function.offset(self.pointer("lanes"), "i64", at)
        return self.function.load(place, INT64, self.width)

    def piece(self, size: Operand) -> tuple[Operand, Operand]:
        """Return the start and stop of this part of so many things."""
        parts = self.number("parts")
        start, stop = (_divided(size * (self.part + end), parts)[0] for end in (0, 1))
        return start, stop

    def reserve(self, rows: int) -> str:
        """Return scratch memory that lasts through a launch. A row is a word for each lane."""
        self._scratch_rows += rows
        return self.row("%scratch", self._scratch_rows - rows)

    def row(self, base: str, row: Operand | int) -> str:
        return self.function.offset(base, "i32", row * self.width)

    def vector(self, place: str) -> Operand:
        return self.function.load(place, UINT32, self.width)

    def gather(self, base: str, places: Operand, dtype: np.dtype) -> Operand:
        function = self.function
        pointers = function.offset(base, ir.type_name(dtype), places)
        if self.width == 1:
            return function.load(pointers, dtype)
        return ir.gather(pointers, function.number(True, BOOL, self.width), dtype)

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
        kinds = range(len(sums))
        rows = [function.offset(totals, "i64", self.number("lattices") * k) for k in kinds]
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


def compressed(words: list[Operand], mask: Operand) -> list[Operand]:
    """Return each word with the masked lanes at the front. The others hold anything."""
    function, vector = mask.function, words[0].type
    if function.module.extension == Extension.AVX2:
        name, rest = "llvm.x86.avx2.permd", [(_order_to_compress(mask).name, vector)]
    else:
        name = f"llvm.experimental.vector.compress.{ir.type_suffix(UINT32, mask.width)}"
        rest = [(mask.name, mask.type), ("undef", vector)]
    names, types = zip(*rest, strict=True)
    moved = (function.call(name, vector, [w.name, *names], [vector, *types]) for w in words)
    return [Operand(function, each, UINT32, mask.width) for each in moved]


def _order_to_compress(mask: Operand) -> Operand:
    """Look the order up, since LLVM would move the lanes one at a time, through memory."""
    function, width = mask.function, mask.width
    is_left_out = ~np.arange(2**width)[:, None] >> np.arange(width) & 1
    orders = function.constants(np.argsort(is_left_out, stable=True).flat, BYTE)
    table = function.module.in_memory(orders.type, orders.name)
    order = function.load(function.offset(table, "i8", _as_bits(mask) * width), BYTE, width)
    return order.astype(UINT32)


def _as_bits(mask: Operand) -> Operand:
    bits = mask.function.assign(f"bitcast {mask} to i{mask.width}")
    return mask.function.value(f"zext i{mask.width} {bits} to i64", INT64)


def count_true(mask: Operand) -> Operand:
    return ir.intrinsic("ctpop", _as_bits(mask))


def count_ones(words: list[Operand]) -> Operand:
    """Count the ones in each lane of up to seven words, by bytes, as most processors do."""
    counts = (ir.intrinsic("ctpop", word.view(BYTE)) for word in words)
    return functools.reduce(operator.add, counts).view(UINT32) * 0x01010101 >> 24


def bitwise(rule: Callable[..., Any], a: Operand, b: Operand, c: Operand) -> Operand:
    """Return `rule(a, b, c)`, by the one instruction of AVX-512 that LLVM often misses."""
    if a.function.module.extension != Extension.AVX512:
        return rule(a, b, c)
    operands, table = ir.same_width(a, b, c), rule(0xF0, 0xCC, 0xAA) & 0xFF
    like = operands[0]
    passed, types = [*(each.name for each in operands), str(table)], [*[like.type] * 3, "i32"]
    result = a.function.call("llvm.x86.avx512.pternlog.d.512", like.type, passed, types)
    return Operand(a.function, result, like.dtype, like.width)


def _widened(word: Operand) -> Operand:
    """Return words in the low halves of 64 bits, with the even lanes before the odd ones."""
    lanes = range(word.width)
    return word.shuffled([*lanes, *(lane ^ 1 for lane in lanes)]).view(UINT64)


def _narrowed(wide: Operand, half: int) -> Operand:
    """Interleaving two registers takes a third of the instructions that truncating them does."""
    words, width = wide.view(UINT32), wide.width
    return words.shuffled(half + lane // 2 * 2 + lane % 2 * width for lane in range(width))


def _high(product: Operand) -> Operand:
    """A shuffle can use a port that the multiplications leave free, and a shift cannot."""
    return product.view(UINT32).shuffled(half ^ 1 for half in range(2 * product.width)).view(UINT64)


def _product(word: Operand, which: int) -> Operand:
    return (word & 0xFFFFFFFF) * MULTIPLIERS[which]


class Philox:
    """This makes the blocks of some streams at one step. `key` points to the round keys.

    Half of the first three rounds does not depend on the slot, and is done once, where this is
    made. Words are held in 64 bits, with stale upper halves.
    """

    def __init__(self, stream: Operand, step: Operand, key: str) -> None:
        self._function, self._key, self._width = stream.function, key, stream.width
        k = [self._word(key, number).astype(UINT64) for number in range(6)]
        step = step.astype(UINT64)
        first, second = _product(_widened(stream), 0), _product(step, 1)
        third = _product(first >> 32 ^ (step >> 32 << 16 ^ k[1]), 1)
        fourth = _product(third >> 32 ^ (second ^ k[2]), 0)
        self._fixed = (second >> 32 ^ k[0], first ^ k[3], third ^ k[4], fourth >> 32 ^ k[5], fourth)

    def _word(self, words: str, number: int) -> Operand:
        return self._function.load(self._function.offset(words, "i32", number), UINT32)

    def _shared(self, words: str, number: int) -> Operand:
        """A load can put a word in both halves of each lane, with no arithmetic."""
        return self._word(words, number).widen(2 * self._width).view(UINT64)

    def prepare(self, slots: Operand, place: str) -> None:
        """Store the second round's product for each slot, which is the same in every stream."""
        self._function.store(_product(slots.astype(UINT64) ^ self._fixed[0], 0), place)

    def prepared_blocks(self, place: str, count: int) -> list[Operand]:
        """Return the words of so many slots in turn, from the products at `place`."""
        halves = [self._shared(place, number) for number in range(2 * count)]
        return self._finished(list(zip(halves[::2], halves[1::2], strict=True)))

    def block(self, slot: Operand) -> list[Operand]:
        """Return the block at a slot for each stream."""
        product = _product(_widened(slot) ^ self._fixed[0], 0)
        return self._finished([(product, product >> 32)])

    def _finished(self, halves: list[tuple[Operand, Operand]]) -> list[Operand]:
        """The blocks go through each round together, so that one fills another's waits."""
        fixed = self._fixed
        seconds = [_product(high ^ fixed[1], 1) for _, high in halves]
        states = [
            (_high(second) ^ fixed[2], second, low ^ fixed[3], fixed[4])
            for (low, _), second in zip(halves, seconds, strict=True)
        ]
        for number in range(3, ROUNDS):
            products = [(_product(c0, 0), c1, _product(c2, 1), c3) for c0, c1, c2, c3 in states]
            if number < ROUNDS - 1:
                k0, k1 = (self._shared(self._key, 2 * number + k) for k in range(2))
                states = [
                    (_high(second) ^ (c1 ^ k0), second, _high(first) ^ (c3 ^ k1), first)
                    for first, c1, second, c3 in products
                ]
        k0, k1 = (self._word(self._key, 2 * ROUNDS - k) for k in (2, 1))
        return [
            word
            for first, c1, second, c3 in products
            for product, before, key in ((second, c1, k0), (first, c3, k1))
            for word in (_narrowed(product, 1) ^ _narrowed(before, 0) ^ key, _narrowed(product, 0))
        ]
