"""Scrambled Sobol points, computed from their index inside the kernel.

The direction numbers are those of Joe and Kuo (2008), from SciPy. Owen's (1995) nested scrambling
is done by a hash, as in Burley (2020), "Practical hash-based Owen scrambling", JCGT 9.
"""

import functools
from typing import Any

import numpy as np
import scipy

from ...engine.job import Job
from ...engine.streams import Stream
from ...trace.graph import INT64, UINT32
from ...trace.routine import argument
from ...trace.searching import rows_at
from ...trace.tracer import Array
from .design import Design, Placed, schedule_of, score_in_cell

_BITS, _CHECKED_BITS = 32, 6
_MOST_DIMENSIONS = 21201


class SobolDesign(Design):
    """After its last point, the sequence begins again under a new scrambling."""

    def __init__(self, job: Job, dimension: int, budget: int, scramblings: int) -> None:
        if dimension > _MOST_DIMENSIONS:
            raise ValueError(
                f"sobol has {_MOST_DIMENSIONS:,} dimensions, and the inputs need {dimension:,}; "
                'use method="latin_hypercube"'
            )
        # Only a power of two of the points is balanced, and a sum of three such is nearly so.
        spare = max(budget.bit_length() - 3, 0)
        schedule = schedule_of(budget >> spare << spare, scramblings, 1, "sobol")
        super().__init__(job, dimension, schedule, 2**_BITS)

    def _place(self, member: Array, shared: Stream, own: Stream) -> Placed:
        digits = _scrambled(reversed_point(member, self.dimension), shared)
        cells = argument(2**_BITS, INT64)
        return Placed(score_in_cell(reversed_bits(digits).astype(INT64), cells, own))


def reversed_point(index: Array, dimension: int) -> Array:
    """An unscrambled point, with each coordinate's first digit in the lowest bit."""
    parts = (
        rows_at(table, ((index >> 8 * place) & 255).astype(INT64), UINT32)
        for place, table in enumerate(_byte_tables(dimension))
    )
    return functools.reduce(np.bitwise_xor, parts)


@functools.lru_cache(maxsize=4)
def _byte_tables(dimension: int) -> np.ndarray:
    """What each value of each byte of an index adds to a point."""
    tables = np.zeros((_BITS // 8, 256, dimension), UINT32)
    for bit, direction in enumerate(reversed_bits(_directions(dimension))):
        place, size = bit // 8, 2 ** (bit % 8)
        tables[place, size : 2 * size] = tables[place, :size] ^ direction
    return tables


def _directions(dimension: int) -> np.ndarray:
    """A row for each bit. SciPy has no public name for them, so its points must bear them out."""
    # Imported here, since scipy.stats takes a second.
    from scipy.stats import qmc

    engine = qmc.Sobol(dimension, scramble=False, bits=_BITS)
    found = np.transpose(getattr(engine, "_sv", ()))
    if found.shape == (_BITS, dimension) and found.dtype.kind in "iu":
        found = found.astype(UINT32)
        # In the order of Gray's code, point 2**(k + 1) - 1 is direction k itself.
        first = engine.random(2**_CHECKED_BITS)[(2 << np.arange(_CHECKED_BITS)) - 1] * 2**_BITS
        # Direction k ends at its own binary digit.
        last_digits = 2 ** np.arange(_BITS, dtype=UINT32)[::-1, None]
        if (found[:_CHECKED_BITS] == first).all() and (found & -found == last_digits).all():
            return found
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
