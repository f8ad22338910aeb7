"""A ladder of inverse temperatures has these swaps, round trips and spacing.

It knows a replica only by its level: the term of its log-density that beta multiplies, such as a
log-likelihood or minus an energy. Betas increase along the rungs, which are every array's first
axis. The functions for one sweep take traced or plain arrays.

Syed, Bouchard-Côté, Deligiannidis and Doucet (2022), "Non-reversible parallel tempering: a scalable
highly parallel MCMC scheme".
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..compiler import INT32, Array, Tree, map_leaves

# A replica has no direction until it visits the hottest rung. It then goes up to the coldest.
NOT_YET_AT_PRIOR, GOING_UP, GOING_DOWN = 0, 1, 2
# Round trips are quickest for their cost when half of the swaps are refused.
_BEST_REJECTION = 0.5
# A warning is raised if a pair swaps less often, or more replicas have yet to visit the prior.
LEAST_SWAP_RATE, MOST_NOT_YET_AT_PRIOR = 0.05, 0.02
# Past these, a rate says little of how far apart two rungs are.
_LEAST_REJECTION, _MOST_REJECTION = 1e-3, 0.999


def swap_chances(gaps: Array, levels: Array) -> Array:
    """Return the chance for each pair of neighbours, `gaps` apart. Levels of -inf never swap."""
    log_ratios = gaps * (levels[:-1] - levels[1:])
    return np.where(np.isnan(log_ratios), 0, np.exp(np.minimum(log_ratios, 0)))


def chosen_swaps(chances: Array, uniforms: Array, sweep: Array) -> Array:
    """Swap even pairs in even sweeps and odd in odd, so that a replica keeps its direction."""
    return (np.arange(len(chances)) % 2 == (sweep & 1)) & (uniforms < chances)


def exchanged(replicas: Tree, swaps: Array) -> Tree:
    rungs = np.arange(len(swaps) + 1)
    above, below = np.minimum(rungs + 1, rungs[-1]), np.maximum(rungs - 1, 0)
    # The top rung is its own neighbour above, so any flag will do there.
    takes_above, takes_below = swaps[np.minimum(rungs, rungs[-2])], swaps[below] & (rungs > 0)

    def exchange(leaf: Array) -> Array:
        column = (-1,) + (1,) * (leaf.ndim - 1)
        other = np.where(takes_above.reshape(column), leaf[above], leaf)
        return np.where(takes_below.reshape(column), leaf[below], other)

    return map_leaves(exchange, replicas)


def updated_directions(directions: Array) -> tuple[Array, Array]:
    """Return the directions after a visit to the ends, and whether it completed a round trip."""
    rungs = np.arange(len(directions))
    turns_back = (rungs == rungs[-1]) & (directions == GOING_UP)
    new = np.where(rungs == 0, GOING_UP, np.where(turns_back, GOING_DOWN, directions))
    return new.astype(INT32), directions[0] == GOING_DOWN


def separations(rejections: np.ndarray) -> np.ndarray:
    """Return how far apart neighbours are, in standard deviations of a normal log-ratio.

    Unlike a rate, this goes on growing with the gap, so it can be added along the ladder.
    """
    return 2 * special.erfinv(np.clip(rejections, _LEAST_REJECTION, _MOST_REJECTION))


class Respacing(NamedTuple):
    betas: np.ndarray
    # For each new rung, the old one that is most like it.
    nearest: np.ndarray


def respaced(
    betas: np.ndarray, rejections: np.ndarray, rungs: int, trust: float = 1.0
) -> Respacing:
    """Return so many rungs, moved by this share of the way to equal rates of rejection."""
    distances, old = np.append(0, np.cumsum(separations(rejections))), np.arange(len(betas))
    equal = np.interp(np.linspace(0, distances[-1], rungs), distances, old)
    places = trust * equal + (1 - trust) * np.linspace(0, old[-1], rungs)
    # Linear up to the first positive beta and geometric above it, as they may span many decades.
    unit = betas[betas > 0][0]
    new = unit * np.sinh(np.interp(places, old, np.arcsinh(betas / unit)))
    new[[0, -1]] = betas[[0, -1]]
    return Respacing(new, np.rint(places).astype(int))


def rungs_for(rejections: np.ndarray, wanted: float = _BEST_REJECTION) -> int:
    """Return how many rungs would bring each pair's rate of rejection to the one that is wanted."""
    return 1 + int(np.ceil(separations(rejections).sum() / separations(np.array(wanted))))
