"""What each kernel's options promise, and how users' own functions are treated."""

import math

import numpy as np
import pytest
import scipy.stats as st
from scipy import special

import gpusim as gs
from gpusim import samplers
from gpusim.samplers.space import Space

from ..by_numba import opaque
from ..problems import targets
from ..problems.normals import HARD_NORMALS, banded, normal
from ..problems.targets import CONDITIONALS, MEANS, quietly
from ..support import assert_within_error, codes_of


def assert_near_covariance(found, exact, factor):
    whitening = np.linalg.inv(np.linalg.cholesky(exact))
    assert np.abs(np.log(np.linalg.eigvalsh(whitening @ found @ whitening.T))).max() < np.log(
        factor
    )


@pytest.mark.parametrize("name", HARD_NORMALS)
def test_a_walk_from_the_mode_needs_no_tuning(name):
    mean, cov = HARD_NORMALS[name]
    method = samplers.RandomWalk(from_mode=True, tune=False)
    run = gs.mcmc(
        normal(mean, cov), np.zeros(len(mean)), method=method, chains=128, draws=2000, seed=1
    )
    assert (np.abs(run.tuning["mode"] - mean) < 0.01 * np.sqrt(np.diag(cov))).all()
    assert_near_covariance(run.tuning["proposal_covariance"] * len(mean) / 2.38**2, cov, 1.01)
    assert_within_error(run.mean, mean, at_most=0.03 * np.sqrt(np.diag(cov)))


@quietly
def test_the_mode_of_a_skewed_density_is_where_the_chains_start():
    method = samplers.RandomWalk(from_mode=True)
    run = gs.mcmc(lambda x: 3 * x - np.exp(x), -40.0, method=method, warmup=0, draws=1, seed=1)
    assert np.median(run.last) == pytest.approx(np.log(3), abs=1e-3)
    assert run.tuning["proposal_covariance"] == pytest.approx(2.38**2 / 3, rel=1e-2)


@pytest.mark.parametrize(
    ("method", "rate"),
    [
        (samplers.RandomWalk(acceptance=0.234), 0.234),
        (samplers.ComponentWise(), 0.44),
        (samplers.MALA(), 0.574),
        (samplers.HMC(), 0.8),
        (samplers.HMC(acceptance=0.95), 0.95),
    ],
)
def test_warm_up_reaches_the_acceptance_rate(method, rate):
    run = gs.mcmc(
        normal(np.ones(8), banded(8, 0.3)), np.zeros(8), method=method, chains=128, seed=1
    )
    assert run.acceptance_rate == pytest.approx(rate, abs=0.02)


@pytest.mark.long
def test_chees_lengthens_trajectories_to_suit_the_widest_direction():
    """With a diagonal mass, the best mean length is near one standard deviation of that."""
    cov = banded(10, 0.99)
    method = samplers.HMC(mass="diagonal")
    run = gs.mcmc(normal(np.ones(10), cov), np.zeros(10), method=method, chains=128, seed=1)
    scales = np.sqrt(run.tuning["inverse_mass"])
    widest = np.sqrt(np.linalg.eigvalsh(cov / np.outer(scales, scales))[-1])
    assert 0.8 < run.tuning["trajectory_length"] / widest < 1.6
    assert run.ess.min() > 0.2 * 128 * 1000


@quietly
def test_fixed_options_stay_fixed_and_lanes_stay_in_step():
    method = samplers.HMC(0.1, trajectory_length=1, mass=[4, 1, 1], max_steps=12)
    run = targets.run(method=method, warmup=50, draws=50)
    np.testing.assert_equal(
        run.tuning,
        {
            "step_size": 0.1,
            "inverse_mass": [0.25, 1, 1],
            "trajectory_length": 1,
            "proposal_covariance": np.diag([0.25, 1, 1]),
        },
    )
    steps = run._sample_stats["n_steps"]
    assert (steps == steps[0]).all()
    assert (steps.max(), len(np.unique(steps)) > 5) == (12, True)


@quietly
def test_a_mixture_keeps_to_its_weights():
    first, second = (samplers.RandomWalk().on(*names) for names in (["tau"], ["mu", "y"]))
    run = targets.run(method=samplers.Mixture(first, second, weights=[1, 3]), draws=2001)
    moved = {name: np.diff(draws).any(axis=0) for name, draws in run.draws.items()}
    assert (moved["tau"] != moved["mu"]).all()
    assert st.binomtest(int(moved["tau"].sum()), 2000, 0.25).pvalue > 1e-4
    assert set(run.tuning) == {"0.proposal_covariance", "1.proposal_covariance"}


def test_gibbs_needs_no_density():
    method = samplers.Gibbs(CONDITIONALS)
    run = gs.mcmc(None, targets.START, method=method, warmup=100, chains=256, seed=1)
    for name, mean in MEANS.items():
        assert_within_error(run.mean[name], mean, at_most=0.01)
    assert run.acceptance_rate == 1


def test_gibbs_on_a_vector_has_the_autocorrelation_of_theory():
    given = [lambda x, other=other: gs.dist.Normal(0.8 * x[other], 0.6) for other in (1, 0)]
    run = gs.mcmc(None, [3, 3], method=samplers.Gibbs(given), warmup=100, seed=1)
    products = (run.draws[:, 1:, 0] * run.draws[:, :-1, 0]).mean(axis=1)
    assert abs(products.mean() - 0.64) < 4 * st.sem(products)


def test_bounds_truncate_a_conditional():
    method = samplers.Gibbs([lambda x: st.norm()])
    run = gs.mcmc(None, 1.0, method=method, bounds=(0.5, 2), warmup=100, chains=256, seed=1)
    assert_within_error(run.mean, st.truncnorm(0.5, 2).mean(), at_most=0.003)


def test_differential_evolution_weighs_modes_that_the_chains_have_found():
    def logp(x):
        return np.logaddexp(np.log(0.25) - 0.5 * (x - 15) ** 2, np.log(0.75) - 0.5 * (x + 15) ** 2)

    init = np.repeat([[-15.0], [15.0]], 128, axis=0)
    run = gs.mcmc(logp, init, method="differential_evolution", draws=4000, keep=0, seed=1)
    assert_within_error(run.mean, -7.5, at_most=0.2)


@pytest.mark.long
@quietly
@pytest.mark.parametrize("method", ["hmc", "mala"])
def test_a_gradient_of_ones_own_takes_every_route(method, backend):
    def run(logp):
        options = {"chains": 6, "warmup": 10, "draws": 6, "seed": 1, "backend": backend}
        return gs.mcmc(logp, 0.5, method=method, **options)

    traced = run(lambda x: 2 * x - np.exp(x))
    compiled = run(
        gs.with_gradient(lambda x: 2 * x - math.exp(opaque(x)), lambda x: 2 - math.exp(opaque(x)))
    )
    plain = run(gs.with_gradient(lambda x: 2 * x - np.exp(x), lambda x: 2 - np.exp(float(str(x)))))
    assert (compiled.route, plain.route) == ("python" if backend == "numpy" else "numba", "python")
    np.testing.assert_allclose([compiled.draws, plain.draws], [traced.draws] * 2, atol=1e-8)


def test_hmc_by_name_copes_with_a_wall_and_reports_nan():
    with pytest.warns(gs.MonteCarloWarning) as caught:
        run = gs.mcmc(lambda x: 0 * np.log(x) - x, 1.0, method="hmc", chains=256, seed=1)
    assert codes_of(caught) == ["invalid_values"]
    assert_within_error(run.mean, 1, at_most=0.02)


def test_a_conditional_with_invalid_parameters_is_reported():
    method = samplers.Gibbs([lambda x: gs.dist.Normal(1, x)])
    with pytest.warns(gs.MonteCarloWarning) as caught:
        gs.mcmc(None, 1.0, method=method, chains=16, seed=1)
    assert codes_of(caught)[0] == "invalid_proposal"


def test_random_numbers_follow_their_laws():
    def move(x, random):
        draws = [random.uniform(1, 3), random.normal(1, 2), random.exponential(3)]
        return np.array([*draws, random.draw(st.gamma(2)), random.integers(2, 5)]), np.inf

    method = samplers.MetropolisHastings(move=move)
    run = gs.mcmc(lambda x: 0.0, np.ones(5), method=method, chains=64, draws=200, warmup=0, seed=1)
    *columns, whole = run.draws.reshape(-1, 5).T
    laws = [st.uniform(1, 2), st.norm(1, 2), st.expon(0, 3), st.gamma(2)]
    assert min(st.kstest(x, law.cdf).pvalue for x, law in zip(columns, laws, strict=True)) > 1e-4
    assert st.chisquare(np.bincount(whole.astype(int) - 2, minlength=3)).pvalue > 1e-4
    assert whole.max() == 4


def hastings(**given):
    return samplers.MetropolisHastings(**given)


@pytest.mark.parametrize(
    ("method", "error", "message"),
    [
        (lambda: samplers.HMC, TypeError, r"call it, as in HMC\(\)"),
        (lambda: samplers.HMC(0.1, acceptance=0.9), ValueError, "one or the other"),
        (lambda: samplers.HMC(mass="full"), ValueError, "mass must be one of"),
        (lambda: samplers.HMC(mass=np.ones((3, 3))), ValueError, "positive definite"),
        (lambda: samplers.MALA(acceptance=57), ValueError, "between 0 and 1"),
        (lambda: samplers.RandomWalk(np.eye(2)), ValueError, "covariance must be a number, 3"),
        (lambda: samplers.RandomWalk(1, from_mode=True), ValueError, "one or the other"),
        (lambda: samplers.Slice(-1), ValueError, "width must be a positive"),
        (lambda: samplers.Slice().on("mu", "y"), ValueError, "never moves tau"),
        (lambda: samplers.Slice().on("nu"), ValueError, "method has 'nu'"),
        (lambda: samplers.Cycle([samplers.Slice()]), TypeError, "separate arguments"),
        (lambda: samplers.Mixture(samplers.Slice(), weights=[1, 2]), ValueError, "weights must"),
        (lambda: samplers.Gibbs({"mu": st.norm()}), TypeError, r"conditionals\['mu'\] must be a f"),
        (lambda: samplers.Independence(st.norm()), ValueError, r"shape \(\) for 3 coordinates"),
        (lambda: samplers.Independence([st.poisson(2)] * 3), ValueError, "say that it is discrete"),
        (hastings, TypeError, "either proposal or move"),
        (lambda: hastings(proposal=lambda p: 1.0), TypeError, "must be a gpusim.dist"),
        (lambda: hastings(proposal=lambda p: p["nu"]), KeyError, "nu"),
        (lambda: hastings(proposal=lambda p: [st.skewnorm(p["mu"])] * 3), TypeError, "gs.dist"),
        (lambda: hastings(move=lambda p, r: p), TypeError, "must return a pair"),
        (
            lambda: hastings(move=lambda p, r: (np.unique(p["y"]), 0)),
            TypeError,
            "be traceable",
        ),
        (lambda: hastings(move=lambda p, r: (np.random.rand(3), 0)), ValueError, "random"),
        (
            lambda: hastings(move=lambda p, r: (np.random.default_rng().random(3), 0)),
            ValueError,
            "random",
        ),
        (samplers.Kernel, NotImplementedError, "must define step"),
    ],
)
def test_bad_kernels(method, error, message):
    with pytest.raises(error, match=message):
        targets.run(method=method())


@pytest.mark.may_warn("compiled_by_numba")
def test_what_a_method_needs_of_logp_is_checked():
    with pytest.raises(TypeError, match=r"'hmc' needs a gradient.*gs\.with_gradient"):
        gs.mcmc(lambda x: -math.cosh(opaque(x)), 0.0, method="hmc")
    with pytest.raises(TypeError, match="logp may be None only"):
        gs.mcmc(None, 0.0)
    with pytest.raises(ValueError, match="found no mode"):
        gs.mcmc(special.log_expit, 0.0, method=samplers.RandomWalk(from_mode=True))


def test_a_kernel_that_a_mixture_passes_over_still_ends_its_caution():
    """Cautious steps do not leave the target invariant."""
    method, space = samplers.Mixture(samplers.HMC(), samplers.Slice()), Space.of((1,))
    positions, zeros = np.zeros((4, 1)), np.zeros(4)
    tuning = method.start(samplers.Setup(positions, np.sum, space)) | {"0.steep": 10.0}
    last = samplers.Round(1.0, 5, positions, zeros, {"0.ran": zeros, "1.ran": zeros}, space)
    assert method.adapt(tuning, last)["0.steep"] == np.inf


@quietly
def test_warm_up_keeps_a_stuck_chain_on_the_lattice_of_its_moves():
    def logp(x):
        return np.logaddexp(-0.02 * x * x, -100 - 50 * (x - 1000.3) ** 2)

    method = samplers.MetropolisHastings(move=lambda x, random: (x + 4 * random.integers(2) - 2, 0))
    init = np.append(1000.0, np.zeros(31))[:, None]
    assert (gs.mcmc(logp, init, method=method, draws=10, seed=1).draws % 2 == 0).all()
