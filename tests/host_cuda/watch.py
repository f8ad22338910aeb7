"""The addresses that the threads of a warp touch together, as a kernel runs on the host."""

import ctypes
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

# The unit in which a device moves memory.
SECTOR = 32
OPTIONS = [
    *("-O1", "-fsanitize=kernel-address", "--param=asan-instrumentation-with-call-threshold=0"),
    *("--param=asan-stack=0", "--param=asan-globals=0"),
    *("-include", str(Path(__file__).with_name("shim.h"))),
    *("-include", str(Path(__file__).with_name("watch.h"))),
]
_MOST_NOTES = 2**20


class Access(NamedTuple):
    """One load or store of one warp."""

    # The number of the allocation.
    array: int
    is_store: bool
    size: int
    addresses: list[int]

    @property
    def is_coalesced(self):
        """Whether it needs no more sectors than a run of its bytes could, wherever that began."""
        distinct = set(self.addresses)
        return len({at // SECTOR for at in distinct}) <= -(-len(distinct) * self.size // SECTOR) + 1


def accesses_of(launch, library, allocations):
    spans = np.array([(a.ctypes.data, a.ctypes.data + a.nbytes) for a in allocations], np.uint64)
    notes, watch = np.empty((_MOST_NOTES, 6), np.uint64), ctypes.c_uint64 * 5
    watch = watch.in_dll(library, "shim_watch")
    watch[:] = spans.ctypes.data, len(spans), notes.ctypes.data, len(notes), 0
    launch()
    assert watch[4] <= len(notes)
    visits, together = Counter(), defaultdict(list)
    for thread, site, array, is_store, address, size in notes[: watch[4]].tolist():
        visits[thread, site] += 1
        key = (thread // 32, site, visits[thread, site]), array, bool(is_store), size
        together[key].append(address)
    return [Access(*key[1:], addresses) for key, addresses in together.items()]
