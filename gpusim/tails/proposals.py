"""Proposals give weighted draws in standard normal space, in a kernel or for the host."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from ..compiler import Array, Shape, arguments
from ..engine.lane_map import SampleMap
from ..engine.lane_summaries import ShortKernels
from ..engine.random import Stream, StreamDomain
from ..engine.trace_cache import hides_from_traces
from .categorical_mixture import CategoricalMixture
from .half_spaces import HalfSpaceMixture
from .limit_state import Outcome, TailProblem
from .normal_mixture import NormalMixture
from .point_tables import PointTable, WeightedDraws
from .product import ProductProposal
from .subspace import SubspaceProposal
from .weighted_sums import ComponentFrames, RoundSums


class Proposal(Protocol):
    """On the host, points are in columns. A weight is the normal density over its own."""

    @property
    def draws_to_fit(self) -> int: ...

    def tables(self, dtype: np.dtype) -> dict[str, np.ndarray]:
        """Refitting keeps their shapes, so that one kernel serves all of the rounds."""

    @staticmethod
    def draw(tables: dict[str, Array], stream: Stream) -> tuple[Array, Array, Array]:
        """Return scores, the log of their weight, and the number of the part that gave them."""

    def log_weights_at(self, scores: np.ndarray) -> np.ndarray: ...

    @property
    def frames(self) -> ComponentFrames | None:
        """Return what to sum its draws' moments about, or None if a fit needs the draws."""

    def refitted(self, sums: RoundSums, dtype: np.dtype) -> tuple[Self, bool]:
        """Return a fit to its own draws, and whether they were near enough to reach it at once."""


# Checkpoints hold these names.
_FAMILIES: dict[str, type[Proposal]] = {
    "normals": NormalMixture,
    "half-spaces": HalfSpaceMixture,
    "subspace": SubspaceProposal,
    "product": ProductProposal,
    "categorical": CategoricalMixture,
}
_MOST_HELD_SCORES = 2**23
_EFFECTIVE_DRAWS = 30


class TabledProposal(NamedTuple):
    """This is all that it takes to draw from a proposal."""

    family: str
    tables: dict[str, np.ndarray]

    @classmethod
    def of(cls, proposal: Proposal, dtype: np.dtype) -> "TabledProposal":
        family = next(name for name, kind in _FAMILIES.items() if type(proposal) is kind)
        with np.errstate(over="ignore"):
            return cls(family, proposal.tables(dtype))


def _unpacked(packed: Array, shapes: Sequence[tuple[str, Shape]]) -> dict[str, Array]:
    tables, start = {}, 0
    for name, shape in shapes:
        tables[name] = packed[start : start + math.prod(shape)].reshape(shape)
        start += math.prod(shape)
    return tables


@hides_from_traces("drawn", "_sample_maps", "_kernels")
class ProposalSampler:
    def __init__(self, problem: TailProblem, kernels: ShortKernels) -> None:
        self.problem, self.drawn = problem, 0
        self._sample_maps: dict[tuple, SampleMap] = {}
        self._kernels = kernels

    def _tables(self, proposal: TabledProposal, level: float) -> dict[str, np.ndarray]:
        with np.errstate(over="ignore"):
            return proposal.tables | {"level": np.array(level, self.problem.context.dtype)}

    def _draw(
        self, family: str, stream: Stream, tables: dict[str, Array]
    ) -> tuple[WeightedDraws, Outcome]:
        scores, log_weight, source = _FAMILIES[family].draw(tables, stream)
        outcome = self.problem.at_scores(scores, stream, tables["level"])
        total = log_weight if outcome.log_weight is None else log_weight + outcome.log_weight
        return WeightedDraws(scores, outcome.value, total, source), outcome

    def affordable(self, wanted: int = 0, variance: float = 0.0) -> int:
        """Return the draws for a round that wants this many, as memory and the budget allow.

        A frugal round takes fewer, unless weights of this variance would leave too few effective.
        """
        problem, effort = self.problem, self.problem.effort
        most = min(max(_MOST_HELD_SCORES // problem.dimension, 256), problem.remaining // 8)
        least = max(wanted * effort.share_of_wanted, effort.round, _EFFECTIVE_DRAWS * variance)
        return max(int(min(max(wanted, problem.usual_round), least, most)), 1)

    def _next_round(
        self, tabled: TabledProposal, level: float, size: int
    ) -> tuple[SampleMap, tuple[range, StreamDomain, dict[str, np.ndarray]]]:
        """Return the kernel and the arguments that make so many new draws."""
        context, indices = self.problem.context, range(self.drawn, self.drawn + size)
        family, tables = tabled.family, self._tables(tabled, level)
        shapes = tuple((name, table.shape) for name, table in tables.items() if name != "count")
        # The tables cross to a device in one copy, as one parameter.
        parameters = {"packed": np.concatenate([tables[name].ravel() for name, _ in shapes])}
        parameters |= {"count": tables["count"]} if "count" in tables else {}

        def draw(stream: Stream, inputs: dict[str, Array]) -> WeightedDraws:
            return self._draw(family, stream, inputs | _unpacked(inputs["packed"], shapes))[0]

        if (family, shapes) not in self._sample_maps:
            self._sample_maps[family, shapes] = SampleMap(context, draw, parameters)
        return self._sample_maps[family, shapes], (indices, StreamDomain.PILOT, parameters)

    def _count(self, size: int) -> None:
        self.drawn += size
        self.problem.evaluations += size

    def table(self, proposal: Proposal, level: float, size: int) -> PointTable:
        """Return so many new draws in the back end's memory. Its members are above the level."""
        tabled = TabledProposal.of(proposal, self.problem.context.dtype)
        sample_map, request = self._next_round(tabled, level, size)
        scores, values, log_weights, sources = sample_map.take_rows(*request)
        self._count(size)
        return PointTable(self._kernels, scores, values, log_weights, sources, level)

    def uploaded(self, draws: Sequence[np.ndarray]) -> PointTable:
        return PointTable.uploaded(self._kernels, *draws)

    def batch(self, proposal: Proposal, level: float, size: int) -> WeightedDraws:
        """Return so many new draws on the host."""
        tabled = TabledProposal.of(proposal, self.problem.context.dtype)
        return self.tabled_batch(tabled, level, size)

    def tabled_batch(self, tabled: TabledProposal, level: float, size: int) -> WeightedDraws:
        sample_map, request = self._next_round(tabled, level, size)
        batch = sample_map.take(*request)
        self._count(size)
        return batch._replace(
            **{n: getattr(batch, n).astype(float, copy=False) for n in WeightedDraws._fields[:3]}
        )

    def sampler(self, proposal: TabledProposal, level: float) -> Callable[[Stream], Outcome]:
        """Return a function that draws, for the final stage, which builds its own kernel."""
        family, tables = proposal.family, arguments(self._tables(proposal, level))

        def draw(stream: Stream) -> Outcome:
            drawn, outcome = self._draw(family, stream, tables)
            return outcome._replace(log_weight=drawn.log_weights, scores=drawn.scores)

        return draw
