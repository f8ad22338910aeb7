import math

import numpy as np
import pytest
import scipy.stats as st
from scipy import integrate, special

import gpusim as gs
from gpusim import samplers

from ..by_numba import opaque
from ..support import STANDARD_ERRORS, as_plain, assert_within_error, warns
from .models import (
    CENTRE,
    NARROW_EVIDENCE,
    NARROW_MEAN,
    log_normal,
    mixture,
    quietly,
    small_run,
)


@pytest.mark.long
def test_the_defaults_weigh_two_distant_modes():
    run = gs.parallel_tempering(
        mixture, [st.norm(0, 10)] * 10, expect=lambda x: x.sum() > 0, seed=1
    )
    assert run.converged
    assert abs(run.expected.value - 0.8) < 0.02
    assert run.expected.value == pytest.approx(np.mean(run.draws.sum(axis=-1) > 0))
    assert_within_error(run.expected, 0.8, at_most=0.005)
    exact = st.norm(0, np.sqrt(101)).logpdf(CENTRE).sum()
    assert_within_error(run.log_evidence, exact, at_most=0.015)
    assert np.ptp(run.swap_rates) < 0.05
    assert f"Log evidence: {run.log_evidence}" in run.summary()


@pytest.mark.long
def test_every_back_end_gives_the_answer(backend, dtype):
    run = small_run(backend=backend, dtype=dtype, chains=32, temperatures=4, warmup=100, draws=200)
    assert run.draws.dtype == dtype
    assert_within_error(run.log_evidence, NARROW_EVIDENCE, at_most=0.1)
    assert_within_error(run.mean, NARROW_MEAN, at_most=0.01)


@pytest.mark.long
@quietly
@pytest.mark.parametrize(("chains", "draws"), [(1, 4000), (32, 100)])
def test_the_interval_of_the_evidence_covers(chains, draws):
    walk, seeds = samplers.RandomWalk(0.1, tune=False), range(100)
    options = {"temperatures": [1, 4, 16, 64], "method": walk, "keep": 0}
    options |= {"chains": chains, "draws": draws, "warmup": 60}
    found = [small_run(seed=seed, **options).log_evidence for seed in seeds]
    scores = np.array([(each.value - NARROW_EVIDENCE) / each.stderr for each in found])
    covered = np.mean([each.ci(0.8)[0] < NARROW_EVIDENCE < each.ci(0.8)[1] for each in found])
    assert abs(covered - 0.8) < STANDARD_ERRORS * math.sqrt(0.8 * 0.2 / len(seeds))
    assert abs(scores.mean()) < STANDARD_ERRORS / math.sqrt(len(seeds))
    assert abs(scores.std() - 1) < STANDARD_ERRORS / math.sqrt(2 * len(seeds))


def waiting_times(p):
    """Skewed and correlated: the rate is a product of the two unknowns."""
    rate = p["scale"] * np.exp(p["shift"])
    return 12 * np.log(rate) - 3 * rate


def lopsided(p):
    return {"scale": gs.dist.Gamma(6, scale=p["scale"] / 5), "shift": gs.dist.Normal(p["shift"])}


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    [
        "mala",
        "slice",
        "differential_evolution",
        samplers.MetropolisHastings(lopsided),
        samplers.Mixture(samplers.HMC().on("shift"), samplers.ComponentWise()),
        samplers.RandomWalk(from_mode=True),
    ],
    ids=lambda method: getattr(method, "name", method),
)
def test_any_local_kernel_serves(method):
    prior = {"scale": st.gamma(2), "shift": st.norm(-1, 0.7)}
    scale, shift = np.meshgrid(np.linspace(1e-3, 40, 1500), np.linspace(-5, 4, 400), sparse=True)
    joint = prior["scale"].pdf(scale) * prior["shift"].pdf(shift)
    joint = joint * np.exp(waiting_times({"scale": scale, "shift": shift}))
    cell = np.diff(scale)[0, 0] * np.diff(shift, axis=0)[0, 0]
    run = small_run(waiting_times, prior, method=method, chains=128, warmup=300)
    assert_within_error(run.log_evidence, np.log(joint.sum() * cell), at_most=0.02)
    for name, values in {"scale": scale, "shift": shift}.items():
        assert_within_error(run.mean[name], np.sum(joint * values) / joint.sum(), at_most=0.03)
    assert run.draws["scale"].shape == (128, 400)


def test_swaps_and_round_trips_match_theory_when_local_steps_are_exact():
    """Syed and others (2022): a trip ends once in 2 + 2 sum(r / (1 - r)) sweeps of a ladder."""
    temperatures = [1, 3, 10, np.inf]

    def rejection(cold, hot):
        def accepted(z):
            """Twice the chance that the colder replica is the further out."""
            return 8 * st.norm.pdf(z) * st.norm.sf(z * math.sqrt((1 + 20 / cold) / (1 + 20 / hot)))

        return 1 - integrate.quad(accepted, 0, np.inf)[0]

    rates = np.array(list(map(rejection, temperatures, temperatures[1:])))
    walk = samplers.RandomWalk(moves=30)
    run = small_run(lambda x: -10 * x * x, temperatures=temperatures[:-1], method=walk, draws=1000)
    sweeps = 64 * 1000
    assert run.temperatures == pytest.approx(temperatures)
    assert run.swap_rates == pytest.approx(1 - rates, abs=STANDARD_ERRORS * 0.5 / math.sqrt(sweeps))
    trips = sweeps / (2 + 2 * np.sum(rates / (1 - rates)))
    assert abs(run.round_trips - trips) < STANDARD_ERRORS * math.sqrt(trips)


def test_a_bare_density_is_normalised_against_a_reference(dtype):
    def logp(x, offset):
        pieces = np.log(0.3) + log_normal(x, -8, 0.5), np.log(0.7) + log_normal(x, 6, 1.0)
        return np.logaddexp(*pieces) + offset

    run = small_run(logp, reference=st.t(4, 0, 5), args=(-5e6,), dtype=dtype, warmup=None)
    assert_within_error(run.log_evidence, -5e6, at_most=0.02)
    assert_within_error(run.mean, 0.3 * -8 + 0.7 * 6, at_most=0.15)


@pytest.mark.long
def test_rungs_are_added_for_a_prior_that_is_a_million_times_too_wide():
    options = {"temperatures": None, "warmup": None, "chains": 32}
    run = small_run(lambda x: log_normal(x, 3.0, 1e-3), [st.norm(0, 1e3)] * 2, **options)
    assert len(run.temperatures) > 16
    assert 0.35 < run.swap_rates.min() < run.swap_rates.max() < 0.7
    assert_within_error(run.log_evidence, 2 * st.norm(0, 1e3).logpdf(3), at_most=0.15)


@pytest.mark.long
def test_a_likelihood_that_is_zero_on_most_of_the_prior():
    def loglik(x):
        return -np.inf if x[0] < 1 else log_normal(x[1], 2.0, 0.1)

    run = small_run(loglik, [st.norm()] * 2, method="auto", warmup=None, temperatures=8)
    assert run.method == "random_walk"
    assert run.temperatures[-2] < 1e4
    assert_within_error(run.log_evidence, st.norm.logsf(1) + NARROW_EVIDENCE, at_most=0.04)
    assert_within_error(run.mean, [st.truncnorm(1, np.inf).mean(), NARROW_MEAN], at_most=0.02)


@pytest.mark.long
def test_a_prior_with_half_of_its_mass_below_the_smallest_float(dtype):
    prior, exact = st.gamma(0.001, scale=1000), special.gammaln(5.001) - 5.001 * np.log(4.001)
    exact += 0.001 * np.log(0.001) - special.gammaln(0.001)
    options = {"temperatures": 12, "warmup": None, "draws": 1000, "dtype": dtype}
    run = small_run(lambda t: 5 * np.log(t) - 4 * t, prior, **options)
    assert_within_error(run.log_evidence, exact, at_most=0.04)


def test_a_prior_that_piles_up_at_both_ends():
    run = small_run(lambda p: 3 * np.log(p), st.beta(0.01, 0.01), draws=1000)
    exact = special.betaln(3.01, 0.01) - special.betaln(0.01, 0.01)
    assert_within_error(run.log_evidence, exact, at_most=0.01)


@pytest.mark.long
def test_discrete_and_continuous_unknowns_together():
    def loglik(p):
        return log_normal(p["x"], abs(p["k"] - 6) - 4, 0.3)

    k = np.arange(60)
    weights = st.poisson(6).pmf(k) * st.norm(0, np.sqrt(1.09)).pdf(abs(k - 6) - 4) ** 2
    prior = {"x": gs.dist.Normal(np.zeros(2)), "k": st.poisson(6)}
    run = small_run(loglik, prior, method="auto", temperatures=8, warmup=600, draws=1000)
    assert run.draws["k"].dtype.kind == "i"
    assert_within_error(run.log_evidence, np.log(weights.sum()), at_most=0.03)
    assert_within_error(run.mean["k"], weights @ k / weights.sum(), at_most=0.1)


def test_a_flat_likelihood_has_its_own_value_as_evidence():
    run = small_run(lambda x: 0 * x + 1.5, draws=401)
    assert_within_error(run.log_evidence, 1.5, at_most=1e-12)


@pytest.mark.long
def test_functions_that_cannot_be_traced():
    options = {"method": "auto", "chains": 32, "temperatures": 4, "warmup": 100, "draws": 200}
    with warns("compiled_by_numba"):
        run = small_run(lambda x: math.log(math.erfc(4 - 2 * opaque(x)) + 1e-300), **options)
    assert run.route == "numba"
    assert_within_error(run.log_evidence, np.log(2 * st.norm.sf(2 / 1.125**0.5)), at_most=0.1)
    with warns("plain_python"):
        run = small_run(lambda x: st.norm.logpdf(as_plain(x), 2, 0.1), vectorized=True, **options)
    assert_within_error(run.log_evidence, NARROW_EVIDENCE, at_most=0.1)


def _halved_by_a_loop(x):
    return gs.scan(lambda y, _: (y * 0.5**0.25 + 0 * np.sin(y), None), x, length=4)[0]


@pytest.mark.long
def test_loops_in_the_prior_and_the_likelihood_have_gradients():
    prior = gs.dist.Composition(st.norm(), lambda a: gs.dist.Normal(_halved_by_a_loop(a), 1))
    run = gs.parallel_tempering(
        lambda x: -2 * _halved_by_a_loop(x[0]) ** 2, prior, method="hmc", chains=64, seed=1
    )
    assert_within_error(run.log_evidence, -0.5 * np.log(2), at_most=0.01)
    weighted = gs.importance_sample(lambda x: x[1] ** 2, prior, prior, n=10**5, seed=1)
    assert_within_error(weighted, 1.25, at_most=0.02)
