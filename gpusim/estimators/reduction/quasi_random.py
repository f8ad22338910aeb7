"""Scrambled Sobol and Halton points are computed from their index, inside the kernel.

Sobol's direction numbers are those of Joe and Kuo (2008), from SciPy. Owen's (1995) nested
scrambling is done by a hash, as in Burley (2020), "Practical hash-based Owen scrambling", JCGT 9.

Each Halton digit goes through a random affine map that depends on the digits before it, which has
the variance of a full nested scrambling: Matousek (1998), Journal of Complexity 14.
"""

import functools
import math
from itertools import groupby
from typing import Any

import numpy as np
import scipy

from ...compiler import INT32, INT64, UINT32, Array, argument, as_tracer, counted_loop, rows_at
from ...engine.context import RunContext
from ...engine.random import Stream
from .designs import Design, Placed, below, mixed, quotient_and_rest, schedule_of, score_in_cell

_BITS, _CHECKED_BITS = 32, 6
_MOST_DIMENSIONS = 21201


class SobolDesign(Design):
    """After its last point, the sequence begins again under a new scrambling."""

    def __init__(self, context: RunContext, dimension: int, budget: int, scramblings: int) -> None:
        if dimension > _MOST_DIMENSIONS:
            raise ValueError(
                f"sobol has {_MOST_DIMENSIONS:,} dimensions, and the inputs need {dimension:,}; "
                'use method="latin_hypercube"'
            )
        # Only a power of two of the points is balanced, and a sum of three such is nearly so.
        spare = max(budget.bit_length() - 3, 0)
        schedule = schedule_of(budget >> spare << spare, scramblings, 1, "sobol")
        super().__init__(context, dimension, schedule, 2**_BITS)

    def _place(self, member: Array, shared: Stream, own: Stream) -> Placed:
        digits = _scrambled(reversed_point(member, self.dimension), shared)
        cells = argument(2**_BITS, INT64)
        return Placed(score_in_cell(reversed_bits(digits).astype(INT64), cells, own))


def reversed_point(index: Array, dimension: int) -> Array:
    """Return an unscrambled point, with each coordinate's first digit in the lowest bit."""
    parts = (
        rows_at(table, ((index >> 8 * place) & 255).astype(INT64), UINT32)
        for place, table in enumerate(_byte_tables(dimension))
    )
    return functools.reduce(np.bitwise_xor, parts)


@functools.lru_cache(maxsize=4)
def _byte_tables(dimension: int) -> np.ndarray:
    """Return what each value of each byte of an index adds to a point."""
    tables = np.zeros((_BITS // 8, 256, dimension), UINT32)
    for bit, direction in enumerate(reversed_bits(_directions(dimension))):
        place, size = bit // 8, 2 ** (bit % 8)
        tables[place, size : 2 * size] = tables[place, :size] ^ direction
    return tables


def _directions(dimension: int) -> np.ndarray:
    """Return a row for each bit. SciPy has no public name for them, so its points check them."""
    # Imported here, since scipy.stats takes a second.
    from scipy.stats import qmc

    engine = qmc.Sobol(dimension, scramble=False, bits=_BITS)
    numbers = np.transpose(getattr(engine, "_sv", ()))
    if numbers.shape == (_BITS, dimension) and numbers.dtype.kind in "iu":
        numbers = numbers.astype(UINT32)
        # In the order of Gray's code, point 2**(k + 1) - 1 is direction k itself.
        first = engine.random(2**_CHECKED_BITS)[(2 << np.arange(_CHECKED_BITS)) - 1] * 2**_BITS
        # Direction k ends at its own binary digit.
        last_digits = 2 ** np.arange(_BITS, dtype=UINT32)[::-1, None]
        if (numbers[:_CHECKED_BITS] == first).all() and (numbers & -numbers == last_digits).all():
            return numbers
    raise ValueError(
        f"sobol cannot find its direction numbers in SciPy {scipy.__version__}; upgrade gpusim, "
        'install an earlier SciPy, or use method="halton" where the call takes one'
    )


def reversed_bits(word: Any) -> Any:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        word = ((word >> shift) & mask) | ((word & mask) << shift)
    return (word >> 16) | (word << 16)


def _scrambled(digits: Array, shared: Stream) -> Array:
    """Sums and products carry upwards only, so each digit is flipped by a hash of those before it.

    The even multipliers are Vegdahl's (2021).
    """
    shift, factor = shared.words(2 * len(digits)).reshape(2, -1)
    digits = ((digits ^ digits * 0x3D20ADEA) + shift) * (factor | 1)
    digits = digits ^ digits * 0x05526C56
    return digits ^ digits * 0x53A22864


_MOST_POINTS = 2**30
# Beyond this, a base's square would not fit in a word.
_LARGEST_BASE = 46340


class HaltonDesign(Design):
    def __init__(self, context: RunContext, dimension: int, budget: int, scramblings: int) -> None:
        schedule = schedule_of(budget, scramblings, 1, "halton")
        points = min(1 << (budget // scramblings).bit_length(), _MOST_POINTS)
        super().__init__(context, dimension, schedule, points)
        self._bases = _primes()[:dimension]
        if len(self._bases) < dimension:
            raise ValueError(
                f"halton has {len(self._bases):,} dimensions, and the inputs need {dimension:,}; "
                'use method="sobol"'
            )

    def _place(self, member: Array, shared: Stream, own: Stream) -> Placed:
        keys, parts, start = shared.words(self.dimension), [], 0
        lengths = [math.floor(math.log(self.set_size, base)) + 1 for base in self._bases]
        # Bases that need about as many digits share a loop.
        for _, group in groupby(lengths, key=int.bit_length):
            length, *others = group
            bases, stop = self._bases[start : start + 1 + len(others)], start + 1 + len(others)
            length = min(length, math.floor(62 / math.log2(bases[-1])))
            traced_bases = as_tracer(bases.astype(UINT32))
            cell = _scrambled_digits(member, traced_bases, keys[start:stop], length)
            parts.append(score_in_cell(cell, as_tracer(bases**length), own))
            start = stop
        return Placed(np.concatenate(parts))


def _scrambled_digits(index: Array, bases: Array, keys: Array, length: int) -> Array:
    """Return the first `length` digits of the radical inverse in each base, as a whole number."""

    def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        rest, history, cell = state
        rest, digit = quotient_and_rest(rest, bases)
        shift, factor = below(history, bases), 1 + below(mixed(~history), bases - 1)
        _, scrambled = quotient_and_rest(factor * digit + shift, bases)
        return rest, mixed(history + digit + 1), cell * bases + scrambled

    start = (np.broadcast_to(index, bases.shape), keys, np.zeros(bases.shape, INT64))
    return counted_loop(argument(length, INT32), step, start)[2]


def _primes() -> np.ndarray:
    is_prime = np.arange(_LARGEST_BASE) > 1
    for number in range(2, math.isqrt(_LARGEST_BASE) + 1):
        is_prime[number * number :: number] = False
    return np.flatnonzero(is_prime)
