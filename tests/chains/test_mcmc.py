import warnings

import numpy as np
import pytest
import scipy.stats as st
from scipy import special

import gpusim as gs
from gpusim.samplers import kernel

from ..problems.normals import (
    HARD_NORMALS,
    SHAPES,
    SHIFT,
    SKEWED_COVARIANCE,
    SKEWED_MEAN,
    UNMIXING,
    normal,
    skewed,
)
from ..support import assert_within_error, codes_of, warns

quietly = pytest.mark.filterwarnings("ignore::gpusim.MonteCarloWarning")


@pytest.mark.long
def test_a_skewed_shifted_correlated_target(backend, dtype):
    options = {"seed": 1, "backend": backend, "dtype": dtype}
    run = gs.mcmc(skewed, SHIFT, draws=500, warmup=500, method="random_walk", **options)
    assert (run.draws.shape, run.draws.dtype) == ((1024, 500, 3), dtype)
    assert_within_error(run.mean, SKEWED_MEAN, at_most=0.015)
    z = (run.draws[:, -1] - SHIFT) @ UNMIXING.T
    for column, shape in zip(z.T, SHAPES, strict=True):
        assert st.kstest(column, st.loggamma(shape).cdf).pvalue > 1e-4
    np.testing.assert_allclose(run.std, np.sqrt(np.diag(SKEWED_COVARIANCE)), rtol=0.02)
    assert run.acceptance_rate == pytest.approx(0.3, abs=0.02)
    assert run.summary().endswith("No check found a problem.")


@quietly
def test_that_check_fails_on_a_sampler_with_a_planted_error(monkeypatch):
    honest = kernel.accept_or_reject
    monkeypatch.setattr(kernel, "accept_or_reject", lambda *given: honest(*given, 0.2))
    run = gs.mcmc(skewed, SHIFT, draws=500, warmup=500, method="random_walk", seed=1)
    with pytest.raises(AssertionError):
        assert_within_error(run.mean, SKEWED_MEAN)


@quietly
def test_streaming_figures_equal_those_of_the_stored_draws(backend):
    run = gs.mcmc(skewed, SHIFT, chains=37, draws=60, warmup=40, thin=2, seed=1, backend=backend)
    draws, halves = run.draws, run.draws.reshape(74, 30, 3)
    within = halves.var(axis=1, ddof=1).mean(axis=0)
    np.testing.assert_allclose(run.mean.value, draws.mean(axis=(0, 1)))
    np.testing.assert_allclose(run.mean.stderr, st.sem(draws.mean(axis=1)))
    np.testing.assert_allclose(run.std, draws.std(axis=(0, 1), ddof=1))
    np.testing.assert_allclose(
        run.rhat**2, 29 / 30 + halves.mean(axis=1).var(axis=0, ddof=1) / within
    )
    np.testing.assert_array_equal(run.last, draws[:, -1])
    assert run.mean.n == 37 * (40 + 120) + 1


@quietly
def test_thin_keep_and_draws_only_select_from_the_same_chains(backend):
    def run(**options):
        return gs.mcmc(skewed, SHIFT, chains=37, warmup=20, seed=1, backend=backend, **options)

    whole = run(draws=60)
    np.testing.assert_array_equal(run(draws=20, thin=3).draws, whole.draws[:, 2::3])
    np.testing.assert_array_equal(run(draws=25).draws, whole.draws[:, :25])
    for keep in (0, 5):
        part = run(draws=60, keep=keep)
        np.testing.assert_array_equal(part.draws, whole.draws[:keep])
        np.testing.assert_array_equal(part.mean.value, whole.mean.value)


@pytest.mark.long
@pytest.mark.parametrize(("chains", "draws"), [(1, 8000), (4, 2000), (128, 200)])
@quietly
def test_intervals_cover_at_their_stated_rate(chains, draws):
    def covers(seed):
        run = gs.mcmc(
            lambda x: 2 * x - np.exp(x), 0.0, chains=chains, draws=draws, warmup=100, seed=seed
        )
        return run.mean.ci(0.8)[0] < special.digamma(2) < run.mean.ci(0.8)[1]

    assert st.binomtest(sum(map(covers, range(150))), 150, 0.8).pvalue > 1e-3


@pytest.mark.long
@pytest.mark.parametrize("name", HARD_NORMALS)
def test_warm_up_finds_the_scale_and_the_covariance(name):
    mean, cov = HARD_NORMALS[name]
    run = gs.mcmc(
        normal(mean, cov), np.zeros(len(mean)), draws=2000, keep=0, method="random_walk", seed=1
    )
    assert_within_error(run.mean, mean, at_most=0.01 * np.sqrt(np.diag(cov)))
    whitening = np.linalg.inv(np.linalg.cholesky(cov))
    ratios = np.linalg.eigvalsh(whitening @ run.tuning["proposal_covariance"] @ whitening.T)
    assert (np.abs(np.log(ratios * len(mean) / 2.38**2)) < np.log(1.5)).all()


@pytest.mark.long
@quietly
def test_many_dimensions_get_a_scale_each():
    scales = np.geomspace(0.3, 3, 150)
    run = gs.mcmc(
        lambda x: -0.5 * np.sum((x / scales) ** 2),
        np.zeros(150),
        chains=256,
        warmup=6000,
        method="random_walk",
        keep=0,
        seed=1,
    )
    steps = np.sqrt(np.diag(run.tuning["proposal_covariance"]))
    np.testing.assert_allclose(steps / scales, 2.38 / np.sqrt(150), rtol=0.3)


def test_one_chain_from_far_away_does_not_collapse_onto_a_line():
    mean, cov = HARD_NORMALS["far away"]
    run = gs.mcmc(
        normal(mean, cov),
        np.zeros(10),
        chains=1,
        draws=50_000,
        warmup=10_000,
        method="random_walk",
        seed=1,
    )
    assert_within_error(run.mean, mean, at_most=0.06)


def test_a_proposal_that_collapsed_is_reported(monkeypatch):
    collapsed = {"factor": np.array([[1.7, 0], [1.7, 1e-9]])}
    monkeypatch.setattr(gs.samplers.RandomWalk, "start", lambda *_: collapsed)
    with warns("short_proposal"):
        gs.mcmc(lambda x: -0.5 * x @ x, np.array([0.0, 3.0]), chains=16, warmup=0, seed=1)


def test_outlier_chains_are_brought_in_and_named():
    t = np.linspace(0, 10, 50)
    y = 1 + 2 * t + 0.5 * np.random.default_rng(0).standard_normal(50)
    run = gs.mcmc(
        lambda h: -0.5 * np.sum(((y - h[0] - h[1] * t) * np.exp(-h[2])) ** 2) - 50 * h[2],
        np.zeros(3),
        method="random_walk",
        seed=1,
    )
    line, squares, *_ = np.polyfit(t, y, 1, full=True)
    log_noise = 0.5 * (np.log(squares[0] / 2) - special.digamma(24))
    assert_within_error(run.mean, [line[1], line[0], log_noise], at_most=5e-4)
    assert f"Warm-up moved {len(run.restarted)} chains" in run.summary()


@pytest.mark.parametrize(("log_height", "width"), [(0, 1), (-9, 1), (-10, 100), (12, 1e-3)])
@pytest.mark.parametrize("method", ["auto", "random_walk"])
def test_three_chains_in_another_mode_are_named(log_height, width, method):
    def logp(x):
        return np.logaddexp(
            -0.5 * np.sum(x**2), log_height - 0.5 * np.sum(((x - 2000) / width) ** 2)
        )

    init = np.zeros((1024, 2))
    init[[5, 77, 1000]] = 2000.05
    with pytest.warns(gs.MonteCarloWarning):
        run = gs.mcmc(logp, init, method=method, seed=1)
    assert (run.stranded, run.restarted) == ((5, 77, 1000), ())
    assert "3 of 1,024 chains are stranded far from the rest: 5, 77, 1000" in run.summary()


@pytest.mark.parametrize("method", ["auto", "random_walk"])
def test_chains_split_between_two_modes_are_reported(method):
    init = np.repeat([[-10.0], [10.0]], 64, axis=0)
    with pytest.warns(gs.MonteCarloWarning) as caught:
        run = gs.mcmc(lambda x: -0.5 * (np.abs(x) - 10) ** 2, init, method=method, seed=1)
    assert not run.converged
    assert run.summary().endswith("Do not rely on these figures.")
    assert "rhat" in codes_of(caught)


def test_a_bias_too_small_for_rhat_is_reported():
    with warns("drift"):
        run = gs.mcmc(lambda x: -0.5 * x * x, 4.0, chains=8192, warmup=0, keep=0, seed=1)
    assert run.rhat < 1.01


@pytest.mark.long
def test_nan_proposals_are_rejected_counted_and_shown(backend):
    with warns("invalid_values", about=r"[\d,]+ of .* x = -") as caught:
        run = gs.mcmc(
            lambda x: 2 * np.log(x) - x, 1.0, draws=300, warmup=300, seed=1, backend=backend
        )
    assert len(caught) == 1
    assert run.draws.min() > 0
    assert_within_error(run.mean, 3, at_most=0.01)
    assert run.acceptance_rate == pytest.approx(0.44, abs=0.02)


def test_a_flat_density_in_a_box():
    run = gs.mcmc(lambda x: np.where(np.all(np.abs(x - 1) < 2), 0.0, -np.inf), np.zeros(2), seed=1)
    assert_within_error(run.mean, [1, 1], at_most=0.005)


def test_impossible_starts_are_named(backend):
    init = np.ones((100, 2))
    init[[3, 41], 1] = -1
    with pytest.raises(ValueError, match=r"chains 3, 41: it is -inf at x = \[ 1., -1.\]"):
        gs.mcmc(lambda x: np.where(x[1] > 0, -x @ x, -np.inf), init, backend=backend)


@pytest.mark.parametrize("chains", [1, 64])
def test_a_constant_chain_has_no_ess_and_no_rhat(chains):
    with warns("stuck_chains", about=" x,"):
        run = gs.mcmc(
            lambda x: np.where(x == 0, 0.0, -np.inf), 0.0, chains=chains, draws=2000, seed=1
        )
    assert np.isnan([run.ess, run.rhat, run.mean.stderr]).all()


@pytest.mark.long
def test_many_chains_of_one_draw():
    with warns("few_draws"):
        run = gs.mcmc(skewed, SHIFT, chains=4096, draws=1, seed=1)
    assert_within_error(run.mean, SKEWED_MEAN, at_most=0.04)


def test_float32_keeps_a_density_with_a_huge_constant():
    run = gs.mcmc(lambda x: -1e9 - 0.5 * (x - 1) ** 2, 0.0, dtype="float32", keep=0, seed=1)
    assert_within_error(run.mean, 1, at_most=0.003)


def test_float32_reports_a_position_that_it_cannot_resolve():
    with warns("unresolved_spread", about="float32"):
        gs.mcmc(lambda x: -0.5 * (x - 1e6) ** 2, 1e6, dtype="float32", keep=0, seed=1)


def test_float32_reports_an_overflow_that_acts_as_a_wall():
    with warns("rounding", about="logp"):
        gs.mcmc(lambda x: x / 80 - np.log(1 + np.exp(x)) / 40, 0.0, dtype="float32", keep=0, seed=1)


def test_a_point_may_be_a_matrix():
    mean = np.arange(4.0).reshape(2, 2)
    run = gs.mcmc(lambda x: -0.5 * np.sum((x - mean) ** 2), np.zeros((1, 2, 2)), chains=256, seed=1)
    assert run.draws.shape == (256, 1000, 2, 2)
    assert_within_error(run.mean, mean, at_most=0.01)
    assert "x[1, 0]" in run.summary()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"chains": 62_500, "draws": 10**8}, ValueError, r"100,000\.0 GB.*keep.*thin"),
        ({"chains": 2**40, "keep": 0}, ValueError, "fewer chains"),
        ({"draws": 2**49, "keep": 0}, ValueError, "draws must be a whole number, at most"),
        ({"draws": 0}, ValueError, "draws must"),
        ({"warmup": -1}, ValueError, "warmup must"),
        ({"thin": 0}, ValueError, "thin must"),
        ({"chains": 8, "keep": 9}, ValueError, "keep must be a whole number, at most 8"),
        ({"method": "nuts"}, ValueError, "method must"),
        ({"init": [0, np.nan]}, ValueError, "init must be finite"),
        ({"init": [[0, 0], [1]]}, ValueError, "init must be"),
        ({"init": np.zeros((3, 2)), "chains": 4}, ValueError, "init has 3 points"),
        ({"logp": lambda x: -x * x}, ValueError, "logp must return one number"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        gs.mcmc(**{"logp": lambda x: -x @ x, "init": [0, 0], **options})


@pytest.mark.parametrize(("shape", "dtype", "keep"), [(0.05, "float64", 0), (0.2, "float32", None)])
def test_mass_nearer_to_a_bound_than_floats_go_gets_a_warning(shape, dtype, keep):
    def beta(x):
        return (shape - 1) * (np.log(x) + np.log1p(-x))

    with pytest.warns(gs.MonteCarloWarning) as raised:
        gs.mcmc(beta, 0.5, bounds=(0, 1), draws=200, keep=keep, dtype=dtype, seed=1)
    assert "mass_at_bound" in codes_of(raised)


@pytest.mark.parametrize(("shape", "is_lost"), [(0.05, True), (0.5, False)])
def test_mass_lost_at_a_bound_is_seen_from_a_few_chains_that_keep_no_draws(shape, is_lost):
    """Beta(0.05, 0.05) has 8% of its mass past the last double below 1, and few chains there."""

    def beta(x):
        return (shape - 1) * (np.log(x) + np.log1p(-x))

    for seed in range(5):
        with warnings.catch_warnings(action="ignore", category=gs.MonteCarloWarning):
            run = gs.mcmc(beta, 0.5, bounds=(0, 1), chains=32, draws=200, keep=0, seed=seed)
        assert ("mass_at_bound" in codes_of(run.warnings)) == is_lost


def test_the_default_method_reports_a_proposal_covariance():
    run = gs.mcmc(lambda x: -0.5 * np.sum((x / [1, 10]) ** 2), [0.0, 0.0], draws=100, seed=1)
    narrow, wide = np.diag(run.tuning["proposal_covariance"])
    assert wide / narrow == pytest.approx(100, rel=0.3)
