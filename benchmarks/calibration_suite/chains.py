"""`mcmc` with each kernel, and the diagnostics' intervals."""

import math
from typing import Any

import numpy as np
import scipy.stats as st
from scipy import signal

import gpusim as gs
from gpusim import samplers

from .cases import (
    Reading,
    Section,
    data_source,
    heard,
    joined,
    read,
    read_interval,
    read_normal,
)

MCMC = Section(
    "MCMC",
    """The posterior is that of a line through 16 points, with flat priors: an intercept and a slope
    with a correlation of -0.86, and a bounded, skewed variance. Its means are closed forms. Chains
    all start at one point away from the mass. Unless a row says otherwise there are 32, with 400
    steps of warm-up and 500 draws.""",
)

_T = np.linspace(0, 3, 16)
_Y = 1 + 0.7 * _T + 0.8 * np.random.default_rng(0).standard_normal(_T.size)
(_SLOPE, _INTERCEPT), (_SQUARES,), *_ = np.polyfit(_T, _Y, 1, full=True)
_VARIANCE = st.invgamma((_T.size - 2) / 2, scale=_SQUARES / 2)
_MEANS = np.array([_INTERCEPT, _SLOPE, _VARIANCE.mean()])
_SLOPE_LAW = st.t(_T.size - 2, _SLOPE, math.sqrt(_SQUARES / (_T.size - 2) / (_T.size * _T.var())))
_SHORT = {"chains": 32, "warmup": 400, "draws": 500}


def _squares(x: Any) -> Any:
    return np.sum((_Y - x[0] - x[1] * _T) ** 2)


def _logp(x: Any) -> Any:
    return -0.5 * _squares(x) / x[2] - (_T.size / 2 + 1) * np.log(x[2])


_CONDITIONALS = [
    lambda x: gs.dist.Normal(np.mean(_Y - x[1] * _T), np.sqrt(x[2] / _T.size)),
    lambda x: gs.dist.Normal((_Y - x[0]) @ _T / (_T @ _T), np.sqrt(x[2] / (_T @ _T))),
    lambda x: gs.dist.InverseGamma(_T.size / 2, scale=_squares(x) / 2),
]


def _line(**options: Any) -> gs.Run:
    bounds = [(None, None), (None, None), (0, None)]
    return gs.mcmc(_logp, np.array([0.0, 0.0, 1.0]), bounds=bounds, **_SHORT | options)


def _means(**options: Any) -> dict:
    return {"3 means": read(_line(**options).mean, _MEANS)}


def _extended(**options: Any) -> dict:
    return {"3 means": read(_line(**options).extend(500).mean, _MEANS)}


def _is_steep(x: Any) -> Any:
    return x[1] > _SLOPE_LAW.isf(0.1)


def _without_draws(**options: Any) -> dict:
    run = _line(keep=0, expect=_is_steep, **options)
    return {"3 means": read(run.mean, _MEANS), "`expected`": read(run.expected, 0.1)}


def _from_draws(**options: Any) -> dict:
    run = _line(**options)
    new = run.predict(lambda x: gs.dist.Normal(x[0] + 4 * x[1], np.sqrt(x[2])), seed=run.seed)
    return {
        "3 means": read(run.mean, _MEANS),
        "`expectation`": read(run.expectation(_is_steep), 0.1),
        "mean of `predict`": _by_interval(new, _INTERCEPT + 4 * _SLOPE),
    }


def _with_a_jump(**options: Any) -> dict:
    run = gs.mcmc(lambda x: np.where(x > 1, 1.0, 0.0) - x * x / 2, 0.0, **_SHORT | options)
    return {
        "mean": read(run.mean, (math.e - 1) * st.norm.pdf(1) / (1 + (math.e - 1) * st.norm.sf(1)))
    }


def _with_a_count(**options: Any) -> dict:
    def logp(p: dict) -> Any:
        return gs.dist.Gamma(4.0).logpdf(p["rate"]) + gs.dist.Poisson(p["rate"]).logpdf(p["count"])

    init, bounds = {"rate": 1.0, "count": 0}, {"rate": (0, None), "count": (0, None)}
    run = gs.mcmc(logp, init, bounds=bounds, discrete=["count"], **_SHORT | options)
    return {"2 means": joined(*(read(run.mean[name], 4) for name in init))}


def _by_interval(draws: np.ndarray, exact: float, **options: Any) -> Reading:
    (value, stderr, *ends), warned = heard(gs.diagnostics.mean_interval, draws, **options)
    return read_interval(value, stderr, ends, exact, warned)


def _nearby(x: Any) -> Any:
    return gs.dist.Normal(x, np.array([0.4, 0.2, 0.5]) * np.sqrt(x[2]))


def _rescale(x: Any, random: Any) -> Any:
    change = random.normal(0, 0.8)
    return x[2:] * np.exp(change), change


_WIDE = [
    gs.dist.StudentT(4, 1, 0.6),
    gs.dist.StudentT(4, 0.5, 0.4),
    gs.dist.InverseGamma(2, scale=1),
]

MCMC.add("auto (HMC)", _from_draws)
MCMC.add("auto, `keep=0`, float32", _without_draws, dtype="float32")
for name, options in {
    "auto, 4 chains of 1,000": {"chains": 4, "draws": 1000},
    "Random walk, 1,024 chains of 20": {"method": "random_walk", "chains": 1024, "draws": 20},
    "Random walk, `target_ess=2000`": {"method": "random_walk", "draws": None, "target_ess": 2000},
    "Random walk, `target_rhat=1.01`": {
        "method": "random_walk",
        "draws": None,
        "target_rhat": 1.01,
    },
    "Random walk, `thin=5`": {"method": "random_walk", "thin": 5, "draws": 100},
    "Random walk, `from_mode`": {"method": samplers.RandomWalk(from_mode=True)},
    "Random walk, `moves=3`": {"method": samplers.RandomWalk(moves=3)},
    "HMC, a diagonal mass": {"method": samplers.HMC(mass="diagonal")},
    "MALA": {"method": "mala"},
    "Random walk, 1 chain of 4,000": {"method": "random_walk", "chains": 1, "draws": 4000},
    "Differential evolution": {"method": "differential_evolution"},
    "Slice": {"method": "slice"},
    "Independence": {"method": samplers.Independence(_WIDE)},
    "Metropolis-Hastings": {"method": samplers.MetropolisHastings(_nearby)},
    "Gibbs": {"method": samplers.Gibbs(_CONDITIONALS)},
    "Gibbs, in random order": {"method": samplers.Gibbs(_CONDITIONALS, order="random")},
    "Cycle of Gibbs and a move": {
        "method": samplers.Cycle(
            samplers.Gibbs(_CONDITIONALS[:2]), samplers.MetropolisHastings(move=_rescale).on(2)
        )
    },
    "Mixture of two walks": {
        "method": samplers.Mixture(samplers.RandomWalk(), samplers.ComponentWise())
    },
}.items():
    MCMC.add(name, _means, **options)
MCMC.add("Random walk, then `extend`", _extended, method="random_walk")
MCMC.add("auto, a normal density with a jump", _with_a_jump)
MCMC.add("Component-wise, a gamma rate and its count", _with_a_count, method="component_wise")


DIAGNOSTICS = Section(
    "Diagnostics",
    """The draws are stationary autoregressions from SciPy, with exponential noise and an integrated
    time of 19. An `mcse` is taken 1.96 times, and `stationarity` covers when it does not reject at
    5%.""",
    seeds=1000,
)


def _autoregression(chains: int, draws: int, seed: int) -> np.ndarray:
    noise = data_source(seed).standard_exponential((chains, 300 + draws))
    return signal.lfilter([1], [1, -0.9], noise)[:, 300:]


def _diagnosed(chains: int, length: int, methods: list[str], seed: int) -> dict:
    draws = _autoregression(chains, length, seed)
    found = {f"`{method}`": _by_interval(draws, 10.0, method=method) for method in methods}
    for method, value, exact in (("mean", draws.mean(), 10.0), ("sd", draws.std(), 0.19**-0.5)):
        error, warned = heard(gs.diagnostics.mcse, draws, method=method)
        found[f"`mcse` of the {method}"] = read_normal(value, error, exact, warned)
    (statistic, pvalue), warned = heard(gs.diagnostics.stationarity, draws)
    found["`stationarity`"] = Reading(*np.atleast_1d(pvalue > 0.05, statistic, warned))
    return found


DIAGNOSTICS.add("1 chain of 4,000", _diagnosed, 1, 4000, ["batch_means", "lag_window"])
DIAGNOSTICS.add("4 chains of 1,000", _diagnosed, 4, 1000, ["chains", "batch_means", "auto"])
DIAGNOSTICS.add("64 chains of 100", _diagnosed, 64, 100, ["lag_window", "auto"])
