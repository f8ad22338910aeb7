"""A traced ODE solver may differ from SciPy's by its tolerance, which the engine must allow for."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from ...frontend.tracer import holds_tracer

_LOOSEST = 1e-3
_allowed: ContextVar[list[float] | None] = ContextVar("allowed", default=None)


@contextmanager
def watching_ode_solvers() -> Iterator[list[float]]:
    """Collect the relative difference from SciPy that each traced solver may cause."""
    allowed: list[float] = []
    token = _allowed.set(allowed)
    try:
        yield allowed
    finally:
        _allowed.reset(token)


def allow_difference(*tolerances: Any, factor: float = 1) -> None:
    if (allowed := _allowed.get()) is not None:
        largest = max(np.inf if holds_tracer(each) else np.max(each) for each in tolerances)
        allowed.append(min(factor * float(largest), _LOOSEST))
