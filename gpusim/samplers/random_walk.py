"""Random-walk Metropolis with a normal proposal that is tuned across chains."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from ..engine.linear_algebra import one_thread, triangular_product
from ..engine.streams import Stream
from ..trace.tracer import Array
from ..trace.ufuncs import fma
from .transition import Point, Transition, accept_or_reject

# Past this, a full matrix costs more in each step than a random walk could gain from it.
_MOST_DENSE_DIMENSIONS = 128
# The last part of warm-up settles the scale for a shape that no longer moves.
_SHAPE_UNTIL = 0.85
# A chain this many median distances from the others is left out of the covariance.
_STRAGGLER_DISTANCE = 5
# More chains than this would tell the shape little better, and slow each round.
_ENOUGH_CHAINS = 1024
# The mean of many draws should be much nearer to the centre than one draw, and never this far.
_FURTHEST_MEAN = 2
# Keeps the proposal finite, in float32 too, for a target that is flat or cannot be left.
_LARGEST_STEP = 1e30


class RandomWalk:
    """The shape follows the chains' covariance: Haario, Saksman and Tamminen (2001), "An adaptive
    Metropolis algorithm". The scale follows the acceptance rate: Gelman, Roberts and Gilks (1996),
    "Efficient Metropolis jumping rules".
    """

    def __init__(self, log_density: Callable[[Array], Array], size: int, dtype: np.dtype) -> None:
        self._log_density, self._size, self._dtype = log_density, size, dtype
        self._is_dense = 1 < size <= _MOST_DENSE_DIMENSIONS
        # The best rate falls from 0.44 in one dimension towards 0.234 in many.
        self._wanted_rate = 0.234 + 0.206 / size
        self._factor = 2.38 / math.sqrt(size) * (np.eye(size) if self._is_dense else np.ones(size))
        self._centre: np.ndarray | None = None
        self._settling_steps = 0

    @property
    def tuning(self) -> dict[str, np.ndarray]:
        return {"factor": self._factor.astype(self._dtype)}

    def describe_tuning(self) -> dict[str, np.ndarray]:
        factor = self._factor
        return {"proposal_covariance": factor @ factor.T if self._is_dense else np.diag(factor**2)}

    def step(self, point: Point, stream: Stream, tuning: dict[str, Array]) -> Transition:
        noise = stream.normal(point.position.shape)
        if self._is_dense:
            position = point.position + triangular_product(tuning["factor"], noise)
        else:
            position = fma(tuning["factor"], noise, point.position)
        return accept_or_reject(point, Point(position, self._log_density(position)), stream)

    def adapt(self, positions: np.ndarray, accepted: int, steps: int, progress: float) -> None:
        proposals = steps * positions.shape[1]
        if progress <= _SHAPE_UNTIL:
            with one_thread(), np.errstate(all="ignore"):
                self._adapt_shape(
                    positions[:, : max(_ENOUGH_CHAINS, 32 * self._size)],
                    accepted / positions.shape[1],
                )
            trust = proposals / (proposals + 20)
        else:
            # A running average, so that noise in the last rounds is not frozen in.
            self._settling_steps += proposals
            trust = proposals / (self._settling_steps + 20)
        change = self._scale_change(accepted, proposals) ** trust
        if 1 / _LARGEST_STEP < change * np.abs(self._factor).max() < _LARGEST_STEP:
            self._factor = self._factor * change

    def doubts(self, segment_means: np.ndarray) -> list[str]:
        """A direction in which the proposal is far too short can be hidden in every coordinate.

        In the proposal's own coordinates it shows, as a drift over many steps' length.
        """
        with one_thread(), np.errstate(all="ignore"):
            white = self._whiten(segment_means - np.median(segment_means, axis=1, keepdims=True))
            typical = np.median(np.linalg.norm(white, axis=0))
        # A tuned step is 2.38 standard deviations long in all, and a draw is sqrt(size) from the
        # mean.
        if typical <= _FURTHEST_MEAN * self._size / 2.38:
            return []
        return [
            "the proposal's steps are far too short for the ground that the chains cover, so they "
            "may not have seen all of it; raise warmup, or use more chains"
        ]

    def _scale_change(self, accepted: int, proposals: int) -> float:
        """On a normal target the acceptance rate is 2 Phi(-c scale), for some constant c."""
        if accepted == 0 and proposals > 20:
            return 0.1
        rate = (accepted + self._wanted_rate) / (proposals + 1)
        return min(float(special.ndtri(self._wanted_rate / 2) / special.ndtri(rate / 2)), 10.0)

    def _whiten(self, distances: np.ndarray) -> np.ndarray:
        if self._is_dense:
            return np.linalg.inv(self._factor) @ distances
        return distances / self._factor[:, None]

    def _adapt_shape(self, positions: np.ndarray, moves: float) -> None:
        """Move part of the way to the chains' covariance, in the proposal's own coordinates.

        There the update is well conditioned however unlike the target's scales are.
        """
        lengths = np.linalg.norm(
            self._whiten(positions - np.median(positions, 1, keepdims=True)), axis=0
        )
        kept = positions[:, lengths <= _STRAGGLER_DISTANCE * np.median(lengths)]
        # A chain forgets where it was after about as many moves as there are dimensions.
        news = kept.shape[1] * min(1.0, moves / self._size)
        weight = news / (news + (4 * self._size if self._is_dense else 20))
        mean = kept.mean(axis=1, keepdims=True)
        # The centre forgets faster than the shape, or a distant start would pass for a long axis.
        pull = max(weight, moves / (moves + 2 * self._size))
        self._centre = mean if self._centre is None else self._centre + pull * (mean - self._centre)
        white = self._whiten(kept - self._centre)
        total = np.sum(white * white) / self._size
        if not 0 < total < math.inf:
            return
        if self._is_dense:
            shape = (1 - weight) * np.eye(self._size) + weight / total * (white @ white.T)
            self._factor = self._factor @ np.linalg.cholesky(shape)
        else:
            self._factor = self._factor * np.sqrt(
                1 - weight + weight / total * np.sum(white * white, 1)
            )
