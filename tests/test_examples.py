import runpy

import numpy as np
import pytest
import scipy.stats as st

from .support import ROOT, STANDARD_ERRORS, assert_within_error


def run_example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_the_normal_model_has_the_conjugate_answers():
    found = run_example("normal_model_by_gibbs")
    y, mean = found["y"], found["run"].mean
    assert_within_error(mean["mean"], y.mean(), at_most=0.001)
    assert_within_error(mean["variance"], st.invgamma(5.5, scale=6 * y.var()).mean(), at_most=0.001)
    predictive = st.t(11, y.mean(), np.sqrt(y.var(ddof=1) * 13 / 12))
    assert_within_error(found["tail"], predictive.sf(7), at_most=1e-4)
    # A chain's draws are independent at this distance.
    assert st.kstest(found["predictions"][:, ::10].ravel(), predictive.cdf).pvalue > 1e-4


@pytest.mark.long
def test_the_overview_draws_right_answers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = runpy.run_path(str(ROOT / "examples" / "overview.py"), run_name="__main__")
    tail, run = found["tail"], found["run"]
    assert_within_error(tail, st.gamma(10).sf(tail.thresholds))
    assert (tail.stderr <= 0.01 * tail.value).all()
    assert_within_error(run.mean, [0, 0.5], at_most=0.002)
    assert run.converged
    assert (tmp_path / "overview.png").exists()


@pytest.mark.long
def test_three_samplers_agree_and_gibbs_is_as_slow_as_theory_says():
    found = run_example("three_samplers")
    for run in found["runs"].values():
        assert_within_error(run.mean, 0, at_most=0.01)
        assert_within_error(run.expected, 0.98, at_most=0.015)
    times = found["times"]
    # It comes from the variance of 1,024 chains' means.
    error = STANDARD_ERRORS * np.sqrt(2 / 1023)
    assert times["Gibbs"] == pytest.approx((1 + 0.98**2) / (1 - 0.98**2), rel=error)
    assert 10 * times["HMC"] < times["Gibbs"] < times["random walk"]
    assert times["random walk, shaped"] < times["random walk"] / 5


def test_the_limit_theorems_hold_for_an_exponential_and_fail_for_a_cauchy():
    found = run_example("limit_theorems")
    sizes, misses, distances = found["SIZES"], found["misses"], found["distances"]
    of_means = {"exponential": st.gamma(sizes, -1, 1 / sizes), "Cauchy": st.cauchy()}
    for name, error in of_means.items():
        exact = error.cdf(-0.1) + error.sf(0.1)
        assert np.all(
            abs(misses[name] - exact) < STANDARD_ERRORS * np.sqrt(exact * (1 - exact) / 1e4)
        )
    assert distances["exponential"][-1] < 0.025 < 0.15 < distances["exponential"][0]
    assert distances["Cauchy"][-1] > 0.45
    assert st.kstest(found["means"]["Cauchy"][-1], "cauchy").pvalue > 1e-4
    assert_within_error(found["estimates"]["exponential"], 1, at_most=0.002)
    assert not found["estimates"]["exponential"].warnings
    assert found["estimates"]["Cauchy"].warnings


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:f runs as plain Python")
def test_an_outside_solver_is_called_a_few_hundred_times(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = runpy.run_path(str(ROOT / "examples" / "outside_solver.py"), run_name="__main__")
    # The deflection is a product of powers of the inputs, and so is lognormal.
    median = 96 * (np.log(2) - 5 / 8) * 8e3 * 3**3 / (210e9 * 0.1 * 0.2**3)
    spread = np.linalg.norm([0.25, 0.05, 3 * 0.01, 0.02, 3 * 0.02])
    exact = st.lognorm(spread, scale=median).sf(found["LIMIT"])
    assert found["first"].value == pytest.approx(exact, rel=0.01)
    assert_within_error(found["p"], exact, at_most=0.05 * exact)
    assert found["first"].n + found["p"].n < 400
