"""Linear algebra on the host that gives the same bits on any number of cores."""

import functools
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> Any:
    """A context in which BLAS uses one thread, and so always sums in the same order."""
    return _controller().limit(limits=1, user_api="blas")
