"""Functions of paths."""

import math
from typing import Any

import numpy as np
import scipy.stats as st
from scipy import integrate

import gpusim as gs
from tests.paths.references import HESTON_CALLS, geometric_asian, passage_probability

from .cases import Section, against, joined, read_draws, read_normal

PATHS = Section(
    "Paths",
    """The Asian call is on the geometric average of 12 months. `n` is 20,000 unless given. Where
    steps are not exact, `ci()` leaves their bias out, so the interval here is `value - bias.value`
    with both errors in quadrature; a multilevel run's own `ci()` allows for it. Answers are closed
    forms, or for Heston's model a Fourier integral.""",
)

_STOCK, _MONTHS = gs.processes.GBM(100, 0.05, 0.3), np.arange(1, 13) / 12
_BROWNIAN, _QUARTERS = gs.processes.Brownian(0, 0.2, 0.8), np.arange(1, 5) / 4


_CALL = geometric_asian(100, 0.05, 0.3, [1], 110)
# It starts at 0.03 and reverts to 0.04 at the rate 1, with a volatility of 0.4, so it reaches zero.
_CIR_SCALE = 0.04 * (1 - math.exp(-1))
_CIR_AT_1 = st.ncx2(1, 0.03 * math.exp(-1) / _CIR_SCALE, scale=_CIR_SCALE)


def _stock_by(scheme: str) -> Any:
    return gs.processes.SDE(lambda x, t: 0.05 * x, lambda x, t: 0.3 * x, 100.0, scheme=scheme)


def _geometric_mean(s: Any) -> Any:
    return np.exp(np.log(s).mean())


def _asian(s: Any) -> Any:
    return np.maximum(_geometric_mean(s) - 110, 0)


def _call(s: Any, strike: float = 110) -> Any:
    return np.maximum(s[-1] - strike, 0)


def _passage(level: float, t: float = 1) -> float:
    return passage_probability(level, 0.2, 0.8, t)


def _less_bias(exact: float, *args: Any, **options: Any) -> dict:
    found = gs.path_expectation(*args, n=20_000, bias=True, **options)
    value, error = found.value - found.bias.value, np.hypot(found.stderr, found.bias.stderr)
    return {"limit": read_normal(value, error, exact, bool(found.warnings))}


def _in_bulk(seed: int) -> dict:
    reverting = gs.processes.OrnsteinUhlenbeck(2, 1.5, 0.5, 0.7)
    ends = gs.simulate(reverting, _QUARTERS, 2000, seed=seed)[:, -1]
    middles = gs.brownian(_QUARTERS, 2000, end=1, seed=seed + 5000)[:, 1]
    both = joined(read_draws(ends, 0.5 + 1.5 * math.exp(-1.5)), read_draws(middles**2, 0.5))
    return {"2 means of draws": both}


_priced = against(geometric_asian(100, 0.05, 0.3, _MONTHS, 110), gs.path_expectation, "price")
for name, options in {
    "Asian, `rtol=0.01`, float32": {"n": None, "rtol": 0.01, "dtype": "float32"},
    "Asian, the last price as a control": {"controls": [(lambda s: s[-1], 100 * math.exp(0.05))]},
    "Asian, Sobol on the bridge": {"method": "sobol"},
    "Asian, strata on principal components": {"method": "stratified", "construction": "pca"},
}.items():
    PATHS.add(name, _priced, _asian, _STOCK, _MONTHS, **{"n": 20_000} | options)

PATHS.add(
    "Call at three times the spot, `drift_change`",
    against(geometric_asian(100, 0.05, 0.3, [1], 300), gs.path_expectation, "price"),
    lambda s: _call(s, 300),
    _STOCK,
    _QUARTERS,
    drift_change=3.5,
    n=20_000,
)
for name, process, payoff, exact in (
    ("`with_crossing`", _BROWNIAN.with_crossing(above=1.5), lambda s: s[-1, 1], _passage(1.5)),
    (
        "`with_maximum`",
        _BROWNIAN.with_maximum(),
        lambda s: s[-1, 1],
        integrate.quad(_passage, 0, 10)[0],
    ),
    (
        "`with_minimum`",
        _BROWNIAN.with_minimum(),
        lambda s: s[-1, 1],
        -integrate.quad(lambda level: passage_probability(level, -0.2, 0.8, 1), 0, 10)[0],
    ),
    (
        "`with_passage_time`",
        _BROWNIAN.with_passage_time(above=1),
        lambda s: s[-1, 1] < 0.6,
        _passage(1, 0.6),
    ),
):
    run = against(exact, gs.path_expectation, "mean")
    PATHS.add(f"Brownian, {name}", run, payoff, process, _QUARTERS, n=20_000)

_years, _, _, _variance_law, _heston_price = HESTON_CALLS[4]
PATHS.add(
    "Call in Heston's model, 4 steps",
    _less_bias,
    _heston_price,
    lambda s: _call(s, 100),
    gs.processes.Heston(100, 0, *_variance_law),
    [_years],
    substeps=4,
)
PATHS.add(
    "Call on a `CIR` process, 4 steps",
    _less_bias,
    _CIR_AT_1.expect(lambda x: x - 0.05, lb=0.05),
    lambda s: _call(s, 0.05),
    gs.processes.CIR(0.03, 1, 0.04, 0.4),
    [1],
    substeps=4,
)
PATHS.add(
    "Call, Milstein's scheme, 4 steps",
    _less_bias,
    _CALL,
    _call,
    _stock_by("milstein"),
    [1],
    substeps=4,
)
PATHS.add(
    "Brownian maximum on 16 times, `continuous`",
    _less_bias,
    math.sqrt(2 / math.pi),
    np.max,
    gs.processes.Brownian(),
    np.linspace(0, 1, 17),
    continuous=True,
)
for scheme in ("euler", "milstein"):
    PATHS.add(
        f"Call, multilevel on {scheme.title()}'s scheme, `atol=0.1`",
        against(_CALL, gs.path_expectation, "limit"),
        _call,
        _stock_by(scheme),
        [1],
        method="multilevel",
        atol=0.1,
    )
PATHS.add(
    "Exchange of two correlated stocks",
    # Margrabe's formula, for a ratio whose volatility is the root of 0.07.
    against(100 * (2 * st.norm.cdf(0.07**0.5 / 2) - 1), gs.path_expectation, "price"),
    lambda s: np.maximum(s[-1, 0] - s[-1, 1], 0),
    gs.processes.GBM([100, 100], 0, [0.3, 0.2], correlation=[[1, 0.5], [0.5, 1]]),
    _QUARTERS,
    n=20_000,
)

_AVERAGE = st.lognorm(
    0.3 * np.minimum.outer(_MONTHS, _MONTHS).mean() ** 0.5,
    scale=100 * math.exp(0.005 * _MONTHS.mean()),
)
PATHS.add(
    "`process.at`, the average above 220, `rtol=0.05`",
    against(_AVERAGE.sf(220), gs.tail_probability, "probability"),
    _geometric_mean,
    _STOCK.at(_MONTHS),
    above=220,
    rtol=0.05,
)
PATHS.add(
    "`process.at`, the average at 0.9999",
    against(_AVERAGE.ppf(0.9999), gs.quantile, "quantile"),
    _geometric_mean,
    _STOCK.at(_MONTHS),
    0.9999,
    n=50_000,
)
PATHS.add(
    "`process.at`, a Brownian maximum above 3.5, `rtol=0.05`",
    against(_passage(3.5), gs.tail_probability, "probability"),
    lambda s: s[-1, 1],
    _BROWNIAN.with_maximum().at(_QUARTERS),
    above=3.5,
    rtol=0.05,
)
PATHS.add("`simulate` and a `brownian` bridge", _in_bulk)
