"""Linear algebra that samplers and distributions share."""

import functools
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ..compiler.frontend.tracer import Array
from ..compiler.ir.graph import UNROLLED


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> Any:
    """A context in which BLAS uses one thread, and so always sums in the same order."""
    return _controller().limit(limits=1, user_api="blas")


def triangular_product(lower: Array, vector: Array) -> Array:
    """`lower @ vector`. In straight-line code, the zeros above the diagonal are skipped."""
    if len(vector) > UNROLLED:
        return lower @ vector
    return np.stack([lower[row, : row + 1] @ vector[: row + 1] for row in range(len(vector))])
