"""Expectations, integrals, importance sampling and draws from a density."""

import math
from typing import Any

import numpy as np
import scipy.stats as st
from scipy import special

import gpusim as gs
from tests.paths.references import lognormal_call

from .cases import Section, against, joined, read, read_draws, read_interval

EXPECTATIONS = Section(
    "Expectations",
    """Unless a row says otherwise, the mean is that of a call on the geometric average of 8 steps,
    which pays in a quarter of the draws, and `n` is 20,000. The claims are a Poisson, a lognormal
    and a gamma variable. All answers are closed forms.""",
)

_WEIGHTS, _STRIKE = 0.1 * np.arange(8, 0, -1) / 8, 1.12
_STEPS, _VARIANCE = gs.dist.Normal(np.zeros(8)), _WEIGHTS @ _WEIGHTS
_PRICE = lognormal_call(0, _VARIANCE, _STRIKE)
_CHANCE = st.norm.sf(math.log(_STRIKE) / math.sqrt(_VARIANCE))
_CLAIMS = [st.poisson(3), st.lognorm(0.8), st.gamma(2.5)]
_CLAIMS_MEANS = np.array([each.mean() for each in _CLAIMS])


def _average(z: Any) -> Any:
    return np.exp(_WEIGHTS @ z)


def _call(z: Any) -> Any:
    return np.maximum(_average(z) - _STRIKE, 0)


def _call_given_first_two(z: Any) -> Any:
    mean, spread = _WEIGHTS[:2] @ z[:2], math.sqrt(_WEIGHTS[2:] @ _WEIGHTS[2:])
    d = (mean - math.log(_STRIKE)) / spread
    return np.exp(mean + spread**2 / 2) * special.ndtr(d + spread) - _STRIKE * special.ndtr(d)


def _planned(seed: int) -> dict:
    pilot = gs.expectation(_call, _STEPS, n=5000, seed=seed + 5000)
    n = gs.samples_needed(pilot, atol=1e-3, level=0.95)
    found = gs.expectation(_call, _STEPS, n=n, seed=seed)
    ends = found.value - 1e-3, found.value + 1e-3
    return {"within `atol`": read_interval(found.value, found.stderr, ends, _PRICE, False)}


def _sampled(law: Any, means: Any, seed: int) -> dict:
    return {f"{np.size(means)} means of draws": read_draws(gs.sample(law, 5000, seed=seed), means)}


_priced = against(_PRICE, gs.expectation, "mean")
_control = (_average, math.exp(_VARIANCE / 2))
for name, options in {
    "Plain": {},
    "Plain, float32": {"dtype": "float32"},
    "Plain, `n=500`": {"n": 500},
    "Plain, `rtol=0.01`": {"n": None, "rtol": 0.01},
    "Antithetic": {"method": "antithetic"},
    "Stratified along a direction": {"method": gs.methods.Stratified(direction=_WEIGHTS)},
    "Stratified": {"method": "stratified"},
    "Neyman": {"method": "neyman"},
    "Latin hypercube": {"method": "latin_hypercube"},
    "Sobol": {"method": "sobol"},
    "Sobol, `rtol=0.002`, float32": {
        "method": "sobol",
        "n": None,
        "rtol": 0.002,
        "dtype": "float32",
    },
    "Halton": {"method": "halton"},
    "Rao-Blackwell": {"method": gs.methods.RaoBlackwell(_call_given_first_two)},
    "Additive control": {"controls": [_control]},
    "Ratio control": {"controls": [gs.methods.Control(*_control, form="ratio")]},
}.items():
    EXPECTATIONS.add(name, _priced, _call, _STEPS, **{"n": 20_000} | options)

_counted = against(_CHANCE, gs.expectation, "chance of paying")
for name, method in {"An event": "plain", "An event, Sobol": "sobol"}.items():
    EXPECTATIONS.add(
        name, _counted, lambda z: _average(z) > _STRIKE, _STEPS, n=20_000, method=method
    )
EXPECTATIONS.add("`samples_needed`", _planned)
EXPECTATIONS.add("`sample` of the claims", _sampled, _CLAIMS, _CLAIMS_MEANS)
EXPECTATIONS.add(
    "`sample` of the claims in a copula",
    _sampled,
    gs.dist.GaussianCopula(0.5 + 0.5 * np.eye(3), _CLAIMS),
    _CLAIMS_MEANS,
)
EXPECTATIONS.add(
    "`sample` by `Inversion`, `Transformed`, `Mixture`, `Tabulated`",
    _sampled,
    [
        gs.dist.Inversion(cdf=lambda x: x**3, low=0, high=1),
        gs.dist.Transformed(gs.dist.Gamma(3), np.log, np.exp),
        gs.dist.Mixture(_CLAIMS[1:], [0.3, 0.7]),
        gs.dist.Tabulated(st.maxwell()),
    ],
    np.array([0.75, special.digamma(3), _CLAIMS_MEANS[1:] @ [0.3, 0.7], math.sqrt(8 / math.pi)]),
)


INTEGRALS = Section(
    "Integrals",
    """The peak is Genz's product of Cauchy curves in a box of 4 dimensions. The ridge is a normal
    curve with a correlation of 0.8 over the whole plane, and the singular integrand is a gamma
    curve that grows as the power -0.4 at zero. `n` is 50,000 unless given. All answers are closed
    forms.""",
)

_CENTRES, _WIDTH = np.array([0.3, 0.5, 0.6, 0.8]), 0.2
_PEAK = np.prod(np.arctan((1 - _CENTRES) / _WIDTH) + np.arctan(_CENTRES / _WIDTH)) / _WIDTH**4


def _peak(x: Any) -> Any:
    return np.prod(1 / (_WIDTH**2 + (x - _CENTRES) ** 2))


def _ridge(x: Any) -> Any:
    a, b = x[0] - 3, x[1] + 1
    return np.exp(-(a * a - 1.6 * a * b + b * b) / (2 * 0.36))


_PROBLEMS = {
    "Peak": (_peak, [(0, 1)] * 4, _PEAK),
    "Ridge": (_ridge, [(None, None)] * 2, 2 * math.pi * 0.6),
    "Singular": (lambda x: x**-0.4 * np.exp(-x), (0, None), math.gamma(0.6)),
}
for problem, name, options in (
    ("Peak", "auto (Sobol), `rtol=1e-3`", {"n": None, "rtol": 1e-3}),
    ("Singular", "auto (Sobol)", {}),
    ("Peak", "plain, `n=1000`", {"method": "plain", "n": 1000}),
    ("Ridge", "Halton, float32", {"method": "halton", "dtype": "float32"}),
    ("Ridge", "Neyman's strata", {"method": "neyman"}),
    ("Peak", "antithetic Latin hypercube", {"method": ["antithetic", "latin_hypercube"]}),
):
    f, bounds, exact = _PROBLEMS[problem]
    run = against(exact, gs.integrate, "integral")
    INTEGRALS.add(f"{problem}, {name}", run, f, bounds, **{"n": 50_000} | options)


DENSITIES = Section(
    "Importance sampling and draws from a density",
    """The excess is that of a sum of 4 normals over 4 standard deviations, from a shifted normal.
    The bare density is that of the logarithm of a gamma variable, which is skewed, with Student's t
    as the proposal. `n` is 20,000 weighted draws, or 2,000 kept ones. Answers are closed forms.""",
)

_PROPOSAL = gs.dist.StudentT(4, 0.5, 1.2)
_LOG_GAMMA_MEAN, _LOG_CONSTANT = special.digamma(3), math.lgamma(3)


def _log_gamma(x: Any) -> Any:
    return 3 * x - np.exp(x)


def _constants(found: Any, logarithm: float = _LOG_CONSTANT) -> dict:
    both = joined(
        read(found.normalizing_constant, math.exp(logarithm)),
        read(found.log_normalizing_constant, logarithm),
    )
    return {"constant and its log": both}


def _self_normalised(**options: Any) -> dict:
    found = gs.importance_sample(lambda x: x, _log_gamma, _PROPOSAL, **options)
    return {"mean": read(found, _LOG_GAMMA_MEAN)} | _constants(found)


def _drawn(call: Any, *args: Any, **options: Any) -> dict:
    found = call(_log_gamma, *args, 2000, **options)
    draws = read_draws(found.draws, _LOG_GAMMA_MEAN, bool(found.warnings))
    return {"mean of draws": draws} | _constants(found)


def _in_pieces(seed: int) -> dict:
    pieces = [gs.dist.Beta(0.5, 1), gs.dist.Exponential(loc=1)]
    found = gs.sampling.accept_reject(
        lambda x: -0.5 * np.log(x) - x, pieces, 2000, piecewise=True, seed=seed
    )
    draws = read_draws(found.draws, 0.5, bool(found.warnings))
    return {"mean of draws": draws} | _constants(found, math.lgamma(0.5))


_weighted = against(2 * (st.norm.pdf(4) - 4 * st.norm.sf(4)), gs.importance_sample, "mean")
_excess = (lambda x: np.maximum(x.sum() - 8, 0), *(gs.dist.Normal(np.full(4, m)) for m in (0, 1.8)))
DENSITIES.add("Excess, float32", _weighted, *_excess, n=20_000, dtype="float32")
DENSITIES.add("Excess, `rtol=0.02`", _weighted, *_excess, rtol=0.02)
DENSITIES.add("Self-normalised", _self_normalised, n=20_000)
DENSITIES.add("`accept_reject`", _drawn, gs.sampling.accept_reject, _PROPOSAL)
DENSITIES.add("`accept_reject`, a gamma of shape 0.5 in two pieces", _in_pieces)
DENSITIES.add("`adaptive_rejection`", _drawn, gs.sampling.adaptive_rejection)
DENSITIES.add("`importance_resample`", _drawn, gs.sampling.importance_resample, _PROPOSAL)
