"""What is known about a set of independent samples, and how such sets are merged.

The largest samples of a run, which show how heavy its tails are.
"""

from typing import Any, NamedTuple

import numpy as np

from ..compiler.frontend.tracer import Array
from ..compiler.ir import routine
from ..compiler.ir.graph import FLOAT64, INT32, INT64
from ..compiler.ir.tree import leaves, map_leaves
from .accumulators import Moments, ScaledSums, Term
from .context import RunContext
from .host_calls import compile_routine
from .layout import LaneLayout, LaneTable
from .storage.codec import shaped_like, stored

BLOCK_LANES = 256
_BACKLOG_BYTES = 2**17


class Observation(NamedTuple):
    """The quantities to average at one sample, and whether the model failed to give them."""

    terms: dict[str, Term]
    is_invalid: Array


class Summary(NamedTuple):
    count: Array
    # The index of a sample at which the model failed, or -1.
    invalid_index: Array
    moments: dict[str, Moments]

    def merged(self, other: "Summary") -> "Summary":
        counts = self.count.astype(FLOAT64), other.count.astype(FLOAT64)
        return Summary(
            self.count + other.count,
            np.maximum(self.invalid_index, other.invalid_index),
            {k: m.merged(counts[0], other.moments[k], counts[1]) for k, m in self.moments.items()},
        )


class LaneSummary(NamedTuple):
    """A `Summary` in the making, in the form that is quickest to add to."""

    count: Array
    invalid_index: Array
    tallies: dict[str, ScaledSums]

    @classmethod
    def empty(cls, like: Observation) -> "LaneSummary":
        tallies = {k: ScaledSums.empty(t) for k, t in like.terms.items()}
        return cls(np.zeros((), INT32), np.full((), -1, INT64), tallies)

    def plus(self, observation: Observation, index: Array) -> "LaneSummary":
        is_first = self.count == 0
        return LaneSummary(
            self.count + 1,
            np.where(observation.is_invalid, index, self.invalid_index),
            {k: tally.plus(observation.terms[k], is_first) for k, tally in self.tallies.items()},
        )

    def summary(self) -> Summary:
        count = self.count.astype(FLOAT64)
        moments = {name: tally.moments(count) for name, tally in self.tallies.items()}
        return Summary(self.count.astype(INT64), self.invalid_index, moments)


class BlockReducer:
    """Merges the lanes of each block on the device, by halving, in an order that never changes.

    Of `b` blocks side by side, lane `i` belongs to block `i % b`.
    """

    def __init__(self, job: RunContext, tallies: LaneLayout) -> None:
        self._job, summary = job, tallies.load("tally").summary()
        self.layout = layout = LaneLayout(summary)
        merged = layout.load("left").merged(layout.load("right"))
        self._summarize = compile_routine(
            job, routine.Routine("summarize", layout.stores("out", summary))
        )
        self._merge = compile_routine(job, routine.Routine("merge", layout.stores("out", merged)))

    def start(self, lanes: int) -> None:
        self._tables = tuple(self.layout.empty(self._job.backend, n) for n in (lanes, lanes // 2))

    def reduce(self, tallies: LaneTable, blocks: int, replicates: int) -> Summary:
        """A summary of each replicate in each block, which are the last two axes.

        Halving merges lanes whose places in a block are equal modulo a power of two. So stopping
        early leaves the samples apart by their index modulo `replicates`.
        """
        lanes, (source, target) = blocks * BLOCK_LANES, self._tables
        self._summarize.launch(lanes, tallies.bind("tally") | source.bind("out"), {})
        while lanes > blocks * replicates:
            lanes //= 2
            if lanes == blocks * replicates:
                target = self.layout.empty(self._job.backend, lanes)
            arrays = source.bind("left") | source.bind("right", lanes) | target.bind("out")
            self._merge.launch(lanes, arrays, {})
            source, target = target, source
        return map_leaves(
            lambda leaf: leaf.reshape(*leaf.shape[:-1], replicates, blocks), source.download()
        )


class BlockTree:
    """Merges consecutive blocks as one binary tree, however they are batched on arrival.

    It holds at most one summary for each level of the tree, besides a bounded backlog.
    """

    def __init__(self) -> None:
        self.blocks = 0
        self._waiting: dict[int, Summary] = {}
        self._backlog: list[Summary] = []
        # Of the first block, the first two, the first four and so on.
        self._beginnings: list[Summary] = []

    def saved(self) -> dict[str, Any]:
        self._merge_backlog()
        waiting = joined(*(self._waiting[level] for level in sorted(self._waiting)))
        return {"blocks": self.blocks, "waiting": waiting, "beginnings": joined(*self._beginnings)}

    def restore(self, saved: dict[str, Any], like: Summary) -> None:
        self.blocks = saved["blocks"]
        waiting, beginnings = (shaped_like(like, saved[k]) for k in ("waiting", "beginnings"))
        levels = range(self.blocks.bit_length())
        held = [level for level in levels if self.blocks >> level & 1]
        self._waiting = {level: _columns(waiting, slice(i, i + 1)) for i, level in enumerate(held)}
        self._beginnings = [_columns(beginnings, slice(i, i + 1)) for i in levels]

    def stages(self) -> list[Summary]:
        """The totals at each doubling of the blocks, and now."""
        total = self.total()
        earlier = self._beginnings[: (self.blocks - 1).bit_length()]
        return [*(_columns(each, 0) for each in earlier), total]

    def extend(self, batch: Summary) -> None:
        self.blocks += batch.count.shape[-1]
        self._backlog.append(batch)
        if sum(leaf.nbytes for leaf in leaves(batch)) * len(self._backlog) > _BACKLOG_BYTES:
            self._merge_backlog()

    def _merge_backlog(self) -> None:
        """Each level costs a round of NumPy calls, so many batches are better merged at once."""
        if not self._backlog:
            return
        batch, self._backlog = joined(*self._backlog), []
        level = 0
        while batch.count.size:
            if level == len(self._beginnings):
                self._beginnings.append(_columns(batch, slice(1)))
            if level in self._waiting:
                batch = joined(self._waiting.pop(level), batch)
            paired = batch.count.shape[-1] // 2 * 2
            if paired < batch.count.shape[-1]:
                self._waiting[level] = _columns(batch, slice(paired, None))
            batch = _columns(batch, slice(0, paired, 2)).merged(
                _columns(batch, slice(1, paired, 2))
            )
            level += 1

    def total(self) -> Summary:
        self._merge_backlog()
        total, *earlier = (self._waiting[level] for level in sorted(self._waiting))
        for summary in earlier:
            total = summary.merged(total)
        return _columns(total, 0)


def pooled(replicates: Summary) -> Summary:
    """One summary of those along the last axis."""
    if len(replicates.count) == 1:
        return _columns(replicates, 0)
    tree = BlockTree()
    tree.extend(replicates)
    return tree.total()


def joined(*batches: Summary) -> Summary:
    return map_leaves(lambda *parts: np.concatenate(parts, axis=-1), *batches)


def _columns(summary: Summary, key: slice | int) -> Summary:
    return map_leaves(lambda leaf: leaf[..., key].copy(), summary)


_MOST_KEPT = 3072


@stored("largest")
class LargestSamples(NamedTuple):
    """The logs of the largest of some samples over their mean, and how many samples there were."""

    log_ratios: np.ndarray
    count: int  # type: ignore[assignment]


class TopSamples:
    """Each lane keeps its largest sample anyway, so these cost the kernel nothing.

    A lane's second largest is lost, which thins the tail a little and leaves its shape alone.
    """

    def __init__(self, *names: str) -> None:
        self.names = names
        self._log2_sizes: dict[str, np.ndarray] = {}
        self.lanes = self.samples = 0

    def add(self, tallies: LaneTable, lanes: int) -> None:
        def wanted(tally: LaneSummary) -> tuple:
            parts = {name: tally.tallies[name] for name in self.names}
            return tally.count, {name: (t.exponent, t.largest) for name, t in parts.items()}

        counts, found = tallies.download(wanted)
        sizes = {
            name: (exponent[..., :lanes] + np.log2(largest[..., :lanes], dtype=float))
            for name, (exponent, largest) in found.items()
        }
        self.take_in(
            lanes=int(np.count_nonzero(counts[:lanes])),
            samples=int(counts[:lanes].sum()),
            log2_sizes={name: each.reshape(-1, lanes) for name, each in sizes.items()},
        )

    def take_in(self, lanes: int, samples: int, log2_sizes: dict[str, np.ndarray]) -> None:
        """What others have `saved`."""
        self.lanes, self.samples = self.lanes + lanes, self.samples + samples
        for name, sizes in log2_sizes.items():
            sizes = np.hstack([self._log2_sizes.get(name, sizes[:, :0]), sizes])
            if sizes.shape[1] > _MOST_KEPT:
                sizes = np.partition(sizes, -_MOST_KEPT)[:, -_MOST_KEPT:]
            self._log2_sizes[name] = sizes

    def saved(self) -> dict[str, Any]:
        return {"lanes": self.lanes, "samples": self.samples, "log2_sizes": dict(self._log2_sizes)}

    def log_sizes(self, name: str, component: int) -> np.ndarray:
        """The logs of the largest absolute values, in one component of the flattened term."""
        return self._log2_sizes[name][component] * np.log(2)

    def largest(self, name: str, moments: Moments, component: int = 0) -> LargestSamples | None:
        mean, exponent = (np.ravel(each)[component] for each in (moments.mean, moments.exponent))
        if not mean:
            return None
        logs = np.sort(self.log_sizes(name, component)) - np.log(abs(mean)) - exponent * np.log(2)
        return LargestSamples(logs[logs > -np.inf], self.samples)
