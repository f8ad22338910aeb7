"""Simulation of finite chains, and annealing's rate of hits."""

from typing import Any

import numpy as np

import gpusim as gs
from gpusim import markov

from .cases import Section, against, read, read_draws

FINITE = Section(
    "Finite chains and annealing",
    """The chain is a queue with 12 places, which grows with chance 0.3 and shrinks with chance 0.4.
    Its answers are from NumPy's linear algebra. Annealing guesses among 200 states at random, so
    its chance of a hit is a closed form.""",
    seeds=400,
)

_STATES = np.arange(12)
_QUEUE = 0.3 * np.eye(12, k=1) + 0.4 * np.eye(12, k=-1)
_QUEUE += np.diag(1 - _QUEUE.sum(axis=1))
_STATIONARY = 0.75**_STATES / np.sum(0.75**_STATES)


def _returns(trials: int, seed: int) -> dict:
    found = markov.return_times(_QUEUE, 2, trials=trials, seed=seed)
    away = _QUEUE * (_STATES != 2)
    return {
        "mean": read(found, 1 / _STATIONARY[2]),
        "`tail(20)`": read(found.tail(20), np.linalg.matrix_power(away, 20)[2].sum()),
    }


def _meeting_time(coupling: str) -> float:
    """From the two ends. The pair is a chain too, which stops where its parts are equal."""
    pairs = np.kron(_QUEUE, _QUEUE)
    if coupling == "common":
        upper = np.cumsum(_QUEUE, axis=1)
        high, low = (
            pick(each[:, None, :, None], each[None, :, None, :])
            for pick, each in ((np.minimum, upper), (np.maximum, upper - _QUEUE))
        )
        pairs = np.maximum(high - low, 0).reshape(pairs.shape)
    is_apart = 1 - np.eye(12).ravel()
    return np.linalg.solve(np.eye(144) - pairs * is_apart, np.ones(144))[11]


def _simulated(seed: int) -> dict:
    ends = markov.simulate(_QUEUE, 30, 0, paths=2000, seed=seed)[:, -1]
    return {"mean of draws": read_draws(ends, np.linalg.matrix_power(_QUEUE, 30)[0] @ _STATES)}


def _annealed(seed: int) -> dict:
    def guess(x: Any, random: Any) -> Any:
        return random.integers(200)

    found = gs.annealing.minimize(
        lambda x: 1.0 * x, init=199, move=guess, starts=256, cooling=[3, 2, 1], steps=32, seed=seed
    )
    return {"`hit_rate`": read(found.hit_rate, 1 - (1 - 1 / 200) ** 96)}


_regenerated = against(_STATIONARY @ _STATES, markov.regenerative_mean, "mean length")
for cycles in (20_000, 2000, 200):
    FINITE.add(
        f"`regenerative_mean`, {cycles:,} cycles", _regenerated, _QUEUE, _STATES, cycles=cycles
    )
for trials in (5000, 100):
    FINITE.add(f"`return_times`, {trials:,} trials", _returns, trials)
for coupling in ("independent", "common"):
    run = against(_meeting_time(coupling), markov.coupling_times, "mean")
    FINITE.add(f"`coupling_times`, {coupling}", run, _QUEUE, 0, 11, method=coupling, trials=2000)
FINITE.add("`markov.simulate`", _simulated)
FINITE.add("`annealing.minimize`", _annealed)
