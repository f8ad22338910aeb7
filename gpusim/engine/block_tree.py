"""Summaries of independent samples are merged pairwise, in an order that never changes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..compiler import FLOAT64, INT32, INT64, Array, Flag, leaves, map_leaves
from .accumulators import Moments, ScaledSums, Term

BLOCK_LANES = 256
_BACKLOG_BYTES = 2**17


class Observation(NamedTuple):
    """This holds the quantities to average at one sample, and whether the model failed there."""

    terms: dict[str, Term]
    is_invalid: Flag


class Summary(NamedTuple):
    count: Array  # type: ignore[assignment]
    # The index of a sample at which the model failed, or -1.
    invalid_index: Array
    moments: dict[str, Moments]

    def merge(self, other: "Summary") -> "Summary":
        counts = self.count.astype(FLOAT64), other.count.astype(FLOAT64)
        return Summary(
            self.count + other.count,
            np.maximum(self.invalid_index, other.invalid_index),
            {k: m.merge(counts[0], other.moments[k], counts[1]) for k, m in self.moments.items()},
        )


class LaneSummary(NamedTuple):
    """This is a `Summary` in the making, in the form that is quickest to add to."""

    count: Array  # type: ignore[assignment]
    invalid_index: Array
    running_sums: dict[str, ScaledSums]

    @classmethod
    def empty(cls, like: Observation) -> "LaneSummary":
        running_sums = {k: ScaledSums.empty(t) for k, t in like.terms.items()}
        return cls(np.zeros((), INT32), np.full((), -1, INT64), running_sums)

    def add(self, observation: Observation, index: Array) -> "LaneSummary":
        is_first = self.count == 0
        invalid_index = np.where(observation.is_invalid, index, self.invalid_index)
        sums = {
            k: running.add(observation.terms[k], is_first)
            for k, running in self.running_sums.items()
        }
        return LaneSummary(self.count + 1, invalid_index, sums)

    def summary(self) -> Summary:
        count = self.count.astype(FLOAT64)
        moments = {name: running.moments(count) for name, running in self.running_sums.items()}
        return Summary(self.count.astype(INT64), self.invalid_index, moments)


class Subtrees(NamedTuple):
    """These are nodes of a `BlockTree` that cover consecutive blocks, along the last axis."""

    summaries: Summary
    # Each covers two to the power of this many blocks. Without these, each is one block.
    levels: tuple[int, ...] | None = None


@dataclass
class BlockTree:
    """This merges consecutive blocks as one binary tree, however they are batched on arrival.

    Each of its summaries has a last axis that lists several, and is None if there are none.
    """

    blocks: int = 0
    # There is one of these for each set bit in the number of merged blocks, lowest first.
    waiting: Summary | None = None
    # These cover the first block, the first two, the first four and so on.
    beginnings: Summary | None = None
    # These blocks have yet to be merged.
    backlog: Summary | None = None

    def stages(self) -> list[Summary]:
        """Return the totals at each doubling of the blocks, and the present total."""
        total = self.total()
        doublings = range((self.blocks - 1).bit_length())
        return [*(_columns(self.beginnings, level) for level in doublings), total]

    def extend(self, batch: Summary) -> None:
        self.blocks += batch.count.shape[-1]
        self.backlog = batch if self.backlog is None else joined(self.backlog, batch)
        # Each level costs a round of NumPy calls, so many batches are better merged at once.
        if sum(leaf.nbytes for leaf in leaves(self.backlog)) > _BACKLOG_BYTES:
            self._merge_backlog()

    def add(self, subtrees: Subtrees) -> None:
        """Take in the next blocks, as `extend` would take them one by one."""
        if subtrees.levels is None:
            self.extend(subtrees.summaries)
            return
        self._merge_backlog()
        waiting = [_columns(self.waiting, slice(i, i + 1)) for i in range(self.blocks.bit_count())]
        for place, level in enumerate(subtrees.levels):
            node = _columns(subtrees.summaries, slice(place, place + 1))
            carries, self.blocks = self.blocks >> level, self.blocks + (1 << level)
            while carries & 1:
                node, carries = waiting.pop(0).merge(node), carries >> 1
            if not waiting:
                self.beginnings = node if self.beginnings is None else joined(self.beginnings, node)
            waiting.insert(0, node)
        self.waiting = joined(*waiting)

    def _merge_backlog(self) -> None:
        if (batch := self.backlog) is None:
            return
        merged = self.blocks - batch.count.shape[-1]
        held = [level for level in range(merged.bit_length()) if merged >> level & 1]
        waiting = {level: _columns(self.waiting, slice(i, i + 1)) for i, level in enumerate(held)}
        beginnings = [] if self.beginnings is None else [self.beginnings]
        level = 0
        while batch.count.size:
            if level >= merged.bit_length():
                beginnings.append(_columns(batch, slice(1)))
            if level in waiting:
                batch = joined(waiting.pop(level), batch)
            paired = batch.count.shape[-1] // 2 * 2
            if paired < batch.count.shape[-1]:
                waiting[level] = _columns(batch, slice(paired, None))
            batch = _columns(batch, slice(0, paired, 2)).merge(_columns(batch, slice(1, paired, 2)))
            level += 1
        self.waiting = joined(*(waiting[level] for level in sorted(waiting)))
        self.beginnings = joined(*beginnings)
        self.backlog = None

    def total(self) -> Summary:
        self._merge_backlog()
        total = _columns(self.waiting, slice(1))
        for place in range(1, self.blocks.bit_count()):
            total = _columns(self.waiting, slice(place, place + 1)).merge(total)
        return _columns(total, 0)


def pooled(replicates: Summary) -> Summary:
    """Return one summary of those along the last axis."""
    if len(replicates.count) == 1:
        return _columns(replicates, 0)
    tree = BlockTree()
    tree.extend(replicates)
    return tree.total()


def joined(*batches: Summary) -> Summary:
    return map_leaves(lambda *parts: np.concatenate(parts, axis=-1), *batches)


def _columns(summary: Summary | None, key: slice | int) -> Summary:
    return map_leaves(lambda leaf: leaf[..., key].copy(), summary)


_MOST_KEPT = 3072


class LargestSamples(NamedTuple):
    """These are the logs of the largest samples over their mean, and the number of samples."""

    log_ratios: np.ndarray
    count: int  # type: ignore[assignment]


class TopSamples(NamedTuple):
    """These are the largest absolute values of some terms, which show how heavy their tails are.

    Each lane keeps its largest sample anyway, so they cost the kernel nothing. A lane's second
    largest is lost, which thins the tail a little and leaves its shape alone.
    """

    lanes: int
    samples: int
    # Each term has a row for each of its components.
    log2_sizes: dict[str, np.ndarray]

    @classmethod
    def empty(cls) -> "TopSamples":
        return cls(0, 0, {})

    def merge(self, other: "TopSamples") -> "TopSamples":
        kept = dict(self.log2_sizes)
        for name, sizes in other.log2_sizes.items():
            kept[name] = np.hstack([kept.get(name, sizes[:, :0]), sizes])
            if kept[name].shape[1] > _MOST_KEPT:
                kept[name] = np.partition(kept[name], -_MOST_KEPT)[:, -_MOST_KEPT:]
        return TopSamples(self.lanes + other.lanes, self.samples + other.samples, kept)

    def log_sizes(self, name: str, component: int) -> np.ndarray:
        """Return the logs of the largest absolute values, in one component of the flat term."""
        return self.log2_sizes[name][component] * np.log(2)

    def largest(self, name: str, moments: Moments, component: int = 0) -> LargestSamples | None:
        mean, exponent = (np.ravel(each)[component] for each in (moments.mean, moments.exponent))
        if not mean:
            return None
        logs = np.sort(self.log_sizes(name, component)) - np.log(abs(mean)) - exponent * np.log(2)
        return LargestSamples(logs[logs > -np.inf], self.samples)
