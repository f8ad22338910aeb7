"""Estimates and convergence checks come from the moments of each chain's consecutive batches.

They need no stored draws, so they cover every chain in memory that does not grow with its length.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from ..engine.numerics import median

# An error bar rests on at least this many nearly independent means.
_FEWEST_BATCHES = 16
_MOST_BATCHES = 8
_DRIFT_FALSE_ALARMS = 1e-3
# A chain is stranded if this many of the others' spreads lie between it and them.
_STRANDED_GAP = 5
_FEWEST_DRAWS_TO_STRAND = 8
_LARGEST_SHARE, _FEWEST_CHAINS_TO_SHARE = 0.2, 256


def batch_lengths(chains: int, draws: int) -> list[int]:
    """Return the lengths of two halves for each chain, or of more batches for few chains."""
    pieces = min(draws, 2 * -(-_FEWEST_BATCHES // chains))
    return np.diff([draws * piece // pieces for piece in range(pieces + 1)]).tolist()


def shortened(planned: list[int], chains: int, draws: int, begun: int) -> list[int]:
    """Return the planned lengths, or new ones if those exceed `draws`. The first has `begun`."""
    if sum(planned) <= max(draws, 0):
        return planned
    ends = np.cumsum(batch_lengths(chains, draws)) if draws > 0 else np.zeros(0, int)
    return np.diff(ends[ends >= begun], prepend=0).tolist() or [begun] * (begun > 0)


class BatchMoments(NamedTuple):
    """`means` and `squares` (about the mean) have axes (batch, quantity, chain)."""

    lengths: np.ndarray
    means: np.ndarray
    squares: np.ndarray

    def regrouped(self, groups: int) -> "BatchMoments":
        """Join neighbouring batches, so that there are at most this many, of like lengths."""
        if groups >= len(self.lengths):
            return self
        ends, wanted = np.cumsum(self.lengths)[:-1], np.arange(1, groups) * self.draws / groups
        cuts = np.unique(np.abs(ends - wanted[:, None]).argmin(axis=1)) + 1
        parts = np.split(np.arange(len(self.lengths)), cuts)
        lengths = np.array([self.lengths[part].sum() for part in parts])
        means, squares = np.zeros((2, len(parts), *self.means.shape[1:]))
        # With many chains, each new array of this size costs more than the arithmetic in it.
        gap = np.empty(self.means.shape[1:])
        for part, length, mean, square in zip(parts, lengths, means, squares, strict=True):
            first = self.means[part[0]]
            for batch in part:
                np.subtract(self.means[batch], first, out=gap)
                mean += np.multiply(self.lengths[batch], gap, out=gap)
            mean /= length
            mean += first
            for batch in part:
                np.square(np.subtract(self.means[batch], mean, out=gap), out=gap)
                gap *= self.lengths[batch]
                square += np.add(self.squares[batch], gap, out=gap)
        return BatchMoments(lengths, means, squares)

    @classmethod
    def concatenated(cls, parts: Iterable["BatchMoments"]) -> "BatchMoments":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def merge(self, later: "BatchMoments") -> "BatchMoments":
        """Return these batches and then the later ones, joined so that their number is bounded."""
        most = max(_MOST_BATCHES, 4 * -(-_FEWEST_BATCHES // self.chains))
        return self.concatenated([self, later]).regrouped(most)

    def of_quantities(self, which: slice) -> "BatchMoments":
        return BatchMoments(self.lengths, self.means[:, which], self.squares[:, which])

    @property
    def chains(self) -> int:
        return self.means.shape[-1]

    @property
    def draws(self) -> int:
        return int(self.lengths.sum())

    def mean_and_variance(self) -> tuple[np.ndarray, np.ndarray]:
        _, (means,), (squares,) = self.regrouped(1)
        # Taken about one chain, so that equal chains give exactly zero.
        distances = means - means[:, :1]
        total = squares.sum(axis=-1) + self.draws * self.chains * distances.var(axis=-1)
        return means[:, 0] + distances.mean(axis=-1), total / (self.draws * self.chains - 1)

    def standard_error(self, whole: "BatchMoments | None" = None) -> tuple[np.ndarray, int]:
        """Return the error of the mean, with its degrees of freedom.

        It comes from the spread of whole chains, which are independent whatever their
        autocorrelation. Few chains are cut into batches: Geyer (1992), "Practical Markov chain
        Monte Carlo". `whole` is `regrouped(1)`, if the caller has that already.
        """
        whole, pieces = whole or self.regrouped(1), -(-_FEWEST_BATCHES // self.chains)
        batches = whole if pieces == 1 else self.regrouped(pieces)
        count = len(batches.lengths) * self.chains
        distances = batches.means - whole.mean_and_variance()[0][:, None]
        spread = (batches.lengths[:, None, None] * distances**2).sum(axis=(0, 2))
        return np.sqrt(spread / (count - 1) / (self.draws * self.chains)), count - 1

    def split_rhat(self) -> np.ndarray:
        """Return the split R-hat of Gelman and others (2013), "Bayesian Data Analysis", 11.4."""
        if self.draws < 4:
            return np.full(self.means.shape[1], np.nan)
        lengths, means, squares = self.regrouped(2)
        within = squares.sum(axis=(0, 2)) / ((self.draws - 2) * self.chains)
        between = (means - means[:1, :, :1]).var(axis=(0, 2), ddof=1)
        return np.sqrt(1 - 1 / lengths.mean() + between / within)

    def drifting(self) -> np.ndarray:
        """Return which quantities differ between the chains' halves by more than chance allows.

        Many chains make an error bar so small that a bias which R-hat cannot see exceeds it.
        """
        quantities = self.means.shape[1]
        if self.chains < 2 or len(self.lengths) < 2:
            return np.zeros(quantities, bool)
        first, second = self.regrouped(2).means
        error = (second - first).std(axis=-1, ddof=1) / np.sqrt(self.chains)
        critical = -special.stdtrit(self.chains - 1, _DRIFT_FALSE_ALARMS / (2 * quantities))
        return np.abs((second - first).mean(axis=-1)) > critical * error

    def ruled_by_one_chain(self) -> np.ndarray:
        """Return which quantities owe much of their variance to a single chain among very many.

        That is the mark of a tail so heavy that the variance, and so the error bar, may not exist.
        """
        _, (means,), (squares,) = self.regrouped(1)
        shares = squares + self.draws * (means - means.mean(axis=-1, keepdims=True)) ** 2
        is_ruled = shares.max(axis=-1) > _LARGEST_SHARE * shares.sum(axis=-1)
        return is_ruled & (self.chains >= _FEWEST_CHAINS_TO_SHARE)

    def stranded(self) -> np.ndarray:
        """Return the chains, fewer than half, that stayed far from the rest in some quantity."""
        if self.draws < _FEWEST_DRAWS_TO_STRAND or self.chains < 3:
            return np.empty(0, int)
        _, (means,), (squares,) = self.regrouped(1)
        is_stranded = np.zeros(self.chains, bool)
        for centres, spreads in zip(means, np.sqrt(squares / self.draws), strict=True):
            distances = centres - median(centres)
            gap = _STRANDED_GAP * np.hypot(median(spreads), 1.5 * median(np.abs(distances)))
            for side in (distances, -distances):
                outward = np.sort(side[side >= 0])
                beyond_gaps = outward[1:][np.diff(outward) > gap]
                if beyond_gaps.size and gap > 0:
                    # A chain that made a long excursion and came back has a wide spread of its own.
                    is_stranded |= (side >= beyond_gaps[0]) & (side > 3 * spreads)
        return np.flatnonzero(is_stranded)
