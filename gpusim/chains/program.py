"""A chain program is one kind of Markov chain, in the form that the driver runs.

It says how a chain takes a step, how warm-up adapts that step, and what the draws amount to. The
driver supplies the rest: batches, targets, progress, checkpoints, clusters and `extend`.
"""

from __future__ import annotations

import abc
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ..coded_warnings import CodedWarning
from ..compiler import Array, Shape, Tree
from ..diagnostics.batch_moments import BatchMoments
from ..engine.accumulators import ShiftedSums
from ..engine.context import RunContext
from ..engine.random import Stream
from ..engine.results.result import ChainResult
from ..engine.stepper import StepIndex
from ..samplers.kernel import Kernel, Tuning
from ..samplers.schedule import WarmupRound
from ..samplers.space import Space
from .options import ChainOptions
from .rounds import RoundReader, TunedChain

if TYPE_CHECKING:
    from .driver import Chains

# This is what a program keeps on the host, as a dataclass that the stored format lists.
Host = TypeVar("Host")
# This is what a program reads from the counters after some steps.
Counted = TypeVar("Counted")
SomeResult = TypeVar("SomeResult", bound=ChainResult)


class ReadLanes(Protocol):
    """This brings some of the lanes' state to the host, with the lanes as the last axis."""

    def __call__(self, part: Callable[[LaneState], Tree] = ...) -> Tree:
        """Return the part that this function selects, of every lane."""

    def rounds(
        self,
        select: Callable[[LaneState], TunedChain],
        kernel: Kernel,
        tuning: Tuning,
        space: Space,
        lanes: range | None = None,
    ) -> RoundReader:
        """Return the reader of these lanes, or of all. It is made once for each transition."""


class LaneState(NamedTuple):
    """One chain carries this from step to step."""

    # This is where the chain is, with any state that its kernel carries.
    chain: Tree
    # These accumulators, and those below, start afresh with each round or batch.
    counters: Tree = None
    # There is one for each quantity that a step observes.
    moments: tuple[ShiftedSums, ...] = ()


class StepOutput(NamedTuple):
    chain: Tree
    counters: Tree
    # The driver keeps the moments of these quantities.
    observed: list[Array]
    # This vector is stored for each draw of each kept chain.
    record: Array


class LaneTransition(Protocol):
    """This is the traced part of a program."""

    empty_counters: Tree
    observed_shapes: list[Shape]
    record_size: int

    def shifts(self, chain: Tree) -> list[Array]:
        """Return values near the observed quantities, about which their moments are summed."""

    def step(
        self,
        chain: Tree,
        counters: Tree,
        stream: Stream,
        index: StepIndex,
        parameters: dict[str, Array],
    ) -> StepOutput:
        """Take one step of one chain."""


@dataclass
class ChainState(Generic[Host]):
    """This is all that a run has come to, and all that it needs to go on."""

    # This is a `LaneState` with the chains as each array's last axis.
    lanes: Tree
    program: Host
    # Events are counted here over all the chains, by names that the program chooses.
    counts: Counter[str] = field(default_factory=Counter)
    # The round or batch that is under way has taken so many steps.
    taken: int = 0
    warmup_steps: int = 0
    is_warm: bool = False
    # Each chain has taken so many steps after warm-up.
    steps: int = 0
    # Draws are asked for in stages. These are the batches of all the earlier stages, the finished
    # batches of the present stage, and the lengths of its other batches.
    batches: BatchMoments | None = None
    finished: BatchMoments | None = None
    planned: list[int] = field(default_factory=list)
    # The stored draws have axes (draw, row, kept chain).
    draws: Any = None

    @property
    def draw_count(self) -> int:
        return sum(each.draws for each in (self.batches, self.finished) if each is not None)

    def end_stage(self) -> None:
        if self.finished is not None:
            earlier, latest, self.finished = self.batches, self.finished, None
            self.batches = latest if earlier is None else earlier.merge(latest)


class ChainProgram(abc.ABC, Generic[Host, Counted, SomeResult]):
    """A program holds models and options. All that changes in a run is in the `ChainState`."""

    # The kernel has this name, and the progress bar this unit.
    name: str
    unit = "steps"

    def __init__(
        self, options: ChainOptions, size: int, planned_warmup: int, warmup_lanes: int | None = None
    ) -> None:
        """A draw has `size` numbers, and warm-up may run more lanes than there are chains."""
        self.options = options
        self.size = size
        self.planned_warmup = planned_warmup
        self.warmup_lanes = warmup_lanes or options.chains
        self._transitions: dict[Hashable, Any] = {}

    def transition(self, host: Host) -> Any:
        """Return the `LaneTransition` for this state. A new one takes a new compile."""
        if (variant := self.variant(host)) not in self._transitions:
            self._transitions[variant] = self.make_transition(host)
        return self._transitions[variant]

    def variant(self, host: Host) -> Hashable:
        """Return whatever in the state changes the traced code, and not only its parameters."""
        return None

    @abc.abstractmethod
    def make_transition(self, host: Host) -> LaneTransition: ...

    @abc.abstractmethod
    def parameters(self, host: Host) -> dict[str, np.ndarray]:
        """Return the arguments of the next launches, such as the kernels' tuning."""

    @abc.abstractmethod
    def count(
        self, state: ChainState[Host], steps: int, read: ReadLanes, reports_errors: bool
    ) -> Counted:
        """Read the counters of so many steps, and add their evaluations and errors to the state."""

    @abc.abstractmethod
    def warm_up(self, chains: Chains[Host, Counted]) -> None:
        """Run warm-up, or what a resumed run has left of it."""

    @abc.abstractmethod
    def uses_gradient(self, host: Host) -> bool:
        """Return whether a step may follow a trajectory, which can overflow until it is tuned."""

    @abc.abstractmethod
    def adapt(
        self, chains: Chains[Host, Counted], round: WarmupRound, reports_errors: bool
    ) -> None:
        """Change the tuning, and perhaps the chains, after one round of `Chains.adapt`.

        It first adds the round's evaluations and errors to the state, as `count` would.
        """

    @abc.abstractmethod
    def end_batch(self, state: ChainState[Host], counted: Counted, read: ReadLanes) -> None:
        """Add what the result needs from a batch of draws, beyond its moments, to the state."""

    def monitored(self, state: ChainState[Host]) -> BatchMoments | None:
        """Return the quantities that must meet a target. The last is taken for the log-density."""
        return None if state.batches is None else state.batches.of_quantities(slice(-1))

    @abc.abstractmethod
    def result(
        self,
        context: RunContext,
        state: ChainState[Host],
        unmet: list[CodedWarning],
        extend: Callable[..., Any],
    ) -> SomeResult:
        """Check the draws, raise their warnings and those in `unmet`, and return the result."""
