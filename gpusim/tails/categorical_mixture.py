"""A proposal for discrete inputs is a mixture, under each part of which they are independent.

One part suits a count of failures, and a network needs one for each cut. Chan, Papaioannou and
Straub (2024), "Bayesian improved cross entropy method with categorical mixture models for network
reliability assessment". Points are in columns.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ..compiler import INT32, Array, rows_at
from ..engine.random import Stream
from ..estimators.weights import tempered
from .cells import ScoreCells
from .mixture_tables import evened, log_sum_over, padded
from .subset_simulation import Particles
from .weighted_sums import RoundSums

_DEFENCE_SHARES = (0.05, 0.05)
# More parts must bring the proposal this many nats nearer to the best one.
_SIZES, _WORTH_MORE = (2, 6, 16, 48, 128, 256), 0.15
_FIRST_ITERATIONS, _LATER_ITERATIONS = 16, 2
# A fit is drawn towards its prior as if by one of these numbers of points.
_PRIOR_POINTS = 4.0 ** np.arange(0.5, 8)
_DRAWS_FOR_EACH, _FEWEST_TO_REFIT = 64, 100
_LEAST_CHANCE, _NEEDLESS_FAILURES = 1e-6, 0.5


class Patterns(NamedTuple):
    """These are distinct points, each with a 1 at the cell that it is in on each axis."""

    flags: np.ndarray
    # The effective number of points that each stands for.
    counts: np.ndarray

    @classmethod
    def of(cls, cells: ScoreCells, scores: np.ndarray, counts: np.ndarray) -> "Patterns":
        numbers = np.ascontiguousarray(cells.numbers_of(scores).T)
        whole = numbers.view(f"V{numbers.shape[1]}").ravel()
        _, firsts, copies = np.unique(whole, return_index=True, return_inverse=True)
        return cls(_one_hot(cells, numbers[firsts]), np.bincount(copies, counts))

    def log_probabilities(self, chances: np.ndarray) -> np.ndarray:
        """Return each one's log-probability under each of these tables of chances."""
        logs = np.log(np.maximum(chances, 1e-300)).reshape(-1, self.flags.shape[1])
        return logs @ self.flags.T


def _one_hot(cells: ScoreCells, numbers: np.ndarray) -> np.ndarray:
    is_in = numbers[..., None] == np.arange(cells.is_atom.shape[1])
    return is_in.reshape(len(numbers), cells.is_atom.size).astype(float)


class CategoricalMixture(NamedTuple):
    cells: ScoreCells
    # The last two axes of each are those of the cells. These two keep the weights bounded: the
    # inputs' law with failures made as common as in the event, and the best single part.
    defences: np.ndarray
    chances: np.ndarray
    shares: np.ndarray

    @classmethod
    def around(cls, particles: Particles, cells: ScoreCells) -> "CategoricalMixture":
        """Neighbouring particles have the same ancestors, so one half tests a fit to the other."""
        scores, _, weights, _, copies = particles
        if len(weights) < 2:
            scores, weights = np.tile(scores, 2), np.full(2, 0.5)
        cells, half = cells.with_others_cut(scores), len(weights) // 2
        counts = weights / (weights @ weights) / copies
        parts = (slice(half), slice(half, None), slice(None))
        first, second, whole = (Patterns.of(cells, scores[:, p], counts[p]) for p in parts)
        prior = _widened_to_suit(cells, whole)
        points = _best_prior_points(prior, first, second)

        def fitted(patterns: Patterns, size: int) -> "CategoricalMixture":
            one = _posterior_mean(prior, points, patterns.counts @ patterns.flags)
            single = cls(cells, np.array([prior, one]), one[None], np.ones(1))
            return single._seeded(patterns, size) if size > 1 else single

        sizes = [1, *(size for size in _SIZES if size < _room(cells))]
        losses: list[float] = []
        for size in sizes:
            trial = fitted(first, size)
            logs = special.logsumexp(trial._log_terms(second), axis=0)
            losses.append(_WORTH_MORE * len(losses) - np.average(logs, weights=second.counts))
            if len(trial.shares) < size or np.argmin(losses) < len(losses) - 3:
                break
        # The whole set may have regions that its first half lacks.
        return fitted(whole, [*sizes, sizes[-1]][(best := np.argmin(losses)) + (best > 0)])

    def _seeded(self, patterns: Patterns, size: int) -> "CategoricalMixture":
        """Return up to so many parts, begun at patterns that are common and far apart."""
        (flags, counts), usual = patterns, self.defences[1]
        seeds: list[np.ndarray] = []
        gaps = np.full(len(counts), float(len(usual)))
        while len(seeds) < size and gaps.any():
            seeds.append(seed := flags[np.argmax(counts * gaps**2)])
            gaps = np.minimum(gaps, len(usual) - flags @ seed)
        chances = (np.reshape(seeds, (-1, *usual.shape)) + usual) / 2
        fitted = self._replace(chances=chances, shares=evened(np.ones(len(seeds))))
        for _ in range(_FIRST_ITERATIONS):
            fitted = fitted._by_em(patterns, usual, 1.0)
        return fitted

    def _by_em(self, patterns: Patterns, prior: np.ndarray, points: float) -> "CategoricalMixture":
        logs = patterns.log_probabilities(self.chances) + np.log(self.shares)[:, None]
        owned = special.softmax(logs, axis=0) * patterns.counts
        chances = _posterior_mean(prior, points, owned @ patterns.flags)
        return self._replace(chances=chances, shares=evened(owned.sum(axis=1)))

    def extended(self, scores: np.ndarray, share: float) -> "CategoricalMixture":
        """Return it with parts for these points too, as far as there is room."""
        patterns = Patterns.of(self.cells, scores, np.ones(scores.shape[1]))
        if (room := _room(self.cells) - len(self.shares)) < 1:
            return self
        added = self._seeded(patterns._replace(counts=np.full(len(patterns.counts), 16.0)), room)
        shares = np.concatenate([(1 - share) * self.shares, share * added.shares])
        return self._replace(chances=np.vstack([self.chances, added.chances]), shares=shares)

    @property
    def draws_to_fit(self) -> int:
        return _DRAWS_FOR_EACH * len(self.shares)

    @property
    def frames(self) -> None:
        return None

    def refitted(self, sums: RoundSums, dtype: np.dtype) -> tuple["CategoricalMixture", bool]:
        scores, log_weights, _ = sums.wanted_hits()
        if len(log_weights) < _FEWEST_TO_REFIT:
            return self, True
        weights, power = tempered(log_weights, len(log_weights) / 10)
        counts, fitted, points = weights / (weights @ weights), self, _PRIOR_POINTS[0]
        if len(self.shares) == 1:
            halves = (Patterns.of(self.cells, scores[:, at::2], counts[at::2]) for at in (0, 1))
            points = _best_prior_points(self.chances[0], *halves)
        patterns = Patterns.of(self.cells, scores, counts)
        for _ in range(_LATER_ITERATIONS):
            fitted = fitted._by_em(patterns, self.chances, points)
        return fitted, power > 0.4

    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the chances and the shares of all parts, with the defences'."""
        masses = self.cells.masses()
        # Failures that the event does not need come with it too, however few draws have shown them.
        least = np.where(
            masses > 0, masses.clip(_LEAST_CHANCE, _NEEDLESS_FAILURES / len(masses)), 0
        )
        chances = np.maximum(np.vstack([self.defences, self.chances]), least)
        shares = np.append(_DEFENCE_SHARES, (1 - sum(_DEFENCE_SHARES)) * self.shares)
        return chances / chances.sum(axis=-1, keepdims=True), shares

    def _log_terms(self, patterns: Patterns) -> np.ndarray:
        chances, shares = self._parts()
        return patterns.log_probabilities(chances) + np.log(shares)[:, None]

    def of_discrete_axes(self) -> "CategoricalMixture":
        """Return the law of the discrete inputs alone."""
        kept = self.cells.is_discrete
        cells = ScoreCells(self.cells.edges[kept], self.cells.is_atom[kept])
        return CategoricalMixture(cells, self.defences[:, kept], self.chances[:, kept], self.shares)

    def log_weights_at(self, scores: np.ndarray) -> np.ndarray:
        patterns = Patterns(_one_hot(self.cells, self.cells.numbers_of(scores).T), np.empty(0))
        own = special.logsumexp(self._log_terms(patterns), axis=0)
        return self.cells.log_probabilities_at(scores) - own

    def tables(self, dtype: np.dtype) -> dict[str, np.ndarray]:
        (chances, shares), (sides, beyond, masses) = self._parts(), self.cells.tails()
        logs = np.log(np.divide(chances, masses, out=np.ones_like(chances), where=masses > 0))
        starts = np.where(masses[:, 1:] > 0, np.cumsum(chances, axis=-1)[..., :-1], 2)
        rows = {
            "ends": np.append(np.cumsum(shares)[:-1], 2),
            # A part's log-ratio to the inputs' law takes a step at each edge that a point is above.
            "starts": starts,
            "steps": np.diff(logs, axis=-1),
            "bases": np.log(shares) + logs[..., 0].sum(axis=-1),
        }
        tables = padded(rows, _room(self.cells) + len(_DEFENCE_SHARES), dtype, 2)
        tables["count"] = np.array(len(shares), INT32)
        if self.cells.is_atom.all():
            middles = -sides * special.ndtri(np.where(masses > 0, beyond + masses / 2, 0.5))
            return tables | {"middles": middles.astype(dtype)}
        return tables | {"tails": np.stack([sides, beyond, masses]).astype(dtype)}

    @staticmethod
    def draw(tables: dict[str, Array], stream: Stream) -> tuple[Array, Array, Array]:
        dimension, dtype = tables["starts"].shape[1], stream.dtype
        source = np.searchsorted(tables["ends"], stream.uniform())
        starts = rows_at(tables["starts"], source, dtype)
        is_above = stream.uniform((dimension, 1)) >= starts

        def in_own_cell(table: Array) -> Array:
            chosen = table[..., 0]
            for edge in range(starts.shape[1]):
                chosen = np.where(is_above[:, edge], table[..., edge + 1], chosen)
            return chosen

        if "middles" in tables:
            scores = in_own_cell(tables["middles"])
        else:
            sides, beyond, masses = map(in_own_cell, tables["tails"])
            scores = -sides * special.ndtri(beyond + stream.uniform((dimension,)) * masses)
        flags = is_above.astype(dtype).ravel()

        def log_term(number: Array) -> Array:
            base, steps = (rows_at(tables[name], number, dtype) for name in ("bases", "steps"))
            return base + steps.ravel() @ flags

        return scores, -log_sum_over(tables["count"], log_term, dtype), source


def _room(cells: ScoreCells) -> int:
    return max(64, min(512, 2**18 // cells.edges.size))


def _posterior_mean(prior: np.ndarray, points: float, counts: np.ndarray) -> np.ndarray:
    """Return the chances after these flat counts, from a Dirichlet prior with this mean."""
    totals = counts.reshape(*counts.shape[:-1], *prior.shape[-2:]) + points * prior
    return totals / totals.sum(axis=-1, keepdims=True)


def _best_prior_points(prior: np.ndarray, first: Patterns, second: Patterns) -> float:
    """Return the weight of the prior with which each set of points best predicts the other."""
    totals = [each.counts @ each.flags for each in (first, second)]
    fits = [
        sum(
            special.xlogy(other, _posterior_mean(prior, points, own).ravel()).sum()
            for own, other in (totals, totals[::-1])
        )
        for points in _PRIOR_POINTS
    ]
    return float(_PRIOR_POINTS[np.argmax(fits)])


def _widened_to_suit(cells: ScoreCells, patterns: Patterns) -> np.ndarray:
    """Return the cells' probabilities at the scale of discrete scores that best fits the points."""
    totals, is_discrete = patterns.counts @ patterns.flags, cells.is_discrete[:, None]

    def chances(log_scale: float) -> np.ndarray:
        return np.where(is_discrete, cells.masses(np.exp(log_scale)), cells.masses())

    def loss(log_scale: float) -> float:
        return -float(special.xlogy(totals, chances(log_scale).ravel()).sum())

    return chances(optimize.minimize_scalar(loss, bounds=(0, 3), options={"xatol": 1e-3}).x)
