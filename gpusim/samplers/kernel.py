"""Every sampler meets this protocol, and most of them share its decision."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ..coded_warnings import CodedWarning
from ..compiler import Array, Flag, Number, Tree, choose, differentiate_beside, variable
from ..engine.storage.identity import RecordsArguments
from .random import Random
from .space import Space

Tuning = dict[str, Any]


class Point(NamedTuple):
    """A point is where a chain is. Get one from the `Target`, and pass it on whole.

    Attributes:
        position: A flat vector, in which bounded coordinates have been mapped onto the line.
        log_density: Of that vector, with the Jacobian, up to a constant.
        gradient: Of the log-density, or None.
        extra: What else the target keeps with a point.
    """

    position: Array
    log_density: Array
    gradient: Array | None = None
    extra: Tree = None


class Transition(NamedTuple):
    """A transition says what one step did.

    Attributes:
        point: Where the chain is now.
        accepted: Whether it took a proposal, or the share of several that it took.
        proposal: A point that it tried, so that a NaN there can be reported; or None.
        statistics: Arrays by name, which `adapt` gets as each chain's means. Of one whose name
            ends in "_at_end" it gets the last value. "diverging" counts divergences, and
            "evaluations" those of the density, if a step takes other than one.
    """

    point: Point
    accepted: Array | float
    proposal: Point | None = None
    statistics: Mapping[str, Number | Flag] = MappingProxyType({})


class Target:
    """A target is the density that a step must leave invariant."""

    def __init__(
        self,
        space: Space,
        evaluate: Callable[[Array], tuple[Array, Tree]],
        values: Callable[[Array], Any] | None = None,
    ) -> None:
        """`evaluate` takes a position, and gives its log-density and `extra`."""
        self._space, self._evaluate = space, evaluate
        self._values = values or (lambda at: space.unpack(space.bounds.constrain(at)[0]))

    def at(self, position: Array) -> Point:
        """Return the point at this position."""
        log_density, extra = self._evaluate(position)
        return Point(position, log_density, None, extra)

    def with_gradient(self, position: Array) -> Point:
        """Return the point with its gradient, in which anything not finite has become zero."""
        marked = variable(position)
        log_density, extra = self._evaluate(marked)
        log_density, gradient, extra = differentiate_beside(log_density, marked, extra)
        return Point(position, log_density, np.where(np.isfinite(gradient), gradient, 0), extra)

    def values(self, point: Point) -> Any:
        """Return all the unknowns at this point, as `logp` receives them."""
        return self._values(point.position)


@dataclass(frozen=True)
class Setup:
    """A kernel knows these facts before the first step.

    Attributes:
        positions: Where the chains start, with axes (chain, coordinate).
        log_density: A function from plain positions, one to a row, to their log-densities.
    """

    positions: np.ndarray
    log_density: Callable[[np.ndarray], np.ndarray]
    _space: Space = field(repr=False)


@dataclass(frozen=True)
class Round:
    """A round holds what the chains did in a few steps of warm-up.

    Each array has the chains as its first axis.

    Attributes:
        progress: The share of warm-up that is now done: 1 after the last round.
        steps: The steps in this round.
        positions: Where each chain is now.
        acceptance: The share of its proposals that each chain took.
        statistics: Each chain's mean of each of the step's statistics.
    """

    progress: float
    steps: int
    positions: np.ndarray
    acceptance: np.ndarray
    statistics: dict[str, np.ndarray]
    _space: Space = field(repr=False)


class Kernel(RecordsArguments):
    """A kernel is a Markov transition.

    Subclass it and write `step`, and `start` and `adapt` if it is tuned.

    A kernel holds only options. All that it learns is in its tuning, a dict of arrays.

    Attributes:
        name: What a run calls it.
        needs_gradient: Whether the points that it is given may come with their gradients, to save
            computing them again. It must then return a point with a gradient if it was given one.
    """

    name = "custom"
    needs_gradient = False
    # Whether any part of it asks the target for a density, and whether every part does.
    _reads_density = True
    _follows_any_target = True
    # Whether warm-up may put a chain anywhere: a user's moves may keep to a lattice or a simplex.
    _moves_freely = False

    def start(self, setup: Setup) -> Tuning:
        """Return the first tuning. Entries whose names begin with "_" are for `adapt` alone."""
        return {}

    def step(self, point: Point, target: Target, random: Random, tuning: Tuning) -> Transition:
        """Take one step of one chain. It is traced, so choose with `np.where`, not `if`."""
        raise NotImplementedError(f"{type(self).__name__} must define step")

    def adapt(self, tuning: Tuning, round: Round) -> Tuning:
        """Return the next round's tuning, with the same shapes. This runs in NumPy."""
        return tuning

    def describe(self, tuning: Tuning) -> dict[str, Any]:
        """Return what `Run.tuning` shows."""
        return {name: value for name, value in tuning.items() if not name.startswith("_")}

    def on(self, *coordinates: Any) -> "Kernel":
        """This kernel on some names, or some indices and slices, with the rest held fixed."""
        from .composition import Block

        return Block(self, coordinates)

    def __repr__(self) -> str:
        args, options = self._described_by
        shown = [*map(repr, args), *(f"{name}={value!r}" for name, value in options.items())]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _settled(self, tuning: Tuning) -> Tuning:
        """Return the tuning to sample with, if a `Mixture` gave it no turn in the last round."""
        return tuning

    def _moves(self, space: Space) -> np.ndarray:
        """Return which coordinates it can change."""
        return np.ones(space.size, bool)

    def _first_positions(self, tuning: Tuning, setup: Setup) -> np.ndarray:
        return setup.positions

    def _warnings(self, tuning: Tuning, space: Space, means: np.ndarray) -> list[CodedWarning]:
        """Return warnings that only it can give, from the mean position in each batch."""
        return []

    @property
    def _differentiates(self) -> bool:
        return self.needs_gradient

    @property
    def _adapts_to_groups(self) -> bool:
        """Return whether a round may show a group of chains as one. A user's `adapt` sees all."""
        return getattr(self.adapt, "__module__", "").startswith(f"{__package__}.")


class KernelTraits(NamedTuple):
    """These are the facts about a kernel that the chains need."""

    # Whether any part of it takes a gradient.
    uses_gradient: bool
    # Whether warm-up may put a chain anywhere.
    moves_freely: bool
    # Whether any part of it asks the target for a density, and whether every part does.
    reads_density: bool
    follows_any_target: bool


def traits_of(kernel: Kernel) -> KernelTraits:
    return KernelTraits(
        kernel._differentiates,
        kernel._moves_freely,
        kernel._reads_density,
        kernel._follows_any_target,
    )


def started(kernel: Kernel, setup: Setup) -> tuple[Tuning, np.ndarray]:
    """Return the kernel's first tuning, and the positions from which it wants to start."""
    tuning = kernel.start(setup)
    return tuning, kernel._first_positions(tuning, setup)


def kernel_warnings(
    kernel: Kernel, tuning: Tuning, space: Space, means: np.ndarray
) -> list[CodedWarning]:
    """Return the faults that only the kernel can see, given the mean position in each batch."""
    return kernel._warnings(tuning, space, means)


def is_usable(log_density: Array) -> Array:
    """NaN is not usable, and nor is +inf, which a chain could never leave."""
    return log_density < math.inf


def accept_or_reject(
    current: Point, proposal: Point, random: Random, log_ratio: Array | None = None
) -> Transition:
    """Make the Metropolis-Hastings decision. It rejects a density of NaN or +inf.

    Metropolis, Rosenbluth, Rosenbluth, Teller and Teller (1953); Hastings (1970).

    Args:
        current: Where the chain is.
        proposal: Where it might go.
        random: The step's random numbers.
        log_ratio: log q(current | proposal) - log q(proposal | current), unless q is symmetric.
    """
    if current.gradient is None:
        proposal = proposal._replace(gradient=None)
    drop = current.log_density - proposal.log_density
    drop = drop if log_ratio is None else drop - log_ratio
    # With 32 random bits, each probability of acceptance is right to within 1.2e-10.
    accepted = (drop < random._stream.exponential(coarse=True)) & is_usable(proposal.log_density)
    return Transition(choose(accepted, proposal, current), accepted, proposal)


def bare(point: Point) -> Point:
    """Return only what a report of a failure needs."""
    return Point(point.position, point.log_density)


def first_failure(earlier: Point, later: Point | None) -> Point:
    """Return the one to report, of two points that a step tried."""
    return (
        earlier if later is None else choose(is_usable(earlier.log_density), bare(later), earlier)
    )


LogDensities = Callable[[np.ndarray], np.ndarray]
