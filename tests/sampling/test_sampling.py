import math

import numpy as np
import pytest
import scipy.stats as st
from scipy import integrate, optimize, special

from gpusim import dist
from gpusim.sampling import accept_reject, adaptive_rejection, importance_resample, rejection

from ..dist.fit import assert_fits
from ..support import as_plain, assert_within_error, warns


def test_normal_from_a_laplace_envelope(backend, dtype):
    found = accept_reject(
        dist.Normal(), dist.Laplace(), 100_000, seed=1, backend=backend, dtype=dtype
    )
    exact = math.sqrt(2 * math.e / math.pi)
    assert found.bound == pytest.approx(exact, rel=1e-8 if dtype == "float64" else 1e-4)
    assert st.binomtest(100_000, found.proposals, 1 / exact).pvalue > 1e-4
    assert found.acceptance_rate == 100_000 / found.proposals
    assert_within_error(found.normalizing_constant, 1, at_most=0.002)
    assert_fits(found.draws, st.norm())


def wiggle(x):
    return np.sin(6 * x) ** 2 + 3 * np.cos(x) ** 2 * np.sin(4 * x) ** 2 + 1


def test_a_target_with_many_peaks(backend):
    found = accept_reject(
        lambda x: -x * x / 2 + np.log(wiggle(x)), st.norm(), 100_000, seed=1, backend=backend
    )
    grid = np.linspace(-9, 9, 1_800_001)
    near = grid[wiggle(grid).argmax()]
    peak = -optimize.minimize_scalar(lambda x: -wiggle(x), (near - 1e-4, near, near + 1e-4)).fun
    assert found.bound == pytest.approx(math.sqrt(2 * math.pi) * peak, rel=1e-8)
    cdf = integrate.cumulative_simpson(np.exp(-grid * grid / 2) * wiggle(grid), x=grid, initial=0)
    assert_within_error(found.normalizing_constant, cdf[-1], at_most=0.006)
    assert st.kstest(found.draws, lambda x: np.interp(x, grid, cdf / cdf[-1])).pvalue > 1e-4


@pytest.mark.long
def test_the_arcsine_law_from_two_pieces(backend):
    pieces = [dist.Beta(0.5, 1, scale=0.5), dist.Beta(1, 0.5, loc=0.5, scale=0.5)]
    found = accept_reject(
        lambda x: -0.5 * np.log(x * (1 - x)),
        pieces,
        100_000,
        piecewise=True,
        seed=1,
        backend=backend,
    )
    assert found.bound == pytest.approx(4, rel=1e-6)
    assert_within_error(found.normalizing_constant, math.pi, at_most=0.002)
    assert_fits(found.draws, st.beta(0.5, 0.5))


@pytest.mark.long
def test_a_discrete_target(backend):
    found = accept_reject(
        lambda k: k * np.log(4) - special.gammaln(k + 1),
        st.nbinom(1, 0.2),
        50_000,
        seed=1,
        backend=backend,
    )
    k = np.arange(40)
    assert found.bound == pytest.approx(
        np.max(4.0**k / special.factorial(k) / st.nbinom(1, 0.2).pmf(k))
    )
    assert_within_error(found.normalizing_constant, math.exp(4), at_most=0.2)
    assert_fits(found.draws, st.poisson(4))


def test_several_dimensions_and_a_huge_constant():
    found = accept_reject(
        lambda x: -5000 - 0.5 * np.sum((x - 1) ** 2), [st.norm(0, 2)] * 4, 20_000, seed=1
    )
    assert found.log_bound == pytest.approx(
        -5000 + 4 * (1 / 6 + 0.5 * math.log(8 * math.pi)), abs=1e-6
    )
    assert_within_error(
        found.log_normalizing_constant, -5000 + 2 * math.log(2 * math.pi), at_most=0.005
    )
    assert_fits(found.draws.sum(axis=1), st.norm(4, 2))


def test_a_larger_n_only_adds_rows_and_a_given_bound_is_kept():
    short, long = (accept_reject(st.norm(), st.laplace(), n, bound=2, seed=1) for n in (100, 5000))
    np.testing.assert_array_equal(short.draws, long.draws[:100])
    assert long.bound == 2


def test_a_target_in_plain_python():
    with warns("plain_python") as caught:
        found = accept_reject(
            lambda x: st.gamma.logpdf(as_plain(x), 3),
            st.expon(scale=3),
            20_000,
            vectorized=True,
            seed=1,
        )
    assert (len(caught), found.route) == (1, "python")
    assert_fits(found.draws, st.gamma(3))


def spike(x):
    """Too narrow for the search to find, but not for a long run."""
    return np.where(np.abs(x - 0.6180339) < 3e-6, np.log(5), 0.0)


def test_a_breach_of_a_given_bound_is_an_error():
    with pytest.raises(ValueError, match=r"breached: at x = -?(1\.0|0\.9).* is 1\.31548"):
        accept_reject(st.norm(), st.laplace(), 10, bound=1.3)
    with pytest.raises(ValueError, match=r"breached: at x = 0\.618"):
        accept_reject(spike, st.uniform(), 2e6, bound=1, seed=1)


def test_a_peak_that_the_search_missed_restarts_the_run(monkeypatch):
    runs, accepted = [], rejection.accepted
    monkeypatch.setattr(rejection, "accepted", lambda *a: runs.append(a[2]) or accepted(*a))
    found = accept_reject(spike, st.uniform(), 2e6, seed=1)
    np.testing.assert_allclose(np.exp(runs), [1, 5])
    assert st.binomtest(int((spike(found.draws) > 0).sum()), 2_000_000, 3e-5).pvalue > 1e-4


@pytest.mark.parametrize(
    ("target", "proposal", "options", "message"),
    [
        (st.cauchy(), st.norm(), {}, "may be unbounded"),
        (st.beta(0.3, 0.3), st.uniform(), {}, "may be unbounded"),
        (st.uniform(50, 1), st.uniform(), {}, "zero density"),
        (lambda x: np.log(x), st.norm(), {}, "density is nan"),
        (st.norm(), st.laplace(), {"bound": -1}, "bound must be positive"),
        (st.norm(), [st.laplace()] * 2, {"bound": 2, "piecewise": True}, "one for each piece"),
    ],
)
def test_bad_envelopes(target, proposal, options, message):
    with pytest.raises(ValueError, match=message):
        accept_reject(target, proposal, 100, seed=1, **options)


def test_a_poor_envelope_warns_or_is_refused_by_its_cost():
    with warns("low_acceptance"):
        accept_reject(st.norm(0, 1.05), st.norm(), 10, seed=1)
    with pytest.raises(ValueError, match="may be unbounded"):
        accept_reject(st.norm(0, 1.05), st.norm(), 1e7, seed=1)


LOG_CONCAVE = {
    "gamma": (lambda x: 2 * np.log(x) - x, {"low": 0}, st.gamma(3), math.log(2)),
    "far and narrow": (
        lambda x: -0.5 * ((x - 1e4) / 1e-3) ** 2,
        {},
        st.norm(1e4, 1e-3),
        math.log(1e-3 * math.sqrt(2 * math.pi)),
    ),
    "wide": (lambda x: -np.abs(x / 1e6), {}, st.laplace(0, 1e6), math.log(2e6)),
    "flat": (lambda x: 0.0 * x, {"low": 2, "high": 5}, st.uniform(2, 3), math.log(3)),
    "own support": (lambda x: -x if x > 0 else -np.inf, {"init": 1}, st.expon(), 0),
    "beta": (
        lambda x: np.log(x) + 4 * np.log1p(-x),
        {"low": 0, "high": 1},
        st.beta(2, 5),
        special.betaln(2, 5),
    ),
}


@pytest.mark.parametrize("name", LOG_CONCAVE)
def test_adaptive_rejection(name):
    logp, options, theirs, log_constant = LOG_CONCAVE[name]
    found = adaptive_rejection(logp, 200_000, seed=1, **options)
    assert found.acceptance_rate > 0.99
    assert_within_error(found.log_normalizing_constant, log_constant, at_most=3e-4)
    assert_fits(found.draws, theirs)


def test_an_envelope_whose_pieces_all_fall_from_one_peak():
    found = adaptive_rejection(lambda x: -100 * abs(x - 300), 10_000, low=None, high=None, seed=1)
    assert_fits(found.draws, st.laplace(300, 0.01))


def test_the_error_of_a_constant_allows_for_the_far_ends_of_a_close_envelope():
    """Of few proposals, hardly any reach them."""
    runs = (adaptive_rejection(lambda x: 3 * x - np.exp(x), 300, seed=s) for s in range(40))
    scores = [(c.value - 2) / c.stderr for c in (run.normalizing_constant for run in runs)]
    assert np.abs(scores).max() < 4
    assert 0.001 < st.chi2.cdf(np.sum(np.square(scores)), len(scores)) < 0.999


def test_adaptive_rejection_on_every_back_end(backend, dtype):
    found = adaptive_rejection(
        lambda x: x - np.exp(x), 50_000, seed=1, backend=backend, dtype=dtype
    )
    assert_fits(found.draws, st.gumbel_l())


@pytest.mark.parametrize(
    ("logp", "options", "message"),
    [
        (lambda x: -np.log1p(x * x), {}, "must be concave"),
        (lambda x: np.logaddexp(-x * x, -((x - 4) ** 2)), {}, "must be concave"),
        (lambda x: -x * x + 3 * (np.abs(x - 0.3712) < 1e-3), {}, "must be concave"),
        (lambda x: x, {}, "does not fall off"),
        (lambda x: np.log(x) - x, {}, "give an init"),
        (lambda x: -x * x, {"low": 1, "high": 0}, "must increase"),
    ],
)
def test_adaptive_rejection_refuses(logp, options, message):
    with pytest.raises(ValueError, match=message):
        adaptive_rejection(logp, 100_000, seed=1, **options)


def test_importance_resampling(backend, dtype):
    found = importance_resample(
        lambda x: 2 * np.log(x) - x,
        st.expon(scale=3),
        3000,
        proposals=300_000,
        seed=1,
        backend=backend,
        dtype=dtype,
    )
    assert found.ess == pytest.approx(
        300_000
        / st.gamma(3).expect(lambda x: np.exp(st.gamma(3).logpdf(x) - st.expon(scale=3).logpdf(x))),
        rel=0.01,
    )
    assert_within_error(found.normalizing_constant, 2, at_most=0.003)
    assert st.kstest(found.draws, st.gamma(3).cdf).pvalue > 1e-4


@pytest.mark.may_warn("heavy_tails")
def test_resampling_from_too_few_proposals_warns():
    with warns("low_ess"):
        importance_resample(st.norm(4), st.norm(), 1000, seed=1)
