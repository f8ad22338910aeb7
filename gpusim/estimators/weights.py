"""Importance weights: the ratio of a target's density to a proposal's."""

from typing import Any

import numpy as np

from ..dist.base import Distribution
from ..dist.convert import as_distribution, describes_distribution
from ..engine.job import Job
from ..engine.log_density import LogDensity
from ..engine.mapping import evaluate_on_host
from ..engine.streams import Stream
from ..trace.function import TracedFunction
from ..trace.tracer import Array
from .estimation import model_of_draws


class Weights:
    """The log of a weight is what `draw` gives plus `offset`."""

    def __init__(
        self, job: Job, target: Any, proposal: Distribution, points: np.ndarray, vectorized: bool
    ) -> None:
        self.is_normalized = describes_distribution(target)
        if self.is_normalized:
            distribution = as_distribution("target", target)
            if distribution.shape != proposal.shape:
                raise ValueError(
                    f"target draws have shape {distribution.shape} and proposal draws have shape "
                    f"{proposal.shape}; they must be the same"
                )
            if distribution._discrete_parts != proposal._discrete_parts:
                raise ValueError("target and proposal must be discrete in the same components")
            self._model = None
            traced = TracedFunction.of(distribution._joint_logpdf, proposal.shape)
        else:
            self._model = model_of_draws(job, "target", target, proposal, points, (), vectorized)
            traced = self._model.graph
        self._target = LogDensity("target", traced, points)
        self._proposal = proposal
        self.offset = self._target.offset
        self.doubts = self._target.rounding_doubts(points)

    def draw(self, stream: Stream) -> tuple[Array, Array]:
        """A draw from the proposal, and the log of its weight."""
        x, log_proposal = self._proposal._draw_with_logpdf(stream)
        return x, self._target(x) - log_proposal

    def heaviest(self, points: np.ndarray) -> np.ndarray:
        log_proposal = TracedFunction.of(self._proposal._joint_logpdf, self._proposal.shape)
        log_weights = evaluate_on_host(lambda x: self._target(x) - log_proposal(x), points)
        return points[np.argmax(np.nan_to_num(log_weights, nan=-np.inf))]

    def explain_failure(self, point: np.ndarray) -> str | None:
        """If the target raises an exception at this point, so does this."""
        if self._model is not None:
            self._model.call(point[None])
        log_density = evaluate_on_host(self._target, point[None])[0]
        return None if log_density < np.inf else f"the log of target's density is {log_density}"
