"""R-hat says how much wider all the chains are together than each is alone."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..engine import checks
from .quantities import FEWEST_TO_SPLIT, each_quantity, folded, halves, is_still, normal_scores


class RhatHistory(NamedTuple):
    """`rhat[i]` is the R-hat of the first `lengths[i]` draws of each chain."""

    lengths: np.ndarray
    rhat: np.ndarray


def rhat(draws: Any, *, method: str = "rank") -> Any:
    """Return split R-hat, which is near 1 if the chains agree with each other and with themselves.

    Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), "Rank-normalization, folding, and
    localization: an improved R-hat for assessing convergence of MCMC".

    Args:
        draws: A Run, an array with axes (chain, draw, ...), or a dict of such arrays.
        method: "rank" compares the ranks of the draws and of their distances from the median, and
            gives the worse. "folded" is the second of those alone. "split" takes the raw draws.
    """
    return each_quantity(draws, _chosen(method))


def rhat_history(draws: Any, *, points: int = 20, method: str = "rank") -> Any:
    """Return R-hat as the chains grow, as `lengths` and an `rhat` with axes (length, ...).

    Brooks and Gelman (1998), "General methods for monitoring convergence of iterative simulations".

    Args:
        draws: A Run, an array with axes (chain, draw, ...), or a dict of such arrays.
        points: How many evenly spaced lengths to take, at most. The last is the whole chain.
        method: As for `rhat`.
    """
    measure, points = _chosen(method), checks.count("points", points)

    def lengths(whole: int) -> np.ndarray:
        count = min(points, whole)
        return np.unique(np.maximum(whole * np.arange(1, count + 1) // count, FEWEST_TO_SPLIT))

    return each_quantity(
        draws,
        lambda values: [measure(values[:, :length]) for length in lengths(values.shape[1])],
        finish=lambda answers, whole: RhatHistory(lengths(whole), answers),
    )


def nested_rhat(draws: Any, superchains: Any, *, method: str = "plain") -> Any:
    """Return r-hat between groups of chains, which works however short they are, down to one draw.

    The chains of a group, or superchain, must share a start, and the groups' starts must be spread
    out. Once the starts are forgotten, it is near sqrt(1 + 1 / ESS of one superchain).

    Margossian, Hoffman, Sountsov, Riou-Durand, Vehtari and Gelman (2024), "Nested R-hat: assessing
    the convergence of Markov chain Monte Carlo when running many short chains".

    Args:
        draws: A Run, an array with axes (chain, draw, ...), or a dict of such arrays.
        superchains: How many equal groups of consecutive chains there are, or a label for each
            chain.
        method: "plain" is the paper's. "rank" ranks and folds the draws as `rhat` does, and splits
            chains of four draws or more.
    """
    checks.choice("method", method, ("plain", "rank"))

    def measure(values: np.ndarray) -> float:
        groups = read_groups(superchains, *values.shape)
        if method == "plain":
            return _nested(values, groups)
        if values.shape[1] >= FEWEST_TO_SPLIT:
            values, groups = halves(values), np.tile(groups, 2)
        location, spread = (_nested(normal_scores(v), groups) for v in (values, folded(values)))
        return np.fmax(location, spread)

    return each_quantity(draws, measure, fewest_draws=1)


def split_rhat(values: np.ndarray) -> float:
    return _between_chains(halves(values))


def folded_rhat(values: np.ndarray) -> float:
    return _between_chains(normal_scores(folded(halves(values))))


def rank_rhat(values: np.ndarray) -> float:
    # Two values, equally common, fold into one; the ranks then tell all there is.
    return float(np.fmax(_between_chains(normal_scores(halves(values))), folded_rhat(values)))


def nested_rhat_of_moments(means: np.ndarray, variances: np.ndarray, groups: np.ndarray) -> float:
    """Return nested R-hat from each chain's mean, variance (0 for one draw) and group number."""
    grouped = means[np.argsort(groups, kind="stable")].reshape(groups.max() + 1, -1)
    within = variances.mean() + (grouped.var(axis=1, ddof=1).mean() if grouped.shape[1] > 1 else 0)
    with np.errstate(all="ignore"):
        return float(np.sqrt(1 + grouped.mean(axis=1).var(ddof=1) / within))


def _chosen(method: str) -> Callable[[np.ndarray], float]:
    methods = {"rank": rank_rhat, "split": split_rhat, "folded": folded_rhat}
    return methods[checks.choice("method", method, tuple(methods))]


def _between_chains(values: np.ndarray) -> float:
    if values.shape[1] < 2 or is_still(values):
        return math.nan
    between, within = values.mean(axis=1).var(ddof=1), values.var(axis=1, ddof=1).mean()
    return math.sqrt(1 - 1 / values.shape[1] + between / within)


def _nested(values: np.ndarray, groups: np.ndarray) -> float:
    if is_still(values):
        return math.nan
    variances = values.var(axis=1, ddof=min(1, values.shape[1] - 1))
    return nested_rhat_of_moments(values.mean(axis=1), variances, groups)


def read_groups(superchains: Any, chains: int, length: int) -> np.ndarray:
    if np.ndim(superchains) == 0:
        count = checks.count("superchains", superchains, least=2)
        if chains % count:
            raise ValueError(
                f"superchains={count:,} must divide the {chains:,} chains into equal groups"
            )
        groups = np.arange(chains) // (chains // count)
    elif np.shape(superchains) != (chains,):
        raise ValueError(
            f"superchains must be a number of groups, or have a label for each of the {chains:,} "
            f"chains; its shape is {np.shape(superchains)}"
        )
    else:
        _, groups, sizes = np.unique(superchains, return_inverse=True, return_counts=True)
        if len(sizes) < 2 or sizes.min() != sizes.max():
            raise ValueError("superchains must label two or more groups, all of one size")
    if length == 1 and groups.max() + 1 == chains:
        raise ValueError("with one draw in each chain, superchains must group several together")
    return groups
