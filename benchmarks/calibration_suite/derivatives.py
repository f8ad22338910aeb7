"""Derivatives of estimates, and contributions to risk."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.stats as st

import gpusim as gs
from tests.derivatives import references
from tests.derivatives.checks import GAMMA, SPOT, STRIKE, VOLATILITY
from tests.derivatives.references import MARGIN_INPUTS, MARGIN_SETTINGS, law_of_margin, margin

from .cases import Reading, Section, joined, read

DERIVATIVES = Section(
    "Derivatives",
    """Options take 20,000 paths, and quantiles 100,000 draws. The margin is a normal strength less
    a multiple of a normal load. A row joins the derivatives that one estimator gave. Answers are
    closed forms, quadratures for the barrier at dates and for Heston's model, and a convolution
    for the portfolio of 20 obligors.""",
)

_STOCK, _MONTHS = gs.processes.GBM(100, references.RATE, 0.2), np.linspace(0, 1, 13)
_OF_STOCK = {SPOT: 100.0, VOLATILITY: 0.2}
_OF_OPTION = _OF_STOCK | {STRIKE: 100.0}
_HESTON = {"x0": 100.0, "v0": 0.04, "kappa": 1.5, "theta": 0.05, "xi": 0.5, "rho": -0.7}


def _add(name: str, run: Callable, formula: Callable, settings: dict, *second: tuple) -> None:
    keys = [*settings, *second]
    exact = cache(partial(references.exact_derivatives, formula, settings, keys))

    def readings(seed: int) -> dict[str, Reading]:
        by_method: dict[str, list[Reading]] = {}
        for key, each in run(derivatives=keys, seed=seed).derivatives.items():
            label = each.method.replace("_", " ") + ", second" * isinstance(key, tuple)
            by_method.setdefault(label, []).append(read(each, exact()[key]))
        return {label: joined(*own) for label, own in by_method.items()}

    DERIVATIVES.add(name, readings)


def _price(payoff: Callable, process: Any = _STOCK, times: Any = (1,), **options: Any) -> Callable:
    return partial(gs.path_expectation, payoff, process, times, n=20_000, bias=False, **options)


def _call(s: Any, strike: float = 100) -> Any:
    return np.maximum(s[-1] - strike, 0)


_add("Call", _price(_call, args=(100,)), references.call, _OF_OPTION, GAMMA, (STRIKE, STRIKE))
_add("Digital", _price(lambda s, k: s[-1] > k, args=(100,)), references.digital, _OF_OPTION, GAMMA)
_add(
    "Barrier at 12 dates",
    _price(lambda s: _call(s) * (s.min() > 90), times=_MONTHS),
    references.down_and_out_at_dates,
    _OF_STOCK,
)
_add(
    "Barrier, `with_minimum`",
    _price(lambda s: _call(s[:, 0]) * (s[-1, 1] > 90), _STOCK.with_minimum()),
    references.down_and_out,
    _OF_STOCK,
)
_add(
    "Geometric Asian, Sobol",
    partial(
        _price(lambda s: _call(np.exp([np.log(s).mean()])), times=_MONTHS[1:]),
        n=2**14,
        method="sobol",
    ),
    partial(references.geometric_asian, times=_MONTHS[1:]),
    _OF_STOCK,
)
_add(
    "Heston's Greeks, 32 steps",
    _price(_call, gs.processes.Heston(drift=references.RATE, **_HESTON), substeps=32),
    references.heston_call,
    {f"process.{name}": value for name, value in _HESTON.items()},
)
_add(
    "Margin below 0, 1.4e-6",
    partial(gs.tail_probability, margin, MARGIN_INPUTS, below=0, args=(1.0,)),
    lambda *settings: law_of_margin(*settings).cdf(0),
    MARGIN_SETTINGS,
)
for _q in (0.99, 1 - 1e-6):
    _add(
        f"Margin's quantile, {_q:g}",
        partial(gs.quantile, margin, MARGIN_INPUTS, _q, args=(1.0,), n=10**5),
        lambda spread, factor, q=_q: law_of_margin(10, spread, factor).ppf(q),
        {"inputs.1.scale": 0.8, "args.0": 1.0},
    )
_add(
    "Margin's shortfall, 0.99",
    partial(gs.expected_shortfall, margin, MARGIN_INPUTS, 0.99, args=(1.0,), n=10**5),
    lambda spread, factor: references.normal_shortfall(law_of_margin(10, spread, factor), 0.99),
    {"inputs.1.scale": 0.8, "args.0": 1.0},
)
_add(
    "Quantile of two gammas, by a shape",
    partial(gs.quantile, np.sum, [st.gamma(2), st.gamma(3)], 0.99, n=10**5),
    lambda a: st.gamma(a + 3).ppf(0.99),
    {"inputs.0.a": 2.0},
)


def _of_positions(seed: int) -> dict[str, Reading]:
    returns, readings = st.multivariate_normal(np.zeros(3), references.COVARIANCE), {}
    for name, call in (("quantile", gs.quantile), ("shortfall", gs.expected_shortfall)):
        options = {"contributions": True, "n": 10**5, "seed": seed}
        found = call(lambda x: references.POSITIONS * x, returns, 0.99, **options)
        exact = references.normal_contributions(0.99, name == "shortfall")
        readings[name] = read(found.contributions, exact)
    return readings


_EXPOSURES, _CHANCES = 1 + np.arange(20) % 5, np.geomspace(0.002, 0.05, 20)
_of_obligors = cache(partial(references.credit_contributions, _EXPOSURES, _CHANCES, 0.5, 0.999))


def _of_portfolio(seed: int) -> dict[str, Reading]:
    portfolio = gs.credit.Portfolio.gaussian_copula(_EXPOSURES, _CHANCES, 0.5)
    calls = {"value at risk": gs.credit.value_at_risk, "shortfall": gs.credit.expected_shortfall}
    return {
        name: read(
            call(portfolio, 0.999, contributions=True, n=40_000, seed=seed).contributions, exact
        )
        for (name, call), exact in zip(calls.items(), _of_obligors(), strict=True)
    }


DERIVATIVES.add("Contributions of three positions, 0.99", _of_positions)
DERIVATIVES.add("Contributions of 20 obligors, 0.999", _of_portfolio)
