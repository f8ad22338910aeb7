"""Updating a graph's sites one by one: the one source that numba and numba.cuda both compile.

A decision must come out the same on every machine, so nothing here calls `exp` or adds floats,
which a compiler might fuse with a product. x, as `rules` defines it, is cut to 35 binary places,
and exp(-x) is a product of five factors from a table, one for each byte of x.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends.protocol import MULTIPLIERS, ROUNDS

FRACTION_BITS, DECAY_BYTES = 35, 5
ONE = 2**FRACTION_BITS
# exp(-32) is far below the least chance that 32 random bits can give.
LARGEST_X = float(256**DECAY_BYTES - 1)
SITES_PER_BLOCK = 4
POINTER_TYPES = tuple(map(np.dtype, ("i8", "u4", "i1", "f8", "i8", "i4", "i8", "f8", "i8")))

_FIRST, _SECOND = map(np.uint64, MULTIPLIERS)
_HALF, _LOW_HALF = np.uint64(32), np.uint64(0xFFFFFFFF)


def decay_table() -> np.ndarray:
    return np.exp(-np.outer(256.0 ** np.arange(DECAY_BYTES), np.arange(256)) / ONE)


def rates(betas: np.ndarray, unit: float) -> np.ndarray:
    """What turns the size of a local field, in units, into x in its last places."""
    with np.errstate(over="ignore"):
        return np.minimum(betas * (2 * unit * ONE), LARGEST_X)


def philox(c0: Any, c1: Any, c2: Any, c3: Any, key: Any) -> tuple[Any, Any, Any, Any]:
    """Words are held as uint64: numbers under numba, or arrays under NumPy."""
    for round_ in range(ROUNDS):
        first, second = c0 * _FIRST, c2 * _SECOND
        c0 = (second >> _HALF) ^ c1 ^ key[2 * round_]
        c1 = second & _LOW_HALF
        c2 = (first >> _HALF) ^ c3 ^ key[2 * round_ + 1]
        c3 = first & _LOW_HALF
    return c0, c1, c2, c3


def build(jit: Callable[..., Any]) -> Callable[..., int]:
    random_block = jit(philox)

    def update_sites(
        task: Any,
        key: Any,
        spins: Any,
        rate: Any,
        rows: Any,
        neighbours: Any,
        weights: Any,
        decay: Any,
        totals: Any,
    ) -> int:
        """Update, in order, one lattice's sites that lie in a range and in some blocks of four.

        Every argument is a pointer. A block of sites takes a block of Philox's words.
        """
        start, stop, block, stride, pitch = task[0], task[1], task[2], task[3], task[4]
        stream, step, is_metropolis = np.uint64(task[5]), task[6], task[7] != 0
        early, late = np.uint64(step & 0xFFFFFFFF), np.uint64(step >> 32 << 16)
        bond_total = ups = field_total = 0
        while block * SITES_PER_BLOCK < stop:
            first = block * SITES_PER_BLOCK
            one, two, three, four = random_block(stream, np.uint64(block), early, late, key)
            for site in range(max(first, start), min(first + SITES_PER_BLOCK, stop)):
                # numba.cuda cannot index a tuple by a variable.
                word = (four if site & 1 else three) if site & 2 else (two if site & 1 else one)
                settled, field = 0, rows[3 * site + 2]
                for bond in range(rows[3 * site], rows[3 * site + 1]):
                    settled += weights[bond] * spins[neighbours[bond] * pitch]
                local = settled + field
                for bond in range(rows[3 * site + 1], rows[3 * site + 3]):
                    local += weights[bond] * spins[neighbours[bond] * pitch]

                x = np.int64(min(np.float64(abs(local)) * rate[0], LARGEST_X))
                falloff = decay[x & 255]
                for byte in range(1, DECAY_BYTES):
                    falloff *= decay[256 * byte + (x >> 8 * byte & 255)]
                # The middle of the word's cell, out of 2**33.
                drawn, favoured = 2 * np.int64(word) + 1, 1 if local >= 0 else -1
                if is_metropolis:
                    old: Any = np.int64(spins[site * pitch])
                    chance = np.float64(ONE + min(x, ONE)) * (falloff if old == favoured else 1.0)
                    new = -old if np.float64(drawn << (FRACTION_BITS - 32)) < chance else old
                else:
                    is_against = np.float64(drawn) < falloff * np.float64(2**33 - drawn)
                    new = -favoured if is_against else favoured
                spins[site * pitch] = new

                # A bond to an earlier colour now has both of its final spins.
                bond_total += new * settled
                ups += (new + 1) >> 1
                field_total += new * field
            block += stride
        totals[0] += bond_total
        totals[1] += ups
        totals[2] += field_total
        return 0

    return update_sites
