"""Tail probabilities, quantiles, shortfall and credit portfolios."""

import numpy as np
import scipy.stats as st

import gpusim as gs

from ..tail_problems import STANDARD, discrete
from .cases import Section, against, read

TAILS = Section(
    "Tails and quantiles",
    """The named problems are those of `benchmarks/tail_problems.py`, with probabilities from 4e-3
    to 4e-12. The others are sums: of 5 exponentials, and of 2 Poisson counts. Answers
    are closed forms or quadrature.""",
)

_EXPONENTIALS, _SUM = [st.expon()] * 5, st.gamma(5)

for problem, name, options in (
    ("RP8", "auto", {}),
    ("RP111", "auto, float32", {"dtype": "float32"}),
    ("RP22", "cross-entropy", {"method": "cross_entropy"}),
    ("four branches", "subset, `rtol=0.05`", {"method": "subset", "rtol": 0.05}),
    ("RP111", "subset, `n=2e5`", {"method": "subset", "rtol": None, "n": 200_000}),
    ("RP22", "plain, `rtol=0.1`", {"method": "plain", "rtol": 0.1}),
):
    f, inputs, above, exact = STANDARD[problem]
    run = against(exact, gs.tail_probability, "probability")
    TAILS.add(f"{problem}, {name}", run, f, inputs, above=above, **options)


def _in_plain_python(f):
    """Return the function in a form that neither tracing nor numba can follow."""
    return lambda x: f(np.array(memoryview(x)))


for problem, name, options in (
    ("RP8", "`rtol=0.1`", {"rtol": 0.1}),
    ("RP111", "`rtol=0.1`", {"rtol": 0.1}),
    ("RP8", "`n=500`", {"n": 500}),
    ("RP22", "surrogate, `rtol=0.05`", {"method": "surrogate", "rtol": 0.05}),
):
    f, inputs, above, exact = STANDARD[problem]
    run = against(exact, gs.tail_probability, "probability")
    name = f"{problem} in plain Python, {name}"
    TAILS.add(name, run, _in_plain_python(f), inputs, above=above, **options)

for problem in ("7 of 100", "5 x 5 grid"):
    f, inputs, above, exact = discrete()[problem]
    run = against(exact, gs.tail_probability, "probability")
    TAILS.add(f"Rare failures, {problem}, `rtol=0.05`", run, f, inputs, above=above, rtol=0.05)

TAILS.add(
    "Clayton copula, three lower tails, `rtol=0.03`",
    against((3 * 1e-7**-2 - 2) ** -0.5, gs.tail_probability, "probability"),
    np.max,
    gs.dist.ClaytonCopula(2, [st.norm()] * 3),
    below=st.norm.ppf(1e-7),
    rtol=0.03,
)

TAILS.add(
    "Exponentials, a curve below, `rtol=0.03`",
    against(_SUM.cdf([0.4, 0.3]), gs.tail_probability, "2 probabilities"),
    np.sum,
    _EXPONENTIALS,
    below=[0.4, 0.3],
    rtol=0.03,
)

for name, q, options in (
    ("plain, 0.99, `rtol=0.01`", 0.99, {"method": "plain", "rtol": 0.01}),
    ("importance, 1 - 1e-6", 1 - 1e-6, {"method": "importance", "n": 50_000}),
):
    level = _SUM.ppf(q)
    for what, call, exact in (
        ("Quantile", gs.quantile, level),
        ("Shortfall", gs.expected_shortfall, 5 * st.gamma(6).sf(level) / (1 - q)),
    ):
        run = against(exact, call, what.lower())
        TAILS.add(f"{what}, {name}", run, np.sum, _EXPONENTIALS, q, **options)


TAILS.add(
    "Quantile, auto, `upper` at 1e-20",
    against(_SUM.isf(1e-20), gs.quantile, "quantile"),
    np.sum,
    _EXPONENTIALS,
    1e-20,
    upper=True,
    rtol=0.002,
)


def _risks(pmf: np.ndarray, q: float) -> tuple[int, float]:
    """The quantile and the shortfall of a law on 0, 1, 2 and so on."""
    level = int(np.argmax(np.cumsum(pmf) >= q))
    return level, level + pmf @ np.maximum(np.arange(len(pmf)) - level, 0) / (1 - q)


for what, call, exact in zip(
    ("Quantile", "Shortfall"),
    (gs.quantile, gs.expected_shortfall),
    _risks(st.poisson(100).pmf(np.arange(300)), 0.99),
    strict=True,
):
    run = against(exact, call, what.lower())
    TAILS.add(f"{what} of counts, 0.99", run, np.sum, [st.poisson(50)] * 2, 0.99, n=20_000)


CREDIT = Section(
    "Credit",
    """40 obligors with exposures of 1 to 5 default with chance 0.02, in a Gaussian copula with a
    loading of 0.5. The law of the loss is a convolution at each node of a quadrature over the
    factor.""",
)

_EXPOSURES = 1 + np.arange(40) % 5
_LOANS = gs.credit.Portfolio.gaussian_copula(_EXPOSURES, 0.02, loadings=0.5)


def _law_of_loss() -> np.ndarray:
    factors = np.linspace(-10, 10, 801)[:, None]
    chances = st.norm.cdf((st.norm.ppf(0.02) + 0.5 * factors) / np.sqrt(0.75))
    laws = np.eye(1, _EXPOSURES.sum() + 1)
    for exposure in _EXPOSURES:
        laws = (1 - chances) * laws + chances * np.roll(laws, exposure, axis=1)
    return np.average(laws, axis=0, weights=st.norm.pdf(factors[:, 0]))


_PMF = _law_of_loss()
_BEYOND = 1 - np.cumsum(_PMF)


def _distribution(seed: int) -> dict:
    found = gs.credit.loss_distribution(_LOANS, n=2048, seed=seed)
    return {
        "`pmf` at 0, 10, 30": read(found.pmf, _PMF).at([0, 10, 30]),
        "`tail` at the same": read(found.tail, _BEYOND).at([0, 10, 30]),
    }


for method, above, q in (("importance", 60, 0.999), ("plain", 20, 0.99)):
    run = against(_BEYOND[above], gs.credit.tail_probability, "probability")
    CREDIT.add(
        f"Loss above {above}, {method}, `rtol=0.05`", run, _LOANS, above, method=method, rtol=0.05
    )
    for what, call, exact in zip(
        ("Value at risk", "Expected shortfall"),
        (gs.credit.value_at_risk, gs.credit.expected_shortfall),
        _risks(_PMF, q),
        strict=True,
    ):
        run = against(exact, call, "loss")
        CREDIT.add(f"{what} at {q}, {method}, `n=2e4`", run, _LOANS, q, method=method, n=20_000)
CREDIT.add("`loss_distribution`, `n=2048`", _distribution)
