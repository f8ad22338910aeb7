"""Going on with a run, stopping it at a target, and what can be had from it."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.stats as st

import gpusim as gs

from ..problems import targets
from ..problems.targets import quietly
from ..support import assert_within_error, warns


@pytest.fixture(scope="module")
def run():
    return targets.run(draws=400)


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", "slice"])
def test_an_extended_run_is_the_longer_run(method):
    first, whole = (targets.run(draws=draws, thin=2, method=method) for draws in (200, 500))
    for longer in (first.extend(300), first.extend(100).extend(200)):
        np.testing.assert_equal(longer.draws, whole.draws)
        assert (longer.mean.n, longer.divergences) == (whole.mean.n, whole.divergences)
        assert longer.acceptance_rate == pytest.approx(whole.acceptance_rate)
        assert longer.mean.value == pytest.approx(whole.mean.value)
        assert longer.mean.stderr == pytest.approx(whole.mean.stderr)
    assert first.draws["mu"].shape == (256, 200)


@pytest.mark.long
@pytest.mark.parametrize("chains", [4, 256])
def test_a_run_stops_soon_after_its_targets_are_met(chains):
    ess = 500 * chains
    run = targets.run(method="random_walk", chains=chains, target_ess=ess, target_rhat=1.01)
    assert ess <= min(run.ess.values()) < 2.5 * ess
    assert max(run.rhat.values()) <= 1.01
    assert_within_error(run.mean["mu"], 2)
    same = targets.run(method="random_walk", chains=chains, draws=run.draws["y"].shape[1])
    np.testing.assert_equal(run.draws, same.draws)
    assert min(run.extend(target_ess=4 * ess).ess.values()) >= 4 * ess


def test_a_target_out_of_reach_is_reported():
    with warns("target_not_met", about="10,000,000 .* 250 draws"):
        assert not targets.run(target_ess=1e7, draws=250).converged


@pytest.mark.long
def test_many_chains_are_judged_in_memory_that_does_not_grow():
    def peak(**options):
        tracemalloc.start()
        options |= {"chains": 65_536, "keep": 0, "warmup": 100, "method": "random_walk", "seed": 1}
        run = gs.mcmc(lambda x: 2 * x - np.exp(x), 0.0, **options)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert run.converged
        assert_within_error(run.mean, st.loggamma(2).mean(), at_most=1e-3)
        return size

    short = peak(draws=100)
    assert peak(draws=1000) < 1.05 * short
    assert peak(target_ess=1e7) < 3 * short


@quietly
@pytest.mark.parametrize("draws", [1, 20])
def test_nested_rhat_needs_no_stored_draws(draws):
    starts = np.repeat(np.linspace(-20, 20, 16), 256)[:, None]

    def run(warmup, keep):
        options = {"draws": draws, "warmup": warmup, "keep": keep, "seed": 1}
        return gs.mcmc(lambda x: -0.5 * x @ x, starts, **options)

    assert run(300, 0).nested_rhat(16) < 1.01 < 1.1 < run(5, 0).nested_rhat(16)
    stored = run(5, None)
    np.testing.assert_allclose(stored.nested_rhat(16), gs.diagnostics.nested_rhat(stored.draws, 16))


def test_expectations_from_stored_draws_and_while_running(run):
    def f(p):
        return np.array([p["mu"] * p["y"], p["tau"] > 2])

    stored, running = run.expectation(f), targets.run(draws=400, keep=0, expect=f).expected
    assert_within_error(stored, [-1, st.gamma(3, scale=0.5).sf(2)], at_most=0.02)
    np.testing.assert_allclose([stored.value, stored.stderr], [running.value, running.stderr])
    values = f(run.draws).mean(axis=-1)
    np.testing.assert_allclose(stored.stderr, st.sem(values, axis=1))
    assert run.expectation(lambda p, a: a * p["y"], args=(2,)).value == pytest.approx(
        2 * run.mean.value["y"]
    )


def test_an_expectation_never_drops_nan(run):
    with pytest.raises(ValueError, match=r"is nan at tau = .*, mu = -"):
        run.expectation(lambda p: np.log(p["mu"]))
    with warns("invalid_values"):
        assert np.isnan(targets.run(expect=lambda p: np.log(p["mu"])).expected.value)


def test_predictive_draws_follow_the_marginal_laws(run):
    def new_data(p):
        scales = np.ones(2) / np.sqrt(p["tau"])
        return {"t": gs.dist.Normal(0, scales), "count": gs.dist.Poisson(p["tau"])}

    found = run.predict(new_data, draws=20)
    assert (found["t"].shape, found["count"].dtype) == ((256, 20, 2), np.int64)
    assert st.kstest(found["t"][..., 1].ravel(), st.t(6, 0, np.sqrt(2 / 3)).cdf).pvalue > 1e-4
    zeros = st.nbinom(3, 2 / 3).pmf(0)
    assert st.binomtest(int((found["count"] == 0).sum()), 5120, zeros).pvalue > 1e-4
    np.testing.assert_equal(run.predict(new_data, draws=20), found)
    near = run.predict(lambda p: gs.dist.Normal(p["y"], 1e-9), seed=2)
    np.testing.assert_allclose(near, run.draws["y"], atol=1e-8)
    with pytest.raises(ValueError, match="invalid parameters at tau"):
        run.predict(lambda p: gs.dist.Poisson(p["y"]))


def test_a_pickled_run_keeps_all_but_its_model(run):
    copy = pickle.loads(pickle.dumps(run))
    np.testing.assert_equal(copy.draws, run.draws)
    assert copy.summary() == run.summary()
    with pytest.raises(ValueError, match="start another from this one's `last`"):
        copy.extend()


def test_arviz_gets_the_draws_and_the_statistics(run, monkeypatch):
    monkeypatch.setattr("gpusim.chains.run.to_arviz", lambda *groups: groups)
    posterior, stats = run.to_arviz()
    assert posterior is run.draws
    assert set(stats) == {"lp", "acceptance_rate", "diverging", "energy", "n_steps", "step_size"}
    assert {each.shape for each in stats.values()} == {(256, 400)}
    assert stats["diverging"].dtype == bool
    np.testing.assert_allclose(stats["lp"], targets.logp(posterior) + np.log(posterior["tau"]))
    # The kinetic energy of three coordinates.
    assert (
        st.kstest((stats["energy"] + stats["lp"])[:, ::40].ravel(), "gamma", (1.5,)).pvalue > 1e-4
    )


def test_what_needs_stored_draws_says_so():
    run = targets.run(keep=0)
    for call in (lambda: run.expectation(len), lambda: run.predict(len), run.to_arviz):
        with pytest.raises(ValueError, match="stored no draws"):
            call()
    with pytest.raises(ValueError, match="target_rhat must be above 1"):
        run.extend(target_rhat=0.01)
