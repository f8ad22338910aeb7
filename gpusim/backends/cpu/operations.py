"""These functions write each scalar operation of a lowered routine as LLVM IR."""

import functools
from collections.abc import Callable

import numpy as np

from ...compiler.ir import ops
from ...compiler.ir.graph import UINT32
from ..protocol import MULTIPLIERS, ROUNDS
from . import avx512, maths, special
from .ir import BINARY_OPERATIONS, UINT64, Function, Operand, fma, intrinsic, select

Result = Operand | tuple[Operand, ...]

_VECTOR_FUNCTIONS = special.VECTOR_FUNCTIONS | {
    name: functools.partial(avx512.quickest, name) for name in maths.VECTOR_FUNCTIONS
}
_INTRINSICS = ("sqrt", "fabs", "copysign", "floor", "ceil", "trunc", "rint")


def _extreme(pick_first: Callable[[Operand, Operand], Operand], a: Operand, b: Operand) -> Operand:
    chosen = select(pick_first(a, b), a, b)
    return select(a.differs(a), a, chosen) if a.dtype.kind == "f" else chosen


def _shift(op: str, a: Operand, by: Operand) -> Operand:
    """NumPy shifts everything out where LLVM's result would be undefined."""
    bits = 8 * a.dtype.itemsize
    beyond = a >> (bits - 1) if op == "right_shift" and a.dtype.kind == "i" else 0
    return select(by.bits < bits, a.binary(op, by), beyond)


def _in_both_halves(word: Operand, width: int) -> Operand:
    """A load can spread a shared word like this by itself, but not fill with zeros."""
    return word.astype(UINT64) if word.width > 1 else word.widen(2 * width).view(UINT64)


def _half(wide: Operand, upper: bool) -> Operand:
    """Use one shuffle of two registers, where shifting and truncating them takes several."""
    if wide.width == 1:
        return (wide >> 32 * upper).astype(UINT32)
    width = wide.width
    parts = (wide.shuffled(range(start, start + width // 2)) for start in (0, width // 2))
    low, high = (part.view(UINT32) for part in parts)
    return low.shuffled(range(upper, 2 * width, 2), high)


def _philox(inputs: list[Operand], width: int) -> tuple[Operand, ...]:
    # Words stay in 64-bit lanes, with stale upper halves, since narrowing each round costs
    # shuffles.
    c0, c1, c2, c3 = (word.astype(UINT64) for word in inputs[:4])
    for number, keys in enumerate(zip(inputs[4::2], inputs[5::2], strict=True), 1):
        product0 = (c0 & 0xFFFFFFFF) * MULTIPLIERS[0]
        product2 = (c2 & 0xFFFFFFFF) * MULTIPLIERS[1]
        if number == ROUNDS and not c0.function.module.widens_words:
            first_word = _half(product2, True) ^ (_half(c1, False) ^ keys[0])
            third_word = _half(product0, True) ^ (_half(c3, False) ^ keys[1])
            return (first_word, _half(product2, False), third_word, _half(product0, False))
        k0, k1 = (_in_both_halves(key, width) for key in keys)
        c0 = (product2 >> 32) ^ (c1 ^ k0)
        c1 = product2
        c2 = (product0 >> 32) ^ (c3 ^ k1)
        c3 = product0
    return tuple(word.astype(UINT32) for word in (c0, c1, c2, c3))


_SIMPLE: dict[str, Callable[..., Result]] = {
    "negative": Operand.__neg__,
    "invert": Operand.__invert__,
    "minimum": functools.partial(_extreme, Operand.__lt__),
    "maximum": functools.partial(_extreme, Operand.__gt__),
    "left_shift": functools.partial(_shift, "left_shift"),
    "right_shift": functools.partial(_shift, "right_shift"),
    "where": select,
    "fma": fma,
    **{name: functools.partial(intrinsic, name) for name in _INTRINSICS},
}


def is_long(op: str) -> bool:
    """Return whether an operation takes dozens of instructions."""
    is_function = op in ops.C_FUNCTIONS or op in _VECTOR_FUNCTIONS
    return op == "philox" or (is_function and op not in _INTRINSICS)


def emit(op: str, operands: list[Operand], dtype: np.dtype, width: int) -> Result:
    if op == "cast":
        return operands[0].astype(dtype)
    if op == "bitcast":
        return operands[0].view(dtype)
    if op in _SIMPLE:
        return _SIMPLE[op](*operands)
    if op in BINARY_OPERATIONS:
        return operands[0].binary(op, operands[1])
    if op == "philox":
        return _philox(operands, width)
    if op in _VECTOR_FUNCTIONS:
        return _VECTOR_FUNCTIONS[op](*(operand.widen(width) for operand in operands))
    return maths.per_lane(ops.C_FUNCTIONS[op], *operands)


def emit_call(op: str, operands: list[Operand], dtype: np.dtype, width: int) -> Result:
    """Emit a call to one shared copy of the code, so that a long kernel compiles quickly."""
    caller, count = operands[0].function, ops.MULTIPLE_RESULTS.get(op, 1)
    operands = [operand.widen(width) for operand in operands]
    name, vector = f"{op}.{dtype}", operands[0].type
    returns = "{" + ", ".join([vector] * count) + "}"
    if name not in caller.module.functions:
        names = [f"%x{position}" for position in range(len(operands))]
        listed = ", ".join(f"{vector} {each}" for each in names)
        callee = Function(caller.module, name, f"internal {returns} @{name}({listed}) noinline")
        results = emit(op, [Operand(callee, each, dtype, width) for each in names], dtype, width)
        packed = "poison"
        for position, result in enumerate(results if isinstance(results, tuple) else [results]):
            packed = callee.assign(f"insertvalue {returns} {packed}, {result}, {position}")
        callee.do(f"ret {returns} {packed}")
    packed = caller.call(name, returns, [o.name for o in operands], [vector] * len(operands))
    parts = [
        caller.value(f"extractvalue {returns} {packed}, {i}", dtype, width) for i in range(count)
    ]
    return tuple(parts) if count > 1 else parts[0]
