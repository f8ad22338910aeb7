"""Checks of the options that every kind of chain takes.

Running until the chains have enough effective draws, and agree well enough.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..diagnostics.batch_moments import BatchMoments
from ..engine import checks
from ..engine.context import RunContext
from ..engine.random import MAX_LANES, MAX_STEPS
from ..engine.stepper import MOST_STEPS_PER_LAUNCH
from ..engine.storage.draws import check_room
from .convergence import LARGEST_RHAT

_USUAL_DRAWS = 1000
# With a goal and no `draws`, a run stops at the first of these.
_MOST_DRAWS, _MOST_BYTES = 100_000, 2e9
_MOST_RECORDED = 5
STORE_LESS = (
    "store fewer chains with keep (keep=0 stores none), or take fewer draws with a larger thin"
)


def checked_chains(chains: Any, keep: Any) -> tuple[int, int]:
    chains = checks.count("chains", chains, most=MAX_LANES)
    return chains, chains if keep is None else checks.count("keep", keep, least=0, most=chains)


def checked_thin(thin: Any) -> int:
    return checks.count("thin", thin, most=MOST_STEPS_PER_LAUNCH)


def checked_warmup(warmup: Any) -> int:
    return checks.count("warmup", warmup, least=0, most=MAX_STEPS)


def checked_draws(
    job: RunContext,
    draws: Any,
    goal: StoppingRule | None,
    thin: int,
    keep: int,
    size: int,
    done: int = 0,
) -> int:
    """The most draws to add to each chain, once it is known that they can be stored."""
    each = keep * job.dtype.itemsize
    if draws is None:
        fitting = _MOST_BYTES / max(1, each * (size + _MOST_RECORDED))
        draws = _USUAL_DRAWS if goal is None else int(np.clip(fitting, _USUAL_DRAWS, _MOST_DRAWS))
    draws = checks.count("draws", draws, most=MAX_STEPS // thin - done)
    what = f"storing {done + draws:,} draws of {keep:,} chains"
    if job.checkpoint is not None:
        check_room(job.checkpoint.path, what, each * draws * (size + _MOST_RECORDED), STORE_LESS)
        return draws
    cure = f"{STORE_LESS}, or send them to a file with checkpoint"
    checks.fits_in_memory(what, each * (done + draws) * size, cure)
    # Draws that come in batches are copied once, into one array.
    copies = 2 if goal or done else 1
    needed = copies * each * (done + draws) * (size + _MOST_RECORDED)
    checks.fits_in_memory(f"{what}, with their statistics,", needed, cure)
    return draws


_FIRST_DRAWS = 100
# Each batch of draws is between these multiples of all those before it.
_LEAST_GROWTH, _MOST_GROWTH = 0.25, 3
_MARGIN = 1.1


class StoppingRule(NamedTuple):
    """For every quantity but the last, which is the log-density."""

    ess: float
    rhat: float

    @classmethod
    def of(cls, ess: Any, rhat: Any) -> StoppingRule | None:
        if ess is None and rhat is None:
            return None
        if rhat is not None and checks.positive("target_rhat", rhat) <= 1:
            raise ValueError(f"target_rhat must be above 1, such as 1.01, not {rhat!r}")
        wanted = 0.0 if ess is None else checks.positive("target_ess", ess)
        return cls(wanted, LARGEST_RHAT if rhat is None else float(rhat))

    def _shortfall(self, segments: BatchMoments) -> tuple[float, float, float]:
        """How many times as many draws it would take, and the worst ESS and R-hat."""
        watched = segments.of_quantities(slice(-1))
        with np.errstate(all="ignore"):
            ess = np.min(watched.mean_and_variance()[1] / watched.standard_error()[0] ** 2)
            rhat = np.max(watched.split_rhat())
            # R-hat squared less one falls as the inverse of a chain's length.
            factor = np.maximum(self.ess / ess, (rhat**2 - 1) / (self.rhat**2 - 1))
        return math.inf if np.isnan(factor) else factor, ess, rhat

    def more_draws(self, segments: BatchMoments | None) -> int:
        if segments is None:
            return _FIRST_DRAWS
        if (factor := self._shortfall(segments)[0]) <= 1:
            return 0
        return math.ceil(
            segments.draws * np.clip(_MARGIN * factor - 1, _LEAST_GROWTH, _MOST_GROWTH)
        )

    def doubts(self, segments: BatchMoments | None) -> list[str]:
        if segments is None or not self.more_draws(segments):
            return []
        _, ess, rhat = self._shortfall(segments)
        wanted = f"an ESS of {self.ess:,.0f} and " * (self.ess > 0) + f"an R-hat of {self.rhat:g}"
        return [
            f"the target of {wanted} was not met in {segments.draws:,} draws: the smallest ESS is "
            f"{ess:,.0f} and the largest R-hat {rhat:.4f}; raise draws"
        ]
