"""How a kernel that has run for a while is worth compiling again. Its results keep their bits.

A short loop body is one long chain of dependent instructions, and vectors twice as wide fill the
waits in it. A long body has other work for them, and would only spill more registers. A loop over
rows with inner loops does better by blocks of rows, which also share their loads and stores.
"""

from typing import NamedTuple

from ...trace.graph import FLOAT64, Node
from ...trace.lowering.lower import lower
from ...trace.lowering.scalar import Scope
from ...trace.routine import Routine
from . import operations

# The second compilation takes about this long, so a kernel first has to run for as much.
SECONDS_BEFORE_TUNING = 0.2
# With fewer wide vectors for each thread, the last would leave too many lanes or threads idle.
FEWEST_WIDE_VECTORS = 4
# In operations on doubles, with 32 registers, and in bytes for a lane; from timing many models.
_LONGEST_BODY, _LONG_OPERATION, _MOST_MEMORY = 440, 20, 2**14


class Gains(NamedTuple):
    from_width: bool
    from_blocks: bool


def gains(routine: Routine, registers: int) -> Gains:
    if any(node.op == "linked_call" for node in routine.nodes):
        return Gains(False, False)
    body, buffers = lower(routine)
    memory = sum(buffer.size * buffer.dtype.itemsize for buffer in buffers)
    longest = max(map(_length, body.loops()), default=_length(body))
    blocked = _to_block(body)
    # A block of doubles has no registers to spare.
    is_crowded = any(node.dtype == FLOAT64 for node in blocked)
    is_small = longest <= _LONGEST_BODY * registers / 32 and memory <= _MOST_MEMORY
    return Gains(is_small and not is_crowded, bool(blocked))


def to_block(routine: Routine) -> set[Node]:
    return _to_block(lower(routine).body)


def _to_block(body: Scope) -> set[Node]:
    def is_worthwhile(loop: Scope) -> bool:
        inner = list(loop.loops())
        is_short = sum(map(_length, [loop, *inner])) <= _LONGEST_BODY
        return is_short and any(each.repeats > loop.repeats for each in inner)

    return {loop.for_rows_of for loop in body.loops() if loop.for_rows_of and is_worthwhile(loop)}


def _length(scope: Scope) -> float:
    return sum(
        (_LONG_OPERATION if operations.is_long(value.op) else 1) * value.dtype.itemsize / 8
        for value in scope.values
        if value.varying and value.op not in ("read", "pick")
    )
