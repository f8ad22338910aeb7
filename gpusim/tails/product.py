"""Under a product proposal the scores are independent, each with a density of any shape.

It suits events that many inputs share in, such as a large count or a cut through a network, where a
normal's misfit on each axis would multiply. Each density is the normal one times a step function,
which is exact for a discrete input. The steps are Bayesian blocks: Scargle, Norris, Jackson and
Chiang (2013), "Studies in astronomical time series analysis. VI". Points are in columns.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from ..compiler import INT32, Array, rows_at
from ..engine.random import Stream
from ..estimators.weights import tempered
from .subset_simulation import Particles
from .weighted_sums import RoundSums

_CELLS = 128
_LEAST_REACH = 6.0
# A further block must add this much to the log-likelihood.
_PENALTY = 6.0
_DEFENCE_SPREAD, _SPILL = 1.5, 0.3
_MOST_GROUPS = 8
_FEWEST_TO_REFIT = 100


def greatest_reach(dtype: np.dtype) -> float:
    """Return the score whose tail is well above the smallest float."""
    return math.sqrt(-2 * math.log(np.finfo(dtype).tiny)) - 2


class ProductProposal(NamedTuple):
    # The cells are of one width between minus this and this, and the outermost go on for ever.
    reach: float
    # Each axis has a row, with the probability of each cell.
    shares: np.ndarray
    # How many different densities were fitted.
    kinds: int

    @classmethod
    def around(cls, particles: Particles, dtype: np.dtype) -> "ProductProposal":
        reach = np.clip(np.abs(particles.scores).max() + 1, _LEAST_REACH, greatest_reach(dtype))
        blank = cls(float(reach), np.empty(0), 0)
        return blank._fitted(particles.scores, particles.weights, particles.copies)

    def _tails(self, spread: float = 1.0) -> np.ndarray:
        """Return the probability below each edge in the lower half."""
        edges = np.linspace(-self.reach, 0, _CELLS // 2 + 1)
        return np.append(0, special.ndtr(edges[1:] / spread))

    def _masses(self, spread: float = 1.0) -> np.ndarray:
        lower = np.diff(self._tails(spread))
        return np.concatenate([lower, lower[::-1]])

    def _places_of(self, scores: np.ndarray) -> np.ndarray:
        """Return each score's place in a flat table with a row for each axis."""
        cells = np.clip((scores / self.reach + 1) * (_CELLS // 2), 0, _CELLS - 1).astype(np.intp)
        return cells + _CELLS * np.arange(len(scores))[:, None]

    def _fitted(self, scores: np.ndarray, weights: np.ndarray, copies: int) -> "ProductProposal":
        """Inputs that play the same part share a density, which is then fitted far more finely."""
        dimension, masses = len(scores), self._masses()
        each = np.broadcast_to(weights / (weights @ weights * copies), scores.shape)
        counts = np.bincount(self._places_of(scores).ravel(), each.ravel(), dimension * _CELLS)
        counts = counts.reshape(dimension, _CELLS)
        shares, fitness = _blocks(counts, masses)
        waiting, kinds = np.arange(dimension), 0
        defence = (_pooled(counts, masses) + self._masses(_DEFENCE_SPREAD)) / 2
        while len(waiting) > 1 and kinds < _MOST_GROUPS:
            members = _alike(counts[waiting], fitness[waiting], masses)
            if members.any():
                shares[waiting[members]] = _pooled(counts[waiting[members]], masses)
            waiting, kinds = waiting[~members], kinds + 1
        # An input's own edge may lie a little way into the cell next to a step.
        ratios = np.pad(shares / masses, ((0, 0), (1, 1)))
        shares = np.maximum(shares, _SPILL * masses * np.maximum(ratios[:, 2:], ratios[:, :-2]))
        shares /= shares.sum(axis=1, keepdims=True)
        guard = float(np.clip(1 / dimension, 0.01, 0.1))
        shares = (1 - guard) * shares + guard * defence
        return self._replace(shares=shares, kinds=kinds + len(waiting))

    @property
    def draws_to_fit(self) -> int:
        return max(2**13, 512 * self.kinds)

    @property
    def frames(self) -> None:
        return None

    def refitted(self, sums: RoundSums, dtype: np.dtype) -> tuple["ProductProposal", bool]:
        scores, log_weights, _ = sums.wanted_hits()
        if len(log_weights) < _FEWEST_TO_REFIT:
            return self, True
        weights, power = tempered(log_weights, min(len(log_weights) / 6, 1000))
        return self._fitted(scores, weights, 1), power > 0.4

    def log_weights_at(self, scores: np.ndarray) -> np.ndarray:
        return np.log(self._masses() / self.shares).ravel()[self._places_of(scores)].sum(axis=0)

    def tables(self, dtype: np.dtype) -> dict[str, np.ndarray]:
        masses, tails = self._masses(), self._tails()[:-1]
        tables = {
            "starts": (np.cumsum(self.shares, axis=1) - self.shares),
            "log_ratios": np.log(masses / self.shares),
            # These are the normal probabilities beyond each cell, and in it.
            "beyond": np.concatenate([tails, tails[::-1]]),
            "masses": masses,
        }
        return {name: table.astype(dtype) for name, table in tables.items()}

    @staticmethod
    def draw(tables: dict[str, Array], stream: Stream) -> tuple[Array, Array, Array]:
        dimension, dtype = len(tables["starts"]), stream.dtype
        choice, within = stream.uniform((2, dimension))
        first, cell = _CELLS * np.arange(dimension, dtype=INT32), np.zeros(dimension, INT32)
        for power in reversed(range(_CELLS.bit_length() - 1)):
            start = rows_at(tables["starts"].ravel(), first + cell + 2**power, dtype)
            cell = np.where(start <= choice, cell + 2**power, cell)
        beyond, mass = (rows_at(tables[name], cell, dtype) for name in ("beyond", "masses"))
        lower = special.ndtri(beyond + within * mass)
        log_weight = rows_at(tables["log_ratios"].ravel(), first + cell, dtype).sum()
        return np.where(cell < _CELLS // 2, lower, -lower), log_weight, np.zeros((), int)


def _blocks(counts: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the best step function of each row as cells' probabilities, and its penalised fit."""
    rows = np.arange(len(counts))
    running = np.pad(np.cumsum(counts, axis=1), ((0, 0), (1, 0)))
    totals = running[:, -1:]
    best, starts = np.zeros((len(counts), _CELLS + 1)), np.zeros(counts.shape, int)
    ratios = np.empty(counts.shape)
    for last in range(_CELLS):
        # These blocks end with this cell. Masses are summed from there, to keep their digits.
        inside = np.maximum(running[:, last + 1, None] - running[:, : last + 1], 0)
        ratio = inside / totals / np.cumsum(masses[last::-1])[::-1]
        fits = best[:, : last + 1] + special.xlogy(inside, ratio) - _PENALTY
        starts[:, last] = chosen = fits.argmax(axis=1)
        best[:, last + 1], ratios[:, last] = fits[rows, chosen], ratio[rows, chosen]
    shares, end = np.empty(counts.shape), np.full(len(counts), _CELLS - 1)
    for cell in reversed(range(_CELLS)):
        end = np.where(cell < starts[rows, end], cell, end)
        shares[:, cell] = ratios[rows, end] * masses[cell]
    return shares / shares.sum(axis=1, keepdims=True), best[:, -1] + _PENALTY


def _pooled(counts: np.ndarray, masses: np.ndarray) -> np.ndarray:
    return _blocks(counts.sum(axis=0, keepdims=True), masses)[0][0]


def _alike(counts: np.ndarray, own_fitness: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Return some rows that one density fits about as well as each one's own does."""

    def gains(members: np.ndarray) -> np.ndarray:
        ratios = 0.999 * _pooled(counts[members], masses) / masses + 0.001
        return counts @ np.log(ratios) - own_fitness + _PENALTY / 2

    members = np.ones(len(counts), bool)
    if (gains(members) < 0).any():
        # The group grows from the row whose own density is of middling strength.
        members = np.arange(len(counts)) == np.argsort(own_fitness)[len(counts) // 2]
        for _ in range(3):
            members = gains(members) >= 0 if (gains(members) >= 0).any() else members
    return members
