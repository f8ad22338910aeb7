"""Plots read a bounded part of the draws, which may be in a file larger than memory."""

import mmap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..chains.run import Run, RunDetails
from ..diagnostics.batch_moments import BatchMoments
from ..diagnostics.quantities import checked_draws, stuck_chains
from ..lattice import IsingRun
from ..samplers.space import labels_of
from .sheet import MOST_PANELS, USUAL_PANELS, NothingToPlot, chosen, evenly, literal

# Of each coordinate. A run with the default sizes is read whole.
MOST_VALUES, MOST_CHAINS = 2**20, 1024
# Neighbouring chains share pages of a file, so they are read in this many groups.
_GROUPS = 16
# From a file, draws cost a page each once they are far apart.
_DRAWS_FROM_FILE, _SPAN_BYTES = 2048, 2**26


class DrawSubset(NamedTuple):
    """These are the numbers of some chains, and of some of their draws."""

    chains: np.ndarray
    draws: np.ndarray


class Draws:
    """These are the chosen coordinates of a `Run`, of an `IsingRun`'s series, or of arrays."""

    def __init__(
        self,
        source: Any,
        select: Any,
        *,
        fewest_draws: int = 1,
        usual: int = USUAL_PANELS,
        most: int = MOST_PANELS,
    ) -> None:
        self.run = source if isinstance(source, Run) else None
        self.notes: list[str] = []
        labels, columns = _columns_of(source)
        self.chains, self.length = columns[0].shape
        if self.length < fewest_draws:
            raise NothingToPlot(
                f"this plot needs at least {fewest_draws} draws in each chain, not {self.length}"
            )
        if isinstance(source, IsingRun):
            self.notes.append("A chain is a replica, and a draw is a sweep that was kept.")
        if isinstance(source, IsingRun) and select is None and len(labels) > usual:
            betas = evenly(len(labels) // 2, usual // 2)
            select = [*betas, *(betas + len(labels) // 2)]
            self.notes.append(f"{len(betas)} of {len(labels) // 2} betas; select chooses others.")
        rhat = None if self.run is None else RunDetails.of(self.run).convergence.rhat[: len(labels)]
        self.places = chosen(labels, select, self.notes, rhat, usual, most)
        self._labels = [labels[place] for place in self.places]
        self.names = [literal(label) for label in self._labels]
        self._columns = [columns[place] for place in self.places]
        if self.run is not None and self.chains < self.run.chains:
            self.notes.append(f"The run stored {self.chains:,} of its {self.run.chains:,} chains.")

    def part(
        self, most_draws: int = MOST_VALUES, *, also: Sequence[int] = (), is_unbroken: bool = False
    ) -> DrawSubset:
        """Return evenly spaced draws, or the very last ones, of some chains and of `also`."""
        most_chains = max(MOST_CHAINS, MOST_VALUES // self.length)
        stored = np.array([each for each in also if each < self.chains], int)
        chains = np.union1d(in_groups(self.chains, most_chains), stored)
        room = min(most_draws, MOST_VALUES // min(self.chains, most_chains))
        if _file_of(column := self._columns[0]) is not None:
            near = _SPAN_BYTES // max(1, abs(column.strides[1]))
            if near < self.length:
                room = min(room, max(_DRAWS_FROM_FILE, near if is_unbroken else 0))
        step = 1 if is_unbroken else -(-self.length // room)
        return DrawSubset(chains, np.array(range(self.length - 1, -1, -step)[:room][::-1]))

    def sentence(self, part: DrawSubset) -> list[str]:
        """Return what was read, unless it was everything."""
        parts = []
        if len(part.chains) < self.chains:
            parts.append(f"{len(part.chains):,} of {self.chains:,} chains")
        if len(part.draws) < self.length:
            step, kept = part.draws[1] - part.draws[0], f"{len(part.draws):,} of {self.length:,}"
            parts.append(f"the last {kept} draws" if step == 1 else f"{kept} draws, {step:,} apart")
        return [f"Subsampled to {' and '.join(parts)}."] if parts else []

    def read(self, part: DrawSubset) -> Iterator[np.ndarray]:
        """Yield each coordinate in turn, with axes (chain, draw)."""
        for label, column in zip(self._labels, self._columns, strict=True):
            values = gathered(column, *part)
            if not np.isfinite(values).all():
                chain, draw = np.argwhere(~np.isfinite(values))[0]
                raise ValueError(
                    f"{label} is {values[chain, draw]} at draw {part.draws[draw]} of chain "
                    f"{part.chains[chain]}; the draws must be finite"
                )
            yield values


def in_groups(count: int, most: int) -> np.ndarray:
    if count <= most:
        return np.arange(count)
    size = most // _GROUPS
    return np.unique(evenly(count - size + 1, _GROUPS)[:, None] + np.arange(size))


def gathered(array: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return those elements as float64, read in the order in which they are stored."""
    if abs(array.strides[0]) < abs(array.strides[1]):
        return np.ascontiguousarray(gathered(array.T, columns, rows).T)
    _ask_for_pages(array, rows, columns)
    return np.asarray(array[np.ix_(rows, columns)], float)


def _file_of(array: Any) -> mmap.mmap | None:
    while array is not None and not isinstance(array, mmap.mmap):
        array = getattr(array, "base", None)
    return array


def _ask_for_pages(array: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    """Left to itself the system fetches them one by one, and reads far ahead of each."""
    file = _file_of(array)
    if file is None or not hasattr(mmap, "MADV_WILLNEED"):
        return
    start = array.ctypes.data - np.frombuffer(file, np.uint8).ctypes.data
    places = np.add.outer(start + rows * array.strides[0], columns * array.strides[1])
    pages = np.unique(places // mmap.PAGESIZE)
    with suppress(OSError):
        for run in np.split(pages, np.flatnonzero(np.diff(pages) > 1) + 1):
            file.madvise(mmap.MADV_WILLNEED, int(run[0]) * mmap.PAGESIZE, len(run) * mmap.PAGESIZE)


def _columns_of(source: Any) -> tuple[Sequence[str], Sequence[np.ndarray]]:
    """Return labels, and views with axes (chain, draw)."""
    if isinstance(source, Run):
        if not RunDetails.of(source).values.size:
            cause = "so far" if not len(RunDetails.of(source).values) else "as with keep=0"
            raise NothingToPlot(
                f"this run has stored no draws, {cause}; chain_means and convergence need none"
            )
        details = RunDetails.of(source)
        return details.space.labels, list(details.values.transpose(1, 2, 0))
    if isinstance(source, IsingRun):
        if source.series is None or not source.series["energy"].size:
            raise NothingToPlot("this run has kept no series; run ising with series=True")
        betas = np.ravel(source.beta)
        ends = [f"[β={beta:.6g}]" for beta in betas] if np.ndim(source.beta) else [""]
        return [name + end for name in source.series for end in ends], [
            column
            for values in source.series.values()
            for column in np.moveaxis(values.reshape(*values.shape[:2], -1), -1, 0)
        ]
    named = source if isinstance(source, Mapping) else {"x": source}
    arrays = {
        str(name): checked_draws(f"draws[{name!r}]" if named is source else "draws", draws, 1)
        for name, draws in named.items()
    }
    if len(sizes := {array.shape[:2] for array in arrays.values()}) != 1:
        raise ValueError(
            f"draws must hold arrays with the same numbers of chains and draws, not {sorted(sizes)}"
        )
    return (
        [label for name, array in arrays.items() for label in labels_of(name, array.shape[2:])],
        [array[:, :, *at] for array in arrays.values() for at in np.ndindex(array.shape[2:])],
    )


MOST_OUTLIERS = 3


def moments_of(run: Run, place: int) -> BatchMoments | None:
    """Return the moments of one coordinate in every chain, stored or not, as one batch."""
    if (batches := RunDetails.of(run).batches) is None:
        return None
    return batches.of_quantities(slice(place, place + 1)).regrouped(1)


def extremes(draws: Draws) -> list[int]:
    """Return the stored chains with the most unusual moments, which a subsample must keep."""
    figures = []
    if draws.run is not None:
        for place in draws.places:
            if (moments := moments_of(draws.run, place)) is not None:
                figures += [each.ravel()[: draws.chains] for each in moments[1:]]
    elif MOST_CHAINS < draws.chains <= MOST_VALUES:
        few = evenly(draws.length, max(2, MOST_VALUES // draws.chains))
        for values in draws.read(DrawSubset(np.arange(draws.chains), few)):
            figures += [values.mean(axis=1), np.ptp(values, axis=1)]
    return [int(chain) for figure in figures for chain in (figure.argmin(), figure.argmax())]


def outlier_chains(values: np.ndarray) -> np.ndarray:
    """Return the rows that lie far from the rest, or that stand still while the rest move."""
    # Scaled, so that squares do not overflow.
    values = values / (np.abs(values).max() or 1)
    means, length = values.mean(axis=1), values.shape[1]
    squares = values.var(axis=1) * length
    stranded = BatchMoments(np.array([length]), means[None, None], squares[None, None]).stranded()
    rows = np.union1d(stranded, stuck_chains(values)).astype(int)
    return rows[np.argsort(-np.abs(means[rows] - np.median(means)), kind="stable")]


def naming(chains: np.ndarray) -> str:
    named = ", ".join(map(str, chains[:MOST_OUTLIERS]))
    rest = len(chains) - MOST_OUTLIERS
    return f"chain{'s' * (len(chains) > 1)} {named}" + (f" and {rest:,} more" if rest > 0 else "")
