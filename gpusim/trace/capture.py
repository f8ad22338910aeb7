"""Turning the plain numbers and arrays that meet a traced value into constants."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import build
from .graph import Node, TraceError

MAX_OPERATIONS = 100_000
_SMALLEST_SHARED_ARRAY = 17


@dataclass
class _Capture:
    operations: int = 0
    # Each array is held, so that its address cannot pass to another during the trace.
    arrays: dict[tuple, tuple[np.ndarray, Node]] = field(default_factory=dict)


_current: ContextVar[_Capture | None] = ContextVar("capture", default=None)


@contextmanager
def capturing_model() -> Iterator[None]:
    """Treat Python numbers as data, so that a model with new numbers needs no new compile."""
    token = _current.set(_Capture())
    try:
        yield
    finally:
        _current.reset(token)


def in_model() -> bool:
    return _current.get() is not None


def count_operation() -> None:
    capture = _current.get()
    if capture is not None:
        capture.operations += 1
        if capture.operations > MAX_OPERATIONS:
            raise TraceError(
                f"the function takes more than {MAX_OPERATIONS:,} operations; "
                "replace its Python loops over data with array operations"
            )


def check_numeric(array: np.ndarray) -> None:
    if isinstance(array, np.ma.MaskedArray):
        raise TraceError("masked arrays are not supported; use their compressed() or filled()")
    if array.dtype.kind not in "biuf":
        raise TraceError(f"only real numbers are supported, not values of type {array.dtype}")


def capture_constant(value: Any, dtype: np.dtype) -> Node:
    capture = _current.get()
    if not isinstance(value, np.ndarray):
        return build.constant(value, dtype, literal=capture is None)
    if capture is None or value.size < _SMALLEST_SHARED_ARRAY:
        return build.constant(value, dtype, literal=False)
    key = (value.ctypes.data, value.shape, value.strides, value.dtype, dtype)
    if key in capture.arrays:
        node = capture.arrays[key][1]
        if np.array_equal(node.value, value, equal_nan=True):
            return node
    node = build.constant(value, dtype, literal=False)
    capture.arrays[key] = (value, node)
    return node
