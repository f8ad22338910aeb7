"""With nothing but a density and a start, the answer is right or comes with a warning."""

import math

import numpy as np
import pytest
import scipy.stats as st
from scipy import special

import gpusim as gs
from gpusim.chains import initialization

from ..by_numba import opaque
from ..problems.normals import HARD_NORMALS, SHIFT, SKEWED_COVARIANCE, SKEWED_MEAN, normal, skewed
from ..problems.targets import quietly
from ..support import assert_within_error, warns

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
SCHOOLS = {"mu": 0.0, "tau": 1.0, "z": np.zeros(8)}


def assert_right(run, mean, std):
    assert_within_error(run.mean, mean, at_most=0.02 * np.asarray(std))
    np.testing.assert_allclose(run.std, std, rtol=0.05)
    assert run.converged


@pytest.mark.long
def test_a_smooth_density_gets_hmc(backend, dtype):
    options = {"chains": 128, "draws": 200, "warmup": 200, "backend": backend, "dtype": dtype}
    run = gs.mcmc(skewed, SHIFT, seed=1, **options)
    assert run.method == "hmc"
    assert_right(run, SKEWED_MEAN, np.sqrt(np.diag(SKEWED_COVARIANCE)))


@pytest.mark.long
@pytest.mark.parametrize("name", HARD_NORMALS)
def test_hmc_finds_the_covariance(name):
    mean, cov = HARD_NORMALS[name]
    run = gs.mcmc(normal(mean, cov), np.zeros(len(mean)), chains=256, keep=0, seed=1)
    assert_right(run, mean, np.sqrt(np.diag(cov)))
    assert run.ess.min() > 0.25 * 256 * 1000
    assert run.mean.n < 4 * 256 * 2000


@pytest.mark.long
@pytest.mark.parametrize("law", [st.loggamma(2), st.t(7), st.logistic()], ids=lambda d: d.dist.name)
@pytest.mark.parametrize("method", ["auto", "slice"])
def test_unlike_scales_and_a_distant_start(law, method):
    shapes = {
        "loggamma": lambda z: 2 * z - np.exp(z),
        "t": lambda z: -4 * np.log1p(z * z / 7),
        "logistic": lambda z: -z - 2 * np.logaddexp(0, -z),
    }
    scales, shape = np.array([1e-3, 1e3, 1.0, 30.0]), shapes[law.dist.name]
    centres = scales * np.array([-50, 700, 300, -40])
    options = {"chains": 256, "keep": 0, "method": method, "seed": 1}
    run = gs.mcmc(lambda x: np.sum(shape((x - centres) / scales)), np.zeros(4), **options)
    assert_right(run, centres + scales * law.mean(), scales * law.std())


@pytest.mark.long
def test_no_chain_is_left_far_out_in_a_heavy_tail():
    scales = np.array([1e-3, 1e3, 1.0, 30.0])
    centres = scales * np.array([-50, 700, 300, -40])

    def logp(x):
        return np.sum(-4 * np.log1p(((x - centres) / scales) ** 2 / 7))

    for seed in range(12):
        run = gs.mcmc(logp, np.zeros(4), chains=256, keep=0, seed=seed)
        assert_right(run, centres, scales * st.t(7).std())


def test_chains_in_a_wide_mode_are_not_taken_for_a_tail():
    def log_densities(x):
        return np.logaddexp(*(st.norm.logpdf(x, scale=scale).sum(axis=1) for scale in (1, 90)))

    points = np.random.default_rng(0).normal(size=(256, 8)) * np.repeat([1, 90], [246, 10])[:, None]
    moved, restarted = initialization.reset_positions(
        points, log_densities(points), np.ones(256), log_densities, np.ones(8, bool)
    )
    assert not restarted
    assert np.linalg.norm(moved[246:], axis=1).min() > 90


@pytest.mark.long
def test_many_dimensions_get_a_diagonal_mass():
    scales = np.geomspace(1e-3, 1e3, 200)
    run = gs.mcmc(
        lambda x: -0.5 * np.sum(((x - 3) / scales) ** 2), np.zeros(200), chains=32, keep=0, seed=1
    )
    np.testing.assert_allclose(run.tuning["inverse_mass"], scales**2, rtol=0.05)
    np.testing.assert_allclose(run.std, scales, rtol=0.05)


HALF = st.halfnorm()
ROUGH = {
    "kink": (lambda x: -np.abs(x - 1), 1, math.sqrt(2)),
    "wall": (lambda x: np.where(x > 0, -0.5 * x * x, -np.inf), HALF.mean(), HALF.std()),
    "penalty": (lambda x: -0.5 * x * x if x > 0 else -1e100, HALF.mean(), HALF.std()),
    "jump": (
        lambda x: -0.5 * x * x + np.log(3) * (x > 0),
        HALF.mean() / 2,
        math.sqrt(1 - HALF.mean() ** 2 / 4),
    ),
    "wrong gradient": (gs.with_gradient(lambda x: -0.5 * x * x, lambda x: -0.5 * x), 0, 1),
    "no gradient": (
        lambda x: 2 * x - math.exp(opaque(x)),
        special.digamma(2),
        st.loggamma(2).std(),
    ),
}


@pytest.mark.may_warn("compiled_by_numba")
@pytest.mark.parametrize("name", ROUGH)
def test_any_other_density_gets_a_random_walk(name):
    logp, mean, std = ROUGH[name]
    run = gs.mcmc(logp, 0.5, chains=256, keep=0, seed=1)
    assert run.method == "random_walk"
    assert_right(run, mean, std)


def test_branches_that_leave_a_density_smooth_keep_hmc():
    law = gs.dist.Mixture([st.norm(-1, 1), st.logistic(1, 0.5)], [0.5, 0.5])
    run = gs.mcmc(lambda x: law.logpdf(x) if x > -50 else -np.inf, 0.0, chains=256, seed=1)
    assert run.method == "hmc"
    assert_right(run, 0, math.sqrt(1 + (1 + st.logistic(1, 0.5).var()) / 2))


def test_kinks_in_many_dimensions_keep_hmc():
    run = gs.mcmc(lambda x: -np.sum(np.abs(x - 1)), np.zeros(24), chains=64, keep=0, seed=1)
    assert run.method == "hmc"
    assert_right(run, 1, math.sqrt(2))


def schools_prior(p):
    return -0.5 * (p["mu"] / 5) ** 2 - np.log1p((p["tau"] / 5) ** 2)


@pytest.mark.long
def test_eight_schools_match_quadrature():
    def logp(p):
        misses = (EFFECTS - p["mu"] - p["tau"] * p["z"]) / ERRORS
        return schools_prior(p) - 0.5 * (p["z"] @ p["z"] + misses @ misses)

    run = gs.mcmc(logp, SCHOOLS, bounds={"tau": (0, None)}, keep=0, seed=1)
    mu, tau = np.meshgrid(np.linspace(-25, 35, 121), np.arange(0.025, 150, 0.05))
    fits = st.norm.logpdf(EFFECTS, mu[..., None], np.hypot(ERRORS, tau[..., None])).sum(axis=-1)
    weights = np.exp(schools_prior({"mu": mu, "tau": tau}) + fits)
    for name, grid in {"mu": mu, "tau": tau}.items():
        mean = np.average(grid, weights=weights)
        assert_within_error(run.mean[name], mean, at_most=0.01)
        variance = np.average((grid - mean) ** 2, weights=weights)
        assert run.std[name] == pytest.approx(np.sqrt(variance), rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize("chains", [4, 256])
def test_the_centred_funnel_gets_a_warning(chains):
    def logp(p):
        spread, misses = (p["z"] - p["mu"]) / p["tau"], (EFFECTS - p["z"]) / ERRORS
        return schools_prior(p) - 8 * np.log(p["tau"]) - 0.5 * (spread @ spread + misses @ misses)

    with pytest.warns(gs.MonteCarloWarning) as caught:
        run = gs.mcmc(logp, SCHOOLS, bounds={"tau": (0, None)}, chains=chains, seed=1)
    assert f"{run.divergences:,} of {chains * 1000:,} trajectories" in str(caught[0].message)
    assert run.divergences == run._sample_stats["diverging"].sum() > 0
    assert not run.converged


@pytest.mark.parametrize("method", ["auto", "random_walk"])
@pytest.mark.parametrize("trapped", [5, 180])
def test_chains_in_a_mode_of_no_weight_are_pulled_in(trapped, method):
    def logp(x):
        return np.logaddexp(-0.5 * x @ x, -200 - 0.5 * np.sum(((x - 500) / 0.01) ** 2))

    init = np.zeros((256, 2))
    init[:trapped] = 500
    run = gs.mcmc(logp, init, method=method, seed=1)
    assert run.restarted == tuple(range(trapped))
    assert_right(run, 0, 1)


@pytest.mark.long
def test_a_low_mode_that_is_wide_enough_to_matter_is_not_hidden():
    def logp(x):
        wide = -0.5 * np.sum((x / 1e5 - 20) ** 2) - 4 * np.log(1e5)
        return np.logaddexp(-0.5 * x @ x, wide)

    init = np.random.default_rng(0).standard_normal((256, 4))
    init[:60] = 1e5 * (init[:60] + 20)
    with pytest.warns(gs.MonteCarloWarning):
        run = gs.mcmc(logp, init, seed=1)
    assert (run.restarted, run.converged) == ((), False)


@pytest.mark.long
@quietly
def test_a_gradient_too_large_for_a_thread_is_kept_in_device_memory(cuda_on_host):
    def logp(x):
        return -gs.scan(lambda total, y: (0.5 * total * np.tanh(total) + y * x * x, None), x, ys)[0]

    ys = np.ones(70_000)
    run = gs.mcmc(logp, 0.0, chains=1, warmup=50, draws=4, seed=1, backend="cuda")
    assert run.method == "hmc"


@quietly
def test_hmc_and_bounds_bring_no_double_arithmetic_into_float32(tmp_path, monkeypatch):
    monkeypatch.setenv("GPUSIM_DUMP", str(tmp_path))
    options = {"chains": 4, "warmup": 0, "draws": 4, "backend": "numpy", "dtype": "float32"}
    method = gs.samplers.Mixture(
        gs.samplers.HMC(), gs.samplers.Slice(), gs.samplers.ComponentWise()
    )
    gs.mcmc(skewed, SHIFT, bounds=[(0, None), (-9, 9), None], method=method, **options)
    assert "f64" not in next(tmp_path.glob("chains-*.graph")).read_text()


@pytest.mark.parametrize("logp", [lambda x: 0 * x, lambda x: x], ids=["flat", "rising"])
def test_an_improper_density_gets_a_warning(logp):
    with pytest.warns(gs.MonteCarloWarning):
        assert not gs.mcmc(logp, 0.0, chains=64, seed=1).converged


@pytest.mark.long
def test_a_mean_that_does_not_exist_gets_a_warning():
    with warns("heavy_tails"):
        gs.mcmc(lambda x: -np.log1p(x * x), 1.0, bounds=(0, None), keep=0, seed=1)
    run = gs.mcmc(lambda x: -2.5 * np.log1p(x * x / 4), 1.0, bounds=(0, None), keep=0, seed=1)
    assert_right(run, 1, 1)
