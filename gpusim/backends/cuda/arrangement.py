"""A lane gets a thread or a warp, and the two add the terms of a long sum in different orders.

So the choice rests on the graph and the lanes of the whole run, and never on the device or on the
size of a launch.
"""

from ...compiler.ir.graph import Loop, Node
from ...compiler.ir.routine import Routine
from ...compiler.lowering.lower import lower
from ...compiler.lowering.reductions import WARP, is_long_reduction
from .. import profiling
from .placement import MOST_THREAD_BYTES, Placement

# About how many warps a large device works on at any instant: four on each of 128 processors.
_WARPS_AT_ONCE = 512
# Fewer run at once if their arrays would take more than this.
_NOMINAL_WORKSPACE_BYTES = 2**31
# A run with no fixed number of lanes is weighed as if it had this many.
_MANY_LANES = 2**16
# Counting statements leaves out memory traffic, of which a warp for each lane makes more.
_LEAST_GAIN = 2
_MOST_REMEMBERED = 1024

_choices: dict[tuple[str, int], bool] = {}


class WarpLayout(Routine):
    """This is the same routine, to be run with a warp for each lane."""

    def __init__(self, routine: Routine) -> None:
        vars(self).update(vars(routine), listing=f"{routine.listing}a warp for each lane\n")
        vars(self).pop("fingerprint", None)


def arranged(routine: Routine) -> Routine:
    """Return the routine itself, or its `WarpLayout` form if that should be much quicker."""
    if not _may_gain(routine):
        return routine
    key = routine.fingerprint, routine.lanes or _MANY_LANES
    if (takes_warps := _choices.get(key)) is None:
        if len(_choices) >= _MOST_REMEMBERED:
            _choices.clear()
        with profiling.compiling():
            by_threads, by_warps = (_duration(routine, key[1], threads) for threads in (1, WARP))
        takes_warps = _choices[key] = by_threads >= _LEAST_GAIN * by_warps
    return WarpLayout(routine) if takes_warps else routine


def _may_gain(routine: Routine) -> bool:
    """Return False if the graph alone rules out warps, which saves lowering it twice."""
    nodes = routine.nodes
    # The work of a function that numba compiles can be neither counted nor shared.
    if any(node.op == "linked_call" for node in nodes):
        return False
    arrays = (node for node in nodes if node.op not in ("constant", "parameter"))
    largest = max((node.size * node.dtype.itemsize for node in arrays), default=0)
    if routine.lanes is None:
        return largest > MOST_THREAD_BYTES
    is_long = any(is_long_reduction(node) or _is_map(node) for node in nodes)
    return is_long or largest >= WARP * 8


def _is_map(node: Node) -> bool:
    return node.op == "loop" and not Loop.of(node).carries


def _duration(routine: Routine, lanes: int, threads: int) -> float:
    """Return the time for all the lanes, in statements, with so many threads for each."""
    placement = Placement(lower(routine, is_spread=threads > 1), is_spread=threads > 1)
    at_once = min(_WARPS_AT_ONCE, _NOMINAL_WORKSPACE_BYTES / max(placement.workspace_bytes, 1))
    return placement.statements * max(1, lanes * threads / WARP / at_once)
