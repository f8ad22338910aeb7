"""These classes write LLVM IR as text, with Python's operators for arithmetic."""

from __future__ import annotations

import enum
import itertools
import struct
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ...compiler.ir.graph import BOOL, FLOAT32, FLOAT64, INT32, INT64, UINT32

BYTE, UINT64 = np.dtype(np.uint8), np.dtype(np.uint64)

# The instruction for floats, for signed integers, and for unsigned integers or booleans.
_INSTRUCTIONS = {
    "add": ("fadd", "add", "add"),
    "subtract": ("fsub", "sub", "sub"),
    "multiply": ("fmul", "mul", "mul"),
    "divide": ("fdiv", None, None),
    "quotient": (None, "udiv", "udiv"),
    "bitwise_and": (None, "and", "and"),
    "bitwise_or": (None, "or", "or"),
    "bitwise_xor": (None, "xor", "xor"),
    "left_shift": (None, "shl", "shl"),
    "right_shift": (None, "ashr", "lshr"),
    "less": ("fcmp olt", "icmp slt", "icmp ult"),
    "less_equal": ("fcmp ole", "icmp sle", "icmp ule"),
    "greater": ("fcmp ogt", "icmp sgt", "icmp ugt"),
    "greater_equal": ("fcmp oge", "icmp sge", "icmp uge"),
    "equal": ("fcmp oeq", "icmp eq", "icmp eq"),
    "not_equal": ("fcmp une", "icmp ne", "icmp ne"),
}
BINARY_OPERATIONS = frozenset(_INSTRUCTIONS)

# Without these, LLVM splits 512-bit vectors in two on Intel processors, and spills them across
# cache lines.
_ATTRIBUTES = 'nounwind "min-legal-vector-width"="512" "stackrealign" alignstack=64'


def type_name(dtype: np.dtype, width: int = 1) -> str:
    if dtype.kind == "f":
        scalar = "float" if dtype == FLOAT32 else "double"
    else:
        scalar = "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"
    return scalar if width == 1 else f"<{width} x {scalar}>"


def type_suffix(dtype: np.dtype, width: int) -> str:
    """Return how an intrinsic's name spells a type."""
    scalar = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else type_name(dtype)
    return scalar if width == 1 else f"v{width}{scalar}"


class Extension(enum.Enum):
    """These are the vector instruction sets, widest first, as LLVM names them."""

    AVX512 = "+avx512f"
    AVX2 = "+avx2"
    NONE = None


class IrModule:
    """If it `widens_words`, random words go on to 64-bit lanes, and so had best stay in them."""

    def __init__(self, extension: Extension, widens_words: bool = True) -> None:
        self.extension, self.widens_words = extension, widens_words
        self.declarations: dict[str, str] = {}
        self.functions: dict[str, Function] = {}

    def in_memory(self, type_: str, contents: str) -> str:
        """Return the address of a new constant, which LLVM can neither see into nor merge."""
        name = f"@constant{len(self.declarations)}"
        kind = "internal externally_initialized constant"
        self.declarations[name] = f"{name} = {kind} {type_} {contents}, align 32"
        return name

    def text(self) -> str:
        parts = [*self.declarations.values(), *(f.text() for f in self.functions.values())]
        return "\n".join([*parts, f"attributes #0 = {{ {_ATTRIBUTES} }}\n"])


class Function:
    def __init__(self, module: IrModule, name: str, signature: str) -> None:
        self.module = module
        self._signature = signature
        self._entry: list[str] = []
        self._lines: list[str] = []
        self._numbers = itertools.count()
        module.functions[name] = self

    def text(self) -> str:
        body = "\n".join(self._entry + self._lines)
        return f"define {self._signature} #0 {{\nentry:\n{body}\n}}\n"

    def do(self, instruction: str) -> None:
        self._lines.append(f"  {instruction}")

    def assign(self, instruction: str) -> str:
        name = f"%t{next(self._numbers)}"
        self._lines.append(f"  {name} = {instruction}")
        return name

    def value(self, instruction: str, dtype: np.dtype, width: int = 1) -> Operand:
        return Operand(self, self.assign(instruction), dtype, width)

    def allocate(self, type_: str, count: int = 1) -> str:
        name = f"%t{next(self._numbers)}"
        self._entry.append(f"  {name} = alloca [{count} x {type_}]")
        return name

    def number(self, number: Any, dtype: np.dtype, width: int = 1) -> Operand:
        if dtype.kind == "f":
            text = "0x" + struct.pack(">d", float(dtype.type(number))).hex()
        else:
            text = str(bool(number)).lower() if dtype == BOOL else str(int(number))
        return Operand(self, text, dtype, 1).widen(width)

    def constants(self, numbers: Iterable[Any], dtype: np.dtype) -> Operand:
        listed = [str(self.number(each, dtype)) for each in numbers]
        return Operand(self, f"<{', '.join(listed)}>", dtype, len(listed))

    def lane_numbers(self, dtype: np.dtype, width: int) -> Operand:
        return self.constants(range(width), dtype)

    def call(self, name: str, returns: str, arguments: Sequence[str], types: Sequence[str]) -> str:
        if name not in self.module.functions:
            self.module.declarations[name] = f"declare {returns} @{name}({', '.join(types)})"
        listed = ", ".join(f"{t} {argument}" for t, argument in zip(types, arguments, strict=True))
        if returns == "void":
            self.do(f"call void @{name}({listed})")
            return ""
        return self.assign(f"call {returns} @{name}({listed})")

    def load(self, pointer: str, dtype: np.dtype, width: int = 1) -> Operand:
        type_ = type_name(dtype, width)
        return self.value(f"load {type_}, ptr {pointer}, align {dtype.itemsize}", dtype, width)

    def store(self, value: Operand, pointer: str) -> None:
        self.do(f"store {value}, ptr {pointer}, align {value.dtype.itemsize}")

    def offset(self, pointer: str, element: str, position: Operand | int) -> str:
        at = position if isinstance(position, Operand) else f"i64 {position}"
        return self.assign(f"getelementptr {element}, ptr {pointer}, {at}")

    def _label(self) -> str:
        return f"b{next(self._numbers)}"

    @contextmanager
    def when(self, condition: Operand) -> Iterator[None]:
        taken, after = self._label(), self._label()
        self.do(f"br {condition}, label %{taken}, label %{after}\n{taken}:")
        yield
        self.do(f"br label %{after}\n{after}:")

    @contextmanager
    def loop(self) -> Iterator[str]:
        """Open an endless loop, and yield the label that `leave_unless` takes."""
        head, after = self._label(), self._label()
        self.do(f"br label %{head}\n{head}:")
        yield after
        self.do(f"br label %{head}\n{after}:")

    def leave(self) -> None:
        """Return from a function that has no result. What follows is never reached."""
        self.do(f"ret void\n{self._label()}:")

    def leave_unless(self, condition: Operand, after: str) -> None:
        onward = self._label()
        self.do(f"br {condition}, label %{onward}, label %{after}\n{onward}:")

    @contextmanager
    def count(self, stop: Operand, step: int = 1) -> Iterator[Operand]:
        """Open a loop from zero up to `stop`, and yield its counter."""
        slot = self.allocate(stop.type)
        self.store(stop.like(0), slot)
        with self.loop() as after:
            counter = self.load(slot, stop.dtype)
            self.leave_unless(counter < stop, after)
            yield counter
            self.store(self.value(f"add nuw nsw {counter}, {step}", stop.dtype), slot)


def _operator(op: str, reflected: bool = False) -> Any:
    if reflected:
        return lambda self, other: self.like(other).binary(op, self)
    return lambda self, other: self.binary(op, other)


class Operand:
    """An operand is a scalar that all lanes share (width 1), or a vector of lanes."""

    def __init__(self, function: Function, name: str, dtype: np.dtype, width: int) -> None:
        self.function, self.name, self.dtype, self.width = function, name, dtype, width
        self.type = type_name(dtype, width)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def like(self, value: Any) -> Operand:
        return value if isinstance(value, Operand) else self.function.number(value, self.dtype)

    def _result(self, instruction: str, dtype: np.dtype | None = None) -> Operand:
        return self.function.value(instruction, self.dtype if dtype is None else dtype, self.width)

    def widen(self, width: int) -> Operand:
        if self.width >= width:
            return self
        if not self.name.startswith("%"):
            return Operand(self.function, f"splat ({self})", self.dtype, width)
        vector = type_name(self.dtype, width)
        first = self.function.assign(f"insertelement {vector} poison, {self}, i32 0")
        spread = f"shufflevector {vector} {first}, {vector} poison, <{width} x i32> zeroinitializer"
        return self.function.value(spread, self.dtype, width)

    def shuffled(self, order: Iterable[int], following: Operand | None = None) -> Operand:
        """These elements, counting on into a second vector."""
        picks = self.function.constants(order, INT32)
        instruction = f"shufflevector {self}, {following or f'{self.type} poison'}, {picks}"
        return self.function.value(instruction, self.dtype, picks.width)

    def first_lane(self) -> Operand:
        if self.width == 1:
            return self
        return self.function.value(f"extractelement {self}, i32 0", self.dtype)

    def binary(self, op: str, other: Any) -> Operand:
        a, b = same_width(self, self.like(other))
        instruction = _INSTRUCTIONS[op]["fi".index(a.dtype.kind) if a.dtype.kind in "fi" else 2]
        assert instruction is not None, (op, a.dtype)
        return a._result(f"{instruction} {a}, {b.name}", BOOL if "cmp" in instruction else None)

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __and__, __or__ = _operator("bitwise_and"), _operator("bitwise_or")
    __xor__ = _operator("bitwise_xor")
    __lshift__, __rshift__ = _operator("left_shift"), _operator("right_shift")
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    equals, differs = _operator("equal"), _operator("not_equal")

    def __neg__(self) -> Operand:
        return self._result(f"fneg {self}") if self.dtype.kind == "f" else 0 - self

    def __invert__(self) -> Operand:
        return self ^ -1

    def __abs__(self) -> Operand:
        return intrinsic("fabs", self)

    def any(self) -> Operand:
        name = f"llvm.vector.reduce.or.{type_suffix(BOOL, self.width)}"
        return Operand(
            self.function, self.function.call(name, "i1", [self.name], [self.type]), BOOL, 1
        )

    def view(self, dtype: np.dtype) -> Operand:
        width = self.width * self.dtype.itemsize // dtype.itemsize
        return self.function.value(f"bitcast {self} to {type_name(dtype, width)}", dtype, width)

    @property
    def bits(self) -> Operand:
        return self.view(np.dtype(f"u{self.dtype.itemsize}"))

    def astype(self, dtype: np.dtype) -> Operand:
        target, signed = type_name(dtype, self.width), self.dtype.kind == "i"
        if target == self.type:
            return Operand(self.function, self.name, dtype, self.width)
        widens = dtype.itemsize > self.dtype.itemsize or self.dtype == BOOL
        if self.dtype.kind == "f" and dtype.kind != "f":
            # Out of range the result is arbitrary, as NumPy's is, but it must not be poison.
            whole = self._result(f"fptosi {self} to {type_name(INT64, self.width)}", INT64)
            return whole._result(f"freeze {whole}").astype(dtype)
        if (self.dtype, dtype) == (UINT32, FLOAT64):
            # Random words arrive in 64-bit lanes, and a conversion instruction would narrow them
            # first.
            big = self.function.number(2.0**52, FLOAT64)
            return (self.astype(UINT64) | big.bits).view(FLOAT64) - big
        if self.dtype.kind == "f":
            instruction = "fpext" if widens else "fptrunc"
        elif dtype.kind == "f":
            instruction = "sitofp" if signed else "uitofp"
        else:
            instruction = ("sext" if signed else "zext") if widens else "trunc"
        return self._result(f"{instruction} {self} to {target}", dtype)


def same_width(*operands: Operand) -> list[Operand]:
    width = max(operand.width for operand in operands)
    return [operand.widen(width) for operand in operands]


def select(condition: Operand, if_true: Any, if_false: Any) -> Operand:
    typed = if_true if isinstance(if_true, Operand) else if_false
    condition, a, b = same_width(condition, typed.like(if_true), typed.like(if_false))
    return a.function.value(f"select {condition}, {a}, {b}", a.dtype, a.width)


def intrinsic(name: str, first: Operand, *others: Any) -> Operand:
    """Return an LLVM intrinsic whose operands and result have one type."""
    operands = same_width(first, *map(first.like, others))
    like = operands[0]
    full_name = f"llvm.{name}.{type_suffix(like.dtype, like.width)}"
    names = [operand.name for operand in operands]
    result = like.function.call(full_name, like.type, names, [like.type] * len(names))
    return Operand(like.function, result, like.dtype, like.width)


def fma(a: Operand, b: Any, c: Any) -> Operand:
    """Return a * b + c, rounded once where the processor can."""
    return intrinsic("fmuladd", a, b, c)


def _intrinsic(verb: str, dtype: np.dtype, width: int) -> tuple[str, str]:
    """Return the intrinsic's name, and the type of its address."""
    is_spread = verb in ("gather", "scatter")
    space, address = (f"v{width}p0", f"<{width} x ptr>") if is_spread else ("p0", "ptr")
    return f"llvm.masked.{verb}.{type_suffix(dtype, width)}.{space}", address


def _read(verb: str, source: str, mask: Operand, dtype: np.dtype) -> Operand:
    (name, address), vector = _intrinsic(verb, dtype, mask.width), type_name(dtype, mask.width)
    passed = [source, "1", mask.name, "zeroinitializer"]
    loaded = mask.function.call(name, vector, passed, [address, "i32", mask.type, vector])
    return Operand(mask.function, loaded, dtype, mask.width)


def _write(verb: str, value: Operand, target: str, mask: Operand) -> None:
    name, address = _intrinsic(verb, value.dtype, value.width)
    passed = [value.name, target, "1", mask.name]
    value.function.call(name, "void", passed, [value.type, address, "i32", mask.type])


load, gather = (partial(_read, verb) for verb in ("load", "gather"))
store, scatter = (partial(_write, verb) for verb in ("store", "scatter"))
