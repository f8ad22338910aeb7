"""Parallel tempering and reversible jump."""

from typing import Any

import numpy as np
import scipy.stats as st

import gpusim as gs
from gpusim import reversible_jump
from tests.reversible_jump import problems

from .cases import Section, joined, read

TEMPERING = Section(
    "Tempering",
    """The likelihood has two normal modes in 2 dimensions, 11 standard deviations apart and with
    weights 0.2 and 0.8, under a normal prior. Unless a row says otherwise there are 16 ladders of 6
    rungs, with 400 sweeps of warm-up and 500 draws. All answers are closed forms.""",
)

_PRIOR, _SHARES, _CENTRES = [st.norm(0, 6)] * 2, np.array([0.2, 0.8]), np.array([-4.0, 4.0])
_LOG_EVIDENCE = 2 * st.norm(0, np.sqrt(37)).logpdf(4)


def _loglik(x: Any) -> Any:
    logs = np.log(_SHARES) - 0.5 * np.sum((x - _CENTRES[:, None]) ** 2, axis=1)
    return gs.logsumexp(logs) - np.log(2 * np.pi)


def _tempered(is_bare: bool = False, **options: Any) -> dict:
    usual = {"chains": 16, "temperatures": 6, "warmup": 400, "draws": 500}
    usual |= {"reference" if is_bare else "prior": _PRIOR}
    run = gs.parallel_tempering(_loglik, **usual | options)
    mean = _SHARES @ _CENTRES * (1 if is_bare else 36 / 37)
    return {
        "2 means": read(run.mean, [mean] * 2),
        "`log_evidence`": read(run.log_evidence, 0 if is_bare else _LOG_EVIDENCE),
    }


TEMPERING.add("Ladders, auto", _tempered)
TEMPERING.add(
    "4 ladders, a reference, random walk, float32",
    _tempered,
    True,
    chains=4,
    method="random_walk",
    dtype="float32",
)


JUMPS = Section(
    "Reversible jump",
    """The problems are conjugate, and are those of `tests/reversible_jump`. Unless a row says
    otherwise there are 64 chains, with 400 steps of warm-up and 500 draws. The means and the Bayes
    factor are of the two likeliest models.""",
)


def _jumped(problem: problems.Problem, jumps: Any, **options: Any) -> dict:
    run = reversible_jump.sample(
        problem.models, jumps, **{"chains": 64, "warmup": 400, "draws": 500} | options
    )
    names, (second, first) = run.names, np.argsort(problem.probabilities)[-2:]
    shares = map(read, (run.probabilities[name] for name in names), problem.probabilities)
    means = [
        read(run.mean[names[each]]["variance"], exact["variance"])
        if isinstance(exact := problem.means[each], dict)
        else read(run.mean[names[each]], exact)
        for each in (first, second)
    ]
    factor = run.log_bayes_factor(names[first], names[second])
    return {
        "probabilities": joined(*shares),
        "means": joined(*means),
        "`log_bayes_factor`": read(factor, np.subtract(*problem.log_evidences[[first, second]])),
    }


JUMPS.add("Degree of a polynomial, auto", _jumped, problems.polynomials((1, 2, 3)), "auto")
JUMPS.add(
    "Order of an autoregression, births",
    _jumped,
    problems.autoregressions((1, 2)),
    reversible_jump.BirthAndDeath(gs.dist.Normal(0, 0.3)),
)
JUMPS.add(
    "Two rates or one, a split, 4 chains", _jumped, problems.rates(), problems.SPLIT, chains=4
)
