"""Importance weights: the ratio of a target's density to a proposal's."""

from typing import Any

import numpy as np

from ..dist.base import Distribution
from ..dist.convert import as_distribution, describes_distribution
from ..engine.log_density import LogDensity
from ..engine.mapping import evaluate_on_host
from ..engine.model import trace_model
from ..trace.function import TracedFunction
from ..trace.tracer import Array


class Weights:
    """The log of a weight is what `log_weight` gives plus `offset`."""

    def __init__(self, target: Any, proposal: Distribution, points: np.ndarray) -> None:
        self.is_normalized = describes_distribution(target)
        if self.is_normalized:
            distribution = as_distribution("target", target)
            if distribution.shape != proposal.shape:
                raise ValueError(
                    f"target draws have shape {distribution.shape} and proposal draws have shape "
                    f"{proposal.shape}; they must be the same"
                )
            traced = TracedFunction.of(distribution._joint_logpdf, proposal.shape)
        else:
            traced = trace_model("target", target, (), points)
        self._target = LogDensity("target", traced, points)
        self._proposal = TracedFunction.of(proposal._joint_logpdf, proposal.shape)
        self.offset = self._target.offset
        self.doubts = self._target.rounding_doubts(points)

    def log_weight(self, x: Array) -> Array:
        return self._target(x) - self._proposal(x)

    def explain_failure(self, point: np.ndarray) -> str | None:
        log_weight = evaluate_on_host(self.log_weight, point[None])[0]
        return None if log_weight < np.inf else f"the log of target's density is {log_weight}"
