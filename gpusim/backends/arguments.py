"""Packing a compiled kernel's arguments into the bytes that it reads."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..trace.graph import Node
from .protocol import LaneArray


def layout(arguments: Sequence[Node]) -> tuple[dict[Node, int], int]:
    """Each argument's offset, and the total size, in bytes.

    The widest types go first, so this is also how a C struct with fields in this order lies.
    """
    offsets, end = {}, 0
    for node in sorted(arguments, key=lambda node: -node.dtype.itemsize):
        if node.size:
            offsets[node] = end
            end += node.size * node.dtype.itemsize
    return offsets, max(8, -(-end // 8) * 8)


class ArgumentBlock:
    """The values of some constants and parameters, side by side."""

    def __init__(self, arguments: Sequence[Node]) -> None:
        offsets, size = layout(arguments)
        self.words = np.zeros(size // 8, np.uint64)
        self._parameters = []
        for node, offset in offsets.items():
            field = np.ndarray(node.shape, node.dtype, self.words.data, offset)
            if node.op == "constant":
                field[...] = node.value
            else:
                self._parameters.append((node.attr, field, offset))

    def update(self, parameters: Mapping[str, Any]) -> range:
        """Set the parameters, and return the range of bytes that they lie in."""
        for name, field, _ in self._parameters:
            field[...] = parameters[name]
        if not self._parameters:
            return range(0)
        _, last_field, last_offset = self._parameters[-1]
        return range(self._parameters[0][2], last_offset + last_field.nbytes)


def describe_arrays(
    names: Sequence[str], arrays: Mapping[str, LaneArray], address: Callable[[LaneArray], int]
) -> np.ndarray:
    """Three words for each lane array: its address, elements from row to row, and columns."""
    given = [arrays[name] for name in names]
    rows = [(address(a), a.strides[0] // a.itemsize, a.shape[1]) for a in given]
    return np.array(rows, np.uint64)
