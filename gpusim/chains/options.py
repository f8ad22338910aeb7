"""Every kind of chain takes these options, and stops by this rule."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..coded_warnings import CodedWarning
from ..diagnostics.batch_moments import BatchMoments
from ..engine import checks
from ..engine.context import RunContext
from ..engine.phases import UnlessTargeted
from ..engine.random import MAX_LANES, MAX_STEPS
from ..engine.stepper import MOST_STEPS_PER_LAUNCH
from ..engine.storage.draws import check_room
from .convergence import LARGEST_RHAT

USUAL_DRAWS = UnlessTargeted(1000)
# With a rule and no `draws`, a run stops at the first of these.
_MOST_DRAWS, _MOST_BYTES = 100_000, 2e9
_MOST_RECORDED = 5
_STORE_LESS = (
    "store fewer chains with keep (keep=0 stores none), or take fewer draws with a larger thin"
)


class ChainOptions(NamedTuple):
    chains: int
    # So many chains have their draws stored.
    keep: int
    thin: int

    @classmethod
    def of(cls, chains: Any, keep: Any, thin: Any) -> ChainOptions:
        chains = checks.count("chains", chains, most=MAX_LANES)
        keep = chains if keep is None else checks.count("keep", keep, least=0, most=chains)
        return cls(chains, keep, checks.count("thin", thin, most=MOST_STEPS_PER_LAUNCH))

    def steps_for(self, draws: int) -> int:
        """Return the steps, summed over the chains, that so many draws of each take."""
        return self.chains * self.thin * draws


def checked_warmup(warmup: Any) -> int:
    return checks.count("warmup", warmup, least=0, most=MAX_STEPS)


def checked_draws(
    context: RunContext,
    draws: Any,
    rule: StoppingRule | None,
    options: ChainOptions,
    size: int,
    done: int = 0,
) -> int:
    """Return the most draws to add to each chain, once it is known that they can be stored."""
    keep, thin = options.keep, options.thin
    each = keep * context.dtype.itemsize
    if draws is None or draws is USUAL_DRAWS:
        fitting = _MOST_BYTES / max(1, each * (size + _MOST_RECORDED))
        draws = USUAL_DRAWS if rule is None else int(np.clip(fitting, USUAL_DRAWS, _MOST_DRAWS))
    draws = checks.count("draws", draws, most=MAX_STEPS // thin - done)
    what = f"storing {done + draws:,} draws of {keep:,} chains"
    if context.phases.checkpoint is not None:
        in_bytes = each * draws * (size + _MOST_RECORDED)
        check_room(context.phases.checkpoint.path, what, in_bytes, _STORE_LESS)
        return draws
    cure = f"{_STORE_LESS}, or send them to a file with checkpoint"
    checks.fits_in_memory(what, each * (done + draws) * size, cure)
    # Draws that come in batches are copied once, into one array.
    copies = 2 if rule or done else 1
    needed = copies * each * (done + draws) * (size + _MOST_RECORDED)
    checks.fits_in_memory(f"{what}, with their statistics,", needed, cure)
    return draws


_FIRST_DRAWS = 100
# Each batch of draws is between these multiples of all those before it.
_LEAST_GROWTH, _MOST_GROWTH = 0.25, 3
_MARGIN = 1.1


class StoppingRule(NamedTuple):
    """Chains stop once every monitored quantity has this ESS, and at most this R-hat."""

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

    def _shortfall(self, batches: BatchMoments) -> tuple[float, float, float]:
        """Return how many times as many draws it would take, and the worst ESS and R-hat."""
        with np.errstate(all="ignore"):
            variances = batches.mean_and_variance()[1]
            ess = np.min(variances / batches.standard_error()[0] ** 2, initial=math.inf)
            rhat = np.max(batches.split_rhat(), initial=0)
            # R-hat squared less one falls as the inverse of a chain's length.
            factor = np.maximum(self.ess / ess, (rhat**2 - 1) / (self.rhat**2 - 1))
        return math.inf if np.isnan(factor) else factor, ess, rhat

    def more_draws(self, batches: BatchMoments | None) -> int:
        if batches is None:
            return _FIRST_DRAWS
        if (factor := self._shortfall(batches)[0]) <= 1:
            return 0
        return math.ceil(batches.draws * np.clip(_MARGIN * factor - 1, _LEAST_GROWTH, _MOST_GROWTH))

    def warnings(self, batches: BatchMoments | None) -> list[CodedWarning]:
        if batches is None or not self.more_draws(batches):
            return []
        _, ess, rhat = self._shortfall(batches)
        wanted = f"an ESS of {self.ess:,.0f} and " * (self.ess > 0) + f"an R-hat of {self.rhat:g}"
        text = (
            f"the target of {wanted} was not met in {batches.draws:,} draws: the smallest ESS is "
            f"{ess:,.0f} and the largest R-hat {rhat:.4f}; raise draws"
        )
        return [CodedWarning("target_not_met", text)]
