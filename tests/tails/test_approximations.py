"""FORM, SORM and the surrogate against closed forms and SciPy's optimiser."""

import math

import numpy as np
import pytest
import scipy.stats as st
from scipy import integrate, optimize

import gpusim as gs
from benchmarks.tail_problems import STANDARD, harder, normals, total

from ..support import assert_within_error, codes_of, warns

TAIL = st.norm.sf
pytestmark = pytest.mark.filterwarnings("ignore:f runs as plain Python|.ORM is an approximation")


@pytest.fixture(params=["traced", "python"])
def route(request, monkeypatch):
    """The first gives the graph's gradients, and the second finite differences."""
    monkeypatch.setenv("GPUSIM_ROUTE", request.param)


def estimate(problem, method, **options):
    f, inputs, above, _ = problem
    return gs.tail_probability(f, inputs, above=above, method=method, seed=1, **options)


@pytest.mark.usefixtures("route")
def test_form_is_exact_for_a_linear_margin_and_says_that_it_approximates():
    inputs = [st.norm(60, 4), st.norm(20, 3), st.uniform()]
    with warns("approximation"):
        found = gs.tail_probability(lambda x: x[0] - 2 * x[1], inputs, below=0, method="form")
    index = 20 / math.hypot(4, 6)
    assert found.reliability_index == pytest.approx(index, abs=3e-4)
    assert found.value == pytest.approx(TAIL(index), rel=1e-3)
    np.testing.assert_allclose(found.importance_factors, [16 / 52, 36 / 52, 0], atol=1e-4)
    np.testing.assert_allclose(found.design_point, [60 - 320 / 52, 20 + 360 / 52, 0.5], rtol=1e-4)
    assert (found.method, found.stderr, found.ci()) == ("form", math.inf, (0, 1))
    assert "FORM approximation" in str(found)


@pytest.mark.usefixtures("route")
def test_the_design_point_is_the_one_that_scipy_finds():
    problem = STANDARD["RP8"]

    def inputs_at(scores):
        return np.array([law.isf(TAIL(z)) for law, z in zip(problem.inputs, scores, strict=True)])

    on_boundary = {"type": "eq", "fun": lambda scores: problem.f(inputs_at(scores))}
    best = optimize.minimize(lambda z: z @ z, np.zeros(6), constraints=on_boundary, tol=1e-12).x
    first, second = estimate(problem, "form"), estimate(problem, "sorm")
    assert first.reliability_index == pytest.approx(np.linalg.norm(best), abs=3e-4)
    np.testing.assert_allclose(first.design_point, inputs_at(best), rtol=1e-3)
    assert second.value == pytest.approx(problem.exact, rel=0.01)
    assert first.route != "python" or first.n < second.n < 300


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize("bend", [-0.4, 0.08])
def test_sorm_is_exact_for_a_turned_paraboloid(bend):
    axes = np.linalg.qr(np.sin(np.arange(1.0, 16).reshape(5, 3) ** 2))[0].T
    exact, _ = integrate.quad(lambda s: st.chi2.pdf(s, 2) * TAIL(4 - bend * s), 0, 200, epsabs=0)

    def f(x):
        return axes[0] @ x + bend * np.sum((axes[1:] @ x) ** 2)

    found = gs.tail_probability(f, normals(5), above=4, method="sorm", seed=1)
    assert found.value == pytest.approx(exact, rel=0.01)


@pytest.mark.usefixtures("route")
@pytest.mark.parametrize(("name", "count"), [("RP110", 2), ("RP111", 4), ("four branches", 4)])
def test_a_series_system_has_a_design_point_for_each_way_to_fail(name, count):
    found = estimate(STANDARD[name], "sorm")
    assert len(found.design_points) == count
    assert found.value == pytest.approx(STANDARD[name].exact, rel=0.01)


@pytest.mark.usefixtures("route")
def test_ways_to_fail_that_overlap_are_not_counted_twice():
    def f(x):
        return max(x[0] - 2, 1e6 * (0.8 * x[0] + 0.6 * x[1] - 2))

    both = st.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]]).cdf([-2, -2])
    found = gs.tail_probability(f, normals(2), above=0, method="form", seed=1)
    assert found.value == pytest.approx(2 * TAIL(2) - both, rel=0.005)


def test_thresholds_on_both_sides_of_the_median_and_at_it():
    thresholds = np.array([[3.0, 0.0], [-1.0, 6.0]])
    found = gs.tail_probability(total, normals(4), above=2 * thresholds, method="form", seed=1)
    np.testing.assert_allclose(found.value, TAIL(thresholds), rtol=1e-6)
    np.testing.assert_allclose(found.reliability_index, thresholds, atol=1e-6)
    assert found.design_point.shape == found.importance_factors.shape == (2, 2, 4)
    assert list(gs.plots.figures(found)) == ["exceedance", "importance_factors", "failure_regions"]


def test_importance_factors_of_dependent_inputs_do_not_depend_on_their_order():
    inputs = gs.dist.GaussianCopula([[1, 0.7], [0.7, 1]], [st.norm(0, 1), st.norm(0, 2)])
    found = gs.tail_probability(total, inputs, above=10, method="form", seed=1)
    assert found.reliability_index == pytest.approx(10 / math.sqrt(5 + 2.8))
    np.testing.assert_allclose(found.importance_factors, [0.2, 0.8], atol=1e-6)


def test_a_corner_is_reported():
    with warns("rough_design_point", about="corner"):
        found = gs.tail_probability(
            lambda x: min(x[0] - 3, 2 * (x[1] - 2)), normals(2), above=0, method="form", seed=1
        )
    np.testing.assert_allclose(found.design_point, [3, 2], atol=1e-3)


@pytest.mark.parametrize(
    ("method", "changes", "message"),
    [
        ("form", {"inputs": [st.poisson(3)] * 2}, "needs inputs that are continuous"),
        ("surrogate", {"inputs": [st.poisson(3)] * 2}, "needs inputs that are continuous"),
        ("sorm", {"f": lambda x: total(x) > 3, "above": 0.5}, "found no design point"),
        ("surrogate", {"f": lambda x: total(x) > 3, "above": 0.5}, "says how near the event is"),
        ("form", {"n": 3}, "n=3 is too few"),
        ("surrogate", {"n": 10}, "needs n=16 or more"),
        ("surrogate", {"inputs": normals(101)}, 'for method="surrogate"'),
    ],
)
def test_what_they_cannot_do_is_refused(method, changes, message):
    options = {"f": total, "inputs": normals(2), "above": 5, "seed": 1} | changes
    with pytest.raises(ValueError, match=message):
        gs.tail_probability(**options, method=method)


@pytest.mark.long
@pytest.mark.parametrize("name", ["RP8", "RP53", "RP107", "RP110", "RP111", "four branches"])
def test_a_surrogate_needs_few_calls(name, monkeypatch):
    monkeypatch.setenv("GPUSIM_ROUTE", "python")
    found = estimate(STANDARD[name], "surrogate", rtol=0.05)
    assert_within_error(found, STANDARD[name].exact, at_most=0.05 * found.value)
    assert (found.method, found.route) == ("surrogate", "python")
    assert found.n < 200


@pytest.mark.long
def test_a_surrogate_that_is_sure_from_its_first_calls_still_meets_the_event():
    # No call of the first design reaches the event, and a plane leaves the surrogate in no doubt.
    options = {"above": 5 * 10**0.5, "method": "surrogate", "rtol": 0.05, "seed": 2}
    found = gs.tail_probability(total, normals(10), **options)
    assert_within_error(found, st.norm.sf(5), at_most=0.05 * found.value)


@pytest.mark.long
def test_a_surrogate_on_every_back_end_and_at_several_thresholds(backend):
    options = {"method": "surrogate", "rtol": 0.1, "seed": 1, "backend": backend}
    found = gs.tail_probability(total, normals(2), below=[-6, 1], **options)
    assert_within_error(found, st.norm(0, 2**0.5).cdf([-6, 1]), at_most=0.1 * found.value)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
@pytest.mark.parametrize(("name", "n"), [("four branches", 20), ("RP111", 24), ("waves", 40)])
def test_a_surrogate_with_too_few_calls_has_a_wide_interval(name, n):
    problem = (STANDARD | harder())[name]
    found = estimate(problem, "surrogate", n=n)
    assert found.n <= n
    assert found.ci()[0] <= problem.exact <= found.ci()[1]
    assert "search_cut_short" in codes_of(found.warnings)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")
def test_a_surrogate_does_not_overlook_a_way_to_fail_in_other_units():
    found = gs.tail_probability(
        lambda x: min(0.004 * (5.5 - x[0]), 2e7 * (5 - x[1])),
        normals(4),
        below=0,
        method="surrogate",
        rtol=0.1,
        n=120,
        seed=1,
    )
    assert found.ci()[0] <= TAIL(5) + TAIL(5.5) <= found.ci()[1]


@pytest.mark.long
@pytest.mark.may_warn("tolerance_not_met")
@pytest.mark.parametrize(
    ("f", "below", "exact"),
    [
        (lambda x: np.maximum(4 - total(x) / 2, 0), 1e-9, TAIL(4)),
        (lambda x: np.round(4 - total(x) / 2, 1), 0, TAIL(4.05)),
    ],
    ids=["clipped", "rounded"],
)
def test_a_surrogate_of_values_that_tie(f, below, exact):
    options = {"method": "surrogate", "rtol": 0.05, "n": 100, "seed": 1}
    found = gs.tail_probability(f, normals(4), below=below, **options)
    assert found.value == pytest.approx(exact, rel=0.1)
    assert_within_error(found, exact, at_most=0.4 * exact)


def test_a_surrogate_of_one_input_that_fails_on_both_sides():
    found = gs.tail_probability(
        lambda x: (x + 4) * (4.1 - x), st.norm(), below=0, method="surrogate", rtol=0.05, seed=1
    )
    assert_within_error(found, TAIL(4) + TAIL(4.1), at_most=0.05 * found.value)
    assert found.n < 50
