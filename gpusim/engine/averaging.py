"""Independent samples are averaged until a count or a tolerance is reached.

Samples fall into blocks by their index alone, and tolerances are checked only where blocks end. So
an `AverageState` is all that a run needs to go on, and any block can be computed anywhere.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..compiler import INT64, map_leaves, routine
from . import block_tree
from .accumulators import Moments
from .block_reducer import BlockReducer
from .block_tree import BlockTree, LaneSummary, Observation, Subtrees, Summary, TopSamples
from .context import RunContext
from .lane_map import SampleMap
from .random import Stream, StreamDomain, key_for, key_parameter
from .results.estimate import ConvergenceTrace
from .stepper import StepIndex, Stepper
from .trace_cache import traced_once

# Blocks grow, tier by tier: short runs need many lanes, and long ones few merges.
TIER_BLOCKS = 256
_FIRST_STEPS = 16
_LAST_TIER = 6


class SampleBlock(NamedTuple):
    first_index: int
    # Samples in each of its lanes.
    steps: int
    # How many blocks, from this one on, have as many.
    alike: float


def block_at(number: int) -> SampleBlock:
    tier = min(number // TIER_BLOCKS, _LAST_TIER)
    within, steps = number - tier * TIER_BLOCKS, _FIRST_STEPS << tier
    before = TIER_BLOCKS * (steps - _FIRST_STEPS) + within * steps
    left = TIER_BLOCKS - within if tier < _LAST_TIER else math.inf
    return SampleBlock(before * block_tree.BLOCK_LANES, steps, left)


def _samples_in(blocks: range) -> int:
    return block_at(blocks.stop).first_index - block_at(blocks.start).first_index


def blocks_for(samples: int) -> int:
    """Return the fewest blocks that hold this many samples."""
    for tier in range(_LAST_TIER + 1):
        start = block_at(tier * TIER_BLOCKS)
        within = -(-(samples - start.first_index) // (start.steps * block_tree.BLOCK_LANES))
        if within <= start.alike:
            break
    return tier * TIER_BLOCKS + within


_FIRST_CHECK, _FIRST_COSTLY_CHECK = 2**14, 2**8
_LEAST_BATCH, _GREATEST_BATCH = 32, 2**14


class SamplingSchedule(NamedTuple):
    """This says how many samples to take, and how to tell that fewer will do."""

    budget: int
    # The error as a multiple of the tolerance. The run stops once that is 1.
    shortfall: Callable[[Summary], float] | None = None
    # Sample `i` belongs to replicate `i % replicates`, which is a power of two up to 128.
    replicates: int = 1
    # If given, the run may stop early only at this count times a power of two.
    doubles_from: int | None = None
    # The evaluations of the search that found this way to sample, if it could have missed some.
    pilots: int = 0
    # Whether each sample is so costly that it is a block of its own.
    is_costly: bool = False

    def first_check(self) -> int:
        return _FIRST_COSTLY_CHECK if self.is_costly else max(_FIRST_CHECK, self.doubles_from or 0)

    def next_check(self, count: int, needed: int) -> int:
        if self.is_costly:
            return math.ceil(min(max(needed, 1.02 * count + _LEAST_BATCH), 1.5 * count))
        if self.doubles_from:
            return self.doubles_from << (count // self.doubles_from).bit_length()
        # An early estimate of the need is rough, so the run at most quadruples between checks.
        return math.ceil(min(max(needed, 1.02 * count), 4 * count))


@dataclass
class AverageState:
    # The tolerance is next checked after this many blocks.
    next_check: int
    tree: BlockTree = field(default_factory=BlockTree)
    top_samples: TopSamples = field(default_factory=TopSamples.empty)


class Average:
    """This averages what `observe` makes of each sample's stream.

    The largest of the first million samples are kept for the terms that are `watched`. `read`
    gives the value and its error from a summary, to show how they move.
    """

    def __init__(
        self,
        context: RunContext,
        observe: Callable[[Stream], Observation],
        schedule: SamplingSchedule,
        watched: tuple[str, ...] = (),
        read: Callable[[Summary], tuple[Any, Any]] | None = None,
    ) -> None:
        self._context = context
        self._schedule = schedule
        self._read = read
        self._runner: BlockRunner | SampleRunner
        if schedule.is_costly:
            self._runner = SampleRunner(context, observe, watched)
        else:
            self._runner = BlockRunner(context, observe, schedule, watched)
        self.state = AverageState(self._runner.blocks_for(schedule.first_check()))
        self._is_valid = True

    def run(self) -> Summary:
        """Summarise each replicate, along the last axis. Ctrl-C or an invalid sample stops it."""
        context, schedule = self._context, self._schedule
        last = self._runner.blocks_for(schedule.budget)
        whole = last - (self._runner.samples_before(last) > schedule.budget)
        label = (self._runner.name, self._runner.term_names, schedule.replicates)
        with (
            context.running(schedule.budget, "samples", lambda _: self.history()),
            np.errstate(all="ignore"),
        ):
            with context.phase(label, self._progress, schedule.pilots) as saved:
                self.state = saved or self.state
                is_met = self._run_to(whole)
            # A block that the budget cuts short is never saved, so a larger budget can fill it.
            if not is_met:
                self._add(last)
            if not self.state.tree.blocks:
                raise KeyboardInterrupt
            return self.state.tree.total()

    def _progress(self) -> tuple[int, AverageState]:
        """Return the samples that are worth saving, and the state."""
        return self._runner.samples_before(self.state.tree.blocks) * self._is_valid, self.state

    def _add(self, stop: int) -> None:
        state = self.state
        blocks = range(state.tree.blocks, stop if self._is_valid else 0)
        for subtrees, top_samples in self._runner.summaries(blocks):
            state.tree.add(subtrees)
            state.top_samples = state.top_samples.merge(top_samples)
            if (subtrees.summaries.invalid_index >= 0).any():
                self._is_valid = False
                break

    def _run_to(self, stop: int) -> bool:
        """Add blocks up to `stop`, and return whether the tolerance was met on the way."""
        schedule, state = self._schedule, self.state
        while self._is_valid and not self._context.interrupted:
            if schedule.shortfall is not None and state.tree.blocks >= state.next_check:
                total = state.tree.total()
                ratio, count = schedule.shortfall(total), int(total.count.sum())
                if ratio <= 1:
                    return True
                needed = int(min(count * ratio * ratio, schedule.budget))
                self._context.monitor.expect(needed)
                state.next_check = self._runner.blocks_for(schedule.next_check(count, needed))
            if state.tree.blocks >= stop:
                break
            self._add(stop if schedule.shortfall is None else min(state.next_check, stop))
        return False

    def history(self) -> ConvergenceTrace | None:
        if self._read is None or not self.state.tree.blocks:
            return None
        with np.errstate(all="ignore"):
            totals = self.state.tree.stages()
            return ConvergenceTrace.of([(int(t.count.sum()), *self._read(t)) for t in totals])


_FEWEST_LAUNCH_BLOCKS = 64
_MOST_LAUNCH_BYTES = 2**28


class BlockRunner:
    """This runs consecutive blocks side by side."""

    name, blocks_for = "mean", staticmethod(blocks_for)

    @staticmethod
    def samples_before(block: int) -> int:
        return block_at(block).first_index

    def __init__(
        self,
        context: RunContext,
        observe: Callable[[Stream], Observation],
        schedule: SamplingSchedule,
        watched: tuple[str, ...],
    ) -> None:
        self._context, self._is_watching = context, bool(watched)
        self._budget, self._replicates = schedule.budget, schedule.replicates
        self._key = key_for(context.seed, StreamDomain.FINAL)

        def trace_example() -> LaneSummary:
            stream = Stream.of_sample(key_parameter(), routine.lane(), context.dtype)
            return LaneSummary.empty(observe(stream))

        empty = traced_once(trace_example)

        def step(
            running: LaneSummary, step_index: StepIndex, values: dict
        ) -> tuple[LaneSummary, None]:
            member, block = divmod(step_index.lane, values["blocks"])
            first = values["first_index"] + block * values["block_size"] + member
            index = first + step_index.step * block_tree.BLOCK_LANES
            stream = Stream.of_sample(values["key"], index, context.dtype)
            added = running.add(observe(stream), index)
            wanted = index < values["budget"]
            return map_leaves(lambda new, old: np.where(wanted, new, old), added, running), None

        settings = self._parameters(0, 1)
        self._stepper = Stepper("average", context, empty, settings, step, lambda _: empty)
        self._reducer = BlockReducer(context, self._stepper.layout, watched)
        self.term_names = list(empty.running_sums)
        self._most_blocks = 0
        self._executor = context.executor_for(self)

    def _make_room(self) -> None:
        """Allocate where the work is done, since the room depends on the hardware."""
        self._fewest_blocks = -(-self._context.busy_lanes // block_tree.BLOCK_LANES)
        bytes_per_block = self._stepper.layout.bytes_per_lane * block_tree.BLOCK_LANES
        affordable = _MOST_LAUNCH_BYTES // (bytes_per_block)
        useful = max(_FEWEST_LAUNCH_BLOCKS, 4 * self._fewest_blocks)
        self._most_blocks = max(1, min(useful, affordable, blocks_for(self._budget)))
        self._stepper.start(self._most_blocks * block_tree.BLOCK_LANES)
        self._reducer.start(self._most_blocks * block_tree.BLOCK_LANES)

    def _parameters(self, first_block: int, blocks: int) -> dict[str, np.ndarray]:
        block = block_at(first_block)
        sizes = {"first_index": block.first_index, "blocks": blocks, "budget": self._budget}
        sizes["block_size"] = block.steps * block_tree.BLOCK_LANES
        return {"key": self._key} | {name: np.array(size, INT64) for name, size in sizes.items()}

    def summaries(self, blocks: range) -> Iterator[tuple[Subtrees, TopSamples]]:
        """Yield summaries of these blocks, some at a time, with the first tier's largest samples.

        Ctrl-C cuts them short.
        """
        return self._executor.stream(self._summaries, blocks, cost=_samples_in)

    def _summaries(self, blocks: range) -> Iterator[tuple[Subtrees, TopSamples]]:
        while blocks and (count := self._launch(blocks)):
            done, blocks = blocks[:count], blocks[count:]
            is_watched = self._is_watching and done.start < TIER_BLOCKS
            subtrees, sizes = self._reducer.reduce(
                self._stepper.state, done, self._replicates, with_sizes=is_watched
            )
            yield subtrees, self._top_samples(done, sizes) if is_watched else TopSamples.empty()

    def _top_samples(self, blocks: range, log2_sizes: dict[str, np.ndarray]) -> TopSamples:
        samples = min(_samples_in(blocks), self._budget - block_at(blocks.start).first_index)
        # The budget may end so early in the last block that some of its lanes have no sample.
        idle = max(0, block_tree.BLOCK_LANES - (samples - _samples_in(blocks[:-1])))
        lanes = len(blocks) * block_tree.BLOCK_LANES - idle
        return TopSamples.empty().merge(TopSamples(lanes, samples, log2_sizes))

    def _launch(self, wanted: range) -> int:
        """Run the first few of these blocks side by side, and return how many; 0 after Ctrl-C."""
        if not self._most_blocks:
            self._make_room()
        block = block_at(wanted.start)
        block_size = block.steps * block_tree.BLOCK_LANES
        timely = max(self._fewest_blocks, self._stepper.sizer.work // (block_size))
        count = int(min(timely, self._most_blocks, block.alike, len(wanted)))
        if count < len(wanted):
            # A launch that ends where a large subtree does leaves the host few nodes to merge.
            count -= (wanted.start + count) % (1 << (count.bit_length() - 1))
        steps = min(block.steps, -(-(self._budget - block.first_index) // block_tree.BLOCK_LANES))
        parameters = self._parameters(wanted.start, count)
        lanes = count * block_tree.BLOCK_LANES
        taken = self._stepper.advance(range(steps), parameters, lanes=lanes)
        return count if taken else 0


class SampleRunner:
    """This does as `BlockRunner` does for blocks of one sample, so that no call is wasted."""

    name = "mean by samples"
    blocks_for = samples_before = int

    def __init__(
        self,
        context: RunContext,
        observe: Callable[[Stream], Observation],
        watched: tuple[str, ...],
    ) -> None:
        def summary(stream: Stream, _: dict) -> Summary:
            observation = observe(stream)
            return LaneSummary.empty(observation).add(observation, np.zeros((), INT64)).summary()

        self._context, self._samples = context, SampleMap(context, summary)
        self._watched = watched
        self.term_names = list(self._samples.layout.fields.moments)

    def summaries(self, blocks: range) -> Iterator[tuple[Subtrees, TopSamples]]:
        while blocks:
            # Ctrl-C leaves a batch out of the result, so each is a small part of the run.
            some = blocks[: min(max(blocks.start // 2, _FIRST_COSTLY_CHECK), _GREATEST_BATCH)]
            try:
                batch = self._samples.take(some, StreamDomain.FINAL)
            except KeyboardInterrupt:
                self._context.monitor.interrupted = True
                return
            indices = np.where(batch.invalid_index < 0, -1, np.array(some))
            sizes = {name: _log2_sizes(batch.moments[name]) for name in self._watched}
            with_replicates = map_leaves(lambda leaf: leaf[..., None, :], batch)
            yield (
                Subtrees(with_replicates._replace(invalid_index=indices[None])),
                TopSamples(len(some), len(some), sizes),
            )
            blocks = blocks[len(some) :]


def _log2_sizes(single: Moments) -> np.ndarray:
    return (single.exponent + np.log2(single.largest)).reshape(-1, single.largest.shape[-1])
