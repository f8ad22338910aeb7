"""How many samples a precision takes."""

import math
from typing import Any

import numpy as np
from scipy import special

from ..engine import checks
from ..engine.estimate import Estimate


def samples_needed(
    pilot: Any, *, rtol: float | None = None, atol: float | None = None, level: float | None = None
) -> int:
    """The `n` at which the error falls to a tolerance, by the central limit theorem.

    Args:
        pilot: The `Estimate` from a shorter run by the same method, or the probability of an event
            that is to be counted in plain draws. Sobol and Halton points need fewer than this says.
            For a quantile, give a pilot at one level, since its `n` counts for each.
        rtol, atol: The error is to be at most `max(atol, rtol * abs(value))`, in every component.
        level: With a level such as 0.95, the error is the half-width of that interval. Without, it
            is the standard error, as in the estimators' own `rtol` and `atol`.
    """
    if rtol is None and atol is None:
        raise ValueError("give rtol, atol or both")
    relative, absolute = (
        0.0 if given is None else checks.positive(name, given)
        for name, given in (("rtol", rtol), ("atol", atol))
    )
    level = None if level is None else checks.fraction("level", level, 0.95)
    if isinstance(pilot, Estimate):
        value = pilot.value
        error = pilot.stderr
        fixed = pilot._pilots
        count = pilot.n - pilot._pilots
    else:
        value = checks.finite_array("pilot", pilot)
        if not np.all((value > 0) & (value < 1)):
            raise ValueError(
                f"pilot must be an Estimate, or a probability inside (0, 1), not {pilot!r}"
            )
        error, fixed, count = np.sqrt(value * (1 - value)), 0, 1
    widths = 1 if level is None else special.ndtri((1 + level) / 2)
    with np.errstate(all="ignore"):
        ratios = widths * np.divide(error, np.maximum(absolute, relative * np.abs(value)))
        needed = count * float(np.max(np.where(error == 0, 0, ratios)) ** 2)
    if not (math.isfinite(needed) and count):
        raise ValueError(
            "the pilot gives no scale to plan by, since its value is zero or its error is only a "
            "bound; run a longer pilot, or give atol"
        )
    # Rounding must not lift a whole number to the next.
    return fixed + max(math.ceil(needed * (1 - 1e-12)), 2)
