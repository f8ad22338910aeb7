"""Checks for simulations that run from a state back to it."""

from typing import Any

import numpy as np

from ..engine.intervals import SkewedInterval
from .chain import Chain
from .matrices import read_state

_FALSE_ALARMS = 1e-6


def read_recurrent_state(chain: Chain, given: Any) -> int:
    state = read_state("state", given, len(chain))
    if not chain.is_recurrent[state]:
        raise ValueError(
            f"state {state} is transient, so the chain may never come back to it; take a recurrent "
            f"one, such as {chain.is_recurrent.argmax()}"
        )
    return state


def doubts_beside_exact(value: Any, stderr: Any, interval: SkewedInterval, exact: Any) -> list[str]:
    """No sample shows the rare, long cycles that it lacks. A small chain's equations do."""
    low, high = interval.student.bounds(value, stderr, 1 - _FALSE_ALARMS / np.size(value))
    rounding = 1e-12 * abs(exact)
    if not (is_off := np.ravel((exact + rounding < low) | (exact - rounding > high))).any():
        return []
    found, wanted = (np.ravel(each)[is_off.argmax()] for each in (value, exact))
    return [
        f"the trials give {found:.6g} where the exact equations give {wanted:.6g}, so they missed "
        "rare excursions that matter, and the error is too small; take far more of them"
    ]
