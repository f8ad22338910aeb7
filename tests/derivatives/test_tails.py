"""Tails, quantiles and shortfalls have derivatives and contributions, from their own samples."""

from functools import partial

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs

from ..support import as_plain, assert_within_error, warns
from ..tails.test_costly import Solver
from . import references
from .checks import assert_derivatives
from .references import MARGIN_INPUTS, MARGIN_SETTINGS, law_of_margin, margin

LR = "likelihood_ratio"
OF_A_TAIL = dict(zip(MARGIN_SETTINGS, (LR, LR, "differences"), strict=True))
MEASURES = {"quantile": gs.quantile, "shortfall": gs.expected_shortfall}


def of_margin(call, *args, **options):
    return partial(
        call, margin, MARGIN_INPUTS, *args, args=(1.0,), **{"backend": "numpy"} | options
    )


def exact_measure(law, q, name):
    return law.ppf(q) if name == "quantile" else references.normal_shortfall(law, q)


@pytest.mark.long
def test_a_linear_limit_state_on_every_back_end(backend):
    run = of_margin(gs.tail_probability, below=0, backend=backend, rtol=0.02)
    assert_derivatives(run, lambda *s: law_of_margin(*s).cdf(0), MARGIN_SETTINGS, OF_A_TAIL)


@pytest.mark.parametrize("method", ["auto", "plain", "cross_entropy"])
def test_a_curve_has_a_derivative_at_each_threshold(method):
    above = np.array([[8.0, 7], [9, 8 if method == "plain" else 14]])
    run = of_margin(gs.tail_probability, above=above, method=method, rtol=0.02)
    found = assert_derivatives(
        run, lambda *s: law_of_margin(*s).sf(above), MARGIN_SETTINGS, OF_A_TAIL
    )
    assert np.all(
        found.derivatives["inputs.0.loc"].stderr < 0.1 * found.derivatives["inputs.0.loc"].value
    )


@pytest.mark.long
def test_paths_rare_failures_and_simulators():
    paths = gs.processes.GBM(100, references.RATE, 0.2).at([0.5, 1])
    settings = {"inputs.x0": 100.0, "inputs.volatility": 0.2}
    run = partial(gs.tail_probability, lambda s: s[-1], paths, above=300)
    assert_derivatives(
        run, partial(references.digital, strike=300), settings, dict.fromkeys(settings, LR)
    )

    def of_seven(p):
        return p * st.binom.sf(5, 99, 0.001) + (1 - p) * st.binom.sf(6, 99, 0.001)

    run = partial(gs.tail_probability, np.sum, [st.bernoulli(0.001)] * 100, above=6.5)
    assert_derivatives(run, of_seven, {"inputs.0.p": 0.001}, {"inputs.0.p": LR})
    run = partial(
        gs.tail_probability, lambda rng, a: rng.normal() + a * rng.normal(), above=7, args=(1.0,)
    )
    assert_derivatives(
        run, lambda a: st.norm.sf(7 / np.hypot(1, a)), {"args.a": 1.0}, {"args.a": "differences"}
    )


@pytest.mark.filterwarnings("ignore:f runs as plain Python")
def test_a_costly_model_is_not_called_again():
    for call, formula in (
        (partial(gs.tail_probability, below=0, rtol=0.05), lambda law: law.cdf(0)),
        (partial(gs.quantile, q=0.1, n=8000), lambda law: law.ppf(0.1)),
    ):
        run = partial(call, Solver(lambda x: x[0] - x[1]), MARGIN_INPUTS, backend="numpy")
        methods = {"inputs.0.loc": LR}
        assert_derivatives(
            run, lambda *s, f=formula: f(law_of_margin(*s)), MARGIN_SETTINGS, methods
        )
        calls, Solver.points = Solver.points, []
        run(seed=1, method="importance" if "below" in call.keywords else "auto")
        assert calls == Solver.points


@pytest.mark.filterwarnings("ignore:f runs as plain Python")
def test_what_cannot_be_given_is_refused_before_any_work():
    with pytest.raises(ValueError, match='method="subset" gives no derivatives'):
        of_margin(gs.tail_probability, below=0, method="subset")(derivatives=["args.0"])
    with pytest.raises(ValueError, match="second derivative"):
        of_margin(gs.quantile, 0.5)(derivatives=[("args.0", "args.0")])
    with pytest.raises(ValueError, match=r"choices are inputs.1.loc, inputs.1.scale"):
        of_margin(gs.expected_shortfall, 0.5)(derivatives=["inputs.1.sd"])
    with pytest.raises(ValueError, match="seven times the calls"):
        gs.tail_probability(
            Solver(np.sum), [st.uniform()] * 2, above=1.9, derivatives=["inputs.0.loc"]
        )
    assert len(Solver.points) == 2


@pytest.mark.filterwarnings("ignore:the event never happened")
def test_an_event_that_was_never_seen_has_no_derivative():
    with warns("poor_proposal", about="inputs.0.loc"):
        found = of_margin(gs.tail_probability, below=[6, -9], method="plain", n=2000, rtol=None)(
            derivatives=["inputs.0.loc"], seed=1
        )
    assert np.isinf(found.derivatives["inputs.0.loc"].stderr).tolist() == [False, True]


@pytest.mark.parametrize("name", MEASURES)
@pytest.mark.parametrize(
    "q", [np.array([0.3, 0.9]), 1e-5, 1 - 1e-6], ids=["central", "low", "high"]
)
def test_the_derivatives_of_a_quantile_and_of_a_shortfall(name, q):
    run = of_margin(MEASURES[name], q, n=120_000)
    found = run(derivatives=list(MARGIN_SETTINGS), seed=1).derivatives
    exact = references.exact_derivatives(
        lambda *s: exact_measure(law_of_margin(*s), q, name), MARGIN_SETTINGS, MARGIN_SETTINGS
    )
    for key, each in found.items():
        assert each.method == "pathwise"
        assert_within_error(each, exact[key], at_most=0.03)


@pytest.mark.long
def test_a_loss_with_no_slope_takes_those_of_its_tail():
    def shortfall(a):
        return (a + 3) * st.gamma(a + 4).sf(st.gamma(a + 3).ppf(0.9)) / 0.1

    inputs, options = [st.gamma(2), st.gamma(3)], {"n": 100_000, "backend": "numpy"}
    for call, formula in (
        (gs.quantile, lambda a: st.gamma(a + 3).ppf(0.9)),
        (gs.expected_shortfall, shortfall),
    ):
        run = partial(call, np.sum, inputs, 0.9, **options)
        assert_derivatives(run, formula, {"inputs.0.a": 2.0}, {"inputs.0.a": LR})

    def of_counts(mu):
        return 8 + st.poisson(mu).expect(lambda k: np.maximum(k - 8, 0)) / 0.1

    run = partial(gs.expected_shortfall, lambda k: k, st.poisson(5), 0.9, **options)
    assert_derivatives(run, of_counts, {"inputs.mu": 5.0}, {"inputs.mu": LR})
    run = partial(
        gs.quantile, lambda x, a: np.floor(a * x), st.expon(), 0.9, args=(2.0,), **options
    )
    with warns("threshold_tie"):
        assert run(derivatives=["args.a"], seed=1).derivatives["args.a"].stderr == np.inf


@pytest.mark.parametrize("name", MEASURES)
@pytest.mark.parametrize("q", [0.95, 1 - 1e-5, 1e-4])
def test_contributions_add_up_to_the_measure(name, q):
    returns = st.multivariate_normal(np.zeros(3), references.COVARIANCE)
    options = {"contributions": True, "n": 120_000, "seed": 1, "backend": "numpy"}
    found = MEASURES[name](lambda x: references.POSITIONS * x, returns, q, **options)
    exact = references.normal_contributions(q, name == "shortfall")
    assert_within_error(found.contributions, exact, at_most=0.1)
    np.testing.assert_allclose(found.contributions.value.sum(), found.value, atol=1e-9)


@pytest.mark.filterwarnings("ignore:f runs as plain Python")
def test_contributions_of_a_model_in_plain_python_are_stored(tmp_path):
    inputs, path = [st.expon(), st.expon()], tmp_path / "run.npz"
    options = {"contributions": True, "n": 4000, "seed": 1, "backend": "numpy", "checkpoint": path}
    found = gs.expected_shortfall(lambda x: as_plain(x), inputs, [0.5, 0.9], **options)
    halves = st.gamma(3).sf(st.gamma(2).ppf([0.5, 0.9])) / [0.5, 0.1]
    assert_within_error(found.contributions, np.column_stack([halves, halves]), at_most=0.2)
    np.testing.assert_array_equal(gs.load(path).contributions.ci(), found.contributions.ci())


@pytest.mark.long
def test_each_obligor_has_its_contribution(monkeypatch):
    """They take two passes here, as those of a large portfolio do."""
    monkeypatch.setattr("gpusim.tails.risk_derivatives._MOST_COLUMNS", 10)
    exposures, chances = 1 + np.arange(20) % 5, np.geomspace(0.002, 0.05, 20)
    portfolio = gs.credit.Portfolio.gaussian_copula(exposures, chances, 0.5)
    exact = references.credit_contributions(exposures, chances, 0.5, 0.999)
    for call, own in zip(
        (gs.credit.value_at_risk, gs.credit.expected_shortfall), exact, strict=True
    ):
        found = call(portfolio, 0.999, contributions=True, seed=1)
        assert_within_error(found.contributions, own, at_most=0.1)
        np.testing.assert_allclose(found.contributions.value.sum(), found.value)


def test_ctrl_c_leaves_the_value_and_says_that_the_rest_is_unknown(interrupt_at):
    interrupt_at(30_000)
    with warns("interrupted"):
        found = of_margin(gs.quantile, 0.9, n=10**6)(derivatives=["args.0"], seed=1)
    assert np.isfinite(found.value)
    assert found.derivatives["args.0"].stderr == np.inf
