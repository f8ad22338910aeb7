"""The chains' moments show whether they have converged, and these checks give the warnings."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from ..coded_warnings import CodedWarning, with_subject
from ..diagnostics.batch_moments import BatchMoments
from ..engine.results.formatting import Report, listing

# R-hat squared is about 1 + 2 / (effective draws in a chain), so this asks for ten in each chain.
LARGEST_RHAT = 1.1
_FEWEST_EFFECTIVE_DRAWS = 100
_FEWEST_SPACINGS = 256


class Convergence(NamedTuple):
    """Each array has an entry for each coordinate."""

    mean: np.ndarray
    stderr: np.ndarray
    std: np.ndarray
    ess: np.ndarray
    rhat: np.ndarray
    degrees_of_freedom: int
    stranded: tuple[int, ...]
    warnings: list[CodedWarning]


def check_convergence(
    batches: BatchMoments | None, names: tuple[str, ...], dtype: np.dtype
) -> Convergence:
    """Return the checks of batches that hold the named quantities, and perhaps the log-density."""
    if batches is None:
        unknown = np.full(len(names), np.nan)
        return Convergence(unknown, unknown, unknown, unknown, unknown, 1, (), [])
    with np.errstate(all="ignore"):
        whole = batches.regrouped(1)
        mean, variance = whole.mean_and_variance()
        stderr, degrees_of_freedom = batches.standard_error(whole)
        is_constant = variance == 0
        stderr = np.where(is_constant, np.nan, stderr)
        ess, rhat, std = variance / stderr**2, batches.split_rhat(), np.sqrt(variance)
        drifting, stranded = batches.drifting(), whole.stranded()
    is_coarse = (std < _FEWEST_SPACINGS * np.finfo(dtype).eps * np.abs(mean)) & ~is_constant
    warnings, count = [], len(names)

    def warning(flags: np.ndarray, message: CodedWarning) -> None:
        if named := [name for name, flag in zip((*names, "logp"), flags, strict=False) if flag]:
            warnings.append(with_subject(message, listing(named)))

    if stranded.size:
        text = (
            f"{stranded.size:,} of {batches.chains:,} chains are stranded far from the rest: "
            f"{listing(stranded.tolist())}. They are included in every figure; they may be stuck, "
            "or in another mode whose weight the chains cannot tell"
        )
        warnings.append(CodedWarning("stranded_chains", text))
    if batches.draws < 4:
        text = "convergence cannot be checked with fewer than 4 draws in each chain"
        warnings.append(CodedWarning("few_draws", text))
    text = "no chain moved in {}, so the error, ESS and R-hat are NaN"
    warning(is_constant[:count], CodedWarning("stuck_chains", text))
    text = f"{dtype} cannot resolve the spread of {{}}; shift it nearer to zero"
    warning(is_coarse[:count], CodedWarning("unresolved_spread", text))
    text = "the chains were still drifting in {}, so the means are biased; raise warmup"
    warning(drifting, CodedWarning("drift", text))
    text = (
        f"the chains have not mixed in {{}}: R-hat is above {LARGEST_RHAT}; raise draws, thin or "
        "warmup"
    )
    warning(rhat > LARGEST_RHAT, CodedWarning("rhat", text))
    text = (
        f"there are fewer than {_FEWEST_EFFECTIVE_DRAWS} effective draws of {{}}; raise draws or "
        "chains"
    )
    warning(ess < _FEWEST_EFFECTIVE_DRAWS, CodedWarning("low_ess", text))
    if not warnings:
        text = (
            "one chain holds much of the variance of {}, whose tails may be too heavy for a mean "
            "and its error; use quantiles of the draws"
        )
        warning(whole.ruled_by_one_chain()[:count], CodedWarning("heavy_tails", text))
    figures = (mean[:count], stderr[:count], std[:count], ess[:count], rhat[:count])
    return Convergence(*figures, degrees_of_freedom, tuple(stranded.tolist()), warnings)


def with_verdict(report: Report, run: Any, grounds: str) -> Report:
    """`grounds` are those for relying on a run that has converged."""
    if not run.converged:
        verdict = "the chains have not been shown to converge. Do not rely on these figures."
        return report._replace(verdict=verdict, is_adverse=True)
    rest = "Read the warnings above." if run.warnings else "No check found a problem."
    return report._replace(verdict=f"{grounds}. {rest}")


# Divergences rarer than this leave out too little of a posterior to show in its figures.
_TOLERABLE_DIVERGENCES = 7e-5


def step_warnings(counts: Counter, steps: int) -> list[CodedWarning]:
    """Return warnings from the counts of steps that were "diverging" or had "nan_draws"."""
    warnings = []
    if counts["diverging"] > _TOLERABLE_DIVERGENCES * steps:
        text = (
            f"{counts['diverging']:,.0f} of {steps:,} trajectories diverged, so the chains may "
            "miss a narrow part of the density, such as the neck of a funnel; write the model "
            "in other coordinates (non-centred, if it is hierarchical)"
        )
        warnings.append(CodedWarning("divergences", text))
    if counts["nan_draws"]:
        text = (
            f"a proposal or a conditional gave NaN {counts['nan_draws']:,.0f} times, and the "
            "chain then stayed where it was; check the parameters of its distribution"
        )
        warnings.append(CodedWarning("invalid_proposal", text))
    return warnings


def interruption_warning(draws: int, cure: str = "") -> CodedWarning:
    when = f"after {draws:,} draws" if draws else "in warm-up, so there are no draws"
    return CodedWarning("interrupted", f"interrupted {when}{cure}")


def invalid_density_warning(counts: Counter, where: str) -> CodedWarning:
    return CodedWarning(
        "invalid_values",
        f"logp was NaN or +inf at {counts['unusable']:,} of {counts['evaluations']:,} proposals, "
        f"which were rejected; one is {where}. Return -inf where the density is zero, or give "
        "bounds.",
    )
