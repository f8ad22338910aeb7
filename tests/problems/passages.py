"""These are rare events in time, with the arguments of `passage_probability` and their chance."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import stats


class Passage(NamedTuple):
    step: Any
    start: Any
    options: dict
    exact: float


def queue_step(queue, rng):
    return queue + (1 if rng.random() < 0.3 else -1)


def overflow(level):
    """This is the gambler's ruin."""
    options = {"above": level - 0.5, "until": lambda queue: queue == 0}
    return Passage(queue_step, 1, options, (7 / 3 - 1) / ((7 / 3) ** level - 1))


def claim_step(loss, rng):
    return loss + rng.exponential() - 1.5 * rng.exponential()


def ruin(capital, safe=20):
    """Both overshoots are exponential, so the martingale exp(loss / 3) gives the chance."""
    up, down = 1.5 * math.exp(capital / 3), math.exp(-safe / 3) / 1.5
    options = {"above": capital, "until": lambda loss: loss < -safe}
    return Passage(claim_step, 0.0, options, (1 - down) / (up - down))


def tandem_step(queues, rng):
    first, second = queues
    u = rng.random()
    if u < 0.1:
        first += 1
    elif u < 0.55:
        if first > 0:
            first, second = first - 1, second + 1
    elif second > 0:
        second -= 1
    return first, second


def tandem(level, steps):
    """The chance comes from the forward equation."""
    mass, arrived = np.zeros((level + 1, level + 1)), 0.0
    mass[1, 0] = 1
    totals = np.add.outer(*[np.arange(level + 1)] * 2)
    for _ in range(steps):
        new = np.zeros_like(mass)
        new[1:] += 0.1 * mass[:-1]
        new[:-1, 1:] += 0.45 * mass[1:, :-1]
        new[0] += 0.45 * mass[0]
        new[:, :-1] += 0.45 * mass[:, 1:]
        new[:, 0] += 0.45 * mass[:, 0]
        arrived += new[totals == level].sum()
        mass = np.where((totals > 0) & (totals < level), new, 0)
    options = {"above": level - 0.5, "score": sum, "until": lambda q: sum(q) == 0, "steps": steps}
    return Passage(tandem_step, (1, 0), options, arrived)


KEPT = math.exp(-0.05)
SPREAD = math.sqrt(1 - KEPT**2)


def reverting_step(x, rng):
    return KEPT * x + SPREAD * rng.normal()


def reverting(level, steps):
    """An Ornstein-Uhlenbeck process at every 0.05. The chance comes from Nystrom's method."""
    nodes, weights = np.polynomial.legendre.leggauss(300)
    x, weights = level - (level + 7) * (nodes + 1) / 2, weights * (level + 7) / 2
    moves = stats.norm.pdf(x[:, None], KEPT * x, SPREAD) * weights[:, None]
    leaves = stats.norm.sf(level, KEPT * x, SPREAD)
    mass, arrived = stats.norm.pdf(x, 0, SPREAD) * weights, stats.norm.sf(level, 0, SPREAD)
    for _ in range(steps - 1):
        mass, arrived = moves @ mass, arrived + leaves @ mass
    return Passage(reverting_step, 0.0, {"above": level, "steps": steps}, arrived)
