"""What a sampler provides, and the Metropolis-Hastings decision that most of them share."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from ..engine.streams import Stream
from ..trace.tracer import Array


class Point(NamedTuple):
    """Where a chain is, as a flat vector, and the log-density there."""

    position: Array
    log_density: Array


class Transition(NamedTuple):
    point: Point
    accepted: Array
    proposal: Point


class Sampler(Protocol):
    @property
    def tuning(self) -> dict[str, np.ndarray]:
        """Values that `step` reads and `adapt` changes. They are kernel arguments."""

    def step(self, point: Point, stream: Stream, tuning: dict[str, Array]) -> Transition:
        """One step of one chain. It is traced, and so runs on every back end."""

    def adapt(self, positions: np.ndarray, accepted: int, steps: int, progress: float) -> None:
        """Learn from a round of `steps` steps, at this fraction of the way through warm-up.

        `positions` has a column for each chain, and `accepted` counts over all of them.
        """

    def doubts(self, segment_means: np.ndarray) -> list[str]:
        """Faults that only this sampler can see, given a column for each segment of each chain."""

    def describe_tuning(self) -> dict[str, np.ndarray]: ...


def is_usable(log_density: Array) -> Array:
    """NaN is not, and nor is +inf, which a chain could never leave."""
    return log_density < math.inf


def accept_or_reject(current: Point, proposal: Point, stream: Stream) -> Transition:
    """Metropolis, Rosenbluth, Rosenbluth, Teller and Teller (1953), for a symmetric proposal."""
    # With 32 random bits, each probability of acceptance is right to within 1.2e-10.
    is_likely_enough = current.log_density - proposal.log_density < stream.exponential(coarse=True)
    accepted = is_likely_enough & is_usable(proposal.log_density)
    point = Point(
        *(np.where(accepted, new, old) for new, old in zip(proposal, current, strict=True))
    )
    return Transition(point, accepted, proposal)
