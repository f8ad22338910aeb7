"""What the chains' moments say, and the reasons to doubt it."""

from typing import Any, NamedTuple

import numpy as np

from ..diagnostics.batch_moments import BatchMoments
from ..engine.results.formatting import Report, listing
from ..engine.storage.codec import stored

# R-hat squared is about 1 + 2 / (effective draws in a chain), so this asks for ten in each chain.
LARGEST_RHAT = 1.1
_FEWEST_EFFECTIVE_DRAWS = 100
_FEWEST_SPACINGS = 256


@stored("verdict")
class Convergence(NamedTuple):
    """Each array has an entry for each coordinate."""

    mean: np.ndarray
    stderr: np.ndarray
    std: np.ndarray
    ess: np.ndarray
    rhat: np.ndarray
    degrees_of_freedom: int
    stranded: tuple[int, ...]
    doubts: list[str]


def check_convergence(
    segments: BatchMoments | None, names: tuple[str, ...], dtype: np.dtype
) -> Convergence:
    """The segments hold the named quantities, and perhaps then the log-density."""
    if segments is None:
        unknown = np.full(len(names), np.nan)
        return Convergence(unknown, unknown, unknown, unknown, unknown, 1, (), [])
    with np.errstate(all="ignore"):
        mean, variance = segments.mean_and_variance()
        stderr, degrees_of_freedom = segments.standard_error()
        is_constant = variance == 0
        stderr = np.where(is_constant, np.nan, stderr)
        ess, rhat, std = variance / stderr**2, segments.split_rhat(), np.sqrt(variance)
        drifting, stranded = segments.drifting(), segments.stranded()
    is_coarse = (std < _FEWEST_SPACINGS * np.finfo(dtype).eps * np.abs(mean)) & ~is_constant
    doubts, count = [], len(names)

    def doubt(flags: np.ndarray, message: str) -> None:
        if named := [name for name, flag in zip((*names, "logp"), flags, strict=False) if flag]:
            doubts.append(message.format(listing(named)))

    if stranded.size:
        doubts.append(
            f"{stranded.size:,} of {segments.chains:,} chains are stranded far from the rest: "
            f"{listing(stranded.tolist())}. They are included in every figure; they may be stuck, "
            "or in another mode whose weight the chains cannot tell"
        )
    if segments.draws < 4:
        doubts.append("convergence cannot be checked with fewer than 4 draws in each chain")
    doubt(is_constant[:count], "no chain moved in {}, so the error, ESS and R-hat are NaN")
    doubt(is_coarse[:count], f"{dtype} cannot resolve the spread of {{}}; shift it nearer to zero")
    doubt(
        drifting,
        "the chains were still drifting in {}, so the means are biased; raise warmup",
    )
    doubt(
        rhat > LARGEST_RHAT,
        f"the chains have not mixed in {{}}: R-hat is above {LARGEST_RHAT}; raise draws, thin or "
        "warmup",
    )
    doubt(
        ess < _FEWEST_EFFECTIVE_DRAWS,
        f"there are fewer than {_FEWEST_EFFECTIVE_DRAWS} effective draws of {{}}; raise draws or "
        "chains",
    )
    if not doubts:
        doubt(
            segments.ruled_by_one_chain()[:count],
            "one chain holds much of the variance of {}, whose tails may be too heavy for a mean "
            "and its error; use quantiles of the draws",
        )
    figures = (mean[:count], stderr[:count], std[:count], ess[:count], rhat[:count])
    return Convergence(*figures, degrees_of_freedom, tuple(stranded.tolist()), doubts)


def with_verdict(page: Report, run: Any, grounds: str) -> Report:
    """`grounds` are those for relying on a run that has converged."""
    if not run.converged:
        verdict = "the chains have not been shown to converge. Do not rely on these figures."
        return page._replace(verdict=verdict, is_adverse=True)
    rest = "Read the warnings above." if run.warnings else "No check found a problem."
    return page._replace(verdict=f"{grounds}. {rest}")
