"""Vector operations that no traced kernel needs."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ...backends.cpu.ir import (
    BYTE,
    UINT64,
    Extension,
    Operand,
    intrinsic,
    same_width,
    type_suffix,
)
from ...backends.philox import MULTIPLIERS, ROUNDS
from ...trace.graph import INT64, UINT32


def compressed(words: list[Operand], mask: Operand) -> list[Operand]:
    """Each with the lanes in the mask moved to the front. The others hold anything."""
    function, vector = mask.function, words[0].type
    if function.module.extension == Extension.AVX2:
        name, rest = "llvm.x86.avx2.permd", [(_order_to_compress(mask).name, vector)]
    else:
        name = f"llvm.experimental.vector.compress.{type_suffix(UINT32, mask.width)}"
        rest = [(mask.name, mask.type), ("undef", vector)]
    names, types = zip(*rest, strict=True)
    found = (function.call(name, vector, [w.name, *names], [vector, *types]) for w in words)
    return [Operand(function, each, UINT32, mask.width) for each in found]


def _order_to_compress(mask: Operand) -> Operand:
    """From a table, since LLVM would move the lanes one at a time, through memory."""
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
    return intrinsic("ctpop", _as_bits(mask))


def count_ones(words: list[Operand]) -> Operand:
    """In each lane of up to seven words. Most processors count by bytes, which are joined once."""
    counts = (intrinsic("ctpop", word.view(BYTE)) for word in words)
    return functools.reduce(operator.add, counts).view(UINT32) * 0x01010101 >> 24


def bitwise(rule: Callable[..., Any], a: Operand, b: Operand, c: Operand) -> Operand:
    """`rule(a, b, c)`. AVX-512 has one instruction for any such rule, which LLVM often misses."""
    if a.function.module.extension != Extension.AVX512:
        return rule(a, b, c)
    operands, table = same_width(a, b, c), rule(0xF0, 0xCC, 0xAA) & 0xFF
    like = operands[0]
    passed, types = [*(each.name for each in operands), str(table)], [*[like.type] * 3, "i32"]
    found = a.function.call("llvm.x86.avx512.pternlog.d.512", like.type, passed, types)
    return Operand(a.function, found, like.dtype, like.width)


def _widened(word: Operand) -> Operand:
    """In the low halves of 64 bits, with the even lanes first and the odd ones after."""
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
    """The blocks of some streams at one step. `key` points to the round keys.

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
        """The words of so many slots in turn, from the products at `place`."""
        halves = [self._shared(place, number) for number in range(2 * count)]
        return self._finished(list(zip(halves[::2], halves[1::2], strict=True)))

    def block(self, slot: Operand) -> list[Operand]:
        """With a slot for each stream."""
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
