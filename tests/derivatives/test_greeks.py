"""The Greeks agree with closed forms, and each payoff gets the estimator that suits it."""

from functools import partial

import numpy as np
import pytest
from scipy.special import ndtr

import gpusim as gs

from ..support import assert_within_error, codes_of, warns
from . import references
from .checks import GAMMA, SPOT, STRIKE, VOLATILITY, assert_derivatives

STOCK = gs.processes.GBM(100, references.RATE, 0.2)
SETTINGS = {SPOT: 100.0, VOLATILITY: 0.2}
WITH_STRIKE = SETTINGS | {STRIKE: 100.0, "process.drift": references.RATE}
MONTHS = np.linspace(0, 1, 13)


def pricing(payoff, process=STOCK, times=(1.0,), n=100_000, **options):
    return partial(gs.path_expectation, payoff, process, times, n=n, **options)


def vanilla(path, strike):
    return np.maximum(path[-1] - strike, 0)


def test_a_call_on_every_back_end(backend, dtype):
    run = pricing(vanilla, args=(100,), n=5000, backend=backend, dtype=dtype)
    assert_derivatives(run, references.call, WITH_STRIKE, dict.fromkeys(WITH_STRIKE, "pathwise"))


@pytest.mark.parametrize(
    "payoff",
    [
        lambda s, k: max(s[-1] - k, 0),
        lambda s, k: np.fmax(s[-1], k) - k,
        lambda s, k: s[-1] - k if s[-1] > k else 0.0,
        lambda s, k: np.where(k >= s[-1], k, s[-1]) - k,
        lambda s, k: (s[-1] > k) * (s[-1] - k),
        lambda s, k: np.where(s[-1] > k, s[-1] * (s[-1] - k) / s[-1], 0),
    ],
)
def test_a_choice_whose_sides_meet_is_continuous(payoff):
    run = pricing(payoff, args=(100,), backend="numpy", n=20_000)
    assert_derivatives(run, references.call, WITH_STRIKE, {SPOT: "pathwise", STRIKE: "pathwise"})


@pytest.mark.parametrize(
    "payoff",
    [
        lambda s: s[-1] > 100,
        lambda s: 1.0 if s[-1] > 100 else 0.0,
        lambda s: np.where(s[-1] > 100, s[-1] - 99, s[-1] - 100) - (s[-1] - 100),
        lambda s: np.minimum(np.floor(s[-1] / 100), 1),
        lambda s: np.array([0.0, 1.0])[np.argmax(np.array([100, s[-1]]))],
        lambda s: (np.sign(s[-1] - 100) + 1) / 2,
        lambda s: np.maximum(s[-1] - 100, 0) != 0,
        lambda s: min(int(s[-1] / 100), 1),
        lambda s: (1 + (s[-1] - 100) / abs(s[-1] - 100)) / 2,
        lambda s: max(s[-1] - 100, 0) / (s[-1] - 100),
        lambda s: 0.5 + 0.5 * np.sqrt((100 - s[-1]) ** 2) / (s[-1] - 100),
        lambda s: np.isfinite(np.where(s[-1] > 100, 1, np.inf)),
        lambda s: np.nan_to_num(1 + 0 * np.sqrt(s[-1] - 100)),
        lambda s: np.fmax(1 + 0 * np.log(s[-1] - 100), 0),
    ],
)
def test_no_way_to_write_a_digital_gets_the_pathwise_zero(payoff):
    methods = dict.fromkeys(SETTINGS, "likelihood_ratio")
    assert_derivatives(pricing(payoff, backend="numpy"), references.digital, SETTINGS, methods)


@pytest.mark.long
@pytest.mark.parametrize("times", [(1.0,), MONTHS[::4]], ids=["one step", "with its start"])
def test_second_derivatives(times):
    both, twice = (SPOT, STRIKE), (STRIKE, STRIKE)
    methods = {GAMMA: "mixed", both: "mixed", twice: "differences"}
    assert_derivatives(
        pricing(vanilla, times=times, args=(100,)), references.call, WITH_STRIKE, methods
    )
    methods = {GAMMA: "likelihood_ratio", STRIKE: "differences"}
    run = pricing(lambda s, k: s[-1] > k, times=times, args=(100,))
    found = assert_derivatives(run, references.digital, WITH_STRIKE, methods)
    assert abs(found.derivatives[STRIKE].bias.value) < found.derivatives[STRIKE].stderr


def test_a_smooth_payoff_is_differentiated_twice():
    def second_moment(spot, volatility):
        return spot**2 * np.exp(2 * references.RATE + volatility**2)

    methods = {GAMMA: "pathwise", (SPOT, VOLATILITY): "pathwise"}
    run = pricing(lambda s: s[-1] ** 2, backend="numpy")
    assert_derivatives(run, second_moment, SETTINGS, methods)


@pytest.mark.long
def test_barriers():
    def at_dates(s):
        return np.maximum(s[-1] - 100, 0) * (s.min() > 90)

    methods = dict.fromkeys(SETTINGS, "likelihood_ratio")
    run = pricing(at_dates, times=MONTHS, n=10**6)
    assert_derivatives(run, references.down_and_out_at_dates, SETTINGS, methods)
    settings = SETTINGS | {"process.below": 90.0}
    run = pricing(
        lambda s: np.maximum(s[-1, 0] - 100, 0) * (1 - s[-1, 1]), STOCK.with_crossing(below=90)
    )
    assert_derivatives(run, references.down_and_out, settings, dict.fromkeys(settings, "pathwise"))
    run = pricing(lambda s: np.maximum(s[-1, 0] - 100, 0) * (s[-1, 1] > 90), STOCK.with_minimum())
    assert_derivatives(run, references.down_and_out, SETTINGS, {SPOT: "differences"})


@pytest.mark.long
@pytest.mark.parametrize(
    ("times", "of_gamma"), [(MONTHS[3::3], "mixed"), (MONTHS[::3], "differences")]
)
def test_a_geometric_asian_call(times, of_gamma):
    """The start is not random, so where it is averaged the likelihood ratio cannot move it."""
    run = pricing(lambda s: max(np.exp(np.log(s).mean()) - 100, 0), times=times)
    formula = partial(references.geometric_asian, times=times)
    methods = {SPOT: "pathwise", VOLATILITY: "pathwise", GAMMA: of_gamma}
    assert_derivatives(run, formula, SETTINGS, methods)


@pytest.mark.long
def test_heston():
    numbers = {"x0": 100.0, "v0": 0.04, "kappa": 1.5, "theta": 0.05, "xi": 0.5, "rho": -0.7}
    process = gs.processes.Heston(drift=references.RATE, **numbers).with_variance()
    settings = {f"process.{name}": value for name, value in numbers.items()}
    run = pricing(
        lambda s: np.maximum(s[-1, 0] - 100, 0), process, substeps=32, bias=False, n=400_000
    )
    found = run(derivatives=list(settings), seed=1).derivatives
    for key, exact in references.exact_derivatives(references.heston_call, settings, found).items():
        assert found[key].method == "pathwise"
        # The derivative by rho is near zero at this strike.
        assert_within_error(found[key], exact, at_most=max(0.02 * abs(exact), 0.05))


@pytest.mark.long
def test_each_asset_of_a_basket_has_its_own_greeks():
    spots, volatilities = np.linspace(80, 120, 20), np.linspace(0.1, 0.4, 20)
    basket = gs.processes.GBM(spots, references.RATE, volatilities, correlation=0.3)
    for payoff, formula in (
        (lambda s: np.maximum(s[-1] - 100, 0).sum(), references.call),
        (lambda s: (s[-1] > 100).sum(), references.digital),
    ):
        found = pricing(payoff, basket, n=200_000)(derivatives=[*SETTINGS], seed=1)
        each = [
            dict(zip(SETTINGS, pair, strict=True)) for pair in zip(spots, volatilities, strict=True)
        ]
        exact = [references.exact_derivatives(formula, own, SETTINGS) for own in each]
        for key in SETTINGS:
            truth = np.array([own[key] for own in exact])
            assert_within_error(found.derivatives[key], truth, at_most=abs(truth).max() / 5)


def test_correlated_reverting_components():
    def chance(x0, kappa, correlation):
        rates = np.array([kappa, 1.0])
        sums = rates + rates[:, None]
        covariance = -np.expm1(-sums) / sums * np.array([[1, correlation], [correlation, 1]])
        return ndtr(x0 * np.exp(-kappa) / np.sqrt(covariance @ [1, -1] @ [1, -1]))

    process = gs.processes.OrnsteinUhlenbeck([2.0, 0], [2.0, 1], 0, 1, correlation=0.4)
    settings = {"process.x0.0": 2.0, "process.kappa.0": 2.0, "process.correlation": 0.4}
    run = pricing(lambda s: s[-1, 0] > s[-1, 1], process, (0.4, 1), backend="numpy")
    assert_derivatives(run, chance, settings, dict.fromkeys(settings, "likelihood_ratio"))


@pytest.mark.long
def test_jumps_equations_and_a_change_of_drift():
    def of_merton(rate, mean):
        return np.exp(0.14 - 2 * rate * np.expm1(mean + 0.02) + rate * np.expm1(2 * mean + 0.08))

    run = pricing(lambda s: s[-1] ** 2, gs.processes.Merton(1, 0.05, 0.2, 2, -0.1, 0.2), n=10**6)
    settings = {"process.rate": 2.0, "process.jump_mean": -0.1}
    assert_derivatives(
        run, of_merton, settings, dict(zip(settings, ("differences", "pathwise"), strict=True))
    )
    for drift, formula, method in (
        (lambda x, t, a: -a * x, lambda a: (1 - a / 2) ** 2, "pathwise"),
        (
            lambda x, t, a: -a * (x > 0),
            lambda a: 1 - a / 2 * (1 + ndtr((1 - a / 2) * 2**0.5)),
            "differences",
        ),
    ):
        process = gs.processes.SDE(drift, lambda x, t, a: 1.0, 1.0, args=(0.8,))
        run = pricing(lambda s: s[-1], process, substeps=2, bias=False)
        assert_derivatives(run, formula, {"process.args.0": 0.8}, {"process.args.0": method})
    run = pricing(vanilla, args=(180,), drift_change=2.5)
    formula = partial(references.call, strike=180)
    assert_derivatives(run, formula, SETTINGS, dict.fromkeys(SETTINGS, "pathwise"), share=0.01)


def _of_spot(spot, z, is_barrier):
    path = spot * np.exp(np.cumsum(0.2 * z / np.sqrt(len(z))))
    return np.maximum(path[-1] - 100, 0) * (path.min() > 90 if is_barrier else 1)


def test_the_gradient_of_a_payoff_that_jumps_gets_a_warning():
    options = {"inputs": gs.dist.Normal(np.zeros(4)), "n": 2000, "seed": 1, "backend": "numpy"}
    delta = gs.grad(_of_spot)
    for f in (lambda z: delta(100.0, z, True), lambda z: gs.grad(delta)(100.0, z, False)):
        with warns(
            "gradient_of_jump",
            "no_variation",
            "rounding",
            "dominated_variance",
            about="derivatives=",
        ):
            found = gs.expectation(f, **options)
        assert "gradient_of_jump" in codes_of(found.warnings)
    assert not gs.expectation(lambda z: delta(100.0, z, False), **options).warnings
