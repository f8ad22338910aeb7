"""Proposals give weighted draws in standard normal space, in a kernel or for the host.

Under a product proposal the scores are independent, each with a density of any shape. It suits
events that many inputs share in, such as a large count, where a normal's misfit on each axis would
multiply.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy import special

from ..compiler import LOG_ROOT_TWO_PI, Array, arguments
from ..engine.lane_map import SampleMap
from ..engine.random import Stream, StreamDomain
from ..engine.trace_cache import hides_from_traces
from ..estimators.integration_grid import Axis, IntegrationGrid, defended_axis, mapped
from ..estimators.weights import tempered
from .limit_state import Outcome, TailProblem
from .subset_simulation import Particles


class Proposal(Protocol):
    """On the host, points are in columns. A weight is the normal density over its own."""

    @property
    def draws_to_fit(self) -> int: ...

    def tables(self, dtype: np.dtype) -> dict[str, np.ndarray]:
        """Their shapes depend on the dimension alone, so one kernel serves the whole family."""

    @staticmethod
    def draw(tables: dict[str, Array], stream: Stream) -> tuple[Array, Array, Array]:
        """Return scores, the log of their weight, and the number of the part that gave them."""

    def log_weights_at(self, scores: np.ndarray) -> np.ndarray: ...

    def refitted(
        self, scores: np.ndarray, log_weights: np.ndarray, sources: np.ndarray, dtype: np.dtype
    ) -> tuple[Self, bool]:
        """Return a fit to its own draws, and whether they were near enough to reach it at once."""


_MOST_HELD_SCORES = 2**24


class WeightedDraws(NamedTuple):
    """The draws are in columns."""

    scores: np.ndarray
    values: np.ndarray
    log_weights: np.ndarray
    # The part of the proposal that gave each.
    sources: np.ndarray


@hides_from_traces("_drawn", "_sample_maps")
class ProposalSampler:
    def __init__(self, problem: TailProblem) -> None:
        self.problem, self._drawn = problem, 0
        self._sample_maps: dict[type, SampleMap] = {}

    def _tables(self, proposal: Proposal, level: float) -> dict[str, np.ndarray]:
        dtype = self.problem.context.dtype
        with np.errstate(over="ignore"):
            return proposal.tables(dtype) | {"level": np.array(level, dtype)}

    def _draw(
        self, family: type[Proposal], stream: Stream, tables: dict[str, Array]
    ) -> tuple[WeightedDraws, Array]:
        scores, log_weight, source = family.draw(tables, stream)
        outcome = self.problem.at_scores(scores, stream, tables["level"])
        total = log_weight if outcome.log_weight is None else log_weight + outcome.log_weight
        return WeightedDraws(scores, outcome.value, total, source), outcome.point

    def affordable(self, wanted: int = 0) -> int:
        """Return the draws for a round that wants this many, as memory and the budget allow."""
        problem = self.problem
        most = min(max(_MOST_HELD_SCORES // problem.dimension, 256), problem.remaining // 8)
        return max(min(max(wanted, problem.usual_round), most), 1)

    def batch(self, proposal: Proposal, level: float, size: int) -> WeightedDraws:
        tables, indices = self._tables(proposal, level), range(self._drawn, self._drawn + size)
        if (family := type(proposal)) not in self._sample_maps:
            context = self.problem.context
            self._sample_maps[family] = SampleMap(
                context, lambda stream, inputs: self._draw(family, stream, inputs)[0], tables
            )
        batch = self._sample_maps[family].take(indices, StreamDomain.PILOT, tables)
        self._drawn = indices.stop
        self.problem.evaluations += size
        return batch._replace(
            **{n: getattr(batch, n).astype(float, copy=False) for n in WeightedDraws._fields[:3]}
        )

    def sampler(self, proposal: Proposal, level: float) -> Callable[[Stream], Outcome]:
        """Return a function that draws, for the final stage, which builds its own kernel."""
        family, tables = type(proposal), arguments(self._tables(proposal, level))

        def draw(stream: Stream) -> Outcome:
            drawn, point = self._draw(family, stream, tables)
            return Outcome(drawn.values, drawn.log_weights, point)

        return draw


# Scores this far beyond the event's distance have no probability beside the event's.
_MARGIN = 10
_DEFENCE_SPREAD, _FLAT_SHARE = 1.5, 0.1
# In standard errors.
_ALIKE = 6
_MOST_POOLED = 2**19


class ProductProposal(NamedTuple):
    grid: IntegrationGrid
    defence: Axis

    @classmethod
    def around(cls, particles: Particles, distance: float, dtype: np.dtype) -> "ProductProposal":
        reach = max(distance, np.abs(particles.scores).max()) + _MARGIN
        edges, flat = np.linspace(-reach, reach, 129), np.linspace(0, 1, 129)
        below = (1 - _FLAT_SHARE) * special.ndtr(edges / _DEFENCE_SPREAD) + _FLAT_SHARE * flat
        blank = cls(IntegrationGrid([]), Axis(edges, below))
        return blank._fitted(particles.scores, particles.weights, dtype, 4 * particles.copies)

    def _fitted(
        self, scores: np.ndarray, weights: np.ndarray, dtype: np.dtype, copies: int = 1
    ) -> "ProductProposal":
        """Inputs that play the same part share a density, which is then fitted far more finely."""
        dimension, axes = len(scores), {}
        for group in _alike(scores, weights, copies):
            # A large group needs only some of the draws.
            step_size = -(-len(group) * len(weights) // _MOST_POOLED)
            pooled = np.tile(weights[::step_size], len(group))
            x = scores[group, ::step_size].ravel()
            axis = defended_axis(x, pooled / pooled.sum(), self.defence, dimension, dtype)
            axes.update(dict.fromkeys(group, axis))
        return self._replace(grid=IntegrationGrid([axes[number] for number in range(dimension)]))

    @property
    def draws_to_fit(self) -> int:
        return max(2**14, 1024 * len(set(map(id, self.grid.axes))))

    def tables(self, dtype: np.dtype) -> dict[str, np.ndarray]:
        return self.grid.tables(dtype)

    @staticmethod
    def draw(tables: dict[str, Array], stream: Stream) -> tuple[Array, Array, Array]:
        dimension = tables["inside"].shape[1]
        scores, log_volume = mapped(tables, stream.normal((dimension,)))
        log_density = -0.5 * (scores @ scores) - dimension * LOG_ROOT_TWO_PI
        return scores, log_density + log_volume, np.zeros((), int)

    def log_weights_at(self, scores: np.ndarray) -> np.ndarray:
        log_density = -0.5 * np.square(scores).sum(axis=0) - len(scores) * LOG_ROOT_TWO_PI
        return log_density + self.grid.log_volumes_at(scores)

    def refitted(
        self, scores: np.ndarray, log_weights: np.ndarray, sources: np.ndarray, dtype: np.dtype
    ) -> tuple["ProductProposal", bool]:
        weights, power = tempered(log_weights, len(log_weights) / 3)
        return self._fitted(scores, weights, dtype), power > 0.4


def _alike(scores: np.ndarray, weights: np.ndarray, copies: int) -> Iterator[np.ndarray]:
    """Yield groups of axes whose means and spreads differ by no more than noise."""
    means = scores @ weights
    spreads = np.sqrt(np.square(scores - means[:, None]) @ weights)
    noise, waiting = math.sqrt(copies * (weights @ weights)), np.argsort(means)
    while len(waiting):
        leader = waiting[len(waiting) // 2]
        gaps = np.hypot(means[waiting] - means[leader], spreads[waiting] - spreads[leader])
        is_alike = gaps <= _ALIKE * noise * spreads[leader]
        yield waiting[is_alike]
        waiting = waiting[~is_alike]
