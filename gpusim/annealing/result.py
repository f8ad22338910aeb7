from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engine.results.estimate import Estimate
from ..engine.results.result import Result


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Minimum(Result):
    """The best state that any start was ever in. Nothing proves that there is none lower.

    Attributes:
        x: That state, in the form that `f` takes.
        value: `f` there.
        hits: How many of the starts came to that value, within ten times the tolerance.
        hit_rate: The chance that one start comes to it, which tells how many starts to use.
        states: The best state of each start, with the starts as the first axis.
        values: The value at each of those.
        temperatures: The temperature of each stage that was run.
        acceptance_rates: The share of moves that each stage accepted.
        history: The least value that had been seen by the end of each stage.
        stalled: Whether the search stopped because nothing was changing any more.
        n: The evaluations of `f`.
        warnings, seed, backend, route, interrupted: The record of the run.
    """

    x: Any
    value: float
    hits: int
    hit_rate: Estimate
    states: Any
    values: np.ndarray
    temperatures: np.ndarray
    acceptance_rates: np.ndarray
    history: np.ndarray
    stalled: bool
    n: int

    def _facts(self) -> str:
        return f"value={self.value:.10g}, hits={self.hits:,} of {len(self.values):,}, n={self.n:,}"
