"""What EM needs to know of a kind of component."""

import abc
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..engine.streams import Stream
from ..trace.tracer import Array

# Arrays by name, each with the components first. Parameters have "weights" and "means" at least,
# and the sums of an E-step have "rows", which is each component's share of them.
Arrays = dict[str, Array]


class Family(abc.ABC):
    """A kind of component, with the data in the units that its kernel works in."""

    # The observations, one to a row, and how many times each occurs.
    table: np.ndarray
    counts: np.ndarray
    # Every observation, on a scale on which distances suit the choice of starts.
    points: np.ndarray
    # What the densities leave out of the log-likelihood.
    constant: float
    # A component with a smaller share of the rows than this has collapsed.
    fewest_rows = 1e-8
    # What to try if every start collapses.
    cure = "use fewer components"

    @abc.abstractmethod
    def started(self, centres: Array, variances: Array) -> Arrays:
        """Traced parameters, but for weights, from places among `points` and the spread there."""

    def prepared(self, parameters: Arrays) -> tuple[Arrays, Array]:
        """What `log_densities` needs, and whether the components are still proper."""
        return parameters, True

    @abc.abstractmethod
    def log_densities(self, prepared: Arrays, block: Array) -> Array:
        """Of some rows of `table`, with the components first."""

    @abc.abstractmethod
    def sums(self, parameters: Arrays, block: Array, shares: Array) -> Arrays:
        """The block's sufficient statistics, about the present means so that nothing cancels."""

    @abc.abstractmethod
    def maximised(self, parameters: Arrays, sums: Arrays) -> Arrays:
        """The M-step, but for the weights."""

    @abc.abstractmethod
    def score(self, parameters: Arrays, sums: Arrays) -> Arrays:
        """The gradient of the log-likelihood, but for the weights, on plain arrays."""

    @abc.abstractmethod
    def directions(self, parameters: Arrays) -> Iterator[tuple[str, np.ndarray]]:
        """A move for each free parameter but the weights, about as long as it could safely be."""

    @abc.abstractmethod
    def labelled(self, stream: Stream, chances: Array, counts: Array) -> Array:
        """A draw of how many of each row's observations each component gave."""

    @abc.abstractmethod
    def drawn(self, stream: Stream, parameters: Arrays, prepared: Arrays, sums: Arrays) -> Arrays:
        """A Gibbs step under a weak prior, but for the weights, from the sums of labelled rows."""

    @abc.abstractmethod
    def moments(self, parameters: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """The means and the variances, with last axes (component, column), on plain arrays."""

    def is_on_edge(self, parameters: Arrays) -> np.ndarray:
        """Which means lie at the end of their range, where the likelihood has no peak."""
        return np.zeros(parameters["means"].shape, bool)


def moved_at(like: np.ndarray, component: int, move: Any) -> np.ndarray:
    """Zeros, but for one component."""
    moves = np.zeros_like(like)
    moves[component] = move
    return moves
