"""The mean of a function of paths."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..engine.results.estimate import Estimate
from ..engine.storage.codec import stored
from ..estimators.reduction.reduced import ReducedEstimate


@stored("level")
class LevelRecord(NamedTuple):
    """One level of a multilevel run: the payoff itself, or what halving the steps added to it."""

    steps: int
    n: int
    mean: Any
    variance: Any


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PathEstimate(ReducedEstimate):
    """A `ReducedEstimate` with its time-step bias, which `stderr` does not include.

    Nor does `ci`, unless the run was multilevel.

    Attributes:
        bias: An `Estimate` of how far the steps put `value` above its limit as they shrink. It is
            zero if they are exact, and None if it was not estimated.
        levels: For a multilevel run, each level's `steps`, `n`, `mean` and `variance`.
    """

    bias: Estimate | None
    levels: tuple[LevelRecord, ...] = ()

    def __format__(self, spec: str) -> str:
        is_shown = self.bias is not None and np.any(self.bias.stderr)
        bias = f" (time-step bias {self.bias:{spec}})" if is_shown else ""
        return super().__format__(spec) + bias

    def _remarks(self) -> list[str]:
        if self.bias is not None and not np.any(self.bias.stderr):
            return []
        bias = "not estimated" if self.bias is None else self.bias
        return [f"Time-step bias, which the interval does not include: {bias}"]
