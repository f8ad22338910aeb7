"""How samples fall into blocks, by their index alone.

Averaging over independent samples, until a count or a tolerance is reached.

Samples fall into blocks by their index alone, and tolerances are checked only where blocks end. So
a `BlockTree` and the next check are the whole state of a run, and any block can be computed
anywhere.

Computing blocks of samples, here or on a cluster.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..compiler.ir import routine
from ..compiler.ir.graph import INT64
from ..compiler.ir.tree import map_leaves
from .block_tree import (
    BLOCK_LANES,
    BlockReducer,
    BlockTree,
    LaneSummary,
    Observation,
    Summary,
    TopSamples,
    joined,
)
from .context import RunContext
from .dask_executor import TASK_SECONDS
from .executor import LaunchSizer
from .random import Stream, StreamDomain, key_for, key_parameter
from .results.estimate import ConvergenceTrace
from .stepper import StepIndex, Stepper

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
    return SampleBlock(
        before * BLOCK_LANES, steps, TIER_BLOCKS - within if tier < _LAST_TIER else math.inf
    )


def blocks_for(samples: int) -> int:
    """The fewest blocks that hold this many samples."""
    for tier in range(_LAST_TIER + 1):
        start = block_at(tier * TIER_BLOCKS)
        within = -(-(samples - start.first_index) // (start.steps * BLOCK_LANES))
        if within <= start.alike:
            break
    return tier * TIER_BLOCKS + within


_FIRST_CHECK = 2**14


class SamplingSchedule(NamedTuple):
    """How many samples to take, and how to tell that fewer will do."""

    budget: int
    # The error as a multiple of the tolerance. The run stops once that is 1.
    shortfall: Callable[[Summary], float] | None = None
    # Sample `i` belongs to replicate `i % replicates`, which is a power of two up to 128.
    replicates: int = 1
    # If given, the run may stop early only at this count times a power of two.
    doubles_from: int | None = None
    # The evaluations of the search that found this way to sample, if it could have missed some.
    pilots: int = 0

    def first_check(self) -> int:
        return max(_FIRST_CHECK, self.doubles_from or 0)

    def next_check(self, count: int, needed: int) -> int:
        if self.doubles_from:
            return self.doubles_from << (count // self.doubles_from).bit_length()
        # An early estimate of the need is rough, so the run at most quadruples between checks.
        return math.ceil(min(max(needed, 1.02 * count), 4 * count))


class Average:
    """`peaks` is given the largest of the first million samples.

    `read` gives the value and its error from a summary, for showing how they move.
    """

    def __init__(
        self,
        job: RunContext,
        observe: Callable[[Stream], Observation],
        schedule: SamplingSchedule,
        peaks: TopSamples | None = None,
        read: Callable[[Summary], tuple[Any, Any]] | None = None,
    ) -> None:
        self._job, self._schedule, self._peaks, self._read = (
            job,
            schedule,
            peaks or TopSamples(),
            read,
        )
        self._waves = BlockRunner(job, observe, schedule.budget, schedule.replicates)
        self._tree, self._check = BlockTree(), blocks_for(schedule.first_check())
        self._is_valid = True

    def run(self) -> Summary:
        """Summarise each replicate, along the last axis. Ctrl-C or an invalid sample stops it."""
        job, schedule, tree = self._job, self._schedule, self._tree
        last = blocks_for(schedule.budget)
        whole = last - (block_at(last).first_index > schedule.budget)
        label = ("mean", list(self._waves.example.moments), schedule.replicates)
        with (
            job.running(schedule.budget, "samples"),
            job.showing(lambda _: self.history()),
            np.errstate(all="ignore"),
        ):
            with job.stage(label, self._state, schedule.pilots) as saved:
                if saved is not None:
                    tree.restore(saved["tree"], self._waves.example)
                    self._peaks.take_in(**saved["peaks"])
                    self._check = saved["check"]
                is_met = self._run_to(whole)
            # A block that the budget cuts short is never saved, so a larger budget can fill it.
            if not is_met:
                self._add(last)
            if not tree.blocks:
                raise KeyboardInterrupt
            return tree.total()

    def _state(self) -> tuple[int, Any]:
        if not self._tree.blocks or not self._is_valid:
            return 0, None
        state = {"tree": self._tree.saved(), "peaks": self._peaks.saved(), "check": self._check}
        return block_at(self._tree.blocks).first_index, state

    def _add(self, stop: int) -> None:
        if self._is_valid:
            for batch in self._waves.batches(range(self._tree.blocks, stop), self._peaks):
                self._tree.extend(batch)
                if (batch.invalid_index >= 0).any():
                    self._is_valid = False
                    break

    def _run_to(self, stop: int) -> bool:
        """Whether the tolerance was met on the way."""
        schedule, tree = self._schedule, self._tree
        while self._is_valid and not self._job.interrupted:
            if schedule.shortfall is not None and tree.blocks >= self._check:
                total = tree.total()
                ratio, count = schedule.shortfall(total), int(total.count.sum())
                if ratio <= 1:
                    return True
                needed = int(min(count * ratio * ratio, schedule.budget))
                self._job.expect(needed)
                self._check = blocks_for(schedule.next_check(count, needed))
            if tree.blocks >= stop:
                break
            self._add(stop if schedule.shortfall is None else min(self._check, stop))
        return False

    def history(self) -> ConvergenceTrace | None:
        if self._read is None or not self._tree.blocks:
            return None
        with np.errstate(all="ignore"):
            stages = self._tree.stages()
            return ConvergenceTrace.of(
                [(int(each.count.sum()), *self._read(each)) for each in stages]
            )


_FEWEST_WAVE_BLOCKS = 64
_MOST_WAVE_BYTES = 2**28
_MOST_TASK_BYTES = 2**25


class BlockRunner:
    """Runs consecutive blocks side by side."""

    def __init__(
        self,
        job: RunContext,
        observe: Callable[[Stream], Observation],
        budget: int,
        replicates: int,
    ) -> None:
        self._job, self._budget, self._replicates = job, budget, replicates
        self._key = key_for(job.seed, StreamDomain.FINAL)
        example = Stream.of_sample(key_parameter(), routine.lane(), job.dtype)
        empty = LaneSummary.empty(observe(example))

        def step(tally: LaneSummary, tick: StepIndex, given: dict) -> tuple[LaneSummary, None]:
            member, block = divmod(tick.lane, given["blocks"])
            first = given["first_index"] + block * given["block_size"] + member
            index = first + tick.step * BLOCK_LANES
            added = tally.plus(observe(Stream.of_sample(given["key"], index, job.dtype)), index)
            wanted = index < given["budget"]
            return map_leaves(lambda new, old: np.where(wanted, new, old), added, tally), None

        self._stepper = Stepper(
            "average", job, empty, self._parameters(0, 1), step, lambda _: empty
        )
        self._reducer = BlockReducer(job, self._stepper.layout)
        self._most_blocks, self._task_pacer, self._shared = 0, LaunchSizer(job, TASK_SECONDS), None
        self._shared = job.shared(self)

    @property
    def example(self) -> Summary:
        """It has the structure of a summary."""
        return self._reducer.layout.fields

    def _make_room(self) -> None:
        """Only where the work is done, since it depends on the hardware."""
        self._fewest_blocks = -(-self._job.busy_lanes // BLOCK_LANES)
        affordable = _MOST_WAVE_BYTES // (self._stepper.layout.bytes_per_lane * BLOCK_LANES)
        useful = max(_FEWEST_WAVE_BLOCKS, 4 * self._fewest_blocks)
        self._most_blocks = max(1, min(useful, affordable, blocks_for(self._budget)))
        self._stepper.start(self._most_blocks * BLOCK_LANES)
        self._reducer.start(self._most_blocks * BLOCK_LANES)

    def _parameters(self, first_block: int, blocks: int) -> dict[str, np.ndarray]:
        block = block_at(first_block)
        sizes = {
            "first_index": block.first_index,
            "block_size": block.steps * BLOCK_LANES,
            "blocks": blocks,
            "budget": self._budget,
        }
        return {"key": self._key} | {name: np.array(size, INT64) for name, size in sizes.items()}

    def batches(self, blocks: range, peaks: TopSamples) -> Iterator[Summary]:
        """Summaries of these blocks, some at a time. Ctrl-C cuts them short.

        `peaks` is given the largest samples of the first tier.
        """
        if self._shared is not None:
            yield from self._shared_batches(blocks, peaks)
            return
        while blocks and (batch := self._wave(blocks, peaks)) is not None:
            yield batch
            blocks = blocks[batch.count.shape[-1] :]

    def _wave(self, wanted: range, peaks: TopSamples) -> Summary | None:
        if not self._most_blocks:
            self._make_room()
        block = block_at(wanted.start)
        timely = max(self._fewest_blocks, self._stepper.pacer.work // (block.steps * BLOCK_LANES))
        blocks = int(min(timely, self._most_blocks, block.alike, len(wanted)))
        steps = min(block.steps, -(-(self._budget - block.first_index) // BLOCK_LANES))
        parameters = self._parameters(wanted.start, blocks)
        if not self._stepper.advance(range(steps), parameters, lanes=blocks * BLOCK_LANES):
            return None
        if peaks.names and wanted.start < TIER_BLOCKS:
            peaks.add(self._stepper.state, blocks * BLOCK_LANES)
        return self._reducer.reduce(self._stepper.state, blocks, self._replicates)

    def _shared_batches(self, blocks: range, peaks: TopSamples) -> Iterator[Summary]:
        shared, pacer = self._shared, self._task_pacer
        assert shared is not None
        most = max(1, _MOST_TASK_BYTES // (self._reducer.layout.bytes_per_lane * self._replicates))

        def calls(rest: range) -> Iterator[tuple]:
            while rest:
                timely = blocks_for(block_at(rest.start).first_index + pacer.work) - rest.start
                # Tasks shrink towards the end, so that the workers finish together.
                count = min(timely, most, max(-(-len(rest) // shared.width), timely // 32))
                yield rest[:count], peaks.names
                rest = rest[count:]

        for batch, found in shared.in_order("span", calls(blocks)):
            peaks.take_in(**found)
            pacer.took(samples := int(batch.count.sum()), shared.seconds)
            self._job.advance(samples)
            yield batch

    def span(self, blocks: range, names: tuple[str, ...]) -> tuple[Summary, dict]:
        """On a worker."""
        peaks = TopSamples(*names)
        return joined(*self.batches(blocks, peaks)), peaks.saved()
