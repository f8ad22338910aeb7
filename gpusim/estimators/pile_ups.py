"""Warning of draws that lie closer to an end of their support than floats can show."""

import numpy as np

from ..dist.base import Distribution
from ..engine.mapping import evaluate_on_host
from ..trace.function import TracedFunction

_NEGLIGIBLE = 1e-6


def pile_up_doubts(
    source: Distribution, points: np.ndarray, f: TracedFunction | None = None
) -> list[str]:
    """With `f`, only if it tells such a draw from the end. A weight always may."""
    worst = max(source._pile_ups(points.dtype), key=lambda each: each.mass, default=None)
    if worst is None or worst.mass < _NEGLIGIBLE:
        return []
    if f is not None:
        pair = points[[0, 0]].astype(float)
        pair.reshape(2, -1)[:, worst.element] = worst.drawn, worst.end
        try:
            if np.allclose(*evaluate_on_host(f, pair)):
                return []
        except (ArithmeticError, ValueError):
            pass
    return [
        f"{worst.mass:.2g} of the draws lie too near {worst.end:g} for {points.dtype} to hold, "
        f"and are put at {worst.drawn:.17g}, which biases the result; work with a transform such "
        "as the logarithm"
    ]
