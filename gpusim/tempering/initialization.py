"""The first ladder is spaced from draws of the prior, which are also its first replicas."""

from typing import Any

import numpy as np

from ..compiler import INT32, map_leaves
from ..engine import checks
from ..samplers.kernel import Kernel, Setup, Tuning, started
from .ladder import NOT_YET_AT_PRIOR
from .path import AnnealingPath
from .sweep import LadderState

FIRST_RUNGS, MOST_RUNGS = 16, 1024
# The search for points of positive likelihood ends after so many draws, or so many numbers.
_MOST_DRAWS, _MOST_NUMBERS = 2**20, 2**25
_ENOUGH_POINTS = 64
# The state, its statistics and their copies, in numbers for each coordinate of each replica.
_WORKING_COPIES = 16


def check_room(chains: int, rungs: int, size: int) -> None:
    checks.fits_in_memory(
        f"chains={chains:,} with {rungs:,} temperatures",
        chains * rungs * (size + 16) * 8 * _WORKING_COPIES,
        "use fewer chains",
    )


def initial_ladders(
    path: AnnealingPath, kernel: Kernel, ladder: int | np.ndarray, chains: int
) -> tuple[LadderState, np.ndarray, list[Tuning], int]:
    """Return the replicas, the betas, each rung's tuning, and the evaluations that they took."""
    rungs = ladder if isinstance(ladder, int) else len(ladder)
    check_room(chains, rungs, path.space.size)
    usable, levels, tried = _usable_draws(path, rungs * chains)
    betas = _first_betas(levels, ladder) if isinstance(ladder, int) else ladder
    positions = np.resize(usable, (rungs, chains, path.space.size))
    tunings = []
    for rung in range(1, rungs):
        tuning, positions[rung] = started(kernel, setup_of(path, betas[rung], positions[rung]))
        tunings.append(tuning)
    terms = path.terms_at(positions.reshape(rungs * chains, -1))
    replicas = LadderState(
        positions.transpose(0, 2, 1),
        map_leaves(lambda leaf: leaf.reshape(rungs, chains), terms),
        np.full((rungs, chains), NOT_YET_AT_PRIOR, INT32),
    )
    return replicas, betas, tunings, tried + rungs * chains


def read_temperatures(temperatures: Any, dtype: np.dtype) -> int | np.ndarray:
    """A number of rungs, or the betas of a ladder that is to stay as it is."""
    if temperatures is None:
        return FIRST_RUNGS
    if not isinstance(temperatures, list | tuple | range) and np.ndim(temperatures) == 0:
        return checks.count("temperatures", temperatures, least=2, most=MOST_RUNGS)
    given = checks.real_array("temperatures", temperatures)
    if given.ndim != 1 or given.min() != 1 or len(given) > MOST_RUNGS:
        raise ValueError(
            f"temperatures must be how many there are, or a list of up to {MOST_RUNGS:,} whose "
            f"lowest is 1, such as [1, 3, 10], not {given}; for inverse temperatures give "
            "1 / betas"
        )
    betas = np.sort(1 / given).astype(dtype).astype(float)
    if not np.diff(betas).all():
        raise ValueError(f"temperatures must all differ, in {dtype} too, and are {given}")
    return betas if betas[0] == 0 else np.append(0, betas)


def setup_of(path: AnnealingPath, beta: float, positions: np.ndarray) -> Setup:
    def log_density(rows: np.ndarray) -> np.ndarray:
        base, level = path.precise_terms_at(rows)
        return base + beta * level

    return Setup(positions.astype(float), log_density, path.space)


def _usable_draws(path: AnnealingPath, wanted: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Draws from the prior whose log-likelihood is finite, with it, and how many were tried."""
    count, most = max(wanted, _ENOUGH_POINTS), min(_MOST_DRAWS, _MOST_NUMBERS // path.space.size)
    while True:
        positions = path.draws(range(count))
        levels = path.terms_at(positions).level
        is_usable = np.isfinite(levels)
        if is_usable.sum() >= _ENOUGH_POINTS or count >= most:
            break
        count = min(8 * count, most)
    if not is_usable.any():
        values = path.values(positions[0])
        raise ValueError(
            f"loglik is not finite at any of {count:,} draws from the {path.prior_name}: it is "
            f"{path.call(values)} at {path.space.describe(values)}. Give a {path.prior_name} that "
            "reaches where it is."
        )
    return positions[is_usable], levels[is_usable].astype(float), count


def _first_betas(levels: np.ndarray, rungs: int) -> np.ndarray:
    """Even up to where the likelihood begins to tell, and geometric from there."""
    spread = np.clip(np.subtract(*np.quantile(levels, [0.95, 0.5])), 1e-3, 1e30)
    betas = np.sinh(np.linspace(0, np.arcsinh(spread), rungs))
    return betas / betas[-1]
