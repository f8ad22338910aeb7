"""One process's path is also another's, with other noise and so with another density.

This is the likelihood ratio of Broadie and Glasserman (1996), "Estimating security price
derivatives using simulation", Management Science 42.
"""

import numpy as np

from ..compiler import Array, Tree, traced_as
from .time_stepping import Dynamics


class _Matched(Dynamics):
    """It steps the `own` dynamics, and finds the noise that takes the `anchor` to the same states.

    Its noise is laid out as theirs is, so the same random numbers give the same path.
    """

    def __init__(self, own: Dynamics, anchor: Dynamics) -> None:
        self._own, self._anchor, self._noise_count = own, anchor, own._noise_count

    def _coefficients(self, dt: np.ndarray) -> Tree:
        return self._own._coefficients(dt), self._anchor._coefficients(dt)

    def _start(self, noise: Array, dtype: np.dtype) -> Tree:
        return self._own._start(noise, dtype), self._anchor._start(noise, dtype)

    def _matched(self, state: Tree, t: Array, row: Tree, noise: Array) -> tuple[Tree, Array]:
        """Return the next state of both, and the anchor's noise. Only their starts differ."""
        new = self._own._step(state[0], t, row[0], noise)
        return (new, new), self._anchor._noise_between(state[1], new, row[1])


class LogRatio(_Matched):
    """Its value is the log of the anchor's density over its own, at the path so far."""

    shape = ()

    def _coefficients(self, dt: np.ndarray) -> Tree:
        volumes = self._own._log_volumes(dt) - self._anchor._log_volumes(dt)
        return super()._coefficients(dt), volumes

    def _start(self, noise: Array, dtype: np.dtype) -> Tree:
        return super()._start(noise, dtype), traced_as(np.zeros(()), dtype)

    def _step(self, state: Tree, t: Array, row: Tree, noise: Array) -> Tree:
        both, other = self._matched(state[0], t, row[0], noise)
        return both, state[1] + (row[1] + 0.5 * (noise - other) * (noise + other)).sum()

    def _value(self, state: Tree) -> Array:
        return state[1]


class Follower(_Matched):
    """Its value is that of a third dynamics, which the anchor's noise drives."""

    def __init__(self, own: Dynamics, anchor: Dynamics, driven: Dynamics) -> None:
        super().__init__(own, anchor)
        self._driven, self.shape = driven, driven.shape

    def _coefficients(self, dt: np.ndarray) -> Tree:
        return super()._coefficients(dt), self._driven._coefficients(dt)

    def _start(self, noise: Array, dtype: np.dtype) -> Tree:
        return super()._start(noise, dtype), self._driven._start(noise, dtype)

    def _step(self, state: Tree, t: Array, row: Tree, noise: Array) -> Tree:
        both, other = self._matched(state[0], t, row[0], noise)
        return both, self._driven._step(state[1], t, row[1], other)

    def _value(self, state: Tree) -> Array:
        return self._driven._value(state[1])
